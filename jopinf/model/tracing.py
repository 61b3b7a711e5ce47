"""How jopinf's objects and functions meet JAX's tracing."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar, cast, dataclass_transform

import jax
import numpy as np
import scipy.sparse

P = ParamSpec("P")
T = TypeVar("T")


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Multiply matrices at full precision, which accelerators do only when asked."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a pure function of arrays, pytrees and `Static` objects."""
    return cast(Callable[P, T], jax.jit(precise(function)))


@functools.cache
def outermost(function: Callable[P, T]) -> Callable[P, T]:
    """A kernel for calls that no other trace encloses, the only place where JAX takes options.

    XLA's older CPU emitter compiles these loops in half the time, where it still exists.
    """
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return function
    return cast(Callable[P, T], jax.jit(cast(Any, function).__wrapped__, compiler_options=options))


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@dataclass_transform(frozen_default=True, eq_default=False)
class Static:
    """A frozen dataclass that `jit` treats as a constant and compares by content."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        jax.tree_util.register_static(cls)

    def _set(self, **fields: Any) -> None:
        """Normalise fields in `__post_init__`."""
        self.__dict__.update(fields)

    @functools.cached_property
    def _key(self) -> Hashable:
        fields = dataclasses.fields(cast(Any, self))
        return type(self), *(_content(getattr(self, f.name)) for f in fields if f.compare)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Static) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)


def frozen_array(values: Any, dtype: Any = float) -> np.ndarray:
    """A read-only copy, so that the caller's later edits cannot reach a `Static` object."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def _content(value: Any) -> Hashable:
    if scipy.sparse.issparse(value):
        return _content((value.data, value.indices, value.indptr))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, dict):
        return _content(tuple(value.items()))
    if isinstance(value, tuple | list):
        return tuple(_content(item) for item in value)
    return value
