"""Training data with a part left out: one run, or the last stretch of each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.data.packing import Runs
from jopinf.fitting import diagnosis
from jopinf.fitting.search import Driver
from jopinf.integrate.fusion import compiled
from jopinf.kernels.problem import Size, factored, reference
from jopinf.kernels.scoring import Reference, Status
from jopinf.model.model import Model

FOLDS = 3
TAIL = 0.2


class Fold(NamedTuple):
    """A driver for all but some data, that data, and the numbers of its runs."""

    driver: Driver
    unseen: Reference
    runs: tuple[int, ...]  # empty for the last stretch of each

    @classmethod
    def without(cls, driver: Driver, run: int | None) -> "Fold | None":
        """Without a run, or else the tails. None if they hold all data of a coefficient."""
        data, runs = driver.problem.data, driver.on_host.data.runs
        if run is None:
            places = np.cumsum(runs.weights > 0, axis=1)
            held = places > np.floor((1 - TAIL) * places[:, -1:])
        else:
            held = runs.real & (np.arange(len(runs.ts))[:, None] == run)
        seen, unseen = (
            compiled(reference, optimised=False)(
                data.model, data.runs, counted, np.False_, Size(driver.segments)
            )
            for counted in (~held, held)
        )
        other = driver.with_problem(factored(data, held, seen))
        if (diagnosis.idle_columns(other) != diagnosis.idle_columns(driver)).any():
            return None
        return cls(other, unseen, () if run is None else (run,))

    def score(self, model: Model, limit: float = np.inf) -> float:
        """On what was left out; inf if the model does not get there, or passes the limit."""
        search, dtype = self.driver.search, self.driver.options.dtype
        anywhere = search.selection.but(
            horizon=np.zeros((), dtype), margin=np.full((), np.inf, dtype)
        )
        score, status = self.driver.verdict(
            model, best=limit, reference=self.unseen, search=search.but(selection=anywhere)
        )
        return float(score) if status == Status.ADMISSIBLE else np.inf

    def error(self, model: Model) -> float:
        """The score as a share of the data that was left out.

        The end of a run that has died away counts as being of the size of the rest.
        """
        seen, selection = self.driver.on_host.reference, self.driver.search.selection
        norm, rest = (diagnosis.sizes(r, selection, model.rank).norm for r in (self.unseen, seen))
        share = np.asarray(self.unseen.runs.weights).sum() / seen.runs.weights.sum()
        return self.score(model) / (norm if self.runs else max(norm, rest * share**0.5))


def inner_runs(runs: Runs) -> list[int]:
    """A few runs that lie within the parameters of the others."""
    found = inner(runs.params, np.flatnonzero(runs.weights.any(1)).tolist())
    picked = np.unique(np.linspace(0, len(found) - 1, min(FOLDS, len(found))).round().astype(int))
    return [found[i] for i in picked]


def central_runs(runs: Runs) -> list[int]:
    """A few that are nearest to the middle in every parameter, if two others remain."""
    counted = np.flatnonzero(runs.weights.any(1))
    places = runs.params[counted].argsort(0, stable=True).argsort(0) - (counted.size - 1) / 2
    order = (places**2).sum(1).argsort(stable=True)
    return counted[order[: np.clip(counted.size - 2, 0, FOLDS)]].tolist()


def inner(params: Float[np.ndarray, "runs p"], counted: list[int]) -> list[int]:
    """Those of the counted runs that lie within the parameters of the others."""

    def is_inner(i: int) -> bool:
        others = params[[j for j in counted if j != i]]
        return bool(((others.min(0) <= params[i]) & (params[i] <= others.max(0))).all())

    return [i for i in counted if len(counted) > 1 and is_inner(i)]
