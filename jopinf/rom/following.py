"""A ROM's prediction of a given run, from the start that the run offers."""

import dataclasses
import timeit
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.data.matching import aligned
from jopinf.data.memory import velocities
from jopinf.data.trajectory import Trajectory, params_of, snapshot_weights
from jopinf.errors import require, silence
from jopinf.rom.prediction import Prediction
from jopinf.rom.rom import ROM
from jopinf.thresholds import POOR

OPENING_SNAPSHOTS = 64  # the most snapshots from which a starting velocity is estimated


def matched(rom: ROM, run: Trajectory) -> Trajectory:
    """The run in the order, units and shape of the ROM's training data."""
    return aligned(run, rom.layout, field=rom.basis.field)


def start_of(rom: ROM, run: Trajectory) -> dict[str, Any]:
    """The arguments with which `predict` begins as a run does, after any delays."""
    if delays := rom.model.delays:
        require(len(run) > delays, f"this ROM starts from {delays + 1} states; give a longer run.")
        return {"x0": np.asarray(run.states[: delays + 1])}
    if rom.model.rate is None:
        return {"x0": run.states[0]}
    if run.derivatives is not None:
        return {"x0": run.states[0], "velocity": run.derivatives[0]}
    require(len(run) > 4, "this ROM also starts from a velocity; give the run derivatives=.")
    basis = rom.basis.truncate(rom.rank)  # A velocity is encoded without the curve.
    velocity = basis.shapes(estimate_velocity(rom, run), basis.encode(np.asarray(run.states[0])))
    return {"x0": run.states[0], "velocity": velocity}


def remember_velocity(rom: ROM, run: Trajectory, reduced: Trajectory) -> ROM:
    """Add to the start of a second-order ROM the velocity of its first training run."""
    if rom.model.rate is None or rom.domain.start is None:
        return rom
    rates = reduced.derivatives
    velocity = estimate_velocity(rom, run) if rates is None else rates[0]
    start = dataclasses.replace(
        rom.domain.start, velocity=jnp.asarray(velocity, rom.model.scale.dtype)
    )
    return dataclasses.replace(rom, domain=dataclasses.replace(rom.domain, start=start))


@silence()
def estimate_velocity(rom: ROM, run: Trajectory) -> Float[np.ndarray, " r"]:
    """Return the reduced velocity with which a run begins.

    A spline's slope is poor at an end, so it is corrected until the ROM follows the run's opening.
    """
    basis = rom.basis.truncate(rom.rank)
    states = np.asarray(basis.encode(np.asarray(run.states[: 2 * OPENING_SNAPSHOTS])), float)
    slopes = velocities(Trajectory(run.ts[: 2 * OPENING_SNAPSHOTS], states, jumps=run.jumps))
    opening = run[: int(np.clip(len(run) // 4, 5, OPENING_SNAPSHOTS))]
    drive: Any = {"params": run.params, "inputs": opening.inputs, "held": run.held}

    def misses(rate: np.ndarray) -> np.ndarray:
        velocity = basis.shapes(rate, states[0])
        found = rom.predict(run.states[0], opening.ts, velocity=velocity, **drive)
        return (np.asarray(found.reduced, float) - states[: len(opening)]).ravel()

    rate, nudge = slopes[0], 1e-3 * (np.abs(slopes).max() or 1)
    before = misses(rate)
    changes = np.array([misses(rate + step) - before for step in nudge * np.eye(rom.rank)]) / nudge
    if np.isfinite(changes).all():
        correction, *_ = np.linalg.lstsq(changes.T, before, rcond=1e-3)
        is_better = np.linalg.norm(misses(rate - correction)) < np.linalg.norm(before)
        rate = rate - correction * is_better
    return rate


def predict_after_history(rom: ROM, run: Trajectory, std: bool = False) -> Prediction:
    """Predict a run from the last of the states that make its start."""
    drive: Any = {"params": run.params, "inputs": run.inputs, "held": run.held}
    return rom.predict(ts=run.ts[rom.model.delays :], **start_of(rom, run), **drive, std=std)


def predict_run(rom: ROM, run: Trajectory) -> Prediction:
    """The ROM's version of a run. The states that only serve as its history are the run's own."""
    found, delays = predict_after_history(rom, run), rom.model.delays
    if not delays:
        return found
    reduced = jnp.vstack([rom.basis.encode(np.asarray(run.states[:delays])), found.reduced])
    outputs = found.outputs
    if outputs is not None:
        outputs = jnp.pad(outputs, ((delays, 0), (0, 0)), constant_values=np.nan)
    return dataclasses.replace(found, reduced=reduced, outputs=outputs)


def timed(rom: ROM, run: Trajectory, repeats: int) -> list[float]:
    """The seconds that each of several predictions of a run's reduced states takes."""
    timer = timeit.Timer(lambda: predict_run(rom, run).reduced.block_until_ready())
    return timer.repeat(repeats, 1)


def count_missing_runs(rom: ROM, runs: Sequence[Trajectory]) -> int:
    """Count a ROM's training runs that are not among these."""
    if rom.record is None or (sample := rom.record.sample) is None:
        return 0
    _, firsts = np.unique(sample.run, return_index=True)
    starts = np.asarray(rom.basis.encode(np.stack([run.states[0] for run in runs])))
    tolerance = 1e-4 * np.abs(sample.states).max()

    def is_among(row: int) -> bool:
        return any(
            np.array_equal(params_of(run), sample.params[row])
            and np.allclose(start, sample.states[row], 0, tolerance)
            for run, start in zip(runs, starts, strict=True)
        )

    return sum(not is_among(row) for row in firsts)


def follow_runs(
    rom: ROM, runs: Sequence[Trajectory], reduced: Sequence[Trajectory]
) -> list[Trajectory]:
    """Return the ROM's coordinates along each run; or the data's, where it loses the run."""
    return [_follow_run(rom, *pair) for pair in zip(runs, reduced, strict=True)]


def _follow_run(rom: ROM, run: Trajectory, reduced: Trajectory) -> Trajectory:
    with silence():
        states = np.asarray(predict_run(rom, run).reduced, float)
    data, weights = reduced.states[:, : rom.rank], snapshot_weights(run)
    error, variation = (weights @ (part**2).sum(1) for part in (states - data, data - data.mean(0)))
    states = states if error <= POOR**2 * variation else data
    return dataclasses.replace(reduced, states=states, derivatives=None)
