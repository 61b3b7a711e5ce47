"""Arguments that carry their own names: mappings, record arrays, and pandas and xarray objects.

`Trajectory` and the methods of a ROM use this module to split such an argument into plain numbers
and a `Layout`, and to bring the numbers into the order and the units of another layout. Objects of
pandas and xarray are recognised by their attributes, so neither library is imported. Throughout,
`name` is the name of the user's argument, for messages.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jopinf.data.layout import Layout, Variable
from jopinf.data.name_matching import find_arrangement, locate
from jopinf.data.time_names import parse_time_unit
from jopinf.data.units import drop_unit, in_seconds
from jopinf.errors import format_list, notice, require
from jopinf.model.tracing import is_traced, namespace


def is_labelled(argument: Any) -> bool:
    """Tell whether an argument is a mapping, a record array, or an object of pandas or xarray."""
    # Plain arrays are tested first, because every prediction passes some.
    if isinstance(argument, (np.ndarray, np.void)):
        return argument.dtype.names is not None
    return isinstance(argument, Mapping) or hasattr(type(argument), "loc")


def is_xarray(argument: Any) -> bool:
    """Tell whether an argument is an object of xarray."""
    # The type is tested, because a data frame with a column "dims" has that attribute too.
    return hasattr(type(argument), "dims")


def _is_frame(argument: Any) -> bool:
    return hasattr(type(argument), "columns")


def find_time_unit(ts: Any) -> str:
    """Return the unit of times from xarray's attributes or the end of their name, or else ""."""
    if not hasattr(ts, "to_numpy"):
        return ""
    if unit := ts.attrs.get("units") if is_xarray(ts) else None:
        return str(unit)
    unit = parse_time_unit(str(getattr(ts, "name", None) or ""), is_time=True)
    return unit if in_seconds(unit) else ""


def _check_row_times(argument: Any, name: str, ts: Any) -> None:
    """Warn if the rows of an argument are labelled with times other than `ts`.

    A constant offset is accepted, and labels that are not floats are ignored.
    """
    row_times = argument.coords.get(argument.dims[0]) if is_xarray(argument) else argument.index
    if (
        row_times is None
        or isinstance(ts, range)
        or is_traced(ts)
        or np.shape(row_times) != np.shape(ts)
    ):
        return
    if np.asarray(row_times).dtype.kind == "f" and np.asarray(ts).dtype.kind in "iuf":
        row_times, ts = np.asarray(row_times), np.asarray(ts)
        if np.ptp(row_times - ts) > 1e-3 * np.ptp(ts):
            notice(
                f"the rows of {name} are labelled from {row_times[0]:g} to {row_times[-1]:g}, "
                f"but were taken for the times from {ts[0]:g} to {ts[-1]:g}; "
                "resample them if need be."
            )


def split_labels(argument: Any, name: str, ts: Any = None) -> tuple[Any, Layout]:
    """Return the numbers in an argument, and the layout that its labels describe.

    With `ts`, the numbers have time as their first axis, and a constant in a mapping is repeated
    along that axis. An argument without labels is returned as it is, with an empty layout.
    """
    if not is_labelled(argument):
        return argument, Layout()
    if isinstance(argument, np.ndarray | np.void):
        argument = {field: argument[field] for field in argument.dtype.names or ()}
    if isinstance(argument, Mapping):
        return _split_mapping(argument, name, ts)
    if is_xarray(argument):
        return _split_array(argument, name, ts)
    if ts is not None:
        _check_row_times(argument, name, ts)
    if _is_frame(argument):
        labels = argument.columns
    else:
        labels = argument.index if ts is None else [argument.name]
    are_names = all(isinstance(label, str) for label in labels)
    return argument, Layout(tuple(labels) if are_names else ())


def arrange(argument: Any, like: Layout, name: str, ts: Any = None, is_rate: bool = False) -> Any:
    """Return the numbers in an argument in the order and the units of the layout `like`.

    A rate of change (`is_rate`) is only reordered, since the layout does not know its units.
    """
    if not is_labelled(argument):
        return argument
    if isinstance(argument, Mapping) and (like.columns or len(like.names) > 1 or len(argument) > 1):
        argument = select_by_name(argument, like.names, name)
    values, layout = split_labels(argument, name, ts)
    leading = int(ts is not None or _is_frame(argument))
    return find_arrangement(layout, like, f"names in {name}", not is_rate).apply(values, leading)


