"""Full models of flows and transport, in which convection carries and steepens the state.

Each function returns a `Problem` without its snapshots, which `bench.problems.load` adds. In the
equations, z is the position, and a subscript is a partial derivative.
"""

import dataclasses

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from bench.problems.machinery import (
    PI,
    Problem,
    Run,
    build_laplacian,
    build_spectral_derivative,
    draw_signal,
    plan_forecast,
)


def burgers():
    """Define Burgers' equation, x_t = μ x_zz − x x_z, with the values u and −u at its two ends.

    The problem follows Peherstorfer and Willcox (2016). The test runs have new inputs u and new
    viscosities μ.
    """
    n = 100
    h = 1 / (n + 1)

    def rhs(x, mu, u):
        y = np.concatenate([[u], x, [-u]])
        return mu * (y[2:] - 2 * x + y[:-2]) / h**2 - x * (y[2:] - y[:-2]) / (2 * h)

    ts, x0 = np.linspace(0, 1, 201), np.zeros(n)
    train = [
        Run(x0, ts, params=mu, input=draw_signal(i, 4, size=2))
        for i, mu in enumerate([0.1, 0.1, 0.4, 0.4, 1, 1])
    ]
    test = [
        Run(x0, ts, params=0.15, input=draw_signal(10, 4, size=2)),
        Run(x0, ts, params=0.7, input=lambda t: 2 * np.sin(2 * PI * t)),
        Run(x0, ts, params=0.25, input=lambda t: 1 + 0 * t),
    ]
    return Problem(rhs, train, test, form="ApHBpN", rank=8, stiff=True)


def burgers_noisy():
    """Define `burgers` with noise of 5% on the training runs."""
    return dataclasses.replace(burgers(), noise=0.05)


def few_burgers():
    """Define periodic Burgers, x_t = ν x_zz − x x_z, with too few snapshots.

    The data matrix has 90 columns, but there are only four runs of 20 snapshots. The test runs have
    new viscosities ν, and are twice as long.
    """
    n = 128
    D1, D2 = (build_spectral_derivative(n, 1, order) for order in (1, 2))

    def rhs(x, nu, u):
        return nu * (D2 @ x) - x * (D1 @ x)

    z = np.arange(n) / n
    x0 = 0.5 + 0.5 * np.sin(2 * PI * z)
    train = [Run(x0, np.linspace(0, 1, 20), params=nu) for nu in (0.005, 0.01, 0.02, 0.05)]
    test = [Run(x0, np.linspace(0, 2, 39), params=nu) for nu in (0.007, 0.015, 0.035)]
    return Problem(rhs, train, test, form="ApH", rank=12)


