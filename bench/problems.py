"""Small full models from the Operator Inference literature, each with runs that a fit never sees.

`load(name)` simulates once and then reads a cache in the temporary folder. Where a state has
several variables, they are stored scaled to like size.
"""

import dataclasses
import pathlib
import tempfile
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import jopinf

CACHE = pathlib.Path(tempfile.gettempdir()) / "jopinf-bench"
PI = np.pi


@dataclasses.dataclass
class Run:
    x0: np.ndarray
    ts: np.ndarray
    params: float | None = None
    input: Callable | None = None  # a function of t, vectorised
    unseen_from: int = 0  # errors count from this snapshot on
    states: np.ndarray | None = None

    def trajectory(self):
        inputs = self.input and self.input(self.ts)
        return jopinf.Trajectory(self.ts, self.states, params=self.params, inputs=inputs)

    def error(self, states):
        """The relative Frobenius error on the unseen part; inf for a diverged run."""
        if states is None or len(states) != len(self.ts) or not np.isfinite(states).all():
            return np.inf
        true = self.states[self.unseen_from :]
        return np.linalg.norm(states[self.unseen_from :] - true) / np.linalg.norm(true)


@dataclasses.dataclass
class Problem:
    rhs: Callable  # (x, params, u) -> dx/dt of the full model
    train: list[Run]
    test: list[Run]
    form: str
    rank: int
    stiff: bool = False
    noise: float = 0.0  # on the training states, as a share of their root mean square
    observed: slice | None = None  # the part of the state that is kept
    chaotic: bool = False


def build_laplacian(n, h, left="dirichlet", right="dirichlet"):
    L = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    L[0, 0] += left == "neumann"
    L[-1, -1] += right == "neumann"
    return L / h**2


def build_spectral_derivative(n, length, order):
    k = 2j * PI * np.fft.rfftfreq(n, length / n)
    return np.fft.irfft(k[:, None] ** order * np.fft.rfft(np.eye(n), axis=0), n, axis=0)


def draw_signal(seed, top, size=1.0, count=6):
    """A smooth random input that starts at zero, with frequencies up to `top` cycles per time."""
    rng = np.random.default_rng(seed)
    w, a = 2 * PI * top * rng.uniform(0.03, 1, count), rng.normal(size=count) * size / count**0.5
    return lambda t: np.sin(np.multiply.outer(t, w)) @ a


def plan_forecast(x0, end, count, windows):
    step = end / (count - 1)
    total = int(windows * (count - 1)) + 1
    return [Run(x0, step * np.arange(count))], [Run(x0, step * np.arange(total), unseen_from=count)]


def burgers():
    """Boundary input ±u and viscosity (Peherstorfer & Willcox 2016). New inputs and viscosities."""
    n = 100
    h = 1 / (n + 1)

    def rhs(x, mu, u):
        y = np.concatenate([[u], x, [-u]])
        return mu * (y[2:] - 2 * x + y[:-2]) / h**2 - x * (y[2:] - y[:-2]) / (2 * h)

    ts, x0 = np.linspace(0, 1, 201), np.zeros(n)
    train = [
        Run(x0, ts, mu, draw_signal(i, 4, 2)) for i, mu in enumerate([0.1, 0.1, 0.4, 0.4, 1, 1])
    ]
    test = [
        Run(x0, ts, 0.15, draw_signal(10, 4, 2)),
        Run(x0, ts, 0.7, lambda t: 2 * np.sin(2 * PI * t)),
        Run(x0, ts, 0.25, lambda t: 1 + 0 * t),
    ]
    return Problem(rhs, train, test, "ApHBpN", 8, stiff=True)


def heat():
    """Linear heat with a boundary input; the fastest kept mode is far below the sampling."""
    n = 100
    A, b = build_laplacian(n, 1 / n, right="neumann"), np.eye(n)[0] * n**2
    ts, x0 = np.linspace(0, 2, 51), np.zeros(n)
    train = [
        Run(x0 + i * np.sin(PI * np.arange(1, n + 1) / n), ts, None, draw_signal(i, 3))
        for i in range(3)
    ]
    test = [
        Run(x0, ts, None, draw_signal(10, 3)),
        Run(x0, ts, None, lambda t: 1 + 0 * t),
        Run(x0, ts, None, lambda t: t * np.sin(6 * t * t)),
    ]
    return Problem(lambda x, p, u: A @ x + b * u, train, test, "AB", 6, stiff=True)


