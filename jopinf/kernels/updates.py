"""One candidate's operators: a plain solve (Algorithm 3), or iterative updates (Algorithm 2)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jopinf.data.runs import PaddedRuns
from jopinf.integrate.rollout import Solution, integrate_all
from jopinf.integrate.settings import Integrator
from jopinf.integrate.system import Run
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.regression import Penalty, Regression, at_nodes, design, sigma, solve_update
from jopinf.kernels.scoring import STEPS_AT_START, STEPS_PER_SNAPSHOT
from jopinf.kernels.settings import Search
from jopinf.kernels.structure import constrain, metric
from jopinf.kernels.weights import Candidates
from jopinf.model.model import Model
from jopinf.model.tracing import Array


class Expansion(NamedTuple):
    """What the candidates of one dimension of Algorithm 1 share.

    Attributes:
        guess: The model before, padded.
        level: The dimension s.
        earlier: The modes whose entries count as learned before.
        regression: That of the first update.
        norms: As in the problem.
        damped: The guess of the candidates that begin afresh, if there are any.
    """

    guess: Matrix
    level: Int[Array, ""]
    earlier: Int[Array, ""]
    regression: Regression
    norms: Float[Array, " n"]
    damped: Matrix | None = None

    @property
    def guesses(self) -> Float[Array, "guesses r n"]:
        return jnp.stack([self.guess] if self.damped is None else [self.guess, self.damped])

    def of(self, one: Candidates) -> "Expansion":
        """With the guess of this candidate."""
        if one.afresh is None or self.damped is None:
            return self
        return self._replace(guess=jnp.where(one.afresh, self.damped, self.guess))

    def penalty(self, model: Model, one: Candidates) -> Penalty:
        return one.penalty(model, self.norms, self.level, self.earlier)


class Solved(NamedTuple):
    matrix: Matrix
    factors: Float[Array, "groups n n"]


def opinf(model: Model, regression: Regression, penalty: Penalty, guess: Matrix) -> Solved:
    """Algorithm 3, under the form's constraints."""
    change, factors = solve_update(regression, penalty, guess)
    cost = metric(model, factors, penalty)
    return Solved(constrain(model, guess + change, cost, penalty), factors)


def replay(
    model: Model, runs: PaddedRuns, active: Array | None, integrator: Integrator
) -> Solution:
    """Differentiable roll-outs from the first snapshot of every run."""
    run_of = functools.partial(Run, model, active=active)
    return integrate_all(run_of, integrator, runs.states[:, 0], runs.ts, runs.drive)


def rolled_out(problem: Problem, matrix: Matrix, level: Any, search: Search) -> Regression:
    """The rows that a model's own roll-out adds in Algorithm 2; zeros unless it is finite."""
    data, integrator = problem.data, search.integrator
    if integrator.dt is None:
        cap, usual = (
            integrator.max_steps,
            STEPS_AT_START + STEPS_PER_SNAPSHOT * data.runs.longest.value,
        )
        integrator = integrator.but(max_steps=jnp.where(cap > 0, cap, usual))
    model, (nodes, rows) = data.model.with_matrix(matrix), data.stencil
    found = replay(model, data.runs.pad(), jnp.arange(model.rank) < level, integrator)
    snapshots = jnp.minimum(nodes.snapshot + int(search.updates.shift), data.runs.longest.value - 1)
    states, (observed, now) = found.states[nodes.run, snapshots], at_nodes(data)
    zeros = jax.tree.map(
        lambda a: jnp.zeros((len(rows.weight), a.shape[1]), a.dtype), problem.regression
    )
    # With `where`, XLA would look each state up anew for every feature.
    return jax.lax.cond(
        found.ok.all(), lambda: design(model, rows, observed, now, states), lambda: zeros
    )


class Updated(NamedTuple):
    matrix: Matrix
    sigma: Float[Array, ""]  # the least of these updates
    moving: Bool[Array, ""]


def iterative_updates(
    problem: Problem,
    level: Int[Array, ""],
    penalty: Penalty,
    first: Matrix,
    search: Search,
    units: Float[Array, " n"] | None = None,
) -> Updated:
    """Algorithm 2 after its `first` update. With `units` it measures σ, and has no derivative."""
    model, (data_matrix, targets) = problem.data.model, problem.regression

    def update(now: Updated) -> Updated:
        regression = problem.regression.joined(rolled_out(problem, now.matrix, level, search))
        if units is not None and len(penalty.weights) > 1:
            regression = regression.compressed()  # once for all groups
        matrix, factors = opinf(model, regression, penalty, now.matrix)
        move = ((data_matrix @ (matrix - now.matrix).T) ** 2).sum()
        least = (
            now.sigma if units is None else jnp.minimum(now.sigma, sigma(factors, penalty, units))
        )
        return Updated(matrix, least, move >= search.updates.tolerance**2 * (targets**2).sum())

    def attempt(_: int, now: Updated) -> Updated:
        return jax.lax.cond(now.moving, update, lambda same: same, now)

    start = Updated(first, jnp.full((), jnp.inf, first.dtype), jnp.array(True))
    count = int(search.updates.count) - 1
    return jax.lax.fori_loop(0, count, attempt, start) if count > 0 else start


def learn_one(problem: Problem, step: Expansion, penalty: Penalty, search: Search) -> Matrix:
    """The operators for one penalty, by a path that has derivatives."""
    first, _ = opinf(problem.data.model, step.regression, penalty, step.guess)
    return iterative_updates(problem, step.level, penalty, first, search).matrix
