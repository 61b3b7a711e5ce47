"""Least squares among the operators that have the structure of a form.

Let T be the triangular factor of the regression for one operator row o. A move d away from the
unconstrained minimiser raises the objective by ‖T d‖². The constraints act on sums of entries, Σ C
o over the rows, which `constraints.py` lists. The cheapest move that changes these sums by e is d =
T⁻¹ T⁻ᵀ Cᵀ G⁻¹ e, where G = Σ C T⁻¹ T⁻ᵀ Cᵀ over the rows. So only G must be factored, which has one
row for each sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from jopinf.integrate.loops import map_batch
from jopinf.kernels.constraints import Sums, is_constrained, list_sums
from jopinf.kernels.dissipation import positive_part, project_in_metric
from jopinf.kernels.regression import Penalty
from jopinf.model.model import Model
from jopinf.model.tracing import Array

# For up to this many sums G is factored by a QR, which avoids squaring the condition number.
EXACT = 400


class Metric(NamedTuple):
    """The factors that give the cost of changing the constrained sums.

    Attributes:
        inverses: T⁻¹ for each group of rows, with its rows divided by `units`.
        units: A scale for each column of the operators, which keeps G from overflowing.
        signs: The signs of the entries in their sums, with zero for an entry that is held.
        root: The upper triangular R with G = RᵀR.
    """

    inverses: Float[Array, "groups n n"]
    units: Float[Array, " n"]
    signs: Float[Array, "r m"]
    root: Float[Array, "sums sums"]


def _add_up(table: Sums, addends: Float[Array, "r m"]) -> Float[Array, " sums"]:
    """Add up one value for each entry of the table into the sums."""
    return jnp.zeros(table.total, addends.dtype).at[table.labels].add(addends)


def _sum_entries(table: Sums, matrix: Float[Array, "r n"]) -> Float[Array, " sums"]:
    """Return the signed sums of a matrix's entries."""
    entries = jnp.take_along_axis(matrix, table.columns, 1)
    return _add_up(table, table.signs.astype(matrix.dtype) * entries)


def _spread(table: Sums, signs: Any, values: Float[Array, " sums"], n: int) -> Float[Array, "r n"]:
    """Apply the transpose of `_sum_entries`, with these signs, to a value for each sum."""
    rows = np.arange(len(table.labels))[:, None]
    blank = jnp.zeros((rows.size, n), values.dtype)
    return blank.at[rows, table.columns].add(signs * values[table.labels])


def _mask_signs(table: Sums, free: Bool[Array, "r n"], dtype: Any) -> Float[Array, "r m"]:
    """Return the table's signs, with zero for each entry that is not `free`."""
    return (table.signs * jnp.take_along_axis(free, table.columns, 1)).astype(dtype)


def project(model: Model, matrix: Float[Array, "r n"], free: Bool[Array, "r n"]) -> Array:
    """Return a matrix with the form's structure, changing only the `free` entries.

    This is the plain projection in the Frobenius norm, which takes no account of the data.
    """
    if not is_constrained(model) or not (table := list_sums(model)).total:
        return matrix
    signs = _mask_signs(table, free, matrix.dtype) * (table.labels < table.vanishing)
    excess = _sum_entries(table, matrix) / jnp.maximum(_add_up(table, signs**2), 1)
    matrix -= _spread(table, signs, excess, matrix.shape[1])
    if not table.places.size:
        return matrix
    blocks = matrix.ravel()[table.places]
    growing = map_batch(
        lambda block: positive_part((block + block.T) / 2, jnp.abs(block).max()), blocks
    )
    moves = jnp.zeros(matrix.size, matrix.dtype).at[table.places].set(growing)
    return matrix - jnp.where(free, moves.reshape(matrix.shape), 0)


