"""`ensemble`: predictions by many models drawn from the posterior of Bayesian OpInf.

The quantiles of the draws give credible bands, and `greedy` picks its next run where the draws
spread most. The error bars of `predict(std=True)` are a different estimate; see `error_bars.py`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf import limits
from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.data.layout import Layout
from jopinf.data.trajectory import Trajectory
from jopinf.errors import FitError, require, silence
from jopinf.kernels.posterior import Posterior, compute_posterior, draw_models, group_weights
from jopinf.kernels.regression import Regression
from jopinf.kernels.scoring import Status
from jopinf.model.tracing import Array, kernel
from jopinf.rom.entries import find_entries
from jopinf.rom.error_bars import RUNAWAY
from jopinf.rom.forecast import Forecast, Query, forecast
from jopinf.rom.rom import ROM, require_record

# This many draws are rolled out together, as one vectorised batch.
BATCH_SIZE = 50


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """The predictions of many models drawn from the posterior, as `ensemble` returns them.

    Attributes:
        ts: The `k` times.
        reduced: The reduced states, of shape `(draws, k, rank)`. They are NaN for a draw that did
            not reach the last time.
        ok: For each draw, True if it reached the last time.
        outputs: The learned outputs, of shape `(draws, k, q)`, or None if the ROM has none.
        status: The `Status` of each draw, as an array of integers.
    """

    ts: Float[np.ndarray, " k"]
    reduced: Float[np.ndarray, "draws k r"]
    ok: Bool[np.ndarray, " draws"]
    outputs: Float[np.ndarray, "draws k q"] | None
    _basis: Basis = dataclasses.field(repr=False)
    status: Int[np.ndarray, " draws"]
    _layout: Layout = dataclasses.field(repr=False, default=Layout())

    @property
    def diverged(self) -> float:
        """The share of the draws that diverged, from 0 to 1. `band` leaves these draws out."""
        return float(np.mean(self.status == Status.DIVERGED))

    def band(self, level: float = 0.95, at: Any = None) -> Float[np.ndarray, "3 k ..."]:
        """Return the credible band of the full states, from the draws that reached the last time.

        Args:
            level: The share of the draws that the band holds, at each time and entry.
            at: The entries of the state to return: indices into a flattened state, names of
                columns or variables, or the coordinates of points. By default all are returned.

        Returns:
            The lower edge, the median and the upper edge, stacked in an array of shape
            `(3, k, ...)`. The last axes are those of a state, or of the entries that `at` picks.

        Raises:
            ValueError: If `level` is not between 0 and 1, or `at` is invalid.
            FitError: If no draw reached the last time.
        """
        # Indices bypass `find_entries`, which would flatten them, so that they keep their shape.
        kinds = {np.asarray(item).dtype.kind for item in np.ravel(np.array(at, object))}
        if at is not None and not kinds <= {*"iu"}:
            at = find_entries(at, self._basis, self._layout)
        require(0 < level < 1, f"level must lie between 0 and 1, such as 0.95; found {level}.")
        if not self.ok.any():
            raise FitError(
                "every draw diverged, so there is no band; add data, or lower the rank."
                if self.diverged == 1
                else "the draws ran out of steps, so there is no band; shorten ts."
            )
        draws, quantiles = self.reduced[self.ok], [(1 - level) / 2, 0.5, (1 + level) / 2]
        # The full states of all draws may not fit in memory, so a few times are decoded at once.
        entries = np.prod(self._basis.field) if at is None else np.size(at)
        step = max(1, int(Compute().memory / (4 * 8 * len(draws) * entries)))
        starts = range(0, self.ts.size, step)
        blocks = (self._basis.decode(draws[:, start : start + step], at) for start in starts)
        return np.concatenate([np.quantile(block, quantiles, axis=0) for block in blocks], axis=1)


def ensemble(
    rom: ROM,
    x0: Any,
    ts: Any,
    *,
    params: Any = None,
    inputs: Any = None,
    velocity: Any = None,
    held: Any = None,
    draws: int = 1000,
    seed: int = 0,
) -> Ensemble:
    """Predict with many models whose operators are drawn from the posterior of Bayesian OpInf.

    The draws show only how loosely the regression determines the operators. They leave out the
    projection error and any term that the form lacks, so their band is often far too narrow. For
    the error of a prediction, use `rom.predict(..., std=True)`.

    Args:
        rom: A ROM with its record, as `fit` and `load` return it.
        x0: The initial full state, as in `ROM.predict`.
        ts: The increasing times at which states are wanted.
        params: The parameters, if the form depends on them, as in `ROM.predict`.
        inputs: The inputs, if the form depends on them, as in `ROM.predict`.
        velocity: The initial velocity of a second-order ROM. By default it is zero.
        held: How the samples of the inputs hold between their times, as in `ROM.predict`.
        draws: The number of models to draw, at most a million.
        seed: The seed of the random numbers. The same seed gives the same draws.

    Returns:
        The prediction of each draw. Its method `band` gives the credible band.

    Raises:
        ValueError: If the ROM has no record, if an argument is invalid, or if the result would be
            too large.

    Warns:
        ExtrapolationWarning: If the run lies outside what the training runs cover.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> rom = jopinf.fit(heat.training_runs(), "ApG", rank=3)
        >>> run = heat.solve(0.02, end=0.2)
        >>> draws = jopinf.ensemble(rom, run.states[0], run.ts, params=0.02, draws=50)
        >>> draws.reduced.shape
        (50, 201, 3)
        >>> low, median, high = draws.band(0.95, at=[50])
        >>> print(median[-1].round(1), run.states[-1, 50].round(1))
        [1.3] 1.3
    """
    record = require_record(rom, "posterior")
    limits.check_ensemble_size(draws, np.size(ts), rom.model.rank)
    # A draw has diverged once it far outgrows the ROM's own prediction.
    prediction = rom.predict(x0, ts, params=params, inputs=inputs, velocity=velocity, held=held)
    growth = float(jnp.abs(prediction.reduced).max() / rom.model.scale) if prediction.ok else 1.0
    limit = RUNAWAY * 10.0 ** np.ceil(np.log10(max(growth / 3, 1)))
    integrator = dataclasses.replace(rom.integrator, limit=limit)
    query = rom._make_query(x0, ts, params, inputs, velocity, held, integrator)
    query = query._replace(domain=dataclasses.replace(rom.domain, information=None))
    regression, penalty = Regression(*record.regression), group_weights(record.levels[-1].penalty)
    distribution = compute_posterior(query.model, regression, penalty, record.rows)
    # The count is rounded up to whole batches. A remainder would run beside the batches, which can
    # deadlock jaxlib's LAPACK calls.
    numbers = np.arange(-(-draws // BATCH_SIZE) * BATCH_SIZE)
    forecasts = _run_draws(query, distribution, jax.random.key(seed), numbers)
    forecasts = jax.tree.map(lambda array: np.asarray(array)[:draws], forecasts)
    ts, reduced = np.asarray(query.ts), forecasts.reduced[..., :: rom.model.stack]
    return Ensemble(
        ts, reduced, forecasts.ok, forecasts.outputs, rom.basis, forecasts.status, rom.layout
    )


@kernel
def _run_draws(query: Query, distribution: Posterior, key: Array, numbers: Array) -> Forecast:
    """Draw the models that have these numbers, and return their forecasts, stacked."""

    def run_draw(number: Array) -> Forecast:
        model = jax.tree.map(lambda array: array[0], draw_models(distribution, key, number[None]))
        return forecast(query._replace(model=model))

    return jax.lax.map(run_draw, numbers, batch_size=BATCH_SIZE)


def measure_spread(rom: ROM, x0: Any, like: Trajectory, params: np.ndarray, draws: int) -> float:
    """Return the draws' mean relative distance from their median, at these parameters.

    The times and the inputs are those of the run `like`. No draw counts for more than 1, which is
    also what a diverged draw counts for.
    """
    with silence():
        predictions = ensemble(rom, x0, like.ts, params=params, inputs=like.inputs, draws=draws)
    if not predictions.ok.any():
        return 1.0
    states = predictions.reduced[predictions.ok]
    median = np.median(states, axis=0)
    distances = np.linalg.norm(states - median, axis=(1, 2)) / (np.linalg.norm(median) or 1)
    return float(np.minimum(distances, 1).sum() / draws + predictions.diverged)
