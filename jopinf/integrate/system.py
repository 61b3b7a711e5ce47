"""The set-up of one run of a model for a diffrax solver.

`build_system` turns a `Run` into a `System`: a right-hand side in which everything that is constant
along the run is computed once, the solver that will really be used, and the times at which steps
must stop. `rollout`, `probes` and the scoring in `kernels` call it.
"""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Bool, Float, Int

from jopinf.integrate.explicit import EndpointEuler, LeanTsit5
from jopinf.integrate.exponential import Exponential, FrozenExponential
from jopinf.integrate.settings import Integrator
from jopinf.model.coefficients import Function
from jopinf.model.drive import Cubics, Drive
from jopinf.model.functions import Signal
from jopinf.model.model import Model
from jopinf.model.table import FormTable, Products
from jopinf.model.terms import (
    depends_on,
    find_coefficients,
    list_jumps,
    monomials,
    padded_monomials,
)
from jopinf.model.tracing import Array, Tree

# A step is interpolated at no more than this many output times at once.
BLOCK = 16


class Clock(NamedTuple):
    """The output times of a run.

    Attributes:
        ts: An array that holds the times, perhaps among those of other runs. More than `BLOCK`
            entries must follow the last time, so that a block can always be sliced.
        first: The index in `ts` of the first time.
        last: The index in `ts` of the last time.
        start: The first time.
        end: The last time.
        gap: The gap between the first two times.
        longest_gap: The longest gap between two consecutive times.
        is_even: True if all gaps are equal.
    """

    ts: Float[Array, " k"]
    first: Int[Array, ""]
    last: Int[Array, ""]
    start: Float[Array, ""]
    end: Float[Array, ""]
    gap: Float[Array, ""]
    longest_gap: Float[Array, ""]
    is_even: Bool[Array, ""]

    @classmethod
    def of(cls, ts: Float[Array, " k"]) -> "Clock":
        """Make the clock for the times `ts`, which may be padded with repeats of the last time."""
        padded = jnp.concatenate([ts, jnp.repeat(ts[-1:], BLOCK + 1)])
        gaps, last = jax.lax.stop_gradient(jnp.diff(padded)), (ts < ts[-1]).sum(dtype=jnp.int32)
        is_even = ((gaps == 0) | (jnp.abs(gaps - gaps[0]) <= 1e-9 * gaps[0])).all()
        return cls(padded, np.int32(0), last, ts[0], ts[-1], gaps[0], gaps.max(), is_even)


class Run(NamedTuple):
    """All that defines one roll-out.

    Attributes:
        model: A `Model`, or a `FormTable`. The drive of a table holds the coefficients θ_i in place
            of the parameters.
        x0: The initial reduced state.
        ts: The output times, of which the first is that of `x0`.
        drive: The parameters and inputs.
        active: A mask of the modes in use, or None for all. The others start at zero, and stay
            there provided that their rows of the operators are zero.
        integrator: The settings, as `Integrator.typed` returns them.
    """

    model: Any
    x0: Float[Array, " r"]
    ts: Float[Array, " k"]
    drive: Drive
    active: Bool[Array, " r"] | None
    integrator: Integrator


class Stretch(NamedTuple):
    """The smooth stretch of the forcing in which a step lies. The solver passes it on as `args`.

    Attributes:
        side: A time within the stretch, which selects the side of a jump at either end of the step.
        gap: The index of the gap between the inputs' samples, or None if it must be searched for.
    """

    side: Float[Array, ""]
    gap: Int[Array, ""] | None


