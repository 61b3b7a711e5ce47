"""The ROM file format, behind `ROM.save` and `load`. See docs/reference/file-format.md.

A file is HDF5. It holds one dataset for each array, and a JSON tree, in the dataset "structure",
that describes how the arrays and plain values make up the ROM.

The names in `KINDS` and the fields of their classes are the format. A new field needs a default, so
that older files still open; any other change needs a new `VERSION` and a migration in `read`.
"""

import dataclasses
import io
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import h5py
import jax
import numpy as np
import scipy.sparse

import jopinf
from jopinf.data.basis import Basis, Curve
from jopinf.data.inner_product import InnerProduct
from jopinf.data.layout import Layout, Mesh, Variable
from jopinf.data.transform import Lift, Transform
from jopinf.errors import MissingFile, require
from jopinf.integrate.exponential import Exponential
from jopinf.integrate.settings import Integrator
from jopinf.io.atomic import Path, open_atomically
from jopinf.model import coefficients
from jopinf.model.model import Model
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import Known, Term
from jopinf.model.tracing import UNSAVED
from jopinf.rom.domain import Domain, Start
from jopinf.rom.leverage import Information
from jopinf.rom.ranges import Ranges
from jopinf.rom.readout import Readout, Statistic
from jopinf.rom.record import Accuracy, Decoding, Descent, Level, Output, Record, Sample, Trial
from jopinf.rom.refits import Refits
from jopinf.wording import Advice

FORMAT, VERSION = "jopinf ROM", 4
KINDS: dict[str, Any] = {
    "Readout": Readout, "Domain": Domain, "Start": Start, "Information": Information,
    "Ranges": Ranges, "Refits": Refits, "Statistic": Statistic,
    "Model": Model, "Term": Term, "Known": Known,
    "One": coefficients.Coefficient, "Params": coefficients.Params, "Inputs": coefficients.Inputs,
    "Intervals": coefficients.Intervals, "Interpolated": coefficients.Interpolated,
    "Function": coefficients.Function, "Product": coefficients.Product,
    "Basis": Basis, "Curve": Curve, "Polynomial": Polynomial,
    "InnerProduct": InnerProduct, "Transform": Transform, "Lift": Lift,
    "Integrator": Integrator, "Exponential": Exponential,
    "Record": Record, "Level": Level, "Descent": Descent, "Sample": Sample, "Trial": Trial,
    "Decoding": Decoding, "Output": Output, "Accuracy": Accuracy, "Advice": Advice,
    "Layout": Layout, "Variable": Variable, "Mesh": Mesh,
}  # fmt: skip
# A file may name these diffrax classes, which are rebuilt with their default settings.
_DIFFRAX_CLASSES = {
    name: kind
    for name, kind in vars(diffrax).items()
    if isinstance(kind, type) and issubclass(kind, eqx.Module)
}
# Reading a damaged file can raise any of these errors.
_DAMAGE_ERRORS = (
    OSError,
    KeyError,
    TypeError,
    RuntimeError,
    json.JSONDecodeError,
    UnicodeDecodeError,
)


def write(rom: Any, path: Path, overwrite: bool) -> None:
    """Write a ROM to `path`, where the file appears only once it is complete."""
    # HDF5 copes badly with a full disk, so the file is built in memory and written as plain bytes.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, written_by=f"jopinf {jopinf.__version__}")
        writer = _Writer(file)
        tree = {
            "rom": writer.encode_dataclass("ROM", rom, ""),
            "functions": list(writer.functions.values()),
        }
        text = np.frombuffer(json.dumps(tree).encode(), np.uint8)
        file.create_dataset("structure", data=text, fletcher32=True)
    with open_atomically(path, overwrite) as target:
        target.write(image.getbuffer())


class _Writer:
    """An encoder of objects as JSON nodes, which stores their arrays in an HDF5 file.

    The argument `place` of its methods is the value's path within the ROM, such as
    "/basis/vectors", which is also the name of an array's dataset.

    Attributes:
        file: The open HDF5 file.
        functions: The name under which each of the user's functions is stored, keyed by its `id`.
        arrays: Each array that has been written, with its place, keyed by its `id`. An array is
            stored only once, which matters because every level repeats the form's tables. Holding
            the array prevents the reuse of its `id`.
    """

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.functions: dict[int, str] = {}
        self.arrays: dict[int, tuple[Any, str]] = {}

    def encode_dataclass(self, kind: str, value: Any, place: str) -> dict[str, Any]:
        """Return the node of a dataclass, without the fields that are marked as `UNSAVED`."""
        names = [field.name for field in dataclasses.fields(value) if field.metadata != UNSAVED]
        fields = {name: self.encode(getattr(value, name), f"{place}/{name}") for name in names}
        return {"kind": kind, "fields": fields}

    def encode(self, value: Any, place: str) -> Any:
        """Return the JSON node of any value, which `_build` turns back into that value.

        A value of an unknown type is taken to be the user's code, and only a name is stored.
        """
        if type(value) is str:
            return value
        kinds = [name for name, kind in KINDS.items() if type(value) is kind]
        if kinds:
            return self.encode_dataclass(kinds[0], value, place)
        if isinstance(value, np.ndarray | jax.Array):
            if id(value) not in self.arrays:
                has_checksum = bool(value.ndim and value.size)
                self.file.create_dataset(place, data=np.asarray(value), fletcher32=has_checksum)
                self.arrays[id(value)] = value, place
            _, stored_place = self.arrays[id(value)]
            return {"array": stored_place, "crc32": _compute_checksum(np.asarray(value))}
        if scipy.sparse.issparse(value):
            return {"csr": self.encode((value.data, value.indices, value.indptr), place)}
        if isinstance(value, tuple | list):
            return [self.encode(item, f"{place}/{i}") for i, item in enumerate(value)]
        if isinstance(value, dict):
            return {"mapping": self.encode(tuple(value.items()), place)}
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if _is_default_diffrax(value):
            return {"diffrax": type(value).__name__}
        return {"function": self._name_function(value, place.rpartition("/")[2])}

    def _name_function(self, function: Any, role: str) -> str:
        """Return a unique name for a function: its own, or for a lambda the field name `role`.

        A name that is already taken gets the suffix "_2", "_3" and so on.
        """
        if id(function) not in self.functions:
            name = getattr(function, "__name__", "")
            stem, taken = name if name.isidentifier() else role, set(self.functions.values())
            options = [stem, *(f"{stem}_{n}" for n in range(2, len(taken) + 2))]
            self.functions[id(function)] = next(name for name in options if name not in taken)
        return self.functions[id(function)]


