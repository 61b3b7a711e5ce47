"""Tables with a row for each point of a mesh, as ParaView, Fluent and COMSOL export them.

`reading` calls `read_point_table` to convert such a table into `Contents` with fields on a cloud of
points. The table may hold one snapshot, the rows of all points for each time, or a column for each
time.
"""

import collections
import re
import zlib

import numpy as np

from jopinf.data.layout import Mesh
from jopinf.data.time_names import simplify_name
from jopinf.data.units import in_seconds
from jopinf.errors import require
from jopinf.io.contents import Contents
from jopinf.io.series import from_steps
from jopinf.io.table_runs import list_time_columns
from jopinf.io.tables import COORDINATE, Table

# Columns with such a name, or without a name among named ones, hold labels and not fields.
_LABEL = re.compile(r"vtk.*|block ?name|")
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
# A wider table more likely has a column for each entry of the state.
MAX_COLUMNS = 500


def read_point_table(table: Table, in_series: bool = False) -> Contents | None:
    """Return the fields in a table of points, or None if the rows are not points.

    A column of times must repeat each time equally often, and then gives a series of steps. Columns
    called just x, y and z could be states. They count as coordinates only if the table has such a
    column of times, or is one file of a series (`in_series`).
    """
    if series := _read_time_columns(table):
        return series
    if len(table.names) > MAX_COLUMNS or table.stamps or table.constants:
        return None
    names = [simplify_name(name) for name in table.names]
    time_columns = list_time_columns(table)
    time_column = next(iter(time_columns), None)
    ts = np.zeros(len(table.values)) if time_column is None else table.values[:, time_column]
    times, counts = np.unique(ts, return_counts=True)
    if (counts.min() < 2 and (time_columns or not in_series)) or np.ptp(counts):
        return None
    coordinate_matches = {
        j: match for j, name in enumerate(names) if (match := COORDINATE.fullmatch(name))
    }
    # This maps each axis of space (0, 1 or 2) to its column.
    axis_columns = {
        "012xyz".index(m["after"] or m["before"]) % 3: j for j, m in coordinate_matches.items()
    }
    if not axis_columns and (in_series or time_columns):
        axis_columns = {
            "xyz".index(name): j for j, name in enumerate(names) if name in ("x", "y", "z")
        }
    numbered = [j for j in range(len(names)) if table.is_node_number_column(j)]
    if not axis_columns and times.size > 1:
        position_columns = [
            j for j in range(len(names)) if table.is_position_column(j) and j not in numbered
        ]
        axis_columns = dict(enumerate(position_columns[:3]))
    if not (axis_columns or in_series or (numbered and time_columns)):
        return None
    labels = [j for j, name in enumerate(names) if _LABEL.fullmatch(name) and any(names)]
    labels += [*numbered, *table.excluded]
    field_columns = sorted(
        set(range(len(names))) - {*axis_columns.values(), *time_columns, *labels, *table.params}
    )
    time = table.time if time_column is None else (0.0, table.find_time_unit(time_column))

    def build_step(i: int) -> Contents:
        rows = _allow_gaps(table.take(ts == times[i]))
        contents = _build_snapshot(rows, axis_columns, field_columns)
        contents.skipped |= {table.names[j]: "labels or text" for j in labels}
        contents.units |= {
            n: unit for n, unit in zip(table.names, table.units, strict=False) if unit
        }
        contents.params = [table.names[j] for j in table.params]
        contents.arrays |= {table.names[j]: np.array(table.values[0, j]) for j in table.params}
        if time is not None:
            value, contents.units["time"] = time
            contents.arrays["time"] = np.array(value if time_column is None else times[i])
        return contents

    if times.size == 1:
        return build_step(0)
    return from_steps(build_step, [f"t = {t:g}" for t in times])


