"""The choice among candidates in Algorithm 1 (Section 3.1).

The choice is i* = argmax σ_i subject to δ_i ≤ (1 + δ̄) min δ. Here δ_i is a candidate's score, σ_i
the smallest singular value of its regularised data matrix, and δ̄ the threshold. Among models that
fit about equally well, this prefers the best-conditioned regression.
"""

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
    """Choose the candidate of largest σ among those within `threshold` of the best finite score.

    Args:
        scores: The error δ of each candidate, of shape `(candidates,)`. A candidate whose score is
            infinite or NaN is never chosen.
        sigmas: The smallest singular value σ of each candidate's regularised data matrix, of the
            same shape. The paper gives the initial guess an infinite σ.
        threshold: The paper's δ̄, as a share of the best score. The default is 0.
        resolution: Values of σ within this distance of the largest count as equal to it, so that
            round-off does not decide. The default is 0.
        strengths: A number for each candidate that breaks ties in σ: the largest wins. By default
            the best score wins.

    Returns:
        The index of the chosen candidate as a scalar array, or −1 if no score is finite.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> scores, sigmas = np.array([1.0, 1.005, 2.0]), np.array([0.1, 0.5, 9.0])
        >>> int(jopinf.kernels.select(scores, sigmas))
        0
        >>> int(jopinf.kernels.select(scores, sigmas, threshold=0.01))
        1
    """
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    strengths = -scores if strengths is None else strengths
    return pick_largest_sigma(is_within_threshold(threshold, scores), sigmas, resolution, strengths)


def is_within_threshold(
    threshold: Any, scores: Float[Array, " c"], best: Any = np.inf
) -> Bool[Array, " c"]:
    """Tell which finite scores are within δ̄ of the smallest among them and `best`."""
    xp = namespace(threshold, scores, best)
    return xp.isfinite(scores) & (scores <= (1 + threshold) * xp.minimum(scores.min(), best))


def pick_largest_sigma(
    near_best: Bool[Array, " c"], sigmas: Float[Array, " c"], resolution: Any, strengths: Array
) -> Int[Array, ""]:
    """Return the `near_best` candidate of largest σ, or −1 if there is none.

    A σ of NaN has not been measured, and is passed over. `strengths` breaks ties.
    """
    xp = namespace(near_best, sigmas)
    is_measured = near_best & ~xp.isnan(sigmas)
    has_largest = is_measured & (
        sigmas >= xp.where(is_measured, sigmas, -np.inf).max() - resolution
    )
    return xp.where(near_best.any(), xp.where(has_largest, strengths, -np.inf).argmax(), -1)
