"""The public kernels `nested` and `standard`, which run Algorithm 1 and give it derivatives.

Outside any JAX transformation the search is driven from the host, and under one it becomes a single
program. Derivatives never pass through the search itself. They come from learning the chosen
candidate of each level again.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.compute import Compute, Workers, limit_blas_threads
from jopinf.errors import require
from jopinf.integrate.fusion import run_fused
from jopinf.kernels.expansion import LevelOrigin, Span, Task, pad_guess
from jopinf.kernels.lanes import choose_sharing, on_any_platform, with_batches, with_lanes
from jopinf.kernels.nested import Outcome, SearchState, algorithm_1
from jopinf.kernels.problem import Matrix, Problem, merge_selection
from jopinf.kernels.schedules import FromHost, InOneProgram
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import learn_operators, make_rollout_rows
from jopinf.kernels.weights import Grid, Weights
from jopinf.model.model import Model
from jopinf.model.tangents import compute_tangent, defined_where
from jopinf.model.tracing import Array, is_traced, is_tracing, kernel, on_host


class Levels(NamedTuple):
    """The result of `nested` or `standard`.

    Attributes:
        model: The model of the last dimension, padded to the problem's rank.
        outcomes: The `Outcome` of each dimension s, at index s − 1 of every field.
        thawed: True for each dimension that was searched again with its frozen entries free.
    """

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
    """Learn a model by Nested Operator Inference (Algorithm 1).

    Each dimension from `span.first` to `span.last` is learned with the padded model of the
    dimension before it as the initial guess. The operators have derivatives in the data, the
    weights and the start, with every discrete choice held fixed. The derivatives of the scores are
    NaN; use `rollout_score` for those.

    Args:
        problem: The result of `prepare`.
        weights: The candidate weights ω, of shape `(candidates, terms)`, or of shape
            `(r, candidates, terms)` to give each dimension its own. Such arrays may be traced.
            Anything else that `fit` takes as `weights` is accepted too. By default the grid of
            `fit` is used.
        search: The settings of the selection, the integrator, the updates and the devices.
        span: The dimensions to learn, by default all from 1 to the rank r.
        start: The initial guess for the first dimension. By default it is a model in which each
            mode decays, or, if weights are given, one in which the state stays as it is.
        start_rank: The number of modes that `start` has learned, if it is padded. The default is
            its rank.
        families: Ignored, because candidates that differ by a factor always share a factorisation.

    Returns:
        A named tuple of the final `model`, the `outcomes` and the flags `thawed`. Index s − 1 of
        `outcomes.matrix`, `outcomes.score` and `outcomes.choice` holds the operators, the score and
        the chosen candidate of dimension s, where candidate 0 is the guess. If the last dimension
        has no admissible candidate, the model's operators are NaN.

    Raises:
        ValueError: If the weights have the wrong shape, if they ask for `guess="hold"` or for
            `damping`, or if `search` conflicts with the holdout of the problem.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> from jopinf import kernels
        >>> ts = np.linspace(0, 2, 101)
        >>> run = jopinf.Trajectory(ts, np.c_[2 * np.exp(-ts), np.exp(-3 * ts)])
        >>> problem = kernels.prepare(kernels.pack(run, "A"))
        >>> levels = kernels.nested(problem, np.array([[1e-8], [1e-2], [1.0]]))
        >>> np.asarray(levels.model.matrix).diagonal().round(2).tolist()
        [-1.0, -3.0]
        >>> first_score, second_score = levels.outcomes.score.tolist()
        >>> second_score < first_score
        True
    """
    model, (problem, search) = problem.data.model, merge_selection(problem, search)
    require(
        not isinstance(weights, Weights) or (weights.guess != "hold" and not weights.damping),
        "the kernels take no Weights(guess=, damping=); leave those out, or use fit.",
    )
    span = span._replace(last=model.rank if span.last is None else span.last)
    if getattr(weights, "ndim", 0) > 1:
        grid = Grid.from_array(weights, model)
    else:
        levels = range(1 if is_traced(span) else span.first, model.rank + 1)
        grid = Grid.of(weights, model, levels, warm=start is not None)
    known = (0 if start is None else start.rank) if start_rank is None else start_rank
    start_matrix = (start or model).resize(model.rank).matrix.astype(model.scale.dtype)
    # The reference is laid out later, in the way that suits the schedule.
    span = span.typed(start_matrix.dtype)
    task = Task(problem, None, grid, span, search)  # type: ignore[arg-type]
    run_search = _search_in_one_program if is_tracing() else _search_from_host
    matrix, outcomes, thawed = run_search(task, start_matrix, np.int32(0) + known)
    return Levels(model.with_matrix(matrix), outcomes, thawed)


def standard(
    problem: Problem,
    weights: Float[Array, "candidates terms"] | Weights | None = None,
    search: Search = Search(),
) -> Levels:
    """Learn a model by standard Operator Inference, which solves at the full rank only.

    This is `nested` with a single level, in which the initial guess is not a candidate. Given
    weights shrink the operators towards zero, and the default weights towards a damped model.

    Args:
        problem: The result of `prepare`.
        weights: The candidate weights ω, of shape `(candidates, terms)`, or anything else that
            `fit` takes as `weights`. By default the grid of `fit` is used.
        search: The settings of the selection, the integrator, the updates and the devices.

    Returns:
        The same named tuple as `nested`, in which only the last index of `outcomes` is filled.

    Raises:
        ValueError: In the same cases as `nested`.
    """
    return nested(problem, weights, search, Span(problem.data.model.rank, guess_competes=False))


def _search_from_host(task: Task, start: Matrix, known: Any) -> tuple[Matrix, Outcome, Array]:
    """Run the search kernel by kernel. Return the final operators, the outcomes and `thawed`."""
    task, start, known = on_host((task, start, known))
    mesh, problem = task.search.mesh, task.problem
    devices = None if mesh is None else list(mesh.devices.flat)
    compute = Compute(devices=devices, lanes=task.search.lanes)
    search = with_lanes(task.search, problem, compute)
    reference = choose_sharing(problem, search, compute).padded_on_device
    with limit_blas_threads(start.shape[1] < 1000), Workers(compute) as workers:
        search = with_batches(search, problem, task.grid, compute, workers.count)
        task = task._replace(reference=reference, search=search).on_device()
        final = algorithm_1(task, start, known, FromHost(workers))
    matrix = np.where(final.outcomes.choice[final.known - 1] < 0, np.nan, final.matrix)
    return jax.device_put((matrix, final.outcomes, final.thawed))


@kernel
def _search_in_one_program(task: Task, start: Matrix, known: Any) -> tuple[Matrix, Outcome, Array]:
    """Run the search as one differentiable program, with the results of `_search_from_host`."""

    def search_with(search: Search) -> SearchState:
        search = with_batches(search, task.problem, task.grid, Compute(), 1)
        laid_out = Task(
            task.problem, task.problem.reference.lay_out(), task.grid, task.span, search
        )
        return algorithm_1(laid_out, start, known, InOneProgram())

    final = run_fused(lambda: on_any_platform(search_with, task.problem, task.search))
    matrices, last = _get_operators(final, task, start, known), task.span.last - 1
    outcomes = defined_where(False, final.outcomes, (task, start))._replace(matrix=matrices)
    is_admissible = outcomes.choice[last] >= 0
    matrix = defined_where(
        is_admissible, jnp.where(is_admissible, matrices[last], jnp.nan), (task, start)
    )
    return matrix, outcomes, final.thawed


@jax.custom_jvp
def _get_operators(
    final: SearchState, task: Task, start: Matrix, known: Any
) -> Float[Array, "r r n"]:
    """Return the operators of all levels, with the derivatives of `_relearn`."""
    return final.outcomes.matrix


@functools.partial(_get_operators.defjvp, symbolic_zeros=True)
def _get_operators_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _get_operators(*primals), compute_tangent(_relearn, primals, tangents)


def _relearn(final: SearchState, task: Task, start: Matrix, known: Any) -> Float[Array, "r r n"]:
    """Learn the chosen candidate of each level again, by a path that has derivatives.

    The other candidates are left out, so that none that diverged can put NaN into a gradient.
    """
    problem, grids, span, search = task.problem.differentiable(), task.grid, task.span, task.search

    def learn_level(previous: Matrix, s: Array) -> Matrix:
        choice, grid = final.outcomes.choice[s - 1], grids.at(s).unfreeze(final.thawed[s - 1])
        # The finer half of a default grid was filled in during the search.
        if grid.default:
            grid = dataclasses.replace(grid, values=final.outcomes.weights[s - 1])
        origin = LevelOrigin(s, previous, jnp.where(s == span.first, known, s - 1), False)
        expansion = pad_guess(problem, grid, span, origin)
        if search.updates.count:
            rollout_rows = make_rollout_rows(problem, expansion.guess, s, search)
            expansion = expansion._replace(regression=expansion.regression.join(rollout_rows))
        # If the guess was chosen, row 0 stands in for it, since that row never begins afresh.
        # Infinite weights then hold every entry.
        chosen = grid[jnp.maximum(choice - 1, 0)]
        penalty = expansion.make_penalty(problem.data.model, chosen)
        penalty = penalty._replace(weights=jnp.where(choice > 0, penalty.weights, jnp.inf))
        return learn_operators(problem, expansion.for_candidate(chosen), penalty, search)

    # The roll-outs of Algorithm 2 have checkpoints of their own.
    if not search.updates.count:
        learn_level = jax.checkpoint(learn_level)

    def visit_level(previous: Matrix, s: Array) -> tuple[Matrix, Matrix]:
        is_in_span = (span.first <= s) & (s <= span.last)
        matrix = jax.lax.cond(is_in_span, learn_level, lambda same, _: same, previous, s)
        return matrix, jnp.where(is_in_span, matrix, 0)

    _, matrices = jax.lax.scan(visit_level, start, jnp.arange(1, len(start) + 1, dtype="int32"))
    return matrices
