"""The states of a run at given times, differentiable in forward and reverse mode."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate import stepping
from jopinf.integrate.adjoints import by_diffeqsolve
from jopinf.integrate.loops import anywhere, choose, each
from jopinf.integrate.probes import probed
from jopinf.integrate.settings import Integrator
from jopinf.integrate.stepping import IVP, Block, End
from jopinf.integrate.system import BLOCK, Run, System, system
from jopinf.model.drive import Drive
from jopinf.model.model import Model
from jopinf.model.tangents import defined_where, is_moving, tangent_of
from jopinf.model.tracing import (
    Array,
    Static,
    is_traced,
    kernel,
    native,
    on_host,
    require_precision,
)

MOST_STEPS = 10**7  # adaptive ones, unless `max_steps` says otherwise
MOST_FIXED_STEPS = 10**9
T = TypeVar("T")


class Rollout(NamedTuple):
    """Reduced states, all NaN unless `ok`."""

    states: Float[Array, "*batch k r"]
    ok: Bool[Array, "*batch"]


class Solution(NamedTuple):
    """Reduced states, all NaN unless the run arrived, and its `End`."""

    states: Float[Array, "*batch k r"]
    end: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.end == End.ARRIVED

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

    A run that diverges neither stops nor changes the others in its batch, and adds zero to the
    gradient of a loss that masks it. Modes outside `active` are held at zero.
    """
    dtype = require_precision(model.scale.dtype)
    x0, ts, drive = jax.tree.map(native, (x0, ts, drive or Drive(np.zeros(0, dtype))))
    model = model if model.closures else model.current(*drive.sizes)
    run = Run(model.anonymous(), x0, ts, drive, active, integrator.typed(dtype))
    found = integrate(run)
    return Rollout(defined_where(found.ok, found.states, run), found.ok)


def integrate(run: Run) -> Solution:
    """A run that fails has derivatives of zero here."""
    if run.integrator.adjoint is None:
        return _stepped(run)
    return in_turn(run.integrator, functools.partial(_attempt, run, True, _Adjoint()))


def integrate_all(run_of: Callable[..., Run], integrator: Integrator, *members: Any) -> Solution:
    """A batch of runs. Implicit solvers call LAPACK, which only `each` may be trusted with."""

    def one(member: tuple[Any, ...]) -> Solution:
        return integrate(run_of(*member, integrator=integrator))

    return each(one, members) if integrator.is_implicit else jax.vmap(one)(members)


def in_turn(settings: Any, work: Callable[[Any, Any], T], result: Any = None) -> T:
    """Let each of `settings.attempts` redo what the one before left `result.stiff`.

    Outside `jit` that is known, so a solver that is not needed is never compiled.
    """
    for attempt in settings.attempts:
        result = work(attempt, result)
        if attempt.yields:
            stiff = anywhere(result.stiff) if is_traced(result.stiff) else result.stiff
            if not (is_traced(stiff) or stiff):
                break
    return result


@jax.custom_jvp
def _stepped(run: Run) -> Solution:
    """A plain loop gives the values; a slower one, with checkpoints, gives only derivatives."""
    return in_turn(run.integrator, functools.partial(_attempt, run, True, _Plain()))


@functools.partial(_stepped.defjvp, symbolic_zeros=True)
def _stepped_jvp(primals: tuple[Run], tangents: tuple[Run]) -> tuple[Solution, Solution]:
    found, moving = _stepped(*primals), tuple(map(is_moving, jax.tree.leaves(tangents)))

    def states(run: Run) -> Array:
        attempt = functools.partial(_attempt, run, found.ok, _Differentiable(moving))
        followed = in_turn(run.integrator, attempt)
        return defined_where(followed.ok | ~found.ok, followed.states, run)

    change = tangent_of(states, primals, tangents)
    return found, Solution(change, np.zeros((), jax.dtypes.float0))


class _Plain(Static):
    def __call__(self, run: Run, wanted: Bool[Array, ""]) -> Solution:
        return _march(system(run), run, wanted, ())


