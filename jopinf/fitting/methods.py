"""The do-no-harm comparison: try each derivative and each method, and keep the best model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jopinf.data.derivatives import Scheme
from jopinf.errors import FitError, require
from jopinf.fitting import diagnosis, validation
from jopinf.fitting.descents import tuned
from jopinf.fitting.ranking import convincing
from jopinf.fitting.search import Driver
from jopinf.fitting.training import Training
from jopinf.integrate.fusion import compiled
from jopinf.kernels.constraints import is_costly
from jopinf.kernels.damping import damping_rows
from jopinf.kernels.expansion import Span
from jopinf.kernels.scoring import Status
from jopinf.kernels.weights import Weights
from jopinf.model.coefficients import Inputs
from jopinf.model.model import Model
from jopinf.model.terms import factors
from jopinf.rom.record import Level, Record, Searches
from jopinf.rom.summary import POOR

NEAR = 1.05  # a score this close to what the basis and the noise allow leaves nothing to try for
LIGHTEST = 1e-15
CAUTION = 10  # times δ̄, for a model that diverges on data left out
DAMPINGS = (1e-3, 3e-3, 1e-2, 3e-2, 0.1)
_Levels = tuple[Level, ...]


class _Comparison(NamedTuple):
    """The searches that are scored on the same runs, with the driver of each."""

    derivative: Scheme
    searches: Searches
    drivers: dict[str, Driver]
    check: validation.Check  # of the driver without damping

    def best(self, threshold: float) -> str:
        """The standard model, unless another is better by more than the threshold."""
        scores = {method: levels[-1].score for method, levels in self.searches.items()}
        close = scores.get("standard", np.inf) < (1 + max(threshold, 1e-9)) * min(scores.values())
        return "standard" if close else min(scores, key=scores.__getitem__)


class Kept(NamedTuple):
    """The record of the best model, the driver that found it, and how it did on unseen data."""

    record: Record
    driver: Driver
    unseen: validation.Unseen


def compare(whole: Driver, training: Training, start: Model | None) -> Kept:
    """Learn by each method, and keep the model that does best on the judged runs."""
    kept, options = _compared(whole, training, start), whole.options
    is_fragile = np.isinf(kept.unseen.error or 0) and kept.driver.segments == 1
    if not (is_fragile and options.weights.plain and options.refine is None and start is None):
        return kept
    # Heavier weights that score nearly alike may hold on all data left out.
    selection = options.search.selection
    search = options.search.but(selection=selection.but(threshold=CAUTION * selection.threshold))
    data = training.data(next(iter(training.schemes)))
    cautious = Driver.of(
        data, whole.empty, options._replace(search=search), whole.workers, whole.segments
    )
    other = _compared(cautious, training, start)
    return kept if other.unseen.diverged else other


def _compared(whole: Driver, training: Training, start: Model | None) -> Kept:
    selection = whole.options.search.selection
    if start is not None:  # the form's known entries and constraints bind the start too
        start = whole.constrained(start)
    compared, notes = _searched(whole, training, start), diagnosis.unlearned(whole, start)
    if lighter := _with_lighter_weights(compared, training):
        whole, compared = lighter, _searched(lighter, training, start)
    if selection.segments is None and (short := _on_stretches(compared, training, start)):
        compared, stays = short, whole.admits(short.searches[short.best(0)][-1].model)
        notes.append(
            (diagnosis.CHAOS if stays else diagnosis.UNSTABLE).format(short.check.driver.segments)
        )

    margin = convincing(whole.options.chosen) if whole.options.chosen else selection.threshold
    method, searches = compared.best(margin), compared.searches
    start_score = np.inf if start is None else float(compared.drivers[method].verdict(start).values)
    if searches[method][-1].score > start_score * (1 + 1e-9):  # no preference may lose to the start
        method = compared.best(0)
    driver, levels = compared.drivers[method], searches[method]
    inherits = start is not None and not (method != "nested" and _runs_cold(driver))
    if start is None and not np.isfinite(levels[-1].score):
        raise FitError(diagnosis.no_candidate(searches))

    check = compared.check if driver is compared.check.driver else validation.Check(driver)
    level, unseen = validation.checked(check, whole, levels, start if inherits else None, notes)
    searches[method] = (*levels[:-1], level)
    if start is not None and start_score * (1 + 1e-9) < level.score:
        notes.append(diagnosis.START_KEPT.format(level.modes, start.rank // start.stack))
        method, level, inherits = "start", _as_level(start, start_score, level), True
        searches[method], unseen = (level,), validation.UNKNOWN
    if not np.isfinite(level.score):
        raise FitError(diagnosis.no_candidate(searches))

    sizes = diagnosis.sizes(driver.problem.reference, selection, level.rank)
    # Narrow stencils amplify noise that cancels between rows, which a posterior takes for doubt.
    believed = whole if "weak" in training.schemes and driver.prior is None else driver
    matrix, targets = believed.on_host.regression
    record = Record(
        method=method,
        searches=searches,
        error=level.score / sizes.norm,
        projection_error=sizes.floor / sizes.norm,
        norm=sizes.norm,
        warnings=(),
        regression=(matrix[:, whole.empty.columns.top <= level.rank], targets[:, : level.rank]),
        rows=float(believed.on_host.data.stencil.rows.weight.sum()),
        derivative=compared.derivative,
        inherits=inherits,
        unseen_error=unseen.error,
        unseen_runs=unseen.runs,
    )
    if start is None and not whole.options.chosen:
        notes += validation.lower_rank(searches.get("nested", ()), level, unseen, sizes.norm)
    return Kept(dataclasses.replace(record, warnings=tuple(notes)), driver, unseen)


def _searched(driver: Driver, training: Training, start: Model | None) -> _Comparison:
    options, rank, known = driver.options, driver.rank, start.rank if start else 0
    stack = driver.empty.stack
    starts = {"nested": start, "standard": None if _runs_cold(driver) else start}
    spans = {"nested": Span(max(known, stack))}
    spans["standard"] = Span(rank, guess_competes=bool(starts["standard"]))
    if options.weights.frozen and start is not None:
        require(
            known < rank, "with frozen entries a start leaves nothing to learn; raise the rank."
        )
        spans["nested"] = Span(known + stack, earlier=known, score=driver.verdict(start).values)

    def search(driver: Driver, method: str, best: float = np.inf, tunes: bool = False) -> _Levels:
        improve = functools.partial(tuned, driver, options.tune) if options.tune and tunes else None
        levels = driver.run(spans[method]._replace(best=best), starts[method], method, improve)
        if start is None and _learned_nothing(levels):
            levels[-1] = dataclasses.replace(levels[-1], score=np.inf)
        return tuple(levels)

    scheme, driver, standard = _best_derivative(driver, training, search)
    # Whoever freezes entries wants a nested model, even where the standard one scores better.
    automatic = ["nested"] if options.weights.frozen else list(spans)
    if costly := is_costly(driver.empty) and start is None and not options.weights.frozen:
        automatic = ["standard"]
    compared = _Comparison(scheme, {}, {}, validation.Check(driver))
    for method in automatic if options.method == "auto" else [options.method]:
        done = standard if method == "standard" and not options.tune else None
        compared.searches[method] = done or search(driver, method, tunes=True)
        compared.drivers[method] = driver
    default = options.method == "auto" and options.weights.plain
    if default and not costly and _wants_damping(compared, training):
        compared.drivers["damped"], compared.searches["damped"] = _best_damping(driver, search)
    # A pull towards decay is wrong for a lasting oscillation that only heavy weights keep stable.
    if default and diagnosis.misfit(driver, compared.searches[compared.best(0)][-1]) > POOR:
        other = dataclasses.replace(driver, undamped=True).with_problem(driver.problem)
        compared.drivers["undamped"] = other
        compared.searches["undamped"] = search(other, "standard", tunes=True)
    return compared


def _best_derivative(
    first: Driver, training: Training, search: Callable[..., _Levels]
) -> tuple[Scheme, Driver, _Levels | None]:
    """The scheme whose standard search scores best, its driver, and any such search."""
    (scheme, handicap), *others = training.schemes.items()
    if not others:
        return scheme, first, None
    winner = scheme, first, (levels := search(first, "standard"))
    certain = training._replace(noise=0.0) if training.coarse else training  # it looks like noise
    score, enough = levels[-1].score, NEAR * diagnosis.attainable(first, certain, first.rank)
    for scheme, factor in others:
        if score <= enough and first.options.decoder in (None, 1):  # a curve gets below the basis
            break
        driver, bar = first.with_data(training.data(scheme)), score * handicap / factor
        levels = search(driver, "standard", 2 * bar)  # the finer grid may gain that much
        if levels[-1].score < bar:
            winner, score, handicap = (scheme, driver, levels), levels[-1].score, factor
    return winner


def _wants_damping(compared: _Comparison, training: Training) -> bool:
    """Whether the result is far above what is attainable, because light weights do not work."""
    driver, (standard,) = compared.check.driver, compared.searches["standard"]
    best = compared.searches[compared.best(0)][-1]
    far = best.score > 1.5 * diagnosis.attainable(driver, training, driver.rank)
    return far and driver.empty.step is None and diagnosis.light_weights_fail(driver, standard)


def _best_damping(driver: Driver, search: Callable[..., _Levels]) -> tuple[Driver, _Levels]:
    rows, found = compiled(damping_rows)(driver.problem.data, driver.problem.regression), []
    for share in np.array(DAMPINGS, rows.matrix.dtype):
        other = dataclasses.replace(driver, prior=(rows, share)).with_problem(driver.problem)
        found.append((other, search(other, "standard")))
    return found[int(np.argmin([levels[-1].score for _, levels in found]))]


def _with_lighter_weights(compared: _Comparison, training: Training) -> Driver | None:
    """Fine sampling makes columns so alike that even the lightest default weight can be heavy."""
    driver, level = compared.check.driver, compared.searches[compared.best(0)][-1]
    options, (smallest, largest) = driver.options, level.conditioning
    is_far = level.score > diagnosis.FAR * diagnosis.attainable(driver, training, driver.rank)
    is_open = options.weights.plain and options.weights.least is None and not driver.warm
    if not (
        is_open and is_far and smallest < 1e-8 * largest and diagnosis.misfit(driver, level) > 0.01
    ):
        return None
    options = options._replace(weights=Weights(least=LIGHTEST))
    data = training.data(next(iter(training.schemes)))
    lighter = Driver.of(data, driver.empty, options, driver.workers, driver.segments)
    trial = lighter.with_data(training.data(compared.derivative))
    (found,) = trial.run(
        Span(driver.rank, guess_competes=False, best=level.score / 5), None, "lighter"
    )
    return lighter if found.score < level.score / 5 else None


def _on_stretches(
    compared: _Comparison, training: Training, start: Model | None
) -> _Comparison | None:
    """The searches on short stretches, if a model follows those and no whole run.

    Only one that has inputs may diverge on whole runs: these may have come from its controller.
    """
    method = compared.best(0)
    whole = compared.check.driver
    if not diagnosis.looks_chaotic(whole, compared.searches[method][-1]):
        return None
    data, options = training.data(next(iter(training.schemes))), whole.options
    has_inputs = bool(factors(whole.empty.terms, Inputs))
    for segments in diagnosis.stretches(min(map(len, training.runs)) - 1):
        driver = dataclasses.replace(whole, segments=segments).with_data(data)
        short = _searched(driver, training, start)
        best = short.searches[short.best(options.search.selection.threshold)][-1]
        if diagnosis.misfit(driver, best) < POOR / 3 and (has_inputs or whole.admits(best.model)):
            return short
    return None


def _runs_cold(driver: Driver) -> bool:
    """A cold standard search guards against a bad start, unless only that knows an operator."""
    return driver.options.method == "auto" and not diagnosis.idle_columns(driver).any()


def _learned_nothing(levels: list[Level]) -> bool:
    """Whether a search stayed with its empty guess because no candidate was admissible."""
    last = levels[-1]
    had_choice = np.isin(last.status, (Status.ADMISSIBLE, Status.DROPPED)).any()
    return not (had_choice or any(level.accepted for level in levels))


def _as_level(start: Model, score: float, beaten: Level) -> Level:
    """A start that was kept, with the record of the search that it beat."""
    penalty = beaten.penalty[: start.rank, beaten.model.columns.top <= start.rank]
    level = dataclasses.replace(beaten, rank=start.rank, model=start, score=score, penalty=penalty)
    return dataclasses.replace(level, accepted=False, descents=())
