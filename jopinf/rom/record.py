"""The record of a fit."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jopinf.data.runs import Runs
from jopinf.data.trajectory import Trajectory, inputs_of, params_of
from jopinf.kernels.nested import Outcome
from jopinf.kernels.scoring import ABSENT
from jopinf.model.model import Model
from jopinf.model.terms import Term
from jopinf.wording import Advice, Settings


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    """One use of gradients: tuning at one level, or refinement.

    Attributes:
        stage: "tune" or "refine".
        history: The loss at each step: a row for each start of tuning, or each window length.
        before: The score that it set out to beat.
        after: The best admissible score that it found; inf if none came close.
        kept: Whether its model replaced the one before.
    """

    stage: str
    history: Float[np.ndarray, "rows steps"]
    before: float
    after: float
    kept: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    """The search in one dimension.

    Attributes:
        rank: The dimension s: the number of `modes`, times the coordinates of each.
        model: The model that it ended with.
        score: That model's full-space error on the judged data; inf if none was admissible.
        accepted: Whether an update replaced the padded guess.
        weights: The chosen ω of each term (the geometric mean, where entries differ).
        sigma: The chosen candidate's σ; inf for the guess.
        candidates: The ω of every candidate.
        scores: Their scores; a lower bound where `status` is `DROPPED`.
        status: The `Status` of each.
        guess_score: The padded guess's score; a lower bound if it was dropped.
        thawed: Whether frozen entries were updated after all.
        conditioning: The smallest and largest singular values of the data matrix D_s.
        growth_bound: From the data alone, the most that padding adds to the squared error (§3.3).
        penalty: The weight on every entry; inf where it was held.
        descents: What tuning and refinement did.
        afresh: Whether the update began from the damped guess, and not from the model before.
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
        """Record the kernels' outcome in dimension s, whose weights are multiples of `units`."""
        model = empty.resize(len(outcome.matrix))
        tried, choice = outcome.status[1:] != ABSENT, int(outcome.choice)
        weights = outcome.weights.astype(float) * units
        mode, mass = runs.states[:, s - 1], runs.sum_by_run(runs.weights)
        first, size = np.abs(mode[runs.first]), np.sqrt(runs.sum_by_run(runs.weights * mode**2))
        smallest, largest = outcome.conditioning
        return cls(
            rank=s,
            model=model.with_matrix(outcome.matrix.copy()).resize(s),
            score=float(outcome.score),
            accepted=choice > 0,
            weights=weights[choice - 1] if choice > 0 else np.full(len(model.terms), np.inf),
            sigma=float(outcome.sigmas[choice]),
            candidates=weights[tried],
            scores=outcome.scores[1:][tried],
            status=outcome.status[1:][tried],
            guess_score=float(outcome.scores[0]),
            thawed=bool(thawed),
            conditioning=(float(smallest), float(largest)),
            growth_bound=float((mass * first**2 + 2 * np.sqrt(mass) * first * size).sum()),
            penalty=outcome.penalty[:s, model.columns.top <= s],
            afresh=bool(outcome.afresh),
        )

    @property
    def modes(self) -> int:
        return self.rank // self.model.stack

    def __repr__(self) -> str:
        return (
            f"Level(rank={self.rank}, score={self.score:.4g}, accepted={self.accepted}, "
            f"weights={self.weights}, sigma={self.sigma:.3g})"
        )


