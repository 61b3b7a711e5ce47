"""The errors that a fit reports: those of the user's own calls of `predict` on its runs."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.data.reduction import Reduction
from jopinf.data.trajectory import Trajectory, all_weights, inputs_of, params_of, snapshot_weights
from jopinf.errors import listing, silence
from jopinf.kernels.scoring import Status
from jopinf.kernels.settings import Selection
from jopinf.rom import blending
from jopinf.rom.entries import list_quantities
from jopinf.rom.following import predict_run
from jopinf.rom.measures import evaluate, make_accuracy, pooled
from jopinf.rom.record import Accuracy, Output, Record
from jopinf.rom.residual import pick_snapshots, spread_snapshots
from jopinf.rom.rom import ROM
from jopinf.thresholds import CONSTANT, FAR, POOR

BLEND_TIMES = 24  # at which a blend is compared with a run
FEW_ENTRIES = 32  # entries of a state, up to which each may be a quantity of its own


def measure_whole_runs(
    rom: ROM, record: Record, runs: Sequence[Trajectory], reduction: Reduction
) -> Record:
    """Return the record with an error that neither trimmed ends nor short stretches flatter."""
    error = float(
        np.sqrt(
            _measure_squared_error(rom, runs, reduction) / (_measure_squared_size(reduction) or 1)
        )
    )
    unseen = record.unseen_error and max(record.unseen_error, error)
    return dataclasses.replace(record, error=error, unseen_error=unseen)


def assess(
    rom: ROM,
    record: Record,
    runs: Sequence[Trajectory],
    reduction: Reduction,
    selection: Selection,
    is_compiled: bool,
) -> Record:
    """Add to the record the accuracy of each quantity, and what a blend of the runs would reach.

    `is_compiled` says that the fit has predicted its runs already, so that doing it costs little.
    """
    basis, size = reduction.basis, _measure_squared_size(reduction)
    (name, *others), _ = list_quantities(rom.basis, rom.layout)
    is_total = selection.holdout is None and selection.combine == "sum" and not rom.model.delays
    # For one quantity the reduced runs tell all, and large data needs no further pass.
    if is_compiled or others or rom.readout or np.ptp(basis.scale):
        counted = [run for run in runs if snapshot_weights(run).any()]
        with silence():
            errors = [evaluate(rom, run) for run in counted]
        accuracy = pooled(errors, [snapshot_weights(run) for run in counted])
    else:
        missed = (
            record.error**2 * size if is_total else _measure_squared_error(rom, runs, reduction)
        )
        reduction = reduction.truncate(rom.rank)
        weights = all_weights(runs)
        lost = weights @ np.concatenate(reduction.residuals)
        present = np.ones((1, len(basis.vectors))) * (1 if basis.gaps is None else ~basis.gaps)
        (extent,) = basis.inner_product.squared_norms(present) / np.max(basis.scale) ** 2
        norms = np.sqrt([missed, lost, size, reduction.variation, reduction.holding, np.nan])
        accuracy = (make_accuracy(name, norms, (extent or 1) * weights.sum()),)
    pairs = zip(record.outputs, accuracy[len(accuracy) - len(record.outputs) :], strict=True)
    outputs = [
        Output(one.form, own.error, float(np.maximum(one.unseen_error, own.error)))
        for one, own in pairs
    ]
    blend = _measure_blending_error(runs, basis, record.unseen_runs)
    return dataclasses.replace(
        record,
        accuracy=accuracy,
        outputs=tuple(outputs),
        variation=float(np.sqrt(reduction.variation / (size or 1))),
        blending_error=blend,
    )


def measure_outputs(
    rom: ROM, runs: Sequence[Trajectory], masks: Sequence[Bool[np.ndarray, " k"]]
) -> Float[np.ndarray, " q"]:
    """Return each output's error on the marked snapshots, as a share of its variation in all."""
    squares, spread, mass, delays = 0.0, 0.0, 0.0, rom.model.delays
    for run, mask in zip(runs, masks, strict=True):
        weights = snapshot_weights(run)
        if weights.any():
            spread += weights @ (run.outputs - np.average(run.outputs, 0, weights)) ** 2
        if (counted := (weights * mask)[delays:]).any():
            with silence():
                misses = (np.asarray(predict_run(rom, run).outputs) - run.outputs)[delays:]
            squares, mass = squares + counted @ misses**2, mass + counted.sum()
    size, spread = np.abs(runs[0].outputs).max(0), np.sqrt(spread / all_weights(runs).sum())
    unit = np.where(spread > CONSTANT * size, spread, np.where(size, size, 1))
    return np.nan_to_num(np.sqrt(np.divide(squares, mass)) / unit, nan=np.inf, posinf=np.inf)


def _measure_squared_size(reduction: Reduction) -> float:
    pairs = zip(reduction.runs, reduction.residuals, strict=True)
    return sum(snapshot_weights(run) @ ((run.states**2).sum(1) + lost) for run, lost in pairs)


def _measure_squared_error(rom: ROM, runs: Sequence[Trajectory], reduction: Reduction) -> float:
    """The weighted sum of squared errors, with a linear decoder; inf if a run diverges."""
    reduction, total = reduction.truncate(rom.rank), 0.0
    for run, own, lost in zip(runs, reduction.runs, reduction.residuals, strict=True):
        if (weights := snapshot_weights(run)).any():
            with silence():
                misses = np.asarray(predict_run(rom, run).reduced, float) - own.states
            total += weights @ ((misses**2).sum(1) + lost)
    return float(np.nan_to_num(total, nan=np.inf))


