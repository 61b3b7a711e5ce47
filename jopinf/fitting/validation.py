"""An estimate of the error on unseen data, from a few cheap refits that each leave some out."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jopinf.data.packing import Runs
from jopinf.fitting import diagnosis
from jopinf.fitting.descents import refined
from jopinf.fitting.driver import Driver
from jopinf.integrate.fusion import compiled
from jopinf.kernels.expansion import Place, Span, refit
from jopinf.kernels.posterior import grouped
from jopinf.kernels.problem import Size, factored, reference
from jopinf.kernels.regression import Penalty
from jopinf.kernels.scoring import Reference, Status
from jopinf.model.model import Model
from jopinf.rom.record import Level

FOLDS = 3
TAIL = 0.2
SPREAD = 0.05  # where the basis misses this share of the variation, patterns may be travelling
HARM = 1.25  # refinement is warned of if it makes the error on unseen data this much larger
USELESS = 0.9  # a refit with this error there had nothing to lose


class Unseen(NamedTuple):
    """The estimate, the runs that were left out for it in turn, and the error on last stretches."""

    error: float | None
    runs: tuple[int, ...] = ()
    forecast: float | None = None


UNKNOWN = Unseen(None)


class Fold(NamedTuple):
    """A driver for all but some data, that data, and the numbers of its runs."""

    driver: Driver
    unseen: Reference
    runs: tuple[int, ...]  # empty for the last stretch of each

    def error(self, model: Model) -> float:
        """The relative error on what was left out; inf if the model does not get there."""
        search, dtype = self.driver.search, self.driver.options.dtype
        anywhere = search.selection.but(
            horizon=np.zeros((), dtype), margin=np.full((), np.inf, dtype)
        )
        score, status = self.driver.verdict(
            model, reference=self.unseen, search=search.but(selection=anywhere)
        )
        norm = diagnosis.sizes(self.unseen, anywhere, model.rank).norm
        return float(score / norm) if status == Status.ADMISSIBLE else np.inf


class Check:
    """The check of a driver's models. Its folds are factored on a spare core from the start."""

    def __init__(self, driver: Driver) -> None:
        self.driver, runs = driver, driver.on_host.data.runs
        places, numbers = np.cumsum(runs.weights > 0, axis=1), np.arange(len(runs.ts))[:, None]
        tails = places > np.floor((1 - TAIL) * places[:, -1:])
        self._tail = functools.partial(_fold, driver, tails, ())
        self._runs = [
            driver.workers.start(
                functools.partial(_fold, driver, runs.real & (numbers == run), (run,))
            )
            for run in (
                _inner_runs(runs) if driver.options.search.selection.holdout is None else ()
            )
        ]

    def folds(self, travels: bool) -> list[Fold]:
        """Some runs that lie within the others' parameters, and then the last stretch of each run.

        That stretch is tried where no run can be spared, or where the solution perhaps `travels`.
        A fold may not take all the data of a coefficient, so there may be none.
        """
        found = [fold() for fold in reversed(self._runs)][::-1]  # the spare core is at the first
        if travels or not any(found):
            found.append(self._tail())
        return [fold for fold in found if fold]


