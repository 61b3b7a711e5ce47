"""The parameters and the start that explain the readings of a few sensors.

The estimate is the most likely one under a wide prior from the training runs. Each reading has the
variance of its noise, and that of the ROM's own error there.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.data.packing import extended
from jopinf.data.trajectory import check_samples, check_times, real
from jopinf.errors import FitError, listing, require, silence, warn
from jopinf.kernels.scoring import PENDING
from jopinf.model.tracing import Array, is_traced, kernel, on_device, on_host
from jopinf.rom.entries import check_unmasked, find_entries
from jopinf.rom.error_bars import add_uncertainty, decode_std
from jopinf.rom.forecast import Query, forecast, pad_query
from jopinf.rom.prior import Prior
from jopinf.rom.rom import ROM, Prediction

PATTERNS = 4  # A ROM's error is no noise: over all readings it averages out like this many numbers.
SEARCHES = 4  # The descent begins at this many of the best guesses, as a phase has many minima.
VAGUE = 0.25  # A parameter that is known only to this share of its trained range is not identified.
MISFIT = 3.0  # Readings may differ from the ROM by this many times the error that is expected.
Readings = Float[np.ndarray, "k q"]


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


class Experiment(NamedTuple):
    """A run with unknowns, and the sensors on it: the state's entries `at`, or else the outputs."""

    query: Query
    basis: Basis
    prior: Prior
    at: Int[Array, " q"] | None


class Response(NamedTuple):
    """What a run gives at each time; or its slopes, with a last axis for the unknowns."""

    sensors: Array
    reduced: Array
    outputs: Array


class Optimum(NamedTuple):
    unknowns: Float[Array, " unknowns"]
    slopes: Response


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
    require(not is_traced(rom, ts, readings, x0, params, inputs), _NOT_TRACED)
    require(x0 is not None or velocity is None, "velocity= goes with x0=; give both or neither.")
    ts, prior = check_times(ts), Prior.of(rom, params is None, x0 is None)
    require(prior.size, "x0 and any params are given, so nothing is left to estimate; omit one.")
    entries = (
        at if at is None else check_unmasked(find_entries(at, rom.basis, rom.layout), rom.basis)
    )
    readings, noise = _check_readings(rom, ts, readings, entries, noise)
    given = {"x0": x0, "velocity": velocity, "params": params, "inputs": inputs, "held": held}
    sensors = _Sensors(rom, ts, given, prior, entries, readings)

    with silence():
        guesses = sensors.rank_guesses()[:SEARCHES]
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
    shares, found = np.linalg.norm(root[:count], axis=1), prior.find_params(best)
    std = shares * prior.width * np.where(prior.is_positive, found, 1)
    _warn_of(rom, shares > VAGUE, errors)
    if not count:
        found, std = params, np.zeros(sensors.query.drive.sizes[0])
        shares = std
    x0, velocity = arguments["x0"], arguments["velocity"]
    return Estimate(found, std, shares <= VAGUE, x0, velocity, prediction, errors.noise)


_NOT_TRACED = "assimilate does not run under jit, vmap or grad; call it outside, once for each run."


class _Errors(NamedTuple):
    """The variance that each reading is given, each sensor's noise, and which ones fit badly."""

    total: Readings
    noise: Float[np.ndarray, " q"]
    misfits: Bool[np.ndarray, " q"]


