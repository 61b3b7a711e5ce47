"""The order of trials: first each degree, and then the neighbours of whichever leads."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jopinf.data.derivatives import Scheme, is_coarse, rivals
from jopinf.data.trajectory import Trajectory, params_of, snapshot_weights
from jopinf.fitting.candidates import Candidate, Kind, by_cost
from jopinf.fitting.options import Options
from jopinf.fitting.ranking import NEARLY, OVERFIT, SURCHARGE
from jopinf.fitting.selection import COLUMNS, MOST_COLUMNS, Key, Table

LEAST = (1e-8, 1e-6, 1e-4)
DOUBTFUL = 10.0  # times the training error, on data left out
ROUNDS = 2
STEPS = 4 + 4 * ROUNDS  # that `improvements` yields at most
MAP = Kind(discrete=True, order=1)
Leader = Callable[[], Key]


@dataclasses.dataclass
class Steps:
    """Each adds trials to the table."""

    table: Table
    options: Options
    kinds: list[Kind]
    degree: int  # the highest

    def __post_init__(self) -> None:
        self.views = self.table.trials.views
        runs = self.views.first.reduction.runs
        self.params = np.stack([params_of(run) for run in runs if snapshot_weights(run).any()])
        self.has_inputs = any(run.inputs is not None and run.inputs.any() for run in runs)

    def survey(self, kind: Kind) -> None:
        """Each degree, with all the terms that it may have."""
        schemes = self._schemes(self.views.first.useful)
        likely = "weak" if self.views.first.noise and "weak" in schemes else "compact"
        scheme, plain = likely if likely in schemes else schemes[0], (None,) * self.params.shape[1]
        first = Candidate(frozenset(), plain, self.views.centrings[0], scheme, kind)
        self._degrees(first, np.flatnonzero(np.ptp(self.params, axis=0)).tolist())
        # With p in place of 1/p the right degree may do no better than any other.
        for degree in self.table.degrees(kind):
            self._ways(functools.partial(self.table.closest, kind, degree))

    def improvements(self) -> Iterator[None]:
        """Yields after each step."""
        table = self.table
        # A form that fits best but fails on data left out may only need other settings.
        for step in (self._settings, self._parameters, self._terms):
            yield step(table.hope)
        self._rivals()
        for _ in range(ROUNDS):
            before = table.winner()
            for step in (self._settings, self._parameters, self._terms, self._ranks):
                yield step(table.winner)
            if (winner := table.winner()) == before:
                break
            self._degrees(winner.candidate, winner.candidate.params)
        self._as_map()
        self._weights()
        yield

    def _degrees(self, base: Candidate, params: list[int]) -> None:
        degrees = range(1, self.degree + 1)
        forms = [base.generous(degree, params, self.has_inputs) for degree in degrees]
        for candidate in forms if self.options.form is None else [base]:
            self.table.climb(candidate, COLUMNS, stride=2)

    def _rivals(self) -> None:
        """A winner that overfits may only have beaten the right degree's superfluous terms."""
        table = self.table
        candidate, _ = winner = table.winner()
        trial = table.rows[winner]
        if not candidate.parts or (trial.bounded and trial.unseen_error < DOUBTFUL * trial.error):
            return
        for degree in table.degrees(candidate.kind):
            leader = functools.partial(table.closest, candidate.kind, degree)
            if degree != candidate.degree and table.rows[leader()].score < SURCHARGE * table.best:
                for step in (self._terms, self._settings, self._terms, self._ranks):
                    step(leader)

    def _settings(self, leader: Leader) -> None:
        candidate, rank = leader()
        if not candidate.kind.discrete:
            self._around(rank, [candidate._replace(derivative=s) for s in self._schemes(rank)])
        self._ways(leader)
        candidate, rank = leader()
        self._around(rank, [candidate._replace(centred=c) for c in self.views.centrings])

    def _ways(self, leader: Leader) -> None:
        for j in leader().candidate.params:
            candidate, rank = leader()
            self._around(rank, candidate.other_ways(j, self.params[:, j]))

    def _around(self, rank: int, candidates: Iterable[Candidate]) -> None:
        """And higher: a better setting may show its worth only at a rank that was of no use."""
        for candidate in candidates:
            ranks = self.table.hosted(candidate)
            nearest = int(np.abs(np.array(ranks or [0]) - rank).argmin())
            for other in ranks[nearest : nearest + 3 : 2]:
                self.table.add(candidate, other)

    def _parameters(self, leader: Leader) -> None:
        """None, each alone, and then each one more or less than the leader has."""
        base, rank = leader()
        for kept in [set(), *({j} for j in base.params)] if base.params else ():
            self.table.add(base.only(kept), rank)
        for j in base.params:
            self.table.add(base.only(set(leader().candidate.params) ^ {j}), rank)

    def _terms(self, leader: Leader) -> None:
        """Without each of its terms in turn, and with each that its degree allows."""
        base = leader().candidate
        whole = base.generous(base.degree, base.params, self.has_inputs)
        for part in by_cost(whole.parts) if base.parts else ():
            candidate, rank = leader()
            self.table.add(candidate.toggled(part), rank)

    def _ranks(self, leader: Leader) -> None:
        """All that its host holds; and more, if the highest of them is among the best."""
        table, candidate = self.table, leader().candidate
        ranks = table.hosted(candidate)
        for rank in reversed(ranks):
            table.add(candidate, rank)
        top = table.rows.get(Key(candidate, ranks[-1]))
        if top and top.score <= NEARLY * table.rows[leader()].score:
            table.climb(candidate, MOST_COLUMNS)

    def _as_map(self) -> None:
        """Where the snapshots barely resolve the motion, a map needs no derivatives."""
        candidate, rank = key = self.table.winner()
        has_room = self.table.rows[key].error > 100 * self.table.ranking.enough
        is_open = MAP in self.kinds and candidate.kind == self.kinds[0] != MAP
        if is_open and has_room and is_coarse(self._runs_around(rank)):
            self.table.climb(candidate._replace(kind=MAP), MOST_COLUMNS, stride=2)

    def _weights(self) -> None:
        """A model that fits the training data far better than other data may be too free."""
        candidate, rank = key = self.table.winner()
        trial = self.table.rows[key]
        if trial.unseen_error > OVERFIT * trial.error and self.options.weights.plain:
            for least in LEAST:
                self.table.add(candidate._replace(least=least), rank)

    def _schemes(self, rank: int) -> list[Scheme]:
        if self.options.derivative is not None or self.options.discrete:
            return [self.options.derivative or 4]
        return list(rivals(self._runs_around(rank)))

    def _runs_around(self, rank: int) -> list[Trajectory]:
        return self.views.first.reduction.truncate(2 * rank).runs
