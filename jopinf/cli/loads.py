"""A table of loads or of sensors' readings, which has times and inputs but no states."""

import math
import pathlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.cli.options import Reading, split_names
from jopinf.errors import listing, require
from jopinf.io.choices import Choices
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


def open_table(path: pathlib.Path, reading: Reading) -> Signals:
    time = False if reading.time == "none" else reading.time
    choices = Choices(time=time, dt=reading.dt, day_first=reading.day_first)
    return Signals([path], choices, reading.decimal)


def holds_states(path: pathlib.Path, rom: ROM, reading: Reading) -> bool:
    """Tell whether a file is a run, and no mere table of loads."""
    if not path.is_file() or reading.states or reading.time_axis is not None or reading.table:
        return True
    signals, layout, size = open_table(path, reading), rom.layout, math.prod(rom.basis.field)
    (contents,) = signals.parts
    if getattr(contents, "places", None) or any(map(signals.has, layout.entries or layout.names)):
        return True
    inputs = split_names(reading.inputs) or layout.inputs
    drive = {*inputs, *layout.outputs, *(_name_params(rom, reading, signals) or ()), "inputs"}
    spare = [name for name in signals.names if name not in drive]
    if not isinstance(contents, Table):
        arrays = [contents.arrays[name] for name in spare]
        return size == 1 or any(array.size > max(array.shape, default=1) for array in arrays)
    # A table without names may have a column for each time.
    is_turned = not any(contents.names) and len(contents.values) - size in (0, 1)
    return is_turned or len(spare) - (0 if inputs else rom.domain.inputs or 0) >= size


def _name_params(rom: ROM, reading: Reading, signals: Signals) -> list[str] | None:
    given = next(iter(reading.parameters()), None)
    if given is None and rom.layout.params and all(map(signals.has, rom.layout.params)):
        return [*rom.layout.params]
    return given if isinstance(given, list) else None


def read_loads(signals: Signals, rom: ROM, reading: Reading, sensors: Any = ()) -> Loads:
    """Read the ROM's inputs and parameters. Unnamed inputs are the columns that are left."""
    layout, count = rom.layout, rom.domain.inputs or 0
    params = _name_params(rom, reading, signals) or []
    spare = [name for name in signals.names if name not in (*params, *sensors, *layout.outputs)]
    inputs = split_names(reading.inputs) or [*layout.inputs]
    if count and not inputs:
        inputs = [name for name in spare if str(name).split("_")[0] == "inputs"] or spare
    elif layout.inputs and set(inputs) == set(layout.inputs):
        inputs = [*layout.inputs]
    if not reading.inputs:
        missing = [name for name in layout.inputs if not signals.has(name)]
        require(
            not missing,
            f"{signals} has neither the states nor the inputs {listing(map(repr, missing))}; "
            "rename its columns, or name them in this order with --inputs.",
        )
    require(signals.names, f"{signals} holds only times; give those with --times.")
    ts, drive = signals.read(signals.names[:1], layout.time_unit).ts, None
    if inputs:
        values = signals.read(inputs, layout.time_unit).states
        require(
            values.shape[1] == count or rom.domain.inputs is None,
            f"{signals} has the columns {listing(map(repr, inputs))}, but the ROM has {count} "
            "inputs; name them with --inputs.",
        )
        drive = Samples(ts, values)
    others = [name for name in signals.names if name not in (*params, *inputs)]
    loads = Loads(ts, next(iter(reading.parameters()), None), drive, others)
    return loads._replace(params=_read_params(signals, params, ts)) if params else loads


def _read_params(signals: Signals, names: list[str], ts: np.ndarray) -> Any:
    """Return parameters as numbers, or as samples if any changes."""
    (contents,), columns = signals.parts, []
    for name in names:
        arrays = [] if isinstance(contents, Table) else contents.matching(name)
        if len(arrays) == 1 and (array := contents.arrays[arrays[0]]).size != ts.size:  # type: ignore[union-attr]
            columns.append(np.tile(np.ravel(array), (ts.size, 1)))
        else:
            columns.append(signals.read([name]).states)
    values = np.hstack(columns)
    return Samples(ts, values) if np.ptp(values, axis=0).any() else values[0]
