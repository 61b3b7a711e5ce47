"""What the search chooses among. Every choice of a fit is a field of `Candidate`."""

import dataclasses
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.derivatives import Scheme
from jopinf.data.memory import Memory
from jopinf.errors import one_of, require
from jopinf.thresholds import RANKS
from jopinf.kernels.weights import Weights
from jopinf.model.coefficients import Params, product
from jopinf.model.model import Model
from jopinf.model.terms import LETTERS, Term, parse_factor, parse_form


@dataclasses.dataclass(frozen=True)
class Choose:
    """Caps on the choice of form and rank.

    Args:
        rank: The highest rank to try.
        degree: The highest degree: 1, 2 or 3.
        seconds: After this time nothing more is tried, and the best so far is fitted.
    """

    rank: int = RANKS[-1]
    degree: int = 3
    seconds: float = math.inf

    def __post_init__(self) -> None:
        require(
            isinstance(self.rank, numbers.Integral) and self.rank > 0,
            f"the highest rank must be a positive whole number; found {self.rank!r}.",
        )
        one_of("the highest degree", self.degree, 1, 2, 3)
        require(self.seconds > 0, f"the time to choose in must be positive; found {self.seconds}.")


class Part(NamedTuple):
    """A term of a chosen form: a letter, and a factor such as "p0", "p0/p1" or "~p0", or none."""

    letter: str
    factor: str = ""

    @property
    def is_interpolated(self) -> bool:
        return self.factor.startswith("~")


class Candidate(NamedTuple):
    """One model that could be fitted. The fields that the user gave are the same in all.

    Attributes:
        form: The user's terms, or the set of a chosen form's parts.
        center, scale: As in `Transform`; None leaves the user's transform as it is.
        memory: The order, the delays and the feedthrough.
        held: As in `Trajectory`; None takes the runs at their word, or at the usual guess.
        lag: The samples by which the inputs act later than they were recorded.
        weights: The user's. `least`, `guess` and `damping` take the place of its fields.
        segments: The stretches of each run on which it is scored.
        warm: Whether it builds on the fit's start, in that start's basis.
        stage: "screen" tries a few weights in a program that many candidates share. "final" is
            the whole search that the same settings would give a user. "probe" is such a search
            that only informs another one, or advice.
    """

    form: Any
    rank: int = 0
    center: bool | str | None = None
    scale: str | None = None
    discrete: bool = False
    memory: Memory = Memory()
    derivative: Scheme = 4
    held: Any = None
    lag: int = 0
    method: str = "standard"
    weights: Weights = Weights()
    least: float | None = None
    guess: str = "decay"
    damping: float = 0.0
    segments: int = 1
    warm: bool = False
    stage: Literal["screen", "probe", "final"] = "final"

    def but(self, **changes: Any) -> "Candidate":
        return self._replace(**changes)

    @property
    def parts(self) -> frozenset[Part]:
        """The parts of a chosen form. A form that the user gave has none."""
        return self.form if isinstance(self.form, frozenset) else frozenset()

    @property
    def factors(self) -> list[str]:
        return sorted({part.factor for part in self.parts} - {""})

    @property
    def degree(self) -> int:
        return max([1, *(LETTERS[part.letter].degree for part in self.parts)])

    @property
    def search_name(self) -> str:
        """The name under which the record lists its search."""
        if self.method == "standard" and (self.damping or self.guess == "hold"):
            return "damped" if self.damping else "undamped"
        return self.method

    def with_parts(self, parts: Iterable[Part]) -> "Candidate":
        """Return it with another form. A logarithm brings its plain term, which a unit shifts."""
        parts = frozenset(parts)
        plain = {Part(part.letter) for part in parts if part.factor.startswith("log")}
        return self.but(form=parts | plain)

    def with_factor(self, old: str, new: str) -> "Candidate":
        renamed = (Part(p.letter, new) if p.factor == old else p for p in self.parts)
        return self.with_parts(renamed)

    def settings(self, params: int) -> dict[str, Any]:
        """Return the settings with which a user would ask for it, by their plain names."""
        before = {"form": spell_form(self.parts, params), "rank": self.rank}
        before |= {"discrete": self.discrete, "order": self.memory.order}
        names = "center scale held derivative method least guess damping segments"
        return before | {name: getattr(self, name) for name in names.split()}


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


def list_factors(j: int, params: Float[np.ndarray, "runs p"], products: bool) -> list[str]:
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


def params_in(factor: str) -> list[int]:
    return [int(number) for number in re.findall(r"p(\d+)", factor)]


# Screening shares one compiled program among many forms. The program has some room for each
# letter, and gets the value of each part's factor as a further parameter of the runs. A leaner form
# is then a mask on its columns, and another factor is other data.


def lay_out(candidate: Candidate, host: frozenset[Part]) -> frozenset[Part] | None:
    """Fill the room that the `host` form has with a candidate's parts; None if they do not fit.

    The room that is left goes to the parts that the search may add next, and then to zeros.
    """
    layout = {part for part in host if part.is_interpolated}
    formulas = ["", *(factor for factor in candidate.factors if not factor.startswith("~"))]
    for letter in LETTERS:
        room = sum(part.letter == letter and not part.is_interpolated for part in host)
        wanted = sorted(formulas, key=lambda factor: Part(letter, factor) not in candidate.parts)
        layout |= combine([letter], [*wanted, *(f"0{i}" for i in range(room))][:room])
    return frozenset(layout) if candidate.parts <= layout else None


def _in_order(layout: frozenset[Part]) -> list[Part]:
    return sorted(layout, key=lambda p: (p.is_interpolated, [*LETTERS].index(p.letter), p.factor))


def shared_terms(layout: frozenset[Part], params: int) -> list[Term]:
    """Return the terms of the shared program, which read what `shared_params` gives."""
    places: dict[str, list[int]] = {}
    interpolated = []
    for place, part in enumerate(_in_order(layout), params):
        if part.is_interpolated:
            by = parse_factor(f"[{part.factor}]")
            by = dataclasses.replace(by, index=params_in(part.factor) or range(params))  # type: ignore[type-var]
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


def terms_of(candidate: Candidate, params: int) -> Sequence[Any]:
    """Return a candidate's own terms, followed by any known parts."""
    if not candidate.parts:
        return candidate.form
    return parse_form(spell_form(candidate.parts, params)).terms
