"""The one stepping loop: any diffrax solver's steps, shown to a watcher as they are taken.

`diffeqsolve` shows its states only at the end, and is a large program. This loop is small enough to
become one CPU kernel, and a watcher can stop it as soon as a candidate cannot win.

Each step is compared with a block of output times. One that reaches beyond the block is taken again
for the next, so the block's width never changes the steps.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jopinf.integrate.explicit import LeanTsit5
from jopinf.integrate.exponential import Exponential, FrozenExponential
from jopinf.integrate.loops import choose, fused, repeat
from jopinf.integrate.system import Stretch, System
from jopinf.model.drive import Cubics
from jopinf.model.tracing import Array

BLOCK = 16  # the most times in a block
PATIENCE = 2000  # strained steps that are cheaper than compiling another method


class End(enum.IntEnum):
    """How a run ended."""

    RUNNING = -1
    ARRIVED = 0
    STOPPED = 1  # by its watcher, or before it began
    LEFT = 2  # the box, or the finite numbers
    OUT_OF_STEPS = 3
    STIFF = 4


class Leg(NamedTuple):
    """The way that a run is to go.

    Attributes:
        t0, x0: Its start.
        end: Its last time.
        ts: The output times, `padded`. Those after `t0` are watched.
        center, radius: The box that it must keep within.
        budget, pace: The steps allowed at the start, and those added by the end.
        wanted: If False, no step is taken.
    """

    t0: Float[Array, ""]
    x0: Float[Array, " r"]
    end: Float[Array, ""]
    ts: Float[Array, " k"]
    center: Float[Array, " r"]
    radius: Float[Array, "*r"]
    budget: Float[Array, ""]
    pace: Float[Array, ""]
    wanted: Bool[Array, ""]


class Sighting(NamedTuple):
    """The states at the output times from `first` on. Only those that are `due` are valid."""

    first: Int[Array, ""]
    due: Bool[Array, " width"]
    states: Float[Array, "width r"]


class Position(NamedTuple):
    t: Float[Array, ""]
    x: Float[Array, " r"]
    solver: PyTree


class Progress(NamedTuple):
    position: Position
    h: Float[Array, ""]  # the step that the tolerance allows
    steps: Int[Array, ""]
    strained: Int[Array, ""]  # steps that stability kept short
    seen: Int[Array, ""]  # output times passed
    end: Int[Array, ""]
    notes: PyTree  # the watcher's


# From its notes and a sighting, a watcher makes new notes, and says whether to go on.
Watcher = Callable[[PyTree, Sighting], tuple[PyTree, Any]]


def march(
    system: System,
    leg: Leg,
    watch: Watcher,
    notes: PyTree,
    patience: Array | int | None,
    lengths: Sequence[int] = (),
) -> Progress:
    """Step along a leg. See `repeat` for `lengths`.

    A leg is given up as stiff once stability is seen to cost `patience` steps more than the
    exponential method would. None never gives up.
    """
    solver, terms = _steppable(system.solver), system.terms
    if lengths and system.dt is None and type(solver) is Exponential:
        solver = FrozenExponential()
    adaptive, eps = system.dt is None, float(jnp.finfo(leg.x0).eps)
    lands = adaptive and isinstance(solver, Exponential)  # its interpolation costs more than a step
    width = 1 if lands else BLOCK if adaptive and not system.sampled else 2
    offsets, order = np.arange(width + 1, dtype=np.int32), solver.error_order(terms)
    count = (leg.ts < leg.ts[-1]).sum(dtype=jnp.int32) + 1
    span = jax.lax.stop_gradient(leg.end - leg.t0)
    gaps = jax.lax.stop_gradient(leg.ts[1:] - leg.ts[:-1])
    price = _price(system, gaps) if patience is not None else 0

    def advance(now: Progress) -> Progress:
        (t0, x0, memory), running = now.position, now.end == End.RUNNING
        ts = jax.lax.dynamic_slice_in_dim(leg.ts, now.seen, width + 1)
        slack = 4 * eps * (jnp.abs(t0) + eps * span)
        stop, near = _next_stop(system, t0 + slack, leg.end, ts if lands else None)
        t1 = _next_time(system, leg.t0, t0, now.h, stop, slack)
        t1 = jax.lax.select(running, t1, t0 + now.h)  # an idle lane must not divide by zero
        x1, error, dense, memory, result = solver.step(
            terms, t0, t1, x0, near, memory, system.edges is not None or system.sampled
        )
        accepted, h = running, now.h
        if adaptive:
            size = _error_size(system, x0, x1, error)
            accepted &= size <= 1
            h = _next_step(h, jax.lax.stop_gradient(t1 - t0), size, order, lands)

        due = accepted & (ts <= t1 + 4 * eps * jnp.abs(t1)) & (now.seen + offsets < count)
        if lands:
            states = jax.lax.select(ts[0] > t0, x1, x0)[None]
        else:
            path = solver.interpolation_cls(t0=t0, t1=t1, **dense)
            states = jax.vmap(path.evaluate)(jax.lax.select(due, ts, jnp.full_like(ts, t0))[:-1])
        notes, hopeful = watch(now.notes, Sighting(now.seen, due[:-1], states))
        moves, again = accepted & ~due[-1], due[-1]

        steps = now.steps + (running & ~again).astype(jnp.int32)
        seen, strained = now.seen + due[:-1].sum(dtype=jnp.int32), now.strained
        inside = (jnp.abs(x1 - leg.center) <= leg.radius).all()
        spent = steps.astype(t0.dtype) >= leg.budget + leg.pace * (t0 - leg.t0) / span
        stalled = ~(h > slack / 2) if adaptive else False
        ends = {
            End.LEFT: stalled | accepted & ~(inside & (result == diffrax.RESULTS.successful)),
            End.STOPPED: jnp.logical_not(hopeful),
            End.ARRIVED: moves & (t1 >= leg.end),
            End.OUT_OF_STEPS: spent,
        }
        if patience is not None and isinstance(solver, LeanTsit5):
            strained += (moves & (memory.stiffness > 1)).astype(jnp.int32)
            # A run that has been strained for most of its steps will stay so.
            lasting = (strained > 32) & (2 * strained > steps)
            foreseen = (leg.end - t1) / h > (patience + price * count).astype(h.dtype)
            stiff = (strained > 2 * patience + price * seen) | (lasting & foreseen)
            ends[End.STIFF] = ends.pop(End.OUT_OF_STEPS) | stiff
        end = now.end
        for reason, holds in reversed(ends.items()):
            end = jax.lax.select(running & holds, np.int32(reason), end)
        before = now.position
        if isinstance(solver, Exponential):  # any linearisation serves, so spare its copy
            before = before._replace(solver=before.solver._replace(linear=memory.linear))
        position = choose(moves, Position(t1, x1, memory), before)
        h = jax.lax.select(again | ~running, now.h, h)
        return Progress(position, h, steps, strained, seen, end, notes)

    usual = jnp.where(gaps[0] > 0, gaps[0], jnp.where(span > 0, span, 1))
    h: Array = usual if adaptive else system.dt
    _, near = _next_stop(system, leg.t0 + 4 * eps * jnp.abs(leg.t0), leg.end, None)
    memory = jax.tree.map(jnp.asarray, solver.init(terms, leg.t0, leg.t0 + h, leg.x0, near))
    end = jnp.where(leg.wanted, jnp.where(span > 0, End.RUNNING, End.ARRIVED), End.STOPPED)
    zero, seen = jnp.int32(0), jnp.minimum((leg.ts <= leg.t0).sum(dtype=jnp.int32), count)
    start = Position(leg.t0, leg.x0, memory)
    first = Progress(start, h, zero, zero, seen, end.astype(jnp.int32), notes)
    loop = functools.partial(repeat, lambda now: now.end == End.RUNNING, advance, first, lengths)
    return loop() if lengths else fused(loop)


def padded(values: Array, axis: int = 0) -> Array:
    """With repeats of the last entry, so that a block can be cut anywhere."""
    last = jax.lax.slice_in_dim(values, -1, None, axis=axis)
    return jnp.concatenate([values, jnp.repeat(last, BLOCK + 1, axis)], axis)


def _steppable(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The same method, with stages that have derivatives in both modes."""
    if type(solver) is diffrax.Tsit5:
        return LeanTsit5()
    if isinstance(solver, diffrax.HalfSolver):
        return dataclasses.replace(solver, solver=_steppable(solver.solver))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        return dataclasses.replace(solver, scan_kind="bounded")
    return solver


