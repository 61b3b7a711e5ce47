"""How a model is integrated."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import diffrax
import numpy as np
from jaxtyping import Float

from jopinf.errors import require
from jopinf.integrate.exponential import Exponential
from jopinf.model.tracing import Array, Static, frozen_array


class Accuracy(NamedTuple):
    """The numbers of an `Integrator`. They are data, so other values compile nothing."""

    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    dt: Float[Array, ""]  # 0 for adaptive steps
    max_steps: Float[Array, ""]  # 0 for the default
    limit: Float[Array, ""]


class Method(Static):
    """What of an `Integrator` shapes the compiled program.

    Attributes:
        solver: A diffrax solver.
        fixed: Whether the steps are.
        yields: Whether to give up on a stiff run, because another method follows.
        adjoint: A diffrax adjoint, or None.
        capacity: The steps that a derivative can follow, however few the times.
    """

    solver: diffrax.AbstractSolver
    fixed: bool = False
    yields: bool = False
    adjoint: diffrax.AbstractAdjoint | None = None
    capacity: int = 2**16


class Integrator(Static):
    """How a model is integrated, while it is fitted and when it predicts.

    Args:
        solver: "auto" takes Tsit5, and `Exponential` for a run that proves stiff. Or any diffrax
            solver, or its name, such as "Kvaerno5".
        rtol: The relative tolerance. It is raised to what the precision allows.
        atol: The absolute tolerance, as a share of the largest reduced training or initial state.
        dt: A fixed step, in place of adaptive ones. "auto" then means Tsit5.
        max_steps: The cap on steps. By default it grows with the number of times.
        limit: A state this many times larger than the training and initial states has diverged.
        adjoint: A diffrax adjoint. The default serves forward and reverse mode.
    """

    solver: Any = "auto"
    rtol: float = 1e-7
    atol: float = 1e-9
    dt: float | None = None
    max_steps: int | None = None
    limit: float = 1e8
    adjoint: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.solver, str):
            names = {name.lower(): getattr(diffrax, name) for name in dir(diffrax)}
            names["exponential"] = Exponential
            found = names.get(self.solver.lower().replace("_", ""))
            if isinstance(found, type) and issubclass(found, diffrax.AbstractSolver):
                self._set(solver=found())
        require(
            self.solver == "auto" or isinstance(self.solver, diffrax.AbstractSolver),
            "solver must be 'auto', a diffrax solver or its name, such as 'Tsit5'; found "
            f"{self.solver!r}.",
        )
        require(
            getattr(self.solver, "term_structure", diffrax.AbstractTerm) is diffrax.AbstractTerm,
            f"{type(self.solver).__name__} needs a right-hand side in several parts, and a ROM has "
            "one; for a stiff model keep the default solver, or take 'Kvaerno5'.",
        )
        for name in Accuracy._fields:
            value = getattr(self, name)
            require(
                value is None or 0 < value < math.inf, f"{name} must be positive; found {value}."
            )
        require(
            self.dt or isinstance(self.solver, str | diffrax.AbstractAdaptiveSolver),
            f"{type(self.solver).__name__} has no error estimate; give it a fixed step with dt=.",
        )

    @functools.cached_property
    def methods(self) -> tuple[Method, ...]:
        """The methods to try in turn."""
        capacity = max(Method.capacity, 4 ** math.ceil(math.log(2 * (self.max_steps or 1), 4)))
        return _methods(Method(self.solver, self.dt is not None, False, self.adjoint, capacity))

    @functools.lru_cache(64)  # noqa: B019 (settings are small)
    def accuracy(self, dtype: Any) -> Accuracy:
        """The numbers, within what the precision allows."""
        info = np.finfo(dtype)
        rtol, atol = max(self.rtol, 30 * float(info.eps)), max(self.atol, float(info.eps))
        limit = min(self.limit, float(info.max) ** 0.125)
        numbers = rtol, atol, self.dt or 0, self.max_steps or 0, limit
        return Accuracy(*(frozen_array(number, dtype) for number in numbers))


@functools.lru_cache(64)  # `jit` compares the very same objects much faster than equal ones
def _methods(asked: Method) -> tuple[Method, ...]:
    if not isinstance(asked.solver, str):
        return (asked,)
    explicit = dataclasses.replace(asked, solver=diffrax.Tsit5(), yields=not asked.fixed)
    exponential = dataclasses.replace(asked, solver=Exponential())
    return (explicit,) if asked.fixed else (explicit, exponential)
