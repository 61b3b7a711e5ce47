"""Fields on meshes, read through pyvista.

This module has the readers of VTK's own formats and of EnSight, which `formats` calls. It also has
the steps that `foam`, `xdmf` and `exodus` share with them: catching VTK's errors, joining the
blocks of a data set into one grid, and converting that into `Contents` and a `Mesh`. pyvista is
optional, and is imported only when it is needed.
"""

import contextlib
import errno
import functools
import json
import logging
import pathlib
import re
import xml.etree.ElementTree as ET
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import h5py
import numpy as np

from jopinf.data.layout import Mesh
from jopinf.data.time_names import is_time_name
from jopinf.errors import require
from jopinf.io import vtu
from jopinf.io.contents import Contents, make_damage_error
from jopinf.io.series import from_steps

# The names of arrays that VTK or a solver adds for its own use, and that are not physical fields.
_BOOKKEEPING = re.compile(r"vtk.*|ObjectId|(Global|Pedigree)\w*Id|(cell|patch|proc)ID")
# The suffix that belongs to each type of VTK's XML files.
_ENDINGS = {
    "UnstructuredGrid": "vtu", "PolyData": "vtp", "ImageData": "vti", "RectilinearGrid": "vtr",
    "StructuredGrid": "vts", "vtkMultiBlockDataSet": "vtm",
}  # fmt: skip


def import_pyvista(purpose: str) -> Any:
    """Import and return pyvista, or raise a `ValueError` which says that `purpose` needs it."""
    try:
        import pyvista
    except ImportError:
        raise ValueError(
            f"{purpose} needs pyvista, which the extra `mesh` brings; run pip install '.[mesh]' in "
            "jopinf's folder, or pip install pyvista."
        ) from None
    return pyvista


@contextlib.contextmanager
def catch_vtk_errors(purpose: str) -> Iterator[Any]:
    """Yield pyvista, and raise `OSError` for any error of VTK's, which VTK itself only prints."""
    pv, level = import_pyvista(purpose), logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with pv.vtk_verbosity("off"), pv.VtkErrorCatcher(raise_errors=True) as caught:
            yield pv
        # For a legacy file that is cut short, VTK only warns and leaves the rest of the array
        # unset.
        if truncation := re.search(r"Error reading[^\n]*", "\n".join(map(str, caught.events))):
            raise OSError(errno.EIO, truncation[0])
    except pv.VTKExecutionError as error:
        cause = str(error).partition("): ")[2].partition("\n")[0]
        raise OSError(errno.EIO, f"VTK failed at {purpose}: {cause[:200]}") from error
    finally:
        logging.disable(level)


@contextlib.contextmanager
def catch_read_errors(path: pathlib.Path) -> Iterator[Any]:
    """Yield pyvista, and report any error of VTK's as damage to the file at `path`."""
    try:
        with catch_vtk_errors(f"reading {path}") as pv:
            yield pv
    except OSError as error:
        raise make_damage_error(path, error.strerror or error) from error


def choose_reader(head: bytes) -> Callable[[pathlib.Path], Contents] | None:
    """Return the reader for a VTK or EnSight file that begins with `head`, or else None."""
    if re.search(rb'<Collection\b|"file-series-version"', head):
        return read_collection
    if re.search(rb"(?im)^\s*FORMAT\s+type:\s*ensight", head):
        return read_ensight
    return read_snapshot if _find_ending(head) else None


def _find_ending(head: bytes) -> str | None:
    """Return the suffix by which pyvista knows a VTK file that begins with `head`, or None."""
    if re.match(rb"(?i)\s*# vtk DataFile", head):
        return ".vtk"
    match = re.search(rb"<VTKFile[^>]*\stype=[\"'](P(?=[A-Z]))?(\w+)", head)
    ending = match and _ENDINGS.get(match[2].decode())
    return f".{'p' if match[1] else ''}{ending}" if match and ending else None


def _make_reader(pv: Any, path: pathlib.Path) -> Any:
    """Return pyvista's reader for a file, chosen by the content and not by the suffix."""
    with open(path, "rb") as file:
        return pv.get_reader(path, force_ext=_find_ending(file.read(4096)))


