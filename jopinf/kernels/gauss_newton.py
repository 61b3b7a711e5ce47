"""The Gauss–Newton equations of refinement, from the sensitivities along a roll-out.

The sensitivities take one exponential step from each snapshot to the next, with the Jacobian at the
middle. That is cheap however stiff the model is, and accurate enough for a direction: each step of
the descent is checked by a true roll-out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jopinf.data.runs import PaddedRuns
from jopinf.integrate.exponential import phi_functions
from jopinf.kernels.posterior import Posterior
from jopinf.kernels.refinement import Point, Shot, Stage, start_weights
from jopinf.model.drive import Drive
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel


class Normal(NamedTuple):
    """JᵀJ and Jᵀ(misses), in blocks: the p whitened operators, and the offset of each window."""

    operators: Float[Array, "p p"]
    slope: Float[Array, " p"]
    cross: Float[Array, "windows runs p r"]
    offsets: Float[Array, "windows runs r r"]
    offset_slopes: Float[Array, "windows runs r"]


class _Interval(NamedTuple):
    """A deviation d becomes `growth` d, plus each of `gains` times the change of the rate there."""

    growth: Float[Array, "r r"]
    gains: Float[Array, "3 r r"]
    features: Float[Array, "3 n"]


def _interval(model: Model, drive: Drive, start: Array, end: Array, states: Array) -> _Interval:
    middle, eye = (start + end) / 2, jnp.eye(model.rank, dtype=states.dtype)
    moments = jax.vmap(drive.at, (0, None))(jnp.stack([start, middle, end]), middle)
    features = jax.vmap(model.features)(states, moments)
    place = 1 if model.step is None else 0
    at = jax.tree.map(lambda a: a[place], moments)
    jacobian = jax.jacfwd(model.rhs)(states[place], at)
    if model.step is not None:
        gains = jnp.stack([jnp.where(end > start, eye, 0), 0 * eye, 0 * eye])
        return _Interval(jnp.where(end > start, jacobian, eye), gains, features)
    h = end - start
    phi1, phi2, phi3 = jnp.split(phi_functions(h * jacobian)[-1], 3, axis=1)
    gains = jnp.stack([phi1 - 3 * phi2 + 4 * phi3, 4 * phi2 - 8 * phi3, 4 * phi3 - phi2])
    return _Interval(eye + h * jacobian @ phi1, h * gains, features)


@kernel
def directions(posterior: Posterior) -> Float[Array, "r n p"]:
    """How the operators move with each whitened variable."""
    zeros = jnp.zeros_like(posterior.model.matrix)
    return jax.jacfwd(posterior.matrix)(zeros).reshape(*zeros.shape, -1)


@kernel
def normal_equations(
    stage: Stage, point: Point, shot: Shot, moves: Float[Array, "r n p"]
) -> Normal:
    model = stage.posterior.model.with_matrix(shot.matrix)
    drives, (r, _, p) = jax.vmap(Drive.tabulated)(stage.runs.drive), moves.shape
    eye = jnp.eye(r, dtype=moves.dtype)
    fresh = jnp.pad(jnp.where(stage.estimate, model.scale, 0) * eye, ((0, 0), (p, 0)))

    def follow(first: Array, drive: Drive, ts: Array, states: Array) -> Float[Array, "k r p+r"]:
        triples = jnp.stack([states[:-2:2], states[1::2], states[2::2]], axis=1)
        steps = jax.vmap(_interval, (None, None, 0, 0, 0))(model, drive, ts[:-1], ts[1:], triples)
        rates = jnp.einsum("kan,jnp->kajp", steps.features, moves)
        pushes = jnp.pad(jnp.einsum("kaij,kajp->kip", steps.gains, rates), ((0, 0), (0, 0), (0, r)))

        def advance(now: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            growth, push = step
            return (later := growth @ now + push), later

        _, later = jax.lax.scan(advance, first, (steps.growth, pushes))
        return jnp.concatenate([first[None], later])

    def window(
        carry: tuple[Array, Array], part: tuple[PaddedRuns, Array, Array, Array]
    ) -> tuple[tuple[Array, Array], Normal]:
        (total, ends), (data, states, offset, restart) = carry, part
        slopes = jax.vmap(follow)(jnp.where(restart, fresh[None], ends), drives, data.ts, states)
        roots = jnp.sqrt(data.weights)[..., None] * model.observed[None, None]
        rows = jnp.where(roots[..., None] > 0, roots[..., None] * slopes, 0)
        rows = rows.reshape(len(rows), -1, p + r)
        misses = (roots * (states[:, ::2] - data.states)).reshape(len(rows), -1)
        shared, own = rows[..., :p].reshape(-1, p), rows[..., p:]
        price = jnp.where(stage.estimate & restart, start_weights(data) * model.scale**2, 0)
        blocks = Normal(
            operators=None,
            slope=misses.ravel() @ shared,
            cross=rows[..., :p].mT @ own,
            offsets=own.mT @ own + price[:, None, None] * eye[None],
            offset_slopes=jnp.einsum("uk,ukr->ur", misses, own) + price[:, None] * offset,
        )
        return (total + shared.T @ shared, slopes[:, -1]), blocks

    blank = jnp.zeros((p, p), eye.dtype), jnp.zeros((len(stage.runs.ts), r, p + r), eye.dtype)
    parts = stage.windows, shot.states, point.offsets, stage.restarts
    (total, _), blocks = jax.lax.scan(window, blank, parts)
    return blocks._replace(operators=total, slope=blocks.slope.sum(0))
