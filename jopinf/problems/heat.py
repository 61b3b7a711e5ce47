"""The cubic heat equation of §5.1 of the Nested OpInf paper, as a small full-order model."""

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
    """A finite-element solver of the cubic heat equation, which makes snapshots for trying jopinf.

    The temperature x(z, t) obeys ∂x/∂t = κ ∂²x/∂z² − x³ for z in (0, 1), and is zero at both ends.
    The diffusivity κ is the parameter. The solver uses linear finite elements with exact integrals,
    and Crank–Nicolson steps. The problem is that of §5.1 of the Nested OpInf paper.

    Attributes:
        nodes: The number of evenly spaced nodes, including both ends, and so the size of a state.
            The default is 1001.
        dt: The step size, which is also the time between snapshots. The default is 0.001.
        form: The true form of the equation, to pass to `fit`: a linear term times κ, and a cubic
            term. It is a constant of the class.
        training_kappas: The values of κ in the training runs: 0.1, 0.01 and 0.001. It is a constant
            of the class.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> runs = heat.training_runs()
        >>> len(runs), runs[0].states.shape
        (3, (201, 101))
        >>> rom = jopinf.fit(runs, heat.form, rank=4, inner_product=heat.mass)
        >>> unseen = heat.solve(kappa=0.03, end=0.2)
        >>> bool(jopinf.evaluate(rom, unseen).relative.max() < 0.01)
        True
    """

    nodes: int = 1001
    dt: float = 1e-3

    form = (Term(1, by=Params()), Term(3))
    training_kappas = (0.1, 0.01, 0.001)

    @property
    def grid(self) -> Float[np.ndarray, " n"]:
        """The positions z of the nodes, from 0 to 1, with shape `(nodes,)`."""
        return np.linspace(0, 1, self.nodes)

    @property
    def initial_state(self) -> Float[np.ndarray, " n"]:
        """The state at t = 0, which is 10 z (1 − z), with shape `(nodes,)`."""
        return 10 * self.grid * (1 - self.grid)

    @property
    def mass(self) -> scipy.sparse.csr_array:
        """The sparse `(nodes, nodes)` mass matrix, which defines the L² inner product of states."""
        h = 1 / (self.nodes - 1)
        diagonal = np.r_[h / 3, np.full(self.nodes - 2, 2 * h / 3), h / 3]
        side = np.full(self.nodes - 1, h / 6)
        return scipy.sparse.diags_array([side, diagonal, side], offsets=[-1, 0, 1], format="csr")

    def training_runs(self) -> list[Trajectory]:
        """Compute the paper's training data.

        Returns:
            Three runs from t = 0 to 0.2, one for each of `training_kappas`.
        """
        return [self.solve(kappa, 0.2) for kappa in self.training_kappas]

    def solve(
        self,
        kappa: float,
        end: float = 1.0,
        source: Callable[[float], Float[np.ndarray, " n"]] | None = None,
    ) -> Trajectory:
        """Run the full model from `initial_state` at t = 0, with a snapshot at every step.

        Args:
            kappa: The diffusivity κ.
            end: The final time, which is rounded to a whole number of steps.
            source: A function of t that returns a heat source at the nodes, with shape `(nodes,)`.
                The source is added to the right-hand side. By default there is none.

        Returns:
            A run with states of shape `(steps + 1, nodes)`, the parameter `kappa`, and no inputs.

        Raises:
            ValueError: If Newton's method does not converge in a step, because `dt` is too large.
        """
        ts = self.dt * np.arange(round(end / self.dt) + 1)
        states, mass = np.zeros((ts.size, self.nodes)), self.mass
        states[0] = self.initial_state
        for k, t in enumerate(ts[:-1]):
            explicit_part = mass @ states[k] - self.dt / 2 * self._compute_loss(states[k], kappa)
            if source is not None:
                explicit_part += self.dt / 2 * (mass @ (source(t) + source(t + self.dt)))
            states[k + 1] = self._solve_step(states[k], kappa, explicit_part, mass)
        return Trajectory(ts, states, params=kappa)

    def _compute_loss(self, x: np.ndarray, kappa: float) -> np.ndarray:
        """Return the heat loss L(x), with L_i = ∫ κ x′ φ_i′ + x³ φ_i for each hat function φ_i.

        The semi-discrete equation is M dx/dt = −L(x), where M is the mass matrix.
        """
        # Each element has the width h, and the values a and b at its left and right nodes.
        h, a, b = 1 / (self.nodes - 1), x[:-1], x[1:]
        loss, aa, bb, flux = np.zeros_like(x), a * a, b * b, kappa * (a - b) / h
        loss[:-1] += flux + h / 20 * (aa * (4 * a + 3 * b) + bb * (2 * a + b))
        loss[1:] += -flux + h / 20 * (bb * (4 * b + 3 * a) + aa * (2 * b + a))
        return loss

    def _solve_step(
        self, x: np.ndarray, kappa: float, explicit_part: np.ndarray, mass: scipy.sparse.csr_array
    ) -> np.ndarray:
        """Solve M x + dt/2 L(x) = `explicit_part` at the interior nodes, by Newton's method."""
        h, half_dt, x = 1 / (self.nodes - 1), self.dt / 2, x.copy()
        for _ in range(30):
            a, b = x[:-1], x[1:]
            # Each element adds [[left, side], [side, right]] to the tridiagonal Jacobian.
            left = h / 3 + half_dt * (kappa / h + h / 10 * (6 * a * a + 3 * a * b + b * b))
            right = h / 3 + half_dt * (kappa / h + h / 10 * (a * a + 3 * a * b + 6 * b * b))
            side = h / 6 + half_dt * (-kappa / h + h / 20 * (3 * a * a + 4 * a * b + 3 * b * b))
            residual = mass @ x + half_dt * self._compute_loss(x, kappa) - explicit_part
            bands = np.stack([side[:-1], right[:-1] + left[1:]])
            change = scipy.linalg.solveh_banded(bands, residual[1:-1], check_finite=False)
            x[1:-1] -= change
            # Convergence is quadratic, so the next change would be as small as round-off.
            if np.abs(change).max() <= 1e-8 * np.abs(x).max():
                return x
        raise ValueError(f"Newton's method did not converge at kappa={kappa}; lower dt.")
