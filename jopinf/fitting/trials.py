"""The errors of one candidate at one rank, on the training data and on data left out.

A program is compiled for a generous form at a high rank, its host. Within it a lower rank is a
level of the nested search, and a leaner form is a mask, so neither compiles anything.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jopinf.compute import Workers
from jopinf.data.packing import resolve
from jopinf.fitting import diagnosis
from jopinf.fitting.candidates import Candidate, Kind, Part, columns_of, terms_of
from jopinf.fitting.folds import Fold, central_runs, inner_runs
from jopinf.fitting.options import Options
from jopinf.fitting.reduced import Views
from jopinf.fitting.search import Driver
from jopinf.fitting.stresses import is_bounded, stresses_of
from jopinf.fitting.training import Training
from jopinf.fitting.validation import replayed
from jopinf.integrate.fusion import compiled
from jopinf.kernels.expansion import Span
from jopinf.kernels.problem import restricted
from jopinf.kernels.scoring import Reference, Status
from jopinf.kernels.settings import Search
from jopinf.kernels.weights import Grid, Weights
from jopinf.model.terms import count_monomials, parse_form
from jopinf.rom.record import Trial

LOST = 3.0  # no error on left-out data counts as more than this many variations


class Host(NamedTuple):
    parts: frozenset[Part]
    kind: Kind
    rank: int

    def holds(self, candidate: Candidate, rank: int) -> bool:
        is_form = bool(candidate.parts) or not self.parts  # a given form alone has no parts
        return (
            is_form
            and candidate.kind == self.kind
            and candidate.parts <= self.parts
            and rank <= self.rank
        )


class Prepared(NamedTuple):
    driver: Driver
    folds: list[Fold]
    stresses: list[Reference]


class Trials:
    """Makes them, and keeps what they share."""

    def __init__(self, views: Views, options: Options, workers: Workers, segments: int) -> None:
        selection = dataclasses.replace(
            options.search.selection, combine="sum", holdout=None, exhaustive=False
        )
        self._options = options._replace(
            weights=Weights(),
            search=Search(selection, options.search.integrator),
            tune=None,
            compute=dataclasses.replace(options.compute, progress=False),
        )
        self.views, self._workers, self._segments = views, workers, segments
        self._training = functools.cache(self._trained)
        self._prepared = functools.lru_cache(8)(self._prepare)

    def blank(self, candidate: Candidate, rank: int) -> Trial:
        """The trial before it is run."""
        settings = candidate.centred, *candidate.kind, candidate.derivative, candidate.least
        entries = rank * self.size(candidate, rank, constraints=False)
        return Trial(candidate.letters, rank, *settings, entries, np.inf, np.inf)

    def size(self, candidate: Candidate, rank: int, constraints: bool = True) -> int:
        """What decides the cost of a regression: its columns, and half of its constraints."""
        options, runs = self._of(candidate.parts, candidate.kind), self.views.first.reduction.runs
        terms, widths = resolve(parse_form(options.form).terms, runs, options.dtype)
        r, size = rank * options.memory.stack, 0
        for term, width in zip(terms, widths, strict=True):
            is_bound = constraints and bool(term.structure or term.energy_preserving)
            sums = is_bound * count_monomials(r, term.degree + 1)
            size += width * (count_monomials(r, term.degree) + sums // 2)
        return size

    def explains(self, candidate: Candidate, host: Host) -> bool:
        """Whether the host's form explains the derivatives, whatever its roll-outs do."""
        return diagnosis.explains(self._prepared(host, candidate.in_any_form()).driver)

    def run(self, candidate: Candidate, rank: int, host: Host, limit: float) -> Trial:
        """It is dropped if its training error is above the limit."""
        whole, folds, stresses = self._prepared(host, candidate.in_any_form())
        used, s = columns_of(candidate.parts, host.parts, whole.empty), rank * whole.empty.stack
        grid = jax.device_put(Grid.coarse(whole.empty, candidate.least))
        variation = self.views.of(candidate.centred).variation

        def masked(driver: Driver) -> Driver:
            problem = compiled(restricted, optimised=False)(driver.problem, used)
            return dataclasses.replace(driver, problem=problem, grid=lambda first: grid)

        def unit(judged: Reference) -> float:
            return variation * float(np.sqrt(np.asarray(judged.runs.weights).sum()))

        def left_out(fold: Fold) -> float:
            (model,) = replayed(masked(fold.driver), [level], None)
            size = unit(fold.unseen)
            return float(np.clip(fold.score(model, LOST * size) / size, error, LOST))

        size, trial = unit(whole.problem.reference), self.blank(candidate, rank)
        (level,) = masked(whole).run(Span(s, s, guess_competes=False, best=limit * size), None, "")
        if not np.isfinite(error := float(level.score / size)):
            least = level.scores[level.status <= Status.DROPPED].min(initial=np.inf)
            return dataclasses.replace(trial, error=float(least / size))
        bounded = self._workers.start(lambda: is_bounded(whole, level.model, stresses))
        # Where no data can be spared, only a well overdetermined regression is believed.
        rows = np.count_nonzero(whole.on_host.data.stencil.rows.weight)
        believed = error if rows > 2 * trial.entries / rank else max(error, 1.0)
        errors = np.maximum(self._workers.map(left_out, folds) or [believed], 1e-300)
        unseen = float(np.exp(np.log(errors).mean()))
        return dataclasses.replace(trial, error=error, unseen_error=unseen, bounded=bounded())

    def _of(self, parts: frozenset[Part], kind: Kind) -> Options:
        options = self._options
        memory = options.memory._replace(order=kind.order)
        return options._replace(
            form=terms_of(parts) or options.form, discrete=kind.discrete, memory=memory
        )

    def _trained(self, host: Host, centred: bool) -> Training:
        reduction = self.views.of(centred).reduction
        reduction = reduction.truncate(min(host.rank, reduction.basis.rank))
        return Training.of(reduction, self._of(host.parts, host.kind))

    def _prepare(self, host: Host, candidate: Candidate) -> Prepared:
        training = self._training(host, candidate.centred)
        data, options = training.data(candidate.derivative), self._of(host.parts, host.kind)
        params = np.asarray(data.runs.params)
        runs = data.runs._replace(params=jax.device_put(candidate.coefficients(params)))
        grid = jax.device_put(Grid.coarse(training.empty, None))
        driver = Driver.of(
            data._replace(runs=runs), training.empty, options, self._workers, self._segments
        )
        driver = dataclasses.replace(driver, grid=lambda first: grid, one_class=True)
        runs = driver.on_host.data.runs._replace(params=params)
        numbers = inner_runs(runs) or central_runs(runs)
        folds = self._workers.map(functools.partial(Fold.without, driver), [*numbers, None])
        return Prepared(driver, [fold for fold in folds if fold], stresses_of(driver))
