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
from jopinf.integrate.fusion import compiled
from jopinf.integrate.loops import anywhere, choose, repeat
from jopinf.integrate.rollout import in_turn
from jopinf.integrate.settings import Integrator
from jopinf.integrate.stepping import IVP, PATIENCE, Block, End, padded, solve
from jopinf.integrate.system import Run, System, system
from jopinf.kernels.lanes import in_lanes, on_every_device
from jopinf.kernels.settings import Search, Selection
from jopinf.model.drive import Drive
from jopinf.model.model import Model
from jopinf.model.tracing import Array, is_traced, kernel, on_host

ABSENT, PENDING = -1, -2  # in place of a `Status`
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


class Reference(NamedTuple):
    """The runs on which candidates are scored, and how far from each one's mean they go.

    Attributes:
        model: An empty one of the candidates' form.
        deviation: The largest of any snapshot from the `center` of its run.
        growth: The factor by which the data grew over its last quarter.
    """

    model: Model
    runs: Runs
    center: Float[Array, "runs r"]
    deviation: Float[Array, ""]
    growth: Float[Array, ""]

    @classmethod
    def of(cls, model: Model, runs: Runs) -> "Reference":
        states, ts, real = jax.lax.stop_gradient(runs.states), runs.ts, runs.real[..., None]
        center = jnp.where(real, states, 0).sum(1) / real.sum(1).astype(states.dtype)
        deviation = (
            jnp.where(real, abs(states - center[:, None]), 0).max() + 1e-6 * abs(center).max()
        )
        moved = jnp.where(real, abs(states - states[:, :1]), 0).max(-1)
        before = jnp.where(ts <= (ts[:, :1] + 3 * ts[:, -1:]) / 4, moved, 0).max()
        return cls(model, runs, center, deviation, jnp.where(before > 0, moved.max() / before, 1))

    def radius(self, selection: Selection) -> Float[Array, ""]:
        """Of the box to keep within. Data that grew may go on growing at that rate."""
        radius = selection.margin * self.deviation * self.growth ** (4 * selection.horizon)
        return jnp.where(jnp.isinf(selection.margin), jnp.inf, radius)

    def active(self, level: Any) -> Bool[Array, " r"]:
        return np.arange(self.model.rank) < level

    def unreachable(self, level: Any) -> Float[Array, " runs"]:
        """The squared error that no model in the first `level` modes can avoid."""
        runs = self.runs
        beyond = (~self.active(level) & self.model.observed).astype(self.center.dtype)
        return (runs.weights * (runs.residuals + runs.states**2 @ beyond)).sum(-1)

    def truncate(self, rank: int) -> "Reference":
        runs = self.runs.truncate(rank, self.model.stack)
        return self._replace(model=self.model.resize(rank), runs=runs, center=self.center[:, :rank])


class Scores(NamedTuple):
    values: Float[Array, "*candidates"]
    status: Int[Array, "*candidates"]

    @property
    def stiff(self) -> Bool[Array, ""]:
        return (on_host(self.status) == PENDING).any()

    @property
    def admitted(self) -> Float[Array, "*candidates"]:
        """The values of the admissible candidates, and inf for the others."""
        return jnp.where(self.status == Status.ADMISSIBLE, self.values, jnp.inf)


class Batch(NamedTuple):
    """Candidates to be scored.

    Attributes:
        scores: With the status `PENDING` for those that are wanted.
        competes: Whose scores may be the best, by which others are dropped.
        level: The modes in use.
        floors: What `Reference.unreachable` gives there.
        best: The best score of other candidates for the same choice.
        patient: Whether to put up with far more stiffness, in order to see a candidate fail.
    """

    matrices: Float[Array, "candidates r n"]
    scores: Scores
    competes: Bool[Array, " candidates"]
    level: Int[Array, ""]
    floors: Float[Array, " runs"]
    best: Float[Array, ""]
    patient: Any = np.False_


