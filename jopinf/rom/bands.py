"""Credible bands from the posterior over the operators."""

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
from jopinf.kernels.posterior import Posterior, draw, grouped, posterior
from jopinf.kernels.regression import Regression
from jopinf.kernels.scoring import Status
from jopinf.model.tracing import Array, kernel
from jopinf.rom.entries import find_entries
from jopinf.rom.error_bars import RUNAWAY
from jopinf.rom.forecast import Forecast, Query, forecast
from jopinf.rom.rom import ROM, record_of

BATCH_SIZE = 50


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Predictions by many draws from the posterior.

    Attributes:
        ts: The times.
        reduced: The reduced states of each draw; NaN for one that did not reach the end.
        ok: Which draws did.
        outputs: The learned outputs of each draw, or None.
        status: The `Status` of each draw.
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
        """The share of draws that diverged. The bands leave them out."""
        return float(np.mean(self.status == Status.DIVERGED))

    def band(self, level: float = 0.95, at: Any = None) -> Float[np.ndarray, "3 k ..."]:
        """The lower edge, median and upper edge of full states, or of some entries `at`."""
        kinds = {np.asarray(item).dtype.kind for item in np.ravel(np.array(at, object))}
        if at is not None and not kinds <= {*"iu"}:  # Indices keep their shape.
            at = find_entries(at, self._basis, self._layout)
        require(0 < level < 1, f"level must lie between 0 and 1, such as 0.95; found {level}.")
        if not self.ok.any():
            raise FitError(
                "every draw diverged, so there is no band; add data, or lower the rank."
                if self.diverged == 1
                else "the draws ran out of steps, so there is no band; shorten ts."
            )
        draws, shares = self.reduced[self.ok], [(1 - level) / 2, 0.5, (1 + level) / 2]
        entries = np.prod(self._basis.field) if at is None else np.size(at)
        step = max(1, int(Compute().memory / (4 * 8 * len(draws) * entries)))
        starts = range(0, self.ts.size, step)
        blocks = (self._basis.decode(draws[:, a : a + step], at) for a in starts)
        return np.concatenate([np.quantile(block, shares, axis=0) for block in blocks], axis=1)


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
    """Predict with `draws` models from the posterior of Bayesian OpInf, in one compiled batch.

    The draws show only how loosely the regression fixes the operators. They leave out what the
    basis misses and what the form lacks, so their band is often far too narrow. For the error of
    a prediction, use `predict(std=True)`.
    """
    record = record_of(rom, "posterior")
    limits.draws(draws, np.size(ts), rom.model.rank)
    own = rom.predict(x0, ts, params=params, inputs=inputs, velocity=velocity, held=held)
    growth = float(jnp.abs(own.reduced).max() / rom.model.scale) if own.ok else 1.0
    limit = RUNAWAY * 10.0 ** np.ceil(np.log10(max(growth / 3, 1)))
    integrator = dataclasses.replace(rom.integrator, limit=limit)
    query = rom._query(x0, ts, params, inputs, velocity, held, integrator)
    query = query._replace(domain=dataclasses.replace(rom.domain, information=None))
    regression, penalty = Regression(*record.regression), grouped(record.levels[-1].penalty)
    belief = posterior(query.model, regression, penalty, record.rows)
    # Whole batches only: a remainder would run beside them, and can deadlock jaxlib's LAPACK calls.
    numbers = np.arange(-(-draws // BATCH_SIZE) * BATCH_SIZE)
    found = _run_draws(query, belief, jax.random.key(seed), numbers)
    found = jax.tree.map(lambda a: np.asarray(a)[:draws], found)
    ts, reduced = np.asarray(query.ts), found.reduced[..., :: rom.model.stack]
    return Ensemble(ts, reduced, found.ok, found.outputs, rom.basis, found.status, rom.layout)


@kernel
def _run_draws(query: Query, belief: Posterior, key: Array, numbers: Array) -> Forecast:
    def one(number: Array) -> Forecast:
        model = jax.tree.map(lambda a: a[0], draw(belief, key, number[None]))
        return forecast(query._replace(model=model))

    return jax.lax.map(one, numbers, batch_size=BATCH_SIZE)


def measure_spread(rom: ROM, x0: Any, like: Trajectory, params: np.ndarray, draws: int) -> float:
    """Return the draws' relative distance from their median. A diverged draw counts as 100%."""
    with silence():
        found = ensemble(rom, x0, like.ts, params=params, inputs=like.inputs, draws=draws)
    if not found.ok.any():
        return 1.0
    states = found.reduced[found.ok]
    middle = np.median(states, axis=0)
    distances = np.linalg.norm(states - middle, axis=(1, 2)) / (np.linalg.norm(middle) or 1)
    return float(np.minimum(distances, 1).sum() / draws + found.diverged)
