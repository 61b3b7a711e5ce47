"""A model near one state: its linearisation and its spectrum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jopinf.data.basis import Basis
from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel, namespace, on_host
from jopinf.rom.readout import Readout


class Point(NamedTuple):
    """A model, and coordinates at rest under a constant drive."""

    model: Model
    x: Float[Array, " r"]
    at: Moment

    @classmethod
    def of(cls, model: Model, reduced: Float[Array, " modes"], at: Moment) -> "Point":
        xp, (reduced, at) = namespace(reduced, at), on_host((reduced, at))
        past = reduced if model.delays else 0 * reduced
        x = xp.stack([reduced, *[past] * (model.stack - 1)], axis=1).ravel()
        at = at._replace(inputs=xp.tile(at.inputs, len(model.lags)))
        return cls(model.current(at.params.size, at.inputs.size).anonymous(), x, at)

    def rate(self, x: Float[Array, " r"], inputs: Float[Array, " m"]) -> Float[Array, " r"]:
        return self.model.rhs(x, self.at._replace(inputs=inputs))


class Linear(NamedTuple):
    """x′ = A x + B u and y = C x + D u, for deviations from a point; for a map, x(k+1) = A x + B u.

    x holds the reduced state; then its velocity, or its delayed values and the delayed inputs. y is
    the learned outputs, or else the flattened full state. With feedthrough, x is less the present
    input's share in it, which D holds.
    """

    A: Float[np.ndarray, "s s"]
    B: Float[np.ndarray, "s m"]
    C: Float[np.ndarray, "q s"]
    D: Float[np.ndarray, "q m"]


class Spectrum(NamedTuple):
    """The modes of a model at a point, the fastest growing first.

    Attributes:
        eigenvalues: Of the Jacobian; for a map, the factors of one step.
        rates: The same as exponents in continuous time: a mode goes as exp(rate · t).
        frequencies: In cycles for each unit of time.
        damping: The ratio −Re(rate) / |rate|: 1 for a plain decay, and negative for growth.
        shapes: Each mode as a complex full state, whose largest entry is 1.
    """

    eigenvalues: Complex[np.ndarray, " s"]
    rates: Complex[np.ndarray, " s"]
    frequencies: Float[np.ndarray, " s"]
    damping: Float[np.ndarray, " s"]
    shapes: Complex[np.ndarray, "s ..."]

    @property
    def growing(self) -> Bool[np.ndarray, " s"]:
        """The modes that grow by more than a learned neutral one may."""
        return find_growing(self.rates)


def find_growing(rates: Complex[np.ndarray, " s"]) -> Bool[np.ndarray, " s"]:
    sizes = np.abs(rates)
    slowest = sizes[sizes >= 1e-6 * np.quantile(sizes, 0.75)].min()
    return rates.real > 1e-4 * (sizes + slowest)


def find_rates(point: Point) -> Complex[np.ndarray, " _"]:
    """Return the eigenvalues as exponents in time, without those that a map ends in one step."""
    (jacobian, _), step = on_host(_jacobians(point)), point.model.step
    values: Any = np.linalg.eigvals(jacobian).astype(complex) if np.isfinite(jacobian).all() else []
    return (
        np.asarray(values)
        if step is None
        else np.log([v for v in values if abs(v) > 1e-9]) / float(step)
    )


@kernel
def _jacobians(point: Point) -> tuple[Float[Array, "r r"], Float[Array, "r m"]]:
    return jax.jacfwd(point.rate, (0, 1))(point.x, point.at.inputs)


@kernel
def _output_jacobians(point: Point, basis: Basis, readout: Readout) -> tuple[Array, Array]:
    def outputs(x: Array, inputs: Array) -> Array:
        learned = readout(x, point.at._replace(inputs=inputs))
        return readout.add_statistics(learned[None], basis, x[None, :: point.model.stack])[0]

    return jax.jacfwd(outputs, (0, 1))(point.x, point.at.inputs)


def _order(model: Model, values: Any) -> Any:
    return (-(values.real if model.step is None else abs(values))).argsort(stable=True)


@kernel
def eigenvalues(point: Point) -> Complex[Array, " r"]:
    jacobian, _ = _jacobians(point)
    values = jax.lax.platform_dependent(jacobian, tpu=_ask_the_host, default=jnp.linalg.eigvals)
    return values[_order(point.model, jax.lax.stop_gradient(values))]


def _ask_the_host(matrix: Float[Array, "r r"]) -> Complex[Array, " r"]:
    """Return the eigenvalues with their first derivatives, for a TPU, which has no `eig`."""

    def decompose(matrix: Array) -> np.ndarray:
        if not np.isfinite(matrix).all():
            return np.full((2, *shape), np.nan, matrix.dtype)
        values, right = np.linalg.eig(matrix)
        parts = np.vstack([values, np.linalg.pinv(right), right.T])
        return np.stack([parts.real, parts.imag]).astype(matrix.dtype)

    fixed, shape = jax.lax.stop_gradient(matrix), (2 * len(matrix) + 1, len(matrix))
    result = jax.ShapeDtypeStruct((2, *shape), matrix.dtype)
    parts = jax.lax.complex(*jax.pure_callback(decompose, result, fixed, vmap_method="sequential"))
    (values,), left, right = jnp.split(parts, [1, len(matrix) + 1])
    return values + ((left @ (matrix - fixed).astype(left.dtype)) * right).sum(1)


def spectrum(point: Point, basis: Basis) -> Spectrum:
    model, (jacobian, _) = point.model, _jacobians(point)
    values, vectors = (a.astype(complex) for a in np.linalg.eig(np.asarray(jacobian, float)))
    order = _order(model, values)
    values, vectors = values[order], vectors.T[order, :: model.stack]
    rates = values if model.step is None else np.log(values + 1e-300) / float(model.step)
    parts = (basis.shapes(part, point.x[:: model.stack]) for part in (vectors.real, vectors.imag))
    real, imaginary = map(np.asarray, parts)
    shapes = (real + 1j * imaginary).reshape(len(values), -1)
    peaks = shapes[np.arange(len(values)), np.nanargmax(np.abs(shapes), axis=1)]
    shapes = (shapes / np.where(peaks == 0, 1, peaks)[:, None]).reshape(-1, *basis.field)
    damping = -rates.real / np.where(rates == 0, 1, np.abs(rates))
    return Spectrum(values, rates, np.abs(rates.imag) / (2 * np.pi), damping, shapes)


def linearize(point: Point, basis: Basis, readout: Readout | None) -> Linear:
    model, (a, b) = point.model, (np.asarray(part, float) for part in _jacobians(point))
    if readout is None:
        shapes = basis.shapes(np.eye(model.rank)[:, :: model.stack], point.x[:: model.stack])
        c = np.nan_to_num(np.asarray(shapes, float).reshape(model.rank, -1).T)
        d = np.zeros((len(c), b.shape[1]))
    else:
        slopes = _output_jacobians(point, basis.current(), readout)
        c, d = (np.asarray(part, float) for part in slopes)
    order = np.arange(model.rank).reshape(-1, model.stack).T.ravel()
    units = model.units[order]
    a = units[:, None] * a[np.ix_(order, order)] / units
    b = units[:, None] * b[order]
    c = c[:, order] / units
    m = b.shape[1] // len(model.lags)
    past = model.delays * m  # the delayed inputs are further states
    (now, before, after), (direct, delayed, _) = (
        np.split(a, [m, m + past], axis=1) for a in (b, d)
    )
    a = np.block([[a, before], [np.zeros((past, model.rank)), np.eye(past, k=-m)]])
    b, c = np.vstack([now, np.eye(past, m)]), np.hstack([c, delayed])
    if not model.feedthrough:
        return Linear(a, b, c, direct)
    after = np.pad(after, ((0, past), (0, 0)))
    return Linear(a, b + a @ after, c, direct + c @ after)
