"""The base classes and helpers with which jopinf's objects pass through JAX's transformations.

`Static` objects are constants to `jit`, `Tree` objects are pytrees of arrays, and `Settings` can be
either. `kernel` compiles a function. The other helpers let the same code run on traced values and,
without compiling anything, on NumPy arrays on the host. All later packages build on these.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar, cast, dataclass_transform

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jopinf import programs
from jopinf.errors import ENABLE_X64

# The same pytrees hold JAX's arrays in a kernel, and NumPy's on the host.
if TYPE_CHECKING:
    Array = Any
else:
    Array = jax.Array | np.ndarray

P = ParamSpec("P")
T = TypeVar("T")
# This metadata marks a dataclass field that the ROM file leaves out.
UNSAVED = {"saved": False}


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function so that its matrix products use full precision on accelerators too."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a pure function of arrays, pytrees and `Static` objects, at full precision.

    Inside a JAX transformation the result acts like `jax.jit`. Outside, it runs through
    `jopinf.programs`, which caches compiled programs in memory and on disk.
    """
    precise_function = precise(function)
    jitted, recipe = jax.jit(precise_function), programs.Recipe(precise_function)

    @functools.wraps(precise_function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return jitted(*args, **kwargs) if is_tracing() else programs.run(recipe, *args, **kwargs)

    return call


def is_traced(*trees: Any) -> bool:
    """Return whether any leaf of the trees is a tracer, as under `jit`, `vmap` or `grad`."""
    return is_tracing() and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)
    )


def is_tracing() -> bool:
    """Return whether a JAX transformation may enclose this call, even if no argument is traced."""
    try:
        return jax.extend.core.get_opaque_trace_state() != _get_untraced_state()
    except AttributeError:
        # This JAX lacks the function. False only enables shortcuts, so True is always safe.
        return True


@functools.cache
def _get_untraced_state() -> Any:
    with jax.core.eval_context():
        return jax.extend.core.get_opaque_trace_state()


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any value is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


def pick(values: Array, index: Array) -> Array:
    """Return `values[index]` for a traced index that is not negative."""
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def put(table: Array, row: Any, value: Array) -> Array:
    """Set one row of an array and return the array. A NumPy array is changed in place."""
    if isinstance(table, jax.Array):
        return table.at[row].set(value)
    table[row] = value
    return table


def on_device(tree: T, dtype: Any) -> T:
    """Return the tree on the device, with all arrays but boolean ones converted to `dtype`."""
    typed = jax.tree.map(lambda a: np.asarray(a, bool if a.dtype == bool else dtype), tree)
    return jax.device_put(typed)


def keep_on_device(tree: T) -> T:
    """Move arrays that many calls will use to the accelerator. On a CPU, leave them as they are."""
    return tree if jax.default_backend() == "cpu" else jax.device_put(tree)


def on_host(tree: T) -> T:
    """Convert all leaves but tracers to NumPy arrays, on which operations compile nothing."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.core.Tracer) else np.asarray(a), tree)


@dataclass_transform(frozen_default=True, eq_default=False)
class Static:
    """The base of frozen dataclasses that `jit` treats as constants and compares by content.

    Each subclass becomes a dataclass without a decorator. Its fields may hold NumPy arrays.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls._register()

    @classmethod
    def _register(cls) -> None:
        jax.tree_util.register_static(cls)

    def _set(self, **fields: Any) -> None:
        """Set fields in spite of the class being frozen, as `__post_init__` must."""
        self.__dict__.update(fields)

    @functools.cached_property
    def _key(self) -> Hashable:
        """The class and the content of its fields. `jopinf.cache` relies on this attribute too."""
        fields = dataclasses.fields(cast(Any, self))
        return type(self), *(make_content_key(getattr(self, f.name)) for f in fields if f.compare)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Static) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_hash", "_key")}


