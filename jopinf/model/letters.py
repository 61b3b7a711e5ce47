"""Forms as sets of letters with factors, which the model search changes one at a time.

The first half of this module names such forms and lists the factors that `fitting.neighbours` may
try. The second half lets `fitting.evaluation` screen many forms with one compiled program.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jopinf.model.coefficients import Params, multiply_coefficients
from jopinf.model.model import Model
from jopinf.model.terms import LETTERS, Term, parse_factor


class Part(NamedTuple):
    """One term of a form that the search chooses.

    Attributes:
        letter: A key of `LETTERS`.
        factor: The function of the parameters that multiplies the term, such as "p0" or "p0/p1".
            "~p0" interpolates the operator along a parameter, and "" means no factor.
    """

    letter: str
    factor: str = ""

    @property
    def is_interpolated(self) -> bool:
        return self.factor.startswith("~")


def combine(letters: Iterable[str], factors: Iterable[str]) -> set[Part]:
    """Return a part for every pair of a letter and a factor."""
    return set(itertools.starmap(Part, itertools.product(letters, factors)))


def spell_form(parts: frozenset[Part], params: int) -> str:
    """Return the form as a string that `fit` accepts, for runs with `params` parameters."""
    words = []
    for letter in LETTERS:
        factors = sorted(part.factor for part in parts if part.letter == letter)
        for prefix in ("p", "1/p", "log p"):
            # A factor that is present for every parameter is written once, without a number.
            for_all_params = [f"{prefix}{j}" for j in range(params)]
            if for_all_params and set(for_all_params) <= set(factors):
                factors = [*(factor for factor in factors if factor not in for_all_params), prefix]
        for factor in sorted(factors):
            words.append(f"{letter}{factor}" if factor in ("", "p") else f"{letter}[{factor}]")
    return "".join(words)


def list_factors(j: Any, params: Float[np.ndarray, "runs p"], products: bool) -> list[str]:
    """List the factors in parameter `j` that are finite over the whole range of the runs.

    These are p, 1/p and log p. With `products` they are instead p², 1/p², and the products and
    ratios with each other parameter that varies.
    """
    low, high = params.min(0), params.max(0)
    is_invertible, other_varied = low * high > 0, [k for k in np.flatnonzero(low < high) if k != j]
    defined = {f"p{j}": True, f"1/p{j}": is_invertible[j], f"log p{j}": low[j] > 0}
    if products:
        defined = {f"p{j}^2": True, f"1/p{j}^2": is_invertible[j]}
        for k in other_varied:
            defined |= {f"p{min(j, k)}*p{max(j, k)}": True}
            defined |= {f"p{j}/p{k}": is_invertible[k], f"p{k}/p{j}": is_invertible[j]}
    return [factor for factor, is_defined in defined.items() if is_defined]


def find_interpolating_factor(params: Float[np.ndarray, "runs p"]) -> str | None:
    """Return the factor that interpolates the operators between the runs' parameters.

    Return None if there are too few distinct parameters to leave one out in cross-validation, or if
    several parameters vary but the runs do not span the space of all parameters.
    """
    nodes = np.unique(params, axis=0)
    varied = np.flatnonzero(spans := np.ptp(nodes, axis=0))
    if not varied.size or len(nodes) < varied.size + 3:
        return None
    if varied.size == 1:
        return f"~p{varied[0]}"
    is_spanned = np.linalg.matrix_rank((nodes - nodes[0])[:, varied] / spans[varied]) == spans.size
    return "~p" if is_spanned else None


def list_params(factor: str) -> list[int]:
    """Return the indices of the parameters that a factor names."""
    return [int(number) for number in re.findall(r"p(\d+)", factor)]


# Screening shares one compiled program among many forms. The program has a number of slots for each
# letter, and a layout is the set of parts that fill those slots. The value of each part's factor is
# passed as an extra parameter of the runs. A smaller form is then only a mask on the program's
# columns, and a different factor is only different data.


@functools.lru_cache(1024)
def lay_out(parts: frozenset[Part], shared_form: frozenset[Part]) -> frozenset[Part] | None:
    """Return a layout that puts `parts` into the slots of `shared_form`, or None if none can.

    The remaining slots go first to factors that the form uses elsewhere, which the search may add
    next, and then to the placeholders "00", "01", …, whose value is zero.
    """
    layout = {part for part in shared_form if part.is_interpolated}
    formulas = sorted({"", *(part.factor for part in parts if not part.is_interpolated)})
    for letter in LETTERS:
        slots = sum(part.letter == letter and not part.is_interpolated for part in shared_form)
        by_priority = sorted(formulas, key=lambda factor: Part(letter, factor) not in parts)
        layout |= combine([letter], [*by_priority, *(f"0{i}" for i in range(slots))][:slots])
    return frozenset(layout) if parts <= layout else None


def _sort_parts(layout: frozenset[Part]) -> list[Part]:
    """Sort a layout into the order of the shared program's columns."""
    return sorted(layout, key=lambda p: (p.is_interpolated, [*LETTERS].index(p.letter), p.factor))


def make_shared_terms(layout: frozenset[Part], params: int) -> list[Term]:
    """Return the terms of the shared program, for runs with `params` parameters of their own.

    The terms read the extended parameters that `extend_params` returns.
    """
    indices_by_letter: dict[str, list[int]] = {}
    interpolated = []
    for position, part in enumerate(_sort_parts(layout), params):
        if part.is_interpolated:
            by: Any = parse_factor(f"[{part.factor}]")
            by = dataclasses.replace(by, index=list_params(part.factor) or range(params))
            interpolated.append((part.letter, by))
        else:
            indices_by_letter.setdefault(part.letter, []).append(position)
    factors = [(letter, Params(index)) for letter, index in indices_by_letter.items()]
    factors += interpolated
    return [
        Term(LETTERS[letter].degree, multiply_coefficients([by, LETTERS[letter].by]))
        for letter, by in factors
    ]


def extend_params(
    layout: frozenset[Part], params: Float[np.ndarray, "runs p"]
) -> Float[np.ndarray, "runs q"]:
    """Return the runs' parameters, followed by a column with the value of each part's factor."""

    def evaluate(factor: str) -> np.ndarray:
        if factor.startswith(("0", "~")):
            return np.zeros(len(params))
        values = np.ones(len(params))
        by: Any
        for by in parse_factor(f"[{factor}]").factors if factor else ():
            (column,) = params[:, by.index].T
            # The logarithm is centred, so that the parameter's unit cannot affect a choice.
            if by.through == "log":
                return np.log(column) - np.log(np.unique(column)).mean()
            values = values / column if by.through else values * column
        return values

    return np.column_stack([params, *(evaluate(part.factor) for part in _sort_parts(layout))])


def find_columns(
    parts: frozenset[Part], layout: frozenset[Part], empty: Model
) -> Bool[np.ndarray, " n"]:
    """Return a mask of the columns of the shared program's model, `empty`, that `parts` use."""
    used = np.ones(empty.columns.term.size, bool)
    terms = itertools.groupby(_sort_parts(layout), lambda p: p if p.is_interpolated else p.letter)
    for j, (_, group) in enumerate(terms):
        is_unused = [part not in parts for part in group]
        columns = np.flatnonzero(empty.columns.term == j).reshape(len(is_unused), -1)
        used[columns[is_unused]] = False
    return used
