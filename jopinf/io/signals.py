"""Inputs and outputs that lie in a file of their own, such as a table of loads or of sensors.

`reading` uses this module for the option `table=` and for OpenFOAM's `postProcessing`, and
resamples the signals at the times of the snapshots. The commands also use `Signals` to read loads
and sensors at their own times.
"""

import collections
import dataclasses
import functools
import itertools
import pathlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.data.layout import Layout
from jopinf.data.name_matching import Arrangement, find_conversion
from jopinf.data.run_alignment import express_times
from jopinf.data.time_names import is_time_name
from jopinf.data.trajectory import BEFORE, Trajectory, are_steps, check_held, get_jumps
from jopinf.errors import format_list, notice, require, silence
from jopinf.io.arrays import interpret_arrays
from jopinf.io.choices import Choices, UnclearFileError
from jopinf.io.column_names import find_columns
from jopinf.io.columns import interpret_table
from jopinf.io.contents import Contents
from jopinf.io.events import check_order
from jopinf.io.formats import read_file
from jopinf.io.tables import Table

# This matches those messages in `Table.faults` that describe a missing value.
_GAP = re.compile(r"is empty|holds 'nan'|a missing value", re.IGNORECASE)


class Readings(NamedTuple):
    """Samples of signals at their own times.

    Attributes:
        ts: The times, which never decrease. A time that repeats marks a jump.
        values: The samples, with a column for each signal.
        layout: The names and the units of the columns, and the unit of the times.
    """

    ts: Float[np.ndarray, " k"]
    values: Float[np.ndarray, "k m"]
    layout: Layout

    def merge_repeats(self) -> "Readings":
        """Return the samples with only the last of each time."""
        is_last = np.append(np.diff(self.ts) > 0, True)
        return Readings(self.ts[is_last], self.values[is_last], self.layout)


def find_names(contents: Contents | Table, names: Sequence[str], role: str) -> list[str | None]:
    """Return the file's own spelling of each name, or None if it has no single match."""
    if isinstance(contents, Table):
        return find_columns(contents, names, role)
    return [name if len(contents.find_matches(name)) == 1 else None for name in names]


