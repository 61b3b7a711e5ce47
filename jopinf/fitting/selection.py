"""The table of all candidates that were tried, their one score, and the one rule that picks."""

import collections
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jopinf import thresholds as t
from jopinf.data.patterns import has_only_steps
from jopinf.data.trajectory import counted_runs
from jopinf.fitting import validation
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.evaluation import Evaluator, Trained
from jopinf.fitting.validation import Validation
from jopinf.rom.record import Level


def balance(error: float, unseen_error: float) -> float:
    """Return the geometric mean. The second alone is too noisy to go by, and the first overfits."""
    return math.sqrt(max(error, unseen_error / t.OVERFIT) * unseen_error)


class Stability(NamedTuple):
    """How a model does where there is no data: in the long run, and between the runs."""

    drift: float = 0.0
    blows_up: bool = False


class Table:
    """The candidates of one fit, with what is known of each.

    Work is put off until it may matter. A search stops once its candidate cannot win, only those
    that may win are cross-validated, and only one that would lead is tested for stability.
    """

    def __init__(self, evaluator: Evaluator, announce: Callable[[str], None]) -> None:
        self.evaluator, self.options, self._announce = evaluator, evaluator.options, announce
        self.trained: dict[Candidate, Trained] = {}
        self.validated: dict[Candidate, Validation] = {}
        self.stability: dict[Candidate, Stability] = {}
        self.start_error = np.inf
        self.is_cut_short = False
        self._deadline = time.monotonic() + self.options.caps.seconds
        self._is_excused: dict[Candidate, bool] = {}
        self._scores: dict[Candidate, float] = {}
        self._pending: list[Candidate] = []
        # Siblings solve the same problem by other means.
        self._siblings: dict[Candidate, list[Candidate]] = collections.defaultdict(list)
        self._leader: Candidate | None = None
        self._has_finals = False
        self._noise = 0.0
        self._exact = t.EXACT[self.options.dtype.name] if self.options.chooses else 0.0
        self._has_only_steps = has_only_steps(evaluator.runs)
        # These inputs only jump between levels, in some run.
        self.stepped_inputs = np.any([run.holds_inputs for run in counted_runs(evaluator.runs)], 0)

    def add(self, candidates: Iterable[Candidate]) -> None:
        """Train those of the candidates that are new and may win."""
        for candidate in candidates:
            if candidate in self.trained or (limit := self._find_limit(candidate)) is None:
                continue
            if candidate.stage == "screen" and self.validated and time.monotonic() > self._deadline:
                self.is_cut_short = True
                return
            self._announce(f"trying a form of degree {candidate.degree} at rank {candidate.rank}")
            if candidate.stage == "final" and candidate.method == self.options.methods[-1]:
                validation.start_folds(self.evaluator, candidate)  # Its data is settled by now.
            self.trained[candidate] = self.evaluator.train(candidate, limit)
            self._pending.append(candidate)
            self._leader = None
            self._siblings[candidate.problem].append(candidate)
            if candidate.warm and candidate.stage == "final" and np.isinf(self.start_error):
                self.start_error = self.evaluator.measure_start(candidate) * (1 + 1e-9)

    def error(self, candidate: Candidate) -> float:
        return self.trained[candidate].error if candidate in self.trained else np.inf

    def is_at_floor(
        self, candidate: Candidate, factor: float, coarse_is_noise: bool = False
    ) -> bool:
        """Tell whether an error is within a factor of what the basis and the noise allow.

        Coarse sampling looks like noise, though a better derivative may get below it.
        """
        if candidate not in self.trained:
            return False
        prepared, trained = self.evaluator.prepare(candidate), self.trained[candidate]
        is_noise = coarse_is_noise or not prepared.is_coarse
        allowed = math.hypot(trained.floor, prepared.noise if is_noise else 0, self._exact)
        return trained.error <= factor * allowed

    def count_entries(self, candidate: Candidate) -> int:
        return candidate.rank * self.evaluator.count_columns(candidate)

    # The score.

    def score(self, candidate: Candidate) -> float:
        """Return the one number by which candidates are compared; the lowest is the best."""
        if candidate not in self.validated:
            return np.inf
        if candidate not in self._scores:
            errors = self.error(candidate), self.validated[candidate].typical
            self._scores[candidate] = self._score(candidate, *errors)
        drift, blows_up = self.stability.get(candidate, Stability())
        return self._scores[candidate] * (t.SURCHARGE if blows_up else 1) + min(drift, t.POOR)

    def _score(self, candidate: Candidate, error: float, unseen_error: float) -> float:
        score = balance(self._without_noise(error), self._without_noise(unseen_error))
        return max(score, self._exact) * self.surcharge(candidate)

    def _without_noise(self, error: float) -> float:
        return math.sqrt(max(error**2 - self._noise**2, 0))

    def surcharge(self, candidate: Candidate) -> float:
        """Return the factor on a score for what the errors do not show."""
        given, view = self.options.given, self.evaluator.view(candidate)
        surprises = [
            "rank" in self.options.open and view.hides_output(candidate.rank),
            candidate.discrete != given.discrete,
            candidate.memory.order != given.memory.order,
            (np.array(candidate.held, bool) & ~self.stepped_inputs).any(),
        ]
        richness = max(self.count_entries(candidate) / candidate.rank**2, 1) ** t.RICHNESS
        # No fold can show what these risk: the scale "level" hides a quantity, and step responses
        # tell nothing of a nonlinear term under inputs that change.
        is_nonlinear = any(part.letter in "HGN" for part in candidate.parts)
        risks = [candidate.scale == "level", is_nonlinear and self._has_only_steps]
        return t.SURCHARGE ** sum(surprises) * t.FAR ** sum(risks) * richness

    # The rule.

    def find_leader(self) -> Candidate:
        """Return the best candidate so far; or the first, if none has succeeded."""
        self._leader = self._leader or self.pick(lambda candidate: True) or next(iter(self.trained))
        return self._leader

    def pick(self, is_wanted: Callable[[Candidate], bool]) -> Candidate | None:
        """Return the best of the wanted candidates, once it has passed its tests."""
        self._validate_pending()
        while rivals := [*filter(is_wanted, self._list_contenders())]:
            best, lowest = self._compare(rivals), min(rivals, key=self._rank_score)
            if not (untested := {best, lowest} - self.stability.keys()):
                return best
            self.stability |= {one: self._test_stability(one) for one in untested}
        return None

    def _list_contenders(self) -> list[Candidate]:
        """List the validated candidates that no final search has replaced, and no start beats."""
        finals = [one for one in self.validated if one.stage == "final"]
        replaced = {one.screened for one in self.trained if one.stage == "final"}
        finals = [one for one in finals if self.error(one) <= self.start_error] or finals
        screened = [one for one in self.validated if one.stage == "screen"]
        return [one for one in screened if one not in replaced] + finals

    def _rank_score(self, candidate: Candidate) -> float:
        """Return the score, raised where it is less to be trusted.

        A screening is only a hope once a final search has ended. And of two searches of one
        problem, the one that fits the training runs worse must be clearly better on unseen data.
        """
        if candidate.stage == "screen":
            return self.score(candidate) * (t.CLEARLY if self._has_finals else 1)
        score, best = self.score(candidate), self.best_sibling(candidate)
        stands = best == candidate or t.SURCHARGE * score < self.score(best)
        return score if stands else t.SURCHARGE * score

    def _compare(self, rivals: list[Candidate]) -> Candidate:
        """Pick among candidates that may have been scored with different help.

        The best of each group competes by the call that a user will make. Only if all fail at
        that may one win that needs a velocity, or that follows the stretches of a chaotic run.
        """
        helps = sorted({self._help(one) for one in rivals})
        best = [self.pick_simplest([one for one in rivals if self._help(one) == h]) for h in helps]

        def score_plainly(one: Candidate) -> float:
            plain_error = self.validated[one].plain_error * self.surcharge(one)
            return max(self._rank_score(one), plain_error if self._help(one) != helps[0] else 0)

        direct = min(best, key=score_plainly)
        if self.validated[direct].plain_error <= t.POOR or len(best) == 1:
            return direct
        followers = (one for one in best[1:] if self.error(one) < t.FOLLOWS)
        return next(filter(self.is_excused, followers), direct)

    @staticmethod
    def _help(candidate: Candidate) -> tuple[int, int]:
        return candidate.memory.order, candidate.segments

    def pick_simplest(
        self, rivals: list[Candidate], score: Callable[[Candidate], float] | None = None
    ) -> Candidate:
        """Of the nearly best, pick the fewest entries, the heaviest weights, the fewest changes."""
        scores = {one: (score or self._rank_score)(one) for one in rivals}
        lowest, first = min(scores.values()), next(iter(self.trained))

        def cost(one: Candidate) -> tuple[float, ...]:
            changes = [one.center != first.center, one.held != first.held, one.scale != first.scale]
            changes += [not factor[1:].isdigit() for factor in one.factors]
            rounded = float(f"{scores[one]:.3g}")  # Round-off must not decide between equals.
            is_out = scores[one] > t.NEARLY * lowest
            return is_out, self.count_entries(one), -(one.least or 0), sum(changes), rounded

        return min(rivals, key=cost)

    def find_best_fit(self) -> Candidate:
        """Return the candidate that would lead if other settings made it hold on unseen data."""
        leader = self.find_leader()
        rivals = [one for one in self.validated if self._help(one) == self._help(leader)]
        return self.pick_simplest(
            rivals or [leader], lambda one: self._score(one, self.error(one), self.error(one))
        )

    def is_usable(self, candidate: Candidate) -> bool:
        """Tell whether a candidate gets through whole runs, or has a reason not to."""
        if candidate not in self.validated:
            return False
        return self.validated[candidate].plain_error < np.inf or self.is_excused(candidate)

    def is_excused(self, candidate: Candidate) -> bool:
        """Tell whether a candidate has a reason to fail on whole runs from x0 alone."""
        if candidate.stage == "screen" or candidate.segments == self.options.given.segments:
            return True
        if candidate not in self._is_excused:
            prepared, level = self.evaluator.prepare(candidate), self.trained[candidate].level
            is_near = self.validated[candidate].plain_error < t.LOST or self.stepped_inputs.size > 0
            integrator = self.options.search.integrator
            is_excused = is_near and validation.is_unpredictable(prepared, level, integrator)
            self._is_excused[candidate] = is_excused
        return self._is_excused[candidate]

    # The work that is put off.

    def _find_limit(self, candidate: Candidate) -> float | None:
        """Return the training error above which a candidate cannot win; None if it never can."""
        if candidate.stage != "screen":  # The finer pass of a grid may still gain a factor.
            return t.CLEARLY * min(
                map(self.error, self._siblings[candidate.problem]), default=np.inf
            )
        floors = self.evaluator.view(candidate).floors
        leader = self.pick(lambda one: self._help(one) == self._help(candidate))
        if leader is None:
            return np.inf
        rivals = [one for one in self._list_contenders() if self._help(one) == self._help(leader)]
        lowest = t.NEARLY * min(map(self._rank_score, rivals))

        def allow(score: float) -> float:
            score /= self.surcharge(candidate)
            return math.hypot(score, self._noise) if score >= self._exact else -1

        is_larger = self.count_entries(candidate) > self.count_entries(leader)
        needed = self._rank_score(leader) / t.NEARLY if is_larger else lowest
        return allow(lowest) if floors[candidate.rank] <= allow(needed) else None

    def _handicapped_error(self, candidate: Candidate) -> float:
        """Return the training error, with a small handicap for each means that may do harm."""
        handicap = self.evaluator.list_schemes(candidate).get(candidate.derivative, 1.0)
        handicap *= t.AT_FLOOR if candidate.damping else 1
        if candidate.method == "nested":  # Round-off must not decide against the standard model.
            handicap *= 1 + max(self.options.search.selection.threshold, 1e-9)
        error = self.error(candidate)
        return error * (handicap if error <= self.start_error else t.CLEARLY * handicap)

    def best_sibling(self, candidate: Candidate) -> Candidate:
        """Return the search of this candidate's problem that fits the training runs best."""
        return min(self._siblings[candidate.problem], key=self._handicapped_error)

    def _validate_pending(self) -> None:
        pending, self._pending = sorted(self._pending, key=self._handicapped_error), []
        for one in (one for one in pending if one.stage != "probe" and self.error(one) < np.inf):
            best = one if one.stage == "screen" else self.best_sibling(one)
            may_win = t.SURCHARGE * self.error(one) * self.surcharge(one) < self.score(best)
            if best == one or (may_win and best.but(method=one.method) == one):
                self.validate(one)

    def validate(self, candidate: Candidate) -> None:
        trained = self.trained[candidate]
        self.validated[candidate] = validation.cross_validate(self.evaluator, candidate, trained)
        self._has_finals |= candidate.stage == "final"
        if self.options.chooses:
            # Every error holds the data's noise, but a model cannot fit below true noise.
            noise, _ = self.evaluator.first_view.noise_and_useful_modes
            least = min(map(self.error, self.validated))
            noise = min(noise, 0.99 * least) if least > t.NOISY * noise else 0.0
            if noise != self._noise:
                self._noise, self._scores = noise, {}

    def _test_stability(self, candidate: Candidate) -> Stability:
        selection = self.options.search.selection
        if selection.margin is None or not selection.horizon or not candidate.weights.plain:
            return Stability()
        prepared, trained = self.evaluator.prepare(candidate), self.trained[candidate]
        drift = validation.measure_drift(prepared, trained.level, not self.options.chooses)
        drift -= trained.error + t.STEADY
        blows_up = self.options.chooses and validation.blows_up(prepared, trained.level)
        return Stability(max(drift, 0.0), blows_up)

    # Neighbours that only serve as advice.

    def is_clearly_better(self, neighbour: Candidate, winner: Candidate, on_unseen: bool) -> bool:
        """Try a neighbour that the user's settings bar, and compare it with the winner."""
        evaluator, trained = self.evaluator, self.trained[winner]
        prepared, bar = evaluator.prepare(neighbour), trained.error / t.CLEARLY
        if neighbour.segments != winner.segments:  # The winner is scored on the same stretches.
            form = prepared.compiled_form
            error = form.judge_one(trained.level.model).values / prepared.unit
            bar = min(error / t.CLEARLY**2, t.FOLLOWS)
        is_same_model = neighbour.problem.but(held=None, lag=0, stage="final") == winner.problem
        if is_same_model and not winner.weights.plain:  # The user's grid may be very large.
            form = evaluator.specialise(neighbour)
            return form.score(form.replay(trained.levels, None)) / prepared.unit < bar
        if not on_unseen:
            return evaluator.train(neighbour, t.CLEARLY * bar).error < bar
        self.trained[neighbour] = evaluator.train(neighbour)
        if np.isinf(self.error(neighbour)):
            return False
        self.validate(neighbour)
        unseen_gain = self.validated[winner].typical / self.validated[neighbour].typical
        return max(unseen_gain, self.score(winner) / self.score(neighbour)) > t.NEARLY

    def score_levels(self, candidate: Candidate, levels: Sequence[Level]) -> float:
        """Score a nested search's lower levels on this candidate's folds, without surcharge."""
        trained = self.evaluator.summarise(candidate, levels, None)
        typical = validation.cross_validate(self.evaluator, candidate, trained).typical
        return balance(trained.error, typical)
