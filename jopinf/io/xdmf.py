"""The reader of XDMF, which is an XML index of a mesh and its fields.

The numbers lie in the XML itself or in HDF5 files. The index is parsed here, because VTK's own
reader can crash on valid files. The grids that result go through `meshes.convert_blocks`.
"""

import collections
import contextlib
import functools
import itertools
import pathlib
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from jopinf.errors import require
from jopinf.io.contents import Contents
from jopinf.io.meshes import build_timed_series, convert_blocks, import_pyvista

# Each kind of cell has its code in a mixed XDMF topology, its code in VTK, and its number of
# points.
_CELLS = {
    "polyvertex": (1, 1, 1), "polyline": (2, 4, 2), "polygon": (3, 7, 0), "triangle": (4, 5, 3),
    "quadrilateral": (5, 9, 4), "tetrahedron": (6, 10, 4), "pyramid": (7, 14, 5),
    "wedge": (8, 13, 6), "hexahedron": (9, 12, 8), "edge3": (34, 21, 3),
    "quadrilateral9": (35, 28, 9), "triangle6": (36, 22, 6), "quadrilateral8": (37, 23, 8),
    "tetrahedron10": (38, 24, 10), "hexahedron20": (48, 25, 20), "hexahedron27": (50, 29, 27),
}  # fmt: skip


def read_xdmf(path: pathlib.Path) -> Contents:
    """Read the series in an XDMF file, or its single snapshot together with any time it has."""
    index = _Index(path)
    steps: dict[float | None, list[ET.Element]] = collections.defaultdict(list)
    for grid in index.root.iterfind("Domain/Grid"):
        for time, block in index.list_blocks(grid, None):
            steps[time].append(block)
    timeless = steps.pop(None, [])
    order = {block.get("Name"): i for i, block in enumerate(next(iter(steps.values()), []))}
    # The blocks must come in the same order in every step.
    for blocks in steps.values():
        blocks.sort(key=lambda block: order.get(block.get("Name"), len(order)))
    if len(ts := sorted(time for time in steps if time is not None)) > 1:
        contents = build_timed_series(path, ts, lambda i: index.read_snapshot(steps[ts[i]]))
    else:
        contents = index.read_snapshot(steps[ts[0]] if ts else timeless)
        if ts:
            contents.add("time", np.array(ts[0]))
    names = (field.get("Name", "") for grid in timeless for field in grid.iter("Attribute"))
    contents.skipped |= {name: "without a time" for name in names if name not in contents.arrays}
    return contents