def checked(
    check: Check, whole: Driver, levels: Sequence[Level], start: Model | None, notes: list[str]
) -> tuple[Level, Unseen]:
    """The last level, refined if that was asked for, and its error on unseen data.

    `whole` judges on whole runs, where the check's driver may judge on stretches.
    """
    driver = check.driver
    level, options = levels[-1], driver.options
    if not np.isfinite(level.score):
        return level, UNKNOWN
    better = refined(driver, options.refine, level) if options.refine else level
    better = better if driver.segments == whole.segments or whole.admits(better.model) else level
    norm, floor, variation = diagnosis.sizes(
        driver.problem.reference, driver.search.selection, level.rank
    )
    if (holdout := options.search.selection.holdout) is not None:  # the judge has not seen its data
        return better, Unseen(better.score / norm, holdout if isinstance(holdout, tuple) else ())
    if not (found := check.folds(floor > SPREAD * variation)):
        return better, UNKNOWN

    drivers, workers = [driver, *(fold.driver for fold in found)], driver.workers
    plain, *solves = workers.map(lambda one: _replayed(one, levels, start), drivers)

    def tried(i: int) -> tuple[Level, float]:
        refit = _without(found[i], level, solves[i] - plain)
        return refit, found[i].error(refit.model)

    refits, errors = zip(*workers.map(tried, range(len(found))), strict=True)
    main = [i for i, fold in enumerate(found) if fold.runs] or [0]
    middle = sorted(main, key=errors.__getitem__)[len(main) // 2]
    numbers = tuple(number for fold in found for number in fold.runs)
    forecast = None if found[-1].runs else errors[-1]
    if options.refine is None or better.score > 0.99 * level.score:
        return better, Unseen(max(errors[middle], level.score / norm), numbers, forecast)

    fold, before = found[middle], refits[middle]
    after = fold.error(refined(fold.driver, options.refine, before).model)
    if errors[middle] < USELESS and after > HARM * errors[middle]:
        notes.append(diagnosis.REFINEMENT_HARMS.format(errors[middle], after))
    forecast = forecast if fold.runs else after
    return better, Unseen(max(after, better.score / norm), numbers, forecast)


def _inner_runs(runs: Runs) -> list[int]:
    counted = np.flatnonzero(runs.weights.any(1))
    inner = [i for i in counted if _is_inner(runs.params[i], runs.params[counted[counted != i]])]
    picked = np.unique(np.linspace(0, len(inner) - 1, min(FOLDS, len(inner))).round().astype(int))
    return [int(inner[i]) for i in picked]


def _is_inner(params: np.ndarray, others: np.ndarray) -> bool:
    return bool(len(others) and ((others.min(0) <= params) & (params <= others.max(0))).all())


def _fold(
    driver: Driver, held: Bool[np.ndarray, "runs k"], numbers: tuple[int, ...]
) -> Fold | None:
    data = driver.problem.data
    seen, unseen = (
        compiled(reference, optimised=False)(
            data.model, data.runs, counted, np.False_, Size(driver.segments)
        )
        for counted in (~held, held)
    )
    other = driver.with_problem(factored(data, held, seen))
    if (diagnosis.idle_columns(other) != diagnosis.idle_columns(driver)).any():
        return None
    return Fold(other, unseen, numbers)


def _without(fold: Fold, last: Level, change: np.ndarray) -> Level:
    """The last level as it would be had the fold been left out, with every choice held fixed.

    The `change` in the plain solves is added to the model, which may since have been updated or
    tuned. If a fit would have rejected the result, the weights are searched again.
    """
    model = last.model.with_matrix(last.model.matrix + change)
    score, status = fold.driver.verdict(model)
    if status != Status.ADMISSIBLE:
        (last,) = fold.driver.run(Span(fold.driver.rank, guess_competes=False), None, "validating")
        return last
    return dataclasses.replace(last, model=model, score=float(score), descents=())


def _replayed(driver: Driver, levels: Sequence[Level], start: Model | None) -> np.ndarray:
    model, known = start or driver.empty, start.rank if start else 0
    is_nested, candidates = (
        len(levels) > 1 or start is not None,
        driver.grid(driver.rank).candidates,
    )
    for level in levels:
        problem, s = driver.problem_for(level.rank), level.rank
        empty = driver.empty.resize(len(problem.keeper))
        learned = np.isfinite(level.penalty).any(1) & level.accepted
        # As many groups as in the search, so that all levels share a program.
        groups = candidates.groups(empty)
        weights = np.full((groups, empty.matrix.shape[1]), np.inf, level.penalty.dtype)
        group = np.full(empty.rank, -1)
        if learned.any():
            distinct, group[np.flatnonzero(learned)] = grouped(level.penalty[learned])
            weights[: len(distinct), empty.columns.top <= s] = distinct
        before, penalty = model.resize(empty.rank).matrix, Penalty(weights, group)
        known = 0 if level.afresh else known
        matrix = compiled(refit, optimised=False)(
            problem, candidates, Place(s, before, known, False), is_nested, penalty
        )
        model, known = empty.with_matrix(np.asarray(matrix)), s
    return model.resize(known).matrix
