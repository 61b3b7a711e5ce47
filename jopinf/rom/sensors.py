"""The weighted least-squares problem that `assimilate` solves.

The cost of the standard normal unknowns z (see `prior.py`) is

    Σ (h(z) − y)² / v + |z|²,

where the sum is over all readings y, h(z) is the ROM's prediction of a reading, and v is its
variance: that of the sensor's noise plus that of the ROM's own error.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.data.packing import pad_to_size_class
from jopinf.errors import FitError
from jopinf.kernels.scoring import PENDING
from jopinf.model.coefficients import Interpolated
from jopinf.model.drive import Drive
from jopinf.model.terms import find_coefficients
from jopinf.model.tracing import Array, kernel, on_device, on_host
from jopinf.rom.error_bars import decode_std
from jopinf.rom.forecast import Query, forecast, pad_query
from jopinf.rom.prediction import Prediction
from jopinf.rom.prior import Prior
from jopinf.rom.rom import ROM

# A ROM's error is correlated, unlike noise. Over all readings it averages out only as much as this
# many independent numbers would.
INDEPENDENT_ERRORS = 4
# A sensor fits badly if it differs from the ROM by over this many times the expected error.
MISFIT = 3.0
Readings = Float[np.ndarray, "k q"]


class Experiment(NamedTuple):
    """Everything that compiled code needs to predict the readings from the unknowns.

    Attributes:
        query: The run to predict, whose parameters or initial state the unknowns replace.
        basis: The ROM's basis, including any curved decoder, which the query's may lack.
        prior: The map from the unknowns to the parameters and the initial state.
        at: The entries of the state that the sensors measure, or None if they measure the outputs.
    """

    query: Query
    basis: Basis
    prior: Prior
    at: Int[Array, " q"] | None


class Response(NamedTuple):
    """The predicted readings, reduced states and outputs at each time.

    The same record holds their derivatives, which have a further last axis for the unknowns.
    """

    sensors: Array
    reduced: Array
    outputs: Array


class Optimum(NamedTuple):
    """The unknowns at a local minimum of the cost, and the derivatives of the response there."""

    unknowns: Float[Array, " unknowns"]
    slopes: Response


class Weighting(NamedTuple):
    """The variances by which the readings are weighted.

    Attributes:
        variance: The variance v of each reading.
        noise: The standard deviation of each sensor's noise.
        fits_badly: True for a sensor whose misfit the noise and the ROM's error do not explain.
    """

    variance: Readings
    noise: Float[np.ndarray, " q"]
    fits_badly: Bool[np.ndarray, " q"]


class Sensors:
    """The readings of some sensors, with the means to fit a ROM's unknowns to them.

    Args:
        rom: The ROM.
        ts: The times of the readings.
        known: The arguments of `predict` that the user gave, with None for the others.
        prior: The map from the unknowns to the arguments that are estimated.
        at: The entries of the state that the sensors measure, or None if they measure the outputs.
        readings: The values of the sensors, with NaN for a missing one.
    """

    def __init__(
        self,
        rom: ROM,
        ts: Float[np.ndarray, " k"],
        known: dict[str, Any],
        prior: Prior,
        at: Int[np.ndarray, " q"] | None,
        readings: Readings,
    ) -> None:
        self.rom, self.ts, self.known, self.prior, self.readings = rom, ts, known, prior, readings
        self.dtype, self.at, self.is_read = rom.model.scale.dtype, at, np.isfinite(readings)
        self.basis = rom.basis.current()
        arguments = self.list_arguments(np.zeros(prior.size))
        self.query = pad_query(rom._make_query(ts=ts, integrator=rom.integrator, **arguments))
        # The scale of a sensor is the deviation of its readings, or their size if they are steady.
        deviation = np.sqrt(self._average((readings - self._average(readings)) ** 2))
        size = np.sqrt(self._average(readings**2))
        self.scale = np.where(deviation > 1e-6 * size, deviation, np.where(size > 0, size, 1))

    def _average(self, values: Readings) -> Float[np.ndarray, " q"]:
        """Return each sensor's mean over its finite values, or 0 if it has none."""
        is_finite = np.isfinite(values)
        return values.sum(0, where=is_finite) / np.maximum(is_finite.sum(0), 1)

    def list_arguments(self, unknowns: np.ndarray) -> dict[str, Any]:
        """Return the arguments of `predict`, except for the times, at these unknowns."""
        arguments, model = dict(self.known), self.rom.model
        if self.prior.middle.size:
            arguments["params"] = self.prior.find_params(unknowns)
        if self.known["x0"] is None:
            start = self.prior.find_start(unknowns).astype(self.dtype)
            arguments["x0"] = states = np.asarray(_decode_start(model, self.basis, start))
            if model.rate is not None:
                arguments["x0"], arguments["velocity"] = states
        return arguments

    def _read(self, prediction: Prediction) -> Readings:
        """Return the readings that the sensors would give on this prediction."""
        at, reduced = self.at, prediction.reduced
        return np.asarray(prediction.outputs if at is None else self.rom.basis.decode(reduced, at))

    def _predict(self, unknowns: np.ndarray, std: bool = False) -> Prediction:
        return self.rom.predict(ts=self.ts, **self.list_arguments(unknowns), std=std)

    def _is_defined(self, unknowns: np.ndarray) -> bool:
        """Tell whether the parameters lie between the nodes of every interpolated term."""
        if not self.prior.middle.size:
            return True
        t, params = self.query.ts[0], self.prior.find_params(unknowns).astype(self.dtype)
        moment = Drive(params).at(t)
        return all(
            by.covers(moment) for by in find_coefficients(self.rom.model.terms, Interpolated)
        )

    def measure_cost(self, unknowns: np.ndarray, variance: Any) -> float:
        """Return the cost, which is −2 log(posterior) up to a constant.

        The cost is the largest float, or inf, if the ROM is undefined or diverges there.
        """
        if not self._is_defined(unknowns):
            return np.finfo(float).max
        squares = (self._read(self._predict(unknowns)) - self.readings) ** 2 / variance
        return float(np.nan_to_num(squares[self.is_read].sum() + unknowns @ unknowns, nan=np.inf))

    def rank_guesses(self) -> list[np.ndarray]:
        """List the prior's guesses from which the ROM reaches the last time, the best first.

        The variances are not known yet, so each reading is taken to be accurate to 1% of its scale.
        """
        guesses = self.prior.list_guesses(self.rom)
        costs = np.array([self.measure_cost(guess, (0.01 * self.scale) ** 2) for guess in guesses])
        if not (costs < np.finfo(float).max).any():
            raise FitError(
                "the ROM diverges from every start and parameter that was tried; check the "
                "inputs, or give fewer times."
            )
        return [guesses[i] for i in np.argsort(costs) if costs[i] < np.finfo(float).max]

    def find_weighting(self, unknowns: np.ndarray, noise: Any, is_fitted: bool) -> Weighting:
        """Estimate the variance of each reading, from the ROM's error bars at these unknowns.

        Args:
            unknowns: A guess or a minimum.
            noise: The standard deviation of each sensor's noise, or None to estimate it.
            is_fitted: True for a minimum. The misfit that remains there, beyond the noise, counts
                as the ROM's error wherever it exceeds the error bars.
        """
        prediction = self._predict(unknowns, std=True)
        residuals, std = self._read(prediction) - self.readings, prediction.outputs_std
        if self.at is not None and prediction._variance is not None:
            std = decode_std(self.basis, prediction._variance, prediction.reduced, self.at)
        if noise is None:
            # The ROM's error is smooth in time, so the differences of the residuals are noise.
            differences = [np.diff(column[np.isfinite(column)]) for column in residuals.T]
            noise = np.sqrt([steps @ steps / (2 * steps.size or 1) for steps in differences])
            noise = noise if is_fitted else np.minimum(noise, 0.1 * self.scale)
        least_variance = (max(1e-6, 100 * float(np.finfo(self.dtype).eps)) * self.scale) ** 2
        expected = np.fmax(np.asarray(std, float) ** 2, least_variance)
        # The mean square of n noisy readings varies by chance, with a relative deviation of
        # √(2 / n). Three such deviations still count as noise.
        allowance = 1 + 3 * np.sqrt(2 / np.maximum(self.is_read.sum(0), 1))
        excess = (self._average(residuals**2) - allowance * noise**2) * is_fitted
        fits_badly = excess > np.maximum(MISFIT**2 * expected.mean(0), noise**2)
        inflation = max(self.is_read.sum() / INDEPENDENT_ERRORS, 1)
        rom_variance = np.maximum(expected, excess) * inflation
        return Weighting(noise**2 + rom_variance, noise, fits_badly & (not prediction.std_reason))

    def _weigh(self, variance: Readings) -> Readings:
        """Return the factor on each residual, which is 0 for a missing reading."""
        return self.is_read / np.sqrt(variance)

    def choose_solver(self, unknowns: np.ndarray) -> None:
        """Fix the ODE solver of the descents: the stiff one only if the run from here needs it.

        Derivatives compile slowly, so they are compiled for one solver and not for both.
        """
        first, last = self.rom.integrator.attempts[0], self.rom.integrator.attempts[-1]
        arguments = self.list_arguments(unknowns)
        is_stiff = self.rom.predict(ts=self.ts, **arguments, integrator=first).status == PENDING
        integrator = (last if is_stiff else first.but(stops_if_stiff=False)).typed(self.dtype)
        self.query = self.query._replace(integrator=integrator)

    def descend(self, unknowns: np.ndarray, variance: Readings) -> Optimum:
        """Descend from these unknowns to a local minimum of the cost."""
        experiment = Experiment(self.query, self.basis, on_device(self.prior, self.dtype), self.at)
        # The query's times are padded, so the readings are padded too, with weights of zero.
        readings, weights = (
            pad_to_size_class(array.astype(self.dtype), repeat=False)
            for array in (np.nan_to_num(self.readings), self._weigh(variance))
        )
        optimum = on_host(_descend(experiment, unknowns.astype(self.dtype), readings, weights))
        slopes = Response(*(array[: self.ts.size].astype(float) for array in optimum.slopes))
        return Optimum(optimum.unknowns.astype(float), slopes)

    def find_covariance_root(
        self, best: np.ndarray, slopes: np.ndarray, optima: list[np.ndarray], variance: Readings
    ) -> Float[np.ndarray, "unknowns unknowns"]:
        """Return a matrix L such that L Lᵀ is the posterior covariance of the unknowns.

        The covariance is (JᵀJ + I)⁻¹, where J holds the weighted `slopes` of the readings at the
        minimum `best`. The offsets to the other `optima` widen it, each by its probability.
        """
        jacobian = (slopes * self._weigh(variance)[..., None]).reshape(-1, best.size)
        costs = np.array([self.measure_cost(optimum, variance) for optimum in (best, *optima)])
        odds, offsets = np.exp((costs.min() - costs) / 2), np.array([best, *optima]) - best
        covariance = np.linalg.inv(jacobian.T @ jacobian + np.eye(best.size))
        sizes, directions = np.linalg.eigh(covariance + offsets.T * (odds / odds.sum()) @ offsets)
        return directions * np.sqrt(np.maximum(sizes, 0))


