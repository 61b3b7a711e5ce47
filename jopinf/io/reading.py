"""The entry points `read` and `read_runs`, which turn files into `Trajectory` objects.

This module leads a file through the stages that the docstring of `jopinf.io` describes. It also
handles what spans several files: patterns, series of snapshots, and runs that a restart has split.
The commands use its helpers to inspect files and to read single arrays.
"""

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
from jopinf.data.rounded_times import is_increasing
from jopinf.data.run_alignment import align_run, align_runs
from jopinf.data.time_names import is_time_name
from jopinf.data.trajectory import Trajectory, as_real_array, get_jumps
from jopinf.errors import MissingFile, notice, require, require_one_of, silence
from jopinf.io import foam
from jopinf.io.array_runs import split_array_runs
from jopinf.io.arrays import interpret_arrays
from jopinf.io.atomic import Path
from jopinf.io.choices import Choices, UnclearFileError, as_list
from jopinf.io.columns import interpret_table
from jopinf.io.contents import Contents, LazyArray, concatenate_blocks, is_stepped
from jopinf.io.events import merge_events
from jopinf.io.formats import read_file
from jopinf.io.modelica import choose_varied_params
from jopinf.io.points import read_point_table
from jopinf.io.series import find_step_numbers, from_steps, merge_numbered_arrays
from jopinf.io.signals import Signals, add_signals, find_names, find_table, list_post_processing
from jopinf.io.table_runs import find_time_column, join_signals, split_table_runs
from jopinf.io.tables import Table

# A file, a case folder, a glob pattern, or a list of files.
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
    """Read one run from a file, a solver's case folder, or a series with one file for each time.

    The format is recognised by the file's content: NumPy, MATLAB, HDF5, NetCDF, text tables, Excel,
    and the results of Dymola and OpenModelica. The extra `mesh` adds OpenFOAM, VTK, EnSight, Exodus
    II and XDMF.

    Options are needed only where a file can be read in more than one way. The error then lists what
    the file holds. Arrays and fields are chosen by name. Columns are chosen by name, by number from
    0, or by a range such as `"1:8"`. To choose several, pass a list.

    Args:
        path: The file or the case folder, or several files as a list or as a pattern such as
            `"u_*.vtu"`. Several files may each hold one time step, one stretch of time (as after
            restarts), or different signals at the same times.
        states: The arrays or columns that hold the states. Several arrays become the variables of
            one state. By default the states are guessed from the names and shapes.
        time: The array or column that holds the times, or `False` to ignore anything in the file
            that looks like times. By default the times are found by a name such as `t` or `time`,
            or else as the only increasing vector or an increasing first column.
        dt: The time between snapshots, for a file without times. If the file has times, they must
            agree with `dt`, which then restores times that were rounded until they repeat.
        time_axis: The axis of the stored states along which time runs. Pass 1 for a table with a
            column for each time. By default the axis is found by its name or its length.
        params: The names of the parameters in the file, or the values of the parameters. By default
            these are the array or columns called `params` or `parameters`, or the values that the
            file marks as parameters.
        inputs: The arrays or columns that hold the inputs. By default these are the ones called
            `inputs`, if there are any.
        outputs: The arrays or columns that hold the quantities of interest. By default these are
            the ones called `outputs`, if there are any.
        derivatives: The arrays or columns that hold the time derivatives of the states. By default
            these are the ones called `derivatives`, or `der(x)` for each state `x`.
        decimal: The decimal mark of a text table, `"."` or `","`. By default it is inferred.
        day_first: Whether a date such as 01/02/2024 begins with its day. By default the order is
            inferred from the dates.
        held: How the inputs behave between their samples, as in `Trajectory`.
        run: The number of the run to read, from 0, if the file holds several.
        run_axis: The axis of the states that counts runs, or `False` if the file holds only one
            run. With 0, tables or groups that have the same times are taken for separate runs, and
            not for the signals of one run.
        like: The `layout` of a ROM or of another run. Its names choose what is read, and the result
            is put into its order and converted to its units.
        table: Another file, a pattern or a list of files, from which the named `inputs` and
            `outputs` are taken at the times of the snapshots. The folder `postProcessing` of an
            OpenFOAM case is searched even without this option.

    Returns:
        The run, with time as the first axis of its arrays. Its `layout` holds the names, the units
            and the mesh that the file gives. States of more than 32 MiB stay on the disk if the
            format allows it.

    Raises:
        FileNotFoundError: If the file does not exist, or no file matches the pattern. This error is
            also a `ValueError`.
        ValueError: If the file is empty, damaged or in an unsupported format, if it can be read in
            more than one way, if an option does not fit it, or if it holds several runs and `run`
            is not given.

    Warns:
        UserWarning: If a guess is uncertain, or if a part of the file is left out or converted.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> with open("rig.csv", "w") as file:
        ...     print("time,wall,core,heater", file=file)
        ...     print("0.0,20.0,20.0,5.0", file=file)
        ...     print("0.5,21.2,20.1,5.0", file=file)
        ...     print("1.0,22.1,20.4,2.5", file=file)
        >>> run = jopinf.read("rig.csv", inputs="heater")
        >>> run.ts.tolist()
        [0.0, 0.5, 1.0]
        >>> run.layout.names, run.states.shape, run.inputs.shape
        (('wall', 'core'), (3, 2), (3, 1))
    """
    choices = Choices(
        states, time, dt, time_axis, params, inputs, outputs, derivatives, run_axis, day_first
    )
    choices = dataclasses.replace(choices, wants_one=run is None)
    loaders = _Reader(choices, decimal, held, like, table).list_runs(path)
    require(
        run is not None or len(loaders) == 1,
        f"{path} holds {len(loaders)} runs; read them all with jopinf.read_runs, or one with run=. "
        "If they are parts of one run, pass run_axis=False.",
    )
    (trajectory,) = _read_selected(loaders, [run or 0], path)
    return trajectory


