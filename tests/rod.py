"""Runs and a ROM of a rod with two heaters and a fan, which the digital-twin tests share.

The temperatures are in kelvin, at 24 nodes. The heaters' loads are the inputs, and the fan's
cooling rate h is the parameter. SciPy integrates the runs, so they are independent of jopinf.
"""

import functools

import numpy as np
import scipy.integrate

import jopinf
from jopinf.data.layout import Layout, Variable
from tests.systems import TS

AMBIENT, POSITIONS = 300.0, np.linspace(0, 1, 24)
CONDUCTION = 60 * (np.eye(24, k=1) + np.eye(24, k=-1) - np.diag(np.r_[1, [2] * 22, 1]))
HEATERS = 40 * np.exp(-(((POSITIONS[:, None] - [0.15, 0.8]) / 0.1) ** 2))
SENSORS = [3, 12, 19]
LAYOUT = Layout(
    variables=(Variable("T", (24,), axes=("x",)),),
    coordinates={"x": POSITIONS},
    inputs=("left", "right"),
    outputs=("hottest", "coldest", "average", "gauge"),
    params=("h",),
    time_unit="s",
)


def draw_loads(seed):
    """Return random loads of the two heaters at the times `TS`, which change every ninth time."""
    return np.repeat(np.random.default_rng(seed).uniform(0, 1, (9, 2)), 9, axis=0)


def simulate(loads, h):
    """Simulate the rod from the ambient temperature, and return the run.

    `h` is a number, or has a value for each time. Both `h` and the loads are held between the
    times.
    """
    rises, fans = [np.zeros(24)], np.broadcast_to(h, TS.size)
    for load, fan in zip(loads[:-1], fans, strict=False):

        def rate(t, rise, load=load, fan=fan):
            return CONDUCTION @ rise - fan * rise + HEATERS @ load - 1e-3 * rise**2

        rises.append(scipy.integrate.solve_ivp(rate, (0, TS[1]), rises[-1], rtol=1e-7).y[:, -1])
    states = AMBIENT + np.array(rises)
    outputs = np.c_[states.max(1), states.min(1), states.mean(1), states[:, 12]]
    return jopinf.Trajectory(
        TS, states, params=fans[0], inputs=loads, outputs=outputs, held=True, layout=LAYOUT
    )


@functools.cache
def simulate_training_runs():
    """Return five runs, each with its own loads and cooling rate."""
    return [simulate(draw_loads(seed), h) for seed, h in enumerate((0.4, 0.6, 0.9, 1.3, 1.8))]


@functools.cache
def simulate_unseen_run():
    """Return a run that is not among the training runs, with the loads of seed 9 and h = 1.1."""
    return simulate(draw_loads(9), 1.1)


@functools.cache
def fit_rod_rom():
    """Return the ROM of the training runs, which is fitted once in each process."""
    options = {"rank": 6, "method": "standard", "transform": jopinf.Transform(center="start")}
    return jopinf.fit(simulate_training_runs(), "AApB", **options)


def make_arguments(run, **changes):
    """Return the keyword arguments with which `predict` reproduces a run, with any `changes`."""
    return {"x0": run.states[0], "ts": run.ts, "params": run.params, "inputs": run.inputs} | changes
