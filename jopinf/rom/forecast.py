"""The roll-out behind `ROM.predict`, as a pure function of checked arguments.

`forecast` encodes the initial state, integrates the model, evaluates the outputs and checks for
extrapolation. It raises no errors and gives no warnings, but returns flags, so JAX can transform
it. Ensembles and assimilation call it too.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.data.basis import Basis
from jopinf.data.packing import drop_padding, pad_to_size_class
from jopinf.integrate.fusion import compile_kernel
from jopinf.integrate.rollout import Solution, integrate, try_solvers
from jopinf.integrate.settings import Integrator
from jopinf.integrate.system import Run
from jopinf.kernels.scoring import PENDING, STATUS_OF_END
from jopinf.model.drive import Drive, Samples
from jopinf.model.model import Model
from jopinf.model.tangents import defined_where
from jopinf.model.tracing import Array, kernel
from jopinf.programs import run_and_preload
from jopinf.rom.domain import Domain, is_defined
from jopinf.rom.readout import Readout


class Query(NamedTuple):
    """The checked arguments of one prediction, with the parts of the ROM that it needs.

    Attributes:
        model: The model, with the user's functions already traced.
        basis: The basis, with any lift already traced.
        readout: The learned outputs, or None.
        domain: The region that the training runs covered.
        x0: The initial full state. For a second-order model a leading axis holds the position and
            the velocity, and for a delay model the last states, oldest first.
        ts: The times at which states are returned.
        drive: The parameters and inputs.
        integrator: The settings of the integration.
        missing_inputs: The two flags of `input_lags.find_missing_inputs`, or an empty tuple if they
            do not apply.
        no_velocity: True if the fit itself chose a second order, and the caller gave no velocity.
    """

    model: Model
    basis: Basis
    readout: Readout | None
    domain: Domain
    x0: Array
    ts: Float[Array, " k"]
    drive: Drive
    integrator: Integrator
    missing_inputs: tuple[Array, ...]
    no_velocity: Bool[Array, ""]


class Forecast(NamedTuple):
    """The result of `forecast`.

    Attributes:
        reduced: The model's coordinates at each time, including any velocities or delayed values.
            They are NaN unless `ok`.
        outputs: The learned outputs, likewise; or None.
        ok: True if the integration succeeded, and the model is defined along the whole run.
        extrapolated: True if any check for extrapolation failed.
        status: A `Status`, or `PENDING` if the explicit solver stopped because the model is stiff.
        flags: The result of `is_defined`, followed by the fields of `ExtrapolationFlags`. They
            share one array so that the host can fetch them at once.
    """

    reduced: Float[Array, "k r"]
    outputs: Float[Array, "k q"] | None
    ok: Bool[Array, ""]
    extrapolated: Bool[Array, ""]
    status: Int[Array, ""]
    flags: Bool[Array, " flags"]

    @property
    def stiff(self) -> Bool[Any, ""]:
        """True if the run must be repeated with the stiff solver. `try_solvers` reads this."""
        return np.asarray(self.status) == PENDING


def encode_start(model: Model, basis: Basis, x0: Array) -> Float[Array, " r"]:
    """Encode `x0`, laid out as in `Query`, as the model's coordinates.

    The coordinates of each mode lie together: its position and its velocity divided by
    `model.rate`, or its present value and its delayed values, newest first.
    """
    if model.stack == 1:
        return basis.encode(x0)
    if model.rate is None:
        return basis.encode(x0)[::-1].T.ravel()
    position, velocity = jnp.asarray(x0, model.scale.dtype)
    position, velocity = jax.jvp(basis.encode, (position,), (velocity,))
    return jnp.stack([position, velocity / model.rate], axis=1).ravel()


def forecast(query: Query) -> Forecast:
    """Integrate the model of a query, evaluate its outputs, and check for extrapolation."""
    x0 = encode_start(query.model, query.basis, query.x0)
    run = Run(query.model, x0, query.ts, query.drive, None, query.integrator)
    return _finish(query, run, integrate(run))


@kernel
def _finish(query: Query, run: Run, solution: Solution) -> Forecast:
    """Turn an integration's solution into a `Forecast`, with NaN if the run failed."""
    model, ts, drive, readout = query.model, query.ts, query.drive, query.readout
    defined = is_defined(model, ts, drive, query.domain.chosen)
    ok, outputs = solution.ok & defined & (ts[1:] >= ts[:-1]).all(), None
    if readout is not None:
        finite_states = jnp.where(ok, solution.states, 0)
        outputs = compute_outputs(query, finite_states, finite_states[:, :: model.stack])
    results = jax.tree.map(
        lambda values: jnp.where(ok, values, jnp.nan), (solution.states, outputs)
    )
    reduced, outputs = defined_where(ok, results, (run, readout))

    query, states = jax.lax.stop_gradient((query, solution.states))
    x0 = query.x0 if model.stack == 1 else query.x0[-1 if model.delays else 0]
    checks = query.domain.check_run(query.model, query.basis, x0, query.ts, query.drive, states)
    if query.missing_inputs:
        no_history, skipped_inputs = query.missing_inputs
        checks = checks._replace(no_history=no_history, skipped_inputs=skipped_inputs)
    checks = checks._replace(no_velocity=query.no_velocity)
    flags = jnp.array([defined, *checks])
    return Forecast(
        reduced, outputs, ok, flags[1:].any(), jnp.asarray(STATUS_OF_END)[solution.end], flags
    )


def compute_outputs(
    query: Query, states: Float[Array, "k s"], reduced: Float[Array, "k r"]
) -> Float[Array, "k q"]:
    """Return the outputs of the model's `states`, whose fields have the coordinates `reduced`."""
    assert query.readout is not None
    at = functools.partial(query.drive.at_output, step=query.model.step)
    learned = jax.vmap(query.readout)(states, jax.vmap(at)(query.ts))
    return query.readout.add_statistics(learned, query.basis, reduced)


def pad_query(query: Query) -> Query:
    """Repeat the last times and samples, so that runs of similar length share one program."""

    def pad(signal: Any) -> Any:
        if not isinstance(signal, Samples):
            return signal
        return dataclasses.replace(
            signal, ts=pad_to_size_class(signal.ts), values=pad_to_size_class(signal.values)
        )

    return query._replace(ts=pad_to_size_class(query.ts), drive=Drive(*map(pad, query.drive)))


def forecast_eagerly(query: Query) -> Forecast:
    """Run `forecast` outside any JAX transformation, and compile only the solvers it needs.

    The explicit solver is tried first. The stiff solver is compiled only if the explicit one stops.
    """
    count, query = query.ts.size, pad_query(query)
    *_, stiff_integrator = query.integrator.attempts

    def solve(integrator: Integrator) -> Forecast:
        return compile_kernel(forecast)(query._replace(integrator=integrator))

    def attempt(integrator: Integrator, _: Any) -> Forecast:
        if not integrator.stops_if_stiff:
            return solve(integrator)
        return run_and_preload(lambda: solve(integrator), lambda: solve(stiff_integrator))

    result = try_solvers(query.integrator, attempt)
    outputs = None if result.outputs is None else drop_padding(result.outputs, count)
    return result._replace(reduced=drop_padding(result.reduced, count), outputs=outputs)
