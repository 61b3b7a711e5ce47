"""The parameters and the start that explain the readings of a few sensors.

The estimate is the most likely one under a wide prior from the training runs. Each reading has the
variance of its noise, and that of the ROM's own error there.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.labels import split_labels
from jopinf.data.layout import Layout
from jopinf.data.names import find_arrangement, locate
from jopinf.data.trajectory import check_samples, check_times, real
from jopinf.errors import listing, notice, require, silence, warn
from jopinf.model.tracing import is_traced
from jopinf.rom.driving import match_clock, match_drive
from jopinf.rom.entries import check_unmasked, find_entries
from jopinf.rom.error_bars import add_uncertainty
from jopinf.rom.prediction import Prediction
from jopinf.rom.prior import Prior
from jopinf.rom.rom import ROM
from jopinf.rom.sensors import Readings, Sensors, Weighting

DESCENTS = 4  # The descent begins at this many of the best guesses, as a phase has many minima.
LARGEST_IDENTIFIED_STD = (
    0.25  # A parameter that is known only to this share of its trained range is not identified.
)


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """What `assimilate` found.

    Attributes:
        params: The parameters; those that were given, if any.
        params_std: Their standard deviation, from the noise and from the ROM's own error.
        identified: For each parameter, whether the readings tell it.
        x0: The full state at the first time, as `predict` takes it.
        velocity: That state's velocity in a second-order ROM, and else None.
        prediction: The run from these. Its `std` counts their uncertainty too.
        noise: The noise of each sensor, as it was given or estimated.
    """

    params: Any
    params_std: Float[np.ndarray, " p"]
    identified: Bool[np.ndarray, " p"]
    x0: Any = dataclasses.field(repr=False)
    velocity: Any = dataclasses.field(repr=False)
    prediction: Prediction = dataclasses.field(repr=False)
    noise: Float[np.ndarray, " q"]


def assimilate(
    rom: ROM,
    ts: Any,
    readings: Any,
    *,
    at: Any = None,
    x0: Any = None,
    params: Any = None,
    inputs: Any = None,
    noise: Any = None,
    velocity: Any = None,
    held: Any = None,
) -> Estimate:
    """Find the parameters, the start or both from a few sensors, and so the whole field.

    Args:
        rom: The model.
        ts: The times of the readings.
        readings: `(k, q)` values of the sensors. A missing one is NaN.
        at: The entries of the state that they measure, as in `export`. By default they measure
            the ROM's outputs.
        x0, params: As in `predict`. Whichever is None is estimated.
        inputs, velocity, held: As in `predict`. A velocity is estimated together with `x0`.
        noise: The standard deviation of the readings' noise, for all sensors or for each. By
            default it is estimated.

    Returns:
        The estimate, with its error bars and its prediction.

    Raises:
        ValueError: For bad input, or if nothing is left to estimate.
        FitError: If the ROM diverges from every guess.
    """
    require(
        not is_traced(rom, ts, readings, x0, params, inputs),
        "assimilate does not run under jit, vmap or grad; call it outside, once for each run.",
    )
    require(x0 is not None or velocity is None, "velocity= goes with x0=; give both or neither.")
    clock, (params, inputs) = ts, match_drive(rom, params, inputs, ts)
    ts, prior = check_times(match_clock(rom, ts)), Prior.of(rom, params is None, x0 is None)
    require(prior.free, "x0 and any params are given, so nothing is left to estimate; omit one.")
    entries = None
    if at is not None:
        entries = check_unmasked(find_entries(at, rom.basis, rom.layout), rom.basis)
    readings, noise = _check_readings(rom, clock, readings, entries, noise)
    require(
        noise is not None or np.isfinite(readings).sum() > 2 * prior.free + readings.shape[1],
        "there are too few readings to estimate their noise too; give it with noise=.",
    )
    given = {"x0": x0, "velocity": velocity, "params": params, "inputs": inputs, "held": held}
    sensors = Sensors(rom, ts, given, prior, entries, readings)

    with silence():
        guesses = sensors.rank_guesses()[:DESCENTS]
        sensors.choose_solver(guesses[0])
        variance = sensors.find_variance(guesses[0], noise, is_fitted=False).total
        optima = [sensors.descend(guess, variance).unknowns for guess in guesses]
        best = min(optima, key=lambda one: sensors.measure_cost(one, variance))
        best, slopes = sensors.descend(best, sensors.find_variance(best, noise, True).total)
        errors = sensors.find_variance(best, noise, is_fitted=True)
        root = sensors.find_covariance_root(best, slopes.sensors, optima, errors.total)

    arguments, count = sensors.list_arguments(best), prior.middle.size
    prediction = rom.predict(ts=ts, **arguments, std=True)
    moves = (np.moveaxis(slope @ root, -1, 0) for slope in (slopes.reduced, slopes.outputs))
    prediction = prediction.with_variance(add_uncertainty(prediction._variance, ts, *moves))
    shares, found = (
        np.linalg.norm(root[:count], axis=1) * (prior.width > 0),
        prior.find_params(best),
    )
    std = shares * prior.width * np.where(prior.is_positive, found, 1)
    _warn_of_poor_estimate(rom, shares > LARGEST_IDENTIFIED_STD, errors)
    if not count:
        found, std = params, np.zeros(sensors.query.drive.sizes[0])
        shares = std
    x0, velocity = arguments["x0"], arguments["velocity"]
    return Estimate(
        found, std, shares <= LARGEST_IDENTIFIED_STD, x0, velocity, prediction, errors.noise
    )


def _match_readings(rom: ROM, ts: Any, given: Any, at: np.ndarray | None) -> Readings:
    """Put readings that bring names in the sensors' order. A sensor without any gets NaN."""
    values, own = split_labels(given, "readings", ts)
    readings = np.asarray(check_samples(values, np.size(ts), "readings"), float)
    columns = rom.layout.columns
    names = rom.layout.outputs if at is None else [columns[i] for i in at if columns]
    places = locate(own.columns, names)
    if not (found := {j: place for j, place in enumerate(places) if place is not None}):
        return readings
    like = Layout(tuple(names[j] for j in found), units=rom.layout.units)
    matched = np.full((len(readings), len(names)), np.nan)
    matched[:, [*found]] = find_arrangement(own, like, "readings").apply(readings, 1)
    if len(found) < min(len(own.columns), len(names)):
        unused = (repr(name) for j, name in enumerate(own.columns) if j not in places)
        notice(f"left out the readings {listing(unused)}, as no sensor has such a name.")
    return matched


