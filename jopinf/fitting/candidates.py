"""The forms and settings among which a fit chooses, and the steps from one to the next."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jopinf.data.derivatives import Scheme
from jopinf.model.coefficients import Params, product
from jopinf.model.model import Model
from jopinf.model.terms import LETTERS, Term, spelled

PLAIN = -1  # in place of the number of a parameter


class Part(NamedTuple):
    """A letter, and the parameter that multiplies it."""

    letter: str
    param: int


class Kind(NamedTuple):
    discrete: bool
    order: int


class Candidate(NamedTuple):
    """All that may be chosen but the rank.

    Attributes:
        parts: The form; empty if the user gave it.
        through: For each parameter, what `Params` takes by that name.
        least: As in `Weights`.
    """

    parts: frozenset[Part]
    through: tuple[str | None, ...]
    centred: bool
    derivative: Scheme
    kind: Kind
    least: float | None = None

    @property
    def params(self) -> list[int]:
        return sorted({part.param for part in self.parts} - {PLAIN})

    @property
    def degree(self) -> int:
        return max([1, *(LETTERS[part.letter].degree for part in self.parts)])

    @property
    def letters(self) -> str:
        """The form as `fit` takes it."""
        words, everything = [], tuple(range(len(self.through)))
        for letter, params in _groups(self.parts):
            if params == (PLAIN,):
                words.append(letter)
            elif params == everything and len(set(self.through)) == 1:
                words.append(letter + spelled(Params(None, self.through[0])))
            else:
                words += [letter + spelled(Params(j, self.through[j])) for j in params]
        return "".join(words)

    def in_any_form(self) -> "Candidate":
        """With only what decides the data of its regression."""
        return self._replace(parts=frozenset(), least=None)

    def with_parts(self, parts: frozenset[Part]) -> "Candidate":
        """A parameter that multiplies nothing is plain, so that equal forms compare equal."""
        used = {part.param for part in parts}
        through = tuple(way if j in used else None for j, way in enumerate(self.through))
        return self._replace(parts=parts, through=through)

    def generous(self, degree: int, params: list[int], has_inputs: bool) -> "Candidate":
        """With every letter up to a degree, alone and times each of these parameters."""
        letters = "cAHG"[: degree + 1] + "BN" * has_inputs
        parts = itertools.starmap(Part, itertools.product(letters, [PLAIN, *params]))
        return self.with_parts(frozenset(parts))

    def toggled(self, part: Part) -> "Candidate":
        return self.with_parts(self.parts ^ {part})

    def only(self, params: set[int]) -> "Candidate":
        """With the terms of these parameters alone."""
        return self.with_parts(frozenset(p for p in self.parts if p.param in {PLAIN, *params}))

    def other_ways(self, param: int, values: Float[np.ndarray, " runs"]) -> Iterator["Candidate"]:
        """With p, 1/p or log p for a parameter, where these are defined."""
        for way in defined_ways(values):
            yield self._replace(through=(*self.through[:param], way, *self.through[param + 1 :]))

    def coefficients(self, params: Float[np.ndarray, "runs p"]) -> Float[np.ndarray, "runs p"]:
        """Its θ for each parameter. A logarithm is centred, so that no unit changes the choice."""
        found = np.array(params)
        for column, way in zip(found.T, self.through, strict=True):
            if way is not None:
                column[:] = np.log(column) - np.log(column).mean() if way == "log" else 1 / column
        return found


def by_cost(parts: frozenset[Part]) -> list[Part]:
    """The largest operators first, and of two alike the one that a parameter multiplies."""
    return sorted(parts, key=lambda part: ("GHNABc".index(part.letter), -part.param))


def terms_of(parts: frozenset[Part]) -> list[Term]:
    """With one term for all the parameters of a letter, which compiles sooner."""
    return [
        LETTERS[letter]
        if params == (PLAIN,)
        else Term(LETTERS[letter].degree, product([Params(params), LETTERS[letter].by]))
        for letter, params in _groups(parts)
    ]


def columns_of(
    parts: frozenset[Part], host: frozenset[Part], empty: Model
) -> Bool[np.ndarray, " n"]:
    """Which columns of a model of the `host` form belong to these parts."""
    used = np.ones(empty.columns.term.size, bool)
    for j, (letter, params) in enumerate(_groups(host)):
        columns = np.flatnonzero(empty.columns.term == j).reshape(len(params), -1)
        used[columns[[Part(letter, param) not in parts for param in params]]] = False
    return used


def _groups(parts: frozenset[Part]) -> Iterator[tuple[str, tuple[int, ...]]]:
    for letter in LETTERS:
        params = sorted(part.param for part in parts if part.letter == letter)
        for _, group in itertools.groupby(params, PLAIN.__eq__):
            yield letter, tuple(group)


def defined_ways(values: Float[np.ndarray, "runs *p"]) -> list[str | None]:
    """Those of p, 1/p and log p that exist all through the range of these parameters."""
    low, high = values.min(0), values.max(0)
    ways = {None: True, "inverse": (low * high > 0).all(), "log": (low > 0).all()}
    return [way for way, is_defined in ways.items() if is_defined]
