"""The score of a candidate: its error over the judged runs, if it keeps within their bound.

A roll-out stops as soon as its score is past the cutoff. That is exact, because a score only grows
with time, and it spares most of a sweep's steps.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.packing import Runs
from jopinf.integrate.loops import anywhere, choose, repeat
from jopinf.integrate.settings import Method
from jopinf.integrate.stepping import End, Leg, Sighting, march, padded
from jopinf.integrate.system import Run, system
from jopinf.kernels.lanes import in_lanes
from jopinf.kernels.settings import Program, Rules
from jopinf.model.drive import Drive
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel, namespace, on_host

PENDING = -1  # in place of a `Status`
ROUND_OFF = 1e-5  # a cutoff's slack, so that a candidate on the threshold is not dropped
STEPS_AT_START, STEPS_PER_SNAPSHOT = 2**14, 256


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


class Course(NamedTuple):
    """The runs on which candidates are judged, and a box around each to keep within."""

    model: Model
    runs: Runs
    center: Float[Array, "runs r"]
    radius: Float[Array, ""]

    @classmethod
    def of(cls, model: Model, runs: Runs, margin: Any, horizon: Any) -> "Course":
        xp, real = namespace(runs, margin), runs.real[..., None]
        center = xp.where(real, runs.states, 0).sum(1) / real.sum(1).astype(runs.states.dtype)
        # Data that grew by g over its last quarter may go on growing at that rate.
        moved = abs(runs.states - runs.states[:, :1]).max(-1)
        before = xp.where(runs.ts <= (runs.ts[:, :1] + 3 * runs.ts[:, -1:]) / 4, moved, 0).max()
        growth = xp.where(before > 0, moved.max() / xp.where(before > 0, before, 1), 1)
        deviation = abs(runs.states - center[:, None]).max() + 1e-6 * abs(center).max()
        radius = xp.where(xp.isinf(margin), margin, margin * deviation * growth ** (4 * horizon))
        return cls(model, runs, center, radius.astype(center.dtype))

    def active(self, level: Any) -> Bool[Array, " r"]:
        return np.arange(self.model.rank) < level

    def unreachable(self, level: Any) -> Float[Array, " runs"]:
        """The squared error that no model in the first `level` modes can avoid."""
        runs = self.runs
        beyond = (~self.active(level) & self.model.observed).astype(self.center.dtype)
        return (runs.weights * (runs.residuals + runs.states**2 @ beyond)).sum(-1)

    def truncate(self, rank: int) -> "Course":
        runs = self.runs.truncate(rank, self.model.stack)
        return Course(self.model.resize(rank), runs, self.center[:, :rank], self.radius)


class Scores(NamedTuple):
    values: Float[Array, "*candidates"]
    status: Int[Array, "*candidates"]

    @classmethod
    def asking(cls, wanted: Bool[Array, " candidates"], values: Array) -> "Scores":
        """What `score` is to fill in. Scores that are at hand reach it as `best` alone."""
        status = namespace(wanted).where(wanted, PENDING, Status.DROPPED)
        return cls(values, status.astype(np.int32))

    @property
    def stiff(self) -> Bool[Array, ""]:
        return (on_host(self.status) == PENDING).any()


class Round(NamedTuple):
    """One round of scoring.

    Attributes:
        level: The modes in use.
        floors: What `Course.unreachable` gives there.
        competes: The candidates whose scores count as the best.
        best: The best admissible score so far.
        ratio: The cutoff over the best; inf for none.
    """

    level: Int[Array, ""]
    floors: Float[Array, " runs"]
    competes: Bool[Array, " candidates"]
    best: Float[Array, ""]
    ratio: Float[Array, ""]


@kernel
def score(
    course: Course,
    matrices: Float[Array, "candidates r n"],
    round_: Round,
    rules: Rules,
    program: Program,
    method: Method,
    scores: Scores,
) -> Scores:
    """Score the candidates that are pending. One that is too stiff for the method stays so."""
    runs = course.runs
    drives = jax.vmap(Drive.tabulated)(runs.drive)
    timed = {name: padded(getattr(runs, name), 1) for name in ("ts", "states", "weights")}
    course = course._replace(runs=runs._replace(**timed))

    def one(best: Array, i: Array) -> Scores:
        earlier = Scores(scores.values[i], scores.status[i])
        wanted = (i >= 0) & (earlier.status == PENDING)
        cutoff = jnp.where(round_.ratio < jnp.inf, round_.ratio * best, jnp.inf)

        def try_it() -> Scores:
            model = course.model.with_matrix(matrices[i])
            found = _trial(model, course, drives, round_, cutoff, rules, method, wanted)
            return choose(wanted, found, earlier)

        return jax.lax.cond(anywhere(wanted), try_it, lambda: earlier)

    def lower(best: Array, members: Array, found: Scores) -> Array:
        counts = (members >= 0) & round_.competes[members] & (found.status == Status.ADMISSIBLE)
        return jnp.minimum(best, jnp.where(counts, found.values, jnp.inf).min())

    return in_lanes(one, len(matrices), program, round_.best, lower)


class _Tour(NamedTuple):
    """A candidate on its way through every run, and then past the end of each.

    Past the end the forcing holds its last value. A sound model may drift away under that, so one
    that does gets a second try, with the run's own forcing played again.
    """

    leg: Int[Array, ""]
    errors: Float[Array, " runs"]  # squared
    states: Float[Array, "runs r"]  # where each run has got to
    end: Int[Array, ""]  # of the last leg
    replays: Bool[Array, ""]


def _trial(
    model: Model,
    course: Course,
    drives: Drive,
    round_: Round,
    cutoff: Float[Array, ""],
    rules: Rules,
    method: Method,
    wanted: Bool[Array, ""],
) -> Scores:
    runs, active, count = course.runs, course.active(round_.level), len(course.center)
    starts = jnp.where(active[None], runs.states[:, 0], 0)
    legs = jnp.where(rules.horizon > 0, 2 * count, count)

    def going(tour: _Tour) -> Array:
        return (tour.leg < legs) & (tour.end == End.ARRIVED)

    def travel(tour: _Tour) -> _Tour:
        beyond = tour.leg >= count
        run = tour.leg - jnp.where(beyond, count, 0)
        own = functools.partial(jax.lax.dynamic_index_in_dim, index=run, keepdims=False)
        ts, error, drive = own(runs.ts), own(tour.errors), jax.tree.map(own, drives)
        ode = system(Run(model, own(starts), ts, drive, active, rules.accuracy), method)
        allowed = cutoff**2 - jnp.where(rules.worst, 0, tour.errors.sum() - error)

        def compare(error: Array, seen: Sighting) -> tuple[Array, Array]:
            corner, (width, rank) = (run, seen.first, np.int32(0)), seen.states.shape
            (data,) = jax.lax.dynamic_slice(runs.states, corner, (1, width, rank))
            (weights,) = jax.lax.dynamic_slice(runs.weights, corner[:2], (1, width))
            misses = (seen.states - data) ** 2 @ (active & model.observed).astype(data.dtype)
            error += jnp.where(seen.due & ~beyond, weights * misses, 0).sum()
            return error, beyond | (error <= allowed)

        first, last = ts[0], ts[-1]
        start = jnp.where(beyond & ~tour.replays, last, first)
        share = jnp.where(tour.replays, jnp.minimum(rules.horizon, 1), rules.horizon)
        leg = Leg(
            start,
            own(tour.states),
            jnp.where(beyond, start + share * (last - first), last),
            ts,
            own(course.center),
            jnp.where(active, jnp.minimum(course.radius, ode.field.limit), jnp.inf),
            *_step_budget(ode.dt is not None, method, rules, (ts < last).sum()),
            going(tour),
        )
        patience = rules.patience // count + 1 if method.yields else None
        arrival = march(ode, leg, compare, error, patience)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=run, axis=0)
        errors, states = put(tour.errors, arrival.notes), put(tour.states, arrival.position.x)
        onward = _Tour(tour.leg + 1, errors, states, arrival.end, jnp.array(False))
        if ode.field.varying or model.known:
            again = beyond & ~tour.replays & (arrival.end == End.LEFT)
            onward = choose(again, tour._replace(replays=jnp.array(True)), onward)
        return choose(going(tour), onward, tour)

    hopeful = wanted & (rules.squared_score(round_.floors) <= cutoff**2)
    end = jnp.where(hopeful, End.ARRIVED, End.STOPPED).astype(jnp.int32)
    tour = repeat(going, travel, _Tour(jnp.int32(0), round_.floors, starts, end, jnp.array(False)))

    value = jnp.sqrt(rules.squared_score(tour.errors))
    status = jnp.asarray(STATUS_OF_END)[tour.end]
    later = (tour.end == End.LEFT) & (tour.leg > count)
    status = jnp.where(later, np.int32(Status.LEFT_LATER), status)
    status = jnp.where(jnp.isfinite(value), status, np.int32(Status.DIVERGED))
    return Scores(jnp.where(status >= Status.DIVERGED, jnp.inf, value), status)


def _step_budget(
    fixed: bool, method: Method, rules: Rules, snapshots: Array
) -> tuple[Array, Array]:
    """The steps allowed at the start of a run, and those added by its end."""
    rtol, cap = rules.accuracy.rtol, rules.accuracy.max_steps
    if fixed:
        return jnp.where(cap > 0, cap, jnp.inf), jnp.zeros_like(cap)
    effort = jnp.maximum(1, rtol ** (-1 / (method.solver.order(None) or 1)) / 1e7**0.2)
    pace = STEPS_PER_SNAPSHOT * snapshots.astype(cap.dtype) * effort
    return jnp.where(cap > 0, cap, STEPS_AT_START * effort), jnp.where(cap > 0, 0, pace)
