"""Files as runs."""

import collections
import dataclasses
import functools
import glob
import itertools
import math
import pathlib
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jopinf.data.layout import Layout
from jopinf.data.matching import agreeing, aligned
from jopinf.data.rounding import increases
from jopinf.data.trajectory import Trajectory, jumps_in, real
from jopinf.errors import MissingFile, notice, one_of, require, silence
from jopinf.io import foam
from jopinf.io.arrays import from_arrays
from jopinf.io.atomic import Path
from jopinf.io.choices import Choices, Unclear, listed
from jopinf.io.columns import from_table
from jopinf.io.contents import Contents, Lazy, gathered, is_stepped
from jopinf.io.ensembles import members
from jopinf.io.events import merge_events
from jopinf.io.formats import survey
from jopinf.io.modelica import choose_varied_params
from jopinf.io.points import by_point
from jopinf.io.series import folded, from_steps, numbers_in
from jopinf.io.signals import Signals, add_signals, find_names, find_table, list_post_processing
from jopinf.io.stacks import find_clock, join_signals, split_runs
from jopinf.io.tables import Table
from jopinf.io.times import is_time_name

Source = Path | Sequence[Path]


def read(
    path: Source,
    *,
    states: Any = None,
    time: Any = None,
    dt: float | None = None,
    time_axis: int | None = None,
    params: Any = None,
    inputs: Any = None,
    outputs: Any = None,
    derivatives: Any = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    held: Any = None,
    run: int | None = None,
    run_axis: int | bool | None = None,
    like: Layout | None = None,
    table: Source | None = None,
) -> Trajectory:
    """Read a run from a file, a solver's case folder, or a series with one file for each time.

    Options are needed only where a file can be read in more than one way; the error then lists what
    it holds. Arrays and fields are chosen by name. Columns are chosen by name, by number from 0, or
    by a range such as "1:8". Several go in a list.

    Args:
        path: The file or folder; or a series, as a list of files or a pattern like "u_*.vtu".
        states: The states. Several arrays are stacked as the variables of one state.
        time: The times; False if the file has none, whatever it seems to hold.
        dt: The time step of a file without times.
        time_axis: The axis of the states that is time.
        params: The parameters in the file, or their values.
        inputs: The inputs.
        outputs: Quantities of interest.
        derivatives: The time derivatives of the states.
        decimal: The decimal mark of a text table, "." or ",".
        day_first: Whether a date such as 01/02/2024 begins with its day.
        held: As in `Trajectory`.
        run: Which to read, if the file holds several.
        run_axis: The axis of the states that counts runs; False if the file holds only one. With 0,
            tables or groups that share one clock are runs, and not the signals of one.
        like: A ROM's or another run's `layout`, whose names choose and order what is read.
        table: Another file, or a list of them, that holds the `inputs` or `outputs`. They are
            matched by time. An OpenFOAM case's `postProcessing` is searched without this.
    """
    choices = Choices(
        states, time, dt, time_axis, params, inputs, outputs, derivatives, run_axis, day_first
    )
    choices = dataclasses.replace(choices, wants_one=run is None)
    found = _Reader(choices, decimal, held, like, table).runs(path)
    require(
        run is not None or len(found) == 1,
        f"{path} holds {len(found)} runs; read them all with jopinf.read_runs, or one with run=. "
        "If they are parts of one run, pass run_axis=False.",
    )
    (only,) = _pick(found, [run or 0], path)
    return only


def read_runs(path: Source, *, runs: Any = None, **options: Any) -> list[Trajectory]:
    """Read the runs of a file that holds many, or of the files that match a pattern.

    Args:
        path: As in `read`.
        runs: Their numbers, or a slice; by default all.
        options: As in `read`.
    """
    settings = [options.pop(name, None) for name in ("decimal", "held", "like", "table")]
    found = _Reader(Choices(**options), *settings).runs(path)
    every = range(len(found))
    numbers = every if runs is None else every[runs] if isinstance(runs, slice) else listed(runs)
    return _pick(found, numbers, path)