@dataclasses.dataclass(frozen=True)
class Signals:
    """The named signals in a file, or in the files into which restarts have split one table.

    Attributes:
        files: The files, which all hold the same signals.
        choices: The user's options for the times.
        decimal: The decimal mark of a text table, or None to infer it.
        folder: The folder of an OpenFOAM function object, which may precede a signal's name as in
            "forces/total_x". It is empty for other tables.
        has_gaps: Whether a cell may be empty or NaN, as where a sensor failed.
    """

    files: Sequence[pathlib.Path]
    choices: Choices = Choices()  # noqa: RUF009 (frozen)
    decimal: str | None = None
    folder: str = ""
    has_gaps: bool = False

    @functools.cached_property
    def file_contents(self) -> list[Contents | Table]:
        """The contents of each file, which are read on first use."""
        parts = [read_file(file, self.decimal) for file in self.files]
        return [
            _name_probes(contents, self.files[0].stem) if self.folder else contents
            for contents in parts
        ]

    @property
    def names(self) -> list[Any]:
        """The names of the signals, without the times. An unnamed column has its number."""
        first, *_ = self.file_contents
        if isinstance(first, Contents):
            return [
                n for n in first.visible if not (first.is_time_array(n) or n == self.choices.time)
            ]
        names = [name or j for j, name in enumerate(first.names) if j not in first.texts]
        times = [n for n in names if is_time_name(str(n)) or str(n) == str(self.choices.time)]
        has_step = self.choices.dt is not None or first.step
        if not (times or self.choices.time is False or has_step or first.stamps):
            # Nothing else gives the times, so the first column must hold them.
            times = names[:1]
        return [name for name in names if name not in times]

    def has(self, name: Any) -> bool:
        """Return whether exactly one signal of the file matches a name."""
        return self.find(name) is not None

    def find(self, name: Any) -> str | None:
        """Return the file's own spelling of a signal's name, or None if it has no single match."""
        names = [str(name).removeprefix(f"{self.folder}/")]
        matches = (
            find_names(self.file_contents[0], names, role)[0] for role in ("inputs", "outputs")
        )
        return next(filter(None, matches), None)

    def read(self, names: Sequence[Any], like: Layout = Layout()) -> Readings:
        """Read the named signals from all files, in the order of their times.

        The times are converted to the unit of time of `like`, and the values to the units of its
        columns if it has one for each signal.
        """
        names = [(self.find(name) or name) if isinstance(name, str) else name for name in names]
        stretches = [self._read(contents, names) for contents in self.file_contents]
        stretches.sort(key=lambda stretch: stretch.ts[0])
        # A restart repeats the times since the last saved step, and its values replace the old.
        ends = [*(stretch.ts[0] for stretch in stretches[1:]), np.inf]
        valid_rows = [
            (stretch, stretch.ts < end) for stretch, end in zip(stretches, ends, strict=True)
        ]
        ts = np.concatenate([stretch.ts[rows] for stretch, rows in valid_rows])
        values = np.vstack([stretch.values[rows] for stretch, rows in valid_rows])
        layout = stretches[0].layout
        if layout.time_unit and like.time_unit:
            ts = express_times(ts, layout.time_unit, like.time_unit, str(self))
        if len(layout.columns) == len(like.columns) > 0:
            conversion = find_conversion(layout, like, None, f"columns of {self}")
            values = Arrangement(conversion=conversion).apply(values, 1)
            layout = dataclasses.replace(layout, columns=like.columns, units=like.units)
        return Readings(ts, values, layout)

    def _read(self, contents: Contents | Table, names: list[Any]) -> Readings:
        """Read the named signals from the contents of one file."""
        # The signals are read as inputs, which may have any width and keep their names and units.
        # The last one also stands in for the states, which a run must have.
        choices = dataclasses.replace(self.choices, states=names[-1:], inputs=names)
        if isinstance(contents, Table):
            faults = {
                j: t for j, t in contents.faults.items() if not (self.has_gaps and _GAP.search(t))
            }
            contents = dataclasses.replace(contents, faults=faults)
            choices = dataclasses.replace(choices, params=[])
        try:
            if isinstance(contents, Table):
                arguments = interpret_table(contents, choices)
            else:
                arguments = interpret_arrays(contents, choices)
            check_order(arguments["ts"])
        except ValueError as error:
            summary = f" The file holds {contents}." if isinstance(error, UnclearFileError) else ""
            raise ValueError(f"{self}: {error}{summary}") from None
        run_layout = arguments["layout"]
        layout = Layout(run_layout.inputs, time_unit=run_layout.time_unit, units=run_layout.units)
        return Readings(arguments["ts"], np.asarray(arguments["inputs"], float), layout)

    def __str__(self) -> str:
        return str(self.files[0])


def _name_probes(table: Any, field: str) -> Any:
    """Name the columns of OpenFOAM's probes, which have numbers or nothing, after their field."""
    if not isinstance(table, Table) or any(name and not name.isdigit() for name in table.names[1:]):
        return table
    names = ["Time", *(f"{field}_{j}" for j in range(len(table.names) - 1))]
    return dataclasses.replace(table, names=names)


def list_post_processing(case: pathlib.Path) -> list[Signals]:
    """List the tables that OpenFOAM's function objects have written for a case.

    Each lies in `postProcessing/FOLDER/START_TIME/FILE`, with a start time for each restart.
    """
    tables = collections.defaultdict(list)
    for file in sorted((case / "postProcessing").rglob("*")):
        if file.is_file() and file.suffix in ("", ".dat", ".csv"):
            tables[file.parents[1].name, file.name].append(file)

    def is_readable(signals: Signals) -> bool:
        try:
            with silence():
                return all(isinstance(contents, Table) for contents in signals.file_contents)
        except ValueError:
            # Function objects also write files that are not tables.
            return False

    return [
        *filter(is_readable, (Signals(files, folder=name) for (name, _), files in tables.items()))
    ]


