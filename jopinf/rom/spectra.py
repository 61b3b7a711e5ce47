"""The linearisation of a model at one state, and the spectrum of its Jacobian.

This module does the work of `ROM.eigenvalues`, `ROM.spectrum` and `ROM.linearize`. Its `Point` also
serves the search for steady states and the ROM's summary.
"""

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
    """A model together with the state and the constant drive at which it is examined.

    Attributes:
        model: The model, with the user's functions already traced.
        x: The model's coordinates.
        at: The time, the parameters and the inputs, with the inputs repeated for each lag.
    """

    model: Model
    x: Float[Array, " r"]
    at: Moment

    @classmethod
    def of(cls, model: Model, reduced: Float[Array, " modes"], at: Moment) -> "Point":
        """Return the point that rests at a reduced state: no velocity, and a constant past."""
        xp, (reduced, at) = namespace(reduced, at), on_host((reduced, at))
        past = reduced if model.delays else 0 * reduced
        x = xp.stack([reduced, *[past] * (model.stack - 1)], axis=1).ravel()
        at = at._replace(inputs=xp.tile(at.inputs, len(model.lags)))
        return cls(model.current(at.params.size, at.inputs.size).anonymous(), x, at)

    def rhs(self, x: Float[Array, " r"], inputs: Float[Array, " m"]) -> Float[Array, " r"]:
        """Evaluate the model's right-hand side, which for a discrete model is the next state."""
        return self.model.rhs(x, self.at._replace(inputs=inputs))


class Linear(NamedTuple):
    """The state-space matrices of a ROM at a point, as `ROM.linearize` returns them.

    The deviations x, u and y of the state, the inputs and the outputs from their values at the
    point obey x′ = A x + B u and y = C x + D u. For a discrete-time model, the first equation is
    x(k+1) = A x(k) + B u(k).

    The s entries of x are the reduced state, followed by its velocity for a second-order model, or
    by its delayed values and the delayed inputs for a delay model. The q entries of y are the
    learned outputs, or the flattened full state if there are none. With feedthrough, the direct
    effect of the present input is subtracted from x, and appears in D.

    Attributes:
        A: The `(s, s)` state matrix.
        B: The `(s, m)` input matrix.
        C: The `(q, s)` output matrix.
        D: The `(q, m)` feedthrough matrix.
    """

    A: Float[np.ndarray, "s s"]
    B: Float[np.ndarray, "s m"]
    C: Float[np.ndarray, "q s"]
    D: Float[np.ndarray, "q m"]


class Spectrum(NamedTuple):
    """The eigenmodes of a ROM at a point, as `ROM.spectrum` returns them.

    Each array has one entry for each coordinate of the model, the fastest growing mode first.

    Attributes:
        eigenvalues: The complex eigenvalues of the Jacobian. For a discrete-time model they are the
            factors by which one step multiplies the modes.
        rates: The complex exponents in continuous time, so that a mode evolves as exp(rate · t).
            For an ODE they equal the eigenvalues.
        frequencies: The frequencies |Im(rate)| / 2π, in cycles per unit of time.
        damping: The damping ratios −Re(rate) / |rate|, which are 1 for decay without oscillation,
            and negative for growth.
        shapes: The mode shapes, as complex full states along the first axis. Each is scaled so that
            its entry of largest modulus is 1.
    """

    eigenvalues: Complex[np.ndarray, " s"]
    rates: Complex[np.ndarray, " s"]
    frequencies: Float[np.ndarray, " s"]
    damping: Float[np.ndarray, " s"]
    shapes: Complex[np.ndarray, "s ..."]

    @property
    def growing(self) -> Bool[np.ndarray, " s"]:
        """A boolean mask of the modes that grow.

        A learned neutral mode is never exactly neutral, so growth counts only if it exceeds 1e-4
        times the sum of the mode's own |rate| and the slowest non-zero |rate|.
        """
        return find_growing(self.rates)


def find_growing(rates: Complex[np.ndarray, " s"]) -> Bool[np.ndarray, " s"]:
    """Return a mask of the rates that grow, with the tolerance of `Spectrum.growing`."""
    sizes = np.abs(rates)
    slowest = sizes[sizes >= 1e-6 * np.quantile(sizes, 0.75)].min()
    return rates.real > 1e-4 * (sizes + slowest)


def find_rates(point: Point) -> Complex[np.ndarray, " _"]:
    """Return the Jacobian's eigenvalues as exponents in continuous time, in no particular order.

    Modes that a discrete model removes in one step have no finite exponent, and are omitted. The
    result is empty if the Jacobian is not finite.
    """
    (jacobian, _), step = on_host(_compute_jacobians(point)), point.model.step
    values: Any = np.linalg.eigvals(jacobian).astype(complex) if np.isfinite(jacobian).all() else []
    return (
        np.asarray(values)
        if step is None
        else np.log([v for v in values if abs(v) > 1e-9]) / float(step)
    )


@kernel
def _compute_jacobians(point: Point) -> tuple[Float[Array, "r r"], Float[Array, "r m"]]:
    """Return the Jacobians of the right-hand side with respect to the state and the inputs."""
    return jax.jacfwd(point.rhs, (0, 1))(point.x, point.at.inputs)


