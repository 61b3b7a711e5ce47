"""Recovery of evenly spaced times that were rounded when they were written to a file.

Finite differences would turn the rounding into noise on every derivative, and a discrete-time model
needs one exact step. The readers call `undo_rounding`; `fit` and a ROM's predictions also snap
times to the step of a discrete-time model.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jopinf.data.packing import has_same_step
from jopinf.data.trajectory import Trajectory
from jopinf.errors import notice

# Fewer times than this are too few to recognise an even spacing.
MIN_TIMES = 12


def snap_to_common_step(runs: Sequence[Trajectory]) -> list[Trajectory]:
    """Return the runs with their times snapped to one common step, where only rounding differs.

    The step is that of the longest run. A warning is issued if the snapping gives all runs that
    step.
    """
    if all(has_same_step(run, runs[0]) for run in runs):
        return list(runs)
    longest = undo_rounding(max(runs, key=len).ts)
    step = np.ptp(longest) / (longest.size - 1)
    snapped_runs = [
        dataclasses.replace(run, ts=snap_times(run.ts, step, run.ts[0])) for run in runs
    ]
    if all(has_same_step(run, snapped_runs[0]) for run in snapped_runs):
        notice(f"the times look rounded, and were taken to advance by steps of {step:.6g}.")
    return snapped_runs


def snap_times(ts: Float[np.ndarray, " k"], step: float, origin: float) -> Float[np.ndarray, " k"]:
    """Snap times to whole multiples of `step` from `origin`, if they are a rounding of such times.

    Consecutive times may be several steps apart. Any other times are returned unchanged.
    """
    if ts.size < MIN_TIMES or ts[-1] - ts[0] < step:
        return ts
    even = undo_rounding(ts)
    stride, first = round(np.ptp(even) / (ts.size - 1) / step), round((even[0] - origin) / step)
    grid = origin + step * (first + stride * np.arange(ts.size))
    # The step and the origin may themselves come from rounded times.
    slack = 4 * np.abs(ts - even).max() + min(1e-4 * np.ptp(ts), 0.1 * step)
    is_near = stride and np.abs(even - grid).max() <= slack
    return grid if is_near and not np.allclose(ts, grid, 0, 1e-6 * step) else ts


def is_increasing(values: Any) -> bool:
    """Tell whether there are at least two values, and they strictly increase."""
    return len(values) > 1 and bool((np.diff(np.asarray(values).real.astype(float)) > 0).all())


def undo_rounding(times: Any) -> Float[np.ndarray, " k"]:
    """Return the even grid of which these times are a rounding, or else the times as floats."""
    ts = np.asarray(times, float)
    if ts.size < 4 or not is_increasing(ts):
        return ts
    steps, dt = np.arange(ts.size), np.ptp(ts) / (ts.size - 1)
    if np.abs(ts - ts[0] - dt * steps).max() < 1e-9 * dt:
        return ts
    decades = 10.0 ** np.floor(np.log10(np.where(ts == 0, np.abs(ts).max(), np.abs(ts))))
    # The times may have been printed with fixed decimals (%f) or with fixed significant digits
    # (%g). The slack allows for the coarser of the two.
    fixed_resolution = _find_resolution(ts, np.full_like(ts, decades.max()))
    resolution = np.maximum(fixed_resolution, _find_resolution(ts, decades))
    eps = np.finfo(times.dtype if times.dtype.kind == "f" else float).eps
    slack = 0.6 * resolution + 4 * eps * np.abs(ts).max()
    # The first grid passes through the first time, which is often exact. The second is a free fit.
    for grid in (
        ts[0] + steps * (steps @ (ts - ts[0])) / (steps @ steps),
        np.polynomial.Polynomial.fit(steps, ts, 1)(steps),
    ):
        if (np.abs(ts - grid) <= slack).all() and slack.max() < dt / 3:
            return grid
    return ts


def _find_resolution(ts: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the largest of units, units / 10, … of which every time is a multiple, or zeros."""
    for digits in range(12):
        counts = ts / units * 10.0**digits
        if (np.abs(counts - counts.round()) <= 1e-14 * np.abs(counts).max()).all():
            return units / 10.0**digits
    return np.zeros_like(ts)
