"""The ranges of the training runs' states and inputs, which Python, C and FMUs test alike.

A few entries stand for each quantity: those at which a mode peaks, and those that hold its least
and its greatest value. So the test needs no full state, and speaks in the data's own units.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.integrate.loops import each
from jopinf.model.tracing import Array, Tree, on_host

BEYOND = 0.5  # A value is far outside a range once it passes an end by this share of the width.
BLUR = 0.01  # A constant entry may move by this share of what its modes could add.


class Ranges(Tree):
    """The least and the greatest values in the training runs, as two rows.

    Attributes:
        owners: The quantity to which each watched entry belongs.
        offsets, shapes: The watched entries are `offsets + shapes @ reduced`.
        entries: The range of each one's quantity.
        margins: How far each may pass its range.
        inputs: The ranges of the inputs.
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
        """Find the ranges of reduced snapshots, whose entries have the quantities `labels`."""
        center, scale = (np.broadcast_to(part, labels.size) for part in (basis.center, basis.scale))
        present = np.ones(labels.size, bool) if basis.gaps is None else ~basis.gaps
        groups = [np.flatnonzero(present & (labels == j)) for j in np.unique(labels[present])]
        watched = np.concatenate([
            own[_pick_entries(center[own], scale[own, None] * basis.vectors[own], reduced)]
            for own in groups
        ])  # fmt: skip
        owners, shapes = labels[watched], scale[watched, None] * basis.vectors[watched]
        values = center[watched] + reduced @ shapes.T
        ends = np.transpose([_find_ends(values[:, owners == owner].ravel()) for owner in owners])
        blur = np.abs(shapes) @ (BLUR * np.ptp(reduced, axis=0) + 1e-6 * np.abs(reduced).max())
        margins = np.maximum(BEYOND * np.ptp(ends, axis=0), blur + 1e-6 * np.abs(values).max(0))
        offsets = center[watched]
        return cls((*owners.tolist(),), offsets, shapes, ends, margins, _find_ends(inputs))

    @property
    def allowed_entries(self) -> Float[Array, "2 watched"]:
        return self.entries + np.array([[-1], [1]], self.entries.dtype) * self.margins[None]

    @property
    def allowed_inputs(self) -> Float[Array, "2 m"]:
        low, high = self.inputs
        margins = BEYOND * (high - low) + 1e-6 * abs(self.inputs).max(0)
        return self.inputs + np.array([[-1], [1]], self.inputs.dtype) * margins[None]

    def list_quantities(self) -> dict[int, Float[np.ndarray, " 2"]]:
        """Return the range of each quantity, by its number."""
        return dict(zip(self.owners, np.asarray(self.entries).T, strict=True))

    def widen(self, earlier: "Ranges") -> "Ranges":
        """Add the ranges of a warm start's runs, whose watched entries may be others."""
        own, known = on_host(self), earlier.list_quantities()
        pairs = zip(self.owners, own.entries.T, strict=True)
        before = np.transpose([known.get(owner, ends) for owner, ends in pairs])
        entries = _find_ends(np.vstack([own.entries, before]))
        inputs = own.inputs
        if earlier.inputs.shape == inputs.shape:
            inputs = _find_ends(np.vstack([inputs, earlier.inputs]))
        margins = np.maximum(own.margins, BEYOND * np.ptp(entries, axis=0))
        return dataclasses.replace(own, entries=entries, margins=margins, inputs=inputs)

    def truncate(self, rank: int) -> "Ranges":
        return dataclasses.replace(self, shapes=self.shapes[:, :rank])

    def excludes_states(self, reduced: Float[Array, "k r"]) -> Bool[Array, ""]:
        def is_outside(entry: tuple[Array, Array, Array]) -> Array:
            offset, shape, (low, high) = entry
            values = offset + reduced @ shape
            return ((values < low) | (values > high)).any()

        return each(is_outside, (self.offsets, self.shapes, self.allowed_entries.T)).any()

    def excludes_inputs(self, inputs: Float[Array, "k lags*m"]) -> Bool[Array, ""]:
        low, high = self.allowed_inputs[:, None]
        inputs = jnp.reshape(inputs, (-1, low.size))
        return ((inputs < low) | (inputs > high)).any()

    def describe_states(self, reduced: Float[np.ndarray, "k r"], names: Sequence[str]) -> str:
        """Say which quantity lies farthest outside its range."""
        own = on_host(self)
        values = own.offsets + reduced @ own.shapes.T
        labels = [names[j] for j in self.owners]
        return _describe(values, own.entries, own.allowed_entries, labels)

    def describe_inputs(self, inputs: Float[np.ndarray, "k lags*m"], names: Sequence[str]) -> str:
        """Say which input lies farthest outside its range."""
        own, count = on_host(self), self.inputs.shape[1]
        names = names or [f"input {j}" for j in range(count)]
        return _describe(inputs.reshape(-1, count), own.inputs, own.allowed_inputs, names)


def _find_ends(values: np.ndarray) -> np.ndarray:
    return np.stack([values.min(0), values.max(0)])


def _pick_entries(
    offsets: Float[np.ndarray, " n"],
    shapes: Float[np.ndarray, "n r"],
    reduced: Float[np.ndarray, "k r"],
) -> Int[np.ndarray, " watched"]:
    """Pick the entries of one quantity. Their number depends on the sizes alone."""
    count, rank = shapes.shape
    if count <= rank + 2:
        return np.arange(count)
    peaks = np.abs(shapes).argmax(0)
    values = reduced @ shapes[peaks].T
    extreme = offsets + reduced[np.unique([values.argmin(0), values.argmax(0)])] @ shapes.T
    return np.append(peaks, [extreme.min(0).argmin(), extreme.max(0).argmax()])


def _describe(
    values: np.ndarray, trained: np.ndarray, allowed: np.ndarray, names: Sequence[str]
) -> str:
    excess = np.abs(values - allowed.mean(0)) / np.maximum(np.ptp(allowed, axis=0), 1e-300)
    row, j = np.unravel_index(np.nanargmax(excess), values.shape)
    low, high = trained[:, j]
    return f"{names[int(j)]} reaches {values[row, j]:.4g}, and the runs had {low:.4g} to {high:.4g}"
