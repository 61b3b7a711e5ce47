"""Algorithm 3: the regularised least-squares problem of Operator Inference.

Given the data matrix D, the time derivatives R, the weights w and an initial guess O⁰, it finds

    O = O⁰ + O_Δ,   where O_Δ minimises ‖D O_Δᵀ − R_Δ‖² + ‖diag(w) O_Δᵀ‖²,   R_Δ = R − D O⁰ᵀ.

The paper takes an SVD of the stacked matrix [D; diag(w)], whose smallest singular value is σ. Here
[D, R] is compressed once by a QR, each solve takes another QR, and σ is computed only where the
choice needs it. The normal equations are never formed.

Every entry of O has its own weight, and an infinite weight holds the entry at its guess (Remark 1).
That one device gives smaller dimensions, frozen entries, masks and known operators.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.packing import Data
from jopinf.data.stencil import StencilRows
from jopinf.integrate.loops import map_batch
from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel, namespace, precise


class Regression(NamedTuple):
    """The data matrix D and the targets R, or n + r rows with the same least-squares residuals.

    The targets are the time derivatives, or for a map the next states.
    """

    matrix: Float[Array, "rows n"]
    targets: Float[Array, "rows r"]

    @classmethod
    def of(cls, rows: Float[Array, "rows _"], rank: int) -> "Regression":
        """Split the rows [D, R], whose last `rank` columns are the targets."""
        return cls(rows[:, :-rank], rows[:, -rank:])

    def compress(self) -> "Regression":
        """Return the equivalent regression of n + r rows: the triangular factor of [D, R].

        The result has no derivatives, because a QR has none at deficient rank. To differentiate,
        use the uncompressed rows.
        """
        rows = jax.lax.stop_gradient(jnp.hstack(self))
        count, width = rows.shape
        # Columns whose length is a multiple of 512 evict each other from the CPU's cache.
        extra_rows = 8 * (count % 512 == 0)
        rows = jnp.pad(rows, ((0, max(extra_rows, width - count)), (0, 0)))
        return Regression.of(jnp.linalg.qr(rows, mode="r"), self.targets.shape[1])

    def join(self, other: "Regression") -> "Regression":
        """Return the rows of both regressions. `other` may have a leading axis of parts."""
        return jax.tree.map(lambda a, b: jnp.vstack([a, b.reshape(-1, a.shape[1])]), self, other)


class Penalty(NamedTuple):
    """The regularisation weight of every operator entry.

    Rows of the operators that have the same weights form a group, and share one factorisation.

    Attributes:
        weights: The weight vector w of each group.
        group: The group of each row. It is −1 for a row that is held whole, such as one beyond the
            dimension s.
    """

    weights: Float[Array, "groups n"]
    group: Int[Array, " r"]

    @property
    def entries(self) -> Float[Array, "r n"]:
        """The weights in the shape of the operator matrix."""
        return namespace(self).where(self.group[:, None] < 0, np.inf, self.weights[self.group])

    @property
    def free(self) -> Bool[Array, "r n"]:
        """A mask of the entries that are learned, which are those of finite weight."""
        return namespace(self).isfinite(self.entries)


def gather_nodes(data: Data) -> tuple[Float[Array, "nodes r"], Moment]:
    """Return the state at each node of the stencil, and the time, parameters and inputs there.

    The nodes are the snapshots that the regression's rows combine.
    """
    runs, (run, _, fed, side), places = data.runs, data.stencil.nodes, data.places
    inputs = runs.inputs[runs.first[run][:, None] + fed, np.arange(fed.shape[1])[None]]
    return runs.states[places], Moment(runs.ts[places], side, runs.params[run], inputs)


def assemble_regression(
    model: Model,
    rows: StencilRows,
    states: Float[Array, "nodes r"],
    at: Moment,
    x: Array | None = None,
) -> Regression:
    """Assemble D and R, with each row multiplied by the square root of its weight.

    The targets come from `states`, less the form's known part. The monomials and the known part are
    evaluated at `x` if it is given, which is how Algorithm 2 passes a roll-out.
    """
    x = states if x is None else x
    features = jax.vmap(model.features)(x, at)
    features = (
        jnp.hstack([features, -jax.vmap(model.known_part)(x, at)]) if model.known else features
    )
    combined, n = _combine(features, rows.at, rows.mix), model.columns.term.size
    rates = _combine(states, rows.of, rows.diff) + rows.given
    targets = rates + combined[:, n:] if model.known else rates
    roots = jnp.sqrt(rows.weight)[:, None]
    return Regression(roots * combined[:, :n], roots * targets)


def _combine(
    values: Float[Array, "nodes n"], at: Int[Array, "rows a"], shares: Float[Array, "rows a"]
) -> Float[Array, "rows n"]:
    """Return Σ_a `shares[i, a] * values[at[i, a]]` for each row i."""
    # The sum is written out, because XLA would pass a reduction to a library that is slower here.
    if at.shape[1] <= 2:
        first, *others = (shares[:, i, None] * values[at[:, i]] for i in range(at.shape[1]))
        return sum(others, first)

    def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        nodes, share = column
        # Rows are padded to the widest stencil. A column that is all padding is skipped.
        return jax.lax.cond(
            share.any(), lambda: total + share[:, None] * values[nodes], lambda: total
        ), None

    zeros = jnp.zeros((len(at), values.shape[1]), values.dtype)
    total, _ = jax.lax.scan(add, zeros, (at.T, shares.T))
    return total


def stack_weights(
    matrix: Float[Array, "rows n"], weights: Float[Array, " n"]
) -> Float[Array, "_ n"]:
    """Return the stacked matrix [diag(w); D].

    A column of infinite weight becomes a unit vector, which decouples it from the others. With the
    weights on top, such a column is already triangular, so a QR passes over it.
    """
    free = jnp.isfinite(weights)
    return jnp.vstack([jnp.diag(jnp.where(free, weights, 1)), jnp.where(free[None], matrix, 0)])


def solve_update(
    regression: Regression, penalty: Penalty, guess: Float[Array, "r n"]
) -> tuple[Float[Array, "r n"], Float[Array, "groups n n"]]:
    """Return the update O_Δ, and the triangular factor of each group's stacked matrix."""
    residual = regression.targets - regression.matrix @ guess.T
    residual = jnp.pad(residual, ((guess.shape[1], 0), (0, 0)))
    changes, factors = map_batch(
        lambda weights: _least_squares(stack_weights(regression.matrix, weights), residual),
        penalty.weights,
    )
    change = changes[penalty.group, :, np.arange(len(guess))]
    return jnp.where(penalty.free, change, 0), factors


