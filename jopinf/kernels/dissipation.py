"""The projection of symmetric matrices onto those without a positive eigenvalue.

`structure.py` uses it for dissipative terms, whose A + Aᵀ must be negative semidefinite. The
projection in the regression's own metric is a small semidefinite program. In the Frobenius norm it
only clips eigenvalues.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jopinf.integrate.loops import map_batch

MOST_STEPS = 60


class _InteriorPoint(NamedTuple):
    """An iterate of the interior-point method.

    Attributes:
        multipliers: The Lagrange multipliers Λ, which form positive definite matrices.
        slack: The slack Z = G Λ − values, which does too.
        steps: The number of steps taken.
    """

    multipliers: Float[Array, " sums"]
    slack: Float[Array, " sums"]
    steps: Int[Array, ""]


def project_in_metric(
    values: Float[Array, " sums"],
    gram: Float[Array, "sums sums"],
    squares: Int[np.ndarray, "b s s"],
) -> Float[Array, " sums"]:
    """Return the sums nearest to `values` whose matrices have no positive eigenvalue.

    Distance is measured in the metric G⁻¹. G is as ill-conditioned as the data, so this function
    takes the Newton steps of a primal–dual interior-point method (Helmberg, Rendl, Vanderbei and
    Wolkowicz, 1996).

    Args:
        values: The sums A_ij + A_ji and A_ii of all matrices, in one vector.
        gram: The matrix G.
        squares: For each of the b matrices, the index in `values` of the sum at (i, j).
    """
    size, dtype = squares.shape[-1], values.dtype
    # With these factors, the dot product of two packed matrices is their Frobenius product.
    factors = np.where(np.eye(size), 1, 0.5**0.5).astype(dtype)[None]
    tolerance = float(jnp.finfo(dtype).eps) ** 0.6

    def unpack(vector: Array) -> Float[Array, "b s s"]:
        return vector[squares] * factors

    def pack(blocks: Array) -> Float[Array, " sums"]:
        return jnp.zeros_like(values).at[squares].set((blocks + blocks.mT) / 2 / factors)

    # The scaling A → S A S, with S diagonal, keeps the signs of the eigenvalues and evens out the
    # metric.
    roots = gram.diagonal()[squares.diagonal(0, 1, 2)] ** -0.25
    scale = jax.lax.stop_gradient(pack(roots[:, None] * roots[..., None] * factors**2))
    unit = jax.lax.stop_gradient(jnp.abs(scale * values).max() + jnp.finfo(dtype).tiny)
    start, metric = scale * values / unit, jnp.outer(scale, scale) * gram
    fixed_start, fixed_metric = jax.lax.stop_gradient((start, metric))

    def linearise(iterate: _InteriorPoint) -> tuple[Array, Array]:
        """Return the matrix of the Newton step, and Λ⁻¹ as a vector."""
        inverse = map_batch(jnp.linalg.inv, unpack(iterate.multipliers))
        slack = unpack(iterate.slack)
        curvature = jax.jacfwd(lambda change: pack(inverse @ unpack(change) @ slack))
        return fixed_metric + curvature(iterate.multipliers), pack(inverse)

    def find_step_length(point: Array, change: Array) -> Array:
        """Return a fraction of the step, at most 1, that keeps the point positive definite."""

        def find_least_eigenvalue(pair: tuple[Array, Array]) -> Array:
            block, move = pair
            root = jnp.linalg.inv(jnp.linalg.cholesky(block))
            return jnp.linalg.eigvalsh(root @ move @ root.T).min()

        return 0.9 / jnp.maximum(
            -map_batch(find_least_eigenvalue, (unpack(point), unpack(change))).min(), 0.9
        )

    def step(iterate: _InteriorPoint) -> _InteriorPoint:
        (multipliers, slack, steps), (matrix, inverse) = iterate, linearise(iterate)
        barrier = 0.15 * (multipliers @ slack) / (len(squares) * size)
        change = jnp.linalg.solve(
            matrix, barrier * inverse + fixed_start - fixed_metric @ multipliers
        )
        move = fixed_metric @ (multipliers + change) - fixed_start - slack
        length = jnp.minimum(find_step_length(multipliers, change), find_step_length(slack, move))
        advanced = _InteriorPoint(multipliers + length * change, slack + length * move, steps + 1)
        # A step length that is not finite shows that round-off dominates, so the iteration ends.
        ended = iterate._replace(steps=jnp.full_like(steps, MOST_STEPS))
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(length), a, b), advanced, ended)

    def is_unconverged(iterate: _InteriorPoint) -> Array:
        gap = iterate.multipliers @ iterate.slack
        squared_distance = iterate.multipliers @ fixed_metric @ iterate.multipliers
        return (iterate.steps < MOST_STEPS) & (gap > tolerance * (squared_distance + tolerance))

    def solve() -> Array:
        eye = pack(jnp.broadcast_to(jnp.eye(size, dtype=dtype), squares.shape))
        end = jax.lax.while_loop(is_unconverged, step, _InteriorPoint(eye, eye, jnp.int32(0)))

        def complementarity(multipliers: Array) -> Array:
            return pack(unpack(multipliers) @ unpack(metric @ multipliers - start))

        def solve_tangent(linear: Any, right_side: Array) -> Array:
            return jnp.linalg.solve(jax.jacfwd(linear)(right_side), right_side)

        # The derivatives follow from holding the product Λ Z fixed as the data changes.
        reached = jax.lax.stop_gradient(complementarity(end.multipliers))
        multipliers = jax.lax.custom_root(
            lambda p: complementarity(p) - reached, end.multipliers, lambda _, p: p, solve_tangent
        )
        return (start - metric @ multipliers) * unit / scale

    grows = map_batch(jnp.linalg.eigvalsh, unpack(fixed_start)).max() > 0
    return jax.lax.cond(grows, solve, lambda: values)


def positive_part(symmetric: Float[Array, "s s"], size: Float[Array, ""]) -> Float[Array, "s s"]:
    """Return the symmetric matrix with its negative eigenvalues set to zero.

    A result that is only round-off compared with `size` is treated as a constant, because its
    derivatives would be noise.
    """
    fixed = jax.lax.stop_gradient(symmetric)
    is_significant = jnp.linalg.eigvalsh(fixed).max() > jnp.finfo(fixed).eps ** 0.5 * size
    positive = _positive_part(jnp.where(is_significant, symmetric, fixed))
    return jnp.where(is_significant, positive, jax.lax.stop_gradient(positive))


@jax.custom_jvp
def _positive_part(symmetric: Float[Array, "s s"]) -> Float[Array, "s s"]:
    values, vectors = jnp.linalg.eigh(symmetric)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # This rule avoids the derivatives of the eigenvectors, which do not exist where eigenvalues
    # coincide, as those that were clipped to zero do.
    (symmetric,), (change,) = primals, tangents
    values, vectors = jnp.linalg.eigh(symmetric)
    clipped = jnp.maximum(values, 0)
    sizes = jnp.abs(values)[:, None] + jnp.abs(values)[None]
    slopes = (clipped[:, None] + clipped[None]) / jnp.where(sizes > 0, sizes, 1)
    rotated = slopes * (vectors.T @ change @ vectors)
    return (vectors * clipped[None]) @ vectors.T, vectors @ rotated @ vectors.T
