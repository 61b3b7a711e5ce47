"""A form as data, so that one compiled program rolls out every form that a search tries.

Each column of the right-hand side is a product of three entries of [x, 1, inputs]. The parameters
are multiplied out for each run, and the count of columns is the bound of a loop.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.model.coefficients import Inputs, Moment
from jopinf.model.model import Model
from jopinf.model.terms import Term, monomial_modes
from jopinf.model.tracing import Array, Tree, kernel

GROUP = 8  # The loop adds this many products in a pass.
PRODUCTS, COLUMNS = 640, 1280  # A table has room for this many.
FEW_MODES = (
    8  # A search of no more modes has a program of this size, and others of multiples of 16.
)
RUNS = 128  # One program evaluates the coefficients of up to this many runs.
DEGREE, MOST_VALUES = 3, 256  # A byte numbers the entries of [x, 1, inputs].


class Products(NamedTuple):
    """The right-hand side of one run: an operator's column and three factors for each product."""

    operator: Float[Array, "groups group r"]
    factors: Int[Array, "groups group 3"]
    groups: Int[Array, ""]

    def __call__(self, x: Float[Array, " r"], inputs: Float[Array, " m"]) -> Float[Array, " r"]:
        values = jnp.concatenate([x, jnp.ones(1, x.dtype), inputs])

        def add_group(state: tuple[Array, Array]) -> tuple[Array, Array]:
            group, rate = state
            factors = _pick(self.factors, group)
            a, b, c = (
                values.at[factors[:, i]].get(mode="promise_in_bounds") for i in range(DEGREE)
            )
            # Without the barrier XLA would form the products again for each row.
            products, columns = jax.lax.optimization_barrier(a * b * c), _pick(self.operator, group)
            return group + 1, rate + (products[:, None] * columns).sum(0)

        first = np.uint32(0), jnp.zeros_like(x)
        _, rate = jax.lax.while_loop(lambda state: state[0] < self.groups, add_group, first)
        return rate


