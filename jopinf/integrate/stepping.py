"""The one stepping loop: any diffrax solver's steps, shown to an observer as they are taken.

`diffeqsolve` shows its states only at the end, and is a large program. This loop is small enough to
become one CPU kernel, and an observer can stop it as soon as a candidate cannot win.

Each step is compared with a block of output times. One that reaches beyond the block is taken again
for the next, so the block's width never changes the steps.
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

PATIENCE = 2000  # strained steps that are cheaper than compiling another solver


class End(enum.IntEnum):
    """How a run ended."""

    RUNNING = -1
    ARRIVED = 0
    STOPPED = 1  # by its observer, or before it began
    LEFT = 2  # the box, or the finite numbers
    OUT_OF_STEPS = 3
    STIFF = 4


class IVP(NamedTuple):
    """An initial value problem, and the limits within which to solve it.

    Attributes:
        t0: The start of the system's clock, whose later times are then observed; or its end.
        center, radius: The box that the state must keep within.
        budget, pace: The steps allowed at the start, and those added by `t1`.
        patience: A system that yields does so once stability is seen to cost this many steps more
            than the exponential method would take.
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
    """The states at the output times from `first` on. Only those that are `due` are valid."""

    first: Int[Array, ""]
    due: Bool[Array, " width"]
    states: Float[Array, "width r"]


class State(NamedTuple):
    t: Float[Array, ""]
    x: Float[Array, " r"]
    memory: PyTree  # the solver's
    h: Float[Array, ""]  # the step that the tolerance allows
    steps: Int[Array, ""]
    strained: Int[Array, ""]  # steps that stability kept short
    seen: Int[Array, ""]  # the place of the next output time
    end: Int[Array, ""]
    observed: PyTree


class Step(NamedTuple):
    t: Float[Array, ""]
    x: Float[Array, " r"]
    memory: PyTree
    dense: dict[str, Any]
    solved: Bool[Array, ""]
    accepted: Bool[Array, ""]
    h: Float[Array, ""]  # of the next


# An observer adds a block to what it has observed, and says whether to go on.
Observer = Callable[[PyTree, Block], tuple[PyTree, Any]]


def solve(
    system: System, ivp: IVP, observe: Observer, observed: PyTree, lengths: Sequence[int] = ()
) -> State:
    """Step until the run ends. See `repeat` for `lengths`."""
    stepper = Stepper(system, ivp, observe)
    first, advance = stepper.init(observed), stepper.advance
    loop = functools.partial(repeat, lambda now: now.end == End.RUNNING, advance, first, lengths)
    return loop() if lengths else fused(loop)


class Stepper:
    """Takes the steps of one run. `advance` leaves a run that has ended as it is."""

    def __init__(self, system: System, ivp: IVP, observe: Observer) -> None:
        self.system, self.ivp, self.observe, self.clock = system, ivp, observe, system.clock
        self.eps, self.adaptive = float(jnp.finfo(ivp.x0).eps), system.dt is None
        self.width = 1 if system.lands else BLOCK if self.adaptive and not system.sampled else 2
        self.span = jax.lax.stop_gradient(ivp.t1 - ivp.t0)
        self.price = _price(system) if system.yields else 0

    def advance(self, now: State) -> State:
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
        system, slack, running = self.system, self._slack(now.t), now.end == End.RUNNING
        stop, near = _next_stop(system, now.t + slack, self.ivp.t1, ts if system.lands else None)
        t = _next_time(system, self.ivp.t0, now.t, now.h, stop, slack)
        t = jax.lax.select(running, t, now.t + now.h)  # an idle lane must not divide by zero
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
        """The states at the times that the step passes, and whether it reaches beyond them."""
        due = step.accepted & (ts <= step.t + 4 * self.eps * jnp.abs(step.t)) & real
        if self.system.lands:
            states = jax.lax.select(ts[0] > now.t, step.x, now.x)[None]
        else:
            path = self.system.solver.interpolation_cls(t0=now.t, t1=step.t, **step.dense)
            states = jax.vmap(path.evaluate)(jax.lax.select(due, ts, jnp.full_like(ts, now.t))[:-1])
        return Block(now.seen, due[:-1], states), due[-1]

    def update(self, now: State, step: Step, block: Block, again: Bool[Array, ""]) -> State:
        moves, counts = step.accepted & ~again, (now.end == End.RUNNING) & ~again
        if isinstance(self.system.solver, Exponential):  # any linearisation serves: spare its copy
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
        """The first reason to end that holds."""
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
        # A run that has been strained for most of its steps will stay so.
        lasting = (now.strained > 32) & (2 * now.strained > now.steps)
        count, seen = self.clock.last + 1 - self.clock.first, now.seen - self.clock.first
        allowed = (patience + self.price * count).astype(now.h.dtype)
        foreseen = lasting & ((self.ivp.t1 - now.t) / now.h > allowed)
        return foreseen | (now.strained > 2 * patience + self.price * seen)

    def _slack(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The round-off in a time."""
        return 4 * self.eps * (jnp.abs(t) + self.eps * self.span)


def _next_stop(
    system: System, t: Float[Array, ""], end: Float[Array, ""], ts: Array | None
) -> tuple[Float[Array, ""], Stretch]:
    """The first time after `t` that a step must not cross, and what holds until then."""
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
    """The next point of a fixed grid; or of equal adaptive steps up to the stop."""
    if system.dt is not None:
        following = next_on_grid(origin, t, h)
    else:
        h = h if system.longest is None else jnp.minimum(h, system.longest)
        left = jax.lax.stop_gradient(stop - t)
        following = t + left / jnp.maximum(jnp.ceil(left / h - 0.01), 1)
    return jax.lax.select(following < stop - slack - 4 * jnp.finfo(t).eps * h, following, stop)


def next_on_grid(origin: Array, t: Array, dt: Array) -> Array:
    return origin + (jnp.floor((t - origin) / dt + 0.05) + 1) * dt


def _error_size(system: System, x0: Array, x1: Array, error: Array) -> Float[Array, ""]:
    """The mean square of the error over its tolerance; inf if it is no number."""
    x0, x1, error = jax.lax.stop_gradient((x0, x1, error))
    squares = (error / (system.atol + system.rtol * jnp.maximum(abs(x0), abs(x1)))) ** 2
    size = squares.sum() / jnp.asarray(system.field.model.own_rank, squares.dtype)
    return jnp.where(size >= 0, size, jnp.inf)


def _next_step(h: Array, taken: Array, size: Array, order: Any, reluctant: bool) -> Array:
    """The step that the tolerance allows next. A `reluctant` one changes only by a good factor."""
    factor = jnp.clip(0.9 * size ** (-0.5 / order), 0.2, 10)
    if reluctant:
        grown = jnp.where(factor > 2, jnp.maximum(h, 0.8 * factor * taken), h)
        return jnp.where(size <= 1, grown, 0.7 * factor * taken)
    # A step that a stop cut short says nothing against the length before it.
    return jnp.where((factor < 1) | (2 * taken > h), factor * taken, jnp.maximum(h, factor * taken))


def _price(system: System) -> Int[Array, ""]:
    """The explicit steps that cost as much as an exponential one, which uneven times make dear."""
    model = system.field.model
    renewal = 8 * jnp.int32(model.own_rank) ** 2 // (model.steady_columns + 32)
    return jnp.where(system.clock.is_even, 2, 2 + renewal).astype(jnp.int32)
