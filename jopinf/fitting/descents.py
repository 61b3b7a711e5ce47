"""The host's side of the two gradient descents: tuning of the weights, and refinement of operators.

The descents themselves are kernels. This file starts them, scores their steps as the inner search
scores any model, and keeps a step only if it beats the model before. `evaluation` calls
`tune_level`, and `assembly` calls `refine_level`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jopinf import progress
from jopinf.fitting.search import CompiledForm
from jopinf.integrate.fusion import compile_kernel
from jopinf.kernels.gauss_newton import compute_directions
from jopinf.kernels.marquardt import MOST_ENTRIES, descend_by_marquardt
from jopinf.kernels.posterior import compute_posterior, group_weights
from jopinf.kernels.refinement import (
    Point,
    Refine,
    Stage,
    Steps,
    cut_windows,
    descend_by_quasi_newton,
)
from jopinf.kernels.scoring import Status
from jopinf.kernels.settings import Search
from jopinf.kernels.tuning import Tune, tune
from jopinf.kernels.updates import Expansion
from jopinf.kernels.weights import Candidates, average_term_weights
from jopinf.model.tracing import on_host
from jopinf.rom.record import Descent, Level


class _ScoredDescent(NamedTuple):
    """The result of scoring the steps of a descent.

    Attributes:
        level: The level, with the descent recorded and with the best step's model if that won.
        kept_step: The index of the step that won, or None if the level kept its model.
        status: The `Status` of every step.
    """

    level: Level
    kept_step: int | None
    status: np.ndarray


def tune_level(
    form: CompiledForm, settings: Tune, level: Level, expansion: Expansion, grid: Candidates
) -> Level:
    """Tune a level's regularisation weights by gradient descent, from the best few of its grid.

    Args:
        form: The compiled form that was searched.
        settings: The settings of the tuning. If they ask for the last level only, any other level
            is returned unchanged.
        level: The result of the grid search at one dimension.
        expansion: The regression and the initial guess at that dimension.
        grid: The weights that the grid search tried.
    """
    problem, s = form.get_problem(level.rank), level.rank
    if settings.levels == "last" and s < form.rank:
        return level
    starts = np.lexsort((level.scores, level.status != Status.ADMISSIBLE))[: settings.starts]
    search = _make_descent_settings(form, level)
    with progress.show_bar(f"tuning, rank {s}", starts.size, form.compute.progress) as advance:

        def descend(i: int) -> Any:
            path = on_host(compile_kernel(tune)(problem, expansion, grid[i], search, settings))
            advance(1)
            return path

        paths = form.workers.map(descend, starts)
    matrices, penalties, scores = (np.concatenate(arrays) for arrays in zip(*paths, strict=True))
    level, kept_step, _ = _keep_best(form, level, "tune", scores.reshape(starts.size, -1), matrices)
    if kept_step is None:
        return level
    penalty = penalties[kept_step][:s, problem.data.model.columns.top <= s]
    origin = grid[starts[kept_step // settings.steps]]
    weights, afresh = average_term_weights(level.model, penalty), bool(origin.afresh)
    return dataclasses.replace(
        level, accepted=True, penalty=penalty, weights=weights, afresh=afresh
    )


def refine_level(form: CompiledForm, settings: Refine, level: Level, follows_runs: bool) -> Level:
    """Refine the operators of the last level by descent on the roll-out error.

    The descent goes through stages in which the runs are cut into ever longer windows. With
    `follows_runs`, the model is already accurate, and by default starts on whole runs.
    """
    (empty, runs, stencil), dtype = form.problem.data, level.penalty.dtype
    model, rows = empty.with_matrix(level.model.matrix), float(stencil.rows.weight.sum())
    penalty = group_weights(level.penalty)
    prior = on_host(
        compile_kernel(compute_posterior)(model, form.problem.regression, penalty, rows)
    )
    snapshot_count = int(runs.lengths.min())
    integrator = _make_descent_settings(form, level).integrator
    windows = cut_windows(runs, settings.count(snapshot_count))
    unreachable = (runs.weights * runs.residuals).sum()
    stages = settings.stages(snapshot_count, follows_runs)
    descend: Callable[..., Steps] = compile_kernel(descend_by_quasi_newton)
    if level.penalty.size <= MOST_ENTRIES:
        descend = functools.partial(
            descend_by_marquardt, moves=compile_kernel(compute_directions)(prior)
        )

    # If the descent fails or ends outside the bound, it is repeated with a stronger pull towards
    # the regression's result.
    for pull in settings.pull * np.array([1.0, 30, 900], dtype):
        point = Point(np.zeros_like(level.penalty), np.zeros_like(windows.states[:, :, 0]))
        matrices, history = [], np.full((len(stages), settings.steps), np.inf)
        with progress.show_bar("refining", len(stages), form.compute.progress) as advance:
            for i, (length, estimates_starts) in enumerate(stages):
                stage = Stage(
                    prior, runs.pad(), windows, length, estimates_starts, pull, integrator
                )
                point, stage_matrices, errors = on_host(descend(stage, point, settings))
                matrices.append(stage_matrices)
                # Adding the projection error makes the history comparable with scores.
                history[i] = np.sqrt(errors + unreachable)
                advance(1)
                if not np.isfinite(history[i, -1]):
                    break
        level, _, status = _keep_best(form, level, "refine", history, np.concatenate(matrices))
        stays_in_bound = (status[-len(stage_matrices) :] < Status.LEFT_LATER).any()
        if np.isfinite(history[-1, -1]) and stays_in_bound:
            break
    return level


def _make_descent_settings(form: CompiledForm, level: Level) -> Search:
    """Return the search settings for the roll-outs within a descent.

    They have a single solver, a cap on its steps so that a wild model costs little, and a tolerance
    of about a thousandth of the model's error, between the user's tolerance and 1e-4. The steps of
    the descent are afterwards scored with the user's own settings.
    """
    runs, original = form.problem.reference.runs, on_host(form.search.integrator)
    error = level.score / np.sqrt((runs.weights * (runs.states**2).sum(-1)).sum())
    rtol = max(10 ** np.round(np.log10(np.clip(error / 1000, 1e-16, 1e-4))), original.rtol)
    max_steps = original.max_steps or (0 if original.dt else 512 + 32 * runs.longest.value)
    rtol, atol, max_steps = np.array(
        [rtol, original.atol * rtol / original.rtol, max_steps], original.rtol.dtype
    )

    attempt = form.search.attempts[-1 if form.is_stiff(level.model) else 0]
    integrator = attempt.integrator.but(
        rtol=np.array(rtol),
        atol=np.array(atol),
        max_steps=np.array(max_steps),
        stops_if_stiff=False,
        capacity=int(2 * max_steps) or original.capacity,
    )
    return form.search.but(integrator=integrator)


def _keep_best(
    form: CompiledForm, level: Level, stage: str, history: np.ndarray, matrices: np.ndarray
) -> _ScoredDescent:
    """Score the steps of a descent, record the descent, and keep the best step if it wins.

    Args:
        form: The compiled form that scores the steps.
        level: The level that the descent started from.
        stage: "tune" or "refine".
        history: The descent's own losses, for the record.
        matrices: The operators at the steps that are to be scored.
    """
    scores, status = form.score_matrices(matrices, level.rank, level.score, exhaustive=False)
    scores = np.where(status == Status.ADMISSIBLE, scores, np.inf)
    best = int(scores.argmin())
    is_better = bool(scores[best] * (1 + 1e-6) < level.score)
    descents = (
        *level.descents,
        Descent(stage, history, level.score, float(scores[best]), is_better),
    )
    if not is_better:
        return _ScoredDescent(dataclasses.replace(level, descents=descents), None, status)
    model = form.empty.resize(len(matrices[best])).with_matrix(matrices[best]).resize(level.rank)
    level = dataclasses.replace(level, model=model, score=float(scores[best]), descents=descents)
    return _ScoredDescent(level, best, status)
