"""Gradient descent on the logarithms of the weights, through the regression and the roll-out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jopinf.errors import one_of, require
from jopinf.kernels.problem import Matrix, Problem, obeying
from jopinf.kernels.reference import Reference
from jopinf.kernels.regression import Penalty
from jopinf.kernels.settings import Search
from jopinf.kernels.updates import Expansion, learn_one, replay
from jopinf.kernels.weights import Candidates, floor
from jopinf.model.tangents import defined_where
from jopinf.model.tracing import Static, kernel, native


class Tune(Static):
    """Gradient tuning of the weights.

    Args:
        per: One weight for each "term" or for each "column".
        levels: Tune the "last" dimension, or "all" of a nested fit.
        steps: Steps of the optimiser.
        starts: How many of the grid's best candidates to start from.
        optimizer: An optax optimiser. By default Adam, with a rate that decays from 0.3.
    """

    per: str = "term"
    levels: str = "last"
    steps: int = 100
    starts: int = 3
    optimizer: Any = None

    def __post_init__(self) -> None:
        one_of("per", self.per, "term", "column")
        one_of("levels", self.levels, "last", "all")
        require(
            self.steps > 0 and self.starts > 0, f"steps and starts must be positive; found {self}."
        )
        require(
            self.optimizer is None or isinstance(self.optimizer, optax.GradientTransformation),
            f"optimizer must come from optax, such as optax.adam(0.1); found {self.optimizer!r}.",
        )


class Path(NamedTuple):
    """Every step of a descent: its operators, its weight on each entry, and its score."""

    matrices: Float[Array, "*steps r n"]
    penalties: Float[Array, "*steps r n"]
    scores: Float[Array, "*steps"]


class _Descent(NamedTuple):
    state: Any
    result: Any
    best: Float[Array, ""]
    idle: Int[Array, ""]  # steps since the best


def until_stalled(step: Any, state: Any, blank: Any, steps: int, patience: int, gain: float) -> Any:
    """Stack the results of `state, result, loss = step(state)`.

    Once the loss has not fallen by `gain` for `patience` steps, the last result is repeated for
    free.
    """

    def work(now: _Descent) -> _Descent:
        state, result, loss = step(now.state)
        fell = loss < now.best - gain
        best, idle = jnp.where(fell, loss, now.best), jnp.where(fell, 0, now.idle + 1)
        return _Descent(state, result, best, idle)

    def body(now: _Descent, _: None) -> tuple[_Descent, Any]:
        now = jax.lax.cond(now.idle < patience, work, lambda same: same, now)
        return now, now.result

    inf = jnp.full((), jnp.inf, jnp.result_type(*jax.tree.leaves(blank)))
    _, results = jax.lax.scan(body, _Descent(state, blank, inf, jnp.int32(0)), length=steps)
    return results


def rollout_score(
    problem: Problem, matrix: Matrix, search: Search = Search(), level: Any = None
) -> Float[Array, ""]:
    """The score of an operator matrix, with derivatives. It is inf if a run diverges."""
    problem, search = obeying(problem, search)
    level = len(matrix) if level is None else level
    return _rollout_score(problem.reference, native(matrix), level, search)


@kernel
def _rollout_score(reference: Reference, matrix: Matrix, level: Any, search: Search) -> Array:
    runs, model = reference.runs.pad(), reference.model.with_matrix(matrix)
    active = jnp.arange(model.rank) < level
    found = replay(model, runs, active, search.integrator)
    counted = found.ok[:, None, None] & (active & model.observed)[None, None]
    squares = (jnp.where(counted, found.states - runs.states, 0) ** 2).sum(-1)
    errors = (runs.weights * squares).sum(-1) + reference.unreachable(level)
    total = search.selection.squared_score(errors)
    score = jnp.where(found.ok.all(), jnp.sqrt(jnp.maximum(total, jnp.finfo(total).tiny)), jnp.inf)
    return defined_where(found.ok.all(), score, (model, runs))


@kernel
def tune(
    problem: Problem, step: Expansion, start: Candidates, search: Search, settings: Tune
) -> Path:
    """Descend from one candidate. Which step to keep is left to the caller, and to the bound."""
    step = step.of(start)
    model, guess = problem.data.model, step.guess
    default = optax.adam(optax.cosine_decay_schedule(0.3, settings.steps, 0.01), b1=0.8, b2=0.9)
    optimizer = optax.with_extra_args_support(settings.optimizer or default)
    owner = model.columns.term if settings.per == "term" else jnp.arange(guess.shape[1])
    base, group = step.penalty(model, start)
    free = jnp.isfinite(base)

    def attempt(logs: Array) -> Path:
        weights = jnp.where(free, base, 1) * jnp.exp(logs)[owner][None]
        weights = jnp.maximum(weights, floor(base.dtype) * problem.norms[None])
        penalty = Penalty(jnp.where(free, weights, jnp.inf), group)
        matrix = learn_one(problem, step, penalty, search)
        score = _rollout_score(problem.reference, matrix, step.level, search)
        return Path(matrix, penalty.entries, score)

    def loss(logs: Array) -> tuple[Array, Path]:
        point = attempt(logs)
        return jnp.log(point.scores), point

    def descend(state: Any) -> tuple[Any, Path, Array]:
        logs, sound, memory = state
        (value, point), slope = jax.value_and_grad(loss, has_aux=True)(logs)
        extras = {"value": value, "grad": slope, "value_fn": lambda x: jnp.log(attempt(x).scores)}
        change, moved = optimizer.update(slope, memory, logs, **extras)
        onward = (logs + change.astype(logs.dtype), logs, moved)
        back = ((logs + sound) / 2, sound, memory)  # a diverged roll-out has no slope to follow
        ok = jnp.isfinite(value) & jnp.isfinite(change).all()
        return jax.tree.map(lambda a, b: jnp.where(ok, a, b), onward, back), point, value

    zeros = jnp.zeros(len(model.terms) if settings.per == "term" else guess.shape[1], base.dtype)
    blank = Path(guess, guess, jnp.full((), jnp.inf, base.dtype))
    first = zeros, zeros, optimizer.init(zeros)
    return until_stalled(descend, first, blank, settings.steps, patience=25, gain=1e-5)