def read_snapshot(*paths: pathlib.Path) -> Contents:
    """Read one time step from a VTK file, or from several that each hold a part of the mesh."""
    for path in paths:
        require(path.exists(), f"{path} does not exist; copy the steps along with their index.")
        require(path.stat().st_size, f"{path} is empty; write or copy it again.")
        for piece in _list_pieces(path):
            require(
                piece.exists(), f"{path} has a piece in {piece}, which is missing; copy it too."
            )
    with catch_read_errors(paths[0]) as pv:
        blocks = pv.MultiBlock([_make_reader(pv, path).read() for path in paths])
    return convert_blocks(blocks, paths[0])


def _list_pieces(path: pathlib.Path) -> list[pathlib.Path]:
    """List the files to which a multiblock or parallel VTK file refers."""
    with open(path, "rb") as file:
        if not (_find_ending(file.read(4096)) or "").startswith((".vtm", ".pvt")):
            return []
    names = (entry.get("file") or entry.get("Source") for entry in ET.parse(path).iter())
    return [path.parent / name for name in names if name]


def read_collection(path: pathlib.Path) -> Contents:
    """Read the series that a ParaView index (.pvd or .series) lists."""
    if b"<Collection" in path.read_bytes():
        entries = [*ET.parse(path).iter("DataSet")]
        files = [(float(e.get("timestep", i)), e.attrib["file"]) for i, e in enumerate(entries)]
        # The parts of the mesh must come in the same order in every step.
        order = [*dict.fromkeys(entry.get("part") for entry in entries)]
        ranks = [order.index(entry.get("part")) for entry in entries]
        files = [files[i] for i in np.argsort(ranks, kind="stable")]
    else:
        files = [(float(e["time"]), e["name"]) for e in json.loads(path.read_bytes())["files"]]
    files_by_time: dict[float, list[pathlib.Path]] = {}
    for time, name in dict.fromkeys(sorted(files, key=lambda entry: entry[0])):
        files_by_time.setdefault(time, []).append(path.parent / name.replace("\\", "/"))
    steps = list(files_by_time.values())
    return build_timed_series(path, list(files_by_time), lambda i: read_snapshot(*steps[i]))


def read_ensight(path: pathlib.Path) -> Contents:
    """Read the series of an EnSight case file."""
    with catch_read_errors(path) as pv:
        reader = pv.get_reader(path, force_ext=".case")

    def load(i: int) -> Contents:
        with catch_read_errors(path):
            reader.set_active_time_point(i)
            blocks = reader.read()
        return convert_blocks(blocks, path)

    return build_timed_series(path, reader.time_values, load)


def read_vtkhdf(path: pathlib.Path) -> Contents:
    """Read the series or the single snapshot in a VTKHDF file."""
    with h5py.File(path, "r") as file:
        ts = file["VTKHDF/Steps/Values"][()].tolist() if "VTKHDF/Steps" in file else None

    def load(i: int) -> Contents:
        try:
            with catch_vtk_errors(f"reading {path}") as pv:
                reader = pv.get_reader(path, force_ext=".vtkhdf").reader
                if ts:
                    reader.UpdateTimeStep(ts[i])
                else:
                    reader.Update()
                blocks = pv.wrap(reader.GetOutputDataObject(0)).copy()
        except OSError as error:
            # h5py has opened the file already, so it is not reported as damaged.
            raise ValueError(
                f"{error.strerror}; name the file .h5 to read its arrays without the mesh, or "
                "save it from ParaView as .pvd."
            ) from error
        return convert_blocks(blocks, path)

    return build_timed_series(path, ts, load) if ts else load(0)


def build_timed_series(
    path: pathlib.Path, ts: Sequence[float], load: Callable[[int], Contents]
) -> Contents:
    """Return the series whose snapshot at time `ts[i]` is `load(i)`.

    The times become the array "time", and replace any times that the snapshots hold themselves.
    """
    require(len(ts), f"{path} holds no time steps; run the solver, or check that it wrote them.")
    contents = from_steps(load, [f"{path} at t = {t:g}" for t in ts])
    for name in [n for n in contents.arrays if is_time_name(n) and n not in contents.places]:
        del contents.arrays[name]
    contents.arrays["time"], contents.axis_names["time"] = np.array(ts, float), ["step"]
    return contents


