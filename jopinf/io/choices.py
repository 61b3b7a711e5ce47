"""The user's options for reading a file, and the checks that arrays and tables have in common.

`arrays` and `columns` use this module to settle the times and the time axis, and raise
`UnclearFileError` where the user has to decide.
"""

import dataclasses
import re
from typing import Any

import numpy as np

from jopinf.data.rounded_times import undo_rounding
from jopinf.data.trajectory import as_real_array
from jopinf.errors import notice
from jopinf.io.times import has_leaps

_RUN_NAME = re.compile(
    r"(runs?|(ens(emble)?_?)?members?|ens(emble)?|reali[sz]ations?|number|samples?|cases?|batch"
    r"|traj(ectory|ectories)?|sim(ulation)?s?|experiments?|scenarios?|trials?|episodes?)"
    r"([_ -]?(id|no\.?|nr|number|name|index|\d+))?",
    re.IGNORECASE,
)
# The names by which an array or a column gets a role without being chosen.
DEFAULT_NAMES = {role: [role] for role in ("params", "inputs", "outputs", "derivatives")}
DEFAULT_NAMES["params"].append("parameters")


@dataclasses.dataclass(frozen=True)
class Choices:
    """The options that tell how to interpret a file.

    All attributes but the last are the arguments of `read` with the same names, and None leaves a
    choice open.

    Attributes:
        wants_one: Whether the caller expects a single run. A table whose times keep increasing is
            then not split by a column that may number runs.
    """

    states: Any = None
    time: Any = None
    dt: float | None = None
    time_axis: int | None = None
    params: Any = None
    inputs: Any = None
    outputs: Any = None
    derivatives: Any = None
    run_axis: Any = None
    day_first: bool | None = None
    wants_one: bool = False

    @property
    def named(self) -> dict[str, Any]:
        """The user's choice for each role that has one."""
        by_role = {role: getattr(self, role) for role in ("states", *DEFAULT_NAMES)}
        return {role: choice for role, choice in by_role.items() if choice is not None}


class UnclearFileError(ValueError):
    """An error for a file that can be interpreted in several ways, or in none.

    `read` adds the file's name and a list of its contents to the message.

    Attributes:
        question: The message without those additions.
    """

    def __init__(self, question: str) -> None:
        super().__init__(question)
        self.short_message = question


def require_clear(condition: object, message: str) -> None:
    """Raise `UnclearFileError` with the message unless the condition holds."""
    if not condition:
        raise UnclearFileError(message)


def is_run_name(name: str) -> bool:
    """Return whether the name of a column, an axis or a group suggests that it counts runs."""
    return bool(_RUN_NAME.fullmatch(name))


def as_list(choice: Any) -> list[Any]:
    """Return a list, a tuple or a range as a list, and any other value as a list of one item."""
    return list(choice) if isinstance(choice, list | tuple | range) else [choice]


def check_file_times(values: Any, name: str, dt: float | None) -> np.ndarray:
    """Return a file's times as a vector, after checking them against any `dt` of the user's.

    Times that are a uniform grid rounded in print are restored to that grid. `name` describes the
    array or the column in the error.
    """
    ts = undo_rounding(np.ravel(as_real_array(np.asarray(values), "time")))
    if dt is None:
        return ts
    gaps, uniform_ts = np.diff(ts), ts[0] + dt * np.arange(ts.size)
    if np.allclose(gaps[gaps > 0], dt, rtol=1e-3, atol=0):
        return ts
    # Times that were rounded so far that they repeat still lie near the given grid.
    require_clear(
        (gaps == 0).any()
        and np.ptp(ts - uniform_ts) <= 1.01 * gaps[gaps > 0].min(initial=np.ptp(uniform_ts)),
        f"dt is {dt}, but {name} holds other times; drop dt=, or ignore them with time=False and "
        "choose the states with states=.",
    )
    return uniform_ts


def find_time_axis(name: str, array: Any, count: int | None, axis: int | None) -> int:
    """Return the axis of an array along which time runs, counted from 0.

    If several axes could be time, the first and the last of them are considered. Without times, the
    first is taken unless the values leap along it alone. `UnclearFileError` is raised if the two
    have the same length.

    Args:
        name: The array's name, for messages.
        array: The array.
        count: The number of times, or None if that is unknown.
        axis: The user's `time_axis`, which is checked, or None to find the axis.
    """
    shape = tuple(array.shape)
    candidates = [a for a, n in enumerate(shape) if (n == count if count else n > 1)]
    if axis is not None:
        require_clear(
            -len(shape) <= axis < len(shape) and axis % len(shape) in candidates,
            f"time_axis={axis} does not fit {name!r} and its times.",
        )
        return axis % len(shape)
    require_clear(
        candidates, f"{name!r} has no axis as long as the {count} times; check states= and time=."
    )
    first, last = candidates[0], candidates[-1]
    if first == last:
        return first
    require_clear(
        count is None and shape[first] != shape[last],
        f"more than one axis of {name!r} could be time; choose with time_axis={first} or "
        f"time_axis={last}.",
    )
    leaps_along_first, leaps_along_last = has_leaps(array, first), has_leaps(array, last)
    if leaps_along_first == leaps_along_last:
        notice(
            f"took axis {first} of {name!r} {shape} for time, which makes {shape[first]} "
            f"snapshots; say so with time_axis={first}, or pass time_axis={last}."
        )
    return last if leaps_along_first and not leaps_along_last else first
