"""The reader of HDF5 files, which include MATLAB's files of v7.3.

Each dataset becomes an array that is named by its path, and so do numeric attributes. Large
datasets stay on the disk. A file that follows NetCDF's conventions is passed on to `netcdf`.
"""

import functools
import pathlib
import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from jopinf import limits
from jopinf.data.time_names import is_time_name
from jopinf.errors import require
from jopinf.io.containers import from_matlab
from jopinf.io.contents import Contents, LazyArray, is_large
from jopinf.io.netcdf import read_netcdf

# A file with one of these attributes needs NetCDF's conventions for packed and missing values.
_NETCDF_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Netcdf4Dimid")
# MATLAB's numeric classes, and the empty class of a dataset that MATLAB did not write.
_MATLAB_NUMERIC_CLASS = re.compile(r"|double|single|logical|u?int\d+")
# A dataset of up to this many bytes is always loaded at once.
SMALL_BYTES = 4096


def read_hdf5(path: pathlib.Path, is_matlab: bool) -> Contents:
    """Read an HDF5 file, which stays open if any array is left on the disk.

    Datasets that are not large are loaded, until they add up to four times `LAZY_BYTES`. After that
    only the tiny ones are.
    """
    file, contents, loaded_bytes = h5py.File(path, "r"), Contents(has_structs=is_matlab), 0
    items = dict(_walk(file, "", contents, (file,)))
    if "_NCProperties" in file.attrs or any(
        n in i.attrs for i in items.values() for n in _NETCDF_ATTRIBUTES
    ):
        for name, item in items.items():
            _add_axes_and_unit(name, item, contents)
        file.close()
        netcdf_contents = read_netcdf(path)
        partly_named = {name: axes for name, axes in contents.axis_names.items() if not all(axes)}
        # HDF5 can name some axes of an array and not others, which NetCDF cannot express.
        netcdf_contents.axis_names |= partly_named
        return netcdf_contents
    first_names: dict[Any, str] = {}
    for name, item in items.items():
        if "MATLAB_sparse" in item.attrs:
            contents.add(name, _read_matlab_sparse(item))
        elif _as_text(item.attrs.get("MATLAB_class", "")) == "cell":
            cells = from_matlab({name: _read_matlab_cells(item)})
            contents.arrays |= cells.arrays
            contents.skipped |= cells.skipped
        elif isinstance(item, h5py.Dataset):
            array = _wrap_dataset(name, item, is_matlab)
            if isinstance(array, LazyArray) and not _is_decodable(item):
                contents.skipped[name] = "compressed by a filter that needs `import hdf5plugin`"
                continue
            if isinstance(array, LazyArray) and (
                item.nbytes <= SMALL_BYTES or not is_large(loaded_bytes // 4)
            ):
                try:
                    array = array if is_large(item.nbytes) else np.asarray(array)
                except OSError as error:
                    # The user may not need this dataset, so the rest of the file stays readable.
                    contents.skipped[name] = f"damaged: {error}"
                    continue
                if isinstance(array, np.ndarray):
                    loaded_bytes += item.nbytes
            contents.add(name, array)
            _add_axes_and_unit(name, item, contents)
            # A second link to the same data is hidden.
            if first_names.setdefault(item.id, name) != name:
                contents.hidden.add(name)
        _add_attributes(f"{name}/", item, contents)
    _add_attributes("", file, contents)
    _label_benchmark_axes(file, contents)
    if not any(isinstance(array, LazyArray) for array in contents.arrays.values()):
        file.close()
    return contents


def _walk(
    group: h5py.Group, prefix: str, contents: Contents, ancestors: tuple[Any, ...]
) -> Iterator[tuple[str, Any]]:
    """Yield the path and the object of everything in a group, following soft and external links.

    Broken links are recorded in `contents.skipped`. Links back to one of the `ancestors` are
    ignored, and so are MATLAB's internal groups, whose names begin with "#".
    """
    for key in group:
        try:
            item = group[key]
        except (KeyError, OSError, RuntimeError):
            link = group.get(key, getlink=True)
            target = getattr(link, "filename", link.path)
            contents.skipped[prefix + key] = f"a broken link to {target}"
            continue
        if key.startswith("#") or item in ancestors:
            continue
        yield prefix + key, item
        if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
            yield from _walk(item, f"{prefix}{key}/", contents, (*ancestors, item))


def _wrap_dataset(name: str, dataset: h5py.Dataset, is_matlab: bool) -> Any:
    """Return a numeric dataset as a `LazyArray`, names or units as strings, and otherwise None."""
    matlab_class = _as_text(dataset.attrs.get("MATLAB_class", ""))
    is_complex_pair = dataset.dtype.names == ("real", "imag")
    if name.endswith(("state_names", "_unit", "_units")) and h5py.check_string_dtype(dataset.dtype):
        return np.array(dataset.asstr(errors="replace")[()], str)
    has_numeric_type = is_complex_pair or dataset.dtype.kind in "biufc"
    is_numeric = has_numeric_type and _MATLAB_NUMERIC_CLASS.fullmatch(matlab_class)
    # The dataset of an empty MATLAB array holds its shape in place of values.
    if not is_numeric or not dataset.size or dataset.attrs.get("MATLAB_empty"):
        return None
    axes = tuple(range(dataset.ndim))
    return LazyArray(
        dataset,
        # MATLAB stores arrays in column-major order.
        axes[::-1] if is_matlab or matlab_class else axes,
        (lambda a: a["real"] + 1j * a["imag"]) if is_complex_pair else np.asarray,
        check=functools.cache(functools.partial(_check_stored, name, dataset)),
    )


def _check_stored(name: str, dataset: h5py.Dataset) -> None:
    """Refuse a dataset that declares far more bytes than it stores, or whose source is missing."""
    # HDF5 would silently fill in zeros for a missing source file of a virtual dataset.
    if dataset.is_virtual:
        folder = pathlib.Path(dataset.file.filename).parent
        for source in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            require(
                (folder / source).exists() or pathlib.Path(source).exists() or "%" in source,
                f"{name!r} has a part in {source}, which is missing; put that file beside it.",
            )
    elif not dataset.external:
        limits.check_declared_size(name, dataset.nbytes, dataset.id.get_storage_size())


def _is_decodable(dataset: h5py.Dataset) -> bool:
    """Return whether all of the filters of a dataset, such as compression, are installed."""
    settings = dataset.id.get_create_plist()
    filters = (settings.get_filter(i) for i in range(settings.get_nfilters()))
    return all(h5py.h5z.filter_avail(code) for code, *_ in filters)


def _add_axes_and_unit(name: str, dataset: h5py.Dataset, contents: Contents) -> None:
    """Record the names of a dataset's axes, from its dimension scales, and its unit."""
    if "DIMENSION_LIST" in dataset.attrs:
        contents.axis_names[name] = [d[0].name.lstrip("/") if len(d) else "" for d in dataset.dims]
    for key in dataset.attrs:
        if key.lower() in ("unit", "units") and np.size(unit := dataset.attrs[key]) == 1:
            contents.units[name] = _as_text(*np.ravel(unit))


def _add_attributes(prefix: str, item: Any, contents: Contents) -> None:
    """Add the numeric attributes of a group, or the time attribute of a dataset, as arrays.

    Attributes below the root are hidden, unless they have a name for times.
    """
    for key in item.attrs:
        is_relevant = is_time_name(key) or isinstance(item, h5py.Group)
        if (
            is_relevant
            and not key.startswith(("_", "MATLAB"))
            and prefix + key not in contents.arrays
        ):
            value = item.attrs[key]
            if isinstance(value, np.number | np.ndarray) and value.dtype.kind in "iuf":
                contents.add(prefix + key, np.asarray(value))
                if prefix and not is_time_name(key):
                    contents.hidden.add(prefix + key)


def _label_benchmark_axes(file: h5py.File, contents: Contents) -> None:
    """Name the axes of runs, time and space in files of the data sets The Well and PDEBench.

    The parameters that these conventions mark are recorded too.
    """
    arrays = contents.arrays
    if "n_trajectories" in file.attrs and "dimensions/time" in arrays:
        count = int(file.attrs["n_trajectories"])
        space = file["dimensions"].attrs.get("spatial_dims", ())
        for name, array in contents.dense.items():
            flags = file[name].attrs if name in file else {}
            starts_with_runs = array.shape[:1] == (count,) and (
                array.ndim > 1 or name.startswith("scalars/")
            )
            labels = ["run"] if flags.get("sample_varying", starts_with_runs) else []
            if "_fields/" in name and flags.get("time_varying", True):
                labels += ["dimensions/time", *(f"dimensions/{_as_text(axis)}" for axis in space)]
            contents.axis_names[name] = (labels + [""] * array.ndim)[: array.ndim]
            if name.startswith("boundary_conditions/"):
                contents.hidden.add(name)
        for name in map(_as_text, file.attrs.get("simulation_parameters", ())):
            contents.params += [n for n in (f"scalars/{name}", name) if n in arrays][:1]
    elif "t-coordinate" in arrays:
        for name, array in contents.dense.items():
            if array.ndim > 2 and arrays["t-coordinate"].size - array.shape[1] in (0, 1):
                space = [f"{axis}-coordinate" for axis in "xyz"]
                contents.axis_names[name] = ["run", "t-coordinate", *space, ""][: array.ndim]
                # Some files of PDEBench have one more time than they have snapshots.
                arrays["t-coordinate"] = arrays["t-coordinate"][: array.shape[1]]
        contents.params = [name for name in file.attrs if name in arrays and arrays[name].size == 1]


def _as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _read_matlab_cells(dataset: h5py.Dataset) -> np.ndarray | None:
    """Return a MATLAB cell array as an array of objects, with None for cells without numbers."""
    if not h5py.check_ref_dtype(dataset.dtype):
        return None
    cells = np.empty(dataset.shape, object)
    for index, reference in np.ndenumerate(dataset[()]):
        item = dataset.file[reference]
        array = _wrap_dataset(item.name, item, True) if isinstance(item, h5py.Dataset) else None
        cells[index] = None if array is None else np.asarray(array)
    return cells.T


def _read_matlab_sparse(group: Any) -> Any:
    """Return the sparse matrix that MATLAB has stored in a group, or None if it has no entries."""
    if "data" not in group:
        return None
    data, rows, starts = (group[name][()] for name in ("data", "ir", "jc"))
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1
    matrix = scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape)
    matrix.check_format()
    return matrix
