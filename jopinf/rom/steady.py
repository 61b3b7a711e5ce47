"""A steady state by Newton's method, which keeps what the model conserves and obeys a lift."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.basis import Basis
from jopinf.errors import ExtrapolationWarning, FitError, warn
from jopinf.model.tangents import defined_where
from jopinf.model.tracing import Array, is_traced, kernel
from jopinf.rom.domain import Domain
from jopinf.rom.spectra import Point

# Over a training run, a mode must change by this multiple of the fit's error to be told from a
# constant. A change of `NEUTRAL` always counts, and one near round-off never does.
RESOLVED, NEUTRAL = 10.0, 0.01
STEPS = 50
State = Float[Array, " r"]


class Linearised(NamedTuple):
    """The rates near a state, times the length of a training run.

    Attributes:
        conserved: Projects on the combinations of coordinates whose rate no state changes.
    """

    rate: State
    jacobian: Float[Array, "r r"]
    conserved: Float[Array, "r r"]

    @property
    def step(self) -> State:
        """Newton's, which moves no conserved combination."""
        moving = jnp.eye(self.rate.size, dtype=self.rate.dtype) - self.conserved
        return jnp.linalg.pinv(moving @ self.jacobian + self.conserved) @ (moving @ self.rate)


def steady_state(point: Point, basis: Basis, domain: Domain, error: Array | None) -> State:
    """Find a steady state. `error` is the norm of the model's error on its training runs."""
    lifting = basis.current() if basis.transform.lift else None
    x, is_state, is_drifting = _newton(point, lifting, domain, error)
    if not is_traced(x) and not np.isfinite(x).all():
        raise FitError(
            "Newton's method found no steady state; there may be none for these params and inputs, "
            "or give a nearer guess, such as the end of a long prediction."
            if is_state
            else "Newton's method ended where the lifted variables belong to no state; give a "
            "nearer guess, such as the end of a long prediction."
        )
    if not is_traced(is_drifting) and is_drifting:
        warn(
            "a mode is so slow that the training runs cannot tell it from a constant, so it was "
            "kept at the value of the guess; if it is not conserved, train on longer runs.",
            ExtrapolationWarning,
        )
    return x


@kernel
def _newton(
    point: Point, lifting: Basis | None, domain: Domain, error: Array | None
) -> tuple[State, Bool[Array, ""], Bool[Array, ""]]:
    model, eps = point.model, float(jnp.finfo(point.x).eps)

    def rate(x: State) -> State:
        change = point.rate(x, point.at.inputs)
        return change if model.step is None else (change - x) / model.step

    duration = domain.duration
    fastest = jnp.abs(jax.lax.stop_gradient(jax.jacfwd(rate)(point.x))).max()
    neutral: Any = NEUTRAL  # A lifted model has neutral modes by design, and far off the data.
    if error is not None and lifting is None:
        neutral = jnp.minimum(RESOLVED * error / model.scale, NEUTRAL)
    if duration is None:  # A model that was not fitted is taken to be exact.
        duration, neutral = 1 / jnp.where(fastest > 0, fastest, 1), 0
    round_off = jnp.minimum(eps**0.75 * jnp.maximum(duration * fastest, 1), NEUTRAL)
    neutral = jax.lax.stop_gradient(jnp.maximum(neutral, round_off))

    def near(x: State) -> Linearised:
        jacobian = duration * jax.jacfwd(rate)(x)
        return Linearised(duration * rate(x), jacobian, _conserved(jacobian / neutral))

    def unlifted(x: State) -> Array:
        """How far the lifted variables are from those of any state."""
        present = x[:: model.stack]
        return (
            jnp.zeros(0, x.dtype)
            if lifting is None
            else lifting.encode(lifting.decode(present)) - present
        )

    def both(x: State) -> Array:
        return jnp.concatenate([duration * rate(x), unlifted(x)])

    x = point.x
    if lifting is not None:  # lifted models are steady on whole surfaces, of which few points count
        x = _descend(both, lambda x: jnp.linalg.pinv(jax.jacfwd(both)(x), 1e-6) @ both(x), x)
    first = near(x)
    x = _descend(lambda x: rate(x) - first.conserved @ rate(x), lambda x: near(x).step, x)
    # An isolated steady state does not depend on the way there; one of many does.
    x = jnp.where(near(x).conserved.any(), x, jax.lax.stop_gradient(x))
    # Whole steps from the solution make its first derivatives exact, and then two more orders.
    x = jax.lax.fori_loop(0, 2, lambda _, x: x - near(x).step, x)

    # It is steady if the terms cancel, which holds in any units, and if nothing drifts.
    features = model.features(jnp.abs(x) + 1e-3 * model.scale, point.at)
    terms = jnp.abs(model.matrix) @ jnp.abs(features) + jnp.abs(model.known_part(x, point.at))
    size = duration * jnp.linalg.norm(terms) / (1 if model.step is None else model.step)
    last, scale = near(x), jnp.maximum(model.scale, jnp.abs(point.x).max())
    drift = last.conserved @ last.rate
    cancels = jnp.linalg.norm(last.rate - drift) <= eps**0.6 * size
    lost = 0 if domain.information is None else 3 * domain.information.lost
    is_state = jnp.linalg.norm(unlifted(x)) <= lost + NEUTRAL * scale
    steady = cancels & (jnp.linalg.norm(drift) <= neutral * scale) & is_state
    is_drifting = jnp.linalg.norm(drift) > jnp.maximum(round_off, neutral / RESOLVED) * scale
    x = defined_where(steady, jnp.where(steady, x, jnp.nan), point)
    return x, is_state | ~cancels, is_drifting


def _conserved(jacobian: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """Project on the combinations whose rates are below 1.

    Singular values alone would take a small unit for a slow mode, so eigenvalues count them.
    """
    jacobian = jax.lax.stop_gradient(jnp.nan_to_num(jacobian))
    left, values, _ = jnp.linalg.svd(jacobian)
    is_counted = np.arange(values.size, dtype=values.dtype)[::-1] + 0.5 < _count_small(jacobian)
    return jnp.where((is_counted & (values < 1))[None], left, 0) @ left.T


def _count_small(matrix: Float[Array, "r r"]) -> Float[Array, ""]:
    """Count the eigenvalues within the unit circle, without `eig`, which a TPU lacks.

    Each QR squares the pencil (A, B) without overflow (Malyshev; Bai, Demmel and Gu, 1997). In the
    end (A + B)⁻¹ B = (I + M²⁵⁶)⁻¹, which projects on those eigenvalues.
    """

    def square(_: int, pencil: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = pencil
        q = jnp.linalg.qr(jnp.vstack([b, -a]), mode="complete").Q
        upper, lower = jnp.split(q[:, len(a) :], 2)
        return upper.T @ a, lower.T @ b

    a, b = jax.lax.fori_loop(0, 8, square, (matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))
    q, triangle = jnp.linalg.qr(a + b)
    return jnp.trace(jax.scipy.linalg.solve_triangular(triangle, q.T @ b))


def _descend(misses: Callable[[State], Array], step: Callable[[State], State], x: State) -> State:
    """Each step is shortened until it helps."""
    shares = 0.5 ** jnp.arange(12, dtype=x.dtype)

    def improve(_: int, x: State) -> State:
        trials = x[None] - jnp.outer(shares, step(x))
        return trials[jnp.nanargmin((jax.vmap(misses)(trials) ** 2).sum(1))]

    return jax.lax.fori_loop(0, STEPS, improve, x)
