"""Numbers that bring their own names: mappings, and the objects of pandas and xarray.

These are known by their attributes, so neither library is imported.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jopinf.data.layout import Layout, Variable
from jopinf.data.names import find_arrangement
from jopinf.errors import listing, require
from jopinf.model.tracing import namespace


def is_labelled(given: Any) -> bool:
    has_fields = isinstance(given, np.ndarray | np.void) and given.dtype.names is not None
    return has_fields or isinstance(given, Mapping) or hasattr(type(given), "loc")


def is_xarray(given: Any) -> bool:
    return hasattr(type(given), "dims")  # A data frame offers each column as its own attribute.


def _is_frame(given: Any) -> bool:
    return hasattr(type(given), "columns")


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
    labels = given.columns if _is_frame(given) else given.index if ts is None else [given.name]
    return given, Layout(tuple(labels) if all(isinstance(one, str) for one in labels) else ())


def arrange(given: Any, like: Layout, name: str, ts: Any = None, is_rate: bool = False) -> Any:
    """Return the numbers in the argument `name` in the order and the units of a layout.

    The layout does not know the units of a rate of change, which therefore keeps its own.
    """
    if not is_labelled(given):
        return given
    if isinstance(given, Mapping) and like.names:
        given = _select(given, like)
    values, own = split_labels(given, name, ts)
    leading = int(ts is not None or _is_frame(given))
    return find_arrangement(own, like, f"names in {name}", not is_rate).apply(values, leading)


def _select(given: Mapping[Any, Any], like: Layout) -> Mapping[Any, Any]:
    """Leave out what a larger data set holds besides the wanted names."""
    return {name: given[name] for name in like.names} if {*like.names} <= {*given} else given


def _split_mapping(given: Mapping[Any, Any], name: str, ts: Any) -> tuple[Any, Layout]:
    require(len(given), f"{name} is empty; give a value for each name, or leave it out.")
    parts, variables, coordinates, units = [], [], dict[str, Any](), dict[str, str]()
    for key, value in given.items():
        value, own = _split_array(value, key, ts) if is_xarray(value) else (value, Layout())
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
