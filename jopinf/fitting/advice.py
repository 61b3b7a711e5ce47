"""The warnings of a fit: the problems that remain in the fitted model, and their remedies.

`fit` calls `Advisor.list_advice` once the ROM is assembled. Each check is a condition on the
result. For some findings, the advisor then tries neighbours of the winner that change a setting
which the user fixed, and names the first one that does clearly better. The texts of findings and
remedies are in `jopinf.messages`.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jopinf.data.packing import has_same_step
from jopinf.data.run_analysis import TAILS, inputs_hide_constant
from jopinf.data.trajectory import BEFORE
from jopinf.errors import format_list
from jopinf.fitting.candidates import Candidate
from jopinf.fitting.selection import CandidateTable
from jopinf.fitting.warm import compare_with_start
from jopinf.kernels.constraints import find_prescribed, is_costly
from jopinf.kernels.scoring import Status
from jopinf.kernels.weights import Weights
from jopinf.messages import CAUSES
from jopinf.model.coefficients import Intervals
from jopinf.model.terms import LETTERS, Term, depends_on, find_coefficients
from jopinf.rom.assessment import describe_neglected_entries
from jopinf.rom.record import Record
from jopinf.rom.rom import ROM
from jopinf.rom.summary import describe_error_unit, get_error_unit
from jopinf.thresholds import (
    CLEAR_GAIN,
    EXACT,
    FAR_FACTOR,
    FOLDS,
    GOOD_ERROR,
    LOST_ERROR,
    MAX_COLUMNS,
    OVERDETERMINED_ROWS,
    POOR_ERROR,
    ROOM_FACTOR,
    SMALL_ERROR,
    TRAVELLING_ERROR,
    VISIBLE_ERROR,
)
from jopinf.wording import Advice, format_percent

# A remedy is a neighbour to try, its key in `REMEDIES`, and the values that its text mentions.
Remedies = Iterator[tuple[Candidate, str, dict[str, Any]]]


class Advisor:
    """The finder of one fit's warnings. Its errors are shares of the data's variation.

    Attributes:
        error: The training error of the finished ROM.
        projection_error: The part of that error which the linear basis causes.
        attainable_error: The root sum of squares of the projection error and the noise.
        base: The winner as a probe with a plain standard search. Remedies are changes to it.
    """

    def __init__(self, table: CandidateTable, winner: Candidate, rom: ROM, record: Record) -> None:
        self.table, self.winner, self.rom, self.record = table, winner, rom, record
        self.evaluator, self.options, self.model = table.evaluator, table.options, rom.model
        self.prepared, self.trained = self.evaluator.prepare(winner), table.trained[winner]
        self.error = record.error / get_error_unit(record)
        self.projection_error = record.projection_error / get_error_unit(record)
        self.attainable_error = float(np.hypot(self.projection_error, self.prepared.noise))
        self.base = winner.but(stage="probe", method="standard", guess="decay", damping=0.0)

    def list_advice(self) -> list[Advice]:
        """Run all checks and return their advice.

        The behaviour on unseen data is checked only if the training error gives no warning.
        """
        main_advice = self._check_training_error() or self._check_unseen_data()
        advice = [*self._check_runs(), *filter(None, [main_advice]), *self._check_quantities()]
        advice += compare_with_start(self.options, self.record, self.evaluator.runs)
        return [*advice, *self._check_search(), *self._check_rank()]

    def _advise(self, code: str, remedies: Iterable[Any] = (), **facts: Any) -> Advice:
        """Return the advice for a warning code, with the first remedy that does clearly better.

        If no remedy does, the advice has the code's default remedy. `facts` are further values for
        the texts.
        """
        facts |= {
            "error": self.error,
            "is_off": _describe_error(self.error),
            "floor": self.projection_error,
            "allowed": self.attainable_error,
            "unit": describe_error_unit(self.record),
        }
        on_unseen = code not in ("poor-fit", "above-floor", "misread-inputs")
        # Remedies cannot be compared with a warm start, which may have learned from other runs, nor
        # with a winner that was scored on stretches only.
        is_comparable = not self.winner.warm and self.winner.segments == 1
        for neighbour, remedy, values in remedies if is_comparable else ():
            if self.table.is_clearly_better(neighbour, self.winner, on_unseen):
                return Advice.of(code, remedy, **facts, **values)
        needs_cause = code in ("poor-fit", "above-floor", "poor-quantity")
        if needs_cause:
            facts |= self._guess_cause()
        return Advice.of(code, **facts)

    def _check_runs(self) -> Iterator[Advice]:
        """Yield advice on how the inputs were read, and on terms that the runs cannot determine."""
        runs, held, form = self.evaluator.runs, self.winner.held, self.prepared.compiled_form
        guessed_runs = [
            i for i, run in enumerate(runs) if run.held is None and run.holds_inputs.any()
        ]
        if held is not None:
            is_before = BEFORE in np.array(held, object)
            act = "acts over the step before its time" if is_before else "holds until the next"
            yield Advice.of("input-timing", act=act, held=held)
        elif guessed_runs and not self.options.requested.discrete:
            yield Advice.of("held-inputs", runs=guessed_runs, held=True)
        has_constant = any(
            term.degree == 0 and not depends_on([term], "inputs") for term in self.model.form
        )
        if (self.winner.parts or has_constant) and inputs_hide_constant(runs):
            outcome = "other inputs will be predicted wrongly"
            if self.winner.parts and self.prepared.view.starts_at_zero:
                outcome = "the runs' common start was taken to be at rest under zero inputs"
            yield Advice.of("constant-inputs", outcome=outcome)
        terms, thetas, _ = form.empty.columns
        is_idle = form.problem.idle_columns & find_prescribed(form.empty).free.any(0)
        # A coefficient without data is no problem if the warm start supplies its operator.
        if (start := self.trained.start) is not None:
            is_idle &= (np.bincount(thetas, start.resize(form.rank).matrix.any(0)) == 0)[thetas]
        for j in np.unique(terms[is_idle]):
            # Empty intervals are left to `predict`, which can tell whether a run enters one.
            if not find_coefficients([form.empty.terms[j]], Intervals):
                numbers = np.unique(thetas[is_idle & (terms == j)] - thetas[terms == j][0]).tolist()
                yield Advice.of("idle-term", numbers=numbers, term=j)

    def _check_training_error(self) -> Advice | None:
        """Return advice if the training error is poor, or far above the attainable error."""
        error, segments = self.error, self.winner.segments
        if segments > 1 and self.trained.error < GOOD_ERROR:
            code = "stretches-only"
            are_stretches_chosen = segments != self.options.requested.segments
            if are_stretches_chosen and self.table.has_reason_to_fail(self.winner):
                is_plant = self.rom.domain.inputs and error > LOST_ERROR
                code = "unstable-plant" if is_plant else "chaos"
            return self._advise(code, stretches=segments) if error > POOR_ERROR else None
        if error > POOR_ERROR:
            return self._advise("poor-fit", self._list_remedies())
        # A smaller error is suspicious if centring calls for terms that the form lacks.
        strictness = 5 if self._list_lower_terms() else 1
        if error > max(FAR_FACTOR * self.attainable_error, SMALL_ERROR) / strictness:
            advice = self._advise("above-floor", self._list_remedies())
            # If the basis misses nothing, as with a few sensors, any error is far above the
            # attainable one. A small error is then reported only with a remedy that works.
            is_notable = self.projection_error > EXACT["float64"] or error > GOOD_ERROR
            return advice if advice.tried or is_notable else None
        # Inputs with the wrong timing leave kinks in the states, which inflate the estimate of the
        # noise. This check therefore compares with the projection error alone.
        if error > max(FAR_FACTOR / 2 * self.projection_error, VISIBLE_ERROR):
            advice = self._advise("misread-inputs", self._list_timings())
            return advice if advice.tried else None
        return None

    def _check_unseen_data(self) -> Advice | None:
        """Return advice on the first problem that cross-validation or the stability tests found."""
        if self.winner.segments > 1 or self.record.method == "start":
            return None
        validation, stability = self.table.validated[self.winner], self.table.stability[self.winner]
        tail_errors = [refit.relative for refit in validation.refits if refit.group == TAILS]
        forecast = max(tail_errors, default=0) / get_error_unit(self.record)
        # A poor forecast is reported only if it was the only fold, or if patterns may be travelling
        # out of the basis.
        forecast_matters = len(validation.refits) == 1 or self.projection_error > TRAVELLING_ERROR
        # The refits have no curved decoder, so they are compared with the error without one.
        linear_error = self.trained.error
        problems = {
            "needs-velocity": validation.unaided_error > POOR_ERROR,
            "poor-forecast": forecast_matters
            and forecast > max(POOR_ERROR, CLEAR_GAIN * linear_error),
            "diverges-unseen": validation.diverged,
            "drifts": stability.drift > POOR_ERROR,
            "blows-up": stability.blows_up,
        }
        facts = {"plain_error": validation.unaided_error, "forecast": _describe_error(forecast)}
        code = next((code for code, is_present in problems.items() if is_present), None)
        return self._advise(code, self._list_stable_structures(), **facts) if code else None

    def _check_quantities(self) -> Iterator[Advice]:
        """Yield advice on single variables and outputs that were neglected or fit badly."""
        record, state_count = self.record, len(self.record.accuracy) - len(self.record.outputs)
        states, outputs = record.accuracy[:state_count], record.accuracy[state_count:]
        poor = [
            quantity
            for quantity in states
            if quantity.error > POOR_ERROR and self.error <= POOR_ERROR
        ]
        description = format_list(
            (f"{quantity.name} by {format_percent(quantity.error)}" for quantity in poor), 8
        )
        if self.winner.scale == "level":
            yield Advice.of("constant-quantity", scale="deviation")
        elif neglected := describe_neglected_entries(self.rom, self.evaluator.runs, states):
            yield Advice.of("small-quantity", which=neglected, scale=True)
        elif poor and self.winner.segments == 1:
            yield self._advise("poor-quantity", which=description)
        # An output's error on unseen data counts only if the states are accurate there.
        are_states_accurate = (record.unseen_error or 0) / get_error_unit(record) < GOOD_ERROR
        errors = [
            np.fmax(output.error, output.unseen_error if are_states_accurate else 0.0)
            for output in record.outputs
        ]
        pairs = zip(outputs, errors, strict=True)
        names = [
            f"{quantity.name} by {format_percent(error)}"
            for quantity, error in pairs
            if error > POOR_ERROR
        ]
        if names and self.error <= POOR_ERROR:
            first_remedy = "leave <readout> to its default, or " if self.options.readout else ""
            yield Advice.of("poor-output", which=format_list(names, 8), first=first_remedy)

    def _check_search(self) -> Iterator[Advice]:
        """Yield advice if the search was cut short, left modes idle, or rejected a better fit."""
        record, level = self.record, self.record.levels[-1]
        if self.table.is_cut_short:
            yield Advice.of(
                "time-limit", seconds=self.options.caps.seconds, trials=len(record.trials)
            )
        # If the error is close to the attainable one, the modes that were not learned hold only
        # noise.
        has_room = self.error > ROOM_FACTOR * self.attainable_error
        if (idle := record.idle_modes) and has_room:
            yield Advice.of("idle-modes", idle=idle, modes=level.modes, method="standard")
        last_levels = [levels[-1] for levels in record.searches.values()]
        rejected_scores = np.concatenate(
            [
                last_level.scores[last_level.status == Status.LEFT_LATER]
                for last_level in last_levels
            ]
        )
        rejected_error = rejected_scores.min(initial=np.inf) / self.prepared.unit
        if FAR_FACTOR * rejected_error < self.trained.error and self.trained.error > VISIBLE_ERROR:
            yield self._advise("rejected-later", better=rejected_error, horizon=0)

    def _check_rank(self) -> Iterator[Advice]:
        """Yield advice if a lower rank than the user's does much better.

        The levels of the nested search are fitted already, so a few of those with a small training
        error are cross-validated and compared with the winner.
        """
        table, nested = self.table, self.record.searches.get("nested", ())
        if self.options.is_choosing or self.winner.warm:
            return
        score = table.score(self.winner) / table.compute_surcharge(self.winner)
        score_to_beat = score / ROOM_FACTOR if score > EXACT["float64"] else 0.0
        promising = [
            i
            for i, level in enumerate(nested[:-1])
            if level.score / self.prepared.unit < score_to_beat
        ]
        picked = {*promising[:: len(promising) // FOLDS + 1], *promising[-1:]}
        scores = [(table.score_levels(self.winner, nested[: i + 1]), i) for i in picked]
        lowest, i = min(scores, default=(np.inf, 0))
        if lowest < score_to_beat:
            facts = {"modes": self.winner.rank, "factor": score / lowest, "rank": nested[i].modes}
            yield Advice.of("high-rank", "lower rank", **facts)

    def _list_remedies(self) -> Remedies:
        """Yield the changes that may reduce a large training error, the cheapest first."""
        base, options, view = self.base, self.options, self.prepared.view
        if self.projection_error > self.error / CLEAR_GAIN and not options.is_tied_to_basis:
            sufficient_rank = (view.projection_errors > self.error / CLEAR_GAIN**2).sum()
            if (rank := int(min(sufficient_rank, view.reduction.basis.rank))) > base.rank:
                yield base.but(rank=rank), "higher rank", {"rank": rank}
        if not (base.discrete or "derivative" in options.open_fields):
            scheme = next(iter(view.list_schemes(base.rank, base.memory.order)))
            yield base.but(derivative=scheme), "derivative", {}
        yield from self._list_timings()
        if not base.weights.plain:
            yield base.but(weights=Weights()), "weights", {}
            return
        if not base.parts:
            yield from self._list_form_changes()
        if self.error > POOR_ERROR and all(
            candidate.segments == 1 for candidate in self.table.trained
        ):
            for count in self.evaluator.list_stretches():
                yield base.but(segments=count), "stretches", {"segments": count}

    def _list_form_changes(self) -> Remedies:
        """Yield changes to the form that the user gave.

        They are, in order: no structure, the lower terms that centring calls for, further letters,
        a second order, and a structure that bounds the energy. Each needs a new program, so the
        last three are yielded only if the residual of the regression supports them.
        """
        base, evaluator, terms = self.base, self.evaluator, self.model.form
        if any(term.structure or term.energy_preserving for term in terms):
            no_structure = {"structure": None, "energy_preserving": False}
            yield self._with_traits(dict.fromkeys(terms, no_structure)), "no structure", {}
        if lower_terms := self._list_lower_terms():
            degrees = format_list(sorted({term.degree for term in lower_terms}))
            yield base.but(form=(*base.form, *lower_terms)), "lower degrees", {"degrees": degrees}
        before = evaluator.measure_unexplained(base)
        max_columns = sum(map(len, evaluator.runs)) / OVERDETERMINED_ROWS
        present = {(term.degree, depends_on([term], "inputs")) for term in terms}
        possible = "cABHG" if self.rom.domain.inputs else "cAHG"
        missing = "".join(
            letter for letter in possible if (LETTERS[letter].degree, letter == "B") not in present
        )
        for letters in (missing[: count + 1] for count in range(len(missing))):
            richer = base.but(form=(*base.form, *(LETTERS[letter] for letter in letters)))
            if (
                evaluator.count_columns(richer) > min(max_columns, MAX_COLUMNS)
                or before < SMALL_ERROR / 2
            ):
                break
            if CLEAR_GAIN**2 * (after := evaluator.measure_unexplained(richer)) < before:
                yield richer, "letters", {"before": before, "after": after, "letters": letters}
        second_order = base.but(memory=base.memory._replace(order=2))
        if (
            before > POOR_ERROR
            and self._is_plain_ode
            and evaluator.count_columns(second_order) < max_columns
        ):
            yield second_order, "order", {"order": 2}
        if before < POOR_ERROR and self.trained.light_weights_fail:
            yield from self._list_stable_structures()

    def _list_timings(self) -> Remedies:
        """Yield other timings of the inputs than the one that the winner uses.

        A discrete-time model gets feedthrough. An ODE gets other values of `held`, and then its
        inputs shifted by one sample in either direction.
        """
        base, is_stepped = self.base, self.table.stepped_inputs
        if not depends_on(self.model.terms, "inputs") or self.model.feedthrough:
            return
        if base.discrete:
            memory = base.memory._replace(feedthrough=True)
            yield base.but(memory=memory), "feedthrough", {"feedthrough": True}
            return
        flipped = (
            is_stepped ^ np.eye(is_stepped.size, dtype=bool) if 1 < is_stepped.size <= 4 else []
        )
        timings: list[Any] = [(*row.tolist(),) for row in flipped if row.any() != row.all()]
        timings += [held for held in (True, False) if (is_stepped != held).any()]
        for held in (*timings, BEFORE):
            if base.but(held=held, stage="final") not in self.table.trained:
                yield base.but(held=held), "timing", {"held": held}
        for lag, when in ((1, "later"), (-1, "earlier")):
            yield base.but(lag=lag, held=None), "lag", {"when": when}

    @property
    def _is_plain_ode(self) -> bool:
        """True if the model is a first-order ODE without known parts, masks or structure."""
        is_first_order = self.model.step is None and self.model.stack == 1 and not self.model.known
        return is_first_order and all(term.is_plain for term in self.model.terms)

    def _list_stable_structures(self) -> Remedies:
        """Yield the form with dissipative linear terms and energy-preserving quadratic terms.

        These terms cannot add energy, which helps against a blow-up. Terms with inputs stay free.
        """
        traits = {1: {"structure": "dissipative"}, 2: {"energy_preserving": True}}
        unforced_terms = [term for term in self.model.terms if not depends_on([term], "inputs")]
        constrained: dict[Term, Any] = {
            term: traits[term.degree] for term in unforced_terms if term.degree in traits
        }
        # A cubic term could still add energy, so the remedy would not help a form that has one.
        is_at_most_quadratic = all(term.degree <= 2 for term in unforced_terms)
        if constrained and is_at_most_quadratic and self._is_plain_ode and self.base.weights.plain:
            neighbour = self._with_traits(constrained)
            settings = {
                name: value for fields in constrained.values() for name, value in fields.items()
            }
            places = {"structure": "linear", "energy_preserving": "quadratic"}
            changes = " and ".join(f"<{name}> on the {places[name]} terms" for name in settings)
            if not is_costly(dataclasses.replace(self.model, terms=neighbour.form)):
                yield neighbour, "structure", {"changes": changes, **settings}

    def _with_traits(self, traits: dict[Term, Any]) -> Candidate:
        """Return the base candidate with changed terms. `traits` maps a term to its new fields."""
        terms = self.winner.list_terms(self.evaluator.params.shape[1])
        return self.base.but(
            form=(*(dataclasses.replace(term, **traits.get(term, {})) for term in terms),)
        )

    def _list_lower_terms(self) -> list[Term]:
        """List the terms of lower degree that centring calls for, but the user's form lacks.

        Substituting x = centre + deviation in a term of degree d gives terms of every lower degree,
        with the same coefficient θ.
        """
        if self.winner.parts or not np.asarray(self.rom.basis.center).any():
            return []
        terms = self.model.form
        present = {(term.degree, term.by) for term in terms}
        lower = dict.fromkeys((degree, term.by) for term in terms for degree in range(term.degree))
        return [Term(degree, by) for degree, by in lower if (degree, by) not in present]

    def _guess_cause(self) -> dict[str, Any]:
        """Return the values for the default remedy of a large error, if no neighbour has helped.

        They name the likely cause, and the changes that the fit could not try itself.
        """
        runs = self.prepared.training.runs
        unexplained = self.evaluator.measure_unexplained(self.base)
        cause, untried = "drift", [] if self.winner.parts else ["leaving <form> to its default"]
        if self.projection_error > self.error / CLEAR_GAIN:
            cause, untried = "basis", ["a basis of more modes"]
        elif self.prepared.is_coarse and self.model.step is None and self.model.stack == 1:
            cause, untried = "coarse", ["finer sampling"]
        elif unexplained > GOOD_ERROR / 2:
            cause = "form"
            if self.model.rate is None and all(has_same_step(run, runs[0]) for run in runs):
                untried.append("more <delays>" if self.model.delays else "<delays> with <discrete>")
        untried.append("more runs" if self.options.refine else "<refine>")
        words = {"cause": CAUSES[cause].format(unexplained), "untried": ", or ".join(untried)}
        return words | {"discrete": True, "refine": True}


def _describe_error(error: float) -> str:
    """Return the words for the size of an error, to follow "the model"."""
    return f"is off by {format_percent(error)}" if np.isfinite(error) else "diverges"
