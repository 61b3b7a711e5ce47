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
    pieces, count = [], 0
    for number, run in enumerate(runs):
        own = "given" if run.derivatives is not None and scheme != "next" else scheme
        for part in _parts(run, own, edges):
            pieces.append((_nodes(run, number, part, own), _rows(run, part, own, edges, count)))
            count += part.stop - part.start
    require(
        pieces, "no interval of the form holds two snapshots; use fewer edges or more snapshots."
    )

    def join(*arrays: Array) -> Array:
        xp, index = namespace(arrays), np.issubdtype(arrays[0].dtype, np.integer)
        if arrays[0].ndim == 2:
            width = max(a.shape[1] for a in arrays)
            arrays = tuple(widened(a, width) for a in arrays)
        return xp.concatenate(arrays).astype(np.int32 if index else dtype)

    return Stencil(*jax.tree.map(join, *pieces))


def widened(part: Array, width: int) -> Array:
    """Indices or coefficients of rows, with further ones that add nothing."""
    if part.shape[1] == width:
        return part
    mode: Any = "edge" if np.issubdtype(part.dtype, np.integer) else "constant"
    return np.pad(part, ((0, 0), (0, width - part.shape[1])), mode)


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


def _nodes(run: Trajectory, number: int, part: slice, scheme: Scheme) -> Nodes:
    snapshots, ts = np.arange(part.start, part.stop), run.ts[part]
    may_hold = run.held is not None and scheme not in ("given", "next")
    holds = run.holds_inputs if may_hold else np.zeros(inputs_of(run).shape[1], bool)
    fed = np.where(holds[None], part.start, snapshots[:, None])
    middle = np.full(ts.size, (ts[0] + ts[-1]) / 2)
    side = ts + (ts[1] - ts[0]) / 2 if scheme == "next" else middle
    return Nodes(np.full(ts.size, number), snapshots, fed, side)


def _rows(run: Trajectory, part: slice, scheme: Scheme, edges: np.ndarray, first: int) -> Rows:
    ts, weights = run.ts[part], snapshot_weights(run)[part]
    mix, diff = rules(ts, scheme)
    # A snapshot of weight zero must not reach the regression through its neighbours.
    weight = (weights[mix.at] * mix.weight).sum(1) * (weights[diff.at].min(1) > 0)
    if scheme not in ("given", "next", "forward"):  # the last is the paper's, taken as printed
        weight *= trust(ts, diff)
    if scheme not in ("given", "next") and run.held is None and is_traced(run.inputs):
        # Such inputs cannot cut the run into stretches, so the rows across a jump are dropped.
        passed = jnp.append(0, _guessed_jumps(run)[part.start : part.stop - 1].cumsum())
        weight = weight * (passed[diff.at.min(1)] == passed[diff.at.max(1)])
    rates = np.zeros((weight.size, run.states.size // len(run)))
    if scheme == "given":  # on an edge, a given derivative may belong to either side
        weight *= ~(np.abs(ts[:, None] - edges) <= 1e-6 * np.diff(ts).min()).any(1)
        rates = run.derivatives[part].reshape(ts.size, -1)
    return Rows(weight, first + mix.at, mix.weight, first + diff.at, diff.weight, rates)
