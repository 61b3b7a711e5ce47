"""A fit's warnings and choices as data, and their words in Python.

A setting has one plain name, such as `rank` or `segments`. Each door has a function that spells
settings as its user would type them. The one here is Python's; the command line has its own.
"""

import dataclasses
import itertools
import re
import string
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jopinf.errors import FitWarning, warn
from jopinf.messages import REMEDIES, WARNINGS

Settings = tuple[tuple[str, Any], ...]
Spelling = Callable[[Iterable[tuple[str, Any]]], str]

# These settings are arguments of a settings object, which is itself an argument of `fit`.
_OWNERS = {
    **dict.fromkeys(("center", "scale"), "Transform"),
    **dict.fromkeys(("least", "guess", "damping"), "Weights"),
    **dict.fromkeys(("segments", "horizon"), "Selection"),
}


def in_python(settings: Iterable[tuple[str, Any]]) -> str:
    """Spell settings as arguments of `fit`. A value of None stands for the default."""
    words = []
    for owner, group in itertools.groupby(settings, lambda setting: _OWNERS.get(setting[0])):
        arguments = ", ".join(f"{name}={_literal(name, value)}" for name, value in group)
        words.append(f"{owner.lower()}={owner}({arguments})" if owner else arguments)
    return ", ".join(words)


def _literal(name: str, value: Any) -> str:
    if value is None:
        return ""
    if name in ("form", "start"):
        return f'"{value}"' if name == "form" else str(value)
    return repr(list(value) if isinstance(value, tuple) else value)


def percent(value: Any) -> str:
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "diverged"
    return f"{100 * value:.0f}%" if 1 <= value < 1e4 else f"{100 * value:.3g}%"


@dataclasses.dataclass(frozen=True)
class Advice:
    """A warning of a fit, as data.

    Attributes:
        code: The kind of warning, such as "poor-fit". The manual lists them all.
        finding: What the fit found.
        remedy: What to do about it. Each `<name>` stands for one of the settings.
        settings: The names and values of the settings that the remedy mentions.
        tried: Whether the fit tried the remedy, and saw it work.
    """

    code: str
    finding: str
    remedy: str
    settings: Settings = ()
    tried: bool = False

    @classmethod
    def of(cls, code: str, remedy: str | None = None, **values: Any) -> "Advice":
        """Fill in the warning of this code, with its usual remedy or with one that was tried."""
        finding, usual = WARNINGS[code]
        words = _Filler().format(REMEDIES[remedy] if remedy else usual, **values)
        settings = tuple((name, values.get(name)) for name in re.findall(r"<(\w+)>", words))
        return cls(code, _Filler().format(finding, **values), words, settings, remedy is not None)

    def in_words(self, spell: Spelling = in_python) -> str:
        remedy = self.remedy
        for name, value in self.settings:
            remedy = remedy.replace(f"<{name}>", spell([(name, value)]))
        return f"{self.finding}; {remedy}."

    def warn(self) -> None:
        warn(FitWarning(self.in_words(), self))


class _Filler(string.Formatter):
    def format_field(self, value: Any, spec: str) -> str:
        return percent(value) if spec == "%" else str(super().format_field(value, spec))
