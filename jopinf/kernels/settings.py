"""The settings of a search."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jopinf.errors import one_of, require
from jopinf.integrate.settings import Integrator
from jopinf.model.tracing import Settings, frozen_array


class Selection(Settings):
    """How candidates are judged.

    Args:
        threshold: The paper's δ̄. Of the candidates within this share of the best score, the one
            with the largest σ wins. The default weights take 0.4 of it.
        combine: The score is the full-space error of all runs together ("sum") or of the worst
            run ("max").
        margin: A candidate must stay within this multiple of the data's deviation from its mean,
            allowing for the data's growth. None admits every candidate that stays finite.
        horizon: It must do so past the end of each run too, for this share of the run's length.
        holdout: Data to keep out of the regression and to judge on instead: a share of each run,
            taken from its end, or a list of run numbers.
        segments: Score on this many stretches of each run, each started from the data. By default
            runs are scored whole, unless they prove chaotic.
        exhaustive: Finish the roll-outs of candidates that can no longer win, for their scores.
    """

    threshold: Any = 0.005
    combine: str = "sum"
    margin: Any = 5.0
    horizon: Any = 1.0
    holdout: Any = None
    segments: int | None = None
    exhaustive: bool = False

    def __post_init__(self) -> None:
        for name, least in (("threshold", 0), ("horizon", 0), ("margin", 1), ("segments", 1)):
            value = getattr(self, name)
            require(
                value is None or least <= value < math.inf,
                f"{name} must be {least} or more; found {value}.",
            )
        one_of("combine", self.combine, "sum", "max")
        if isinstance(self.holdout, float):
            require(
                0 < self.holdout < 1, f"holdout must lie between 0 and 1; found {self.holdout}."
            )
        elif self.holdout is not None:
            require(
                hasattr(self.holdout, "__len__") and len(self.holdout),
                "holdout must be a share such as 0.2 or run numbers such as [3]; found "
                f"{self.holdout!r}.",
            )
            self._set(holdout=tuple(int(i) for i in self.holdout))

    def squared_score(self, squared_errors: Any) -> Any:
        """From the squared error of each run."""
        return squared_errors.max() if self.combine == "max" else squared_errors.sum()

    def over(self, other: "Selection") -> "Selection":
        """These settings, and the other's where these are the defaults."""
        names = [f.name for f in dataclasses.fields(self) if getattr(self, f.name) != f.default]
        return dataclasses.replace(other, **{name: getattr(self, name) for name in names})


class Updates(Settings):
    """Algorithm 2: add the model's own roll-out to the regression, and solve again.

    Args:
        count: The most updates for each candidate.
        tolerance: Stop once an update changes the fitted derivatives by less than this share.
        shift: Pair the roll-out at t(k+1) with the row of t(k). With forward differences this
            makes a trapezoid rule, and reproduces the paper.
    """

    count: int = 0
    tolerance: Any = 0.0
    shift: bool = False

    def __post_init__(self) -> None:
        require(
            isinstance(self.count, int | np.integer)
            and self.count >= 0
            and 0 <= self.tolerance < math.inf,
            f"updates needs a whole count and a tolerance, neither negative; found {self}.",
        )


class Search(Settings):
    """The settings of the search kernels.

    Args:
        selection: How candidates are judged. What it leaves at the default is as in `prepare`.
        integrator: How they are rolled out.
        updates: Algorithm 2, if its count is above zero.
        fallback: Search a level again with free earlier entries if its error did not fall.
        lanes: How many candidates run side by side. By default one on a CPU, and up to 8,192 on
            other devices. Above 1, a CPU runs the accelerators' program.
        mesh: A one-axis mesh named "work", whose devices share the candidates.
    """

    selection: Selection = Selection()
    integrator: Integrator = Integrator()
    updates: Updates = Updates()
    fallback: bool = False
    lanes: int | None = None
    mesh: jax.sharding.Mesh | None = None
    # The candidates are dealt into this many batches, for the cores and for the memory.
    batches: int = dataclasses.field(default=1, init=False, repr=False)

    def typed(self, dtype: Any) -> "Search":
        """As the kernels take it. The holdout and the segments are part of their problem."""
        asked, updates = self.selection, self.updates
        selection = Selection(combine=asked.combine).but(
            threshold=frozen_array(asked.threshold, dtype),
            margin=frozen_array(asked.margin or np.inf, dtype),
            horizon=frozen_array(asked.horizon, dtype),
            exhaustive=frozen_array(asked.exhaustive, bool),
        )
        updates = updates.but(tolerance=frozen_array(updates.tolerance, dtype))
        return self.but(
            selection=selection, integrator=self.integrator.typed(dtype), updates=updates
        )

    @functools.cached_property
    def attempts(self) -> tuple["Search", ...]:
        """The search with each solver to be tried in turn. Any batches share its programs."""
        return tuple(self.but(integrator=one, batches=1) for one in self.integrator.attempts)

    @property
    def yields(self) -> bool:
        return self.integrator.yields
