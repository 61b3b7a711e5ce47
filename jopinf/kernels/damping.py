"""Rows that pull a model's Jacobian at the snapshots towards −γ I.

They damp whatever leaves the data, and so can rescue a fit whose light weights all blow up. Compare
the Jacobian regularisation of Wikner et al., arXiv 2211.05262, whose target is zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jopinf.data.packing import Data
from jopinf.kernels.regression import Regression, at_nodes
from jopinf.model.tracing import kernel

SAMPLES = 128
RATE = 3.0  # γ over the rate at which the data changes


@kernel
def with_prior(regression: Regression, prior: Regression, share: Any) -> Regression:
    return regression.joined(jax.tree.map(lambda rows: share * rows, prior)).compressed()


@kernel
def damping_rows(data: Data, regression: Regression) -> Regression:
    """The rows for deviations as large as a typical state, as heavy as the data's own."""
    model, rows = data.model, data.stencil.rows
    mass = jnp.cumsum(rows.weight)
    chosen = rows.at[jnp.searchsorted(mass, (np.arange(SAMPLES) + 0.5) / SAMPLES * mass[-1]), 0]
    states, now = jax.tree.map(lambda a: a[chosen], at_nodes(data))
    slopes = jax.vmap(jax.jacfwd(model.features))(states, now)
    size = jnp.sqrt(mass[-1] * (states**2).sum(1).mean())
    rate = RATE * jnp.linalg.norm(regression.targets) / size
    targets = jnp.tile(-rate * jnp.eye(model.rank, dtype=size.dtype), (SAMPLES, 1))
    stacked = jnp.hstack([slopes.mT.reshape(len(targets), -1), targets])
    return Regression.of(stacked * size / len(targets) ** 0.5, model.rank).compressed()
