"""The class `Table`, and the readers of text tables and Excel workbooks.

A plain table of finite numbers is read by NumPy. Any other goes through a slower parser, which
finds the delimiter and the first row of data, and records bad cells without refusing the file.
`text` splits the lines and parses the numbers, and `headers` interprets the lines above the data.
"""

import contextlib
import dataclasses
import io
import itertools
import pathlib
import re
import statistics
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.time_names import is_time_name, parse_time_unit, simplify_name
from jopinf.data.units import find_unit_in_name
from jopinf.errors import format_list, notice, require
from jopinf.io.dates import STAMP
from jopinf.io.headers import TableHeader, parse_header
from jopinf.io.text import (
    NUMBER,
    Row,
    find_decimal_mark,
    measure_width,
    normalise_typography,
    open_unpacked,
    parse_number,
    read_text,
    split_cells,
)
from jopinf.io.times import is_position_name

# A spreadsheet's error value, such as #N/A, is a bad cell and no comment.
_COMMENT = re.compile(r"^\s*\"?(?!#(N/A|[A-Z/0]+[!?]))(#|%|//|!|@|```)+")
# The name of a column of coordinates, such as "Points:0" or "x-coordinate". The group that matches
# gives the axis.
COORDINATE = re.compile(
    r"(points?|cell ?centers?|coordinates?|coords?)[:_ ]?(?P<after>[012xyz])"
    r"|(?P<before>[xyz])[-_ ]?coord\w*"
)
_NODE_NUMBER = re.compile(r"(node|cell|point|element)[_ ]?(number|id|label|type)?")
# None stands for any white space.
_DELIMITERS = (";", "\t", ",", "|", None)
# OpenFOAM, instruments, NetCDF and others write these numbers in place of a missing value.
_HUGE_MARKERS = np.array([1e300, 1.79769e308, 9.9e37, 9.91e37, 9.96921e36, 3.40282e38])
_SMALL_MARKERS = (-999, -9999, -99999)


class Constant(NamedTuple):
    """A number that a file holds beside its columns, such as a parameter of a Modelica model.

    Attributes:
        value: The number.
        unit: The unit, or an empty string.
        is_alias: Whether the constant is only another name for one that the file also holds.
    """

    value: float
    unit: str
    is_alias: bool