def convert_blocks(blocks: Any, path: pathlib.Path) -> Contents:
    """Convert a pyvista data set, which may have several blocks, into the `Contents` of a snapshot.

    Boundaries and cuts are left out. These are the blocks of a lower dimension that lie within the
    bounding box of the blocks of the highest dimension. `path` serves only for messages.
    """
    pv = import_pyvista(f"reading {path}")
    blocks = blocks if isinstance(blocks, pv.MultiBlock) else pv.MultiBlock([blocks])
    # Blocks may be nested, and the leaves of that tree are the grids.
    leaves = [(n, b) for n, b in blocks.recursive_iterator("items", skip_none=True) if b.n_points]
    require(leaves, f"{path} holds no mesh: it is empty, damaged or cut short; export it again.")
    dimension = max(leaf.max_cell_dimensionality for _, leaf in leaves)
    boxes = [
        np.reshape(b.bounds, (3, 2)) for _, b in leaves if b.max_cell_dimensionality == dimension
    ]
    low, high = np.min(boxes, (0, 2)), np.max(boxes, (0, 2))
    slack = 1e-3 * (high - low).max()

    def is_boundary(leaf: Any) -> bool:
        leaf_low, leaf_high = np.reshape(leaf.bounds, (3, 2)).T
        is_inside = (leaf_low >= low - slack).all() and (leaf_high <= high + slack).all()
        return bool(is_inside and leaf.max_cell_dimensionality < dimension)

    inner = [leaf for _, leaf in leaves if not is_boundary(leaf)]
    for leaf in inner:
        for fields, count in ((leaf.cell_data, leaf.n_cells), (leaf.point_data, leaf.n_points)):
            if mismatched := [name for name, values in fields.items() if len(values) != count]:
                raise make_damage_error(
                    path, f"{mismatched[0]!r} has not one value for each of {count} places"
                )
    contents = _convert_grid(join_blocks(inner))
    all_names = {name for leaf in inner for name in (*leaf.point_data, *leaf.cell_data)}
    contents.skipped |= dict.fromkeys(
        sorted(all_names - {*contents.arrays}), "unlike from block to block"
    )
    # A field on the points of only some blocks can be chosen, but is unlikely to be the state.
    fields = [name for name in contents.places if name in contents.visible]
    partial = [n for n in fields if not all(n in leaf.point_data for leaf in inner)]
    with_gaps = [
        n for n in partial if contents.places[n] == "point" and np.isnan(contents.arrays[n]).any()
    ]
    if len(with_gaps) < len(fields):
        contents.hidden.update(with_gaps)
        contents.skipped |= dict.fromkeys(
            with_gaps, "on the points of only some blocks, unless chosen"
        )
    contents.skipped |= {name: "a boundary" for name, leaf in leaves if is_boundary(leaf)}
    return contents


def _drop_ghost_cells(leaf: Any) -> Any:
    """Return a block as an unstructured grid, without the ghost cells of a parallel run."""
    grid = leaf.cast_to_unstructured_grid()
    is_ghost = np.asarray(grid.cell_data.get("vtkGhostType", np.zeros(0, np.uint8))) & 1
    return grid.extract_cells(is_ghost == 0) if is_ghost.any() else grid


