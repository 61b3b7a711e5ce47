"""The two ways to run the search's loops: within one program, or kernel by kernel from the host.

Both run the same kernels in the same order. The host only adds what a program cannot do: it spreads
batches over a CPU's cores, compiles a solver once it is needed, shows progress and answers Ctrl-C.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jopinf.compute import Workers

T = TypeVar("T")


class InOneProgram:
    def loop(self, first: Any, stop: Any, stride: int, body: Callable[[Any, T], T], state: T) -> T:
        """`state = body(i, state)` for i in `range(first, stop, stride)`."""

        def step(count: Any, state: T) -> T:
            return body(jnp.asarray(first + stride * count, jnp.int32), state)

        return jax.lax.fori_loop(0, -((first - stop) // stride), step, state)

    def when(self, flag: Any, work: Callable[[], T], otherwise: T) -> T:
        return jax.lax.cond(flag, work, lambda: otherwise)

    def map(self, work: Callable[[Any], T], count: int) -> list[T]:
        """`work(i)` for i in `range(count)`."""
        if count == 1:
            return [work(np.int32(0))]
        results = jax.lax.map(work, jnp.arange(count, dtype=jnp.int32))
        return [jax.tree.map(lambda part, i=i: part[i], results) for i in range(count)]


class FromHost(NamedTuple):
    workers: Workers
    advance: Callable[[float], None] = lambda share: None  # by 1 for each `map`

    def loop(self, first: Any, stop: Any, stride: int, body: Callable[[Any, T], T], state: T) -> T:
        for i in range(int(first), int(stop), stride):
            state = body(np.int32(i), state)
        return state

    def when(self, flag: Any, work: Callable[[], T], otherwise: T) -> T:
        return work() if flag else otherwise

    def map(self, work: Callable[[Any], T], count: int) -> list[T]:
        def finished(i: np.int32) -> T:
            result = jax.block_until_ready(work(i))
            self.advance(1 / count)
            return result

        return self.workers.map(finished, np.arange(count, dtype=np.int32))


Schedule = InOneProgram | FromHost
