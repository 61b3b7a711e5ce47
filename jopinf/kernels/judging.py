"""The scoring of a batch: on a CPU one roll-out after another, and elsewhere all side by side."""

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

MEMBERS, ENTRIES = 128, 2**20  # A table's program takes batches of up to this size.


def score(course: Course, batch: Batch, search: Search) -> Scores:
    """Score the candidates that are pending."""
    if search.lanes != 1:
        return on_host(compiled(score_side_by_side)(course, batch, search))
    count, is_table = batch.competes.size, isinstance(course.model, Table)
    batch = _flatten(batch) if is_table else batch

    def attempt(search: Search, so_far: Scores) -> Scores:
        scores = on_host(compiled(score_in_turn)(course, batch._replace(scores=so_far), search))
        if search.yields and not (is_table or is_traced(scores)):
            # For one form, a few wild candidates cost less to wait for than a solver to compile.
            left, asked = ((one.status == PENDING).sum() for one in (scores, so_far))
            if 0 < 4 * left <= asked:
                again = batch._replace(scores=scores, patient=np.True_)
                return on_host(compiled(score_in_turn)(course, again, search))
        return scores

    values, status = in_turn(search, attempt, batch.scores)
    return Scores(values[:count], status[:count])


def _flatten(batch: Batch) -> Batch:
    """Pad a batch to the sizes that a table's program takes."""
    entries, count = np.asarray(batch.matrices).ravel(), batch.competes.size
    members, size = (
        room * -(-n // room) for n, room in ((count, MEMBERS), (entries.size, ENTRIES))
    )
    # XLA takes memory that begins at a multiple of 64 bytes without a copy. It reads no padding.
    spare = np.empty(size + 16, entries.dtype)
    flat = spare[-spare.ctypes.data % 64 // spare.itemsize :][:size]
    flat[: entries.size] = entries
    scores, competes = Scores.ask(np.zeros(members, bool), entries.dtype), np.zeros(members, bool)
    scores.values[:count], scores.status[:count] = batch.scores
    competes[:count] = batch.competes
    return batch._replace(matrices=flat, scores=scores, competes=competes)


class _Leader(NamedTuple):
    """The best score so far, and the run that it found hardest, where others will fail soonest."""

    score: Float[Array, ""]
    hardest: Int[Array, ""]


@kernel
@on_every_device
def score_in_turn(course: Course, batch: Batch, search: Search) -> Scores:
    """Score one candidate after another. One that is too stiff for the solver stays pending."""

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
    """A candidate on its way through every run, and then past the end of each."""

    done: Int[Array, ""]  # This counts the roll-outs, of which each run has two.
    errors: Float[Array, " runs"]  # These are squared.
    states: Float[Array, "runs r"]  # Each run has got this far.
    end: Int[Array, ""]  # The last roll-out ended in this way.
    leg: Int[Array, ""]


def _try_candidate(
    course: Course, batch: Batch, member: Array, leader: _Leader, search: Search
) -> tuple[Scores, Int[Array, ""]]:
    """Return a candidate's score, and the run that added most to it."""
    selection, count = search.selection, course.count
    cutoff = find_cutoff(selection, leader.score)
    floors = course.find_floors(np.arange(course.model.rank) < batch.level)
    total = jnp.where(selection.horizon > 0, 2 * count, count)

    def roll_out(now: _Trial) -> _Trial:
        run = jax.lax.rem(now.done + leader.hardest, count)
        track, error, x = (
            Track(course, batch, member, run, search),
            *(pick(a, run) for a in (now.errors, now.states)),
        )
        allowed = cutoff**2 - (0 if selection.combine == "max" else now.errors.sum() - error)

        def compare(error: Array, block: Block) -> tuple[Array, Array]:
            error = track.add_error(error, block, now.leg)
            return error, (now.leg != Leg.WINDOW) | (error <= allowed)

        arrival = solve(track.system, track.plan(now.leg, x, True), compare, error)
        is_replayed = track.is_replayed(now.leg, arrival.end)
        done = now.done + ~is_replayed
        leg = jnp.where(is_replayed, Leg.REPLAY, jnp.where(done < count, Leg.WINDOW, Leg.BEYOND))
        put = jax.lax.dynamic_update_index_in_dim
        return _Trial(
            done=done,
            errors=put(now.errors, arrival.observed, run, 0),
            states=put(now.states, jnp.where(is_replayed, x, arrival.x), run, 0),
            end=jnp.where(is_replayed, now.end, arrival.end),
            leg=leg.astype(jnp.int32),
        )

    is_hopeful = selection.squared_score(floors) <= cutoff**2
    end = jnp.where(is_hopeful, End.ARRIVED, End.STOPPED).astype(jnp.int32)
    first = _Trial(jnp.int32(0), floors, jnp.zeros_like(course.squares), end, jnp.int32(Leg.WINDOW))
    last = jax.lax.while_loop(
        lambda now: (now.done < total) & (now.end == End.ARRIVED), roll_out, first
    )
    value = jnp.sqrt(selection.squared_score(last.errors))
    value, status = Scores.of(value, last.end, last.done > count)
    # What a batch holds must not decide which solver scores a winner.
    status = jnp.where(batch.patient & (status == Status.ADMISSIBLE), PENDING, status)
    added = last.errors - floors if selection.combine == "sum" else last.errors
    return Scores(value, status), added.argmax().astype(jnp.int32)
