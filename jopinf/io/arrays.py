"""The choice of the times, the states and the other roles among named arrays.

`reading` and `signals` call `interpret_arrays` on the `Contents` of one run. `columns` does the
same work for a table.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jopinf.data.layout import Layout, Variable
from jopinf.data.rounded_times import is_increasing, undo_rounding
from jopinf.data.time_names import parse_time_unit, simplify_name
from jopinf.errors import format_list, notice
from jopinf.io.choices import (
    DEFAULT_NAMES,
    Choices,
    as_list,
    check_file_times,
    find_time_axis,
    require_clear,
)
from jopinf.io.contents import Contents, is_stepped, reorder, stack_variables
from jopinf.io.events import take_rows
from jopinf.io.modelica import find_derivatives
from jopinf.io.times import is_position_name


def interpret_arrays(contents: Contents, choices: Choices) -> dict[str, Any]:
    """Return the keyword arguments of a `Trajectory` for the arrays of one run.

    The user's choices are followed, and the rest is guessed. The arrays get time as their first
    axis, and lose their other axes of length 1. Times may still repeat, which `merge_events`
    resolves.
    """
    arrays, dt = contents.dense, choices.dt
    require_clear(contents.arrays or contents.skipped, "it is empty; write or copy it again.")
    require_clear(arrays, "there is no dense array of numbers; save the snapshots as plain arrays.")
    roles = _assign_roles(contents, choices)
    taken = {name for chosen_names in roles.values() for name in chosen_names}
    unassigned = {name: array for name, array in contents.visible.items() if name not in taken}
    time_name = _choose_time_array(contents, unassigned, choices)
    is_series = any(is_stepped(arrays[name]) for name in roles.get("states", unassigned))
    if dt is None and time_name is None and not is_series:
        dt = _find_stored_step(unassigned)
        require_clear(dt, "no times were found; name them with time=, or give the step with dt=.")
    ts = None if time_name is None else check_file_times(arrays[time_name], repr(time_name), dt)
    if "states" not in roles:
        roles["states"] = _guess_states(contents, unassigned, time_name)
    names = [*arrays]
    derivative_names = {
        names[state]: names[rate] for state, rate in find_derivatives(names).items()
    }
    if "derivatives" not in roles and all(name in derivative_names for name in roles["states"]):
        roles["derivatives"] = [derivative_names[name] for name in roles["states"]]
    first_state = roles["states"][0]

    def order_axes(name: str, count: int | None, axis: int | None) -> list[int]:
        """Return an array's time axis, followed by its other axes that are longer than 1."""
        array, labels = arrays[name], contents.axis_names.get(name, [])
        # The time axis has the same name as the axis of the times, or as the times themselves.
        dimension = (contents.axis_names.get(time_name or "") or [str(time_name)])[0] or "step"
        if is_stepped(array) and axis is None and count in (None, len(array)):
            axis = 0
        else:
            axis = labels.index(dimension) if axis is None and dimension in labels else axis
            axis = find_time_axis(name, array, count, axis)
        return [axis] + [a for a, n in enumerate(array.shape) if a != axis and n > 1]

    count = None if ts is None else ts.size
    axis_orders = {name: order_axes(name, count, choices.time_axis) for name in roles["states"]}
    count = arrays[first_state].shape[axis_orders[first_state][0]]
    for name in roles["states"]:
        require_clear(
            arrays[name].shape[axis_orders[name][0]] == count, "the states differ in their times."
        )
    for role in roles.keys() & {"derivatives", "inputs", "outputs"}:
        axis = choices.time_axis if role == "derivatives" else None
        axis_orders |= {name: order_axes(name, count, axis) for name in roles[role]}
    time_first = {name: reorder(arrays[name], order) for name, order in axis_orders.items()}

    lacking = contents.missing_at_start.intersection(time_first)
    first = 1 if lacking else 0
    if lacking:
        notice(f"left out the first step, which lacks {format_list(map(repr, lacking))}.")
    arguments: dict[str, Any] = {}
    for role in roles.keys() & {"states", "derivatives"}:
        arguments[role] = stack_variables([time_first[name] for name in roles[role]], first)
    for role in roles.keys() & {"inputs", "outputs"}:
        arguments[role] = np.column_stack([time_first[name][first:] for name in roles[role]])
    if "params" in roles:
        arguments["params"] = np.concatenate(
            [_read_constant(arrays[name]) for name in roles["params"]]
        )
    if ts is None:
        ts = _generate_times(contents.step_numbers.get(first_state), first_state, count, dt)
        if choices.time is None and dt and not is_series:
            _warn_if_first_state_is_time(arguments["states"], dt)
    unit = "" if time_name is None else contents.find_unit(time_name) or parse_time_unit(time_name)
    arguments |= {
        "ts": ts[first:],
        "layout": _build_layout(contents, roles, axis_orders, arguments, unit),
    }
    # The files of a series are sorted by their own times if the numbers in their names disagree.
    is_shuffled = is_series and not is_increasing(ts) and is_increasing(np.sort(ts))
    return take_rows(arguments, np.argsort(arguments["ts"])) if is_shuffled else arguments


