"""The Gauss–Newton equations of refinement, from the sensitivities along a roll-out.

The sensitivities take one exponential step from each snapshot to the next, with the Jacobian at the
midpoint. That is cheap however stiff the model is. It is also accurate enough for a search
direction, because `marquardt.py` checks each step by a true roll-out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jopinf.data.packed_runs import PaddedRuns
from jopinf.integrate.exponential import compute_phi_functions
from jopinf.kernels.posterior import Posterior
from jopinf.kernels.refinement import Point, Stage, WindowRollouts, weigh_offsets
from jopinf.model.drive import Drive
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel


class NormalEquations(NamedTuple):
    """The blocks of JᵀJ and Jᵀe, where e is the weighted roll-out error and J its Jacobian.

    The variables are the p whitened operator entries, and an offset of the initial state for each
    window of each run.

    Attributes:
        operators: The block of JᵀJ for the operators.
        slope: The part of Jᵀe for the operators.
        cross: The blocks of JᵀJ that couple the operators with the offsets.
        offsets: The diagonal blocks of JᵀJ for the offsets.
        offset_slopes: The parts of Jᵀe for the offsets.
    """

    operators: Float[Array, "p p"]
    slope: Float[Array, " p"]
    cross: Float[Array, "windows runs p r"]
    offsets: Float[Array, "windows runs r r"]
    offset_slopes: Float[Array, "windows runs r"]


class _Interval(NamedTuple):
    """The linearised model from one snapshot to the next.

    A deviation d of the state becomes `growth` d + Σ_a `gains[a]` ΔO `features[a]`, where ΔO is the
    change of the operators, and a runs over the start, the midpoint and the end.
    """

    growth: Float[Array, "r r"]
    gains: Float[Array, "3 r r"]
    features: Float[Array, "3 n"]


def _linearise_interval(
    model: Model, drive: Drive, start: Array, end: Array, states: Array
) -> _Interval:
    """Linearise the model over an interval, given the states at its start, midpoint and end."""
    middle, eye = (start + end) / 2, jnp.eye(model.rank, dtype=states.dtype)
    moments = jax.vmap(drive.at, (0, None))(jnp.stack([start, middle, end]), middle)
    features = jax.vmap(model.features)(states, moments)
    index = 1 if model.step is None else 0
    at = jax.tree.map(lambda a: a[index], moments)
    jacobian = jax.jacfwd(model.rhs)(states[index], at)
    if model.step is not None:
        gains = jnp.stack([jnp.where(end > start, eye, 0), 0 * eye, 0 * eye])
        return _Interval(jnp.where(end > start, jacobian, eye), gains, features)
    h = end - start
    phi1, phi2, phi3 = jnp.split(compute_phi_functions(h * jacobian)[-1], 3, axis=1)
    # These weights integrate exactly a forcing that is quadratic over the interval.
    gains = jnp.stack([phi1 - 3 * phi2 + 4 * phi3, 4 * phi2 - 8 * phi3, 4 * phi3 - phi2])
    return _Interval(eye + h * jacobian @ phi1, h * gains, features)


@kernel
def compute_directions(posterior: Posterior) -> Float[Array, "r n p"]:
    """Return the derivative of the operators with respect to each whitened variable."""
    zeros = jnp.zeros_like(posterior.model.matrix)
    return jax.jacfwd(posterior.unwhiten)(zeros).reshape(*zeros.shape, -1)


@kernel
def build_normal_equations(
    stage: Stage, point: Point, rollouts: WindowRollouts, operator_directions: Float[Array, "r n p"]
) -> NormalEquations:
    """Return the Gauss–Newton equations at `point`.

    Args:
        stage: The windows and the settings.
        point: The present variables.
        rollouts: The result of `shoot` at that point, with the states at the midpoints.
        operator_directions: The result of `compute_directions`.
    """
    model = stage.posterior.model.with_matrix(rollouts.matrix)
    drives, (r, _, p) = jax.vmap(Drive.tabulated)(stage.runs.drive), operator_directions.shape
    eye = jnp.eye(r, dtype=operator_directions.dtype)
    # At a restart, the state depends on its own offset and not on the operators.
    at_restart = jnp.pad(jnp.where(stage.estimates_starts, model.scale, 0) * eye, ((0, 0), (p, 0)))

    def propagate(
        first: Array, drive: Drive, ts: Array, states: Array
    ) -> Float[Array, "k r unknowns"]:
        """Return the sensitivities at the snapshots of one window of one run."""
        triples = jnp.stack([states[:-2:2], states[1::2], states[2::2]], axis=1)
        steps = jax.vmap(_linearise_interval, (None, None, 0, 0, 0))(
            model, drive, ts[:-1], ts[1:], triples
        )
        rates = jnp.einsum("kan,jnp->kajp", steps.features, operator_directions)
        forcings = jnp.pad(
            jnp.einsum("kaij,kajp->kip", steps.gains, rates), ((0, 0), (0, 0), (0, r))
        )

        def advance(sensitivity: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            growth, forcing = step
            return (later := growth @ sensitivity + forcing), later

        _, later = jax.lax.scan(advance, first, (steps.growth, forcings))
        return jnp.concatenate([first[None], later])

    def add_window(
        carry: tuple[Array, Array], inputs: tuple[PaddedRuns, Array, Array, Array]
    ) -> tuple[tuple[Array, Array], NormalEquations]:
        """Add one window's terms, and pass its final sensitivities on to the next window."""
        (total, ends), (data, states, offset, restart) = carry, inputs
        sensitivities = jax.vmap(propagate)(
            jnp.where(restart, at_restart[None], ends), drives, data.ts, states
        )
        roots = jnp.sqrt(data.weights)[..., None] * model.observed[None, None]
        rows = jnp.where(roots[..., None] > 0, roots[..., None] * sensitivities, 0)
        rows = rows.reshape(len(rows), -1, p + r)
        errors = (roots * (states[:, ::2] - data.states)).reshape(len(rows), -1)
        by_operators, by_offset = rows[..., :p].reshape(-1, p), rows[..., p:]
        offset_weights = jnp.where(
            stage.estimates_starts & restart, weigh_offsets(data) * model.scale**2, 0
        )
        blocks = NormalEquations(
            operators=None,
            slope=errors.ravel() @ by_operators,
            cross=rows[..., :p].mT @ by_offset,
            offsets=by_offset.mT @ by_offset + offset_weights[:, None, None] * eye[None],
            offset_slopes=jnp.einsum("uk,ukr->ur", errors, by_offset)
            + offset_weights[:, None] * offset,
        )
        return (total + by_operators.T @ by_operators, sensitivities[:, -1]), blocks

    blank = jnp.zeros((p, p), eye.dtype), jnp.zeros((len(stage.runs.ts), r, p + r), eye.dtype)
    per_window = stage.windows, rollouts.states, point.offsets, stage.restarts
    (total, _), blocks = jax.lax.scan(add_window, blank, per_window)
    return blocks._replace(operators=total, slope=blocks.slope.sum(0))
