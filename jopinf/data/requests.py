"""What a user's arguments ask of the runs, checked; and the basis alone, as `jopinf.pod`."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jopinf.compute import Compute
from jopinf.data.basis import Basis
from jopinf.data.derivatives import check_scheme
from jopinf.data.matching import agreeing
from jopinf.data.reduction import Wanted, find_basis
from jopinf.data.trajectory import Trajectory, check_resolution, jumps_in
from jopinf.data.transform import Transform
from jopinf.errors import ENABLE_X64, check_settings, notice, one_of, require
from jopinf.model.tracing import is_traced, is_tracing, on_device, on_host, require_precision

SHORTEST = 7  # A stretch of this many snapshots suits every derivative.


def want_basis(
    run: Trajectory,
    rank: Any,
    energy: Any,
    basis: Any,
    inner_product: Any,
    transform: Transform | None,
    extend: bool = False,
) -> Wanted:
    """Check the arguments that describe a basis. With `extend`, a given one may gain modes."""
    if isinstance(inner_product, str):
        one_of("inner_product, unless it is an array,", inner_product, "volumes", None)
        inner_product = run.layout.volumes()
    transform = _transform(transform, basis, inner_product, run)
    _size(rank, energy, transform.separate)
    return Wanted(rank, energy, basis, inner_product, transform, extend)


def _size(rank: Any, energy: Any, separate: bool) -> None:
    require(rank is None or energy is None, "rank and energy both size the basis; give only one.")
    ranks = rank if separate and np.ndim(rank) else [rank]
    are_valid = all(isinstance(r, int | np.integer) and r is not True and r > 0 for r in ranks)
    require(rank is None or are_valid, f"rank must be a positive whole number; found {rank!r}.")
    require(
        energy is None or 0 < energy <= 1,
        "energy is the share of the squared singular values to keep, such as 0.9999; found "
        f"{energy}.",
    )


def _transform(
    transform: Transform | None, basis: Any, inner_product: Any, run: Trajectory
) -> Transform:
    """A `Basis` brings its transform and inner product, which may be repeated, not changed."""
    named = check_settings(transform, Transform, "transform")
    if named.variables is None and named.lift is None and (run_variables := variables(run)):
        named = named.but(variables=run_variables, axis=0)
    if not isinstance(basis, Basis):
        return named
    inner, gaps = basis.inner_product, on_host(basis.gaps)
    require(
        (inner_product is None or inner.checked(inner_product, basis.shape, gaps) == inner)
        and (transform is None or any(map(basis.transform.fills, (transform, named)))),
        "inner_product or transform differs from that of the given basis or start; leave it out.",
    )
    return basis.transform


def variables(run: Trajectory) -> dict[str, int | None] | None:
    """Those of a run that was read from several arrays, as a `Transform` takes them."""
    fields, is_flat = run.layout.variables, len(run.states.shape) == 2
    if len(fields) < 2 or not (is_flat or run.states.shape[1] == len(fields)):
        return None
    return {variable.name: variable.size if is_flat else None for variable in fields}


def check_precision(runs: Sequence[Trajectory], dtype: Any) -> np.dtype:
    """Return the precision of the fit, in which no data is truncated unasked."""
    has_x64 = jax.enable_x64.value
    if dtype is None:
        are_32_bit = all(run.states.dtype.itemsize <= 4 for run in runs)
        require(
            has_x64 or are_32_bit,
            f"the states are 64-bit, which JAX would truncate; {ENABLE_X64}, or ask for float32 "
            "with dtype=jax.numpy.float32.",
        )
        dtype = np.float64 if has_x64 else np.float32
    dtype = np.dtype(dtype)
    require(dtype in (np.float32, np.float64), f"dtype must be float32 or float64; found {dtype}.")
    require_precision(dtype, "dtype")
    for i, run in enumerate(runs):
        check_resolution(run.ts, dtype, f"ts of trajectory {i}")
    return dtype


def check_untraced(values: Any) -> None:
    require(
        not is_traced(values),
        "fit cannot run under jit, vmap or grad; use the pure functions in jopinf.kernels.",
    )


def check_trainable(runs: Sequence[Trajectory], derivative: Any, discrete: bool) -> None:
    check_untraced([(run.states, run.params, run.inputs) for run in runs])
    check_untraced(is_tracing() and jnp.arange(2) + 1)  # Under jit, even constants are traced.
    check_scheme(4 if derivative is None else derivative)
    for i, run in enumerate(runs):
        min_length = 2 if discrete or run.derivatives is not None else 3
        if min_length > 2 and isinstance(derivative, numbers.Integral):
            min_length = int(derivative) + 1
        require(
            len(run) >= min_length,
            f"trajectory {i} has too few snapshots, {len(run)}; give at least {min_length}"
            + (", or lower the order with derivative=." if min_length > 3 else "."),
        )
    require(
        any(run.weights is None or run.weights.any() for run in runs),
        "weights are zero on every snapshot; give some of them a positive weight.",
    )


def cut_at_jumps(runs: Sequence[Trajectory], delays: int) -> tuple[list[Trajectory], list[int]]:
    """Cut the runs where their values jump between two snapshots, as no roll-out can follow that.

    Return the stretches and the number of each one's run. A run's first stretch takes its place,
    and the others follow all runs.
    """
    lags = delays if isinstance(delays, numbers.Integral) else 0  # A bad one is refused later.
    first_stretches, later_stretches, owners = [], [], []
    for number, run in enumerate(runs):
        breaks = np.setdiff1d(jumps_in(run), run.ts)
        ends = [0, *np.searchsorted(run.ts, breaks), len(run)]
        spans = [slice(a, b) for a, b in itertools.pairwise(ends) if b - a - SHORTEST >= lags]
        first, *later = [run[span] for span in spans] if len(breaks) and spans else [run]
        if later:
            notice(
                f"the values of trajectory {number} jump, which a ROM cannot follow; its "
                f"{len(spans)} stretches between the jumps count as runs of their own."
            )
        first_stretches.append(first)
        later_stretches += later
        owners += [number] * len(later)
    return first_stretches + later_stretches, [*range(len(runs)), *owners]


def pod(
    runs: Trajectory | Sequence[Trajectory],
    *,
    rank: int | Sequence[int] | None = None,
    energy: float | None = None,
    inner_product: Any = None,
    transform: Transform | None = None,
    compute: Compute | None = None,
    dtype: Any = None,
) -> tuple[Basis, np.ndarray]:
    """Return the basis that `fit` would compute from these arguments, and its singular values."""
    runs = agreeing(runs, None)
    request = want_basis(runs[0], rank, energy, None, inner_product, transform)
    require(request.has_size, "the basis has no size; give rank= or energy=.")
    dtype, compute = check_precision(runs, dtype), check_settings(compute, Compute, "compute")
    basis, _, modes = find_basis(runs, request, compute)
    return on_device(basis, dtype), modes.singular_values
