"""What an exported ROM shows to the outside: its signals with their names, and its start."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopinf.data.layout import Layout
from jopinf.errors import notice, require
from jopinf.export.polynomials import count_inputs
from jopinf.io.headers import unit_in
from jopinf.model.terms import first_time
from jopinf.rom.domain import Start
from jopinf.rom.entries import check_unmasked, find_entries, list_variables
from jopinf.rom.forecast import coordinates
from jopinf.rom.rom import ROM

SMALL = 256  # entries of a state, up to which each is a named signal without being asked for


class Signal(NamedTuple):
    name: str
    unit: str

    @property
    def label(self) -> str:
        return self.name + f" [{self.unit}]" * (self.unit != unit_in(self.name))


class Beginning(NamedTuple):
    """Where a run begins unless it is told otherwise.

    Attributes:
        inputs: A row for each of the states that make the start, oldest first.
        knows_history: Whether the earlier rows are true ones.
        spacing: The time between snapshots, if known.
    """

    t: float
    x: Float[np.ndarray, " coordinates"]
    params: Float[np.ndarray, " p"]
    inputs: Float[np.ndarray, "rows m"]
    knows_history: bool
    spacing: float | None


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

    start = _beginning(rom, **given)
    outputs = 0 if rom.readout is None else rom.readout.offset.size
    counts = {"param": start.params.size, "input": start.inputs.shape[1], "output": outputs}
    signals = {}
    for role, count in counts.items():
        names = getattr(layout, f"{role}s") or [f"{role}s_{j}" for j in range(count)]
        signals[role] = [Signal(name, _unit(layout, name)) for name in names]
    is_named = at is not None or entries.size <= SMALL
    signals["entry"] = _entry_signals(rom, entries) if is_named else []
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


def _unit(layout: Layout, name: str) -> str:
    return layout.units.get(name) or unit_in(name)


def _entry_signals(rom: ROM, entries: Int[np.ndarray, " entries"]) -> list[Signal]:
    """An entry has the name of its variable, and its number within that unless it is alone."""
    layout = rom.layout
    if layout.columns:
        return [Signal(layout.columns[i], _unit(layout, layout.columns[i])) for i in entries]
    found = {entry: Signal(f"states_{entry}", "") for entry in entries.tolist()}
    for owner, own in list_variables(rom.basis, layout).items():
        for j in np.flatnonzero(np.isin(own, entries)).tolist():
            name = f"{owner}_{j}" if own.size > 1 else owner
            found[own.flat[j]] = Signal(name, _unit(layout, owner))
    return [found[entry] for entry in entries.tolist()]


def _beginning(rom: ROM, x0: Any, velocity: Any, params: Any) -> Beginning:
    model, basis = rom.model, rom.basis
    first = rom.domain.start or _recalled(rom, np.size(params) * (params is not None))
    knows_history = x0 is None and model.delays > 0
    if x0 is None:
        require(
            len(first.states) > model.delays,
            "this ROM does not know where its first training run began; give the start as x0=.",
        )
        x0 = first.decode(basis, model.delays)
    params = first.params if params is None else params
    t, inputs = float(first.t), np.asarray(first.inputs, float)
    given: Any = {"params": params, "inputs": inputs}
    drive = {name: values for name, values in given.items() if np.size(values)}
    rom.predict(x0, [t], velocity=velocity, **drive)  # for its checks and its doubts

    states = np.reshape(x0, (-1, *basis.field) if model.stack > 1 else basis.field)
    if model.rate is not None:
        moving = np.zeros_like(states) if velocity is None else np.reshape(velocity, states.shape)
        states = np.concatenate([states, moving])
    return Beginning(
        t=t,
        x=np.asarray(coordinates(model, basis, states), float),
        params=np.asarray(params, float).ravel(),
        inputs=inputs,
        knows_history=knows_history,
        spacing=float(first.spacing) or None,
    )


def _recalled(rom: ROM, params: int) -> Start:
    """For a ROM that was not fitted, or saved in an early format: what it does know of a start."""
    model, domain, rows = rom.model, rom.domain, rom.model.delays + 1
    spacing = np.zeros(()) if domain.information is None else domain.information.spacing
    if rom.record is not None and (sample := rom.record.sample) is not None:
        step = 0.0 if model.step is None else float(model.step)
        t = sample.ts[0] + model.delays * step
        is_unbroken = sample.ts[model.delays] <= t + step / 2
        states = sample.states[: rows * is_unbroken]
        return Start(t, spacing, states, sample.params[0], sample.inputs[:rows])
    middle = np.zeros(0) if domain.params is None else np.mean(domain.params, axis=0)
    count = count_inputs(model, params) if domain.inputs is None else domain.inputs
    t, states = np.asarray(first_time(model.terms)), np.zeros((0, rom.rank))
    return Start(t, spacing, states, middle, np.zeros((rows, count)))
