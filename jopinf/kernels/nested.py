"""Algorithm 1. Standard Operator Inference is its case of one level."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.compute import Compute, Workers, one_blas_thread
from jopinf.integrate.fusion import compiled, fused
from jopinf.integrate.undefined import defined_where
from jopinf.kernels.lanes import in_batches
from jopinf.kernels.problem import Matrix, Problem, obeying
from jopinf.kernels.regression import Regression, conditioning
from jopinf.kernels.schedules import FromHost, InOneProgram, Schedule
from jopinf.kernels.scoring import ABSENT, Batch
from jopinf.kernels.settings import Search
from jopinf.kernels.sweep import Sweep, swept
from jopinf.kernels.updates import Expansion, learn_one, rolled_out
from jopinf.kernels.weights import Grid, Weights
from jopinf.model.model import Model
from jopinf.model.tracing import Array, is_traced, is_tracing, kernel, precise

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


class Outcome(NamedTuple):
    """Of a dimension. Candidate 0 is the guess, so the weights of row i are candidate i + 1."""

    matrix: Float[Array, "*levels r n"]
    penalty: Float[Array, "*levels r n"]  # of the choice; if that is the guess, of the runner-up
    choice: Int[Array, "*levels"]  # -1 if none is admissible; the matrix is then the guess
    score: Float[Array, "*levels"]
    scores: Float[Array, "*levels candidates"]
    sigmas: Float[Array, "*levels candidates"]  # NaN where the choice did not need it
    status: Int[Array, "*levels candidates"]  # -1 for a row of the grid that was not used
    weights: Float[Array, "*levels rows terms"]
    conditioning: Float[Array, "*levels 2"]


class Levels(NamedTuple):
    """The final model, and the outcome of each dimension s at index s − 1."""

    model: Model
    outcomes: Outcome
    thawed: Bool[Array, " r"]


class Place(NamedTuple):
    """A dimension, the model of `known` modes before it, and whether frozen entries `thaw`."""

    level: Int[Array, ""]
    before: Matrix
    known: Int[Array, ""]
    thaw: Bool[Array, ""]


class Progress(NamedTuple):
    """The model so far, with the number of its modes and its score; and what led to it."""

    matrix: Matrix
    known: Int[Array, ""]
    score: Float[Array, ""]
    outcomes: Outcome
    thawed: Bool[Array, " r"]


@kernel
def unvisited(start: Matrix, known: Any, grid: Grid, span: Span) -> Progress:
    """Before the first dimension, with a start of `known` modes."""
    rank, (rows, terms) = len(start), grid.candidates.values.shape[-2:]

    def filled(value: Any, *shape: int, dtype: Any = start.dtype) -> Array:
        return jnp.full((rank, *shape), value, dtype)

    outcomes = Outcome(
        matrix=filled(0, *start.shape),
        penalty=filled(0, *start.shape),
        choice=filled(-1, dtype=np.int32),
        score=filled(np.nan),
        scores=filled(np.nan, rows + 1),
        sigmas=filled(np.nan, rows + 1),
        status=filled(ABSENT, rows + 1, dtype=np.int32),
        weights=filled(np.nan, rows, terms),
        conditioning=filled(np.nan, 2),
    )
    return Progress(
        start, jnp.asarray(known, jnp.int32), span.score, outcomes, filled(0, dtype=bool)
    )


def algorithm_1(
    problem: Problem,
    grid: Grid,
    span: Span,
    start: Matrix,
    known: Any,
    search: Search,
    schedule: Schedule,
) -> Progress:
    """The one search, which `fit` runs too, from a `start` of `known` modes."""

    def level(s: Array, so_far: Progress) -> Progress:
        def searched(thaw: np.bool_, passes: Any) -> Progress:
            # The operators of the dimension before, padded, are the guess.
            at = Place(s, so_far.matrix, so_far.known, thaw)
            sweep = expand(problem, grid, span, at, search, schedule)
            # Learn a model for every weight, score them and the guess, and choose by δ̄ and σ.
            sweep, batch = swept(problem, sweep, passes, search, schedule)
            return compiled(_record, False)(problem, so_far, sweep, batch, thaw, search)

        found = searched(np.False_, grid.passes(s))
        if not search.fallback:
            return found
        # §4.1: free the frozen entries if the error did not fall.
        stuck = ((s > span.first) | (span.earlier > 0)) & ~(found.score < so_far.score)
        return schedule.when(stuck, lambda: searched(np.True_, 1), found)

    first = compiled(unvisited, False)(start, known, grid, span)
    return schedule.loop(span.first, span.last + 1, problem.data.model.stack, level, first)


def expand(
    problem: Problem, grid: Grid, span: Span, at: Place, search: Search, schedule: Schedule
) -> Sweep:
    """Begin the search in a dimension."""
    added = []
    if search.updates.count:
        rows_of = functools.partial(compiled(_first_rows), problem, grid, span, at, search)
        added = schedule.map(rows_of, _parts(problem))
    return compiled(_begin, False)(problem, grid, span, at, added)


@kernel
def _begin(problem: Problem, grid: Grid, span: Span, at: Place, added: list[Regression]) -> Sweep:
    step, is_first = _expansion(problem, grid, span, at), at.level == span.first
    if added:
        step = step._replace(regression=step.regression.joined(*added).compressed())
    competes, best = span.guess_competes | ~is_first, jnp.where(is_first, span.best, jnp.inf)
    candidates, count = grid.at(at.level).thawed(at.thaw), grid.counts[at.level - 1]
    return Sweep.of(problem, step, candidates, count, competes, best)


def _expansion(problem: Problem, grid: Grid, span: Span, at: Place) -> Expansion:
    # Literal weights without a start pull towards zero, as `opinf`'s do, in a map too.
    keep = span.guess_competes | (at.level > span.first) | grid.candidates.relative
    guess = problem.pad(at.before, at.known, at.level, keep)
    earlier = jnp.where(at.level == span.first, span.earlier, at.known).astype(jnp.int32)
    return Expansion(guess, at.level, earlier, problem.regression, problem.norms)


def _parts(problem: Problem) -> int:
    """A tall QR is taken in halves, whatever the cores, so that they never change a result."""
    rows, width = len(problem.data.stencil.rows.weight), len(problem.regression.matrix)
    return 2 if rows % 2 == 0 and rows >= 16 * width and rows * width**2 > TALL else 1


@kernel
def _first_rows(
    problem: Problem, grid: Grid, span: Span, at: Place, search: Search, part: Any
) -> Regression:
    """A part of the rows that the first update adds for all candidates, compressed."""
    stencil, guess = problem.data.stencil, _expansion(problem, grid, span, at).guess
    size = len(stencil.rows.weight) // _parts(problem)
    rows = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, part * size, size), stencil.rows)
    data = problem.data._replace(stencil=stencil._replace(rows=rows))
    return rolled_out(problem._replace(data=data), guess, at.level, search).compressed()


@kernel
def _record(
    problem: Problem, so_far: Progress, sweep: Sweep, batch: Batch, thaw: Any, search: Search
) -> Progress:
    model, s, choice, scores = problem.data.model, sweep.step.level, sweep.choice, sweep.scores
    runner_up = jnp.where(scores.status == ABSENT, jnp.inf, scores.values)[1:].argmin()
    weighed = sweep.grid[jnp.where(choice > 0, choice - 1, runner_up)]
    outcome = Outcome(
        matrix=batch.matrices[jnp.maximum(choice, 0) // search.batches],
        penalty=sweep.step.penalty(model, weighed).entries,
        choice=choice,
        score=jnp.where(choice < 0, jnp.inf, scores.values[choice]),
        scores=scores.values,
        sigmas=sweep.sigmas,
        status=scores.status,
        weights=sweep.grid.values,
        conditioning=conditioning(problem.regression.matrix, model.columns.top <= s),
    )
    history = jax.tree.map(
        lambda all, one: all.at[s - 1].set(one), (so_far.outcomes, so_far.thawed), (outcome, thaw)
    )
    return Progress(outcome.matrix, s, outcome.score, *history)


def nested(
    problem: Problem,
    weights: Float[Array, "*levels candidates terms"] | Weights | None = None,
    search: Search = Search(),
    span: Span = Span(),
    start: Model | None = None,
    start_rank: Any = None,
    families: Any = None,
) -> Levels:
    """Learn dimensions `span.first` to `span.last`, each from the padded model before it.

    The operators have derivatives, with every discrete choice held fixed. Those of the scores are
    NaN; `rollout_score` has them.

    Args:
        problem: From `prepare`.
        weights: The candidates, for all dimensions or with a leading axis for each; or anything
            that `fit` takes as `weights`. By default the grid of `fit`.
        search: The settings.
        span: The dimensions.
        start: The guess for the first dimension; by default zero.
        start_rank: The modes that `start` has learned, if it is padded.
        families: Not needed: candidates that differ by a factor always share a factorisation.
    """
    model, (problem, search) = problem.data.model, obeying(problem, search)
    span = span._replace(last=model.rank if span.last is None else span.last)
    if getattr(weights, "ndim", 0) > 1:
        grid = Grid.literal(weights, model)
    else:
        grid = Grid.of(weights, model, range(1 if is_traced(span) else span.first, model.rank + 1))
    known = (0 if start is None else start.rank) if start_rank is None else start_rank
    first = (start or model).resize(model.rank).matrix.astype(model.scale.dtype)
    task = _Task(problem, grid, typed(span, model), first, np.int32(0) + known, search)
    found = _in_one_program(task) if is_tracing() else _from_host(task)
    return Levels(model.with_matrix(found.matrix), found.outcomes, found.thawed)


def standard(
    problem: Problem,
    weights: Float[Array, "candidates terms"] | Weights | None = None,
    search: Search = Search(),
) -> Levels:
    """Standard Operator Inference: the last dimension alone, regularised towards zero."""
    return nested(problem, weights, search, Span(problem.data.model.rank, guess_competes=False))


def typed(span: Span, model: Model) -> Span:
    """With the types for which the kernels are compiled."""
    types = np.int32, np.int32, np.int32, bool, model.scale.dtype, model.scale.dtype
    pairs = zip(span, types, strict=True)
    return Span(*(a.astype(t) if is_traced(a) else np.asarray(a, t) for a, t in pairs))


class _Task(NamedTuple):
    problem: Problem
    grid: Grid
    span: Span
    start: Matrix
    known: Int[Array, ""]
    search: Search

    def run(self, compute: Compute, cores: int, schedule: Schedule) -> Progress:
        search = in_batches(self.search, self.problem, len(self.grid.candidates), compute, cores)
        return algorithm_1(
            self.problem, self.grid, self.span, self.start, self.known, search, schedule
        )


def _from_host(task: _Task) -> Progress:
    mesh = task.search.mesh
    compute = Compute(devices=None if mesh is None else list(mesh.devices.flat))
    with one_blas_thread(task.start.shape[1] < 1000), Workers(compute) as workers:
        return (
            jax.device_put(task)
            ._replace(span=task.span)
            .run(compute, workers.count, FromHost(workers))
        )


@kernel
def _in_one_program(task: _Task) -> Progress:
    found = fused(lambda: task.run(Compute(), 1, InOneProgram()))
    matrices = _operators(task, found)
    outcomes = defined_where(False, found.outcomes, task)._replace(matrix=matrices)
    return found._replace(matrix=matrices[task.span.last - 1], outcomes=outcomes)


@jax.custom_jvp
def _operators(task: _Task, found: Progress) -> Float[Array, "r r n"]:
    return found.outcomes.matrix


@_operators.defjvp
@precise
def _relearn_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the chosen candidates alone, so that no diverged loser reaches a gradient."""
    (task, found), (task_tangent, _) = primals, tangents
    _, tangent = jax.jvp(functools.partial(_relearned, found), (task,), (task_tangent,))
    return _operators(task, found), tangent


