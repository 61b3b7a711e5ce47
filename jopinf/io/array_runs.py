"""The splitting of named arrays into runs, along an axis or by groups.

`reading` calls `split_array_runs` on every `Contents`, and `table_runs` does the same work for a
table. The axes of runs are found on the main array, which is the first one that the user has chosen
for the states, or else the largest.
"""

import collections
import dataclasses
import re

import numpy as np

from jopinf.data.time_names import is_time_name, simplify_name
from jopinf.errors import format_list, notice
from jopinf.io.choices import DEFAULT_NAMES, Choices, as_list, is_run_name, require_clear
from jopinf.io.contents import Contents, reorder
from jopinf.io.times import is_position_name

# An axis with such a name counts the values of a parameter, and therefore runs.
_PARAMETER_NAME = re.compile(
    r"(nu|kappa|re|mach|reynolds|rayleigh|viscosity|diffusivity|conductivity|param(eter)?s?)_?\d*"
)
# An axis with such a name counts the components of one state.
_COMPONENT_NAME = re.compile(r"(var(iable)?|comp(onent)?|field|species|channel|dim|mode)s?_?\d*")
# Such a name tells nothing about a signal, which is then named after its group.
_GENERIC_NAME = re.compile(r"data|values?|signal|y", re.IGNORECASE)
# An axis up to this length more likely counts the components of one state than runs.
MAX_COMPONENTS = 3


def split_array_runs(contents: Contents, choices: Choices) -> list[Contents]:
    """Return the contents of each run. Their arrays are views, so no states are read yet."""
    state_names = [] if choices.states is None else as_list(choices.states)
    if choices.run_axis is False or not contents.visible:
        return [contents]
    has_full_names = all(str(name).lstrip("/") in contents.arrays for name in state_names)
    largest = max(contents.visible, key=lambda name: contents.arrays[name].size)
    # A full name such as "run1/u" chooses one group, so the other groups are not read as runs.
    if not (state_names and has_full_names):
        groups = _split_by_group(contents, contents.arrays[largest].size, choices)
        if groups:
            return groups
    main_name, *_ = (contents.find_matches(state_names[0]) if state_names else []) or [largest]
    runs = [contents]
    # Splitting along the last axis first leaves the numbers of the other axes valid.
    for axis in sorted(_find_run_axes(contents, main_name, choices), reverse=True):
        split = [_split_by_axis(run, main_name, axis, contents.params) for run in runs]
        runs = [run for slices in zip(*split, strict=True) for run in slices]
    return runs


def _split_by_group(contents: Contents, largest_size: int, choices: Choices) -> list[Contents]:
    """Return a run for each of several similar groups, or an empty list if there are none.

    Groups are similar if they lie at the same depth, and either have names such as `run1`, or hold
    the same arrays with times of their own. Each run gets the arrays of its group without the
    prefix, and all arrays outside the groups. Groups that turn out to be signals give one run.

    Args:
        contents: The arrays of the file.
        largest_size: The number of entries in the file's largest array.
        choices: The user's options.
    """
    groups = collections.defaultdict(list)
    for name in contents.arrays:
        for separator in re.finditer("[/.]|$", name):
            groups[name[: separator.start()]].append(name)
    by_structure = collections.defaultdict(list)
    for group, names in groups.items():
        is_numbered_run = is_run_name(simplify_name(group)) and group[-1].isdigit()
        if is_numbered_run or (contents.find_time_lengths(names) and names != [group]):
            inner_names = () if is_numbered_run else tuple(n.removeprefix(group) for n in names)
            by_structure[group.count("/"), inner_names].append(group)
    run_groups = next((names for _, names in sorted(by_structure.items()) if len(names) > 1), [])
    # Padding the numbers with zeros sorts "run2" before "run10".
    run_groups.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    taken = {name for group in run_groups for name in groups[group]}
    # Groups of only small arrays are auxiliary data of a larger array elsewhere in the file.
    if not any(2 * contents.arrays[name].size >= largest_size for name in taken):
        return []
    if choices.run_axis is None and (
        joined := _join_signals(contents, {g: groups[g] for g in run_groups})
    ):
        return [joined]
    shared = {name: name for name in contents.arrays if name not in taken}

    def extract_run(group: str) -> Contents:
        names = shared | {name: name[len(group) + 1 :] or "states" for name in groups[group]}

        def rename_keys(mapping: dict) -> dict:
            return {new: mapping[old] for old, new in names.items() if old in mapping}

        return Contents(
            rename_keys(contents.arrays),
            rename_keys(contents.axis_names),
            rename_keys(contents.units),
            hidden={names[name] for name in names.keys() & contents.hidden},
            skipped=contents.skipped,
            has_structs=contents.has_structs,
        )

    runs = [extract_run(group) for group in run_groups]
    scalars = [n for n, array in runs[0].dense.items() if array.size == 1 and n not in shared]
    varied = [n for n in scalars if len({np.asarray(r.dense.get(n)).tobytes() for r in runs}) > 1]
    if (
        choices.params is None
        and varied
        and not {*map(simplify_name, varied)} & {*DEFAULT_NAMES["params"]}
    ):
        notice(
            f"{format_list(map(repr, varied), 8)} differ between the runs; choose any with params=."
        )
    return runs


