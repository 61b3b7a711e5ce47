"""XDMF: an XML index of a mesh and its fields. VTK's own reader can crash on sound files."""

import dataclasses
import functools
import itertools
import pathlib
import re
import xml.etree.ElementTree as ET
from typing import Any

import h5py
import numpy as np

from jopinf.errors import require
from jopinf.io.contents import Contents
from jopinf.io.meshes import pyvista, snapshot, timed

# For each kind of cell: its number in a mixed topology, VTK's number, and its count of points.
_CELLS = {
    "polyvertex": (1, 1, 1), "polyline": (2, 4, 2), "polygon": (3, 7, 0), "triangle": (4, 5, 3),
    "quadrilateral": (5, 9, 4), "tetrahedron": (6, 10, 4), "pyramid": (7, 14, 5),
    "wedge": (8, 13, 6), "hexahedron": (9, 12, 8), "edge3": (34, 21, 3),
    "quadrilateral9": (35, 28, 9), "triangle6": (36, 22, 6), "quadrilateral8": (37, 23, 8),
    "tetrahedron10": (38, 24, 10), "hexahedron20": (48, 25, 20), "hexahedron27": (50, 29, 27),
}  # fmt: skip


def read_xdmf(path: pathlib.Path) -> Contents:
    index = _Index(path)
    steps: dict[float, list[ET.Element]] = {}
    for series in index.root.iterfind(".//Grid[@CollectionType='Temporal']"):
        listed = series.find("Time/DataItem")
        times = None if listed is None else index.values(listed).ravel()
        if times is not None and series.find("Time[@TimeType='HyperSlab']") is not None:
            start, stride, count = times
            times = start + stride * np.arange(count)
        for i, grid in enumerate(series.findall("Grid")):
            own = grid.find(".//Time[@Value]")
            require(own is not None or times is not None, f"{path} has a step without a <Time>.")
            time = times[i] if own is None else own.attrib["Value"]  # type: ignore[index]
            steps.setdefault(float(time), []).append(grid)
    steps = steps or {0.0: index.root.findall("Domain/Grid")}
    ts = sorted(steps)
    return timed(path, ts, lambda i: index.snapshot(steps[ts[i]]))


class _Index:
    def __init__(self, path: pathlib.Path) -> None:
        self.path, self.root, self.pv = path, ET.parse(path).getroot(), pyvista(f"reading {path}")
        self.grid = functools.lru_cache(1)(self._grid)

    def refuse_unless(self, condition: object, what: str) -> None:
        require(condition, f"{self.path} is XDMF with {what}; save it from ParaView as .pvd.")

    def snapshot(self, grids: list[ET.Element]) -> Contents:
        self.refuse_unless(all(len(g.findall(".//Topology")) < 2 for g in grids), "several blocks")
        parts = (self.part(grids[0], tag) for tag in ("Topology", "Geometry"))
        grid, skipped = self.grid(*parts).copy(deep=False), {}
        for attribute in (a for g in grids for a in g.iter("Attribute")):
            on_cells = attribute.get("Center") == "Cell"
            if attribute.get("Center", "Node") == "Node" or on_cells:
                (item, *others), name = attribute.findall("DataItem"), attribute.get("Name", "")
                self.refuse_unless(not others, f"{name!r} as a checkpoint, not as values")
                values = self.values(item).reshape(grid.n_cells if on_cells else grid.n_points, -1)
                fields = grid.cell_data if on_cells else grid.point_data
                fields[name] = values[:, 0] if values.shape[1] == 1 else values
            else:
                skipped[attribute.get("Name", "")] = f"centred on {attribute.get('Center')}"
        return dataclasses.replace(snapshot(grid), skipped=skipped)

    def part(self, grid: ET.Element, tag: str) -> ET.Element:
        """A grid's own topology or geometry, or else that of the grid which it includes."""
        pointers = " ".join(child.get("xpointer", "") for child in grid)
        names = re.findall(r"@Name=.(.*?).\]", pointers)
        others = [g for g in self.root.iter("Grid") if g.get("Name") in names]
        parts = (part for g in (grid, *others, self.root) for part in g.iter(tag))
        found = list(itertools.islice((p for p in parts if not p.get("Reference")), 1))
        self.refuse_unless(found, f"no {tag}")
        return found[0]

    def values(self, item: ET.Element) -> np.ndarray:
        text, kind = (item.text or "").strip(), item.get("Format", "XML")
        if reference := item.get("Reference"):
            where = (text if reference == "XML" else reference).replace("/Xdmf", ".")
            self.refuse_unless(targets := self.root.findall(where), "a reference to nowhere")
            return self.values(targets[0])
        if item.get("ItemType") == "HyperSlab":
            slab, whole = item.findall("DataItem")
            bounds = self.values(slab).astype(int).reshape(3, -1).T
            return self._stored(whole, tuple(slice(a, a + b * n, b) for a, b, n in bounds))
        self.refuse_unless(text and kind in ("XML", "HDF"), "data neither in XML nor in HDF5")
        return self._stored(item, ())

    def _stored(self, item: ET.Element, key: tuple[slice, ...]) -> np.ndarray:
        text = (item.text or "").strip()
        if item.get("Format") != "HDF":
            shape = [int(n) for n in item.get("Dimensions", "-1").split()]
            return np.array(text.split(), float).reshape(shape)[key]
        name, _, dataset = text.rpartition(":")
        file = self.path.parent / name
        require(file.exists(), f"{self.path} refers to {file}, which is missing; copy it too.")
        with h5py.File(file, "r") as stored:
            return stored[dataset][key]

    def _grid(self, topology: ET.Element, geometry: ET.Element) -> Any:
        kind = topology.get("TopologyType", topology.get("Type", "")).lower().replace("_", "")
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self.values(item).astype(float).ravel() for item in geometry.findall("DataItem")]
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
        corners = self.values(topology.findall("DataItem")[0]).astype(int).ravel()
        if kind == "mixed":
            return self.pv.UnstructuredGrid(*self._mixed(corners.tolist()), points)
        self.refuse_unless(kind in _CELLS, f"cells of the kind {kind!r}")
        _, code, count = _CELLS[kind]
        cells = corners.reshape(-1, int(topology.get("NodesPerElement", count)))
        cells = cells - int(topology.get("BaseOffset", 0))
        listed = np.c_[np.full(len(cells), cells.shape[1]), cells].ravel()
        return self.pv.UnstructuredGrid(listed, np.full(len(cells), code, np.uint8), points)

    def _mixed(self, stream: list[int]) -> tuple[np.ndarray, np.ndarray]:
        kinds = {number: (code, count) for number, code, count in _CELLS.values()}
        cells, codes, numbers = [], [], iter(stream)
        for number in numbers:
            self.refuse_unless(number in kinds, f"cells of the kind {number}")
            code, count = kinds[number]
            count = next(numbers) if number <= 3 else count
            cells += [count, *(next(numbers) for _ in range(count))]
            codes.append(code)
        return np.array(cells), np.array(codes, np.uint8)
