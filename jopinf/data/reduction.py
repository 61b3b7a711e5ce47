"""Construction of the basis that a fit asks for, and projection of the runs onto it.

`find_basis` transforms the snapshots, and computes their POD or checks a given basis. `reduce_runs`
then computes the reduced runs and their projection errors. `View` calls both for the model search.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.data.inner_product import InnerProduct
from jopinf.data.pod import Modes, compute_modes
from jopinf.data.quantities import EntryStatistics, find_quantity_scales
from jopinf.data.snapshots import Snapshots, normalise
from jopinf.data.trajectory import Trajectory, as_real_array, check_finite
from jopinf.data.transform import Transform
from jopinf.errors import require


class BasisRequest(NamedTuple):
    """The checked arguments of `fit` or `jopinf.pod` that describe a basis.

    Attributes:
        rank: The number of modes, or a number for each variable, or None.
        energy: The share of the squared singular values to capture, or None.
        given: The user's `Basis` or array of modes; False if the states are already reduced; or
            None to compute a POD.
        inner_product: The user's weights or matrix, or None.
        transform: The lift, centring and scaling.
        extend: True if a given basis gains modes as needed to reach `rank` or `energy`.
        at_most: True if `rank` is only a cap on a rank that is still to be chosen.
    """

    rank: Any
    energy: float | None
    given: Any
    inner_product: Any
    transform: Transform
    extend: bool
    at_most: bool = False

    @property
    def has_size(self) -> bool:
        """True if a rank, an energy or a given basis determines the number of modes."""
        return not (self.rank is None and self.energy is None and self.given is None)

    def predict_rank(self, runs: Sequence[Trajectory]) -> int:
        """Return the rank if it is known before the POD and the data can supply it, or else 0."""
        rank, entries = self.rank, int(np.prod(runs[0].states.shape[1:]))
        if self.transform.lift or self.transform.separate:
            return 0
        if self.given is False:
            return min(rank or entries, entries)
        return rank if rank and rank <= min(sum(map(len, runs)), entries) else 0


class Reduction(NamedTuple):
    """A basis, with the runs projected onto it.

    Attributes:
        basis: The basis.
        runs: The reduced runs.
        residuals: For each run, the squared norm of each snapshot's projection error.
        variation: The weighted sum of the snapshots' squared distances from the mean of their run.
        holding: The same sum for the distances from the first snapshot of their run, which is the
            squared error of holding the initial state.
    """

    basis: Basis
    runs: list[Trajectory]
    residuals: list[Float[np.ndarray, " k"]]
    variation: float
    holding: float

    def rotate(self, rotation: Float[np.ndarray, "r r"]) -> "Reduction":
        """Return a copy with the reduced states times `rotation`. The basis is unchanged."""
        runs = []
        for run in self.runs:
            rates = None if run.derivatives is None else run.derivatives @ rotation
            runs.append(dataclasses.replace(run, states=run.states @ rotation, derivatives=rates))
        return self._replace(runs=runs)

    def truncate(self, rank: int) -> "Reduction":
        """Return the reduction to the first `rank` modes, with the residuals grown to match."""
        if rank >= self.basis.rank and self.basis.curve is None:
            return self
        runs, residuals = [], []
        for run, run_residuals in zip(self.runs, self.residuals, strict=True):
            rates = None if run.derivatives is None else run.derivatives[:, :rank]
            runs.append(dataclasses.replace(run, states=run.states[:, :rank], derivatives=rates))
            residuals.append(run_residuals + (run.states[:, rank:] ** 2).sum(1))
        return self._replace(basis=self.basis.truncate(rank), runs=runs, residuals=residuals)


def find_basis(
    runs: Sequence[Trajectory], request: BasisRequest, compute: Compute
) -> tuple[Basis, Snapshots, Modes]:
    """Compute the requested basis, in float64 on the host.

    Returns:
        The basis; the snapshots with its lift, centre and scale; and its modes with their singular
        values.
    """
    rank, energy, given_basis, inner_product, transform, extend, at_most = request
    if isinstance(given_basis, Basis):
        inner, transform = given_basis.inner_product, given_basis.transform
        snapshots = given_basis.snapshots(runs, compute.memory)
    else:
        snapshots = Snapshots(runs, compute.memory, transform.lift)
        inner = InnerProduct.from_argument(inner_product, snapshots.shape, snapshots.gaps)
        scale: Any = transform.scale
        if isinstance(scale, str) and scale in ("deviation", "level"):
            scale = find_quantity_scales(snapshots, transform, EntryStatistics.of(snapshots))
        snapshots = normalise(snapshots, transform.but(scale=scale))

    if given_basis is None and transform.separate:
        modes = _compute_separate_modes(snapshots, inner, request, compute)
    elif given_basis is None:
        modes = compute_modes(snapshots, inner, rank, energy, compute, at_most=at_most)
    else:
        modes = _check_given_modes(given_basis, snapshots, inner, rank)
        size = modes.vectors.shape[1]
        # The rank counts the modes of each variable, so the basis has their sum.
        if transform.separate and rank is not None:
            rank = int(np.sum(np.resize(rank, len(transform.names))))
        if extend and (energy is not None or (rank or 0) > size):
            require(
                not transform.separate, "a basis for each variable cannot be extended; refit it."
            )
            modes = compute_modes(snapshots, inner, rank, energy, compute, old=modes.vectors)
        else:
            require(energy is None, "energy= sizes a POD basis; drop it, or drop basis=.")
            require(
                (rank or 0) <= size, f"rank is {rank}, but the basis has {size} vectors; lower it."
            )
            modes = modes._replace(vectors=modes.vectors[:, :rank])

    dual = inner(modes.vectors)
    gram = modes.vectors.T @ dual
    gram_error = np.abs(gram - np.eye(len(gram))).max()
    remedy = "orthonormalise it, or pass the inner_product that it was made for"
    if given_basis is None:
        remedy = "variables with modes of their own need an inner_product that does not couple them"
    require(
        gram_error < 1e-4,
        f"the basis is not orthonormal in the inner product (VᵀMV is off by {gram_error:.2g}); "
        f"{remedy}.",
    )
    # If the basis is only nearly orthonormal, the dual is corrected so that encoding still undoes
    # decoding.
    dual = dual @ np.linalg.inv(gram) if gram_error > 1e-12 else dual
    basis = Basis(
        modes.vectors, dual, snapshots.center, snapshots.scale, snapshots.field, snapshots.shape,
        inner, transform, snapshots.gaps,
    )  # fmt: skip
    return basis, snapshots, modes


def _check_given_modes(
    given_basis: Any, snapshots: Snapshots, inner: InnerProduct, rank: Any
) -> Modes:
    """Return the modes of the user's `basis`: a `Basis`, an array, or False for unit vectors."""
    if isinstance(given_basis, Basis):
        return Modes(np.asarray(given_basis.vectors, float), np.zeros(0))
    if given_basis is False:
        require(inner.matrix is None, "basis=False takes reduced states; drop inner_product=.")
        gaps = np.zeros(snapshots.size, bool) if snapshots.gaps is None else snapshots.gaps
        unit_vectors = np.arange(snapshots.size)[:, None] == np.flatnonzero(~gaps)[:rank]
        return Modes(unit_vectors.astype(float), np.zeros(0))
    vectors = np.array(as_real_array(given_basis, "basis"), float, order="C")
    require(
        vectors.ndim > 1 and vectors.shape[:-1] in (snapshots.shape, (snapshots.size,)),
        f"basis has shape {vectors.shape}; give ({snapshots.size}, r), with a mode in each column.",
    )
    if snapshots.gaps is not None:
        vectors.reshape(snapshots.size, -1)[snapshots.gaps] = 0
    check_finite(vectors, "basis")
    return Modes(vectors.reshape(snapshots.size, -1), np.zeros(0))