def _pick(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


class Table(Tree):
    """A form, which stands in for a `Model` with more modes than it has.

    Attributes:
        factors: The factors of each product. Those that lower dimensions use come first.
        sources: For each column that is used: its place, its coefficient θ_i, and its product.
        counts: The numbers of sources and of groups of products in each dimension.
        shape: The shape of the form's own operator matrix.
        entries, offset, level: `select` sets them: the operators of many candidates one after
            another, where those of one begin, and its dimension.
    """

    factors: Int[Array, "groups group 3"]
    sources: Int[Array, "columns 3"]
    counts: Int[Array, "r+1 2"]
    shape: Int[Array, " 2"]
    observed: Bool[Array, " r"]
    steady_columns: Int[Array, ""]
    scale: Float[Array, ""]
    step: Float[Array, ""] | None
    entries: Float[Array, " entries"] | None = None
    offset: Any = None
    level: Any = None

    terms: ClassVar[tuple[Term, ...]] = ()
    known: ClassVar[tuple[Any, ...]] = ()

    @classmethod
    def of(
        cls, model: Model, inputs: int, rank: int, used: Bool[np.ndarray, " n"] | None = None
    ) -> "Table":
        """Tabulate the `used` columns of a form that `fits_table`, with room for `rank` modes."""
        tops, factors = (
            model.columns.top,
            _list_factors(model.terms, model.widths, model.rank, inputs),
        )
        factors = np.where(factors < model.rank, factors, factors + rank - model.rank)
        columns = np.argsort(tops, kind="stable")
        columns = columns if used is None else columns[used[columns]]
        keys = (
            factors[columns] @ MOST_VALUES ** np.arange(DEGREE)
            + tops[columns].astype(np.int64) * 2**24
        )
        _, firsts, products = np.unique(keys, return_index=True, return_inverse=True)
        leaders, levels = columns[firsts], np.arange(rank + 1)
        ones = np.full((PRODUCTS, DEGREE), rank, np.uint8)
        ones[: leaders.size] = factors[leaders]
        sources = np.zeros((COLUMNS, 3), np.uint32)
        sources[: columns.size] = np.c_[columns, model.columns.theta[columns], products]
        used_sources, used_products = (
            np.searchsorted(tops[some], levels, "right") for some in (columns, leaders)
        )
        return cls(
            factors=ones.reshape(-1, GROUP, DEGREE),
            sources=sources,
            counts=np.c_[used_sources, -(-used_products // GROUP)].astype(np.uint32),
            shape=np.array([model.rank, tops.size], np.uint32),
            observed=np.pad(model.observed, (0, rank - model.rank)),
            steady_columns=np.int32(model.steady_columns),
            scale=model.scale,
            step=model.step,
        )

    @property
    def rank(self) -> int:
        return self.observed.size

    @property
    def own_rank(self) -> Int[Array, ""]:
        rank, _ = self.shape
        return rank

    def select(self, entries: Float[Array, " entries"], member: Any, level: Any) -> "Table":
        offset = member.astype(np.uint32) * self.shape.prod(dtype=np.uint32)
        return dataclasses.replace(self, entries=entries, offset=offset, level=level)

    def multiply_out(self, coefficients: Float[Array, " q"]) -> Products:
        """Sum the columns of each product, with the coefficients θ_i of one run."""
        (rank, width), (sources, groups) = self.shape, _pick(self.counts, self.level)
        rows = np.arange(self.rank, dtype=np.uint32)
        starts = self.offset + jnp.minimum(rows, rank - 1) * width

        def add_column(i: Array, operator: Array) -> Array:
            column, coefficient, product = _pick(self.sources, i)
            entries = self.entries.at[starts + column].get(mode="promise_in_bounds")  # type: ignore[union-attr]
            added = jnp.where(rows < rank, _pick(coefficients, coefficient) * entries, 0)
            total = _pick(operator, product) + added
            return jax.lax.dynamic_update_index_in_dim(operator, total, product, 0)

        zeros = jnp.zeros((PRODUCTS, self.rank), coefficients.dtype)
        operator = jax.lax.fori_loop(np.uint32(0), sources, add_column, zeros)
        return Products(operator.reshape(-1, GROUP, self.rank), self.factors, groups)


def fits_table(model: Model, inputs: int) -> bool:
    """Tell whether a form is a polynomial in the state and the inputs that a table can hold."""
    for term in model.terms:
        varying = [by for by in term.by.factors if not by.steady]
        if len(varying) > 1 or not all(isinstance(by, Inputs) for by in varying):
            return False
        if term.degree + len(varying) > DEGREE or (varying and varying[0] != term.by.factors[-1]):
            return False
    if model.known or model.columns.top.size > COLUMNS or model.rank + inputs > MOST_VALUES - 32:
        return False
    factors = _list_factors(model.terms, model.widths, model.rank, inputs)
    return np.unique(factors @ MOST_VALUES ** np.arange(DEGREE)).size <= PRODUCTS


@functools.lru_cache(64)
def _list_factors(
    terms: tuple[Term, ...], widths: tuple[int, ...], rank: int, inputs: int
) -> Int[np.ndarray, "n 3"]:
    """List for each column its three places in [x, 1, inputs]."""
    one, blocks = rank, []
    for term, width in zip(terms, widths, strict=True):
        modes, last = monomial_modes(rank, term.degree), term.by.factors[-1]
        block = np.full((width, len(modes), DEGREE), one)
        block[..., : term.degree] = modes
        if isinstance(last, Inputs):  # The last factor of a product varies fastest.
            numbers = np.arange(inputs) if last.index is None else np.array(last.index) % inputs
            block[..., -1] = one + 1 + np.resize(numbers, width)[:, None]
        blocks.append(block.reshape(-1, DEGREE))
    return np.vstack(blocks)


def tabulate_features(
    model: Model, states: Float[np.ndarray, "k r"], runs: Int[np.ndarray, " k"], at: Moment
) -> Float[np.ndarray, "n k"]:
    """Return the columns of a form that `fits_table`, at states from these runs."""
    (count, inputs), (_, firsts, owners) = at.inputs.shape, np.unique(runs, True, True)
    thetas = evaluate_coefficients(model.terms, np.asarray(at.params)[firsts], inputs)
    ones = np.ones((1, count), states.dtype)
    values, features = (
        np.vstack([states.T, ones, at.inputs.T]),
        thetas[owners].T[model.columns.theta],
    )
    for places in _list_factors(model.terms, model.widths, model.rank, inputs).T:
        features *= values[places]
    return features


def evaluate_coefficients(
    terms: tuple[Term, ...], params: Float[np.ndarray, "runs p"], inputs: int
) -> Float[np.ndarray, "runs q"]:
    """Return each run's coefficients θ_i, with every input set to 1."""
    rows = np.arange(-(-len(params) // RUNS) * RUNS) % len(params)
    thetas = _evaluate_coefficients(terms, params[rows], np.ones(inputs, params.dtype))
    return np.asarray(thetas)[: len(params)]


@kernel
def _evaluate_coefficients(
    terms: tuple[Term, ...], params: Float[Array, "runs p"], ones: Float[Array, " m"]
) -> Float[Array, "runs q"]:
    def evaluate(own: Array) -> Array:
        zero = jnp.zeros((), own.dtype)
        return jnp.concatenate([term.by(Moment(zero, zero, own, ones)) for term in terms])

    return jax.vmap(evaluate)(params)
