"""Least squares among the operators that have a form's structure.

With the factor T of a row's regression, a move d from the free minimiser costs |T d|². The cheapest
one that changes the sums C o by e is T⁻¹ T⁻ᵀ Cᵀ G⁻¹ e, where G = Σ C T⁻¹ T⁻ᵀ Cᵀ over the rows. So
only G is factored, which has one row for each sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jopinf.integrate.loops import each
from jopinf.kernels.constraints import Sums, is_constrained, sums
from jopinf.kernels.dissipation import nearest, positive_part
from jopinf.kernels.regression import Penalty
from jopinf.model.model import Model

EXACT = 400  # sums, up to which a QR spares G's squared condition number


class Metric(NamedTuple):
    """What moving the sums costs.

    Attributes:
        inverses: T⁻¹, in `units`.
        units: A size for each column, which keeps G within the range of floats.
        signs: Those of the sums, and zero for an entry that is held.
        root: G = RᵀR.
    """

    inverses: Float[Array, "groups n n"]
    units: Float[Array, " n"]
    signs: Float[Array, "r m"]
    root: Float[Array, "sums sums"]


def _totals(table: Sums, parts: Float[Array, "r m"]) -> Float[Array, " sums"]:
    return jnp.zeros(table.total, parts.dtype).at[table.labels].add(parts)


def _summed(table: Sums, matrix: Float[Array, "r n"]) -> Float[Array, " sums"]:
    entries = jnp.take_along_axis(matrix, table.columns, 1)
    return _totals(table, table.signs.astype(matrix.dtype) * entries)


def _spread(table: Sums, signs: Any, values: Float[Array, " sums"], n: int) -> Float[Array, "r n"]:
    """The transpose of `_summed`."""
    rows = np.arange(len(table.labels))[:, None]
    blank = jnp.zeros((rows.size, n), values.dtype)
    return blank.at[rows, table.columns].add(signs * values[table.labels])


def _movable(table: Sums, free: Bool[Array, "r n"], dtype: Any) -> Float[Array, "r m"]:
    return (table.signs * jnp.take_along_axis(free, table.columns, 1)).astype(dtype)


def project(model: Model, matrix: Float[Array, "r n"], free: Bool[Array, "r n"]) -> Array:
    """The nearest matrix that has the structure and differs in `free` entries only."""
    if not is_constrained(model) or not (table := sums(model)).total:
        return matrix
    signs = _movable(table, free, matrix.dtype) * (table.labels < table.vanishing)
    excess = _summed(table, matrix) / jnp.maximum(_totals(table, signs**2), 1)
    matrix -= _spread(table, signs, excess, matrix.shape[1])
    if not table.places.size:
        return matrix
    blocks = matrix.ravel()[table.places]
    growing = each(lambda block: positive_part((block + block.T) / 2, jnp.abs(block).max()), blocks)
    moves = jnp.zeros(matrix.size, matrix.dtype).at[table.places].set(growing)
    return matrix - jnp.where(free, moves.reshape(matrix.shape), 0)


def metric(model: Model, factors: Float[Array, "groups n n"], penalty: Penalty) -> Metric | None:
    if not is_constrained(model) or not (table := sums(model)).total:
        return None
    theta, count, n = model.columns.theta, table.total, factors.shape[-1]
    inverses = each(lambda t: solve_triangular(t, jnp.eye(n, dtype=t.dtype)), factors)
    inverses = jnp.where(jnp.isfinite(penalty.weights)[..., None], inverses, 0)
    peaks = jax.ops.segment_max(jnp.abs(inverses).max((0, 2)), theta, theta[-1] + 1)
    units = jax.lax.stop_gradient(jnp.where(peaks > 0, peaks, 1)[theta])
    inverses, signs = inverses / units[None, :, None], _movable(table, penalty.free, units.dtype)
    # Sums of held entries alone must not make G singular.
    idle = (_totals(table, signs**2) == 0).astype(signs.dtype)
    group, rows = penalty.group, np.arange(model.rank)[:, None]

    if count <= EXACT:
        parts = signs[..., None] * inverses[group[:, None], table.columns]
        whitened = jnp.zeros((model.rank, count, n), signs.dtype).at[rows, table.labels].add(parts)
        tall = jnp.vstack([whitened.mT.reshape(-1, count), jnp.diag(idle)])
        return Metric(inverses, units, signs, jnp.linalg.qr(tall, mode="r"))

    covariances = inverses @ inverses.mT

    def add(gram: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        own, columns, labels, sign = row
        block = jnp.outer(sign, sign) * covariances[own][columns][:, columns]
        return gram.at[labels[:, None], labels[None]].add(block), None

    gram, _ = jax.lax.scan(add, jnp.diag(idle), (group, table.columns, table.labels, signs))
    diagonal = jnp.diag_indices(count)
    gram = gram.at[diagonal].multiply(1 + (count + n) * jnp.finfo(gram).eps)  # above its round-off
    return Metric(inverses, units, signs, jax.lax.linalg.cholesky(gram, symmetrize_input=False).T)


def constrain(
    model: Model, matrix: Float[Array, "r n"], cost: Metric | None, penalty: Penalty
) -> Float[Array, "r n"]:
    """Move the free minimiser of a regression to its minimiser under the form's structure."""
    if cost is None:
        return matrix
    table, (inverses, units, signs, root) = sums(model), cost
    movable = _totals(table, signs**2) > 0

    def excess(scaled: Array) -> Array:
        return jnp.where(movable, _summed(table, scaled), 0)

    scaled, first = matrix / units[None], table.vanishing
    target = jnp.zeros(table.total, matrix.dtype)
    if table.squares.size:
        whitened, corner = solve_triangular(root, excess(scaled), trans="T"), root[first:, first:]
        allowed = nearest(whitened[first:] @ corner, corner.T @ corner, table.squares - first)
        target = target.at[first:].set(allowed)

    def correct(_: int, now: Array) -> Array:
        prices = jax.scipy.linalg.cho_solve((root, False), excess(now) - target)
        pulls = _spread(table, signs, prices, len(units))
        if len(inverses) == 1:
            return now - jnp.where(penalty.free, pulls @ inverses[0] @ inverses[0].T, 0)
        own = inverses[penalty.group]
        return now - jnp.where(penalty.free, (own @ (pulls[:, None] @ own).mT)[..., 0], 0)

    moved = jax.lax.fori_loop(0, 3, correct, scaled) * units[None]
    return project(model, jnp.where(penalty.free, moved, matrix), penalty.free)  # for round-off
