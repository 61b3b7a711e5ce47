"""Predictions as .npz, .mat, .h5 or .csv, with time first."""

import io
import pathlib
from typing import Any

import h5py
import numpy as np
import scipy.io

from jopinf.errors import require
from jopinf.io.atomic import Path, replacing

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".csv")


def check_suffix(path: Path) -> str:
    suffix = pathlib.Path(path).suffix.lower()
    require(suffix in SUFFIXES, f"{path} must end in one of {', '.join(SUFFIXES)}.")
    return suffix


def write_arrays(path: Path, arrays: dict[str, Any], overwrite: bool) -> None:
    """Write named arrays that each have a row for every time."""
    suffix, arrays = check_suffix(path), {name: np.asarray(a) for name, a in arrays.items()}
    with replacing(path, overwrite) as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            scipy.io.savemat(file, arrays, oned_as="column")
        elif suffix == ".csv":
            columns = {name: a.reshape(len(a), -1) for name, a in arrays.items()}
            names = [
                name if name == "t" else f"{name}_{j}"
                for name, a in columns.items()
                for j in range(a.shape[1])
            ]
            np.savetxt(
                file,
                np.hstack(list(columns.values())),
                "%.17g",
                ",",
                header=",".join(names),
                comments="",
            )
        else:
            image = io.BytesIO()
            with h5py.File(image, "w") as hdf5:
                hdf5.update(arrays)
            file.write(image.getbuffer())
