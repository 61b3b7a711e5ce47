"""The table of all candidates that were tried, their score, and the choice of the leader.

The rules in `neighbours` add candidates to the `CandidateTable` and ask it for the best. With e the
training error and u the error on unseen data, both less any noise, a candidate's score is

    sqrt(e · u) · surcharge + drift,

where the surcharge is a factor for risks that the errors do not show, and the drift measures how
far the model leaves the orbits on which the runs have settled. Of the candidates whose scores tie
with the lowest, the simplest leads.
"""

import collections
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jopinf.data.run_analysis import has_only_steps
from jopinf.data.trajectory import list_weighted_runs
from jopinf.fitting import validation
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.evaluation import Evaluator, SearchResult
from jopinf.fitting.validation import Validation
from jopinf.rom.record import Level
from jopinf.thresholds import (
    CLEAR_GAIN,
    EXACT,
    FAR_FACTOR,
    GOOD_ERROR,
    LOST_ERROR,
    NEAR_FACTOR,
    NOISE_SHARE,
    ORBIT_TOLERANCE,
    OVERFIT_RATIO,
    POOR_ERROR,
    RICHNESS_POWER,
    SURCHARGE,
    TIE_FACTOR,
)


def balance_errors(error: float, unseen_error: float) -> float:
    """Return the geometric mean of the training error and the error on unseen data.

    The first alone would reward overfitting, and the second alone is too noisy. A training error
    that is more than `OVERFIT_RATIO` times smaller than the other earns no further credit.
    """
    return math.sqrt(max(error, unseen_error / OVERFIT_RATIO) * unseen_error)


class Stability(NamedTuple):
    """A model's behaviour where there is no data.

    Attributes:
        drift: The distance by which the model leaves the runs' last orbits in the long run, beyond
            a tolerance, as a share of the variation.
        blows_up: True if the model blows up between the training runs or in the long run.
    """

    drift: float = 0.0
    blows_up: bool = False


