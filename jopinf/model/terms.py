"""Terms, the forms that list them, and the monomials of the reduced state.

A term is O (θ ⊗ m(x)), with an operator O, coefficients θ and the monomials m(x) of one degree.
This module also parses forms that are written as letters, such as "cAH" or "A[1/p0]B".
"""

import functools
import itertools
import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jopinf.errors import require, require_one_of
from jopinf.model.coefficients import (
    Coefficient,
    Inputs,
    Interpolated,
    Intervals,
    Params,
    as_coefficient,
    multiply_coefficients,
)
from jopinf.model.tracing import Array, Static, freeze_array

# Up to this many modes, a masked sum picks an entry of the state faster than indexing does.
MOST_MODES_FOR_MASKS = 6


class Term(Static):
    """One term of a form: coefficients θ(t, params, inputs) times the monomials of one degree.

    The term is O (θ ⊗ m(x)). Its operator O has r rows, and a block of columns for each of the q
    entries of θ. Each block has one column for each of the m monomials.

    Attributes:
        degree: The degree in the state: 0 for a constant term, 1 for a linear one, and so on.
        by: The coefficients: `Params()`, `Inputs()`, `Intervals(edges)`, `Interpolated()`, a
            function of `(t, params, inputs)` written with `jax.numpy`, or a product of these made
            with `*`. The default is θ = 1.
        entries: The known entries of the operator, in reduced coordinates, of shape `(r, q * m)`.
            Unless `mask` is given too, no entry is learned.
        mask: A boolean array of that shape, which is True where an entry is learned. The other
            entries are held at `entries`, or at zero.
        energy_preserving: If True, the operator is constrained so that xᵀ O m(x) = 0 for every x.
            The default is False.
        structure: A constraint on the operator A of a linear term: `"symmetric"`, `"skew"`,
            `"dissipative"` (A + Aᵀ has no positive eigenvalue), or None (the default). With
            `order=2` it applies to the stiffness and the damping separately, and `"dissipative"`
            makes them symmetric too.
        positions_only: If True, a model with `order=2` leaves the velocities out of this term. The
            default is False.

    Examples:
        The cubic heat equation has the form dx/dt = κ A x + G m₃(x).

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> form = [jopinf.Term(1, by=jopinf.Params()), jopinf.Term(3)]
        >>> rom = jopinf.fit(heat.training_runs(), form, rank=3)
        >>> [operator.shape for operator in rom.operators]
        [(3, 3), (3, 10)]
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
        require_one_of("structure", self.structure, "symmetric", "skew", "dissipative", None)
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
                array = freeze_array(np.reshape(array, (len(array), -1)), dtype)
                require(np.isfinite(array).all(), f"{name} holds NaN or inf; remove them.")
                self._set(**{name: array})

    @property
    def is_plain(self) -> bool:
        """True if the term has no known entries, no mask and no constraint."""
        return self == Term(self.degree, self.by)


class Known(Static):
    """A known function that is added to the right-hand side, and is not learned.

    Attributes:
        function: A function of `(t, x, params, inputs)`, written with `jax.numpy`. It takes the
            reduced state x, of shape `(r,)`, and returns an array of the same shape.
    """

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


class ParsedForm(NamedTuple):
    """A form, split into its terms and its known functions."""

    terms: tuple[Term, ...]
    known: tuple[Known, ...]


def parse_form(form: Form) -> ParsedForm:
    """Split a form into its terms and its known functions, expanding any letters.

    Raises:
        ValueError: The form has no term, the same term twice, or an item that cannot be read.
    """
    members: list[Term | Known] = []
    items: Any = form if isinstance(form, list | tuple) else [form]
    for item in items:
        require(
            isinstance(item, str | Term | Known),
            f"form holds {item!r}; give letters such as 'cAH', or a list of Term.",
        )
        members += _parse_letters(item) if isinstance(item, str) else [item]
    terms = tuple(member for member in members if isinstance(member, Term))
    require(terms, "form has no term; give letters such as 'cAH', or a list of Term.")
    require(len(set(terms)) == len(terms), "form holds the same term twice; remove one.")
    return ParsedForm(terms, tuple(member for member in members if isinstance(member, Known)))


def _parse_letters(letters: str) -> list[Term]:
    """Return the terms of a string of letters, each of which may be followed by a factor."""
    terms = []
    for letter, factor in re.findall(r"(\S)(p|\[[^]]*\])?", letters):
        require(
            letter in LETTERS,
            f"form {letters!r} has the unknown letter {letter!r}; use c (constant), A "
            "(linear), H (quadratic), G (cubic), B (input) and N (state × input), each "
            "followed by p if the parameters multiply it.",
        )
        term = LETTERS[letter]
        terms.append(Term(term.degree, multiply_coefficients([parse_factor(factor), term.by])))
    return terms


def parse_factor(factor: str) -> Coefficient:
    """Return the coefficient for the text after a letter, such as `p`, `[1/p0]` or `[p0*p1]`."""
    # Squares are rewritten as repeated factors.
    text = re.sub(r"/(p\d+)\^2", r"/\1/\1", factor.strip("[]").replace(" ", ""))
    text = re.sub(r"(p\d+)\^2", r"\1*\1", text)

    def parse_index(number: str) -> int | None:
        return int(number) if number else None

    if not factor:
        return Coefficient()
    if match := re.fullmatch(r"~p(\d*)", text):
        kind = "cubic" if match[1] else "linear"
        return Interpolated(kind=kind, index=parse_index(match[1]), extrapolate=True)
    if match := re.fullmatch(r"(1/|log)?p(\d*)", text):
        return Params(parse_index(match[2]), {"1/": "inverse", "log": "log"}.get(match[1]))
    require(
        re.fullmatch(r"(1/)?p\d+([*/]p\d+)+", text),
        f"form has the unknown factor {factor}; write [p], [1/p], [log p] or [~p] for all "
        "parameters, or number them, as in [1/p0], [p0^2], [p0*p1] or [p0/p1].",
    )
    operands = re.findall(r"(/?)p(\d+)", text)
    return multiply_coefficients(
        Params(int(number), "inverse" if divides else None) for divides, number in operands
    )


def find_coefficients(terms: Sequence[Term], kind: Any = Coefficient) -> list[Any]:
    """List the coefficients of the class or classes `kind` in the terms, splitting products."""
    return [f for term in terms for f in term.by.factors if isinstance(f, kind)]


def depends_on(terms: Sequence[Term], argument: str) -> bool:
    """Return whether a coefficient of the terms is known to read "t", "params" or "inputs"."""
    return any(argument in factor.reads for factor in find_coefficients(terms))


def list_jumps(terms: Sequence[Term]) -> Float[np.ndarray, " jumps"]:
    """Return the sorted times at which a coefficient jumps: the inner edges of `Intervals`."""
    return np.unique(
        [edge for by in find_coefficients(terms, Intervals) for edge in by.edges[1:-1]]
    )


def find_first_time(terms: Sequence[Term]) -> float:
    """Return the earliest time that all `Intervals` of the terms cover, or 0 if there are none."""
    return max((by.edges[0] for by in find_coefficients(terms, Intervals)), default=0.0)


def count_monomials(rank: int, degree: int) -> int:
    """Return the number of distinct monomials of one degree in `rank` variables."""
    return math.comb(rank + degree - 1, degree)


@functools.cache
def list_monomial_modes(rank: int, degree: int) -> Int[np.ndarray, "monomials degree"]:
    """Return a row for each monomial, with the indices of its modes from highest to lowest.

    The rows are sorted by their highest mode, so the monomials of a lower rank are a prefix. Nested
    Operator Inference relies on this order.
    """
    rows = list(itertools.combinations_with_replacement(range(rank - 1, -1, -1), degree))[::-1]
    return freeze_array(rows, np.int32).reshape(len(rows), degree)


def monomials(x: Float[Array, " r"], degree: int) -> Float[Array, " monomials"]:
    """Return the distinct monomials of one degree: the condensed Kronecker power of `x`.

    The order is that of the paper and of `opinf`. For degree 2 it is x₁², x₁x₂, x₂², x₁x₃, …, so
    the monomials of the first s modes always come first.

    Args:
        x: A reduced state, of shape `(r,)`. Use `jax.vmap` for many states.
        degree: The degree, as a Python integer. Degree 0 gives the single value 1.

    Returns:
        A vector of `math.comb(r + degree - 1, degree)` monomials.

    Examples:
        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> x = jax.numpy.array([2.0, 3.0, 5.0])
        >>> jopinf.kernels.monomials(x, 2).tolist()
        [4.0, 6.0, 9.0, 10.0, 15.0, 25.0]
    """
    x = jnp.asarray(x)
    return _multiply_modes(x, list_monomial_modes(x.size, degree))


def padded_monomials(x: Float[Array, " r"], degree: int, count: int) -> Float[Array, " count"]:
    """Return the monomials, padded to `count` entries, for use in the stepping loop.

    The padding holds arbitrary values, so it must meet columns of zeros in the operator.
    """
    if degree < 2:
        return jnp.pad(x, (0, count - x.size)) if degree else jnp.ones(count, x.dtype)
    modes = np.resize(list_monomial_modes(x.size, degree), (count, degree))
    if x.size > MOST_MODES_FOR_MASKS:
        return _multiply_modes(x, modes)
    masks = (np.arange(x.size)[:, None] == modes.T[:, None]).astype(x.dtype)
    return functools.reduce(jnp.multiply, ((x[:, None] * mask).sum(0) for mask in masks))


def _multiply_modes(x: Float[Array, " r"], modes: Int[np.ndarray, "count degree"]) -> Array:
    """Return the product of the entries of `x` that each row of `modes` selects."""
    if modes.shape[1] < 2:
        return x if modes.size else jnp.ones(1, x.dtype)
    # Unsigned indices are the quickest.
    indices = modes.T.astype(np.min_scalar_type(x.size))
    return functools.reduce(jnp.multiply, (x.at[i].get(mode="promise_in_bounds") for i in indices))
