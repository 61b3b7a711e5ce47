"""Reduced trajectories packed into arrays, which is what the kernels take."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jopinf.data.derivatives import Scheme, check_scheme
from jopinf.data.runs import Runs, Size, size_class
from jopinf.data.stencil import Stencil, stencil, widened
from jopinf.data.trajectory import (
    Trajectory,
    check_runs,
    inputs_of,
    move_inputs_forward,
    params_of,
    snapshot_weights,
)
from jopinf.errors import require
from jopinf.model.coefficients import Coefficient, Function, Interpolated, Moment, Product
from jopinf.model.model import Model
from jopinf.model.terms import Form, Term, count_monomials, jumps, parse_form
from jopinf.model.tracing import Array, namespace


class Data(NamedTuple):
    """What a fit learns from: an empty model, the regression's rows, and the runs they refer to."""

    model: Model
    runs: Runs
    stencil: Stencil

    def truncate(self, rank: int) -> "Data":
        """The same data in the first modes."""
        nodes, rows = self.stencil
        truncated = Stencil(nodes, rows._replace(given=rows.given[:, :rank]))
        return Data(self.model.resize(rank), self.runs.truncate(rank, self.model.stack), truncated)

    @property
    def places(self) -> Int[Array, " nodes"]:
        """Where each node's snapshot lies among those of all runs."""
        nodes = self.stencil.nodes
        return self.runs.first[nodes.run] + nodes.snapshot

    def without(self, held_out: Bool[Array, " k"]) -> "Data":
        """Return it with no weight on these snapshots, nor on any row that touches one."""
        nodes, rows = self.stencil
        is_held_out = namespace(self.places).asarray(held_out)[self.places]
        uses_held_out = is_held_out[rows.at].any(1) | is_held_out[rows.of].any(1)
        masked = Stencil(nodes, rows._replace(weight=rows.weight * ~uses_held_out))
        return Data(self.model, self.runs._replace(weights=self.runs.weights * ~held_out), masked)

    def in_size_class(self, width: int = 1) -> "Data":
        """The same data, padded with snapshots and rows of weight zero, and rows this wide."""
        nodes, rows = self.stencil
        per_node = {name: getattr(rows, name) for name in ("at", "mix", "of", "diff")}
        rows = rows._replace(**{n: widened(a, max(width, a.shape[1])) for n, a in per_node.items()})
        padding = size_class(nodes.run.size) - rows.weight.size
        rows = jax.tree.map(lambda a: np.r_[a, np.zeros((padding, *a.shape[1:]), a.dtype)], rows)
        padded = Stencil(jax.tree.map(extended, nodes), rows)
        return Data(self.model, self.runs.in_size_class(), padded)


def pack(
    runs: Trajectory | Sequence[Trajectory],
    form: Form,
    *,
    derivative: Scheme | None = None,
    discrete: bool = False,
    residuals: Sequence[Any] | None = None,
    dtype: Any = None,
) -> Data:
    """Pack runs of reduced states. Times must be concrete; all else may be traced."""
    runs = [move_inputs_forward(run) for run in check_runs(runs)]
    dtype = dtype or jnp.result_type(float)
    check_scheme(derivative := derivative or 4)
    packed = pack_runs(runs, residuals, dtype)
    model = empty_model(form, runs, packed.states.shape[-1], dtype)
    model = model.current(packed.params.shape[1], packed.inputs.shape[1])
    largest = abs(packed.states).max()
    model = dataclasses.replace(model, scale=(largest + (largest == 0).astype(dtype))[...])
    if discrete:
        step: Any = np.asarray(_common_step(runs), dtype)
        model = dataclasses.replace(model, step=step)
    scheme = "next" if discrete else derivative
    return Data(model, packed, stencil(runs, scheme, jumps(model.terms), dtype))


def pack_runs(runs: Sequence[Trajectory], residuals: Sequence[Any] | None, dtype: Any) -> Runs:
    def join(arrays: Sequence[Any]) -> Any:
        return namespace(arrays).concatenate(arrays).astype(dtype)

    lengths, held = np.array([*map(len, runs)], np.int32), [run.holds_inputs for run in runs]
    ends = np.cumsum(lengths, dtype=np.int32)
    return Runs(
        ts=join([run.ts for run in runs]),
        states=join([run.states.reshape(len(run), -1) for run in runs]),
        weights=join([snapshot_weights(run) for run in runs]),
        residuals=join(residuals or [np.zeros(len(run)) for run in runs]),
        inputs=join([inputs_of(run) for run in runs]),
        owner=np.repeat(np.arange(len(runs), dtype=np.int32), lengths),
        params=join([params_of(run)[None] for run in runs]),
        held=namespace(held).stack(held),
        first=ends - lengths,
        last=ends - 1,
        longest=Size(int(lengths.max())),
    )


