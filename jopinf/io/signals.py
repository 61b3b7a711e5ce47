"""Signals that lie in a file of their own, such as loads or sensors, at the times of a run."""

import collections
import dataclasses
import functools
import pathlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.data.layout import Layout
from jopinf.data.matching import express_times
from jopinf.data.names import Arrangement, find_conversion
from jopinf.data.trajectory import BEFORE, Trajectory, are_steps, check_held, jumps_in
from jopinf.errors import listing, notice, require, silence
from jopinf.io.arrays import from_arrays
from jopinf.io.choices import Choices, Unclear
from jopinf.io.column_names import find_columns
from jopinf.io.columns import from_table
from jopinf.io.contents import Contents
from jopinf.io.events import check_order
from jopinf.io.formats import survey
from jopinf.io.tables import Table
from jopinf.io.times import is_time_name

_GAP = re.compile(r"is empty|holds 'nan'|a missing value", re.IGNORECASE)


class Readings(NamedTuple):
    """Signals at their own times. At a time that repeats, they jump."""

    ts: Float[np.ndarray, " k"]
    values: Float[np.ndarray, "k m"]
    layout: Layout

    def merge_repeats(self) -> "Readings":
        """Return the samples with only the last of each time."""
        is_last = np.append(np.diff(self.ts) > 0, True)
        return Readings(self.ts[is_last], self.values[is_last], self.layout)


def find_names(contents: Contents | Table, names: Sequence[str], role: str) -> list[str | None]:
    """Return what a file calls each name; None for one that it lacks, or has several times."""
    if isinstance(contents, Table):
        return find_columns(contents, names, role)
    return [name if len(contents.matching(name)) == 1 else None for name in names]


@dataclasses.dataclass(frozen=True)
class Signals:
    """The named signals of a file, or of the files of one table that a restart has split.

    Attributes:
        choices: What the user said about the times.
        folder: A name that may stand before that of a signal, as in "forces/total_x".
        has_gaps: Whether a cell may be empty or NaN, as where a sensor failed.
    """

    files: Sequence[pathlib.Path]
    choices: Choices = Choices()  # noqa: RUF009 (frozen)
    decimal: str | None = None
    folder: str = ""
    has_gaps: bool = False

    @functools.cached_property
    def parts(self) -> list[Contents | Table]:
        parts = [survey(file, self.decimal) for file in self.files]
        return [_name_probes(part, self.files[0].stem) if self.folder else part for part in parts]

    @property
    def names(self) -> list[Any]:
        """The signals, without the times. A column without a name has its number."""
        first, *_ = self.parts
        if isinstance(first, Contents):
            return [n for n in first.visible if not (first.is_clock(n) or n == self.choices.time)]
        names = [name or j for j, name in enumerate(first.names) if j not in first.texts]
        times = [n for n in names if is_time_name(str(n)) or str(n) == str(self.choices.time)]
        has_clock = self.choices.time is not False and self.choices.dt is None
        has_clock &= not (first.stamps or first.step)
        return [name for name in names if name not in (times or names[:has_clock])]

    def has(self, name: Any) -> bool:
        return self.find(name) is not None

    def find(self, name: Any) -> str | None:
        """Return what the file calls a signal."""
        names = [str(name).removeprefix(f"{self.folder}/")]
        found = (find_names(self.parts[0], names, role)[0] for role in ("inputs", "outputs"))
        return next(filter(None, found), None)

    def read(self, names: Sequence[Any], like: Layout = Layout()) -> Readings:
        """Return signals in the unit of time of a layout, and in the units of its columns."""
        names = [(self.find(name) or name) if isinstance(name, str) else name for name in names]
        parts = sorted((self._read(part, names) for part in self.parts), key=lambda one: one.ts[0])
        # A restart repeats the times since the last saved step, and its values count.
        ends = [*(part.ts[0] for part in parts[1:]), np.inf]
        kept = [(part, part.ts < end) for part, end in zip(parts, ends, strict=True)]
        ts = np.concatenate([part.ts[rows] for part, rows in kept])
        values, layout = np.vstack([part.values[rows] for part, rows in kept]), parts[0].layout
        if layout.time_unit and like.time_unit:
            ts = express_times(ts, layout.time_unit, like.time_unit, str(self))
        if len(layout.columns) == len(like.columns) > 0:
            conversion = find_conversion(layout, like, None, f"columns of {self}")
            values = Arrangement(conversion=conversion).apply(values, 1)
            layout = dataclasses.replace(layout, columns=like.columns, units=like.units)
        return Readings(ts, values, layout)

    def _read(self, part: Contents | Table, names: list[Any]) -> Readings:
        # As inputs, the signals may be arrays of any width, and keep their names and units.
        choices = dataclasses.replace(self.choices, states=names[-1:], inputs=names)
        if isinstance(part, Table):
            faults = {
                j: t for j, t in part.faults.items() if not (self.has_gaps and _GAP.search(t))
            }
            part = dataclasses.replace(part, faults=faults)
            choices = dataclasses.replace(choices, params=[])
        try:
            found = (from_table if isinstance(part, Table) else from_arrays)(part, choices)  # type: ignore[arg-type]
            check_order(found["ts"])
        except ValueError as error:
            contents = f" The file holds {part}." if isinstance(error, Unclear) else ""
            raise ValueError(f"{self}: {error}{contents}") from None
        own = found["layout"]
        layout = Layout(own.inputs, time_unit=own.time_unit, units=own.units)
        return Readings(found["ts"], np.asarray(found["inputs"], float), layout)

    def __str__(self) -> str:
        return str(self.files[0])