def _relearned(found: Progress, task: _Task) -> Float[Array, "r r n"]:
    problem, span, search = task.problem.differentiable(), task.span, task.search

    def learned(before: Matrix, s: Array) -> Matrix:
        choice, grid = found.outcomes.choice[s - 1], task.grid.at(s).thawed(found.thawed[s - 1])
        if grid.default:  # the search made the finer part
            grid = dataclasses.replace(grid, values=found.outcomes.weights[s - 1])
        known = jnp.where(s == span.first, task.known, s - 1)
        step = _expansion(problem, task.grid, span, Place(s, before, known, False))
        if search.updates.count:
            added = rolled_out(problem, step.guess, s, search)
            step = step._replace(regression=step.regression.joined(added))
        penalty = step.penalty(problem.data.model, grid[jnp.maximum(choice - 1, 0)])
        penalty = penalty._replace(weights=jnp.where(choice > 0, penalty.weights, jnp.inf))
        return learn_one(problem, step, penalty, search)

    @jax.checkpoint
    def level(before: Matrix, s: Array) -> tuple[Matrix, Matrix]:
        visited = (span.first <= s) & (s <= span.last)
        matrix = jax.lax.cond(visited, learned, lambda same, _: same, before, s)
        return matrix, jnp.where(visited, matrix, 0)

    _, matrices = jax.lax.scan(level, task.start, jnp.arange(1, len(task.start) + 1, dtype="int32"))
    return matrices
