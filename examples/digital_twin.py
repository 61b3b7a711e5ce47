"""From a simulator's runs to a calibrated twin of a plate with two chips and a fan.

The ROM is learned from six duty cycles. Three noisy sensors on the real plate then give the fan's
unknown cooling and the whole field, and the twin tells whether a heavier load would overheat it.
"""

import jax
import numpy as np
import scipy.integrate
import scipy.ndimage

import jopinf

jax.config.update("jax_enable_x64", True)

AMBIENT, LIMIT, TS = 298.0, 345.0, np.linspace(0, 600, 151)
Y, X = np.mgrid[0:1:16j, 0:1.5:24j]
CHIPS = np.stack(
    [np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 0.02) for x, y in [(0.3, 0.3), (1.1, 0.6)]]
)
rng = np.random.default_rng(0)


def simulate(loads, cooling):
    """Stand for your simulator: conduction, convection and radiation, under loads that hold."""

    def rate(t, flat, load):
        field = flat.reshape(X.shape)
        losses = 1e-4 * cooling * (field - AMBIENT) + 1e-11 * (field**4 - AMBIENT**4)
        gains = 0.3 * scipy.ndimage.laplace(field) + 0.2 * np.tensordot(load, CHIPS, 1)
        return (gains - losses).ravel()

    states = [np.full(X.size, AMBIENT)]
    for load in loads[:-1]:
        step = scipy.integrate.solve_ivp(rate, TS[:2], states[-1], args=(load,), rtol=1e-7)
        states.append(step.y[:, -1])
    fields, hottest = np.reshape(states, (-1, *X.shape)), np.max(states, axis=1)
    return jopinf.Trajectory(TS, fields, params=cooling, inputs=loads, outputs=hottest, held=True)


def draw_duty_cycle():
    """Switch each chip on its own, with long and short stretches."""
    changes = rng.random((TS.size, 2)) < 0.06
    return np.take_along_axis(rng.uniform(0, 20, changes.shape), changes.cumsum(0), 0)


runs = [simulate(draw_duty_cycle(), cooling) for cooling in (40, 55, 75, 100, 130, 170)]
rom = jopinf.fit(runs, choose=jopinf.Choose(degree=1, rank=16))
print(rom)

# The sensors begin to log when the real plate is already warm.
real = simulate(draw_duty_cycle(), cooling=88)[75:]
sensors = np.ravel_multi_index(([5, 9, 14], [5, 17, 2]), X.shape)
readings = real.states.reshape(len(real), -1)[:, sensors] + 0.2 * rng.normal(size=(len(real), 3))
estimate = jopinf.assimilate(rom, real.ts, readings, at=sensors, inputs=real.inputs, noise=0.2)
(cooling,), (std,) = estimate.params, estimate.params_std
misses = np.abs(estimate.prediction.states - real.states)
print(f"\nThe cooling is {cooling:.1f} ± {std:.1f}; the truth is 88.")
print(f"The field is off by at most {misses.max():.2f} K.")
assert abs(cooling - 88) < 4 * std < 10

# From the present state on, both chips work harder, and after five minutes the fan slows down.
ts = real.ts[-1] + TS
future = rom.predict(
    estimate.prediction.states[-1],
    ts,
    params=np.where(TS < 300, cooling, 60),
    inputs=np.full((TS.size, 2), 12.0),
    std=True,
)
peak = np.argmax(future.outputs[:, 0])
hottest, margin = future.outputs[peak, 0], 1.96 * future.outputs_std[peak, 0]
verdict = "stays below" if hottest + margin < LIMIT else "may pass"
print(f"The hottest point reaches {hottest:.1f} ± {margin:.1f} K, and {verdict} {LIMIT:g} K.")
assert future.ok and not future.extrapolated
