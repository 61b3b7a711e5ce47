"""The public kernels `solve` and `judge`, which learn and score a batch of candidates.

They are the two halves of the loop over weights in Algorithm 1, for users who write a search of
their own.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jopinf.compute import Compute
from jopinf.integrate.fusion import compile_kernel, run_fused
from jopinf.integrate.loops import map_batch
from jopinf.kernels.batch_scoring import score
from jopinf.kernels.families import find_families, solve_first_update
from jopinf.kernels.lanes import choose_sharing, map_in_lanes, on_any_platform, with_lanes
from jopinf.kernels.problem import Matrix, Problem, merge_selection
from jopinf.kernels.scoring import Batch, Scores
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, solve_opinf
from jopinf.kernels.weights import Candidates, Grid
from jopinf.model.model import Model
from jopinf.model.tangents import compute_tangent, defined_where
from jopinf.model.tracing import Array, is_tracing, kernel, namespace, on_host, to_native_float


def solve(
    problem: Problem, weights: Float[Array, "candidates terms"], guess: Model | None = None
) -> Model:
    """Solve the regularised regression (Algorithm 3) once for each row of weights.

    Each operator matrix O minimises ‖D Oᵀ − R‖² + ‖diag(ω) (O − O⁰)ᵀ‖², where D is the data matrix,
    R holds the time derivatives and O⁰ is the initial guess. Known entries, masks and structure of
    the form are obeyed. The operators have derivatives in the data, the weights and the guess.

    Args:
        problem: The result of `prepare`.
        weights: The regularisation weights ω, of shape `(candidates, terms)`.
        guess: The model towards which the operators are shrunk. A model of lower rank is padded
            with zeros. By default the guess is zero.

    Returns:
        A `Model` whose arrays have a leading axis of candidates, so that its `matrix` has shape
        `(candidates, r, n)`.

    Raises:
        ValueError: If `weights` does not have one column for each term.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> from jopinf import kernels
        >>> ts = np.linspace(0, 1, 51)
        >>> run = jopinf.Trajectory(ts, np.exp(-2 * ts)[:, None])  # dx/dt = -2 x
        >>> problem = kernels.prepare(kernels.pack(run, "A"))
        >>> models = kernels.solve(problem, np.array([[1e-8], [1e3]]))
        >>> models.matrix.shape
        (2, 1, 1)

        The light weight recovers the rate, and the heavy one shrinks it to zero.

        >>> [round(abs(float(rate)), 3) for rate in models.matrix.ravel()]
        [2.0, 0.0]
    """
    model, (problem, _) = problem.data.model, merge_selection(problem, Search())
    start = (guess or model).resize(model.rank).matrix.astype(model.scale.dtype)
    grid, known = Grid.from_array(weights, model).candidates, guess.rank if guess else 0
    models = compile_kernel(_solve)(problem, grid, start, np.int32(known))
    return dataclasses.replace(models, terms=model.terms, known=model.known)


@kernel
def _solve(problem: Problem, grid: Candidates, start: Matrix, known: Any) -> Model:
    model = problem.data.model
    return jax.vmap(model.with_matrix)(_solve_all(problem, grid, start, known))


def _make_expansion(problem: Problem, start: Matrix, known: Any) -> Expansion:
    """Return the level at full rank whose guess is `start`, a model of `known` modes."""
    guess = problem.pad(start, known, len(start))
    return Expansion(guess, len(start), 0, problem.regression, problem.norms)


@jax.custom_jvp
def _solve_all(problem: Problem, grid: Candidates, start: Matrix, known: Any) -> Array:
    """Return the operator matrices of all candidates, sharing an SVD within each family."""

    def solve_in_lanes(search: Search) -> Array:
        model, expansion = problem.data.model, _make_expansion(problem, start, known)
        used = np.ones(len(grid), bool)
        families = find_families(model, expansion, grid, used) if search.lanes == 1 else None
        return map_in_lanes(
            lambda i: solve_first_update(model, expansion, grid, families, i), len(grid), search
        )

    return run_fused(lambda: on_any_platform(solve_in_lanes, problem, Search()))


@functools.partial(_solve_all.defjvp, symbolic_zeros=True)
def _solve_all_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate each candidate's own solve.

    The shared SVD cannot be used, because a perturbation of the weights breaks up their family.
    """

    def solve_separately(problem: Problem, grid: Candidates, start: Matrix, known: Any) -> Array:
        model = problem.data.model
        expansion = _make_expansion(problem.differentiable(), start, known)

        @jax.checkpoint
        def solve_candidate(candidate: Candidates) -> Matrix:
            return solve_opinf(
                model,
                expansion.regression,
                expansion.make_penalty(model, candidate),
                expansion.guess,
            ).matrix

        return map_batch(solve_candidate, grid)

    return _solve_all(*primals), compute_tangent(solve_separately, primals, tangents)


def judge(
    problem: Problem,
    matrices: Float[Array, "candidates r n"],
    search: Search = Search(),
    level: Any = None,
    best: Any = np.inf,
) -> tuple[Float[Array, " candidates"], Int[Array, " candidates"]]:
    """Score a batch of operator matrices by their roll-out error.

    A roll-out is stopped as soon as its candidate can no longer come within the selection's
    threshold of the best score. `Selection(exhaustive=True)` finishes every roll-out instead. The
    derivatives of the scores are NaN; use `rollout_score` for gradients.

    Args:
        problem: The result of `prepare`, which holds the runs on which to score.
        matrices: The operator matrices, of shape `(candidates, r, n)`.
        search: The settings of the selection, the integrator and the devices.
        level: The number of leading modes that are integrated. The others stay zero, and their data
            counts as error. By default all modes are integrated.
        best: A score that other candidates have already reached, which lets roll-outs stop sooner.
            By default there is none.

    Returns:
        The scores and the `Status` codes, each of shape `(candidates,)`. A score is a lower bound
        where the status is `DROPPED`, and infinite where the roll-out failed.

    Raises:
        ValueError: If the problem was prepared with a holdout, and `search` asks for another
            holdout or other segments.
    """
    problem, search = merge_selection(problem, search)
    arguments = (
        problem,
        to_native_float(matrices),
        len(problem.hold_operator) if level is None else level,
        best,
    )
    if is_tracing():
        values, status = _judge_in_one_program(*jax.lax.stop_gradient(arguments), search)
        return defined_where(False, values, arguments), status
    compute = Compute(devices=None if search.mesh is None else list(search.mesh.devices.flat))
    search = with_lanes(search, problem, compute)
    reference = choose_sharing(problem, search, compute).padded_on_device
    values, status = jax.device_put(score(reference, _make_batch(*on_host(arguments)), search))
    return values, status


@kernel
def _judge_in_one_program(
    problem: Problem, matrices: Array, level: Any, best: Any, search: Search
) -> Scores:
    reference, batch = problem.reference.lay_out(), _make_batch(problem, matrices, level, best)
    return run_fused(
        lambda: on_any_platform(functools.partial(score, reference, batch), problem, search)
    )


def _make_batch(problem: Problem, matrices: Array, level: Any, best: Any) -> Batch:
    """Return a batch in which every matrix is still to be scored, and may become the best."""
    xp, dtype = namespace(matrices), problem.hold_operator.dtype
    all_true, level = xp.ones(len(matrices), bool), xp.asarray(level, np.int32)
    scores, best = Scores.make_pending(all_true, dtype), xp.asarray(best, dtype)
    return Batch(matrices.astype(dtype), scores, all_true, level, best)
