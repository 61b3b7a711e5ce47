"""Knowing times by name, mending rounded ones, and telling a time axis from the others."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from jopinf.data.matching import SECONDS

_TIME = re.compile(
    r"t[ts]?|t_?(span|out|eval|vec|grid|star|data|values?)|t_(m?s|sec)|secs?|seconds"
    r"|(sim|flow|physical|elapsed|solution|cur|current|valid)?[_ -]?times?"
    r"(_?(steps?|points|values?|vec(tor)?|s|ms|sec|seconds|whole))?|t-coordinate|zeit|temps|tiempo|tempo"
)
_PLACE = re.compile(
    r"([xyzr])\1?s?\d?|[xyz][_-]\w+|lon\w*|lat\w*|lev\w*|depth|grid|mesh|nodes?|coord\w*|space"
    r"|pos\w*|points|geometry|topology"
)


def plain_name(name: str) -> str:
    """A name without its group, struct, unit or case."""
    return re.split(r"[/.]", re.sub(r"\s*([(\[].*| / .*)", "", name))[-1].strip(" '\"").lower()


def is_time_name(name: str) -> bool:
    return bool(_TIME.fullmatch(plain_name(re.sub(r"/([mµun]?s|min|h)$", "", name))))


def is_place_name(name: str) -> bool:
    return bool(_PLACE.fullmatch(plain_name(name)))


def time_unit(name: str) -> str:
    """The unit in a name such as `time (ms)` or `t/s`."""
    found = re.search(r"[(\[/]\s*([^\W\d]+)\s*[)\]]?\s*$", name)
    return found[1] if found and found[1].lower().removesuffix("s") in {*SECONDS, "", "m"} else ""


def holds_times(name: str, values: Any) -> bool:
    """Whether a vector's name says that it is the times. T may be a temperature, unless uniform."""
    if not is_time_name(name) or values.size != max(values.shape, default=1):
        return False
    if re.search(r"(^|[/.])T[st]?\s*($|[(\[/])", name):
        return is_uniform(np.ravel(values))
    return True


def is_uniform(values: Any) -> bool:
    if not increases(values):
        return False
    gaps = np.diff(unrounded(np.asarray(values).real))
    return bool(np.allclose(gaps, gaps[0], rtol=1e-6, atol=0))


def increases(values: Any) -> bool:
    return len(values) > 1 and bool((np.diff(np.asarray(values).real.astype(float)) > 0).all())


def unrounded(times: Any) -> Float[np.ndarray, " k"]:
    """The uniform grid of which these times are the rounded print, or else the times themselves.

    Differences would turn a rounding of the times into noise on every derivative.
    """
    ts = np.asarray(times, float)
    if ts.size < 4 or not increases(ts):
        return ts
    steps, dt = np.arange(ts.size), np.ptp(ts) / (ts.size - 1)
    if np.abs(ts - ts[0] - dt * steps).max() < 1e-9 * dt:
        return ts
    decades = 10.0 ** np.floor(np.log10(np.where(ts == 0, np.abs(ts).max(), np.abs(ts))))
    places = _last_digit(ts, np.full_like(ts, decades.max()))  # as by %f, and else as by %g
    eps = np.finfo(times.dtype if times.dtype.kind == "f" else float).eps
    slack = 0.6 * np.maximum(places, _last_digit(ts, decades)) + 4 * eps * np.abs(ts).max()
    for grid in (
        ts[0] + steps * (steps @ (ts - ts[0])) / (steps @ steps),
        np.polynomial.Polynomial.fit(steps, ts, 1)(steps),
    ):
        if (np.abs(ts - grid) <= slack).all() and slack.max() < dt / 3:
            return grid
    return ts


def _last_digit(ts: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The largest of units, units / 10, … of which every time is a whole multiple."""
    for digits in range(12):
        counts = ts / units * 10.0**digits
        if (np.abs(counts - counts.round()) <= 1e-14 * np.abs(counts).max()).all():
            return units / 10.0**digits
    return np.zeros_like(ts)


def is_broken(array: Any, axis: int) -> bool:
    """Whether values leap along an axis as between variables or modes, and not as in time."""
    strides = [1 if a == axis else -(-n // 16) for a, n in enumerate(array.shape)]
    sample = np.asarray(array[tuple(slice(None, None, stride) for stride in strides)])
    lines = np.moveaxis(sample.real.astype(float), axis, 0).reshape(array.shape[axis], -1)
    size = np.linalg.norm(lines, axis=1).max() or 1
    leaps = np.linalg.norm(np.diff(lines, axis=0), axis=1) / size
    if leaps.size < 3:
        return True
    alone = (leaps[1:-1] > 0.5) & (leaps[1:-1] > 10 * np.maximum(leaps[:-2], leaps[2:]))
    return bool(alone.any() or np.median(leaps) > 0.3)
