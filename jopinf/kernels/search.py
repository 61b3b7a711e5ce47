"""The search as public kernels, with derivatives."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.compute import Compute, Workers, one_blas_thread
from jopinf.errors import require
from jopinf.integrate.fusion import fused
from jopinf.kernels.expansion import Place, Span, Task, pad_guess
from jopinf.kernels.lanes import in_batches, on_any_platform, share_scorer, with_lanes
from jopinf.kernels.nested import Outcome, Progress, algorithm_1
from jopinf.kernels.problem import Matrix, Problem, obeying
from jopinf.kernels.schedules import FromHost, InOneProgram
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import learn_one, rolled_out
from jopinf.kernels.weights import Grid, Weights
from jopinf.model.model import Model
from jopinf.model.tangents import defined_where, tangent_of
from jopinf.model.tracing import Array, is_traced, is_tracing, kernel, on_host


class Levels(NamedTuple):
    """The final model, and the outcome of each dimension s at index s − 1."""

    model: Model
    outcomes: Outcome
    thawed: Bool[Array, " r"]


def nested(
    problem: Problem,
    weights: Float[Array, "*levels candidates terms"] | Weights | None = None,
    search: Search = Search(),
    span: Span = Span(),
    start: Model | None = None,
    start_rank: Any = None,
    families: Any = None,
) -> Levels:
    """Learn dimensions `span.first` to `span.last`, each from the padded model before it.

    The operators have derivatives, with every discrete choice held fixed. Those of the scores are
    NaN; `rollout_score` has them. If the last dimension has no admissible candidate, the model's
    operators are NaN.

    Args:
        problem: From `prepare`.
        weights: The candidates, for all dimensions or with a leading axis for each; or anything
            that `fit` takes as `weights`. By default the grid of `fit`.
        search: The settings.
        span: The dimensions.
        start: The guess for the first dimension; by default the damped model, or zero under given
            weights.
        start_rank: The modes that `start` has learned, if it is padded.
        families: Not needed: candidates that differ by a factor always share a factorisation.
    """
    model, (problem, search) = problem.data.model, obeying(problem, search)
    require(
        not isinstance(weights, Weights) or (weights.guess != "hold" and not weights.damping),
        "the kernels take no Weights(guess=, damping=); leave those out, or use fit.",
    )
    span = span._replace(last=model.rank if span.last is None else span.last)
    if getattr(weights, "ndim", 0) > 1:
        grid = Grid.literal(weights, model)
    else:
        levels = range(1 if is_traced(span) else span.first, model.rank + 1)
        grid = Grid.of(weights, model, levels, warm=start is not None)
    known = (0 if start is None else start.rank) if start_rank is None else start_rank
    first = (start or model).resize(model.rank).matrix.astype(model.scale.dtype)
    task = Task(problem, None, grid, span.typed(first.dtype), search)  # type: ignore[arg-type]
    matrix, outcomes, thawed = (_in_one_program if is_tracing() else _from_host)(
        task, first, np.int32(0) + known
    )
    return Levels(model.with_matrix(matrix), outcomes, thawed)


def standard(
    problem: Problem,
    weights: Float[Array, "candidates terms"] | Weights | None = None,
    search: Search = Search(),
) -> Levels:
    """Standard Operator Inference: the last dimension alone, with no model before it."""
    return nested(problem, weights, search, Span(problem.data.model.rank, guess_competes=False))


def _from_host(task: Task, start: Matrix, known: Any) -> tuple[Matrix, Outcome, Array]:
    task, start, known = on_host((task, start, known))
    mesh, problem = task.search.mesh, task.problem
    devices = None if mesh is None else list(mesh.devices.flat)
    compute = Compute(devices=devices, lanes=task.search.lanes)
    search = with_lanes(task.search, problem, compute)
    course = share_scorer(problem, search, compute).course
    with one_blas_thread(start.shape[1] < 1000), Workers(compute) as workers:
        search = in_batches(search, problem, task.grid, compute, workers.count)
        task = task._replace(course=course, search=search).on_device()
        found = algorithm_1(task, start, known, FromHost(workers))
    matrix = np.where(found.outcomes.choice[found.known - 1] < 0, np.nan, found.matrix)
    return jax.device_put((matrix, found.outcomes, found.thawed))


@kernel
def _in_one_program(task: Task, start: Matrix, known: Any) -> tuple[Matrix, Outcome, Array]:
    def search_with(search: Search) -> Progress:
        search = in_batches(search, task.problem, task.grid, Compute(), 1)
        own = Task(task.problem, task.problem.reference.lay_out(), task.grid, task.span, search)
        return algorithm_1(own, start, known, InOneProgram())

    found = fused(lambda: on_any_platform(search_with, task.problem, task.search))
    matrices, last = _operators(found, task, start, known), task.span.last - 1
    outcomes = defined_where(False, found.outcomes, (task, start))._replace(matrix=matrices)
    is_admissible = outcomes.choice[last] >= 0
    matrix = defined_where(
        is_admissible, jnp.where(is_admissible, matrices[last], jnp.nan), (task, start)
    )
    return matrix, outcomes, found.thawed


@jax.custom_jvp
def _operators(found: Progress, task: Task, start: Matrix, known: Any) -> Float[Array, "r r n"]:
    return found.outcomes.matrix


@functools.partial(_operators.defjvp, symbolic_zeros=True)
def _operators_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _operators(*primals), tangent_of(_relearned, primals, tangents)


def _relearned(found: Progress, task: Task, start: Matrix, known: Any) -> Float[Array, "r r n"]:
    """The chosen candidates alone, so that no diverged loser reaches a gradient."""
    problem, grids, span, search = task.problem.differentiable(), task.grid, task.span, task.search

    def learned(before: Matrix, s: Array) -> Matrix:
        choice, grid = found.outcomes.choice[s - 1], grids.at(s).thawed(found.thawed[s - 1])
        if grid.default:  # the search made the finer part
            grid = dataclasses.replace(grid, values=found.outcomes.weights[s - 1])
        at = Place(s, before, jnp.where(s == span.first, known, s - 1), False)
        step = pad_guess(problem, grid, span, at)
        if search.updates.count:
            added = rolled_out(problem, step.guess, s, search)
            step = step._replace(regression=step.regression.joined(added))
        chosen = grid[jnp.maximum(choice - 1, 0)]  # the first row never begins afresh
        penalty = step.penalty(problem.data.model, chosen)
        penalty = penalty._replace(weights=jnp.where(choice > 0, penalty.weights, jnp.inf))
        return learn_one(problem, step.of(chosen), penalty, search)

    if not search.updates.count:  # roll-outs have checkpoints of their own
        learned = jax.checkpoint(learned)

    def level(before: Matrix, s: Array) -> tuple[Matrix, Matrix]:
        visited = (span.first <= s) & (s <= span.last)
        matrix = jax.lax.cond(visited, learned, lambda same, _: same, before, s)
        return matrix, jnp.where(visited, matrix, 0)

    _, matrices = jax.lax.scan(level, start, jnp.arange(1, len(start) + 1, dtype="int32"))
    return matrices
