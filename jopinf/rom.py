"""The reduced-order model: a basis, a model and the record of its fit."""

import dataclasses
import functools
import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jopinf.data.basis import Basis
from jopinf.data.trajectory import check_finite, check_params, check_samples, check_times, real
from jopinf.errors import ExtrapolationWarning, require, warn
from jopinf.learn.record import Record
from jopinf.model.coefficients import Function, Inputs, Interpolated, Intervals, Params
from jopinf.model.drive import Drive, Samples, Signal
from jopinf.model.integrator import Integrator
from jopinf.model.model import Model
from jopinf.model.rollout import rollout
from jopinf.model.terms import factors
from jopinf.model.tracing import is_traced, kernel
from jopinf.summary import summary


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Pinned:
    """A basis that `vmap` will not copy for every member of a batch."""

    basis: Basis


class Prediction(eqx.Module):
    """A run of a ROM.

    Attributes:
        reduced: The reduced states; all NaN unless `ok`.
        ok: False if the run diverged, ran out of steps, or left the form's intervals or nodes.
        extrapolated: Whether the parameters lie outside those of the training runs.
        outputs: The learned outputs, or None.
    """

    reduced: Float[Array, "*batch k r"]
    ok: Bool[Array, "*batch"]
    extrapolated: Bool[Array, "*batch"]
    outputs: Float[Array, "*batch k q"] | None
    _basis: Basis | _Pinned = eqx.field(repr=False)

    @property
    def states(self) -> Float[Array, "..."]:
        """The full states, decoded now."""
        basis = self._basis.basis if isinstance(self._basis, _Pinned) else self._basis
        decode = Basis.decode
        for _ in range(basis.vectors.ndim - 2):
            decode = jax.vmap(decode)
        return decode(basis, self.reduced)


