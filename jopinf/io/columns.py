"""The choice of the times, the states and the other roles among the columns of a table.

`reading` and `signals` call `interpret_table` on the `Table` of one run. `arrays` does the same
work for named arrays. By default the states are all columns that have no other role and are not
recognised as counters or a solver's diagnostics.
"""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jopinf.data.layout import Layout
from jopinf.data.rounded_times import is_increasing, undo_rounding
from jopinf.data.time_names import is_time_name, parse_time_unit, simplify_name
from jopinf.data.units import find_rate_factor, in_seconds
from jopinf.errors import format_list, notice, require
from jopinf.io import dates
from jopinf.io.choices import (
    DEFAULT_NAMES,
    Choices,
    as_list,
    check_file_times,
    find_time_axis,
    require_clear,
)
from jopinf.io.column_names import ColumnLookup
from jopinf.io.modelica import find_derivatives
from jopinf.io.tables import Table
from jopinf.io.times import holds_times, is_uniform

# The names that a data frame gives to its index, which include the empty name.
_INDEX = re.compile(r"|index|unnamed: [\d.]+", re.IGNORECASE)
_COUNTER = re.compile(
    r"[ijkn]|it|idx?|n[or]\.?|row|record|scan|cycle|frame|sample"
    r"|(time|[in])?[_ -]?(steps?|iter(ation)?s?)",
    re.IGNORECASE,
)
# The names of a solver's diagnostics, such as step sizes, iterations, CFL numbers and residuals.
_BOOKKEEPING = re.compile(
    r"delta[_ -]?t(ime)?|time_step|step[_ -]?size|(\w+[_ -])?n?iter(ation)?s?([_ -][\w-]+)?"
    r"|((avg|mean|max|min)[_ -]?)?(cfl|courant)([_ -]?(number|max|mean))?|(rms|max|bgs)\[.*\]"
    r"|(wall|cpu|clock|execution|wall[_ -]?clock)[_ -]?time.*|(\w+[_ -])?residuals?([_ -]\w+)?",
    re.IGNORECASE,
)
# A first column with such a name holds positions, and cannot be the times.
_AXIS = re.compile(r"[xyzr]|[xyz][_ -]?(coord\w*|pos\w*)|coord\w*|arc_length|node\w*")
# If a file has more constants than this, the user must choose the parameters among them.
MAX_PARAMS = 32


