"""NetCDF files, through the library that applies their conventions."""

import functools
import pathlib
import warnings
from typing import Any

import numpy as np

from jopinf import limits
from jopinf.io.contents import Contents, Lazy, is_large

_ASIDES = ("bounds", "climatology", "coordinates", "ancillary_variables")


def read_netcdf(path: pathlib.Path) -> Contents:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.* size changed")  # as NumPy itself does
        import netCDF4

    file, contents = netCDF4.Dataset(path), Contents()
    _group(file, "", contents, path.stat().st_size)
    if not any(isinstance(array, Lazy) for array in contents.arrays.values()):
        file.close()
    return contents


def _group(group: Any, prefix: str, contents: Contents, stored: int) -> None:
    matrices = {key for key, variable in group.variables.items() if variable.ndim > 1}
    for key, variable in group.variables.items():
        name, attributes = prefix + key, variable.__dict__
        if variable.dtype == "S1" and variable.ndim == 2 and key.startswith("name_"):
            variable.set_auto_chartostring(False)
            rows = (row.tobytes().partition(b"\0")[0] for row in np.ma.filled(variable[:], b""))
            contents.add(name, np.array([row.decode(errors="replace") for row in rows], str))
            continue
        if not (isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iuf"):
            contents.add(name, None)
            continue
        size = int(variable.size) * variable.dtype.itemsize
        check = functools.partial(limits.declared, name, size, stored)
        array = Lazy(_Variable(variable), tuple(range(variable.ndim)), check=check)
        contents.add(name, array if is_large(size) or not size else np.asarray(array))
        contents.axis_names[name] = [d * (not d.startswith("phony_")) for d in variable.dimensions]
        if "units" in attributes:
            contents.units[name] = str(attributes["units"])
        asides = " ".join(str(attributes.get(aside, "")) for aside in _ASIDES).split()
        contents.hidden |= {prefix + n for n in asides if n in matrices}
    for key, value in group.__dict__.items():
        if isinstance(value, np.number | np.ndarray) and prefix + key not in contents.arrays:
            contents.add(prefix + key, np.asarray(value))
    for key, child in group.groups.items():
        _group(child, f"{prefix}{key}/", contents, stored)


class _Variable:
    """A variable's unpacked values, with NaN for those that are missing."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape = variable, variable.shape
        packed = {"scale_factor", "add_offset"} & set(variable.ncattrs())
        self.dtype = np.dtype(float) if packed else np.result_type(variable.dtype, np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*missing_value not used")
            values = np.ma.filled(np.ma.asarray(self.variable[key or ...], self.dtype), np.nan)
        # The library passes over a marker of a wider type, such as 1e20 beside single precision.
        marker = np.asarray(getattr(self.variable, "missing_value", ()))
        if marker.dtype.kind == "f" and self.dtype == self.variable.dtype:
            values = np.where(np.isin(values, marker.astype(self.dtype)), np.nan, values)
        return values
