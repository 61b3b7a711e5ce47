"""Roll-outs: the states of a run at given times, differentiable in forward and reverse mode.

`rollout` is the public function. Predictions and refinement call `integrate` and `integrate_all`,
which also tell why a run ended. A fast loop computes the states, and a second, checkpointed loop
runs only if derivatives are taken. Scoring needs no states, and calls `stepping` directly.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jopinf.integrate import stepping
from jopinf.integrate.adjoints import solve_with_diffeqsolve
from jopinf.integrate.loops import in_any_lane, map_batch, select_tree
from jopinf.integrate.probes import build_probed_system
from jopinf.integrate.settings import Integrator
from jopinf.integrate.stepping import IVP, Block, End
from jopinf.integrate.system import BLOCK, Run, System, build_system
from jopinf.model.drive import Drive
from jopinf.model.model import Model
from jopinf.model.tangents import compute_tangent, defined_where, is_moving
from jopinf.model.tracing import (
    Array,
    Static,
    is_traced,
    kernel,
    on_host,
    require_precision,
    to_native_float,
)

# These are the caps on adaptive and on fixed steps, unless `Integrator.max_steps` is set.
MOST_STEPS = 10**7
MOST_FIXED_STEPS = 10**9
T = TypeVar("T")


class Rollout(NamedTuple):
    """The result of `rollout`.

    Attributes:
        states: The reduced states, of shape `(k, r)`, with a row for each time. All are NaN unless
            `ok`.
        ok: True if the run reached its last time, and False if it diverged or ran out of steps.
    """

    states: Float[Array, "*batch k r"]
    ok: Bool[Array, "*batch"]


class Solution(NamedTuple):
    """The result of `integrate`.

    Attributes:
        states: The reduced states, which are all NaN unless the run reached its last time.
        end: The reason why the run ended, as a value of `End`.
    """

    states: Float[Array, "*batch k r"]
    end: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True if the run reached its last time."""
        return self.end == End.ARRIVED

    @property
    def stiff(self) -> Bool[Any, ""]:
        """True if the solver gave up because the run is stiff, so that the next one should try."""
        return on_host(self.end) == End.STIFF


def rollout(
    model: Model,
    x0: Shaped[Array, " r"],
    ts: Shaped[Array, " k"],
    drive: Drive | None = None,
    integrator: Integrator = Integrator(),
    active: Bool[Array, " r"] | None = None,
) -> Rollout:
    """Integrate a model from one initial state, and return its states at the given times.

    The function works under `jit` and `grad`, and under `vmap` over models, states or drives. A run
    that diverges neither stops nor changes the others in its batch. Its derivatives are NaN, but it
    adds zero to the gradient of a loss that masks it with `ok`.

    Args:
        model: The model.
        x0: The reduced state at `ts[0]`, as an array of shape `(r,)`.
        ts: The increasing output times, as an array of shape `(k,)`. For a discrete-time model they
            should lie whole steps after `ts[0]`.
        drive: The parameters and inputs. By default there are none.
        integrator: The solver and its tolerances. The default is `Integrator()`.
        active: A boolean mask of shape `(r,)`. The other modes start at zero, and known functions
            do not act on them. They stay at zero if their rows of the operators are zero, as in a
            model that `resize` has padded. By default all modes are active.

    Returns:
        A named tuple of `states`, of shape `(k, r)`, and the boolean `ok`. If the run diverged or
        ran out of steps, `ok` is False and all states are NaN.

    Raises:
        ValueError: The form uses parameters or inputs that `drive` lacks, or the model is float64
            and JAX's 64-bit mode is off.

    Examples:
        The model dx/dt = -p x has the solution exp(-p t).

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> model = jopinf.Model.of("Ap", [[[-1.0]]])
        >>> drive = jopinf.kernels.Drive(np.array([2.0]))
        >>> states, ok = jopinf.kernels.rollout(model, np.ones(1), np.linspace(0, 1, 3), drive)
        >>> bool(ok), np.round(np.asarray(states[:, 0]), 4).tolist()
        (True, [1.0, 0.3679, 0.1353])
    """
    dtype = require_precision(model.scale.dtype)
    x0, ts, drive = jax.tree.map(to_native_float, (x0, ts, drive or Drive(np.zeros(0, dtype))))
    model = model if model.closures else model.current(*drive.sizes)
    run = Run(model.anonymous(), x0, ts, drive, active, integrator.typed(dtype))
    solution = integrate(run)
    return Rollout(defined_where(solution.ok, solution.states, run), solution.ok)