def _compute_separate_modes(
    snapshots: Snapshots, inner: InnerProduct, request: BasisRequest, compute: Compute
) -> Modes:
    """Compute a POD of each variable, and merge the modes in the order of their singular values.

    The nested search needs the most energetic modes first.
    """
    rank, transform = request.rank, request.transform
    labels, count = transform.labels(snapshots.shape), len(transform.names)
    ranks = [rank] * count if np.ndim(rank) == 0 else list(rank)
    require(
        len(ranks) == count, f"rank has {len(ranks)} sizes for {count} variables; give one each."
    )
    vectors, values = [], []
    for v, size in enumerate(ranks):
        # An infinite scale turns the entries of the other variables into zeros.
        one_variable = snapshots.with_normalisation(
            snapshots.center, np.where(labels == v, snapshots.scale, np.inf)
        )
        modes = compute_modes(
            one_variable, inner, size, request.energy, compute, at_most=request.at_most
        )
        vectors.append(modes.vectors * (labels == v)[:, None])
        values.append(modes.singular_values[: modes.vectors.shape[1]])
    order = np.argsort(-np.concatenate(values), kind="stable")
    return Modes(np.hstack(vectors)[:, order], np.concatenate(values)[order])


def reduce_runs(basis: Basis, snapshots: Snapshots) -> Reduction:
    """Project the snapshots and any given derivatives onto the basis, block by block."""
    vectors, dual = np.asarray(basis.vectors, float), np.asarray(basis.dual, float)
    squared_norms, weights = basis.inner_product.squared_norms, snapshots.weights
    states, rates = np.zeros((2, snapshots.count, basis.rank))
    residuals, ends = np.zeros(snapshots.count), np.cumsum([0, *map(len, snapshots.runs)])
    variation = holding = 0.0
    for rows, block in snapshots.rows():
        states[rows] = block @ dual
        full_norms = squared_norms(block)
        residuals[rows] = full_norms - (states[rows] ** 2).sum(1)
        # Where that difference loses its digits, the projection error is computed explicitly.
        is_small = residuals[rows] < 1e-5 * full_norms
        if is_small.any():
            errors = states[rows][is_small] @ vectors.T
            errors -= block if is_small.all() else block[is_small]
            residuals[rows][is_small] = squared_norms(errors)
        if rows.start in ends:
            start, first, total = rows.start, block[0], np.zeros(snapshots.size)
        # No block spans two runs, so each run's mean can be accumulated in this same pass.
        total += weights[rows] @ block
        if rows.stop in ends and (run_weight := weights[run_rows := slice(start, rows.stop)].sum()):
            mean = total / run_weight
            offsets = np.stack([mean - vectors @ (mean @ dual), mean - first])
            mean_residual, drift = run_weight * squared_norms(offsets)
            # The residuals are measured from zero, so the mean's own residual is subtracted.
            squares = ((states[run_rows] - mean @ dual) ** 2).sum(1) + residuals[run_rows]
            run_variation = max(weights[run_rows] @ squares - mean_residual, 0)
            variation = variation + run_variation
            holding = holding + run_variation + drift
    for rows, block in snapshots.rows(rates=True):
        rates[rows] = block @ dual
    runs, cuts = [], ends[1:-1]
    for run, x, dx in zip(
        snapshots.runs, np.split(states, cuts), np.split(rates, cuts), strict=True
    ):
        derivatives = None if run.derivatives is None else dx
        runs.append(dataclasses.replace(run, states=x, derivatives=derivatives, layout=None))
    return Reduction(basis, runs, np.split(residuals, cuts), variation, holding)
