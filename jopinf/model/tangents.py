"""Helpers for custom derivatives, used by roll-outs, the search and predictions.

A derivative that does not exist, such as that of a diverged run, must come out as NaN and never as
a false zero. A value is called "moving" here if a derivative is being taken with respect to it, so
that its tangent is not a symbolic zero.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, PyTree

from jopinf.model.tracing import Array, precise

T = TypeVar("T")


@jax.custom_jvp
def defined_where(defined: Bool[Array, ""], values: T, causes: PyTree) -> T:
    """Return `values`, whose derivatives with respect to all `causes` are NaN unless `defined`.

    A loss that masks the undefined values still has a gradient, to which they add zero.
    """
    return values


@functools.partial(defined_where.defjvp, symbolic_zeros=True)
def _defined_where_jvp(primals: Any, tangents: Any) -> Any:
    (defined, values, causes), (_, value_tangents, cause_tangents) = primals, tangents
    moving_sums = [
        tangent.sum() for tangent in jax.tree.leaves(cause_tangents) if is_moving(tangent)
    ]

    def mark(value: Array, value_tangent: Any) -> Array:
        if not (moving_sums and jnp.issubdtype(value.dtype, np.floating)):
            return value_tangent
        # This sum makes the result depend on every cause, so that a NaN can reach them all.
        link = jnp.broadcast_to(sum(moving_sums), value.shape).astype(value.dtype)
        defined_tangent = jnp.where(defined, value_tangent, 0) if is_moving(value_tangent) else 0
        return defined_tangent + _zero_or_nan(defined, link)

    return defined_where(defined, values, causes), jax.tree.map(mark, values, value_tangents)


@precise
def compute_tangent(
    function: Callable[..., T], primals: PyTree, tangents: PyTree, reverse: bool = False
) -> T:
    """Return the `jvp` of a function, treating arguments that do not move as constants.

    Constants cost nothing to differentiate. With `reverse`, the tangent is computed from Jacobians
    in reverse mode, for a function that returns one array and has no forward mode.
    """
    (leaves, structure), leaf_tangents = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = list(map(is_moving, leaf_tangents))

    def call_with_moving(*moving_leaves: Array) -> T:
        replacements = iter(moving_leaves)
        merged = [
            next(replacements) if moves else leaf
            for leaf, moves in zip(leaves, moving, strict=True)
        ]
        return function(*jax.tree.unflatten(structure, merged))

    moving_leaves = tuple(itertools.compress(leaves, moving))
    directions = tuple(itertools.compress(leaf_tangents, moving))
    if reverse:
        jacobians = jax.jacrev(lambda values: call_with_moving(*values))(moving_leaves)
        pairs = zip(jacobians, directions, strict=True)
        summands = (jnp.tensordot(jacobian, vector, vector.ndim) for jacobian, vector in pairs)
        return cast(T, sum(summands))
    _, tangent = jax.jvp(call_with_moving, moving_leaves, directions)
    return tangent


def find_dependent_results(function: Callable[[Array], list[Array]], argument: Array) -> list[bool]:
    """Return, for each result of a function, whether JAX sees it depend on the argument."""
    moving: list[bool] = []

    def record_moving(primals: Any, tangents: Any) -> Any:
        moving.extend(map(is_moving, tangents))
        return primals, tangents

    identity = jax.custom_jvp(lambda *results: results)
    identity.defjvp(record_moving, symbolic_zeros=True)
    _, results = jax.eval_shape(
        lambda a: jax.jvp(lambda a: identity(*function(a)), (a,), (a,)), argument
    )
    return moving or [False] * len(results)


def is_moving(tangent: Any) -> bool:
    """Return whether a derivative is being taken with respect to the value with this tangent."""
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, np.floating)


def _zero_or_nan(defined: Bool[Array, ""] | bool, tangent: Array) -> Array:
    """Map a tangent to zero if `defined`, and else to NaN, but keep a zero cotangent at zero.

    This is written as a linear solve, which is JAX's only public way to give a linear map a custom
    transpose.
    """

    def forward(_: Any, change: Array) -> Array:
        return jnp.where(defined, 0, jnp.full_like(change, jnp.nan))

    def backward(_: Any, cotangent: Array) -> Array:
        # A mask in the loss leaves a cotangent of zero, or NaN from zero times NaN. Both count as
        # unused.
        is_used = jnp.abs(cotangent) > 0
        return jnp.where(is_used, forward(None, cotangent), 0)

    return jax.lax.custom_linear_solve(lambda vector: vector, tangent, forward, backward)
