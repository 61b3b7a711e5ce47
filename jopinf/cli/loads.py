"""ReadingOptions a table of loads or sensor readings, for `jopinf predict` and `jopinf assimilate`.

Such a table has times, and columns of inputs, parameters or sensors. It has no states.
"""

import dataclasses
import math
import pathlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.cli.options import ReadingOptions, split_names
from jopinf.data.layout import Layout
from jopinf.data.trajectory import BEFORE
from jopinf.data.units import in_seconds
from jopinf.errors import format_list, notice, require
from jopinf.io.choices import Choices
from jopinf.io.points import read_point_table
from jopinf.io.signals import Signals
from jopinf.io.tables import Table
from jopinf.model.drive import Samples
from jopinf.rom.rom import ROM


class Loads(NamedTuple):
    """The times, parameters and inputs that were read from a table.

    Attributes:
        ts: The distinct times of the table, in increasing order.
        params: The parameters as an array or a dict, as `Samples` if they vary in time, or None.
        inputs: The inputs, or None if there are none.
        other_columns: The names of the columns that are neither times, parameters nor inputs.
    """

    ts: Float[np.ndarray, " k"]
    params: Any
    inputs: Samples | None
    other_columns: list[Any]

    def build_drive(self, rom: ROM, ts: np.ndarray, held: Any) -> dict[str, Any]:
        """Return the arguments `params` and `inputs` of `predict` for the times `ts`.

        If `ts` goes past the end of the table, the last row is extended. That requires held inputs,
        or a table of one row. `held` is the user's setting, or None for that of the training runs.
        """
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
        for name, samples in drive.items():
            if isinstance(samples, Samples):
                require(
                    timings.astype(bool).all() or self.ts.size == 1,
                    f"the table ends at t = {self.ts[-1]:g}, before {ts[-1]:g}; add a row, or pass "
                    "held=True if each row holds until the next and the last goes on.",
                )
                drive[name] = Samples(
                    np.append(samples.ts, ts[-1]), np.vstack([samples.values, samples.values[-1]])
                )
        return drive


def open_table(path: pathlib.Path, reading: ReadingOptions) -> Signals:
    """Return the signals of a file, which is not read until they are first used."""
    time = False if reading.time == "none" else reading.time
    choices = Choices(time=time, dt=reading.dt, day_first=reading.day_first)
    return Signals([path], choices, reading.decimal)


def holds_states(signals: Signals, rom: ROM, reading: ReadingOptions) -> bool:
    """Return whether the file from `open_table` is a run with states, and not a table of loads."""
    (path,), layout = signals.files, rom.layout
    if not path.is_file() or reading.states or reading.time_axis is not None or reading.table:
        return True
    param_names = _find_param_names(rom, reading, signals)
    input_count = (rom.domain.inputs or 0) if rom.model.reads_inputs or rom.readout else 0
    # A table of loads would have nothing to supply, so the file need not be opened to decide.
    if not (input_count or param_names):
        return True
    (contents,) = signals.file_contents
    state_names = layout.entries[:1] if isinstance(contents, Table) else layout.names
    if any(map(signals.has, state_names)):
        return True

    # The names do not decide, so look for data that has the size of a state.
    state_size = math.prod(rom.basis.field)
    input_names = split_names(reading.inputs) or layout.inputs
    unassigned = _list_other_signals(signals, *input_names, *layout.outputs, *param_names, "inputs")
    if isinstance(contents, Table):
        # A table may have a row for each entry, and a column for each time.
        is_transposed = not any(contents.names) and len(contents.values) - state_size in (0, 1)
        has_field = is_transposed or read_point_table(contents, False) is not None
    else:
        arrays = [contents.arrays[name] for name in unassigned]
        has_field = bool(contents.places) or any(
            array.size == state_size or array.size > max(array.shape, default=1) for array in arrays
        )
    unnamed_inputs = 0 if input_names or signals.has("inputs") else input_count
    return has_field or len(unassigned) - unnamed_inputs >= state_size


