"""A file as a `Trajectory`: finding the states and the times among what it holds."""

import math
import pathlib
import re
from typing import Any

import numpy as np
import scipy.sparse

from jopinf.data.trajectory import Trajectory, real
from jopinf.errors import require, warn
from jopinf.io.atomic import Path
from jopinf.io.containers import Contents, open_container, reorder
from jopinf.io.tables import Table, read_table
from jopinf.io.times import increases, is_broken, is_time_name, plain_name, unrounded

_USUAL = {
    "params": ("params", "parameters"),
    "inputs": ("inputs",),
    "outputs": ("outputs",),
    "derivatives": ("derivatives",),
}
_PLACES = re.compile(
    r"([xyzr])\1?s?\d?|[xyz]_\w+|lon\w*|lat\w*|lev\w*|depth|grid|mesh|nodes?|coord\w*|space|pos\w*"
)
_COUNTERS = ("", "index", "unnamed: 0", "step", "iter", "iteration")


def read(
    path: Path,
    *,
    states: Any = None,
    time: Any = None,
    dt: float | None = None,
    time_axis: int | None = None,
    params: Any = None,
    inputs: Any = None,
    outputs: Any = None,
    derivatives: Any = None,
    decimal: str | None = None,
) -> Trajectory:
    """Read a run from .npy, .npz, MATLAB, HDF5, NetCDF or a text table.

    Options are needed only where a file can be read in more than one way; the error then lists what
    it holds. Arrays are chosen by name. Columns are chosen by name, by number from 0, or by a range
    such as "1:8". Several go in a list.

    Args:
        path: The file.
        states: The states. Several arrays are stacked as the variables of one state.
        time: The times; False if the file has none, whatever it seems to hold.
        dt: The time step of a file without times.
        time_axis: The axis of the states that is time.
        params: The parameters in the file, or their values.
        inputs: The inputs.
        outputs: Quantities of interest.
        derivatives: The time derivatives of the states.
        decimal: The decimal mark of a text table, "." or ",".
    """
    require(dt is None or 0 < dt < math.inf, f"dt must be a positive time step; found {dt}.")
    require(decimal in (None, ".", ","), f"decimal must be '.' or ','; found {decimal!r}.")
    contents = survey(path, decimal)
    given = params is not None and not all(isinstance(p, str) for p in _listed(params))
    chosen = {
        "params": None if given else params,
        "inputs": inputs,
        "outputs": outputs,
        "derivatives": derivatives,
    }
    try:
        if isinstance(contents, Table):
            ts, found = _from_table(contents, states, time, dt, time_axis, chosen)
        else:
            ts, found = _from_arrays(contents, states, time, dt, time_axis, chosen)
        if ts is None:
            ts = dt * np.arange(found["states"].shape[0])
        return Trajectory(ts, **found | ({"params": params} if given else {}))
    except Unclear as unclear:
        unclear.args = (f"{path}: {unclear.question} The file holds {contents}.",)
        raise
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def survey(path: Path, decimal: str | None = None) -> Contents | Table:
    """What a data file holds."""
    file = pathlib.Path(path)
    if not file.exists():
        raise MissingFile(f"{path} does not exist; check the path.")
    require(file.is_file(), f"{path} is not a file; name the files in it.")
    return open_container(file) or read_table(file, decimal)


def read_array(spec: str) -> Any:
    """The one array in `FILE`, or the one named in `FILE:NAME`. It may be sparse."""
    path, _, name = (
        (spec, "", "") if pathlib.Path(spec).exists() or ":" not in spec else spec.rpartition(":")
    )
    contents = survey(path)
    if isinstance(contents, Table):
        return contents.columns(list(range(len(contents.names)))).squeeze()
    names = [name] if name else list(contents.arrays)
    require(
        len(names) == 1 and names[0] in contents.arrays,
        f"{path} holds {contents}; name the one array to use as {path}:NAME.",
    )
    array = contents.arrays[names[0]]
    return array if scipy.sparse.issparse(array) else np.asarray(array).squeeze()


class MissingFile(FileNotFoundError, ValueError):
    """A path that leads nowhere is bad input, and what `open` would raise."""


class Unclear(ValueError):
    """More than one reading, or none. `read` adds the file's contents to the question."""

    def __init__(self, question: str) -> None:
        super().__init__(question)
        self.question = question


def _clear(condition: object, message: str) -> None:
    if not condition:
        raise Unclear(message)


def _listed(choice: Any) -> list[Any]:
    return list(choice) if isinstance(choice, list | tuple | range) else [choice]


def _times(values: Any, name: str, dt: float | None) -> np.ndarray:
    ts = unrounded(np.ravel(real(np.asarray(values), "time")))
    _clear(
        dt is None or np.allclose(np.diff(ts), dt, rtol=1e-3, atol=0),
        f"dt is {dt}, but {name} holds other times; drop dt=, or pass time=False to ignore them.",
    )
    return ts


