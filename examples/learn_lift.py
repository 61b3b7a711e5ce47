"""Find a change of variables that makes an equation linear, by differentiating a whole fit.

    python examples/learn_lift.py

The height h(z, t) of a growing surface obeys the nonlinear equation

    ∂h/∂t = ν ∂²h/∂z² + (λ / 2) (∂h/∂z)².

A lift is a change of variables that gives an equation a simpler form. Here the lift w = exp(a h)
gives the linear heat equation, but only if a = λ / 2ν. This is the Cole–Hopf transformation.

Suppose that we have snapshots of h, and know neither ν nor λ. For any a, we can fit a linear
reduced-order model (ROM) to w and measure its error. That error is least at the right a, and we
find it by gradient descent. JAX cannot differentiate `jopinf.fit`, so the fit is built from the
pure functions in `jopinf.kernels`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.integrate

import jopinf
from jopinf import kernels

# JAX computes in single precision unless it is told otherwise.
jax.config.update("jax_enable_x64", True)

NU = 0.2
LAMBDA = 0.6
RANK = 7
ITERATIONS = 80

# The surface is periodic, so its derivatives in z can be taken by Fourier transforms.
z = np.linspace(0, 2 * np.pi, 32, endpoint=False)
wavenumbers = np.arange(17)
ts = np.linspace(0, 3, 61)


def differentiate(h, order):
    """Return the derivative of this order of h with respect to z."""
    return np.fft.irfft((1j * wavenumbers) ** order * np.fft.rfft(h))


def compute_growth_rate(t, h):
    """Return ∂h/∂t of the full model."""
    return NU * differentiate(h, 2) + LAMBDA * differentiate(h, 1) ** 2 / 2


def simulate(first_amplitude, second_amplitude):
    """Run the full model from a sum of two cosines, and return a snapshot in each row."""
    h0 = first_amplitude * np.cos(z) + second_amplitude * np.cos(2 * z)
    solution = scipy.integrate.solve_ivp(
        compute_growth_rate, (0, 3), h0, t_eval=ts, rtol=1e-9, atol=1e-11
    )
    return solution.y.T


# Step 1: simulate eight runs from random surfaces. Seven are for fitting, and the last is held out.
amplitudes = np.random.default_rng(0).uniform(-0.6, 0.6, (8, 2))
heights = np.stack([simulate(first, second) for first, second in amplitudes])

# Step 2: write the fit and its error as one function of a. The ROM is not stiff, so the explicit
# solver Tsit5 is enough.
integrator = jopinf.Integrator("Tsit5")


def compute_error(a):
    """Fit a linear ROM to w = exp(a h), and return its relative error in h on the held-out run."""
    *training_runs, held_out_run = jnp.exp(a * heights)

    # Compress the snapshots of w to their coordinates in the leading POD modes.
    modes = kernels.pod(jnp.vstack(training_runs), RANK)
    reduced_runs = [jopinf.Trajectory(ts, w @ modes) for w in training_runs]

    # Learn a model with only a linear term, "A", by standard Operator Inference.
    problem = kernels.prepare(kernels.pack(reduced_runs, "A"))
    model = kernels.standard(problem, search=kernels.Search(integrator=integrator)).model

    # Predict the held-out run, and undo the lift. An error in w would not do: as a goes to zero, w
    # becomes a constant, which is trivial to predict.
    reduced_states, _ = kernels.rollout(model, held_out_run[0] @ modes, ts, integrator=integrator)
    predicted_heights = jnp.log(reduced_states @ modes.T) / a
    return jnp.linalg.norm(predicted_heights - heights[-1]) / np.linalg.norm(heights[-1])


# Step 3: minimise the error with Adam, a method of gradient descent. Its learning rate falls from
# 0.1 to zero, and `b1` gives it less momentum than usual.
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, ITERATIONS), b1=0.5)


@jax.jit
def take_step(a, optimizer_state):
    """Improve a once. The gradient passes through the POD, the regression and the prediction."""
    error, gradient = jax.value_and_grad(compute_error)(a)
    change, optimizer_state = optimizer.update(gradient, optimizer_state)
    return a + change, optimizer_state, error


a = jnp.array(0.3, float)
optimizer_state = optimizer.init(a)
errors = []
for _ in range(ITERATIONS):
    a, optimizer_state, error = take_step(a, optimizer_state)
    errors.append(error)

exact_a = LAMBDA / (2 * NU)
print(f"a = {a:.3f}, where λ / 2ν = {exact_a:g}")
print(f"The error fell from {errors[0]:.1e} to {errors[-1]:.1e}")
assert abs(a - exact_a) < 0.05
