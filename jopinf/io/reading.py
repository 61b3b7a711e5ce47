"""A file as a `Trajectory`: finding the states and the times among what it holds."""

import math
import pathlib
from typing import Any

import numpy as np
import scipy.sparse

from jopinf.data.trajectory import Trajectory, real
from jopinf.errors import require
from jopinf.io.arrays import from_arrays
from jopinf.io.atomic import Path
from jopinf.io.choices import Unclear, listed
from jopinf.io.columns import from_table
from jopinf.io.containers import Contents, check_stored, open_container
from jopinf.io.tables import Table, read_table

__all__ = ["MissingFile", "Unclear", "read", "read_array", "survey"]


def read(
    path: Path,
    *,
    states: Any = None,
    time: Any = None,
    dt: float | None = None,
    time_axis: int | None = None,
    params: Any = None,
    inputs: Any = None,
    outputs: Any = None,
    derivatives: Any = None,
    decimal: str | None = None,
    held: bool | None = None,
) -> Trajectory:
    """Read a run from .npy, .npz, MATLAB, HDF5, NetCDF or a text table.

    Options are needed only where a file can be read in more than one way; the error then lists what
    it holds. Arrays are chosen by name. Columns are chosen by name, by number from 0, or by a range
    such as "1:8". Several go in a list.

    Args:
        path: The file.
        states: The states. Several arrays are stacked as the variables of one state.
        time: The times; False if the file has none, whatever it seems to hold.
        dt: The time step of a file without times.
        time_axis: The axis of the states that is time.
        params: The parameters in the file, or their values.
        inputs: The inputs.
        outputs: Quantities of interest.
        derivatives: The time derivatives of the states.
        decimal: The decimal mark of a text table, "." or ",".
        held: As in `Trajectory`.
    """
    require(dt is None or 0 < dt < math.inf, f"dt must be a positive time step; found {dt}.")
    require(decimal in (None, ".", ","), f"decimal must be '.' or ','; found {decimal!r}.")
    contents = survey(path, decimal)
    given = params is not None and not all(isinstance(p, str) for p in listed(params))
    chosen = {
        "params": None if given else params,
        "inputs": inputs,
        "outputs": outputs,
        "derivatives": derivatives,
    }
    try:
        if isinstance(contents, Contents) and str(time).isdigit():
            contents = _as_table(contents, str(time))
        if isinstance(contents, Table):
            ts, found = from_table(contents, states, time, dt, time_axis, chosen)
        else:
            ts, found = from_arrays(contents, states, time, dt, time_axis, chosen)
        if ts is None:
            ts = dt * np.arange(found["states"].shape[0])
        return Trajectory(ts, held=held, **found | ({"params": params} if given else {}))
    except Unclear as unclear:
        unclear.args = (f"{path}: {unclear.question} The file holds {contents}.",)
        raise
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _as_table(contents: Contents, time: str) -> Contents | Table:
    """A lone matrix is a table if a number says which of its columns holds the times."""
    arrays = list(contents.arrays.values())
    if (
        time in contents.arrays
        or len(arrays) != 1
        or arrays[0].ndim != 2
        or scipy.sparse.issparse(arrays[0])
    ):
        return contents
    values = np.asarray(real(np.asarray(arrays[0]), "states"))
    return Table([""] * values.shape[1], values, {})


def survey(path: Path, decimal: str | None = None) -> Contents | Table:
    """What a data file holds."""
    file = pathlib.Path(path)
    if not file.exists():
        raise MissingFile(f"{path} does not exist; check the path.")
    require(file.is_file(), f"{path} is not a file; name the files in it.")
    return open_container(file) or read_table(file, decimal)


def read_array(spec: str) -> Any:
    """The one array in `FILE`, or the one named in `FILE:NAME`. It may be sparse."""
    path, _, name = (
        (spec, "", "") if pathlib.Path(spec).exists() or ":" not in spec else spec.rpartition(":")
    )
    contents = survey(path)
    if isinstance(contents, Table):
        return contents.columns(list(range(len(contents.names)))).squeeze()
    names = [name] if name else list(contents.arrays)
    require(
        len(names) == 1 and names[0] in contents.arrays,
        f"{path} holds {contents}; name the one array to use as {path}:NAME.",
    )
    array = contents.arrays[names[0]]
    check_stored(names[0], array)
    return array if scipy.sparse.issparse(array) else np.asarray(array).squeeze()


class MissingFile(FileNotFoundError, ValueError):
    """A path that leads nowhere is bad input, and what `open` would raise."""