def _join_signals(contents: Contents, groups: dict[str, list[str]]) -> Contents | None:
    """Return the groups as the signals of one run, or None if they are more likely runs.

    Each group must hold one signal and the same times. In addition the signals must either differ
    in width, or be narrow and have generic names such as `data` in groups that are not numbers.
    """
    arrays, signals, time_names = contents.arrays, {}, []
    for group, names in groups.items():
        time_names += [name for name in names if contents.is_time_array(name)]
        others = [name for name in names if name not in time_names and name not in contents.hidden]
        if len(others) != 1 or is_run_name(simplify_name(group)):
            return None
        (signals[group],) = others
    if len(time_names) != len(groups) or not all(
        np.array_equal(arrays[n], arrays[time_names[0]]) for n in time_names
    ):
        return None
    widths = {arrays[name].size // arrays[time_names[0]].size for name in signals.values()}
    is_anonymous = all(_GENERIC_NAME.fullmatch(simplify_name(name)) for name in signals.values())
    # The groups in hot/T and cold/T are runs, whereas those in wall/data and core/data name
    # signals.
    is_named_by_group = (
        is_anonymous and max(widths) <= MAX_COMPONENTS and not any(map(str.isdigit, groups))
    )
    has_mixed_units = len({*map(contents.find_unit, time_names)}) > 1
    if has_mixed_units or not (is_named_by_group or len(widths) > 1):
        return None
    notice(
        f"took {len(groups)} groups on one clock for the signals of one run; pass "
        "run_axis=0 if each is a run."
    )
    units = {group: contents.find_unit(name) for group, name in signals.items()}
    return dataclasses.replace(
        contents,
        arrays=arrays | {group: arrays[name] for group, name in signals.items()},
        units=contents.units | units,
        hidden=contents.hidden | {*signals.values(), *time_names[1:]},
        strings={"state_names": tuple(signals)},
    )


def _find_run_axes(contents: Contents, main_name: str, choices: Choices) -> list[int]:
    """List the axes of the main array that count runs, or the values of a parameter.

    The user's `run_axis` decides if it is given. Otherwise the names of the axes do, or their
    lengths if they have no names.
    """
    shape, labels = contents.arrays[main_name].shape, contents.axis_names.get(main_name, [])
    if (axis := choices.run_axis) is not None:
        require_clear(
            -len(shape) <= axis < len(shape), f"run_axis={axis} does not fit {main_name!r} {shape}."
        )
        return [axis % len(shape)]
    param_names = [] if choices.params is None else as_list(choices.params)
    param_names = [
        n for name in param_names if isinstance(name, str) for n in contents.find_matches(name)
    ]
    if not any(labels):
        return _guess_run_axis(contents, main_name, param_names, choices)
    time_names = [
        n for n in contents.axis_names if n in contents.dense and contents.is_time_array(n)
    ]
    time_names = (
        contents.find_matches(choices.time) if isinstance(choices.time, str) else time_names
    )
    time_labels = {
        label for name in time_names for label in contents.axis_names.get(name, [name])[-1:]
    }
    time_axes = [a for a, label in enumerate(labels) if label in time_labels or is_time_name(label)]
    param_labels = {label for name in param_names for label in contents.axis_names.get(name, ())}
    axes = []
    for axis, label in enumerate(labels):
        if not label or axis in time_axes or label == "step" or is_position_name(label):
            continue
        precedes_time = bool(time_axes) and axis < time_axes[0] and shape[axis] > 1
        name = simplify_name(label)
        ticks = np.asarray(contents.dense.get(label, 0))
        if is_run_name(name) or _PARAMETER_NAME.fullmatch(name) or label in param_names:
            axes += [axis] if time_axes or len(shape) > 2 else []
        elif precedes_time and len(shape) > 2 and label in param_labels:
            axes.append(axis)
        elif precedes_time and len(shape) > 2 and not _COMPONENT_NAME.fullmatch(name):
            # A coordinate that rises in steps of 1 only numbers components. Any other coordinate
            # holds the values of a swept parameter.
            is_swept = bool((np.diff(ticks.ravel()) != 1).any())
            _warn_about_axis(f"{label!r} of {main_name!r}", axis, is_swept)
            axes += [axis] if is_swept else []
    return axes


def _guess_run_axis(
    contents: Contents, main_name: str, param_names: list[str], choices: Choices
) -> list[int]:
    """Return a list with the unnamed axis that counts runs, or an empty list.

    An axis counts runs if it is as long as the parameters and longer than `MAX_COMPONENTS`. The
    user is warned of that guess. A warning is also given if a shorter such axis, or a leading axis
    before time in a file without parameters, is kept as a part of the state.
    """
    arrays, shape = contents.visible, contents.arrays[main_name].shape
    time_lengths = [
        a.size for n, a in arrays.items() if n == choices.time or contents.is_time_array(n)
    ]
    if len(shape) < 3 or choices.time_axis is not None or not {*time_lengths} & {*shape}:
        return []
    params = [
        a
        for n, a in arrays.items()
        if n in param_names or simplify_name(n) in DEFAULT_NAMES["params"]
    ]
    param_lengths = {a.size if a.ndim == 2 and len(a) == 1 else (*a.shape, 1)[0] for a in params}
    position_lengths = [
        a.size for n, a in arrays.items() if is_position_name(n) and n not in param_names
    ]
    precedes_time = shape[0] not in (1, *time_lengths) and shape[1] in time_lengths
    candidates = [
        a for a, n in enumerate(shape) if param_lengths == {n} and n not in (1, *time_lengths)
    ]
    candidates = [
        a
        for a in candidates
        if (precedes_time and a == 0) or (param_names and shape[a] not in position_lengths)
    ]
    if not candidates and (params or not precedes_time):
        return []
    axis = candidates[0] if candidates else 0
    is_runs = bool(candidates) and shape[axis] > MAX_COMPONENTS
    _warn_about_axis(f"{axis} of {main_name!r} {shape}", axis, is_runs)
    return [axis] if is_runs else []


def _warn_about_axis(description: str, axis: int, is_runs: bool) -> None:
    notice(
        f"took axis {description} for {'runs' if is_runs else 'a part of the state'}; pass "
        f"run_axis={axis} if it counts runs, or run_axis=False if not."
    )


def _split_by_axis(
    contents: Contents, main_name: str, axis: int, declared_params: list[str]
) -> list[Contents]:
    """Split the main array along an axis, together with every array that shares this axis.

    A named axis is shared by name, and an unnamed one by length. The arrays that are left with one
    value for each run, and that differ between runs, become the parameters, unless the file marks
    its own (`declared_params`).
    """
    arrays, labels = contents.dense, contents.axis_names
    shape = arrays[main_name].shape
    count = shape[axis]
    if label := (labels.get(main_name) or [""] * len(shape))[axis]:
        axes = {n: dims.index(label) for n, dims in labels.items() if label in dims and n in arrays}
    else:
        likely_axes = {
            name: axis if a.ndim == len(shape) else 0 for name, a in arrays.items() if a.ndim
        }
        shared = [
            n
            for n, a in arrays.items()
            if a.ndim == 1 and (is_position_name(n) or contents.is_time_array(n))
        ]
        axes = {
            n: a for n, a in likely_axes.items() if arrays[n].shape[a] == count and n not in shared
        }
    # MATLAB stores a vector as a matrix of one row.
    for name, array in arrays.items():
        if array.shape == (1, count) and name not in labels and not is_position_name(name):
            axes[name] = 1
    scalars = [n for n in axes if arrays[n].size == count and not is_run_name(n)]
    params = declared_params or [*(n for n in scalars if np.ptp(arrays[n])), *contents.params]

    def extract_run(index: int) -> Contents:
        run_arrays, run_labels = dict(contents.arrays), dict(labels)
        for name, run_axis in axes.items():
            others = [a for a in range(run_arrays[name].ndim) if a != run_axis]
            run_arrays[name] = reorder(run_arrays[name], others, index)
            run_labels[name] = [labels[name][a] for a in others] if labels.get(name) else []
        return dataclasses.replace(
            contents, arrays=run_arrays, axis_names=run_labels, params=params
        )

    return [*map(extract_run, range(count))]
