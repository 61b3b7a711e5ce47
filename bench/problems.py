"""Small full models from the Operator Inference literature, with training runs and unseen runs.

`load(name)` returns one of `PROBLEMS` with its snapshots. The benchmarks of accuracy and several
tests use these problems. Where a state has several variables, they are scaled to a similar size.

jopinf's default weights were tuned without `brusselator`, `plume` and `springs`.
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
    """One simulation of a full model.

    Attributes:
        x0: The initial state.
        ts: The times of the snapshots.
        params: The parameter, if the model has one.
        input: The input as a vectorised function of time, if the model has one.
        unseen_from: The index of the first snapshot that counts in the error. A forecast repeats
            its training run before that snapshot.
        states: The snapshots, one to a row, which `load` fills in.
    """

    x0: np.ndarray
    ts: np.ndarray
    params: float | None = None
    input: Callable | None = None
    unseen_from: int = 0
    states: np.ndarray | None = None

    def trajectory(self):
        """Return the run as a `jopinf.Trajectory`, with the input sampled at the snapshots."""
        inputs = self.input(self.ts) if self.input else None
        return jopinf.Trajectory(self.ts, self.states, params=self.params, inputs=inputs)

    def sample_input(self):
        """Return the input at 2,001 even times, for `ROM.predict`, or None if there is no input."""
        if self.input is None:
            return None
        ts = np.linspace(self.ts[0], self.ts[-1], 2001)
        return jopinf.kernels.Samples(ts, self.input(ts).reshape(ts.size, -1))

    def error(self, states):
        """Return the relative Frobenius error of `states` at unseen times; inf if they diverged."""
        if states is None or len(states) != len(self.ts) or not np.isfinite(states).all():
            return np.inf
        truth = self.states[self.unseen_from :]
        return np.linalg.norm(states[self.unseen_from :] - truth) / np.linalg.norm(truth)


@dataclasses.dataclass
class Problem:
    """A full model with its runs, and the form and the rank of a ROM for it.

    Attributes:
        rhs: The function `rhs(x, params, u)` that returns dx/dt of the full model.
        train: The runs to fit.
        test: The runs to measure the error on.
        form: The form that someone who knows the equation would give to `fit`.
        rank: The rank to use with that form.
        stiff: True if the full model needs a solver for stiff equations.
        noise: The standard deviation of the noise on the training states, as a share of their root
            mean square.
        observed: The entries of the state that the snapshots hold. By default they hold all.
        chaotic: True if no model can follow the test run for its whole length.
    """

    rhs: Callable
    train: list[Run]
    test: list[Run]
    form: str
    rank: int
    stiff: bool = False
    noise: float = 0.0
    observed: slice | None = None
    chaotic: bool = False


def build_laplacian(n, h, left="dirichlet", right="dirichlet"):
    """Return the finite-difference matrix of ∂²/∂z² on `n` nodes with the spacing `h`.

    At a `"dirichlet"` end the value is zero, and at a `"neumann"` end the slope is.
    """
    L = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    if left == "neumann":
        L[0, 0] += 1
    if right == "neumann":
        L[-1, -1] += 1
    return L / h**2


def build_spectral_derivative(n, length, order):
    """Return the Fourier matrix of a derivative, on `n` even nodes of a periodic interval."""
    ik = 2j * PI * np.fft.rfftfreq(n, length / n)
    return np.fft.irfft(ik[:, None] ** order * np.fft.rfft(np.eye(n), axis=0), n, axis=0)


def draw_signal(seed, max_frequency, size=1.0, count=6):
    """Return a random input u(t), which is a sum of `count` sines and so starts at zero.

    `max_frequency` is in cycles per unit of time, and `size` scales the amplitudes.
    """
    rng = np.random.default_rng(seed)
    angular_frequencies = 2 * PI * max_frequency * rng.uniform(0.03, 1, count)
    amplitudes = rng.normal(size=count) * size / count**0.5
    return lambda t: np.sin(np.multiply.outer(t, angular_frequencies)) @ amplitudes


def plan_forecast(x0, end, count, windows):
    """Return the lists of training and test runs for a forecast. Each list holds one run.

    The training run has `count` snapshots up to the time `end`. The test run has the same start and
    is `windows` times as long. Only its snapshots after `end` count in the error.
    """
    step = end / (count - 1)
    test_count = int(windows * (count - 1)) + 1
    training_run = Run(x0, step * np.arange(count))
    test_run = Run(x0, step * np.arange(test_count), unseen_from=count)
    return [training_run], [test_run]


def simulate(rhs, run, x0, stiff, **options):
    """Integrate `rhs` from `x0` with a run's parameter and input, and return the snapshots.

    The options go to SciPy's `solve_ivp`. If that fails, there are fewer snapshots than times.
    """

    def rate(t, x):
        return rhs(x, run.params, run.input(t) if run.input else 0.0)

    method = "LSODA" if stiff else "DOP853"
    return solve_ivp(rate, run.ts[[0, -1]], x0, method, run.ts, **options).y.T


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


PROBLEMS = {
    define.__name__: define
    for define in (
        burgers, heat, fitzhugh, reactor, euler, wave, wave_displacement, wave_coarse, chain,
        advection, ring, kdv, kuramoto, few_burgers, burgers_noisy, brusselator, plume, springs,
        fisher, separation, radiator, ladder, panel,
    )
}  # fmt: skip


def load(name):
    """Return the problem of this name, with the snapshots of all its runs.

    The first call simulates the runs and saves them in `CACHE`. That file is found by name alone,
    so delete it after you change a problem's equation or runs.
    """
    problem, path = PROBLEMS[name](), CACHE / f"{name}.npz"
    runs = problem.train + problem.test
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        snapshots = [
            simulate(problem.rhs, run, run.x0, problem.stiff, rtol=1e-8, atol=1e-10) for run in runs
        ]
        np.savez(path, *snapshots)
    for run, states in zip(runs, np.load(path).values(), strict=True):
        run.states = states[:, problem.observed or slice(None)]
    training_states = np.vstack([run.states for run in problem.train])
    noise_std = problem.noise * np.sqrt(np.mean(training_states**2))
    rng = np.random.default_rng(0)
    for run in problem.train:
        run.states = run.states + noise_std * rng.normal(size=run.states.shape)
    return problem