class Readout(eqx.Module):
    """y = offset + C x̂ + D u."""

    offset: Float[Array, " q"]
    C: Float[Array, "q r"]
    D: Float[Array, "q m"]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "basis", "readout", "param_range"],
    meta_fields=["integrator", "input_count"],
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
        param_range: The least and the greatest training parameters, as two rows.
        input_count: The number of inputs, where it is known.
        record: What the fit did. A ROM that JAX has transformed has none.
    """

    model: Model
    basis: Basis
    integrator: Integrator = Integrator()  # noqa: RUF009 (frozen)
    readout: Readout | None = None
    param_range: Float[Array, "2 p"] | None = None
    input_count: int | None = None
    record: Record | None = None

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
        integrator: Integrator | None = None,
    ) -> Prediction:
        """Run the ROM from the full state `x0` at `ts[0]`. Works under `jit`, `vmap` and `grad`.

        Args:
            x0: The initial state.
            ts: The increasing times at which states are wanted.
            params: The parameters, if the form depends on them.
            inputs: Samples at `ts`, a `jax.numpy` function of t, or `kernels.Samples` at other
                times.
            integrator: Other settings than those of the fit.
        """
        rom = self if integrator is None else dataclasses.replace(self, integrator=integrator)
        reduced, ok, covered, extrapolated, outputs = run_rom(
            rom, *self._arguments(x0, ts, params, inputs)
        )
        if not is_traced(ok):
            require(covered, self._refusal(ts, params))
            if extrapolated:
                low, high = np.asarray(self.param_range)
                warn(
                    f"params {np.ravel(params)} lie outside the trained range, {low} to {high}; "
                    "check the result, or add a training run there.",
                    ExtrapolationWarning,
                )
        basis = self.basis if is_traced(self.basis) else self._pinned
        return Prediction(reduced, ok, extrapolated, outputs, basis)

    def truncate(self, rank: int) -> "ROM":
        """The ROM that the nested search found for a smaller dimension."""
        if rank == self.rank:
            return self
        record = self.record
        levels = [] if record is None else [*record.levels, *sum(record.searches.values(), ())]
        models = {level.rank: level.model for level in reversed(levels) if np.isfinite(level.score)}
        require(
            rank in models and rank < self.rank,
            f"rank {rank} is not among this ROM's levels, {sorted(models)}; a fit with "
            "method='nested' or 'auto' keeps every smaller dimension.",
        )
        readout = self.readout and dataclasses.replace(self.readout, C=self.readout.C[:, :rank])
        model, basis = jax.device_put(models[rank]), self.basis.truncate(rank)
        return dataclasses.replace(self, model=model, basis=basis, readout=readout, record=None)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write the ROM to an HDF5 file, whole or not at all."""
        from jopinf.io.romfile import save  # the one import that points down: it needs this class

        save(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        if not isinstance(getattr(self.model, "scale", None), jax.Array | np.ndarray) or is_traced(
            self
        ):
            return "ROM(traced)"
        return summary(self.model, self.basis, self.record)

    @functools.cached_property
    def _pinned(self) -> _Pinned:
        return _Pinned(self.basis)

    def _arguments(self, x0: Any, ts: Any, params: Any, inputs: Any) -> tuple[Any, Any, Drive]:
        dtype, field = self.model.scale.dtype, self.basis.field
        x0, ts = real(x0, "x0"), real(ts, "ts") if is_traced(ts) else check_times(ts)
        require(
            tuple(x0.shape) == field or (x0.ndim < 2 and x0.size == np.prod(field)),
            f"x0 has shape {x0.shape}, but a state has shape {field}; pass one full state, and "
            "use jax.vmap for many.",
        )
        if not is_traced(x0):
            check_finite(np.atleast_1d(x0), "x0")
        if self.model.step is not None and not is_traced(ts, self.model.step):
            steps = (ts - ts[0]) / float(self.model.step)
            require(
                np.abs(steps - steps.round()).max() < 1e-3 + 1e-6 * steps[-1],
                "ts must advance by whole steps of this discrete model, "
                f"{float(self.model.step):g}.",
            )
        ts = ts.astype(dtype)

        params = np.zeros(0) if params is None else check_params(params)
        p = None if self.param_range is None else self.param_range.shape[-1]
        self._check_count("params", params.size, p, (Params, Interpolated))
        signal: Any = None
        if isinstance(inputs, Samples):
            signal = jax.tree.map(lambda a: a.astype(dtype), inputs)
        elif callable(inputs):
            signal = Signal.of(inputs, dtype)
        elif inputs is not None:
            signal = Samples(ts, check_samples(inputs, ts.size, "inputs").astype(dtype))
        self._check_count("inputs", signal.count if signal else 0, self.input_count, (Inputs,))
        for name, values in (("params", params), ("inputs", getattr(signal, "values", params))):
            if not is_traced(values):
                check_finite(values, name)
        return x0.reshape(field), ts, Drive(params.astype(dtype), signal)

    def _check_count(
        self, name: str, found: int, trained: int | None, readers: tuple[type, ...]
    ) -> None:
        needed = bool(factors(self.model.terms, (*readers, Function)) or self.model.known)
        needed |= name == "inputs" and self.readout is not None
        require(
            trained is None or found == trained or not (found or needed),
            f"{name} has {found} values, but the ROM was trained with {trained}; "
            + (f"pass {name}= as in its training runs." if trained else f"drop {name}=."),
        )

    def _refusal(self, ts: Any, params: Any) -> str:
        terms = self.model.terms
        edges = [f"t from {by.edges[0]:g} to {by.edges[-1]:g}" for by in factors(terms, Intervals)]
        nodes = [
            f"params between the nodes, {by.nodes.min(0)} to {by.nodes.max(0)}"
            for by in factors(terms, Interpolated)
        ]
        if not edges + nodes:
            return ""
        return (
            f"the form is defined only for {' and '.join(dict.fromkeys(edges + nodes))}, but ts "
            f"runs from {np.min(ts):g} to {np.max(ts):g} with params {params}; stay inside, or "
            "train on runs that cover it."
        )


@kernel
def run_rom(
    rom: ROM, x0: Array, ts: Array, drive: Drive
) -> tuple[Array, Array, Array, Array, Array | None]:
    model = rom.model
    reduced, ok = rollout(model, rom.basis.encode(x0), ts, drive, rom.integrator)
    checks = [by.covers(drive.at(t)) for by in factors(model.terms) for t in (ts[0], ts[-1])]
    covered = jnp.stack(checks).all()
    ok &= covered & (jnp.diff(ts) >= 0).all()
    extrapolated = jnp.array(False)
    if rom.param_range is not None and drive.params.size:
        low, high = rom.param_range
        slack = 1e-6 * (high - low) + 8 * float(jnp.finfo(low).eps) * jnp.abs(rom.param_range).max(
            0
        )
        extrapolated = ((drive.params < low - slack) | (drive.params > high + slack)).any()
    outputs = None
    if rom.readout is not None:
        inputs, finite = jax.vmap(drive.at)(ts).inputs, jnp.where(ok, reduced, 0)
        outputs = rom.readout.offset[None] + finite @ rom.readout.C.T + inputs @ rom.readout.D.T
        outputs = jnp.where(ok, outputs, jnp.nan)
    return jnp.where(ok, reduced, jnp.nan), ok, covered, extrapolated, outputs
