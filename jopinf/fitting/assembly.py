"""The assembly of the ROM and its record from the winning candidate.

`fit` calls `assemble` once the model search has ended. Errors in a `Record` are shares of the
data's norm, whereas those of the search and of a `Trial` are shares of its variation.
"""

import dataclasses
from typing import Any

import numpy as np

from jopinf.data.reduction import Reduction
from jopinf.data.training_data import apply_input_timing
from jopinf.data.trajectory import Trajectory, join_snapshot_weights
from jopinf.errors import FitError
from jopinf.fitting import validation
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.descents import refine_level
from jopinf.fitting.readout import fit_decoder, fit_outputs
from jopinf.fitting.selection import CandidateTable
from jopinf.model.model import Model
from jopinf.model.terms import depends_on
from jopinf.model.tracing import on_device
from jopinf.rom.assessment import assess, explain_failure, measure_whole_runs
from jopinf.rom.domain import Domain, Start
from jopinf.rom.record import Level, Record, Sample, Searches, Trial
from jopinf.rom.refits import Refits
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import remember_velocity
from jopinf.rom.summary import get_error_unit
from jopinf.rom.training_error import add_error_bars
from jopinf.thresholds import GOOD_ERROR, TIE_FACTOR, USELESS_ERROR
from jopinf.wording import Advice


