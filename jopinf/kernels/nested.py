"""Algorithm 1, Nested Operator Inference. Standard Operator Inference is the case of one level.

For each dimension s = r₀, …, r:

1. Expand the operators of dimension s − 1 into an initial guess, which is candidate 0.
2. For each row i of weights ω, learn operators from that guess by Algorithm 3 or 2.
3. Roll out each candidate, and compute its error δ_i. The code's score is the norm of the
   full state's error, whereas the paper takes the square of the reduced state's error.
4. Among the candidates with δ_i ≤ (1 + δ̄) min δ, keep the one with the largest σ_i.

Here σ_i is the smallest singular value of the regularised data matrix, and is infinite for the
guess. The heavy steps are compiled kernels. The code between them runs under a `Schedule`: on JAX's
arrays within one program, or on NumPy's from the host, where it compiles nothing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compile_kernel
from jopinf.kernels.batch_scoring import score
from jopinf.kernels.expansion import LevelOrigin, LevelSetup, Task, expand, solve_members
from jopinf.kernels.problem import Matrix
from jopinf.kernels.regression import measure_conditioning
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.scoring import ABSENT, Scores
from jopinf.kernels.sweep import Choice, Sweep, choose_candidate
from jopinf.model.tracing import Array, namespace, on_host, put


class Outcome(NamedTuple):
    """The result of the search at one dimension s, or of all dimensions along a leading axis.

    Candidate 0 is the guess, so row i of the weights belongs to candidate i + 1.

    Attributes:
        matrix: The chosen operators, padded to the full rank.
        penalty: The chosen candidate's weight on each entry. If the guess was chosen, these are the
            weights of the other candidate with the best score.
        choice: The number i* of the chosen candidate. It is −1 if none is admissible, and `matrix`
            is then the guess.
        afresh: True if the chosen candidate began from the damped guess instead of the previous
            model.
        score: The chosen candidate's score, which is infinite if there is none.
        scores: The score of every candidate.
        sigmas: The σ of every candidate, or NaN where the choice did not need it.
        status: The `Status` of every candidate, or −1 for a row of the grid that was not used.
        weights: The rows of weights, with one column for each term.
        conditioning: The smallest and the largest singular value of the data matrix D_s.
    """

    matrix: Float[Array, "*levels r n"]
    penalty: Float[Array, "*levels r n"]
    choice: Int[Array, "*levels"]
    afresh: Bool[Array, "*levels"]
    score: Float[Array, "*levels"]
    scores: Float[Array, "*levels candidates"]
    sigmas: Float[Array, "*levels candidates"]
    status: Int[Array, "*levels candidates"]
    weights: Float[Array, "*levels rows terms"]
    conditioning: Float[Array, "*levels 2"]


class SearchState(NamedTuple):
    """The state of Algorithm 1 between two levels.

    Attributes:
        matrix: The operators of the latest model, padded to the full rank.
        known: The number of modes of that model.
        score: Its score.
        outcomes: The outcome of each dimension s, at index s − 1.
        thawed: True for each dimension that was searched again with its frozen entries free.
    """

    matrix: Matrix
    known: Int[Array, ""]
    score: Float[Array, ""]
    outcomes: Outcome
    thawed: Bool[Array, " r"]


def algorithm_1(task: Task, start: Matrix, known: Any, schedule: Schedule) -> SearchState:
    """Search each dimension of the task's span, and return the state after the last.

    `start` holds the operators of a model of `known` modes, padded to the full rank. It is expanded
    into the first initial guess.
    """
    span = task.span

    def add_level(s: Array, previous: SearchState) -> SearchState:
        origin = LevelOrigin(s, previous.matrix, previous.known, unfreeze=np.False_)
        outcome = search_level(task, origin, task.grid.count_passes(s), schedule)
        is_stuck = np.False_
        # Section 4.1: if the error did not fall, search again with the frozen entries free.
        if task.search.fallback:
            is_stuck = ((s > span.first) | (span.earlier > 0)) & ~(outcome.score < previous.score)
            origin = origin._replace(unfreeze=np.True_)
            outcome = schedule.when(
                is_stuck, lambda: search_level(task, origin, 1, schedule), outcome
            )
        outcomes = jax.tree.map(
            lambda stack, value: put(stack, s - 1, value), previous.outcomes, outcome
        )
        return SearchState(
            outcome.matrix, s, outcome.score, outcomes, put(previous.thawed, s - 1, is_stuck)
        )

    first = _make_initial_state(task, start, known)
    return schedule.loop(span.first, span.last + 1, task.problem.data.model.stack, add_level, first)


def search_level(task: Task, origin: LevelOrigin, passes: Any, schedule: Schedule) -> Outcome:
    """Search one dimension, in 1 or 2 `passes`. The second tries a finer grid around the best."""
    # Expand the previous operators into the initial guess.
    setup = expand(task, origin, schedule)

    def try_weights(pass_number: Array, sweep: Sweep) -> Sweep:
        def try_batch(batch: Array) -> tuple[Scores, Array]:
            members, pending = sweep.list_members(batch, task.search.batches)
            # Learn each candidate by Algorithm 3 or 2, and compute its error δ.
            matrices, sigmas = solve_members(task, setup, sweep.grid, members, pending)
            candidates = sweep.make_batch(matrices, members, pending)
            return score(task.reference, candidates, task.search), sigmas

        sweep = sweep.add(*schedule.map(try_batch, task.search.batches))
        return schedule.when(pass_number < passes, sweep.refine, sweep)

    sweep = schedule.loop(1, passes + 1, 1, try_weights, Sweep.begin(task, origin))
    # Choose i*, the candidate of largest σ among those within δ̄ of the smallest error.
    choice = choose_candidate(task, setup, sweep, schedule)
    return _make_outcome(task, setup, sweep, choice)


def _make_outcome(task: Task, setup: LevelSetup, sweep: Sweep, choice: Choice) -> Outcome:
    """Return the outcome of a level whose candidate has been chosen."""
    xp, (number, sigmas), (values, status) = namespace(sweep), choice, sweep.scores
    model, expansion = task.problem.data.model, on_host(setup.expansion)
    batches = task.search.batches
    # The chosen candidate is solved again, because the operators of all may not fit in memory.
    index, batch = xp.divmod(xp.maximum(number, 0), batches)
    members, _ = sweep.list_members(batch, batches)
    matrices, _ = solve_members(task, setup, sweep.grid, members, members == number)
    runner_up = xp.where(status == ABSENT, np.inf, values)[1:].argmin()
    weights = sweep.grid[xp.where(number > 0, number - 1, runner_up)]
    extremes = np.full(2, np.nan, values.dtype)
    if not task.is_trial:
        measure = compile_kernel(measure_conditioning, optimised=False)
        extremes = measure(task.problem.regression.matrix, model.columns.top <= expansion.level)
    return Outcome(
        matrix=on_host(matrices)[index],
        penalty=expansion.make_penalty(model, weights).entries,
        choice=number,
        afresh=(number > 0) & (False if weights.afresh is None else weights.afresh),
        score=xp.where(number < 0, np.inf, values[number]),
        scores=values,
        sigmas=sigmas,
        status=status,
        weights=sweep.grid.values,
        conditioning=on_host(extremes),
    )


def _make_initial_state(task: Task, start: Matrix, known: Any) -> SearchState:
    """Return the state before the first level, with placeholders for every outcome."""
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
    return SearchState(
        start, xp.asarray(known, np.int32), task.span.score, outcomes, fill(False, dtype=bool)
    )
