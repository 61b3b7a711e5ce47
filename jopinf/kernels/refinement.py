"""Descent on the operators themselves, through roll-outs on shooting windows that grow.

The variables are whitened by the regression's posterior, which conditions the descent and makes the
pull towards the regression's result a plain sum of squares.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Bool, Float

from jopinf.data.packing import Runs, split
from jopinf.errors import require
from jopinf.integrate.settings import Accuracy, Method
from jopinf.kernels.posterior import Posterior
from jopinf.kernels.tuning import until_stalled
from jopinf.kernels.updates import replay
from jopinf.model.tracing import Array, Static, kernel

KEPT = 10  # steps of each stage that go before the judge


class Refine(Static):
    """Gradient refinement of the operators.

    Args:
        steps: L-BFGS steps for each window length.
        windows: How many windows a run is cut into at first. They double in length until one is
            left. By default they hold about five snapshots, and there are at most 64.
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
        return min(
            self.windows or min(64, 2 ** int(math.log2(max(snapshots / 4, 1)))), snapshots - 1
        )

    def stages(self, snapshots: int) -> list[tuple[int, bool]]:
        """For each stage: how many windows join into one, and if initial states are estimated.

        The last stage starts from the data, as a prediction does.
        """
        lengths = [2**i for i in range(math.ceil(math.log2(self.count(snapshots))) + 1)]
        return [(n, self.initial_states) for n in lengths] + [
            (lengths[-1], False)
        ] * self.initial_states


class Point(NamedTuple):
    """Whitened operators, and the offsets of the windows' initial states over the state scale."""

    operators: Float[Array, "r n"]
    offsets: Float[Array, "windows runs r"]


@kernel
def refine(
    posterior: Posterior,
    runs: Runs,
    point: Point,
    length: Any,
    estimate: Any,
    pull: Any,
    methods: tuple[Method, ...],
    accuracy: Accuracy,
    settings: Refine,
) -> tuple[Point, Float[Array, "kept r n"], Float[Array, " steps"]]:
    """One stage: its last point, the operators at some of its steps, and every step's error."""
    count, model = len(point.offsets), posterior.model
    windows = jax.tree.map(
        lambda a: a.reshape(len(runs.ts), count, *a.shape[1:]).swapaxes(0, 1), split(runs, count)
    )
    restarts = jnp.arange(count) % length == 0
    values = runs.weights.sum() * model.rank
    tiny = values * (accuracy.rtol * model.scale) ** 2

    def squared_error(matrix: Array, offsets: Array) -> Array:
        # Windows run one after another and join by a flag, so all stages share one compilation.
        def window(x: Array, part: tuple[Runs, Array, Bool[Array, ""]]) -> tuple[Array, Array]:
            data, offset, restart = part
            offset = jnp.where(estimate & restart, offset * model.scale, 0)
            states = data.states.at[:, 0].set(jnp.where(restart, data.states[:, 0] + offset, x))
            found, ok = replay(
                model.with_matrix(matrix),
                data._replace(states=states),
                None,
                methods,
                accuracy,
            )
            counted = (data.weights > 0).any(1)  # a held-out window may diverge without harm here
            found = jnp.where(ok[:, None, None], found, data.states)
            error = (data.weights * ((found - data.states) ** 2).sum(-1)).sum()
            error += (
                jnp.where(data.weights[:, 0] > 0, 0, data.weights.max(1)) * (offset**2).sum(-1)
            ).sum()
            return found[:, -1], error + jnp.where((ok | ~counted).all(), 0, jnp.inf)

        return jax.lax.scan(window, runs.states[:, 0], (windows, offsets, restarts))[1].sum() + tiny

    # Offsets are whitened too, by a snapshot's noise averaged over the snapshots that they reach.
    error = jax.lax.stop_gradient(_roughness(runs)) + accuracy.rtol * model.scale
    spread = error / model.scale / jnp.sqrt(jnp.asarray(length, error.dtype) * windows.ts.shape[2])

    def loss(x: Point) -> tuple[Array, Array]:
        error = squared_error(posterior.matrix(x.operators), x.offsets * spread)
        return values * jnp.log(error / tiny) / 2 + pull * (x.operators**2).sum() / 2, error

    path, errors = _lbfgs(loss, point._replace(offsets=point.offsets / spread), settings.steps)
    missed = (runs.weights * runs.residuals).sum()  # so that the history compares with scores
    kept = jnp.linspace(0, settings.steps - 1, KEPT + 1)[1:].round().astype(int)
    last = Point(path.operators[-1], path.offsets[-1] * spread)
    return last, jax.vmap(posterior.matrix)(path.operators[kept]), jnp.sqrt(errors + missed)


def _roughness(runs: Runs) -> Array:
    """The size of one value's noise, from second differences."""
    bends = (jnp.diff(runs.states, 2, axis=1) ** 2).mean(-1)
    weights = runs.weights[:, 2:]
    return jnp.sqrt((weights * bends).sum() / (6 * weights.sum() + 1e-30))


def _lbfgs(loss: Any, start: Point, steps: int) -> tuple[Point, Array]:
    """L-BFGS with one evaluation a step: a step that does not descend is shortened in the next.

    optax's line searches would compile the roll-out's gradient three times, and meet NaN unguarded.
    """
    optimizer, tree = optax.scale_by_lbfgs(memory_size=20), optax.tree

    def step(state: Any) -> tuple[Any, Any, Array]:
        x, value, _, direction, memory, size = state
        trial = tree.add_scale(x, -size, direction)
        (new_value, new_error), slope = jax.value_and_grad(loss, has_aux=True)(trial)
        onward, remembered = optimizer.update(slope, memory, trial)
        # Negative curvature can turn the direction uphill; its reverse then descends.
        onward = tree.scale(jnp.sign(tree.vdot(onward, slope)), onward)
        better = (new_value < value) & jnp.isfinite(tree.norm(onward))
        accepted = (trial, new_value, new_error, onward, remembered, jnp.ones_like(size))
        state = tree.where(better, accepted, (*state[:-1], size / 4))
        return state, (state[0], state[2]), state[1]

    inf = jnp.full((), jnp.inf, start.operators.dtype)
    state = (start, inf, inf, tree.zeros_like(start), optimizer.init(start), jnp.ones_like(inf))
    return until_stalled(step, state, (start, inf), steps, patience=12, gain=0.1)