def fitzhugh():
    """FitzHugh–Nagumo with a Neumann pulse α t³ exp(−β t), cubic form. New pulses."""
    n, eps = 100, 0.015
    L = build_laplacian(n, 1 / n, "neumann", "neumann")

    def rhs(x, p, u):
        v, w = x[:n], x[n:] / 5
        dv = eps * (L @ v) + (v * (v - 0.1) * (1 - v) - w + 0.05) / eps
        dv[0] += eps * n * u
        return np.concatenate([dv, 5 * (0.5 * v - 2 * w + 0.05)])

    def run(a, b):
        return Run(
            np.zeros(2 * n), np.linspace(0, 4, 301), None, lambda t: a * t**3 * np.exp(-b * t)
        )

    train = [run(a, b) for a in (5e3, 5e4) for b in (12, 15)]
    return Problem(rhs, train, [run(2e4, 13), run(1e4, 14), run(4e4, 14.5)], "cAHGB", 8, stiff=True)


def reactor():
    """Tubular reactor on its way to a limit cycle; Arrhenius term, so the form is approximate."""
    n, pe = 50, 5.0
    h = 1 / n

    def transport(x):
        ghost = (x[0] * (1 / h - pe / 2) + pe) / (1 / h + pe / 2)
        y = np.concatenate([[ghost], x, x[-1:]])
        return (y[2:] - 2 * x + y[:-2]) / (pe * h * h) - (y[2:] - y[:-2]) / (2 * h)

    def rhs(x, p, u):
        c, T = x[:n] + 1, x[n:] / 4 + 1
        rate = 0.167 * c * np.exp(25 - 25 / T)
        return np.concatenate(
            [transport(c) - rate, 4 * (transport(T) - 2.5 * (T - 1) + 0.5 * rate)]
        )

    return Problem(rhs, *plan_forecast(np.zeros(2 * n), 15, 601, 3), "cAH", 8, stiff=True)


def euler():
    """Euler in (u, p, 1/ρ), periodic, with spline initial states (Qian et al. 2020). New states."""
    n, size = 64, np.repeat([100.0, 1e5, 0.05], 64)
    D, z = build_spectral_derivative(n, 2, 1), np.arange(n) * 2 / n

    def rhs(x, p, u):
        v, p, q = y = (x * size).reshape(3, n)
        dv, dp, dq = y @ D.T
        return np.concatenate([-v * dv - q * dp, -1.4 * p * dv - v * dp, -v * dq + q * dv]) / size

    def run(seed):
        rng = np.random.default_rng(seed)
        rho, v = (
            CubicSpline(np.linspace(0, 2, 4), np.r_[y, y[0]], bc_type="periodic")(z)
            for y in (rng.uniform(20, 24, 3), rng.uniform(95, 105, 3))
        )
        return Run(np.concatenate([v, 1e5 + 0 * z, 1 / rho]) / size, np.linspace(0, 0.01, 101))

    return Problem(rhs, [run(i) for i in range(12)], [run(i) for i in (50, 51, 52, 53)], "H", 14)


def wave():
    """Linear wave with a varying speed, state (q, q′/8). A forecast to ten windows."""
    n = 100
    z = np.arange(1, n + 1) / (n + 1)
    G = (np.eye(n + 1, n) - np.eye(n + 1, n, k=-1)) * (n + 1)
    K = G.T @ ((1 + 0.5 * np.linspace(0, 1, n + 1))[:, None] * G)
    x0 = np.r_[np.exp(-(((z - 0.4) / 0.11) ** 2)), 0 * z]
    rhs = lambda x, p, u: np.concatenate([8 * x[n:], -K @ x[:n] / 8])
    return Problem(rhs, *plan_forecast(x0, 2, 201, 10), "A", 16)


def wave_displacement():
    """The same wave, of which only the displacement is observed."""
    return dataclasses.replace(wave(), observed=slice(100), rank=8)


def wave_coarse():
    """The same wave at 4 snapshots to the period of its eighth mode."""
    fine = wave()
    return Problem(fine.rhs, *plan_forecast(fine.train[0].x0, 4, 71, 5), "A", 16)


