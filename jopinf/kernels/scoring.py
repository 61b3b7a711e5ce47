"""The roll-out of a search: diffrax's steps, scored as they are taken.

`diffeqsolve` shows its states only at the end. Stepping the same solver and controller here lets a
candidate stop as soon as it cannot win, which saves most of a sweep's work. It is exact, because a
score only grows with time.

Each step is compared with a block of snapshots. One that reaches beyond the block is taken again
for the next, so the steps are those of `diffeqsolve`.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jopinf.data.packing import Runs
from jopinf.integrate.settings import Integrator, System, system
from jopinf.kernels.selection import Bound, Selection, Status, unreachable
from jopinf.model.coefficients import Coefficient
from jopinf.model.model import Model

RUNNING = -1


class Trial(NamedTuple):
    score: Float[Array, ""]
    status: Int[Array, ""]
    states: Float[Array, "runs k r"] | None


class _Course(NamedTuple):
    """What stays the same along one run."""

    ode: System
    snapshots: Int[Array, ""]
    end: Float[Array, ""]
    center: Float[Array, " r"]
    radius: Float[Array, " r"]


class _Stepper(NamedTuple):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    x: Float[Array, " r"]
    solver: Any
    controller: Any
    jumped: Bool[Array, ""]


class _Progress(NamedTuple):
    stepper: _Stepper
    steps: Int[Array, ""]
    seen: Int[Array, ""]  # snapshots compared so far
    error: Float[Array, ""]
    status: Int[Array, ""]


def trial(
    model: Model,
    runs: Runs,
    active: Bool[Array, " r"],
    bound: Bound,
    cutoff: Any,
    selection: Selection,
    integrator: Integrator,
    lanes: Any = (),
    keep_states: bool = False,
) -> Trial:
    """Roll a model out over all runs, until it ends, leaves the bound or scores above `cutoff`.

    `lanes` names the axis of an enclosing `vmap`, whose members then share one loop condition.
    """
    k, fixed = runs.ts.shape[1], integrator.dt is not None or model.step is not None
    width = 2 if fixed else min(max(k // 12, 4), 32)
    targets, spans = jnp.where(active[None, None], runs.states, 0), runs.ts[:, -1] - runs.ts[:, 0]
    numbers = jnp.broadcast_to(jnp.arange(k + width, dtype=jnp.int32), (len(spans), k + width))
    record = [numbers] + [
        jnp.pad(a, [(0, 0), (0, width)] + [(0, 0)] * (a.ndim - 2), "edge")
        for a in (runs.ts, targets, runs.weights)
    ]

    def start(x0: Array, ts: Array, drive: Any, center: Array, error: Array) -> Any:
        end = ts[-1] + selection.horizon * (ts[-1] - ts[0])
        ode = system(model, x0, ts, end, drive, integrator, active)
        radius = jnp.where(active, jnp.minimum(bound.radius, ode.limit), jnp.inf)
        course = _Course(ode, (ts < ts[-1]).sum(dtype=jnp.int32) + 1, end, center, radius)
        zero, running = jnp.int32(0), jnp.int32(RUNNING)
        return course, _Progress(_first_step(ode, x0, ts[0], end), zero, zero, error, running)

    courses, first = eqx.filter_vmap(start)(
        targets[:, 0], runs.ts, runs.drive, bound.center, unreachable(runs, active)
    )

    def operators(course: _Course) -> Array:
        return course.ode.term.vector_field.matrix  # type: ignore[attr-defined]

    common = operators(courses)[0]

    def advance(going: Array, now: _Progress, course: _Course, block: Any) -> Any:
        if all(term.by == Coefficient() for term in model.terms if term.by.steady):
            course = eqx.tree_at(operators, course, common)  # one product then serves all runs
        return _advance(going, now, course, block)

    def hopeful(now: _Progress) -> Array:
        return selection.squared_score(now.error) <= cutoff**2

    def anywhere(flags: Array) -> Array:
        return jax.lax.pmax(flags.any().astype(jnp.int32), lanes) > 0

    def cut(arrays: list[Array], offset: Array) -> list[Array]:
        return [jax.lax.dynamic_slice_in_dim(a, offset, width + 1) for a in arrays]

    def body(carry: Any) -> Any:
        offset, going, now, states = carry
        # Lanes that keep their states move through the blocks together: a scatter would cost more.
        block = (
            jax.vmap(cut, (0, None))(record, offset)
            if keep_states
            else jax.vmap(cut)(record, now.seen)
        )
        now, found, due = eqx.filter_vmap(functools.partial(advance, going))(now, courses, block)
        if keep_states:
            found = jnp.where(
                due[..., None], found, jax.lax.dynamic_slice_in_dim(states, offset, width, 1)
            )
            states = jax.lax.dynamic_update_slice_in_dim(states, found, offset, 1)
        running = now.status == RUNNING
        passed = jnp.maximum(now.seen, courses.snapshots * (now.stepper.t0 - runs.ts[:, 0]) / spans)
        patient = ~running | (now.steps <= _step_cap(passed, bound, integrator, fixed))
        going &= running.any() & (patient & (now.status != Status.DIVERGED)).all() & hopeful(now)
        busy = going & running & (now.seen < jnp.minimum(offset + width, courses.snapshots))
        return (
            jnp.where(anywhere(busy) | (offset + width >= k), offset, offset + width),
            going,
            now,
            states,
        )

    carry = jnp.int32(0), hopeful(first), first, jnp.zeros_like(record[2]) if keep_states else None
    _, _, last, states = jax.lax.while_loop(lambda carry: anywhere(carry[1]), body, carry)

    score, status = jnp.sqrt(selection.squared_score(last.error)), last.status.max()
    unfinished = jnp.where(hopeful(last), Status.OUT_OF_STEPS, Status.DROPPED).astype(jnp.int32)
    status = jnp.where(
        (last.status == RUNNING).any() & (status != Status.DIVERGED), unfinished, status
    )
    status = jnp.where(jnp.isfinite(score), status, jnp.int32(Status.DIVERGED))
    score = jnp.where(status >= Status.DIVERGED, jnp.inf, score)
    return Trial(score, status, None if states is None else states[:, :k])


def _advance(
    going: Array, now: _Progress, course: _Course, block: Any
) -> tuple[_Progress, Array, Array]:
    """One step of one run, and its states at the block's times, of which those `due` are valid."""
    (numbers, ts, wanted, weights), old = block, now.stepper
    running, ended = going & (now.status == RUNNING), old.t1 >= course.end
    new, accepted, failed, path = _step(course.ode, old, course.end)
    due = (
        running
        & accepted
        & ((ts <= old.t1) | ended)
        & (now.seen <= numbers)
        & (numbers < course.snapshots)
    )
    due, beyond = due[:-1], due[-1]
    found = jax.vmap(path.evaluate)(ts[:-1])
    error = now.error + jnp.where(due, weights[:-1] * ((found - wanted[:-1]) ** 2).sum(-1), 0).sum()
    seen = now.seen + due.sum(dtype=jnp.int32)

    left = failed | ~(jnp.abs(new.x - course.center) <= course.radius).all()
    status = jnp.where(accepted & ended, Status.ADMISSIBLE, RUNNING)
    status = jnp.where(
        left, jnp.where(seen < course.snapshots, Status.DIVERGED, Status.LEFT_LATER), status
    )
    status = jnp.where(running & ~beyond, status.astype(jnp.int32), now.status)
    moves = running & ~beyond & (status == RUNNING)
    stepper = jax.tree.map(lambda a, b: jnp.where(moves, a, b), new, old)
    return _Progress(stepper, now.steps + moves.astype(jnp.int32), seen, error, status), found, due


