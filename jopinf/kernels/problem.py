"""Everything that the candidates of a search share, computed once."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.data.packing import Data, Runs
from jopinf.data.stencil import Rows
from jopinf.kernels.constraints import prescribed
from jopinf.kernels.regression import Regression, at_nodes, compress, design
from jopinf.kernels.scoring import Course
from jopinf.kernels.settings import Selection
from jopinf.kernels.structure import project
from jopinf.model.tracing import Array, kernel, namespace, on_host

Matrix = Float[Array, "r n"]
TALL = 10**8  # rows times squared columns, from which a QR is worth sharing between two cores


class Factored(NamedTuple):
    regression: Regression
    norms: Float[Array, " n"]  # for each column, the norm of the block of its term and θ_i
    keeper: Matrix  # the operator under which a state stays as it is


class Problem(NamedTuple):
    """The training data, what `factor` makes of it, and the course on which to judge."""

    data: Data
    regression: Regression
    norms: Float[Array, " n"]
    keeper: Matrix
    course: Course

    def pad(self, matrix: Matrix, known: Any, level: Any, keep: Any = True) -> Matrix:
        """The guess for `level` from a model of `known` modes: new modes `keep` their values."""
        model, xp = self.data.model, namespace(self, matrix, known, level, keep)
        free, values = prescribed(model)
        values = values.astype(matrix.dtype) * (1 if model.rate is None else model.rate)
        born = np.maximum(np.arange(model.rank)[:, None] + 1, model.columns.top[None])
        guess = xp.where(born <= known, matrix, xp.where(keep, self.keeper, 0) + values)
        guess = xp.where(born <= level, xp.where(free, guess, values), 0)
        return project(model, guess, free & (born <= level))

    def truncate(self, rank: int) -> "Problem":
        """On the host: the same problem in the first modes, with the same norms."""
        data, (matrix, targets), norms, keeper, course = on_host(self)
        used = data.model.columns.top <= rank
        regression = compress(np.hstack([matrix[:, used], targets[:, :rank]]), rank)
        return Problem(
            data.truncate(rank), regression, norms[used], keeper[:rank, used], course.truncate(rank)
        )

    def parts(self) -> list["Problem"]:
        """On the host: a tall problem as two of one shape, whose regressions add up to its own."""
        stencil, (width, _) = self.data.stencil, self.regression.matrix.shape
        count = len(stencil.rows.weight)
        if count % 2 or count < 16 * width or count * width**2 < TALL:
            return [self]
        halves = (Rows(*half) for half in zip(*(np.split(a, 2) for a in stencil.rows), strict=True))
        first, second = (self.data._replace(stencil=stencil._replace(rows=own)) for own in halves)
        nothing = Regression(*map(np.zeros_like, self.regression))
        return [self._replace(data=first), self._replace(data=second, regression=nothing)]


def prepare(data: Data, selection: Selection = Selection(), judged: Runs | None = None) -> Problem:
    """Factor the regression, and bound the `judged` runs, which default to the training runs."""
    return Problem(data, *factor(data), course(data, selection, judged))


def course(data: Data, selection: Selection, judged: Runs | None) -> Course:
    runs = on_host(data.runs if judged is None else judged)
    with np.errstate(all="ignore"):  # an infinite margin is welcome
        return Course.of(data.model, runs, selection.margin or np.inf, selection.horizon)


@kernel
def factor(data: Data) -> Factored:
    """Build and factor the least squares problem of the training data."""
    regression = compress(design(data, data.runs.states), data.model.rank)
    theta = data.model.columns.theta
    peaks = jax.ops.segment_max(jnp.abs(regression.matrix).max(0), theta, theta[-1] + 1)
    peak = jax.lax.stop_gradient(peaks)[theta]
    unit = jnp.where(peak > 0, peak, 1)  # squares of cubic columns could leave the range of floats
    squares = jnp.zeros_like(peaks).at[theta].add(((regression.matrix / unit[None]) ** 2).sum(0))
    norms = unit * jnp.sqrt(jnp.where(peak > 0, squares[theta], 1))
    return Factored(regression, norms, _keeper(data))


def _keeper(data: Data) -> Array:
    """Zero for an ODE. For a map, the identity, as nearly as the linear terms can express it."""
    model = data.model
    linear = [term for term in model.form if term.degree == 1]
    if model.step is None or not linear:
        return jnp.zeros_like(model.matrix)
    _, at = jax.lax.stop_gradient(at_nodes(data))
    thetas = jnp.hstack([jax.vmap(term.by)(at) for term in linear])
    sizes = jnp.abs(thetas).max(0)
    sizes = jnp.where(sizes > 0, sizes, 1)
    solution, *_ = jnp.linalg.lstsq(thetas / sizes[None], jnp.ones_like(at.t))
    shares, identity = iter(solution / sizes), jnp.eye(model.rank, dtype=thetas.dtype)
    operators = [
        jnp.hstack([next(shares) * identity for _ in range(width)]) if term in linear else zero
        for term, width, zero in zip(model.terms, model.widths, model.operators, strict=True)
    ]
    return dataclasses.replace(model, operators=tuple(operators)).matrix
