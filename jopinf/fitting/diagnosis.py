"""Telling whether a fit went wrong, and saying so plainly."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jopinf.data.packing import Runs
from jopinf.fitting.search import Driver, term_weights
from jopinf.fitting.training import Training
from jopinf.kernels.constraints import prescribed
from jopinf.kernels.scoring import Reference, Status
from jopinf.kernels.settings import Selection
from jopinf.model.coefficients import Intervals
from jopinf.model.model import Model
from jopinf.model.terms import factors
from jopinf.rom.record import Level, Searches
from jopinf.rom.summary import POOR

FAR = 10.0  # an error this many times the attainable one is looked into,
SMALL = 2e-3  # unless it is below this share of the variation
CHAOS = (
    "the form explains the derivatives, yet no model follows a whole run, as in chaos; candidates "
    "were judged on {} stretches of each run. Trust short forecasts only."
)
UNSTABLE = (
    "the form explains the derivatives, yet the model diverges under the runs' own inputs, as a "
    "plant does without its controller; candidates were judged on {} stretches of each run. Use it "
    "in a closed loop, or for short forecasts."
)
REFINEMENT_HARMS = (
    "refinement lowered the training error, but on data that was left out it raised the error from "
    "{:.2g} to {:.2g}; for forecasts, fit without refine=, or add runs."
)
LOWER_RANK = (
    "rank {0} does {1} worse than rank {2}, on the training data and on data left out together; "
    "fit with rank={2}, or leave rank= to its default."
)
START_KEPT = (
    "no model of rank {} fits these runs as well as start, so start was kept, at rank {}; try a "
    "richer form or more snapshots."
)


def attainable(driver: Driver, training: Training, rank: int) -> float:
    """The score that the basis and the noise leave to a perfect model."""
    reference = driver.on_host.reference
    squares = reference.unreachable(rank) + training.noise**2 * reference.runs.weights.sum(1)
    return float(np.sqrt(driver.search.selection.squared_score(squares)))


def light_weights_fail(driver: Driver, level: Level) -> bool:
    """Whether the lightest third of the grid, which fits the derivatives best, all loses.

    Only of a candidate within the threshold is the status known however the search was run.
    """
    strengths = np.log(level.candidates).sum(1)
    light = strengths <= np.quantile(strengths, 1 / 3)
    scores = np.where(level.status == Status.ADMISSIBLE, level.scores, np.inf)
    return not (
        scores[light] <= (1 + driver.options.search.selection.threshold) * level.score
    ).any()


def misfit(driver: Driver, level: Level) -> float:
    """A level's error as a share of the data's variation."""
    return (
        level.score
        / sizes(driver.problem.reference, driver.search.selection, driver.rank).variation
    )


def explains(driver: Driver) -> bool:
    """Whether the regression is well overdetermined, and yet right to 1%."""
    rows = np.count_nonzero(driver.on_host.data.stencil.rows.weight)
    return bool(rows > 5 * driver.empty.columns.term.size and unexplained(driver) < 0.01)


def unexplained(driver: Driver) -> float:
    """The share of the derivatives, or of a map's steps, that no operators explain."""
    matrix, targets = driver.on_host.regression
    changes = np.linalg.norm(targets - matrix @ driver.on_host.keeper.T)
    return float(np.linalg.norm(targets[matrix.shape[1] :]) / (changes or 1))


def stretches(steps: int) -> list[int]:
    """The numbers of stretches on which chaotic runs of this many steps may be judged."""
    return [count for count in (8, 64, 512) if count <= steps // 4]


def looks_chaotic(driver: Driver, best: Level) -> bool:
    """Whether the best roll-out is poor though the form explains the derivatives."""
    # Weights that are all heavy spoil the roll-outs of any system.
    shares = best.candidates / term_weights(driver.empty, driver.on_host.norms[None])
    return bool(explains(driver) and shares.max(1).min() < 0.1 and misfit(driver, best) > POOR)


def idle_columns(driver: Driver) -> Bool[np.ndarray, " n"]:
    """The columns of each coefficient θ_i that is zero on all training data."""
    theta = driver.empty.columns.theta
    used = driver.on_host.regression.matrix.any(0)
    return (np.bincount(theta, used) == 0)[theta]


def unlearned(driver: Driver, start: Model | None) -> list[str]:
    """A warning for each term with operators that neither the data nor a start determines.

    Empty intervals are left to `predict`, which knows whether a run enters one.
    """
    model = driver.empty
    term, theta, _ = model.columns
    idle = idle_columns(driver) & prescribed(model).free.any(0)
    if start is not None:
        given = np.asarray(start.resize(model.rank).matrix).any(0)
        idle &= (np.bincount(theta, given) == 0)[theta]
    return [
        f"coefficients {np.unique(theta[idle & (term == j)] - theta[term == j][0]).tolist()} of "
        f"term {j} are zero on all training data, so their operators stay zero; add runs that "
        "excite them, or drop them from the form."
        for j in np.unique(term[idle])
        if not factors([model.terms[j]], Intervals)
    ]


class Sizes(NamedTuple):
    """In the units of a score: the judged data's norm, its projection error, and its variation."""

    norm: float
    floor: float
    variation: float


def sizes(reference: Reference, selection: Selection, rank: int) -> Sizes:
    runs: Runs = jax.tree.map(lambda a: np.asarray(a, float), reference.runs)
    mean = np.average(runs.states.reshape(-1, reference.model.rank), 0, runs.weights.ravel())

    def size(states: Any) -> float:
        squares = runs.residuals + (states[..., :: reference.model.stack] ** 2).sum(-1)
        return float(np.sqrt(selection.squared_score((runs.weights * squares).sum(1))))

    norm = size(runs.states) or 1.0
    return Sizes(norm, size(runs.states[..., rank:]), size(runs.states - mean) + 1e-5 * norm)


def no_candidate(searches: Searches) -> str:
    status = np.concatenate([levels[-1].status for levels in searches.values()])
    causes = {
        Status.DIVERGED: "diverged: try larger weights, a lower rank or another form",
        Status.LEFT_LATER: "left the bound after the training window: if the system truly does, "
        "pass selection=Selection(horizon=0)",
        Status.OUT_OF_STEPS: "ran out of steps: leave the integrator at its default, or raise its "
        "max_steps",
    }
    found = [f"{(status == s).sum()} {text}" for s, text in causes.items() if (status == s).any()]
    return f"no candidate is admissible. Of {status.size}, {'; '.join(found)}."
