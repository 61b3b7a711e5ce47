"""The score of a candidate: its error over the judged runs, if it keeps within their bound.

A roll-out stops as soon as its score is past the cutoff. That is exact, because a score only grows
with time, and it spares most of a sweep's steps. This file has what all devices share; `judging`
orders the roll-outs.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.integrate.stepping import IVP, PATIENCE, Block, End
from jopinf.integrate.system import Run, system
from jopinf.kernels.reference import Course, pick
from jopinf.kernels.settings import Search, Selection
from jopinf.model.table import Table
from jopinf.model.tracing import Array, namespace, on_host

ABSENT, PENDING = -1, -2  # in place of a `Status`
ROUND_OFF = 1e-5  # a cutoff's slack, so that a candidate on the threshold is not dropped
STEPS_AT_START, STEPS_PER_SNAPSHOT = 2**14, 256
# The exponential method's true error is a tenth of its tolerance or less. With this factor on that
# tolerance a score still keeps within it, and takes a third fewer steps.
LENIENCE = 5


class Status(enum.IntEnum):
    """What became of a candidate, or of a prediction."""

    ADMISSIBLE = 0
    DROPPED = 1  # it could no longer win; its score is a lower bound
    LEFT_LATER = 2  # it left the bound after the training window; its score is complete
    DIVERGED = 3
    OUT_OF_STEPS = 4


STATUS_OF_END = np.array(
    [Status.ADMISSIBLE, Status.DROPPED, Status.DIVERGED, Status.OUT_OF_STEPS, PENDING], np.int32
)


class Leg(enum.IntEnum):
    """The parts of a run on which a candidate is tested.

    Past the end of the data the forcing holds its last value. A sound model may drift away under
    that, so one that does gets a second try, with the run's own forcing played again.
    """

    WINDOW = 0
    BEYOND = 1
    REPLAY = 2


class Scores(NamedTuple):
    values: Float[Array, "*candidates"]
    status: Int[Array, "*candidates"]

    @classmethod
    def ask(cls, wanted: Bool[Array, " candidates"], dtype: Any) -> "Scores":
        """Return the scores of candidates that have not been tried, of which some are wanted."""
        xp = namespace(wanted)
        status = xp.where(wanted, PENDING, ABSENT).astype(np.int32)
        return cls(xp.full(wanted.shape, np.inf, dtype), status)

    @classmethod
    def of(cls, value: Array, end: Int[Array, ""], is_beyond: Bool[Array, ""]) -> "Scores":
        """Return a candidate's score, from its error and the end of its last roll-out."""
        status = jnp.asarray(STATUS_OF_END)[end]
        status = jnp.where((end == End.LEFT) & is_beyond, np.int32(Status.LEFT_LATER), status)
        status = jnp.where(jnp.isfinite(value), status, np.int32(Status.DIVERGED))
        return cls(jnp.where(status >= Status.DIVERGED, jnp.inf, value), status)

    @property
    def stiff(self) -> Bool[Array, ""]:
        return (on_host(self.status) == PENDING).any()

    @property
    def admitted(self) -> Float[Array, "*candidates"]:
        """The values of the admissible candidates, and inf for the others."""
        return namespace(self).where(self.status == Status.ADMISSIBLE, self.values, np.inf)


class Batch(NamedTuple):
    """Candidates to be scored.

    Attributes:
        matrices: Their operators; for a table, all entries in one vector.
        scores: With the status `PENDING` for those that are wanted.
        competes: Whose scores may be the best, by which others are dropped.
        level: The modes in use.
        best: The best score of other candidates for the same choice.
        patient: Whether to put up with far more stiffness, in order to see a candidate fail.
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


class Track:
    """One candidate on one run, with one solver."""

    def __init__(
        self, course: Course, batch: Batch, member: Array, run: Array, search: Search
    ) -> None:
        self.course, self.run, self.search = course, run, search
        self.active, self.clock = np.arange(course.model.rank) < batch.level, course.find_clock(run)
        self.start = jnp.where(self.active, pick(course.states, self.clock.first), 0)
        self.patience = jnp.where(batch.patient, 10, 1) * (PATIENCE // course.count + 1)
        model: Any = course.model
        if isinstance(model, Table):
            model = model.select(batch.matrices, member, batch.level)
        else:
            model = model.with_matrix(pick(batch.matrices, member))
        drive = course.find_drive(run, self.clock)
        whole = Run(model, self.start, self.clock.ts, drive, self.active, search.integrator)
        ode = system(whole, clock=self.clock)
        self.system = (
            ode._replace(rtol=LENIENCE * ode.rtol, atol=LENIENCE * ode.atol) if ode.lands else ode
        )

    def plan(self, leg: Int[Array, ""], x: Float[Array, " r"], wanted: Any) -> IVP:
        """Set up a leg. One past the window begins at `x`, where that ended."""
        clock, horizon, box = self.clock, self.search.selection.horizon, self.course.box
        t0 = jnp.where(leg == Leg.BEYOND, clock.end, clock.start)
        share = jnp.where(leg == Leg.REPLAY, jnp.minimum(horizon, 1), horizon)
        radius = jnp.minimum(box.find_radius(self.search.selection), self.system.field.limit)
        budget, pace = self._count_steps()
        return IVP(
            t0=t0,
            t1=jnp.where(leg == Leg.WINDOW, clock.end, t0 + share * (clock.end - clock.start)),
            x0=jnp.where(leg == Leg.WINDOW, self.start, x),
            center=pick(box.center, self.run),
            radius=jnp.where(self.active, radius, jnp.inf),
            budget=budget,
            pace=pace,
            patience=self.patience,
            wanted=wanted,
        )

    def add_error(self, error: Array, block: Block, leg: Int[Array, ""]) -> Float[Array, ""]:
        """Add a block of states to the run's squared error, which only the window counts for."""
        course, width = self.course, len(block.states)
        data, weights = (
            jax.lax.dynamic_slice_in_dim(part, block.first, width, allow_negative_indices=False)
            for part in (course.states, course.weights)
        )
        misses = (block.states - data) ** 2 @ (self.active & course.model.observed).astype(
            data.dtype
        )
        return error + jnp.where(block.due & (leg == Leg.WINDOW), weights * misses, 0).sum()

    def is_replayed(self, leg: Int[Array, ""], end: Int[Array, ""]) -> Bool[Array, ""]:
        return (leg == Leg.BEYOND) & (end == End.LEFT) & self.system.field.is_forced

    def _count_steps(self) -> tuple[Array, Array]:
        """Return the steps allowed at the start of a leg, and those added by its end."""
        ode, cap = self.system, self.search.integrator.max_steps
        if ode.dt is not None:
            return jnp.where(cap > 0, cap, jnp.inf), jnp.zeros_like(cap)
        effort = jnp.maximum(1, ode.rtol ** (-1 / (ode.solver.order(None) or 1)) / 1e7**0.2)
        pace = STEPS_PER_SNAPSHOT * (self.clock.last - self.clock.first).astype(cap.dtype) * effort
        return jnp.where(cap > 0, cap, STEPS_AT_START * effort), jnp.where(cap > 0, 0, pace)