def interpret_table(table: Table, choices: Choices) -> dict[str, Any]:
    """Return the keyword arguments of a `Trajectory` for the table of one run.

    The user's choices are followed, and the rest is guessed. Times may still repeat, which
    `merge_events` resolves.
    """
    axis, dt = choices.time_axis, choices.dt
    require_clear(
        axis in (None, 0, 1, -1), f"time_axis is {axis}, but a table has the axes 0 and 1."
    )
    if axis:
        table = Table([""] * len(table.values), table.columns(range(len(table.names))).T)
    table = _convert_stamps(_drop_coordinate_row(_add_constant_columns(table, choices)), choices)
    lookup = ColumnLookup(table)
    is_time_open = dt is None and choices.time is None
    uses_header_step = is_time_open and bool(table.step) and not _has_times(lookup)
    if uses_header_step:
        notice(f"took the step of {table.step:g} s from the header; give another with dt=.")
        dt = table.step
    roles = _assign_roles(lookup, choices)
    is_unassigned = np.ones(len(table.names), bool)
    is_unassigned[[j for columns in roles.values() for j in columns]] = False
    if "params" not in roles and (params := [j for j in table.params if is_unassigned[j]]):
        roles["params"] = params
        listed_names = format_list((repr(table.names[j] or j) for j in params), 12)
        notice(f"took {listed_names} for the parameters; say so, or choose others, with params=.")
    run_labels = [j for j, reason in table.excluded.items() if not reason]
    counters = [j for j in _find_counters(lookup) if j not in (*run_labels, *table.params)]
    is_unassigned[[*counters, *run_labels, *table.params]] = False

    if uses_header_step:
        time_columns = []
        # Instruments that give a step in their header often number the samples in the first column.
        if 0 not in counters and _is_counter(table.values[:, 0]):
            counters.append(0)
        is_unassigned[counters] = False
    elif choices.time is None:
        time_columns = _guess_time_column(
            lookup, is_unassigned, [*counters, *run_labels, *table.params], dt, axis
        )
    else:
        time_columns = [] if choices.time is False else lookup.resolve(choices.time, "time")
    require_clear(
        len(time_columns) <= 1, "several columns could be the times; choose one with time=."
    )
    hint = ""
    if is_increasing(table.values[0]):
        hint = ", or pass time_axis=1 if they run along the first row"
    require_clear(
        time_columns or dt,
        f"no times were found; give their column with time=, or the step with dt={hint}.",
    )
    is_unassigned[time_columns] = False
    rates = find_derivatives(table.names)
    if "states" not in roles:
        roles["states"] = _guess_states(lookup, is_unassigned, time_columns, counters, rates)
    if rates and "derivatives" not in roles and all(j in rates for j in roles["states"]):
        roles["derivatives"] = [rates[j] for j in roles["states"]]
    require_clear(
        len(roles["states"]), "no column is left for the states; choose them with states=."
    )

    # This reports the leftmost bad cell among all the columns in use.
    if table.faults:
        table.columns(np.concatenate([time_columns, *roles.values()]))
    # The choice `params=[]` only keeps the file's constants from being taken.
    if not roles.get("params"):
        roles.pop("params", None)
    arguments = {role: table.columns(columns) for role, columns in roles.items()}
    # In a bare matrix without names or times, time may run along either axis.
    if axis is None and not any(table.names) and is_unassigned.all():
        axis = find_time_axis("table", table.values, None, None)
        arguments["states"] = np.moveaxis(table.values, axis, 0)
    if "params" in arguments:
        require_clear(
            not np.ptp(arguments["params"], axis=0).any(),
            "params changes along the run; pass it as inputs=, or split the file.",
        )
        arguments["params"] = arguments["params"][0]
    if time_columns:
        (column,) = time_columns
        ts = check_file_times(table.columns([column])[:, 0], f"column {column}", dt)
        time_unit = table.find_time_unit(column)
    else:
        start, time_unit = (table.start, "s") if uses_header_step else (0.0, "")
        ts = start + (dt or 0) * np.arange(len(arguments["states"]))
    layout = _build_layout(lookup, roles, time_unit)
    if "derivatives" in arguments:
        arguments["derivatives"] = _convert_rates(arguments["derivatives"], table, roles, time_unit)
    return arguments | {"ts": ts, "layout": layout}


def _assign_roles(lookup: ColumnLookup, choices: Choices) -> dict[str, Any]:
    """Return the columns of each role that the user has chosen, or that has its default name."""
    roles = {role: lookup.resolve(choice, role) for role, choice in choices.named.items()}
    for role, names in DEFAULT_NAMES.items():
        if not roles.get(role) and (columns := lookup.find_by_role(*names)):
            roles[role] = columns
    return roles


def _convert_rates(
    derivatives: np.ndarray, table: Table, roles: dict[str, Any], time_unit: str
) -> np.ndarray:
    """Return the derivatives per `time_unit`, if that is a known unit other than the second.

    A simulator may write its rates per second beside times in another unit.
    """
    if in_seconds(time_unit) in (None, 1):
        return derivatives
    pairs = zip(roles["states"], roles["derivatives"], strict=False)
    factors = [
        find_rate_factor(table.find_unit(x), table.find_unit(dx), time_unit) for x, dx in pairs
    ]
    return derivatives * factors if len(factors) == derivatives.shape[1] else derivatives


def _build_layout(lookup: ColumnLookup, roles: dict[str, Any], time_unit: str) -> Layout:
    """Build the `Layout` with the names and the units of the columns in each role."""
    table = lookup.table
    labelled = [role for role in roles if role != "derivatives" and len(roles[role])]
    names: dict[str, Any] = {role: lookup.get_labels(roles[role], role) for role in labelled}
    units = {
        name: table.units[j]
        for role in labelled
        for name, j in zip(names[role], roles[role], strict=False)
        if table.units and table.units[j]
    }
    return Layout(names.pop("states"), time_unit=time_unit, units=units, **names)


def _add_constant_columns(table: Table, choices: Choices) -> Table:
    """Return the table with a column for each constant that the user has chosen.

    If the user has chosen no parameters, the other finite constants that are not aliases are added
    as the parameters, unless there are more than `MAX_PARAMS`.
    """
    table = table.add_constants(
        name for choice in choices.named.values() for name in as_list(choice)
    )
    names = [
        n
        for n, constant in table.constants.items()
        if np.isfinite(constant.value) and not constant.is_alias
    ]
    if choices.params is not None or not names:
        return table
    if len(names) > MAX_PARAMS:
        notice(
            f"left out the {len(names)} constants; choose the parameters among them with params=."
        )
        return table
    params = range(len(table.names), len(table.names) + len(names))
    return dataclasses.replace(table.add_constants(names), params=params)


