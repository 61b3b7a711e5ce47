"""Build a digital twin of a plate with two chips and a fan, and ask it whether the plate overheats.

    python examples/digital_twin.py

The plate's temperature T, in kelvin, changes by conduction, by the loads u₁ and u₂ of the chips, by
the fan's convection, and by radiation:

    ∂T/∂t = k ∇²T + b₁ u₁(t) + b₂ u₂(t) − c (T − T₀) − e (T⁴ − T₀⁴).

Here T₀ is the ambient temperature, and b₁ and b₂ are the footprints of the chips. The fan's cooling
c is a parameter, and we do not know its value on the real plate.

A digital twin is a fast model that sensors keep in step with a real device. We learn a
reduced-order model (ROM) from simulations, calibrate it with three noisy sensors, and then predict
what a heavier load would do. jopinf sees only the runs, and never the equation.
"""

import jax
import numpy as np
import scipy.integrate
import scipy.ndimage

import jopinf

# JAX computes in single precision unless it is told otherwise.
jax.config.update("jax_enable_x64", True)

AMBIENT_TEMPERATURE = 298.0
TEMPERATURE_LIMIT = 345.0
TRUE_COOLING = 88
SENSOR_NOISE = 0.2
# A run lasts ten minutes, with a snapshot every four seconds.
TIMES = np.linspace(0, 600, 151)

# The plate is a grid of 16 × 24 points, and each chip heats a small patch of it.
Y, X = np.meshgrid(np.linspace(0, 1, 16), np.linspace(0, 1.5, 24), indexing="ij")
CHIP_POSITIONS = [(0.3, 0.3), (1.1, 0.6)]
FOOTPRINTS = np.stack([np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 0.02) for x, y in CHIP_POSITIONS])

rng = np.random.default_rng(0)


def simulate(loads, cooling):
    """Run the full model from the ambient temperature. Your own simulator would go here.

    `loads` has a row for each time and a column for each chip. A row holds until the next time.
    """

    def compute_rate(t, state, load):
        temperature = state.reshape(X.shape)
        conduction = 0.3 * scipy.ndimage.laplace(temperature)
        heating = 0.2 * np.tensordot(load, FOOTPRINTS, axes=1)
        convection = 1e-4 * cooling * (temperature - AMBIENT_TEMPERATURE)
        radiation = 1e-11 * (temperature**4 - AMBIENT_TEMPERATURE**4)
        return (conduction + heating - (convection + radiation)).ravel()

    # The loads jump, so each interval between two snapshots is integrated on its own.
    states = [np.full(X.size, AMBIENT_TEMPERATURE)]
    for load in loads[:-1]:
        solution = scipy.integrate.solve_ivp(
            compute_rate, TIMES[:2], states[-1], args=(load,), rtol=1e-7
        )
        states.append(solution.y[:, -1])

    # The highest temperature is an output, which the ROM learns to predict as well.
    # `held=True` tells jopinf that the inputs are constant between their samples.
    fields = np.reshape(states, (-1, *X.shape))
    hottest = np.max(states, axis=1)
    return jopinf.Trajectory(
        TIMES, fields, params=cooling, inputs=loads, outputs=hottest, held=True
    )


def draw_duty_cycle():
    """Return random loads. At each time, each chip switches to a new level with a chance of 6%."""
    switches = rng.random((TIMES.size, 2)) < 0.06
    levels = rng.uniform(0, 20, switches.shape)
    # After its n-th switch, a chip runs at its n-th level.
    switches_so_far = switches.cumsum(axis=0)
    return np.take_along_axis(levels, switches_so_far, axis=0)


# Step 1: learn a ROM from six runs, which cover the range of cooling that we expect. jopinf chooses
# the form and the rank. Limiting it to linear models of rank 16 or less keeps the search short.
runs = [simulate(draw_duty_cycle(), cooling) for cooling in (40, 55, 75, 100, 130, 170)]
rom = jopinf.fit(runs, choose=jopinf.Choose(degree=1, rank=16))
print(rom)

# Step 2: measure the real plate, which one more simulation plays. The sensors begin to log halfway
# through, when the plate is already warm, so its initial state is unknown too.
real_run = simulate(draw_duty_cycle(), TRUE_COOLING)[75:]
sensor_rows, sensor_columns = [5, 9, 14], [5, 17, 2]
noise = SENSOR_NOISE * rng.normal(size=(len(real_run), 3))
readings = real_run.states[:, sensor_rows, sensor_columns] + noise

# Step 3: calibrate. `assimilate` finds the cooling and the initial state that best explain the
# readings, and so the temperature of the whole plate. It takes the sensors' places as indices into
# the flattened field.
sensors = np.ravel_multi_index((sensor_rows, sensor_columns), X.shape)
estimate = jopinf.assimilate(
    rom, real_run.ts, readings, at=sensors, inputs=real_run.inputs, noise=SENSOR_NOISE
)
cooling, cooling_std = estimate.params[0], estimate.params_std[0]
field_errors = np.abs(estimate.prediction.states - real_run.states)
print(f"\nThe cooling is {cooling:.1f} ± {cooling_std:.1f}; the truth is {TRUE_COOLING}.")
print(f"The field is off by at most {field_errors.max():.2f} K.")
assert abs(cooling - TRUE_COOLING) < 4 * cooling_std < 10

# Step 4: try a scenario. From the present state on, both chips run at a load of 12, and after five
# minutes the fan slows to a cooling of 60. `std=True` adds error bars to the prediction.
present_state = estimate.prediction.states[-1]
future = rom.predict(
    present_state,
    real_run.ts[-1] + TIMES,
    params=np.where(TIMES < 300, cooling, 60),
    inputs=np.full((TIMES.size, 2), 12.0),
    std=True,
)
# Trust a prediction only if it succeeded, and stayed within what the training runs cover.
assert future.ok and not future.extrapolated

# Step 5: compare the peak with the limit. A margin of 1.96 standard deviations gives a 95% band.
peak_index = np.argmax(future.outputs[:, 0])
peak = future.outputs[peak_index, 0]
margin = 1.96 * future.outputs_std[peak_index, 0]
verdict = "stays below" if peak + margin < TEMPERATURE_LIMIT else "may pass"
print(
    f"The hottest point reaches {peak:.1f} ± {margin:.1f} K, and {verdict} {TEMPERATURE_LIMIT:g} K."
)
