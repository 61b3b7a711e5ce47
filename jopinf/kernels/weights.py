"""The candidates' regularisation weights, from the user's settings down to each operator entry.

`Weights` is what the user asks for. `Candidates` spells that out as arrays for one dimension, and
`Grid` for all dimensions. `Candidates.make_penalty` then gives one candidate's weight on every
entry (Section 4.1). The default grid is defined here too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.errors import require, require_one_of
from jopinf.kernels.constraints import find_prescribed, is_costly
from jopinf.kernels.regression import Penalty
from jopinf.model.model import Model
from jopinf.model.tracing import Array, Tree, freeze_array, namespace, to_native_float


@dataclasses.dataclass(frozen=True, eq=False)
class Weights:
    """Candidate regularisation weights that differ between entries, rows or dimensions.

    Pass them as `fit(weights=...)`. A weight is the paper's ω in ‖D Oᵀ − R‖² + ‖diag(ω) (O −
    O⁰)ᵀ‖², so it enters the objective squared. The shapes and signs of the arrays are checked when
    they are used.

    Attributes:
        values: The weights, of shape `(candidates, terms)`, or `(candidates,)` for the same weight
            on all terms; or a function from the dimension s to such an array. By default a grid is
            derived from the data.
        earlier: The weights of entries that were learned in an earlier dimension: a factor on
            `values`, several factors to search, or weights of their own, of shape
            `(candidates, terms)`. `inf` freezes those entries. By default they have the same
            weights as new entries.
        ageing: A further factor for each dimension since an entry was first learned. The default is
            1.
        rows: A factor for each row of the operators, of shape `(rank,)` or `(candidates, rank)`. By
            default there is none.
        fallback: True, the default, to update frozen entries after all in a dimension where the
            error did not fall. The kernels ignore this, and follow `Search.fallback`.
        least: The lightest weight of the default grid, as a share of the norm of a term's columns,
            such as 1e-6. The default is 1e-10, or 1e-5 in single precision. It cannot be combined
            with `values`.
        guess: The model towards which the default weights shrink: `"decay"` for one in which each
            mode decays, or `"hold"` for one in which the state stays as it is. By default `fit`
            chooses.
        damping: The weight of extra rows that damp any deviation from the data, as a share of the
            data's own rows, such as 0.01. By default `fit` adds them where light weights fail.

    Raises:
        ValueError: If `ageing`, `least`, `guess` or `damping` is out of range, or `least` is given
            with `values`.

    Examples:
        Search three weights, and hold the entries of earlier dimensions ten times as firmly.

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> ts = np.linspace(0, 2, 101)
        >>> run = jopinf.Trajectory(ts, np.c_[2 * np.exp(-ts), np.exp(-3 * ts)])
        >>> weights = jopinf.Weights([1e-6, 1e-3, 1.0], earlier=10)
        >>> rom = jopinf.fit(run, "A", basis=False, method="nested", weights=weights)
        >>> rom.record.levels[-1].candidates.ravel().tolist()
        [1e-06, 0.001, 1.0]
    """

    values: Any = None
    earlier: Any = None
    ageing: float = 1.0
    rows: Any = None
    fallback: bool = True
    least: float | None = None
    guess: str | None = None
    damping: float | None = None

    def __post_init__(self) -> None:
        require(0 < self.ageing < math.inf, f"ageing must be positive; found {self.ageing}.")
        require(
            self.least is None or (0 < self.least < 1 and self.values is None),
            f"least is a share between 0 and 1, and goes without values; found {self.least}.",
        )
        require_one_of("guess", self.guess, "decay", "hold", None)
        require(
            self.damping is None or 0 <= self.damping < math.inf,
            f"damping must be a share of 0 or more, such as 0.01; found {self.damping}.",
        )

    @property
    def plain(self) -> bool:
        """True if these are the default grid, without factors for earlier entries, ages or rows."""
        return all(a is None for a in (self.values, self.earlier, self.rows)) and self.ageing == 1

    @property
    def frozen(self) -> bool:
        """True if every candidate freezes the entries of earlier dimensions."""
        return self.earlier is not None and bool(np.isinf(self.earlier).all())


class Candidates(Tree):
    """The weights of several candidates as arrays. Indexing gives one candidate, or a subset.

    Attributes:
        values: The weight of each term.
        earlier: The weight of each term's entries that were learned at the level before, or None if
            it is the same.
        ageing: The factor on `earlier` for each further dimension of an entry's age, or None.
        rows: The factor on each row of the operators, or None.
        afresh: True for a candidate that ignores the previous model, and shrinks towards the damped
            guess alone. Unless this field is None, the other candidates take the new entries of
            their guess from the damped guess too.
        relative: True if the weights are shares of the norms of their columns.
        default: True for the default grid. In a `Grid`, its second half is reserved for finer
            weights.
    """

    values: Float[Array, "*candidates terms"]
    earlier: Float[Array, "*candidates terms"] | None = None
    ageing: Float[Array, "*candidates"] | None = None
    rows: Float[Array, "*candidates r"] | None = None
    afresh: Bool[Array, "*candidates"] | None = None
    relative: bool = eqx.field(static=True, default=False)
    default: bool = eqx.field(static=True, default=False)

    def __len__(self) -> int:
        return self.values.shape[-2]

    def __getitem__(self, index: Any) -> "Candidates":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def unfreeze(self, is_unfrozen: Bool[Any, ""]) -> "Candidates":
        """Return the candidates, with earlier entries weighted like new ones if `is_unfrozen`."""
        if self.earlier is None:
            return self
        return dataclasses.replace(
            self, earlier=namespace(self, is_unfrozen).where(is_unfrozen, self.values, self.earlier)
        )

    def count_groups(self, model: Model) -> int:
        """Count the groups of operator rows that need a factorisation of their own.

        All rows share one, or old and new rows have one each, or every row has its own.
        """
        free = find_prescribed(model).free
        # Rows without a learned entry need no solve.
        free = free[free.any(1)]
        if self.rows is not None or self.ageing is not None or (free != free[:1]).any():
            return model.rank
        return 1 if self.earlier is None else min(2, model.rank)

    def get_units(self, norms: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the ω that a weight of 1 stands for in each column. σ has these units too."""
        return norms if self.relative else np.ones(norms.shape, norms.dtype)

    def find_resolution(self, norms: Float[Array, " n"]) -> Float[Any, ""]:
        """Return the difference in σ that round-off can cause."""
        return 10 * find_smallest_weight(norms.dtype) * (norms / self.get_units(norms)).max()

    def compute_strengths(self) -> Float[Array, " guess_and_candidates"]:
        """Return the sum of each candidate's log weights, after a largest value for the guess.

        Where one candidate outweighs another in every term, this orders the two as σ does.
        """
        xp, info = namespace(self), np.finfo(self.values.dtype)
        total = xp.log(xp.clip(self._join(), info.tiny, info.max)).sum(1).round(3)
        return xp.append(info.max, total)

    def is_outweighed_by(self, row: Any) -> Bool[Array, " candidates"]:
        """Tell which candidates have no weight above the matching one of candidate `row`."""
        weights = self._join()
        return (weights <= weights[row][None]).all(1)

    def _join(self) -> Float[Array, "candidates _"]:
        """Return all weights and row factors of each candidate, side by side."""
        blocks = [a for a in (self.values, self.earlier, self.rows) if a is not None]
        return namespace(self).hstack(blocks) if len(blocks) > 1 else self.values

    def make_penalty(
        self, model: Model, norms: Float[Array, " n"], level: Any, known: Any
    ) -> Penalty:
        """Return a single candidate's weight on each entry at dimension `level`.

        Entries within the first `known` modes take the `earlier` weights. Entries that the form
        prescribes, or that lie beyond the level, get an infinite weight.
        """
        columns, (free, _), r = model.columns, find_prescribed(model), model.rank
        xp, rows = namespace(self, norms, level, known), np.arange(r)
        learnable = free.any(0, keepdims=True)
        leaders: Array
        group: Array
        # Each group of rows takes the weights of one of its rows, its leader.
        if (groups := self.count_groups(model)) == r:
            leaders, group, learnable = rows, rows, free
        elif groups == 2:
            leaders, group = np.arange(2) * (level - 1), (rows >= known).astype(int)
        else:
            leaders, group = rows[:1], xp.zeros_like(rows)
        # An entry first exists at the dimension that includes its row and all modes of its column.
        entry_level = xp.maximum(leaders[:, None] + 1, columns.top[None])
        weights = self.values[columns.term][None]
        if self.earlier is not None:
            old = self.earlier[columns.term][None]
            if self.ageing is not None:
                old = old * self.ageing ** xp.maximum(known - entry_level, 0).astype(old.dtype)
            weights = xp.where(entry_level <= known, old, weights)
        learned = (entry_level <= level) & learnable & xp.isfinite(weights)
        # Replacing the infinite weights here keeps them out of every derivative.
        weights = xp.where(learned, weights, 1)
        if self.rows is not None:
            weights = weights * self.rows[:r, None]
        # A lighter weight would be lost in round-off, and dependent columns would divide by zero.
        weights = xp.maximum(
            weights * self.get_units(norms)[None], find_smallest_weight(norms.dtype) * norms[None]
        )
        group = xp.where((rows < level) & free.any(1), group, -1)
        return Penalty(xp.where(learned, weights, np.inf), group)