def _convert_stamps(table: Table, choices: Choices) -> Table:
    """Return the table with its time stamps converted into seconds from the first.

    This happens only if the user has chosen a column of stamps for the times, or if no numeric
    column gives them. A column of dates is combined with a column of times of day.
    """
    if not table.stamps or choices.time is False:
        return table
    chosen = [j for j, name in enumerate(table.names) if choices.time in (name, j, str(j))]
    needs_times = choices.time is None and not _has_times(ColumnLookup(table))
    if not (needs_times or table.stamps.keys() & chosen):
        return table
    time_of_day_columns = [
        j for j, cells in table.stamps.items() if dates.is_time_of_day(cells[-1])
    ]
    date_columns = [j for j, cells in table.stamps.items() if ":" not in cells[-1]]
    first = next((j for j in chosen if j in table.stamps), min(table.stamps))
    used = [first]
    if time_of_day_columns and date_columns and first in date_columns + time_of_day_columns:
        used = [date_columns[0], time_of_day_columns[0]]
    stamps = [" ".join(cells) for cells in zip(*(table.stamps[j] for j in used), strict=True)]
    bad_row = next((i for i, stamp in enumerate(stamps) if not dates.STAMP.fullmatch(stamp)), None)
    require(
        bad_row is None,
        f"snapshot {bad_row} has {stamps[bad_row or 0]!r} for its time; mend that cell.",
    )
    values, names, units = table.values.copy(), list(table.names), list(table.units)
    values[:, used] = dates.convert_to_seconds(stamps, choices.day_first)[:, None]
    for j in used:
        units[j] = "s"
        if not chosen:
            names[j] = "time" if j == first else ""
    return dataclasses.replace(
        table,
        values=values,
        names=names,
        units=units,
        faults={j: fault for j, fault in table.faults.items() if j not in used},
        texts={j: cells for j, cells in table.texts.items() if j not in used},
        excluded={j: reason for j, reason in table.excluded.items() if j not in used},
        stamps={j: table.stamps[j] for j in used},
    )


def _has_times(lookup: ColumnLookup) -> bool:
    """Return whether a rising column has a name for times, or is first and has a unit of time."""
    table = lookup.table
    timelike = lookup.find_matching(is_time_name)
    if table.find_time_unit(0):
        timelike.append(0)
    return any(_could_be_times(table.values[:, j]) for j in timelike)


def _could_be_times(column: np.ndarray) -> bool:
    """Return whether values never fall, and rise in more than half of the steps."""
    gaps = np.diff(column)
    return bool((gaps >= 0).all() and 2 * np.count_nonzero(gaps) > gaps.size)


def _is_counter(column: np.ndarray) -> bool:
    """Return whether a column holds three or more consecutive whole numbers."""
    return bool(column.size > 2 and (np.diff(column) == 1).all() and column[0] % 1 == 0)


def _is_smooth(rows: np.ndarray) -> bool:
    """Return whether the second differences along the rows are small beside the first ones."""
    slopes = np.diff(rows)
    return bool(np.linalg.norm(np.diff(slopes)) < 0.7 * np.linalg.norm(slopes))


def _drop_coordinate_row(table: Table) -> Table:
    """Return a table without its first row, if that holds the positions of the columns.

    This concerns a matrix without names that has the times down its side. The first row is taken
    for positions if it increases, and differs far more from the second row than the next rows
    differ from each other.
    """
    if any(table.names) or min(table.values.shape) < 5 or not is_increasing(table.values[0, 1:]):
        return table
    leap, *changes = np.linalg.norm(np.diff(table.values[:4, 1:], axis=0), axis=1)
    factor = 5 if is_uniform(table.values[0, 1:]) else 20
    if not leap > max(factor * max(changes), 0.3 * np.linalg.norm(table.values[1, 1:])):
        return table
    notice("took the first row for coordinates, and left it out.")
    # The corner above the times is often empty or holds a label, which is then not a fault.
    has_bad_corner = np.isnan(table.values[0, 0]) and np.isfinite(table.values[1:, 0]).all()
    faults = {j: fault for j, fault in table.faults.items() if j or not has_bad_corner}
    return Table(table.names, table.values[1:], faults)


