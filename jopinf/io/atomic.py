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
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if check_target(path, overwrite).exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
