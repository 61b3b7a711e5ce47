"""What the commands say of a ROM, its errors or a data file, as data and as text."""

import collections
import dataclasses
import math
import pathlib
from typing import Any

from jopinf.cli.options import Reading
from jopinf.cli.session import spelling_for
from jopinf.data.trajectory import Trajectory
from jopinf.errors import notice, table
from jopinf.io.choices import Unclear
from jopinf.io.inventory import STEPS, Item, inventory
from jopinf.io.reading import contents_of, files_of
from jopinf.rom.measures import Errors, evaluate
from jopinf.rom.rom import ROM, load
from jopinf.rom.stability import Stability
from jopinf.rom.summary import accuracy_rows, equation, losses, share_unit, summary


def in_words(rom: ROM) -> str:
    """Return a ROM's summary, with its choice and its advice as options."""
    return summary(rom, spelling_for(rom))


def describe(rom: ROM) -> dict[str, Any]:
    found = {"kind": "rom", "equation": equation(rom.model), "rank": rom.rank}
    found["state_shape"] = rom.basis.field
    found["decoder"] = rom.basis.degree
    if record := rom.record:
        found |= {
            "method": record.method,
            "training_error": record.error,
            "projection_error": record.projection_error,
            "unseen_error": record.unseen_error,
            "error_of_variation": record.error / share_unit(record),
            "unseen_error_of_variation": record.unseen_error
            and record.unseen_error / share_unit(record),
            "weights": record.levels[-1].weights,
            "fit_warnings": record.warnings,
            "advice": [_with_named_settings(advice) for advice in record.advice],
            "form": record.chosen and (record.chosen.form or None),
            "trials": [_with_named_settings(trial) for trial in record.trials],
            "accuracy": [*map(dataclasses.asdict, record.accuracy)],
        }
    return found


def _with_named_settings(item: Any) -> dict[str, Any]:
    return dataclasses.asdict(item) | {"settings": dict(item.settings)}


def evaluation(rom: ROM, runs: list[tuple[str, Trajectory]]) -> tuple[dict[str, Any], str]:
    def measures(total: Errors) -> dict[str, Any]:
        found = total.relative, total.projection, total.effectivity
        return dict(zip(("error", "projection_error", "effectivity"), found, strict=True))

    results, tables = [], []
    for name, run in runs:
        errors = evaluate(rom, run)
        total, accuracy = errors.total, errors.accuracy
        variables = {label: measures(part) for label, part in total.variables.items()}
        parts = {"variables": variables, "accuracy": [*map(dataclasses.asdict, accuracy)]}
        parts["error_of_variation"] = total.absolute / (total.variation or total.size or 1)
        results.append({"file": name, "ok": total.ok, **measures(total), **parts})
        tables.append(
            table(accuracy_rows(name, accuracy)) if total.ok else f"{name}: {total.failure}"
        )
        for text in losses(name, accuracy) if total.ok else ():
            notice(text)
    return {"runs": results}, "\n\n".join(tables)


def inspect_rom(file: pathlib.Path) -> tuple[dict[str, Any], str]:
    functions: dict[str, object] = collections.defaultdict(object)  # they are never called
    rom = load(file, functions=functions)
    if functions or not (stability := Stability.of(rom)):
        note = "Its spectrum needs your functions or params: see rom.spectrum()."
        return describe(rom), f"{in_words(rom)}\n{note}"
    found, values = stability.spectrum, stability.spectrum.eigenvalues
    spectrum = {
        "real": values.real, "imaginary": values.imag, "frequencies": found.frequencies,
        "damping": found.damping, "grows": found.growing.any(), "verdict": stability.verdict,
    }  # fmt: skip
    rows = table([("", *row) for row in stability.rows])
    text = f"{in_words(rom)}\nSpectrum\n{rows}\n{stability.verdict}"
    return describe(rom) | {"spectrum": spectrum}, text


def _listed(items: list[Item]) -> str:
    def row(item: Item) -> tuple[str, ...]:
        span = (
            f"{item.least:.6g} to {item.greatest:.6g}" + f" in {STEPS} of its steps" * item.partial
        )
        reason = f"left out: {item.left_out}" * bool(item.left_out)
        return "", item.name, span * (not math.isnan(item.least)), item.unit, reason

    return table([("", "name", "range", "unit", ""), *map(row, items)])


def inspect_data(file: pathlib.Path, reading: Reading) -> tuple[dict[str, Any], str]:
    contents = contents_of(file, reading.decimal) or contents_of(files_of(file)[0], reading.decimal)
    items = inventory(contents)
    result = {
        "kind": "data",
        "contents": str(contents),
        "items": [item._asdict() for item in items],
    }
    text = f"{file} holds {contents}.\n{_listed(items)}"
    try:
        (_, run), *others = reading.read([file])
    except Unclear as error:  # telling what is there is this command's job, not a failure
        if reading != Reading():
            raise
        notice(error.question)
        return result | {"run": None}, text
    inputs, outputs = (0 if a is None else a.shape[1] for a in (run.inputs, run.outputs))
    found = {
        "snapshots": len(run), "state_shape": run.states.shape[1:], "first_time": run.ts[0],
        "last_time": run.ts[-1], "params": run.params, "inputs": inputs, "outputs": outputs,
        "names": run.layout.names[:40] or None, "runs": len(others) + 1 if others else None,
    }  # fmt: skip
    rows = [("", key.replace("_", " "), value) for key, value in found.items() if value is not None]
    return result | {"run": found}, f"{text}\nIt reads as:\n{table(rows)}"
