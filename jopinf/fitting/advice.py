"""What a user should know of a fitted model, and what to do about it.

A doubt is a condition on the fit's result. Its remedy is a neighbour of the winner that changes
something which the user fixed, and which the fit has tried and found clearly better.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jopinf.data.derivatives import is_coarse
from jopinf.data.packing import keeps_step
from jopinf.data.trajectory import BEFORE
from jopinf.errors import listing
from jopinf.fitting.candidates import Candidate, terms_of
from jopinf.fitting.neighbours import light_weights_fail, list_stretches
from jopinf.data.views import inputs_hide_constant
from jopinf.fitting.selection import Table
from jopinf.thresholds import CLEARLY, COLUMNS, FAR, FOLLOWS, SMALL, TRAVELS
from jopinf.fitting.validation import TAILS
from jopinf.kernels.constraints import is_costly, prescribed
from jopinf.kernels.scoring import Status
from jopinf.kernels.weights import Weights
from jopinf.model.coefficients import Inputs, Intervals
from jopinf.model.terms import LETTERS, Term, factors
from jopinf.rom.assessment import find_neglected
from jopinf.rom.record import Record
from jopinf.rom.rom import ROM
from jopinf.rom.summary import POOR, percent, share_unit, unit
from jopinf.wording import Advice, advise


class Remedy(NamedTuple):
    """A neighbour, and the words and settings that would lead a user to it."""

    candidate: Candidate
    words: str
    settings: dict[str, Any] = {}  # noqa: RUF012 (never changed)


@dataclasses.dataclass
class Advisor:
    """Finds the warnings for one fit. Its errors are shares of the data's variation."""

    table: Table
    winner: Candidate
    rom: ROM
    record: Record

    def __post_init__(self) -> None:
        self.evaluator, self.options = self.table.evaluator, self.table.options
        self.prepared, _ = self.evaluator.prepare(self.winner)
        self.trained, self.model = self.table.trained[self.winner], self.record.levels[-1].model
        self.error = self.record.error / share_unit(self.record)
        self.floor = self.record.projection_error / share_unit(self.record)
        self.allowed = float(np.hypot(self.floor, self.prepared.noise))
        self.base = self.winner.but(stage="probe", method="standard", guess="decay", damping=0.0)
        self.form = tuple(terms_of(self.winner, self.evaluator.params.shape[1]))

    def list_advice(self) -> list[Advice]:
        whole = [*self._doubt_the_error()] or [*self._doubt_unseen_data()][:1]
        parts = [*self._doubt_quantities(), *self._doubt_outputs()]
        return [*self._doubt_the_runs(), *whole, *parts, *self._doubt_the_search()]

    def _doubt_the_runs(self) -> Iterator[Advice]:
        runs, held, empty = self.evaluator.runs, self.winner.held, self.prepared.compiled_form.empty
        guessed = [i for i, run in enumerate(runs) if run.held is None and run.holds_inputs.any()]
        if held is not None:
            acts = "act over the step before" if BEFORE in np.array(held, object) else "hold after"
            finding = f"the runs fit best if the inputs' samples {acts} their times"
            remedy = "predictions read them so too; settle it with {held}"
            yield Advice("input-timing", finding, remedy, (("held", held),), tried=True)
        elif guessed and not self.options.given.discrete:
            finding = (
                f"inputs of runs {guessed} only jump between constant levels, so each sample was "
                "taken to hold until the next"
            )
            yield advise("input-timing", finding, "settle it with {held}", held=True)
        has_constant = any(term.degree == 0 and not factors([term], Inputs) for term in empty.form)
        if (self.winner.parts or has_constant) and inputs_hide_constant(runs):
            outcome = "other inputs will be predicted wrongly"
            if self.winner.parts and self.prepared.view.starts_at_zero:
                outcome = "the runs' common start was taken to be at rest under zero inputs"
            finding = f"the inputs cannot be told from a constant in these runs, so {outcome}"
            yield advise("constant-inputs", finding, "add a run in which they switch off")
        # Empty intervals are left to `predict`, which knows whether a run enters one.
        term, theta, _ = empty.columns
        idle = self.prepared.compiled_form.idle_columns & prescribed(empty).free.any(0)
        if self.trained.start is not None:
            given = np.asarray(self.trained.start.resize(empty.rank).matrix).any(0)
            idle &= (np.bincount(theta, given) == 0)[theta]
        for j in np.unique(term[idle]):
            if not factors([empty.terms[j]], Intervals):
                numbers = np.unique(theta[idle & (term == j)] - theta[term == j][0]).tolist()
                finding = f"coefficients {numbers} of term {j} are zero on all training data"
                remedy = "add runs that excite them, or drop them from the form"
                yield advise("idle-term", f"{finding}, so their operators stay zero", remedy)

    def _doubt_the_error(self) -> Iterator[Advice]:
        size, count = f"{percent(self.error)} of {unit(self.record)}", self.winner.segments
        is_poor, is_chosen = self.error > POOR, count != self.options.given.segments
        if is_chosen and self.table.is_excused(self.winner) and is_poor:
            judged = f"candidates were judged on {count} stretches of each run"
            if self.rom.domain.inputs and self.table.validated[self.winner].plain_error > 1.5:
                finding = "the model diverges under the runs' own inputs, as a plant does without"
                remedy = f"{judged}. Use it in a closed loop, or for short forecasts"
                yield advise("unstable-plant", f"{finding} its controller", remedy)
            else:
                finding = "the model follows no whole run, and amplifies small changes, as in chaos"
                yield advise("chaos", finding, f"{judged}. Trust short forecasts only")
        elif count > 1 and self.trained.error < FOLLOWS:
            outcome = f"is off by {size}" if np.isfinite(self.error) else "diverges"
            finding = f"the model follows stretches of the runs, but over whole runs it {outcome}"
            if is_poor:
                yield advise("stretches-only", finding, "trust short forecasts only")
        elif is_poor:
            outcome = f"its error is {size}" if np.isfinite(self.error) else "it diverges"
            finding = f"the model fits its own training data badly: {outcome}"
            finding += f", where the basis allows {percent(self.floor)}"
            yield self._try(self._list_remedies(), "poor-fit", finding) or self._guess(finding)
        elif self.error > max(FAR * self.allowed, SMALL) / (5 if self._lacking_degrees() else 1):
            finding = f"the training error, {size}, is far above the {percent(self.allowed)} that "
            finding += "the basis and the noise allow"
            if advice := self._try(self._list_remedies(), "above-floor", finding):
                yield advice
            elif (
                self.floor > 1e-6 or self.error > FOLLOWS
            ):  # Sensors have no floor to compare with.
                yield self._guess(finding, "above-floor")
        elif self.error > max(5 * self.floor, 5 * SMALL):
            # Inputs that are read wrongly leave kinks, which pass for noise.
            if advice := self._try(self._retime(), "input-timing", f"the training error is {size}"):
                yield advice

    def _doubt_unseen_data(self) -> Iterator[Advice]:
        validation = self.table.validated.get(self.winner)
        if validation is None or self.winner.segments > 1 or self.record.method == "start":
            return
        tails = [refit.relative for refit in validation.refits if refit.group == TAILS]
        forecast = max(tails, default=0) / share_unit(self.record)
        is_tested = len(validation.refits) == 1 or self.floor > TRAVELS
        off = f"is off by {percent(forecast)}" if np.isfinite(forecast) else "diverges"
        plain, (drift, blows_up) = validation.plain_error, self.table.stability[self.winner]
        test = "test it before you rely on it, or add runs"
        doubts = [
            (plain > POOR, "needs-velocity", f"started at rest it is off by {percent(plain)}",
             "give predict each run's starting velocity"),
            (is_tested and forecast > max(POOR, CLEARLY * self.trained.error), "poor-forecast",
             f"refitted without the last fifth of each run it {off} there",
             "trust no forecast, or train on longer runs"),
            (validation.diverged, "diverges-unseen", "refitted without a run it diverges on that run",
             test),
            (drift > POOR, "drifts", "in the long run it leaves where the runs have settled",
             "trust no long forecast"),
            (blows_up, "blows-up",
             "it may blow up between the runs' starts and params, or under constant inputs", test),
        ]  # fmt: skip
        for holds, code, problem, otherwise in doubts:
            if holds:
                finding = f"the model fits its training data to {percent(self.error)} of "
                finding += f"{unit(self.record)}, but {problem}"
                yield self._try(self._add_structure(), code, finding, by_score=True) or advise(
                    code, finding, otherwise
                )
                return

    def _doubt_quantities(self) -> Iterator[Advice]:
        states = self.record.accuracy[: len(self.record.accuracy) - len(self.record.outputs)]
        poor = [one for one in states if one.error > POOR]
        names = listing((f"{one.name} by {percent(one.error)}" for one in poor), 8)
        rescale = "if they are other quantities, name the variables and pass {scale}"
        if self.winner.scale == "level" and "scale" in self.options.open:
            finding = "what varies by less than a thousandth could not be learned, and was taken "
            finding += "to be constant but for the solver's drift"
            yield advise("drift", finding, "if it matters, pass {scale}", scale="deviation")
        elif finding := find_neglected(self.rom, self.evaluator.runs[0]):
            yield advise("small-quantity", finding, rescale, scale="rms")
        elif poor and self.error <= POOR and self.winner.segments == 1:
            sizes = {one: one.rms / one.error for one in states if one.error > 0}
            is_small = max(sizes[one] for one in poor) < max(sizes.values()) / FAR
            finding = "the state as a whole fits, but parts of it are off by much of their "
            finding += f"variation: {names}"
            if is_small and np.ptp(self.rom.basis.scale) == 0:
                yield advise("small-quantity", finding, rescale, scale="rms")
            else:
                yield self._guess(finding, "poor-quantity")

    def _doubt_outputs(self) -> Iterator[Advice]:
        record = self.record
        # An output is blamed for its error on unseen data only if the states hold there.
        states_hold = (record.unseen_error or 0) / share_unit(record) < FOLLOWS
        accuracy = record.accuracy[len(record.accuracy) - len(record.outputs) :]
        errors = [np.fmax(one.error, one.unseen_error * states_hold) for one in record.outputs]
        pairs = zip(accuracy, errors, strict=True)
        poor = [f"{one.name} by {percent(error)}" for one, error in pairs if error > POOR]
        if poor and self.error <= POOR:
            remedy = "add what they depend on to the states, inputs or params, or raise the rank"
            if self.options.readout is not None:
                remedy = f"leave {{readout}} to its default, or {remedy}"
            finding = f"outputs are off by much of their variation: {listing(poor, 8)}"
            yield advise("poor-output", finding, remedy, readout=None)

    def _doubt_the_search(self) -> Iterator[Advice]:
        record, level = self.record, self.record.levels[-1]
        if self.table.is_cut_short:
            finding = f"the choice of form and rank was cut short at {self.options.caps.seconds:g} "
            finding += f"s, after {len(record.trials)} trials"
            yield advise("time-limit", finding, "allow more time, and it may find a better model")
        if (idle := record.idle_modes) and self.error > 1.5 * self.allowed:  # Else they hold noise.
            finding = f"the last {idle} of {level.modes} modes were never learned, since no "
            finding += "candidate beat their guess"
            remedy = "fit with {rank}, or try {method}" if level.modes > idle else "try {method}"
            yield advise("idle-modes", finding, remedy, rank=level.modes - idle, method="standard")
        lasts = [levels[-1] for levels in record.searches.values()]
        barred = min(
            one.scores[one.status == Status.LEFT_LATER].min(initial=np.inf) for one in lasts
        )
        if FAR * barred < level.score and self.trained.error > 5 * SMALL:
            finding = (
                f"a candidate with an error of {percent(barred / self.prepared.unit)}, against the "
                f"model's {percent(self.trained.error)}, was rejected for leaving the bound after "
                "the training window"
            )
            yield advise("rejected", finding, "if the system truly does, pass {horizon}", horizon=0)
        if not (self.options.chooses or self.winner.warm):
            yield from self._doubt_the_rank()

    def _doubt_the_rank(self) -> Iterator[Advice]:
        """Compare with a few levels of the nested search, which are fitted already."""
        table, nested = self.table, self.record.searches.get("nested", ())
        bar = table.score(self.winner) / table.surcharge(self.winner) / 1.5
        hopeful = [i for i, one in enumerate(nested[:-1]) if one.score / self.prepared.unit < bar]
        if not hopeful or bar < 1e-6:
            return
        picked = {hopeful[j] for j in np.linspace(0, len(hopeful) - 1, 3).round().astype(int)}
        score, i = min((table.score_levels(self.winner, nested[: i + 1]), i) for i in picked)
        if score < bar:
            finding = f"rank {self.winner.rank} does {1.5 * bar / score:.2g} times worse than rank "
            finding += f"{nested[i].modes}, on the training data and on data left out together"
            yield Advice(
                "lower-rank", finding, "fit with {rank}", (("rank", nested[i].modes),), True
            )

    def _try(
        self, remedies: Iterator[Remedy], code: str, finding: str, by_score: bool = False
    ) -> Advice | None:
        """Return the first remedy whose candidate does clearly better than the winner."""
        if self.winner.warm or self.winner.segments > 1:  # A start may know what no search does.
            return None
        for candidate, words, settings in remedies:
            if self.table.is_clearly_better(candidate, self.winner, by_score):
                return Advice(code, finding, words, tuple(settings.items()), tried=True)
        return None

    def _list_remedies(self) -> Iterator[Remedy]:
        """Yield the changes that may mend a large training error, the cheapest first."""
        base, options, view = self.base, self.options, self.prepared.view
        if self.floor > self.error / CLEARLY and not options.is_tied_to_basis:
            enough = (view.floors > self.error / CLEARLY**2).sum()
            if (rank := int(min(enough, view.reduction.basis.rank))) > base.rank:
                yield Remedy(base.but(rank=rank), "raise the rank, as with {rank}", {"rank": rank})
        if not (base.discrete or "derivative" in options.open):
            scheme = next(iter(view.list_schemes(base.rank)))
            words = "the derivatives are too rough, so leave {derivative} to its default"
            yield Remedy(base.but(derivative=scheme), words, {"derivative": None})
        yield from self._retime()
        if not base.weights.plain:
            words = "the weights do not suit, so leave {weights} to its default"
            yield Remedy(base.but(weights=Weights()), words, {"weights": None})
            return
        if not base.parts:
            yield from self._reform()
        is_untried = all(one.segments == 1 for one in self.table.trained)
        for count in list_stretches(self.table) if self.error > POOR and is_untried else ():
            words = "a model follows short stretches, as of a chaotic system or of a plant that is "
            words += "unstable without its controller; pass {segments}"
            yield Remedy(base.but(segments=count), words, {"segments": count})

    def _reform(self) -> Iterator[Remedy]:
        """Yield other forms. Each costs a program, so the regression must speak for it first."""
        base, form, evaluator = self.base, self.form, self.evaluator
        terms = [term for term in form if isinstance(term, Term)]
        if any(term.structure or term.energy_preserving for term in terms):
            free = self._change_terms(lambda _: {"structure": None, "energy_preserving": False})
            words = "the data does not keep the structure in this inner product; leave out "
            yield Remedy(free, words + "{structure}, or weigh the energy", {"structure": None})
        if lacking := self._lacking_degrees():
            words = f"centring moves a part of each term into the degrees {listing(sorted({t.degree for t in lacking}))}, "
            words += "which the form lacks; add those terms (such as c), or do not centre"
            yield Remedy(base.but(form=(*form, *lacking)), words)
        before = evaluator.measure_unexplained(base)
        present = {(term.degree, bool(factors([term], Inputs))) for term in terms}
        letters = "cABHG" if self.rom.domain.inputs else "cAHG"
        added, rows = "", sum(map(len, evaluator.runs))
        for letter in (a for a in letters if (LETTERS[a].degree, a == "B") not in present):
            added += letter
            richer = base.but(form=(*form, *(LETTERS[a] for a in added)))
            if evaluator.count_columns(richer) > min(rows / 5, COLUMNS) or before < SMALL / 2:
                break
            if CLEARLY**2 * (after := evaluator.measure_unexplained(richer)) < before:
                words = f"the form leaves {percent(before)} of the changes unexplained, and with "
                yield Remedy(richer, f"{words}the letters {added} only {percent(after)}; add those")
        is_plain = all(term.is_plain for term in terms) and len(terms) == len(form)
        if is_plain and self.model.stack == 1 and not base.discrete and before > POOR:
            second = base.but(memory=base.memory._replace(order=2))
            words = "a second order does better, so pass {order} if the states are positions"
            if min(map(len, evaluator.runs)) >= 16 and evaluator.count_columns(second) < COLUMNS:
                yield Remedy(second, words, {"order": 2})
        if light_weights_fail(self.table, self.winner) and before < POOR:
            yield from self._add_structure()

    def _retime(self) -> Iterator[Remedy]:
        """Yield other readings of the inputs' samples than those that the runs or the fit gave."""
        base, holds = self.base, self.table.stepped_inputs
        if not factors(self.model.terms, Inputs) or self.model.feedthrough:
            return
        if base.discrete:
            words = "the state answers the inputs within the same sample; pass {feedthrough}"
            memory = base.memory._replace(feedthrough=True)
            yield Remedy(base.but(memory=memory), words, {"feedthrough": True})
            return
        singles = [*(holds ^ np.eye(holds.size, dtype=bool))] if holds.size <= 4 else []
        flipped = [tuple(one.tolist()) for one in (*singles, holds | True, holds & False)]
        timings = [one if len({*one}) > 1 else one[0] for one in flipped if one != (*holds,)]
        for held in dict.fromkeys([*timings, *([BEFORE] if holds.any() else [])]):
            words = "the inputs do something else between their samples; pass {held}"
            if base.but(held=held, stage="final") not in self.table.trained:
                yield Remedy(base.but(held=held), words, {"held": held})
        for lag, when in ((1, "later"), (-1, "earlier")):
            words = f"the inputs act {when} than they were recorded; shift them {when} by a sample"
            yield Remedy(base.but(lag=lag, held=None), f"{words} or more")

    def _add_structure(self) -> Iterator[Remedy]:
        """Yield the model that cannot gain energy."""
        model, traits = (
            self.model,
            {1: ("structure", "dissipative"), 2: ("energy_preserving", True)},
        )
        if model.step is not None or model.stack > 1 or model.known or not self.base.weights.plain:
            return
        bound = [
            term for term in model.terms if term.degree in traits and not factors([term], Inputs)
        ]
        if bound and all(term.is_plain for term in model.terms):
            candidate = self._change_terms(lambda t: dict([traits[t.degree]] if t in bound else []))
            settings = dict(traits[term.degree] for term in bound)
            places = {"structure": "linear", "energy_preserving": "quadratic"}
            changes = " and ".join(f"{{{name}}} on the {places[name]} terms" for name in settings)
            words = f"a model that cannot gain energy does better, so set {changes}"
            if not is_costly(dataclasses.replace(model, terms=candidate.form)):
                yield Remedy(candidate, words, settings)

    def _change_terms(self, traits_of: Any) -> Candidate:
        form = [
            dataclasses.replace(part, **traits_of(part)) if isinstance(part, Term) else part
            for part in self.form
        ]
        return self.base.but(form=tuple(form))

    def _lacking_degrees(self) -> list[Term]:
        """List the terms into which centring moves a part of another, and which the form lacks."""
        terms = [term for term in self.form if isinstance(term, Term)]
        if self.winner.parts or not np.any(self.rom.basis.center):
            return []
        present = {(term.degree, term.by) for term in terms}
        lower = dict.fromkeys((d, term.by) for term in terms for d in range(term.degree))
        return [Term(*one) for one in lower if one not in present]

    def _guess(self, finding: str, code: str = "poor-fit") -> Advice:
        """Name the likely cause where no neighbour helped, with what the fit could not try."""
        base, runs, untried = self.base, self.prepared.training.runs, []
        unexplained = self.evaluator.measure_unexplained(base)
        if not base.parts:
            untried.append("leaving {form} to its default")
        if self.floor > self.error / CLEARLY:
            cause, untried = "the basis misses most of that", ["a basis of more modes"]
        elif is_coarse(runs) and not base.discrete and self.model.stack == 1:
            cause, untried = "the snapshots barely resolve the motion", ["finer sampling"]
        elif unexplained > FOLLOWS / 2:
            cause = f"the form leaves {unexplained:.0%} of the changes unexplained, as when it "
            cause += "lacks a term, the state lacks variables or the inputs are noisy"
            if self.model.delays:
                untried.append("more {delays}")
            elif self.model.stack == 1 and all(keeps_step(run, runs[0]) for run in runs):
                untried.append("{delays} with {discrete}")
        else:
            cause = "small errors add up along the runs"
        untried.append("more runs" if self.options.refine else "{refine}")
        remedy = f"{cause}. No change that the fit could try helps; try {', or '.join(untried)}"
        settings = {"form": None, "delays": None, "discrete": True, "refine": True}
        return advise(code, finding, remedy, **{n: v for n, v in settings.items() if n in remedy})
