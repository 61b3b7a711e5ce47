"""Scoring on an accelerator: every candidate and run has a lane, and all lanes step together.

After each step the lanes of a candidate pool their errors, and the candidates share the best score.
A candidate goes past the window once all its runs have arrived, if it can still win. One that
proves stiff starts again with the next solver, as on a CPU, while the others go on.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.loops import anywhere, choose, repeat
from jopinf.integrate.stepping import Block, End, State, Stepper
from jopinf.kernels.lanes import in_lanes, on_every_device
from jopinf.kernels.reference import Course
from jopinf.kernels.scoring import PENDING, Batch, Leg, Scores, Track, find_cutoff
from jopinf.kernels.settings import Search, Selection
from jopinf.model.tracing import Array, kernel

CANDIDATES, RUNS = "candidates", "runs"  # These name the two axes of the lanes.


class _Lane(NamedTuple):
    """One candidate on one run.

    Attributes:
        solver: The number of the candidate's solver.
        states: The state of each solver, of which only that one moves.
        begins: Whether the next pass begins the leg, from `x` and with this squared `error`.
        end: How the leg has ended.
        verdict: How the candidate has ended, and its `score` so far.
        best: The best score of all candidates that have been admitted.
    """

    solver: Int[Array, ""]
    leg: Int[Array, ""]
    states: tuple[State, ...]
    begins: Bool[Array, ""]
    x: Float[Array, " r"]
    error: Float[Array, ""]
    end: Int[Array, ""]
    verdict: Int[Array, ""]
    score: Float[Array, ""]
    best: Float[Array, ""]


@kernel
@on_every_device
def score_side_by_side(course: Course, batch: Batch, search: Search) -> Scores:
    """Score the candidates that are pending, `search.lanes` of them at a time."""
    floors = course.find_floors(np.arange(course.model.rank) < batch.level)

    def score_some(best: Array, members: Array) -> tuple[Array, Scores]:
        follow = functools.partial(_follow, course, batch, search, best)
        each_run = jax.vmap(follow, (None, 0, 0), axis_name=RUNS)
        each_lane = jax.vmap(each_run, (0, None, None), axis_name=CANDIDATES)
        best, scores = each_lane(members, jnp.arange(floors.size, dtype=jnp.int32), floors)
        return best.min(), Scores(scores.values[:, 0], scores.status[:, 0])

    best = jnp.minimum(batch.best, jnp.where(batch.competes, batch.scores.admitted, jnp.inf).min())
    return in_lanes(score_some, best, batch.competes.size, search)


def _follow(
    course: Course,
    batch: Batch,
    search: Search,
    best: Array,
    member: Array,
    run: Array,
    floor: Array,
) -> tuple[Float[Array, ""], Scores]:
    """Step one lane until all candidates have verdicts. Return the best score, and its own."""
    earlier = Scores(batch.scores.values[member], batch.scores.status[member])
    is_wanted, member = (member >= 0) & (earlier.status == PENDING), jnp.maximum(member, 0)
    tracks = [Track(course, batch, member, run, attempt) for attempt in search.attempts]
    first, *_ = tracks
    tracks = tracks if first.system.yields else [first]

    def take_pass(lane: _Lane) -> _Lane:
        lane = _step(lane, tracks)
        later = _confer(lane, first, search.selection, floor, batch.competes[member])
        # The candidates that have their verdicts must still hear of the best score.
        kept = lane._replace(states=(), best=later.best)
        later = choose(lane.verdict == End.RUNNING, later._replace(states=()), kept)
        return later._replace(states=lane.states)

    zero, running = jnp.int32(0), jnp.int32(End.RUNNING)
    idle = [_make_stepper(track, zero, first.start, False).init(floor) for track in tracks]
    verdict = jnp.where(is_wanted, running, End.STOPPED)
    start = _Lane(
        zero, zero, tuple(idle), is_wanted, first.start, floor, running, verdict, floor, best
    )
    last = repeat(lambda lane: lane.verdict == End.RUNNING, take_pass, start)
    scores = Scores.of(last.score, last.verdict, last.leg != Leg.WINDOW)
    return last.best, choose(is_wanted, scores, earlier)


def _make_stepper(track: Track, leg: Array, x: Array, wanted: Array | bool) -> Stepper:
    def observe(error: Array, block: Block) -> tuple[Array, bool]:
        return track.add_error(error, block, leg), True

    return Stepper(track.system, track.plan(leg, x, wanted), observe)


def _step(lane: _Lane, tracks: list[Track]) -> _Lane:
    """Take one step. A solver that no lane uses costs nothing."""
    states, is_going = [], (lane.verdict == End.RUNNING) & (lane.end == End.RUNNING)
    for number, (track, state) in enumerate(zip(tracks, lane.states, strict=True)):
        moves = is_going & (lane.solver == number)
        stepper = _make_stepper(track, lane.leg, lane.x, True)
        advance = functools.partial(_advance, stepper, lane, moves)
        states.append(state := jax.lax.cond(anywhere(moves), advance, lambda same: same, state))
        error, end = choose(moves, (state.observed, state.end), (lane.error, lane.end))
        lane = lane._replace(error=error, end=end)
    return lane._replace(states=tuple(states))


def _advance(stepper: Stepper, lane: _Lane, moves: Array, state: State) -> State:
    state = choose(moves & lane.begins, stepper.init(lane.error), state)
    state = state._replace(end=jnp.where(moves, state.end, End.STOPPED))
    return stepper.advance(state)


def _confer(
    lane: _Lane, track: Track, selection: Selection, floor: Array, competes: Array
) -> _Lane:
    """Judge the candidate by all its lanes and by the other candidates, and plan the next pass."""

    def on_any_run(flag: Array) -> Array:
        return jax.lax.pmax(flag.astype(jnp.int32), RUNS) > 0

    pool = jax.lax.pmax if selection.combine == "max" else jax.lax.psum
    score = jnp.sqrt(pool(jnp.where(jnp.isnan(lane.error), jnp.inf, lane.error), RUNS))
    is_replayed, is_stiff = track.is_replayed(lane.leg, lane.end), on_any_run(lane.end == End.STIFF)
    has_failed = ((lane.end == End.LEFT) & ~is_replayed) | (lane.end == End.OUT_OF_STEPS)
    failure = jax.lax.pmax(jnp.where(has_failed, lane.end, End.RUNNING), RUNS)
    has_arrived = ~on_any_run(lane.end != End.ARRIVED)
    is_done = has_arrived & ((lane.leg != Leg.WINDOW) | (selection.horizon == 0))

    is_admitted = is_done & competes & (lane.verdict == End.RUNNING)
    best = jnp.minimum(lane.best, jax.lax.pmin(jnp.where(is_admitted, score, jnp.inf), CANDIDATES))
    verdict = jnp.where(score > find_cutoff(selection, best), End.STOPPED, End.RUNNING)
    verdict = jnp.where(is_done, End.ARRIVED, verdict)
    verdict = jnp.where((failure != End.RUNNING) & ~is_stiff, failure, verdict)

    reached, *others = (state.x for state in lane.states)
    for number, other in enumerate(others, 1):
        reached = jnp.where(lane.solver == number, other, reached)
    begins = (verdict == End.RUNNING) & (is_stiff | has_arrived | is_replayed)
    leg = jnp.where(is_stiff, Leg.WINDOW, lane.leg + 1)
    return lane._replace(
        solver=lane.solver + is_stiff,
        leg=jnp.where(begins, leg, lane.leg),
        begins=begins,
        x=jnp.where(has_arrived, reached, lane.x),
        error=jnp.where(is_stiff, floor, lane.error),
        end=jnp.where(begins, End.RUNNING, lane.end),
        verdict=verdict.astype(jnp.int32),
        score=score,
        best=best,
    )
