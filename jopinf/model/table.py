"""A form stored as arrays, so that one compiled program rolls out every form that a search tries.

A `Model` holds its form as a constant, so each form compiles its own program. In a `FormTable`,
each column of the right-hand side is instead a product of three entries of the vector [x, 1,
inputs], given by their indices. The parameters are multiplied into the operators once for each run,
and the number of products is only the bound of a loop. The scoring in `kernels` uses a table for
every form that `fits_table`, if the search allows it.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from jopinf.model.coefficients import Inputs, Moment
from jopinf.model.model import Model
from jopinf.model.terms import Term, list_monomial_modes
from jopinf.model.tracing import Array, Tree, kernel, pick

# The loop adds this many products in each pass.
GROUP_SIZE = 8
# A table has room for this many distinct products, and this many columns of the operator matrix.
MOST_PRODUCTS, MOST_COLUMNS = 640, 1280
# Searches of up to this many modes share a program of this size. Larger searches are padded to a
# multiple of 16 modes.
FEW_MODES = 8
# Runs are padded to a multiple of this number, so that one program evaluates their coefficients.
RUNS_PER_PROGRAM = 128
# A product has three factors, and the index of each in [x, 1, inputs] must fit in a byte.
HIGHEST_DEGREE, MOST_VALUES = 3, 256


class Products(NamedTuple):
    """The right-hand side of one run, as a sum of products that each multiply a column.

    Attributes:
        operator: The column for each product, in groups of `GROUP_SIZE`.
        factors: The indices in [x, 1, inputs] of the three factors of each product.
        groups: The number of groups in use.
    """

    operator: Float[Array, "groups group r"]
    factors: Int[Array, "groups group 3"]
    groups: Int[Array, ""]

    def __call__(self, x: Float[Array, " r"], inputs: Float[Array, " m"]) -> Float[Array, " r"]:
        values = jnp.concatenate([x, jnp.ones(1, x.dtype), inputs])

        def add_group(state: tuple[Array, Array]) -> tuple[Array, Array]:
            group, rate = state
            factors = pick(self.factors, group)
            a, b, c = (
                values.at[factors[:, i]].get(mode="promise_in_bounds")
                for i in range(HIGHEST_DEGREE)
            )
            # Without the barrier XLA would form the products again for each row.
            products, columns = jax.lax.optimization_barrier(a * b * c), pick(self.operator, group)
            return group + 1, rate + (products[:, None] * columns).sum(0)

        initial = np.uint32(0), jnp.zeros_like(x)
        _, rate = jax.lax.while_loop(lambda state: state[0] < self.groups, add_group, initial)
        return rate


class FormTable(Tree):
    """A form as arrays, which takes the place of a `Model` in a roll-out and is padded in rank.

    Attributes:
        factors: The indices in [x, 1, inputs] of each product's factors. The products are sorted by
            their highest mode, so those of a lower level come first.
        sources: For each column in use, in the same order: its index in the operator matrix, the
            index of its coefficient θ_i, and the index of its product.
        counts: For each level from 0 to r, the number of sources and of groups of products in use.
        shape: The shape of the form's operator matrix, without padding.
        observed: `Model.observed`, padded with False.
        steady_columns: The same as in `Model`.
        scale: The same as in `Model`.
        step: The same as in `Model`.
        entries: The flattened operator matrices of a batch of candidates. `select` sets this field
            and the next two.
        offset: The index in `entries` at which the selected candidate starts.
        level: The number of modes that the selected candidate uses.
        terms: Always empty, so that the integrator finds no terms to evaluate.
        known: Always empty, likewise.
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
    ) -> "FormTable":
        """Tabulate a model's form, which must pass `fits_table`.

        Args:
            model: A model of the form. Its operators are not used.
            inputs: The number of inputs.
            rank: The number of modes to which the table is padded.
            used: A mask of the columns to include. By default all are.
        """
        tops = model.columns.top
        factors = _locate_factors(model.terms, model.widths, model.rank, inputs)
        # Padding x moves the 1 and the inputs further back in [x, 1, inputs].
        factors = np.where(factors < model.rank, factors, factors + rank - model.rank)
        columns = np.argsort(tops, kind="stable")
        columns = columns if used is None else columns[used[columns]]
        # Columns with the same factors share a product. The key sorts products by highest mode.
        keys = (
            factors[columns] @ MOST_VALUES ** np.arange(HIGHEST_DEGREE)
            + tops[columns].astype(np.int64) * 2**24
        )
        _, firsts, products = np.unique(keys, return_index=True, return_inverse=True)
        first_columns, levels = columns[firsts], np.arange(rank + 1)
        padded_factors = np.full((MOST_PRODUCTS, HIGHEST_DEGREE), rank, np.uint8)
        padded_factors[: first_columns.size] = factors[first_columns]
        sources = np.zeros((MOST_COLUMNS, 3), np.uint32)
        sources[: columns.size] = np.c_[columns, model.columns.theta[columns], products]
        used_sources, used_products = (
            np.searchsorted(tops[subset], levels, "right") for subset in (columns, first_columns)
        )
        return cls(
            factors=padded_factors.reshape(-1, GROUP_SIZE, HIGHEST_DEGREE),
            sources=sources,
            counts=np.c_[used_sources, -(-used_products // GROUP_SIZE)].astype(np.uint32),
            shape=np.array([model.rank, tops.size], np.uint32),
            observed=np.pad(model.observed, (0, rank - model.rank)),
            steady_columns=np.int32(model.steady_columns),
            scale=model.scale,
            step=model.step,
        )

    @property
    def rank(self) -> int:
        """The number of modes, including the padding."""
        return self.observed.size

    @property
    def own_rank(self) -> UInt[Array, ""]:
        """The number of modes without the padding."""
        rank, _ = self.shape
        return rank

    def select(self, entries: Float[Array, " entries"], member: Any, level: Any) -> "FormTable":
        """Return the table for candidate number `member` of a batch, in its first `level` modes."""
        offset = member.astype(np.uint32) * self.shape.prod(dtype=np.uint32)
        return dataclasses.replace(self, entries=entries, offset=offset, level=level)

    def multiply_out(self, coefficients: Float[Array, " q"]) -> Products:
        """Return one run's right-hand side, by summing θ_i times the columns of each product."""
        (rank, width), (sources, groups) = self.shape, pick(self.counts, self.level)
        rows = np.arange(self.rank, dtype=np.uint32)
        starts = self.offset + jnp.minimum(rows, rank - 1) * width

        def add_column(i: Array, operator: Array) -> Array:
            column, coefficient, product = pick(self.sources, i)
            entries = self.entries.at[starts + column].get(mode="promise_in_bounds")  # type: ignore[union-attr]
            added = jnp.where(rows < rank, pick(coefficients, coefficient) * entries, 0)
            total = pick(operator, product) + added
            return jax.lax.dynamic_update_index_in_dim(operator, total, product, 0)

        zeros = jnp.zeros((MOST_PRODUCTS, self.rank), coefficients.dtype)
        operator = jax.lax.fori_loop(np.uint32(0), sources, add_column, zeros)
        return Products(operator.reshape(-1, GROUP_SIZE, self.rank), self.factors, groups)


def fits_table(model: Model, inputs: int) -> bool:
    """Return whether a table can hold the model's form, for runs with this many inputs.

    Each term must have steady coefficients, times at most one `Inputs` as the last factor, and a
    degree of at most three in the state and the inputs together.
    """
    for term in model.terms:
        varying = [by for by in term.by.factors if not by.steady]
        if len(varying) > 1 or not all(isinstance(by, Inputs) for by in varying):
            return False
        if term.degree + len(varying) > HIGHEST_DEGREE or (
            varying and varying[0] != term.by.factors[-1]
        ):
            return False
    # The margin of 32 leaves room for the entry 1 and for the padding of the rank.
    if (
        model.known
        or model.columns.top.size > MOST_COLUMNS
        or model.rank + inputs > MOST_VALUES - 32
    ):
        return False
    factors = _locate_factors(model.terms, model.widths, model.rank, inputs)
    return np.unique(factors @ MOST_VALUES ** np.arange(HIGHEST_DEGREE)).size <= MOST_PRODUCTS


@functools.lru_cache(64)
def _locate_factors(
    terms: tuple[Term, ...], widths: tuple[int, ...], rank: int, inputs: int
) -> Int[np.ndarray, "n 3"]:
    """Return, for each column, the indices of its three factors in [x, 1, inputs]."""
    index_of_one, blocks = rank, []
    for term, width in zip(terms, widths, strict=True):
        modes, last = list_monomial_modes(rank, term.degree), term.by.factors[-1]
        block = np.full((width, len(modes), HIGHEST_DEGREE), index_of_one)
        block[..., : term.degree] = modes
        # The last factor of a product of coefficients varies fastest.
        if isinstance(last, Inputs):
            input_indices = (
                np.arange(inputs) if last.index is None else np.array(last.index) % inputs
            )
            block[..., -1] = index_of_one + 1 + np.resize(input_indices, width)[:, None]
        blocks.append(block.reshape(-1, HIGHEST_DEGREE))
    return np.vstack(blocks)


def tabulate_features(
    model: Model, states: Float[np.ndarray, "k r"], runs: Int[np.ndarray, " k"], at: Moment
) -> Float[np.ndarray, "n k"]:
    """Return the transposed data matrix of a form that `fits_table`, computed in NumPy.

    `runs` holds the index of the run of each state, and `at` its parameters and inputs.
    """
    (count, inputs), (_, firsts, run_of_state) = at.inputs.shape, np.unique(runs, True, True)
    thetas = evaluate_coefficients(model.terms, np.asarray(at.params)[firsts], inputs)
    ones = np.ones((1, count), states.dtype)
    values = np.vstack([states.T, ones, at.inputs.T])
    features = thetas[run_of_state].T[model.columns.theta]
    for indices in _locate_factors(model.terms, model.widths, model.rank, inputs).T:
        features *= values[indices]
    return features


def evaluate_coefficients(
    terms: tuple[Term, ...], params: Float[np.ndarray, "runs p"], inputs: int
) -> Float[np.ndarray, "runs q"]:
    """Return each run's coefficients θ_i, with every input set to 1."""
    rows = np.arange(-(-len(params) // RUNS_PER_PROGRAM) * RUNS_PER_PROGRAM) % len(params)
    thetas = _evaluate_coefficients(terms, params[rows], np.ones(inputs, params.dtype))
    return np.asarray(thetas)[: len(params)]


@kernel
def _evaluate_coefficients(
    terms: tuple[Term, ...], params: Float[Array, "runs p"], ones: Float[Array, " m"]
) -> Float[Array, "runs q"]:
    def evaluate(run_params: Array) -> Array:
        zero = jnp.zeros((), run_params.dtype)
        return jnp.concatenate([term.by(Moment(zero, zero, run_params, ones)) for term in terms])

    return jax.vmap(evaluate)(params)
