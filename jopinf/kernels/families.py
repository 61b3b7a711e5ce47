"""Candidates whose weights are multiples of each other, and so share one SVD.

With D W⁻¹ = U S Vᵀ, the penalty λW changes the guess by W⁻¹ V S (S² + λ²)⁻¹ Uᵀ times its misfit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.loops import anywhere, each
from jopinf.kernels.constraints import is_constrained
from jopinf.kernels.problem import Matrix
from jopinf.kernels.regression import Penalty
from jopinf.kernels.updates import Expansion, opinf
from jopinf.kernels.weights import TILTS, Candidates, floor
from jopinf.model.model import Model
from jopinf.model.tracing import Array

SMALLEST = 5  # an SVD costs about as much as this many QRs
MOST, MEMORY = 256, 2**27  # of families, and of the bytes of their SVDs
ALONE = -1


class SVD(NamedTuple):
    size: Float[Array, "*families"]  # the first weight of W
    values: Float[Array, "*families r n"]  # S, for each row of the operators
    misfit: Float[Array, "*families guesses r n"]  # times Uᵀ
    right: Float[Array, "*families groups n n"]  # Vᵀ W⁻¹

    def change(self, one: Candidates, penalty: Penalty) -> Float[Array, "r n"]:
        """Algorithm 3's, for a member of this family."""
        factor = one.values[0] / self.size
        misfit = self.misfit[0 if one.afresh is None else one.afresh.astype(int)]
        mix = misfit * self.values / (self.values**2 + factor**2)
        if len(self.right) == len(mix):
            change = (mix[:, None] @ self.right)[:, 0]
        else:
            change = (mix[None] @ self.right)[penalty.group, np.arange(len(mix))]
        return jnp.where(penalty.free, change, 0)


class Families(NamedTuple):
    number: Int[Array, " candidates"]  # of each one's family, or ALONE
    svds: SVD


class _Finding(NamedTuple):
    families: Families
    unplaced: Bool[Array, " candidates"]
    found: Int[Array, ""]
    tries: Int[Array, ""]


def find_families(
    model: Model, step: Expansion, grid: Candidates, used: Bool[Array, " candidates"]
) -> Families | None:
    """The families among the `used` candidates, with their SVDs; None if there can be none."""
    (r, n), groups, dtype = model.matrix.shape, grid.groups(model), grid.values.dtype
    room = min(len(grid) // SMALLEST, MOST, 1 + MEMORY // (8 * groups * n * n))
    room = min(room, len(TILTS)) if grid.default else room
    if is_constrained(model) or not room:
        return None
    weights = grid.values if grid.earlier is None else jnp.hstack([grid.values, grid.earlier])
    ratios = weights / weights[:, :1]
    ratios = ratios if grid.rows is None else jnp.hstack([ratios, grid.rows])
    tolerance = float(jnp.finfo(dtype).eps) ** 0.65

    def going(now: _Finding) -> Array:
        return now.unplaced.any() & (now.found < room) & (now.tries < 4 * room)

    def gather(now: _Finding) -> _Finding:
        leader = now.unplaced.argmax()
        alike = jnp.isclose(ratios, ratios[leader][None], tolerance, 0).all(1) & exact
        is_family = (alike & used).sum() >= SMALLEST

        def with_family() -> Families:
            number, svds = now.families
            svd = _decomposed(step, grid[leader], step.penalty(model, grid[leader]))
            svds = jax.tree.map(lambda all, one: all.at[now.found].set(one), svds, svd)
            return Families(jnp.where(alike, now.found, number), svds)

        families = jax.lax.cond(is_family, with_family, lambda: now.families)
        return _Finding(families, now.unplaced & ~alike, now.found + is_family, now.tries + 1)

    exact = _above_floor(model, step, grid, weights)
    shapes = (), (r, n), step.guesses.shape, (groups, n, n)
    blank = SVD(*(jnp.zeros((room, *shape), dtype) for shape in shapes))
    nobody = Families(jnp.full(len(grid), ALONE, jnp.int32), blank)
    first = _Finding(nobody, used & exact, jnp.int32(0), jnp.int32(0))
    return jax.lax.while_loop(going, gather, first).families


def first_update(
    model: Model, step: Expansion, grid: Candidates, families: Families | None, i: Any
) -> Matrix:
    """Algorithm 3 for row i of a grid: by the SVD of its family, or else by a QR."""
    step, penalty = step.of(grid[i]), step.penalty(model, grid[i])

    def alone() -> Matrix:
        return opinf(model, step.regression, penalty, step.guess).matrix

    if families is None:
        return alone()
    number = families.number[i]
    svd = jax.tree.map(lambda part: part[number], families.svds)
    shared = step.guess + svd.change(grid[i], penalty)
    is_alone = number == ALONE
    return jax.lax.cond(
        anywhere(is_alone), lambda: jnp.where(is_alone, alone(), shared), lambda: shared
    )


def _above_floor(model: Model, step: Expansion, grid: Candidates, weights: Array) -> Array:
    """A weight that the floor raises is no multiple of any other."""
    owns = model.columns.term[None] == np.arange(len(model.terms))[:, None]
    shares = jnp.where(owns, (step.norms / grid.units(step.norms))[None], 0).max(1)
    least = floor(weights.dtype) * jnp.resize(shares, weights.shape[1])
    lightest = weights if grid.rows is None else weights * grid.rows.min(1, keepdims=True)
    return (lightest >= least[None]).all(1) & jnp.isfinite(grid.values).all(1)


def _decomposed(step: Expansion, leader: Candidates, penalty: Penalty) -> SVD:
    matrix, targets = step.regression
    misfits, rows = targets.T[None] - step.guesses @ matrix.T, np.arange(len(step.guess))

    def one(weights: Array) -> tuple[Array, Array, Array]:
        left, values, right = jnp.linalg.svd(matrix / weights[None], full_matrices=False)
        return values, misfits @ left, right / weights[None]

    values, rotated, right = each(one, penalty.weights)
    misfit = rotated.swapaxes(0, 1)[:, penalty.group, rows]
    return SVD(leader.values[0], values[penalty.group], misfit, right)
