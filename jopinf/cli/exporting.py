"""The work of `jopinf export`."""

import pathlib
import re
from typing import Any

from jopinf.cli.options import parse_params
from jopinf.cli.prediction import read_state
from jopinf.errors import as_slice, listing, table
from jopinf.export.files import export, targets
from jopinf.rom.rom import ROM

HEADINGS = {"param": "params", "input": "inputs", "output": "outputs", "entry": "entries"}


def run_export(
    rom: ROM,
    output: pathlib.Path,
    at: str | None,
    files: dict[str, str | None],
    params: str | None,
    start_params: bool,
    force: bool,
) -> tuple[dict[str, Any], str]:
    """Write the export, and return what it offers as data and as text."""
    start = {name: read_state(spec, rom) if spec else None for name, spec in files.items()}
    start["params"] = None if params is None else parse_params(params)
    entries = None if at is None else parse_entries(at, rom.layout.names)
    signals = export(rom, output, entries, start, start_params, force)
    written = list(map(str, targets(output)))
    result = {HEADINGS[role]: [one.name for one in group] for role, group in signals.items()}
    rows = [
        (f"  {HEADINGS[role]}", listing((one.label for one in group), 12))
        for role, group in signals.items()
        if group
    ]
    text = f"Saved {' and '.join(written)}\n{table(rows)}".rstrip()
    return {"output": str(output), "files": written} | result, text


def parse_entries(text: str, names: tuple[str, ...]) -> list[Any]:
    """Turn --at into `at`. Commas within brackets belong to a point, as do bare fractions."""
    items = [_entry(item, names) for item in re.split(r",(?![^(]*\))", text)]
    is_point = re.fullmatch(r"[-+\d.eE, ]+", text) and any(isinstance(one, str) for one in items)
    return [f"({text})"] if is_point and not set(items) & set(names) else items


def _entry(item: str, names: tuple[str, ...]) -> str | int | slice:
    if (item := item.strip()) in names:
        return item
    return int(item) if re.fullmatch(r"-?\d+", item) else as_slice(item) or item
