"""What an exported ROM shows to the outside: its signals with their names, and its start."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jopinf.data.units import unit_in
from jopinf.errors import notice
from jopinf.export.start import Beginning, find_beginning
from jopinf.rom.entries import check_unmasked, find_entries, list_variables
from jopinf.rom.rom import ROM

SMALL = 256  # entries of a state, up to which each is a named signal without being asked for


class Signal(NamedTuple):
    name: str
    unit: str

    @property
    def label(self) -> str:
        return self.name + f" [{self.unit}]" * (self.unit != unit_in(self.name))


class Interface(NamedTuple):
    """`signals` has the roles "param", "input", "output" and "entry"; `at` is those entries."""

    signals: dict[str, list[Signal]]
    at: Int[np.ndarray, " entries"]
    start: Beginning


def interface_of(rom: ROM, at: Any, given: dict[str, Any], whole: bool) -> Interface:
    """Without `at`, a large state is decoded only if the `whole` of it is wanted."""
    layout, size = rom.layout, math.prod(rom.basis.field)
    gaps = np.zeros(size, bool) if rom.basis.gaps is None else np.asarray(rom.basis.gaps)
    if at is not None:
        entries = check_unmasked(find_entries(at, rom.basis, layout), rom.basis)
    elif whole:
        entries = np.arange(size)
    else:
        entries = np.flatnonzero(~gaps) if (~gaps).sum() <= SMALL else np.zeros(0, int)
    if not entries.size and rom.readout is None:
        notice(
            f"a state of {size:,} entries is too large for an FMU's outputs, which are therefore "
            "the reduced coordinates; pick entries with at=."
        )

    start = find_beginning(rom, **given)
    outputs = 0 if rom.readout is None else rom.readout.offset.size
    counts = {"param": start.params.size, "input": start.inputs.shape[1], "output": outputs}
    signals = {}
    for role, count in counts.items():
        names = getattr(layout, f"{role}s") or [f"{role}s_{j}" for j in range(count)]
        signals[role] = [Signal(name, layout.find_unit(name)) for name in names]
    is_named = at is not None or entries.size <= SMALL
    signals["entry"] = name_entries(rom, entries) if is_named else []
    return Interface(signals, entries, start)


def distinct(names: Iterable[str]) -> list[str]:
    """With a number after each name that repeats an earlier one."""
    names = list(names)
    taken, found = set(names), dict[str, None]()
    for name in names:
        own, number = name, 2
        while own in found or (own != name and own in taken):
            own, number = f"{name}_{number}", number + 1
        found[own] = None
    return list(found)


def name_entries(rom: ROM, entries: Int[np.ndarray, " entries"]) -> list[Signal]:
    """Name each entry after its variable, with its number within that unless it is alone."""
    layout = rom.layout
    if layout.columns:
        return [Signal(layout.columns[i], layout.find_unit(layout.columns[i])) for i in entries]
    found = {entry: Signal(f"states_{entry}", "") for entry in entries.tolist()}
    for owner, own in list_variables(rom.basis, layout).items():
        for j in np.flatnonzero(np.isin(own, entries)).tolist():
            name = f"{owner}_{j}" if own.size > 1 else owner
            found[own.flat[j]] = Signal(name, layout.find_unit(owner))
    return [found[entry] for entry in entries.tolist()]