def assemble(table: CandidateTable, winner: Candidate) -> tuple[ROM, Record]:
    """Build the ROM of the winning candidate.

    The operators are refined if the user asked for that, and a warm start is kept if it beats the
    winner. The ROM then gets its domain, outputs, decoder and error bars.

    Returns:
        The ROM, and its record, which is not yet attached to it. The record holds only the advice
        that arose here.

    Raises:
        FitError: If no candidate gave a usable model.
    """
    evaluator, options, start_rom = table.evaluator, table.options, table.options.start_rom
    advice = _refine(table, winner) if options.refine and winner in table.validated else []
    method, searches = winner.search_name, _list_searches(table, winner)
    if winner.warm and table.start_error < table.get_error(winner):
        start_level = _keep_start(table, winner)
        method, searches["start"] = "start", (start_level,)
        advice.append(Advice.of("start-kept", wanted=winner.rank, kept=start_level.modes))
    elif not table.is_usable(winner):
        status = np.concatenate([trained.level.status for trained in table.trained.values()])
        raise FitError(explain_failure(status, len(table.trained) if options.is_choosing else None))

    prepared, model = evaluator.prepare(winner), searches[method][-1].model
    reduction = prepared.view.reduction.truncate(model.rank // model.stack)
    runs = [apply_input_timing(run, winner.held) for run in evaluator.runs]
    record = _make_record(table, winner, method, searches)
    domain = _make_domain(table, winner, model, runs, reduction)
    if start_rom is not None and record.inherits:
        domain = domain.widen(start_rom.domain, start_rom.model)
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
    degree = options.decoder or (
        start_rom.basis.degree if start_rom and not options.is_choosing else None
    )
    wants_decoder = degree or "rank" in options.open_fields or (start_rom and start_rom.basis.curve)
    if tries_decoder := bool(wants_decoder) and degree != 1:
        # The explicit solver would only give up on a stiff model, so it is skipped until the user's
        # integrator is restored below.
        if prepared.compiled_form.is_stiff(model):
            rom = dataclasses.replace(rom, integrator=integrator.attempts[-1])
        rom, record = fit_decoder(rom, record, runs, degree, options)
    record = assess(rom, record, runs, reduction, options.search.selection, tries_decoder)
    members = [
        (refit.model, refit.rotation, readout)
        for refit, readout in zip(refits, readouts, strict=True)
    ]
    noise, _ = prepared.view.noise_and_useful_modes
    stacked_refits = Refits.of(model, rom.readout, members)
    rom, record = add_error_bars(rom, record, reduction, runs, stacked_refits, noise)
    rom = dataclasses.replace(rom, integrator=integrator)
    trials = _list_trials(table, winner, rom, record) if options.is_choosing else ()
    return rom, dataclasses.replace(record, trials=trials, advice=tuple(advice))


def _make_domain(
    table: CandidateTable,
    winner: Candidate,
    model: Model,
    runs: list[Trajectory],
    reduction: Reduction,
) -> Domain:
    """Return the domain that the training runs cover, with the start of the first run."""
    data = table.evaluator.prepare(winner).compiled_form.problem.data.truncate(model.rank)
    start = Start.of(apply_input_timing(reduction.runs[0], winner.held), model.delays)
    requested = table.options.requested
    is_kind_chosen = (
        winner.discrete != requested.discrete or winner.memory.order != requested.memory.order
    )
    return dataclasses.replace(Domain.of(runs, data, reduction), start=start, chosen=is_kind_chosen)


def _refine(table: CandidateTable, winner: Candidate) -> list[Advice]:
    """Refine the winner's operators, and store the result in the table.

    If that lowers the training error, the median refit is refined too, so that the error on unseen
    data describes a refined model.

    Returns:
        A warning if the refinement made that refit worse, and otherwise an empty list.
    """
    evaluator, settings, unrefined = table.evaluator, table.options.refine, table.validated[winner]
    assert settings is not None
    trained, follows_runs = table.trained[winner], table.get_error(winner) < GOOD_ERROR
    level = refine_level(evaluator.specialise(winner), settings, trained.level, follows_runs)
    refined = evaluator.summarise(winner, [*trained.levels[:-1], level], trained.start)
    unaided_error = validation.measure_unaided_error(evaluator, winner, refined)
    # A refinement is discarded if the model then diverges on whole runs that it completed before.
    if np.isinf(unaided_error) and np.isfinite(unrefined.unaided_error):
        return []
    table.trained[winner] = refined
    table.validated[winner] = unrefined._replace(unaided_error=unaided_error)
    if (median := unrefined.median) is None or refined.error > 0.99 * trained.error:
        return []
    folds = validation.start_folds(evaluator, winner)()
    (fold,) = (fold for fold in folds if fold.group == median.group)
    form, prepared = (evaluator.specialise(winner, fold.compiled_form), evaluator.prepare(winner))
    score = float(form.score_with_status(median.model).values)
    level = dataclasses.replace(trained.level, model=median.model, score=score, descents=())
    level = refine_level(form, settings, level, follows_runs) if np.isfinite(score) else level
    refit = validation.predict_left_out(prepared, fold, level.model)
    table.validated[winner] = table.validated[winner]._replace(refits=(refit,))
    if median.relative > USELESS_ERROR or refit.relative <= TIE_FACTOR * median.relative:
        return []
    return [Advice.of("refinement-harms", "no refinement", before=median.error, after=refit.error)]


def _list_searches(table: CandidateTable, winner: Candidate) -> Searches:
    """Return the searches for `Record.searches`: the best of each name for the winner's problem.

    Only searches with the winner's derivative scheme count. A damped or undamped search is listed
    only if it succeeded.
    """

    def identify(candidate: Candidate) -> tuple[Candidate, Any]:
        return candidate.problem.but(least=None), candidate.derivative

    candidates = [
        candidate for candidate in table.trained if identify(candidate) == identify(winner)
    ]
    candidates = [
        candidate
        for candidate in candidates
        if table.get_error(candidate) < np.inf or candidate.search_name == candidate.method
    ]
    # The last search of each name is kept, so the best come last and the winner last of all.
    candidates.sort(key=lambda candidate: (candidate == winner, -table.get_error(candidate)))
    searches = {candidate.search_name: table.trained[candidate].levels for candidate in candidates}
    return dict(sorted(searches.items()))


def _keep_start(table: CandidateTable, winner: Candidate) -> Level:
    """Return the warm start as a level, with the grid and scores of the search that it beat."""
    prepared, beaten = table.evaluator.prepare(winner), table.trained[winner].level
    start, score = table.evaluator.carry_start(prepared.compiled_form), table.start_error
    penalty = beaten.penalty[: start.rank, beaten.model.columns.top <= start.rank]
    level = dataclasses.replace(beaten, rank=start.rank, model=start, penalty=penalty)
    return dataclasses.replace(level, score=score * prepared.unit, accepted=False, descents=())


def _estimate_unseen_error(
    table: CandidateTable, candidate: Candidate, relative_error: float
) -> float | None:
    """Return the estimated error on unseen data, as a share of the norm of that data.

    The estimate is never below the training error, `relative_error`. It is None if no fold could
    give one.
    """
    # With held-out data, the search's own error was measured on data that the regression never saw.
    if table.options.search.selection.holdout is not None:
        return relative_error
    median = table.validated[candidate].median
    distinct_params = np.unique(table.evaluator.params, axis=0)
    is_constant = not depends_on(table.trained[candidate].level.model.terms, "params")
    needs_params = len(distinct_params) > 1 and (candidate.parts or not is_constant)
    # If the model depends on parameters, an estimate needs a fold that left out a parameter value.
    if median is None or (needs_params and (len(distinct_params) < 3 or not median.group)):
        return None
    return max(median.relative, relative_error)


def _make_record(
    table: CandidateTable, winner: Candidate, method: str, searches: Searches
) -> Record:
    """Return the record of the search `method`, before the ROM's parts are added to it."""
    evaluator, level = table.evaluator, searches[method][-1]
    prepared, holdout = evaluator.prepare(winner), table.options.search.selection.holdout
    form, view = prepared.compiled_form, prepared.view
    norm = validation.measure_norm(form, form.problem.reference)
    projection_error = evaluator.summarise(winner, [level], None).projection_error * prepared.unit
    unseen_error = (
        None if method == "start" else _estimate_unseen_error(table, winner, level.score / norm)
    )
    left_out = holdout if isinstance(holdout, tuple) else ()
    if unseen_error is not None and holdout is None:
        left_out = tuple(sorted(i for refit in table.validated[winner].refits for i in refit.group))
    # The record keeps a regression for the posterior, and for noisy data it is that of the weak
    # form. A narrow stencil amplifies noise that cancels between rows, which the posterior would
    # mistake for uncertainty.
    is_noisy = "weak" in evaluator.list_schemes(winner) and not winner.damping
    for_posterior = winner.but(derivative="weak") if is_noisy else winner
    posterior_problem = evaluator.specialise(for_posterior).problem
    matrix, targets = posterior_problem.regression
    reduction = view.reduction.truncate(level.modes)
    missed_energy = join_snapshot_weights(reduction.runs) @ np.concatenate(reduction.residuals)
    return Record(
        method=method,
        searches=searches,
        error=level.score / norm,
        projection_error=projection_error / norm,
        norm=norm,
        warnings=(),
        regression=(matrix[:, form.empty.columns.top <= level.rank], targets[:, : level.rank]),
        rows=float(posterior_problem.data.stencil.rows.weight.sum()),
        singular_values=view.singular_values,
        unlisted_energy=max(
            float(missed_energy - (view.singular_values[level.modes :] ** 2).sum()), 0.0
        ),
        derivative=winner.derivative,
        inherits=method == "start" or table.trained[winner].start is not None,
        unseen_error=unseen_error,
        unseen_runs=left_out,
        sample=Sample.of(reduction.runs, level.modes),
    )


def _list_trials(
    table: CandidateTable, winner: Candidate, rom: ROM, record: Record
) -> tuple[Trial, ...]:
    """List the candidates that were tried, for `Record.trials`.

    Probes are left out, and so are screenings that a final search replaced. The winner's trial has
    the errors of the finished ROM, with any refinement and decoder.
    """
    options, variation = table.options, get_error_unit(record)
    defaults = options.requested.get_settings(0) | {"rank": table.evaluator.first.rank}
    # A trial always names these settings if they were open, and any other only if it was changed.
    always_named = options.open_fields & {"form", "rank", "method", "derivative"}
    replaced = table.find_replaced()

    def describe(candidate: Candidate) -> Trial:
        settings = candidate.get_settings(table.evaluator.params.shape[1])
        if candidate.warm and options.start_candidate:
            settings |= {"form": options.start_rom.record.chosen.form, "start": "…"}  # type: ignore[union-attr]
        if candidate == winner and rom.basis.degree > 1 and not options.decoder:
            settings["decoder"] = rom.basis.degree
        changed = {
            name for name, value in settings.items() if value and value != defaults.get(name)
        }
        shown = (always_named | changed) - ({"derivative"} if candidate.discrete else set())
        error, unseen_error = table.trained[candidate].error_lower_bound, np.inf
        if candidate == winner:
            error = record.error / variation
            unseen_error = (
                np.nan if record.unseen_error is None else record.unseen_error / variation
            )
        elif candidate in table.validated:
            median, error = table.validated[candidate].median, table.get_error(candidate)
            unseen_error = np.nan if median is None else max(median.error, error)
        return Trial(
            form=settings["form"],
            rank=candidate.rank,
            centred=bool(np.any(table.evaluator.get_view(candidate).reduction.basis.center)),
            discrete=candidate.discrete,
            order=candidate.memory.order,
            derivative=candidate.derivative,
            least=candidate.least,
            entries=table.count_entries(candidate),
            error=error,
            unseen_error=unseen_error,
            bounded=candidate not in table.stability or not table.stability[candidate].blows_up,
            score=table.score(candidate),
            chosen=candidate == winner,
            settings=tuple((name, value) for name, value in settings.items() if name in shown),
        )

    listed = [
        candidate
        for candidate in table.trained
        if candidate.stage != "probe" and candidate not in replaced
    ]
    return tuple(map(describe, listed))
