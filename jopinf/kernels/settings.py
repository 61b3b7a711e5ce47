"""The settings of a search: `Selection`, `Updates`, and `Search`, which bundles them.

Users give plain numbers. `Search.typed` turns those into arrays, so that other values need no new
compilation.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jopinf.errors import require, require_one_of
from jopinf.integrate.settings import Integrator
from jopinf.model.tracing import Settings, freeze_array


class Selection(Settings):
    """Settings for scoring the candidates and choosing among them.

    Attributes:
        threshold: The paper's δ̄, applied to the norm of the error. Of the candidates within this
            share of the best score, the one with the largest σ wins. The default is 0.005. The
            default weights use 0.4 times the threshold.
        combine: `"sum"`, the default, scores the full-space error of all runs together, and `"max"`
            that of the worst run.
        margin: A candidate must stay within this multiple of the data's largest deviation from its
            mean, allowing for the data's growth. The default is 5. None admits every candidate that
            stays finite.
        horizon: A candidate must also stay within the margin past the end of each run, for this
            share of the run's length. The default is 1.
        holdout: Data to keep out of the regression and to score on instead: a share of each run,
            such as 0.2, which is taken from its end, or a list of run numbers. By default no data
            is held out.
        segments: The number of stretches of each run on which to score, each started from the data.
            By default runs are scored whole, unless `fit` finds them chaotic.
        exhaustive: True to finish the roll-outs of candidates that can no longer win, so that their
            scores are exact. The default is False.

    Raises:
        ValueError: If a setting is out of range.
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
        require_one_of("combine", self.combine, "sum", "max")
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
        """Combine the errors of the runs as `combine` says.

        Args:
            squared_errors: The squared error of each run.

        Returns:
            The square of the score.
        """
        return squared_errors.max() if self.combine == "max" else squared_errors.sum()

    def over(self, other: "Selection") -> "Selection":
        """Lay these settings over those of another selection.

        Args:
            other: The selection that supplies each setting that is at its default here.

        Returns:
            The merged selection.
        """
        names = [f.name for f in dataclasses.fields(self) if getattr(self, f.name) != f.default]
        return dataclasses.replace(other, **{name: getattr(self, name) for name in names})


class Updates(Settings):
    """Settings for iterative updates (Algorithm 2).

    An update rolls out the model, adds the rows of that roll-out to the regression, and solves
    again.

    Attributes:
        count: The largest number of updates for each candidate, the paper's i_max. The default of 0
            solves the plain regression.
        tolerance: Updates stop once one changes the fitted derivatives by less than this share of
            the data's derivatives. The default is 0.
        shift: True to pair the roll-out at t(k+1) with the row of t(k). With forward differences
            this makes a trapezoid rule, and reproduces the paper. The default is False.

    Raises:
        ValueError: If `count` is not a whole number, or `count` or `tolerance` is negative.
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
    """Settings for the kernels that search and score.

    Attributes:
        selection: How candidates are scored and chosen. Settings that it leaves at their defaults
            are taken from the selection given to `prepare`.
        integrator: How candidates are rolled out.
        updates: The settings of Algorithm 2, which is off by default.
        fallback: True to search a level again, with the entries of earlier levels free, if its
            error did not fall. The default is False.
        lanes: The number of candidates that run side by side. By default it is one on a CPU, and up
            to 8,192 on other devices. With more than one, a CPU runs the program that is meant for
            accelerators.
        mesh: A mesh with the single axis `"work"`, whose devices share the candidates. By default
            one device is used.
        batches: The number of batches into which the candidates are divided, to suit the cores and
            the memory. The kernels set it; it is not an argument.
    """

    selection: Selection = Selection()
    integrator: Integrator = Integrator()
    updates: Updates = Updates()
    fallback: bool = False
    lanes: int | None = None
    mesh: jax.sharding.Mesh | None = None
    batches: int = dataclasses.field(default=1, init=False, repr=False)

    def typed(self, dtype: Any) -> "Search":
        """Return the settings with their numbers as arrays, as the compiled kernels take them.

        Args:
            dtype: The floating-point type of the model.

        Returns:
            The settings without the holdout and the segments, which belong to the problem.
        """
        untyped, updates = self.selection, self.updates
        selection = Selection(combine=untyped.combine).but(
            threshold=freeze_array(untyped.threshold, dtype),
            margin=freeze_array(untyped.margin or np.inf, dtype),
            horizon=freeze_array(untyped.horizon, dtype),
            exhaustive=freeze_array(untyped.exhaustive, bool),
        )
        updates = updates.but(tolerance=freeze_array(updates.tolerance, dtype))
        return self.but(
            selection=selection, integrator=self.integrator.typed(dtype), updates=updates
        )

    @functools.cached_property
    def attempts(self) -> tuple["Search", ...]:
        """One search for each solver to try in turn, with `batches` reset to share programs."""
        return tuple(
            self.but(integrator=integrator, batches=1) for integrator in self.integrator.attempts
        )

    @property
    def stops_if_stiff(self) -> bool:
        """True if the solver gives up on a stiff roll-out, because another solver follows."""
        return self.integrator.stops_if_stiff