def integrate(run: Run) -> Solution:
    """Integrate a run whose integrator is `typed`, with each of its solvers in turn.

    The derivatives of a run that fails are zero here. `rollout` turns them into NaN.
    """
    if run.integrator.adjoint is None:
        return _integrate_by_stepping(run)
    return try_solvers(
        run.integrator, functools.partial(_try_solver, run, True, _DiffeqsolveLoop())
    )


def integrate_all(make_run: Callable[..., Run], integrator: Integrator, *members: Any) -> Solution:
    """Integrate a batch of runs, each made by `make_run(*member, integrator=integrator)`.

    The `members` are batched along their first axis. Implicit solvers call LAPACK, which is unsafe
    under `vmap` on a CPU, so their batches go through `map_batch`.
    """

    def integrate_member(member: tuple[Any, ...]) -> Solution:
        return integrate(make_run(*member, integrator=integrator))

    if integrator.is_implicit:
        return map_batch(integrate_member, members)
    return jax.vmap(integrate_member)(members)


def try_solvers(settings: Any, work: Callable[[Any, Any], T], result: Any = None) -> T:
    """Call `work(attempt, result)` for each of `settings.attempts`, and return the last result.

    `settings` is an `Integrator`, or settings that hold one. Each attempt has the next solver, and
    should redo only what the one before left `result.stiff`. Outside `jit` the loop stops as soon
    as nothing is stiff, so a solver that is not needed is never compiled.
    """
    for attempt in settings.attempts:
        result = work(attempt, result)
        if attempt.stops_if_stiff:
            stiff = in_any_lane(result.stiff) if is_traced(result.stiff) else result.stiff
            if not (is_traced(stiff) or stiff):
                break
    return result


@jax.custom_jvp
def _integrate_by_stepping(run: Run) -> Solution:
    """Integrate a run by the plain loop. Its derivatives come from the slower checkpointed loop."""
    return try_solvers(run.integrator, functools.partial(_try_solver, run, True, _PlainLoop()))


@functools.partial(_integrate_by_stepping.defjvp, symbolic_zeros=True)
def _integrate_by_stepping_jvp(
    primals: tuple[Run], tangents: tuple[Run]
) -> tuple[Solution, Solution]:
    solution = _integrate_by_stepping(*primals)
    moving = tuple(map(is_moving, jax.tree.leaves(tangents)))

    def differentiable_states(run: Run) -> Array:
        attempt = functools.partial(_try_solver, run, solution.ok, _DifferentiableLoop(moving))
        repeated = try_solvers(run.integrator, attempt)
        # The checkpointed loop allows fewer steps. If it alone fails, the derivatives are NaN.
        return defined_where(repeated.ok | ~solution.ok, repeated.states, run)

    states_tangent = compute_tangent(differentiable_states, primals, tangents)
    return solution, Solution(states_tangent, np.zeros((), jax.dtypes.float0))


class _PlainLoop(Static):
    """Integration by a fused `while_loop`, which is fast but has no derivatives."""

    def __call__(self, run: Run, is_requested: Bool[Array, ""]) -> Solution:
        return _collect_states(build_system(run), run, is_requested, ())


class _DifferentiableLoop(Static):
    """Integration by nested, checkpointed scans, with steps that suit the derivatives.

    Attributes:
        moving: For each leaf of the run, whether a derivative is taken with respect to it.
    """

    moving: tuple[bool, ...]

    def __call__(self, run: Run, is_requested: Bool[Array, ""]) -> Solution:
        steps = max(run.integrator.capacity, 16 * run.ts.size)
        # The scans are nested deeply enough that none is longer than 2⁹.
        depth = max(2, math.ceil(math.log2(steps) / 9))
        run = _block_gradients_if_failed(run, is_requested)
        lengths = [math.ceil(steps ** (1 / depth))] * depth
        return _collect_states(build_probed_system(run, self.moving), run, is_requested, lengths)


