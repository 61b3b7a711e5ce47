"""The models towards which a regression shrinks, where it has no earlier one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.runs import Runs
from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.table import tabulate_features
from jopinf.model.tracing import Array, namespace

Matrix = Float[Array, "r n"]


class Pace(NamedTuple):
    """What the guesses need to know of the data.

    Attributes:
        thetas: The coefficients of the linear terms, at each node.
        rates: For each coordinate, the root mean square of its rate of change over its deviation.
    """

    thetas: Float[Array, "nodes q"]
    rates: Float[Array, " r"]

    def guess(self, model: Model, used: Bool[np.ndarray, " n"]) -> tuple[Matrix, Matrix]:
        """Return the operators under which a state stays as it is, and those under which it decays.

        Each is as near to that as the `used` linear terms can express. A model that is shrunk
        towards the second forgets what the data does not determine, where one shrunk towards zero
        lets it grow.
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
        owners = np.full((r, n), len(columns))  # The entries off the diagonals get a zero.
        owners[np.arange(r), columns] = np.arange(len(columns))[:, None]
        return xp.pad(shares, (0, 1))[owners]


def _list_linear(model: Model) -> list[int]:
    return [j for j, term in enumerate(model.form) if term.degree == 1]


def evaluate_linear_thetas(model: Model, at: Moment) -> Float[Array, "nodes q"]:
    thetas = [jax.vmap(model.coefficients[j])(at) for j in _list_linear(model)]
    return jnp.hstack([jnp.zeros((at.t.size, 0), at.t.dtype), *thetas])


def tabulate_linear_thetas(
    model: Model, runs: Int[np.ndarray, " nodes"], at: Moment
) -> Float[np.ndarray, "nodes q"]:
    """Do the same on the host, for a form that `fits_table`."""
    scalar = model.resize(1)
    features = tabulate_features(scalar, np.ones((runs.size, 1), at.t.dtype), runs, at)
    return features[np.isin(scalar.columns.term, _list_linear(model))].T


def measure_rates(runs: Runs) -> Float[Array, " r"]:
    xp, weights, gaps = namespace(runs), runs.weights / runs.weights.sum(), runs.gaps[:-1]
    size = abs(runs.states).max() + np.finfo(runs.states.dtype).tiny
    states = runs.states / (size if xp is np else jax.lax.stop_gradient(size))
    variance = weights @ (states - (weights @ states)[None]) ** 2
    pairs = xp.where(gaps > 0, xp.minimum(weights[1:], weights[:-1]), 0)
    span = (runs.ts[runs.last] - runs.ts[runs.first]).max()
    moves, usual = pairs @ xp.diff(states, axis=0) ** 2, variance * (pairs @ (gaps / span) ** 2)
    varies = (moves > 0) & (usual > 0)
    rates = xp.sqrt(xp.where(varies, moves, 1) / xp.where(varies, usual, 1)) / span
    return xp.where(varies, rates, 0)
