"""Proper orthogonal decomposition (POD) in any inner product, from blocks of snapshots.

The rows of X are the snapshots times the square roots of their weights, and M is the matrix of the
inner product. The modes v, singular values σ and temporal vectors z satisfy X M v = σ z and Xᵀ z =
σ v. Subspace iteration finds them, starting from a random sketch or from a streamed QR
factorisation. It needs only products with M, never a factor of M, and it forms no Gram matrix of
the snapshots, which would lose the small singular values. The main caller is `find_basis`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.inner_product import InnerProduct
from jopinf.data.snapshots import Snapshots
from jopinf.errors import require

EPS = float(np.finfo(float).eps)
# This many modes are kept beyond the rank. Cross-validation computes the POD of a subset of the
# runs within the span of all the kept modes.
EXTRA_MODES = 8


class Modes(NamedTuple):
    """The result of a POD.

    Attributes:
        vectors: The modes, as columns.
        singular_values: The leading singular values. A computed POD has at least one for each mode
            of the requested rank, and a basis that the user gave has none.
        extra_vectors: The modes that follow `vectors`, which may be less accurate, or None.
    """

    vectors: Float[np.ndarray, "n r"]
    singular_values: Float[np.ndarray, " q"]
    extra_vectors: Float[np.ndarray, "n spare"] | None = None


class _WeightedSnapshots:
    """The weighted snapshot matrix X, with its components along the modes `old` removed.

    The matrix is never formed: each product reads the snapshots block by block.

    Attributes:
        roots: The square roots of the snapshots' weights, as a column.
        explained: The weighted snapshots' coordinates in the old modes.
    """

    def __init__(self, snapshots: Snapshots, inner: InnerProduct, old: np.ndarray) -> None:
        self.snapshots, self.inner, self.old = snapshots, inner, old
        self.roots = np.sqrt(snapshots.weights)[:, None]
        self.explained = np.zeros((snapshots.count, 0))
        if old.size:
            self.explained = self.project(old)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Return the weighted snapshots' coordinates in the `vectors` V.

        These equal X M V if V is orthogonal to the old modes.
        """
        dual = self.inner(vectors)
        return self.roots * np.concatenate([block @ dual for _, block in self.snapshots.rows()])

    def combine(self, temporal: np.ndarray) -> np.ndarray:
        """Return Xᵀ Z, the combinations of the snapshots with the `temporal` vectors Z."""
        total, weighted = -(temporal.T @ self.explained) @ self.old.T, self.roots * temporal
        for rows, block in self.snapshots.rows():
            total += weighted[rows].T @ block
        return total.T

    def columns(self, start: int, stop: int) -> np.ndarray:
        """Return the columns of X from `start` to `stop`."""
        block = self.roots * self.snapshots.columns(start, stop)
        return block - self.explained @ self.old[start:stop].T if self.old.size else block

    def orthonormalise(self, vectors: np.ndarray) -> np.ndarray:
        """Return the vectors made orthonormal in M, and orthogonal to the old modes."""
        roots = np.sqrt(self.inner.diagonal(len(vectors)))[:, None]
        joined = np.hstack([self.old, vectors])
        joined *= roots
        joined, _ = scipy.linalg.qr(joined, mode="economic", overwrite_a=True, check_finite=False)
        joined /= roots
        # The QR accounts only for M's diagonal. Cholesky QR corrects for the rest of M, and its
        # second pass removes round-off.
        for _ in range(0 if self.inner.is_diagonal else 2):
            joined = joined @ np.linalg.inv(np.linalg.cholesky(joined.T @ self.inner(joined))).T
        return joined[:, self.old.shape[1] :]

    @functools.cached_property
    def energy(self) -> float:
        """The weighted sum of the snapshots' squared norms, including the old modes' share."""
        weights, blocks = self.snapshots.weights, self.snapshots.rows()
        return float(sum(weights[rows] @ self.inner.squared_norms(block) for rows, block in blocks))


