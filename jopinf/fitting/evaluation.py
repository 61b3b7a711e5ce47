"""The training of candidates, and the caches of the data and programs that they share.

`CandidateTable` asks the `Evaluator` to train each candidate that a rule proposes. The
evaluator reduces the runs, factors the regression, runs the inner search of `search`, and
summarises the result.

Compiling takes longer than screening, so screened candidates share programs. A template is a
candidate for whose form and rank a program has been set up. Any candidate with a subset of its
terms and no more modes runs in that program, with the unused columns masked.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jopinf.compute import Workers
from jopinf.data.derivatives import Scheme, estimate_noise_norm, is_coarse
from jopinf.data.fit_arguments import check_untraced
from jopinf.data.packing import resolve_terms
from jopinf.data.run_analysis import is_periodic
from jopinf.data.training_data import Training, View, apply_input_timing, list_transforms
from jopinf.data.trajectory import Trajectory, get_params, list_weighted_runs
from jopinf.errors import require
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.checks import Options
from jopinf.fitting.descents import tune_level
from jopinf.fitting.search import CompiledForm
from jopinf.integrate.fusion import compile_kernel
from jopinf.kernels.expansion import Span
from jopinf.kernels.feasibility import check_size
from jopinf.kernels.lanes import choose_sharing
from jopinf.kernels.problem import Problem, build_problem, divide_runs
from jopinf.kernels.reference import Reference
from jopinf.kernels.scoring import Status
from jopinf.kernels.settings import Updates
from jopinf.kernels.weights import Grid, plan_grid
from jopinf.model.letters import extend_params, find_columns, lay_out, make_shared_terms
from jopinf.model.model import Model
from jopinf.model.terms import count_monomials, parse_form
from jopinf.model.transfer import carry_over
from jopinf.rom.record import Level
from jopinf.thresholds import EXACT, OVERDETERMINED_ROWS, SMALL_RESIDUAL, STRETCH_COUNTS

# Only this many prepared regressions are cached, which bounds the memory of a long search.
CACHE_SIZE = 12


@dataclasses.dataclass(eq=False)
class PreparedData:
    """The data of all candidates that differ only in their weights, a column mask or a lower rank.

    Attributes:
        setup: The candidate for which the data was prepared. In a screening, it has the form and
            the rank of the template.
        view: The runs in the basis, with a few more modes than any model uses.
        training: The runs in the modes of `setup`, packed for the kernels.
        compiled_form: The factored regression, with its programs.
        folds: A function that waits for the cross-validation folds and returns them. It is None
            until `validation.start_folds` sets it.
    """

    setup: Candidate
    view: View
    training: Training
    compiled_form: CompiledForm
    folds: Callable[[], list[Any]] | None = None

    def find_columns(self, candidate: Candidate) -> Any:
        """Return the mask of a candidate's columns in the shared form, or None if it uses all."""
        if self.setup.stage != "screen" or not candidate.parts:
            return None
        return find_columns(candidate.parts, self.setup.parts, self.compiled_form.empty)

    def measure_unit(self, reference: Reference) -> float:
        """Return the score, on the given runs, of an error as large as the data's variation."""
        selection = self.compiled_form.search.selection
        return self.view.variation * float(np.sqrt(selection.squared_score(reference.run_weights)))

    @functools.cached_property
    def unit(self) -> float:
        """The number by which a score on the form's own runs is divided to give an error."""
        return self.measure_unit(self.compiled_form.problem.reference)

    @functools.cached_property
    def noise(self) -> float:
        """The estimated noise, as a share of the variation. Coarse sampling inflates it."""
        sizes = [
            estimate_noise_norm(run, self.training.memory.stack)
            for run in list_weighted_runs(self.training.runs)
        ]
        return float(np.median(sizes)) / self.view.variation

    @functools.cached_property
    def is_coarse(self) -> bool:
        """True if the snapshots lie too far apart to resolve the motion of some mode well."""
        return is_coarse(self.training.runs)

    @property
    def row_count(self) -> int:
        """The number of rows of the regression that have any weight."""
        return int(np.count_nonzero(self.training.data.stencil.rows.weight))

    @property
    def ends_on_cycle(self) -> bool:
        """True if the runs have no inputs, and each ends by repeating an earlier stretch."""
        runs = list_weighted_runs(self.training.runs)
        return runs[0].inputs is None and all(is_periodic(run.states) for run in runs)


