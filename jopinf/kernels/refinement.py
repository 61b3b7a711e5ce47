"""Descent on the operators themselves, through roll-outs on shooting windows that grow.

The variables are whitened by the regression's posterior, which conditions the descent and makes the
pull towards the regression's result a plain sum of squares.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float, Int

from jopinf.data.runs import PaddedRuns, Runs
from jopinf.errors import require
from jopinf.integrate.rollout import integrate_all
from jopinf.integrate.settings import Integrator
from jopinf.integrate.system import Run
from jopinf.kernels.posterior import Posterior
from jopinf.kernels.tuning import until_stalled
from jopinf.model.drive import Drive
from jopinf.model.tracing import Array, Static, kernel, precise

KEPT = 10  # steps of each stage that go before the judge


class Refine(Static):
    """Refinement of the operators by descent on the roll-out error.

    The steps are Levenberg–Marquardt's for up to 2,500 entries, and those of L-BFGS beyond.

    Args:
        steps: The most steps for each window length.
        windows: How many windows a run is cut into at first. They double in length until one is
            left. By default they hold about five snapshots, there are at most 64, and a model
            that already follows its runs starts on whole ones.
        pull: The weight of the regression's result, as a prior; 1 is its own posterior. If the
            descent ends in an unstable model, it starts again with 30 and then 900 times the pull.
        initial_states: Estimate the windows' initial states too, as noisy data needs.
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
        """The number of windows in the first stage."""
        usual = min(64, 2 ** int(math.log2(max(snapshots / 4, 1))))
        return min(self.windows or usual, snapshots - 1)

    def stages(self, snapshots: int, follows: bool) -> list[tuple[int, bool]]:
        """For each stage: how many windows join into one, and if initial states are estimated.

        The last stage starts from the data, as a prediction does.
        """
        lengths = [2**i for i in range(math.ceil(math.log2(self.count(snapshots))) + 1)]
        lengths = lengths[-1:] if follows and self.windows is None else lengths
        stages = [(n, self.initial_states) for n in lengths]
        return [*stages, (lengths[-1], False)] if self.initial_states else stages


class Point(NamedTuple):
    """Whitened operators, and the offsets of the windows' initial states over the state scale."""

    operators: Float[Array, "r n"]
    offsets: Float[Array, "windows runs r"]


class Stage(NamedTuple):
    """Runs cut into windows, of which `length` join into one, and how to descend on them."""

    posterior: Posterior
    runs: PaddedRuns
    windows: PaddedRuns  # with a leading axis of windows
    length: Int[Array, ""]
    estimate: Bool[Array, ""]  # whether the initial states move too
    pull: Float[Array, ""]
    integrator: Integrator

    @property
    def restarts(self) -> Bool[Array, " windows"]:
        return np.arange(len(self.windows.ts)) % self.length == 0

    @property
    def count(self) -> Float[Array, ""]:
        """Of the values to be fitted."""
        return self.runs.weights.sum() * int(self.posterior.model.observed.sum())

    @property
    def tiny(self) -> Float[Array, ""]:
        """The squared error that the integration cannot resolve."""
        return self.count * (self.integrator.rtol * self.posterior.model.scale) ** 2

    def loss(self, squared_error: Array, operators: Array) -> Float[Array, ""]:
        """The negative log posterior, with the noise's size estimated too."""
        misfit = self.count * jnp.log(squared_error / self.tiny)
        return (misfit + self.pull * (operators**2).sum()) / 2


def windows_of(runs: Runs, count: int) -> PaddedRuns:
    parts, leading = runs.split(count).pad(), (runs.first.size, count)
    return jax.tree.map(lambda a: a.reshape(leading + a.shape[1:]).swapaxes(0, 1), parts)


def start_weights(window: PaddedRuns) -> Float[Array, " runs"]:
    """What an offset costs beyond the first snapshot's own weight, which the window before has."""
    return jnp.where(window.weights[:, 0] > 0, 0, window.weights.max(1))


class Shot(NamedTuple):
    squared_error: Float[Array, ""]
    matrix: Float[Array, "r n"]
    states: Float[Array, "windows runs times r"]


