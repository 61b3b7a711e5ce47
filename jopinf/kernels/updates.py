"""The operators of one candidate, by one regression (Algorithm 3) or by updates (Algorithm 2).

An update of Algorithm 2 rolls out the present model, and builds a data matrix D_itr from that
roll-out. It then solves Algorithm 3 for [D_s; D_itr] and [R_s; R_s], with the present model as the
initial guess. The first update rolls out the level's guess, so `expansion.py` builds its rows once
for all candidates; the later updates are made here.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jopinf.data.packed_runs import PaddedRuns
from jopinf.integrate.rollout import Solution, integrate_all
from jopinf.integrate.settings import Integrator
from jopinf.integrate.system import Run
from jopinf.kernels.problem import Matrix, Problem
from jopinf.kernels.regression import (
    Penalty,
    Regression,
    assemble_regression,
    compute_sigma,
    gather_nodes,
    solve_update,
)
from jopinf.kernels.scoring import STEPS_AT_START, STEPS_PER_SNAPSHOT
from jopinf.kernels.settings import Search
from jopinf.kernels.structure import constrain, make_metric
from jopinf.kernels.weights import Candidates
from jopinf.model.model import Model
from jopinf.model.tracing import Array


class Expansion(NamedTuple):
    """The inputs of Algorithm 3 that all candidates of one level share.

    Attributes:
        guess: The initial guess, which is the previous model expanded to this dimension.
        level: The dimension s.
        earlier: The number of modes whose entries count as learned before this level.
        regression: The regression of the first solve. Under Algorithm 2 it includes the rows of the
            guess's roll-out.
        norms: The `norms` of the problem.
        damped: The guess of the candidates that begin afresh, or None if the grid has no `afresh`.
    """

    guess: Matrix
    level: Int[Array, ""]
    earlier: Int[Array, ""]
    regression: Regression
    norms: Float[Array, " n"]
    damped: Matrix | None = None

    @property
    def guesses(self) -> Float[Array, "guesses r n"]:
        """The guess and, if there is one, the damped guess, stacked."""
        return jnp.stack([self.guess] if self.damped is None else [self.guess, self.damped])

    def for_candidate(self, candidate: Candidates) -> "Expansion":
        """Return the expansion whose `guess` is the one that this candidate begins from."""
        if candidate.afresh is None or self.damped is None:
            return self
        return self._replace(guess=jnp.where(candidate.afresh, self.damped, self.guess))

    def make_penalty(self, model: Model, candidate: Candidates) -> Penalty:
        """Return the candidate's weight on every entry at this level."""
        return candidate.make_penalty(model, self.norms, self.level, self.earlier)


class Solved(NamedTuple):
    """The operators from Algorithm 3, and the triangular factor of each group's stacked matrix."""

    matrix: Matrix
    factors: Float[Array, "groups n n"]


def solve_opinf(model: Model, regression: Regression, penalty: Penalty, guess: Matrix) -> Solved:
    """Solve Algorithm 3, the paper's OpInf, under the constraints of the model's form."""
    change, factors = solve_update(regression, penalty, guess)
    structure_metric = make_metric(model, factors, penalty)
    return Solved(constrain(model, guess + change, structure_metric, penalty), factors)


def roll_out_runs(
    model: Model, runs: PaddedRuns, active: Array | None, integrator: Integrator
) -> Solution:
    """Roll out the `active` modes from the first snapshot of every run, with derivatives."""
    make_run = functools.partial(Run, model, active=active)
    return integrate_all(make_run, integrator, runs.states[:, 0], runs.ts, runs.drive)


def make_rollout_rows(problem: Problem, matrix: Matrix, level: Any, search: Search) -> Regression:
    """Return the rows D_itr and R_s that the roll-out of `matrix` adds in Algorithm 2.

    If the roll-out fails on any run, the rows are zero and so add nothing.
    """
    data, integrator = problem.data, search.integrator
    if integrator.dt is None:
        cap = integrator.max_steps
        default_cap = STEPS_AT_START + STEPS_PER_SNAPSHOT * data.runs.longest.value
        integrator = integrator.but(max_steps=jnp.where(cap > 0, cap, default_cap))
    model, (nodes, rows) = data.model.with_matrix(matrix), data.stencil
    solution = roll_out_runs(model, data.runs.pad(), jnp.arange(model.rank) < level, integrator)
    snapshots = jnp.minimum(nodes.snapshot + int(search.updates.shift), data.runs.longest.value - 1)
    states, (observed, moments) = solution.states[nodes.run, snapshots], gather_nodes(data)
    zeros = jax.tree.map(
        lambda a: jnp.zeros((len(rows.weight), a.shape[1]), a.dtype), problem.regression
    )
    # This is a `cond` because, with `where`, XLA would gather each state anew for every feature.
    return jax.lax.cond(
        solution.ok.all(),
        lambda: assemble_regression(model, rows, observed, moments, states),
        lambda: zeros,
    )


class UpdateState(NamedTuple):
    """The state of Algorithm 2.

    Attributes:
        matrix: The present operators.
        sigma: The smallest σ of the updates after the first, which is infinite until one is
            measured.
        moving: True while the last update changed the fit by at least the tolerance.
    """

    matrix: Matrix
    sigma: Float[Array, ""]
    moving: Bool[Array, ""]


def run_iterative_updates(
    problem: Problem,
    level: Int[Array, ""],
    penalty: Penalty,
    first: Matrix,
    search: Search,
    units: Float[Array, " n"] | None = None,
) -> UpdateState:
    """Continue Algorithm 2, the paper's IterativeUpdates, from the result of its `first` update.

    If the `units` of the weights are given, σ is measured too, and the result must not be
    differentiated.
    """
    model, (data_matrix, targets) = problem.data.model, problem.regression

    def update(state: UpdateState) -> UpdateState:
        rollout_rows = make_rollout_rows(problem, state.matrix, level, search)
        regression = problem.regression.join(rollout_rows)
        if units is not None and len(penalty.weights) > 1:
            # Compressing once makes the solve of each group cheaper.
            regression = regression.compress()
        matrix, factors = solve_opinf(model, regression, penalty, state.matrix)
        squared_change = ((data_matrix @ (matrix - state.matrix).T) ** 2).sum()
        sigma_min = state.sigma
        if units is not None:
            sigma_min = jnp.minimum(sigma_min, compute_sigma(factors, penalty, units))
        is_moving = squared_change >= search.updates.tolerance**2 * (targets**2).sum()
        return UpdateState(matrix, sigma_min, is_moving)

    def update_if_moving(_: int, state: UpdateState) -> UpdateState:
        return jax.lax.cond(state.moving, update, lambda same: same, state)

    start = UpdateState(first, jnp.full((), jnp.inf, first.dtype), jnp.array(True))
    count = int(search.updates.count) - 1
    return jax.lax.fori_loop(0, count, update_if_moving, start) if count > 0 else start


def learn_operators(
    problem: Problem, expansion: Expansion, penalty: Penalty, search: Search
) -> Matrix:
    """Learn the operators for one penalty by Algorithm 3 or 2, by a path that has derivatives."""
    first, _ = solve_opinf(problem.data.model, expansion.regression, penalty, expansion.guess)
    return run_iterative_updates(problem, expansion.level, penalty, first, search).matrix
