"""Signals that lie in a file of their own, such as loads or sensors, at the times of a run."""

import collections
import dataclasses
import functools
import pathlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jopinf.data.layout import Layout
from jopinf.data.matching import aligned
from jopinf.data.trajectory import BEFORE, Trajectory, check_held
from jopinf.data.units import drop_unit, unit_in
from jopinf.errors import listing, notice, require, silence
from jopinf.io.arrays import from_arrays
from jopinf.io.choices import Choices, Unclear
from jopinf.io.columns import from_table, has_columns
from jopinf.io.contents import Contents
from jopinf.io.formats import survey
from jopinf.io.tables import Table
from jopinf.io.times import is_time_name

_GAP = re.compile(r"is empty|holds 'nan'|a missing value", re.IGNORECASE)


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
        names = [name or j for j, name in enumerate(first.names) if j not in first.words]
        times = [n for n in names if is_time_name(str(n)) or str(n) == str(self.choices.time)]
        has_clock = self.choices.time is not False and self.choices.dt is None
        has_clock &= not (first.stamps or first.step)
        return [name for name in names if name not in (times or names[:has_clock])]

    def has(self, name: Any) -> bool:
        return self.find(name) is not None

    def find(self, name: Any) -> str | None:
        """Return what the file calls a signal. One of the two names may end in a unit."""
        first, name = self.parts[0], str(name).removeprefix(f"{self.folder}/")
        if isinstance(first, Contents):
            return name if len(first.matching(name)) == 1 else None
        spellings = [name, f"inputs_{name}", f"outputs_{name}"]
        exact = (own for own in spellings if has_columns(first, (own,), ""))
        alike = [own for own in first.names if drop_unit(own) == drop_unit(name)]
        return next(exact, alike[0] if len(alike) == 1 else None)

    def check_units(self, names: Sequence[Any], layout: Layout) -> None:
        """Refuse signals whose unit is not the one that the layout has for them."""
        first, *_ = self.parts
        units: Any = first.units
        if isinstance(first, Table):
            units = dict(zip(first.names, units, strict=False))
        for name, wanted in zip(names, layout.columns, strict=False):
            own = self.find(name) or ""
            found = units.get(own) or unit_in(own)
            needed = layout.units.get(wanted) or unit_in(wanted)
            require(
                not (found and needed) or found == needed,
                f"{self}: {own!r} is in {found}, but the ROM has {wanted!r} in {needed}; convert "
                "its values.",
            )

    def read(self, names: Sequence[Any], time_unit: str = "") -> Trajectory:
        """Return signals as the states of a run, with its times in this unit if both are known."""
        names = [(self.find(name) or name) if isinstance(name, str) else name for name in names]
        runs = sorted((self._read(part, names) for part in self.parts), key=lambda run: run.ts[0])
        # A restart repeats the times since the last saved step, and its values count.
        ends = [*(run.ts[0] for run in runs[1:]), np.inf]
        kept = [run.ts < end for run, end in zip(runs, ends, strict=True)]
        ts, states = (
            np.concatenate([getattr(run, part)[own] for run, own in zip(runs, kept, strict=True)])
            for part in ("ts", "states")
        )
        run = Trajectory(ts, states, layout=runs[0].layout)
        unit = time_unit or run.layout.time_unit
        return aligned(run, dataclasses.replace(run.layout, time_unit=unit), str(self))

    def _read(self, part: Contents | Table, names: list[Any]) -> Trajectory:
        # As inputs, the signals may be arrays of any width, and keep their names and units.
        choices = dataclasses.replace(self.choices, states=names[-1:], inputs=names)
        if self.has_gaps and isinstance(part, Table):
            faults = {j: text for j, text in part.faults.items() if not _GAP.search(text)}
            part = dataclasses.replace(part, faults=faults)
        try:
            found = (from_table if isinstance(part, Table) else from_arrays)(part, choices)  # type: ignore[arg-type]
            own, values = found["layout"], np.asarray(found["inputs"], float)
            layout = Layout(own.inputs, time_unit=own.time_unit, units=own.units)
            return Trajectory(found["ts"], values, layout=layout)
        except ValueError as error:
            contents = f" The file holds {part}." if isinstance(error, Unclear) else ""
            raise ValueError(f"{self}: {error}{contents}") from None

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
    signal: Trajectory, ts: Float[np.ndarray, " k"], held: Any, label: str, is_input: bool
) -> Float[np.ndarray, " k"]:
    """Return one signal at the times of a run. `held` says what it does between its own times."""
    own, values = signal.ts, np.ravel(signal.states)
    gaps = np.diff(own) if own.size > 1 else np.zeros(1)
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
    units = dict(layout.units)
    for place, name in enumerate(names):
        if name not in sources:
            continue
        signal = sources[name].read([name], layout.time_unit)
        if like is not None and name in getattr(like, role):
            sources[name].check_units([name], Layout((name,), units=like.units))
            signal = dataclasses.replace(
                signal, layout=dataclasses.replace(signal.layout, columns=(name,))
            )
        timing = (held[place] if np.ndim(held) else held) if role == "inputs" else False
        # The table's own name may end in a unit. Its folder stays, as it tells names apart.
        own = [name] if isinstance(name, str) and "/" in name and sources[name].folder else []
        own = own if len(own) == signal.states.shape[1] else [*signal.layout.columns]
        for j, values in reversed([*enumerate(signal.states.T)]):
            label = own[j] if own else f"{name}_{j}"
            one, where = Trajectory(signal.ts, values), f"{label!r} in {sources[name]}"
            columns.insert(place, match_times(one, run.ts, timing, where, role == "inputs"))
            labels.insert(place, label)
        units |= signal.layout.units
        layout = dataclasses.replace(layout, time_unit=layout.time_unit or signal.layout.time_unit)
    named: Any = {role: tuple(labels)}
    stacked: Any = {role: np.column_stack(columns)}
    return dataclasses.replace(
        run, **stacked, layout=dataclasses.replace(layout, **named, units=units)
    )
