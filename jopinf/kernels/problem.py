"""Everything that the candidates of a search share, computed once."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.packing import Data, Runs, split
from jopinf.errors import require
from jopinf.integrate.fusion import compiled
from jopinf.kernels.constraints import prescribed
from jopinf.kernels.guesses import guesses
from jopinf.kernels.regression import Regression, design
from jopinf.kernels.scoring import Reference
from jopinf.kernels.settings import Search, Selection
from jopinf.kernels.structure import project
from jopinf.model.model import Model
from jopinf.model.tracing import Array, Static, kernel, on_host

Matrix = Float[Array, "r n"]


class Problem(NamedTuple):
    """The training data with its regression, and the runs on which candidates are scored.

    Attributes:
        norms: For each column, the norm of the block of its term and θ_i.
        keeper: The operator under which a state stays as it is.
        damped: That under which each mode decays as fast as its data changes.
        selection, judged: What `prepare` was given.
    """

    data: Data
    regression: Regression
    norms: Float[Array, " n"]
    keeper: Matrix
    damped: Matrix
    reference: Reference
    selection: Selection | None = None
    judged: Runs | None = None

    def pad(self, matrix: Matrix, known: Any, level: Any, filling: Any = 0) -> Matrix:
        """The guess for `level` from a model of `known` modes, and a `filling` for the others."""
        model = self.data.model
        free, values = prescribed(model)
        values = values.astype(matrix.dtype) * (1 if model.rate is None else model.rate)
        born = np.maximum(np.arange(model.rank)[:, None] + 1, model.columns.top[None])
        guess = jnp.where(born <= known, matrix, filling + values)
        guess = jnp.where(born <= level, jnp.where(free, guess, values), 0)
        return project(model, guess, free & (born <= level))

    def differentiable(self) -> "Problem":
        """With the regression's own rows, which alone have derivatives in the data."""
        rows = design(self.data, self.data.runs.states)
        return self._replace(regression=rows, norms=_norms(self.data.model, rows))


class Size(Static):
    """A number that shapes a kernel's arrays."""

    value: int


def prepare(data: Data, selection: Selection = Selection(), judged: Runs | None = None) -> Problem:
    """Factor the regression, and choose the runs on which candidates are scored.

    Those are the `judged` runs; or else the selection's holdout; or else the training runs.
    """
    held, model = held_out(data.runs, selection.holdout), data.model
    data, segments = data._replace(model=model.anonymous()), Size(selection.segments or 1)
    scored = data.runs if judged is None else judged
    counted = held if judged is None and selection.holdout else np.ones(scored.ts.shape, bool)
    bounds = compiled(reference, optimised=False)(data.model, scored, counted, np.True_, segments)
    problem = factored(data, held, bounds)
    return problem._replace(
        data=problem.data._replace(model=model), selection=selection, judged=judged
    )


def obeying(problem: Problem, search: Search) -> tuple[Problem, Search]:
    """What a public kernel was given, as the inner ones take it, with both selections obeyed."""
    given = problem.selection or Selection()
    wanted = search.selection.over(given)
    if (wanted.holdout, wanted.segments) != (given.holdout, given.segments):
        require(
            given.holdout is None,
            f"the problem was prepared with holdout={given.holdout} and segments={given.segments}, "
            "but the search asks for others; give prepare the search's selection.",
        )
        problem = prepare(problem.data, wanted, problem.judged)
    data = problem.data._replace(model=problem.data.model.anonymous())
    search = dataclasses.replace(search, selection=wanted).typed(data.model.scale.dtype)
    return problem._replace(data=data, selection=None, judged=None), search


def held_out(runs: Runs, holdout: float | tuple[int, ...] | None) -> Bool[Array, "runs k"]:
    """The snapshots that a `Selection` keeps out of the regression."""
    count, k = runs.ts.shape
    if isinstance(holdout, float):
        lengths = on_host(runs).lengths[:, None]
        return np.arange(k)[None] >= ((1 - holdout) * lengths).round().clip(max=lengths - 1)
    return np.repeat(held_runs(count, holdout)[:, None], k, axis=1)


def held_runs(count: int, holdout: float | tuple[int, ...] | None) -> Bool[np.ndarray, " runs"]:
    """The runs that it keeps out whole."""
    numbers = np.array(holdout if isinstance(holdout, tuple) else (), int)
    require(
        ((-count <= numbers) & (numbers < count)).all(),
        f"holdout names runs {numbers.tolist()}, but there are {count}; count from 0.",
    )
    held = np.isin(np.arange(count), numbers % count)
    require(not held.all(), "holdout leaves nothing to train on; hold out less.")
    return held


def factored(data: Data, held: Bool[Array, "runs k"], bounds: Reference) -> Problem:
    """The problem of the data without the `held` snapshots."""
    return Problem(*compiled(_factor, optimised=False)(data, held), bounds)


@kernel
def _factor(
    data: Data, held: Bool[Array, "runs k"]
) -> tuple[Data, Regression, Array, Matrix, Matrix]:
    data = data.without(held)
    regression = design(data, data.runs.states).compressed()
    everything = np.ones(regression.matrix.shape[1], bool)
    return data, regression, _norms(data.model, regression), *guesses(data, everything)


@kernel
def reference(
    model: Model, runs: Runs, counted: Bool[Array, "runs k"], every_run: Any, segments: Size
) -> Reference:
    """For a score on the `counted` snapshots. A run that has none is run only with `every_run`."""
    weights = runs.weights * counted
    ts = jnp.where(every_run | weights.any(1, keepdims=True), runs.ts, runs.ts[:, :1])
    runs = runs._replace(ts=ts, weights=weights)
    return Reference.of(model, runs if segments.value == 1 else split(runs, segments.value))


@kernel
def truncated(problem: Problem, rank: Size) -> Problem:
    """The same problem in the first modes, with the same norms."""
    (matrix, targets), r = problem.regression, rank.value
    used = problem.data.model.columns.top <= r
    return Problem(
        data=problem.data.truncate(r),
        regression=Regression(matrix[:, used], targets[:, :r]).compressed(),
        norms=problem.norms[used],
        keeper=problem.keeper[:r, used],
        damped=problem.damped[:r, used],
        reference=problem.reference.truncate(r),
    )


@kernel
def restricted(problem: Problem, used: Bool[Array, " n"]) -> Problem:
    """The problem of a form that has only the `used` columns. The others' entries stay zero."""
    matrix, targets = problem.regression
    keeper, damped = guesses(problem.data, used)
    regression = Regression(jnp.where(used[None], matrix, 0), targets)
    return problem._replace(regression=regression, keeper=keeper, damped=damped)


def _norms(model: Model, regression: Regression) -> Float[Array, " n"]:
    theta = model.columns.theta
    same = theta[:, None] == theta[None]
    peaks = jnp.where(same, jnp.abs(regression.matrix).max(0)[None], 0).max(1)
    # The squares of cubic columns could leave the range of floats.
    units = jax.lax.stop_gradient(jnp.where(peaks > 0, peaks, 1))
    squares = jnp.where(same, ((regression.matrix / units[None]) ** 2).sum(0)[None], 0).sum(1)
    return units * jnp.sqrt(jnp.where(peaks > 0, squares, 1))
