"""Scoring on an accelerator, where all roll-outs of a batch step together.

Each pair of a candidate and a run has a lane, which is one element of a `vmap`. After each step the
lanes of a candidate pool their errors, and all candidates share the best score. A candidate goes
past the end of the data once all its runs have arrived there, if it can still win. One that proves
stiff starts again with the next solver, as on a CPU, while the others go on.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.loops import in_any_lane, repeat_while, select_tree
from jopinf.integrate.stepping import Block, End, State, Stepper
from jopinf.kernels.lanes import on_every_device, scan_in_lanes
from jopinf.kernels.reference import PaddedReference
from jopinf.kernels.scoring import PENDING, Batch, CandidateRollout, Phase, Scores, find_cutoff
from jopinf.kernels.settings import Search, Selection
from jopinf.model.tracing import Array, kernel

CANDIDATES, RUNS = "candidates", "runs"  # These name the two axes of the lanes.


class _Lane(NamedTuple):
    """The state of one candidate on one run.

    Attributes:
        solver: The index of the solver that the candidate uses.
        phase: The `Phase` of the roll-out.
        states: The stepping state of each solver. Only the solver in use advances.
        begins: True if the next pass begins the phase, from `x` and `error`.
        x: The state from which a phase past the end of the data begins.
        error: The squared error of this run so far.
        end: The `End` of this lane's phase.
        candidate_end: The `End` of the candidate as a whole.
        score: The candidate's score so far, over all runs.
        best: The best score of all admissible candidates so far.
    """

    solver: Int[Array, ""]
    phase: Int[Array, ""]
    states: tuple[State, ...]
    begins: Bool[Array, ""]
    x: Float[Array, " r"]
    error: Float[Array, ""]
    end: Int[Array, ""]
    candidate_end: Int[Array, ""]
    score: Float[Array, ""]
    best: Float[Array, ""]


@kernel
@on_every_device
def score_side_by_side(reference: PaddedReference, batch: Batch, search: Search) -> Scores:
    """Score the candidates that are pending, `search.lanes` of them at a time."""
    projection_errors = reference.find_projection_errors(
        np.arange(reference.model.rank) < batch.level
    )

    def score_chunk(best: Array, members: Array) -> tuple[Array, Scores]:
        run_lane = functools.partial(_run_lane, reference, batch, search, best)
        each_run = jax.vmap(run_lane, (None, 0, 0), axis_name=RUNS)
        each_lane = jax.vmap(each_run, (0, None, None), axis_name=CANDIDATES)
        best, scores = each_lane(
            members, jnp.arange(projection_errors.size, dtype=jnp.int32), projection_errors
        )
        return best.min(), Scores(scores.values[:, 0], scores.status[:, 0])

    best = jnp.minimum(batch.best, jnp.where(batch.competes, batch.scores.admitted, jnp.inf).min())
    return scan_in_lanes(score_chunk, best, batch.competes.size, search)


def _run_lane(
    reference: PaddedReference,
    batch: Batch,
    search: Search,
    best: Array,
    member: Array,
    run: Array,
    projection_error: Array,
) -> tuple[Float[Array, ""], Scores]:
    """Step one lane until all candidates have ended.

    Returns:
        The best score of all candidates, and the score and status of this lane's candidate.
    """
    earlier = Scores(batch.scores.values[member], batch.scores.status[member])
    is_pending, member = (member >= 0) & (earlier.status == PENDING), jnp.maximum(member, 0)
    rollouts = [
        CandidateRollout(reference, batch, member, run, attempt) for attempt in search.attempts
    ]
    first, *_ = rollouts
    rollouts = rollouts if first.system.stops_if_stiff else [first]

    def take_pass(lane: _Lane) -> _Lane:
        lane = _step(lane, rollouts)
        later = _synchronise(
            lane, first, search.selection, projection_error, batch.competes[member]
        )
        # A finished candidate keeps its state, but still takes over the best score.
        unchanged = lane._replace(states=(), best=later.best)
        later = select_tree(lane.candidate_end == End.RUNNING, later._replace(states=()), unchanged)
        return later._replace(states=lane.states)

    zero, running = jnp.int32(0), jnp.int32(End.RUNNING)
    idle = [
        _make_stepper(rollout, zero, first.start, False).init(projection_error)
        for rollout in rollouts
    ]
    candidate_end = jnp.where(is_pending, running, End.STOPPED)
    start = _Lane(
        solver=zero,
        phase=zero,
        states=tuple(idle),
        begins=is_pending,
        x=first.start,
        error=projection_error,
        end=running,
        candidate_end=candidate_end,
        score=projection_error,
        best=best,
    )
    last = repeat_while(lambda lane: lane.candidate_end == End.RUNNING, take_pass, start)
    scores = Scores.of(last.score, last.candidate_end, last.phase != Phase.WINDOW)
    return last.best, select_tree(is_pending, scores, earlier)


def _make_stepper(
    rollout: CandidateRollout, phase: Array, x: Array, is_enabled: Array | bool
) -> Stepper:
    """Return a stepper that sums the error of a phase. `_synchronise` decides when to stop it."""

    def observe(error: Array, block: Block) -> tuple[Array, bool]:
        return rollout.add_error(error, block, phase), True

    return Stepper(rollout.system, rollout.plan(phase, x, is_enabled), observe)


def _step(lane: _Lane, rollouts: list[CandidateRollout]) -> _Lane:
    """Take one step with the lane's solver. A solver that no lane uses is skipped."""
    states, is_going = [], (lane.candidate_end == End.RUNNING) & (lane.end == End.RUNNING)
    for number, (rollout, state) in enumerate(zip(rollouts, lane.states, strict=True)):
        is_moving = is_going & (lane.solver == number)
        stepper = _make_stepper(rollout, lane.phase, lane.x, True)
        advance = functools.partial(_advance, stepper, lane, is_moving)
        states.append(
            state := jax.lax.cond(in_any_lane(is_moving), advance, lambda same: same, state)
        )
        error, end = select_tree(is_moving, (state.observed, state.end), (lane.error, lane.end))
        lane = lane._replace(error=error, end=end)
    return lane._replace(states=tuple(states))


