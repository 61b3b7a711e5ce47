"""Optimise two heaters so that the rod reaches a target state, then check on the full model."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jopinf

jax.config.update("jax_enable_x64", True)

heat, kappa, end = jopinf.problems.CubicHeat(nodes=201, dt=2e-3), 0.05, 0.5
heaters = (
    np.exp(-(((heat.grid[:, None] - [0.3, 0.7]) / 0.15) ** 2)) * np.sin(np.pi * heat.grid)[:, None]
)


def signal(amplitudes, t, xp=np):
    """Three slow cosines for each heater."""
    return amplitudes @ xp.cos(np.pi * np.arange(3.0) * t / end)


def simulate(amplitudes):
    run = heat.solve(kappa, end, source=lambda t: heaters @ signal(amplitudes, t))
    return jopinf.Trajectory(run.ts, run.states, inputs=lambda t: signal(amplitudes, t))


rng = np.random.default_rng(0)
runs = [simulate(rng.uniform(-4, 4, (2, 3))) for _ in range(8)]
rom = jopinf.fit(runs, "AGB", rank=7, inner_product=heat.mass)

target = simulate(np.array([[3.0, -1, 1], [-3, 1, 0]])).states[
    -1
]  # warm on the left, cool on the right


def cost(amplitudes):
    prediction = rom.predict(
        heat.initial_state, runs[0].ts, inputs=lambda t: signal(amplitudes, t, jnp)
    )
    miss = prediction.reduced[-1] - rom.basis.encode(target)
    return miss @ miss + 1e-6 * jnp.sum(amplitudes**2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.3, 150))


@jax.jit
def step(amplitudes, state):
    change, state = optimizer.update(jax.grad(cost)(amplitudes), state)
    return amplitudes + change, state


amplitudes = jnp.zeros((2, 3))
state = optimizer.init(amplitudes)
for _ in range(150):
    amplitudes, state = step(amplitudes, state)

before, after = (
    np.linalg.norm(simulate(np.asarray(a)).states[-1] - target) / np.linalg.norm(target)
    for a in (0 * amplitudes, amplitudes)
)
print(
    f"The full model misses the target by {before:.1%} with the heaters off, and by {after:.2%} now"
)
assert after < 0.02 < before
