"""The candidates' operators: a plain solve (Algorithm 3), or iterative updates (Algorithm 2)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jopinf.data.packing import Runs
from jopinf.integrate.loops import each
from jopinf.integrate.rollout import Rollout, integrate_all
from jopinf.integrate.settings import Accuracy, Method
from jopinf.integrate.system import Run
from jopinf.kernels.constraints import is_constrained
from jopinf.kernels.lanes import in_lanes
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.regression import SVD, Penalty, Regression, compress, design, solve_update
from jopinf.kernels.scoring import STEPS_AT_START, STEPS_PER_SNAPSHOT
from jopinf.kernels.settings import Program, Rules
from jopinf.kernels.structure import constrain, metric
from jopinf.kernels.weights import Candidates, Families
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel, native, precise


class Expansion(NamedTuple):
    """One step of Algorithm 1: from the model of `known` modes to dimension `level`.

    Attributes:
        earlier: The modes whose entries count as learned before.
        competes: Whether the padded model is a candidate. Standard OpInf has none.
    """

    before: Matrix
    known: Int[Array, ""]
    level: Int[Array, ""]
    earlier: Int[Array, ""]
    competes: Bool[Array, ""]

    def guess(self, problem: Problem, grid: Candidates) -> Matrix:
        # Literal weights without a start pull towards zero, as `opinf`'s do, in a map too.
        return problem.pad(self.before, self.known, self.level, self.competes | grid.relative)

    def penalty(self, problem: Problem, one: Candidates) -> Penalty:
        return one.penalty(problem.data.model, problem.norms, self.level, self.earlier)


class Learned(NamedTuple):
    """Operators, and the data matrices that their later updates met, for σ."""

    matrix: Float[Array, "*candidates r n"]
    met: Float[Array, "*candidates updates rows n"]


def opinf(problem: Problem, regression: Regression, penalty: Penalty, guess: Matrix) -> Matrix:
    """Algorithm 3, under the form's constraints."""
    change, factors = solve_update(regression, penalty, guess)
    model = problem.data.model
    return constrain(model, guess + change, metric(model, factors, penalty), penalty)


def solve(
    problem: Problem, weights: Float[Array, "candidates terms"], guess: Model | None = None
) -> Model:
    """Algorithm 3 for a batch of weights. The result's arrays have a leading axis of candidates."""
    return _solve(problem, native(weights), guess)


@kernel
def _solve(problem: Problem, weights: Array, guess: Model | None) -> Model:
    model, rank = problem.data.model, problem.data.model.rank
    known = guess.rank if guess else 0
    start = problem.pad((guess or model).resize(rank).matrix, known, rank, False)

    def one(values: Array) -> Model:
        penalty = Candidates(values).penalty(model, problem.norms, rank, 0)
        return model.with_matrix(opinf(problem, problem.regression, penalty, start))

    batch = functools.partial(each, one) if is_constrained(model) else jax.vmap(one)
    return batch(weights.astype(start.dtype))


@kernel
def learn(
    problem: Problem,
    regression: Regression,
    step: Expansion,
    grid: Candidates,
    is_guess: Bool[Array, " candidates"],
    kin: tuple[Families, SVD] | None,
    rules: Rules,
    program: Program,
) -> Learned:
    """The operators for each weight, from the `regression` of the first update."""
    guess = step.guess(problem, grid)
    if kin is not None:
        families, svds = kin
        rotated = svds.left.mT @ (regression.targets - regression.matrix @ guess.T)[None, None]

    def one(_: None, i: Array) -> Learned:
        penalty = step.penalty(problem, grid[i])
        if is_constrained(problem.data.model):  # too dear to solve for nothing
            solved = functools.partial(opinf, problem, regression, penalty, guess)
            matrix = jax.lax.cond(is_guess[i], lambda: guess, solved)
        elif kin is None:
            matrix = opinf(problem, regression, penalty, guess)
        else:
            family = families.family[i]
            values = svds.values[family]
            gains = values / (values**2 + families.factor[i] ** 2)
            changes = (gains[..., None] * rotated[family]).mT @ svds.right[family]
            change = changes[penalty.group, jnp.arange(len(guess))]
            matrix = guess + jnp.where(penalty.free, change, 0)
        matrix = jnp.where(is_guess[i], guess, matrix)
        return iterative_updates(problem, penalty, matrix, step.level, rules, program, ~is_guess[i])

    return in_lanes(one, len(grid), program)


