"""The search for a steady state by Newton's method, behind `ROM.steady_state`.

A model that conserves a quantity has a singular Jacobian and a whole family of steady states.
Newton's method is therefore restricted to steps that leave the conserved combinations of
coordinates unchanged. For a lifted model, the result must also be the lift of some full state.
"""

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

# A mode counts as conserved unless it changes, over a training run, by `RESOLVED` times the fit's
# relative error. A relative change above `NEUTRAL` always counts as a change, and one near
# round-off never does.
RESOLVED, NEUTRAL = 10.0, 0.01
STEPS = 50
State = Float[Array, " r"]


class Linearised(NamedTuple):
    """The model's linearisation at a state, with the length of a training run as unit of time.

    Attributes:
        rate: The rate of change of the coordinates.
        jacobian: The Jacobian of that rate.
        conserved: The projector onto the combinations of coordinates whose rate does not depend on
            the state.
    """

    rate: State
    jacobian: Float[Array, "r r"]
    conserved: Float[Array, "r r"]

    @property
    def step(self) -> State:
        """The Newton step to subtract from the state, which changes no conserved combination."""
        moving = jnp.eye(self.rate.size, dtype=self.rate.dtype) - self.conserved
        return jnp.linalg.pinv(moving @ self.jacobian + self.conserved) @ (moving @ self.rate)


def find_steady_state(point: Point, basis: Basis, domain: Domain, error: Array | None) -> State:
    """Return the coordinates of a steady state near `point`; raise or warn unless traced.

    `error` is the root mean square norm of the model's error on its training runs, or None if it is
    unknown.
    """
    lifting = basis.current() if basis.transform.lift else None
    x, is_state, is_drifting = _run_newton(point, lifting, domain, error)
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
def _run_newton(
    point: Point, lifting: Basis | None, domain: Domain, error: Array | None
) -> tuple[State, Bool[Array, ""], Bool[Array, ""]]:
    """Run Newton's method from `point`. `lifting` is the basis if it has a lift, or else None.

    Returns:
        The steady coordinates, which are NaN if none were found; a flag that is False if the method
        converged to lifted variables that belong to no full state; and a flag that is True if a
        combination that was treated as conserved drifts noticeably.
    """
    model, eps = point.model, float(jnp.finfo(point.x).eps)

    def rate(x: State) -> State:
        change = point.rhs(x, point.at.inputs)
        return change if model.step is None else (change - x) / model.step

    duration = domain.duration
    fastest = jnp.abs(jax.lax.stop_gradient(jax.jacfwd(rate)(point.x))).max()
    # A lifted model has neutral modes by design, which lead far away from the data, so it keeps
    # the widest threshold.
    threshold: Any = NEUTRAL
    if error is not None and lifting is None:
        threshold = jnp.minimum(RESOLVED * error / model.scale, NEUTRAL)
    if duration is None:
        # A model that was not fitted is taken to be exact.
        duration, threshold = 1 / jnp.where(fastest > 0, fastest, 1), 0
    round_off = jnp.minimum(eps**0.75 * jnp.maximum(duration * fastest, 1), NEUTRAL)
    threshold = jax.lax.stop_gradient(jnp.maximum(threshold, round_off))

    def linearise(x: State) -> Linearised:
        jacobian = duration * jax.jacfwd(rate)(x)
        return Linearised(duration * rate(x), jacobian, _find_conserved(jacobian / threshold))

    def lift_residual(x: State) -> Array:
        """Return the deviation of lifted variables from the lift of the state they decode to."""
        present = x[:: model.stack]
        return (
            jnp.zeros(0, x.dtype)
            if lifting is None
            else lifting.encode(lifting.decode(present)) - present
        )

    def joint_residual(x: State) -> Array:
        return jnp.concatenate([duration * rate(x), lift_residual(x)])

    x = point.x
    if lifting is not None:
        # A lifted model is steady on whole surfaces, on which few points are lifts of full states.
        # Gauss-Newton steps on both conditions approach such a point first.
        x = _descend(
            joint_residual,
            lambda x: jnp.linalg.pinv(jax.jacfwd(joint_residual)(x), 1e-6) @ joint_residual(x),
            x,
        )
    initial = linearise(x)
    x = _descend(lambda x: rate(x) - initial.conserved @ rate(x), lambda x: linearise(x).step, x)
    # An isolated steady state does not depend on the guess, so no derivative needs to pass through
    # the iterations. A member of a family of steady states does depend on it.
    x = jnp.where(linearise(x).conserved.any(), x, jax.lax.stop_gradient(x))
    # One full Newton step from the solution makes its first derivatives exact, and a second step
    # makes two more orders exact.
    x = jax.lax.fori_loop(0, 2, lambda _, x: x - linearise(x).step, x)

    # The state is steady if the rate is tiny beside the terms that sum to it, a test that does not
    # depend on units, and if the conserved combinations do not drift.
    features = model.features(jnp.abs(x) + 1e-3 * model.scale, point.at)
    terms = jnp.abs(model.matrix) @ jnp.abs(features) + jnp.abs(model.known_part(x, point.at))
    size = duration * jnp.linalg.norm(terms) / (1 if model.step is None else model.step)
    final, scale = linearise(x), jnp.maximum(model.scale, jnp.abs(point.x).max())
    drift = final.conserved @ final.rate
    cancels = jnp.linalg.norm(final.rate - drift) <= eps**0.6 * size
    projection_slack = 0 if domain.information is None else 3 * domain.information.lost
    is_state = jnp.linalg.norm(lift_residual(x)) <= projection_slack + NEUTRAL * scale
    is_steady = cancels & (jnp.linalg.norm(drift) <= threshold * scale) & is_state
    is_drifting = jnp.linalg.norm(drift) > jnp.maximum(round_off, threshold / RESOLVED) * scale
    x = defined_where(is_steady, jnp.where(is_steady, x, jnp.nan), point)
    return x, is_state | ~cancels, is_drifting


