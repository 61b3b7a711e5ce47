"""The one score of a trial, and the one rule that chooses among them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jopinf.rom.record import Trial

NEARLY = 1.25  # a score within this factor of the best is as good
SURCHARGE = 3.0  # on a model that is unbounded, or asks for a fixed step or a velocity
RICHNESS = 0.25  # richer forms extrapolate worse, so the score grows as this power of their size
OVERFIT = 30.0  # a training error further below the left-out one is no better for that


def balanced(error: float, unseen_error: float) -> float:
    """The geometric mean. The second alone is too noisy to choose by, and the first overfits."""
    return float(np.sqrt(max(error, unseen_error / OVERFIT) * unseen_error))


def convincing(trial: Trial) -> float:
    """The share by which another search must lower this trial's training error to replace it.

    Nothing is known of that search on data left out, so it must be clearly better at an equal error
    there. That is impossible if the trial already fits its training data far better.
    """
    gain = NEARLY**2
    return gain - 1 if gain * trial.unseen_error < OVERFIT * trial.error else np.inf


class Ranking(NamedTuple):
    """How to compare trials.

    Attributes:
        noise: What every error holds of the data's noise.
        enough: The score below which there is nothing to gain.
        usual: Whether the model is discrete, and its order, unless a trial shows otherwise.
    """

    noise: float
    enough: float
    usual: tuple[bool, int]

    def given(self, trials: Sequence[Trial]) -> "Ranking":
        """With no more noise than these leave. What a model can follow was none."""
        least = min((t.error for t in trials if np.isfinite(t.unseen_error)), default=np.inf)
        return self._replace(noise=min(self.noise, 0.99 * least) * (least > 0.7 * self.noise))

    def scored(self, trial: Trial) -> Trial:
        errors = np.array([trial.error, trial.unseen_error])
        score = balanced(*np.sqrt(np.maximum(errors**2 - self.noise**2, 0)))
        return dataclasses.replace(trial, score=max(score, self.enough) * self._surcharge(trial))

    def hoped(self, trial: Trial) -> Trial:
        """With the score that it would have if other settings made it hold on data left out."""
        unseen = trial.error if np.isfinite(trial.unseen_error) else np.inf
        return self.scored(dataclasses.replace(trial, unseen_error=unseen, bounded=True))

    def limit(self, score: float, trial: Trial) -> float:
        """The largest training error with which a trial can have this score."""
        score /= self._surcharge(trial)
        return float(np.hypot(score, self.noise)) if score >= self.enough else -np.inf

    def _surcharge(self, trial: Trial) -> float:
        faults = ((trial.discrete, trial.order) != self.usual) + (not trial.bounded)
        return SURCHARGE**faults * max(trial.entries / trial.rank**2, 1) ** RICHNESS


def simplest(trials: Sequence[Trial]) -> int:
    """Of the nearly best: the fewest entries, the heaviest weights, the fewest transforms."""
    best = min(trial.score for trial in trials)

    def cost(i: int) -> tuple[float, ...]:
        trial = trials[i]
        transforms = (
            (trial.centred != trials[0].centred) + ("1/" in trial.form) + ("log" in trial.form)
        )
        # Round-off must not decide between equals, so the earlier one stays.
        score = float(f"{trial.score:.3g}")
        return trial.score > NEARLY * best, trial.entries, -(trial.least or 0), transforms, score

    return min(range(len(trials)), key=cost)
