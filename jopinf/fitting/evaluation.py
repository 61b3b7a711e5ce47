"""Fitting one candidate, and keeping the data and the programs that candidates share."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jopinf import thresholds as t
from jopinf.compute import Workers
from jopinf.data.derivatives import Scheme, is_coarse, noise
from jopinf.data.packing import resolve
from jopinf.data.patterns import is_periodic
from jopinf.data.requests import check_untraced
from jopinf.data.trajectory import Trajectory, counted_runs, params_of
from jopinf.data.views import Training, View, list_transforms, time_inputs
from jopinf.errors import require
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.checks import Options
from jopinf.fitting.descents import tune_level
from jopinf.fitting.search import CompiledForm
from jopinf.integrate.fusion import compiled
from jopinf.kernels.expansion import Span
from jopinf.kernels.feasibility import check_size
from jopinf.kernels.lanes import share_scorer
from jopinf.kernels.problem import Problem, divide_runs, factor
from jopinf.kernels.reference import Reference
from jopinf.kernels.scoring import Status
from jopinf.kernels.settings import Updates
from jopinf.kernels.weights import Grid, plan_grid
from jopinf.model.carrying import carry_over
from jopinf.model.letters import find_columns, lay_out, shared_params, shared_terms
from jopinf.model.model import Model
from jopinf.model.terms import count_monomials, parse_form
from jopinf.rom.record import Level

KEPT = 12  # prepared regressions, which bounds the memory of a long search


@dataclasses.dataclass(eq=False)
class Prepared:
    """The data of all candidates that differ only in a mask, a lower rank or their weights."""

    setup: Candidate
    view: View
    training: Training
    compiled_form: CompiledForm
    folds: Callable[[], list[Any]] | None = None  # `validation` adds them once they are needed.

    def find_columns(self, candidate: Candidate) -> Any:
        """Tell which columns of a shared form are a candidate's; None stands for all."""
        if self.setup.stage != "screen" or not candidate.parts:
            return None
        return find_columns(candidate.parts, self.setup.parts, self.compiled_form.empty)

    def unit_of(self, reference: Reference) -> float:
        """Return the score on these runs that stands for an error as large as their variation."""
        selection = self.compiled_form.search.selection
        return self.view.variation * float(np.sqrt(selection.squared_score(reference.masses)))

    @functools.cached_property
    def unit(self) -> float:
        return self.unit_of(self.compiled_form.problem.reference)

    @functools.cached_property
    def noise(self) -> float:
        """The share of the variation that is as rough as noise. Coarse sampling adds to it."""
        sizes = [noise(run, self.training.memory.stack) for run in counted_runs(self.training.runs)]
        return float(np.median(sizes)) / self.view.variation

    @functools.cached_property
    def is_coarse(self) -> bool:
        return is_coarse(self.training.runs)

    @property
    def ends_on_cycle(self) -> bool:
        runs = counted_runs(self.training.runs)
        return runs[0].inputs is None and all(is_periodic(run.states) for run in runs)


class Trained(NamedTuple):
    """The outcome of one candidate's search. Errors are shares of the data's variation.

    Attributes:
        error: Its error on the training runs; infinite if it failed or was stopped early.
        at_least: A lower bound of that error, which a search that was stopped still knows.
        floor: The error that the basis leaves to any model of its rank.
        start: The model that it began from, if any.
        weight: The lightest of the chosen weights, as a share of the data's size.
        has_light_weights: Whether its grid has any weights far below that size.
        light_weights_fail: Whether the lightest third, which fits the derivatives best, all loses.
    """

    levels: tuple[Level, ...]
    error: float
    at_least: float
    floor: float
    start: Model | None
    weight: float
    has_light_weights: bool
    light_weights_fail: bool

    @property
    def level(self) -> Level:
        return self.levels[-1]


