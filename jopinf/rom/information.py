"""Whether a prediction stays where the regression had information.

A row of the data matrix, φ, has the leverage φᵀ (DᵀD + τ²)⁻¹ φ. That is small where the training
rows spread, and large in any direction that they never took or took only faintly: with parameters
that were varied together, with an input that was constant or fed back, or far from the trained
sizes. One number thus covers them all, by comparison with the largest of any training row.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from jopinf.data.basis import Basis, scaled
from jopinf.data.packing import Data
from jopinf.integrate.fusion import compiled
from jopinf.integrate.loops import each
from jopinf.kernels.constraints import prescribed
from jopinf.kernels.regression import at_nodes
from jopinf.model.coefficients import Moment
from jopinf.model.drive import Drive, Samples
from jopinf.model.model import Model
from jopinf.model.tracing import Array, Tree, on_host

FAINT = 0.02  # τ, as a share of the size of each term's columns
FAR = 5.0  # a row's leverage may have this many times the root of any training row's
TIED = 1e-3  # an input of which the state leaves less than this share follows from it
ROWS, TIMES = 2048, 12  # the most that are looked at, in training and in a prediction
LOST, LOST_SHARE = 3.0, 0.05  # a start may lose this multiple of any snapshot's loss, or this share


class Information(Tree):
    """What the training runs tell of the states and drives at which the model is known.

    Attributes:
        whitening: Takes a row to a vector whose norm is at most 1 for the training rows.
        lost: The largest Euclidean norm that the basis missed of a scaled training snapshot,
            and at least the round-off of single precision.
        spacing: The usual time between training snapshots.
        peaks: The largest size of each input.
        states, inputs: Those of a few rows.
        fed_back: 1 if some input was a linear function of the state, and else 0.
    """

    whitening: Float[Array, "n n"]
    lost: Float[Array, ""]
    spacing: Float[Array, ""]
    peaks: Float[Array, " m"] | None = None
    states: Float[Array, "rows r"] | None = None
    inputs: Float[Array, "rows m"] | None = None
    fed_back: Float[Array, ""] | None = None

    @classmethod
    def of(cls, data: Data, basis: Basis) -> "Information":
        model, runs, (nodes, stencil) = on_host(data)
        counted, learned = np.unique(stencil.at[stencil.weight > 0]), prescribed(model).free.any(0)
        places = np.linspace(0, counted.size - 1, min(ROWS, nodes.run.size)).round().astype(int)
        states, at = jax.tree.map(lambda a: a[counted[places]], at_nodes(on_host(data)))
        rows, inputs = (
            on_host(compiled(_list_features, optimised=False)(model, states, at)),
            at.inputs,
        )
        rows, few = rows.astype(float) * learned, np.linspace(0, len(rows) - 1, TIMES).astype(int)
        theta = model.columns.theta
        peaks = np.maximum.reduceat(np.abs(rows).max(0), np.flatnonzero(np.diff(theta, prepend=-1)))
        units = np.where(peaks > 0, peaks, 1)[theta]
        squares = np.bincount(theta, ((rows / units) ** 2).mean(0))
        scales = learned / (units * np.sqrt(np.where(squares > 0, squares, 1))[theta])
        rows *= scales
        factor = np.linalg.cholesky(rows.T @ rows / len(rows) + FAINT**2 * np.eye(theta.size))
        inverse = scipy.linalg.solve_triangular(factor, np.eye(theta.size), lower=True)
        largest = np.linalg.norm(rows @ inverse.T, axis=1).max() or 1.0
        # In the inner product the modes have norm 1, which converts its norms to Euclidean ones.
        euclidean = np.linalg.norm(basis.vectors) / basis.rank**0.5
        steps = runs.gaps
        lost = euclidean * (runs.residuals.max() ** 0.5 + 1e-6 * model.scale)
        return cls(
            whitening=inverse * scales / largest,
            lost=lost,
            spacing=np.median(steps[steps > 0]),
            peaks=np.abs(runs.inputs).max(0),
            states=states[few],
            inputs=inputs[few],
            fed_back=np.array(model.delays == 0 and _follow_from(inputs, states), float),
        )

    def leverage(
        self, model: Model, ts: Float[Array, " k"], drive: Drive, states: Float[Array, "k r"]
    ) -> Float[Array, ""]:
        """The root of a run's largest leverage, over that of the training rows."""
        shares = np.linspace(0, 1, TIMES, dtype=np.float32)
        last = (ts < ts[-1]).sum(dtype=np.float32)
        peak = (states**2 @ np.ones(model.rank, ts.dtype)).argmax().astype(np.int32)
        index = jnp.append((shares * last).astype(np.int32), peak)
        times, states = ts[index], states[index]
        inside = jnp.minimum(times, ts[-1] - 1e-6 * (ts[-1] - ts[0]))
        return self.leverage_at(model, states, jax.vmap(drive.at)(times, inside))

    def leverage_at(
        self, model: Model, states: Float[Array, "rows r"], at: Moment
    ) -> Float[Array, ""]:
        """Return the largest. A small run of a linear model is first scaled to the data's size."""
        if model.is_linear and self.peaks is not None:
            shares = jnp.abs(at.inputs) / jnp.where(self.peaks > 0, self.peaks, 1)[None]
            share = jnp.maximum(jnp.abs(states).max() / model.scale, shares.max(initial=0))
            factor = 1 / jnp.where(share > 0, jnp.minimum(share, 1), 1)
            states, at = factor * states, at._replace(inputs=factor * at.inputs)
        return self._leverages(model, states, at).max()

    def leverage_of_params(self, model: Model, at: Moment) -> Float[Array, ""]:
        """The least that they have with any of a few training states."""
        if self.states is None:
            return jnp.zeros(())
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (TIMES, *a.shape)), at)
        return self._leverages(model, self.states, rows._replace(inputs=self.inputs)).min()

    def _leverages(self, model: Model, states: Float[Array, "rows r"], at: Moment) -> Array:
        def size(row: tuple[Array, Moment]) -> Array:
            white = self.whitening @ model.features(*row)
            return white @ white

        return jnp.sqrt(each(size, (states, at)))

    def cannot_hold(self, basis: Basis, x0: Array) -> Bool[Array, ""]:
        """Whether the basis misses much more of a start than of any training snapshot."""
        state = scaled(basis, x0)
        missed = state - basis.vectors @ (state @ basis.dual)
        allowed = jnp.maximum(LOST * self.lost, LOST_SHARE * jnp.sqrt(state @ state))
        return missed @ missed > allowed**2

    def invents(self, model: Model, samples: Samples) -> Bool[Array, ""]:
        """Whether the inputs between these samples would be a guess."""
        gaps, moves = jnp.diff(samples.ts), jnp.abs(jnp.diff(samples.values, axis=0))
        size = jnp.abs(samples.values).max(0, keepdims=True)
        usual, doubtful = model.step, moves > 1e-9 * size
        if usual is None:
            # A cubic that stays near its chord is well determined; one from few samples never is.
            bends, usual = jnp.abs(samples.cubics().powers[:, 2:]).sum(1), self.spacing
            doubtful = jnp.where((gaps > 0).sum() < 3, doubtful, bends > 0.2 * size)
        joined = samples.held is None or jnp.logical_not(samples.held)
        return (((gaps > 1.5 * usual)[:, None] & doubtful).any(0) & joined).any()


def _list_features(
    model: Model, states: Float[Array, "rows r"], at: Moment
) -> Float[Array, "rows n"]:
    return jax.vmap(model.features)(states, at)


def _follow_from(inputs: Float[np.ndarray, "k m"], states: Float[np.ndarray, "k r"]) -> bool:
    """Faint modes are left out, since enough of them explain any smooth signal."""
    if not inputs.size or len(np.unique(states, axis=0)) < 3 * states.shape[1]:
        return False
    inputs, states = inputs - inputs.mean(0), states - states.mean(0)
    gains, *_ = np.linalg.lstsq(states, inputs, rcond=FAINT)
    left, whole = np.linalg.norm([inputs - states @ gains, inputs], axis=1)
    return bool((left < TIED * whole).any())
