"""The equation of a model as text, for the summary, the report and exported files.

A model dx/dt = Σ O_j (θ_j ⊗ m_j(x)) has an operator O_j, coefficients θ_j and monomials m_j for
each term. `write_equation` writes it with a letter for each operator, as in `dx/dt = h·A x + G x³`,
and `write_rows` writes a small model row by row with its learned numbers. Both use the data's own
names where it has any, and otherwise x for the state, μ for parameters and u for inputs.
"""

import re
from typing import Any

import numpy as np

from jopinf.data.layout import Layout
from jopinf.errors import format_list
from jopinf.model.coefficients import Inputs, Interpolated, Params
from jopinf.model.model import Model
from jopinf.model.terms import Term, list_monomial_modes
from jopinf.model.tracing import on_host
from jopinf.rom.parts import ROMLike

_NO_NAMES = Layout()
# With more columns than this, a row of the equation does not fit on a line.
_MOST_WRITTEN_COLUMNS = 12


def write_formula(model: Model, layout: Layout = _NO_NAMES) -> str:
    """Write the form as a formula, such as `dx/dt = μ·A x + G x³`.

    The parameters and inputs take their names from `layout`, if it has any.
    """
    left = _write_left_side(model, "x")
    terms = [write_term(term, layout, name_state(model, term)) for term in model.form]
    if model.known:
        terms.append("f(t,x,μ,u)")
    if model.stack == 1:
        return f"{left} = {' + '.join(terms)}"
    stacked_state = f"x(k), …, x(k−{model.delays})" if model.delays else "x, dx/dt"
    return f"{left} = {' + '.join(terms)}, with z = ({stacked_state})"


def name_state(model: Model, term: Term) -> str:
    """Return x, or z if the term acts on the state with its velocity or its earlier values."""
    return "x" if model.stack == 1 or term.positions_only else "z"


def write_equation(rom: ROMLike) -> str:
    """Write the formula in the data's names, explain its symbols, and add the form's letters.

    The letters are known only if the fit chose the form.
    """
    text, layout = write_formula(rom.model, rom.layout), rom.layout
    variables = rom.basis.transform.names or layout.names
    meanings = []
    if layout.columns and list_coordinate_names(rom)[0] == layout.columns[0]:
        meanings.append(f"x = ({format_list(list_coordinate_names(rom), 8)})")
    elif variables:
        meanings.append(f"x holds the modes of {format_list(variables, 8)}")
    else:
        meanings.append("x is the reduced state")
    for symbol, kind, names in (("μ", "parameters", layout.params), ("u", "inputs", layout.inputs)):
        if len(names) > 1:
            meanings.append(f"{symbol} = ({format_list(names, 8)})")
        elif not names and re.search(rf"\b{symbol}\d*\b", text):
            meanings.append(f"{symbol} holds the {kind}")
    *others, last = meanings
    text += f", where {', '.join(others)} and {last}" if others else f", where {last}"
    trial = rom.record and rom.record.chosen
    return f'{text} (form "{trial.form}")' if trial and trial.form else text


def write_term(term: Term, layout: Layout = _NO_NAMES, state: str = "x") -> str:
    """Write one term as its coefficients, its letter and a power of `state`, as in `μ·H x²`."""
    letter = "cAHG"[term.degree] if term.degree < 4 else f"O{term.degree}"
    if term.degree < 2 and any(isinstance(by, Inputs) for by in term.by.factors):
        letter = "BN"[term.degree]
    power = ("", " x", " x²", " x³")[term.degree] if term.degree < 4 else f" x^{term.degree}"
    return "·".join([*_list_symbols(term, layout), letter]) + power.replace("x", state)


def _write_left_side(model: Model, state: str) -> str:
    if model.rate is not None:
        return f"d²{state}/dt²"
    return f"d{state}/dt" if model.step is None else f"{state}(k+1)"


def _list_symbols(term: Term, layout: Layout = _NO_NAMES) -> list[str]:
    """List a symbol for each factor of the term's coefficient, except for a constant factor."""
    return [_write_symbol(factor, layout) for factor in term.by.factors if factor.symbol]


