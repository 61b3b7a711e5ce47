"""The rows of the regression: which snapshots each combines, and how much it counts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.derivatives import Scheme, gaps, rules, stretches, trust
from jopinf.data.trajectory import Trajectory, inputs_of, jumps_in, jumps_of, snapshot_weights
from jopinf.errors import require
from jopinf.model.tracing import Array, is_traced, namespace


class Nodes(NamedTuple):
    """The snapshots of every stretch between jumps, so that one on a jump is there twice."""

    run: Int[Array, " nodes"]
    snapshot: Int[Array, " nodes"]
    fed: Int[Array, "nodes m"]  # the sample of each input that holds there
    side: Float[Array, " nodes"]  # a time on this stretch's side of any jump


class Rows(NamedTuple):
    """Σ mix·f(x[at]) = Σ diff·x[of] + given, where `at` and `of` count nodes."""

    weight: Float[Array, " rows"]
    at: Int[Array, "rows a"]
    mix: Float[Array, "rows a"]
    of: Int[Array, "rows b"]
    diff: Float[Array, "rows b"]
    given: Float[Array, "rows r"]


class Stencil(NamedTuple):
    nodes: Nodes
    rows: Rows


def stencil(
    runs: Sequence[Trajectory], scheme: Scheme, edges: Float[np.ndarray, " edges"], dtype: Any
) -> Stencil:
    """No row reaches across an edge, an event, a gap in the times, or a jump of the inputs."""
    pieces, node_count = [], 0
    for number, run in enumerate(runs):
        run_scheme = "given" if run.derivatives is not None and scheme != "next" else scheme
        for stretch in _parts(run, run_scheme, edges):
            pieces.append(
                (
                    _nodes(run, number, stretch, run_scheme),
                    _rows(run, stretch, run_scheme, edges, node_count),
                )
            )
            node_count += stretch.stop - stretch.start
    require(
        pieces, "no interval of the form holds two snapshots; use fewer edges or more snapshots."
    )

    def join(*arrays: Array) -> Array:
        xp, are_indices = namespace(arrays), np.issubdtype(arrays[0].dtype, np.integer)
        if arrays[0].ndim == 2:
            width = max(a.shape[1] for a in arrays)
            arrays = tuple(widened(a, width) for a in arrays)
        return xp.concatenate(arrays).astype(np.int32 if are_indices else dtype)

    return Stencil(*jax.tree.map(join, *pieces))


def widened(array: Array, width: int) -> Array:
    """Indices or coefficients of rows, with further ones that add nothing."""
    if array.shape[1] == width:
        return array
    mode: Any = "edge" if np.issubdtype(array.dtype, np.integer) else "constant"
    return np.pad(array, ((0, 0), (0, width - array.shape[1])), mode)


def _parts(run: Trajectory, scheme: Scheme, edges: np.ndarray) -> list[slice]:
    skipped = np.zeros(len(run) - 1, bool)
    if scheme == "next":
        return stretches(run.ts, jumps_in(run), skipped)
    if scheme != "given":
        skipped, edges = gaps(run.ts), np.r_[edges, jumps_in(run)]
        if run.held is not None:
            edges = np.r_[edges, run.ts[1:][run.held_changes]]
        elif not is_traced(run.inputs):  # a jump may lie anywhere in its step
            skipped |= _guessed_jumps(run)
    return stretches(run.ts, edges, skipped)


def _guessed_jumps(run: Trajectory) -> Bool[Array, " k-1"]:
    return (jumps_of(inputs_of(run)) & run.holds_inputs[None]).any(1)


def _nodes(run: Trajectory, number: int, stretch: slice, scheme: Scheme) -> Nodes:
    snapshots, ts = np.arange(stretch.start, stretch.stop), run.ts[stretch]
    may_hold = run.held is not None and scheme not in ("given", "next")
    holds = run.holds_inputs if may_hold else np.zeros(inputs_of(run).shape[1], bool)
    input_sample = np.where(holds[None], stretch.start, snapshots[:, None])
    middle = np.full(ts.size, (ts[0] + ts[-1]) / 2)
    side = ts + (ts[1] - ts[0]) / 2 if scheme == "next" else middle
    return Nodes(np.full(ts.size, number), snapshots, input_sample, side)


def _rows(
    run: Trajectory, stretch: slice, scheme: Scheme, edges: np.ndarray, first_node: int
) -> Rows:
    ts, weights = run.ts[stretch], snapshot_weights(run)[stretch]
    mix, diff = rules(ts, scheme)
    # A snapshot of weight zero must not reach the regression through its neighbours.
    weight = (weights[mix.at] * mix.weight).sum(1) * (weights[diff.at].min(1) > 0)
    if scheme not in ("given", "next", "forward"):  # the last is the paper's, taken as printed
        weight *= trust(ts, diff)
    if scheme not in ("given", "next") and run.held is None and is_traced(run.inputs):
        # Such inputs cannot cut the run into stretches, so the rows across a jump are dropped.
        jumps_so_far = jnp.append(0, _guessed_jumps(run)[stretch.start : stretch.stop - 1].cumsum())
        weight = weight * (jumps_so_far[diff.at.min(1)] == jumps_so_far[diff.at.max(1)])
    rates = np.zeros((weight.size, run.states.size // len(run)))
    if scheme == "given":  # on an edge, a given derivative may belong to either side
        weight *= ~(np.abs(ts[:, None] - edges) <= 1e-6 * np.diff(ts).min()).any(1)
        rates = run.derivatives[stretch].reshape(ts.size, -1)
    return Rows(weight, first_node + mix.at, mix.weight, first_node + diff.at, diff.weight, rates)
