"""Algorithm 3 on the host, for the trials of a model search.

A search solves dozens of forms for a few weights each, and compiling for a form would take far
longer than its solves. The winner is solved again by the kernels.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jopinf.kernels.regression import Penalty, Regression

BLOCK = 16  # LAPACK reflects this many columns at a time.


def solve_on_host(
    regression: Regression, penalties: Sequence[Penalty], guess: Float[np.ndarray, "r n"]
) -> Float[np.ndarray, "penalties r n"]:
    """Return the operators for each penalty. All must free the same entries, in one group."""
    (matrix, targets), matrices = regression, np.repeat(guess[None], len(penalties), axis=0)
    is_free = np.any([penalty.free for penalty in penalties[:1]], axis=0) & matrix.any(0)
    if not is_free.any():
        return matrices
    rows, columns = np.flatnonzero(is_free.any(1)), np.flatnonzero(is_free.any(0))
    misfit, count = targets[:, rows] - matrix @ guess[rows].T, columns.size
    triangle = np.asfortranarray(np.linalg.qr(np.hstack([matrix[:, columns], misfit]), "r"))
    add_rows, substitute = scipy.linalg.get_lapack_funcs(("tpqrt", "trtrs"), (triangle,))
    for solved, penalty in zip(matrices, penalties, strict=True):
        (weights,), diagonal = penalty.weights, np.zeros_like(triangle[:count], order="F")
        np.fill_diagonal(diagonal, weights[columns])
        factor, *_ = add_rows(count, min(BLOCK, count), triangle, diagonal, overwrite_b=True)
        change, _ = substitute(factor[:count, :count], factor[:count, count:])
        solved[np.ix_(rows, columns)] += change.T
    return matrices
