"""The regression and Algorithm 3 in NumPy, for the trials in which `fit` compares forms.

`fit` solves dozens of forms for a few weights each, and compiling for a form would take far longer
than its solves. The winning form is solved again by the compiled kernels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Int

from jopinf.data.packing import Data
from jopinf.kernels.regression import Penalty, Regression, gather_nodes
from jopinf.model.table import tabulate_features

# LAPACK applies its Householder reflections to this many columns at a time.
BLOCK = 16


def factor_on_host(data: Data) -> Regression:
    """Return the compressed regression of a form that `fits_table`."""
    (model, _, (nodes, rows)), (states, at) = data, gather_nodes(data)
    is_counted = rows.weight > 0

    def combine(values: np.ndarray, places: Int[np.ndarray, "rows a"], shares: Any) -> np.ndarray:
        """Return Σ_a `shares[i, a] * values[places[i, a]]` for each row i that has a weight."""
        row, entry = np.nonzero(shares := shares[is_counted])
        where, shape = (row, places[is_counted][row, entry]), (len(shares), len(values))
        return scipy.sparse.csr_array((shares[row, entry], where), shape) @ values

    features = combine(tabulate_features(model, states, nodes.run, at).T, rows.at, rows.mix)
    rates = combine(states, rows.of, rows.diff) + rows.given[is_counted]
    triangle = _triangulate(np.sqrt(rows.weight[is_counted, None]) * np.hstack([features, rates]))
    return Regression.of(triangle, model.rank)


def _triangulate(rows: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "n n"]:
    """Return the triangular factor of a QR, padded with zero rows to a square."""
    triangle = np.zeros((rows.shape[1],) * 2, rows.dtype, "F")
    triangle[: len(rows)] = np.linalg.qr(rows, "r")
    return triangle


def solve_on_host(
    regression: Regression,
    penalty: Penalty,
    guess: Float[np.ndarray, "r n"],
    factors: Sequence[float],
) -> Float[np.ndarray, "factors r n"]:
    """Solve Algorithm 3 for each multiple `factors[i]` of a penalty that has one group.

    The data is triangulated once. LAPACK's `tpqrt` then adds each diagonal of weights to that
    triangle.
    """
    (matrix, targets), (weights,) = regression, penalty.weights
    matrices, is_free = np.repeat(guess[None], len(factors), axis=0), penalty.free & matrix.any(0)
    if not (is_free.any() and len(factors)):
        return matrices
    rows, columns = np.flatnonzero(is_free.any(1)), np.flatnonzero(is_free.any(0))
    misfit, count = targets[:, rows] - matrix @ guess[rows].T, columns.size
    triangle = _triangulate(np.hstack([matrix[:, columns], misfit]))
    add_rows, substitute = scipy.linalg.get_lapack_funcs(("tpqrt", "trtrs"), (triangle,))
    for solved, factor in zip(matrices, factors, strict=True):
        diagonal = np.zeros_like(triangle[:count], order="F")
        np.fill_diagonal(diagonal, factor * weights[columns])
        stacked, *_ = add_rows(count, min(BLOCK, count), triangle, diagonal, overwrite_b=True)
        change, _ = substitute(stacked[:count, :count], stacked[:count, count:])
        solved[np.ix_(rows, columns)] += change.T
    return matrices
