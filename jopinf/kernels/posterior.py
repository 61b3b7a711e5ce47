"""The regression read as Bayesian inference (Guo, McQuarrie and Willcox, 2022).

Row i of the operators is Gaussian, with covariance σ_i² (DᵀD + W²)⁻¹.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jopinf.kernels.regression import Penalty, Regression, solve_update
from jopinf.kernels.structure import Metric, constrain, metric
from jopinf.model.model import Model
from jopinf.model.tracing import distinct_rows, kernel


class Posterior(NamedTuple):
    """A Gaussian around a model: row i has covariance noise_i² (TᵀT)⁻¹, T its group's factor."""

    model: Model
    penalty: Penalty
    factors: Float[Array, "groups n n"]
    noise: Float[Array, " r"]
    cost: Metric | None

    def matrix(self, normal: Float[Array, "r n"]) -> Float[Array, "r n"]:
        """The operators that standard normal numbers stand for; zeros give the model's own."""
        free, group = self.penalty.free, self.penalty.group
        scaled = jnp.where(free, self.noise[:, None] * normal, 0)
        if len(self.factors) == 1:
            move = solve_triangular(self.factors[0], scaled.T).T
        else:
            move = solve_triangular(self.factors[group], scaled[..., None])[..., 0]
        moved = self.model.matrix + jnp.where(free, move, 0)
        return constrain(self.model, moved, self.cost, self.penalty)


def grouped(weights: Float[np.ndarray, "r n"]) -> Penalty:
    """A weight for every entry, with equal rows sharing a group."""
    leaders, group = distinct_rows(weights)
    return Penalty(weights[leaders], group)


@kernel
def posterior(model: Model, regression: Regression, penalty: Penalty, rows: Any) -> Posterior:
    """The posterior around `model`, with the noise of each row estimated as `opinf` does."""
    matrix, weights = model.matrix, penalty.entries
    held = jnp.where(jnp.isfinite(weights), 0, matrix)
    change, factors = solve_update(regression, penalty, held)
    misfit = ((regression.targets - regression.matrix @ (held + change).T) ** 2).sum(0)
    price = (jnp.where(jnp.isfinite(weights), weights, 0) * change) ** 2
    noise = jnp.sqrt((misfit + price.sum(1)) / rows)
    return Posterior(model, penalty, factors, noise, metric(model, factors, penalty))


@kernel
def draw(posterior: Posterior, key: PRNGKeyArray, numbers: Int[Array, " draws"]) -> Model:
    """One model for each of `numbers`, along a leading axis."""
    matrix = posterior.model.matrix

    def one(number: Array) -> Model:
        normal = jax.random.normal(jax.random.fold_in(key, number), matrix.shape, matrix.dtype)
        return posterior.model.with_matrix(posterior.matrix(normal))

    return jax.vmap(one)(numbers)
