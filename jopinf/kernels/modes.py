"""Proper orthogonal decomposition (POD) as a kernel, with a derivative that is safe to take.

The derivative of a full SVD divides by the gap between every two singular values, and the discarded
ones are often equal to round-off. The rule here needs only the gaps that involve a kept mode.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.data.packed_runs import Size
from jopinf.data.pod import make_sign_weights
from jopinf.errors import require
from jopinf.integrate.fusion import run_fused
from jopinf.model.tracing import Array, kernel, precise, to_native_float


def pod(snapshots: Float[Array, "k n"], rank: int) -> Float[Array, "n r"]:
    """Return the leading POD modes of the snapshots, with the signs that `fit` gives them.

    The snapshots are neither centred nor scaled, and the inner product is Euclidean. Modes with
    equal singular values can rotate freely among each other, and so have no derivative. That
    rotation is taken as zero, which is right for any loss that depends on their span alone.

    Args:
        snapshots: The full states, of shape `(k, n)`: k snapshots of n values each.
        rank: The number of modes r, from 1 to `min(k, n)`. It must not be traced.

    Returns:
        The modes, as the orthonormal columns of an array of shape `(n, r)`.

    Raises:
        ValueError: If `snapshots` is not a matrix, or `rank` is not a whole number in range.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> snapshots = jopinf.problems.CubicHeat(nodes=101).solve(0.1, 0.2).states
        >>> modes = np.asarray(jopinf.kernels.pod(snapshots, 3))
        >>> modes.shape
        (101, 3)
        >>> residual = snapshots - snapshots @ modes @ modes.T
        >>> bool(np.linalg.norm(residual) < 0.01 * np.linalg.norm(snapshots))
        True
    """
    shape = np.shape(snapshots)
    require(len(shape) == 2, f"snapshots has shape {shape}; give (k, n), with time first.")
    require(
        isinstance(rank, int | np.integer) and 0 < rank <= min(shape),
        f"rank must be a whole number from 1 to {min(shape)}; found {rank!r}.",
    )
    return _find_modes(to_native_float(snapshots), Size(int(rank)))


def _decompose(snapshots: Float[Array, "k n"]) -> Any:
    return run_fused(lambda: tuple(jnp.linalg.svd(snapshots, full_matrices=False)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@precise
def _modes(snapshots: Float[Array, "k n"], rank: int) -> Float[Array, "n r"]:
    left, _, right = _decompose(snapshots)
    weights = make_sign_weights(len(left)).astype(left.dtype)
    return right[:rank].T * jnp.where(weights @ left[:, :rank] < 0, -1, 1)[None]


@kernel
def _find_modes(snapshots: Float[Array, "k n"], rank: Size) -> Float[Array, "n r"]:
    return _modes(snapshots, rank.value)


@_modes.defjvp
@precise
def _modes_jvp(rank: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the kept modes.

    A mode v is an eigenvector of C = XᵀX, where X holds the snapshots, and has the eigenvalue σ². A
    change C′ moves it by (σ² − C)⁺ C′ v. Gaps between singular values that are only round-off
    contribute nothing.
    """
    (x,), (change,), (_, values, right) = primals, tangents, _decompose(*primals)
    modes = _modes(x, rank)
    squares = ((x @ modes) ** 2).sum(0)
    forcing = change.T @ (x @ modes) + x.T @ (change @ modes)
    resolution = 100 * jnp.finfo(x).eps * values[0]

    def invert_gaps(gaps: Array, first: Array, second: Array) -> Array:
        is_distinct = jnp.abs(first[:, None] - second[None]) > resolution
        return jnp.where(is_distinct, 1 / jnp.where(is_distinct, gaps, 1), 0)

    leading, trailing = values[:rank], values[rank:]
    # The derivative has one part within the span of the kept modes, and one outside it.
    rotation = invert_gaps(squares[None] - squares[:, None], leading, leading) * (modes.T @ forcing)

    def project_out(vectors: Array) -> Array:
        return vectors - modes @ (modes.T @ vectors)

    def apply_shifted(vectors: Array) -> Array:
        """Apply σ² − C outside the span of the kept modes, and the identity within it."""
        projected = project_out(vectors)
        return project_out(projected * squares[None] - x.T @ (x @ projected)) + vectors - projected

    def solve(_: Any, vectors: Array) -> Array:
        """Invert `apply_shifted` with the SVD."""
        within, along = right[:rank] @ vectors, right[rank:] @ vectors
        beyond = vectors - right[:rank].T @ within - right[rank:].T @ along
        along *= invert_gaps(leading[None] ** 2 - trailing[:, None] ** 2, trailing, leading)
        beyond *= invert_gaps(leading[None] ** 2, jnp.zeros_like(leading, shape=1), leading)
        return right[:rank].T @ within + right[rank:].T @ along + beyond

    out_of_span = jax.lax.custom_linear_solve(
        apply_shifted, project_out(forcing), solve, symmetric=True
    )
    return modes, modes @ rotation + out_of_span