def make_metric(
    model: Model, factors: Float[Array, "groups n n"], penalty: Penalty
) -> Metric | None:
    """Factor G from the regression's triangular `factors`; return None without constraints."""
    if not is_constrained(model) or not (table := list_sums(model)).total:
        return None
    theta, count, n = model.columns.theta, table.total, factors.shape[-1]
    inverses = map_batch(lambda t: solve_triangular(t, jnp.eye(n, dtype=t.dtype)), factors)
    inverses = jnp.where(jnp.isfinite(penalty.weights)[..., None], inverses, 0)
    peaks = jax.ops.segment_max(jnp.abs(inverses).max((0, 2)), theta, theta[-1] + 1)
    units = jax.lax.stop_gradient(jnp.where(peaks > 0, peaks, 1)[theta])
    inverses, signs = inverses / units[None, :, None], _mask_signs(table, penalty.free, units.dtype)
    # A sum whose entries are all held gets a 1 on the diagonal, so that G is not singular.
    idle = (_add_up(table, signs**2) == 0).astype(signs.dtype)
    group, rows = penalty.group, np.arange(model.rank)[:, None]

    if count <= EXACT:
        signed_rows = signs[..., None] * inverses[group[:, None], table.columns]
        whitened = (
            jnp.zeros((model.rank, count, n), signs.dtype).at[rows, table.labels].add(signed_rows)
        )
        tall = jnp.vstack([whitened.mT.reshape(-1, count), jnp.diag(idle)])
        return Metric(inverses, units, signs, jnp.linalg.qr(tall, mode="r"))

    covariances = inverses @ inverses.mT

    def add(gram: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        row_group, columns, labels, sign = row
        block = jnp.outer(sign, sign) * covariances[row_group][columns][:, columns]
        return gram.at[labels[:, None], labels[None]].add(block), None

    gram, _ = jax.lax.scan(add, jnp.diag(idle), (group, table.columns, table.labels, signs))
    diagonal = jnp.diag_indices(count)
    # The diagonal is raised by more than the round-off in G, so that G stays positive definite.
    gram = gram.at[diagonal].multiply(1 + (count + n) * jnp.finfo(gram).eps)
    return Metric(inverses, units, signs, jax.lax.linalg.cholesky(gram, symmetrize_input=False).T)


def constrain(
    model: Model, matrix: Float[Array, "r n"], metric: Metric | None, penalty: Penalty
) -> Float[Array, "r n"]:
    """Move the unconstrained minimiser of a regression to its minimiser under the structure."""
    if metric is None:
        return matrix
    table, (inverses, units, signs, root) = list_sums(model), metric
    movable = _add_up(table, signs**2) > 0

    def sum_movable(scaled: Array) -> Array:
        return jnp.where(movable, _sum_entries(table, scaled), 0)

    scaled, first = matrix / units[None], table.vanishing
    target = jnp.zeros(table.total, matrix.dtype)
    if table.squares.size:
        whitened = solve_triangular(root, sum_movable(scaled), trans="T")
        corner = root[first:, first:]
        allowed = project_in_metric(
            whitened[first:] @ corner, corner.T @ corner, table.squares - first
        )
        target = target.at[first:].set(allowed)

    def correct(_: int, current: Array) -> Array:
        multipliers = jax.scipy.linalg.cho_solve((root, False), sum_movable(current) - target)
        pulls = _spread(table, signs, multipliers, len(units))
        if len(inverses) == 1:
            return current - jnp.where(penalty.free, pulls @ inverses[0] @ inverses[0].T, 0)
        row_inverses = inverses[penalty.group]
        return current - jnp.where(
            penalty.free, (row_inverses @ (pulls[:, None] @ row_inverses).mT)[..., 0], 0
        )

    # One correction would be exact but for round-off, which the other two reduce.
    moved = jax.lax.fori_loop(0, 3, correct, scaled) * units[None]
    # The final projection removes what round-off has left of the violation.
    return project(model, jnp.where(penalty.free, moved, matrix), penalty.free)