@kernel
def _decode_start(model: Any, basis: Basis, start: Float[Array, " s"]) -> Array:
    """Decode the model's state linearly into the `x0` of a `Query`.

    The result is one full state, a state and its velocity, or a history with the oldest first.
    """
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
    result = forecast(query)
    reduced = result.reduced[:, :: query.model.stack]
    outputs = reduced[:, :0] if result.outputs is None else result.outputs
    return Response(outputs if at is None else basis.decode(reduced, at), reduced, outputs)


@kernel
def _descend(experiment: Experiment, unknowns: Array, readings: Array, weights: Array) -> Optimum:
    """Minimise the cost by the Levenberg–Marquardt method."""

    # The solver also evaluates the function for its shapes. With `jit`, the run is traced once.
    @jax.jit
    def linearise(unknowns: Array) -> tuple[Response, Response]:
        """Return the derivatives of the response, and the response."""
        return jax.jacfwd(lambda z: (_simulate(experiment, z),) * 2, has_aux=True)(unknowns)

    def list_residuals(unknowns: Array, _args: None) -> tuple[Array, Response]:
        slopes, response = linearise(fixed := jax.lax.stop_gradient(unknowns))
        # A step on which the ROM diverges gets huge residuals, so that the solver rejects it.
        residuals = jnp.nan_to_num(weights * (response.sensors - readings), nan=1e12)
        # This term is zero, but has the right derivative. The solver differentiates it and not the
        # run, which is far cheaper to compile.
        residuals += weights * (jnp.nan_to_num(slopes.sensors) @ (unknowns - fixed))
        return jnp.concatenate([residuals.ravel(), unknowns]), slopes

    solver: Any = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    function: Any = list_residuals
    solution: Any = optimistix.least_squares(
        function, solver, unknowns, has_aux=True, max_steps=100, throw=False
    )
    return Optimum(solution.value, solution.aux)
