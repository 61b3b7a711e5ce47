"""The writers of runs and predictions as .npz, .mat, .h5, .csv or .pvd.

`write` is the public entry point, and the commands call `write_arrays`. Every array has time as its
first axis. The arrays are written a block of rows at a time, so that a prediction which is larger
than the memory can be decoded while it is written.
"""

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
from jopinf.io.atomic import Path, open_atomically
from jopinf.io.contents import LazyArray

# About this many numbers are written at once.
BLOCK = 2**21
SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".csv", ".pvd")
# A variable with one of these names cannot be written as an array of its own.
_RESERVED_NAMES = (
    "t", "states", "state_names", "inputs", "outputs", "params", "lower", "upper", "std",
    "outputs_std", "file",
)  # fmt: skip


def check_suffix(path: Path, overwrite: bool) -> str:
    """Return the suffix of `path` in lower case, or raise `ValueError` if it cannot be written.

    For .pvd this also checks that pyvista is installed and that the targets are free.
    """
    suffix = pathlib.Path(path).suffix.lower()
    require(suffix in SUFFIXES, f"{path} must end in one of {', '.join(SUFFIXES)}.")
    if suffix == ".pvd":
        paraview.check_target(path, overwrite)
    return suffix


def write(path: Path, run: Trajectory, *, overwrite: bool = True) -> None:
    """Write a run's times, states, inputs and outputs to a file.

    The suffix of `path` chooses the format:

    - `.npz`, `.mat`, `.h5` or `.hdf5`: the arrays `t`, `states`, `inputs` and `outputs`, with time
      as the first axis. The names of the columns are stored as `state_names`. Each of several
      variables is also stored under its own name, if all names are valid in MATLAB.
    - `.csv`: a header, and a row for each time. Columns without names are called `states_0`,
      `states_1` and so on.
    - `.pvd`: a series for ParaView, with the steps in a folder `NAME_steps` beside it. It holds the
      states on their mesh or grid, but no inputs or outputs, and needs the extra `mesh`.

    The run's parameters, derivatives and weights are not written. An existing file is replaced only
    once the new one is complete. To write a prediction `out`, pass
    `Trajectory(ts, out.states, layout=rom.layout)`.

    Args:
        path: The file to write. Its folder must exist.
        run: The run.
        overwrite: Whether an existing file may be replaced. The default is `True`.

    Raises:
        ValueError: If the suffix is unknown, the folder does not exist, the file exists and
            `overwrite` is `False`, or the format cannot hold the run. A .mat file holds at most 2
            GiB, and a .pvd file only variables on one mesh or grid.
        OSError: If the system fails to write the file, as on a full disk.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> ts = np.linspace(0.0, 1.0, 11)
        >>> states = np.column_stack([np.cos(ts), -np.sin(ts)])
        >>> jopinf.write("swing.csv", jopinf.Trajectory(ts, states, layout=["x", "v"]))
        >>> run = jopinf.read("swing.csv")
        >>> run.layout.names
        ('x', 'v')
        >>> np.array_equal(run.states, states)
        True
    """
    arrays = {role: getattr(run, role) for role in ("states", "inputs", "outputs")}
    write_arrays(path, run.ts, arrays, run.layout, overwrite)


def write_arrays(
    path: Path, ts: Any, arrays: dict[str, Any], layout: Layout, overwrite: bool
) -> None:
    """Write arrays that each have a row for every time, in the format that the suffix names.

    `arrays` maps "states" and other names, such as "outputs" or "std", to an array or to None,
    which is skipped. The arrays are only asked for slices of rows, so a lazy one is never whole in
    memory, except for a .mat file.
    """
    suffix = check_suffix(path, overwrite)
    arrays = {name: a for name, a in arrays.items() if a is not None}
    if suffix == ".pvd":
        return paraview.write_series(path, ts, arrays, layout, overwrite)
    with open_atomically(path, overwrite) as file:
        if suffix == ".csv":
            return _write_table(file, ts, arrays, layout)
        arrays = {"t": np.asarray(ts)} | arrays | _build_named_arrays(arrays["states"], layout)
        writer = {".npz": _write_npz, ".mat": _write_mat}.get(suffix, _write_hdf5)
        writer(file, arrays)


def make_lazy_rows(make_rows: Callable[[slice], Any], count: int) -> LazyArray:
    """Return a lazy array of `count` rows, where `make_rows` computes a slice of them on demand."""
    like = np.asarray(make_rows(slice(0, 1)))
    return LazyArray(
        _RowSource(make_rows, (count, *like.shape[1:]), like.dtype), tuple(range(like.ndim))
    )


