"""What drives one run: its parameters and its inputs over time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jopinf.model.coefficients import Moment
from jopinf.model.tracing import Static


class Samples(eqx.Module):
    """Inputs at given times, joined by cubics through the four nearest samples.

    Repeats of the last time are padding. Past the end the signal runs backwards, so that a model
    tested beyond its training window meets only inputs like those it has seen.
    """

    ts: Float[Array, " k"]
    values: Float[Array, "k m"]

    @property
    def count(self) -> int:
        return self.values.shape[-1]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        width, end = min(4, len(self.ts)), self.ts[-1]
        t = jnp.where(t > end, jnp.maximum(2 * end - t, self.ts[0]), t)
        after, last = jnp.searchsorted(self.ts, jnp.stack([t, end]), method="scan_unrolled")
        first = jnp.maximum(jnp.minimum(after - 2, last + 1 - width), 0)
        index = first + jnp.arange(width, dtype=first.dtype)
        nodes, real = self.ts[index], index <= last
        others = real[:, None] & real[None] & ~jnp.eye(width, dtype=bool)
        ratios = (t - nodes[None]) / jnp.where(others, nodes[:, None] - nodes[None], 1)
        lagrange = jnp.where(real, jnp.where(others, ratios, 1).prod(1), 0)
        return (lagrange[:, None] * self.values[index]).sum(0)


class _Program(Static):
    identity: int
    text: str
    function: Any = dataclasses.field(compare=False)  # kept alive, so that its id stays its own
    jaxpr: Any = dataclasses.field(compare=False)


class Signal(eqx.Module):
    """Inputs as a function of time, traced anew for each use.

    `jit` would otherwise go on using the values that the function closed over at its first call.
    """

    program: _Program
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., Any], dtype: Any) -> "Signal":
        time = jax.ShapeDtypeStruct((), dtype)
        try:
            traced = jax.make_jaxpr(lambda t: jnp.asarray(function(t), dtype).ravel())(time)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "inputs is a function that JAX cannot trace; write it with jax.numpy "
                "(jnp.where for branches), or pass its samples at ts."
            ) from error
        program = _Program(id(function), str(traced), function, traced.jaxpr)
        return cls(program, list(traced.consts))

    @property
    def count(self) -> int:
        return self.program.jaxpr.outvars[0].aval.size

    def __call__(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, t)[0]


class Drive(NamedTuple):
    """The parameters and inputs of one run."""

    params: Float[Array, " p"]
    inputs: Samples | Signal | None = None

    def at(self, t: Float[Array, ""], side: Float[Array, ""] | None = None) -> Moment:
        inputs = jnp.zeros(0, t.dtype) if self.inputs is None else self.inputs(t)
        return Moment(t, t if side is None else side, self.params, inputs)
