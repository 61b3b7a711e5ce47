"""The expected error of one prediction, from the refits of the fit's cross-validation.

A refit has not seen some of the training runs. Where the runs determine the answer to a question,
the refits agree with the ROM, and elsewhere they part from it. So the variance is the square of the
ROM's error on its training runs, plus the square of the median distance of the refits from it.
The first grows with the last modes, since those that were cut off move together with them.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.data.packing import extended
from jopinf.integrate.fusion import compiled
from jopinf.integrate.loops import each
from jopinf.integrate.rollout import in_turn, integrate
from jopinf.integrate.settings import Integrator
from jopinf.integrate.stepping import End
from jopinf.integrate.system import Run
from jopinf.model.tracing import Array, is_tracing, kernel, on_host
from jopinf.rom.forecast import Forecast, Query, compute_outputs, pad_query
from jopinf.rom.refits import EVEN_SHARE, Refits

SMOOTHING = 0.05  # Distances are averaged over this share of a training run, to either side.
RUNAWAY = 100.0  # A model that outgrows the ROM's own prediction this many times has diverged.


class Lack(enum.IntEnum):
    """Why a prediction has no error bars."""

    NOTHING = 0
    RUN = 1
    REFITS = 2
    FOLDS = 3
    STABILITY = 4


REASONS = {
    Lack.NOTHING: "",
    Lack.RUN: "the run failed",
    Lack.REFITS: "this ROM has no refits, as it is from an older file or was truncated or "
    "converted; fit it again",
    Lack.FOLDS: "the fit could not leave out data that tests this ROM; add runs, with at least "
    "three values of a parameter, and fit without holdout or a start that is kept",
    Lack.STABILITY: "the models that were refitted without some runs diverge here; add a training "
    "run like this one, or lower the rank",
}


class Variance(NamedTuple):
    """The variance of a prediction, as a sum of parts that each keep their shape over time.

    Attributes:
        sizes: The squared norm of each part that lies within the modes.
        shapes: The covariance of its reduced state, at a size of 1.
        outside: The squared norm of the part that has the shape of the training error.
        outputs: The variance of each output.
        reason: The `Lack` for which the variance is NaN.
    """

    sizes: Float[Array, "k parts"]
    shapes: Float[Array, "parts r r"]
    outside: Float[Array, " k"]
    outputs: Float[Array, "k q"] | None
    reason: Int[Array, ""]

    def take(self, rows: slice) -> "Variance":
        """Return the variance at some of the times, on the host."""
        timed = {"sizes": self.sizes, "outside": self.outside, "outputs": self.outputs}
        return self._replace(**jax.tree.map(lambda part: np.asarray(part)[rows], timed))


class Deviations(NamedTuple):
    """By how much each refit differs from the ROM; zero unless it `counts`."""

    states: Float[Array, "refits k 2*r"]
    outputs: Float[Array, "refits k q"]
    counts: Bool[Array, " refits"]
    stiff: Bool[Array, ""]


def estimate_variance(query: Query, refits: Refits | None, found: Forecast) -> Variance:
    """Roll the refits out at the ROM's question. The result is NaN if there is no estimate."""
    count, rank, dtype = query.ts.size, query.basis.rank, query.ts.dtype
    reduced, outputs = found.reduced, found.outputs
    if refits is None:
        return Variance(
            sizes=np.full((count, 1), np.nan, dtype),
            shapes=np.zeros((1, rank, rank), dtype),
            outside=np.full(count, np.nan, dtype),
            outputs=None if outputs is None else np.full(outputs.shape, np.nan, dtype),
            reason=np.int32(Lack.REFITS),
        )
    if is_tracing():
        return _combine_errors(
            query, refits, _roll_out_refits(query, refits, reduced, outputs), reduced
        )
    query, (reduced, outputs) = pad_query(query), jax.tree.map(extended, (reduced, outputs))

    def attempt(integrator: Integrator, _earlier: Deviations | None) -> Deviations:
        return compiled(_roll_out_refits)(
            query._replace(integrator=integrator), refits, reduced, outputs
        )

    departures = in_turn(query.integrator, attempt)
    return _combine_errors(query, refits, departures, reduced).take(slice(count))


