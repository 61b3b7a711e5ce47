"""The halves of a sweep as public kernels: solve for many weights, and score many models."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jopinf.integrate.fusion import compiled, fused
from jopinf.integrate.loops import each
from jopinf.kernels.families import find_families, first_update
from jopinf.kernels.lanes import in_lanes
from jopinf.kernels.problem import Matrix, Problem, obeying
from jopinf.kernels.scoring import PENDING, Batch, Reference, Scores, scored
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, opinf
from jopinf.kernels.weights import Candidates, Grid
from jopinf.model.model import Model
from jopinf.model.tangents import defined_where, tangent_of
from jopinf.model.tracing import Array, kernel, native


def solve(
    problem: Problem, weights: Float[Array, "candidates terms"], guess: Model | None = None
) -> Model:
    """Algorithm 3 for a batch of weights. The result's arrays have a leading axis of candidates."""
    model, (problem, _) = problem.data.model, obeying(problem, Search())
    start = (guess or model).resize(model.rank).matrix.astype(model.scale.dtype)
    grid, known = Grid.literal(weights, model).candidates, guess.rank if guess else 0
    found = compiled(_solve)(problem, grid, start, np.int32(known))
    return dataclasses.replace(found, terms=model.terms, known=model.known)


@kernel
def _solve(problem: Problem, grid: Candidates, start: Matrix, known: Any) -> Model:
    model = problem.data.model
    return jax.vmap(model.with_matrix)(_solutions(problem, grid, start, known))


def _expansion(problem: Problem, start: Matrix, known: Any) -> Expansion:
    guess = problem.pad(start, known, len(start))
    return Expansion(guess, len(start), 0, problem.regression, problem.norms)


@jax.custom_jvp
def _solutions(problem: Problem, grid: Candidates, start: Matrix, known: Any) -> Array:
    def solve_all() -> Array:
        model, step = problem.data.model, _expansion(problem, start, known)
        families = find_families(model, step, grid, np.ones(len(grid), bool))
        return in_lanes(
            lambda _, i: first_update(model, step, grid, families, i), len(grid), Search()
        )

    return fused(solve_all)


@functools.partial(_solutions.defjvp, symbolic_zeros=True)
def _solutions_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A family is one only at these very weights, so each candidate is differentiated alone."""

    def singly(problem: Problem, grid: Candidates, start: Matrix, known: Any) -> Array:
        model, step = problem.data.model, _expansion(problem.differentiable(), start, known)

        @jax.checkpoint
        def one(candidate: Candidates) -> Matrix:
            return opinf(model, step.regression, step.penalty(model, candidate), step.guess).matrix

        return each(one, grid)

    return _solutions(*primals), tangent_of(singly, primals, tangents)


def judge(
    problem: Problem,
    matrices: Float[Array, "candidates r n"],
    search: Search = Search(),
    level: Any = None,
    best: Any = np.inf,
) -> tuple[Float[Array, " candidates"], Int[Array, " candidates"]]:
    """The score and the `Status` of each of a batch of operator matrices.

    The scores' derivatives are NaN; `rollout_score` has them.
    """
    problem, search = obeying(problem, search)
    given = (
        problem.reference,
        native(matrices),
        len(problem.keeper) if level is None else level,
        best,
    )
    reference, *rest = jax.lax.stop_gradient(given)
    values, status = scored(reference, compiled(_batch)(reference, *rest), search)
    return defined_where(False, values, given), status


@kernel
def _batch(reference: Reference, matrices: Array, level: Any, best: Any) -> Batch:
    count, dtype = len(matrices), reference.center.dtype
    pending = Scores(jnp.full(count, jnp.inf, dtype), jnp.full(count, PENDING, jnp.int32))
    level, best = jnp.asarray(level, jnp.int32), jnp.asarray(best, dtype)
    floors = reference.unreachable(level)
    return Batch(matrices.astype(dtype), pending, jnp.ones(count, bool), level, floors, best)
