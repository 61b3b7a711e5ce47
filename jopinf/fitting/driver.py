"""The host's side of a search: size classes, batches of candidates, progress and the record."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jopinf.compute import Compute
from jopinf.data.packing import Data, Runs
from jopinf.fitting import progress
from jopinf.kernels.nested import Span, nested
from jopinf.kernels.problem import Problem, Search, prepare
from jopinf.kernels.selection import Status, select
from jopinf.kernels.sweep import Outcome, judge
from jopinf.kernels.weights import (
    Candidates,
    Families,
    Weights,
    candidates,
    find_families,
    finer_grid,
)
from jopinf.model.model import Model
from jopinf.model.tracing import outermost
from jopinf.rom.record import Level

LARGEST_BATCH = 8192  # small enough for a progress bar to move


@dataclasses.dataclass(frozen=True)
class Step:
    """What one level was searched with, for tuning to carry on from."""

    problem: Problem
    grid: Candidates
    before: Model
    before_rank: int
    span: Span


class Searcher:
    """Runs the compiled nested loop on one data set."""

    def __init__(
        self, data: Data, judged: Runs, weights: Weights, search: Search, compute: Compute
    ) -> None:
        self.data, self.judged, self.weights, self.compute = data, judged, weights, compute
        self.rank = data.model.rank
        self.search = dataclasses.replace(
            search,
            fallback=weights.frozen and weights.fallback,
            lanes=self._lanes(search),
            mesh=compute.mesh,
        )
        self._problems: dict[int, Problem] = {}

    def problem(self, level: int) -> Problem:
        """The problem in the smallest size class that holds this dimension.

        A class costs a compilation, so only a large regression is worth more than one.
        """
        r, columns = self.rank, self.data.model.matrix.shape[1]
        classes = [-(-r // 2), -(-3 * r // 4), r] if columns > 300 else [r]
        size = next(size for size in classes if size >= level)
        if size not in self._problems:
            judged = self.data._replace(runs=self.judged).truncate(size).runs
            self._problems[size] = outermost(prepare)(
                self.data.truncate(size), self.search.selection, judged
            )
        return self._problems[size]

    def verdict(self, model: Model) -> tuple[float, int]:
        """The score and status of one model."""
        matrices = model.resize(self.rank).matrix[None]
        scores, status = outermost(judge)(
            self.problem(self.rank), matrices, self.search, model.rank
        )
        return float(scores[0]), int(status[0])

    def admits(self, model: Model) -> bool:
        return self.verdict(model)[1] == Status.ADMISSIBLE

    def constrained(self, model: Model) -> Model:
        """The nearest model that obeys the form's masks, known entries and constraints."""
        whole = model.resize(self.rank)
        matrix = jax.jit(Problem.pad)(self.problem(self.rank), whole.matrix, model.rank, model.rank)
        return whole.with_matrix(np.asarray(matrix)).resize(model.rank)

    def run(
        self,
        span: Span,
        start: Model | None,
        label: str,
        improve: Callable[[Level, Step], Level] | None = None,
        improve_all: bool = False,
    ) -> list[Level]:
        """Search from `span.first` to the rank. `improve` may better the last level, or all."""
        levels: list[Level] = []
        before, known = start or self.data.model, start.rank if start else 0
        grids = self._grids(span.first)
        total = (self.rank - span.first + 1) * len(grids[self.rank][0])
        stepwise = (
            callable(self.weights.values) or improve_all or progress.wanted(self.compute.progress)
        )
        with progress.bar(label, total, self.compute.progress) as advance:
            while span.first <= self.rank:
                problem, (grid, count) = self.problem(span.first), grids[span.first]
                size = problem.data.model.rank
                # One call covers as many levels as it can. The final one is searched again, alone.
                last = (
                    span.first
                    if stepwise or len(grid) > self._batch()
                    else min(size, self.rank - 1)
                )
                last = max(last, span.first)
                step = Step(
                    problem,
                    grid,
                    jax.device_get(before).resize(size),
                    known,
                    span._replace(last=last),
                )
                outcomes = self._outcomes(step, advance)
                if last == self.rank and self.weights.plain and len(grid) <= self._batch():
                    step, outcomes = self._zoom(step, outcomes[0][0])
                    count = len(step.grid)
                for s, (outcome, thawed) in enumerate(outcomes, span.first):
                    levels.append(_level(problem, s, outcome, thawed, step.grid, count))
                if improve is not None and (improve_all or last == self.rank):
                    levels[-1] = improve(levels[-1], step)
                before, known = levels[-1].model, last
                span = Span(last + 1, earlier=last, score=levels[-1].score)
        return levels

    def _grids(self, first: int) -> dict[int, tuple[Candidates, int]]:
        """Each dimension's candidates, padded with repeats to one shape, and their real number."""
        levels = range(first, self.rank + 1)
        if not callable(self.weights.values):
            grid = candidates(self.weights, self.data.model, self.rank)
            return dict.fromkeys(levels, (grid, len(grid)))
        grids = {s: candidates(self.weights, self.data.model, s) for s in levels}
        index = np.arange(max(map(len, grids.values())))
        return {s: (grid[np.minimum(index, len(grid) - 1)], len(grid)) for s, grid in grids.items()}

    def _outcomes(self, step: Step, advance: Callable[[float], None]) -> list[tuple[Outcome, bool]]:
        """For each level of the step: its outcome, and whether it thawed."""
        count, batches = len(step.grid), -(-len(step.grid) // self._batch())
        if batches == 1:
            outcomes = self._call(step, self._families(step))
            advance(count * len(outcomes))
            return outcomes
        members = np.minimum(np.arange(-(-count // batches) * batches), count - 1).reshape(
            batches, -1
        )
        run = self._runner(step)
        # A sample of the whole grid gives every batch a tight cutoff.
        best = _least(run(np.linspace(0, count - 1, members.shape[1]).astype(int), np.inf), step)
        parts = []
        for index in members:
            parts.append(run(index, best))
            best = min(best, _least(parts[-1], step))
            advance(count / batches)
        return [(self._merge(step, members, parts, run), False)]

    def _zoom(self, step: Step, coarse: Outcome) -> tuple[Step, list[tuple[Outcome, bool]]]:
        """Search the default grid again around its best: a good range of weights can be narrow."""
        if coarse.choice <= 0:
            return step, [(coarse, False)]
        count, values = len(step.grid), np.asarray(step.grid.values)
        best = int(np.where(coarse.status == Status.ADMISSIBLE, coarse.scores, np.inf)[1:].argmin())
        joined: Any = np.vstack([values, finer_grid(values, best)])
        both = dataclasses.replace(step.grid, values=joined)
        step, members = dataclasses.replace(step, grid=both), np.arange(2 * count).reshape(2, count)
        run = self._runner(step)
        return step, [
            (
                self._merge(step, members, [coarse, run(members[1], _least(coarse, step))], run),
                False,
            )
        ]

    def _runner(self, step: Step) -> Callable[[np.ndarray, float], Outcome]:
        """A function that searches some of the candidates, given the best score elsewhere."""
        families = self._families(step)

        def run(index: np.ndarray, best: float) -> Outcome:
            part = dataclasses.replace(
                step, grid=step.grid[index], span=step.span._replace(best=best)
            )
            kin = families and Families(
                families.leaders, families.family[index], families.factor[index]
            )
            return self._call(part, kin)[0][0]

        return run

    def _call(self, step: Step, families: Families | None) -> list[tuple[Outcome, bool]]:
        first, last, earlier, competes, score, best = step.span
        span = Span(int(first), int(last), int(earlier), bool(competes), float(score), float(best))
        found = outermost(nested)(
            step.problem, step.grid, self.search, span, step.before, step.before_rank, families
        )
        outcomes, thawed = jax.device_get((found.outcomes, found.thawed))
        return [
            (Outcome(*(a[s].copy() for a in outcomes)), bool(thawed[s]))
            for s in range(first - 1, last)
        ]

    def _merge(
        self,
        step: Step,
        members: np.ndarray,
        parts: list[Outcome],
        run: Callable[[np.ndarray, float], Outcome],
    ) -> Outcome:
        """The outcome that one search of all the parts' candidates would have had."""
        threshold, best = self.search.selection.threshold, min(_least(part, step) for part in parts)
        for b, part in enumerate(parts):
            if (
                _least(part, step) <= (1 + threshold) * best < part.score
            ):  # its threshold was too loose
                parts[b] = run(members[b], best)
        choices = [
            index[p.choice - 1] + 1 if p.choice > 0 else 0
            for index, p in zip(members, parts, strict=True)
        ]
        scores = np.array([p.score for p in parts] + [best])  # the last only sets the threshold
        sigmas = np.array([p.sigmas[p.choice] for p in parts] + [np.nan])
        b = max(
            int(
                _choose(
                    scores,
                    sigmas,
                    threshold,
                    step.grid,
                    step.problem.norms,
                    np.array([*choices, 0]),
                )
            ),
            0,
        )

        def joined(name: str) -> np.ndarray:
            return np.concatenate(
                [getattr(parts[b], name)[:1], *(getattr(p, name)[1:] for p in parts)]
            )

        each = {name: joined(name)[: len(step.grid) + 1] for name in ("scores", "sigmas", "status")}
        return parts[b]._replace(choice=choices[b] if parts[b].choice >= 0 else -1, **each)  # type: ignore[arg-type]

    def _families(self, step: Step) -> Families | None:
        model = step.problem.data.model
        if callable(self.weights.values) or any(term.energy_preserving for term in model.terms):
            return None
        norms, term = np.asarray(step.problem.norms), model.columns.term
        families = find_families(
            step.grid, np.array([norms[term == j].max() for j in range(term[-1] + 1)])
        )
        if families is None:
            return None
        size = len(families.leaders) * step.grid.groups(model) * 8 * term.size**2
        return families if size <= self.compute.memory / 2 else None

    def _batch(self) -> int:
        if self.search.fallback:  # whether to thaw is decided on all candidates together
            return 2**62
        r, n = self.data.model.matrix.shape
        each = 4 * 8 * (r * n + max(self.search.updates.count - 1, 0) * (n + r) * n)
        return int(np.clip(self.compute.memory // each, 1, LARGEST_BATCH))

    def _lanes(self, search: Search) -> int | None:
        """On an accelerator, as many as the memory budget allows."""
        devices = self.compute.devices or jax.local_devices()[:1]
        if devices[0].platform == "cpu":
            # CPU devices in one process share their threads, on which batched LAPACK can deadlock.
            return 1 if len({device.process_index for device in devices}) < len(devices) else None
        (r, n), runs = self.data.model.matrix.shape, self.data.runs
        rows = 2 * n + (len(self.data.stencil.run) if search.updates.count else 0)
        return max(
            1, int(self.compute.memory // (4 * 8 * (2 * rows * (n + r) + len(runs.ts) * r * n)))
        )


def _least(outcome: Outcome, step: Step) -> float:
    """The best admissible score."""
    admitted = np.where(outcome.status == Status.ADMISSIBLE, outcome.scores, np.inf)
    return float(admitted[0 if step.span.guess_competes else 1 :].min())


@jax.jit
def _choose(
    scores: Any, sigmas: Any, threshold: Any, grid: Candidates, norms: Any, who: Any
) -> Any:
    return select(scores, sigmas, threshold, grid.resolution(norms), grid.strengths()[who])


def term_weights(model: Model, penalty: np.ndarray) -> np.ndarray:
    """For each term, the geometric mean of the weights on its entries."""
    terms = model.columns.term
    found = [
        penalty[:, terms == j][np.isfinite(penalty[:, terms == j])] for j in range(len(model.terms))
    ]
    return np.array([np.exp(np.log(w).mean()) if w.size else np.inf for w in found])


def _level(
    problem: Problem, s: int, outcome: Outcome, thawed: bool, grid: Candidates, count: int
) -> Level:
    model, runs = jax.device_get(problem.data.model), jax.device_get(problem.judged)
    columns, choice = model.columns, int(outcome.choice)
    used = columns.top <= s
    values = np.asarray(grid.values[:count], float)
    if grid.relative:
        values = values * term_weights(model, np.asarray(problem.norms)[None])
    singular = np.linalg.svd(np.asarray(problem.regression.matrix)[:, used], compute_uv=False)
    mode, mass = runs.states[..., s - 1], runs.weights.sum(1)
    first, size = np.abs(mode[:, 0]), np.sqrt((runs.weights * mode**2).sum(1))
    return Level(
        rank=s,
        model=model.with_matrix(outcome.matrix).resize(s),
        score=float(outcome.score),
        accepted=choice > 0,
        weights=values[min(choice, count) - 1] if choice > 0 else np.full(len(model.terms), np.inf),
        sigma=float(outcome.sigmas[choice]),
        candidates=values,
        scores=np.array(outcome.scores[1 : count + 1]),
        status=np.array(outcome.status[1 : count + 1]),
        guess_score=float(outcome.scores[0]),
        thawed=thawed,
        conditioning=(float(singular[-1]), float(singular[0])),
        growth_bound=float((mass * first**2 + 2 * np.sqrt(mass) * first * size).sum()),
        penalty=np.array(outcome.penalty[:s, used]),
    )
