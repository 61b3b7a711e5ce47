"""What happens to states before they are reduced: lifting, centring and scaling."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from jopinf.errors import one_of, require
from jopinf.model.tracing import Static, frozen_array

SCALES = ("max", "rms", "norm", "deviation", "level")


class Lift(Static):
    """A map of one state to variables in which the dynamics are polynomial, and its inverse.

    Write both with `jax.numpy`: given derivatives are lifted by automatic differentiation.
    """

    forward: Callable[..., Any]
    inverse: Callable[..., Any]


class Transform(Static):
    """How states are prepared for the basis: lifted, then centred, then scaled.

    A fit that chooses its form or rank also chooses `center` and `scale`, unless they are set.

    Args:
        center: True subtracts the mean snapshot, "variable" the mean of each variable, and "start"
            the runs' first snapshot. Or a number, a number for each variable, or a state.
        scale: Divide each variable by its largest magnitude (True or "max"), its root mean square
            ("rms") or its largest Euclidean norm ("norm"). "deviation" tells the quantities in a
            state apart by itself, and divides each by its deviation; "level" does so too, but
            leaves small those that hardly vary. Or a number, one for each variable, or a state.
        variables: The physical variables in a state: a count or names, for equal parts along
            `axis`, or a mapping from names to sizes.
        axis: The axis of one state along which the variables lie.
        separate: Give each variable modes of its own.
        lift: A `Lift`. The other settings and the inner product then refer to lifted states.
    """

    center: Any = None
    scale: Any = None
    variables: Any = None
    axis: int = 0
    separate: bool = False
    lift: Lift | None = None

    def __post_init__(self) -> None:
        self._set(_unset=[name for name in ("center", "scale") if getattr(self, name) is None])
        for name, words in (("center", ("variable", "start")), ("scale", SCALES)):
            value = getattr(self, name)
            if isinstance(value, str):
                one_of(f"{name}, unless it is numbers,", value, True, *words)
            elif not isinstance(value, bool):
                value = False if value is None else frozen_array(value)
                require(np.isfinite(value).all(), f"{name} holds NaN or inf; remove them.")
                self._set(**{name: value})
        if isinstance(self.scale, np.ndarray):
            require((self.scale > 0).all(), f"scale must be positive; found {self.scale.min():g}.")
        variables = self.variables
        if isinstance(variables, int | np.integer):
            variables = [f"variable {i}" for i in range(variables)]
        if variables is not None:
            sizes = variables if isinstance(variables, Mapping) else dict.fromkeys(variables)
            require(
                sizes and len(sizes) == len(variables) and not isinstance(variables, str),
                "variables must be a count, distinct names or a mapping; found "
                f"{self.variables!r}.",
            )
            self._set(variables={str(k): v and int(v) for k, v in sizes.items()})
        require(
            self.variables or not self.separate,
            "separate=True needs variables=; name or count them.",
        )

    def leaves_open(self, name: str) -> bool:
        """Whether "center" or "scale" was left out, which otherwise counts as False."""
        return name in vars(self)["_unset"]

    def fills(self, other: "Transform") -> bool:
        """Tell whether this transform is the other one, with what that leaves open filled in."""
        return self == other.but(**{name: getattr(self, name) for name in vars(other)["_unset"]})

    def but(self, **changes: Any) -> "Transform":
        """A copy with other values, in which what was open stays so."""
        unset: dict[str, Any] = dict.fromkeys(vars(self)["_unset"])
        return dataclasses.replace(self, **unset | changes)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.variables or ())

    def labels(self, shape: tuple[int, ...]) -> Int[np.ndarray, " n"]:
        """The variable to which each entry of a flattened state belongs."""
        if not self.variables:
            return np.zeros(int(np.prod(shape)), int)
        require(
            -len(shape) <= self.axis < len(shape),
            f"axis is {self.axis}, but a state has shape {shape}; count from 0, without time.",
        )
        length = shape[self.axis]
        sizes = [size or length // len(self.variables) for size in self.variables.values()]
        require(
            sum(sizes) == length,
            f"variables of sizes {sizes} do not fill axis {self.axis} of a state of shape {shape}; "
            "give their sizes as a mapping, or set axis=.",
        )
        broadcast_shape = [1] * len(shape)
        broadcast_shape[self.axis] = length
        owners = np.repeat(np.arange(len(sizes)), sizes)
        return np.broadcast_to(owners.reshape(broadcast_shape), shape).ravel()
