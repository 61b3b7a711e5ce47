"""Text tables as people save them."""

import codecs
import collections
import contextlib
import csv
import dataclasses
import pathlib
import re
import unicodedata
from typing import Any

import numpy as np
from jaxtyping import Float

from jopinf.errors import require, warn
from jopinf.io.times import is_time_name

_COMMENT = re.compile(r"\s*\"?(#|%|//|!|@|```)+")
_NUMBER = re.compile(
    r"[+-]?(nan|inf(inity)?|(\d[\d.,' ]*|[.,]\d+)([edq][+-]?\d+|[+-]\d{3})?)", re.IGNORECASE
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,' "}
_DELIMITERS = (";", "\t", ",", "|", None)
_PROSE = re.compile(r"at|of|the|for|over|each|with|and|versus|vs\.?|against|\w+:")
Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclasses.dataclass
class Table:
    """Columns of numbers. A column with a bad cell has its first one described in `faults`."""

    names: list[str]
    values: Float[np.ndarray, "rows columns"]
    faults: dict[int, str]

    def __str__(self) -> str:
        names = ", ".join(map(repr, self.names[:20])) + ", …" * (len(self.names) > 20)
        return f"{len(self.values)} rows of {len(self.names)} columns" + f" ({names})" * any(
            self.names
        )

    def columns(self, index: list[int]) -> Float[np.ndarray, "rows chosen"]:
        for j in index:
            require(j not in self.faults, self.faults.get(j, ""))
        return self.values[:, index]


def read_table(path: pathlib.Path, decimal: str | None = None) -> Table:
    lines = list(enumerate(re.split(r"\r\n|\r|\n", _decode(path)), 1))
    comments = {n: line[match.end() :] for n, line in lines if (match := _COMMENT.match(line))}
    for n in [
        n
        for n, _ in lines
        if n in comments and re.match(r"\s*\"?#(N/A|[A-Z/0]+[!?])", lines[n - 1][1])
    ]:
        del comments[n]  # a spreadsheet's error value is a bad cell, not a comment
    lines = [(n, line) for n, line in lines if n not in comments and line.strip()]
    delimiter = max(
        _DELIMITERS, key=lambda d: _fitness([line for _, line in lines[-50:]], d, decimal)
    )
    rows = [(n, cells) for n, line in lines if any(cells := _split(line, delimiter))]
    widths = collections.Counter(_width(cells) for _, cells in rows if _has_number(cells))
    require(
        widths,
        f"{path} holds no table of numbers; jopinf reads .npy, .npz, .mat, HDF5, NetCDF and text.",
    )
    width = widths.most_common(1)[0][0]

    first: Any = next(
        (i for i, row in enumerate(rows) if _is_data(row[1], width, rows[i + 1 : i + 2])), None
    )
    require(first is not None, f"{path} holds no row of {width} numbers; check its delimiters.")
    above = [line for n, line in sorted([*lines, *comments.items()]) if n < rows[first][0]]
    names = _header(above, width, delimiter)
    if not any(names) and first and all(cells[0].isdigit() for _, cells in rows[first:]):
        short = rows[first - 1][1]  # R and data frames print no name above the row numbers
        if len(short) == width - 1 and any(map(is_time_name, short)):
            names = ["", *short]
    if first and rows[first - 1][1] == names == [str(j) for j in range(width)]:
        warn(
            f"took row {rows[first - 1][0]} of {path} for the columns' numbers; if it is data, "
            "write its first cell as 0.0.",
            UserWarning,
        )
    repeated = [_split(line, delimiter) for line in above[-2:]]
    rows = [row for row in rows[first:] if row[1] not in repeated]
    width = len(names)
    for n, cells in rows:
        require(
            _width(cells) <= width
            and (delimiter or len(cells) == width)
            and (len(cells) >= width or _has_number(cells)),
            f"{path}, row {n} has {_width(cells)} cells where the table has {width}; complete or "
            "remove that row, or start it with #.",
        )
    mark = decimal or _decimal_mark(path, rows, delimiter)

    values, faults = np.full((len(rows), width), np.nan), {}
    for i, (n, cells) in enumerate(rows):
        for j, cell in enumerate((cells + [""] * width)[:width]):
            values[i, j] = value = _parse(cell, mark)
            if not abs(value) < np.inf and j not in faults:
                what = f"holds {cell!r}, which is not a finite number" if cell else "is empty"
                faults[j] = (
                    f"{path}, row {n}, column {j + 1}{f' ({names[j]!r})' * bool(names[j])} "
                    f"{what}; fill it in, or remove the row."
                )
    used = [
        j
        for j in range(width)
        if names[j] or any(cells[j : j + 1] not in ([], [""]) for _, cells in rows)
    ]
    table = Table(
        [names[j] for j in used],
        values[:, used],
        {used.index(j): faults[j] for j in used if j in faults},
    )
    stamps = re.findall(r"@ t=([+-]?[\d.]+(?:[eE][+-]?\d+)?)", "".join(above[-1:]))
    return _by_node(path, table, np.array(stamps, float)) if stamps else table


def _by_node(path: pathlib.Path, table: Table, stamps: np.ndarray) -> Table:
    """COMSOL's export: a row for each node, its coordinates, then columns marked `u @ t=0.1`."""
    ts, width = np.unique(stamps), len(table.names)
    require(
        len(stamps) <= width and np.array_equal(stamps, ts.repeat(len(stamps) // len(ts))),
        f"the times in the header of {path} do not increase; export one run to each file.",
    )
    states = table.columns(list(range(width - len(stamps), width))).T.reshape(len(ts), -1)
    return Table(["t"] + [""] * states.shape[1], np.column_stack([ts, states]), {})


def _decode(path: pathlib.Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[:4096].count(0) > len(raw[:4096]) // 4:
        encoding = "utf-16-le" if raw[1:4096:2].count(0) > raw[:4096:2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:  # digits are the same in every code page, so only names can suffer
        text = raw.decode("cp1252", "replace")
    text = text.rstrip("\0\x1a")
    require(
        "\0" not in text,
        f"{path} is not in a format that jopinf reads: .npy, .npz, .mat, HDF5, NetCDF or text.",
    )
    text = text.translate(
        {0xFEFF: None, 0x200B: None, 0x2212: "-", 0x2013: "-", 0x2019: "'", 0xA0: " ", 0x202F: " "}
    )
    return unicodedata.normalize("NFC", text)


def _split(line: str, delimiter: str | None) -> list[str]:
    line = re.sub(r"(?<=[\d.])\s+(#|%|//|!)\s.*|(?<=[\d.])\s+#[^N].*", "", line)
    if delimiter is None:
        if re.search(r"\([\d.eE+-]+\s+[\d.+-]", line) and not re.search(r"[^\d\s().eE+-]", line):
            line = re.sub(r"[()]", " ", line)  # OpenFOAM's vectors
        line = re.sub(r"(?<=\d)-(?=\d*\.\d)", " -", line)  # Fortran's full fields touch
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = line.split(delimiter)
    if '"' in line:
        with contextlib.suppress(csv.Error):  # an endless quotation stays a bad cell
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _width(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _numeric(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, cells))


def _fitness(lines: list[str], delimiter: str | None, decimal: str | None) -> float:
    """The share of cells that are numbers, and a little more if the delimiter occurs at all."""
    rows = [[cell for cell in _split(line, delimiter) if cell] for line in lines]
    cells = [cell for row in rows for cell in row]
    if not cells or (delimiter and delimiter == decimal and not any('"' in line for line in lines)):
        return -1
    good = sum(any(_parse(cell, mark) == _parse(cell, mark) for mark in ".,") for cell in cells)
    return (
        good / len(cells)
        + 0.5 * (np.median([len(row) for row in rows]) > 1)
        + 0.2 * (delimiter in (";", "\t") and delimiter in lines[-1])
    )


def _is_data(cells: list[str], width: int, following: list[Row]) -> bool:
    """Whether a row starts the data. One with a bad cell does, so that it is reported."""
    filled = [cell for cell in cells if cell]
    numbers, labels = _numeric(filled), [str(j) for j in range(len(filled))]
    if (
        _width(cells) > 2
        and filled == labels
        and any(not c.isdigit() for _, row in following for c in row if c)
    ):
        return False  # a data frame's default column names
    if numbers == len(filled):
        return numbers > 1 or width == 1 or bool(following and _numeric(following[0][1]) >= width)
    if not _NUMBER.fullmatch(filled[0]):
        return 2 * numbers > width and not is_time_name(filled[0])
    return _width(cells) == width and not any(map(is_time_name, filled))


def _header(above: list[str], width: int, delimiter: str | None) -> list[str]:
    """The names of the columns, among titles, comments and a row of units."""
    headers = []
    for line in above:
        cells = _split(line, delimiter)
        readings = [cells]
        if delimiter is None or len(cells) == 1:  # a comment need not use the table's delimiter
            words = [w for w in _split(line, None) if not re.fullmatch(r"[(\[].*[)\]]", w)]
            readings = [
                re.findall(r'"([^"]*)"', line),
                re.split(r"\s{2,}|\t", line.strip()),
                *(_split(line, other) for other in ",;"),
                [] if any(map(_PROSE.fullmatch, words)) else words,  # "time (s)" is one name
            ]
        elif _width(cells) > width and any(map(is_time_name, cells)):
            headers.append(cells[: _width(cells)])
        headers += [cells[:width] for cells in readings if _width(cells) == width][:1]
    timed = [cells for cells in headers if any(map(is_time_name, cells))]
    return (timed or headers or [[""] * width])[-1]


def _decimal_mark(path: pathlib.Path, rows: list[Row], delimiter: str | None) -> str:
    """The decimal mark, as proved by cells in which it cannot be grouping thousands."""
    if not any("," in "".join(row) for _, row in rows):
        return "."
    cells = [
        (n, cell)
        for n, row in rows
        for cell in row
        if ("," in cell or "." in cell) and _NUMBER.fullmatch(cell)
    ]
    votes = collections.Counter(
        max(".,", key=cell.rfind)
        for _, cell in cells
        if not any(_GROUPED[m].fullmatch(cell) for m in ".,")
    )
    doubtful = [(n, cell) for n, cell in cells if "," in cell]
    if votes or not doubtful:
        return votes.most_common(1)[0][0] if votes else "."
    require(
        delimiter == ";" and len(doubtful) == len(cells),
        f"{path}, row {doubtful[0][0]}: the comma in {doubtful[0][1]!r} may mark decimals or "
        "thousands; say which with decimal=',' or decimal='.'.",
    )
    return ","


def _parse(cell: str, mark: str) -> float:
    if mark == "." and "_" not in cell:
        with contextlib.suppress(ValueError):
            return float(cell)
    if not _NUMBER.fullmatch(cell):
        return np.nan
    whole, point, rest = cell.partition(mark)
    for group, pattern in _GROUPED.items():
        if group in whole:
            if not pattern.fullmatch(whole):
                return np.nan
            whole = whole.replace(group, "")
    text = whole + "." * bool(point) + rest
    try:
        return float(text)
    except ValueError:  # Fortran writes 1.0D-03, and 1.0-100 when the exponent fills the field
        try:
            return float(re.sub(r"[dDqQ]|(?<=\d)(?=[+-]\d{3}$)", "e", text))
        except ValueError:
            return np.nan
