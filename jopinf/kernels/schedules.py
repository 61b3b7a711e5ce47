"""The two ways to run the search's loops: within one program, or kernel by kernel from the host.

Algorithm 1 is written once against the four methods of a `Schedule`, so both ways run the same code
in the same order. The host adds only what a program cannot do: it spreads batches over a CPU's
cores, compiles a solver when it is first needed, shows progress and responds to Ctrl-C.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jopinf.compute import Workers
from jopinf.model.tracing import on_host

T = TypeVar("T")


class InOneProgram:
    """The schedule that uses JAX's control flow, for a search under `jit`, `vmap` or `grad`."""

    def loop(self, first: Any, stop: Any, stride: int, body: Callable[[Any, T], T], state: T) -> T:
        """Set `state = body(i, state)` for each i in `range(first, stop, stride)`."""

        def step(count: Any, state: T) -> T:
            return body(jnp.asarray(first + stride * count, jnp.int32), state)

        return jax.lax.fori_loop(0, -((first - stop) // stride), step, state)

    def repeat(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        """Set `state = body(state)` while `condition(state)` holds."""
        return jax.lax.while_loop(condition, body, state)

    def when(self, flag: Any, work: Callable[[], T], otherwise: T) -> T:
        """Return `work()` if the flag is set, and `otherwise` if not."""
        return jax.lax.cond(flag, work, lambda: otherwise)

    def map(self, work: Callable[[Any], T], count: int) -> T:
        """Stack `work(i)` for each i in `range(count)`."""
        if count == 1:
            return jax.tree.map(lambda leaf: leaf[None], work(np.int32(0)))
        return jax.lax.map(work, jnp.arange(count, dtype=jnp.int32))


class FromHost(NamedTuple):
    """The schedule that uses Python's control flow. Its methods do as those of `InOneProgram`.

    Attributes:
        workers: The threads that share the work of `map`.
        advance: The callback for progress. The shares that one `map` reports add up to 1.
    """

    workers: Workers
    advance: Callable[[float], None] = lambda share: None

    def loop(self, first: Any, stop: Any, stride: int, body: Callable[[Any, T], T], state: T) -> T:
        for i in range(int(first), int(stop), stride):
            state = body(np.int32(i), state)
        return state

    def repeat(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        while condition(state):
            state = body(state)
        return state

    def when(self, flag: Any, work: Callable[[], T], otherwise: T) -> T:
        return work() if flag else otherwise

    def map(self, work: Callable[[Any], T], count: int) -> T:
        def finish(i: np.int32) -> T:
            result = on_host(work(i))
            self.advance(1 / count)
            return result

        results = self.workers.map(finish, np.arange(count, dtype=np.int32))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


Schedule = InOneProgram | FromHost