class _Index:
    """The parsed XML of an XDMF file, with the methods that follow its references.

    Attributes:
        path: The file.
        root: The root element.
        pv: The pyvista module.
        get_grid: `_build_grid` with a cache, since the steps of a series usually share one mesh.
    """

    def __init__(self, path: pathlib.Path) -> None:
        self.path, self.root = path, ET.parse(path).getroot()
        self.pv = import_pyvista(f"reading {path}")
        self.get_grid = functools.lru_cache(64)(self._build_grid)

    def refuse_unless(self, condition: object, feature: str) -> None:
        """Raise `ValueError` about an unsupported feature unless the condition holds."""
        require(condition, f"{self.path} is XDMF with {feature}; save it from ParaView as .pvd.")

    def list_blocks(
        self, grid: ET.Element, time: float | None
    ) -> Iterator[tuple[float | None, ET.Element]]:
        """Yield the time and the element of each block within a grid.

        A block is a grid without child grids. It inherits `time` unless it has a time of its own.
        """
        time_element, time_list = grid.find("Time[@Value]"), grid.find("Time/DataItem")
        times = None if time_list is None else self.read_values(time_list).ravel()
        if times is not None and grid.find("Time[@TimeType='HyperSlab']") is not None:
            start, stride, count = times
            times = start + stride * np.arange(count)
        is_series, children = grid.get("CollectionType") == "Temporal", grid.findall("Grid")
        if time_element is not None:
            time = float(time_element.attrib["Value"])
        elif times is not None and not is_series:
            time = float(times[0])
        if not (children or is_series):
            yield time, grid
        for i, child in enumerate(children):
            inherited = float(times[i]) if is_series and times is not None else time
            for block_time, block in self.list_blocks(child, inherited):
                require(
                    block_time is not None or not is_series,
                    f"{self.path} has a step without a <Time>; add one to each.",
                )
                yield block_time, block

    def read_snapshot(self, blocks: list[ET.Element]) -> Contents:
        """Read the blocks of one time step. Those without fields are ignored if any has fields."""
        blocks = [block for block in blocks if block.find("Attribute") is not None] or blocks
        grids, skipped = [], {}
        for block in blocks:
            mesh_elements = (
                self.find_mesh_element(block, tag, len(blocks) == 1)
                for tag in ("Topology", "Geometry")
            )
            grids.append(grid := self.get_grid(*mesh_elements).copy(deep=False))
            for attribute in block.iter("Attribute"):
                name, center = attribute.get("Name", ""), attribute.get("Center", "Node")
                if center not in ("Node", "Cell"):
                    skipped[name] = f"centred on {center}"
                    continue
                item, *others = attribute.findall("DataItem")
                self.refuse_unless(not others, f"{name!r} as a checkpoint, not as values")
                count = grid.n_cells if center == "Cell" else grid.n_points
                values = self.read_values(item).reshape(count, -1)
                fields = grid.cell_data if center == "Cell" else grid.point_data
                fields[name] = values[:, 0] if values.shape[1] == 1 else values
        contents = convert_blocks(self.pv.MultiBlock(grids), self.path)
        contents.skipped |= skipped
        return contents

    def find_mesh_element(self, grid: ET.Element, tag: str, is_alone: bool) -> ET.Element:
        """Return a grid's own `Topology` or `Geometry` element, or the one that it refers to.

        If no reference can be followed, the first such element in the file is taken. That is
        allowed only if the file has no other, or if the grid is the only block of its step
        (`is_alone`).
        """
        owners = [grid]
        for child in grid:
            reference = child.get("Reference", "") if child.tag == tag else ""
            pointer = (child.text or "") if reference == "XML" else reference
            pointer = pointer or child.get("xpointer", "").removeprefix("xpointer(")[:-1]
            xpath = re.sub(r"^(//?Xdmf|(?=//))", ".", pointer.strip().partition("/*[")[0])
            # ElementTree understands only a part of XPath, so the grid is also sought by name.
            with contextlib.suppress(SyntaxError, KeyError, TypeError):
                owners += self.root.findall(xpath) if xpath.startswith(".") else []
            names = re.findall(r"@Name=.(.*?).\]", pointer)
            grids = self.root.iter("Grid") if names else ()
            owners += [other for other in grids if other.get("Name") in names]
        elements = (p for owner in owners for p in owner.iter(tag) if not p.get("Reference"))
        if not (candidates := [*itertools.islice(elements, 1)]):
            candidates = [p for p in self.root.iter(tag) if not p.get("Reference")]
            self.refuse_unless(is_alone or len(candidates) < 2, f"a block whose {tag} is unclear")
        self.refuse_unless(candidates, f"no {tag}")
        return candidates[0]

    def read_values(self, item: ET.Element) -> np.ndarray:
        """Read the numbers of a `DataItem`, which may be a reference or a slab of another item."""
        text, kind = (item.text or "").strip(), item.get("Format", "XML")
        if reference := item.get("Reference"):
            xpath = (text if reference == "XML" else reference).replace("/Xdmf", ".")
            self.refuse_unless(targets := self.root.findall(xpath), "a reference to nowhere")
            return self.read_values(targets[0])
        if item.get("ItemType") == "HyperSlab":
            slab, source = item.findall("DataItem")
            bounds = self.read_values(slab).astype(int).reshape(3, -1).T
            return self._read_stored(source, tuple(slice(a, a + b * n, b) for a, b, n in bounds))
        self.refuse_unless(text and kind in ("XML", "HDF"), "data neither in XML nor in HDF5")
        return self._read_stored(item, ())

    def _read_stored(self, item: ET.Element, key: tuple[slice, ...]) -> np.ndarray:
        """Read the slices `key` of a `DataItem` whose numbers lie in the XML or in an HDF5 file."""
        text = (item.text or "").strip()
        if item.get("Format") != "HDF":
            shape = [int(n) for n in item.get("Dimensions", "-1").split()]
            return np.array(text.split(), float).reshape(shape)[key]
        name, _, dataset = text.rpartition(":")
        file = self.path.parent / name
        require(file.exists(), f"{self.path} refers to {file}, which is missing; copy it too.")
        with h5py.File(file, "r") as stored:
            return stored[dataset][key]

    def _build_grid(self, topology: ET.Element, geometry: ET.Element) -> Any:
        """Build the unstructured pyvista grid for a topology and a geometry."""
        kind = topology.get("TopologyType", topology.get("Type", "")).lower().replace("_", "")
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [
            self.read_values(item).astype(float).ravel() for item in geometry.findall("DataItem")
        ]
        dimensions = topology.get("Dimensions", topology.get("NumberOfElements", ""))
        sizes = [int(n) for n in dimensions.split()]
        if layout.startswith("ORIGIN"):
            axes = [a + h * np.arange(n) for a, h, n in zip(*arrays, sizes, strict=False)]
            return self.pv.RectilinearGrid(*axes[::-1]).cast_to_unstructured_grid()
        if layout.startswith("VX"):
            return self.pv.RectilinearGrid(*arrays).cast_to_unstructured_grid()
        points = np.stack(arrays, 1) if "_" in layout else arrays[0].reshape(-1, len(layout))
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        if kind.endswith("smesh"):
            grid = self.pv.StructuredGrid()
            grid.points, grid.dimensions = points, [*sizes[::-1], 1][:3]
            return grid.cast_to_unstructured_grid()
        corners = self.read_values(topology.findall("DataItem")[0]).astype(int).ravel()
        if kind == "mixed":
            return self.pv.UnstructuredGrid(*self._parse_mixed_cells(corners.tolist()), points)
        self.refuse_unless(kind in _CELLS, f"cells of the kind {kind!r}")
        _, code, count = _CELLS[kind]
        cells = corners.reshape(-1, int(topology.get("NodesPerElement", count)))
        cells = cells - int(topology.get("BaseOffset", 0))
        connectivity = np.c_[np.full(len(cells), cells.shape[1]), cells].ravel()
        return self.pv.UnstructuredGrid(connectivity, np.full(len(cells), code, np.uint8), points)

    def _parse_mixed_cells(self, stream: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Convert a mixed topology into VTK's connectivity list and its cell types."""
        kinds = {number: (code, count) for number, code, count in _CELLS.values()}
        cells, codes, numbers = [], [], iter(stream)
        for number in numbers:
            self.refuse_unless(number in kinds, f"cells of the kind {number}")
            code, count = kinds[number]
            # Polyvertices, polylines and polygons state their own number of points.
            count = next(numbers) if number <= 3 else count
            cells += [count, *(next(numbers) for _ in range(count))]
            codes.append(code)
        return np.array(cells), np.array(codes, np.uint8)