@jax.custom_jvp
def _least_squares(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the x that minimises ‖a x − b‖, and the triangular factor of a."""
    n = a.shape[1]
    # Factoring [a, b] gives Qᵀb without forming Q.
    r = jnp.linalg.qr(jnp.concatenate([a, b], axis=1), mode="r")
    return jax.scipy.linalg.solve_triangular(r[:n, :n], r[:n, n:]), r[:n, :n]


@_least_squares.defjvp
@precise
def _least_squares_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate through the QR of `a` alone, since [a, b] may not have full rank."""

    def solve_with_q(a: Array, b: Array) -> tuple[Array, Array]:
        q, r = jnp.linalg.qr(a)
        return jax.scipy.linalg.solve_triangular(r, q.T @ b), r

    return jax.jvp(solve_with_q, primals, tangents)


def compute_sigma(
    matrices: Float[Array, "groups rows n"], penalty: Penalty, units: Float[Array, " n"]
) -> Float[Array, ""]:
    """Return the paper's σ, the smallest singular value of the stacked matrix, over all groups.

    `matrices` holds each group's stacked matrix or its triangular factor, whose columns are divided
    by the weights' `units`. Only learned columns count, and σ is infinite if there are none.
    """

    def measure_group(group: tuple[Array, Array]) -> Array:
        matrix, free = group
        learned = jnp.where(free[None], matrix / units[None], 0)
        # A held column gets a singular value so large that it cannot be the smallest.
        above_all = jnp.where(free, 0, jnp.abs(learned).max() * len(matrix))
        values = jnp.linalg.svdvals(learned.at[: free.size].add(jnp.diag(above_all)))
        return jnp.where(free.any(), values[-1], jnp.inf)

    return map_batch(
        measure_group, jax.lax.stop_gradient((matrices, jnp.isfinite(penalty.weights)))
    ).min()


@kernel
def measure_sigma(
    matrix: Float[Array, "rows n"], penalty: Penalty, units: Float[Array, " n"]
) -> Float[Array, ""]:
    """Return the σ of one candidate's first update, from the data matrix and its penalty."""
    return compute_sigma(
        map_batch(lambda weights: stack_weights(matrix, weights), penalty.weights), penalty, units
    )


@kernel
def measure_conditioning(
    matrix: Float[Array, "rows n"], used: Bool[Array, " n"]
) -> Float[Array, " 2"]:
    """Return the smallest and the largest singular value of the `used` columns (Section 3.4)."""
    values = jnp.linalg.svdvals(jnp.where(used[None], matrix, 0))
    return jnp.stack([values[used.sum() - 1], values[0]])
