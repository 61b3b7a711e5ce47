"""Cheap trials of what may have spoiled a fit. Each gives its advice only if it saw it work."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jopinf.compute import Workers
from jopinf.data.derivatives import Scheme
from jopinf.data.trajectory import Trajectory
from jopinf.errors import listing
from jopinf.fitting import diagnosis
from jopinf.fitting.folds import Fold, inner_runs
from jopinf.fitting.options import Options
from jopinf.fitting.ranking import balanced
from jopinf.fitting.search import Driver
from jopinf.fitting.selection import COLUMNS
from jopinf.fitting.training import Training
from jopinf.fitting.trials import LOST
from jopinf.kernels.constraints import is_constrained, is_costly
from jopinf.kernels.expansion import Span
from jopinf.model.coefficients import Inputs
from jopinf.model.terms import LETTERS, Term, count_monomials, factors, parse_form
from jopinf.rom.record import Level
from jopinf.rom.summary import POOR, percent

GAIN = 2.0
STRUCTURE_GAIN = 1.1  # it also bounds what no trial sees, so a small gain is reason enough
SINGLY = 4  # inputs, up to which each is tried on its own


@dataclasses.dataclass(frozen=True)
class Remedies:
    """Standard searches beside the fit that gave `level`, each with one thing changed."""

    training: Training
    options: Options
    scheme: Scheme
    level: Level
    workers: Workers

    def timing(self, names: tuple[str, ...]) -> str | None:
        """Whether the inputs hold or not, or act a sample sooner or later."""
        empty, reduction = self.training.empty, self.training.reduction
        if not factors(empty.terms, Inputs) or empty.feedthrough:
            return None
        if empty.step is not None:
            options = self.options._replace(memory=self.options.memory._replace(feedthrough=True))
            drivers = (
                self._driver(self.training, self.options),
                self._driver(Training.of(reduction, options), options),
            )
            before, after = map(diagnosis.unexplained, drivers)
            advice = "the state answers the inputs within the same sample; pass feedthrough=True"
            return advice if GAIN * after < before else None
        best, found = self.level.score / GAIN, None
        for advice, runs in _retimed(reduction.runs, names):
            training = Training.of(reduction._replace(runs=runs), self.options)
            if (score := _searched(self._driver(training, self.options), best).score) < best:
                best, found = score, advice
        return found

    def stretches(self) -> str | None:
        """Whether a far better model is rejected for what it does over whole runs."""
        for count in diagnosis.stretches(min(map(len, self.training.runs)) - 1):
            driver = self._driver(self.training, self.options, count)
            found, present = _searched(driver), driver.verdict(self.level.model).values
            if 2 * GAIN * found.score < present and diagnosis.misfit(driver, found) < POOR / 3:
                return (
                    "a model follows short stretches, as of a chaotic system or of a plant that is "
                    f"unstable without its controller; pass selection=Selection(segments={count})"
                )
        return None

    def richer(self) -> str | None:
        """Whether a further letter explains most of what the form does not."""
        empty, driver = self.training.empty, self._driver(self.training, self.options)
        before, rows = diagnosis.unexplained(driver), sum(map(len, self.training.runs))
        present = {(term.degree, bool(factors([term], Inputs))) for term in empty.form}
        letters = "cA" + "B" * bool(self.training.runs[0].inputs is not None) + "HG"
        missing = [a for a in letters if (LETTERS[a].degree, a == "B") not in present]
        form, columns = parse_form(self.options.form), empty.columns.term.size
        for count, letter in enumerate(missing, 1):
            columns += count_monomials(empty.rank, LETTERS[letter].degree)
            if columns > min(rows / 5, COLUMNS) or before < 1e-3:
                break
            added = "".join(missing[:count])
            options = self.options._replace(form=[*form.terms, *form.known, added])
            after = diagnosis.unexplained(
                self._driver(Training.of(self.training.reduction, options), options)
            )
            if 2 * GAIN * after < before:
                return (
                    f"the form leaves {percent(before)} of the changes unexplained, and with the "
                    f"letters {added} only {percent(after)}; add those"
                )
        return None

    def structure(self) -> str | None:
        """Whether a model that cannot gain energy does better, on the runs and on data left out."""
        empty = self.training.empty
        is_plain = all(term.is_plain for term in empty.terms)
        if empty.step is not None or empty.stack > 1 or empty.known or not is_plain:
            return None
        options = self.options._replace(form=[*map(_structured, empty.terms)])
        training = Training.of(self.training.reduction, options)
        if not is_constrained(training.empty) or is_costly(training.empty):
            return None
        before, after = (
            _score(self._driver(*pair))
            for pair in ((self.training, self.options), (training, options))
        )
        degrees = {term.degree for term in training.empty.terms if not term.is_plain}
        changes = ["structure='dissipative' on the linear terms"] * (1 in degrees)
        changes += ["energy_preserving=True on the quadratic ones"] * (2 in degrees)
        advice = f"a model that cannot gain energy does better, so set {' and '.join(changes)}"
        return advice if STRUCTURE_GAIN * after < before else None

    def _driver(self, training: Training, options: Options, segments: int = 1) -> Driver:
        options = options._replace(tune=None)
        return Driver.of(
            training.data(self.scheme), training.empty, options, self.workers, segments
        )


def _searched(driver: Driver, best: float = np.inf) -> Level:
    span = Span(driver.rank, guess_competes=False, best=best)
    (level,) = driver.run(span, None, "looking for the cause")
    return level


def _score(driver: Driver) -> float:
    """The training error and that on an inner run, or else on the runs' ends, as one score."""
    inner = inner_runs(driver.on_host.data.runs)
    fold = Fold.without(driver, inner[len(inner) // 2] if inner else None)
    error = diagnosis.misfit(driver, _searched(driver))
    if fold is None or np.isinf(error):
        return error
    variation = diagnosis.sizes(fold.unseen, driver.search.selection, driver.rank).variation
    unseen = fold.score(_searched(fold.driver).model) / variation
    return balanced(error, float(np.clip(unseen, error, LOST)))


def _structured(term: Term) -> Term:
    if factors([term], Inputs):
        return term
    traits = {1: {"structure": "dissipative"}, 2: {"energy_preserving": True}}
    return dataclasses.replace(term, **traits.get(term.degree, {}))  # type: ignore[arg-type]


def _retimed(
    runs: list[Trajectory], names: tuple[str, ...]
) -> Iterator[tuple[str, list[Trajectory]]]:
    """Other readings of the inputs' samples, each with the advice that leads to it."""
    holds = np.any([run.holds_inputs for run in runs], axis=0)
    labels = np.array(names or [f"input {j}" for j in range(holds.size)])
    singles = holds ^ np.eye(holds.size, dtype=bool) if holds.size <= SINGLY else [~holds]
    for held in dict.fromkeys(map(tuple, [holds, *singles, holds | True, holds & False])):
        answers = np.array(held).tolist()
        setting = f"{answers}, which holds {listing(labels[answers])}"
        setting = setting if any(held) != all(held) else str(all(held))
        if any(run.held is None for run in runs) or held != tuple(holds):
            advice = f"the inputs do something else between their samples; pass held={setting}"
            yield advice, [dataclasses.replace(run, held=held) for run in runs]
    for lag, words in ((1, "later"), (-1, "earlier")):
        rows = [np.clip(np.arange(len(run)) - lag, 0, len(run) - 1) for run in runs]
        moved = [
            dataclasses.replace(r, inputs=r.inputs[at]) for r, at in zip(runs, rows, strict=True)
        ]
        yield (
            f"the inputs act {words} than they were recorded; shift them {words} by a sample or "
            "more",
            moved,
        )