def _advance(stepper: Stepper, lane: _Lane, is_moving: Array, state: State) -> State:
    """Advance one solver's state if `is_moving`, first resetting it if a phase begins."""
    state = select_tree(is_moving & lane.begins, stepper.init(lane.error), state)
    state = state._replace(end=jnp.where(is_moving, state.end, End.STOPPED))
    return stepper.advance(state)


def _synchronise(
    lane: _Lane,
    rollout: CandidateRollout,
    selection: Selection,
    projection_error: Array,
    competes: Array,
) -> _Lane:
    """Pool the results of all lanes, decide if the candidate has ended, and plan the next pass."""

    def on_any_run(flag: Array) -> Array:
        return jax.lax.pmax(flag.astype(jnp.int32), RUNS) > 0

    pool = jax.lax.pmax if selection.combine == "max" else jax.lax.psum
    score = jnp.sqrt(pool(jnp.where(jnp.isnan(lane.error), jnp.inf, lane.error), RUNS))
    is_replayed = rollout.is_replayed(lane.phase, lane.end)
    is_stiff = on_any_run(lane.end == End.STIFF)
    has_failed = ((lane.end == End.DIVERGED) & ~is_replayed) | (lane.end == End.OUT_OF_STEPS)
    # `End.RUNNING` is the smallest code, so this maximum finds a failure on any run.
    failure = jax.lax.pmax(jnp.where(has_failed, lane.end, End.RUNNING), RUNS)
    has_arrived = ~on_any_run(lane.end != End.ARRIVED)
    is_done = has_arrived & ((lane.phase != Phase.WINDOW) | (selection.horizon == 0))

    is_admitted = is_done & competes & (lane.candidate_end == End.RUNNING)
    best = jnp.minimum(lane.best, jax.lax.pmin(jnp.where(is_admitted, score, jnp.inf), CANDIDATES))
    candidate_end = jnp.where(score > find_cutoff(selection, best), End.STOPPED, End.RUNNING)
    candidate_end = jnp.where(is_done, End.ARRIVED, candidate_end)
    candidate_end = jnp.where((failure != End.RUNNING) & ~is_stiff, failure, candidate_end)

    reached, *others = (state.x for state in lane.states)
    for number, other in enumerate(others, 1):
        reached = jnp.where(lane.solver == number, other, reached)
    begins = (candidate_end == End.RUNNING) & (is_stiff | has_arrived | is_replayed)
    phase = jnp.where(is_stiff, Phase.WINDOW, lane.phase + 1)
    return lane._replace(
        solver=lane.solver + is_stiff,
        phase=jnp.where(begins, phase, lane.phase),
        begins=begins,
        x=jnp.where(has_arrived, reached, lane.x),
        error=jnp.where(is_stiff, projection_error, lane.error),
        end=jnp.where(begins, End.RUNNING, lane.end),
        candidate_end=candidate_end.astype(jnp.int32),
        score=score,
        best=best,
    )
