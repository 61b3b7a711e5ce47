"""Where and how the work of a fit is done. None of it changes which model is chosen."""

import contextlib
import dataclasses
import functools
import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls, so that it can be found)
import threadpoolctl

from jopinf.errors import require


@dataclasses.dataclass(frozen=True)
class Compute:
    """The resources of a fit.

    Args:
        memory: The bytes to spend on blocks of snapshots and on batches of candidates.
        devices: Devices that share the work, such as `jax.devices()`. By default one does it all.
        pod: "exact" (a QR streamed in blocks), "randomized" (a sketch with two power iterations),
            or "auto", which iterates a sketch until it agrees with the exact result.
        progress: Show progress bars. By default they appear on a terminal only.
    """

    memory: float = 2**30
    devices: Sequence[Any] | None = None
    pod: str = "auto"
    progress: bool | None = None

    def __post_init__(self) -> None:
        require(self.memory > 0, f"memory must be a positive number of bytes; found {self.memory}.")
        require(
            self.pod in ("auto", "exact", "randomized"),
            f"pod must be 'auto', 'exact' or 'randomized'; found {self.pod!r}.",
        )
        require(self.devices is None or len(self.devices), "devices is empty; pass jax.devices().")

    @property
    def mesh(self) -> jax.sharding.Mesh | None:
        return (
            None if self.devices is None else jax.sharding.Mesh(np.array(self.devices), ("work",))
        )


@contextlib.contextmanager
def one_blas_thread(small: bool = True) -> Iterator[None]:
    """Keep LAPACK on one thread for `small` matrices.

    Its other threads only spin there, and take the cores from XLA and from NumPy's own copy of it.
    """
    with _blas().limit(limits=1 if small else None, user_api="blas"):
        yield


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@functools.cache
def machine_memory() -> float:
    """The bytes that this process could use at most."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return 2.0**36
    container = pathlib.Path("/sys/fs/cgroup/memory.max")
    text = container.read_text().strip() if os.access(container, os.R_OK) else ""
    return min(total, int(text)) if text.isdigit() else total
