"""Synthetic runs that test a model where there is no training data.

`jopinf.fitting.validation` rolls out candidates on these runs, to find those that blow up between
the training runs, or that drift long after the training window.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jopinf.data.packed_runs import Runs
from jopinf.data.run_analysis import find_last_orbit
from jopinf.thresholds import LONG_WINDOWS


def mix_runs(runs: Runs, order: Sequence[int]) -> Iterator[Runs]:
    """Yield runs that lie between the training runs, with weights of zero.

    Each run in `order`, a sorted list of indices, starts halfway between its own initial state and
    that of its predecessor. Its parameters lie halfway between those of its two predecessors. The
    list wraps around. If there are inputs, they are held at each run's maximum in the first result,
    and at its minimum in the second.
    """

    def mix(values: np.ndarray, shift: int) -> np.ndarray:
        mixed = np.array(values)
        mixed[order] = (values[np.roll(order, shift)] + values[np.roll(order, shift + 1)]) / 2
        return mixed

    states, zeros = np.array(runs.states), np.zeros_like(runs.weights)
    states[runs.first] = mix(states[runs.first], 0)
    runs = runs._replace(states=states, params=mix(runs.params, 1), weights=zeros)
    for sign in (1, -1) if runs.inputs.size else (1,):
        yield runs._replace(inputs=sign * runs.max_by_run(sign * runs.inputs)[runs.owner])


def postpone_last_orbit(
    runs: Runs, number: int, rank: int, stack: int
) -> tuple[Runs, float, float]:
    """Build runs that measure a model's distance from the centre of an orbit, much later.

    Run `number` keeps its initial state, but its other times are delayed by `LONG_WINDOWS` times
    its duration, and its other states are replaced by the centre of its last orbit. Only the
    snapshots of that orbit have weight. All other runs shrink to one snapshot. The model has `rank`
    coordinates, `stack` for each mode.

    Returns:
        The runs, on which a model's score is its root mean square distance from the centre; the
        same distance in the training run; and the gap by which the last orbit failed to close.
    """
    begin, end = runs.first[number], runs.last[number] + 1
    ts, states = runs.ts[begin:end], runs.states[begin:end, :rank]
    first, gap = find_last_orbit(states)
    center = states[first:].mean(0)
    radius = np.linalg.norm((states[first:] - center)[:, ::stack]) / (len(ts) - first) ** 0.5
    zeroed = {name: 0 * getattr(runs, name) for name in ("ts", "states", "weights", "residuals")}
    later = runs._replace(**zeroed, last=np.where(runs.first == begin, runs.last, runs.first))
    later.ts[begin:end] = np.r_[ts[0], ts[1:] + LONG_WINDOWS * np.ptp(ts)]
    later.weights[begin + first : end] = 1 / (len(ts) - first)
    later.states[begin:end, :rank], later.states[begin, :rank] = center, states[0]
    return later, float(radius), gap
