"""What the training runs suggest of unknown parameters and of an unknown start."""

import numpy as np
import scipy.linalg
import scipy.stats
from jaxtyping import Bool, Float

from jopinf.errors import require
from jopinf.model.coefficients import Interpolated, Params
from jopinf.model.terms import factors
from jopinf.model.tracing import Array, Tree, namespace
from jopinf.rom.readout import all_terms
from jopinf.rom.rom import ROM

GUESSES = 64


class Prior(Tree):
    """Turns a vector of standard normal unknowns into parameters and a start.

    What is known has no entries here.

    Attributes:
        middle, width: Those of each parameter's trained range, which is its standard deviation.
        is_positive: The parameters that are taken by their logarithm, and so stay positive.
        mean, spread: The mean of the model's state in training, and a root of its covariance.
    """

    middle: Float[Array, " p"]
    width: Float[Array, " p"]
    is_positive: Bool[Array, " p"]
    mean: Float[Array, " s"]
    spread: Float[Array, "s s"]

    @classmethod
    def of(cls, rom: ROM, wants_params: bool, wants_start: bool) -> "Prior":
        ends, mean, spread = np.zeros((2, 0)), np.zeros(0), np.zeros((0, 0))
        if wants_params and rom.domain.params is not None:
            ends = np.asarray(rom.domain.params, float)
        elif wants_params:
            require(
                not factors(all_terms(rom.model, rom.readout), (Params, Interpolated)),
                "this ROM does not know the range of its parameters, as it was not fitted here; "
                "give params=.",
            )
        is_positive = (ends.min(0) > 0) & (np.ptp(ends, axis=0) > 0)
        low, high = np.log(ends, out=ends.copy(), where=is_positive[None])
        if wants_start:
            states, stack = list_training_states(rom), rom.model.stack
            mean = _put_at_rest(rom, states.mean(0))
            _, sizes, directions = scipy.linalg.svd(states - states.mean(0), full_matrices=False)
            # A velocity has the size of a position, and each earlier state is as free as the last.
            spread = np.kron(directions.T * sizes / len(states) ** 0.5, np.eye(stack))
        return cls((low + high) / 2, high - low, is_positive, mean, spread)

    @property
    def size(self) -> int:
        return self.middle.size + self.spread.shape[1]

    @property
    def free(self) -> int:
        """The number of unknowns that move anything, which a parameter with one value does not."""
        return int(np.count_nonzero(self.width)) + self.spread.shape[1]

    def find_params(self, unknowns: Float[Array, " unknowns"]) -> Float[Array, " p"]:
        xp, values = (
            namespace(self, unknowns),
            self.middle + self.width * unknowns[: self.middle.size],
        )
        return xp.where(self.is_positive, xp.exp(xp.where(self.is_positive, values, 0)), values)

    def find_start(self, unknowns: Float[Array, " unknowns"]) -> Float[Array, " s"]:
        return self.mean + self.spread @ unknowns[self.middle.size :]

    def list_guesses(self, rom: ROM) -> Float[np.ndarray, "guesses unknowns"]:
        """List unknowns from which to search: parameters all over their range, and seen states."""
        count, guesses = self.middle.size, np.zeros((GUESSES, self.size))
        if count:
            guesses[:, :count] = scipy.stats.qmc.Halton(count, scramble=False).random(GUESSES) - 0.5
        if self.mean.size:
            states = list_training_states(rom)
            states = states[np.random.default_rng(0).integers(len(states), size=GUESSES)]
            away = _put_at_rest(rom, states) - self.mean
            guesses[:, count:] = away @ np.linalg.pinv(self.spread).T
        return np.vstack([np.zeros(self.size), guesses])


def _put_at_rest(rom: ROM, reduced: Float[np.ndarray, "*rows r"]) -> Float[np.ndarray, "*rows s"]:
    """Return the model's states that have no velocity, or a constant history."""
    return np.kron(reduced, [1, *[rom.model.delays > 0] * (rom.model.stack - 1)])


def list_training_states(rom: ROM) -> Float[np.ndarray, "rows r"]:
    """List reduced training states; or, if the ROM has none, states of its typical size."""
    if rom.record is not None and rom.record.sample is not None:
        return np.asarray(rom.record.sample.states, float)
    axes = (float(rom.model.scale) or 1) * rom.rank**0.5 * np.eye(rom.rank)
    return np.vstack([axes, -axes])
