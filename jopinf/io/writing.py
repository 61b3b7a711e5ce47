"""Runs as .npz, .mat, .h5, .csv or .pvd, with time first and under the data's own names."""

import csv
import io
import pathlib
import re
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io

from jopinf.data.layout import Layout
from jopinf.data.trajectory import Trajectory
from jopinf.errors import require
from jopinf.io import paraview
from jopinf.io.atomic import Path, replacing

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".csv", ".pvd")
_TAKEN = ("t", "states", "state_names", "inputs", "outputs", "params", "lower", "upper", "file")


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
    """Write `states` and other arrays that each have a row for every time, or are None."""
    suffix = check_suffix(path, overwrite)
    arrays = {name: np.asarray(a) for name, a in arrays.items() if a is not None}
    if suffix == ".pvd":
        return paraview.write_series(path, ts, arrays, layout, overwrite)
    with replacing(path, overwrite) as file:
        if suffix == ".csv":
            return _write_table(file, ts, arrays, layout)
        arrays = {"t": np.asarray(ts)} | arrays | _named(arrays["states"], layout)
        if suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            scipy.io.savemat(file, arrays, oned_as="column")
        else:
            image = io.BytesIO()
            with h5py.File(image, "w") as hdf5:
                for name, a in arrays.items():
                    hdf5[name] = a.astype(h5py.string_dtype()) if a.dtype.kind == "U" else a
            file.write(image.getbuffer())


def _named(states: np.ndarray, layout: Layout) -> dict[str, np.ndarray]:
    """The names of the columns; or each of several variables, where the formats allow its name."""
    if layout.columns:
        return {"state_names": np.array(layout.columns)}
    allowed = [re.fullmatch(r"[A-Za-z]\w{0,30}", n, re.A) and n not in _TAKEN for n in layout.names]
    if len(allowed) < 2 or not all(allowed):
        return {}
    return {"state_names": np.array(layout.names)} | layout.split(states)


def _write_table(file: BinaryIO, ts: Any, arrays: dict[str, np.ndarray], layout: Layout) -> None:
    columns, header = {role: a.reshape(len(a), -1) for role, a in arrays.items()}, ["t"]
    for role, values in columns.items():
        names = getattr(layout, role, layout.entries)
        own = role == "states" and names and "t" not in names
        header += names if own else [f"{role}_{n}" for n in names or range(values.shape[1])]
    # A spreadsheet would run a name that begins like a formula.
    header = [re.sub(r"^(?=[=+@-])", "'", " ".join(name.split())) for name in header]
    line, plain = io.StringIO(), all(re.fullmatch(r"[\w.]+", name) for name in header)
    quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
    csv.writer(line, lineterminator="\n", quoting=quoting).writerow(header)
    file.write(line.getvalue().encode(errors="replace"))
    np.savetxt(file, np.column_stack([ts, *columns.values()]), "%.17g", ",")
