"""The model pytree: a form and its operators."""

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
from jopinf.model.coefficients import Coefficient, Function, Inputs, Moment
from jopinf.model.functions import Closure
from jopinf.model.terms import (
    Form,
    Known,
    Term,
    count_monomials,
    factors,
    monomial_modes,
    monomials,
    parse_form,
)
from jopinf.model.tracing import (
    UNSAVED,
    Array,
    Tree,
    frozen_array,
    native,
    precise,
    require_precision,
)


class Columns(NamedTuple):
    """For each column of the operator matrix: its term, its coefficient θ_i, its highest mode."""

    term: Int[np.ndarray, " n"]
    theta: Int[np.ndarray, " n"]
    top: Int[np.ndarray, " n"]  # counted from 1; 0 for a constant


class Model(Tree):
    """dx/dt = Σ O_j (θ_j ⊗ m_j(x)), or x(t + step) = the same sum.

    Attributes:
        terms: The form.
        operators: A matrix for each term: the blocks of θ_1, θ_2, … side by side.
        scale: The size of a typical state, which sets the absolute tolerance; 0 if unknown.
        step: The time between states of a discrete model; None for an ODE.
        known: Known parts of the right-hand side.
        known_rank: The rank that those expect, which stays when the model is resized.
        stack: The coordinates for each mode, which lie together: a position and a velocity, or
            the present value and the delayed ones. Above 1, a last term says how they follow from
            each other.
        rate: What the velocities of a second-order model are divided by.
        closures: The user's functions as they were traced: those of the terms, then the known ones.
        feedthrough: Whether a map's next state depends on the next input too.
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
        """A model from a form and one matrix for each of its terms."""
        terms, known = parse_form(form)
        require(
            len(operators) == len(terms),
            f"operators has {len(operators)} matrices for {len(terms)} terms; give one each.",
        )
        double = any(getattr(o, "dtype", 0) == np.float64 for o in operators)
        if double and not jax.enable_x64.value:
            notice(f"the operators are float64, which JAX truncates; {ENABLE_X64}.")
        arrays = [jnp.asarray(native(o)) for o in operators]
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
        return cls(terms, tuple(arrays), jnp.asarray(scale, dtype), step, known, rank * bool(known))

    @property
    def rank(self) -> int:
        return self.operators[0].shape[-2]

    @property
    def form(self) -> tuple[Term, ...]:
        """The terms that the user asked for."""
        return self.terms[:-1] if self.stack > 1 else self.terms

    @property
    def is_linear(self) -> bool:
        """In the state."""
        return all(term.degree < 2 for term in self.terms) and not self.known

    @property
    def own_rank(self) -> int:
        """The rank, which for a `Table` is less than that of its arrays."""
        return self.rank

    @property
    def reads_inputs(self) -> bool:
        return bool(self.known or factors(self.terms, (Function, Inputs)))

    @property
    def steady_columns(self) -> int:
        """The columns that remain once a run's constant coefficients are multiplied out."""
        degrees = {term.degree for term in self.terms if term.by.steady}
        return sum(count_monomials(self.rank, degree) for degree in degrees)

    @property
    def delays(self) -> int:
        return 0 if self.step is None else self.stack - 1

    @property
    def lags(self) -> tuple[int, ...]:
        """The steps back at which the inputs act, in the order of their columns."""
        return lags_of(self.delays, self.feedthrough)

    @property
    def observed(self) -> Bool[np.ndarray, " r"]:
        """The coordinates that are the runs' present states."""
        return np.arange(self.rank) % self.stack == 0

    @property
    def units(self) -> Float[np.ndarray, " r"]:
        """What brings each coordinate to the runs' units: 1, or the rate for a velocity."""
        return np.where(self.observed, 1, float(1 if self.rate is None else self.rate))

    @functools.cached_property
    def widths(self) -> tuple[int, ...]:
        """The number of coefficients θ_i in each term."""
        pairs = zip(self.terms, self.operators, strict=True)
        return tuple(o.shape[-1] // count_monomials(self.rank, t.degree) for t, o in pairs)

    @functools.cached_property
    def columns(self) -> Columns:
        return _columns(self.rank, tuple(term.degree for term in self.terms), self.widths)

    @property
    def matrix(self) -> Float[Array, "r n"]:
        """All operators side by side: the paper's Ô."""
        on_host = all(isinstance(o, np.ndarray) for o in self.operators)
        return (np if on_host else jnp).concatenate(self.operators, axis=-1)

    def with_matrix(self, matrix: Any) -> "Model":
        """The same form with other entries."""
        matrix, cuts = native(matrix), np.cumsum([o.shape[-1] for o in self.operators])
        operators = tuple(matrix[..., a:b] for a, b in zip([0, *cuts], cuts, strict=False))
        return dataclasses.replace(self, operators=operators)

    def resize(self, rank: int) -> "Model":
        """Cut to the first modes, or pad with zeros for further ones."""
        if rank == self.rank:
            return self
        operators = []
        for term, width, operator in zip(self.terms, self.widths, self.operators, strict=True):
            count = count_monomials(rank, term.degree)
            blocks = operator.reshape(self.rank, width, -1)[:rank, :, :count]
            if rank > self.rank:
                xp = np if isinstance(operator, np.ndarray) else jnp
                missing = (0, rank - self.rank), (0, 0), (0, count - blocks.shape[2])
                blocks = xp.pad(blocks, missing)
            operators.append(blocks.reshape(rank, -1))
        return dataclasses.replace(self, operators=tuple(operators))

    def current(self, params: int, inputs: int) -> "Model":
        """With the user's functions traced as they are now, at these sizes."""
        drive, dtype = ((params,), (inputs,)), self.scale.dtype
        closures = [
            Closure.of(by.function, dtype, (), *drive) for by in factors(self.terms, Function)
        ]
        closures += [
            Closure.of(k.function, dtype, (), (self.known_rank,), *drive) for k in self.known
        ]
        return dataclasses.replace(self, closures=tuple(closures)) if closures else self

    def anonymous(self) -> "Model":
        """With the closures alone, so that a function that computes alike compiles nothing."""
        if not self.closures:
            return self
        nothing: Any = itertools.repeat(None)
        terms = [dataclasses.replace(t, by=t.by.with_functions(nothing)) for t in self.terms]
        known = [Known(next(nothing)) for _ in self.known]
        return dataclasses.replace(self, terms=tuple(terms), known=tuple(known))

    @property
    def coefficients(self) -> list[Coefficient]:
        """The θ of each term."""
        closures = iter(self.closures)
        return [t.by.with_functions(closures) if self.closures else t.by for t in self.terms]

    def features(self, x: Float[Array, " r"], at: Moment) -> Float[Array, " n"]:
        """One row of the data matrix."""
        pairs = zip(self.coefficients, self.terms, strict=True)
        return jnp.concatenate(
            [jnp.outer(by(at), monomials(x, t.degree)).ravel() for by, t in pairs]
        )

    def known_part(self, x: Float[Array, " r"], at: Moment) -> Float[Array, " r"]:
        total, traced = jnp.zeros_like(x), self.closures[len(factors(self.terms, Function)) :]
        for function in traced or [part.function for part in self.known]:
            whole = jnp.pad(x, (0, self.known_rank - x.size))
            value = jnp.asarray(function(at.t, whole, at.params, at.inputs), x.dtype)
            require(
                value.shape == whole.shape,
                f"a Known function returned shape {value.shape}; it must take and return a "
                f"reduced state, shape {whole.shape}.",
            )
            total += value[: x.size]
        return total

    def rhs(self, x: Float[Array, " r"], at: Moment) -> Float[Array, " r"]:
        return self.matrix @ self.features(x, at) + self.known_part(x, at)

    @precise
    def __call__(self, t: Any, x: Any, params: Any = (), inputs: Any = ()) -> Float[Array, " r"]:
        """The right-hand side."""
        dtype = require_precision(self.scale.dtype)
        t, x, params, inputs = (jnp.asarray(native(a), dtype) for a in (t, x, params, inputs))
        return self.rhs(x, Moment(t, t, params.ravel(), inputs.ravel()))


def lags_of(delays: int, feedthrough: bool) -> tuple[int, ...]:
    return (*range(delays + 1), *[-1] * feedthrough)


@functools.lru_cache(256)
def _columns(rank: int, degrees: tuple[int, ...], widths: tuple[int, ...]) -> Columns:
    owners = np.repeat(np.arange(len(widths)), widths)
    tops = [monomial_modes(rank, degrees[j]).max(1, initial=-1) + 1 for j in owners]
    sizes = [top.size for top in tops]
    parts = np.repeat(owners, sizes), np.repeat(np.arange(owners.size), sizes), np.concatenate(tops)
    return Columns(*(frozen_array(part, np.int32) for part in parts))
