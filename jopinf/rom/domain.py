"""The region that the training runs covered, and the checks that a prediction stays within it.

A fit stores a `Domain` in its ROM. `forecast` and the ROM's linearisations compare their arguments
and states with it. The result is a set of `ExtrapolationFlags`, which `jopinf.rom.extrapolation`
turns into warnings. `is_defined` is the stricter check that the model can be evaluated at all.
"""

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
    check_held,
    get_inputs,
    get_params,
    join_snapshot_weights,
    move_inputs_forward,
)
from jopinf.model.coefficients import Interpolated, Intervals, Params
from jopinf.model.drive import Drive, Samples, list_values
from jopinf.model.model import Model
from jopinf.model.terms import find_coefficients
from jopinf.model.tracing import Array, Tree, kernel, on_host
from jopinf.rom.entries import list_quantities
from jopinf.rom.leverage import MAX_LEVERAGE, Information
from jopinf.rom.ranges import Ranges
from jopinf.rom.spectra import Point


class ExtrapolationFlags(NamedTuple):
    """One flag for each way in which a run or a point can go beyond the training data.

    Attributes:
        params: A parameter lies outside its training range.
        gap: The time enters an interval of the form that had no training data.
        start: The basis represents the given full state much worse than the training snapshots.
        high_leverage: The leverage is high, so the regression did not determine the model here.
        sparse_inputs: The input samples are too far apart to be interpolated reliably.
        between_steps: The fit chose a discrete model, and a time falls between its steps.
        no_velocity: The fit chose a second order, and the caller gave no velocity.
        no_history: A delay model lacks the inputs before the start of the run.
        skipped_inputs: The input samples skip steps of a model with delays or feedthrough.
        fed_back: A training input was a linear function of the state, so the Jacobians with respect
            to the state and to the inputs cannot be told apart.
        far_states: A quantity of the state lies far outside its training range.
        far_inputs: An input lies far outside its training range.
    """

    params: Bool[Array, ""]
    gap: Bool[Array, ""]
    start: Bool[Array, ""]
    high_leverage: Bool[Array, ""]
    sparse_inputs: Bool[Array, ""]
    between_steps: Bool[Array, ""]
    no_velocity: Bool[Array, ""] | bool = False
    no_history: Bool[Array, ""] | bool = False
    skipped_inputs: Bool[Array, ""] | bool = False
    fed_back: Bool[Array, ""] | bool = False
    far_states: Bool[Array, ""] | bool = False
    far_inputs: Bool[Array, ""] | bool = False


