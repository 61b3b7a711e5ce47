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
from jopinf.data.trajectory import (
    BEFORE,
    Trajectory,
    acts_before,
    are_steps,
    check_finite,
    check_held,
    check_params,
    check_samples,
    inputs_of,
    move_inputs_forward,
    params_of,
    real,
)
from jopinf.errors import ExtrapolationWarning, require, warn
from jopinf.model.coefficients import Function, Inputs, Interpolated, Intervals, Params
from jopinf.model.drive import Drive, Samples
from jopinf.model.functions import Signal
from jopinf.model.model import Model
from jopinf.model.terms import factors
from jopinf.model.tracing import Array, Tree, is_traced, kernel, native, on_host
from jopinf.rom.information import FAR, Information
from jopinf.rom.readout import Readout, all_terms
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


class Start(Tree):
    """How the first training run began, which is where an exported ROM begins.

    Attributes:
        t: The time, after any delays.
        spacing: The usual time between its snapshots.
        states, inputs: A row for that time, after those for any delays. The states are reduced.
    """

    t: Float[Array, ""]
    spacing: Float[Array, ""]
    states: Float[Array, "rows r"]
    params: Float[Array, " p"]
    inputs: Float[Array, "rows m"]

    @classmethod
    def of(cls, run: Trajectory, delays: int) -> "Start":
        """Of a reduced run."""
        run = move_inputs_forward(run)
        t, spacing = np.asarray(run.ts[delays]), np.asarray(np.median(np.diff(run.ts)))
        return cls(
            t, spacing, run.states[: delays + 1], params_of(run), inputs_of(run)[: delays + 1]
        )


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
    """

    params: Float[Array, "2 p"] | None = None
    gaps: Float[Array, "gaps 2"] | None = None
    inputs: int | None = eqx.field(static=True, default=None)
    held: bool | str | tuple[bool | str, ...] = eqx.field(static=True, default=False)
    information: Information | None = None
    chosen: bool = eqx.field(static=True, default=False)
    duration: Float[Array, ""] | None = None
    start: Start | None = None

    @classmethod
    def of(cls, runs: Sequence[Trajectory], data: Data, basis: Basis) -> "Domain":
        model, _, stencil = on_host(data)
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
        return dataclasses.replace(
            self, params=params, gaps=gaps[~learned], information=None, chosen=earlier.chosen
        )

    def drive(
        self, model: Model, ts: Any, params: Any, inputs: Any, held: Any, readout: Readout | None
    ) -> Drive:
        """What the user gave as `params` and `inputs`, checked against the training runs'."""
        dtype = model.scale.dtype
        params, signal = np.zeros(0) if params is None else check_params(params), inputs
        if isinstance(inputs, Samples):
            held = inputs.held if held is None else held
            signal = self._sampled(inputs.ts, inputs.values, held, dtype)
            if inputs.before is not None:
                signal = dataclasses.replace(signal, before=inputs.before)
        elif callable(inputs):
            signal = Signal.of(inputs, dtype)
        elif inputs is not None:
            signal = self._sampled(ts, inputs, held, dtype)

        def check(name: str, values: Any, found: int, trained: int | None, needed: object) -> None:
            needed = needed or factors(model.terms, Function) or model.known
            require(
                trained is None or found == trained or not (found or needed),
                f"{name} has {found} values, but the ROM was trained with {trained}; "
                + (f"pass {name}= as in its training runs." if trained else "leave them out."),
            )
            if values is not None and not is_traced(values):
                check_finite(values, name)

        trained = None if self.params is None else self.params.shape[-1]
        terms = all_terms(model, readout)
        check("params", params, params.size, trained, factors(terms, (Params, Interpolated)))
        found, needed = signal.count if signal else 0, readout or factors(model.terms, Inputs)
        check("inputs", getattr(signal, "values", None), found, self.inputs, needed)
        return Drive(params.astype(dtype), signal)

    def _sampled(self, ts: Any, values: Any, held: Any, dtype: Any) -> Samples:
        ts = native(real(ts, "ts"))
        values = check_samples(values, ts.size, "inputs")
        count = values.shape[1]
        trained = self.held if count == self.inputs else False
        before = acts_before(trained if held is None else held, count)
        if held is None:
            held = np.array(check_held(trained, count), bool) | are_steps(values)
        elif not is_traced(held):
            held = np.array(check_held(held, count), bool)
        return Samples(
            ts.astype(dtype), values.astype(dtype), held, before if before.any() else None
        )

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
        if self.params is not None and drive.params.size:
            low, high = self.allowed_params()
            outside = ((drive.params < low) | (drive.params > high)).any()
        if self.gaps is not None:
            starts, ends = self.gaps.T
            overlap = jnp.minimum(ends, ts[-1]) - jnp.maximum(starts, ts[0])
            untrained = (overlap > 1e-6 * (ends - starts)).any()
        if (known := self.information) is not None:
            start = known.cannot_hold(basis, x0)
            uninformed = known.leverage(model, ts, drive.tabulated(), states, basis.degree) > FAR
            if isinstance(drive.inputs, Samples) and drive.inputs.ts.size > 1:
                sparse = known.invents(model, drive.inputs)
        if self.chosen and model.step is not None:
            between = ~is_on_steps(ts, model.step)
        return Doubts(outside, untrained, start, uninformed, sparse, between)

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
        if (known := self.information) is None:
            return doubts
        # The Jacobian of a linear model is the same at the zero state as where the data is.
        matters = given is not None or ~slopes | (not model.is_linear)
        far = matters & (
            known.leverage_at(model, x[None], jax.tree.map(lambda a: a[None], at), basis.degree)
            > FAR
        )
        return doubts._replace(
            start=never if given is None else known.cannot_hold(basis, given),
            uninformed=far | (known.leverage_of_params(model, at) > FAR),
            fed_back=slopes & (known.fed_back is not None and known.fed_back > 0),
        )

    def warn_of(self, doubts: Doubts, drive: Drive, state: str = "x0") -> None:
        if doubts.params:
            params, (low, high) = jax.lax.stop_gradient((drive.params, jnp.asarray(self.params)))
            doubt(
                f"params {params} lie outside the trained range, {low} to {high}; check the "
                "result, or add a training run there."
            )
        if doubts.gap:
            gaps = np.asarray(jax.lax.stop_gradient(self.gaps)).tolist()
            doubt(
                f"the time enters intervals in which there was no training data, among {gaps}, so "
                "their "
                "operators are zero; add runs that cover them."
            )
        if doubts.start:
            doubt(
                f"the basis cannot hold {state}, so its projection is taken, which misses a good "
                "part of it; add a training run from such a state, or raise the rank."
            )
        elif doubts.uninformed and not (doubts.params or doubts.gap):
            doubt(
                "this question meets states, params or inputs, or a combination of them, on which "
                "the "
                "training runs say next to nothing; check the result, or add runs that vary "
                "each of them independently and as widely as here."
            )
        if doubts.sparse_inputs:
            doubt(
                "the inputs are sampled too sparsely to tell what they do between the samples; "
                "pass finer ones as kernels.Samples, a function of t, or held=True if they hold."
            )
        if doubts.fed_back:
            doubt(
                "in the training runs an input followed from the state, as under feedback, so they "
                "cannot tell its effect from the model's own; add a run with an independent input."
            )
        if doubts.between_steps:
            doubt(
                "the fit chose a discrete model, and ts falls between its steps, where the states "
                "were interpolated; keep to the training step, or fit with discrete=False."
            )
        if doubts.no_velocity:
            doubt(
                "the fit chose a model of second order, and this run was started at rest; pass "
                "velocity=, zero if that is right, or fit with order=1."
            )
        if doubts.no_history:
            doubt(
                "this model also needs the inputs at the earlier states in x0, and took the first "
                "sample for them; put those inputs before the others, or pass a function of t."
            )
        if doubts.skipped_inputs:
            doubt(
                "the inputs skip steps of the model, and were interpolated there; pass one for "
                "each step, a function of t, or held=True if they hold."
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


def doubt(message: str) -> None:
    warn(message, ExtrapolationWarning)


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
    limits += ["times at which the inputs are sampled"] * isinstance(drive.inputs, Samples)
    return ValueError(
        f"the model is defined only for {', and for '.join(dict.fromkeys(limits))}; keep ts and "
        "params inside, or train on runs that cover them."
    )


def is_defined(
    model: Model, ts: Float[Array, " k"], drive: Drive, any_times: bool = False
) -> Bool[Array, ""]:
    """Whether the coefficients and any sampled inputs exist all along a run."""
    checks = [by.covers(drive.at(t)) for by in factors(model.terms) for t in (ts[0], ts[-1])]
    if model.step is not None and not any_times:
        checks.append(is_on_steps(ts, model.step))
    if isinstance(drive.inputs, Samples):
        first, last = drive.inputs.ts[0], drive.inputs.ts[-1]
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
