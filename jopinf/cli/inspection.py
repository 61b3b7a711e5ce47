"""The results of `jopinf inspect` and `jopinf evaluate`, and the summary that `jopinf fit` prints.

Each result is made in two forms: as a dict for `--json`, and as text.
"""

import collections
import dataclasses
import math
import pathlib
from typing import Any

from jopinf.cli.options import ReadingOptions
from jopinf.cli.session import make_option_formatter
from jopinf.data.trajectory import Trajectory
from jopinf.errors import format_table, notice
from jopinf.io.choices import UnclearFileError
from jopinf.io.inventory import SAMPLED_STEPS, Item, list_items
from jopinf.io.reading import list_files, read_contents
from jopinf.rom.equation import write_formula
from jopinf.rom.measures import Errors, evaluate
from jopinf.rom.rom import ROM, load
from jopinf.rom.stability import Stability
from jopinf.rom.summary import get_error_unit, list_accuracy_rows, list_shortcomings, write_summary


def summarise_rom(rom: ROM) -> str:
    """Return a ROM's summary, in which the chosen and advised settings are written as options."""
    return write_summary(rom, make_option_formatter(rom))


def describe_rom(rom: ROM) -> dict[str, Any]:
    """Return the main facts about a ROM and its fit, as JSON data."""
    description = {"kind": "rom", "equation": write_formula(rom.model), "rank": rom.rank}
    description["state_shape"] = rom.basis.field
    description["decoder"] = rom.basis.degree
    if record := rom.record:
        description |= {
            "method": record.method,
            "training_error": record.error,
            "projection_error": record.projection_error,
            "unseen_error": record.unseen_error,
            "error_of_variation": record.error / get_error_unit(record),
            "unseen_error_of_variation": record.unseen_error
            and record.unseen_error / get_error_unit(record),
            "weights": record.levels[-1].weights,
            "fit_warnings": record.warnings,
            "advice": [_convert_to_dict(advice) for advice in record.advice],
            "form": record.chosen and (record.chosen.form or None),
            "trials": [_convert_to_dict(trial) for trial in record.trials],
            "accuracy": [*map(dataclasses.asdict, record.accuracy)],
        }
    return description


def _convert_to_dict(item: Any) -> dict[str, Any]:
    """Convert an `Advice` or a `Trial` to a dict, in which its settings are a dict too."""
    return dataclasses.asdict(item) | {"settings": dict(item.settings)}


def run_evaluation(rom: ROM, runs: list[tuple[str, Trajectory]]) -> tuple[dict[str, Any], str]:
    """Return a ROM's errors on (name, run) pairs as JSON data and as text. Warn of large ones."""

    def describe_errors(errors: Errors) -> dict[str, Any]:
        return {
            "error": errors.relative,
            "projection_error": errors.projection,
            "effectivity": errors.effectivity,
        }

    results, tables = [], []
    for name, run in runs:
        errors = evaluate(rom, run)
        total, accuracy = errors.total, errors.accuracy
        variables = {label: describe_errors(value) for label, value in total.variables.items()}
        details = {"variables": variables, "accuracy": [*map(dataclasses.asdict, accuracy)]}
        details["error_of_variation"] = total.absolute / (total.variation or total.size or 1)
        results.append({"file": name, "ok": total.ok, **describe_errors(total), **details})
        if total.ok:
            tables.append(format_table(list_accuracy_rows(name, accuracy)))
            for text in list_shortcomings(name, accuracy):
                notice(text)
        else:
            tables.append(f"{name}: {total.failure}")
    return {"runs": results}, "\n\n".join(tables)


def inspect_rom(file: pathlib.Path) -> tuple[dict[str, Any], str]:
    """Return the summary and the spectrum of a saved ROM, as JSON data and as text."""
    # A ROM may need functions of its author's. It loads with placeholders, which are never called.
    placeholders: dict[str, object] = collections.defaultdict(object)
    rom = load(file, functions=placeholders)
    if placeholders or not (stability := Stability.of(rom)):
        note = "Its spectrum needs your functions or params: see rom.spectrum()."
        return describe_rom(rom), f"{summarise_rom(rom)}\n{note}"
    spectrum = stability.spectrum
    description = {
        "real": spectrum.eigenvalues.real,
        "imaginary": spectrum.eigenvalues.imag,
        "frequencies": spectrum.frequencies,
        "damping": spectrum.damping,
        "grows": spectrum.growing.any(),
        "verdict": stability.verdict,
    }
    rows = format_table([("", *row) for row in stability.rows])
    text = f"{summarise_rom(rom)}\nSpectrum\n{rows}\n{stability.verdict}"
    return describe_rom(rom) | {"spectrum": description}, text


def _tabulate_items(items: list[Item]) -> str:
    """Format the arrays or columns of a file as a table with their ranges and units."""

    def format_row(item: Item) -> tuple[str, ...]:
        span = ""
        if not math.isnan(item.least):
            span = f"{item.least:.6g} to {item.greatest:.6g}"
            if item.partial:
                span += f" in {SAMPLED_STEPS} of its steps"
        reason = f"left out: {item.left_out}" if item.left_out else ""
        return "", item.name, span, item.unit, reason

    return format_table([("", "name", "range", "unit", ""), *map(format_row, items)])


def inspect_data(file: pathlib.Path, reading: ReadingOptions) -> tuple[dict[str, Any], str]:
    """Return the contents of a data file and the run that it reads as, as JSON data and as text."""
    # If a pattern matches several whole runs, the first file is described.
    contents = read_contents(file, reading.decimal) or read_contents(
        list_files(file)[0], reading.decimal
    )
    items = list_items(contents)
    result = {
        "kind": "data",
        "contents": str(contents),
        "items": [item._asdict() for item in items],
    }
    text = f"{file} holds {contents}.\n{_tabulate_items(items)}"
    try:
        (_, run), *other_runs = reading.read([file])
    except UnclearFileError as error:
        # Users inspect a file to learn which options it needs. So an ambiguous file is an error
        # only if they have already given options.
        if reading != ReadingOptions():
            raise
        notice(error.short_message)
        return result | {"run": None}, text
    description = {
        "snapshots": len(run),
        "state_shape": run.states.shape[1:],
        "first_time": run.ts[0],
        "last_time": run.ts[-1],
        "params": run.params,
        "inputs": 0 if run.inputs is None else run.inputs.shape[1],
        "outputs": 0 if run.outputs is None else run.outputs.shape[1],
        "names": run.layout.names[:40] or None,
        "runs": len(other_runs) + 1 if other_runs else None,
    }
    rows = [
        ("", key.replace("_", " "), value)
        for key, value in description.items()
        if value is not None
    ]
    return result | {"run": description}, f"{text}\nIt reads as:\n{format_table(rows)}"
