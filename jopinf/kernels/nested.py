"""Algorithm 1. Standard Operator Inference is its case of one level.

The heavy steps are compiled kernels. What lies between them works on JAX's arrays within a program,
and on NumPy's from the host, where it then compiles nothing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compiled
from jopinf.kernels.expansion import Place, Step, Task, expand, solve
from jopinf.kernels.judging import score
from jopinf.kernels.problem import Matrix
from jopinf.kernels.regression import conditioning
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.scoring import ABSENT, Scores
from jopinf.kernels.sweep import Choice, Sweep, choose
from jopinf.model.tracing import Array, namespace, on_host, put


class Outcome(NamedTuple):
    """The result of the search in one dimension.

    Candidate 0 is the guess, so the weights of row i are those of candidate i + 1.
    """

    matrix: Float[Array, "*levels r n"]
    penalty: Float[Array, "*levels r n"]  # of the choice; if that is the guess, of the runner-up
    choice: Int[Array, "*levels"]  # -1 if none is admissible; the matrix is then the guess
    afresh: Bool[Array, "*levels"]  # whether the choice left the model before aside
    score: Float[Array, "*levels"]
    scores: Float[Array, "*levels candidates"]
    sigmas: Float[Array, "*levels candidates"]  # NaN where the choice did not need it
    status: Int[Array, "*levels candidates"]  # -1 for a row of the grid that was not used
    weights: Float[Array, "*levels rows terms"]
    conditioning: Float[Array, "*levels 2"]


class Progress(NamedTuple):
    """The model so far, with the number of its modes and its score; and what led to it."""

    matrix: Matrix
    known: Int[Array, ""]
    score: Float[Array, ""]
    outcomes: Outcome
    thawed: Bool[Array, " r"]


def algorithm_1(task: Task, start: Matrix, known: Any, schedule: Schedule) -> Progress:
    """Search each dimension of the span, from a `start` of `known` modes."""
    span = task.span

    def add_level(s: Array, previous: Progress) -> Progress:
        at = Place(s, previous.matrix, previous.known, thaw=np.False_)
        outcome, is_stuck = search_level(task, at, task.grid.passes(s), schedule), np.False_
        if task.search.fallback:  # Section 4.1 frees the frozen entries if the error did not fall.
            is_stuck = ((s > span.first) | (span.earlier > 0)) & ~(outcome.score < previous.score)
            at = at._replace(thaw=np.True_)
            outcome = schedule.when(is_stuck, lambda: search_level(task, at, 1, schedule), outcome)
        outcomes = jax.tree.map(lambda all, one: put(all, s - 1, one), previous.outcomes, outcome)
        return Progress(
            outcome.matrix, s, outcome.score, outcomes, put(previous.thawed, s - 1, is_stuck)
        )

    first = _begin_progress(task, start, known)
    return schedule.loop(span.first, span.last + 1, task.problem.data.model.stack, add_level, first)


def search_level(task: Task, at: Place, passes: Any, schedule: Schedule) -> Outcome:
    """Search one dimension. A second pass tries a finer grid around the best of the first."""
    step = expand(task, at, schedule)  # The guess is the previous model, padded.

    def try_weights(number: Array, sweep: Sweep) -> Sweep:
        def try_batch(batch: Array) -> tuple[Scores, Array]:
            members, wanted = sweep.deal(batch, task.search.batches)
            matrices, sigmas = solve(task, step, sweep.grid, members, wanted)  # Algorithm 3, or 2
            return score(task.course, sweep.ask(matrices, members, wanted), task.search), sigmas

        sweep = sweep.add(*schedule.map(try_batch, task.search.batches))
        return schedule.when(number < passes, sweep.refine, sweep)

    sweep = schedule.loop(1, passes + 1, 1, try_weights, Sweep.begin(task, at))
    return _describe(task, step, sweep, choose(task, step, sweep, schedule))


def _describe(task: Task, step: Step, sweep: Sweep, choice: Choice) -> Outcome:
    xp, (number, sigmas), (values, status) = namespace(sweep), choice, sweep.scores
    model, expansion, batches = (
        task.problem.data.model,
        on_host(step.expansion),
        task.search.batches,
    )
    # The choice is learned again, since all candidates' operators may not fit in memory.
    place, batch = xp.divmod(xp.maximum(number, 0), batches)
    members, _ = sweep.deal(batch, batches)
    matrices, _ = solve(task, step, sweep.grid, members, members == number)
    runner_up = xp.where(status == ABSENT, np.inf, values)[1:].argmin()
    weights = sweep.grid[xp.where(number > 0, number - 1, runner_up)]
    extremes = np.full(2, np.nan, values.dtype)
    if not task.is_trial:
        measure = compiled(conditioning, optimised=False)
        extremes = measure(task.problem.regression.matrix, model.columns.top <= expansion.level)
    return Outcome(
        matrix=on_host(matrices)[place],
        penalty=expansion.penalty(model, weights).entries,
        choice=number,
        afresh=(number > 0) & (False if weights.afresh is None else weights.afresh),
        score=xp.where(number < 0, np.inf, values[number]),
        scores=values,
        sigmas=sigmas,
        status=status,
        weights=sweep.grid.values,
        conditioning=on_host(extremes),
    )


def _begin_progress(task: Task, start: Matrix, known: Any) -> Progress:
    xp, rank, (rows, terms) = namespace(start), len(start), task.grid.candidates.values.shape[-2:]

    def fill(value: Any, *shape: int, dtype: Any = start.dtype) -> Array:
        return xp.full((rank, *shape), value, dtype) if value else xp.zeros((rank, *shape), dtype)

    outcomes = Outcome(
        matrix=fill(0, *start.shape),
        penalty=fill(0, *start.shape),
        choice=fill(-1, dtype=np.int32),
        afresh=fill(False, dtype=bool),
        score=fill(np.nan),
        scores=fill(np.nan, rows + 1),
        sigmas=fill(np.nan, rows + 1),
        status=fill(ABSENT, rows + 1, dtype=np.int32),
        weights=fill(np.nan, rows, terms),
        conditioning=fill(np.nan, 2),
    )
    return Progress(
        start, xp.asarray(known, np.int32), task.span.score, outcomes, fill(False, dtype=bool)
    )
