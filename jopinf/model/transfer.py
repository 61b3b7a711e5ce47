"""Transfer of an earlier model's operators to a richer form, or to other nodes or edges.

`fitting` calls this module for warm starts, and for folds that leave out a node of `Interpolated`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jopinf.errors import require
from jopinf.model.coefficients import Coefficient, Interpolated, Intervals, Moment, Product
from jopinf.model.model import Model
from jopinf.model.terms import Term


def carry_over(start: Model, empty: Model) -> Model:
    """Return `start` in the form of `empty`, at the lower of their two ranks.

    `empty` is a model of the new form whose operators are zero. Terms that `start` lacks stay zero.

    Raises:
        ValueError: The time steps differ, `start` is not finite, or one of its terms has no
            counterpart in the new form.
    """
    start_step, new_step = (
        0.0 if model.step is None else float(model.step) for model in (start, empty)
    )
    require(
        np.isclose(start_step, new_step, rtol=1e-5, atol=0),
        "start and this fit differ in discrete= or in the time step; make them agree.",
    )
    rank = min(start.rank, empty.rank)
    start, empty = jax.device_get(start).resize(rank), empty.resize(rank)
    require(np.isfinite(start.matrix).all(), "start holds NaN or inf; pass finite operators.")
    operators: Any = list(empty.operators)
    for term, width, operator in zip(start.terms, start.widths, start.operators, strict=True):
        matches = [j for j, new in enumerate(empty.terms) if _can_replace(new, term)]
        require(
            matches,
            f"start has a term of degree {term.degree} with {type(term.by).__name__} coefficients "
            "that the form lacks; keep every term of the earlier form.",
        )
        # A term with exactly the same coefficients is the best match.
        j = max(matches, key=lambda j: empty.terms[j].by == term.by)
        transfer = _build_transfer_matrix(term.by, empty.terms[j].by, width, empty.widths[j])
        transferred = np.einsum("ji,rim->rjm", transfer, operator.reshape(rank, width, -1))
        operators[j] = operators[j] + transferred.reshape(rank, -1).astype(operators[j].dtype)
    return dataclasses.replace(empty, operators=tuple(operators))


def keep_nodes(terms: Sequence[Term], start: Model, params: np.ndarray) -> list[Term]:
    """Return the terms, in which each `Interpolated()` has the nodes of `start` and `params`.

    `params` has a row for each new run. Nodes or values that the user gave are left as they are.
    """

    def merge_nodes(new: Coefficient, old: Coefficient) -> Coefficient:
        if isinstance(new, Product):
            return Product(tuple(map(merge_nodes, new.factors, old.factors)))
        if not (isinstance(new, Interpolated) and isinstance(old, Interpolated)):
            return new
        if new.nodes is not None or new.values is not None or not params.size:
            return new
        new_nodes = params[:, new.index or slice(None)]
        return dataclasses.replace(new, nodes=np.unique(np.vstack([old.nodes, new_nodes]), axis=0))

    def update_term(term: Term) -> Term:
        old_terms = [old for old in start.terms if _can_replace(term, old)]
        if not old_terms:
            return term
        return dataclasses.replace(term, by=merge_nodes(term.by, old_terms[0].by))

    return [update_term(term) for term in terms]


def _can_replace(new: Term, old: Term) -> bool:
    """Return whether two terms have the same degree and coefficients, up to edges or nodes."""
    if new.degree != old.degree or len(new.by.factors) != len(old.by.factors):
        return False
    return all(
        a == b or (type(a) is type(b) and _is_cardinal(a))
        for a, b in zip(new.by.factors, old.by.factors, strict=True)
    )


def _is_cardinal(by: Coefficient) -> bool:
    """Return whether each θ_i is 1 at its own node or interval, where all the others are 0."""
    return isinstance(by, Intervals) or (isinstance(by, Interpolated) and by.values is None)


def _build_transfer_matrix(
    old: Coefficient, new: Coefficient, old_width: int, new_width: int
) -> np.ndarray:
    """Return the matrix T for which the new operators are O'_j = Σ_i T[j, i] O_i."""
    changed = [(a, b) for a, b in zip(old.factors, new.factors, strict=True) if a != b]
    tables = {id(b): _evaluate_old_coefficients(a, b) for a, b in changed}
    unchanged_width = old_width // int(np.prod([table.shape[1] for table in tables.values()]))
    unchanged_count = len(old.factors) - len(changed)
    require(
        unchanged_count < 2 or not changed,
        "start's coefficients cannot be matched to the form's; keep their edges and nodes.",
    )
    if not changed:
        require(
            old_width == new_width or (old_width < new_width and unchanged_count == 1),
            f"a term of start has {old_width} coefficients, but {new_width} with these runs; give "
            "the runs the params and inputs that start was trained with.",
        )
        return np.eye(new_width, old_width)
    return functools.reduce(
        np.kron, [tables.get(id(b), np.eye(unchanged_width)) for b in new.factors]
    )


def _evaluate_old_coefficients(old: Any, new: Any) -> np.ndarray:
    """Return the old coefficients θ, with a row for each new node or interval's midpoint."""
    empty, zero = jnp.zeros(0), jnp.zeros(())
    if isinstance(new, Intervals):
        midpoints = jnp.asarray((new.edges[:-1] + new.edges[1:]) / 2)
        return np.stack([old(Moment(t, t, empty, empty)) for t in midpoints])
    old, nodes = dataclasses.replace(old, index=None), jnp.asarray(np.unique(new.nodes, axis=0))
    return np.stack([old(Moment(zero, zero, params, empty)) for params in nodes])


def interpolate_node(by: Interpolated, params: np.ndarray) -> np.ndarray:
    """Return the matrix that replaces one node's operators by interpolating the other nodes'.

    The node is the one at the parameters `params`. The matrix is the identity but for that node's
    row, which holds the interpolation weights.

    Raises:
        ValueError: The other nodes do not span the parameters.
    """
    nodes, node = np.unique(by.nodes, axis=0), params[[*(by.index or range(params.size))]]
    is_other = (nodes != node).any(1)
    others = Interpolated(nodes[is_other], kind=by.kind, extrapolate=True)
    zero, transfer = np.zeros(()), np.diag(1.0 * is_other)
    at: Any = zero, zero, node, node[:0]
    transfer[np.ix_(~is_other, is_other)] = jax.jit(others)(Moment(*at))
    return transfer
