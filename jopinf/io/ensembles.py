"""Many runs in one file: along an axis of its arrays, or in groups of their own."""

import collections
import dataclasses
import functools
import re
from collections.abc import Callable

import numpy as np

from jopinf.errors import notice
from jopinf.io.choices import USUAL, Choices, clear, listed
from jopinf.io.contents import Contents, reorder
from jopinf.io.times import is_place_name, plain_name

_RUNS = re.compile(
    r"(runs?|(ens(emble)?_?)?members?|ens(emble)?|reali[sz]ations?|number|samples?|cases?|batch"
    r"|traj(ectory|ectories)?|sim(ulation)?s?|experiments?)([_-]?(id|\d+))?",
    re.IGNORECASE,
)
COMPONENTS = 3  # a leading axis up to this length may well count the parts of one state
Member = Callable[[], Contents]


def members(contents: Contents, choices: Choices) -> list[Member]:
    """For each run, what makes its own contents."""
    wanted = [] if choices.states is None else listed(choices.states)
    if choices.run_axis is False or not contents.visible:
        return [lambda: contents]
    named = all(str(name).lstrip("/") in contents.arrays for name in wanted)
    largest = max(contents.visible, key=lambda name: contents.arrays[name].size)
    if not (wanted and named) and (found := _by_group(contents, contents.arrays[largest].size)):
        return found
    main = (contents.matching(wanted[0]) if wanted else []) or [largest]
    return _by_axis(contents, _run_axes(contents, main[0], choices), main[0])


def _by_group(contents: Contents, largest: int) -> list[Member]:
    """Groups that hold the same arrays, and either times of their own or the name of a run."""
    groups = collections.defaultdict(list)
    for name in contents.arrays:
        for cut in re.finditer("[/.]|$", name):
            groups[name[: cut.start()]].append(name)
    alike = collections.defaultdict(list)
    for group, names in groups.items():
        runlike = _RUNS.fullmatch(plain_name(group)) and group[-1].isdigit()
        if runlike or (contents.clocks(names) and names != [group]):
            inner = () if runlike else tuple(n.removeprefix(group) for n in names)
            alike[group.count("/"), inner].append(group)
    found = next((names for _, names in sorted(alike.items()) if len(names) > 1), [])
    found.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    taken = {name for group in found for name in groups[group]}
    if not any(2 * contents.arrays[name].size >= largest for name in taken):
        return []  # they are asides of some other array
    shared = {name: name for name in contents.arrays if name not in taken}

    def member(group: str) -> Member:
        names = shared | {name: name[len(group) + 1 :] or "states" for name in groups[group]}

        def renamed(table: dict) -> dict:
            return {new: table[old] for old, new in names.items() if old in table}

        return lambda: Contents(
            renamed(contents.arrays),
            renamed(contents.axis_names),
            renamed(contents.units),
            hidden={names[name] for name in names.keys() & contents.hidden},
            skipped=contents.skipped,
            has_structs=contents.has_structs,
        )

    return [member(group) for group in found]


def _run_axes(contents: Contents, main: str, choices: Choices) -> dict[str, int]:
    """The axis of runs in each array that has one."""
    arrays, shape, axis = contents.dense, contents.arrays[main].shape, choices.run_axis
    labels = contents.axis_names.get(main, [])
    if axis is not None:
        clear(-len(shape) <= axis < len(shape), f"run_axis={axis} does not fit {main!r} {shape}.")
        axis %= len(shape)
    elif any(labels):
        marked = [a for a, label in enumerate(labels) if _RUNS.fullmatch(label)]
        axis = marked[0] if marked and len(shape) > 2 else None
    else:
        axis = _guess(contents, main, choices)
    if axis is None:
        return {}
    if any(labels) and (label := labels[axis]):
        return {n: names.index(label) for n, names in contents.axis_names.items() if label in names}

    def is_shared(name: str) -> bool:
        return arrays[name].ndim == 1 and (is_place_name(name) or contents.is_clock(name))

    places = {name: axis if a.ndim == len(shape) else 0 for name, a in arrays.items() if a.ndim}
    fitting = {name: a for name, a in places.items() if arrays[name].shape[a] == shape[axis]}
    return {name: a for name, a in fitting.items() if not is_shared(name)}


def _guess(contents: Contents, main: str, choices: Choices) -> int | None:
    """Runs lie before the time axis, where that is neither the first nor the last."""
    arrays, shape = contents.visible, contents.arrays[main].shape
    clocks = [a.size for n, a in arrays.items() if n == choices.time or contents.is_clock(n)]
    if len(shape) < 3 or choices.time_axis is not None or shape[0] in (1, *clocks):
        return None
    if shape[1] not in clocks:
        return None
    asked = [] if choices.params is None else listed(choices.params)
    params = [a for n, a in arrays.items() if n in asked or plain_name(n) in USUAL["params"]]
    each = params and all(a.shape[:1] == shape[:1] or a.shape == (1, shape[0]) for a in params)
    if each and shape[0] > COMPONENTS:
        notice(f"took axis 0 of {main!r} {shape} for runs; say so with run_axis=0.")
        return 0
    if each or not params:
        notice(
            f"took axis 0 of {main!r} {shape} for a part of the state; pass run_axis=0 if it "
            "counts runs, or run_axis=False if not."
        )
    return None


def _by_axis(contents: Contents, axes: dict[str, int], main: str) -> list[Member]:
    if main not in axes:
        return [lambda: contents]
    count, labels = contents.arrays[main].shape[axes[main]], contents.axis_names
    for name, array in contents.dense.items():  # MATLAB's vectors are rows
        if array.shape == (1, count) and name not in labels and not is_place_name(name):
            axes.setdefault(name, 1)
    axes = {name: axis for name, axis in axes.items() if name in contents.arrays}
    scalars = [n for n in axes if contents.arrays[n].size == count and not _RUNS.fullmatch(n)]

    def member(index: int) -> Contents:
        arrays, names = dict(contents.arrays), dict(labels)
        for name, axis in axes.items():
            others = [a for a in range(arrays[name].ndim) if a != axis]
            arrays[name] = reorder(arrays[name], others, index)
            names[name] = [labels[name][a] for a in others] if name in labels else []
        params = contents.params or [n for n in scalars if np.ptp(contents.arrays[n])]
        return dataclasses.replace(contents, arrays=arrays, axis_names=names, params=params)

    return [functools.partial(member, index) for index in range(count)]
