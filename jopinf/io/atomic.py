"""Writes that leave either the old file or the new one, never a part."""

import contextlib
import os
import pathlib
import secrets
import shutil
from collections.abc import Iterator
from typing import BinaryIO

from jopinf.errors import require

Path = str | os.PathLike[str]
UNFINISHED: set[pathlib.Path] = set()  # for a process that must end at once to remove


def check_target(path: Path, overwrite: bool, remedy: str = "pass overwrite=True") -> pathlib.Path:
    target = pathlib.Path(os.path.realpath(path))
    require(target.parent.is_dir(), f"the folder of {path} does not exist; create it first.")
    require(
        not target.exists() or target.is_file(), f"{path} is not a regular file; give a file name."
    )
    require(overwrite or not target.exists(), f"{path} exists; choose another name, or {remedy}.")
    return target


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its name once it is whole and on the disk."""
    target = check_target(path, overwrite)
    partial = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.partial")
    UNFINISHED.add(partial)
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if check_target(path, overwrite).exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:  # it would name the partial file, or none
        raise OSError(
            error.errno, f"{error.strerror or error}; nothing was written", os.fspath(path)
        ) from error
    finally:
        UNFINISHED.discard(partial)
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)
