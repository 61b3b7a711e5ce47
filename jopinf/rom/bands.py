"""Credible bands from the posterior over the operators."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.errors import FitError, require
from jopinf.integrate.settings import Accuracy, Method
from jopinf.kernels.posterior import Posterior, draw, grouped, posterior
from jopinf.kernels.regression import Regression
from jopinf.model.drive import Drive
from jopinf.model.tracing import kernel
from jopinf.rom.rom import ROM, run_rom

BATCH = 50
RUNAWAY = 100.0  # a draw that outgrows the ROM's own prediction this many times has diverged


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Predictions by many draws from the posterior.

    Attributes:
        ts: The times.
        reduced: The reduced states of each draw; NaN for one that diverged.
        ok: Which draws did not.
        outputs: The learned outputs of each draw, or None.
    """

    ts: Float[np.ndarray, " k"]
    reduced: Float[np.ndarray, "draws k r"]
    ok: Bool[np.ndarray, " draws"]
    outputs: Float[np.ndarray, "draws k q"] | None
    _basis: Basis = dataclasses.field(repr=False)

    @property
    def diverged(self) -> float:
        """The share of draws that diverged. The bands leave them out."""
        return float(1 - self.ok.mean())

    def band(self, level: float = 0.95, at: Any = None) -> Float[np.ndarray, "3 k ..."]:
        """The lower edge, median and upper edge of full states, or of flattened entries `at`."""
        require(0 < level < 1, f"level must lie between 0 and 1, such as 0.95; found {level}.")
        if not self.ok.any():
            raise FitError("every draw diverged, so there is no band; add data, or lower the rank.")
        draws, shares = self.reduced[self.ok], [(1 - level) / 2, 0.5, (1 + level) / 2]
        entries = np.prod(self._basis.field) if at is None else np.size(at)
        step = max(1, int(Compute().memory / (4 * 8 * len(draws) * entries)))
        blocks = (
            self._basis.decode(draws[:, a : a + step], at) for a in range(0, self.ts.size, step)
        )
        return np.concatenate([np.quantile(block, shares, axis=0) for block in blocks], axis=1)


def ensemble(
    rom: ROM,
    x0: Any,
    ts: Any,
    *,
    params: Any = None,
    inputs: Any = None,
    held: bool | None = None,
    draws: int = 1000,
    seed: int = 0,
) -> Ensemble:
    """Predict with `draws` models from the posterior of Bayesian OpInf, in one compiled batch."""
    record = rom.record
    require(
        record is not None,
        "this ROM has no regression behind it, and so no posterior; use one that fit returned.",
    )
    require(draws > 0, f"draws must be positive; found {draws}.")
    assert record is not None
    own = rom.predict(
        x0, ts, params=params, inputs=inputs, held=held
    )  # refuses and warns as any prediction
    growth = float(jnp.abs(own.reduced).max() / rom.model.scale) if own.ok else 1.0
    integrator = dataclasses.replace(
        rom.integrator,
        limit=RUNAWAY * 10.0 ** np.ceil(np.log10(max(growth / 3, 1))),
        max_steps=rom.integrator.max_steps
        or (None if rom.integrator.dt else 4096 + 16 * np.size(ts)),
    )
    belief = posterior(
        rom.model, Regression(*record.regression), grouped(record.levels[-1].penalty), record.rows
    )
    x0, times, drive = rom._arguments(x0, ts, params, inputs, held)
    # Whole batches only: a remainder would run beside them, and can deadlock jaxlib's LAPACK calls.
    numbers = jnp.arange(-(-draws // BATCH) * BATCH)
    found = _run_draws(
        rom._bare,
        belief,
        jax.random.key(seed),
        numbers,
        x0,
        times,
        drive,
        integrator.accuracy(times.dtype),
        integrator.methods,
    )
    return Ensemble(
        np.asarray(times), *jax.tree.map(lambda a: np.asarray(a)[:draws], found), rom.basis
    )  # type: ignore[call-arg]


@kernel
def _run_draws(
    rom: ROM,
    belief: Posterior,
    key: Array,
    numbers: Array,
    x0: Array,
    ts: Array,
    drive: Drive,
    accuracy: Accuracy,
    methods: tuple[Method, ...],
) -> Any:
    def one(number: Array) -> Any:
        model = jax.tree.map(lambda a: a[0], draw(belief, key, number[None]))
        found = run_rom(dataclasses.replace(rom, model=model), x0, ts, drive, accuracy, methods)
        return found.reduced, found.ok, found.outputs

    return jax.lax.map(one, numbers, batch_size=BATCH)
