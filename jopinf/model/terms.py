"""Terms, forms and monomials."""

import functools
import itertools
import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jopinf.errors import one_of, require
from jopinf.model.coefficients import (
    Coefficient,
    Inputs,
    Interpolated,
    Intervals,
    Params,
    as_coefficient,
    product,
)
from jopinf.model.tracing import Static, frozen_array

FEW = 6  # modes, up to which a sum picks one of them sooner than an index does


class Term(Static):
    """Coefficients θ(t, params, inputs) times the monomials of one degree.

    Args:
        degree: 0 for a constant, 1 for a linear term, and so on.
        by: `Params()`, `Inputs()`, `Intervals(edges)`, `Interpolated(…)`, a function of
            `(t, params, inputs)`, or a product of these.
        entries: The operator, where it is known. Without `mask` none of it is learned.
        mask: True where an entry is learned. The others are held at `entries`, or at zero.
        energy_preserving: Constrain the operator so that xᵀ O m(x) = 0 for every x.
        structure: Of a linear term: "symmetric", "skew", or "dissipative" (A + Aᵀ has no positive
            eigenvalue). With `order=2` it binds the stiffness and the damping each, and
            "dissipative" makes them symmetric too.
        positions_only: With `order=2`, leave the velocities out of this term.
    """

    degree: int
    by: Any = None
    entries: Any = None
    mask: Any = None
    energy_preserving: bool = False
    structure: str | None = None
    positions_only: bool = False

    def __post_init__(self) -> None:
        require(
            isinstance(self.degree, numbers.Integral) and self.degree >= 0,
            f"degree must be a whole number, 0 or more; found {self.degree!r}.",
        )
        require(
            self.degree > 0 or not self.energy_preserving,
            "a constant term cannot preserve energy; set energy_preserving on the quadratic one.",
        )
        one_of("structure", self.structure, "symmetric", "skew", "dissipative", None)
        require(
            self.structure is None or (self.degree == 1 and not self.energy_preserving),
            "structure= is for a linear term, and energy_preserving= for the others; set one.",
        )
        require(
            self.structure != "dissipative" or (self.entries is None and self.mask is None),
            "a dissipative term must be free to move all its entries; give known ones a term of "
            "their own.",
        )
        self._set(degree=int(self.degree), by=as_coefficient(self.by))
        for name, dtype in (("entries", float), ("mask", bool)):
            if (array := getattr(self, name)) is not None:
                array = frozen_array(np.reshape(array, (len(array), -1)), dtype)
                require(np.isfinite(array).all(), f"{name} holds NaN or inf; remove them.")
                self._set(**{name: array})

    @property
    def is_plain(self) -> bool:
        """Whether all its entries are free."""
        return self == Term(self.degree, self.by)


class Known(Static):
    """A known part of the right-hand side: `function(t, x, params, inputs)`, with x reduced."""

    function: Callable[..., Any]


Form = str | Term | Sequence[Term | Known | str]

LETTERS = {
    "c": Term(0),
    "A": Term(1),
    "H": Term(2),
    "G": Term(3),
    "B": Term(0, by=Inputs()),
    "N": Term(1, by=Inputs()),
}


class Parts(NamedTuple):
    terms: tuple[Term, ...]
    known: tuple[Known, ...]


def parse_form(form: Form) -> Parts:
    """The terms and known parts of a form. A `p` multiplies its letter by the parameters."""
    parts: list[Term | Known] = []
    items: Any = form if isinstance(form, list | tuple) else [form]
    for item in items:
        require(
            isinstance(item, str | Term | Known),
            f"form holds {item!r}; give letters such as 'cAH', or a list of Term.",
        )
        parts += _spell(item) if isinstance(item, str) else [item]
    terms = tuple(part for part in parts if isinstance(part, Term))
    require(terms, "form has no term; give letters such as 'cAH', or a list of Term.")
    require(len(set(terms)) == len(terms), "form holds the same term twice; remove one.")
    return Parts(terms, tuple(part for part in parts if isinstance(part, Known)))