def _prefer(names: list[str], test: Callable[[str], object]) -> list[str]:
    """Return the names that pass a test, or all of them if none does."""
    return [name for name in names if test(name)] or names


def _resolve(contents: Contents, choice: Any, option: str) -> list[str]:
    """Return the full name of each array in a choice. `option` names the choice in errors."""
    require_clear(as_list(choice), f"{option}= is empty; name an array, or leave the option out.")
    names = []
    for name in as_list(choice):
        matches = [match for match in contents.find_matches(name) if match in contents.dense]
        problem = "several arrays" if matches else "no array"
        require_clear(len(matches) == 1, f"{option}={name!r} names {problem}.")
        names += matches
    return names


def _assign_roles(contents: Contents, choices: Choices) -> dict[str, list[str]]:
    """Return the names of the arrays for each role that is known without looking at shapes.

    The user's choices come first. Then follow the file's `state_names`, arrays with a default name
    such as `inputs`, and the parameters that the file marks.
    """
    roles = {role: _resolve(contents, choice, role) for role, choice in choices.named.items()}
    stored_names = contents.strings.get("state_names", ())
    taken = {name for chosen_names in roles.values() for name in chosen_names}
    if (
        "states" not in roles
        and {*stored_names} - taken
        and {*stored_names} <= contents.arrays.keys()
    ):
        roles["states"] = [name for name in stored_names if name not in taken]
        taken |= {*stored_names}
    for role in DEFAULT_NAMES.keys() - roles.keys():
        matches = [
            n
            for n in contents.visible
            if simplify_name(n) in DEFAULT_NAMES[role] and n not in taken
        ]
        if len(matches) == 1:
            roles[role] = matches
    if "params" not in roles and contents.params:
        roles["params"] = contents.params
        names = format_list(map(repr, contents.params))
        notice(f"took {names} for the parameters; say so, or choose others, with params=.")
    return roles


def _choose_time_array(
    contents: Contents, unassigned: dict[str, Any], choices: Choices
) -> str | None:
    """Return the name of the array of times, or None if there is none or the user ignores it."""
    if choices.time is False:
        return None
    if choices.time is None:
        off_mesh = {
            name: array for name, array in unassigned.items() if name not in contents.places
        }
        return _guess_time_array(off_mesh, contents, choices.dt)
    time_name, *_ = _resolve(contents, choices.time, "time")
    require_clear(_is_vector(contents.arrays[time_name]), f"time={time_name!r} is not a vector.")
    return time_name


def _guess_states(
    contents: Contents, unassigned: dict[str, Any], time_name: str | None
) -> list[str]:
    """Return the names of the arrays that are most likely the states.

    The candidates have an axis as long as the times. Preference goes in turn to fields over
    vectors, to the names `states` and `snapshots`, to series of steps, and to arrays that have a
    `der(…)`. In a file that holds only vectors, all remaining ones are states. Otherwise exactly
    one array must remain.
    """
    arrays, count = contents.dense, contents.arrays[time_name].size if time_name else None
    candidates = [
        name
        for name, array in unassigned.items()
        if name not in (time_name, f"{time_name}_bnds", f"{time_name}_bounds")
        and array.size > 1
        and not (
            time_name and contents.is_time_array(name) and np.array_equal(array, arrays[time_name])
        )
        and (count is None or count in array.shape)
    ]
    fields = _prefer(candidates, lambda n: n in contents.places or not _is_vector(arrays[n]))
    fields = _prefer(fields, lambda n: simplify_name(n) in ("states", "snapshots"))
    series = [n for n in fields if is_stepped(arrays[n])]
    if series:
        fields = _prefer(series, lambda n: n in contents.places or not is_position_name(n))
    require_clear(fields, "no array has a snapshot for each time; choose with states= and time=.")
    fields = [fields[j] for j in find_derivatives(fields)] or fields
    has_matrices = any(a.size > 1 and not _is_vector(a) for a in contents.arrays.values())
    if time_name and len(fields) > 1 and not (has_matrices or series):
        notice(
            f"took the signals {format_list(map(repr, fields), 20)} for the states; choose among "
            "them with states=, inputs= or outputs=."
        )
        return fields
    _require_single(fields, "states", "states")
    if _is_vector(arrays[fields[0]]) and (contents.skipped or has_matrices) and not series:
        notice(
            f"took the vector {fields[0]!r} for the states, as no other array fits the times; "
            f"say so with states={fields[0]!r}. The file holds {contents}."
        )
    return fields


