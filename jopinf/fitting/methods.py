"""The do-no-harm comparison: run each method, and keep the best model."""

import dataclasses
import functools

import numpy as np

from jopinf.compute import Compute, Workers
from jopinf.data.packing import Data, Runs, split
from jopinf.errors import FitError, require
from jopinf.fitting import diagnosis
from jopinf.fitting.descents import refined, tuned
from jopinf.fitting.driver import Driver
from jopinf.kernels.nested import Span
from jopinf.kernels.refinement import Refine
from jopinf.kernels.scoring import Status
from jopinf.kernels.settings import Search
from jopinf.kernels.tuning import Tune
from jopinf.kernels.weights import Weights
from jopinf.model.model import Model
from jopinf.rom.record import Level, Record, Searches


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that `fit` was told about learning."""

    method: str
    weights: Weights
    search: Search
    tune: Tune | None
    refine: Refine | None
    compute: Compute

    def __post_init__(self) -> None:
        require(
            self.method in ("auto", "nested", "standard"),
            f"method must be 'auto', 'nested' or 'standard'; found {self.method!r}.",
        )
        require(
            self.method != "standard" or not self.weights.frozen,
            "standard OpInf has no earlier entries to freeze; use method='nested'.",
        )


def compare(data: Data, judged: Runs, start: Model | None, plan: Plan, workers: Workers) -> Record:
    """Learn from `data` by each method, and keep the model that does best on the `judged` runs."""
    selection = plan.search.selection
    steps = int((np.diff(judged.ts) > 0).sum(1).min())
    driver = whole = _driver(data, judged, min(selection.segments or 1, steps), plan, workers)
    if start is not None:  # the form's known entries and constraints bind the start too
        start = whole.constrained(start)
    searches, notes = _searches(driver, start, plan), diagnosis.unlearned(whole, start)
    method, level = _best(searches, selection.threshold)

    if selection.segments is None and diagnosis.looks_chaotic(whole, level):
        for segments in (count for count in (8, 64) if count <= steps // 4):
            other = _driver(data, judged, segments, plan, workers)
            found = _searches(other, start, plan)
            name, best = _best(found, selection.threshold)
            if diagnosis.misfit(other, best) < diagnosis.POOR / 3 and whole.admits(best.model):
                driver, searches, method, level = other, found, name, best
                notes.append(diagnosis.CHAOS.format(segments))
                break

    start_score = np.inf if start is None else float(driver.verdict(start).values)
    bar = start_score * (1 + 1e-9)
    if level.score > bar:  # the preference for the standard model must not lose to the start
        method, level = _best(searches, 0)
    if plan.refine and np.isfinite(level.score):
        better = refined(driver, plan.refine, level)
        level = better if driver is whole or whole.admits(better.model) else level
        searches[method] = (*searches[method][:-1], level)
    if start is not None and bar < level.score:
        notes.append(diagnosis.START_KEPT.format(level.rank, start.rank))
        method, level = "start", _as_level(start, start_score, level)
        searches[method] = (level,)
    if not np.isfinite(level.score):
        raise FitError(diagnosis.no_candidate(searches))

    sizes, (matrix, targets) = diagnosis.sizes(driver, level.rank), driver.full.regression
    return Record(
        method=method,
        searches=searches,
        error=level.score / sizes.norm,
        projection_error=sizes.floor / sizes.norm,
        norm=sizes.norm,
        warnings=(*notes, *diagnosis.doubts(driver, level, searches)),
        regression=(matrix[:, data.model.columns.top <= level.rank], targets[:, : level.rank]),
        rows=float(data.stencil.rows.weight.sum()),
        inherits=start is not None and not (method == "standard" and _runs_cold(driver, plan)),
    )


def _driver(data: Data, judged: Runs, segments: int, plan: Plan, workers: Workers) -> Driver:
    judged = judged if segments == 1 else split(judged, segments)
    search = dataclasses.replace(
        plan.search, fallback=plan.weights.frozen and plan.weights.fallback
    )
    driver = Driver(
        data.in_size_class(), judged.in_size_class(), plan.weights, search, plan.compute, workers
    )
    if plan.tune:  # it starts from the best few candidates, so it needs the losers' scores too
        rules = driver.setup.rules._replace(exhaustive=np.True_)
        driver.setup = driver.setup._replace(rules=rules)
    return driver


def _searches(driver: Driver, start: Model | None, plan: Plan) -> Searches:
    rank, known = driver.rank, start.rank if start else 0
    spans = {"nested": Span(max(known, 1)), "standard": Span(rank, guess_competes=bool(known))}
    starts = dict.fromkeys(spans, start)
    if plan.weights.frozen and start is not None:
        require(
            known < rank, "with frozen entries a start leaves nothing to learn; raise the rank."
        )
        spans["nested"] = Span(known + 1, earlier=known, score=driver.verdict(start).values)
    if _runs_cold(driver, plan):
        spans["standard"], starts["standard"] = Span(rank, guess_competes=False), None
    # Whoever freezes entries wants a nested model, even where the standard one scores better.
    automatic = ["nested"] if plan.weights.frozen else list(spans)
    improve = functools.partial(tuned, driver, plan.tune) if plan.tune else None
    searches = {}
    for method in automatic if plan.method == "auto" else [plan.method]:
        levels = driver.run(spans[method], starts[method], method, improve)
        if start is None and _learned_nothing(levels):
            levels[-1] = dataclasses.replace(levels[-1], score=np.inf)
        searches[method] = tuple(levels)
    return searches


def _runs_cold(driver: Driver, plan: Plan) -> bool:
    """A cold standard search guards against a bad start, unless only that knows an operator."""
    return plan.method == "auto" and not diagnosis.idle_columns(driver).any()


def _learned_nothing(levels: list[Level]) -> bool:
    """Whether a search stayed with its empty guess because no candidate was admissible."""
    last = levels[-1]
    had_choice = np.isin(last.status, (Status.ADMISSIBLE, Status.DROPPED)).any()
    return not (had_choice or any(level.accepted for level in levels))


def _best(searches: Searches, threshold: float) -> tuple[str, Level]:
    """The standard model, unless the nested one is better by more than the threshold."""
    handicap = {"standard": 1.0, "nested": 1 + max(threshold, 1e-9)}
    method = min(searches, key=lambda m: handicap[m] * searches[m][-1].score)
    return method, searches[method][-1]


def _as_level(start: Model, score: float, beaten: Level) -> Level:
    """A start that was kept, with the record of the search that it beat."""
    penalty = beaten.penalty[: start.rank, beaten.model.columns.top <= start.rank]
    return dataclasses.replace(
        beaten,
        rank=start.rank,
        model=start,
        score=score,
        accepted=False,
        descents=(),
        penalty=penalty,
    )