def _name_probes(table: Any, field: str) -> Any:
    """Name the columns of OpenFOAM's probes, which have numbers or nothing, after their field."""
    if not isinstance(table, Table) or any(name and not name.isdigit() for name in table.names[1:]):
        return table
    names = ["Time", *(f"{field}_{j}" for j in range(len(table.names) - 1))]
    return dataclasses.replace(table, names=names)


def list_post_processing(case: pathlib.Path) -> list[Signals]:
    """List the tables that OpenFOAM's function objects have written for a case."""
    tables = collections.defaultdict(list)
    for file in sorted((case / "postProcessing").rglob("*")):
        if file.is_file() and file.suffix in ("", ".dat", ".csv"):
            tables[file.parents[1].name, file.name].append(file)

    def is_readable(signals: Signals) -> bool:
        try:
            with silence():
                return all(isinstance(part, Table) for part in signals.parts)
        except ValueError:  # Function objects write much else.
            return False

    return [*filter(is_readable, (Signals(own, folder=name) for (name, _), own in tables.items()))]


def find_table(name: Any, tables: Sequence[Signals]) -> Signals | None:
    holders = [table for table in tables if table.has(name)]
    remedy = f"put its folder first, as in {holders[0].folder}/{name}" if holders else ""
    require(
        len(holders) < 2,
        f"{name!r} is in {listing(holders)}; "
        + (f"{remedy}." if holders and holders[0].folder else "give only one of these tables."),
    )
    return holders[0] if holders else None


