"""The choice of form and rank: which candidates are tried, and in what order."""

import contextlib
import dataclasses
import math
import numbers
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jopinf.compute import Workers
from jopinf.data.derivatives import Scheme, is_coarse, rivals
from jopinf.data.packing import keeps_step
from jopinf.data.reduction import Wanted
from jopinf.data.trajectory import Trajectory, params_of, snapshot_weights
from jopinf.errors import FitError, one_of, require
from jopinf.fitting import diagnosis, progress
from jopinf.fitting.forms import Candidate, Kind, by_cost
from jopinf.fitting.options import Options
from jopinf.fitting.ranking import NEARLY, OVERFIT, Ranking, simplest
from jopinf.fitting.trials import Host, Trials
from jopinf.fitting.views import View, Views
from jopinf.rom.record import Trial

RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48)
COLUMNS, MOST_COLUMNS = 300, 600  # of a generous form, and of one that has proved itself
LEAST = (1e-8, 1e-6, 1e-4)
ROUNDS = 2
OUT_OF_TIME = (
    "the choice of form and rank was cut short at {:g} s, after {} trials; allow more time, and it "
    "may find a better model."
)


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


class Choice(NamedTuple):
    """What to fit, and how it was found."""

    options: Options
    view: View
    rank: int
    is_usual: bool  # of the kind that the user expects
    trials: tuple[Trial, ...]
    notes: list[str]


