"""What a user should know of a fitted model, and what to do about it.

A doubt is a condition on the fit's result. Its remedy is a neighbour of the winner that changes
something which the user fixed, and which the fit has tried and found clearly better. The words of
both are in `jopinf.messages`.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jopinf import thresholds as t
from jopinf.data.packing import keeps_step
from jopinf.data.patterns import TAILS, inputs_hide_constant
from jopinf.data.trajectory import BEFORE
from jopinf.errors import listing
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.selection import Table
from jopinf.fitting.warm import compare_with_start
from jopinf.kernels.constraints import is_costly, prescribed
from jopinf.kernels.scoring import Status
from jopinf.kernels.weights import Weights
from jopinf.messages import CAUSES
from jopinf.model.coefficients import Inputs, Intervals
from jopinf.model.terms import LETTERS, Term, factors
from jopinf.rom.assessment import find_neglected
from jopinf.rom.record import Record
from jopinf.rom.rom import ROM
from jopinf.rom.summary import share_unit, unit
from jopinf.wording import Advice, percent

# Each is a neighbour, the name of its words, and the facts and settings that those mention.
Remedies = Iterator[tuple[Candidate, str, dict[str, Any]]]


class Advisor:
    """Finds the warnings of one fit. Its errors are shares of the data's variation."""

    def __init__(self, table: Table, winner: Candidate, rom: ROM, record: Record) -> None:
        self.table, self.winner, self.rom, self.record = table, winner, rom, record
        self.evaluator, self.options, self.model = table.evaluator, table.options, rom.model
        self.prepared, self.trained = self.evaluator.prepare(winner), table.trained[winner]
        self.error = record.error / share_unit(record)
        self.floor = record.projection_error / share_unit(record)
        self.allowed = float(np.hypot(self.floor, self.prepared.noise))
        self.base = winner.but(stage="probe", method="standard", guess="decay", damping=0.0)

    def list_advice(self) -> list[Advice]:
        whole = self._doubt_the_error() or self._doubt_unseen_data()
        advice = [*self._doubt_the_runs(), *filter(None, [whole]), *self._doubt_the_parts()]
        advice += compare_with_start(self.options, self.record, self.evaluator.runs)
        return [*advice, *self._doubt_the_search(), *self._doubt_the_rank()]

    def _advise(self, code: str, remedies: Iterable[Any] = (), **facts: Any) -> Advice:
        """Word a doubt, with the first remedy whose candidate does clearly better."""
        facts |= {"error": self.error, "is_off": _say_how_far(self.error), "floor": self.floor}
        facts |= {"allowed": self.allowed, "unit": unit(self.record)}
        is_unseen = code not in ("poor-fit", "above-floor", "misread-inputs")
        # A start may know what no search does, and stretches leave whole runs unscored.
        is_comparable = not self.winner.warm and self.winner.segments == 1
        for neighbour, remedy, values in remedies if is_comparable else ():
            if self.table.is_clearly_better(neighbour, self.winner, is_unseen):
                return Advice.of(code, remedy, **facts, **values)
        is_guessed = code in ("poor-fit", "above-floor", "poor-quantity")
        return Advice.of(code, **facts | (self._guess_the_cause() if is_guessed else {}))

    def _doubt_the_runs(self) -> Iterator[Advice]:
        runs, held, form = self.evaluator.runs, self.winner.held, self.prepared.compiled_form
        guessed = [i for i, run in enumerate(runs) if run.held is None and run.holds_inputs.any()]
        if held is not None:
            is_before = BEFORE in np.array(held, object)
            act = "act over the step before their times" if is_before else "hold until the next"
            yield Advice.of("input-timing", act=act, held=held)
        elif guessed and not self.options.given.discrete:
            yield Advice.of("held-inputs", runs=guessed, held=True)
        has_constant = any(
            one.degree == 0 and not factors([one], Inputs) for one in self.model.form
        )
        if (self.winner.parts or has_constant) and inputs_hide_constant(runs):
            outcome = "other inputs will be predicted wrongly"
            if self.winner.parts and self.prepared.view.starts_at_zero:
                outcome = "the runs' common start was taken to be at rest under zero inputs"
            yield Advice.of("constant-inputs", outcome=outcome)
        terms, thetas, _ = form.empty.columns
        idle = form.problem.idle_columns & prescribed(form.empty).free.any(0)
        if (start := self.trained.start) is not None:
            idle &= (np.bincount(thetas, start.resize(form.rank).matrix.any(0)) == 0)[thetas]
        for j in np.unique(terms[idle]):
            # Empty intervals are left to `predict`, which knows whether a run enters one.
            if not factors([form.empty.terms[j]], Intervals):
                numbers = np.unique(thetas[idle & (terms == j)] - thetas[terms == j][0]).tolist()
                yield Advice.of("idle-term", numbers=numbers, term=j)

    def _doubt_the_error(self) -> Advice | None:
        error, count = self.error, self.winner.segments
        if count > 1 and self.trained.error < t.FOLLOWS:
            code = "stretches-only"
            if count != self.options.given.segments and self.table.is_excused(self.winner):
                code = "unstable-plant" if self.rom.domain.inputs and error > t.LOST else "chaos"
            return self._advise(code, stretches=count) if error > t.POOR else None
        if error > t.POOR:
            return self._advise("poor-fit", self._list_remedies())
        if error > max(t.FAR * self.allowed, t.SMALL) / (5 if self._list_lower_terms() else 1):
            advice = self._advise("above-floor", self._list_remedies())
            # Where no basis limits it, as for sensors, an error above zero is no news.
            is_news = self.floor > t.EXACT["float64"] or error > t.FOLLOWS
            return advice if advice.tried or is_news else None
        # Inputs that are misread leave kinks, which pass for noise.
        if error > max(t.FAR / 2 * self.floor, t.VISIBLE):
            advice = self._advise("misread-inputs", self._retime())
            return advice if advice.tried else None
        return None

    def _doubt_unseen_data(self) -> Advice | None:
        if self.winner.segments > 1 or self.record.method == "start":
            return None
        validation, stability = self.table.validated[self.winner], self.table.stability[self.winner]
        tails = [refit.relative for refit in validation.refits if refit.group == TAILS]
        forecast = max(tails, default=0) / share_unit(self.record)
        is_needed = len(validation.refits) == 1 or self.floor > t.TRAVELS
        linear_error = self.trained.error  # The refits have no curved decoder either.
        doubts = {
            "needs-velocity": validation.plain_error > t.POOR,
            "poor-forecast": is_needed and forecast > max(t.POOR, t.CLEARLY * linear_error),
            "diverges-unseen": validation.diverged,
            "drifts": stability.drift > t.POOR,
            "blows-up": stability.blows_up,
        }
        facts = {"plain_error": validation.plain_error, "forecast": _say_how_far(forecast)}
        code = next((code for code, holds in doubts.items() if holds), None)
        return self._advise(code, self._add_structure(), **facts) if code else None

    def _doubt_the_parts(self) -> Iterator[Advice]:
        record, count = self.record, len(self.record.accuracy) - len(self.record.outputs)
        states, outputs = record.accuracy[:count], record.accuracy[count:]
        poor = [one for one in states if one.error > t.POOR and self.error <= t.POOR]
        which = listing((f"{one.name} by {percent(one.error)}" for one in poor), 8)
        if self.winner.scale == "level":
            yield Advice.of("constant-quantity", scale="deviation")
        elif neglected := find_neglected(self.rom, self.evaluator.runs, states):
            yield Advice.of("small-quantity", which=neglected, scale=True)
        elif poor and self.winner.segments == 1:
            yield self._advise("poor-quantity", which=which)
        # An output is blamed for its error on unseen data only if the states hold there.
        states_hold = (record.unseen_error or 0) / share_unit(record) < t.FOLLOWS
        errors = [np.fmax(one.error, one.unseen_error * states_hold) for one in record.outputs]
        pairs = zip(outputs, errors, strict=True)
        names = [f"{one.name} by {percent(error)}" for one, error in pairs if error > t.POOR]
        if names and self.error <= t.POOR:
            first = "leave <readout> to its default, or " if self.options.readout else ""
            yield Advice.of("poor-output", which=listing(names, 8), first=first)

    def _doubt_the_search(self) -> Iterator[Advice]:
        record, level = self.record, self.record.levels[-1]
        if self.table.is_cut_short:
            yield Advice.of(
                "time-limit", seconds=self.options.caps.seconds, trials=len(record.trials)
            )
        has_room = self.error > t.ROOM * self.allowed  # Otherwise idle modes only hold noise.
        if (idle := record.idle_modes) and has_room:
            yield Advice.of("idle-modes", idle=idle, modes=level.modes, method="standard")
        lasts = [levels[-1] for levels in record.searches.values()]
        barred = np.concatenate([one.scores[one.status == Status.LEFT_LATER] for one in lasts])
        better = barred.min(initial=np.inf) / self.prepared.unit
        if t.FAR * better < self.trained.error > t.VISIBLE:
            yield self._advise("rejected-later", better=better, horizon=0)

    def _doubt_the_rank(self) -> Iterator[Advice]:
        """Compare the winner with a few levels of the nested search, which are fitted already."""
        table, nested = self.table, self.record.searches.get("nested", ())
        if self.options.chooses or self.winner.warm:
            return
        score = table.score(self.winner) / table.surcharge(self.winner)
        bar = score / t.ROOM * (score > t.EXACT["float64"])
        hopeful = [i for i, one in enumerate(nested[:-1]) if one.score / self.prepared.unit < bar]
        picked = {*hopeful[:: len(hopeful) // t.FOLDS + 1], *hopeful[-1:]}
        scores = [(table.score_levels(self.winner, nested[: i + 1]), i) for i in picked]
        lowest, i = min(scores, default=(np.inf, 0))
        if lowest < bar:
            facts = {"modes": self.winner.rank, "factor": score / lowest, "rank": nested[i].modes}
            yield Advice.of("high-rank", "lower rank", **facts)

    def _list_remedies(self) -> Remedies:
        """Yield the changes that may mend a large training error, the cheapest first."""
        base, options, view = self.base, self.options, self.prepared.view
        if self.floor > self.error / t.CLEARLY and not options.is_tied_to_basis:
            enough = (view.floors > self.error / t.CLEARLY**2).sum()
            if (rank := int(min(enough, view.reduction.basis.rank))) > base.rank:
                yield base.but(rank=rank), "higher rank", {"rank": rank}
        if not (base.discrete or "derivative" in options.open):
            scheme = next(iter(view.list_schemes(base.rank, base.memory.order)))
            yield base.but(derivative=scheme), "derivative", {}
        yield from self._retime()
        if not base.weights.plain:
            yield base.but(weights=Weights()), "weights", {}
            return
        yield from () if base.parts else self._change_the_form()
        if self.error > t.POOR and all(one.segments == 1 for one in self.table.trained):
            for count in self.evaluator.list_stretches():
                yield base.but(segments=count), "stretches", {"segments": count}

    def _change_the_form(self) -> Remedies:
        """Yield other forms. Each costs a program, so the regression must speak for it first."""
        base, evaluator, terms = self.base, self.evaluator, self.model.form
        if any(term.structure or term.energy_preserving for term in terms):
            free = {"structure": None, "energy_preserving": False}
            yield self._with_traits(dict.fromkeys(terms, free)), "no structure", {}
        if lower := self._list_lower_terms():
            degrees = listing(sorted({term.degree for term in lower}))
            yield base.but(form=(*base.form, *lower)), "lower degrees", {"degrees": degrees}
        before = evaluator.measure_unexplained(base)
        most = sum(map(len, evaluator.runs)) / t.OVERDETERMINED
        present = {(term.degree, bool(factors([term], Inputs))) for term in terms}
        possible = "cABHG" if self.rom.domain.inputs else "cAHG"
        missing = "".join(a for a in possible if (LETTERS[a].degree, a == "B") not in present)
        for letters in (missing[: count + 1] for count in range(len(missing))):
            richer = base.but(form=(*base.form, *(LETTERS[letter] for letter in letters)))
            if evaluator.count_columns(richer) > min(most, t.COLUMNS) or before < t.SMALL / 2:
                break
            if t.CLEARLY**2 * (after := evaluator.measure_unexplained(richer)) < before:
                yield richer, "letters", {"before": before, "after": after, "letters": letters}
        second = base.but(memory=base.memory._replace(order=2))
        if before > t.POOR and self._is_plain_ode and evaluator.count_columns(second) < most:
            yield second, "order", {"order": 2}
        if before < t.POOR and self.trained.light_weights_fail:
            yield from self._add_structure()

    def _retime(self) -> Remedies:
        """Yield other readings of the inputs' samples than those that the runs or the fit gave."""
        base, holds = self.base, self.table.stepped_inputs
        if not factors(self.model.terms, Inputs) or self.model.feedthrough:
            return
        if base.discrete:
            memory = base.memory._replace(feedthrough=True)
            yield base.but(memory=memory), "feedthrough", {"feedthrough": True}
            return
        flipped = holds ^ np.eye(holds.size, dtype=bool) if 1 < holds.size <= 4 else []
        timings: list[Any] = [(*row.tolist(),) for row in flipped if row.any() != row.all()]
        timings += [held for held in (True, False) if (holds != held).any()]
        for held in (*timings, BEFORE):
            if base.but(held=held, stage="final") not in self.table.trained:
                yield base.but(held=held), "timing", {"held": held}
        for lag, when in ((1, "later"), (-1, "earlier")):
            yield base.but(lag=lag, held=None), "lag", {"when": when}

    @property
    def _is_plain_ode(self) -> bool:
        is_first_order = self.model.step is None and self.model.stack == 1 and not self.model.known
        return is_first_order and all(term.is_plain for term in self.model.terms)

    def _add_structure(self) -> Remedies:
        """Yield the model that cannot gain energy."""
        traits = {1: {"structure": "dissipative"}, 2: {"energy_preserving": True}}
        free = [term for term in self.model.terms if not factors([term], Inputs)]
        bound: dict[Term, Any] = {
            term: traits[term.degree] for term in free if term.degree in traits
        }
        is_whole = all(term.degree <= 2 for term in free)  # A cubic term could still gain energy.
        if bound and is_whole and self._is_plain_ode and self.base.weights.plain:
            neighbour = self._with_traits(bound)
            settings = {name: value for own in bound.values() for name, value in own.items()}
            places = {"structure": "linear", "energy_preserving": "quadratic"}
            changes = " and ".join(f"<{name}> on the {places[name]} terms" for name in settings)
            if not is_costly(dataclasses.replace(self.model, terms=neighbour.form)):
                yield neighbour, "structure", {"changes": changes, **settings}

    def _with_traits(self, traits: dict[Term, Any]) -> Candidate:
        terms = self.winner.list_terms(self.evaluator.params.shape[1])
        return self.base.but(
            form=(*(dataclasses.replace(one, **traits.get(one, {})) for one in terms),)
        )

    def _list_lower_terms(self) -> list[Term]:
        """List the terms into which centring moves a part of another, and which the form lacks."""
        terms = (
            self.model.form
            if np.asarray(self.rom.basis.center).any() and not self.winner.parts
            else ()
        )
        lower = dict.fromkeys((degree, term.by) for term in terms for degree in range(term.degree))
        return [
            Term(*one) for one in lower if one not in {(term.degree, term.by) for term in terms}
        ]

    def _guess_the_cause(self) -> dict[str, Any]:
        """Name the likely cause where no neighbour helped, with what the fit could not try."""
        runs = self.prepared.training.runs
        unexplained = self.evaluator.measure_unexplained(self.base)
        cause, untried = "drift", [] if self.winner.parts else ["leaving <form> to its default"]
        if self.floor > self.error / t.CLEARLY:
            cause, untried = "basis", ["a basis of more modes"]
        elif self.prepared.is_coarse and self.model.step is None and self.model.stack == 1:
            cause, untried = "coarse", ["finer sampling"]
        elif unexplained > t.FOLLOWS / 2:
            cause = "form"
            if self.model.rate is None and all(keeps_step(run, runs[0]) for run in runs):
                untried.append("more <delays>" if self.model.delays else "<delays> with <discrete>")
        untried.append("more runs" if self.options.refine else "<refine>")
        words = {"cause": CAUSES[cause].format(unexplained), "untried": ", or ".join(untried)}
        return words | {"discrete": True, "refine": True}


def _say_how_far(error: float) -> str:
    return f"is off by {percent(error)}" if np.isfinite(error) else "diverges"
