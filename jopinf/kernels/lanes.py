"""How candidates are spread over the lanes of a device, and over devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jopinf.compute import Compute
from jopinf.data.packing import Data
from jopinf.kernels.settings import Search

T = TypeVar("T")
WIDE = 1024  # an accelerator's lanes, unless the search names its own
LARGEST_BATCH = 2048  # small enough for a progress bar to move, and for Ctrl-C to be heard
LIGHT = 10**5  # entries times snapshots, below which a level is over before a thread wakes


def in_batches(search: Search, problem: Any, grid: Any, compute: Compute, cores: int) -> Search:
    """The search, with a grid's candidates and the guess dealt out to suit the memory and cores."""
    (r, n), count = problem.keeper.shape, len(grid.candidates)
    if r * n * problem.reference.runs.ts.size * (1 + search.updates.count) < LIGHT:
        cores = 1
    largest = int(np.clip(compute.memory / (4 * 8 * r * n * cores), 1, LARGEST_BATCH))
    return search.but(batches=min(cores * -(-(count + 1) // (largest * cores)), count + 1))


def count_lanes(data: Data, search: Search, compute: Compute) -> int:
    """Return one on a CPU; and on an accelerator, as many as the memory budget allows."""
    device, *_ = compute.devices or jax.local_devices()
    if device.platform == "cpu":
        return 1
    r, n = data.model.rank, data.model.columns.term.size
    rows = 2 * n + (len(data.stencil.rows.weight) if search.updates.count else 0)
    return int(np.clip(compute.memory // (4 * 8 * (2 * rows * (n + r) + r * n)), 1, WIDE))


def on_every_device(function: Callable[..., T]) -> Callable[..., T]:
    """For a kernel that calls `in_lanes`, and whose last argument is the search."""

    @functools.wraps(function)
    def wrapped(*args: Any) -> T:
        if (mesh := args[-1].mesh) is None:
            return function(*args)
        specs: Any = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
        return jax.shard_map(function, mesh=mesh, **specs)(*args)

    return wrapped


def in_lanes(
    work: Callable[[Any, Int[Array, ""]], T],
    count: int,
    search: Search,
    known: Any = None,
    learn_from: Callable[[Any, Array, T], Any] | None = None,
) -> T:
    """Stack `work(known, i)` for each candidate i. An idle lane is given −1.

    They go in chunks, each of which is one `vmap`. After a chunk, `learn_from(known, members,
    results)` may add to what is known.
    """
    mesh = search.mesh

    def chunk(known: Any, members: Array) -> tuple[Any, T]:
        if members.size == 1:  # so that its branches and loops stay its own
            results = jax.tree.map(lambda a: a[None], work(known, members[0]))
        else:
            results = jax.vmap(work, (None, 0))(known, members)
        return known if learn_from is None else learn_from(known, members, results), results

    def run(lanes: int) -> T:
        order = _order(count, min(lanes, count), 1 if mesh is None else mesh.size, bool(learn_from))
        chunks = jnp.asarray(order)
        if mesh is not None:
            chunks = chunks.reshape(mesh.size, -1, order.shape[1])[jax.lax.axis_index("work")]
        _, results = jax.lax.scan(chunk, known, chunks)
        results = results if mesh is None else jax.lax.all_gather(results, "work", tiled=True)
        results = jax.tree.map(lambda a: a.reshape(order.size, *a.shape[2:]), results)
        places = np.argsort(order.ravel())[-count:]
        in_order = order.size == count and (places == np.arange(count)).all()
        return results if in_order else jax.tree.map(lambda a: a[places], results)

    if search.lanes:
        return run(search.lanes)
    return jax.lax.platform_dependent(cpu=lambda: run(1), default=lambda: run(WIDE))


@functools.lru_cache(64)
def _order(count: int, lanes: int, devices: int, learns: bool) -> Int[np.ndarray, "chunks lanes"]:
    """The chunks of one device after those of another.

    To learn early, every stretch of the order samples the whole grid, and a wide first chunk is
    only partly filled: what its few members show then serves all the others.
    """
    members = np.arange(count, dtype=np.int32)
    if learns:
        members = members[np.argsort(members * (math.sqrt(5) - 1) / 2 % 1)]
    pilot = min(lanes, math.isqrt(count)) if learns else lanes
    head, tail = members[: pilot * devices], members[pilot * devices :]
    tail = np.pad(tail, (0, -tail.size % (lanes * devices)), constant_values=-1)
    head = np.pad(head, (0, lanes * devices - head.size), constant_values=-1)
    return np.r_[head, tail].reshape(-1, lanes, devices).transpose(2, 0, 1).reshape(-1, lanes)
