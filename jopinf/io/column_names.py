"""Finding a table's columns by the names, numbers and ranges that a user or a ROM gives."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jopinf.data.names import locate
from jopinf.data.units import drop_unit
from jopinf.errors import as_slice
from jopinf.io.choices import USUAL, clear, listed
from jopinf.io.tables import Table
from jopinf.io.times import plain_name

_ZEROS = str.maketrans("123456789", "0" * 9)


class Header:
    """A table's names. Wide tables number theirs, so each pattern of names is judged only once."""

    def __init__(self, table: Table) -> None:
        self.table, self.names = table, table.names
        self.patterns = "\n".join(self.names).translate(_ZEROS).split("\n")
        self.distinct = set(self.patterns)

    def where(self, test: Any) -> list[int]:
        passed = set(filter(test, self.distinct))
        return [j for j, pattern in enumerate(self.patterns) if pattern in passed] if passed else []

    def with_role(self, *roles: str) -> list[int]:
        """Columns such as `inputs`, `states_12` or `lower_u`, as in a prediction."""
        return self.where(lambda name: plain_name(name).split("_")[0] in roles)

    @functools.cached_property
    def places(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for j, name in enumerate(self.names):
            found.setdefault(_unguarded(name), []).append(j)
        return found

    def find(self, name: str, option: str) -> list[int]:
        """List the columns that a name may mean. Its unit, its case and its component may lack."""
        exact = self.places.get(name) or self.places.get(f"{option}_{name}")
        stems = (drop_unit(name), f"{option}_{drop_unit(name)}")
        loose = exact or [j for j, own in enumerate(self.names) if drop_unit(own) in stems]
        return loose or [j for j, own in enumerate(self.names) if plain_name(own) == name.lower()]

    def chosen(self, choice: Any, option: str) -> list[int]:
        """List columns by name, by number from 0, or by a range. `T` stands for T[1], T[2], …."""
        every, found = range(len(self.names)), list[int]()
        for item in listed(choice):
            matches = self.find(item, option) if isinstance(item, str) else []
            if not matches and (span := as_slice(item)):
                found += every[span]
                continue
            if not matches and re.fullmatch(r"-?\d+", str(item)):
                matches = [j for j in every if int(item) in (j, j - len(every))]
            if len(matches) != 1:
                element = re.compile(rf"{re.escape(str(item))}\[[\d, ]+\]")
                elements = [j for j in every if element.fullmatch(drop_unit(self.names[j]))]
                problem = f"{option}={item!r} matches {len(matches)} columns"
                clear(elements, f"{problem}; give a name or a number from 0.")
                matches = elements
            found += matches
        return found

    def labels(self, index: Any, role: str) -> tuple[str, ...]:
        """The names of these columns, if they say more than their role and number."""
        first = self.names[index[0]]
        if not first or re.fullmatch(rf"({'|'.join(USUAL.get(role, [role]))})(_\d+)?", first):
            return ()
        names = [self.names[j] for j in np.asarray(index).tolist()]
        if role != "states":
            names = [name.removeprefix(f"{role}_") for name in names]
        return tuple(map(_unguarded, names) if "'" in "".join(names) else names)


def _unguarded(name: str) -> str:
    """Without the mark that keeps a spreadsheet from taking a name for a formula."""
    return name[1:] if name.startswith(("'=", "'+", "'-", "'@")) else name


def find_columns(table: Table, names: Sequence[str], option: str) -> list[str | None]:
    """Return what the table calls each name, with or without a unit; or None if that is unclear."""
    own = [*map(_unguarded, table.names), *table.constants] if names else []
    plain, marked = (
        locate(own, [f"{mark}{name}" for name in names]) for mark in ("", f"{option}_")
    )
    places = [
        second if first is None else first for first, second in zip(plain, marked, strict=True)
    ]
    return [None if place is None else own[place] for place in places]
