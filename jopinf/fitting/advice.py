"""What a user should know of a fitted model, and what to do about it."""

import dataclasses

import numpy as np

from jopinf.compute import Workers, one_blas_thread
from jopinf.data.packing import keeps_step
from jopinf.data.trajectory import Trajectory
from jopinf.errors import listing
from jopinf.fitting import diagnosis
from jopinf.fitting.methods import Kept
from jopinf.fitting.remedies import Remedies
from jopinf.fitting.scales import neglected
from jopinf.fitting.training import Training
from jopinf.kernels.scoring import Status
from jopinf.rom.record import Record
from jopinf.rom.rom import ROM
from jopinf.rom.summary import POOR, percent, share, share_unit, unit

FAIR = 0.1  # up to this share of the variation, measured data needs a known cause to be warned of


def doubts(rom: ROM, record: Record, run: Trajectory, kept: Kept, training: Training) -> list[str]:
    """The warnings that the final errors call for."""
    with one_blas_thread(), Workers(kept.driver.options.compute) as workers:
        advisor = _Advisor(rom, record, kept, training, workers)
        whole = advisor.of_the_error() or advisor.of_unseen_data()
    parts = neglected(rom, run) or ([] if advisor.is_poor else advisor.of_quantities())
    return [*whole, *parts, *advisor.of_outputs(), *advisor.of_the_search()]


