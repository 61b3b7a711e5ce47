"""The coefficients θ(t, params, inputs) that multiply the monomials of a term.

A coefficient returns a vector of q numbers, and its term has one operator for each of them. Terms
of the same degree differ only in their coefficients.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.interpolate
import scipy.spatial
from jaxtyping import Bool, Float

from jopinf.errors import require, require_one_of
from jopinf.model.tracing import Array, Static, freeze_array


class Moment(NamedTuple):
    """The values at which a coefficient is evaluated.

    Attributes:
        t: The time.
        side: A time that tells which side of a jump at `t` is meant, by lying on that side. If it
            equals `t`, the later side is meant.
        params: The parameters at that time.
        inputs: The inputs at that time.
    """

    t: Float[Array, ""]
    side: Float[Array, ""]
    params: Float[Array, " p"]
    inputs: Float[Array, " m"]


class Coefficient(Static):
    """The constant coefficient θ = 1, and the base class of all other coefficients.

    `a * b` is the coefficient that holds every product of an entry of `a` and an entry of `b`.

    Attributes:
        steady: True if θ is constant along a run whose parameters are constant. A roll-out then
            combines θ with the operators only once.
        reads: The arguments that θ is known to depend on, of "t", "params" and "inputs". The
            checks of a prediction ask for these, and a roll-out may drop all others.
        symbol: The text that stands for θ in a printed equation.
    """

    steady: ClassVar[bool] = True
    reads: ClassVar[tuple[str, ...]] = ()
    symbol: ClassVar[str] = ""

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        """Return the q values of θ."""
        return jnp.ones(1, at.t.dtype)

    def combine(self, operators: Float[Array, "q r m"], at: Moment) -> Float[Array, "r m"]:
        """Return the sum Σ θ_i O_i of a term's operators.

        Args:
            operators: One operator for each entry of θ, of shape `(q, r, m)`.
            at: The time, parameters and inputs.

        Returns:
            The combined operator, of shape `(r, m)`.
        """
        return (self(at) @ operators.reshape(len(operators), -1)).reshape(operators.shape[1:])

    def covers(self, at: Moment) -> Bool[Array, ""]:
        """Return whether θ is defined at the given time, parameters and inputs.

        Args:
            at: The time, parameters and inputs.

        Returns:
            A boolean scalar. A product always returns True, so test each of its `factors`.
        """
        return jnp.array(True)

    @property
    def factors(self) -> tuple["Coefficient", ...]:
        """The factors of a product, or else this coefficient alone."""
        return (self,)

    def with_functions(self, functions: Iterator[Any]) -> "Coefficient":
        """Return a copy in which each user's function is replaced.

        Args:
            functions: The replacements. One is consumed for each function, in order.

        Returns:
            The new coefficient, or this one if it holds no function.
        """
        return self

    def __mul__(self, other: Any) -> "Product":
        return Product((*self.factors, *as_coefficient(other).factors))

    def __rmul__(self, other: Any) -> "Product":
        return as_coefficient(other) * self


class Params(Coefficient):
    """The coefficients θ = p, the parameters of the run.

    A term with these coefficients has one operator for each selected parameter.

    Attributes:
        index: The position of one parameter, or a sequence of positions, counted from 0. The
            default, None, selects all parameters.
        through: A function to apply to each parameter: `"inverse"` for 1/p, `"log"` for log p, or
            None (the default) for p itself.

    Examples:
        The model dx/dt = -2 x / p₁ ignores the parameter p₀.

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> term = jopinf.Term(1, by=jopinf.Params(1, through="inverse"))
        >>> model = jopinf.Model.of([term], [[[-2.0]]])
        >>> model(0.0, [1.0], params=[7.0, 4.0]).tolist()
        [-0.5]
    """

    reads = ("params",)
    symbol = "μ"
    index: Any = None
    through: str | None = None

    def __post_init__(self) -> None:
        require_one_of("through", self.through, "inverse", "log", None)
        self._set(index=_normalise_index(self.index))

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        params = _pick(at.params, self.index, "params")
        if self.through is None:
            return params
        return jnp.log(params) if self.through == "log" else 1 / params

    def covers(self, at: Moment) -> Bool[Array, ""]:
        return jnp.isfinite(self(at)).all() if self.through else jnp.array(True)


class Inputs(Coefficient):
    """The coefficients θ = u(t), the inputs at the present time.

    `Term(0, by=Inputs())` is the input term B u, and `Term(1, by=Inputs())` is the bilinear term.

    Attributes:
        index: The position of one input, or a sequence of positions, counted from 0. The default,
            None, selects all inputs.
    """

    steady = False
    reads = ("inputs",)
    symbol = "u(t)"
    index: Any = None

    def __post_init__(self) -> None:
        self._set(index=_normalise_index(self.index))

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return _pick(at.inputs, self.index, "inputs")


class Intervals(Coefficient):
    """Coefficients that give a term one operator for each interval of time.

    θ_j is 1 from `edges[j]` up to `edges[j + 1]`, and 0 elsewhere. An inner edge belongs to the
    later interval. The model is undefined before the first edge and after the last.

    Attributes:
        edges: Two or more increasing times, in the unit of the runs' times.
    """

    steady = False
    reads = ("t",)
    symbol = "1(t)"
    edges: Any

    def __post_init__(self) -> None:
        edges = freeze_array(self.edges)
        require(
            edges.ndim == 1 and edges.size > 1 and (np.diff(edges) > 0).all(),
            f"edges must be two or more increasing times; found {edges}.",
        )
        self._set(edges=edges)

    def _find_interval(self, at: Moment) -> Array:
        edges_passed = jnp.sum(at.side >= jnp.asarray(self.edges[1:-1], at.t.dtype))
        # Without the barrier, XLA would count the edges again for each entry that it picks.
        return jax.lax.optimization_barrier(edges_passed)

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return (jnp.arange(self.edges.size - 1) == self._find_interval(at)).astype(at.t.dtype)

    def combine(self, operators: Float[Array, "q r m"], at: Moment) -> Float[Array, "r m"]:
        return operators[self._find_interval(at)]

    def covers(self, at: Moment) -> Bool[Array, ""]:
        return _is_between(at.t, self.edges[0], self.edges[-1])


class Interpolated(Coefficient):
    """Coefficients that are interpolated between nodes in the space of parameters.

    By default each distinct node has an operator of its own, so that the operators themselves are
    interpolated. With `values`, the rows of that table are interpolated instead, and the term has
    one operator for each column.

    Attributes:
        nodes: The parameters at the nodes, of shape `(nodes, p)` or `(nodes,)`, with a column for
            each selected parameter. By default `fit` takes those of the training runs.
        values: An optional table of shape `(nodes, q)`, with the coefficients at each node. The
            rows of a repeated node are averaged.
        kind: `"linear"` (the default), on a Delaunay mesh if there are several parameters; or
            `"cubic"`, a spline in one parameter, whose degree is lower with under four nodes.
        index: The position of one parameter, or a sequence of positions, counted from 0. The
            default, None, selects all parameters.
        extrapolate: If True, the outermost pieces continue beyond the nodes. By default θ is
            undefined there.
    """

    reads = ("params",)
    symbol = "θ(μ)"
    nodes: Any = None
    values: Any = None
    kind: str = "linear"
    index: Any = None
    extrapolate: bool = False

    def __post_init__(self) -> None:
        require_one_of("kind", self.kind, "linear", "cubic")
        self._set(index=_normalise_index(self.index))
        for name in ("nodes", "values"):
            if (table := getattr(self, name)) is not None:
                table = freeze_array(np.reshape(table, (len(table), -1)))
                require(np.isfinite(table).all(), f"{name} holds NaN or inf; remove them.")
                self._set(**{name: table})
        if self.nodes is not None:
            self.pieces  # noqa: B018 (bad nodes fail here, not inside a trace)

    @functools.cached_property
    def pieces(self) -> tuple[np.ndarray, ...]:
        """The arrays that define the piecewise interpolant.

        For one parameter they are `(starts, derivatives)`: the left end of each piece, and the
        derivatives of θ there, from order 0 up. For several they are `(origins, maps, corners)`:
        for each simplex its last vertex, the matrix that takes an offset from that vertex to
        barycentric coordinates, and θ at every vertex.
        """
        nodes, node_of_row = np.unique(self.nodes, axis=0, return_inverse=True)
        table = np.eye(len(nodes))
        if self.values is not None:
            require(
                len(self.values) == len(self.nodes),
                f"values has {len(self.values)} rows for {len(self.nodes)} nodes; give one each.",
            )
            table = np.stack(
                [self.values[node_of_row.ravel() == i].mean(0) for i in range(len(nodes))]
            )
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
        # Dividing by the span makes the mesh independent of the parameters' units.
        mesh = scipy.spatial.Delaunay((nodes - nodes[0]) / span)
        has_volume = np.isfinite(mesh.transform).all(axis=(1, 2))
        corners = mesh.simplices[has_volume]
        return nodes[corners[:, -1]], mesh.transform[has_volume, :p] / span, table[corners]

    def _select_params(self, at: Moment) -> Float[Array, " p"]:
        require(self.nodes is not None, "Interpolated has no nodes; give them, or go through fit.")
        params = _pick(at.params, self.index, "params")
        require(
            params.size == self.nodes.shape[1],
            f"Interpolated has nodes in {self.nodes.shape[1]} parameter(s) but params has "
            f"{params.size}; pick those that matter with index=.",
        )
        return params

    def _locate_in_mesh(self, params: Array) -> tuple[Array, Array]:
        """Return the simplex that holds the point, and the point's barycentric coordinates.

        For a point outside the mesh, it is the simplex whose lowest coordinate is least negative.
        """
        origins, maps, _ = (jnp.asarray(a, params.dtype) for a in self.pieces)
        weights = jnp.einsum("sij,sj->si", maps, params[None] - origins)
        weights = jnp.concatenate([weights, 1 - weights.sum(1, keepdims=True)], axis=1)
        simplex = jnp.argmax(weights.min(1))
        return simplex, weights[simplex]

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        params = self._select_params(at)
        if params.size > 1:
            simplex, weights = self._locate_in_mesh(params)
            *_, corners = self.pieces
            return weights @ jnp.asarray(corners, params.dtype)[simplex]
        starts, derivatives = (jnp.asarray(a, params.dtype) for a in self.pieces)
        piece = jnp.sum(params[0] >= starts[1:])
        theta = jnp.zeros_like(derivatives[0, 0])
        # Horner's rule sums the Taylor series about the start of the piece.
        for order in reversed(range(derivatives.shape[1])):
            theta = derivatives[piece, order] + theta * (params[0] - starts[piece]) / (order + 1)
        return theta

    def covers(self, at: Moment) -> Bool[Array, ""]:
        params = self._select_params(at)
        if self.extrapolate:
            return jnp.array(True)
        if params.size > 1:
            _, weights = self._locate_in_mesh(params)
            return weights.min() >= -(float(jnp.finfo(params).eps) ** 0.5)
        return _is_between(params[0], self.nodes.min(), self.nodes.max())


class Function(Coefficient):
    """Coefficients that a user's function of `(t, params, inputs)` computes with `jax.numpy`.

    `reads` is empty, since jopinf does not know which arguments the function uses.
    """

    steady = False
    symbol = "θ(t,μ,u)"
    function: Callable[..., Any]

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return jnp.asarray(self.function(at.t, at.params, at.inputs), at.t.dtype).ravel()

    def with_functions(self, functions: Iterator[Any]) -> Coefficient:
        return Function(next(functions))


class Product(Coefficient):
    """The Kronecker product of several coefficients, in which the last factor varies fastest."""

    parts: tuple[Coefficient, ...]

    def __post_init__(self) -> None:
        self._set(steady=all(factor.steady for factor in self.parts))

    @property
    def factors(self) -> tuple[Coefficient, ...]:
        return self.parts

    def with_functions(self, functions: Iterator[Any]) -> Coefficient:
        return Product(tuple(factor.with_functions(functions) for factor in self.parts))

    def __call__(self, at: Moment) -> Float[Array, " q"]:
        return functools.reduce(jnp.kron, (factor(at) for factor in self.parts))


def multiply_coefficients(coefficients: Iterable[Coefficient]) -> Coefficient:
    """Return the product of the coefficients, leaving out factors that are the constant 1."""
    factors = [by for by in coefficients if by != Coefficient()]
    return functools.reduce(operator.mul, factors) if factors else Coefficient()


def as_coefficient(by: Any) -> Coefficient:
    """Convert the `by` of a `Term`, which may be None or a function, to a `Coefficient`."""
    if by is None or isinstance(by, Coefficient):
        return by or Coefficient()
    require(
        callable(by) and not isinstance(by, type),
        "by must be Params(), Inputs(), Intervals(edges), Interpolated() or a function of "
        f"(t, params, inputs); found {by!r}.",
    )
    return Function(by)


def _normalise_index(index: Any) -> tuple[int, ...] | None:
    return None if index is None else tuple(int(i) for i in np.atleast_1d(index))


def _pick(values: Array, index: tuple[int, ...] | None, name: str) -> Array:
    """Return the selected parameters or inputs. `name` is what an error calls them."""
    require(values.size, f"the form depends on {name}, but none were given; pass {name}=.")
    if index is None:
        return values
    require(
        all(-values.size <= i < values.size for i in index),
        f"the form uses {name} {list(index)}, but there are only {values.size}; count from 0.",
    )
    return values[np.array(index)]


def widen_range(low: float, high: float, dtype: Any) -> tuple[float, float]:
    """Return the ends of a range, widened so that round-off cannot put a value outside it."""
    slack = 1e-9 * (high - low) + 4 * float(jnp.finfo(dtype).eps) * max(abs(low), abs(high))
    return float(low - slack), float(high + slack)


def _is_between(x: Array, low: float, high: float) -> Bool[Array, ""]:
    low, high = widen_range(low, high, x.dtype)
    return (x >= low) & (x <= high)
