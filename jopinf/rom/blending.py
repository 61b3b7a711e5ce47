"""Blending: a baseline that predicts a run by interpolating between the training runs.

The blend at the parameters μ is Σ w_i x_i(t), where x_i are the training runs and w_i the weights
of piecewise linear interpolation between their parameters. It needs no ROM, but applies only where
the runs share their initial state and their inputs. `evaluate` and the fit's assessment report its
error beside the ROM's.
"""

import numpy as np
import scipy.interpolate
import scipy.spatial
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory, get_inputs
from jopinf.rom.record import Sample

# Times and initial states are equal if they differ by at most this share of their size.
TOLERANCE = 1e-6


def find_weights(
    run_params: Float[np.ndarray, "runs ..."], params: Float[np.ndarray, " p"]
) -> np.ndarray | None:
    """Return the weight of each run in the blend at `params`.

    The result is None if `params` lies outside the runs' parameters, or equals those of a run.
    """
    spans = np.ptp(run_params, axis=0) if len(run_params) else np.zeros(0)
    if not spans.any() or (run_params == params).all(1).any():
        return None
    # The nodes are shifted so that `params` is the origin. Interpolating the unit vector of each
    # run there gives the weights.
    offsets = ((run_params - params) / np.where(spans, spans, 1))[:, spans > 0]
    nodes, first_runs = np.unique(offsets, axis=0, return_index=True)
    units = np.eye(len(run_params))[first_runs]
    if nodes.shape[1] == 1:
        weights = [np.interp(0, nodes[:, 0], unit, np.nan, np.nan) for unit in units.T]
    else:
        try:
            (weights,) = scipy.interpolate.LinearNDInterpolator(nodes, units)(0 * nodes[:1])
        except scipy.spatial.QhullError:  # Too few runs span the space of the parameters.
            return None
    return np.array(weights) if np.isfinite(weights).all() else None


def _interpolate(
    ts: Float[np.ndarray, " k"], values: Float[np.ndarray, "k n"], new_ts: Float[np.ndarray, " w"]
) -> Float[np.ndarray, "w n"]:
    return scipy.interpolate.make_interp_spline(ts, values, min(3, ts.size - 1))(new_ts)


def has_same_times_and_inputs(
    run: Trajectory, ts: Float[np.ndarray, " k"], inputs: Float[np.ndarray, "k m"]
) -> bool:
    """Tell whether another run begins with `run`, lasts at least as long, and has its inputs.

    `ts` and `inputs` are the samples of the other run.
    """
    slack, run_inputs = TOLERANCE * np.ptp(run.ts), get_inputs(run)
    if (
        abs(ts[0] - run.ts[0]) > slack
        or ts[-1] < run.ts[-1] - slack
        or run_inputs.shape[1] != inputs.shape[1]
    ):
        return False
    is_inside = ts <= run.ts[-1]
    return all(
        np.allclose(np.interp(ts[is_inside], run.ts, signal), other, 0, 1e-3 * np.abs(signal).max())
        for signal, other in zip(run_inputs.T, inputs[is_inside].T, strict=True)
    )


def blend_sample(
    sample: Sample, run: Trajectory, start: Float[np.ndarray, " r"]
) -> Float[np.ndarray, "k r"] | None:
    """Return the blend for a new run in reduced coordinates, or None if blending does not apply.

    Args:
        sample: The reduced snapshots that a ROM's record keeps of its training runs.
        run: The new run, which gives the times, the parameters and the inputs.
        start: The reduced initial state of the new run.
    """
    if run.params is None or run.params.size != sample.params.shape[1]:
        return None
    rows_by_run = [np.flatnonzero(sample.run == number) for number in np.unique(sample.run)]
    tolerance = 10 * TOLERANCE * np.abs(sample.states).max()
    rows_by_run = [
        rows
        for rows in rows_by_run
        if np.allclose(sample.states[rows[0]], start, 0, tolerance)
        and has_same_times_and_inputs(run, sample.ts[rows], sample.inputs[rows])
    ]
    weights = find_weights(sample.params[[rows[0] for rows in rows_by_run]], run.params)
    if weights is None:
        return None
    used = np.flatnonzero(weights)
    used_rows = [rows_by_run[i] for i in used]
    states = [_interpolate(sample.ts[rows], sample.states[rows], run.ts) for rows in used_rows]
    return np.tensordot(weights[used], states, 1)
