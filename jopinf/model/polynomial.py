"""A sum of terms that is no right-hand side: the curve of a decoder, or the outputs."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jopinf.model.coefficients import Moment
from jopinf.model.terms import Term, count_monomials, monomials
from jopinf.model.tracing import Array, Tree


class Polynomial(Tree):
    """Σ O_j (θ_j ⊗ m_j(x)), with any number of rows."""

    terms: tuple[Term, ...] = eqx.field(static=True)
    operators: tuple[Float[Array, "rows _ _"], ...]  # by coefficient, then by monomial

    @property
    def degree(self) -> int:
        return max(term.degree for term in self.terms)

    def __call__(self, x: Float[Array, " r"], at: Moment | None = None) -> Float[Array, " rows"]:
        at = at or Moment(*(jnp.zeros(shape, x.dtype) for shape in ((), (), 0, 0)))
        pairs = zip(self.terms, self.operators, strict=True)
        parts = [operator @ monomials(x, term.degree) @ term.by(at) for term, operator in pairs]
        return jnp.stack(parts).sum(0)

    def truncate(self, rank: int) -> "Polynomial":
        pairs = zip(self.terms, self.operators, strict=True)
        operators = tuple(o[..., : count_monomials(rank, term.degree)] for term, o in pairs)
        return dataclasses.replace(self, operators=operators)
