"""Finding the states and the times among named arrays."""

import math
import re
from typing import Any

import numpy as np
import scipy.sparse

from jopinf.errors import warn
from jopinf.io.choices import USUAL, checked_times, clear, find_time_axis, listed
from jopinf.io.containers import Contents, check_stored, reorder
from jopinf.io.times import holds_times, increases, plain_name

_PLACES = re.compile(
    r"([xyzr])\1?s?\d?|[xyz]_\w+|lon\w*|lat\w*|lev\w*|depth|grid|mesh|nodes?|coord\w*|space|pos\w*"
)


def from_arrays(
    contents: Contents, states: Any, time: Any, dt: Any, axis: Any, chosen: dict[str, Any]
) -> Any:
    arrays = {name: a for name, a in contents.arrays.items() if not scipy.sparse.issparse(a)}
    clear(
        arrays,
        "there is no dense array of numbers, and pickled objects are never loaded; save plain "
        "arrays.",
    )

    def names(choice: Any, option: str) -> list[str]:
        found = [str(name).lstrip("/") for name in listed(choice)]
        clear(found, f"{option}= is empty; name an array, or leave the option out.")
        for name in found:
            clear(name in arrays, f"{option}={name!r} names no array.")
        return found

    picks = {
        option: names(choice, option) for option, choice in chosen.items() if choice is not None
    }
    if states is not None:
        picks["states"] = names(states, "states")
    for option in chosen.keys() - picks.keys():
        taken = [name for pick in picks.values() for name in pick]
        if (
            len(usual := [n for n in arrays if plain_name(n) in USUAL[option] and n not in taken])
            == 1
        ):
            picks[option] = usual
    spare = {
        name: a for name, a in arrays.items() if not any(name in pick for pick in picks.values())
    }
    clock = (
        None
        if time is False
        else names(time, "time")[0]
        if time is not None
        else _time_array(spare, arrays, dt)
    )
    if dt is None and clock is None:
        dt = _stored_step(spare)
    clear(clock or dt, "no times were found; name them with time=, or give the step with dt=.")
    clear(clock is None or _is_vector(arrays[clock]), f"time={clock!r} is not a vector.")
    ts = None if clock is None else checked_times(arrays[clock], repr(clock), dt)

    if states is None:
        fitting = [
            n
            for n, a in spare.items()
            if n != clock
            and n not in (f"{clock}_bnds", f"{clock}_bounds")
            and a.size > 1
            and (ts is None or ts.size in a.shape)
        ]
        fields = [n for n in fitting if not _is_vector(arrays[n])] or fitting
        fields = [n for n in fields if plain_name(n) in ("states", "snapshots")] or fields
        clear(
            fields,
            "no array has a snapshot for each time; choose the arrays with states= and time=.",
        )
        clear(
            len(fields) == 1,
            f"{', '.join(map(repr, fields))} could each be the states; choose with states=.",
        )
        picks["states"] = fields
        if _is_vector(arrays[fields[0]]) and (
            contents.skipped
            or any(math.prod(a.shape) > max(a.shape, default=1) for a in contents.arrays.values())
        ):
            warn(
                f"took the vector {fields[0]!r} for the states, as no other array fits the times; "
                f"say so with states={fields[0]!r}. The file holds {contents}.",
                UserWarning,
            )

    def timed(name: str, count: int | None, axis: int | None) -> Any:
        array, labels = arrays[name], contents.axis_names.get(name, [])
        check_stored(name, array)
        dimension = (contents.axis_names.get(clock or "") or [str(clock)])[0]
        if axis is None and dimension in labels:
            axis = labels.index(dimension)
        axis = find_time_axis(name, array, count, axis)
        return reorder(
            array, [axis] + [a for a, n in enumerate(array.shape) if a != axis and n > 1]
        )

    def stacked(option: str, count: int | None, axis: int | None) -> Any:
        parts = [timed(name, count, axis) for name in picks[option]]
        clear(len({part.shape for part in parts}) == 1, f"the arrays in {option}= differ in shape.")
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)

    found = {"states": stacked("states", None if ts is None else ts.size, axis)}
    count = found["states"].shape[0]
    if "derivatives" in picks:
        found["derivatives"] = stacked("derivatives", count, axis)
    for option in picks.keys() & {"inputs", "outputs"}:
        found[option] = np.column_stack([timed(name, count, None) for name in picks[option]])
    if "params" in picks:
        found["params"] = np.concatenate([np.ravel(arrays[name]) for name in picks["params"]])
    if ts is None:
        ts = dt * np.arange(count)
        if time is None and found["states"].ndim == 2 and count > 2:
            first = np.asarray(found["states"][:3, 0])
            if np.allclose(np.diff(first.real), dt, rtol=1e-3, atol=0):
                warn(
                    "the first state rises by dt in each step, as times do; pass time=0 if it "
                    "holds the times, or time=False if it is a state.",
                    UserWarning,
                )
    return ts, found


def _stored_step(spare: dict[str, Any]) -> float | None:
    names = [name for name, array in spare.items() if plain_name(name) == "dt" and array.size == 1]
    if len(names) != 1:
        return None
    dt = float(np.ravel(spare[names[0]])[0].real)
    clear(0 < dt < math.inf, f"{names[0]!r} is {dt}, which is no time step; give one with dt=.")
    warn(  # a solver often saves only some of its steps
        f"took {names[0]!r} = {dt:g} for the step between snapshots; say so, or give another, "
        "with dt=.",
        UserWarning,
    )
    return dt


def _is_vector(array: Any) -> bool:
    return array.size > 1 and array.size == max(array.shape)


def _time_array(spare: dict[str, Any], arrays: dict[str, Any], dt: float | None) -> str | None:
    vectors = [
        name
        for name, array in spare.items()
        if _is_vector(array) and not (array.size == 2 and "span" in name.lower())
    ]  # only the ends
    for name in vectors:
        check_stored(name, spare[name])
    lengths = {n for array in arrays.values() if not _is_vector(array) for n in array.shape}
    rising = [name for name in vectors if increases(np.ravel(spare[name]))]
    found = [name for name in vectors if holds_times(name, spare[name])]
    for better in (rising, [name for name in vectors if spare[name].size in lengths]):
        found = [name for name in found if name in better] or found
    if not found and dt is None and "dt" not in map(plain_name, spare):
        found = [
            n for n in rising if spare[n].size in lengths and not _PLACES.fullmatch(plain_name(n))
        ]
        if len(found) == 1:
            warn(
                f"took {found[0]!r} for the times; say so with time={found[0]!r}, or pass dt=.",
                UserWarning,
            )
    clear(
        len(found) < 2, f"{', '.join(map(repr, found))} could each be the times; choose with time=."
    )
    return found[0] if found else None
