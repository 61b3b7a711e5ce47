"""The coefficients θ(t, params, inputs): all that tells one kind of term from another."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.interpolate
import scipy.spatial
from jaxtyping import Array, Bool, Float

from jopinf.errors import one_of, require
from jopinf.model.tracing import Static, frozen_array


class Moment(NamedTuple):
    """What a coefficient may depend on. `side` is a time on the meant side of any jump at `t`."""

    t: Float[Array, ""]
    side: Float[Array, ""]
    params: Float[Array, " p"]
    inputs: Float[Array, " m"]


class Coefficient(Static):
    """θ = 1, and the base of the other coefficients. `a * b` is every product of their entries."""

    steady: ClassVar[bool] = True  # constant along a run, so a roll-out applies it only once

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return jnp.ones(1, at.t.dtype)

    def combine(self, operators: Float[Array, "q r m"], at: Moment) -> Float[Array, "r m"]:
        """Σ θ_i O_i."""
        return (self(at) @ operators.reshape(len(operators), -1)).reshape(operators.shape[1:])

    def covers(self, at: Moment) -> Bool[Array, ""]:
        """Whether θ is defined here."""
        return jnp.array(True)

    @property
    def factors(self) -> tuple["Coefficient", ...]:
        return (self,)

    def with_functions(self, functions: Iterator[Any]) -> "Coefficient":
        """With the next of these in place of each function of the user's."""
        return self

    def __mul__(self, other: Any) -> "Product":
        return Product((*self.factors, *as_coefficient(other).factors))

    def __rmul__(self, other: Any) -> "Product":
        return as_coefficient(other) * self


class Params(Coefficient):
    """θ = the run's parameters, or those at `index`; `through` "inverse" or "log", 1/p or log p."""

    index: Any = None
    through: str | None = None

    def __post_init__(self) -> None:
        one_of("through", self.through, "inverse", "log", None)
        self._set(index=_indices(self.index))

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        params = _pick(at.params, self.index, "params")
        if self.through is None:
            return params
        return jnp.log(params) if self.through == "log" else 1 / params

    def covers(self, at: Moment) -> Bool[Array, ""]:
        return jnp.isfinite(self(at)).all() if self.through else jnp.array(True)


class Inputs(Coefficient):
    """θ = the inputs at time t: all of them, or those at `index`."""

    steady = False
    index: Any = None

    def __post_init__(self) -> None:
        self._set(index=_indices(self.index))

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return _pick(at.inputs, self.index, "inputs")


class Intervals(Coefficient):
    """θ_j = 1 between `edges[j]` and `edges[j + 1]`, else 0: one operator for each interval."""

    steady = False
    edges: Any

    def __post_init__(self) -> None:
        edges = frozen_array(self.edges)
        require(
            edges.ndim == 1 and edges.size > 1 and (np.diff(edges) > 0).all(),
            f"edges must be two or more increasing times; found {edges}.",
        )
        self._set(edges=edges)

    def _interval(self, at: Moment) -> Array:
        passed = jnp.sum(at.side >= jnp.asarray(self.edges[1:-1], at.t.dtype))
        return jax.lax.optimization_barrier(passed)  # or XLA counts again for each entry it picks

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return (jnp.arange(self.edges.size - 1) == self._interval(at)).astype(at.t.dtype)

    def combine(self, operators: Float[Array, "q r m"], at: Moment) -> Float[Array, "r m"]:
        return operators[self._interval(at)]

    def covers(self, at: Moment) -> Bool[Array, ""]:
        return _between(at.t, self.edges[0], self.edges[-1])