def _pick(found: list[Callable[[], Trajectory]], numbers: Any, path: Source) -> list[Trajectory]:
    require(
        len(numbers) and all(-len(found) <= number < len(found) for number in numbers),
        f"{path} holds {len(found)} runs, so it has none at {list(numbers)}; count from 0.",
    )
    return [found[number]() for number in numbers]


def files_of(path: Source) -> list[pathlib.Path]:
    """The files that a name, a pattern or a list stands for, in the order of their numbers."""
    if isinstance(path, list | tuple):
        names = [str(name) for name in path]
    elif pathlib.Path(name := str(path)).exists() or not any(mark in name for mark in "*?["):
        return [pathlib.Path(name)]
    else:
        names = sorted(glob.glob(name))
    if not names:
        raise MissingFile(f"no file matches {path}; check the path.")
    numbers = numbers_in(names)
    order = range(len(names)) if numbers is None else np.argsort(numbers)
    return [pathlib.Path(names[i]) for i in order]


def sources_of(files: Sequence[pathlib.Path], decimal: str | None) -> list[Source]:
    """Return the files, with those that a shell has listed from one series together again."""
    groups = collections.defaultdict(list)
    for file in files:
        groups[file.parent, re.sub(r"[\d.]+(?=\D*$)", "", file.stem), file.suffix].append(file)
    series: dict[pathlib.Path, Source] = {}
    for first, *others in groups.values():
        with warnings.catch_warnings(action="ignore"):  # The first file is read again.
            found = contents_of(first, decimal) if others and first.is_file() else None
        if not isinstance(found, Contents) or found.clocks(found.dense):
            continue
        has_time_axis = any(map(is_time_name, itertools.chain(*found.axis_names.values())))
        if found.places or has_time_axis:
            series |= {first: [first, *others]} | {other: [] for other in others}
        elif len(others) > 1:
            notice(
                f"took each of {first}, … for a run; if each is one time step, put a pattern such "
                "as 'u_*.npy' in quotes."
            )
    return [source for file in files if (source := series.get(file, file))]


def contents_of(path: Source, decimal: str | None = None, choices: Choices = Choices()) -> Any:
    """Return what a file or a series of snapshots holds; None if several files each hold times."""
    files, wanted = files_of(path), [str(n) for n in listed(choices.states) if n is not None]

    def load(i: int) -> Contents | Table:
        found = survey(files[i], decimal, wanted)
        if not isinstance(found, Table):
            return found
        with silence():
            has_runs = len(files) == 1 and split_runs(found, choices)[0] is not found
        return found if has_runs else _find_points(found, choices, len(files) > 1)

    first = load(0)
    if _is_snapshot(first, len(files) > 1, choices):
        labels = [str(file) for file in files]
        numbers = numbers_in(labels) if len(files) > 1 else np.zeros(1)
        has_time = isinstance(first, Contents) and any(map(first.is_clock, first.dense))
        require(
            numbers is not None or has_time or isinstance(path, list | tuple),
            f"the names that match {path} differ in more than one number, so their order in time "
            "is unclear; give a pattern for each run.",
        )

        def step(i: int) -> Contents:
            found = first if i == 0 else load(i)
            if not isinstance(found, Contents):
                raise ValueError(f"{files[i]} is no snapshot; leave it out.")
            return found

        return from_steps(step, labels, numbers)
    if len(files) == 1 or not isinstance(first, Table) or choices.run_axis is not None:
        return first if len(files) == 1 else None
    tables = [first]
    for i in range(1, len(files)):
        if not (isinstance(table := load(i), Table) and join_signals([first, table], choices)):
            return None
        tables.append(table)
    if joined := join_signals(tables, choices):
        notice(
            f"took {len(files)} tables on one clock for the signals of one run; pass "
            "run_axis=0 if each is a run."
        )
    return joined


def _find_points(table: Table, choices: Choices, in_series: bool = False) -> Contents | Table:
    """Return a table's points, unless the user has named times that make each row a snapshot."""
    clock = None if choices.time is None else find_clock(table, choices)
    is_timed = clock is not None and increases(table.values[:, clock])
    if is_timed or (choices.time is False and not in_series):
        return table
    return by_point(table, in_series) or table


