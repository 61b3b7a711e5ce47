"""Checks that a form can be learned from the runs at all.

`fit` calls them on the host before any long work. Unlike the kernels, they look at the data's
values, and raise a `ValueError` that names the remedy.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jopinf.data.packing import build_empty_model, resolve_terms
from jopinf.data.trajectory import Trajectory, get_params
from jopinf.errors import require
from jopinf.kernels.weights import Weights, make_candidates
from jopinf.limits import find_memory_limit
from jopinf.model.coefficients import Interpolated, Intervals, Moment, Params
from jopinf.model.terms import Form, Term, count_monomials, find_coefficients, parse_form
from jopinf.model.tracing import kernel


def check_terms(
    terms: Sequence[Term], runs: Sequence[Trajectory], discrete: bool, weights: Weights, dtype: Any
) -> None:
    """Check that the form suits the kind of model, and is defined along every run."""
    dissipates = any(term.structure == "dissipative" for term in terms)
    require(
        not (discrete and (dissipates or any(term.energy_preserving for term in terms))),
        "a dissipative or energy_preserving term bounds nothing in a discrete map; learn a "
        "continuous model.",
    )
    require(
        not dissipates or weights.earlier is None or np.isfinite(weights.earlier).all(),
        "a dissipative term must be free to move all its entries; give earlier= finite weights.",
    )
    for coefficient in dict.fromkeys(find_coefficients(terms, Params)):
        params = np.stack([get_params(run) for run in runs])[:, coefficient.index or slice(None)]
        require(
            {"inverse": params != 0, "log": params > 0}.get(coefficient.through, np.True_).all(),
            f"the form takes the {coefficient.through} of params, of which one is "
            f"{params.min():g}; use them plainly, or shift them.",
        )
    for coefficient in dict.fromkeys(find_coefficients(terms, (Intervals, Interpolated))):
        ends = np.array([run.ts[[0, -1]] for run in runs], dtype).ravel()
        params = np.repeat([get_params(run) for run in runs], 2, axis=0)
        moment_fields: Any = (ends, ends, params.astype(dtype), np.zeros((ends.size, 0), dtype))
        inside = np.asarray(_covers(coefficient, Moment(*moment_fields)))
        limits = (
            "edges of Intervals" if isinstance(coefficient, Intervals) else "nodes of Interpolated"
        )
        run = runs[i := int(inside.argmin()) // 2]
        require(
            inside.all(),
            f"trajectory {i}, {run}, lies outside the {limits}; widen them or cut the run.",
        )


@kernel
def _covers(coefficient: Any, at: Moment) -> Any:
    """Tell for each moment whether the coefficient is defined there."""
    return jax.vmap(coefficient.covers)(at)


def check_size(
    form: Form, weights: Weights, stack: int, runs: Sequence[Trajectory], rank: int, dtype: Any
) -> None:
    """Check that the regression fits in memory at this rank, and that the weights suit it.

    `stack` is the number of coordinates for each mode. A `rank` of 0 skips the check.
    """
    if not rank:
        return
    rows = sum(map(len, runs))
    terms, widths = resolve_terms(parse_form(form or "A").terms, runs, dtype)
    masked = any(term.mask is not None for term in terms)
    rowwise = masked or weights.rows is not None or weights.ageing != 1
    pairs = list(zip(terms, widths, strict=True))

    def count_columns(r: int) -> int:
        return sum(width * count_monomials(r, term.degree) for term, width in pairs)

    def estimate_bytes(modes: int) -> int:
        r = stack * modes
        constrained = [(term, q) for term, q in pairs if term.energy_preserving or term.structure]
        n = count_columns(r)
        sums = sum(width * count_monomials(r, term.degree + 1) for term, width in constrained)
        solves = 8 * (1 + (r if rowwise else 1)) * (n + r) ** 2
        # The summands count the data matrix with its copies, the factors of the solves, the
        # operators of all levels, and the matrix of the constraints.
        return 8 * (3 * rows * (n + r) + solves + 4 * r * r * n + 4 * sums**2)

    if estimate_bytes(rank) > (limit := find_memory_limit()):
        largest_rank = next(r for r in range(rank) if estimate_bytes(r + 1) > limit)
        raise ValueError(
            f"rank {rank} with degree {max(t.degree for t in terms)} makes a regression of "
            f"{count_columns(stack * rank):,} columns, which needs about "
            f"{estimate_bytes(rank) / 2**30:,.0f} GiB of memory; the limit here is "
            f"{limit / 2**30:.0f} GiB. Lower the degree, or the rank to {largest_rank} at most."
        )
    if stack == 1 and form:
        make_candidates(weights, build_empty_model(form, runs, rank, dtype), rank)
