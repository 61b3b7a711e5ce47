"""Runs the search kernels on one problem, which stays on the device, and records every level."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jopinf import progress
from jopinf.compute import Compute, Workers
from jopinf.data.packing import Data
from jopinf.fitting.options import Options
from jopinf.integrate.fusion import compiled, rehearse
from jopinf.kernels.damping import with_prior
from jopinf.kernels.expansion import Place, Span, Task, expand
from jopinf.kernels.lanes import WIDE, in_batches
from jopinf.kernels.nested import Outcome, algorithm_1
from jopinf.kernels.problem import Problem, Size, prepare, truncated
from jopinf.kernels.regression import Regression
from jopinf.kernels.schedules import FromHost
from jopinf.kernels.scoring import ABSENT, PENDING, Batch, Reference, Scores, Status, scored
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion
from jopinf.kernels.weights import Candidates, Grid
from jopinf.model.model import Model
from jopinf.model.tracing import on_host
from jopinf.rom.record import Level

SMALLEST_CLASS = 4000  # operator entries, below which another class saves less than it compiles
Improver = Callable[[Level, Expansion, Candidates], Level]


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    """A problem, and all that a search on it needs.

    Attributes:
        empty: A model of the form, on the host.
        search: The settings, on the device.
        grid: The candidates of a search, from its first dimension.
        segments: The stretches of each run on which candidates are scored.
        warm: Whether its searches have a start.
        prior: Further rows of the regression, and their weight.
        undamped: Whether the default weights shrink towards a model that keeps its state.
        one_class: Whether all dimensions share one program, however large.
    """

    problem: Problem
    empty: Model
    options: Options
    search: Search
    grid: Callable[[int], Grid]
    workers: Workers
    segments: int
    warm: bool = False
    prior: tuple[Regression, Any] | None = None
    undamped: bool = False
    one_class: bool = False

    @classmethod
    def of(
        cls,
        data: Data,
        empty: Model,
        options: Options,
        workers: Workers,
        segments: int,
        warm: bool = False,
    ) -> "Driver":
        weights, search = options.weights, options.search
        # Tuning starts from the best few candidates, so it needs the losers' scores.
        exhaustive = search.selection.exhaustive or bool(options.tune)
        search = dataclasses.replace(
            search,
            selection=dataclasses.replace(search.selection, exhaustive=exhaustive),
            fallback=weights.frozen and weights.fallback,
            lanes=_lanes(data, options),
            mesh=options.compute.mesh,
        )

        @functools.cache
        def checked(first: int) -> Grid:
            levels = range(first, empty.rank + 1, empty.stack)
            return jax.device_put(Grid.of(weights, empty, levels, warm))

        def grid(first: int) -> Grid:
            return checked(first if callable(weights.values) else empty.rank)

        search = jax.device_put(search.typed(options.dtype))
        problem = _prepared(data, options, segments)
        return cls(problem, empty, options, search, grid, workers, segments, warm)

    def with_data(self, data: Data) -> "Driver":
        return self.with_problem(_prepared(data, self.options, self.segments))

    def with_problem(self, problem: Problem) -> "Driver":
        if self.prior is not None:
            joined = compiled(with_prior, optimised=False)(problem.regression, *self.prior)
            problem = problem._replace(regression=joined)
        if self.undamped:
            problem = problem._replace(damped=problem.keeper)
        return dataclasses.replace(self, problem=problem)

    @property
    def rank(self) -> int:
        return self.empty.rank

    @functools.cached_property
    def on_host(self) -> Problem:
        """For diagnoses and the record."""
        return on_host(self.problem)

    def problem_for(self, level: int) -> Problem:
        """The problem in the smallest size class that holds this dimension."""
        if (size := self._size(level)) not in self._classes:
            self._classes[size] = compiled(truncated, optimised=False)(self.problem, Size(size))
        return self._classes[size]

    @functools.cached_property
    def _classes(self) -> dict[int, Problem]:
        return {self.rank: self.problem}

    def _size(self, level: int) -> int:
        size, tops, stack = self.rank, self.empty.columns.top, self.empty.stack
        while not self.one_class and size * (tops <= size).sum() > SMALLEST_CLASS:
            if level > (lower := 3 * size // (4 * stack) * stack):
                break
            size = lower
        return size

    def run(
        self, span: Span, start: Model | None, label: str, improve: Improver | None = None
    ) -> list[Level]:
        """Search the dimensions of a span. `improve` may better a level before the next."""
        dimensions = range(span.first, (span.last or self.rank) + 1, self.empty.stack)
        grid = self.grid(span.first)
        work = sum(grid.passes(s) + bool(self.search.updates.count) for s in dimensions)
        levels: list[Level] = []
        with progress.bar(label, work, self.options.compute.progress) as advance:
            for _, group in itertools.groupby(dimensions, None if improve else self._size):
                stretch = list(group)
                problem = self.problem_for(stretch[-1])
                span = span._replace(first=stretch[0], last=stretch[-1]).typed(self.options.dtype)
                task = Task(problem, grid, span, self._in_batches(problem, grid))
                levels += self._search(task, start, FromHost(self.workers, advance), improve)
                start, span = levels[-1].model, Span(earlier=stretch[-1], score=levels[-1].score)
        return levels

    def _search(
        self, task: Task, start: Model | None, schedule: FromHost, improve: Improver | None
    ) -> list[Level]:
        matrix = (start or self.empty).resize(len(task.problem.keeper)).matrix
        known, levels = np.int32(start.rank if start else 0), []
        self._compile(task, matrix, known)
        found = on_host(algorithm_1(task, matrix, known, schedule))
        for s in range(task.span.first, task.span.last + 1, self.empty.stack):
            outcome = Outcome(*(part[s - 1] for part in found.outcomes))
            levels.append(self._level(s, outcome, found.thawed[s - 1], task.grid))
        if improve is None:
            return levels
        at = Place(np.int32(s), matrix, known, found.thawed[s - 1])
        sweep, results = expand(task, at, FromHost(self.workers))
        tried = dataclasses.replace(on_host(results.grid), values=outcome.weights)
        return [improve(levels[-1], sweep.step, tried)]

    def _compile(self, task: Task, matrix: np.ndarray, known: np.int32) -> None:
        def one_level() -> None:
            self.judge(matrix[None], int(task.span.last))  # the scoring takes longest, so is first
            last = task._replace(span=task.span._replace(first=task.span.last))
            algorithm_1(last, matrix, known, FromHost(Workers(Compute(cores=1))))

        leaves, structure = jax.tree.flatten(task)
        rehearse((structure, *((a.shape, a.dtype) for a in leaves)), one_level, self.workers)

    def judge(
        self,
        matrices: Float[np.ndarray, "candidates r n"],
        level: int,
        best: float = np.inf,
        *,
        reference: Reference | None = None,
        search: Search | None = None,
    ) -> Scores:
        """Score given operators by the search's own program, which may drop the losers."""
        problem, grid = self.problem_for(matrices.shape[1]), self.grid(self.rank)
        reference, search = reference or problem.reference, self._in_batches(problem, grid, search)
        size, dtype = -(-(len(grid.candidates) + 1) // search.batches), self.options.dtype
        floors = on_host(reference).unreachable(level)

        def one(first: int) -> Scores:
            some, padded = (
                matrices[first : first + size],
                np.zeros((size, *matrices.shape[1:]), dtype),
            )
            padded[: len(some)], wanted = some, np.arange(size) < len(some)
            asked = Scores(
                np.full(size, np.inf, dtype), np.where(wanted, PENDING, ABSENT).astype(np.int32)
            )
            batch = Batch(padded, asked, wanted, np.int32(level), floors, dtype.type(best))
            return on_host(scored(reference, batch, search))

        found = self.workers.map(one, range(0, len(matrices), size))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(matrices)], *found)

    def verdict(self, model: Model, **options: Any) -> Scores:
        """The score and status of one model."""
        matrix = np.asarray(model.resize(self.rank).matrix)
        (value,), (status,) = self.judge(matrix[None], model.rank, **options)
        return Scores(value, status)

    def admits(self, model: Model) -> bool:
        return bool(self.verdict(model).status == Status.ADMISSIBLE)

    def constrained(self, model: Model) -> Model:
        """The nearest model that obeys the form's masks, known entries and constraints."""
        whole = model.resize(self.rank)
        matrix = compiled(Problem.pad, optimised=False)(
            self.problem, whole.matrix, model.rank, model.rank
        )
        return whole.with_matrix(np.asarray(matrix)).resize(model.rank)

    def _in_batches(self, problem: Problem, grid: Grid, search: Search | None = None) -> Search:
        compute, cores = self.options.compute, self.workers.count
        return in_batches(search or self.search, problem, grid, compute, cores)

    def _level(self, s: int, outcome: Outcome, thawed: bool, grid: Grid) -> Level:
        model, runs = self.empty.resize(len(outcome.matrix)), self.on_host.reference.runs
        tried, choice = outcome.status[1:] != ABSENT, int(outcome.choice)
        weights = outcome.weights.astype(float)
        if grid.candidates.relative:
            weights *= term_weights(self.empty, self.on_host.norms[None])
        mode, mass = runs.states[..., s - 1], runs.weights.sum(1)
        first, size = np.abs(mode[:, 0]), np.sqrt((runs.weights * mode**2).sum(1))
        smallest, largest = outcome.conditioning
        return Level(
            rank=s,
            model=model.with_matrix(outcome.matrix.copy()).resize(s),
            score=float(outcome.score),
            accepted=choice > 0,
            weights=weights[choice - 1] if choice > 0 else np.full(len(model.terms), np.inf),
            sigma=float(outcome.sigmas[choice]),
            candidates=weights[tried],
            scores=outcome.scores[1:][tried],
            status=outcome.status[1:][tried],
            guess_score=float(outcome.scores[0]),
            thawed=bool(thawed),
            conditioning=(float(smallest), float(largest)),
            growth_bound=float((mass * first**2 + 2 * np.sqrt(mass) * first * size).sum()),
            penalty=outcome.penalty[:s, model.columns.top <= s],
            afresh=bool(outcome.afresh),
        )


def _prepared(data: Data, options: Options, segments: int) -> Problem:
    selection = dataclasses.replace(options.search.selection, segments=segments)
    return prepare(data, selection)._replace(selection=None)


def _lanes(data: Data, options: Options) -> int:
    """One on a CPU; on an accelerator, as many as the memory budget allows."""
    device, *_ = options.compute.devices or jax.local_devices()
    if device.platform == "cpu":
        return 1
    r, n = data.model.rank, data.model.columns.term.size
    rows = 2 * n + (len(data.stencil.rows.weight) if options.search.updates.count else 0)
    return int(np.clip(options.compute.memory // (4 * 8 * (2 * rows * (n + r) + r * n)), 1, WIDE))


def term_weights(model: Model, penalty: np.ndarray) -> np.ndarray:
    """For each term, the geometric mean of the weights on its entries."""
    terms, learned = model.columns.term, np.isfinite(penalty)
    logs = np.bincount(terms, np.log(np.where(learned, penalty, 1)).sum(0))
    counts = np.bincount(terms, learned.sum(0))
    return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), np.inf)
