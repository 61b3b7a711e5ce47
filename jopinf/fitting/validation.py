"""An estimate of the error on unseen data, from a few cheap refits that each leave some out."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jopinf.fitting import diagnosis
from jopinf.fitting.descents import refined
from jopinf.fitting.folds import Fold, inner_runs
from jopinf.fitting.ranking import balanced
from jopinf.fitting.search import Driver
from jopinf.integrate.fusion import compiled
from jopinf.kernels.expansion import Place, Span, refit
from jopinf.kernels.posterior import grouped
from jopinf.kernels.regression import Penalty
from jopinf.kernels.scoring import Status
from jopinf.model.model import Model
from jopinf.rom.record import Level

SPREAD = 0.05  # where the basis misses this share of the variation, patterns may be travelling
HARM = 1.25  # refinement is warned of if it makes the error on unseen data this much larger
WORSE, LOWER = 1.5, 3  # a rank is warned of if this much worse than one of so many lower ones
SMALL = 1e-6  # a relative error, below which no rank is worse than another
USELESS = 0.9  # a refit with this error there had nothing to lose


class Unseen(NamedTuple):
    """The estimate, the runs that were left out for it in turn, and the error on last stretches."""

    error: float | None
    runs: tuple[int, ...] = ()
    forecast: float | None = None
    folds: tuple[Fold, ...] = ()
    errors: tuple[float, ...] = ()  # on each of those, before any refinement

    @property
    def diverged(self) -> bool:
        """On any run that was left out, which the median would hide."""
        return bool(np.isinf([self.error or 0, *self.errors[: len(self.runs)]]).any())


UNKNOWN = Unseen(None)


class Check:
    """The check of a driver's models. Its folds are factored on a spare core from the start."""

    def __init__(self, driver: Driver) -> None:
        self.driver, runs = driver, driver.on_host.data.runs
        numbers = inner_runs(runs) if driver.options.search.selection.holdout is None else []
        self._runs = [
            driver.workers.start(functools.partial(Fold.without, driver, run)) for run in numbers
        ]

    def folds(self, travels: bool) -> list[Fold]:
        """Some runs that lie within the others' parameters, and then the last stretch of each run.

        That stretch is tried where no run can be spared, or where the solution perhaps `travels`.
        A fold may not take all the data of a coefficient, so there may be none.
        """
        found = [fold() for fold in reversed(self._runs)][::-1]  # the spare core is at the first
        if travels or not any(found):
            found.append(Fold.without(self.driver, None))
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

    def solved(one: Driver) -> np.ndarray:
        *_, last = replayed(one, levels, start)
        return last.matrix

    workers = driver.workers
    plain, *solves = workers.map(solved, [driver, *(fold.driver for fold in found)])

    def tried(i: int) -> tuple[Level, float]:
        refit = _without(found[i], level, solves[i] - plain)
        return refit, found[i].error(refit.model)

    refits, errors = zip(*workers.map(tried, range(len(found))), strict=True)
    main = [i for i, fold in enumerate(found) if fold.runs] or [0]
    middle = sorted(main, key=errors.__getitem__)[len(main) // 2]
    numbers = tuple(number for fold in found for number in fold.runs)
    forecast = None if found[-1].runs else errors[-1]
    if options.refine is None or better.score > 0.99 * level.score:
        estimate = max(errors[middle], level.score / norm)
        return better, Unseen(estimate, numbers, forecast, tuple(found), errors)

    fold, before = found[middle], refits[middle]
    after = fold.error(refined(fold.driver, options.refine, before).model)
    if errors[middle] < USELESS and after > HARM * errors[middle]:
        notes.append(diagnosis.REFINEMENT_HARMS.format(errors[middle], after))
    forecast = forecast if fold.runs else after
    return better, Unseen(max(after, better.score / norm), numbers, forecast)


def lower_rank(nested: Sequence[Level], level: Level, unseen: Unseen, norm: float) -> list[str]:
    """A warning if a level of the nested search does much better than the model of this level."""

    def score(one: Level, errors: Sequence[float]) -> float:
        error = one.score / norm
        return balanced(error, max(error, float(np.median(np.minimum([*errors] or 0, 1)))))

    if not level.score:
        return []
    bar = score(level, unseen.errors) / WORSE
    hopeful = [
        i for i, one in enumerate(nested) if one.rank < level.rank and one.score / norm < bar
    ]
    if not hopeful or bar < SMALL:
        return []
    picked = {hopeful[j] for j in np.linspace(0, len(hopeful) - 1, LOWER).round().astype(int)}

    def errors(fold: Fold) -> dict[int, float]:
        models = enumerate(replayed(fold.driver, nested[: max(picked) + 1], None))
        return {i: fold.error(model) for i, model in models if i in picked}

    found = unseen.folds[0].driver.workers.map(errors, unseen.folds) if unseen.folds else []
    best, i = min((score(nested[i], [fold[i] for fold in found]), i) for i in picked)
    factor = f"{WORSE * bar / best:.2g} times" if np.isfinite(bar) else "far"
    return [diagnosis.LOWER_RANK.format(level.modes, factor, nested[i].modes)] * bool(best < bar)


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


def replayed(driver: Driver, levels: Sequence[Level], start: Model | None) -> Iterator[Model]:
    """The model of each level from this driver's data, with the weights that were chosen."""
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
        yield model.resize(s)
