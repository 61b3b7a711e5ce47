"""The do-no-harm comparison: run each method, and keep the best model."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jopinf.compute import Compute
from jopinf.data.packing import Data, Runs, split
from jopinf.errors import FitError, require
from jopinf.fitting import diagnosis
from jopinf.fitting.descents import refined, tuned
from jopinf.fitting.driver import Searcher
from jopinf.kernels.nested import Span
from jopinf.kernels.problem import Search
from jopinf.kernels.refinement import Refine
from jopinf.kernels.selection import Status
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


def contest(data: Data, judged: Runs, start: Model | None, plan: Plan) -> Record:
    """Learn from `data`, and judge on the `judged` runs."""
    selection, show = plan.search.selection, plan.compute.progress
    steps = int((np.diff(judged.ts) > 0).sum(1).min())
    searcher = whole = _searcher(data, judged, min(selection.segments or 1, steps), plan)
    if start is not None:  # the form's known entries and constraints bind the start too
        start = whole.constrained(start)
    searches, notes = _searches(searcher, start, plan), diagnosis.unlearned(whole, start)

    def winner(searches: Searches) -> tuple[str, Level]:
        return _best(searches, selection.threshold)

    if selection.segments is None and diagnosis.looks_chaotic(whole, winner(searches)[1]):
        for segments in (count for count in (8, 64) if count <= steps // 4):
            found = _searches(other := _searcher(data, judged, segments, plan), start, plan)
            level = winner(found)[1]
            if diagnosis.misfit(other, level) < diagnosis.POOR / 3 and whole.admits(level.model):
                searcher, searches = other, found
                notes.append(diagnosis.CHAOS.format(segments))
                break

    start_score = np.inf if start is None else searcher.verdict(start)[0]
    bar = start_score * (1 + 1e-9)
    method, level = winner(searches)
    if level.score > bar:  # the preference for the standard model must not lose to the start
        method, level = _best(searches, 0)
    if plan.refine and np.isfinite(level.score):
        problem = searcher.problem(level.rank)
        better = refined(level, problem, search=searcher.search, settings=plan.refine, show=show)
        level = better if searcher is whole or whole.admits(better.model) else level
        searches[method] = (*searches[method][:-1], level)
    if start is not None and bar < level.score:
        notes.append(diagnosis.START_KEPT.format(level.rank, start.rank))
        method, level = "start", _as_level(start, start_score, level)
        searches[method] = (level,)
    if not np.isfinite(level.score):
        raise FitError(diagnosis.no_candidate(searches))

    notes += diagnosis.doubts(searcher, level, searches)
    norm, floor, _ = diagnosis.sizes(searcher, level.rank)
    matrix, targets = jax.device_get(searcher.problem(searcher.rank).regression)
    regression = matrix[:, data.model.columns.top <= level.rank], targets[:, : level.rank]
    rows = float(data.stencil.weight.sum())
    inherits = start is not None and not (method == "standard" and _runs_cold(searcher, plan))
    errors = level.score / norm, floor / norm
    return Record(
        method, searches, *errors, norm, tuple(notes), regression, rows, inherits=inherits
    )


def _searcher(data: Data, judged: Runs, segments: int, plan: Plan) -> Searcher:
    if segments > 1:
        judged = jax.device_get(jax.jit(split, static_argnums=1)(judged, segments))
    selection = plan.search.selection
    # Tuning starts from the best few candidates, so it needs the losers' scores too.
    exhaustive = selection.exhaustive or bool(plan.tune)
    selection = dataclasses.replace(selection, holdout=None, segments=None, exhaustive=exhaustive)
    search = dataclasses.replace(plan.search, selection=selection)
    return Searcher(data, judged, plan.weights, search, plan.compute)


def _searches(searcher: Searcher, start: Model | None, plan: Plan) -> Searches:
    rank, known = searcher.rank, start.rank if start else 0
    nested, standard = (
        (Span(max(known, 1)), start),
        (Span(rank, guess_competes=start is not None), start),
    )
    if plan.weights.frozen and start is not None:
        require(
            known < rank, "with frozen entries a start leaves nothing to learn; raise the rank."
        )
        nested = Span(known + 1, earlier=known, score=searcher.verdict(start)[0]), start
    if _runs_cold(searcher, plan):
        standard = Span(rank, guess_competes=False), None
    entries = {"nested": nested, "standard": standard}
    # Whoever freezes entries wants a nested model, even where the standard one scores better.
    automatic = ["nested"] if plan.weights.frozen else list(entries)
    methods = automatic if plan.method == "auto" else [plan.method]

    improve: Any = plan.tune and functools.partial(
        tuned, search=searcher.search, settings=plan.tune, show=plan.compute.progress
    )
    everywhere = plan.tune is not None and plan.tune.levels == "all"
    searches = {}
    for method in methods:
        levels = searcher.run(*entries[method], method, improve, everywhere)
        if start is None and _learned_nothing(levels):
            levels[-1] = dataclasses.replace(levels[-1], score=np.inf)
        searches[method] = tuple(levels)
    return searches


def _runs_cold(searcher: Searcher, plan: Plan) -> bool:
    """A cold standard search guards against a bad start, unless only that knows an operator."""
    return plan.method == "auto" and not diagnosis.idle_columns(searcher).any()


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
