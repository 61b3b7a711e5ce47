"""The roll-out of a search: diffrax's steps, scored as they are taken.

`diffeqsolve` shows its states only at the end. Stepping the same solver and controller here lets a
candidate stop as soon as it cannot win, which is most of a sweep's work. It is exact, because a
score only grows with time.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jopinf.data.packing import Runs
from jopinf.learn.selection import Bound, Selection, Status, unreachable
from jopinf.model.integrator import Integrator, System, system
from jopinf.model.model import Model

RUNNING = -1


class Trial(NamedTuple):
    score: Float[Array, ""]
    status: Int[Array, ""]
    states: Float[Array, "runs k r"] | None


class _Stepper(NamedTuple):
    t0: Array
    t1: Array
    x: Array
    solver: Any
    controller: Any
    jumped: Array


class _Progress(NamedTuple):
    stepper: _Stepper
    seen: Array  # snapshots compared so far
    error: Array
    status: Array
    states: Array | None


def trial(
    model: Model,
    runs: Runs,
    active: Bool[Array, " r"],
    bound: Bound,
    cutoff: Any,
    selection: Selection,
    integrator: Integrator,
    keep_states: bool = False,
) -> Trial:
    """Roll a model out over all runs, until it ends, leaves the bound or scores above `cutoff`."""
    k = runs.ts.shape[1]
    fixed = integrator.dt is not None or model.step is not None
    width = 2 if fixed else min(max(k // 12, 4), 32)  # snapshots compared after each step
    ends = runs.ts[:, -1] + selection.horizon * (runs.ts[:, -1] - runs.ts[:, 0])
    counts = (runs.ts < runs.ts[:, -1:]).sum(1, dtype=jnp.int32) + 1
    targets = jnp.where(active[None, None], runs.states, 0)
    padded = [
        jnp.pad(a, [(0, 0), (0, width)] + [(0, 0)] * (a.ndim - 2), "edge")
        for a in (runs.ts, targets, runs.weights)
    ]

    def ode(x0: Array, ts: Array, end: Array, drive: Any) -> System:
        return system(model, x0, ts, end, drive, integrator, active)

    systems = eqx.filter_vmap(ode)(targets[:, 0], runs.ts, ends, runs.drive)

    def start(ode: System, x0: Array, t0: Array, end: Array, error: Array) -> _Progress:
        order = ode.solver.error_order(ode.term)
        t1, control = ode.controller.init(ode.term, t0, end, x0, ode.dt0, None, ode.solver.func, order)
        t1 = jnp.minimum(t1, end)
        stepper = _Stepper(t0, t1, x0, ode.solver.init(ode.term, t0, t1, x0, None), control, jnp.array(False))
        states = jnp.zeros((k + width, x0.size), x0.dtype) if keep_states else None
        return _Progress(jax.tree.map(jnp.asarray, stepper), jnp.int32(0), error, jnp.int32(RUNNING), states)

    def advance(now: _Progress, ode: System, data: Any, count: Array, end: Array, center: Array) -> _Progress:
        old, running = now.stepper, now.status == RUNNING
        new, accepted, failed, path = _step(ode, old, end)
        ts, wanted, weights = (jax.lax.dynamic_slice_in_dim(a, now.seen, width + 1) for a in data)
        due = ((ts <= old.t1) | (old.t1 >= end)) & (now.seen + jnp.arange(width + 1, dtype=jnp.int32) < count)
        due &= accepted & running
        found = jax.vmap(path.evaluate)(ts[:-1])
        misses = weights[:-1] * ((found - wanted[:-1]) ** 2).sum(-1)
        seen = now.seen + due[:-1].sum(dtype=jnp.int32)
        repeat = due[-1]  # the step covers more snapshots than one block: take it again
        radius = jnp.minimum(bound.radius, ode.limit)
        left = ~(jnp.where(active, jnp.abs(new.x - center), 0).max() <= radius) | failed
        status = jnp.where(accepted & (old.t1 >= end), Status.ADMISSIBLE, RUNNING)
        status = jnp.where(left, jnp.where(seen < count, Status.DIVERGED, Status.LEFT_LATER), status)
        status = jnp.where(running & ~repeat, status.astype(jnp.int32), now.status)
        moves = (status == RUNNING) & ~repeat
        states = now.states
        if states is not None:
            states = jax.lax.dynamic_update_slice_in_dim(states, found, now.seen, 0)
        stepper = jax.tree.map(lambda a, b: jnp.where(moves, a, b), new, old)
        return _Progress(stepper, seen, now.error + jnp.where(due[:-1], misses, 0).sum(), status, states)

    cap = _step_cap(model, runs, ends, integrator)

    def hopeful(now: _Progress) -> Array:
        return selection.squared_score(now.error) <= cutoff**2

    def alive(carry: tuple[Array, _Progress]) -> Array:
        steps, now = carry
        sound = (now.status != Status.DIVERGED).all()
        return (now.status == RUNNING).any() & sound & hopeful(now) & (steps < cap)

    def body(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        return carry[0] + 1, eqx.filter_vmap(advance)(carry[1], systems, padded, counts, ends, bound.center)

    first = eqx.filter_vmap(start)(systems, targets[:, 0], runs.ts[:, 0], ends, unreachable(runs, active))
    _, last = jax.lax.while_loop(alive, body, (jnp.int32(0), first))

    score, status = jnp.sqrt(selection.squared_score(last.error)), last.status.max()
    unfinished = jnp.where(hopeful(last), Status.OUT_OF_STEPS, Status.DROPPED).astype(jnp.int32)
    status = jnp.where((last.status == RUNNING).any() & (status != Status.DIVERGED), unfinished, status)
    status = jnp.where(jnp.isfinite(score), status, jnp.int32(Status.DIVERGED))
    states = None
    if last.states is not None:
        index = jnp.minimum(jnp.arange(k, dtype=jnp.int32)[None], counts[:, None] - 1)
        states = jnp.take_along_axis(last.states, index[..., None], axis=1)
    return Trial(jnp.where(status >= Status.DIVERGED, jnp.inf, score), status, states)


def _step(ode: System, old: _Stepper, end: Array) -> tuple[_Stepper, Array, Array, Any]:
    """One attempted step, as `diffeqsolve` takes it: the next stepper, acceptance, failure, path."""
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


def _step_cap(model: Model, runs: Runs, ends: Array, integrator: Integrator) -> Any:
    """Enough for a model that the snapshots resolve; a stiffer one would stall its whole batch."""
    k, dt = runs.ts.shape[1], integrator.dt if model.step is None else model.step
    planned = 0 if dt is None else (ends - runs.ts[:, 0]).max() / dt
    return k + (integrator.max_steps or planned + 4096 + 16 * k)
