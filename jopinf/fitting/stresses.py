"""Runs that lie within the training runs' ranges but are none of them. A model must survive them.

They have no data, so they cost no training run, and tell only whether it blows up.
"""

import jax
import numpy as np

from jopinf.fitting.search import Driver
from jopinf.kernels.scoring import Reference, Status
from jopinf.model.model import Model

MARGIN = 100.0  # deviations, since a constant input may truly take a system far from its data


def stresses_of(driver: Driver) -> list[Reference]:
    """From between two runs' starts, between two others' parameters, under extreme held inputs."""
    reference, selection = driver.on_host.reference, driver.options.search.selection
    runs = reference.runs
    if selection.margin is None or not selection.horizon or len(runs.ts) + runs.inputs.shape[2] < 2:
        return []

    def between(values: np.ndarray, shift: int) -> np.ndarray:
        return (np.roll(values, shift, 0) + np.roll(values, shift + 1, 0)) / 2

    mixed = runs._replace(
        states=between(runs.states, 0), params=between(runs.params, 1), weights=0 * runs.weights
    )
    extremes = (np.max, np.min) if runs.inputs.size else (np.max,)
    held = [0 * runs.inputs + extreme(runs.inputs, 1, keepdims=True) for extreme in extremes]
    return [jax.device_put(reference._replace(runs=mixed._replace(inputs=u))) for u in held]


def is_bounded(driver: Driver, model: Model, stresses: list[Reference]) -> bool:
    selection = driver.search.selection.but(margin=np.full((), MARGIN, driver.options.dtype))
    search = driver.search.but(selection=selection)
    return all(
        driver.verdict(model, reference=stress, search=search).status == Status.ADMISSIBLE
        for stress in stresses
    )
