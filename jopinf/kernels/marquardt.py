"""One stage of refinement by Levenberg–Marquardt steps."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jopinf.integrate.fusion import compiled
from jopinf.kernels.gauss_newton import Normal, normal_equations
from jopinf.kernels.refinement import KEPT, Point, Refine, Stage, Steps, shoot
from jopinf.model.tracing import on_host

MOST_ENTRIES = 2500
TRIES = 8  # of ever shorter steps


def marquardt(
    stage: Stage, point: Point, settings: Refine, moves: Float[np.ndarray, "r n p"]
) -> Steps:
    """Descend until a step gains little of the full-space error; on short windows, sooner."""
    missed = (stage.runs.weights * stage.runs.residuals).sum()
    whole = stage.length >= len(stage.windows.ts)
    shot, damping = on_host(compiled(shoot)(stage, point)), 1e-8
    matrices, errors = [shot.matrix], [shot.squared_error]
    while len(errors) <= settings.steps and np.isfinite(shot.squared_error):
        normal = on_host(compiled(normal_equations)(stage, point, shot, moves))
        if not all(np.isfinite(part).all() for part in normal):
            break
        system = _System(stage, point, normal, shot.squared_error)
        loss = compiled(Stage.loss)(stage, shot.squared_error, point.operators)
        for attempt in range(TRIES):
            trial = system.step(damping)
            found = on_host(compiled(shoot)(stage, trial))
            if compiled(Stage.loss)(stage, found.squared_error, trial.operators) < loss:
                point, shot, damping = trial, found, damping / 10
                break
            damping *= 10 * (1 + attempt)
        else:
            break
        matrices.append(shot.matrix)
        errors.append(shot.squared_error)
        if errors[-1] + missed > (0.995 if whole else 0.9) * (errors[-2] + missed):
            break
    history = np.pad(errors, (0, settings.steps + 1 - len(errors)), "edge")[1:]
    return Steps(point, np.stack(matrices[-KEPT:]), history)


class _System:
    """The equations of one step, with the windows' offsets eliminated."""

    def __init__(self, stage: Stage, point: Point, normal: Normal, squared_error: float) -> None:
        self.point, self.starts = point, np.flatnonzero(stage.restarts)
        blocks = normal.cross, normal.offsets, normal.offset_slopes
        cross, own, own_slopes = (np.add.reduceat(b, self.starts, dtype=float) for b in blocks)
        inverse = np.linalg.pinv(own, hermitian=True)
        self.response, self.drift = inverse @ cross.mT, (inverse @ own_slopes[..., None])[..., 0]
        flat = cross.mT.reshape(-1, normal.slope.size)
        weight = stage.count / squared_error
        self.matrix = weight * (normal.operators - flat.T @ self.response.reshape(flat.shape))
        self.slope = weight * (normal.slope - self.drift.ravel() @ flat)
        self.slope += stage.pull * point.operators.ravel()
        self.pull, self.size = stage.pull, np.abs(self.matrix.diagonal()).mean() + 1

    def step(self, damping: float) -> Point:
        shifted = self.matrix + (self.pull + damping * self.size) * np.eye(self.slope.size)
        try:
            change = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(shifted), self.slope)
        except np.linalg.LinAlgError:  # round-off outweighs the damping, which will grow
            return self.point
        operators, offsets = self.point.operators, self.point.offsets.copy()
        offsets[self.starts] -= (self.drift + self.response @ change) / (1 + damping)
        return Point(operators + change.reshape(operators.shape).astype(operators.dtype), offsets)