@dataclasses.dataclass(frozen=True)
class Trial:
    """A form and a rank that a fit tried. Errors are shares of the data's variation.

    Attributes:
        form: As letters; empty if it was given.
        rank: The number of modes.
        centred, discrete, order, derivative: The other settings.
        least: As in `Weights`.
        entries: The number of operator entries that it learned.
        error: On the training data; inf if no weights were admissible.
        unseen_error: On data that was left out, as in the record; inf if it was dropped for its
            training error, which may then be a lower bound.
        bounded: False if it blew up between the runs or in the long run. Only leaders are tested.
        score: What the choice went by.
        chosen: Whether this is the one.
        settings: The names and values of the settings with which `fit` gives it again.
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
    """A curved decoder that was tried, with the unseen error without it and with it."""

    degree: int
    before: float
    after: float
    kept: bool


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """The error of one variable, column or output, along whole runs from their own starts.

    Shares are of its variation about each run's mean, or of its size if it is constant. What is
    not known is NaN.

    Attributes:
        error: The share; inf if a run diverged.
        rms: The root mean square, in its own units.
        projection: The share that the linear basis misses.
        holding: The share by which holding the first state errs.
        blending: That of blending the nearest training runs.
        largest: The largest error of any entry at any time, in its own units.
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
    """A learned output. Errors are shares of its variation.

    Attributes:
        form: Its terms.
        error: Along the ROM's predictions of the training runs.
        unseen_error: Along the predictions of the runs that were left out; NaN if none were.
    """

    form: tuple[Term, ...]
    error: float
    unseen_error: float


Searches = dict[str, tuple[Level, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Some reduced snapshots of every training run, with its ends and its extreme inputs."""

    run: Int[np.ndarray, " rows"]
    ts: Float[np.ndarray, " rows"]
    states: Float[np.ndarray, "rows r"]
    params: Float[np.ndarray, "rows p"]
    inputs: Float[np.ndarray, "rows m"]

    @classmethod
    def of(cls, runs: Sequence[Trajectory], rank: int) -> "Sample":
        parts, count = [], int(np.clip(4096 // len(runs), 3, 128))
        for number, run in enumerate(runs):
            inputs, spread = inputs_of(run), np.linspace(0, len(run) - 1, count).astype(int)
            at = np.unique(np.r_[spread, inputs.argmin(0), inputs.argmax(0)])
            owners, params = [number] * at.size, np.tile(params_of(run), (at.size, 1))
            parts.append((owners, run.ts[at], run.states[at, :rank], params, inputs[at]))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """What a fit did.

    Attributes:
        method: The search whose model was kept: "nested", "standard", "damped" or "undamped"; or
            "start" if none improved on a warm start.
        searches: The levels of every search that ran, by method.
        error: The model's error along whole runs, as a share of the norm of the judged data, in
            the scaled variables.
        projection_error: The part of it that the basis allows no model to avoid.
        norm: The norm of the judged data, which turns a score into a relative error.
        singular_values: The leading ones of the snapshots; empty for a given basis.
        unlisted_energy: The sum of the squares of all later ones.
        derivative: The scheme for time derivatives.
        inherits: Whether the model descends from a warm start.
        unseen_error: An estimate of the relative error on data that the fit has not seen: inf if
            the refitted model diverged there, and None if no data could be spared.
        unseen_runs: The runs that were left out in turn for it; none if it was the last stretch of
            each run.
        warnings: What the fit warned of, in words.
        advice: The same as data. Files before format 4 have none.
        regression: The factored data matrix and targets, for the posterior.
        rows: The number of rows behind them.
        sample: What the training runs were like. Files of format 1 have none.
        trials: What was tried in order to choose the form or the rank, in that order.
        decoding: What a curved decoder gave, if one was tried. The errors above include a kept one.
        outputs: How each output was learned.
        accuracy: Of each variable and output on the training runs. Formats 1 and 2 have none.
        variation: That of the training runs, as a share of their norm, like the errors above.
        blending_error: On the runs left out, that of blending their neighbours, if all start alike.
        largest_miss: The most that the basis misses of any entry in a few snapshots.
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
        """The trial that won, if the fit chose its form or rank."""
        return next((trial for trial in self.trials if trial.chosen), None)

    @property
    def levels(self) -> tuple[Level, ...]:
        """The levels of the search that was kept."""
        return self.searches[self.method]

    @property
    def descents(self) -> tuple[Descent, ...]:
        return tuple(descent for level in self.levels for descent in level.descents)

    @property
    def idle_modes(self) -> int:
        """How many of the last modes a nested search left at their guess."""
        if self.method != "nested" or any(descent.kept for descent in self.levels[-1].descents):
            return 0
        levels = reversed(self.levels[1:] if self.inherits else self.levels)
        return len(list(itertools.takewhile(lambda level: not level.accepted, levels)))
