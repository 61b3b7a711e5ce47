"""The scores of all weights in one dimension, and the choice among them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compiled
from jopinf.kernels.expansion import Place, Step, Task
from jopinf.kernels.regression import measure_sigma
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.scoring import ABSENT, Batch, Scores
from jopinf.kernels.selection import pick_steadiest, within
from jopinf.kernels.weights import Candidates, is_narrow, with_finer
from jopinf.model.tracing import Array, namespace, on_host

DAMPED_SHARE = 0.4  # of δ̄, since a pull towards a damped model biases a forecast sooner


class Sweep(NamedTuple):
    """What a dimension has found. Candidate 0 is the guess, and i + 1 has the grid's row i.

    Attributes:
        wanted: The candidates to try next.
        competes: The candidates that may be chosen.
        sigmas: The least σ of each candidate's later updates.
        best: The best score of other candidates for the same choice.
        threshold: The paper's δ̄.
    """

    level: Int[Array, ""]
    grid: Candidates
    wanted: Bool[Array, " candidates"]
    competes: Bool[Array, " candidates"]
    scores: Scores
    sigmas: Float[Array, " candidates"]
    best: Float[Array, ""]
    threshold: Float[Array, ""]

    @classmethod
    def begin(cls, task: Task, at: Place) -> "Sweep":
        xp, span, (grid, count) = namespace(at), task.span, task.list_weights(at)
        numbers, is_first = xp.arange(len(grid) + 1), at.level == span.first
        unknown = xp.full(numbers.size, np.nan, grid.values.dtype)
        share = 1 if grid.afresh is None else DAMPED_SHARE
        return cls(
            level=at.level,
            grid=grid,
            wanted=numbers <= count,
            competes=(numbers > 0) | span.guess_competes | ~is_first,
            scores=Scores(unknown, xp.full(numbers.size, ABSENT, np.int32)),
            sigmas=unknown,
            best=xp.where(is_first, span.best, np.inf),
            threshold=share * on_host(task.search.selection.threshold),
        )

    @property
    def admitted(self) -> Float[Array, " candidates"]:
        """The scores of those that may be chosen, and inf for the others."""
        return namespace(self.scores).where(self.competes, self.scores.admitted, np.inf)

    @property
    def close(self) -> Bool[Array, " candidates"]:
        """Those within δ̄ of the best. The guess has the largest σ, so it leaves no others."""
        near = within(self.threshold, self.admitted, self.best)
        return near & ((np.arange(near.size) == 0) | ~near[0])

    def deal(
        self, batch: Any, batches: int
    ) -> tuple[Int[Array, " members"], Bool[Array, " members"]]:
        """Return the members of a batch, and which of them are wanted."""
        count = self.wanted.size
        members = batch + np.arange(0, count, batches, dtype=np.int32)
        return members, (members < count) & self.wanted[members % count]

    def ask(self, matrices: Array, members: Array, wanted: Array) -> Batch:
        best = namespace(self.scores).minimum(self.best, self.admitted.min())
        competes = self.competes[members % self.competes.size]
        return Batch(matrices, Scores.ask(wanted, matrices.dtype), competes, self.level, best)

    def add(self, scores: Scores, sigmas: Float[Array, "batches members"]) -> "Sweep":
        """Add what each batch has found for the candidates that were wanted."""

        def merge(old: Array, new: Array) -> Array:
            return namespace(old, new).where(self.wanted, new.T.ravel()[: old.size], old)

        scores, sigmas = jax.tree.map(merge, (self.scores, self.sigmas), (scores, sigmas))
        return self._replace(scores=scores, sigmas=sigmas)

    def refine(self) -> "Sweep":
        """Fill a default grid's second half, which is wanted if the good range is narrow."""
        if not self.grid.default:
            return self
        center, close = self.admitted[1:].argmin(), self.close[1:]
        is_finer = np.arange(self.wanted.size) > len(self.grid) // 2
        wanted = is_finer & close.any() & is_narrow(close, center)
        return self._replace(grid=with_finer(self.grid, center), wanted=wanted)


class Choice(NamedTuple):
    """The number of the chosen candidate, or −1; and the σ of those that had to be compared."""

    number: Int[Array, ""]
    sigmas: Float[Array, " candidates"]


def choose(task: Task, step: Step, sweep: Sweep, schedule: Schedule) -> Choice:
    """Choose the candidate of largest σ among those within δ̄ of the best score.

    Heavier weights never lower σ, so a candidate that another outweighs in every term needs none.
    """
    xp, grid, numbers = namespace(sweep), sweep.grid, np.arange(sweep.wanted.size)
    model, expansion, strengths = task.problem.data.model, on_host(step.expansion), grid.strengths()

    def measure_strongest(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, sigmas = state
        i = xp.where(left, strengths, -np.inf).argmax()
        sigma = np.zeros((), sigmas.dtype)
        if not task.is_trial:
            penalty, units = expansion.penalty(model, grid[i - 1]), grid.units(expansion.norms)
            measure = compiled(measure_sigma, optimised=False)
            first = on_host(measure(step.expansion.regression.matrix, penalty, units))
            sigma = xp.nan_to_num(xp.minimum(first, sweep.sigmas[i]), posinf=np.inf)
        is_settled = numbers == i
        if task.search.updates.count < 2:  # Later updates give each candidate a matrix of its own.
            is_settled |= xp.append(False, grid.outweighed_by(i - 1))
        return left & ~is_settled, xp.where(numbers == i, sigma, sigmas)

    close, unknown = sweep.close, xp.full_like(sweep.sigmas, np.nan)
    first = close & (numbers > 0), xp.where(numbers == 0, np.inf, unknown)
    _, sigmas = schedule.repeat(lambda state: state[0].any(), measure_strongest, first)
    number = pick_steadiest(close, sigmas, grid.resolution(expansion.norms), strengths)
    return Choice(number.astype(np.int32), sigmas)
