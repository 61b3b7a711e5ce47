"""The host's side of tuning and refinement: a result is kept only if the judge finds it better."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jopinf.fitting import progress
from jopinf.fitting.driver import Step, term_weights
from jopinf.integrate.settings import Integrator
from jopinf.kernels.nested import level_inputs
from jopinf.kernels.posterior import grouped, posterior
from jopinf.kernels.problem import Problem, Search
from jopinf.kernels.refinement import KEPT, Point, Refine, refine
from jopinf.kernels.selection import Status
from jopinf.kernels.sweep import judge
from jopinf.kernels.tuning import Tune, tune
from jopinf.model.tracing import outermost
from jopinf.rom.record import Descent, Level


def tuned(level: Level, step: Step, *, search: Search, settings: Tune, show: bool | None) -> Level:
    """Tune a level's weights from its best candidates."""
    problem, s = step.problem, level.rank
    grid, guess, earlier, _ = jax.jit(level_inputs)(
        problem, step.grid, step.before.matrix, s, step.span, step.before_rank
    )
    grid = jax.device_get(grid.thawed() if level.thawed else grid)
    order = np.lexsort((level.scores, level.status != Status.ADMISSIBLE))[: settings.starts]
    paths, loose = [], dataclasses.replace(search, integrator=_loosened(search, level, problem))
    with progress.bar(f"tuning, rank {s}", order.size, show) as advance:
        for i in order:
            paths.append(
                jax.device_get(
                    outermost(tune)(problem, grid[i], guess, s, earlier, loose, settings)
                )
            )
            advance(1)
    matrices, penalties, scores = (np.concatenate(parts) for parts in zip(*paths, strict=True))
    level, best, _ = _keep_best(
        level, "tune", scores.reshape(order.size, -1), matrices, problem, search
    )
    if best is None:
        return level
    penalty = penalties[best][:s, problem.data.model.columns.top <= s]
    return dataclasses.replace(
        level, accepted=True, penalty=penalty, weights=term_weights(level.model, penalty)
    )


def refined(
    level: Level, problem: Problem, *, search: Search, settings: Refine, show: bool | None
) -> Level:
    """Refine the operators of the last level."""
    runs, dtype = problem.data.runs, level.penalty.dtype
    rows = float(problem.data.stencil.weight.sum())
    prior = posterior(level.model, problem.regression, grouped(level.penalty), rows)
    snapshots = int((np.diff(runs.ts) > 0).sum(1).min()) + 1
    offsets = np.zeros((settings.count(snapshots), len(runs.ts), level.rank), dtype)
    stages, integrator = settings.stages(snapshots), _loosened(search, level, problem)
    for pull in settings.pull * np.array([1.0, 30, 900], dtype):
        point: Any = Point(np.zeros_like(level.penalty), offsets)  # type: ignore[arg-type]
        matrices = np.tile(level.model.matrix, (len(stages), KEPT, 1, 1))
        history = np.full((len(stages), settings.steps), np.inf)
        with progress.bar("refining", len(stages), show) as advance:
            for i, (length, estimate) in enumerate(stages):
                point, matrices[i], history[i] = outermost(refine)(
                    prior, runs, point, length, estimate, pull, integrator, settings
                )
                advance(1)
                if not np.isfinite(history[i, -1]):
                    break
        level, _, status = _keep_best(
            level, "refine", history, np.concatenate(matrices), problem, search
        )
        if np.isfinite(history[-1, -1]) and (status[-KEPT:] < Status.LEFT_LATER).any():
            break
    return level


def _loosened(search: Search, level: Level, problem: Problem) -> Integrator:
    """A descent needs a tolerance of only a thousandth of its error. The judge keeps the user's."""
    runs = jax.device_get(problem.judged)
    error = level.score / np.sqrt((runs.weights * (runs.states**2).sum(-1)).sum())
    rtol = max(
        float(10 ** np.round(np.log10(np.clip(error / 1000, 1e-16, 1e-4)))), search.integrator.rtol
    )
    return dataclasses.replace(
        search.integrator, rtol=rtol, atol=search.integrator.atol * rtol / search.integrator.rtol
    )


def _keep_best(
    level: Level,
    stage: str,
    history: np.ndarray,
    matrices: np.ndarray,
    problem: Problem,
    search: Search,
) -> tuple[Level, int | None, np.ndarray]:
    """Put a descent's steps before the judge of the grid, and keep the best if it wins.

    Returns the level, the step that was kept, and the status of every step.
    """
    selection = dataclasses.replace(search.selection, exhaustive=False)
    search = dataclasses.replace(search, selection=selection)
    scores, status = jax.device_get(
        outermost(judge)(problem, matrices, search, level.rank, level.score)
    )
    scores = np.where(status == Status.ADMISSIBLE, scores, np.inf)
    best = int(scores.argmin())
    kept = bool(scores[best] * (1 + 1e-6) < level.score)
    descents = (*level.descents, Descent(stage, history, level.score, float(scores[best]), kept))
    if not kept:
        return dataclasses.replace(level, descents=descents), None, status
    model = jax.device_get(problem.data.model).with_matrix(matrices[best]).resize(level.rank)
    return (
        dataclasses.replace(level, model=model, score=float(scores[best]), descents=descents),
        best,
        status,
    )
