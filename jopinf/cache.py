"""A disk cache of compiled programs, so that a later process need not trace or compile them.

`jopinf.programs` looks up an `Entry` for each new program. The name of its file is a hash of all
that the program depends on: the function, its static arguments, the shapes of its arrays, jopinf's
source, the libraries, the processor and JAX's settings. Loading a program runs its code, so a file
is read only if nobody but this user can have written it. Any other trouble with the folder is
ignored, and the program is compiled again.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import io
import os
import pathlib
import pickle
import platform
import re
import sys
import tempfile
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jopinf.errors import require

DEFAULT_MEGABYTES = 500
# A name from one of these packages identifies its code, because the hash includes their versions
# and jopinf's source.
_PACKAGES = ("jopinf", "jax", "jaxlib", "numpy", "diffrax", "equinox", "optimistix", "lineax")
_PROGRAM_FILE = re.compile(r"[0-9a-f]{64}\.program(\.\w+)?")


def find_folder() -> pathlib.Path | None:
    """Return the folder of the programs, or None if JOPINF_CACHE turns the cache off.

    The folder lies in the one that JOPINF_CACHE names, or else in the user's cache folder.
    """
    setting = os.environ.get("JOPINF_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no", "none"):
        return None
    root = pathlib.Path(os.path.expanduser(setting) or platformdirs.user_cache_dir("jopinf"))
    return root / "programs"


def _read_cap() -> float:
    """Return the largest size of the cache in bytes, which JOPINF_CACHE_MB may set."""
    setting = os.environ.get("JOPINF_CACHE_MB") or str(DEFAULT_MEGABYTES)
    require(
        re.fullmatch(r"\d+\.?\d*", setting),
        f"JOPINF_CACHE_MB must be a number of megabytes, such as {DEFAULT_MEGABYTES}; "
        f"found {setting!r}.",
    )
    return float(setting) * 1e6


def _is_private(status: os.stat_result) -> bool:
    """Return whether a file or folder belongs to this user, and no one else may write to it."""
    # Windows keeps a user's folders private by other means.
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


@dataclasses.dataclass(frozen=True)
class Entry:
    """The cache file of one program, which need not exist yet.

    Attributes:
        path: The file. It holds a checksum of 32 bytes, followed by the pickled program.
        cap: The largest size of the whole cache, in bytes.
        constants: The static objects among the program's arguments. The file refers to them by
            their index in this list, since one that holds a traced function cannot be pickled.
    """

    path: pathlib.Path
    cap: float
    constants: list[Any]

    @classmethod
    def of(cls, key: Any) -> "Entry | None":
        """Return the entry of the program that `key` identifies, or None if it cannot be cached.

        A program cannot be cached if the cache is off, if JAX runs in several processes, or if the
        key refers to code that could change without changing the hash.
        """
        folder, constants = find_folder(), list[Any]()
        if folder is None or jax.process_count() > 1:
            return None
        try:
            description = _describe(key, constants), _describe_machine(), _describe_settings()
        except _UnknownCodeError:
            return None
        name = hashlib.sha256(repr(description).encode()).hexdigest()
        return cls(folder / f"{name}.program", _read_cap(), constants)

    def _compute_checksum(self, body: bytes) -> bytes:
        """Return a checksum by which a damaged or renamed file is detected."""
        return hashlib.sha256(self.path.name.encode() + body).digest()

    def load(self) -> tuple[Any, Any] | None:
        """Return the executable and the pytree structure of its results.

        Return None if the file is missing, damaged or not private.
        """
        constants = self.constants

        class Reader(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return constants[number]

        with contextlib.suppress(Exception), open(self.path, "rb") as file:
            if not (_is_private(self.path.parent.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            checksum, body = file.read(32), file.read()
            if checksum != self._compute_checksum(body):
                return None
            # The modification time records the last use, by which `_trim` orders the files.
            with contextlib.suppress(OSError):
                os.utime(self.path)
            if b"lapack" in body:
                _link_lapack()
            (code, in_tree, out_tree), result_structure = Reader(io.BytesIO(body)).load()
            device, *_ = jax.local_devices()
            executable = serialize_executable.deserialize_and_load(
                code, in_tree, out_tree, None, [device]
            )
            return executable, result_structure
        return None

    def save(self, executable: Any, result_structure: Any) -> None:
        """Write the file atomically, and trim the cache to its cap.

        Failures are ignored. For example, a program that calls back into Python cannot be written.
        """
        folder, buffer = self.path.parent, io.BytesIO()
        numbers = {constant: number for number, constant in enumerate(self.constants)}

        class Writer(pickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                return numbers.get(value) if _is_static(value) else None

        with contextlib.suppress(Exception):
            Writer(buffer).dump((serialize_executable.serialize(executable), result_structure))
            folder.parent.mkdir(0o700, parents=True, exist_ok=True)
            folder.mkdir(0o700, exist_ok=True)
            if _is_private(folder.stat()):
                handle, temporary = tempfile.mkstemp(prefix=f"{self.path.name}.", dir=folder)
                try:
                    with open(handle, "wb") as file:
                        file.write(self._compute_checksum(buffer.getvalue()) + buffer.getvalue())
                    os.replace(temporary, self.path)
                finally:
                    pathlib.Path(temporary).unlink(missing_ok=True)
                _trim(folder, self.cap)


def _trim(folder: pathlib.Path, cap: float) -> None:
    """Remove the least recently used programs, until the others take at most `cap` bytes."""
    files = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # Another process may have removed it.
            if _PROGRAM_FILE.fullmatch(entry.name):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    for _, size, path in sorted(files, reverse=True):
        if (cap := cap - size) < 0:
            pathlib.Path(path).unlink(missing_ok=True)


@functools.cache
def _link_lapack() -> None:
    """Make JAX link LAPACK, which it does only when it first lowers a call to it.

    A program from the disk is not lowered, so it would crash on its first call to LAPACK.
    """
    jax.jit(jax.lax.linalg.lu).lower(np.eye(1, dtype=np.float32))


class _UnknownCodeError(Exception):
    """The error for a value whose code could change while its name stays the same."""


def _is_static(value: Any) -> bool:
    """Return whether a value is one of jopinf's `Static` objects, which compare by `_key`."""
    return hasattr(type(value), "_key") and type(value).__module__.startswith("jopinf.")


