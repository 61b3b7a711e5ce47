"""Predict a given run with a ROM, from that run's own start, parameters and inputs.

The start is the first state, the first few states for a model with delays, or the first state and
a velocity for a second-order model. `evaluate`, the plots, the command line and the last steps of
a fit all compare a ROM with a run through these functions.
"""

import dataclasses
import timeit
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.data.augmentation import find_velocities
from jopinf.data.run_alignment import align_run
from jopinf.data.trajectory import Trajectory, get_params, get_snapshot_weights
from jopinf.errors import require, silence
from jopinf.rom.prediction import Prediction
from jopinf.rom.rom import ROM
from jopinf.thresholds import POOR_ERROR

# An initial velocity is fitted to at most this many of a run's first snapshots.
OPENING_SNAPSHOTS = 64


def match_run(rom: ROM, run: Trajectory) -> Trajectory:
    """Return the run in the order, the units and the shape of the ROM's training data."""
    return align_run(run, rom.layout, field=rom.basis.field)


def find_start_arguments(rom: ROM, run: Trajectory) -> dict[str, Any]:
    """Return the arguments `x0` and, if needed, `velocity` that start `predict` as the run starts.

    With d delays, `x0` holds the first d + 1 states, so the prediction begins at `run.ts[d]`.
    """
    if delays := rom.model.delays:
        require(len(run) > delays, f"this ROM starts from {delays + 1} states; give a longer run.")
        return {"x0": np.asarray(run.states[: delays + 1])}
    if rom.model.rate is None:
        return {"x0": run.states[0]}
    if run.derivatives is not None:
        return {"x0": run.states[0], "velocity": run.derivatives[0]}
    require(len(run) > 4, "this ROM also starts from a velocity; give the run derivatives=.")
    # Truncating drops any curved decoder, because `predict` encodes a velocity without it.
    basis = rom.basis.truncate(rom.rank)
    velocity = basis.shapes(estimate_velocity(rom, run), basis.encode(np.asarray(run.states[0])))
    return {"x0": run.states[0], "velocity": velocity}


def remember_velocity(rom: ROM, run: Trajectory, reduced_run: Trajectory) -> ROM:
    """Return the ROM with the initial velocity of its first training run in `domain.start`.

    `reduced_run` is that run in reduced coordinates. Only a second-order ROM changes.
    """
    if rom.model.rate is None or rom.domain.start is None:
        return rom
    derivatives = reduced_run.derivatives
    velocity = estimate_velocity(rom, run) if derivatives is None else derivatives[0]
    start = dataclasses.replace(
        rom.domain.start, velocity=jnp.asarray(velocity, rom.model.scale.dtype)
    )
    return dataclasses.replace(rom, domain=dataclasses.replace(rom.domain, start=start))


@silence()
def estimate_velocity(rom: ROM, run: Trajectory) -> Float[np.ndarray, " r"]:
    """Estimate the reduced velocity with which a run begins.

    The slope of a spline is inaccurate at the end of the data. So one Gauss–Newton step corrects
    it, if that brings the ROM's prediction closer to the run's first snapshots.
    """
    basis = rom.basis.truncate(rom.rank)
    states = np.asarray(basis.encode(np.asarray(run.states[: 2 * OPENING_SNAPSHOTS])), float)
    slopes = find_velocities(Trajectory(run.ts[: 2 * OPENING_SNAPSHOTS], states, jumps=run.jumps))
    opening = run[: int(np.clip(len(run) // 4, 5, OPENING_SNAPSHOTS))]
    drive: Any = {"params": run.params, "inputs": opening.inputs, "held": run.held}

    def find_residuals(velocity: np.ndarray) -> np.ndarray:
        full_velocity = basis.shapes(velocity, states[0])
        prediction = rom.predict(run.states[0], opening.ts, velocity=full_velocity, **drive)
        return (np.asarray(prediction.reduced, float) - states[: len(opening)]).ravel()

    velocity, step = slopes[0], 1e-3 * (np.abs(slopes).max() or 1)
    residuals = find_residuals(velocity)
    changes = [find_residuals(velocity + shift) - residuals for shift in step * np.eye(rom.rank)]
    jacobian = (np.array(changes) / step).T
    if np.isfinite(jacobian).all():
        correction, *_ = np.linalg.lstsq(jacobian, residuals, rcond=1e-3)
        if np.linalg.norm(find_residuals(velocity - correction)) < np.linalg.norm(residuals):
            return velocity - correction
    return velocity


def predict_after_history(rom: ROM, run: Trajectory, std: bool = False) -> Prediction:
    """Predict a run at the times `run.ts[d:]`, where d is the model's number of delays."""
    drive: Any = {"params": run.params, "inputs": run.inputs, "held": run.held}
    return rom.predict(
        ts=run.ts[rom.model.delays :], **find_start_arguments(rom, run), **drive, std=std
    )


def predict_run(rom: ROM, run: Trajectory) -> Prediction:
    """Predict a run at all of its times.

    With d delays, the first d states are the run's own, projected, and their outputs are NaN.
    """
    prediction, delays = predict_after_history(rom, run), rom.model.delays
    if not delays:
        return prediction
    reduced = jnp.vstack([rom.basis.encode(np.asarray(run.states[:delays])), prediction.reduced])
    outputs = prediction.outputs
    if outputs is not None:
        outputs = jnp.pad(outputs, ((delays, 0), (0, 0)), constant_values=np.nan)
    return dataclasses.replace(prediction, reduced=reduced, outputs=outputs)


def time_predictions(rom: ROM, run: Trajectory, repeats: int) -> list[float]:
    """Predict a run's reduced states `repeats` times, and return the seconds that each took."""
    timer = timeit.Timer(lambda: predict_run(rom, run).reduced.block_until_ready())
    return timer.repeat(repeats, 1)


def count_missing_runs(rom: ROM, runs: Sequence[Trajectory]) -> int:
    """Count the ROM's training runs that are not among `runs`, or return 0 if they are unknown.

    A run is recognised by its parameters and its initial state alone, whatever its times.
    """
    if rom.record is None or (sample := rom.record.sample) is None:
        return 0
    _, first_rows = np.unique(sample.run, return_index=True)
    starts = np.asarray(rom.basis.encode(np.stack([run.states[0] for run in runs])))
    tolerance = 1e-4 * np.abs(sample.states).max()

    def is_among_runs(row: int) -> bool:
        return any(
            np.array_equal(get_params(run), sample.params[row])
            and np.allclose(start, sample.states[row], 0, tolerance)
            for run, start in zip(runs, starts, strict=True)
        )

    return sum(not is_among_runs(row) for row in first_rows)


def predict_reduced_runs(
    rom: ROM, runs: Sequence[Trajectory], reduced_runs: Sequence[Trajectory]
) -> list[Trajectory]:
    """Return the reduced runs with the ROM's predictions as their states, to fit a decoder on.

    A run that the ROM predicts poorly keeps the data's own states, in the ROM's modes.
    """
    return [_predict_reduced_run(rom, *pair) for pair in zip(runs, reduced_runs, strict=True)]


def _predict_reduced_run(rom: ROM, run: Trajectory, reduced_run: Trajectory) -> Trajectory:
    with silence():
        states = np.asarray(predict_run(rom, run).reduced, float)
    data, weights = reduced_run.states[:, : rom.rank], get_snapshot_weights(run)
    squared_error = weights @ ((states - data) ** 2).sum(1)
    squared_variation = weights @ ((data - data.mean(0)) ** 2).sum(1)
    states = states if squared_error <= POOR_ERROR**2 * squared_variation else data
    return dataclasses.replace(reduced_run, states=states, derivatives=None)
