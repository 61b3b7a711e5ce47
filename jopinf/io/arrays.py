"""The choice of the times, the states and the other roles among named arrays.

`reading` and `signals` call `interpret_arrays` on the `Contents` of one run. `columns` does the
same work for a table.
"""

import math
import re
from typing import Any

import numpy as np

from jopinf.data.layout import Layout, Variable
from jopinf.data.rounding import increases, unrounded
from jopinf.errors import listing, notice
from jopinf.io.choices import USUAL, Choices, checked_times, clear, find_time_axis, listed
from jopinf.io.contents import Contents, is_stepped, reorder, stacked
from jopinf.io.events import take_rows
from jopinf.io.modelica import find_derivatives
from jopinf.io.times import is_place_name, plain_name, time_unit


def from_arrays(contents: Contents, choices: Choices) -> dict[str, Any]:
    """Return the keyword arguments of a `Trajectory` for the arrays of one run.

    The user's choices are followed, and the rest is guessed. The arrays get time as their first
    axis, and lose their other axes of length 1. Times may still repeat, which `merge_events`
    resolves.
    """
    arrays, dt = contents.dense, choices.dt
    clear(contents.arrays or contents.skipped, "it is empty; write or copy it again.")
    clear(arrays, "there is no dense array of numbers; save the snapshots as plain arrays.")
    picks = _picks(contents, choices)
    taken = {name for pick in picks.values() for name in pick}
    spare = {name: array for name, array in contents.visible.items() if name not in taken}
    clock = _clock(contents, spare, choices)
    stepped = any(is_stepped(arrays[name]) for name in picks.get("states", spare))
    if dt is None and clock is None and not stepped:
        dt = _stored_step(spare)
        clear(dt, "no times were found; name them with time=, or give the step with dt=.")
    ts = None if clock is None else checked_times(arrays[clock], repr(clock), dt)
    if "states" not in picks:
        picks["states"] = _guess_states(contents, spare, clock)
    names = [*arrays]
    rates = {names[state]: names[rate] for state, rate in find_derivatives(names).items()}
    if "derivatives" not in picks and all(name in rates for name in picks["states"]):
        picks["derivatives"] = [rates[name] for name in picks["states"]]
    main = picks["states"][0]

    def axes(name: str, count: int | None, axis: int | None) -> list[int]:
        """Return an array's time axis, followed by its other axes that are longer than 1."""
        array, labels = arrays[name], contents.axis_names.get(name, [])
        # The time axis has the same name as the axis of the times, or as the times themselves.
        dimension = (contents.axis_names.get(clock or "") or [str(clock)])[0] or "step"
        if is_stepped(array) and axis is None and count in (None, len(array)):
            axis = 0
        else:
            axis = labels.index(dimension) if axis is None and dimension in labels else axis
            axis = find_time_axis(name, array, count, axis)
        return [axis] + [a for a, n in enumerate(array.shape) if a != axis and n > 1]

    count = None if ts is None else ts.size
    orders = {name: axes(name, count, choices.time_axis) for name in picks["states"]}
    count = arrays[main].shape[orders[main][0]]
    for name in picks["states"]:
        clear(arrays[name].shape[orders[name][0]] == count, "the states differ in their times.")
    for role in picks.keys() & {"derivatives", "inputs", "outputs"}:
        axis = choices.time_axis if role == "derivatives" else None
        orders |= {name: axes(name, count, axis) for name in picks[role]}
    timed = {name: reorder(arrays[name], order) for name, order in orders.items()}

    late = contents.late.intersection(timed)
    first = 1 if late else 0
    if late:
        notice(f"left out the first step, which lacks {listing(map(repr, late))}.")
    found: dict[str, Any] = {}
    for role in picks.keys() & {"states", "derivatives"}:
        found[role] = stacked([timed[name] for name in picks[role]], first)
    for role in picks.keys() & {"inputs", "outputs"}:
        found[role] = np.column_stack([timed[name][first:] for name in picks[role]])
    if "params" in picks:
        found["params"] = np.concatenate([_constant(arrays[name]) for name in picks["params"]])
    if ts is None:
        ts = _counted_times(contents.numbers.get(main), main, count, dt)
        if choices.time is None and dt and not stepped:
            _notice_times(found["states"], dt)
    unit = "" if clock is None else contents.find_unit(clock) or time_unit(clock)
    found |= {"ts": ts[first:], "layout": _layout(contents, picks, orders, found, unit)}
    # The files of a series are sorted by their own times if the numbers in their names disagree.
    is_shuffled = stepped and not increases(ts) and increases(np.sort(ts))
    return take_rows(found, np.argsort(found["ts"])) if is_shuffled else found