def _check_readings(
    rom: ROM, ts: Any, readings: Any, at: np.ndarray | None, noise: Any
) -> tuple[Readings, Any]:
    require(
        at is not None or rom.readout is not None,
        "this ROM has no outputs; name the entries that the sensors measure with at=.",
    )
    readings = _match_readings(rom, ts, readings, at)
    count = rom.readout.offset.size if at is None else at.size  # type: ignore[union-attr]
    wanted = f"the ROM has {count} outputs" if at is None else f"at picks {count} entries"
    require(
        readings.shape[1] == count,
        f"readings has {readings.shape[1]} columns, but {wanted}; give one for each, with NaN "
        "where there is no sensor.",
    )
    require(not np.isinf(readings).any(), "readings holds inf; make a missing value NaN.")
    require(np.isfinite(readings).any(), "readings holds only NaN; give some values.")
    if noise is not None:
        noise = np.asarray(real(noise, "noise"), float)
        require(
            noise.shape in ((), (count,)) and np.isfinite(noise).all() and noise.min() >= 0,
            f"noise must be a standard deviation, or one for each of the {count} sensors; found "
            f"{noise}.",
        )
        noise = np.broadcast_to(noise, count)
    return readings, noise


def _warn_of_poor_estimate(rom: ROM, is_vague: Bool[np.ndarray, " p"], errors: Weighting) -> None:
    names = np.array(rom.layout.params or [f"parameter {j}" for j in range(is_vague.size)])
    if is_vague.any():
        warn(
            f"the sensors cannot tell {listing(names[is_vague])}, so that value is little more "
            "than a guess; add sensors that it acts on, or read them longer or under other inputs."
        )
    if errors.misfits.any():
        warn(
            f"the readings in the columns {listing(np.flatnonzero(errors.misfits), 12)} differ "
            "from the ROM by far more than its error and their noise explain; check the sensors' "
            "places and units, the inputs and the noise."
        )
