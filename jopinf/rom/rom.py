"""The reduced-order model: a basis, a model and the record of its fit."""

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
from jopinf.data.rounding import snapped
from jopinf.data.trajectory import check_finite, check_resolution, check_times, real
from jopinf.errors import notice, require
from jopinf.integrate.settings import Integrator
from jopinf.io.atomic import Path
from jopinf.kernels.posterior import grouped
from jopinf.kernels.regression import Regression
from jopinf.kernels.updates import opinf
from jopinf.model.drive import Drive, Samples
from jopinf.model.model import Model
from jopinf.model.terms import first_time
from jopinf.model.tracing import is_traced, is_tracing, namespace, on_host, require_precision
from jopinf.rom import file, history, spectra
from jopinf.rom.domain import Domain, Doubts, is_defined, is_on_steps, undefined
from jopinf.rom.doubts import warn_of
from jopinf.rom.driving import make_drive, match_clock, match_drive
from jopinf.rom.error_bars import estimate_variance
from jopinf.rom.forecast import Query, forecast, forecast_eagerly
from jopinf.rom.prediction import PinnedBasis, Prediction
from jopinf.rom.readout import Readout
from jopinf.rom.record import Record
from jopinf.rom.refits import Refits
from jopinf.rom.steady import steady_state
from jopinf.rom.summary import summary


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "basis", "readout", "domain", "refits"],
    meta_fields=["integrator", "layout"],
    drop_fields=["record"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ROM:
    """A learned model with its basis. It is a pytree, of which the record is no part.

    Attributes:
        model: The form and the operators.
        basis: The map between full and reduced states.
        integrator: How predictions are integrated.
        readout: The learned outputs, if the runs had any.
        domain: What the training runs covered.
        record: What the fit did. A ROM that JAX has transformed has none.
        layout: The names and the mesh of the training data.
        refits: The models of the fit's cross-validation, from which error bars are made.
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
        return self.basis.rank

    @property
    def operators(self) -> tuple[Float[Array, "r _"], ...]:
        """One matrix for each term of the form."""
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
        """Run the ROM from the full state `x0` at `ts[0]`. Works under `jit`, `vmap` and `grad`.

        Args:
            x0: The initial state. With `delays=d`, the d + 1 last ones, oldest first.
            ts: The increasing times at which states are wanted.
            params: The parameters, if the form depends on them. They may vary in time as the
                inputs do: as `(k, p)` samples at `ts`, a function of t, or `kernels.Samples`.
            inputs: Samples at `ts`, a `jax.numpy` function of t, or `kernels.Samples` at other
                times. With `delays=d`, put the d samples before `ts[0]` first.
            velocity: With `order=2`, that of the initial state. By default it is at rest.
            held: How the samples hold, as in `Trajectory`. By default they hold as the training
                runs' did, and else until the next if they only jump between constant levels.
            integrator: Other settings than those of the fit.
            std: Also estimate the error of this prediction, as `std` and `outputs_std`.

        Mappings and the objects of pandas and xarray are matched by their names. A mapping of
        parameters may leave out those that were the same in all training runs.
        """
        integrator, tracing = integrator or self.integrator, is_tracing()
        query = self._query(x0, ts, params, inputs, velocity, held, integrator)
        found = (forecast if tracing else forecast_eagerly)(query)
        if not is_traced(found.flags):
            defined, *doubts = np.asarray(found.flags).tolist()
            if not defined:
                raise undefined(self.model, query.drive)
            warn_of(Doubts(*doubts), self, query.ts, query.drive, found.reduced)
        basis = self.basis if tracing and is_traced(self.basis) else self._pinned
        reduced, rates = found.reduced, None
        if self.model.stack > 1:
            whole, rate = on_host((reduced, self.model.rate))
            rates = None if rate is None else rate * whole[:, 1::2]
            reduced, rates = jax.device_put((whole[:, :: self.model.stack], rates))
        prediction = Prediction(
            reduced, found.ok, found.extrapolated, found.outputs, basis, found.status,
            self.layout, rates,
        )  # fmt: skip
        if not std:
            return prediction
        prediction = prediction.with_variance(
            variance := estimate_variance(query, self.refits, found)
        )
        if not is_traced(variance.reason, found.ok) and found.ok and prediction.std_reason:
            notice(f"std is NaN, because {prediction.std_reason}.")
        return prediction

    def eigenvalues(
        self, *, at: Any = None, params: Any = None, inputs: Any = None, t: Any = None
    ) -> Complex[Array, " r"]:
        """Those of the model's Jacobian, the fastest growing first. Works under `jit` and `grad`.

        Args:
            at: A full state, at rest. By default the zero of the reduced space.
            params: The parameters, if the form depends on them.
            inputs: The values of the inputs; by default zero.
            t: The time, if the form depends on it. By default 0, or where its intervals begin.
        """
        return spectra.eigenvalues(self._point(at, params, inputs, t))

    def spectrum(
        self, *, at: Any = None, params: Any = None, inputs: Any = None, t: Any = None
    ) -> spectra.Spectrum:
        """The eigenvalues, frequencies, damping and mode shapes at a point as in `eigenvalues`."""
        return spectra.spectrum(self._point(at, params, inputs, t), self.basis)

    def linearize(
        self, *, at: Any = None, params: Any = None, inputs: Any = None, t: Any = None
    ) -> spectra.Linear:
        """The matrices (A, B, C, D) at a point as in `eigenvalues`, for SciPy or python-control."""
        point = self._point(at, params, inputs, t, self.readout)
        return spectra.linearize(point, self.basis, self.readout)

    def steady_state(
        self, guess: Any = None, *, params: Any = None, inputs: Any = None, t: Any = None
    ) -> Float[Array, "..."]:
        """A full state that stays as it is, by Newton's method from the full state `guess`.

        It keeps what the model conserves at the guess's value. It may be unstable, as its
        `spectrum` tells. If there is none nearby, this raises a `FitError`; under `jit` it gives
        NaN.
        """
        point = self._point(guess, params, inputs, t, doubted=False)
        reduced = steady_state(point, self.basis, self.domain, self.refits and self.refits.error)
        self._doubt(point._replace(x=reduced), None, slopes=False)
        return self.basis.decode(reduced[:: self.model.stack])

    def truncate(self, rank: int) -> "ROM":
        """Return the ROM that the nested search found for a smaller dimension.

        A fit that chooses its form or rank runs that search only where it may win. Otherwise the
        regression is solved again in fewer modes, with the same weights, and is not tested.
        """
        if rank == self.rank:
            return self
        record = self.record
        levels = [] if record is None else [*record.levels, *sum(record.searches.values(), ())]
        models = {one.modes: one.model for one in reversed(levels) if np.isfinite(one.score)}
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
        # The information is that of all modes.
        domain = dataclasses.replace(self.domain, information=None, ranges=ranges)
        model, basis = jax.device_put(models[rank]), self.basis.truncate(rank)
        return dataclasses.replace(
            self, model=model, basis=basis, readout=readout, domain=domain, record=None, refits=None
        )

    def save(self, path: Path, *, overwrite: bool = True) -> None:
        """Write the ROM to an HDF5 file, whole or not at all."""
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
        """Write the ROM as C99, if `path` ends in .c, with its .h; or as an FMU, for .fmu.

        Args:
            path: Its stem is the prefix of the names in C.
            at: The entries of the state to give: indices into a flattened state, names of
                columns or variables, or the coordinates of points. By default C gives all, and an
                FMU those of a small state.
            x0, velocity, params: Where a run begins unless it is told otherwise, as in `predict`.
                By default it begins as the first training run did.
            start_params: Offer an FMU's start as parameters, such as `start_T`, for an importer
                that cannot set start values. OpenModelica is one.
            overwrite: Whether to replace files that exist.
        """
        from jopinf.export.files import export  # it builds on this module

        start = {"x0": x0, "velocity": velocity, "params": params}
        export(self, path, at, start, start_params, overwrite)

    def __repr__(self) -> str:
        concrete = isinstance(self.model.scale, jax.Array | np.ndarray) and not is_traced(self)
        return summary(self) if concrete else "ROM(traced)"

    @functools.cached_property
    def _pinned(self) -> PinnedBasis:
        return PinnedBasis(self.basis)

    @functools.cached_property
    def _bare_basis(self) -> Basis:
        """The basis without what a run does not need, so that adding it compiles nothing anew."""
        curve = self.basis.curve if self.readout and self.readout.statistics else None
        return dataclasses.replace(self.basis, curve=curve, error_shape=None)

    def _states(self, values: Any, name: str, count: int | None = None) -> Any:
        """One full state of the user's, or `count` of them, checked."""
        leading, times = ((), None) if count is None else ((count,), range(count))
        values = arrange(values, self.layout, name, times, is_rate=name == "velocity")
        values, field, dtype = real(values, name), self.basis.field, self.model.scale.dtype
        shape = (*leading, *field)
        flat = (*leading, math.prod(field))
        if values.shape not in (shape, flat, leading if math.prod(field) == 1 else flat):
            wanted = f"the last {count} states, oldest first" if count else "one full state"
            raise ValueError(
                f"{name} has shape {values.shape}, but a state has shape {field}; pass {wanted}, "
                "and use jax.vmap for many."
            )
        values = values if isinstance(values, jax.Array) else np.asarray(values, dtype)
        values = values.reshape(shape)
        if not is_traced(values, gaps := self.basis.gaps):
            present = values if gaps is None else np.where(np.reshape(gaps, field), 0, values)
            check_finite(np.atleast_1d(present), name)
        return values

    def _point(
        self,
        at: Any,
        params: Any,
        inputs: Any,
        t: Any,
        readout: Readout | None = None,
        doubted: bool = True,
    ) -> spectra.Point:
        model, dtype = self.model, require_precision(self.model.scale.dtype)
        t = first_time(model.terms) if t is None else t
        params, inputs = match_drive(self, params, inputs, None)
        if inputs is None and self.domain.inputs:
            inputs = np.zeros(self.domain.inputs)
        ts = real(t, "t").astype(dtype).reshape(1)
        inputs = inputs if inputs is None else real(inputs, "inputs").reshape(1, -1)
        drive = make_drive(model, readout, self.domain, ts, params, inputs, True)
        if not (is_traced(defined := is_defined(model, ts, drive)) or defined):
            raise undefined(model, drive)
        reduced = jnp.zeros(self.rank, dtype)
        if at is not None:
            reduced = self.basis.encode(at := self._states(at, "at"))
        elif self.basis.transform.lift:  # the zero of the lifted variables may be no state
            reduced = self.basis.encode(self.basis.decode(reduced))
            require(
                is_traced(reduced) or np.isfinite(reduced).all(),
                "the lift has no state at the zero of the reduced space; give a full state.",
            )
        point = spectra.Point.of(model, reduced, drive.at(ts[0]))
        if doubted:
            self._doubt(point, at, slopes=True)
        return point

    def _doubt(self, point: spectra.Point, given: Any, slopes: bool) -> None:
        if not is_traced(point, self.basis, self.domain):
            doubts = self.domain.doubts_at(point, self.basis.current(), given, np.bool_(slopes))
            if not is_traced(doubts):
                ts, inputs = point.at.t[None], point.at.inputs[None]
                drive = Drive(point.at.params, Samples(ts, inputs))
                warn_of(doubts, self, ts, drive, point.x[None], "this state")

    def _query(
        self,
        x0: Any,
        ts: Any,
        params: Any,
        inputs: Any,
        velocity: Any,
        held: Any,
        integrator: Integrator,
    ) -> Query:
        model, domain, dtype = self.model, self.domain, require_precision(self.model.scale.dtype)
        x0 = self._states(x0, "x0", model.stack if model.delays else None)
        params, inputs = match_drive(self, params, inputs, ts)
        ts = match_clock(self, ts)
        ts = real(ts, "ts") if is_traced(ts) else check_times(ts)
        no_velocity = np.bool_(model.rate is not None and velocity is None and domain.chosen)
        if model.rate is not None:
            xp = namespace(x0, velocity)
            velocity = xp.zeros_like(x0) if velocity is None else self._states(velocity, "velocity")
            x0 = xp.stack([x0, velocity])
        elif velocity is not None:
            raise ValueError("velocity= is for a ROM that was fitted with order=2; leave it out.")
        if model.step is not None and not is_traced(ts, model.step):
            ts = snapped(ts, step := float(model.step), ts[0])
            params, inputs = (_snap_samples(part, step, ts[0]) for part in (params, inputs))
            require(
                domain.chosen or is_on_steps(ts, step),
                f"ts must advance by whole steps of this discrete model, {step:g}.",
            )
        if not is_traced(ts):
            check_resolution(ts, dtype, "ts")
        limits.prediction(ts.size, self.rank)
        ts = ts.astype(dtype)
        inputs = history.with_times(model, ts, inputs) if model.delays else inputs
        drive = make_drive(model, self.readout, domain, ts, params, inputs, held)
        unknown = history.unknown(model, x0, ts, drive)
        drive = history.delayed(model, ts, drive) if len(model.lags) > 1 else drive
        parts = (
            self.model.current(*drive.sizes).anonymous(),
            self._bare_basis.current(),
            self.readout,
            self.domain,
        )
        return Query(*parts, x0, ts, drive, integrator.typed(dtype), unknown, no_velocity)


def _snap_samples(given: Any, step: float, origin: float) -> Any:
    """Move the times of samples onto the steps of a map, where they miss them by round-off."""
    if not isinstance(given, Samples) or is_traced(given.ts):
        return given
    return dataclasses.replace(given, ts=snapped(np.asarray(given.ts), step, origin))


def _solve_again(record: Record, size: int) -> Model:
    """Solve the record's regression in its first coordinates, from the operators that it has."""
    level, (matrix, targets) = record.levels[-1], record.regression
    model, used = level.model.resize(size), level.model.columns.top <= size
    regression = Regression(matrix[:, used], targets[:, :size])
    solved = opinf(model, regression, grouped(level.penalty[:size, used]), model.matrix)
    return model.with_matrix(solved.matrix)


def record_of(rom: ROM, wanted: str) -> Record:
    if rom.record is None:
        raise ValueError(
            f"this ROM has no record of a fit, so no {wanted}; use one that fit or load returned."
        )
    return rom.record


def load(path: Path, *, functions: Mapping[str, Any] | None = None) -> ROM:
    """Open a saved ROM. Code is never stored: pass your own functions again, by their names."""
    rom = ROM(**file.read(path, {} if functions is None else functions))
    require_precision(rom.model.scale.dtype, f"the ROM in {path}")
    return dataclasses.replace(jax.device_put(rom), record=rom.record)
