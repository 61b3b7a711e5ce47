"""For custom derivatives. Those that do not exist come out as NaN, and never as a false zero."""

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


@precise
def tangent_of(
    function: Callable[..., T], primals: PyTree, tangents: PyTree, reverse: bool = False
) -> T:
    """The `jvp` of a function, in which what does not move is a constant and so costs nothing.

    With `reverse` it comes from the function's derivatives in reverse mode alone.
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
    """Which of a function's results have a derivative in its argument, as JAX sees it."""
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