def _require_single(names: list[str], role: str, option: str) -> None:
    """Raise `UnclearFileError` if more than one array could fill a role."""
    candidates = format_list(map(repr, names))
    require_clear(len(names) < 2, f"{candidates} could each be the {role}; choose with {option}=.")


def _read_constant(array: Any) -> np.ndarray:
    """Return the values of a parameter as a vector, taken from the first step of a series."""
    return np.ravel(array[0] if is_stepped(array) else array)


def _generate_times(
    numbers: np.ndarray | None, name: str, count: int, dt: float | None
) -> np.ndarray:
    """Return `count` times for an array that has none.

    The times come from `dt`, from the `numbers` in the names of the array's steps, or from both.
    With both, the smallest difference between the numbers corresponds to `dt`.
    """
    if numbers is None or count == 1:
        require_clear(dt or count == 1, "no times were found; name them with time=, or give dt=.")
        return (dt or 0.0) * np.arange(count)
    if dt is None:
        notice(
            f"took the numbers in the names of the {count} steps of {name!r}, {numbers[0]:g} to "
            f"{numbers[-1]:g}, for the times; if they only count, give the step with dt=."
        )
        return undo_rounding(numbers)
    steps = (numbers - numbers[0]) / np.diff(numbers).min()
    require_clear(
        np.allclose(steps, steps.round(), rtol=1e-3, atol=0),
        f"the steps of {name!r} are not evenly numbered; drop dt= to take their numbers for times.",
    )
    if steps[-1].round() >= count:
        notice(f"the numbers of the steps of {name!r} have gaps, so the times do too.")
    return dt * steps.round()


def _warn_if_first_state_is_time(states: Any, dt: float) -> None:
    """Warn if the first column of a matrix of states starts by rising in steps of `dt`."""
    if states.ndim != 2 or len(states) < 3:
        return
    if np.allclose(np.diff(np.asarray(states[:3, 0]).real), dt, rtol=1e-3, atol=0):
        notice(
            "the first state rises by dt in each step, as times do; pass time=0 if it holds the "
            "times, or time=False if it is a state."
        )


def _build_layout(
    contents: Contents,
    roles: dict[str, list[str]],
    axis_orders: dict[str, list[int]],
    arguments: dict[str, Any],
    time_unit: str,
) -> Layout:
    """Build the `Layout` with the names, units, coordinates and mesh of the chosen arrays.

    Args:
        contents: The arrays of the run.
        roles: The names of the arrays in each role.
        axis_orders: For each array, its time axis followed by the other axes that are kept.
        arguments: The values in each role.
        time_unit: The unit of the times.
    """

    def shorten(names: list[str]) -> tuple[str, ...]:
        """Return the names without their groups and structs, if they then remain distinct."""
        groups = r"^([^\[(]*/|.*\.(?=\D))" if contents.has_structs else r"^[^\[(]*/"
        leaves = tuple(re.sub("^point/" if n in contents.places else groups, "", n) for n in names)
        return leaves if len(set(leaves)) == len(leaves) else tuple(names)

    names, variables, coordinates = shorten(roles["states"]), [], dict[str, Any]()
    for name, label in zip(roles["states"], names, strict=True):
        _, *axes = axis_orders[name]
        shape = tuple(contents.arrays[name].shape[a] for a in axes)
        place = contents.places.get(name, "")
        coordinate_names = [] if place else _find_coordinates(contents, name, axes)
        labels = shorten(coordinate_names) if all(coordinate_names) else tuple(coordinate_names)
        coordinates |= {
            label: np.ravel(contents.arrays[n]).real.astype(float)
            for label, n in zip(labels, coordinate_names, strict=True)
            if n
        }
        variables.append(Variable(label, shape, place, labels))
    # States that are all scalars are columns. So are the entries of a single array, if the file
    # stores a name for each.
    columns = names if not any(variable.shape for variable in variables) else ()
    stored_names = contents.strings.get("state_names", ())
    (first_state, *others), (_, *axes) = roles["states"], axis_orders[roles["states"][0]]
    # The array's first axis after time may have a coordinate that consists of names.
    if first_state != "states":
        dimensions = contents.axis_names.get(first_state)
        stored_names = contents.strings.get(dimensions[axes[0]], ()) if dimensions and axes else ()
    if not others and len(stored_names) == variables[0].size:
        columns = stored_names
    is_on_mesh = any(variable.place for variable in variables)
    # The arrays' names serve as labels only if each array is one signal, and has no default name.
    signal_names: dict[str, Any] = {
        role: shorten(roles[role])
        for role in ("inputs", "outputs", "params")
        if role in roles and len(roles[role]) == arguments[role].shape[-1]
        and simplify_name(roles[role][0]) not in DEFAULT_NAMES[role]
    }  # fmt: skip
    mesh = contents.mesh() if contents.mesh and is_on_mesh else None
    fields = () if columns else tuple(variables)
    units = {
        label: contents.find_unit(name)
        for role, labels in {"states": names, **signal_names}.items()
        for name, label in zip(roles[role], labels, strict=True)
        if contents.find_unit(name)
    }
    if columns is stored_names and (unit := contents.find_unit(first_state)):
        units |= dict.fromkeys(columns, unit)
    return Layout(
        columns, fields, coordinates, mesh, time_unit=time_unit, units=units, **signal_names
    )


