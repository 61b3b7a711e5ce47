"""The states of a run at given times, differentiable in forward and reverse mode."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Bool, Float, Int

from jopinf.integrate import stepping
from jopinf.integrate.loops import anywhere, choose, each
from jopinf.integrate.settings import Integrator, Method
from jopinf.integrate.stepping import End, Leg, Sighting
from jopinf.integrate.system import Run, system
from jopinf.model.drive import Drive
from jopinf.model.functions import Signal
from jopinf.model.model import Model
from jopinf.model.tracing import is_traced, kernel, native, on_host, precise, require_precision

MOST_STEPS = 10**7  # adaptive ones, unless `max_steps` says otherwise
MOST_FIXED_STEPS = 10**9
T = TypeVar("T")


class Rollout(NamedTuple):
    """Reduced states, all NaN unless `ok`."""

    states: Float[Array, "*batch k r"]
    ok: Bool[Array, "*batch"]


class Attempt(NamedTuple):
    """The states that a method found, all NaN unless it arrived, and its `End`."""

    states: Float[Array, "k r"]
    end: Int[Array, ""]

    @property
    def stiff(self) -> Bool[Array, ""]:
        return on_host(self.end) == End.STIFF


def rollout(
    model: Model,
    x0: Float[Array, " r"],
    ts: Float[Array, " k"],
    drive: Drive | None = None,
    integrator: Integrator = Integrator(),
    active: Bool[Array, " r"] | None = None,
) -> Rollout:
    """Integrate from `x0` at `ts[0]`. `vmap` it over models, states or drives.

    A run that diverges neither stops nor changes the others in its batch, and adds zero to their
    gradients. Modes outside `active` are held at zero.
    """
    dtype = require_precision(model.scale.dtype)
    x0, ts, drive = jax.tree.map(native, (x0, ts, drive or Drive(np.zeros(0, dtype))))
    model = model if model.closures else model.current(*drive.sizes)
    run = Run(model.anonymous(), x0, ts, drive, active, integrator.accuracy(dtype))
    return integrate(run, integrator.methods)


def integrate(run: Run, methods: Sequence[Method]) -> Rollout:
    states, end = in_turn(methods, functools.partial(attempt, run), None)
    return Rollout(states, end == End.ARRIVED)


def integrate_all(run_of: Callable[..., Run], methods: Sequence[Method], *members: Any) -> Rollout:
    """A batch of runs. Implicit solvers call LAPACK, which only `each` may be trusted with."""

    def one(member: tuple[Any, ...]) -> Rollout:
        return integrate(run_of(*member), methods)

    implicit = any(isinstance(m.solver, diffrax.AbstractImplicitSolver) for m in methods)
    return each(one, members) if implicit else jax.vmap(one)(members)


def in_turn(methods: Sequence[Method], work: Callable[[Method, Any], T], result: Any) -> T:
    """Let each method redo what the one before found stiff, which `result.stiff` tells.

    Outside `jit` that is known, so a method that is not needed is never compiled.
    """
    for method in methods:
        result = work(method, result)
        if method.yields:
            stiff = anywhere(result.stiff) if is_traced(result.stiff) else result.stiff
            if not (is_traced(stiff) or stiff):
                break
    return result


@kernel
def attempt(run: Run, method: Method, earlier: Attempt | None) -> Attempt:
    """Integrate by one method, unless an earlier one has settled the run."""
    model, dtype = run.model, run.model.scale.dtype
    active = jnp.ones(model.rank, bool) if run.active is None else run.active
    x0, ts = jnp.where(active, run.x0.astype(dtype), 0), run.ts.astype(dtype)
    run = run._replace(x0=x0, ts=ts, active=active)
    if earlier is None:
        return _solve(method, run, jnp.array(True))
    stiff = earlier.end == End.STIFF
    return jax.lax.cond(
        anywhere(stiff), lambda: choose(stiff, _solve(method, run, stiff), earlier), lambda: earlier
    )


def _solve(method: Method, run: Run, wanted: Bool[Array, ""]) -> Attempt:
    if method.adjoint is None:
        states, end = _stepped(method, run, wanted)
    else:
        states, end = _by_diffeqsolve(method, run, wanted)
    return Attempt(jnp.where(end == End.ARRIVED, states, jnp.nan), end)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stepped(method: Method, run: Run, wanted: Bool[Array, ""]) -> Attempt:
    """A plain loop for values; a slower one, with checkpoints, only for derivatives."""
    return _march(method, run, wanted, ())


@_stepped.defjvp
@precise
def _stepped_jvp(method: Method, primals: Any, tangents: Any) -> Any:
    def differentiable(run: Run, wanted: Array) -> Attempt:
        steps = max(method.capacity, 16 * run.ts.size)
        finite, sound = _finite(run)
        levels = max(2, math.ceil(math.log2(steps) / 9))
        found = _march(method, finite, wanted & sound, [math.ceil(steps ** (1 / levels))] * levels)
        return found._replace(end=jnp.where(sound, found.end, jnp.int32(End.LEFT)))

    return jax.jvp(differentiable, primals, tangents)


def _finite(run: Run) -> tuple[Run, Bool[Array, ""]]:
    """The run with zeros for its NaN and inf, which would reach the gradients of other runs."""
    numbers, rest = eqx.partition(run, eqx.is_inexact_array, is_leaf=_is_signal)
    sound = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(numbers)]).all()
    numbers = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), numbers)
    return eqx.combine(numbers, rest, is_leaf=_is_signal), sound


def _is_signal(node: Any) -> bool:
    return isinstance(node, Signal)


def _march(method: Method, run: Run, wanted: Array, lengths: Sequence[int]) -> Attempt:
    ode, x0, ts = system(run, method, bool(lengths)), run.x0, run.ts
    default = MOST_STEPS if ode.dt is None else MOST_FIXED_STEPS
    budget, zero = jnp.where(run.accuracy.max_steps > 0, run.accuracy.max_steps, default), 0 * ts[0]
    leg = Leg(ts[0], x0, ts[-1], stepping.padded(ts), 0 * x0, ode.field.limit, budget, zero, wanted)

    def record(states: Array, seen: Sighting) -> tuple[Array, bool]:
        # What is not yet due is written over by a later step.
        return jax.lax.dynamic_update_slice_in_dim(states, seen.states, seen.first, 0), True

    blank = jnp.broadcast_to(x0, (ts.size + stepping.BLOCK, x0.size))
    patience = stepping.PATIENCE if method.yields else None
    last = stepping.march(ode, leg, record, blank, patience, lengths)
    states = last.notes[jnp.minimum(jnp.arange(ts.size), last.seen - 1)]  # the last time may repeat
    unfinished = last.end == End.RUNNING
    return Attempt(states, jnp.where(unfinished, jnp.int32(End.OUT_OF_STEPS), last.end))


def _by_diffeqsolve(method: Method, run: Run, wanted: Bool[Array, ""]) -> Attempt:
    """For an adjoint of the user's choice. Our own loop first tells whether the method suits."""
    end = _march(method, jax.lax.stop_gradient(run), wanted, ()).end
    run, _ = _finite(run)
    ts = jnp.where(end == End.ARRIVED, run.ts, run.ts[0])
    ode = system(run, method, guarded=True)
    gap = jax.lax.stop_gradient(jnp.diff(run.ts).max(initial=0))
    gap = jnp.where(gap > 0, gap, 1)
    controller: Any
    if ode.dt is None:
        longest = 2 * gap if ode.sampled or ode.longest is not None else None
        controller = diffrax.PIDController(ode.rtol, ode.atol, dtmax=longest)
    else:
        controller = _Grid(ode.dt, ode.rtol, ode.atol, optimistix.rms_norm)
    if ode.edges is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=ode.edges)
    solution = diffrax.diffeqsolve(
        ode.terms,
        ode.solver,
        ts[0],
        ts[-1],
        gap,
        run.x0,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=controller,
        max_steps=max(method.capacity, 16 * ts.size),
        adjoint=method.adjoint,
        throw=False,
    )
    failed = (end == End.ARRIVED) & (solution.result != diffrax.RESULTS.successful)
    return Attempt(solution.ys, jnp.where(failed, jnp.int32(End.OUT_OF_STEPS), end))


class _Grid(diffrax.AbstractAdaptiveStepSizeController):
    """Steps to t0 + k·dt. Unlike diffrax's constant steps, they can be cut at jumps."""

    dt: Float[Array, ""]
    rtol: Any
    atol: Any
    norm: Any = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_Grid":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> Any:
        return t0 + self.dt, t0

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> Any:
        *_, origin = rest
        following = stepping.next_on_grid(origin, t1, self.dt)
        return True, t1, following, False, origin, diffrax.RESULTS.successful
