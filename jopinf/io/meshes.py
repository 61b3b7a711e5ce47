"""Fields on meshes, through pyvista: OpenFOAM cases, Exodus, EnSight and VTK's own files."""

import contextlib
import errno
import functools
import json
import logging
import pathlib
import re
import tempfile
import xml.etree.ElementTree as ET
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jopinf.data.layout import Mesh
from jopinf.errors import require
from jopinf.io.contents import Contents, damaged
from jopinf.io.series import from_steps
from jopinf.io.times import is_time_name

_BOOKKEEPING = re.compile(r"vtk.*|ObjectId|(Global|Pedigree)\w*Id|(cell|patch|proc)ID")


def pyvista(purpose: str) -> Any:
    try:
        import pyvista
    except ImportError:
        raise ValueError(
            f"{purpose} needs pyvista, which the extra `mesh` brings; run pip install '.[mesh]' in "
            "jopinf's folder, or pip install pyvista."
        ) from None
    return pyvista


@contextlib.contextmanager
def watched(purpose: str) -> Iterator[Any]:
    """pyvista, with an `OSError` for any of VTK's errors, which VTK itself only prints."""
    pv, level = pyvista(purpose), logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with pv.vtk_verbosity("off"), pv.VtkErrorCatcher(raise_errors=True):
            yield pv
    except pv.VTKExecutionError as error:
        cause = str(error).partition("): ")[2].partition("\n")[0]
        raise OSError(errno.EIO, f"VTK failed at {purpose}: {cause[:200]}") from error
    finally:
        logging.disable(level)


@contextlib.contextmanager
def _watched(path: pathlib.Path) -> Iterator[Any]:
    try:
        with watched(f"reading {path}") as pv:
            yield pv
    except OSError as error:
        raise damaged(path, error.strerror or error) from error


def read_snapshot(*paths: pathlib.Path) -> Contents:
    """One time step, perhaps in several parts."""
    for path in paths:
        require(path.exists(), f"{path} does not exist; copy the steps along with their index.")
    with _watched(paths[0]) as pv:
        parts = pv.MultiBlock([pv.get_reader(path).read() for path in paths])
    return snapshot(_whole(parts, paths[0]))


def read_collection(path: pathlib.Path) -> Contents:
    """ParaView's index of the files of a series."""
    if path.suffix.lower() == ".pvd":
        entries = ET.parse(path).iter("DataSet")
        files = [(float(e.get("timestep", i)), e.attrib["file"]) for i, e in enumerate(entries)]
    else:
        files = [(float(e["time"]), e["name"]) for e in json.loads(path.read_bytes())["files"]]
    parts: dict[float, list[pathlib.Path]] = {}
    for time, name in dict.fromkeys(sorted(files, key=lambda entry: entry[0])):
        parts.setdefault(time, []).append(path.parent / name.replace("\\", "/"))
    steps = list(parts.values())
    return timed(path, list(parts), lambda i: read_snapshot(*steps[i]))


def is_case(folder: pathlib.Path) -> bool:
    return (folder / "system" / "controlDict").is_file()


def read_case(folder: pathlib.Path) -> Contents:
    """An OpenFOAM case: the fields in its cells, and the numbers in its constant dictionaries."""
    with _watched(folder) as pv:
        reader = pv.POpenFOAMReader(folder / "system" / "controlDict")
        reader.skip_zero_time, reader.cell_to_point_creation = False, False
        parts = folder / "processor0"
        if parts.is_dir() and len(list(parts.glob("[0-9]*"))) > len(list(folder.glob("[0-9]*"))):
            reader.case_type = "decomposed"
        reader.disable_all_patch_arrays()
        for name in reader.patch_array_names:
            if name.endswith("internalMesh"):
                reader.enable_patch_array(name)
    contents = _read_times(folder, reader)
    entry = r"^(\w+)\s+(?:\w+\s+)?(?:\[[^\]]*\]\s*)?([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*;"
    for file in sorted(folder.glob("constant/*Properties")):
        text = re.sub(r"(?s)/\*.*?\*/|FoamFile\s*\{.*?\}", "", file.read_text(errors="replace"))
        for name, value in re.findall(entry, re.sub(r"(?m)^\s+", "", text), re.M):
            contents.arrays.setdefault(name, np.array(float(value)))
    return contents


def exodus_mesh(path: pathlib.Path) -> Mesh:
    with _watched(path) as pv:
        reader = pv.ExodusIIReader(path)
        reader.disable_displacements()  # they are a field on a mesh that stays as it is
        reader.disable_all_point_arrays()
        reader.disable_all_cell_arrays()
        reader.reader.SetSqueezePoints(False)  # which keeps the nodes in the file's order
        blocks = reader.read()
    return _mesh(_whole(blocks, path))


def read_timed(path: pathlib.Path) -> Contents:
    with _watched(path) as pv:
        reader = pv.get_reader(path)
    return _read_times(path, reader)


