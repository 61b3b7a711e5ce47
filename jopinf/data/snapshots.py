"""The snapshots of all runs as one matrix that is read in blocks.

The POD and the projection make several passes over this matrix. Reading it in blocks lets them work
on memory-mapped and HDF5 arrays that are larger than the memory. This module also computes the
centre and the scales that a `Transform` asks for.
"""

import copy
import math
import mmap
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.trajectory import Trajectory, check_finite, join_snapshot_weights
from jopinf.data.transform import Lift, Transform
from jopinf.errors import require
from jopinf.wording import Advice

# Runs that are in memory are read in blocks of about this many numbers, which fit the CPU's cache.
BLOCK_ENTRIES = 2**16
# A matrix of at most this many bytes keeps its blocks from one pass to the next.
MAX_KEPT_BYTES = 2**25
# A block is a slice of the matrix's rows, with the values in those rows.
Block = tuple[slice, Float[np.ndarray, "rows n"]]


class Snapshots:
    """The K × n matrix of lifted, centred and scaled snapshots, one in each row.

    Unless the matrix is small, only one block of it is in memory at a time.

    Attributes:
        runs: The runs, whose snapshots follow one another.
        lift: The lift, or None.
        memory: The memory budget, in bytes.
        weights: The weight of each snapshot.
        field: The shape of a full state.
        shape: The shape of a lifted state.
        count: K, the number of snapshots.
        size: n, the number of entries of a lifted state.
        center: The values subtracted from each row.
        scale: The values by which each row is then divided.
        gaps: A mask of the entries that are missing at all times, or None. They are read as zero.
        is_checked: True once a whole pass has found no invalid value in the states.
    """

    def __init__(self, runs: Sequence[Trajectory], memory: float, lift: Lift | None = None) -> None:
        self.runs, self.lift, self.memory = runs, lift, memory
        self.weights = join_snapshot_weights(runs)
        self.field = tuple(runs[0].states.shape[1:])
        self.shape = self.field if lift is None else _check_lift(lift, runs[0])
        self.count, self.size = self.weights.size, math.prod(self.shape)
        self.center: np.ndarray = np.zeros(())
        self.scale: np.ndarray = np.ones(())
        self.gaps = None if lift else _find_gaps(runs[0])
        self.is_checked = False
        self._blocks: list[Block] | None = None

    @property
    def fits_in_memory(self) -> bool:
        """True if four whole copies of the matrix would stay within the memory budget."""
        return 4 * 8 * self.count * self.size <= self.memory

    def with_normalisation(self, center: Any, scale: Any) -> "Snapshots":
        """Return a copy with this centre and scale in place of the present ones."""
        other = copy.copy(self)
        other.center, other.scale = np.asarray(center, float), np.asarray(scale, float)
        other._blocks = None
        return other

    def rows(self, rates: bool = False) -> Iterator[Block]:
        """Iterate over blocks of whole snapshots. A block never spans two runs.

        With `rates`, the blocks hold the derivatives of those runs that have them, lifted and
        scaled but not centred. The blocks may be views of the user's data, so do not modify them.
        """
        if rates or 8 * self.count * self.size > min(MAX_KEPT_BYTES, self.memory / 8):
            return self._read_rows(rates)
        self._blocks = self._blocks or list(self._read_rows(rates))
        return iter(self._blocks)

    def _read_rows(self, rates: bool) -> Iterator[Block]:
        max_rows, start = max(1, int(self.memory / (8 * 8 * self.size))), 0
        for i, run in enumerate(self.runs):
            in_memory = type(run.states) is np.ndarray and self.lift is None
            step = min(max_rows, max(32, BLOCK_ENTRIES // self.size)) if in_memory else max_rows
            has_values = not rates or run.derivatives is not None
            for first in range(0, len(run) if has_values else 0, step):
                rows = slice(first, min(first + step, len(run)))
                block = self._read(run, i, rows, rates)
                block = self._normalise_block(block.reshape(len(block), -1), slice(None), rates)
                yield slice(start + first, start + rows.stop), block
            start += len(run)
        self.is_checked |= not rates

    def columns(self, start: int, stop: int) -> Float[np.ndarray, "K width"]:
        """Return the entries from `start` to `stop` of every snapshot."""
        if self.lift is not None:
            return np.concatenate([block[:, start:stop] for _, block in self.rows()])
        by_run = [
            _load_entries(run.states, (slice(None),), self.field, start, stop) for run in self.runs
        ]
        return self._normalise_block(np.concatenate(by_run), slice(start, stop), False)

    def _read(self, run: Trajectory, number: int, rows: slice, rates: bool) -> np.ndarray:
        """Load and lift some states or derivatives of run `number`, checking them if need be."""
        name = f"{'derivatives' if rates else 'states'} of trajectory {number}"
        block = _load(run.derivatives if rates else run.states, rows)
        needs_check = rates or not self.is_checked
        if needs_check and self.gaps is not None:
            gaps = self.gaps.reshape(1, *self.field)
            if not rates and (filled := gaps & ~np.isnan(block)).any():
                time, *entry = np.argwhere(filled)[0].tolist()
                raise ValueError(
                    f"{name} has a value at index {[time + rows.start, *entry]}, but that entry "
                    "is NaN where the training data begins; a mask must be the same at all times "
                    "and in all runs, so repair that value, or make the entry NaN throughout."
                )
            block = np.where(gaps, 0, block)
        if needs_check:
            check_finite(block, name, rows.start)
        if self.lift is None:
            return block
        forward = jax.vmap(self.lift.forward)
        if rates:
            _, lifted = jax.jvp(forward, (_load(run.states, rows),), (block,))
        else:
            lifted = forward(block)
        block = np.asarray(lifted, float)
        if needs_check:
            check_finite(block, f"the lift of the {name}", rows.start)
        return block

    def _normalise_block(self, block: np.ndarray, entries: slice, rates: bool) -> np.ndarray:
        """Centre and scale a block that holds these entries. Derivatives are not centred."""
        center, scale = (a[entries] if a.ndim else a for a in (self.center, self.scale))
        if not rates and center.any():
            block = block - center
        block = block / scale if (scale != 1).any() else block
        return block if self.gaps is None else np.where(self.gaps[entries], 0, block)


def _find_gaps(run: Trajectory) -> Bool[np.ndarray, " n"] | None:
    """Return a mask of the entries that are NaN in both the first and the last snapshot.

    The result is None if there are no such entries, or no others.
    """
    first, last = (_load(run.states, slice(i, i + 1)).ravel() for i in (0, len(run) - 1))
    gaps = np.isnan(first) & np.isnan(last)
    return gaps if gaps.any() and not gaps.all() else None


def normalise(snapshots: Snapshots, transform: Transform) -> Snapshots:
    """Return the snapshots with the centre and the scales that the transform asks for.

    The caller must first replace the scales "deviation" and "level" by numbers. A warning is issued
    if variables that are not scaled differ by orders of magnitude.
    """
    labels = transform.labels(snapshots.shape)
    present = None if snapshots.gaps is None else ~snapshots.gaps
    sizes = np.maximum(np.bincount(labels, present), 1)
    shares = snapshots.weights / snapshots.weights.sum()

    def per_entry(value: np.ndarray, name: str) -> np.ndarray:
        require(
            value.size in (1, sizes.size, labels.size),
            f"{name} has shape {value.shape}; give a number, one for each variable, or a state.",
        )
        return value.ravel() if value.size == labels.size else np.resize(value, sizes.size)[labels]

    center: Any = 0.0
    if isinstance(transform.center, np.ndarray):
        center = per_entry(transform.center, "center")
    elif transform.center == "start":
        firsts = np.cumsum([0, *map(len, snapshots.runs)])[:-1]
        has_weight = np.add.reduceat(shares, firsts) > 0
        is_start = np.isin(np.arange(snapshots.count), firsts[has_weight])
        center = sum(is_start[rows] @ block for rows, block in snapshots.rows()) / has_weight.sum()
    elif transform.center:
        center = sum(shares[rows] @ block for rows, block in snapshots.rows())
        if transform.center == "variable":
            center = (np.bincount(labels, center) / sizes)[labels]
    if isinstance(transform.scale, np.ndarray):
        return snapshots.with_normalisation(center, per_entry(transform.scale, "scale"))
    if not transform.scale and sizes.size == 1:
        return snapshots.with_normalisation(center, 1.0)

    peak, squared_norms = np.zeros(sizes.size), np.zeros((snapshots.count, sizes.size))
    is_counted = shares > 0
    for rows, block in snapshots.with_normalisation(center, 1.0).rows():
        for v in range(sizes.size):
            values = block.compress(labels == v, 1) if sizes.size > 1 else block
            peak[v] = np.abs(values).max(1)[is_counted[rows]].max(initial=peak[v])
            squared_norms[rows, v] = np.vecdot(values, values) * is_counted[rows]
    # All that centring leaves of a constant variable is round-off, which must not be scaled up.
    level = np.bincount(labels, np.abs(np.broadcast_to(center, labels.shape))) / sizes
    is_float32 = any(run.states.dtype.itemsize == 4 for run in snapshots.runs)
    is_constant = peak <= (4 * 2.0**-23 if is_float32 else 1e-13) * level
    peak[is_constant] = 0
    if transform.scale:
        by_rule = {
            "rms": np.sqrt(shares @ squared_norms / sizes),
            "norm": np.sqrt(squared_norms.max(0)),
        }
        scale = np.where(is_constant, level, by_rule.get(transform.scale, peak))
        return snapshots.with_normalisation(center, np.where(scale > 0, scale, 1)[labels])
    if peak.max() > 100 * peak[peak > 0].min(initial=np.inf):
        peaks = ", ".join(f"{n} {p:.2g}" for n, p in zip(transform.names, peak, strict=True))
        finding = (
            f"the variables differ by orders of magnitude ({peaks}), so the fit will neglect "
            "the small ones"
        )
        Advice.of("small-quantity", which=finding, scale=True).warn()
    return snapshots.with_normalisation(center, 1.0)


def _check_lift(lift: Lift, run: Trajectory) -> tuple[int, ...]:
    """Test on a few snapshots that the lift's inverse undoes it, and return the lifted shape."""
    states = _load(run.states, slice(0, len(run), max(1, len(run) // 4)))
    try:
        lifted = jax.vmap(lift.forward)(states)
        restored = np.asarray(jax.vmap(lift.inverse)(lifted))
    except jax.errors.JAXTypeError as error:
        raise ValueError("JAX cannot trace the lift; write both maps with jax.numpy.") from error
    require(
        restored.shape == states.shape
        and not np.abs(restored - states).max() > 1e-4 * np.abs(states).max(),
        "the lift's inverse does not give back the states; make inverse(forward(x)) equal x.",
    )
    return tuple(lifted.shape[1:])


def _load(array: Any, key: Any) -> np.ndarray:
    """Return `array[key]` in float64, without keeping a memory-mapped file's pages resident."""
    if not (isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED")):
        return np.asarray(array[key], float)
    # Pages of a mapped file count as the process's memory until they are handed back, and the
    # system maps far more than a strided read touches: so copy in small parts along the file.
    view = array[key]
    block = np.empty_like(view, float, subok=False)
    axis = int(np.argmax(np.abs(view.strides)))
    source, target = np.moveaxis(view, axis, 0), np.moveaxis(block, axis, 0)
    step = max(1, 2**26 // max(1, abs(source.strides[0])))
    for start in range(0, len(source), step):
        target[start : start + step] = source[start : start + step]
        array._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]
    return block


def _load_entries(
    array: Any, key: tuple[Any, ...], field: tuple[int, ...], start: int, stop: int
) -> np.ndarray:
    """Return the entries from `start` to `stop` of each flattened snapshot, reading only slices.

    Flattening a lazy array would load all of it. The range is therefore split along the first axis
    of `field` into whole slabs and up to two partial ones, which are read recursively. `key` holds
    the slices of the axes before `field`.
    """
    if len(field) < 2:
        block = _load(array, (*key, slice(start, stop)) if field else key)
        return block.reshape(len(block), -1)
    slab_size = math.prod(field[1:])
    first, last = -(-start // slab_size), stop // slab_size
    if first > last:
        return _load_entries(
            array, (*key, slice(last, first)), field[1:], start % slab_size, stop % slab_size
        )
    pieces = []
    if start % slab_size:
        pieces.append(
            _load_entries(
                array, (*key, slice(first - 1, first)), field[1:], start % slab_size, slab_size
            )
        )
    if first < last:
        pieces.append(_load(array, (*key, slice(first, last))).reshape(array.shape[0], -1))
    if stop % slab_size:
        pieces.append(
            _load_entries(array, (*key, slice(last, last + 1)), field[1:], 0, stop % slab_size)
        )
    return np.concatenate(pieces, axis=1)
