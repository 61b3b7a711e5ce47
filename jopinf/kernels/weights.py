"""Candidate weights: what the user asks for, the default grid, and the weight of every entry."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.errors import one_of, require
from jopinf.kernels.constraints import is_costly, prescribed
from jopinf.kernels.regression import Penalty
from jopinf.model.model import Model
from jopinf.model.tracing import Array, Tree, frozen_array, namespace, native


@dataclasses.dataclass(frozen=True, eq=False)
class Weights:
    """Candidate weights that differ between entries, rows or dimensions.

    Args:
        values: `(candidates, terms)` of the paper's ω, or a function from the dimension s to such
            an array. By default a grid derived from the data.
        earlier: For entries learned in an earlier dimension: a factor on `values`, several factors
            to search, or `(candidates, terms)` weights of their own. `inf` freezes them.
        ageing: A further factor for each dimension since an entry was first learned.
        rows: A factor for each row of the operators: `(rank,)`, or `(candidates, rank)`.
        fallback: Where frozen entries keep the error from falling, update them after all.
        least: Where the default grid begins, as a share of the data's size, such as 1e-6. By
            default 1e-10, or 1e-5 in single precision.
        guess: What the default weights shrink towards: a model under which each mode would
            "decay", or one under which the state would "hold". By default `fit` finds out.
        damping: The weight of further rows that damp whatever leaves the data, as a share of the
            data's own rows, such as 0.01. By default `fit` adds them where light weights fail.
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
        one_of("guess", self.guess, "decay", "hold", None)
        require(
            self.damping is None or 0 <= self.damping < math.inf,
            f"damping must be a share of 0 or more, such as 0.01; found {self.damping}.",
        )

    @property
    def plain(self) -> bool:
        """Whether this is the default grid and nothing more."""
        return all(a is None for a in (self.values, self.earlier, self.rows)) and self.ageing == 1

    @property
    def frozen(self) -> bool:
        return self.earlier is not None and bool(np.isinf(self.earlier).all())


class Candidates(Tree):
    """Weights as the kernels take them.

    `relative` ones are shares of their columns' norms. The second half of the `default` ones is
    room for a finer grid. Those that have `afresh` pad their guess with the damped model; where it
    is true, they leave the model before aside and shrink towards the damped one alone.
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
        return jax.tree.map(lambda part: part[index], self)

    def thawed(self, thaw: Bool[Array, ""]) -> "Candidates":
        """The same candidates, with earlier entries as free as new ones if they `thaw`."""
        if self.earlier is None:
            return self
        return dataclasses.replace(
            self, earlier=namespace(self, thaw).where(thaw, self.values, self.earlier)
        )

    def groups(self, model: Model) -> int:
        """The solves for a candidate: one for all rows, one more for new rows, or one each."""
        free = prescribed(model).free
        free = free[free.any(1)]  # the other rows need no solve
        if self.rows is not None or self.ageing is not None or (free != free[:1]).any():
            return model.rank
        return 1 if self.earlier is None else min(2, model.rank)

    def units(self, norms: Float[Array, " n"]) -> Float[Array, " n"]:
        """What a weight of 1 means for each column. σ is measured in these units too."""
        return norms if self.relative else np.ones(norms.shape, norms.dtype)

    def resolution(self, norms: Float[Array, " n"]) -> Float[Array, ""]:
        """The round-off in σ."""
        return 10 * floor(norms.dtype) * (norms / self.units(norms)).max()

    def strengths(self) -> Float[Array, " candidates+1"]:
        """An order, the guess first, that agrees with σ where one candidate outweighs another."""
        xp, info = namespace(self), np.finfo(self.values.dtype)
        total = xp.log(xp.clip(self._join(), info.tiny, info.max)).sum(1).round(3)
        return xp.append(info.max, total)

    def outweighed_by(self, row: Any) -> Bool[Array, " candidates"]:
        """Tell which candidates have no weight above those of this row."""
        parts = self._join()
        return (parts <= parts[row][None]).all(1)

    def _join(self) -> Float[Array, "candidates _"]:
        parts = [a for a in (self.values, self.earlier, self.rows) if a is not None]
        return namespace(self).hstack(parts) if len(parts) > 1 else self.values

    def penalty(self, model: Model, norms: Float[Array, " n"], level: Any, known: Any) -> Penalty:
        """One candidate's weight on each entry in dimension `level`, after `known` modes."""
        columns, (free, _), r = model.columns, prescribed(model), model.rank
        xp, rows = namespace(self, norms, level, known), np.arange(r)
        learnable = free.any(0, keepdims=True)
        leaders: Array
        group: Array
        if (groups := self.groups(model)) == r:
            leaders, group, learnable = rows, rows, free
        elif groups == 2:
            leaders, group = np.arange(2) * (level - 1), (rows >= known).astype(int)
        else:
            leaders, group = rows[:1], xp.zeros_like(rows)
        born = xp.maximum(leaders[:, None] + 1, columns.top[None])
        weights = self.values[columns.term][None]
        if self.earlier is not None:
            old = self.earlier[columns.term][None]
            if self.ageing is not None:
                old = old * self.ageing ** xp.maximum(known - born, 0).astype(old.dtype)
            weights = xp.where(born <= known, old, weights)
        learned = (born <= level) & learnable & xp.isfinite(weights)
        weights = xp.where(learned, weights, 1)  # keeps inf out of every derivative
        if self.rows is not None:
            weights = weights * self.rows[:r, None]
        # Below this a weight is lost in round-off, and dependent columns would divide by zero.
        weights = xp.maximum(weights * self.units(norms)[None], floor(norms.dtype) * norms[None])
        group = xp.where((rows < level) & free.any(1), group, -1)
        return Penalty(xp.where(learned, weights, np.inf), group)


