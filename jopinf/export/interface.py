"""The interface of an exported ROM: its named signals, and its default start.

A signal is a scalar that the user's program sets or reads. Its role is "param", "input", "output",
or "entry" for an entry of the full state. The C header and the FMU are both made from this.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jopinf.data.units import find_unit_in_name
from jopinf.errors import notice
from jopinf.export.start import DefaultStart, find_default_start
from jopinf.rom.entries import check_unmasked, find_entries, list_variables
from jopinf.rom.rom import ROM

# If a state has at most this many entries, each is a named signal even without `at`.
SMALL_STATE = 256


class Signal(NamedTuple):
    """The name and the unit of a scalar. The unit is empty if it is unknown."""

    name: str
    unit: str

    @property
    def label(self) -> str:
        """The name, followed by the unit in brackets unless the name already ends with it."""
        return (
            self.name if self.unit == find_unit_in_name(self.name) else f"{self.name} [{self.unit}]"
        )


class Interface(NamedTuple):
    """The signals and the default start of an export.

    Attributes:
        signals: The signals of each of the roles "param", "input", "output" and "entry". There are
            no "entry" signals if C decodes the whole of a large state.
        at: The indices, in the flattened full state, of the entries that the export decodes.
        start: The default start of a run.
    """

    signals: dict[str, list[Signal]]
    at: Int[np.ndarray, " entries"]
    start: DefaultStart


def build_interface(
    rom: ROM, at: Any, start_arguments: dict[str, Any], decodes_all: bool
) -> Interface:
    """Choose the entries to decode, name all signals, and find the default start.

    Args:
        rom: The ROM to export.
        at: The user's choice of entries, or None.
        start_arguments: The user's `x0`, `velocity` and `params`, each of which may be None.
        decodes_all: True, as for C, if the whole state is decoded when `at` is None. Otherwise the
            unmasked entries are decoded if there are at most `SMALL_STATE`, and else none.
    """
    layout, size = rom.layout, math.prod(rom.basis.field)
    gaps = np.zeros(size, bool) if rom.basis.gaps is None else np.asarray(rom.basis.gaps)
    if at is not None:
        entries = check_unmasked(find_entries(at, rom.basis, layout), rom.basis)
    elif decodes_all:
        entries = np.arange(size)
    else:
        entries = np.flatnonzero(~gaps) if (~gaps).sum() <= SMALL_STATE else np.zeros(0, int)
    if not entries.size and rom.readout is None:
        notice(
            f"a state of {size:,} entries is too large for an FMU's outputs, which are therefore "
            "the reduced coordinates; pick entries with at=."
        )

    start = find_default_start(rom, **start_arguments)
    outputs = 0 if rom.readout is None else rom.readout.offset.size
    counts = {"param": start.params.size, "input": start.inputs.shape[1], "output": outputs}
    signals = {}
    for role, count in counts.items():
        names = getattr(layout, f"{role}s") or [f"{role}s_{j}" for j in range(count)]
        signals[role] = [Signal(name, layout.find_unit(name)) for name in names]
    is_named = at is not None or entries.size <= SMALL_STATE
    signals["entry"] = name_entries(rom, entries) if is_named else []
    return Interface(signals, entries, start)


def make_distinct(names: Iterable[str]) -> list[str]:
    """Append `_2`, `_3`, … to each name that repeats an earlier one, avoiding the other names."""
    names = list(names)
    originals, assigned = set(names), dict[str, None]()
    for name in names:
        unique, number = name, 2
        while unique in assigned or (unique != name and unique in originals):
            unique, number = f"{name}_{number}", number + 1
        assigned[unique] = None
    return list(assigned)


def name_entries(rom: ROM, entries: Int[np.ndarray, " entries"]) -> list[Signal]:
    """Return a signal for each of some entries of the state.

    An entry is named after its column, if the states came from a table. Otherwise it is named after
    its variable, as in `T_12`, or just `T` if the variable has only one entry.
    """
    layout = rom.layout
    if layout.columns:
        return [Signal(layout.columns[i], layout.find_unit(layout.columns[i])) for i in entries]
    signals = {entry: Signal(f"states_{entry}", "") for entry in entries.tolist()}
    for variable, indices in list_variables(rom.basis, layout).items():
        for j in np.flatnonzero(np.isin(indices, entries)).tolist():
            name = f"{variable}_{j}" if indices.size > 1 else variable
            signals[indices.flat[j]] = Signal(name, layout.find_unit(variable))
    return [signals[entry] for entry in entries.tolist()]
