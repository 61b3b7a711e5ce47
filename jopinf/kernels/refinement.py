"""Refinement: descent on the operators themselves, through roll-outs by multiple shooting.

The runs are cut into windows, and each stage joins twice as many of them into one roll-out as the
stage before. The variables are whitened by the regression's posterior. That preconditions the
descent, and makes the pull towards the regression's result a plain sum of squares. `fit` runs the
stages, each by `descend_by_marquardt` or, for a large model, by `descend_by_quasi_newton`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float, Int

from jopinf.data.packed_runs import PaddedRuns, Runs
from jopinf.errors import require
from jopinf.integrate.rollout import integrate_all
from jopinf.integrate.settings import Integrator
from jopinf.integrate.system import Run
from jopinf.kernels.posterior import Posterior
from jopinf.kernels.tuning import run_until_stalled
from jopinf.model.drive import Drive
from jopinf.model.tracing import Array, Static, kernel, precise

# Each stage returns the operators of up to this many steps, for the caller to score.
RETURNED_STEPS = 10


class Refine(Static):
    """Settings for refining the operators by descent on the roll-out error.

    Pass them as `fit(refine=...)`. Models of up to 2,500 operator entries take Levenberg–Marquardt
    steps, and larger ones L-BFGS steps.

    Attributes:
        steps: The largest number of steps for each window length. The default is 100.
        windows: The number of windows into which a run is cut at first. They double in length until
            one is left. By default they hold about five snapshots, there are at most 64, and a
            model that already follows its runs starts on whole runs.
        pull: The weight of the regression's result as a prior. The default of 1 uses the
            regression's own posterior. If the descent ends in an unstable model, it starts again
            with 30 and then 900 times the pull.
        initial_states: True, the default, to estimate the initial states of the windows too, as
            noisy data needs.

    Raises:
        ValueError: If `steps` or `windows` is not positive, or `pull` is negative or not finite.
    """

    steps: int = 100
    windows: int | None = None
    pull: float = 1.0
    initial_states: bool = True

    def __post_init__(self) -> None:
        require(
            self.steps > 0
            and (self.windows is None or self.windows > 0)
            and 0 <= self.pull < math.inf,
            f"refine needs positive steps and windows, and a pull of 0 or more; found {self}.",
        )

    def count(self, snapshots: int) -> int:
        """Count the windows of the first stage.

        Args:
            snapshots: The number of snapshots in the shortest run.

        Returns:
            The number of windows in each run.
        """
        usual = min(64, 2 ** int(math.log2(max(snapshots / 4, 1))))
        return min(self.windows or usual, snapshots - 1)

    def stages(self, snapshots: int, follows: bool) -> list[tuple[int, bool]]:
        """List the stages of the refinement. The last starts from the data, as a prediction does.

        Args:
            snapshots: The number of snapshots in the shortest run.
            follows: True if the model already follows its runs.

        Returns:
            For each stage, the number of windows that join into one roll-out, and whether initial
            states are estimated.
        """
        lengths = [2**i for i in range(math.ceil(math.log2(self.count(snapshots))) + 1)]
        lengths = lengths[-1:] if follows and self.windows is None else lengths
        stages = [(n, self.initial_states) for n in lengths]
        return [*stages, (lengths[-1], False)] if self.initial_states else stages


class Point(NamedTuple):
    """The variables of the descent.

    Attributes:
        operators: The whitened change of the operators, which is zero at the regression's result.
        offsets: The offset of each window's initial state from the data, divided by the model's
            `scale`.
    """

    operators: Float[Array, "r n"]
    offsets: Float[Array, "windows runs r"]


class Stage(NamedTuple):
    """The objective of one stage of refinement.

    Attributes:
        posterior: The regression's posterior, which whitens the operators and is their prior.
        runs: The whole runs.
        windows: The same runs cut into windows, with a leading axis of windows.
        length: The number of consecutive windows that join into one roll-out.
        estimates_starts: True if the initial states of the roll-outs are variables too.
        pull: The weight of the prior.
        integrator: The settings of the roll-outs.
    """

    posterior: Posterior
    runs: PaddedRuns
    windows: PaddedRuns
    length: Int[Array, ""]
    estimates_starts: Bool[Array, ""]
    pull: Float[Array, ""]
    integrator: Integrator

    @property
    def restarts(self) -> Bool[Array, " windows"]:
        """A mask of the windows at which a roll-out starts again from the data."""
        return np.arange(len(self.windows.ts)) % self.length == 0

    @property
    def count(self) -> Float[Any, ""]:
        """The number of values that are fitted, counted by their weights."""
        return self.runs.weights.sum() * int(self.posterior.model.observed.sum())

    @property
    def smallest_error(self) -> Float[Array, ""]:
        """The squared error below which the integrator's tolerance hides any difference."""
        return self.count * (self.integrator.rtol * self.posterior.model.scale) ** 2

    def loss(self, squared_error: Array, operators: Array) -> Float[Array, ""]:
        """Return the negative log posterior, in which the size of the noise is estimated too.

        With N values, the squared error E and whitened operators z, it is (N log E + pull ‖z‖²) /
        2, up to a constant.
        """
        misfit = self.count * jnp.log(squared_error / self.smallest_error)
        return (misfit + self.pull * (operators**2).sum()) / 2