def _roll_out_refits(
    query: Query, refits: Refits, reduced: Array, outputs: Array | None
) -> Deviations:
    model, rank, is_known = query.model, query.basis.rank, jnp.isfinite(reduced).all()
    reduced = jnp.where(is_known, reduced, 0)
    own = jnp.pad(reduced[:, :: model.stack], ((0, 0), (0, rank)))
    largest = RUNAWAY * jnp.maximum(jnp.abs(reduced).max(), model.scale)

    def depart(refit: Refits) -> Deviations:
        overlap, is_wanted = refit.modes[:rank], is_known & (refit.counts > 0)
        start = (overlap.T @ reduced[0].reshape(rank, -1)).ravel()
        ts = jnp.where(is_wanted, query.ts, query.ts[0])  # A run of no length takes no step.
        other = model.with_matrix(refit.matrices)
        found = integrate(Run(other, start, ts, query.drive, None, query.integrator))
        counts = is_wanted & found.ok & (jnp.abs(found.states) <= largest).all()
        states = jnp.where(counts, found.states, 0)
        turned = states[:, :: model.stack] @ refit.modes.T
        misses = jnp.zeros((len(states), 0), states.dtype)
        if outputs is not None:
            with_readout = query._replace(readout=refit.readouts)
            theirs = compute_outputs(with_readout, states, turned[:, :rank])
            misses = theirs - jnp.where(is_known, outputs, 0)
        away, misses = (jnp.where(counts, part, 0) for part in (turned - own, misses))
        return Deviations(away, misses, counts, found.end == End.STIFF)

    departures = each(depart, refits.without_errors())
    return departures._replace(stiff=departures.stiff.any())


