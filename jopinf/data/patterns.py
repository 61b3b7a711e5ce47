"""Patterns in the runs that decide which models can be learned from them."""

import numpy as np
import scipy.interpolate
from jaxtyping import Float


def find_last_orbit(states: Float[np.ndarray, "k r"]) -> tuple[int, float]:
    """Find where a run, in its first three quarters, last passed the state in which it ends.

    Returns:
        The first snapshot after that passage, from which on the run makes a whole number of
        periods, and the distance at which it passed.
    """
    places = np.linspace(0, 3 * len(states) // 4, max(len(states), 512))
    path = scipy.interpolate.CubicSpline(np.arange(len(states)), states)(places) - states[-1]
    origins, moves = path[:-1], np.diff(path, axis=0)
    shares = -np.vecdot(origins, moves) / np.maximum(np.vecdot(moves, moves), 1e-300)
    gaps = np.linalg.norm(origins + shares.clip(0, 1)[:, None] * moves, axis=1)
    passage = places[np.flatnonzero(gaps <= 2 * gaps.min())[-1]]
    return round(passage) + 1, float(gaps.min())