def _read_time_columns(table: Table) -> Contents | None:
    """Return the series in a table that has a column for each field and time, or else None.

    The coordinates come first. The other columns have names such as `T (K) @ t=0.1`, `t=0.1` or
    `0.1`. COMSOL's names contain spaces, so they are taken from the whole title line.
    """
    # Without this test, the pattern below would take minutes on a wide header.
    title = table.title if " @ t=" in table.title else ""
    headings = re.findall(rf"(\S+(?: \([^@]*?\))?) @ t=({_NUMBER})", title)
    coordinate_count, time_unit = len(table.names) - len(headings), ""
    if not headings:
        coordinate_count = next(
            (j for j, n in enumerate(table.names) if not _is_axis(n)), len(table.names)
        )
        names = table.names[coordinate_count:] if 0 < coordinate_count <= 3 else []
        matches = [
            re.fullmatch(rf"(?:(.*?)[ _@]*\b(?:t|time) ?= ?)?({_NUMBER}) ?(\w*)", n) for n in names
        ]
        matches = [m if m and (not m[3] or in_seconds(m[3])) else None for m in matches]
        if all(matches):
            headings = [(m[1] or "states", m[2]) for m in matches if m]
        time_unit = next((m[3] for m in matches if m), "")
    ts = np.unique([float(time) for _, time in headings])
    if ts.size < 2 or coordinate_count < 0:
        return None
    contents, columns = Contents(), collections.defaultdict(list)
    for j, (label, _) in enumerate(headings, coordinate_count):
        columns[label].append(j)
    for label, index in columns.items():
        require(
            np.array_equal([float(headings[j - coordinate_count][1]) for j in index], ts),
            f"the times of {label!r} in the header do not increase; export one run to each file.",
        )
        name, _, unit = label.removesuffix(")").partition(" (")
        contents.arrays[name], contents.units[name] = _allow_gaps(table).columns(index).T, unit
        contents.axis_names[name] = ["time", ""]
    contents.strings["state_names"] = tuple(contents.arrays)
    if coordinate_count:
        axes = list(range(min(coordinate_count, 3)))
        _attach_points(contents, table.columns(axes), axes)
    contents.arrays["time"], contents.axis_names["time"] = ts, ["time"]
    contents.units["time"] = time_unit
    return contents


def _is_axis(name: str) -> bool:
    """Return whether a column's name is that of a coordinate."""
    name = simplify_name(name)
    return name in ("x", "y", "z", "r") or bool(COORDINATE.fullmatch(name))


def _allow_gaps(table: Table) -> Table:
    """Return the bare table, in which NaN is not a fault but marks a point without a value."""
    faults = {j: fault for j, fault in table.faults.items() if "'nan'" not in fault.lower()}
    return Table(table.names, table.values, faults)


def _attach_points(contents: Contents, coordinates: np.ndarray, axes: list[int]) -> None:
    """Put all arrays of `contents` on points that have these coordinates along these axes."""
    points = np.zeros((len(coordinates), 3))
    points[:, axes] = coordinates
    contents.places = dict.fromkeys(contents.arrays, "point")
    contents.mesh, contents.mesh_checksum = lambda: Mesh({"point": points}), zlib.crc32(points.data)


def _build_snapshot(
    table: Table, axis_columns: dict[int, int], field_columns: list[int]
) -> Contents:
    """Return the fields in the rows of one time.

    Args:
        table: The rows.
        axis_columns: The column of coordinates for each axis of space.
        field_columns: The columns that hold fields.
    """
    contents = Contents()
    if not any(table.names):
        contents.add("array", table.columns(field_columns).squeeze())
        return contents
    groups: dict[str, list[int]] = {}
    for j in field_columns:
        groups.setdefault(re.sub(r":\d$", "", table.names[j]), []).append(j)
        contents.arrays[table.names[j]] = table.columns([j])[:, 0]
    for name, columns in groups.items():
        # ParaView writes the components of a vector as U:0, U:1 and U:2.
        if len(columns) > 1:
            contents.arrays[name] = table.columns(columns)
            contents.hidden.update(table.names[j] for j in columns)
    if axis_columns:
        _attach_points(contents, table.columns(list(axis_columns.values())), list(axis_columns))
    return contents