def compute_modes(
    snapshots: Snapshots,
    inner: InnerProduct,
    rank: int | None,
    energy: float | None,
    compute: Compute,
    old: Float[np.ndarray, "n old"] | None = None,
    at_most: bool = False,
) -> Modes:
    """Compute the leading POD modes.

    Args:
        snapshots: The transformed snapshots.
        inner: The inner product.
        rank: The number of modes, including the old ones; or None if `energy` is given.
        energy: The share of the squared singular values to capture; or None if `rank` is given.
        compute: The settings for memory, devices and the POD's algorithm.
        old: Existing modes to extend. They become the first columns of the result.
        at_most: If true, data with fewer modes than `rank` gives those instead of an error.
    """
    old = np.zeros((snapshots.size, 0)) if old is None else old
    matrix, old_count = _WeightedSnapshots(snapshots, inner, old), old.shape[1]
    max_count = min(snapshots.count, snapshots.size - old_count)
    old_values = np.linalg.norm(matrix.explained, axis=0)
    count = min(max_count, 16) if rank is None else rank - old_count
    count = min(count, max_count) if at_most else count
    require(
        count <= max_count,
        f"rank is {rank}, but {snapshots.count} snapshots of {snapshots.size} entries give at most "
        f"{max_count + old_count} modes; lower the rank.",
    )
    vectors, values = np.zeros((snapshots.size, 0)), np.zeros(0)
    # For a given energy, the count grows until the computed modes capture that energy.
    while count > 0:
        vectors, values, _ = _compute_leading_modes(matrix, count, max_count, compute)
        largest = np.r_[old_values, values].max()
        require(largest > 0, "the states are all zero (after any centring): nothing to learn.")
        round_off = 2 * EPS * np.sqrt(max(snapshots.count, snapshots.size)) * largest
        usable = int((values > round_off).sum())
        if energy is None:
            count = min(count, usable) if at_most else count
            require(
                count <= usable,
                f"rank is {rank}, but the snapshots have numerical rank {usable + old_count}; "
                "lower the rank, or add runs that differ more.",
            )
            break
        captured = np.cumsum(np.r_[old_values @ old_values, values**2])
        needed = min(int((captured < energy * matrix.energy).sum()), usable)
        if needed <= count and (needed < values.size or count == max_count or usable < values.size):
            count = needed
            break
        count = min(max_count, max(needed, 2 * count) if needed >= values.size else needed)
    extra_vectors = vectors[:, count : count + EXTRA_MODES].copy()
    return Modes(np.hstack([old, vectors[:, :count]]), np.r_[old_values, values], extra_vectors)


def _compute_leading_modes(
    matrix: _WeightedSnapshots, count: int, max_count: int, compute: Compute
) -> Modes:
    """Compute at least `count` leading modes, from the start that suits the size of the data.

    If the iteration from a random start does not converge, the exact start is used after all,
    provided that it fits in memory and the user did not ask for the randomised POD.
    """
    snapshots = matrix.snapshots
    width = min(max_count, count + max(16, count))
    short, long = sorted((snapshots.count, snapshots.size))
    is_exact_affordable = 4 * 8 * snapshots.count * short <= max(compute.memory, 2**30)
    states = snapshots.runs[0].states
    is_streamed = not (
        snapshots.fits_in_memory
        if isinstance(states, np.memmap)
        else isinstance(states, np.ndarray)
    )
    starts_exact = compute.pod == "exact" or (
        compute.pod == "auto"
        and is_exact_affordable
        and (snapshots.fits_in_memory or snapshots.lift is None)
        and (compute.devices is not None or is_streamed or short * short * long < 3e7)
    )
    if not starts_exact:
        temporal = np.random.default_rng(0).normal(size=(snapshots.count, width))
        rounds = 3 if compute.pod == "randomized" else 8 if is_exact_affordable else 40
        modes, has_converged = _iterate(matrix, temporal, count, rounds)
        if has_converged or compute.pod == "randomized" or not is_exact_affordable:
            return modes
    temporal, values = _compute_exact_start(matrix, compute)
    if snapshots.fits_in_memory and not matrix.inner.is_diagonal:
        # On the whole range of the snapshots, one round is exact whatever M is.
        width = max_count
    modes, _ = _iterate(matrix, temporal[:, :width], count, 40)
    if matrix.inner.is_diagonal and values.dtype == float:
        return Modes(modes.vectors, values[:max_count])
    return modes


