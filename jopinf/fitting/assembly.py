"""The assembly of the ROM and its record from the winning candidate.

`fit` calls `assemble` once the model search has ended. Errors in a `Record` are shares of the
data's norm, whereas those of the search and of a `Trial` are shares of its variation.
"""

import dataclasses
from typing import Any

import numpy as np

from jopinf import thresholds as t
from jopinf.data.reduction import Reduction
from jopinf.data.trajectory import Trajectory, all_weights
from jopinf.data.views import time_inputs
from jopinf.errors import FitError
from jopinf.fitting import validation
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.descents import refine_level
from jopinf.fitting.readout import fit_decoder, fit_outputs
from jopinf.fitting.selection import Table
from jopinf.model.coefficients import Interpolated, Params
from jopinf.model.model import Model
from jopinf.model.terms import factors
from jopinf.model.tracing import on_device
from jopinf.rom.assessment import assess, explain_failure, measure_whole_runs
from jopinf.rom.domain import Domain, Start
from jopinf.rom.following import remember_velocity
from jopinf.rom.record import Level, Record, Sample, Searches, Trial
from jopinf.rom.refits import Refits
from jopinf.rom.residual import add_error_bars
from jopinf.rom.rom import ROM
from jopinf.rom.summary import share_unit
from jopinf.wording import Advice


