"""The stepping loop, which takes any diffrax solver's steps and passes the states to an observer.

`diffeqsolve` returns its states only at the end, and compiles to a large program. This loop is
small enough to become one CPU kernel, and its observer can stop it as soon as a candidate cannot
win. The observer in `rollout` stores the states, and those in `kernels` add up their error.

Each step is interpolated at a block of output times of fixed width. A step that passes more times
than that is taken again for the next block, so the width never changes the steps.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jopinf.integrate.explicit import is_stability_limited
from jopinf.integrate.exponential import Exponential
from jopinf.integrate.fusion import run_fused
from jopinf.integrate.loops import repeat_while, select_tree
from jopinf.integrate.system import BLOCK, Stretch, System
from jopinf.model.drive import Cubics
from jopinf.model.tracing import Array

# This many stability-limited steps cost less than compiling the solver for stiff runs.
PATIENCE = 2000


class End(enum.IntEnum):
    """The reason why a run ended.

    Attributes:
        RUNNING: The run has not ended.
        ARRIVED: The run reached its last time.
        STOPPED: The observer stopped the run, or the run was not requested.
        DIVERGED: The state left its bounds or is not finite, the step size fell to round-off, or
            the solver failed.
        OUT_OF_STEPS: The run used up its steps.
        STIFF: The solver gave up, so that the solver for stiff runs can take over.
    """

    RUNNING = -1
    ARRIVED = 0
    STOPPED = 1
    DIVERGED = 2
    OUT_OF_STEPS = 3
    STIFF = 4


class IVP(NamedTuple):
    """An initial value problem, and the limits within which to solve it.

    Attributes:
        t0: The initial time. If it is the start of the system's clock, the clock's later times are
            observed. If it is the clock's end, no time is observed.
        t1: The final time.
        x0: The initial state.
        center: The centre of the box within which the state must stay.
        radius: The half-width of that box, for all coordinates or for each.
        budget: The number of steps that are allowed from the start.
        pace: The number of further steps that are allowed by `t1`, in proportion to the time
            passed.
        patience: A solver that may give up on a stiff run does so once it is seen to need this many
            steps more than the exponential method would cost.
        is_requested: If False, no step is taken.
    """

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    x0: Float[Array, " r"]
    center: Float[Array, " r"]
    radius: Float[Array, "*r"]
    budget: Float[Array, ""]
    pace: Float[Array, ""]
    patience: Int[Array, ""] | int
    is_requested: Bool[Array, ""]


class Block(NamedTuple):
    """The states at consecutive output times, as an observer receives them.

    Attributes:
        first: The index of the first of these times.
        due: True for the times that the step has reached. Only their states are valid.
        states: A row for each time.
    """

    first: Int[Array, ""]
    due: Bool[Array, " width"]
    states: Float[Array, "width r"]


class State(NamedTuple):
    """The state of the stepping loop.

    Attributes:
        t: The time reached.
        x: The reduced state at that time.
        solver_state: The diffrax solver's own state.
        h: The step size that the tolerance allows.
        steps: The number of steps so far, both accepted and rejected.
        limited_steps: The number of accepted steps whose size stability limited.
        next_output: The index of the next output time.
        end: A value of `End`.
        observed: The observer's result so far.
    """

    t: Float[Array, ""]
    x: Float[Array, " r"]
    solver_state: PyTree
    h: Float[Array, ""]
    steps: Int[Array, ""]
    limited_steps: Int[Array, ""]
    next_output: Int[Array, ""]
    end: Int[Array, ""]
    observed: PyTree


class Step(NamedTuple):
    """The result of one attempted step.

    Attributes:
        t: The time at the end of the step.
        x: The reduced state at that time.
        solver_state: The diffrax solver's state after the step.
        dense: The solver's data for interpolation within the step.
        solved: True if the solver reported success.
        accepted: True if the run is still going and the error is within the tolerance.
        h: The size proposed for the next step.
    """

    t: Float[Array, ""]
    x: Float[Array, " r"]
    solver_state: PyTree
    dense: dict[str, Any]
    solved: Bool[Array, ""]
    accepted: Bool[Array, ""]
    h: Float[Array, ""]


# An observer takes its result so far and a block. It returns its new result, and whether the run
# should continue.
Observer = Callable[[PyTree, Block], tuple[PyTree, Any]]


def solve(
    system: System, ivp: IVP, observe: Observer, observed: PyTree, lengths: Sequence[int] = ()
) -> State:
    """Step until the run ends, and return the final state of the loop.

    `observed` is the observer's initial result. Without `lengths` the loop is fused and has no
    derivatives. With them it is differentiable, as `repeat_while` explains, and its result is still
    `End.RUNNING` if it needs more steps than they allow.
    """
    stepper = Stepper(system, ivp, observe)
    initial, advance = stepper.init(observed), stepper.advance
    loop = functools.partial(
        repeat_while, lambda state: state.end == End.RUNNING, advance, initial, lengths
    )
    return loop() if lengths else run_fused(loop)


class Stepper:
    """The steps of one run, for a loop that calls `init` once and then `advance` repeatedly.

    Attributes:
        width: The number of output times in a block. Steps that stop at each output time pass one,
            and fixed steps or steps that stop at each sample rarely pass more than two.
        span: The length of the run in time.
        exponential_cost: The cost of an exponential step, counted in explicit steps.
    """

    def __init__(self, system: System, ivp: IVP, observe: Observer) -> None:
        self.system, self.ivp, self.observe, self.clock = system, ivp, observe, system.clock
        self.eps, self.is_adaptive = float(jnp.finfo(ivp.x0).eps), system.dt is None
        if system.steps_to_outputs:
            self.width = 1
        else:
            self.width = BLOCK if self.is_adaptive and not system.sampled else 2
        self.span = jax.lax.stop_gradient(ivp.t1 - ivp.t0)
        self.exponential_cost = _estimate_exponential_cost(system) if system.stops_if_stiff else 0

    def advance(self, state: State) -> State:
        """Attempt one step and report it to the observer. A run that has ended stays as it is."""
        # One time beyond the block is read, to detect a step that passes more than a block.
        clock, indices = self.clock, state.next_output + np.arange(self.width + 1, dtype=np.int32)
        ts = jax.lax.dynamic_slice_in_dim(
            clock.ts, state.next_output, self.width + 1, 0, allow_negative_indices=False
        )
        is_output = indices <= clock.last
        ts = jax.lax.select(is_output, ts, jnp.full_like(ts, clock.end))
        step = self.step(state, ts)
        block, needs_repeat = self.interpolate(state, step, ts, is_output)
        observed, should_continue = self.observe(state.observed, block)
        updated = self.update(state, step, block, needs_repeat)._replace(observed=observed)
        return updated._replace(end=self.terminate(updated, step, should_continue))

    def init(self, observed: PyTree) -> State:
        """Return the state before the first step, with the observer's initial result."""
        system, ivp, clock = self.system, self.ivp, self.clock
        first_gap = jnp.where(clock.gap > 0, clock.gap, jnp.where(self.span > 0, self.span, 1))
        # The exponential method samples a step at its quarters, so a step of four periods takes a
        # periodic function for a constant. Steps that grow from a short one meet the oscillation.
        if system.steps_to_outputs and system.longest is not None:
            resolvable = jnp.minimum(first_gap, 64 * self._slack(ivp.t0))
            first_gap = jnp.maximum(first_gap / 1009, resolvable)
        h: Array = first_gap if self.is_adaptive else system.dt
        _, stretch = _find_next_stop(system, ivp.t0 + self._slack(ivp.t0), ivp.t1, None)
        solver_state = system.solver.init(system.terms, ivp.t0, ivp.t0 + h, ivp.x0, stretch)
        solver_state, zero = jax.tree.map(jnp.asarray, solver_state), jnp.int32(0)
        end = jnp.where(
            ivp.is_requested, jnp.where(self.span > 0, End.RUNNING, End.ARRIVED), End.STOPPED
        )
        next_output = 1 + jnp.where(ivp.t0 < clock.end, clock.first, clock.last)
        end = end.astype(jnp.int32)
        return State(ivp.t0, ivp.x0, solver_state, h, zero, zero, next_output, end, observed)

    def step(self, state: State, ts: Float[Array, " times"]) -> Step:
        """Attempt a step, which ends at the next stop at the latest. `ts` are the next outputs."""
        system, slack, is_running = self.system, self._slack(state.t), state.end == End.RUNNING
        stop, stretch = _find_next_stop(
            system, state.t + slack, self.ivp.t1, ts if system.steps_to_outputs else None
        )
        t = _find_next_time(system, self.ivp.t0, state.t, state.h, stop, slack)
        # A run that has ended still steps with its batch, and must not divide by a step of zero.
        t = jax.lax.select(is_running, t, state.t + state.h)
        may_jump = system.edges is not None or system.sampled
        x, error, dense, solver_state, result = system.solver.step(
            system.terms, state.t, t, state.x, stretch, state.solver_state, may_jump
        )
        solved = result == diffrax.RESULTS.successful
        if not self.is_adaptive:
            return Step(t, x, solver_state, dense, solved, is_running, state.h)
        squared_error = _measure_error(system, state.x, x, error)
        order = system.solver.error_order(system.terms)
        taken = jax.lax.stop_gradient(t - state.t)
        h = _adapt_step_size(state.h, taken, squared_error, order, system.steps_to_outputs)
        return Step(t, x, solver_state, dense, solved, is_running & (squared_error <= 1), h)

    def interpolate(
        self, state: State, step: Step, ts: Array, is_output: Array
    ) -> tuple[Block, Bool[Array, ""]]:
        """Return the block of states that the step passes, and whether it passes further times."""
        due = step.accepted & (ts <= step.t + 4 * self.eps * jnp.abs(step.t)) & is_output
        if self.system.steps_to_outputs:
            states = jax.lax.select(ts[0] > state.t, step.x, state.x)[None]
        else:
            interpolant = self.system.solver.interpolation_cls(t0=state.t, t1=step.t, **step.dense)
            due_ts = jax.lax.select(due, ts, jnp.full_like(ts, state.t))
            states = jax.vmap(interpolant.evaluate)(due_ts[:-1])
        return Block(state.next_output, due[:-1], states), due[-1]

    def update(
        self, state: State, step: Step, block: Block, needs_repeat: Bool[Array, ""]
    ) -> State:
        """Return the state after a step. Time advances if the step is accepted and not repeated."""
        advances = step.accepted & ~needs_repeat
        is_counted = (state.end == End.RUNNING) & ~needs_repeat
        # The newest linearisation is valid even after a rejected step. Keeping it in both cases
        # avoids copying its matrices in the selection below.
        if isinstance(self.system.solver, Exponential):
            state = state._replace(
                solver_state=state.solver_state._replace(linear=step.solver_state.linear)
            )
        t, x, solver_state = select_tree(
            advances, (step.t, step.x, step.solver_state), (state.t, state.x, state.solver_state)
        )
        is_limited = advances & (self.system.stops_if_stiff and is_stability_limited(step.dense))
        return state._replace(
            t=t,
            x=x,
            solver_state=solver_state,
            h=jax.lax.select(is_counted, step.h, state.h),
            steps=state.steps + is_counted.astype(jnp.int32),
            limited_steps=state.limited_steps + is_limited.astype(jnp.int32),
            next_output=state.next_output + block.due.sum(dtype=jnp.int32),
        )

    def terminate(self, state: State, step: Step, should_continue: Any) -> Int[Array, ""]:
        """Return the first reason for the run to end that applies, or else its present `end`."""
        ivp = self.ivp
        is_inside = (jnp.abs(step.x - ivp.center) <= ivp.radius).all()
        is_stalled = self.is_adaptive and ~(step.h > self._slack(state.t) / 2)
        steps = state.steps.astype(state.t.dtype)
        is_out_of_steps = steps >= ivp.budget + ivp.pace * (state.t - ivp.t0) / self.span
        reasons = {
            End.DIVERGED: is_stalled | step.accepted & ~(is_inside & step.solved),
            End.STOPPED: jnp.logical_not(should_continue),
            End.ARRIVED: state.t >= ivp.t1,
        }
        if self.system.stops_if_stiff:
            reasons[End.STIFF] = is_out_of_steps | self._is_stiff(state, ivp.patience)
        else:
            reasons[End.OUT_OF_STEPS] = is_out_of_steps
        end = state.end
        for reason, holds in reversed(reasons.items()):
            end = jax.lax.select((state.end == End.RUNNING) & holds, np.int32(reason), end)
        return end

    def _is_stiff(self, state: State, patience: Any) -> Bool[Array, ""]:
        """Return whether the exponential method is predicted, or has proved, to be cheaper."""
        # If stability has limited most steps so far, it is expected to go on limiting them.
        is_lasting = (state.limited_steps > 32) & (2 * state.limited_steps > state.steps)
        outputs = self.clock.last + 1 - self.clock.first
        outputs_passed = state.next_output - self.clock.first
        allowed = (patience + self.exponential_cost * outputs).astype(state.h.dtype)
        is_predicted = is_lasting & ((self.ivp.t1 - state.t) / state.h > allowed)
        is_proved = state.limited_steps > 2 * patience + self.exponential_cost * outputs_passed
        return is_predicted | is_proved

    def _slack(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """Return the round-off error to allow for in the time `t`."""
        return 4 * self.eps * (jnp.abs(t) + self.eps * self.span)


def _find_next_stop(
    system: System, t: Float[Array, ""], end: Float[Array, ""], ts: Array | None
) -> tuple[Float[Array, ""], Stretch]:
    """Return the first time after `t` that a step must not cross, and the `Stretch` up to it.

    The stops are `end`, any times `ts`, the edges of intervals, and the samples of the drive.
    """
    (params, inputs), stops, gap = system.field.drive, [ts, system.edges], None
    if system.sampled and isinstance(params, Cubics):
        stops.append(params.select_gap(params.find_gap(t)).knots)
    if system.sampled and isinstance(inputs, Cubics):
        stops.append(inputs.select_gap(gap := inputs.find_gap(t)).knots)
    for times in stops:
        if times is not None:
            nearest = jnp.where(times > t, times, jnp.inf).min()
            end = jax.lax.select(nearest < end, nearest, end)
    return end, Stretch(t, gap)


def _find_next_time(
    system: System, origin: Array, t: Array, h: Array, stop: Array, slack: Array
) -> Array:
    """Return the time at which the next step ends, which is `stop` at the latest.

    Fixed steps go to the next point of their grid. Adaptive steps divide the time up to the stop
    into equal parts, which avoids a tiny last step.
    """
    if system.dt is not None:
        next_time = next_on_grid(origin, t, h)
    else:
        h = h if system.longest is None else jnp.minimum(h, system.longest)
        remaining = jax.lax.stop_gradient(stop - t)
        next_time = t + remaining / jnp.maximum(jnp.ceil(remaining / h - 0.01), 1)
    return jax.lax.select(next_time < stop - slack - 4 * jnp.finfo(t).eps * h, next_time, stop)


def next_on_grid(origin: Array, t: Array, dt: Array) -> Array:
    """Return the next time `origin + k * dt` after `t`, skipping one that is within 5% of `dt`."""
    return origin + (jnp.floor((t - origin) / dt + 0.05) + 1) * dt


def _measure_error(system: System, x0: Array, x1: Array, error: Array) -> Float[Array, ""]:
    """Return the mean square of the error divided by its tolerance, or inf if that is NaN."""
    x0, x1, error = jax.lax.stop_gradient((x0, x1, error))
    squares = (error / (system.atol + system.rtol * jnp.maximum(abs(x0), abs(x1)))) ** 2
    mean_square = squares.sum() / jnp.asarray(system.field.model.own_rank, squares.dtype)
    return jnp.where(mean_square >= 0, mean_square, jnp.inf)


def _adapt_step_size(
    h: Array, taken: Array, squared_error: Array, order: Any, prefers_equal_steps: bool
) -> Array:
    """Return the size of the next step.

    Args:
        h: The step size that the tolerance allowed before this step.
        taken: The size of this step, which a stop may have made smaller than `h`.
        squared_error: The result of `_measure_error`. The step was accepted if it is at most 1.
        order: The order of the solver's error estimate.
        prefers_equal_steps: If True, the size changes only after a rejection, or if it can more
            than double. Each change makes the exponential method recompute its φ functions.
    """
    factor = jnp.clip(0.9 * squared_error ** (-0.5 / order), 0.2, 10)
    if prefers_equal_steps:
        grown = jnp.where(factor > 2, jnp.maximum(h, 0.8 * factor * taken), h)
        return jnp.where(squared_error <= 1, grown, 0.7 * factor * taken)
    # An accurate step that a stop cut short is no reason to reduce the step size.
    return jnp.where((factor < 1) | (2 * taken > h), factor * taken, jnp.maximum(h, factor * taken))


def _estimate_exponential_cost(system: System) -> Int[Array, ""]:
    """Return the number of explicit steps that cost as much as one exponential step.

    Uneven output times cost more, because the φ functions are then recomputed at every step.
    """
    model = system.field.model
    renewal = 8 * jnp.int32(model.own_rank) ** 2 // (model.steady_columns + 32)
    return jnp.where(system.clock.is_even, 2, 2 + renewal).astype(jnp.int32)
