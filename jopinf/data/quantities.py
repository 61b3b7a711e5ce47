"""Detection of the physical quantities in a state, and of scales that make them comparable.

A state may mix quantities of very different sizes, such as pressures and velocities, and a POD
would then neglect the small ones. This module implements `Transform(scale="deviation")` and
`scale="level"`, which the model search also tries by itself.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int

from jopinf.data.snapshots import Snapshots
from jopinf.data.transform import Transform
from jopinf.thresholds import DRIFT_SHARE

# In a state of at most this many entries, each entry is a quantity of its own.
MAX_SCALAR_ENTRIES = 16
# At most this many quantities are recognised along an axis, or interleaved.
MAX_QUANTITIES = 8
# Within one field, the size is assumed to change by less than this factor between adjacent entries.
JUMP_FACTOR = 10.0
# A quantity is noise if its successive snapshots differ by this many standard deviations. White
# noise differs by √2, and a resolved signal by much less.
NOISE_CHANGE = 1.0


class EntryStatistics(NamedTuple):
    """The weighted statistics of each entry of a state, over all snapshots.

    Attributes:
        mean: The mean.
        variance: The variance, which is zero where the entry is constant up to round-off.
        change: The mean square of the change from one snapshot to the next.
    """

    mean: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    change: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, snapshots: Snapshots) -> "EntryStatistics":
        """Compute the statistics in two passes over the snapshots."""
        shares = snapshots.weights / snapshots.weights.sum()
        mean = sum(shares[rows] @ block for rows, block in snapshots.rows())
        variance, change = np.zeros((2, snapshots.size))
        for rows, block in snapshots.rows():
            variance += shares[rows] @ (block - mean) ** 2
            change += shares[rows][1:] @ np.diff(block, axis=0) ** 2
        is_float32 = any(run.states.dtype.itemsize == 4 for run in snapshots.runs)
        is_constant = variance <= ((2.0**-22 if is_float32 else 1e-13) * mean) ** 2
        return cls(np.asarray(mean), np.where(is_constant, 0, variance), change)


def find_quantity_scales(
    snapshots: Snapshots, transform: Transform, spread: EntryStatistics
) -> Float[np.ndarray, " n"] | None:
    """Return for each entry the standard deviation of its quantity, or None for a single quantity.

    A constant quantity gets its magnitude instead. With `scale="level"`, a quantity that hardly
    varies beside its mean is also scaled by its magnitude, so that a solver's drift is not
    amplified. If there is no such quantity, one that hardly varies beside the largest deviation
    gets that deviation.
    """
    labels = _label_quantities(snapshots, transform, spread)
    if not labels.any():
        return None
    variance, change, squared_mean = (
        np.bincount(labels, statistic) / np.bincount(labels)
        for statistic in (spread.variance, spread.change, spread.mean**2)
    )
    # A quantity that is only noise is scaled like the largest signal, so that it stays small.
    is_signal = change < NOISE_CHANGE**2 * variance
    variance = np.where(
        is_signal, variance, np.maximum(variance, variance[is_signal].max(initial=0))
    )
    scales = np.sqrt(np.where(np.bincount(labels, spread.variance) > 0, variance, squared_mean))
    if isinstance(transform.scale, str) and transform.scale == "level":
        sizes = np.sqrt(squared_mean)
        # A quantity that should be zero has no mean to be compared with.
        if not (scales < DRIFT_SHARE * sizes).any():
            sizes = np.full_like(sizes, scales.max())
        is_faint = scales < DRIFT_SHARE * sizes
        scales = np.where(is_faint & ~is_faint.all(), sizes, scales)
    return np.where(scales > 0, scales, 1)[labels]


def _label_quantities(
    snapshots: Snapshots, transform: Transform, spread: EntryStatistics
) -> Int[np.ndarray, " n"]:
    """Return for each entry of a flattened state the index of its quantity.

    Declared variables are used if there are any. Otherwise the quantities are the entries of a
    small state, the slices along a short first or last axis, interleaved entries of different
    sizes, or blocks between which the size jumps, in this order of preference.
    """
    shape, n, layout = snapshots.shape, snapshots.size, snapshots.runs[0].layout
    if transform.variables:
        return transform.labels(shape)
    if n <= MAX_SCALAR_ENTRIES:
        return np.arange(n)
    # A variable that was read from a mesh is known to be one field.
    if layout.variables and layout.mesh and transform.lift is None:
        return np.zeros(n, int)
    shape = tuple(length for length in shape if length > 1)
    if len(shape) > 1 and min(shape[0], shape[-1]) <= MAX_QUANTITIES:
        return (
            np.arange(n) // (n // shape[0]) if shape[0] <= shape[-1] else np.arange(n) % shape[-1]
        )
    log_deviations = np.log(np.where(spread.variance > 0, spread.variance, np.nan)) / 2
    for count in range(2, MAX_QUANTITIES + 1):
        if n % count == 0 and _are_interleaved(log_deviations.reshape(-1, count)):
            return np.arange(n) % count
    varying = np.flatnonzero(spread.variance)
    return np.searchsorted(varying[_find_jumps(log_deviations[varying])], np.arange(n), "right")


def _are_interleaved(logs: Float[np.ndarray, "places count"]) -> bool:
    """Tell whether the columns of these log deviations are interleaved quantities.

    They are if the sizes differ far more within most rows than from one row to the next.
    """
    logs = logs[:, np.isfinite(logs).any(0)]
    logs = logs[np.isfinite(logs).all(1)]
    if min(logs.shape) < 2:
        return False
    within, between = np.ptp(logs[1:], axis=1), np.abs(np.diff(logs, axis=0)).max(1)
    return bool(np.median(within - 2 * between) > np.log(JUMP_FACTOR))


def _find_jumps(logs: Float[np.ndarray, " n"]) -> Int[np.ndarray, " steps"]:
    """Return the indices at which a profile of log deviations has an isolated jump.

    A field that decays steeply changes as fast at the adjacent entries, so it has no such jump. If
    there are very many jumps, none is returned.
    """
    if logs.size < 4:
        return np.zeros(0, int)
    jumps = np.abs(np.diff(scipy.ndimage.median_filter(logs, logs.size // 64 * 2 + 1)))
    adjacent_jumps = np.maximum(np.r_[0, jumps[:-1]], np.r_[jumps[1:], 0])
    steps = np.flatnonzero(jumps > np.maximum(np.log(JUMP_FACTOR), 2 * adjacent_jumps)) + 1
    return steps if steps.size < MAX_SCALAR_ENTRIES else steps[:0]