def read_runs(path: Source, *, runs: Any = None, **options: Any) -> list[Trajectory]:
    """Read the runs of a file that holds many, or of several files.

    A table is split into runs by a column such as `run` or `case`, by times that start again, or by
    a column that tells the rows of each time apart. Arrays are split along a dimension such as
    `member` or `run`, along that of a parameter, or along `run_axis`. Groups that each have their
    own times are runs too. A column or an array that has one value for each run, and differs
    between the runs, is taken for a parameter.

    Args:
        path: The file or the case folder, or several files as a list or a pattern, as in `read`.
        runs: The runs to read, as a number from 0, a list of numbers or a slice. By default all
            runs are read.
        **options: Any keyword arguments of `read` except `run`. They apply to every run.

    Returns:
        A list with one `Trajectory` for each chosen run.

    Raises:
        FileNotFoundError: If the file does not exist, or no file matches the pattern. This error is
            also a `ValueError`.
        ValueError: If a file cannot be read, as in `read`, or if `runs` chooses no run or one that
            does not exist.

    Warns:
        UserWarning: If a guess is uncertain, or if a part of a file is left out or converted.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> with open("sweep.csv", "w") as file:
        ...     print("run,rate,t,x", file=file)
        ...     for number, rate in enumerate([0.1, 0.2, 0.4]):
        ...         for t in range(5):
        ...             print(number, rate, t, (1 - rate) ** t, sep=",", file=file)
        >>> runs = jopinf.read_runs("sweep.csv", params="rate")
        >>> [run.params.tolist() for run in runs]
        [[0.1], [0.2], [0.4]]
        >>> runs[0].states.shape
        (5, 1)
    """
    decimal, held, like, table = (
        options.pop(name, None) for name in ("decimal", "held", "like", "table")
    )
    loaders = _Reader(Choices(**options), decimal, held, like, table).list_runs(path)
    all_numbers = range(len(loaders))
    if runs is None:
        return _read_selected(loaders, all_numbers, path)
    numbers = all_numbers[runs] if isinstance(runs, slice) else as_list(runs)
    return _read_selected(loaders, numbers, path)


