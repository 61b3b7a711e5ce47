"""What the search chooses among. Every choice of a fit is a field of `Candidate`."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from jopinf.data.derivatives import Scheme
from jopinf.data.memory import Memory
from jopinf.errors import one_of, require
from jopinf.kernels.weights import Weights
from jopinf.model.letters import Part, spell_form
from jopinf.model.terms import LETTERS, parse_form
from jopinf.thresholds import RANKS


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
    def formulas(self) -> list[str]:
        """Those of its factors that are no interpolation."""
        return [factor for factor in self.factors if not factor.startswith("~")]

    @property
    def kind(self) -> tuple[Any, ...]:
        return self.stage, self.discrete, self.memory, self.segments

    @property
    def screened(self) -> "Candidate":
        return self.but(stage="screen", method="standard")

    @property
    def problem(self) -> "Candidate":
        """The candidate without the means by which its regression is solved."""
        return self.but(derivative=4, method="standard", guess="decay", damping=0.0)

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

    def with_only(self, factors: set[str]) -> "Candidate":
        return self.with_parts(part for part in self.parts if part.factor in {"", *factors})

    def list_terms(self, params: int) -> tuple[Any, ...]:
        """List its terms for runs with this many parameters, followed by any known parts."""
        return parse_form(spell_form(self.parts, params)).terms if self.parts else self.form

    def settings(self, params: int) -> dict[str, Any]:
        """Return the settings with which a user would ask for it, by their plain names."""
        before = {"form": spell_form(self.parts, params), "rank": self.rank}
        before |= {"discrete": self.discrete, "order": self.memory.order}
        names = "center scale held derivative method least guess damping segments"
        return before | {name: getattr(self, name) for name in names.split()}
