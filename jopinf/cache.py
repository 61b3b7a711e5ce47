"""Compiled programs on disk, so that the next process neither traces nor compiles them.

Loading a program runs its code, so only files that nobody but this user can have written are read.
Any other trouble with the folder only costs time.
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

MEGABYTES = 500
# The code of these packages is known from a version, or from our source.
_PACKAGES = ("jopinf", "jax", "jaxlib", "numpy", "diffrax", "equinox", "optimistix", "lineax")
_OUR_FILES = re.compile(r"[0-9a-f]{64}\.program(\.\w+)?")


def find_folder() -> pathlib.Path | None:
    """Return the folder that JOPINF_CACHE names, or the usual one; None if the cache is off."""
    setting = os.environ.get("JOPINF_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no", "none"):
        return None
    root = pathlib.Path(os.path.expanduser(setting) or platformdirs.user_cache_dir("jopinf"))
    return root / "programs"


def _read_cap() -> float:
    setting = os.environ.get("JOPINF_CACHE_MB") or str(MEGABYTES)
    require(
        re.fullmatch(r"\d+\.?\d*", setting),
        f"JOPINF_CACHE_MB must be a number of megabytes, such as {MEGABYTES}; found {setting!r}.",
    )
    return float(setting) * 1e6


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's folders private by other means.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


@dataclasses.dataclass(frozen=True)
class Entry:
    """The place of one program on disk.

    Attributes:
        constants: The static objects among the program's arguments. A file refers to them by
            number, since those that hold a traced function cannot be written.
    """

    path: pathlib.Path
    cap: float
    constants: list[Any]

    @classmethod
    def of(cls, key: Any) -> "Entry | None":
        """Return the entry for a key; None if the cache is off, or the key holds unknown code."""
        folder, constants = find_folder(), list[Any]()
        if folder is None or jax.process_count() > 1:
            return None
        try:
            words = _describe(key, constants), _describe_machine(), _describe_settings()
        except _UnknownCodeError:
            return None
        name = hashlib.sha256(repr(words).encode()).hexdigest()
        return cls(folder / f"{name}.program", _read_cap(), constants)

    def _sign(self, body: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + body).digest()

    def load(self) -> tuple[Any, Any] | None:
        """Return the executable and the structure of its results, if the file is sound."""
        constants = self.constants

        class Reader(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return constants[number]

        with contextlib.suppress(Exception), open(self.path, "rb") as file:
            if not (_is_private(self.path.parent.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            signature, body = file.read(32), file.read()
            if signature != self._sign(body):
                return None
            with contextlib.suppress(OSError):  # The cap removes the longest unused first.
                os.utime(self.path)
            if b"lapack" in body:
                _link_lapack()
            (code, arguments, returned), results = Reader(io.BytesIO(body)).load()
            device, *_ = jax.local_devices()
            return serialize_executable.deserialize_and_load(
                code, arguments, returned, None, [device]
            ), results
        return None

    def save(self, executable: Any, results: Any) -> None:
        """Write the file, whole or not at all. A program that calls Python cannot be written."""
        folder, buffer = self.path.parent, io.BytesIO()
        numbers = {constant: number for number, constant in enumerate(self.constants)}

        class Writer(pickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                return numbers.get(value) if _is_static(value) else None

        with contextlib.suppress(Exception):
            Writer(buffer).dump((serialize_executable.serialize(executable), results))
            folder.parent.mkdir(0o700, parents=True, exist_ok=True)
            folder.mkdir(0o700, exist_ok=True)
            if _is_private(folder.stat()):
                handle, partial = tempfile.mkstemp(prefix=f"{self.path.name}.", dir=folder)
                try:
                    with open(handle, "wb") as file:
                        file.write(self._sign(buffer.getvalue()) + buffer.getvalue())
                    os.replace(partial, self.path)
                finally:
                    pathlib.Path(partial).unlink(missing_ok=True)
                _trim(folder, self.cap)


def _trim(folder: pathlib.Path, cap: float) -> None:
    """Remove the programs that have gone unused longest, until the rest fit the cap."""
    files = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # Another process may have removed it.
            if _OUR_FILES.fullmatch(entry.name):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    for _, size, path in sorted(files, reverse=True):
        if (cap := cap - size) < 0:
            pathlib.Path(path).unlink(missing_ok=True)


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. A loaded program would crash before."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(1, dtype=np.float32))


class _UnknownCodeError(Exception):
    """A value may stand for code that can change while its name stays."""


def _is_static(value: Any) -> bool:
    return hasattr(type(value), "_key") and type(value).__module__.startswith("jopinf.")


def _describe(value: Any, constants: list[Any]) -> Any:
    """Return plain values that equal another process's exactly if the originals do."""

    def describe_all(values: Any) -> list[Any]:
        return [_describe(one, constants) for one in values]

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
    if not (is_builtin or name.startswith(tuple(f"{p}." for p in _PACKAGES))) or "<" in name:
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
        return name, repr(value)  # The parts of a traced function print in full.
    raise _UnknownCodeError


@functools.cache
def _describe_machine() -> Any:
    """Describe our source, the libraries that build a program, and the processor that runs it."""
    source, root = hashlib.sha256(), pathlib.Path(__file__).parent
    paths = sorted(root.rglob("*.py"))
    if not paths:  # A frozen application has no source to tell its release by.
        raise _UnknownCodeError
    for path in paths:
        source.update(path.read_bytes())
    versions = [_find_version(name) for name in (*_PACKAGES, "optax")]
    processor = [platform.machine()]
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            first, *_ = file.read(2**14).split("\n\n")
        wanted = ("model", "flags", "Features", "CPU part")
        processor += [line for line in first.splitlines() if line.startswith(wanted)]
    except OSError:  # Where the features are unknown, no other machine shares a program.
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
    settings = {name: v for name, v in jax.config.values.items() if not harmless.search(name)}
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR", "LIBTPU_INIT_ARGS")]
    return sorted(settings.items()), flags