def _read_selected(
    loaders: list[Callable[[], Trajectory]], numbers: Any, path: Source
) -> list[Trajectory]:
    """Call the loaders with these numbers, and return their runs."""
    require(
        len(numbers) and all(-len(loaders) <= number < len(loaders) for number in numbers),
        f"{path} holds {len(loaders)} runs, so it has none at {list(numbers)}; count from 0.",
    )
    return [loaders[number]() for number in numbers]


def list_files(path: Source) -> list[pathlib.Path]:
    """List the files that a name, a pattern or a list stands for.

    The files are sorted by the number in their names, if one number tells them apart. The name of
    an existing file is never taken for a pattern.
    """
    if isinstance(path, list | tuple):
        names = [str(name) for name in path]
    elif pathlib.Path(name := str(path)).exists() or not any(mark in name for mark in "*?["):
        return [pathlib.Path(name)]
    else:
        names = sorted(glob.glob(name))
    if not names:
        raise MissingFile(f"no file matches {path}; check the path.")
    numbers = find_step_numbers(names)
    order = range(len(names)) if numbers is None else np.argsort(numbers)
    return [pathlib.Path(names[i]) for i in order]


def group_sources(files: Sequence[pathlib.Path], decimal: str | None) -> list[Source]:
    """Return the sources to read, where a shell may have expanded a pattern into `files`.

    Files whose names differ only in their last number are grouped into a list if the first of them
    is a single snapshot, on a mesh or with a named time axis. Every other file is a source of its
    own.
    """
    groups = collections.defaultdict(list)
    for file in files:
        groups[file.parent, re.sub(r"[\d.]+(?=\D*$)", "", file.stem), file.suffix].append(file)
    series: dict[pathlib.Path, Source] = {}
    for first, *others in groups.values():
        # The first file is read again later, and gives its warnings then.
        with warnings.catch_warnings(action="ignore"):
            contents = read_contents(first, decimal) if others and first.is_file() else None
        if not isinstance(contents, Contents) or contents.find_time_lengths(contents.dense):
            continue
        has_time_axis = any(map(is_time_name, itertools.chain(*contents.axis_names.values())))
        if contents.places or has_time_axis:
            series |= {first: [first, *others]} | {other: [] for other in others}
        elif len(others) > 1:
            notice(
                f"took each of {first}, … for a run; if each is one time step, put a pattern such "
                "as 'u_*.npy' in quotes."
            )
    return [source for file in files if (source := series.get(file, file))]


def read_contents(path: Source, decimal: str | None = None, choices: Choices = Choices()) -> Any:
    """Return what a file holds, or what several files hold together.

    Returns:
        A `Contents` or a `Table`. Files with one snapshot each become one `Contents` with a first
            axis of time, and tables of different signals at the same times become one `Table`. The
            result is None for any other set of files, which the caller must read one by one.
    """
    files = list_files(path)
    state_names = [str(n) for n in as_list(choices.states) if n is not None]

    def load_file(i: int) -> Contents | Table:
        contents = read_file(files[i], decimal, state_names)
        if not isinstance(contents, Table):
            return contents
        # The table is split again later, and gives its warnings then.
        with silence():
            has_runs = len(files) == 1 and split_table_runs(contents, choices)[0] is not contents
        return contents if has_runs else _convert_point_table(contents, choices, len(files) > 1)

    first = load_file(0)
    if _is_snapshot(first, len(files) > 1, choices):
        labels = [str(file) for file in files]
        numbers = find_step_numbers(labels) if len(files) > 1 else np.zeros(1)
        has_time = isinstance(first, Contents) and any(map(first.is_time_array, first.dense))
        require(
            numbers is not None or has_time or isinstance(path, list | tuple),
            f"the names that match {path} differ in more than one number, so their order in time "
            "is unclear; give a pattern for each run.",
        )

        def load_step(i: int) -> Contents:
            contents = first if i == 0 else load_file(i)
            if not isinstance(contents, Contents):
                raise ValueError(f"{files[i]} is no snapshot; leave it out.")
            return contents

        return from_steps(load_step, labels, numbers)
    if len(files) == 1:
        return first
    if not isinstance(first, Table) or choices.run_axis is not None:
        return None
    tables = [first]
    for i in range(1, len(files)):
        if not (isinstance(table := load_file(i), Table) and join_signals([first, table], choices)):
            return None
        tables.append(table)
    if joined := join_signals(tables, choices):
        notice(
            f"took {len(files)} tables on one clock for the signals of one run; pass "
            "run_axis=0 if each is a run."
        )
    return joined


