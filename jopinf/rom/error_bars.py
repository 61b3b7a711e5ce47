"""The error bars of `predict(std=True)`, from the refits of the fit's cross-validation.

A refit is the model fitted again without some of the training runs (`refits.py`). Where the runs
determine a prediction the refits agree with the ROM, and elsewhere they deviate from it. So the
squared norm of the error at the time t is estimated as

    e² a(t) + d(t)²,

where e is the ROM's root mean square error on its training runs (`training_error.py`) and d is the
median distance of the refits' roll-outs from the ROM's. The factor a grows with the activity of the
last modes, because the modes that were cut off tend to be active together with them.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.data.packing import pad_to_size_class
from jopinf.integrate.fusion import compile_kernel
from jopinf.integrate.loops import map_batch
from jopinf.integrate.rollout import integrate, try_solvers
from jopinf.integrate.settings import Integrator
from jopinf.integrate.stepping import End
from jopinf.integrate.system import Run
from jopinf.model.tracing import Array, is_tracing, kernel, on_host
from jopinf.rom.forecast import Forecast, Query, compute_outputs, pad_query
from jopinf.rom.refits import EVEN_SHARE, Refits

# Squared distances are averaged over this share of a training run's duration, to either side.
SMOOTHING = 0.05
# A model that outgrows the ROM's own prediction by this factor has diverged.
RUNAWAY = 100.0


class NoStdReason(enum.IntEnum):
    """The reason why a prediction has no error bars. `REASONS` explains each to the user."""

    NOTHING = 0
    RUN = 1
    REFITS = 2
    FOLDS = 3
    STABILITY = 4


REASONS = {
    NoStdReason.NOTHING: "",
    NoStdReason.RUN: "the run failed",
    NoStdReason.REFITS: "this ROM has no refits, as it is from an older file or was truncated or "
    "converted; fit it again",
    NoStdReason.FOLDS: "the fit could not leave out data that tests this ROM; add runs, with at "
    "least three values of a parameter, and fit without holdout or a start that is kept",
    NoStdReason.STABILITY: "the models that were refitted without some runs diverge here; add a "
    "training run like this one, or lower the rank",
}


class Variance(NamedTuple):
    """The variance of a prediction, in a compact form that `decode_std` expands to full states.

    It is a sum of parts, each of which has a fixed shape in space and a size that varies in time.
    The refits give one part within the modes, and `add_uncertainty` adds more.

    Attributes:
        sizes: The size of each part within the modes, as a squared norm at each time.
        shapes: The covariance of the reduced state for each of these parts, at a size of 1.
        outside: The squared norm of the remaining part, which has the shape `basis.error_shape`
            of the training error.
        outputs: The variance of each output, or None if the ROM has no outputs.
        reason: The `NoStdReason` that explains why the variance is NaN, or `NoStdReason.NOTHING`.
    """

    sizes: Float[Array, "k parts"]
    shapes: Float[Array, "parts r r"]
    outside: Float[Array, " k"]
    outputs: Float[Array, "k q"] | None
    reason: Int[Array, ""]

    def take(self, rows: slice) -> "Variance":
        """Return the variance at some of the times, on the host."""
        series = {"sizes": self.sizes, "outside": self.outside, "outputs": self.outputs}
        return self._replace(**jax.tree.map(lambda array: np.asarray(array)[rows], series))


class Deviations(NamedTuple):
    """The differences between the roll-out of each refit and the ROM's prediction.

    Attributes:
        states: The differences of the states, in the ROM's r modes and r further directions.
        outputs: The differences of the outputs.
        is_valid: True for a refit that exists and did not diverge. The others' differences are 0.
        stiff: True if the solver stopped on a stiff refit, so that `try_solvers` tries the next
            one.
    """

    states: Float[Array, "refits k 2*r"]
    outputs: Float[Array, "refits k q"]
    is_valid: Bool[Array, " refits"]
    stiff: Bool[Array, ""]


def estimate_variance(query: Query, refits: Refits | None, forecast: Forecast) -> Variance:
    """Estimate the variance of the ROM's forecast by rolling out the refits for the same query.

    If there is no estimate, the variance is NaN and its `reason` tells why.
    """
    count, rank, dtype = query.ts.size, query.basis.rank, query.ts.dtype
    reduced, outputs = forecast.reduced, forecast.outputs
    if refits is None:
        return Variance(
            sizes=np.full((count, 1), np.nan, dtype),
            shapes=np.zeros((1, rank, rank), dtype),
            outside=np.full(count, np.nan, dtype),
            outputs=None if outputs is None else np.full(outputs.shape, np.nan, dtype),
            reason=np.int32(NoStdReason.REFITS),
        )
    if is_tracing():
        deviations = _roll_out_refits(query, refits, reduced, outputs)
        return _combine_errors(query, refits, deviations, reduced)
    # Padding lets similar numbers of times share one compiled program.
    query = pad_query(query)
    reduced, outputs = jax.tree.map(pad_to_size_class, (reduced, outputs))

    def attempt(integrator: Integrator, _earlier: Deviations | None) -> Deviations:
        roll_out = compile_kernel(_roll_out_refits)
        return roll_out(query._replace(integrator=integrator), refits, reduced, outputs)

    deviations = try_solvers(query.integrator, attempt)
    return _combine_errors(query, refits, deviations, reduced).take(slice(count))


def _roll_out_refits(
    query: Query, refits: Refits, reduced: Array, outputs: Array | None
) -> Deviations:
    """Roll out each refit from the ROM's initial state, and subtract the ROM's prediction.

    `reduced` and `outputs` are that prediction, which is NaN if the ROM's own run failed.
    """
    model, rank, is_rom_ok = query.model, query.basis.rank, jnp.isfinite(reduced).all()
    reduced = jnp.where(is_rom_ok, reduced, 0)
    rom_states = jnp.pad(reduced[:, :: model.stack], ((0, 0), (0, rank)))
    limit = RUNAWAY * jnp.maximum(jnp.abs(reduced).max(), model.scale)

    def roll_out(refit: Refits) -> Deviations:
        # A refit has modes of its own, onto which the initial state is projected.
        overlap, is_needed = refit.modes[:rank], is_rom_ok & (refit.counts > 0)
        start = (overlap.T @ reduced[0].reshape(rank, -1)).ravel()
        # A refit that is not needed gets a run of zero length, which takes no step.
        ts = jnp.where(is_needed, query.ts, query.ts[0])
        refit_model = model.with_matrix(refit.matrices)
        solution = integrate(Run(refit_model, start, ts, query.drive, None, query.integrator))
        is_valid = is_needed & solution.ok & (jnp.abs(solution.states) <= limit).all()
        states = jnp.where(is_valid, solution.states, 0)
        in_rom_modes = states[:, :: model.stack] @ refit.modes.T
        output_changes = jnp.zeros((len(states), 0), states.dtype)
        if outputs is not None:
            refit_query = query._replace(readout=refit.readouts)
            refit_outputs = compute_outputs(refit_query, states, in_rom_modes[:, :rank])
            output_changes = refit_outputs - jnp.where(is_rom_ok, outputs, 0)
        state_changes = jnp.where(is_valid, in_rom_modes - rom_states, 0)
        output_changes = jnp.where(is_valid, output_changes, 0)
        return Deviations(state_changes, output_changes, is_valid, solution.end == End.STIFF)

    deviations = map_batch(roll_out, refits.without_errors())
    return deviations._replace(stiff=deviations.stiff.any())


@kernel
def _combine_errors(
    query: Query, refits: Refits, deviations: Deviations, reduced: Float[Array, "k s"]
) -> Variance:
    """Combine the refits' deviations and the training error by the formula of this module."""
    rank, (states, outputs, is_valid, _) = query.basis.rank, deviations
    duration = jnp.ptp(query.ts) if query.domain.duration is None else query.domain.duration
    smooth = functools.partial(_smooth_over_time, query.ts, SMOOTHING * duration)

    def find_median(squares: Float[Array, "refits k q"]) -> Float[Array, "k q"]:
        """Return the median of the smoothed squares, or the larger of the two middle values.

        A refit that diverged sorts last. If the median falls on such a refit, it is NaN.
        """
        penalties = jnp.where(is_valid, 0, np.inf).astype(squares.dtype)
        ordered = jnp.sort(jax.vmap(smooth)(squares) + penalties[:, None, None], axis=0)
        median = ordered[refits.counts.sum().astype(int) // 2]
        return jnp.where(jnp.isfinite(median), median, np.nan)

    # The refits' part has the size of their median deviation, and the mean of their shapes.
    sizes, ok = find_median((states**2).sum(-1, keepdims=True)), jnp.isfinite(reduced).all()
    shapes = jax.vmap(functools.partial(_find_unit_covariance, query.ts))(states).sum(0)
    shape = shapes / jnp.maximum(is_valid.sum(dtype=shapes.dtype), 1)

    # The factor a(t) on the training error falls to `refits.lasting` when the last modes rest.
    modes = jnp.where(ok, reduced[:, :: query.model.stack], 0)
    activity = smooth(modes**2 @ refits.last_modes[:, None])
    factor = activity + refits.lasting * jnp.maximum(1 - activity, 0)

    # The share of the deviations that lies beyond the ROM's modes, and `EVEN_SHARE` of the rest,
    # take the shape of the training error.
    inside = (1 - EVEN_SHARE) * shape[:rank, :rank]
    outside = (refits.error**2 * factor + sizes * (jnp.trace(shape) - jnp.trace(inside))).ravel()
    # An output's error may come from its own form, and then stays when the last modes rest.
    output_variance = refits.output_errors[None] ** 2 * jnp.maximum(factor, 1)
    output_variance += find_median(outputs**2)
    lacks = {
        NoStdReason.RUN: ~ok,
        NoStdReason.FOLDS: refits.counts.sum() == 0,
        NoStdReason.STABILITY: jnp.isnan(outside).any(),
    }
    reason = jnp.select([*lacks.values()], [*map(np.int32, lacks)], np.int32(NoStdReason.NOTHING))
    return Variance(sizes, inside[None], outside, query.readout and output_variance, reason)


def add_uncertainty(
    variance: Any,
    ts: Float[np.ndarray, " k"],
    states: Float[np.ndarray, "parts k r"],
    outputs: Float[np.ndarray, "parts k q"],
) -> Variance:
    """Return the variance with one more part for each of some independent sources of error.

    `states` and `outputs` hold the change of the reduced states and of the outputs that one
    standard deviation of each source causes.
    """
    variance, dtype = on_host(variance), variance.sizes.dtype
    shapes = jax.vmap(_find_unit_covariance, (None, 0))(ts.astype(dtype), states.astype(dtype))
    output_variance = variance.outputs
    if outputs.size:
        output_variance = (output_variance + (outputs**2).sum(0)).astype(dtype)
    return variance._replace(
        sizes=np.hstack([variance.sizes, (states**2).sum(-1).T], dtype=dtype),
        shapes=np.vstack([variance.shapes, shapes]),
        outputs=output_variance,
    )


def _smooth_over_time(
    ts: Float[Array, " k"], reach: Array, values: Float[Array, "k q"]
) -> Float[Array, "k q"]:
    """Return the average of the moving mean within `reach` of each time and the overall mean.

    The refits estimate the size of an error better than the time at which it occurs. If the times
    span no interval, the values are returned as they are.
    """
    ts, reach = jax.lax.stop_gradient((ts - ts[0], reach))
    areas = jnp.diff(ts)[:, None] * (values[1:] + values[:-1]) / 2
    integral = jnp.pad(jnp.cumsum(areas, axis=0), ((1, 0), (0, 0)))
    starts, ends = jnp.maximum(ts - reach, 0), jnp.minimum(ts + reach, ts[-1])
    interpolate, has_length = jax.vmap(jnp.interp, (None, None, 1), 1), ts[-1] > 0
    within = jnp.maximum(interpolate(ends, ts, integral) - interpolate(starts, ts, integral), 0)
    moving_mean = within / jnp.where(ends > starts, ends - starts, 1)[:, None]
    overall_mean = integral[-1:] / jnp.where(has_length, ts[-1], 1)
    return jnp.where(has_length, moving_mean + overall_mean, 2 * values) / 2


def _find_unit_covariance(
    ts: Float[Array, " k"], states: Float[Array, "k r"]
) -> Float[Array, "r r"]:
    """Return the time integral of x xᵀ over the states x, scaled to a trace of 1 unless it is 0."""
    gaps = jnp.diff(jax.lax.stop_gradient(ts), prepend=ts[:1], append=ts[-1:])
    weights = jnp.where(ts[-1] > ts[0], gaps[1:] + gaps[:-1], 1)
    covariance = states.T @ (weights[:, None] * states)
    trace = jnp.trace(covariance)
    return covariance / jnp.where(trace > 0, trace, 1)


@kernel
def decode_std(
    basis: Basis, variance: Variance, reduced: Float[Array, "k r"], at: Array | None = None
) -> Float[Array, "k ..."]:
    """Return the standard deviation of the full states, or of their flattened entries `at`.

    `basis` must come from `Basis.current`. With a lift, the deviation of the lifted variables is
    mapped back by the inverse lift, linearised at the predicted states `reduced`.
    """
    rows = slice(None) if at is None or basis.lift else at
    vectors, size = basis.vectors[rows], len(basis.vectors)
    # The variance of the entries for a covariance C of the reduced state is diag(V C Vᵀ).
    profiles = jnp.maximum(((vectors[None] @ variance.shapes) * vectors[None]).sum(-1), 0)
    shape = jnp.ones(size, vectors.dtype) if basis.error_shape is None else basis.error_shape
    squares = variance.sizes @ profiles + jnp.outer(variance.outside, shape[rows] ** 2)
    std = take_root(squares) * jnp.broadcast_to(basis.scale, size)[None, rows]
    if basis.lift:
        _, inverse = basis.lift
        lifted = basis.center[None] + basis.scale[None] * (reduced @ vectors.T)
        point, tangent = (array.reshape(-1, *basis.shape) for array in (lifted, std))
        _, changes = jax.jvp(jax.vmap(inverse), (point,), (tangent,))
        std = jnp.abs(changes).reshape(len(std), -1)[:, slice(None) if at is None else at]
    elif basis.gaps is not None:
        std = jnp.where(basis.gaps[None, rows], np.nan, std)
    return std.reshape(len(std), *(basis.field if at is None else at.shape))


def take_root(squares: Array) -> Array:
    """Return the square root, with a derivative of zero at zero, where it would be infinite."""
    is_zero = squares == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, squares)))
