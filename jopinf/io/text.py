"""Lines, cells and numbers as people save them."""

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
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,' "}
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\xa0\u202f", "--'  ", "\ufeff\u200b")
Row = tuple[int, list[str]]  # the line's number, and its cells


def opened(path: pathlib.Path) -> IO[bytes]:
    """A file's bytes, unpacked as they are read."""
    with open(path, "rb") as file:
        head = file.read(6)
    packers = [packer.open for mark, packer in _PACKERS.items() if head.startswith(mark)]
    return (packers[0] if packers else open)(path, "rb")


def decoded(path: pathlib.Path) -> str:
    with opened(path) as file:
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
    except UnicodeDecodeError:  # digits are the same in every code page, so only names can suffer
        text = raw.decode("cp1252", "replace")
    text = text.rstrip("\0\x1a")
    require(
        "\0" not in text,
        f"{path} is not in a format that jopinf reads; export it as VTK, HDF5, NetCDF or text.",
    )
    return tidied(text)


def tidied(text: str) -> str:
    """Without the typography that word processors and spreadsheets bring."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))


def cells_of(line: str, delimiter: str | None) -> list[str]:
    if any(mark in line for mark in "#%/!"):
        line = re.sub(r"(?<=[\d.])\s+(#|%|//|!)\s.*|(?<=[\d.])\s+#[^N].*", "", line)
    if delimiter is None and not any(mark in line for mark in '("-'):
        return line.split()
    if delimiter is None:
        if re.search(r"\([\d.eE+-]+\s+[\d.+-]", line) and not re.search(r"[^\d\s().eE+-]", line):
            line = re.sub(r"[()]", " ", line)  # OpenFOAM's vectors
        line = re.sub(r"(?<=\d)-(?=\d*\.\d)", " -", line)  # Fortran's full fields touch
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = line.split(delimiter)
    if '"' in line:
        with contextlib.suppress(csv.Error):  # an endless quotation stays a bad cell
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    if "'" in line or "=" in line:  # a spreadsheet's marks of a number that is kept as text
        cells = [re.sub(r"^(?:'|=\"?)([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\"?$", r"\1", c) for c in cells]
    return cells


def width_of(cells: list[str]) -> int:
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)


def decimal_mark(path: pathlib.Path, rows: list[Row], delimiter: str | None) -> str:
    """The decimal mark, as proved by cells in which it cannot be grouping thousands."""
    if not any("," in "".join(row) for _, row in rows):
        return "."
    marked = ((n, cell) for n, row in rows for cell in row if "," in cell or "." in cell)
    cells = [(n, cell) for n, cell in marked if NUMBER.fullmatch(cell)]
    proofs = [cell for _, cell in cells if not any(_GROUPED[m].fullmatch(cell) for m in ".,")]
    doubtful = [(n, cell) for n, cell in cells if "," in cell]
    if proofs or not doubtful:
        return statistics.mode([max(".,", key=cell.rfind) for cell in proofs] or ["."])
    (n, cell), *_ = doubtful
    require(
        delimiter == ";" and len(doubtful) == len(cells),
        f"{path}, row {n}: the comma in {cell!r} may mark decimals or "
        "thousands; say which with decimal=',' or decimal='.'.",
    )
    return ","


def number(cell: str, mark: str) -> float:
    if mark == "." and "_" not in cell:
        with contextlib.suppress(ValueError):
            return float(cell)
    if not NUMBER.fullmatch(cell):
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
