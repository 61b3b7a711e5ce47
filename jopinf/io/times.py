"""Heuristics that recognise times and positions by their names and their values.

The modules that interpret arrays and tables share these rules. They also tell a time axis from an
axis of stacked variables.
"""

import re
from typing import Any

import numpy as np

from jopinf.data.rounded_times import is_increasing, undo_rounding
from jopinf.data.time_names import is_time_name, simplify_name

_POSITION_NAME = re.compile(
    r"([xyzr])\1?s?\d?|[xyz][_-]\w+|lon\w*|lat\w*|lev\w*|depth|grid|mesh|nodes?|coord\w*|space"
    r"|pos\w*|points|geometry|topology"
)


def is_position_name(name: str) -> bool:
    """Return whether a name is a common one for positions, such as `x`, `lat` or `nodes`."""
    return bool(_POSITION_NAME.fullmatch(simplify_name(name)))


def holds_times(name: str, values: Any) -> bool:
    """Return whether an array is a vector with a name for times.

    A capital `T`, `Ts` or `Tt` may be a temperature, so it counts only if its values are uniform.
    """
    if not is_time_name(name) or values.size != max(values.shape, default=1):
        return False
    if re.search(r"(^|[/.])T[st]?\s*($|[(\[/])", name):
        return is_uniform(np.ravel(values))
    return True


def is_uniform(values: Any) -> bool:
    """Return whether values increase in equal steps, apart from their rounding in print."""
    if not is_increasing(values):
        return False
    gaps = np.diff(undo_rounding(np.asarray(values).real))
    return bool(np.allclose(gaps, gaps[0], rtol=1e-6, atol=0))


def has_leaps(array: Any, axis: int) -> bool:
    """Return whether the values leap along an axis, as they do between variables but not in time.

    A leap is the norm of the difference between neighbouring slices, relative to the largest norm
    of a slice. The axis has leaps if their median exceeds 0.3, or if one exceeds both 0.5 and ten
    times its neighbours. An axis of fewer than four slices always counts as having leaps.
    """
    # At most 16 entries are sampled along each other axis, so that a large array is not read whole.
    strides = [1 if a == axis else -(-n // 16) for a, n in enumerate(array.shape)]
    sample = np.asarray(array[tuple(slice(None, None, stride) for stride in strides)])
    slices = np.moveaxis(sample.real.astype(float), axis, 0).reshape(array.shape[axis], -1)
    largest_norm = np.linalg.norm(slices, axis=1).max() or 1
    leaps = np.linalg.norm(np.diff(slices, axis=0), axis=1) / largest_norm
    if leaps.size < 3:
        return True
    is_isolated = (leaps[1:-1] > 0.5) & (leaps[1:-1] > 10 * np.maximum(leaps[:-2], leaps[2:]))
    return bool(is_isolated.any() or np.median(leaps) > 0.3)
