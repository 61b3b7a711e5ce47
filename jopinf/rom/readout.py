"""Outputs: quantities of interest that follow from the reduced state and the drive."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import LETTERS, Term
from jopinf.model.tracing import Array, Tree

LINEAR = [LETTERS[letter] for letter in "cAB"]  # the terms of the offset, C and D


class Readout(Tree):
    """y = offset + C x̂ + D u, and any `further` terms."""

    offset: Float[Array, " q"]
    C: Float[Array, "q r"]
    D: Float[Array, "q m"]
    further: Polynomial | None = None

    @classmethod
    def of(cls, outputs: Sequence[Polynomial], rank: int, inputs: int) -> "Readout":
        """Join single outputs. Each has zeros in the terms that it lacks."""
        shapes = zip(LINEAR, ((1, 1), (1, rank), (inputs, 1)), strict=True)
        merged = {term: np.zeros((len(outputs), *shape)) for term, shape in shapes}
        for j, output in enumerate(outputs):
            for term, (operator,) in zip(output.terms, output.operators, strict=True):
                merged.setdefault(term, np.zeros((len(outputs), *operator.shape)))[j] = operator
        offset, c, d = (merged.pop(term) for term in LINEAR)
        further = Polynomial(tuple(merged), tuple(merged.values())) if merged else None
        return cls(offset[:, 0, 0], c[:, 0], d[..., 0], further)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The further ones."""
        return () if self.further is None else self.further.terms

    def __call__(self, x: Float[Array, " r"], at: Moment) -> Float[Array, " q"]:
        linear = self.offset + self.C @ x + self.D @ at.inputs
        return linear if self.further is None else linear + self.further(x, at)

    def truncate(self, rank: int) -> "Readout":
        further = self.further and self.further.truncate(rank)
        return dataclasses.replace(self, C=self.C[:, :rank], further=further)


def all_terms(model: Model, readout: Readout | None) -> tuple[Term, ...]:
    """Those of the model, and the further ones of its outputs."""
    return model.terms + (readout.terms if readout else ())