def _compute_checksum(array: np.ndarray) -> int:
    """Return a checksum of an array's values, type and shape.

    HDF5's own checksum covers neither the type nor the shape, and is not available for scalars.
    """
    little_endian = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    header = f"{little_endian.dtype.str}{array.shape}".encode()
    return zlib.crc32(little_endian.data, zlib.crc32(header))


def _is_default_diffrax(value: Any) -> bool:
    """Return True if `value` is a diffrax solver or adjoint with its default settings."""
    kind = type(value)
    try:
        return _DIFFRAX_CLASSES.get(kind.__name__) is kind and eqx.tree_equal(value, kind()) is True
    except TypeError:
        return False


def is_rom(path: Path) -> bool:
    """Return True if `path` is a readable HDF5 file that is marked as a jopinf ROM."""
    try:
        with h5py.File(path, "r") as file:
            return str(file.attrs.get("format")) == FORMAT
    except OSError:
        return False


def read(path: Path, functions: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a saved ROM, as keyword arguments for `ROM`.

    `functions` supplies the user's functions by name. `load` lists the errors that are raised.
    """
    try:
        with open(path, "rb") as raw:
            require(
                head := raw.read(4), f"{path} is empty, and not a whole jopinf ROM; save it again."
            )
            require(
                head == b"\x89HDF",
                f"{path} is not a whole jopinf ROM, nor any HDF5 file; name the file that was "
                "saved from a fit.",
            )
        with h5py.File(path, "r") as file:
            require(
                str(file.attrs.get("format")) == FORMAT,
                f"{path} is an HDF5 file, but not a jopinf ROM; open snapshots with jopinf.read.",
            )
            require(
                file.attrs["version"] <= VERSION,
                f"{path} has format version {file.attrs['version']}, newer than this jopinf's "
                f"{VERSION}; upgrade jopinf.",
            )
            tree = json.loads(file["structure"][()].tobytes())
            missing = [name for name in tree["functions"] if not _has_function(functions, name)]
            require(
                not missing,
                f"{path} uses functions of your own, which are never stored; pass them in Python "
                "as jopinf.load(path, "
                f"functions={{{', '.join(f'{name!r}: …' for name in missing)}}}).",
            )
            return _build_fields(tree["rom"]["fields"], file, functions)
    except FileNotFoundError:
        raise MissingFile(f"{path} does not exist; check the path.") from None
    except PermissionError:
        raise
    except _DAMAGE_ERRORS as error:
        raise ValueError(
            f"{path} is not a whole jopinf ROM: it is truncated, damaged or of another format "
            f"({error}); copy or save it again."
        ) from error


def _has_function(functions: Mapping[str, Any], name: str) -> bool:
    """Return True if looking up `name` succeeds, which `in` misses for a mapping with defaults."""
    try:
        functions[name]
    except KeyError:
        return False
    return True


def _build_fields(
    nodes: dict[str, Any], file: h5py.File, functions: Mapping[str, Any]
) -> dict[str, Any]:
    return {name: _build(node, file, functions) for name, node in nodes.items()}


def _build(node: Any, file: h5py.File, functions: Mapping[str, Any]) -> Any:
    """Rebuild the value that a JSON node describes. Lists become tuples."""
    match node:
        case list():
            return tuple(_build(item, file, functions) for item in node)
        case {"kind": kind, "fields": fields}:
            return KINDS[kind](**_build_fields(fields, file, functions))
        case {"array": place}:
            array = np.asarray(file[place][()])
            # Files of format 1 have no checksums.
            if "crc32" in node and node["crc32"] != _compute_checksum(array):
                raise OSError(f"the checksum of {place} does not match")
            return array
        case {"csr": csr_arrays}:
            data, indices, starts = _build(csr_arrays, file, functions)
            matrix = scipy.sparse.csr_array((data, indices, starts), shape=(len(starts) - 1,) * 2)
            matrix.check_format()
            return matrix
        case {"mapping": pairs}:
            return dict(_build(pairs, file, functions))
        case {"float": text}:
            return float(text)
        case {"function": name}:
            return functions[name]
        case {"diffrax": name}:
            return _DIFFRAX_CLASSES[name]()
    return node
