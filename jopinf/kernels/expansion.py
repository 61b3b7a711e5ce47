"""The step from one dimension of Algorithm 1 to the next: its guess and its regression."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jopinf.integrate.fusion import compiled
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.regression import Penalty, Regression
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.settings import Search
from jopinf.kernels.sweep import Results, Sweep, begin_sweep
from jopinf.kernels.updates import Expansion, opinf, rolled_out
from jopinf.kernels.weights import Candidates, Grid
from jopinf.model.tracing import Array, is_traced, kernel

TALL = 2 * 10**7  # rows times squared columns, from which a QR is worth sharing between cores


class Span(NamedTuple):
    """Which dimensions to learn. All may be traced: one compilation serves every span.

    Attributes:
        first: The paper's r₀.
        last: The final dimension; by default the rank.
        earlier: The modes whose entries count as learned before `first`.
        guess_competes: Whether the guess at `first` is a candidate. Standard OpInf has none.
        score: The score of the dimension before `first`, for the fall-back from frozen entries.
        best: The best score that other candidates reached at `first`.
    """

    first: Any = 1
    last: Any = None
    earlier: Any = 0
    guess_competes: Any = True
    score: Any = jnp.inf
    best: Any = jnp.inf

    def typed(self, dtype: Any) -> "Span":
        """With the types for which the kernels are compiled."""
        pairs = zip(self, (np.int32, np.int32, np.int32, bool, dtype, dtype), strict=True)
        return Span(*(a.astype(t) if is_traced(a) else np.asarray(a, t) for a, t in pairs))


class Task(NamedTuple):
    """What a search is to do, as the kernels take it."""

    problem: Problem
    grid: Grid
    span: Span
    search: Search


class Place(NamedTuple):
    """A dimension, the model of `known` modes before it, and whether frozen entries `thaw`."""

    level: Int[Array, ""]
    before: Matrix
    known: Int[Array, ""]
    thaw: Bool[Array, ""]


def expand(task: Task, at: Place, schedule: Schedule) -> tuple[Sweep, Results]:
    """Begin the search in a dimension."""
    added = []
    if task.search.updates.count:
        rows = functools.partial(compiled(_first_rows), task, at)
        added = schedule.map(rows, _parts(task.problem))
    return compiled(_begin, optimised=False)(task, at, added)


def expansion(task: Task, at: Place) -> Expansion:
    """Before any rows of Algorithm 2."""
    problem, grid, span, _ = task
    new = _filling(problem, grid.candidates, span.guess_competes | (at.level > span.first))
    guess = problem.pad(at.before, at.known, at.level, new)
    damped = None if grid.candidates.afresh is None else problem.pad(at.before, 0, at.level, new)
    earlier = jnp.where(at.level == span.first, span.earlier, at.known).astype(jnp.int32)
    return Expansion(guess, at.level, earlier, problem.regression, problem.norms, damped)


@kernel
def refit(
    problem: Problem, candidates: Candidates, at: Place, is_nested: Any, penalty: Penalty
) -> Matrix:
    """Algorithm 3 in one dimension, for the penalty of one of these candidates."""
    guess = problem.pad(at.before, at.known, at.level, _filling(problem, candidates, is_nested))
    return opinf(problem.data.model, problem.regression, penalty, guess).matrix


def _filling(problem: Problem, candidates: Candidates, is_nested: Any) -> Matrix:
    """The guess for entries that no earlier model has."""
    if candidates.afresh is not None:
        return problem.damped
    # Literal weights without a start pull towards zero, as `opinf`'s do, in a map too.
    return jnp.where(is_nested | candidates.relative, problem.keeper, 0)


@kernel
def _begin(task: Task, at: Place, added: list[Regression]) -> tuple[Sweep, Results]:
    (problem, grid, span, _), step = task, expansion(task, at)
    if added:
        step = step._replace(regression=step.regression.joined(*added).compressed())
    is_first = at.level == span.first
    competes, best = span.guess_competes | ~is_first, jnp.where(is_first, span.best, jnp.inf)
    candidates, count = grid.at(at.level).thawed(at.thaw), grid.counts[at.level - 1]
    return begin_sweep(problem, step, candidates, count, competes, best)


def _parts(problem: Problem) -> int:
    """A tall QR is taken in halves, whatever the cores, so that they never change a result."""
    rows, width = len(problem.data.stencil.rows.weight), len(problem.regression.matrix)
    return 2 if rows % 2 == 0 and rows >= 16 * width and rows * width**2 > TALL else 1


@kernel
def _first_rows(task: Task, at: Place, part: Int[Array, ""]) -> Regression:
    """A part of the rows that the first update adds for all candidates, compressed."""
    problem, stencil = task.problem, task.problem.data.stencil
    size = len(stencil.rows.weight) // _parts(problem)
    rows = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, part * size, size), stencil.rows)
    problem = problem._replace(data=problem.data._replace(stencil=stencil._replace(rows=rows)))
    return rolled_out(problem, expansion(task, at).guess, at.level, task.search).compressed()