def _is_snapshot(found: Contents | Table, in_series: bool, choices: Choices) -> bool:
    if isinstance(found, Table) or any(map(is_stepped, found.arrays.values())):
        return False
    if found.places or not in_series:
        return bool(found.places) and not found.clocks(found.dense)
    timed = any(name == choices.time and a.size > 1 for name, a in found.dense.items())
    return choices.time_axis is None and not (timed or found.clocks(found.dense))


@dataclasses.dataclass(frozen=True)
class _Reader:
    choices: Choices
    decimal: str | None
    held: Any
    like: Layout | None
    table: Source | None = None

    def __post_init__(self) -> None:
        dt, decimal = self.choices.dt, self.decimal
        require(dt is None or 0 < dt < math.inf, f"dt must be a positive time step; found {dt}.")
        one_of("decimal", decimal, ".", ",", None)

    def runs(self, path: Source) -> list[Callable[[], Trajectory]]:
        """For each run, what reads it."""
        contents = contents_of(path, self.decimal, self.choices)
        if contents is None:
            params = self.choices.params
            if params is None and self.like is None:
                params = choose_varied_params(files_of(path))
            reader = dataclasses.replace(
                self, choices=dataclasses.replace(self.choices, params=params)
            )
            parts = [run() for file in files_of(path) for run in reader.runs(file)]
            return [lambda run=run: run for run in _joined(parts)]  # type: ignore[misc]
        if isinstance(contents, Contents) and str(self.choices.time).isdigit():
            contents = _as_table(contents, str(self.choices.time))
        label = f"{path[0]}, …" if isinstance(path, list | tuple) else str(path)
        split: Any = split_runs if isinstance(contents, Table) else members
        parts = _explained(label, contents, lambda: split(contents, self.choices))

        def read_part(part: Any) -> Trajectory:
            if isinstance(part, Table) and len(parts) > 1:
                part = _find_points(part, self.choices)
            return self._run(label, part if isinstance(part, Table) else folded(part))

        return [functools.partial(read_part, part) for part in parts]

    def _run(self, label: str, contents: Contents | Table) -> Trajectory:
        choices, params = self._settled(contents), self.choices.params
        given = params is not None and not all(isinstance(p, str) for p in listed(params))
        if given:
            choices = dataclasses.replace(
                choices, params=[] if isinstance(contents, Table) else None
            )
        elsewhere = self._find_elsewhere(label, contents)
        for role, (names, sources) in elsewhere.items():
            own: Any = {role: [name for name in names if name not in sources] or None}
            choices = dataclasses.replace(choices, **own)
        if given and isinstance(contents, Contents):
            contents.params = []

        def build() -> Trajectory:
            find: Any = from_table if isinstance(contents, Table) else from_arrays
            found = find(contents, choices)
            if isinstance(found["states"], Lazy):
                found["states"].check()
            found = merge_events(found)
            if given:
                found["params"] = params
                found["layout"] = dataclasses.replace(found["layout"], params=())
            run = Trajectory(**found)
            for role, (names, sources) in elsewhere.items():
                unasked: Any = {} if choices.named.get(role) else {role: None}
                run = dataclasses.replace(run, **unasked)
                run = add_signals(run, role, names, sources, self.held, self.like)
            return run if self.held is None else dataclasses.replace(run, held=self.held)

        run = _explained(label, contents, build)
        return run if self.like is None else aligned(run, self.like, label)

    def _find_elsewhere(
        self, label: str, contents: Contents | Table
    ) -> dict[str, tuple[list[Any], dict[Any, Signals]]]:
        """Return the names of the inputs and outputs of which other tables hold any, with those."""
        case, found = pathlib.Path(label), {}
        case = case.parent if case.suffix.lower() in (".foam", ".openfoam") else case
        paths = [] if self.table is None else listed(self.table)
        paths = [
            case / path if case.is_dir() and glob.glob(path, root_dir=case) else path
            for path in map(str, paths)
        ]
        tables = [Signals(files_of(path), decimal=self.decimal) for path in paths]
        for role in ("inputs", "outputs"):
            names = listed(self.choices.named.get(role, getattr(self.like, role, ())))
            sources = {name: table for name in names if (table := find_table(name, tables))}
            places = zip(names, find_names(contents, [*map(str, names)], role), strict=True)
            missing = [name for name, own in places if own is None and name not in sources]
            if missing and foam.is_case(case):
                written = list_post_processing(case)
                sources |= {name: table for name in missing if (table := find_table(name, written))}
            if len(tables) == 1 and role in self.choices.named:  # Numbers and ranges are its too.
                sources |= {name: tables[0] for name in missing if name not in sources}
            if sources:
                found[role] = names, sources
        if tables and not found:
            held = "; ".join(f"{table} holds {table.parts[0]}" for table in tables)
            raise ValueError(f"{held}; name what to take from there with inputs= or outputs=.")
        return found

    def _settled(self, contents: Contents | Table) -> Choices:
        """The choices, with the names in `like` for those that are open and that the file has."""
        if self.like is None:
            return self.choices
        names = {role: getattr(self.like, role) for role in ("inputs", "outputs", "params")}
        names["states"] = self.like.entries if isinstance(contents, Table) else self.like.names
        names = {role: own for role, own in names.items() if own and role not in self.choices.named}
        found = {role: find_names(contents, own, role) for role, own in names.items()}
        complete: Any = {role: own for role, own in found.items() if None not in own}
        return dataclasses.replace(self.choices, **complete)


