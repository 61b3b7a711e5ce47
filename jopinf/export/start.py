"""Where an exported ROM begins, and how an importer may move that start in physical terms."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopinf.errors import notice, require
from jopinf.export.polynomials import count_inputs
from jopinf.model.terms import first_time
from jopinf.model.tracing import on_host
from jopinf.rom.domain import Start
from jopinf.rom.forecast import coordinates
from jopinf.rom.prior import list_training_states
from jopinf.rom.rom import ROM


class Beginning(NamedTuple):
    """Where a run begins unless it is told otherwise.

    Attributes:
        inputs: A row for each of the states that make the start, oldest first.
        is_recalled: Whether this is the start of the first training run.
        knows_history: Whether the earlier rows of the inputs are true ones.
        lacks_velocity: Whether a second order begins at rest, because it knows no velocity.
        spacing: The time between snapshots, if known.
    """

    t: float
    x: Float[np.ndarray, " coordinates"]
    params: Float[np.ndarray, " p"]
    inputs: Float[np.ndarray, "rows m"]
    is_recalled: bool
    knows_history: bool
    lacks_velocity: bool
    spacing: float | None


def find_beginning(rom: ROM, x0: Any, velocity: Any, params: Any) -> Beginning:
    """Check the start that the user gave, and fill in the rest from the first training run."""
    model = rom.model
    first = rom.domain.start or _guess_first_start(rom, np.size(params) * (params is not None))
    has_x0, has_velocity = x0 is not None, velocity is not None
    if not has_x0:
        require(
            len(first.states) > model.delays,
            "this ROM does not know where its first training run began; give the start as x0=.",
        )
        x0, own_velocity = first.decode(rom.basis, model.delays)
        velocity = velocity if has_velocity else own_velocity
    lacks_velocity = model.rate is not None and velocity is None
    if lacks_velocity and not has_x0:
        notice(
            "this ROM does not know the velocity with which its first training run began, so the "
            "export starts at rest; give one with velocity=."
        )
    t, inputs = float(first.t), np.asarray(first.inputs, float)
    given: Any = {"params": first.params if params is None else params, "inputs": inputs}
    drive: Any = {name: values if np.size(values) else None for name, values in given.items()}
    rom.predict(x0, [t], velocity=velocity, **drive)  # This checks the start, and warns of doubts.

    query = rom._query(x0, [t], drive["params"], drive["inputs"], velocity, None, rom.integrator)
    return Beginning(
        t=t,
        x=np.asarray(coordinates(model, rom.basis, query.x0), float),
        params=np.asarray(query.drive.params, float),
        inputs=inputs,
        is_recalled=not (has_x0 or has_velocity or lacks_velocity),
        knows_history=not has_x0 and model.delays > 0,
        lacks_velocity=lacks_velocity,
        spacing=float(first.spacing) or None,
    )


def _guess_first_start(rom: ROM, params: int) -> Start:
    """Return what a ROM knows of a start if it was not fitted, or was saved in an early format."""
    model, domain, rows = rom.model, rom.domain, rom.model.delays + 1
    spacing = np.zeros(()) if domain.information is None else domain.information.spacing
    if rom.record is not None and (sample := rom.record.sample) is not None:
        step = 0.0 if model.step is None else float(model.step)
        t = sample.ts[0] + model.delays * step
        is_unbroken = sample.ts[model.delays] <= t + step / 2
        states = sample.states[: rows * is_unbroken]
        return Start(t, spacing, states, sample.params[0], sample.inputs[:rows])
    middle = np.zeros(0) if domain.params is None else np.mean(domain.params, axis=0)
    count = count_inputs(model, params) if domain.inputs is None else domain.inputs
    t, states = np.asarray(first_time(model.terms)), np.zeros((0, rom.rank))
    return Start(t, spacing, states, middle, np.zeros((rows, count)))


class StartValues(NamedTuple):
    """The entries of the state whose start an importer may set.

    Attributes:
        values: Their default start, and in further rows their velocities or earlier values.
        gains: How far each mode moves if an entry's start is raised by one.
        is_whole: Whether they are the whole state, so that the gains encode it as `predict` does.
    """

    entries: Int[np.ndarray, " entries"]
    values: Float[np.ndarray, "stack entries"]
    gains: Float[np.ndarray, "entries r"]
    is_whole: bool


def offer_start_values(rom: ROM, start: Beginning, at: Int[np.ndarray, " m"] | None) -> StartValues:
    """Offer the start of the whole state, or else that of the entries `at`."""
    basis, modes = on_host(rom.basis), start.x.reshape(rom.rank, -1).T
    scale = np.broadcast_to(basis.scale, len(basis.vectors))[:, None]
    entries = np.arange(len(scale)) if at is None else np.unique(at)
    # Encoding does not undo a curve, so the whole state is given without it.
    decoder = rom.basis.truncate(rom.rank) if at is None else rom.basis
    values = np.array(decoder.decode(modes, entries), float)
    if rom.model.rate is not None:
        values[1] = float(rom.model.rate) * (scale * basis.vectors)[entries] @ modes[1]
    if at is None:
        gains = np.asarray(basis.dual / scale, float)
        effects = np.abs(gains * scale).max(1)
    else:
        # Each row regresses the modes on one entry, over the training states.
        training = list_training_states(rom)
        seen = np.asarray(decoder.decode(training, entries), float)
        training, seen = training - training.mean(0), seen - seen.mean(0)
        variances = (seen**2).sum(0)
        gains = seen.T @ training / np.where(variances > 0, variances, 1)[:, None]
        effects = np.sqrt(variances) / scale[entries, 0]
    acts = effects > 1e-9 * effects.max(initial=0)
    return StartValues(entries[acts], values[:, acts], gains[acts], at is None)