def _describe(value: Any, constants: list[Any]) -> Any:
    """Convert a value to plain data whose `repr` identifies it in any process.

    The static objects within the value are appended to `constants`.

    Raises:
        _UnknownCodeError: If the value has no such description, as with a user's class or a lambda.
    """

    def describe_all(values: Any) -> list[Any]:
        return [_describe(item, constants) for item in values]

    if value is None or value is ... or isinstance(value, str | bytes | np.dtype | enum.Enum):
        return value
    if isinstance(value, int | float | complex | np.generic):
        return value
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, tuple | list | dict):
        return describe_all(value.items() if isinstance(value, dict) else value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return describe_all([value.node_data(), *value.children()])
    owner = value if hasattr(value, "__qualname__") else type(value)
    name = f"{owner.__module__}.{owner.__qualname__}"
    is_builtin = isinstance(value, type) and owner.__module__ == "builtins"
    is_from_known_package = name.startswith(tuple(f"{package}." for package in _PACKAGES))
    # A "<" marks a lambda or a local definition, which its name does not identify.
    if not (is_builtin or is_from_known_package) or "<" in name:
        raise _UnknownCodeError
    if owner is value and not hasattr(value, "__self__"):
        return name
    if _is_static(value):
        constants.append(value)
        return _describe(value._key, constants)
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return name, describe_all(fields)
    is_placed = isinstance(value, jax.sharding.Mesh | jax.sharding.Sharding)
    if name.startswith("jax.") and not (is_placed or callable(value) or " at 0x" in repr(value)):
        # The objects that make up a traced function show all their contents in their `repr`.
        return name, repr(value)
    raise _UnknownCodeError


@functools.cache
def _describe_machine() -> Any:
    """Describe our source, the libraries that build a program, and the processor that runs it."""
    source, root = hashlib.sha256(), pathlib.Path(__file__).parent
    paths = sorted(root.rglob("*.py"))
    # A frozen application has no source files by which its release could be identified.
    if not paths:
        raise _UnknownCodeError
    for path in paths:
        source.update(path.read_bytes())
    versions = [_find_version(name) for name in (*_PACKAGES, "optax")]
    processor = [platform.machine()]
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            first_core, *_ = file.read(2**14).split("\n\n")
        labels = ("model", "flags", "Features", "CPU part")
        processor += [line for line in first_core.splitlines() if line.startswith(labels)]
    except OSError:
        # The processor's features are unknown, so the host name keeps other machines from using
        # these programs.
        processor += [platform.processor(), platform.node()]
    device, *_ = jax.local_devices()
    chip = device.device_kind, device.client.platform_version
    return source.digest(), versions, sys.version, processor, chip


def _find_version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _describe_settings() -> Any:
    """Describe the settings under which JAX traces and compiles, the precision among them."""
    harmless = re.compile("cache|log_|logging|dump|traceback")
    settings = {
        name: value for name, value in jax.config.values.items() if not harmless.search(name)
    }
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR", "LIBTPU_INIT_ARGS")]
    return sorted(settings.items()), flags
