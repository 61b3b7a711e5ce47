"""Solve a control problem: drive two heaters so that a rod reaches a target temperature profile.

    python examples/steer_heat.py

The temperature x(z, t) of the rod obeys

    ∂x/∂t = κ ∂²x/∂z² − x³ + b₁(z) u₁(t) + b₂(z) u₂(t),

where b₁ and b₂ are the shapes of the heaters, and the inputs u₁ and u₂ are their powers. A negative
power cools. We learn a reduced-order model (ROM) from runs with random inputs, optimise the inputs
by gradient descent on the ROM, and check the result on the full model.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jopinf

# JAX computes in single precision unless it is told otherwise.
jax.config.update("jax_enable_x64", True)

KAPPA = 0.05
END_TIME = 0.5
ITERATIONS = 150

heat = jopinf.problems.CubicHeat(nodes=201, dt=2e-3)

# Each column is the shape of one heater: a bump at z = 0.3 or 0.7 that vanishes at the rod's ends.
z = heat.grid[:, None]
heater_positions = np.array([0.3, 0.7])
heater_shapes = np.exp(-(((z - heater_positions) / 0.15) ** 2)) * np.sin(np.pi * z)


def compute_powers(amplitudes, t, xp=np):
    """Return the powers of both heaters at the time t.

    Each power is a sum of a constant and two slow cosines. Their `amplitudes`, of shape (2, 3), are
    the unknowns of the control problem. `xp` is NumPy, or `jax.numpy` where JAX needs a gradient.
    """
    cosines = xp.cos(np.pi * np.arange(3.0) * t / END_TIME)
    return amplitudes @ cosines


def simulate(amplitudes):
    """Run the full model, and return its snapshots together with the inputs that caused them."""

    def inputs(t):
        return compute_powers(amplitudes, t)

    run = heat.solve(KAPPA, END_TIME, source=lambda t: heater_shapes @ inputs(t))
    return jopinf.Trajectory(run.ts, run.states, inputs=inputs)


# Step 1: learn a ROM with 7 unknowns from eight runs with random inputs. The form "AGB" mirrors the
# equation: it has a linear term A, a cubic term G and an input term B.
rng = np.random.default_rng(0)
runs = [simulate(rng.uniform(-4, 4, (2, 3))) for _ in range(8)]
rom = jopinf.fit(runs, "AGB", rank=7, inner_product=heat.mass)

# Step 2: choose a target that is warm on the left and cool on the right. It is the end of another
# run, so we know that it can be reached. The optimiser never sees that run's amplitudes.
target_run = simulate(np.array([[3.0, -1, 1], [-3, 1, 0]]))
target = target_run.states[-1]


# Step 3: define the cost. It compares reduced states, so it never needs the full temperature field.
def compute_cost(amplitudes):
    """Return the squared distance from the target at the end, plus a small price for the power."""
    prediction = rom.predict(
        heat.initial_state, runs[0].ts, inputs=lambda t: compute_powers(amplitudes, t, jnp)
    )
    difference = prediction.reduced[-1] - rom.basis.encode(target)
    return difference @ difference + 1e-6 * jnp.sum(amplitudes**2)


# Step 4: minimise the cost with Adam, a method of gradient descent, starting with the heaters off.
optimizer = optax.adam(optax.cosine_decay_schedule(0.3, ITERATIONS))


@jax.jit
def take_step(amplitudes, optimizer_state):
    """Improve the amplitudes once. JAX differentiates through the ROM's time integration."""
    gradient = jax.grad(compute_cost)(amplitudes)
    change, optimizer_state = optimizer.update(gradient, optimizer_state)
    return amplitudes + change, optimizer_state


amplitudes = jnp.zeros((2, 3))
optimizer_state = optimizer.init(amplitudes)
for _ in range(ITERATIONS):
    amplitudes, optimizer_state = take_step(amplitudes, optimizer_state)


# Step 5: check the result on the full model, because an optimiser can exploit the errors of a ROM.
def measure_distance_to_target(amplitudes):
    """Return the relative distance of the full model's final state from the target."""
    final_state = simulate(np.asarray(amplitudes)).states[-1]
    return np.linalg.norm(final_state - target) / np.linalg.norm(target)


distance_before = measure_distance_to_target(np.zeros((2, 3)))
distance_after = measure_distance_to_target(amplitudes)
print(
    f"The full model misses the target by {distance_before:.1%} with the heaters off, and by "
    f"{distance_after:.2%} with the optimised powers"
)
assert distance_after < 0.02 < distance_before