def _convert_point_table(
    table: Table, choices: Choices, in_series: bool = False
) -> Contents | Table:
    """Convert a table with a row for each point into `Contents`, and return any other unchanged.

    The rows remain snapshots if the user has named a column of increasing times, or has passed
    `time=False` for a single file.
    """
    time_column = None if choices.time is None else find_time_column(table, choices)
    has_row_per_time = time_column is not None and is_increasing(table.values[:, time_column])
    if has_row_per_time or (choices.time is False and not in_series):
        return table
    return read_point_table(table, in_series) or table


def _is_snapshot(contents: Contents | Table, in_series: bool, choices: Choices) -> bool:
    """Return whether a file holds the state at a single time.

    Such a file has no vector of times, and has fields on a mesh. One of several files (`in_series`)
    needs no mesh, unless the user has named a time axis or a vector of times.
    """
    if isinstance(contents, Table) or any(map(is_stepped, contents.arrays.values())):
        return False
    if contents.places or not in_series:
        return bool(contents.places) and not contents.find_time_lengths(contents.dense)
    has_chosen_times = any(
        name == choices.time and a.size > 1 for name, a in contents.dense.items()
    )
    has_times = has_chosen_times or contents.find_time_lengths(contents.dense)
    return choices.time_axis is None and not has_times


