"""Everything that the candidates of a search share, computed once."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.packing import Data
from jopinf.data.runs import Runs
from jopinf.data.stencil import Rows
from jopinf.errors import require
from jopinf.integrate.fusion import compiled
from jopinf.kernels.constraints import prescribed
from jopinf.kernels.guesses import (
    Matrix,
    Pace,
    evaluate_linear_thetas,
    measure_rates,
    tabulate_linear_thetas,
)
from jopinf.kernels.reference import Reference
from jopinf.kernels.regression import Regression, at_nodes, design
from jopinf.kernels.screening import factor_on_host
from jopinf.kernels.settings import Search, Selection
from jopinf.kernels.structure import project
from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.table import fits_table
from jopinf.model.tracing import Array, kernel, namespace, on_host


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
    pace: Pace
    reference: Reference
    selection: Selection | None = None
    judged: Runs | None = None

    def pad(self, matrix: Matrix, known: Any, level: Any, filling: Any = 0) -> Matrix:
        """The guess for `level` from a model of `known` modes, and a `filling` for the others."""
        xp, model = namespace(self, matrix, known, level, filling), self.data.model
        free, values = prescribed(model)
        values = values.astype(matrix.dtype) * (1 if model.rate is None else model.rate)
        born = np.maximum(np.arange(model.rank)[:, None] + 1, model.columns.top[None])
        guess = xp.where(born <= known, matrix, filling + values)
        guess = xp.where(born <= level, xp.where(free, guess, values), 0)
        return project(model, guess, free & (born <= level))

    def differentiable(self) -> "Problem":
        """With the regression's own rows, which alone have derivatives in the data."""
        rows = design(self.data.model, self.data.stencil.rows, *at_nodes(self.data))
        return self._replace(regression=rows, norms=_norms(self.data.model, rows))

    @property
    def idle_columns(self) -> Bool[np.ndarray, " n"]:
        """The columns of each coefficient θ_i that is zero on all training data."""
        theta = self.data.model.columns.theta
        return (np.bincount(theta, self.regression.matrix.any(0)) == 0)[theta]

    def list_emptied_terms(self, whole: "Problem") -> list[int]:
        """List the terms with a coefficient that has data in the `whole` problem, and none here.

        An interpolated coefficient is zero at the other nodes only up to round-off.
        """
        terms, thetas, _ = self.data.model.columns
        own, all_of = (
            np.bincount(thetas, (one.regression.matrix**2).sum(0)) for one in (self, whole)
        )
        is_emptied = own < np.finfo(self.regression.matrix.dtype).eps ** 1.2 * all_of
        return np.unique(terms[is_emptied[thetas]]).tolist()

    def measure_unexplained(self, level: int) -> float:
        """Return the share of the derivatives, or of a map's steps, that no operators explain."""
        matrix, targets = self.regression
        changes = (targets - matrix @ self.keeper.T)[:, :level]
        used = matrix[:, (self.data.model.columns.top <= level) & matrix.any(0)]
        spanned, _ = np.linalg.qr(used)
        left = changes - spanned @ (spanned.T @ changes)
        return float(np.linalg.norm(left) / (np.linalg.norm(changes) or 1))

    def without_runs(self) -> "Problem":
        """Return what Algorithm 3 needs, so that its programs serve runs of any size."""
        nothing: Any = None
        data = Data(self.data.model, nothing, nothing)
        return self._replace(data=data, pace=nothing, reference=nothing)

    def truncate(self, rank: int) -> "Problem":
        """Return the same problem in the first modes, with the same norms."""
        (matrix, targets), used = self.regression, self.data.model.columns.top <= rank
        compress = compiled(Regression.compressed, optimised=False)
        return self._replace(
            data=self.data.truncate(rank),
            regression=on_host(compress(Regression(matrix[:, used], targets[:, :rank]))),
            norms=self.norms[used],
            keeper=self.keeper[:rank, used],
            damped=self.damped[:rank, used],
            reference=self.reference.truncate(rank),
        )

    def restrict(self, used: Bool[np.ndarray, " n"]) -> "Problem":
        """Return the problem of a form that has only the `used` columns. The others stay zero."""
        keeper, damped = self.pace.guess(self.data.model, used)
        regression = self.regression._replace(matrix=self.regression.matrix * used)
        return self._replace(regression=regression, keeper=keeper, damped=damped)


