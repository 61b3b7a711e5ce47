"""The choice among candidates, by δ̄ and σ."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.model.tracing import Array, kernel, namespace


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
    strengths = -scores if strengths is None else strengths
    return pick_steadiest(within(threshold, scores), sigmas, resolution, strengths)


def within(threshold: Any, scores: Float[Array, " c"], best: Any = np.inf) -> Bool[Array, " c"]:
    """Tell which scores are within δ̄ of the best among them, and of another `best`."""
    xp = namespace(threshold, scores, best)
    return xp.isfinite(scores) & (scores <= (1 + threshold) * xp.minimum(scores.min(), best))


def pick_steadiest(
    close: Bool[Array, " c"], sigmas: Float[Array, " c"], resolution: Any, strengths: Array
) -> Int[Array, ""]:
    """Pick the strongest of the close candidates that have the largest σ; −1 if none is close."""
    xp = namespace(close, sigmas)
    known = close & ~xp.isnan(sigmas)
    steady = known & (sigmas >= xp.where(known, sigmas, -np.inf).max() - resolution)
    return xp.where(close.any(), xp.where(steady, strengths, -np.inf).argmax(), -1)