def _resolve(contents: Contents, choice: Any, option: str) -> list[str]:
    """Return the full name of each array in a choice. `option` names the choice in errors."""
    clear(listed(choice), f"{option}= is empty; name an array, or leave the option out.")
    found = []
    for name in listed(choice):
        matches = [match for match in contents.matching(name) if match in contents.dense]
        meant = "several arrays" if matches else "no array"
        clear(len(matches) == 1, f"{option}={name!r} names {meant}.")
        found += matches
    return found


def _picks(contents: Contents, choices: Choices) -> dict[str, list[str]]:
    """Return the names of the arrays for each role that is known without looking at shapes.

    The user's choices come first. Then follow the file's `state_names`, arrays with a default name
    such as `inputs`, and the parameters that the file marks.
    """
    picks = {role: _resolve(contents, choice, role) for role, choice in choices.named.items()}
    written = contents.strings.get("state_names", ())
    taken = {name for pick in picks.values() for name in pick}
    if "states" not in picks and {*written} - taken and {*written} <= contents.arrays.keys():
        picks["states"] = [name for name in written if name not in taken]
        taken |= {*written}
    for role in USUAL.keys() - picks.keys():
        usual = [n for n in contents.visible if plain_name(n) in USUAL[role] and n not in taken]
        if len(usual) == 1:
            picks[role] = usual
    if "params" not in picks and contents.params:
        picks["params"] = contents.params
        names = listing(map(repr, contents.params))
        notice(f"took {names} for the parameters; say so, or choose others, with params=.")
    return picks


def _clock(contents: Contents, spare: dict[str, Any], choices: Choices) -> str | None:
    """Return the name of the array of times, or None if there is none or the user ignores it."""
    if choices.time is False:
        return None
    if choices.time is None:
        unplaced = {name: array for name, array in spare.items() if name not in contents.places}
        return _time_array(unplaced, contents, choices.dt)
    clock, *_ = _resolve(contents, choices.time, "time")
    clear(_is_vector(contents.arrays[clock]), f"time={clock!r} is not a vector.")
    return clock


def _guess_states(contents: Contents, spare: dict[str, Any], clock: str | None) -> list[str]:
    """Return the names of the arrays that are most likely the states.

    The candidates have an axis as long as the times. Preference goes in turn to fields over
    vectors, to the names `states` and `snapshots`, to series of steps, and to arrays that have a
    `der(…)`. In a file that holds only vectors, all remaining ones are states. Otherwise exactly
    one array must remain.
    """
    arrays, count = contents.dense, contents.arrays[clock].size if clock else None
    fitting = [
        name
        for name, array in spare.items()
        if name not in (clock, f"{clock}_bnds", f"{clock}_bounds")
        and array.size > 1
        and not (clock and contents.is_clock(name) and np.array_equal(array, arrays[clock]))
        and (count is None or count in array.shape)
    ]
    fields = [n for n in fitting if n in contents.places or not _is_vector(arrays[n])] or fitting
    fields = [n for n in fields if plain_name(n) in ("states", "snapshots")] or fields
    steps = [n for n in fields if is_stepped(arrays[n])]
    fields = [n for n in steps if n in contents.places or not is_place_name(n)] or steps or fields
    clear(fields, "no array has a snapshot for each time; choose with states= and time=.")
    fields = [fields[j] for j in find_derivatives(fields)] or fields
    matrices = any(a.size > 1 and not _is_vector(a) for a in contents.arrays.values())
    if clock and len(fields) > 1 and not (matrices or steps):
        notice(
            f"took the signals {listing(map(repr, fields), 20)} for the states; choose among them "
            "with states=, inputs= or outputs=."
        )
        return fields
    _unrivalled(fields, "states", "states")
    if _is_vector(arrays[fields[0]]) and (contents.skipped or matrices) and not steps:
        notice(
            f"took the vector {fields[0]!r} for the states, as no other array fits the times; "
            f"say so with states={fields[0]!r}. The file holds {contents}."
        )
    return fields


