"""An exponential Runge–Kutta method for stiff models, as a diffrax solver.

Around the start y₀ of a step of size h, the ODE is written as y′ = f₀ + J (y − y₀) + g(t, y), with
the rate f₀, the Jacobian J and the remainder g. Each stage approximates f₀ + g by a polynomial in
time, and solves the resulting linear ODE exactly:

    y(c h) = y₀ + h Σ_k c^k φ_k(c h J) v_k,    k = 1, 2, 3.

Here c is the stage's fraction of the step, the v_k are the polynomial's value and scaled
derivatives at the start, φ_0(z) = exp(z), and φ_(k+1)(z) = (φ_k(z) − 1/k!) / z.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int, PyTree

from jopinf.integrate.fusion import run_fused
from jopinf.integrate.loops import in_any_lane, map_batch, repeat_while, select_tree
from jopinf.model.tracing import Array, precise

# Each row of six weights gives one v_k as a combination of f₀ and the remainders g of the five
# stages. The fourth stage is the result, and the fifth tests the polynomial of the fourth.
_START, _SLOPE, _CURVATURE = np.array(
    [[1, 0, 0, 0, 0, 0], [0, 2, 2, -1, 0, 0], [0, -4, -4, 4, 0, 0]]
)
_NONE, _TWICE = np.zeros(6), 2 * np.eye(6)
_NODES = np.array([0.5, 0.5, 1, 1, 0.25])
_POLYNOMIALS = np.array([
    [_START, _NONE, _NONE],
    [_START, 2 * _TWICE[1], _NONE],
    [_START, _TWICE[2], _NONE],
    [_START, _SLOPE, _CURVATURE],
    [_START, _SLOPE, _CURVATURE],
])  # fmt: skip
_STAGE_WEIGHTS = _POLYNOMIALS * (_NODES[:, None] ** np.arange(1, 4))[..., None]
# Each stage takes the φ of a quarter (0), a half (1) or the whole (2) of the step.
_PHI_INDICES = np.log2(4 * _NODES).astype(np.int32)
_RESULT_STAGE = 3
# The error estimate has two parts: how far the fifth stage's g misses the polynomial, and how far
# the g of the third and fourth stages, both at the end of the step, differ.
_DEFECTS = np.array(
    [np.eye(6)[5] - _SLOPE / 4 - _CURVATURE / 32, np.array([0, 0, 0, -1, 1, 0]) / 3]
)

_TAYLOR_TERMS, _MOST_DOUBLINGS = 14, 64


class _Doublings(NamedTuple):
    """The state of the loop that doubles the argument of the φ functions.

    Attributes:
        phis: φ_0 − I, φ_1, φ_2 and φ_3 of the last three arguments, of which the largest is last.
        remaining: The number of doublings that are still to be done.
    """

    phis: Float[Array, "3 4 r r"]
    remaining: Int[Array, ""]


def compute_phi_functions(matrix: Float[Array, "r r"]) -> Float[Array, "3 r 3*r"]:
    """Return φ_1, φ_2 and φ_3 side by side, for a quarter, a half and the whole of the matrix.

    The method is scaling and squaring. The matrix is halved until its norm is at most 1/2, the
    Taylor series is summed there, and the argument is then doubled back.
    """
    dtype, eye = matrix.dtype, jnp.eye(len(matrix), dtype=matrix.dtype)
    norm = jnp.abs(jax.lax.stop_gradient(matrix)).sum(1).max()
    doublings = jnp.fmin(jnp.fmax(jnp.ceil(jnp.log2(2 * norm)), 2), _MOST_DOUBLINGS)
    scaled = matrix * 2**-doublings

    def horner(higher: Array, factor: Array) -> tuple[Array, Array]:
        lower = _multiply_by_rows(higher, scaled) + factor * eye
        return lower, lower

    factors = [1 / math.factorial(k) for k in range(_TAYLOR_TERMS, 0, -1)] + [0]
    _, series = jax.lax.scan(horner, jnp.zeros_like(scaled), jnp.asarray(factors, dtype))
    # The entries are clipped to this size, because an overflow would spoil every gradient.
    largest = float(jnp.finfo(dtype).max) ** 0.25

    def double(state: _Doublings) -> _Doublings:
        latest = state.phis[-1]
        expm1, phi1, phi2, _ = latest
        lower_orders = jnp.stack([0 * eye, 0 * eye, phi1, phi1 / 2 + phi2])
        products = _multiply_by_rows(latest.reshape(-1, len(eye)), expm1).reshape(latest.shape)
        doubled = products + 2 * latest + lower_orders
        doubled = jnp.clip(
            doubled / 2 ** np.arange(4, dtype=dtype)[:, None, None], -largest, largest
        )
        next_state = _Doublings(
            jnp.concatenate([state.phis[1:], doubled[None]]), state.remaining - 1
        )
        return select_tree(state.remaining > 0, next_state, state)

    initial = _Doublings(jnp.stack([series[:-5:-1]] * 3), doublings.astype(jnp.int32))
    phis, _ = repeat_while(lambda state: state.remaining > 0, double, initial, [_MOST_DOUBLINGS])
    return phis[:, 1:].swapaxes(1, 2).reshape(3, len(eye), -1)


def _multiply_by_rows(left: Float[Array, "m r"], right: Float[Array, "r r"]) -> Float[Array, "m r"]:
    """Multiply two matrices row by row, since a fused loop cannot hold a matrix product."""
    return map_batch(lambda row: row @ right, left)


class _Linearisation(NamedTuple):
    """A Jacobian and its φ functions, which are reused while the step size stays the same.

    Attributes:
        step: The step size h for which they were computed, or NaN before the first step.
        jacobian: The Jacobian J.
        phis: The results of `compute_phi_functions` for h J. They are three separate arrays, so
            that picking one copies nothing.
    """

    step: Float[Array, ""]
    jacobian: Float[Array, "r r"]
    phis: tuple[Float[Array, "r 3*r"], ...]


class _State(NamedTuple):
    """The solver's state: the rate at the end of the last step, and the linearisation."""

    rate: Float[Array, " r"]
    linear: _Linearisation


