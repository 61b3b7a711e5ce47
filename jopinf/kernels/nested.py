"""Algorithm 1. Standard Operator Inference is its case of one level."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compiled
from jopinf.kernels.expansion import Place, Task, expand
from jopinf.kernels.problem import Matrix
from jopinf.kernels.regression import conditioning
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.scoring import ABSENT
from jopinf.kernels.sweep import Results, Sweep, swept
from jopinf.model.tracing import Array, kernel


class Outcome(NamedTuple):
    """Of a dimension. Candidate 0 is the guess, so the weights of row i are candidate i + 1."""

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
    """The one search, which `fit` runs too, from a `start` of `known` modes."""
    problem, grid, span, search = task

    def level(s: Array, so_far: Progress) -> Progress:
        def searched(thaw: np.bool_, passes: Any) -> Progress:
            # The operators of the dimension before, padded, are the guess.
            sweep, results = expand(task, Place(s, so_far.matrix, so_far.known, thaw), schedule)
            # Learn a model for every weight, score them and the guess, and choose by δ̄ and σ.
            results, learned = swept(problem, sweep, results, passes, search, schedule)
            return compiled(_record, optimised=False)(task, so_far, sweep, results, learned, thaw)

        found = searched(np.False_, grid.passes(s))
        if not search.fallback:
            return found
        # §4.1: free the frozen entries if the error did not fall.
        stuck = ((s > span.first) | (span.earlier > 0)) & ~(found.score < so_far.score)
        return schedule.when(stuck, lambda: searched(np.True_, 1), found)

    first = compiled(_unvisited, optimised=False)(task, start, known)
    return schedule.loop(span.first, span.last + 1, problem.data.model.stack, level, first)


@kernel
def _unvisited(task: Task, start: Matrix, known: Any) -> Progress:
    rank, (rows, terms) = len(start), task.grid.candidates.values.shape[-2:]

    def filled(value: Any, *shape: int, dtype: Any = start.dtype) -> Array:
        return jnp.full((rank, *shape), value, dtype)

    outcomes = Outcome(
        matrix=filled(0, *start.shape),
        penalty=filled(0, *start.shape),
        choice=filled(-1, dtype=np.int32),
        afresh=filled(False, dtype=bool),
        score=filled(np.nan),
        scores=filled(np.nan, rows + 1),
        sigmas=filled(np.nan, rows + 1),
        status=filled(ABSENT, rows + 1, dtype=np.int32),
        weights=filled(np.nan, rows, terms),
        conditioning=filled(np.nan, 2),
    )
    known, thawed = jnp.asarray(known, jnp.int32), filled(False, dtype=bool)
    return Progress(start, known, task.span.score, outcomes, thawed)


@kernel
def _record(
    task: Task, so_far: Progress, sweep: Sweep, results: Results, learned: Array, thaw: Any
) -> Progress:
    model, s, choice, scores = (
        task.problem.data.model,
        sweep.step.level,
        results.choice,
        results.scores,
    )
    runner_up = jnp.where(scores.status == ABSENT, jnp.inf, scores.values)[1:].argmin()
    weighed = results.grid[jnp.where(choice > 0, choice - 1, runner_up)]
    outcome = Outcome(
        matrix=learned[jnp.maximum(choice, 0) // task.search.batches],
        penalty=sweep.step.penalty(model, weighed).entries,
        choice=choice,
        afresh=(choice > 0) & (False if weighed.afresh is None else weighed.afresh),
        score=jnp.where(choice < 0, jnp.inf, scores.values[choice]),
        scores=scores.values,
        sigmas=results.sigmas,
        status=scores.status,
        weights=results.grid.values,
        conditioning=conditioning(task.problem.regression.matrix, model.columns.top <= s),
    )
    outcomes = jax.tree.map(lambda all, one: all.at[s - 1].set(one), so_far.outcomes, outcome)
    return Progress(outcome.matrix, s, outcome.score, outcomes, so_far.thawed.at[s - 1].set(thaw))
