"""Telling whether a fit went wrong, and saying so plainly."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jopinf.data.packing import Runs
from jopinf.fitting.driver import Driver
from jopinf.kernels.constraints import prescribed
from jopinf.kernels.scoring import Status
from jopinf.model.coefficients import Intervals
from jopinf.model.model import Model
from jopinf.model.terms import factors
from jopinf.rom.record import Level, Searches

POOR = 0.3  # an error above this share of the data's own variation is reported
CHAOS = (
    "the form explains the derivatives, yet no model follows a whole run, as in chaos; candidates "
    "were judged on {} stretches of each run. Trust short forecasts only."
)
START_KEPT = (
    "no model of rank {} fits these runs as well as start, so start was kept, at rank {}; try a "
    "richer form or more snapshots."
)


def misfit(driver: Driver, level: Level) -> float:
    """A level's error as a share of the data's variation."""
    return level.score / sizes(driver, driver.rank).variation


def looks_chaotic(driver: Driver, best: Level) -> bool:
    """Whether the best roll-out is poor though a well overdetermined regression is right to 1%."""
    matrix, targets = driver.full.regression
    n = matrix.shape[1]
    explained = np.linalg.norm(targets[n:]) < 0.01 * np.linalg.norm(targets)
    return bool(
        explained
        and np.count_nonzero(driver.data.stencil.rows.weight) > 5 * n
        and misfit(driver, best) > POOR
    )


def idle_columns(driver: Driver) -> Bool[np.ndarray, " n"]:
    """The columns of each coefficient θ_i that is zero on all training data."""
    theta = driver.data.model.columns.theta
    used = driver.full.regression.matrix.any(0)
    return (np.bincount(theta, used) == 0)[theta]


def unlearned(driver: Driver, start: Model | None) -> list[str]:
    """A warning for each term with operators that neither the data nor a start determines.

    Empty intervals are left to `predict`, which knows whether a run enters one.
    """
    model = driver.data.model
    term, theta, _ = model.columns
    given = (
        np.zeros(theta.size)
        if start is None
        else np.asarray(start.resize(model.rank).matrix).any(0)
    )
    idle = (
        idle_columns(driver) & prescribed(model)[0].any(0) & (np.bincount(theta, given) == 0)[theta]
    )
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


def sizes(driver: Driver, rank: int) -> Sizes:
    runs: Runs = jax.tree.map(lambda a: np.asarray(a, float), driver.course.runs)
    mean = np.average(runs.states.reshape(-1, driver.rank), 0, runs.weights.ravel())

    def size(states: Any) -> float:
        squares = (runs.weights * (runs.residuals + (states**2).sum(-1))).sum(1)
        return float(np.sqrt(driver.setup.rules.squared_score(squares)))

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


def doubts(driver: Driver, level: Level, searches: Searches) -> list[str]:
    norm, floor, variation = sizes(driver, level.rank)
    last = [levels[-1] for levels in searches.values()]
    found = []
    if level.score > POOR * variation:
        remedy = (
            "raise the rank"
            if floor > 0.7 * level.score
            else "try another form or rank, more snapshots, or refine=True"
        )
        found.append(
            "the model fits its own training data badly: its error is "
            f"{100 * level.score / norm:.3g}% of the data, or {level.score / variation:.0%} of "
            f"the data's variation, where the basis allows {100 * floor / norm:.3g}%; {remedy}."
        )
    barred = min(one.scores[one.status == Status.LEFT_LATER].min(initial=np.inf) for one in last)
    if 10 * barred < level.score > 0.01 * variation:
        found.append(
            f"a candidate with an error of {barred / norm:.2g}, against the model's "
            f"{level.score / norm:.2g}, was rejected for leaving the bound after the training "
            "window; if the system truly does, pass selection=Selection(horizon=0)."
        )
    return found
