"""Proper orthogonal decomposition, with derivatives that leave the cut-off modes out of it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.data.pod import sign_weights
from jopinf.data.runs import Size
from jopinf.errors import require
from jopinf.integrate.fusion import fused
from jopinf.model.tracing import Array, kernel, native, precise


def pod(snapshots: Float[Array, "k n"], rank: int) -> Float[Array, "n r"]:
    """The leading modes of the snapshots, with the signs that `fit` gives them.

    Modes with equal singular values can turn freely among each other, and so have no derivative.
    They are then held from turning, which is right for any loss that depends on their span alone.
    """
    shape = np.shape(snapshots)
    require(len(shape) == 2, f"snapshots has shape {shape}; give (k, n), with time first.")
    require(
        isinstance(rank, int | np.integer) and 0 < rank <= min(shape),
        f"rank must be a whole number from 1 to {min(shape)}; found {rank!r}.",
    )
    return _find_modes(native(snapshots), Size(int(rank)))


def _decomposed(snapshots: Float[Array, "k n"]) -> Any:
    return fused(lambda: tuple(jnp.linalg.svd(snapshots, full_matrices=False)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@precise
def _modes(snapshots: Float[Array, "k n"], rank: int) -> Float[Array, "n r"]:
    left, _, right = _decomposed(snapshots)
    weights = sign_weights(len(left)).astype(left.dtype)
    return right[:rank].T * jnp.where(weights @ left[:, :rank] < 0, -1, 1)[None]


@kernel
def _find_modes(snapshots: Float[Array, "k n"], rank: Size) -> Float[Array, "n r"]:
    return _modes(snapshots, rank.value)


@_modes.defjvp
@precise
def _modes_jvp(rank: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Each mode v of C = XᵀX moves by (σ² − C)⁺ C′ v. Only the kept modes are told apart."""
    (x,), (change,), (_, values, right) = primals, tangents, _decomposed(*primals)
    modes = _modes(x, rank)
    squares = ((x @ modes) ** 2).sum(0)
    pushes = change.T @ (x @ modes) + x.T @ (change @ modes)
    blur = 100 * jnp.finfo(x).eps * values[0]

    def inverse(gaps: Array, first: Array, second: Array) -> Array:
        apart = jnp.abs(first[:, None] - second[None]) > blur
        return jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)

    kept, cut = values[:rank], values[rank:]
    turns = inverse(squares[None] - squares[:, None], kept, kept) * (modes.T @ pushes)

    def outside(vectors: Array) -> Array:
        return vectors - modes @ (modes.T @ vectors)

    def shifted(vectors: Array) -> Array:
        """σ² − C outside the kept modes, and the identity within them."""
        part = outside(vectors)
        return outside(part * squares[None] - x.T @ (x @ part)) + vectors - part

    def solve(_: Any, vectors: Array) -> Array:
        within, along = right[:rank] @ vectors, right[rank:] @ vectors
        beyond = vectors - right[:rank].T @ within - right[rank:].T @ along
        along *= inverse(kept[None] ** 2 - cut[:, None] ** 2, cut, kept)
        beyond *= inverse(kept[None] ** 2, jnp.zeros_like(kept, shape=1), kept)
        return right[:rank].T @ within + right[rank:].T @ along + beyond

    tilts = jax.lax.custom_linear_solve(shifted, outside(pushes), solve, symmetric=True)
    return modes, modes @ turns + tilts
