"""Exodus II, which is NetCDF with numbered arrays. VTK invents values for some sound files."""

import functools
import pathlib
import re
from typing import Any

import numpy as np

from jopinf.io.contents import Contents, Steps, reorder
from jopinf.io.meshes import exodus_mesh


def is_exodus(raw: Contents) -> bool:
    return {"time_whole", "connect1"} <= raw.arrays.keys()


def read_exodus(path: pathlib.Path, raw: Contents) -> Contents:
    """The variables of the NetCDF file `raw`, under their own names."""
    arrays, contents = raw.arrays, Contents(mesh=functools.partial(exodus_mesh, path))
    count, blocks = arrays["time_whole"].size, range(1, len(arrays["eb_prop1"]) + 1)

    def add(name: str, place: str, load: Any) -> None:
        contents.arrays[name], contents.places[name] = Steps.array(load, count, load(0)), place
        contents.axis_names[name] = ["step"] + [""] * (contents.arrays[name].ndim - 1)

    def on_cells(variable: int, i: int) -> np.ndarray:
        """A block without the variable has gaps."""
        sizes = {b: len(arrays[f"connect{b}"]) for b in blocks if f"connect{b}" in arrays}
        parts = {b: arrays.get(f"vals_elem_var{variable}eb{b}") for b in sizes}
        values = [np.full(sizes[b], np.nan) if p is None else p[i] for b, p in parts.items()]
        return np.hstack(values)

    def vector(names: list[str], i: int) -> np.ndarray:
        parts = np.stack([contents.arrays[name][i] for name in names], axis=1)
        return np.pad(parts, ((0, 0), (0, 3 - len(names))))

    for j, name in enumerate(raw.strings.get("name_elem_var", ())):
        add(name, "cell", functools.partial(on_cells, j + 1))
    for j, name in enumerate(raw.strings.get("name_nod_var", ())):
        joint = arrays.get("vals_nod_var")
        values = arrays[f"vals_nod_var{j + 1}"] if joint is None else reorder(joint, [0, 2], j)
        add(f"point/{name}" if name in contents.arrays else name, "point", values.__getitem__)
    for name in [name for name in contents.places if re.fullmatch(".+[xX]", name)]:
        axes = "xyz" if name[-1] == "x" else "XYZ"
        names = [name[:-1] + a for a in axes if name[:-1] + a in contents.places]
        stem = name[:-1].rstrip("_")
        if len(names) > 1 and stem not in contents.arrays:
            add(stem, contents.places[name], functools.partial(vector, names))
            contents.hidden.update(names)
    for j, name in enumerate(raw.strings.get("name_glo_var", ())):
        if name not in contents.arrays:
            contents.arrays[name] = reorder(arrays["vals_glo_var"], [0], j)
            contents.hidden.add(name)
    contents.arrays["time"], contents.axis_names["time"] = arrays["time_whole"], ["step"]
    return contents
