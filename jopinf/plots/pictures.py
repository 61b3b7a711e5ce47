"""One field of a state as a picture: along a line, on a plane, or on a slice through a volume."""

import dataclasses
import importlib.util
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from jopinf.data.layout import Mesh, Variable
from jopinf.io.meshes import grid_of
from jopinf.rom.rom import ROM

MOST_SIGNALS = 24  # up to here the entries of a state are drawn one by one, and not as a field
MOST_COMPONENTS = 3
Axis = tuple[str, Float[np.ndarray, " _"]]


@dataclasses.dataclass(frozen=True)
class Picture:
    """Where a field lies.

    Attributes:
        name: The field's.
        entries: Its places in a flattened state. The last axis is that of a vector's components.
        axes: The names and positions of the one or two directions that are drawn.
        note: Where a slice was taken.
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

    def values(self, flat: Float[np.ndarray, "*batch n"]) -> np.ndarray:
        """The field, or a vector's length."""
        parts = flat[..., self.entries]
        return np.linalg.norm(parts, axis=-1) if self.is_vector else parts[..., 0]

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Those of the values that are drawn, whose range the colours should span."""
        return values

    def draw(self, ax: Axes, values: np.ndarray, **colors: Any) -> Any:
        (_, xs), (_, ys) = self.axes
        return ax.pcolormesh(xs, ys, values.T, shading="nearest", rasterized=True, **colors)


@dataclasses.dataclass(frozen=True)
class _MeshPicture(Picture):
    grid: Any = None  # None if the places are drawn as dots
    place: str = "point"
    plane: tuple[int, int, int] = (0, 1, 2)  # the two directions that are drawn, and the normal

    def shown(self, values: np.ndarray) -> np.ndarray:
        return values if self.grid is None else np.asarray(self._surface(values)["values"])

    def _surface(self, values: np.ndarray) -> Any:
        (*_, normal), grid = self.plane, self.grid.copy(deep=False)
        getattr(grid, f"{self.place}_data")["values"] = values
        if grid.max_cell_dimensionality == 3:
            middle = np.array(grid.center) + 1e-6 * grid.length  # off any layer of faces
            grid = grid.slice(normal=np.eye(3)[normal], origin=middle)
        return grid.extract_surface(algorithm="dataset_surface").triangulate()

    def draw(self, ax: Axes, values: np.ndarray, **colors: Any) -> Any:
        (_, xs), (_, ys) = self.axes
        ax.set_aspect("equal" if 0.1 < np.ptp(ys) / np.ptp(xs) < 10 else "auto")
        if self.grid is None:
            size = np.clip(3e4 / xs.size, 0.5, 40)
            return ax.scatter(xs, ys, size, values, linewidths=0, rasterized=True, **colors)
        (*seen, _), surface = self.plane, self._surface(values)
        across, up = surface.points[:, seen].T
        triangles = Triangulation(across, up, surface.regular_faces)
        ax.margins(0)
        if self.place == "cell":
            colors["facecolors"] = surface.cell_data["values"]
            return ax.tripcolor(triangles, rasterized=True, **colors)
        values = surface.point_data["values"]
        return ax.tripcolor(triangles, values, shading="gouraud", rasterized=True, **colors)


def list_pictures(rom: ROM) -> list[Picture]:
    """One for each field of the ROM's states; none if those are a few signals."""
    layout, field, transform = rom.layout, rom.basis.field, rom.basis.transform
    entries = np.arange(math.prod(field)).reshape(field)
    variables = layout.variables
    parts = list(layout.split(entries, 0).values()) if layout.variables else []
    if entries.size <= MOST_SIGNALS and not layout.mesh:
        return []
    if len(variables) < 2 and not layout.mesh and transform.names and not transform.lift:
        lengths = np.bincount(transform.labels(field)) * field[transform.axis] // entries.size
        parts = [p.squeeze() for p in np.split(entries, np.cumsum(lengths)[:-1], transform.axis)]
        variables = tuple(Variable(n, p.shape) for n, p in zip(transform.names, parts, strict=True))
    elif not variables:
        variables, parts = (Variable("state", entries.squeeze().shape),), [entries.squeeze()]
    found: list[Picture] = []
    for variable, part in zip(variables, parts, strict=True):
        if layout.mesh and variable.place:
            found.append(_make_mesh_picture(variable, part.reshape(len(part), -1), layout.mesh))
        elif part.size > 1:
            found += _list_grid_pictures(variable, part, layout.coordinates)
    return found


def _list_grid_pictures(
    variable: Variable, entries: np.ndarray, known: dict[str, Any]
) -> list[Picture]:
    names = (*variable.axes, *[""] * entries.ndim)[: entries.ndim]
    short = [
        a for a, n in enumerate(entries.shape) if n <= MOST_COMPONENTS and names[a] not in known
    ]
    short = short[: entries.ndim - 1]
    axes = [
        (names[a], known[names[a]]) if names[a] in known else ("index", np.arange(float(n)))
        for a, n in enumerate(entries.shape)
        if a not in short
    ]
    found = []
    for component in np.ndindex(*(entries.shape[a] for a in short)):
        part, own, note = np.moveaxis(entries, short, range(len(short)))[component], list(axes), ""
        while part.ndim > 2:
            name, positions = own.pop(axis := int(np.argmin(part.shape)))
            part = part.take(positions.size // 2, axis)
            note += f" at {name} = {positions[positions.size // 2]:.3g}"
        if len(own) == 2 and not own[0][0].lower().startswith(("x", "lon")):
            part, own = part.T, own[::-1]
        label = variable.name + f"{list(component)}" * bool(short)
        found.append(Picture(label, part[..., None], own, note))
    return found


def _make_mesh_picture(variable: Variable, entries: np.ndarray, mesh: Mesh) -> Picture:
    positions = mesh.positions[variable.place]
    extents = np.ptp(mesh.positions.get("cell", positions), axis=0)
    normal, second, longest = np.argsort(extents, kind="stable").tolist()
    if extents[second] <= 1e-6 * extents[longest]:
        xs, order = np.unique(positions[:, longest].round(12), return_index=True)
        return Picture(variable.name, entries[order], [("xyz"[longest], xs)])
    deep = extents[normal] > 1e-6 * extents[longest]
    normal = 2 if extents[2] <= 1.01 * extents[normal] else normal
    first, second = sorted({0, 1, 2} - {normal})
    depths = positions[:, normal]
    middle, grid = (depths.min() + depths.max()) / 2, None
    note = f" at {'xyz'[normal]} = {middle:.3g}" * bool(deep)
    if mesh.volumes and importlib.util.find_spec("pyvista"):
        grid = grid_of(mesh, "plotting")
        note *= grid.max_cell_dimensionality == 3
        grid = grid if grid.max_cell_dimensionality > 1 else None
    if grid is None and deep:
        distances = np.abs(depths - middle)
        near = distances <= np.quantile(distances, len(depths) ** (-1 / 3))
        positions, entries = positions[near], entries[near]
    axes = [("xyz"[a], positions[:, a]) for a in (first, second)]
    plane = first, second, normal
    return _MeshPicture(variable.name, entries, axes, note, grid, variable.place, plane)
