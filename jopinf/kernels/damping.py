"""Extra regression rows that pull the model's Jacobian at the snapshots towards −γ I.

The rows damp any deviation from the data at the rate γ, and so can rescue a fit in which all
lightly regularised candidates blow up. `fit` adds them for `Weights(damping=)`. Compare the
Jacobian regularisation of Wikner et al., arXiv 2211.05262, whose target is zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jopinf.data.packing import Data
from jopinf.kernels.regression import Regression, gather_nodes
from jopinf.model.tracing import kernel

SAMPLES = 128  # The Jacobian is taken at this many snapshots.
# γ is this multiple of the rate at which the data changes.
RATE = 3.0


@kernel
def add_prior_rows(regression: Regression, prior: Regression, share: Any) -> Regression:
    """Return the compressed regression with the rows of `prior` added, multiplied by `share`."""
    return regression.join(jax.tree.map(lambda rows: share * rows, prior)).compress()


@kernel
def make_damping_rows(data: Data, regression: Regression) -> Regression:
    """Return the damping rows, compressed.

    They are scaled for deviations as large as a typical state, and together weigh as much as the
    data's own rows.
    """
    model, rows = data.model, data.stencil.rows
    # The samples are spread evenly over the cumulative weight of the rows.
    cumulative = jnp.cumsum(rows.weight)
    chosen = rows.at[
        jnp.searchsorted(cumulative, (np.arange(SAMPLES) + 0.5) / SAMPLES * cumulative[-1]), 0
    ]
    states, moments = jax.tree.map(lambda a: a[chosen], gather_nodes(data))
    jacobians = jax.vmap(jax.jacfwd(model.features))(states, moments)
    size = jnp.sqrt(cumulative[-1] * (states**2).sum(1).mean())
    rate = RATE * jnp.linalg.norm(regression.targets) / size
    targets = jnp.tile(-rate * jnp.eye(model.rank, dtype=size.dtype), (SAMPLES, 1))
    stacked = jnp.hstack([jacobians.mT.reshape(len(targets), -1), targets])
    return Regression.of(stacked * size / len(targets) ** 0.5, model.rank).compress()
