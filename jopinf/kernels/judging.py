"""The scoring of a batch of candidates, and the CPU's way to do it: one roll-out after another.

`score` is the entry point for every device, and passes the batch to `lane_scoring.py` where
candidates run side by side. `scoring.py` defines the score itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jopinf.integrate.fusion import compiled
from jopinf.integrate.rollout import in_turn
from jopinf.integrate.stepping import Block, End, solve
from jopinf.kernels.lanes import in_lanes, on_every_device
from jopinf.kernels.reference import Course, pick
from jopinf.kernels.scoring import PENDING, Batch, Leg, Scores, Status, Track, find_cutoff
from jopinf.kernels.settings import Search
from jopinf.kernels.side_by_side import score_side_by_side
from jopinf.model.table import Table
from jopinf.model.tracing import Array, is_traced, kernel, on_host

# The program for a `Table` takes batches padded to multiples of these sizes.
MEMBERS, ENTRIES = 128, 2**20


def score(course: Course, batch: Batch, search: Search) -> Scores:
    """Return the batch's scores, with those of its pending candidates filled in.

    A candidate that is too stiff for one of the integrator's solvers is passed on to the next.
    """
    if search.lanes != 1:
        return on_host(compiled(score_side_by_side)(course, batch, search))
    count, is_table = batch.competes.size, isinstance(course.model, Table)
    batch = _flatten(batch) if is_table else batch

    def attempt(search: Search, so_far: Scores) -> Scores:
        scores = on_host(compiled(score_in_turn)(course, batch._replace(scores=so_far), search))
        if search.yields and not (is_table or is_traced(scores)):
            # If at most a quarter of the candidates proved stiff, they are probably unstable. For a
            # single form it is cheaper to integrate them until they fail than to compile the stiff
            # solver.
            still_pending, were_pending = (
                (result.status == PENDING).sum() for result in (scores, so_far)
            )
            if 0 < 4 * still_pending <= were_pending:
                retry = batch._replace(scores=scores, patient=np.True_)
                return on_host(compiled(score_in_turn)(course, retry, search))
        return scores

    values, status = in_turn(search, attempt, batch.scores)
    return Scores(values[:count], status[:count])


def _flatten(batch: Batch) -> Batch:
    """Flatten and pad a batch to the sizes that the program for a `Table` takes."""
    entries, count = np.asarray(batch.matrices).ravel(), batch.competes.size
    members, size = (
        multiple * -(-n // multiple) for n, multiple in ((count, MEMBERS), (entries.size, ENTRIES))
    )
    # XLA uses memory without a copy if it is aligned to 64 bytes. The padding is never read, so it
    # stays uninitialised.
    buffer = np.empty(size + 16, entries.dtype)
    flat = buffer[-buffer.ctypes.data % 64 // buffer.itemsize :][:size]
    flat[: entries.size] = entries
    scores, competes = Scores.ask(np.zeros(members, bool), entries.dtype), np.zeros(members, bool)
    scores.values[:count], scores.status[:count] = batch.scores
    competes[:count] = batch.competes
    return batch._replace(matrices=flat, scores=scores, competes=competes)


class _Leader(NamedTuple):
    """The best score so far, and the run that added most to it.

    Later candidates begin with that run, because they are likely to exceed the cutoff there
    soonest.
    """

    score: Float[Array, ""]
    hardest: Int[Array, ""]


@kernel
@on_every_device
def score_in_turn(course: Course, batch: Batch, search: Search) -> Scores:
    """Score one candidate after another. Those too stiff for the solver stay pending."""

    def score_one(leader: _Leader, members: Array) -> tuple[_Leader, Scores]:
        (i,) = members
        earlier = Scores(batch.scores.values[i], batch.scores.status[i])
        scores, hardest = jax.lax.cond(
            (i >= 0) & (earlier.status == PENDING),
            lambda: _try_candidate(course, batch, i, leader, search),
            lambda: (earlier, leader.hardest),
        )
        leads = (i >= 0) & batch.competes[i] & (scores.admitted < leader.score)
        leader = jax.tree.map(
            lambda new, old: jnp.where(leads, new, old), _Leader(scores.values, hardest), leader
        )
        return leader, Scores(scores.values[None], scores.status[None])

    best = jnp.minimum(batch.best, jnp.where(batch.competes, batch.scores.admitted, jnp.inf).min())
    return in_lanes(score_one, _Leader(best, jnp.int32(0)), batch.competes.size, search)


class _Trial(NamedTuple):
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
    leg: Int[Array, ""]


def _try_candidate(
    course: Course, batch: Batch, member: Array, leader: _Leader, search: Search
) -> tuple[Scores, Int[Array, ""]]:
    """Return a candidate's score and status, and the run that added most to the score."""
    selection, count = search.selection, course.count
    cutoff = find_cutoff(selection, leader.score)
    projection_errors = course.find_floors(np.arange(course.model.rank) < batch.level)
    total = jnp.where(selection.horizon > 0, 2 * count, count)

    def roll_out(state: _Trial) -> _Trial:
        run = jax.lax.rem(state.done + leader.hardest, count)
        rollout = Track(course, batch, member, run, search)
        error, x = pick(state.errors, run), pick(state.states, run)
        allowed = cutoff**2 - (0 if selection.combine == "max" else state.errors.sum() - error)

        def compare(error: Array, block: Block) -> tuple[Array, Array]:
            error = rollout.add_error(error, block, state.leg)
            return error, (state.leg != Leg.WINDOW) | (error <= allowed)

        arrival = solve(rollout.system, rollout.plan(state.leg, x, True), compare, error)
        is_replayed = rollout.is_replayed(state.leg, arrival.end)
        done = state.done + ~is_replayed
        leg = jnp.where(is_replayed, Leg.REPLAY, jnp.where(done < count, Leg.WINDOW, Leg.BEYOND))
        put = jax.lax.dynamic_update_index_in_dim
        return _Trial(
            done=done,
            errors=put(state.errors, arrival.observed, run, 0),
            states=put(state.states, jnp.where(is_replayed, x, arrival.x), run, 0),
            end=jnp.where(is_replayed, state.end, arrival.end),
            leg=leg.astype(jnp.int32),
        )

    can_win = selection.squared_score(projection_errors) <= cutoff**2
    end = jnp.where(can_win, End.ARRIVED, End.STOPPED).astype(jnp.int32)
    first = _Trial(
        jnp.int32(0), projection_errors, jnp.zeros_like(course.squares), end, jnp.int32(Leg.WINDOW)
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
