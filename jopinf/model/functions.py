"""Users' functions, known to `jit` by what they compute and not by which object they are.

`jit` would otherwise go on using the values that a function captured at its first call, and compile
again for each new lambda. So a function is traced at every use, and its program is the key.
"""

import copy
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Self, cast

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.model.tracing import Array, Static, Tree, content


class Code(Static):
    """A `Static` that holds functions. A `pinned` copy compares by what they compute now."""

    def pinned(self, *programs: Any) -> Self:
        other = copy.copy(self)
        vars(other).pop("_hash", None)
        other._set(_key=(type(self), *map(fingerprint, programs)))
        return other


def trace(function: Callable[..., Any], dtype: Any, *shapes: tuple[int, ...]) -> core.ClosedJaxpr:
    """The function's program as it is now. A new wrapper keeps JAX's own caches out of it."""
    arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    return jax.make_jaxpr(lambda *values: jnp.asarray(function(*values), dtype))(*arguments)


def fingerprint(program: Any) -> Hashable:
    """A value that is equal for programs that compute the same, with the same constants."""
    if isinstance(program, tuple | list):
        return tuple(map(fingerprint, program))
    if isinstance(program, jax.core.Tracer):
        return object()  # its value is unknown, so it equals nothing
    if isinstance(program, np.ndarray | np.generic | jax.Array):
        is_key = jax.dtypes.issubdtype(program.dtype, jax.dtypes.prng_key)
        return content(np.asarray(jax.random.key_data(cast(Any, program)) if is_key else program))
    if isinstance(program, core.ClosedJaxpr):
        return _structure(program.jaxpr), fingerprint(list(program.consts))
    if isinstance(program, core.Jaxpr):
        return _structure(program)
    if hasattr(program, "__array__"):
        return fingerprint(np.asarray(program))
    return program if isinstance(program, Hashable) else repr(program)


def _structure(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, fingerprint(np.asarray(a.val)))
            if isinstance(a, core.Literal)
            else (a.aval, numbers.setdefault(a, len(numbers)))
            for a in atoms
        )

    def settings(equation: core.JaxprEqn) -> Hashable:
        # A custom derivative's rule is a new closure in every trace, so only its call counts.
        custom = equation.primitive.name.startswith("custom_")
        items = sorted(equation.params.items())
        return tuple((k, fingerprint(v)) for k, v in items if not custom or k == "call_jaxpr")

    arguments = names([*jaxpr.constvars, *jaxpr.invars])
    body = [(e.primitive, names(e.invars), names(e.outvars), settings(e)) for e in jaxpr.eqns]
    return arguments, tuple(body), names(jaxpr.outvars)


class _Program(Static):
    key: Hashable
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)


class Signal(Tree):
    """Inputs as a function of time. Its numbers are data, so other values compile nothing."""

    program: _Program
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., Any], dtype: Any) -> "Signal":
        try:
            traced = trace(lambda t: jnp.ravel(jnp.asarray(function(t))), dtype, ())
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "inputs is a function that JAX cannot trace; write it with jax.numpy "
                "(jnp.where for branches), or pass its samples at ts."
            ) from error
        jaxpr, names, values = traced.jaxpr, [*traced.jaxpr.constvars], [*traced.consts]

        def lifted(atom: Any) -> Any:
            dtype = atom.aval.dtype
            if not (isinstance(atom, core.Literal) and jnp.issubdtype(dtype, np.floating)):
                return atom
            names.append(core.Var(atom.aval))
            values.append(np.asarray(atom.val, dtype))
            return names[-1]

        equations = [e.replace(invars=list(map(lifted, e.invars))) for e in jaxpr.eqns]
        results = list(map(lifted, jaxpr.outvars))
        arguments, debug = [*names, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
        jaxpr = core.Jaxpr([], arguments, results, equations, jaxpr.effects, debug)
        return cls(_Program(_structure(jaxpr), jaxpr), values)

    @property
    def count(self) -> int:
        (result,) = self.program.jaxpr.outvars
        return cast(Any, result.aval).size

    def __call__(self, t: Float[Array, ""], side: Any = None) -> Float[Array, " m"]:
        (values,) = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, t)
        return values
