"""The check that states and inputs stay near their ranges in the training runs.

`Domain` applies the check in Python, and exported C and FMUs apply the same one. It watches only a
few entries of each quantity (a variable or a column of the state): those at which a mode peaks, and
those that hold the least and the greatest value. So it needs no full state, and can still report
values in the data's own units.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.integrate.loops import map_batch
from jopinf.model.tracing import Array, Tree, on_host

# A value is far outside a range once it passes an end by this fraction of the width.
MARGIN = 0.5
# An entry that was constant in training may still move by this fraction of the change that its
# modes could cause over their training ranges.
CONSTANT_MARGIN = 0.01


class Ranges(Tree):
    """The ranges of the watched entries of the state, and of the inputs, in the training runs.

    Each range is a column that holds the least and the greatest value.

    Attributes:
        owners: The index of the quantity to which each watched entry belongs.
        offsets: The values of the watched entries at the zero reduced state.
        shapes: The modes at the watched entries, whose values are `offsets + shapes @ reduced`.
        entries: For each watched entry, the range of its quantity.
        margins: The distance by which each watched entry may leave that range.
        inputs: The range of each input.
    """

    owners: tuple[int, ...] = eqx.field(static=True)
    offsets: Float[Array, " watched"]
    shapes: Float[Array, "watched r"]
    entries: Float[Array, "2 watched"]
    margins: Float[Array, " watched"]
    inputs: Float[Array, "2 m"]

    @classmethod
    def of(
        cls,
        basis: Basis,
        labels: Int[np.ndarray, " n"],
        reduced: Float[np.ndarray, "k r"],
        inputs: Float[np.ndarray, "k m"],
    ) -> "Ranges":
        """Measure the ranges of the training data's reduced states and inputs.

        `labels` holds the index of the quantity to which each entry of the state belongs.
        """
        center = np.broadcast_to(basis.center, labels.size)
        scale = np.broadcast_to(basis.scale, labels.size)
        present = np.ones(labels.size, bool) if basis.gaps is None else ~basis.gaps
        groups = [np.flatnonzero(present & (labels == j)) for j in np.unique(labels[present])]
        watched = np.concatenate([
            group[_pick_entries(center[group], scale[group, None] * basis.vectors[group], reduced)]
            for group in groups
        ])  # fmt: skip
        owners, shapes = labels[watched], scale[watched, None] * basis.vectors[watched]
        values = center[watched] + reduced @ shapes.T
        ends = np.transpose([_find_ends(values[:, owners == owner].ravel()) for owner in owners])
        mode_slack = CONSTANT_MARGIN * np.ptp(reduced, axis=0) + 1e-6 * np.abs(reduced).max()
        least_margins = np.abs(shapes) @ mode_slack + 1e-6 * np.abs(values).max(0)
        margins = np.maximum(MARGIN * np.ptp(ends, axis=0), least_margins)
        offsets = center[watched]
        return cls((*owners.tolist(),), offsets, shapes, ends, margins, _find_ends(inputs))

    @property
    def allowed_entries(self) -> Float[Array, "2 watched"]:
        """The lower and upper limits of the watched entries, including their margins."""
        return self.entries + np.array([[-1], [1]], self.entries.dtype) * self.margins[None]

    @property
    def allowed_inputs(self) -> Float[Array, "2 m"]:
        """The lower and upper limits of the inputs, including their margins."""
        low, high = self.inputs
        margins = MARGIN * (high - low) + 1e-6 * abs(self.inputs).max(0)
        return self.inputs + np.array([[-1], [1]], self.inputs.dtype) * margins[None]

    def list_quantities(self) -> dict[int, Float[np.ndarray, " 2"]]:
        """Return the range of each quantity, keyed by its index."""
        return dict(zip(self.owners, np.asarray(self.entries).T, strict=True))

    def widen(self, earlier: "Ranges") -> "Ranges":
        """Return the union with the ranges of a warm start, which may watch other entries."""
        ranges, earlier_ends = on_host(self), earlier.list_quantities()
        pairs = zip(self.owners, ranges.entries.T, strict=True)
        earlier_entries = np.transpose([earlier_ends.get(owner, ends) for owner, ends in pairs])
        entries = _find_ends(np.vstack([ranges.entries, earlier_entries]))
        inputs = ranges.inputs
        if earlier.inputs.shape == inputs.shape:
            inputs = _find_ends(np.vstack([inputs, earlier.inputs]))
        margins = np.maximum(ranges.margins, MARGIN * np.ptp(entries, axis=0))
        return dataclasses.replace(ranges, entries=entries, margins=margins, inputs=inputs)

    def truncate(self, rank: int) -> "Ranges":
        """Return the same ranges for a basis of the first `rank` modes."""
        return dataclasses.replace(self, shapes=self.shapes[:, :rank])

    def excludes_states(self, reduced: Float[Array, "k r"]) -> Bool[Array, ""]:
        """Return True if any watched entry passes its limits in any of the reduced states."""

        def is_outside(entry: tuple[Array, Array, Array]) -> Array:
            offset, shape, (low, high) = entry
            values = offset + reduced @ shape
            return ((values < low) | (values > high)).any()

        return map_batch(is_outside, (self.offsets, self.shapes, self.allowed_entries.T)).any()

    def excludes_inputs(self, inputs: Float[Array, "k lagged"]) -> Bool[Array, ""]:
        """Return True if any input passes its limits, at any time and lag."""
        low, high = self.allowed_inputs[:, None]
        inputs = jnp.reshape(inputs, (-1, low.size))
        return ((inputs < low) | (inputs > high)).any()

    def describe_states(self, reduced: Float[np.ndarray, "k r"], names: Sequence[str]) -> str:
        """Describe, for a warning, the quantity that lies farthest outside its range."""
        ranges = on_host(self)
        values = ranges.offsets + reduced @ ranges.shapes.T
        labels = [names[j] for j in self.owners]
        return _describe_farthest(values, ranges.entries, ranges.allowed_entries, labels)

    def describe_inputs(self, inputs: Float[np.ndarray, "k lagged"], names: Sequence[str]) -> str:
        """Describe, for a warning, the input that lies farthest outside its range."""
        ranges, count = on_host(self), self.inputs.shape[1]
        names = names or [f"input {j}" for j in range(count)]
        return _describe_farthest(
            inputs.reshape(-1, count), ranges.inputs, ranges.allowed_inputs, names
        )


def _find_ends(values: np.ndarray) -> np.ndarray:
    """Return the minimum and the maximum along the first axis, stacked."""
    return np.stack([values.min(0), values.max(0)])


def _pick_entries(
    offsets: Float[np.ndarray, " n"],
    shapes: Float[np.ndarray, "n r"],
    reduced: Float[np.ndarray, "k r"],
) -> Int[np.ndarray, " watched"]:
    """Pick the entries of one quantity to watch: each mode's peak, and the two extremes.

    Their number depends only on the sizes of the arrays, not on their values. The extremes are
    sought only in the snapshots in which some peak entry is least or greatest.
    """
    count, rank = shapes.shape
    if count <= rank + 2:
        return np.arange(count)
    peaks = np.abs(shapes).argmax(0)
    values = reduced @ shapes[peaks].T
    extreme = offsets + reduced[np.unique([values.argmin(0), values.argmax(0)])] @ shapes.T
    return np.append(peaks, [extreme.min(0).argmin(), extreme.max(0).argmax()])


def _describe_farthest(
    values: np.ndarray, trained: np.ndarray, allowed: np.ndarray, names: Sequence[str]
) -> str:
    """Describe the value that lies farthest outside its limits, relative to their width."""
    excess = np.abs(values - allowed.mean(0)) / np.maximum(np.ptp(allowed, axis=0), 1e-300)
    row, j = np.unravel_index(np.nanargmax(excess), values.shape)
    low, high = trained[:, j]
    return f"{names[int(j)]} reaches {values[row, j]:.4g}, and the runs had {low:.4g} to {high:.4g}"
