"""Errors of a ROM against a run, in the ROM's inner product."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.compute import Compute
from jopinf.data.matching import aligned
from jopinf.data.memory import velocities
from jopinf.data.trajectory import Trajectory
from jopinf.errors import require
from jopinf.kernels.scoring import Status
from jopinf.rom.rom import ROM, Prediction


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
    """

    ts: Float[np.ndarray, " k"]
    absolute: Float[np.ndarray, "*k"]
    absolute_projection: Float[np.ndarray, "*k"]
    size: Float[np.ndarray, "*k"]
    variables: dict[str, "Errors"] = dataclasses.field(default_factory=dict)
    status: Status = Status.ADMISSIBLE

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
        norms: Any = (
            np.linalg.norm(a) for a in (self.absolute, self.absolute_projection, self.size)
        )
        return Errors(self.ts, *norms, {name: part.total for name, part in self.variables.items()})  # type: ignore[call-arg]


def _ratio(a: Any, b: Any) -> Any:
    return a / np.where(b > 0, b, np.nan)


def start_of(rom: ROM, run: Trajectory) -> dict[str, Any]:
    """The arguments with which `predict` begins as a run does, after any delays."""
    if delays := rom.model.delays:
        require(len(run) > delays, f"this ROM starts from {delays + 1} states; give a longer run.")
        return {"x0": np.asarray(run.states[: delays + 1])}
    if rom.model.rate is None or run.derivatives is not None:
        return {
            "x0": run.states[0],
            "velocity": None if rom.model.rate is None else run.derivatives[0],
        }
    require(len(run) > 4, "this ROM also starts from a velocity; give the run derivatives=.")
    states = np.asarray(rom.basis.encode(np.asarray(run.states[:128])), float)
    first = velocities(Trajectory(run.ts[:128], states))[0]
    return {"x0": run.states[0], "velocity": rom.basis.shapes(first, states[0])}


def predicted(rom: ROM, run: Trajectory) -> Prediction:
    """The ROM's version of a run. The states that only serve as its history are the run's own."""
    start, delays = start_of(rom, run), rom.model.delays
    found = rom.predict(
        ts=run.ts[delays:], params=run.params, inputs=run.inputs, held=run.held, **start
    )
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
    basis, run = rom.basis, aligned(run, rom.layout, field=rom.basis.field)
    snapshots = basis.snapshots([run], Compute().memory / 8)
    prediction = predicted(rom, run)
    reduced, vectors, dual = (
        np.asarray(a, float) for a in (prediction.reduced, basis.vectors, basis.dual)
    )
    labels, names = basis.transform.labels(basis.shape), basis.transform.names
    norms = np.zeros((1 + len(names), 3, len(run)))
    for part, block in snapshots.rows():
        fields = (
            block - reduced[part] @ vectors.T,
            block - block @ dual @ vectors.T,
            block + snapshots.center / snapshots.scale,
        )
        for i, field in enumerate(fields):
            field *= snapshots.scale * (1 if snapshots.gaps is None else ~snapshots.gaps)
            for v in range(len(norms)):
                own = field * (labels == v - 1) if v else field
                norms[v, i, part] = np.sqrt(basis.inner_product.squared_norms(own))
    variables = {name: Errors(run.ts, *norms[v + 1]) for v, name in enumerate(names)}
    return Errors(run.ts, *norms[0], variables, Status(int(prediction.status)))  # type: ignore[call-arg]
