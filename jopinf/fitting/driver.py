"""Algorithm 1 on the host, with size classes, progress, and a record of every level."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jopinf.compute import Compute, Workers
from jopinf.data.packing import Data, Runs, split
from jopinf.fitting import progress
from jopinf.fitting.sweeper import Setup, Sweeper
from jopinf.integrate.loops import lowered, outermost
from jopinf.kernels.lanes import WIDE
from jopinf.kernels.nested import Span
from jopinf.kernels.problem import Problem, course, factor
from jopinf.kernels.refinement import Refine
from jopinf.kernels.regression import Regression, joined
from jopinf.kernels.scoring import Course, Scores, Status
from jopinf.kernels.settings import Search
from jopinf.kernels.sweep import Outcome
from jopinf.kernels.tuning import Tune
from jopinf.kernels.updates import Expansion, first_regression
from jopinf.kernels.weights import Candidates, Weights, candidates, finer_grid
from jopinf.model.model import Model
from jopinf.model.tracing import on_host
from jopinf.rom.record import Level

LARGEST_SHARE = 4096  # small enough for a progress bar to move
LIGHT = 10**5  # entries times snapshots, below which a level is over before a thread wakes
SMALLEST_CLASS = 4000  # operator entries, below which another class saves less than it compiles


class Plan(NamedTuple):
    """All that `fit` was told about learning."""

    method: str
    weights: Weights
    search: Search
    tune: Tune | None
    refine: Refine | None
    compute: Compute


class Searched(NamedTuple):
    """What one level was searched with, for tuning to carry on from."""

    problem: Problem
    step: Expansion
    grid: Candidates


class Driver:
    """Runs searches on one data set."""

    prior: Regression | None

    def __init__(
        self, data: Data, judged: Runs, segments: int, plan: Plan, workers: Workers
    ) -> None:
        self.plan, self.segments, self.rank = plan, segments, data.model.rank
        fallback, lanes = plan.weights.frozen and plan.weights.fallback, _lanes(data, plan)
        self.search = dataclasses.replace(
            plan.search, fallback=fallback, lanes=lanes, mesh=plan.compute.mesh
        )
        self.data, self.course = data, self.course_over(data, judged)
        self.setup, self.prior = self._setup(workers), None
        self.setup.compile_scoring(self.course)  # the largest program
        regression, norms, keeper = on_host(outermost(factor)(data))
        self._take(Problem(data, regression, norms, keeper, self.course))

    def _take(self, problem: Problem) -> None:
        self.full, self.data, self.course = problem, problem.data, problem.course
        self._problems, self.setup = {self.rank: problem}, self.setup._replace(svds={})

    def with_data(self, data: Data, course: Course | None = None) -> "Driver":
        """A driver for other data of the same shapes, with the same prior."""
        regression, norms, keeper = on_host(outermost(factor)(data))
        other = copy.copy(self)
        other._take(Problem(data, regression, norms, keeper, course or self.course))
        return other if self.prior is None else other.with_prior(self.prior)

    def with_prior(self, prior: Regression) -> "Driver":
        """A driver whose regression has these rows too."""
        other, regression = copy.copy(self), joined(self.full.regression, prior)
        other.prior = prior
        other._take(self.full._replace(regression=regression))
        return other

    def course_over(self, data: Data, runs: Runs) -> Course:
        runs = runs if self.segments == 1 else split(runs, self.segments)
        return course(data, self.search.selection, runs.in_size_class())

    def problem(self, level: int) -> Problem:
        """The problem in the smallest size class that holds this dimension."""
        if (size := self._size(level)) not in self._problems:
            self._problems[size] = self.full.truncate(size)
        return self._problems[size]

    def _size(self, level: int) -> int:
        size, tops, stack = self.rank, self.data.model.columns.top, self.data.model.stack
        while size * (tops <= size).sum() > SMALLEST_CLASS:
            if level > (lower := 3 * size // (4 * stack) * stack):
                break
            size = lower
        return size

    def verdict(self, model: Model) -> Scores:
        """The score and status of one model."""
        matrices = np.asarray(model.resize(self.rank).matrix)[None]
        (value,), (status,) = self.setup.judge(self.course, matrices, model.rank)
        return Scores(value, status)

    def admits(self, model: Model) -> bool:
        return bool(self.verdict(model).status == Status.ADMISSIBLE)

    def constrained(self, model: Model) -> Model:
        """The nearest model that obeys the form's masks, known entries and constraints."""
        whole = model.resize(self.rank)
        matrix = outermost(Problem.pad)(self.full, whole.matrix, model.rank, model.rank)
        return whole.with_matrix(np.asarray(matrix)).resize(model.rank)

    def run(
        self,
        span: Span,
        start: Model | None,
        label: str,
        improve: Callable[[Level, Searched], Level] | None = None,
    ) -> list[Level]:
        """Search from `span.first` to the rank. `improve` may better a level before the next."""
        levels: list[Level] = []
        model, score, start_rank = start or self.data.model, span.score, start.rank if start else 0
        dimensions = range(span.first, self.rank + 1, self.data.model.stack)
        self._compile_ahead(dimensions, span)
        with progress.bar(label, len(dimensions), self.plan.compute.progress) as advance:
            for s in dimensions:
                problem, grid = self.problem(s), self._grid(s)
                before = model.resize(problem.data.model.rank).matrix
                step = span.expansion(before, start_rank, s, dimensions.step)
                grid, outcome = self._sweep(problem, step, grid, span.best, advance)
                thaw = bool(self.search.fallback and step.earlier and not outcome.score < score)
                if thaw:
                    grid, outcome = self._sweep(problem, step, grid.thawed(), span.best, advance)
                searched = Searched(problem, step, grid)
                level = _level(searched, outcome, thaw)
                levels.append(level if improve is None else improve(level, searched))
                model, score = levels[-1].model, levels[-1].score
        return levels

    def _compile_ahead(self, dimensions: range, span: Span) -> None:
        """Let a spare core compile the programs with roll-outs, if there are several classes."""
        setup, classes = self.setup, {self._size(s): s for s in dimensions}

        def compile_update(problem: Problem, grid: Candidates) -> None:
            step = span.expansion(problem.data.model.matrix, 0, problem.data.model.rank)
            part, *_ = problem.parts()
            lowered(first_regression, part, step, grid[:1], setup.rules, setup.program).compile()

        for number, (size, s) in enumerate(classes.items() if len(classes) > 1 else ()):
            if size < self.rank:
                setup.compile_scoring(self.problem(s).course)
            if number and setup.program.updates:
                setup.workers.start(
                    functools.partial(compile_update, self.problem(s), self._grid(s))
                )

    def _sweep(
        self,
        problem: Problem,
        step: Expansion,
        grid: Candidates,
        best: float,
        advance: Callable[[float], None],
    ) -> tuple[Candidates, Outcome]:
        last = step.level == self.rank
        setup = self.setup if last else self.setup._replace(svds={})
        sweeper = Sweeper(setup, problem, step, best, advance)
        outcome = sweeper.choose(grid)
        if last and self.plan.weights.plain and outcome.choice > 0:  # a good range can be narrow
            scores = np.where(outcome.status == Status.ADMISSIBLE, outcome.scores, np.inf)
            finer = finer_grid(grid.values, int(scores[1:].argmin()))
            grid = dataclasses.replace(grid, values=np.vstack([grid.values, finer]))
            outcome = sweeper.choose(grid)
        return grid, outcome

    def _grid(self, level: int) -> Candidates:
        return candidates(self.plan.weights, self.data.model, level)

    def _setup(self, workers: Workers) -> Setup:
        (r, n), count = self.data.model.matrix.shape, len(self._grid(self.rank)) + 1
        each = 4 * 8 * (r * n + max(self.search.updates.count - 1, 0) * (n + r) * n)
        room = self.plan.compute.memory / each
        largest = int(np.clip(room / workers.count, 1, LARGEST_SHARE))
        shares = workers.count * -(-count // (largest * workers.count))
        share = -(-count // shares)
        rules = self.search.rules(self.data.model)
        if self.plan.tune:  # it starts from the best few candidates, so it needs the losers' scores
            rules = rules._replace(exhaustive=np.True_)
        least = workers.count if r * n * self.course.runs.ts.size > LIGHT else 1
        return Setup(rules, self.search.program, workers, share, least, int(2 * room / share), {})


def _lanes(data: Data, plan: Plan) -> int:
    """One on a CPU; on an accelerator, as many as the memory budget allows."""
    search, compute = plan.search, plan.compute
    device, *_ = compute.devices or jax.local_devices()
    if device.platform == "cpu":
        return 1
    r, n = data.model.matrix.shape
    rows = 2 * n + (len(data.stencil.rows.weight) if search.updates.count else 0)
    return int(np.clip(compute.memory // (4 * 8 * (2 * rows * (n + r) + r * n)), 1, WIDE))


def term_weights(model: Model, penalty: np.ndarray) -> np.ndarray:
    """For each term, the geometric mean of the weights on its entries."""
    terms, learned = model.columns.term, np.isfinite(penalty)
    logs = np.bincount(terms, np.log(np.where(learned, penalty, 1)).sum(0))
    counts = np.bincount(terms, learned.sum(0))
    return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), np.inf)


def _level(searched: Searched, outcome: Outcome, thawed: bool) -> Level:
    problem, step, grid = searched
    model, runs = problem.data.model, problem.course.runs
    s, choice = int(step.level), int(outcome.choice)
    used, values = model.columns.top <= s, np.asarray(grid.values, float)
    if grid.relative:
        values = values * term_weights(model, problem.norms[None])
    singular = np.linalg.svd(problem.regression.matrix[:, used], compute_uv=False)
    mode, mass = runs.states[..., s - 1], runs.weights.sum(1)
    first, size = np.abs(mode[:, 0]), np.sqrt((runs.weights * mode**2).sum(1))
    return Level(
        rank=s,
        model=dataclasses.replace(model.with_matrix(outcome.matrix).resize(s), closures=()),
        score=float(outcome.score),
        accepted=choice > 0,
        weights=values[choice - 1] if choice > 0 else np.full(len(model.terms), np.inf),
        sigma=float(outcome.sigmas[choice]),
        candidates=values,
        scores=outcome.scores[1:],
        status=outcome.status[1:],
        guess_score=float(outcome.scores[0]),
        thawed=thawed,
        conditioning=(float(singular[-1]), float(singular[0])),
        growth_bound=float((mass * first**2 + 2 * np.sqrt(mass) * first * size).sum()),
        penalty=outcome.penalty[:s, used],
    )
