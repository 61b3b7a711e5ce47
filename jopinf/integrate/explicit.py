"""Explicit diffrax solvers for a vector state, written to compile to little code."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.model.tracing import Array

_TABLEAU = diffrax.Tsit5.tableau
_NODES = np.r_[0, _TABLEAU.c]
_MIXES = np.zeros((_NODES.size, _NODES.size))
_MIXES[np.tril_indices(_NODES.size, -1)] = np.concatenate(_TABLEAU.a_lower)


def _dense_weights() -> Float[np.ndarray, "4 stages"]:
    """The stages' weights in θ, …, θ⁴ of Tsitouras's interpolant.

    Order four and a continuous slope leave one weight free, the last, which he sets to 2.5.
    """
    a, c = _MIXES, _NODES
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    orders, densities = np.array([1, 2, 3, 3, 4, 4, 4, 4]), np.array([1, 2, 3, 6, 4, 8, 12, 24])
    wanted = (orders == np.arange(1, 5)[:, None]) / densities
    stages = np.eye(c.size)
    ends = np.kron([[1, 0, 0, 0], [1, 1, 1, 1], [1, 2, 3, 4]], stages)
    system = np.vstack([np.kron(np.eye(4), trees), ends, np.eye(4 * c.size)[-1]])
    values = np.r_[wanted.ravel(), stages[0], a[-1], stages[-1], 2.5]
    weights, *_ = np.linalg.lstsq(system, values)
    return weights.reshape(4, -1)


_ENDS = np.vstack([_MIXES[-1], _TABLEAU.b_error, _MIXES[-1] - _MIXES[-2], _dense_weights()])


class _Quartic(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    powers: tuple[Float[Array, " r"], ...]
    twins: Any  # for `strains`

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Float[Array, " r"]:
        share, (c0, c1, c2, c3, c4) = (t0 - self.t0) / (self.t1 - self.t0), self.powers
        return c0 + share * (c1 + share * (c2 + share * (c3 + share * c4)))


class LeanTsit5(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Tsit5`, with its stages in a plain loop, and a sign of stiffness."""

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

        # With y0 as the last row, each stage's state is one sum, which XLA computes only once.
        def stage(rows: Array, plan: tuple[Array, Array, Array]) -> tuple[Array, None]:
            place, node, mix = plan
            rate = terms.vf(t0 + node * h, (mix[:, None] * rows).sum(0), args)
            return jax.lax.dynamic_update_index_in_dim(rows, h * rate, place, 0), None

        first = 1 if made_jump is False else 0
        places, mixes = np.arange(_NODES.size, dtype=np.uint32), np.c_[_MIXES, np.ones(_NODES.size)]
        plans = places[first:], _NODES[first:].astype(dtype), mixes[first:].astype(dtype)
        blank = jnp.broadcast_to(h * solver_state, (_NODES.size, y0.size))
        rows, _ = jax.lax.scan(stage, jnp.concatenate([blank, y0[None]]), plans)
        moves = rows[:-1]
        rise, error, apart, *powers = (_ENDS.astype(dtype)[..., None] * moves[None]).sum(1)
        dense = {"powers": (y0, *powers), "twins": (apart, moves[-1] - moves[-2])}
        return y0 + rise, error, dense, moves[-1] / h, diffrax.RESULTS.successful


def strains(dense: dict[str, Any]) -> Bool[Array, ""]:
    """Whether stability, and not accuracy, kept a step of `LeanTsit5` short (Hairer's test).

    The last two stages share their time, so their differences show the Jacobian at work.
    """
    of_states, of_moves = dense["twins"]
    return (of_moves**2).sum() > (of_states**2).sum()


class EndpointEuler(diffrax.Euler):
    """Euler's method with the forcing taken at the end of the step."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, *_: Any) -> Any:
        y1 = y0 + terms.contr(t0, t1) * terms.vf(t1, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
