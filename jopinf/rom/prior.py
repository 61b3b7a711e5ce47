"""The prior of `assimilate` for unknown parameters and an unknown initial state.

The unknowns z = (z_p, z_x) are standard normal under the prior. They give

    parameters = middle + width · z_p,    initial state = mean + spread z_x,

where `middle` and `width` describe the trained range of each parameter, or of its logarithm, and
`mean` and `spread` describe the reduced training states.
"""

import numpy as np
import scipy.linalg
import scipy.stats
from jaxtyping import Bool, Float

from jopinf.errors import require
from jopinf.model.terms import depends_on
from jopinf.model.tracing import Array, Tree, namespace
from jopinf.rom.readout import list_all_terms
from jopinf.rom.rom import ROM

# This many initial guesses are tried, besides the mean of the prior.
GUESSES = 64


class Prior(Tree):
    """The map from a vector of standard normal unknowns to parameters and an initial state.

    If the parameters or the initial state are known, their attributes are empty arrays.

    Attributes:
        middle: The middle of each parameter's trained range.
        width: The width of that range, which serves as the parameter's standard deviation.
        is_positive: True for a parameter that was positive and varied in training. Its `middle` and
            `width` are those of its logarithm, so that it stays positive.
        mean: The mean of the model's state in training.
        spread: A matrix S such that S Sᵀ is the covariance of that state.
    """

    middle: Float[Array, " p"]
    width: Float[Array, " p"]
    is_positive: Bool[Array, " p"]
    mean: Float[Array, " s"]
    spread: Float[Array, "s s"]

    @classmethod
    def of(cls, rom: ROM, estimates_params: bool, estimates_start: bool) -> "Prior":
        """Build the prior from a ROM's training runs, for the quantities that are estimated."""
        ends, mean, spread = np.zeros((2, 0)), np.zeros(0), np.zeros((0, 0))
        if estimates_params and rom.domain.params is not None:
            ends = np.asarray(rom.domain.params, float)
        elif estimates_params:
            require(
                not depends_on(list_all_terms(rom.model, rom.readout), "params"),
                "this ROM does not know the range of its parameters, as it was not fitted here; "
                "give params=.",
            )
        is_positive = (ends.min(0) > 0) & (np.ptp(ends, axis=0) > 0)
        low, high = np.log(ends, out=ends.copy(), where=is_positive[None])
        if estimates_start:
            states, stack = list_training_states(rom), rom.model.stack
            mean = _put_at_rest(rom, states.mean(0))
            _, sizes, directions = scipy.linalg.svd(states - states.mean(0), full_matrices=False)
            # A scaled velocity, and each delayed state, gets the same spread as the present state
            # and is independent of it.
            spread = np.kron(directions.T * sizes / len(states) ** 0.5, np.eye(stack))
        return cls((low + high) / 2, high - low, is_positive, mean, spread)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.middle.size + self.spread.shape[1]

    @property
    def free_size(self) -> int:
        """The number of unknowns, without the parameters that had a single value in training."""
        return int(np.count_nonzero(self.width)) + self.spread.shape[1]

    def find_params(self, unknowns: Float[Array, " unknowns"]) -> Float[Array, " p"]:
        """Return the parameters that these unknowns stand for."""
        xp = namespace(self, unknowns)
        values = self.middle + self.width * unknowns[: self.middle.size]
        return xp.where(self.is_positive, xp.exp(xp.where(self.is_positive, values, 0)), values)

    def find_start(self, unknowns: Float[Array, " unknowns"]) -> Float[Array, " s"]:
        """Return the model's initial state that these unknowns stand for."""
        return self.mean + self.spread @ unknowns[self.middle.size :]

    def list_guesses(self, rom: ROM) -> Float[np.ndarray, "guesses unknowns"]:
        """List initial guesses of the unknowns, of which the first is the mean of the prior.

        The others pair parameters from all over their trained range with random training states.
        """
        count, guesses = self.middle.size, np.zeros((GUESSES, self.size))
        if count:
            guesses[:, :count] = scipy.stats.qmc.Halton(count, scramble=False).random(GUESSES) - 0.5
        if self.mean.size:
            states = list_training_states(rom)
            states = states[np.random.default_rng(0).integers(len(states), size=GUESSES)]
            offsets = _put_at_rest(rom, states) - self.mean
            guesses[:, count:] = offsets @ np.linalg.pinv(self.spread).T
        return np.vstack([np.zeros(self.size), guesses])


def _put_at_rest(rom: ROM, reduced: Float[np.ndarray, "*rows r"]) -> Float[np.ndarray, "*rows s"]:
    """Extend reduced states to the model's states, with zero velocity or a constant history."""
    return np.kron(reduced, [1, *[rom.model.delays > 0] * (rom.model.stack - 1)])


def list_training_states(rom: ROM) -> Float[np.ndarray, "rows r"]:
    """List the reduced training states that the ROM's record keeps.

    For a ROM without them, list states along each axis whose spread is the model's typical size.
    """
    if rom.record is not None and rom.record.sample is not None:
        return np.asarray(rom.record.sample.states, float)
    axes = (float(rom.model.scale) or 1) * rom.rank**0.5 * np.eye(rom.rank)
    return np.vstack([axes, -axes])