def _guess_states(
    lookup: ColumnLookup,
    is_unassigned: np.ndarray,
    time_columns: list[int],
    counters: list[int],
    rates: dict[int, int],
) -> Any:
    """Return the numbers of the columns that are taken for the states.

    These are the columns called `states` or `states_0`, …, if there are any. Otherwise they are all
    unassigned columns, except for those that a warning lists as left out.

    Args:
        lookup: The table's columns.
        is_unassigned: For each column, whether it is still free to be a state.
        time_columns: A list with the column of times, or an empty list.
        counters: The columns that count rows or steps.
        rates: The column of `der(x)` for the column of each `x` that has one.
    """
    table, values = lookup.table, lookup.table.values
    if named := [j for j in lookup.find_by_role("states") if is_unassigned[j]]:
        return named
    is_unassigned, ts = is_unassigned.copy(), values[:, time_columns]
    # The counters are put back, so that a warning below names them as left out.
    is_unassigned[[j for j in counters if j not in time_columns]] = True
    # These columns of time stamps have been converted into the times.
    is_unassigned[[j for j in table.stamps if j not in table.texts]] = False
    # If a simulator writes derivatives, only the variables that have one are states.
    has_rates = any(is_unassigned[j] for j in rates)
    is_unassigned[[*rates.values()]] = False
    step_columns = lookup.find_matching(re.compile(r"dt|delta[_ -]?t", re.IGNORECASE).fullmatch)
    not_steps = [
        j for j in step_columns if time_columns and not _is_step_size(values[:, j], ts[:, 0])
    ]
    bookkeeping = {*lookup.find_matching(_BOOKKEEPING.fullmatch), *step_columns} - {*not_steps}
    by_reason: dict[str, Iterable[int]] = {
        "counters": counters,
        "a prediction's band": [
            j for j in lookup.find_by_role("lower", "upper") if _is_band(lookup, j)
        ],
        "a prediction's error bars": [
            j
            for j in lookup.find_by_role("std")
            if lookup.names[j][len("std_") :] in lookup.columns_by_name
        ],
        "the solver's bookkeeping": bookkeeping,
    }
    for j, reason in table.excluded.items():
        by_reason[reason] = [*by_reason.get(reason, ()), j]
    if has_rates:
        by_reason["having no derivative"] = {*range(is_unassigned.size)} - rates.keys()
    for reason, columns in by_reason.items():
        if left_out := sorted({int(j) for j in columns if is_unassigned[j]}):
            is_unassigned[left_out] = False
            names = format_list((repr(table.names[j] or j) for j in left_out), 20)
            notice(
                f"left out {names} as {reason}; choose the columns with states=, inputs= or "
                "outputs=."
            )
    if time_columns:
        _warn_about_suspect_states(table, is_unassigned, ts)
    return np.flatnonzero(is_unassigned)


def _warn_about_suspect_states(table: Table, is_state: np.ndarray, ts: np.ndarray) -> None:
    """Warn about states that look like a copy of the times or like a counter.

    They are kept, because a true state may rise evenly too.
    """
    # A test of the first and the last row rules out most columns of a wide table cheaply.
    values, ends = table.values, table.values[[0, -1]]
    like_times = np.flatnonzero(is_state & (ends == ts[[0, -1]]).all(0))
    rising = np.flatnonzero(is_state & (ends[1] - ends[0] == len(values) - 1))
    copies = [j for j in like_times if np.array_equal(values[:, [j]], ts)]
    counters = [j for j in rising if j not in copies and _is_counter(values[:, j])]
    for description, columns in {"a copy of the times": copies, "a counter": counters}.items():
        if columns:
            names = format_list((repr(table.names[j] or int(j)) for j in columns), 20)
            notice(
                f"took {names} for a state, though it looks like {description}; choose with "
                "states=."
            )


def _is_step_size(column: np.ndarray, ts: np.ndarray) -> bool:
    """Return whether a column can hold a solver's step sizes, which fit between adjacent rows."""
    gaps = np.diff(ts)
    longest = np.maximum(np.r_[gaps[:1], gaps], np.r_[gaps, gaps[-1:]])
    return bool(((column[1:] > 0) & (column[1:] <= 1.01 * longest[1:])).all())


