"""The splitting of a table into runs, and the joining of signals that have the same times.

A table in long format stacks the rows of several runs, or of several signals. `reading` calls
`split_table_runs` on every `Table`, and `array_runs` does the same work for named arrays.
"""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jopinf.data.time_names import is_time_name, simplify_name
from jopinf.data.units import drop_unit
from jopinf.errors import format_list, notice, require
from jopinf.io.choices import Choices, as_list, is_run_name
from jopinf.io.tables import Table

Rows = Int[np.ndarray, " rows"]
# A column with such a name may count anything, so it separates runs only where the times do too.
_VAGUE_NAME = re.compile(r"(samples?|number|batch)(_?id)?|id|", re.IGNORECASE)
# A column with such a name tells which signal a row belongs to.
_SIGNAL_NAME = re.compile(r"(sensor|channel|probe|signal|thermocouple)[_ ]?(id|no)?", re.IGNORECASE)


def find_time_column(table: Table, choices: Choices) -> int | None:
    """Return the column that the user or the header names as the times, or None."""
    if choices.time is not None:
        names = enumerate(table.names)
        named = [j for j, name in names if choices.time in (name, drop_unit(name), j, str(j))]
        return None if choices.time is False else next(iter(named), None)
    return next(iter(list_time_columns(table)), None)


def list_time_columns(table: Table) -> list[int]:
    """List the columns that have a name for times, with any counts of steps last."""
    # A wide table has its times near the front. A capital T is more likely a temperature.
    names = [name if j not in table.texts else "" for j, name in enumerate(table.names[:500])]
    columns = [j for j, n in enumerate(names) if is_time_name(n) and not re.search(r"\bTs?\b", n)]
    return sorted(columns, key=lambda j: "step" in names[j].lower())


def split_table_runs(table: Table, choices: Choices) -> list[Table]:
    """Return a table for each run.

    Runs are told apart by a column such as `run`, by times that start again, or by any column that
    distinguishes the rows of one time. Columns that are constant within each run and differ between
    runs become parameters, unless they are labels.

    A table of one run is returned as the same object, which callers test by identity. If the groups
    of rows are signals and not runs, they are joined into one new table.
    """
    if choices.run_axis is False or choices.time_axis or len(table.values) < 4:
        return [table]
    time_column = find_time_column(table, choices)
    if time_column is None and choices.time is None and choices.dt is None:
        candidates = range(min(2, len(table.names)))
        time_column = next((j for j in candidates if _is_sawtooth(table.values[:, j])), None)
    ts = np.arange(len(table.values)) if time_column is None else table.values[:, time_column]
    key_columns = _find_labels(table, choices) or _find_interleaved(table, ts)
    groups = [
        stretch
        for rows in _group_rows(table, key_columns)
        for stretch in _split_at_restarts(rows, ts)
    ]
    if len(groups) == 1 or min(map(len, groups)) < 2:
        return [table]

    times_continue = (np.diff(ts) >= 0).all() and not _is_interleaved(ts)
    if times_continue and not _decide_split(table, key_columns, groups, choices):
        return [table]

    codes = _encode_columns(table, range(len(table.names)))
    is_fixed = np.all([(codes[rows] == codes[rows[0]]).all(0) for rows in groups], axis=0)
    differing = np.flatnonzero(is_fixed & (codes != codes[0]).any(0)).tolist()
    labels = [j for j in differing if _is_label(table, j)]
    params = [j for j in differing if j not in labels]
    is_labelled = any(is_run_name(table.names[j]) for j in labels)
    has_positions = any(
        table.is_position_column(j) for j in differing if not _is_chosen(table, j, choices)
    )
    # The groups differ in their positions, so they are the points of a mesh and not runs.
    if has_positions and not is_labelled:
        return [table]
    excluded = table.excluded | dict.fromkeys(labels, "")
    runs = [
        dataclasses.replace(table.take(rows), excluded=excluded, params=params) for rows in groups
    ]
    signals = None if params or time_column is None else _name_signals(runs, time_column, labels)
    if signals and choices.run_axis is None:
        joined = join_signals(signals, Choices(time=0))
        require(joined, "its signals have times of their own; resample them onto one clock.")
        return [joined]  # type: ignore[list-item]
    if not is_labelled and choices.run_axis is None:
        notice(f"took the rows for {len(runs)} runs, as their times start again or interleave.")
    return runs


def join_signals(tables: Sequence[Table], choices: Choices) -> Table | None:
    """Join tables side by side, or return None if they are not the signals of one run.

    The tables must have the same times, no bad cells or constants, and no other name in common.
    Names such as `T_run1` suggest runs, and prevent the joining too.
    """
    first, names, units, columns = tables[0], list[str](), list[str](), list[np.ndarray]()
    for table in tables:
        time_column = find_time_column(table, choices)
        if time_column is None or table.faults or table.constants:
            return None
        if table is first:
            ts, unit = table.values[:, time_column], table.find_time_unit(time_column)
        if not (
            np.array_equal(table.values[:, time_column], ts)
            and table.find_time_unit(time_column) == unit
        ):
            return None
        taken = [j for j in range(len(table.names)) if j != time_column or table is first]
        names += [table.names[j] for j in taken]
        units += [table.units[j] if table.units else "" for j in taken]
        columns.append(table.values[:, taken])
    are_runs = any(is_run_name(word) for name in names for word in re.split("[_ ]", name)[1:])
    if len({*names}) < len(names) or are_runs:
        return None
    return Table(names, np.hstack(columns), units=units)


