"""The class `ROM`, which `fit` returns, and the function `load`.

The methods of `ROM` check and convert the user's arguments, call the modules of this package that
do the numerical work, and raise errors and warnings where the results are not traced by JAX.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jopinf import limits
from jopinf.data.basis import Basis
from jopinf.data.labels import arrange
from jopinf.data.layout import Layout
from jopinf.data.rounded_times import snap_times
from jopinf.data.trajectory import as_real_array, check_finite, check_resolution, check_times
from jopinf.errors import notice, require
from jopinf.integrate.settings import Integrator
from jopinf.io.atomic import Path
from jopinf.kernels.posterior import group_weights
from jopinf.kernels.regression import Regression
from jopinf.kernels.updates import solve_opinf
from jopinf.model.drive import Drive, Samples
from jopinf.model.model import Model
from jopinf.model.terms import find_first_time
from jopinf.model.tracing import is_traced, is_tracing, namespace, on_host, require_precision
from jopinf.rom import file, input_lags, spectra
from jopinf.rom.domain import (
    Domain,
    ExtrapolationFlags,
    is_defined,
    is_on_steps,
    make_undefined_error,
)
from jopinf.rom.drive_arguments import make_drive, match_clock, match_drive
from jopinf.rom.error_bars import estimate_variance
from jopinf.rom.extrapolation import warn_of_extrapolation
from jopinf.rom.forecast import Query, forecast, forecast_eagerly
from jopinf.rom.prediction import PinnedBasis, Prediction
from jopinf.rom.readout import Readout
from jopinf.rom.record import Record
from jopinf.rom.refits import Refits
from jopinf.rom.steady import find_steady_state
from jopinf.rom.summary import write_summary


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "basis", "readout", "domain", "refits"],
    meta_fields=["integrator", "layout"],
    drop_fields=["record"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ROM:
    """A reduced-order model: learned dynamics, with the basis that maps them to full states.

    A ROM comes from `fit`, `load` or `from_opinf`, and printing it shows a summary. It is an
    immutable pytree, so it can be passed through `jit`, `vmap` and `grad`. The record is not part
    of the pytree.

    In the shapes below, r is the rank, k the number of times, p the number of parameters and m the
    number of inputs.

    Attributes:
        model: The form and the operators of the reduced dynamics.
        basis: The map between full and reduced states.
        integrator: The settings with which predictions are integrated.
        readout: The learned outputs, or None if the training runs had no outputs.
        domain: The parameters, inputs and states that the training runs covered, against which
            predictions are checked for extrapolation.
        record: The record of the fit. It is None for a ROM that was truncated, converted from
            `opinf`, or transformed by JAX.
        layout: The names, the units and the mesh of the training data.
        refits: The models of the fit's cross-validation, from which error bars are computed, or
            None.
    """

    model: Model
    basis: Basis
    integrator: Integrator = Integrator()  # noqa: RUF009 (frozen)
    readout: Readout | None = None
    domain: Domain = dataclasses.field(default_factory=Domain)
    record: Record | None = None
    layout: Layout = Layout()  # noqa: RUF009 (frozen)
    refits: Refits | None = None

    @property
    def rank(self) -> int:
        """The number of modes in the basis."""
        return self.basis.rank

    @property
    def operators(self) -> tuple[Float[Array, "r _"], ...]:
        """The operators of the model, as one matrix for each term.

        A matrix has a row for each coordinate of the model, and a column for each product of a
        coefficient and a monomial. A second-order or delay model has several coordinates for each
        mode, and a last operator that links them.
        """
        return self.model.operators

    def predict(
        self,
        x0: Any,
        ts: Any,
        *,
        params: Any = None,
        inputs: Any = None,
        velocity: Any = None,
        held: Any = None,
        integrator: Integrator | None = None,
        std: bool = False,
    ) -> Prediction:
        """Integrate the ROM from the full state `x0` at the time `ts[0]`.

        This method works under `jit`, `vmap` and `grad`. A run that fails raises no error: its `ok`
        is False, and its states are NaN. Checks on traced values cannot raise or warn either, so
        under a transformation test the result's `ok` and `extrapolated`.

        Mappings and the objects of pandas and xarray are matched with the training data by their
        names. A mapping of parameters may omit those that were the same in all training runs.

        Args:
            x0: The initial full state, shaped like a training snapshot or flattened. For a ROM with
                `delays=d`, pass the last d + 1 states, oldest first.
            ts: The `(k,)` increasing times at which to return states, in the time unit of the
                training runs.
            params: The `(p,)` parameters, if the form depends on them. Parameters that vary in time
                are given as `(k, p)` samples at `ts`, a function of t, or `kernels.Samples`.
            inputs: The inputs, as `(k, m)` samples at `ts`, a `jax.numpy` function of t, or
                `kernels.Samples` at other times. For a ROM with `delays=d`, put the d samples
                before `ts[0]` first.
            velocity: The time derivative of `x0`, for a ROM with `order=2`. The default is zero.
            held: The behaviour of the inputs between samples, as in `Trajectory`: True, False,
                `"before"`, or one of these for each input. By default an input is held if it was
                held in the training runs, or if its samples only jump between constant levels.
            integrator: The settings of the integration. The default is the ROM's own `integrator`.
            std: If True, also estimate the error of this prediction, which the result then has as
                `std` and `outputs_std`. The default is False.

        Returns:
            A `Prediction`, whose `states` are the full states at `ts`, with time along the first
            axis.

        Raises:
            ValueError: If an argument has the wrong shape or is not finite, or if the model or the
                samples are not defined at these times and parameters.

        Warns:
            ExtrapolationWarning: If the run leaves the region that the training runs covered, or
                needs information that was not given, such as the inputs between sparse samples.
            UserWarning: If `std` is True, but the error cannot be estimated.

        Examples:
            Predict at a new diffusivity:

            >>> import jax, jopinf
            >>> jax.config.update("jax_enable_x64", True)
            >>> heat = jopinf.problems.CubicHeat(nodes=101)
            >>> rom = jopinf.fit(heat.training_runs(), heat.form, rank=3)
            >>> ts = jax.numpy.linspace(0, 0.2, 21)
            >>> prediction = rom.predict(heat.initial_state, ts, params=0.05)
            >>> prediction.states.shape, bool(prediction.ok)
            ((21, 101), True)

            Differentiate the final temperature in the middle with respect to the diffusivity:

            >>> def final_temperature(kappa):
            ...     return rom.predict(heat.initial_state, ts, params=kappa).states[-1, 50]
            >>> round(float(jax.grad(final_temperature)(0.05)), 1)
            -0.8
        """
        integrator, tracing = integrator or self.integrator, is_tracing()
        query = self._make_query(x0, ts, params, inputs, velocity, held, integrator)
        result = (forecast if tracing else forecast_eagerly)(query)
        if not is_traced(result.flags):
            is_model_defined, *flags = np.asarray(result.flags).tolist()
            if not is_model_defined:
                raise make_undefined_error(self.model, query.drive)
            checks = ExtrapolationFlags(*flags)
            warn_of_extrapolation(checks, self, query.ts, query.drive, result.reduced)
        basis = self.basis if tracing and is_traced(self.basis) else self._pinned_basis
        reduced, velocities = result.reduced, None
        if self.model.stack > 1:
            # Each mode has several coordinates. The first is its present value, and in a
            # second-order model the second is its scaled velocity.
            coordinates, rate = on_host((reduced, self.model.rate))
            velocities = None if rate is None else rate * coordinates[:, 1::2]
            reduced, velocities = jax.device_put((coordinates[:, :: self.model.stack], velocities))
        prediction = Prediction(
            reduced, result.ok, result.extrapolated, result.outputs, basis, result.status,
            self.layout, velocities,
        )  # fmt: skip
        if not std:
            return prediction
        variance = estimate_variance(query, self.refits, result)
        prediction = prediction.with_variance(variance)
        if not is_traced(variance.reason, result.ok) and result.ok and prediction.std_reason:
            notice(f"std is NaN, because {prediction.std_reason}.")
        return prediction

    def eigenvalues(
        self, *, at: Any = None, params: Any = None, inputs: Any = None, t: Any = None
    ) -> Complex[Array, " r"]:
        """Return the eigenvalues of the model's Jacobian at a state.

        This method works under `jit` and `grad`.

        Args:
            at: The full state at which to linearise. A second-order or delay model is taken to be
                at rest there. The default is the zero of the reduced space.
            params: The `(p,)` parameters, if the form depends on them.
            inputs: The `(m,)` values of the inputs. The default is zero.
            t: The time, if the form depends on it. The default is 0, or the start of the form's
                `Intervals`.

        Returns:
            A complex eigenvalue for each coordinate of the model, the fastest growing first. For an
            ODE these are rates, in the inverse of the time unit, sorted by real part. For a
            discrete-time model they are the factors of one step, sorted by modulus.

        Raises:
            ValueError: If an argument does not match the ROM, or the model is not defined at this
                time and these parameters.

        Warns:
            ExtrapolationWarning: If the training runs do not determine the model at this point.

        Examples:
            All modes of the heat equation decay:

            >>> import jax, jopinf
            >>> jax.config.update("jax_enable_x64", True)
            >>> heat = jopinf.problems.CubicHeat(nodes=101)
            >>> rom = jopinf.fit(heat.training_runs(), heat.form, rank=3)
            >>> eigenvalues = rom.eigenvalues(at=heat.initial_state, params=0.05)
            >>> eigenvalues.shape, bool((eigenvalues.real < 0).all())
            ((3,), True)
        """
        return spectra.compute_eigenvalues(self._make_point(at, params, inputs, t))

    def spectrum(
        self, *, at: Any = None, params: Any = None, inputs: Any = None, t: Any = None
    ) -> spectra.Spectrum:
        """Return the eigenvalues, frequencies, damping ratios and mode shapes at a state.

        This method computes with NumPy. Under `jit` or `grad`, use `eigenvalues`.

        Args:
            at: The full state at which to linearise. A second-order or delay model is taken to be
                at rest there. The default is the zero of the reduced space.
            params: The `(p,)` parameters, if the form depends on them.
            inputs: The `(m,)` values of the inputs. The default is zero.
            t: The time, if the form depends on it. The default is 0, or the start of the form's
                `Intervals`.

        Returns:
            A `Spectrum`, with the fastest growing mode first.

        Raises:
            ValueError: If an argument does not match the ROM, or the model is not defined at this
                time and these parameters.

        Warns:
            ExtrapolationWarning: If the training runs do not determine the model at this point.
        """
        return spectra.compute_spectrum(self._make_point(at, params, inputs, t), self.basis)

    def linearize(
        self, *, at: Any = None, params: Any = None, inputs: Any = None, t: Any = None
    ) -> spectra.Linear:
        """Return the state-space matrices of the model, linearised at a state.

        The matrices suit `scipy.signal` and python-control. They are NumPy arrays, so this method
        does not work under `jit` or `grad`.

        Args:
            at: The full state at which to linearise. A second-order or delay model is taken to be
                at rest there. The default is the zero of the reduced space.
            params: The `(p,)` parameters, if the form depends on them.
            inputs: The `(m,)` values of the inputs. The default is zero.
            t: The time, if the form depends on it. The default is 0, or the start of the form's
                `Intervals`.

        Returns:
            A `Linear`, which is the named tuple `(A, B, C, D)`. Its outputs are the ROM's learned
            outputs, or the flattened full state if the ROM has none.

        Raises:
            ValueError: If an argument does not match the ROM, or the model is not defined at this
                time and these parameters.

        Warns:
            ExtrapolationWarning: If the training runs do not determine the model at this point.

        Examples:
            This ROM has three modes, no inputs, and a full state of 101 entries:

            >>> import jax, jopinf
            >>> jax.config.update("jax_enable_x64", True)
            >>> heat = jopinf.problems.CubicHeat(nodes=101)
            >>> rom = jopinf.fit(heat.training_runs(), heat.form, rank=3)
            >>> A, B, C, D = rom.linearize(at=heat.initial_state, params=0.05)
            >>> A.shape, B.shape, C.shape, D.shape
            ((3, 3), (3, 0), (101, 3), (101, 0))
        """
        point = self._make_point(at, params, inputs, t, self.readout)
        return spectra.linearize(point, self.basis, self.readout)

    def steady_state(
        self, guess: Any = None, *, params: Any = None, inputs: Any = None, t: Any = None
    ) -> Float[Array, "..."]:
        """Find a steady state by Newton's method.

        Quantities that the model conserves keep the values that they have in the guess. The steady
        state may be unstable, which `spectrum` shows. This method works under `jit` and `grad`.

        Args:
            guess: The full state from which Newton's method starts. The default is the zero of the
                reduced space.
            params: The `(p,)` parameters, if the form depends on them.
            inputs: The `(m,)` constant values of the inputs. The default is zero.
            t: The time, if the form depends on it. The default is 0, or the start of the form's
                `Intervals`.

        Returns:
            The steady full state, shaped like a training snapshot. Under `jit` it is NaN if no
            steady state was found.

        Raises:
            FitError: If Newton's method finds no steady state near the guess.
            ValueError: If an argument does not match the ROM, or the model is not defined at this
                time and these parameters.

        Warns:
            ExtrapolationWarning: If the steady state lies outside the region that the training runs
                covered, or if a mode is so slow that it was treated as conserved.
        """
        point = self._make_point(guess, params, inputs, t, warns=False)
        reduced = find_steady_state(
            point, self.basis, self.domain, self.refits and self.refits.error
        )
        self._warn_at_point(point._replace(x=reduced), None, for_jacobians=False)
        return self.basis.decode(reduced[:: self.model.stack])

    def truncate(self, rank: int) -> "ROM":
        """Return a ROM with fewer modes.

        The result has the model that the nested search found at that rank. A fit that chooses its
        form or rank may skip the nested search. In that case the regression is solved again in
        fewer modes, with the same regularisation weights, and the new model is not tested.

        Args:
            rank: The number of modes to keep.

        Returns:
            A ROM of that rank, which has no record, no error bars and no curved decoder. If `rank`
            is the present rank, the ROM itself is returned.

        Raises:
            ValueError: If `rank` exceeds the present rank, or the record offers no model of that
                rank.
        """
        if rank == self.rank:
            return self
        record = self.record
        levels = [] if record is None else [*record.levels, *sum(record.searches.values(), ())]
        models = {
            level.modes: level.model for level in reversed(levels) if np.isfinite(level.score)
        }
        if record and record.chosen and "nested" not in record.searches and 0 < rank < self.rank:
            models[rank] = _solve_again(record, rank * self.model.stack)
        require(
            rank in models and rank < self.rank,
            f"rank {rank} is not among this ROM's levels, {sorted(models)}; a nested "
            "search keeps every dimension from its start on.",
        )
        size = rank * self.model.stack
        readout = self.readout and self.readout.truncate(size)
        ranges = self.domain.ranges and self.domain.ranges.truncate(rank)
        # The leverage was computed for all modes, and does not apply to fewer.
        domain = dataclasses.replace(self.domain, information=None, ranges=ranges)
        model, basis = jax.device_put(models[rank]), self.basis.truncate(rank)
        return dataclasses.replace(
            self, model=model, basis=basis, readout=readout, domain=domain, record=None, refits=None
        )

    def save(self, path: Path, *, overwrite: bool = True) -> None:
        """Write the ROM and its record to an HDF5 file, which `load` reads.

        The file appears only once it is complete. Your own functions are stored by name only, and
        must be passed to `load` again.

        Args:
            path: The name of the file, such as `"rom.h5"`.
            overwrite: If True (the default), replace an existing file.

        Raises:
            ValueError: If the folder does not exist, or if the file exists and `overwrite` is
                False.
        """
        file.write(self, path, overwrite)

    def export(
        self,
        path: Path,
        *,
        at: Any = None,
        x0: Any = None,
        velocity: Any = None,
        params: Any = None,
        start_params: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write the ROM as C99 source or as an FMU (FMI 2.0), which run without Python.

        Args:
            path: The name of the file. The ending `.c` writes C, with a header of the same stem,
                and `.fmu` writes an FMU. The stem is the prefix of the names in C.
            at: The entries of the full state that the export returns: indices into a flattened
                state, slices, names of columns or variables, or the coordinates of points. By
                default C returns all entries, and an FMU does so for a state of up to 256 entries.
            x0: The default initial state of the export, as in `predict`. If it is omitted, the
                export starts as the first training run did.
            velocity: The default initial velocity, for a ROM with `order=2`. If it is omitted, the
                velocity is zero with `x0`, and otherwise that of the first training run.
            params: The default parameters of the export. If they are omitted, those of the first
                training run are used.
            start_params: If True, offer an FMU's initial state as parameters, such as `start_T`,
                for importers that cannot set start values, such as OpenModelica. The default is
                False.
            overwrite: If True, replace existing files. The default is False.

        Raises:
            ValueError: If the ROM holds a Python function (a coefficient function, a `Known` term
                or a `Lift`), if it is traced or batched, if a file exists and `overwrite` is False,
                or if an argument does not match the ROM.

        Warns:
            UserWarning: If no term uses a parameter that varied in training, if the ROM predicts
                with fixed steps, which the export does not, or if the initial velocity is unknown.
            ExtrapolationWarning: If the initial state or the parameters lie outside the region that
                the training runs covered.

        Examples:
            Export the temperature in the middle of the rod:

            >>> import jax, jopinf
            >>> jax.config.update("jax_enable_x64", True)
            >>> heat = jopinf.problems.CubicHeat(nodes=101)
            >>> rom = jopinf.fit(heat.training_runs(), heat.form, rank=3)
            >>> rom.export("heat.c", at=[50], params=0.05, overwrite=True)
            >>> from pathlib import Path
            >>> "heat_start" in Path("heat.h").read_text()
            True
        """
        # The export package imports this module, so it cannot be imported at the top.
        from jopinf.export.files import export

        start = {"x0": x0, "velocity": velocity, "params": params}
        export(self, path, at, start, start_params, overwrite)

    def __repr__(self) -> str:
        is_concrete = isinstance(self.model.scale, jax.Array | np.ndarray) and not is_traced(self)
        return write_summary(self) if is_concrete else "ROM(traced)"

    @functools.cached_property
    def _pinned_basis(self) -> PinnedBasis:
        """The basis, wrapped once so that all predictions share one pytree structure."""
        return PinnedBasis(self.basis)

    @functools.cached_property
    def _bare_basis(self) -> Basis:
        """The basis without the parts that a roll-out does not need.

        A fit adds the curved decoder and the shape of the error bars late. Leaving them out here
        means that adding them causes no recompilation. Outputs that are statistics of the full
        state do need the curved decoder.
        """
        curve = self.basis.curve if self.readout and self.readout.statistics else None
        return dataclasses.replace(self.basis, curve=curve, error_shape=None)

    def _check_states(self, values: Any, name: str, count: int | None = None) -> Any:
        """Check and reshape the argument `name`, which is one full state, or `count` of them."""
        leading, times = ((), None) if count is None else ((count,), range(count))
        values = arrange(values, self.layout, name, times, is_rate=name == "velocity")
        values, field, dtype = as_real_array(values, name), self.basis.field, self.model.scale.dtype
        shape = (*leading, *field)
        flat = (*leading, math.prod(field))
        if values.shape not in (shape, flat, leading if math.prod(field) == 1 else flat):
            expected = f"the last {count} states, oldest first" if count else "one full state"
            raise ValueError(
                f"{name} has shape {values.shape}, but a state has shape {field}; pass {expected}, "
                "and use jax.vmap for many."
            )
        values = values if isinstance(values, jax.Array) else np.asarray(values, dtype)
        values = values.reshape(shape)
        if not is_traced(values, gaps := self.basis.gaps):
            present = values if gaps is None else np.where(np.reshape(gaps, field), 0, values)
            check_finite(np.atleast_1d(present), name)
        return values

    def _make_point(
        self,
        at: Any,
        params: Any,
        inputs: Any,
        t: Any,
        readout: Readout | None = None,
        warns: bool = True,
    ) -> spectra.Point:
        """Check the arguments of `eigenvalues` and similar methods, and return their point.

        Pass `readout` if the outputs will be evaluated, so that the drive is checked for them too.
        With `warns`, warn if the Jacobians at the point are an extrapolation.
        """
        model, dtype = self.model, require_precision(self.model.scale.dtype)
        t = find_first_time(model.terms) if t is None else t
        params, inputs = match_drive(self, params, inputs, None)
        if inputs is None and self.domain.inputs:
            inputs = np.zeros(self.domain.inputs)
        ts = as_real_array(t, "t").astype(dtype).reshape(1)
        inputs = inputs if inputs is None else as_real_array(inputs, "inputs").reshape(1, -1)
        drive = make_drive(model, readout, self.domain, ts, params, inputs, True)
        if not (is_traced(defined := is_defined(model, ts, drive)) or defined):
            raise make_undefined_error(model, drive)
        reduced = jnp.zeros(self.rank, dtype)
        if at is not None:
            reduced = self.basis.encode(at := self._check_states(at, "at"))
        elif self.basis.transform.lift:
            # The zero of the lifted variables need not be the lift of any full state.
            reduced = self.basis.encode(self.basis.decode(reduced))
            require(
                is_traced(reduced) or np.isfinite(reduced).all(),
                "the lift has no state at the zero of the reduced space; give a full state.",
            )
        point = spectra.Point.of(model, reduced, drive.at(ts[0]))
        if warns:
            self._warn_at_point(point, at, for_jacobians=True)
        return point

    def _warn_at_point(self, point: spectra.Point, full_state: Any, for_jacobians: bool) -> None:
        """Warn if a point is an extrapolation, unless values are traced.

        The arguments are those of `Domain.check_point`.
        """
        if not is_traced(point, self.basis, self.domain):
            flags = self.domain.check_point(
                point, self.basis.current(), full_state, np.bool_(for_jacobians)
            )
            if not is_traced(flags):
                ts, inputs = point.at.t[None], point.at.inputs[None]
                drive = Drive(point.at.params, Samples(ts, inputs))
                warn_of_extrapolation(flags, self, ts, drive, point.x[None], "this state")

    def _make_query(
        self,
        x0: Any,
        ts: Any,
        params: Any,
        inputs: Any,
        velocity: Any,
        held: Any,
        integrator: Integrator,
    ) -> Query:
        """Check the arguments of `predict`, and convert them to the argument of `forecast`."""
        model, domain, dtype = self.model, self.domain, require_precision(self.model.scale.dtype)
        x0 = self._check_states(x0, "x0", model.stack if model.delays else None)
        params, inputs = match_drive(self, params, inputs, ts)
        ts = match_clock(self, ts)
        ts = as_real_array(ts, "ts") if is_traced(ts) else check_times(ts)
        no_velocity = np.bool_(model.rate is not None and velocity is None and domain.chosen)
        if model.rate is not None:
            xp = namespace(x0, velocity)
            velocity = (
                xp.zeros_like(x0) if velocity is None else self._check_states(velocity, "velocity")
            )
            x0 = xp.stack([x0, velocity])
        elif velocity is not None:
            raise ValueError("velocity= is for a ROM that was fitted with order=2; leave it out.")
        if model.step is not None and not is_traced(ts, model.step):
            ts = snap_times(ts, step := float(model.step), ts[0])
            params, inputs = (_snap_samples(signal, step, ts[0]) for signal in (params, inputs))
            require(
                domain.chosen or is_on_steps(ts, step),
                f"ts must advance by whole steps of this discrete model, {step:g}.",
            )
        if not is_traced(ts):
            check_resolution(ts, dtype, "ts")
        limits.check_prediction_size(ts.size, self.rank)
        ts = ts.astype(dtype)
        inputs = input_lags.attach_times(model, ts, inputs) if model.delays else inputs
        drive = make_drive(model, self.readout, domain, ts, params, inputs, held)
        missing_inputs = input_lags.find_missing_inputs(model, x0, ts, drive)
        drive = input_lags.stack_lags(model, ts, drive) if len(model.lags) > 1 else drive
        parts = (
            self.model.current(*drive.sizes).anonymous(),
            self._bare_basis.current(),
            self.readout,
            self.domain,
        )
        return Query(*parts, x0, ts, drive, integrator.typed(dtype), missing_inputs, no_velocity)