@dataclasses.dataclass
class Table:
    """Columns of numbers, with their names and the information in the file's header.

    Columns are identified by their number from 0. A bad cell raises an error only when `columns` is
    asked for its column, so that unused columns may hold anything.

    Attributes:
        names: The name of each column, or an empty string.
        values: The numbers, with NaN for cells that hold none.
        faults: For each column with a bad cell, the error message that describes the first.
        texts: The cells of each column that holds no number at all.
        excluded: The columns that are not states unless the user chooses them, each with the
            reason. The reason is empty for the labels of runs, which need no warning.
        stamps: The cells of each column that holds dates or times of day.
        units: The unit of each column. The sequence may be empty if the file gives no units.
        step: The time step in seconds, if a setting in the header gives one.
        start: The first time in seconds that goes with `step`.
        time: The time of the whole table and its unit, if the header gives one.
        title: The last line above the numbers.
        params: The columns that hold the parameters of the run.
        constants: The numbers that have no column, by name.
    """

    names: list[str]
    values: Float[np.ndarray, "rows columns"]
    faults: dict[int, str] = dataclasses.field(default_factory=dict)
    texts: dict[int, Sequence[str]] = dataclasses.field(default_factory=dict)
    excluded: dict[int, str] = dataclasses.field(default_factory=dict)
    stamps: dict[int, Sequence[str]] = dataclasses.field(default_factory=dict)
    units: Sequence[str] = ()
    step: float | None = None
    start: float = 0.0
    time: tuple[float, str] | None = None
    title: str = ""
    params: Sequence[int] = ()
    constants: dict[str, Constant] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        names = f" ({format_list(map(repr, self.names), 20)})" if any(self.names) else ""
        constants = format_list(map(repr, self.constants), 20)
        constants = f", and the constants {constants}" if constants else ""
        return f"{len(self.values)} rows of {len(self.names)} columns{names}{constants}"

    def take(self, rows: Any) -> "Table":
        """Return the table with only these rows."""
        stamps, texts = (
            {j: np.array(cells)[rows].tolist() for j, cells in columns.items()}
            for columns in (self.stamps, self.texts)
        )
        return dataclasses.replace(self, values=self.values[rows], stamps=stamps, texts=texts)

    def add_constants(self, names: Iterable[Any]) -> "Table":
        """Return the table with a column for each of these names that is one of its constants."""
        added = {name: self.constants[name] for name in names if name in self.constants}
        if not added:
            return self
        values = np.tile([constant.value for constant in added.values()], (len(self.values), 1))
        return dataclasses.replace(
            self,
            names=[*self.names, *added],
            values=np.hstack([self.values, values]),
            units=[*self.units, *(constant.unit for constant in added.values())],
            constants={
                name: constant for name, constant in self.constants.items() if name not in added
            },
        )

    def find_unit(self, j: int) -> str:
        """Return the unit of column `j` from the row of units or from its name, or else ""."""
        return (self.units[j] if self.units else "") or find_unit_in_name(self.names[j])

    def find_time_unit(self, j: int) -> str:
        """Return the unit of time of column `j` from the row of units or its name, or else ""."""
        # With a name for times as the stem, `parse_time_unit` accepts unknown units too.
        stem = "time" if is_time_name(self.names[j]) else ""
        unit = self.units[j] if self.units else ""
        return parse_time_unit(f"{stem} ({unit})") or parse_time_unit(self.names[j])

    def is_position_column(self, j: int) -> bool:
        """Return whether the name of column `j` suggests a coordinate or a node's number."""
        name = simplify_name(self.names[j])
        # A name such as x0 more likely stands for an initial value.
        is_position = is_position_name(name) and not name.endswith("0")
        return bool(is_position or COORDINATE.fullmatch(name) or self.is_node_number_column(j))

    def is_node_number_column(self, j: int) -> bool:
        """Return whether the name of column `j` suggests that it numbers nodes or cells."""
        return bool(_NODE_NUMBER.fullmatch(simplify_name(self.names[j])))

    def columns(self, index: Any) -> Float[np.ndarray, "rows chosen"]:
        """Return the columns with these numbers, or raise `ValueError` if one has a bad cell."""
        index = np.asarray(index, int)
        for j in sorted(self.faults):
            require(j not in index, self.faults[j])
        # Adjacent columns are taken as a slice, which avoids a copy.
        are_adjacent = index.size and (np.diff(index) == 1).all()
        return self.values[:, slice(index[0], index[-1] + 1) if are_adjacent else index]


def read_table(path: pathlib.Path, decimal: str | None = None) -> Table:
    """Read a text table, which may be compressed. A last row that is cut short is left out."""
    table = None if decimal == "," else _read_plain_table(path)
    if table is None:
        table = _read_general_table(path, read_text(path), decimal)
    if _ends_within_a_number(path):
        notice(f"left out the last row of {path}, which ends in the middle of a number.")
        table = table.take(slice(-1))
    return table


def _ends_within_a_number(path: pathlib.Path) -> bool:
    """Return whether the file seems to be cut off in the middle of its last number.

    The last line must lack a line end. Its last number must also have fewer characters from the
    decimal point on than those of the eight lines above, which must all have equally many.
    """
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - 2**16))
        *lines, last = file.read().splitlines(keepends=True)[-9:] or [b""]
    last_numbers = [re.search(rb"\d(\.\d*(?:[eE][-+]?\d*)?)?\s*$", line) for line in [*lines, last]]
    if len(lines) < 8 or last[-1:].isspace() or not all(last_numbers):
        return False
    *usual_lengths, last_length = (len(end[1] or b"") for end in last_numbers if end)
    return len(set(usual_lengths)) == 1 and last_length < usual_lengths[0] > 3


