"""How candidates are judged: the score, the bound, and the choice among them."""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jopinf.data.packing import Runs
from jopinf.errors import require
from jopinf.model.tracing import Static, kernel


class Selection(Static):
    """How candidates are judged.

    Args:
        threshold: The paper's δ̄. Of the candidates within this share of the best score, the one
            with the largest σ wins.
        combine: The score is the full-space error of all runs together ("sum") or of the worst
            run ("max").
        margin: A candidate must stay within this multiple of the data's deviation from its mean,
            allowing for the data's growth. None admits every candidate that stays finite.
        horizon: It must do so past the end of each run too, for this share of the run's length.
        holdout: Data to keep out of the regression and to judge on instead: a share of each run,
            taken from its end, or a list of run numbers.
        segments: Score on this many stretches of each run, each started from the data. By default
            runs are scored whole, unless they prove chaotic.
        exhaustive: Finish the roll-outs of candidates that can no longer win, for their scores.
    """

    threshold: float = 0.005
    combine: str = "sum"
    margin: float | None = 5.0
    horizon: float = 1.0
    holdout: Any = None
    segments: int | None = None
    exhaustive: bool = False

    def __post_init__(self) -> None:
        for name, least in (("threshold", 0), ("horizon", 0), ("margin", 1), ("segments", 1)):
            value = getattr(self, name)
            require(
                value is None or least <= value < math.inf,
                f"{name} must be {least} or more; found {value}.",
            )
        require(
            self.combine in ("sum", "max"),
            f"combine must be 'sum' or 'max'; found {self.combine!r}.",
        )
        if isinstance(self.holdout, float):
            require(
                0 < self.holdout < 1, f"holdout must lie between 0 and 1; found {self.holdout}."
            )
        elif self.holdout is not None:
            require(
                hasattr(self.holdout, "__len__") and len(self.holdout),
                "holdout must be a share such as 0.2 or run numbers such as [3]; found "
                f"{self.holdout!r}.",
            )
            self._set(holdout=tuple(int(i) for i in self.holdout))

    def squared_score(self, squared_errors: Float[Array, " runs"]) -> Float[Array, ""]:
        return squared_errors.sum() if self.combine == "sum" else squared_errors.max()


class Status(enum.IntEnum):
    """What became of a candidate."""

    ADMISSIBLE = 0
    DROPPED = 1  # it could no longer win; its score is a lower bound
    LEFT_LATER = 2  # it left the bound after the training window; its score is complete
    DIVERGED = 3
    OUT_OF_STEPS = 4


class Bound(NamedTuple):
    """What a roll-out must keep within: a box around the mean of each run, and a pace of steps."""

    center: Float[Array, "runs r"]
    radius: Float[Array, ""]
    pace: Float[Array, ""]  # the steps allowed for each snapshot, at the default accuracy

    @classmethod
    def around(cls, runs: Runs, selection: Selection, pace: Array) -> "Bound":
        center = runs.states.mean(1)
        if selection.margin is None:
            return cls(center, jnp.full((), jnp.inf, center.dtype), pace)
        # Data that grew by g over its last quarter may go on growing at that rate.
        moved = jnp.abs(runs.states - runs.states[:, :1]).max(-1)
        early = runs.ts <= (runs.ts[:, :1] + 3 * runs.ts[:, -1:]) / 4
        before = jnp.where(early, moved, 0).max()
        growth = jnp.where(before > 0, moved.max() / jnp.where(before > 0, before, 1), 1)
        deviation = jnp.abs(runs.states - center[:, None]).max() + 1e-6 * jnp.abs(center).max()
        return cls(center, selection.margin * deviation * growth ** (4 * selection.horizon), pace)


def unreachable(runs: Runs, active: Bool[Array, " r"]) -> Float[Array, " runs"]:
    """The squared error that no model in the `active` modes can avoid."""
    beyond = jnp.where(active[None, None], 0, runs.states**2).sum(-1)
    return (runs.weights * (runs.residuals + beyond)).sum(-1)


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
    close = (scores <= (1 + threshold) * scores.min()) & ~jnp.isnan(sigmas)
    steady = close & (sigmas >= jnp.where(close, sigmas, -jnp.inf).max() - resolution)
    best = jnp.argmax(jnp.where(steady, -scores if strengths is None else strengths, -jnp.inf))
    return jnp.where(jnp.isfinite(scores.min()), best, -1)
