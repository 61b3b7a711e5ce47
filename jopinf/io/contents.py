"""A file as named arrays, of which the large ones stay on the disk.

`Contents` is what the readers of all formats but tables return. Its arrays are NumPy arrays, sparse
matrices or `LazyArray` views. The functions here rearrange and join such arrays without holding a
large one in memory.
"""

import dataclasses
import itertools
import math
import tempfile
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jopinf.data.layout import Mesh
from jopinf.errors import format_list
from jopinf.io.times import holds_times

# Arrays of more bytes than this (32 MiB) are kept on the disk.
LAZY_BYTES = 2**25


def make_damage_error(path: object, cause: object) -> ValueError:
    """Return the error to raise for a file that is damaged or cut short."""
    return ValueError(f"{path} is damaged or cut short ({cause}); export or copy it again.")


def is_large(size: int) -> bool:
    """Return whether an array of `size` bytes should stay on the disk."""
    return size > LAZY_BYTES


@dataclasses.dataclass(frozen=True)
class LazyArray:
    """A view of a stored array, which reads only the slices that are asked for.

    The view may reorder the axes of its source, and hold some of them at a fixed index. Indexing
    with anything but integers and slices reads the whole view.

    Attributes:
        source: The stored array. It has a `shape` and a `dtype`, and takes a tuple with an integer
            or a slice for each of its axes.
        axes: For each axis of the view, the corresponding axis of the source.
        decode: A function that converts a block of the source into numbers.
        fixed: The index on each axis of the source that is not in `axes`. The default is 0.
        check: A function that raises an error if the source cannot be read. It is called before
            every read.
    """

    source: Any
    axes: tuple[int, ...]
    decode: Callable[[Any], np.ndarray] = np.asarray
    fixed: dict[int, int] = dataclasses.field(default_factory=dict)
    check: Callable[[], None] = lambda: None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape[axis] for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.decode(np.zeros(1, self.source.dtype)).dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        keys = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(k, slice | int | np.integer) for k in keys):
            return np.asarray(self)[key]
        self.check()
        keys += (slice(None),) * (self.ndim - len(keys))
        key_by_axis = self.fixed | dict(zip(self.axes, keys, strict=True))
        block = self.source[
            tuple(key_by_axis.get(axis, 0) for axis in range(len(self.source.shape)))
        ]
        sliced_axes = [axis for axis in self.axes if isinstance(key_by_axis[axis], slice)]
        return np.transpose(
            self.decode(block), [sorted(sliced_axes).index(axis) for axis in sliced_axes]
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


@dataclasses.dataclass(frozen=True)
class StepSource:
    """The source of a `LazyArray` whose time steps are stored separately, as in one file each.

    Attributes:
        load: A function that returns the array of step `i`.
        shape: The shape of the whole array, with the steps along the first axis.
        dtype: The type of the result.
    """

    load: Callable[[int], Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def make_array(cls, load: Callable[[int], Any], count: int, like: Any) -> LazyArray:
        """Return a lazy array of `count` steps that each have the shape of `like`.

        The type is that of `like`, promoted to floating point of at least single precision.
        """
        source = cls(load, (count, *like.shape), np.result_type(like.dtype, np.float32))
        return LazyArray(source, tuple(range(like.ndim + 1)))

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        step_key, *inner_key = key
        numbers = np.arange(self.shape[0])[step_key]
        steps = [np.asarray(self.load(i))[tuple(inner_key)] for i in numbers.ravel().tolist()]
        return np.stack(steps, dtype=self.dtype).reshape(numbers.shape + steps[0].shape)


def is_stepped(array: Any) -> bool:
    """Return whether an array is a series of separately stored steps."""
    return isinstance(array, LazyArray) and isinstance(array.source, StepSource)


def reorder(array: Any, axes: Sequence[int], index: int = 0) -> Any:
    """Return a view that has only these axes, in this order, and is at `index` on the others."""
    other_axes = [axis for axis in range(array.ndim) if axis not in axes]
    if isinstance(array, LazyArray):
        fixed = array.fixed | {array.axes[axis]: index for axis in other_axes}
        return dataclasses.replace(array, axes=tuple(array.axes[a] for a in axes), fixed=fixed)
    return array.transpose([*other_axes, *axes])[(index,) * len(other_axes) + (...,)]


def stack_variables(variables: Sequence[Any], first: int = 0) -> Any:
    """Stack arrays that have time first as the variables of one state, from snapshot `first` on.

    Arrays of one shape are stacked along a new second axis. Otherwise each snapshot is flattened,
    and the variables follow one another. A single array that is not a series of steps is returned
    unchanged, regardless of `first`.
    """
    has_steps, count = any(map(is_stepped, variables)), len(variables[0])
    if len(variables) == 1 and not has_steps:
        return variables[0]
    # A series is read one step at a time, so that variables in one file need only one reading.
    block_length = (
        1 if has_steps else max(1, count * LAZY_BYTES // (8 * sum(p.size for p in variables)))
    )

    def read_block(start: int) -> np.ndarray:
        blocks = [np.asarray(variable[start : start + block_length]) for variable in variables]
        if len(blocks) == 1:
            return blocks[0]
        if len({block.shape for block in blocks}) == 1:
            return np.stack(blocks, axis=1)
        return np.hstack([block.reshape(len(block), -1) for block in blocks])

    return concatenate_blocks(map(read_block, range(first, count, block_length)), count - first)


def concatenate_blocks(blocks: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Concatenate blocks that hold `count` snapshots in all.

    A large result is written to a temporary file and memory-mapped. It is not left lazy, because a
    fit passes over its snapshots several times and would parse each source file as often.
    """
    first = next(blocks := iter(blocks))
    dtype, all_blocks = np.result_type(first.dtype, np.float32), itertools.chain([first], blocks)
    if not is_large(count * first[0].nbytes):
        return np.concatenate(list(all_blocks))
    with tempfile.TemporaryFile() as file:
        for block in all_blocks:
            file.write(np.ascontiguousarray(block, dtype).data)
        file.flush()
        return np.memmap(file, dtype, "r", shape=(count, *first.shape[1:]))


@dataclasses.dataclass
class Contents:
    """The named arrays in a file, a case folder or a series of files.

    Attributes:
        arrays: The numeric arrays, by name. A name includes its groups, as in "wall/T".
        axis_names: The names of an array's axes, where the file gives any. An unnamed axis has an
            empty string, and the time axis of a series is called "step".
        units: The unit of each array that has one.
        places: For each field on a mesh, whether its values lie on each "point" or each "cell".
        step_numbers: For an array that was assembled from steps, the number in each step's name.
        skipped: For each item of the file that was left out, the reason.
        hidden: The arrays that can be chosen by name, but are never guessed or listed.
        missing_at_start: The fields that the first step lacks, as a solver's initial conditions
            often do.
        params: The arrays that the file's own convention marks as parameters.
        strings: The arrays of text, such as the `state_names` that jopinf writes.
        mesh: A function that builds the mesh, or None if there is no mesh.
        mesh_checksum: A value that is equal for equal meshes, by which the steps of a series are
            compared.
        has_structs: Whether a dot in a name separates a MATLAB struct from its field.
    """

    arrays: dict[str, Any] = dataclasses.field(default_factory=dict)
    axis_names: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    places: dict[str, str] = dataclasses.field(default_factory=dict)
    step_numbers: dict[str, Float[np.ndarray, " k"]] = dataclasses.field(default_factory=dict)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    hidden: set[str] = dataclasses.field(default_factory=set)
    missing_at_start: set[str] = dataclasses.field(default_factory=set)
    params: list[str] = dataclasses.field(default_factory=list)
    strings: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    mesh: Callable[[], Mesh] | None = None
    mesh_checksum: Hashable = None
    has_structs: bool = False

    def add(self, name: str, array: Any) -> None:
        """Add an array of numbers, or record why the item is skipped. Text goes to `strings`."""
        dtype = getattr(array, "dtype", np.dtype(object))
        if dtype.kind in "biufc" and array.size:
            self.arrays[name] = array
            return
        self.skipped[name] = "empty" if dtype.kind in "biufc" else "not numbers"
        if dtype.kind == "U":
            self.strings[name] = tuple(text.rstrip() for text in array.ravel().tolist())

    @property
    def dense(self) -> dict[str, Any]:
        """The arrays that are not sparse matrices."""
        return {name: a for name, a in self.arrays.items() if not scipy.sparse.issparse(a)}

    @property
    def visible(self) -> dict[str, Any]:
        """The dense arrays that are not hidden, among which the readers may guess."""
        return {name: a for name, a in self.dense.items() if name not in self.hidden}

    def find_unit(self, name: str) -> str:
        """Return an array's unit, which may also be stored as a text such as `t_unit`, or ""."""
        texts = (self.strings.get(f"{name}_{word}", ()) for word in ("unit", "units"))
        return self.units.get(name) or next((text[0] for text in texts if len(text) == 1), "")

    def is_time_array(self, name: str) -> bool:
        """Return whether an array's name or unit marks it as times. A mesh field is never times."""
        if name in self.places:
            return False
        return holds_times(name, self.arrays[name]) or " since " in self.units.get(name, "")

    def find_time_lengths(self, names: Iterable[str]) -> set[int]:
        """Return the lengths of the time vectors among these arrays, except for length 1."""
        return {self.arrays[name].size for name in names if self.is_time_array(name)} - {1}

    def find_matches(self, name: Any) -> list[str]:
        """List the array of this name, or else the arrays of this name within groups or structs."""
        name = str(name).lstrip("/")
        if name in self.arrays:
            return [name]
        return [n for n in self.visible if n.endswith((f"/{name}", f".{name}"))]

    def __str__(self) -> str:
        places = {name: f" on {place}s" for name, place in self.places.items()}
        shapes = {
            name: tuple(a.shape) for name, a in self.arrays.items() if name not in self.hidden
        }
        descriptions = [f"{name!r} {shape}{places.get(name, '')}" for name, shape in shapes.items()]
        descriptions += [f"{name!r} ({reason})" for name, reason in self.skipped.items()]
        return format_list(descriptions) or "nothing"
