"""What an engineer needs to know of a ROM before trusting it, in plain words."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jopinf.data.trajectory import Trajectory
from jopinf.errors import silence
from jopinf.rom.coverage import Coverage, measure_coverage
from jopinf.rom.entries import list_quantities
from jopinf.rom.equation import write_equation
from jopinf.rom.following import matched, predict_after_history, timed
from jopinf.rom.measures import Errors, evaluate, pooled
from jopinf.rom.prediction import Prediction
from jopinf.rom.record import Accuracy
from jopinf.rom.rom import ROM
from jopinf.rom.summary import describe_blending, describe_largest_error, format_error, losses, unit
from jopinf.rom.timescales import describe_time_constants
from jopinf.wording import percent


class TestedRun(NamedTuple):
    """A ROM's prediction of a run.

    Attributes:
        seen_until: The time up to which the fit saw the run: −inf for none of it, NaN if unknown.
        prediction: The prediction with its error bars, from the end of any history on.
        coverage: That of those bars, on the times that the fit has not seen.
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
        with warnings.catch_warnings(record=True, action="always") as said:
            run = matched(rom, run)
            errors = evaluate(rom, run)
        notes = [f"{name}: {warning.message}" for warning in said]
        notes += (
            losses(name, errors.accuracy) if errors.ok else [f"the ROM {errors.failure} on {name}."]
        )
        seen_until, predicted = _find_seen_until(rom, run), run[rom.model.delays :]
        with silence():
            prediction = predict_after_history(rom, run, std=True)
        coverage = measure_coverage(rom, prediction, predicted, predicted.ts > seen_until)
        return cls(name, run, errors, seen_until, notes, prediction, coverage)

    @property
    def unseen(self) -> np.ndarray:
        return self.errors.ts > self.seen_until

    @property
    def role(self) -> str:
        if np.isnan(self.seen_until):
            return "not recorded"
        if self.unseen.all() or not self.unseen.any():
            return "unseen" if self.unseen.any() else "trained on"
        return f"unseen after t = {self.seen_until:g}"

    @property
    def worst(self) -> Accuracy:
        return _find_worst(self.errors.accuracy)


def _find_worst(accuracy: Sequence[Accuracy]) -> Accuracy:
    return max(accuracy, key=lambda one: np.nan_to_num(one.error))


def _describe_accuracy(one: Accuracy) -> str:
    largest = f", and at most by {one.largest:.3g}" if np.isfinite(one.largest) else ""
    share = f"{percent(one.error)} of its variation"
    return f"{one.name} is off by {share}, or {one.rms:.3g} in its units{largest}"


def _find_seen_until(rom: ROM, run: Trajectory) -> float:
    """A run was seen if it agrees with a training run wherever their times meet."""
    sample = rom.record and rom.record.sample
    if not sample:
        return np.nan
    index = np.searchsorted((run.ts[1:] + run.ts[:-1]) / 2, sample.ts)
    shared = np.abs(run.ts[index] - sample.ts) <= 1e-6 * np.ptp(run.ts)
    needed, rows = np.unique(index[shared], return_inverse=True)
    states = np.array([rom.basis.encode(np.asarray(run.states[i])) for i in needed.tolist()])
    misses = np.abs(states.reshape(-1, rom.rank)[rows] - sample.states[shared]).max(1)
    owners, tolerance = sample.run[shared], 1e-5 * np.abs(sample.states).max()
    ends = [
        sample.ts[sample.run == number].max()
        for number in np.unique(owners)
        if (owners == number).sum() > 1 and (misses[owners == number] <= tolerance).all()
    ]
    return max(ends) + 1e-9 * np.ptp(run.ts) if ends else -np.inf


def list_verdict_rows(rom: ROM, tests: Sequence[TestedRun]) -> dict[str, str]:
    found = {
        "Error on unseen data": _describe_unseen_error(rom, tests),
        "Error bars": _describe_coverage(tests),
        "Trained for": _describe_ranges(rom),
        "Equation": write_equation(rom),
        "Time constants": describe_time_constants(rom),
    }
    if record := rom.record:
        whole = f"{format_error(record, record.error)} of {unit(record)}"
        found["Training error"] = (
            f"{_describe_accuracy(_find_worst(record.accuracy)) if record.accuracy else whole}."
        )
        found["Largest training error"] = describe_largest_error(record)
        if record.blending_error is not None:
            found["Without a ROM"] = (
                f"{describe_blending(record).capitalize().replace('rom', 'ROM')}."
            )
    return {
        label: text
        for label, text in (found | {"Speed": _describe_speed(rom, tests)}).items()
        if text
    }


