"""One level of Algorithm 1: the expansion of the previous model into a guess, and the solves.

`nested.py` calls `expand` once for each dimension s, and then `solve_members` for each batch of
candidates. Arrays keep the shape of the full rank r at every level, with zeros beyond s, so that
all levels share one compiled program. The records that describe a search are defined here too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compile_kernel
from jopinf.integrate.loops import in_any_lane
from jopinf.kernels.constraints import is_constrained
from jopinf.kernels.families import Families, find_families, solve_first_update
from jopinf.kernels.host_regression import solve_on_host
from jopinf.kernels.lanes import map_in_lanes, on_every_device
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.reference import PaddedReference
from jopinf.kernels.regression import Penalty, Regression
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, make_rollout_rows, run_iterative_updates, solve_opinf
from jopinf.kernels.weights import Candidates, Grid
from jopinf.model.tracing import Array, is_traced, keep_on_device, kernel, namespace

# A QR is split between cores once its rows times its squared columns exceed this number.
TALL = 2 * 10**7
# Optimised compilation pays off for a grid with more operator entries than this. Each candidate
# counts as 1,000 further entries.
LARGE_GRID = 10**6


class Span(NamedTuple):
    """The dimensions that a search learns.

    All fields may be traced, and one compilation serves every span. The fields `earlier`, `score`
    and `best` are needed only to continue an earlier search, or to compete with one.

    Attributes:
        first: The first dimension, which is the paper's r₀. The default is 1.
        last: The last dimension. The default is the rank.
        earlier: The number of modes whose entries count as learned before `first`, and so take the
            weights of `Weights.earlier`. The default is 0.
        guess_competes: True, the default, if the initial guess at `first` is itself a candidate. In
            standard Operator Inference it is not.
        score: The score of the dimension before `first`, which `Search.fallback` compares with. The
            default is infinity.
        best: The best score that other candidates have reached at `first`. The default is infinity.
    """

    first: Any = 1
    last: Any = None
    earlier: Any = 0
    guess_competes: Any = True
    score: Any = jnp.inf
    best: Any = jnp.inf

    def typed(self, dtype: Any) -> "Span":
        """Return the span with the array types for which the kernels are compiled.

        Args:
            dtype: The floating-point type of the scores.

        Returns:
            A span whose fields are arrays. `last` must not be None.
        """
        pairs = zip(self, (np.int32, np.int32, np.int32, bool, dtype, dtype), strict=True)
        return Span(
            *(
                field.astype(kind) if is_traced(field) else np.asarray(field, kind)
                for field, kind in pairs
            )
        )


class LevelOrigin(NamedTuple):
    """The starting point of one level.

    Attributes:
        level: The dimension s.
        previous: The operators of the previous model, padded to the full rank.
        known: The number of modes of that model.
        unfreeze: True if entries learned earlier take the same weights as new ones.
    """

    level: Int[Array, ""]
    previous: Matrix
    known: Int[Array, ""]
    unfreeze: Bool[Array, ""]


def solves_on_host(problem: Problem, is_trial: bool) -> bool:
    """Tell whether NumPy solves the regressions, as it does for trials without constraints."""
    return is_trial and not is_constrained(problem.data.model)


class Task(NamedTuple):
    """The inputs of a search that are the same at every level.

    Attributes:
        problem: The training data and its regression.
        reference: The runs on which candidates are scored.
        grid: The candidate weights of every dimension.
        span: The dimensions to learn.
        search: The settings.
        is_trial: True if the search only serves to compare forms and ranks. It then measures
            neither the conditioning nor σ: its weights are multiples of one row, so the heaviest
            has the largest σ.
    """

    problem: Problem
    reference: PaddedReference
    grid: Grid
    span: Span
    search: Search
    is_trial: bool = False

    @property
    def is_on_host(self) -> bool:
        return solves_on_host(self.problem, self.is_trial)

    def on_device(self) -> "Task":
        """Return the task with the arrays that many calls need already on the device.

        A search from the host then transfers only its weights.
        """
        problem = self.problem.without_runs()
        if self.search.updates.count:
            problem = problem._replace(data=self.problem.data)
        problem = problem if self.is_on_host else keep_on_device(problem)
        return self._replace(problem=problem, search=keep_on_device(self.search))

    def list_weights(self, origin: LevelOrigin) -> tuple[Candidates, Int[Any, ""]]:
        """Return the candidates of a level, and how many of them the first pass tries."""
        candidates = self.grid.at(origin.level).unfreeze(origin.unfreeze)
        return candidates, self.grid.counts[origin.level - 1]


class LevelSetup(NamedTuple):
    """The data that the candidates of a level share, with the SVDs of their families, if any."""

    expansion: Expansion
    families: Families | None


def expand(task: Task, origin: LevelOrigin, schedule: Schedule) -> LevelSetup:
    """Pad the previous model into a guess, and factor what the candidates can share.

    The first update of Algorithm 2 rolls out the guess, so its rows are added here, once for all
    candidates.
    """
    (grid, count), rollout_rows = task.list_weights(origin), None
    if task.is_on_host:
        return LevelSetup(pad_guess(task.problem, grid, task.span, origin), None)
    arguments = task.problem, grid, task.span, origin, task.search
    if task.search.updates.count:
        rollout_rows = schedule.map(
            functools.partial(compile_kernel(_factor_guess_rows), *arguments),
            _count_parts(task.problem),
        )
    return compile_kernel(_expand, optimised=False)(*arguments, count, rollout_rows)


@kernel
def _expand(
    problem: Problem,
    grid: Candidates,
    span: Span,
    origin: LevelOrigin,
    search: Search,
    count: Int[Array, ""],
    rollout_rows: Regression | None,
) -> LevelSetup:
    expansion = pad_guess(problem, grid, span, origin)
    if rollout_rows is not None:
        expansion = expansion._replace(
            regression=expansion.regression.join(rollout_rows).compress()
        )
    # Families are factored one after another, whereas lanes solve all candidates at once.
    if search.lanes != 1:
        return LevelSetup(expansion, None)
    return LevelSetup(
        expansion, find_families(problem.data.model, expansion, grid, np.arange(len(grid)) < count)
    )


def pad_guess(problem: Problem, grid: Candidates, span: Span, origin: LevelOrigin) -> Expansion:
    """Return the level's guesses and regression, without the rows that Algorithm 2 adds."""
    filling = find_filling(problem, grid, span.guess_competes | (origin.level > span.first))
    guess = problem.pad(origin.previous, origin.known, origin.level, filling)
    damped = None if grid.afresh is None else problem.pad(origin.previous, 0, origin.level, filling)
    earlier = namespace(span, origin).where(origin.level == span.first, span.earlier, origin.known)
    return Expansion(
        guess, origin.level, earlier.astype(np.int32), problem.regression, problem.norms, damped
    )