def floor(dtype: Any) -> float:
    return 10 * float(np.finfo(dtype).eps)


TILTS = (0.1, 1.0, 10.0)
SIZES, PLATEAU = 15, 3


def default_grid(
    model: Model, last: bool, least: float | None
) -> Float[np.ndarray, "candidates terms"]:
    """Relative weights from the `least` up to 1, in a family for each tilt.

    A tilt is the weight of the nonlinear terms over that of the others. Only the `last` dimension
    tries several: those before it just supply its guess. Costly constraints leave time for one.
    """
    degrees = tuple(term.degree for term in model.form)
    tried = TILTS if last and not is_costly(model) else (1.0,)
    least = least or (1e-10 if model.scale.dtype == np.float64 else 1e-5)
    return _tilted(degrees, tried, math.log10(max(least, 2 * floor(model.scale.dtype))))


@functools.cache
def _tilted(degrees: tuple[int, ...], tried: tuple[float, ...], lightest: float) -> np.ndarray:
    higher = np.array(degrees) > (1 if min(degrees) <= 1 < max(degrees) else min(degrees))
    tilts = np.unique([tilt**higher / min(tilt, 1) ** higher.any() for tilt in tried], axis=0)
    sizes = np.logspace(lightest, 0, SIZES)
    return frozen_array((tilts[:, None] * sizes[None, :, None]).reshape(-1, len(degrees)))


