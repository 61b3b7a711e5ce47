"""A ROM's polynomials for C: a table for each coefficient, and an expression for that."""

import contextlib
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopinf.export.text import number
from jopinf.model.coefficients import Coefficient, Inputs, Interpolated, Intervals, Params, loosened
from jopinf.model.model import Model
from jopinf.model.terms import Term, factors, monomial_modes
from jopinf.rom.readout import LINEAR, Readout


class Table(NamedTuple):
    """A constant array of C, with a line for each row, and perhaps a label."""

    name: str
    meaning: str
    values: Float[np.ndarray, "rows columns"]
    labels: Sequence[str] = ()

    @classmethod
    def of(cls, name: str, meaning: str, values: Any, labels: Sequence[str] = ()) -> "Table":
        values = np.atleast_1d(np.asarray(values, float))
        rows = values.reshape(-1, values.shape[-1]) if values.size else np.zeros((1, 1))
        return cls(name, meaning + ": none" * (not values.size), rows, labels)


class Block(NamedTuple):
    """θ times an operator on the monomials of one degree."""

    degree: int
    theta: str
    table: Table


class Interpolation(NamedTuple):
    """The call that finds the θ of an `Interpolated`, but for its last arguments."""

    is_spline: bool
    width: int
    call: str
    tables: list[Table]


class Thetas:
    """The expressions of C for the coefficients of one model and its outputs."""

    def __init__(self, model: Model, terms: Sequence[Term], params: int, inputs: int) -> None:
        self.params = [f"P({i})" for i in range(params)]
        lags = [""] if model.step is None else [f", {lag}" for lag in model.lags]
        self.inputs = [f"U({i}{lag})" for lag in lags for i in range(inputs)]
        self.interpolated = list(dict.fromkeys(factors(terms, Interpolated)))
        self.dtype = model.scale.dtype

    def of(self, by: Coefficient) -> list[str]:
        parts = [self._factor(factor) for factor in by.factors if factor != Coefficient()]
        return [" * ".join(product) or "1" for product in itertools.product(*parts)]

    def _factor(self, by: Any) -> list[str]:
        if isinstance(by, Params):
            form = {None: "{}", "inverse": "(1 / {})", "log": "log({})"}[by.through]
            return [form.format(param) for param in _picked(self.params, by.index)]
        if isinstance(by, Inputs):
            return _picked(self.inputs, by.index)
        if isinstance(by, Intervals):
            edges = map(number, [-np.inf, *by.edges[1:-1], np.inf])
            return [f"(at.t >= {a} && at.t < {b})" for a, b in itertools.pairwise(edges)]
        *_, values = by.pieces
        place = self.interpolated.index(by)
        return [f"at.setting->interpolated_{place}[{j}]" for j in range(values.shape[-1])]

    def find_params(self, thetas: Iterable[str]) -> set[int]:
        """Return the parameters that these expressions read, directly or by an interpolation."""
        text = " ".join(thetas)
        for place, by in enumerate(self.interpolated):
            if f"interpolated_{place}[" in text:
                text += " ".join(_picked(self.params, by.index))
        return {j for j, param in enumerate(self.params) if param in text}

    def interpolations(self) -> list[Interpolation]:
        return [self._interpolation(by, str(n)) for n, by in enumerate(self.interpolated)]

    def _interpolation(self, by: Interpolated, mark: str) -> Interpolation:
        params = _picked(self.params, by.index)
        *_, values = by.pieces
        count, orders, width = values.shape
        if is_spline := len(params) == 1:
            names = [f"starts_{mark}", f"slopes_{mark}"]
            span = loosened(by.nodes.min(), by.nodes.max(), self.dtype)
            ends = ", ".join(map(number, (-np.inf, np.inf) if by.extrapolate else span))
            call = "spline({}, {}, {}, {}, {}, {}".format(
                *params, ends, names[0], count, names[1], orders
            )
        else:
            names = [f"origins_{mark}", f"maps_{mark}", f"corners_{mark}"]
            point = f"(double[]){{{', '.join(params)}}}"
            slack = np.inf if by.extrapolate else np.finfo(self.dtype).eps ** 0.5
            call = f"simplices({point}, {len(params)}, {number(slack)}, {count}, {', '.join(names)}"
        pairs = zip(names, by.pieces, strict=True)
        tables = [Table.of(name, "of an interpolation", piece) for name, piece in pairs]
        return Interpolation(is_spline, width, call, tables)

    def blocks(
        self, name: str, terms: Iterable[Term], operators: Iterable[Any], variables: int
    ) -> list[Block]:
        """Operators have a row for each result, and θ_1, θ_2, … in turn. Zero ones are left out."""
        found: list[Block] = []
        for term, operator in zip(terms, operators, strict=True):
            modes, thetas = monomial_modes(variables, term.degree), self.of(term.by)
            labels = [" ".join(f"x{mode}" for mode in row) or "1" for row in modes.tolist()]
            parts = np.asarray(operator, float).reshape(len(operator), len(thetas), len(modes))
            for theta, part in zip(thetas, parts.transpose(1, 2, 0), strict=True):
                if part.any() or not found:
                    meaning = f"of degree {term.degree}" + f", times {theta}" * (theta != "1")
                    table = Table.of(f"{name}_{len(found)}", meaning, part, labels)
                    found.append(Block(term.degree, theta, table))
        return found

    def readout(self, readout: Readout | None, variables: int) -> list[Block]:
        if readout is None:
            return []
        terms = [*LINEAR, *readout.terms]
        further = readout.further.operators if readout.further else ()
        return self.blocks(
            "readout", terms, [readout.offset, readout.C, readout.D, *further], variables
        )


def count_inputs(model: Model, params: int) -> int:
    """The fewest that suit a model that was not fitted, and so does not record them."""
    indices = [abs(i) for by in factors(model.terms, Inputs) for i in by.index or ()]
    for count in range(max(*model.widths, *indices, 0) + 2):
        thetas = Thetas(model, model.terms, params, count)
        with contextlib.suppress(IndexError):
            if tuple(len(thetas.of(term.by)) for term in model.terms) == model.widths:
                return count
    return 0


def _picked(names: list[str], index: tuple[int, ...] | None) -> list[str]:
    return names if index is None else [names[i] for i in index]
