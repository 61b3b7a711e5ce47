"""The choice of form and rank, from the runs to the options of one ordinary fit."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jopinf import progress
from jopinf.compute import Workers
from jopinf.data.packing import keeps_step
from jopinf.data.reduction import Wanted
from jopinf.data.trajectory import Trajectory
from jopinf.errors import FitError
from jopinf.fitting import diagnosis
from jopinf.fitting.candidates import Kind
from jopinf.fitting.neighbours import MAP, STEPS, Steps
from jopinf.fitting.options import Options
from jopinf.fitting.ranking import Ranking
from jopinf.fitting.reduced import View, Views
from jopinf.fitting.selection import Choose, Table
from jopinf.fitting.trials import Trials
from jopinf.rom.record import Trial

OUT_OF_TIME = (
    "the choice of form and rank was cut short at {:g} s, after {} trials; allow more time, and it "
    "may find a better model."
)


class Choice(NamedTuple):
    """What to fit, and how it was found."""

    options: Options
    view: View
    rank: int
    is_usual: bool  # of the kind that the user expects
    trials: tuple[Trial, ...]
    notes: list[str]


def open_kinds(
    runs: Sequence[Trajectory], options: Options, discrete: bool | None, order: int | None
) -> list[Kind]:
    """The usual kind, and those others that may be chosen. A given form keeps its meaning."""
    kinds = [Kind(options.discrete, options.memory.order)]
    if options.form is not None or kinds != [Kind(False, 1)]:
        return kinds
    has_rates = options.derivative is not None or runs[0].derivatives is not None
    if discrete is None and not has_rates and all(keeps_step(run, runs[0]) for run in runs):
        kinds.append(MAP)
    if order is None and min(map(len, runs)) >= 16:
        kinds.append(Kind(False, 2))
    return kinds


def choose(
    runs: Sequence[Trajectory], wanted: Wanted, options: Options, kinds: list[Kind], caps: Choose
) -> Choice:
    """Choose whatever of the form, the rank, the transform and the kind was not given."""
    deadline, most = time.monotonic() + caps.seconds, None if wanted.has_size else caps.rank
    wanted = wanted._replace(rank=most, at_most=True) if most else wanted
    asked, longest = options.search.selection.segments, min(map(len, runs)) - 1
    segments = [min(asked, longest)] if asked else [1, *diagnosis.stretches(longest)]
    with (
        progress.bar("choosing", 1 + STEPS, options.compute.progress) as advance,
        Workers(options.compute) as workers,
    ):
        views, notes = Views(runs, wanted, options.compute), []
        enough = 1e-6 if options.dtype == np.float64 else 1e-4

        def begin(segments: int) -> Steps:
            trials = Trials(views, options, workers, segments)
            ranking = Ranking(views.first.noise, enough, kinds[0])
            table = Table(trials, ranking, most, deadline, functools.partial(advance, 0))
            return Steps(table, options, kinds, caps.degree)

        steps = _surveyed(begin, segments, kinds)
        advance(1)
        if np.isinf(steps.table.best):
            raise FitError(
                f"none of the {len(steps.table.rows)} forms and ranks that were tried stays near "
                "the data; if the system truly grows, pass selection=Selection(horizon=0)."
            )
        try:
            for _ in steps.improvements():
                advance(1)
        except TimeoutError:
            notes.append(OUT_OF_TIME.format(caps.seconds, len(steps.table.rows)))

    rows, winner = steps.table.rows, steps.table.winner()
    candidate, rank = winner
    least = max(options.weights.least or 0, candidate.least or 0) or None
    options = options._replace(
        form=options.form or candidate.letters,
        discrete=candidate.kind.discrete,
        memory=options.memory._replace(order=candidate.kind.order),
        weights=dataclasses.replace(options.weights, least=least),
        chosen=rows[winner],
    )
    trials = tuple(dataclasses.replace(trial, chosen=key == winner) for key, trial in rows.items())
    view = views.of(candidate.centred)
    return Choice(options, view, rank, candidate.kind == kinds[0], trials, notes)


def _surveyed(begin: Callable[[int], Steps], segments: list[int], kinds: list[Kind]) -> Steps:
    """Each kind in turn, until one follows the runs: whole, or in stretches if they are chaotic."""

    def follows(steps: Steps, kind: Kind) -> bool:
        with contextlib.suppress(TimeoutError):
            steps.survey(kind)
        return not steps.table.is_poor()

    whole = begin(segments[0])
    for kind in kinds:
        if follows(whole, kind):
            break
        for short in map(begin, segments[1:]) if whole.table.explains(kind) else ():
            if follows(short, kind):
                return short
    return whole