@functools.partial(jax.jit, static_argnames="halves")
@precise
def shoot(stage: Stage, point: Point, halves: bool = True) -> Shot:
    """Roll out over the windows. With `halves`, states come also midway between the snapshots."""
    model = stage.posterior.model.with_matrix(stage.posterior.matrix(point.operators))
    drives = jax.vmap(Drive.tabulated)(stage.runs.drive)

    def run(x0: Array, ts: Array, drive: Drive, integrator: Integrator) -> Run:
        ts = (jnp.repeat(ts, 2)[:-1] + jnp.repeat(ts, 2)[1:]) / 2 if halves else ts
        return Run(model, x0, ts, drive, None, integrator)

    # Windows run one after another and join by a flag, so all stages share one compilation.
    def window(
        x: Array, part: tuple[PaddedRuns, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        data, offset, restart = part
        offset = jnp.where(stage.estimate & restart, offset * model.scale, 0)
        starts = jnp.where(restart, data.states[:, 0] + offset, x)
        solution = integrate_all(run, stage.integrator, starts, data.ts, drives)
        ok = solution.ok
        found = jnp.where(ok[:, None, None], solution.states, data.states[:, :1])
        misses = (found[:, :: 1 + halves] - data.states)[..., :: model.stack]
        error = (data.weights * (misses**2).sum(-1)).sum()
        error += (start_weights(data) * (offset**2).sum(-1)).sum()
        counted = (data.weights > 0).any(1)  # a held-out window may diverge without harm here
        return found[:, -1], (error + jnp.where((ok | ~counted).all(), 0, jnp.inf), found)

    parts = stage.windows, point.offsets, stage.restarts
    _, (errors, states) = jax.lax.scan(window, stage.runs.states[:, 0], parts)
    return Shot(errors.sum() + stage.tiny, model.matrix, states)


class Steps(NamedTuple):
    """A stage's last point, the operators at some of its steps, and every step's squared error."""

    point: Point
    matrices: Float[Array, "kept r n"]
    squared_errors: Float[Array, " steps"]


@kernel
def quasi_newton(stage: Stage, point: Point, settings: Refine) -> Steps:
    """One stage by L-BFGS."""
    posterior, scale = stage.posterior, stage.posterior.model.scale
    # Offsets are whitened too, by a snapshot's noise averaged over the snapshots that they reach.
    noise = _roughness(stage.runs) + stage.integrator.rtol * scale
    reach = jnp.asarray(stage.length, noise.dtype) * stage.windows.ts.shape[2]
    spread = noise / scale / jnp.sqrt(reach)

    def loss(x: Point) -> tuple[Array, Array]:
        error = shoot(stage, x._replace(offsets=x.offsets * spread), False).squared_error
        return stage.loss(error, x.operators), error

    path, errors = _lbfgs(loss, point._replace(offsets=point.offsets / spread), settings.steps)
    kept = np.linspace(0, settings.steps - 1, KEPT + 1)[1:].round().astype(int)
    last = Point(path.operators[-1], path.offsets[-1] * spread)
    return Steps(last, jax.vmap(posterior.matrix)(path.operators[kept]), errors)


def _roughness(runs: PaddedRuns) -> Array:
    """The size of one value's noise, from second differences."""
    bends = (jnp.diff(runs.states, 2, axis=1) ** 2).mean(-1)
    weights = runs.weights[:, 2:]
    return jnp.sqrt((weights * bends).sum() / (6 * weights.sum() + 1e-30))


class _Iterate(NamedTuple):
    point: Point
    loss: Float[Array, ""]
    error: Float[Array, ""]
    direction: Point
    memory: optax.OptState
    size: Float[Array, ""]  # of the next step


def _lbfgs(loss: Any, start: Point, steps: int) -> tuple[Point, Array]:
    """L-BFGS with one evaluation a step: a step that does not descend is shortened in the next.

    optax's line searches would compile the roll-out's gradient three times, and meet NaN unguarded.
    """
    optimizer, tree = optax.scale_by_lbfgs(memory_size=20), optax.tree

    def step(now: _Iterate) -> tuple[_Iterate, tuple[Point, Array], Array]:
        trial = tree.add_scale(now.point, -now.size, now.direction)
        (value, error), slope = jax.value_and_grad(loss, has_aux=True)(trial)
        onward, memory = optimizer.update(slope, now.memory, trial)
        # Negative curvature can turn the direction uphill; its reverse then descends.
        onward = tree.scale(jnp.sign(tree.vdot(onward, slope)), onward)
        better = (value < now.loss) & jnp.isfinite(tree.norm(onward))
        accepted = _Iterate(trial, value, error, onward, memory, jnp.ones_like(now.size))
        now = tree.where(better, accepted, now._replace(size=now.size / 4))
        return now, (now.point, now.error), now.loss

    inf, one = jnp.array([jnp.inf, 1], start.operators.dtype)
    first = _Iterate(start, inf, inf, tree.zeros_like(start), optimizer.init(start), one)
    return until_stalled(step, first, (start, inf), steps, patience=12, gain=0.1)
