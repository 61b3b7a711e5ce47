"""A list of the arrays or columns in a file, with their ranges, for `jopinf inspect`."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jopinf.io.contents import Contents, LazyArray
from jopinf.io.tables import Table

# The range of an array that stays on the disk is taken from this many slices along its first axis.
SAMPLED_STEPS = 12
# At most this many columns are listed, and as many constants.
MAX_COLUMNS = 200


class Item(NamedTuple):
    """The description of one array or column.

    Attributes:
        name: The name, with "on points" or "on cells" for a field on a mesh.
        shape: The shape as stored.
        unit: The unit, or an empty string.
        least: The smallest value, or NaN if there are no values.
        greatest: The largest value, or NaN if there are no values.
        partial: Whether the range comes from only `SAMPLED_STEPS` slices of the array.
        left_out: The reason why the item is not read, or an empty string.
    """

    name: str
    shape: tuple[int, ...] = ()
    unit: str = ""
    least: float = np.nan
    greatest: float = np.nan
    partial: bool = False
    left_out: str = ""


def list_items(source: Contents | Table) -> list[Item]:
    """Describe each array or column of a file, including those that are left out."""
    if isinstance(source, Table):
        table = source.add_constants([*source.constants][:MAX_COLUMNS])
        columns = [*range(len(source.names))][:MAX_COLUMNS]
        return [
            _describe_column(table, j)
            for j in (*columns, *range(len(source.names), len(table.names)))
        ]
    arrays = source.visible
    lazy = {name: a for name, a in arrays.items() if isinstance(a, LazyArray) and a.ndim}
    extremes: dict[str, list[Any]] = {
        n: [*_find_range(a)] for n, a in arrays.items() if n not in lazy
    }
    extremes |= {name: [] for name in lazy}
    reasons = dict(source.skipped)
    # All arrays are read for one step before the next, since they may share that step's file.
    for fraction in np.linspace(0, 1, SAMPLED_STEPS):
        for name, array in lazy.items():
            first = int(name in source.missing_at_start)
            try:
                extremes[name] += _find_range(
                    array[first + round(fraction * (len(array) - 1 - first))]
                )
            except ValueError as error:
                reasons[name] = str(error)
    items = [
        Item(
            f"{name} on {source.places[name]}s" if name in source.places else name,
            tuple(array.shape),
            source.units.get(name, ""),
            *_find_range(extremes[name] or np.nan),
            partial=name in lazy and len(array) > SAMPLED_STEPS,
            left_out=reasons.pop(name, ""),
        )
        for name, array in arrays.items()
    ]
    return items + [Item(name, left_out=reason) for name, reason in reasons.items()]


def _describe_column(table: Table, j: int) -> Item:
    reason = "" if j in table.stamps else table.excluded.get(j, "")
    unit = "dates or clock times" if j in table.stamps else table.units[j] if table.units else ""
    values = table.values[:, j]
    return Item(
        table.names[j] or f"column {j}", values.shape, unit, *_find_range(values), False, reason
    )


def _find_range(values: Any) -> tuple[float, float]:
    """Return the smallest and the largest real part, ignoring NaN."""
    values = np.asarray(values).real.astype(float)
    # NumPy would warn about an array that holds only NaN.
    with warnings.catch_warnings(action="ignore"):
        return float(np.nanmin(values)), float(np.nanmax(values))
