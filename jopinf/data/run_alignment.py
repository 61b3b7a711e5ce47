"""Alignment of whole runs to one order of names and one set of units.

`fit`, `pod` and the readers align all runs with each other, and a ROM aligns a test run with its
training data. `jopinf.data.name_matching` does the matching of the names.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jopinf.data.layout import Layout
from jopinf.data.name_matching import find_arrangement
from jopinf.data.trajectory import Trajectory, check_runs, list_runs
from jopinf.data.units import convert_times
from jopinf.errors import notice


def align_runs(runs: Trajectory | Sequence[Trajectory], like: Layout | None) -> list[Trajectory]:
    """Align all runs with the layout `like`, and check that their shapes agree.

    If `like` is None or has no names, the layout of the first run with names is used.
    """
    run_list = list_runs(runs)
    if like is None or not like.names:
        like = next((run.layout for run in run_list if run.layout.names), run_list[0].layout)
    return check_runs([align_run(run, like, f"trajectory {i}") for i, run in enumerate(run_list)])


def zero_duplicate_weights(runs: Sequence[Trajectory]) -> list[Trajectory]:
    """Return the runs, with a weight of zero on each that repeats an earlier one."""
    seen: dict[Any, list[Trajectory]] = {}
    weighted_runs = []
    for run in runs:
        fingerprint = (
            run.ts,
            run.params,
            run.inputs,
            run.outputs,
            run.weights,
            run.states[len(run) - 1],
        )
        key = tuple(
            None if array is None else hash(np.asarray(array).tobytes()) for array in fingerprint
        )
        similar_runs = seen.setdefault(key, [])
        if any(_has_same_states(run, other) for other in similar_runs):
            run = dataclasses.replace(run, weights=0)
        else:
            similar_runs.append(run)
        weighted_runs.append(run)
    return weighted_runs


def _has_same_states(run: Trajectory, other: Trajectory) -> bool:
    pairs = ((run.states[k], other.states[k]) for k in range(len(run)))
    return all(np.array_equal(state, other_state, equal_nan=True) for state, other_state in pairs)


def align_run(
    run: Trajectory, like: Layout, label: str = "the run", field: tuple[int, ...] | None = None
) -> Trajectory:
    """Return the run with its numbers in the order and the units of the layout `like`.

    Args:
        run: The run to align.
        like: The layout to align it with.
        label: The name of the run in messages.
        field: The shape to give flat states of the same size. A run from a grid needs it after
            being written to a table.
    """
    layout, changes = run.layout, dict[str, Any]()
    for role in ("states", "inputs", "outputs", "params") if layout != like else ():
        kind = {"states": "variables" if layout.variables else "columns"}.get(role, role)
        arrangement = find_arrangement(
            layout.of_role(role), like.of_role(role), f"{kind} of {label}"
        )
        if (values := getattr(run, role)) is not None:
            changes[role] = arrangement.apply(values, int(role != "params"))
        if role == "states" and run.derivatives is not None:
            changes["derivatives"] = arrangement.apply(run.derivatives, 1, is_rate=True)
        if role == "inputs" and np.ndim(run.held) and arrangement.order is not None:
            changes["held"] = [run.held[i] for i in arrangement.order]
    if field and len(field) > 1 and run.states.shape[1:] == (math.prod(field),):
        for role in ("states", "derivatives"):
            if (values := changes.get(role, getattr(run, role))) is not None:
                changes[role] = np.reshape(values, (-1, *field))
    changes = {
        role: changed for role, changed in changes.items() if changed is not getattr(run, role)
    }
    if layout.time_unit and like.time_unit and layout.time_unit != like.time_unit:
        changes["ts"] = ts = express_times(run.ts, layout.time_unit, like.time_unit, label)
        if run.jumps is not None:
            changes["jumps"] = convert_times(run.jumps, layout.time_unit, like.time_unit)
        if run.derivatives is not None:
            rates = np.asarray(changes.get("derivatives", run.derivatives))
            changes["derivatives"] = rates * np.ptp(run.ts) / np.ptp(ts)
    return dataclasses.replace(run, layout=like, **changes) if changes or like.names else run


def express_times(ts: np.ndarray, unit: str, target: str, label: str) -> np.ndarray:
    """Convert times from `unit` to `target`, with a warning about `label` if they change."""
    converted = convert_times(ts, unit, target)
    if not np.array_equal(converted, ts):
        notice(f"the times of {label} are in {unit!r}, and were converted to {target!r}.")
    return converted
