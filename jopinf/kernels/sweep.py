"""One dimension of Algorithm 1: learn every candidate, score it, and choose."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jopinf.integrate.rollout import in_turn
from jopinf.kernels.problem import Problem
from jopinf.kernels.regression import decomposed, sigma
from jopinf.kernels.scoring import ROUND_OFF, Course, Round, Scores, score
from jopinf.kernels.selection import Entrants, Request, Standings, noted, review
from jopinf.kernels.settings import Program, Rules, Search
from jopinf.kernels.updates import Expansion, first_regression, learn
from jopinf.kernels.weights import Candidates, Families
from jopinf.model.tracing import Array, kernel, namespace, native


class Outcome(NamedTuple):
    """A sweep. Candidate 0 is the guess, so the weights of row i are candidate i + 1."""

    matrix: Float[Array, "*levels r n"]
    penalty: Float[Array, "*levels r n"]  # of the choice; if that is the guess, of the runner-up
    choice: Int[Array, "*levels"]  # -1 if none is admissible; the matrix is then the guess
    score: Float[Array, "*levels"]
    scores: Float[Array, "*levels candidates"]
    sigmas: Float[Array, "*levels candidates"]  # NaN where the choice did not need it
    status: Int[Array, "*levels candidates"]

    @classmethod
    def of(
        cls,
        problem: Problem,
        step: Expansion,
        grid: Candidates,
        now: Standings,
        choice: Array,
        matrix: Array,
    ) -> "Outcome":
        xp = namespace(now, choice)
        weighed = xp.where(choice > 0, choice - 1, now.scores[1:].argmin())
        penalty = step.penalty(problem, grid[weighed]).entries
        value = xp.where(choice < 0, np.inf, now.scores[choice])
        return cls(matrix, penalty, choice, value, now.scores, now.sigmas, now.status)


def entrants(
    problem: Problem,
    step: Expansion,
    grid: Candidates,
    families: Families | None,
    program: Program,
    best: Any = np.inf,
) -> Entrants:
    xp, index = namespace(problem, step, grid), np.arange(len(grid) + 1)
    ordered = families is not None and program.updates < 2  # later updates change the data matrix
    family = xp.append(-1, families.family) if families and ordered else index
    competes, best = (index > 0) | step.competes, xp.asarray(best, problem.norms.dtype)
    return Entrants(competes, grid.strengths(), grid.resolution(problem.norms), family, best)


def sweep(
    problem: Problem,
    step: Expansion,
    grid: Candidates,
    families: Families | None,
    rules: Rules,
    program: Program,
    best: Any = np.inf,
) -> Outcome:
    """Search one dimension. `best` is the best score of other candidates for the same choice."""
    course, rows = problem.course, np.r_[0, : len(grid)]
    regression, kin = first_regression(problem, step, grid, rules, program), None
    if families is not None:
        penalties = jax.vmap(functools.partial(step.penalty, problem))(grid[families.leaders])
        svds = jax.lax.map(functools.partial(decomposed, regression.matrix), penalties.weights)
        kin = families.of(rows), svds
    is_guess = np.arange(rows.size) == 0
    learned = learn(problem, regression, step, grid[rows], is_guess, kin, rules, program)
    field = entrants(problem, step, grid, families, program, best)
    floors = course.unreachable(step.level)

    def measure(i: Array) -> Array:
        weights, _ = step.penalty(problem, grid[i - 1])
        matrices = jnp.concatenate([regression.matrix[None], learned.met[i]])
        return sigma(matrices, weights, grid.units(problem.norms))

    def answer(state: tuple[Standings, Request]) -> tuple[Standings, Request]:
        now, request = state
        round_, accurate = request.round(step.level, floors, field), request.rules(rules, now)
        scoring = functools.partial(score, course, learned.matrix, round_, accurate, program)
        found = in_turn(program.methods, scoring, Scores.asking(request.score, now.scores))
        sigmas = jax.lax.map(
            lambda i: jax.lax.cond(request.sigma[i], measure, lambda i: now.sigmas[i], i),
            jnp.arange(rows.size),
        )
        now = noted(now, request, found, sigmas)
        return now, review(now, field, rules)

    def is_open(state: tuple[Standings, Request]) -> Array:
        _, request = state
        return request.open

    blank = Standings.blank(course, floors, rules).joined(rows.size)
    blank = jax.tree.map(jnp.asarray, blank)
    now, request = jax.lax.while_loop(is_open, answer, (blank, review(blank, field, rules)))
    matrix = learned.matrix[jnp.maximum(request.choice, 0)]
    return Outcome.of(problem, step, grid, now, request.choice, matrix)


def judge(
    problem: Problem,
    matrices: Float[Array, "candidates r n"],
    search: Search = Search(),
    level: Any = None,
    best: Any = np.inf,
) -> tuple[Float[Array, " candidates"], Int[Array, " candidates"]]:
    """The score and the `Status` of each of a batch of operator matrices, at the full accuracy."""
    level = problem.data.model.rank if level is None else level
    rules, program = search.rules(problem.data.model), search.program
    round_, scores = _open_round(problem.course, level, best, rules, np.ones(len(matrices), bool))
    course, matrices, round_ = jax.lax.stop_gradient((problem.course, native(matrices), round_))
    matrices = matrices.astype(scores.values.dtype)
    scoring = functools.partial(score, course, matrices, round_, rules, program)
    values, status = in_turn(program.methods, scoring, scores)
    return values, status


@kernel
def _open_round(
    course: Course, level: Any, best: Any, rules: Rules, everyone: Array
) -> tuple[Round, Scores]:
    dtype = course.center.dtype
    ratio = jnp.where(rules.exhaustive, jnp.inf, (1 + rules.threshold) * (1 + ROUND_OFF))
    round_ = Round(level, course.unreachable(level), everyone, jnp.asarray(best, dtype), ratio)
    return round_, Scores.asking(everyone, jnp.full(everyone.size, jnp.inf, dtype))
