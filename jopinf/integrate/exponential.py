"""An exponential Runge–Kutta method, as a diffrax solver."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int, PyTree

from jopinf.integrate.fusion import fused
from jopinf.integrate.loops import anywhere, choose, each, repeat
from jopinf.model.tracing import Array, precise

# Around the step's start, y′ = f₀ + J (y − y₀) + g(t, y). Each stage takes g for a polynomial in
# time and solves that exactly: y(c h) = y₀ + h Σ c^k φ_k(c h J) v_k. A row below gives one v_k as a
# mix of f₀ and the stages' g. The fourth stage is the result; the fifth tests its polynomial.
_START, _SLOPE, _BEND = np.array([[1, 0, 0, 0, 0, 0], [0, 2, 2, -1, 0, 0], [0, -4, -4, 4, 0, 0]])
_NONE, _TWICE = np.zeros(6), 2 * np.eye(6)
_NODES = np.array([0.5, 0.5, 1, 1, 0.25])
_POLYNOMIALS = np.array([
    [_START, _NONE, _NONE],
    [_START, 2 * _TWICE[1], _NONE],
    [_START, _TWICE[2], _NONE],
    [_START, _SLOPE, _BEND],
    [_START, _SLOPE, _BEND],
])  # fmt: skip
_MIXES = _POLYNOMIALS * (_NODES[:, None] ** np.arange(1, 4))[..., None]
_RUNGS = np.log2(4 * _NODES).astype(np.int32)
_RESULT = 3
_DEFECTS = np.array([np.eye(6)[5] - _SLOPE / 4 - _BEND / 32, np.array([0, 0, 0, -1, 1, 0]) / 3])

_TERMS, _MOST_DOUBLINGS = 14, 64


class _Ladder(NamedTuple):
    """φ_0 − I, φ_1, φ_2 and φ_3 of the last three matrices in a row of doublings."""

    rungs: Float[Array, "3 4 r r"]
    left: Int[Array, ""]


def phi_functions(matrix: Float[Array, "r r"]) -> Float[Array, "3 r 3*r"]:
    """φ_1, φ_2 and φ_3 side by side, of a quarter, a half and the whole of the matrix."""
    dtype, eye = matrix.dtype, jnp.eye(len(matrix), dtype=matrix.dtype)
    norm = jnp.abs(jax.lax.stop_gradient(matrix)).sum(1).max()
    doublings = jnp.fmin(jnp.fmax(jnp.ceil(jnp.log2(2 * norm)), 2), _MOST_DOUBLINGS)
    small = matrix * 2**-doublings

    def horner(higher: Array, factor: Array) -> tuple[Array, Array]:
        lower = _product(higher, small) + factor * eye
        return lower, lower

    factors = [1 / math.factorial(k) for k in range(_TERMS, 0, -1)] + [0]
    _, series = jax.lax.scan(horner, jnp.zeros_like(small), jnp.asarray(factors, dtype))
    largest = float(jnp.finfo(dtype).max) ** 0.25  # an overflow would spoil every gradient

    def double(ladder: _Ladder) -> _Ladder:
        top = ladder.rungs[-1]
        growth, phi1, phi2, _ = top
        lower = jnp.stack([0 * eye, 0 * eye, phi1, phi1 / 2 + phi2])
        twice = _product(top.reshape(-1, len(eye)), growth).reshape(top.shape) + 2 * top + lower
        twice = jnp.clip(twice / 2 ** np.arange(4, dtype=dtype)[:, None, None], -largest, largest)
        higher = _Ladder(jnp.concatenate([ladder.rungs[1:], twice[None]]), ladder.left - 1)
        return choose(ladder.left > 0, higher, ladder)

    first = _Ladder(jnp.stack([series[:-5:-1]] * 3), doublings.astype(jnp.int32))
    rungs, _ = repeat(lambda ladder: ladder.left > 0, double, first, [_MOST_DOUBLINGS])
    return rungs[:, 1:].swapaxes(1, 2).reshape(3, len(eye), -1)


def _product(left: Float[Array, "m r"], right: Float[Array, "r r"]) -> Float[Array, "m r"]:
    """Row by row, which a fused loop can hold."""
    return each(lambda row: row @ right, left)


class _Linearisation(NamedTuple):
    step: Float[Array, ""]
    jacobian: Float[Array, "r r"]
    phis: tuple[Float[Array, "r 3*r"], ...]  # apart, so that picking one copies nothing


class _State(NamedTuple):
    rate: Float[Array, " r"]
    linear: _Linearisation


class _Path(diffrax.AbstractLocalInterpolation):
    """The step's own formula, for any time within it."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: PyTree
    jacobian: Float[Array, "r r"]
    polynomial: Float[Array, "3 r"]

    @precise
    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        start, unravel = ravel_pytree(self.y0)
        elapsed = jnp.asarray(t0 - self.t0, start.dtype)
        whole = jax.lax.stop_gradient(jnp.asarray(self.t1 - self.t0, start.dtype))
        share = elapsed / jnp.where(whole == 0, 1, whole)
        powers = jnp.stack([elapsed, elapsed * share, elapsed * share**2])
        phis = phi_functions(elapsed * self.jacobian)[-1]
        return unravel(start + phis @ (powers[:, None] * self.polynomial).ravel())


