"""Everything that the candidates of a search share, computed once."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jopinf.data.packing import Data, Runs
from jopinf.errors import require
from jopinf.integrate.settings import Integrator
from jopinf.kernels.constraints import prescribed, project
from jopinf.kernels.regression import Regression, moments, regression
from jopinf.kernels.selection import Bound, Selection
from jopinf.model.tracing import Static, kernel


class Updates(Static):
    """Algorithm 2: add the model's own roll-out to the regression, and solve again.

    Args:
        count: The most updates for each candidate.
        tolerance: Stop once an update changes the fitted derivatives by less than this share.
        shift: Pair the roll-out at t(k+1) with the row of t(k). With forward differences this
            makes a trapezoid rule, and reproduces the paper.
    """

    count: int = 0
    tolerance: float = 0.0
    shift: bool = False

    def __post_init__(self) -> None:
        require(
            isinstance(self.count, int | np.integer)
            and self.count >= 0
            and 0 <= self.tolerance < math.inf,
            f"updates needs a whole count and a tolerance, neither negative; found {self}.",
        )


class Search(Static):
    """The settings of the search kernels.

    Args:
        selection: How candidates are judged.
        integrator: How they are rolled out.
        updates: Algorithm 2, if its count is above zero.
        fallback: Search a level again with free earlier entries if its error did not fall.
        lanes: How many candidates run side by side. By default, what fits a CPU's cache.
        mesh: A one-axis mesh named "work", whose devices share the candidates.
    """

    selection: Selection = Selection()
    integrator: Integrator = Integrator()
    updates: Updates = Updates()
    fallback: bool = False
    lanes: int | None = None
    mesh: Any = None


class Problem(NamedTuple):
    """The training data, its factored regression, and the runs on which candidates are judged."""

    data: Data
    regression: Regression
    norms: Float[Array, " n"]  # for each column, the norm of the block of its term and θ_i
    judged: Runs
    bound: Bound
    keeper: Float[Array, "r n"]  # the operator under which a state stays as it is

    def active(self, level: Any) -> Bool[Array, " r"]:
        return jnp.arange(self.data.model.rank) < level

    def pad(self, matrix: Float[Array, "r n"], known: Any, level: Any, keep: Any = True) -> Array:
        """The guess for `level` from a model of `known` modes: new modes `keep` their values."""
        model = self.data.model
        free, values = prescribed(model)
        born = np.maximum(np.arange(model.rank)[:, None] + 1, model.columns.top[None])
        guess = jnp.where(
            born <= known, matrix, jnp.where(keep, self.keeper, 0) + values.astype(matrix.dtype)
        )
        guess = jnp.where(born <= level, jnp.where(free, guess, values.astype(matrix.dtype)), 0)
        return project(model, guess, free & (born <= level))


@kernel
def prepare(data: Data, selection: Selection = Selection(), judged: Runs | None = None) -> Problem:
    """Factor the regression, and bound the `judged` runs, which default to the training runs."""
    model, judged = data.model, data.runs if judged is None else judged
    factored, theta = regression(data), model.columns.theta
    peak = jax.lax.stop_gradient(
        jax.ops.segment_max(jnp.abs(factored.matrix).max(0), theta, theta[-1] + 1)
    )[theta]
    unit = jnp.where(peak > 0, peak, 1)  # squares of cubic columns could leave the range of floats
    squares = jax.ops.segment_sum(
        ((factored.matrix / unit[None]) ** 2).sum(0), theta, theta[-1] + 1
    )
    norms = unit * jnp.sqrt(jnp.where(peak > 0, squares[theta], 1))
    # Differences cannot see a time scale far below the snapshots' spacing, so a candidate with
    # many steps for each is spurious, and would stall its batch. Given derivatives can see one.
    pace = jnp.where((data.stencil.given != 0).any(), 256, 8).astype(norms.dtype)
    bound = jax.lax.stop_gradient(Bound.around(judged, selection, pace))
    return Problem(data, factored, norms, judged, bound, _keeper(data))


def _keeper(data: Data) -> Array:
    """Zero for an ODE. For a map, the identity, as nearly as the linear terms can express it."""
    model = data.model
    linear = [term for term in model.terms if term.degree == 1]
    if model.step is None or not linear:
        return jnp.zeros_like(model.matrix)
    at = jax.lax.stop_gradient(moments(data, data.stencil.at[:, 0]))
    thetas = jnp.hstack([jax.vmap(term.by)(at) for term in linear])
    sizes = jnp.abs(thetas).max(0)
    sizes = jnp.where(sizes > 0, sizes, 1)
    shares = iter(jnp.linalg.lstsq(thetas / sizes[None], jnp.ones_like(at.t))[0] / sizes)
    identity = jnp.eye(model.rank, dtype=thetas.dtype)
    operators = [
        jnp.hstack([next(shares) * identity for _ in range(width)]) if term.degree == 1 else zero
        for term, width, zero in zip(model.terms, model.widths, model.operators, strict=True)
    ]
    return dataclasses.replace(model, operators=tuple(operators)).matrix
