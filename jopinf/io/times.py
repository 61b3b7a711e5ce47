"""Heuristics that recognise times and positions by their names and their values.

The modules that interpret arrays and tables share these rules. They also extract the unit of time
from a name, and tell a time axis from an axis of stacked variables.
"""

import functools
import re
from typing import Any

import numpy as np

from jopinf.data.rounded_times import is_increasing, undo_rounding
from jopinf.data.units import in_seconds

_TIME_NAME = re.compile(
    r"t[ts]?|t_?(span|out|eval|vec|grid|star|data|values?)|secs?|seconds|elapsed"
    r"|(sim|flow|physical|elapsed|solution|cur|current|valid)?[_ -]?times?"
    r"(_?(steps?|points|values?|vec(tor)?|whole))?|t-coordinate"
    r"|x_value|time_?stamp|date[_ ]?time|zeit|temps|tiempo|tempo"
)
_POSITION_NAME = re.compile(
    r"([xyzr])\1?s?\d?|[xyz][_-]\w+|lon\w*|lat\w*|lev\w*|depth|grid|mesh|nodes?|coord\w*|space"
    r"|pos\w*|points|geometry|topology"
)


def simplify_name(name: str) -> str:
    """Return a name in lower case, without its groups, its structs and its unit."""
    return re.split(r"[/.]", re.sub(r"\s*([(\[].*| / .*)", "", name))[-1].strip(" '\"").lower()


@functools.lru_cache(1024)
def is_time_name(name: str) -> bool:
    """Return whether a name is a common one for times, such as `t`, `Time [s]` or `time_ms`."""
    stem, _ = _split_time_unit(name)
    return any(_TIME_NAME.fullmatch(simplify_name(spelling)) for spelling in (name, stem))


def is_position_name(name: str) -> bool:
    """Return whether a name is a common one for positions, such as `x`, `lat` or `nodes`."""
    return bool(_POSITION_NAME.fullmatch(simplify_name(name)))


def parse_time_unit(name: str) -> str:
    """Return the unit in a name such as `time (ms)`, `t/s`, `t_us` or `Time in h`, or else ""."""
    _, unit = _split_time_unit(name)
    return unit


def _split_time_unit(name: str) -> tuple[str, str]:
    """Split a name into its stem and its unit of time, or return the whole name and ""."""
    if match := re.fullmatch(r"(.*?)\s*[(\[]\s*(?:in )?(.+?)\s*[)\]]\s*", name):
        stem, unit = match.groups()
        # A bracketed unit after a name for times is kept even if it is unknown, so that runs in two
        # different units are never mixed.
        is_accepted = in_seconds(unit) or (
            _TIME_NAME.fullmatch(simplify_name(stem)) and re.search(r"[^\W\d]", unit)
        )
        return (stem, unit) if is_accepted else (name, "")
    # Camel case such as "timeSec" is rewritten as "time_sec".
    name = re.sub(r"^([tT]ime)([A-Z][a-z]+)$", lambda match: f"time_{match[2].lower()}", name)
    match = re.fullmatch(r"(.+?)(\s*/\s*| in |[_ ])([^\W\d_]+)", name)
    if not (match and in_seconds(match[3])):
        return name, ""
    stem, mark, unit = match.groups()
    # In names such as T_s, T_min or t_h the ending is a subscript, and not a unit.
    is_index = mark in "_ " and re.search(r"\b(T .*|t [adhy])$", f"{stem} {unit}")
    is_unit = "/" in mark or (_TIME_NAME.fullmatch(simplify_name(stem)) and not is_index)
    return (stem, unit) if is_unit else (name, "")


def holds_times(name: str, values: Any) -> bool:
    """Return whether an array is a vector with a name for times.

    A capital `T`, `Ts` or `Tt` may be a temperature, so it counts only if its values are uniform.
    """
    if not is_time_name(name) or values.size != max(values.shape, default=1):
        return False
    if re.search(r"(^|[/.])T[st]?\s*($|[(\[/])", name):
        return is_uniform(np.ravel(values))
    return True


def is_uniform(values: Any) -> bool:
    """Return whether values increase in equal steps, apart from their rounding in print."""
    if not is_increasing(values):
        return False
    gaps = np.diff(undo_rounding(np.asarray(values).real))
    return bool(np.allclose(gaps, gaps[0], rtol=1e-6, atol=0))


def has_leaps(array: Any, axis: int) -> bool:
    """Return whether the values leap along an axis, as they do between variables but not in time.

    A leap is the norm of the difference between neighbouring slices, relative to the largest norm
    of a slice. The axis has leaps if their median exceeds 0.3, or if one exceeds both 0.5 and ten
    times its neighbours. An axis of fewer than four slices always counts as having leaps.
    """
    # At most 16 entries are sampled along each other axis, so that a large array is not read whole.
    strides = [1 if a == axis else -(-n // 16) for a, n in enumerate(array.shape)]
    sample = np.asarray(array[tuple(slice(None, None, stride) for stride in strides)])
    slices = np.moveaxis(sample.real.astype(float), axis, 0).reshape(array.shape[axis], -1)
    largest_norm = np.linalg.norm(slices, axis=1).max() or 1
    leaps = np.linalg.norm(np.diff(slices, axis=0), axis=1) / largest_norm
    if leaps.size < 3:
        return True
    is_isolated = (leaps[1:-1] > 0.5) & (leaps[1:-1] > 10 * np.maximum(leaps[:-2], leaps[2:]))
    return bool(is_isolated.any() or np.median(leaps) > 0.3)
