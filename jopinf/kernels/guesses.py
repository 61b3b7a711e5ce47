"""The initial guesses towards which a regression shrinks where it has no earlier model.

Under the hold guess every state stays as it is: dx/dt = 0, or the identity for a map. Under the
damped guess each mode decays at the rate at which its data changes. A model that is shrunk towards
the damped guess forgets what the data does not determine, whereas one that is shrunk towards zero
lets it grow. `problem.py` computes both once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.packed_runs import Runs
from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.table import tabulate_features
from jopinf.model.tracing import Array, namespace

Matrix = Float[Array, "r n"]


class GuessStatistics(NamedTuple):
    """The statistics of the data from which the guesses are made.

    Attributes:
        thetas: The coefficients θ of the linear terms, at each node of the regression's stencil.
        rates: For each coordinate, the root mean square of its rate of change, divided by its
            standard deviation.
    """

    thetas: Float[Array, "nodes q"]
    rates: Float[Array, " r"]

    def make_guesses(self, model: Model, used: Bool[np.ndarray, " n"]) -> tuple[Matrix, Matrix]:
        """Return the operators of the hold guess and of the damped guess.

        Each is the nearest that the linear terms among the `used` columns can express.
        """
        identity, rates = self._find_identity(model, used), self.rates[: model.rank, None]
        if model.step is None:
            return 0 * identity, -rates * identity
        return identity, namespace(self, model).exp(-model.step * rates) * identity

    def _find_identity(self, model: Model, used: Bool[np.ndarray, " n"]) -> Matrix:
        """Return the linear operators whose sum, with their coefficients, is nearest to I."""
        xp, (r, n) = namespace(self), (model.rank, used.size)
        columns = np.flatnonzero(np.isin(model.columns.term, _list_linear(model))).reshape(-1, r)
        if not columns.size:
            return np.zeros((r, n), self.rates.dtype)
        thetas = xp.where(used[columns[:, 0]][None], xp.nan_to_num(self.thetas), 0)
        sizes = abs(thetas).max(0)
        sizes = xp.where(sizes > 0, sizes, 1)
        tolerance = 10 * max(thetas.shape) * np.finfo(thetas.dtype).eps
        shares = xp.linalg.pinv(thetas / sizes[None], tolerance).sum(1) / sizes
        # Entries off the diagonals index the zero that is appended to `shares`.
        owners = np.full((r, n), len(columns))
        owners[np.arange(r), columns] = np.arange(len(columns))[:, None]
        return xp.pad(shares, (0, 1))[owners]


def _list_linear(model: Model) -> list[int]:
    """Return the indices of the form's linear terms."""
    return [j for j, term in enumerate(model.form) if term.degree == 1]


def evaluate_linear_thetas(model: Model, at: Moment) -> Float[Array, "nodes q"]:
    """Return the coefficients of the linear terms, side by side, at each of the moments `at`."""
    thetas = [jax.vmap(model.coefficients[j])(at) for j in _list_linear(model)]
    return jnp.hstack([jnp.zeros((at.t.size, 0), at.t.dtype), *thetas])


def tabulate_linear_thetas(
    model: Model, runs: Int[np.ndarray, " nodes"], at: Moment
) -> Float[np.ndarray, "nodes q"]:
    """Compute `evaluate_linear_thetas` in NumPy, for a form that `fits_table`."""
    scalar = model.resize(1)
    features = tabulate_features(scalar, np.ones((runs.size, 1), at.t.dtype), runs, at)
    return features[np.isin(scalar.columns.term, _list_linear(model))].T


def measure_rates(runs: Runs) -> Float[Array, " r"]:
    """Return the `rates` of `GuessStatistics`, which are zero for a constant coordinate."""
    xp, weights, gaps = namespace(runs), runs.weights / runs.weights.sum(), runs.time_steps[:-1]
    size = abs(runs.states).max() + np.finfo(runs.states.dtype).tiny
    states = runs.states / (size if xp is np else jax.lax.stop_gradient(size))
    variance = weights @ (states - (weights @ states)[None]) ** 2
    pair_weights = xp.where(gaps > 0, xp.minimum(weights[1:], weights[:-1]), 0)
    span = (runs.ts[runs.last] - runs.ts[runs.first]).max()
    squared_changes = pair_weights @ xp.diff(states, axis=0) ** 2
    normaliser = variance * (pair_weights @ (gaps / span) ** 2)
    varies = (squared_changes > 0) & (normaliser > 0)
    rates = xp.sqrt(xp.where(varies, squared_changes, 1) / xp.where(varies, normaliser, 1)) / span
    return xp.where(varies, rates, 0)