def join_blocks(leaves: Sequence[Any]) -> Any:
    """Join blocks into one unstructured grid. A field is NaN in the blocks that lack it.

    If all blocks have the same points, with the same values on them, these are stored once.
    Otherwise each block keeps its own points, even where they coincide with those of another.
    """
    pv, grids = import_pyvista("reading a mesh"), list[Any]()
    for grid in map(_drop_ghost_cells, leaves):
        # Some solvers write each field with a copy of the mesh.
        if same_mesh := [other for other in grids if _has_other_fields(grid, other)]:
            same_mesh[0].point_data.update(grid.point_data)
            same_mesh[0].cell_data.update(grid.cell_data)
        else:
            grids.append(grid)
    first, *others = grids
    shares_points = all(_shares_points(grid, first) for grid in others)
    if not others:
        joined = first
    elif shares_points:
        cells = (np.concatenate([getattr(g, n) for g in grids]) for n in ("cells", "celltypes"))
        joined = pv.UnstructuredGrid(*cells, first.points)
        for grid in grids:
            joined.point_data.update(grid.point_data)
    else:
        # The fields are joined separately, because VTK would drop those that some blocks lack, and
        # would mix up those that it marks as active.
        bare = [grid.copy(deep=False) for grid in grids]
        for grid in bare:
            grid.clear_data()
        joined = pv.MultiBlock(bare).combine()
        joined.point_data.update(_join_fields([(g.point_data, g.n_points) for g in grids]))
    if others:
        joined.cell_data.update(_join_fields([(g.cell_data, g.n_cells) for g in grids]))
    joined.field_data.update(leaves[0].field_data)
    return joined


def _shares_points(grid: Any, other: Any) -> bool:
    """Return whether two blocks have the same points, with the same values on them."""
    return np.array_equal(grid.points, other.points) and all(
        np.array_equal(values, other.point_data[name], equal_nan=values.dtype.kind == "f")
        for name, values in grid.point_data.items()
        if name in other.point_data
    )


def _has_other_fields(grid: Any, other: Any) -> bool:
    """Return whether two blocks have the same mesh, and no physical field in common."""
    names, other_names = ({*g.point_data, *g.cell_data} for g in (grid, other))
    are_disjoint = names and other_names and all(map(_BOOKKEEPING.fullmatch, names & other_names))
    attributes = ("points", "cell_connectivity")
    return bool(are_disjoint) and all(
        np.array_equal(getattr(grid, p), getattr(other, p)) for p in attributes
    )


def _join_fields(blocks: list[tuple[Any, int]]) -> dict[str, np.ndarray]:
    """Concatenate the fields of several blocks, with NaN where a block lacks a field.

    Each block is given as its fields and its number of points or cells. A field is dropped if it is
    not numeric, or if its number of components differs between the blocks.
    """
    joined = {}
    for name, like in {n: a for fields, _ in blocks for n, a in fields.items()}.items():
        shape = like.shape[1:]
        pieces = [
            block_fields[name] if name in block_fields else np.full((n, *shape), np.nan)
            for block_fields, n in blocks
        ]
        if all(piece.shape[1:] == shape and piece.dtype.kind in "biuf" for piece in pieces):
            joined[name] = np.concatenate(pieces)
    return joined


def _convert_grid(grid: Any) -> Contents:
    """Return the fields of one grid, and its scalars such as the time, as `Contents`.

    A point field that has the same name as a cell field is hidden under the name `point/NAME`.
    """
    mesh_arrays = grid.points.astype(float), grid.cell_connectivity
    checksum = tuple(zlib.crc32(np.ascontiguousarray(array).data) for array in mesh_arrays)
    contents = Contents(mesh=functools.partial(build_mesh, grid), mesh_checksum=checksum)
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


def build_mesh(grid: Any) -> Mesh:
    """Build the `Mesh` of a grid, with the positions and the volumes of its points and cells.

    In two or one dimensions, areas or lengths serve as volumes. Each cell's volume is shared
    equally among its points.
    """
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
        for place, weights in (("point", points), ("cell", cells)):
            volumes[place] = np.maximum(weights, 1e-6 * weights[weights > 0].min())
    stored = np.frombuffer(vtu.Writer(bare)({}, {}, {}), np.uint8)
    return Mesh({place: np.array(xs, float) for place, xs in positions.items()}, volumes, stored)


def convert_to_grid(mesh: Mesh, purpose: str) -> Any:
    """Return a `Mesh` as a pyvista grid. `purpose` describes the caller's work in errors."""
    pv = import_pyvista(purpose)
    if mesh.grid is None:
        return pv.PolyData(mesh.positions["point"]).cast_to_unstructured_grid()
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    with catch_vtk_errors(purpose):
        reader.ReadFromInputStringOn()
        reader.SetInputString(mesh.grid.tobytes().decode())
        reader.Update()
    return pv.wrap(reader.GetOutput())
