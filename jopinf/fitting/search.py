"""The inner search, which finds the regularisation weights and operators of one candidate.

`CompiledForm` drives the kernels of Algorithm 1 from the host, so that it can use several cores,
show progress and tune a level before the next. `evaluation` builds it and trains with it, and
`validation` and `descents` use it to refit and to score models.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jopinf import programs, progress
from jopinf.compute import Compute, Workers
from jopinf.integrate.fusion import compile_kernel
from jopinf.kernels.batch_scoring import score
from jopinf.kernels.damping import add_prior_rows, make_damping_rows
from jopinf.kernels.expansion import LevelOrigin, Span, Task, expand, find_filling, refit
from jopinf.kernels.lanes import with_batches, with_lanes
from jopinf.kernels.nested import Outcome, algorithm_1
from jopinf.kernels.posterior import group_weights
from jopinf.kernels.problem import Problem
from jopinf.kernels.reference import PaddedReference, Reference
from jopinf.kernels.regression import Penalty
from jopinf.kernels.schedules import FromHost
from jopinf.kernels.scoring import PENDING, Batch, Scores, Status
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion
from jopinf.kernels.weights import Candidates, Grid, average_term_weights
from jopinf.model.model import Model
from jopinf.model.table import FormTable
from jopinf.model.tracing import on_host
from jopinf.rom.record import Level

# Below this many operator entries, a smaller size class saves less time than its compilation takes.
SMALLEST_CLASS = 4000
# An improver gets a finished level, its regression and its weights, and returns a level that is at
# least as good.
Improver = Callable[[Level, Expansion, Candidates], Level]


@dataclasses.dataclass(frozen=True, eq=False)
class CompiledForm:
    """The regression and the runs of one form, with the compiled programs that search and score.

    A program is compiled for one size of array. The dimensions of a nested search are therefore
    grouped into a few size classes, and each model is padded with zeros to the size of its class.
    The scores here are absolute errors, and not shares of the variation.

    Attributes:
        problem: The factored regression, and the runs on which models are scored.
        empty: A model of this form whose operators have not been learned.
        search: The settings of the search.
        grid: A function from the first dimension of a search to its grid of weights.
        workers: The threads that share the work.
        compute: The memory, devices and progress bars.
        is_shared: True if screened candidates of all ranks share this form. It then has only one
            size class.
        used: A mask of the columns that are in use, or None if all are.
    """

    problem: Problem
    empty: Model
    search: Search
    grid: Callable[[int], Grid]
    workers: Workers
    compute: Compute
    is_shared: bool
    used: Bool[np.ndarray, " n"] | None = None

    def regularise(
        self, used: Bool[np.ndarray, " n"] | None, guess: str, damping: float
    ) -> "CompiledForm":
        """Return a copy with only the `used` columns, and a guess and damping as in `Weights`."""
        problem = self.problem
        if damping:
            share = np.asarray(damping, self.dtype)
            damped = compile_kernel(add_prior_rows, optimised=False)(
                problem.regression, self._damping_rows, share
            )
            problem = problem._replace(regression=on_host(damped))
        if used is not None:
            problem = problem.restrict(used)
        if guess == "hold":
            problem = problem._replace(damped=problem.hold_operator)
        if problem is self.problem:
            return self
        return dataclasses.replace(self, problem=problem, used=used)

    @functools.cached_property
    def _damping_rows(self) -> Any:
        """The rows that damping adds to the regression, before they are weighted."""
        return compile_kernel(make_damping_rows)(self.problem.data, self.problem.regression)

    @property
    def rank(self) -> int:
        """The dimension of the reduced state, which includes any velocities or delayed values."""
        return self.empty.rank

    @property
    def dtype(self) -> np.dtype:
        return self.empty.scale.dtype

    def get_problem(self, level: int) -> Problem:
        """Return the problem in the smallest size class that holds the dimension `level`."""
        if (size := self._find_size_class(level)) not in self._problems_by_size:
            self._problems_by_size[size] = self.problem.truncate(size)
        return self._problems_by_size[size]

    @functools.cached_property
    def _problems_by_size(self) -> dict[int, Problem]:
        return {self.rank: self.problem}

    def _find_size_class(self, level: int) -> int:
        """Return the dimension of the smallest size class that holds the dimension `level`.

        Each class has about three quarters of the dimension of the next larger one.
        """
        size, tops, stack = self.rank, self.empty.columns.top, self.empty.stack
        while not self.is_shared and size * (tops <= size).sum() > SMALLEST_CLASS:
            if level > (lower := 3 * size // (4 * stack) * stack):
                break
            size = lower
        return size

    def _find_course(self, reference: Reference) -> PaddedReference:
        """Return the runs in the layout that the scoring kernel takes, for the columns in use."""
        if self.used is None or not reference.has_table:
            return reference.padded_on_device
        return reference.padded_on_device._replace(model=self._table)

    @functools.cached_property
    def _table(self) -> FormTable:
        return self.problem.reference.tabulate(self.used)

    def run(
        self, span: Span, start: Model | None, label: str = "", improve: Improver | None = None
    ) -> list[Level]:
        """Run Algorithm 1 over the dimensions of a span, and return one level for each.

        Args:
            span: The dimensions to learn. Standard OpInf is a span of one dimension.
            start: The model that provides the first initial guess, if there is one.
            label: The label of the progress bar. Without a label there is no bar.
            improve: A function that may improve each level before the next one builds on it.
        """
        dimensions = range(span.first, (span.last or self.rank) + 1, self.empty.stack)
        grid = self.grid(span.first)
        total_passes = sum(
            grid.count_passes(s) + bool(self.search.updates.count) for s in dimensions
        )
        levels: list[Level] = []
        shows_progress = self.compute.progress if label else False
        # One call of the kernels covers a size class, or one dimension if levels are improved.
        groups = itertools.groupby(dimensions, None if improve else self._find_size_class)
        with progress.show_bar(label, total_passes, shows_progress) as advance:
            for _, group in groups:
                class_dimensions = list(group)
                first, last = class_dimensions[0], class_dimensions[-1]
                problem = self.get_problem(last)
                span = span._replace(first=first, last=last).typed(self.dtype)
                course = self._find_course(problem.reference)
                search = self._plan_batches(problem, grid)
                task = Task(problem, course, grid, span, search, self.is_shared).on_device()
                levels += self._search(task, start, FromHost(self.workers, advance), improve)
                start, span = levels[-1].model, Span(earlier=last, score=levels[-1].score)
        return levels

    def _search(
        self, task: Task, start: Model | None, schedule: FromHost, improve: Improver | None
    ) -> list[Level]:
        """Search the dimensions of one task, which all lie in one size class."""
        matrix = np.asarray((start or self.empty).resize(len(task.problem.hold_operator)).matrix)
        known_rank, levels = np.int32(start.rank if start else 0), []
        self._compile(task, matrix, known_rank)
        result = algorithm_1(task, matrix, known_rank, schedule)
        for s in range(task.span.first, task.span.last + 1, self.empty.stack):
            outcome = Outcome(*(field[s - 1] for field in result.outcomes))
            units = self.weight_units if task.grid.candidates.relative else 1.0
            runs, thawed = self.problem.reference.runs, result.thawed[s - 1]
            levels.append(Level.of(self.empty, s, outcome, thawed, units, runs))
        if improve is None:
            return levels
        place = LevelOrigin(np.int32(s), matrix, known_rank, result.thawed[s - 1])
        tried_weights, _ = task.list_weights(place)
        tried_weights = dataclasses.replace(tried_weights, values=outcome.weights)
        expansion = expand(task, place, FromHost(self.workers)).expansion
        return [improve(levels[-1], expansion, tried_weights)]

    def _compile(self, task: Task, matrix: np.ndarray, known_rank: np.int32) -> None:
        """Begin to compile the programs of a task on other cores, if its shapes are new."""

        def search_one_level() -> None:
            # The scoring program takes longest to compile, so it comes first. A screening tries
            # many forms, some of which are likely to need the stiff solver too.
            may_be_stiff = task.is_trial and self.empty.step is None
            for search in self.search.attempts if may_be_stiff else [self.search]:
                dataclasses.replace(self, search=search).score_matrices(
                    matrix[None], int(task.span.last)
                )
            if not task.is_on_host:
                last_level_task = task._replace(span=task.span._replace(first=task.span.last))
                algorithm_1(
                    last_level_task, matrix, known_rank, FromHost(Workers(Compute(cores=1)))
                )

        leaves, structure = jax.tree.flatten(task)
        programs.precompile(
            (structure, programs.describe_types(leaves)), search_one_level, self.workers
        )

    def replay(self, levels: Sequence[Level], start: Model | None) -> Model:
        """Learn a model from this form's data, with the weights that an earlier search chose.

        The regressions of the `levels` are solved again in order, without any roll-out. This is how
        a candidate is refitted on a fold.
        """
        model, known_rank = start or self.empty, start.rank if start else 0
        is_nested, candidates = len(levels) > 1 or bool(start), self.grid(self.rank).candidates
        first = max((i for i, level in enumerate(levels) if level.afresh), default=0)
        # A level that began afresh does not depend on the levels before it.
        for level in levels[first:]:
            problem, s = self.get_problem(level.rank).without_runs(), level.rank
            empty = self.empty.resize(len(problem.hold_operator))
            is_learned = np.isfinite(level.penalty).any(1) & level.accepted
            # The rows form as many groups as in the search, so that all levels share a program.
            weights = np.full(
                (candidates.count_groups(empty), empty.matrix.shape[1]), np.inf, self.dtype
            )
            group = np.full(empty.rank, -1)
            if is_learned.any():
                distinct, group[np.flatnonzero(is_learned)] = group_weights(
                    level.penalty[is_learned]
                )
                weights[: len(distinct), empty.columns.top <= s] = distinct
            place = LevelOrigin(
                s, model.resize(empty.rank).matrix, 0 if level.afresh else known_rank, False
            )
            filling = find_filling(problem, candidates, is_nested)
            matrix = refit(problem, place, filling, Penalty(weights, group), self.is_shared)
            model, known_rank = empty.with_matrix(matrix), s
        return model.resize(known_rank)

    def score_matrices(
        self,
        matrices: Float[np.ndarray, "candidates r n"],
        level: int,
        best: float = np.inf,
        reference: Reference | None = None,
        **selection: Any,
    ) -> Scores:
        """Score a batch of operator matrices with the search's own program.

        Args:
            matrices: The operators of each model, padded to the size of a size class.
            level: The dimension of the models.
            best: The best score so far. A roll-out may be dropped once it cannot compete with that.
            reference: The runs to score on. The default is the form's own runs.
            **selection: Fields of `Selection` to override, such as `margin`.

        Returns:
            The score and the `Status` of each model.
        """
        problem, grid = self.get_problem(matrices.shape[1]), self.grid(self.rank)
        course = self._find_course(reference or problem.reference)
        search = self._plan_batches(problem, grid)
        if selection:
            overrides = {
                name: np.asarray(value, bool if value is False else self.dtype)
                for name, value in selection.items()
            }
            search = search.but(selection=search.selection.but(**overrides))
        # The batches have the size that the search uses for its grid and its guess, so that no new
        # program is compiled.
        size = -(-(len(grid.candidates) + 1) // search.batches)

        def score_batch(first: int) -> Scores:
            members = matrices[first : first + size]
            padded = np.zeros((size, *matrices.shape[1:]), self.dtype)
            padded[: len(members)] = members
            is_real = np.arange(size) < len(members)
            pending = Scores.make_pending(is_real, self.dtype)
            batch = Batch(padded, pending, is_real, np.int32(level), self.dtype.type(best))
            return score(course, batch, search)

        batches = self.workers.map(score_batch, range(0, len(matrices), size))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(matrices)], *batches)

    def score_with_status(self, model: Model, **settings: Any) -> Scores:
        """Return the score and the `Status` of one model. `settings` go to `score_matrices`."""
        matrix = np.asarray(model.resize(self.rank).matrix)
        (value,), (status,) = self.score_matrices(matrix[None], model.rank, **settings)
        return Scores(value, status)

    def is_stiff(self, model: Model) -> bool:
        """Tell whether the explicit solver would hand this model over to the stiff solver."""
        first_attempt, *_ = self.search.attempts
        explicit_form = dataclasses.replace(self, search=first_attempt)
        return (
            first_attempt.stops_if_stiff
            and explicit_form.score_with_status(model).status == PENDING
        )

    def score(self, model: Model, **settings: Any) -> float:
        """Return the score of one model, or infinity if the model is not admissible."""
        value, status = self.score_with_status(model, **settings)
        return float(value) if status == Status.ADMISSIBLE else np.inf

    def _plan_batches(self, problem: Problem, grid: Grid) -> Search:
        """Return the search settings with the number of batches and of lanes filled in.

        A lane is one element of a vectorised batch, and holds one model.
        """
        groups = grid.candidates.count_groups(problem.data.model)
        search = with_lanes(self.search, problem, self.compute, groups)
        return with_batches(search, problem, grid, self.compute, self.workers.count)

    @functools.cached_property
    def weight_units(self) -> Float[np.ndarray, " terms"]:
        """The weight ω, for each term, that corresponds to a relative weight of 1."""
        return average_term_weights(self.empty, self.problem.norms[None])
