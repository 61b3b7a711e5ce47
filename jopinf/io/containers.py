"""NumPy's, MATLAB's older and Matrix Market files. Nothing is unpickled."""

import math
import pathlib
import struct
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from jopinf.io.contents import Contents, is_large

Found = Iterator[tuple[str, Any]]


def read_npy(path: pathlib.Path) -> Contents:
    with open(path, "rb") as file:
        return _collect([("array", _npy(file, path.stat().st_size, (path, 0)))])


def read_npz(path: pathlib.Path) -> Contents:
    return _collect(_npz(path))


def read_mat(path: pathlib.Path) -> Contents:
    variables = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    return _collect(_fields("", variables))


def read_matrix_market(file: IO[bytes]) -> Contents:
    matrix = scipy.io.mmread(file, spmatrix=False)
    sparse = scipy.sparse.issparse(matrix)
    return _collect([("array", scipy.sparse.csr_array(matrix) if sparse else matrix)])


def _collect(found: Iterable[tuple[str, Any]]) -> Contents:
    contents = Contents()
    for name, array in found:
        contents.add(name, array)
    return contents


def _npy(file: IO[bytes], size: int, place: tuple[pathlib.Path, int] | None) -> Any:
    """An array of this many bytes. A large one is mapped, if it lies plain at a `place`."""
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} has only {size:,} bytes")
    if place and is_large(size):
        path, offset = place
        return np.memmap(path, dtype, "r", offset + file.tell(), shape, "F" if fortran else "C")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _npz(path: pathlib.Path) -> Found:
    with zipfile.ZipFile(path) as archive, open(path, "rb") as raw:
        names = {name.removesuffix(".npy") for name in archive.namelist()}
        if {"format", "data", "shape"} <= names and names & {"indptr", "row", "coords", "offsets"}:
            yield "array", scipy.sparse.load_npz(path)
            return
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                yield name, None
                continue
            raw.seek(member.header_offset + 26)  # the lengths of the name and the extra field
            start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
            place = (path, start) if member.compress_type == zipfile.ZIP_STORED else None
            with archive.open(member) as file:
                yield name, _npy(file, member.file_size, place)


def _fields(prefix: str, variables: dict[str, Any]) -> Found:
    """MATLAB's variables, with the fields of a struct as `name.field`."""
    for name, value in variables.items():
        if (fields := getattr(getattr(value, "dtype", None), "names", None)) and value.size == 1:
            yield from _fields(f"{prefix}{name}.", {field: value[field].item() for field in fields})
        else:
            yield prefix + name, value
