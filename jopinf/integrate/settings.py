"""Integration settings, and one run of a model set up as diffrax's term, solver and controller."""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Float

from jopinf.errors import require
from jopinf.model.coefficients import Intervals
from jopinf.model.drive import Drive
from jopinf.model.model import Model
from jopinf.model.terms import factors, jumps, monomials
from jopinf.model.tracing import Static


class Integrator(Static):
    """How a model is integrated, while it is fitted and when it predicts.

    Args:
        solver: A diffrax solver or its name, such as "Kvaerno5" for a stiff model.
        rtol: The relative tolerance. It is raised to what the precision allows.
        atol: The absolute tolerance, as a share of the largest reduced training or initial state.
        dt: A fixed step, in place of adaptive ones.
        max_steps: The cap on steps. By default it grows with the number of times.
        limit: A state this many times larger than the training and initial states has diverged.
        adjoint: A diffrax adjoint. The default serves forward and reverse mode.
    """

    solver: Any = "Tsit5"
    rtol: float = 1e-7
    atol: float = 1e-9
    dt: float | None = None
    max_steps: int | None = None
    limit: float = 1e8
    adjoint: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.solver, str):
            names = {name.lower(): getattr(diffrax, name) for name in dir(diffrax)}
            found = names.get(self.solver.lower().replace("_", ""))
            if isinstance(found, type) and issubclass(found, diffrax.AbstractSolver):
                self._set(solver=found())
        require(
            isinstance(self.solver, diffrax.AbstractSolver),
            f"solver must be a diffrax solver or its name, such as 'Tsit5'; found {self.solver!r}.",
        )
        for name in ("rtol", "atol", "dt", "max_steps", "limit"):
            value = getattr(self, name)
            require(
                value is None or 0 < value < math.inf, f"{name} must be positive; found {value}."
            )
        require(
            self.dt or isinstance(self.solver, diffrax.AbstractAdaptiveSolver),
            f"{type(self.solver).__name__} has no error estimate; give it a fixed step with dt=.",
        )


class System(eqx.Module):
    """One run, ready for diffrax. It is a pytree, so that `vmap` can set up many before a loop."""

    term: diffrax.ODETerm
    solver: Any
    controller: Any
    dt0: Float[Array, ""]
    limit: Float[Array, ""]
    jumps: bool = eqx.field(static=True)


class _Field(eqx.Module):
    """The right-hand side of one run, with all that is constant along it multiplied out."""

    model: Model
    matrix: Float[Array, "r _"]
    varying: dict[int, Float[Array, "q r _"]]
    drive: Drive
    active: Bool[Array, " r"]
    limit: Float[Array, ""]
    last: Float[Array, ""]
    degrees: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Any, x: Float[Array, " r"], _: Any) -> Float[Array, " r"]:
        model, t = self.model, jnp.asarray(t, x.dtype)
        # A step that overshoots stays finite, and so does every gradient that passes through it.
        x = jnp.clip(x, -2 * self.limit, 2 * self.limit)
        at = self.drive.at(
            t, jnp.minimum(t, self.last) if model.step is None else t + model.step / 2
        )
        rate = self.matrix @ jnp.concatenate([monomials(x, degree) for degree in self.degrees])
        for j, blocks in self.varying.items():
            term = model.terms[j]
            rate += (term.by.combine(blocks, at) * monomials(x, term.degree)[None]).sum(1)
        if model.known:
            rate += jnp.where(self.active, model.known_part(x, at), 0)
        return rate if model.step is None else (rate - x) / model.step


