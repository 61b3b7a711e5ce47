"""`assimilate`: estimate the parameters and the initial state from the readings of a few sensors.

The estimate is the most probable one under a wide prior from the training runs (`prior.py`). Each
reading has the variance of its noise plus that of the ROM's own error there. This file checks the
arguments and assembles the result, and `sensors.py` does the minimisation.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.labels import split_labels
from jopinf.data.layout import Layout
from jopinf.data.name_matching import find_arrangement, locate
from jopinf.data.trajectory import as_real_array, check_samples, check_times
from jopinf.errors import format_list, notice, require, silence, warn
from jopinf.model.tracing import is_traced
from jopinf.rom.drive_arguments import match_clock, match_drive
from jopinf.rom.entries import check_unmasked, find_entries
from jopinf.rom.error_bars import add_uncertainty
from jopinf.rom.prediction import Prediction
from jopinf.rom.prior import Prior
from jopinf.rom.rom import ROM
from jopinf.rom.sensors import Readings, Sensors, Weighting

# The cost has many minima if the phase of an oscillation is unknown, so a descent begins at each of
# this many of the best guesses.
DESCENTS = 4
# A parameter is identified if its standard deviation is at most this share of its trained range.
LARGEST_IDENTIFIED_STD = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The parameters and the initial state that `assimilate` estimated, with their prediction.

    Attributes:
        params: The estimated parameters, of shape `(p,)`. If `params` was given, it is repeated
            here.
        params_std: The standard deviation of each parameter, in its own units, due to the noise
            and to the ROM's own error. It is zero for a parameter that was not estimated.
        identified: For each parameter, True if the readings determine it to within a quarter of
            its trained range, or if it was not estimated.
        x0: The full state at the first time, in the form that `ROM.predict` takes.
        velocity: The velocity of that state for a second-order ROM. It is None for other ROMs, and
            if `x0` was given without a velocity.
        prediction: The ROM's prediction from these values, at the times of the readings. Its `std`
            and `outputs_std` include the uncertainty of the estimate.
        noise: The standard deviation of each sensor's noise, as given or estimated, of shape
            `(q,)`.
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
    """Estimate the parameters, the initial state or both from the readings of a few sensors.

    Whichever of `x0` and `params` you leave out is estimated, and the prediction from the estimate
    gives the whole field. The weighted misfit of the readings is minimised by the
    Levenberg–Marquardt method, under a wide prior from the training runs. Estimated parameters are
    constant over the readings. This function does not run under `jit`, `vmap` or `grad`.

    Args:
        rom: The ROM of the system that was measured.
        ts: The `k` increasing times of the readings.
        readings: The values of the `q` sensors, of shape `(k, q)`, with NaN for a missing value.
            Columns that have names are matched to the sensors by name.
        at: The entries of the state that the sensors measure: indices into a flattened state,
            names of columns or variables, or the coordinates of points. By default the sensors
            measure the ROM's outputs.
        x0: The initial state, as in `ROM.predict`. By default it is estimated.
        params: The parameters, as in `ROM.predict`. By default they are estimated, except that a
            parameter with a single value in training keeps that value.
        inputs: The inputs during the readings, as in `ROM.predict`.
        noise: The standard deviation of the readings' noise, in their units: one number for all
            sensors, or one for each. By default it is estimated from the readings.
        velocity: The initial velocity of a second-order ROM. Give it only together with `x0`; if
            `x0` is estimated, so is the velocity.
        held: How the samples of the inputs hold between their times, as in `ROM.predict`.

    Returns:
        The estimated values, their standard deviations, and the prediction from them.

    Raises:
        ValueError: If an argument is invalid or traced, if nothing is left to estimate, or if
            `noise` is not given and there are too few readings to estimate it.
        FitError: If the ROM diverges from every initial guess.

    Warns:
        FitWarning: If the readings do not determine a parameter, or differ from the ROM by far
            more than its error and their noise explain.
        ExtrapolationWarning: If the estimated run lies outside what the training runs cover.
        UserWarning: If named readings that match no sensor are left out, or if the prediction has
            no error bars.

    Examples:
        Recover a conductivity of 0.03 from three sensors:

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> runs = [heat.solve(kappa, end=0.2) for kappa in (0.005, 0.01, 0.02, 0.05, 0.1)]
        >>> rom = jopinf.fit(runs, "ApG", rank=4)
        >>> run, sensors = heat.solve(0.03, end=0.2), [10, 25, 50]
        >>> readings = run.states[:, sensors]
        >>> estimate = jopinf.assimilate(
        ...     rom, run.ts, readings, at=sensors, x0=run.states[0], noise=0.002
        ... )
        >>> print(estimate.params.round(2), estimate.identified)
        [0.03] [ True]
        >>> estimate.prediction.states.shape
        (201, 101)
    """
    require(
        not is_traced(rom, ts, readings, x0, params, inputs),
        "assimilate does not run under jit, vmap or grad; call it outside, once for each run.",
    )
    require(x0 is not None or velocity is None, "velocity= goes with x0=; give both or neither.")
    # Labelled readings are matched against the times as the user gave them, in their own unit.
    labelled_ts = ts
    params, inputs = match_drive(rom, params, inputs, ts)
    ts, prior = check_times(match_clock(rom, ts)), Prior.of(rom, params is None, x0 is None)
    require(
        prior.free_size, "x0 and any params are given, so nothing is left to estimate; omit one."
    )
    entries = None
    if at is not None:
        entries = check_unmasked(find_entries(at, rom.basis, rom.layout), rom.basis)
    readings, noise = _check_readings(rom, labelled_ts, readings, entries, noise)
    require(
        noise is not None or np.isfinite(readings).sum() > 2 * prior.free_size + readings.shape[1],
        "there are too few readings to estimate their noise too; give it with noise=.",
    )
    known = {"x0": x0, "velocity": velocity, "params": params, "inputs": inputs, "held": held}
    sensors = Sensors(rom, ts, known, prior, entries, readings)

    with silence():
        guesses = sensors.rank_guesses()[:DESCENTS]
        sensors.choose_solver(guesses[0])
        variance = sensors.find_weighting(guesses[0], noise, is_fitted=False).variance
        optima = [sensors.descend(guess, variance).unknowns for guess in guesses]
        best = min(optima, key=lambda optimum: sensors.measure_cost(optimum, variance))
        # The variances depend on the unknowns, so the best minimum is refined with its own.
        variance = sensors.find_weighting(best, noise, is_fitted=True).variance
        best, slopes = sensors.descend(best, variance)
        weighting = sensors.find_weighting(best, noise, is_fitted=True)
        root = sensors.find_covariance_root(best, slopes.sensors, optima, weighting.variance)

    # Each column of the root is an independent error of the unknowns, which changes the run.
    arguments = sensors.list_arguments(best)
    prediction = rom.predict(ts=ts, **arguments, std=True)
    changes = (np.moveaxis(slope @ root, -1, 0) for slope in (slopes.reduced, slopes.outputs))
    prediction = prediction.with_variance(add_uncertainty(prediction._variance, ts, *changes))

    if count := prior.middle.size:
        # The unknown of a parameter is in units of its trained range, or of that of its logarithm.
        relative_std = np.linalg.norm(root[:count], axis=1) * (prior.width > 0)
        params = prior.find_params(best)
        std = relative_std * prior.width * np.where(prior.is_positive, params, 1)
    else:
        relative_std = std = np.zeros(sensors.query.drive.sizes[0])
    _warn_of_poor_estimate(rom, relative_std > LARGEST_IDENTIFIED_STD, weighting)
    identified = relative_std <= LARGEST_IDENTIFIED_STD
    x0, velocity = arguments["x0"], arguments["velocity"]
    return Estimate(params, std, identified, x0, velocity, prediction, weighting.noise)


def _match_readings(rom: ROM, ts: Any, labelled: Any, at: np.ndarray | None) -> Readings:
    """Put named columns of readings in the sensors' order, with NaN for a sensor that has none.

    If no column has the name of a sensor, the columns are taken in the order in which they come.
    """
    values, layout = split_labels(labelled, "readings", ts)
    readings = np.asarray(check_samples(values, np.size(ts), "readings"), float)
    columns = rom.layout.columns
    sensor_names = rom.layout.outputs if at is None else [columns[i] for i in at if columns]
    places = locate(layout.columns, sensor_names)
    if not (read_sensors := [j for j, place in enumerate(places) if place is not None]):
        return readings
    sensor_layout = Layout(tuple(sensor_names[j] for j in read_sensors), units=rom.layout.units)
    matched = np.full((len(readings), len(sensor_names)), np.nan)
    matched[:, read_sensors] = find_arrangement(layout, sensor_layout, "readings").apply(
        readings, 1
    )
    if len(read_sensors) < min(len(layout.columns), len(sensor_names)):
        unused = (repr(name) for j, name in enumerate(layout.columns) if j not in places)
        notice(f"left out the readings {format_list(unused)}, as no sensor has such a name.")
    return matched


def _check_readings(
    rom: ROM, ts: Any, readings: Any, at: np.ndarray | None, noise: Any
) -> tuple[Readings, Any]:
    """Return the readings in the sensors' order, and the noise of each sensor or None."""
    require(
        at is not None or rom.readout is not None,
        "this ROM has no outputs; name the entries that the sensors measure with at=.",
    )
    readings = _match_readings(rom, ts, readings, at)
    count = rom.readout.offset.size if at is None else at.size  # type: ignore[union-attr]
    expected = f"the ROM has {count} outputs" if at is None else f"at picks {count} entries"
    require(
        readings.shape[1] == count,
        f"readings has {readings.shape[1]} columns, but {expected}; give one for each, with NaN "
        "where there is no sensor.",
    )
    require(not np.isinf(readings).any(), "readings holds inf; make a missing value NaN.")
    require(np.isfinite(readings).any(), "readings holds only NaN; give some values.")
    if noise is not None:
        noise = np.asarray(as_real_array(noise, "noise"), float)
        require(
            noise.shape in ((), (count,)) and np.isfinite(noise).all() and noise.min() >= 0,
            f"noise must be a standard deviation, or one for each of the {count} sensors; found "
            f"{noise}.",
        )
        noise = np.broadcast_to(noise, count)
    return readings, noise


def _warn_of_poor_estimate(
    rom: ROM, is_unidentified: Bool[np.ndarray, " p"], weighting: Weighting
) -> None:
    if is_unidentified.any():
        numbered = [f"parameter {j}" for j in range(is_unidentified.size)]
        names = np.array(rom.layout.params or numbered)[is_unidentified]
        warn(
            f"the sensors cannot tell {format_list(names)}, so that value is little more "
            "than a guess; add sensors that it acts on, or read them longer or under other inputs."
        )
    if weighting.fits_badly.any():
        columns = np.flatnonzero(weighting.fits_badly)
        warn(
            f"the readings in the columns {format_list(columns, 12)} differ "
            "from the ROM by far more than its error and their noise explain; check the sensors' "
            "places and units, the inputs and the noise."
        )
