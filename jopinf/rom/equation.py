"""A model's equation as text."""

from typing import Any

import numpy as np

from jopinf.data.layout import Layout
from jopinf.errors import listing
from jopinf.model.coefficients import Function, Inputs, Interpolated, Intervals, Params
from jopinf.model.model import Model
from jopinf.model.terms import Term, monomial_modes
from jopinf.model.tracing import on_host
from jopinf.rom.parts import Parts

_SYMBOLS = {
    Params: "μ",
    Inputs: "u(t)",
    Intervals: "1(t)",
    Interpolated: "θ(μ)",
    Function: "θ(t,μ,u)",
}
_NO_NAMES = Layout()
_MOST_WRITTEN_COLUMNS = 12  # the most columns for which each equation fits a line


def equation(model: Model, layout: Layout = _NO_NAMES) -> str:
    """The form, such as `dx/dt = μ·A x + G x³`, with any names of the parameters and inputs."""
    if model.stack == 1:
        parts = [write_term(term, layout) for term in model.form] + ["f(t,x,μ,u)"] * bool(
            model.known
        )
        return f"{_write_left_side(model, 'x')} = {' + '.join(parts)}"
    parts = [write_term(term, layout, "x" if term.positions_only else "z") for term in model.form]
    memory = f"x(k), …, x(k−{model.delays})" if model.delays else "x, dx/dt"
    return f"{_write_left_side(model, 'x')} = {' + '.join(parts)}, with z = ({memory})"


def write_equation(rom: Parts) -> str:
    """Write the equation in the data's names, with what its state is and the form's letters."""
    text, names = equation(rom.model, rom.layout), rom.basis.transform.names or rom.layout.names
    symbols = {"μ": rom.layout.params, "u": rom.layout.inputs}
    meanings = [f"{s} = ({listing(own, 8)})" for s, own in symbols.items() if len(own) > 1]
    if rom.layout.columns and list_coordinate_names(rom)[0] == rom.layout.columns[0]:
        meanings.insert(0, f"x = ({listing(list_coordinate_names(rom), 8)})")
    elif names:
        meanings.insert(0, f"x holds the modes of {listing(names, 8)}")
    text += f", where {' and '.join(meanings)}" if meanings else ""
    trial = rom.record and rom.record.chosen
    return f'{text}; the form "{trial.form}"' if trial and trial.form else text


def _write_left_side(model: Model, state: str) -> str:
    if model.rate is not None:
        return f"d²{state}/dt²"
    return f"d{state}/dt" if model.step is None else f"{state}(k+1)"


def _list_symbols(term: Term, layout: Layout = _NO_NAMES) -> list[str]:
    return [_write_symbol(by, layout) for by in term.by.factors if type(by) in _SYMBOLS]


def _write_symbol(by: Any, layout: Layout) -> str:
    names = {Params: layout.params, Interpolated: layout.params, Inputs: layout.inputs}.get(
        type(by)
    )
    if names and (by.index or len(names) == 1):
        picked = [names[i] for i in by.index or [0]]
        text = listing((_write_transformed(by, name) for name in picked), 6)
        return f"θ({text})" if isinstance(by, Interpolated) else f"({text})" if picked[1:] else text
    if not isinstance(by, Params):
        return _SYMBOLS[type(by)]
    return _write_transformed(by, "μ" + (str(by.index[0]) if len(by.index or ()) == 1 else ""))


def _write_transformed(by: Any, name: str) -> str:
    formats = {"inverse": "(1/{})", "log": "log({})", None: "{}"}
    return formats[getattr(by, "through", None)].format(name)


def write_term(term: Term, layout: Layout = _NO_NAMES, state: str = "x") -> str:
    letter = "cAHG"[term.degree] if term.degree < 4 else f"O{term.degree}"
    if term.degree < 2 and any(isinstance(by, Inputs) for by in term.by.factors):
        letter = "BN"[term.degree]
    power = ("", " x", " x²", " x³")[term.degree] if term.degree < 4 else f" x^{term.degree}"
    return "·".join([*_list_symbols(term, layout), letter]) + power.replace("x", state)


def list_coordinate_names(rom: Parts) -> list[str]:
    """The names of the reduced coordinates: those of the columns, where they are the same."""
    basis, columns = on_host(rom.basis), rom.layout.columns
    plain = not (basis.transform.lift or np.any(basis.center) or np.any(basis.scale != 1))
    if columns and plain and np.array_equal(basis.vectors, np.eye(*basis.vectors.shape)):
        return list(columns[: basis.rank])
    return [f"x{i + 1}" for i in range(basis.rank)]


def _list_coefficient_names(
    term: Term, width: int, layout: Layout, lags: tuple[int, ...]
) -> list[str]:
    names = {Params: layout.params, Inputs: layout.inputs}.get(type(term.by))
    if names:
        marks = [f"(k{-lag:+})".replace("-", "−") * bool(lag) for lag in lags]
        marks = marks if isinstance(term.by, Inputs) else [""]
        names = tuple(name + mark for mark in marks for name in names)
        return [_write_transformed(term.by, names[i]) for i in term.by.index or range(width)]
    return ["·".join(_list_symbols(term)) + f"[{i}]" * (width > 1) for i in range(width)]


def write_rows(rom: Parts) -> list[str]:
    """Each row with its numbers, for a small model. Entries lost in the others are left out."""
    model, states = on_host(rom.model), list_coordinate_names(rom)
    learned = model.columns.term < len(model.form)
    if learned.sum() > _MOST_WRITTEN_COLUMNS:
        return []
    lags = [f"(k−{lag + 1})" for lag in range(model.delays)]
    marks = ["", *(lags if model.rate is None else "′")]
    symbols = [state + mark for state in states for mark in marks]
    units, names, sizes, divisors = model.units, [], [], []
    for term, width in zip(model.form, model.widths, strict=False):
        for theta in _list_coefficient_names(term, width, rom.layout, model.lags):
            for modes in monomial_modes(model.rank, term.degree):
                names.append(" ".join(filter(None, [theta, *(symbols[m] for m in modes[::-1])])))
                sizes.append(np.nan if theta else (float(model.scale) or 1) ** term.degree)
                divisors.append(units[modes].prod())
    first, lines = int(model.rate is not None), []
    rows = np.asarray(model.matrix, float)[first :: model.stack, learned]
    for state, row in zip(states, rows, strict=True):
        effect = np.abs(row) * sizes
        shown = (row != 0) & ~(effect < 1e-6 * np.nanmax(effect, initial=0))
        text = " ".join(
            f"{'+−'[int(v < 0)]} {abs(v):.5g} {n}".strip()
            for v, n, s in zip(row * units[first] / divisors, names, shown, strict=True)
            if s
        )
        lines.append(f"{_write_left_side(model, state)} = {text.removeprefix('+ ') or 0}")
    return lines