def _spell(letters: str) -> list[Term]:
    terms = []
    for letter, factor in re.findall(r"(\S)(p|\[[^]]*\])?", letters):
        require(
            letter in LETTERS,
            f"form {letters!r} has the unknown letter {letter!r}; use c (constant), A "
            "(linear), H (quadratic), G (cubic), B (input) and N (state × input), each "
            "followed by p if the parameters multiply it.",
        )
        term = LETTERS[letter]
        terms.append(Term(term.degree, product([parse_factor(factor), term.by])))
    return terms


def parse_factor(factor: str) -> Coefficient:
    """Return the coefficient that follows a letter, such as `p`, `[1/p0]` or `[p0*p1]`."""
    text = re.sub(r"/(p\d+)\^2", r"/\1/\1", factor.strip("[]").replace(" ", ""))
    text = re.sub(r"(p\d+)\^2", r"\1*\1", text)

    def index(number: str) -> int | None:
        return int(number) if number else None

    if not factor:
        return Coefficient()
    if found := re.fullmatch(r"~p(\d*)", text):
        kind = "cubic" if found[1] else "linear"
        return Interpolated(kind=kind, index=index(found[1]), extrapolate=True)
    if found := re.fullmatch(r"(1/|log)?p(\d*)", text):
        return Params(index(found[2]), {"1/": "inverse", "log": "log"}.get(found[1]))
    require(
        re.fullmatch(r"(1/)?p\d+([*/]p\d+)+", text),
        f"form has the unknown factor {factor}; write [p], [1/p], [log p] or [~p] for all "
        "parameters, or number them, as in [1/p0], [p0^2], [p0*p1] or [p0/p1].",
    )
    parts = re.findall(r"(/?)p(\d+)", text)
    return product(Params(int(number), "inverse" if divides else None) for divides, number in parts)


def factors(terms: Sequence[Term], kind: Any = Coefficient) -> list[Any]:
    """The coefficients of one kind in a form, products taken apart."""
    return [f for term in terms for f in term.by.factors if isinstance(f, kind)]


def jumps(terms: Sequence[Term]) -> Float[np.ndarray, " jumps"]:
    """The times at which some coefficient jumps."""
    return np.unique([edge for by in factors(terms, Intervals) for edge in by.edges[1:-1]])


def first_time(terms: Sequence[Term]) -> float:
    """Where a form's intervals begin, or else 0."""
    return max((by.edges[0] for by in factors(terms, Intervals)), default=0.0)


def count_monomials(rank: int, degree: int) -> int:
    return math.comb(rank + degree - 1, degree)


@functools.cache
def monomial_modes(rank: int, degree: int) -> Int[np.ndarray, "monomials degree"]:
    """The modes in each monomial, highest first, so that a lower rank's monomials are a prefix."""
    rows = list(itertools.combinations_with_replacement(range(rank - 1, -1, -1), degree))[::-1]
    return frozen_array(rows, np.int32).reshape(len(rows), degree)


def monomials(x: Float[Array, " r"], degree: int) -> Float[Array, " monomials"]:
    """The condensed Kronecker power of x, in the order of the paper and of `opinf`."""
    x = jnp.asarray(x)
    return _products(x, monomial_modes(x.size, degree))


def padded_monomials(x: Float[Array, " r"], degree: int, count: int) -> Float[Array, " count"]:
    """`monomials` within a stepping loop, and then numbers that mean nothing."""
    if degree < 2:
        return jnp.pad(x, (0, count - x.size)) if degree else jnp.ones(count, x.dtype)
    modes = np.resize(monomial_modes(x.size, degree), (count, degree))
    if x.size > FEW:
        return _products(x, modes)
    picks = (np.arange(x.size)[:, None] == modes.T[:, None]).astype(x.dtype)
    return functools.reduce(jnp.multiply, ((x[:, None] * pick).sum(0) for pick in picks))


def _products(x: Float[Array, " r"], modes: Int[np.ndarray, "count degree"]) -> Array:
    if modes.shape[1] < 2:
        return x if modes.size else jnp.ones(1, x.dtype)
    indices = modes.T.astype(np.min_scalar_type(x.size))  # unsigned ones are the quickest
    return functools.reduce(jnp.multiply, (x.at[i].get(mode="promise_in_bounds") for i in indices))
