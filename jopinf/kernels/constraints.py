"""The constraints that a form puts on its operators: known entries, masks and structure.

Every structure is written as a set of signed sums of operator entries. The sums of a symmetric,
skew or energy-preserving term must vanish. The sums of a dissipative term are the entries of A +
Aᵀ, which must have no positive eigenvalue. This file lists the constraints in NumPy, and
`structure.py` solves the regression under them.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.model.model import Model
from jopinf.model.terms import Term, count_monomials, list_monomial_modes
from jopinf.model.tracing import freeze_array

# With more sums than this, one constrained solve takes longer than a whole unconstrained sweep.
COSTLY_SUMS = 1000


class _FormKey(NamedTuple):
    """The properties of a model on which its constraints depend, as a key for caching."""

    terms: tuple[Term, ...]
    rank: int
    widths: tuple[int, ...]
    stack: int
    second_order: bool

    @classmethod
    def of(cls, model: Model) -> "_FormKey":
        return cls(model.terms, model.rank, model.widths, model.stack, model.rate is not None)


class Prescribed(NamedTuple):
    """The operator entries that are learned, and the values of the others.

    Attributes:
        free: True for each entry that is learned.
        values: The values of the other entries, still to be multiplied by the model's `rate` if it
            has one.
    """

    free: Bool[np.ndarray, "r n"]
    values: Float[np.ndarray, "r n"]


def find_prescribed(model: Model) -> Prescribed:
    """Return which entries of the model's operators are learned, and the values of the others."""
    return _find_prescribed(_FormKey.of(model))


@functools.lru_cache(16)
def _find_prescribed(shape: _FormKey) -> Prescribed:
    rank, free, values = shape.rank, list[np.ndarray](), list[np.ndarray]()
    for term, width in zip(shape.terms, shape.widths, strict=True):
        count = count_monomials(rank, term.degree)
        size = rank, width * count
        mask = np.full(size, term.entries is None) if term.mask is None else term.mask
        if term.positions_only:
            mask = mask & np.tile(~(list_monomial_modes(rank, term.degree) % 2).any(1), width)
        entries = np.zeros(size) if term.entries is None else term.entries
        for blocks, array in ((free, mask), (values, entries)):
            blocks.append(array.reshape(len(array), width, -1)[:rank, :, :count].reshape(size))
    # Of each mode's coordinates, only one has a learned equation: the velocity in a second-order
    # model, and otherwise the present value.
    is_learned_row = np.arange(rank) % shape.stack == shape.second_order
    learned = freeze_array(np.hstack(free) & is_learned_row[:, None], bool)
    return Prescribed(learned, freeze_array(np.hstack(values)))


class Sums(NamedTuple):
    """A sparse table of signed sums of operator entries, with one row for each operator row.

    Rows with fewer than m entries are padded with the sign zero.

    Attributes:
        columns: The column of each entry that takes part in a sum.
        labels: The number of the sum to which the entry belongs.
        signs: The entry's sign in that sum.
        vanishing: The number of sums that must be zero. They have the lowest labels.
        squares: For each dissipative matrix A, the label of A_ij + A_ji, or of A_ii.
        places: For each entry of those matrices, its index in the flattened operator matrix.
    """

    columns: Int[np.ndarray, "r m"]
    labels: Int[np.ndarray, "r m"]
    signs: Float[np.ndarray, "r m"]
    vanishing: int
    squares: Int[np.ndarray, "matrices s s"]
    places: Int[np.ndarray, "matrices s s"]

    @property
    def total(self) -> int:
        """The number of sums."""
        return int(self.labels.max(initial=-1)) + 1


def list_sums(model: Model) -> Sums:
    """Return the sums of entries that the structure of the model's terms constrains."""
    return _list_sums(_FormKey.of(model))


def is_constrained(model: Model) -> bool:
    """Tell whether any term has a structure or preserves energy."""
    return any(term.energy_preserving or term.structure for term in model.terms)


def is_costly(model: Model) -> bool:
    """Tell whether the constraints are so many that only a few candidates can be afforded."""
    return is_constrained(model) and list_sums(model).total > COSTLY_SUMS


@functools.lru_cache(16)
def _list_sums(shape: _FormKey) -> Sums:
    rank, n = _find_prescribed(shape).free.shape
    rows: list[list[tuple[int, int, int]]] = [[] for _ in range(rank)]
    labels: dict[Any, int] = {}

    def add(key: Any, place: int, sign: int) -> int:
        """Add the entry at a flat index to the sum named `key`, and return that sum's label."""
        rows[place // n].append((place % n, labels.setdefault(key, len(labels)), sign))
        return labels[key]

    dissipative = []
    for block, (term, places) in enumerate(_list_blocks(shape, n)):
        dissipates = term.structure == "dissipative"
        if term.energy_preserving or term.structure == "skew":
            monomials = list_monomial_modes(rank, term.degree).tolist()
            for i, (j, modes) in itertools.product(range(rank), enumerate(monomials)):
                # The coefficient of each monomial in xᵀ O m(x) must vanish.
                add((block, *sorted([i, *modes])), places[i, j], 1)
        elif term.structure == "symmetric" or (dissipates and shape.second_order):
            for i, j in itertools.permutations(range(len(places)), 2):
                add((block, min(i, j), max(i, j)), places[i, j], 1 if i < j else -1)
        if dissipates:
            dissipative.append(places)
    vanishing, size = len(labels), rank // shape.stack
    places = np.array(dissipative, int).reshape(-1, size, size)
    squares = np.zeros_like(places)
    for (b, i, j), place in np.ndenumerate(places):
        squares[b, i, j] = add(("square", b, min(i, j), max(i, j)), int(place), 1)
    width = max(map(len, rows))
    table = np.array([row + [(0, 0, 0)] * (width - len(row)) for row in rows], np.int32)
    columns, numbers, signs = table.reshape(rank, width, 3).transpose(2, 0, 1)
    return Sums(columns, numbers, signs, vanishing, squares, places)


def _list_blocks(shape: _FormKey, n: int) -> Iterator[tuple[Term, Int[np.ndarray, "rows columns"]]]:
    """Yield the term and the flat indices of the operator block of each coefficient θ_i.

    A structured term of a second-order model yields two blocks: its stiffness and its damping.
    """
    indices, start = np.arange(shape.rank * n).reshape(shape.rank, n), 0
    for term, width in zip(shape.terms, shape.widths, strict=True):
        for _ in range(width):
            block = indices[:, start : (start := start + count_monomials(shape.rank, term.degree))]
            if shape.second_order and term.structure:
                yield from ((term, block[1::2, offset::2]) for offset in (0, 1))
            else:
                yield term, block