def empty_model(form: Form, runs: Sequence[Trajectory], rank: int, dtype: Any) -> Model:
    """The form with zero operators, sized for these runs."""
    terms, known = parse_form(form)
    (terms, widths), zeros = resolve(terms, runs, dtype), []
    for j, (term, width) in enumerate(zip(terms, widths, strict=True)):
        zeros.append(np.zeros(shape := (rank, width * count_monomials(rank, term.degree)), dtype))
        for name in ("entries", "mask"):
            actual_shape = getattr(getattr(term, name), "shape", shape)
            require(
                actual_shape == shape,
                f"{name} of term {j} has shape {actual_shape}; at rank {rank} give {shape}.",
            )
    return Model(terms, tuple(zeros), np.ones((), dtype), None, known, rank * bool(known))


def resolve(
    terms: Sequence[Term], runs: Sequence[Trajectory], dtype: Any
) -> tuple[tuple[Term, ...], list[int]]:
    """The terms for these runs, and the number of θ_i in each."""
    terms = tuple(dataclasses.replace(term, by=_with_nodes(term.by, runs)) for term in terms)
    p, m = params_of(runs[0]).size, inputs_of(runs[0]).shape[1]
    try:
        return terms, [_width(term.by, p, m, dtype) for term in terms]
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"a coefficient function of the form failed on {p} params and {m} inputs "
            f"({str(error).splitlines()[0]}); write it with jax.numpy as f(t, params, inputs), "
            "and give each Trajectory the params= and inputs= that it reads."
        ) from error


def _width(by: Coefficient, params: int, inputs: int, dtype: Any) -> int:
    has_function = any(isinstance(factor, Function) for factor in by.factors)
    return (_traced_width.__wrapped__ if has_function else _traced_width)(by, params, inputs, dtype)


@functools.lru_cache(256)
def _traced_width(by: Coefficient, params: int, inputs: int, dtype: Any) -> int:
    at: Any = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (), (params,), (inputs,))]
    return jax.eval_shape(lambda at: by(at), Moment(*at)).size


def _with_nodes(by: Any, runs: Sequence[Trajectory]) -> Any:
    """Give `Interpolated()` the training parameters as its nodes."""
    if isinstance(by, Product):
        return Product(tuple(_with_nodes(factor, runs) for factor in by.parts))
    if not isinstance(by, Interpolated) or by.nodes is not None:
        return by
    require(
        runs[0].params is not None, "the form depends on params, but none were given; pass params=."
    )
    nodes = np.stack([run.params for run in runs])
    require(
        all(-nodes.shape[1] <= i < nodes.shape[1] for i in by.index or ()),
        f"the form uses params {by.index}, but there are only {nodes.shape[1]}; count from 0.",
    )
    return dataclasses.replace(by, nodes=nodes if by.index is None else nodes[:, by.index])


def keeps_step(run: Trajectory, first: Trajectory) -> bool:
    """Whether a run's times advance by the mean step of the first run."""
    steps = (run.ts - run.ts[0]) / np.ptp(first.ts) * (len(first) - 1)
    return bool(np.abs(steps - np.arange(len(run))).max() < 1e-3)


def _common_step(runs: Sequence[Trajectory]) -> float:
    step = np.ptp(runs[0].ts) / (len(runs[0]) - 1)
    for i, run in enumerate(runs):
        require(
            keeps_step(run, runs[0]),
            f"discrete=True needs one time step throughout, but trajectory {i} strays from "
            f"{step:g}; resample the runs, or learn a continuous model.",
        )
    return float(step)


def extended(values: np.ndarray, axis: int = 0, repeat: bool = True) -> np.ndarray:
    """Padded to its size class with repeats of the last entry, or with zeros."""
    values, count = np.asarray(values), values.shape[axis]
    padding = values.take([-1], axis) if repeat else np.zeros_like(values.take([-1], axis))
    return np.concatenate([values, padding.repeat(size_class(count) - count, axis)], axis)


def shortened(values: Array, count: int) -> Array:
    """The first entries, cut on the host: JAX would compile a slice for each count."""
    return values if len(values) == count else jax.device_put(np.asarray(values)[:count])
