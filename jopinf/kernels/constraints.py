"""What a form prescribes: known entries, masks, and terms that preserve energy."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jopinf.integrate.loops import each
from jopinf.kernels.regression import Penalty
from jopinf.model.model import Model, count_monomials
from jopinf.model.terms import Term, monomial_modes
from jopinf.model.tracing import frozen_array


def prescribed(model: Model) -> tuple[Bool[np.ndarray, "r n"], Float[np.ndarray, "r n"]]:
    """Which entries are learned, and the values of the others."""
    return _prescribed(model.terms, model.rank, model.widths)


@functools.lru_cache(16)
def _prescribed(
    terms: tuple[Term, ...], rank: int, widths: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    free: list[np.ndarray] = []
    values: list[np.ndarray] = []
    for term, width in zip(terms, widths, strict=True):
        count = count_monomials(rank, term.degree)
        shape = rank, width * count
        mask = np.full(shape, term.entries is None) if term.mask is None else term.mask
        entries = np.zeros(shape) if term.entries is None else term.entries
        for found, array in ((free, mask), (values, entries)):
            found.append(array.reshape(len(array), width, -1)[:rank, :, :count].reshape(shape))
    return frozen_array(np.hstack(free), bool), frozen_array(np.hstack(values))


def energy_sums(model: Model) -> Int[np.ndarray, "r n"]:
    """For each entry, the monomial of xᵀ O m(x) that it adds to; -1 in an unconstrained term.

    Energy is preserved when the entries of every such monomial sum to zero.
    """
    sums = []
    labels: dict[tuple[int, ...], int] = {}
    for j, (term, width) in enumerate(zip(model.terms, model.widths, strict=True)):
        for i, modes in itertools.product(range(width), monomial_modes(model.rank, term.degree)):
            keys = [(j, i, *sorted([row, *modes])) for row in range(model.rank)]
            sums.append(
                [labels.setdefault(k, len(labels)) if term.energy_preserving else -1 for k in keys]
            )
    return np.array(sums).T


def is_constrained(model: Model) -> bool:
    return any(term.energy_preserving for term in model.terms)


def project(model: Model, matrix: Float[Array, "r n"], free: Bool[Array, "r n"]) -> Array:
    """The nearest matrix that preserves energy and differs in `free` entries only."""
    if not is_constrained(model):
        return matrix
    sums = energy_sums(model) + 1  # 0 collects the unconstrained entries
    zeros, movable = jnp.zeros(sums.max() + 1, matrix.dtype), free & (sums > 0)
    excess = zeros.at[sums].add(matrix) / jnp.maximum(
        zeros.at[sums].add(movable.astype(zeros.dtype)), 1
    )
    return matrix - jnp.where(movable, excess[sums], 0)


def constrain(
    model: Model, matrix: Float[Array, "r n"], factors: Float[Array, "groups n n"], penalty: Penalty
) -> Float[Array, "r n"]:
    """Move the free minimiser of a regression to its minimiser among energy-preserving operators.

    With the factor T of a row, a move d costs |T d|². So T d is the shortest solution of the
    constraints C T⁻¹ (T d) = −C o, which one QR gives.
    """
    if not is_constrained(model):
        return matrix
    sums, free = energy_sums(model), penalty.free
    members = (sums[..., None] == jnp.arange(sums.max() + 1)[None, None]).astype(matrix.dtype)
    movable, factors = jnp.where(free[..., None], members, 0), factors[penalty.group]
    whitened = _solved(factors, _after(matrix, movable), "T")
    idle = ~movable.any(axis=(0, 1))  # constraints on held entries alone must not make it singular
    q, r = jnp.linalg.qr(
        jnp.vstack([whitened.reshape(matrix.size, -1), jnp.diag(idle).astype(matrix.dtype)])
    )
    excess = jnp.where(idle, 0, jnp.einsum("rnc,rn->c", members, matrix))
    shortest = q[: matrix.size] @ jax.scipy.linalg.solve_triangular(r, _after(q, excess), trans="T")
    move = _solved(factors, shortest.reshape(matrix.shape), "N")
    return project(model, matrix - jnp.where(free, move, 0), free)  # which removes the round-off


def _solved(factors: Float[Array, "r n n"], sides: Float[Array, "r n ..."], trans: str) -> Array:
    return each(lambda pair: jax.scipy.linalg.solve_triangular(*pair, trans), (factors, sides))


def _after(earlier: Array, value: Array) -> Array:
    """Make `value` wait: two batched LAPACK calls at once can deadlock jaxlib's CPU threads."""
    return value + 0 * jax.lax.stop_gradient(earlier.ravel()[0])
