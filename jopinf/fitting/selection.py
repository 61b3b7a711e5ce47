"""The trials of one choice so far, and which others are worth making."""

import dataclasses
import math
import numbers
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jopinf.errors import one_of, require
from jopinf.fitting.candidates import Candidate, Kind
from jopinf.fitting.ranking import NEARLY, Ranking, simplest
from jopinf.fitting.trials import Host, Trials
from jopinf.rom.record import Trial
from jopinf.rom.summary import POOR

RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48)
COLUMNS, MOST_COLUMNS = 300, 600  # of a generous form, and of one that has proved itself


@dataclasses.dataclass(frozen=True)
class Choose:
    """Caps on the choice of form and rank.

    Args:
        rank: The highest rank to try.
        degree: The highest degree: 1, 2 or 3.
        seconds: After this time nothing more is tried, and the best so far is fitted.
    """

    rank: int = RANKS[-1]
    degree: int = 3
    seconds: float = math.inf

    def __post_init__(self) -> None:
        require(
            isinstance(self.rank, numbers.Integral) and self.rank > 0,
            f"the highest rank must be a positive whole number; found {self.rank!r}.",
        )
        one_of("the highest degree", self.degree, 1, 2, 3)
        require(self.seconds > 0, f"the time to choose in must be positive; found {self.seconds}.")


class Key(NamedTuple):
    candidate: Candidate
    rank: int


@dataclasses.dataclass
class Table:
    """Trials that are scored on the same runs.

    Attributes:
        most: The highest rank; None if the rank was given.
        deadline: After it, a further trial raises `TimeoutError`.
        announce: Tells the user what is being tried.
    """

    trials: Trials
    ranking: Ranking
    most: int | None
    deadline: float
    announce: Callable[[str], None]
    rows: dict[Key, Trial] = dataclasses.field(default_factory=dict)
    hosts: list[Host] = dataclasses.field(default_factory=list)

    @property
    def best(self) -> float:
        return min((trial.score for trial in self.rows.values()), default=np.inf)

    def winner(self) -> Key:
        return [*self.rows][simplest([*self.rows.values()])]

    def hope(self) -> Key:
        """The winner by the training error alone."""
        return [*self.rows][simplest([*map(self._ranking().hoped, self.rows.values())])]

    def degrees(self, kind: Kind) -> list[int]:
        return sorted({key.candidate.degree for key in self.rows if key.candidate.kind == kind})

    def closest(self, kind: Kind, degree: int) -> Key:
        """The best of this kind and degree; or, if all were dropped, the first."""
        keys = [k for k in self.rows if (k.candidate.kind, k.candidate.degree) == (kind, degree)]
        return min(keys, key=lambda key: float(f"{self.rows[key].score:.3g}"))

    def is_poor(self) -> bool:
        return np.isinf(self.best) or self.rows[self.winner()].error > POOR / 3

    def explains(self, kind: Kind) -> bool:
        """Whether some form of this kind explains the derivatives."""
        firsts = {self._host(*key): key.candidate for key in reversed(self.rows)}
        hosts = [host for host in self.hosts if host.kind == kind and host in firsts]
        return any(self.trials.explains(firsts[host], host) for host in hosts)

    def hosted(self, candidate: Candidate) -> list[int]:
        """The ranks at which it can be tried without compiling."""
        return [rank for rank in self._ladder(candidate) if self._host(candidate, rank)]

    def climb(self, candidate: Candidate, columns: int, stride: int = 1) -> None:
        """Down from the highest rank that these columns allow, in a new host if need be."""
        ladder, columns = self._ladder(candidate), columns if self.most else 2 * MOST_COLUMNS
        ranks = [rank for rank in ladder if self.trials.size(candidate, rank) <= columns]
        ranks = ranks if ranks or self.rows else ladder[:1]
        if ranks and not self._host(candidate, ranks[-1]) and self._may_win(candidate, ranks[-1]):
            spare = bool(self.most) and ranks == ladder  # the other centring may need one more
            self.hosts.append(Host(candidate.parts, candidate.kind, ranks[-1] + spare))
        for rank in ranks[::-stride]:
            self.add(candidate, rank)

    def add(self, candidate: Candidate, rank: int) -> None:
        """Make a trial, if it is new, has a host and may win."""
        key, host = Key(candidate, rank), self._host(candidate, rank)
        if key in self.rows or host is None or not self._may_win(candidate, rank):
            return
        if np.isfinite(self.best) and time.monotonic() > self.deadline:
            raise TimeoutError
        self.announce(f"trying {candidate.letters or 'the form'} at rank {rank}")
        limit = self._ranking().limit(NEARLY * self.best, self.trials.blank(candidate, rank))
        self.rows[key] = self.trials.run(candidate, rank, host, limit)
        ranking = self._ranking()
        self.rows = {key: ranking.scored(trial) for key, trial in self.rows.items()}

    def _ranking(self) -> Ranking:
        return self.ranking.given([*self.rows.values()])

    def _may_win(self, candidate: Candidate, rank: int) -> bool:
        """Whether the basis leaves it room: a larger model than the winner must be much better."""
        floors = self.trials.views.of(candidate.centred).floors
        if rank >= floors.size or np.isinf(self.best):
            return rank < floors.size
        trial, winner = self.trials.blank(candidate, rank), self.rows[self.winner()]
        score = winner.score / NEARLY if trial.entries > winner.entries else NEARLY * self.best
        return floors[rank] <= self._ranking().limit(score, trial)

    def _host(self, candidate: Candidate, rank: int) -> Host | None:
        found = [host for host in self.hosts if host.holds(candidate, rank)]
        return min(found, key=lambda host: host.rank, default=None)

    def _ladder(self, candidate: Candidate) -> list[int]:
        """Up to the rank beyond which the modes hold only noise, or next to nothing."""
        view = self.trials.views.of(candidate.centred)
        if self.most is None:
            return [view.reduction.basis.rank]
        needed = int((view.floors > self.ranking.enough / 3).sum())
        top = max(1, min(view.useful, needed, self.most))
        rungs = (*RANKS, *range(RANKS[-1] + 16, top, 16))
        return [*(rank for rank in rungs if rank < top), top]