@dataclasses.dataclass(frozen=True)
class _Reader:
    """The options of one call of `read` or `read_runs`, and the steps that apply them.

    The attributes other than `choices` are the arguments of `read` with the same names.
    """

    choices: Choices
    decimal: str | None
    held: Any
    like: Layout | None
    table: Source | None = None

    def __post_init__(self) -> None:
        dt, decimal = self.choices.dt, self.decimal
        require(dt is None or 0 < dt < math.inf, f"dt must be a positive time step; found {dt}.")
        require_one_of("decimal", decimal, ".", ",", None)

    def list_runs(self, path: Source) -> list[Callable[[], Trajectory]]:
        """Return a loader for each run, which is a function that builds its `Trajectory`.

        The runs within one file are built only on demand. Separate files are read at once, because
        their times decide whether they are the stretches of one run.
        """
        contents = read_contents(path, self.decimal, self.choices)
        if contents is None:
            params = self.choices.params
            if params is None and self.like is None:
                params = choose_varied_params(list_files(path))
            reader = dataclasses.replace(
                self, choices=dataclasses.replace(self.choices, params=params)
            )
            runs = [load() for file in list_files(path) for load in reader.list_runs(file)]
            return [lambda run=run: run for run in _join_restarts(runs)]  # type: ignore[misc]
        if isinstance(contents, Contents) and str(self.choices.time).isdigit():
            contents = _convert_lone_matrix(contents, str(self.choices.time))
        label = f"{path[0]}, …" if isinstance(path, list | tuple) else str(path)
        split: Any = split_table_runs if isinstance(contents, Table) else split_array_runs
        run_contents = _call_naming_file(label, contents, lambda: split(contents, self.choices))

        def read_run(single_run: Any) -> Trajectory:
            if isinstance(single_run, Table) and len(run_contents) > 1:
                single_run = _convert_point_table(single_run, self.choices)
            if isinstance(single_run, Contents):
                single_run = merge_numbered_arrays(single_run)
            return self._build_run(label, single_run)

        return [functools.partial(read_run, single_run) for single_run in run_contents]

    def _build_run(self, label: str, contents: Contents | Table) -> Trajectory:
        """Build the `Trajectory` of contents that hold one run. `label` names the file."""
        choices, params = self._complete_choices(contents), self.choices.params
        has_param_values = params is not None and not all(
            isinstance(p, str) for p in as_list(params)
        )
        # Values that the user gives replace any parameters in the file.
        if has_param_values:
            choices = dataclasses.replace(
                choices, params=[] if isinstance(contents, Table) else None
            )
        external = self._find_external_signals(label, contents)
        for role, (names, sources) in external.items():
            in_file: Any = {role: [name for name in names if name not in sources] or None}
            choices = dataclasses.replace(choices, **in_file)
        if has_param_values and isinstance(contents, Contents):
            contents.params = []

        def build() -> Trajectory:
            interpret: Any = interpret_table if isinstance(contents, Table) else interpret_arrays
            arguments = interpret(contents, choices)
            if isinstance(arguments["states"], LazyArray):
                arguments["states"].check()
            arguments = merge_events(arguments)
            if has_param_values:
                arguments["params"] = params
                arguments["layout"] = dataclasses.replace(arguments["layout"], params=())
            run = Trajectory(**arguments)
            for role, (names, sources) in external.items():
                # Unless the user has chosen names for this role, the file's own signals in it give
                # way to those that `like` names.
                dropped: Any = {} if choices.named.get(role) else {role: None}
                run = dataclasses.replace(run, **dropped)
                run = add_signals(run, role, names, sources, self.held, self.like)
            return run if self.held is None else dataclasses.replace(run, held=self.held)

        run = _call_naming_file(label, contents, build)
        return run if self.like is None else align_run(run, self.like, label)

    def _find_external_signals(
        self, label: str, contents: Contents | Table
    ) -> dict[str, tuple[list[Any], dict[Any, Signals]]]:
        """Find the inputs and outputs that must be taken from other tables.

        Returns:
            For each of "inputs" and "outputs" that has such a signal, a pair. It holds all the
                names that are wanted for the role, and the table of each name that is external.
        """
        case, external = foam.get_case_folder(pathlib.Path(label)), {}
        # A relative path is looked for within the case folder first.
        paths = [] if self.table is None else as_list(self.table)
        paths = [
            case / path if case.is_dir() and glob.glob(path, root_dir=case) else path
            for path in map(str, paths)
        ]
        tables = [Signals(list_files(path), decimal=self.decimal) for path in paths]
        for role in ("inputs", "outputs"):
            names = as_list(self.choices.named.get(role, getattr(self.like, role, ())))
            sources = {name: table for name in names if (table := find_table(name, tables))}
            matches = zip(names, find_names(contents, [*map(str, names)], role), strict=True)
            missing = [name for name, match in matches if match is None and name not in sources]
            if missing and foam.is_case(case):
                case_tables = list_post_processing(case)
                sources |= {
                    name: table for name in missing if (table := find_table(name, case_tables))
                }
            # Column numbers and ranges match no name, but a single table must be the one meant.
            if len(tables) == 1 and role in self.choices.named:
                sources |= {name: tables[0] for name in missing if name not in sources}
            if sources:
                external[role] = names, sources
        if tables and not external:
            descriptions = "; ".join(f"{table} holds {table.file_contents[0]}" for table in tables)
            raise ValueError(
                f"{descriptions}; name what to take from there with inputs= or outputs=."
            )
        return external

    def _complete_choices(self, contents: Contents | Table) -> Choices:
        """Return the choices, completed from the names in `like`.

        A role is filled in only if the user has left it open and the file has all its names.
        """
        if self.like is None:
            return self.choices
        names = {role: getattr(self.like, role) for role in ("inputs", "outputs", "params")}
        names["states"] = self.like.entries if isinstance(contents, Table) else self.like.names
        complete: dict[str, Any] = {}
        for role, role_names in names.items():
            if role_names and role not in self.choices.named:
                matches = find_names(contents, role_names, role)
                if None not in matches:
                    complete[role] = matches
        return dataclasses.replace(self.choices, **complete)


