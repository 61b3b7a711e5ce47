"""Detection of a file's format, and the call of the matching reader.

`read_file` is the one way into the readers, for `reading` and `signals`. A format is recognised by
the file's first bytes (its head), whatever its suffix. A known format that jopinf cannot read is
refused with advice on how to convert it, and anything else is tried as a text table.
"""

import errno
import functools
import lzma
import pathlib
import re
import struct
import xml.etree.ElementTree as ET
import zipfile
import zlib
from collections.abc import Callable, Sequence

import h5py
import scipy.io

from jopinf.errors import MissingFile, require
from jopinf.io import containers, foam, meshes, modelica
from jopinf.io.contents import Contents, make_damage_error
from jopinf.io.exodus import is_exodus, read_exodus
from jopinf.io.hdf5 import read_hdf5
from jopinf.io.netcdf import read_netcdf
from jopinf.io.tables import Table, read_table, read_workbook
from jopinf.io.text import open_unpacked
from jopinf.io.xdmf import read_xdmf

_EXPORT_REMEDY = "export its fields as VTK, HDF5 or text"
# Patterns for the heads of unsupported formats. Each text completes the sentence "FILE is ...".
_UNSUPPORTED_HEADS = {
    rb"(?s).{0,2000}?FoamFile\s*\{": "one file of an OpenFOAM case; name the case's folder",
    rb"(?ism)#!TDV|#!SZPLT|.*^\s*ZONE\b[^\n]*(SOLUTIONTIME|BLOCK|\b[NEJ]\s*=)": (
        f"a Tecplot file of zones; {_EXPORT_REMEDY}"
    ),
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as .xlsx",
    rb"PAR1|ARROW1": "a Parquet or Arrow file; load it with pandas, or save it as CSV",
    rb"GRIB": "a GRIB file; convert it to NetCDF",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it to HDF5",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save plain arrays with numpy.savez",
    rb"\$MeshFormat": f"a Gmsh file; {_EXPORT_REMEDY}",
    rb"TDSm": "a TDMS file of LabVIEW; export it as CSV, or load it with npTDMS",
    rb"MDF     |UnFinMF ": "an MDF measurement; export it as CSV, or load it with asammdf",
    rb"(?s)RIFF.{4}WAVE": "a WAV file; load it with scipy.io.wavfile",
    rb"SQLite format 3": "an SQLite database; export the table as CSV",
    rb"(?s)T\0?i\0?t\0?l\0?e\0?:.*P\0?l\0?o\0?t\0?n\0?a\0?m\0?e": (
        "a SPICE raw file; export its traces as text, as ngspice's wrdata does"
    ),
    rb" {4}-1\s+\d+b?\s": "a universal file (UFF); load it with pyuff",
    rb"(?s).{257}ustar": "a tar archive; unpack it",
    rb"\s*[{\[]\s*[\"\[{]": "a JSON file; save it as CSV",
    rb"#1\s+char Aclass": "a Modelica result in Dymola's text format; save it as .mat",
    rb"#Ptolemy Plot": "a Modelica result for Ptolemy; simulate again with the format mat or csv",
    rb"version https://git-lfs": "a pointer of Git LFS, and not the data; run git lfs pull",
    rb"(?is)\W*<(!doctype html|html)": "a web page, perhaps from a failed download; fetch the data",
    rb"\W*<\?xml": "an XML file of neither VTK's nor XDMF's; save its numbers as CSV",
    rb"%PDF|\x89PNG|\xff\xd8\xff": "a document or a picture; name the file that holds its numbers",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": "an archive that jopinf cannot open; unpack it",
}
# Proprietary formats that are recognised by the file's name, with the program that writes them.
_UNSUPPORTED_NAMES = {
    r".*\.odb": "an Abaqus", r".*\.(rst|rth)": "an Ansys", r".*\.cas(\.gz)?": "a Fluent",
    r"d3plot\d*": "an LS-DYNA", r".*\.op2": "a Nastran", r".*\.mph": "a COMSOL",
    r".*\.frd": "a CalculiX", r".*\.sim": "a STAR-CCM+", r".*\.f\d{5}": "a Nek5000",
    r".*\.(wfm|isf|trc)": "an oscilloscope's", r".*\.h3d": "an Altair", r".*\.res": "a CFX",
}  # fmt: skip
# A file with one of these suffixes that is neither recognised nor a table is reported as damaged.
_NON_TABLE_SUFFIXES = (
    ".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".xlsx", ".xdmf", ".xmf", ".pvd", ".vtk", ".vtu",
    ".vtp", ".vti", ".vtr", ".vts", ".vtm", ".vtkhdf", ".pvtu",
)  # fmt: skip
# A MATLAB 4 file has no signature. It begins with five integers, of which three are small, and then
# the name of a matrix.
_MATLAB_4 = re.compile(rb"(?s)([\0-4]\0{3}|\0\0[\3\4].).{8}[\0\1]\0\0[\0\1].\0\0.[A-Za-z]\w*\0")
# These errors are the system's and not the file's, so they are passed on unchanged.
_SYSTEM_ERRNOS = (errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EFBIG, errno.ENOMEM)
# The libraries raise these exceptions for damaged files.
_DAMAGE_ERRORS = (
    OSError, EOFError, TypeError, IndexError, KeyError, zipfile.BadZipFile, zlib.error,
    lzma.LZMAError, ET.ParseError, scipy.io.matlab.MatReadError, struct.error,
)  # fmt: skip


