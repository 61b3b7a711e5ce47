"""Loops and branches that run well on every device, under `vmap`, and in reverse mode.

A lane is one element of a batch under `vmap`. If a condition differs between lanes, JAX runs both
branches and selects every result. The helpers here give all lanes one condition, which avoids that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Bool

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return whether the flag is set in any lane, so that all lanes take the same branch."""
    return flag


@in_any_lane.def_vmap
def _reduce_over_lanes(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_lane(flags.any()), False


def map_batch(function: Callable[[Any], T], members: Any) -> T:
    """Map a function over the first axis of `members`, by a loop on a CPU and `vmap` elsewhere.

    A CPU gains nothing from a batch of LAPACK calls, and two such batches at once can deadlock it.
    """
    if all(len(leaf) == 1 for leaf in jax.tree.leaves(members)):
        result = function(jax.tree.map(lambda leaf: leaf[0], members))
        return jax.tree.map(lambda leaf: leaf[None], result)
    return jax.lax.platform_dependent(
        members, cpu=functools.partial(jax.lax.map, function), default=jax.vmap(function)
    )


def select_tree(flag: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """Select one of two pytrees of the same structure, leaf by leaf."""
    return jax.tree.map(lambda a, b: jax.lax.select(flag, a, b), if_true, if_false)


def repeat_while(
    is_running: Callable[[T], Array], body: Callable[[T], T], state: T, lengths: Sequence[int] = ()
) -> T:
    """Apply `body` to the state while any lane `is_running`, and return the final state.

    `body` must leave the lanes that have finished unchanged. Without `lengths` this is a
    `while_loop`, which has no reverse mode. With `lengths` it is a nest of checkpointed scans of
    those lengths. It then makes at most their product of iterations, and reverse mode stores only
    as many states as their sum.
    """
    if not lengths:
        return jax.lax.while_loop(lambda current: in_any_lane(is_running(current)), body, state)
    length, *inner_lengths = lengths

    def advance(current: T) -> T:
        return (
            repeat_while(is_running, body, current, inner_lengths)
            if inner_lengths
            else body(current)
        )

    def attempt(current: T, _: None) -> tuple[T, None]:
        return jax.lax.cond(
            in_any_lane(is_running(current)), advance, lambda unchanged: unchanged, current
        ), None

    state, _ = jax.lax.scan(jax.checkpoint(attempt, prevent_cse=False), state, length=length)
    return state
