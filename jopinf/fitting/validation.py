"""Cross-validation of a candidate, and tests of its model where there is no data.

A candidate is refitted on each fold, with the weights that its search chose, and then predicts the
data that the fold left out. A fold leaves out all runs that share a parameter value, and their
contribution to the basis, so that it resembles a prediction at a new parameter. A further fold may
leave out the end of every run, to test a forecast. `selection` and `assembly` call these functions.
"""

import dataclasses
import functools
import statistics
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jopinf.data.packed_runs import Runs
from jopinf.data.run_analysis import TAILS, Group, group_runs, mask_held_out, sort_runs
from jopinf.data.synthetic_runs import mix_runs, postpone_last_orbit
from jopinf.data.trajectory import get_params
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.evaluation import Evaluator, PreparedData, SearchResult
from jopinf.fitting.search import CompiledForm
from jopinf.integrate.rollout import rollout
from jopinf.integrate.settings import Integrator
from jopinf.kernels.expansion import Span
from jopinf.kernels.problem import build_problem
from jopinf.kernels.reference import Reference
from jopinf.kernels.scoring import Status
from jopinf.model.coefficients import Interpolated
from jopinf.model.model import Model
from jopinf.model.transfer import interpolate_node
from jopinf.rom.record import Level
from jopinf.thresholds import (
    BLOW_UP_MARGIN,
    CHAOTIC_GROWTH,
    DETERMINED_ROWS,
    FOLDS,
    LONG_WINDOWS,
    LOST_ERROR,
    POOR_ERROR,
    RETURN_DISTANCE,
    TRAVELLING_ERROR,
)

T = TypeVar("T")
# These settings of `Selection` turn off the bound on a roll-out, since a prediction has none.
UNBOUNDED = {"horizon": 0.0, "margin": np.inf}


