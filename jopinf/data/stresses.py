"""Runs that have no data, on which a model is tested where its training runs say nothing."""

from collections.abc import Iterator, Sequence

import numpy as np

from jopinf.data.patterns import find_last_orbit
from jopinf.data.runs import Runs
from jopinf.thresholds import LONG


def mix_runs(runs: Runs, order: Sequence[int]) -> Iterator[Runs]:
    """Yield runs from between two starts, between two other runs' parameters, at extreme inputs."""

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
    """Ask how far a model is from the centre of a run's last orbit, many windows later.

    Returns:
        Runs on which a model's score is that distance, as a root mean square; the same distance
        in the run itself; and the gap by which its last orbit failed to close.
    """
    begin, end = runs.first[number], runs.last[number] + 1
    ts, states = runs.ts[begin:end], runs.states[begin:end, :rank]
    first, gap = find_last_orbit(states)
    center = states[first:].mean(0)
    radius = np.linalg.norm((states[first:] - center)[:, ::stack]) / (len(ts) - first) ** 0.5
    zeroed = {name: 0 * getattr(runs, name) for name in ("ts", "states", "weights", "residuals")}
    later = runs._replace(**zeroed, last=np.where(runs.first == begin, runs.last, runs.first))
    later.ts[begin:end] = np.r_[ts[0], ts[1:] + LONG * np.ptp(ts)]
    later.weights[begin + first : end] = 1 / (len(ts) - first)
    later.states[begin:end, :rank], later.states[begin, :rank] = center, states[0]
    return later, float(radius), gap
