"""The inner product in which the basis is orthonormal and errors are measured.

`find_basis` builds it from the user's argument `inner_product`, and the `Basis` keeps it.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from jopinf.data.trajectory import as_real_array
from jopinf.errors import require
from jopinf.model.tracing import Static, freeze_array


class InnerProduct(Static):
    """The inner product ⟨x, y⟩ = xᵀ M y of flattened states.

    Attributes:
        matrix: M as a dense or sparse matrix, as the vector of its diagonal, or None for the
            identity.
    """

    matrix: Any = None

    @classmethod
    def from_argument(cls, matrix: Any, shape: tuple[int, ...], gaps: Any = None) -> "InnerProduct":
        """Check the user's `inner_product` for states of this shape, and build an instance.

        The matrix must be symmetric positive definite. Diagonal weights on the missing entries
        `gaps` are ignored, so they may be zero or NaN.
        """
        if matrix is None:
            return cls()
        n = int(np.prod(shape))
        if scipy.sparse.issparse(matrix):
            matrix = scipy.sparse.csr_array(matrix, copy=True)
            matrix.data = as_real_array(matrix.data, "inner_product").astype(float)
            matrix.sum_duplicates()
        else:
            matrix = freeze_array(as_real_array(matrix, "inner_product"))
            matrix = matrix.ravel() if matrix.shape == shape else matrix
        require(
            matrix.shape in ((n,), (n, n)),
            f"inner_product has shape {matrix.shape}, but a state has {n} entries; give ({n},) "
            f"weights or a ({n}, {n}) matrix.",
        )
        if gaps is not None and matrix.ndim == 1:
            matrix = freeze_array(np.where(gaps, matrix[~gaps].max(), matrix))
        remedy = "it must be symmetric positive definite, as a mass matrix is."
        largest = abs(matrix).max()
        require(np.isfinite(largest), f"inner_product holds NaN or inf; {remedy}")
        asymmetry = abs(matrix - matrix.T).max()
        require(
            asymmetry <= 1e-7 * largest,
            f"inner_product is not symmetric (by {asymmetry:.2g}); {remedy}",
        )
        require(_is_positive_definite(matrix), f"inner_product is not positive definite; {remedy}")
        return cls((matrix + matrix.T) / 2 if asymmetry else matrix)

    @property
    def is_diagonal(self) -> bool:
        """True if M is the identity, or is stored as the vector of its diagonal."""
        return self.matrix is None or self.matrix.ndim == 1

    def diagonal(self, n: int) -> Float[np.ndarray, " n"]:
        """Return the diagonal of M for states of `n` entries."""
        if self.matrix is None:
            return np.ones(n)
        return self.matrix if self.is_diagonal else self.matrix.diagonal()

    def __call__(self, columns: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "n q"]:
        """Return M times the columns."""
        if self.matrix is None:
            return columns
        return self.matrix[:, None] * columns if self.is_diagonal else self.matrix @ columns

    def squared_norms(self, rows: Float[np.ndarray, "k n"]) -> Float[np.ndarray, " k"]:
        """Return the squared norm of each row."""
        return np.maximum(np.einsum("nk,nk->k", rows.T, self(rows.T)), 0)


def _is_positive_definite(matrix: Any) -> bool:
    """Tell whether a symmetric matrix, or a diagonal given as a vector, is positive definite."""
    diagonal = matrix if matrix.ndim == 1 else matrix.diagonal()
    if matrix.ndim == 1 or not (diagonal > 0).all():
        return bool((diagonal > 0).all())
    scaling = scipy.sparse.diags_array(diagonal**-0.5)
    scaled = scaling @ matrix @ scaling
    # A diagonally dominant matrix is positive definite, by Gershgorin's theorem.
    if (abs(scaled).sum(axis=1) < 2 - 1e-9).all():
        return True
    min_pivot = 100 * np.finfo(float).eps
    try:
        if not scipy.sparse.issparse(matrix):
            return bool(np.linalg.cholesky(scaled).diagonal().min() ** 2 > min_pivot)
        # The factor of a large matrix could need more memory than the snapshots, so the lowest
        # eigenvalue is estimated instead.
        if len(diagonal) > 50_000:
            start = np.random.default_rng(0).normal(size=len(diagonal))
            plus_identity = scaled + scipy.sparse.eye_array(len(diagonal))
            (lowest,), _ = scipy.sparse.linalg.eigsh(
                plus_identity, 1, which="SA", tol=1e-3, v0=start
            )
            return bool(lowest > 1)
        # Without pivoting, the pivots have the signs of the eigenvalues.
        factor = scipy.sparse.linalg.splu(scaled.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return bool(
            (factor.perm_r == factor.perm_c).all() and factor.U.diagonal().min() > min_pivot
        )
    except (np.linalg.LinAlgError, RuntimeError):
        return False
