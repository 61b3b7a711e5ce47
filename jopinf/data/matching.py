"""Bringing runs into one order of names and one unit of time."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.spatial
from jaxtyping import Int

from jopinf.data.layout import Layout, Variable
from jopinf.data.trajectory import Trajectory, check_runs, listed_runs
from jopinf.data.units import convert_times
from jopinf.errors import listing, notice, require


def agreeing(runs: Trajectory | Sequence[Trajectory], like: Layout | None) -> list[Trajectory]:
    """The runs in the layout `like`, or else in that of the first one with names."""
    found = listed_runs(runs)
    if like is None or not like.names:
        like = next((run.layout for run in found if run.layout.names), found[0].layout)
    return check_runs([aligned(run, like, f"trajectory {i}") for i, run in enumerate(found)])


def without_duplicates(runs: Sequence[Trajectory]) -> list[Trajectory]:
    """Give a weight of zero to each run that repeats an earlier one, and so tells nothing new."""
    seen: dict[Any, list[Trajectory]] = {}
    distinct = []
    for run in runs:
        marks = run.ts, run.params, run.inputs, run.outputs, run.weights, run.states[len(run) - 1]
        key = tuple(None if mark is None else hash(np.asarray(mark).tobytes()) for mark in marks)
        alike = seen.setdefault(key, [])
        if any(_has_same_states(run, other) for other in alike):
            run = dataclasses.replace(run, weights=0)
        else:
            alike.append(run)
        distinct.append(run)
    return distinct


def _has_same_states(run: Trajectory, other: Trajectory) -> bool:
    pairs = ((run.states[k], other.states[k]) for k in range(len(run)))
    return all(np.array_equal(own, theirs, equal_nan=True) for own, theirs in pairs)


def aligned(
    run: Trajectory, like: Layout, label: str = "the run", field: tuple[int, ...] | None = None
) -> Trajectory:
    """The run with its numbers in the order of the names in `like`, and its times in that unit.

    Flat states take the shape `field`, as those of a table that was written from a grid must.
    """
    own, changes = run.layout, dict[str, Any]()
    arrays = [role for role in ("states", "derivatives") if getattr(run, role) is not None]
    if own != like:
        if (index := _state_order(own, like, label)) is not None:
            for role in arrays:
                values = np.asarray(getattr(run, role))
                changes[role] = values.reshape(len(run), -1)[:, index]
                if index.size == math.prod(values.shape[1:]):
                    changes[role] = changes[role].reshape(values.shape)
        for role in ("inputs", "outputs", "params"):
            order = _order(getattr(own, role), getattr(like, role), f"{role} of {label}")
            if order is not None:
                changes[role] = getattr(run, role)[..., order]
            if order is not None and role == "inputs" and np.ndim(run.held):
                changes["held"] = [run.held[i] for i in order]
    if field and len(field) > 1 and run.states.shape[1:] == (math.prod(field),):
        for role in arrays:
            changes[role] = np.reshape(changes.get(role, getattr(run, role)), (-1, *field))
    if own.time_unit and like.time_unit and own.time_unit != like.time_unit:
        ts = convert_times(run.ts, own.time_unit, like.time_unit)
        if not np.array_equal(ts, run.ts):
            notice(
                f"the times of {label} are in {own.time_unit!r}, and were converted to "
                f"{like.time_unit!r}."
            )
        changes["ts"] = ts
        if run.derivatives is not None:
            rates = np.asarray(changes.get("derivatives", run.derivatives))
            changes["derivatives"] = rates * np.ptp(run.ts) / np.ptp(ts)
    return dataclasses.replace(run, layout=like, **changes) if changes or like.names else run


def _state_order(own: Layout, like: Layout, label: str) -> Int[np.ndarray, " n"] | None:
    if not (own.variables and like.variables):
        order = _order(own.entries, like.entries, f"columns of {label}")
        return None if order is None else np.array(order)
    order = None
    if like.mesh or max(len(own.names), len(like.names)) > 1:  # a lone array's name is a habit
        order = _order(own.names, like.names, f"variables of {label}")
    entries = list(own.split(np.arange(sum(own.sizes)), 0).values())
    parts, moved = [], False
    for i, wanted in zip(order or range(len(entries)), like.variables, strict=True):
        places = _places(own, own.variables[i], like, wanted, label)
        parts.append(np.ravel(entries[i] if places is None else entries[i][places]))
        moved |= places is not None
    return np.concatenate(parts) if order or moved else None


def _order(found: Sequence[str], wanted: Sequence[str], what: str) -> list[int] | None:
    """Where each wanted name is; None if the order stays as it is."""
    if not (found and wanted) or found == wanted:
        return None
    places = {name: j for j, name in enumerate(found)}
    if len(places) == len(found) and all(name in places for name in wanted):
        return [places[name] for name in wanted]
    have, want = (listing(map(repr, names), 8) for names in (found, wanted))
    require(
        len(found) == len(wanted) and all(places.get(n, j) == j for j, n in enumerate(wanted)),
        f"the {what} are {have}, where {want} are needed; rename them, or choose others.",
    )
    notice(f"the {what} are {have}, and were taken for {want}, in this order.")
    return None


def _places(
    own: Layout, found: Variable, like: Layout, wanted: Variable, label: str
) -> Int[np.ndarray, " places"] | None:
    """Where each wanted point or cell is, if the mesh is numbered otherwise."""
    if found.shape != wanted.shape:
        return None
    axes = [name for name in wanted.axes if name in own.coordinates and name in like.coordinates]
    pairs = [(own.coordinates[name], like.coordinates[name]) for name in axes]
    if own.mesh and like.mesh and found.place and wanted.place:
        pairs = [(own.mesh.positions[found.place], like.mesh.positions[wanted.place])]
    for here, there in pairs:
        tolerance = 1e-5 * np.ptp(there, axis=0).max()
        if here.shape != there.shape or np.abs(here - there).max() <= tolerance:
            continue
        if here.ndim == 2:
            distances, nearest = scipy.spatial.KDTree(here).query(there)
            if distances.max() <= tolerance and np.unique(nearest).size == len(here):
                return nearest
        notice(
            f"{label} lies on other points than the first training run, and its entries were "
            "matched by their numbers; make sure that both are numbered alike."
        )
    return None