def _decide_split(
    table: Table, key_columns: list[int], groups: list[Rows], choices: Choices
) -> bool:
    """Return whether to split a table by its key columns although its times keep increasing.

    Such a column may as well be a flag or a measurement. It counts only if it is text or a
    numbering, and if each of its values covers one contiguous block of rows. The user is then
    warned, and the table is split unless a single run is wanted.
    """
    are_contiguous = all(np.ptp(rows) < rows.size for rows in groups)
    if not (
        are_contiguous and all(j in table.texts or _is_numbering(table, j) for j in key_columns)
    ):
        return False
    names = format_list(repr(table.names[j]) for j in key_columns)
    notice(
        f"read one run, though {names} may count several; jopinf.read_runs tells them apart."
        if choices.wants_one
        else f"took {names} for the runs, though the times go on; pass run_axis=False if it is one."
    )
    return not choices.wants_one


def _is_numbering(table: Table, j: int) -> bool:
    """Return whether the distinct values of column `j` are 0, 1, 2, … or 1, 2, 3, …."""
    values = np.unique(table.values[:, j])
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _is_interleaved(ts: np.ndarray) -> bool:
    """Return whether the rows are sorted by time, and nearly every time has several."""
    _, counts = np.unique(ts, return_counts=True)
    return bool((np.diff(ts) >= 0).all() and np.mean(counts > 1) >= 0.9)


def _is_label(table: Table, j: int) -> bool:
    """Return whether column `j` names or numbers runs or signals, and so is not a parameter."""
    name = table.names[j]
    is_named = is_run_name(name) or _SIGNAL_NAME.fullmatch(name)
    return bool(
        j in table.texts or is_named or (_VAGUE_NAME.fullmatch(name) and _is_numbering(table, j))
    )


def _find_labels(table: Table, choices: Choices) -> list[int]:
    """List the columns whose names mark them as the labels of runs, unless the user chose them."""
    named = [
        j
        for j, n in enumerate(table.names[:500])
        if is_run_name(n) and not _VAGUE_NAME.fullmatch(n)
    ]
    return [j for j in named if not _is_chosen(table, j, choices)]


def _is_chosen(table: Table, j: int, choices: Choices) -> bool:
    """Return whether the user has chosen column `j` for a role."""
    chosen = {str(item) for choice in choices.named.values() for item in as_list(choice)}
    return bool(chosen & {table.names[j], drop_unit(table.names[j]), str(j)})


def _find_interleaved(table: Table, ts: np.ndarray) -> list[int]:
    """List the columns that tell the rows of one time apart, if nearly every time has several."""
    if not _is_interleaved(ts):
        return []
    _, counts = np.unique(ts, return_counts=True)
    if np.ptp(counts):
        return [*table.texts]
    by_time = table.values.reshape(counts.size, counts[0], -1)
    repeats = (by_time == by_time[0]).all((0, 1)) & np.ptp(by_time[0], axis=0).astype(bool)
    return [*table.texts, *np.flatnonzero(repeats).tolist()]


def _encode_columns(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Return these columns with each text replaced by a number, and NaN by 0."""
    codes = np.nan_to_num(table.values[:, list(columns)])
    for position, j in enumerate(columns):
        if j in table.texts:
            _, codes[:, position] = np.unique(table.texts[j], return_inverse=True)
    return codes


def _group_rows(table: Table, key_columns: list[int]) -> list[Rows]:
    """List the rows for each value of the key columns, in the order of first appearance."""
    if not key_columns:
        return [np.arange(len(table.values))]
    _, group_of_row, counts = np.unique(
        _encode_columns(table, key_columns), return_inverse=True, return_counts=True, axis=0
    )
    groups = np.split(np.argsort(group_of_row.ravel(), kind="stable"), counts.cumsum()[:-1])
    return sorted(groups, key=min)


def _split_at_restarts(rows: Rows, ts: np.ndarray) -> list[Int[np.ndarray, " _rows"]]:
    """Split rows wherever the time goes back, provided that it always returns to its beginning.

    A return to a later checkpoint is a solver's restart and not a new run, so nothing is split.
    """
    times = ts[rows]
    (reversals,) = np.nonzero(times[1:] < times[:-1])
    is_restart = times[reversals + 1] <= times[0] + 0.1 * (times[reversals] - times[0])
    return np.split(rows, reversals + 1) if is_restart.all() else [rows]


def _is_sawtooth(column: np.ndarray) -> bool:
    """Return whether a column rises several times, each time from the same first value."""
    (reversals,) = np.nonzero(column[1:] <= column[:-1])
    return bool(0 < 4 * reversals.size < column.size and (column[reversals + 1] == column[0]).all())


def _name_signals(groups: list[Table], time_column: int, labels: list[int]) -> list[Table] | None:
    """Return each group of rows as a table of one named signal, or None if they are not signals.

    The groups are signals if they have one column of values, and one label that is text or has a
    heading such as `sensor`, but not one such as `run`. A column called `unit` gives their units.
    """
    first = groups[0]
    unit_columns = [j for j in first.texts if simplify_name(first.names[j]) in ("unit", "units")]
    name_columns = [j for j in labels if j not in unit_columns]
    value_columns = [
        j for j in range(len(first.names)) if j not in (time_column, *first.texts, *labels)
    ]
    if len(value_columns) != 1 or len(name_columns) != 1:
        return None
    (label,), heading = name_columns, first.names[name_columns[0]]
    if is_run_name(heading) or not (label in first.texts or _SIGNAL_NAME.fullmatch(heading)):
        return None

    def get_name(group: Table) -> str:
        return (
            group.texts[label][0]
            if label in group.texts
            else f"{heading}_{group.values[0, label]:g}"
        )

    time_unit, unit = (first.units[j] if first.units else "" for j in (time_column, *value_columns))
    return [
        Table(
            [first.names[time_column], get_name(group)],
            group.columns([time_column, *value_columns]),
            units=[time_unit, group.texts[unit_columns[0]][0] if unit_columns else unit],
        )
        for group in groups
    ]