def _measure_blending_error(
    runs: Sequence[Trajectory], basis: Basis, inner: Sequence[int]
) -> float | None:
    """Return the median over the runs that were left out, as a share of their scaled norm."""

    def scaled(run: Trajectory, ts: np.ndarray) -> np.ndarray:
        """Between the two nearest snapshots."""
        after = np.clip(np.searchsorted(run.ts, ts), 1, len(run) - 1)
        share = ((ts - run.ts[after - 1]) / (run.ts[after] - run.ts[after - 1]))[:, None]
        rows, places = np.unique([after - 1, after], return_inverse=True)
        picked = Trajectory(run.ts[rows], np.array([run.states[i] for i in rows.tolist()]))
        blocks = basis.snapshots([picked], Compute().memory).rows()
        earlier, later = np.vstack([block for _, block in blocks])[places.reshape(2, -1)]
        return (1 - share) * earlier + share * later

    def is_alike(run: Trajectory, other: Trajectory) -> bool:
        if other is run or not blending.has_same_times_and_inputs(run, other.ts, inputs_of(other)):
            return False
        own, theirs = (np.nan_to_num(np.asarray(one.states[0])) for one in (run, other))
        return np.abs(own - theirs).max() <= blending.TOLERANCE * np.abs(own).max()

    errors = []
    for run in (runs[i] for i in inner if runs[i].params is not None):
        others = [other for other in runs if is_alike(run, other)]
        found = blending.find_weights(np.array([params_of(other) for other in others]), run.params)
        if found is not None:
            ts = run.ts[np.unique(np.linspace(0, len(run) - 1, BLEND_TIMES).astype(int))]
            blend = sum(found[i] * scaled(others[i], ts) for i in np.flatnonzero(found))
            data, norms = scaled(run, ts), basis.inner_product.squared_norms
            errors.append(np.sqrt(norms(blend - data).sum() / (norms(data).sum() or 1)))
    return float(np.median(errors)) if errors else None


def find_neglected(rom: ROM, runs: Sequence[Trajectory], accuracy: Sequence[Accuracy]) -> str:
    """Say which entries, far smaller than the rest, were not learned; or return an empty text."""
    transform, run = rom.basis.transform, runs[0]
    sizes = {one: one.rms / one.error for one in accuracy if one.error}
    index = np.unique(np.linspace(0, len(run) - 1, 32).astype(int))
    if transform.variables or transform.lift:  # declared ones are checked before the fit
        return ""
    states = np.stack([np.asarray(run.states[i], float).ravel() for i in index])
    spread = np.nan_to_num(states.std(0))
    small = _find_small_entries(spread / np.asarray(rom.basis.scale, float))
    if small.any():  # Entries that other runs move are a quiet part of a field.
        pooled_states = pick_snapshots(runs, spread_snapshots(runs)).states
        overall = np.nan_to_num(pooled_states.reshape(-1, spread.size).std(0))
        small &= _find_small_entries(overall / np.asarray(rom.basis.scale, float))
    if not small.any():
        poor = [
            one.name for one in sizes if one.error > POOR and FAR * sizes[one] < max(sizes.values())
        ]
        is_unscaled = np.ptp(rom.basis.scale) == 0
        return (
            f"the small parts {listing(poor, 8)} were not learned" if poor and is_unscaled else ""
        )
    with silence():
        reduced = np.asarray(predict_run(rom, run).reduced)[index]
    misses = np.asarray(rom.basis.decode(reduced, np.flatnonzero(small))) - states[:, small]
    # Where the entries are themselves mostly noise, no model would do better.
    before, last = np.asarray(run.states[len(run) - 2 :], float).reshape(2, -1)[:, small]
    size, error = np.linalg.norm(spread[small]), np.linalg.norm(misses) / index.size**0.5
    if error < POOR * size or np.linalg.norm(last - before) > size:
        return ""
    return (
        f"{small.sum()} entries of the state, from entry {small.argmax()} on, are "
        f"{spread.max() / spread[small].max():.2g} times smaller than the largest, and were not "
        "learned"
    )


def _find_small_entries(sizes: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Entries that vary, yet a hundred times less than the most: columns, or blocks of a field.

    A field may fade away smoothly. Another quantity begins with a sudden drop.
    """
    bar = sizes.max() / 100
    lower = np.minimum(sizes[:-1], sizes[1:])
    higher = np.maximum(sizes[:-1], sizes[1:])
    cuts = (higher > np.maximum(bar, 30 * lower)) | (sizes.size <= FEW_ENTRIES)
    part = np.r_[0, np.cumsum(cuts)]
    peaks = np.maximum.reduceat(sizes, np.flatnonzero(np.r_[True, cuts]))[part]
    small = (peaks < bar) & (peaks > 1e-12 * sizes.max())
    return small & (sizes.size <= FEW_ENTRIES or small.mean() > 0.1)


def explain_failure(status: Int[np.ndarray, " candidates"], trials: int | None) -> str:
    """Say why a fit has no model, from the status of its weights or the count of its trials."""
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
    counts = [f"{(status == s).sum()} {text}" for s, text in causes.items() if (status == s).any()]
    return f"no candidate is admissible. Of {status.size}, {'; '.join(counts)}."
