"""One dimension of Algorithm 1: learn every candidate, score it, and choose."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compiled
from jopinf.integrate.loops import anywhere, each
from jopinf.kernels.families import ALONE, Families, find_families
from jopinf.kernels.lanes import in_lanes, on_every_device
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.regression import sigma, stacked
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.scoring import ABSENT, PENDING, Batch, Scores, scored
from jopinf.kernels.selection import select, strongest, within
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, iterative_updates, opinf
from jopinf.kernels.weights import Candidates, with_finer
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel

HEAVY = 5 * 10**6  # products in learning a grid, above which optimised code pays


class Sweep(NamedTuple):
    """The search in one dimension. Candidate 0 is the guess, and i + 1 has the weights of row i.

    Attributes:
        competes: Whether the guess may be chosen.
        floors, best: As in a `Batch`.
        wanted: The candidates to learn next.
        sigmas: Until the choice is made, the least σ of each candidate's later updates.
        choice: −1 while none is admissible.
    """

    step: Expansion
    grid: Candidates
    families: Families | None
    competes: Bool[Array, ""]
    floors: Float[Array, " runs"]
    best: Float[Array, ""]
    wanted: Bool[Array, " candidates"]
    scores: Scores
    sigmas: Float[Array, " candidates"]
    choice: Int[Array, ""]

    @classmethod
    def of(
        cls,
        problem: Problem,
        step: Expansion,
        grid: Candidates,
        count: Any,
        competes: Any,
        best: Any,
    ) -> "Sweep":
        """With the guess and the first `count` candidates of the grid still to be tried."""
        wanted, dtype = jnp.arange(len(grid) + 1) <= count, step.guess.dtype
        families = find_families(problem.data.model, step, grid, wanted[1:])
        unknown = jnp.full(wanted.size, jnp.nan, dtype)
        scores = Scores(unknown, jnp.full(wanted.size, ABSENT, jnp.int32))
        floors, best = problem.reference.unreachable(step.level), jnp.asarray(best, dtype)
        competes, none = jnp.asarray(competes, bool), jnp.int32(-1)
        return cls(step, grid, families, competes, floors, best, wanted, scores, unknown, none)

    @property
    def admitted(self) -> Float[Array, " candidates"]:
        """The scores of those that may be chosen, and inf for the others."""
        competes = (np.arange(self.wanted.size) > 0) | self.competes
        return jnp.where(competes, self.scores.admitted, jnp.inf)


class Learned(NamedTuple):
    batch: Batch
    sigmas: Float[Array, " members"]  # the least of the later updates


def swept(
    problem: Problem, sweep: Sweep, passes: Any, search: Search, schedule: Schedule
) -> tuple[Sweep, Batch]:
    """Make the choice; a second pass has a finer grid. The batch holds the chosen operators."""

    r, n = problem.keeper.shape
    learn_batch = compiled(learn, search.updates.count > 0 or len(sweep.grid) * r * n * n > HEAVY)

    def one_pass(number: Array, sweep: Sweep) -> Sweep:
        def try_batch(batch: Array) -> tuple[Scores, Array]:
            learned = learn_batch(problem, sweep, batch, search)
            return scored(problem.reference, learned.batch, search), learned.sigmas

        found = schedule.map(try_batch, search.batches)
        return sweep._replace(
            **compiled(choose, False)(problem, sweep, found, number < passes, search)
        )

    sweep = schedule.loop(1, passes + 1, 1, one_pass, sweep)
    # Keeping every candidate's operators could take more memory than there is.
    return sweep, learn_batch(problem, sweep, np.int32(-1), search).batch


def first_update(model: Model, step: Expansion, grid: Candidates, families: Any, i: Any) -> Matrix:
    """Algorithm 3 for row i of a grid: by the SVD of its family, or else by a QR."""
    penalty = step.penalty(model, grid[i])

    def alone() -> Matrix:
        return opinf(model, step.regression, penalty, step.guess).matrix

    if families is None:
        return alone()
    number = families.number[i]
    svd = jax.tree.map(lambda part: part[number], families.svds)
    shared = step.guess + svd.change(grid[i], penalty)
    is_alone = number == ALONE
    return jax.lax.cond(
        anywhere(is_alone), lambda: jnp.where(is_alone, alone(), shared), lambda: shared
    )


@kernel
@on_every_device
def learn(problem: Problem, sweep: Sweep, batch: Int[Array, ""], search: Search) -> Learned:
    """The operators of the wanted candidates in one batch; for −1, in the batch of the choice."""
    model, step, grid, count = problem.data.model, sweep.step, sweep.grid, sweep.wanted.size
    batch = jnp.where(batch < 0, jnp.maximum(sweep.choice, 0) % search.batches, batch)
    members = batch + np.arange(0, count, search.batches, dtype=np.int32)
    wanted = (members < count) & sweep.wanted[members]
    unchanged = step.guess, jnp.full((), jnp.inf, step.guess.dtype)

    def one(_: None, place: Array) -> tuple[Matrix, Array]:
        row = jnp.maximum(members[place] - 1, 0)
        needed = (place >= 0) & wanted[place] & (members[place] > 0)

        def solved() -> tuple[Matrix, Array]:
            first = first_update(model, step, grid, sweep.families, row)
            penalty, units = step.penalty(model, grid[row]), grid.units(step.norms)
            last = iterative_updates(problem, step.level, penalty, first, search, units)
            return jnp.where(needed, last.matrix, step.guess), last.sigma

        return jax.lax.cond(anywhere(needed), solved, lambda: unchanged)

    matrices, sigmas = in_lanes(one, members.size, search)
    status = jnp.where(wanted, PENDING, ABSENT).astype(jnp.int32)
    asked, competes = Scores(jnp.full_like(sigmas, jnp.inf), status), (members > 0) | sweep.competes
    best = jnp.minimum(sweep.best, sweep.admitted.min())
    return Learned(Batch(matrices, asked, competes, step.level, sweep.floors, best), sigmas)


@kernel
def choose(
    problem: Problem, sweep: Sweep, found: list[tuple[Scores, Array]], refine: Any, search: Search
) -> dict[str, Any]:
    """The fields of a sweep that change with a pass: it now wants the choice, or the finer grid."""
    index, grid = np.arange(sweep.wanted.size), sweep.grid

    def merged(old: Array, *batches: Array) -> Array:
        return jnp.where(sweep.wanted, jnp.stack(batches, 1).ravel()[: index.size], old)

    scores, sigmas = jax.tree.map(merged, (sweep.scores, sweep.sigmas), *found)
    sweep = sweep._replace(scores=scores, sigmas=sigmas)
    close = within(search.selection.threshold, sweep.admitted, sweep.best)
    close &= (index == 0) | ~close[0]  # the guess has infinite weights, and so the largest σ
    strengths = grid.strengths()
    if sweep.families is not None and search.updates.count < 2:  # later updates change D
        family, count = jnp.append(ALONE, sweep.families.number), len(sweep.families.svds.size)
        close = strongest(close, family, strengths, count)
    measured = _sigmas(problem.data.model, sweep, close & ~refine)
    choice = select(
        jnp.where(close, 0.0, jnp.inf), measured, 0, grid.resolution(problem.norms), strengths
    )
    wanted = index == choice
    if grid.default:
        finer = with_finer(grid, sweep.admitted[1:].argmin())
        grid = dataclasses.replace(grid, values=jnp.where(refine, finer.values, grid.values))
        wanted = jnp.where(refine, (index > len(grid) // 2) & close[1:].any(), wanted)
    sigmas = jnp.where(refine, sigmas, measured)
    return {
        "grid": grid,
        "wanted": wanted,
        "scores": scores,
        "sigmas": sigmas,
        "choice": choice.astype(jnp.int32),
    }


def _sigmas(model: Model, sweep: Sweep, needed: Bool[Array, " candidates"]) -> Array:
    """The σ of the candidates that need one, and NaN for the others."""
    step, grid = sweep.step, sweep.grid

    def measure(sigmas: Array) -> Array:
        i = (needed & jnp.isnan(sigmas)).argmax()
        penalty = step.penalty(model, grid[i - 1])
        matrices = each(lambda weights: stacked(step.regression.matrix, weights), penalty.weights)
        least = jnp.minimum(sigma(matrices, penalty, grid.units(step.norms)), sweep.sigmas[i])
        return sigmas.at[i].set(jnp.where(jnp.isnan(least), 0, least))

    unknown = jnp.full_like(sweep.sigmas, jnp.nan).at[0].set(jnp.inf)
    return jax.lax.while_loop(lambda now: (needed & jnp.isnan(now)).any(), measure, unknown)