def read_workbook(path: pathlib.Path, sheet: str | None = None) -> Table:
    """Read the named sheet of an Excel workbook, or else the first that holds numbers."""
    import openpyxl

    try:
        # openpyxl warns about styles, which do not matter here.
        with warnings.catch_warnings(action="ignore"), open(path, "rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {worksheet.title: list(worksheet.values) for worksheet in book.worksheets}
    except (OSError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is a damaged Excel workbook ({error}); save it again.") from error
    texts = {
        name: [[" ".join(str("" if c is None else c).split()) for c in row] for row in rows]
        for name, rows in sheets.items()
    }
    numeric_sheets = [name for name, rows in texts.items() if sum(map(_has_number, rows)) > 1]
    require(
        sheet in sheets if sheet else numeric_sheets,
        f"the Excel workbook {path} has the sheets {list(sheets)}; name one that holds numbers, as "
        f"{path}:SHEET.",
    )
    if not sheet and len(numeric_sheets) > 1:
        notice(f"took the first of the sheets {numeric_sheets}; choose one as {path}:SHEET.")
    rows = texts[sheet or numeric_sheets[0]]
    return _read_general_table(
        path, normalise_typography("\n".join(map("\t".join, rows))), None, ["\t"]
    )


def _read_plain_table(path: pathlib.Path) -> Table | None:
    """Read a table of finite numbers with NumPy, or return None if it needs the general parser.

    The general parser is needed for bad cells, for markers of missing values, for a first row that
    may number the columns, and for lines above the numbers that may be data or give no names.
    """
    above: list[str] = []
    with (
        contextlib.suppress(ValueError),
        io.TextIOWrapper(open_unpacked(path), "utf-8-sig") as file,
    ):
        for line in itertools.islice(file, 200):
            if re.match(r"\s*[+-]?\.?\d", line):
                break
            above.append(normalise_typography(line.rstrip("\n")))
        else:
            return None
        delimiter = next((d for d in _DELIMITERS[:-1] if d in line), None)
        lines = itertools.chain([line], file)
        values = np.loadtxt(lines, comments=None, delimiter=delimiter, ndmin=2)
        width, above = values.shape[1], [line for line in above if line.strip()]
        has_column_numbers = width > 2 and (values[0] == np.arange(width)).all()
        if has_column_numbers or not np.abs([values.min(), values.max()]).max() < 1e30:
            return None
        if values.min() in _SMALL_MARKERS:
            return None
        for line in above:
            cells = [] if _COMMENT.match(line) else split_cells(line, delimiter)
            if any(cells) and not is_time_name(cells[0]) and _is_data(cells, width, []):
                return None
        above = [_COMMENT.sub("", line) for line in above]
        names, units, step, start, time = parse_header(above, width, delimiter)
        if len(names) == width and (any(names) or not above):
            title = "".join(above[-1:])
            return Table(names, values, units=units, step=step, start=start, time=time, title=title)
    return None


def _read_general_table(
    path: pathlib.Path, text: str, decimal: str | None, delimiters: Sequence[Any] = _DELIMITERS
) -> Table:
    """Parse a table cell by cell, whatever its delimiter, its header and its bad cells.

    `path` serves only for messages. The table's width is the most common one among the rows that
    hold a number.
    """
    lines = list(enumerate(re.split(r"\r\n|\r|\n", text), 1))
    require(
        len(re.findall(r"(?im)^\s*ZONE\b", text)) < 2,
        f"{path} is a Tecplot file of several zones; export its fields as VTK, HDF5 or text.",
    )
    comments = {n: line[match.end() :] for n, line in lines if (match := _COMMENT.match(line))}
    lines = [(n, line) for n, line in lines if n not in comments and line.strip()]
    last_lines = [line for _, line in lines[-50:]]
    delimiter = max(delimiters, key=lambda mark: _score_delimiter(last_lines, mark, decimal))
    rows = [(n, cells) for n, line in lines if any(cells := split_cells(line, delimiter))]
    widths = [measure_width(cells) for _, cells in rows if _has_number(cells)]
    require(text.strip(), f"{path} is empty, so it holds no table; write or copy it again.")
    require(
        widths or len(lines) > 2,
        f"{path} is empty but for a header, so it holds no table; write or copy it again.",
    )
    require(widths, f"{path} holds no table of numbers; export it as VTK, HDF5, NetCDF or text.")
    width = statistics.mode(widths)

    if (first := _find_first_data_row(rows, width)) is None:
        raise ValueError(f"{path} holds no row of {width} numbers; check its delimiters.")
    first_line, _ = rows[first]
    previous_line, previous_cells = rows[first - 1] if first else (0, [])
    above = [line for n, line in sorted([*lines, *comments.items()]) if n < first_line]
    header = parse_header(above, width, delimiter)
    names = header.names
    lacks_one_name = not any(names) and len(previous_cells) == width - 1
    if (
        lacks_one_name
        and any(map(is_time_name, previous_cells))
        and all(cells[0].isdigit() for _, cells in rows[first:])
    ):
        # R and data frames print no name above their row numbers.
        names = ["", *previous_cells]
    if previous_cells == names == [str(j) for j in range(width)]:
        notice(
            f"took row {previous_line} of {path} for the columns' numbers; if it is data, write "
            "its first cell as 0.0."
        )
    # Logs that were appended to one another repeat their header among the data.
    header_rows = [split_cells(line, delimiter) for line in above[-2:]]
    rows = [(n, cells) for n, cells in rows[first:] if cells not in header_rows]
    known_names = {*filter(None, names)}
    for n, cells in rows:
        require(
            cells[0] not in known_names or sorted(cells) != sorted(names),
            f"{path}, row {n} names the columns again in another order; split the file there.",
        )
    table = _parse_rows(path, header._replace(names=names), rows, delimiter, decimal)
    return dataclasses.replace(table, title="".join(above[-1:]))


def _find_first_data_row(rows: list[Row], width: int) -> int | None:
    """Return the index of the first row of data, or None if there is none.

    A row that begins with a word may be data or a setting. It is taken for a setting if a row
    without numbers, such as the names, follows within about 50 rows.
    """
    first = None
    for i, (_, cells) in enumerate(rows):
        if not _has_number(cells):
            first = None
        elif _is_data(cells, width, rows[i + 1 : i + 2]):
            first = i if first is None else first
            if _is_value(next(filter(None, cells))) or i > first + 50:
                break
    return first


def _parse_rows(
    path: pathlib.Path, header: TableHeader, rows: list[Row], delimiter: Any, decimal: str | None
) -> Table:
    """Convert the rows of data into a `Table`, without the columns that are entirely blank.

    Markers of missing values and time stamps become NaN. The first bad cell of each column is
    described in the table's `faults`.
    """
    names, width = header.names, len(header.names)
    for n, cells in rows:
        require(
            measure_width(cells) <= width
            and (delimiter or len(cells) == width)
            and (len(cells) >= width or _has_number(cells)),
            f"{path}, row {n} has {measure_width(cells)} cells where the table has {width}; "
            "complete or remove that row, or start it with #.",
        )
    mark = decimal or find_decimal_mark(path, rows, delimiter)
    columns = zip(*((cells + [""] * width)[:width] for _, cells in rows), strict=True)
    used_columns = [(j, cells) for j, cells in enumerate(columns) if names[j] or any(cells)]
    values = np.array([[parse_number(cell, mark) for cell in cells] for _, cells in used_columns]).T
    faults, marker_columns = {}, []
    stamps: dict[int, Sequence[str]] = {}
    text_columns: dict[int, Sequence[str]] = {}
    for column, (j, texts) in enumerate(used_columns):
        if (is_marked := _is_marker(values[:, column])).all():
            marker_columns.append(column)
        # A column holds time stamps if most of its last nine cells do.
        if 2 * sum(map(bool, map(STAMP.fullmatch, texts[-9:]))) > len(texts[-9:]):
            stamps[column], is_marked = texts, np.ones_like(is_marked)
        values[is_marked, column] = np.nan
        is_finite = np.isfinite(values[:, column])
        # A column that holds "nan" throughout is a gap in the field, which a fit leaves out.
        if is_finite.all() or all(cell.lower() == "nan" for cell in texts):
            continue
        bad_row = is_finite.argmin()
        (n, _), cell = rows[bad_row], texts[bad_row]
        problem = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
        if is_marked[bad_row] and column not in stamps:
            problem = f"holds {cell!r}, which marks a missing value"
        name = f" ({names[j]!r})" if names[j] else ""
        faults[column] = (
            f"{path}, row {n}, column {j + 1}{name} {problem}; fill it in, or remove the row."
        )
        if column in marker_columns or column in stamps:
            faults[column] = (
                f"{path}, column {j + 1}{name} holds no numbers but {cell!r} and the like; choose "
                "other columns."
            )
        if np.isnan(values[:, column]).all() and column not in marker_columns:
            text_columns[column] = texts
    names, units = ([[*labels, ""][j] for j, _ in used_columns] for labels in (names, header.units))
    excluded = dict.fromkeys(marker_columns, "holding only a marker for no value")
    excluded |= dict.fromkeys(text_columns, "text")
    return Table(
        names,
        values,
        faults=faults,
        texts=text_columns,
        excluded=excluded,
        stamps=stamps,
        units=units,
        step=header.step,
        start=header.start,
        time=header.time,
    )


def _is_marker(column: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Return for each value whether it is a marker for a missing value.

    A small marker such as -999 counts only if it is more than twice as large as all other values.
    """
    is_huge = np.isclose(np.abs(column[:, None]) / _HUGE_MARKERS, 1, 1e-4).any(1)
    is_small = np.isin(column, _SMALL_MARKERS)
    others = np.abs(column[~is_huge & ~is_small & np.isfinite(column)])
    return is_huge | (is_small & (np.abs(column) > 2 * others.max(initial=0)))


def _is_value(cell: str) -> bool:
    """Return whether a cell holds a number or a time stamp."""
    return bool(NUMBER.fullmatch(cell) or STAMP.fullmatch(cell))


def _count_values(cells: list[str]) -> int:
    return sum(map(_is_value, cells))


def _has_number(cells: list[str]) -> bool:
    """Return whether any cell holds a number or a time stamp."""
    return any(map(_is_value, cells))


def _score_delimiter(lines: list[str], delimiter: str | None, decimal: str | None) -> float:
    """Return a score of how well a delimiter splits these lines. The highest score wins.

    The score is the share of cells that are numbers or time stamps. It rises by 0.5 if the lines
    split into several cells, and by 0.2 for a semicolon or a tab, which rarely occur by chance.
    """
    rows = [[cell for cell in split_cells(line, delimiter) if cell] for line in lines]
    cells = [cell for row in rows for cell in row]
    if not cells or (delimiter and delimiter == decimal and not any('"' in line for line in lines)):
        return -1
    # A cell that cannot be parsed gives NaN, which differs from itself.
    readable = sum(
        any(parse_number(cell, mark) == parse_number(cell, mark) for mark in ".,") for cell in cells
    )
    readable += sum(bool(STAMP.fullmatch(cell)) for cell in cells)
    does_split = np.median([len(row) for row in rows]) > 1
    is_deliberate = delimiter in (";", "\t") and delimiter in lines[-1]
    return readable / len(cells) + 0.5 * does_split + 0.2 * is_deliberate


def _is_data(cells: list[str], width: int, following: list[Row]) -> bool:
    """Return whether a row can be the first row of data.

    A row with a bad cell can, so that the cell is reported and not dropped with the header.
    `following` holds the next row, if there is one.
    """
    filled = [cell for cell in cells if cell]
    next_cells = [cell for _, row in following for cell in row]
    value_count = _count_values(filled)
    # A data frame names its columns 0, 1, 2, … by default. Above whole numbers, that may be data.
    is_numbering = filled[0] == "0" and filled == [str(j) for j in range(len(filled))]
    precedes_integers = all(cell.isdigit() for cell in next_cells if cell)
    if measure_width(cells) > 2 and is_numbering and not precedes_integers:
        return False
    if value_count == len(filled):
        return value_count > 1 or width == 1 or _count_values(next_cells) >= width
    if not _is_value(filled[0]):
        return 2 * value_count > width >= measure_width(cells) and not is_time_name(filled[0])
    return measure_width(cells) == width and not any(map(is_time_name, filled))