def _find_conserved(jacobian: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """Return the projector onto the combinations of coordinates whose rates are below 1.

    The combinations are the last left singular vectors. Their number is limited by a count of the
    small eigenvalues, because singular values alone would mistake a small unit for a slow mode.
    """
    jacobian = jax.lax.stop_gradient(jnp.nan_to_num(jacobian))
    left, values, _ = jnp.linalg.svd(jacobian)
    is_counted = np.arange(values.size, dtype=values.dtype)[::-1] + 0.5 < _count_small_eigenvalues(
        jacobian
    )
    return jnp.where((is_counted & (values < 1))[None], left, 0) @ left.T


def _count_small_eigenvalues(matrix: Float[Array, "r r"]) -> Float[Array, ""]:
    """Count the eigenvalues of a matrix M within the unit circle, without `eig`, which a TPU lacks.

    Starting from (A, B) = (M, I), each QR factorisation squares B⁻¹ A without overflow (Malyshev;
    Bai, Demmel and Gu, 1997). After eight of them, (A + B)⁻¹ B = (I + M²⁵⁶)⁻¹, which approximates
    the projector onto those eigenvalues. Its trace is the count, which is not rounded.
    """

    def square(_: int, pencil: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = pencil
        q = jnp.linalg.qr(jnp.vstack([b, -a]), mode="complete").Q
        upper, lower = jnp.split(q[:, len(a) :], 2)
        return upper.T @ a, lower.T @ b

    a, b = jax.lax.fori_loop(0, 8, square, (matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))
    q, triangle = jnp.linalg.qr(a + b)
    return jnp.trace(jax.scipy.linalg.solve_triangular(triangle, q.T @ b))


def _descend(residual: Callable[[State], Array], step: Callable[[State], State], x: State) -> State:
    """Take `STEPS` damped Newton steps from `x`.

    Each step is tried at the lengths 1, 1/2, 1/4 and so on, and the trial with the smallest norm of
    `residual` is taken.
    """
    lengths = 0.5 ** jnp.arange(12, dtype=x.dtype)

    def improve(_: int, x: State) -> State:
        trials = x[None] - jnp.outer(lengths, step(x))
        return trials[jnp.nanargmin((jax.vmap(residual)(trials) ** 2).sum(1))]

    return jax.lax.fori_loop(0, STEPS, improve, x)