def match_times(
    signal: Readings, ts: Float[np.ndarray, " k"], held: Any, label: str, is_input: bool
) -> Float[np.ndarray, " k"]:
    """Return one signal at the times of a run. `held` says what it does between its own times."""
    own, values = signal.ts, np.ravel(signal.values)
    gaps = np.diff(np.unique(own)) if np.ptp(own) else np.zeros(1)
    # Files round their times, often to six digits.
    nearest = own[np.searchsorted((own[1:] + own[:-1]) / 2, ts)]
    is_same = np.abs(nearest - ts) <= min(1e-5 * np.abs(ts).max(), gaps.min() / 4)
    times, (timing,) = np.where(is_same, nearest, ts), check_held(held or False, 1)
    # A solver writes its first row only after one step.
    step = 1.001 * np.diff(ts).max(initial=0)
    first = -np.inf if timing == BEFORE else own[0] - min(1.001 * gaps[0], step)
    require(
        first <= times[0] and (times[-1] <= own[-1] or timing is True),
        f"{label} goes from t = {own[0]:g} to {own[-1]:g}, but the run from {ts[0]:g} to "
        f"{ts[-1]:g}; give a table that covers the run, on the same clock.",
    )

    def sample(knots: np.ndarray, levels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        if not timing:
            return np.interp(wanted, knots, levels)
        rows = np.searchsorted(knots, wanted, "right") - 1
        rows = np.searchsorted(knots, wanted) if timing == BEFORE else rows
        return levels[rows.clip(0, knots.size - 1)]

    sampled, inside = sample(own, values, times), (own > times[0]) & (own < times[-1])
    inside &= np.append(np.diff(own) > 0, True)  # The value before a jump has no time of its own.
    lost = np.abs(sample(times, sampled, own[inside]) - values[inside]).max(initial=0)
    if is_input and lost > 0.1 * np.ptp(values):
        notice(
            f"{label} changes between the snapshots, and only its values at their times are used; "
            "save the states more often, or say how it holds with held=True."
        )
    elif is_input and held is None and own.size < ts.size and np.ptp(values):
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
    """Give a run the inputs or outputs `names`: its own, and those that `sources` hold."""
    present, layout = getattr(run, role), run.layout
    columns = [] if present is None else list(present.T)
    labels = [*(getattr(layout, role) or (f"{role}_{j}" for j in range(len(columns))))]
    units, jumps = dict(layout.units), np.zeros(0)
    for place, name in enumerate(names):
        if name not in sources:
            continue
        columns_like = (name,) if like is not None and name in getattr(like, role) else ()
        wanted = Layout(columns_like, time_unit=layout.time_unit, units=like.units if like else {})
        signal = sources[name].read([name], wanted)
        if role == "inputs":
            is_jump = (np.diff(signal.ts) == 0) & np.diff(signal.values, axis=0).any(1)
            jumps = np.r_[jumps, signal.ts[1:][is_jump]]
        timing = (held[place] if np.ndim(held) else held) if role == "inputs" else False
        # The table's own name may end in a unit. Its folder stays, as it tells names apart.
        own = [name] if isinstance(name, str) and "/" in name and sources[name].folder else []
        own = own if len(own) == signal.values.shape[1] else [*signal.layout.columns]
        for j, values in reversed([*enumerate(signal.values.T)]):
            label = own[j] if own else f"{name}_{j}"
            one, where = signal._replace(values=values), f"{label!r} in {sources[name]}"
            columns.insert(place, match_times(one, run.ts, timing, where, role == "inputs"))
            labels.insert(place, label)
        units |= {n: unit for n, unit in signal.layout.units.items() if n in signal.layout.columns}
        layout = dataclasses.replace(layout, time_unit=layout.time_unit or signal.layout.time_unit)
    named: Any = {role: tuple(labels)}
    stacked: Any = {role: np.column_stack(columns)}
    if role == "inputs":  # What the run's own events said of its inputs no longer covers them all.
        stacked["held"] = None
    if (jumps := jumps[(jumps > run.ts[0]) & (jumps <= run.ts[-1])]).size:
        # A snapshot has the value after its jump, so the step before is usable only if inputs hold.
        steps = np.searchsorted(run.ts, jumps - 1e-3 * np.diff(run.ts).min()).clip(1, len(run) - 1)
        middles = (run.ts[steps - 1] + run.ts[steps]) / 2
        holds = all(check_held(held, len(columns))) if held else are_steps(stacked[role]).all()
        stacked["jumps"] = np.r_[jumps_in(run), run.ts[steps] if holds else middles]
    return dataclasses.replace(
        run, **stacked, layout=dataclasses.replace(layout, **named, units=units)
    )
