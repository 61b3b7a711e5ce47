"""The regression read as Bayesian inference (Guo, McQuarrie and Willcox, 2022).

Row i of the operators is Gaussian with covariance σ_i² (DᵀD + W²)⁻¹, where D is the data matrix, W
the diagonal matrix of that row's weights, and σ_i the noise of its residual. Ensembles draw models
from this posterior, and refinement uses it to whiten its variables.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jopinf.kernels.regression import Penalty, Regression, solve_update
from jopinf.kernels.structure import Metric, constrain, make_metric
from jopinf.model.model import Model
from jopinf.model.tracing import group_equal_rows, kernel


class Posterior(NamedTuple):
    """A Gaussian distribution of operators, whose row i has the covariance σ_i² (TᵀT)⁻¹.

    Attributes:
        model: The mean.
        penalty: The regularisation weights. Entries of infinite weight do not vary.
        factors: The triangular T with TᵀT = DᵀD + W², for each group of rows.
        noise: The σ_i of each row.
        metric: The metric in which samples are projected onto the form's structure, if it has one.
    """

    model: Model
    penalty: Penalty
    factors: Float[Array, "groups n n"]
    noise: Float[Array, " r"]
    metric: Metric | None

    def unwhiten(self, normal: Float[Array, "r n"]) -> Float[Array, "r n"]:
        """Map standard normal numbers to operators. Zeros give the mean."""
        free, group = self.penalty.free, self.penalty.group
        scaled = jnp.where(free, self.noise[:, None] * normal, 0)
        if len(self.factors) == 1:
            move = solve_triangular(self.factors[0], scaled.T).T
        else:
            move = solve_triangular(self.factors[group], scaled[..., None])[..., 0]
        moved = self.model.matrix + jnp.where(free, move, 0)
        return constrain(self.model, moved, self.metric, self.penalty)


def group_weights(weights: Float[np.ndarray, "r n"]) -> Penalty:
    """Return the penalty with these weights on the entries, in which equal rows share a group."""
    leaders, group = group_equal_rows(weights)
    return Penalty(weights[leaders], group)


@kernel
def compute_posterior(
    model: Model, regression: Regression, penalty: Penalty, rows: Any
) -> Posterior:
    """Return the posterior around `model`, with each row's noise estimated as `opinf` does.

    `rows` is the number of rows of the regression before it was compressed, counted by their
    weights.
    """
    matrix, weights = model.matrix, penalty.entries
    held = jnp.where(jnp.isfinite(weights), 0, matrix)
    change, factors = solve_update(regression, penalty, held)
    misfit = ((regression.targets - regression.matrix @ (held + change).T) ** 2).sum(0)
    penalty_terms = (jnp.where(jnp.isfinite(weights), weights, 0) * change) ** 2
    noise = jnp.sqrt((misfit + penalty_terms.sum(1)) / rows)
    return Posterior(model, penalty, factors, noise, make_metric(model, factors, penalty))


@kernel
def draw_models(posterior: Posterior, key: PRNGKeyArray, numbers: Int[Array, " draws"]) -> Model:
    """Draw one model for each of `numbers`, stacked along a leading axis.

    A draw depends only on the key and its number, and so not on how the draws are batched.
    """
    matrix = posterior.model.matrix

    def draw_model(number: Array) -> Model:
        normal = jax.random.normal(jax.random.fold_in(key, number), matrix.shape, matrix.dtype)
        return posterior.model.with_matrix(posterior.unwhiten(normal))

    return jax.vmap(draw_model)(numbers)