class CandidateTable:
    """The candidates of one fit, with everything that is known about each.

    Work is put off until it may matter. A search stops once its candidate cannot win, only
    candidates that may win are cross-validated, and only those that would lead are tested for
    stability.

    Args:
        evaluator: The trainer of the candidates.
        announce: A function that gets a line of text for the progress bar before each training.

    Attributes:
        trained: The result of each candidate's inner search, in the order of training.
        validated: The results of cross-validation.
        stability: The results of the tests of stability.
        start_error: The training error of the unchanged warm start, or infinity if it has not been
            measured.
        is_cut_short: True once the time limit has stopped the screening.
        stepped_inputs: A mask of the inputs that are held in some run, either because the run says
            so or because they only jump between levels.
    """

    def __init__(self, evaluator: Evaluator, announce: Callable[[str], None]) -> None:
        self.evaluator, self.options, self._announce = evaluator, evaluator.options, announce
        self.trained: dict[Candidate, SearchResult] = {}
        self.validated: dict[Candidate, Validation] = {}
        self.stability: dict[Candidate, Stability] = {}
        self.start_error = np.inf
        self.is_cut_short = False
        self._deadline = time.monotonic() + self.options.caps.seconds
        self._has_reason: dict[Candidate, bool] = {}
        self._scores: dict[Candidate, float] = {}
        self._pending: list[Candidate] = []
        # Siblings are the candidates with the same `problem`, which is their key here.
        self._siblings: dict[Candidate, list[Candidate]] = collections.defaultdict(list)
        self._leader: Candidate | None = None
        self._has_finals = False
        self._noise = 0.0
        self._exact = EXACT[self.options.dtype.name] if self.options.is_choosing else 0.0
        self._has_only_steps = has_only_steps(evaluator.runs)
        self.stepped_inputs = np.any(
            [run.holds_inputs for run in list_weighted_runs(evaluator.runs)], 0
        )

    def add(self, candidates: Iterable[Candidate]) -> None:
        """Train each of the candidates that is new and may win, until the time limit is reached.

        The limit stops only screened candidates, and only once some candidate has been validated.
        """
        for candidate in candidates:
            if candidate in self.trained or (limit := self._find_limit(candidate)) is None:
                continue
            if candidate.stage == "screen" and self.validated and time.monotonic() > self._deadline:
                self.is_cut_short = True
                return
            self._announce(f"trying a form of degree {candidate.degree} at rank {candidate.rank}")
            # The derivative scheme is settled when the last method runs, so another core can build
            # the folds during the training.
            if candidate.stage == "final" and candidate.method == self.options.methods[-1]:
                validation.start_folds(self.evaluator, candidate)
            self.trained[candidate] = self.evaluator.train(candidate, limit)
            self._pending.append(candidate)
            self._leader = None
            self._siblings[candidate.problem].append(candidate)
            # The small factor keeps round-off from letting the start beat a model that equals it.
            if candidate.warm and candidate.stage == "final" and np.isinf(self.start_error):
                self.start_error = self.evaluator.measure_start(candidate) * (1 + 1e-9)

    def get_error(self, candidate: Candidate) -> float:
        """Return a candidate's training error, or infinity if it has not been trained."""
        return self.trained[candidate].error if candidate in self.trained else np.inf

    def is_near_attainable(
        self, candidate: Candidate, factor: float, coarse_is_noise: bool = False
    ) -> bool:
        """Tell whether a candidate's training error is within a factor of the attainable error.

        Coarse sampling inflates the estimate of the noise, although a better derivative scheme may
        get below it. The noise of coarsely sampled runs therefore counts only with
        `coarse_is_noise`.
        """
        if candidate not in self.trained:
            return False
        prepared, trained = self.evaluator.prepare(candidate), self.trained[candidate]
        counts_noise = coarse_is_noise or not prepared.is_coarse
        attainable = math.hypot(
            trained.projection_error, prepared.noise if counts_noise else 0, self._exact
        )
        return trained.error <= factor * attainable

    def count_entries(self, candidate: Candidate) -> int:
        """Return a candidate's number of modes times its number of columns."""
        return candidate.rank * self.evaluator.count_columns(candidate)

    def find_replaced(self) -> set[Candidate]:
        """Return the screened candidates that a final search has replaced."""
        return {candidate.screened for candidate in self.trained if candidate.stage == "final"}

    # Scoring a candidate.

    def score(self, candidate: Candidate) -> float:
        """Return the score by which candidates are compared. The lowest is the best.

        It is infinite until the candidate has been cross-validated, and may rise once its stability
        has been tested.
        """
        if candidate not in self.validated:
            return np.inf
        if candidate not in self._scores:
            errors = self.get_error(candidate), self.validated[candidate].unseen_error
            self._scores[candidate] = self._score(candidate, *errors)
        drift, blows_up = self.stability.get(candidate, Stability())
        return self._scores[candidate] * (SURCHARGE if blows_up else 1) + min(drift, POOR_ERROR)

    def _score(self, candidate: Candidate, error: float, unseen_error: float) -> float:
        """Return the score for the given errors, before any test of stability."""
        score = balance_errors(self._subtract_noise(error), self._subtract_noise(unseen_error))
        return max(score, self._exact) * self.compute_surcharge(candidate)

    def _subtract_noise(self, error: float) -> float:
        return math.sqrt(max(error**2 - self._noise**2, 0))

    def compute_surcharge(self, candidate: Candidate) -> float:
        """Return the factor on a candidate's score for the drawbacks that its errors do not show.

        These are properties that the user would not expect, risks that no fold can reveal, and the
        number of columns per mode.
        """
        requested, view = self.options.requested, self.evaluator.get_view(candidate)
        surprises = [
            "rank" in self.options.open_fields and view.hides_output(candidate.rank),
            candidate.discrete != requested.discrete,
            candidate.memory.order != requested.memory.order,
            (np.array(candidate.held, bool) & ~self.stepped_inputs).any(),
        ]
        richness = max(self.count_entries(candidate) / candidate.rank**2, 1) ** RICHNESS_POWER
        # No fold can reveal two risks. The scale "level" hides a quantity from the error, and step
        # responses do not show how a nonlinear term behaves under inputs that change.
        is_nonlinear = any(part.letter in "HGN" for part in candidate.parts)
        risks = [candidate.scale == "level", is_nonlinear and self._has_only_steps]
        return SURCHARGE ** sum(surprises) * FAR_FACTOR ** sum(risks) * richness

    # Picking the best candidate.

    def find_leader(self) -> Candidate:
        """Return the best candidate so far, or the first that was tried if none has succeeded."""
        self._leader = self._leader or self.pick(lambda candidate: True) or next(iter(self.trained))
        return self._leader

    def pick(self, is_wanted: Callable[[Candidate], bool]) -> Candidate | None:
        """Return the best candidate for which `is_wanted` holds, or None if none is validated.

        A test of stability can only raise a score. So the best candidate and the one with the
        lowest score are tested, and the comparison is repeated until both have been tested.
        """
        self._validate_pending()
        while contenders := [*filter(is_wanted, self._list_contenders())]:
            best, lowest = self._compare(contenders), min(contenders, key=self._adjust_score)
            if not (untested := {best, lowest} - self.stability.keys()):
                return best
            self.stability |= {candidate: self._test_stability(candidate) for candidate in untested}
        return None

    def _list_contenders(self) -> list[Candidate]:
        """List the validated candidates that may lead.

        A screened candidate drops out once a final search has replaced it. A final one drops out if
        the warm start fits better, unless that holds for all of them.
        """
        finals = [candidate for candidate in self.validated if candidate.stage == "final"]
        replaced = self.find_replaced()
        unbeaten = [final for final in finals if self.get_error(final) <= self.start_error]
        screened = [candidate for candidate in self.validated if candidate.stage == "screen"]
        screened = [candidate for candidate in screened if candidate not in replaced]
        return screened + (unbeaten or finals)

    def _adjust_score(self, candidate: Candidate) -> float:
        """Return a candidate's score, raised where it is less reliable.

        Once a final search has been validated, a screened candidate must be better by `CLEAR_GAIN`
        to lead. A final candidate that fits the training runs worse than a sibling does must score
        better than that sibling by `SURCHARGE`.
        """
        if candidate.stage == "screen":
            return self.score(candidate) * (CLEAR_GAIN if self._has_finals else 1)
        score, best = self.score(candidate), self.find_best_sibling(candidate)
        is_reliable = best == candidate or SURCHARGE * score < self.score(best)
        return score if is_reliable else SURCHARGE * score

    def _compare(self, candidates: list[Candidate]) -> Candidate:
        """Pick the best of candidates that may have been scored with different aids.

        An aid makes the training runs easier to follow: a second-order model gets their initial
        velocities, and stretches restart from the data. The best candidate is found for each
        combination of aids. These then compete on whole runs from the initial state alone, which is
        how a user will call `predict`. Only if the winner does poorly there is it replaced by one
        that follows the runs with its aids, and has a reason to need them.
        """
        aids = sorted({self._get_aids(candidate) for candidate in candidates})
        best_by_aid = []
        for aid in aids:
            group = [candidate for candidate in candidates if self._get_aids(candidate) == aid]
            best_by_aid.append(self.pick_simplest(group))

        def score_unaided(candidate: Candidate) -> float:
            score = self._adjust_score(candidate)
            if self._get_aids(candidate) == aids[0]:
                return score
            unaided_error = self.validated[candidate].unaided_error
            return max(score, unaided_error * self.compute_surcharge(candidate))

        winner = min(best_by_aid, key=score_unaided)
        if self.validated[winner].unaided_error <= POOR_ERROR or len(best_by_aid) == 1:
            return winner
        followers = (
            candidate for candidate in best_by_aid[1:] if self.get_error(candidate) < GOOD_ERROR
        )
        return next(filter(self.has_reason_to_fail, followers), winner)

    @staticmethod
    def _get_aids(candidate: Candidate) -> tuple[int, int]:
        """Return the order and the number of stretches, which both aid a model if above 1."""
        return candidate.memory.order, candidate.segments

    def pick_simplest(
        self, candidates: list[Candidate], score: Callable[[Candidate], float] | None = None
    ) -> Candidate:
        """Return the simplest of the candidates whose scores are within `TIE_FACTOR` of the lowest.

        The simplest has the fewest entries, then the heaviest weights, then the fewest departures
        from the first candidate and from plain factors, and then the lowest score. `score` replaces
        the table's own score.
        """
        scores = {candidate: (score or self._adjust_score)(candidate) for candidate in candidates}
        lowest, first = min(scores.values()), next(iter(self.trained))

        def cost(candidate: Candidate) -> tuple[float, ...]:
            changes = [
                candidate.center != first.center,
                candidate.held != first.held,
                candidate.scale != first.scale,
            ]
            changes += [not factor[1:].isdigit() for factor in candidate.factors]
            # Scores are rounded, so that round-off does not decide between equal candidates.
            rounded = float(f"{scores[candidate]:.3g}")
            is_outside_tie = scores[candidate] > TIE_FACTOR * lowest
            return (
                is_outside_tie,
                self.count_entries(candidate),
                -(candidate.least or 0),
                sum(changes),
                rounded,
            )

        return min(candidates, key=cost)

    def find_best_fit(self) -> Candidate:
        """Return the candidate that would lead if only the training errors counted.

        Only candidates with the same aids as the leader are considered.
        """
        leader = self.find_leader()
        candidates = [
            candidate
            for candidate in self.validated
            if self._get_aids(candidate) == self._get_aids(leader)
        ]

        def score_by_training_error(candidate: Candidate) -> float:
            error = self.get_error(candidate)
            return self._score(candidate, error, error)

        return self.pick_simplest(candidates or [leader], score_by_training_error)

    def is_usable(self, candidate: Candidate) -> bool:
        """Tell whether a candidate completes whole runs, or has a reason not to."""
        if candidate not in self.validated:
            return False
        completes_runs = self.validated[candidate].unaided_error < np.inf
        return completes_runs or self.has_reason_to_fail(candidate)

    def has_reason_to_fail(self, candidate: Candidate) -> bool:
        """Tell whether a candidate may keep its aids although it fails on whole runs without them.

        Only a final candidate on stretches that the user did not ask for needs a reason. Its model
        must amplify small changes, as in chaos or an unstable plant. Without inputs, its error on
        whole runs must also stay below `LOST_ERROR`.
        """
        if candidate.stage == "screen" or candidate.segments == self.options.requested.segments:
            return True
        if candidate not in self._has_reason:
            prepared, level = self.evaluator.prepare(candidate), self.trained[candidate].level
            has_inputs = self.stepped_inputs.size > 0
            is_plausible = self.validated[candidate].unaided_error < LOST_ERROR or has_inputs
            integrator = self.options.search.integrator
            has_reason = is_plausible and validation.is_unpredictable(prepared, level, integrator)
            self._has_reason[candidate] = has_reason
        return self._has_reason[candidate]

    # Deciding which work is needed.

    def _find_limit(self, candidate: Candidate) -> float | None:
        """Return the training error above which a candidate cannot win.

        The result is None if the projection error alone rules the candidate out, so that it need
        not be trained.
        """
        # A full search competes with its siblings. The limit is generous, because the second, finer
        # pass over the grid may still gain much.
        if candidate.stage != "screen":
            siblings = self._siblings[candidate.problem]
            return CLEAR_GAIN * min(map(self.get_error, siblings), default=np.inf)
        projection_errors = self.evaluator.get_view(candidate).projection_errors
        leader = self.pick(lambda other: self._get_aids(other) == self._get_aids(candidate))
        if leader is None:
            return np.inf
        contenders = [
            other
            for other in self._list_contenders()
            if self._get_aids(other) == self._get_aids(leader)
        ]
        tying_score = TIE_FACTOR * min(map(self._adjust_score, contenders))

        def to_error(score: float) -> float:
            """Return the largest training error that can give this score, or -1 if none can."""
            score /= self.compute_surcharge(candidate)
            return math.hypot(score, self._noise) if score >= self._exact else -1

        # A larger model must beat the leader by more than a tie, while for any other a tie is
        # enough.
        is_larger = self.count_entries(candidate) > self.count_entries(leader)
        winning_score = self._adjust_score(leader) / TIE_FACTOR if is_larger else tying_score
        may_win = projection_errors[candidate.rank] <= to_error(winning_score)
        return to_error(tying_score) if may_win else None

    def _handicap_error(self, candidate: Candidate) -> float:
        """Return the training error by which siblings are compared.

        It is raised slightly for a derivative scheme of low order, for damping and for the nested
        method, so that each is used only for a real gain. It is raised by `CLEAR_GAIN` if the warm
        start fits better.
        """
        handicap = self.evaluator.list_schemes(candidate).get(candidate.derivative, 1.0)
        handicap *= NEAR_FACTOR if candidate.damping else 1
        # The nested method must gain more than δ̄, and in any case more than round-off.
        if candidate.method == "nested":
            handicap *= 1 + max(self.options.search.selection.threshold, 1e-9)
        error = self.get_error(candidate)
        return error * (handicap if error <= self.start_error else CLEAR_GAIN * handicap)

    def find_best_sibling(self, candidate: Candidate) -> Candidate:
        """Return the sibling that fits the training runs best, which may be the candidate."""
        return min(self._siblings[candidate.problem], key=self._handicap_error)

    def _validate_pending(self) -> None:
        """Cross-validate those of the newly trained candidates that may win.

        These are all screened candidates with a finite error, and the best of each set of final
        siblings. A sibling that differs from the best only in its method is included, if its
        training error leaves it a chance.
        """
        pending, self._pending = sorted(self._pending, key=self._handicap_error), []
        for candidate in pending:
            if candidate.stage == "probe" or not self.get_error(candidate) < np.inf:
                continue
            best = candidate if candidate.stage == "screen" else self.find_best_sibling(candidate)
            best_case = SURCHARGE * self.get_error(candidate) * self.compute_surcharge(candidate)
            may_win = best_case < self.score(best)
            if best == candidate or (may_win and best.but(method=candidate.method) == candidate):
                self.validate(candidate)

    def validate(self, candidate: Candidate) -> None:
        """Cross-validate a trained candidate, and update the estimate of the noise."""
        trained = self.trained[candidate]
        self.validated[candidate] = validation.cross_validate(self.evaluator, candidate, trained)
        self._has_finals |= candidate.stage == "final"
        if self.options.is_choosing:
            # The noise is part of every error and hides the differences between them, so scores
            # leave it out. A model cannot fit true noise, so the estimate is lowered if a candidate
            # fits slightly below it, and dropped if one fits far below it.
            noise, _ = self.evaluator.first_view.noise_and_useful_modes
            lowest_error = min(map(self.get_error, self.validated))
            noise = min(noise, 0.99 * lowest_error) if lowest_error > NOISE_SHARE * noise else 0.0
            if noise != self._noise:
                self._noise, self._scores = noise, {}

    def _test_stability(self, candidate: Candidate) -> Stability:
        """Test a candidate's model in the long run and between the training runs.

        Nothing is tested if the user turned the bound off or gave weights. If the form and the rank
        are given, only the drift from a cycle is tested.
        """
        selection = self.options.search.selection
        if selection.margin is None or not selection.horizon or not candidate.weights.plain:
            return Stability()
        prepared, trained = self.evaluator.prepare(candidate), self.trained[candidate]
        drift = validation.measure_drift(prepared, trained.level, not self.options.is_choosing)
        drift -= trained.error + ORBIT_TOLERANCE
        blows_up = self.options.is_choosing and validation.blows_up(prepared, trained.level)
        return Stability(max(drift, 0.0), blows_up)

    # Trying candidates for the sake of advice.

    def is_clearly_better(self, neighbour: Candidate, winner: Candidate, on_unseen: bool) -> bool:
        """Try a neighbour that the user's settings rule out, and tell whether it beats the winner.

        With `on_unseen`, the neighbour is cross-validated, and must improve the score or the error
        on unseen data by more than `TIE_FACTOR`. Otherwise it must divide the training error by
        `CLEAR_GAIN`.
        """
        evaluator, trained = self.evaluator, self.trained[winner]
        prepared, error_to_beat = evaluator.prepare(neighbour), trained.error / CLEAR_GAIN
        # Stretches are easier to follow, so the winner is scored on the same stretches.
        if neighbour.segments != winner.segments:
            form = prepared.compiled_form
            error = form.score_with_status(trained.level.model).values / prepared.unit
            error_to_beat = min(error / CLEAR_GAIN**2, GOOD_ERROR)
        is_same_model = neighbour.problem.but(held=None, lag=0, stage="final") == winner.problem
        # The user's grid may be very large, so only the weights that the winner chose are tried.
        if is_same_model and not winner.weights.plain:
            form = evaluator.specialise(neighbour)
            return form.score(form.replay(trained.levels, None)) / prepared.unit < error_to_beat
        if not on_unseen:
            return evaluator.train(neighbour, CLEAR_GAIN * error_to_beat).error < error_to_beat
        self.trained[neighbour] = evaluator.train(neighbour)
        if np.isinf(self.get_error(neighbour)):
            return False
        self.validate(neighbour)
        unseen_gain = self.validated[winner].unseen_error / self.validated[neighbour].unseen_error
        return max(unseen_gain, self.score(winner) / self.score(neighbour)) > TIE_FACTOR

    def score_levels(self, candidate: Candidate, levels: Sequence[Level]) -> float:
        """Score the model of a nested search's first `levels` on a candidate's folds.

        The score has no surcharge.
        """
        trained = self.evaluator.summarise(candidate, levels, None)
        unseen_error = validation.cross_validate(self.evaluator, candidate, trained).unseen_error
        return balance_errors(trained.error, unseen_error)