def _call_naming_file(label: str, contents: Contents | Table, work: Callable[[], Any]) -> Any:
    """Call `work`, adding the file's name to any error, and its contents if it is ambiguous."""
    try:
        return work()
    except UnclearFileError as unclear:
        unclear.args = (f"{label}: {unclear.short_message} The file holds {contents}.",)
        raise
    except ValueError as error:
        raise ValueError(str(error) if label in str(error) else f"{label}: {error}") from None


def _join_restarts(runs: list[Trajectory]) -> list[Trajectory]:
    """Join runs into one if each continues the one before, as after restarts.

    The stretches must have the same parameters, and may overlap only in their end points. Otherwise
    the runs are returned unchanged.
    """
    # A conversion of units deserves a warning only if the runs are joined in the end.
    with silence():
        stretches = sorted(align_runs(runs, None), key=lambda run: run.ts[0])
    first = stretches[0]
    for i in range(1, len(stretches)):
        end, run = stretches[i - 1].ts[-1], stretches[i]
        if run.ts[0] < end or run.ts[-1] == end or not np.array_equal(run.params, first.params):
            return runs
        stretches[i] = run[1:] if run.ts[0] == end else run
    # This call gives the warnings that were silenced above.
    align_runs(runs, None)
    count, joined = sum(map(len, stretches)), dict[str, Any]()
    for role in ("ts", "states", "inputs", "outputs", "derivatives"):
        if getattr(first, role) is not None:
            joined[role] = concatenate_blocks(
                (np.asarray(getattr(stretch, role)) for stretch in stretches), count
            )
    if any(stretch.jumps is not None for stretch in stretches):
        joined["jumps"] = np.concatenate([*map(get_jumps, stretches)])
    return [dataclasses.replace(first, **joined)]


def _convert_lone_matrix(contents: Contents, time: str) -> Contents | Table:
    """Return a file's only matrix as a table, so that the number `time` can choose a column.

    Any other contents are returned unchanged, as are those with an array that is called `time`.
    """
    arrays = list(contents.dense.values())
    if time in contents.arrays or len(arrays) != 1 or arrays[0].ndim != 2:
        return contents
    values = np.asarray(as_real_array(np.asarray(arrays[0]), "states"))
    return Table([""] * values.shape[1], values)


def split_spec(spec: str) -> tuple[str, str]:
    """Split `FILE:NAME` into the file and the name, which is empty for a plain `FILE`.

    `book.xlsx:SHEET` stays whole, because the sheet belongs to the path.
    """
    path, _, name = spec.rpartition(":")
    is_plain_path = pathlib.Path(spec).exists() or not path or path.lower().endswith(".xlsx")
    return (spec, "") if is_plain_path else (path, name)


def read_array(spec: str) -> Any:
    """Return the only array in `FILE`, or the array that `FILE:NAME` names.

    A dense array loses its axes of length 1, and a sparse matrix stays sparse. A table gives all
    its columns as one array.
    """
    path, name = split_spec(spec)
    contents = read_file(pathlib.Path(path))
    if isinstance(contents, Table):
        return contents.columns(range(len(contents.names))).squeeze()
    names = contents.find_matches(name) if name else list(contents.arrays.keys() - contents.hidden)
    require(len(names) == 1, f"{path} holds {contents}; name the one array to use as {path}:NAME.")
    array = contents.arrays[names[0]]
    return array if scipy.sparse.issparse(array) else np.asarray(array).squeeze()
