"""The step from one dimension of Algorithm 1 to the next: its guess and its solutions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compiled
from jopinf.integrate.loops import anywhere
from jopinf.kernels.families import Families, find_families, first_update
from jopinf.kernels.lanes import map_in_lanes, on_every_device
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.reference import Course
from jopinf.kernels.regression import Penalty, Regression
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, iterative_updates, opinf, rolled_out
from jopinf.kernels.weights import Candidates, Grid
from jopinf.model.tracing import Array, is_traced, keep_on_device, kernel

TALL = 2 * 10**7  # rows times squared columns, from which a QR is worth sharing between cores
# Optimised code pays for a grid of more entries than this, where a candidate counts as 1,000 more.
HEAVY = 10**6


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


class Place(NamedTuple):
    """A dimension, the model of `known` modes before it, and whether frozen entries `thaw`."""

    level: Int[Array, ""]
    before: Matrix
    known: Int[Array, ""]
    thaw: Bool[Array, ""]


class Task(NamedTuple):
    """What a search is to do.

    Attributes:
        is_recorded: Whether to measure σ and the conditioning. Without σ the heaviest of the good
            weights win, which is the same choice if they differ only by a factor.
    """

    problem: Problem
    course: Course
    grid: Grid
    span: Span
    search: Search
    is_recorded: bool = True

    def on_device(self) -> "Task":
        """Return the task for a search from the host, which then sends only its weights."""
        problem = self.problem.without_runs()
        if self.search.updates.count:
            problem = problem._replace(data=self.problem.data)
        problem, search = keep_on_device((problem, self.search))
        return self._replace(problem=problem, search=search)

    def list_weights(self, at: Place) -> tuple[Candidates, Int[Array, ""]]:
        """Return the grid of a dimension, and the number of its rows that are tried first."""
        return self.grid.at(at.level).thawed(at.thaw), self.grid.counts[at.level - 1]


class Step(NamedTuple):
    """What the candidates of a dimension share, with the factorisations of their families."""

    expansion: Expansion
    families: Families | None


def expand(task: Task, at: Place, schedule: Schedule) -> Step:
    """Pad the model before into a guess, and factor what the weights can share."""
    (grid, count), added = task.list_weights(at), None
    given = task.problem, grid, task.span, at, task.search
    if task.search.updates.count:
        added = schedule.map(functools.partial(compiled(_first_rows), *given), _parts(task.problem))
    return compiled(_expand, optimised=False)(*given, count, added)


@kernel
def _expand(
    problem: Problem,
    grid: Candidates,
    span: Span,
    at: Place,
    search: Search,
    count: Int[Array, ""],
    added: Regression | None,
) -> Step:
    step = pad_guess(problem, grid, span, at)
    if added is not None:
        step = step._replace(regression=step.regression.joined(added).compressed())
    if search.lanes != 1:  # Families are factored one after another, while lanes solve all at once.
        return Step(step, None)
    return Step(step, find_families(problem.data.model, step, grid, np.arange(len(grid)) < count))


def pad_guess(problem: Problem, grid: Candidates, span: Span, at: Place) -> Expansion:
    """Return the expansion before any rows of Algorithm 2."""
    new = _filling(problem, grid, span.guess_competes | (at.level > span.first))
    guess = problem.pad(at.before, at.known, at.level, new)
    damped = None if grid.afresh is None else problem.pad(at.before, 0, at.level, new)
    earlier = jnp.where(at.level == span.first, span.earlier, at.known).astype(jnp.int32)
    return Expansion(guess, at.level, earlier, problem.regression, problem.norms, damped)


def solve(
    task: Task, step: Step, grid: Candidates, members: Int[Array, " m"], wanted: Bool[Array, " m"]
) -> tuple[Float[Array, "m r n"], Float[Array, " m"]]:
    """Return the operators of the wanted members, and the least σ of their later updates.

    Member 0 is the guess, and member i + 1 has the weights of the grid's row i.
    """
    r, n = task.problem.keeper.shape
    is_heavy = task.search.updates.count > 0 or len(grid) * (1000 + r * n) > HEAVY
    return compiled(_solve, is_heavy)(task.problem, step, grid, members, wanted, task.search)


@kernel
@on_every_device
def _solve(
    problem: Problem, step: Step, grid: Candidates, members: Array, wanted: Array, search: Search
) -> tuple[Array, Array]:
    model, (expansion, families) = problem.data.model, step
    unchanged = expansion.guess, jnp.full((), jnp.inf, expansion.guess.dtype)

    def solve_member(place: Array) -> tuple[Matrix, Array]:
        row = jnp.maximum(members[place] - 1, 0)
        is_needed = (place >= 0) & wanted[place] & (members[place] > 0)

        def learn() -> tuple[Matrix, Array]:
            first = first_update(model, expansion, grid, families, row)
            penalty, units = expansion.penalty(model, grid[row]), grid.units(expansion.norms)
            last = iterative_updates(problem, expansion.level, penalty, first, search, units)
            return jnp.where(is_needed, last.matrix, expansion.guess), last.sigma

        return jax.lax.cond(anywhere(is_needed), learn, lambda: unchanged)

    return map_in_lanes(solve_member, members.size, search)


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


def _parts(problem: Problem) -> int:
    """A tall QR is taken in halves, whatever the cores, so that they never change a result."""
    rows, width = len(problem.data.stencil.rows.weight), len(problem.regression.matrix)
    return 2 if rows % 2 == 0 and rows >= 16 * width and rows * width**2 > TALL else 1


@kernel
def _first_rows(
    problem: Problem, grid: Candidates, span: Span, at: Place, search: Search, part: Int[Array, ""]
) -> Regression:
    """A part of the rows that the first update adds for all candidates, compressed."""
    stencil, guess = problem.data.stencil, pad_guess(problem, grid, span, at).guess
    size = len(stencil.rows.weight) // _parts(problem)
    rows = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, part * size, size), stencil.rows)
    problem = problem._replace(data=problem.data._replace(stencil=stencil._replace(rows=rows)))
    return rolled_out(problem, guess, at.level, search).compressed()