class Exponential(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver for stiff ODEs of up to a few hundred real unknowns.

    It is Krogstad's fourth-order exponential method, with one more stage to estimate the error.
    The Jacobian is treated exactly, so a linear system with a forcing that is quadratic in time
    is solved without error by steps of any length. The Jacobian is renewed when the step's length
    changes, so equal steps are the cheapest.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Path
    frozen: ClassVar[bool] = False
    renews: ClassVar[bool] = True

    def order(self, terms: Any) -> int:
        return 4

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> _State:
        rate, _ = ravel_pytree(terms.vf_prod(t0, y0, args, terms.contr(0, 1)))
        square = jnp.zeros((rate.size, rate.size), rate.dtype)
        phis = (jnp.zeros_like(square, shape=(rate.size, 3 * rate.size)),) * 3
        return _State(rate, _Linearisation(jnp.full((), jnp.nan, rate.dtype), square, phis))

    @precise
    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: Any,
        solver_state: _State,
        made_jump: Any,
    ) -> tuple[PyTree, PyTree, dict[str, Any], _State, Any]:
        start, unravel = ravel_pytree(y0)
        dtype = start.dtype
        begin, end = jax.lax.stop_gradient((t0, t1))
        h = jnp.asarray(end - begin, dtype)
        # The φ may stem from another step, so the times get their derivatives from the rates.
        start = start - jnp.asarray(t0 - begin, dtype) * solver_state.rate

        def rate(t: Any, x: Array) -> Array:
            flat, _ = ravel_pytree(terms.vf_prod(t, unravel(x), args, terms.contr(0, 1)))
            return flat

        def linearise() -> _Linearisation:
            _, tangent = jax.linearize(lambda x: rate(begin, x), start)
            jacobian = each(tangent, jnp.eye(start.size, dtype=dtype)).T
            phis = tuple(phi_functions(h * jacobian))
            return choose(same, old, _Linearisation(h, jacobian, phis))

        old = solver_state.linear
        same = jnp.abs(h - old.step) <= 4 * jnp.finfo(dtype).eps * jnp.abs(end)
        renew = functools.partial(fused, linearise) if self.frozen else linearise
        linear = jax.lax.cond(anywhere(~same), renew, lambda: old) if self.renews else old
        first, rungs = rate(begin, start), [functools.partial(jnp.matmul, p) for p in linear.phis]

        def stage(parts: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            place, node, rung, mix = row
            powers = jnp.concatenate([shares @ parts for shares in mix])
            move = h * jax.lax.switch(rung, rungs, powers)
            found = rate(begin + node * h, start + move)
            rest = found - first - linear.jacobian @ move
            return jax.lax.dynamic_update_index_in_dim(parts, rest, place, 0), (move, found)

        rows = np.arange(1, 6, dtype=np.int32), _NODES.astype(dtype), _RUNGS, _MIXES.astype(dtype)
        parts, (moves, rates) = jax.lax.scan(stage, jnp.broadcast_to(first, (6, first.size)), rows)
        y1 = start + moves[_RESULT] + jnp.asarray(t1 - end, dtype) * rates[_RESULT]
        phi2 = linear.phis[-1][:, start.size : 2 * start.size]
        error = h * sum(jnp.abs(phi2 @ (shares @ parts)) for shares in _DEFECTS.astype(dtype))
        polynomial = (_POLYNOMIALS[_RESULT, ..., None].astype(dtype) * parts[None]).sum(1)
        dense = {"y0": y0, "jacobian": linear.jacobian, "polynomial": polynomial}
        state = _State(rates[_RESULT], linear)
        return unravel(y1), unravel(error), dense, state, diffrax.RESULTS.successful


class FrozenExponential(Exponential):
    """The same steps, with derivatives that leave the φ alone and so compile much sooner.

    They are then the same method's steps on the sensitivity equations.
    """

    frozen: ClassVar[bool] = True


class RepeatedExponential(Exponential):
    """Takes a step again, with the φ that it had."""

    renews: ClassVar[bool] = False
