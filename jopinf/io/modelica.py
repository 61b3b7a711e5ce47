"""The reader of Dymola's and OpenModelica's results, and Modelica's names for derivatives.

A result is a MATLAB 4 file. For each name, its matrix `dataInfo` gives the block (1 for the
constants in `data_1`, 2 for the signals in `data_2`), the column, and the sign. Several names may
point to the same column, and all but one of them are then aliases. `find_derivatives` also serves
`arrays` and `columns`, for files of any format.
"""

import pathlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.io

from jopinf.data.units import drop_unit
from jopinf.errors import listing, notice, require
from jopinf.io.tables import Constant, Table

# A description ends in the unit. Dymola may add a unit for display or a type, as in "Wall [K|degC]"
# or "Count [:#(type=Integer)]".
_UNIT = re.compile(r"\[([^][|:]*)(\|[^][]*)?(:#[^][]*)?\](:#\(.*\))?$")
_DERIVATIVE = re.compile(r"(.*\.)?der\((.+)\)")


def is_result(path: pathlib.Path) -> bool:
    """Return whether a path is a file in the binary format of Modelica results."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return begins_result(file.read(27))


def begins_result(head: bytes) -> bool:
    """Return whether a MATLAB 4 file's first matrix has the name that Modelica tools give it."""
    return head[20:27] == b"Aclass\0"


def read_result(path: pathlib.Path) -> Table:
    """Read a result as a table, with its signals as columns and its parameters as constants."""
    matrices = _load(path)
    names, units, places = _list_variables(path, matrices)
    signals = matrices["data_2" if "dataInfo" in matrices else "data"]
    rates = find_derivatives(names)
    is_rate = np.isin(np.arange(len(names)), [*rates.values()])
    # Of several names for the same numbers, that of the time or of a state is the real one.
    order = sorted(np.flatnonzero(~is_rate).tolist(), key=lambda j: j > 0 and j not in rates)
    sources = [(block, abs(column)) for block, column in places]
    real = {sources[j]: j for j in reversed(order)}
    columns, constants, aliases = dict[int, np.ndarray](), {}, []
    for j, (block, column) in enumerate(places):
        stored = (matrices["data_1"][:1] if block == 1 and j else signals)[:, abs(column) - 1]
        values, is_alias = np.sign(column) * stored, not is_rate[j] and real[sources[j]] != j
        if block == 1 and j and not is_rate[j]:
            constants[names[j]] = Constant(values.item(), units[j], is_alias)
        else:
            aliases += [len(columns)] if is_alias else []
            columns[j] = np.broadcast_to(values.astype(stored.dtype), len(signals))
    return Table(
        ["time", *(names[j] for j in columns if j)],
        np.column_stack([*columns.values()]),
        units=[units[0] or "s", *(units[j] for j in columns if j)],
        asides=dict.fromkeys(aliases, "other names for the same signals"),
        constants=constants,
    )


def choose_varied_params(paths: Sequence[pathlib.Path]) -> list[str] | None:
    """List the constants that differ between several results, and warn that they are taken.

    The result is None unless there are at least two paths, and all are Modelica results.
    """
    if len(paths) < 2 or not all(map(is_result, paths)):
        return None
    first, *others = (read_result(path).constants for path in paths)
    shared = [name for name, own in first.items() if not own.is_alias and np.isfinite(own.value)]
    shared = [name for name in shared if all(name in other for other in others)]
    varied = [name for name in shared if any(o[name].value != first[name].value for o in others)]
    if varied:
        notice(
            f"took {listing(map(repr, varied), 12)} for the parameters, as they differ between the "
            "results; say so, or choose others, with params=."
        )
    return varied


def find_derivatives(names: Sequence[str]) -> dict[int, int]:
    """Map the index of each name `x` to the index of `der(x)`, if the names include that.

    `a.der(x)` counts as the derivative of `a.x`. A derivative is not listed as an `x` itself, even
    if a second derivative is present.
    """
    rates = {j: _DERIVATIVE.fullmatch(drop_unit(n)) for j, n in enumerate(names) if "der(" in n}
    places = {drop_unit(name): j for j, name in enumerate(names)} if rates else {}
    owners = {j: "".join(found.groups("")) for j, found in rates.items() if found}
    pairs = {places[owner]: j for j, owner in owners.items() if owner in places}
    return {state: rate for state, rate in sorted(pairs.items()) if state not in owners}


def _load(path: pathlib.Path) -> dict[str, Any]:
    """Load the named matrices of a result, or all of them.

    Each matrix is returned with a row for each name or time, and a matrix of text as a list.
    """
    with open(path, "rb") as file:
        matrices = scipy.io.loadmat(file, chars_as_strings=False)
    kind, *_, order = (*_decode(matrices.pop("Aclass")), "")[:4]
    require(
        kind == "Atrajectory",
        f"{path} is a Modelica file of the kind {kind!r}, and no result; name the result file.",
    )
    matrices = {name: a.T if order == "binTrans" else a for name, a in matrices.items()}
    return {name: _decode(a) if a.dtype.kind == "U" else a for name, a in matrices.items()}


def _decode(letters: np.ndarray) -> list[str]:
    """Return the rows of a character matrix, which SciPy has read as Latin-1, as UTF-8 if valid."""
    rows = ["".join(row).strip() for row in letters.tolist()]
    try:
        return [row.encode("latin-1").decode() for row in rows]
    except UnicodeError:
        return rows


def _list_variables(
    path: pathlib.Path, matrices: dict[str, Any]
) -> tuple[list[str], list[str], list[tuple[int, int]]]:
    """List the names, the units, and the block and signed column of each. The time comes first."""
    if "dataInfo" not in matrices:  # Version 1.0 has one block, and no descriptions.
        names = matrices["names"]
        return names, [""] * len(names), [(2, j + 1) for j in range(len(names))]
    require(
        len(matrices.get("data_2", ())),
        f"{path} is a Modelica result without any snapshots; see why its simulation stopped.",
    )
    names = matrices["name"]
    descriptions = matrices.get("description") or [""] * len(names)
    units = [found[1] if (found := _UNIT.search(text)) else "" for text in descriptions]
    places = [
        (block or 2, column) for block, column, *_ in matrices["dataInfo"].astype(int).tolist()
    ]
    return names, units, places
