"""The nearest symmetric matrices without a positive eigenvalue, in any metric."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jopinf.integrate.loops import each

MOST_STEPS = 60


class _Interior(NamedTuple):
    """The prices Λ and the slack Z = G Λ − values, both positive definite."""

    prices: Float[Array, " sums"]
    slack: Float[Array, " sums"]
    steps: Int[Array, ""]


def nearest(
    values: Float[Array, " sums"],
    gram: Float[Array, "sums sums"],
    squares: Int[np.ndarray, "b s s"],
) -> Float[Array, " sums"]:
    """The nearest to `values` in the metric G⁻¹; `squares` places each A_ij + A_ji and A_ii.

    G is as ill-conditioned as the data, so this takes the Newton steps of a primal–dual
    interior-point method (Helmberg, Rendl, Vanderbei and Wolkowicz, 1996).
    """
    size, dtype = squares.shape[-1], values.dtype
    share = np.where(np.eye(size), 1, 0.5**0.5).astype(dtype)[None]
    tolerance = float(jnp.finfo(dtype).eps) ** 0.6

    def matrices(vector: Array) -> Float[Array, "b s s"]:
        return vector[squares] * share

    def packed(blocks: Array) -> Float[Array, " sums"]:
        return jnp.zeros_like(values).at[squares].set((blocks + blocks.mT) / 2 / share)

    # Scaling a matrix alike from both sides keeps its signs, and evens out the metric.
    roots = gram.diagonal()[squares.diagonal(0, 1, 2)] ** -0.25
    scale = jax.lax.stop_gradient(packed(roots[:, None] * roots[..., None] * share**2))
    unit = jax.lax.stop_gradient(jnp.abs(scale * values).max() + jnp.finfo(dtype).tiny)
    start, metric = scale * values / unit, jnp.outer(scale, scale) * gram
    fixed_start, fixed_metric = jax.lax.stop_gradient((start, metric))

    def system(now: _Interior) -> tuple[Array, Array]:
        inverse, slack = each(jnp.linalg.inv, matrices(now.prices)), matrices(now.slack)
        curvature = jax.jacfwd(lambda change: packed(inverse @ matrices(change) @ slack))
        return fixed_metric + curvature(now.prices), packed(inverse)

    def room(point: Array, change: Array) -> Array:
        """The share of a step that keeps a point positive definite."""

        def least(pair: tuple[Array, Array]) -> Array:
            block, move = pair
            root = jnp.linalg.inv(jnp.linalg.cholesky(block))
            return jnp.linalg.eigvalsh(root @ move @ root.T).min()

        return 0.9 / jnp.maximum(-each(least, (matrices(point), matrices(change))).min(), 0.9)

    def step(now: _Interior) -> _Interior:
        (prices, slack, steps), (matrix, inverse) = now, system(now)
        aim = 0.15 * (prices @ slack) / (len(squares) * size)
        change = jnp.linalg.solve(matrix, aim * inverse + fixed_start - fixed_metric @ prices)
        move = fixed_metric @ (prices + change) - fixed_start - slack
        length = jnp.minimum(room(prices, change), room(slack, move))
        onward = _Interior(prices + length * change, slack + length * move, steps + 1)
        ended = now._replace(steps=jnp.full_like(steps, MOST_STEPS))  # round-off has taken over
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(length), a, b), onward, ended)

    def going(now: _Interior) -> Array:
        gap, worth = now.prices @ now.slack, now.prices @ fixed_metric @ now.prices
        return (now.steps < MOST_STEPS) & (gap > tolerance * (worth + tolerance))

    def solved() -> Array:
        eye = packed(jnp.broadcast_to(jnp.eye(size, dtype=dtype), squares.shape))
        end = jax.lax.while_loop(going, step, _Interior(eye, eye, jnp.int32(0)))

        def product(prices: Array) -> Array:
            return packed(matrices(prices) @ matrices(metric @ prices - start))

        def newton(linear: Any, side: Array) -> Array:
            return jnp.linalg.solve(jax.jacfwd(linear)(side), side)

        # As the data moves, Λ Z stays as near to zero as it is. That gives the derivatives.
        reached = jax.lax.stop_gradient(product(end.prices))
        prices = jax.lax.custom_root(
            lambda p: product(p) - reached, end.prices, lambda _, p: p, newton
        )
        return (start - metric @ prices) * unit / scale

    grows = each(jnp.linalg.eigvalsh, matrices(fixed_start)).max() > 0
    return jax.lax.cond(grows, solved, lambda: values)


def positive_part(symmetric: Float[Array, "s s"], size: Float[Array, ""]) -> Float[Array, "s s"]:
    """A part that is only round-off beside `size` is a constant: its derivatives are noise."""
    fixed = jax.lax.stop_gradient(symmetric)
    real = jnp.linalg.eigvalsh(fixed).max() > jnp.finfo(fixed).eps ** 0.5 * size
    part = _positive_part(jnp.where(real, symmetric, fixed))
    return jnp.where(real, part, jax.lax.stop_gradient(part))


@jax.custom_jvp
def _positive_part(symmetric: Float[Array, "s s"]) -> Float[Array, "s s"]:
    values, vectors = jnp.linalg.eigh(symmetric)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The eigenvectors have no derivative where eigenvalues meet, as those clipped to zero do.
    (symmetric,), (change,) = primals, tangents
    values, vectors = jnp.linalg.eigh(symmetric)
    kept = jnp.maximum(values, 0)
    sizes = jnp.abs(values)[:, None] + jnp.abs(values)[None]
    slopes = (kept[:, None] + kept[None]) / jnp.where(sizes > 0, sizes, 1)
    turned = slopes * (vectors.T @ change @ vectors)
    return (vectors * kept[None]) @ vectors.T, vectors @ turned @ vectors.T
