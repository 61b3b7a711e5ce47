"""Readers of NumPy's files, MATLAB's files before v7.3, and Matrix Market files.

`formats` calls these readers. `hdf5` also uses `from_matlab`, for the cell arrays of MATLAB v7.3.
Nothing is ever unpickled.
"""

import math
import pathlib
import struct
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from jopinf.data.rounded_times import is_increasing
from jopinf.data.time_names import is_time_name
from jopinf.io.contents import Contents, is_large

NamedValues = Iterator[tuple[str, Any]]
# This object stands in for an array of Python objects, which could only be loaded by unpickling.
_PICKLE = object()


def read_npy(path: pathlib.Path) -> Contents:
    """Read a .npy file, whose array gets the name "array"."""
    with open(path, "rb") as file:
        return _collect([("array", _read_npy_array(file, path.stat().st_size, (path, 0)))])


def read_npz(path: pathlib.Path) -> Contents:
    """Read the arrays of a .npz file, or the sparse matrix that SciPy has saved in one."""
    return _collect(_iterate_npz(path))


def read_mat(path: pathlib.Path) -> Contents:
    """Read a MATLAB file of a version before 7.3."""
    with open(path, "rb") as file:
        variables = {k: v for k, v in scipy.io.loadmat(file).items() if not k.startswith("__")}
    objects = [n for n, v in variables.items() if isinstance(v, scipy.io.matlab.MatlabOpaque)]
    contents = from_matlab({name: v for name, v in variables.items() if name not in objects})
    if objects:
        contents.skipped["objects"] = "such as a table or a timeseries, which only MATLAB can open"
    return contents


def from_matlab(variables: dict[str, Any]) -> Contents:
    """Convert MATLAB variables, in the form that SciPy loads them, into named arrays.

    The field of a struct is named `name.field`. The members of cell arrays and struct arrays become
    runs, steps or signals, as `_expand_variable` describes.
    """
    plain = _collect(flattened := list(_flatten_structs("", variables)))
    time_lengths = plain.find_time_lengths(plain.dense)
    contents = _collect(
        item for name, value in flattened for item in _expand_variable(name, value, time_lengths)
    )
    contents.has_structs = True
    return contents


def _expand_variable(name: str, value: Any, time_lengths: set[int]) -> NamedValues:
    """Yield the named arrays in a cell array or a struct array, and any other value unchanged.

    - Simulink's logged signals are named by their labels, and listed in `state_names`.
    - The elements of any other struct array are runs, with the prefixes `run1.`, `run2.` and so on.
    - Cells of text become one array of strings.
    - A vector of cells whose length is in `time_lengths` holds the steps `name_0`, `name_1`, ….
    - In any other cell array each row is a run, or each cell if it is a vector without times.
    """
    if not isinstance(value, np.ndarray) or not (value.dtype.hasobject and value.size):
        yield name, value
    elif _are_signals(value):
        labels = [_find_label(signal) for signal in value.ravel()]
        if not all(labels) or len({*labels}) < len(labels):
            labels = [f"{name}_{i}" for i in range(1, value.size + 1)]
        yield from zip(labels, value["values"].ravel(), strict=True)
        yield "state_names", np.array(labels)
    elif value.dtype.names:
        for i, member in enumerate(value.ravel(), 1):
            yield from _flatten_structs(
                f"run{i}.", {field: member[field] for field in value.dtype.names}
            )
    elif all(getattr(cell, "dtype", np.dtype(object)).kind == "U" for cell in value.flat):
        yield name, np.array(["".join(cell.ravel()) for cell in value.flat])
    elif value.size in time_lengths and value.size == max(value.shape):
        yield from ((f"{name}_{i}", np.squeeze(cell)) for i, cell in enumerate(value.flat))
    else:
        # A first column of increasing vectors holds the times of the cells beside it.
        is_transposed = len(value) == 2 and _are_times(value[0]) and not _are_times(value[:, 0])
        rows = value.T if is_transposed else value.reshape(len(value), -1)
        has_times = rows.shape[1] > 1 and _are_times(rows[:, 0]) and not _are_times(rows[:, 1])
        rows = rows if has_times or min(rows.shape) > 1 else rows.reshape(-1, 1)
        labels = ["t", name] if has_times else [name]
        labels += [f"{name}_{j}" for j in range(len(labels) + 1, rows.shape[1] + 1)]
        for i, row in enumerate(rows, 1):
            prefix = f"run{i}." if len(rows) > 1 else ""
            yield from _flatten_structs(prefix, dict(zip(labels, row, strict=True)))


