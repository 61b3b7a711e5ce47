"""HDF5 files, MATLAB's newer ones among them."""

import functools
import pathlib
import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from jopinf import limits
from jopinf.errors import require
from jopinf.io.containers import from_matlab
from jopinf.io.contents import Contents, Lazy, is_large
from jopinf.io.netcdf import read_netcdf
from jopinf.io.times import is_time_name

_NETCDF = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Netcdf4Dimid")
_MATLAB = re.compile(r"|double|single|logical|u?int\d+")  # its classes of numbers
SMALL = 4096  # bytes that are read at once, however much has been already


def read_hdf5(path: pathlib.Path, matlab: bool) -> Contents:
    file, contents, loaded = h5py.File(path, "r"), Contents(has_structs=matlab), 0
    items = dict(_walk(file, "", contents, (file,)))
    if "_NCProperties" in file.attrs or any(n in i.attrs for i in items.values() for n in _NETCDF):
        for name, item in items.items():
            _describe(name, item, contents)
        file.close()
        found = read_netcdf(path)
        partly = {name: axes for name, axes in contents.axis_names.items() if not all(axes)}
        found.axis_names |= partly  # HDF5 can name some axes and not others, and NetCDF cannot
        return found
    first_names: dict[Any, str] = {}
    for name, item in items.items():
        if "MATLAB_sparse" in item.attrs:
            contents.add(name, _matlab_sparse(item))
        elif _text(item.attrs.get("MATLAB_class", "")) == "cell":
            cells = from_matlab({name: _matlab_cells(item)})
            contents.arrays |= cells.arrays
            contents.skipped |= cells.skipped
        elif isinstance(item, h5py.Dataset):
            array = _dataset(name, item, matlab)
            if isinstance(array, Lazy) and not _is_decodable(item):
                contents.skipped[name] = "compressed by a filter that needs `import hdf5plugin`"
                continue
            if isinstance(array, Lazy) and (item.nbytes <= SMALL or not is_large(loaded // 4)):
                try:
                    array = array if is_large(item.nbytes) else np.asarray(array)
                except OSError as error:  # which need not be one that is wanted
                    contents.skipped[name] = f"damaged: {error}"
                    continue
                loaded += item.nbytes * isinstance(array, np.ndarray)
            contents.add(name, array)
            _describe(name, item, contents)
            if first_names.setdefault(item.id, name) != name:  # a second link to the same data
                contents.hidden.add(name)
        _attributes(f"{name}/", item, contents)
    _attributes("", file, contents)
    _label_runs(file, contents)
    if not any(isinstance(array, Lazy) for array in contents.arrays.values()):
        file.close()
    return contents


def _walk(
    group: h5py.Group, prefix: str, contents: Contents, above: tuple[Any, ...]
) -> Iterator[tuple[str, Any]]:
    """Every object, through soft and external links too."""
    for key in group:
        try:
            item = group[key]
        except (KeyError, OSError, RuntimeError):
            link = group.get(key, getlink=True)
            target = getattr(link, "filename", link.path)
            contents.skipped[prefix + key] = f"a broken link to {target}"
            continue
        if key.startswith("#") or item in above:
            continue
        yield prefix + key, item
        if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
            yield from _walk(item, f"{prefix}{key}/", contents, (*above, item))


def _dataset(name: str, dataset: h5py.Dataset, matlab: bool) -> Any:
    kind = _text(dataset.attrs.get("MATLAB_class", ""))
    pairs = dataset.dtype.names == ("real", "imag")
    if name.endswith(("state_names", "_unit", "_units")) and h5py.check_string_dtype(dataset.dtype):
        return np.array(dataset.asstr(errors="replace")[()], str)
    numeric = (pairs or dataset.dtype.kind in "biufc") and _MATLAB.fullmatch(kind)
    if not numeric or not dataset.size or dataset.attrs.get("MATLAB_empty"):  # that holds a shape
        return None
    axes = tuple(range(dataset.ndim))
    return Lazy(
        dataset,
        axes[::-1] if matlab or kind else axes,  # MATLAB stores column-major
        (lambda a: a["real"] + 1j * a["imag"]) if pairs else np.asarray,
        check=functools.cache(functools.partial(_check_stored, name, dataset)),
    )


def _check_stored(name: str, dataset: h5py.Dataset) -> None:
    """Refuse an array that is vast only in name, or that stands for files which are gone."""
    if dataset.is_virtual:  # HDF5 would fill in zeros
        folder = pathlib.Path(dataset.file.filename).parent
        for source in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            require(
                (folder / source).exists() or pathlib.Path(source).exists() or "%" in source,
                f"{name!r} has a part in {source}, which is missing; put that file beside it.",
            )
    elif not dataset.external:
        limits.declared(name, dataset.nbytes, dataset.id.get_storage_size())


def _is_decodable(dataset: h5py.Dataset) -> bool:
    settings = dataset.id.get_create_plist()
    filters = (settings.get_filter(i) for i in range(settings.get_nfilters()))
    return all(h5py.h5z.filter_avail(code) for code, *_ in filters)


def _describe(name: str, dataset: h5py.Dataset, contents: Contents) -> None:
    if "DIMENSION_LIST" in dataset.attrs:
        contents.axis_names[name] = [d[0].name.lstrip("/") if len(d) else "" for d in dataset.dims]
    for key in dataset.attrs:
        if key.lower() in ("unit", "units") and np.size(unit := dataset.attrs[key]) == 1:
            contents.units[name] = _text(*np.ravel(unit))


def _attributes(prefix: str, item: Any, contents: Contents) -> None:
    """The numeric attributes of a group, and the time of a dataset, as arrays."""
    for key in item.attrs:
        wanted = is_time_name(key) or isinstance(item, h5py.Group)
        if wanted and not key.startswith(("_", "MATLAB")) and prefix + key not in contents.arrays:
            value = item.attrs[key]
            if isinstance(value, np.number | np.ndarray) and value.dtype.kind in "iuf":
                contents.add(prefix + key, np.asarray(value))
                if prefix and not is_time_name(key):
                    contents.hidden.add(prefix + key)


def _label_runs(file: h5py.File, contents: Contents) -> None:
    """Name the axes of runs and of time where The Well and PDEBench have them."""
    arrays = contents.arrays
    if "n_trajectories" in file.attrs and "dimensions/time" in arrays:
        count = int(file.attrs["n_trajectories"])
        space = file["dimensions"].attrs.get("spatial_dims", ())
        for name, array in contents.dense.items():
            flags = file[name].attrs if name in file else {}
            leads = array.shape[:1] == (count,) and (array.ndim > 1 or name.startswith("scalars/"))
            labels = ["run"] * bool(flags.get("sample_varying", leads))
            if "_fields/" in name and flags.get("time_varying", True):
                labels += ["dimensions/time", *(f"dimensions/{_text(axis)}" for axis in space)]
            contents.axis_names[name] = (labels + [""] * array.ndim)[: array.ndim]
            if name.startswith("boundary_conditions/"):
                contents.hidden.add(name)
        for name in map(_text, file.attrs.get("simulation_parameters", ())):
            contents.params += [n for n in (f"scalars/{name}", name) if n in arrays][:1]
    elif "t-coordinate" in arrays:
        for name, array in contents.dense.items():
            if array.ndim > 2 and arrays["t-coordinate"].size - array.shape[1] in (0, 1):
                space = [f"{axis}-coordinate" for axis in "xyz"]
                contents.axis_names[name] = ["run", "t-coordinate", *space, ""][: array.ndim]
                arrays["t-coordinate"] = arrays["t-coordinate"][: array.shape[1]]  # one too many
        contents.params = [name for name in file.attrs if name in arrays and arrays[name].size == 1]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _matlab_cells(dataset: h5py.Dataset) -> np.ndarray | None:
    if not h5py.check_ref_dtype(dataset.dtype):
        return None
    cells = np.empty(dataset.shape, object)
    for place, reference in np.ndenumerate(dataset[()]):
        item = dataset.file[reference]
        found = _dataset(item.name, item, True) if isinstance(item, h5py.Dataset) else None
        cells[place] = None if found is None else np.asarray(found)
    return cells.T


def _matlab_sparse(group: Any) -> Any:
    if "data" not in group:
        return None
    data, rows, starts = (group[name][()] for name in ("data", "ir", "jc"))
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1
    matrix = scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape)
    matrix.check_format()
    return matrix
