"""Even times that were rounded in print, put back on the steps of a map.

Only a map is treated so. Snapshots picked from a finer grid look the same, and are truly uneven.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jopinf.data.packing import keeps_step
from jopinf.data.trajectory import Trajectory
from jopinf.errors import notice

FEWEST = 12  # times, from which an even spacing can be told
COARSEST = 0.2  # of a step, by which rounding may have moved a time


def on_one_step(runs: Sequence[Trajectory]) -> list[Trajectory]:
    """The runs, with any times that stray from one step by no more than their rounding mended."""
    if all(keeps_step(run, runs[0]) for run in runs):
        return list(runs)
    step, _ = _line(max(runs, key=len).ts)
    mended = [dataclasses.replace(run, ts=snapped(run.ts, step, run.ts[0])) for run in runs]
    if all(keeps_step(run, mended[0]) for run in mended):
        notice(f"the times look rounded, and were taken to advance by steps of {step:.6g}.")
    return mended


def snapped(ts: Float[np.ndarray, " k"], step: float, origin: float) -> Float[np.ndarray, " k"]:
    """Whole steps from the origin, if the times are a rounding of such; or else the times."""
    if ts.size < FEWEST:
        return ts
    slope, even = _line(ts)
    count, first = round(slope / step), round((even[0] - origin) / step)
    whole = origin + step * (first + count * np.arange(ts.size))
    if count < 1 or np.abs(ts - whole).max() < 1e-6 * step:
        return ts
    blur = _blur(ts)
    is_even = (np.abs(ts - even) <= blur + 0.5 * blur.max()).all() and blur.max() <= COARSEST * step
    # The step may itself come from rounded times.
    is_near = np.abs(even - whole).max() <= 4 * blur.max() + 1e-4 * np.ptp(ts)
    return whole if is_even and is_near else ts


def _line(ts: Float[np.ndarray, " k"]) -> tuple[float, Float[np.ndarray, " k"]]:
    places = np.arange(ts.size) - (ts.size - 1) / 2
    slope = places @ (ts - ts.mean()) / (places @ places)
    return float(slope), ts.mean() + slope * places


def _blur(ts: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """Half a unit in the last place, for a fixed number of decimals or of significant digits."""
    leading = np.floor(np.log10(np.abs(ts) + (ts == 0) * np.abs(ts).max()))

    def unit(exponents: np.ndarray) -> np.ndarray:
        for digits in range(13):
            counts = ts / (size := 10.0 ** (exponents - digits))
            if (np.abs(counts - counts.round()) <= 1e-15 * np.abs(counts) + 1e-9).all():
                break
        return size

    return np.maximum(unit(leading), unit(np.full(ts.size, leading.max()))) / 2