class _Interpolant(diffrax.AbstractLocalInterpolation):
    """The interpolant within a step, which evaluates the step's own formula at any time."""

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
        step_size = jax.lax.stop_gradient(jnp.asarray(self.t1 - self.t0, start.dtype))
        fraction = elapsed / jnp.where(step_size == 0, 1, step_size)
        powers = jnp.stack([elapsed, elapsed * fraction, elapsed * fraction**2])
        phis = compute_phi_functions(elapsed * self.jacobian)[-1]
        return unravel(start + phis @ (powers[:, None] * self.polynomial).ravel())


class Exponential(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver for stiff ODEs of up to a few hundred real unknowns.

    This is Krogstad's fourth-order exponential Runge–Kutta method, with one more stage to estimate
    the error. The Jacobian is treated exactly, so a linear system whose forcing is quadratic in
    time is solved without error by steps of any size. The Jacobian is recomputed whenever the step
    size changes, so equal steps are the cheapest.

    The solver takes no arguments. Pass it to `Integrator` or to `diffrax.diffeqsolve`. The default
    `Integrator` switches to it when a run proves stiff.

    Attributes:
        term_structure: The terms that diffrax may pass: a single term.
        interpolation_cls: The class that interpolates within a step.
        frozen: True in a subclass whose derivatives treat the Jacobian and its matrix functions as
            constants.
        renews: False in a subclass that never recomputes the Jacobian.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolant
    frozen: ClassVar[bool] = False
    renews: ClassVar[bool] = True

    def order(self, terms: Any) -> int:
        """Return the order of the method.

        Args:
            terms: The diffrax term of the ODE, which is ignored.

        Returns:
            The order, 4.
        """
        return 4

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        """Evaluate the vector field.

        Args:
            terms: The diffrax term of the ODE.
            t0: The time.
            y0: The state.
            args: The extra arguments of the vector field.

        Returns:
            The vector field, with the structure of `y0`.
        """
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> _State:
        """Create the solver's state before the first step.

        Args:
            terms: The diffrax term of the ODE.
            t0: The initial time.
            t1: The end of the first step, which is ignored.
            y0: The initial state.
            args: The extra arguments of the vector field.

        Returns:
            The solver's state, which holds no Jacobian yet.
        """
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
        """Take one step.

        Args:
            terms: The diffrax term of the ODE.
            t0: The start of the step.
            t1: The end of the step.
            y0: The state at `t0`.
            args: The extra arguments of the vector field.
            solver_state: The solver's state from `init` or from the step before.
            made_jump: Ignored, since every step evaluates the vector field at its start.

        Returns:
            The state at `t1`, its error estimate, the data for interpolation, the solver's new
            state, and diffrax's result code.
        """
        start, unravel = ravel_pytree(y0)
        dtype = start.dtype
        begin, end = jax.lax.stop_gradient((t0, t1))
        h = jnp.asarray(end - begin, dtype)
        # The φ may come from an earlier step, so h carries no derivative. The derivatives with
        # respect to t0 and t1 come from this term and a similar one in y1. Both have the value 0.
        start = start - jnp.asarray(t0 - begin, dtype) * solver_state.rate

        def rate(t: Any, x: Array) -> Array:
            flat, _ = ravel_pytree(terms.vf_prod(t, unravel(x), args, terms.contr(0, 1)))
            return flat

        def linearise() -> _Linearisation:
            _, tangent = jax.linearize(lambda x: rate(begin, x), start)
            jacobian = map_batch(tangent, jnp.eye(start.size, dtype=dtype)).T
            phis = tuple(compute_phi_functions(h * jacobian))
            return select_tree(is_same_size, previous, _Linearisation(h, jacobian, phis))

        previous = solver_state.linear
        is_same_size = jnp.abs(h - previous.step) <= 4 * jnp.finfo(dtype).eps * jnp.abs(end)
        renew = functools.partial(run_fused, linearise) if self.frozen else linearise
        linear = (
            jax.lax.cond(in_any_lane(~is_same_size), renew, lambda: previous)
            if self.renews
            else previous
        )
        first_rate = rate(begin, start)
        apply_phis = [functools.partial(jnp.matmul, phis) for phis in linear.phis]

        # Row 0 of `remainders` is f₀, and row i receives the remainder g of stage i.
        def stage(remainders: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            index, node, phi_index, stage_weights = row
            powers = jnp.concatenate([weights @ remainders for weights in stage_weights])
            increment = h * jax.lax.switch(phi_index, apply_phis, powers)
            stage_rate = rate(begin + node * h, start + increment)
            remainder = stage_rate - first_rate - linear.jacobian @ increment
            remainders = jax.lax.dynamic_update_index_in_dim(remainders, remainder, index, 0)
            return remainders, (increment, stage_rate)

        rows = (
            np.arange(1, 6, dtype=np.int32),
            _NODES.astype(dtype),
            _PHI_INDICES,
            _STAGE_WEIGHTS.astype(dtype),
        )
        remainders, (increments, rates) = jax.lax.scan(
            stage, jnp.broadcast_to(first_rate, (6, first_rate.size)), rows
        )
        y1 = start + increments[_RESULT_STAGE] + jnp.asarray(t1 - end, dtype) * rates[_RESULT_STAGE]
        phi2 = linear.phis[-1][:, start.size : 2 * start.size]
        error = h * sum(
            jnp.abs(phi2 @ (weights @ remainders)) for weights in _DEFECTS.astype(dtype)
        )
        result_weights = _POLYNOMIALS[_RESULT_STAGE, ..., None].astype(dtype)
        polynomial = (result_weights * remainders[None]).sum(1)
        dense = {"y0": y0, "jacobian": linear.jacobian, "polynomial": polynomial}
        state = _State(rates[_RESULT_STAGE], linear)
        return unravel(y1), unravel(error), dense, state, diffrax.RESULTS.successful


class FrozenExponential(Exponential):
    """`Exponential`, with derivatives that treat the φ as constants and so compile much faster.

    The derivatives are then steps of the same method on the sensitivity equations.
    """

    frozen: ClassVar[bool] = True


class RepeatedExponential(Exponential):
    """A variant that never recomputes the φ in its state, so that `probes` can repeat a step."""

    renews: ClassVar[bool] = False
