"""Conversion of a ROM's polynomials into constant tables and expressions of C, for `source.py`.

The right-hand side, the outputs and a polynomial decoder are each a sum Σ θ O m(x), where θ is a
scalar coefficient, O an operator, and m(x) the monomials of one degree in the reduced state x. Each
summand becomes a `Block`, with a C expression for θ and a table for O. The expressions use the
macros `P` (parameters) and `U` (inputs) and the variable `at`, which templates/rom.c defines.
`at.t` is constant during a step, and only selects an interval of time.
"""

import contextlib
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.export.text import format_number
from jopinf.model.coefficients import (
    Coefficient,
    Inputs,
    Interpolated,
    Intervals,
    Params,
    widen_range,
)
from jopinf.model.model import Model
from jopinf.model.terms import Term, find_coefficients, list_monomial_modes
from jopinf.rom.readout import LINEAR_TERMS, Readout


class ConstantArray(NamedTuple):
    """A constant array of doubles in the C source.

    Attributes:
        name: The name of the array in C.
        meaning: The text of the comment that describes the array.
        values: The numbers, which C stores row after row.
        labels: A comment for each row, or no comments at all.
    """

    name: str
    meaning: str
    values: Float[np.ndarray, "rows columns"]
    labels: Sequence[str] = ()

    @classmethod
    def of(
        cls, name: str, meaning: str, values: Any, labels: Sequence[str] = ()
    ) -> "ConstantArray":
        """Make a table from any array. An empty one becomes a zero, as C has no empty arrays."""
        values = np.atleast_1d(np.asarray(values, float))
        rows = values.reshape(-1, values.shape[-1]) if values.size else np.zeros((1, 1))
        return cls(name, meaning if values.size else f"{meaning}: none", rows, labels)


class Block(NamedTuple):
    """One summand θ O m(x) of a polynomial.

    Attributes:
        degree: The degree of the monomials m(x).
        theta: The C expression for the coefficient θ.
        table: The transposed operator O, with a row for each monomial.
    """

    degree: int
    theta: str
    table: ConstantArray


class Interpolation(NamedTuple):
    """The C code that evaluates an `Interpolated` coefficient when the parameters are set.

    Attributes:
        is_spline: True for a spline in one parameter, and False for simplices in several.
        width: The number of entries of θ.
        call: The beginning of the call of `spline` or `simplices`. The template appends the last
            two arguments, which are the array for θ and its width, and the closing parenthesis.
        tables: The arrays that the call refers to.
    """

    is_spline: bool
    width: int
    call: str
    tables: list[ConstantArray]