def _unrivalled(names: list[str], role: str, option: str) -> None:
    """Raise `Unclear` if more than one array could fill a role."""
    rivals = listing(map(repr, names))
    clear(len(names) < 2, f"{rivals} could each be the {role}; choose with {option}=.")


def _constant(array: Any) -> np.ndarray:
    """Return the values of a parameter as a vector, taken from the first step of a series."""
    return np.ravel(array[0] if is_stepped(array) else array)


def _counted_times(
    numbers: np.ndarray | None, name: str, count: int, dt: float | None
) -> np.ndarray:
    """Return `count` times for an array that has none.

    The times come from `dt`, from the `numbers` in the names of the array's steps, or from both.
    With both, the smallest difference between the numbers corresponds to `dt`.
    """
    if numbers is None or count == 1:
        clear(dt or count == 1, "no times were found; name them with time=, or give dt=.")
        return (dt or 0.0) * np.arange(count)
    if dt is None:
        notice(
            f"took the numbers in the names of the {count} steps of {name!r}, {numbers[0]:g} to "
            f"{numbers[-1]:g}, for the times; if they only count, give the step with dt=."
        )
        return unrounded(numbers)
    steps = (numbers - numbers[0]) / np.diff(numbers).min()
    clear(
        np.allclose(steps, steps.round(), rtol=1e-3, atol=0),
        f"the steps of {name!r} are not evenly numbered; drop dt= to take their numbers for times.",
    )
    if steps[-1].round() >= count:
        notice(f"the numbers of the steps of {name!r} have gaps, so the times do too.")
    return dt * steps.round()


def _notice_times(states: Any, dt: float) -> None:
    """Warn if the first column of a matrix of states starts by rising in steps of `dt`."""
    if states.ndim != 2 or len(states) < 3:
        return
    if np.allclose(np.diff(np.asarray(states[:3, 0]).real), dt, rtol=1e-3, atol=0):
        notice(
            "the first state rises by dt in each step, as times do; pass time=0 if it holds the "
            "times, or time=False if it is a state."
        )


def _layout(
    contents: Contents,
    picks: dict[str, list[str]],
    orders: dict[str, list[int]],
    found: dict[str, Any],
    unit_of_time: str,
) -> Layout:
    """Build the `Layout` with the names, units, coordinates and mesh of the chosen arrays.

    Args:
        contents: The arrays of the run.
        roles: The names of the arrays in each role.
        axis_orders: For each array, its time axis followed by the other axes that are kept.
        arguments: The values in each role.
        time_unit: The unit of the times.
    """
    def short(names: list[str]) -> tuple[str, ...]:
        """Return the names without their groups and structs, if they then remain distinct."""
        groups = r"^([^\[(]*/|.*\.(?=\D))" if contents.has_structs else r"^[^\[(]*/"
        leaves = tuple(re.sub("^point/" if n in contents.places else groups, "", n) for n in names)
        return leaves if len(set(leaves)) == len(leaves) else tuple(names)

    names, variables, coordinates = short(picks["states"]), [], dict[str, Any]()
    for name, label in zip(picks["states"], names, strict=True):
        _, *axes = orders[name]
        shape = tuple(contents.arrays[name].shape[a] for a in axes)
        place = contents.places.get(name, "")
        along = [] if place else _coordinates(contents, name, axes)
        labels = short(along) if all(along) else tuple(along)
        coordinates |= {
            label: np.ravel(contents.arrays[n]).real.astype(float)
            for label, n in zip(labels, along, strict=True)
            if n
        }
        variables.append(Variable(label, shape, place, labels))
    # States that are all scalars are columns. So are the entries of a single array, if the file
    # stores a name for each.
    columns = names if not any(variable.shape for variable in variables) else ()
    written = contents.strings.get("state_names", ())
    (main, *others), (_, *axes) = picks["states"], orders[picks["states"][0]]
    # The array's first axis after time may have a coordinate that consists of names.
    if main != "states":
        dimensions = contents.axis_names.get(main)
        written = contents.strings.get(dimensions[axes[0]], ()) if dimensions and axes else ()
    if not others and len(written) == variables[0].size:
        columns = written
    meshed = any(variable.place for variable in variables)
    # The arrays' names serve as labels only if each array is one signal, and has no default name.
    signals: dict[str, Any] = {
        role: short(picks[role])
        for role in ("inputs", "outputs", "params")
        if role in picks and len(picks[role]) == found[role].shape[-1]
        and plain_name(picks[role][0]) not in USUAL[role]
    }  # fmt: skip
    mesh = contents.mesh() if contents.mesh and meshed else None
    fields = () if columns else tuple(variables)
    units = {
        label: contents.find_unit(name)
        for role, labels in {"states": names, **signals}.items()
        for name, label in zip(picks[role], labels, strict=True)
        if contents.find_unit(name)
    }
    if columns is written and (unit := contents.find_unit(main)):
        units |= dict.fromkeys(columns, unit)
    return Layout(
        columns, fields, coordinates, mesh, time_unit=unit_of_time, units=units, **signals
    )