@dataclasses.dataclass(frozen=True)
class _RowSource:
    """The source of a `LazyArray` whose rows are computed on demand."""

    make_rows: Callable[[slice], Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *inner_key = key
        if isinstance(rows, slice):
            return np.asarray(self.make_rows(rows))[(slice(None), *inner_key)]
        return np.asarray(self.make_rows(slice(rows, rows + 1)))[(0, *inner_key)]


def _list_blocks(*arrays: Any) -> list[slice]:
    """List slices of rows that each hold about `BLOCK` numbers of all these arrays together."""
    count, entries = len(arrays[0]), sum(math.prod(array.shape[1:]) for array in arrays)
    step = max(1, BLOCK // entries)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def _write_npz(file: BinaryIO, arrays: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for rows in _list_blocks(array):
                    member.write(np.asarray(array[rows]).tobytes())


def _write_mat(file: BinaryIO, arrays: dict[str, Any]) -> None:
    count = sum(math.prod(array.shape) for array in arrays.values())
    remedy = "write .h5, which MATLAB reads too"
    limits.check_fits_memory(count, "the values of a .mat file", remedy)
    require(count < 2**28, f"a .mat file holds at most 2 GiB; {remedy}.")
    scipy.io.savemat(file, {name: np.asarray(a) for name, a in arrays.items()}, oned_as="column")


def _write_hdf5(file: BinaryIO, arrays: dict[str, Any]) -> None:
    """Write an HDF5 file in such a way that a full disk raises an ordinary `OSError`.

    The HDF5 library copes badly with a failed write. It therefore only lays out the file in memory,
    with space reserved for each numeric array. That skeleton and the arrays' bytes are then written
    to the real file directly.
    """
    skeleton, offsets = _SparseFile(), {}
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
            offsets[name] = dataset.id.get_offset()
    for offset, piece in skeleton.pieces:
        file.seek(offset)
        file.write(piece)
    for name, offset in offsets.items():
        file.seek(offset)
        for rows in _list_blocks(arrays[name]):
            file.write(np.asarray(arrays[name][rows]).tobytes())
    file.truncate(skeleton.size)


class _SparseFile(io.RawIOBase):
    """A file in memory that stores only the pieces written to it, and reads as zeros elsewhere."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.position = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def write(self, piece: Any) -> int:
        self.pieces.append((self.position, bytes(piece)))
        self.size = max(self.size, self.seek(len(piece), os.SEEK_CUR))
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        target, start = memoryview(buffer).cast("B"), self.position
        target[:] = bytes(len(target))
        for offset, piece in self.pieces:
            low, high = max(offset, start), min(offset + len(piece), start + len(target))
            if low < high:
                target[low - start : high - start] = piece[low - offset : high - offset]
        self.position += len(target)
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size


def _build_named_arrays(states: Any, layout: Layout) -> dict[str, Any]:
    """Return `state_names`, and a lazy array for each variable if there are several.

    Variables are returned only if all their names are valid in MATLAB and not reserved.
    """
    if layout.columns:
        return {"state_names": np.array(layout.columns)}
    allowed = [
        re.fullmatch(r"[A-Za-z]\w{0,30}", n, re.A) and n not in _RESERVED_NAMES
        for n in layout.names
    ]
    if len(allowed) < 2 or not all(allowed):
        return {}

    def slice_variable(name: str, rows: slice) -> np.ndarray:
        return layout.split(np.asarray(states[rows]))[name]

    variables = {
        n: make_lazy_rows(functools.partial(slice_variable, n), len(states)) for n in layout.names
    }
    return {"state_names": np.array(layout.names)} | variables


def _write_table(file: BinaryIO, ts: Any, arrays: dict[str, Any], layout: Layout) -> None:
    """Write a CSV file with the times, and then a column for each entry of each array."""
    header = ["t"]
    for role, array in arrays.items():
        names = getattr(layout, role, layout.entries)
        # A column whose name begins with "outputs" would be read back as an output.
        if role == "outputs_std":
            role, names = "std_outputs", layout.outputs
        uses_bare_names = role == "states" and names and "t" not in names
        header += (
            names
            if uses_bare_names
            else [f"{role}_{n}" for n in names or range(math.prod(array.shape[1:]))]
        )
    # A spreadsheet would execute a name that begins like a formula, so it gets an apostrophe.
    header = [re.sub(r"^(?=[=+@-])", "'", " ".join(name.split())) for name in header]
    line, has_plain_names = io.StringIO(), all(re.fullmatch(r"[\w.]+", name) for name in header)
    quoting: Any = csv.QUOTE_MINIMAL if has_plain_names else csv.QUOTE_ALL
    csv.writer(line, lineterminator="\n", quoting=quoting).writerow(header)
    file.write(line.getvalue().encode(errors="replace"))
    for rows in _list_blocks(*arrays.values()):
        columns = [
            np.reshape(array[rows], (rows.stop - rows.start, -1)) for array in arrays.values()
        ]
        np.savetxt(file, np.column_stack([ts[rows], *columns]), "%.17g", ",")
