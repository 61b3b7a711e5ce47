"""The choice among candidates, and the least work that settles it.

All candidates are first screened at a loose tolerance. The best, the chosen, and any that could
change the choice within the screen's error are then scored at the full accuracy. Those pairs of
scores measure that error, and if it is large the screen is repeated more finely.

These functions take JAX's arrays in a kernel, and NumPy's on the host.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.kernels.scoring import PENDING, ROUND_OFF, Course, Round, Scores, Status
from jopinf.kernels.settings import Rules
from jopinf.model.tracing import Array, namespace

MOST_DOUBT = 0.01  # the share of the best score by which the screen may be off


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
    xp = namespace(scores, sigmas, threshold, resolution, strengths)
    scores = xp.where(xp.isnan(scores), np.inf, scores)
    close = (scores <= (1 + threshold) * scores.min()) & ~xp.isnan(sigmas)
    steady = close & (sigmas >= xp.where(close, sigmas, -np.inf).max() - resolution)
    best = xp.argmax(xp.where(steady, -scores if strengths is None else strengths, -np.inf))
    return xp.where(xp.isfinite(scores.min()), best, -1)


class Entrants(NamedTuple):
    """What is known of the candidates before any is scored. Candidate 0 is the guess.

    Attributes:
        competes: Which may be chosen.
        strengths, resolution: As in `select`.
        family: Within a family, σ grows with the strength.
        best: The best score of other candidates for the same choice.
    """

    competes: Bool[Array, " candidates"]
    strengths: Float[Array, " candidates"]
    resolution: Float[Array, ""]
    family: Int[Array, " candidates"]
    best: Float[Array, ""]


class Standings(NamedTuple):
    """What has been found out so far.

    Attributes:
        final: Which scores have the full accuracy.
        sigmas: NaN where none was needed.
        tolerance: The screen's.
        doubt: The share of the best score by which the others may be off.
    """

    scores: Float[Array, " candidates"]
    status: Int[Array, " candidates"]
    final: Bool[Array, " candidates"]
    sigmas: Float[Array, " candidates"]
    tolerance: Float[Array, ""]
    doubt: Float[Array, ""]

    @classmethod
    def blank(cls, course: Course, floors: Array, rules: Rules) -> "Standings":
        """No score can be below the basis's error, so that sets the first tolerance."""
        xp, runs, dtype = namespace(course, floors, rules), course.runs, floors.dtype
        share = xp.sqrt(floors.sum() / (runs.weights.sum() * course.model.scale**2))
        tolerance = xp.where(rules.screens, xp.clip(share / 30, 1e-6, 1e-3), 0).astype(dtype)
        none: Any = np.zeros(0, dtype)
        return cls(none, none.astype(np.int32), none.astype(bool), none, tolerance, tolerance / 10)

    def joined(self, count: int) -> "Standings":
        """With pending candidates up to this number. The guess's weights and σ are infinite."""
        new, dtype = np.arange(self.scores.size, count), self.scores.dtype
        return self._replace(
            scores=np.append(self.scores, np.full(new.size, np.inf, dtype)),
            status=np.append(self.status, np.full(new.size, PENDING, np.int32)),
            final=np.append(self.final, np.zeros(new.size, bool)),
            sigmas=np.append(self.sigmas, np.where(new > 0, np.nan, np.inf).astype(dtype)),
        )


class Request(NamedTuple):
    """What to find out next. Once nothing is `open`, `choice` stands; −1 if none is admissible."""

    score: Bool[Array, " candidates"]
    final: Bool[Array, ""]  # whether to score at the full accuracy
    sigma: Bool[Array, " candidates"]
    choice: Int[Array, ""]
    best: Float[Array, ""]
    ratio: Float[Array, ""]

    @property
    def open(self) -> Bool[Array, ""]:
        return self.score.any() | self.sigma.any()

    def round(self, level: Any, floors: Array, entrants: Entrants) -> Round:
        return Round(level, floors, entrants.competes, self.best, self.ratio)

    def rules(self, rules: Rules, now: Standings) -> Rules:
        xp, full = namespace(self, now), rules.accuracy
        rtol = xp.where(self.final, full.rtol, now.tolerance)
        atol = xp.where(self.final, full.atol, now.tolerance / 10)
        return rules._replace(accuracy=full._replace(rtol=rtol, atol=atol))