class CoefficientWriter:
    """A generator of C expressions for the coefficients θ of a model and of its outputs.

    Attributes:
        params: The expression for each parameter.
        inputs: The expression for each input. A discrete-time model has one for each lag too.
        interpolated: The distinct `Interpolated` factors. Their indices here number them in C.
        dtype: The model's precision, which sets the round-off allowed at the ends of the nodes.
    """

    def __init__(
        self, model: Model, terms: Sequence[Term], param_count: int, input_count: int
    ) -> None:
        self.params = [f"P({i})" for i in range(param_count)]
        lags = [""] if model.step is None else [f", {lag}" for lag in model.lags]
        self.inputs = [f"U({i}{lag})" for lag in lags for i in range(input_count)]
        self.interpolated = list(dict.fromkeys(find_coefficients(terms, Interpolated)))
        self.dtype = model.scale.dtype

    def express(self, by: Coefficient) -> list[str]:
        """Return a C expression for each entry of a coefficient, which is a product of factors."""
        parts = [self._express_factor(factor) for factor in by.factors if factor != Coefficient()]
        return [" * ".join(product) or "1" for product in itertools.product(*parts)]

    def _express_factor(self, by: Any) -> list[str]:
        if isinstance(by, Params):
            form = {None: "{}", "inverse": "(1 / {})", "log": "log({})"}[by.through]
            return [form.format(param) for param in _select(self.params, by.index)]
        if isinstance(by, Inputs):
            return _select(self.inputs, by.index)
        if isinstance(by, Intervals):
            # The outer edges are infinite, since the C code checks the range of times separately.
            edges = map(format_number, [-np.inf, *by.edges[1:-1], np.inf])
            return [f"(at.t >= {a} && at.t < {b})" for a, b in itertools.pairwise(edges)]
        *_, values = by.pieces
        position = self.interpolated.index(by)
        return [f"at.setting->interpolated_{position}[{j}]" for j in range(values.shape[-1])]

    def find_params(self, thetas: Iterable[str]) -> set[int]:
        """Return the parameters that these expressions read, directly or by an interpolation."""
        text = " ".join(thetas)
        for position, by in enumerate(self.interpolated):
            if f"interpolated_{position}[" in text:
                text += " ".join(_select(self.params, by.index))
        return {j for j, param in enumerate(self.params) if param in text}

    def list_interpolations(self) -> list[Interpolation]:
        """Return the C code for each of the `Interpolated` factors."""
        return [self._build_interpolation(by, str(n)) for n, by in enumerate(self.interpolated)]

    def _build_interpolation(self, by: Interpolated, suffix: str) -> Interpolation:
        params = _select(self.params, by.index)
        *_, values = by.pieces
        count, orders, width = values.shape
        if is_spline := len(params) == 1:
            names = [f"starts_{suffix}", f"slopes_{suffix}"]
            span = widen_range(by.nodes.min(), by.nodes.max(), self.dtype)
            ends = ", ".join(map(format_number, (-np.inf, np.inf) if by.extrapolate else span))
            (param,), (starts, slopes) = params, names
            call = f"spline({param}, {ends}, {starts}, {count}, {slopes}, {orders}"
        else:
            names = [f"origins_{suffix}", f"maps_{suffix}", f"corners_{suffix}"]
            point = f"(double[]){{{', '.join(params)}}}"
            slack = np.inf if by.extrapolate else np.finfo(self.dtype).eps ** 0.5
            arguments = [point, str(len(params)), format_number(slack), str(count), *names]
            call = f"simplices({', '.join(arguments)}"
        pairs = zip(names, by.pieces, strict=True)
        tables = [
            ConstantArray.of(name, "data for an interpolated coefficient", piece)
            for name, piece in pairs
        ]
        return Interpolation(is_spline, width, call, tables)

    def build_blocks(
        self, name: str, terms: Iterable[Term], operators: Iterable[Any], coordinate_count: int
    ) -> list[Block]:
        """Split a polynomial into one block for each entry of each term's coefficient.

        Blocks that are all zero are left out, except the first, so that the C code has a term.

        Args:
            name: The prefix of the names of the tables.
            terms: The terms of the polynomial.
            operators: The operator of each term. It has a row for each result, and the columns for
                θ_1, θ_2, … one after another.
            coordinate_count: The number of reduced coordinates from which the monomials are formed.
        """
        blocks: list[Block] = []
        for term, operator in zip(terms, operators, strict=True):
            modes = list_monomial_modes(coordinate_count, term.degree)
            thetas = self.express(term.by)
            labels = [" ".join(f"x{mode}" for mode in row) or "1" for row in modes.tolist()]
            split = np.asarray(operator, float).reshape(len(operator), len(thetas), len(modes))
            for theta, matrix in zip(thetas, split.transpose(1, 2, 0), strict=True):
                if matrix.any() or not blocks:
                    meaning = f"an operator of degree {term.degree}"
                    if theta != "1":
                        meaning += f", times {theta}"
                    table = ConstantArray.of(f"{name}_{len(blocks)}", meaning, matrix, labels)
                    blocks.append(Block(term.degree, theta, table))
        return blocks

    def build_readout_blocks(self, readout: Readout | None, coordinate_count: int) -> list[Block]:
        """Return the blocks of the polynomial that computes the outputs, if there are any."""
        if readout is None:
            return []
        terms = [*LINEAR_TERMS, *readout.terms]
        further = readout.further.operators if readout.further else ()
        return self.build_blocks(
            "readout", terms, [readout.offset, readout.C, readout.D, *further], coordinate_count
        )


def count_inputs(model: Model, param_count: int) -> int:
    """Infer the number of inputs of a model that was not fitted, and so does not record it.

    The result is the least number for which each coefficient has the width of its operator, or 0
    if there is no such number.
    """
    indices = [abs(i) for by in find_coefficients(model.terms, Inputs) for i in by.index or ()]
    for count in range(max(*model.widths, *indices, 0) + 2):
        writer = CoefficientWriter(model, model.terms, param_count, count)
        with contextlib.suppress(IndexError):
            if tuple(len(writer.express(term.by)) for term in model.terms) == model.widths:
                return count
    return 0


def _select(names: list[str], index: tuple[int, ...] | None) -> list[str]:
    return names if index is None else [names[i] for i in index]
