"""Patterns in the runs: what they can tell a model, and which of them belong together."""

from collections.abc import Sequence

import numpy as np
import scipy.interpolate
from jaxtyping import Bool, Float

from jopinf.data.trajectory import Trajectory, counted_runs, inputs_of, params_of, snapshot_weights
from jopinf.thresholds import HIDDEN, RETURNS, TAIL

Group = tuple[int, ...]  # The numbers of runs that are left out together.
TAILS: Group = ()  # In place of whole runs, this leaves out the end of each.


def find_last_orbit(states: Float[np.ndarray, "k r"]) -> tuple[int, float]:
    """Find where a run, in its first three quarters, last passed the state in which it ends.

    Returns:
        The first snapshot after that passage, from which on the run makes a whole number of
        periods, and the distance at which it passed.
    """
    latest = min(3 * len(states) // 4, len(states) - 2)  # The orbit must keep a snapshot.
    positions = np.linspace(0, latest, max(len(states), 512))
    path = scipy.interpolate.CubicSpline(np.arange(len(states)), states)(positions) - states[-1]
    segment_starts, segments = path[:-1], np.diff(path, axis=0)
    fractions = -np.vecdot(segment_starts, segments) / np.maximum(
        np.vecdot(segments, segments), 1e-300
    )
    distances = np.linalg.norm(segment_starts + fractions.clip(0, 1)[:, None] * segments, axis=1)
    passage = positions[np.flatnonzero(distances <= 2 * distances.min())[-1]]
    return round(passage) + 1, float(distances.min())


def is_periodic(states: Float[np.ndarray, "k r"]) -> bool:
    """Tell whether a run's end repeats an earlier stretch. Chaos returns, but does not stay."""
    first, _ = find_last_orbit(states)
    count = min(len(states) // 8 + 1, first)
    differences = states[-count:] - states[first - count : first]
    return bool((differences**2).sum(1).mean() < RETURNS**2 * states.var(0).sum())


def inputs_hide_constant(runs: Sequence[Trajectory]) -> bool:
    """Tell whether the inputs add up to a constant, as those of step responses do.

    A run's first and last samples are left out, since either may not act at all.
    """
    inputs = np.vstack([inputs_of(run)[1:-1] for run in counted_runs(runs)])
    if not inputs.any():
        return False
    inputs = inputs[:, inputs.any(0)] / np.abs(inputs).max(0)[inputs.any(0)]
    coefficients, *_ = np.linalg.lstsq(inputs, np.ones(len(inputs)), rcond=HIDDEN)
    return bool(np.sqrt(np.mean((inputs @ coefficients - 1) ** 2)) < HIDDEN)


def has_only_steps(runs: Sequence[Trajectory]) -> bool:
    """Tell whether the runs have inputs, and these stay the same all through each run."""
    inputs = [inputs_of(run)[1:-1] for run in counted_runs(runs)]
    return any(map(np.any, inputs)) and all((samples == samples[:1]).all() for samples in inputs)


def sort_runs(runs: Sequence[Trajectory]) -> list[int]:
    """Order the reduced runs that count by their data, so that their places in a list do not."""
    counted = [i for i, run in enumerate(runs) if snapshot_weights(run).any()]
    return sorted(counted, key=lambda i: (*params_of(runs[i]), np.linalg.norm(runs[i].states)))


def group_runs(runs: Sequence[Trajectory]) -> list[Group]:
    """List the groups of reduced runs that may be left out.

    Runs that share their parameters go together, and only groups that lie within the others are
    taken, if there are any. With fewer than three values no parameter can be spared, so single
    runs are taken whose value stays in.
    """
    order, by_params = sort_runs(runs), dict[tuple[float, ...], Group]()
    for i in order:
        values = tuple(params_of(runs[i]))
        by_params[values] = (*by_params.get(values, ()), i)
    if len(by_params) < 3:
        return [(i,) for group in by_params.values() if len(group) > 1 for i in group]

    def is_inner(key: tuple[float, ...]) -> bool:
        others = np.array([other for other in by_params if other != key])
        return bool(((others.min(0) <= key) & (key <= others.max(0))).all())

    return [group for key, group in by_params.items() if is_inner(key)] or [*by_params.values()]


def mask_of(group: Group, runs: Sequence[Trajectory]) -> list[Bool[np.ndarray, " k"]]:
    """Return for each run the snapshots that this group leaves out."""
    if group != TAILS:
        return [np.full(len(run), i in group) for i, run in enumerate(runs)]
    counts = [np.cumsum(snapshot_weights(run) > 0) for run in runs]
    return [count > np.floor((1 - TAIL) * count[-1]) for count in counts]
