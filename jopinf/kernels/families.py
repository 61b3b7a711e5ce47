"""Families of candidates whose weights are multiples of each other, and so share one SVD.

Let W be the diagonal matrix of one member's weights, and D W⁻¹ = U S Vᵀ. For the weights λW, the
update of Algorithm 3 is W⁻¹ V S (S² + λ²)⁻¹ Uᵀ R_Δ, where R_Δ is the residual of the guess. Each
further λ therefore costs a matrix product instead of a factorisation. `expansion.py` and
`batches.py` use this when they solve candidates one after another.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.loops import in_any_lane, map_batch
from jopinf.kernels.constraints import is_constrained
from jopinf.kernels.problem import Matrix
from jopinf.kernels.regression import Penalty
from jopinf.kernels.updates import Expansion, solve_opinf
from jopinf.kernels.weights import NONLINEAR_RATIOS, Candidates, find_smallest_weight
from jopinf.model.model import Model
from jopinf.model.tracing import Array

# A family needs this many members, because an SVD costs about as much as this many QRs.
SMALLEST_FAMILY = 5
# These limit the number of families, and the bytes of their SVDs.
MOST_FAMILIES, SVD_BYTES = 256, 2**27
# This is the family number of a candidate that belongs to none.
ALONE = -1


class SVD(NamedTuple):
    """The factorisation that a family shares.

    Attributes:
        size: The first weight in W, from which a member's λ follows.
        values: The singular values S, for each row of the operators.
        misfit: Uᵀ R_Δ, for each guess and each row of the operators.
        right: Vᵀ W⁻¹, for each group of rows in the penalty.
    """

    size: Float[Array, "*families"]
    values: Float[Array, "*families r n"]
    misfit: Float[Array, "*families guesses r n"]
    right: Float[Array, "*families groups n n"]

    def solve_update(self, candidate: Candidates, penalty: Penalty) -> Float[Array, "r n"]:
        """Return Algorithm 3's update of the guess for a member of this family."""
        factor = candidate.values[0] / self.size
        misfit = self.misfit[0 if candidate.afresh is None else candidate.afresh.astype(int)]
        coefficients = misfit * self.values / (self.values**2 + factor**2)
        if len(self.right) == len(coefficients):
            change = (coefficients[:, None] @ self.right)[:, 0]
        else:
            change = (coefficients[None] @ self.right)[penalty.group, np.arange(len(coefficients))]
        return jnp.where(penalty.free, change, 0)


class Families(NamedTuple):
    """The families of a grid.

    Attributes:
        number: The family of each candidate, or `ALONE`.
        svds: The SVDs, stacked along a leading axis of families.
    """

    number: Int[Array, " candidates"]
    svds: SVD


class _Grouping(NamedTuple):
    """The state of the loop that sorts candidates into families.

    Attributes:
        families: The families so far.
        unplaced: True for each candidate that has not been examined.
        family_count: The number of families so far.
        tries: The number of sets of proportional candidates examined, including those too small.
    """

    families: Families
    unplaced: Bool[Array, " candidates"]
    family_count: Int[Array, ""]
    tries: Int[Array, ""]