def chain():
    """A lightly damped chain of masses, forced at its free end. Trained on a chirp; new inputs."""
    n = 50
    K = -build_laplacian(n, 1 / n, right="neumann")
    C, b = 0.1 * np.eye(n) + 2e-3 * K, np.eye(n)[-1] * n

    def rhs(x, p, u):
        q, v = x[:n], 3 * x[n:]
        return np.concatenate([v, (-K @ q - C @ v + b * u) / 3])

    ts, x0 = np.linspace(0, 30, 751), np.zeros(2 * n)
    train = [Run(x0, ts, None, lambda t: np.sin(0.25 * t * t))]
    inputs = draw_signal(1, 2), lambda t: np.sin(3 * t), lambda t: np.tanh(2 * t)
    return Problem(rhs, train, [Run(x0, ts, None, u) for u in inputs], "AB", 14)


def advection():
    """A narrow pulse that travels and spreads, so modes decay slowly. New speeds, longer."""
    n = 128
    D1, D2, z = (
        build_spectral_derivative(n, 1, 1),
        build_spectral_derivative(n, 1, 2),
        np.arange(n) / n,
    )
    x0 = np.exp(-(((z - 0.2) / 0.03) ** 2))
    train = [Run(x0, np.linspace(0, 0.5, 201), c) for c in (0.6, 1.0, 1.4)]
    test = [Run(x0, np.linspace(0, 0.7 / c, 201), c) for c in (0.7, 0.85, 1.2)]
    return Problem(lambda x, c, u: 5e-4 * (D2 @ x) - c * (D1 @ x), train, test, "AAp", 16)


def kdv():
    """Korteweg–de Vries from a cosine that steepens into solitons. A forecast to three windows."""
    n = 48
    D1, D3, z = (
        build_spectral_derivative(n, 2, 1),
        build_spectral_derivative(n, 2, 3),
        np.arange(n) * 2 / n,
    )
    rhs = lambda x, p, u: -(x * (D1 @ x) + D1 @ (x * x)) / 3 - 0.006 * (D3 @ x)
    return Problem(rhs, *plan_forecast(np.cos(PI * z), 6, 601, 3), "AH", 12)


def kuramoto():
    """Kuramoto–Sivashinsky on a length of 22. A long run from a new state; judge its statistics."""
    n = 32
    D1, L = (
        build_spectral_derivative(n, 22, 1),
        -build_spectral_derivative(n, 22, 2) - build_spectral_derivative(n, 22, 4),
    )
    rhs = lambda x, p, u: L @ x - (x * (D1 @ x) + D1 @ (x * x)) / 3

    def settled(seed):
        x = np.random.default_rng(seed).normal(size=n)
        return solve_ivp(lambda t, x: rhs(x, 0, 0), (0, 100), x - x.mean(), "LSODA").y[:, -1]

    train, test = Run(settled(0), 0.25 * np.arange(1500)), Run(settled(1), 0.25 * np.arange(4000))
    return Problem(rhs, [train], [test], "AH", 16, stiff=True, chaotic=True)


def few_burgers():
    """Periodic Burgers; 4 runs of 20 snapshots for 90 columns. New viscosities, twice as long."""
    n = 128
    D1, D2, z = (
        build_spectral_derivative(n, 1, 1),
        build_spectral_derivative(n, 1, 2),
        np.arange(n) / n,
    )
    x0 = 0.5 + 0.5 * np.sin(2 * PI * z)
    train = [Run(x0, np.linspace(0, 1, 20), nu) for nu in (0.005, 0.01, 0.02, 0.05)]
    test = [Run(x0, np.linspace(0, 2, 39), nu) for nu in (0.007, 0.015, 0.035)]
    return Problem(lambda x, nu, u: nu * (D2 @ x) - x * (D1 @ x), train, test, "ApH", 12)