def _find_coordinates(contents: Contents, name: str, axes: list[int]) -> list[str]:
    """Return for each of these axes the name of the vector of positions along it, or ""."""
    shape, labels = contents.arrays[name].shape, contents.axis_names.get(name)
    vectors = {n: a.size for n, a in contents.visible.items() if _is_vector(a) and n != name}
    position_names, chosen = sorted(filter(is_position_name, vectors)), []
    for axis in axes:
        candidates = (
            contents.find_matches(labels[axis]) if labels and labels[axis] else position_names
        )
        matches = (n for n in candidates if vectors.get(n) == shape[axis] and n not in chosen)
        chosen.append(next(matches, ""))
    return chosen


def _find_stored_step(unassigned: dict[str, Any]) -> float | None:
    """Return the value of the scalar called `dt`, or None unless there is exactly one."""
    names = [
        name
        for name, array in unassigned.items()
        if simplify_name(name) == "dt" and array.size == 1
    ]
    if len(names) != 1:
        return None
    dt = float(np.ravel(unassigned[names[0]])[0].real)
    require_clear(
        0 < dt < math.inf, f"{names[0]!r} is {dt}, which is no time step; give one with dt=."
    )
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


def _guess_time_array(
    unassigned: dict[str, Any], contents: Contents, dt: float | None
) -> str | None:
    """Return the name of the array that most likely holds the times, or None.

    Arrays with a name or a unit of times come first. Among several, preference goes in turn to
    those that increase, that are as long as an axis of a field, and that do not count steps. If no
    array has such a name and no step is known, an increasing vector of a fitting length is taken.
    """
    # A pair such as `tspan` holds only the ends of the interval.
    spans = [
        name for name, array in unassigned.items() if array.size == 2 and "span" in name.lower()
    ]
    vectors = [
        name for name, array in unassigned.items() if _is_vector(array) and name not in spans
    ]
    fields = [array for array in contents.visible.values() if not _is_vector(array)]
    lengths, is_series = {n for array in fields for n in array.shape}, any(map(is_stepped, fields))
    candidates = [
        name
        for name in unassigned
        if (name in vectors or (is_series and contents.axis_names.get(name) == ["step"]))
        and contents.is_time_array(name)
    ]
    if len(candidates) > 1:
        candidates = _prefer(candidates, lambda name: is_increasing(np.ravel(unassigned[name])))
        candidates = _prefer(candidates, lambda name: unassigned[name].size in lengths)
        candidates = _prefer(candidates, lambda name: "step" not in simplify_name(name))
        if all(np.array_equal(unassigned[name], unassigned[candidates[0]]) for name in candidates):
            candidates = candidates[:1]
    if not (candidates or dt or is_series) and "dt" not in map(simplify_name, unassigned):
        sized = [n for n in vectors if unassigned[n].size in lengths and not is_position_name(n)]
        candidates = [name for name in sized if is_increasing(np.ravel(unassigned[name]))]
        if len(candidates) == 1:
            (name,) = candidates
            notice(f"took {name!r} for the times; say so with time={name!r}, or pass dt=.")
    _require_single(candidates, "times", "time")
    return candidates[0] if candidates else None