def review(now: Standings, entrants: Entrants, rules: Rules) -> Request:
    """The choice by δ̄ and σ as far as it can be made, and what it still needs."""
    xp, index = namespace(now, entrants, rules), np.arange(now.scores.size)
    scores = xp.where(entrants.competes & (now.status == Status.ADMISSIBLE), now.scores, np.inf)
    best, within = xp.minimum(scores.min(), entrants.best), 1 + rules.threshold
    doubt = xp.where(now.final | xp.isinf(best), 0, now.doubt * best)
    reach = within * xp.minimum((scores + doubt).min(), entrants.best)
    possible = entrants.competes & (now.scores - doubt <= reach)
    close = possible & xp.isfinite(scores)

    # A dropped candidate comes back if the one that beat it has since failed.
    unfinished = (now.status == PENDING) | (possible & (now.status == Status.DROPPED))
    unchecked = close & (index == scores.argmin()) & ~(close & now.final).any()
    leading = _strongest_of_families(close, entrants) & ((index == 0) | ~close[0])
    unmeasured = leading & xp.isnan(now.sigmas)
    # All that are close may be within δ̄, so among them σ alone decides.
    tied, sigmas = xp.where(leading, 0, np.inf), now.sigmas
    choice = select(tied, sigmas, 0, entrants.resolution, entrants.strengths)
    could_oust = within * (scores - doubt) < scores[choice]
    unsure = close & ~now.final & xp.where(now.final[choice], could_oust, index == choice)

    screening, checking = unfinished.any(), unchecked.any()
    foregone = leading & (leading.sum() == 1) & ~now.final  # the choice, whatever its σ
    finalists = xp.where(checking, unchecked | foregone, unsure & ~unmeasured.any())
    precise = now.tolerance <= rules.accuracy.rtol
    ratio = within * (1 + xp.where(precise, ROUND_OFF, 3 * MOST_DOUBT))
    return Request(
        score=xp.where(screening, unfinished, finalists),
        final=precise | ~screening,
        sigma=unmeasured & ~screening,
        choice=choice.astype(np.int32),
        best=best,
        ratio=xp.where(screening & ~rules.exhaustive, ratio, np.inf).astype(best.dtype),
    )


def _strongest_of_families(close: Bool[Array, " c"], entrants: Entrants) -> Bool[Array, " c"]:
    xp = namespace(close, entrants)
    order = xp.lexsort((entrants.strengths, close, entrants.family))
    last = xp.append(xp.diff(xp.asarray(entrants.family)[order]) != 0, True)
    return close & last[xp.argsort(order)]


def noted(now: Standings, request: Request, found: Scores, sigmas: Array) -> Standings:
    """The standings with the answers to a request."""
    xp, asked = namespace(now, found), request.score
    scores = xp.where(asked, found.values, now.scores)
    status = xp.where(asked, found.status, now.status)
    compared = asked & request.final & ~now.final & (now.status == Status.ADMISSIBLE)
    compared &= (status == Status.ADMISSIBLE) & (scores > 0)
    gaps = xp.where(compared, abs(now.scores / xp.where(compared, scores, 1) - 1), 0)
    doubt, final = xp.maximum(now.doubt, 4 * gaps.max()), xp.where(asked, request.final, now.final)
    coarse = doubt > MOST_DOUBT
    tolerance = xp.where(coarse, now.tolerance * MOST_DOUBT / (10 * doubt), now.tolerance)
    status = xp.where(coarse & ~final, np.int32(PENDING), status)
    sigmas = xp.where(request.sigma, xp.where(xp.isnan(sigmas), 0, sigmas), now.sigmas)
    doubt = xp.where(coarse, tolerance / 10, doubt)
    return Standings(scores, status, final, sigmas, tolerance, doubt)
