"""The computing resources of a fit: memory, devices, threads, and the threads of BLAS.

`Compute` holds the user's settings, and `Workers` is the thread pool that the search runs on. These
settings affect time and memory, and are not meant to change which model is chosen.
"""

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

from jopinf.errors import require, require_one_of

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Compute:
    """The computing resources that a fit may use, given as `fit(compute=...)`.

    Attributes:
        memory: The number of bytes to spend on blocks of snapshots and on batches of candidates.
            The default is 1 GiB. It sets the sizes of those blocks and batches, and is not a limit
            on the whole process.
        devices: The JAX devices that share the work, such as `jax.devices()`. By default one
            device does all of it.
        pod: The algorithm of the POD. `"exact"` is a QR decomposition that is streamed in blocks.
            `"randomized"` is a random sketch with two power iterations. The default, `"auto"`, is
            exact for small or streamed data, and otherwise iterates a sketch until it converges.
        progress: True shows progress bars, and False hides them. By default they appear on a
            terminal only.
        cores: The number of CPU cores to use. The default is all that this process may use.
        lanes: The largest number of candidates that are computed together as one vectorised batch,
            in which each candidate is a lane. By default a CPU core takes one candidate at a time,
            and an accelerator as many as `memory` allows. Above 1, a CPU runs the program that is
            meant for accelerators, which is slower there.

    Raises:
        ValueError: If `memory` is not positive, `devices` is empty, `pod` is unknown, or `cores` or
            `lanes` is not a positive whole number.
    """

    memory: float = 2**30
    devices: Sequence[Any] | None = None
    pod: str = "auto"
    progress: bool | None = None
    cores: int | None = None
    lanes: int | None = None

    def __post_init__(self) -> None:
        require(self.memory > 0, f"memory must be a positive number of bytes; found {self.memory}.")
        require_one_of("pod", self.pod, "auto", "exact", "randomized")
        require(self.devices is None or len(self.devices), "devices is empty; pass jax.devices().")
        for name, count in (("cores", self.cores), ("lanes", self.lanes)):
            require(
                count is None or (isinstance(count, int | np.integer) and count > 0),
                f"{name} must be a positive whole number; found {count!r}.",
            )

    @property
    def mesh(self) -> jax.sharding.Mesh | None:
        """The one-dimensional JAX mesh of `devices`, or None if no devices were given."""
        if self.devices is None:
            return None
        return jax.sharding.Mesh(np.array(self.devices), ("work",))


class Workers:
    """A pool of threads that call compiled kernels in parallel, used as a context manager.

    XLA runs each compiled loop on one core, so threads are needed to use the other cores.

    Attributes:
        count: The number of threads. It is 1 on an accelerator, with `Compute.devices`, and with
            several lanes. All work is then done by the calling thread.
    """

    def __init__(self, compute: Compute) -> None:
        has_affinity = hasattr(os, "sched_getaffinity")
        allowed_cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count()
        is_on_cpu = compute.devices is None and jax.default_backend() == "cpu"
        # Lanes make batches of LAPACK calls, and two such batches at once can deadlock a CPU.
        can_use_threads = is_on_cpu and compute.lanes in (None, 1)
        self.count = int(compute.cores or allowed_cores or 1) if can_use_threads else 1
        self._pool = concurrent.futures.ThreadPoolExecutor(self.count, "jopinf")

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown(wait=not any(error), cancel_futures=True)

    def start(self, work: Callable[[], T]) -> Callable[[], T]:
        """Queue `work` for a free thread, and return a function that gets its result.

        If no thread has begun the work when that function is called, its caller does the work.
        """
        if self.count == 1:
            return work
        future = self._pool.submit(bind_jax_settings(work))
        return lambda: work() if future.cancel() else future.result()

    def map(self, work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Return `[work(item) for item in items]`, computed in parallel.

        The calling thread also takes items from the queue, so it does not wait for a free thread.
        """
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


def bind_jax_settings(work: Callable[[], T]) -> Callable[[], T]:
    """Wrap `work` so that it runs with this thread's precision and default device in any thread.

    JAX's context managers set both for one thread only.
    """
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run_with_settings() -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return work()

    return run_with_settings


@contextlib.contextmanager
def limit_blas_threads(is_small: bool = True) -> Iterator[None]:
    """Limit BLAS and LAPACK to one thread within a `with` block, if `is_small` is true.

    On small matrices their extra threads only busy-wait. That takes the cores from XLA, and from
    the separate copy of the library that NumPy brings.
    """
    with _ONE_THREAD if is_small else contextlib.nullcontext():
        yield


class _SharedLimit:
    """A limit of one BLAS thread that counts the `with` blocks which use it.

    The limit holds for the whole process, so only the last block to end may lift it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_get_blas_controller().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_ONE_THREAD = _SharedLimit()


@functools.cache
def _get_blas_controller() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