def _from_table(
    table: Table, states: Any, time: Any, dt: Any, axis: Any, chosen: dict[str, Any]
) -> Any:
    _clear(axis in (None, 0, 1, -1), f"time_axis is {axis}, but a table has the axes 0 and 1.")
    if axis:
        table = Table([""] * len(table.values), table.columns(list(range(len(table.names)))).T, {})
    every = list(range(len(table.names)))

    def columns(choice: Any, option: str) -> list[int]:
        found: list[int] = []
        for item in _listed(choice):
            names = [j for j in every if table.names[j] == item] if isinstance(item, str) else []
            names = names or [
                j
                for j in every
                if isinstance(item, str) and plain_name(table.names[j]) == item.lower()
            ]
            if not names and re.fullmatch(r"-?\d*:-?\d*", str(item)):
                found += every[slice(*(int(end) if end else None for end in item.split(":")))]
                continue
            if (
                not names
                and re.fullmatch(r"-?\d+", str(item))
                and -len(every) <= int(item) < len(every)
            ):
                names = [every[int(item)]]
            _clear(
                len(names) == 1,
                f"{option}={item!r} matches {len(names)} columns; give a name or a number from 0.",
            )
            found += names
        return found

    picks = {
        option: columns(choice, option) for option, choice in chosen.items() if choice is not None
    }
    for option in chosen.keys() - picks.keys():
        if usual := [j for j in every if plain_name(table.names[j]) in _USUAL[option]]:
            picks[option] = usual
    if states is not None:
        picks["states"] = columns(states, "states")
    spare = [j for j in every if not any(j in pick for pick in picks.values())]
    clock = (
        []
        if time is False
        else columns(time, "time")
        if time is not None
        else _time_column(table, spare, dt)
    )
    _clear(len(clock) <= 1, "several columns could be the times; choose one with time=.")
    _clear(
        clock or dt,
        "no times were found; give their column with time=, or the step with dt="
        + (
            ", or pass time_axis=1 if they run along the first row."
            if increases(table.values[0])
            else "."
        ),
    )
    if states is None:
        counters = [
            j
            for j in spare[:2]
            if any(table.names)
            and table.names[j].lower() in _COUNTERS
            and j not in clock
            and increases(table.values[:, j])
            and not np.ptp(np.diff(table.values[:, j]))
        ]
        picks["states"] = [j for j in spare if j not in clock + counters]
    _clear(picks["states"], "no column is left for the states; choose them with states=.")
    table.columns(
        sorted({*clock, *(j for pick in picks.values() for j in pick)})
    )  # reports a bad cell
    found = {option: table.columns(pick) for option, pick in picks.items()}
    if "params" in found:
        _clear(
            not np.ptp(found["params"], axis=0).any(),
            "params changes along the run; pass it as inputs=, or split the file.",
        )
        found["params"] = found["params"][0]
    return _times(table.columns(clock), f"column {clock[0]}", dt) if clock else None, found


def _time_column(table: Table, spare: list[int], dt: float | None) -> list[int]:
    named = [j for j in spare if is_time_name(table.names[j])]
    if len(named) > 1:  # T beside t is a temperature, and a time step beside a time is a counter
        named = [
            j
            for j in named
            if not re.match(r"T\b|.*step", table.names[j], re.DOTALL)
            and "step" not in table.names[j].lower()
        ] or named
    if named and not (
        table.names[named[0]][:2].strip() == "T" and not increases(table.values[:, named[0]])
    ):
        return named
    if spare[:1] != [0] or len(table.names) < 2 or not increases(first := table.columns([0])[:, 0]):
        return []
    gaps = np.diff(unrounded(first))
    uniform = np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)
    if dt is not None:
        _clear(
            not uniform or np.isclose(gaps[0], dt, rtol=1e-3, atol=0),
            f"the first column looks like times with a step of {gaps[0]:g}, but dt is {dt}; drop "
            "dt=, or pass time=False if that column is a state, or leave it out with states='1:'.",
        )
        return [0] * bool(uniform)
    if not uniform or table.names[0]:
        warn(
            f"took the first column {table.names[0]!r} for the times; say so with time=0, or pass "
            "dt=.",
            UserWarning,
        )
    return [0]


