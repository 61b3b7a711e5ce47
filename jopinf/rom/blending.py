"""What costs no ROM: a blend of the nearest training runs, where they share a start and inputs."""

import numpy as np
import scipy.interpolate
import scipy.spatial
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory, inputs_of
from jopinf.rom.record import Sample

TOLERANCE = 1e-6  # as a share of the data


def find_weights(
    table: Float[np.ndarray, "runs p"], params: Float[np.ndarray, " p"]
) -> np.ndarray | None:
    """Of each run in the linear blend at these parameters; None unless they lie between runs."""
    spans = np.ptp(table, axis=0) if len(table) else np.zeros(0)
    if not spans.any() or (table == params).all(1).any():
        return None
    nodes, first = np.unique(
        ((table - params) / np.where(spans, spans, 1))[:, spans > 0], axis=0, return_index=True
    )
    units = np.eye(len(table))[first]
    if nodes.shape[1] == 1:
        found = [np.interp(0, nodes[:, 0], unit, np.nan, np.nan) for unit in units.T]
    else:
        try:
            (found,) = scipy.interpolate.LinearNDInterpolator(nodes, units)(0 * nodes[:1])
        except scipy.spatial.QhullError:  # too few runs to span the parameters
            return None
    return np.array(found) if np.isfinite(found).all() else None


def _interpolate(
    ts: Float[np.ndarray, " k"], values: Float[np.ndarray, "k n"], wanted: Float[np.ndarray, " w"]
) -> Float[np.ndarray, "w n"]:
    return scipy.interpolate.make_interp_spline(ts, values, min(3, ts.size - 1))(wanted)


def has_same_times_and_inputs(
    run: Trajectory, ts: Float[np.ndarray, " k"], inputs: Float[np.ndarray, "k m"]
) -> bool:
    """Whether another run, of these samples, lasts as long and has the same inputs."""
    slack, own = TOLERANCE * np.ptp(run.ts), inputs_of(run)
    if (
        abs(ts[0] - run.ts[0]) > slack
        or ts[-1] < run.ts[-1] - slack
        or own.shape[1] != inputs.shape[1]
    ):
        return False
    inside = ts <= run.ts[-1]
    pairs = zip(own.T, inputs[inside].T, strict=True)
    return all(
        np.allclose(np.interp(ts[inside], run.ts, a), b, 0, 1e-3 * np.abs(a).max())
        for a, b in pairs
    )


def blend_sample(
    sample: Sample, run: Trajectory, start: Float[np.ndarray, " r"]
) -> Float[np.ndarray, "k r"] | None:
    """The blend for a new run, of the reduced snapshots that a ROM keeps of its training runs."""
    if run.params is None or run.params.size != sample.params.shape[1]:
        return None
    rows = [np.flatnonzero(sample.run == number) for number in np.unique(sample.run)]
    tolerance = 10 * TOLERANCE * np.abs(sample.states).max()
    rows = [
        own
        for own in rows
        if np.allclose(sample.states[own[0]], start, 0, tolerance)
        and has_same_times_and_inputs(run, sample.ts[own], sample.inputs[own])
    ]
    found = find_weights(sample.params[[own[0] for own in rows]], run.params)
    if found is None:
        return None
    used = np.flatnonzero(found)
    paths = [_interpolate(sample.ts[rows[i]], sample.states[rows[i]], run.ts) for i in used]
    return np.tensordot(found[used], paths, 1)
