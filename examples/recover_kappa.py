"""Recover the heat equation's κ from three noisy sensors, by descending through the ROM.

Only the sensors' entries of the state are ever decoded.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jopinf

jax.config.update("jax_enable_x64", True)

heat = jopinf.problems.CubicHeat()
rom = jopinf.fit(heat.training_runs(), heat.form, rank=5, inner_product=heat.mass)

true_kappa, sensors = 0.037, np.array([60, 150, 500])
truth = heat.solve(true_kappa, end=0.5)[::10]
readings = truth.states[:, sensors] + 0.01 * np.random.default_rng(0).normal(size=(len(truth), 3))


def misfit(log_kappa):
    prediction = rom.predict(heat.initial_state, truth.ts, params=jnp.exp(log_kappa))
    return jnp.mean((rom.basis.decode(prediction.reduced, at=sensors) - readings) ** 2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 150))


@jax.jit
def step(log_kappa, state):
    change, state = optimizer.update(jax.grad(misfit)(log_kappa), state)
    return log_kappa + change, state


log_kappa = jnp.log(jnp.float64(0.005))
state = optimizer.init(log_kappa)
for _ in range(150):
    log_kappa, state = step(log_kappa, state)

kappa = float(jnp.exp(log_kappa))
print(f"κ = {kappa:.5f} from a guess of 0.005; the truth is {true_kappa}")
assert abs(kappa / true_kappa - 1) < 0.03
