"""Text tables as people save them."""

import contextlib
import dataclasses
import io
import itertools
import pathlib
import re
import statistics
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jopinf.errors import listing, notice, require
from jopinf.io.text import NUMBER, Row, cells_of, decimal_mark, decoded, number, opened, tidied
from jopinf.io.times import is_time_name

# A spreadsheet's error value, such as #N/A, is a bad cell and no comment.
_COMMENT = re.compile(r"^\s*\"?(?!#(N/A|[A-Z/0]+[!?]))(#|%|//|!|@|```)+")
_DELIMITERS = (";", "\t", ",", "|", None)
_PROSE = re.compile(r"at|of|the|for|over|each|with|and|versus|vs\.?|against|\w+:")


@dataclasses.dataclass
class Table:
    """Columns of numbers. A column with a bad cell has its first one described in `faults`.

    The columns in `words` hold no number at all.
    """

    names: list[str]
    values: Float[np.ndarray, "rows columns"]
    faults: dict[int, str] = dataclasses.field(default_factory=dict)
    words: Sequence[int] = ()

    def __str__(self) -> str:
        names = f" ({listing(map(repr, self.names), 20)})" * any(self.names)
        return f"{len(self.values)} rows of {len(self.names)} columns{names}"

    def columns(self, index: Any) -> Float[np.ndarray, "rows chosen"]:
        index = np.asarray(index, int)
        for j in sorted(self.faults):
            require(j not in index, self.faults[j])
        adjacent = index.size and (np.diff(index) == 1).all()  # which spares a copy
        return self.values[:, slice(index[0], index[-1] + 1) if adjacent else index]


def read_table(path: pathlib.Path, decimal: str | None = None) -> Table:
    return (decimal != "," and _plain_table(path)) or _any_table(path, decoded(path), decimal)


def read_workbook(path: pathlib.Path, sheet: str | None = None) -> Table:
    """The named sheet of an Excel workbook, or the first with numbers."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"), open(path, "rb") as file:  # about styles
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {page.title: list(page.values) for page in book.worksheets}
    except (OSError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is a damaged Excel workbook ({error}); save it again.") from error
    numeric = {
        n: [r for r in rows if {int, float} & set(map(type, r))] for n, rows in sheets.items()
    }
    filled = [name for name, rows in numeric.items() if len(rows) > 1]
    require(
        sheet in sheets if sheet else filled,
        f"the Excel workbook {path} has the sheets {list(sheets)}; name one that holds numbers, as "
        f"{path}:SHEET.",
    )
    if not sheet and len(filled) > 1:
        notice(f"took the first of the sheets {filled}; choose one as {path}:SHEET.")
    chosen = sheets[sheet or filled[0]]
    rows = [[" ".join(str("" if c is None else c).split()) for c in row] for row in chosen]
    return _any_table(path, tidied("\n".join(map("\t".join, rows))), None, ["\t"])


def _plain_table(path: pathlib.Path) -> Table | None:
    """Finite numbers under a header or none, at NumPy's speed. None for any other file."""
    above: list[str] = []
    with contextlib.suppress(ValueError), io.TextIOWrapper(opened(path), "utf-8-sig") as file:
        for line in itertools.islice(file, 200):
            if re.match(r"\s*[+-]?\.?\d", line):
                break
            above.append(tidied(line.rstrip("\n")))
        else:
            return None
        delimiter = next((d for d in _DELIMITERS[:-1] if d in line), None)
        lines = itertools.chain([line], file)
        values = np.loadtxt(lines, comments=None, delimiter=delimiter, ndmin=2)
        width, above = values.shape[1], [line for line in above if line.strip()]
        numbered = width > 2 and (values[0] == np.arange(width)).all()
        if numbered or not np.isfinite(values.sum()) or "@ t=" in "".join(above[-1:]):
            return None
        for line in above:
            cells = [] if _COMMENT.match(line) else cells_of(line, delimiter)
            if any(cells) and not is_time_name(cells[0]) and _is_data(cells, width, []):
                return None
        names = _header([_COMMENT.sub("", line) for line in above], width, delimiter)
        return Table(names, values) if len(names) == width and (any(names) or not above) else None
    return None


def _any_table(
    path: pathlib.Path, text: str, decimal: str | None, delimiters: Sequence[Any] = _DELIMITERS
) -> Table:
    lines = list(enumerate(re.split(r"\r\n|\r|\n", text), 1))
    require(
        len(re.findall(r"(?im)^\s*ZONE\b", text)) < 2,
        f"{path} is a Tecplot file of several zones; export its fields as VTK, HDF5 or text.",
    )
    comments = {n: line[match.end() :] for n, line in lines if (match := _COMMENT.match(line))}
    lines = [(n, line) for n, line in lines if n not in comments and line.strip()]
    last = [line for _, line in lines[-50:]]
    delimiter = max(delimiters, key=lambda mark: _fitness(last, mark, decimal))
    rows = [(n, cells) for n, line in lines if any(cells := cells_of(line, delimiter))]
    widths = [_width(cells) for _, cells in rows if _has_number(cells)]
    require(widths, f"{path} holds no table of numbers; export it as VTK, HDF5, NetCDF or text.")
    width = statistics.mode(widths)

    starts = (i for i, (_, row) in enumerate(rows) if _is_data(row, width, rows[i + 1 : i + 2]))
    if (first := next(starts, None)) is None:
        raise ValueError(f"{path} holds no row of {width} numbers; check its delimiters.")
    (begin, _), (before, heads) = rows[first], rows[first - 1] if first else (0, [])
    above = [line for n, line in sorted([*lines, *comments.items()]) if n < begin]
    names = _header(above, width, delimiter)
    short = not any(names) and len(heads) == width - 1 and any(map(is_time_name, heads))
    if short and all(cells[0].isdigit() for _, cells in rows[first:]):
        names = ["", *heads]  # R and data frames print no name above the row numbers
    if heads == names == [str(j) for j in range(width)]:
        notice(
            f"took row {before} of {path} for the columns' numbers; if it is data, write its "
            "first cell as 0.0."
        )
    repeated = [cells_of(line, delimiter) for line in above[-2:]]
    rows = [(n, cells) for n, cells in rows[first:] if cells not in repeated]
    table = _parsed(path, names, rows, delimiter, decimal)
    stamps = re.findall(r"@ t=([+-]?[\d.]+(?:[eE][+-]?\d+)?)", "".join(above[-1:]))
    return _by_node(path, table, np.array(stamps, float)) if stamps else table


