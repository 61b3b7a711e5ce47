"""The settings of a search, and their split into what shapes a program and what is data to it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jopinf.errors import one_of, require
from jopinf.integrate.settings import Accuracy, Integrator, Method
from jopinf.integrate.stepping import PATIENCE
from jopinf.model.model import Model
from jopinf.model.tracing import Array, Static, namespace


class Selection(Static):
    """How candidates are judged.

    Args:
        threshold: The paper's δ̄. Of the candidates within this share of the best score, the one
            with the largest σ wins.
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

    threshold: float = 0.005
    combine: str = "sum"
    margin: float | None = 5.0
    horizon: float = 1.0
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


class Updates(Static):
    """Algorithm 2: add the model's own roll-out to the regression, and solve again.

    Args:
        count: The most updates for each candidate.
        tolerance: Stop once an update changes the fitted derivatives by less than this share.
        shift: Pair the roll-out at t(k+1) with the row of t(k). With forward differences this
            makes a trapezoid rule, and reproduces the paper.
    """

    count: int = 0
    tolerance: float = 0.0
    shift: bool = False

    def __post_init__(self) -> None:
        require(
            isinstance(self.count, int | np.integer)
            and self.count >= 0
            and 0 <= self.tolerance < math.inf,
            f"updates needs a whole count and a tolerance, neither negative; found {self}.",
        )


class Rules(NamedTuple):
    """The numbers of a `Search`. They are data, so other values compile nothing."""

    accuracy: Accuracy
    threshold: Float[Array, ""]
    horizon: Float[Array, ""]
    worst: Bool[Array, ""]  # whether the worst run alone makes the score
    exhaustive: Bool[Array, ""]
    screens: Bool[Array, ""]  # whether only the finalists need the full accuracy
    settled: Float[Array, ""]  # the tolerance of Algorithm 2
    patience: Int[Array, ""]  # as in `march`, for all runs together

    def squared_score(self, squared_errors: Float[Array, " runs"]) -> Float[Array, ""]:
        xp = namespace(self, squared_errors)
        return xp.where(self.worst, squared_errors.max(), squared_errors.sum())


class Program(Static):
    """What of a `Search` shapes the compiled kernels."""

    methods: tuple[Method, ...]
    updates: int
    shift: bool
    fallback: bool
    lanes: int | None
    mesh: jax.sharding.Mesh | None


class Search(Static):
    """The settings of the search kernels.

    Args:
        selection: How candidates are judged.
        integrator: How they are rolled out. With the default one, only the finalists are rolled
            out to its full accuracy.
        updates: Algorithm 2, if its count is above zero.
        fallback: Search a level again with free earlier entries if its error did not fall.
        lanes: How many candidates run side by side. By default one on a CPU, and up to 1,024 on
            other devices.
        mesh: A one-axis mesh named "work", whose devices share the candidates.
    """

    selection: Selection = Selection()
    integrator: Integrator = Integrator()
    updates: Updates = Updates()
    fallback: bool = False
    lanes: int | None = None
    mesh: jax.sharding.Mesh | None = None

    @functools.cached_property
    def program(self) -> Program:
        count, shift = int(self.updates.count), bool(self.updates.shift)
        return Program(self.integrator.methods, count, shift, self.fallback, self.lanes, self.mesh)

    def rules(self, model: Model) -> Rules:
        selection, dtype = self.selection, model.scale.dtype
        screens = self.integrator == Integrator() and model.step is None
        return Rules(
            accuracy=self.integrator.accuracy(dtype),
            threshold=dtype.type(selection.threshold),
            horizon=dtype.type(selection.horizon),
            worst=np.bool_(selection.combine == "max"),
            exhaustive=np.bool_(selection.exhaustive),
            screens=np.bool_(screens and not selection.exhaustive),
            patience=np.int32(PATIENCE),
            settled=dtype.type(self.updates.tolerance),
        )
