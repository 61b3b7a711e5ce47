"""Candidate weights: what the user asks for, the default grid, and the weight of every entry."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jopinf.errors import require
from jopinf.kernels.constraints import is_constrained, is_costly, prescribed
from jopinf.kernels.regression import Penalty
from jopinf.model.model import Model
from jopinf.model.tracing import Array, Tree, distinct_rows, frozen_array, namespace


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
    """

    values: Any = None
    earlier: Any = None
    ageing: float = 1.0
    rows: Any = None
    fallback: bool = True

    def __post_init__(self) -> None:
        require(0 < self.ageing < math.inf, f"ageing must be positive; found {self.ageing}.")

    @property
    def plain(self) -> bool:
        """Whether this is the default grid and nothing more."""
        return all(a is None for a in (self.values, self.earlier, self.rows)) and self.ageing == 1

    @property
    def frozen(self) -> bool:
        return self.earlier is not None and bool(np.isinf(self.earlier).all())


class Families(NamedTuple):
    """Candidates that are multiples of a few leaders, so that one SVD serves each family."""

    leaders: Int[Array, " families"]
    family: Int[Array, " candidates"]
    factor: Float[Array, " candidates"]

    def of(self, members: Int[Array, " some"]) -> "Families":
        """For some candidates, once the leaders have served."""
        return Families(self.leaders[:0], self.family[members], self.factor[members])


class Candidates(Tree):
    """Weights as the kernels take them. `relative` ones are shares of their columns' norms."""

    values: Float[Array, "*candidates terms"]
    earlier: Float[Array, "*candidates terms"] | None = None
    ageing: Float[Array, "*candidates"] | None = None
    rows: Float[Array, "*candidates r"] | None = None
    relative: bool = eqx.field(static=True, default=False)

    def __len__(self) -> int:
        return self.values.shape[-2]

    def __getitem__(self, index: Any) -> "Candidates":
        parts = self.values, self.earlier, self.ageing, self.rows
        values, earlier, ageing, rows = (a if a is None else a[index] for a in parts)
        return Candidates(values, earlier, ageing, rows, self.relative)

    def thawed(self) -> "Candidates":
        """The same candidates with earlier entries as free as new ones."""
        return dataclasses.replace(self, earlier=None if self.earlier is None else self.values)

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
        xp = namespace(self)
        parts = xp.hstack([a for a in (self.values, self.earlier, self.rows) if a is not None])
        info = np.finfo(parts.dtype)
        total = xp.log(xp.clip(parts, info.tiny, info.max)).sum(1).round(3)
        return xp.append(info.max, total)

    def penalty(self, model: Model, norms: Float[Array, " n"], level: Any, known: Any) -> Penalty:
        """One candidate's weight on each entry in dimension `level`, after `known` modes."""
        columns, (free, _), r = model.columns, prescribed(model), model.rank
        xp, rows = namespace(self, norms, level, known), np.arange(r)
        learnable = free.any(0, keepdims=True)
        if (groups := self.groups(model)) == r:
            leaders, group, learnable = rows, rows, free
        elif groups == 2:
            leaders, group = xp.stack([0, level - 1]), (rows >= known).astype(int)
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
SIZES = 15


def default_grid(model: Model, last: bool) -> Float[np.ndarray, "candidates terms"]:
    """Relative weights from near the precision's limit up to 1, in a family for each tilt.

    A tilt is the weight of the nonlinear terms over that of the others. Only the `last` dimension
    tries several: those before it just supply its guess. Costly constraints leave time for one.
    """
    degrees = tuple(term.degree for term in model.form)
    tried = TILTS if last and not is_costly(model) else (1.0,)
    return _tilted(degrees, tried, -10 if model.scale.dtype == np.float64 else -5)


@functools.cache
def _tilted(degrees: tuple[int, ...], tried: tuple[float, ...], lightest: int) -> np.ndarray:
    higher = np.array(degrees) > (1 if min(degrees) <= 1 < max(degrees) else min(degrees))
    tilts = np.unique([tilt**higher / min(tilt, 1) ** higher.any() for tilt in tried], axis=0)
    sizes = np.logspace(lightest, 0, SIZES)
    return frozen_array((tilts[:, None] * sizes[None, :, None]).reshape(-1, len(degrees)))


def finer_grid(grid: Float[np.ndarray, "candidates terms"], center: int) -> np.ndarray:
    """A default grid's families again, within a decade of one candidate's mean weight."""
    logs = np.log10(grid.astype(float))
    leaders = logs[::SIZES] - logs[::SIZES].mean(1, keepdims=True) + logs[center].mean()
    leaders += np.maximum(logs.min() + 1 - leaders.min(1, keepdims=True), 0)
    finer = leaders[:, None] + np.linspace(-1, 1, SIZES)[None, :, None]
    return (10**finer).reshape(grid.shape).astype(grid.dtype)


def candidates(weights: Any, model: Model, level: int) -> Candidates:
    """Check what the user gave as `weights`, and spell it out for one dimension."""
    spec = weights if isinstance(weights, Weights) else Weights(weights)
    terms, relative = len(model.form), spec.values is None
    given = spec.values(level // model.stack) if callable(spec.values) else spec.values
    values = default_grid(model, level == model.rank) if relative else _checked(given, "weights")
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
    grid = Candidates(values, earlier, ageing, rows, relative)
    return jax.tree.map(lambda part: part.astype(model.scale.dtype), grid)


def _checked(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values, float)
    least = array.min(initial=0)
    require(least >= 0, f"{name} must not be negative or NaN; found {least}. Give the paper's ω.")
    return array


def find_families(
    grid: Candidates, model: Model, norms: Float[np.ndarray, " n"]
) -> Families | None:
    """Group candidates that differ by a common factor, if that saves work and loses no accuracy."""
    if is_constrained(model):
        return None
    values = np.asarray(grid.values, float)
    norms = np.maximum.reduceat(norms, np.flatnonzero(np.diff(model.columns.term, prepend=-1)))
    scaled = values if grid.earlier is None else np.hstack([values, grid.earlier])
    least = floor(grid.values.dtype) * (1 if grid.relative else np.resize(norms, scaled.shape[1]))
    rows = np.ones((len(values), 1)) if grid.rows is None else np.asarray(grid.rows)
    if (scaled * rows.min(1, keepdims=True) < least).any():
        return None
    digits = 10 if grid.values.dtype == np.float64 else 4
    shapes = np.hstack([np.log(scaled / values[:, :1]).round(digits) + 0.0, rows])
    leaders, family = distinct_rows(shapes)
    size = leaders.size * grid.groups(model) * 16 * model.columns.term.size**2
    if 5 * leaders.size > len(values) or size > 2**28:  # an SVD costs about five small QRs
        return None
    factor = values[:, 0] / values[leaders[family], 0]
    return Families(leaders, family.astype(np.int32), factor.astype(grid.values.dtype))
