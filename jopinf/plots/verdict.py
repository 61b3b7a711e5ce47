"""The first table of the report: what an engineer needs to know before trusting a ROM.

`TestedRun` compares the ROM with one run of the report, and `list_verdict_rows` sums up those tests
and the fit's record in plain sentences. `report.py` turns both into HTML.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jopinf.data.trajectory import Trajectory
from jopinf.errors import silence
from jopinf.rom.coverage import Coverage, measure_coverage
from jopinf.rom.entries import list_quantities
from jopinf.rom.equation import write_equation
from jopinf.rom.measures import Errors, evaluate, pool_errors
from jopinf.rom.prediction import Prediction
from jopinf.rom.record import Accuracy
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import match_run, predict_after_history, time_predictions
from jopinf.rom.summary import (
    describe_blending,
    describe_error_unit,
    describe_largest_error,
    format_error,
    list_shortcomings,
)
from jopinf.rom.timescales import describe_time_constants
from jopinf.wording import format_percent


class TestedRun(NamedTuple):
    """A run of the report, with the ROM's prediction of it and the errors of that prediction.

    Attributes:
        name: The name under which the report shows the run.
        run: The run, matched to the ROM's training data.
        errors: The result of `evaluate`.
        seen_until: The time up to which the run was training data: −inf if none of it was, and NaN
            if the ROM does not record its training runs.
        warnings: The warnings of the prediction, and a sentence for each way in which it is poor.
        prediction: The prediction with its error bars, as `predict_after_history` gives it.
        coverage: The coverage of those error bars, at the times after `seen_until`.
    """

    name: str
    run: Trajectory
    errors: Errors
    seen_until: float
    warnings: list[str]
    prediction: Prediction
    coverage: Coverage

    @classmethod
    def of(cls, rom: ROM, name: str, run: Trajectory) -> "TestedRun":
        """Test the ROM on a run, and collect the warnings without issuing them."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = match_run(rom, run)
            errors = evaluate(rom, run)
        notes = [f"{name}: {warning.message}" for warning in caught]
        if errors.ok:
            notes += list_shortcomings(name, errors.accuracy)
        else:
            notes.append(f"the ROM {errors.failure} on {name}.")
        seen_until, after_history = _find_seen_until(rom, run), run[rom.model.delays :]
        with silence():
            prediction = predict_after_history(rom, run, std=True)
        coverage = measure_coverage(rom, prediction, after_history, after_history.ts > seen_until)
        return cls(name, run, errors, seen_until, notes, prediction, coverage)

    @property
    def is_unseen(self) -> np.ndarray:
        """The mask of the snapshots that are known not to be training data."""
        return self.errors.ts > self.seen_until

    @property
    def role(self) -> str:
        """A phrase that tells whether the run was training data."""
        if np.isnan(self.seen_until):
            return "not recorded"
        if self.is_unseen.all() or not self.is_unseen.any():
            return "unseen" if self.is_unseen.any() else "trained on"
        return f"unseen after t = {self.seen_until:g}"

    @property
    def worst(self) -> Accuracy:
        """The accuracy of the quantity or output that has the largest error."""
        return _find_worst(self.errors.accuracy)


def _find_worst(accuracy: Sequence[Accuracy]) -> Accuracy:
    return max(accuracy, key=lambda quantity: np.nan_to_num(quantity.error))


def _describe_accuracy(quantity: Accuracy) -> str:
    largest = f" and at most {quantity.largest:.3g}" if np.isfinite(quantity.largest) else ""
    share = f"{format_percent(quantity.error)} of its variation"
    return f"{quantity.name} is off by {share} (RMS {quantity.rms:.3g}{largest}, in its own units)"


def _find_seen_until(rom: ROM, run: Trajectory) -> float:
    """Return the time up to which a run was training data, as `TestedRun.seen_until` defines it.

    The run continues a training run if they share at least two times, and their reduced states
    agree at all shared times. Equal parameters and starts would not do, as the inputs may differ.
    """
    sample = rom.record and rom.record.sample
    if not sample:
        return np.nan
    nearest = np.searchsorted((run.ts[1:] + run.ts[:-1]) / 2, sample.ts)
    is_shared = np.abs(run.ts[nearest] - sample.ts) <= 1e-6 * np.ptp(run.ts)
    needed, rows = np.unique(nearest[is_shared], return_inverse=True)
    states = np.array([rom.basis.encode(np.asarray(run.states[i])) for i in needed.tolist()])
    distances = np.abs(states.reshape(-1, rom.rank)[rows] - sample.states[is_shared]).max(1)
    owners, tolerance = sample.run[is_shared], 1e-5 * np.abs(sample.states).max()
    ends = [
        sample.ts[sample.run == number].max()
        for number in np.unique(owners)
        if (owners == number).sum() > 1 and (distances[owners == number] <= tolerance).all()
    ]
    return max(ends) + 1e-9 * np.ptp(run.ts) if ends else -np.inf


def list_verdict_rows(rom: ROM, tests: Sequence[TestedRun]) -> dict[str, str]:
    """Return the text of each row of the verdict by its label, without the rows that have none."""
    rows = {
        "Error on unseen data": _describe_unseen_error(rom, tests),
        "Error bars": _describe_coverage(tests),
        "Trained for": _describe_ranges(rom),
        "Equation": write_equation(rom),
        "Time constants": describe_time_constants(rom),
    }
    if record := rom.record:
        if record.accuracy:
            rows["Training error"] = f"{_describe_accuracy(_find_worst(record.accuracy))}."
        else:
            rows["Training error"] = (
                f"{format_error(record, record.error)} of {describe_error_unit(record)}."
            )
        rows["Largest training error"] = describe_largest_error(record)
        if record.blending_error is not None:
            comparison = describe_blending(record)
            rows["Without a ROM"] = f"{comparison[0].upper()}{comparison[1:]}."
    rows["Speed"] = _describe_speed(rom, tests)
    return {label: text for label, text in rows.items() if text}


