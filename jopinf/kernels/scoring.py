"""The definition of a candidate's score, and the parts of scoring that all devices share.

The score is the norm of the full-space error of the roll-outs over the reference runs, so it
includes the projection error. A candidate is admissible if its roll-outs also stay within a bound
around the data, during the runs and for some time past their ends.

A roll-out stops as soon as its score exceeds the cutoff above which it cannot be chosen. That saves
most steps and changes no choice, because a score only grows with time. `score_in_turn` and
`score_side_by_side` decide the order of the roll-outs.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.stepping import IVP, PATIENCE, Block, End
from jopinf.integrate.system import Run, build_system
from jopinf.kernels.reference import PaddedReference
from jopinf.kernels.settings import Search, Selection
from jopinf.model.table import FormTable
from jopinf.model.tracing import Array, namespace, on_host, pick

# These stand in place of a `Status` for a candidate that is not tried, or not yet scored.
ABSENT, PENDING = -1, -2
# The cutoff has this relative slack, so that a candidate on the threshold is not dropped.
ROUND_OFF = 1e-5
# By default a roll-out may take this many steps at once, and this many more for each snapshot.
STEPS_AT_START, STEPS_PER_SNAPSHOT = 2**14, 256
# The exponential method's true error is a tenth of its tolerance or less. With the tolerance
# multiplied by this factor, a score is still accurate enough, and takes a third fewer steps.
TOLERANCE_FACTOR = 5


class Status(enum.IntEnum):
    """The way in which the roll-out of a candidate, or a prediction, ended.

    Attributes:
        ADMISSIBLE: The roll-out reached its end, and stayed within any bound.
        DROPPED: The candidate was stopped because it could no longer be chosen. Its score is a
            lower bound.
        LEFT_LATER: The candidate left the bound after the end of the data. Its score is complete,
            but it cannot be chosen.
        DIVERGED: The state left the bound within the time of the data, or was not finite.
        OUT_OF_STEPS: The integrator reached its limit on the number of steps.
    """

    ADMISSIBLE = 0
    DROPPED = 1
    LEFT_LATER = 2
    DIVERGED = 3
    OUT_OF_STEPS = 4


# This array maps a roll-out's `End` to a status. A stiff one stays pending for the next solver.
STATUS_OF_END = np.array(
    [Status.ADMISSIBLE, Status.DROPPED, Status.DIVERGED, Status.OUT_OF_STEPS, PENDING], np.int32
)


class Phase(enum.IntEnum):
    """The phases of the roll-out of a candidate on one run.

    Attributes:
        WINDOW: The time of the data. Only this phase adds to the error.
        BEYOND: The time past the end of the data, in which the forcing holds its last value.
        REPLAY: A second try for a forced model that left the bound in `BEYOND`, since a sound model
            may drift away under constant forcing. It starts from the state at the end of the data,
            and applies the run's own forcing again.
    """

    WINDOW = 0
    BEYOND = 1
    REPLAY = 2


class Scores(NamedTuple):
    """The score of each candidate, and its `Status`, or else `ABSENT` or `PENDING`."""

    values: Float[Array, "*candidates"]
    status: Int[Array, "*candidates"]

    @classmethod
    def make_pending(cls, pending: Bool[Array, " candidates"], dtype: Any) -> "Scores":
        """Return infinite scores, with the status `PENDING` where `pending`, or else `ABSENT`."""
        xp = namespace(pending)
        status = xp.where(pending, PENDING, ABSENT).astype(np.int32)
        return cls(xp.full(pending.shape, np.inf, dtype), status)

    @classmethod
    def of(cls, value: Array, end: Int[Array, ""], is_beyond: Bool[Array, ""]) -> "Scores":
        """Return a candidate's score and status, from its error and the `End` of its last roll-out.

        `is_beyond` tells whether that roll-out lay past the end of the data.
        """
        status = jnp.asarray(STATUS_OF_END)[end]
        status = jnp.where((end == End.DIVERGED) & is_beyond, np.int32(Status.LEFT_LATER), status)
        status = jnp.where(jnp.isfinite(value), status, np.int32(Status.DIVERGED))
        return cls(jnp.where(status >= Status.DIVERGED, jnp.inf, value), status)

    @property
    def stiff(self) -> Bool[Any, ""]:
        """True if any candidate is still pending, because it was too stiff for the last solver."""
        return (on_host(self.status) == PENDING).any()

    @property
    def admitted(self) -> Float[Array, "*candidates"]:
        """The scores of the admissible candidates, with infinity for the others."""
        return namespace(self).where(self.status == Status.ADMISSIBLE, self.values, np.inf)


class Batch(NamedTuple):
    """The candidates for one call of the scorer.

    Attributes:
        matrices: Their operators. For a `FormTable`, all entries lie in one vector.
        scores: The scores so far. Candidates with the status `PENDING` are to be scored.
        competes: True for each candidate whose score may become the best, and so stop others.
        level: The dimension s, which is the number of modes in use.
        best: The best score of other candidates for the same choice.
        patient: True to tolerate ten times as many stiff steps before giving a candidate up, in
            order to see it fail without the stiff solver.
    """

    matrices: Float[Array, "candidates r n"]
    scores: Scores
    competes: Bool[Array, " candidates"]
    level: Int[Array, ""]
    best: Float[Array, ""]
    patient: Any = np.False_


def find_cutoff(selection: Selection, best: Float[Array, ""]) -> Float[Array, ""]:
    """Return the score above which a candidate cannot be chosen."""
    ratio = (1 + selection.threshold) * (1 + ROUND_OFF)
    return jnp.where(selection.exhaustive, jnp.inf, ratio * best)


class CandidateRollout:
    """The roll-out of one candidate on one run with one solver, as the stepping loop needs it.

    Attributes:
        active: A mask of the modes in use.
        clock: The times of the run.
        start: The initial state.
        patience: The number of stiff steps after which this run is left to the next solver.
        system: The differential equation or map, with its solver and tolerances.
    """

    def __init__(
        self, reference: PaddedReference, batch: Batch, member: Array, run: Array, search: Search
    ) -> None:
        self.reference, self.run, self.search = reference, run, search
        self.active = np.arange(reference.model.rank) < batch.level
        self.clock = reference.find_clock(run)
        self.start = jnp.where(self.active, pick(reference.states, self.clock.first), 0)
        self.patience = jnp.where(batch.patient, 10, 1) * (PATIENCE // reference.count + 1)
        model: Any = reference.model
        if isinstance(model, FormTable):
            model = model.select(batch.matrices, member, batch.level)
        else:
            model = model.with_matrix(pick(batch.matrices, member))
        drive = reference.find_drive(run, self.clock)
        full_run = Run(model, self.start, self.clock.ts, drive, self.active, search.integrator)
        ode = build_system(full_run, clock=self.clock)
        self.system = (
            ode._replace(rtol=TOLERANCE_FACTOR * ode.rtol, atol=TOLERANCE_FACTOR * ode.atol)
            if ode.steps_to_outputs
            else ode
        )

    def plan(self, phase: Int[Array, ""], x: Float[Array, " r"], is_enabled: Any) -> IVP:
        """Return the initial value problem of a phase, which takes no step unless `is_enabled`.

        A phase past the end of the data begins at `x`, the state in which the window ended.
        """
        clock, horizon, extent = self.clock, self.search.selection.horizon, self.reference.extent
        t0 = jnp.where(phase == Phase.BEYOND, clock.end, clock.start)
        share = jnp.where(phase == Phase.REPLAY, jnp.minimum(horizon, 1), horizon)
        radius = jnp.minimum(extent.find_radius(self.search.selection), self.system.field.limit)
        budget, pace = self._count_steps()
        return IVP(
            t0=t0,
            t1=jnp.where(phase == Phase.WINDOW, clock.end, t0 + share * (clock.end - clock.start)),
            x0=jnp.where(phase == Phase.WINDOW, self.start, x),
            center=pick(extent.center, self.run),
            radius=jnp.where(self.active, radius, jnp.inf),
            budget=budget,
            pace=pace,
            patience=self.patience,
            is_requested=is_enabled,
        )

    def add_error(self, error: Array, block: Block, phase: Int[Array, ""]) -> Float[Array, ""]:
        """Add a block of states to the run's squared error, if the phase is the window."""
        reference, width = self.reference, len(block.states)
        data, weights = (
            jax.lax.dynamic_slice_in_dim(values, block.first, width, allow_negative_indices=False)
            for values in (reference.states, reference.weights)
        )
        counted = (self.active & reference.model.observed).astype(data.dtype)
        squares = (block.states - data) ** 2 @ counted
        return error + jnp.where(block.due & (phase == Phase.WINDOW), weights * squares, 0).sum()

    def is_replayed(self, phase: Int[Array, ""], end: Int[Array, ""]) -> Bool[Array, ""]:
        """Tell whether a phase that ended in this way is followed by `Phase.REPLAY`."""
        return (phase == Phase.BEYOND) & (end == End.DIVERGED) & self.system.field.is_forced

    def _count_steps(self) -> tuple[Array, Array]:
        """Return the steps allowed at the start of a phase, and those added by its end."""
        ode, cap = self.system, self.search.integrator.max_steps
        if ode.dt is not None:
            return jnp.where(cap > 0, cap, jnp.inf), jnp.zeros_like(cap)
        # Tight tolerances and low orders get more steps than order 5 needs at a tolerance of 1e-7.
        effort = jnp.maximum(1, ode.rtol ** (-1 / (ode.solver.order(None) or 1)) / 1e7**0.2)
        pace = STEPS_PER_SNAPSHOT * (self.clock.last - self.clock.first).astype(cap.dtype) * effort
        return jnp.where(cap > 0, cap, STEPS_AT_START * effort), jnp.where(cap > 0, 0, pace)
