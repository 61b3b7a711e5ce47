"""The records of a problem and its runs, and the helpers that define and simulate full models."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

import jopinf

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
