"""The writer of a series for ParaView, which is a .pvd index and a .vtu file for each time.

`writing` calls this module for the suffix .pvd. The steps of `NAME.pvd` go into the folder
`NAME_steps`, and `vtu` encodes each of them.
"""

import math
import pathlib
import re
import xml.etree.ElementTree as ET
from collections.abc import Callable
from typing import Any

import numpy as np

from jopinf.data.layout import Layout, Variable
from jopinf.errors import require
from jopinf.io import atomic, vtu
from jopinf.io.meshes import convert_to_grid, import_pyvista

# The arrays that have the shape of the states, and can therefore be written as fields.
FIELD_ROLES = ("states", "lower", "upper", "std")


def check_target(path: atomic.Path, overwrite: bool) -> pathlib.Path:
    """Check that a series may be written at `path`, and return the folder for its steps.

    An existing folder may be replaced only if it holds nothing but the steps of an earlier series.
    """
    import_pyvista(f"writing {path}")
    index = atomic.check_target(path, overwrite)
    folder = index.with_name(f"{index.stem}_steps")
    if folder.exists():
        names = [file.name for file in folder.iterdir()] if folder.is_dir() else [""]
        require(
            overwrite and all(re.fullmatch(r"step_\d+\.vtu", name) for name in names),
            f"{folder}, where the steps of {path} belong, exists; move it, or choose another name.",
        )
    return folder


def write_series(
    path: atomic.Path, ts: Any, arrays: dict[str, Any], layout: Layout, overwrite: bool
) -> None:
    """Write the states and any bands or error bars in `arrays` as fields on the layout's mesh.

    A variable `T` gives the field `T`, and further fields such as `T_std`. The index and the folder
    replace earlier ones only when all steps are written.
    """
    folder, pv = check_target(path, overwrite), import_pyvista(f"writing {path}")
    if not layout.variables:
        layout = Layout(variables=(Variable("states", arrays["states"].shape[1:] or (1,)),))
    grid, arrange = _build_grid(layout, pv)
    encode = vtu.Writer(grid)
    root = ET.Element("VTKFile", type="Collection", version="0.1")
    collection = ET.SubElement(root, "Collection")
    # The earlier folder is renamed to `old`, and is thereby removed on exit.
    with (
        atomic.reserve_temporary_path(folder, path) as partial,
        atomic.reserve_temporary_path(folder, path) as old,
    ):
        partial.mkdir()
        for i, t in enumerate(np.asarray(ts, float).tolist()):
            on_points: dict[str, np.ndarray] = {}
            on_cells: dict[str, np.ndarray] = {}
            for role in filter(arrays.__contains__, FIELD_ROLES):
                variable_values = layout.split(np.asarray(arrays[role][i]), 0).values()
                for variable, values in zip(layout.variables, variable_values, strict=True):
                    label = variable.name if role == "states" else f"{variable.name}_{role}"
                    fields = on_cells if variable.place == "cell" else on_points
                    fields[label] = arrange(values.astype(np.result_type(values, "f4")))
            name = f"step_{i:06}.vtu"
            (partial / name).write_bytes(encode(on_points, on_cells, {"TimeValue": [t]}))
            ET.SubElement(collection, "DataSet", timestep=repr(t), file=f"{folder.name}/{name}")
        ET.indent(root)
        with atomic.open_atomically(path, overwrite) as file:
            file.write(ET.tostring(root, "utf-8", xml_declaration=True))
            file.flush()
            if folder.exists():
                folder.rename(old)
            partial.rename(folder)


def _build_grid(layout: Layout, pv: Any) -> tuple[Any, Callable[[np.ndarray], np.ndarray]]:
    """Return the grid to write on, and a function that puts a variable's values into its order.

    The grid is the layout's mesh if all variables lie on that. Otherwise it is a rectilinear grid
    over up to three axes of the variables, and any further axes become components.
    """
    if layout.mesh and all(variable.place for variable in layout.variables):
        return convert_to_grid(layout.mesh, "writing"), np.asarray
    first = min(layout.variables, key=lambda variable: len(variable.shape))
    shape = first.shape[:3]
    require(
        all(variable.shape[: len(shape)] == shape for variable in layout.variables),
        "the variables lie on different grids, which one .pvd file cannot hold; write .h5 or .npz.",
    )
    names = (*first.axes, "", "", "")[: len(shape)]
    axes = [layout.coordinates.get(n, np.arange(float(shape[a]))) for a, n in enumerate(names)]
    # VTK's x direction varies fastest, as an array's last axis does. The axes are therefore
    # reversed, unless the first one is named like x or a longitude.
    order = list(range(len(shape)))[:: 1 if names[0].lower().startswith(("x", "lon")) else -1]
    grid = pv.RectilinearGrid(*(axes[a] for a in order)).cast_to_unstructured_grid()

    def arrange(values: np.ndarray) -> np.ndarray:
        values = values.reshape(*shape, -1).transpose(*order[::-1], len(shape))
        return values.reshape(math.prod(shape), -1).squeeze(1 if values.shape[-1] == 1 else ())

    return grid, arrange
