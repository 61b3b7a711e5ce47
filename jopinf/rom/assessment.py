"""The errors that a fit reports, measured with the finished ROM on its training runs.

The search scores candidates on data that may be trimmed or cut into stretches. The functions here
call `predict` on whole runs instead, so that the record shows what a user would measure. `fitting/`
calls them once the search has ended, and also takes two diagnoses of a poor fit from here.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.data.reduction import Reduction
from jopinf.data.trajectory import (
    Trajectory,
    get_inputs,
    get_params,
    get_snapshot_weights,
    join_snapshot_weights,
)
from jopinf.errors import format_list, silence
from jopinf.kernels.scoring import Status
from jopinf.kernels.settings import Selection
from jopinf.rom import blending
from jopinf.rom.entries import list_quantities
from jopinf.rom.measures import evaluate, make_accuracy, pool_errors
from jopinf.rom.record import Accuracy, Output, Record
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import predict_run
from jopinf.rom.training_error import pick_snapshots, spread_snapshots
from jopinf.thresholds import FAR_FACTOR, POOR_ERROR, ROUND_OFF_SHARE

# A blend of runs is compared with a left-out run at this many times.
BLEND_TIMES = 24
# In a state of up to this many entries, each entry may be a physical quantity of its own.
FEW_ENTRIES = 32


def measure_whole_runs(
    rom: ROM, record: Record, runs: Sequence[Trajectory], reduction: Reduction
) -> Record:
    """Return the record with its training error measured along whole runs.

    The search's own error is too low if it trimmed the runs' ends or scored short stretches. The
    error on unseen data is raised to the new training error if it lies below it.
    """
    squared_error = _measure_squared_error(rom, runs, reduction)
    error = float(np.sqrt(squared_error / (_measure_squared_size(reduction) or 1)))
    unseen_error = record.unseen_error and max(record.unseen_error, error)
    return dataclasses.replace(record, error=error, unseen_error=unseen_error)


def assess(
    rom: ROM,
    record: Record,
    runs: Sequence[Trajectory],
    reduction: Reduction,
    selection: Selection,
    is_compiled: bool,
) -> Record:
    """Return the record with the accuracy of each quantity, the variation and the blending error.

    Args:
        rom: The fitted ROM.
        record: The record of its search.
        runs: The training runs.
        reduction: The same runs in the ROM's reduced coordinates.
        selection: The settings of the score, which tell whether `record.error` covers all data.
        is_compiled: True if the fit has predicted its runs already, so that it is cheap to repeat.
    """
    basis, squared_size = reduction.basis, _measure_squared_size(reduction)
    (name, *other_names), _ = list_quantities(rom.basis, rom.layout)
    if is_compiled or other_names or rom.readout or np.ptp(basis.scale):
        counted_runs = [run for run in runs if get_snapshot_weights(run).any()]
        with silence():
            errors = [evaluate(rom, run) for run in counted_runs]
        accuracy = pool_errors(errors, [get_snapshot_weights(run) for run in counted_runs])
    else:
        # For a single quantity the reduced runs suffice, which saves a pass over large data.
        if selection.holdout is None and selection.combine == "sum" and not rom.model.delays:
            squared_error = record.error**2 * squared_size
        else:
            squared_error = _measure_squared_error(rom, runs, reduction)
        reduction = reduction.truncate(rom.rank)
        weights = join_snapshot_weights(runs)
        squared_projection = weights @ np.concatenate(reduction.residuals)
        ones = np.ones((1, len(basis.vectors))) * (1 if basis.gaps is None else ~basis.gaps)
        (extent,) = basis.inner_product.squared_norms(ones) / np.max(basis.scale) ** 2
        squares = squared_error, squared_projection, squared_size
        norms = np.sqrt([*squares, reduction.variation, reduction.holding, np.nan])
        accuracy = (make_accuracy(name, norms, (extent or 1) * weights.sum()),)
    pairs = zip(record.outputs, accuracy[len(accuracy) - len(record.outputs) :], strict=True)
    outputs = [
        Output(output.form, measured.error, float(np.maximum(output.unseen_error, measured.error)))
        for output, measured in pairs
    ]
    return dataclasses.replace(
        record,
        accuracy=accuracy,
        outputs=tuple(outputs),
        variation=float(np.sqrt(reduction.variation / (squared_size or 1))),
        blending_error=_measure_blending_error(runs, basis, record.unseen_runs),
    )


def measure_outputs(
    rom: ROM, runs: Sequence[Trajectory], masks: Sequence[Bool[np.ndarray, " _k"]]
) -> Float[np.ndarray, " q"]:
    """Return each output's root mean square error on the snapshots that `masks` marks.

    The error is a share of the output's variation over all snapshots, or of its size if it is
    constant. It is inf if a run diverges.
    """
    squares, squared_variation, total_weight, delays = 0.0, 0.0, 0.0, rom.model.delays
    for run, mask in zip(runs, masks, strict=True):
        weights = get_snapshot_weights(run)
        if weights.any():
            squared_variation += weights @ (run.outputs - np.average(run.outputs, 0, weights)) ** 2
        if (marked_weights := (weights * mask)[delays:]).any():
            with silence():
                errors = (np.asarray(predict_run(rom, run).outputs) - run.outputs)[delays:]
            squares = squares + marked_weights @ errors**2
            total_weight = total_weight + marked_weights.sum()
    size = np.abs(runs[0].outputs).max(0)
    variation = np.sqrt(squared_variation / join_snapshot_weights(runs).sum())
    unit = np.where(variation > ROUND_OFF_SHARE * size, variation, np.where(size, size, 1))
    rms = np.sqrt(np.divide(squares, total_weight))
    return np.nan_to_num(rms / unit, nan=np.inf, posinf=np.inf)


def _measure_squared_size(reduction: Reduction) -> float:
    """Return the weighted sum of the squared norms of the centred and scaled full states."""
    return sum(
        get_snapshot_weights(run) @ ((run.states**2).sum(1) + residuals)
        for run, residuals in zip(reduction.runs, reduction.residuals, strict=True)
    )


def _measure_squared_error(rom: ROM, runs: Sequence[Trajectory], reduction: Reduction) -> float:
    """Return the weighted sum of squared errors with a linear decoder, or inf if a run diverges."""
    reduction, total = reduction.truncate(rom.rank), 0.0
    for run, reduced_run, residuals in zip(runs, reduction.runs, reduction.residuals, strict=True):
        if (weights := get_snapshot_weights(run)).any():
            with silence():
                errors = np.asarray(predict_run(rom, run).reduced, float) - reduced_run.states
            total += weights @ ((errors**2).sum(1) + residuals)
    return float(np.nan_to_num(total, nan=np.inf))


def _measure_blending_error(
    runs: Sequence[Trajectory], basis: Basis, left_out: Sequence[int]
) -> float | None:
    """Return the median error of predicting each left-out run by a blend of the other runs.

    Each error is a share of that run's norm in the scaled variables. The result is None if no
    left-out run lies between others that share its start and its inputs.
    """

    def interpolate_states(run: Trajectory, ts: np.ndarray) -> np.ndarray:
        """Interpolate the scaled full states linearly, and read only the snapshots needed."""
        after = np.clip(np.searchsorted(run.ts, ts), 1, len(run) - 1)
        share = ((ts - run.ts[after - 1]) / (run.ts[after] - run.ts[after - 1]))[:, None]
        rows, places = np.unique([after - 1, after], return_inverse=True)
        picked = Trajectory(run.ts[rows], np.array([run.states[i] for i in rows.tolist()]))
        blocks = basis.snapshots([picked], Compute().memory).rows()
        earlier, later = np.vstack([block for _, block in blocks])[places.reshape(2, -1)]
        return (1 - share) * earlier + share * later

    def can_blend(run: Trajectory, other: Trajectory) -> bool:
        if other is run or not blending.has_same_times_and_inputs(run, other.ts, get_inputs(other)):
            return False
        start, other_start = (np.nan_to_num(np.asarray(each.states[0])) for each in (run, other))
        return np.abs(start - other_start).max() <= blending.TOLERANCE * np.abs(start).max()

    errors = []
    for run in (runs[i] for i in left_out if runs[i].params is not None):
        others = [other for other in runs if can_blend(run, other)]
        other_params = np.array([get_params(other) for other in others])
        if (weights := blending.find_weights(other_params, run.params)) is not None:
            ts = run.ts[np.unique(np.linspace(0, len(run) - 1, BLEND_TIMES).astype(int))]
            used = np.flatnonzero(weights)
            blend = sum(weights[i] * interpolate_states(others[i], ts) for i in used)
            data, squared_norms = interpolate_states(run, ts), basis.inner_product.squared_norms
            squared_error = squared_norms(blend - data).sum()
            errors.append(np.sqrt(squared_error / (squared_norms(data).sum() or 1)))
    return float(np.median(errors)) if errors else None


def describe_neglected_entries(
    rom: ROM, runs: Sequence[Trajectory], accuracy: Sequence[Accuracy]
) -> str:
    """Describe the entries that were not learned because they are far smaller than the others.

    The text goes into the warning `small-quantity`. It is empty if there are no such entries.
    """
    transform, run = rom.basis.transform, runs[0]
    # Declared variables are checked before the fit.
    if transform.variables or transform.lift:
        return ""
    rows = np.unique(np.linspace(0, len(run) - 1, 32).astype(int))
    states = np.stack([np.asarray(run.states[i], float).ravel() for i in rows])
    deviations = np.nan_to_num(states.std(0))
    is_small = _find_small_entries(deviations / np.asarray(rom.basis.scale, float))
    if is_small.any():
        # Entries that vary in other runs are only a part of a field that the first run leaves calm.
        all_states = pick_snapshots(runs, spread_snapshots(runs)).states
        all_deviations = np.nan_to_num(all_states.reshape(-1, deviations.size).std(0))
        is_small &= _find_small_entries(all_deviations / np.asarray(rom.basis.scale, float))
    if not is_small.any():
        return _describe_small_quantities(accuracy) if np.ptp(rom.basis.scale) == 0 else ""
    with silence():
        reduced = np.asarray(predict_run(rom, run).reduced)[rows]
    errors = np.asarray(rom.basis.decode(reduced, np.flatnonzero(is_small))) - states[:, is_small]
    size, error = np.linalg.norm(deviations[is_small]), np.linalg.norm(errors) / rows.size**0.5
    # Entries that change this much in one step are mostly noise, and no model would do better.
    previous, last = np.asarray(run.states[len(run) - 2 :], float).reshape(2, -1)[:, is_small]
    if error < POOR_ERROR * size or np.linalg.norm(last - previous) > size:
        return ""
    return (
        f"{is_small.sum()} entries of the state, from entry {is_small.argmax()} on, are "
        f"{deviations.max() / deviations[is_small].max():.2g} times smaller than the largest, and "
        "were not learned"
    )


def _describe_small_quantities(accuracy: Sequence[Accuracy]) -> str:
    """Name the quantities that have a large error and vary far less than the largest one."""
    variations = {
        quantity: quantity.rms / quantity.error for quantity in accuracy if quantity.error
    }
    names = [
        quantity.name
        for quantity, variation in variations.items()
        if quantity.error > POOR_ERROR and FAR_FACTOR * variation < max(variations.values())
    ]
    return f"the small parts {format_list(names, 8)} were not learned" if names else ""


def _find_small_entries(sizes: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Mark the entries that vary, but over a hundred times less than the entry that varies most.

    In a small state each entry is tested alone. A field may fade away smoothly, whereas another
    quantity begins with a sudden change of size. So a large state is cut into blocks at such
    changes, and its small blocks count only if they make up over a tenth of it.
    """
    threshold = sizes.max() / 100
    lower = np.minimum(sizes[:-1], sizes[1:])
    higher = np.maximum(sizes[:-1], sizes[1:])
    is_cut = (higher > np.maximum(threshold, 30 * lower)) | (sizes.size <= FEW_ENTRIES)
    block_of_entry = np.r_[0, np.cumsum(is_cut)]
    peaks = np.maximum.reduceat(sizes, np.flatnonzero(np.r_[True, is_cut]))[block_of_entry]
    is_small = (peaks < threshold) & (peaks > 1e-12 * sizes.max())
    return is_small & (sizes.size <= FEW_ENTRIES or is_small.mean() > 0.1)


def explain_failure(status: Int[np.ndarray, " candidates"], trials: int | None) -> str:
    """Write the message of the `FitError` for a fit that has no admissible model.

    Args:
        status: The `Status` of each choice of regularisation weights that was tried.
        trials: The number of trials if the fit chose its form or rank, and else None.
    """
    if trials:
        return (
            f"none of the {trials} forms and ranks that were tried stays near the data; if the "
            "system truly grows, pass selection=Selection(horizon=0)."
        )
    causes = {
        Status.DIVERGED: "diverged: try larger weights, a lower rank or another form",
        Status.LEFT_LATER: "left the bound after the training window: if the system truly does, "
        "pass selection=Selection(horizon=0)",
        Status.OUT_OF_STEPS: "ran out of steps: leave the integrator at its default, or raise its "
        "max_steps",
    }
    counts = [
        f"{count} {text}" for cause, text in causes.items() if (count := (status == cause).sum())
    ]
    return f"no candidate is admissible. Of {status.size}, {'; '.join(counts)}."