def is_narrow(good: Bool[Array, " candidates"], center: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether one candidate's family has so few good sizes that a finer grid may find better."""
    return good.reshape(-1, SIZES)[center // SIZES].sum() < PLATEAU


def with_finer(coarse: Candidates, center: Int[Array, ""]) -> Candidates:
    """As a default grid's second half: its families again, within a decade of one candidate."""
    xp = namespace(coarse, center)
    first, _ = xp.split(coarse.values, 2)
    logs, leaders = xp.log10(first), first[::SIZES]
    shifts = logs[center].mean() - logs[::SIZES].mean(1)
    shifts = xp.maximum(shifts, logs.min() + 1 - logs[::SIZES].min(1))
    factors = 10 ** (shifts[:, None] + np.linspace(-1, 1, SIZES, dtype=logs.dtype)[None])
    finer = (leaders[:, None] * factors[..., None]).reshape(first.shape)
    return dataclasses.replace(coarse, values=xp.vstack([first, finer]))


class Grid(NamedTuple):
    """The candidates of every dimension.

    Attributes:
        candidates: For all dimensions, or with a leading axis for each.
        counts: How many of them each dimension s uses, at s − 1.
    """

    candidates: Candidates
    counts: Int[Array, " r"]

    @classmethod
    def of(cls, weights: Any, model: Model, levels: Sequence[int], warm: bool = False) -> "Grid":
        """From what the user gave as `weights`, checked for these dimensions.

        Before the last, default candidates are tried afresh too; unless the search is `warm`, since
        a start may know what the data does not.
        """
        spec = weights if isinstance(weights, Weights) else Weights(weights)
        if spec.values is not None and not callable(spec.values):
            same = candidates(spec, model, model.rank)
            return cls(same, np.full(model.rank, len(same), np.int32))
        # A default grid differs in the last dimension alone.
        levels = levels if callable(spec.values) else (0, model.rank)
        grids = [candidates(spec, model, s) for s in levels]
        if spec.plain and not warm:
            lower, last = grids
            grids = [_also_afresh(lower), last]
        which = np.maximum(np.searchsorted(levels, np.arange(1, model.rank + 1), "right") - 1, 0)
        width = 2 * len(grids[-1]) if spec.plain else max(map(len, grids))
        filled = [grid[np.arange(width) % len(grid)] for grid in grids]
        table = jax.tree.map(lambda *parts: np.stack(parts)[which], *filled)
        return cls(table, np.array(list(map(len, grids)), np.int32)[which])

    @classmethod
    def literal(cls, values: Float[Array, "*levels candidates terms"], model: Model) -> "Grid":
        """From weights that may be traced."""
        given = Candidates(native(values).astype(model.scale.dtype))
        require(
            given.values.ndim in (2, 3) and given.values.shape[-1] == len(model.terms),
            f"weights has shape {given.values.shape}; give (candidates, {len(model.terms)}), a "
            "column for each term.",
        )
        return cls(given, np.full(model.rank, len(given), np.int32))

    @classmethod
    def coarse(cls, model: Model, least: float | None) -> "Grid":
        """One family of the default candidates, which is enough to compare forms and ranks."""
        grid = dataclasses.replace(candidates(Weights(least=least), model, 0), default=False)
        return cls(grid, np.full(model.rank, len(grid), np.int32))

    def passes(self, level: Any) -> Any:
        """The last dimension tries a finer grid too, since the good range can be narrow."""
        return 1 + (self.candidates.default and level == len(self.counts))

    def at(self, level: Any) -> Candidates:
        return self.candidates[level - 1] if self.candidates.values.ndim == 3 else self.candidates


def plan_grid(weights: Weights, model: Model, warm: bool) -> Callable[[int], Grid]:
    """Return the function that gives the grid of a search from its first dimension."""

    @functools.cache
    def make(first: int) -> Grid:
        return Grid.of(weights, model, range(first, model.rank + 1, model.stack), warm)

    return lambda first: make(first if callable(weights.values) else model.rank)


def _also_afresh(grid: Candidates) -> Candidates:
    """With its heavier half once more. Under light weights the guess hardly matters."""
    rows = np.r_[:SIZES, SIZES // 2 : SIZES]
    return dataclasses.replace(grid[rows], afresh=np.arange(rows.size) >= SIZES)


def candidates(weights: Any, model: Model, level: int) -> Candidates:
    """Check what the user gave as `weights`, and spell it out for one dimension."""
    spec = weights if isinstance(weights, Weights) else Weights(weights)
    terms, relative = len(model.form), spec.values is None
    given = spec.values(level // model.stack) if callable(spec.values) else spec.values
    values = (
        default_grid(model, level == model.rank, spec.least)
        if relative
        else _checked(given, "weights")
    )
    if values.ndim < 2:  # one weight for all terms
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
        rows = _checked(spec.rows, "rows")
        require(
            rows.shape in ((model.rank,), (len(values), model.rank)) and np.isfinite(rows).all(),
            f"rows has shape {rows.shape}; give finite factors of shape ({model.rank},) or "
            f"({len(values)}, {model.rank}).",
        )
        rows = np.broadcast_to(rows, (len(values), model.rank))
    if spec.earlier is not None or spec.ageing != 1:
        earlier = _checked(1.0 if spec.earlier is None else spec.earlier, "earlier")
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
    if model.stack > 1:  # the last term is known, so any weight does for it
        values = np.c_[values, values[:, :1]]
        earlier = None if earlier is None else np.c_[earlier, earlier[:, :1]]
    grid = Candidates(values, earlier, ageing, rows, relative=relative, default=spec.plain)
    grid = jax.tree.map(lambda part: part.astype(model.scale.dtype), grid)
    return dataclasses.replace(grid, afresh=np.zeros(len(grid), bool)) if spec.plain else grid


def _checked(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values, float)
    least = array.min(initial=0)
    require(least >= 0, f"{name} must not be negative or NaN; found {least}. Give the paper's ω.")
    return array


def term_weights(model: Model, penalty: np.ndarray) -> np.ndarray:
    """Return for each term the geometric mean of the weights on its entries."""
    terms, learned = model.columns.term, np.isfinite(penalty)
    logs = np.bincount(terms, np.log(np.where(learned, penalty, 1)).sum(0))
    counts = np.bincount(terms, learned.sum(0))
    return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), np.inf)
