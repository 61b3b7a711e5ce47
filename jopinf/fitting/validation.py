"""The one cross-validation: a candidate is refitted without some data, and then predicts that data.

A fold lacks what a new question would lack: all runs that share a parameter value, and their part
of the basis. The weights stay as the search chose them.
"""

import dataclasses
import functools
import statistics
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jopinf import thresholds as t
from jopinf.data.patterns import TAILS, Group, group_runs, mask_of, sort_runs
from jopinf.data.runs import Runs
from jopinf.data.stresses import mix_runs, postpone_last_orbit
from jopinf.data.trajectory import params_of
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.evaluation import Evaluator, Prepared, Trained
from jopinf.fitting.search import CompiledForm
from jopinf.integrate.rollout import rollout
from jopinf.integrate.settings import Integrator
from jopinf.kernels.expansion import Span
from jopinf.kernels.problem import factor
from jopinf.kernels.reference import Reference
from jopinf.kernels.scoring import Status
from jopinf.model.carrying import interpolate_node
from jopinf.model.coefficients import Interpolated
from jopinf.model.model import Model
from jopinf.rom.record import Level

T = TypeVar("T")
ANYWHERE = {"horizon": 0.0, "margin": np.inf}  # A prediction is held to no bound.


def _spread(items: list[T], count: int) -> list[T]:
    """Pick up to `count` items, each from the middle of an equal share of the list."""
    places = np.unique((np.arange(count) + 0.5) * len(items) // count).astype(int)
    return [items[place] for place in places] if items else []


class Fold(NamedTuple):
    """The regression without a group of runs, and the data that it has not seen.

    Attributes:
        rotation: The fold's own modes in those of the view; None if it keeps the view's.
        stand_ins: For each interpolated term, the matrix that fills in the operators of a node
            that was left out, from those of the other nodes.
    """

    group: Group
    compiled_form: CompiledForm
    unseen: Reference
    rotation: Float[np.ndarray, "R R"] | None
    stand_ins: dict[int, Float[np.ndarray, "nodes nodes"]]


class Refit(NamedTuple):
    """A candidate on one fold: its model there, and its error on the data that was left out.

    `error` is a share of the variation of all runs, and `relative` of that data's own norm.
    """

    group: Group
    model: Model
    rotation: Float[np.ndarray, "R R"] | None
    error: float
    relative: float


class Validation(NamedTuple):
    """How a candidate does on data that it has not seen.

    Attributes:
        typical: The geometric mean of all folds' errors, by which candidates are compared.
        plain_error: Its error on whole training runs from x0 alone, as `predict` would begin.
    """

    refits: tuple[Refit, ...]
    typical: float
    plain_error: float

    @property
    def reported(self) -> list[Refit]:
        """The refits behind the estimate: those without whole runs, or else without the ends."""
        return [refit for refit in self.refits if refit.group] or [*self.refits]

    @property
    def median(self) -> Refit | None:
        ordered = sorted(self.reported, key=lambda refit: refit.relative)
        return ordered[len(ordered) // 2] if ordered else None

    @property
    def diverged(self) -> bool:
        return any(np.isinf(refit.relative) for refit in self.reported)


def start_folds(evaluator: Evaluator, candidate: Candidate) -> Callable[[], list[Fold]]:
    """Offer the making of a candidate's folds to a spare core, and return what waits for them."""
    prepared, options = evaluator.prepare(candidate), evaluator.options
    if prepared.folds is not None or options.search.selection.holdout is not None:
        return prepared.folds or list
    groups = _spread(group_runs(evaluator.first_view.reduction.runs), t.FOLDS)
    wants_tails = options.chooses or prepared.view.floors[candidate.rank] > t.TRAVELS
    # The copy lacks the folds, so no cycle of references keeps their arrays alive.
    build = functools.partial(_build_fold, dataclasses.replace(prepared), options.is_tied_to_basis)
    waiting = [evaluator.workers.start(functools.partial(build, group)) for group in groups]

    @functools.cache
    def finish() -> list[Fold]:
        # The spare core begins with the first, so this thread begins with the last.
        folds = [fold for wait in reversed(waiting) if (fold := wait())][::-1]
        return [*folds, *filter(None, [build(TAILS)] if wants_tails or not folds else [])]

    prepared.folds = finish
    return finish


def _build_fold(prepared: Prepared, keeps_basis: bool, group: Group) -> Fold | None:
    """Return the fold without a group; or None if that takes all the data of a coefficient."""
    whole, wide, rotation = prepared.compiled_form, prepared.view.reduction, None
    data, cuts = whole.problem.data, prepared.setup.segments
    has_choice = whole.is_shared or wide.basis.rank > prepared.training.reduction.basis.rank
    if group and prepared.view.is_pod and has_choice and not keeps_basis:
        rotation = prepared.view.find_modes_without(group)
        data = prepared.training.in_basis(wide, rotation)._replace(model=data.model)
    left_out = np.concatenate(mask_of(group, prepared.training.runs))
    left_out = np.pad(left_out, (0, data.runs.ts.size - left_out.size))
    seen, unseen = (
        Reference.of(data.model, data.runs, mask, cuts, True, whole.problem.reference.sharing)
        for mask in (~left_out, left_out)
    )
    form = dataclasses.replace(whole, problem=factor(data, left_out, seen, whole.is_shared))
    stand_ins = {}
    for j in form.problem.list_emptied_terms(whole.problem):
        by, *_ = whole.empty.terms[j].by.factors
        if not isinstance(by, Interpolated) or by.values is not None or not group:
            return None
        try:
            stand_ins[j] = interpolate_node(by, params_of(prepared.training.runs[group[0]]))
        except ValueError:  # The other nodes do not span the parameters.
            return None
    return Fold(group, form, unseen, rotation, stand_ins)


def cross_validate(evaluator: Evaluator, candidate: Candidate, trained: Trained) -> Validation:
    """Refit a trained candidate on each fold, and measure its errors there."""
    prepared, is_judged = evaluator.prepare(candidate), evaluator.options.search.selection.holdout
    folds = start_folds(evaluator, candidate)()
    forms = [evaluator.specialise(candidate, fold.compiled_form) for fold in folds]
    # Updates cost as much as the search, so a refit gets what they added to the whole fit.
    added = np.zeros((), prepared.compiled_form.dtype)
    if folds and prepared.compiled_form.search.updates.count:
        plain = evaluator.specialise(candidate).replay(trained.levels, trained.start)
        added = trained.level.model.matrix - plain.matrix

    def refit(i: int) -> Refit:
        model = forms[i].replay(trained.levels, trained.start)
        outcome = predict_left_out(prepared, folds[i], model.with_matrix(model.matrix + added))
        is_poor, s = candidate.stage == "final" and outcome.error > t.POOR, trained.level.rank
        if not (is_poor and np.isinf(forms[i].score(outcome.model))):
            return outcome
        # A fit would have rejected these weights, and searched for others.
        (level,) = forms[i].run(Span(s, s, guess_competes=False), None, "validating")
        return predict_left_out(prepared, folds[i], level.model)

    refits = evaluator.workers.map(refit, range(len(folds)))
    errors = [min(max(refit.error, trained.error, 1e-300), t.LOST) for refit in refits]
    if not refits:  # Where no data can be spared, only an overdetermined regression is believed.
        rows = np.count_nonzero(prepared.training.data.stencil.rows.weight)
        is_believed = is_judged or rows > t.DETERMINED * evaluator.count_columns(candidate)
        errors = [max(trained.error, 1e-300 if is_believed else 1.0)]
    # A forecast is often far easier than a new run, and must not hide a failure on that.
    of_runs = [error for error, refit in zip(errors, refits, strict=False) if refit.group]
    typical = max(statistics.geometric_mean(some) for some in (errors, of_runs) if some)
    return Validation(tuple(refits), typical, measure_plain_error(evaluator, candidate, trained))


def predict_left_out(prepared: Prepared, fold: Fold, model: Model) -> Refit:
    operators = list(model.operators)
    for j, table in fold.stand_ins.items():
        by_node = np.reshape(operators[j], (model.rank, len(table), -1))
        operators[j] = (table @ by_node).reshape(model.rank, -1).astype(by_node.dtype)
    model, form = dataclasses.replace(model, operators=tuple(operators)), fold.compiled_form
    unit = prepared.unit_of(fold.unseen)
    limit = t.LOST * unit if form.is_shared else np.inf
    score = form.score(model, best=limit, reference=fold.unseen, **ANYWHERE)
    norm = measure_norm(form, fold.unseen)
    if fold.group == TAILS:  # The end of a run that has died away counts as large as the rest.
        seen = form.problem.reference
        norm = max(norm, measure_norm(form, seen) * unit / prepared.unit_of(seen))
    return Refit(fold.group, model, fold.rotation, score / unit, score / norm)


def measure_norm(form: CompiledForm, scored_on: Reference) -> float:
    """Return the score of a model that is always zero, which is the norm of the data."""
    squares = scored_on.unreachable(0)
    return float(np.sqrt(form.search.selection.squared_score(squares))) or 1.0


def measure_plain_error(evaluator: Evaluator, candidate: Candidate, trained: Trained) -> float:
    """Score a candidate without the help of stretches or velocities that the user never named."""
    given = evaluator.options.given
    if (candidate.segments, candidate.memory.order) == (given.segments, given.memory.order):
        return trained.error
    prepared = evaluator.prepare(candidate)
    form, runs = prepared.compiled_form, prepared.compiled_form.problem.data.runs
    if candidate.memory.order != given.memory.order:
        runs = prepared.training.start_at_rest()
    usual = form.problem.reference
    whole = Reference.of(usual.model, runs, segments=given.segments, sharing=usual.sharing)
    return form.score(trained.level.model, reference=whole, **ANYWHERE) / prepared.unit_of(whole)


def blows_up(prepared: Prepared, level: Level) -> bool:
    """Tell whether a model blows up between the runs; without inputs, for many windows too."""
    form, order = prepared.compiled_form, sort_runs(prepared.training.runs)
    scored_on = form.problem.reference
    limits = {"margin": t.MARGIN} | ({} if scored_on.runs.inputs.size else {"horizon": t.LONG})

    def fails(runs: Runs) -> bool:
        _, status = form.judge_one(level.model, reference=scored_on.but(runs=runs), **limits)
        return status in (Status.LEFT_LATER, Status.DIVERGED)

    mixtures = mix_runs(scored_on.runs, order) if prepared.setup.segments == 1 else ()
    return any(form.workers.map(fails, mixtures))


def measure_drift(prepared: Prepared, level: Level, only_cycles: bool) -> float:
    """Return by how much a model misses, many windows later, the size of the runs' last orbits.

    A run that has settled ends on a cycle or at rest, and the model should stay there, in whatever
    phase. Runs that have not settled, or that inputs drive, say nothing of the long run.
    """
    form, variation, drift = prepared.compiled_form, prepared.view.variation, 0.0
    scored_on = form.problem.reference
    if scored_on.runs.inputs.size or prepared.setup.segments > 1:
        return 0.0
    for i in _spread(sort_runs(prepared.training.runs), t.FOLDS + 1):
        runs, size, gap = postpone_last_orbit(scored_on.runs, i, level.rank, form.empty.stack)
        if gap < t.RETURNS * variation < (size if only_cycles else np.inf):
            later = scored_on.but(runs=runs)
            reached, status = form.judge_one(level.model, reference=later, **ANYWHERE)
            if status != Status.OUT_OF_STEPS:  # The run may go on moving as in its last window.
                drift = max(drift, (abs(reached - size) - 2 * t.LONG * gap) / variation)
    return float(drift)


def is_unpredictable(prepared: Prepared, level: Level, integrator: Integrator) -> bool:
    """Tell whether a model amplifies small changes, as chaos or an unstable plant does.

    It starts where a run ended, since even the way to a limit cycle begins sensitively. A run that
    ends on a cycle is not chaotic, whatever its model does.
    """
    form, training = prepared.compiled_form, prepared.training
    number = max(sort_runs(training.runs), key=lambda i: len(training.runs[i]))
    run = jax.tree.map(lambda part: part[number], training.data.runs.pad())
    if prepared.ends_on_cycle:
        return False
    model = dataclasses.replace(level.model, closures=training.data.model.closures)
    start = run.states[-1, : model.rank]
    nudge = np.asarray(prepared.view.variation / t.SENSITIVE**2 / model.rank**0.5, form.dtype)
    one, other = (
        rollout(model, x0, run.ts, run.drive, integrator) for x0 in (start, start + nudge)
    )
    if not (one.ok and other.ok):  # The inputs may have come from a controller.
        return bool(run.inputs.size)
    gap = np.linalg.norm(one.states - other.states, axis=1).max()
    return bool(gap > t.SENSITIVE * nudge * model.rank**0.5)
