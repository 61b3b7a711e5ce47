"""Solve an inverse problem: find a rod's diffusivity from three noisy temperature sensors.

    python examples/recover_kappa.py

The temperature x(z, t) of the rod obeys the cubic heat equation

    ∂x/∂t = κ ∂²x/∂z² − x³,

and the diffusivity κ is unknown. We look for the κ whose prediction best matches the sensors. That
takes many simulations and their gradients. A reduced-order model (ROM) makes the simulations cheap,
and JAX differentiates them.

`jopinf.assimilate` does this job in one call, as digital_twin.py shows. Here the steps are written
out, so that you can adapt them to a misfit of your own.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jopinf

# JAX computes in single precision unless it is told otherwise.
jax.config.update("jax_enable_x64", True)

TRUE_KAPPA = 0.037
FIRST_GUESS = 0.005
# The sensors sit at these of the rod's 1,001 nodes.
SENSORS = np.array([60, 150, 500])
ITERATIONS = 150

# Step 1: learn a ROM with 5 unknowns from runs at κ = 0.1, 0.01 and 0.001. `heat.form` lists the
# terms of the equation. With the mass matrix, errors are measured as integrals over the rod.
heat = jopinf.problems.CubicHeat()
rom = jopinf.fit(heat.training_runs(), heat.form, rank=5, inner_product=heat.mass)

# Step 2: make the measurements. The full model plays the real rod, which is read at every tenth
# time step, with noise.
truth = heat.solve(TRUE_KAPPA, end=0.5)[::10]
noise = 0.01 * np.random.default_rng(0).normal(size=(len(truth), len(SENSORS)))
readings = truth.states[:, SENSORS] + noise


# Step 3: define the misfit. The unknown is log κ, which keeps κ positive and suits a range of
# several decades.
def compute_misfit(log_kappa):
    """Return the mean squared difference between the predicted and the measured readings."""
    prediction = rom.predict(heat.initial_state, truth.ts, params=jnp.exp(log_kappa))
    # Only the temperatures at the sensors are computed from the reduced states.
    predicted_readings = rom.basis.decode(prediction.reduced, at=SENSORS)
    return jnp.mean((predicted_readings - readings) ** 2)


# Step 4: minimise the misfit with Adam, a method of gradient descent. Its learning rate falls from
# 0.1 to zero, so that κ settles.
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, ITERATIONS))


@jax.jit
def take_step(log_kappa, optimizer_state):
    """Improve log κ once. `jax.jit` compiles the prediction and its gradient into one program."""
    gradient = jax.grad(compute_misfit)(log_kappa)
    change, optimizer_state = optimizer.update(gradient, optimizer_state)
    return log_kappa + change, optimizer_state


log_kappa = jnp.log(jnp.float64(FIRST_GUESS))
optimizer_state = optimizer.init(log_kappa)
for _ in range(ITERATIONS):
    log_kappa, optimizer_state = take_step(log_kappa, optimizer_state)

kappa = float(jnp.exp(log_kappa))
print(f"κ = {kappa:.5f} from a guess of {FIRST_GUESS}; the truth is {TRUE_KAPPA}")
assert abs(kappa / TRUE_KAPPA - 1) < 0.03
