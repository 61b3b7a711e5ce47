"""Reduced runs as arrays, for the kernels.

`Runs` concatenates the runs, so that runs of different lengths need no padding to a common length.
`PaddedRuns` stacks them instead, for code that maps over runs with `vmap`. `pack_runs` builds
`Runs` from trajectories.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jopinf.model.drive import Drive, Samples
from jopinf.model.tracing import Array, Static, namespace


class Size(Static):
    """An integer that is static under `jit`, so that it can set the shape of a kernel's arrays."""

    value: int


class Runs(NamedTuple):
    """The snapshots of all reduced runs, one run after another.

    Snapshots past the end of their run are padding, and have a weight of zero.

    Attributes:
        ts: The time of each snapshot.
        states: The reduced states.
        weights: The weight of each snapshot.
        residuals: The squared norm of each snapshot's projection error.
        inputs: The samples of the inputs.
        owner: The index of each snapshot's run.
        params: The parameters of each run.
        held: For each run and input, whether a sample holds until the next one.
        first: The index of each run's first snapshot.
        last: The index of each run's last snapshot.
        longest: An upper bound on the lengths of the runs.
    """

    ts: Float[Array, " k"]
    states: Float[Array, "k r"]
    weights: Float[Array, " k"]
    residuals: Float[Array, " k"]
    inputs: Float[Array, "k m"]
    owner: Int[Array, " k"]
    params: Float[Array, "runs p"]
    held: Bool[Array, "runs m"]
    first: Int[Array, " runs"]
    last: Int[Array, " runs"]
    longest: Size

    @property
    def lengths(self) -> Int[Array, " runs"]:
        """The number of snapshots in each run, without padding."""
        return self.last - self.first + 1

    @property
    def is_snapshot(self) -> Bool[Array, " k"]:
        """A mask of the snapshots that are not padding."""
        return np.arange(self.ts.size) <= self.last[self.owner]

    @property
    def time_steps(self) -> Float[Array, " k"]:
        """The time from each snapshot to the next of its run, or zero if there is no next one."""
        xp, indices = namespace(self.last), np.arange(self.ts.size)
        return (
            self.ts[xp.minimum(indices + 1, xp.maximum(self.last[self.owner], indices))] - self.ts
        )

    def sum_by_run(self, values: Real[Array, "k *rest"]) -> Real[Array, "runs *rest"]:
        """Sum values over the snapshots of each run, including any padding."""
        if namespace(self.first, values) is np:
            return np.add.reduceat(values, self.first)
        return jax.ops.segment_sum(values, self.owner, self.first.size, indices_are_sorted=True)

    def max_by_run(self, values: Float[Array, "k *rest"]) -> Float[Array, "runs *rest"]:
        """Return the maximum of values over the snapshots of each run, including any padding."""
        if namespace(self.first, values) is np:
            return np.maximum.reduceat(values, self.first)
        return jax.ops.segment_max(values, self.owner, self.first.size, indices_are_sorted=True)

    def truncate(self, rank: int, stack: int = 1) -> "Runs":
        """Return the runs in the first `rank` coordinates, with the residuals grown to match.

        Each mode has `stack` coordinates, of which only the first adds to the residuals.
        """
        residuals = self.residuals + (self.states[:, rank::stack] ** 2).sum(1)
        return self._replace(states=self.states[:, :rank], residuals=residuals)

    def _take(
        self, indices: Int[Array, "*shape"], keeps_weight: Bool[Array, "*shape"]
    ) -> dict[str, Any]:
        """Return the per-snapshot fields at `indices`, with zero weight unless `keeps_weight`."""
        names = ("ts", "states", "weights", "residuals", "inputs")
        taken = {name: getattr(self, name)[indices] for name in names}
        return taken | {"weights": taken["weights"] * keeps_weight}

    def extend(self, count: int) -> "Runs":
        """Pad the runs to `count` snapshots in all, with repeats of the very last one."""
        indices = np.arange(count)
        sources = np.minimum(indices, self.ts.size - 1)
        return self._replace(**self._take(sources, sources == indices), owner=self.owner[sources])

    def in_size_class(self) -> "Runs":
        """Pad the number of snapshots, and round up `longest`, to their size classes."""
        longer = self.extend(find_size_class(self.ts.size))
        return longer._replace(longest=Size(find_size_class(self.longest.value)))

    def split(self, count: int) -> "Runs":
        """Cut each run into `count` stretches, which become runs of their own.

        Each stretch starts with a copy of the snapshot that ends the previous one. The copy has
        zero weight, so that no snapshot counts twice.
        """
        xp, numbers = namespace(self.first), np.arange(self.first.size * count, dtype=np.int32)
        run, stretch = np.divmod(numbers, count)
        origin, steps, repeats = self.first[run], self.lengths[run] - 1, numbers - run
        first = origin + steps * stretch // count + repeats
        last = origin + steps * (stretch + 1) // count + repeats
        indices = np.arange(self.ts.size + repeats[-1], dtype=np.int32)
        owner = (xp.searchsorted(first, indices, "right") - 1).astype(np.int32)
        is_new = (indices > first[owner]) | (owner % count == 0)
        per_snapshot = self._take(indices - xp.asarray(repeats)[owner], is_new)
        longest = Size(-(-(self.longest.value - 1) // count) + 1)
        per_run = {"params": self.params[run], "held": self.held[run], "first": first, "last": last}
        return Runs(**per_snapshot, **per_run, owner=owner, longest=longest)

    def pad(self) -> "PaddedRuns":
        """Stack the runs along a new first axis, padded to one length, for `vmap`."""
        indices = self.first[:, None] + np.arange(self.longest.value, dtype=np.int32)[None]
        sources = namespace(self.last).minimum(indices, self.last[:, None])
        return PaddedRuns(
            **self._take(sources, sources == indices), params=self.params, held=self.held
        )


class PaddedRuns(NamedTuple):
    """Runs padded to one length with repeats of their last snapshot, at weight zero.

    The fields mean the same as in `Runs`.
    """

    ts: Float[Array, "runs k"]
    states: Float[Array, "runs k r"]
    weights: Float[Array, "runs k"]
    residuals: Float[Array, "runs k"]
    inputs: Float[Array, "runs k m"]
    params: Float[Array, "runs p"]
    held: Bool[Array, "runs m"]

    @property
    def drive(self) -> Drive:
        """The parameters and the sampled inputs of the runs."""
        sampled = Samples(self.ts, self.inputs, self.held) if self.inputs.shape[-1] else None
        return Drive(self.params, sampled)


def find_size_class(count: int) -> int:
    """Return the length to which `count` items are padded: 128, 192, 256, 384, …

    JAX compiles a program for each shape, so padding lets similar lengths share one. Beyond 2,048
    the padding costs more than compiling, so the classes lie twice as close.
    """
    power = 2 ** (count - 1).bit_length()
    step = power // (4 if count <= 2048 else 8)
    return 128 if count <= 128 else -(-count // step) * step