class Field(Tree):
    """The right-hand side of one run, in which the constant coefficients are multiplied out.

    For a discrete-time model f it is (f(x) − x) / step, so that one Euler step applies f.

    Attributes:
        model: The `Model` or `FormTable`.
        products: The right-hand side of a `FormTable`, which replaces `steady` and `varying`; or
            None.
        steady: For each degree, the sum of the operators that are constant along the run, padded
            with columns of zeros.
        varying: For the index of each other term, its operators, one for each coefficient.
        drive: The parameters and inputs.
        active: A mask of the modes on which the known functions act.
        limit: The size beyond which a state has diverged.
        last: The last time of the run. After it, the forcing keeps the value that it had then.
        guarded: If True, the state is clipped to twice `limit`. A step that overshoots then stays
            finite, and so does every gradient that passes through it.
    """

    model: Any
    products: Products | None
    steady: dict[int, Float[Array, "r _"]]
    varying: dict[int, Float[Array, "q r _"]]
    drive: Drive
    active: Bool[Array, " r"]
    limit: Float[Array, ""]
    last: Float[Array, ""]
    guarded: bool = eqx.field(static=True)

    def __call__(
        self, t: Any, x: Float[Array, " r"], stretch: Stretch | None
    ) -> Float[Array, " r"]:
        model, t = self.model, jnp.asarray(t, x.dtype)
        if self.guarded:
            x = jnp.clip(x, -2 * self.limit, 2 * self.limit)
        rate, inputs = jnp.zeros_like(x), jnp.zeros(0, x.dtype)
        for degree, operator in self.steady.items():
            rate += operator @ padded_monomials(x, degree, operator.shape[1])
        if self.is_forced:
            (side, gap), drive = stretch or Stretch(t, None), self.drive
            if gap is not None and isinstance(drive.inputs, Cubics):
                drive = drive._replace(inputs=drive.inputs.select_gap(gap))
            forcing_time = jnp.where(t > self.last, self.last, t)
            at = (
                drive.at(forcing_time, self._limit_side(side))
                if model.step is None
                else drive.on_step(forcing_time, model.step)
            )
            at, inputs = at._replace(side=self._limit_side(at.side)), at.inputs
            for j, blocks in self.varying.items():
                operator = model.coefficients[j].combine(blocks, at)
                rate += (operator * monomials(x, model.terms[j].degree)[None]).sum(1)
            if model.known:
                rate += jnp.where(self.active, model.known_part(x, at), 0)
        rate = rate if self.products is None else self.products(x, inputs)
        return rate if model.step is None else (rate - x) / model.step

    @property
    def is_forced(self) -> bool:
        """True if the right-hand side may depend on the time."""
        return bool(self.varying or self.model.known) or self.drive.inputs is not None

    def _limit_side(self, side: Array) -> Array:
        """Return `side`, limited to just before `last`, so that a jump at the end has no effect."""
        return jnp.minimum(side, self.last - jnp.finfo(side).eps * jnp.abs(self.last))


class System(NamedTuple):
    """A right-hand side with its solver and the numbers that control the steps.

    Attributes:
        field: The right-hand side.
        clock: The output times.
        solver: The diffrax solver that takes the steps.
        rtol: The relative tolerance.
        atol: The absolute tolerance, in the units of the reduced state.
        dt: The fixed step size, or None for adaptive steps.
        longest: The largest adaptive step size, or None.
        edges: The times at which a coefficient jumps, or None.
        sampled: True if adaptive steps must stop at each sample of the inputs or parameters.
        steps_to_outputs: True if steps must stop at each output time, because interpolating would
            cost more.
        stops_if_stiff: True if the solver should give up on a stiff run.
    """

    field: Field
    clock: Clock
    solver: diffrax.AbstractSolver
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    dt: Float[Array, ""] | None
    longest: Float[Array, ""] | None
    edges: Float[Array, " edges"] | None
    sampled: bool
    steps_to_outputs: bool
    stops_if_stiff: bool

    @property
    def terms(self) -> diffrax.AbstractTerm:
        """The right-hand side as a diffrax term."""
        return diffrax.ODETerm(self.field)


