"""How well a ROM's error bars hold on a run."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jopinf.data.trajectory import Trajectory
from jopinf.rom.error_bars import decode_std
from jopinf.rom.prediction import Prediction
from jopinf.rom.readout import BLOCK
from jopinf.rom.rom import ROM

WIDTH_OF_BAND = 1.96  # So many standard deviations hold 95% of a normal error.


class Coverage(NamedTuple):
    """Of a run's states. Both are NaN if there are no error bars.

    Attributes:
        share: The share of the true values that lie within ±1.96 std.
        ratio: The root mean square of std over that of the true error.
    """

    share: float
    ratio: float


def measure_coverage(
    rom: ROM, prediction: Prediction, run: Trajectory, counted: Bool[np.ndarray, " k"]
) -> Coverage:
    """Compare a prediction that has a `std` with the run's `counted` snapshots, a few at a time."""
    assert prediction._variance is not None
    if prediction.std_reason or not counted.any():
        return Coverage(np.nan, np.nan)
    step, totals = max(1, BLOCK // math.prod(rom.basis.field)), np.zeros(4)
    for first in range(0, len(run), step):
        rows = slice(first, first + step)
        reduced, variance = np.asarray(prediction.reduced)[rows], prediction._variance.take(rows)
        states, std = rom.basis.decode(reduced), decode_std(rom.basis.current(), variance, reduced)
        truth, states, std = (np.asarray(a)[counted[rows]] for a in (run.states[rows], states, std))
        misses = np.abs(states - truth)
        # An entry that is constant is exact but for round-off, and may have no error bar.
        is_within = misses <= WIDTH_OF_BAND * std + 10 * np.finfo(std.dtype).eps * np.abs(truth)
        totals += [np.nansum(part) for part in (is_within, ~np.isnan(misses), std**2, misses**2)]
    within, count, variances, squares = totals
    return Coverage(within / count, np.sqrt(variances / squares) if squares else np.inf)