def scored(reference: Reference, batch: Batch, search: Search) -> Scores:
    """Score a batch, by each solver in turn."""

    def attempt(search: Search, so_far: Scores) -> Scores:
        found = compiled(score)(reference, batch._replace(scores=so_far), search)
        if search.yields and not is_traced(found):
            # A few wild candidates are cheaper to wait for than another solver is to compile.
            left, asked = ((on_host(s.status) == PENDING).sum() for s in (found, so_far))
            if 0 < 4 * left <= asked:
                again = batch._replace(scores=found, patient=np.True_)
                return compiled(score)(reference, again, search)
        return found

    return in_turn(search, attempt, batch.scores)


@kernel
@on_every_device
def score(reference: Reference, batch: Batch, search: Search) -> Scores:
    """Score the candidates that are pending. One that is too stiff for the solver stays so."""
    runs = reference.runs
    drives = jax.vmap(Drive.tabulated)(runs.drive)
    timed = {name: padded(getattr(runs, name), 1) for name in ("ts", "states", "weights")}
    reference = reference._replace(runs=runs._replace(**timed))

    def one(known: _Known, i: Array) -> tuple[Scores, Array]:
        earlier = Scores(batch.scores.values[i], batch.scores.status[i]), known.first_run
        wanted = (i >= 0) & (batch.scores.status[i] == PENDING)

        def try_it() -> tuple[Scores, Array]:
            model = reference.model.with_matrix(batch.matrices[i])
            found = _trial(model, reference, drives, batch, known, search, wanted)
            return choose(wanted, found, earlier)

        return jax.lax.cond(anywhere(wanted), try_it, lambda: earlier)

    def learn_from(known: _Known, members: Array, found: tuple[Scores, Array]) -> _Known:
        scores, hardest = found
        values = jnp.where((members >= 0) & batch.competes[members], scores.admitted, jnp.inf)
        is_best = values.min() < known.best
        first_run = jnp.where(is_best, hardest[values.argmin()], known.first_run)
        return _Known(jnp.minimum(known.best, values.min()), first_run)

    best = jnp.minimum(batch.best, jnp.where(batch.competes, batch.scores.admitted, jnp.inf).min())
    scores, _ = in_lanes(one, len(batch.matrices), search, _Known(best, jnp.int32(0)), learn_from)
    return scores


class _Known(NamedTuple):
    """The best score so far, and the run that it found hardest, where others will fail soonest."""

    best: Float[Array, ""]
    first_run: Int[Array, ""]


class _Trial(NamedTuple):
    """A candidate on its way through every run, and then past the end of each.

    Past the end the forcing holds its last value. A sound model may drift away under that, so one
    that does gets a second try, with the run's own forcing played again.
    """

    done: Int[Array, ""]  # roll-outs: two for each run
    errors: Float[Array, " runs"]  # squared
    states: Float[Array, "runs r"]  # where each run has got to
    end: Int[Array, ""]  # of the last roll-out
    replays: Bool[Array, ""]