def find_families(
    model: Model, expansion: Expansion, grid: Candidates, used: Bool[Array, " candidates"]
) -> Families | None:
    """Return the families among the `used` candidates, or None if there can be none."""
    (r, n), groups, dtype = model.matrix.shape, grid.count_groups(model), grid.values.dtype
    capacity = min(
        len(grid) // SMALLEST_FAMILY, MOST_FAMILIES, 1 + SVD_BYTES // (8 * groups * n * n)
    )
    capacity = min(capacity, len(NONLINEAR_RATIOS)) if grid.default else capacity
    if is_constrained(model) or not capacity:
        return None
    weights = grid.values if grid.earlier is None else jnp.hstack([grid.values, grid.earlier])
    ratios = weights / weights[:, :1]
    ratios = ratios if grid.rows is None else jnp.hstack([ratios, grid.rows])
    tolerance = float(jnp.finfo(dtype).eps) ** 0.65

    def is_unfinished(state: _Grouping) -> Array:
        return state.unplaced.any() & (state.family_count < capacity) & (state.tries < 4 * capacity)

    def place_next(state: _Grouping) -> _Grouping:
        leader = state.unplaced.argmax()
        is_multiple = jnp.isclose(ratios, ratios[leader][None], tolerance, 0).all(1) & is_unclipped
        is_family = (is_multiple & used).sum() >= SMALLEST_FAMILY

        def add_family() -> Families:
            number, svds = state.families
            svd = _decompose(expansion, grid[leader], expansion.make_penalty(model, grid[leader]))
            svds = jax.tree.map(
                lambda stack, item: stack.at[state.family_count].set(item), svds, svd
            )
            return Families(jnp.where(is_multiple, state.family_count, number), svds)

        families = jax.lax.cond(is_family, add_family, lambda: state.families)
        return _Grouping(
            families, state.unplaced & ~is_multiple, state.family_count + is_family, state.tries + 1
        )

    is_unclipped = _is_unclipped(model, expansion, grid, weights)
    shapes = (), (r, n), expansion.guesses.shape, (groups, n, n)
    blank = SVD(*(jnp.zeros((capacity, *shape), dtype) for shape in shapes))
    no_families = Families(jnp.full(len(grid), ALONE, jnp.int32), blank)
    first = _Grouping(no_families, used & is_unclipped, jnp.int32(0), jnp.int32(0))
    return jax.lax.while_loop(is_unfinished, place_next, first).families


def solve_first_update(
    model: Model, expansion: Expansion, grid: Candidates, families: Families | None, i: Any
) -> Matrix:
    """Solve Algorithm 3 for row i of a grid, by the SVD of its family or else by a QR."""
    expansion, penalty = expansion.for_candidate(grid[i]), expansion.make_penalty(model, grid[i])

    def solve_by_qr() -> Matrix:
        return solve_opinf(model, expansion.regression, penalty, expansion.guess).matrix

    if families is None:
        return solve_by_qr()
    number = families.number[i]
    svd = jax.tree.map(lambda leaf: leaf[number], families.svds)
    shared = expansion.guess + svd.solve_update(grid[i], penalty)
    is_alone = number == ALONE
    return jax.lax.cond(
        in_any_lane(is_alone), lambda: jnp.where(is_alone, solve_by_qr(), shared), lambda: shared
    )


def _is_unclipped(model: Model, expansion: Expansion, grid: Candidates, weights: Array) -> Array:
    """Tell which candidates have finite weights that `find_smallest_weight` does not raise.

    A candidate with a raised weight is no longer a multiple of the others.
    """
    is_in_term = model.columns.term[None] == np.arange(len(model.terms))[:, None]
    shares = jnp.where(
        is_in_term, (expansion.norms / grid.get_units(expansion.norms))[None], 0
    ).max(1)
    least = find_smallest_weight(weights.dtype) * jnp.resize(shares, weights.shape[1])
    lightest = weights if grid.rows is None else weights * grid.rows.min(1, keepdims=True)
    return (lightest >= least[None]).all(1) & jnp.isfinite(grid.values).all(1)


def _decompose(expansion: Expansion, leader: Candidates, penalty: Penalty) -> SVD:
    """Return the SVD of the family whose W is the penalty of the candidate `leader`."""
    matrix, targets = expansion.regression
    misfits, rows = targets.T[None] - expansion.guesses @ matrix.T, np.arange(len(expansion.guess))

    def decompose_group(weights: Array) -> tuple[Array, Array, Array]:
        left, values, right = jnp.linalg.svd(matrix / weights[None], full_matrices=False)
        return values, misfits @ left, right / weights[None]

    values, rotated, right = map_batch(decompose_group, penalty.weights)
    misfit = rotated.swapaxes(0, 1)[:, penalty.group, rows]
    return SVD(leader.values[0], values[penalty.group], misfit, right)
