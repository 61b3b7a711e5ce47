"""Tuning: gradient descent on the logarithms of the weights, through regression and roll-out.

`fit(tune=...)` calls `tune` from the best candidates of the grid. The differentiable score that it
descends on is public as `rollout_score`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jopinf.errors import require, require_one_of
from jopinf.kernels.problem import Matrix, Problem, merge_selection
from jopinf.kernels.reference import Reference
from jopinf.kernels.regression import Penalty
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, learn_operators, roll_out_runs
from jopinf.kernels.weights import Candidates, find_smallest_weight
from jopinf.model.tangents import defined_where
from jopinf.model.tracing import Static, kernel, to_native_float


class Tune(Static):
    """Settings for tuning the regularisation weights by gradient descent on the roll-out error.

    Pass them as `fit(tune=...)`.

    Attributes:
        per: `"term"`, the default, tunes one weight for each term, and `"column"` one for each
            column of the data matrix.
        levels: `"last"`, the default, tunes the last dimension, and `"all"` every dimension of a
            nested fit.
        steps: The largest number of steps of the optimiser from each start. The default is 100.
        starts: The number of the grid's best candidates to start from. The default is 3.
        optimizer: An optax optimiser. The default is Adam, with a learning rate that decays from
            0.3.

    Raises:
        ValueError: If a setting is out of range, or `optimizer` does not come from optax.
    """

    per: str = "term"
    levels: str = "last"
    steps: int = 100
    starts: int = 3
    optimizer: Any = None

    def __post_init__(self) -> None:
        require_one_of("per", self.per, "term", "column")
        require_one_of("levels", self.levels, "last", "all")
        require(
            self.steps > 0 and self.starts > 0, f"steps and starts must be positive; found {self}."
        )
        require(
            self.optimizer is None or isinstance(self.optimizer, optax.GradientTransformation),
            f"optimizer must come from optax, such as optax.adam(0.1); found {self.optimizer!r}.",
        )


class Path(NamedTuple):
    """The operators, the weight on each entry, and the score at every step of a descent."""

    matrices: Float[Array, "*steps r n"]
    penalties: Float[Array, "*steps r n"]
    scores: Float[Array, "*steps"]


class _Descent(NamedTuple):
    """The state of `run_until_stalled`.

    Attributes:
        state: The state of the caller's optimiser.
        result: The result of the latest step.
        best: The loss at the last step that gained enough.
        idle: The number of steps since then.
    """

    state: Any
    result: Any
    best: Float[Array, ""]
    idle: Int[Array, ""]


def run_until_stalled(
    step: Any, state: Any, blank: Any, steps: int, patience: int, gain: float
) -> Any:
    """Repeat `state, result, loss = step(state)`, and stack the results of all `steps`.

    Once the loss has not fallen by `gain` for `patience` steps, `step` is no longer called and the
    last result is repeated. `blank` is a placeholder with the shapes of a result.
    """

    def take_step(descent: _Descent) -> _Descent:
        state, result, loss = step(descent.state)
        has_fallen = loss < descent.best - gain
        best = jnp.where(has_fallen, loss, descent.best)
        idle = jnp.where(has_fallen, 0, descent.idle + 1)
        return _Descent(state, result, best, idle)

    def body(descent: _Descent, _: None) -> tuple[_Descent, Any]:
        descent = jax.lax.cond(descent.idle < patience, take_step, lambda same: same, descent)
        return descent, descent.result

    inf = jnp.full((), jnp.inf, jnp.result_type(*jax.tree.leaves(blank)))
    _, results = jax.lax.scan(body, _Descent(state, blank, inf, jnp.int32(0)), length=steps)
    return results


def rollout_score(
    problem: Problem, matrix: Matrix, search: Search = Search(), level: Any = None
) -> Float[Array, ""]:
    """Return the score of one operator matrix, with derivatives.

    The score is the norm of the roll-out error over the problem's runs, as in `judge`. Unlike
    `judge`, this function never stops early, and does not test the selection's margin or horizon.

    Args:
        problem: The result of `prepare`, which holds the runs on which to score.
        matrix: The operators side by side, of shape `(r, n)`, as in `Model.matrix`.
        search: The settings of the selection and the integrator.
        level: The number of leading modes that are integrated. The others stay zero, and their data
            counts as error. By default all modes are integrated.

    Returns:
        The score, a scalar. If a roll-out fails, it is infinite and its derivatives are NaN.

    Raises:
        ValueError: If the problem was prepared with a holdout, and `search` asks for another
            holdout or other segments.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> from jopinf import kernels
        >>> ts = np.linspace(0, 1, 51)
        >>> run = jopinf.Trajectory(ts, np.exp(-2 * ts)[:, None])  # dx/dt = -2 x
        >>> problem = kernels.prepare(kernels.pack(run, "A"))
        >>> search = kernels.Search(integrator=jopinf.Integrator("Tsit5"))
        >>> def score(rate):
        ...     return kernels.rollout_score(problem, rate * np.ones((1, 1)), search)
        >>> value, slope = jax.value_and_grad(score)(-1.0)
        >>> round(float(value), 1), bool(slope > 0)  # A lower rate would fit better.
        (1.5, True)
    """
    problem, search = merge_selection(problem, search)
    level = len(matrix) if level is None else level
    return _rollout_score(problem.reference, to_native_float(matrix), level, search)


@kernel
def _rollout_score(reference: Reference, matrix: Matrix, level: Any, search: Search) -> Array:
    runs, model = reference.runs.pad(), reference.model.with_matrix(matrix)
    active = jnp.arange(model.rank) < level
    solution = roll_out_runs(model, runs, active, search.integrator)
    counted = solution.ok[:, None, None] & (active & model.observed)[None, None]
    squares = (jnp.where(counted, solution.states - runs.states, 0) ** 2).sum(-1)
    errors = (runs.weights * squares).sum(-1) + reference.sum_projection_errors(level)
    total = search.selection.squared_score(errors)
    score = jnp.where(
        solution.ok.all(), jnp.sqrt(jnp.maximum(total, jnp.finfo(total).tiny)), jnp.inf
    )
    return defined_where(solution.ok.all(), score, (model, runs))


@kernel
def tune(
    problem: Problem, expansion: Expansion, start: Candidates, search: Search, settings: Tune
) -> Path:
    """Tune the weights from the candidate `start`, and return every step of the descent.

    The descent ignores the bound on the states, so the caller must score the steps again to choose
    an admissible one.
    """
    expansion = expansion.for_candidate(start)
    model, guess = problem.data.model, expansion.guess
    default = optax.adam(optax.cosine_decay_schedule(0.3, settings.steps, 0.01), b1=0.8, b2=0.9)
    optimizer = optax.with_extra_args_support(settings.optimizer or default)
    owner = model.columns.term if settings.per == "term" else jnp.arange(guess.shape[1])
    base, group = expansion.make_penalty(model, start)
    free = jnp.isfinite(base)

    def evaluate(logs: Array) -> Path:
        weights = jnp.where(free, base, 1) * jnp.exp(logs)[owner][None]
        weights = jnp.maximum(weights, find_smallest_weight(base.dtype) * problem.norms[None])
        penalty = Penalty(jnp.where(free, weights, jnp.inf), group)
        matrix = learn_operators(problem, expansion, penalty, search)
        score = _rollout_score(problem.reference, matrix, expansion.level, search)
        return Path(matrix, penalty.entries, score)

    def loss(logs: Array) -> tuple[Array, Path]:
        point = evaluate(logs)
        return jnp.log(point.scores), point

    def descend(state: Any) -> tuple[Any, Path, Array]:
        logs, last_finite, memory = state
        (value, point), slope = jax.value_and_grad(loss, has_aux=True)(logs)
        extras = {"value": value, "grad": slope, "value_fn": lambda x: jnp.log(evaluate(x).scores)}
        change, moved = optimizer.update(slope, memory, logs, **extras)
        advanced = (logs + change.astype(logs.dtype), logs, moved)
        # A diverged roll-out has no gradient, so the step goes halfway back to the last finite
        # point.
        retreated = ((logs + last_finite) / 2, last_finite, memory)
        is_finite = jnp.isfinite(value) & jnp.isfinite(change).all()
        return (
            jax.tree.map(lambda a, b: jnp.where(is_finite, a, b), advanced, retreated),
            point,
            value,
        )

    zeros = jnp.zeros(len(model.terms) if settings.per == "term" else guess.shape[1], base.dtype)
    blank = Path(guess, guess, jnp.full((), jnp.inf, base.dtype))
    first = zeros, zeros, optimizer.init(zeros)
    return run_until_stalled(descend, first, blank, settings.steps, patience=25, gain=1e-5)
