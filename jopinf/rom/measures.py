"""`evaluate`: the errors of a ROM against a run, in the norm of the ROM's inner product.

`Errors` holds norms at each time. `pool_errors` condenses them, for one run or several, into an
`Accuracy` for each quantity, which the summary, the report and the command line show.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.snapshots import Snapshots
from jopinf.data.trajectory import Trajectory, get_snapshot_weights
from jopinf.errors import format_table, require
from jopinf.kernels.scoring import Status
from jopinf.model.polynomial import Polynomial
from jopinf.model.tracing import Array, kernel
from jopinf.rom import blending
from jopinf.rom.entries import list_quantities
from jopinf.rom.prediction import Prediction
from jopinf.rom.record import Accuracy
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import match_run, predict_run
from jopinf.rom.summary import list_accuracy_rows, list_output_names
from jopinf.thresholds import ROUND_OFF_SHARE

# These fields of `Errors` are norms. Arrays that hold all of them list them in this order.
_NORMS = ("absolute", "absolute_projection", "size", "variation", "holding", "blending")


@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """The errors of a ROM at each time of a run, as `evaluate` returns them.

    Norms are taken in the ROM's inner product and in the data's own units, without scaling. With a
    lift, they are those of the lifted variables. Each has shape `(k,)` for `k` times, and `total`
    turns each into one number. Printing the errors shows their `accuracy` as a table.

    Attributes:
        ts: The times of the run.
        absolute: The norm of the ROM's error. It is NaN if the prediction failed.
        absolute_projection: The norm of the projection error, the part of the true state that the
            linear basis cannot represent.
        size: The norm of the true state.
        variables: The `Errors` of each variable that the ROM's `Transform` names, by name.
        status: The `Status` of the prediction.
        outputs: The `Errors` of each output, by name, if both the ROM and the run have outputs.
            Their projection error and blending error are NaN.
        quantities: The `Errors` of each variable, or of each entry of a small state, or else of
            the whole state, by name.
        variation: The distance of the true state from its mean over the run.
        holding: The error of a baseline that holds the first state for all time.
        blending: The error of a baseline that interpolates between the nearest training runs,
            projected onto the basis. It is NaN unless those runs surround this run's parameters
            and share its initial state and its inputs.
        extent: The squared norm of a state that is 1 everywhere. Dividing a norm by the root of
            `extent` gives a root mean square.
        largest: The largest absolute error of any entry.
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

    def __str__(self) -> str:
        if not self.ok:
            return f"The ROM {self.failure} on this run."
        return format_table(list_accuracy_rows("on this run", self.accuracy))

    @property
    def ok(self) -> bool:
        """True if the prediction reached the end of the run, so that the errors are finite."""
        return bool(np.isfinite(self.absolute).all())

    @property
    def failure(self) -> str:
        """The reason why `ok` is False, in words: "diverged" or "ran out of steps"."""
        return "ran out of steps" if self.status == Status.OUT_OF_STEPS else "diverged"

    @property
    def relative(self) -> Float[Any, "*k"]:
        """The error as a share of the true state's norm; NaN where that state is zero."""
        return _divide(self.absolute, self.size)

    @property
    def projection(self) -> Float[Any, "*k"]:
        """The projection error as a share of the true state's norm; NaN where that state is 0."""
        return _divide(self.absolute_projection, self.size)

    @property
    def effectivity(self) -> Float[Any, "*k"]:
        """The error divided by the projection error; NaN where the latter is only round-off.

        A value near 1 means that the basis, and not the learned model, limits the accuracy.
        """
        projection = self.absolute_projection
        return _divide(self.absolute, np.where(projection > 1e-14 * self.size, projection, 0))

    @property
    def total(self) -> "Errors":
        """The errors over all snapshots together, in which every measure is a single number.

        Each norm is the root of the sum of its squares over the times.
        """
        norms: Any = {name: np.linalg.norm(getattr(self, name)) for name in _NORMS}
        groups: Any = {
            group: {name: errors.total for name, errors in getattr(self, group).items()}
            for group in ("variables", "outputs", "quantities")
        }
        extent = self.extent * np.size(self.absolute)
        return dataclasses.replace(
            self, **norms, **groups, extent=extent, largest=np.max(self.largest)
        )

    @property
    def accuracy(self) -> tuple[Accuracy, ...]:
        """The `Accuracy` of each quantity, and then of each output, over the whole run.

        Its errors are shares of the variation about the run's mean, which an offset in the data
        cannot make look small.
        """
        return pool_errors([self], [np.ones(np.size(self.absolute))])


