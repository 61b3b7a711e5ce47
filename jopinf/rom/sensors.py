"""Sensors on a run with unknowns: how much each reading weighs, and the descent on the misfit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.data.packing import extended
from jopinf.errors import FitError
from jopinf.kernels.scoring import PENDING
from jopinf.model.coefficients import Interpolated
from jopinf.model.drive import Drive
from jopinf.model.terms import factors
from jopinf.model.tracing import Array, kernel, on_device, on_host
from jopinf.rom.error_bars import decode_std
from jopinf.rom.forecast import Query, forecast, pad_query
from jopinf.rom.prediction import Prediction
from jopinf.rom.prior import Prior
from jopinf.rom.rom import ROM

INDEPENDENT_ERRORS = (
    4  # A ROM's error is no noise: over all readings it averages out like this many numbers.
)
MISFIT = 3.0  # Readings may differ from the ROM by this many times the error that is expected.
Readings = Float[np.ndarray, "k q"]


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
    """A minimum of the cost, and the slopes of the run there."""

    unknowns: Float[Array, " unknowns"]
    slopes: Response


class Weighting(NamedTuple):
    """The variance that each reading is given, each sensor's noise, and which ones fit badly."""

    total: Readings
    noise: Float[np.ndarray, " q"]
    misfits: Bool[np.ndarray, " q"]


class Sensors:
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

    def _is_defined(self, unknowns: np.ndarray) -> bool:
        """Tell whether the parameters lie between the nodes of any interpolated term."""
        if not self.prior.middle.size:
            return True
        t, params = self.query.ts[0], self.prior.find_params(unknowns).astype(self.dtype)
        at = Drive(params).at(t)
        return all(by.covers(at) for by in factors(self.rom.model.terms, Interpolated))

    def measure_cost(self, unknowns: np.ndarray, variance: Any) -> float:
        """Return twice the negative logarithm of the posterior, but for a constant."""
        if not self._is_defined(unknowns):
            return np.finfo(float).max
        squares = (self._read(self._predict(unknowns)) - self.readings) ** 2 / variance
        return float(np.nan_to_num(squares[self.is_read].sum() + unknowns @ unknowns, nan=np.inf))

    def rank_guesses(self) -> list[np.ndarray]:
        """List the prior's guesses from which the ROM gets through the run, the best first."""
        guesses = self.prior.list_guesses(self.rom)
        costs = np.array([self.measure_cost(one, (0.01 * self.size) ** 2) for one in guesses])
        if not (costs < np.finfo(float).max).any():
            raise FitError(
                "the ROM diverges from every start and parameter that was tried; check the "
                "inputs, or give fewer times."
            )
        return [guesses[i] for i in np.argsort(costs) if costs[i] < np.finfo(float).max]

    def find_variance(self, unknowns: np.ndarray, noise: Any, is_fitted: bool) -> Weighting:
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
        own = np.maximum(expected, excess) * max(self.is_read.sum() / INDEPENDENT_ERRORS, 1)
        return Weighting(noise**2 + own, noise, misfits & (not prediction.std_reason))

    def _weigh(self, variance: Readings) -> Readings:
        return self.is_read / np.sqrt(variance)

    def choose_solver(self, unknowns: np.ndarray) -> None:
        """Keep only the solver that a run from here needs, since derivatives compile slowly."""
        first, last = self.rom.integrator.attempts[0], self.rom.integrator.attempts[-1]
        arguments = self.list_arguments(unknowns)
        is_stiff = self.rom.predict(ts=self.ts, **arguments, integrator=first).status == PENDING
        chosen = (last if is_stiff else first.but(yields=False)).typed(self.dtype)
        self.query = self.query._replace(integrator=chosen)

    def descend(self, unknowns: np.ndarray, variance: Readings) -> Optimum:
        """Go from these unknowns to the nearest minimum of the cost."""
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
