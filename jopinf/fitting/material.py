"""Data that is kept out of the regression, to judge on."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jopinf.data.trajectory import Trajectory, snapshot_weights
from jopinf.errors import require
from jopinf.kernels.settings import Selection


def hold_out(
    runs: Sequence[Trajectory], selection: Selection
) -> tuple[Sequence[Trajectory], Sequence[Trajectory]]:
    """The runs weighted for the regression, and weighted for the judge."""
    holdout = selection.holdout
    if holdout is None:
        return runs, runs
    if isinstance(holdout, float):
        held = [
            np.arange(len(run)) >= min(round((1 - holdout) * len(run)), len(run) - 1)
            for run in runs
        ]
    else:
        require(
            all(-len(runs) <= i < len(runs) for i in holdout),
            f"holdout names runs {list(holdout)}, but there are {len(runs)}; count from 0.",
        )
        held = [
            np.full(len(run), i in holdout or i - len(runs) in holdout)
            for i, run in enumerate(runs)
        ]
    require(
        any((~mask).sum() > 2 for mask in held),
        "holdout leaves nothing to train on; hold out less.",
    )

    def weighted(masks: list[np.ndarray]) -> list[Trajectory]:
        return [
            dataclasses.replace(r, weights=snapshot_weights(r) * m)
            for r, m in zip(runs, masks, strict=True)
        ]

    return weighted([~mask for mask in held]), weighted(held)