def prepare(data: Data, selection: Selection = Selection(), judged: Runs | None = None) -> Problem:
    """Factor the regression, and choose the runs on which candidates are scored.

    Those are the `judged` runs; or else the selection's holdout; or else the training runs.
    """
    nameless, judged = on_host((data._replace(model=data.model.anonymous()), judged))
    problem = factor(nameless, *divide_runs(nameless, selection, judged))
    named = problem.data._replace(model=data.model)
    return problem._replace(data=named, selection=selection, judged=judged)


def divide_runs(
    data: Data, selection: Selection, judged: Runs | None = None
) -> tuple[Bool[Array, " k"], Reference]:
    """Return the snapshots that stay out of the regression, and the runs that are scored."""
    held = held_out(data.runs, selection.holdout)
    counted = held if judged is None and selection.holdout else True
    scored = data.runs if judged is None else judged
    return held, Reference.of(data.model, scored, counted, selection.segments or 1)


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
    return on_host(problem._replace(data=data, selection=None, judged=None)), search


def held_out(runs: Runs, holdout: float | tuple[int, ...] | None) -> Bool[Array, " k"]:
    """The snapshots that a `Selection` keeps out of the regression."""
    if isinstance(holdout, float):
        kept = ((1 - holdout) * runs.lengths).round().clip(max=runs.lengths - 1)
        return np.arange(runs.ts.size) >= (runs.first + kept.astype(np.int32))[runs.owner]
    return namespace(runs.owner).asarray(held_runs(runs.first.size, holdout))[runs.owner]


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


def hold_out_stretches(selection: Selection, owners: Sequence[int]) -> Selection:
    """Return the selection for runs that were cut into stretches, of which each has an owner."""
    if not isinstance(selection.holdout, tuple):
        return selection
    is_held = held_runs(max(owners) + 1, selection.holdout)[list(owners)]
    return dataclasses.replace(selection, holdout=tuple(np.flatnonzero(is_held).tolist()))


def factor(
    data: Data, held: Bool[Array, " k"], reference: Reference, is_trial: bool = False
) -> Problem:
    """Return the problem of the data without the `held` snapshots."""
    data = data.without(held)
    model, (nodes, rows), (states, at) = data.model, data.stencil, at_nodes(data)
    if is_trial and fits_table(model, at.inputs.shape[1]):
        regression = factor_on_host(data)
        norms, thetas = _norms(model, regression), tabulate_linear_thetas(model, nodes.run, at)
    else:
        factor_rows = compiled(_factor, optimised=False)
        regression, norms, thetas = on_host(factor_rows(model, rows, states, at))
    pace = Pace(thetas, measure_rates(data.runs))
    keeper, damped = pace.guess(data.model, np.ones(norms.size, bool))
    return Problem(data, regression, norms, keeper, damped, pace, reference)


@kernel
def _factor(
    model: Model, rows: Rows, states: Float[Array, "nodes r"], at: Moment
) -> tuple[Regression, Float[Array, " n"], Float[Array, "nodes q"]]:
    regression = design(model, rows, states, at).compressed()
    return regression, _norms(model, regression), evaluate_linear_thetas(model, at)


def _norms(model: Model, regression: Regression) -> Float[Array, " n"]:
    xp, theta = namespace(regression), model.columns.theta
    same = theta[:, None] == theta[None]
    peaks = xp.where(same, abs(regression.matrix).max(0)[None], 0).max(1)
    # The squares of cubic columns could leave the range of floats.
    units = xp.where(peaks > 0, peaks, 1)
    units = units if xp is np else jax.lax.stop_gradient(units)
    squares = xp.where(same, ((regression.matrix / units[None]) ** 2).sum(0)[None], 0).sum(1)
    return units * xp.sqrt(xp.where(peaks > 0, squares, 1))