def _from_arrays(
    contents: Contents, states: Any, time: Any, dt: Any, axis: Any, chosen: dict[str, Any]
) -> Any:
    arrays = {name: a for name, a in contents.arrays.items() if not scipy.sparse.issparse(a)}
    _clear(
        arrays,
        "there is no dense array of numbers, and pickled objects are never loaded; save plain "
        "arrays.",
    )

    def names(choice: Any, option: str) -> list[str]:
        found = [str(name).lstrip("/") for name in _listed(choice)]
        for name in found:
            _clear(name in arrays, f"{option}={name!r} names no array.")
        return found

    picks = {
        option: names(choice, option) for option, choice in chosen.items() if choice is not None
    }
    if states is not None:
        picks["states"] = names(states, "states")
    for option in chosen.keys() - picks.keys():
        taken = [name for pick in picks.values() for name in pick]
        if (
            len(usual := [n for n in arrays if plain_name(n) in _USUAL[option] and n not in taken])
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
    if dt is None and clock is None and "dt" in spare and spare["dt"].size == 1:
        dt = float(np.ravel(spare["dt"])[0])
    _clear(clock or dt, "no times were found; name them with time=, or give the step with dt=.")
    _clear(clock is None or _is_vector(arrays[clock]), f"time={clock!r} is not a vector.")
    ts = None if clock is None else _times(arrays[clock], repr(clock), dt)

    if states is None:
        fitting = [
            n
            for n, a in spare.items()
            if n != clock and a.size > 1 and (ts is None or ts.size in a.shape)
        ]
        fields = [n for n in fitting if not _is_vector(arrays[n])] or fitting
        fields = [n for n in fields if plain_name(n) in ("states", "snapshots")] or fields
        _clear(
            fields,
            "no array has a snapshot for each time; choose the arrays with states= and time=.",
        )
        _clear(
            len(fields) == 1,
            f"{', '.join(map(repr, fields))} could each be the states; choose with states=.",
        )
        picks["states"] = fields

    def timed(name: str, count: int | None, axis: int | None) -> Any:
        array, labels = arrays[name], contents.axis_names.get(name, [])
        if axis is None and clock in labels:
            axis = labels.index(clock)
        axis = _time_axis(name, array, count, axis)
        return reorder(
            array, [axis] + [a for a, n in enumerate(array.shape) if a != axis and n > 1]
        )

    def stacked(option: str, count: int | None, axis: int | None) -> Any:
        parts = [timed(name, count, axis) for name in picks[option]]
        _clear(
            len({part.shape for part in parts}) == 1, f"the arrays in {option}= differ in shape."
        )
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)

    found = {"states": stacked("states", None if ts is None else ts.size, axis)}
    count = found["states"].shape[0]
    if "derivatives" in picks:
        found["derivatives"] = stacked("derivatives", count, axis)
    for option in picks.keys() & {"inputs", "outputs"}:
        found[option] = np.column_stack([timed(name, count, None) for name in picks[option]])
    if "params" in picks:
        found["params"] = np.concatenate([np.ravel(arrays[name]) for name in picks["params"]])
    return ts, found


def _is_vector(array: Any) -> bool:
    return array.size > 1 and array.size == max(array.shape)


def _time_array(spare: dict[str, Any], arrays: dict[str, Any], dt: float | None) -> str | None:
    vectors = [name for name, array in spare.items() if _is_vector(array)]
    lengths = {n for array in arrays.values() if not _is_vector(array) for n in array.shape}
    rising = [name for name in vectors if increases(np.ravel(spare[name]))]
    found = [name for name in vectors if is_time_name(name)]
    for better in (rising, [name for name in vectors if spare[name].size in lengths]):
        found = [name for name in found if name in better] or found
    if not found and dt is None and "dt" not in spare:
        found = [
            n for n in rising if spare[n].size in lengths and not _PLACES.fullmatch(plain_name(n))
        ]
        if len(found) == 1:
            warn(
                f"took {found[0]!r} for the times; say so with time={found[0]!r}, or pass dt=.",
                UserWarning,
            )
    _clear(
        len(found) < 2, f"{', '.join(map(repr, found))} could each be the times; choose with time=."
    )
    return found[0] if found else None


def _time_axis(name: str, array: Any, count: int | None, axis: int | None) -> int:
    shape = tuple(array.shape)
    fitting = [a for a, n in enumerate(shape) if (n == count if count else n > 1)]
    if axis is not None:
        _clear(
            -len(shape) <= axis < len(shape) and axis % len(shape) in fitting,
            f"time_axis={axis} does not fit {name!r} and its times.",
        )
        return axis % len(shape)
    _clear(fitting, f"{name!r} has no axis as long as the {count} times; check states= and time=.")
    first, last = fitting[0], fitting[-1]
    if first == last:
        return first
    _clear(
        count is None and shape[first] != shape[last],
        f"more than one axis of {name!r} could be time; choose with time_axis={first} or "
        f"time_axis={last}.",
    )
    broken = is_broken(array, first), is_broken(array, last)
    if broken[0] == broken[1]:
        warn(
            f"took axis {first} of {name!r} {shape} for time, which makes {shape[first]} "
            f"snapshots; say so with time_axis={first}, or pass time_axis={last}.",
            UserWarning,
        )
    return last if broken == (True, False) else first
