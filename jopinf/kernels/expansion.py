"""The step from one dimension of Algorithm 1 to the next: its guess and its solutions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compiled
from jopinf.integrate.loops import anywhere
from jopinf.kernels.constraints import is_constrained
from jopinf.kernels.families import Families, find_families, first_update
from jopinf.kernels.lanes import map_in_lanes, on_every_device
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.reference import Course
from jopinf.kernels.regression import Penalty, Regression
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.screening import solve_on_host
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, iterative_updates, opinf, rolled_out
from jopinf.kernels.weights import Candidates, Grid
from jopinf.model.tracing import Array, is_traced, keep_on_device, kernel, namespace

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


def solves_on_host(problem: Problem, is_trial: bool) -> bool:
    return is_trial and not is_constrained(problem.data.model)


class Task(NamedTuple):
    """What a search is to do.

    Attributes:
        is_trial: Whether the search only screens a form. It then measures neither the conditioning
            nor σ, since among multiples of one weight the heaviest has the largest.
    """

    problem: Problem
    course: Course
    grid: Grid
    span: Span
    search: Search
    is_trial: bool = False

    @property
    def is_on_host(self) -> bool:
        return solves_on_host(self.problem, self.is_trial)

    def on_device(self) -> "Task":
        """Return the task for a search from the host, which then sends only its weights."""
        problem = self.problem.without_runs()
        if self.search.updates.count:
            problem = problem._replace(data=self.problem.data)
        problem = problem if self.is_on_host else keep_on_device(problem)
        return self._replace(problem=problem, search=keep_on_device(self.search))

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
    if task.is_on_host:
        return Step(pad_guess(task.problem, grid, task.span, at), None)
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
    new = find_filling(problem, grid, span.guess_competes | (at.level > span.first))
    guess = problem.pad(at.before, at.known, at.level, new)
    damped = None if grid.afresh is None else problem.pad(at.before, 0, at.level, new)
    earlier = namespace(span, at).where(at.level == span.first, span.earlier, at.known)
    return Expansion(
        guess, at.level, earlier.astype(np.int32), problem.regression, problem.norms, damped
    )


def solve(
    task: Task, step: Step, grid: Candidates, members: Int[Array, " m"], wanted: Bool[Array, " m"]
) -> tuple[Float[Array, "m r n"], Float[Array, " m"]]:
    """Return the operators of the wanted members, and the least σ of their later updates.

    Member 0 is the guess, and member i + 1 has the weights of the grid's row i.
    """
    (r, n), model, expansion = task.problem.keeper.shape, task.problem.data.model, step.expansion
    if task.is_on_host:  # A trial's weights are all multiples of its first.
        is_learned, guess = wanted & (members > 0), expansion.guess
        factors = grid.values[members[is_learned] - 1, 0] / grid.values[0, 0]
        penalty = expansion.penalty(model, grid[0])
        matrices = np.repeat(guess[None], members.size, axis=0)
        matrices[is_learned] = solve_on_host(expansion.regression, penalty, guess, factors)
        return matrices, np.full(members.size, np.inf, guess.dtype)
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


def refit(problem: Problem, at: Place, filling: Matrix, penalty: Penalty, is_trial: bool) -> Matrix:
    """Algorithm 3 in one dimension, for one penalty."""
    if not solves_on_host(problem, is_trial):
        return np.asarray(compiled(_refit, optimised=False)(problem, at, filling, penalty))
    guess = problem.pad(at.before, at.known, at.level, filling)
    (matrix,) = solve_on_host(problem.regression, penalty, guess, [1])
    return matrix


@kernel
def _refit(problem: Problem, at: Place, filling: Matrix, penalty: Penalty) -> Matrix:
    guess = problem.pad(at.before, at.known, at.level, filling)
    return opinf(problem.data.model, problem.regression, penalty, guess).matrix


def find_filling(problem: Problem, candidates: Candidates, is_nested: Any) -> Matrix:
    """Return the guess for entries that no earlier model has."""
    if candidates.afresh is not None:
        return problem.damped
    # Literal weights without a start pull towards zero, as `opinf`'s do, in a map too.
    return namespace(problem, is_nested).where(is_nested | candidates.relative, problem.keeper, 0)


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