def find_smallest_weight(dtype: Any) -> float:
    """Return the lightest weight that is used, as a share of the norm of its columns."""
    return 10 * float(np.finfo(dtype).eps)


# The default grid has a family for each of these ratios of nonlinear to other weights.
NONLINEAR_RATIOS = (0.1, 1.0, 10.0)
# A family has `SIZES` members. If `PLATEAU` of them are near the best, no finer grid is tried.
SIZES, PLATEAU = 15, 3


def make_default_grid(
    model: Model, is_last: bool, least: float | None
) -> Float[np.ndarray, "candidates terms"]:
    """Return relative weights from `least` up to 1, in one family for each nonlinear ratio.

    The ratio is the weight of the nonlinear terms over that of the others. Only the last dimension
    tries several ratios, since the dimensions before it only supply its guess. A form with costly
    constraints tries just one.
    """
    degrees = tuple(term.degree for term in model.form)
    ratios = NONLINEAR_RATIOS if is_last and not is_costly(model) else (1.0,)
    least = least or (1e-10 if model.scale.dtype == np.float64 else 1e-5)
    return _make_families(
        degrees, ratios, math.log10(max(least, 2 * find_smallest_weight(model.scale.dtype)))
    )


@functools.cache
def _make_families(
    degrees: tuple[int, ...], ratios: tuple[float, ...], lightest: float
) -> np.ndarray:
    """Return `SIZES` candidates for each ratio, whose smallest weights run from 10^lightest to 1.

    If all terms are nonlinear, or none is, the ratio applies to those above the lowest degree.
    """
    is_higher = np.array(degrees) > (1 if min(degrees) <= 1 < max(degrees) else min(degrees))
    factors = np.unique(
        [ratio**is_higher / min(ratio, 1) ** is_higher.any() for ratio in ratios], axis=0
    )
    sizes = np.logspace(lightest, 0, SIZES)
    return freeze_array((factors[:, None] * sizes[None, :, None]).reshape(-1, len(degrees)))