def _explained(label: str, contents: Contents | Table, work: Callable[[], Any]) -> Any:
    """Name the file in any error, and what it holds in a question."""
    try:
        return work()
    except Unclear as unclear:
        unclear.args = (f"{label}: {unclear.question} The file holds {contents}.",)
        raise
    except ValueError as error:
        raise ValueError(str(error) if label in str(error) else f"{label}: {error}") from None


def _joined(runs: list[Trajectory]) -> list[Trajectory]:
    """One run if each goes on where the one before ended, as after restarts; else the runs."""
    with silence():  # Separate runs are returned as they were read.
        parts = sorted(agreeing(runs, None), key=lambda run: run.ts[0])
    first = parts[0]
    for i in range(1, len(parts)):
        end, run = parts[i - 1].ts[-1], parts[i]
        if run.ts[0] < end or run.ts[-1] == end or not np.array_equal(run.params, first.params):
            return runs
        parts[i] = run[1:] if run.ts[0] == end else run
    agreeing(runs, None)  # This warns of what the joining has converted.
    count, whole = sum(map(len, parts)), dict[str, Any]()
    for role in ("ts", "states", "inputs", "outputs", "derivatives"):
        if getattr(first, role) is not None:
            whole[role] = gathered((np.asarray(getattr(part, role)) for part in parts), count)
    if any(part.jumps is not None for part in parts):
        whole["jumps"] = np.concatenate([*map(jumps_in, parts)])
    return [dataclasses.replace(first, **whole)]


def _as_table(contents: Contents, time: str) -> Contents | Table:
    """A lone matrix is a table if a number says which of its columns holds the times."""
    arrays = list(contents.dense.values())
    if time in contents.arrays or len(arrays) != 1 or arrays[0].ndim != 2:
        return contents
    values = np.asarray(real(np.asarray(arrays[0]), "states"))
    return Table([""] * values.shape[1], values)


def split_spec(spec: str) -> tuple[str, str]:
    """The two parts of `FILE:NAME`; the name is empty for a plain `FILE`."""
    path, _, name = spec.rpartition(":")
    whole = pathlib.Path(spec).exists() or not path or path.lower().endswith(".xlsx")
    return (spec, "") if whole else (path, name)


def read_array(spec: str) -> Any:
    """The one array in `FILE`, or the one named in `FILE:NAME`. It may be sparse."""
    path, name = split_spec(spec)
    contents = survey(pathlib.Path(path))
    if isinstance(contents, Table):
        return contents.columns(range(len(contents.names))).squeeze()
    names = contents.matching(name) if name else list(contents.arrays.keys() - contents.hidden)
    require(len(names) == 1, f"{path} holds {contents}; name the one array to use as {path}:NAME.")
    array = contents.arrays[names[0]]
    return array if scipy.sparse.issparse(array) else np.asarray(array).squeeze()
