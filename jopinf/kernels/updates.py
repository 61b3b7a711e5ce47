"""One candidate's operators: a plain solve (Algorithm 3), or iterative updates (Algorithm 2)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jopinf.data.packing import Runs
from jopinf.integrate.rollout import Rollout, rollout
from jopinf.integrate.settings import Integrator
from jopinf.kernels.constraints import constrain
from jopinf.kernels.problem import Problem, Search
from jopinf.kernels.regression import Penalty, Regression, compress, design, solve_update
from jopinf.kernels.scoring import trial
from jopinf.kernels.selection import Bound, Selection, Status
from jopinf.kernels.weights import Candidates
from jopinf.model.model import Model
from jopinf.model.tracing import kernel

Matrix = Float[Array, "r n"]
Extend = Callable[[Matrix], Regression]


def opinf(problem: Problem, regression: Regression, penalty: Penalty, guess: Matrix) -> Matrix:
    """Algorithm 3, under the form's constraints."""
    change, factors = solve_update(regression, penalty, guess)
    return constrain(problem.data.model, guess + change, factors, penalty)


@kernel
def solve(
    problem: Problem, weights: Float[Array, "candidates terms"], guess: Model | None = None
) -> Model:
    """Algorithm 3 for a batch of weights. The result's arrays have a leading axis of candidates."""
    model, rank = problem.data.model, problem.data.model.rank
    start = problem.pad(
        (guess or model).resize(rank).matrix, guess.rank if guess else 0, rank, False
    )

    def one(values: Array) -> Model:
        penalty = Candidates(values).penalty(model, problem.norms, rank, 0)
        return model.with_matrix(opinf(problem, problem.regression, penalty, start))

    return jax.vmap(one)(weights.astype(start.dtype))


def replay(model: Model, runs: Runs, active: Bool[Array, " r"], integrator: Integrator) -> Rollout:
    """Differentiable roll-outs from the first snapshot of every run."""
    one = lambda x0, ts, drive: rollout(model, x0, ts, drive, integrator, active)  # noqa: E731
    return jax.vmap(one)(runs.states[:, 0], runs.ts, runs.drive)


def extender(
    problem: Problem, level: Any, search: Search, lanes: Any = (), differentiable: bool = False
) -> Extend:
    """The function that adds a model's roll-out to the regression, unless it diverges."""
    data, active = problem.data, problem.active(level)
    anywhere = Selection(margin=None, horizon=0)
    rank, base = data.model.rank, jnp.hstack(problem.regression)
    modes = np.r_[data.model.columns.top, 1 : rank + 1]
    # This QR is a third of an update's time, so low levels factor only the columns of a few modes.
    sizes = np.unique(
        np.ceil(rank * np.array([1] if differentiable else [0.6, 0.8, 1])).astype(int)
    )

    def factor(size: int, states: Array, ok: Array) -> Regression:
        used = np.flatnonzero(modes <= size)
        rows = design(data.truncate(size), states[..., :size], int(search.updates.shift))
        small = jnp.hstack(compress(jnp.vstack([base[:, used], jnp.where(ok, rows, 0)]), size))
        whole = jnp.pad(small, (0, modes.size - used.size))[
            :, np.argsort(np.argsort(modes > size, kind="stable"))
        ]
        return Regression(whole[:, :-rank], whole[:, -rank:])

    def extend(matrix: Matrix) -> Regression:
        if not search.updates.count:
            return problem.regression
        model = data.model.with_matrix(matrix)
        states: Any
        if differentiable:
            states, oks = replay(model, data.runs, active, search.integrator)
            ok = oks.all()
        else:
            bound = Bound.around(data.runs, anywhere, problem.bound.pace)
            _, status, states = trial(
                model, data.runs, active, bound, jnp.inf, anywhere, search.integrator, lanes, True
            )
            ok = status == Status.ADMISSIBLE
        branches = [functools.partial(factor, int(size)) for size in sizes]
        return jax.lax.switch((level > sizes).sum(), branches, jnp.where(ok, states, 0), ok)

    return extend


def iterative_updates(
    problem: Problem,
    penalty: Penalty,
    matrix: Matrix,
    extend: Extend,
    search: Search,
    differentiable: bool = False,
) -> tuple[Matrix, Float[Array, "updates rows n"]]:
    """Algorithm 2 after its first update, whose regression all candidates share.

    Returns the operators, and the data matrices that were met, for σ.
    """
    data_matrix, targets = problem.regression
    count = max(search.updates.count - 1, 0)

    def update(state: Any) -> Any:
        i, _, old, met = state
        regression = extend(old)
        new = opinf(problem, regression, penalty, old)
        moved = ((data_matrix @ (new - old).T) ** 2).sum() >= search.updates.tolerance**2 * (
            targets**2
        ).sum()
        later = (jnp.arange(count) >= i)[:, None, None]
        return i + 1, moved, new, jnp.where(later, regression.matrix[None], met)

    def unsettled(state: Any) -> Array:
        return (state[0] < count) & state[1]

    state = (0, jnp.array(True), matrix, jnp.zeros((count, *data_matrix.shape), matrix.dtype))
    if count and differentiable:  # reverse mode needs a loop of fixed length
        state = jax.lax.fori_loop(
            0, count, lambda _, s: jax.lax.cond(s[1], update, lambda s: s, s), state
        )
    elif count:
        state = jax.lax.while_loop(unsettled, update, state)
    return state[2], state[3]


def learn_differentiably(
    problem: Problem, penalty: Penalty, guess: Matrix, level: Any, search: Search
) -> Matrix:
    """The operators that a sweep finds for this penalty, by a path that has derivatives."""
    extend = extender(problem, level, search, differentiable=True)
    first = opinf(problem, extend(guess), penalty, guess)
    return iterative_updates(problem, penalty, first, extend, search, differentiable=True)[0]
