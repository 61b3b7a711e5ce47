"""Runs as .npz, .mat, .h5, .csv or .pvd, with time first and under the data's own names."""

import csv
import dataclasses
import functools
import io
import math
import os
import pathlib
import re
import zipfile
from collections.abc import Callable
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io

from jopinf import limits
from jopinf.data.layout import Layout
from jopinf.data.trajectory import Trajectory
from jopinf.errors import require
from jopinf.io import paraview
from jopinf.io.atomic import Path, replacing
from jopinf.io.contents import Lazy

BLOCK = 2**21  # numbers that are written at once
SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".csv", ".pvd")
_TAKEN = (
    "t", "states", "state_names", "inputs", "outputs", "params", "lower", "upper", "std",
    "outputs_std", "file",
)  # fmt: skip


def check_suffix(path: Path, overwrite: bool) -> str:
    suffix = pathlib.Path(path).suffix.lower()
    require(suffix in SUFFIXES, f"{path} must end in one of {', '.join(SUFFIXES)}.")
    if suffix == ".pvd":
        paraview.check_target(path, overwrite)
    return suffix


def write(path: Path, run: Trajectory, *, overwrite: bool = True) -> None:
    """Write a run's times, states, inputs and outputs as .npz, .mat, .h5, .csv or ParaView's .pvd.

    For a prediction, pass `Trajectory(ts, out.states, layout=rom.layout)`.
    """
    arrays = {role: getattr(run, role) for role in ("states", "inputs", "outputs")}
    write_arrays(path, run.ts, arrays, run.layout, overwrite)


def write_arrays(
    path: Path, ts: Any, arrays: dict[str, Any], layout: Layout, overwrite: bool
) -> None:
    """Write `states` and other arrays that each have a row for every time, or are None.

    They need only take slices of those rows, so none is whole in memory, except for MATLAB.
    """
    suffix = check_suffix(path, overwrite)
    arrays = {name: a for name, a in arrays.items() if a is not None}
    if suffix == ".pvd":
        return paraview.write_series(path, ts, arrays, layout, overwrite)
    with replacing(path, overwrite) as file:
        if suffix == ".csv":
            return _write_table(file, ts, arrays, layout)
        arrays = {"t": np.asarray(ts)} | arrays | _named(arrays["states"], layout)
        {".npz": _write_npz, ".mat": _write_mat}.get(suffix, _write_hdf5)(file, arrays)


def by_rows(make: Callable[[slice], Any], count: int) -> Lazy:
    """An array of `count` rows, of which `make` gives a slice when it is wanted."""
    like = np.asarray(make(slice(0, 1)))
    return Lazy(_Rows(make, (count, *like.shape[1:]), like.dtype), tuple(range(like.ndim)))


@dataclasses.dataclass(frozen=True)
class _Rows:
    make: Callable[[slice], Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *rest = key
        if isinstance(rows, slice):
            return np.asarray(self.make(rows))[(slice(None), *rest)]
        return np.asarray(self.make(slice(rows, rows + 1)))[(0, *rest)]


def _blocks(*arrays: Any) -> list[slice]:
    count, entries = len(arrays[0]), sum(math.prod(array.shape[1:]) for array in arrays)
    step = max(1, BLOCK // entries)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def _write_npz(file: BinaryIO, arrays: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for rows in _blocks(array):
                    member.write(np.asarray(array[rows]).tobytes())


def _write_mat(file: BinaryIO, arrays: dict[str, Any]) -> None:
    count = sum(math.prod(array.shape) for array in arrays.values())
    remedy = "write .h5, which MATLAB reads too"
    limits.values(count, "the values of a .mat file", remedy)
    require(count < 2**28, f"a .mat file holds at most 2 GiB; {remedy}.")
    scipy.io.savemat(file, {name: np.asarray(a) for name, a in arrays.items()}, oned_as="column")


def _write_hdf5(file: BinaryIO, arrays: dict[str, Any]) -> None:
    """HDF5 copes badly with a full disk, so it only lays the file out, and never sees an error."""
    skeleton, places = _Sparse(), {}
    with h5py.File(skeleton, "w") as hdf5:
        for name, array in arrays.items():
            if array.dtype.kind == "U":
                hdf5[name] = array.astype(h5py.string_dtype())
                continue
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = hdf5.create_dataset(
                name, array.shape, array.dtype, dcpl=settings, fill_time="never"
            )
            places[name] = dataset.id.get_offset()
    for place, piece in skeleton.pieces:
        file.seek(place)
        file.write(piece)
    for name, place in places.items():
        file.seek(place)
        for rows in _blocks(arrays[name]):
            file.write(np.asarray(arrays[name][rows]).tobytes())
    file.truncate(skeleton.size)


class _Sparse(io.RawIOBase):
    """A file that keeps only the pieces that are written to it."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.place = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.place = offset + (0, self.place, self.size)[whence]
        return self.place

    def write(self, piece: Any) -> int:
        self.pieces.append((self.place, bytes(piece)))
        self.size = max(self.size, self.seek(len(piece), os.SEEK_CUR))
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        wanted, start = memoryview(buffer).cast("B"), self.place
        wanted[:] = bytes(len(wanted))
        for place, piece in self.pieces:
            low, high = max(place, start), min(place + len(piece), start + len(wanted))
            if low < high:
                wanted[low - start : high - start] = piece[low - place : high - place]
        self.place += len(wanted)
        return len(wanted)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.place if size is None else size
        return self.size


def _named(states: Any, layout: Layout) -> dict[str, Any]:
    """The names of the columns; or each of several variables, where the formats allow its name."""
    if layout.columns:
        return {"state_names": np.array(layout.columns)}
    allowed = [re.fullmatch(r"[A-Za-z]\w{0,30}", n, re.A) and n not in _TAKEN for n in layout.names]
    if len(allowed) < 2 or not all(allowed):
        return {}

    def variable(name: str, rows: slice) -> np.ndarray:
        return layout.split(np.asarray(states[rows]))[name]

    parts = {n: by_rows(functools.partial(variable, n), len(states)) for n in layout.names}
    return {"state_names": np.array(layout.names)} | parts


def _write_table(file: BinaryIO, ts: Any, arrays: dict[str, Any], layout: Layout) -> None:
    header = ["t"]
    for role, array in arrays.items():
        names = getattr(layout, role, layout.entries)
        if role == "outputs_std":  # A column that begins with "outputs" would be read as one.
            role, names = "std_outputs", layout.outputs
        own = role == "states" and names and "t" not in names
        header += (
            names if own else [f"{role}_{n}" for n in names or range(math.prod(array.shape[1:]))]
        )
    # A spreadsheet would run a name that begins like a formula.
    header = [re.sub(r"^(?=[=+@-])", "'", " ".join(name.split())) for name in header]
    line, plain = io.StringIO(), all(re.fullmatch(r"[\w.]+", name) for name in header)
    quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
    csv.writer(line, lineterminator="\n", quoting=quoting).writerow(header)
    file.write(line.getvalue().encode(errors="replace"))
    for rows in _blocks(*arrays.values()):
        columns = [
            np.reshape(array[rows], (rows.stop - rows.start, -1)) for array in arrays.values()
        ]
        np.savetxt(file, np.column_stack([ts[rows], *columns]), "%.17g", ",")
