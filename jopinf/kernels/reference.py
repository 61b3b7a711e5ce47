"""The reference runs, against which the roll-outs of candidates are scored.

A `Reference` holds the runs at their own sizes, with the bound that a roll-out must stay within. A
`PaddedReference` is the same data padded to standard sizes, as the compiled scorer takes it, so
that other data can reuse that program.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.packed_runs import Runs
from jopinf.integrate.system import BLOCK, Clock
from jopinf.kernels.settings import Selection
from jopinf.model.drive import Cubics, Drive, join_samples
from jopinf.model.model import Model
from jopinf.model.table import FEW_MODES, FormTable, evaluate_coefficients
from jopinf.model.tracing import Array, Tree, namespace, pick

# The sharing says what may change without compiling the scorer again. Each value includes those
# before it: nothing; the number of snapshots; the number of runs; the form and the rank, for up to
# `FEW_MODES` modes; and the form and the rank for more modes. The last two use a `FormTable`.
Sharing = Literal["nothing", "snapshots", "runs", "small forms", "forms"]


class Extent(NamedTuple):
    """The extent of the runs, from which follows the bound on a model's states.

    Attributes:
        center: The mean state of each run.
        deviation: The largest distance of any coordinate from the `center` of its run.
        growth: The factor by which the largest distance from the initial state grew during the last
            quarter of the runs.
    """

    center: Float[Array, "runs r"]
    deviation: Float[Array, ""]
    growth: Float[Array, ""]

    @classmethod
    def of(cls, runs: Runs) -> "Extent":
        """Measure the extent of the runs. The result has no derivatives."""
        xp, real, owner, ts = namespace(runs), runs.is_snapshot[:, None], runs.owner, runs.ts
        states = runs.states if xp is np else jax.lax.stop_gradient(runs.states)
        center = runs.sum_by_run(real * states) / runs.lengths[:, None].astype(states.dtype)
        deviation = (real * abs(states - center[owner])).max() + 1e-6 * abs(center).max()
        distances = (real * abs(states - states[runs.first[owner]])).max(1)
        is_early = ts <= ((ts[runs.first] + 3 * ts[runs.last]) / 4)[owner]
        early_distance = (is_early * distances).max()
        growth = xp.where(
            early_distance > 0, distances.max() / xp.where(early_distance > 0, early_distance, 1), 1
        )
        return cls(center, deviation, growth)

    def find_radius(self, selection: Selection) -> Float[Array, ""]:
        """Return the distance from `center` within which every coordinate must stay.

        Data that grew may go on growing at the same rate until the horizon.
        """
        radius = selection.margin * self.deviation * self.growth ** (4 * selection.horizon)
        return jnp.where(jnp.isinf(selection.margin), jnp.inf, radius)


class PaddedReference(NamedTuple):
    """The reference runs, padded to standard sizes so that other data can reuse the scorer.

    Attributes:
        model: An empty model of the candidates' form, or the form as a `FormTable`.
        count: The number of runs, without the padding.
        clocks: The times of all snapshots, with each run's range and spacing.
        states: The reduced snapshots of all runs, one run after another.
        weights: The weight of each snapshot in the score.
        params: The parameters of each run; for a table, its coefficients θ_i.
        powers: The coefficients of the cubics that interpolate the inputs between snapshots, or
            None if the model reads no inputs.
        lost: The squared projection error of the whole basis, for each run.
        squares: The weighted sum of squares of each mode, for each run.
        extent: The extent of the runs.
    """

    model: Model | FormTable
    count: Int[Array, ""]
    clocks: Clock
    states: Float[Array, "k r"]
    weights: Float[Array, " k"]
    params: Float[Array, "runs p"]
    powers: Float[Array, "k-1 4 m"] | None
    lost: Float[Array, " runs"]
    squares: Float[Array, "runs r"]
    extent: Extent

    def find_clock(self, run: Int[Array, ""]) -> Clock:
        """Return the clock of one run."""
        clock = jax.tree.map(lambda values: pick(values, run), self.clocks._replace(ts=None))
        return clock._replace(ts=self.clocks.ts)

    def find_drive(self, run: Int[Array, ""], clock: Clock) -> Drive:
        """Return the parameters and inputs of one run."""
        inputs = (
            None if self.powers is None else Cubics(clock.ts, self.powers, clock.first, clock.last)
        )
        return Drive(pick(self.params, run), inputs)

    def find_projection_errors(self, active: Bool[Array, " r"]) -> Float[Array, " runs"]:
        """Return each run's squared projection error onto the `active` modes."""
        return self.lost + self.squares @ (~active).astype(self.squares.dtype)