def cut_windows(runs: Runs, count: int) -> PaddedRuns:
    """Cut each run into `count` windows, and return them with the axes (windows, runs, …)."""
    windows, leading = runs.split(count).pad(), (runs.first.size, count)
    return jax.tree.map(lambda a: a.reshape(leading + a.shape[1:]).swapaxes(0, 1), windows)


def weigh_offsets(window: PaddedRuns) -> Float[Array, " runs"]:
    """Return the weight of the penalty on the offset of a window's initial state.

    A window's first snapshot is usually counted by the window before it, and has no weight here.
    The offset then needs this penalty to tie it to the data.
    """
    return jnp.where(window.weights[:, 0] > 0, 0, window.weights.max(1))


class WindowRollouts(NamedTuple):
    """The roll-outs over all windows at one point of the descent.

    Attributes:
        squared_error: The weighted squared error, which is infinite if a scored window diverged.
        matrix: The operators that were rolled out.
        states: The states at the snapshots, and at the midpoints if those were asked for.
    """

    squared_error: Float[Array, ""]
    matrix: Float[Array, "r n"]
    states: Float[Array, "windows runs times r"]


@functools.partial(jax.jit, static_argnames="halves")
@precise
def shoot(stage: Stage, point: Point, halves: bool = True) -> WindowRollouts:
    """Roll out the model at `point` over all windows.

    With `halves`, the states midway between the snapshots are returned too, as the Gauss–Newton
    equations need.
    """
    model = stage.posterior.model.with_matrix(stage.posterior.unwhiten(point.operators))
    drives = jax.vmap(Drive.tabulated)(stage.runs.drive)

    def make_run(x0: Array, ts: Array, drive: Drive, integrator: Integrator) -> Run:
        ts = (jnp.repeat(ts, 2)[:-1] + jnp.repeat(ts, 2)[1:]) / 2 if halves else ts
        return Run(model, x0, ts, drive, None, integrator)

    # The windows run one after another, and a flag says where a roll-out restarts. All stages
    # therefore share one compiled program.
    def roll_out_window(
        x: Array, inputs: tuple[PaddedRuns, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        data, offset, restart = inputs
        offset = jnp.where(stage.estimates_starts & restart, offset * model.scale, 0)
        starts = jnp.where(restart, data.states[:, 0] + offset, x)
        solution = integrate_all(make_run, stage.integrator, starts, data.ts, drives)
        ok = solution.ok
        trajectories = jnp.where(ok[:, None, None], solution.states, data.states[:, :1])
        deviations = (trajectories[:, :: 1 + halves] - data.states)[..., :: model.stack]
        error = (data.weights * (deviations**2).sum(-1)).sum()
        error += (weigh_offsets(data) * (offset**2).sum(-1)).sum()
        # A held-out window may diverge without making the error infinite.
        counted = (data.weights > 0).any(1)
        return trajectories[:, -1], (
            error + jnp.where((ok | ~counted).all(), 0, jnp.inf),
            trajectories,
        )

    per_window = stage.windows, point.offsets, stage.restarts
    _, (errors, states) = jax.lax.scan(roll_out_window, stage.runs.states[:, 0], per_window)
    return WindowRollouts(errors.sum() + stage.smallest_error, model.matrix, states)


class Steps(NamedTuple):
    """The result of one stage.

    Attributes:
        point: The last point.
        matrices: The operators at up to `RETURNED_STEPS` steps, including the last.
        squared_errors: The squared error after every step. If the descent ends early, the last
            value is repeated.
    """

    point: Point
    matrices: Float[Array, "kept r n"]
    squared_errors: Float[Array, " steps"]


@kernel
def descend_by_quasi_newton(stage: Stage, point: Point, settings: Refine) -> Steps:
    """Run one stage of refinement by L-BFGS, starting at `point`."""
    posterior, scale = stage.posterior, stage.posterior.model.scale
    # The offsets are whitened too, by the noise of one snapshot averaged over the snapshots that an
    # offset affects.
    noise = _estimate_noise(stage.runs) + stage.integrator.rtol * scale
    reach = jnp.asarray(stage.length, noise.dtype) * stage.windows.ts.shape[2]
    spread = noise / scale / jnp.sqrt(reach)

    def loss(x: Point) -> tuple[Array, Array]:
        error = shoot(stage, x._replace(offsets=x.offsets * spread), False).squared_error
        return stage.loss(error, x.operators), error

    path, errors = _lbfgs(loss, point._replace(offsets=point.offsets / spread), settings.steps)
    returned = np.linspace(0, settings.steps - 1, RETURNED_STEPS + 1)[1:].round().astype(int)
    last = Point(path.operators[-1], path.offsets[-1] * spread)
    return Steps(last, jax.vmap(posterior.unwhiten)(path.operators[returned]), errors)


def _estimate_noise(runs: PaddedRuns) -> Array:
    """Estimate the standard deviation of the noise in one value, from second differences."""
    squares = (jnp.diff(runs.states, 2, axis=1) ** 2).mean(-1)
    weights = runs.weights[:, 2:]
    return jnp.sqrt((weights * squares).sum() / (6 * weights.sum() + 1e-30))


class _Iterate(NamedTuple):
    """The state of L-BFGS.

    Attributes:
        point: The best point so far.
        loss: The loss there.
        error: The squared roll-out error there.
        direction: The direction against which the next step is taken.
        memory: The optimiser's state.
        size: The length of the next step, as a multiple of `direction`.
    """

    point: Point
    loss: Float[Array, ""]
    error: Float[Array, ""]
    direction: Point
    memory: optax.OptState
    size: Float[Array, ""]


def _lbfgs(loss: Any, start: Point, steps: int) -> tuple[Point, Array]:
    """Minimise `loss`, and return the point and the squared error after each step.

    Each step evaluates the loss once, and a step that does not descend is shortened in the next.
    The line searches of optax would compile the roll-out's gradient three times, and do not guard
    against NaN.
    """
    optimizer, tree = optax.scale_by_lbfgs(memory_size=20), optax.tree

    def step(iterate: _Iterate) -> tuple[_Iterate, tuple[Point, Array], Array]:
        trial = tree.add_scale(iterate.point, -iterate.size, iterate.direction)
        (value, error), slope = jax.value_and_grad(loss, has_aux=True)(trial)
        direction, memory = optimizer.update(slope, iterate.memory, trial)
        # Negative curvature can turn the direction uphill; its reverse then descends.
        direction = tree.scale(jnp.sign(tree.vdot(direction, slope)), direction)
        is_better = (value < iterate.loss) & jnp.isfinite(tree.norm(direction))
        accepted = _Iterate(trial, value, error, direction, memory, jnp.ones_like(iterate.size))
        iterate = tree.where(is_better, accepted, iterate._replace(size=iterate.size / 4))
        return iterate, (iterate.point, iterate.error), iterate.loss

    inf, unit_size = jnp.array([jnp.inf, 1], start.operators.dtype)
    first = _Iterate(start, inf, inf, tree.zeros_like(start), optimizer.init(start), unit_size)
    return run_until_stalled(step, first, (start, inf), steps, patience=12, gain=0.1)