@kernel
def _combine_errors(
    query: Query, refits: Refits, departures: Deviations, reduced: Float[Array, "k s"]
) -> Variance:
    rank, (states, outputs, counts, _) = query.basis.rank, departures
    duration = jnp.ptp(query.ts) if query.domain.duration is None else query.domain.duration
    smooth = functools.partial(_smooth_over_time, query.ts, SMOOTHING * duration)

    def find_median(squares: Float[Array, "refits k q"]) -> Float[Array, "k q"]:
        """A refit that diverged is the farthest. Of two in the middle, the farther is taken."""
        failed = jnp.where(counts, 0, np.inf).astype(squares.dtype)
        ordered = jnp.sort(jax.vmap(smooth)(squares) + failed[:, None, None], axis=0)
        median = ordered[refits.counts.sum().astype(int) // 2]
        return jnp.where(jnp.isfinite(median), median, np.nan)

    sizes, ok = find_median((states**2).sum(-1, keepdims=True)), jnp.isfinite(reduced).all()
    shapes = jax.vmap(functools.partial(_find_unit_covariance, query.ts))(states).sum(0)
    shape = shapes / jnp.maximum(counts.sum(dtype=shapes.dtype), 1)
    modes = jnp.where(ok, reduced[:, :: query.model.stack], 0)
    last_modes = smooth(modes**2 @ refits.last_modes[:, None])
    stirring = last_modes + refits.lasting * jnp.maximum(1 - last_modes, 0)
    inside = (1 - EVEN_SHARE) * shape[:rank, :rank]
    outside = (refits.error**2 * stirring + sizes * (jnp.trace(shape) - jnp.trace(inside))).ravel()
    # An output's error may be that of its own form, which no rest of the last modes lowers.
    of_outputs = refits.output_errors[None] ** 2 * jnp.maximum(stirring, 1)
    of_outputs += find_median(outputs**2)
    lacks = {
        Lack.RUN: ~ok,
        Lack.FOLDS: refits.counts.sum() == 0,
        Lack.STABILITY: jnp.isnan(outside).any(),
    }
    reason = jnp.select([*lacks.values()], [*map(np.int32, lacks)], np.int32(Lack.NOTHING))
    return Variance(sizes, inside[None], outside, query.readout and of_outputs, reason)


def add_uncertainty(
    variance: Any,
    ts: Float[np.ndarray, " k"],
    states: Float[np.ndarray, "parts k r"],
    outputs: Float[np.ndarray, "parts k q"],
) -> Variance:
    """Add the variance of independent changes of the reduced states and of the outputs."""
    variance, dtype = on_host(variance), variance.sizes.dtype
    shapes = jax.vmap(_find_unit_covariance, (None, 0))(ts.astype(dtype), states.astype(dtype))
    return variance._replace(
        sizes=np.hstack([variance.sizes, (states**2).sum(-1).T], dtype=dtype),
        shapes=np.vstack([variance.shapes, shapes]),
        outputs=variance.outputs
        if not outputs.size
        else (variance.outputs + (outputs**2).sum(0)).astype(dtype),
    )


def _smooth_over_time(
    ts: Float[Array, " k"], reach: Array, values: Float[Array, "k q"]
) -> Float[Array, "k q"]:
    """Blend the mean within `reach` of each time with that over all times, half and half.

    The refits tell how large an error is better than when it occurs.
    """
    ts, reach = jax.lax.stop_gradient((ts - ts[0], reach))
    areas = jnp.diff(ts)[:, None] * (values[1:] + values[:-1]) / 2
    integral = jnp.pad(jnp.cumsum(areas, axis=0), ((1, 0), (0, 0)))
    starts, ends = jnp.maximum(ts - reach, 0), jnp.minimum(ts + reach, ts[-1])
    read, has_length = jax.vmap(jnp.interp, (None, None, 1), 1), ts[-1] > 0
    within = jnp.maximum(read(ends, ts, integral) - read(starts, ts, integral), 0)
    near = within / jnp.where(ends > starts, ends - starts, 1)[:, None]
    return (
        jnp.where(has_length, near + integral[-1:] / jnp.where(has_length, ts[-1], 1), 2 * values)
        / 2
    )


def _find_unit_covariance(
    ts: Float[Array, " k"], states: Float[Array, "k r"]
) -> Float[Array, "r r"]:
    """Return the covariance of states over time, with a trace of 1 unless all are zero."""
    gaps = jnp.diff(jax.lax.stop_gradient(ts), prepend=ts[:1], append=ts[-1:])
    weights = jnp.where(ts[-1] > ts[0], gaps[1:] + gaps[:-1], 1)
    covariance = states.T @ (weights[:, None] * states)
    size = jnp.trace(covariance)
    return covariance / jnp.where(size > 0, size, 1)


@kernel
def decode_std(
    basis: Basis, variance: Variance, reduced: Float[Array, "k r"], at: Array | None = None
) -> Float[Array, "k ..."]:
    """Return the standard deviation of full states, or of their entries `at`."""
    rows = slice(None) if at is None or basis.lift else at
    vectors, size = basis.vectors[rows], len(basis.vectors)
    profiles = jnp.maximum(((vectors[None] @ variance.shapes) * vectors[None]).sum(-1), 0)
    shape = jnp.ones(size, vectors.dtype) if basis.error_shape is None else basis.error_shape
    squares = variance.sizes @ profiles + jnp.outer(variance.outside, shape[rows] ** 2)
    std = take_root(squares) * jnp.broadcast_to(basis.scale, size)[None, rows]
    if basis.lift:
        _, inverse = basis.lift
        lifted = basis.center[None] + basis.scale[None] * (reduced @ vectors.T)
        point, change = (part.reshape(-1, *basis.shape) for part in (lifted, std))
        _, moves = jax.jvp(jax.vmap(inverse), (point,), (change,))
        std = jnp.abs(moves).reshape(len(std), -1)[:, slice(None) if at is None else at]
    elif basis.gaps is not None:
        std = jnp.where(basis.gaps[None, rows], np.nan, std)
    return std.reshape(len(std), *(basis.field if at is None else at.shape))


def take_root(squares: Array) -> Array:
    """Return the square root, with a derivative of zero where that would be infinite."""
    is_zero = squares == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, squares)))