class _Sensors:
    """Compares the readings with the runs of a ROM."""

    def __init__(
        self,
        rom: ROM,
        ts: Float[np.ndarray, " k"],
        given: dict[str, Any],
        prior: Prior,
        at: Int[np.ndarray, " q"] | None,
        readings: Readings,
    ) -> None:
        self.rom, self.ts, self.given, self.prior, self.readings = rom, ts, given, prior, readings
        self.dtype, self.at, self.is_read = rom.model.scale.dtype, at, np.isfinite(readings)
        self.basis, self.is_known = rom.basis.current(), given["x0"] is not None
        middle = self.list_arguments(np.zeros(prior.size))
        self.query = pad_query(rom._query(ts=ts, integrator=rom.integrator, **middle))
        spread = np.sqrt(self._average((readings - self._average(readings)) ** 2))
        size = np.sqrt(self._average(readings**2))
        self.size = np.where(spread > 1e-6 * size, spread, np.where(size > 0, size, 1))

    def _average(self, values: Readings) -> Float[np.ndarray, " q"]:
        is_finite = np.isfinite(values)
        return values.sum(0, where=is_finite) / np.maximum(is_finite.sum(0), 1)

    def list_arguments(self, unknowns: np.ndarray) -> dict[str, Any]:
        """Return the arguments of `predict` for these unknowns."""
        arguments, model = dict(self.given), self.rom.model
        if self.prior.middle.size:
            arguments["params"] = self.prior.find_params(unknowns)
        if not self.is_known:
            start = self.prior.find_start(unknowns).astype(self.dtype)
            arguments["x0"] = states = np.asarray(_decode_start(model, self.basis, start))
            if model.rate is not None:
                arguments["x0"], arguments["velocity"] = states
        return arguments

    def _read(self, prediction: Prediction) -> Readings:
        at, reduced = self.at, prediction.reduced
        return np.asarray(prediction.outputs if at is None else self.rom.basis.decode(reduced, at))

    def _predict(self, unknowns: np.ndarray, std: bool = False) -> Prediction:
        return self.rom.predict(ts=self.ts, **self.list_arguments(unknowns), std=std)

    def measure_cost(self, unknowns: np.ndarray, variance: Any) -> float:
        """Return twice the negative logarithm of the posterior, but for a constant."""
        squares = (self._read(self._predict(unknowns)) - self.readings) ** 2 / variance
        return float(np.nan_to_num(squares[self.is_read].sum() + unknowns @ unknowns, nan=np.inf))

    def rank_guesses(self) -> list[np.ndarray]:
        guesses = self.prior.list_guesses(self.rom)
        costs = np.array([self.measure_cost(one, (0.01 * self.size) ** 2) for one in guesses])
        if not (costs < np.finfo(float).max).any():
            raise FitError(
                "the ROM diverges from every start and parameter that was tried; check the "
                "inputs, or give fewer times."
            )
        return [guesses[i] for i in np.argsort(costs) if costs[i] < np.finfo(float).max]

    def find_variance(self, unknowns: np.ndarray, noise: Any, is_fitted: bool) -> _Errors:
        """Weigh the readings near these unknowns. Once they are fitted, the misfit counts too."""
        prediction = self._predict(unknowns, std=True)
        misses, std = self._read(prediction) - self.readings, prediction.outputs_std
        if self.at is not None and prediction._variance is not None:
            std = decode_std(self.basis, prediction._variance, prediction.reduced, self.at)
        if noise is None:  # The ROM's error is smooth, so the changes of the misses are noise.
            changes = [np.diff(own[np.isfinite(own)]) for own in misses.T]
            noise = np.sqrt([own @ own / (2 * own.size or 1) for own in changes])
            noise = noise if is_fitted else np.minimum(noise, 0.1 * self.size)
        floor = (max(1e-6, 100 * float(np.finfo(self.dtype).eps)) * self.size) ** 2
        expected = np.fmax(np.asarray(std, float) ** 2, floor)
        # A few readings may well miss by more than their noise, by chance.
        luck = 1 + 3 * np.sqrt(2 / np.maximum(self.is_read.sum(0), 1))
        excess = (self._average(misses**2) - luck * noise**2) * is_fitted
        misfits = excess > np.maximum(MISFIT**2 * expected.mean(0), noise**2)
        own = np.maximum(expected, excess) * max(self.is_read.sum() / PATTERNS, 1)
        return _Errors(noise**2 + own, noise, misfits & (not prediction.std_reason))

    def _weigh(self, variance: Readings) -> Readings:
        return self.is_read / np.sqrt(variance)

    def choose_solver(self, unknowns: np.ndarray) -> None:
        """Keep only the solver that a run from here needs, since derivatives compile slowly."""
        first, *_, last = (*self.rom.integrator.attempts,) * 2
        arguments = self.list_arguments(unknowns)
        is_stiff = self.rom.predict(ts=self.ts, **arguments, integrator=first).status == PENDING
        chosen = (last if is_stiff else first.but(yields=False)).typed(self.dtype)
        self.query = self.query._replace(integrator=chosen)

    def descend(self, unknowns: np.ndarray, variance: Readings) -> Optimum:
        experiment = Experiment(self.query, self.basis, on_device(self.prior, self.dtype), self.at)
        readings, weights = (
            extended(part.astype(self.dtype), repeat=False)
            for part in (np.nan_to_num(self.readings), self._weigh(variance))
        )
        found = on_host(_descend(experiment, unknowns.astype(self.dtype), readings, weights))
        slopes = Response(*(part[: self.ts.size].astype(float) for part in found.slopes))
        return Optimum(found.unknowns.astype(float), slopes)

    def find_covariance_root(
        self, best: np.ndarray, slopes: np.ndarray, optima: list[np.ndarray], variance: Readings
    ) -> Float[np.ndarray, "unknowns unknowns"]:
        """Return a root of the unknowns' covariance, which reaches to any rival minimum."""
        rows = (slopes * self._weigh(variance)[..., None]).reshape(-1, best.size)
        costs = np.array([self.measure_cost(one, variance) for one in (best, *optima)])
        odds, away = np.exp((costs.min() - costs) / 2), np.array([best, *optima]) - best
        covariance = np.linalg.inv(rows.T @ rows + np.eye(best.size))
        sizes, directions = np.linalg.eigh(covariance + away.T * (odds / odds.sum()) @ away)
        return directions * np.sqrt(np.maximum(sizes, 0))


