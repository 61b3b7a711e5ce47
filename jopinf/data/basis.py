"""The map between full and reduced states.

`find_basis` builds a `Basis` from the training runs. A ROM keeps its basis in order to encode
initial states and to decode predictions.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.inner_product import InnerProduct
from jopinf.data.packing import drop_padding, pad_to_size_class
from jopinf.data.snapshots import Snapshots
from jopinf.data.trajectory import Trajectory, as_real_array
from jopinf.data.transform import Transform
from jopinf.errors import require
from jopinf.model.functions import Closure
from jopinf.model.polynomial import Polynomial
from jopinf.model.tracing import (
    UNSAVED,
    Array,
    Tree,
    is_tracing,
    kernel,
    require_precision,
    to_native_float,
)


class Curve(Tree):
    """The nonlinear part of a curved decoder, which adds [V W] p(x̂) to V x̂.

    Attributes:
        vectors: W, the further modes that only the decoder uses.
        polynomial: p, which maps the reduced state x̂ to coefficients of the modes V and W.
    """

    vectors: Float[Array, "n further"]
    polynomial: Polynomial


class Basis(Tree):
    """A reduced basis, which maps between full states x and reduced states x̂.

    A flattened state of n entries is approximated as x ≈ center + scale · V x̂, where V holds r
    modes. If the transform has a `Lift`, x is the lifted state. A curved decoder adds a polynomial
    of x̂ to V x̂. Get a basis from `jopinf.pod` or as `rom.basis`.

    Attributes:
        vectors: The modes V, of shape `(n, r)`. They are orthonormal in the inner product.
        dual: The product M V with the inner product's matrix M, of shape `(n, r)`. A centred and
            scaled state times `dual` is its reduced state.
        center: The values subtracted from a flattened state, of shape `()` or `(n,)`.
        scale: The values by which a centred state is divided, of shape `()` or `(n,)`.
        field: The shape of a full state.
        shape: The shape of a lifted state, which equals `field` if there is no lift.
        inner_product: The inner product in which the modes are orthonormal.
        transform: The `Transform` with which the basis was computed.
        gaps: A mask of shape `(n,)` of the entries that are missing at all times, or `None`.
        lift: The traced forward and inverse maps of the lift. It is `None` except in the copy that
            `current` returns.
        curve: The nonlinear part of a curved decoder, or `None`.
        error_shape: The share of each scaled entry in a ROM's training error, of shape `(n,)`, or
            `None`.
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
        """The number of modes, r."""
        return self.vectors.shape[-1]

    @property
    def degree(self) -> int:
        """The polynomial degree of the decoder, which is 1 unless the decoder is curved."""
        return 1 if self.curve is None else self.curve.polynomial.degree

    def encode(self, states: Any) -> Float[Array, "*batch r"]:
        """Project full states onto the basis.

        Args:
            states: Full states of shape `(*batch, *field)`, in the units of the training data. Any
                lift, centring and scaling are applied here.

        Returns:
            The reduced states, of shape `(*batch, r)`.

        Raises:
            ValueError: If `states` does not hold real numbers, or its last axes are not the shape
                of a full state.
        """
        states = as_real_array(states, "states")
        batch_axes = len(states.shape) - len(self.field)
        require(
            batch_axes >= 0 and states.shape[batch_axes:] == self.field,
            f"a state has shape {self.field}, but found {states.shape}; pass full states, time "
            "first.",
        )
        return _encode(self.current(), to_native_float(states))

    def decode(self, reduced: Any, at: Any = None) -> Float[Array, "..."]:
        """Reconstruct full states from reduced states.

        Args:
            reduced: Reduced states of shape `(*batch, r)`.
            at: Indices into a flattened full state, to reconstruct only those entries. By default
                all entries are reconstructed.

        Returns:
            The full states, of shape `(*batch, *field)`, or `(*batch, *at.shape)` if `at` is given.
            Entries that are missing in the training data are NaN.

        Raises:
            ValueError: If the last axis of `reduced` is not the rank, or if `at` does not hold
                valid indices. Indices in a JAX array are not checked.
        """
        reduced = to_native_float(as_real_array(reduced, "reduced"))
        require(
            reduced.shape[-1:] == (self.rank,),
            f"reduced has shape {reduced.shape}; its last axis must have the rank, {self.rank}.",
        )
        if isinstance(at, int | list | tuple | np.ndarray):
            at = check_entries(at, int(np.prod(self.field)))
        if is_tracing() or reduced.ndim != 2 or len(reduced) * len(self.vectors) > 2**23:
            return _decode(self.current(), reduced, at)
        # A small result is padded to a size class, because compiling again for each number of times
        # would be most of the work.
        return drop_padding(_decode(self.current(), pad_to_size_class(reduced), at), len(reduced))

    def shapes(self, changes: Any, at: Any = None) -> Float[Array, "..."]:
        """Return the first-order changes of the full state for real `changes` of the reduced state.

        The decoder is linearised at the reduced state `at`, which is zero by default.
        """
        return _find_shapes(
            self.current(),
            *(
                to_native_float(as_real_array(a, "changes"))
                for a in (changes, 0 if at is None else at)
            ),
        )

    def current(self) -> "Basis":
        """Return a copy whose lift is freshly traced, as this module's kernels require.

        The copy holds the traced maps in `lift`, in place of the user's functions in
        `transform.lift`. A basis without a lift is returned as it is.
        """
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
        """Return the basis of the first `rank` modes.

        `curve` and `error_shape` are dropped, because they were fitted for one particular model.
        """
        vectors, dual = self.vectors[:, :rank], self.dual[:, :rank]
        return dataclasses.replace(self, vectors=vectors, dual=dual, curve=None, error_shape=None)

    def snapshots(self, runs: Sequence[Trajectory], memory: float) -> Snapshots:
        """Return the runs' snapshot matrix with this basis's lift, centre, scale and gaps."""
        run_field = tuple(runs[0].states.shape[1:])
        require(
            run_field == self.field,
            f"the runs have states of shape {run_field}, but the basis is for {self.field}; "
            "use runs on the same grid.",
        )
        snapshots = Snapshots(runs, memory, self.transform.lift)
        snapshots.gaps = None if self.gaps is None else np.asarray(self.gaps)
        return snapshots.with_normalisation(self.center, self.scale)


def check_entries(at: Any, size: int) -> Int[np.ndarray, "..."]:
    """Check that `at` indexes a flattened state of `size` entries, and return it as an array."""
    at = np.asarray(at)
    require(
        at.dtype.kind in "iu" and (-size <= at).all() and (at < size).all(),
        f"at must hold indices into the {size} entries of a flattened state; found {at}.",
    )
    return at


@kernel
def transform_states(basis: Basis, states: Array) -> Float[Array, "*batch n"]:
    """Lift, flatten, centre and scale full states. Missing entries become zero."""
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
    return transform_states(basis, states) @ basis.dual


def _expand(basis: Basis, reduced: Float[Array, "k r"], at: Array | None) -> Float[Array, "k n"]:
    """Return the centred and scaled states of reduced states: all entries, or those in `at`."""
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
    flat = center[None] + scale[None] * _expand(basis, reduced.reshape(-1, basis.rank), rows)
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
