"""The reader of Exodus II, which is NetCDF with numbered arrays.

`formats` reads such a file as NetCDF first, and this module gives the arrays their meaning. VTK
supplies only the mesh, because it invents field values for some valid files.
"""

import collections
import functools
import pathlib
import re
from typing import Any

import numpy as np

from jopinf.data.layout import Mesh
from jopinf.errors import require
from jopinf.io.contents import Contents, StepSource, reorder
from jopinf.io.meshes import build_mesh, catch_read_errors, join_blocks


def is_exodus(raw: Contents) -> bool:
    """Return whether the arrays of a NetCDF file follow the Exodus convention."""
    return {"time_whole", "connect1"} <= raw.arrays.keys()


def read_exodus(path: pathlib.Path, raw: Contents) -> Contents:
    """Return the nodal, element and global variables of an Exodus file under their own names.

    `raw` holds the file's NetCDF arrays. Components such as `VEL_X` and `VEL_Y` are also combined
    into a vector `VEL` with three components.
    """
    arrays, contents = raw.arrays, Contents(mesh=functools.partial(_read_mesh, path, raw))
    count, blocks = arrays["time_whole"].size, range(1, len(arrays["eb_prop1"]) + 1)

    def add(name: str, place: str, load: Any) -> None:
        contents.arrays[name] = StepSource.make_array(load, count, load(0))
        contents.places[name] = place
        contents.axis_names[name] = ["step"] + [""] * (contents.arrays[name].ndim - 1)

    def read_cell_values(variable: int, i: int) -> np.ndarray:
        """Return an element variable at step `i`, with NaN in the blocks that lack it."""
        sizes = {b: len(arrays[f"connect{b}"]) for b in blocks if f"connect{b}" in arrays}
        pieces = {b: arrays.get(f"vals_elem_var{variable}eb{b}") for b in sizes}
        values = [np.full(sizes[b], np.nan) if p is None else p[i] for b, p in pieces.items()]
        return np.hstack(values)

    def read_vector(names: list[str], i: int) -> np.ndarray:
        pieces = {name[-1].lower(): contents.arrays[name][i] for name in names}
        return np.stack([pieces.get(axis, 0 * contents.arrays[names[0]][i]) for axis in "xyz"], 1)

    for j, name in enumerate(raw.strings.get("name_elem_var", ())):
        add(name, "cell", functools.partial(read_cell_values, j + 1))
    for j, name in enumerate(raw.strings.get("name_nod_var", ())):
        # A file stores its nodal variables either in one array, or in one array each.
        joint = arrays.get("vals_nod_var")
        values = arrays[f"vals_nod_var{j + 1}"] if joint is None else reorder(joint, [0, 2], j)
        add(f"point/{name}" if name in contents.arrays else name, "point", values.__getitem__)
    vectors = collections.defaultdict(list)
    for name, place in contents.places.items():
        # A name that ends in two axes, such as stress_xy, is the entry of a tensor and not of a
        # vector.
        if match := re.fullmatch(r"(.*[^xyz_])[xyz]|(.*[^_])_+[xyz]", name, re.IGNORECASE):
            vectors[match[1] or match[2], place].append(name)
    for (stem, place), names in vectors.items():
        if len(names) > 1 and stem not in contents.arrays:
            add(stem, place, functools.partial(read_vector, names))
            contents.hidden.update(names)
    for key, kind in (("name_sset_var", "side"), ("name_nset_var", "node")):
        names = list(raw.strings.get(key, ()))
        contents.skipped |= {
            name: f"on {kind} sets" for name in names if name not in contents.arrays
        }
    if "ss_prop1" in arrays:
        contents.skipped["side sets"] = "boundaries"
    for j, name in enumerate(raw.strings.get("name_glo_var", ())):
        if name not in contents.arrays:
            contents.arrays[name] = reorder(arrays["vals_glo_var"], [0], j)
            contents.hidden.add(name)
    contents.arrays["time"], contents.axis_names["time"] = arrays["time_whole"], ["step"]
    return contents


def _read_mesh(path: pathlib.Path, raw: Contents) -> Mesh:
    """Read the mesh with its elements in the file's order, which is that of their values."""
    with catch_read_errors(path) as pv:
        reader = pv.ExodusIIReader(path)
        # Displacements are treated as a field on a mesh that does not move.
        reader.disable_displacements()
        reader.disable_all_point_arrays()
        reader.disable_all_cell_arrays()
        # This keeps the nodes in the file's order.
        reader.reader.SetSqueezePoints(False)
        blocks = reader.read()["Element Blocks"]
    ids, grids = np.asarray(raw.arrays["eb_prop1"]), []
    # VTK sorts the blocks by their IDs, which is undone here.
    for number, vtk_index in enumerate(ids.argsort().argsort().tolist(), 1):
        if (nodes := raw.arrays.get(f"connect{number}")) is not None:
            grids.append(grid := blocks[vtk_index])
            corners = np.reshape(grid.cell_connectivity, (len(nodes), -1))
            require(
                (corners[:, 0] == np.asarray(nodes)[:, 0] - 1).all(),
                f"VTK reads other elements than block {number} of {path} has; save the file from "
                "ParaView as .pvd.",
            )
    return build_mesh(join_blocks(grids))
