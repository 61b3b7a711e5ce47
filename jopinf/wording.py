"""A fit's warnings as data, and the spelling of its settings in Python.

A setting has one plain name, such as `rank` or `segments`. A `Spelling` is a function that writes
settings as a user would type them: `spell_in_python` here gives arguments of `fit`, and the command
line has its own, which gives flags. The texts of the warnings are in `jopinf.messages`.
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

# These settings are not arguments of `fit`, but of the named class, whose instance `fit` takes.
_OWNERS = {
    **dict.fromkeys(("center", "scale"), "Transform"),
    **dict.fromkeys(("least", "guess", "damping"), "Weights"),
    **dict.fromkeys(("segments", "horizon"), "Selection"),
}


def spell_in_python(settings: Iterable[tuple[str, Any]]) -> str:
    """Spell settings as arguments of `fit`, such as `rank=4, weights=Weights(least=1e-06)`.

    A value of None stands for the default, and is spelled as the bare `name=`.
    """
    words = []
    for owner, group in itertools.groupby(settings, lambda setting: _OWNERS.get(setting[0])):
        arguments = ", ".join(f"{name}={_spell_value(name, value)}" for name, value in group)
        words.append(f"{owner.lower()}={owner}({arguments})" if owner else arguments)
    return ", ".join(words)


def _spell_value(name: str, value: Any) -> str:
    """Return the Python source for the value of a setting."""
    if value is None:
        return ""
    if name in ("form", "start"):
        return f'"{value}"' if name == "form" else str(value)
    return repr(list(value) if isinstance(value, tuple) else value)


def format_percent(value: Any) -> str:
    """Format a share as a percentage, infinity as "diverged", and NaN as a dash."""
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "diverged"
    return f"{100 * value:.0f}%" if 1 <= value < 1e4 else f"{100 * value:.3g}%"


@dataclasses.dataclass(frozen=True)
class Advice:
    """A warning of a fit, as data.

    A ROM lists these objects in `rom.record.advice`, and each `FitWarning` carries one as its
    `advice`.

    Attributes:
        code: The kind of warning, such as `"poor-fit"`. The manual lists all codes.
        finding: The problem that the fit found, in words.
        remedy: The suggested action, in words. Each `<name>` in it is a placeholder for one of the
            `settings`, which `in_words` fills in.
        settings: The `(name, value)` pairs of the settings that the remedy mentions. The value is
            None if the remedy names the setting without proposing a value.
        tried: True if the fit tried the remedy and saw it work.
    """

    code: str
    finding: str
    remedy: str
    settings: Settings = ()
    tried: bool = False

    @classmethod
    def of(cls, code: str, remedy: str | None = None, **values: Any) -> "Advice":
        """Build the advice for a warning code from the texts in `jopinf.messages`.

        Args:
            code: A key of `WARNINGS`.
            remedy: The key in `REMEDIES` of a remedy that was tried. By default the advice has the
                code's default remedy, and counts as untried.
            **values: The values for the placeholders in both texts.

        Returns:
            The advice, with every placeholder filled in except those for settings.
        """
        finding, default_remedy = WARNINGS[code]
        remedy_text = _PercentFormatter().format(
            REMEDIES[remedy] if remedy else default_remedy, **values
        )
        settings = tuple((name, values.get(name)) for name in re.findall(r"<(\w+)>", remedy_text))
        finding = _PercentFormatter().format(finding, **values)
        return cls(code, finding, remedy_text, settings, tried=remedy is not None)

    def in_words(self, spell: Spelling = spell_in_python) -> str:
        """Return the text of the warning.

        Args:
            spell: A function that turns `(name, value)` pairs of settings into text. By default
                they are written as arguments of `fit`.

        Returns:
            The finding followed by the remedy, with the settings filled in.
        """
        remedy = self.remedy
        for name, value in self.settings:
            remedy = remedy.replace(f"<{name}>", spell([(name, value)]))
        return f"{self.finding}; {remedy}."

    def warn(self) -> None:
        """Issue this advice as a warning.

        Warns:
            FitWarning: The text is that of `in_words`, and the attribute `advice` is this object.
        """
        warn(FitWarning(self.in_words(), self))


class _PercentFormatter(string.Formatter):
    """A formatter like `str.format`, in which the specification `%` calls `format_percent`."""

    def format_field(self, value: Any, spec: str) -> str:
        return format_percent(value) if spec == "%" else str(super().format_field(value, spec))
