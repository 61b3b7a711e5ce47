"""Reduced states augmented with velocities (`order=2`) or with earlier values (`delays=`).

A model of the augmented state is of first order, so the other modules treat it like any other
model. The coordinates of one mode are adjacent, as in (x₁, v₁, x₂, v₂, …), so that a model of fewer
modes is a leading block of a larger one, as the nested search requires. `Training.of` applies the
augmentation to the reduced runs and to the form.
"""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
from jaxtyping import Float

from jopinf.data.derivatives import find_time_gaps, split_at_jumps
from jopinf.data.trajectory import Trajectory, get_inputs, get_jumps, get_snapshot_weights
from jopinf.errors import require
from jopinf.model.coefficients import Inputs, Product
from jopinf.model.model import Model, list_lags
from jopinf.model.terms import Form, Term, parse_form

# Velocities are estimated with splines of this degree.
SPLINE_DEGREE = 7


class Memory(NamedTuple):
    """The settings by which a reduced state is augmented.

    Attributes:
        order: 2 if each mode has a velocity as well as a position, and otherwise 1.
        delays: The number of earlier values of each mode that a discrete-time model keeps.
        feedthrough: True if the next input acts on the next state of a discrete-time model.
        rate: The number by which velocities are divided, to give them the size of the positions. It
            is None for order 1, and until `augment_runs` or a warm start sets it.
    """

    order: int = 1
    delays: int = 0
    feedthrough: bool = False
    rate: float | None = None

    @classmethod
    def of(cls, order: int, delays: int, feedthrough: bool, start: Model | None) -> "Memory":
        """Build the settings from the arguments of `fit`, with the rate of any starting model."""
        rate = None if start is None or start.rate is None else float(start.rate)
        return cls(order, delays, bool(feedthrough), rate)

    @property
    def lags(self) -> tuple[int, ...]:
        """The steps by which the inputs of a map are delayed. A lag of -1 is the next input."""
        return list_lags(self.delays, self.feedthrough)

    @property
    def stack(self) -> int:
        """The number of coordinates of each mode."""
        return self.order + self.delays

    def check(
        self, form: Form, runs: Sequence[Trajectory], discrete: bool, start: Model | None
    ) -> None:
        """Raise a `ValueError` if these settings are invalid, or conflict with the fit."""
        terms, known = parse_form(form)
        order, delays, feedthrough, _ = self
        is_integer = isinstance(order, numbers.Integral)
        require(is_integer and order in (1, 2), f"order must be 1 or 2; found {order!r}.")
        require(
            isinstance(delays, numbers.Integral) and delays >= 0,
            f"delays must be a whole number of steps, 0 or more; found {delays!r}.",
        )
        require(discrete or not delays, "delays are steps of a map; pass discrete=True with them.")
        require(
            not feedthrough or (discrete and runs[0].inputs is not None),
            "feedthrough lets the next input act on the next state of a map; pass discrete=True "
            "and inputs, or declare what answers at once as outputs.",
        )
        require(
            order == 1 or not discrete,
            "order=2 is for continuous models; a map gets the same memory with delays=1.",
        )
        require(
            order == 2 or not any(term.positions_only for term in terms),
            "positions_only tells positions from velocities; pass order=2, or drop it.",
        )
        require(
            start is None or (start.stack, start.feedthrough) == (self.stack, feedthrough),
            "start and this fit differ in order=, delays= or feedthrough=; make them agree.",
        )
        if self.stack == 1:
            return
        require(
            not known and all(term.entries is None and term.mask is None for term in terms),
            "known entries, masks and Known functions are written for one coordinate to a mode, so "
            "they cannot go with order= or delays=; put the further values into the states.",
        )
        allowed = (None, "symmetric", "dissipative") if order == 2 else (None,)
        require(
            all(term.structure in allowed and not term.energy_preserving for term in terms),
            "with delays= or order=2 the energy is no sum of squares, so this structure keeps "
            "nothing; drop it, or with order=2 use 'symmetric' or 'dissipative'.",
        )
        shortest, min_length = min(map(len, runs)), delays + 2 if delays else 5
        require(
            shortest >= min_length,
            f"a run has {shortest} snapshots, where order= and delays= need {min_length}; "
            "leave it out.",
        )

    def find_usable_snapshots(self, run: Trajectory) -> slice:
        """Return the slice of a run's snapshots for which all coordinates are available.

        Delays use up the first snapshots. Estimated velocities lose some at both ends, where the
        slope of a spline is inaccurate.
        """
        if self.order == 1 or run.derivatives is not None:
            return slice(self.delays, None)
        edge = min(len(run) // 8, max(4, min(len(run) // 25, 20)))
        # If the inputs change mostly near the ends, as in an impact test, the ends are needed.
        input_changes = (np.diff(get_inputs(run), axis=0) ** 2).sum(1)
        edge = min(edge, 2) if input_changes[edge:-edge].sum() < 0.5 * input_changes.sum() else edge
        return slice(edge, len(run) - edge)

    def augment_runs(self, runs: Sequence[Trajectory]) -> tuple["Memory", list[Trajectory]]:
        """Return these settings with their `rate` filled in, and the augmented reduced runs."""
        if self.order == 1:
            return self, [self._add_delays(run) if len(self.lags) > 1 else run for run in runs]
        run_velocities = [find_velocities(run)[self.find_usable_snapshots(run)] for run in runs]
        runs = [run[self.find_usable_snapshots(run)] for run in runs]
        speed = np.linalg.norm(np.vstack(run_velocities))
        amplitude = np.linalg.norm(np.vstack([run.states - run.states.mean(0) for run in runs]))
        rate = self.rate or (speed / amplitude if speed and amplitude else 1 / np.ptp(runs[0].ts))
        return self._replace(rate=float(rate)), [
            dataclasses.replace(run, states=interleave([run.states, v / rate]), derivatives=None)
            for run, v in zip(runs, run_velocities, strict=True)
        ]

    def augment_form(self, form: Form, rank: int, inputs: int) -> Form:
        """Return the form for the augmented state of `rank` modes and this number of `inputs`.

        The form gains a known linear term, which links each position to its velocity, or shifts the
        delayed values by one step. Coefficients that select inputs select them at every lag.
        """
        terms, known = parse_form(form)
        terms = tuple(dataclasses.replace(t, by=self._add_lags(t.by, inputs)) for t in terms)
        if self.stack == 1:
            return [*terms, *known] if self.feedthrough else form
        shift = np.eye(self.stack, k=1 if self.order == 2 else -1)
        return [*terms, Term(1, entries=np.kron(np.eye(rank), shift))]

    def _add_lags(self, by: Any, input_count: int) -> Any:
        """Return a coefficient that reads its inputs at every lag, ordered as in `_add_delays`."""
        if isinstance(by, Product):
            return Product(tuple(self._add_lags(factor, input_count) for factor in by.parts))
        if not isinstance(by, Inputs) or by.index is None or not input_count:
            return by
        selected = dict.fromkeys(i % input_count for i in by.index)
        return Inputs(
            [i + block * input_count for block in range(len(self.lags)) for i in selected]
        )

    def mark_model(self, model: Model) -> Model:
        """Return a copy of the model that records these settings."""
        rate = None if self.rate is None else np.asarray(self.rate, model.scale.dtype)
        return dataclasses.replace(model, stack=self.stack, rate=rate, feedthrough=self.feedthrough)

    def _add_delays(self, run: Trajectory) -> Trajectory:
        """Return a run with its delayed states, and with a block of inputs for each lag.

        A snapshot has weight zero if any of the snapshots in its augmented state has.
        """
        present, weights = np.arange(self.delays, len(run)), get_snapshot_weights(run)
        past = [present - lag for lag in range(self.delays + 1)]
        input_rows = [np.minimum(present - lag, len(run) - 1) for lag in self.lags]
        return dataclasses.replace(
            run[self.delays :],
            states=interleave([run.states[at] for at in past]),
            inputs=None if run.inputs is None else np.hstack([run.inputs[at] for at in input_rows]),
            derivatives=None,
            weights=weights[present] * (weights[past].min(0) > 0),
            held=True,
        )


def interleave(arrays: Sequence[Float[np.ndarray, "k r"]]) -> Float[np.ndarray, "k _"]:
    """Merge arrays so that their columns for the same mode are adjacent."""
    return np.stack(arrays, axis=-1).reshape(len(arrays[0]), -1)


def find_velocities(run: Trajectory) -> Float[np.ndarray, "k r"]:
    """Return a reduced run's given derivatives, or else estimate them with splines.

    No spline crosses a jump or a gap in the times.
    """
    if run.derivatives is not None:
        return run.derivatives
    slopes = np.gradient(run.states, run.ts, axis=0)
    for stretch in split_at_jumps(run.ts, get_jumps(run), find_time_gaps(run.ts)):
        slopes[stretch] = _estimate_slopes(run.ts[stretch], run.states[stretch])
    return slopes


def _estimate_slopes(ts: Float[np.ndarray, " k"], states: Float[np.ndarray, "k r"]) -> np.ndarray:
    """Return each mode's slopes, from an interpolating spline or, under noise, a smoothing one.

    Generalised cross-validation chooses the number of spline coefficients for each mode.
    """
    k, degree = ts.size, min(SPLINE_DEGREE, ts.size - 1 - ts.size % 2)
    slopes = scipy.interpolate.make_interp_spline(ts, states, degree)(ts, 1)
    best_risk, count, half = None, 2 * k // 3, (degree + 1) // 2
    while count > degree:
        sites = np.interp(np.linspace(0, k - 1, count), np.arange(k), ts)
        knots = np.r_[[ts[0]] * (degree + 1), sites[half:-half], [ts[-1]] * (degree + 1)]
        spline = scipy.interpolate.make_lsq_spline(ts, states, knots, degree)
        risk = ((spline(ts) - states) ** 2).sum(0) / (k - count) ** 2
        # A mode for which the finest smoothing spline is best has no noise to remove, so it keeps
        # the slopes of the interpolating spline.
        if best_risk is not None:
            slopes = np.where(risk < best_risk, spline(ts, 1), slopes)
        best_risk = risk if best_risk is None else np.minimum(best_risk, risk)
        count = 5 * count // 6
    return slopes