@kernel
def _decode_start(model: Any, basis: Basis, start: Float[Array, " s"]) -> Array:
    """Return the full states that have these coordinates, as a `Query` holds them."""
    basis, rows = dataclasses.replace(basis, curve=None), start.reshape(-1, model.stack).T
    if model.rate is not None:
        position, velocity = rows
        return jnp.stack(jax.jvp(basis.decode, (position,), (model.rate * velocity,)))
    return basis.decode(rows[::-1] if model.delays else rows[0])


def _simulate(experiment: Experiment, unknowns: Array) -> Response:
    query, basis, prior, at = experiment
    if prior.middle.size:
        query = query._replace(drive=query.drive._replace(params=prior.find_params(unknowns)))
    if prior.mean.size:
        query = query._replace(x0=_decode_start(query.model, basis, prior.find_start(unknowns)))
    found = forecast(query)
    reduced = found.reduced[:, :: query.model.stack]
    outputs = reduced[:, :0] if found.outputs is None else found.outputs
    return Response(outputs if at is None else basis.decode(reduced, at), reduced, outputs)


@kernel
def _descend(experiment: Experiment, unknowns: Array, readings: Array, weights: Array) -> Optimum:
    @jax.jit  # The solver asks for shapes too, and this traces the run only once.
    def linearise(unknowns: Array) -> tuple[Response, Response]:
        return jax.jacfwd(lambda a: (_simulate(experiment, a),) * 2, has_aux=True)(unknowns)

    def list_misses(unknowns: Array, _args: None) -> tuple[Array, Response]:
        # The solver differentiates this tangent, which costs far less to compile than the run.
        slopes, response = linearise(fixed := jax.lax.stop_gradient(unknowns))
        # A step on which the ROM diverges must look bad, so that it is taken back.
        misses = jnp.nan_to_num(weights * (response.sensors - readings), nan=1e12)
        misses += weights * (jnp.nan_to_num(slopes.sensors) @ (unknowns - fixed))
        return jnp.concatenate([misses.ravel(), unknowns]), slopes

    solver: Any = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    misses: Any = list_misses
    found: Any = optimistix.least_squares(
        misses, solver, unknowns, has_aux=True, max_steps=100, throw=False
    )
    return Optimum(found.value, found.aux)


def _check_readings(
    rom: ROM, ts: np.ndarray, readings: Any, at: np.ndarray | None, noise: Any
) -> tuple[Readings, Any]:
    require(
        at is not None or rom.readout is not None,
        "this ROM has no outputs; name the entries that the sensors measure with at=.",
    )
    readings = np.asarray(check_samples(readings, ts.size, "readings"), float)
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


def _warn_of(rom: ROM, is_vague: Bool[np.ndarray, " p"], errors: _Errors) -> None:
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
