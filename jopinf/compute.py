"""Where and how the work of a fit is done. None of it changes which model is chosen."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls, so that it can be found)
import threadpoolctl

from jopinf.errors import one_of, require

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Compute:
    """The resources of a fit.

    Args:
        memory: The bytes to spend on blocks of snapshots and on batches of candidates.
        devices: Devices that share the work, such as `jax.devices()`. By default one does it all.
        pod: "exact" (a QR streamed in blocks), "randomized" (a sketch with two power iterations),
            or "auto", which iterates a sketch until it agrees with the exact result.
        progress: Show progress bars. By default they appear on a terminal only.
        cores: The CPU cores to use; by default all that this process may.
        lanes: The most candidates that run side by side. By default a CPU takes one at a time, and
            an accelerator as many as the memory allows. Above 1, a CPU runs the accelerators'
            program, which is slower there.
    """

    memory: float = 2**30
    devices: Sequence[Any] | None = None
    pod: str = "auto"
    progress: bool | None = None
    cores: int | None = None
    lanes: int | None = None

    def __post_init__(self) -> None:
        require(self.memory > 0, f"memory must be a positive number of bytes; found {self.memory}.")
        one_of("pod", self.pod, "auto", "exact", "randomized")
        require(self.devices is None or len(self.devices), "devices is empty; pass jax.devices().")
        for name, count in (("cores", self.cores), ("lanes", self.lanes)):
            require(
                count is None or (isinstance(count, int | np.integer) and count > 0),
                f"{name} must be a positive whole number; found {count!r}.",
            )

    @property
    def mesh(self) -> jax.sharding.Mesh | None:
        if self.devices is None:
            return None
        return jax.sharding.Mesh(np.array(self.devices), ("work",))


class Workers:
    """Threads that call compiled kernels side by side, since XLA runs each loop on one core."""

    def __init__(self, compute: Compute) -> None:
        pinned = hasattr(os, "sched_getaffinity")
        allowed = len(os.sched_getaffinity(0)) if pinned else os.cpu_count()
        on_cpu = compute.devices is None and jax.default_backend() == "cpu"
        # Lanes make batches of LAPACK calls, and two such batches at once can deadlock a CPU.
        in_turn = on_cpu and compute.lanes in (None, 1)
        self.count = int(compute.cores or allowed or 1) if in_turn else 1
        self._pool = concurrent.futures.ThreadPoolExecutor(self.count, "jopinf")

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(wait=not any(error), cancel_futures=True)

    def start(self, work: Callable[[], T]) -> Callable[[], T]:
        """Offer work to a spare core. Whoever asks for its result does it, if none has begun."""
        if self.count == 1:
            return work
        future = self._pool.submit(with_own_settings(work))
        return lambda: work() if future.cancel() else future.result()

    def map(self, work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Do the work for each item. The calling thread takes its part, so it never waits idly."""
        queue, results = collections.deque(enumerate(items)), {}

        def drain() -> None:
            while True:
                try:
                    i, item = queue.popleft()
                except IndexError:
                    return
                results[i] = work(item)

        helpers = [self.start(drain) for _ in range(min(self.count, len(queue)) - 1)]
        try:
            drain()
        finally:
            queue.clear()
        for finish in helpers:
            finish()
        return [results[i] for i in range(len(results))]


def with_own_settings(work: Callable[[], T]) -> Callable[[], T]:
    """Work for another thread, under those settings of JAX's that belong to this one."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def settled() -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return work()

    return settled


@contextlib.contextmanager
def one_blas_thread(small: bool = True) -> Iterator[None]:
    """Keep LAPACK on one thread for `small` matrices.

    Its other threads only spin there, and take the cores from XLA and from NumPy's own copy of it.
    """
    with _ONE_THREAD if small else contextlib.nullcontext():
        yield


class _SharedLimit:
    """The limit holds for the whole process, so the last thread to leave it must lift it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_blas().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_ONE_THREAD = _SharedLimit()


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
