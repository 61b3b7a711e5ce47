"""The geometry of the fields in a ROM's state, for `plots.fields`, `plots.modes` and the report.

A `Picture` picks one field out of a flattened state, and places it along a line, on a plane, or on
a slice through the middle of a volume.
"""

import dataclasses
import importlib.util
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from jopinf.data.layout import Mesh, Variable
from jopinf.io.meshes import convert_to_grid
from jopinf.rom.rom import ROM

# A state of up to this many entries is drawn as separate signals, and not as a field. No figure
# has more panels of signals than this.
MOST_SIGNALS = 24
# An axis of an array that is at most this long, and has no coordinates, counts components.
MOST_COMPONENTS = 3
Axis = tuple[str, Float[np.ndarray, " _"]]


@dataclasses.dataclass(frozen=True)
class Picture:
    """One field of a state, on a line or a rectangular grid.

    Attributes:
        name: The name of the field.
        entries: The field's indices in a flattened state. The last axis counts the components of a
            vector, and has length 1 for a scalar.
        axes: The name and the positions of each of the one or two directions that are drawn.
        note: The place of a slice, such as " at z = 1.5", or an empty text.
    """

    name: str
    entries: Int[np.ndarray, "... components"]
    axes: list[Axis]
    note: str = ""

    @property
    def is_vector(self) -> bool:
        return self.entries.shape[-1] > 1

    @property
    def title(self) -> str:
        return (f"|{self.name}|" if self.is_vector else self.name) + self.note

    def extract(self, states: Float[np.ndarray, "*batch n"]) -> np.ndarray:
        """Return the field's values in flattened states, or its magnitude if it is a vector."""
        components = states[..., self.entries]
        return np.linalg.norm(components, axis=-1) if self.is_vector else components[..., 0]

    def select_visible(self, values: np.ndarray) -> np.ndarray:
        """Return the values that `draw` shows, whose range the colour scale should span."""
        return values

    def draw(self, ax: Axes, values: np.ndarray, **colors: Any) -> Any:
        """Draw the values of a picture with two axes, and return the image for a colour bar."""
        (_, xs), (_, ys) = self.axes
        return ax.pcolormesh(xs, ys, values.T, shading="nearest", rasterized=True, **colors)


@dataclasses.dataclass(frozen=True)
class _MeshPicture(Picture):
    """One field on a mesh, whose `axes` hold the two coordinates of every point or cell.

    Attributes:
        grid: The mesh as a PyVista grid, or None if the values are drawn as dots.
        place: "point" or "cell", according to where the values lie.
        plane: The indices of the two directions that are drawn, and then of the normal.
    """

    grid: Any = None
    place: str = "point"
    plane: tuple[int, int, int] = (0, 1, 2)

    def select_visible(self, values: np.ndarray) -> np.ndarray:
        return values if self.grid is None else np.asarray(self._triangulate(values)["values"])

    def _triangulate(self, values: np.ndarray) -> Any:
        """Return the mesh, or the middle slice of a volume, as triangles that carry the values."""
        (*_, normal), grid = self.plane, self.grid.copy(deep=False)
        getattr(grid, f"{self.place}_data")["values"] = values
        if grid.max_cell_dimensionality == 3:
            # The small shift keeps the slice from coinciding with a layer of faces.
            middle = np.array(grid.center) + 1e-6 * grid.length
            grid = grid.slice(normal=np.eye(3)[normal], origin=middle)
        return grid.extract_surface(algorithm="dataset_surface").triangulate()

    def draw(self, ax: Axes, values: np.ndarray, **colors: Any) -> Any:
        (_, xs), (_, ys) = self.axes
        ax.set_aspect("equal" if 0.1 < np.ptp(ys) / np.ptp(xs) < 10 else "auto")
        if self.grid is None:
            size = np.clip(3e4 / xs.size, 0.5, 40)
            return ax.scatter(xs, ys, size, values, linewidths=0, rasterized=True, **colors)
        (*directions, _), surface = self.plane, self._triangulate(values)
        horizontal, vertical = surface.points[:, directions].T
        triangles = Triangulation(horizontal, vertical, surface.regular_faces)
        ax.margins(0)
        if self.place == "cell":
            colors["facecolors"] = surface.cell_data["values"]
            return ax.tripcolor(triangles, rasterized=True, **colors)
        values = surface.point_data["values"]
        return ax.tripcolor(triangles, values, shading="gouraud", rasterized=True, **colors)


