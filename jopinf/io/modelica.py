"""The reader of Dymola's and OpenModelica's results, and Modelica's names for derivatives.

A result is a MATLAB 4 file. For each name, its matrix `dataInfo` gives the block (1 for the
constants in `data_1`, 2 for the signals in `data_2`), the column, and the sign. Several names may
point to the same column, and all but one of them are then aliases. `find_derivatives` also serves
`arrays` and `columns`, for files of any format.
"""

import pathlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from jopinf.data.units import drop_unit
from jopinf.errors import format_list, notice, require
from jopinf.io.tables import Constant, Table

# A description ends in the unit. Dymola may add a unit for display or a type, as in "Wall [K|degC]"
# or "Count [:#(type=Integer)]".
_UNIT = re.compile(r"\[([^][|:]*)(\|[^][]*)?(:#[^][]*)?\](:#\(.*\))?$")
_DERIVATIVE = re.compile(r"(.*\.)?der\((.+)\)")
# The matrices that suffice to read the constants. The large `data_2` is not among them.
_CONSTANT_MATRICES = ("Aclass", "name", "description", "dataInfo", "data_1")


class _Variable(NamedTuple):
    """A name in a result, and the place of its values.

    Attributes:
        name: The full name, such as "wall.T[1]".
        unit: The unit, or an empty string.
        is_fixed: Whether the value lies in `data_1`, and so does not change with time.
        column: The column in its block, from 1. It is negative if the values must be negated.
        is_rate: Whether the variable is the `der(x)` of another one.
        is_alias: Whether another variable is the main name for the same column.
    """

    name: str
    unit: str
    is_fixed: bool
    column: int
    is_rate: bool
    is_alias: bool

    @property
    def is_constant(self) -> bool:
        """True for a parameter. A fixed derivative is not one, since it needs a column."""
        return self.is_fixed and not self.is_rate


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
    require(
        "dataInfo" not in matrices or len(matrices.get("data_2", ())),
        f"{path} is a Modelica result without any snapshots; see why its simulation stopped.",
    )
    variables = _list_variables(matrices)
    signals = [variable for variable in variables if not variable.is_constant]
    count = len(_get_signals(matrices))
    columns = [np.broadcast_to(_get_values(signal, matrices), count) for signal in signals]
    aliases = [j for j, signal in enumerate(signals) if signal.is_alias]
    time, *others = signals
    return Table(
        ["time", *(signal.name for signal in others)],
        np.column_stack(columns),
        units=[time.unit or "s", *(signal.unit for signal in others)],
        excluded=dict.fromkeys(aliases, "other names for the same signals"),
        constants=_collect_constants(variables, matrices),
    )


def choose_varied_params(paths: Sequence[pathlib.Path]) -> list[str] | None:
    """List the constants that differ between several results, and warn that they are taken.

    The result is None unless there are at least two paths, and all are Modelica results.
    """
    if len(paths) < 2 or not all(map(is_result, paths)):
        return None
    first, *others = map(_read_constants, paths)
    shared = [
        name
        for name, constant in first.items()
        if not constant.is_alias and np.isfinite(constant.value)
    ]
    shared = [name for name in shared if all(name in other for other in others)]
    varied = [name for name in shared if any(o[name].value != first[name].value for o in others)]
    if varied:
        notice(
            f"took {format_list(map(repr, varied), 12)} for the parameters, as they differ between "
            "the results; say so, or choose others, with params=."
        )
    return varied


def find_derivatives(names: Sequence[str]) -> dict[int, int]:
    """Map the index of each name `x` to the index of `der(x)`, if the names include that.

    `a.der(x)` counts as the derivative of `a.x`. A derivative is not listed as an `x` itself, even
    if a second derivative is present.
    """
    rates = {j: _DERIVATIVE.fullmatch(drop_unit(n)) for j, n in enumerate(names) if "der(" in n}
    indices = {drop_unit(name): j for j, name in enumerate(names)} if rates else {}
    state_names = {j: "".join(match.groups("")) for j, match in rates.items() if match}
    pairs = {indices[owner]: j for j, owner in state_names.items() if owner in indices}
    return {state: rate for state, rate in sorted(pairs.items()) if state not in state_names}


def _load(path: pathlib.Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Load the named matrices of a result, or all of them.

    Each matrix is returned with a row for each name or time, and a matrix of text as a list.
    """
    with open(path, "rb") as file:
        matrices = scipy.io.loadmat(file, chars_as_strings=False, variable_names=names)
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


def _list_variables(matrices: dict[str, Any]) -> list[_Variable]:
    """List the variables of a result, of which the first is the time."""
    if "dataInfo" in matrices:
        names = matrices["name"]
        descriptions = matrices.get("description") or [""] * len(names)
        units = [match[1] if (match := _UNIT.search(text)) else "" for text in descriptions]
        rows = matrices["dataInfo"].astype(int).tolist()
        places = [(block or 2, column) for block, column, *_ in rows]
    else:
        # Version 1.0 of the format has only one block, and no descriptions.
        names = matrices["names"]
        units, places = [""] * len(names), [(2, j + 1) for j in range(len(names))]
    rates = find_derivatives(names)
    rate_indices = {*rates.values()}
    # The main name for a column is that of the time or of a state, or else the first.
    order = [j for j in range(len(names)) if j not in rate_indices]
    order.sort(key=lambda j: j > 0 and j not in rates)
    sources = [(block, abs(column)) for block, column in places]
    main_index = {sources[j]: j for j in reversed(order)}
    variables = []
    for j, (block, column) in enumerate(places):
        is_fixed, is_rate = block == 1 and j > 0, j in rate_indices
        is_alias = not is_rate and main_index[sources[j]] != j
        variables.append(_Variable(names[j], units[j], is_fixed, column, is_rate, is_alias))
    return variables


def _get_values(variable: _Variable, matrices: dict[str, Any]) -> np.ndarray:
    """Return a variable's value at each time, or its single value if it is fixed."""
    block = matrices["data_1"][:1] if variable.is_fixed else _get_signals(matrices)
    stored = block[:, abs(variable.column) - 1]
    return (np.sign(variable.column) * stored).astype(stored.dtype)


def _get_signals(matrices: dict[str, Any]) -> np.ndarray:
    """Return the matrix of signals, which has a row for each time."""
    return matrices["data_2" if "dataInfo" in matrices else "data"]


def _collect_constants(variables: list[_Variable], matrices: dict[str, Any]) -> dict[str, Constant]:
    """Return the parameters among the variables, by name."""
    return {
        variable.name: Constant(
            _get_values(variable, matrices).item(), variable.unit, variable.is_alias
        )
        for variable in variables
        if variable.is_constant
    }


def _read_constants(path: pathlib.Path) -> dict[str, Constant]:
    """Read the constants of a result, without loading its signals."""
    matrices = _load(path, _CONSTANT_MATRICES)
    if "dataInfo" not in matrices or not len(matrices.get("data_1", ())):
        return {}
    return _collect_constants(_list_variables(matrices), matrices)
