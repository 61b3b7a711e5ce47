"""Forms as sets of letters with factors, which a search can change one at a time."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jopinf.model.coefficients import Params, product
from jopinf.model.model import Model
from jopinf.model.terms import LETTERS, Term, parse_factor


class Part(NamedTuple):
    """A term of a chosen form: a letter, and a factor such as "p0", "p0/p1" or "~p0", or none."""

    letter: str
    factor: str = ""

    @property
    def is_interpolated(self) -> bool:
        return self.factor.startswith("~")


def combine(letters: Iterable[str], factors: Iterable[str]) -> set[Part]:
    return set(itertools.starmap(Part, itertools.product(letters, factors)))


def spell_form(parts: frozenset[Part], params: int) -> str:
    """Return a chosen form as letters for `fit`, for runs with this many parameters."""
    words = []
    for letter in LETTERS:
        factors = sorted(part.factor for part in parts if part.letter == letter)
        for way in ("p", "1/p", "log p"):
            each = [f"{way}{j}" for j in range(params)]
            if each and set(each) <= set(factors):
                factors = [*(factor for factor in factors if factor not in each), way]
        for factor in sorted(factors):
            words.append(f"{letter}{factor}" if factor in ("", "p") else f"{letter}[{factor}]")
    return "".join(words)


def list_factors(j: Any, params: Float[np.ndarray, "runs p"], products: bool) -> list[str]:
    """List the functions of parameter j that exist all through the range of the runs."""
    low, high = params.min(0), params.max(0)
    inverts, others = low * high > 0, [k for k in np.flatnonzero(low < high) if k != j]
    defined = {f"p{j}": True, f"1/p{j}": inverts[j], f"log p{j}": low[j] > 0}
    if products:
        defined = {f"p{j}^2": True, f"1/p{j}^2": inverts[j]}
        for k in others:
            defined |= {f"p{min(j, k)}*p{max(j, k)}": True}
            defined |= {f"p{j}/p{k}": inverts[k], f"p{k}/p{j}": inverts[j]}
    return [factor for factor, is_defined in defined.items() if is_defined]


def interpolating_factor(params: Float[np.ndarray, "runs p"]) -> str | None:
    """Return the factor that interpolates between these runs, if a run can be left out of it."""
    nodes = np.unique(params, axis=0)
    varied = np.flatnonzero(spans := np.ptp(nodes, axis=0))
    if not varied.size or len(nodes) < varied.size + 3:
        return None
    if varied.size == 1:
        return f"~p{varied[0]}"
    is_spanned = np.linalg.matrix_rank((nodes - nodes[0])[:, varied] / spans[varied]) == spans.size
    return "~p" if is_spanned else None


def params_in(factor: str) -> list[int]:
    return [int(number) for number in re.findall(r"p(\d+)", factor)]


# Screening shares one compiled program among many forms. The program has some room for each
# letter, and gets the value of each part's factor as a further parameter of the runs. A leaner form
# is then a mask on its columns, and another factor is other data.


@functools.lru_cache(1024)
def lay_out(parts: frozenset[Part], host: frozenset[Part]) -> frozenset[Part] | None:
    """Fill the room that the `host` form has with these parts; None if they do not fit.

    The room that is left goes to the parts that the search may add next, and then to zeros.
    """
    layout = {part for part in host if part.is_interpolated}
    formulas = sorted({"", *(part.factor for part in parts if not part.is_interpolated)})
    for letter in LETTERS:
        room = sum(part.letter == letter and not part.is_interpolated for part in host)
        wanted = sorted(formulas, key=lambda factor: Part(letter, factor) not in parts)
        layout |= combine([letter], [*wanted, *(f"0{i}" for i in range(room))][:room])
    return frozenset(layout) if parts <= layout else None


def _in_order(layout: frozenset[Part]) -> list[Part]:
    return sorted(layout, key=lambda p: (p.is_interpolated, [*LETTERS].index(p.letter), p.factor))


def shared_terms(layout: frozenset[Part], params: int) -> list[Term]:
    """Return the terms of the shared program, which read what `shared_params` gives."""
    places: dict[str, list[int]] = {}
    interpolated = []
    for place, part in enumerate(_in_order(layout), params):
        if part.is_interpolated:
            by: Any = parse_factor(f"[{part.factor}]")
            by = dataclasses.replace(by, index=params_in(part.factor) or range(params))
            interpolated.append((part.letter, by))
        else:
            places.setdefault(part.letter, []).append(place)
    factors = [(letter, Params(index)) for letter, index in places.items()] + interpolated
    return [Term(LETTERS[a].degree, product([by, LETTERS[a].by])) for a, by in factors]


def shared_params(
    layout: frozenset[Part], params: Float[np.ndarray, "runs p"]
) -> Float[np.ndarray, "runs q"]:
    """Return the runs' parameters, followed by the value of each part's factor."""

    def evaluate(factor: str) -> np.ndarray:
        if factor.startswith(("0", "~")):
            return np.zeros(len(params))
        values = np.ones(len(params))
        by: Any
        for by in parse_factor(f"[{factor}]").factors if factor else ():
            (column,) = params[:, by.index].T
            if by.through == "log":  # It is taken about its mean, so that no unit sways a choice.
                return np.log(column) - np.log(np.unique(column)).mean()
            values = values / column if by.through else values * column
        return values

    return np.column_stack([params, *(evaluate(part.factor) for part in _in_order(layout))])


def find_columns(
    parts: frozenset[Part], layout: frozenset[Part], empty: Model
) -> Bool[np.ndarray, " n"]:
    """Tell which columns of the shared program's model belong to these parts."""
    used = np.ones(empty.columns.term.size, bool)
    terms = itertools.groupby(_in_order(layout), lambda p: p if p.is_interpolated else p.letter)
    for j, (_, group) in enumerate(terms):
        is_unused = [part not in parts for part in group]
        columns = np.flatnonzero(empty.columns.term == j).reshape(len(is_unused), -1)
        used[columns[is_unused]] = False
    return used
