"""A table of loads or of sensors' readings, which has times and inputs but no states."""

import dataclasses
import math
import pathlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.cli.options import Reading, split_names
from jopinf.data.layout import Layout
from jopinf.data.trajectory import BEFORE
from jopinf.data.units import in_seconds
from jopinf.errors import listing, notice, require
from jopinf.io.choices import Choices
from jopinf.io.points import by_point
from jopinf.io.signals import Signals
from jopinf.io.tables import Table
from jopinf.model.drive import Samples
from jopinf.rom.rom import ROM


class Loads(NamedTuple):
    """What drives a run, and the names of the table's other columns."""

    ts: Float[np.ndarray, " k"]
    params: Any
    inputs: Samples | None
    others: list[Any]

    def list_arguments(self, rom: ROM, ts: np.ndarray, held: Any) -> dict[str, Any]:
        """Return the drive of `predict` for these times. A last row that holds goes on."""
        timings = np.array(rom.domain.held if held is None else held, object)
        spacing = np.inf if rom.domain.start is None else float(rom.domain.start.spacing)
        is_sparse = np.diff(self.ts).max(initial=0) > 2 * spacing
        if held is None and (timings == BEFORE).any() and is_sparse:
            notice(
                "each row of the table acts until its own time, as in the training runs; pass "
                "held=True if it acts from its time on, as in a table of switch times."
            )
        drive = {"params": self.params, "inputs": self.inputs}
        if ts[-1] <= self.ts[-1] + 1e-6 * np.ptp(self.ts):
            return drive
        for name, part in drive.items():
            if isinstance(part, Samples):
                require(
                    timings.astype(bool).all() or self.ts.size == 1,
                    f"the table ends at t = {self.ts[-1]:g}, before {ts[-1]:g}; add a row, or pass "
                    "held=True if each row holds until the next and the last goes on.",
                )
                drive[name] = Samples(
                    np.append(part.ts, ts[-1]), np.vstack([part.values, part.values[-1]])
                )
        return drive


def open_table(path: pathlib.Path, reading: Reading) -> Signals:
    time = False if reading.time == "none" else reading.time
    choices = Choices(time=time, dt=reading.dt, day_first=reading.day_first)
    return Signals([path], choices, reading.decimal)


def holds_states(path: pathlib.Path, rom: ROM, reading: Reading) -> bool:
    """Tell whether a file is a run, and no mere table of loads."""
    if not path.is_file() or reading.states or reading.time_axis is not None or reading.table:
        return True
    signals, layout, size = open_table(path, reading), rom.layout, math.prod(rom.basis.field)
    (contents,), params = signals.parts, _name_params(rom, reading, signals)
    count = (rom.domain.inputs or 0) if rom.model.reads_inputs or rom.readout else 0
    own_names = layout.entries[:1] if isinstance(contents, Table) else layout.names
    if not (count or params) or any(map(signals.has, own_names)):
        return True
    inputs = split_names(reading.inputs) or layout.inputs
    spare = _list_others(signals, *inputs, *layout.outputs, *params, "inputs")
    if isinstance(contents, Table):
        # A table may have a row for each entry, and a column for each time.
        is_turned = not any(contents.names) and len(contents.values) - size in (0, 1)
        has_field = is_turned or by_point(contents, False) is not None
    else:
        arrays = [contents.arrays[name] for name in spare]
        is_field = (a.size == size or a.size > max(a.shape, default=1) for a in arrays)
        has_field = bool(contents.places) or any(is_field)
    has_inputs = inputs or signals.has("inputs")
    return has_field or len(spare) - (0 if has_inputs else count) >= size


def _list_others(signals: Signals, *taken: Any) -> list[Any]:
    """List the signals but those that have these names."""
    found = {*taken, *map(signals.find, taken)}
    return [name for name in signals.names if name not in found]


def _name_params(rom: ROM, reading: Reading, signals: Signals) -> list[str]:
    given = next(iter(reading.parameters()), None)
    if given is None and rom.layout.params and all(map(signals.has, rom.layout.params)):
        return [*rom.layout.params]
    return given if isinstance(given, list) else []


def read_loads(signals: Signals, rom: ROM, reading: Reading, sensors: Any = ()) -> Loads:
    """Read the ROM's inputs and parameters. Unnamed inputs are the columns that are left."""
    layout, count = rom.layout, rom.domain.inputs or 0
    params = _name_params(rom, reading, signals)
    spare = _list_others(signals, *params, *sensors, *layout.outputs)
    inputs = split_names(reading.inputs) or [*layout.inputs]
    columns = {*map(signals.find, inputs)} - {None}
    if count and not inputs:
        inputs = [name for name in spare if str(name).split("_")[0] == "inputs"] or spare
    elif layout.inputs and all(signals.find(name) in columns for name in layout.inputs):
        inputs = [*layout.inputs]
    if not reading.inputs:
        missing = [name for name in layout.inputs if not signals.has(name)]
        require(
            not missing,
            f"{signals} has neither the states nor the inputs {listing(map(repr, missing))}; "
            "rename its columns, or name them in this order with --inputs.",
        )
    require(signals.names, f"{signals} holds only times; give those with --times.")
    timed = Layout(time_unit=layout.time_unit)
    clock = dataclasses.replace(signals, has_gaps=True).read(signals.names[:1], timed)
    ts, drive = clock.ts, None
    if not layout.time_unit and in_seconds(clock.layout.time_unit) not in (None, 1):
        notice(
            f"the times of {signals} are in {clock.layout.time_unit!r}, and the ROM does not know "
            "its own unit; make sure that its runs had the same."
        )
    if inputs:
        values = signals.read(inputs, layout.of_role("inputs")).values
        require(
            values.shape[1] == count or rom.domain.inputs is None,
            f"{signals} has the columns {listing(map(repr, inputs))}, but the ROM has {count} "
            "inputs; name them with --inputs.",
        )
        drive = Samples(ts, values)
    others = _list_others(signals, *params, *inputs)
    loads = Loads(np.unique(ts), next(iter(reading.parameters()), None), drive, others)
    return loads._replace(params=_read_params(signals, params, ts, layout)) if params else loads


def _read_params(signals: Signals, names: list[str], ts: np.ndarray, layout: Layout) -> Any:
    """Return parameters as numbers, or as samples if any changes."""
    (contents,), columns = signals.parts, []
    for j, name in enumerate(names):
        like = Layout(layout.params[j : j + 1], units=layout.units)
        arrays = [] if isinstance(contents, Table) else contents.matching(name)
        if len(arrays) == 1 and (array := contents.arrays[arrays[0]]).size != ts.size:  # type: ignore[union-attr]
            columns.append(np.tile(np.ravel(array), (ts.size, 1)))
        else:
            columns.append(signals.read([name], like).values)
    values = np.hstack(columns)
    return Samples(ts, values) if np.ptp(values, axis=0).any() else values[0]
