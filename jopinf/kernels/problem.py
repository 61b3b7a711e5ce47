"""The `Problem`: everything that the candidates of a search share, computed once.

`prepare` sets any held-out data aside, factors the regression and makes the default guesses. It is
the preparation step of Algorithm 1, and its result is the first argument of most kernels.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.packed_runs import Runs
from jopinf.data.packing import Data
from jopinf.data.stencil import StencilRows
from jopinf.errors import require
from jopinf.integrate.fusion import compile_kernel
from jopinf.kernels.constraints import find_prescribed
from jopinf.kernels.guesses import (
    GuessStatistics,
    Matrix,
    evaluate_linear_thetas,
    measure_rates,
    tabulate_linear_thetas,
)
from jopinf.kernels.host_regression import factor_on_host
from jopinf.kernels.reference import Reference
from jopinf.kernels.regression import Regression, assemble_regression, gather_nodes
from jopinf.kernels.settings import Search, Selection
from jopinf.kernels.structure import project
from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.table import fits_table
from jopinf.model.tracing import Array, kernel, namespace, on_host


class Problem(NamedTuple):
    """The training data with its regression, and the runs on which candidates are scored.

    Attributes:
        data: The packed runs, in which held-out snapshots have the weight zero.
        regression: The data matrix D and the targets R at the full rank, compressed by a QR.
        norms: For each column of D, the norm of the block of columns with the same term and
            coefficient θ_i. The default weights are multiples of these norms.
        hold_operator: The operators under which every state stays as it is: zero for an ODE, and
            the identity for a map.
        damped: The operators under which each mode decays as fast as its data changes.
        guess_statistics: The statistics from which those two guesses are made.
        reference: The runs on which candidates are scored.
        selection: The selection that `prepare` was given.
        judged: The separate runs for scoring that `prepare` was given, if any.
    """

    data: Data
    regression: Regression
    norms: Float[Array, " n"]
    hold_operator: Matrix
    damped: Matrix
    guess_statistics: GuessStatistics
    reference: Reference
    selection: Selection | None = None
    judged: Runs | None = None

    def pad(self, matrix: Matrix, known: Any, level: Any, filling: Any = 0) -> Matrix:
        """Expand the operators of `known` modes into the initial guess for dimension `level`.

        New entries are taken from `filling`, and entries beyond the level are zero. The guess obeys
        the form's known entries and structure.
        """
        xp, model = namespace(self, matrix, known, level, filling), self.data.model
        free, values = find_prescribed(model)
        values = values.astype(matrix.dtype) * (1 if model.rate is None else model.rate)
        # An entry first exists at the dimension that includes its row and all modes of its column.
        entry_level = np.maximum(np.arange(model.rank)[:, None] + 1, model.columns.top[None])
        guess = xp.where(entry_level <= known, matrix, filling + values)
        guess = xp.where(entry_level <= level, xp.where(free, guess, values), 0)
        return project(model, guess, free & (entry_level <= level))

    def differentiable(self) -> "Problem":
        """Return the problem with the uncompressed regression, which has derivatives."""
        rows = assemble_regression(
            self.data.model, self.data.stencil.rows, *gather_nodes(self.data)
        )
        return self._replace(regression=rows, norms=_measure_norms(self.data.model, rows))

    @property
    def idle_columns(self) -> Bool[np.ndarray, " n"]:
        """A mask of the columns whose coefficient θ_i is zero on all training data."""
        theta = self.data.model.columns.theta
        return (np.bincount(theta, self.regression.matrix.any(0)) == 0)[theta]

    def list_emptied_terms(self, whole: "Problem") -> list[int]:
        """List the terms with a coefficient that has data in the `whole` problem, but none here.

        The test has a tolerance, because an interpolated coefficient is zero at the other nodes
        only up to round-off.
        """
        terms, thetas, _ = self.data.model.columns
        squares, whole_squares = (
            np.bincount(thetas, (problem.regression.matrix**2).sum(0)) for problem in (self, whole)
        )
        is_emptied = squares < np.finfo(self.regression.matrix.dtype).eps ** 1.2 * whole_squares
        return np.unique(terms[is_emptied[thetas]]).tolist()

    def measure_unexplained(self, level: int) -> float:
        """Return the relative residual of the unregularised regression at dimension `level`.

        It is a share of the time derivatives, or for a map of the changes from step to step.
        """
        matrix, targets = self.regression
        changes = (targets - matrix @ self.hold_operator.T)[:, :level]
        used = matrix[:, (self.data.model.columns.top <= level) & matrix.any(0)]
        column_basis, _ = np.linalg.qr(used)
        residual = changes - column_basis @ (column_basis.T @ changes)
        return float(np.linalg.norm(residual) / (np.linalg.norm(changes) or 1))

    def without_runs(self) -> "Problem":
        """Return only what Algorithm 3 needs, so that its programs serve runs of any size."""
        nothing: Any = None
        data = Data(self.data.model, nothing, nothing)
        return self._replace(data=data, guess_statistics=nothing, reference=nothing)

    def truncate(self, rank: int) -> "Problem":
        """Return the problem in the first `rank` modes. The `norms` keep their values."""
        (matrix, targets), used = self.regression, self.data.model.columns.top <= rank
        compress = compile_kernel(Regression.compress, optimised=False)
        return self._replace(
            data=self.data.truncate(rank),
            regression=on_host(compress(Regression(matrix[:, used], targets[:, :rank]))),
            norms=self.norms[used],
            hold_operator=self.hold_operator[:rank, used],
            damped=self.damped[:rank, used],
            reference=self.reference.truncate(rank),
        )

    def restrict(self, used: Bool[np.ndarray, " n"]) -> "Problem":
        """Return the problem of a form that has only the `used` columns. The others stay zero."""
        hold_operator, damped = self.guess_statistics.make_guesses(self.data.model, used)
        regression = self.regression._replace(matrix=self.regression.matrix * used)
        return self._replace(regression=regression, hold_operator=hold_operator, damped=damped)


def prepare(data: Data, selection: Selection = Selection(), judged: Runs | None = None) -> Problem:
    """Factor the regression once, and choose the runs on which candidates are scored.

    Candidates are scored on the `judged` runs if there are any, otherwise on the selection's
    holdout if it has one, and otherwise on the training runs.

    Args:
        data: The result of `pack`.
        selection: The settings of the scoring. Its `holdout` stays out of the regression. Later
            kernels take from it whatever their own `Search.selection` leaves at the default.
        judged: Other runs to score on, in the same basis, as given by `pack(...).runs`. By default
            there are none.

    Returns:
        The problem, a pytree that `solve`, `judge`, `rollout_score`, `nested` and `standard` take.

    Raises:
        ValueError: If the holdout names a run that does not exist, or all runs.
    """
    nameless, judged = on_host((data._replace(model=data.model.anonymous()), judged))
    problem = build_problem(nameless, *divide_runs(nameless, selection, judged))
    named = problem.data._replace(model=data.model)
    return problem._replace(data=named, selection=selection, judged=judged)


def divide_runs(
    data: Data, selection: Selection, judged: Runs | None = None
) -> tuple[Bool[Array, " k"], Reference]:
    """Return a mask of the snapshots that stay out of the regression, and the runs to score on."""
    held = mask_held_out_snapshots(data.runs, selection.holdout)
    counted = held if judged is None and selection.holdout else True
    scored = data.runs if judged is None else judged
    return held, Reference.of(data.model, scored, counted, selection.segments or 1)


def merge_selection(problem: Problem, search: Search) -> tuple[Problem, Search]:
    """Merge the selections of the problem and the search, and return both in their internal form.

    Every public kernel begins with this. The problem is prepared again if the search asks for
    another holdout or other segments, and the search's numbers become arrays.
    """
    prepared = problem.selection or Selection()
    merged = search.selection.over(prepared)
    if (merged.holdout, merged.segments) != (prepared.holdout, prepared.segments):
        require(
            prepared.holdout is None,
            f"the problem was prepared with holdout={prepared.holdout} and "
            f"segments={prepared.segments}, but the search asks for others; give prepare the "
            "search's selection.",
        )
        problem = prepare(problem.data, merged, problem.judged)
    data = problem.data._replace(model=problem.data.model.anonymous())
    search = dataclasses.replace(search, selection=merged).typed(data.model.scale.dtype)
    return on_host(problem._replace(data=data, selection=None, judged=None)), search


def mask_held_out_snapshots(
    runs: Runs, holdout: float | tuple[int, ...] | None
) -> Bool[Array, " k"]:
    """Return a mask of the snapshots that `Selection.holdout` keeps out of the regression."""
    if isinstance(holdout, float):
        training_lengths = ((1 - holdout) * runs.lengths).round().clip(max=runs.lengths - 1)
        return (
            np.arange(runs.ts.size) >= (runs.first + training_lengths.astype(np.int32))[runs.owner]
        )
    return namespace(runs.owner).asarray(mask_held_out_runs(runs.first.size, holdout))[runs.owner]


def mask_held_out_runs(
    count: int, holdout: float | tuple[int, ...] | None
) -> Bool[np.ndarray, " runs"]:
    """Return a mask of the runs, of which there are `count`, that are held out whole."""
    numbers = np.array(holdout if isinstance(holdout, tuple) else (), int)
    require(
        ((-count <= numbers) & (numbers < count)).all(),
        f"holdout names runs {numbers.tolist()}, but there are {count}; count from 0.",
    )
    held = np.isin(np.arange(count), numbers % count)
    require(not held.all(), "holdout leaves nothing to train on; hold out less.")
    return held


def hold_out_stretches(selection: Selection, owners: Sequence[int]) -> Selection:
    """Translate the run numbers in the holdout for runs that were cut into stretches.

    `owners` gives the number of the original run for each stretch.
    """
    if not isinstance(selection.holdout, tuple):
        return selection
    is_held = mask_held_out_runs(max(owners) + 1, selection.holdout)[list(owners)]
    return dataclasses.replace(selection, holdout=tuple(np.flatnonzero(is_held).tolist()))


def build_problem(
    data: Data, held: Bool[Array, " k"], reference: Reference, is_trial: bool = False
) -> Problem:
    """Build the problem of the data without the `held` snapshots.

    A trial is factored in NumPy if its form allows, which compiles nothing.
    """
    data = data.hold_out(held)
    model, (nodes, rows), (states, at) = data.model, data.stencil, gather_nodes(data)
    if is_trial and fits_table(model, at.inputs.shape[1]):
        regression = factor_on_host(data)
        norms = _measure_norms(model, regression)
        thetas = tabulate_linear_thetas(model, nodes.run, at)
    else:
        factor_rows = compile_kernel(_factor, optimised=False)
        regression, norms, thetas = on_host(factor_rows(model, rows, states, at))
    statistics = GuessStatistics(thetas, measure_rates(data.runs))
    hold_operator, damped = statistics.make_guesses(data.model, np.ones(norms.size, bool))
    return Problem(data, regression, norms, hold_operator, damped, statistics, reference)


@kernel
def _factor(
    model: Model, rows: StencilRows, states: Float[Array, "nodes r"], at: Moment
) -> tuple[Regression, Float[Array, " n"], Float[Array, "nodes q"]]:
    """Return the compressed regression, its `norms`, and the coefficients of the linear terms."""
    regression = assemble_regression(model, rows, states, at).compress()
    return regression, _measure_norms(model, regression), evaluate_linear_thetas(model, at)


def _measure_norms(model: Model, regression: Regression) -> Float[Array, " n"]:
    """Return for each column the Frobenius norm of all columns of its coefficient θ_i."""
    xp, theta = namespace(regression), model.columns.theta
    is_same_block = theta[:, None] == theta[None]
    peaks = xp.where(is_same_block, abs(regression.matrix).max(0)[None], 0).max(1)
    # The columns are scaled first, because the squares of cubic columns could overflow.
    units = xp.where(peaks > 0, peaks, 1)
    units = units if xp is np else jax.lax.stop_gradient(units)
    squares = xp.where(is_same_block, ((regression.matrix / units[None]) ** 2).sum(0)[None], 0).sum(
        1
    )
    return units * xp.sqrt(xp.where(peaks > 0, squares, 1))
