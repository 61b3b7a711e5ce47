"""The learned outputs of a ROM: quantities of interest that follow from the state and the drive.

A fit builds a `Readout` if the training runs have outputs. Predictions and linearisations evaluate
it, and an export writes it as C.
"""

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

# These are the terms of the offset, C and D.
LINEAR_TERMS = [LETTERS[letter] for letter in "cAB"]
# This many entries of full states are decoded at once.
DECODED_ENTRIES = 2**22


class Statistic(Static):
    """An output that is the maximum, the minimum or the mean of a variable of the full state.

    Attributes:
        output: The index of the output.
        kind: "max", "min" or "mean".
        variable: The name of the variable.
        entries: The start, stop and step of the variable's entries in a flattened state.
    """

    output: int
    kind: str
    variable: str
    entries: tuple[int, int, int]

    def __call__(self, states: Float[Array, "*k n"], xp: Any = jnp) -> Float[Array, "*k"]:
        """Evaluate the statistic of flattened states, ignoring NaN, with the array module `xp`."""
        return getattr(xp, f"nan{self.kind}")(states[..., slice(*self.entries)], axis=-1)


class Readout(Tree):
    """The map from the model's coordinates x̂ and the inputs u to the outputs y.

    The outputs are y = offset + C x̂ + D u, plus any further polynomial terms.

    Attributes:
        offset: The constant part of each output.
        C: The matrix that multiplies the coordinates.
        D: The matrix that multiplies the inputs.
        further: The remaining terms, such as quadratic or parametric ones, or None.
        statistics: The outputs that are computed from the decoded full state instead.
            `add_statistics` puts them in the place of the polynomial's values.
    """

    offset: Float[Array, " q"]
    C: Float[Array, "q r"]
    D: Float[Array, "q m"]
    further: Polynomial | None = None
    statistics: tuple[Statistic, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, outputs: Sequence[Polynomial], rank: int, inputs: int) -> "Readout":
        """Join the polynomials of single outputs, with zeros for the terms that an output lacks.

        `rank` and `inputs` are the numbers of columns of `C` and `D`.
        """
        shapes = zip(LINEAR_TERMS, ((1, 1), (1, rank), (inputs, 1)), strict=True)
        merged = {term: np.zeros((len(outputs), *shape)) for term, shape in shapes}
        for j, output in enumerate(outputs):
            for term, (operator,) in zip(output.terms, output.operators, strict=True):
                merged.setdefault(term, np.zeros((len(outputs), *operator.shape)))[j] = operator
        offset, c, d = (merged.pop(term) for term in LINEAR_TERMS)
        further = Polynomial(tuple(merged), tuple(merged.values())) if merged else None
        return cls(offset[:, 0, 0], c[:, 0], d[..., 0], further)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms beyond the offset, `C` and `D`."""
        return () if self.further is None else self.further.terms

    def __call__(self, x: Float[Array, " r"], at: Moment) -> Float[Array, " q"]:
        """Evaluate the polynomial outputs at one state, without the statistics."""
        linear = self.offset + self.C @ x + self.D @ at.inputs
        return linear if self.further is None else linear + self.further(x, at)

    def add_statistics(
        self, outputs: Float[Array, "k q"], basis: Basis, reduced: Float[Array, "k modes"]
    ) -> Float[Array, "k q"]:
        """Return `outputs` with the columns of the statistics computed from the full states.

        The states are decoded a few at a time, to limit the memory.
        """
        if not self.statistics:
            return outputs

        def measure(state: Float[Array, " modes"]) -> Array:
            field = basis.decode(state).ravel()
            return jnp.stack([statistic(field) for statistic in self.statistics])

        values = jax.lax.map(
            measure, reduced, batch_size=max(1, DECODED_ENTRIES // len(basis.vectors))
        )
        columns = np.array([statistic.output for statistic in self.statistics])
        return outputs.at[:, columns].set(values)

    def truncate(self, rank: int) -> "Readout":
        """Return the readout of the first `rank` coordinates."""
        further = self.further and self.further.truncate(rank)
        return dataclasses.replace(self, C=self.C[:, :rank], further=further)


def list_all_terms(model: Model, readout: Readout | None) -> tuple[Term, ...]:
    """Return the model's terms, followed by the further terms of its outputs."""
    return model.terms + (readout.terms if readout else ())