def _read_times(path: pathlib.Path, reader: Any) -> Contents:
    def load(i: int) -> Contents:
        try:
            with _watched(path):
                reader.set_active_time_point(i)
                blocks = reader.read()
        except ValueError:
            if i or len(reader.time_values) < 3:
                raise
            return Contents()  # initial conditions may hold code that only the solver can run
        return snapshot(_whole(blocks, path))

    return timed(path, reader.time_values, load)


def timed(path: pathlib.Path, ts: Sequence[float], load: Callable[[int], Contents]) -> Contents:
    require(len(ts), f"{path} holds no time steps; run the solver, or check that it wrote them.")
    contents = from_steps(load, [f"{path} at t = {t:g}" for t in ts])
    for name in [n for n in contents.arrays if is_time_name(n) and n not in contents.places]:
        del contents.arrays[name]
    contents.arrays["time"], contents.axis_names["time"] = np.array(ts, float), ["step"]
    return contents


def _whole(blocks: Any, path: pathlib.Path) -> Any:
    """The blocks of a data set as one grid. Where a block lacks a field, that has gaps."""
    pv = pyvista(f"reading {path}")
    blocks = blocks if isinstance(blocks, pv.MultiBlock) else pv.MultiBlock([blocks])
    leaves = [b for b in blocks.recursive_iterator(skip_none=True) if b.n_points]
    require(leaves, f"{path} holds no mesh: it is empty, damaged or cut short; export it again.")
    grids = [leaf.cast_to_unstructured_grid() for leaf in leaves]
    first = grids[0]
    if len(grids) == 1:
        whole = first
    elif all(np.array_equal(grid.points, first.points) for grid in grids):
        cells = (np.concatenate([getattr(g, n) for g in grids]) for n in ("cells", "celltypes"))
        whole = pv.UnstructuredGrid(*cells, first.points)
        whole.point_data.update(first.point_data)
    else:
        whole = pv.MultiBlock(grids).combine()
    fields = {name: array for grid in grids for name, array in grid.cell_data.items()}
    for name, like in fields.items():
        if name not in whole.cell_data:
            gaps = [np.full((grid.n_cells, *like.shape[1:]), np.nan) for grid in grids]
            parts = [g.cell_data.get(name, gap) for g, gap in zip(grids, gaps, strict=True)]
            whole.cell_data[name] = np.concatenate(parts)
    whole.field_data.update(leaves[0].field_data)
    return whole


def snapshot(grid: Any) -> Contents:
    parts = grid.points.astype(float), grid.cell_connectivity
    geometry = tuple(zlib.crc32(np.ascontiguousarray(part).data) for part in parts)
    contents = Contents(mesh=functools.partial(_mesh, grid), geometry=geometry)
    for place, fields in (("cell", grid.cell_data), ("point", grid.point_data)):
        for name, values in fields.items():
            if name in contents.arrays:
                contents.hidden.add(name := f"point/{name}")
            contents.add(name, np.array(values))
            contents.places[name] = place
            if _BOOKKEEPING.fullmatch(name):
                contents.hidden.add(name)
    for name, values in grid.field_data.items():
        if name not in contents.arrays and values.size == 1 and values.dtype.kind == "f":
            contents.add(name, np.array(values).reshape(()))
    return contents


def _mesh(grid: Any) -> Mesh:
    bare = grid.copy()
    bare.clear_data()
    sizes = bare.compute_cell_sizes().cell_data
    kind = next((name for name in ("Volume", "Area", "Length") if sizes[name].any()), None)
    positions = {"point": bare.points, "cell": bare.cell_centers().points}
    volumes = {}
    if kind:
        cells, corners = np.abs(np.array(sizes[kind], float)), np.diff(bare.cell_offsets)
        shares = np.repeat(cells / corners, corners)
        points = np.bincount(bare.cell_connectivity, shares, bare.n_points)
        # A point in no cell, or a boundary face among volumes, still needs a positive weight.
        for place, found in (("point", points), ("cell", cells)):
            volumes[place] = np.maximum(found, 1e-6 * found[found > 0].min())
    with tempfile.TemporaryDirectory() as folder:
        bare.save(file := pathlib.Path(folder, "mesh.vtu"))
        stored = np.fromfile(file, np.uint8)
    return Mesh({place: np.array(xs, float) for place, xs in positions.items()}, volumes, stored)


def grid_of(mesh: Mesh, purpose: str) -> Any:
    """A mesh as pyvista has it."""
    pv = pyvista(purpose)
    if mesh.grid is None:
        return pv.PolyData(mesh.positions["point"]).cast_to_unstructured_grid()
    with tempfile.TemporaryDirectory() as folder:
        mesh.grid.tofile(file := pathlib.Path(folder, "mesh.vtu"))
        return pv.read(file)


_SNAPSHOTS = ".vtk", ".vtu", ".vtp", ".vti", ".vtr", ".vts", ".vtm", ".pvtu", ".pvti", ".pvtr"
READERS: dict[str, Callable[[pathlib.Path], Contents]] = {
    **dict.fromkeys(_SNAPSHOTS, read_snapshot),
    **dict.fromkeys((".pvd", ".series"), read_collection),
    **dict.fromkeys((".case", ".vtkhdf"), read_timed),
}
