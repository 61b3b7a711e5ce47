"""The exceptions and warnings of jopinf, and helpers for checking arguments and writing messages.

Bad input raises a plain `ValueError`. This module imports nothing else from the package, so every
other module may use it.
"""

import contextlib
import contextvars
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

ENABLE_X64 = 'add jax.config.update("jax_enable_x64", True) at the start of the program'
_is_silent = contextvars.ContextVar("is_silent", default=False)


class FitError(ValueError):
    """The error raised when valid input leads to no usable result.

    `fit` raises it if no candidate model is admissible, for example because every roll-out
    diverges. `assimilate`, `ROM.steady_state` and an ensemble's `band` raise it when their
    computations fail. It is a `ValueError`. The command line turns it into exit code 3.
    """


class MissingFile(FileNotFoundError, ValueError):
    """The error for a path that does not exist.

    It is a `ValueError`, like all bad input, and a `FileNotFoundError`, as `open` would raise.
    """


class FitWarning(UserWarning):
    """A warning that a fit has finished, but that its result or its data needs checking.

    The ROM also stores the warnings of its fit, in `rom.record.warnings` and `rom.record.advice`.

    Args:
        message: The text of the warning.
        advice: The same warning as data, or None.

    Attributes:
        advice: The warning as an `Advice` object, or None if it was made without one. Its `code`
            names the kind of warning, and its `settings` are those that the remedy mentions.
    """

    def __init__(self, message: str = "", advice: Any = None) -> None:
        super().__init__(message)
        self.advice = advice


class ExtrapolationWarning(UserWarning):
    """A warning that a ROM is used outside what its training runs cover.

    The parameters, inputs or states may lie outside their trained ranges, for example, or the basis
    may be unable to represent the initial state. The result is still computed, but may be
    inaccurate. A prediction also reports extrapolation in its attribute `extrapolated`.
    """


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Suppress jopinf's warnings in this thread only.

    `warnings.catch_warnings` would suppress them in all threads.
    """
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(message: str | Warning, category: type[Warning] = FitWarning) -> None:
    """Issue a warning that points at the user's line, which is the first outside this package."""
    if _is_silent.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def notice(message: str) -> None:
    """Tell the user of an assumption that jopinf made, such as how it interpreted a file.

    The category is a plain `UserWarning`, because `FitWarning` is for problems with a fit.
    """
    warn(message, UserWarning)


def require(condition: object, message: str) -> None:
    """Raise a `ValueError` unless the condition holds."""
    if not condition:
        raise ValueError(message)


def require_one_of(name: str, value: object, *options: object) -> None:
    """Raise a `ValueError` unless the argument `name` has one of two or more allowed values."""
    *others, last = map(repr, options)
    require(value in options, f"{name} must be {', '.join(others)} or {last}; found {value!r}.")


def parse_slice(text: object) -> slice | None:
    """Parse a range such as `1:8` or `::2` into a slice. Return None for any other text."""
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", str(text)):
        return None
    return slice(*(int(end) if end else None for end in str(text).split(":")))


def format_list(items: Iterable[object], limit: int = 40) -> str:
    """Join at most `limit` items with commas, and append the number of those left out."""
    texts = list(map(str, items))
    joined = ", ".join(texts[:limit])
    return f"{joined} and {len(texts) - limit} more" if len(texts) > limit else joined


def format_table(rows: Sequence[Sequence[Any]]) -> str:
    """Format rows of equal length as text with left-aligned columns."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, map(str, row), widths)) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


def check_settings(value: Any, kind: Any, name: str) -> Any:
    """Check that the argument `name` is a `kind` and return it; for None, return `kind()`."""
    require(
        value is None or isinstance(value, kind),
        f"{name} must be a jopinf.{kind.__name__}(…); found {value!r}.",
    )
    return kind() if value is None else value
