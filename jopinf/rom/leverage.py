"""The check that a prediction stays where the regression determined the model.

A state and a drive give a row φ, like those of the data matrix D. Its leverage is

    φᵀ (DᵀD / k + τ² I)⁻¹ φ,

where k is the number of rows of D, the columns of each coefficient are scaled to unit size, and τ
is a small constant. The leverage is small in directions in which the training rows spread, and
large in directions that they never or hardly took. One number, compared with the largest leverage
of a training row, therefore detects parameters that were only varied together, inputs that were
constant or fed back, and values far from the trained sizes.

`Domain` calls this check, and the checks of the initial state and of the spacing of input samples,
which are also here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from jopinf.data.basis import Basis, transform_states
from jopinf.data.packing import Data
from jopinf.integrate.fusion import compile_kernel
from jopinf.integrate.loops import map_batch
from jopinf.kernels.constraints import find_prescribed
from jopinf.kernels.regression import gather_nodes
from jopinf.model.coefficients import Moment
from jopinf.model.drive import Drive, Samples
from jopinf.model.model import Model
from jopinf.model.tracing import Array, Tree, on_host

# This is τ of the formula above, as a fraction of the size of each coefficient's columns. The test
# for feedback ignores directions that are weaker than the strongest by the same factor.
RIDGE = 0.02
# A relative leverage above this value counts as extrapolation.
MAX_LEVERAGE = 5.0
# An input counts as fed back if the state explains all but this fraction of its variation.
FEEDBACK_TOLERANCE = 1e-3
# These are the numbers of rows that are sampled from the training data, and from a prediction.
TRAINING_ROWS, TESTED_ROWS = 2048, 12
# The projection error of an initial state may reach this multiple of the largest in training, or
# this fraction of the state's norm, whichever is greater.
PROJECTION_FACTOR, PROJECTION_FRACTION = 3.0, 0.05


class Information(Tree):
    """A summary of the training data, from which the leverage of new rows is computed.

    The methods return relative leverages: the square root of a row's leverage, divided by that of
    the largest training row. Fields that may be None are missing from older files.

    Attributes:
        whitening: The matrix W for which the norm of W φ is the relative leverage of the row φ.
        lost: The largest projection error of a scaled training snapshot, as a Euclidean norm. It is
            at least the round-off of single precision.
        spacing: The median time between training snapshots.
        peaks: The largest absolute value of each input.
        states: The model's coordinates in a few training rows.
        inputs: The inputs in the same rows.
        fed_back: 1 if some input was a linear function of the state, and otherwise 0.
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
        """Summarise the training data, from at most `TRAINING_ROWS` evenly spaced rows."""
        model, runs, (nodes, stencil) = on_host(data)
        used_nodes = np.unique(stencil.at[stencil.weight > 0])
        count = min(TRAINING_ROWS, nodes.run.size)
        places = np.linspace(0, used_nodes.size - 1, count).round().astype(int)
        states, at = jax.tree.map(lambda a: a[used_nodes[places]], gather_nodes(on_host(data)))
        inputs = at.inputs
        rows = on_host(compile_kernel(_list_features, optimised=False)(model, states, at))
        is_learned = find_prescribed(model).free.any(0)
        rows = rows.astype(float) * is_learned
        stored_rows = np.linspace(0, len(rows) - 1, TESTED_ROWS).astype(int)

        # The columns of each coefficient θ are scaled together, to a root mean square norm of 1.
        # Dividing by their peak first keeps the squares from overflowing.
        theta = model.columns.theta
        peaks = np.maximum.reduceat(np.abs(rows).max(0), np.flatnonzero(np.diff(theta, prepend=-1)))
        units = np.where(peaks > 0, peaks, 1)[theta]
        squares = np.bincount(theta, ((rows / units) ** 2).mean(0))
        scales = is_learned / (units * np.sqrt(np.where(squares > 0, squares, 1))[theta])
        rows *= scales

        factor = np.linalg.cholesky(rows.T @ rows / len(rows) + RIDGE**2 * np.eye(theta.size))
        inverse = scipy.linalg.solve_triangular(factor, np.eye(theta.size), lower=True)
        largest = np.linalg.norm(rows @ inverse.T, axis=1).max() or 1.0

        # The modes have norm 1 in the inner product, so their typical Euclidean norm converts norms
        # in that product to Euclidean ones.
        euclidean = np.linalg.norm(basis.vectors) / basis.rank**0.5
        steps = runs.time_steps
        lost = euclidean * (runs.residuals.max() ** 0.5 + 1e-6 * model.scale)
        return cls(
            whitening=inverse * scales / largest,
            lost=lost,
            spacing=np.median(steps[steps > 0]),
            peaks=np.abs(runs.inputs).max(0),
            states=states[stored_rows],
            inputs=inputs[stored_rows],
            fed_back=np.array(model.delays == 0 and _has_feedback(inputs, states), float),
        )

    def measure_run(
        self, model: Model, ts: Float[Array, " k"], drive: Drive, states: Float[Array, "k r"]
    ) -> Float[Array, ""]:
        """Return the largest relative leverage along a run.

        Only `TESTED_ROWS` evenly spaced states are tested, and the state of largest norm.
        """
        fractions = np.linspace(0, 1, TESTED_ROWS, dtype=np.float32)
        # Padding repeats the final time, so the last true index is that of its first occurrence.
        last = (ts < ts[-1]).sum(dtype=np.float32)
        peak = (states**2 @ np.ones(model.rank, ts.dtype)).argmax().astype(np.int32)
        index = jnp.append((fractions * last).astype(np.int32), peak)
        times, states = ts[index], states[index]
        inside = jnp.minimum(times, ts[-1] - 1e-6 * (ts[-1] - ts[0]))
        return self.measure_states(model, states, jax.vmap(drive.at)(times, inside))

    def measure_states(
        self, model: Model, states: Float[Array, "rows r"], at: Moment
    ) -> Float[Array, ""]:
        """Return the largest relative leverage of some states, each with its own drive.

        A linear model behaves alike at every amplitude. So if its states and inputs are smaller
        than the training data, they are first scaled up to that size.
        """
        if model.is_linear and self.peaks is not None:
            shares = jnp.abs(at.inputs) / jnp.where(self.peaks > 0, self.peaks, 1)[None]
            share = jnp.maximum(jnp.abs(states).max() / model.scale, shares.max(initial=0))
            factor = 1 / jnp.where(share > 0, jnp.minimum(share, 1), 1)
            states, at = factor * states, at._replace(inputs=factor * at.inputs)
        return self._measure_rows(model, states, at).max()

    def measure_params(self, model: Model, at: Moment) -> Float[Array, ""]:
        """Return the least relative leverage that the parameters and time of `at` can have.

        They are combined with the stored training states and inputs, so a high value is due to the
        parameters or the time alone.
        """
        if self.states is None:
            return jnp.zeros(())
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (TESTED_ROWS, *a.shape)), at)
        return self._measure_rows(model, self.states, rows._replace(inputs=self.inputs)).min()

    def _measure_rows(self, model: Model, states: Float[Array, "rows r"], at: Moment) -> Array:
        def compute_leverage(row: tuple[Array, Moment]) -> Array:
            whitened = self.whitening @ model.features(*row)
            return whitened @ whitened

        return jnp.sqrt(map_batch(compute_leverage, (states, at)))

    def is_poorly_represented(self, basis: Basis, x0: Array) -> Bool[Array, ""]:
        """Return True if the projection error of `x0` far exceeds that of any training snapshot."""
        state = transform_states(basis, x0)
        residual = state - basis.vectors @ (state @ basis.dual)
        allowed = jnp.maximum(
            PROJECTION_FACTOR * self.lost, PROJECTION_FRACTION * jnp.sqrt(state @ state)
        )
        return residual @ residual > allowed**2

    def is_undersampled(self, model: Model, samples: Samples) -> Bool[Array, ""]:
        """Return True if interpolating these input samples would be unreliable.

        That is so if an input that is not held has samples much further apart than the training
        snapshots, and bends strongly between them. For a discrete model, or with fewer than four
        samples, any change between such samples counts.
        """
        gaps, changes = jnp.diff(samples.ts), jnp.abs(jnp.diff(samples.values, axis=0))
        size = jnp.abs(samples.values).max(0, keepdims=True)
        usual_gap, is_uncertain = model.step, changes > 1e-9 * size
        if usual_gap is None:
            # A cubic that stays near its chord is well determined, unless there are too few samples
            # to define one.
            bends, usual_gap = jnp.abs(samples.cubics().powers[:, 2:]).sum(1), self.spacing
            is_uncertain = jnp.where((gaps > 0).sum() < 3, is_uncertain, bends > 0.2 * size)
        is_interpolated = samples.held is None or jnp.logical_not(samples.held)
        return (((gaps > 1.5 * usual_gap)[:, None] & is_uncertain).any(0) & is_interpolated).any()


def _list_features(
    model: Model, states: Float[Array, "rows r"], at: Moment
) -> Float[Array, "rows n"]:
    """Return the rows of the data matrix for these states and drives."""
    return jax.vmap(model.features)(states, at)


def _has_feedback(inputs: Float[np.ndarray, "k m"], states: Float[np.ndarray, "k r"]) -> bool:
    """Return True if some input is an affine function of the states, as under feedback.

    Directions in which the states hardly vary are left out, because enough of them can explain any
    smooth signal. With too few distinct states for a test, the result is False.
    """
    if not inputs.size or len(np.unique(states, axis=0)) < 3 * states.shape[1]:
        return False
    inputs, states = inputs - inputs.mean(0), states - states.mean(0)
    gains, *_ = np.linalg.lstsq(states, inputs, rcond=RIDGE)
    unexplained, variation = np.linalg.norm([inputs - states @ gains, inputs], axis=1)
    return bool((unexplained < FEEDBACK_TOLERANCE * variation).any())