def _is_band(lookup: ColumnLookup, j: int) -> bool:
    """Return whether column `j` is `lower_x` or `upper_x` of a band around a column `x`."""
    _, _, name = lookup.names[j].partition("_")
    columns = [
        lookup.columns_by_name.get(label) for label in (f"lower_{name}", name, f"upper_{name}")
    ]
    if not all(columns):
        return False
    lower, middle, upper = (lookup.table.values[:, column] for column in columns)
    return bool((lower <= upper).all() and ((lower <= middle) & (middle <= upper)).mean() > 0.5)


def _find_counters(lookup: ColumnLookup) -> list[int]:
    """List the columns that are a data frame's index or a solver's count of steps."""
    names, values = lookup.names, lookup.table.values
    if not any(names):
        return []
    leading = next((j for j, name in enumerate(names) if not _INDEX.fullmatch(name)), len(names))
    counting = [j for j in lookup.find_matching(_COUNTER.fullmatch) if is_uniform(values[:, j])]
    return [j for j in [*range(leading), *counting] if (values[:, j] == values[:, j].round()).all()]


def _guess_time_column(
    lookup: ColumnLookup,
    is_unassigned: np.ndarray,
    counters: list[int],
    dt: float | None,
    axis: int | None,
) -> list[int]:
    """List the columns that may hold the times. More than one means that the user must choose.

    Columns with a name for times come first. Otherwise the first column that is not a counter is
    taken, if it has a unit of time or its values rise. That last guess gives a warning, unless it
    concerns an unnamed, uniform first column and nothing else could be the times.
    """
    table, names = lookup.table, lookup.names
    timelike = [
        j for j in lookup.find_matching(is_time_name) if is_unassigned[j] and j not in table.texts
    ]
    # Some instruments repeat the times for each channel.
    if len(timelike) > 1 and not np.ptp(table.values[:, timelike], axis=1).any():
        timelike = timelike[:1]
    if named := [j for j in timelike if holds_times(names[j], table.values[:, j])]:
        plain = [j for j in named if re.match(r"(t|[Tt]ime)\b(?!\.| ?[sS]tep)", names[j])]
        # Beside a column of times, a column called "time step" is only a counter.
        return plain or [j for j in named if "step" not in names[j].lower()] or named
    first = next((j for j in range(len(names)) if j not in counters), 0)
    if is_unassigned[first] and table.units and parse_time_unit(f"({table.units[first]})"):
        return [first]
    if (
        first in table.texts
        or not is_unassigned[first]
        or is_unassigned.sum() < 2
        or not (is_increasing if dt else _could_be_times)(ts := table.columns([first])[:, 0])
    ):
        return []
    has_uniform_steps, step = is_uniform(ts), np.diff(undo_rounding(ts))[0]
    require_clear(
        not _AXIS.fullmatch(simplify_name(names[first])) or (dt and not has_uniform_steps),
        f"column {first} ({names[first]!r}) holds coordinates, so a row is a place and not a time; "
        "for one file for each time give a pattern such as 'u_*.csv', and for one column for each "
        "time pass time_axis=1.",
    )
    if dt is not None:
        require_clear(
            not has_uniform_steps or np.isclose(step, dt, rtol=1e-3, atol=0),
            f"column {first} looks like times with a step of {step:g}, but dt is {dt}; drop dt=, "
            "or pass time=False if that column is a state, and leave it out with "
            f"states='{first + 1}:' if it is not.",
        )
        return [first] if has_uniform_steps else []
    # Whole numbers before another increasing column may be a counter before the times.
    next_column = table.values[:, first + 1 :][:, :1].ravel()
    has_second_candidate = (ts == ts.round()).all() and is_increasing(next_column)
    # In a field that is smooth both ways, the first column could as well hold positions.
    rows = table.values[:: len(ts) // 4 + 1, first + 1 :][:, :500]
    may_be_transposed = axis is None and len(names) > 8 and _is_smooth(rows)
    if not has_uniform_steps or names[first] or first or has_second_candidate or may_be_transposed:
        name = f" ({names[first]!r})" if names[first] else ""
        transposed = ", or time_axis=1 if each column is a time" if may_be_transposed else ""
        notice(
            f"took column {first}{name} for the times; say so with time={first}, choose another, "
            f"or pass dt={transposed}."
        )
    return [first]