class _DiffeqsolveLoop(Static):
    """Integration by `diffeqsolve`, with the adjoint that the user chose."""

    def __call__(self, run: Run, is_requested: Bool[Array, ""]) -> Solution:
        """Run the plain loop first, to find out whether this solver can solve the run at all."""
        plain = _PlainLoop()(jax.lax.stop_gradient(run), is_requested)
        states, solved = solve_with_diffeqsolve(_block_gradients_if_failed(run, plain.ok), plain.ok)
        failure = jnp.int32(End.STIFF if run.integrator.stops_if_stiff else End.OUT_OF_STEPS)
        return Solution(states, jnp.where(plain.ok & ~solved, failure, plain.end))


@kernel
def _try_solver(
    run: Run, is_requested: Any, loop: Any, integrator: Integrator, earlier: Solution | None
) -> Solution:
    """Integrate a run with one solver, if there is no `earlier` solution or that one was stiff.

    `loop` is one of the three classes above. Without an earlier solution, no step is taken unless
    `is_requested`.
    """
    dtype = run.model.scale.dtype
    x0 = run.x0 if run.active is None else jnp.where(run.active, run.x0, 0)
    run = run._replace(x0=x0.astype(dtype), ts=run.ts.astype(dtype), integrator=integrator)

    def solve(is_requested: Bool[Array, ""]) -> Solution:
        solution = loop(run, is_requested)
        return solution._replace(states=jnp.where(solution.ok, solution.states, jnp.nan))

    if earlier is None:
        return solve(is_requested)
    is_stiff = earlier.end == End.STIFF
    return jax.lax.cond(
        in_any_lane(is_stiff),
        lambda: select_tree(is_stiff, solve(is_stiff), earlier),
        lambda: earlier,
    )


def _block_gradients_if_failed(run: Run, ok: Bool[Array, ""]) -> Run:
    """Return the run with zero tangents unless `ok`, so that its NaN cannot reach other runs.

    The runs of a batch may share arrays, whose gradients sum over the batch.
    """

    def gate(leaf: Array) -> Array:
        return _gate_tangent(ok, leaf) if jnp.issubdtype(leaf.dtype, np.floating) else leaf

    return jax.tree.map(gate, run)


@jax.custom_jvp
def _gate_tangent(ok: Bool[Array, ""], value: Array) -> Array:
    """Return `value`, whose tangent is set to zero unless `ok`."""
    return value


@functools.partial(_gate_tangent.defjvp, symbolic_zeros=True)
def _gate_tangent_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (ok, value), (_, tangent) = primals, tangents
    return _gate_tangent(ok, value), jnp.where(ok, tangent, 0) if is_moving(tangent) else tangent


def _collect_states(ode: System, run: Run, is_requested: Array, lengths: Sequence[int]) -> Solution:
    """Run the stepping loop and store the output states. See `repeat_while` for `lengths`."""
    x0, ts, cap = run.x0, run.ts, run.integrator.max_steps
    cap = jnp.where(cap > 0, cap, MOST_STEPS if ode.dt is None else MOST_FIXED_STEPS)
    ivp = IVP(
        t0=ts[0],
        t1=ts[-1],
        x0=x0,
        center=jnp.zeros_like(x0),
        radius=ode.field.limit,
        # The lengths of the scans already limit the number of steps.
        budget=jnp.full_like(cap, jnp.inf) if lengths else cap,
        pace=jnp.zeros_like(cap),
        patience=stepping.PATIENCE,
        is_requested=is_requested,
    )

    def record(states: Array, block: Block) -> tuple[Array, bool]:
        # Rows that are not yet due are overwritten by a later step.
        return jax.lax.dynamic_update_slice_in_dim(states, block.states, block.first, 0), True

    buffer = jnp.broadcast_to(x0, (ts.size + BLOCK, x0.size))
    final = stepping.solve(ode, ivp, record, buffer, lengths)
    # The last time may be repeated as padding, and its repeats take the last stored state.
    states = final.observed[jnp.minimum(jnp.arange(ts.size), final.next_output - 1)]
    return Solution(
        states, jnp.where(final.end == End.RUNNING, jnp.int32(End.OUT_OF_STEPS), final.end)
    )
