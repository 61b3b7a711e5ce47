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
    (defined, values, causes), (_, changes, moves) = primals, tangents
    moving = [move.sum() for move in jax.tree.leaves(moves) if is_moving(move)]

    def marked(value: Array, change: Any) -> Array:
        if not (moving and jnp.issubdtype(value.dtype, np.floating)):
            return change
        # This sum makes the result depend on every cause, so that a NaN can reach them all.
        link = jnp.broadcast_to(sum(moving), value.shape).astype(value.dtype)
        own = jnp.where(defined, change, 0) if is_moving(change) else 0
        return own + _nan_unless(defined, link)

    return defined_where(defined, values, causes), jax.tree.map(marked, values, changes)


@precise
def tangent_of(
    function: Callable[..., T], primals: PyTree, tangents: PyTree, reverse: bool = False
) -> T:
    """Return the `jvp` of a function, treating arguments that do not move as constants.

    Constants cost nothing to differentiate. With `reverse`, the tangent is computed from Jacobians
    in reverse mode, for a function that returns one array and has no forward mode.
    """
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = list(map(is_moving, changes))

    def of_moving(*moved: Array) -> T:
        given = iter(moved)
        merged = [
            next(given) if moves else leaf for leaf, moves in zip(leaves, moving, strict=True)
        ]
        return function(*jax.tree.unflatten(structure, merged))

    moved, moves = (tuple(itertools.compress(parts, moving)) for parts in (leaves, changes))
    if reverse:
        pairs = zip(jax.jacrev(lambda values: of_moving(*values))(moved), moves, strict=True)
        return cast(T, sum(jnp.tensordot(jacobian, move, move.ndim) for jacobian, move in pairs))
    _, tangent = jax.jvp(of_moving, moved, moves)
    return tangent


def moved_by(function: Callable[[Array], list[Array]], argument: Array) -> list[bool]:
    """Return, for each result of a function, whether JAX sees it depend on the argument."""
    moving: list[bool] = []

    def note(primals: Any, tangents: Any) -> Any:
        moving.extend(map(is_moving, tangents))
        return primals, tangents

    watch = jax.custom_jvp(lambda *results: results)
    watch.defjvp(note, symbolic_zeros=True)
    _, results = jax.eval_shape(
        lambda a: jax.jvp(lambda a: watch(*function(a)), (a,), (a,)), argument
    )
    return moving or [False] * len(results)


def is_moving(tangent: Any) -> bool:
    """Return whether a derivative is being taken with respect to the value with this tangent."""
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, np.floating)


def _nan_unless(defined: Bool[Array, ""], tangent: Array) -> Array:
    """Map a tangent to zero if `defined`, and else to NaN, but keep a zero cotangent at zero.

    This is written as a linear solve, which is JAX's only public way to give a linear map a custom
    transpose.
    """

    def forward(_: Any, change: Array) -> Array:
        return jnp.where(defined, 0, jnp.full_like(change, jnp.nan))

    def backward(_: Any, cotangent: Array) -> Array:
        # A mask in the loss leaves a cotangent of zero, or NaN from zero times NaN. Both count as
        # unused.
        used = jnp.abs(cotangent) > 0
        return jnp.where(used, forward(None, cotangent), 0)

    return jax.lax.custom_linear_solve(lambda same: same, tangent, forward, backward)
