"""The cubic heat equation of the paper's §5.1: x_t = κ x_zz − x³ on (0, 1), zero at both ends."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory
from jopinf.model.coefficients import Params
from jopinf.model.terms import Term


@dataclasses.dataclass(frozen=True)
class CubicHeat:
    """Linear finite elements with exact integrals, and Crank–Nicolson steps of size `dt`."""

    nodes: int = 1001
    dt: float = 1e-3

    form = (Term(1, by=Params()), Term(3))
    training_kappas = (0.1, 0.01, 0.001)

    @property
    def grid(self) -> Float[np.ndarray, " n"]:
        return np.linspace(0, 1, self.nodes)

    @property
    def initial_state(self) -> Float[np.ndarray, " n"]:
        return 10 * self.grid * (1 - self.grid)

    @property
    def mass(self) -> scipy.sparse.csr_array:
        """The matrix of the L² inner product."""
        h = 1 / (self.nodes - 1)
        diagonal = np.r_[h / 3, np.full(self.nodes - 2, 2 * h / 3), h / 3]
        side = np.full(self.nodes - 1, h / 6)
        return scipy.sparse.diags_array([side, diagonal, side], offsets=[-1, 0, 1], format="csr")

    def training_runs(self) -> list[Trajectory]:
        """The paper's training data: three values of κ, up to t = 0.2."""
        return [self.solve(kappa, 0.2) for kappa in self.training_kappas]

    def solve(
        self,
        kappa: float,
        end: float = 1.0,
        source: Callable[[float], Float[np.ndarray, " n"]] | None = None,
    ) -> Trajectory:
        """Run the full model. `source(t)` adds heat, given by its values at the nodes."""
        ts = self.dt * np.arange(round(end / self.dt) + 1)
        states, mass = np.zeros((ts.size, self.nodes)), self.mass
        states[0] = self.initial_state
        for k, t in enumerate(ts[:-1]):
            known = mass @ states[k] - self.dt / 2 * self._loss(states[k], kappa)
            if source is not None:
                known += self.dt / 2 * (mass @ (source(t) + source(t + self.dt)))
            states[k + 1] = self._newton(states[k], kappa, known, mass)
        return Trajectory(ts, states, params=kappa)

    def _loss(self, x: np.ndarray, kappa: float) -> np.ndarray:
        """∫ κ x′ φ_i′ + x³ φ_i, element by element."""
        h, a, b = 1 / (self.nodes - 1), x[:-1], x[1:]
        loss, aa, bb, flux = np.zeros_like(x), a * a, b * b, kappa * (a - b) / h
        loss[:-1] += flux + h / 20 * (aa * (4 * a + 3 * b) + bb * (2 * a + b))
        loss[1:] += -flux + h / 20 * (bb * (4 * b + 3 * a) + aa * (2 * b + a))
        return loss

    def _newton(
        self, x: np.ndarray, kappa: float, known: np.ndarray, mass: scipy.sparse.csr_array
    ) -> np.ndarray:
        h, half, x = 1 / (self.nodes - 1), self.dt / 2, x.copy()
        for _ in range(30):
            a, b = x[:-1], x[1:]
            left = h / 3 + half * (kappa / h + h / 10 * (6 * a * a + 3 * a * b + b * b))
            right = h / 3 + half * (kappa / h + h / 10 * (a * a + 3 * a * b + 6 * b * b))
            side = h / 6 + half * (-kappa / h + h / 20 * (3 * a * a + 4 * a * b + 3 * b * b))
            residual = mass @ x + half * self._loss(x, kappa) - known
            bands = np.stack([side[:-1], right[:-1] + left[1:]])
            change = scipy.linalg.solveh_banded(bands, residual[1:-1], check_finite=False)
            x[1:-1] -= change
            if np.abs(change).max() <= 1e-8 * np.abs(x).max():  # the next would be its square
                return x
        raise ValueError(f"Newton's method did not converge at kappa={kappa}; lower dt.")