def read_file(
    path: pathlib.Path, decimal: str | None = None, state_names: Sequence[str] = ()
) -> Contents | Table:
    """Read a file or an OpenFOAM case folder, in whichever format it has.

    Args:
        path: The file or the folder. `book.xlsx:SHEET` names one sheet of a workbook.
        decimal: The decimal mark of a text table, or None to infer it.
        state_names: The names that the user has chosen for the states. If they are all raw NetCDF
            variables of an Exodus file, that file is read as plain NetCDF.
    """
    book, _, sheet = path.name.rpartition(":")
    if not path.exists() and book.lower().endswith(".xlsx") and path.with_name(book).exists():
        return read_workbook(path.with_name(book), sheet)
    if not path.exists():
        raise MissingFile(f"{path} does not exist; check the path.")
    folder = foam.get_case_folder(path)
    if foam.is_case(folder):
        return foam.read_case(folder)
    require(path.is_file() or path.suffix != ".zarr", f"{path} is a Zarr store; save it as NetCDF.")
    require(
        path.is_file(),
        f"{path} is neither a file nor an OpenFOAM case; name the files in it, or a series of "
        f"them by a pattern such as '{path}/*.vtu'.",
    )
    try:
        contents = _read_by_format(path, decimal)
    except (ValueError, *_DAMAGE_ERRORS) as error:
        if getattr(error, "errno", None) in _SYSTEM_ERRNOS:
            raise
        # An error of the form "problem; remedy." is one of jopinf's own, and needs no rewording.
        if isinstance(error, ValueError) and str(error).endswith(".") and "; " in str(error):
            raise
        raise make_damage_error(path, error) from error
    if isinstance(contents, Contents) and is_exodus(contents):
        wants_raw_arrays = state_names and all(name in contents.arrays for name in state_names)
        return contents if wants_raw_arrays else read_exodus(path, contents)
    return contents


def _read_by_format(path: pathlib.Path, decimal: str | None) -> Contents | Table:
    """Call the reader for the file's format, or refuse the format, or else read a text table."""
    with open_unpacked(path) as file:
        head = file.read(4096)
    with open(path, "rb") as file:
        is_compressed = file.read(16) != head[:16]
    require(head, f"{path} is empty, so it holds no table or array; write or copy it again.")
    suffix, reader = path.suffix.lower(), _choose_reader(path, head)
    require(not (is_compressed and reader), f"{path} is a compressed binary file; unpack it first.")
    if reader:
        return reader(path)
    if head.startswith(b"%%MatrixMarket"):
        with open_unpacked(path) as file:
            return containers.read_matrix_market(file)
    for pattern, description in _UNSUPPORTED_HEADS.items():
        require(not re.match(pattern, head), f"{path} is {description}.")
    for name_pattern, program in _UNSUPPORTED_NAMES.items():
        is_unsupported = re.fullmatch(name_pattern, path.name.lower()) and (
            b"\0" in head or suffix == ".frd"
        )
        require(
            not is_unsupported,
            f"{path} is {program} file, which jopinf cannot read; {_EXPORT_REMEDY}.",
        )
    try:
        return read_table(path, decimal)
    except ValueError as error:
        if suffix in _NON_TABLE_SUFFIXES and "is empty" not in str(error):
            raise make_damage_error(path, f"it does not begin as a {suffix} file does") from error
        raise


def _choose_reader(path: pathlib.Path, head: bytes) -> Callable[..., Contents | Table] | None:
    """Return the reader for a file that begins with `head`, or None if the format has none here.

    These readers open the path themselves, so they cannot read a compressed file such as .gz.
    """
    suffix = path.suffix.lower()
    if reader := meshes.choose_reader(head):
        return reader
    if b"<Xdmf" in head:
        return read_xdmf
    if head.startswith(b"\x93NUMPY"):
        return containers.read_npy
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        require("content.xml" not in names, f"{path} is an OpenDocument file; save it as .xlsx.")
        require(
            "modelDescription.xml" not in names,
            f"{path} is an FMU, which is a model and no result; simulate it, and save that as CSV.",
        )
        if "xl/workbook.xml" in names:
            return read_workbook
        require(
            any(name.endswith(".npy") for name in names),
            f"{path} is a zip archive of neither NumPy's nor Excel's; unpack it, or "
            f"{_EXPORT_REMEDY}.",
        )
        return containers.read_npz
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            kind, is_vtk = str(file.attrs.get("format")), "VTKHDF" in file
        require(
            kind != "jopinf ROM", f"{path} is a ROM, and holds no runs; open it with jopinf.load."
        )
        # With the suffix .h5 or .hdf5, a VTKHDF file is read as bare arrays without its mesh.
        if is_vtk and suffix not in (".h5", ".hdf5"):
            return meshes.read_vtkhdf
        return functools.partial(read_hdf5, is_matlab=head.startswith(b"MATLAB"))
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return read_netcdf
    if _MATLAB_4.match(head) and modelica.begins_result(head):
        return modelica.read_result
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or _MATLAB_4.match(head):
        return containers.read_mat
    return None