def _describe_unseen_error(rom: ROM, tests: Sequence[TestedRun]) -> str:
    """Describe the worst error on the report's unseen data, and the fit's own estimate."""
    unseen = [test for test in tests if test.is_unseen.any()]
    if failed := [test for test in unseen if not test.errors.ok]:
        sentences = [f"The ROM fails on {len(failed)} of {len(unseen)} runs; do not rely on it."]
    elif unseen:
        worst_by_run = [
            _find_worst(pool_errors([test.errors], [1.0 * test.is_unseen])) for test in unseen
        ]
        worst = _find_worst(worst_by_run)
        test = unseen[worst_by_run.index(worst)]
        opening = f"At worst over {len(unseen)} runs, on" if len(unseen) > 1 else "On"
        sentences = [f"{opening} {test.name} ({test.role}), {_describe_accuracy(worst)}."]
    else:
        sentences = ["Not measured: no run in this report is known to be new to the ROM."]
    if rom.record and (estimate := rom.record.unseen_error) is not None:
        left_out = "whole runs" if rom.record.unseen_runs else "the end of each run"
        outcome = (
            f"was off by {format_error(rom.record, estimate)} of {describe_error_unit(rom.record)}"
        )
        outcome = outcome if np.isfinite(estimate) else "diverged"
        sentences.append(f"When the fit left out {left_out} as a check, the state {outcome} there.")
    return " ".join(sentences)


def _describe_coverage(tests: Sequence[TestedRun]) -> str:
    """Describe how well the error bars hold on each run that has unseen data."""
    sentences = []
    for test in (test for test in tests if test.is_unseen.any() and test.errors.ok):
        share, ratio = test.coverage
        if reason := test.prediction.std_reason:
            sentences.append(f"On {test.name} there are no error bars, because {reason}.")
        else:
            sentences.append(
                f"On {test.name}, ±1.96 std holds {share:.0%} of the true values, and std is "
                f"{ratio:.2g} times the true error (ideally 95% and 1)."
            )
    return " ".join(sentences)


def _describe_ranges(rom: ROM) -> str:
    """Describe the ranges of the parameters, quantities, inputs and times in the training runs."""
    sample, layout = rom.record and rom.record.sample, rom.layout

    def describe_columns(values: np.ndarray, names: Sequence[str], kind: str) -> list[str]:
        """Describe the range of the first 12 columns. Those without names are called `kind`."""
        count = values.shape[1]
        labels = names or [f"{kind} {j}" if count > 1 else kind for j in range(count)]
        return [
            f"{name} from {low:.4g} to {high:.4g}" if low < high else f"{name} = {low:.4g} only"
            for name, low, high in zip(labels[:12], values.min(0), values.max(0), strict=False)
        ]

    params = np.zeros((1, 0)) if rom.domain.params is None else np.asarray(rom.domain.params)
    phrases = describe_columns(params, layout.params, "parameter")
    if (ranges := rom.domain.ranges) is not None:
        (names, _), ends = list_quantities(rom.basis, layout), ranges.list_quantities()
        phrases += describe_columns(np.transpose([*ends.values()]), [names[j] for j in ends], "")
        phrases += describe_columns(np.asarray(ranges.inputs), layout.inputs, "input")
    elif sample:
        phrases += describe_columns(sample.inputs, layout.inputs, "input")
    if sample:
        count, (times,) = sample.run.max() + 1, describe_columns(sample.ts[:, None], ["t"], "")
        times = f"{times} {layout.time_unit}".strip()
        phrases.append(f"{times}, in {count} {'runs' if count > 1 else 'run'}")
    if not phrases:
        return ""
    flagged = "" if ranges is None else ", and it flags far-off values, but not later times"
    return f"{'; '.join(phrases)}. Outside these ranges the ROM extrapolates{flagged}."


def _describe_speed(rom: ROM, tests: Sequence[TestedRun]) -> str:
    """Time the prediction of a run of the report, or else of the first training run."""
    run = next((test.run for test in tests if test.errors.ok), None)
    if run is None and rom.record and (sample := rom.record.sample):
        # The record keeps too little to rebuild the run, but its start and its drive suffice.
        is_first, start = sample.run == 0, np.asarray(rom.basis.decode(sample.states[0]))
        ts, step = sample.ts[is_first], rom.model.step
        if step is not None:
            ts = ts[0] + float(step) * np.arange(round(np.ptp(ts) / float(step)) + 1)
        inputs = [np.interp(ts, sample.ts[is_first], u) for u in sample.inputs[is_first].T]
        run = Trajectory(
            ts,
            np.broadcast_to(start, (ts.size, *start.shape)),
            params=sample.params[0] if sample.params.size else None,
            inputs=np.transpose(inputs) if inputs else None,
        )
    if run is None:
        return ""
    seconds = time_predictions(rom, run, 6)
    return (
        f"A run from t = {run.ts[0]:g} to {run.ts[-1]:g} takes {1e3 * min(seconds):.3g} ms on the "
        "machine that wrote this page, once compiled and before the full states are rebuilt."
    )