def arrange_rates(derivatives: Any, like: Layout, ts: Any) -> Any:
    """Return derivatives in the order of the states, if they are named like x, der(x) or dx/dt.

    Derivatives with other names keep their order.
    """
    values, layout = split_labels(derivatives, "derivatives", ts)
    names = [re.sub(r"^der\((.+)\)$|^d(.+)/dt$", r"\1\2", drop_unit(name)) for name in layout.names]
    if None in locate(names, like.names) and not len(layout.variables) == len(like.variables) == 1:
        return values
    pairs = zip(layout.variables, names, strict=False)
    variables = tuple(dataclasses.replace(variable, name=name) for variable, name in pairs)
    layout = dataclasses.replace(
        layout, columns=() if variables else (*names,), variables=variables
    )
    return find_arrangement(layout, like, "derivatives", converts=False).apply(values, 1)


def select_by_name(
    mapping: Mapping[Any, Any], names: Sequence[str], name: str
) -> Mapping[Any, Any]:
    """Return the items of a mapping that have these `names`, in the order of `names`.

    A mapping's own order carries no meaning, so a missing name raises a `ValueError`. If `names` is
    empty, the whole mapping is returned.
    """
    keys = [*mapping]
    places = locate([*map(str, keys)], names)
    missing = [repr(label) for label, place in zip(names, places, strict=True) if place is None]
    require(not missing, f"{name} lacks {format_list(missing, 8)}; give a value for each of these.")
    return {keys[place]: mapping[keys[place]] for place in places if place is not None} or mapping


def _split_mapping(mapping: Mapping[Any, Any], name: str, ts: Any) -> tuple[Any, Layout]:
    """Split a mapping from names to numbers, arrays or functions of time.

    Values of one shape are stacked along a new axis. Values of different shapes are flattened and
    concatenated.
    """
    require(len(mapping), f"{name} is empty; give a value for each name, or leave it out.")
    arrays, variables, coordinates, units = [], [], dict[str, Any](), dict[str, str]()
    for key, value in mapping.items():
        value, layout = _split_array(value, key, ts) if is_xarray(value) else (value, Layout())
        if is_labelled(value) and hasattr(value, "index") and ts is not None:
            _check_row_times(value, name, ts)
        if callable(value) and ts is not None:
            value = [value(t) for t in np.asarray(ts)]
        array = namespace(value).asarray(value)
        if ts is not None and not array.ndim:
            array = array.repeat(len(ts))
        arrays.append(array)
        axes = layout.variables[0].axes if len(layout.variables) == 1 else ()
        variables.append(Variable(str(key), array.shape[ts is not None :], "", axes))
        coordinates |= layout.coordinates
        units |= {str(key): unit for unit in layout.units.values()}
    leading, xp = int(ts is not None), namespace(arrays)
    require(
        len({array.shape[:leading] for array in arrays}) == 1,
        f"the values in {name} have the shapes {format_list(array.shape for array in arrays)}; "
        "give each one row for each time.",
    )
    if len({array.shape for array in arrays}) > 1:
        values = xp.concatenate(
            [array.reshape(*array.shape[:leading], -1) for array in arrays], leading
        )
    else:
        values = arrays[0] if len(arrays) == 1 and variables[0].shape else xp.stack(arrays, leading)
    if any(variable.shape for variable in variables):
        return values, Layout((), tuple(variables), coordinates, units=units)
    return values, Layout(tuple(variable.name for variable in variables), units=units)


def _split_array(array: Any, name: str, ts: Any) -> tuple[Any, Layout]:
    """Split an xarray `DataArray`, in which time may be any of the dimensions."""
    if ts is not None and array.dims:
        time_dims = [*(ts.dims if is_xarray(ts) else ()), "time", "Time", "t", array.dims[0]]
        array = array.transpose(next(dim for dim in time_dims if dim in array.dims), ...)
        _check_row_times(array, name, ts)
    dims = array.dims[ts is not None :]
    ticks = {str(dim): array[dim].to_numpy() for dim in dims if dim in array.coords}
    shape, unit = array.shape[array.ndim - len(dims) :], str(array.attrs.get("units", ""))
    labels = ticks.get(str(dims[0]), ()) if dims else [array.name]
    names = tuple(map(str, labels)) if all(isinstance(label, str) for label in labels) else ()
    # If the first dimension has names as its coordinates, it enumerates the variables.
    if names and dims:
        dims, shape = dims[1:], shape[1:]
    elif dims:
        names = (array.name if isinstance(array.name, str) else name,)
    units = dict.fromkeys(names, unit) if unit else {}
    if not dims:
        return array.to_numpy(), Layout(names, units=units)
    coordinates = {dim: xs.astype(float) for dim, xs in ticks.items() if xs.dtype.kind in "iuf"}
    variables = tuple(
        Variable(variable_name, shape, "", tuple(map(str, dims))) for variable_name in names
    )
    return array.to_numpy(), Layout((), variables, coordinates, units=units)