def _describe_unseen_error(rom: ROM, tests: Sequence[TestedRun]) -> str:
    tested = [test for test in tests if test.unseen.any()]
    if failed := [test for test in tested if not test.errors.ok]:
        sentences = [f"The ROM fails on {len(failed)} of {len(tested)} runs; do not rely on it."]
    elif tested:
        new = [(_find_worst(pooled([test.errors], [1.0 * test.unseen])), test) for test in tested]
        worst, test = max(new, key=lambda pair: np.nan_to_num(pair[0].error))
        among = f"At worst over {len(tested)} runs, on" if len(tested) > 1 else "On"
        sentences = [f"{among} {test.name} ({test.role}), {_describe_accuracy(worst)}."]
    else:
        sentences = ["Not measured: no run in this report is known to be new to the ROM."]
    if rom.record and (estimate := rom.record.unseen_error) is not None:
        left = "whole runs" if rom.record.unseen_runs else "the end of each run"
        outcome = f"was off by {format_error(rom.record, estimate)} of {unit(rom.record)}"
        outcome = outcome if np.isfinite(estimate) else "diverged"
        sentences.append(f"When the fit left out {left} as a check, the state {outcome} there.")
    return " ".join(sentences)


def _describe_coverage(tests: Sequence[TestedRun]) -> str:
    sentences = []
    for test in (test for test in tests if test.unseen.any() and test.errors.ok):
        share, ratio = test.coverage
        if reason := test.prediction.std_reason:
            sentences.append(f"On {test.name} there are none, because {reason}.")
        else:
            sentences.append(
                f"On {test.name}, ±1.96 std holds {share:.0%} of the true values, and std is "
                f"{ratio:.2g} times the true error."
            )
    return " ".join(sentences)


def _describe_ranges(rom: ROM) -> str:
    sample, layout = rom.record and rom.record.sample, rom.layout

    def spans(values: np.ndarray, names: Sequence[str], kind: str) -> list[str]:
        labels = names or [kind + f" {j}" * (values.shape[1] > 1) for j in range(values.shape[1])]
        return [
            f"{name} from {a:.4g} to {b:.4g}" if a < b else f"{name} = {a:.4g} only"
            for name, a, b in zip(labels[:12], values.min(0), values.max(0), strict=False)
        ]

    params = np.zeros((1, 0)) if rom.domain.params is None else np.asarray(rom.domain.params)
    parts = spans(params, layout.params, "parameter")
    if (ranges := rom.domain.ranges) is not None:
        (names, _), ends = list_quantities(rom.basis, layout), ranges.list_quantities()
        parts += spans(np.transpose([*ends.values()]), [names[j] for j in ends], "")
        parts += spans(np.asarray(ranges.inputs), layout.inputs, "input")
    elif sample:
        parts += spans(sample.inputs, layout.inputs, "input")
    if sample:
        count, (times,) = sample.run.max() + 1, spans(sample.ts[:, None], ["t"], "")
        times = f"{times} {layout.time_unit}".strip()
        parts.append(f"{times}, in {count} run{'s' * int(count > 1)}")
    flagged = "" if ranges is None else ", and far outside them a prediction is flagged"
    return f"{'; '.join(parts)}. Outside these ranges it extrapolates{flagged}." if parts else ""


def _describe_speed(rom: ROM, tests: Sequence[TestedRun]) -> str:
    """Timed on a run of the report, or else on the first training run."""
    run = next((test.run for test in tests if test.errors.ok), None)
    if run is None and rom.record and (sample := rom.record.sample):
        own, start = sample.run == 0, np.asarray(rom.basis.decode(sample.states[0]))
        ts, step = sample.ts[own], rom.model.step
        if step is not None:
            ts = ts[0] + float(step) * np.arange(round(np.ptp(ts) / float(step)) + 1)
        inputs = [np.interp(ts, sample.ts[own], column) for column in sample.inputs[own].T]
        run = Trajectory(
            ts,
            np.broadcast_to(start, (ts.size, *start.shape)),
            params=sample.params[0] if sample.params.size else None,
            inputs=np.transpose(inputs) if inputs else None,
        )
    if run is None:
        return ""
    seconds = timed(rom, run, 6)
    return (
        f"A run from t = {run.ts[0]:g} to {run.ts[-1]:g} takes {1e3 * min(seconds):.3g} ms on the "
        "machine that wrote this page, once compiled and before the full states are rebuilt."
    )