def assemble(table: Table, winner: Candidate) -> tuple[ROM, Record]:
    """Build the ROM of the winning candidate.

    The operators are refined if the user asked for that, and a warm start is kept if it beats the
    winner. The ROM then gets its domain, outputs, decoder and error bars.

    Returns:
        The ROM, and its record, which is not yet attached to it. The record holds only the advice
        that arose here.

    Raises:
        FitError: If no candidate gave a usable model.
    """
    evaluator, options, earlier = table.evaluator, table.options, table.options.earlier
    advice = _refine(table, winner) if options.refine and winner in table.validated else []
    method, searches = winner.search_name, _list_searches(table, winner)
    if winner.warm and table.start_error < table.error(winner):
        kept = _keep_start(table, winner)
        method, searches["start"] = "start", (kept,)
        advice.append(Advice.of("start-kept", wanted=winner.rank, kept=kept.modes))
    elif not table.is_usable(winner):
        status = np.concatenate([trained.level.status for trained in table.trained.values()])
        raise FitError(explain_failure(status, len(table.trained) if options.chooses else None))

    prepared, model = evaluator.prepare(winner), searches[method][-1].model
    reduction = prepared.view.reduction.truncate(model.rank // model.stack)
    runs = [time_inputs(run, winner.held) for run in evaluator.runs]
    record = _make_record(table, winner, method, searches)
    domain = _make_domain(table, winner, model, runs, reduction)
    if earlier is not None and record.inherits:
        domain = domain.widened(earlier.domain, earlier.model)
    integrator, layout = options.search.integrator, runs[0].layout
    rom = ROM(model, reduction.basis, integrator, domain=domain, layout=layout)

    refits = [] if record.unseen_error is None else table.validated[winner].reported
    readouts: list[Any] = [None] * len(refits)
    if runs[0].outputs is not None:
        rom, outputs, readouts = fit_outputs(rom, runs, prepared, refits, options)
        record = dataclasses.replace(record, outputs=tuple(outputs))
    rom = on_device(rom, options.dtype)
    rom = remember_velocity(rom, runs[0], reduction.runs[0])
    # The search's error is too low if it was measured on stretches, or on runs whose ends were
    # trimmed to estimate velocities.
    if winner.segments > 1 or model.rate is not None:
        record = measure_whole_runs(rom, record, runs, reduction)
    degree = options.decoder or (earlier.basis.degree if earlier and not options.chooses else None)
    wants_curve = degree or "rank" in options.open or (earlier and earlier.basis.curve)
    if tries_curve := bool(wants_curve) and degree != 1:
        # The explicit solver would only give up on a stiff model, so it is skipped until the user's
        # integrator is restored below.
        if prepared.compiled_form.is_stiff(model):
            rom = dataclasses.replace(rom, integrator=integrator.attempts[-1])
        rom, record = fit_decoder(rom, record, runs, degree, options)
    record = assess(rom, record, runs, reduction, options.search.selection, tries_curve)
    members = [
        (refit.model, refit.rotation, readout)
        for refit, readout in zip(refits, readouts, strict=True)
    ]
    noise, _ = prepared.view.noise_and_useful_modes
    stacked = Refits.of(model, rom.readout, members)
    rom, record = add_error_bars(rom, record, reduction, runs, stacked, noise)
    rom = dataclasses.replace(rom, integrator=integrator)
    trials = _list_trials(table, winner, rom, record) if options.chooses else ()
    return rom, dataclasses.replace(record, trials=trials, advice=tuple(advice))


def _make_domain(
    table: Table, winner: Candidate, model: Model, runs: list[Trajectory], reduction: Reduction
) -> Domain:
    """Return the domain that the training runs cover, with the start of the first run."""
    data = table.evaluator.prepare(winner).compiled_form.problem.data.truncate(model.rank)
    start = Start.of(time_inputs(reduction.runs[0], winner.held), model.delays)
    requested = table.options.given
    is_kind_chosen = (
        winner.discrete != requested.discrete or winner.memory.order != requested.memory.order
    )
    return dataclasses.replace(Domain.of(runs, data, reduction), start=start, chosen=is_kind_chosen)


def _refine(table: Table, winner: Candidate) -> list[Advice]:
    """Refine the winner's operators, and store the result in the table.

    If that lowers the training error, the median refit is refined too, so that the error on unseen
    data describes a refined model.

    Returns:
        A warning if the refinement made that refit worse, and otherwise an empty list.
    """
    evaluator, settings, before = table.evaluator, table.options.refine, table.validated[winner]
    assert settings is not None
    trained, follows = table.trained[winner], table.error(winner) < t.FOLLOWS
    level = refine_level(evaluator.specialise(winner), settings, trained.level, follows)
    better = evaluator.summarise(winner, [*trained.levels[:-1], level], trained.start)
    plain_error = validation.measure_plain_error(evaluator, winner, better)
    # A refinement is discarded if the model then diverges on whole runs that it completed before.
    if np.isinf(plain_error) and np.isfinite(before.plain_error):
        return []
    table.trained[winner] = better
    table.validated[winner] = before._replace(plain_error=plain_error)
    if (median := before.median) is None or better.error > 0.99 * trained.error:
        return []
    folds = validation.start_folds(evaluator, winner)()
    (fold,) = (fold for fold in folds if fold.group == median.group)
    form, prepared = (evaluator.specialise(winner, fold.compiled_form), evaluator.prepare(winner))
    score = float(form.judge_one(median.model).values)
    level = dataclasses.replace(trained.level, model=median.model, score=score, descents=())
    level = refine_level(form, settings, level, follows) if np.isfinite(score) else level
    refit = validation.predict_left_out(prepared, fold, level.model)
    table.validated[winner] = table.validated[winner]._replace(refits=(refit,))
    if median.relative > t.USELESS or refit.relative <= t.NEARLY * median.relative:
        return []
    return [Advice.of("refinement-harms", "no refinement", before=median.error, after=refit.error)]


def _list_searches(table: Table, winner: Candidate) -> Searches:
    """Return the searches for `Record.searches`: the best of each name for the winner's problem.

    Only searches with the winner's derivative scheme count. A damped or undamped search is listed
    only if it succeeded.
    """

    def identify(one: Candidate) -> tuple[Candidate, Any]:
        return one.problem.but(least=None), one.derivative

    rivals = [one for one in table.trained if identify(one) == identify(winner)]
    rivals = [one for one in rivals if table.error(one) < np.inf or one.search_name == one.method]
    # The last search of each name is kept, so the best come last and the winner last of all.
    rivals.sort(key=lambda one: (one == winner, -table.error(one)))
    searches = {one.search_name: table.trained[one].levels for one in rivals}
    return dict(sorted(searches.items()))


def _keep_start(table: Table, winner: Candidate) -> Level:
    """Return the warm start as a level, with the grid and scores of the search that it beat."""
    prepared, beaten = table.evaluator.prepare(winner), table.trained[winner].level
    start, score = table.evaluator.carry_start(prepared.compiled_form), table.start_error
    penalty = beaten.penalty[: start.rank, beaten.model.columns.top <= start.rank]
    level = dataclasses.replace(beaten, rank=start.rank, model=start, penalty=penalty)
    return dataclasses.replace(level, score=score * prepared.unit, accepted=False, descents=())


def _estimate(table: Table, candidate: Candidate, relative_error: float) -> float | None:
    """Return the estimated error on unseen data, as a share of the norm of that data.

    The estimate is never below the training error, `relative_error`. It is None if no fold could
    give one.
    """
    # With held-out data, the search's own error was measured on data that the regression never saw.
    if table.options.search.selection.holdout is not None:
        return relative_error
    median, values = table.validated[candidate].median, np.unique(table.evaluator.params, axis=0)
    is_constant = not factors(table.trained[candidate].level.model.terms, (Params, Interpolated))
    needs_params = len(values) > 1 and (candidate.parts or not is_constant)
    # If the model depends on parameters, an estimate needs a fold that left out a parameter value.
    if median is None or (needs_params and (len(values) < 3 or not median.group)):
        return None
    return max(median.relative, relative_error)


def _make_record(table: Table, winner: Candidate, method: str, searches: Searches) -> Record:
    """Return the record of the search `method`, before the ROM's parts are added to it."""
    evaluator, level = table.evaluator, searches[method][-1]
    prepared, holdout = evaluator.prepare(winner), table.options.search.selection.holdout
    form, view = prepared.compiled_form, prepared.view
    norm = validation.measure_norm(form, form.problem.reference)
    floor = evaluator.summarise(winner, [level], None).floor * prepared.unit
    unseen = None if method == "start" else _estimate(table, winner, level.score / norm)
    left_out = holdout if isinstance(holdout, tuple) else ()
    if unseen is not None and holdout is None:
        left_out = tuple(sorted(i for refit in table.validated[winner].refits for i in refit.group))
    # The record keeps a regression for the posterior, and for noisy data it is that of the weak
    # form. A narrow stencil amplifies noise that cancels between rows, which the posterior would
    # mistake for uncertainty.
    is_noisy = "weak" in evaluator.list_schemes(winner) and not winner.damping
    believed = evaluator.specialise(winner.but(derivative="weak") if is_noisy else winner).problem
    matrix, targets = believed.regression
    reduction = view.reduction.truncate(level.modes)
    lost = all_weights(reduction.runs) @ np.concatenate(reduction.residuals)
    return Record(
        method=method,
        searches=searches,
        error=level.score / norm,
        projection_error=floor / norm,
        norm=norm,
        warnings=(),
        regression=(matrix[:, form.empty.columns.top <= level.rank], targets[:, : level.rank]),
        rows=float(believed.data.stencil.rows.weight.sum()),
        singular_values=view.singular_values,
        unlisted_energy=max(float(lost - (view.singular_values[level.modes :] ** 2).sum()), 0.0),
        derivative=winner.derivative,
        inherits=method == "start" or table.trained[winner].start is not None,
        unseen_error=unseen,
        unseen_runs=left_out,
        sample=Sample.of(reduction.runs, level.modes),
    )


def _list_trials(table: Table, winner: Candidate, rom: ROM, record: Record) -> tuple[Trial, ...]:
    """List the candidates that were tried, for `Record.trials`.

    Probes are left out, and so are screenings that a final search replaced. The winner's trial has
    the errors of the finished ROM, with any refinement and decoder.
    """
    options, variation = table.options, share_unit(record)
    usual = options.given.settings(0) | {"rank": table.evaluator.first.rank}
    # A trial always names these settings if they were open, and any other only if it was changed.
    named = options.open & {"form", "rank", "method", "derivative"}
    replaced = table.find_replaced()

    def describe(one: Candidate) -> Trial:
        settings = one.settings(table.evaluator.params.shape[1])
        if one.warm and options.from_start:
            settings |= {"form": options.earlier.record.chosen.form, "start": "…"}  # type: ignore[union-attr]
        if one == winner and rom.basis.degree > 1 and not options.decoder:
            settings["decoder"] = rom.basis.degree
        changed = {name for name, value in settings.items() if value and value != usual.get(name)}
        shown = (named | changed) - ({"derivative"} if one.discrete else set())
        error, unseen = table.trained[one].at_least, np.inf
        if one == winner:
            error = record.error / variation
            unseen = np.nan if record.unseen_error is None else record.unseen_error / variation
        elif one in table.validated:
            median, error = table.validated[one].median, table.error(one)
            unseen = np.nan if median is None else max(median.error, error)
        return Trial(
            form=settings["form"],
            rank=one.rank,
            centred=bool(np.any(table.evaluator.view(one).reduction.basis.center)),
            discrete=one.discrete,
            order=one.memory.order,
            derivative=one.derivative,
            least=one.least,
            entries=table.count_entries(one),
            error=error,
            unseen_error=unseen,
            bounded=one not in table.stability or not table.stability[one].blows_up,
            score=table.score(one),
            chosen=one == winner,
            settings=tuple((name, value) for name, value in settings.items() if name in shown),
        )

    listed = [one for one in table.trained if one.stage != "probe" and one not in replaced]
    return tuple(map(describe, listed))