def _write_symbol(factor: Any, layout: Layout) -> str:
    """Write a factor by name, unless it has no names or stands for several values at once.

    A factor that picks its values with `index` is written with the name of each.
    """
    names_by_kind = {Params: layout.params, Interpolated: layout.params, Inputs: layout.inputs}
    names = names_by_kind.get(type(factor))
    if names and (factor.index or len(names) == 1):
        picked = [names[i] for i in factor.index or [0]]
        text = format_list((_write_transformed(factor, name) for name in picked), 6)
        if isinstance(factor, Interpolated):
            return f"θ({text})"
        return f"({text})" if len(picked) > 1 else text
    if not isinstance(factor, Params):
        return factor.symbol
    subscript = str(factor.index[0]) if len(factor.index or ()) == 1 else ""
    return _write_transformed(factor, f"μ{subscript}")


def _write_transformed(factor: Any, name: str) -> str:
    """Wrap a parameter's name in the function that `Params(through=)` applies to it."""
    formats = {"inverse": "(1/{})", "log": "log({})", None: "{}"}
    return formats[getattr(factor, "through", None)].format(name)


def list_coordinate_names(rom: ROMLike) -> list[str]:
    """List the names of the reduced coordinates.

    They are the names of the data's columns if the basis is the identity, and else x1, x2, ….
    """
    basis, columns = on_host(rom.basis), rom.layout.columns
    is_plain = not (basis.transform.lift or np.any(basis.center) or np.any(basis.scale != 1))
    if columns and is_plain and np.array_equal(basis.vectors, np.eye(*basis.vectors.shape)):
        return list(columns[: basis.rank])
    return [f"x{i + 1}" for i in range(basis.rank)]


def write_rows(rom: ROMLike) -> list[str]:
    """Write each row of a small model with its numbers, as in `dx1/dt = 1 x1 − 0.5 x1 x2`.

    An entry is left out if its effect at a typical state is below a millionth of the row's
    largest. The list is empty for a model whose rows would not fit on a line.
    """
    model, coordinates = on_host(rom.model), list_coordinate_names(rom)
    is_learned = model.columns.term < len(model.form)
    if is_learned.sum() > _MOST_WRITTEN_COLUMNS:
        return []
    lag_marks = [f"(k−{lag + 1})" for lag in range(model.delays)]
    marks = ["", *(lag_marks if model.rate is None else "′")]
    symbols = [coordinate + mark for coordinate in coordinates for mark in marks]

    # Each column gets a name, a typical size and a divisor. The size is NaN if a coefficient of
    # unknown size multiplies the column. The divisor undoes the model's scaling of velocities.
    units, names, sizes, divisors = model.units, [], [], []
    for term, width in zip(model.form, model.widths, strict=False):
        for theta in _list_coefficient_names(term, width, rom.layout, model.lags):
            for modes in list_monomial_modes(model.rank, term.degree):
                names.append(" ".join(filter(None, [theta, *(symbols[m] for m in modes[::-1])])))
                sizes.append(np.nan if theta else (float(model.scale) or 1) ** term.degree)
                divisors.append(units[modes].prod())

    # The learned rows of a second-order model are those of the velocities.
    first_row, lines = int(model.rate is not None), list[str]()
    rows = np.asarray(model.matrix, float)[first_row :: model.stack, is_learned]
    for coordinate, row in zip(coordinates, rows, strict=True):
        effects = np.abs(row) * sizes
        are_shown = (row != 0) & ~(effects < 1e-6 * np.nanmax(effects, initial=0))
        values = row * units[first_row] / divisors
        text = " ".join(
            f"{'−' if value < 0 else '+'} {abs(value):.5g} {name}".strip()
            for value, name, is_shown in zip(values, names, are_shown, strict=True)
            if is_shown
        )
        if model.known:
            text = f"{text} + f{len(lines) + 1}(t,x,μ,u)".strip()
        lines.append(f"{_write_left_side(model, coordinate)} = {text.removeprefix('+ ') or 0}")
    return lines


def _list_coefficient_names(
    term: Term, width: int, layout: Layout, lags: tuple[int, ...]
) -> list[str]:
    """List a name for each of a term's `width` coefficients; a constant one has an empty name."""
    names = {Params: layout.params, Inputs: layout.inputs}.get(type(term.by))
    if names:
        if isinstance(term.by, Inputs):
            marks = [f"(k{-lag:+})".replace("-", "−") if lag else "" for lag in lags]
            names = tuple(name + mark for mark in marks for name in names)
        return [_write_transformed(term.by, names[i]) for i in term.by.index or range(width)]
    symbol = "·".join(_list_symbols(term))
    return [f"{symbol}[{i}]" if width > 1 else symbol for i in range(width)]
