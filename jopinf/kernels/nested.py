"""Algorithm 1. Standard Operator Inference is its case of one level."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.settings import Program, Rules, Search
from jopinf.kernels.sweep import Outcome, sweep
from jopinf.kernels.updates import Expansion, learn_one
from jopinf.kernels.weights import Candidates, Families
from jopinf.model.model import Model
from jopinf.model.tracing import kernel, namespace, native, precise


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

    def expansion(self, before: Matrix, start_rank: Any, s: Any, stride: int = 1) -> Expansion:
        """The step to dimension s from the model `before` it, which at first is the start."""
        xp, first = namespace(self, start_rank, s), s == self.first
        known = xp.where(first, start_rank, s - stride)
        earlier = xp.where(first, self.earlier, s - stride)
        competes = xp.where(first, self.guess_competes, True)
        known, s, earlier = (xp.asarray(number, "int32") for number in (known, s, earlier))
        return Expansion(before, known, s, earlier, competes)


class Levels(NamedTuple):
    """The final model, and the outcome of each dimension s at index s − 1."""

    model: Model
    outcomes: Outcome
    thawed: Bool[Array, " r"]


def nested(
    problem: Problem,
    weights: Float[Array, "*levels candidates terms"] | Candidates,
    search: Search = Search(),
    span: Span = Span(),
    start: Model | None = None,
    start_rank: Any = None,
    families: Families | None = None,
) -> Levels:
    """Learn dimensions `span.first` to `span.last`, each from the padded model before it.

    The operators have derivatives, with every discrete choice held fixed. The scores have none.

    Args:
        problem: From `prepare`.
        weights: The candidates, for all dimensions or with a leading axis for each.
        search: The settings.
        span: The dimensions.
        start: The guess for the first dimension; by default zero.
        start_rank: The modes that `start` has learned, if it is padded.
        families: Spares all but one factorisation for candidates that differ by a factor.
    """
    model = problem.data.model
    span = span._replace(last=model.rank if span.last is None else span.last)
    if start_rank is None:
        start_rank = 0 if start is None else start.rank
    if not isinstance(weights, Candidates):
        weights = Candidates(native(weights).astype(model.scale.dtype))
    task = _Task(problem, weights, start or model, span, start_rank, families, search.rules(model))
    return _levels(task, search.program)


def standard(
    problem: Problem,
    weights: Float[Array, "candidates terms"] | Candidates,
    search: Search = Search(),
) -> Levels:
    """Standard Operator Inference: the last dimension alone, regularised towards zero."""
    return nested(problem, weights, search, Span(problem.data.model.rank, guess_competes=False))


class _Task(NamedTuple):
    problem: Problem
    grids: Candidates
    start: Model
    span: Span
    start_rank: Any
    families: Families | None
    rules: Rules

    @property
    def first_guess(self) -> Matrix:
        empty = self.problem.data.model
        return self.start.resize(empty.rank).matrix.astype(empty.scale.dtype)

    def grid(self, s: Array) -> Candidates:
        return self.grids[s - 1] if self.grids.values.ndim == 3 else self.grids


class _Climb(NamedTuple):
    matrix: Matrix
    score: Float[Array, ""]
    outcomes: Outcome
    thawed: Bool[Array, " r"]


def _algorithm_1(task: _Task, program: Program) -> _Climb:
    problem, span, rules = task.problem, task.span, task.rules

    def level(s: Array, so_far: _Climb) -> _Climb:
        # The operators of dimension s − 1, padded with zeros, are the guess.
        step, grid = span.expansion(so_far.matrix, task.start_rank, s), task.grid(s)
        # Learn a model for every weight, score them and the guess, and choose by δ̄ and σ.
        best = jnp.where(s == span.first, span.best, jnp.inf)
        outcome = sweep(problem, step, grid, task.families, rules, program, best)
        # §4.1: free the frozen entries if the error did not fall.
        thaw = program.fallback & (step.earlier > 0) & ~(outcome.score < so_far.score)
        if program.fallback:
            again = functools.partial(sweep, problem, step, grid.thawed(), None, rules, program)
            outcome = jax.lax.cond(thaw, again, lambda: outcome)
        outcomes = jax.tree.map(lambda all, one: all.at[s - 1].set(one), so_far.outcomes, outcome)
        return _Climb(outcome.matrix, outcome.score, outcomes, so_far.thawed.at[s - 1].set(thaw))

    return jax.lax.fori_loop(span.first, span.last + 1, level, _unvisited(task))


def _unvisited(task: _Task) -> _Climb:
    start = task.first_guess
    rank, dtype = len(start), start.dtype
    each = jnp.full((rank, len(task.grids) + 1), jnp.nan, dtype)
    zeros, none = jnp.zeros((rank, *start.shape), dtype), jnp.full(each.shape, -1, jnp.int32)
    outcomes = Outcome(zeros, zeros, none[:, 0], each[:, 0], each, each, none)
    return _Climb(start, jnp.asarray(task.span.score, dtype), outcomes, jnp.zeros(rank, bool))


@kernel
def _levels(task: _Task, program: Program) -> Levels:
    found = _algorithm_1(jax.lax.stop_gradient(task), program)
    matrices = _operators(program, task, found)
    model = task.problem.data.model.with_matrix(matrices[task.span.last - 1])
    return Levels(model, found.outcomes._replace(matrix=matrices), found.thawed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _operators(program: Program, task: _Task, found: _Climb) -> Float[Array, "r r n"]:
    return found.outcomes.matrix


@_operators.defjvp
@precise
def _relearn_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the chosen candidates alone, so that no diverged loser reaches a gradient."""
    (task, found), (task_tangent, _) = primals, tangents

    def relearn(task: _Task) -> Array:
        def level(before: Matrix, s: Array) -> tuple[Matrix, Matrix]:
            step, grid = task.span.expansion(before, task.start_rank, s), task.grid(s)
            choice = found.outcomes.choice[s - 1]
            one = grid[jnp.maximum(choice - 1, 0)]
            one = jax.tree.map(functools.partial(jnp.where, found.thawed[s - 1]), one.thawed(), one)
            penalty = step.penalty(task.problem, one)
            penalty = penalty._replace(weights=jnp.where(choice > 0, penalty.weights, jnp.inf))
            guess = step.guess(task.problem, grid)
            matrix = learn_one(task.problem, penalty, guess, s, task.rules, program)
            visited = (task.span.first <= s) & (s <= task.span.last)
            return jnp.where(visited, matrix, before), jnp.where(visited, matrix, 0)

        _, matrices = jax.lax.scan(level, task.first_guess, jnp.arange(1, len(found.matrix) + 1))
        return matrices

    _, tangent = jax.jvp(relearn, (task,), (task_tangent,))
    return found.outcomes.matrix, tangent