class Settings(Static):
    """The base of settings whose numbers a kernel can take as arrays.

    Settings that a user creates hold no arrays, and are constants like any `Static`. A field that
    `but` sets to an array becomes a leaf of the pytree, so that other values of it compile nothing.
    The static half of the pytree is a template: a copy with `...` in each such field.
    """

    @classmethod
    def _register(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._fill)

    def but(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, without validating them.

        Args:
            **changes: The new values. Arrays and `Settings` among them become leaves.

        Returns:
            The changed copy.
        """
        names = [field.name for field in dataclasses.fields(cast(Any, self))]
        values = {n: getattr(self, n) for n in names} | changes
        template = object.__new__(type(self))
        template._set(**{n: getattr(self._template, n) for n in names})
        template._set(
            **{n: ... if isinstance(v, Array | Settings) else v for n, v in changes.items()}
        )
        return _intern(template)._fill([values[name] for name in template._leaf_names])

    @property
    def _template(self) -> Self:
        """These settings with `...` in place of each leaf."""
        return vars(self).get("_source", self)

    @functools.cached_property
    def _leaf_names(self) -> list[str]:
        """The names of the fields of a template that stand for leaves."""
        return [name for name, value in vars(self).items() if value is ...]

    def _flatten(self) -> tuple[list[Any], Self]:
        return [getattr(self, name) for name in self._template._leaf_names], self._template

    def _fill(self, leaves: Any) -> Self:
        """Return the settings that result from putting these leaves into this template."""
        if not self._leaf_names:
            return self
        filled = object.__new__(type(self))
        filled._set(
            **self.__getstate__() | dict(zip(self._leaf_names, leaves, strict=True)), _source=self
        )
        return filled


@functools.lru_cache(256)
def _intern(value: T) -> T:
    """Return the first object seen that equals `value`, as `jit` compares identical ones faster."""
    return value


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Tree:
    """The base of frozen dataclasses that are pytrees, apart from any `eqx.field(static=True)`.

    It replaces `eqx.Module`, each of whose method calls costs as much as a small prediction.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def __eq__(self, other: object) -> Any:
        return eqx.tree_equal(self, other)

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return eqx.tree_pformat(self)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle NumPy arrays, since a process without 64-bit mode would truncate JAX's arrays."""
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(cast(Any, self))}
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        def to_device(leaf: Any) -> Any:
            keeps_precision = isinstance(leaf, np.ndarray) and (
                leaf.itemsize <= 4 or jax.enable_x64.value
            )
            return jax.device_put(leaf) if keeps_precision else leaf

        vars(self).update(jax.tree.map(to_device, fields))


def to_native_float(values: T) -> T:
    """Convert a NumPy array to float64, unless it is float32 or float64 in native byte order.

    JAX rejects other byte orders and some numeric types. All other values are returned unchanged.
    """
    if isinstance(values, np.ndarray | np.generic) and values.dtype not in (np.float64, np.float32):
        return cast(T, np.asarray(values, float))
    return values


def require_precision(dtype: np.dtype, subject: str = "this model") -> np.dtype:
    """Return `dtype`, or raise a `ValueError` if it is float64 and JAX's 64-bit mode is off.

    `subject` is what the error calls the object, which may have come from a file or a pickle.
    """
    if dtype == np.float64 and not jax.enable_x64.value:
        raise ValueError(f"{subject} is float64, which JAX would truncate; {ENABLE_X64}.")
    return dtype


def freeze_array(values: Any, dtype: Any = float) -> np.ndarray:
    """Return a read-only copy, so that the caller's later edits cannot change a `Static` object."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def make_content_key(value: Any) -> Hashable:
    """Return a hashable value that is equal for equal arrays, and for containers of equal items."""
    if scipy.sparse.issparse(value):
        return make_content_key((value.data, value.indices, value.indptr))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, dict):
        return make_content_key(tuple(value.items()))
    if isinstance(value, tuple | list):
        return tuple(make_content_key(item) for item in value)
    try:
        hash(value)
    except TypeError:
        # An unhashable object, such as a network that holds its weights, is compared by identity.
        return _ByIdentity(value)
    return value


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """A hashable wrapper that compares the wrapped objects by identity."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def group_equal_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the equal rows of an array, far faster than `np.unique` does.

    Returns:
        The index of the first row of each group, and the index of the group of each row.
    """
    first_by_content: dict[bytes, int] = {}
    first_of_row = [first_by_content.setdefault(row.tobytes(), i) for i, row in enumerate(table)]
    first_rows = np.array(list(first_by_content.values()))
    return first_rows, np.searchsorted(first_rows, first_of_row)
