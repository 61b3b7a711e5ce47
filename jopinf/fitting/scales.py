"""Whether the way that the states were scaled has cost the fit."""

import warnings

import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.trajectory import Trajectory
from jopinf.rom.following import predicted
from jopinf.rom.rom import ROM

COLUMNS = 32  # up to here each entry of a state may be a quantity of its own
SAMPLES = 32


def neglected(rom: ROM, run: Trajectory) -> list[str]:
    """A warning if some entries, far smaller than the rest, were not learned."""
    transform = rom.basis.transform
    index = np.unique(np.linspace(0, len(run) - 1, SAMPLES).astype(int))
    if transform.variables or transform.lift:  # declared ones are checked before the fit
        return []
    states = np.stack([np.asarray(run.states[i], float).ravel() for i in index])
    spread = np.nan_to_num(states.std(0))
    small = _small_parts(spread / np.asarray(rom.basis.scale, float))
    if not small.any():
        return []
    with warnings.catch_warnings(action="ignore"):
        reduced = np.asarray(predicted(rom, run).reduced)[index]
    misses = np.asarray(rom.basis.decode(reduced, np.flatnonzero(small))) - states[:, small]
    # Where the entries are themselves mostly noise, no model would do better.
    before, last = np.asarray(run.states[len(run) - 2 :], float).reshape(2, -1)[:, small]
    size, error = np.linalg.norm(spread[small]), np.linalg.norm(misses) / index.size**0.5
    if error < 0.3 * size or np.linalg.norm(last - before) > size:
        return []
    return [
        f"{small.sum()} entries of the state, from entry {small.argmax()} on, are "
        f"{spread.max() / spread[small].max():.2g} times smaller than the largest, and were not "
        "learned; if they are other quantities, name the variables and pass "
        "scale=True to the Transform."
    ]


def _small_parts(sizes: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Entries that vary, yet a hundred times less than the most: columns, or blocks of a field.

    A field may fade away smoothly. Another quantity begins with a sudden drop.
    """
    bar = sizes.max() / 100
    lower = np.minimum(sizes[:-1], sizes[1:])
    higher = np.maximum(sizes[:-1], sizes[1:])
    cuts = (higher > np.maximum(bar, 30 * lower)) | (sizes.size <= COLUMNS)
    part = np.r_[0, np.cumsum(cuts)]
    peaks = np.maximum.reduceat(sizes, np.flatnonzero(np.r_[True, cuts]))[part]
    small = (peaks < bar) & (peaks > 1e-12 * sizes.max())
    return small & (sizes.size <= COLUMNS or small.mean() > 0.1)
