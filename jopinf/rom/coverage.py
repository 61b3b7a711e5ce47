"""A test of a prediction's error bars against the true run, for the report and the benchmarks."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jopinf.data.trajectory import Trajectory
from jopinf.rom.error_bars import decode_std
from jopinf.rom.prediction import Prediction
from jopinf.rom.readout import DECODED_ENTRIES
from jopinf.rom.rom import ROM

# A normal error lies within this many standard deviations with a probability of 95%.
WIDTH_OF_BAND = 1.96


class Coverage(NamedTuple):
    """Two measures of how well error bars fit the true error. Both are NaN without error bars.

    Attributes:
        share: The share of the true values that lie within ±1.96 std of the prediction.
        ratio: The root mean square of std, divided by that of the true error.
    """

    share: float
    ratio: float


def measure_coverage(
    rom: ROM, prediction: Prediction, run: Trajectory, counted: Bool[np.ndarray, " k"]
) -> Coverage:
    """Compare a prediction made with `std=True` with the snapshots of a run that `counted` marks.

    Only a few full states are decoded at a time, to limit the memory.
    """
    assert prediction._variance is not None
    if prediction.std_reason or not counted.any():
        return Coverage(np.nan, np.nan)
    step, totals = max(1, DECODED_ENTRIES // math.prod(rom.basis.field)), np.zeros(4)
    for first in range(0, len(run), step):
        rows = slice(first, first + step)
        reduced, variance = np.asarray(prediction.reduced)[rows], prediction._variance.take(rows)
        states, std = rom.basis.decode(reduced), decode_std(rom.basis.current(), variance, reduced)
        truth, states, std = (np.asarray(a)[counted[rows]] for a in (run.states[rows], states, std))
        errors = np.abs(states - truth)
        # A constant entry is exact but for round-off, and its error bar may be zero.
        is_within = errors <= WIDTH_OF_BAND * std + 10 * np.finfo(std.dtype).eps * np.abs(truth)
        totals += [np.nansum(array) for array in (is_within, ~np.isnan(errors), std**2, errors**2)]
    within, count, variances, squares = totals
    return Coverage(within / count, np.sqrt(variances / squares) if squares else np.inf)
