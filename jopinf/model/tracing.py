"""How jopinf's objects and functions meet JAX's tracing."""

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
UNSAVED = {"saved": False}  # marks a field that a ROM file leaves out


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Multiply matrices at full precision, which accelerators do only when asked."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a pure function of arrays, pytrees and `Static` objects."""
    exact = precise(function)
    traced, recipe = jax.jit(exact), programs.Recipe(exact)

    @functools.wraps(exact)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return traced(*args, **kwargs) if is_tracing() else programs.run(recipe, *args, **kwargs)

    return call


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown, as under `jit`, `vmap` or `grad`."""
    return is_tracing() and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)
    )


def is_tracing() -> bool:
    """Whether a transformation may enclose this call, even one that none of its values enter."""
    try:
        return jax.extend.core.get_opaque_trace_state() != _outside_any_trace()
    except AttributeError:  # the answer only opens shortcuts, so True is always safe
        return True


@functools.cache
def _outside_any_trace() -> Any:
    with jax.core.eval_context():
        return jax.extend.core.get_opaque_trace_state()


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for traced values, else NumPy, which compiles nothing for data being packed."""
    return jnp if is_traced(*trees) else np


def put(table: Array, row: Any, value: Array) -> Array:
    """Set a row of a table that the caller owns. NumPy's changes in place."""
    if isinstance(table, jax.Array):
        return table.at[row].set(value)
    table[row] = value
    return table


def on_device(tree: T, dtype: Any) -> T:
    """Return the tree with its numbers in this precision, on the device."""
    typed = jax.tree.map(lambda a: np.asarray(a, bool if a.dtype == bool else dtype), tree)
    return jax.device_put(typed)


def keep_on_device(tree: T) -> T:
    """Send arrays that many calls will take to an accelerator. A CPU reads them where they are."""
    return tree if jax.default_backend() == "cpu" else jax.device_put(tree)


def on_host(tree: T) -> T:
    """NumPy arrays for the values that are known: JAX would compile each operation on them."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.core.Tracer) else np.asarray(a), tree)


@dataclass_transform(frozen_default=True, eq_default=False)
class Static:
    """A frozen dataclass that `jit` treats as a constant and compares by content."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls._register()

    @classmethod
    def _register(cls) -> None:
        jax.tree_util.register_static(cls)

    def _set(self, **fields: Any) -> None:
        """Normalise fields in `__post_init__`."""
        self.__dict__.update(fields)

    @functools.cached_property
    def _key(self) -> Hashable:
        fields = dataclasses.fields(cast(Any, self))
        return type(self), *(content(getattr(self, f.name)) for f in fields if f.compare)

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
    """Settings whose numbers a kernel takes as arrays, so that other values compile nothing.

    As the user makes them they hold no array, and are constants like any `Static`.
    """

    @classmethod
    def _register(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._filled)

    def but(self, **changes: Any) -> Self:
        """A copy with other values, unchecked. Arrays and settings among them become leaves."""
        names = [field.name for field in dataclasses.fields(cast(Any, self))]
        values, blank = {n: getattr(self, n) for n in names} | changes, object.__new__(type(self))
        blank._set(**{n: getattr(self._blank, n) for n in names})
        blank._set(**{n: ... if isinstance(v, Array | Settings) else v for n, v in changes.items()})
        return _interned(blank)._filled([values[name] for name in blank._leaves])

    @property
    def _blank(self) -> Self:
        """With an ellipsis for each leaf."""
        return vars(self).get("_source", self)

    @functools.cached_property
    def _leaves(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is ...]

    def _flatten(self) -> tuple[list[Any], Self]:
        return [getattr(self, name) for name in self._blank._leaves], self._blank

    def _filled(self, leaves: Any) -> Self:
        if not self._leaves:
            return self
        filled = object.__new__(type(self))
        filled._set(
            **self.__getstate__() | dict(zip(self._leaves, leaves, strict=True)), _source=self
        )
        return filled


@functools.lru_cache(256)
def _interned(value: T) -> T:
    """`jit` compares the very same objects much faster than equal ones."""
    return value


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Tree:
    """A frozen dataclass that is a pytree, but for its `eqx.field(static=True)`.

    It stands for `eqx.Module`, whose every method call costs as much as a small prediction.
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
        """NumPy's arrays, since JAX's own would be truncated by a process without x64."""
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(cast(Any, self))}
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        def placed(leaf: Any) -> Any:
            safe = isinstance(leaf, np.ndarray) and (leaf.itemsize <= 4 or jax.enable_x64.value)
            return jax.device_put(leaf) if safe else leaf

        vars(self).update(jax.tree.map(placed, fields))


def native(values: T) -> T:
    """A NumPy array of any byte order or numeric type as one that JAX takes; all else as it is."""
    if isinstance(values, np.ndarray | np.generic) and values.dtype not in (np.float64, np.float32):
        return cast(T, np.asarray(values, float))
    return values


def require_precision(dtype: np.dtype, what: str = "this model") -> np.dtype:
    """Refuse to let JAX truncate a float64 model, however that reached this process."""
    if dtype == np.float64 and not jax.enable_x64.value:
        raise ValueError(f"{what} is float64, which JAX would truncate; {ENABLE_X64}.")
    return dtype


def frozen_array(values: Any, dtype: Any = float) -> np.ndarray:
    """A read-only copy, so that the caller's later edits cannot reach a `Static` object."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def content(value: Any) -> Hashable:
    if scipy.sparse.issparse(value):
        return content((value.data, value.indices, value.indptr))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, dict):
        return content(tuple(value.items()))
    if isinstance(value, tuple | list):
        return tuple(content(item) for item in value)
    try:
        hash(value)
    except TypeError:  # such as a network that holds its weights
        return _Itself(value)
    return value


@dataclasses.dataclass(frozen=True, eq=False)
class _Itself:
    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind of row, and the kind of every row; far quicker than `np.unique`."""
    firsts: dict[bytes, int] = {}
    places = [firsts.setdefault(row.tobytes(), i) for i, row in enumerate(table)]
    leaders = np.array(list(firsts.values()))
    return leaders, np.searchsorted(leaders, places)