@precise
def refit(problem: Problem, step: Expansion, penalty: Penalty) -> Matrix:
    """Algorithm 3 for one given penalty."""
    guess = problem.pad(step.before, step.known, step.level, step.competes)
    return opinf(problem, problem.regression, penalty, guess)


def replay(
    model: Model, runs: Runs, active: Array | None, methods: tuple[Method, ...], accuracy: Accuracy
) -> Rollout:
    """Differentiable roll-outs from the first snapshot of every run."""
    run_of = functools.partial(Run, model, active=active, accuracy=accuracy)
    return integrate_all(run_of, methods, runs.states[:, 0], runs.ts, runs.drive)


@kernel
def first_regression(
    problem: Problem, step: Expansion, grid: Candidates, rules: Rules, program: Program
) -> Regression:
    """The regression of the first update, which all candidates share."""
    return extended(problem, step.guess(problem, grid), step.level, rules, program)


def extended(
    problem: Problem, matrix: Matrix, level: Any, rules: Rules, program: Program
) -> Regression:
    """The regression with a model's roll-out added, if there are updates and it is finite."""
    if not program.updates:
        return problem.regression
    data, cap = problem.data, rules.accuracy.max_steps
    usual = STEPS_AT_START + STEPS_PER_SNAPSHOT * data.runs.ts.shape[1]
    budget = jnp.where(rules.accuracy.dt > 0, 0, usual)
    accuracy = rules.accuracy._replace(max_steps=jnp.where(cap > 0, cap, budget.astype(cap.dtype)))
    model, active = data.model.with_matrix(matrix), problem.course.active(level)
    states, oks = replay(model, data.runs, active, program.methods, accuracy)
    rows = design(data, jnp.where(oks.all(), states, 0), int(program.shift))
    rows = jnp.vstack([jnp.hstack(problem.regression), jnp.where(oks.all(), rows, 0)])
    return compress(rows, model.rank)


class _Updating(NamedTuple):
    done: Int[Array, ""]
    moving: Bool[Array, ""]
    learned: Learned


def iterative_updates(
    problem: Problem,
    penalty: Penalty,
    matrix: Matrix,
    level: Any,
    rules: Rules,
    program: Program,
    wanted: Any = True,
) -> Learned:
    """Algorithm 2 after its first update, which gave `matrix`."""
    data_matrix, targets = problem.regression
    count = max(program.updates - 1, 0)

    def update(now: _Updating) -> _Updating:
        old, met = now.learned
        regression = extended(problem, old, level, rules, program)
        new = opinf(problem, regression, penalty, old)
        moved = ((data_matrix @ (new - old).T) ** 2).sum() >= rules.settled**2 * (targets**2).sum()
        later = (jnp.arange(count) >= now.done)[:, None, None]
        met = jnp.where(later, regression.matrix[None], met)
        return _Updating(now.done + 1, moved, Learned(new, met))

    def attempt(_: int, now: _Updating) -> _Updating:
        return jax.lax.cond(now.moving, update, lambda same: same, now)

    first = Learned(matrix, jnp.zeros((count, *data_matrix.shape), matrix.dtype))
    start = _Updating(jnp.int32(0), jnp.array(wanted), first)
    return jax.lax.fori_loop(0, count, attempt, start).learned if count else first


def learn_one(
    problem: Problem, penalty: Penalty, guess: Matrix, level: Any, rules: Rules, program: Program
) -> Matrix:
    """The operators that `learn` finds for one penalty, by a path that has derivatives."""
    first = opinf(problem, extended(problem, guess, level, rules, program), penalty, guess)
    return iterative_updates(problem, penalty, first, level, rules, program).matrix
