"""Runs that have no data, on which a model is tested where its training runs say nothing."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jopinf.data.packing import Runs
from jopinf.data.patterns import find_last_orbit
from jopinf.thresholds import LONG


def mix_runs(runs: Runs, order: Sequence[int]) -> Iterator[Runs]:
    """Yield runs from between two starts, between two other runs' parameters, at extreme inputs."""

    def mix(values: np.ndarray, shift: int) -> np.ndarray:
        mixed = np.array(values)
        mixed[order] = (values[np.roll(order, shift)] + values[np.roll(order, shift + 1)]) / 2
        return mixed

    runs = runs._replace(states=mix(runs.states, 0), params=mix(runs.params, 1))
    for extreme in (np.max, np.min) if runs.inputs.size else (np.max,):
        inputs = 0 * runs.inputs + extreme(runs.inputs, 1, keepdims=True)
        yield runs._replace(inputs=inputs, weights=0 * runs.weights)


def postpone_last_orbit(
    runs: Runs, number: int, rank: int, stack: int
) -> tuple[Runs, float, float]:
    """Ask how far a model is from the centre of a run's last orbit, many windows later.

    Returns:
        Runs on which a model's score is that distance, as a root mean square; the same distance
        in the run itself; and the gap by which its last orbit failed to close.
    """
    length = runs.lengths[number]
    ts, states = runs.ts[number], runs.states[number, :length, :rank]
    first, gap = find_last_orbit(states)
    center = states[first:].mean(0)
    size = np.linalg.norm((states[first:] - center)[:, ::stack]) / (length - first) ** 0.5
    later = jax.tree.map(np.zeros_like, runs)._replace(params=runs.params)
    later.ts[number] = np.r_[ts[0], ts[1:] + LONG * np.ptp(ts)]
    later.weights[number, first:length] = 1 / (length - first)
    later.states[number, :, :rank], later.states[number, 0, :rank] = center, states[0]
    return later, float(size), gap
