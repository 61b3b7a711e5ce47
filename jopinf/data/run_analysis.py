"""Properties of the training runs that guide the model search.

These functions detect periodic runs and uninformative inputs, and form the groups of runs that
cross-validation leaves out. They are called from `jopinf.fitting` and `jopinf.data.ridge`.
"""

from collections.abc import Sequence

import numpy as np
import scipy.interpolate
from jaxtyping import Bool, Float

from jopinf.data.trajectory import (
    Trajectory,
    get_inputs,
    get_params,
    get_snapshot_weights,
    list_weighted_runs,
)
from jopinf.thresholds import CONSTANT_INPUT_TOLERANCE, RETURN_DISTANCE, TAIL_SHARE

# A group holds the indices of the runs that one fold of cross-validation leaves out.
Group = tuple[int, ...]
# This special group leaves out the end of every run instead of whole runs.
TAILS: Group = ()


def find_last_orbit(states: Float[np.ndarray, "k r"]) -> tuple[int, float]:
    """Find where a run, within its first three quarters, last passed close to its final state.

    Returns:
        The index of the first snapshot after that passage, from which on a periodic run makes a
        whole number of periods; and the closest distance to the final state.
    """
    # At least one snapshot must remain after the passage.
    latest = min(3 * len(states) // 4, len(states) - 2)
    positions = np.linspace(0, latest, max(len(states), 512))
    path = scipy.interpolate.CubicSpline(np.arange(len(states)), states)(positions) - states[-1]
    segment_starts, segments = path[:-1], np.diff(path, axis=0)
    # The path is relative to the final state, so each segment's point nearest to zero is sought.
    fractions = -np.vecdot(segment_starts, segments) / np.maximum(
        np.vecdot(segments, segments), 1e-300
    )
    distances = np.linalg.norm(segment_starts + fractions.clip(0, 1)[:, None] * segments, axis=1)
    passage = positions[np.flatnonzero(distances <= 2 * distances.min())[-1]]
    return round(passage) + 1, float(distances.min())


def is_periodic(states: Float[np.ndarray, "k r"]) -> bool:
    """Tell whether the end of a run repeats an earlier stretch.

    A whole stretch is compared, because a chaotic run also returns close to earlier states, but
    soon departs from them again.
    """
    first, _ = find_last_orbit(states)
    count = min(len(states) // 8 + 1, first)
    differences = states[-count:] - states[first - count : first]
    return bool((differences**2).sum(1).mean() < RETURN_DISTANCE**2 * states.var(0).sum())


def inputs_hide_constant(runs: Sequence[Trajectory]) -> bool:
    """Tell whether a linear combination of the inputs is constant, as in step responses.

    The regression then cannot separate the input term from a constant term. A run's first and last
    samples are left out, since either may not act at all.
    """
    inputs = np.vstack([get_inputs(run)[1:-1] for run in list_weighted_runs(runs)])
    if not inputs.any():
        return False
    inputs = inputs[:, inputs.any(0)] / np.abs(inputs).max(0)[inputs.any(0)]
    coefficients, *_ = np.linalg.lstsq(inputs, np.ones(len(inputs)), rcond=CONSTANT_INPUT_TOLERANCE)
    return bool(np.sqrt(np.mean((inputs @ coefficients - 1) ** 2)) < CONSTANT_INPUT_TOLERANCE)


def has_only_steps(runs: Sequence[Trajectory]) -> bool:
    """Tell whether the inputs are constant within each run, and not all zero."""
    inputs = [get_inputs(run)[1:-1] for run in list_weighted_runs(runs)]
    return any(map(np.any, inputs)) and all((samples == samples[:1]).all() for samples in inputs)


def sort_runs(runs: Sequence[Trajectory]) -> list[int]:
    """Return the indices of the reduced runs that have weight, by parameters and then by norm.

    Sorting by the data makes results independent of the order in which the user listed the runs.
    """
    counted = [i for i, run in enumerate(runs) if get_snapshot_weights(run).any()]
    return sorted(counted, key=lambda i: (*get_params(runs[i]), np.linalg.norm(runs[i].states)))


def group_runs(runs: Sequence[Trajectory]) -> list[Group]:
    """List the groups of reduced runs that cross-validation may leave out.

    Runs with the same parameters form a group. If some groups lie within the range of the others'
    parameters, only those are listed, so that a fold does not extrapolate. With fewer than three
    distinct parameter values, no value can be left out; the groups are then single runs whose
    parameters another run shares.
    """
    order, by_params = sort_runs(runs), dict[tuple[float, ...], Group]()
    for i in order:
        values = tuple(get_params(runs[i]))
        by_params[values] = (*by_params.get(values, ()), i)
    if len(by_params) < 3:
        return [(i,) for group in by_params.values() if len(group) > 1 for i in group]

    def is_inner(key: tuple[float, ...]) -> bool:
        others = np.array([other for other in by_params if other != key])
        return bool(((others.min(0) <= key) & (key <= others.max(0))).all())

    return [group for key, group in by_params.items() if is_inner(key)] or [*by_params.values()]


def mask_held_out(group: Group, runs: Sequence[Trajectory]) -> list[Bool[np.ndarray, " k"]]:
    """Return for each run a mask of the snapshots that this group leaves out."""
    if group != TAILS:
        return [np.full(len(run), i in group) for i, run in enumerate(runs)]
    counts = [np.cumsum(get_snapshot_weights(run) > 0) for run in runs]
    return [count > np.floor((1 - TAIL_SHARE) * count[-1]) for count in counts]
