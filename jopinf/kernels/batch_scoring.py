"""The scoring of a batch of candidates, and the CPU's way to do it: one roll-out after another.

`score` is the entry point for every device, and passes the batch to `lane_scoring.py` where
candidates run side by side. `scoring.py` defines the score itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jopinf.integrate.fusion import compile_kernel
from jopinf.integrate.rollout import try_solvers
from jopinf.integrate.stepping import Block, End, solve
from jopinf.kernels.lane_scoring import score_side_by_side
from jopinf.kernels.lanes import on_every_device, scan_in_lanes
from jopinf.kernels.reference import PaddedReference
from jopinf.kernels.scoring import (
    PENDING,
    Batch,
    CandidateRollout,
    Phase,
    Scores,
    Status,
    find_cutoff,
)
from jopinf.kernels.settings import Search
from jopinf.model.table import FormTable
from jopinf.model.tracing import Array, is_traced, kernel, on_host, pick

# The program for a `FormTable` takes batches padded to multiples of these sizes.
TABLE_MEMBERS, TABLE_ENTRIES = 128, 2**20


def score(reference: PaddedReference, batch: Batch, search: Search) -> Scores:
    """Return the batch's scores, with those of its pending candidates filled in.

    A candidate that is too stiff for one of the integrator's solvers is passed on to the next.
    """
    if search.lanes != 1:
        return on_host(compile_kernel(score_side_by_side)(reference, batch, search))
    count, is_table = batch.competes.size, isinstance(reference.model, FormTable)
    batch = _flatten(batch) if is_table else batch

    def attempt(search: Search, so_far: Scores) -> Scores:
        scores = on_host(
            compile_kernel(score_in_turn)(reference, batch._replace(scores=so_far), search)
        )
        if search.stops_if_stiff and not (is_table or is_traced(scores)):
            # If at most a quarter of the candidates proved stiff, they are probably unstable. For a
            # single form it is cheaper to integrate them until they fail than to compile the stiff
            # solver.
            still_pending, were_pending = (
                (result.status == PENDING).sum() for result in (scores, so_far)
            )
            if 0 < 4 * still_pending <= were_pending:
                retry = batch._replace(scores=scores, patient=np.True_)
                return on_host(compile_kernel(score_in_turn)(reference, retry, search))
        return scores

    values, status = try_solvers(search, attempt, batch.scores)
    return Scores(values[:count], status[:count])


def _flatten(batch: Batch) -> Batch:
    """Flatten and pad a batch to the sizes that the program for a `FormTable` takes."""
    entries, count = np.asarray(batch.matrices).ravel(), batch.competes.size
    members, size = (
        multiple * -(-n // multiple)
        for n, multiple in ((count, TABLE_MEMBERS), (entries.size, TABLE_ENTRIES))
    )
    # XLA uses memory without a copy if it is aligned to 64 bytes. The padding is never read, so it
    # stays uninitialised.
    buffer = np.empty(size + 16, entries.dtype)
    flat = buffer[-buffer.ctypes.data % 64 // buffer.itemsize :][:size]
    flat[: entries.size] = entries
    scores = Scores.make_pending(np.zeros(members, bool), entries.dtype)
    competes = np.zeros(members, bool)
    scores.values[:count], scores.status[:count] = batch.scores
    competes[:count] = batch.competes
    return batch._replace(matrices=flat, scores=scores, competes=competes)


class _Best(NamedTuple):
    """The best score so far, and the run that added most to it.

    Later candidates begin with that run, because they are likely to exceed the cutoff there
    soonest.
    """

    score: Float[Array, ""]
    hardest: Int[Array, ""]


@kernel
@on_every_device
def score_in_turn(reference: PaddedReference, batch: Batch, search: Search) -> Scores:
    """Score one candidate after another. Those too stiff for the solver stay pending."""

    def score_one(leader: _Best, members: Array) -> tuple[_Best, Scores]:
        (i,) = members
        earlier = Scores(batch.scores.values[i], batch.scores.status[i])
        scores, hardest = jax.lax.cond(
            (i >= 0) & (earlier.status == PENDING),
            lambda: _try_candidate(reference, batch, i, leader, search),
            lambda: (earlier, leader.hardest),
        )
        leads = (i >= 0) & batch.competes[i] & (scores.admitted < leader.score)
        leader = jax.tree.map(
            lambda new, old: jnp.where(leads, new, old), _Best(scores.values, hardest), leader
        )
        return leader, Scores(scores.values[None], scores.status[None])

    best = jnp.minimum(batch.best, jnp.where(batch.competes, batch.scores.admitted, jnp.inf).min())
    return scan_in_lanes(score_one, _Best(best, jnp.int32(0)), batch.competes.size, search)


class _RolloutState(NamedTuple):
    """The progress of one candidate through the data of every run, and then past the end of each.

    Attributes:
        done: The number of finished roll-outs. Each run has two, or one if the horizon is zero.
        errors: The squared error of each run so far.
        states: The state that each run has reached.
        end: The `End` of the last roll-out.
        phase: The `Phase` of the next roll-out.
    """

    done: Int[Array, ""]
    errors: Float[Array, " runs"]
    states: Float[Array, "runs r"]
    end: Int[Array, ""]
    phase: Int[Array, ""]


def _try_candidate(
    reference: PaddedReference, batch: Batch, member: Array, leader: _Best, search: Search
) -> tuple[Scores, Int[Array, ""]]:
    """Return a candidate's score and status, and the run that added most to the score."""
    selection, count = search.selection, reference.count
    cutoff = find_cutoff(selection, leader.score)
    projection_errors = reference.find_projection_errors(
        np.arange(reference.model.rank) < batch.level
    )
    total = jnp.where(selection.horizon > 0, 2 * count, count)

    def roll_out(state: _RolloutState) -> _RolloutState:
        run = jax.lax.rem(state.done + leader.hardest, count)
        rollout = CandidateRollout(reference, batch, member, run, search)
        error, x = pick(state.errors, run), pick(state.states, run)
        allowed = cutoff**2 - (0 if selection.combine == "max" else state.errors.sum() - error)

        def compare(error: Array, block: Block) -> tuple[Array, Array]:
            error = rollout.add_error(error, block, state.phase)
            return error, (state.phase != Phase.WINDOW) | (error <= allowed)

        arrival = solve(rollout.system, rollout.plan(state.phase, x, True), compare, error)
        is_replayed = rollout.is_replayed(state.phase, arrival.end)
        done = state.done + ~is_replayed
        phase = jnp.where(
            is_replayed, Phase.REPLAY, jnp.where(done < count, Phase.WINDOW, Phase.BEYOND)
        )
        put = jax.lax.dynamic_update_index_in_dim
        return _RolloutState(
            done=done,
            errors=put(state.errors, arrival.observed, run, 0),
            states=put(state.states, jnp.where(is_replayed, x, arrival.x), run, 0),
            end=jnp.where(is_replayed, state.end, arrival.end),
            phase=phase.astype(jnp.int32),
        )

    can_win = selection.squared_score(projection_errors) <= cutoff**2
    end = jnp.where(can_win, End.ARRIVED, End.STOPPED).astype(jnp.int32)
    first = _RolloutState(
        done=jnp.int32(0),
        errors=projection_errors,
        states=jnp.zeros_like(reference.squares),
        end=end,
        phase=jnp.int32(Phase.WINDOW),
    )
    last = jax.lax.while_loop(
        lambda state: (state.done < total) & (state.end == End.ARRIVED), roll_out, first
    )
    value = jnp.sqrt(selection.squared_score(last.errors))
    value, status = Scores.of(value, last.end, last.done > count)
    # A candidate that survives the patient attempt goes on to the stiff solver, so that the rest of
    # its batch cannot decide which solver scores it.
    status = jnp.where(batch.patient & (status == Status.ADMISSIBLE), PENDING, status)
    added = last.errors - projection_errors if selection.combine == "sum" else last.errors
    return Scores(value, status), added.argmax().astype(jnp.int32)
