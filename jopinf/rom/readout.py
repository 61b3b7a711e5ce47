"""Outputs: quantities of interest that follow from the reduced state and the drive."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.data.basis import Basis
from jopinf.model.coefficients import Moment
from jopinf.model.model import Model
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import LETTERS, Term
from jopinf.model.tracing import Array, Static, Tree

LINEAR = [LETTERS[letter] for letter in "cAB"]  # the terms of the offset, C and D
BLOCK = 2**22  # This many entries of full states are decoded at once.


class Statistic(Static):
    """An output that is the "max", "min" or "mean" of a variable.

    Attributes:
        output: The number of the output.
        variable: The name of the variable.
        entries: The start, stop and step of its entries in a flattened state.
    """

    output: int
    kind: str
    variable: str
    entries: tuple[int, int, int]

    def __call__(self, states: Float[Array, "*k n"], xp: Any = jnp) -> Float[Array, "*k"]:
        return getattr(xp, f"nan{self.kind}")(states[..., slice(*self.entries)], axis=-1)


class Readout(Tree):
    """y = offset + C x̂ + D u, and any `further` terms. `statistics` replace some of these."""

    offset: Float[Array, " q"]
    C: Float[Array, "q r"]
    D: Float[Array, "q m"]
    further: Polynomial | None = None
    statistics: tuple[Statistic, ...] = eqx.field(static=True, default=())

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

    def add_statistics(
        self, outputs: Float[Array, "k q"], basis: Basis, reduced: Float[Array, "k modes"]
    ) -> Float[Array, "k q"]:
        """Replace the learned outputs that follow from the field, a few states at a time."""
        if not self.statistics:
            return outputs

        def measure(state: Float[Array, " modes"]) -> Array:
            field = basis.decode(state).ravel()
            return jnp.stack([statistic(field) for statistic in self.statistics])

        values = jax.lax.map(measure, reduced, batch_size=max(1, BLOCK // len(basis.vectors)))
        return outputs.at[:, np.array([one.output for one in self.statistics])].set(values)

    def truncate(self, rank: int) -> "Readout":
        further = self.further and self.further.truncate(rank)
        return dataclasses.replace(self, C=self.C[:, :rank], further=further)


def all_terms(model: Model, readout: Readout | None) -> tuple[Term, ...]:
    """Those of the model, and the further ones of its outputs."""
    return model.terms + (readout.terms if readout else ())