def _divide(numerator: Any, denominator: Any) -> Any:
    """Return the quotient, with NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def pool_errors(errors: Sequence[Errors], weights: Sequence[np.ndarray]) -> tuple[Accuracy, ...]:
    """Return the accuracy of each quantity, and then of each output, over several runs together.

    Each run has an item in `errors`, and one in `weights` with the weights of its snapshots.
    """
    accuracies, all_weights = [], np.concatenate(weights)
    for group in ("quantities", "outputs"):
        for name in getattr(errors[0], group):
            by_run = [getattr(run_errors, group)[name] for run_errors in errors]
            squares = [
                all_weights @ np.hstack([getattr(each, norm) for each in by_run]) ** 2
                for norm in _NORMS
            ]
            accuracy = make_accuracy(name, np.sqrt(squares), by_run[0].extent * all_weights.sum())
            peaks = np.hstack([each.largest for each in by_run])
            largest = float(peaks.max(initial=0, where=all_weights > 0))
            accuracies.append(dataclasses.replace(accuracy, largest=largest))
    return tuple(accuracies)


def make_accuracy(name: str, norms: Float[np.ndarray, " 6"], extent: float) -> Accuracy:
    """Make the `Accuracy` of one quantity from its norms over all snapshots.

    Args:
        name: The name of the quantity.
        norms: The norms of the error, the projection error, the state, its variation, and the
            errors of holding and of blending.
        extent: The squared norm, over the same snapshots, of a quantity that is 1 everywhere.
    """
    error, projection, size, variation, holding, blend = norms
    unit = variation if variation > ROUND_OFF_SHARE * size else size
    error = np.inf if np.isnan(error) else error
    share, *baselines = _divide(np.array([error, projection, holding, blend]), unit).tolist()
    return Accuracy(name, share, float(error / np.sqrt(extent)), *baselines)


def evaluate(rom: ROM, run: Trajectory) -> Errors:
    """Predict a run with a ROM, and measure the error of the prediction at each time.

    The prediction takes the run's first state, its parameters and its inputs. A ROM with `d` delays
    starts from the first `d + 1` states. A second-order ROM also takes the run's first derivative,
    or estimates the initial velocity if the run has no derivatives.

    Args:
        rom: The ROM to test.
        run: The true run. If it has names and units, they are matched to those of the ROM.

    Returns:
        The errors at each time, beside the projection error. `errors.total` and `errors.accuracy`
        sum them up over the run. A prediction that fails raises nothing: `errors.ok` is then False.

    Raises:
        ValueError: If `run` is not one `Trajectory`, if its states, parameters or inputs do not
            match the ROM's, or if it is too short to give the ROM's start.

    Warns:
        ExtrapolationWarning: If the run lies outside what the training runs cover.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> rom = jopinf.fit(heat.training_runs(), "ApG", rank=3)
        >>> errors = jopinf.evaluate(rom, heat.solve(0.02, end=0.2))
        >>> errors.ok, errors.relative.shape
        (True, (201,))
        >>> print(errors.total.projection < errors.total.relative < 0.01)
        True
    """
    require(isinstance(run, Trajectory), f"run must be one Trajectory; found {type(run).__name__}.")
    run = match_run(rom, run)
    snapshots, prediction = rom.basis.snapshots([run], Compute().memory / 8), predict_run(rom, run)
    names, labels = list_quantities(rom.basis, rom.layout)
    # These factors undo the scaling, and are zero for masked entries.
    units = snapshots.scale * (1 if snapshots.gaps is None else ~snapshots.gaps)
    inner_product = rom.basis.inner_product
    membership = scipy.sparse.eye_array(len(names), format="csr")[labels]
    masks = [labels == j for j in range(len(names))]

    def measure_squares(field: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "parts k"]:
        """Return the squared norms of the whole state, and then those of each quantity."""
        if inner_product.is_diagonal:
            squares = (field**2 * inner_product.diagonal(labels.size) @ membership).T
            return np.vstack([squares.sum(0), squares])
        whole = inner_product.squared_norms(field)
        if not labels.any():  # The whole state is the only quantity.
            return np.array([whole, whole])
        return np.array([whole, *(inner_product.squared_norms(field * mask) for mask in masks)])

    norms = np.full((1 + len(names), len(_NORMS), len(run)), np.nan)
    largest = np.zeros((len(names), len(run)))
    for times, fields in _iterate_differences(rom, run, snapshots, prediction):
        entry_errors = np.abs(fields[0] * units)
        largest[:, times] = [entry_errors.max(1, initial=0, where=mask) for mask in masks]
        for i, field in enumerate(fields):
            norms[:, i, times] = np.sqrt(measure_squares(field * units))
    extents = measure_squares(np.broadcast_to(units != 0, (1, labels.size)).astype(float)).ravel()
    state_errors, *quantity_errors = (
        Errors(
            run.ts, **dict(zip(_NORMS, row, strict=True)), extent=float(extent) or 1.0, largest=peak
        )
        for row, extent, peak in zip(norms, extents, [largest.max(0), *largest], strict=True)
    )
    quantities = dict(zip(names, quantity_errors, strict=True))
    return dataclasses.replace(
        state_errors,
        variables=quantities if rom.basis.transform.names else {},
        quantities=quantities,
        outputs=_measure_output_errors(rom, run, prediction),
        status=Status(int(prediction.status)),
    )


def _iterate_differences(
    rom: ROM, run: Trajectory, snapshots: Snapshots, prediction: Prediction
) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """Yield blocks of times, each with the scaled fields whose norms are those in `_NORMS`.

    The last field, the error of blending, is left out where blending does not apply.
    """
    basis, reduced = rom.basis, np.asarray(prediction.reduced, float)
    vectors, dual = np.asarray(basis.vectors, float), np.asarray(basis.dual, float)
    decoder_vectors = vectors
    if basis.curve is not None:
        decoder_vectors = np.hstack([vectors, basis.curve.vectors])
        reduced = np.pad(reduced, ((0, 0), (0, decoder_vectors.shape[1] - rom.rank)))
        reduced += np.asarray(_evaluate_curve(basis.curve.polynomial, prediction.reduced))
    weights = _normalise_weights(run)
    _, (first, *_) = next(snapshots.rows())
    mean = first + sum(weights[times] @ (block - first) for times, block in snapshots.rows())
    sample = rom.record and rom.record.sample
    blend = blending.blend_sample(sample, run, first @ dual) if sample else None
    for times, block in snapshots.rows():
        fields = [
            block - reduced[times] @ decoder_vectors.T,
            block - block @ dual @ vectors.T,
            block + snapshots.center / snapshots.scale,
            block - mean,
            block - first,
        ]
        yield times, fields if blend is None else [*fields, block - blend[times] @ vectors.T]


def _normalise_weights(run: Trajectory) -> Float[np.ndarray, " k"]:
    """Return the snapshots' weights with a sum of 1. They are equal if all of them were zero."""
    weights = get_snapshot_weights(run)
    return weights / weights.sum() if weights.any() else np.full(len(run), 1 / len(run))


@kernel
def _evaluate_curve(polynomial: Polynomial, reduced: Float[Array, "k r"]) -> Float[Array, "k _"]:
    return jax.vmap(polynomial)(reduced)


def _measure_output_errors(rom: ROM, run: Trajectory, prediction: Prediction) -> dict[str, Errors]:
    if prediction.outputs is None or prediction.outputs.shape != np.shape(run.outputs):
        return {}
    data, unknown = run.outputs, np.full(run.outputs.shape, np.nan)
    errors = np.asarray(prediction.outputs) - data
    # The first times only serve as the history of a model with delays, and have no prediction.
    errors[: rom.model.delays] = 0
    mean = _normalise_weights(run) @ data
    norms = np.abs([errors, unknown, data, data - mean, data - data[0], unknown])
    return {
        name: Errors(
            run.ts, **dict(zip(_NORMS, norms[..., j], strict=True)), largest=norms[0, :, j]
        )
        for j, name in enumerate(list_output_names(rom))
    }