def system(
    model: Model,
    x0: Float[Array, " r"],
    ts: Float[Array, " k"],
    end: Float[Array, ""],
    drive: Drive,
    integrator: Integrator,
    active: Bool[Array, " r"],
) -> System:
    """Set up the run from `ts[0]` to `end`. Modes that are not `active` stay at zero."""
    x0, ts, end, scale, step = jax.lax.stop_gradient((x0, ts, end, model.scale, model.step))
    info = jnp.finfo(x0)
    eps, edges = float(info.eps), jumps(model.terms if step is None else ())
    size = jnp.maximum(scale, jnp.abs(x0).max())
    size = jnp.where(size > 0, size, 1)
    reach = jnp.where(scale > 0, size, jnp.maximum(size, 1))  # x0 alone may be far too small
    limit = min(integrator.limit, float(info.max) ** 0.125) * reach
    rtol, atol = max(integrator.rtol, 30 * eps), max(integrator.atol, eps) * size
    steady, varying = _operators(model, drive, ts[0])
    solver = _with_tolerances(integrator.solver, rtol, atol)

    if step is not None:
        solver = diffrax.Euler()  # one step on (f(x) − x) / step is the map itself
    elif integrator.dt and _factor_once(model, integrator):
        # Implicit Euler on x' = A x + b(t) is explicit Euler on (I − dt A)⁻¹ (A x + b(t + dt)).
        inverse = jnp.linalg.inv(jnp.eye(x0.size, dtype=x0.dtype) - integrator.dt * steady[1])
        steady, varying = jax.tree.map(
            lambda o: jnp.einsum("ij,...jk->...ik", inverse, o), (steady, varying)
        )
        solver = _EndpointEuler()

    controller: Any
    if step is not None or integrator.dt:
        dt0 = jnp.asarray(integrator.dt if step is None else step, x0.dtype)
        controller = _Grid(dt=dt0, rtol=rtol, atol=atol, norm=optimistix.rms_norm)
    else:
        gaps = jnp.diff(ts, append=ts[-1:])
        dt0 = jnp.where(gaps[0] > 0, gaps[0], 1)
        # A long step from rest could pass over a short pulse of forcing without seeing it.
        forced = any(not by.steady and not isinstance(by, Intervals) for by in factors(model.terms))
        controller = diffrax.PIDController(
            rtol,
            atol,
            dtmin=eps * (jnp.abs(ts[0]) + (end - ts[0]) / 64),
            dtmax=2 * jnp.maximum(gaps.max(), dt0) if forced or model.known else None,
            force_dtmin=False,
        )
    if edges.size:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=edges.astype(x0.dtype))
    steady = steady or {0: jnp.zeros_like(x0)[:, None]}
    matrix, last = jnp.concatenate(list(steady.values()), axis=1), jnp.nextafter(end, ts[0])
    field = _Field(model, matrix, varying, drive, active, limit, last, tuple(steady))
    return System(diffrax.ODETerm(field), solver, controller, dt0, limit, bool(edges.size))


def _operators(model: Model, drive: Drive, t: Array) -> tuple[dict[int, Array], dict[int, Array]]:
    """The operators that stay constant along the run, summed by degree; the others, by term."""
    steady: dict[int, Array] = {}
    varying: dict[int, Array] = {}
    for j, (term, width) in enumerate(zip(model.terms, model.widths, strict=True)):
        blocks = model.operators[j].reshape(model.rank, width, -1).swapaxes(0, 1)
        if term.by.steady:
            steady[term.degree] = steady.get(term.degree, 0) + term.by.combine(blocks, drive.at(t))
        else:
            varying[j] = blocks
    return steady, varying


def _factor_once(model: Model, integrator: Integrator) -> bool:
    """Whether this is implicit Euler with a constant Jacobian."""
    linear = [term for term in model.terms if term.degree]
    return bool(
        isinstance(integrator.solver, diffrax.ImplicitEuler)
        and linear
        and all(term.degree == 1 and term.by.steady for term in linear)
        and not model.known
    )


def _with_tolerances(solver: Any, rtol: float, atol: Array) -> Any:
    """Hand the tolerances to an implicit solver whose root finder has none of its own."""
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(finder.rtol, float):
        return solver
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (rtol, atol, optimistix.rms_norm),
    )


class _EndpointEuler(diffrax.Euler):
    """Euler's method with the forcing taken at the end of the step."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, *_: Any) -> Any:
        y1 = y0 + (t1 - t0) * terms.vf(t1, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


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
        origin = rest[-1]
        following = origin + (jnp.floor((t1 - origin) / self.dt + 0.05) + 1) * self.dt
        return True, t1, following, False, origin, diffrax.RESULTS.successful