def _coordinates(contents: Contents, name: str, axes: list[int]) -> list[str]:
    """Return for each of these axes the name of the vector of positions along it, or ""."""
    shape, labels = contents.arrays[name].shape, contents.axis_names.get(name)
    vectors = {n: a.size for n, a in contents.visible.items() if _is_vector(a) and n != name}
    spare, found = sorted(filter(is_place_name, vectors)), []
    for axis in axes:
        options = contents.matching(labels[axis]) if labels and labels[axis] else spare
        fitting = (n for n in options if vectors.get(n) == shape[axis] and n not in found)
        found.append(next(fitting, ""))
    return found


def _stored_step(spare: dict[str, Any]) -> float | None:
    """Return the value of the only scalar that is called `dt`, or None if there is no such one."""
    names = [name for name, array in spare.items() if plain_name(name) == "dt" and array.size == 1]
    if len(names) != 1:
        return None
    dt = float(np.ravel(spare[names[0]])[0].real)
    clear(0 < dt < math.inf, f"{names[0]!r} is {dt}, which is no time step; give one with dt=.")
    # The user is warned because a solver often saves only some of its steps.
    notice(
        f"took {names[0]!r} = {dt:g} for the step between snapshots; say so, or give another, "
        "with dt=."
    )
    return dt


def _is_vector(array: Any) -> bool:
    """Return whether an array has exactly one axis longer than 1, or is a series of scalars."""
    if is_stepped(array):
        return array.size == len(array)
    return math.prod(array.shape) == max(array.shape, default=0) > 1


def _time_array(spare: dict[str, Any], contents: Contents, dt: float | None) -> str | None:
    """Return the name of the array that most likely holds the times, or None.

    Arrays with a name or a unit of times come first. Among several, preference goes in turn to
    those that increase, that are as long as an axis of a field, and that do not count steps. If no
    array has such a name and no step is known, an increasing vector of a fitting length is taken.
    """
    # A pair such as `tspan` holds only the ends of the interval.
    ends = [name for name, array in spare.items() if array.size == 2 and "span" in name.lower()]
    vectors = [name for name, array in spare.items() if _is_vector(array) and name not in ends]
    fields = [array for array in contents.visible.values() if not _is_vector(array)]
    lengths, stepped = {n for array in fields for n in array.shape}, any(map(is_stepped, fields))
    found = [
        name
        for name in spare
        if (name in vectors or (stepped and contents.axis_names.get(name) == ["step"]))
        and contents.is_clock(name)
    ]
    if len(found) > 1:
        found = [name for name in found if increases(np.ravel(spare[name]))] or found
        found = [name for name in found if spare[name].size in lengths] or found
        found = [name for name in found if "step" not in plain_name(name)] or found
        if all(np.array_equal(spare[name], spare[found[0]]) for name in found):
            found = found[:1]
    if not (found or dt or stepped) and "dt" not in map(plain_name, spare):
        sized = [n for n in vectors if spare[n].size in lengths and not is_place_name(n)]
        found = [name for name in sized if increases(np.ravel(spare[name]))]
        if len(found) == 1:
            notice(f"took {found[0]!r} for the times; say so with time={found[0]!r}, or pass dt=.")
    _unrivalled(found, "times", "time")
    return found[0] if found else None