def solve_members(
    task: Task,
    setup: LevelSetup,
    grid: Candidates,
    members: Int[Array, " m"],
    pending: Bool[Array, " m"],
) -> tuple[Float[Array, "m r n"], Float[Array, " m"]]:
    """Learn the operators of the `pending` members of a batch; the others get the guess.

    Member 0 is the guess itself, and member i + 1 has the weights in row i of the grid.

    Returns:
        The operator matrices, and for each the smallest σ of the updates after the first, which is
        infinite if there are none.
    """
    r, n = task.problem.hold_operator.shape
    model = task.problem.data.model
    expansion = setup.expansion
    # The weights of a trial are all multiples of its first row.
    if task.is_on_host:
        is_learned, guess = pending & (members > 0), expansion.guess
        factors = grid.values[members[is_learned] - 1, 0] / grid.values[0, 0]
        penalty = expansion.make_penalty(model, grid[0])
        matrices = np.repeat(guess[None], members.size, axis=0)
        matrices[is_learned] = solve_on_host(expansion.regression, penalty, guess, factors)
        return matrices, np.full(members.size, np.inf, guess.dtype)
    is_heavy = task.search.updates.count > 0 or len(grid) * (1000 + r * n) > LARGE_GRID
    return compile_kernel(_solve, is_heavy)(
        task.problem, setup, grid, members, pending, task.search
    )


