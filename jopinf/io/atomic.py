"""Atomic writes, which leave either the old file or the complete new one.

Data files, saved ROMs, exports and reports are written under a temporary name beside their target,
and renamed once they are complete.
"""

import contextlib
import os
import pathlib
import secrets
import shutil
from collections.abc import Iterator
from typing import BinaryIO

from jopinf.errors import require

Path = str | os.PathLike[str]
# The temporary files and folders in use. A command that a signal ends removes them before it exits.
UNFINISHED: set[pathlib.Path] = set()


def check_target(path: Path, overwrite: bool, remedy: str = "pass overwrite=True") -> pathlib.Path:
    """Check that a file may be written at `path`, and return the path with its links resolved.

    `remedy` ends the error for an existing file, and tells the user how to allow overwriting.
    """
    target = pathlib.Path(os.path.realpath(path))
    require(target.parent.is_dir(), f"the folder of {path} does not exist; create it first.")
    if target.exists():
        require(target.is_file(), f"{path} is not a regular file; give a file name.")
        require(overwrite, f"{path} exists; choose another name, or {remedy}.")
    return target


def discard(path: pathlib.Path) -> None:
    """Remove a file or a whole folder, and ignore any failure to do so."""
    with contextlib.suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


@contextlib.contextmanager
def reserve_temporary_path(target: pathlib.Path, reported_path: Path) -> Iterator[pathlib.Path]:
    """Yield an unused path in the folder of `target`, and remove anything left there on exit.

    An `OSError` is raised again with `reported_path` as its file name, because the user does not
    know the temporary name.
    """
    partial = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.partial")
    UNFINISHED.add(partial)
    try:
        yield partial
    except OSError as error:
        # A nested use of this function may already have appended "nothing was written".
        cause = str(error.strerror or error).removesuffix("; nothing was written")
        raise OSError(
            error.errno, f"{cause}; nothing was written", os.fspath(reported_path)
        ) from error
    finally:
        UNFINISHED.discard(partial)
        discard(partial)


@contextlib.contextmanager
def open_atomically(path: Path, overwrite: bool = True) -> Iterator[BinaryIO]:
    """Yield a temporary binary file, which replaces `path` once it is complete and on the disk.

    The new file keeps the permissions of the file that it replaces.
    """
    target = check_target(path, overwrite)
    with reserve_temporary_path(target, path) as partial:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        # The check is repeated, since the target may have appeared during the writing.
        if check_target(path, overwrite).exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