def _trial(
    model: Model,
    reference: Reference,
    drives: Drive,
    batch: Batch,
    known: _Known,
    search: Search,
    wanted: Bool[Array, ""],
) -> tuple[Scores, Int[Array, ""]]:
    """A candidate's score, and the run that added most to it."""
    runs, active, count = reference.runs, reference.active(batch.level), len(reference.center)
    selection, integrator = search.selection, search.integrator
    ratio = (1 + selection.threshold) * (1 + ROUND_OFF)
    cutoff = jnp.where(selection.exhaustive, jnp.inf, ratio * known.best)
    starts = jnp.where(active[None], runs.states[:, 0], 0)
    patience = jnp.where(batch.patient, 10, 1) * (PATIENCE // count + 1)

    def going(now: _Trial) -> Array:
        total = jnp.where(selection.horizon > 0, 2 * count, count)
        return (now.done < total) & (now.end == End.ARRIVED)

    def roll_out(now: _Trial) -> _Trial:
        beyond = now.done >= count
        run = _run_at(now.done, known.first_run, count)
        own = functools.partial(jax.lax.dynamic_index_in_dim, index=run, keepdims=False)
        ts, error, drive = own(runs.ts), own(now.errors), jax.tree.map(own, drives)
        ode = system(Run(model, own(starts), ts, drive, active, integrator))
        allowed = cutoff**2 - (0 if selection.combine == "max" else now.errors.sum() - error)

        def compare(error: Array, block: Block) -> tuple[Array, Array]:
            corner, (width, rank) = (run, block.first, np.int32(0)), block.states.shape
            (data,) = jax.lax.dynamic_slice(runs.states, corner, (1, width, rank))
            (weights,) = jax.lax.dynamic_slice(runs.weights, corner[:2], (1, width))
            misses = (block.states - data) ** 2 @ (active & model.observed).astype(data.dtype)
            error += jnp.where(block.due & ~beyond, weights * misses, 0).sum()
            return error, beyond | (error <= allowed)

        first, last = ts[0], ts[-1]
        t0 = jnp.where(beyond & ~now.replays, last, first)
        share = jnp.where(now.replays, jnp.minimum(selection.horizon, 1), selection.horizon)
        budget, pace = _step_budget(ode, integrator, (ts < last).sum())
        radius = jnp.minimum(reference.radius(selection), ode.field.limit)
        ivp = IVP(
            t0=t0,
            t1=jnp.where(beyond, t0 + share * (last - first), last),
            x0=own(now.states),
            ts=ts,
            center=own(reference.center),
            radius=jnp.where(active, radius, jnp.inf),
            budget=budget,
            pace=pace,
            patience=patience,
            wanted=going(now),
        )
        arrival = solve(ode, ivp, compare, error)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=run, axis=0)
        errors, states = put(now.errors, arrival.observed), put(now.states, arrival.x)
        onward = _Trial(now.done + 1, errors, states, arrival.end, jnp.array(False))
        if ode.field.varying or model.known:
            again = beyond & ~now.replays & (arrival.end == End.LEFT)
            onward = choose(again, now._replace(replays=jnp.array(True)), onward)
        return choose(going(now), onward, now)

    hopeful = wanted & (selection.squared_score(batch.floors) <= cutoff**2)
    end = jnp.where(hopeful, End.ARRIVED, End.STOPPED).astype(jnp.int32)
    last = repeat(
        going, roll_out, _Trial(jnp.int32(0), batch.floors, starts, end, jnp.array(False))
    )

    value = jnp.sqrt(selection.squared_score(last.errors))
    status = jnp.asarray(STATUS_OF_END)[last.end]
    later = (last.end == End.LEFT) & (last.done > count)
    status = jnp.where(later, np.int32(Status.LEFT_LATER), status)
    status = jnp.where(jnp.isfinite(value), status, np.int32(Status.DIVERGED))
    # What a batch holds must not decide which solver scores a winner.
    status = jnp.where(batch.patient & (status == Status.ADMISSIBLE), PENDING, status)
    hardest = (last.errors - (selection.combine == "sum") * batch.floors).argmax().astype(jnp.int32)
    return Scores(jnp.where(status >= Status.DIVERGED, jnp.inf, value), status), hardest


def _run_at(done: Int[Array, ""], first: Int[Array, ""], count: int) -> Int[Array, ""]:
    return jax.lax.rem(done + first, np.int32(count))


def _step_budget(ode: System, integrator: Integrator, snapshots: Array) -> tuple[Array, Array]:
    """The steps allowed at the start of a run, and those added by its end."""
    cap = integrator.max_steps
    if ode.dt is not None:
        return jnp.where(cap > 0, cap, jnp.inf), jnp.zeros_like(cap)
    effort = jnp.maximum(1, ode.rtol ** (-1 / (ode.solver.order(None) or 1)) / 1e7**0.2)
    pace = STEPS_PER_SNAPSHOT * snapshots.astype(cap.dtype) * effort
    return jnp.where(cap > 0, cap, STEPS_AT_START * effort), jnp.where(cap > 0, 0, pace)