def ring():
    """Burgers on a ring: waves that travel and steepen. Lightly regularised models all blow up."""
    n = 256
    z, k, ts = 2 * PI * np.arange(n) / n, np.arange(n // 2 + 1), np.linspace(0, 4, 300)
    rhs = lambda x, p, u: np.fft.irfft(
        -0.5j * k * np.fft.rfft(x * x) - 0.03 * k**2 * np.fft.rfft(x)
    )
    runs = [Run(1 + a * np.sin(z), ts) for a in (0.6, 0.7, 0.8, 0.9, 1.0, 0.75)]
    return Problem(rhs, runs[:5], runs[5:], "AH", 20)


def burgers_noisy():
    return dataclasses.replace(burgers(), noise=0.05)


# The next three were first run once the defaults were fixed.


def brusselator():
    """Two reacting species that diffuse and oscillate. New initial states, half as long again."""
    n = 40
    L, z = build_laplacian(n, 1 / n, "neumann", "neumann"), (np.arange(n) + 0.5) / n

    def rhs(x, p, _):
        u, v = x[:n], x[n:]
        return np.r_[0.02 * (L @ u) + 1 - 3.6 * u + u * u * v, 0.01 * (L @ v) + 2.6 * u - u * u * v]

    def run(seed, count):
        u, v = np.random.default_rng(seed).normal(size=(2, 3)) @ np.cos(PI * np.outer(range(3), z))
        return Run(np.r_[1 + 0.15 * u, 2.6 + 0.3 * v], 0.08 * np.arange(count))

    train, test = [run(i, 200) for i in range(8)], [run(i, 300) for i in (20, 21, 22)]
    return Problem(rhs, train, test, "cAHG", 6, stiff=True)


def plume():
    """A source in a two-dimensional shear flow of a given speed. New speeds and releases."""
    n = 20
    h, eye = 1 / (n + 1), np.eye(n)
    z, L, upwind = h * np.arange(1, n + 1), build_laplacian(n, h), (eye - np.eye(n, k=-1)) / h
    spread, carry = 0.02 * (np.kron(L, eye) + np.kron(eye, L)), np.kron(np.diag(0.5 + z), upwind)
    source = np.exp(-np.add.outer((z - 0.5) ** 2, (z - 0.2) ** 2) / 0.01).ravel()
    ts, x0 = np.linspace(0, 4, 81), np.zeros(n * n)
    train = [Run(x0, ts, c, draw_signal(i, 2)) for i, c in enumerate([0.3, 0.6, 0.9, 1.2])]
    test = [Run(x0, ts, 0.45, draw_signal(10, 2)), Run(x0, ts, 1.0, lambda t: np.tanh(3 * t))]
    return Problem(
        lambda x, c, u: spread @ x - c * (carry @ x) + u * source, train, test, "AApB", 10
    )


def springs():
    """A lightly damped chain of hardening springs, released from bent shapes. New shapes."""
    n = 24
    G, z = (np.eye(n + 1, n) - np.eye(n + 1, n, k=-1)) * (n + 1), np.arange(1, n + 1) / (n + 1)

    def rhs(x, p, u):
        strain, v = G @ x[:n], 4 * x[n:]
        return np.r_[v, -G.T @ (strain + 0.3 * strain**3 + 0.01 * (G @ v)) / 4]

    def run(seed):
        shares = np.random.default_rng(seed).uniform(-1, 1, 2) * [0.25, 0.08]
        return Run(np.r_[shares @ np.sin(PI * np.outer([1, 2], z)), 0 * z], np.linspace(0, 8, 161))

    return Problem(rhs, [run(i) for i in range(8)], [run(i) for i in (20, 21, 22)], "AG", 8)


# The next two each showed a flaw in the choice of form and rank, which was then mended.


def fisher():
    """Fronts of a population, at a doubling time p. New times, and half as long again."""
    n = 80
    L, z = build_laplacian(n, 1 / n, "neumann", "neumann"), (np.arange(n) + 0.5) / n

    def run(p, seed, count):
        size, width = np.random.default_rng(seed).uniform([0.2, 0.15], [0.6, 0.3])
        return Run(0.02 + size * np.exp(-((z / width) ** 2)), 0.05 * np.arange(count), p)

    train = [run(p, i, 61) for i, p in enumerate([0.3, 0.45, 0.7, 1.0, 1.5])]
    test = [run(p, 20 + i, 91) for i, p in enumerate([0.37, 0.6, 1.2])]
    rhs = lambda x, p, u: 0.01 * (L @ x) + x * (1 - x) / p
    return Problem(rhs, train, test, "AApHp", 8, stiff=True)


def separation():
    """Two phases that part, by Allen and Cahn's equation at a mobility p. New starts and p."""
    n = 64
    L, z = build_laplacian(n, 1 / n, "neumann", "neumann"), (np.arange(n) + 0.5) / n

    def run(p, seed):
        shares = np.random.default_rng(seed).uniform([-0.1, 0.3, -0.2], [0.1, 0.6, 0.2])
        return Run(shares @ np.cos(PI * np.outer(range(3), z)), np.linspace(0, 3, 76), p)

    train = [run(p, i) for i, p in enumerate(np.linspace(0.004, 0.02, 8))]
    test = [run(p, 20 + i) for i, p in enumerate([0.006, 0.011, 0.017])]
    return Problem(lambda x, p, u: p * (L @ x) + x - x**3, train, test, "AApG", 6, stiff=True)


# The next three had no part in its making.


def radiator():
    """A fin in kelvin that radiates as T⁴, heated at its root. New heating."""
    n = 60
    L = build_laplacian(n, 1 / n, "neumann", "neumann")

    def rhs(x, p, u):
        return 0.05 * (L @ x) - 2e-9 * (x**4 - 300.0**4) + np.eye(n)[0] * n * 40 * (1 + u)

    ts, x0 = np.linspace(0, 12, 181), np.full(n, 300.0)
    train = [Run(x0, ts, None, draw_signal(i, 0.8)) for i in range(3)]
    test = [Run(x0, ts, None, u) for u in (draw_signal(10, 0.8), lambda t: 0.5 * np.sin(t))]
    return Problem(rhs, train, test, "cAHB", 6, stiff=True)


def ladder():
    """A line of capacitors and diodes under a current, seen through noise of 0.5%. New currents."""
    n = 40
    G = np.eye(n) - np.eye(n, k=-1)

    def rhs(x, p, u):
        drops = G @ x
        return 4 * (np.eye(n)[-1] * u - G.T @ (drops + np.expm1(1.5 * drops) / 1.5)) - 0.2 * x

    ts, x0 = np.linspace(0, 10, 251), np.zeros(n)
    train = [Run(x0, ts, None, draw_signal(i, 1)) for i in range(4)]
    test = [Run(x0, ts, None, u) for u in (draw_signal(10, 1), lambda t: 0.8 * np.tanh(t))]
    return Problem(rhs, train, test, "AHB", 6, stiff=True, noise=0.005)


def panel():
    """A damped, hardening panel in a gust, at a stiffness p. New gusts and stiffnesses."""
    n = 30
    L, z = build_laplacian(n, 1 / (n + 1)), np.arange(1, n + 1) / (n + 1)

    def rhs(x, p, u):
        q, v = x[:n], 3 * x[n:]
        return np.r_[v, (L @ (p * q + 0.02 * v) - 0.3 * v - 8 * q**3 + 6 * u * z) / 3]

    ts, x0 = np.linspace(0, 12, 301), np.zeros(2 * n)
    train = [Run(x0, ts, p, draw_signal(i, 1)) for i, p in enumerate([0.6, 0.8, 1.0, 1.2, 1.4])]
    test = [Run(x0, ts, p, draw_signal(10 + i, 1)) for i, p in enumerate([0.7, 1.1, 1.3])]
    return Problem(rhs, train, test, "AApGB", 6, stiff=True)


PROBLEMS = {
    make.__name__: make
    for make in (
        burgers, heat, fitzhugh, reactor, euler, wave, wave_displacement, wave_coarse, chain,
        advection, ring, kdv, kuramoto, few_burgers, burgers_noisy, brusselator, plume, springs,
        fisher, separation, radiator, ladder, panel,
    )
}  # fmt: skip


def simulate(rhs, run, x0, stiff, **options):
    rate = lambda t, x: rhs(x, run.params, run.input(t) if run.input else 0.0)
    method = "LSODA" if stiff else "DOP853"
    return solve_ivp(rate, run.ts[[0, -1]], x0, method, run.ts, **options).y.T


def load(name):
    problem, path = PROBLEMS[name](), CACHE / f"{name}.npz"
    runs = problem.train + problem.test
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        np.savez(
            path,
            *(simulate(problem.rhs, r, r.x0, problem.stiff, rtol=1e-8, atol=1e-10) for r in runs),
        )
    for run, states in zip(runs, np.load(path).values(), strict=True):
        run.states = states[:, problem.observed or slice(None)]
    size, rng = np.vstack([r.states for r in problem.train]), np.random.default_rng(0)
    for run in problem.train:
        run.states = run.states + problem.noise * np.sqrt(np.mean(size**2)) * rng.normal(
            size=run.states.shape
        )
    return problem