class Reference(Tree):
    """The runs on which candidates are scored.

    Attributes:
        model: An empty model of the candidates' form.
        runs: The runs, in which snapshots that are not scored have the weight zero.
        extent: The extent of the runs.
        sharing: What may change without compiling the scorer again, which sets the padding.
    """

    model: Model
    runs: Runs
    extent: Extent
    sharing: Sharing = eqx.field(static=True, default="nothing")

    @classmethod
    def of(
        cls,
        model: Model,
        runs: Runs,
        counted: Any = True,
        segments: int = 1,
        skips_idle: bool = False,
        sharing: Sharing = "nothing",
    ) -> "Reference":
        """Make the reference that scores the `counted` snapshots of the runs.

        Each run is cut into `segments` stretches, which start from the data. With `skips_idle`, a
        run without any counted snapshot is not rolled out.
        """
        runs = runs._replace(weights=runs.weights * counted)
        runs = runs if segments == 1 else runs.split(segments)
        if skips_idle:
            is_scored = np.repeat(
                runs.sum_by_run(runs.weights).reshape(-1, segments).any(1), segments
            )
            runs = runs._replace(last=np.where(is_scored, runs.last, runs.first))
        return cls(model, runs, Extent.of(runs), sharing)

    def but(self, **changes: Any) -> "Reference":
        """Return a copy with other values in some fields."""
        return dataclasses.replace(self, **changes)

    @property
    def run_weights(self) -> Float[Array, " runs"]:
        """The total weight of each run's snapshots."""
        return self.runs.sum_by_run(self.runs.weights)

    def _sum_squares(self) -> tuple[Float[Array, " runs"], Float[Array, "runs r"]]:
        """Return the `lost` and the `squares` of a `PaddedReference`."""
        runs = self.runs
        squares = runs.weights[:, None] * runs.states**2 * self.model.observed[None]
        return runs.sum_by_run(runs.weights * runs.residuals), runs.sum_by_run(squares)

    def sum_projection_errors(self, level: Any) -> Float[Array, " runs"]:
        """Return each run's squared projection error onto the first `level` modes."""
        lost, squares = self._sum_squares()
        return lost + squares @ (np.arange(self.model.rank) >= level).astype(squares.dtype)

    def truncate(self, rank: int) -> "Reference":
        """Return the reference in the first `rank` modes."""
        runs, center = self.runs.truncate(rank, self.model.stack), self.extent.center[:, :rank]
        return self.but(
            model=self.model.resize(rank), runs=runs, extent=self.extent._replace(center=center)
        )

    @property
    def has_table(self) -> bool:
        """True if the scorer takes the form as data, in a `FormTable`."""
        return self.sharing in ("small forms", "forms")

    def tabulate(self, used: Bool[np.ndarray, " n"] | None = None) -> FormTable:
        """Return the form as a table of padded rank, with only the `used` columns if given."""
        step = FEW_MODES if self.sharing == "small forms" else 2 * FEW_MODES
        padded_rank = -(-self.model.rank // step) * step
        return FormTable.of(self.model, self.runs.inputs.shape[1], padded_rank, used)

    @functools.cached_property
    def padded_on_device(self) -> PaddedReference:
        """The result of `lay_out`, kept on the device, for use outside any JAX transformation."""
        return jax.device_put(self.lay_out())

    def lay_out(self) -> PaddedReference:
        """Pad the runs to the sizes that `sharing` asks for."""
        runs, model, xp = self.runs, self.model, namespace(self)
        (k, m), count, (lost, squares) = runs.inputs.shape, runs.first.size, self._sum_squares()
        snapshots, padded_runs, rank, inputs = k + BLOCK + 1, count, model.rank, m
        if self.sharing != "nothing":
            snapshots = _round_up(snapshots, 4096, 2)
        if self.sharing not in ("nothing", "snapshots"):
            padded_runs = _round_up(count, 16, 8)
        params = runs.params[np.minimum(np.arange(padded_runs), count - 1)]
        form: Model | FormTable = model
        if self.has_table:
            form, inputs = self.tabulate(), m and _round_up(m, 4, 2)
            thetas = evaluate_coefficients(model.terms, runs.params, m)
            params, rank = _pad(thetas, padded_runs, _round_up(thetas.shape[1], 64, 4)), form.rank

        gaps, powers = runs.time_steps, None
        first_gaps = gaps[runs.first]
        is_uneven = (gaps > 0) & (
            abs(gaps - first_gaps[runs.owner]) > 1e-9 * first_gaps[runs.owner]
        )
        ends = runs.first, runs.last, runs.ts[runs.first], runs.ts[runs.last]
        spacing = (
            first_gaps,
            runs.max_by_run(gaps),
            runs.sum_by_run(is_uneven.astype(np.int32)) == 0,
        )
        clocks = Clock(
            _pad(runs.ts, snapshots), *(_pad(values, padded_runs) for values in (*ends, *spacing))
        )
        if m and model.reads_inputs:
            per_snapshot = (
                xp.asarray(values)[runs.owner] for values in (runs.first, runs.last, runs.held)
            )
            powers = _pad(
                join_samples(runs.ts, runs.inputs, *per_snapshot), snapshots - 1, 4, inputs
            )
        return PaddedReference(
            model=form,
            count=np.int32(count),
            clocks=clocks,
            states=_pad(runs.states, snapshots, rank),
            weights=_pad(runs.weights, snapshots),
            params=params,
            powers=powers,
            lost=_pad(lost, padded_runs),
            squares=_pad(squares, padded_runs, rank),
            extent=self.extent._replace(center=_pad(self.extent.center, padded_runs, rank)),
        )


def _round_up(count: int, least: int, factor: int) -> int:
    """Return the smallest of `least`, `least * factor`, … that is at least `count`."""
    return least if count <= least else _round_up(count, least * factor, factor)


def _pad(values: Array, *shape: int) -> Array:
    """Pad an array with trailing zeros to this shape."""
    if namespace(values) is jnp:
        return jnp.pad(values, [(0, a - b) for a, b in zip(shape, values.shape, strict=True)])
    padded = np.zeros(shape, values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded
