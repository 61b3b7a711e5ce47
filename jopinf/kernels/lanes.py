"""How candidates are spread over batches, over the lanes of a device, and over devices."""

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
WIDE = 8192  # An accelerator takes up to this many candidates at once, unless it is told otherwise.
LARGEST_BATCH = 2048  # A CPU's batch lets a progress bar move, and lets Ctrl-C be heard.


def in_batches(search: Search, problem: Any, grid: Any, compute: Compute, cores: int) -> Search:
    """Return the search, with a grid's candidates and the guess dealt to suit memory and cores."""
    (r, n), count, lanes = problem.keeper.shape, len(grid.candidates) + 1, search.lanes or 1
    cores = cores if lanes == 1 else 1
    largest = int(np.clip(compute.memory / (4 * 8 * r * n * cores), 1, max(LARGEST_BATCH, lanes)))
    return search.but(batches=min(cores * -(-count // (largest * cores)), count))


def with_lanes(search: Search, problem: Any, compute: Compute, groups: int = 1) -> Search:
    """Return the search with the lanes that suit the device, unless it names its own."""
    if search.lanes:
        return search
    return search.but(
        lanes=count_lanes(problem, search, compute, groups) if has_lanes(compute) else 1
    )


def share_scorer(problem: Any, search: Search, compute: Compute, highest: int = 0) -> Reference:
    """Return the judged runs, laid out so that other data can share the scorer's program.

    In a search of forms up to a `highest` rank, those forms share it too.
    """
    reference = problem.reference
    if with_lanes(search, problem, compute).lanes != 1:  # Lanes would be wasted on padding.
        return reference.but(sharing="snapshots")
    is_plain = highest and search.integrator.solver == "auto" and search.mesh is None
    if is_plain and fits_table(reference.model, reference.runs.inputs.shape[1]):
        return reference.but(sharing="small forms" if highest <= FEW_MODES else "forms")
    return reference.but(sharing="runs")


def has_lanes(compute: Compute) -> bool:
    """Tell whether candidates run side by side, as they do on any device but a CPU."""
    device, *_ = compute.devices or jax.local_devices()
    return device.platform != "cpu" if compute.lanes is None else compute.lanes > 1


def count_lanes(problem: Any, search: Search, compute: Compute, groups: int = 1) -> int:
    """Count the candidates that fit in memory side by side, with their `groups` of solves."""
    (r, n), runs = problem.keeper.shape, problem.reference.runs
    rows, replays = 2 * n + r, 0
    if search.updates.count:
        rows += 2 * problem.data.stencil.rows.weight.size
        replays = problem.data.runs.first.size * problem.data.runs.longest.value * r
    solving = groups * 4 * rows * (n + r) + 4 * replays
    stepping = runs.first.size * (4 * r * n + 128 * r * r + 256 * r)
    size = problem.keeper.dtype.itemsize * (max(solving, stepping) + 4 * r * n)
    return int(np.clip(compute.memory // size, 2, compute.lanes or WIDE))


def on_any_platform(work: Callable[[Search], T], problem: Any, search: Search) -> T:
    """Do traced work with the lanes that suit the device for which it will be compiled."""
    if search.lanes:
        return work(search)
    wide = count_lanes(problem, search, Compute())
    return jax.lax.platform_dependent(
        cpu=lambda: work(search.but(lanes=1)), default=lambda: work(search.but(lanes=wide))
    )


def on_every_device(function: Callable[..., T]) -> Callable[..., T]:
    """Share out a kernel that calls `in_lanes`, and whose last argument is the search."""

    @functools.wraps(function)
    def wrapped(*args: Any) -> T:
        if (mesh := args[-1].mesh) is None:
            return function(*args)
        specs: Any = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
        return jax.shard_map(function, mesh=mesh, **specs)(*args)

    return wrapped


def in_lanes(
    work: Callable[[S, Int[Array, " lanes"]], tuple[S, T]], known: S, count: int, search: Search
) -> T:
    """Stack the results of all candidates, of which `work` takes `search.lanes` at a time.

    It is given their numbers, with −1 for an idle lane, and may add to what is `known`.
    """
    mesh, devices = search.mesh, 1 if search.mesh is None else search.mesh.size
    order = _order(count, search.lanes or 1, devices, known is not None)
    chunks = jnp.asarray(order)
    if mesh is not None:
        chunks = chunks.reshape(devices, -1, order.shape[1])[jax.lax.axis_index("work")]
    _, results = jax.lax.scan(work, known, chunks)
    results = results if mesh is None else jax.lax.all_gather(results, "work", tiled=True)
    results = jax.tree.map(lambda a: a.reshape(order.size, *a.shape[2:]), results)
    places = np.argsort(order.ravel())[-count:]
    in_order = order.size == count and (places == np.arange(count)).all()
    return results if in_order else jax.tree.map(lambda a: a[places], results)


def map_in_lanes(work: Callable[[Int[Array, ""]], T], count: int, search: Search) -> T:
    """Stack `work(i)` for candidates that need not know of each other."""

    def do_chunk(_: None, members: Array) -> tuple[None, T]:
        if members.size == 1:  # Without `vmap`, its branches and loops stay its own.
            return None, jax.tree.map(lambda a: a[None], work(members[0]))
        return None, jax.vmap(work)(members)

    return in_lanes(do_chunk, None, count, search)


@functools.lru_cache(64)
def _order(count: int, lanes: int, devices: int, learns: bool) -> Int[np.ndarray, "chunks lanes"]:
    """List equal chunks, those of one device after those of another.

    To learn early, every stretch of the order samples the whole grid.
    """
    members = np.arange(count, dtype=np.int32)
    if learns:
        members = members[np.argsort(members * (math.sqrt(5) - 1) / 2 % 1)]
    chunks = -(-count // (lanes * devices))
    lanes = -(-count // (chunks * devices))
    members = np.pad(members, (0, chunks * lanes * devices - count), constant_values=-1)
    return members.reshape(chunks, lanes, devices).transpose(2, 0, 1).reshape(-1, lanes)
