"""Finding the states and the times among the columns of a table."""

import re
from typing import Any

import numpy as np

from jopinf.errors import warn
from jopinf.io.choices import USUAL, checked_times, clear, find_time_axis, listed
from jopinf.io.tables import Table
from jopinf.io.times import holds_times, increases, is_time_name, is_uniform, plain_name, unrounded

_INDEX = re.compile(r"|index|unnamed: [\d.]+", re.IGNORECASE)
_COUNTER = re.compile(
    r"[ijkn]|it|idx?|n[or]\.?|row|cycle|frame|sample|iter(ation)?s?|(time|[in])?[_ -]?steps?",
    re.IGNORECASE,
)


def from_table(
    table: Table, states: Any, time: Any, dt: Any, axis: Any, chosen: dict[str, Any]
) -> Any:
    clear(axis in (None, 0, 1, -1), f"time_axis is {axis}, but a table has the axes 0 and 1.")
    if axis:
        table = Table([""] * len(table.values), table.columns(list(range(len(table.names)))).T, {})
    every = list(range(len(table.names)))

    def columns(choice: Any, option: str) -> list[int]:
        found: list[int] = []
        for item in listed(choice):
            names = [j for j in every if table.names[j] == item] if isinstance(item, str) else []
            names = names or [
                j
                for j in every
                if isinstance(item, str) and plain_name(table.names[j]) == item.lower()
            ]
            if not names and re.fullmatch(r"-?\d*:-?\d*", str(item)):
                found += every[slice(*(int(end) if end else None for end in item.split(":")))]
                continue
            if (
                not names
                and re.fullmatch(r"-?\d+", str(item))
                and -len(every) <= int(item) < len(every)
            ):
                names = [every[int(item)]]
            clear(
                len(names) == 1,
                f"{option}={item!r} matches {len(names)} columns; give a name or a number from 0.",
            )
            found += names
        return found

    picks = {
        option: columns(choice, option) for option, choice in chosen.items() if choice is not None
    }
    for option in chosen.keys() - picks.keys():
        if usual := [j for j in every if _stem(table.names[j]) in USUAL[option]]:
            picks[option] = usual
    if states is not None:
        picks["states"] = columns(states, "states")
    spare = [j for j in every if not any(j in pick for pick in picks.values())]
    counters = [j for j in spare if _counts_rows(table, j)]
    clock = (
        []
        if time is False
        else columns(time, "time")
        if time is not None
        else _time_column(table, [j for j in spare if j not in counters], dt)
    )
    clear(len(clock) <= 1, "several columns could be the times; choose one with time=.")
    clear(
        clock or dt,
        "no times were found; give their column with time=, or the step with dt="
        + (
            ", or pass time_axis=1 if they run along the first row."
            if increases(table.values[0])
            else "."
        ),
    )
    if states is None:
        rest = [j for j in spare if j not in clock + counters and not _keeps_time(table, j, clock)]
        picks["states"] = [j for j in rest if _stem(table.names[j]) == "states"] or rest
    clear(picks["states"], "no column is left for the states; choose them with states=.")
    table.columns(
        sorted({*clock, *(j for pick in picks.values() for j in pick)})
    )  # reports a bad cell
    found = {option: table.columns(pick) for option, pick in picks.items()}
    if axis is None and not any(table.names) and picks["states"] == every and states is None:
        found["states"] = np.moveaxis(
            table.values, find_time_axis("table", table.values, None, None), 0
        )
    if "params" in found:
        clear(
            not np.ptp(found["params"], axis=0).any(),
            "params changes along the run; pass it as inputs=, or split the file.",
        )
        found["params"] = found["params"][0]
    return checked_times(table.columns(clock), f"column {clock[0]}", dt) if clock else None, found


def _stem(name: str) -> str:
    """`states` of `states_12`, as the columns of a prediction are named."""
    return re.sub(r"_\d+$", "", plain_name(name))


def _keeps_time(table: Table, j: int, clock: list[int]) -> bool:
    """Whether a column repeats the times, or holds the solver's step."""
    return table.names[j] in ("dt", "deltaT") or (
        is_time_name(table.names[j])
        and np.array_equal(table.values[:, [j]], table.values[:, clock])
    )


def _counts_rows(table: Table, j: int) -> bool:
    """Whether a column is a data frame's index, or a solver's count of steps."""
    name, values = table.names[j], table.values[:, j]
    if not any(table.names) or (values != values.round()).any():
        return False
    if _INDEX.fullmatch(name):
        return all(map(_INDEX.fullmatch, table.names[:j]))
    return bool(_COUNTER.fullmatch(name)) and is_uniform(values)


def _time_column(table: Table, spare: list[int], dt: float | None) -> list[int]:
    named = [j for j in spare if holds_times(table.names[j], table.values[:, j])]
    if named:  # a time step beside a time is a counter
        return (
            [j for j in named if re.match(r"(t|time)\b", table.names[j])]
            or [j for j in named if "step" not in table.names[j].lower()]
            or named
        )
    first = next((j for j in range(len(table.names)) if not _counts_rows(table, j)), 0)
    if first not in spare or len(spare) < 2 or not increases(ts := table.columns([first])[:, 0]):
        return []
    uniform, step = is_uniform(ts), np.diff(unrounded(ts))[0]
    if dt is not None:
        clear(
            not uniform or np.isclose(step, dt, rtol=1e-3, atol=0),
            f"column {first} looks like times with a step of {step:g}, but dt is {dt}; drop dt=, "
            "or pass time=False if that column is a state, and leave it out with "
            f"states='{first + 1}:' if it is not.",
        )
        return [first] * uniform
    rival = (ts == ts.round()).all() and increases(table.values[:, first + 1 :][:, :1].ravel())
    if not uniform or table.names[first] or first or rival:
        name = f" ({table.names[first]!r})" * bool(table.names[first])
        warn(
            f"took column {first}{name} for the times; say so with time={first}, choose another, "
            "or pass dt=.",
            UserWarning,
        )
    return [first]
