"""The host's side of tuning and refinement: a result is kept only if the judge finds it better."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jopinf.fitting import diagnosis, progress
from jopinf.fitting.driver import Driver, Searched, term_weights
from jopinf.fitting.marquardt import MOST_ENTRIES, marquardt
from jopinf.integrate.loops import outermost
from jopinf.integrate.settings import Accuracy
from jopinf.kernels.gauss_newton import directions
from jopinf.kernels.posterior import grouped, posterior
from jopinf.kernels.problem import Problem
from jopinf.kernels.refinement import Point, Refine, Stage, Steps, quasi_newton, windows_of
from jopinf.kernels.scoring import Status
from jopinf.kernels.settings import Program, Rules
from jopinf.kernels.tuning import Tune, tune
from jopinf.model.tracing import on_host
from jopinf.rom.record import Descent, Level

FOLLOWS = 0.1  # a model whose error is below this share of the data's variation follows its runs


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
    with progress.bar(f"tuning, rank {s}", order.size, driver.plan.compute.progress) as advance:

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
    problem, dtype = driver.full, level.penalty.dtype
    runs, rows = problem.data.runs, float(problem.data.stencil.rows.weight.sum())
    penalty = grouped(level.penalty)
    prior = on_host(outermost(posterior)(level.model, problem.regression, penalty, rows))
    snapshots, (rules, program) = int(runs.real.sum(1).min()), _for_descent(driver, level, problem)
    windows = windows_of(runs, settings.count(snapshots))
    missed = (runs.weights * runs.residuals).sum()
    stages = settings.stages(snapshots, diagnosis.misfit(driver, level) < FOLLOWS)
    descend: Callable[..., Steps] = outermost(quasi_newton)
    if level.penalty.size <= MOST_ENTRIES:
        descend = functools.partial(marquardt, moves=outermost(directions)(prior))

    for pull in settings.pull * np.array([1.0, 30, 900], dtype):
        point = Point(np.zeros_like(level.penalty), np.zeros_like(windows.states[:, :, 0]))
        matrices, history = [], np.full((len(stages), settings.steps), np.inf)
        with progress.bar("refining", len(stages), driver.plan.compute.progress) as advance:
            for i, (length, estimate) in enumerate(stages):
                stage = Stage(prior, runs, windows, length, estimate, pull, rules.accuracy)
                point, kept, errors = on_host(descend(stage, point, program.methods, settings))
                matrices.append(kept)
                history[i] = np.sqrt(errors + missed)  # so that it compares with scores
                advance(1)
                if not np.isfinite(history[i, -1]):
                    break
        level, _, status = _keep_best(driver, level, "refine", history, np.concatenate(matrices))
        if np.isfinite(history[-1, -1]) and (status[-len(kept) :] < Status.LEFT_LATER).any():
            break
    return level


def _for_descent(driver: Driver, level: Level, problem: Problem) -> tuple[Rules, Program]:
    """One method, a cap that keeps wild trials cheap, and a tolerance far below the error.

    The judge keeps the user's settings.
    """
    rules, program, runs = driver.setup.rules, driver.setup.program, problem.course.runs
    full, (first, *others) = rules.accuracy, program.methods
    error = level.score / np.sqrt((runs.weights * (runs.states**2).sum(-1)).sum())
    rtol = max(10 ** np.round(np.log10(np.clip(error / 1000, 1e-16, 1e-4))), full.rtol)
    cap = full.max_steps or (0 if full.dt else 512 + 32 * runs.ts.shape[1])
    numbers = rtol, full.atol * rtol / full.rtol, full.dt, cap, full.limit
    rules = rules._replace(accuracy=Accuracy(*np.array(numbers, full.rtol.dtype)))

    alone = driver.setup._replace(program=dataclasses.replace(program, methods=(first,)))
    matrices = level.model.resize(problem.data.model.rank).matrix[None]
    stiff = others and alone.judge(problem.course, matrices, level.rank).stiff
    method = others[0] if stiff else dataclasses.replace(first, yields=False)
    if cap:
        method = dataclasses.replace(method, capacity=int(2 * cap))
    return rules, dataclasses.replace(program, methods=(method,))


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
