"""What a form prescribes: known entries, masks, and the structure of its terms.

Every structure is a set of signed sums of entries. Those of a symmetric, skew or energy-preserving
term must vanish. Those of a dissipative one are the entries of A + Aᵀ.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.model.model import Model
from jopinf.model.terms import Term, count_monomials, monomial_modes
from jopinf.model.tracing import frozen_array

COSTLY = 1000  # sums, above which one solve takes longer than a whole plain sweep


class _Shape(NamedTuple):
    terms: tuple[Term, ...]
    rank: int
    widths: tuple[int, ...]
    stack: int
    second_order: bool

    @classmethod
    def of(cls, model: Model) -> "_Shape":
        return cls(model.terms, model.rank, model.widths, model.stack, model.rate is not None)


class Prescribed(NamedTuple):
    free: Bool[np.ndarray, "r n"]  # the entries that are learned
    values: Float[np.ndarray, "r n"]  # of the others, which any `rate` multiplies


def prescribed(model: Model) -> Prescribed:
    return _prescribed(_Shape.of(model))


@functools.lru_cache(16)
def _prescribed(shape: _Shape) -> Prescribed:
    rank, free, values = shape.rank, list[np.ndarray](), list[np.ndarray]()
    for term, width in zip(shape.terms, shape.widths, strict=True):
        count = count_monomials(rank, term.degree)
        size = rank, width * count
        mask = np.full(size, term.entries is None) if term.mask is None else term.mask
        if term.positions_only:
            mask = mask & np.tile(~(monomial_modes(rank, term.degree) % 2).any(1), width)
        entries = np.zeros(size) if term.entries is None else term.entries
        for found, array in ((free, mask), (values, entries)):
            found.append(array.reshape(len(array), width, -1)[:rank, :, :count].reshape(size))
    driven = np.arange(rank) % shape.stack == shape.second_order  # a velocity, or the present
    learned = frozen_array(np.hstack(free) & driven[:, None], bool)
    return Prescribed(learned, frozen_array(np.hstack(values)))


class Sums(NamedTuple):
    """For each row of the operators, the entries that take part in a sum.

    Attributes:
        columns, labels, signs: Each entry's place, its sum, and its sign there.
        vanishing: How many sums must be zero. They come first.
        squares: For each dissipative matrix, the label of A_ij + A_ji, or of A_ii.
        places: The flat index of each entry of those matrices.
    """

    columns: Int[np.ndarray, "r m"]
    labels: Int[np.ndarray, "r m"]
    signs: Float[np.ndarray, "r m"]
    vanishing: int
    squares: Int[np.ndarray, "matrices s s"]
    places: Int[np.ndarray, "matrices s s"]

    @property
    def total(self) -> int:
        return int(self.labels.max(initial=-1)) + 1


def sums(model: Model) -> Sums:
    return _sums(_Shape.of(model))


def is_constrained(model: Model) -> bool:
    return any(term.energy_preserving or term.structure for term in model.terms)


def is_costly(model: Model) -> bool:
    return is_constrained(model) and sums(model).total > COSTLY


@functools.lru_cache(16)
def _sums(shape: _Shape) -> Sums:
    rank, n = _prescribed(shape).free.shape
    rows: list[list[tuple[int, int, int]]] = [[] for _ in range(rank)]
    labels: dict[Any, int] = {}

    def add(key: Any, place: int, sign: int) -> int:
        rows[place // n].append((place % n, labels.setdefault(key, len(labels)), sign))
        return labels[key]

    dissipative = []
    for block, (term, places) in enumerate(_blocks(shape, n)):
        dissipates = term.structure == "dissipative"
        if term.energy_preserving or term.structure == "skew":
            monomials = monomial_modes(rank, term.degree).tolist()
            for i, (j, modes) in itertools.product(range(rank), enumerate(monomials)):
                add((block, *sorted([i, *modes])), places[i, j], 1)  # its part of xᵀ O m(x)
        elif term.structure == "symmetric" or (dissipates and shape.second_order):
            for i, j in itertools.permutations(range(len(places)), 2):
                add((block, min(i, j), max(i, j)), places[i, j], 1 if i < j else -1)
        dissipative += [places] * dissipates
    vanishing, size = len(labels), rank // shape.stack
    places = np.array(dissipative, int).reshape(-1, size, size)
    squares = np.zeros_like(places)
    for (b, i, j), place in np.ndenumerate(places):
        squares[b, i, j] = add(("square", b, min(i, j), max(i, j)), int(place), 1)
    width = max(map(len, rows))
    table = np.array([row + [(0, 0, 0)] * (width - len(row)) for row in rows], np.int32)
    columns, numbers, signs = table.reshape(rank, width, 3).transpose(2, 0, 1)
    return Sums(columns, numbers, signs, vanishing, squares, places)


def _blocks(shape: _Shape, n: int) -> Iterator[tuple[Term, Int[np.ndarray, "rows columns"]]]:
    """The flat places of the matrix of each coefficient; or of its stiffness and its damping."""
    every, start = np.arange(shape.rank * n).reshape(shape.rank, n), 0
    for term, width in zip(shape.terms, shape.widths, strict=True):
        for _ in range(width):
            block = every[:, start : (start := start + count_monomials(shape.rank, term.degree))]
            if shape.second_order and term.structure:
                yield from ((term, block[1::2, part::2]) for part in (0, 1))
            else:
                yield term, block
