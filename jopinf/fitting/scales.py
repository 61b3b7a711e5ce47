"""Whether the way that the states were centred and scaled has cost the fit."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.basis import Basis
from jopinf.data.trajectory import Trajectory
from jopinf.model.terms import Term
from jopinf.rom.measures import predicted
from jopinf.rom.rom import ROM

COLUMNS = 32  # up to here each entry of a state may be a quantity of its own
SAMPLES = 32


def lacking_degrees(terms: Sequence[Term], basis: Basis) -> list[int]:
    """The degrees into which centring moves a part of some term, and which the form lacks."""
    if not np.any(basis.center):
        return []
    present = {(term.degree, term.by) for term in terms}
    return sorted({d for term in terms for d in range(term.degree) if (d, term.by) not in present})


def neglected(rom: ROM, run: Trajectory) -> list[str]:
    """A warning if some entries, far smaller than the rest, were not learned."""
    transform, index = (
        rom.basis.transform,
        np.unique(np.linspace(0, len(run) - 1, SAMPLES).astype(int)),
    )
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
    jitter = np.asarray(run.states[int(index[-1])], float) - np.asarray(
        run.states[int(index[-1]) - 1], float
    )
    size = np.linalg.norm(spread[small])
    if (
        np.linalg.norm(misses) < 0.3 * size * index.size**0.5
        or np.linalg.norm(jitter.ravel()[small]) > size
    ):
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
    bar, lower, higher = (
        sizes.max() / 100,
        np.minimum(sizes[:-1], sizes[1:]),
        np.maximum(sizes[:-1], sizes[1:]),
    )
    cuts = (higher > np.maximum(bar, 30 * lower)) | (sizes.size <= COLUMNS)
    part = np.r_[0, np.cumsum(cuts)]
    peaks = np.maximum.reduceat(sizes, np.flatnonzero(np.r_[True, cuts]))[part]
    small = (peaks < bar) & (peaks > 1e-12 * sizes.max())
    return small & (sizes.size <= COLUMNS or small.mean() > 0.1)
