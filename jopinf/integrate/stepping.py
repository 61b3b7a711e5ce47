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

from jopinf.integrate.explicit import strains
from jopinf.integrate.exponential import Exponential
from jopinf.integrate.fusion import fused
from jopinf.integrate.loops import choose, repeat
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
        LEFT: The state left its bounds or is not finite, the step size fell to round-off, or the
            solver failed.
        OUT_OF_STEPS: The run used up its steps.
        STIFF: The solver gave up, so that the solver for stiff runs can take over.
    """

    RUNNING = -1
    ARRIVED = 0
    STOPPED = 1
    LEFT = 2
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
        wanted: If False, no step is taken.
    """

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    x0: Float[Array, " r"]
    center: Float[Array, " r"]
    radius: Float[Array, "*r"]
    budget: Float[Array, ""]
    pace: Float[Array, ""]
    patience: Int[Array, ""] | int
    wanted: Bool[Array, ""]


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
    memory: PyTree
    h: Float[Array, ""]
    steps: Int[Array, ""]
    strained: Int[Array, ""]
    seen: Int[Array, ""]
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
    memory: PyTree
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
    derivatives. With them it is differentiable, as `repeat` explains, and its result is still
    `End.RUNNING` if it needs more steps than they allow.
    """
    stepper = Stepper(system, ivp, observe)
    first, advance = stepper.init(observed), stepper.advance
    loop = functools.partial(repeat, lambda now: now.end == End.RUNNING, advance, first, lengths)
    return loop() if lengths else fused(loop)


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
        self.eps, self.adaptive = float(jnp.finfo(ivp.x0).eps), system.dt is None
        self.width = 1 if system.lands else BLOCK if self.adaptive and not system.sampled else 2
        self.span = jax.lax.stop_gradient(ivp.t1 - ivp.t0)
        self.price = _price(system) if system.yields else 0

    def advance(self, now: State) -> State:
        """Attempt one step and report it to the observer. A run that has ended stays as it is."""
        # One time beyond the block is read, to detect a step that passes more than a block.
        clock, places = self.clock, now.seen + np.arange(self.width + 1, dtype=np.int32)
        ts = jax.lax.dynamic_slice_in_dim(
            clock.ts, now.seen, self.width + 1, 0, allow_negative_indices=False
        )
        real = places <= clock.last
        ts = jax.lax.select(real, ts, jnp.full_like(ts, clock.end))
        step = self.step(now, ts)
        block, again = self.interpolate(now, step, ts, real)
        observed, hopeful = self.observe(now.observed, block)
        later = self.update(now, step, block, again)._replace(observed=observed)
        return later._replace(end=self.terminate(later, step, hopeful))

    def init(self, observed: PyTree) -> State:
        """Return the state before the first step, with the observer's initial result."""
        system, ivp, clock = self.system, self.ivp, self.clock
        usual = jnp.where(clock.gap > 0, clock.gap, jnp.where(self.span > 0, self.span, 1))
        h: Array = usual if self.adaptive else system.dt
        _, near = _next_stop(system, ivp.t0 + self._slack(ivp.t0), ivp.t1, None)
        memory = system.solver.init(system.terms, ivp.t0, ivp.t0 + h, ivp.x0, near)
        memory, zero = jax.tree.map(jnp.asarray, memory), jnp.int32(0)
        end = jnp.where(ivp.wanted, jnp.where(self.span > 0, End.RUNNING, End.ARRIVED), End.STOPPED)
        seen = 1 + jnp.where(ivp.t0 < clock.end, clock.first, clock.last)
        return State(ivp.t0, ivp.x0, memory, h, zero, zero, seen, end.astype(jnp.int32), observed)

    def step(self, now: State, ts: Float[Array, " width+1"]) -> Step:
        """Attempt a step, which ends at the next stop at the latest. `ts` are the next outputs."""
        system, slack, running = self.system, self._slack(now.t), now.end == End.RUNNING
        stop, near = _next_stop(system, now.t + slack, self.ivp.t1, ts if system.lands else None)
        t = _next_time(system, self.ivp.t0, now.t, now.h, stop, slack)
        # A run that has ended still steps with its batch, and must not divide by a step of zero.
        t = jax.lax.select(running, t, now.t + now.h)
        jumps = system.edges is not None or system.sampled
        x, error, dense, memory, result = system.solver.step(
            system.terms, now.t, t, now.x, near, now.memory, jumps
        )
        solved = result == diffrax.RESULTS.successful
        if not self.adaptive:
            return Step(t, x, memory, dense, solved, running, now.h)
        size, order = _error_size(system, now.x, x, error), system.solver.error_order(system.terms)
        h = _next_step(now.h, jax.lax.stop_gradient(t - now.t), size, order, system.lands)
        return Step(t, x, memory, dense, solved, running & (size <= 1), h)

    def interpolate(
        self, now: State, step: Step, ts: Array, real: Array
    ) -> tuple[Block, Bool[Array, ""]]:
        """Return the block of states that the step passes, and whether it passes further times."""
        due = step.accepted & (ts <= step.t + 4 * self.eps * jnp.abs(step.t)) & real
        if self.system.lands:
            states = jax.lax.select(ts[0] > now.t, step.x, now.x)[None]
        else:
            path = self.system.solver.interpolation_cls(t0=now.t, t1=step.t, **step.dense)
            states = jax.vmap(path.evaluate)(jax.lax.select(due, ts, jnp.full_like(ts, now.t))[:-1])
        return Block(now.seen, due[:-1], states), due[-1]

    def update(self, now: State, step: Step, block: Block, again: Bool[Array, ""]) -> State:
        """Return the state after a step. Time advances if the step is accepted and not repeated."""
        moves, counts = step.accepted & ~again, (now.end == End.RUNNING) & ~again
        # The newest linearisation is valid even after a rejected step. Keeping it in both cases
        # avoids copying its matrices in the selection below.
        if isinstance(self.system.solver, Exponential):
            now = now._replace(memory=now.memory._replace(linear=step.memory.linear))
        t, x, memory = choose(moves, (step.t, step.x, step.memory), (now.t, now.x, now.memory))
        strained = moves & (self.system.yields and strains(step.dense))
        return now._replace(
            t=t,
            x=x,
            memory=memory,
            h=jax.lax.select(counts, step.h, now.h),
            steps=now.steps + counts.astype(jnp.int32),
            strained=now.strained + strained.astype(jnp.int32),
            seen=now.seen + block.due.sum(dtype=jnp.int32),
        )

    def terminate(self, now: State, step: Step, hopeful: Any) -> Int[Array, ""]:
        """Return the first reason for the run to end that applies, or else its present `end`."""
        ivp = self.ivp
        inside = (jnp.abs(step.x - ivp.center) <= ivp.radius).all()
        stalled = self.adaptive and ~(step.h > self._slack(now.t) / 2)
        spent = (
            now.steps.astype(now.t.dtype) >= ivp.budget + ivp.pace * (now.t - ivp.t0) / self.span
        )
        reasons = {
            End.LEFT: stalled | step.accepted & ~(inside & step.solved),
            End.STOPPED: jnp.logical_not(hopeful),
            End.ARRIVED: now.t >= ivp.t1,
        }
        if self.system.yields:
            reasons[End.STIFF] = spent | self._is_stiff(now, ivp.patience)
        else:
            reasons[End.OUT_OF_STEPS] = spent
        end = now.end
        for reason, holds in reversed(reasons.items()):
            end = jax.lax.select((now.end == End.RUNNING) & holds, np.int32(reason), end)
        return end

    def _is_stiff(self, now: State, patience: Any) -> Bool[Array, ""]:
        """Return whether the exponential method is predicted, or has proved, to be cheaper."""
        # If stability has limited most steps so far, it is expected to go on limiting them.
        lasting = (now.strained > 32) & (2 * now.strained > now.steps)
        count, seen = self.clock.last + 1 - self.clock.first, now.seen - self.clock.first
        allowed = (patience + self.price * count).astype(now.h.dtype)
        foreseen = lasting & ((self.ivp.t1 - now.t) / now.h > allowed)
        return foreseen | (now.strained > 2 * patience + self.price * seen)

    def _slack(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """Return the round-off error to allow for in the time `t`."""
        return 4 * self.eps * (jnp.abs(t) + self.eps * self.span)


def _next_stop(
    system: System, t: Float[Array, ""], end: Float[Array, ""], ts: Array | None
) -> tuple[Float[Array, ""], Stretch]:
    """Return the first time after `t` that a step must not cross, and the `Stretch` up to it.

    The stops are `end`, any times `ts`, the edges of intervals, and the samples of the drive.
    """
    (params, inputs), stops, gap = system.field.drive, [ts, system.edges], None
    if system.sampled and isinstance(params, Cubics):
        stops.append(params.only(params.gap(t)).knots)
    if system.sampled and isinstance(inputs, Cubics):
        stops.append(inputs.only(gap := inputs.gap(t)).knots)
    for times in stops:
        if times is not None:
            nearest = jnp.where(times > t, times, jnp.inf).min()
            end = jax.lax.select(nearest < end, nearest, end)
    return end, Stretch(t, gap)


def _next_time(
    system: System, origin: Array, t: Array, h: Array, stop: Array, slack: Array
) -> Array:
    """Return the time at which the next step ends, which is `stop` at the latest.

    Fixed steps go to the next point of their grid. Adaptive steps divide the time up to the stop
    into equal parts, which avoids a tiny last step.
    """
    if system.dt is not None:
        following = next_on_grid(origin, t, h)
    else:
        h = h if system.longest is None else jnp.minimum(h, system.longest)
        left = jax.lax.stop_gradient(stop - t)
        following = t + left / jnp.maximum(jnp.ceil(left / h - 0.01), 1)
    return jax.lax.select(following < stop - slack - 4 * jnp.finfo(t).eps * h, following, stop)


def next_on_grid(origin: Array, t: Array, dt: Array) -> Array:
    """Return the next time `origin + k * dt` after `t`, skipping one that is within 5% of `dt`."""
    return origin + (jnp.floor((t - origin) / dt + 0.05) + 1) * dt


def _error_size(system: System, x0: Array, x1: Array, error: Array) -> Float[Array, ""]:
    """Return the mean square of the error divided by its tolerance, or inf if that is NaN."""
    x0, x1, error = jax.lax.stop_gradient((x0, x1, error))
    squares = (error / (system.atol + system.rtol * jnp.maximum(abs(x0), abs(x1)))) ** 2
    size = squares.sum() / jnp.asarray(system.field.model.own_rank, squares.dtype)
    return jnp.where(size >= 0, size, jnp.inf)


def _next_step(h: Array, taken: Array, size: Array, order: Any, reluctant: bool) -> Array:
    """Return the size of the next step.

    Args:
        h: The step size that the tolerance allowed before this step.
        taken: The size of this step, which a stop may have made smaller than `h`.
        squared_error: The result of `_measure_error`. The step was accepted if it is at most 1.
        order: The order of the solver's error estimate.
        prefers_equal_steps: If True, the size changes only after a rejection, or if it can more
            than double. Each change makes the exponential method recompute its φ functions.
    """
    factor = jnp.clip(0.9 * size ** (-0.5 / order), 0.2, 10)
    if reluctant:
        grown = jnp.where(factor > 2, jnp.maximum(h, 0.8 * factor * taken), h)
        return jnp.where(size <= 1, grown, 0.7 * factor * taken)
    # An accurate step that a stop cut short is no reason to reduce the step size.
    return jnp.where((factor < 1) | (2 * taken > h), factor * taken, jnp.maximum(h, factor * taken))


def _price(system: System) -> Int[Array, ""]:
    """Return the number of explicit steps that cost as much as one exponential step.

    Uneven output times cost more, because the φ functions are then recomputed at every step.
    """
    model = system.field.model
    renewal = 8 * jnp.int32(model.own_rank) ** 2 // (model.steady_columns + 32)
    return jnp.where(system.clock.is_even, 2, 2 + renewal).astype(jnp.int32)
