"""The results of cross-validation that a ROM keeps, and saves, for its error bars.

A fit stacks the refits here, `training_error.py` adds the ROM's training error, and `error_bars.py`
turns both into the variance of a prediction.
"""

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

# The location of an error is known only roughly, so this share of its variance is spread in space.
EVEN_SHARE = 0.3


class Refits(Tree):
    """The models that were refitted without some runs, and the ROM's own error on all runs.

    The first four attributes have a leading axis of `FOLDS` slots, however many refits there are,
    so that ROMs of one form can be stacked. The last four are None until `add_error_bars` has run.

    Attributes:
        counts: 1 for a slot that holds a refit, and 0 for an empty slot.
        matrices: The operators of each refit, side by side.
        modes: The r modes of each refit, as combinations of the ROM's r modes and of r further
            orthonormal directions.
        readouts: The learned outputs of each refit, or None if the ROM has no outputs.
        error: The root mean square norm of the ROM's training error, in the scaled variables and
            without the part that is noise.
        output_errors: The root mean square training error of each output, in its own units.
        last_modes: Weights on the squared reduced coordinates, which are 0 except for the last
            modes. The weighted sum measures those modes' activity, and averages 1 in training.
        lasting: The share of the training error's variance that remains when those modes rest.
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
        """Stack the refits, and fill the empty slots with the ROM's own `model` and `readout`.

        Each of the `members` holds a refit's model, the rotation that gives its modes from those
        of the fit's widest basis (None if it has the ROM's modes), and its readout.
        """
        rank, slots = model.rank // model.stack, [*members, *[(model, None, readout)] * FOLDS]

        def pack(model: Model, rotation: np.ndarray | None, readout: Readout | None) -> Refits:
            modes = np.eye(2 * rank, rank)
            if rotation is not None:
                # Beyond the ROM's modes only norms matter, and a QR factor keeps them in r rows.
                within, beyond = np.split(rotation[:, :rank], [rank])
                modes = np.vstack([within, np.linalg.qr(np.pad(beyond, ((0, rank), (0, 0))), "r")])
            return cls(np.ones(()), np.asarray(model.matrix), modes, readout)

        packed = [pack(*slot) for slot in slots[:FOLDS]]
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *packed)
        return dataclasses.replace(stacked, counts=1.0 * (np.arange(FOLDS) < len(members)))

    def without_errors(self) -> "Refits":
        """Return only the attributes that have a slot for each refit, so they can be mapped."""
        return Refits(self.counts, self.matrices, self.modes, self.readouts)