@kernel
def _compute_output_jacobians(point: Point, basis: Basis, readout: Readout) -> tuple[Array, Array]:
    """Return the Jacobians of the outputs with respect to the state and the inputs."""

    def outputs(x: Array, inputs: Array) -> Array:
        learned = readout(x, point.at._replace(inputs=inputs))
        return readout.add_statistics(learned[None], basis, x[None, :: point.model.stack])[0]

    return jax.jacfwd(outputs, (0, 1))(point.x, point.at.inputs)


def _argsort_by_growth(model: Model, values: Any) -> Any:
    """Return the indices that sort eigenvalues with the fastest growing first."""
    return (-(values.real if model.step is None else abs(values))).argsort(stable=True)


@kernel
def compute_eigenvalues(point: Point) -> Complex[Array, " r"]:
    """Return the differentiable eigenvalues of the Jacobian, the fastest growing first."""
    jacobian, _ = _compute_jacobians(point)
    values = jax.lax.platform_dependent(
        jacobian, tpu=_compute_eigenvalues_on_host, default=jnp.linalg.eigvals
    )
    return values[_argsort_by_growth(point.model, jax.lax.stop_gradient(values))]


def _compute_eigenvalues_on_host(matrix: Float[Array, "r r"]) -> Complex[Array, " r"]:
    """Compute eigenvalues by a callback to NumPy, for a TPU, which has no `eig`.

    A callback cannot be differentiated. So the result includes the first-order perturbation wᵀ ΔM v
    of each eigenvalue, where w and v are its left and right eigenvectors. The change ΔM of the
    matrix is zero in value, but carries the first derivatives.
    """

    def decompose(matrix: Array) -> np.ndarray:
        if not np.isfinite(matrix).all():
            return np.full((2, *shape), np.nan, matrix.dtype)
        values, right = np.linalg.eig(matrix)
        decomposition = np.vstack([values, np.linalg.pinv(right), right.T])
        return np.stack([decomposition.real, decomposition.imag]).astype(matrix.dtype)

    fixed, shape = jax.lax.stop_gradient(matrix), (2 * len(matrix) + 1, len(matrix))
    result_type = jax.ShapeDtypeStruct((2, *shape), matrix.dtype)
    decomposition = jax.lax.complex(
        *jax.pure_callback(decompose, result_type, fixed, vmap_method="sequential")
    )
    (values,), left, right = jnp.split(decomposition, [1, len(matrix) + 1])
    return values + ((left @ (matrix - fixed).astype(left.dtype)) * right).sum(1)


def compute_spectrum(point: Point, basis: Basis) -> Spectrum:
    """Compute the eigenmodes at a point with NumPy, and decode their shapes as full states."""
    model, (jacobian, _) = point.model, _compute_jacobians(point)
    values, vectors = (a.astype(complex) for a in np.linalg.eig(np.asarray(jacobian, float)))
    order = _argsort_by_growth(model, values)
    values, vectors = values[order], vectors.T[order, :: model.stack]
    rates = values if model.step is None else np.log(values + 1e-300) / float(model.step)
    components = (
        basis.shapes(component, point.x[:: model.stack])
        for component in (vectors.real, vectors.imag)
    )
    real, imaginary = map(np.asarray, components)
    shapes = (real + 1j * imaginary).reshape(len(values), -1)
    peaks = shapes[np.arange(len(values)), np.nanargmax(np.abs(shapes), axis=1)]
    shapes = (shapes / np.where(peaks == 0, 1, peaks)[:, None]).reshape(-1, *basis.field)
    damping = -rates.real / np.where(rates == 0, 1, np.abs(rates))
    return Spectrum(values, rates, np.abs(rates.imag) / (2 * np.pi), damping, shapes)


def linearize(point: Point, basis: Basis, readout: Readout | None) -> Linear:
    """Return the state-space matrices at a point, in the coordinates that `Linear` describes."""
    model = point.model
    a, b = (np.asarray(jacobian, float) for jacobian in _compute_jacobians(point))
    if readout is None:
        shapes = basis.shapes(np.eye(model.rank)[:, :: model.stack], point.x[:: model.stack])
        c = np.nan_to_num(np.asarray(shapes, float).reshape(model.rank, -1).T)
        d = np.zeros((len(c), b.shape[1]))
    else:
        jacobians = _compute_output_jacobians(point, basis.current(), readout)
        c, d = (np.asarray(jacobian, float) for jacobian in jacobians)

    # The model keeps the coordinates of each mode together. `Linear` has all present values first,
    # and its velocities are not scaled.
    order = np.arange(model.rank).reshape(-1, model.stack).T.ravel()
    units = model.units[order]
    a = units[:, None] * a[np.ix_(order, order)] / units
    b = units[:, None] * b[order]
    c = c[:, order] / units

    # B and D have a block of columns for each lag. The delayed inputs become further states, which
    # shift by one block in each step.
    m = b.shape[1] // len(model.lags)
    delayed_count = model.delays * m
    (b_present, b_delayed, b_next), (d_present, d_delayed, _) = (
        np.split(matrix, [m, m + delayed_count], axis=1) for matrix in (b, d)
    )
    a = np.block(
        [[a, b_delayed], [np.zeros((delayed_count, model.rank)), np.eye(delayed_count, k=-m)]]
    )
    b, c = np.vstack([b_present, np.eye(delayed_count, m)]), np.hstack([c, d_delayed])
    if not model.feedthrough:
        return Linear(a, b, c, d_present)

    # The next input acts through a matrix E. Using x − E u as the state removes that term.
    b_next = np.pad(b_next, ((0, delayed_count), (0, 0)))
    return Linear(a, b + a @ b_next, c, d_present + c @ b_next)
