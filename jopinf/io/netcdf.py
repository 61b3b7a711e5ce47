"""The reader of NetCDF files, through the library netCDF4.

That library applies the format's conventions, so packed values are unpacked and missing ones become
NaN. `formats` calls the reader for classic files, and `hdf5` for NetCDF-4.
"""

import functools
import math
import os
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jopinf import limits
from jopinf.data.units import add_calendar
from jopinf.io.contents import Contents, LazyArray, is_large, make_damage_error

# The size in bytes of each type of the classic format, indexed by the type's code.
_TYPE_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)
# These attributes name other variables that only describe a field, such as the bounds of its cells.
_AUXILIARY_ATTRIBUTES = ("bounds", "climatology", "coordinates", "ancillary_variables")


def read_netcdf(path: pathlib.Path) -> Contents:
    """Read a NetCDF file, which stays open if any array is left on the disk."""
    with warnings.catch_warnings():
        # NumPy itself ignores this harmless warning from compiled extensions.
        warnings.filterwarnings("ignore", "numpy.* size changed")
        import netCDF4

    _check_length(path)
    file, contents = netCDF4.Dataset(path), Contents()
    _add_group(file, "", contents, path.stat().st_size)
    if not any(isinstance(array, LazyArray) for array in contents.arrays.values()):
        file.close()
    return contents


def _check_length(path: pathlib.Path) -> None:
    """Raise `ValueError` if a classic NetCDF file is shorter than its header declares.

    The library would silently read zeros past the end. The header lists the dimensions, the global
    attributes and the variables. A variable has either a fixed size, or one slice in each record.
    """
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return

        def read_integer(size: int = 8 if magic[3] == 5 else 4) -> int:
            if len(raw := file.read(size)) < size:
                raise make_damage_error(path, "its header is incomplete")
            return int.from_bytes(raw)

        def skip(count: int) -> None:
            """Skip `count` bytes, and their padding to a multiple of four."""
            file.seek(count + -count % 4, os.SEEK_CUR)

        def iterate_entries() -> Iterator[None]:
            """Yield once for each entry of a list in the header, after skipping its name."""
            read_integer(4)
            for _ in range(read_integer()):
                skip(read_integer())
                yield

        def skip_attributes() -> None:
            for _ in iterate_entries():
                skip(_TYPE_SIZES[read_integer(4)] * read_integer())

        records, lengths = read_integer(), [read_integer() for _ in iterate_entries()]
        skip_attributes()
        fixed_ends, record_variables = [0], []
        for _ in iterate_entries():
            shape = [lengths[read_integer()] for _ in range(read_integer())]
            skip_attributes()
            size = _TYPE_SIZES[read_integer(4)] * math.prod(n or 1 for n in shape)
            # The header's own figure for the size is skipped, and the offset follows it.
            read_integer()
            end = read_integer(4 if magic[3] == 1 else 8) + size
            # The dimension of the records has the length 0 in the header.
            if shape[:1] == [0]:
                record_variables.append((end, size))
            else:
                fixed_ends.append(end)
    # The slices in a record are padded to four bytes, unless there is only one.
    stride = sum(
        size + -size % 4 if len(record_variables) > 1 else size for _, size in record_variables
    )
    # A file that is still being streamed does not give its number of records.
    is_counted = 0 < records < 2**32 - 1
    needed = max(
        fixed_ends + [end + (records - 1) * stride for end, _ in record_variables if is_counted]
    )
    if (missing := needed - path.stat().st_size) > 0:
        raise make_damage_error(path, f"{missing:,} bytes are missing at its end")


def _add_group(group: Any, prefix: str, contents: Contents, file_size: int) -> None:
    """Add the variables and the numeric attributes of a group and its subgroups to `contents`.

    Text is kept only if it labels an axis, or holds the names of an Exodus file's variables.
    """
    matrices = {key for key, variable in group.variables.items() if variable.ndim > 1}
    for key, variable in group.variables.items():
        name, attributes = prefix + key, {k.lower(): v for k, v in variable.__dict__.items()}
        is_axis = variable.dimensions[:1] == (key,)
        if variable.dtype is str and is_axis:
            contents.add(name, np.array(variable[:], str))
            continue
        if variable.dtype == "S1" and variable.ndim == 2 and (is_axis or key.startswith("name_")):
            variable.set_auto_chartostring(False)
            rows = (row.tobytes().partition(b"\0")[0] for row in np.ma.filled(variable[:], b""))
            contents.add(name, np.array([row.decode(errors="replace") for row in rows], str))
            continue
        if not (isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iuf"):
            contents.add(name, None)
            continue
        size = int(variable.size) * variable.dtype.itemsize
        check = functools.partial(limits.check_declared_size, name, size, file_size)
        array = LazyArray(_Variable(variable), tuple(range(variable.ndim)), check=check)
        contents.add(name, array if is_large(size) or not size else np.asarray(array))
        # The library invents names that begin with "phony_" for the unnamed axes of an HDF5 file.
        contents.axis_names[name] = [
            "" if d.startswith("phony_") else d for d in variable.dimensions
        ]
        if unit := attributes.get("units", attributes.get("unit")):
            contents.units[name] = add_calendar(str(unit), attributes.get("calendar"))
        auxiliary = " ".join(
            str(attributes.get(attribute, "")) for attribute in _AUXILIARY_ATTRIBUTES
        ).split()
        contents.hidden |= {prefix + n for n in auxiliary if n in matrices}
    for key, value in group.__dict__.items():
        if isinstance(value, np.number | np.ndarray) and prefix + key not in contents.arrays:
            contents.add(prefix + key, np.asarray(value))
    for key, child in group.groups.items():
        _add_group(child, f"{prefix}{key}/", contents, file_size)


class _Variable:
    """The source of a `LazyArray` for a NetCDF variable, with NaN for missing values."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape = variable, variable.shape
        is_packed = {"scale_factor", "add_offset"} & set(variable.ncattrs())
        self.dtype = np.dtype(float) if is_packed else np.result_type(variable.dtype, np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*missing_value not used")
            values = np.ma.filled(np.ma.asarray(self.variable[key or ...], self.dtype), np.nan)
        # The library ignores a marker of a wider type, such as a double 1e20 in single precision.
        marker = np.asarray(getattr(self.variable, "missing_value", ()))
        if marker.dtype.kind == "f" and self.dtype == self.variable.dtype:
            values = np.where(np.isin(values, marker.astype(self.dtype)), np.nan, values)
        return values
