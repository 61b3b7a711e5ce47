"""Algorithm 3: regularised least squares, with the data factored once and no normal equations.

A penalty is the weight of each entry. An infinite one holds the entry at its guess (Remark 1),
which is all that smaller dimensions, frozen entries, masks and known operators need.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from jopinf.data.packing import Data
from jopinf.integrate.loops import each
from jopinf.model.coefficients import Moment
from jopinf.model.tracing import Array, is_traced, namespace, precise


class Regression(NamedTuple):
    """The data matrix D and the targets, rotated into n + r rows with the same least squares."""

    matrix: Float[Array, "rows n"]
    targets: Float[Array, "rows r"]


class Penalty(NamedTuple):
    """The weight of every entry. Rows of the operator that share their weights share a solve."""

    weights: Float[Array, "groups n"]
    group: Int[Array, " r"]  # -1 for a row beyond the dimension, which is held whole

    @property
    def entries(self) -> Float[Array, "r n"]:
        return namespace(self).where(self.group[:, None] < 0, np.inf, self.weights[self.group])

    @property
    def free(self) -> Bool[Array, "r n"]:
        return namespace(self).isfinite(self.entries)


def at_nodes(data: Data) -> tuple[Float[Array, "nodes r"], Moment]:
    """The state at each node, and what the coefficients see there."""
    runs, (run, snapshot, fed, side) = data.runs, data.stencil.nodes
    now = Moment(runs.ts[run, snapshot], side, runs.params[run], runs.inputs[run, fed])
    return runs.states[run, snapshot], now


def design(data: Data, states: Float[Array, "runs k r"], shift: int = 0) -> Float[Array, "rows _"]:
    """The weighted rows [D, targets], with the features taken at `states`, `shift` snapshots on."""
    model, (nodes, rows), (observed, now) = data.model, data.stencil, at_nodes(data)
    x = states[nodes.run, jnp.minimum(nodes.snapshot + shift, states.shape[1] - 1)]
    terms = jnp.hstack([jax.vmap(model.features)(x, now), -jax.vmap(model.known_part)(x, now)])
    rates = _combined(observed, rows.of, rows.diff) + rows.given
    targets = jnp.pad(rates, ((0, 0), (model.matrix.shape[1], 0)))
    return jnp.sqrt(rows.weight)[:, None] * (_combined(terms, rows.at, rows.mix) + targets)


def _combined(
    values: Float[Array, "nodes n"], at: Int[Array, "rows a"], shares: Float[Array, "rows a"]
) -> Float[Array, "rows n"]:
    def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        nodes, share = column
        return total + share[:, None] * values[nodes], None

    zeros = jnp.zeros((len(at), values.shape[1]), values.dtype)
    total, _ = jax.lax.scan(add, zeros, (at.T, shares.T))
    return total


def compress(rows: Float[Array, "rows _"], rank: int) -> Regression:
    """Factor rows of [D, targets]."""
    (count, width), xp = rows.shape, namespace(rows)
    spare = 8 * (count % 512 == 0)  # columns of such a length crowd each other out of the cache
    rows = xp.pad(rows, ((0, max(spare, width - count)), (0, 0)))
    triangle = _triangle(rows) if xp is jnp else xp.linalg.qr(rows, mode="r")
    return Regression(triangle[:, :-rank], triangle[:, -rank:])


def joined(first: Regression, second: Regression) -> Regression:
    """On the host: the least squares problem with the rows of both."""
    return compress(np.vstack([np.hstack(first), np.hstack(second)]), first.targets.shape[1])


@jax.custom_jvp
def _triangle(rows: Array) -> Array:
    return jnp.linalg.qr(rows, mode="r")


@_triangle.defjvp
@precise
def _triangle_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # QR has no derivative at deficient rank. All that follows depends on RᵀR alone, and holding Q
    # fixed gets that derivative right at any rank.
    (q, r), (change,) = jnp.linalg.qr(*primals), tangents
    return r, q.T @ change


def stacked(matrix: Float[Array, "rows n"], weights: Float[Array, " n"], held: Any = 1) -> Array:
    """[D; diag(w)], where a column of infinite weight is cut loose and given the weight `held`."""
    xp = namespace(matrix, weights, held)
    free = xp.isfinite(weights)
    return xp.concatenate([xp.where(free[None], matrix, 0), xp.diag(xp.where(free, weights, held))])


def solve_update(
    regression: Regression, penalty: Penalty, guess: Float[Array, "r n"]
) -> tuple[Float[Array, "r n"], Float[Array, "groups n n"]]:
    """The change to `guess`, and the triangular factor of each group's stacked matrix."""
    xp = namespace(regression, penalty, guess)
    misfit = regression.targets - regression.matrix @ guess.T
    misfit = xp.pad(misfit, ((0, guess.shape[1]), (0, 0)))

    def one(weights: Array) -> tuple[Array, Array]:
        matrix = stacked(regression.matrix, weights)
        solver = _least_squares if is_traced(matrix, misfit) else _least_squares_on_host
        return solver(matrix, misfit)

    changes, factors = each(one, penalty.weights)
    change = changes[penalty.group, :, np.arange(len(guess))]
    return xp.where(penalty.free, change, 0), factors


