"""Full models of vibrations, whose state holds the displacements q and the scaled velocities.

Each function returns a `Problem` without its snapshots, which `bench.problems.load` adds. In the
equations, z is the position, and a subscript is a partial derivative.
"""

import dataclasses

import numpy as np

from bench.problems.machinery import PI, Problem, Run, build_laplacian, draw_signal, plan_forecast


def wave():
    """Define a linear wave whose speed varies in space, q_tt = ((1 + z / 2) q_z)_z.

    The state is (q, q_t / 8). The test is a forecast to ten times the training time.
    """
    n = 100
    gradient = (np.eye(n + 1, n) - np.eye(n + 1, n, k=-1)) * (n + 1)
    stiffness = gradient.T @ ((1 + 0.5 * np.linspace(0, 1, n + 1))[:, None] * gradient)

    def rhs(x, p, u):
        return np.concatenate([8 * x[n:], -stiffness @ x[:n] / 8])

    z = np.arange(1, n + 1) / (n + 1)
    x0 = np.r_[np.exp(-(((z - 0.4) / 0.11) ** 2)), np.zeros(n)]
    train, test = plan_forecast(x0, end=2, count=201, windows=10)
    return Problem(rhs, train, test, form="A", rank=16)


def wave_displacement():
    """Define `wave` with snapshots of the displacement alone, which obey no first-order ODE."""
    return dataclasses.replace(wave(), observed=slice(100), rank=8)


def wave_coarse():
    """Define `wave` with only four snapshots to a period of its eighth mode of vibration.

    The test is a forecast to five times the training time.
    """
    fine = wave()
    train, test = plan_forecast(fine.train[0].x0, end=4, count=71, windows=5)
    return Problem(fine.rhs, train, test, form="A", rank=16)


def chain():
    """Define a lightly damped chain of masses, q_tt + C q_t + K q = b u, forced at its free end.

    The state is (q, q_t / 3). The training input is a chirp, and the test runs have new inputs.
    """
    n = 50
    K = -build_laplacian(n, 1 / n, right="neumann")
    C, b = 0.1 * np.eye(n) + 2e-3 * K, np.eye(n)[-1] * n

    def rhs(x, p, u):
        q, v = x[:n], 3 * x[n:]
        return np.concatenate([v, (-K @ q - C @ v + b * u) / 3])

    ts, x0 = np.linspace(0, 30, 751), np.zeros(2 * n)
    train = [Run(x0, ts, input=lambda t: np.sin(0.25 * t * t))]
    test_inputs = draw_signal(1, 2), lambda t: np.sin(3 * t), lambda t: np.tanh(2 * t)
    test = [Run(x0, ts, input=u) for u in test_inputs]
    return Problem(rhs, train, test, form="AB", rank=14)


def springs():
    """Define a lightly damped chain of hardening springs, q_tt = (q_z + 0.3 q_z³ + 0.01 q_zt)_z.

    The state is (q, q_t / 4). The chain is released from a random shape, and the test runs have new
    shapes.
    """
    n = 24
    gradient = (np.eye(n + 1, n) - np.eye(n + 1, n, k=-1)) * (n + 1)
    z = np.arange(1, n + 1) / (n + 1)

    def rhs(x, p, u):
        strain, v = gradient @ x[:n], 4 * x[n:]
        stress = strain + 0.3 * strain**3 + 0.01 * (gradient @ v)
        return np.r_[v, -gradient.T @ stress / 4]

    def make_run(seed):
        amplitudes = np.random.default_rng(seed).uniform(-1, 1, 2) * [0.25, 0.08]
        shape = amplitudes @ np.sin(PI * np.outer([1, 2], z))
        return Run(np.r_[shape, np.zeros(n)], np.linspace(0, 8, 161))

    train = [make_run(seed) for seed in range(8)]
    test = [make_run(seed) for seed in (20, 21, 22)]
    return Problem(rhs, train, test, form="AG", rank=8)


def panel():
    """Define a damped, hardening panel of stiffness p in a gust u.

        q_tt = p q_zz + 0.02 q_zzt − 0.3 q_t − 8 q³ + 6 u z

    The state is (q, q_t / 3). The test runs have new gusts and stiffnesses.
    """
    n = 30
    L, z = build_laplacian(n, 1 / (n + 1)), np.arange(1, n + 1) / (n + 1)

    def rhs(x, p, u):
        q, v = x[:n], 3 * x[n:]
        return np.r_[v, (L @ (p * q + 0.02 * v) - 0.3 * v - 8 * q**3 + 6 * u * z) / 3]

    def make_run(p, seed):
        return Run(np.zeros(2 * n), np.linspace(0, 12, 301), params=p, input=draw_signal(seed, 1))

    train = [make_run(p, i) for i, p in enumerate([0.6, 0.8, 1.0, 1.2, 1.4])]
    test = [make_run(p, 10 + i) for i, p in enumerate([0.7, 1.1, 1.3])]
    return Problem(rhs, train, test, form="AApGB", rank=6, stiff=True)
