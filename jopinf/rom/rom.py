"""The reduced-order model: a basis, a model and the record of its fit."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jopinf import limits
from jopinf.data.basis import Basis
from jopinf.data.layout import Layout
from jopinf.data.trajectory import check_finite, check_resolution, check_times, real
from jopinf.errors import ENABLE_X64, require
from jopinf.integrate.settings import Integrator
from jopinf.io.atomic import Path
from jopinf.model.model import Model
from jopinf.model.tracing import Tree, is_traced, is_tracing, require_precision
from jopinf.rom import file
from jopinf.rom.domain import Domain, Doubts
from jopinf.rom.forecast import Question, forecast, forecast_eagerly
from jopinf.rom.readout import Readout
from jopinf.rom.record import Record
from jopinf.rom.summary import summary


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Pinned:
    """A basis that `vmap` will not copy for every member of a batch."""

    basis: Basis


class Prediction(Tree):
    """A run of a ROM.

    Attributes:
        reduced: The reduced states; all NaN unless `ok`.
        ok: False if the run diverged, ran out of steps, or left the form's intervals or nodes.
        extrapolated: Whether the run asks what the training runs cannot answer.
        outputs: The learned outputs, or None.
        status: `Status.DIVERGED`, `Status.OUT_OF_STEPS`, or else `Status.ADMISSIBLE`.
    """

    reduced: Float[Array, "*batch k r"]
    ok: Bool[Array, "*batch"]
    extrapolated: Bool[Array, "*batch"]
    outputs: Float[Array, "*batch k q"] | None
    _basis: Basis | _Pinned = eqx.field(repr=False)
    status: Int[Array, "*batch"]
    _layout: Layout = eqx.field(static=True, repr=False)

    @property
    def states(self) -> Float[Array, "..."]:
        """The full states, decoded now."""
        basis = self._basis.basis if isinstance(self._basis, _Pinned) else self._basis
        decode = Basis.decode
        for _ in range(basis.vectors.ndim - 2):
            decode = jax.vmap(decode)
        return decode(basis, self.reduced)

    @property
    def variables(self) -> dict[str, Float[Array, "..."]]:
        """The full states by the names of the training data's columns or variables."""
        return self._layout.split(self.states, self.reduced.ndim - 1)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "basis", "readout", "domain"],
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
    """

    model: Model
    basis: Basis
    integrator: Integrator = Integrator()  # noqa: RUF009 (frozen)
    readout: Readout | None = None
    domain: Domain = dataclasses.field(default_factory=Domain)
    record: Record | None = None
    layout: Layout = Layout()  # noqa: RUF009 (frozen)

    @property
    def rank(self) -> int:
        return self.model.rank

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
        held: bool | None = None,
        integrator: Integrator | None = None,
    ) -> Prediction:
        """Run the ROM from the full state `x0` at `ts[0]`. Works under `jit`, `vmap` and `grad`.

        Args:
            x0: The initial state.
            ts: The increasing times at which states are wanted.
            params: The parameters, if the form depends on them.
            inputs: Samples at `ts`, a `jax.numpy` function of t, or `kernels.Samples` at other
                times.
            held: Whether each sample holds until the next. By default they do if the training
                runs' did, or if they only jump between constant levels.
            integrator: Other settings than those of the fit.
        """
        integrator, tracing = integrator or self.integrator, is_tracing()
        question = self._question(x0, ts, params, inputs, held, integrator)
        found = (forecast if tracing else forecast_eagerly)(question, integrator.methods)
        if not is_traced(found.flags):
            defined, *doubts = np.asarray(found.flags).tolist()
            self.domain.complain(self.model, question.drive, defined, Doubts(*doubts))
        basis = self.basis if tracing and is_traced(self.basis) else self._pinned
        return Prediction(
            found.reduced, found.ok, found.extrapolated, found.outputs, basis, found.status,
            self.layout,
        )  # fmt: skip

    def truncate(self, rank: int) -> "ROM":
        """The ROM that the nested search found for a smaller dimension."""
        if rank == self.rank:
            return self
        record = self.record
        levels = [] if record is None else [*record.levels, *sum(record.searches.values(), ())]
        models = {level.rank: level.model for level in reversed(levels) if np.isfinite(level.score)}
        require(
            rank in models and rank < self.rank,
            f"rank {rank} is not among this ROM's levels, {sorted(models)}; a nested "
            "search keeps every dimension from its start on.",
        )
        readout = self.readout and dataclasses.replace(self.readout, C=self.readout.C[:, :rank])
        domain = dataclasses.replace(self.domain, information=None)  # it is of all modes
        model, basis = jax.device_put(models[rank]), self.basis.truncate(rank)
        return dataclasses.replace(
            self, model=model, basis=basis, readout=readout, domain=domain, record=None
        )

    def save(self, path: Path, *, overwrite: bool = True) -> None:
        """Write the ROM to an HDF5 file, whole or not at all."""
        file.write(self, path, overwrite)

    def __repr__(self) -> str:
        concrete = isinstance(self.model.scale, jax.Array | np.ndarray) and not is_traced(self)
        return summary(self) if concrete else "ROM(traced)"

    @functools.cached_property
    def _pinned(self) -> _Pinned:
        return _Pinned(self.basis)

    def _question(
        self, x0: Any, ts: Any, params: Any, inputs: Any, held: bool | None, integrator: Integrator
    ) -> Question:
        dtype, field = require_precision(self.model.scale.dtype), self.basis.field
        x0, ts = real(x0, "x0"), real(ts, "ts") if is_traced(ts) else check_times(ts)
        require(
            tuple(x0.shape) == field or (x0.ndim < 2 and x0.size == math.prod(field)),
            f"x0 has shape {x0.shape}, but a state has shape {field}; pass one full state, and "
            "use jax.vmap for many.",
        )
        if not is_traced(x0, gaps := self.basis.gaps):
            present = x0 if gaps is None else np.where(np.reshape(gaps, x0.shape), 0, x0)
            check_finite(np.atleast_1d(present), "x0")
        if self.model.step is not None and not is_traced(ts, self.model.step):
            steps = (ts - ts[0]) / float(self.model.step)
            require(
                np.abs(steps - steps.round()).max() < 1e-3 + 1e-6 * steps[-1],
                "ts must advance by whole steps of this discrete model, "
                f"{float(self.model.step):g}.",
            )
        if not is_traced(ts):
            check_resolution(ts, dtype, "ts")
        limits.prediction(ts.size, self.rank)
        ts = ts.astype(dtype)
        drive = self.domain.drive(self.model, ts, params, inputs, held, self.readout is not None)
        x0 = (x0 if isinstance(x0, jax.Array) else np.asarray(x0, dtype)).reshape(field)
        parts = self.model.current(*drive.sizes), self.basis.current(), self.readout, self.domain
        return Question(*parts, x0, ts, drive, integrator.accuracy(dtype))


def load(path: Path, *, functions: Mapping[str, Any] | None = None) -> ROM:
    """Open a saved ROM. Code is never stored: pass your own functions again, by their names."""
    rom = ROM(**file.read(path, {} if functions is None else functions))
    require(
        rom.model.scale.dtype != np.float64 or jax.config.read("jax_enable_x64"),
        f"{path} holds float64 arrays, which JAX would truncate; {ENABLE_X64}.",
    )
    return dataclasses.replace(jax.device_put(rom), record=rom.record)
