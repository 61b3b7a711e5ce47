"""The distribution of candidates over batches, lanes and devices.

A batch is the set of candidates in one call of a compiled program; a CPU gives different batches to
different cores. A lane is one element of a vectorised computation: an accelerator works on
thousands of a batch's candidates side by side, and a CPU on one at a time. With a mesh, each device
takes an equal share of every batch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jopinf.compute import Compute
from jopinf.kernels.reference import Reference
from jopinf.kernels.settings import Search
from jopinf.model.table import FEW_MODES, fits_table

T = TypeVar("T")
S = TypeVar("S")
# By default an accelerator takes up to this many candidates at once.
MOST_LANES = 8192
# A CPU's batches are limited so that the progress bar moves and Ctrl-C takes effect.
LARGEST_BATCH = 2048


def with_batches(search: Search, problem: Any, grid: Any, compute: Compute, cores: int) -> Search:
    """Return the search with a number of `batches` that suits the memory and the cores.

    The batches hold the grid's candidates and the guess.
    """
    (r, n), count, lanes = problem.hold_operator.shape, len(grid.candidates) + 1, search.lanes or 1
    cores = cores if lanes == 1 else 1
    largest = int(np.clip(compute.memory / (4 * 8 * r * n * cores), 1, max(LARGEST_BATCH, lanes)))
    return search.but(batches=min(cores * -(-count // (largest * cores)), count))


def with_lanes(search: Search, problem: Any, compute: Compute, groups: int = 1) -> Search:
    """Return the search with the number of lanes that suits the device, unless it sets one."""
    if search.lanes:
        return search
    return search.but(
        lanes=count_lanes(problem, search, compute, groups) if has_lanes(compute) else 1
    )


def choose_sharing(problem: Any, search: Search, compute: Compute, highest: int = 0) -> Reference:
    """Return the problem's reference with the widest `Sharing` that suits the search.

    `highest` is the highest rank in a search over forms, whose trials can then share one compiled
    scorer. It is 0 outside such a search.
    """
    reference = problem.reference
    # Padded runs would waste lanes, so only the snapshots are padded.
    if with_lanes(search, problem, compute).lanes != 1:
        return reference.but(sharing="snapshots")
    may_use_table = highest and search.integrator.solver == "auto" and search.mesh is None
    if may_use_table and fits_table(reference.model, reference.runs.inputs.shape[1]):
        return reference.but(sharing="small forms" if highest <= FEW_MODES else "forms")
    return reference.but(sharing="runs")


def has_lanes(compute: Compute) -> bool:
    """Tell whether candidates run side by side, as they do on any device but a CPU."""
    device, *_ = compute.devices or jax.local_devices()
    return device.platform != "cpu" if compute.lanes is None else compute.lanes > 1


def count_lanes(problem: Any, search: Search, compute: Compute, groups: int = 1) -> int:
    """Count the candidates that fit in memory side by side, each with `groups` factorisations."""
    (r, n), runs = problem.hold_operator.shape, problem.reference.runs
    rows, rollout_entries = 2 * n + r, 0
    if search.updates.count:
        rows += 2 * problem.data.stencil.rows.weight.size
        rollout_entries = problem.data.runs.first.size * problem.data.runs.longest.value * r
    solving = groups * 4 * rows * (n + r) + 4 * rollout_entries
    stepping = runs.first.size * (4 * r * n + 128 * r * r + 256 * r)
    size = problem.hold_operator.dtype.itemsize * (max(solving, stepping) + 4 * r * n)
    return int(np.clip(compute.memory // size, 2, compute.lanes or MOST_LANES))


def on_any_platform(work: Callable[[Search], T], problem: Any, search: Search) -> T:
    """Trace `work(search)` with the lanes that suit the device for which it is later compiled."""
    if search.lanes:
        return work(search)
    lanes = count_lanes(problem, search, Compute())
    return jax.lax.platform_dependent(
        cpu=lambda: work(search.but(lanes=1)), default=lambda: work(search.but(lanes=lanes))
    )


def on_every_device(function: Callable[..., T]) -> Callable[..., T]:
    """Decorate a kernel so that it runs on all devices of the search's mesh, if there is one.

    The kernel must take the search as its last argument, and divide its work by `scan_in_lanes` or
    `map_in_lanes`.
    """

    @functools.wraps(function)
    def wrapped(*args: Any) -> T:
        if (mesh := args[-1].mesh) is None:
            return function(*args)
        specs: Any = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
        return jax.shard_map(function, mesh=mesh, **specs)(*args)

    return wrapped


def scan_in_lanes(
    work: Callable[[S, Int[Array, " lanes"]], tuple[S, T]], carry: S, count: int, search: Search
) -> T:
    """Stack the results of `count` candidates, which are processed `search.lanes` at a time.

    `work(carry, members)` gets the numbers of the candidates, with −1 for an idle lane. It returns
    the new carry, such as the best score so far, and a result for each lane.
    """
    mesh, devices = search.mesh, 1 if search.mesh is None else search.mesh.size
    order = _order_chunks(count, search.lanes or 1, devices, carry is not None)
    chunks = jnp.asarray(order)
    if mesh is not None:
        chunks = chunks.reshape(devices, -1, order.shape[1])[jax.lax.axis_index("work")]
    _, results = jax.lax.scan(work, carry, chunks)
    results = results if mesh is None else jax.lax.all_gather(results, "work", tiled=True)
    results = jax.tree.map(lambda a: a.reshape(order.size, *a.shape[2:]), results)
    places = np.argsort(order.ravel())[-count:]
    in_order = order.size == count and (places == np.arange(count)).all()
    return results if in_order else jax.tree.map(lambda a: a[places], results)


def map_in_lanes(work: Callable[[Int[Array, ""]], T], count: int, search: Search) -> T:
    """Stack `work(i)` for `count` independent candidates. An idle lane calls `work(-1)`."""

    def do_chunk(_: None, members: Array) -> tuple[None, T]:
        # Without `vmap`, a `cond` in the work runs only the branch that it takes.
        if members.size == 1:
            return None, jax.tree.map(lambda a: a[None], work(members[0]))
        return None, jax.vmap(work)(members)

    return scan_in_lanes(do_chunk, None, count, search)


@functools.lru_cache(64)
def _order_chunks(
    count: int, lanes: int, devices: int, is_shuffled: bool
) -> Int[np.ndarray, "chunks lanes"]:
    """Divide the candidates into equal chunks, padded with −1 and listed device by device.

    In the shuffled order, which follows the golden ratio, every stretch samples the whole grid. A
    good score is then found early, and stops the later roll-outs sooner.
    """
    members = np.arange(count, dtype=np.int32)
    if is_shuffled:
        members = members[np.argsort(members * (math.sqrt(5) - 1) / 2 % 1)]
    chunks = -(-count // (lanes * devices))
    lanes = -(-count // (chunks * devices))
    members = np.pad(members, (0, chunks * lanes * devices - count), constant_values=-1)
    return members.reshape(chunks, lanes, devices).transpose(2, 0, 1).reshape(-1, lanes)
