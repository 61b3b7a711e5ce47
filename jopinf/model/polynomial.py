"""A sum of terms that is not a right-hand side, as used by nonlinear decoders and by outputs."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jopinf.model.coefficients import Moment
from jopinf.model.terms import Term, count_monomials, monomials
from jopinf.model.tracing import Array, Tree


class Polynomial(Tree):
    """The function Σ O_j (θ_j ⊗ m_j(x)), whose result may have any number of rows.

    Attributes:
        terms: The terms, each with its coefficients θ_j and the degree of its monomials m_j.
        operators: The O_j, each indexed by row, by coefficient and by monomial.
    """

    terms: tuple[Term, ...] = eqx.field(static=True)
    operators: tuple[Float[Array, "rows _ _"], ...]

    @property
    def degree(self) -> int:
        """The highest degree among the terms."""
        return max(term.degree for term in self.terms)

    def __call__(self, x: Float[Array, " r"], at: Moment | None = None) -> Float[Array, " rows"]:
        """Evaluate the sum. `at` may be omitted if every coefficient is the constant 1."""
        at = at or Moment(*(jnp.zeros(shape, x.dtype) for shape in ((), (), 0, 0)))
        pairs = zip(self.terms, self.operators, strict=True)
        summands = [operator @ monomials(x, term.degree) @ term.by(at) for term, operator in pairs]
        return jnp.stack(summands).sum(0)

    def truncate(self, rank: int) -> "Polynomial":
        """Return the polynomial in the first `rank` modes alone."""
        pairs = zip(self.terms, self.operators, strict=True)
        operators = tuple(o[..., : count_monomials(rank, term.degree)] for term, o in pairs)
        return dataclasses.replace(self, operators=operators)