class Interpolated(Coefficient):
    """θ interpolated between the parameters `nodes`, by default those of the training runs.

    `values` is a table with a row of coefficients for each node. Without it each distinct node has
    an operator of its own, so that the operators are interpolated. Rows of a repeated node are
    averaged. `kind` is "linear" (on a Delaunay mesh for several parameters) or "cubic" (a spline
    in one parameter). `index` picks the parameters that matter. With `extrapolate`, the outermost
    pieces go on beyond the nodes, where θ is otherwise undefined.
    """

    nodes: Any = None
    values: Any = None
    kind: str = "linear"
    index: Any = None
    extrapolate: bool = False

    def __post_init__(self) -> None:
        one_of("kind", self.kind, "linear", "cubic")
        self._set(index=_indices(self.index))
        for name in ("nodes", "values"):
            if (table := getattr(self, name)) is not None:
                table = frozen_array(np.reshape(table, (len(table), -1)))
                require(np.isfinite(table).all(), f"{name} holds NaN or inf; remove them.")
                self._set(**{name: table})
        if self.nodes is not None:
            self.pieces  # noqa: B018 (bad nodes fail here, not inside a trace)

    @functools.cached_property
    def pieces(self) -> tuple[np.ndarray, ...]:
        """A spline's starts and slopes; or the origins, maps and corners' values of simplices."""
        nodes, owner = np.unique(self.nodes, axis=0, return_inverse=True)
        table = np.eye(len(nodes))
        if self.values is not None:
            require(
                len(self.values) == len(self.nodes),
                f"values has {len(self.values)} rows for {len(self.nodes)} nodes; give one each.",
            )
            table = np.stack([self.values[owner.ravel() == i].mean(0) for i in range(len(nodes))])
        count, p = nodes.shape
        span = np.ptp(nodes, axis=0)
        require(
            span.all() and np.linalg.matrix_rank((nodes - nodes[0]) / span) == p,
            f"Interpolated has {count} distinct nodes, which do not span {p} parameter(s); add "
            "runs at other parameters, or pick the parameters that vary with index=.",
        )
        if p == 1:
            degree = min(3 if self.kind == "cubic" else 1, count - 1)
            spline = scipy.interpolate.make_interp_spline(nodes[:, 0], table, degree)
            starts = nodes[:-1, 0]
            return starts, np.stack([spline(starts, nu) for nu in range(degree + 1)], axis=1)
        require(self.kind == "linear", f"kind='cubic' takes one parameter, not {p}; use 'linear'.")
        mesh = scipy.spatial.Delaunay((nodes - nodes[0]) / span)  # no parameter's unit matters
        solid = np.isfinite(mesh.transform).all(axis=(1, 2))
        corners = mesh.simplices[solid]
        return nodes[corners[:, -1]], mesh.transform[solid, :p] / span, table[corners]

    def _params(self, at: Moment) -> Float[Array, " p"]:
        require(self.nodes is not None, "Interpolated has no nodes; give them, or go through fit.")
        params = _pick(at.params, self.index, "params")
        require(
            params.size == self.nodes.shape[1],
            f"Interpolated has nodes in {self.nodes.shape[1]} parameter(s) but params has "
            f"{params.size}; pick those that matter with index=.",
        )
        return params

    def _barycentric(self, params: Array) -> tuple[Array, Array]:
        origins, maps, _ = (jnp.asarray(a, params.dtype) for a in self.pieces)
        shares = jnp.einsum("sij,sj->si", maps, params[None] - origins)
        shares = jnp.concatenate([shares, 1 - shares.sum(1, keepdims=True)], axis=1)
        simplex = jnp.argmax(shares.min(1))
        return simplex, shares[simplex]

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        params = self._params(at)
        if params.size > 1:
            simplex, shares = self._barycentric(params)
            *_, corners = self.pieces
            return shares @ jnp.asarray(corners, params.dtype)[simplex]
        starts, slopes = (jnp.asarray(a, params.dtype) for a in self.pieces)
        piece = jnp.sum(params[0] >= starts[1:])
        theta = jnp.zeros_like(slopes[0, 0])
        for order in reversed(range(slopes.shape[1])):  # Horner on the Taylor series
            theta = slopes[piece, order] + theta * (params[0] - starts[piece]) / (order + 1)
        return theta

    def covers(self, at: Moment) -> Bool[Array, ""]:
        params = self._params(at)
        if self.extrapolate:
            return jnp.array(True)
        if params.size > 1:
            _, shares = self._barycentric(params)
            return shares.min() >= -(float(jnp.finfo(params).eps) ** 0.5)
        return _between(params[0], self.nodes.min(), self.nodes.max())


class Function(Coefficient):
    """θ = a user's function of `(t, params, inputs)`, written with `jax.numpy`."""

    steady = False
    function: Callable[..., Any]

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return jnp.asarray(self.function(at.t, at.params, at.inputs), at.t.dtype).ravel()

    def with_functions(self, functions: Iterator[Any]) -> Coefficient:
        return Function(next(functions))


class Product(Coefficient):
    """Every product of one entry from each part; the last part varies fastest."""

    parts: tuple[Coefficient, ...]

    def __post_init__(self) -> None:
        self._set(steady=all(part.steady for part in self.parts))

    @property
    def factors(self) -> tuple[Coefficient, ...]:
        return self.parts

    def with_functions(self, functions: Iterator[Any]) -> Coefficient:
        return Product(tuple(part.with_functions(functions) for part in self.parts))

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return functools.reduce(jnp.kron, (part(at) for part in self.parts))


def product(parts: Iterable[Coefficient]) -> Coefficient:
    """In its simplest form."""
    kept = [part for part in parts if part != Coefficient()]
    return functools.reduce(operator.mul, kept) if kept else Coefficient()


def as_coefficient(by: Any) -> Coefficient:
    """What the user gave as `by`."""
    if by is None or isinstance(by, Coefficient):
        return by or Coefficient()
    require(
        callable(by) and not isinstance(by, type),
        "by must be Params(), Inputs(), Intervals(edges), Interpolated() or a function of "
        f"(t, params, inputs); found {by!r}.",
    )
    return Function(by)


def _indices(index: Any) -> tuple[int, ...] | None:
    return None if index is None else tuple(int(i) for i in np.atleast_1d(index))


def _pick(values: Array, index: tuple[int, ...] | None, name: str) -> Array:
    require(values.size, f"the form depends on {name}, but none were given; pass {name}=.")
    if index is None:
        return values
    require(
        all(-values.size <= i < values.size for i in index),
        f"the form uses {name} {list(index)}, but there are only {values.size}; count from 0.",
    )
    return values[np.array(index)]


def loosened(low: float, high: float, dtype: Any) -> tuple[float, float]:
    """The ends of a range, moved apart by what round-off could cross."""
    slack = 1e-9 * (high - low) + 4 * float(jnp.finfo(dtype).eps) * max(abs(low), abs(high))
    return float(low - slack), float(high + slack)


def _between(x: Array, low: float, high: float) -> Bool[Array, ""]:
    low, high = loosened(low, high, x.dtype)
    return (x >= low) & (x <= high)
