"""Series in which each time step is a file or an array of its own.

`from_steps` joins the steps into `Contents` whose arrays are read on demand. `reading`, `meshes`
and `points` call it. The order of the steps comes from the numbers in their names.
"""

import collections
import dataclasses
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jopinf.data.time_names import is_time_name
from jopinf.data.units import convert_times
from jopinf.errors import require
from jopinf.io.contents import Contents, StepSource
from jopinf.io.times import is_uniform

# The ways to read a number in a name: as a decimal, as an integer, or as a decimal with "_" or "p"
# for its point. A name such as u0.20 may hold a time or a counter, and FEniCS writes 0_02 for 0.02.
_NUMBER_PATTERNS = (r"\d+(?:\.\d+)?(?:e[+-]\d+)?", r"\d+", r"\d+(?:[._p]\d+)?(?:e[+-]\d+)?")
# Fewer numbered arrays than this are more likely components than steps.
MIN_STEPS = 3


def find_step_numbers(names: Sequence[str]) -> Float[np.ndarray, " k"] | None:
    """Return for each name the number that tells it from the others, or None if there is none.

    The names must be equal apart from their numbers. If several numbers vary, they must give the
    same order, and the last is taken. If the digits can be read in several ways, one that gives
    evenly spaced numbers is preferred.
    """
    candidates = []
    for pattern in _NUMBER_PATTERNS:
        if len({re.sub(pattern, "*", name) for name in names}) > 1:
            continue
        digits = [[re.sub("[_p]", ".", n) for n in re.findall(pattern, name)] for name in names]
        varying = [column for column in np.array(digits, float).T if np.ptp(column)]
        orders = {tuple(np.argsort(column)) for column in varying}
        if len(orders) == 1 and all(np.unique(column).size == len(names) for column in varying):
            candidates.append(varying[-1])
    return max(candidates, key=lambda numbers: is_uniform(np.sort(numbers)), default=None)


def from_steps(
    load: Callable[[int], Contents], labels: Sequence[str], numbers: np.ndarray | None = None
) -> Contents:
    """Join snapshots into one series, whose arrays have time first and are read on demand.

    The last step defines the arrays and the mesh, since initial conditions often lack some fields.
    Every other step is checked against it when it is read.

    Args:
        load: A function that returns the contents of step `i`. The latest result is cached.
        labels: The description of each step in errors.
        numbers: The number in each step's name, which can stand in for missing times.
    """
    load, count = functools.lru_cache(1)(load), len(labels)
    last, first = load(count - 1), load(0)

    def read_step(name: str, i: int) -> np.ndarray:
        step, shape = load(i), last.arrays[name].shape
        require(
            step.mesh_checksum == last.mesh_checksum,
            f"the mesh changes over time: {labels[i]} has other points or cells than "
            f"{labels[-1]}, or lacks a block. A ROM needs one mesh; write every block at every "
            "step, or resample all steps onto one mesh.",
        )
        step_shape = getattr(step.arrays.get(name), "shape", "nothing")
        require(
            step_shape == shape,
            f"{name!r} is {step_shape} in {labels[i]} and {shape} in {labels[-1]}; every step "
            "needs the same mesh and fields, so resample them, or leave steps out.",
        )
        values = np.asarray(step.arrays[name])
        if is_time_name(name) and step.units.get(name) and first.units.get(name):
            values = convert_times(values.astype(float), step.units[name], first.units[name])
        return values

    series = dataclasses.replace(last, arrays={}, axis_names={}, step_numbers={}, units=first.units)
    series.missing_at_start = set(last.arrays) - set(first.arrays) if count > 2 else set()
    gone = first.arrays.keys() - last.arrays.keys() - first.hidden
    series.skipped = last.skipped | dict.fromkeys(sorted(gone), "missing from the last step")
    axes = {axis for names in last.axis_names.values() for axis in names}
    for name, array in last.dense.items():
        # The coordinates of a grid are the same in every step, and get no axis of time.
        if name in axes and array.size > 1:
            series.arrays[name] = array
            continue
        series.arrays[name] = StepSource.make_array(
            functools.partial(read_step, name), count, array
        )
        series.axis_names[name] = ["step", *last.axis_names.get(name, [""] * array.ndim)]
        if numbers is not None:
            series.step_numbers[name] = numbers
    return series


def merge_numbered_arrays(contents: Contents) -> Contents:
    """Add an array of steps for each family of numbered arrays, such as `u_0`, `u_1`, ….

    The members of the family are hidden. A family is left alone if its members have an axis as long
    as the times, unless there is also one member for each time. `contents` is changed in place and
    returned.
    """
    families = collections.defaultdict(list)
    for name in contents.visible:
        for pattern in _NUMBER_PATTERNS[1:]:
            for match in re.finditer(pattern, name):
                families[name[: match.start()], name[match.end() :], pattern].append(name)
    time_lengths = contents.find_time_lengths(contents.visible)
    for (prefix, suffix, _), names in sorted(families.items(), key=lambda item: -len(item[1])):
        array = contents.arrays[names[0]]
        if (
            len(names) < MIN_STEPS
            or contents.hidden.intersection(names)
            or (len(names) not in time_lengths and time_lengths.intersection(array.shape))
            or (numbers := find_step_numbers(names)) is None
        ):
            continue
        ordered = [names[i] for i in np.argsort(numbers)]
        members = [Contents({"": contents.arrays[name]}) for name in ordered]
        name = (prefix.rstrip("/_-.= ") + suffix).strip("/") or "steps"
        name = f"{prefix}*{suffix}" if name in contents.arrays else name
        contents.arrays[name] = from_steps(members.__getitem__, ordered).arrays[""]
        contents.axis_names[name] = ["step", *[""] * array.ndim]
        contents.step_numbers[name] = np.sort(numbers)
        contents.hidden.update(names)
    return contents
