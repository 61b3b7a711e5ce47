"""The models towards which a regression shrinks, where it has no earlier one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.packing import Data, Runs
from jopinf.kernels.regression import at_nodes
from jopinf.model.tracing import Array


def guesses(data: Data, used: Bool[Array, " n"]) -> tuple[Float[Array, "r n"], Float[Array, "r n"]]:
    """The operators under which a state stays as it is, and those under which it decays.

    Each is as near to that as the `used` linear terms can express. A model that is shrunk towards
    the second forgets what the data does not determine, where one shrunk towards zero lets it grow.
    """
    model, identity, rates = data.model, _identity(data, used), _rates(data.runs)
    if model.step is None:
        return jnp.zeros_like(identity), -rates[:, None] * identity
    return identity, jnp.exp(-model.step * rates)[:, None] * identity


def _identity(data: Data, used: Bool[Array, " n"]) -> Float[Array, "r n"]:
    """The linear operators whose sum, with their coefficients, is nearest to the identity."""
    model = data.model
    linear = [j for j, term in enumerate(model.form) if term.degree == 1]
    if not linear:
        return jnp.zeros_like(model.matrix)
    _, at = at_nodes(data)
    columns = np.flatnonzero(np.isin(model.columns.term, linear)).reshape(-1, model.rank)
    thetas = jnp.hstack([jax.vmap(model.coefficients[j])(at) for j in linear])
    thetas = jnp.where(used[columns[:, 0]][None], thetas, 0)
    sizes = jnp.abs(thetas).max(0)
    sizes = jnp.where(sizes > 0, sizes, 1)
    shares = jnp.linalg.pinv(thetas / sizes[None]).sum(1) / sizes
    return (
        jnp.zeros_like(model.matrix).at[np.arange(model.rank)[None], columns].set(shares[:, None])
    )


def _rates(runs: Runs) -> Float[Array, " r"]:
    """For each coordinate, the root mean square of its rate of change over its deviation."""
    weights, states = runs.weights / runs.weights.sum(), runs.states
    states = states / jax.lax.stop_gradient(jnp.abs(states).max() + jnp.finfo(states).tiny)
    deviations = states - jnp.tensordot(weights, states, 2)[None, None]
    variance = jnp.tensordot(weights, deviations**2, 2)
    pairs, span = jnp.minimum(weights[:, 1:], weights[:, :-1]), jnp.ptp(runs.ts, axis=1).max()
    moves = jnp.tensordot(pairs, jnp.diff(states, axis=1) ** 2, 2)
    usual = variance * (pairs * (jnp.diff(runs.ts) / span) ** 2).sum()
    varies = (moves > 0) & (usual > 0)
    rates = jnp.sqrt(jnp.where(varies, moves, 1) / jnp.where(varies, usual, 1)) / span
    return jnp.where(varies, rates, 0)
