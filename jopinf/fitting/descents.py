"""The host's side of tuning and refinement: a result is kept only if the judge finds it better."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jopinf.fitting import progress
from jopinf.fitting.driver import Driver, Searched, term_weights
from jopinf.integrate.loops import outermost
from jopinf.integrate.settings import Accuracy
from jopinf.kernels.posterior import grouped, posterior
from jopinf.kernels.problem import Problem
from jopinf.kernels.refinement import KEPT, Point, Refine, refine
from jopinf.kernels.scoring import PENDING, Status
from jopinf.kernels.settings import Program, Rules
from jopinf.kernels.tuning import Tune, tune
from jopinf.model.tracing import on_host
from jopinf.rom.record import Descent, Level


class _Judged(NamedTuple):
    level: Level
    kept: int | None  # the step whose model the level now has
    status: np.ndarray  # of every step


def tuned(driver: Driver, settings: Tune, level: Level, searched: Searched) -> Level:
    """Tune a level's weights from its best candidates, if the settings name that level."""
    (problem, step, grid), s = searched, level.rank
    if settings.levels == "last" and s < driver.rank:
        return level
    order = np.lexsort((level.scores, level.status != Status.ADMISSIBLE))[: settings.starts]
    rules, program = _for_descent(driver, level, problem)
    with progress.bar(f"tuning, rank {s}", order.size, driver.compute.progress) as advance:

        def descend(i: int) -> Any:
            path = on_host(outermost(tune)(problem, step, grid[i], rules, program, settings))
            advance(1)
            return path

        paths = driver.setup.workers.map(descend, order)
    matrices, penalties, scores = (np.concatenate(parts) for parts in zip(*paths, strict=True))
    level, kept, _ = _keep_best(driver, level, "tune", scores.reshape(order.size, -1), matrices)
    if kept is None:
        return level
    penalty = penalties[kept][:s, problem.data.model.columns.top <= s]
    return dataclasses.replace(
        level, accepted=True, penalty=penalty, weights=term_weights(level.model, penalty)
    )


def refined(driver: Driver, settings: Refine, level: Level) -> Level:
    """Refine the operators of the last level."""
    problem, show = driver.full, driver.compute.progress
    runs, dtype = problem.data.runs, level.penalty.dtype
    rows = float(problem.data.stencil.rows.weight.sum())
    prior = posterior(level.model, problem.regression, grouped(level.penalty), rows)
    snapshots = int((np.diff(runs.ts) > 0).sum(1).min()) + 1
    offsets = np.zeros((settings.count(snapshots), len(runs.ts), level.rank), dtype)
    stages, (rules, program) = settings.stages(snapshots), _for_descent(driver, level, problem)
    for pull in settings.pull * np.array([1.0, 30, 900], dtype):
        point: Any = Point(np.zeros_like(level.penalty), offsets)  # type: ignore[arg-type]
        matrices = np.tile(level.model.matrix, (len(stages), KEPT, 1, 1))
        history = np.full((len(stages), settings.steps), np.inf)
        with progress.bar("refining", len(stages), show) as advance:
            for i, (length, estimate) in enumerate(stages):
                point, matrices[i], history[i] = outermost(refine)(
                    prior,
                    runs,
                    point,
                    length,
                    estimate,
                    pull,
                    program.methods,
                    rules.accuracy,
                    settings,
                )
                advance(1)
                if not np.isfinite(history[i, -1]):
                    break
        level, _, status = _keep_best(driver, level, "refine", history, np.concatenate(matrices))
        if np.isfinite(history[-1, -1]) and (status[-KEPT:] < Status.LEFT_LATER).any():
            break
    return level


def _for_descent(driver: Driver, level: Level, problem: Problem) -> tuple[Rules, Program]:
    """One method, a cap that keeps a wild trial step cheap, and a thousandth of the error as tolerance.

    The judge keeps the user's settings.
    """
    rules, program, runs = driver.setup.rules, driver.setup.program, problem.course.runs
    full, (first, *others) = rules.accuracy, program.methods
    error = level.score / np.sqrt((runs.weights * (runs.states**2).sum(-1)).sum())
    rtol = max(10 ** np.round(np.log10(np.clip(error / 1000, 1e-16, 1e-4))), full.rtol)
    cap = full.max_steps or (0 if full.dt else 512 + 32 * runs.ts.shape[1])
    numbers = np.array(
        [rtol, full.atol * rtol / full.rtol, full.dt, cap, full.limit], full.rtol.dtype
    )

    alone = driver.setup._replace(program=dataclasses.replace(program, methods=(first,)))
    matrices = level.model.resize(problem.data.model.rank).matrix[None]
    stiff = others and alone.judge(problem.course, matrices, level.rank).status[0] == PENDING
    method = others[0] if stiff else dataclasses.replace(first, yields=False)
    if cap:
        method = dataclasses.replace(method, capacity=int(2 * cap))
    return rules._replace(accuracy=Accuracy(*numbers)), dataclasses.replace(
        program, methods=(method,)
    )


def _keep_best(
    driver: Driver, level: Level, stage: str, history: np.ndarray, matrices: np.ndarray
) -> _Judged:
    """Put a descent's steps before the judge of the grid, and keep the best if it wins."""
    problem = driver.problem(level.rank)
    scores, status = driver.setup.judge(problem.course, matrices, level.rank, level.score)
    scores = np.where(status == Status.ADMISSIBLE, scores, np.inf)
    best = int(scores.argmin())
    kept = bool(scores[best] * (1 + 1e-6) < level.score)
    descents = (*level.descents, Descent(stage, history, level.score, float(scores[best]), kept))
    if not kept:
        return _Judged(dataclasses.replace(level, descents=descents), None, status)
    model = problem.data.model.with_matrix(matrices[best]).resize(level.rank)
    level = dataclasses.replace(level, model=model, score=float(scores[best]), descents=descents)
    return _Judged(level, best, status)