def _iterate(
    matrix: _WeightedSnapshots, temporal: np.ndarray, count: int, rounds: int
) -> tuple[Modes, bool]:
    """Run subspace iteration from the `temporal` vectors, for at most `rounds` rounds.

    Returns:
        The modes of the whole subspace, with the first `count` singular values and any further ones
        that are accurate to 1%; and whether the first `count` modes satisfy Xᵀ z = σ v.
    """
    image = matrix.combine(temporal)
    for _ in range(rounds):
        vectors = matrix.orthonormalise(image)
        del image
        temporal, values, rotation = np.linalg.svd(matrix.project(vectors), full_matrices=False)
        signs = np.sign(make_sign_weights(len(temporal)) @ temporal + 1e-300)
        vectors, image = vectors @ (rotation.T * signs), matrix.combine(temporal * signs)
        misfit = np.sqrt(matrix.inner.squared_norms((image - vectors * values).T))
        round_off = 200 * EPS * np.hypot(values[0], np.linalg.norm(matrix.explained))
        has_converged = bool((misfit <= 1e-7 * values + round_off)[:count].all())
        if has_converged:
            break
    accurate_count = max(count, int(np.cumprod(misfit <= 0.01 * values + round_off).sum()))
    return Modes(vectors, values[:accurate_count]), has_converged


def make_sign_weights(count: int) -> Float[np.ndarray, " count"]:
    """Return the weights of `count` snapshots that fix the sign of a mode.

    The sign is chosen to make the weighted sum of the mode's coordinates positive, so that every
    algorithm gives the same sign.
    """
    return np.cos(np.arange(count) / count) ** 9


def _compute_exact_start(
    matrix: _WeightedSnapshots, compute: Compute
) -> tuple[np.ndarray, np.ndarray]:
    """Return the temporal vectors and the singular values of X, with M replaced by its diagonal.

    The triangular factor of Xᵀ is accumulated by QR over blocks of entries, which several devices
    can share.
    """
    k, n = matrix.snapshots.count, matrix.snapshots.size
    roots, mesh = np.sqrt(matrix.inner.diagonal(n)), compute.mesh
    devices = 1 if mesh is None else mesh.size
    height = min(-(-n // devices), max(k, int(compute.memory / (8 * 8 * k * devices))))

    def block(start: int) -> np.ndarray:
        start, stop = min(start, n), min(start + height, n)
        columns = matrix.columns(start, stop) if start < stop else np.zeros((k, 0))
        columns *= roots[start:stop]
        return (
            columns.T if mesh is None else np.pad(columns.T, ((0, height - stop + start), (0, 0)))
        )

    # A first pass over the rows reports any NaN with its index, before LAPACK fails on it.
    if not matrix.snapshots.is_checked:
        for _ in matrix.snapshots.rows():
            pass
    triangle: Any = np.zeros((0, k), float if mesh is None else jnp.result_type(float))
    for start in range(0, n, height * devices):
        if mesh is None:
            rows = block(start)
        else:
            shards = jax.make_array_from_callback(
                (height * devices, k),
                jax.NamedSharding(mesh, jax.P("work")),
                lambda index, start=start: block(start + (index[0].start or 0)),  # type: ignore[misc]
            )
            rows = np.asarray(_factor_shards(shards, mesh))
        triangle = np.linalg.qr(np.vstack([triangle, rows]), mode="r")
    _, values, temporal = np.linalg.svd(triangle, full_matrices=False)
    return temporal.T.astype(float), values


@functools.partial(jax.jit, static_argnums=1)
def _factor_shards(rows: Any, mesh: jax.sharding.Mesh) -> Any:
    """Factor each device's rows by QR, and return the stacked R factors on every device."""

    def factor(local_rows: Any) -> Any:
        return jax.lax.all_gather(jnp.linalg.qr(local_rows, mode="r"), "work", tiled=True)

    return jax.shard_map(
        factor, mesh=mesh, in_specs=jax.P("work"), out_specs=jax.P(), check_vma=False
    )(rows)
