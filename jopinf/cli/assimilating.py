"""The implementation of `jopinf assimilate`.

It matches the columns of a table of readings to the ROM's outputs or state entries, and calls
`jopinf.assimilate`.
"""

import dataclasses
import pathlib
from typing import Any, NamedTuple

import numpy as np

from jopinf.cli.exporting import parse_entries
from jopinf.cli.loads import open_table, read_loads
from jopinf.cli.options import ReadingOptions, parse_numbers, split_names
from jopinf.cli.prediction import collect_arrays, read_state
from jopinf.data.layout import Layout
from jopinf.errors import format_list, format_table, require
from jopinf.io.writing import write_arrays
from jopinf.rom.assimilation import assimilate
from jopinf.rom.rom import ROM


class AssimilationRequest(NamedTuple):
    """The options of `jopinf assimilate` that describe the data. Its help describes each."""

    readings: pathlib.Path
    sensors: str | None
    at: str | None
    noise: str | None
    initial: str | None
    velocity: str | None
    reading: ReadingOptions


def run_assimilation(
    rom: ROM, request: AssimilationRequest, output: pathlib.Path | None, force: bool
) -> tuple[dict[str, Any], str]:
    """Make the estimate, write any output file, and return the result as JSON data and as text."""
    signals, sensors = open_table(request.readings, request.reading), split_names(request.sensors)
    loads = read_loads(signals, rom, request.reading, sensors or ())
    outputs, columns = rom.layout.outputs, rom.layout.columns
    at = None if request.at is None else parse_entries(request.at, rom.layout.names)

    # This maps the table's names to the ROM's names of state columns and outputs.
    rom_names = {signals.find(name): name for name in (*columns, *outputs) if signals.has(name)}
    if not sensors:
        recognised = [name for name in loads.other_columns if name in rom_names]
        sensors = recognised if recognised and at is None else loads.other_columns
    require(sensors, f"{signals} has no column of readings; add one for each sensor.")
    measured: list[Any] = [rom_names.get(signals.find(name)) for name in sensors]
    # If the ROM knows every sensor by name, the readings are converted to its units.
    like = Layout((*measured,) if at is None and all(measured) else (), units=rom.layout.units)
    readings = (
        dataclasses.replace(signals, has_gaps=True).read(sensors, like).merge_repeats().values
    )
    noise = None if request.noise is None else parse_numbers(request.noise, "--noise").squeeze()

    sensor_indices = [*range(readings.shape[1])]
    if at is None and set(measured) <= set(columns):
        at = measured
    elif at is None and set(measured) <= set(outputs):
        # `assimilate` takes a column for every output, with NaN for those that have no sensor.
        sensor_indices = [*map(outputs.index, measured)]
        readings = _scatter_columns(readings, sensor_indices, len(outputs), np.nan)
        if noise is not None and noise.shape == (len(sensors),):
            noise = _scatter_columns(noise, sensor_indices, len(outputs), 0.0)
    files = {"x0": request.initial, "velocity": request.velocity}
    start = {name: read_state(spec, rom) for name, spec in files.items() if spec}
    drive = {"params": loads.params, "inputs": loads.inputs, "held": request.reading.parse_held()}
    estimate = assimilate(rom, loads.ts, readings, at=at, noise=noise, **start, **drive)

    # Parameters that were given are not estimated, and so are not reported.
    count = 0 if loads.params is not None else estimate.params_std.size
    names = [*rom.layout.params][:count] or [f"parameter {j}" for j in range(count)]
    values = estimate.params if count else ()
    rows = [
        (name, f"{value:.5g} ± {std:.2g}", "" if is_identified else "(the sensors cannot tell it)")
        for name, value, std, is_identified in zip(
            names, values, estimate.params_std, estimate.identified, strict=False
        )
    ]
    noise_levels = estimate.noise[sensor_indices]
    rows.append(("sensors", format_list(sensors, 12), ""))
    rows.append(("noise", format_list((f"{level:.3g}" for level in noise_levels), 12), ""))
    result = {
        "sensors": sensors,
        "names": names,
        "params": values,
        "params_std": estimate.params_std[:count],
        "identified": estimate.identified[:count],
        "noise": noise_levels,
        "output": output and str(output),
        "extrapolated": bool(estimate.prediction.extrapolated),
    }
    if output is None:
        return result, format_table(rows)
    write_arrays(output, loads.ts, collect_arrays(rom, estimate.prediction), rom.layout, force)
    return result, f"{format_table(rows)}\nSaved {loads.ts.size} states with their std to {output}"


def _scatter_columns(values: np.ndarray, indices: list[int], width: int, fill: float) -> np.ndarray:
    """Return an array of `width` columns, with `values` at `indices` and `fill` elsewhere."""
    scattered = np.full((*values.shape[:-1], width), fill)
    scattered[..., indices] = values
    return scattered
