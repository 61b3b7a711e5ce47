"""Errors of a ROM against a run, in the ROM's inner product."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.snapshots import Snapshots
from jopinf.data.trajectory import Trajectory, snapshot_weights
from jopinf.errors import require
from jopinf.kernels.scoring import Status
from jopinf.model.polynomial import Polynomial
from jopinf.model.tracing import Array, kernel
from jopinf.rom import blending
from jopinf.rom.entries import list_quantities
from jopinf.rom.following import matched, predict_run
from jopinf.rom.prediction import Prediction
from jopinf.rom.record import Accuracy
from jopinf.rom.rom import ROM
from jopinf.rom.summary import list_output_names
from jopinf.thresholds import CONSTANT

_NORMS = ("absolute", "absolute_projection", "size", "variation", "holding", "blending")


@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """Norms at each time, in the unscaled (and, with a lift, the lifted) variables.

    Attributes:
        ts: The times.
        absolute: The norm of the ROM's error; NaN unless `ok`.
        absolute_projection: The norm of what the basis misses.
        size: The norm of the state.
        variables: The same for each variable, by name.
        status: What became of the prediction.
        outputs: The same for each output that the ROM and the run have. None has a projection.
        quantities: The same for each variable, or column of a table, or else for the whole state.
        variation: The distance of the state from its mean over the run.
        holding: The error of holding the first state.
        blending: That of blending the nearest training runs, as far as the basis holds them; NaN
            unless they lie around this run's parameters, with its start and inputs.
        extent: The squared norm of a state that is 1 everywhere.
        largest: The largest error of any entry.
    """

    ts: Float[np.ndarray, " k"]
    absolute: Float[Array, "*k"]
    absolute_projection: Float[Array, "*k"]
    size: Float[Array, "*k"]
    variables: dict[str, "Errors"] = dataclasses.field(default_factory=dict)
    status: Status = Status.ADMISSIBLE
    outputs: dict[str, "Errors"] = dataclasses.field(default_factory=dict)
    quantities: dict[str, "Errors"] = dataclasses.field(default_factory=dict)
    variation: Any = np.nan
    holding: Any = np.nan
    blending: Any = np.nan
    extent: float = 1.0
    largest: Any = np.nan

    @property
    def ok(self) -> bool:
        return bool(np.isfinite(self.absolute).all())

    @property
    def failure(self) -> str:
        """In words, why the prediction is not `ok`."""
        return "ran out of steps" if self.status == Status.OUT_OF_STEPS else "diverged"

    @property
    def relative(self) -> Float[np.ndarray, "*k"]:
        """The error as a share of the state; NaN where the state is zero."""
        return _divide(self.absolute, self.size)

    @property
    def projection(self) -> Float[np.ndarray, "*k"]:
        """The relative error of the basis alone."""
        return _divide(self.absolute_projection, self.size)

    @property
    def effectivity(self) -> Float[np.ndarray, "*k"]:
        """The error over the projection error; NaN where the basis misses only round-off."""
        missed = self.absolute_projection
        return _divide(self.absolute, np.where(missed > 1e-14 * self.size, missed, 0))

    @property
    def total(self) -> "Errors":
        """The norms over all snapshots together, so that every measure is one number."""
        norms: Any = {name: np.linalg.norm(getattr(self, name)) for name in _NORMS}
        groups: Any = {
            group: {name: part.total for name, part in getattr(self, group).items()}
            for group in ("variables", "outputs", "quantities")
        }
        extent = self.extent * np.size(self.absolute)
        return dataclasses.replace(
            self, **norms, **groups, extent=extent, largest=np.max(self.largest)
        )

    @property
    def accuracy(self) -> tuple[Accuracy, ...]:
        """Of each quantity and output over the whole run, as a share of its variation."""
        return pooled([self], [np.ones(np.size(self.absolute))])


def _divide(a: Any, b: Any) -> Any:
    return a / np.where(b > 0, b, np.nan)


def pooled(errors: Sequence[Errors], weights: Sequence[np.ndarray]) -> tuple[Accuracy, ...]:
    """Over several runs, whose snapshots have these weights."""
    found = []
    for group in ("quantities", "outputs"):
        for name in getattr(errors[0], group):
            parts, counts = [getattr(one, group)[name] for one in errors], np.concatenate(weights)
            squares = [
                counts @ np.hstack([getattr(part, norm) for part in parts]) ** 2 for norm in _NORMS
            ]
            accuracy = make_accuracy(name, np.sqrt(squares), parts[0].extent * counts.sum())
            largest = np.hstack([part.largest for part in parts]).max(initial=0, where=counts > 0)
            found.append(dataclasses.replace(accuracy, largest=float(largest)))
    return tuple(found)


def make_accuracy(name: str, norms: Float[np.ndarray, " 6"], extent: float) -> Accuracy:
    """From norms over all snapshots."""
    error, projection, size, variation, holding, blend = norms
    unit = variation if variation > CONSTANT * size else size
    error = np.inf if np.isnan(error) else error
    share, *others = _divide(np.array([error, projection, holding, blend]), unit).tolist()
    return Accuracy(name, share, float(error / np.sqrt(extent)), *others)


def evaluate(rom: ROM, run: Trajectory) -> Errors:
    """Predict `run` from its first state, and compare."""
    require(isinstance(run, Trajectory), f"run must be one Trajectory; found {type(run).__name__}.")
    run = matched(rom, run)
    snapshots, prediction = rom.basis.snapshots([run], Compute().memory / 8), predict_run(rom, run)
    names, labels = list_quantities(rom.basis, rom.layout)
    units = snapshots.scale * (1 if snapshots.gaps is None else ~snapshots.gaps)
    inner, members = (
        rom.basis.inner_product,
        scipy.sparse.eye_array(len(names), format="csr")[labels],
    )

    def squares(field: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "parts k"]:
        """Of the whole state, and then of each quantity."""
        if inner.is_diagonal:
            parts = (field**2 * inner.diagonal(labels.size) @ members).T
            return np.vstack([parts.sum(0), parts])
        whole = inner.squared_norms(field)
        parts = [
            inner.squared_norms(field * (labels == v)) for v in range(len(names)) if labels.any()
        ]
        return np.array([whole, *(parts or [whole])])

    norms = np.full((1 + len(names), len(_NORMS), len(run)), np.nan)
    largest, groups = np.zeros((len(names), len(run))), [labels == v for v in range(len(names))]
    for times, fields in _iterate_differences(rom, run, snapshots, prediction):
        misses = np.abs(fields[0] * units)
        largest[:, times] = [misses.max(1, initial=0, where=own) for own in groups]
        for i, field in enumerate(fields):
            norms[:, i, times] = np.sqrt(squares(field * units))
    extents = squares(np.broadcast_to(units != 0, (1, labels.size)).astype(float)).ravel()
    whole, *parts = (
        Errors(
            run.ts, **dict(zip(_NORMS, own, strict=True)), extent=float(extent) or 1.0, largest=peak
        )
        for own, extent, peak in zip(norms, extents, [largest.max(0), *largest], strict=True)
    )
    named = dict(zip(names, parts, strict=True))
    return dataclasses.replace(
        whole,
        variables=named if rom.basis.transform.names else {},
        quantities=named,
        outputs=_measure_output_errors(rom, run, prediction),
        status=Status(int(prediction.status)),
    )


def _iterate_differences(
    rom: ROM, run: Trajectory, snapshots: Snapshots, prediction: Prediction
) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """For blocks of times, the scaled fields whose norms `Errors` holds."""
    basis, reduced = rom.basis, np.asarray(prediction.reduced, float)
    vectors, dual = np.asarray(basis.vectors, float), np.asarray(basis.dual, float)
    spanning = vectors
    if basis.curve is not None:
        spanning = np.hstack([vectors, basis.curve.vectors])
        reduced = np.pad(reduced, ((0, 0), (0, spanning.shape[1] - rom.rank)))
        reduced += np.asarray(_evaluate_curve(basis.curve.polynomial, prediction.reduced))
    shares = _normalise_weights(run)
    _, (first, *_) = next(snapshots.rows())
    mean = first + sum(shares[times] @ (block - first) for times, block in snapshots.rows())
    sample = rom.record and rom.record.sample
    blend = blending.blend_sample(sample, run, first @ dual) if sample else None
    for times, block in snapshots.rows():
        fields = [
            block - reduced[times] @ spanning.T,
            block - block @ dual @ vectors.T,
            block + snapshots.center / snapshots.scale,
            block - mean,
            block - first,
        ]
        yield times, fields if blend is None else [*fields, block - blend[times] @ vectors.T]


def _normalise_weights(run: Trajectory) -> Float[np.ndarray, " k"]:
    weights = snapshot_weights(run)
    return weights / weights.sum() if weights.any() else np.full(len(run), 1 / len(run))


@kernel
def _evaluate_curve(polynomial: Polynomial, reduced: Float[Array, "k r"]) -> Float[Array, "k _"]:
    return jax.vmap(polynomial)(reduced)


def _measure_output_errors(rom: ROM, run: Trajectory, prediction: Prediction) -> dict[str, Errors]:
    if prediction.outputs is None or prediction.outputs.shape != np.shape(run.outputs):
        return {}
    data, unknown = run.outputs, np.full(run.outputs.shape, np.nan)
    misses = np.asarray(prediction.outputs) - data
    misses[: rom.model.delays] = 0  # these only serve as history
    norms = np.abs(
        [misses, unknown, data, data - _normalise_weights(run) @ data, data - data[0], unknown]
    )
    return {
        name: Errors(
            run.ts, **dict(zip(_NORMS, norms[..., j], strict=True)), largest=norms[0, :, j]
        )
        for j, name in enumerate(list_output_names(rom))
    }