class Start(Tree):
    """The beginning of the first training run, which is the default start of an exported ROM.

    Attributes:
        t: The initial time. For a model with d delays, this is the time of snapshot d.
        spacing: The median time between the run's snapshots.
        states: The reduced states up to and including the time `t`, oldest first.
        params: The parameters of the run.
        inputs: The inputs at the times of `states`.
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
        """Take the start from a run whose states are reduced."""
        run = move_inputs_forward(run)
        t, spacing = np.asarray(run.ts[delays]), np.asarray(np.median(np.diff(run.ts)))
        return cls(
            t, spacing, run.states[: delays + 1], get_params(run), get_inputs(run)[: delays + 1]
        )

    def decode(self, basis: Basis, delays: int) -> tuple[Array, Array | None]:
        """Return the initial full state (with delays, all rows) and the velocity, or None.

        The linear decoder is used, because the result of a curved one might not encode to the same
        reduced state again.
        """
        rows = self.states[slice(None) if delays else 0, : basis.rank]
        basis = basis.truncate(basis.rank)
        if self.velocity is None:
            return basis.decode(rows), None
        return basis.decode(rows), basis.shapes(self.velocity[: basis.rank], rows)


class Domain(Tree):
    """The parameters, times, states and inputs that the training runs covered.

    A field is None if it is unknown, as for a ROM that was not fitted here, and the checks that
    need it are then skipped.

    Attributes:
        params: The least and the greatest value of each parameter, as two rows.
        gaps: The start and end of each interval of the form that had no training data.
        inputs: The number of inputs.
        held: The behaviour of the inputs between samples, as in `Trajectory`: one value for all
            inputs, or one for each.
        information: The data for the check by leverage.
        chosen: True if the fit itself chose a discrete model or a second order, which the caller
            may not expect. Times between the steps then give a warning in place of an error, and a
            missing velocity gives a warning too.
        duration: The duration of the longest run.
        start: The beginning of the first run.
        ranges: The ranges of the states and the inputs.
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
        """Measure the domain of the training runs. The caller sets `start` and `chosen`."""
        (model, _, stencil), basis = on_host(data), reduction.basis
        _, labels = list_quantities(basis, runs[0].layout)
        is_counted = join_snapshot_weights(runs) > 0
        reduced = np.vstack([run.states for run in reduction.runs])[is_counted]
        inputs = np.vstack([get_inputs(run) for run in runs])[is_counted]
        params = np.stack([get_params(run) for run in runs])
        training_times = stencil.nodes.side[stencil.rows.at[stencil.rows.weight > 0, 0]]
        gaps = [np.zeros((0, 2))]
        for by in dict.fromkeys(find_coefficients(model.terms, Intervals)):
            counts, edges = np.histogram(training_times, by.edges)
            gaps.append(np.column_stack([edges[:-1], edges[1:]])[counts == 0])
        return cls(
            params=np.stack([params.min(0), params.max(0)]),
            gaps=np.vstack(gaps),
            inputs=get_inputs(runs[0]).shape[1],
            held=_find_common_timing(runs),
            information=Information.of(data, basis),
            duration=np.array(max(np.ptp(run.ts) for run in runs)),
            ranges=Ranges.of(basis, labels, reduced, inputs),
        )

    def widen(self, earlier: "Domain", model: Model) -> "Domain":
        """Return the union of this domain and that of a warm start, whose model is `model`.

        The warm start was trained on runs that this fit has not seen, so the leverage cannot be
        computed, and the result has no `information`.
        """
        params, gaps = np.asarray(self.params), np.asarray(self.gaps)
        if earlier.params is not None and earlier.params.shape == params.shape:
            both = np.vstack([params, earlier.params])
            params = np.stack([both.min(0), both.max(0)])
        # A gap is closed if it lies within the warm start's intervals, and was no gap there.
        spans = [by.edges[[0, -1]] for by in find_coefficients(model.terms, Intervals)]
        middles = gaps.mean(1)
        earlier_gaps = np.zeros((0, 2)) if earlier.gaps is None else earlier.gaps
        is_closed = _is_inside(middles, np.reshape(spans, (-1, 2)))
        is_closed &= ~_is_inside(middles, earlier_gaps)
        ranges = self.ranges and earlier.ranges and self.ranges.widen(earlier.ranges)
        merged = {"params": params, "gaps": gaps[~is_closed], "ranges": ranges}
        return dataclasses.replace(self, **merged, information=None, chosen=earlier.chosen)

    def find_param_limits(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """Return the lower and upper limits of the parameters, with slack for round-off."""
        low, high = params = cast(Array, self.params)
        slack = 1e-6 * (high - low) + 8 * float(jnp.finfo(params.dtype).eps) * abs(params).max(0)
        return low - slack, high + slack

    def check_run(
        self, model: Model, basis: Basis, x0: Array, ts: Array, drive: Drive, states: Array
    ) -> ExtrapolationFlags:
        """Check a run for extrapolation.

        The run began at the full state `x0`, and `states` holds the model's coordinates at `ts`.
        The flags for a missing velocity and for missing inputs are left to the caller.
        """
        params_outside = enters_gap = poor_start = jnp.array(False)
        high_leverage = sparse_inputs = between_steps = jnp.array(False)
        if self.params is not None and drive.sizes[0]:
            (low, high), params = self.find_param_limits(), list_values(drive.params, ts)
            params_outside = ((params < low[None]) | (params > high[None])).any()
        if self.gaps is not None:
            starts, ends = self.gaps.T
            overlap = jnp.minimum(ends, ts[-1]) - jnp.maximum(starts, ts[0])
            enters_gap = (overlap > 1e-6 * (ends - starts)).any()
        if (information := self.information) is not None:
            poor_start = information.is_poorly_represented(basis, x0)
            leverage = information.measure_run(model, ts, drive.tabulated(), states)
            high_leverage = leverage > MAX_LEVERAGE
            if isinstance(drive.inputs, Samples) and drive.inputs.ts.size > 1:
                sparse_inputs = information.is_undersampled(model, drive.inputs)
        if self.chosen and model.step is not None:
            between_steps = ~is_on_steps(ts, model.step)
        flags = ExtrapolationFlags(
            params_outside, enters_gap, poor_start, high_leverage, sparse_inputs, between_steps
        )
        if self.ranges is None:
            return flags
        if drive.inputs is not None and self.inputs:
            inputs = list_values(drive.inputs, ts)
            flags = flags._replace(far_inputs=self.ranges.excludes_inputs(inputs))
        return flags._replace(far_states=self.ranges.excludes_states(states[:, :: model.stack]))

    @kernel
    def check_point(
        self, point: Point, basis: Basis, full_state: Array | None, for_jacobians: Any
    ) -> ExtrapolationFlags:
        """Check a single point for extrapolation.

        Args:
            point: The model, its coordinates and its drive.
            basis: The basis of the ROM.
            full_state: The full state that the user gave, or None.
            for_jacobians: True if the Jacobians at the point are to be used, and False if the point
                itself is the result, as a steady state is.
        """
        model, x, at = point
        ts = at.t[None]
        without_leverage = dataclasses.replace(self, information=None)
        flags = without_leverage.check_run(model, basis, x, ts, Drive(at.params), x[None])
        # A single instant overlaps no interval, so the test for gaps differs from that of a run.
        if self.gaps is not None:
            starts, ends = self.gaps.T
            flags = flags._replace(gap=((starts <= at.t) & (at.t < ends)).any())
        # The Jacobian of a linear model does not depend on the state, so the default zero state is
        # no extrapolation, however far it lies from the data.
        state_matters = full_state is not None or ~for_jacobians | (not model.is_linear)
        flags = flags._replace(far_states=state_matters & flags.far_states)
        if self.ranges is not None and self.inputs:
            far_inputs = self.ranges.excludes_inputs(at.inputs[None])
            flags = flags._replace(far_inputs=~for_jacobians & far_inputs)
        if (information := self.information) is None:
            return flags
        moment = jax.tree.map(lambda a: a[None], at)
        is_state_far = information.measure_states(model, x[None], moment) > MAX_LEVERAGE
        poor_start = jnp.array(False)
        if full_state is not None:
            poor_start = information.is_poorly_represented(basis, full_state)
        are_params_far = information.measure_params(model, at) > MAX_LEVERAGE
        has_feedback = information.fed_back is not None and information.fed_back > 0
        return flags._replace(
            start=poor_start,
            high_leverage=(state_matters & is_state_far) | are_params_far,
            fed_back=for_jacobians & has_feedback,
        )


def _find_common_timing(runs: Sequence[Trajectory]) -> bool | str | tuple[bool | str, ...]:
    """Return the `held` on which all runs agree: one value, or a tuple if the inputs differ."""
    count = get_inputs(runs[0]).shape[1]
    timings_by_run = [check_held(False if run.held is None else run.held, count) for run in runs]
    timings = tuple(
        BEFORE if set(of_input) == {BEFORE} else all(of_input)
        for of_input in zip(*timings_by_run, strict=True)
    )
    return timings if len(set(timings)) > 1 else next(iter(timings), False)


def make_undefined_error(model: Model, drive: Drive) -> ValueError:
    """Return the error to raise for a run that fails `is_defined`, which lists the limits."""
    intervals, tables = (find_coefficients(model.terms, kind) for kind in (Intervals, Interpolated))
    limits = [f"t from {by.edges[0]:g} to {by.edges[-1]:g}" for by in intervals]
    limits += [
        f"params between the nodes, {table.nodes.min(0)} to {table.nodes.max(0)}"
        for table in tables
        if not table.extrapolate
    ]
    limits += [
        f"params whose {by.through} is finite"
        for by in find_coefficients(model.terms, Params)
        if by.through
    ]
    for name, signal in zip(drive._fields, drive, strict=True):
        if isinstance(signal, Samples):
            limits.append(f"times at which the {name} are sampled")
    return ValueError(
        f"the model is defined only for {', and for '.join(dict.fromkeys(limits))}; keep ts and "
        "params inside, or train on runs that cover them."
    )


def is_defined(
    model: Model, ts: Float[Array, " k"], drive: Drive, any_times: bool = False
) -> Bool[Array, ""]:
    """Return True if the coefficients and any samples exist along the whole run.

    The times must also lie on the steps of a discrete model, unless `any_times` is True.
    """
    checks = [
        by.covers(drive.at(t)) for by in find_coefficients(model.terms) for t in (ts[0], ts[-1])
    ]
    if drive.params_vary:
        moments = jax.vmap(Drive(drive.params).at)(ts)
        checks += [jax.vmap(by.covers)(moments).all() for by in find_coefficients(model.terms)]
    if model.step is not None and not any_times:
        checks.append(is_on_steps(ts, model.step))
    for samples in (signal for signal in drive if isinstance(signal, Samples)):
        first, last = samples.ts[0], samples.ts[-1]
        slack = 1e-6 * (last - first)
        checks.append((ts[0] >= first - slack) & (ts[-1] <= last + slack))
    return jnp.stack(checks).all()


def is_on_steps(ts: Float[Array, " k"], step: Any) -> Bool[Any, ""]:
    """Return True if the times advance by whole steps of a discrete model, up to round-off."""
    steps = (ts - ts[0]) / step
    round_off = 4 * np.finfo(ts.dtype).eps * abs(ts).max() / step
    return abs(steps - steps.round()).max() < 1e-3 + 1e-6 * steps[-1] + round_off


def _is_inside(times: np.ndarray, spans: Any) -> np.ndarray:
    """Return for each time whether it lies strictly inside any of the (start, end) `spans`."""
    starts, ends = np.asarray(spans).T
    return ((starts < times[:, None]) & (times[:, None] < ends)).any(1)
