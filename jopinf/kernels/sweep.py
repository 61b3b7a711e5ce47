"""The sweep over the weights at one level of Algorithm 1, and the choice of a candidate.

`nested.py` fills a `Sweep` with scores batch by batch, in one or two passes, and then calls
`choose_candidate`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compile_kernel
from jopinf.kernels.expansion import LevelOrigin, LevelSetup, Task
from jopinf.kernels.regression import measure_sigma
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.scoring import ABSENT, Batch, Scores
from jopinf.kernels.selection import is_within_threshold, pick_largest_sigma
from jopinf.kernels.weights import Candidates, is_narrow, with_finer
from jopinf.model.tracing import Array, namespace, on_host

# The default weights use this share of δ̄, because their damped guess biases a forecast sooner.
DAMPED_SHARE = 0.4


class Sweep(NamedTuple):
    """The candidates of one level, with their scores so far.

    Candidate 0 is the guess, and candidate i + 1 has the weights in row i of the grid.

    Attributes:
        level: The dimension s.
        grid: The weights.
        pending: True for each candidate that the next pass tries.
        competes: True for each candidate that may be chosen.
        scores: The score and status of each candidate.
        sigmas: Each candidate's smallest σ over the later regressions of Algorithm 2.
            `choose_candidate` measures the first regression.
        best: The best score of candidates outside this sweep for the same choice.
        threshold: The paper's δ̄, times `DAMPED_SHARE` for the default weights.
    """

    level: Int[Array, ""]
    grid: Candidates
    pending: Bool[Array, " candidates"]
    competes: Bool[Array, " candidates"]
    scores: Scores
    sigmas: Float[Array, " candidates"]
    best: Float[Array, ""]
    threshold: Float[Array, ""]

    @classmethod
    def begin(cls, task: Task, origin: LevelOrigin) -> "Sweep":
        """Return the sweep of a level before any candidate has been tried."""
        xp, span, (grid, count) = namespace(origin), task.span, task.list_weights(origin)
        numbers, is_first = xp.arange(len(grid) + 1), origin.level == span.first
        unknown = xp.full(numbers.size, np.nan, grid.values.dtype)
        share = 1 if grid.afresh is None else DAMPED_SHARE
        return cls(
            level=origin.level,
            grid=grid,
            pending=numbers <= count,
            competes=(numbers > 0) | span.guess_competes | ~is_first,
            scores=Scores(unknown, xp.full(numbers.size, ABSENT, np.int32)),
            sigmas=unknown,
            best=xp.where(is_first, span.best, np.inf),
            threshold=share * on_host(task.search.selection.threshold),
        )

    @property
    def admitted(self) -> Float[Array, " candidates"]:
        """The scores of the admissible candidates that compete, with infinity for the others."""
        return namespace(self.scores).where(self.competes, self.scores.admitted, np.inf)

    @property
    def near_best(self) -> Bool[Array, " candidates"]:
        """A mask of the candidates within δ̄ of the best score.

        If the guess is among them it is the only one, because its infinite σ always wins.
        """
        near = is_within_threshold(self.threshold, self.admitted, self.best)
        return near & ((np.arange(near.size) == 0) | ~near[0])

    def list_members(
        self, batch: Any, batches: int
    ) -> tuple[Int[Array, " members"], Bool[Array, " members"]]:
        """Return the candidates in batch number `batch`, and a mask of those that are pending.

        Batch b holds the candidates b, b + `batches`, and so on. All batches have the same size, so
        a last member may lie past the end of the grid; it is never pending.
        """
        count = self.pending.size
        members = batch + np.arange(0, count, batches, dtype=np.int32)
        return members, (members < count) & self.pending[members % count]

    def make_batch(self, matrices: Array, members: Array, pending: Array) -> Batch:
        """Return the batch that the scorer takes for these members and their operators."""
        best = namespace(self.scores).minimum(self.best, self.admitted.min())
        competes = self.competes[members % self.competes.size]
        return Batch(
            matrices, Scores.make_pending(pending, matrices.dtype), competes, self.level, best
        )

    def add(self, scores: Scores, sigmas: Float[Array, "batches members"]) -> "Sweep":
        """Record the results of the pending candidates, given with a leading axis of batches."""

        def merge(old: Array, new: Array) -> Array:
            return namespace(old, new).where(self.pending, new.T.ravel()[: old.size], old)

        scores, sigmas = jax.tree.map(merge, (self.scores, self.sigmas), (scores, sigmas))
        return self._replace(scores=scores, sigmas=sigmas)

    def refine(self) -> "Sweep":
        """Fill the second half of a default grid with finer weights around the best candidate.

        They become pending only if the range of good weights is narrow.
        """
        if not self.grid.default:
            return self
        center, near_best = self.admitted[1:].argmin(), self.near_best[1:]
        is_finer = np.arange(self.pending.size) > len(self.grid) // 2
        pending = is_finer & near_best.any() & is_narrow(near_best, center)
        return self._replace(grid=with_finer(self.grid, center), pending=pending)


class Choice(NamedTuple):
    """The choice at one level.

    Attributes:
        number: The number of the chosen candidate, or −1 if none is admissible.
        sigmas: The σ of each candidate, or NaN where it was not needed.
    """

    number: Int[Array, ""]
    sigmas: Float[Array, " candidates"]


def choose_candidate(task: Task, setup: LevelSetup, sweep: Sweep, schedule: Schedule) -> Choice:
    """Choose the candidate of largest σ among those within δ̄ of the best score.

    Each σ costs an SVD, so candidates are measured from the heaviest down. Heavier weights never
    lower σ, so a candidate is skipped if a measured one outweighs it in every term.
    """
    xp, grid, numbers = namespace(sweep), sweep.grid, np.arange(sweep.pending.size)
    model = task.problem.data.model
    expansion = on_host(setup.expansion)
    strengths = grid.compute_strengths()

    def has_unsettled(state: tuple[Array, Array]) -> Array:
        unsettled, _ = state
        return unsettled.any()

    def measure_strongest(state: tuple[Array, Array]) -> tuple[Array, Array]:
        unsettled, sigmas = state
        i = xp.where(unsettled, strengths, -np.inf).argmax()
        sigma = np.zeros((), sigmas.dtype)
        if not task.is_trial:
            penalty = expansion.make_penalty(model, grid[i - 1])
            units = grid.get_units(expansion.norms)
            measure = compile_kernel(measure_sigma, optimised=False)
            first_sigma = on_host(measure(setup.expansion.regression.matrix, penalty, units))
            sigma = xp.nan_to_num(xp.minimum(first_sigma, sweep.sigmas[i]), posinf=np.inf)
        is_settled = numbers == i
        # With later updates each candidate has its own data matrix, so the weights do not order σ.
        if task.search.updates.count < 2:
            is_settled |= xp.append(False, grid.is_outweighed_by(i - 1))
        return unsettled & ~is_settled, xp.where(numbers == i, sigma, sigmas)

    near_best, unknown = sweep.near_best, xp.full_like(sweep.sigmas, np.nan)
    first = near_best & (numbers > 0), xp.where(numbers == 0, np.inf, unknown)
    _, sigmas = schedule.repeat(has_unsettled, measure_strongest, first)
    number = pick_largest_sigma(near_best, sigmas, grid.find_resolution(expansion.norms), strengths)
    return Choice(number.astype(np.int32), sigmas)
