"""One level's sweep on the host: the kernels of `kernels/sweep.py`, over cores and in batches.

The candidates are dealt into shares of one size, so that one compiled program serves them all. No
candidate's operators or score depend on its share.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jopinf.compute import Workers
from jopinf.integrate.loops import lowered, outermost
from jopinf.integrate.rollout import in_turn
from jopinf.integrate.settings import Method
from jopinf.kernels.problem import Problem
from jopinf.kernels.regression import SVD, Regression, decomposed, joined, sigma
from jopinf.kernels.scoring import PENDING, ROUND_OFF, Course, Round, Scores, Status, score
from jopinf.kernels.selection import Request, Standings, noted, review
from jopinf.kernels.settings import Program, Rules
from jopinf.kernels.sweep import Outcome, entrants
from jopinf.kernels.updates import Expansion, Learned, first_regression, learn
from jopinf.kernels.weights import TILTS, Candidates, Families, find_families
from jopinf.model.tracing import Array, on_host

STRAGGLERS = 2  # stiff candidates in a share


class Setup(NamedTuple):
    """What all the sweeps of a fit have in common.

    Attributes:
        share: The number of candidates in a call.
        least: The fewest shares to deal: one for each core, unless threads would cost more.
        kept: How many shares' operators the memory budget holds.
        svds: The last level's SVDs, which both methods need.
    """

    rules: Rules
    program: Program
    workers: Workers
    share: int
    least: int
    kept: int
    svds: dict[bytes, SVD]

    def deal(self, first: int, count: int) -> Int[np.ndarray, "shares share"]:
        """Shares that each sample the candidates from `first` on; −1 fills them up."""
        shares = max(-(-(count - first) // self.share), min(self.least, count - first))
        numbers = np.arange(first, first + shares * self.share)
        return np.where(numbers < count, numbers, -1).reshape(self.share, -1).T

    def score(
        self, course: Course, matrices: Array, round_: Round, rules: Rules, wanted: np.ndarray
    ) -> Scores:
        def scoring(method: Method, scores: Scores) -> Scores:
            run = functools.partial(outermost(score), course, matrices, round_)
            scores = on_host(run(rules, self.program, method, scores))
            stiff = (scores.status == PENDING).sum()
            rough = rules.accuracy.rtol > self.rules.accuracy.rtol
            if rough and 0 < stiff <= STRAGGLERS:  # cheaper to wait for than to compile for
                patient = rules._replace(patience=10 * rules.patience)
                scores = on_host(run(patient, self.program, method, scores))
            return scores

        blank = Scores.asking(wanted, np.full(self.share, np.inf, course.center.dtype))
        return in_turn(self.program.methods, scoring, blank)

    def compile_scoring(self, course: Course) -> None:
        """Trace the scoring here, and let a spare core compile it by scoring no candidate.

        Two threads that trace at once only hold each other up.
        """
        matrix, nobody = course.model.matrix, np.zeros(self.share, bool)
        zero, floors = matrix.dtype.type(0), np.zeros(len(course.center), matrix.dtype)
        matrices = np.zeros((self.share, *matrix.shape), matrix.dtype)
        round_, (method, *_) = Round(np.int32(0), floors, nobody, zero, zero), self.program.methods
        blank = Scores.asking(nobody, np.zeros(self.share, matrix.dtype))
        arguments = course, matrices, round_, self.rules, self.program, method, blank
        lowered(score, *arguments)
        self.workers.start(functools.partial(outermost(score), *arguments))

    def judge(
        self, course: Course, matrices: Float[np.ndarray, "c r n"], level: int, best: float = np.inf
    ) -> Scores:
        """Given operators at the full accuracy. Any that cannot beat `best` may be dropped."""
        real, floors = course.center.dtype.type, course.unreachable(level)
        everyone = np.ones(self.share, bool)
        ratio = real(1 + ROUND_OFF if best < np.inf else np.inf)
        round_ = Round(np.int32(level), floors, everyone, real(best), ratio)
        shares = self.deal(0, len(matrices))
        found = self.workers.map(
            lambda members: self.score(course, matrices[members], round_, self.rules, members >= 0),
            shares,
        )
        return jax.tree.map(lambda *parts: np.stack(parts, 1).ravel()[: len(matrices)], *found)


class Sweeper:
    """Sweeps one level. More candidates may join after a choice."""

    def __init__(
        self,
        setup: Setup,
        problem: Problem,
        step: Expansion,
        best: float,
        advance: Callable[[float], None],
    ) -> None:
        self.setup, self.problem, self.step, self.advance = setup, problem, step, advance
        self.best = best  # of other candidates for the same choice
        self.floors = problem.course.unreachable(step.level)
        self.regression = problem.regression
        self.shares = np.zeros((0, setup.share), int)
        self.learned: dict[int, Learned] = {}
        self.now = Standings.blank(problem.course, self.floors, setup.rules)

    def choose(self, grid: Candidates) -> Outcome:
        """Choose among the guess and this grid, which begins with any grid given before."""
        self._enter(grid)
        with np.errstate(invalid="ignore", divide="ignore"):
            while (request := review(self.now, self.entrants, self.setup.rules)).open:
                self.now = noted(self.now, request, self._scores(request), self._sigmas(request))
        matrix = self._of(max(int(request.choice), 0)).matrix
        return Outcome.of(self.problem, self.step, grid, self.now, request.choice, matrix)

    def _enter(self, grid: Candidates) -> None:
        setup, problem, before = self.setup, self.problem, self.now.scores.size
        self.grid, self.families = grid, find_families(grid, problem.data.model, problem.norms)
        self.entrants = entrants(problem, self.step, grid, self.families, setup.program, self.best)
        self.shares = np.vstack([self.shares, setup.deal(before, len(grid) + 1)])
        self.now = self.now.joined(len(grid) + 1)
        if setup.program.updates and not before:
            if setup.program.updates > 1 and self.step.known == 0:
                setup.workers.start(copy.copy(self)._compile_learning)  # both hold a roll-out
            parts = setup.workers.map(self._first_regression, problem.parts())
            self.regression = functools.reduce(joined, parts)
        if self.families is not None:
            self.svds = self._svds(self.families)

    def _first_regression(self, part: Problem) -> Regression:
        arguments = part, self.step, self.grid[:1], self.setup.rules, self.setup.program
        return on_host(outermost(first_regression)(*arguments))

    def _compile_learning(self) -> None:
        if self.families is not None:
            self.svds = self._svds(self.families)
        self._learn(np.full(self.setup.share, -1))

    def _svds(self, families: Families) -> SVD:
        shared = self.setup.svds if not self.setup.program.updates else {}

        def one(leader: int) -> SVD:
            weights, _ = self.step.penalty(self.problem, self.grid[leader])
            if (key := weights.tobytes()) not in shared:
                shared[key] = decomposed(self.regression.matrix, weights)
            return shared[key]

        found = self.setup.workers.map(one, families.leaders)
        if self.grid.relative:  # the default grids of all levels then share a program
            found += found[:1] * (len(TILTS) - len(found))
        return SVD(*map(np.stack, zip(*found, strict=True)))

    def _learn(self, members: Int[np.ndarray, " share"]) -> Learned:
        rows = np.maximum(members - 1, 0)
        kin = None if self.families is None else (self.families.of(rows), self.svds)
        return outermost(learn)(
            self.problem, self.regression, self.step, self.grid[rows], members <= 0, kin,
            self.setup.rules, self.setup.program,
        )  # fmt: skip

    def _learned(self, share: int) -> Learned:
        learned = self.learned.get(share) or self._learn(self.shares[share])
        if share < self.setup.kept:
            self.learned[share] = learned
        return learned

    def _of(self, candidate: int) -> Learned:
        ((share, place),) = np.argwhere(self.shares == candidate)
        return Learned(*(part[place].copy() for part in on_host(self._learned(share))))

    def _scores(self, request: Request) -> Scores:
        found, best = Scores.asking(request.score, self.now.scores.copy()), request.best
        rules = request.rules(self.setup.rules, self.now)
        asked = request.score[self.shares] & (self.shares >= 0)

        def one(share: int) -> None:
            nonlocal best
            members, wanted = self.shares[share], asked[share]
            competes = self.entrants.competes[members]
            round_ = Round(self.step.level, self.floors, competes, best, request.ratio)
            matrices = self._learned(share).matrix
            values, status = self.setup.score(self.problem.course, matrices, round_, rules, wanted)
            found.values[members[wanted]] = values[wanted]
            found.status[members[wanted]] = status[wanted]
            best = values[competes & (status == Status.ADMISSIBLE)].min(initial=best)
            self.advance((wanted & (self.now.status[members] == PENDING)).sum() / len(self.grid))

        self.setup.workers.map(one, np.flatnonzero(asked.any(1)))
        return found

    def _sigmas(self, request: Request) -> Float[np.ndarray, " candidates"]:
        sigmas, units = self.now.sigmas.copy(), self.grid.units(self.problem.norms)

        def one(candidate: int) -> None:
            weights, _ = self.step.penalty(self.problem, self.grid[candidate - 1])
            matrices = self.regression.matrix[None]
            if self.setup.program.updates > 1:
                matrices = np.concatenate([matrices, self._of(candidate).met])
            sigmas[candidate] = sigma(matrices, weights, units)

        self.setup.workers.map(one, np.flatnonzero(request.sigma))
        return sigmas