def _first_step(ode: System, x0: Array, t0: Array, end: Array) -> _Stepper:
    order = ode.solver.error_order(ode.term)
    t1, control = ode.controller.init(ode.term, t0, end, x0, ode.dt0, None, ode.solver.func, order)
    t1 = jnp.minimum(t1, end)
    stepper = _Stepper(
        t0, t1, x0, ode.solver.init(ode.term, t0, t1, x0, None), control, jnp.array(False)
    )
    return jax.tree.map(jnp.asarray, stepper)


def _step(ode: System, old: _Stepper, end: Array) -> tuple[_Stepper, Array, Array, Any]:
    """One attempt, as `diffeqsolve` makes it: the next stepper, acceptance, failure, path."""
    x, error, dense, solver, solved = ode.solver.step(
        ode.term, old.t0, old.t1, old.x, None, old.solver, old.jumped if ode.jumps else False
    )
    error = None if error is None else jnp.where(jnp.isnan(error), jnp.inf, error)
    accepted, t0, t1, jumped, control, controlled = ode.controller.adapt_step_size(
        old.t0, old.t1, old.x, x, None, error, ode.solver.error_order(ode.term), old.controller
    )
    x, solver, jumped = jax.tree.map(
        lambda a, b: jnp.where(accepted, a, b), (x, solver, jumped), (old.x, old.solver, old.jumped)
    )
    fine = diffrax.RESULTS.successful
    failed = (controlled != fine) | (accepted & (solved != fine))
    path = ode.solver.interpolation_cls(t0=old.t0, t1=old.t1, **dense)
    return _Stepper(t0, jnp.minimum(t1, end), x, solver, control, jumped), accepted, failed, path


def _step_cap(snapshots: Array, bound: Bound, integrator: Integrator, fixed: bool) -> Any:
    """The steps allowed for getting past this many snapshots."""
    if integrator.max_steps or fixed:
        return integrator.max_steps or jnp.inf
    order = integrator.solver.order(None) or 1
    return (16 + snapshots) * bound.pace * max(1.0, integrator.rtol ** (-1 / order) / 1e7**0.2)
