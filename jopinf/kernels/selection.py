"""The choice among candidates, by δ̄ and σ."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jopinf.model.tracing import Array, kernel


@kernel
def select(
    scores: Float[Array, " candidates"],
    sigmas: Float[Array, " candidates"],
    threshold: Any = 0.0,
    resolution: Any = 0.0,
    strengths: Float[Array, " candidates"] | None = None,
) -> Int[Array, ""]:
    """The candidate of largest σ among those within `threshold` of the best finite score.

    Values of σ closer than `resolution` count as equal, so that round-off does not decide. The
    greater of `strengths` then wins, or else the better score. The result is -1 if no score is
    finite.
    """
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    close = within(threshold, scores) & ~jnp.isnan(sigmas)
    steady = close & (sigmas >= jnp.where(close, sigmas, -jnp.inf).max() - resolution)
    best = jnp.argmax(jnp.where(steady, -scores if strengths is None else strengths, -jnp.inf))
    return jnp.where(jnp.isfinite(scores.min()), best, -1)


def within(threshold: Any, scores: Float[Array, " c"], best: Any = jnp.inf) -> Bool[Array, " c"]:
    """Which scores are within δ̄ of the best among them, and of another `best`."""
    return jnp.isfinite(scores) & (scores <= (1 + threshold) * jnp.minimum(scores.min(), best))


def strongest(
    close: Bool[Array, " c"], family: Int[Array, " c"], strengths: Float[Array, " c"], count: int
) -> Bool[Array, " c"]:
    """Those of the `close` candidates that may have the largest σ.

    In each of the `count` families σ grows with the strength. A negative number is no family.
    """
    tops = jnp.full(count + 1, -jnp.inf, strengths.dtype)
    tops = tops.at[family].max(jnp.where(close, strengths, -jnp.inf))
    return close & ((family < 0) | (strengths == tops[family]))
