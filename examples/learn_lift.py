"""Learn a lift's parameter by gradient descent through a whole fit: POD, search and prediction.

A growing surface, h′ = ν h_zz + λ h_z² / 2, is linear in w = exp(a h) if a = λ / 2ν (Cole–Hopf).
Here only snapshots of h are known.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.integrate

import jopinf
from jopinf import kernels

jax.config.update("jax_enable_x64", True)

NU, LAMBDA, RANK = 0.2, 0.6, 7
z, waves, ts = np.linspace(0, 2 * np.pi, 32, endpoint=False), np.arange(17), np.linspace(0, 3, 61)


def rate(t, h):
    slope, bend = (np.fft.irfft((1j * waves) ** order * np.fft.rfft(h)) for order in (1, 2))
    return NU * bend + LAMBDA * slope**2 / 2


def simulate(first, second):
    start = first * np.cos(z) + second * np.cos(2 * z)
    return scipy.integrate.solve_ivp(rate, (0, 3), start, t_eval=ts, rtol=1e-9, atol=1e-11).y.T


surfaces = np.stack(
    [simulate(*pair) for pair in np.random.default_rng(0).uniform(-0.6, 0.6, (8, 2))]
)
search = kernels.Search(integrator=jopinf.Integrator("Tsit5"))


def error(a):
    """Of a linear ROM of exp(a h), in h, on a run that it was not fitted to."""
    *training, test = jnp.exp(a * surfaces)
    modes = kernels.pod(jnp.vstack(training), RANK)
    runs = [jopinf.Trajectory(ts, lifted @ modes) for lifted in training]
    model = kernels.standard(kernels.prepare(kernels.pack(runs, "A")), search=search).model
    reduced, _ = kernels.rollout(model, test[0] @ modes, ts, integrator=search.integrator)
    misses = jnp.log(reduced @ modes.T) / a - surfaces[-1]
    return jnp.linalg.norm(misses) / np.linalg.norm(surfaces[-1])


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 80), b1=0.5)


@jax.jit
def step(a, state):
    value, slope = jax.value_and_grad(error)(a)
    change, state = optimizer.update(slope, state)
    return a + change, state, value


a = jnp.array(0.3, float)
state, errors = optimizer.init(a), []
for _ in range(80):
    a, state, value = step(a, state)
    errors.append(value)

print(f"a = {a:.3f}, where λ / 2ν = {LAMBDA / (2 * NU):g}")
print(f"The error fell from {errors[0]:.1e} to {errors[-1]:.1e}")
assert abs(a - LAMBDA / (2 * NU)) < 0.05
