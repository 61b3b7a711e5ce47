"""Where a ROM was trained, and the checks that keep a prediction from leaving it silently."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.basis import Basis
from jopinf.data.packing import Data
from jopinf.data.reduction import Reduction
from jopinf.data.trajectory import (
    BEFORE,
    Trajectory,
    all_weights,
    check_held,
    inputs_of,
    move_inputs_forward,
    params_of,
)
from jopinf.model.coefficients import Interpolated, Intervals, Params
from jopinf.model.drive import Drive, Samples, list_values
from jopinf.model.model import Model
from jopinf.model.terms import factors
from jopinf.model.tracing import Array, Tree, kernel, on_host
from jopinf.rom.entries import list_quantities
from jopinf.rom.information import FAR, Information
from jopinf.rom.ranges import Ranges
from jopinf.rom.spectra import Point


class Doubts(NamedTuple):
    """Why a run may lie beyond what the training runs can tell."""

    params: Bool[Array, ""]
    gap: Bool[Array, ""]
    start: Bool[Array, ""]
    uninformed: Bool[Array, ""]
    sparse_inputs: Bool[Array, ""]
    between_steps: Bool[Array, ""]
    no_velocity: Bool[Array, ""] | bool = False
    no_history: Bool[Array, ""] | bool = False
    skipped_inputs: Bool[Array, ""] | bool = False
    fed_back: Bool[Array, ""] | bool = False
    far_states: Bool[Array, ""] | bool = False
    far_inputs: Bool[Array, ""] | bool = False


class Start(Tree):
    """How the first training run began, which is where an exported ROM begins.

    Attributes:
        t: The time, after any delays.
        spacing: The usual time between its snapshots.
        states, inputs: A row for that time, after those for any delays. The states are reduced.
        velocity: The reduced velocity of a second-order ROM, if it is known.
    """

    t: Float[Array, ""]
    spacing: Float[Array, ""]
    states: Float[Array, "rows r"]
    params: Float[Array, " p"]
    inputs: Float[Array, "rows m"]
    velocity: Float[Array, " r"] | None = None

    @classmethod
    def of(cls, run: Trajectory, delays: int) -> "Start":
        """Of a reduced run."""
        run = move_inputs_forward(run)
        t, spacing = np.asarray(run.ts[delays]), np.asarray(np.median(np.diff(run.ts)))
        return cls(
            t, spacing, run.states[: delays + 1], params_of(run), inputs_of(run)[: delays + 1]
        )

    def decode(self, basis: Basis, delays: int) -> tuple[Array, Array | None]:
        """Return the full start and any velocity. A curve would move them off their coordinates."""
        rows = self.states[slice(None) if delays else 0, : basis.rank]
        basis = basis.truncate(basis.rank)
        if self.velocity is None:
            return basis.decode(rows), None
        return basis.decode(rows), basis.shapes(self.velocity[: basis.rank], rows)


class Domain(Tree):
    """What the training runs covered. None stands for unknown.

    Attributes:
        params: The least and the greatest parameters, as two rows.
        gaps: The start and end of each interval of the form in which there was no data.
        inputs: The number of inputs.
        held: How their samples are known to hold, as in `Trajectory`: for all, or for each.
        information: Where the regression had any.
        chosen: Whether the fit chose a map or a second order, for which a caller is not prepared.
            Times between the steps, or a missing velocity, are then a doubt.
        duration: That of the longest run.
        start: That of the first run.
        ranges: Those of the states and the inputs.
    """

    params: Float[Array, "2 p"] | None = None
    gaps: Float[Array, "gaps 2"] | None = None
    inputs: int | None = eqx.field(static=True, default=None)
    held: bool | str | tuple[bool | str, ...] = eqx.field(static=True, default=False)
    information: Information | None = None
    chosen: bool = eqx.field(static=True, default=False)
    duration: Float[Array, ""] | None = None
    start: Start | None = None
    ranges: Ranges | None = None

    @classmethod
    def of(cls, runs: Sequence[Trajectory], data: Data, reduction: Reduction) -> "Domain":
        (model, _, stencil), basis = on_host(data), reduction.basis
        _, labels = list_quantities(basis, runs[0].layout)
        is_counted = all_weights(runs) > 0
        reduced = np.vstack([run.states for run in reduction.runs])[is_counted]
        inputs = np.vstack([inputs_of(run) for run in runs])[is_counted]
        params = np.stack([params_of(run) for run in runs])
        seen = stencil.nodes.side[stencil.rows.at[stencil.rows.weight > 0, 0]]
        gaps = [np.zeros((0, 2))]
        for by in dict.fromkeys(factors(model.terms, Intervals)):
            counts, edges = np.histogram(seen, by.edges)
            gaps.append(np.column_stack([edges[:-1], edges[1:]])[counts == 0])
        return cls(
            params=np.stack([params.min(0), params.max(0)]),
            gaps=np.vstack(gaps),
            inputs=inputs_of(runs[0]).shape[1],
            held=_common_timing(runs),
            information=Information.of(data, basis),
            duration=np.array(max(np.ptp(run.ts) for run in runs)),
            ranges=Ranges.of(basis, labels, reduced, inputs),
        )

    def widened(self, earlier: "Domain", model: Model) -> "Domain":
        """This domain together with that of a warm start, whose model is given.

        The start knows of runs that this fit has not seen, so the information is unknown.
        """
        params, gaps = np.asarray(self.params), np.asarray(self.gaps)
        if earlier.params is not None and earlier.params.shape == params.shape:
            both = np.vstack([params, earlier.params])
            params = np.stack([both.min(0), both.max(0)])
        spans = [by.edges[[0, -1]] for by in factors(model.terms, Intervals)]
        middles = gaps.mean(1)
        learned = _inside(middles, np.reshape(spans, (-1, 2)))
        learned &= ~_inside(middles, np.zeros((0, 2)) if earlier.gaps is None else earlier.gaps)
        ranges = self.ranges and earlier.ranges and self.ranges.widen(earlier.ranges)
        known = {"params": params, "gaps": gaps[~learned], "ranges": ranges}
        return dataclasses.replace(self, **known, information=None, chosen=earlier.chosen)

    def allowed_params(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The least and the greatest that count as trained."""
        low, high = params = cast(Array, self.params)
        slack = 1e-6 * (high - low) + 8 * float(jnp.finfo(params.dtype).eps) * abs(params).max(0)
        return low - slack, high + slack

    def doubts(
        self, model: Model, basis: Basis, x0: Array, ts: Array, drive: Drive, states: Array
    ) -> Doubts:
        """Those of a run from the full state `x0`, which gave these reduced states."""
        outside = untrained = start = uninformed = sparse = between = jnp.array(False)
        if self.params is not None and drive.sizes[0]:
            (low, high), params = self.allowed_params(), list_values(drive.params, ts)
            outside = ((params < low[None]) | (params > high[None])).any()
        if self.gaps is not None:
            starts, ends = self.gaps.T
            overlap = jnp.minimum(ends, ts[-1]) - jnp.maximum(starts, ts[0])
            untrained = (overlap > 1e-6 * (ends - starts)).any()
        if (known := self.information) is not None:
            start = known.cannot_hold(basis, x0)
            uninformed = known.leverage(model, ts, drive.tabulated(), states) > FAR
            if isinstance(drive.inputs, Samples) and drive.inputs.ts.size > 1:
                sparse = known.invents(model, drive.inputs)
        if self.chosen and model.step is not None:
            between = ~is_on_steps(ts, model.step)
        doubts = Doubts(outside, untrained, start, uninformed, sparse, between)
        if self.ranges is None:
            return doubts
        if drive.inputs is not None and self.inputs:
            inputs = list_values(drive.inputs, ts)
            doubts = doubts._replace(far_inputs=self.ranges.excludes_inputs(inputs))
        return doubts._replace(far_states=self.ranges.excludes_states(states[:, :: model.stack]))

    @kernel
    def doubts_at(self, point: Point, basis: Basis, given: Array | None, slopes: Any) -> Doubts:
        """Those of a point, at the full state that was `given`; with `slopes`, of its Jacobians."""
        model, x, at = point
        ts, never = at.t[None], jnp.array(False)
        bare = dataclasses.replace(self, information=None)
        doubts = bare.doubts(model, basis, x, ts, Drive(at.params), x[None])
        if self.gaps is not None:
            starts, ends = self.gaps.T
            doubts = doubts._replace(gap=((starts <= at.t) & (at.t < ends)).any())
        # The Jacobian of a linear model is the same at the zero state as where the data is.
        matters = given is not None or ~slopes | (not model.is_linear)
        doubts = doubts._replace(far_states=matters & doubts.far_states)
        if self.ranges is not None and self.inputs:
            far_inputs = self.ranges.excludes_inputs(at.inputs[None])
            doubts = doubts._replace(far_inputs=~slopes & far_inputs)
        if (known := self.information) is None:
            return doubts
        moment = jax.tree.map(lambda a: a[None], at)
        far = matters & (known.leverage_at(model, x[None], moment) > FAR)
        return doubts._replace(
            start=never if given is None else known.cannot_hold(basis, given),
            uninformed=far | (known.leverage_of_params(model, at) > FAR),
            fed_back=slopes & (known.fed_back is not None and known.fed_back > 0),
        )


