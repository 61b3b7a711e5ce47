"""The lookup of a table's columns by the names, numbers and ranges that a user or a ROM gives.

`columns` uses `ColumnLookup` while it assigns the roles, and `signals` uses `find_columns` to learn
which names a table holds.
"""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jopinf.data.name_matching import locate
from jopinf.data.time_names import simplify_name
from jopinf.data.units import drop_unit
from jopinf.errors import parse_slice
from jopinf.io.choices import DEFAULT_NAMES, as_list, require_clear
from jopinf.io.tables import Table

_ZEROS = str.maketrans("123456789", "0" * 9)


class ColumnLookup:
    """An index of the names of a table's columns.

    A wide table has thousands of names that differ only in their digits. Each name is therefore
    reduced to a pattern, in which all digits are zeros, and a test runs once for each pattern.

    Attributes:
        table: The table.
        names: The name of each column.
        patterns: The pattern of each column.
        distinct: The set of the patterns.
    """

    def __init__(self, table: Table) -> None:
        self.table, self.names = table, table.names
        self.patterns = "\n".join(self.names).translate(_ZEROS).split("\n")
        self.distinct = set(self.patterns)

    def find_matching(self, test: Any) -> list[int]:
        """List the columns whose names pass a test, which must treat all digits alike."""
        passed = set(filter(test, self.distinct))
        return [j for j, pattern in enumerate(self.patterns) if pattern in passed] if passed else []

    def find_by_role(self, *roles: str) -> list[int]:
        """List the columns named after these roles, such as `inputs`, `states_12` or `lower_u`."""
        return self.find_matching(lambda name: simplify_name(name).split("_")[0] in roles)

    @functools.cached_property
    def columns_by_name(self) -> dict[str, list[int]]:
        """The numbers of the columns that have each name."""
        columns: dict[str, list[int]] = {}
        for j, name in enumerate(self.names):
            columns.setdefault(_strip_formula_guard(name), []).append(j)
        return columns

    def find(self, name: str, option: str) -> list[int]:
        """List the columns that a name may mean.

        An exact match comes first, with or without the prefix `option_` that `write` adds. Then the
        units are ignored, and at last the case and any prefix such as `wall.`.
        """
        exact = self.columns_by_name.get(name) or self.columns_by_name.get(f"{option}_{name}")
        stems = (drop_unit(name), f"{option}_{drop_unit(name)}")
        loose = exact or [
            j for j, column_name in enumerate(self.names) if drop_unit(column_name) in stems
        ]
        return loose or [
            j
            for j, column_name in enumerate(self.names)
            if simplify_name(column_name) == name.lower()
        ]

    def resolve(self, choice: Any, option: str) -> list[int]:
        """List the columns that a choice means, and raise if an item matches none or many.

        Each item is a name, a number from 0, or a range such as "1:8". The name `T` also stands for
        all of `T[1]`, `T[2]`, …. `option` is the argument of `read` that gave the choice.
        """
        all_columns, columns = range(len(self.names)), list[int]()
        for item in as_list(choice):
            matches = self.find(item, option) if isinstance(item, str) else []
            if not matches and (span := parse_slice(item)):
                columns += all_columns[span]
                continue
            if not matches and re.fullmatch(r"-?\d+", str(item)):
                matches = [j for j in all_columns if int(item) in (j, j - len(all_columns))]
            if len(matches) != 1:
                element = re.compile(rf"{re.escape(str(item))}\[[\d, ]+\]")
                elements = [j for j in all_columns if element.fullmatch(drop_unit(self.names[j]))]
                problem = f"{option}={item!r} matches {len(matches)} columns"
                require_clear(elements, f"{problem}; give a name or a number from 0.")
                matches = elements
            columns += matches
        return columns

    def get_labels(self, index: Any, role: str) -> tuple[str, ...]:
        """Return the names of these columns, or nothing if they are empty or like `states_0`."""
        first = self.names[index[0]]
        default_names = "|".join(DEFAULT_NAMES.get(role, [role]))
        if not first or re.fullmatch(rf"({default_names})(_\d+)?", first):
            return ()
        names = [self.names[j] for j in np.asarray(index).tolist()]
        if role != "states":
            names = [name.removeprefix(f"{role}_") for name in names]
        return tuple(map(_strip_formula_guard, names) if "'" in "".join(names) else names)


def _strip_formula_guard(name: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from taking a name for a formula."""
    return name[1:] if name.startswith(("'=", "'+", "'-", "'@")) else name


def find_columns(table: Table, names: Sequence[str], option: str) -> list[str | None]:
    """Return the table's own spelling of each name, or None if it has no single match.

    A name matches with or without its unit and the prefix `option_`. Constants are searched too.
    """
    table_names = [*map(_strip_formula_guard, table.names), *table.constants] if names else []
    plain, prefixed = (
        locate(table_names, [f"{prefix}{name}" for name in names]) for prefix in ("", f"{option}_")
    )
    indices = [
        fallback if index is None else index
        for index, fallback in zip(plain, prefixed, strict=True)
    ]
    return [None if index is None else table_names[index] for index in indices]
