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


def is_labelled(given: Any) -> bool:
    if isinstance(given, (np.ndarray, np.void)):  # Every prediction asks this of plain arrays.
        return given.dtype.names is not None
    return isinstance(given, Mapping) or hasattr(type(given), "loc")


def is_xarray(given: Any) -> bool:
    return hasattr(type(given), "dims")  # A data frame offers each column as its own attribute.


def _is_frame(given: Any) -> bool:
    return hasattr(type(given), "columns")


def find_time_unit(ts: Any) -> str:
    """Return the unit of times that xarray holds, or that ends their name in pandas."""
    if not hasattr(ts, "to_numpy"):
        return ""
    if unit := ts.attrs.get("units") if is_xarray(ts) else None:
        return str(unit)
    name = getattr(ts, "name", None)
    ending = re.search(r"(?:[\[(/_]| in )\s*([^][()/_]+?)\s*[\])]?$", str(name or ""))
    return ending[1] if ending and in_seconds(ending[1]) else ""


def _check_clock(given: Any, name: str, ts: Any) -> None:
    """Warn if rows that are taken for the times `ts` are labelled with other times."""
    own = given.coords.get(given.dims[0]) if is_xarray(given) else given.index
    if own is None or isinstance(ts, range) or is_traced(ts) or np.shape(own) != np.shape(ts):
        return
    if np.asarray(own).dtype.kind == "f" and np.asarray(ts).dtype.kind in "iuf":
        own, ts = np.asarray(own), np.asarray(ts)
        if np.ptp(own - ts) > 1e-3 * np.ptp(ts):
            notice(
                f"the rows of {name} are labelled from {own[0]:g} to {own[-1]:g}, but were taken "
                f"for the times from {ts[0]:g} to {ts[-1]:g}; resample them if need be."
            )


def split_labels(given: Any, name: str, ts: Any = None) -> tuple[Any, Layout]:
    """Return the numbers in the argument `name`, and the layout that their labels describe.

    With `ts`, the numbers have a first axis of time, and a constant is repeated along that.
    """
    if not is_labelled(given):
        return given, Layout()
    if isinstance(given, np.ndarray | np.void):
        given = {field: given[field] for field in given.dtype.names or ()}
    if isinstance(given, Mapping):
        return _split_mapping(given, name, ts)
    if is_xarray(given):
        return _split_array(given, name, ts)
    if ts is not None:
        _check_clock(given, name, ts)
    labels = given.columns if _is_frame(given) else given.index if ts is None else [given.name]
    return given, Layout(tuple(labels) if all(isinstance(one, str) for one in labels) else ())


def arrange(given: Any, like: Layout, name: str, ts: Any = None, is_rate: bool = False) -> Any:
    """Return the numbers in the argument `name` in the order and the units of a layout.

    The layout does not know the units of a rate of change, which therefore keeps its own.
    """
    if not is_labelled(given):
        return given
    if isinstance(given, Mapping) and (like.columns or len(like.names) > 1 or len(given) > 1):
        given = select(given, like.names, name)
    values, own = split_labels(given, name, ts)
    leading = int(ts is not None or _is_frame(given))
    return find_arrangement(own, like, f"names in {name}", not is_rate).apply(values, leading)


def arrange_rates(given: Any, like: Layout, ts: Any) -> Any:
    """Return derivatives in the order of the states, if they are named like x, der(x) or dx/dt."""
    values, own = split_labels(given, "derivatives", ts)
    names = [re.sub(r"^der\((.+)\)$|^d(.+)/dt$", r"\1\2", drop_unit(name)) for name in own.names]
    if None in locate(names, like.names) and not len(own.variables) == len(like.variables) == 1:
        return values
    pairs = zip(own.variables, names, strict=False)
    variables = tuple(dataclasses.replace(variable, name=name) for variable, name in pairs)
    own = dataclasses.replace(own, columns=() if variables else (*names,), variables=variables)
    return find_arrangement(own, like, "derivatives", converts=False).apply(values, 1)


def select(given: Mapping[Any, Any], names: Sequence[str], name: str) -> Mapping[Any, Any]:
    """Return the items with these names, in this order. A mapping's own order means nothing."""
    keys = [*given]
    places = locate([*map(str, keys)], names)
    missing = [repr(wanted) for wanted, place in zip(names, places, strict=True) if place is None]
    require(not missing, f"{name} lacks {listing(missing, 8)}; give a value for each of these.")
    return {keys[place]: given[keys[place]] for place in places if place is not None} or given


def _split_mapping(given: Mapping[Any, Any], name: str, ts: Any) -> tuple[Any, Layout]:
    require(len(given), f"{name} is empty; give a value for each name, or leave it out.")
    parts, variables, coordinates, units = [], [], dict[str, Any](), dict[str, str]()
    for key, value in given.items():
        value, own = _split_array(value, key, ts) if is_xarray(value) else (value, Layout())
        if is_labelled(value) and hasattr(value, "index") and ts is not None:
            _check_clock(value, name, ts)
        if callable(value) and ts is not None:
            value = [value(t) for t in np.asarray(ts)]
        part = namespace(value).asarray(value)
        parts.append(part := part if part.ndim or ts is None else part.repeat(len(ts)))
        axes = own.variables[0].axes if len(own.variables) == 1 else ()
        variables.append(Variable(str(key), part.shape[ts is not None :], "", axes))
        coordinates |= own.coordinates
        units |= {str(key): unit for unit in own.units.values()}
    leading, xp = int(ts is not None), namespace(parts)
    require(
        len({part.shape[:leading] for part in parts}) == 1,
        f"the values in {name} have the shapes {listing(part.shape for part in parts)}; give each "
        "one row for each time.",
    )
    if len({part.shape for part in parts}) > 1:
        values = xp.concatenate(
            [part.reshape(*part.shape[:leading], -1) for part in parts], leading
        )
    else:
        values = parts[0] if len(parts) == 1 and variables[0].shape else xp.stack(parts, leading)
    if any(one.shape for one in variables):
        return values, Layout((), tuple(variables), coordinates, units=units)
    return values, Layout(tuple(one.name for one in variables), units=units)


def _split_array(given: Any, name: str, ts: Any) -> tuple[Any, Layout]:
    """Split an xarray `DataArray`, whose dimension of time may be any of its dimensions."""
    if ts is not None and given.dims:
        clocks = [*(ts.dims if is_xarray(ts) else ()), "time", "Time", "t", given.dims[0]]
        given = given.transpose(next(dim for dim in clocks if dim in given.dims), ...)
        _check_clock(given, name, ts)
    dims = given.dims[ts is not None :]
    ticks = {str(dim): given[dim].to_numpy() for dim in dims if dim in given.coords}
    shape, unit = given.shape[given.ndim - len(dims) :], str(given.attrs.get("units", ""))
    labels = ticks.get(str(dims[0]), ()) if dims else [given.name]
    names = tuple(map(str, labels)) if all(isinstance(one, str) for one in labels) else ()
    if names and dims:  # The first dimension counts named variables.
        dims, shape = dims[1:], shape[1:]
    elif dims:
        names = (given.name if isinstance(given.name, str) else name,)
    units = dict.fromkeys(names, unit) if unit else {}
    if not dims:
        return given.to_numpy(), Layout(names, units=units)
    coordinates = {dim: xs.astype(float) for dim, xs in ticks.items() if xs.dtype.kind in "iuf"}
    variables = tuple(Variable(own, shape, "", tuple(map(str, dims))) for own in names)
    return given.to_numpy(), Layout((), variables, coordinates, units=units)