def _parsed(
    path: pathlib.Path, names: list[str], rows: list[Row], delimiter: Any, decimal: str | None
) -> Table:
    """The numbers in the rows below the header, without columns that are blank throughout."""
    width = len(names)
    for n, cells in rows:
        require(
            _width(cells) <= width
            and (delimiter or len(cells) == width)
            and (len(cells) >= width or _has_number(cells)),
            f"{path}, row {n} has {_width(cells)} cells where the table has {width}; complete or "
            "remove that row, or start it with #.",
        )
    mark = decimal or decimal_mark(path, rows, delimiter)
    columns = zip(*((cells + [""] * width)[:width] for _, cells in rows), strict=True)
    used = [(j, cells) for j, cells in enumerate(columns) if names[j] or any(cells)]
    values = np.array([[number(cell, mark) for cell in cells] for _, cells in used]).T
    faults, words = {}, []
    for place, (j, texts) in enumerate(used):
        finite = np.isfinite(values[:, place])
        if finite.all() or all(cell.lower() == "nan" for cell in texts):  # the latter is a gap
            continue
        (n, _), cell = rows[finite.argmin()], texts[finite.argmin()]
        what = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
        name = f" ({names[j]!r})" * bool(names[j])
        faults[place] = (
            f"{path}, row {n}, column {j + 1}{name} {what}; fill it in, or remove the row."
        )
        words += [place] * bool(np.isnan(values[:, place]).all())
    return Table([names[j] for j, _ in used], values, faults, words)


def _by_node(path: pathlib.Path, table: Table, stamps: np.ndarray) -> Table:
    """COMSOL's export: a row for each node, its coordinates, then columns marked `u @ t=0.1`."""
    ts, width = np.unique(stamps), len(table.names)
    require(
        len(stamps) <= width and np.array_equal(stamps, ts.repeat(len(stamps) // len(ts))),
        f"the times in the header of {path} do not increase; export one run to each file.",
    )
    states = table.columns(list(range(width - len(stamps), width))).T.reshape(len(ts), -1)
    return Table(["t"] + [""] * states.shape[1], np.column_stack([ts, states]))


def _width(cells: list[str]) -> int:
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)


def _numeric(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def _has_number(cells: list[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _fitness(lines: list[str], delimiter: str | None, decimal: str | None) -> float:
    """The share of cells that are numbers, and a little more if the delimiter occurs at all."""
    rows = [[cell for cell in cells_of(line, delimiter) if cell] for line in lines]
    cells = [cell for row in rows for cell in row]
    if not cells or (delimiter and delimiter == decimal and not any('"' in line for line in lines)):
        return -1
    good = sum(any(number(cell, mark) == number(cell, mark) for mark in ".,") for cell in cells)
    splits = np.median([len(row) for row in rows]) > 1
    deliberate = delimiter in (";", "\t") and delimiter in lines[-1]
    return good / len(cells) + 0.5 * splits + 0.2 * deliberate


def _is_data(cells: list[str], width: int, following: list[Row]) -> bool:
    """Whether a row starts the data. One with a bad cell does, so that it is reported."""
    filled = [cell for cell in cells if cell]
    numbers, labels = _numeric(filled), [str(j) for j in range(len(filled) * (filled[0] == "0"))]
    counts = all(cell.isdigit() for _, row in following for cell in row if cell)
    if _width(cells) > 2 and filled == labels and not counts:
        return False  # a data frame's default column names
    if numbers == len(filled):
        return numbers > 1 or width == 1 or bool(following and _numeric(following[0][1]) >= width)
    if not NUMBER.fullmatch(filled[0]):
        return 2 * numbers > width and not is_time_name(filled[0])
    return _width(cells) == width and not any(map(is_time_name, filled))


def _header(above: list[str], width: int, delimiter: str | None) -> list[str]:
    """The names of the columns, among titles, comments and a row of units."""
    headers = []
    for line in above:
        cells = cells_of(line, delimiter)
        readings = [cells]
        if len(above) == 1 and len(cells) == width > 100 and all(cells):
            return cells
        if delimiter is None or len(cells) == 1:  # a comment need not use the table's delimiter
            words = [w for w in cells_of(line, None) if not re.fullmatch(r"[(\[].*[)\]]", w)]
            readings = [
                re.findall(r'"([^"]*)"', line),
                re.split(r"\s{2,}|\t", line.strip()),
                *(cells_of(line, other) for other in ",;"),
                [] if any(map(_PROSE.fullmatch, words)) else words,  # "time (s)" is one name
            ]
        elif _width(cells) > width and any(map(is_time_name, cells)):
            headers.append(cells[: _width(cells)])
        headers += [cells[:width] for cells in readings if _width(cells) == width][:1]
    timed = [cells for cells in headers if any(map(is_time_name, cells))]
    return (timed or headers or [[""] * width])[-1]
