"""The implementation of `jopinf export`, which parses the options for `export.files.export`."""

import pathlib
import re
from typing import Any

from jopinf.cli.options import parse_params
from jopinf.cli.prediction import read_state
from jopinf.errors import format_list, format_table, parse_slice
from jopinf.export.files import export, list_targets
from jopinf.rom.rom import ROM

# Each role of a signal has this key in the JSON result, and this heading in the text.
HEADINGS = {"param": "params", "input": "inputs", "output": "outputs", "entry": "entries"}


def run_export(
    rom: ROM,
    output: pathlib.Path,
    at: str | None,
    start_files: dict[str, str | None],
    params: str | None,
    start_params: bool,
    force: bool,
) -> tuple[dict[str, Any], str]:
    """Write the export, and return its files and signals as JSON data and as text.

    `start_files` maps "x0" and "velocity" to the texts of --initial and --velocity, or to None.
    """
    start = {name: read_state(spec, rom) if spec else None for name, spec in start_files.items()}
    start["params"] = None if params is None else parse_params(params)
    entries = None if at is None else parse_entries(at, rom.layout.names)
    signals = export(rom, output, entries, start, start_params, force)
    written = list(map(str, list_targets(output)))
    result = {HEADINGS[role]: [signal.name for signal in group] for role, group in signals.items()}
    rows = [
        (f"  {HEADINGS[role]}", format_list((signal.label for signal in group), 12))
        for role, group in signals.items()
        if group
    ]
    text = f"Saved {' and '.join(written)}\n{format_table(rows)}".rstrip()
    return {"output": str(output), "files": written} | result, text


def parse_entries(text: str, names: tuple[str, ...]) -> list[Any]:
    """Parse --at into the library's argument `at`. `names` are the ROM's columns or variables.

    Commas separate the items, except within the parentheses of a point. A list of numbers that are
    not all integers, such as `0.1,0.2`, is also taken for one point.
    """
    items = [_parse_entry(item, names) for item in re.split(r",(?![^(]*\))", text)]
    is_point = re.fullmatch(r"[-+\d.eE, ]+", text) and any(isinstance(item, str) for item in items)
    return [f"({text})"] if is_point and not set(items) & set(names) else items


def _parse_entry(item: str, names: tuple[str, ...]) -> str | int | slice:
    """Parse one item of --at. A known name is kept as it is, even if it looks like a number."""
    if (item := item.strip()) in names:
        return item
    return int(item) if re.fullmatch(r"-?\d+", item) else parse_slice(item) or item
