"""The rows of the regression: which snapshots each row combines, and how much it counts.

Each run is cut into stretches on which it is smooth, and a scheme of `jopinf.data.derivatives` is
applied to each stretch. `pack` stores the result, from which the kernels assemble the data matrix
and its targets.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.derivatives import Scheme, find_time_gaps, make_rules, split_at_jumps, weigh_rows
from jopinf.data.trajectory import (
    Trajectory,
    detect_jumps,
    get_inputs,
    get_jumps,
    get_snapshot_weights,
)
from jopinf.errors import require
from jopinf.model.tracing import Array, is_traced, namespace


class Nodes(NamedTuple):
    """The points at which the regression evaluates the model: the snapshots of every stretch.

    A snapshot on the border between two stretches gives a node in each.

    Attributes:
        run: The index of the node's run.
        snapshot: The index of its snapshot within that run.
        input_sample: For each input, the index within the run of the sample that acts at the node.
        side: A time that tells on which side of a jump a coefficient is evaluated: the middle of
            the stretch, or for a discrete-time model the middle of the following step.
    """

    run: Int[Array, " nodes"]
    snapshot: Int[Array, " nodes"]
    input_sample: Int[Array, "nodes m"]
    side: Float[Array, " nodes"]


class StencilRows(NamedTuple):
    """The equations Σ mix·f(x[at]) = Σ diff·x[of] + given, for a model with right-hand side f.

    Attributes:
        weight: The weight of each equation in the regression.
        at: The indices of the nodes at which f is evaluated.
        mix: The coefficients of those values of f.
        of: The indices of the nodes whose states are combined.
        diff: The coefficients of those states.
        given: The derivative that the user gave, or else zero.
    """

    weight: Float[Array, " rows"]
    at: Int[Array, "rows a"]
    mix: Float[Array, "rows a"]
    of: Int[Array, "rows b"]
    diff: Float[Array, "rows b"]
    given: Float[Array, "rows r"]


class Stencil(NamedTuple):
    """The rows of the regression, with the nodes that they refer to."""

    nodes: Nodes
    rows: StencilRows


def build_stencil(
    runs: Sequence[Trajectory], scheme: Scheme, edges: Float[np.ndarray, " edges"], dtype: Any
) -> Stencil:
    """Build the rows of the regression for all runs.

    No difference reaches across an event, a gap in the times, a jump of the inputs, or one of the
    `edges`, which are the times at which the form's coefficients jump. A run that has derivatives
    uses those, unless the scheme is "next".
    """
    pieces, node_count = [], 0
    for number, run in enumerate(runs):
        run_scheme = "given" if run.derivatives is not None and scheme != "next" else scheme
        for stretch in _find_stretches(run, run_scheme, edges):
            nodes = _build_nodes(run, number, stretch, run_scheme)
            rows = _build_rows(run, stretch, run_scheme, edges, node_count)
            pieces.append((nodes, rows))
            node_count += stretch.stop - stretch.start
    require(
        pieces, "no interval of the form holds two snapshots; use fewer edges or more snapshots."
    )

    def join(*arrays: Array) -> Array:
        xp, are_indices = namespace(arrays), np.issubdtype(arrays[0].dtype, np.integer)
        if arrays[0].ndim == 2:
            width = max(a.shape[1] for a in arrays)
            arrays = tuple(widen(a, width) for a in arrays)
        return xp.concatenate(arrays).astype(np.int32 if are_indices else dtype)

    return Stencil(*jax.tree.map(join, *pieces))


def widen(array: Array, width: int) -> Array:
    """Pad the rows' indices or coefficients to `width` columns, without changing their sums."""
    if array.shape[1] == width:
        return array
    mode: Any = "edge" if np.issubdtype(array.dtype, np.integer) else "constant"
    return np.pad(array, ((0, 0), (0, width - array.shape[1])), mode)


def _find_stretches(run: Trajectory, scheme: Scheme, edges: np.ndarray) -> list[slice]:
    """Return the stretches of a run within which the scheme may combine snapshots."""
    skipped = np.zeros(len(run) - 1, bool)
    if scheme == "next":
        return split_at_jumps(run.ts, get_jumps(run), skipped)
    if scheme != "given":
        skipped, edges = find_time_gaps(run.ts), np.r_[edges, get_jumps(run)]
        if run.held is not None:
            edges = np.r_[edges, run.ts[1:][run.held_changes]]
        elif not is_traced(run.inputs):
            # A guessed jump may lie anywhere within its step, so the whole step is skipped.
            skipped |= _guess_jumps(run)
    return split_at_jumps(run.ts, edges, skipped)


def _guess_jumps(run: Trajectory) -> Bool[Array, " steps"]:
    """Return a mask of the steps in which an input that appears to be held jumps."""
    return (detect_jumps(get_inputs(run)) & run.holds_inputs[None]).any(1)


def _build_nodes(run: Trajectory, number: int, stretch: slice, scheme: Scheme) -> Nodes:
    """Return the nodes of one stretch of run `number`."""
    snapshots, ts = np.arange(stretch.start, stretch.stop), run.ts[stretch]
    may_hold = run.held is not None and scheme not in ("given", "next")
    holds = run.holds_inputs if may_hold else np.zeros(get_inputs(run).shape[1], bool)
    # A held input keeps the stretch's first value up to its last node, where the next value begins.
    input_sample = np.where(holds[None], stretch.start, snapshots[:, None])
    middle = np.full(ts.size, (ts[0] + ts[-1]) / 2)
    side = ts + (ts[1] - ts[0]) / 2 if scheme == "next" else middle
    return Nodes(np.full(ts.size, number), snapshots, input_sample, side)


def _build_rows(
    run: Trajectory, stretch: slice, scheme: Scheme, edges: np.ndarray, first_node: int
) -> StencilRows:
    """Return the rows of one stretch, whose nodes are numbered from `first_node`."""
    ts, weights = run.ts[stretch], get_snapshot_weights(run)[stretch]
    mix, diff = make_rules(ts, scheme)
    # A snapshot of weight zero must not reach the regression through its neighbours.
    weight = (weights[mix.at] * mix.weight).sum(1) * (weights[diff.at].min(1) > 0)
    # Forward differences stay as the paper prints them, without any reweighting.
    if scheme not in ("given", "next", "forward"):
        weight *= weigh_rows(ts, diff)
    if scheme not in ("given", "next") and run.held is None and is_traced(run.inputs):
        # Traced inputs cannot cut the run into stretches, so rows across a jump get zero weight.
        jumps_so_far = jnp.append(0, _guess_jumps(run)[stretch.start : stretch.stop - 1].cumsum())
        weight = weight * (jumps_so_far[diff.at.min(1)] == jumps_so_far[diff.at.max(1)])
    rates = np.zeros((weight.size, run.states.size // len(run)))
    # On an edge, a given derivative may belong to either side, so its row gets zero weight.
    if scheme == "given":
        weight *= ~(np.abs(ts[:, None] - edges) <= 1e-6 * np.diff(ts).min()).any(1)
        rates = run.derivatives[stretch].reshape(ts.size, -1)
    return StencilRows(
        weight, first_node + mix.at, mix.weight, first_node + diff.at, diff.weight, rates
    )
