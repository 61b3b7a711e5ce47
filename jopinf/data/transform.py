"""The settings for what happens to states before they are reduced: lifting, centring and scaling.

`jopinf.data.snapshots` applies these settings to the training runs, and the resulting `Basis`
applies them to any later state.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from jopinf.errors import require, require_one_of
from jopinf.model.tracing import Static, freeze_array

SCALES = ("max", "rms", "norm", "deviation", "level")


class Lift(Static):
    """A change of variables in which the dynamics are polynomial, with its inverse.

    Pass it as `Transform(lift=...)`. The basis and the model then describe the lifted states, and
    predictions are mapped back. Write both functions with `jax.numpy`: they are traced, and given
    derivatives are lifted by automatic differentiation.

    Attributes:
        forward: The function from one full state to its lifted state, which may have another shape.
        inverse: The function from one lifted state back to the full state. `inverse(forward(x))`
            must equal `x`, which is checked on a few snapshots.

    Examples:
        The equation x′ = −x³ is quadratic in the variables x and w = x².

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> ts = np.linspace(0, 1, 51)
        >>> run = jopinf.Trajectory(ts, 1 / np.sqrt(1 + 2 * ts[:, None]))
        >>> lift = jopinf.Lift(lambda x: jnp.concatenate([x, x**2]), lambda lifted: lifted[:1])
        >>> basis, _ = jopinf.pod(run, rank=2, transform=jopinf.Transform(lift=lift))
        >>> basis.vectors.shape
        (2, 2)
        >>> np.allclose(basis.decode(basis.encode(run.states)), run.states)
        True
    """

    forward: Callable[..., Any]
    inverse: Callable[..., Any]


class Transform(Static):
    """The preparation of states for the basis: they are lifted, then centred, then scaled.

    Pass it as `transform=` to `fit` or `pod`. A fit that chooses its form or rank also chooses
    `center` and `scale`, unless they are set. Elsewhere, leaving them out means `False`.

    Attributes:
        center: The values to subtract. `True` is the mean snapshot, `"variable"` the mean of each
            variable, `"start"` the mean of the runs' first snapshots, and `False` nothing. You may
            also give a number, a number for each variable, or a whole state.
        scale: The values to divide by. For each centred variable, `True` or `"max"` is its largest
            magnitude, `"rms"` its root mean square, and `"norm"` its largest Euclidean norm in a
            snapshot. `"deviation"` detects the quantities in a state unless `variables` lists them,
            and if there are several, divides each by its standard deviation. `"level"` does the
            same, but leaves small the quantities that hardly vary. `False` does not scale. You may
            also give a positive number, one for each variable, or a whole state.
        variables: The physical variables in a state: a count or a list of names, for equal parts
            along `axis`, or a mapping from names to sizes. By default these are the variables of a
            run that was read from several arrays, and any other state is one variable.
        axis: The axis of one state along which the variables lie, not counting time. The default
            is the first axis.
        separate: If true, each variable gets modes of its own, which requires `variables`. By
            default all variables share the modes.
        lift: A `Lift`, or `None` (the default). With a lift, the other settings and the inner
            product refer to lifted states.

    Raises:
        ValueError: If `center` or `scale` is an unknown word or is not finite, a scale is not
            positive, `variables` is invalid, or `separate` is true without `variables`.

    Examples:
        Scaling gives a pressure and a velocity the same weight in the basis.

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> import numpy as np
        >>> ts = np.linspace(0, 2 * np.pi, 41)
        >>> states = np.column_stack([1e5 + 200 * np.sin(ts), 0.5 * np.sin(2 * ts)])
        >>> transform = jopinf.Transform(center=True, scale="max", variables=["p", "u"])
        >>> basis, _ = jopinf.pod(jopinf.Trajectory(ts, states), rank=2, transform=transform)
        >>> np.round(basis.scale, 3).tolist()
        [200.0, 0.5]
    """

    center: Any = None
    scale: Any = None
    variables: Any = None
    axis: int = 0
    separate: bool = False
    lift: Lift | None = None

    def __post_init__(self) -> None:
        # None is replaced by False below, so the settings that were left out are recorded first.
        self._set(_unset=[name for name in ("center", "scale") if getattr(self, name) is None])
        for name, words in (("center", ("variable", "start")), ("scale", SCALES)):
            value = getattr(self, name)
            if isinstance(value, str):
                require_one_of(f"{name}, unless it is numbers,", value, True, *words)
            elif not isinstance(value, bool):
                value = False if value is None else freeze_array(value)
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
        """Tell whether "center" or "scale" was left out, so that a fit may choose it."""
        return name in vars(self)["_unset"]

    def fills(self, other: "Transform") -> bool:
        """Tell whether this transform equals `other` in every setting that `other` has set."""
        return self == other.but(**{name: getattr(self, name) for name in vars(other)["_unset"]})

    def but(self, **changes: Any) -> "Transform":
        """Return a copy with some settings changed. Other settings that were left out stay so."""
        unset: dict[str, Any] = dict.fromkeys(vars(self)["_unset"])
        return dataclasses.replace(self, **unset | changes)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables, or an empty tuple if none are declared."""
        return tuple(self.variables or ())

    def labels(self, shape: tuple[int, ...]) -> Int[np.ndarray, " n"]:
        """Return the index of the variable of each entry of a flattened state of this shape."""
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
