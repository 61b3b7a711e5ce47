"""What the readers of tables and of arrays share: settling a choice, or asking for one."""

import dataclasses
import re
from typing import Any

import numpy as np

from jopinf.data.rounding import unrounded
from jopinf.data.trajectory import real
from jopinf.errors import notice
from jopinf.io.times import is_broken

_RUNS = re.compile(
    r"(runs?|(ens(emble)?_?)?members?|ens(emble)?|reali[sz]ations?|number|samples?|cases?|batch"
    r"|traj(ectory|ectories)?|sim(ulation)?s?|experiments?|scenarios?|trials?|episodes?)"
    r"([_ -]?(id|no\.?|nr|number|name|index|\d+))?",
    re.IGNORECASE,
)
USUAL = {role: [role] for role in ("params", "inputs", "outputs", "derivatives")}
USUAL["params"].append("parameters")


@dataclasses.dataclass(frozen=True)
class Choices:
    """What the user said about reading a file, as in `read`. That also `wants_one` run."""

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
        """The choice for each part of a run that has one."""
        found = {role: getattr(self, role) for role in ("states", *USUAL)}
        return {role: choice for role, choice in found.items() if choice is not None}


class Unclear(ValueError):
    """More than one reading, or none. `read` adds the file's contents to the question."""

    def __init__(self, question: str) -> None:
        super().__init__(question)
        self.question = question


def clear(condition: object, message: str) -> None:
    if not condition:
        raise Unclear(message)


def is_run_name(name: str) -> bool:
    """Tell whether the name of a column, an axis or a group says that it counts runs."""
    return bool(_RUNS.fullmatch(name))


def listed(choice: Any) -> list[Any]:
    return list(choice) if isinstance(choice, list | tuple | range) else [choice]


def checked_times(values: Any, name: str, dt: float | None) -> np.ndarray:
    """Return a file's times, which must agree with any step that the user gave."""
    ts = unrounded(np.ravel(real(np.asarray(values), "time")))
    if dt is None:
        return ts
    gaps, even = np.diff(ts), ts[0] + dt * np.arange(ts.size)
    if np.allclose(gaps[gaps > 0], dt, rtol=1e-3, atol=0):
        return ts
    # Times that were rounded so far that they repeat still lie near the given grid.
    clear(
        (gaps == 0).any() and np.ptp(ts - even) <= 1.01 * gaps[gaps > 0].min(initial=np.ptp(even)),
        f"dt is {dt}, but {name} holds other times; drop dt=, or ignore them with time=False and "
        "choose the states with states=.",
    )
    return even


def find_time_axis(name: str, array: Any, count: int | None, axis: int | None) -> int:
    shape = tuple(array.shape)
    fitting = [a for a, n in enumerate(shape) if (n == count if count else n > 1)]
    if axis is not None:
        clear(
            -len(shape) <= axis < len(shape) and axis % len(shape) in fitting,
            f"time_axis={axis} does not fit {name!r} and its times.",
        )
        return axis % len(shape)
    clear(fitting, f"{name!r} has no axis as long as the {count} times; check states= and time=.")
    first, last = fitting[0], fitting[-1]
    if first == last:
        return first
    clear(
        count is None and shape[first] != shape[last],
        f"more than one axis of {name!r} could be time; choose with time_axis={first} or "
        f"time_axis={last}.",
    )
    broken = is_broken(array, first), is_broken(array, last)
    if broken[0] == broken[1]:
        notice(
            f"took axis {first} of {name!r} {shape} for time, which makes {shape[first]} "
            f"snapshots; say so with time_axis={first}, or pass time_axis={last}."
        )
    return last if broken == (True, False) else first