def is_narrow(good: Bool[Array, " candidates"], center: Int[Any, ""]) -> Bool[Any, ""]:
    """Tell whether the family of candidate `center` has fewer than `PLATEAU` `good` members."""
    return good.reshape(-1, SIZES)[center // SIZES].sum() < PLATEAU


def with_finer(coarse: Candidates, center: Int[Any, ""]) -> Candidates:
    """Return a default grid whose second half repeats its families, within a decade of `center`."""
    xp = namespace(coarse, center)
    first, _ = xp.split(coarse.values, 2)
    logs, leaders = xp.log10(first), first[::SIZES]
    shifts = logs[center].mean() - logs[::SIZES].mean(1)
    # The finer weights must not fall below the lightest of the coarse grid.
    shifts = xp.maximum(shifts, logs.min() + 1 - logs[::SIZES].min(1))
    factors = 10 ** (shifts[:, None] + np.linspace(-1, 1, SIZES, dtype=logs.dtype)[None])
    finer = (leaders[:, None] * factors[..., None]).reshape(first.shape)
    return dataclasses.replace(coarse, values=xp.vstack([first, finer]))


class Grid(NamedTuple):
    """The candidates of every dimension.

    Attributes:
        candidates: The same candidates for all dimensions, or with a leading axis of dimensions.
        counts: The number of candidates that dimension s tries in its first pass, at index s − 1.
            Any further rows are padding, or are reserved for finer weights.
    """

    candidates: Candidates
    counts: Int[Array, " r"]

    @classmethod
    def of(cls, weights: Any, model: Model, levels: Sequence[int], warm: bool = False) -> "Grid":
        """Check what the user gave as `weights`, and make the grid for the dimensions `levels`.

        Before the last dimension, some default candidates are also tried afresh. A `warm` search
        leaves those out, because its start may hold knowledge that the data does not.
        """
        spec = weights if isinstance(weights, Weights) else Weights(weights)
        if spec.values is not None and not callable(spec.values):
            same = make_candidates(spec, model, model.rank)
            return cls(same, np.full(model.rank, len(same), np.int32))
        # A default grid differs in the last dimension alone.
        levels = levels if callable(spec.values) else (0, model.rank)
        grids = [make_candidates(spec, model, s) for s in levels]
        if spec.plain and not warm:
            lower, last = grids
            grids = [_append_afresh(lower), last]
        grid_of_level = np.maximum(
            np.searchsorted(levels, np.arange(1, model.rank + 1), "right") - 1, 0
        )
        width = 2 * len(grids[-1]) if spec.plain else max(map(len, grids))
        filled = [grid[np.arange(width) % len(grid)] for grid in grids]
        table = jax.tree.map(lambda *leaves: np.stack(leaves)[grid_of_level], *filled)
        return cls(table, np.array(list(map(len, grids)), np.int32)[grid_of_level])

    @classmethod
    def from_array(cls, values: Float[Array, "*levels candidates terms"], model: Model) -> "Grid":
        """Make the grid from an array of weights, which may be traced, checking its shape."""
        fixed = Candidates(to_native_float(values).astype(model.scale.dtype))
        require(
            fixed.values.ndim in (2, 3) and fixed.values.shape[-1] == len(model.terms),
            f"weights has shape {fixed.values.shape}; give (candidates, {len(model.terms)}), a "
            "column for each term.",
        )
        return cls(fixed, np.full(model.rank, len(fixed), np.int32))

    @classmethod
    def coarse(cls, model: Model, least: float | None) -> "Grid":
        """Make a grid of one default family, which is enough to compare forms and ranks."""
        grid = dataclasses.replace(make_candidates(Weights(least=least), model, 0), default=False)
        return cls(grid, np.full(model.rank, len(grid), np.int32))

    def count_passes(self, level: Any) -> Any:
        """Count the passes of a level. A default grid has a second, finer pass at the last one."""
        return 1 + (self.candidates.default and level == len(self.counts))

    def at(self, level: Any) -> Candidates:
        """Return the candidates of dimension `level`."""
        return self.candidates[level - 1] if self.candidates.values.ndim == 3 else self.candidates


def plan_grid(weights: Weights, model: Model, warm: bool) -> Callable[[int], Grid]:
    """Return a cached function from the first dimension of a search to its grid."""

    @functools.cache
    def make(first: int) -> Grid:
        return Grid.of(weights, model, range(first, model.rank + 1, model.stack), warm)

    return lambda first: make(first if callable(weights.values) else model.rank)


def _append_afresh(grid: Candidates) -> Candidates:
    """Append the heavier half of a family once more, as candidates that begin afresh.

    The lighter half is left out, because under light weights the guess hardly matters.
    """
    rows = np.r_[:SIZES, SIZES // 2 : SIZES]
    return dataclasses.replace(grid[rows], afresh=np.arange(rows.size) >= SIZES)


def make_candidates(weights: Any, model: Model, level: int) -> Candidates:
    """Check what the user gave as `weights`, and return the candidates of one dimension."""
    spec = weights if isinstance(weights, Weights) else Weights(weights)
    terms, relative = len(model.form), spec.values is None
    raw_values = spec.values(level // model.stack) if callable(spec.values) else spec.values
    values = (
        make_default_grid(model, level == model.rank, spec.least)
        if relative
        else _check_non_negative(raw_values, "weights")
    )
    # A single number stands for the same weight on all terms.
    if values.ndim < 2:
        values = np.repeat(values.reshape(-1, 1), terms, axis=1)
    require(
        values.ndim == 2 and values.shape[1] == terms and len(values),
        f"weights has shape {values.shape}; give (candidates, {terms}), a column for each term.",
    )
    require(
        np.isfinite(values).all(), "weights holds inf; hold a term with Term(entries=) instead."
    )
    rows = earlier = ageing = None
    if spec.rows is not None:
        rows = _check_non_negative(spec.rows, "rows")
        require(
            rows.shape in ((model.rank,), (len(values), model.rank)) and np.isfinite(rows).all(),
            f"rows has shape {rows.shape}; give finite factors of shape ({model.rank},) or "
            f"({len(values)}, {model.rank}).",
        )
        rows = np.broadcast_to(rows, (len(values), model.rank))
    if spec.earlier is not None or spec.ageing != 1:
        earlier = _check_non_negative(1.0 if spec.earlier is None else spec.earlier, "earlier")
        if earlier.ndim < 2:
            trust = np.repeat(earlier.ravel(), len(values))[:, None]
            rows = None if rows is None else np.tile(rows, (earlier.size, 1))
            values = np.tile(values, (earlier.size, 1))
            earlier = trust * np.where(np.isinf(trust), 1, values)
        require(
            earlier.shape == values.shape and not (relative and np.ndim(spec.earlier) == 2),
            f"earlier has shape {earlier.shape}; give factors, or weights shaped like given "
            "values.",
        )
        if spec.ageing != 1:
            earlier, ageing = earlier * spec.ageing, np.full(len(values), spec.ageing)
    # The last term, which links a mode's coordinates, is known, so any weight does for it.
    if model.stack > 1:
        values = np.c_[values, values[:, :1]]
        earlier = None if earlier is None else np.c_[earlier, earlier[:, :1]]
    grid = Candidates(values, earlier, ageing, rows, relative=relative, default=spec.plain)
    grid = jax.tree.map(lambda leaf: leaf.astype(model.scale.dtype), grid)
    return dataclasses.replace(grid, afresh=np.zeros(len(grid), bool)) if spec.plain else grid


def _check_non_negative(values: Any, name: str) -> np.ndarray:
    """Return the values as an array of floats, after checking that none is negative or NaN."""
    array = np.asarray(values, float)
    least = array.min(initial=0)
    require(least >= 0, f"{name} must not be negative or NaN; found {least}. Give the paper's ω.")
    return array


def average_term_weights(model: Model, penalty: np.ndarray) -> np.ndarray:
    """Return for each term the geometric mean of its finite weights, or infinity if it has none."""
    terms, learned = model.columns.term, np.isfinite(penalty)
    logs = np.bincount(terms, np.log(np.where(learned, penalty, 1)).sum(0))
    counts = np.bincount(terms, learned.sum(0))
    return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), np.inf)
