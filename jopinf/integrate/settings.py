"""`Integrator`, the user's settings for the integration of a model."""

import dataclasses
import functools
import math
from typing import Any

import diffrax
import numpy as np

from jopinf.errors import require
from jopinf.integrate.exponential import Exponential
from jopinf.model.tracing import UNSAVED, Settings, freeze_array

_TSIT5, _EXPONENTIAL = diffrax.Tsit5(), Exponential()


class Integrator(Settings):
    """The settings with which a model is integrated, both in a fit and in its predictions.

    Attributes:
        solver: `"auto"` (the default) starts with Tsit5, and switches to `Exponential` for a run
            that proves stiff. Otherwise it is a diffrax solver or its name, such as `"Kvaerno5"`. A
            discrete-time model ignores it.
        rtol: The relative tolerance, 1e-7 by default. It is raised to at least 30 times the machine
            epsilon.
        atol: The absolute tolerance, as a fraction of the largest reduced training or initial
            state. It is 1e-9 by default, and at least the machine epsilon.
        dt: A fixed step size, in the unit of the runs' times. With it, `"auto"` means Tsit5. By
            default the steps are adaptive.
        max_steps: The cap on the steps of one run. By default a prediction may take 10⁷ adaptive or
            10⁹ fixed steps, and the caps for derivatives and for a fit's candidates grow with the
            number of times.
        limit: A run counts as diverged once its state is this many times larger than the training
            and initial states. The default is 1e8.
        adjoint: A diffrax adjoint, with which roll-outs go through `diffrax.diffeqsolve`. The
            default, None, uses jopinf's own loop, which has both forward and reverse mode.
        stops_if_stiff: Set internally. True if the solver should give up on a stiff run, because
            another solver follows.
        capacity: Set internally. The number of steps that a derivative can follow,
            however few the output times are.
    """

    solver: Any = "auto"
    rtol: Any = 1e-7
    atol: Any = 1e-9
    dt: Any = None
    max_steps: Any = None
    limit: Any = 1e8
    adjoint: Any = None
    stops_if_stiff: bool = dataclasses.field(
        default=False, init=False, repr=False, metadata=UNSAVED
    )
    capacity: int = dataclasses.field(default=2**16, init=False, repr=False, metadata=UNSAVED)

    def __post_init__(self) -> None:
        if isinstance(self.solver, str):
            by_name = {name.lower(): getattr(diffrax, name) for name in dir(diffrax)}
            by_name["exponential"] = Exponential
            solver_class = by_name.get(self.solver.lower().replace("_", ""))
            if isinstance(solver_class, type) and issubclass(solver_class, diffrax.AbstractSolver):
                self._set(solver=solver_class())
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
        """Convert the numbers to arrays, so that other values of them compile nothing.

        Args:
            dtype: The model's floating-point type.

        Returns:
            The settings as the kernels take them. The tolerances and `limit` are within what
            `dtype` allows, and `max_steps` is 0 if it was not set.
        """
        info = np.finfo(dtype)
        return self.but(
            rtol=freeze_array(max(self.rtol, 30 * float(info.eps)), dtype),
            atol=freeze_array(max(self.atol, float(info.eps)), dtype),
            dt=self.dt and freeze_array(self.dt, dtype),
            max_steps=freeze_array(self.max_steps or 0, dtype),
            limit=freeze_array(min(self.limit, float(info.max) ** 0.125), dtype),
            capacity=max(self.capacity, 4 ** math.ceil(math.log(2 * (self.max_steps or 1), 4))),
        )

    @property
    def is_implicit(self) -> bool:
        """True if the solver is one of diffrax's implicit solvers."""
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @functools.cached_property
    def attempts(self) -> tuple["Integrator", ...]:
        """A copy of these settings for each solver that is to be tried, in order."""
        if not isinstance(self.solver, str):
            return (self,)
        if self.dt is not None:
            return (self.but(solver=_TSIT5),)
        return self.but(solver=_TSIT5, stops_if_stiff=True), self.but(solver=_EXPONENTIAL)
