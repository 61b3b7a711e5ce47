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
    return _collect([("array", _npy(path, 0, path.stat().st_size))])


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


def _npy(path: pathlib.Path, offset: int, size: int) -> Any:
    with open(path, "rb") as file:
        file.seek(offset)
        header = _npy_header(file)
        shape, fortran, dtype = header
        if dtype.hasobject:
            return None
        _check_length(shape, dtype, size)
        if is_large(size):
            return np.memmap(path, dtype, "r", file.tell(), shape, "F" if fortran else "C")
        file.seek(offset)
        return np.lib.format.read_array(file, allow_pickle=False)


def _check_length(shape: tuple[int, ...], dtype: np.dtype, size: int) -> None:
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} has only {size:,} bytes")


def _npy_header(file: Any) -> Any:
    first = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        file
    )


def _npz(path: pathlib.Path) -> Found:
    with zipfile.ZipFile(path) as archive:
        names = {name.removesuffix(".npy") for name in archive.namelist()}
        if {"format", "data", "shape"} <= names and names & {"indptr", "row", "coords", "offsets"}:
            yield "array", scipy.sparse.load_npz(path)
            return
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                yield name, None
            elif member.compress_type == zipfile.ZIP_STORED and is_large(member.file_size):
                with open(path, "rb") as file:
                    file.seek(member.header_offset + 26)  # the lengths of the name and extra field
                    start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
                yield name, _npy(path, start, member.file_size)
            else:
                with archive.open(member) as file:
                    shape, _, dtype = _npy_header(file)
                if not (pickled := dtype.hasobject):
                    _check_length(shape, dtype, member.file_size)
                with archive.open(member) as file:
                    yield (
                        name,
                        None if pickled else np.lib.format.read_array(file, allow_pickle=False),
                    )


def _fields(prefix: str, variables: dict[str, Any]) -> Found:
    """MATLAB's variables, with the fields of a struct as `name.field`."""
    for name, value in variables.items():
        if (fields := getattr(getattr(value, "dtype", None), "names", None)) and value.size == 1:
            yield from _fields(f"{prefix}{name}.", {field: value[field].item() for field in fields})
        else:
            yield prefix + name, value
