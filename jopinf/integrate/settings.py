"""How a model is integrated."""

import dataclasses
import functools
import math
from typing import Any

import diffrax
import numpy as np

from jopinf.errors import require
from jopinf.integrate.exponential import Exponential
from jopinf.model.tracing import UNSAVED, Settings, frozen_array

_TSIT5, _EXPONENTIAL = diffrax.Tsit5(), Exponential()


class Integrator(Settings):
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
    rtol: Any = 1e-7
    atol: Any = 1e-9
    dt: Any = None
    max_steps: Any = None
    limit: Any = 1e8
    adjoint: Any = None
    # Whether to give up on a stiff run, because another solver follows.
    yields: bool = dataclasses.field(default=False, init=False, repr=False, metadata=UNSAVED)
    # The steps that a derivative can follow, however few the times.
    capacity: int = dataclasses.field(default=2**16, init=False, repr=False, metadata=UNSAVED)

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
        for name in ("rtol", "atol", "dt", "max_steps", "limit"):
            value = getattr(self, name)
            require(
                value is None or 0 < value < math.inf, f"{name} must be positive; found {value}."
            )
        require(
            self.dt or isinstance(self.solver, str | diffrax.AbstractAdaptiveSolver),
            f"{type(self.solver).__name__} has no error estimate; give it a fixed step with dt=.",
        )

    @functools.lru_cache(64)  # noqa: B019 (settings are small)
    def typed(self, dtype: Any) -> "Integrator":
        """As the kernels take it: within what the precision allows, and with 0 for no cap."""
        info = np.finfo(dtype)
        return self.but(
            rtol=frozen_array(max(self.rtol, 30 * float(info.eps)), dtype),
            atol=frozen_array(max(self.atol, float(info.eps)), dtype),
            dt=self.dt and frozen_array(self.dt, dtype),
            max_steps=frozen_array(self.max_steps or 0, dtype),
            limit=frozen_array(min(self.limit, float(info.max) ** 0.125), dtype),
            capacity=max(self.capacity, 4 ** math.ceil(math.log(2 * (self.max_steps or 1), 4))),
        )

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @functools.cached_property
    def attempts(self) -> tuple["Integrator", ...]:
        """The same settings with each solver that is to be tried in turn."""
        if not isinstance(self.solver, str):
            return (self,)
        if self.dt is not None:
            return (self.but(solver=_TSIT5),)
        return self.but(solver=_TSIT5, yields=True), self.but(solver=_EXPONENTIAL)
