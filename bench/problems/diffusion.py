"""Full models of diffusion and reaction: heat, chemistry, a nerve, a population and a circuit.

Each function returns a `Problem` without its snapshots, which `bench.problems.load` adds. In the
equations, z is the position, and a subscript is a partial derivative.
"""

import numpy as np

from bench.problems.machinery import PI, Problem, Run, build_laplacian, draw_signal, plan_forecast


def heat():
    """Define linear heat conduction, x_t = x_zz, with the input as the temperature at one end.

    The other end is insulated. The fastest mode of the ROM decays in much less than the time
    between snapshots. The test runs have new inputs.
    """
    n = 100
    A, b = build_laplacian(n, 1 / n, right="neumann"), np.eye(n)[0] * n**2

    def rhs(x, p, u):
        return A @ x + b * u

    ts, x0 = np.linspace(0, 2, 51), np.zeros(n)
    arch = np.sin(PI * np.arange(1, n + 1) / n)
    train = [Run(x0 + i * arch, ts, input=draw_signal(i, 3)) for i in range(3)]
    test = [
        Run(x0, ts, input=draw_signal(10, 3)),
        Run(x0, ts, input=lambda t: 1 + 0 * t),
        Run(x0, ts, input=lambda t: t * np.sin(6 * t * t)),
    ]
    return Problem(rhs, train, test, form="AB", rank=6, stiff=True)


def fitzhugh():
    """Define the FitzHugh–Nagumo model of a nerve, with the voltage v and the recovery w.

        v_t = ε v_zz + (v (v − 0.1) (1 − v) − w + 0.05) / ε
        w_t = 0.5 v − 2 w + 0.05

    The state is (v, 5 w). The input is a pulse of current α t³ exp(−β t) through the left end. The
    test runs have new pulses.
    """
    n, eps = 100, 0.015
    L = build_laplacian(n, 1 / n, "neumann", "neumann")

    def rhs(x, p, u):
        v, w = x[:n], x[n:] / 5
        dv = eps * (L @ v) + (v * (v - 0.1) * (1 - v) - w + 0.05) / eps
        dv[0] += eps * n * u
        return np.concatenate([dv, 5 * (0.5 * v - 2 * w + 0.05)])

    def make_run(alpha, beta):
        ts = np.linspace(0, 4, 301)
        return Run(np.zeros(2 * n), ts, input=lambda t: alpha * t**3 * np.exp(-beta * t))

    train = [make_run(alpha, beta) for alpha in (5e3, 5e4) for beta in (12, 15)]
    test = [make_run(2e4, 13), make_run(1e4, 14), make_run(4e4, 14.5)]
    return Problem(rhs, train, test, form="cAHGB", rank=8, stiff=True)


def reactor():
    """Define a tubular reactor on its way to a limit cycle.

    The state is (c − 1, 4 (T − 1)), for the concentration c and the temperature T. The reaction
    follows Arrhenius's law, so every polynomial form is approximate. The test is a forecast to
    three times the training time.
    """
    n, peclet = 50, 5.0
    h = 1 / n

    def transport(x):
        """Return x_zz / Pe − x_z, where x_z = Pe (x − 1) at the inlet and 0 at the outlet."""
        ghost = (x[0] * (1 / h - peclet / 2) + peclet) / (1 / h + peclet / 2)
        y = np.concatenate([[ghost], x, x[-1:]])
        return (y[2:] - 2 * x + y[:-2]) / (peclet * h * h) - (y[2:] - y[:-2]) / (2 * h)

    def rhs(x, p, u):
        c, T = x[:n] + 1, x[n:] / 4 + 1
        reaction = 0.167 * c * np.exp(25 - 25 / T)
        dc = transport(c) - reaction
        dT = transport(T) - 2.5 * (T - 1) + 0.5 * reaction
        return np.concatenate([dc, 4 * dT])

    train, test = plan_forecast(np.zeros(2 * n), end=15, count=601, windows=3)
    return Problem(rhs, train, test, form="cAH", rank=8, stiff=True)