def _least_squares_on_host(a: np.ndarray, b: np.ndarray) -> tuple[Array, Array]:
    n = a.shape[1]
    r: Array = np.linalg.qr(np.hstack([a, b]), mode="r")
    substitute = scipy.linalg.get_blas_funcs("trsm", (r,))  # as in JAX, a zero pivot gives NaN
    return substitute(1, r[:n, :n], r[:n, n:]), r[:n, :n]


@jax.custom_jvp
def _least_squares(a: Array, b: Array) -> tuple[Array, Array]:
    n = a.shape[1]
    r = jnp.linalg.qr(jnp.concatenate([a, b], axis=1), mode="r")  # carrying b along spares Q
    return jax.scipy.linalg.solve_triangular(r[:n, :n], r[:n, n:]), r[:n, :n]


@_least_squares.defjvp
@precise
def _least_squares_jvp(primals: Any, tangents: Any) -> Any:
    def explicit(a: Array, b: Array) -> tuple[Array, Array]:
        q, r = jnp.linalg.qr(a)
        return jax.scipy.linalg.solve_triangular(r, q.T @ b), r

    return jax.jvp(explicit, primals, tangents)


class SVD(NamedTuple):
    """D W⁻¹ = U S Vᵀ, which solves for every multiple of one penalty W."""

    left: Float[Array, "*families groups rows n"]  # U
    values: Float[Array, "*families groups n"]
    right: Float[Array, "*families groups n n"]  # Vᵀ W⁻¹


def decomposed(matrix: Float[Array, "rows n"], weights: Float[Array, "groups n"]) -> SVD:
    left, values, right = each(lambda row: _svd(matrix / row[None], True), weights)
    return SVD(left, values, right / weights[:, None])


def sigma(
    matrices: Float[Array, "updates rows n"],
    weights: Float[Array, "groups n"],
    units: Float[Array, " n"],
) -> Float[Array, ""]:
    """The paper's σ of one candidate: the least over its updates, in the weights' units.

    It counts the entries that are learned, and is infinite if there is none.
    """
    xp = namespace(matrices, weights, units)
    weights, finite = weights / units[None], xp.isfinite(weights)

    def least(matrix: Array) -> Array:
        above_all = abs(matrix).max() * len(matrix) + xp.where(finite, weights, 0).max()
        return each(lambda row: _svd(stacked(matrix, row, above_all), False), weights).min()

    return xp.where(finite.any(), each(least, matrices / units[None, None]).min(), np.inf)


def _svd(matrix: Float[Array, "rows n"], vectors: Any) -> Any:
    """NumPy's where it can, which spares a compilation. Where that fails, JAX's gives NaN."""
    if not is_traced(matrix) and np.isfinite(matrix).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.svd(matrix, False, vectors)
    return jnp.linalg.svd(matrix, False, vectors)