class Evaluator:
    """Prepares and fits the candidates of one call of `fit`."""

    def __init__(self, runs: Sequence[Trajectory], options: Options, workers: Workers) -> None:
        self.runs, self.options, self.workers = runs, options, workers
        self.params = np.stack([params_of(run) for run in counted_runs(runs)])
        self.centers, self.scales = [None], [None]
        if options.chooses:
            self.centers, self.scales = list_transforms(runs, options.wanted, options.compute)
        self._views: dict[Any, View] = {}
        self._hosts: list[Candidate] = []
        self._setups: dict[Candidate, Candidate] = {}
        self._prepared: dict[Candidate, Prepared] = {}
        self._grids: dict[Any, Callable[[int], Grid]] = {}
        self._sizes: dict[Any, list[tuple[Any, int]]] = {}
        first = options.given.but(center=self.centers[0], scale=self.scales[0])
        self.first_view = self.view(first)
        self.first = first.but(rank=self.first_view.rank)
        if "rank" not in options.open and self.first.rank != options.wanted.foreseen_rank(runs):
            stack = first.memory.stack
            check_size(first.form, first.weights, stack, runs, self.first.rank, options.dtype)

    def view(self, candidate: Candidate) -> View:
        key = candidate.warm, candidate.center, candidate.scale
        if key not in self._views:
            wanted = self.options.warm_basis if candidate.warm else self.options.wanted
            chosen = {"center": candidate.center, "scale": candidate.scale}
            changes = {name: value for name, value in chosen.items() if value is not None}
            if changes:
                wanted = wanted._replace(transform=wanted.transform.but(**changes))
            self._views[key] = View(self.runs, wanted, self.options.compute)
        return self._views[key]

    def guess_first_screening(self) -> Candidate:
        """Return the candidate with the likeliest settings, from which the survey begins."""
        noise, useful = self.first_view.noise_and_useful_modes
        schemes = self.list_schemes(self.first.screened.but(rank=useful))
        likely = ["weak", "compact"] if noise else ["compact"]
        return self.first.screened.but(
            derivative=next(s for s in (*likely, *schemes) if s in schemes)
        )

    def list_ranks(self, base: Candidate) -> list[Candidate]:
        """List a candidate at each rank that is open to it."""
        view, is_open = self.view(base), "rank" in self.options.open
        ranks = view.list_ranks(t.EXACT[self.options.dtype.name]) if is_open else [view.rank]
        return [base.but(rank=rank) for rank in ranks]

    def list_stretches(self) -> list[int]:
        return [count for count in t.STRETCHES if 4 * count < min(map(len, self.runs))]

    def count_columns(self, candidate: Candidate, constraints: bool = False) -> int:
        """Count a candidate's columns; with `constraints`, half of those too, as they cost so."""
        if candidate.form not in self._sizes:
            terms, _ = parse_form(candidate.list_terms(self.params.shape[1]))
            resolved = resolve(terms, self.runs, self.options.dtype)
            self._sizes[candidate.form] = [*zip(*resolved, strict=True)]
        r, columns = candidate.rank * candidate.memory.stack, 0
        for term, width in self._sizes[candidate.form]:
            columns += width * count_monomials(r, term.degree)
            if constraints and (term.structure or term.energy_preserving):
                columns += width * (count_monomials(r, term.degree + 1) // 2)
        return columns

    def list_schemes(self, candidate: Candidate) -> dict[Scheme, float]:
        """List the derivatives that are open to a candidate, each with its handicap."""
        if "derivative" not in self.options.open or candidate.discrete:
            return {candidate.derivative: 1.0}
        # A screened candidate's derivative must also suit the higher ranks that may follow.
        modes = candidate.rank * (2 if candidate.stage == "screen" else 1)
        return self.view(candidate).list_schemes(modes, candidate.memory.order)

    def measure_unexplained(self, candidate: Candidate) -> float:
        """Return the share of the derivatives that a candidate's form cannot explain."""
        prepared = self.prepare(candidate, adds_host=False)
        form = prepared.compiled_form.regularise(prepared.find_columns(candidate), "decay", 0.0)
        return form.problem.measure_unexplained(candidate.rank * form.empty.stack)

    def explains_derivatives(self, candidate: Candidate) -> bool:
        """Tell whether a candidate's regression is well overdetermined, and yet nearly exact."""
        prepared = self.prepare(candidate)
        rows = np.count_nonzero(prepared.training.data.stencil.rows.weight)
        is_overdetermined = rows > t.OVERDETERMINED * self.count_columns(candidate)
        return bool(is_overdetermined and self.measure_unexplained(candidate) < t.EXPLAINED)

    def find_host(self, candidate: Candidate) -> Candidate | None:
        """Return the candidate at the form and rank of the smallest program that can screen it."""
        modes = self.view(candidate).reduction.basis.rank
        for host in sorted(self._hosts, key=lambda host: host.rank):
            form = lay_out(candidate.parts, host.parts) if candidate.parts else host.form
            is_alike = (host.discrete, host.memory) == (candidate.discrete, candidate.memory)
            if form and is_alike and candidate.rank <= host.rank:
                return candidate.but(form=form, rank=min(host.rank, modes))
        return None

    def prepare(self, candidate: Candidate, adds_host: bool = True) -> Prepared:
        """Return a candidate's data. A screened one gets a new program if none can host it."""
        setup = candidate.but(stage="final")
        if candidate.stage == "screen":
            if adds_host and not self.find_host(candidate):
                self._hosts.append(candidate)
            # A candidate stays with its first program, to whose form its model belongs.
            setup = self._setups.get(candidate) or self.find_host(candidate) or candidate
            if adds_host:
                self._setups[candidate] = setup
        own = {"derivative": setup.derivative, "weights": self.options.given.weights, "least": None}
        setup = setup.problem.but(**own)
        # Popping the entry and putting it back keeps the entries in the order of their last use.
        prepared = self._prepared.pop(setup, None) or self._prepare(setup)
        self._prepared = dict([*self._prepared.items(), (setup, prepared)][-KEPT:])
        return prepared

    def _prepare(self, setup: Candidate) -> Prepared:
        options, view, is_shared = self.options, self.view(setup), setup.stage == "screen"
        # Derivatives that compete, or that advice may try, share a program if their rows are wide.
        is_rough = (
            options.given.derivative in ("forward", 1, 2) and not options.search.updates.count
        )
        wide = ("derivative" in options.open or is_rough) and not setup.discrete
        reduction, count = view.reduction.truncate(setup.rank), self.params.shape[1]
        runs = [time_inputs(run, setup.held, setup.lag) for run in reduction.runs]
        if is_shared and setup.parts:
            form = shared_terms(setup.parts, count)
            params = shared_params(setup.parts, np.stack([params_of(run) for run in runs]))
            runs = [dataclasses.replace(run, params=params[i]) for i, run in enumerate(runs)]
        else:
            form = [*setup.list_terms(count)]
        kind = setup.memory, setup.discrete, setup.derivative
        training = Training.of(reduction._replace(runs=runs), form, *kind, wide, options.dtype)
        data, search = training.data, options.search
        check_untraced(data)  # The user's functions may capture traced values.
        nameless = data._replace(model=data.model.anonymous())
        selection = dataclasses.replace(search.selection, segments=setup.segments)
        held, scored_on = divide_runs(nameless, selection)
        is_left = not held.any() or data.runs.sum_by_run(1 * (data.runs.real & ~held)).max() > 2
        require(is_left, "holdout leaves nothing to train on; hold out less.")
        problem = factor(nameless, held, scored_on, is_shared)
        highest = self.list_ranks(setup)[-1].rank * setup.memory.stack if options.chooses else 0
        problem = problem._replace(
            reference=share_scorer(problem, search, options.compute, highest)
        )
        if is_shared:
            selection = dataclasses.replace(search.selection, exhaustive=False)
            search = dataclasses.replace(search, selection=selection, updates=Updates())
        search = search.typed(options.dtype)
        empty = dataclasses.replace(data.model, closures=())
        grid = self._find_grid(setup, empty)
        parts = problem, empty, search, grid, self.workers, options.compute, is_shared
        return Prepared(setup, view, training, CompiledForm(*parts))

    def _find_grid(self, candidate: Candidate, empty: Model) -> Callable[[int], Grid]:
        is_screened, weights = candidate.stage == "screen", candidate.weights
        key = empty.terms, empty.rank, is_screened, weights, candidate.least, candidate.warm
        if key not in self._grids and is_screened:
            coarse = Grid.coarse(empty, candidate.least)
            self._grids[key] = lambda first: coarse
        elif key not in self._grids:
            if weights.values is None:
                weights = dataclasses.replace(weights, least=candidate.least)
            self._grids[key] = plan_grid(weights, empty, candidate.warm)
        return self._grids[key]

    def specialise(self, candidate: Candidate, base: CompiledForm | None = None) -> CompiledForm:
        """Return the candidate's own regression and weights, on all data or on a fold's `base`."""
        prepared = self.prepare(candidate)
        used = prepared.find_columns(candidate)
        own = (base or prepared.compiled_form).regularise(used, candidate.guess, candidate.damping)
        grid = self._find_grid(candidate, own.empty)
        return own if grid is own.grid else dataclasses.replace(own, grid=grid)

    def carry_start(self, form: CompiledForm) -> Model:
        """Return the fit's start in this form, whose known entries and constraints bind it too."""
        assert self.options.start is not None
        start = carry_over(self.options.start, form.empty)
        whole, pad = start.resize(form.rank), compiled(Problem.pad, optimised=False)
        matrix = np.asarray(pad(form.problem.without_runs(), whole.matrix, start.rank, start.rank))
        return whole.with_matrix(matrix).resize(start.rank)

    def measure_start(self, candidate: Candidate) -> float:
        """Return the error of the fit's start as it is, on a candidate's runs."""
        prepared = self.prepare(candidate.but(segments=self.options.given.segments))
        form = prepared.compiled_form
        return float(form.judge_one(self.carry_start(form)).values) / prepared.unit

    def train(self, candidate: Candidate, limit: float = np.inf) -> Trained:
        """Search a candidate's weights, and stop where its error is sure to pass the limit."""
        prepared, form = self.prepare(candidate), self.specialise(candidate)
        options, stack, is_nested = self.options, form.empty.stack, candidate.method == "nested"
        # Beside a nested search, a cold standard one guards against a bad start; unless only the
        # start knows some operator.
        is_cold = not is_nested and len(options.methods) > 1 and not form.problem.idle_columns.any()
        is_warm = candidate.warm and candidate.stage != "screen"
        start = self.carry_start(form) if is_warm and not is_cold else None
        s, known = candidate.rank * stack, start.rank if start else 0
        span = Span(s, s, guess_competes=bool(start), best=limit * prepared.unit)
        if is_nested and start and candidate.weights.frozen:
            require(
                known < s, "with frozen entries a start leaves nothing to learn; raise the rank."
            )
            span = Span(known + stack, s, known, score=form.judge_one(start).values)
        elif is_nested:
            span = Span(max(known, stack), s)
        tune = options.tune if candidate.stage == "final" and not candidate.damping else None
        improve = functools.partial(tune_level, form, tune) if tune else None
        label = "" if candidate.stage == "screen" else candidate.search_name
        levels = form.run(span, start, label, improve)
        had_choice = (levels[-1].status <= Status.DROPPED).any()
        if not (start or had_choice or any(level.accepted for level in levels)):
            levels[-1] = dataclasses.replace(levels[-1], score=np.inf)  # It kept its empty guess.
        return self.summarise(candidate, levels, start)

    def summarise(self, candidate: Candidate, levels: Sequence[Level], start: Any) -> Trained:
        prepared, last = self.prepare(candidate), levels[-1]
        form, unit = prepared.compiled_form, prepared.unit
        at_least = last.scores[last.status <= Status.DROPPED].min(initial=last.score)
        floor = form.search.selection.squared_score(form.problem.reference.unreachable(last.rank))
        error, at_least, floor = (np.array([last.score, at_least, floor**0.5]) / unit).tolist()
        shares = last.candidates / form.weight_units
        bar = 1 + self.options.search.selection.threshold
        is_good = (last.status == Status.ADMISSIBLE) & (last.scores <= bar * last.score)
        strengths = np.log(np.maximum(shares, 1e-300)).sum(1)
        light_fail = not is_good[strengths <= np.quantile(strengths, 1 / 3)].any()
        weights = (last.weights / form.weight_units).min(), shares.max(1).min() < 0.1, light_fail
        return Trained(tuple(levels), error, at_least, floor, start, *weights)
