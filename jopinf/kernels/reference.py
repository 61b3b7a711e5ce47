"""The runs on which candidates are scored, and the same runs as the scorer takes them."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.runs import Runs
from jopinf.integrate.system import BLOCK, Clock
from jopinf.kernels.settings import Selection
from jopinf.model.drive import Cubics, Drive, join_samples
from jopinf.model.model import Model
from jopinf.model.table import FEW_MODES, Table, evaluate_coefficients
from jopinf.model.tracing import Array, Tree, namespace

# What one compiled scorer serves: these very sizes; other counts of snapshots too; other counts of
# runs too; or other forms and ranks too, of few modes or of any number.
Sharing = Literal["nothing", "snapshots", "runs", "small forms", "forms"]


class Box(NamedTuple):
    """How far the runs go, from which follows how far a model may.

    Attributes:
        deviation: The largest distance of any snapshot from the `center` of its run.
        growth: The factor by which the data grew over its last quarter.
    """

    center: Float[Array, "runs r"]
    deviation: Float[Array, ""]
    growth: Float[Array, ""]

    @classmethod
    def of(cls, runs: Runs) -> "Box":
        xp, real, owner, ts = namespace(runs), runs.real[:, None], runs.owner, runs.ts
        states = runs.states if xp is np else jax.lax.stop_gradient(runs.states)
        center = runs.sum_by_run(real * states) / runs.lengths[:, None].astype(states.dtype)
        deviation = (real * abs(states - center[owner])).max() + 1e-6 * abs(center).max()
        moved = (real * abs(states - states[runs.first[owner]])).max(1)
        is_early = ts <= ((ts[runs.first] + 3 * ts[runs.last]) / 4)[owner]
        before = (is_early * moved).max()
        growth = xp.where(before > 0, moved.max() / xp.where(before > 0, before, 1), 1)
        return cls(center, deviation, growth)

    def find_radius(self, selection: Selection) -> Float[Array, ""]:
        """Return the distance to keep within. Data that grew may go on growing at that rate."""
        radius = selection.margin * self.deviation * self.growth ** (4 * selection.horizon)
        return jnp.where(jnp.isinf(selection.margin), jnp.inf, radius)


class Course(NamedTuple):
    """The judged runs, padded so that other data can share the scorer's program.

    Attributes:
        count: The number of runs that are no padding.
        params: The parameters of each run; for a table, its coefficients θ_i.
        lost, squares: For each run, the squared norm of what the basis misses, and of each mode.
    """

    model: Model | Table
    count: Int[Array, ""]
    clocks: Clock
    states: Float[Array, "k r"]
    weights: Float[Array, " k"]
    params: Float[Array, "runs p"]
    powers: Float[Array, "k-1 4 m"] | None
    lost: Float[Array, " runs"]
    squares: Float[Array, "runs r"]
    box: Box

    def find_clock(self, run: Int[Array, ""]) -> Clock:
        own = jax.tree.map(lambda values: pick(values, run), self.clocks._replace(ts=None))
        return own._replace(ts=self.clocks.ts)

    def find_drive(self, run: Int[Array, ""], clock: Clock) -> Drive:
        inputs = (
            None if self.powers is None else Cubics(clock.ts, self.powers, clock.first, clock.last)
        )
        return Drive(pick(self.params, run), inputs)

    def find_floors(self, active: Bool[Array, " r"]) -> Float[Array, " runs"]:
        """Return the squared error that no model in the active modes can avoid."""
        return self.lost + self.squares @ (~active).astype(self.squares.dtype)


def pick(values: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


class Reference(Tree):
    """The runs on which candidates are scored, with an empty model of the candidates' form."""

    model: Model
    runs: Runs
    box: Box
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
        """Score the `counted` snapshots. With `skips_idle`, a run that has none is not run."""
        runs = runs._replace(weights=runs.weights * counted)
        runs = runs if segments == 1 else runs.split(segments)
        if skips_idle:
            is_busy = np.repeat(
                runs.sum_by_run(runs.weights).reshape(-1, segments).any(1), segments
            )
            runs = runs._replace(last=np.where(is_busy, runs.last, runs.first))
        return cls(model, runs, Box.of(runs), sharing)

    def but(self, **changes: Any) -> "Reference":
        return dataclasses.replace(self, **changes)

    @property
    def masses(self) -> Float[Array, " runs"]:
        return self.runs.sum_by_run(self.runs.weights)

    def _sum_squares(self) -> tuple[Float[Array, " runs"], Float[Array, "runs r"]]:
        runs = self.runs
        squares = runs.weights[:, None] * runs.states**2 * self.model.observed[None]
        return runs.sum_by_run(runs.weights * runs.residuals), runs.sum_by_run(squares)

    def unreachable(self, level: Any) -> Float[Array, " runs"]:
        """Return the squared error that no model in the first `level` modes can avoid."""
        lost, squares = self._sum_squares()
        return lost + squares @ (np.arange(self.model.rank) >= level).astype(squares.dtype)

    def truncate(self, rank: int) -> "Reference":
        runs, center = self.runs.truncate(rank, self.model.stack), self.box.center[:, :rank]
        return self.but(
            model=self.model.resize(rank), runs=runs, box=self.box._replace(center=center)
        )

    @property
    def has_table(self) -> bool:
        return self.sharing in ("small forms", "forms")

    def tabulate(self, used: Bool[np.ndarray, " n"] | None = None) -> Table:
        step = FEW_MODES if self.sharing == "small forms" else 2 * FEW_MODES
        room = -(-self.model.rank // step) * step
        return Table.of(self.model, self.runs.inputs.shape[1], room, used)

    @functools.cached_property
    def course(self) -> Course:
        """The course on the device, for calls that no transformation encloses."""
        return jax.device_put(self.lay_out())

    def lay_out(self) -> Course:
        runs, model, xp = self.runs, self.model, namespace(self)
        (k, m), count, (lost, squares) = runs.inputs.shape, runs.first.size, self._sum_squares()
        snapshots, room, rank, inputs = k + BLOCK + 1, count, model.rank, m
        if self.sharing != "nothing":
            snapshots = _round_up(snapshots, 4096, 2)
        if self.sharing not in ("nothing", "snapshots"):
            room = _round_up(count, 16, 8)
        params = runs.params[np.minimum(np.arange(room), count - 1)]
        form: Model | Table = model
        if self.has_table:
            form, inputs = self.tabulate(), m and _round_up(m, 4, 2)
            thetas = evaluate_coefficients(model.terms, runs.params, m)
            params, rank = _pad(thetas, room, _round_up(thetas.shape[1], 64, 4)), form.rank

        gaps, powers = runs.gaps, None
        first_gaps = gaps[runs.first]
        is_odd = (gaps > 0) & (abs(gaps - first_gaps[runs.owner]) > 1e-9 * first_gaps[runs.owner])
        ends = runs.first, runs.last, runs.ts[runs.first], runs.ts[runs.last]
        spacing = first_gaps, runs.max_by_run(gaps), runs.sum_by_run(is_odd.astype(np.int32)) == 0
        clocks = Clock(_pad(runs.ts, snapshots), *(_pad(part, room) for part in (*ends, *spacing)))
        if m and model.reads_inputs:
            own = (xp.asarray(part)[runs.owner] for part in (runs.first, runs.last, runs.held))
            powers = _pad(join_samples(runs.ts, runs.inputs, *own), snapshots - 1, 4, inputs)
        return Course(
            model=form,
            count=np.int32(count),
            clocks=clocks,
            states=_pad(runs.states, snapshots, rank),
            weights=_pad(runs.weights, snapshots),
            params=params,
            powers=powers,
            lost=_pad(lost, room),
            squares=_pad(squares, room, rank),
            box=self.box._replace(center=_pad(self.box.center, room, rank)),
        )


def _round_up(count: int, least: int, factor: int) -> int:
    return least if count <= least else _round_up(count, least * factor, factor)


def _pad(values: Array, *shape: int) -> Array:
    if namespace(values) is jnp:
        return jnp.pad(values, [(0, a - b) for a, b in zip(shape, values.shape, strict=True)])
    padded = np.zeros(shape, values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded
