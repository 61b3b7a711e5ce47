"""The work of `jopinf assimilate`."""

import dataclasses
import pathlib
from typing import Any, NamedTuple

import numpy as np

from jopinf.cli.exporting import parse_entries
from jopinf.cli.loads import open_table, read_loads
from jopinf.cli.options import Reading, numbers, split_names
from jopinf.cli.prediction import list_arrays, read_state
from jopinf.data.layout import Layout
from jopinf.errors import listing, require, table
from jopinf.io.writing import write_arrays
from jopinf.rom.assimilation import assimilate
from jopinf.rom.rom import ROM


class Request(NamedTuple):
    """The command's options that say what was measured, and what is known."""

    readings: pathlib.Path
    sensors: str | None
    at: str | None
    noise: str | None
    initial: str | None
    velocity: str | None
    reading: Reading


def run_assimilation(
    rom: ROM, request: Request, output: pathlib.Path | None, force: bool
) -> tuple[dict[str, Any], str]:
    """Estimate what is unknown, write the field, and return the result as data and as text."""
    signals, sensors = open_table(request.readings, request.reading), split_names(request.sensors)
    loads, at = read_loads(signals, rom, request.reading, sensors or ()), None
    outputs, columns = rom.layout.outputs, rom.layout.columns
    if request.at is not None:
        at = parse_entries(request.at, rom.layout.names)
    # The ROM's outputs or columns that the table has, by the table's names for them.
    known = {signals.find(name): name for name in (*columns, *outputs) if signals.has(name)}
    if not sensors:
        sensors = [name for name in loads.others if name in known and at is None] or loads.others
    require(sensors, f"{signals} has no column of readings; add one for each sensor.")
    measured: list[Any] = [known.get(signals.find(name)) for name in sensors]
    like = Layout((*measured,) if at is None and all(measured) else (), units=rom.layout.units)
    readings = (
        dataclasses.replace(signals, has_gaps=True).read(sensors, like).merge_repeats().values
    )
    noise = None if request.noise is None else numbers(request.noise, "--noise").squeeze()
    places = [*range(readings.shape[1])]
    if at is None and set(measured) <= set(columns):
        at = measured
    elif at is None and set(measured) <= set(outputs):
        places = [*map(outputs.index, measured)]
        readings = _widen(readings, places, len(outputs), np.nan)
        if noise is not None and noise.shape == (len(sensors),):
            noise = _widen(noise, places, len(outputs), 0.0)
    files = {"x0": request.initial, "velocity": request.velocity}
    start = {name: read_state(spec, rom) for name, spec in files.items() if spec}
    drive = {"params": loads.params, "inputs": loads.inputs, "held": request.reading.holding()}
    estimate = assimilate(rom, loads.ts, readings, at=at, noise=noise, **start, **drive)

    count = 0 if loads.params is not None else estimate.params_std.size
    names = [*rom.layout.params][:count] or [f"parameter {j}" for j in range(count)]
    values = estimate.params if count else ()
    rows = [
        (name, f"{value:.5g} ± {std:.2g}", "" if is_told else "(the sensors cannot tell it)")
        for name, value, std, is_told in zip(
            names, values, estimate.params_std, estimate.identified, strict=False
        )
    ]
    noises = estimate.noise[places]
    rows.append(("sensors", listing(sensors, 12), ""))
    rows.append(("noise", listing((f"{one:.3g}" for one in noises), 12), ""))
    result = {
        "sensors": sensors, "names": names, "params": values,
        "params_std": estimate.params_std[:count], "identified": estimate.identified[:count],
        "noise": noises, "output": output and str(output),
        "extrapolated": bool(estimate.prediction.extrapolated),
    }  # fmt: skip
    if output is None:
        return result, table(rows)
    write_arrays(output, loads.ts, list_arrays(rom, estimate.prediction), rom.layout, force)
    return result, f"{table(rows)}\nSaved {loads.ts.size} states with their std to {output}"


def _widen(values: np.ndarray, places: list[int], count: int, filling: float) -> np.ndarray:
    """Put the sensors' columns at their places among all outputs."""
    wide = np.full((*values.shape[:-1], count), filling)
    wide[..., places] = values
    return wide