def list_pictures(rom: ROM) -> list[Picture]:
    """List a picture for each field in the ROM's state, or none if the state is a few signals."""
    layout, shape, transform = rom.layout, rom.basis.field, rom.basis.transform
    entries = np.arange(math.prod(shape)).reshape(shape)
    variables = layout.variables
    blocks = list(layout.split(entries, 0).values()) if layout.variables else []
    if entries.size <= MOST_SIGNALS and not layout.mesh:
        return []
    if len(variables) < 2 and not layout.mesh and transform.names and not transform.lift:
        # The data does not divide the state into variables, but the ROM's `Transform` does.
        lengths = np.bincount(transform.labels(shape)) * shape[transform.axis] // entries.size
        cuts = np.cumsum(lengths)[:-1]
        blocks = [block.squeeze() for block in np.split(entries, cuts, transform.axis)]
        pairs = zip(transform.names, blocks, strict=True)
        variables = tuple(Variable(name, block.shape) for name, block in pairs)
    elif not variables:
        variables, blocks = (Variable("state", entries.squeeze().shape),), [entries.squeeze()]
    pictures: list[Picture] = []
    for variable, block in zip(variables, blocks, strict=True):
        if layout.mesh and variable.place:
            by_place = block.reshape(len(block), -1)
            pictures.append(_make_mesh_picture(variable, by_place, layout.mesh))
        elif block.size > 1:
            pictures += _list_grid_pictures(variable, block, layout.coordinates)
    return pictures


def _list_grid_pictures(
    variable: Variable, entries: np.ndarray, coordinates: dict[str, Any]
) -> list[Picture]:
    """List a picture for each component of a variable that is an array on a rectangular grid."""
    names = (*variable.axes, *[""] * entries.ndim)[: entries.ndim]
    component_axes = [
        axis
        for axis, length in enumerate(entries.shape)
        if length <= MOST_COMPONENTS and names[axis] not in coordinates
    ][: entries.ndim - 1]
    space_axes = [
        (name, coordinates[name]) if name in coordinates else ("index", np.arange(float(length)))
        for axis, (name, length) in enumerate(zip(names, entries.shape, strict=True))
        if axis not in component_axes
    ]
    by_component = np.moveaxis(entries, component_axes, range(len(component_axes)))
    pictures = []
    for component in np.ndindex(*(entries.shape[axis] for axis in component_axes)):
        block, axes, note = by_component[component], list(space_axes), ""
        # A volume is cut through the middle of its shortest axis.
        while block.ndim > 2:
            name, positions = axes.pop(axis := int(np.argmin(block.shape)))
            block = block.take(positions.size // 2, axis)
            note += f" at {name} = {positions[positions.size // 2]:.3g}"
        # The first axis is vertical, as in an image, unless it is named like x or a longitude.
        (first_name, _), *_ = axes
        if len(axes) == 2 and not first_name.lower().startswith(("x", "lon")):
            block, axes = block.T, axes[::-1]
        label = f"{variable.name}{list(component)}" if component_axes else variable.name
        pictures.append(Picture(label, block[..., None], axes, note))
    return pictures


def _make_mesh_picture(variable: Variable, entries: np.ndarray, mesh: Mesh) -> Picture:
    """Make the picture of a variable on a mesh, seen along the mesh's thinnest direction."""
    positions = mesh.positions[variable.place]
    extents = np.ptp(mesh.positions.get("cell", positions), axis=0)
    normal, second, longest = np.argsort(extents, kind="stable").tolist()
    if extents[second] <= 1e-6 * extents[longest]:  # The mesh is a line.
        xs, order = np.unique(positions[:, longest].round(12), return_index=True)
        return Picture(variable.name, entries[order], [("xyz"[longest], xs)])
    has_depth = extents[normal] > 1e-6 * extents[longest]
    # The view along z is preferred where z is about as thin as the thinnest direction.
    normal = 2 if extents[2] <= 1.01 * extents[normal] else normal
    horizontal, vertical = sorted({0, 1, 2} - {normal})
    depths = positions[:, normal]
    middle, grid = (depths.min() + depths.max()) / 2, None
    note = f" at {'xyz'[normal]} = {middle:.3g}" if has_depth else ""
    if mesh.volumes and importlib.util.find_spec("pyvista"):
        grid = convert_to_grid(mesh, "plotting")
        note = note if grid.max_cell_dimensionality == 3 else ""
        grid = grid if grid.max_cell_dimensionality > 1 else None
    if grid is None and has_depth:
        # Without cells to slice, about one layer of places near the middle is drawn as dots.
        distances = np.abs(depths - middle)
        is_near = distances <= np.quantile(distances, len(depths) ** (-1 / 3))
        positions, entries = positions[is_near], entries[is_near]
    axes = [("xyz"[axis], positions[:, axis]) for axis in (horizontal, vertical)]
    plane = horizontal, vertical, normal
    return _MeshPicture(variable.name, entries, axes, note, grid, variable.place, plane)