def _next_stop(
    system: System, t: Float[Array, ""], end: Float[Array, ""], ts: Array | None
) -> tuple[Float[Array, ""], Stretch | None]:
    """The first time after `t` that a step must not cross, and what holds until then."""
    drive, stops = system.field.drive, [ts, system.edges]
    if system.sampled and isinstance(drive.inputs, Cubics):
        drive = drive._replace(inputs=(piece := drive.inputs.after(t)))
        stops.append(piece.knots)
    for times in stops:
        if times is not None:
            nearest = jnp.where(times > t, times, jnp.inf).min()
            end = jax.lax.select(nearest < end, nearest, end)
    return end, Stretch(t, drive)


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
    size = ((error / (system.atol + system.rtol * jnp.maximum(abs(x0), abs(x1)))) ** 2).mean()
    return jnp.where(size >= 0, size, jnp.inf)


def _next_step(h: Array, taken: Array, size: Array, order: Any, reluctant: bool) -> Array:
    """The step that the tolerance allows next. A `reluctant` one changes only by a good factor."""
    factor = jnp.clip(0.9 * size ** (-0.5 / order), 0.2, 10)
    if reluctant:
        grown = jnp.where(factor > 2, jnp.maximum(h, 0.8 * factor * taken), h)
        return jnp.where(size <= 1, grown, 0.7 * factor * taken)
    # A step that a stop cut short says nothing against the length before it.
    return jnp.where((factor < 1) | (2 * taken > h), factor * taken, jnp.maximum(h, factor * taken))


def _price(system: System, gaps: Float[Array, " k"]) -> Int[Array, ""]:
    """The explicit steps that cost as much as an exponential one, which uneven times make dear."""
    rank, columns = system.field.model.rank, sum(o.shape[1] for o in system.field.steady.values())
    even = ((gaps == 0) | (jnp.abs(gaps - gaps[0]) <= 1e-9 * gaps[0])).all()
    return jnp.where(even, 2, 2 + 8 * rank**2 // (columns + 32)).astype(jnp.int32)
