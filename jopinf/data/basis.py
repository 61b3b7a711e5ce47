"""The map between full and reduced states."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.inner_product import InnerProduct
from jopinf.data.packing import extended, shortened
from jopinf.data.snapshots import Snapshots
from jopinf.data.trajectory import Trajectory, real
from jopinf.data.transform import Transform
from jopinf.errors import require
from jopinf.model.functions import Closure
from jopinf.model.polynomial import Polynomial
from jopinf.model.tracing import UNSAVED, Array, Tree, is_tracing, kernel, native, require_precision


class Curve(Tree):
    """What a curved decoder adds to V x̂: [V W] p(x̂), with further modes W."""

    vectors: Float[Array, "n further"]
    polynomial: Polynomial


class Basis(Tree):
    """x ≈ center + scale · V x̂, with any curve, and after any lift.

    Attributes:
        vectors: V, orthonormal in the inner product.
        dual: M V, which takes a state to its coordinates.
        center: What is subtracted from a flattened state.
        scale: What it is then divided by.
        field: The shape of a state.
        shape: The shape of a lifted state.
        gaps: The entries of a flattened state that are missing at all times, or None.
        lift: The maps of a lift as they were traced, there and back.
        curve: That of a curved decoder, or None.
        error_shape: The share of each scaled entry in the training error of a ROM, or None.
    """

    vectors: Float[Array, "n r"]
    dual: Float[Array, "n r"]
    center: Float[Array, "*n"]
    scale: Float[Array, "*m"]
    field: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    inner_product: InnerProduct = eqx.field(static=True, default=InnerProduct())
    transform: Transform = eqx.field(static=True, default=Transform())
    gaps: Bool[Array, " n"] | None = None
    lift: tuple[Closure, Closure] | None = dataclasses.field(default=None, metadata=UNSAVED)
    curve: Curve | None = None
    error_shape: Float[Array, " n"] | None = None

    @property
    def rank(self) -> int:
        return self.vectors.shape[-1]

    @property
    def degree(self) -> int:
        """Of the decoder."""
        return 1 if self.curve is None else self.curve.polynomial.degree

    def encode(self, states: Any) -> Float[Array, "*batch r"]:
        """The coordinates of states of shape `(*batch, *field)`."""
        states = real(states, "states")
        batch_axes = len(states.shape) - len(self.field)
        require(
            batch_axes >= 0 and states.shape[batch_axes:] == self.field,
            f"a state has shape {self.field}, but found {states.shape}; pass full states, time "
            "first.",
        )
        return _encode(self.current(), native(states))

    def decode(self, reduced: Any, at: Any = None) -> Float[Array, "..."]:
        """The states of coordinates `(*batch, r)`; or only the flattened entries `at`."""
        reduced = native(real(reduced, "reduced"))
        require(
            reduced.shape[-1:] == (self.rank,),
            f"reduced has shape {reduced.shape}; its last axis must have the rank, {self.rank}.",
        )
        if isinstance(at, int | list | tuple | np.ndarray):
            at = check_entries(at, int(np.prod(self.field)))
        if is_tracing() or reduced.ndim != 2 or len(reduced) * len(self.vectors) > 2**23:
            return _decode(self.current(), reduced, at)
        # For small results, compiling anew for each number of times would be most of the work.
        return shortened(_decode(self.current(), extended(reduced), at), len(reduced))

    def shapes(self, changes: Any, at: Any = None) -> Float[Array, "..."]:
        """How the full state moves with real `changes` of the coordinates `at`, by default zero."""
        return _find_shapes(
            self.current(),
            *(native(real(a, "changes")) for a in (changes, 0 if at is None else at)),
        )

    def current(self) -> "Basis":
        """With any lift traced as it is now, which is how the kernels below take a basis."""
        lift, dtype = self.transform.lift, require_precision(self.dual.dtype)
        if lift is None:
            return self
        maps = (
            Closure.of(lift.forward, dtype, self.field),
            Closure.of(lift.inverse, dtype, self.shape),
        )
        transform = dataclasses.replace(self.transform, lift=None)
        return dataclasses.replace(self, transform=transform, lift=maps)

    def truncate(self, rank: int) -> "Basis":
        """The first modes, without the curve and the error, which belong to one model."""
        vectors, dual = self.vectors[:, :rank], self.dual[:, :rank]
        return dataclasses.replace(self, vectors=vectors, dual=dual, curve=None, error_shape=None)

    def snapshots(self, runs: Sequence[Trajectory], memory: float) -> Snapshots:
        """The runs as this basis sees them."""
        run_field = tuple(runs[0].states.shape[1:])
        require(
            run_field == self.field,
            f"the runs have states of shape {run_field}, but the basis is for {self.field}; use runs "
            "on the same grid.",
        )
        snapshots = Snapshots(runs, memory, self.transform.lift)
        snapshots.gaps = None if self.gaps is None else np.asarray(self.gaps)
        return snapshots.shifted(self.center, self.scale)


def check_entries(at: Any, size: int) -> Int[np.ndarray, "..."]:
    at = np.asarray(at)
    require(
        at.dtype.kind in "iu" and (-size <= at).all() and (at < size).all(),
        f"at must hold indices into the {size} entries of a flattened state; found {at}.",
    )
    return at


@kernel
def scaled(basis: Basis, states: Array) -> Float[Array, "*batch n"]:
    """States lifted, flattened, centred and scaled, as the modes see them."""
    batch = states.shape[: states.ndim - len(basis.field)]
    states = states.astype(basis.dual.dtype).reshape(-1, *basis.field)
    if basis.lift:
        forward, _ = basis.lift
        states = jax.vmap(forward)(states)
    flat = states.reshape(len(states), -1)
    if basis.gaps is not None:
        flat = jnp.where(basis.gaps[None], basis.center[None], flat)
    flat = (flat - basis.center[None]) / basis.scale[None]
    return flat.reshape(*batch, -1)


@kernel
def _encode(basis: Basis, states: Array) -> Array:
    return scaled(basis, states) @ basis.dual


def _unfolded(basis: Basis, reduced: Float[Array, "k r"], at: Array | None) -> Float[Array, "k n"]:
    """The inverse of `scaled`, from coordinates: its entries `at`, or all."""
    rows = slice(None) if at is None else at
    if basis.curve is None:
        return reduced @ basis.vectors[rows].T
    reduced = reduced.astype(jnp.result_type(reduced, basis.vectors))
    corrections, further_coefficients = jnp.split(
        jax.vmap(basis.curve.polynomial)(reduced), [basis.rank], axis=1
    )
    return (reduced + corrections) @ basis.vectors[
        rows
    ].T + further_coefficients @ basis.curve.vectors[rows].T


@kernel
def _decode(basis: Basis, reduced: Array, at: Array | None) -> Array:
    lift, per_entry = basis.lift, (basis.center, basis.scale, basis.gaps)
    rows = None if at is None or lift else at.ravel()
    if rows is not None:
        per_entry = jax.tree.map(lambda array: array[rows] if array.ndim else array, per_entry)
    center, scale, gaps = per_entry
    flat = center[None] + scale[None] * _unfolded(basis, reduced.reshape(-1, basis.rank), rows)
    if gaps is not None:
        flat = jnp.where(gaps[None], jnp.nan, flat)
    if lift:
        _, inverse = lift
        flat = jax.vmap(inverse)(flat.reshape(-1, *basis.shape)).reshape(len(flat), -1)
        # An inverse that clips or branches must not turn a diverged run into numbers.
        flat = jnp.where(jnp.isnan(reduced).any(-1).reshape(-1, 1), jnp.nan, flat)
        flat = flat if at is None else flat[:, at.ravel()]
    return flat.reshape(reduced.shape[:-1] + (basis.field if at is None else at.shape))


@kernel
def _find_shapes(basis: Basis, changes: Array, at: Array) -> Array:
    changes = changes.astype(basis.dual.dtype)
    at = jnp.broadcast_to(at, changes.shape).astype(changes.dtype)
    states, state_changes = jax.jvp(
        lambda reduced: _decode(basis, reduced, None), (at,), (changes,)
    )
    return jnp.where(jnp.isnan(states), jnp.nan, state_changes)
