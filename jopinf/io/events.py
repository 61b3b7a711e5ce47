"""The treatment of times that repeat, as at a simulator's events, and of times that go back.

`reading` passes the keyword arguments of each `Trajectory` through `merge_events`, since a
`Trajectory` needs strictly increasing times.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jopinf.data.rounded_times import undo_rounding
from jopinf.errors import format_list, notice, require
from jopinf.io.contents import concatenate_blocks

Rows = Int[np.ndarray, " rows"]
# The roles whose arrays have a row for each time.
TIMED_ROLES = ("states", "inputs", "outputs", "derivatives")
# A change that is within this factor of the next step's change may be an ordinary time step.
ORDINARY_STEP_FACTOR = 3.0


def check_order(ts: Real[np.ndarray, " k"]) -> None:
    """Raise `ValueError` if the times go back, and name the most likely cause."""
    (reversals,) = np.nonzero(ts[1:] < ts[:-1])
    if not reversals.size:
        return
    cause = "so the rows are out of order; sort them by time"
    if 4 * reversals.size < ts.size and ts[reversals[0] + 1] <= ts[0]:
        cause = "so there are several runs; put each into a file of its own"
    elif 4 * reversals.size < ts.size:
        cause = "as after a restart; remove the snapshots that the restart has replaced"
    raise ValueError(
        f"the times go back from {ts[reversals[0]]:g} to {ts[reversals[0] + 1]:g}, {cause}."
    )


def take_rows(arguments: dict[str, Any], rows: Rows) -> dict[str, Any]:
    """Return the keyword arguments of a `Trajectory` with only these snapshots."""
    return arguments | {
        role: _take(arguments[role], rows) for role in ("ts", *TIMED_ROLES) if role in arguments
    }


def _take(values: Any, rows: Rows) -> np.ndarray:
    """Return some rows of an array. One on the disk is copied row by row, to save memory."""
    if type(values) is np.ndarray:
        return values[rows]
    return concatenate_blocks((np.asarray(values[i : i + 1]) for i in rows.tolist()), rows.size)


def merge_events(arguments: dict[str, Any]) -> dict[str, Any]:
    """Keep only the last row of each time in the arguments of a `Trajectory`, and add `jumps`.

    A simulator writes the values both before and after an event. Inputs that change only at events
    are marked as `held`. Where a state or any other input jumps, the step before the event is
    unusable, so the jump is recorded at the middle of that step. Any other event is recorded at its
    own time.
    """
    check_order(ts := arguments["ts"])
    is_repeat = _find_repeats(ts)
    if not is_repeat.any():
        return arguments
    # These are the first and the last row of each distinct time.
    firsts, lasts = (np.flatnonzero(~np.insert(is_repeat, end, False)) for end in (0, ts.size - 1))
    (events,) = np.nonzero(lasts > firsts)
    state_jumps = _find_jumps(arguments["states"], firsts[events], lasts[events])
    _check_events(ts, arguments["states"], firsts[events], lasts[events], state_jumps)
    is_break = state_jumps.any(1)
    merged = take_rows(arguments, lasts)
    if "inputs" in arguments:
        is_held = ~np.diff(arguments["inputs"], axis=0)[~is_repeat].any(0)
        input_jumps = _find_jumps(arguments["inputs"], firsts[events], lasts[events])
        is_break |= input_jumps[:, ~is_held].any(1)
        if input_jumps[:, is_held].any():
            merged["held"] = True if is_held.all() else is_held.tolist()
    times = merged["ts"].copy()
    # An event may miss an output time by the solver's tolerance. The time with the fewest digits is
    # the intended one.
    for j in events:
        times[j] = min(ts[firsts[j] : lasts[j] + 1].tolist(), key=lambda t: len(repr(t)))
    # Solvers often write their last row twice, which deserves no warning.
    reported = events[is_break | (events < times.size - 1)]
    if reported.size:
        examples = format_list((f"{t:g}" for t in times[reported]), 4)
        notice(
            f"took the times that are there twice ({examples}) for events, and kept the last rows."
        )
    times = undo_rounding(times)
    middles = (times[events] + times[np.maximum(events - 1, 0)]) / 2
    return merged | {"ts": times, "jumps": np.where(is_break, middles, times[events])}


def _find_repeats(ts: Real[np.ndarray, " k"]) -> Bool[np.ndarray, " k-1"]:
    """Return for each step whether it stays at one time.

    A step of round-off size counts too, if it is next to a step of exactly zero.
    """
    gaps = np.diff(ts)
    is_repeat = gaps == 0
    if is_repeat.all():
        require(not gaps.size, f"all {ts.size} times are {ts[0]:g}; choose others with time=.")
        return is_repeat
    is_beside = np.append(is_repeat[1:], False) | np.append(False, is_repeat[:-1])
    return is_repeat | (is_beside & (gaps < 1e-5 * np.quantile(gaps[~is_repeat], 0.75)))


def _compute_changes(values: Any, from_rows: Rows, to_rows: Rows) -> Float[np.ndarray, "rows n"]:
    """Return the change of each entry between pairs of rows, which are clipped to the array."""
    before, after = (_take(values, at.clip(0, len(values) - 1)) for at in (from_rows, to_rows))
    return np.nan_to_num((after.real - before.real.astype(float)).reshape(from_rows.size, -1))


def _find_jumps(values: Any, firsts: Rows, lasts: Rows) -> Bool[np.ndarray, "rows n"]:
    """Return for each event, from row `firsts` to row `lasts`, which entries jump.

    A change below a thousandth of those in the adjacent steps is put down to the solver's
    tolerance.
    """
    before = abs(_compute_changes(values, firsts - 1, firsts))
    after = abs(_compute_changes(values, lasts, lasts + 1))
    return abs(_compute_changes(values, firsts, lasts)) > 1e-3 * (before + after)


def _check_events(
    ts: np.ndarray, states: Any, firsts: Rows, lasts: Rows, state_jumps: np.ndarray
) -> None:
    """Raise `ValueError` if events cannot explain how the states change at repeated times.

    If the changes resemble ordinary steps, the times were rounded too far. If the states jump at
    most of the times, the rows are not snapshots.
    """
    is_relevant = state_jumps.any(1) & (lasts < ts.size - 1)
    firsts, lasts, state_jumps = firsts[is_relevant], lasts[is_relevant], state_jumps[is_relevant]
    if lasts.size < 2:
        return
    change = _compute_changes(states, firsts, lasts) / (lasts - firsts)[:, None]
    with np.errstate(all="ignore"):
        ratios = (change / _compute_changes(states, lasts, lasts + 1))[state_jumps]
    require(
        np.mean((ratios > 1 / ORDINARY_STEP_FACTOR) & (ratios < ORDINARY_STEP_FACTOR)) < 0.7,
        f"times such as {ts[lasts[0]]:g} repeat while the states go on, so they were rounded too "
        "far; give the step between the rows with dt=.",
    )
    require(
        2 * lasts.size < np.unique(ts).size,
        f"most times, such as {ts[lasts[0]]:g}, have several rows with other states, so a row is "
        "no snapshot; add a column that tells these rows apart, such as run, signal or x.",
    )
