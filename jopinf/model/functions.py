"""Users' functions, each split into a program that `jit` compares and the values that it captures.

If a function were passed to `jit` as a constant, `jit` would keep using the values that it captured
at its first call, and would compile again for each new lambda. As leaves of a pytree, captured
values also receive gradients. Coefficients, `Known` terms, lifts and inputs are all traced here.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jopinf.model.tangents import compute_tangent
from jopinf.model.tracing import Array, Static, Tree, make_content_key

# These parameters of a jaxpr's equations hold custom derivative rules. JAX creates them anew in
# every trace, so they cannot be used to compare programs.
_CUSTOM_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})


class _Program(Static):
    """A traced function without the values that it captures.

    Attributes:
        key: The fingerprint by which programs are compared.
        jaxpr: The traced function.
        reverse_only: True if the function contains a `custom_vjp`, and so has no forward mode.
    """

    key: Hashable
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    reverse_only: bool = False

    def __call__(self, captured: list[Array], arguments: tuple[Array, ...]) -> Array:
        (result,) = jax.core.eval_jaxpr(self.jaxpr, captured, *arguments)
        return result


class Closure(Tree):
    """A user's function as it was when it was traced: its program and the values that it captured.

    Closures that differ only in their captured values share compiled code.
    """

    program: _Program
    captured: list[Array]

    @classmethod
    def of(cls, function: Callable[..., Any], dtype: Any, *shapes: tuple[int, ...]) -> "Closure":
        """Trace a function whose arguments are arrays of these shapes and this dtype."""
        arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]

        # JAX caches traces by function, so only a new function sees the present captured values.
        def call(*values: Array) -> Array:
            return jnp.asarray(function(*values), dtype)

        traced = jax.make_jaxpr(call)(*arguments)
        jaxpr, captured = traced.jaxpr, list(traced.consts)
        # This step relies on JAX's internals. If it fails, each new number costs a compilation.
        with contextlib.suppress(AttributeError, TypeError):
            jaxpr, captured = _capture_literals(jaxpr, captured)
        key, rules = _fingerprint(jaxpr), _find_custom_rules(jaxpr)
        if rules:
            key = key, _fingerprint_derivative(call, arguments, captured)
        return cls(_Program(key, jaxpr, "bwd" in rules), captured)

    @property
    def size(self) -> int:
        """The number of entries in the function's result."""
        (result,) = self.program.jaxpr.outvars
        return cast(Any, result.aval).size

    def __call__(self, *arguments: Array) -> Array:
        if self.program.reverse_only:
            return _call_in_both_modes(self.program, self.captured, arguments)
        return self.program(self.captured, arguments)


@jax.custom_jvp
def _call_in_both_modes(
    program: _Program, captured: list[Array], arguments: tuple[Array, ...]
) -> Array:
    """Call a program that contains a `custom_vjp`, so that it has forward derivatives too.

    The stiff solvers compute their Jacobians in forward mode, which a `custom_vjp` does not allow.
    """
    return program(captured, arguments)


@functools.partial(_call_in_both_modes.defjvp, symbolic_zeros=True)
def _call_in_both_modes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _call_in_both_modes(*primals), compute_tangent(
        _Program.__call__, primals, tangents, reverse=True
    )


class Signal(Tree):
    """Inputs or parameters that are given as a function of time."""

    function: Closure

    @classmethod
    def of(cls, function: Callable[..., Any], dtype: Any, name: str = "inputs") -> "Signal":
        """Trace a function of time. `name` is what the error calls it if JAX cannot trace it."""
        try:
            return cls(Closure.of(function, dtype, ()))
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{name} is a function that JAX cannot trace; write it with jax.numpy "
                "(jnp.where for branches), or pass its samples at ts."
            ) from error

    @property
    def count(self) -> int:
        """The number of inputs or parameters."""
        return self.function.size

    def __call__(self, t: Float[Array, ""], side: Any = None) -> Float[Array, " m"]:
        return self.function(t).ravel()


def _capture_literals(jaxpr: core.Jaxpr, captured: list[Array]) -> tuple[core.Jaxpr, Any]:
    """Turn the floating-point literals of a jaxpr into captured values, and return both.

    JAX captures only arrays. It writes Python's numbers into the program, so that each new number
    would make a new program.
    """
    variables, values = list(jaxpr.constvars), list(captured)

    def capture(atom: Any) -> Any:
        dtype = atom.aval.dtype
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(dtype, np.floating)):
            return atom
        variables.append(core.Var(atom.aval))
        values.append(np.asarray(atom.val, dtype))
        return variables[-1]

    equations = [e.replace(invars=list(map(capture, e.invars))) for e in jaxpr.eqns]
    results = list(map(capture, jaxpr.outvars))
    return jaxpr.replace(constvars=variables, eqns=equations, outvars=results), values


def _fingerprint(value: Any) -> Hashable:
    """Return a hashable value that is equal for programs with equal operations and constants.

    `value` is a jaxpr, or anything that a jaxpr's equations hold as a parameter.
    """
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, jax.core.Tracer):
        # The value of a tracer is unknown, so its fingerprint must equal no other.
        return object()
    # Jaxprs have equations, whether or not they are closed over constants.
    if hasattr(value, "eqns"):
        return _fingerprint_jaxpr(getattr(value, "jaxpr", value)), _fingerprint(
            getattr(value, "consts", ())
        )
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _fingerprint(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        return make_content_key(np.asarray(value))
    return make_content_key(value)


def _fingerprint_jaxpr(jaxpr: core.Jaxpr) -> Hashable:
    """Return the fingerprint of a jaxpr, with its variables numbered in order of appearance."""
    numbers: dict[Any, int] = {}

    def describe_atoms(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, _fingerprint(np.asarray(a.val)))
            if isinstance(a, core.Literal)
            else (a.aval, numbers.setdefault(a, len(numbers)))
            for a in atoms
        )

    def describe_params(equation: core.JaxprEqn) -> Hashable:
        items = sorted(equation.params.items())
        return tuple(
            (name, _fingerprint(value)) for name, value in items if name not in _CUSTOM_RULES
        )

    arguments = describe_atoms([*jaxpr.constvars, *jaxpr.invars])
    body = [
        (e.primitive, describe_atoms(e.invars), describe_atoms(e.outvars), describe_params(e))
        for e in jaxpr.eqns
    ]
    return arguments, tuple(body), describe_atoms(jaxpr.outvars)


def _find_custom_rules(value: Any) -> set[str]:
    """Return the names of the custom derivative rules in a jaxpr and in those nested within it."""
    if isinstance(value, tuple | list):
        return set().union(*map(_find_custom_rules, value))
    all_params = [equation.params for equation in getattr(value, "eqns", ())]
    return set().union(
        *(
            _CUSTOM_RULES & set(params) | _find_custom_rules([*params.values()])
            for params in all_params
        )
    )


def _fingerprint_derivative(function: Any, arguments: list[Any], captured: list[Array]) -> Hashable:
    """Return the fingerprint of a function's derivative, or None if it has no derivative.

    A custom derivative may capture values that do not appear in the function's own program.
    """
    for mode in (jax.jacrev, jax.jacfwd):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            traced = jax.make_jaxpr(mode(function, range(len(arguments))))(*arguments)
            hidden = [c for c in traced.consts if not any(c is known for known in captured)]
            return _fingerprint_jaxpr(traced.jaxpr), _fingerprint(hidden)
    return None