def find_table(name: Any, tables: Sequence[Signals]) -> Signals | None:
    """Return the table that holds a signal, or None. Raise `ValueError` if several hold it."""
    holders = [table for table in tables if table.has(name)]
    remedy = f"put its folder first, as in {holders[0].folder}/{name}" if holders else ""
    require(
        len(holders) < 2,
        f"{name!r} is in {format_list(holders)}; "
        + (f"{remedy}." if holders and holders[0].folder else "give only one of these tables."),
    )
    return holders[0] if holders else None


def match_times(
    signal: Readings, ts: Float[np.ndarray, " k"], held: Any, label: str, is_input: bool
) -> Float[np.ndarray, " k"]:
    """Resample one signal at the times of a run, which the signal must cover.

    Args:
        signal: The signal, with a single column of values.
        ts: The times of the run.
        held: True if each value holds until the next, "before" if it acts over the step that ends
            at its time, and False or None to interpolate linearly.
        label: The description of the signal in messages.
        is_input: Whether to warn if the resampling loses changes of the signal, or interpolates
            between sparse values while `held` is None.
    """
    signal_ts, values = signal.ts, np.ravel(signal.values)
    gaps = np.diff(np.unique(signal_ts)) if np.ptp(signal_ts) else np.zeros(1)
    # Files round their times, often to six digits, so nearly equal times are taken as equal.
    nearest = signal_ts[np.searchsorted((signal_ts[1:] + signal_ts[:-1]) / 2, ts)]
    is_same_time = np.abs(nearest - ts) <= min(1e-5 * np.abs(ts).max(), gaps.min() / 4)
    times, (hold,) = np.where(is_same_time, nearest, ts), check_held(held or False, 1)
    # A solver writes its first row only after one step, so the signal may start that much later.
    step = 1.001 * np.diff(ts).max(initial=0)
    earliest = -np.inf if hold == BEFORE else signal_ts[0] - min(1.001 * gaps[0], step)
    require(
        earliest <= times[0] and (times[-1] <= signal_ts[-1] or hold is True),
        f"{label} goes from t = {signal_ts[0]:g} to {signal_ts[-1]:g}, but the run from "
        f"{ts[0]:g} to {ts[-1]:g}; give a table that covers the run, on the same clock.",
    )

    def sample(knots: np.ndarray, levels: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if not hold:
            return np.interp(targets, knots, levels)
        rows = np.searchsorted(knots, targets, "right") - 1
        rows = np.searchsorted(knots, targets) if hold == BEFORE else rows
        return levels[rows.clip(0, knots.size - 1)]

    sampled = sample(signal_ts, values, times)
    inside = (signal_ts > times[0]) & (signal_ts < times[-1])
    # The value before a jump has no time of its own, so it is not compared.
    inside &= np.append(np.diff(signal_ts) > 0, True)
    lost_detail = np.abs(sample(times, sampled, signal_ts[inside]) - values[inside]).max(initial=0)
    if is_input and lost_detail > 0.1 * np.ptp(values):
        notice(
            f"{label} changes between the snapshots, and only its values at their times are used; "
            "save the states more often, or say how it holds with held=True."
        )
    elif is_input and held is None and signal_ts.size < ts.size and np.ptp(values):
        notice(
            f"{label} has fewer times than the run, and was joined by straight lines; pass "
            "held=True if each value holds until the next."
        )
    return sampled


def add_signals(
    run: Trajectory,
    role: str,
    names: Sequence[Any],
    sources: dict[Any, Signals],
    held: Any,
    like: Layout | None,
) -> Trajectory:
    """Return the run with signals from other tables added to its inputs or its outputs.

    Args:
        run: The run, which has those of the signals that its own file holds.
        role: "inputs" or "outputs".
        names: All signals of the role, in the order that the result is to have.
        sources: The table of each name that the run's own file does not supply.
        held: The user's `held`, for all inputs or as a list with an item for each name.
        like: The layout to whose units the signals are converted, or None.
    """
    own_values, layout = getattr(run, role), run.layout
    columns = [] if own_values is None else list(own_values.T)
    labels = [*(getattr(layout, role) or (f"{role}_{j}" for j in range(len(columns))))]
    units, jumps = dict(layout.units), np.zeros(0)
    # One name may stand for several columns, so the position among the columns is counted apart.
    position, own_names = 0, [name for name in names if name not in sources]
    for number, name in enumerate(names):
        if name not in sources:
            position += _count_columns(name, labels[position:], own_names)
            continue
        columns_like = (name,) if like is not None and name in getattr(like, role) else ()
        target_layout = Layout(
            columns_like, time_unit=layout.time_unit, units=like.units if like else {}
        )
        signal = sources[name].read([name], target_layout)
        if role == "inputs":
            is_jump = (np.diff(signal.ts) == 0) & np.diff(signal.values, axis=0).any(1)
            jumps = np.r_[jumps, signal.ts[1:][is_jump]]
        hold = (held[number] if np.ndim(held) else held) if role == "inputs" else False
        # The label is the table's own name, which may end in a unit. A name that the user gave with
        # its folder is kept, since the folder tells it from others.
        has_folder = isinstance(name, str) and "/" in name and sources[name].folder
        is_single = signal.values.shape[1] == 1
        column_names = [name] if has_folder and is_single else [*signal.layout.columns]
        for j, values in reversed([*enumerate(signal.values.T)]):
            label = column_names[j] if column_names else f"{name}_{j}"
            column, description = signal._replace(values=values), f"{label!r} in {sources[name]}"
            columns.insert(
                position, match_times(column, run.ts, hold, description, role == "inputs")
            )
            labels.insert(position, label)
        position += signal.values.shape[1]
        units |= {n: unit for n, unit in signal.layout.units.items() if n in signal.layout.columns}
        layout = dataclasses.replace(layout, time_unit=layout.time_unit or signal.layout.time_unit)
    layout_changes: Any = {role: tuple(labels)}
    run_changes: Any = {role: np.column_stack(columns)}
    # The value of `held` that the run's own events gave does not apply to the added inputs.
    if role == "inputs":
        run_changes["held"] = None
    if (jumps := jumps[(jumps > run.ts[0]) & (jumps <= run.ts[-1])]).size:
        # A snapshot has the value after its jump, so the step before it is usable only if the
        # inputs are held. Otherwise the jump is put between the snapshots, where `fit` splits the
        # run.
        steps = np.searchsorted(run.ts, jumps - 1e-3 * np.diff(run.ts).min()).clip(1, len(run) - 1)
        middles = (run.ts[steps - 1] + run.ts[steps]) / 2
        inputs_hold = (
            all(check_held(held, len(columns))) if held else are_steps(run_changes[role]).all()
        )
        run_changes["jumps"] = np.r_[get_jumps(run), run.ts[steps] if inputs_hold else middles]
    return dataclasses.replace(
        run, **run_changes, layout=dataclasses.replace(layout, **layout_changes, units=units)
    )


def _count_columns(name: Any, labels: Sequence[str], names: Sequence[Any]) -> int:
    """Count the leading labels that belong to one of `names`, such as `P[1]` and `P[2]` to `P`."""
    if name == names[-1]:
        return len(labels)
    element = re.compile(rf"{re.escape(str(name))}(\[[\d, ]+\]|_\d+)")
    elements = itertools.takewhile(
        lambda label: element.fullmatch(label) and label not in names, labels
    )
    return max(1, len(list(elements)))