def _common_timing(runs: Sequence[Trajectory]) -> bool | str | tuple[bool | str, ...]:
    """Return how all runs say that their inputs hold, as one answer if the inputs are alike."""
    count = inputs_of(runs[0]).shape[1]
    said = [check_held(False if run.held is None else run.held, count) for run in runs]
    answers = tuple(
        BEFORE if set(of_input) == {BEFORE} else all(of_input)
        for of_input in zip(*said, strict=True)
    )
    return answers if len(set(answers)) > 1 else next(iter(answers), False)


def undefined(model: Model, drive: Drive) -> ValueError:
    """The refusal of a run that `is_defined` fails."""
    intervals, tables = (factors(model.terms, kind) for kind in (Intervals, Interpolated))
    limits = [f"t from {by.edges[0]:g} to {by.edges[-1]:g}" for by in intervals]
    limits += [
        f"params between the nodes, {table.nodes.min(0)} to {table.nodes.max(0)}"
        for table in tables
        if not table.extrapolate
    ]
    limits += [
        f"params whose {by.through} is finite" for by in factors(model.terms, Params) if by.through
    ]
    for name, part in zip(drive._fields, drive, strict=True):
        if isinstance(part, Samples):
            limits.append(f"times at which the {name} are sampled")
    return ValueError(
        f"the model is defined only for {', and for '.join(dict.fromkeys(limits))}; keep ts and "
        "params inside, or train on runs that cover them."
    )


