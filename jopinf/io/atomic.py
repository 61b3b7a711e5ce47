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
    if target.exists():
        require(target.is_file(), f"{path} is not a regular file; give a file name.")
        require(overwrite, f"{path} exists; choose another name, or {remedy}.")
    return target


def discard(path: pathlib.Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextlib.contextmanager
def beside(target: pathlib.Path, named: Path) -> Iterator[pathlib.Path]:
    """A free name beside `target`, under which nothing stays. Errors speak of the file `named`."""
    partial = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.partial")
    UNFINISHED.add(partial)
    try:
        yield partial
    except OSError as error:
        cause = str(error.strerror or error).removesuffix("; nothing was written")
        raise OSError(error.errno, f"{cause}; nothing was written", os.fspath(named)) from error
    finally:
        UNFINISHED.discard(partial)
        discard(partial)


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its name once it is whole and on the disk."""
    target = check_target(path, overwrite)
    with beside(target, path) as partial:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if check_target(path, overwrite).exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
