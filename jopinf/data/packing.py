"""Packing of reduced runs into the arrays that the kernels take.

`pack`, which is exported as `jopinf.kernels.pack`, joins the runs, builds the stencils of their
derivatives, and sizes an empty model for the form. Arrays can be padded to a size class (see
`find_size_class`), so that data of similar lengths shares one compiled program.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jopinf.data.derivatives import Scheme, check_scheme
from jopinf.data.packed_runs import Runs, Size, find_size_class
from jopinf.data.stencil import Stencil, build_stencil, widen
from jopinf.data.trajectory import (
    Trajectory,
    check_runs,
    get_inputs,
    get_params,
    get_snapshot_weights,
    move_inputs_forward,
)
from jopinf.errors import require
from jopinf.model.coefficients import Coefficient, Function, Interpolated, Moment, Product
from jopinf.model.model import Model
from jopinf.model.terms import Form, Term, count_monomials, list_jumps, parse_form
from jopinf.model.tracing import Array, namespace


class Data(NamedTuple):
    """The packed training data of one form.

    Attributes:
        model: The form as a model whose operators are zero.
        runs: The snapshots of all reduced runs.
        stencil: The rows of the regression, which refer to those snapshots.
    """

    model: Model
    runs: Runs
    stencil: Stencil

    def truncate(self, rank: int) -> "Data":
        """Return the same data in the first `rank` coordinates."""
        nodes, rows = self.stencil
        truncated = Stencil(nodes, rows._replace(given=rows.given[:, :rank]))
        return Data(self.model.resize(rank), self.runs.truncate(rank, self.model.stack), truncated)

    @property
    def places(self) -> Int[Array, " nodes"]:
        """The index of each stencil node's snapshot among the snapshots of all runs."""
        nodes = self.stencil.nodes
        return self.runs.first[nodes.run] + nodes.snapshot

    def hold_out(self, held_out: Bool[Array, " k"]) -> "Data":
        """Return a copy with zero weight on the held-out snapshots and on all rows that use one."""
        nodes, rows = self.stencil
        is_held_out = namespace(self.places).asarray(held_out)[self.places]
        uses_held_out = is_held_out[rows.at].any(1) | is_held_out[rows.of].any(1)
        masked = Stencil(nodes, rows._replace(weight=rows.weight * ~uses_held_out))
        return Data(self.model, self.runs._replace(weights=self.runs.weights * ~held_out), masked)

    def in_size_class(self, width: int = 1) -> "Data":
        """Return a copy padded to its size class with snapshots and rows of weight zero.

        The rows are also padded to combine at least `width` nodes.
        """
        nodes, rows = self.stencil
        per_node = {name: getattr(rows, name) for name in ("at", "mix", "of", "diff")}
        rows = rows._replace(**{n: widen(a, max(width, a.shape[1])) for n, a in per_node.items()})
        padding = find_size_class(nodes.run.size) - rows.weight.size
        rows = jax.tree.map(lambda a: np.r_[a, np.zeros((padding, *a.shape[1:]), a.dtype)], rows)
        padded = Stencil(jax.tree.map(pad_to_size_class, nodes), rows)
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
    """Pack reduced runs and a form into the arrays that `prepare` takes.

    The function works under `jit`, `vmap` and `grad`. The runs' times must be concrete, but their
    states, derivatives, parameters and inputs may be traced.

    Args:
        runs: One `Trajectory` or several, whose states are reduced states of shape `(k, r)`.
        form: The terms of the model, as `fit` takes them: letters such as `"cAH"`, or a sequence of
            `Term` and `Known`.
        derivative: The scheme for the time derivatives: an order of finite differences from 1 to 6,
            `"forward"`, `"trapezoid"`, `"compact"`, `"compact16"` or `"weak"`. The default is order
            4. Runs that have `derivatives` use those instead.
        discrete: If true, pack for a discrete-time model, which maps each snapshot to the next and
            needs no derivatives. The default is a continuous model.
        residuals: For each run, an array of shape `(k,)` with the squared norm of each snapshot's
            projection error. With these, scores measure the error of the full state. The default is
            zero.
        dtype: The floating-point type of the arrays. The default is JAX's: float64 if 64-bit mode
            is on, and otherwise float32.

    Returns:
        A pytree that holds the runs, the rows of the regression and a model with zero operators.

    Raises:
        ValueError: If the runs disagree in their shapes, the form does not suit them, `derivative`
            is unknown, or `discrete` is true and the time step varies.
    """
    runs = [move_inputs_forward(run) for run in check_runs(runs)]
    dtype = dtype or jnp.result_type(float)
    derivative = 4 if derivative is None else derivative
    check_scheme(derivative)
    packed = pack_runs(runs, residuals, dtype)
    model = build_empty_model(form, runs, packed.states.shape[-1], dtype)
    model = model.current(packed.params.shape[1], packed.inputs.shape[1])
    largest = abs(packed.states).max()
    model = dataclasses.replace(model, scale=(largest + (largest == 0).astype(dtype))[...])
    if discrete:
        step: Any = np.asarray(_find_common_step(runs), dtype)
        model = dataclasses.replace(model, step=step)
    scheme = "next" if discrete else derivative
    return Data(model, packed, build_stencil(runs, scheme, list_jumps(model.terms), dtype))


