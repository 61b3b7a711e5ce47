"""Algorithm 3: regularised least squares, with the data factored once and no normal equations.

A penalty is the weight of each entry. An infinite one holds the entry at its guess (Remark 1),
which is all that smaller dimensions, frozen entries, masks and known operators need.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.packing import Data
from jopinf.data.stencil import Rows
from jopinf.integrate.loops import each
from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel, namespace, precise


class Regression(NamedTuple):
    """The data matrix D and the targets; or n + r rows that have the same least squares."""

    matrix: Float[Array, "rows n"]
    targets: Float[Array, "rows r"]

    @classmethod
    def of(cls, rows: Float[Array, "rows _"], rank: int) -> "Regression":
        return cls(rows[:, :-rank], rows[:, -rank:])

    def compressed(self) -> "Regression":
        """By a QR, which has no derivative at deficient rank: take those of the rows themselves."""
        rows = jax.lax.stop_gradient(jnp.hstack(self))
        count, width = rows.shape
        spare = 8 * (count % 512 == 0)  # columns of such a length crowd each other out of the cache
        rows = jnp.pad(rows, ((0, max(spare, width - count)), (0, 0)))
        return Regression.of(jnp.linalg.qr(rows, mode="r"), self.targets.shape[1])

    def joined(self, other: "Regression") -> "Regression":
        """Return the rows of both. Those of the other may come in stacked parts."""
        return jax.tree.map(lambda a, b: jnp.vstack([a, b.reshape(-1, a.shape[1])]), self, other)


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
    runs, (run, _, fed, side), places = data.runs, data.stencil.nodes, data.places
    inputs = runs.inputs[runs.first[run][:, None] + fed, np.arange(fed.shape[1])[None]]
    return runs.states[places], Moment(runs.ts[places], side, runs.params[run], inputs)


def design(
    model: Model, rows: Rows, states: Float[Array, "nodes r"], at: Moment, x: Array | None = None
) -> Regression:
    """The weighted rows, with the features taken at the nodes' states, or else at `x`."""
    x = states if x is None else x
    terms = jax.vmap(model.features)(x, at)
    terms = jnp.hstack([terms, -jax.vmap(model.known_part)(x, at)]) if model.known else terms
    combined, n = _combined(terms, rows.at, rows.mix), model.columns.term.size
    rates = _combined(states, rows.of, rows.diff) + rows.given
    targets, roots = (
        rates + combined[:, n:] if model.known else rates,
        jnp.sqrt(rows.weight)[:, None],
    )
    return Regression(roots * combined[:, :n], roots * targets)


def _combined(
    values: Float[Array, "nodes n"], at: Int[Array, "rows a"], shares: Float[Array, "rows a"]
) -> Float[Array, "rows n"]:
    if at.shape[1] <= 2:  # XLA would hand a sum over an axis to a library, which is slower here.
        first, *others = (shares[:, i, None] * values[at[:, i]] for i in range(at.shape[1]))
        return sum(others, first)

    def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        nodes, share = column
        # Rows are padded to the width of the widest derivative, which must cost nothing.
        return jax.lax.cond(
            share.any(), lambda: total + share[:, None] * values[nodes], lambda: total
        ), None

    zeros = jnp.zeros((len(at), values.shape[1]), values.dtype)
    total, _ = jax.lax.scan(add, zeros, (at.T, shares.T))
    return total


def stacked(matrix: Float[Array, "rows n"], weights: Float[Array, " n"]) -> Float[Array, "_ n"]:
    """[diag(w); D], where a column of infinite weight is cut loose and given the weight 1.

    In this order such a column is already triangular, so a QR passes over it.
    """
    free = jnp.isfinite(weights)
    return jnp.vstack([jnp.diag(jnp.where(free, weights, 1)), jnp.where(free[None], matrix, 0)])


def solve_update(
    regression: Regression, penalty: Penalty, guess: Float[Array, "r n"]
) -> tuple[Float[Array, "r n"], Float[Array, "groups n n"]]:
    """The change to `guess`, and the triangular factor of each group's stacked matrix."""
    misfit = regression.targets - regression.matrix @ guess.T
    misfit = jnp.pad(misfit, ((guess.shape[1], 0), (0, 0)))
    changes, factors = each(
        lambda weights: _least_squares(stacked(regression.matrix, weights), misfit), penalty.weights
    )
    change = changes[penalty.group, :, np.arange(len(guess))]
    return jnp.where(penalty.free, change, 0), factors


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


def sigma(
    matrices: Float[Array, "groups rows n"], penalty: Penalty, units: Float[Array, " n"]
) -> Float[Array, ""]:
    """The paper's σ, in the weights' units, from each group's stacked matrix or its factor.

    It counts the entries that are learned, and is infinite if there is none.
    """

    def least(group: tuple[Array, Array]) -> Array:
        matrix, free = group
        learned = jnp.where(free[None], matrix / units[None], 0)
        above_all = jnp.where(free, 0, jnp.abs(learned).max() * len(matrix))
        values = jnp.linalg.svdvals(learned.at[: free.size].add(jnp.diag(above_all)))
        return jnp.where(free.any(), values[-1], jnp.inf)

    return each(least, jax.lax.stop_gradient((matrices, jnp.isfinite(penalty.weights)))).min()


@kernel
def measure_sigma(
    matrix: Float[Array, "rows n"], penalty: Penalty, units: Float[Array, " n"]
) -> Float[Array, ""]:
    """Return the σ of one candidate's first update."""
    return sigma(each(lambda weights: stacked(matrix, weights), penalty.weights), penalty, units)


@kernel
def conditioning(matrix: Float[Array, "rows n"], used: Bool[Array, " n"]) -> Float[Array, " 2"]:
    """The smallest and the largest singular value of the columns that are `used`."""
    values = jnp.linalg.svdvals(jnp.where(used[None], matrix, 0))
    return jnp.stack([values[used.sum() - 1], values[0]])
