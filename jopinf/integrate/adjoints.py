"""Integration by `diffrax.diffeqsolve`, for users who choose a diffrax adjoint.

`rollout.integrate` comes here only if `Integrator.adjoint` is set.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Float

from jopinf.integrate import stepping
from jopinf.integrate.probes import build_probed_system
from jopinf.integrate.system import Run
from jopinf.model.drive import Cubics


def solve_with_diffeqsolve(
    run: Run, is_requested: Bool[Array, ""]
) -> tuple[Float[Array, "k r"], Bool[Array, ""]]:
    """Return the states at the run's times, and whether `diffeqsolve` succeeded.

    Unless `is_requested`, the span of time is made empty, so that no work is done.
    """
    # The adjoint does not reveal which derivatives will be taken, so every floating-point array but
    # the integrator's settings counts as moving.
    moving = jax.tree.map(eqx.is_inexact_array, run)
    moving = moving._replace(integrator=jax.tree.map(lambda _: False, run.integrator))
    ode = build_probed_system(run, jax.tree.leaves(moving))
    ts = jnp.where(is_requested, run.ts, run.ts[0])
    longest_gap = jax.lax.stop_gradient(jnp.diff(run.ts).max(initial=0))
    longest_gap = jnp.where(longest_gap > 0, longest_gap, 1)
    controller: Any
    if ode.dt is None:
        longest_step = 2 * longest_gap if ode.sampled or ode.longest is not None else None
        controller = diffrax.PIDController(ode.rtol, ode.atol, dtmax=longest_step)
    else:
        controller = _FixedGridController(ode.dt, ode.rtol, ode.atol, optimistix.rms_norm)
    jumps = [] if ode.edges is None else [ode.edges]
    for source in ode.field.drive:
        if ode.sampled and isinstance(source, Cubics):
            jumps.append(jax.lax.stop_gradient(source.knots))
    if jumps:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.concatenate(jumps))
    solution = diffrax.diffeqsolve(
        ode.terms,
        ode.solver,
        ts[0],
        ts[-1],
        longest_gap,
        run.x0,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=controller,
        max_steps=max(run.integrator.capacity, 16 * ts.size),
        adjoint=run.integrator.adjoint,
        throw=False,
    )
    return solution.ys, solution.result == diffrax.RESULTS.successful


class _FixedGridController(diffrax.AbstractAdaptiveStepSizeController):
    """A step-size controller that steps to the times t0 + k·dt.

    Unlike diffrax's `ConstantStepSize`, it can be wrapped so that steps are cut at jumps. It holds
    tolerances and a norm only because diffrax expects those of an adaptive controller.
    """

    dt: Float[Array, ""]
    rtol: Any
    atol: Any
    norm: Any = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_FixedGridController":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> Any:
        return t0 + self.dt, t0

    def adapt_step_size(self, t0: Any, t1: Any, *arguments: Any) -> Any:
        # The last argument is the controller's state, which `init` set to the start of the grid.
        *_, origin = arguments
        next_time = stepping.next_on_grid(origin, t1, self.dt)
        return True, t1, next_time, False, origin, diffrax.RESULTS.successful