@dataclasses.dataclass
class _Advisor:
    """Errors here are shares of the data's norm, as in the record."""

    rom: ROM
    record: Record
    kept: Kept
    training: Training
    workers: Workers

    def __post_init__(self) -> None:
        record, driver = self.record, self.kept.driver
        self.options, self.level = driver.options, record.levels[-1]
        self.allowed = diagnosis.attainable(driver, self.training, self.level.rank) / record.norm
        self.variation = share_unit(record)
        self.is_poor = record.error > POOR * self.variation
        self.remedies = Remedies(
            self.training, self.options, record.derivative, self.level, self.workers
        )
        # A start may know what no new search does, and given weights may not suit another one.
        self.can_try = self.options.weights.plain and not driver.warm and driver.segments == 1

    def of_the_error(self) -> list[str]:
        record, driver = self.record, self.kept.driver
        error = f"{share(record, record.error)} of {unit(record)}"
        if driver.segments > 1 and diagnosis.misfit(driver, self.level) < POOR / 3:
            outcome = f"is off by {error}" if np.isfinite(record.error) else "diverges"
            is_news = self.is_poor and self.options.search.selection.segments is not None
            return [
                f"the model follows stretches of the runs, but over whole runs it {outcome}; trust "
                "short forecasts only."
            ] * is_news
        if self.is_poor:
            outcome = f"its error is {error}" if np.isfinite(record.error) else "it diverges"
            reason = self._known_cause() or self._likely_cause()
            return [
                f"the model fits its own training data badly: {outcome}, where the basis allows "
                f"{share(record, record.projection_error)}; {reason}."
            ]
        bar = max(diagnosis.FAR * self.allowed, diagnosis.SMALL * self.variation)
        if record.error <= bar / (5 if self.training.lacking else 1):
            # Inputs that are read wrongly leave kinks, which pass for noise.
            has_room = record.error > max(5 * record.projection_error, 0.01 * self.variation)
            found = self.can_try and has_room and self.remedies.timing(self.rom.layout.inputs)
            return [f"the training error is {error}; {found}."] if found else []
        # Where no basis limits it, as for sensors, an error above zero is no news.
        is_fair = (
            record.projection_error < 1e-6 * self.variation and record.error < FAIR * self.variation
        )
        if not (cause := self._known_cause() or (None if is_fair else self._likely_cause())):
            return []
        return [
            f"the training error, {error}, is far above the {share(record, self.allowed)} that the "
            f"basis and the noise allow; {cause}."
        ]

    def of_unseen_data(self) -> list[str]:
        record, unseen = self.record, self.kept.unseen
        fits = (
            f"the model fits its training data to {share(record, record.error)} of {unit(record)}"
        )
        if unseen.forecast and unseen.forecast > max(
            POOR * self.variation, 2 * self.level.score / record.norm
        ):
            outcome = f"is off by {share(record, unseen.forecast)}"
            problem = (
                f"refitted without the last fifth of each run it "
                f"{outcome if np.isfinite(unseen.forecast) else 'diverges'} there"
            )
            otherwise = "trust no forecast, or train on longer runs"
        elif unseen.diverged:
            problem = "refitted without a run it diverges on that run"
            otherwise = "test it before you rely on it, or add runs"
        elif record.chosen and not record.chosen.bounded:
            problem = "it may blow up between the runs' starts and params, or under constant inputs"
            otherwise = "test it before you rely on it, or add runs"
        else:
            return []
        if self.kept.driver.segments > 1:
            return []
        return [
            f"{fits}, but {problem}; {(self.can_try and self.remedies.structure()) or otherwise}."
        ]

    def of_quantities(self) -> list[str]:
        accuracy = self.record.accuracy[: len(self.record.accuracy) - len(self.record.outputs)]
        if (
            not (poor := [one for one in accuracy if one.error > POOR])
            or self.kept.driver.segments > 1
        ):
            return []
        variations = {one: one.rms / one.error for one in accuracy if one.error > 0}
        is_small = max(variations[one] for one in poor) < 0.1 * max(variations.values())
        if is_small and np.ptp(self.rom.basis.scale) == 0:
            remedy = (
                "name the variables and pass scale=True to the Transform, so that all count alike"
            )
        else:
            remedy = self._likely_cause()
        found = listing((f"{one.name} by {percent(one.error)}" for one in poor), 8)
        return [
            "the state as a whole fits, but parts of it are off by much of their variation: "
            f"{found}; {remedy}."
        ]

    def of_outputs(self) -> list[str]:
        outputs = self.record.outputs
        names = [
            one.name for one in self.record.accuracy[len(self.record.accuracy) - len(outputs) :]
        ]
        pairs = zip(names, outputs, strict=True)
        poor = [
            f"{name} by {percent(one.unseen_error)}"
            for name, one in pairs
            if one.unseen_error > POOR
        ]
        if not poor or self.is_poor:
            return []
        remedies = ["leave readout= to its default"] * (self.options.readout is not None)
        remedies += ["raise the rank"] * self._has_modes_to_spare()
        remedies += ["add what they depend on to the states, inputs or params"]
        return [
            f"outputs are off by much of their variation: {listing(poor, 8)}; "
            f"{', or '.join(remedies)}."
        ]

    def of_the_search(self) -> list[str]:
        record, level, found = self.record, self.level, []
        if (
            idle := record.idle_modes
        ) and record.error > 1.5 * self.allowed:  # else they hold noise
            lower = f"fit with rank={level.modes - idle}, or " * (level.modes > idle)
            found.append(
                f"the last {idle} of {level.modes} modes were never learned, since no candidate "
                f"beat their guess; {lower}try method='standard'."
            )
        lasts = [levels[-1] for levels in record.searches.values()]
        barred = min(
            one.scores[one.status == Status.LEFT_LATER].min(initial=np.inf) for one in lasts
        )
        if 10 * barred < level.score and level.score / record.norm > 0.01 * self.variation:
            errors = [share(record, score / record.norm) for score in (barred, level.score)]
            found.append(
                "a candidate with an error of {}, against the model's {}, was rejected for leaving "
                "the bound after the training window; if the system truly does, pass "
                "selection=Selection(horizon=0).".format(*errors)
            )
        return found

    def _has_modes_to_spare(self) -> bool:
        return self.record.singular_values.size > 0 and self.record.projection_error > 1e-9

    def _known_cause(self) -> str | None:
        """One that the record shows, or that a trial confirms."""
        record, options, driver = self.record, self.options, self.kept.driver
        if record.projection_error > 0.7 * record.error:
            return "raise the rank" if self._has_modes_to_spare() else "give a basis of more modes"
        if self.training.lacking and not (record.chosen and record.chosen.form):
            return (
                "centring moves a part of each term into the degrees "
                f"{listing(self.training.lacking)}, "
                "which the form lacks; add those terms (such as c), or do not centre"
            )
        if self.can_try and (found := self._tried_cause()):
            return found
        if diagnosis.unexplained(driver) > 0.3 and not self.training.coarse:
            return None  # more than rough derivatives or weights explain
        is_estimated = not (options.discrete or driver.on_host.data.stencil.rows.given.any())
        if options.derivative is not None and is_estimated:
            return "the derivatives may be too rough, so leave derivative= to its default"
        if options.weights.values is not None:
            return "the weights may not suit, so leave weights= to its default"
        return None

    def _tried_cause(self) -> str | None:
        driver, found = self.kept.driver, self.remedies.timing(self.rom.layout.inputs)
        if not found and self.is_poor:
            found = self.remedies.stretches()
        if not found and not (self.record.chosen and self.record.chosen.form):
            found = self.remedies.richer()
        blows_up = diagnosis.light_weights_fail(driver, self.level)
        if not found and blows_up and diagnosis.unexplained(driver) < 0.3:
            found = self.remedies.structure()
        return found

    def _likely_cause(self) -> str:
        """With only those remedies that this fit has not used and can use."""
        options, model, record, runs = (
            self.options,
            self.level.model,
            self.record,
            self.training.runs,
        )
        unexplained, is_even = (
            diagnosis.unexplained(self.kept.driver),
            all(keeps_step(run, runs[0]) for run in runs),
        )
        is_first_order = model.step is None and model.stack == 1
        form_was_given = not (record.chosen and record.chosen.form)
        remedies = ["leaving form= to its default"] * form_was_given
        if self.training.coarse and is_first_order:
            cause = "the snapshots barely resolve the motion"
            remedies = ["finer sampling", *["discrete=True"] * (is_even and form_was_given)]
        elif unexplained > 0.05:
            cause = (
                f"the form leaves {unexplained:.0%} of the "
                f"{'steps' if options.discrete else 'derivatives'} "
                "unexplained, as when it lacks a term, the state lacks variables or the inputs "
                "are noisy"
            )
            remedies += ["order=2 if the states are positions"] * (
                is_first_order and form_was_given
            )
            remedies += ["delays= with discrete=True"] * (is_even and model.stack == 1)
            remedies += ["more delays="] * bool(model.delays)
        else:
            cause = "small errors add up along the runs"
            if diagnosis.light_weights_fail(self.kept.driver, self.level):
                cause = "the models that fit each step best all blow up"
            rank_was_given = len({trial.rank for trial in record.trials}) < 2
            remedies += ["leaving rank= to its default"] * (
                rank_was_given and self._has_modes_to_spare()
            )
        remedies += ["refine=True"] * (options.refine is None)
        return f"{cause}; try {', or '.join(remedies or ['more runs'])}"
