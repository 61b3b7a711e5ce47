"""The record of a fit: the candidates that it tried, the choices that it made, and the errors.

`jopinf.fitting` fills these classes, and the summary, the plots and `ROM.truncate` read them. Their
fields are part of the file format; see `jopinf.rom.file`.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jopinf.data.packed_runs import Runs
from jopinf.data.trajectory import Trajectory, get_inputs, get_params
from jopinf.kernels.nested import Outcome
from jopinf.kernels.scoring import ABSENT
from jopinf.model.model import Model
from jopinf.model.terms import Term
from jopinf.wording import Advice, Settings


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    """One optimisation by gradients: the tuning of one level, or the refinement of the operators.

    Attributes:
        stage: `"tune"` or `"refine"`.
        history: The loss at each step, with a row for each starting point of tuning, or for each
            window length of refinement.
        before: The level's score before the descent.
        after: The best admissible score that the descent found, or inf if none came close.
        kept: True if the descent's model replaced the earlier one.
    """

    stage: str
    history: Float[np.ndarray, "rows steps"]
    before: float
    after: float
    kept: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    """The result of the search for regularisation weights at one dimension s.

    Each candidate is a set of weights ω, with the model that the regression gives for them. The
    initial guess competes too; in a nested search it is the previous level's model, padded with
    zeros. A score is the norm of the full-space error of the roll-outs over the scored data: the
    training runs, or the held-out data if `Selection` names any.

    Attributes:
        rank: The dimension s. It equals `modes`, except in a second-order or delay model, which has
            several coordinates for each mode.
        model: The model with which this level ended.
        score: The score of that model, or inf if no candidate was admissible.
        accepted: True if a candidate replaced the initial guess.
        weights: The chosen ω of each term, or the geometric mean where a term's entries have
            different weights. It is inf if the guess was kept.
        sigma: The smallest singular value σ of the chosen candidate's regularised data matrix, or
            inf if the guess was kept.
        candidates: The ω of every candidate, with shape `(candidates, terms)`.
        scores: The score of every candidate. It is a lower bound where `status` is
            `Status.DROPPED`.
        status: The `Status` of every candidate, as integers.
        guess_score: The score of the initial guess, or a lower bound if its roll-out was stopped
            early.
        thawed: True if the entries that `Weights` had frozen were freed, because the score did not
            fall without them.
        conditioning: The smallest and the largest singular value of the data matrix at this
            dimension.
        growth_bound: A bound, from the data alone, on the squared error that padding the previous
            model with zeros adds (§3.3 of the paper).
        penalty: The regularisation weight of every operator entry, with s rows. It is inf where an
            entry was held fixed.
        descents: The tuning and refinement that were applied at this level.
        afresh: True if the chosen candidate was regularised towards the damped guess, and not
            towards the previous model.
    """

    rank: int
    model: Model
    score: float
    accepted: bool
    weights: Float[np.ndarray, " terms"]
    sigma: float
    candidates: Float[np.ndarray, "candidates terms"]
    scores: Float[np.ndarray, " candidates"]
    status: Int[np.ndarray, " candidates"]
    guess_score: float
    thawed: bool
    conditioning: tuple[float, float]
    growth_bound: float
    penalty: Float[np.ndarray, "s n"]
    descents: tuple[Descent, ...] = ()
    afresh: bool = False

    @classmethod
    def of(
        cls, empty: Model, s: int, outcome: Outcome, thawed: bool, units: Any, runs: Runs
    ) -> "Level":
        """Convert the outcome of the search kernels at one dimension to a level.

        This constructor is internal to `fit`.

        Args:
            empty: A model of the right form, whose operators are replaced.
            s: The dimension.
            outcome: The result of the search, in which candidate 0 is the initial guess.
            thawed: True if frozen entries were updated.
            units: The factor for each term that turns the outcome's weights into ω.
            runs: The reduced runs that were scored, from which `growth_bound` is computed.

        Returns:
            The level, with its arrays cut to the dimension s.
        """
        model = empty.resize(len(outcome.matrix))
        is_tried, choice = outcome.status[1:] != ABSENT, int(outcome.choice)
        weights = outcome.weights.astype(float) * units
        mode, run_weights = runs.states[:, s - 1], runs.sum_by_run(runs.weights)
        initial_sizes = np.abs(mode[runs.first])
        mode_norms = np.sqrt(runs.sum_by_run(runs.weights * mode**2))
        cross_terms = 2 * np.sqrt(run_weights) * initial_sizes * mode_norms
        smallest, largest = outcome.conditioning
        return cls(
            rank=s,
            model=model.with_matrix(outcome.matrix.copy()).resize(s),
            score=float(outcome.score),
            accepted=choice > 0,
            weights=weights[choice - 1] if choice > 0 else np.full(len(model.terms), np.inf),
            sigma=float(outcome.sigmas[choice]),
            candidates=weights[is_tried],
            scores=outcome.scores[1:][is_tried],
            status=outcome.status[1:][is_tried],
            guess_score=float(outcome.scores[0]),
            thawed=bool(thawed),
            conditioning=(float(smallest), float(largest)),
            growth_bound=float((run_weights * initial_sizes**2 + cross_terms).sum()),
            penalty=outcome.penalty[:s, model.columns.top <= s],
            afresh=bool(outcome.afresh),
        )

    @property
    def modes(self) -> int:
        """The number of basis modes at this level."""
        return self.rank // self.model.stack

    def __repr__(self) -> str:
        return (
            f"Level(rank={self.rank}, score={self.score:.4g}, accepted={self.accepted}, "
            f"weights={self.weights}, sigma={self.sigma:.3g})"
        )


@dataclasses.dataclass(frozen=True)
class Trial:
    """One combination of form, rank and other settings that a fit tried.

    The errors are fractions of the data's variation about each run's mean.

    Attributes:
        form: The form as letters, or an empty string if the form was given to `fit`.
        rank: The number of modes.
        centred: True if the snapshots were centred.
        discrete: True for a discrete-time model, and False for an ODE.
        order: The order of the model in time, 1 or 2.
        derivative: The scheme for the time derivatives, as in `fit`.
        least: The lower end of the grid of regularisation weights, as in `Weights`, or None for the
            default.
        entries: The number of operator entries that were learned.
        error: The error on the training data, or inf if no candidate was admissible.
        unseen_error: The cross-validation error, which is NaN if it could not be estimated. It is
            inf if the trial was dropped for its training error, and `error` may then be a lower
            bound.
        bounded: False if the model diverged between the training runs or over a long time. Only the
            leading trials are tested for this.
        score: The number by which the trials were compared; lower is better. It combines both
            errors with penalties, such as that for a rich form.
        chosen: True for the trial that became the ROM.
        settings: The arguments with which `fit` reproduces this trial, as (name, value) pairs.
    """

    form: str
    rank: int
    centred: bool
    discrete: bool
    order: int
    derivative: str | int
    least: float | None
    entries: int
    error: float
    unseen_error: float
    bounded: bool = True
    score: float = np.inf
    chosen: bool = False
    settings: Settings = ()


@dataclasses.dataclass(frozen=True)
class Decoding:
    """The outcome of trying a curved (polynomial) decoder.

    The errors are fractions of the data's norm, like `Record.unseen_error`.

    Attributes:
        degree: The polynomial degree of the decoder.
        before: The error on unseen data with the linear decoder, or the training error if there is
            no such estimate.
        after: The estimate of that error with the curved decoder.
        kept: True if the ROM uses the curved decoder.
    """

    degree: int
    before: float
    after: float
    kept: bool


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """The error of one variable, column or output, over whole runs from their initial states.

    Relative errors are fractions of the quantity's variation about each run's mean, or of its size
    if it is constant. Values that are not known are NaN.

    Attributes:
        name: The name of the quantity.
        error: The relative error of the ROM, or inf if a run diverged.
        rms: The root mean square error, in the quantity's own units.
        projection: The relative projection error of the linear basis.
        holding: The relative error of a baseline that keeps the initial state for all time.
        blending: The relative error of a baseline that interpolates the nearest training runs. It
            is known only if they share the run's initial state and inputs.
        largest: The largest error of any entry at any time, in the quantity's own units.
    """

    name: str
    error: float
    rms: float
    projection: float
    holding: float
    blending: float
    largest: float = np.nan


@dataclasses.dataclass(frozen=True)
class Output:
    """The form and the errors of one learned output.

    The errors are fractions of the output's variation.

    Attributes:
        form: The terms of the output's polynomial.
        error: The error along the ROM's predictions of the training runs.
        unseen_error: The error along the predictions of data that cross-validation left out, or NaN
            if none was left out. It is never below `error`.
    """

    form: tuple[Term, ...]
    error: float
    unseen_error: float


Searches = dict[str, tuple[Level, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """A subset of the reduced training snapshots, which shows what the training runs were like.

    Each run contributes evenly spaced snapshots, including its first and last, and those at which
    an input is least or greatest.

    Attributes:
        run: The index of the run from which each row comes.
        ts: The time of each row.
        states: The reduced state of each row.
        params: The parameters of each row.
        inputs: The inputs of each row.
    """

    run: Int[np.ndarray, " rows"]
    ts: Float[np.ndarray, " rows"]
    states: Float[np.ndarray, "rows r"]
    params: Float[np.ndarray, "rows p"]
    inputs: Float[np.ndarray, "rows m"]

    @classmethod
    def of(cls, runs: Sequence[Trajectory], rank: int) -> "Sample":
        """Sample reduced runs, keeping the first `rank` modes."""
        samples, count = [], int(np.clip(4096 // len(runs), 3, 128))
        for number, run in enumerate(runs):
            inputs, spread = get_inputs(run), np.linspace(0, len(run) - 1, count).astype(int)
            indices = np.unique(np.r_[spread, inputs.argmin(0), inputs.argmax(0)])
            owners, params = [number] * indices.size, np.tile(get_params(run), (indices.size, 1))
            samples.append(
                (owners, run.ts[indices], run.states[indices, :rank], params, inputs[indices])
            )
        return cls(*map(np.concatenate, zip(*samples, strict=True)))


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """The record of a fit, which a ROM has as `rom.record`.

    `error`, `projection_error`, `unseen_error` and `blending_error` are fractions of the data's
    norm, in the scaled variables. Divide them by `variation` to compare them with the errors in
    `accuracy` and `trials`. The scored data is the training runs, or the held-out data if
    `Selection` names any.

    Attributes:
        method: The search whose model was kept: `"nested"`, `"standard"`, `"damped"` or
            `"undamped"`; or `"start"` if no search improved on a warm start.
        searches: The levels of every search that ran, keyed by method.
        error: The model's relative error over whole runs of the scored data.
        projection_error: The relative projection error of the scored data, which no model with a
            linear decoder can avoid.
        norm: The norm of the scored data. Dividing a level's score by it gives a relative error.
        warnings: The texts of the fit's warnings.
        regression: The factored data matrix and its targets, which `ensemble` and `ROM.truncate`
            use.
        rows: The weighted number of rows that the data matrix had before it was factored.
        singular_values: The leading singular values of the snapshot matrix. The array is empty if
            the basis was given.
        unlisted_energy: The sum of the squares of all later singular values.
        derivative: The scheme for the time derivatives, as in `fit`.
        inherits: True if the model descends from a warm start.
        unseen_error: An estimate of the relative error on data that the fit has not seen. It is inf
            if the refitted model diverged there, and None if no data could be left out.
        unseen_runs: The indices of the runs that were left out for that estimate. The tuple is
            empty if the end of each run was left out instead.
        sample: A subset of the reduced training snapshots. Files of format 1 have none.
        trials: The trials by which the form or the rank was chosen, in the order in which they ran.
        decoding: The outcome of trying a curved decoder, or None if none was tried. If the decoder
            was kept, `error` and `unseen_error` include its effect.
        outputs: The form and the errors of each learned output.
        accuracy: The errors of each variable, and then of each output, on the training runs. Files
            of formats 1 and 2 have none.
        variation: The variation of the training runs about their means, as a fraction of their
            norm.
        blending_error: The relative error of interpolating each left-out run from its neighbours,
            without a ROM. It is None unless those runs share their initial state and inputs.
        advice: The fit's warnings as `Advice` objects. Files before format 4 have none.
        largest_miss: The largest projection error of any entry in a sample of the snapshots, in the
            data's own units.
    """

    method: str
    searches: Searches
    error: float
    projection_error: float
    norm: float
    warnings: tuple[str, ...]
    regression: Any = dataclasses.field(repr=False)
    rows: float = dataclasses.field(repr=False)
    singular_values: Float[np.ndarray, " q"] = dataclasses.field(
        default_factory=lambda: np.zeros(0)
    )
    unlisted_energy: float = 0.0
    derivative: str | int = 4
    inherits: bool = False
    unseen_error: float | None = None
    unseen_runs: tuple[int, ...] = ()
    sample: Sample | None = dataclasses.field(default=None, repr=False)
    trials: tuple[Trial, ...] = dataclasses.field(default=(), repr=False)
    decoding: Decoding | None = None
    outputs: tuple[Output, ...] = ()
    accuracy: tuple[Accuracy, ...] = ()
    variation: float | None = None
    blending_error: float | None = None
    advice: tuple[Advice, ...] = ()
    largest_miss: float | None = None

    @property
    def chosen(self) -> Trial | None:
        """The trial that became the ROM, or None if the fit chose neither form nor rank."""
        return next((trial for trial in self.trials if trial.chosen), None)

    @property
    def levels(self) -> tuple[Level, ...]:
        """The levels of the search whose model was kept, in order of increasing dimension."""
        return self.searches[self.method]

    @property
    def descents(self) -> tuple[Descent, ...]:
        """The tuning and refinement of all `levels`, in order."""
        return tuple(descent for level in self.levels for descent in level.descents)

    @property
    def idle_modes(self) -> int:
        """The number of trailing levels at which a nested search kept the initial guess."""
        if self.method != "nested" or any(descent.kept for descent in self.levels[-1].descents):
            return 0
        levels = reversed(self.levels[1:] if self.inherits else self.levels)
        return len(list(itertools.takewhile(lambda level: not level.accepted, levels)))
