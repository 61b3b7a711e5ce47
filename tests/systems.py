"""Small systems with known operators, integrated by SciPy.

Compilation is most of the suite's time, so tests share these shapes wherever they can.
"""

import functools

import numpy as np
import scipy.integrate

import jopinf
from tests.reference import monomials

TS = np.linspace(0, 4, 81)
# `A` and `H` are the operators of `quadratic`, and `STARTS` holds the initial states of its runs.
A = np.array([[-0.3, 1.0, 0.2], [-1.0, -0.4, 0.5], [0.1, -0.5, -0.9]])
H = 0.3 * np.random.default_rng(1).normal(size=(3, 6))
STARTS = np.array([[1.0, 0.3, -0.2], [-0.4, 0.8, 0.3]])
# These orthonormal modes embed the three states in a field of 12 entries.
MODES = np.linalg.qr(np.random.default_rng(2).normal(size=(12, 3)))[0]


def solve(rate, x0, ts, **fields):
    """Integrate x′ = rate(t, x) to tight tolerances, and return a `Trajectory` with `fields`."""
    options = {"t_eval": ts, "method": "DOP853", "rtol": 1e-12, "atol": 1e-13}
    states = scipy.integrate.solve_ivp(rate, ts[[0, -1]], x0, **options).y.T
    return jopinf.Trajectory(ts, states, **fields)


def quadratic(t, x):
    """Return the right-hand side of x′ = A x + H x²."""
    return A @ x + H @ monomials(x, 2)


@functools.cache
def quadratic_runs(noise=0.0):
    """Return two runs of `quadratic`, with added Gaussian noise of standard deviation `noise`."""
    rng, runs = np.random.default_rng(0), [solve(quadratic, x0, TS) for x0 in STARTS]
    return [jopinf.Trajectory(TS, r.states + noise * rng.normal(size=r.states.shape)) for r in runs]


def embedded(runs):
    """Return runs of three states as fields of 12 entries, in the span of `MODES`."""
    return [jopinf.Trajectory(run.ts, run.states @ MODES.T) for run in runs]


@functools.cache
def quadratic_rom(noise=0.0):
    """Return the ROM of form "AH" and rank 3 that is fitted to the embedded `quadratic_runs`."""
    return jopinf.fit(embedded(quadratic_runs(noise)), "AH", rank=3)


def pulse(t, xp=np):
    """Return two smooth inputs at the times `t`. Pass `xp=jax.numpy` if `t` is traced."""
    return xp.stack([xp.sin(2 * t), xp.cos(0.7 * t)], axis=-1)


# The driven system is x′ = A x − p₀ p₁ x + B u + N (u ⊗ x), and `DRIVEN` is its form.
B = np.array([[1.0, 0.0], [0.5, -1.0], [0.0, 0.7]])
N = 0.2 * np.random.default_rng(3).normal(size=(3, 6))
DRIVEN = [
    jopinf.Term(1),
    jopinf.Term(1, by=lambda t, params, inputs: params[0] * params[1]),
    jopinf.Term(0, by=jopinf.Inputs()),
    jopinf.Term(1, by=jopinf.Inputs()),
]


def simulate_driven(params, x0, ts, inputs=pulse):
    """Return a run of the driven system, whose inputs are a function of time."""

    def rate(t, x):
        return A @ x - params[0] * params[1] * x + B @ inputs(t) + N @ np.kron(inputs(t), x)

    return solve(rate, x0, ts, params=params, inputs=inputs)


def make_uneven_times(count, end, seed):
    """Return `count` times from 0 to `end`, with random steps that differ by up to a factor 3."""
    steps = np.random.default_rng(seed).uniform(0.5, 1.5, count - 1)
    return np.r_[0, np.cumsum(steps)] * end / steps.sum()


@functools.cache
def driven_rom():
    """Return a ROM of three driven runs with outputs, whose times are uneven and differ."""
    runs = []
    for i, params in enumerate([(0.2, 1.0), (1.0, 0.8), (0.6, 1.5)]):
        run = simulate_driven(params, np.eye(3)[i], make_uneven_times(150 + 30 * i, 4 + i, i))
        outputs = run.states @ [1, 2, 3] + run.inputs @ [0.5, 0]
        runs.append(
            jopinf.Trajectory(run.ts, run.states, params=params, inputs=run.inputs, outputs=outputs)
        )
    return jopinf.fit(runs, DRIVEN, basis=False)


def spiral(ts, decay=0.1, speed=2.0):
    """Return the states of a linear oscillator that starts at (1, 0) and decays, in closed form."""
    return np.exp(-decay * ts)[:, None] * np.c_[np.cos(speed * ts), -np.sin(speed * ts)]


def gap(actual, expected):
    """Return the norm of the difference, relative to the norm of `expected`."""
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)
