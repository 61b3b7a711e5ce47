"""All that a source holds, item by item, for a person to check."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jopinf.io.contents import Contents, Lazy
from jopinf.io.tables import Table

STEPS = 12  # of an array on the disk, whose range is looked at
MOST = 200  # columns


class Item(NamedTuple):
    """An array or a column. Its range is NaN if it has none, and may be `partial`."""

    name: str
    shape: tuple[int, ...] = ()
    unit: str = ""
    least: float = np.nan
    greatest: float = np.nan
    partial: bool = False
    left_out: str = ""  # the reason


def inventory(source: Contents | Table) -> list[Item]:
    if isinstance(source, Table):
        table = source.add_constants([*source.constants][:MOST])
        places = [*range(len(source.names))][:MOST]
        return [_column(table, j) for j in (*places, *range(len(source.names), len(table.names)))]
    arrays = source.visible
    lazy = {name: a for name, a in arrays.items() if isinstance(a, Lazy) and a.ndim}
    seen: dict[str, list[Any]] = {n: [*_range(a)] for n, a in arrays.items() if n not in lazy}
    seen |= {name: [] for name in lazy}
    reasons = dict(source.skipped)
    for share in np.linspace(0, 1, STEPS):  # all arrays of one step, which may share its file
        for name, array in lazy.items():
            first = int(name in source.late)
            try:
                seen[name] += _range(array[first + round(share * (len(array) - 1 - first))])
            except ValueError as error:
                reasons[name] = str(error)
    items = [
        Item(
            name + f" on {source.places.get(name)}s" * (name in source.places),
            tuple(array.shape),
            source.units.get(name, ""),
            *_range(seen[name] or np.nan),
            partial=name in lazy and len(array) > STEPS,
            left_out=reasons.pop(name, ""),
        )
        for name, array in arrays.items()
    ]
    return items + [Item(name, left_out=reason) for name, reason in reasons.items()]


def _column(table: Table, j: int) -> Item:
    reason = "" if j in table.stamps else table.asides.get(j, "")
    unit = "dates or clock times" if j in table.stamps else table.units[j] if table.units else ""
    values = table.values[:, j]
    return Item(table.names[j] or f"column {j}", values.shape, unit, *_range(values), False, reason)


def _range(values: Any) -> tuple[float, float]:
    values = np.asarray(values).real.astype(float)
    with warnings.catch_warnings(action="ignore"):  # about arrays that are all gaps
        return float(np.nanmin(values)), float(np.nanmax(values))