def choose(
    runs: Sequence[Trajectory], wanted: Wanted, options: Options, kinds: list[Kind], caps: Choose
) -> Choice:
    """Choose whatever of the form, the rank, the transform and the kind was not given."""
    deadline, notes = time.monotonic() + caps.seconds, []
    if not wanted.has_size:
        wanted = wanted._replace(rank=caps.rank, at_most=True)
    steps, asked = min(map(len, runs)) - 1, options.search.selection.segments
    shorter = [count for count in (8, 64) if count <= steps // 4 and asked is None]
    with (
        progress.bar("choosing", 4 + 4 * ROUNDS, options.compute.progress) as advance,
        Workers(options.compute) as workers,
    ):
        views = Views(runs, wanted, options.compute)

        def begun(segments: int) -> Table:
            trials = Trials(views, options, workers, segments)
            table = Table(views, trials, options, kinds, caps, wanted.at_most, deadline, advance)
            with contextlib.suppress(TimeoutError):
                table.survey()
            return table

        table = begun(min(asked or 1, steps))
        if table.looks_chaotic():
            table = next((t for t in map(begun, shorter) if not t.is_poor()), table)
        if not table.has_winner:
            raise FitError(
                f"none of the {len(table.rows)} forms and ranks that were tried stays near the "
                "data; "
                "if the system truly grows, pass selection=Selection(horizon=0), or give form=."
            )
        try:
            table.improve()
        except TimeoutError:
            notes.append(OUT_OF_TIME.format(caps.seconds, len(table.rows)))

    (candidate, rank), kind = table.winner, table.winner.candidate.kind
    weights = options.weights
    options = options._replace(
        form=options.form or candidate.letters,
        discrete=kind.discrete,
        memory=options.memory._replace(order=kind.order),
        weights=dataclasses.replace(
            weights, least=max(weights.least or 0, candidate.least or 0) or None
        ),
        chosen=table.rows[table.winner],
    )
    trials = [dataclasses.replace(t, chosen=key == table.winner) for key, t in table.rows.items()]
    return Choice(
        options, views.of(candidate.centred), rank, kind == kinds[0], tuple(trials), notes
    )


class Key(NamedTuple):
    candidate: Candidate
    rank: int


@dataclasses.dataclass
class Table:
    """The trials so far. Each step tries the neighbours of the one that would win now."""

    views: Views
    trials: Trials
    options: Options
    kinds: list[Kind]
    caps: Choose
    rank_is_open: bool
    deadline: float
    advance: Callable[..., None]
    rows: dict[Key, Trial] = dataclasses.field(default_factory=dict)
    hosts: list[Host] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.runs = self.views.first.reduction.runs
        self.params = np.stack([params_of(r) for r in self.runs if snapshot_weights(r).any()])
        self.has_inputs = any(r.inputs is not None and r.inputs.any() for r in self.runs)
        self.enough = 1e-6 if self.options.dtype == np.float64 else 1e-4

    def survey(self) -> None:
        """Each degree, with all the terms that it may have."""
        schemes = self._schemes(self.views.first.useful)
        scheme = next(
            (s for s in ["weak"] * bool(self.views.first.noise) + ["compact"] if s in schemes),
            schemes[0],
        )
        usual, *others = self.kinds
        first = Candidate(
            frozenset(), (None,) * self.params.shape[1], self.views.centrings[0], scheme, usual
        )
        varied = np.flatnonzero(np.ptp(self.params, axis=0)).tolist()
        self._degrees(first, varied)
        for kind in others:
            if self.is_poor():
                self._degrees(first._replace(kind=kind), varied)
        self.advance(1)

    def improve(self) -> None:
        # A form that fits best but fails on data left out may only need other settings.
        for step in (self._settings, self._parameters, self._terms):
            step(lambda: self.hope)
            self.advance(1)
        for _ in range(ROUNDS):
            before = self.winner
            for step in (self._settings, self._parameters, self._terms, self._ranks):
                step(lambda: self.winner)
                self.advance(1)
            if self.winner == before:
                break
            self._degrees(self.winner.candidate, self.winner.candidate.params)
        self._as_map()
        self._weights()

    def _degrees(self, base: Candidate, params: list[int]) -> None:
        if self.options.form is not None:
            return self._climb(base, COLUMNS, stride=2)
        for degree in range(1, self.caps.degree + 1):
            self._climb(base.generous(degree, params, self.has_inputs), COLUMNS, stride=2)
        return None

    def _settings(self, leader: Callable[[], Key]) -> None:
        """A better setting may show its worth only at a rank that was of no use before."""

        def around(candidates: Iterable[Candidate]) -> None:
            rank = leader().rank
            for candidate in list(candidates):
                ranks = [r for r in self._ladder(candidate) if self._host(candidate, r)]
                nearest = min(ranks, key=lambda r: abs(r - rank), default=0)
                for r in ranks[ranks.index(nearest) :][:3:2] if ranks else ():
                    self._try(candidate, r)

        candidate, rank = leader()
        if not candidate.kind.discrete:
            around(candidate._replace(derivative=scheme) for scheme in self._schemes(rank))
        for j in leader().candidate.params:
            around(leader().candidate.other_ways(j, self.params[:, j]))
        around(leader().candidate._replace(centred=c) for c in self.views.centrings)

    def _parameters(self, leader: Callable[[], Key]) -> None:
        """None, each alone, and then each one more or less than the leader has."""
        base, rank = leader()
        params = base.params
        for kept in [set(), *({j} for j in params)] if params else ():
            self._try(base.only(kept), rank)
        for j in params:
            self._try(base.only(set(leader().candidate.params) ^ {j}), rank)

    def _terms(self, leader: Callable[[], Key]) -> None:
        """Without each of its terms in turn, and with each that its degree allows."""
        base = leader().candidate
        whole = base.generous(base.degree, base.params, self.has_inputs)
        for part in by_cost(whole.parts) if base.parts else ():
            candidate, rank = leader()
            if (other := candidate.toggled(part)).parts:
                self._try(other, rank)

    def _ranks(self, leader: Callable[[], Key]) -> None:
        """All that its host holds; and more, if the highest of them does best."""
        candidate = leader().candidate
        ranks = [r for r in self._ladder(candidate) if self._host(candidate, r)]
        for rank in reversed(ranks):
            self._try(candidate, rank)
        top = self.rows.get(Key(candidate, ranks[-1]))
        if top and top.score <= NEARLY * self.best:
            self._climb(candidate, MOST_COLUMNS)

    def _as_map(self) -> None:
        """Where the snapshots barely resolve the motion, a map needs no derivatives."""
        candidate, rank = self.winner
        is_rough = is_coarse(self.views.first.reduction.truncate(2 * rank).runs)
        is_worth_it = is_rough and self.rows[self.winner].error > 100 * self.enough
        if Kind(True, 1) in self.kinds and candidate.kind == Kind(False, 1) and is_worth_it:
            self._climb(candidate._replace(kind=Kind(True, 1)), MOST_COLUMNS, stride=2)

    def _weights(self) -> None:
        """A model that fits the training data far better than other data may be too free."""
        (candidate, rank), trial = self.winner, self.rows[self.winner]
        if trial.unseen_error > OVERFIT * trial.error and self.options.weights.plain:
            for least in LEAST:
                self._try(candidate._replace(least=least), rank)

    def _climb(self, candidate: Candidate, columns: int, stride: int = 1) -> None:
        """Down from the highest rank that these columns allow, in a new host if need be."""
        ladder = self._ladder(candidate)
        columns = columns if self.rank_is_open else 2 * MOST_COLUMNS
        ranks = [r for r in ladder if self.trials.size(candidate, r) <= columns]
        if not ranks and not self.rows:
            ranks = ladder[:1]
        if ranks and not self._host(candidate, ranks[-1]) and self._may_win(candidate, ranks[-1]):
            spare = self.rank_is_open and ranks == ladder  # the other centring may need one more
            self.hosts.append(Host(candidate.parts, candidate.kind, ranks[-1] + spare))
        for rank in ranks[::-stride]:
            self._try(candidate, rank)

    def _try(self, candidate: Candidate, rank: int) -> None:
        key, host = Key(candidate, rank), self._host(candidate, rank)
        if key in self.rows or host is None or not self._may_win(candidate, rank):
            return
        if self.has_winner and time.monotonic() > self.deadline:
            raise TimeoutError
        self.advance(0, f"trying {candidate.letters or 'the form'} at rank {rank}")
        limit = self.ranking.limit(NEARLY * self.best, self.trials.blank(candidate, rank))
        self.rows[key] = self.trials.run(candidate, rank, host, limit)
        ranking = self.ranking
        self.rows = {key: ranking.scored(trial) for key, trial in self.rows.items()}

    def _may_win(self, candidate: Candidate, rank: int) -> bool:
        """Whether the basis leaves it room: a larger model than the winner must be much better."""
        if not self.has_winner:
            return True
        trial, winner = self.trials.blank(candidate, rank), self.rows[self.winner]
        score = winner.score / NEARLY if trial.entries > winner.entries else NEARLY * self.best
        floors = self.views.of(candidate.centred).floors
        return rank < floors.size and floors[rank] <= self.ranking.limit(score, trial)

    def _host(self, candidate: Candidate, rank: int) -> Host | None:
        found = [host for host in self.hosts if host.holds(candidate, rank)]
        return min(found, key=lambda host: host.rank, default=None)

    def _ladder(self, candidate: Candidate) -> list[int]:
        view = self.views.of(candidate.centred)
        if not self.rank_is_open:
            return [view.reduction.basis.rank]
        needed = int((view.floors > self.enough / 3).sum())
        top = max(1, min(view.useful, needed, self.caps.rank))
        rungs = (*RANKS, *range(RANKS[-1] + 16, top, 16))
        return [*(rank for rank in rungs if rank < top), top]

    def _schemes(self, rank: int) -> list[Scheme]:
        if self.options.derivative is not None or self.kinds[0].discrete:
            return [self.options.derivative or 4]
        return list(rivals(self.views.first.reduction.truncate(2 * rank).runs))

    @property
    def ranking(self) -> Ranking:
        return Ranking(self.views.first.noise, self.enough, self.kinds[0]).given(
            [*self.rows.values()]
        )

    @property
    def best(self) -> float:
        return min((trial.score for trial in self.rows.values()), default=np.inf)

    @property
    def has_winner(self) -> bool:
        return bool(np.isfinite(self.best))

    @property
    def winner(self) -> Key:
        return [*self.rows][simplest([*self.rows.values()])]

    @property
    def hope(self) -> Key:
        """The winner by the training error alone."""
        return [*self.rows][simplest([*map(self.ranking.hoped, self.rows.values())])]

    def is_poor(self) -> bool:
        return not self.has_winner or self.rows[self.winner].error > diagnosis.POOR / 3

    def looks_chaotic(self) -> bool:
        """Whether no model follows the runs, though some form explains their derivatives."""
        firsts = {self._host(*key): key.candidate for key in reversed(self.rows)}
        return self.is_poor() and any(self.trials.explains(c, h) for h, c in firsts.items() if h)


def open_kinds(
    runs: Sequence[Trajectory], options: Options, discrete: bool | None, order: int | None
) -> list[Kind]:
    """The usual kind, and those others that may be chosen. A given form keeps its meaning."""
    kinds = [Kind(options.discrete, options.memory.order)]
    if options.form is not None or kinds != [Kind(False, 1)]:
        return kinds
    has_rates = options.derivative is not None or runs[0].derivatives is not None
    if discrete is None and not has_rates and all(keeps_step(run, runs[0]) for run in runs):
        kinds.append(Kind(True, 1))
    if order is None and min(map(len, runs)) >= 16:
        kinds.append(Kind(False, 2))
    return kinds
