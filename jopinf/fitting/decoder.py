"""A curved decoder: the error of the ROM's own roll-outs, as a polynomial of their coordinates.

Compare the quadratic manifolds of Geelen, Wright and Willcox (2023), which are learned from
projected snapshots. Roll-outs gain two to three times as much, as they show the model's bias too.
"""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from jopinf.data.basis import Curve
from jopinf.data.packing import pack_runs
from jopinf.data.pod import pod
from jopinf.data.reduction import reduce
from jopinf.data.trajectory import Trajectory, snapshot_weights
from jopinf.fitting.options import Options
from jopinf.fitting.ranking import NEARLY
from jopinf.fitting.ridge import Ridge, Rows, typical, values
from jopinf.kernels.problem import held_out
from jopinf.model.terms import Term
from jopinf.model.tracing import on_host
from jopinf.rom.following import predicted
from jopinf.rom.record import Decoding, Record
from jopinf.rom.rom import ROM
from jopinf.rom.summary import POOR

EXACT = 1e-6  # a relative error that leaves nothing to correct


def curved(
    rom: ROM, record: Record, runs: Sequence[Trajectory], degree: int | None, options: Options
) -> tuple[ROM, Record]:
    """With a curve of this degree; or, for None, of degree 2 or 3 if it helps on data left out."""
    basis, compute, rank = on_host(rom.basis), options.compute, rom.rank
    if degree is None and (record.projection_error < EXACT / 10 or record.error < EXACT):
        return rom, record
    snapshots, inner = basis.snapshots(runs, compute.memory), basis.inner_product
    # Corrections within as many modes again give the whole gain.
    vectors, _ = pod(snapshots, inner, 2 * rank, None, compute, basis.vectors.astype(float), True)
    wider = dataclasses.replace(basis, vectors=vectors, dual=inner(vectors))
    _, reduced, residuals, *_ = reduce(wider, snapshots)

    pairs = zip(runs, reduced, strict=True)
    followed = [_followed(rom, run, own) for run, own in pairs]
    packed = pack_runs(reduced, None, float)
    held = held_out(packed, options.search.selection.holdout)[packed.real]
    everything, lost = Rows.of(followed), np.concatenate(residuals)
    rows = everything._replace(weights=everything.weights * ~held)
    targets = np.vstack([run.states for run in reduced])
    targets[:, :rank] -= rows.states

    plain = float(typical(rows.totals((targets**2).sum(1) + lost)))
    ridge, strength, error, kept = None, 0, np.inf, 0
    for tried in (degree,) if degree else (2, 3):
        other = Ridge([Term(d) for d in range(tried + 1)], rows, targets)
        errors = typical(other.misses.sum(-1) + rows.totals(lost))
        if ridge is None or NEARLY * errors.min() < error:
            ridge, strength, error, kept = other, int(errors.argmin()), errors.min(), tried
        if not other.is_whole or NEARLY * error > plain:
            break
    assert ridge is not None
    gain = float(error / plain) if plain else 1.0
    decoding = Decoding(kept, record.error, gain * record.error, bool(degree or NEARLY * gain < 1))
    record = dataclasses.replace(record, decoding=decoding)
    if not decoding.kept:
        return rom, record

    polynomial = ridge.polynomial(strength)
    judged = everything.weights * (held if held.any() else 1)
    before, after = (
        judged @ ((misses**2).sum(1) + lost)
        for misses in (targets, targets - values(polynomial, rows))
    )
    size = judged @ (np.vstack([run.states**2 for run in reduced]).sum(1) + lost)
    # Where a run was lost, the error is larger than the decoder has seen, and that part stays.
    unmended = record.error**2 - before / size
    error = np.sqrt(after / size + (unmended if unmended > 0.01 * record.error**2 else 0))
    unseen = record.unseen_error
    if unseen is not None:  # what the dynamics add on unseen data stays
        unseen = max(np.sqrt(max(unseen**2 - record.error**2, 0) + decoding.after**2), error)
    record = dataclasses.replace(record, error=float(error), unseen_error=unseen and float(unseen))
    basis = dataclasses.replace(basis, curve=Curve(vectors[:, rank:], polynomial))
    return dataclasses.replace(rom, basis=basis), record


def _followed(rom: ROM, run: Trajectory, reduced: Trajectory) -> Trajectory:
    """The ROM's coordinates along a run; or the data's, where it loses the run, as in chaos."""
    with warnings.catch_warnings(action="ignore"):
        states = np.asarray(predicted(rom, run).reduced, float)
    data, weights = reduced.states[:, : rom.rank], snapshot_weights(run)
    error, variation = (weights @ (part**2).sum(1) for part in (states - data, data - data.mean(0)))
    states = states if error <= POOR**2 * variation else data
    return dataclasses.replace(reduced, states=states, derivatives=None)