def is_defined(
    model: Model, ts: Float[Array, " k"], drive: Drive, any_times: bool = False
) -> Bool[Array, ""]:
    """Whether the coefficients and any samples exist all along a run."""
    checks = [by.covers(drive.at(t)) for by in factors(model.terms) for t in (ts[0], ts[-1])]
    if drive.params_vary:
        moments = jax.vmap(Drive(drive.params).at)(ts)
        checks += [jax.vmap(by.covers)(moments).all() for by in factors(model.terms)]
    if model.step is not None and not any_times:
        checks.append(is_on_steps(ts, model.step))
    for samples in (part for part in drive if isinstance(part, Samples)):
        first, last = samples.ts[0], samples.ts[-1]
        slack = 1e-6 * (last - first)
        checks.append((ts[0] >= first - slack) & (ts[-1] <= last + slack))
    return jnp.stack(checks).all()


def is_on_steps(ts: Float[Array, " k"], step: Any) -> Bool[Array, ""]:
    """Whether the times advance by whole steps of a discrete model."""
    steps = (ts - ts[0]) / step
    blur = 4 * np.finfo(ts.dtype).eps * abs(ts).max() / step
    return abs(steps - steps.round()).max() < 1e-3 + 1e-6 * steps[-1] + blur


def _inside(times: np.ndarray, spans: Any) -> np.ndarray:
    starts, ends = np.asarray(spans).T
    return ((starts < times[:, None]) & (times[:, None] < ends)).any(1)
