"""One dimension of Algorithm 1: learn every candidate, score it, and choose."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jopinf.kernels.problem import Problem, Search
from jopinf.kernels.regression import Penalty, Spectrum, smallest_singular_value
from jopinf.kernels.scoring import trial
from jopinf.kernels.selection import Status, select
from jopinf.kernels.updates import Matrix, extender, iterative_updates, opinf
from jopinf.kernels.weights import Candidates, Families
from jopinf.model.model import count_monomials
from jopinf.model.tracing import kernel

LANES = "lanes"


class Outcome(NamedTuple):
    """A sweep. Candidate 0 is the guess, so the weights of row i are candidate i + 1."""

    matrix: Float[Array, "*levels r n"]
    penalty: Float[Array, "*levels r n"]  # of the choice; if that is the guess, of the runner-up
    choice: Int[Array, "*levels"]  # -1 if none is admissible; the matrix is then the guess
    score: Float[Array, "*levels"]
    scores: Float[Array, "*levels candidates"]
    sigmas: Float[Array, "*levels candidates"]  # NaN where the choice did not need it
    status: Int[Array, "*levels candidates"]


def sweep(
    problem: Problem,
    grid: Candidates,
    families: Families | None,
    guess: Matrix,
    level: Any,
    known: Any,
    search: Search,
    guess_competes: Any = True,
    best: Any = jnp.inf,
) -> Outcome:
    """Search dimension `level`, of which `known` modes were learned before.

    `best` is the best admissible score among other candidates for the same choice.
    """
    model, threshold = problem.data.model, search.selection.threshold
    regression = extender(problem, level, search)(guess)
    extend = extender(problem, level, search, LANES)

    def weigh(one: Candidates) -> Penalty:
        return one.penalty(model, problem.norms, level, known)

    def penalty(i: Array) -> Penalty:
        found = weigh(grid[i - 1])
        return found._replace(weights=jnp.where(i == 0, jnp.inf, found.weights))

    if families is not None:
        spectra = jax.lax.map(
            lambda one: Spectrum.of(regression, weigh(one), guess), families.leaders
        )

    def learn(i: Array) -> tuple[Matrix, Array]:
        if families is None:
            matrix = opinf(problem, regression, penalty(i), guess)
        else:
            spectrum = jax.tree.map(
                lambda a: a[families.family[i - 1] if len(a) > 1 else 0], spectra
            )
            matrix = guess + jnp.where(i == 0, 0, spectrum.update(families.factor[i - 1]))
        return iterative_updates(problem, penalty(i), matrix, extend, search)

    competes = jnp.ones(len(grid) + 1, bool).at[0].set(guess_competes)
    # The greatest relative weight tells best how a candidate will fare; the guess goes first.
    shares = (
        grid.values[:, model.columns.term] * (grid.units(problem.norms) / problem.norms)[None]
    ).max(1)
    ranking = jnp.pad(jnp.argsort(-shares).astype(jnp.int32) + 1, (1, 0))
    matrices, met, scores, status = race(problem, learn, ranking, competes, level, search, best)
    admitted = jnp.where(competes & (status == Status.ADMISSIBLE), scores, jnp.inf)

    needed = jnp.isfinite(admitted) & (
        admitted <= (1 + threshold) * jnp.minimum(best, admitted.min())
    )
    if families is not None and search.updates.count < 2:  # σ grows along a family
        factors = jnp.where(needed[1:], families.factor, 0)
        strongest = jax.ops.segment_max(factors, families.family, len(families.leaders))
        needed = needed.at[1:].set(needed[1:] & (factors == strongest[families.family]))
    unit = grid.units(problem.norms)

    def sigma(i: Array) -> Array:
        weights, group = penalty(i)
        data = jnp.concatenate([regression.matrix[None], met[i]]) / unit[None, None]
        return jax.vmap(smallest_singular_value, (0, None))(
            data, Penalty(weights / unit[None], group)
        ).min()

    sigmas = jnp.where(needed, jnp.inf, jnp.nan).astype(scores.dtype)
    queue = jnp.nonzero(needed[1:], size=len(grid))[0] + 1
    sigmas = jax.lax.fori_loop(
        0, needed[1:].sum(), lambda j, s: s.at[queue[j]].set(sigma(queue[j])), sigmas
    )

    resolution = grid.resolution(problem.norms)
    choice = jnp.where(
        needed.any(), select(admitted, sigmas, threshold, resolution, grid.strengths()), -1
    )
    matrix, score = (
        jnp.where(choice < 0, guess, matrices[choice]),
        jnp.where(choice < 0, jnp.inf, scores[choice]),
    )
    entries = penalty(jnp.where(choice > 0, choice, 1 + jnp.argmin(scores[1:]))).entries
    return Outcome(matrix, entries, choice.astype(jnp.int32), score, scores, sigmas, status)


def race(
    problem: Problem,
    learn: Callable[[Array], tuple[Matrix, Any]],
    ranking: Int[Array, " candidates"],
    competes: Array,
    level: Any,
    search: Search,
    best: Any = jnp.inf,
) -> tuple[Array, Any, Array, Array]:
    """Learn and score candidates 0, 1, … in chunks, each of which must beat those before it.

    `ranking` lists them so that neighbours are alike. Returns for each candidate: its operators,
    what else `learn` gave, its score and its status.
    """
    model, selection, active = problem.data.model, search.selection, problem.active(level)

    def run(i: Array, cutoff: Any) -> Any:
        matrix, extra = learn(i)
        found = trial(
            model.with_matrix(matrix),
            problem.judged,
            active,
            problem.bound,
            cutoff,
            selection,
            search.integrator,
            LANES,
        )
        return matrix, extra, found.score, found.status

    def chunk(best: Array, members: Array) -> tuple[Array, Any]:
        # The slack keeps a candidate that sits on the threshold from being dropped by round-off.
        cutoff = jnp.inf if selection.exhaustive else (1 + selection.threshold) * best * (1 + 1e-5)
        results = jax.vmap(run, (0, None), axis_name=LANES)(members, cutoff)
        admitted = competes[members] & (results[3] == Status.ADMISSIBLE)
        return jnp.minimum(best, jnp.where(admitted, results[2], jnp.inf).min()), results

    def share(chunks: Array) -> Any:
        results = jax.lax.scan(chunk, jnp.asarray(best, model.scale.dtype), chunks)[1]
        if search.mesh is not None:
            results = jax.lax.all_gather(results, "work", tiled=True)
        return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), results)

    devices = 1 if search.mesh is None else search.mesh.size
    lanes = search.lanes or _lanes_on_cpu(problem)
    order = _running_order(competes.size, lanes, devices)
    if search.mesh is not None:
        share = jax.shard_map(
            share, mesh=search.mesh, in_specs=jax.P("work"), out_specs=jax.P(), check_vma=False
        )
    places = (
        jnp.zeros_like(ranking)
        .at[ranking]
        .set(np.unique(order, return_index=True)[1].astype(np.int32))
    )
    return jax.tree.map(lambda a: a[places], share(ranking[order]))


@kernel
def judge(
    problem: Problem,
    matrices: Float[Array, "candidates r n"],
    search: Search = Search(),
    level: Any = None,
    best: Any = jnp.inf,
) -> tuple[Float[Array, " candidates"], Int[Array, " candidates"]]:
    """The score and the `Status` of each of a batch of operator matrices."""
    level = problem.data.model.rank if level is None else level
    problem, matrices = jax.lax.stop_gradient((problem, matrices))
    ranking = jnp.arange(len(matrices), dtype=jnp.int32)
    return race(problem, lambda i: (matrices[i], ()), ranking, ranking >= 0, level, search, best)[
        2:
    ]


def _lanes_on_cpu(problem: Problem) -> int:
    """Enough roll-outs to hide the cost of each call, but no more operators than fit the cache.

    Further lanes would only wait for the slowest.
    """
    model = problem.data.model
    entries = model.rank * sum(count_monomials(model.rank, term.degree) for term in model.terms)
    return int(np.clip(min(2**17 // entries, 72) // len(problem.judged.ts), 1, 16))


def _running_order(count: int, lanes: int, devices: int) -> Int[np.ndarray, "chunks lanes"]:
    """Each device starts with a sample of the whole grid, which gives it a tight cutoff early.

    Neighbours follow in order: they need like numbers of steps, so few lanes wait for others.
    """
    chunks = -(-count // (lanes * devices))
    lanes = -(-count // (chunks * devices))
    rounds = min(chunks, max(1, 8 // lanes, round(count**0.5 / lanes)))
    sample = np.unique(np.linspace(0, count - 1, rounds * lanes * devices).astype(np.int32))
    rest = np.setdiff1d(np.arange(count, dtype=np.int32), sample)
    first = np.resize(sample, (rounds, lanes, devices)).transpose(2, 0, 1)
    later = np.resize(rest if rest.size else sample, (chunks - rounds, devices, lanes)).swapaxes(
        0, 1
    )
    return np.concatenate([first, later], axis=1).reshape(-1, lanes)
