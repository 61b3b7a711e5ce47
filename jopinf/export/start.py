"""The initial state of an exported ROM.

`DefaultStart` is the start that is built into the C code. `StartValues` lets the importer of an
FMU, which is the simulator that loads it, change that start through entries of the full state.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopinf.errors import notice, require
from jopinf.export.polynomials import count_inputs
from jopinf.model.terms import find_first_time
from jopinf.model.tracing import on_host
from jopinf.rom.domain import Start
from jopinf.rom.forecast import encode_start
from jopinf.rom.prior import list_training_states
from jopinf.rom.rom import ROM


class DefaultStart(NamedTuple):
    """The start of an exported ROM's run, unless its user gives another.

    Attributes:
        t: The initial time.
        x: The initial reduced coordinates, including any velocities or delayed states.
        params: The default parameters.
        inputs: The inputs, with a row for each delayed state and for the present one, oldest first.
        is_from_training: True if this is the start of the first training run.
        knows_history: True if the earlier rows of `inputs` really belong to the delayed states.
        lacks_velocity: True if a second-order ROM starts at rest because no velocity is known.
        spacing: The time between the training snapshots, or None if it is unknown.
    """

    t: float
    x: Float[np.ndarray, " coordinates"]
    params: Float[np.ndarray, " p"]
    inputs: Float[np.ndarray, "rows m"]
    is_from_training: bool
    knows_history: bool
    lacks_velocity: bool
    spacing: float | None


def find_default_start(rom: ROM, x0: Any, velocity: Any, params: Any) -> DefaultStart:
    """Check the start that the user gave, and take what is None from the first training run."""
    model = rom.model
    first = rom.domain.start or _guess_first_start(rom, 0 if params is None else np.size(params))
    has_x0, has_velocity = x0 is not None, velocity is not None
    if not has_x0:
        require(
            len(first.states) > model.delays,
            "this ROM does not know where its first training run began; give the start as x0=.",
        )
        x0, training_velocity = first.decode(rom.basis, model.delays)
        velocity = velocity if has_velocity else training_velocity
    lacks_velocity = model.rate is not None and velocity is None
    if lacks_velocity and not has_x0:
        notice(
            "this ROM does not know the velocity with which its first training run began, so the "
            "export starts at rest; give one with velocity=."
        )
    t, inputs = float(first.t), np.asarray(first.inputs, float)
    drive: Any = {"params": first.params if params is None else params, "inputs": inputs}
    drive = {name: values if np.size(values) else None for name, values in drive.items()}
    # This prediction only validates the start, and warns if it extrapolates.
    rom.predict(x0, [t], velocity=velocity, **drive)

    query = rom._make_query(
        x0, [t], drive["params"], drive["inputs"], velocity, None, rom.integrator
    )
    return DefaultStart(
        t=t,
        x=np.asarray(encode_start(model, rom.basis, query.x0), float),
        params=np.asarray(query.drive.params, float),
        inputs=inputs,
        is_from_training=not (has_x0 or has_velocity or lacks_velocity),
        knows_history=not has_x0 and model.delays > 0,
        lacks_velocity=lacks_velocity,
        spacing=float(first.spacing) or None,
    )


def _guess_first_start(rom: ROM, param_count: int) -> Start:
    """Reconstruct the start for a ROM that was not fitted, or that was saved in an early format.

    The start comes from the record's sample of the training data, if there is one. Otherwise it has
    no states, zero inputs, and the middle of any trained range of the parameters.
    """
    model, domain, rows = rom.model, rom.domain, rom.model.delays + 1
    spacing = np.zeros(()) if domain.information is None else domain.information.spacing
    if rom.record is not None and (sample := rom.record.sample) is not None:
        step = 0.0 if model.step is None else float(model.step)
        t = sample.ts[0] + model.delays * step
        # The sample may skip snapshots, and then it lacks the states for the delays.
        is_consecutive = sample.ts[model.delays] <= t + step / 2
        states = sample.states[: rows if is_consecutive else 0]
        return Start(t, spacing, states, sample.params[0], sample.inputs[:rows])
    middle = np.zeros(0) if domain.params is None else np.mean(domain.params, axis=0)
    count = count_inputs(model, param_count) if domain.inputs is None else domain.inputs
    t, states = np.asarray(find_first_time(model.terms)), np.zeros((0, rom.rank))
    return Start(t, spacing, states, middle, np.zeros((rows, count)))


class StartValues(NamedTuple):
    """The entries of the full state whose initial values the importer of an FMU may set.

    Attributes:
        entries: The indices of those entries in the flattened state.
        values: Their default initial values in the first row. Further rows hold their velocities,
            or their ever earlier values.
        gains: The change in each reduced coordinate when an entry's initial value is raised by one.
        is_whole: True if the entries are the whole state. The gains then encode it as `predict`
            does.
    """

    entries: Int[np.ndarray, " entries"]
    values: Float[np.ndarray, "stack entries"]
    gains: Float[np.ndarray, "entries r"]
    is_whole: bool


def find_start_values(
    rom: ROM, start: DefaultStart, at: Int[np.ndarray, " m"] | None
) -> StartValues:
    """Return the start values of the entries `at`, or of the whole state if `at` is None.

    Entries that have no effect on the reduced state are left out.
    """
    basis, reduced = on_host(rom.basis), start.x.reshape(rom.rank, -1).T
    scale = np.broadcast_to(basis.scale, len(basis.vectors))[:, None]
    entries = np.arange(len(scale)) if at is None else np.unique(at)
    # Encoding inverts only the linear part of a polynomial decoder, so the whole state is decoded
    # with that part alone, which `truncate` keeps.
    decoder = rom.basis.truncate(rom.rank) if at is None else rom.basis
    values = np.array(decoder.decode(reduced, entries), float)
    if rom.model.rate is not None:
        values[1] = float(rom.model.rate) * (scale * basis.vectors)[entries] @ reduced[1]
    if at is None:
        gains = np.asarray(basis.dual / scale, float)
        effects = np.abs(gains * scale).max(1)
    else:
        # Each row of gains regresses the reduced state on one entry, over the training states. So
        # the rest of the field follows an entry as it did in training.
        training = list_training_states(rom)
        decoded = np.asarray(decoder.decode(training, entries), float)
        training, decoded = training - training.mean(0), decoded - decoded.mean(0)
        variances = (decoded**2).sum(0)
        gains = decoded.T @ training / np.where(variances > 0, variances, 1)[:, None]
        effects = np.sqrt(variances) / scale[entries, 0]
    has_effect = effects > 1e-9 * effects.max(initial=0)
    return StartValues(entries[has_effect], values[:, has_effect], gains[has_effect], at is None)