def build_system(run: Run, differentiable: bool = False, clock: Clock | None = None) -> System:
    """Set up a run for the stepping loop or for `diffeqsolve`.

    Args:
        run: The run. Its integrator must hold one solver, as each of `Integrator.attempts` does.
        differentiable: True if derivatives will be taken through the steps.
        clock: The output times, to be used in place of `run.ts`.
    """
    model, x0, ts, drive, active, integrator = run
    clock = clock or Clock.of(ts)
    active = jnp.ones(model.rank, bool) if active is None else active
    x0, scale, step = jax.lax.stop_gradient((x0, model.scale, model.step))
    start, end = jax.lax.stop_gradient((clock.start, clock.end))
    state_size = jnp.maximum(scale, jnp.abs(x0).max())
    state_size = jnp.where(state_size > 0, state_size, 1)
    # If the model has no scale, x0 alone may be far too small to tell what divergence is.
    divergence_scale = jnp.where(scale > 0, state_size, jnp.maximum(state_size, 1))
    rtol, atol = integrator.rtol, integrator.atol * state_size
    steady, varying = _split_operators(model, drive._replace(inputs=None), start)
    has_constant_jacobian = _has_constant_jacobian(model) and not drive.params_vary
    products = model.multiply_out(drive.params) if isinstance(model, FormTable) else None
    solver, dt = _with_tolerances(integrator.solver, rtol, atol), integrator.dt

    if step is not None:
        # One Euler step on (f(x) − x) / step is the map f itself.
        solver, dt = diffrax.Euler(), step
    elif dt is not None and isinstance(solver, diffrax.ImplicitEuler) and has_constant_jacobian:
        # Implicit Euler on x' = A x + b(t) is explicit Euler on (I − dt A)⁻¹ (A x + b(t + dt)).
        inverse = jnp.linalg.inv(jnp.eye(x0.size, dtype=x0.dtype) - dt * steady[1])
        steady, varying = jax.tree.map(
            lambda o: jnp.einsum("ij,...jk->...ik", inverse, o), (steady, varying)
        )
        solver = EndpointEuler()
    elif dt is None and differentiable and type(solver) is Exponential and not integrator.adjoint:
        solver = FrozenExponential()

    has_functions = bool(find_coefficients(model.terms, Function) or model.known)
    if products is None and not model.reads_inputs:
        drive = drive._replace(inputs=None)
    drive, edges = drive.tabulated(), list_jumps(model.terms if step is None else ())
    # A long step from rest could pass over a short pulse of forcing without seeing it.
    may_have_pulses = has_functions or any(isinstance(source, Signal) for source in drive)
    longest = 2 * clock.longest_gap if may_have_pulses else None
    steady = {degree: _pad_columns(operator) for degree, operator in steady.items()}
    limit = integrator.limit * divergence_scale
    field = Field(model, products, steady, varying, drive, active, limit, end, differentiable)
    sampled = any(isinstance(source, Cubics) for source in drive) and dt is None
    stops = jnp.asarray(edges, x0.dtype) if edges.size else None
    steps_to_outputs = dt is None and isinstance(solver, Exponential)
    stops_if_stiff = dt is None and integrator.stops_if_stiff
    if not (differentiable and isinstance(integrator.adjoint, diffrax.BacksolveAdjoint)):
        # `BacksolveAdjoint` is excepted because it hands the solver a pytree, not a vector.
        solver = _make_steppable(solver)
    return System(
        field,
        clock,
        solver,
        rtol,
        atol,
        dt,
        longest,
        stops,
        sampled,
        steps_to_outputs,
        stops_if_stiff,
    )


def _make_steppable(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """Return a solver of the same method whose stages have derivatives in both modes."""
    if type(solver) is diffrax.Tsit5:
        return LeanTsit5()
    if isinstance(solver, diffrax.HalfSolver):
        return dataclasses.replace(solver, solver=_make_steppable(solver.solver))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        return dataclasses.replace(solver, scan_kind="bounded")
    return solver


def _split_operators(
    model: Model, drive: Drive, t: Array
) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return the `steady` and the `varying` operators of `Field`, for a run that starts at `t`."""
    steady: dict[int, Array] = {}
    varying: dict[int, Array] = {}
    for j, term in enumerate(model.terms):
        blocks = model.operators[j].reshape(model.rank, model.widths[j], -1).swapaxes(0, 1)
        if term.by.steady and not (drive.params_vary and depends_on([term], "params")):
            operator = term.by.combine(blocks, drive.at(t))
            steady[term.degree] = steady.get(term.degree, 0) + operator
        else:
            varying[j] = blocks
    return steady, varying


def _pad_columns(operator: Float[Array, "r _"]) -> Float[Array, "r _"]:
    """Pad an operator of six or more columns with zeros, to a multiple of eight columns.

    XLA sums a row in SIMD vectors, but adds any remainder one entry at a time.
    """
    _, count = operator.shape
    return operator if count < 6 else jnp.pad(operator, ((0, 0), (0, -count % 8)))


def _has_constant_jacobian(model: Model) -> bool:
    """Return whether the Jacobian is constant along a run whose parameters are constant."""
    kinds = {(term.degree, term.by.steady) for term in model.terms if term.degree}
    return kinds == {(1, True)} and not model.known


def _with_tolerances(solver: Any, rtol: Array, atol: Array) -> diffrax.AbstractSolver:
    """Return the solver with these tolerances in its root finder, if that has none of its own."""
    if isinstance(solver, diffrax.HalfSolver):
        return dataclasses.replace(solver, solver=_with_tolerances(solver.solver, rtol, atol))
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(finder.rtol, float):
        return solver
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (rtol, atol, optimistix.rms_norm),
    )
