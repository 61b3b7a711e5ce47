"""The runs as the choice of form and rank sees them: scaled, reduced, and centred or not."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.derivatives import is_noisy, roughness
from jopinf.data.quantities import Spread, like_scales
from jopinf.data.reduction import Reduction, Wanted, find_basis, reduce
from jopinf.data.snapshots import Snapshots
from jopinf.data.trajectory import Trajectory, all_weights
from jopinf.rom.summary import CONSTANT

OFFSET = 2.0  # a mean of this many deviations makes centring the first guess
FLAT = 0.3  # the last of the modes that hold only noise is at least this share of the first


class View(NamedTuple):
    """The runs in all modes that may be chosen. Sizes are root mean squares over the snapshots.

    Attributes:
        variation: The distance of a snapshot from the mean of its run.
        floors: What the first r modes miss, at r, as a share of that.
        noise: The share that looks like noise.
        useful: The number of modes that hold more than that.
    """

    reduction: Reduction
    singular_values: Float[np.ndarray, " q"]
    variation: float
    floors: Float[np.ndarray, " r+1"]
    noise: float
    useful: int

    @classmethod
    def of(cls, runs: Sequence[Trajectory], wanted: Wanted, compute: Compute) -> "View":
        basis, snapshots, singular_values = find_basis(runs, wanted, compute)
        reduction = reduce(basis, snapshots)
        states = np.vstack([run.states for run in reduction.runs])
        mean = functools.partial(np.average, axis=0, weights=all_weights(runs))
        lost, squares = mean(np.concatenate(reduction.residuals)), mean(states**2)
        variances = mean((states - mean(states)) ** 2)
        size = np.sqrt(squares.sum() + lost)
        variation = np.sqrt(reduction.variation / snapshots.weights.sum())
        variation = float(variation if variation > CONSTANT * size else size or 1)
        missed = lost + np.cumsum(np.r_[squares, 0][::-1])[::-1]
        noise, useful = _noise(reduction.runs, np.sqrt(variances), missed)
        floors = np.sqrt(missed) / variation
        return cls(reduction, singular_values, variation, floors, noise / variation, useful)


def _noise(
    runs: Sequence[Trajectory], sizes: Float[np.ndarray, " r"], missed: Float[np.ndarray, " r+1"]
) -> tuple[float, int]:
    """The norm of a snapshot's noise, and the modes that are worth having.

    Coarse sampling makes modes rough too, but only noise gives them all one size.
    """
    rough = np.median([roughness(run) for run in runs], axis=0)
    smooth = int(np.flatnonzero(sizes > 1.5 * rough).max(initial=-1)) + 1
    if smooth + 4 > sizes.size or not smooth:  # too few modes to tell by
        is_white = is_noisy(runs) and sizes[-1] > FLAT * rough.max()
        return float(np.linalg.norm(rough)) * is_white, sizes.size
    if sizes[min(2 * smooth + 8, sizes.size) - 1] < FLAT * sizes[smooth]:
        return 0.0, sizes.size
    within = np.minimum(rough[:smooth], sizes[smooth])
    return float(np.sqrt(missed[smooth] + within @ within)), smooth + 4


class Views:
    """One for each centring that is open, found when it is first needed."""

    def __init__(self, runs: Sequence[Trajectory], wanted: Wanted, compute: Compute) -> None:
        transform, is_free = wanted.transform, wanted.given is None
        self.centrings = [bool(np.any(transform.center))]
        if is_free and (transform.leaves_open("center") or transform.leaves_open("scale")):
            snapshots = Snapshots(runs, compute.memory, transform.lift)
            spread, scales = Spread.of(snapshots), None
            if transform.leaves_open("scale"):
                scales = like_scales(snapshots, transform, spread)
                transform = transform.but(scale=scales)
            if transform.leaves_open("center") and spread.variance.any():
                units = 1 if scales is None else scales**2
                offset, variance = (spread.mean**2 / units).sum(), (spread.variance / units).sum()
                first = bool(offset > OFFSET**2 * variance)
                self.centrings = [first, not first]

        @functools.cache
        def view(centred: bool) -> View:
            own = transform.but(center=centred) if len(self.centrings) > 1 else transform
            return View.of(runs, wanted._replace(transform=own), compute)

        self.of = view

    @property
    def first(self) -> View:
        return self.of(self.centrings[0])
