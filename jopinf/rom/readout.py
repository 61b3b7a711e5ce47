"""Outputs: quantities of interest that are linear in the reduced state and the inputs."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory, inputs_of, snapshot_weights
from jopinf.model.tracing import Array, Tree


class Readout(Tree):
    """y = offset + C x̂ + D u."""

    offset: Float[Array, " q"]
    C: Float[Array, "q r"]
    D: Float[Array, "q m"]


def learn_readout(runs: Sequence[Trajectory], rank: int) -> Readout | None:
    """Least squares for y = offset + C x̂ + D u. The offset answers for any centring."""
    if runs[0].outputs is None:
        return None
    blocks = [[np.ones((len(run), 1)), run.states[:, :rank], inputs_of(run)] for run in runs]
    roots = np.sqrt(np.concatenate([snapshot_weights(run) for run in runs]))[:, None]
    rows, outputs = roots * np.block(blocks), roots * np.vstack([run.outputs for run in runs])
    sizes = np.abs(rows).max(0)
    sizes[sizes == 0] = 1
    solution, *_ = np.linalg.lstsq(rows / sizes, outputs, rcond=1e-10)
    offset, c, d = np.split(solution.T / sizes, [1, rank + 1], axis=1)
    return Readout(offset.ravel(), c, d)