def _pick_evenly(items: list[T], count: int) -> list[T]:
    """Pick up to `count` items, each from the middle of an equal share of the list."""
    places = np.unique((np.arange(count) + 0.5) * len(items) // count).astype(int)
    return [items[place] for place in places] if items else []


class Fold(NamedTuple):
    """A regression without one group of runs, together with the data that was left out.

    Attributes:
        group: The numbers of the runs that are left out, or the empty `TAILS` for the end of each.
        compiled_form: The regression on the remaining data.
        unseen: The data that was left out, ready for scoring.
        rotation: The fold's own POD modes, as combinations of the modes of the whole data. It is
            None if the fold keeps the basis.
        stand_ins: A matrix for each interpolated term that lost a node, by the term's index. It
            fills in the operator at that node from the operators at the other nodes.
    """

    group: Group
    compiled_form: CompiledForm
    unseen: Reference
    rotation: Float[np.ndarray, "R R"] | None
    stand_ins: dict[int, Float[np.ndarray, "nodes nodes"]]


class Refit(NamedTuple):
    """A candidate's model on one fold, and its error on the data that was left out.

    Attributes:
        group: The runs that were left out, as in `Fold`.
        model: The refitted model.
        rotation: The modes of that model, as in `Fold`.
        error: The error as a share of the variation of all runs.
        relative: The error as a share of the norm of the data that was left out.
    """

    group: Group
    model: Model
    rotation: Float[np.ndarray, "R R"] | None
    error: float
    relative: float


class Validation(NamedTuple):
    """A candidate's performance on data that it has not seen.

    Attributes:
        refits: The result on each fold.
        unseen_error: The error on unseen data by which candidates are compared. It is the geometric
            mean over the folds, each clipped to lie between the training error and `LOST_ERROR`.
            Beside folds of whole runs, a forecast counts only if it raises that mean.
        unaided_error: The error on whole training runs from the initial state alone, without any
            stretches or velocities that the user did not ask for.
    """

    refits: tuple[Refit, ...]
    unseen_error: float
    unaided_error: float

    @property
    def reported(self) -> list[Refit]:
        """The refits behind the reported error: those that left out whole runs, or else all."""
        return [refit for refit in self.refits if refit.group] or [*self.refits]

    @property
    def median(self) -> Refit | None:
        """The reported refit with the median relative error, or None if there are no refits."""
        ordered = sorted(self.reported, key=lambda refit: refit.relative)
        return ordered[len(ordered) // 2] if ordered else None

    @property
    def diverged(self) -> bool:
        """True if any reported refit diverged on the data that was left out."""
        return any(np.isinf(refit.relative) for refit in self.reported)


def start_folds(evaluator: Evaluator, candidate: Candidate) -> Callable[[], list[Fold]]:
    """Begin to build a candidate's folds on another core, unless that has been done.

    Returns:
        A function that waits for the folds and returns them. There are no folds if the user holds
        data out, since the scores are then already errors on unseen data.
    """
    prepared, options = evaluator.prepare(candidate), evaluator.options
    if prepared.folds is not None or options.search.selection.holdout is not None:
        return prepared.folds or list
    groups = _pick_evenly(group_runs(evaluator.first_view.reduction.runs), FOLDS)
    wants_tails = (
        options.is_choosing or prepared.view.projection_errors[candidate.rank] > TRAVELLING_ERROR
    )
    # The builder gets a copy of the data without its `folds`, so that no reference cycle keeps the
    # arrays alive.
    build = functools.partial(_build_fold, dataclasses.replace(prepared), options.is_tied_to_basis)
    waiting = [evaluator.workers.start(functools.partial(build, group)) for group in groups]

    @functools.cache
    def finish() -> list[Fold]:
        # The other core begins with the first fold, so this thread begins with the last.
        folds = [fold for wait in reversed(waiting) if (fold := wait())][::-1]
        if (wants_tails or not folds) and (forecast_fold := build(TAILS)):
            folds.append(forecast_fold)
        return folds

    prepared.folds = finish
    return finish


def _build_fold(prepared: PreparedData, keeps_basis: bool, group: Group) -> Fold | None:
    """Return the fold that leaves out a group of runs.

    The result is None if the group holds all the data of some coefficient θ, unless the operator of
    that coefficient can be interpolated from other nodes.
    """
    whole_form, wide_reduction, rotation = prepared.compiled_form, prepared.view.reduction, None
    data, segments = whole_form.problem.data, prepared.setup.segments
    # The fold's own POD can only differ if there are more modes than the model uses.
    has_more_modes = (
        whole_form.is_shared or wide_reduction.basis.rank > prepared.training.reduction.basis.rank
    )
    if group and prepared.view.is_pod and has_more_modes and not keeps_basis:
        rotation = prepared.view.find_modes_without(group)
        data = prepared.training.in_basis(wide_reduction, rotation)._replace(model=data.model)
    is_left_out = np.concatenate(mask_held_out(group, prepared.training.runs))
    is_left_out = np.pad(is_left_out, (0, data.runs.ts.size - is_left_out.size))
    seen, unseen = (
        Reference.of(
            data.model, data.runs, mask, segments, True, whole_form.problem.reference.sharing
        )
        for mask in (~is_left_out, is_left_out)
    )
    form = dataclasses.replace(
        whole_form, problem=build_problem(data, is_left_out, seen, whole_form.is_shared)
    )
    stand_ins = {}
    for j in form.problem.list_emptied_terms(whole_form.problem):
        coefficient, *_ = whole_form.empty.terms[j].by.factors
        if not isinstance(coefficient, Interpolated) or coefficient.values is not None or not group:
            return None
        try:
            stand_ins[j] = interpolate_node(
                coefficient, get_params(prepared.training.runs[group[0]])
            )
        except ValueError:
            # The other nodes do not span the parameters.
            return None
    return Fold(group, form, unseen, rotation, stand_ins)


def cross_validate(evaluator: Evaluator, candidate: Candidate, trained: SearchResult) -> Validation:
    """Refit a trained candidate on each fold, and measure its errors on the data left out."""
    prepared = evaluator.prepare(candidate)
    holdout = evaluator.options.search.selection.holdout
    folds = start_folds(evaluator, candidate)()
    forms = [evaluator.specialise(candidate, fold.compiled_form) for fold in folds]
    # Iterative updates cost as much as a search, so they are not repeated on a fold. A refit
    # instead gets the change that they made to the operators on all data.
    update_change = np.zeros((), prepared.compiled_form.dtype)
    if folds and prepared.compiled_form.search.updates.count:
        without_updates = evaluator.specialise(candidate).replay(trained.levels, trained.start)
        update_change = trained.level.model.matrix - without_updates.matrix

    def refit_fold(i: int) -> Refit:
        model = forms[i].replay(trained.levels, trained.start)
        outcome = predict_left_out(
            prepared, folds[i], model.with_matrix(model.matrix + update_change)
        )
        is_poor, s = candidate.stage == "final" and outcome.error > POOR_ERROR, trained.level.rank
        if not (is_poor and np.isinf(forms[i].score(outcome.model))):
            return outcome
        # The refit is not admissible on its own training data, so a fit on this fold would have
        # chosen other weights. The fold therefore gets a search of its own.
        (level,) = forms[i].run(Span(s, s, guess_competes=False), None, "validating")
        return predict_left_out(prepared, folds[i], level.model)

    refits = evaluator.workers.map(refit_fold, range(len(folds)))
    errors = [min(max(refit.error, trained.error, 1e-300), LOST_ERROR) for refit in refits]
    # If no data can be left out, the training error stands in for the error on unseen data. It is
    # trusted only if it was measured on held-out data or the regression is overdetermined.
    if not refits:
        rows = prepared.row_count
        is_trusted = holdout or rows > DETERMINED_ROWS * evaluator.count_columns(candidate)
        errors = [max(trained.error, 1e-300 if is_trusted else 1.0)]
    # A forecast is often far easier than a new run, and must not hide a failure on new runs.
    run_errors = [error for error, refit in zip(errors, refits, strict=False) if refit.group]
    typical = max(statistics.geometric_mean(subset) for subset in (errors, run_errors) if subset)
    return Validation(tuple(refits), typical, measure_unaided_error(evaluator, candidate, trained))


def predict_left_out(prepared: PreparedData, fold: Fold, model: Model) -> Refit:
    """Measure the error of a fold's model on the data that the fold left out."""
    operators = list(model.operators)
    for j, stand_in in fold.stand_ins.items():
        by_node = np.reshape(operators[j], (model.rank, len(stand_in), -1))
        operators[j] = (stand_in @ by_node).reshape(model.rank, -1).astype(by_node.dtype)
    model, form = dataclasses.replace(model, operators=tuple(operators)), fold.compiled_form
    unit = prepared.measure_unit(fold.unseen)
    # A screening stops the roll-out at the error where the fold's contribution is capped.
    limit = LOST_ERROR * unit if form.is_shared else np.inf
    score = form.score(model, best=limit, reference=fold.unseen, **UNBOUNDED)
    norm = measure_norm(form, fold.unseen)
    # A run may have died away by its end, which would inflate a relative error. The end therefore
    # counts as at least as large as the data before it.
    if fold.group == TAILS:
        seen = form.problem.reference
        norm = max(norm, measure_norm(form, seen) * unit / prepared.measure_unit(seen))
    return Refit(fold.group, model, fold.rotation, score / unit, score / norm)


def measure_norm(form: CompiledForm, scored_on: Reference) -> float:
    """Return the norm of the data, which is the score of predicting zero, or 1 if that is zero."""
    squares = scored_on.sum_projection_errors(0)
    return float(np.sqrt(form.search.selection.squared_score(squares))) or 1.0


def measure_unaided_error(
    evaluator: Evaluator, candidate: Candidate, trained: SearchResult
) -> float:
    """Return a candidate's error without the stretches or velocities that the search added.

    A second order that the search chose starts from rest, as it does in `predict` by default.
    """
    requested = evaluator.options.requested
    if (candidate.segments, candidate.memory.order) == (requested.segments, requested.memory.order):
        return trained.error
    prepared = evaluator.prepare(candidate)
    form, runs = prepared.compiled_form, prepared.compiled_form.problem.data.runs
    if candidate.memory.order != requested.memory.order:
        runs = prepared.training.start_at_rest()
    scored_on = form.problem.reference
    whole_runs = Reference.of(
        scored_on.model, runs, segments=requested.segments, sharing=scored_on.sharing
    )
    score = form.score(trained.level.model, reference=whole_runs, **UNBOUNDED)
    return score / prepared.measure_unit(whole_runs)


def blows_up(prepared: PreparedData, level: Level) -> bool:
    """Tell whether a model blows up on runs that lie between the training runs.

    The test runs mix the initial states and the parameters of the training runs, and hold the
    inputs at their extremes. Without inputs, they go on for `LONG_WINDOWS` more training windows. A
    model that is scored on stretches is not tested.
    """
    form, order = prepared.compiled_form, sort_runs(prepared.training.runs)
    scored_on = form.problem.reference
    limits = {"margin": BLOW_UP_MARGIN} | (
        {} if scored_on.runs.inputs.size else {"horizon": LONG_WINDOWS}
    )

    def fails(runs: Runs) -> bool:
        _, status = form.score_with_status(
            level.model, reference=scored_on.but(runs=runs), **limits
        )
        return status in (Status.LEFT_LATER, Status.DIVERGED)

    mixtures = mix_runs(scored_on.runs, order) if prepared.setup.segments == 1 else ()
    return any(form.workers.map(fails, mixtures))


def measure_drift(prepared: PreparedData, level: Level, only_cycles: bool) -> float:
    """Measure how far a model leaves the runs' last orbits, `LONG_WINDOWS` training windows later.

    A run that has settled ends on a cycle or at rest, and the model should stay there, in whatever
    phase. So the sizes of the two orbits are compared. Runs that have not settled, that have inputs
    or that are scored on stretches give no evidence about the long run. With `only_cycles`, runs
    that end at rest are skipped too.

    Returns:
        The largest difference in size over a few runs, as a share of the variation.
    """
    form, variation, drift = prepared.compiled_form, prepared.view.variation, 0.0
    scored_on = form.problem.reference
    if scored_on.runs.inputs.size or prepared.setup.segments > 1:
        return 0.0
    for i in _pick_evenly(sort_runs(prepared.training.runs), FOLDS + 1):
        runs, orbit_size, gap = postpone_last_orbit(scored_on.runs, i, level.rank, form.empty.stack)
        if gap < RETURN_DISTANCE * variation < (orbit_size if only_cycles else np.inf):
            later = scored_on.but(runs=runs)
            model_size, status = form.score_with_status(level.model, reference=later, **UNBOUNDED)
            # The true orbit may go on changing as it did in the training window, so a multiple of
            # the gap by which it failed to close is allowed for.
            if status != Status.OUT_OF_STEPS:
                drift = max(
                    drift, (abs(model_size - orbit_size) - 2 * LONG_WINDOWS * gap) / variation
                )
    return float(drift)


def is_unpredictable(prepared: PreparedData, level: Level, integrator: Integrator) -> bool:
    """Tell whether a model amplifies small changes, as chaos or an unstable plant does.

    Two roll-outs start close together at the end of the longest run, since even the approach to a
    limit cycle is sensitive at its beginning. Runs that end on a cycle are not chaotic, whatever
    their model does.
    """
    form, training = prepared.compiled_form, prepared.training
    longest = max(sort_runs(training.runs), key=lambda i: len(training.runs[i]))
    run = jax.tree.map(lambda array: array[longest], training.data.runs.pad())
    if prepared.ends_on_cycle:
        return False
    model = dataclasses.replace(level.model, closures=training.data.model.closures)
    start = run.states[-1, : model.rank]
    nudge = np.asarray(prepared.view.variation / CHAOTIC_GROWTH**2 / model.rank**0.5, form.dtype)
    original, nudged = (
        rollout(model, x0, run.ts, run.drive, integrator) for x0 in (start, start + nudge)
    )
    # A model with inputs may rightly diverge, since they may have come from a stabilising
    # controller.
    if not (original.ok and nudged.ok):
        return bool(run.inputs.size)
    gap = np.linalg.norm(original.states - nudged.states, axis=1).max()
    return bool(gap > CHAOTIC_GROWTH * nudge * model.rank**0.5)
