"""The numeric arrays in a binary file. Large ones stay on the disk; nothing is unpickled."""

import dataclasses
import math
import pathlib
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from jopinf import limits

LAZY_BYTES = 2**25
Found = Iterator[tuple[str, Any]]


@dataclasses.dataclass(frozen=True)
class Lazy:
    """An HDF5 dataset seen through a choice and order of its axes, and read slice by slice."""

    dataset: Any
    axes: tuple[int, ...]
    decode: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.shape[axis] for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def size(self) -> int:
        return int(self.dataset.size)

    @property
    def dtype(self) -> np.dtype:
        return self.decode(np.zeros(1, self.dataset.dtype)).dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        keys = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(k, slice | int | np.integer) for k in keys):
            return np.asarray(self)[key]
        wanted = dict(zip(self.axes, (*keys, *[slice(None)] * self.ndim), strict=False))
        block = self.dataset[tuple(wanted.get(axis, 0) for axis in range(self.dataset.ndim))]
        kept = [axis for axis in self.axes if isinstance(wanted[axis], slice)]
        return self.decode(np.transpose(block, [sorted(kept).index(axis) for axis in kept]))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


def check_stored(name: str, array: Any) -> None:
    """Refuse an HDF5 array that is vast only in name."""
    if isinstance(array, Lazy) and not (array.dataset.is_virtual or array.dataset.external):
        limits.declared(name, array.dataset.nbytes, array.dataset.id.get_storage_size())


def reorder(array: Any, axes: list[int]) -> Any:
    """A view with these axes, in this order. The others must have length 1."""
    if isinstance(array, Lazy):
        return dataclasses.replace(array, axes=tuple(array.axes[axis] for axis in axes))
    rest = [axis for axis in range(array.ndim) if axis not in axes]
    return array.transpose(rest + axes)[(0,) * len(rest)]


@dataclasses.dataclass
class Contents:
    """A file's arrays, the names of their axes where it has them, and what was left out."""

    arrays: dict[str, Any] = dataclasses.field(default_factory=dict)
    axis_names: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    skipped: list[str] = dataclasses.field(default_factory=list)

    def __str__(self) -> str:
        found = [f"{name!r} {tuple(array.shape)}" for name, array in self.arrays.items()]
        found += [f"{name!r} (not numbers)" for name in self.skipped]
        return (
            ", ".join(found[:40]) + f" and {len(found) - 40} more" * (len(found) > 40) or "nothing"
        )


def open_container(path: pathlib.Path) -> Contents | None:
    """The contents of a binary file, known by its first bytes; None for anything else."""
    with open(path, "rb") as file:
        head = file.read(128)
    contents = Contents()
    try:
        if head.startswith(b"\x93NUMPY"):
            found: Found = iter([("array", _npy(path, 0, path.stat().st_size))])
        elif head.startswith(b"PK\x03\x04"):
            found = _npz(path)
        elif head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
            found = _hdf5(path, head.startswith(b"MATLAB"), contents)
        elif head[:4] in (b"CDF\x01", b"CDF\x02"):
            found = _netcdf3(path, contents)
        elif head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or (
            path.suffix == ".mat" and b"\0" in head[:4]
        ):
            found = _fields(
                "", {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
            )
        else:
            return None
        for name, array in found:
            if getattr(array, "dtype", np.dtype(object)).kind in "biufc" and array.size:
                contents.arrays[name] = array
            else:
                contents.skipped.append(name)
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        IndexError,
        zipfile.BadZipFile,
        zlib.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        raise ValueError(
            f"{path} is damaged or cut short ({error}); export or copy it again."
        ) from error
    return contents


def _npy(path: pathlib.Path, offset: int, size: int) -> Any:
    with open(path, "rb") as file:
        file.seek(offset)
        header = _npy_header(file)
        shape, fortran, dtype = header
        if dtype.hasobject:
            return None
        _check_length(shape, dtype, size)
        if size > LAZY_BYTES:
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
        if "format.npy" in archive.namelist() and "data.npy" in archive.namelist():
            yield "array", scipy.sparse.load_npz(path)
            return
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                yield name, None
            elif member.compress_type == zipfile.ZIP_STORED and member.file_size > LAZY_BYTES:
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


def _hdf5(path: pathlib.Path, matlab: bool, contents: Contents) -> Found:
    file, names, lazy = h5py.File(path, "r"), [], False  # type: ignore[var-annotated]
    file.visit(names.append)
    for name in names:
        dataset = file[name]
        if name.startswith("#") or "MATLAB_sparse" in dataset.parent.attrs:
            continue
        if "MATLAB_sparse" in dataset.attrs:
            yield name, _matlab_sparse(dataset)
        if not isinstance(dataset, h5py.Dataset):
            continue
        if "not a netCDF variable" in str(dataset.attrs.get("NAME", "")):
            continue
        kind = dataset.attrs.get("MATLAB_class", b"")
        pairs = dataset.dtype.names == ("real", "imag")
        if (
            not (pairs or dataset.dtype.kind in "biufc")
            or not dataset.size
            or dataset.attrs.get("MATLAB_empty")  # it holds the shape, not values
            or kind in (b"char", "char")
        ):
            yield name, None
            continue
        axes = tuple(range(dataset.ndim))[
            :: -1 if matlab or kind else 1
        ]  # MATLAB stores column-major
        array = Lazy(
            dataset,
            axes,
            (lambda a: a["real"] + 1j * a["imag"]) if pairs else _decoder(dataset.attrs),
        )
        if "DIMENSION_LIST" in dataset.attrs:
            contents.axis_names[name] = [
                dim[0].name.lstrip("/") if len(dim) else "" for dim in dataset.dims
            ]
        lazy |= dataset.nbytes > LAZY_BYTES
        yield name, array if dataset.nbytes > LAZY_BYTES else np.asarray(array)
    for name, value in file.attrs.items():
        if (
            name not in names
            and isinstance(value, np.number | np.ndarray)
            and not name.startswith("_")
        ):
            yield name, np.asarray(value)
    if not lazy:
        file.close()


def _matlab_sparse(group: Any) -> Any:
    if "data" not in group:
        return None
    data, rows, starts = (group[name][()] for name in ("data", "ir", "jc"))
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1
    matrix = scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape)
    matrix.check_format()
    return matrix


def _netcdf3(path: pathlib.Path, contents: Contents) -> Found:
    with scipy.io.netcdf_file(path, mmap=False) as file:
        for name, variable in file.variables.items():
            contents.axis_names[name] = list(variable.dimensions)
            yield (
                name,
                _decoder(variable._attributes, netcdf=True)(variable.data)
                if variable.data.dtype.kind != "S"
                else None,
            )


def _decoder(attributes: Any, netcdf: bool = False) -> Callable[[np.ndarray], np.ndarray]:
    """NetCDF's conventions: values are packed by a scale and an offset, and gaps have a marker."""
    gaps = [
        np.ravel(attributes[name]) for name in ("_FillValue", "missing_value") if name in attributes
    ]
    scale, offset = (
        np.ravel(attributes.get(n, d))[0] for n, d in (("scale_factor", 1), ("add_offset", 0))
    )
    if (netcdf or "DIMENSION_LIST" in attributes) and not gaps:
        gaps = [np.array([9.969209968386869e36])]  # what NetCDF leaves in floats never written

    def decode(raw: np.ndarray) -> np.ndarray:
        values = raw if (scale, offset) == (1, 0) else raw * float(scale) + float(offset)
        return (
            np.where(np.isin(raw, np.concatenate(gaps)), np.nan, values)
            if gaps
            else np.asarray(values)
        )

    return decode
