"""One dimension of Algorithm 1: learn every candidate, score it, and choose."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.fusion import compiled
from jopinf.integrate.loops import anywhere, each
from jopinf.kernels.families import ALONE, Families, find_families, first_update
from jopinf.kernels.lanes import in_lanes, on_every_device
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.regression import sigma, stacked
from jopinf.kernels.schedules import Schedule
from jopinf.kernels.scoring import ABSENT, PENDING, Batch, Scores, scored
from jopinf.kernels.selection import select, strongest, within
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, iterative_updates
from jopinf.kernels.weights import Candidates, is_narrow, with_finer
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel

DAMPED_SHARE = 0.4  # of δ̄, since a pull towards a damped model biases a forecast sooner
HEAVY = 5 * 10**6  # products in learning a grid, above which optimised code pays


class Sweep(NamedTuple):
    """What stays fixed in the search of one dimension.

    Attributes:
        competes: Whether the guess may be chosen.
        floors, best: As in a `Batch`.
    """

    step: Expansion
    families: Families | None
    competes: Bool[Array, ""]
    floors: Float[Array, " runs"]
    best: Float[Array, ""]


class Results(NamedTuple):
    """What it has found. Candidate 0 is the guess, and i + 1 has the weights of the grid's row i.

    Attributes:
        wanted: The candidates to learn next.
        sigmas: Until the choice is made, the least σ of each candidate's later updates.
        choice: −1 while none is admissible.
    """

    grid: Candidates
    wanted: Bool[Array, " candidates"]
    scores: Scores
    sigmas: Float[Array, " candidates"]
    choice: Int[Array, ""]

    def admitted(self, sweep: Sweep) -> Float[Array, " candidates"]:
        """The scores of those that may be chosen, and inf for the others."""
        competes = (np.arange(self.wanted.size) > 0) | sweep.competes
        return jnp.where(competes, self.scores.admitted, jnp.inf)


def begin_sweep(
    problem: Problem, step: Expansion, grid: Candidates, count: Any, competes: Any, best: Any
) -> tuple[Sweep, Results]:
    """With the guess and the first `count` rows of the grid still to be tried."""
    wanted = jnp.arange(len(grid) + 1) <= count
    families = find_families(problem.data.model, step, grid, wanted[1:])
    sweep = Sweep(step, families, competes, problem.reference.unreachable(step.level), best)
    unknown = jnp.full(wanted.size, jnp.nan, step.guess.dtype)
    scores = Scores(unknown, jnp.full(wanted.size, ABSENT, jnp.int32))
    return sweep, Results(grid, wanted, scores, unknown, jnp.int32(-1))


def swept(
    problem: Problem,
    sweep: Sweep,
    results: Results,
    passes: Any,
    search: Search,
    schedule: Schedule,
) -> tuple[Results, Float[Array, "members r n"]]:
    """The choice, and the operators of its batch. A second pass has a finer grid."""
    r, n = problem.keeper.shape
    learner = compiled(learn, search.updates.count > 0 or len(results.grid) * r * n * n > HEAVY)

    def one_pass(number: Array, results: Results) -> Results:
        def tried(batch_number: Array) -> tuple[Scores, Array]:
            batch, sigmas = learner(problem, sweep, results, batch_number, search)
            return scored(problem.reference, batch, search), sigmas

        found, refine = schedule.map(tried, search.batches), number < passes
        return compiled(choose, optimised=False)(problem, sweep, results, found, refine, search)

    results = schedule.loop(1, passes + 1, 1, one_pass, results)
    # The choice is learned again, since all candidates' operators may not fit in memory.
    batch, _ = learner(problem, sweep, results, np.int32(-1), search)
    return results, batch.matrices


@kernel
@on_every_device
def learn(
    problem: Problem, sweep: Sweep, results: Results, number: Int[Array, ""], search: Search
) -> tuple[Batch, Float[Array, " members"]]:
    """The wanted candidates of a batch, and their later updates' σ. −1 is the choice's batch."""
    model, step, grid, count = problem.data.model, sweep.step, results.grid, results.wanted.size
    number = jnp.where(number < 0, jnp.maximum(results.choice, 0) % search.batches, number)
    members = number + np.arange(0, count, search.batches, dtype=np.int32)
    wanted = (members < count) & results.wanted[members]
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
    best = jnp.minimum(sweep.best, results.admitted(sweep).min())
    return Batch(matrices, asked, competes, step.level, sweep.floors, best), sigmas


@kernel
def choose(
    problem: Problem,
    sweep: Sweep,
    results: Results,
    found: list[tuple[Scores, Array]],
    refine: Any,
    search: Search,
) -> Results:
    """Add what the batches `found`. Next the choice is wanted; or, to `refine`, a finer grid."""
    index, grid = np.arange(results.wanted.size), results.grid

    def merged(old: Array, *batches: Array) -> Array:
        return jnp.where(results.wanted, jnp.stack(batches, 1).ravel()[: index.size], old)

    scores, sigmas = jax.tree.map(merged, (results.scores, results.sigmas), *found)
    results = results._replace(scores=scores, sigmas=sigmas)
    threshold = search.selection.threshold * (1 if grid.afresh is None else DAMPED_SHARE)
    near = within(threshold, results.admitted(sweep), sweep.best)
    close = near & ((index == 0) | ~near[0])  # the guess has infinite weights, so the largest σ
    if sweep.families is not None and search.updates.count < 2:  # later updates change D
        family, count = jnp.append(ALONE, sweep.families.number), len(sweep.families.svds.size)
        close = strongest(close, family, grid.strengths(), count)
    sigmas = _sigmas(problem.data.model, sweep.step, results, close & ~refine)
    tied, resolution = jnp.where(close, 0.0, jnp.inf), grid.resolution(problem.norms)
    choice = select(tied, sigmas, 0, resolution, grid.strengths()).astype(jnp.int32)
    chosen = Results(grid, index == choice, scores, sigmas, choice)
    if not grid.default:
        return chosen
    center = results.admitted(sweep)[1:].argmin()
    wanted = (index > len(grid) // 2) & close[1:].any() & is_narrow(near[1:], center)
    refined = results._replace(grid=with_finer(grid, center), wanted=wanted)
    return jax.tree.map(functools.partial(jnp.where, refine), refined, chosen)


def _sigmas(model: Model, step: Expansion, results: Results, needed: Array) -> Array:
    """The σ of the candidates that need one, and NaN for the others."""
    grid = results.grid

    def measure(sigmas: Array) -> Array:
        i = (needed & jnp.isnan(sigmas)).argmax()
        penalty = step.penalty(model, grid[i - 1])
        matrices = each(lambda weights: stacked(step.regression.matrix, weights), penalty.weights)
        least = jnp.minimum(sigma(matrices, penalty, grid.units(step.norms)), results.sigmas[i])
        return sigmas.at[i].set(jnp.where(jnp.isnan(least), 0, least))

    unknown = jnp.full_like(results.sigmas, jnp.nan).at[0].set(jnp.inf)
    return jax.lax.while_loop(lambda now: (needed & jnp.isnan(now)).any(), measure, unknown)
