"""Checks of the arguments that describe the basis and the training runs, and `jopinf.pod`.

`jopinf.fitting.checks` calls these checks before a fit begins. `pod` applies those that concern the
basis, and computes the basis alone.
"""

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
from jopinf.data.reduction import BasisRequest, find_basis
from jopinf.data.run_alignment import align_runs
from jopinf.data.trajectory import Trajectory, check_resolution, get_jumps
from jopinf.data.transform import Transform
from jopinf.errors import ENABLE_X64, check_settings, notice, require, require_one_of
from jopinf.model.tracing import is_traced, is_tracing, on_device, on_host, require_precision

# A stretch of this many snapshots is long enough for every derivative scheme.
MIN_STRETCH = 7


def check_basis_request(
    run: Trajectory,
    rank: Any,
    energy: Any,
    basis: Any,
    inner_product: Any,
    transform: Transform | None,
    extend: bool = False,
) -> BasisRequest:
    """Check the arguments that describe a basis, and collect them in a `BasisRequest`.

    `run` is any training run, whose layout supplies the volumes and the variables. With `extend`, a
    given basis may gain modes.
    """
    if isinstance(inner_product, str):
        require_one_of("inner_product, unless it is an array,", inner_product, "volumes", None)
        inner_product = run.layout.volumes()
    transform = _resolve_transform(transform, basis, inner_product, run)
    _check_size(rank, energy, transform.separate)
    return BasisRequest(rank, energy, basis, inner_product, transform, extend)


def _check_size(rank: Any, energy: Any, separate: bool) -> None:
    require(rank is None or energy is None, "rank and energy both size the basis; give only one.")
    ranks = rank if separate and np.ndim(rank) else [rank]
    are_valid = all(isinstance(r, int | np.integer) and r is not True and r > 0 for r in ranks)
    require(rank is None or are_valid, f"rank must be a positive whole number; found {rank!r}.")
    require(
        energy is None or 0 < energy <= 1,
        "energy is the share of the squared singular values to keep, such as 0.9999; found "
        f"{energy}.",
    )


def _resolve_transform(
    transform: Transform | None, basis: Any, inner_product: Any, run: Trajectory
) -> Transform:
    """Return the transform to use, with the run's variables filled in if it declares none.

    A given `Basis` brings its own transform and inner product. The user may repeat these, but not
    change them.
    """
    named = check_settings(transform, Transform, "transform")
    if (
        named.variables is None
        and named.lift is None
        and (run_variables := find_run_variables(run))
    ):
        named = named.but(variables=run_variables, axis=0)
    if not isinstance(basis, Basis):
        return named
    inner, gaps = basis.inner_product, on_host(basis.gaps)
    require(
        (inner_product is None or inner.from_argument(inner_product, basis.shape, gaps) == inner)
        and (transform is None or any(map(basis.transform.fills, (transform, named)))),
        "inner_product or transform differs from that of the given basis or start; leave it out.",
    )
    return basis.transform


def find_run_variables(run: Trajectory) -> dict[str, int | None] | None:
    """Return the variables of a run read from several arrays, for a `Transform`, or None."""
    fields, is_flat = run.layout.variables, len(run.states.shape) == 2
    if len(fields) < 2 or not (is_flat or run.states.shape[1] == len(fields)):
        return None
    return {variable.name: variable.size if is_flat else None for variable in fields}


def check_precision(runs: Sequence[Trajectory], dtype: Any) -> np.dtype:
    """Return the floating-point type of a fit, and check that it resolves the runs' times.

    The default is JAX's precision, but 64-bit states are truncated only if `dtype` asks for it.
    """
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
    """Raise a `ValueError` if JAX is tracing any of the values."""
    require(
        not is_traced(values),
        "fit cannot run under jit, vmap or grad; use the pure functions in jopinf.kernels.",
    )


def check_trainable(runs: Sequence[Trajectory], derivative: Any, discrete: bool) -> None:
    """Check that the runs are concrete, long enough for the scheme, and not all of weight zero."""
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
    """Cut the runs where their values jump between two snapshots, which no roll-out can follow.

    Stretches that are too short to train on are dropped, unless a run has no others, in which case
    it stays whole.

    Returns:
        The stretches, and the index of the run that each came from. A run's first stretch takes the
        run's place in the list, and all later stretches follow at the end.
    """
    # An invalid `delays` is reported later, by `Memory.check`.
    lags = delays if isinstance(delays, numbers.Integral) else 0
    first_stretches, later_stretches, owners = [], [], []
    for number, run in enumerate(runs):
        breaks = np.setdiff1d(get_jumps(run), run.ts)
        ends = [0, *np.searchsorted(run.ts, breaks), len(run)]
        spans = [slice(a, b) for a, b in itertools.pairwise(ends) if b - a - MIN_STRETCH >= lags]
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
    """Compute a basis by proper orthogonal decomposition (POD), without fitting a model.

    The result is the basis that `fit` would compute from these arguments, and can be passed to it
    as `basis=`. The snapshots count by their weights. Give either `rank` or `energy`.

    Args:
        runs: One `Trajectory` or several. Runs with names are matched to the first of them, by name
            and unit.
        rank: The number of modes. With `Transform(separate=True)` it is the number for each
            variable, and may be a sequence with one number for each.
        energy: The share of the sum of the squared singular values that the modes must capture,
            above 0 and at most 1, such as 0.9999.
        inner_product: The inner product for states of n entries: weights of shape `(n,)` or of the
            shape of a state; a dense or sparse, symmetric positive definite matrix of shape
            `(n, n)`; or `"volumes"` for the volumes of the runs' mesh. The default is the Euclidean
            inner product.
        transform: The lift, centring and scaling of the states. By default there is none.
        compute: The settings for memory, devices and the POD's algorithm. The default is
            `Compute()`.
        dtype: The type of the basis's arrays, float32 or float64. The default is float64 if JAX's
            64-bit mode is on, and otherwise float32.

    Returns:
        The `Basis`, and a vector of the leading singular values of the transformed and weighted
        snapshots. The vector is in descending order, and has at least one value for each mode.

    Raises:
        ValueError: If not exactly one of `rank` and `energy` is given, the snapshots have fewer
            modes than `rank`, the runs or another argument are invalid, or the states are 64-bit
            while JAX is in 32-bit mode and no `dtype` is given.

    Warns:
        FitWarning: If variables that are not scaled differ by orders of magnitude.
        UserWarning: If units were converted, or runs with different names were matched by position.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> runs = heat.training_runs()
        >>> basis, singular_values = jopinf.pod(runs, rank=5, inner_product=heat.mass)
        >>> reduced = basis.encode(runs[0].states)
        >>> reduced.shape
        (201, 5)
        >>> bool(abs(basis.decode(reduced) - runs[0].states).max() < 0.01)
        True
    """
    runs = align_runs(runs, None)
    request = check_basis_request(runs[0], rank, energy, None, inner_product, transform)
    require(request.has_size, "the basis has no size; give rank= or energy=.")
    dtype, compute = check_precision(runs, dtype), check_settings(compute, Compute, "compute")
    basis, _, modes = find_basis(runs, request, compute)
    return on_device(basis, dtype), modes.singular_values
