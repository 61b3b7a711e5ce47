"""A rod with two heaters and a fan, as an engineer's runs would give it, in kelvin."""

import functools

import numpy as np
import scipy.integrate

import jopinf
from jopinf.data.layout import Layout, Variable
from tests.systems import TS

AMBIENT, PLACES = 300.0, np.linspace(0, 1, 24)
CONDUCTION = 60 * (np.eye(24, k=1) + np.eye(24, k=-1) - np.diag(np.r_[1, [2] * 22, 1]))
HEATERS = 40 * np.exp(-(((PLACES[:, None] - [0.15, 0.8]) / 0.1) ** 2))
SENSORS = [3, 12, 19]
LAYOUT = Layout(
    variables=(Variable("T", (24,), axes=("x",)),),
    coordinates={"x": PLACES},
    inputs=("left", "right"),
    outputs=("hottest", "coldest", "average", "gauge"),
    params=("h",),
    time_unit="s",
)


def duty(seed):
    return np.repeat(np.random.default_rng(seed).uniform(0, 1, (9, 2)), 9, axis=0)


def simulate(loads, h):
    """Run from ambient. `h` is a number or one for each time, and both it and the loads hold."""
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
def training_runs():
    return [simulate(duty(seed), h) for seed, h in enumerate((0.4, 0.6, 0.9, 1.3, 1.8))]


@functools.cache
def unseen_run():
    return simulate(duty(9), 1.1)


@functools.cache
def rod_rom():
    options = {"rank": 6, "method": "standard", "transform": jopinf.Transform(center="start")}
    return jopinf.fit(training_runs(), "AApB", **options)


def ask(run, **changes):
    """Return the arguments with which `predict` gives this run."""
    return {"x0": run.states[0], "ts": run.ts, "params": run.params, "inputs": run.inputs} | changes