class SearchResult(NamedTuple):
    """The result of one candidate's inner search. Errors are shares of the data's variation.

    Attributes:
        levels: The result at each dimension. Standard OpInf has only one level.
        error: The error on the training runs. It is infinite if the search failed or was stopped
            early.
        error_lower_bound: A lower bound on that error, which is known even if the search was
            stopped early.
        projection_error: The error that no model of this rank can avoid with a linear decoder.
        start: The model from which the search began, if there was one.
        lightest_weight: The lightest of the chosen weights, relative to the norm of its columns.
        has_light_weights: True if, in some row of the grid, all relative weights are below 0.1.
        light_weights_fail: True if none of the lightest third of the grid scores close to the best.
            Those weights fit the derivatives best, so their failure shows that the model depends on
            its regularisation.
    """

    levels: tuple[Level, ...]
    error: float
    error_lower_bound: float
    projection_error: float
    start: Model | None
    lightest_weight: float
    has_light_weights: bool
    light_weights_fail: bool

    @property
    def level(self) -> Level:
        """The last level, which holds the candidate's model."""
        return self.levels[-1]


class Evaluator:
    """The trainer of the candidates in one call of `fit`, with the caches that they share.

    Attributes:
        runs: The checked training runs.
        options: The checked arguments of `fit`.
        workers: The threads that share the work.
        params: The `(runs, p)` parameters of the runs that have any weight.
        centers: The centrings that the search may try, the likeliest first.
        scales: The scalings that the search may try, the likeliest first.
        first: The requested candidate, with the likeliest centring and scaling, at the full rank of
            its basis.
        first_view: The runs in the basis of `first`.
    """

    def __init__(self, runs: Sequence[Trajectory], options: Options, workers: Workers) -> None:
        self.runs, self.options, self.workers = runs, options, workers
        self.params = np.stack([get_params(run) for run in list_weighted_runs(runs)])
        self.centers, self.scales = [None], [None]
        if options.is_choosing:
            self.centers, self.scales = list_transforms(
                runs, options.basis_request, options.compute
            )
        self._views: dict[Any, View] = {}
        # These are the templates of the screening programs.
        self._templates: list[Candidate] = []
        self._setups: dict[Candidate, Candidate] = {}
        self._prepared: dict[Candidate, PreparedData] = {}
        self._grids: dict[Any, Callable[[int], Grid]] = {}
        self._term_widths: dict[Any, list[tuple[Any, int]]] = {}
        first = options.requested.but(center=self.centers[0], scale=self.scales[0])
        self.first_view = self.get_view(first)
        self.first = first.but(rank=self.first_view.rank)
        # `check_arguments` could not check the size of the regression if only the POD gave the
        # rank.
        if (
            "rank" not in options.open_fields
            and self.first.rank != options.basis_request.predict_rank(runs)
        ):
            stack = first.memory.stack
            check_size(first.form, first.weights, stack, runs, self.first.rank, options.dtype)

    def get_view(self, candidate: Candidate) -> View:
        """Return the runs in a candidate's basis, which is computed on first use."""
        key = candidate.warm, candidate.center, candidate.scale
        if key not in self._views:
            basis_request = (
                self.options.warm_basis_request if candidate.warm else self.options.basis_request
            )
            chosen = {"center": candidate.center, "scale": candidate.scale}
            changes = {name: value for name, value in chosen.items() if value is not None}
            if changes:
                basis_request = basis_request._replace(
                    transform=basis_request.transform.but(**changes)
                )
            self._views[key] = View(self.runs, basis_request, self.options.compute)
        return self._views[key]

    def guess_first_screening(self) -> Candidate:
        """Return the screened candidate with the likeliest settings, where the search begins."""
        noise_share, useful_modes = self.first_view.noise_and_useful_modes
        schemes = self.list_schemes(self.first.screened.but(rank=useful_modes))
        likely = ["weak", "compact"] if noise_share else ["compact"]
        return self.first.screened.but(
            derivative=next(scheme for scheme in (*likely, *schemes) if scheme in schemes)
        )

    def list_ranks(self, base: Candidate) -> list[Candidate]:
        """List copies of a candidate at each rank that the search may try, in increasing order."""
        view, is_open = self.get_view(base), "rank" in self.options.open_fields
        ranks = view.list_ranks(EXACT[self.options.dtype.name]) if is_open else [view.rank]
        return [base.but(rank=rank) for rank in ranks]

    def list_stretches(self) -> list[int]:
        """List the numbers of stretches into which even the shortest run can be cut."""
        return [count for count in STRETCH_COUNTS if 4 * count < min(map(len, self.runs))]

    def count_columns(self, candidate: Candidate, constraints: bool = False) -> int:
        """Count the columns of a candidate's data matrix.

        With `constraints`, each constraint of a structured term counts as half a column, which
        reflects its cost in the regression.
        """
        if candidate.form not in self._term_widths:
            terms, _ = parse_form(candidate.list_terms(self.params.shape[1]))
            resolved = resolve_terms(terms, self.runs, self.options.dtype)
            self._term_widths[candidate.form] = [*zip(*resolved, strict=True)]
        r, columns = candidate.rank * candidate.memory.stack, 0
        for term, width in self._term_widths[candidate.form]:
            columns += width * count_monomials(r, term.degree)
            if constraints and (term.structure or term.energy_preserving):
                columns += width * (count_monomials(r, term.degree + 1) // 2)
        return columns

    def list_schemes(self, candidate: Candidate) -> dict[Scheme, float]:
        """Return the derivative schemes that a candidate may use, in the order to try them.

        Each scheme maps to its handicap, a factor on its training error when schemes are compared.
        """
        if "derivative" not in self.options.open_fields or candidate.discrete:
            return {candidate.derivative: 1.0}
        # A screened candidate's derivative must also suit the higher ranks that may follow.
        modes = candidate.rank * (2 if candidate.stage == "screen" else 1)
        return self.get_view(candidate).list_schemes(modes, candidate.memory.order)

    def measure_unexplained(self, candidate: Candidate) -> float:
        """Return the share of the time derivatives that a candidate's form cannot explain."""
        prepared = self.prepare(candidate, adds_template=False)
        form = prepared.compiled_form.regularise(prepared.find_columns(candidate), "decay", 0.0)
        return form.problem.measure_unexplained(candidate.rank * form.empty.stack)

    def explains_derivatives(self, candidate: Candidate) -> bool:
        """Tell whether a candidate's regression is well overdetermined, and yet nearly exact."""
        rows = self.prepare(candidate).row_count
        is_overdetermined = rows > OVERDETERMINED_ROWS * self.count_columns(candidate)
        return bool(is_overdetermined and self.measure_unexplained(candidate) < SMALL_RESIDUAL)

    def find_template(self, candidate: Candidate) -> Candidate | None:
        """Find the template of lowest rank in whose program a candidate can be screened.

        Returns:
            The candidate with its form laid out as in that template and with the template's rank,
            or None if no template has room for it.
        """
        modes = self.get_view(candidate).reduction.basis.rank
        for template in sorted(self._templates, key=lambda template: template.rank):
            form = lay_out(candidate.parts, template.parts) if candidate.parts else template.form
            is_alike = (
                template.discrete == candidate.discrete and template.memory == candidate.memory
            )
            if form and is_alike and candidate.rank <= template.rank:
                return candidate.but(form=form, rank=min(template.rank, modes))
        return None

    def prepare(self, candidate: Candidate, adds_template: bool = True) -> PreparedData:
        """Return a candidate's data, from the cache if possible.

        A screened candidate that fits no template becomes a template itself, unless `adds_template`
        is False.
        """
        setup = candidate.but(stage="final")
        if candidate.stage == "screen":
            if adds_template and not self.find_template(candidate):
                self._templates.append(candidate)
            # A candidate stays with its first template, since its model has that template's
            # columns.
            setup = self._setups.get(candidate) or self.find_template(candidate) or candidate
            if adds_template:
                self._setups[candidate] = setup
        # The cached data depends on the derivative scheme, but not on the method or the weights.
        weights = self.options.requested.weights
        setup = setup.problem.but(derivative=setup.derivative, weights=weights, least=None)
        # Popping the entry and putting it back keeps the entries in the order of their last use.
        prepared = self._prepared.pop(setup, None) or self._prepare(setup)
        self._prepared = dict([*self._prepared.items(), (setup, prepared)][-CACHE_SIZE:])
        return prepared

    def _prepare(self, setup: Candidate) -> PreparedData:
        """Pack the runs for a candidate and factor its regression."""
        options, view, is_shared = self.options, self.get_view(setup), setup.stage == "screen"
        # Wide rows have room for any derivative scheme, so that all schemes share one program. That
        # pays if schemes compete, or if the user's scheme is so rough that advice may try another.
        is_rough = (
            options.requested.derivative in ("forward", 1, 2) and not options.search.updates.count
        )
        has_wide_rows = ("derivative" in options.open_fields or is_rough) and not setup.discrete
        reduction, param_count = view.reduction.truncate(setup.rank), self.params.shape[1]
        runs = [apply_input_timing(run, setup.held, setup.lag) for run in reduction.runs]
        if is_shared and setup.parts:
            form = make_shared_terms(setup.parts, param_count)
            params = extend_params(setup.parts, np.stack([get_params(run) for run in runs]))
            runs = [dataclasses.replace(run, params=params[i]) for i, run in enumerate(runs)]
        else:
            form = [*setup.list_terms(param_count)]
        training = Training.of(
            reduction._replace(runs=runs),
            form,
            setup.memory,
            setup.discrete,
            setup.derivative,
            has_wide_rows,
            options.dtype,
        )
        data, search = training.data, options.search
        # The user's coefficient functions may have captured traced values.
        check_untraced(data)
        anonymous_data = data._replace(model=data.model.anonymous())
        selection = dataclasses.replace(search.selection, segments=setup.segments)
        is_held_out, scored_on = divide_runs(anonymous_data, selection)
        has_training_data = (
            not is_held_out.any()
            or data.runs.sum_by_run(1 * (data.runs.is_snapshot & ~is_held_out)).max() > 2
        )
        require(has_training_data, "holdout leaves nothing to train on; hold out less.")
        problem = build_problem(anonymous_data, is_held_out, scored_on, is_shared)
        # The scoring program gets room for the highest rank that the search may reach.
        highest_dimension = (
            self.list_ranks(setup)[-1].rank * setup.memory.stack if options.is_choosing else 0
        )
        problem = problem._replace(
            reference=choose_sharing(problem, search, options.compute, highest_dimension)
        )
        if is_shared:
            selection = dataclasses.replace(search.selection, exhaustive=False)
            search = dataclasses.replace(search, selection=selection, updates=Updates())
        search = search.typed(options.dtype)
        empty = dataclasses.replace(data.model, closures=())
        grid = self._find_grid(setup, empty)
        compiled_form = CompiledForm(
            problem, empty, search, grid, self.workers, options.compute, is_shared
        )
        return PreparedData(setup, view, training, compiled_form)

    def _find_grid(self, candidate: Candidate, empty: Model) -> Callable[[int], Grid]:
        """Return the function that gives a candidate's grid of weights, coarse for a screening."""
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
        """Return the compiled form with a candidate's own columns, guess, damping and weights.

        `base` is the compiled form of a fold. By default the form on all data is used.
        """
        prepared = self.prepare(candidate)
        used = prepared.find_columns(candidate)
        form = (base or prepared.compiled_form).regularise(used, candidate.guess, candidate.damping)
        grid = self._find_grid(candidate, form.empty)
        return form if grid is form.grid else dataclasses.replace(form, grid=grid)

    def carry_start(self, form: CompiledForm) -> Model:
        """Return the warm start as a model of this form, with its known entries and constraints."""
        assert self.options.start_model is not None
        start = carry_over(self.options.start_model, form.empty)
        resized, pad = start.resize(form.rank), compile_kernel(Problem.pad, optimised=False)
        matrix = np.asarray(
            pad(form.problem.without_runs(), resized.matrix, start.rank, start.rank)
        )
        return resized.with_matrix(matrix).resize(start.rank)

    def measure_start(self, candidate: Candidate) -> float:
        """Return the error of the unchanged warm start on a candidate's runs."""
        prepared = self.prepare(candidate.but(segments=self.options.requested.segments))
        form = prepared.compiled_form
        return float(form.score_with_status(self.carry_start(form)).values) / prepared.unit

    def train(self, candidate: Candidate, limit: float = np.inf) -> SearchResult:
        """Run a candidate's inner search.

        A standard search stops early once its training error is sure to exceed `limit`.
        """
        prepared, form = self.prepare(candidate), self.specialise(candidate)
        options, stack, is_nested = self.options, form.empty.stack, candidate.method == "nested"
        # If a nested search runs too, the standard one ignores the warm start, as a guard against a
        # bad start. It must use the start, though, if the runs leave some operator undetermined.
        is_cold = not is_nested and len(options.methods) > 1 and not form.problem.idle_columns.any()
        is_warm = candidate.warm and candidate.stage != "screen"
        start = self.carry_start(form) if is_warm and not is_cold else None
        s, known_rank = candidate.rank * stack, start.rank if start else 0
        span = Span(s, s, guess_competes=bool(start), best=limit * prepared.unit)
        if is_nested and start and candidate.weights.frozen:
            require(
                known_rank < s,
                "with frozen entries a start leaves nothing to learn; raise the rank.",
            )
            span = Span(
                known_rank + stack, s, known_rank, score=form.score_with_status(start).values
            )
        elif is_nested:
            span = Span(max(known_rank, stack), s)
        tune = options.tune if candidate.stage == "final" and not candidate.damping else None
        improve = functools.partial(tune_level, form, tune) if tune else None
        label = "" if candidate.stage == "screen" else candidate.search_name
        levels = form.run(span, start, label, improve)
        any_roll_out_survived = (levels[-1].status <= Status.DROPPED).any()
        # If every roll-out failed, the model is only the initial guess, which must not count as a
        # fit.
        if not (start or any_roll_out_survived or any(level.accepted for level in levels)):
            levels[-1] = dataclasses.replace(levels[-1], score=np.inf)
        return self.summarise(candidate, levels, start)

    def summarise(self, candidate: Candidate, levels: Sequence[Level], start: Any) -> SearchResult:
        """Summarise the levels of a search that began from the model `start`, which may be None."""
        prepared, last = self.prepare(candidate), levels[-1]
        form, unit = prepared.compiled_form, prepared.unit
        lower_bound = last.scores[last.status <= Status.DROPPED].min(initial=last.score)
        unreachable = form.search.selection.squared_score(
            form.problem.reference.sum_projection_errors(last.rank)
        )
        scores = np.array([last.score, lower_bound, unreachable**0.5])
        error, lower_bound, projection_error = (scores / unit).tolist()
        relative_weights = last.candidates / form.weight_units
        tolerance = 1 + self.options.search.selection.threshold
        is_good = (last.status == Status.ADMISSIBLE) & (last.scores <= tolerance * last.score)
        strengths = np.log(np.maximum(relative_weights, 1e-300)).sum(1)
        return SearchResult(
            levels=tuple(levels),
            error=error,
            error_lower_bound=lower_bound,
            projection_error=projection_error,
            start=start,
            lightest_weight=(last.weights / form.weight_units).min(),
            has_light_weights=relative_weights.max(1).min() < 0.1,
            light_weights_fail=not is_good[strengths <= np.quantile(strengths, 1 / 3)].any(),
        )
