"""The map between full and reduced states."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jopinf.compute import Compute
from jopinf.data.inner_product import InnerProduct
from jopinf.data.packing import extended, shortened
from jopinf.data.pod import Modes, pod
from jopinf.data.snapshots import Snapshots, normalised
from jopinf.data.trajectory import Trajectory, check_finite, real
from jopinf.data.transform import Transform
from jopinf.errors import require
from jopinf.model.functions import trace
from jopinf.model.tracing import Array, Tree, is_tracing, kernel, native, require_precision


class Basis(Tree):
    """x ≈ center + scale · V x̂, after any lift.

    Attributes:
        vectors: V, orthonormal in the inner product.
        dual: M V, which takes a state to its coordinates.
        center: What is subtracted from a flattened state.
        scale: What it is then divided by.
        field: The shape of a state.
        shape: The shape of a lifted state.
        gaps: The entries of a flattened state that are missing at all times, or None.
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

    @property
    def rank(self) -> int:
        return self.vectors.shape[-1]

    def encode(self, states: Any) -> Float[Array, "*batch r"]:
        """The coordinates of states of shape `(*batch, *field)`."""
        states = real(states, "states")
        batch = len(states.shape) - len(self.field)
        require(
            batch >= 0 and states.shape[batch:] == self.field,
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
            size, at = int(np.prod(self.field)), np.asarray(at)
            require(
                at.dtype.kind in "iu" and (-size <= at).all() and (at < size).all(),
                f"at must hold indices into the {size} entries of a flattened state; found {at}.",
            )
        if is_tracing() or reduced.ndim != 2 or len(reduced) * len(self.vectors) > 2**23:
            return _decode(self.current(), reduced, at)
        # For small results, compiling anew for each number of times would be most of the work.
        return shortened(_decode(self.current(), extended(reduced), at), len(reduced))

    def shapes(self, changes: Any, at: Any = None) -> Float[np.ndarray, "..."]:
        """How the full state moves with real `changes` of the coordinates `at`, by default zero."""
        changes = jnp.asarray(changes, self.dual.dtype)
        at = jnp.broadcast_to(0 if at is None else at, changes.shape).astype(changes.dtype)
        states, moves = jax.jvp(self.decode, (at,), (changes,))
        return np.where(np.isnan(states), np.nan, moves)

    def current(self) -> "Basis":
        """With any lift pinned to what it computes now."""
        lift, dtype = self.transform.lift, require_precision(self.dual.dtype)
        if lift is None:
            return self
        programs = trace(lift.forward, dtype, self.field), trace(lift.inverse, dtype, self.shape)
        transform = dataclasses.replace(self.transform, lift=lift.pinned(*programs))
        return dataclasses.replace(self, transform=transform)

    def truncate(self, rank: int) -> "Basis":
        return dataclasses.replace(self, vectors=self.vectors[:, :rank], dual=self.dual[:, :rank])

    def snapshots(self, runs: Sequence[Trajectory], memory: float) -> Snapshots:
        """The runs as this basis sees them."""
        found = tuple(runs[0].states.shape[1:])
        require(
            found == self.field,
            f"the runs have states of shape {found}, but the basis is for {self.field}; use runs "
            "on the same grid.",
        )
        snapshots = Snapshots(runs, memory, self.transform.lift)
        snapshots.gaps = None if self.gaps is None else np.asarray(self.gaps)
        return snapshots.shifted(self.center, self.scale)


@kernel
def scaled(basis: Basis, states: Array) -> Float[Array, "*batch n"]:
    """States lifted, flattened, centred and scaled, as the modes see them."""
    batch = states.shape[: states.ndim - len(basis.field)]
    states = states.astype(basis.dual.dtype).reshape(-1, *basis.field)
    if basis.transform.lift:
        states = jax.vmap(basis.transform.lift.forward)(states)
    flat = states.reshape(len(states), -1)
    if basis.gaps is not None:
        flat = jnp.where(basis.gaps[None], basis.center[None], flat)
    flat = (flat - basis.center[None]) / basis.scale[None]
    return flat.reshape(*batch, -1)


@kernel
def _encode(basis: Basis, states: Array) -> Array:
    return scaled(basis, states) @ basis.dual


@kernel
def _decode(basis: Basis, reduced: Array, at: Array | None) -> Array:
    lift, parts = basis.transform.lift, (basis.vectors, basis.center, basis.scale, basis.gaps)
    if at is not None and lift is None:
        parts = jax.tree.map(lambda part: part[at.ravel()] if part.ndim else part, parts)
    vectors, center, scale, gaps = parts
    flat = center[None] + scale[None] * (reduced.reshape(-1, basis.rank) @ vectors.T)
    if gaps is not None:
        flat = jnp.where(gaps[None], jnp.nan, flat)
    if lift:
        flat = jax.vmap(lift.inverse)(flat.reshape(-1, *basis.shape)).reshape(len(flat), -1)
        # An inverse that clips or branches must not turn a diverged run into numbers.
        flat = jnp.where(jnp.isnan(reduced).any(-1).reshape(-1, 1), jnp.nan, flat)
        flat = flat if at is None else flat[:, at.ravel()]
    return flat.reshape(reduced.shape[:-1] + (basis.field if at is None else at.shape))


def find_basis(
    runs: Sequence[Trajectory],
    *,
    rank: Any,
    energy: float | None,
    given: Any,
    inner_product: Any,
    transform: Transform,
    compute: Compute,
    extend: bool = False,
) -> tuple[Basis, Snapshots, Float[np.ndarray, " q"]]:
    """The basis that `fit` was asked for, in float64 on the host, and any singular values found.

    With `extend`, a given `Basis` gains modes if the rank or energy asks for more.
    """
    if isinstance(given, Basis):
        inner, transform = given.inner_product, given.transform
        snapshots = given.snapshots(runs, compute.memory)
    else:
        snapshots = Snapshots(runs, compute.memory, transform.lift)
        inner = InnerProduct.checked(inner_product, snapshots.shape, snapshots.gaps)
        snapshots = normalised(snapshots, transform)

    if given is None and transform.separate:
        modes = _separate_modes(snapshots, inner, transform, rank, energy, compute)
    elif given is None:
        modes = pod(snapshots, inner, rank, energy, compute)
    else:
        modes = _given_modes(given, snapshots, inner, rank)
        size = modes.vectors.shape[1]
        if transform.separate and rank is not None:  # it counts the modes of each variable
            rank = int(np.sum(np.resize(rank, len(transform.names))))
        if extend and (energy is not None or (rank or 0) > size):
            require(
                not transform.separate, "a basis for each variable cannot be extended; refit it."
            )
            modes = pod(snapshots, inner, rank, energy, compute, old=modes.vectors)
        else:
            require(energy is None, "energy= sizes a POD basis; drop it, or drop basis=.")
            require(
                (rank or 0) <= size, f"rank is {rank}, but the basis has {size} vectors; lower it."
            )
            modes = modes._replace(vectors=modes.vectors[:, :rank])

    dual = inner(modes.vectors)
    gram = modes.vectors.T @ dual
    gap = np.abs(gram - np.eye(len(gram))).max()
    require(
        gap < 1e-4,
        f"the basis is not orthonormal in the inner product (VᵀMV is off by {gap:.2g}); "
        + (
            "variables with modes of their own need an inner_product that does not couple them."
            if given is None
            else "orthonormalise it, or pass the inner_product that it was made for."
        ),
    )
    dual = dual @ np.linalg.inv(gram) if gap > 1e-12 else dual
    basis = Basis(
        modes.vectors, dual, snapshots.center, snapshots.scale, snapshots.field, snapshots.shape,
        inner, transform, snapshots.gaps,
    )  # fmt: skip
    return basis, snapshots, modes.singular_values


def _given_modes(given: Any, snapshots: Snapshots, inner: InnerProduct, rank: Any) -> Modes:
    if isinstance(given, Basis):
        return Modes(np.asarray(given.vectors, float), np.zeros(0))
    if given is False:
        require(inner.matrix is None, "basis=False takes reduced states; drop inner_product=.")
        gaps = np.zeros(snapshots.size, bool) if snapshots.gaps is None else snapshots.gaps
        units = np.arange(snapshots.size)[:, None] == np.flatnonzero(~gaps)[:rank]
        return Modes(units.astype(float), np.zeros(0))
    vectors = np.array(real(given, "basis"), float, order="C")
    require(
        vectors.ndim > 1 and vectors.shape[:-1] in (snapshots.shape, (snapshots.size,)),
        f"basis has shape {vectors.shape}; give ({snapshots.size}, r), with a mode in each column.",
    )
    if snapshots.gaps is not None:
        vectors.reshape(snapshots.size, -1)[snapshots.gaps] = 0
    check_finite(vectors, "basis")
    return Modes(vectors.reshape(snapshots.size, -1), np.zeros(0))


def _separate_modes(
    snapshots: Snapshots,
    inner: InnerProduct,
    transform: Transform,
    rank: Any,
    energy: float | None,
    compute: Compute,
) -> Modes:
    """A POD of each variable, merged by singular value: nesting wants the strongest first."""
    labels, count = transform.labels(snapshots.shape), len(transform.names)
    ranks = [rank] * count if np.ndim(rank) == 0 else list(rank)
    require(
        len(ranks) == count, f"rank has {len(ranks)} sizes for {count} variables; give one each."
    )
    vectors, values = [], []
    for v, size in enumerate(ranks):
        alone = snapshots.shifted(snapshots.center, np.where(labels == v, snapshots.scale, np.inf))
        modes = pod(alone, inner, size, energy, compute)
        vectors.append(modes.vectors * (labels == v)[:, None])
        values.append(modes.singular_values[: modes.vectors.shape[1]])
    order = np.argsort(-np.concatenate(values), kind="stable")
    return Modes(np.hstack(vectors)[:, order], np.concatenate(values)[order])


def reduce(basis: Basis, snapshots: Snapshots) -> tuple[list[Trajectory], list[np.ndarray]]:
    """The runs in the basis's coordinates, and the squared norm that each snapshot loses."""
    vectors, dual = np.asarray(basis.vectors, float), np.asarray(basis.dual, float)
    states, rates = np.zeros((2, snapshots.count, basis.rank))
    lost = np.zeros(snapshots.count)
    for part, block in snapshots.rows():
        states[part] = block @ dual
        whole = basis.inner_product.squared_norms(block)
        lost[part] = whole - (states[part] ** 2).sum(1)
        if (small := lost[part] < 1e-5 * whole).any():  # where that difference loses its digits
            missed = states[part][small] @ vectors.T
            missed -= block if small.all() else block[small]
            lost[part][small] = basis.inner_product.squared_norms(missed)
    for part, block in snapshots.rows(rates=True):
        rates[part] = block @ dual
    cuts = np.cumsum([len(run) for run in snapshots.runs])[:-1]
    parts = zip(snapshots.runs, np.split(states, cuts), np.split(rates, cuts), strict=True)
    runs = [
        dataclasses.replace(
            run, states=x, derivatives=None if run.derivatives is None else dx, layout=None
        )
        for run, x, dx in parts
    ]
    return runs, np.split(lost, cuts)
