"""Step control for derivatives.

Steps that suit the state need not suit its derivatives: a run at rest takes a few huge ones, on
which they explode. Reverse mode cannot let the true tangents steer, so probes stand in for them.
Each is a tangent in a generic direction, and its error counts like the state's own.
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
from jopinf.integrate.fusion import fused
from jopinf.integrate.loops import each
from jopinf.integrate.system import Field, Run, System, system
from jopinf.model.tangents import moved_by
from jopinf.model.tracing import Array

# An exponential step is exact for a linear model, but not for its derivatives in the operators. On
# a slightly faster clock the probes' steps are not exact either, and so show that error.
HASTE = 1 + 1 / 64


class _Probes(NamedTuple):
    """The first follows a change of the start; the others, changes of the right-hand side."""

    tangents: Float[Array, "probes r"]
    peaks: Float[Array, " probes"]  # the size to which each one's error is compared


class _Memory(NamedTuple):
    solver: PyTree
    probes: _Probes


def probed(run: Run, moving: Sequence[bool]) -> System:
    """The run's system, with steps that suit the derivatives in the leaves that are `moving`."""
    ode = system(run, differentiable=True)
    if ode.dt is not None or isinstance(run.integrator.adjoint, diffrax.BacksolveAdjoint):
        return ode  # fixed steps are the model's definition, and that adjoint steers its own
    run, rtol, atol = jax.lax.stop_gradient((run, ode.rtol, ode.atol))
    gap = jnp.diff(run.ts).max(initial=0)
    field = system(run, differentiable=True).field
    solver = jax.tree.map(_constant, ode.solver)
    return ode._replace(solver=_Probed(solver, field, *_directions(run, moving), rtol, atol, gap))


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf


def _directions(run: Run, moving: Sequence[bool]) -> tuple[dict[int, Array], int]:
    """For each probe a change of those leaves of the field that move; and the number of probes.

    Operators, parameters, inputs and captured values have other units, so each kind has its own.
    """
    named, structure = jax.tree.flatten_with_path(run)
    kinds = {i: path[:2] for i, (path, _) in enumerate(named) if moving[i] and len(path) > 1}
    leaves, probes = [leaf for _, leaf in named], [None, *dict.fromkeys(kinds.values())]

    def field_leaves(shares: Float[Array, " probes"]) -> list[Array]:
        moved = list(leaves)
        for i, kind in kinds.items():
            size = jnp.abs(leaves[i]).max(initial=0)
            size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
            moved[i] += shares[probes.index(kind)] * size * _generic(leaves[i])
        field = system(jax.tree.unflatten(structure, moved), differentiable=True).field
        return jax.tree.leaves(field)

    # The others must stay constants: a function may have no derivative in them, like √t at 0.
    zeros = jnp.zeros(len(probes), run.x0.dtype)
    moves = moved_by(field_leaves, zeros)
    changes = jax.jacfwd(
        lambda shares: {i: a for i, a in enumerate(field_leaves(shares)) if moves[i]}
    )
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), changes(zeros)), len(probes)


def _generic(like: Array) -> Array:
    """Numbers between −1 and 1 with no pattern that a model could share."""
    count = jnp.arange(1, like.size + 1, dtype=like.dtype).reshape(like.shape)
    return jnp.sin(count * jnp.sqrt(count + 1))


class _Probed(diffrax.AbstractAdaptiveSolver):
    """A solver whose error estimate covers the probes too."""

    solver: Any
    field: Field
    directions: dict[int, Array]
    count: int = eqx.field(static=True)
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    gap: Float[Array, ""]  # between output times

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

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> _Memory:
        is_first = (np.arange(self.count) == 0).astype(y0.dtype)
        tangents = jnp.outer(is_first, jnp.where(self.field.active, _generic(y0), 0))
        probes = _Probes(tangents, jnp.zeros_like(is_first))
        return _Memory(self.solver.init(terms, t0, t1, y0, args), probes)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Any], _Memory, Any]:
        memory, probes = solver_state
        y1, error, dense, memory, result = self.solver.step(
            terms, t0, t1, y0, args, memory, made_jump
        )
        same_step = jax.lax.stop_gradient((t0, t1, y0, args, memory))
        probes, share, twins = fused(lambda: self._follow(probes, *same_step))
        tolerance = self.atol + self.rtol * jnp.maximum(abs(y0), abs(y1))
        error = jax.lax.stop_gradient(jnp.maximum(abs(error), share * tolerance))
        dense = dense if twins is None else dense | {"twins": twins}
        return y1, error, dense, _Memory(memory, probes), result

    def _follow(
        self, probes: _Probes, t0: Any, t1: Any, y0: Array, args: Any, memory: PyTree
    ) -> tuple[_Probes, Float[Array, ""], Any]:
        """The probes after a step, their largest error over its tolerance, and any `twins`."""
        leaves, structure = jax.tree.flatten(self.field)

        def step(moved: dict[int, Array], x: Array) -> tuple[Array, Array, Any]:
            field = jax.tree.unflatten(structure, [moved.get(i, a) for i, a in enumerate(leaves)])
            terms, solver = diffrax.ODETerm(lambda *a: HASTE * field(*a)), self.solver
            start = solver.init(terms, t0, t1, x, args)
            if isinstance(solver, Exponential):
                solver, start = RepeatedExponential(), start._replace(linear=memory.linear)
            end, error, dense, *_ = solver.step(terms, t0, t1, x, args, start, False)
            return end, error, dense.get("twins")

        def tangents(probe: tuple[dict[int, Array], Array]) -> Any:
            _, changes = jax.jvp(step, ({i: leaves[i] for i in self.directions}, y0), probe)
            return changes

        ends, errors, twins = each(tangents, (self.directions, probes.tangents))
        is_first, errors = np.arange(len(ends)) == 0, jnp.abs(errors).max(1)
        peaks = jnp.maximum(probes.peaks, jnp.abs(ends).max(1))
        # A forcing that sets in from nothing is compared with what it makes by the next output.
        ahead = jnp.maximum(self.gap, 1e3 * jnp.finfo(y0).eps * abs(t1) / self.rtol) / (t1 - t0)
        onset = (jnp.abs(ends - probes.tangents).max(1) + errors) * ahead
        sizes = jnp.where(is_first, jnp.minimum(peaks, 1), jnp.maximum(peaks, onset))
        shares = errors / (self.rtol * jnp.where(is_first, jnp.maximum(sizes, 1e-3), sizes))
        # The first is rescaled, so that it keeps watch however far the run's own tangents decay.
        ends = jnp.where(is_first[:, None], ends / jnp.maximum(peaks, 1e-20)[:, None], ends)
        share = jnp.where(is_first | (shares >= 0), shares, 0).max()
        first_twins = jax.tree.map(lambda twin: twin[0], twins)
        return _Probes(ends, jnp.where(is_first, 0, peaks)), share, first_twins