def brusselator():
    """Define the Brusselator, in which two species a and b react, diffuse and oscillate.

        a_t = 0.02 a_zz + 1 − 3.6 a + a² b
        b_t = 0.01 b_zz + 2.6 a − a² b

    The test runs have new initial states, and are half as long again as the training runs.
    """
    n = 40
    L, z = build_laplacian(n, 1 / n, "neumann", "neumann"), (np.arange(n) + 0.5) / n

    def rhs(x, p, u):
        a, b = x[:n], x[n:]
        return np.r_[0.02 * (L @ a) + 1 - 3.6 * a + a * a * b, 0.01 * (L @ b) + 2.6 * a - a * a * b]

    def make_run(seed, count):
        a, b = np.random.default_rng(seed).normal(size=(2, 3)) @ np.cos(PI * np.outer(range(3), z))
        return Run(np.r_[1 + 0.15 * a, 2.6 + 0.3 * b], 0.08 * np.arange(count))

    train = [make_run(seed, 200) for seed in range(8)]
    test = [make_run(seed, 300) for seed in (20, 21, 22)]
    return Problem(rhs, train, test, form="cAHG", rank=6, stiff=True)


def fisher():
    """Define Fisher's equation of a spreading population, x_t = 0.01 x_zz + x (1 − x) / p.

    The parameter p is the time scale of growth. The given form is affine in p, and so is only
    approximate. The test runs have new p and initial states, and are half as long again.
    """
    n = 80
    L, z = build_laplacian(n, 1 / n, "neumann", "neumann"), (np.arange(n) + 0.5) / n

    def rhs(x, p, u):
        return 0.01 * (L @ x) + x * (1 - x) / p

    def make_run(p, seed, count):
        height, width = np.random.default_rng(seed).uniform([0.2, 0.15], [0.6, 0.3])
        return Run(0.02 + height * np.exp(-((z / width) ** 2)), 0.05 * np.arange(count), params=p)

    train = [make_run(p, i, 61) for i, p in enumerate([0.3, 0.45, 0.7, 1.0, 1.5])]
    test = [make_run(p, 20 + i, 91) for i, p in enumerate([0.37, 0.6, 1.2])]
    return Problem(rhs, train, test, form="AApHp", rank=8, stiff=True)


def separation():
    """Define the Allen–Cahn equation of two phases that separate, x_t = p x_zz + x − x³.

    The test runs have new p and initial states.
    """
    n = 64
    L, z = build_laplacian(n, 1 / n, "neumann", "neumann"), (np.arange(n) + 0.5) / n

    def rhs(x, p, u):
        return p * (L @ x) + x - x**3

    def make_run(p, seed):
        amplitudes = np.random.default_rng(seed).uniform([-0.1, 0.3, -0.2], [0.1, 0.6, 0.2])
        return Run(amplitudes @ np.cos(PI * np.outer(range(3), z)), np.linspace(0, 3, 76), params=p)

    train = [make_run(p, i) for i, p in enumerate(np.linspace(0.004, 0.02, 8))]
    test = [make_run(p, 20 + i) for i, p in enumerate([0.006, 0.011, 0.017])]
    return Problem(rhs, train, test, form="AApG", rank=6, stiff=True)


def radiator():
    """Define a radiating fin, x_t = 0.05 x_zz − 2e-9 (x⁴ − 300⁴), with x in kelvin.

    The input varies the heating at the fin's root. The test runs have new inputs.
    """
    n = 60
    L = build_laplacian(n, 1 / n, "neumann", "neumann")

    def rhs(x, p, u):
        return 0.05 * (L @ x) - 2e-9 * (x**4 - 300.0**4) + np.eye(n)[0] * n * 40 * (1 + u)

    ts, x0 = np.linspace(0, 12, 181), np.full(n, 300.0)
    train = [Run(x0, ts, input=draw_signal(i, 0.8)) for i in range(3)]
    test = [Run(x0, ts, input=u) for u in (draw_signal(10, 0.8), lambda t: 0.5 * np.sin(t))]
    return Problem(rhs, train, test, form="cAHB", rank=6, stiff=True)


def ladder():
    """Define a line of capacitors, joined by resistors and diodes, with a current as its input.

    The state holds the voltages, and the training runs have noise of 0.5%. The test runs have new
    currents.
    """
    n = 40
    difference = np.eye(n) - np.eye(n, k=-1)

    def rhs(x, p, u):
        drops = difference @ x
        currents = drops + np.expm1(1.5 * drops) / 1.5
        return 4 * (np.eye(n)[-1] * u - difference.T @ currents) - 0.2 * x

    ts, x0 = np.linspace(0, 10, 251), np.zeros(n)
    train = [Run(x0, ts, input=draw_signal(i, 1)) for i in range(4)]
    test = [Run(x0, ts, input=u) for u in (draw_signal(10, 1), lambda t: 0.8 * np.tanh(t))]
    return Problem(rhs, train, test, form="AHB", rank=6, stiff=True, noise=0.005)
