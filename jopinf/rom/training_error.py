"""The size and the spatial shape of a ROM's training error, which is one part of its error bars.

A fit calls `add_error_bars` at its end, and `error_bars.py` uses the result in each prediction.
The shape is estimated from a few snapshots, so that large runs need not be read again.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.data.reduction import Reduction
from jopinf.data.trajectory import Trajectory, join_snapshot_weights
from jopinf.model.tracing import on_device
from jopinf.rom.entries import list_quantities
from jopinf.rom.record import Accuracy, Record
from jopinf.rom.refits import EVEN_SHARE, Refits
from jopinf.rom.rom import ROM
from jopinf.rom.summary import get_error_unit
from jopinf.thresholds import NOISE_SHARE

# This many snapshots suffice to show the shape of the projection error.
SNAPSHOTS = 48
# At least this share of the training error's variance remains when the last modes rest.
LEAST_LASTING = 0.1
# The noise is only an estimate, so at least this share of the training error counts as the ROM's.
LEAST_MODEL_SHARE = 1 / 3


def pick_snapshots(runs: Sequence[Trajectory], indices: Int[np.ndarray, " k"]) -> Trajectory:
    """Return some snapshots and their outputs as one run, whose times are 0, 1, 2, ….

    The indices count through all runs, laid end to end.
    """
    firsts = np.cumsum([0, *map(len, runs)])
    owners = np.searchsorted(firsts, indices, "right") - 1
    pairs = [(runs[i], int(k)) for i, k in zip(owners, indices - firsts[owners], strict=True)]
    outputs = None if runs[0].outputs is None else [run.outputs[k] for run, k in pairs]
    states = np.array([run.states[k] for run, k in pairs])
    return Trajectory(np.arange(len(pairs)), states, outputs=outputs)


def spread_snapshots(runs: Sequence[Trajectory]) -> Int[np.ndarray, " k"]:
    """Return the indices of a few snapshots of nonzero weight, for `pick_snapshots`.

    Multiples of the golden ratio spread them over all runs, and avoid any period of the data.
    """
    counted, golden = np.flatnonzero(join_snapshot_weights(runs)), (5**0.5 - 1) / 2
    return np.unique(counted[(np.arange(SNAPSHOTS) * golden % 1 * counted.size).astype(int)])


def add_error_bars(
    rom: ROM,
    record: Record,
    reduction: Reduction,
    runs: Sequence[Trajectory],
    refits: Refits,
    noise: float,
) -> tuple[ROM, Record]:
    """Add to a ROM everything that its error bars need.

    Args:
        rom: The fitted ROM.
        record: Its record, to which `assess` has added the accuracy.
        reduction: The training runs in the ROM's reduced coordinates.
        runs: The training runs.
        refits: The stacked refits, still without the training error.
        noise: The share of the data's variation that looks like noise.

    Returns:
        The ROM with its `refits` and `basis.error_shape`, and the record with its `largest_miss`.
    """
    basis, (names, labels) = reduction.basis, list_quantities(rom.basis, rom.layout)
    quantities, outputs = record.accuracy[: len(names)], record.accuracy[len(names) :]
    projection_errors = _measure_projection_errors(runs, reduction)
    with np.errstate(invalid="ignore"):  # A run may have diverged.
        errors = _find_training_error(basis, projection_errors, labels, quantities)
        size = np.sqrt(basis.inner_product.diagonal(labels.size) @ errors**2)
        shape = np.nan_to_num(errors / (size or 1))
    # Noise in the data is no error of the ROM, so it is taken off. But a model cannot fit true
    # noise, so an estimate of the noise that lies well above the training error is ignored.
    noise_share = noise * get_error_unit(record) / (record.error or 1)
    is_noise = NOISE_SHARE * noise_share < 1
    model_share = np.sqrt(max(1 - noise_share**2, LEAST_MODEL_SHARE**2)) if is_noise else 1
    projection_share = min(record.projection_error / (record.error or 1), 1) ** 2
    refits = dataclasses.replace(
        refits,
        counts=refits.counts * np.isfinite(size),
        error=np.nan_to_num(model_share * size, posinf=0),
        output_errors=np.array([output.rms for output in outputs]),
        last_modes=_weigh_last_modes(reduction.runs),
        lasting=np.array(max(1 - projection_share, LEAST_LASTING)),
    )
    shape, refits = on_device((shape, refits), rom.model.scale.dtype)
    largest_miss = float(np.abs(projection_errors * basis.scale).max())
    record = dataclasses.replace(record, largest_miss=largest_miss)
    basis = dataclasses.replace(rom.basis, error_shape=shape)
    return dataclasses.replace(rom, basis=basis, refits=refits), record


def _weigh_last_modes(runs: Sequence[Trajectory]) -> Float[np.ndarray, " r"]:
    """Return weights w on the last quarter of the modes, so that Σ w_i x_i² averages 1 in `runs`.

    The runs are reduced, with the coordinates x_i. Each of these modes contributes equally.
    """
    states = np.vstack([run.states for run in runs])
    squares = np.average(states**2, 0, join_snapshot_weights(runs))
    is_last = (np.arange(squares.size) >= 3 * squares.size // 4) & (squares > 1e-24 * squares.max())
    return is_last / np.where(is_last, squares * is_last.sum(), 1)


def _measure_projection_errors(
    runs: Sequence[Trajectory], reduction: Reduction
) -> Float[np.ndarray, "k n"]:
    """Return the projection errors of a few scaled snapshots. The last is the worst of all runs."""
    basis, residuals = reduction.basis, np.concatenate(reduction.residuals)
    worst = (residuals * (join_snapshot_weights(runs) > 0)).argmax()
    picked = pick_snapshots(runs, np.append(spread_snapshots(runs), worst))
    states = np.vstack([block for _, block in basis.snapshots([picked], Compute().memory).rows()])
    return states - states @ basis.dual @ basis.vectors.T


def _find_training_error(
    basis: Basis,
    projection_errors: Float[np.ndarray, "k n"],
    labels: Int[np.ndarray, " n"],
    accuracy: Sequence[Accuracy],
) -> Float[np.ndarray, " n"]:
    """Estimate the root mean square training error of each scaled entry.

    The measured error of each quantity is distributed over the entries that `labels` assigns to
    it. The share that is projection error follows the shape of `projection_errors`, and the rest
    follows the mean square of the modes. `EVEN_SHARE` of both is spread evenly.
    """
    scale = np.broadcast_to(basis.scale, labels.size)
    masses = basis.inner_product.diagonal(labels.size)
    masses = masses if basis.gaps is None else masses * ~basis.gaps
    outside, inside = (projection_errors**2).mean(0), (basis.vectors**2).mean(1)
    squares = np.zeros(labels.size)
    for j, quantity in enumerate(accuracy):
        if (mask := (labels == j) & (masses > 0)).any():
            share = np.nan_to_num(min(quantity.projection / (quantity.error or 1), 1) ** 2)
            for shape, weight in ((outside, share), (inside, 1 - share)):
                mean = np.average((scale**2 * shape)[mask], weights=masses[mask])
                even = scale[mask] ** -2
                uneven = shape[mask] / mean if mean else even
                profile = EVEN_SHARE * even + (1 - EVEN_SHARE) * uneven
                squares[mask] += weight * quantity.rms**2 * profile
    return np.sqrt(squares)
