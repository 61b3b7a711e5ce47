"""One run of a ROM, from checked arguments: the pure part of `predict`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.data.packing import extended, shortened
from jopinf.integrate.loops import outermost
from jopinf.integrate.rollout import Attempt, attempt, in_turn
from jopinf.integrate.settings import Accuracy, Method
from jopinf.integrate.stepping import End
from jopinf.integrate.system import Run
from jopinf.kernels.scoring import PENDING, STATUS_OF_END
from jopinf.model.drive import Drive, Samples
from jopinf.model.model import Model
from jopinf.model.tracing import Array, kernel
from jopinf.rom.domain import Domain, is_defined
from jopinf.rom.readout import Readout


class Question(NamedTuple):
    model: Model
    basis: Basis
    readout: Readout | None
    domain: Domain
    x0: Array  # with a leading axis for a position and its velocity, or for a history
    ts: Float[Array, " k"]
    drive: Drive
    accuracy: Accuracy


class Forecast(NamedTuple):
    reduced: Float[Array, "k r"]
    outputs: Float[Array, "k q"] | None
    ok: Bool[Array, ""]
    extrapolated: Bool[Array, ""]
    status: Int[Array, ""]
    flags: Bool[Array, " flags"]  # whether the form is defined, and then the `Doubts`

    @property
    def stiff(self) -> Bool[np.ndarray, ""]:
        return np.asarray(self.status) == PENDING


def coordinates(model: Model, basis: Basis, x0: Array) -> Float[Array, " r"]:
    if model.stack == 1:
        return basis.encode(x0)
    if model.rate is None:
        return basis.encode(x0)[::-1].T.ravel()
    position, velocity = jnp.asarray(x0, model.scale.dtype)
    position, velocity = jax.jvp(basis.encode, (position,), (velocity,))
    return jnp.stack([position, velocity / model.rate], axis=1).ravel()


def forecast(question: Question, methods: tuple[Method, ...]) -> Forecast:
    model, basis, _, _, x0, ts, drive, accuracy = question
    run = Run(model, coordinates(model, basis, x0), ts, drive, None, accuracy)
    return _finish(question, in_turn(methods, functools.partial(attempt, run), None))


@kernel
def _finish(question: Question, found: Attempt) -> Forecast:
    model, basis, readout, domain, x0, ts, drive, _ = question
    defined = is_defined(model, ts, drive)
    ok, outputs = (found.end == End.ARRIVED) & defined & (ts[1:] >= ts[:-1]).all(), None
    if readout is not None:
        inputs, finite = jax.vmap(drive.at)(ts).inputs, jnp.where(ok, found.states, 0)
        outputs = readout.offset[None] + finite @ readout.C.T + inputs @ readout.D.T
        outputs = jnp.where(ok, outputs, jnp.nan)
    x0 = x0 if model.stack == 1 else x0[-1 if model.delays else 0]
    domain, run = jax.lax.stop_gradient((domain, (model, basis, x0, ts, drive, found.states)))
    doubts, status = jnp.stack(domain.doubts(*run)), jnp.asarray(STATUS_OF_END)[found.end]
    reduced = jnp.where(ok, found.states, jnp.nan)
    return Forecast(reduced, outputs, ok, doubts.any(), status, jnp.append(defined, doubts))


def forecast_eagerly(question: Question, methods: tuple[Method, ...]) -> Forecast:
    """`forecast` outside any transformation, where nearby numbers of times can share a program."""
    count, drive = question.ts.size, question.drive
    if isinstance(given := drive.inputs, Samples):
        longer = Samples(extended(given.ts), extended(given.values), given.held)
        drive = drive._replace(inputs=longer)
    question = question._replace(ts=extended(question.ts), drive=drive)
    found: Forecast = in_turn(methods, lambda one, _: outermost(forecast)(question, (one,)), None)
    outputs = None if found.outputs is None else shortened(found.outputs, count)
    return found._replace(reduced=shortened(found.reduced, count), outputs=outputs)
