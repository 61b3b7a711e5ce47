"""One stage of refinement by Levenberg–Marquardt steps.

The loop and its linear algebra run on the host. `refinement.py` supplies the roll-outs, and
`gauss_newton.py` the equations.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jopinf.integrate.fusion import compile_kernel
from jopinf.kernels.gauss_newton import NormalEquations, build_normal_equations
from jopinf.kernels.refinement import RETURNED_STEPS, Point, Refine, Stage, Steps, shoot
from jopinf.model.tracing import Array, on_host

# Models with more operator entries than this are refined by L-BFGS instead.
MOST_ENTRIES = 2500
# An iteration tries up to this many steps, each with more damping.
MOST_TRIES = 8


def descend_by_marquardt(
    stage: Stage, point: Point, settings: Refine, moves: Float[Array, "r n p"]
) -> Steps:
    """Descend from `point` until a step gains little, or `settings.steps` are taken.

    A step must lower the squared full-space error by 0.5% on whole runs, and by 10% on shorter
    windows. `moves` is the result of `compute_directions`.
    """
    projection_error = (stage.runs.weights * stage.runs.residuals).sum()
    is_whole_run = stage.length >= len(stage.windows.ts)
    rollouts, damping = on_host(compile_kernel(shoot)(stage, point)), 1e-8
    matrices, errors = [rollouts.matrix], [rollouts.squared_error]
    while len(errors) <= settings.steps and np.isfinite(rollouts.squared_error):
        normal = on_host(compile_kernel(build_normal_equations)(stage, point, rollouts, moves))
        if not all(np.isfinite(block).all() for block in normal):
            break
        system = _System(stage, point, normal, rollouts.squared_error)
        loss = compile_kernel(Stage.loss)(stage, rollouts.squared_error, point.operators)
        for attempt in range(MOST_TRIES):
            trial = system.step(damping)
            trial_rollouts = on_host(compile_kernel(shoot)(stage, trial))
            if (
                compile_kernel(Stage.loss)(stage, trial_rollouts.squared_error, trial.operators)
                < loss
            ):
                point, rollouts, damping = trial, trial_rollouts, damping / 10
                break
            damping *= 10 * (1 + attempt)
        else:
            break
        matrices.append(rollouts.matrix)
        errors.append(rollouts.squared_error)
        required_ratio = 0.995 if is_whole_run else 0.9
        if errors[-1] + projection_error > required_ratio * (errors[-2] + projection_error):
            break
    history = np.pad(errors, (0, settings.steps + 1 - len(errors)), "edge")[1:]
    return Steps(point, np.stack(matrices[-RETURNED_STEPS:]), history)


class _System:
    """The Gauss–Newton equations of one step, with the offsets eliminated by a Schur complement.

    Attributes:
        starts: The windows at which a roll-out restarts, and which therefore have an offset.
        matrix: The reduced Hessian of the loss in the operators, without the prior.
        slope: The reduced gradient of the loss.
        drift: The negative of the offsets' step if the operators do not change.
        response: The matrix that adds the effect of the operators' step to `drift`.
        size: The scale of the Hessian's diagonal, which multiplies the damping.
    """

    def __init__(
        self, stage: Stage, point: Point, normal: NormalEquations, squared_error: float
    ) -> None:
        self.point, self.starts = point, np.flatnonzero(stage.restarts)
        blocks = normal.cross, normal.offsets, normal.offset_slopes
        cross, offset_blocks, offset_slopes = (
            np.add.reduceat(b, self.starts, dtype=float) for b in blocks
        )
        inverse = np.linalg.pinv(offset_blocks, hermitian=True)
        self.response, self.drift = inverse @ cross.mT, (inverse @ offset_slopes[..., None])[..., 0]
        flat = cross.mT.reshape(-1, normal.slope.size)
        weight = stage.count / squared_error
        self.matrix = weight * (normal.operators - flat.T @ self.response.reshape(flat.shape))
        self.slope = weight * (normal.slope - self.drift.ravel() @ flat)
        self.slope += stage.pull * point.operators.ravel()
        self.pull, self.size = stage.pull, np.abs(self.matrix.diagonal()).mean() + 1

    def step(self, damping: float) -> Point:
        """Return the point after one step with this relative damping."""
        shifted = self.matrix + (self.pull + damping * self.size) * np.eye(self.slope.size)
        try:
            change = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(shifted), self.slope)
        except np.linalg.LinAlgError:
            # Round-off outweighs the damping. The caller rejects this step and damps more.
            return self.point
        operators, offsets = self.point.operators, self.point.offsets.copy()
        offsets[self.starts] -= (self.drift + self.response @ change) / (1 + damping)
        return Point(operators + change.reshape(operators.shape).astype(operators.dtype), offsets)
