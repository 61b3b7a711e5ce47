"""The model pytree, which holds a form and its operators.

The kernels fill in its operators, `integrate` rolls it out, and a ROM holds one as `rom.model`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.errors import ENABLE_X64, notice, require
from jopinf.model.coefficients import Coefficient, Function, Moment
from jopinf.model.functions import Closure
from jopinf.model.terms import (
    Form,
    Known,
    Term,
    count_monomials,
    depends_on,
    find_coefficients,
    list_monomial_modes,
    monomials,
    parse_form,
)
from jopinf.model.tracing import (
    UNSAVED,
    Array,
    Tree,
    freeze_array,
    precise,
    require_precision,
    to_native_float,
)


class Columns(NamedTuple):
    """A description of each column of the operator matrix.

    Attributes:
        term: The index of the column's term.
        theta: The index of its coefficient θ_i, counted through all terms.
        top: The highest mode in its monomial, counted from 1, or 0 for a constant. A model of rank
            s has the columns with `top <= s`.
    """

    term: Int[np.ndarray, " n"]
    theta: Int[np.ndarray, " n"]
    top: Int[np.ndarray, " n"]


class Model(Tree):
    """A reduced model: a form and its operators.

    The model is the ODE dx/dt = Σ O_j (θ_j ⊗ m_j(x)), plus any known functions. Term j has the
    operator O_j, the coefficients θ_j and the monomials m_j of the reduced state x. In a
    discrete-time model the same sum is x(t + step).

    Take a model from `rom.model`, or build one with `Model.of`. Call it to evaluate the right-hand
    side. It is an immutable pytree, so it can pass through `jit`, `vmap` and `grad`.

    Attributes:
        terms: The terms of the form.
        operators: A matrix with r rows for each term. It holds the blocks for θ_1, θ_2, … side by
            side, and each block has a column for each monomial.
        scale: The size of a typical reduced state, which sets the absolute tolerance of the
            integration. It is 0 if unknown.
        step: The time step of a discrete-time model, or None for an ODE.
        known: The known functions that are added to the right-hand side.
        known_rank: The size of the state that the known functions take. `resize` leaves it as it
            is.
        stack: The number of consecutive coordinates for each mode: 2 for a position and a velocity,
            or 1 plus the number of delays. If it is above 1, the last term is a fixed one that
            links those coordinates.
        rate: The number by which a second-order model's velocities are divided, in units of 1/time.
            It is None for other models.
        closures: The user's functions as they were traced: first those of the terms, and then the
            known functions. They are not saved.
        feedthrough: True if the next state of a discrete-time model depends on the next input too.

    Examples:
        The logistic equation dx/dt = 2 x - x² has a linear and a quadratic term.

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> model = jopinf.Model.of("AH", [[[2.0]], [[-1.0]]])
        >>> model(0.0, [0.5]).tolist()
        [0.75]
        >>> model.matrix.tolist()
        [[2.0, -1.0]]
        >>> model.resize(3).matrix.shape
        (3, 9)
    """

    terms: tuple[Term, ...] = eqx.field(static=True)
    operators: tuple[Float[Array, "r _"], ...]
    scale: Float[Array, ""]
    step: Float[Array, ""] | None = None
    known: tuple[Known, ...] = eqx.field(static=True, default=())
    known_rank: int = eqx.field(static=True, default=0)
    stack: int = eqx.field(static=True, default=1)
    rate: Float[Array, ""] | None = None
    closures: tuple[Closure, ...] = dataclasses.field(default=(), metadata=UNSAVED)
    feedthrough: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls, form: Form, operators: Sequence[Any], *, scale: Any = 0.0, step: Any = None
    ) -> "Model":
        """Build a model from a form and one operator for each of its terms.

        Args:
            form: Letters such as `"cAH"`, a `Term`, or a list of letters, `Term` and `Known`.
            operators: For each term, a matrix of shape `(r, q * m)`, where q is the number of the
                term's coefficients and m that of its monomials. A vector is taken as one column.
            scale: The size of a typical reduced state. The default, 0, means that it is unknown,
                and tolerances then refer to the initial state.
            step: The time step of a discrete-time model. The default, None, gives an ODE.

        Returns:
            The model, whose rank r is the number of rows of the operators.

        Raises:
            ValueError: The form is invalid, or the operators' number or shapes do not match it.

        Warns:
            UserWarning: The operators are float64, but JAX's 64-bit mode is off.
        """
        terms, known = parse_form(form)
        require(
            len(operators) == len(terms),
            f"operators has {len(operators)} matrices for {len(terms)} terms; give one each.",
        )
        is_double = any(getattr(o, "dtype", 0) == np.float64 for o in operators)
        if is_double and not jax.enable_x64.value:
            notice(f"the operators are float64, which JAX truncates; {ENABLE_X64}.")
        arrays = [jnp.asarray(to_native_float(o)) for o in operators]
        dtype, rank = jnp.result_type(float, *arrays), len(arrays[0])
        arrays = [o.astype(dtype).reshape(len(o), -1) for o in arrays]
        for term, o in zip(terms, arrays, strict=True):
            count = count_monomials(rank, term.degree)
            require(
                len(o) == rank and o.shape[1] % count == 0,
                f"an operator of degree {term.degree} and rank {rank} has shape ({rank}, {count}) "
                f"for each coefficient; found {o.shape}.",
            )
        step = None if step is None else jnp.asarray(step, dtype)
        known_rank = rank if known else 0
        return cls(terms, tuple(arrays), jnp.asarray(scale, dtype), step, known, known_rank)

    @property
    def rank(self) -> int:
        """The size r of the reduced state, including any velocities and delayed values."""
        return self.operators[0].shape[-2]

    @property
    def form(self) -> tuple[Term, ...]:
        """The terms without the fixed last one that a second order or delays add."""
        return self.terms[:-1] if self.stack > 1 else self.terms

    @property
    def is_linear(self) -> bool:
        """True if no term has a degree above 1 in the state, and there is no known function."""
        return all(term.degree < 2 for term in self.terms) and not self.known

    @property
    def own_rank(self) -> int:
        """The rank. The integrator reads this name, since a `FormTable` pads its `rank`."""
        return self.rank

    @property
    def reads_inputs(self) -> bool:
        """True if the right-hand side may depend on the inputs."""
        has_functions = self.known or find_coefficients(self.terms, Function)
        return bool(has_functions) or depends_on(self.terms, "inputs")

    @property
    def steady_columns(self) -> int:
        """The number of columns of the steady terms, once they are summed by degree for a run."""
        degrees = {term.degree for term in self.terms if term.by.steady}
        return sum(count_monomials(self.rank, degree) for degree in degrees)

    @property
    def delays(self) -> int:
        """The number of earlier states that a discrete-time model uses, or 0 for an ODE."""
        return 0 if self.step is None else self.stack - 1

    @property
    def lags(self) -> tuple[int, ...]:
        """The lags of the inputs in steps, in the order of their columns; -1 is the next input."""
        return list_lags(self.delays, self.feedthrough)

    @property
    def observed(self) -> Bool[np.ndarray, " r"]:
        """A mask of the coordinates that are present states, not velocities or delayed values."""
        return np.arange(self.rank) % self.stack == 0

    @property
    def units(self) -> Float[np.ndarray, " r"]:
        """The factor from each coordinate to the runs' units: `rate` for a velocity, or else 1."""
        return np.where(self.observed, 1, float(1 if self.rate is None else self.rate))

    @functools.cached_property
    def widths(self) -> tuple[int, ...]:
        """The number of coefficients θ_i in each term."""
        pairs = zip(self.terms, self.operators, strict=True)
        return tuple(o.shape[-1] // count_monomials(self.rank, t.degree) for t, o in pairs)

    @functools.cached_property
    def columns(self) -> Columns:
        """The term, the coefficient and the highest mode of each column of `matrix`."""
        return _describe_columns(self.rank, tuple(term.degree for term in self.terms), self.widths)

    @property
    def matrix(self) -> Float[Array, "*batch r n"]:
        """All operators side by side, of shape `(r, n)`. This is Ô in the paper."""
        is_on_host = all(isinstance(o, np.ndarray) for o in self.operators)
        return (np if is_on_host else jnp).concatenate(self.operators, axis=-1)

    def with_matrix(self, matrix: Any) -> "Model":
        """Return a model of the same form with other operators.

        Args:
            matrix: The operators side by side, of shape `(r, n)` like the model's own `matrix`.

        Returns:
            The new model.
        """
        matrix, ends = to_native_float(matrix), np.cumsum([o.shape[-1] for o in self.operators])
        operators = tuple(matrix[..., a:b] for a, b in zip([0, *ends], ends, strict=False))
        return dataclasses.replace(self, operators=operators)

    def resize(self, rank: int) -> "Model":
        """Truncate the model to its first modes, or pad it with zeros for further modes.

        Args:
            rank: The new size of the reduced state.

        Returns:
            A model of the same form and that rank.
        """
        if rank == self.rank:
            return self
        operators = []
        for term, width, operator in zip(self.terms, self.widths, self.operators, strict=True):
            count = count_monomials(rank, term.degree)
            blocks = operator.reshape(self.rank, width, -1)[:rank, :, :count]
            if rank > self.rank:
                xp = np if isinstance(operator, np.ndarray) else jnp
                padding = (0, rank - self.rank), (0, 0), (0, count - blocks.shape[2])
                blocks = xp.pad(blocks, padding)
            operators.append(blocks.reshape(rank, -1))
        return dataclasses.replace(self, operators=tuple(operators))

    def current(self, params: int, inputs: int) -> "Model":
        """Trace the user's functions, with the values that they capture at this moment.

        Args:
            params: The number of parameters.
            inputs: The number of inputs.

        Returns:
            The model with new `closures`, or this model if it holds no function.
        """
        drive_shapes, dtype = ((params,), (inputs,)), self.scale.dtype
        closures = [
            Closure.of(by.function, dtype, (), *drive_shapes)
            for by in find_coefficients(self.terms, Function)
        ]
        closures += [
            Closure.of(k.function, dtype, (), (self.known_rank,), *drive_shapes) for k in self.known
        ]
        return dataclasses.replace(self, closures=tuple(closures)) if closures else self

    def anonymous(self) -> "Model":
        """Drop the user's Python functions, and keep only their traced `closures`.

        `jit` compares Python functions by identity. Without them, models whose functions compute
        the same thing share a compiled program.

        Returns:
            The model with None in place of each function, or this model if it has no closures.
        """
        if not self.closures:
            return self
        nones: Any = itertools.repeat(None)
        terms = [dataclasses.replace(t, by=t.by.with_functions(nones)) for t in self.terms]
        known = [Known(next(nones)) for _ in self.known]
        return dataclasses.replace(self, terms=tuple(terms), known=tuple(known))

    @property
    def coefficients(self) -> list[Coefficient]:
        """The coefficients θ of each term, with any closures in place of the user's functions."""
        closures = iter(self.closures)
        return [t.by.with_functions(closures) if self.closures else t.by for t in self.terms]

    def features(self, x: Float[Array, " r"], at: Moment) -> Float[Array, " n"]:
        """Return one row of the data matrix: θ_j ⊗ m_j(x) for all terms j.

        Args:
            x: The reduced state, of shape `(r,)`.
            at: The time, parameters and inputs.

        Returns:
            The row, of shape `(n,)`.
        """
        pairs = zip(self.coefficients, self.terms, strict=True)
        return jnp.concatenate(
            [jnp.outer(by(at), monomials(x, t.degree)).ravel() for by, t in pairs]
        )

    def known_part(self, x: Float[Array, " r"], at: Moment) -> Float[Array, " r"]:
        """Return the sum of the known functions, which is zero if there are none.

        Args:
            x: The reduced state, of shape `(r,)`. It is padded with zeros to `known_rank`.
            at: The time, parameters and inputs.

        Returns:
            The first r entries of the sum.

        Raises:
            ValueError: A function's result does not have the shape of its state.
        """
        total = jnp.zeros_like(x)
        traced = self.closures[len(find_coefficients(self.terms, Function)) :]
        for function in traced or [known.function for known in self.known]:
            padded = jnp.pad(x, (0, self.known_rank - x.size))
            value = jnp.asarray(function(at.t, padded, at.params, at.inputs), x.dtype)
            require(
                value.shape == padded.shape,
                f"a Known function returned shape {value.shape}; it must take and return a "
                f"reduced state, shape {padded.shape}.",
            )
            total += value[: x.size]
        return total

    def rhs(self, x: Float[Array, " r"], at: Moment) -> Float[Array, " r"]:
        """Return the right-hand side, without converting or checking the arguments.

        Args:
            x: The reduced state, of shape `(r,)`.
            at: The time, parameters and inputs.

        Returns:
            dx/dt, or the next state of a discrete-time model, of shape `(r,)`.
        """
        return self.matrix @ self.features(x, at) + self.known_part(x, at)

    @precise
    def __call__(self, t: Any, x: Any, params: Any = (), inputs: Any = ()) -> Float[Array, " r"]:
        """Evaluate the right-hand side.

        Args:
            t: The time.
            x: The reduced state, of shape `(r,)`.
            params: The parameters, if the form uses any.
            inputs: The values of the inputs at time `t`, if the form uses any. A model with delays
                or feedthrough takes those of each of its `lags`, one after another.

        Returns:
            dx/dt, or the next state of a discrete-time model, of shape `(r,)`.

        Raises:
            ValueError: The form uses parameters or inputs that are not given, or the model is
                float64 and JAX's 64-bit mode is off.
        """
        dtype = require_precision(self.scale.dtype)
        t, x, params, inputs = (
            jnp.asarray(to_native_float(a), dtype) for a in (t, x, params, inputs)
        )
        return self.rhs(x, Moment(t, t, params.ravel(), inputs.ravel()))


def list_lags(delays: int, feedthrough: bool) -> tuple[int, ...]:
    """Return the steps by which a model's inputs lag: 0 to `delays`, and -1 for feedthrough."""
    lags = tuple(range(delays + 1))
    return (*lags, -1) if feedthrough else lags


@functools.lru_cache(256)
def _describe_columns(rank: int, degrees: tuple[int, ...], widths: tuple[int, ...]) -> Columns:
    term_of_theta = np.repeat(np.arange(len(widths)), widths)
    tops = [list_monomial_modes(rank, degrees[j]).max(1, initial=-1) + 1 for j in term_of_theta]
    sizes = [top.size for top in tops]
    fields = (
        np.repeat(term_of_theta, sizes),
        np.repeat(np.arange(term_of_theta.size), sizes),
        np.concatenate(tops),
    )
    return Columns(*(freeze_array(field, np.int32) for field in fields))