def ring():
    """Define Burgers on a ring, x_t = 0.03 x_zz − x x_z, with waves that travel and steepen.

    All lightly regularised models blow up on this problem. The test run has a new amplitude.
    """
    n = 256
    z, k, ts = 2 * PI * np.arange(n) / n, np.arange(n // 2 + 1), np.linspace(0, 4, 300)

    def rhs(x, p, u):
        return np.fft.irfft(-0.5j * k * np.fft.rfft(x * x) - 0.03 * k**2 * np.fft.rfft(x))

    train = [Run(1 + amplitude * np.sin(z), ts) for amplitude in (0.6, 0.7, 0.8, 0.9, 1.0)]
    test = [Run(1 + 0.75 * np.sin(z), ts)]
    return Problem(rhs, train, test, form="AH", rank=20)


def euler():
    """Define Euler's equations of a gas on a periodic interval, as in Qian et al. (2020).

    The equations are quadratic in the velocity v, the pressure p and the specific volume q = 1 / ρ.
    The initial velocity and density are random splines, and the test runs have new ones.
    """
    n = 64
    scales = np.repeat([100.0, 1e5, 0.05], n)
    D, z = build_spectral_derivative(n, 2, 1), np.arange(n) * 2 / n

    def rhs(x, params, u):
        fields = (x * scales).reshape(3, n)
        v, p, q = fields
        v_z, p_z, q_z = fields @ D.T
        rates = [-v * v_z - q * p_z, -1.4 * p * v_z - v * p_z, -v * q_z + q * v_z]
        return np.concatenate(rates) / scales

    def interpolate(values):
        return CubicSpline(np.linspace(0, 2, 4), np.r_[values, values[0]], bc_type="periodic")(z)

    def make_run(seed):
        rng = np.random.default_rng(seed)
        density = interpolate(rng.uniform(20, 24, 3))
        velocity = interpolate(rng.uniform(95, 105, 3))
        x0 = np.concatenate([velocity, np.full(n, 1e5), 1 / density]) / scales
        return Run(x0, np.linspace(0, 0.01, 101))

    train = [make_run(seed) for seed in range(12)]
    test = [make_run(seed) for seed in (50, 51, 52, 53)]
    return Problem(rhs, train, test, form="H", rank=14)


def advection():
    """Define a narrow pulse that travels and spreads, x_t = 5e-4 x_zz − c x_z.

    The singular values of its snapshots decay slowly. The test runs have new speeds c, and last
    longer.
    """
    n = 128
    D1, D2 = (build_spectral_derivative(n, 1, order) for order in (1, 2))

    def rhs(x, c, u):
        return 5e-4 * (D2 @ x) - c * (D1 @ x)

    z = np.arange(n) / n
    x0 = np.exp(-(((z - 0.2) / 0.03) ** 2))
    train = [Run(x0, np.linspace(0, 0.5, 201), params=c) for c in (0.6, 1.0, 1.4)]
    test = [Run(x0, np.linspace(0, 0.7 / c, 201), params=c) for c in (0.7, 0.85, 1.2)]
    return Problem(rhs, train, test, form="AAp", rank=16)


def plume():
    """Define a substance that diffuses from a source in a two-dimensional shear flow.

    The parameter c is the speed of the flow, and the input is the strength of the source. The test
    runs have new speeds and inputs.
    """
    n = 20
    h, eye = 1 / (n + 1), np.eye(n)
    z, L, upwind = h * np.arange(1, n + 1), build_laplacian(n, h), (eye - np.eye(n, k=-1)) / h
    diffusion = 0.02 * (np.kron(L, eye) + np.kron(eye, L))
    convection = np.kron(np.diag(0.5 + z), upwind)
    source = np.exp(-np.add.outer((z - 0.5) ** 2, (z - 0.2) ** 2) / 0.01).ravel()

    def rhs(x, c, u):
        return diffusion @ x - c * (convection @ x) + u * source

    ts, x0 = np.linspace(0, 4, 81), np.zeros(n * n)
    train = [
        Run(x0, ts, params=c, input=draw_signal(i, 2)) for i, c in enumerate([0.3, 0.6, 0.9, 1.2])
    ]
    test = [
        Run(x0, ts, params=0.45, input=draw_signal(10, 2)),
        Run(x0, ts, params=1.0, input=lambda t: np.tanh(3 * t)),
    ]
    return Problem(rhs, train, test, form="AApB", rank=10)


def kdv():
    """Define the Korteweg–de Vries equation, x_t = −x x_z − 0.006 x_zzz.

    A cosine steepens into solitons. The test is a forecast to three times the training time.
    """
    n = 48
    D1, D3 = (build_spectral_derivative(n, 2, order) for order in (1, 3))

    def rhs(x, p, u):
        # Written as (x x_z + (x²)_z) / 3, the discrete convection conserves energy.
        return -(x * (D1 @ x) + D1 @ (x * x)) / 3 - 0.006 * (D3 @ x)

    z = np.arange(n) * 2 / n
    train, test = plan_forecast(np.cos(PI * z), end=6, count=601, windows=3)
    return Problem(rhs, train, test, form="AH", rank=12)


def kuramoto():
    """Define the Kuramoto–Sivashinsky equation, x_t = −x_zz − x_zzzz − x x_z, on a length of 22.

    The test is a long run from a new state. The equation is chaotic, so a ROM can match at best the
    statistics of that run, and its error is of order 1.
    """
    n = 32
    D1, D2, D4 = (build_spectral_derivative(n, 22, order) for order in (1, 2, 4))
    L = -D2 - D4

    def rhs(x, p, u):
        return L @ x - (x * (D1 @ x) + D1 @ (x * x)) / 3

    def draw_state_on_attractor(seed):
        x = np.random.default_rng(seed).normal(size=n)
        return solve_ivp(lambda t, x: rhs(x, 0, 0), (0, 100), x - x.mean(), "LSODA").y[:, -1]

    train = [Run(draw_state_on_attractor(0), 0.25 * np.arange(1500))]
    test = [Run(draw_state_on_attractor(1), 0.25 * np.arange(4000))]
    return Problem(rhs, train, test, form="AH", rank=16, stiff=True, chaotic=True)
