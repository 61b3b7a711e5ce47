"""Algorithm 1. Standard Operator Inference is its case of one level."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jopinf.kernels.problem import Problem, Search
from jopinf.kernels.sweep import Outcome, sweep
from jopinf.kernels.updates import Matrix, learn_differentiably
from jopinf.kernels.weights import Candidates, Families
from jopinf.model.model import Model
from jopinf.model.tracing import kernel, precise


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


class Levels(NamedTuple):
    """The final model, and the outcome of each dimension s at index s − 1."""

    model: Model
    outcomes: Outcome
    thawed: Bool[Array, " r"]


@kernel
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
    model, dtype = problem.data.model, problem.norms.dtype
    grid = weights if isinstance(weights, Candidates) else Candidates(weights.astype(dtype))
    span = span._replace(last=model.rank if span.last is None else span.last)
    if start_rank is None:
        start_rank = 0 if start is None else start.rank
    inputs = problem, grid, (start or model).resize(model.rank).matrix.astype(dtype)
    outcomes, thawed = _search(
        *jax.lax.stop_gradient((*inputs, families)), span, start_rank, search
    )
    matrices = _with_derivatives(search, inputs, (outcomes, thawed, span, start_rank))
    return Levels(
        model.with_matrix(matrices[span.last - 1]), outcomes._replace(matrix=matrices), thawed
    )


def standard(
    problem: Problem,
    weights: Float[Array, "candidates terms"] | Candidates,
    search: Search = Search(),
) -> Levels:
    """Standard Operator Inference: the last dimension alone, regularised towards zero."""
    return nested(problem, weights, search, Span(problem.data.model.rank, guess_competes=False))


def level_inputs(
    problem: Problem, grid: Candidates, before: Matrix, s: Any, span: Span, start_rank: Any
) -> tuple[Candidates, Matrix, Any, Any]:
    """For dimension s: the candidates, padded guess, earlier modes, and if the guess competes."""
    first = s == span.first
    competes = ~first | span.guess_competes
    # Literal weights without a start pull towards zero, as `opinf`'s do, in a discrete model too.
    guess = problem.pad(before, jnp.where(first, start_rank, s - 1), s, competes | grid.relative)
    grid = grid[s - 1] if grid.values.ndim == 3 else grid
    return grid, guess, jnp.where(first, span.earlier, s - 1), competes


def _search(
    problem: Problem,
    all_grids: Candidates,
    start: Matrix,
    families: Families | None,
    span: Span,
    start_rank: Any,
    search: Search,
) -> tuple[Outcome, Array]:
    def level(s: Any, state: Any) -> Any:
        before, score, outcomes, thawed = state
        # Expand the operators of dimension s − 1 as the new guess.
        grid, guess, earlier, competes = level_inputs(
            problem, all_grids, before, s, span, start_rank
        )
        best = jnp.where(s == span.first, span.best, jnp.inf)
        # Score the guess and every weight's model, and choose by δ̄ and σ.
        outcome = sweep(problem, grid, families, guess, s, earlier, search, competes, best)
        if search.fallback:  # §4.1: free the frozen entries if the error did not fall
            thaw = (earlier > 0) & ~(outcome.score < score)
            free = lambda: sweep(problem, grid.thawed(), None, guess, s, earlier, search, competes)  # noqa: E731
            outcome, thawed = jax.lax.cond(thaw, free, lambda: outcome), thawed.at[s - 1].set(thaw)
        outcomes = jax.tree.map(lambda all, one: all.at[s - 1].set(one), outcomes, outcome)
        return outcome.matrix, outcome.score, outcomes, thawed

    r, dtype = len(start), start.dtype
    each = jnp.full((r, len(all_grids) + 1), jnp.nan, dtype)
    zeros, none = jnp.zeros((r, *start.shape), dtype), jnp.full(each.shape, -1, jnp.int32)
    unvisited = Outcome(zeros, zeros, none[:, 0], each[:, 0], each, each, none)
    state = start, jnp.asarray(span.score, dtype), unvisited, jnp.zeros(r, bool)
    return jax.lax.fori_loop(span.first, span.last + 1, level, state)[2:]


def _found(search: Search, inputs: Any, choices: Any) -> Array:
    return choices[0].matrix


_with_derivatives = jax.custom_jvp(_found, nondiff_argnums=(0,))


@_with_derivatives.defjvp
@precise
def _relearn_jvp(search: Search, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the chosen candidates alone, so that no diverged loser reaches a gradient."""
    outcomes, thawed, span, start_rank = primals[1]

    def relearn(inputs: Any) -> Array:
        problem, all_grids, start = inputs

        def level(before: Matrix, s: Array) -> tuple[Matrix, Matrix]:
            grid, guess, earlier, _ = level_inputs(problem, all_grids, before, s, span, start_rank)
            choice = outcomes.choice[s - 1]
            one = grid[jnp.maximum(choice - 1, 0)]
            one = jax.tree.map(lambda a, b: jnp.where(thawed[s - 1], a, b), one.thawed(), one)
            penalty = one.penalty(problem.data.model, problem.norms, s, earlier)
            penalty = penalty._replace(weights=jnp.where(choice > 0, penalty.weights, jnp.inf))
            matrix = learn_differentiably(problem, penalty, guess, s, search)
            visited = (span.first <= s) & (s <= span.last)
            return jnp.where(visited, matrix, before), jnp.where(visited, matrix, 0)

        return jax.lax.scan(level, start, jnp.arange(1, len(start) + 1))[1]

    return outcomes.matrix, jax.jvp(relearn, primals[:1], tangents[:1])[1]
