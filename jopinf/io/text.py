"""The decoding of text files, and the parsing of their cells and numbers.

These helpers of `tables` and `headers` cope with compression, encodings, decimal commas, grouped
thousands and the habits of Fortran and of spreadsheets.
"""

import bz2
import codecs
import contextlib
import csv
import gzip
import lzma
import pathlib
import re
import statistics
import unicodedata
from typing import IO, Any

import numpy as np

from jopinf.errors import require

NUMBER = re.compile(
    r"[+-]?(nan|inf(inity)?|(\d[\d.,' ]*|[.,]\d+)([edq][+-]?\d+|[+-]\d{3})?)", re.IGNORECASE
)
# For each separator of thousands, the pattern of an integer that is grouped by it.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,' "}
_COMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# Typographic minus signs, apostrophes and spaces become ASCII, and invisible marks are removed.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\xa0\u202f", "--'  ", "\ufeff\u200b")
# A row is the number of its line in the file, from 1, and its cells.
Row = tuple[int, list[str]]


def open_unpacked(path: pathlib.Path) -> IO[bytes]:
    """Open a file for reading bytes, and decompress them if it is in gzip, bzip2 or xz format."""
    with open(path, "rb") as file:
        head = file.read(6)
    openers = [
        module.open for signature, module in _COMPRESSORS.items() if head.startswith(signature)
    ]
    return (openers[0] if openers else open)(path, "rb")


def read_text(path: pathlib.Path) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32, or else in Windows-1252."""
    with open_unpacked(path) as file:
        raw = file.read()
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
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only spoil names.
        text = raw.decode("cp1252", "replace")
    text = text.rstrip("\0\x1a")
    require(
        "\0" not in text,
        f"{path} is not in a format that jopinf reads; export it as VTK, HDF5, NetCDF or text.",
    )
    return normalise_typography(text)


def normalise_typography(text: str) -> str:
    """Return the text without the special characters that word processors and spreadsheets add."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line into its cells, without any comment that follows the last number.

    A `delimiter` of None splits at white space. Quoted cells may contain the delimiter.
    """
    if any(mark in line for mark in "#%/!"):
        line = re.sub(r"(?<=[\d.])\s+(#|%|//|!)\s.*|(?<=[\d.])\s+#[^N].*", "", line)
    if delimiter is None and not any(mark in line for mark in '("-'):
        return line.split()
    if delimiter is None:
        if re.search(r"\([\d.eE+-]+\s+[\d.+-]", line) and not re.search(r"[^\d\s().eE+-]", line):
            # OpenFOAM puts the components of a vector in parentheses.
            line = re.sub(r"[()]", " ", line)
        # In Fortran's output, a negative number that fills its field touches the one before.
        line = re.sub(r"(?<=\d)-(?=\d*\.\d)", " -", line)
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = line.split(delimiter)
    if '"' in line:
        # A quotation that never ends is left as it is, and becomes a bad cell.
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    # A spreadsheet writes '1.5 or ="1.5" for a number that it stores as text.
    if "'" in line or "=" in line:
        cells = [re.sub(r"^(?:'|=\"?)([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\"?$", r"\1", c) for c in cells]
    return cells


def measure_width(cells: list[str]) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)


def find_decimal_mark(path: pathlib.Path, rows: list[Row], delimiter: str | None) -> str:
    """Return the decimal mark of a table, which is "." or ",".

    The cells decide in which the mark cannot be a separator of thousands. If all cells with a comma
    look like 1,234, the comma is taken as decimal only in a table that has semicolons as delimiters
    and no number with a point. Otherwise the user is asked.
    """
    if not any("," in "".join(row) for _, row in rows):
        return "."
    marked = ((n, cell) for n, row in rows for cell in row if "," in cell or "." in cell)
    cells = [(n, cell) for n, cell in marked if NUMBER.fullmatch(cell)]
    unambiguous = [cell for _, cell in cells if not any(_GROUPED[m].fullmatch(cell) for m in ".,")]
    with_comma = [(n, cell) for n, cell in cells if "," in cell]
    if unambiguous or not with_comma:
        return statistics.mode([max(".,", key=cell.rfind) for cell in unambiguous] or ["."])
    (n, cell), *_ = with_comma
    require(
        delimiter == ";" and len(with_comma) == len(cells),
        f"{path}, row {n}: the comma in {cell!r} may mark decimals or "
        "thousands; say which with decimal=',' or decimal='.'.",
    )
    return ","


def parse_number(cell: str, mark: str) -> float:
    """Return the number in a cell with the decimal mark `mark`, or NaN if there is none."""
    if mark == "." and "_" not in cell:
        with contextlib.suppress(ValueError):
            return float(cell)
    if not NUMBER.fullmatch(cell):
        return np.nan
    integer_part, point, fraction = cell.partition(mark)
    for separator, pattern in _GROUPED.items():
        if separator in integer_part:
            if not pattern.fullmatch(integer_part):
                return np.nan
            integer_part = integer_part.replace(separator, "")
    text = f"{integer_part}.{fraction}" if point else integer_part
    try:
        return float(text)
    except ValueError:
        try:
            # Fortran writes 1.0D-03, and 1.0-100 when the exponent fills its field.
            return float(re.sub(r"[dDqQ]|(?<=\d)(?=[+-]\d{3}$)", "e", text))
        except ValueError:
            return np.nan
