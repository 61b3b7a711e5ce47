"""How much and where a ROM errs on its training runs, which is one part of its error bars."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.data.reduction import Reduction
from jopinf.data.trajectory import Trajectory, all_weights
from jopinf.model.tracing import on_device
from jopinf.rom.entries import list_quantities
from jopinf.rom.record import Accuracy, Record
from jopinf.rom.refits import EVEN_SHARE, Refits
from jopinf.rom.rom import ROM
from jopinf.rom.summary import share_unit
from jopinf.thresholds import NOISY

SNAPSHOTS = 48  # This many show the shape of what the basis misses, and no large run is read again.
LEAST_LASTING = 0.1  # At least this share of the variance stays when the last modes rest.
LEAST_MODEL_SHARE = (
    1 / 3
)  # Noise is only estimated, so at least this share of an error is the ROM's own.


def pick_snapshots(runs: Sequence[Trajectory], places: Int[np.ndarray, " k"]) -> Trajectory:
    """Return some snapshots of all runs as one run, by their places in the runs laid end to end."""
    firsts = np.cumsum([0, *map(len, runs)])
    owners = np.searchsorted(firsts, places, "right") - 1
    pairs = [(runs[i], int(k)) for i, k in zip(owners, places - firsts[owners], strict=True)]
    outputs = None if runs[0].outputs is None else [run.outputs[k] for run, k in pairs]
    states = np.array([run.states[k] for run, k in pairs])
    return Trajectory(np.arange(len(pairs)), states, outputs=outputs)


def spread_snapshots(runs: Sequence[Trajectory]) -> Int[np.ndarray, " k"]:
    """Return the places of a few snapshots that count, spread over all runs without a period."""
    counted, golden = np.flatnonzero(all_weights(runs)), (5**0.5 - 1) / 2
    return np.unique(counted[(np.arange(SNAPSHOTS) * golden % 1 * counted.size).astype(int)])


def add_error_bars(
    rom: ROM,
    record: Record,
    reduction: Reduction,
    runs: Sequence[Trajectory],
    refits: Refits,
    noise: float,
) -> tuple[ROM, Record]:
    """Give an assessed ROM its refits, with the size and the shape of its training error.

    `noise` is the share of the data's variation that looks like noise.
    """
    basis, (names, labels) = reduction.basis, list_quantities(rom.basis, rom.layout)
    misses, outputs = _measure_projection_errors(runs, reduction), record.accuracy[len(names) :]
    with np.errstate(invalid="ignore"):  # A run may have diverged.
        errors = _find_training_error(basis, misses, labels, record.accuracy[: len(names)])
        size = np.sqrt(basis.inner_product.diagonal(labels.size) @ errors**2)
        shape = np.nan_to_num(errors / (size or 1))
    noise_share = noise * share_unit(record) / (record.error or 1)
    is_noise = NOISY * noise_share < 1  # What a model can follow was no noise.
    own_share = np.sqrt(max(1 - noise_share**2, LEAST_MODEL_SHARE**2)) if is_noise else 1
    missed_share = min(record.projection_error / (record.error or 1), 1) ** 2
    refits = dataclasses.replace(
        refits,
        counts=refits.counts * np.isfinite(size),
        error=np.nan_to_num(own_share * size, posinf=0),
        output_errors=np.array([one.rms for one in outputs]),
        last_modes=_weigh_last_modes(reduction.runs),
        lasting=np.array(max(1 - missed_share, LEAST_LASTING)),
    )
    shape, refits = on_device((shape, refits), rom.model.scale.dtype)
    record = dataclasses.replace(record, largest_miss=float(np.abs(misses * basis.scale).max()))
    shaped = dataclasses.replace(rom.basis, error_shape=shape)
    return dataclasses.replace(rom, basis=shaped, refits=refits), record


def _weigh_last_modes(runs: Sequence[Trajectory]) -> Float[np.ndarray, " r"]:
    """Return weights on the last quarter of the squared modes, whose sum is 1 on average."""
    states = np.vstack([run.states for run in runs])
    squares = np.average(states**2, 0, all_weights(runs))
    is_last = (np.arange(squares.size) >= 3 * squares.size // 4) & (squares > 1e-24 * squares.max())
    return is_last / np.where(is_last, squares * is_last.sum(), 1)


def _measure_projection_errors(
    runs: Sequence[Trajectory], reduction: Reduction
) -> Float[np.ndarray, "k n"]:
    """Return what the basis misses of a few scaled snapshots. The last one loses most."""
    basis, lost = reduction.basis, np.concatenate(reduction.residuals) * (all_weights(runs) > 0)
    few = pick_snapshots(runs, np.append(spread_snapshots(runs), lost.argmax()))
    states = np.vstack([block for _, block in basis.snapshots([few], Compute().memory).rows()])
    return states - states @ basis.dual @ basis.vectors.T


def _find_training_error(
    basis: Basis,
    misses: Float[np.ndarray, "k n"],
    labels: Int[np.ndarray, " n"],
    accuracy: Sequence[Accuracy],
) -> Float[np.ndarray, " n"]:
    """Return the root mean square error of each scaled entry, which adds up to its quantity's.

    One part is what the basis misses. The rest lies within the modes, and is spread over them.
    """
    scale = np.broadcast_to(basis.scale, labels.size)
    masses = basis.inner_product.diagonal(labels.size)
    masses = masses if basis.gaps is None else masses * ~basis.gaps
    outside, inside = (misses**2).mean(0), (basis.vectors**2).mean(1)
    squares = np.zeros(labels.size)
    for j, one in enumerate(accuracy):
        if (own := (labels == j) & (masses > 0)).any():
            share = np.nan_to_num(min(one.projection / (one.error or 1), 1) ** 2)
            for part, weight in ((outside, share), (inside, 1 - share)):
                mean = np.average((scale**2 * part)[own], weights=masses[own])
                even = scale[own] ** -2
                profile = EVEN_SHARE * even + (1 - EVEN_SHARE) * (
                    part[own] / mean if mean else even
                )
                squares[own] += weight * one.rms**2 * profile
    return np.sqrt(squares)
