"""The candidates of the model search, and the user's caps on that search.

Every choice that a fit can make is a field of `Candidate`. The rules in `neighbours` derive new
candidates from old ones, and `evaluation` trains them.
"""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from jopinf.data.augmentation import Memory
from jopinf.data.derivatives import Scheme
from jopinf.errors import require, require_one_of
from jopinf.kernels.weights import Weights
from jopinf.model.letters import Part, spell_form
from jopinf.model.terms import LETTERS, parse_form
from jopinf.thresholds import RANKS


@dataclasses.dataclass(frozen=True)
class Choose:
    """Caps on the search that `fit` makes when it chooses the form or the rank.

    Pass it as `fit(choose=...)`. The caps do not apply to a form or a rank that you give.

    Attributes:
        rank: The highest rank to try, 48 by default.
        degree: The highest polynomial degree to try: 1, 2, or the default 3.
        seconds: The time in seconds after which no further form or rank is tried. The best
            candidate so far is then fitted in full, which takes additional time, and `fit` warns
            that the search was cut short. By default there is no limit.

    Raises:
        ValueError: If `rank` is not a positive whole number, `degree` is not 1, 2 or 3, or
            `seconds` is not positive.

    Examples:
        Let `fit` choose a linear model of at most two modes for a damped oscillation.

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> ts = np.linspace(0, 10, 201)
        >>> states = np.exp(-0.1 * ts)[:, None] * np.sin(ts[:, None] + np.linspace(0, 3, 50))
        >>> caps = jopinf.Choose(rank=2, degree=1)
        >>> rom = jopinf.fit(jopinf.Trajectory(ts, states), choose=caps)
        >>> rom.record.chosen.form, rom.rank
        ('A', 2)
    """

    rank: int = RANKS[-1]
    degree: int = 3
    seconds: float = math.inf

    def __post_init__(self) -> None:
        require(
            isinstance(self.rank, numbers.Integral) and self.rank > 0,
            f"the highest rank must be a positive whole number; found {self.rank!r}.",
        )
        require_one_of("the highest degree", self.degree, 1, 2, 3)
        require(self.seconds > 0, f"the time to choose in must be positive; found {self.seconds}.")


class Candidate(NamedTuple):
    """The settings of one model that could be fitted.

    A candidate is hashable, and is the key under which its results are stored. The fields that the
    user gave are the same in all candidates of a fit, except in those that are tried as advice.

    Attributes:
        form: The tuple of the user's terms, or the frozen set of `Part`s of a form that is chosen.
        rank: The number of modes.
        center: The centring, as in `Transform`. None keeps that of the user's transform.
        scale: The scaling, as in `Transform`. None keeps that of the user's transform.
        discrete: True for a discrete-time model, and False for an ODE.
        memory: The order, the delays and the feedthrough.
        derivative: The scheme that estimates time derivatives.
        held: The timing of the inputs, as in `Trajectory`. None keeps each run's own setting, or
            the default guess if the run has none.
        lag: The number of samples by which the inputs act later than they were recorded.
        method: "standard" or "nested".
        weights: The user's regularisation weights. The next three fields replace its fields of the
            same names.
        least: The lightest weight of the default grid, or None for the default.
        guess: The model towards which the default weights shrink: "decay" or "hold".
        damping: The weight of the regression's damping rows.
        segments: The number of stretches into which each run is cut for scoring.
        warm: True if the candidate builds on the fit's warm start, in the basis of that start.
        stage: The thoroughness of the search. "screen" tries a coarse grid of weights, in a
            compiled program that many candidates share. "final" is the full search that a user
            would get with the same settings. "probe" is a full search that cannot win, and only
            informs another search or a piece of advice.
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
        """Return a copy with the given fields changed."""
        return self._replace(**changes)

    @property
    def parts(self) -> frozenset[Part]:
        """The parts of a chosen form, each a letter with a factor. The user's form has none."""
        return self.form if isinstance(self.form, frozenset) else frozenset()

    @property
    def factors(self) -> list[str]:
        """The functions of the parameters that multiply any of the parts, such as "1/p0"."""
        return sorted({part.factor for part in self.parts} - {""})

    @property
    def formulas(self) -> list[str]:
        """The factors that are explicit formulas, as opposed to interpolations such as "~p0"."""
        return [factor for factor in self.factors if not factor.startswith("~")]

    @property
    def kind(self) -> tuple[Any, ...]:
        """The stage, the type of model and the stretches, which a survey's candidates share."""
        return self.stage, self.discrete, self.memory, self.segments

    @property
    def screened(self) -> "Candidate":
        """The candidate that screens these settings."""
        return self.but(stage="screen", method="standard")

    @property
    def problem(self) -> "Candidate":
        """The candidate with defaults in the fields that only say how the model is estimated.

        Candidates with the same `problem` are called siblings. They differ at most in the
        derivative scheme, the method, the guess and the damping.
        """
        return self.but(derivative=4, method="standard", guess="decay", damping=0.0)

    @property
    def degree(self) -> int:
        """The highest degree of a chosen form, and at least 1. It is 1 for the user's form."""
        return max([1, *(LETTERS[part.letter].degree for part in self.parts)])

    @property
    def search_name(self) -> str:
        """The key of this candidate's search in `Record.searches`."""
        if self.method == "standard" and (self.damping or self.guess == "hold"):
            return "damped" if self.damping else "undamped"
        return self.method

    def with_parts(self, parts: Iterable[Part]) -> "Candidate":
        """Return a copy whose form has these parts.

        A part with a logarithmic factor brings along the same letter without a factor, because a
        change of the parameter's unit adds a constant to the logarithm.
        """
        parts = frozenset(parts)
        plain = {Part(part.letter) for part in parts if part.factor.startswith("log")}
        return self.but(form=parts | plain)

    def with_factor(self, old: str, new: str) -> "Candidate":
        """Return a copy in which the factor `old` is replaced by `new` in every part."""
        renamed = (Part(part.letter, new) if part.factor == old else part for part in self.parts)
        return self.with_parts(renamed)

    def with_only_factors(self, factors: set[str]) -> "Candidate":
        """Return a copy without the parts whose factor is not listed. Parts without one stay."""
        return self.with_parts(part for part in self.parts if part.factor in {"", *factors})

    def list_terms(self, param_count: int) -> tuple[Any, ...]:
        """List the terms of the form, followed by any `Known` functions."""
        return parse_form(spell_form(self.parts, param_count)).terms if self.parts else self.form

    def get_settings(self, param_count: int) -> dict[str, Any]:
        """Return the settings with which a user would ask for this candidate, by name."""
        settings = {"form": spell_form(self.parts, param_count), "rank": self.rank}
        settings |= {"discrete": self.discrete, "order": self.memory.order}
        names = "center scale held derivative method least guess damping segments"
        return settings | {name: getattr(self, name) for name in names.split()}
