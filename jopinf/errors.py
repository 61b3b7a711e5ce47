"""What jopinf raises and warns with. Bad input is a plain `ValueError`."""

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
    """No candidate gave a usable model."""


class MissingFile(FileNotFoundError, ValueError):
    """A path that leads nowhere is bad input, and what `open` would raise."""


class FitWarning(UserWarning):
    """The fit ended, but its result or its data deserves a second look.

    Attributes:
        advice: The warning as data, with a `code` and the `settings` of its remedy.
    """

    def __init__(self, message: str = "", advice: Any = None) -> None:
        super().__init__(message)
        self.advice = advice


class ExtrapolationWarning(UserWarning):
    """A question asks what the training runs cannot answer."""


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Drop jopinf's warnings in this thread, where `catch_warnings` would affect all threads."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(message: str | Warning, category: type[Warning] = FitWarning) -> None:
    """Warn at the caller's line, however deep inside the package the cause was found."""
    if _is_silent.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def notice(message: str) -> None:
    """Warn of how the user's data was taken, which says nothing against a fit."""
    warn(message, UserWarning)


def require(condition: object, message: str) -> None:
    """Raise a `ValueError` unless the condition holds."""
    if not condition:
        raise ValueError(message)


def one_of(name: str, value: object, *options: object) -> None:
    *others, last = map(repr, options)
    require(value in options, f"{name} must be {', '.join(others)} or {last}; found {value!r}.")


def as_slice(text: object) -> slice | None:
    """A range that the user typed, such as `1:8` or `::2`; None for anything else."""
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", str(text)):
        return None
    return slice(*(int(end) if end else None for end in str(text).split(":")))


def listing(items: Iterable[object], most: int = 40) -> str:
    """The first items with commas between, and how many more there are."""
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def table(rows: Sequence[Sequence[Any]]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, map(str, row), widths)) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


def check_settings(value: Any, kind: Any, name: str) -> Any:
    """Return a settings object, or its defaults for None."""
    require(
        value is None or isinstance(value, kind),
        f"{name} must be a jopinf.{kind.__name__}(…); found {value!r}.",
    )
    return kind() if value is None else value
