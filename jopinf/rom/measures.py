"""Errors of a ROM against a run, in the ROM's inner product."""

import dataclasses
import timeit
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.matching import aligned
from jopinf.data.memory import velocities
from jopinf.data.trajectory import Trajectory
from jopinf.errors import require
from jopinf.kernels.scoring import Status
from jopinf.model.polynomial import Polynomial
from jopinf.model.tracing import Array, kernel
from jopinf.rom.rom import ROM, Prediction
from jopinf.rom.summary import output_names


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
    """

    ts: Float[np.ndarray, " k"]
    absolute: Float[Array, "*k"]
    absolute_projection: Float[Array, "*k"]
    size: Float[Array, "*k"]
    variables: dict[str, "Errors"] = dataclasses.field(default_factory=dict)
    status: Status = Status.ADMISSIBLE
    outputs: dict[str, "Errors"] = dataclasses.field(default_factory=dict)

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
        return _ratio(self.absolute, self.size)

    @property
    def projection(self) -> Float[np.ndarray, "*k"]:
        """The relative error of the basis alone."""
        return _ratio(self.absolute_projection, self.size)

    @property
    def effectivity(self) -> Float[np.ndarray, "*k"]:
        """The error over the projection error; NaN where the basis misses only round-off."""
        missed = self.absolute_projection
        return _ratio(self.absolute, np.where(missed > 1e-14 * self.size, missed, 0))

    @property
    def total(self) -> "Errors":
        """The norms over all snapshots together, so that every measure is one number."""
        absolute, missed, size = map(
            np.linalg.norm, (self.absolute, self.absolute_projection, self.size)
        )
        variables, outputs = (
            {name: part.total for name, part in parts.items()}
            for parts in (self.variables, self.outputs)
        )
        return Errors(self.ts, absolute, missed, size, variables, self.status, outputs)


def _ratio(a: Any, b: Any) -> Any:
    return a / np.where(b > 0, b, np.nan)


def matched(rom: ROM, run: Trajectory) -> Trajectory:
    """The run in the order, units and shape of the ROM's training data."""
    return aligned(run, rom.layout, field=rom.basis.field)


def start_of(rom: ROM, run: Trajectory) -> dict[str, Any]:
    """The arguments with which `predict` begins as a run does, after any delays."""
    if delays := rom.model.delays:
        require(len(run) > delays, f"this ROM starts from {delays + 1} states; give a longer run.")
        return {"x0": np.asarray(run.states[: delays + 1])}
    if rom.model.rate is None:
        return {"x0": run.states[0]}
    if run.derivatives is not None:
        return {"x0": run.states[0], "velocity": run.derivatives[0]}
    require(len(run) > 4, "this ROM also starts from a velocity; give the run derivatives=.")
    states = np.asarray(rom.basis.encode(np.asarray(run.states[:128])), float)
    first = velocities(Trajectory(run.ts[:128], states))[0]
    return {"x0": run.states[0], "velocity": rom.basis.truncate(rom.rank).shapes(first, states[0])}


def predicted(rom: ROM, run: Trajectory) -> Prediction:
    """The ROM's version of a run. The states that only serve as its history are the run's own."""
    start, delays = start_of(rom, run), rom.model.delays
    drive: Any = {"params": run.params, "inputs": run.inputs, "held": run.held}
    found = rom.predict(ts=run.ts[delays:], **start, **drive)
    if not delays:
        return found
    reduced = jnp.vstack([rom.basis.encode(start["x0"][:-1]), found.reduced])
    outputs = found.outputs
    if outputs is not None:
        outputs = jnp.pad(outputs, ((delays, 0), (0, 0)), constant_values=np.nan)
    return dataclasses.replace(found, reduced=reduced, outputs=outputs)


def evaluate(rom: ROM, run: Trajectory) -> Errors:
    """Predict `run` from its first state, and compare."""
    require(isinstance(run, Trajectory), f"run must be one Trajectory; found {type(run).__name__}.")
    basis, run = rom.basis, matched(rom, run)
    snapshots = basis.snapshots([run], Compute().memory / 8)
    prediction = predicted(rom, run)
    reduced = np.asarray(prediction.reduced, float)
    vectors, dual = np.asarray(basis.vectors, float), np.asarray(basis.dual, float)
    spanning = vectors
    if basis.curve is not None:
        spanning = np.hstack([vectors, basis.curve.vectors])
        reduced = np.pad(reduced, ((0, 0), (0, spanning.shape[1] - rom.rank)))
        reduced += np.asarray(_bends(basis.curve.polynomial, prediction.reduced))
    labels, names = basis.transform.labels(basis.shape), basis.transform.names
    norms = np.zeros((1 + len(names), 3, len(run)))
    for part, block in snapshots.rows():
        fields = (
            block - reduced[part] @ spanning.T,
            block - block @ dual @ vectors.T,
            block + snapshots.center / snapshots.scale,
        )
        for i, field in enumerate(fields):
            field *= snapshots.scale * (1 if snapshots.gaps is None else ~snapshots.gaps)
            for v in range(len(norms)):
                own = field * (labels == v - 1) if v else field
                norms[v, i, part] = np.sqrt(basis.inner_product.squared_norms(own))
    variables = {name: Errors(run.ts, *norms[v + 1]) for v, name in enumerate(names)}
    absolute, missed, size = norms[0]
    status, outputs = Status(int(prediction.status)), _output_errors(rom, run, prediction)
    return Errors(run.ts, absolute, missed, size, variables, status, outputs)


@kernel
def _bends(polynomial: Polynomial, reduced: Float[Array, "k r"]) -> Float[Array, "k _"]:
    return jax.vmap(polynomial)(reduced)


def _output_errors(rom: ROM, run: Trajectory, prediction: Prediction) -> dict[str, Errors]:
    if prediction.outputs is None or prediction.outputs.shape != np.shape(run.outputs):
        return {}
    misses, unknown = (
        np.abs(np.asarray(prediction.outputs) - run.outputs),
        np.full(len(run), np.nan),
    )
    misses[: rom.model.delays] = 0  # these only serve as history
    return {
        name: Errors(run.ts, miss, unknown, np.abs(values))
        for name, miss, values in zip(output_names(rom), misses.T, run.outputs.T, strict=True)
    }


def timed(rom: ROM, run: Trajectory, repeats: int) -> list[float]:
    """The seconds that each of several predictions of a run's reduced states takes."""
    timer = timeit.Timer(lambda: predicted(rom, run).reduced.block_until_ready())
    return timer.repeat(repeats, 1)
