"""The interpretation of the lines above a table's numbers.

These lines may hold titles, comments, an instrument's settings, the names of the columns and a row
of units. Both parsers in `tables` call `parse_header`.
"""

import re
from typing import NamedTuple

from jopinf.data.time_names import is_time_name
from jopinf.data.units import in_seconds, is_unit
from jopinf.io.text import NUMBER, measure_width, parse_number, split_cells

# A line with one of these words is a sentence, and is not split into names at its spaces.
_PROSE = re.compile(r"at|of|the|for|over|each|with|and|versus|vs\.?|against|\w+:")
# The names of settings that give the time step, the sample rate and the first time.
_STEP = re.compile(
    r"delta[_ ]?[xt]|dt|x?[_ ]?incr(ement)?|time[_ ]?(step|increment)"
    r"|(sampl(e|ing)|scan|log(ging)?)[_ ]?(interval|period)|interval"
)
_RATE = re.compile(r"(sampl(e|ing)|scan)[_ ]?(rate|freq(uency)?)|fs")
_START = re.compile(r"[xt]0|start|x[_ ]?origin")
# A setting such as "Sample rate (kHz): 2.5" or "dt = 10 ms".
_SETTING = re.compile(
    r"(?i)(?P<key>[a-z][a-z0_ ]*?)\s*(?:[\[(](?P<unit>[^\])]*)[\])])?\s*[:=,;\t]\s*"
    r"(?P<value>[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[ ,;\t]*(?P<after>[a-zµμ/]*)"
)
# The time of a whole table, such as "time = 0.5 s". The groups are a unit before the value, the
# value, and a unit after it.
_SNAPSHOT_TIME = re.compile(
    r"(?i)\W*(?:(?-i:t)|(?:(?:solution|flow|physical|simulation)[ _-]?)?time)"
    r" *(?:[\[(](\w+)[\])])? *[:=] *"
    r"([-+]?\d*\.?\d+(?:e[-+]?\d+)?) *\[?([^\W\d]*)\]?[\s,;\"]*"
)
_HERTZ = {
    prefix + unit: size
    for prefix, size in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}.items()
    for unit in ("hz", "s/s", "sa/s")
} | {"mHz": 1e-3}


class TableHeader(NamedTuple):
    """The information in the lines above a table's numbers.

    Attributes:
        names: The name of each column, or an empty string.
        units: The unit of each column, or an empty string.
        step: The time step in seconds, if a setting gives it or the sample rate.
        start: The first time in seconds, if a setting gives it.
        time: The time of the whole table and its unit, as in one snapshot of a series.
    """

    names: list[str]
    units: list[str]
    step: float | None = None
    start: float = 0.0
    time: tuple[float, str] | None = None


def parse_header(above: list[str], width: int, delimiter: str | None) -> TableHeader:
    """Interpret the lines above a table of `width` columns.

    The names are the last row that is not a row of units, with preference for a row that has a name
    for times. The units are the first row of units below the names.
    """
    time_matches = [_SNAPSHOT_TIME.fullmatch(line) if len(line) < 80 else None for line in above]
    time = next(((parse_number(m[2], "."), m[1] or m[3]) for m in time_matches if m), None)
    above = [line for line, time_match in zip(above, time_matches, strict=True) if not time_match]
    rows = _list_header_rows(above, width, delimiter)
    rows_with_time = [cells for cells in rows if any(map(is_time_name, cells))]
    are_units = [i > 0 and _are_units(cells) for i, cells in enumerate(rows)]
    name_rows = [cells for cells, is_units in zip(rows, are_units, strict=True) if not is_units]
    preferred = [cells for cells in rows_with_time if cells in name_rows]
    names = (preferred or name_rows or [[""] * width])[-1]
    unit_rows = (
        [cells for cells in rows[rows.index(names) + 1 :] if _are_units(cells)] if rows else []
    )
    units = [unit.strip("[]()") for unit in (unit_rows[0] if unit_rows else [])]
    settings = _parse_settings(above)
    # Settings may also stand beside the names, with their values below them.
    for name, value in zip(names[width:], units[width:], strict=False):
        settings += _parse_settings([f"{name}={value}"])
    # Extra names with nothing below them are not settings, but belong to further columns.
    if not any(names[width:]) or any(units[width:]):
        names = names[:width]
    steps = [value for key, value in settings if _STEP.fullmatch(key)]
    steps += [1 / value for key, value in settings if _RATE.fullmatch(key) and value]
    starts = [value for key, value in settings if _START.fullmatch(key)]
    step = next((step for step in steps if step > 0), None)
    units = (units + [""] * len(names))[: len(names)]
    return TableHeader(names, units, step, next(iter(starts), 0.0), time)


def _are_units(cells: list[str]) -> bool:
    """Return whether at least half of the cells that hold words are units."""
    words = [cell for cell in cells if cell and not NUMBER.fullmatch(cell)]
    return 2 * sum(map(is_unit, words)) >= len(words) > 0


def _list_header_rows(above: list[str], width: int, delimiter: str | None) -> list[list[str]]:
    """List the rows that have a cell for each column, and so may hold names or units."""
    headers = []
    for i, line in enumerate(above):
        cells = split_cells(line, delimiter)
        splittings = [cells]
        if len(above) == 1 and len(cells) == width > 100 and all(cells):
            return [cells]
        is_near_data = i >= len(above) - 2 and len(above) > 1
        # A header within a comment need not use the table's delimiter.
        if delimiter is None or len(cells) == 1:
            # A unit in brackets is not a name of its own, so "time (s)" counts once.
            words = [w for w in split_cells(line, None) if not re.fullmatch(r"[(\[].*[)\]]", w)]
            splittings = [
                re.findall(r'"([^"]*)"', line),
                re.split(r"\s{2,}|\t", line.strip()),
                *(split_cells(line, other) for other in ",;"),
                [] if any(map(_PROSE.fullmatch, words)) else words,
            ]
        elif measure_width(cells) > width and (is_near_data or any(map(is_time_name, cells))):
            headers.append(cells[: measure_width(cells)])
        elif (
            is_near_data
            and headers
            and len(cells) >= width > measure_width(cells)
            and _are_units(cells)
        ):
            # In this row of units, the last columns have no unit.
            headers.append(cells[:width])
        headers += [cells[:width] for cells in splittings if measure_width(cells) == width][:1]
    return headers


def _parse_settings(lines: list[str]) -> list[tuple[str, float]]:
    """List the name and the value of each setting, with times in seconds and rates in hertz.

    A setting in an unknown unit is ignored.
    """
    settings = []
    for line in lines:
        line = line.replace('"', "").strip()
        match = _SETTING.match(line[:200])
        if not match:
            continue
        # If a comma follows the name, commas separate cells and are not decimal marks.
        is_comma_separated = re.match(r"[^:=;\t]*,", line)
        whole_value = match["value"].replace(",", ".")
        value = match["value"].partition(",")[0] if is_comma_separated else whole_value
        unit = match["unit"] or (match["after"] if value == whole_value else "")
        key = match["key"].lower()
        find_factor = _HERTZ.get if _RATE.fullmatch(key) else in_seconds
        # Instruments write units in any case, so only this exact spelling means millihertz.
        factor = find_factor(unit if unit == "mHz" else unit.lower()) if unit else 1.0
        if factor:
            settings.append((key, factor * parse_number(value, ".")))
    return settings
