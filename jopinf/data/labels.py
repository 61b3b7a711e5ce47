"""Numbers that bring their own names: mappings, and the objects of pandas and xarray.

These are known by their attributes, so neither library is imported.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jopinf.data.layout import Layout, Variable
from jopinf.data.names import find_arrangement, locate
from jopinf.data.units import drop_unit, in_seconds
from jopinf.errors import listing, notice, require
from jopinf.model.tracing import is_traced, namespace


def is_labelled(argument: Any) -> bool:
    if isinstance(argument, (np.ndarray, np.void)):  # Every prediction asks this of plain arrays.
        return argument.dtype.names is not None
    return isinstance(argument, Mapping) or hasattr(type(argument), "loc")


def is_xarray(argument: Any) -> bool:
    return hasattr(type(argument), "dims")  # A data frame offers each column as its own attribute.


def _is_frame(argument: Any) -> bool:
    return hasattr(type(argument), "columns")


def find_time_unit(ts: Any) -> str:
    """Return the unit of times that xarray holds, or that ends their name in pandas."""
    if not hasattr(ts, "to_numpy"):
        return ""
    if unit := ts.attrs.get("units") if is_xarray(ts) else None:
        return str(unit)
    name = getattr(ts, "name", None)
    ending = re.search(r"(?:[\[(/_]| in )\s*([^][()/_]+?)\s*[\])]?$", str(name or ""))
    return ending[1] if ending and in_seconds(ending[1]) else ""


def _check_clock(argument: Any, name: str, ts: Any) -> None:
    """Warn if rows that are taken for the times `ts` are labelled with other times."""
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
                f"the rows of {name} are labelled from {row_times[0]:g} to {row_times[-1]:g}, but were taken "
                f"for the times from {ts[0]:g} to {ts[-1]:g}; resample them if need be."
            )


def split_labels(argument: Any, name: str, ts: Any = None) -> tuple[Any, Layout]:
    """Return the numbers in the argument `name`, and the layout that their labels describe.

    With `ts`, the numbers have a first axis of time, and a constant is repeated along that.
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
        _check_clock(argument, name, ts)
    labels = (
        argument.columns
        if _is_frame(argument)
        else argument.index
        if ts is None
        else [argument.name]
    )
    return argument, Layout(
        tuple(labels) if all(isinstance(label, str) for label in labels) else ()
    )


def arrange(argument: Any, like: Layout, name: str, ts: Any = None, is_rate: bool = False) -> Any:
    """Return the numbers in the argument `name` in the order and the units of a layout.

    The layout does not know the units of a rate of change, which therefore keeps its own.
    """
    if not is_labelled(argument):
        return argument
    if isinstance(argument, Mapping) and (like.columns or len(like.names) > 1 or len(argument) > 1):
        argument = select(argument, like.names, name)
    values, layout = split_labels(argument, name, ts)
    leading = int(ts is not None or _is_frame(argument))
    return find_arrangement(layout, like, f"names in {name}", not is_rate).apply(values, leading)


def arrange_rates(derivatives: Any, like: Layout, ts: Any) -> Any:
    """Return derivatives in the order of the states, if they are named like x, der(x) or dx/dt."""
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


def select(mapping: Mapping[Any, Any], names: Sequence[str], name: str) -> Mapping[Any, Any]:
    """Return the items with these names, in this order. A mapping's own order means nothing."""
    keys = [*mapping]
    places = locate([*map(str, keys)], names)
    missing = [repr(label) for label, place in zip(names, places, strict=True) if place is None]
    require(not missing, f"{name} lacks {listing(missing, 8)}; give a value for each of these.")
    return {keys[place]: mapping[keys[place]] for place in places if place is not None} or mapping


def _split_mapping(mapping: Mapping[Any, Any], name: str, ts: Any) -> tuple[Any, Layout]:
    require(len(mapping), f"{name} is empty; give a value for each name, or leave it out.")
    arrays, variables, coordinates, units = [], [], dict[str, Any](), dict[str, str]()
    for key, value in mapping.items():
        value, layout = _split_array(value, key, ts) if is_xarray(value) else (value, Layout())
        if is_labelled(value) and hasattr(value, "index") and ts is not None:
            _check_clock(value, name, ts)
        if callable(value) and ts is not None:
            value = [value(t) for t in np.asarray(ts)]
        array = namespace(value).asarray(value)
        arrays.append(array := array if array.ndim or ts is None else array.repeat(len(ts)))
        axes = layout.variables[0].axes if len(layout.variables) == 1 else ()
        variables.append(Variable(str(key), array.shape[ts is not None :], "", axes))
        coordinates |= layout.coordinates
        units |= {str(key): unit for unit in layout.units.values()}
    leading, xp = int(ts is not None), namespace(arrays)
    require(
        len({array.shape[:leading] for array in arrays}) == 1,
        f"the values in {name} have the shapes {listing(array.shape for array in arrays)}; give each "
        "one row for each time.",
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
    """Split an xarray `DataArray`, whose dimension of time may be any of its dimensions."""
    if ts is not None and array.dims:
        time_dims = [*(ts.dims if is_xarray(ts) else ()), "time", "Time", "t", array.dims[0]]
        array = array.transpose(next(dim for dim in time_dims if dim in array.dims), ...)
        _check_clock(array, name, ts)
    dims = array.dims[ts is not None :]
    ticks = {str(dim): array[dim].to_numpy() for dim in dims if dim in array.coords}
    shape, unit = array.shape[array.ndim - len(dims) :], str(array.attrs.get("units", ""))
    labels = ticks.get(str(dims[0]), ()) if dims else [array.name]
    names = tuple(map(str, labels)) if all(isinstance(label, str) for label in labels) else ()
    if names and dims:  # The first dimension counts named variables.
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
