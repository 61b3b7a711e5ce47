"""What a ROM keeps of its cross-validation, from which `error_bars` tells a prediction's error."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jopinf.model.model import Model
from jopinf.model.tracing import Array, Tree
from jopinf.rom.readout import Readout
from jopinf.thresholds import FOLDS

EVEN_SHARE = 0.3  # The place of an error is known only roughly, so this share of it is spread out.


class Refits(Tree):
    """The models that were fitted without some runs, and the ROM's own error on all of them.

    There are always as many places for refits, so that ROMs of one form can be stacked.

    Attributes:
        counts: 1 for a refit, and 0 for an empty place.
        matrices: Their operators.
        modes: Their modes, as combinations of the ROM's and of as many further ones.
        readouts: Their outputs, stacked.
        error: The root mean square norm of the ROM's training error, in the scaled variables.
        output_errors: That of each output.
        last_modes: Weights on the squares of the last modes, whose sum is 1 on average in training.
        lasting: The share of the training error's variance that stays when those modes rest.
    """

    counts: Float[Array, " refits"]
    matrices: Float[Array, "refits s n"]
    modes: Float[Array, "refits 2*r r"]
    readouts: Readout | None
    error: Any = None
    output_errors: Any = None
    last_modes: Any = None
    lasting: Any = None

    @classmethod
    def of(
        cls,
        model: Model,
        readout: Readout | None,
        members: Sequence[tuple[Model, Float[np.ndarray, "R R"] | None, Readout | None]],
    ) -> "Refits":
        """Stack refits, each with the rotation that gives its modes, and fill up with the ROM."""
        rank, places = model.rank // model.stack, [*members, *[(model, None, readout)] * FOLDS]

        def pack(model: Model, rotation: np.ndarray | None, readout: Readout | None) -> Refits:
            modes = np.eye(2 * rank, rank)
            if rotation is not None:
                own, further = np.split(rotation[:, :rank], [rank])
                modes = np.vstack([own, np.linalg.qr(np.pad(further, ((0, rank), (0, 0))), "r")])
            return cls(np.ones(()), np.asarray(model.matrix), modes, readout)

        stacked = jax.tree.map(
            lambda *parts: np.stack(parts), *(pack(*one) for one in places[:FOLDS])
        )
        return dataclasses.replace(stacked, counts=1.0 * (np.arange(FOLDS) < len(members)))

    def without_errors(self) -> "Refits":
        """Return only the parts that have a row for each refit."""
        return Refits(self.counts, self.matrices, self.modes, self.readouts)
