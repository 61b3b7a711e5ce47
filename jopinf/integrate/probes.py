"""Step-size control for the derivatives of a roll-out.

Steps that suit the state need not suit its derivatives: a run at rest takes a few huge steps, on
which the derivatives explode. In reverse mode the true tangents are not available to control the
step size, so probes take their place. A probe is a tangent in a fixed, generic direction, which is
carried along with the state and whose error counts like the state's own. `rollout` and `adjoints`
use probes whenever they integrate for derivatives.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jopinf.integrate.exponential import Exponential, RepeatedExponential
from jopinf.integrate.fusion import run_fused
from jopinf.integrate.loops import map_batch
from jopinf.integrate.system import Field, Run, System, build_system
from jopinf.model.tangents import find_dependent_results
from jopinf.model.tracing import Array

# An exponential step is exact for a linear model, but not for its derivatives with respect to the
# operators. The probes use a right-hand side that is larger by this factor, for which the step's φ
# functions are not exact either, so that their error estimate reveals that error.
PROBE_SPEEDUP = 1 + 1 / 64


class _Probes(NamedTuple):
    """The probes at one time.

    Attributes:
        tangents: The tangent of the state for each probe. The first probe follows a change of the
            initial state, and the others follow changes of the right-hand side.
        peaks: The largest size that each probe has reached, to which its error is compared. It is 0
            for the first probe, which is rescaled at every step.
    """

    tangents: Float[Array, "probes r"]
    peaks: Float[Array, " probes"]


class _ProbedState(NamedTuple):
    """The state of the wrapped solver, and the probes."""

    solver: PyTree
    probes: _Probes


def build_probed_system(run: Run, moving: Sequence[bool]) -> System:
    """Set up a run so that its step sizes suit its derivatives too.

    `moving` tells, for each leaf of `run`, whether a derivative is taken with respect to it.
    """
    ode = build_system(run, differentiable=True)
    if ode.dt is not None or isinstance(run.integrator.adjoint, diffrax.BacksolveAdjoint):
        # Fixed steps are part of the model's definition, and `BacksolveAdjoint` controls the steps
        # of its own backward solve.
        return ode
    run, rtol, atol = jax.lax.stop_gradient((run, ode.rtol, ode.atol))
    longest_gap = jnp.diff(run.ts).max(initial=0)
    field = build_system(run, differentiable=True).field
    solver = jax.tree.map(_stop_gradient, ode.solver)
    directions, count = _make_directions(run, moving)
    solver = _ProbedSolver(solver, field, directions, count, rtol, atol, longest_gap)
    return ode._replace(solver=solver)


def _stop_gradient(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf


def _make_directions(run: Run, moving: Sequence[bool]) -> tuple[dict[int, Array], int]:
    """Return the directions in which the probes change the right-hand side, and their number.

    Operators, parameters, inputs and captured values have different units, so each kind that moves
    has its own probe. The directions map the index of a leaf of the `Field` to its tangents, with
    one row for each probe.
    """
    paths_and_leaves, structure = jax.tree.flatten_with_path(run)
    # The first two keys of a leaf's path, such as `model.operators`, name its kind. The initial
    # state and the times have shorter paths, and need no direction.
    kinds = {
        i: path[:2] for i, (path, _) in enumerate(paths_and_leaves) if moving[i] and len(path) > 1
    }
    leaves, probes = [leaf for _, leaf in paths_and_leaves], [None, *dict.fromkeys(kinds.values())]

    def field_leaves(amounts: Float[Array, " probes"]) -> list[Array]:
        perturbed = list(leaves)
        for i, kind in kinds.items():
            size = jnp.abs(leaves[i]).max(initial=0)
            size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
            perturbed[i] += amounts[probes.index(kind)] * size * _make_generic(leaves[i])
        field = build_system(jax.tree.unflatten(structure, perturbed), differentiable=True).field
        return jax.tree.leaves(field)

    # Leaves that no probe affects must stay constants, because a function may have no derivative
    # with respect to them, like √t at 0.
    zeros = jnp.zeros(len(probes), run.x0.dtype)
    is_affected = find_dependent_results(field_leaves, zeros)
    differentiate = jax.jacfwd(
        lambda amounts: {i: a for i, a in enumerate(field_leaves(amounts)) if is_affected[i]}
    )
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), differentiate(zeros)), len(probes)


def _make_generic(like: Array) -> Array:
    """Return numbers in [−1, 1], shaped as `like`, with no pattern that a model could share."""
    count = jnp.arange(1, like.size + 1, dtype=like.dtype).reshape(like.shape)
    return jnp.sin(count * jnp.sqrt(count + 1))


class _ProbedSolver(diffrax.AbstractAdaptiveSolver):
    """A wrapper of a solver, whose error estimate covers the probes too.

    Attributes:
        solver: The wrapped solver.
        field: The right-hand side, without derivatives.
        directions: The tangents of the leaves of `field`, from `_make_directions`.
        count: The number of probes.
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        gap: The longest gap between output times.
    """

    solver: Any
    field: Field
    directions: dict[int, Array]
    count: int = eqx.field(static=True)
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    gap: Float[Array, ""]

    term_structure: ClassVar = diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> _ProbedState:
        is_first = (np.arange(self.count) == 0).astype(y0.dtype)
        tangents = jnp.outer(is_first, jnp.where(self.field.active, _make_generic(y0), 0))
        probes = _Probes(tangents, jnp.zeros_like(is_first))
        return _ProbedState(self.solver.init(terms, t0, t1, y0, args), probes)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Any], _ProbedState, Any]:
        inner_state, probes = solver_state
        y1, error, dense, inner_state, result = self.solver.step(
            terms, t0, t1, y0, args, inner_state, made_jump
        )
        same_step = jax.lax.stop_gradient((t0, t1, y0, args, inner_state))
        probes, error_ratio, stiffness_pair = run_fused(
            lambda: self._advance_probes(probes, *same_step)
        )
        tolerance = self.atol + self.rtol * jnp.maximum(abs(y0), abs(y1))
        error = jax.lax.stop_gradient(jnp.maximum(abs(error), error_ratio * tolerance))
        dense = dense if stiffness_pair is None else dense | {"stiffness_pair": stiffness_pair}
        return y1, error, dense, _ProbedState(inner_state, probes), result

    def _advance_probes(
        self, probes: _Probes, t0: Any, t1: Any, y0: Array, args: Any, inner_state: PyTree
    ) -> tuple[_Probes, Float[Array, ""], Any]:
        """Carry the probes over one step.

        Returns:
            The new probes, the largest ratio of a probe's error to its tolerance, and the first
            probe's stiffness pair if the solver gives one. That pair replaces the state's own,
            which shows no stiffness while the run is at rest.
        """
        leaves, structure = jax.tree.flatten(self.field)

        def step(perturbed: dict[int, Array], x: Array) -> tuple[Array, Array, Any]:
            field = jax.tree.unflatten(
                structure, [perturbed.get(i, a) for i, a in enumerate(leaves)]
            )
            terms, solver = diffrax.ODETerm(lambda *a: PROBE_SPEEDUP * field(*a)), self.solver
            start = solver.init(terms, t0, t1, x, args)
            if isinstance(solver, Exponential):
                solver, start = RepeatedExponential(), start._replace(linear=inner_state.linear)
            end, error, dense, *_ = solver.step(terms, t0, t1, x, args, start, False)
            return end, error, dense.get("stiffness_pair")

        def step_tangents(probe: tuple[dict[int, Array], Array]) -> Any:
            _, changes = jax.jvp(step, ({i: leaves[i] for i in self.directions}, y0), probe)
            return changes

        ends, errors, stiffness_pairs = map_batch(step_tangents, (self.directions, probes.tangents))
        is_first, errors = np.arange(len(ends)) == 0, jnp.abs(errors).max(1)
        peaks = jnp.maximum(probes.peaks, jnp.abs(ends).max(1))
        # A probe that starts from zero has no size yet. Its error is compared with the size that it
        # would reach by the next output time.
        time_ahead = jnp.maximum(self.gap, 1e3 * jnp.finfo(y0).eps * abs(t1) / self.rtol)
        steps_ahead = time_ahead / (t1 - t0)
        onset = (jnp.abs(ends - probes.tangents).max(1) + errors) * steps_ahead
        sizes = jnp.where(is_first, jnp.minimum(peaks, 1), jnp.maximum(peaks, onset))
        error_ratios = errors / (self.rtol * jnp.where(is_first, jnp.maximum(sizes, 1e-3), sizes))
        # The first probe is rescaled to size 1, so that it goes on controlling the step size
        # however far the run's own tangents decay.
        ends = jnp.where(is_first[:, None], ends / jnp.maximum(peaks, 1e-20)[:, None], ends)
        error_ratio = jnp.where(is_first | (error_ratios >= 0), error_ratios, 0).max()
        stiffness_pair = jax.tree.map(lambda rows: rows[0], stiffness_pairs)
        return _Probes(ends, jnp.where(is_first, 0, peaks)), error_ratio, stiffness_pair
