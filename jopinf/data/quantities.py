"""The physical quantities in a state, told from its data, and the scales that make them alike."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int

from jopinf.data.snapshots import Snapshots
from jopinf.data.transform import Transform
from jopinf.thresholds import DRIFT

COLUMNS = 16  # up to here each entry of a state is a quantity of its own
MOST = 8  # quantities along an axis, or taking turns
STEP = 10.0  # a field does not change its size by this factor from one entry to the next
ROUGH = 1.0  # successive snapshots of noise differ by √2 deviations, and those of a signal by few


class Spread(NamedTuple):
    """Of each entry: its mean, its variance, and the mean square of its change in one step."""

    mean: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    change: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, snapshots: Snapshots) -> "Spread":
        shares = snapshots.weights / snapshots.weights.sum()
        mean = sum(shares[rows] @ block for rows, block in snapshots.rows())
        variance, change = np.zeros((2, snapshots.size))
        for rows, block in snapshots.rows():
            variance += shares[rows] @ (block - mean) ** 2
            change += shares[rows][1:] @ np.diff(block, axis=0) ** 2
        is_float32 = any(run.states.dtype.itemsize == 4 for run in snapshots.runs)
        is_constant = variance <= ((2.0**-22 if is_float32 else 1e-13) * mean) ** 2
        return cls(np.asarray(mean), np.where(is_constant, 0, variance), change)


def like_scales(
    snapshots: Snapshots, transform: Transform, spread: Spread
) -> Float[np.ndarray, " n"] | None:
    """Return for each entry the deviation of its quantity, or None if the state holds only one.

    With `scale="level"`, a quantity that hardly varies gets the size beside which it does so.
    """
    labels = _quantities(snapshots, transform, spread)
    if not labels.any():
        return None
    variance, change, squared_mean = (
        np.bincount(labels, statistic) / np.bincount(labels)
        for statistic in (spread.variance, spread.change, spread.mean**2)
    )
    # Noise that lies beside a larger signal stays as small as it is.
    is_signal = change < ROUGH**2 * variance
    variance = np.where(
        is_signal, variance, np.maximum(variance, variance[is_signal].max(initial=0))
    )
    scales = np.sqrt(np.where(np.bincount(labels, spread.variance) > 0, variance, squared_mean))
    if isinstance(transform.scale, str) and transform.scale == "level":
        sizes = np.sqrt(squared_mean)
        if not (scales < DRIFT * sizes).any():  # A quantity that should be zero has no level.
            sizes = np.full_like(sizes, scales.max())
        is_faint = scales < DRIFT * sizes
        scales = np.where(is_faint & ~is_faint.all(), sizes, scales)
    return np.where(scales > 0, scales, 1)[labels]


def _quantities(
    snapshots: Snapshots, transform: Transform, spread: Spread
) -> Int[np.ndarray, " n"]:
    shape, n, layout = snapshots.shape, snapshots.size, snapshots.runs[0].layout
    if transform.variables:
        return transform.labels(shape)
    if n <= COLUMNS:
        return np.arange(n)
    if layout.variables and layout.mesh and transform.lift is None:  # one field, as it was read
        return np.zeros(n, int)
    shape = tuple(length for length in shape if length > 1)
    if len(shape) > 1 and min(shape[0], shape[-1]) <= MOST:
        return (
            np.arange(n) // (n // shape[0]) if shape[0] <= shape[-1] else np.arange(n) % shape[-1]
        )
    log_deviations = np.log(np.where(spread.variance > 0, spread.variance, np.nan)) / 2
    for count in range(2, MOST + 1):
        if n % count == 0 and _take_turns(log_deviations.reshape(-1, count)):
            return np.arange(n) % count
    varying = np.flatnonzero(spread.variance)
    return np.searchsorted(varying[_steps(log_deviations[varying])], np.arange(n), "right")


def _take_turns(logs: Float[np.ndarray, "places count"]) -> bool:
    """Whether sizes differ far more within most places than from one place to the next."""
    logs = logs[:, np.isfinite(logs).any(0)]
    logs = logs[np.isfinite(logs).all(1)]
    if min(logs.shape) < 2:
        return False
    within, between = np.ptp(logs[1:], axis=1), np.abs(np.diff(logs, axis=0)).max(1)
    return bool(np.median(within - 2 * between) > np.log(STEP))


def _steps(logs: Float[np.ndarray, " n"]) -> Int[np.ndarray, " steps"]:
    """Where a profile jumps once. A field that fades away changes as fast at the next entry."""
    if logs.size < 4:
        return np.zeros(0, int)
    jumps = np.abs(np.diff(scipy.ndimage.median_filter(logs, logs.size // 64 * 2 + 1)))
    adjacent_jumps = np.maximum(np.r_[0, jumps[:-1]], np.r_[jumps[1:], 0])
    steps = np.flatnonzero(jumps > np.maximum(np.log(STEP), 2 * adjacent_jumps)) + 1
    return steps if steps.size < COLUMNS else steps[:0]
