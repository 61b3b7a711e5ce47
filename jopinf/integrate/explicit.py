"""Explicit diffrax solvers for a vector state, written to compile to little code.

`system` substitutes them for `diffrax.Tsit5`, and for `diffrax.ImplicitEuler` on a linear model.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.model.tracing import Array

_TABLEAU = diffrax.Tsit5.tableau
# These are the vector c and the matrix A of the Butcher tableau, with the first stage included.
_NODES = np.r_[0, _TABLEAU.c]
_STAGE_WEIGHTS = np.zeros((_NODES.size, _NODES.size))
_STAGE_WEIGHTS[np.tril_indices(_NODES.size, -1)] = np.concatenate(_TABLEAU.a_lower)


def _compute_dense_weights() -> Float[np.ndarray, "4 stages"]:
    """Return the stages' weights for s, …, s⁴ in Tsitouras's interpolant.

    Here s is the fraction of the step. The conditions for order four and for a continuous slope
    leave the last weight free, and Tsitouras sets it to 2.5.
    """
    a, c = _STAGE_WEIGHTS, _NODES
    # Each rooted tree up to order four gives one order condition.
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    orders, densities = np.array([1, 2, 3, 3, 4, 4, 4, 4]), np.array([1, 2, 3, 6, 4, 8, 12, 24])
    order_conditions = (orders == np.arange(1, 5)[:, None]) / densities
    stages = np.eye(c.size)
    ends = np.kron([[1, 0, 0, 0], [1, 1, 1, 1], [1, 2, 3, 4]], stages)
    system = np.vstack([np.kron(np.eye(4), trees), ends, np.eye(4 * c.size)[-1]])
    values = np.r_[order_conditions.ravel(), stages[0], a[-1], stages[-1], 2.5]
    weights, *_ = np.linalg.lstsq(system, values)
    return weights.reshape(4, -1)


# The rows combine the stages into the step's increment, its error estimate, the difference between
# the states of the last two stages, and the four coefficients of the interpolant.
_RESULT_WEIGHTS = np.vstack(
    [
        _STAGE_WEIGHTS[-1],
        _TABLEAU.b_error,
        _STAGE_WEIGHTS[-1] - _STAGE_WEIGHTS[-2],
        _compute_dense_weights(),
    ]
)


class _Quartic(diffrax.AbstractLocalInterpolation):
    """The interpolant within one step of `LeanTsit5`.

    Attributes:
        powers: The coefficients of 1, s, …, s⁴, where s is the fraction of the step.
        stiffness_pair: The data for `is_stability_limited`. The interpolant does not use it, but
            diffrax passes it all of a step's dense output.
    """

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    powers: tuple[Float[Array, " r"], ...]
    stiffness_pair: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Float[Array, " r"]:
        fraction, (c0, c1, c2, c3, c4) = (t0 - self.t0) / (self.t1 - self.t0), self.powers
        return c0 + fraction * (c1 + fraction * (c2 + fraction * (c3 + fraction * c4)))


class LeanTsit5(diffrax.AbstractAdaptiveSolver):
    """The method of `diffrax.Tsit5`, with its stages in a plain loop and a test for stiffness.

    The solver's state is the right-hand side at the end of the last step.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Quartic

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Array,
        args: Any,
        solver_state: Array,
        made_jump: Any,
    ) -> tuple[Array, Array, dict[str, Any], Array, Any]:
        h, dtype = t1 - t0, y0.dtype

        # `rows` holds h times each stage's rate, and y0 as its last row. Each stage's state is then
        # a single sum, which XLA computes only once.
        def stage(rows: Array, plan: tuple[Array, Array, Array]) -> tuple[Array, None]:
            index, node, weights = plan
            rate = terms.vf(t0 + node * h, (weights[:, None] * rows).sum(0), args)
            return jax.lax.dynamic_update_index_in_dim(rows, h * rate, index, 0), None

        # The first stage equals the last stage of the step before, unless a jump may lie between.
        first_stage = 1 if made_jump is False else 0
        indices = np.arange(_NODES.size, dtype=np.uint32)
        stage_weights = np.c_[_STAGE_WEIGHTS, np.ones(_NODES.size)]
        plans = (
            indices[first_stage:],
            _NODES[first_stage:].astype(dtype),
            stage_weights[first_stage:].astype(dtype),
        )
        initial_rows = jnp.broadcast_to(h * solver_state, (_NODES.size, y0.size))
        rows, _ = jax.lax.scan(stage, jnp.concatenate([initial_rows, y0[None]]), plans)
        increments = rows[:-1]
        results = (_RESULT_WEIGHTS.astype(dtype)[..., None] * increments[None]).sum(1)
        increment, error, state_difference, *powers = results
        dense = {
            "powers": (y0, *powers),
            "stiffness_pair": (state_difference, increments[-1] - increments[-2]),
        }
        return y0 + increment, error, dense, increments[-1] / h, diffrax.RESULTS.successful


def is_stability_limited(dense: dict[str, Any]) -> Bool[Array, ""]:
    """Return whether stability rather than accuracy limited a step of `LeanTsit5` (Hairer's test).

    The last two stages share their time. So the ratio of h times the difference of their rates to
    the difference of their states estimates h |λ|, for the Jacobian's dominant eigenvalue λ. The
    step counts as limited if that ratio exceeds 1.
    """
    state_difference, increment_difference = dense["stiffness_pair"]
    return (increment_difference**2).sum() > (state_difference**2).sum()


class EndpointEuler(diffrax.Euler):
    """The explicit Euler method, with the forcing evaluated at the end of the step."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, *_: Any) -> Any:
        y1 = y0 + terms.contr(t0, t1) * terms.vf(t1, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