def pack_runs(runs: Sequence[Trajectory], residuals: Sequence[Any] | None, dtype: Any) -> Runs:
    """Concatenate reduced runs into `Runs`. The arguments are those of `pack`."""

    def join(arrays: Sequence[Any]) -> Any:
        return namespace(arrays).concatenate(arrays).astype(dtype)

    lengths, held = np.array([*map(len, runs)], np.int32), [run.holds_inputs for run in runs]
    ends = np.cumsum(lengths, dtype=np.int32)
    return Runs(
        ts=join([run.ts for run in runs]),
        states=join([run.states.reshape(len(run), -1) for run in runs]),
        weights=join([get_snapshot_weights(run) for run in runs]),
        residuals=join(residuals or [np.zeros(len(run)) for run in runs]),
        inputs=join([get_inputs(run) for run in runs]),
        owner=np.repeat(np.arange(len(runs), dtype=np.int32), lengths),
        params=join([get_params(run)[None] for run in runs]),
        held=namespace(held).stack(held),
        first=ends - lengths,
        last=ends - 1,
        longest=Size(int(lengths.max())),
    )


def build_empty_model(form: Form, runs: Sequence[Trajectory], rank: int, dtype: Any) -> Model:
    """Return the form as a model with zero operators, sized for these runs and this rank."""
    terms, known = parse_form(form)
    terms, widths = resolve_terms(terms, runs, dtype)
    zeros = []
    for j, (term, width) in enumerate(zip(terms, widths, strict=True)):
        shape = (rank, width * count_monomials(rank, term.degree))
        zeros.append(np.zeros(shape, dtype))
        for name in ("entries", "mask"):
            actual_shape = getattr(getattr(term, name), "shape", shape)
            require(
                actual_shape == shape,
                f"{name} of term {j} has shape {actual_shape}; at rank {rank} give {shape}.",
            )
    return Model(terms, tuple(zeros), np.ones((), dtype), None, known, rank if known else 0)


def resolve_terms(
    terms: Sequence[Term], runs: Sequence[Trajectory], dtype: Any
) -> tuple[tuple[Term, ...], list[int]]:
    """Complete the terms' coefficients from the runs.

    Returns:
        The terms, in which every `Interpolated` has nodes, and the number of entries in each term's
        coefficient θ.
    """
    terms = tuple(dataclasses.replace(term, by=_fill_nodes(term.by, runs)) for term in terms)
    p, m = get_params(runs[0]).size, get_inputs(runs[0]).shape[1]
    try:
        return terms, [_find_width(term.by, p, m, dtype) for term in terms]
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"a coefficient function of the form failed on {p} params and {m} inputs "
            f"({str(error).splitlines()[0]}); write it with jax.numpy as f(t, params, inputs), "
            "and give each Trajectory the params= and inputs= that it reads."
        ) from error


def _find_width(by: Coefficient, params: int, inputs: int, dtype: Any) -> int:
    """Return the number of entries of a coefficient, for these numbers of params and inputs."""
    has_function = any(isinstance(factor, Function) for factor in by.factors)
    # A user's function may change between calls, so its width bypasses the cache.
    return (_trace_width.__wrapped__ if has_function else _trace_width)(by, params, inputs, dtype)


@functools.lru_cache(256)
def _trace_width(by: Coefficient, params: int, inputs: int, dtype: Any) -> int:
    at: Any = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (), (params,), (inputs,))]
    return jax.eval_shape(lambda at: by(at), Moment(*at)).size


def _fill_nodes(by: Any, runs: Sequence[Trajectory]) -> Any:
    """Give each `Interpolated` without nodes the training parameters as its nodes."""
    if isinstance(by, Product):
        return Product(tuple(_fill_nodes(factor, runs) for factor in by.parts))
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


def has_same_step(run: Trajectory, first: Trajectory) -> bool:
    """Tell whether a run's times advance evenly, by the mean step of the run `first`."""
    steps = (run.ts - run.ts[0]) / np.ptp(first.ts) * (len(first) - 1)
    return bool(np.abs(steps - np.arange(len(run))).max() < 1e-3)


def _find_common_step(runs: Sequence[Trajectory]) -> float:
    """Return the time step that all runs share, or raise a `ValueError`."""
    step = np.ptp(runs[0].ts) / (len(runs[0]) - 1)
    for i, run in enumerate(runs):
        require(
            has_same_step(run, runs[0]),
            f"discrete=True needs one time step throughout, but trajectory {i} strays from "
            f"{step:g}; resample the runs, or learn a continuous model.",
        )
    return float(step)


def pad_to_size_class(values: np.ndarray, axis: int = 0, repeat: bool = True) -> np.ndarray:
    """Pad an axis to its size class, with repeats of the last entry or else with zeros."""
    values, count = np.asarray(values), values.shape[axis]
    padding = values.take([-1], axis) if repeat else np.zeros_like(values.take([-1], axis))
    return np.concatenate([values, padding.repeat(find_size_class(count) - count, axis)], axis)


def drop_padding(values: Array, count: int) -> Array:
    """Return the first `count` entries, which undoes `pad_to_size_class`.

    The array is cut on the host, because JAX would compile a slice for each count.
    """
    return values if len(values) == count else jax.device_put(np.asarray(values)[:count])
