"""The do-no-harm comparison: run each method, keep the best, and say plainly if it is poor."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jopinf.compute import Compute
from jopinf.data.packing import Data, Runs, snapshot_weights, split
from jopinf.data.trajectory import Trajectory
from jopinf.errors import FitError, require
from jopinf.learn.descents import refined, tuned
from jopinf.learn.nested import Span
from jopinf.learn.problem import Search
from jopinf.learn.record import Level, Record
from jopinf.learn.refinement import Refine
from jopinf.learn.searcher import Searcher
from jopinf.learn.selection import Selection, Status
from jopinf.learn.sweep import judge
from jopinf.learn.tuning import Tune
from jopinf.learn.weights import Weights
from jopinf.model.model import Model
from jopinf.model.tracing import outermost

POOR = 0.3  # an error above this share of the data's own variation is reported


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


def contest(
    runs: Sequence[Trajectory],
    pack: Callable[[Sequence[Trajectory]], Data],
    start: Model | None,
    plan: Plan,
) -> Record:
    """Learn from reduced runs, which `pack` turns into the kernels' data."""
    selection = plan.search.selection
    training, judging = _hold_out(runs, selection)
    data = pack(training)
    whole = data.runs if judging is training else pack(judging).runs

    def attempt(segments: int) -> tuple[Searcher, dict[str, tuple[Level, ...]]]:
        judged = (
            whole
            if segments == 1
            else jax.device_get(jax.jit(split, static_argnums=1)(whole, segments))
        )
        # Tuning starts from the best few candidates, so it needs the losers' scores too.
        judging = dataclasses.replace(
            selection,
            holdout=None,
            segments=None,
            exhaustive=selection.exhaustive or bool(plan.tune),
        )
        searcher = Searcher(
            data,
            judged,
            plan.weights,
            dataclasses.replace(plan.search, selection=judging),
            plan.compute,
        )
        return searcher, _searches(searcher, start, plan)

    shortest, notes = min(map(len, runs)) - 1, []
    searcher, searches = attempt(min(selection.segments or 1, shortest))
    if (
        selection.segments is None
        and start is None
        and _misfit(searcher, searches) > POOR
        and _explains_rates(searcher)
    ):
        for segments in (count for count in (8, 64) if count <= shortest // 4):
            other, found = attempt(segments)
            if (
                _misfit(other, found) < POOR / 3
                and _verdict(searcher, _best(found)[1].model)[1] == Status.ADMISSIBLE
            ):
                searcher, searches = other, found
                notes.append(
                    "the form explains the derivatives, yet no model follows a whole run, as in "
                    f"chaos; candidates were judged on {segments} stretches of each run. Trust "
                    "short forecasts only."
                )
                break

    method, level = _best(searches, selection.threshold)
    if plan.refine and np.isfinite(level.score):
        level = refined(
            level,
            searcher.problem(level.rank),
            search=searcher.search,
            settings=plan.refine,
            show=plan.compute.progress,
        )
        searches[method] = (*searches[method][:-1], level)
    if start is not None and (score := _verdict(searcher, start)[0]) * (1 + 1e-9) < level.score:
        notes.append(
            f"no model of rank {level.rank} fits these runs as well as start, so start was kept, "
            f"at rank {start.rank}; try a richer form or more snapshots."
        )
        used = level.model.columns.top <= start.rank
        kept = dataclasses.replace(
            level,
            rank=start.rank,
            model=start,
            score=score,
            accepted=False,
            descents=(),
            penalty=level.penalty[: start.rank, used],
        )
        method, level, searches["start"] = "start", kept, (kept,)
    if not np.isfinite(level.score):
        raise FitError(_no_candidate(searches))

    notes += _doubts(searcher, level, searches)
    norm, floor, _ = _sizes(searcher, level.rank)
    matrix, targets = jax.device_get(searcher.problem(searcher.rank).regression)
    regression = matrix[:, data.model.columns.top <= level.rank], targets[:, : level.rank]
    rows = float(data.stencil.weight.sum())
    return Record(
        method, searches, level.score / norm, floor / norm, norm, tuple(notes), regression, rows
    )


def _hold_out(
    runs: Sequence[Trajectory], selection: Selection
) -> tuple[Sequence[Trajectory], Sequence[Trajectory]]:
    """The runs weighted for the regression, and weighted for the judge."""
    holdout = selection.holdout
    if holdout is None:
        return runs, runs
    if isinstance(holdout, float):
        held = [
            np.arange(len(run)) >= min(round((1 - holdout) * len(run)), len(run) - 1)
            for run in runs
        ]
    else:
        require(
            all(-len(runs) <= i < len(runs) for i in holdout),
            f"holdout names runs {list(holdout)}, but there are {len(runs)}; count from 0.",
        )
        held = [
            np.full(len(run), i in holdout or i - len(runs) in holdout)
            for i, run in enumerate(runs)
        ]
    require(
        any((~mask).sum() > 2 for mask in held),
        "holdout leaves nothing to train on; hold out less.",
    )

    def weighted(masks: list[np.ndarray]) -> list[Trajectory]:
        return [
            dataclasses.replace(r, weights=snapshot_weights(r) * m)
            for r, m in zip(runs, masks, strict=True)
        ]

    return weighted([~mask for mask in held]), weighted(held)


def _searches(searcher: Searcher, start: Model | None, plan: Plan) -> dict[str, tuple[Level, ...]]:
    rank, known, frozen = searcher.rank, start.rank if start else 0, plan.weights.frozen
    spans = {
        "nested": Span(max(known, 1)),
        "standard": Span(rank, guess_competes=start is not None),
    }
    if frozen and 0 < known < rank:
        spans["nested"] = Span(known + 1, earlier=known, score=_verdict(searcher, start)[0])  # type: ignore[arg-type]
    # Whoever freezes entries wants a nested model, even where the standard one scores better.
    methods = [plan.method] if plan.method != "auto" else ["nested"] if frozen else list(spans)
    improve: Any = plan.tune and functools.partial(
        tuned, search=searcher.search, settings=plan.tune, show=plan.compute.progress
    )
    everywhere = plan.tune is not None and plan.tune.levels == "all"
    searches = {}
    for method in methods:
        # Beside a warm nested search, a cold standard one guards against a misleading start.
        cold = method == "standard" and plan.method == "auto"
        span = spans[method]._replace(guess_competes=False) if cold else spans[method]
        levels = searcher.run(span, None if cold else start, method, improve, everywhere)
        if (
            start is None
            and not any(level.accepted for level in levels)
            and _has_nothing(searcher, levels)
        ):
            levels[-1] = dataclasses.replace(levels[-1], score=np.inf)
        searches[method] = tuple(levels)
    return searches


def _has_nothing(searcher: Searcher, levels: Sequence[Level]) -> bool:
    """Whether a search that never left its empty guess met no admissible candidate either."""
    learnable = any(np.isfinite(level.penalty).any() for level in levels)
    return learnable and not any(
        np.isin(level.status, (Status.ADMISSIBLE, Status.DROPPED)).any() for level in levels[-1:]
    )


def _best(searches: dict[str, tuple[Level, ...]], threshold: float = 0.0) -> tuple[str, Level]:
    """The standard model, unless the nested one is better by more than the threshold."""
    handicap = {"standard": 1.0, "nested": 1 + max(threshold, 1e-9)}
    method = min(searches, key=lambda m: handicap[m] * searches[m][-1].score)
    return method, searches[method][-1]


def _verdict(searcher: Searcher, model: Model) -> tuple[float, int]:
    """The score and status of one model."""
    problem = searcher.problem(searcher.rank)
    scores, status = outermost(judge)(
        problem, model.resize(searcher.rank).matrix[None], searcher.search, model.rank
    )
    return float(scores[0]), int(status[0])


def _sizes(searcher: Searcher, rank: int) -> tuple[float, float, float]:
    """In the units of a score: the judged data's norm, its projection error, and its variation."""
    runs: Runs = jax.tree.map(lambda a: np.asarray(a, float), searcher.judged)
    mean = np.average(runs.states.reshape(-1, searcher.rank), 0, runs.weights.ravel())

    def size(states: Any) -> float:
        squares = (runs.weights * (runs.residuals + (states**2).sum(-1))).sum(1)
        return float(np.sqrt(searcher.search.selection.squared_score(squares)))

    norm = size(runs.states) or 1.0
    return norm, size(runs.states[..., rank:]), size(runs.states - mean) + 1e-5 * norm


def _misfit(searcher: Searcher, searches: dict[str, tuple[Level, ...]]) -> float:
    return _best(searches)[1].score / _sizes(searcher, searcher.rank)[2]


def _explains_rates(searcher: Searcher) -> bool:
    """Whether a well overdetermined regression leaves under 1% of the derivatives unexplained."""
    matrix, targets = jax.device_get(searcher.problem(searcher.rank).regression)
    n = matrix.shape[1]
    return len(searcher.data.stencil.run) > 5 * n and np.linalg.norm(
        targets[n:]
    ) < 0.01 * np.linalg.norm(targets)


def _no_candidate(searches: dict[str, tuple[Level, ...]]) -> str:
    status = np.concatenate([levels[-1].status for levels in searches.values()])
    causes = {
        Status.DIVERGED: "diverged: try larger weights, a lower rank or another form",
        Status.LEFT_LATER: "left the bound after the training window: if the system truly does, "
        "pass selection=Selection(horizon=0)",
        Status.OUT_OF_STEPS: "ran out of steps: for a stiff system pass "
        "integrator=Integrator('Kvaerno5')",
    }
    found = [f"{(status == s).sum()} {text}" for s, text in causes.items() if (status == s).any()]
    return f"no candidate is admissible. Of {status.size}, {'; '.join(found)}."


def _doubts(searcher: Searcher, level: Level, searches: dict[str, tuple[Level, ...]]) -> list[str]:
    norm, floor, variation = _sizes(searcher, level.rank)
    last = [levels[-1] for levels in searches.values()]
    doubts = []
    if level.score > POOR * variation:
        remedy = (
            "raise the rank"
            if floor > 0.7 * level.score
            else "try another form or rank, more snapshots, or refine=True"
        )
        if any((one.status == Status.OUT_OF_STEPS).any() for one in last):
            remedy += "; some candidates ran out of steps, so try integrator=Integrator('Kvaerno5')"
        doubts.append(
            f"the model fits its own training data badly: its error is {level.score / norm:.1%} "
            f"of the data, or {level.score / variation:.0%} of the data's variation, where the "
            f"basis allows {floor / norm:.1%}; {remedy}."
        )
    barred = min(one.scores[one.status == Status.LEFT_LATER].min(initial=np.inf) for one in last)
    if 10 * barred < level.score > 0.01 * variation:
        doubts.append(
            f"a candidate with an error of {barred / norm:.2g}, against the model's "
            f"{level.score / norm:.2g}, was rejected for leaving the bound after the training "
            "window; if the system truly does, pass selection=Selection(horizon=0)."
        )
    return doubts
