"""The polynomials of the reduced state that are learned after the dynamics: decoder and outputs.

`assembly` calls both functions, and both use ridge regression. A curved decoder gives the full
state as V x̂ + [V W] p(x̂), where V is the basis, W holds further modes and p is a polynomial. The
quadratic manifolds of Geelen, Wright and Willcox (2023) are similar, but are learned from projected
snapshots. Learning p from the ROM's roll-outs gains two to three times as much, since it corrects
the model's bias too.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jopinf.data.basis import Curve
from jopinf.data.packing import pack_runs
from jopinf.data.pod import compute_modes
from jopinf.data.reduction import reduce_runs
from jopinf.data.ridge import Ridge, average_group_errors, evaluate_polynomial, gather_rows
from jopinf.data.run_analysis import mask_held_out
from jopinf.data.trajectory import Trajectory, get_inputs
from jopinf.fitting.checks import Options
from jopinf.fitting.evaluation import PreparedData
from jopinf.fitting.validation import Refit
from jopinf.kernels.problem import mask_held_out_snapshots
from jopinf.model.terms import Term, depends_on
from jopinf.model.tracing import on_device, on_host
from jopinf.rom.assessment import measure_outputs
from jopinf.rom.output_forms import choose_output_forms, find_statistics, learn_readout
from jopinf.rom.readout import Readout
from jopinf.rom.record import Decoding, Output, Record
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import predict_reduced_runs
from jopinf.thresholds import EXACT, TIE_FACTOR


def fit_decoder(
    rom: ROM, record: Record, runs: Sequence[Trajectory], degree: int | None, options: Options
) -> tuple[ROM, Record]:
    """Fit a curved decoder, and return the ROM and the record with it.

    A decoder of a given `degree` is always kept. With `degree=None`, degrees 2 and 3 are tried in
    turn, and each must divide the cross-validated error of the one before by `TIE_FACTOR`.
    """
    basis, compute, rank, exact = on_host(rom.basis), options.compute, rom.rank, EXACT["float64"]
    if degree is None and (record.projection_error < exact / 10 or record.error < exact):
        return rom, record
    snapshots, inner_product = basis.snapshots(runs, compute.memory), basis.inner_product
    # The correction lies in twice as many modes as the model has, since more gain nothing.
    modes = compute_modes(
        snapshots, inner_product, 2 * rank, None, compute, basis.vectors.astype(float), True
    )
    wide_basis = dataclasses.replace(
        basis, vectors=modes.vectors, dual=inner_product(modes.vectors)
    )
    _, reduced, residuals, *_ = reduce_runs(wide_basis, snapshots)

    # The regression maps the ROM's reduced states along its roll-outs to the error that the linear
    # decoder makes in the wider basis.
    packed = pack_runs(reduced, None, float)
    is_held_out = mask_held_out_snapshots(packed, options.search.selection.holdout)
    all_rows = gather_rows(predict_reduced_runs(rom, runs, reduced))
    rows = all_rows._replace(weights=all_rows.weights * ~is_held_out)
    squared_residuals = np.concatenate(residuals)
    targets = np.vstack([run.states for run in reduced])
    squared_norms = (targets**2).sum(1) + squared_residuals
    targets[:, :rank] -= rows.states

    linear_error = float(
        average_group_errors(rows.sum_by_group((targets**2).sum(1) + squared_residuals))
    )
    ridge, strength, error, best_degree = None, 0, np.inf, 0
    for trial_degree in (degree,) if degree else (2, 3):
        trial_ridge = Ridge([Term(d) for d in range(trial_degree + 1)], rows, targets)
        errors = average_group_errors(
            trial_ridge.cross_validate().sum(-1) + rows.sum_by_group(squared_residuals)
        )
        if ridge is None or TIE_FACTOR * errors.min() < error:
            ridge, best_degree = trial_ridge, trial_degree
            strength, error = int(errors.argmin()), errors.min()
        if not trial_ridge.uses_all_modes or TIE_FACTOR * error > linear_error:
            break
    assert ridge is not None
    error_ratio = float(error / linear_error) if linear_error else 1.0
    # The decoder reduces the training error by the ratio that was cross-validated. The additional
    # error that the dynamics make on unseen data stays as it is.
    before = record.unseen_error or record.error
    after = float(np.sqrt(max(before**2 - record.error**2, 0) + (error_ratio * record.error) ** 2))
    if not (degree or TIE_FACTOR * error_ratio < 1):
        return rom, dataclasses.replace(
            record, decoding=Decoding(best_degree, before, after, False)
        )

    polynomial = ridge.fit_polynomial(strength)
    scored_weights = all_rows.weights * (is_held_out if is_held_out.any() else 1)
    linear_square, curved_square = (
        scored_weights @ ((misses**2).sum(1) + squared_residuals) / (scored_weights @ squared_norms)
        for misses in (targets, targets - evaluate_polynomial(polynomial, rows))
    )
    # Where the ROM loses a run, `predict_reduced_runs` substitutes the data. The ROM's true error
    # is then larger than the one that the decoder saw, and the excess remains.
    difference = record.error**2 - linear_square
    excess = difference if difference > 0.01 * record.error**2 else 0
    error = float(np.sqrt(curved_square + excess))
    after = max(after, error)
    unseen_error = record.unseen_error and after
    decoding = Decoding(best_degree, before, after, True)
    record = dataclasses.replace(record, error=error, unseen_error=unseen_error, decoding=decoding)
    basis = dataclasses.replace(basis, curve=Curve(modes.vectors[:, rank:], polynomial))
    return dataclasses.replace(rom, basis=on_device(basis, options.dtype)), record


def fit_outputs(
    rom: ROM,
    runs: Sequence[Trajectory],
    prepared: PreparedData,
    refits: Sequence[Refit],
    options: Options,
) -> tuple[ROM, list[Output], list[Readout]]:
    """Learn the map from the reduced state to the runs' outputs.

    Each refit of the cross-validation gets a readout of its own, learned without the refit's
    left-out data. The median error on that data is the output's error on unseen data.

    Returns:
        The ROM with its readout, the record of each output, and the readout of each refit. The
        training errors in the records are NaN until `assess` fills them in.
    """
    training, wide_reduction, model = prepared.training, prepared.view.reduction, rom.model
    rows, outputs = gather_rows(training.runs), np.vstack([run.outputs for run in training.runs])
    # An output must not depend on the next input, which a model with feedthrough also receives.
    inputs: Any = rows.at.inputs * np.repeat(np.array(model.lags) >= 0, rom.domain.inputs or 0)
    # An output sees the input sample of its own time, as it was logged.
    if len(model.lags) == 1:
        inputs = np.vstack(
            [get_inputs(run)[training.memory.find_usable_snapshots(run)] for run in runs]
        )
    rows = rows._replace(states=rows.states[:, : model.rank], at=rows.at._replace(inputs=inputs))
    # A user who gives a form without parameters should not have to pass any to `predict`.
    has_params = "form" in options.open_fields or depends_on(model.terms, "params")
    forms = choose_output_forms(rows, outputs, options.readout, has_params)
    statistics, readouts = find_statistics(runs, rom.basis), []

    def measure_left_out(refit: Refit) -> np.ndarray:
        fold_rows, basis = rows, rom.basis
        if refit.rotation is not None:
            packed = training.in_basis(wide_reduction, refit.rotation).runs
            rotation = refit.rotation[:, : rom.rank]
            fold_rows = rows._replace(states=packed.states[packed.is_snapshot])
            modes = {
                "vectors": wide_reduction.basis.vectors @ rotation,
                "dual": wide_reduction.basis.dual @ rotation,
            }
            basis = dataclasses.replace(basis, **modes)
        is_seen = ~np.concatenate(mask_held_out(refit.group, training.runs))
        fold_rows = fold_rows._replace(weights=fold_rows.weights * is_seen)
        readouts.append(learn_readout(fold_rows, outputs, forms, statistics))
        fold_rom = dataclasses.replace(rom, model=refit.model, basis=basis, readout=readouts[-1])
        return measure_outputs(
            on_device(fold_rom, options.dtype), runs, mask_held_out(refit.group, runs)
        )

    errors = np.sort([*map(measure_left_out, refits)] or [np.full(len(forms), np.nan)], axis=0)
    pairs = zip(forms, errors[len(errors) // 2].tolist(), strict=True)
    rom = dataclasses.replace(rom, readout=learn_readout(rows, outputs, forms, statistics))
    return rom, [Output(form.terms, np.nan, unseen_error) for form, unseen_error in pairs], readouts
