"""The general roll-out: `diffrax.diffeqsolve`, differentiable in forward and reverse mode."""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jopinf.integrate.settings import Integrator, system
from jopinf.model.drive import Drive, Signal
from jopinf.model.model import Model
from jopinf.model.tracing import kernel, precise


class Rollout(NamedTuple):
    """Reduced states, all NaN unless `ok`."""

    states: Float[Array, "*batch k r"]
    ok: Bool[Array, "*batch"]


@kernel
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
    x0, ts = x0.astype(model.scale.dtype), ts.astype(model.scale.dtype)
    drive = Drive(jnp.zeros(0, x0.dtype)) if drive is None else drive
    active = jnp.ones(x0.size, bool) if active is None else active
    run = (model, jnp.where(active, x0, 0), ts, drive)
    numbers, rest = eqx.partition(run, eqx.is_array, is_leaf=lambda x: isinstance(x, Signal))
    sound = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(numbers)]).all()
    numbers = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), numbers)
    run = eqx.combine(numbers, rest, is_leaf=lambda x: isinstance(x, Signal))
    if integrator.adjoint is None:
        states, ok = _solve_either_mode(integrator, run, active)
    else:
        states, ok = _solve(integrator, integrator.adjoint, run, active)
    return Rollout(jnp.where(ok & sound, states, jnp.nan), ok & sound)


@precise
def _solve(integrator: Integrator, adjoint: Any, run: Any, active: Array) -> tuple[Array, Array]:
    model, x0, ts, drive = run
    ode = system(model, x0, ts, ts[-1], drive, integrator, active)
    solution = diffrax.diffeqsolve(
        ode.term,
        ode.solver,
        ts[0],
        ts[-1],
        ode.dt0,
        x0,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=ode.controller,
        event=diffrax.Event(lambda t, y, args, **_: ~(jnp.abs(y).max() <= ode.limit)),
        max_steps=integrator.max_steps or max(16**4, 16 * ts.size),
        adjoint=adjoint,
        throw=False,
    )
    ok = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(solution.ys).all()
    return solution.ys, ok


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_either_mode(integrator: Integrator, run: Any, active: Array) -> tuple[Array, Array]:
    """A plain loop for values; diffrax's slower one, with checkpoints, only for derivatives."""
    return _solve(integrator, diffrax.ForwardMode(), run, active)


@_solve_either_mode.defjvp
def _solve_jvp(integrator: Integrator, primals: Any, tangents: Any) -> Any:
    solve = functools.partial(_solve, integrator, diffrax.DirectAdjoint())
    return jax.jvp(solve, primals, tangents)
