"""The halves of a sweep as public kernels: solve for many weights, and score many models."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jopinf.compute import Compute
from jopinf.integrate.fusion import compiled, fused
from jopinf.integrate.loops import each
from jopinf.kernels.families import find_families, first_update
from jopinf.kernels.judging import score
from jopinf.kernels.lanes import map_in_lanes, on_any_platform, share_scorer, with_lanes
from jopinf.kernels.problem import Matrix, Problem, obeying
from jopinf.kernels.scoring import Batch, Scores
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, opinf
from jopinf.kernels.weights import Candidates, Grid
from jopinf.model.model import Model
from jopinf.model.tangents import defined_where, tangent_of
from jopinf.model.tracing import Array, is_tracing, kernel, namespace, native, on_host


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
    def solve_all(search: Search) -> Array:
        model, step, used = (
            problem.data.model,
            _expansion(problem, start, known),
            np.ones(len(grid), bool),
        )
        families = find_families(model, step, grid, used) if search.lanes == 1 else None
        return map_in_lanes(
            lambda i: first_update(model, step, grid, families, i), len(grid), search
        )

    return fused(lambda: on_any_platform(solve_all, problem, Search()))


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
    given = problem, native(matrices), len(problem.keeper) if level is None else level, best
    if is_tracing():
        values, status = _judge_in_one_program(*jax.lax.stop_gradient(given), search)
        return defined_where(False, values, given), status
    compute = Compute(devices=None if search.mesh is None else list(search.mesh.devices.flat))
    search = with_lanes(search, problem, compute)
    course = share_scorer(problem, search, compute).course
    values, status = jax.device_put(score(course, _ask(*on_host(given)), search))
    return values, status


@kernel
def _judge_in_one_program(
    problem: Problem, matrices: Array, level: Any, best: Any, search: Search
) -> Scores:
    course, batch = problem.reference.lay_out(), _ask(problem, matrices, level, best)
    return fused(lambda: on_any_platform(functools.partial(score, course, batch), problem, search))


def _ask(problem: Problem, matrices: Array, level: Any, best: Any) -> Batch:
    xp, dtype = namespace(matrices), problem.keeper.dtype
    everyone, level = xp.ones(len(matrices), bool), xp.asarray(level, np.int32)
    scores, best = Scores.ask(everyone, dtype), xp.asarray(best, dtype)
    return Batch(matrices.astype(dtype), scores, everyone, level, best)