def _are_signals(value: Any) -> bool:
    """Return whether structs are the signals that Simulink logs beside one vector of times."""
    fields = getattr(getattr(value, "dtype", None), "names", None) or ()
    return "values" in fields and not any(map(is_time_name, fields))


def _find_label(signal: Any) -> str:
    """Return the label, name or block name of a Simulink signal, or an empty string."""
    fields = [field for field in ("label", "name", "blockName") if field in signal.dtype.names]
    texts = ["".join(map(str, np.ravel(signal[field]))).strip() for field in fields]
    return next(filter(None, texts), "")


def _are_times(cells: np.ndarray) -> bool:
    """Return whether every cell holds an increasing vector of numbers."""

    def is_times(cell: Any) -> bool:
        is_vector = isinstance(cell, np.ndarray) and cell.size == max(cell.shape, default=0)
        return is_vector and cell.dtype.kind in "iuf" and is_increasing(cell.ravel())

    return all(map(is_times, cells))


def read_matrix_market(file: IO[bytes]) -> Contents:
    """Read a Matrix Market file, whose matrix gets the name "array"."""
    matrix = scipy.io.mmread(file, spmatrix=False)
    is_sparse = scipy.sparse.issparse(matrix)
    return _collect([("array", scipy.sparse.csr_array(matrix) if is_sparse else matrix)])


def _collect(named_values: Iterable[tuple[str, Any]]) -> Contents:
    contents = Contents()
    for name, array in named_values:
        contents.add(name, array)
        if array is _PICKLE:
            contents.skipped[name] = "a pickle, which is never loaded"
    return contents


def _read_npy_array(file: IO[bytes], size: int, location: tuple[pathlib.Path, int] | None) -> Any:
    """Read an array in the .npy format, or return `_PICKLE` for an array of objects.

    Args:
        file: The open file or member of an archive.
        size: The length of `file` in bytes.
        location: The path and the offset at which `file` lies uncompressed on the disk, so that a
            large array can be memory-mapped. It is None for a compressed member.
    """
    npy = np.lib.format
    is_version_1 = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    if dtype.hasobject:
        return _PICKLE
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} has only {size:,} bytes")
    if location and is_large(size):
        path, offset = location
        return np.memmap(path, dtype, "r", offset + file.tell(), shape, "F" if is_fortran else "C")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _iterate_npz(path: pathlib.Path) -> NamedValues:
    """Yield the name and the array of each member, with None for a member that is not .npy."""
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
            # A member's data follow its local header. That has 30 bytes, of which the last four
            # give the lengths of the name and the extra field that come next.
            raw.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
            location = (path, start) if member.compress_type == zipfile.ZIP_STORED else None
            with archive.open(member) as file:
                yield name, _read_npy_array(file, member.file_size, location)


def _flatten_structs(prefix: str, variables: dict[str, Any]) -> NamedValues:
    """Yield the variables, with each single struct replaced by its fields as `name.field`.

    A single labelled Simulink signal stays whole, so that `_expand_variable` can use its label.
    """
    for name, value in variables.items():
        fields = getattr(getattr(value, "dtype", None), "names", None)
        if fields and value.size == 1 and not (_are_signals(value) and "label" in fields):
            yield from _flatten_structs(
                f"{prefix}{name}.", {field: value[field].item() for field in fields}
            )
        else:
            yield prefix + name, value