def _list_other_signals(signals: Signals, *names: Any) -> list[Any]:
    """List the names of all signals in the file except those that `names` refer to."""
    excluded = {*names, *map(signals.find, names)}
    return [name for name in signals.names if name not in excluded]


def _find_param_names(rom: ROM, reading: ReadingOptions, signals: Signals) -> list[str]:
    """Return the names of the parameters to read from the file, which may be none.

    They are the names in --params. Without that option they are the ROM's, if the file has all.
    """
    params = reading.get_first_params()
    if params is None and rom.layout.params and all(map(signals.has, rom.layout.params)):
        return [*rom.layout.params]
    return params if isinstance(params, list) else []


def read_loads(signals: Signals, rom: ROM, reading: ReadingOptions, sensors: Any = ()) -> Loads:
    """Read the times, and the ROM's inputs and parameters, from a table.

    If neither the ROM nor --inputs names the inputs, they are the columns called `inputs` or
    `inputs_…`, or else all columns that are not parameters, outputs or among the names `sensors`.
    """
    layout, input_count = rom.layout, rom.domain.inputs or 0
    param_names = _find_param_names(rom, reading, signals)
    unassigned = _list_other_signals(signals, *param_names, *sensors, *layout.outputs)
    inputs = split_names(reading.inputs) or [*layout.inputs]
    columns = {*map(signals.find, inputs)} - {None}
    if input_count and not inputs:
        inputs = [name for name in unassigned if str(name).split("_")[0] == "inputs"] or unassigned
    elif layout.inputs and all(signals.find(name) in columns for name in layout.inputs):
        # The columns have the ROM's own names, so they are taken in the ROM's order.
        inputs = [*layout.inputs]
    if not reading.inputs:
        missing = [name for name in layout.inputs if not signals.has(name)]
        require(
            not missing,
            f"{signals} has neither the states nor the inputs {format_list(map(repr, missing))}; "
            "rename its columns, or name them in this order with --inputs.",
        )
    require(signals.names, f"{signals} holds only times; give those with --times.")
    # The first signal is read only for its times, so missing values in it do not matter.
    time_layout = Layout(time_unit=layout.time_unit)
    clock = dataclasses.replace(signals, has_gaps=True).read(signals.names[:1], time_layout)
    ts, input_samples = clock.ts, None
    if not layout.time_unit and in_seconds(clock.layout.time_unit) not in (None, 1):
        notice(
            f"the times of {signals} are in {clock.layout.time_unit!r}, and the ROM does not know "
            "its own unit; make sure that its runs had the same."
        )
    if inputs:
        values = signals.read(inputs, layout.of_role("inputs")).values
        require(
            values.shape[1] == input_count or rom.domain.inputs is None,
            f"{signals} has the columns {format_list(map(repr, inputs))}, but the ROM has "
            f"{input_count} inputs; name them with --inputs.",
        )
        input_samples = Samples(ts, values)
    other_columns = _list_other_signals(signals, *param_names, *inputs)
    if param_names:
        params = _read_params(signals, param_names, ts, layout)
    else:
        params = reading.get_first_params()
    return Loads(np.unique(ts), params, input_samples, other_columns)


def _read_params(signals: Signals, names: list[str], ts: np.ndarray, layout: Layout) -> Any:
    """Read the named parameters as an array, or as `Samples` if any of them varies in time."""
    (contents,), columns = signals.file_contents, []
    for j, name in enumerate(names):
        like = Layout(layout.params[j : j + 1], units=layout.units)
        arrays = [] if isinstance(contents, Table) else contents.find_matches(name)
        # An array that does not have a value for each time holds constant parameters.
        if len(arrays) == 1 and (array := contents.arrays[arrays[0]]).size != ts.size:  # type: ignore[union-attr]
            columns.append(np.tile(np.ravel(array), (ts.size, 1)))
        else:
            columns.append(signals.read([name], like).values)
    values = np.hstack(columns)
    return Samples(ts, values) if np.ptp(values, axis=0).any() else values[0]
