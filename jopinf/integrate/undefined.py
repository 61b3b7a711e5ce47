"""Derivatives that do not exist come out as NaN, and never as a false zero."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, PyTree

from jopinf.model.tracing import Array

T = TypeVar("T")


@jax.custom_jvp
def defined_where(defined: Bool[Array, ""], values: T, causes: PyTree) -> T:
    """The values. Unless `defined`, their derivatives in all `causes` are NaN.

    A loss that masks such values still has a gradient: they add zero to it.
    """
    return values


@functools.partial(defined_where.defjvp, symbolic_zeros=True)
def _defined_where_jvp(primals: Any, tangents: Any) -> Any:
    (defined, values, causes), (_, changes, moves) = primals, tangents
    moving = [move.sum() for move in jax.tree.leaves(moves) if is_moving(move)]

    def marked(value: Array, change: Any) -> Array:
        if not (moving and jnp.issubdtype(value.dtype, np.floating)):
            return change
        link = jnp.broadcast_to(sum(moving), value.shape).astype(value.dtype)
        own = jnp.where(defined, change, 0) if is_moving(change) else 0
        return own + _nan_unless(defined, link)

    return defined_where(defined, values, causes), jax.tree.map(marked, values, changes)


def is_moving(tangent: Any) -> bool:
    """Whether a derivative is being taken in the value that has this tangent."""
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, np.floating)


def _nan_unless(defined: Bool[Array, ""], tangent: Array) -> Array:
    """A linear solve is JAX's one public way to give a linear map a transpose of our own."""

    def forward(_: Any, change: Array) -> Array:
        return jnp.where(defined, 0, jnp.full_like(change, jnp.nan))

    def backward(_: Any, cotangent: Array) -> Array:
        used = jnp.abs(cotangent) > 0  # a mask leaves zero, or the NaN of zero times NaN
        return jnp.where(used, forward(None, cotangent), 0)

    return jax.lax.custom_linear_solve(lambda same: same, tangent, forward, backward)