@kernel
@on_every_device
def _solve(
    problem: Problem,
    setup: LevelSetup,
    grid: Candidates,
    members: Array,
    pending: Array,
    search: Search,
) -> tuple[Array, Array]:
    model, (expansion, families) = problem.data.model, setup
    unchanged = expansion.guess, jnp.full((), jnp.inf, expansion.guess.dtype)

    def solve_member(index: Array) -> tuple[Matrix, Array]:
        row = jnp.maximum(members[index] - 1, 0)
        is_needed = (index >= 0) & pending[index] & (members[index] > 0)

        def learn() -> tuple[Matrix, Array]:
            first = solve_first_update(model, expansion, grid, families, row)
            penalty = expansion.make_penalty(model, grid[row])
            units = grid.get_units(expansion.norms)
            last = run_iterative_updates(problem, expansion.level, penalty, first, search, units)
            return jnp.where(is_needed, last.matrix, expansion.guess), last.sigma

        return jax.lax.cond(in_any_lane(is_needed), learn, lambda: unchanged)

    return map_in_lanes(solve_member, members.size, search)


def refit(
    problem: Problem, origin: LevelOrigin, filling: Matrix, penalty: Penalty, is_trial: bool
) -> Matrix:
    """Solve Algorithm 3 at one level for one penalty, to repeat a search's choice on other data."""
    if not solves_on_host(problem, is_trial):
        return np.asarray(
            compile_kernel(_refit, optimised=False)(problem, origin, filling, penalty)
        )
    guess = problem.pad(origin.previous, origin.known, origin.level, filling)
    (matrix,) = solve_on_host(problem.regression, penalty, guess, [1])
    return matrix


@kernel
def _refit(problem: Problem, origin: LevelOrigin, filling: Matrix, penalty: Penalty) -> Matrix:
    guess = problem.pad(origin.previous, origin.known, origin.level, filling)
    return solve_opinf(problem.data.model, problem.regression, penalty, guess).matrix


def find_filling(problem: Problem, candidates: Candidates, is_nested: Any) -> Matrix:
    """Return the guess for the entries that the previous model does not have."""
    if candidates.afresh is not None:
        return problem.damped
    # Without a start, given weights pull towards zero even in a map, as in the `opinf`
    # package.
    return namespace(problem, is_nested).where(
        is_nested | candidates.relative, problem.hold_operator, 0
    )


def _count_parts(problem: Problem) -> int:
    """Return the number of parts, 1 or 2, in which the rows of a roll-out are factored.

    The number does not depend on the cores, so that they never change a result.
    """
    rows, width = len(problem.data.stencil.rows.weight), len(problem.regression.matrix)
    return 2 if rows % 2 == 0 and rows >= 16 * width and rows * width**2 > TALL else 1


@kernel
def _factor_guess_rows(
    problem: Problem,
    grid: Candidates,
    span: Span,
    origin: LevelOrigin,
    search: Search,
    part_index: Int[Array, ""],
) -> Regression:
    """Return one part of the rows that the guess's roll-out adds in Algorithm 2, compressed."""
    stencil, guess = problem.data.stencil, pad_guess(problem, grid, span, origin).guess
    size = len(stencil.rows.weight) // _count_parts(problem)
    rows = jax.tree.map(
        lambda a: jax.lax.dynamic_slice_in_dim(a, part_index * size, size), stencil.rows
    )
    problem = problem._replace(data=problem.data._replace(stencil=stencil._replace(rows=rows)))
    return make_rollout_rows(problem, guess, origin.level, search).compress()