class _Differentiable(Static):
    moving: tuple[bool, ...]  # for each leaf of the run

    def __call__(self, run: Run, wanted: Bool[Array, ""]) -> Solution:
        steps = max(run.integrator.capacity, 16 * run.ts.size)
        levels = max(2, math.ceil(math.log2(steps) / 9))
        run = _unless_failed(run, wanted)
        lengths = [math.ceil(steps ** (1 / levels))] * levels
        return _march(probed(run, self.moving), run, wanted, lengths)


class _Adjoint(Static):
    def __call__(self, run: Run, wanted: Bool[Array, ""]) -> Solution:
        """Our own loop first tells whether the run can be solved, and by this solver."""
        plain = _Plain()(jax.lax.stop_gradient(run), wanted)
        states, solved = by_diffeqsolve(_unless_failed(run, plain.ok), plain.ok)
        failure = jnp.int32(End.STIFF if run.integrator.yields else End.OUT_OF_STEPS)
        return Solution(states, jnp.where(plain.ok & ~solved, failure, plain.end))


@kernel
def _attempt(
    run: Run, wanted: Any, loop: Any, integrator: Integrator, earlier: Solution | None
) -> Solution:
    """Integrate by one solver, unless an earlier one has settled the run."""
    dtype = run.model.scale.dtype
    x0 = run.x0 if run.active is None else jnp.where(run.active, run.x0, 0)
    run = run._replace(x0=x0.astype(dtype), ts=run.ts.astype(dtype), integrator=integrator)

    def solve(wanted: Bool[Array, ""]) -> Solution:
        found = loop(run, wanted)
        return found._replace(states=jnp.where(found.ok, found.states, jnp.nan))

    if earlier is None:
        return solve(wanted)
    stiff = earlier.end == End.STIFF
    return jax.lax.cond(
        anywhere(stiff), lambda: choose(stiff, solve(stiff), earlier), lambda: earlier
    )


def _unless_failed(run: Run, ok: Bool[Array, ""]) -> Run:
    """The same run, whose NaN cannot reach the gradients of the other runs in its batch."""

    def guarded(leaf: Array) -> Array:
        return _passed(ok, leaf) if jnp.issubdtype(leaf.dtype, np.floating) else leaf

    return jax.tree.map(guarded, run)


@jax.custom_jvp
def _passed(ok: Bool[Array, ""], value: Array) -> Array:
    return value


@functools.partial(_passed.defjvp, symbolic_zeros=True)
def _passed_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (ok, value), (_, change) = primals, tangents
    return _passed(ok, value), jnp.where(ok, change, 0) if is_moving(change) else change


def _march(ode: System, run: Run, wanted: Array, lengths: Sequence[int]) -> Solution:
    x0, ts, cap = run.x0, run.ts, run.integrator.max_steps
    cap = jnp.where(cap > 0, cap, MOST_STEPS if ode.dt is None else MOST_FIXED_STEPS)
    ivp = IVP(
        t0=ts[0],
        t1=ts[-1],
        x0=x0,
        center=jnp.zeros_like(x0),
        radius=ode.field.limit,
        budget=jnp.full_like(cap, jnp.inf) if lengths else cap,  # the lengths are a cap too
        pace=jnp.zeros_like(cap),
        patience=stepping.PATIENCE,
        wanted=wanted,
    )

    def record(states: Array, block: Block) -> tuple[Array, bool]:
        # What is not yet due is written over by a later step.
        return jax.lax.dynamic_update_slice_in_dim(states, block.states, block.first, 0), True

    blank = jnp.broadcast_to(x0, (ts.size + BLOCK, x0.size))
    last = stepping.solve(ode, ivp, record, blank, lengths)
    states = last.observed[jnp.minimum(jnp.arange(ts.size), last.seen - 1)]  # the last may repeat
    return Solution(
        states, jnp.where(last.end == End.RUNNING, jnp.int32(End.OUT_OF_STEPS), last.end)
    )