def _snap_samples(signal: Any, step: float, origin: float) -> Any:
    """Move sample times onto the steps of a discrete model, if they miss them by round-off."""
    if not isinstance(signal, Samples) or is_traced(signal.ts):
        return signal
    return dataclasses.replace(signal, ts=snap_times(np.asarray(signal.ts), step, origin))


def _solve_again(record: Record, size: int) -> Model:
    """Solve the recorded regression again in its first `size` coordinates.

    The regularisation weights are those of the fit, and the guess is the truncated final model.
    """
    level, (matrix, targets) = record.levels[-1], record.regression
    model, used = level.model.resize(size), level.model.columns.top <= size
    regression = Regression(matrix[:, used], targets[:, :size])
    solved = solve_opinf(model, regression, group_weights(level.penalty[:size, used]), model.matrix)
    return model.with_matrix(solved.matrix)


def require_record(rom: ROM, purpose: str) -> Record:
    """Return the ROM's record, or raise a `ValueError` that names the `purpose` that needs it."""
    if rom.record is None:
        raise ValueError(
            f"this ROM has no record of a fit, so no {purpose}; use one that fit or load returned."
        )
    return rom.record


def load(path: Path, *, functions: Mapping[str, Any] | None = None) -> ROM:
    """Read a ROM that `ROM.save` or the command `jopinf fit` wrote.

    The file holds no code. If the ROM uses functions of your own, pass them again; the error
    message lists the names that are needed.

    Args:
        path: The name of the file.
        functions: Your coefficient functions, `Known` functions and lifts, by name. A function is
            stored under its `__name__`, and a lambda under the name of the field that holds it.

    Returns:
        The ROM, with the record that it had when it was saved.

    Raises:
        FileNotFoundError: If the file does not exist. This error is also a `ValueError`.
        ValueError: If the file is damaged, is not a ROM or has a newer format, if a function is
            missing, or if the ROM is float64 and `jax_enable_x64` is off.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> rom = jopinf.fit(heat.training_runs(), heat.form, rank=3)
        >>> rom.save("heat.h5")
        >>> loaded = jopinf.load("heat.h5")
        >>> loaded.rank, loaded.record.error == rom.record.error
        (3, True)
    """
    rom = ROM(**file.read(path, {} if functions is None else functions))
    require_precision(rom.model.scale.dtype, f"the ROM in {path}")
    return dataclasses.replace(jax.device_put(rom), record=rom.record)
