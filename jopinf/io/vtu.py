"""An encoder of VTK's XML format for unstructured grids, in a version that every ParaView reads.

VTK's own writer stores polyhedra in a way that ParaView 5.11 drops, and it crashes on a full disk.
`paraview` uses this encoder for the steps of a series, and `meshes` uses it to store the cells in a
`Mesh`.
"""

import base64
import zlib
from collections.abc import Mapping
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

# VTK's code for the cell type of general polyhedra.
POLYHEDRON = 42


class Writer:
    """An encoder of .vtu files on one pyvista grid, which it encodes only once."""

    def __init__(self, grid: Any) -> None:
        cells = {
            "connectivity": grid.cell_connectivity,
            "offsets": grid.cell_offsets[1:],
            "types": grid.celltypes,
        }
        cells |= _list_faces(grid) if (grid.celltypes == POLYHEDRON).any() else {}
        self._counts = f'NumberOfPoints="{grid.n_points}" NumberOfCells="{grid.n_cells}"'
        self._mesh = _encode_section("Points", {"Points": grid.points}) + _encode_section(
            "Cells", cells
        )

    def __call__(
        self,
        on_points: Mapping[str, Any],
        on_cells: Mapping[str, Any],
        field_data: Mapping[str, Any],
    ) -> bytes:
        """Return the bytes of a file with arrays on the points, on the cells, and on neither."""
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" '
            'version="2.2" byte_order="LittleEndian" header_type="UInt64" '
            'compressor="vtkZLibDataCompressor">\n'
            f"<UnstructuredGrid>\n{_encode_section('FieldData', field_data)}"
            f"<Piece {self._counts}>\n{_encode_section('PointData', on_points)}"
            f"{_encode_section('CellData', on_cells)}{self._mesh}"
            "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
        ).encode(errors="replace")


def _encode_section(tag: str, arrays: Mapping[str, Any]) -> str:
    return f"<{tag}>\n{''.join(_encode_array(*item) for item in arrays.items())}</{tag}>\n"


def _encode_array(name: str, values: Any) -> str:
    """Return a `DataArray` element with the values compressed by zlib and encoded in base 64."""
    values = np.asarray(values)
    raw = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes()
    packed = zlib.compress(raw, 1)
    # The header gives the number of blocks, the raw sizes of a block and of the last block, and the
    # compressed size of each. There is only one block.
    sizes = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    label = quoteattr("".join(character if character.isprintable() else " " for character in name))
    return (
        f'<DataArray type="{kind}" Name={label} NumberOfTuples="{len(values)}" '
        f'NumberOfComponents="{values[:1].size or 1}" format="binary">'
        f"{(base64.b64encode(sizes) + base64.b64encode(packed)).decode()}</DataArray>\n"
    )


def _list_faces(grid: Any) -> dict[str, np.ndarray]:
    """Return the arrays `faces` and `faceoffsets`, which describe the polyhedra of a grid.

    For each polyhedron, `faces` holds its number of faces, and then for each face its number of
    points and those points. `faceoffsets` holds the end of each cell's entries, or -1 for a cell
    that is not a polyhedron.
    """
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def split_lists(array: Any) -> list[np.ndarray]:
        ends = vtk_to_numpy(array.GetOffsetsArray())
        return np.split(vtk_to_numpy(array.GetConnectivityArray()), ends[1:-1])

    faces = split_lists(grid.GetPolyhedronFaces())
    cell_faces = split_lists(grid.GetPolyhedronFaceLocations())
    stream, ends = [], np.full(grid.n_cells, -1)
    for cell in np.flatnonzero(grid.celltypes == POLYHEDRON):
        stream.append(len(cell_faces[cell]))
        for face in cell_faces[cell]:
            stream += [len(faces[face]), *faces[face].tolist()]
        ends[cell] = len(stream)
    return {"faces": np.array(stream), "faceoffsets": ends}
