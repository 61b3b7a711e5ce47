"""What the entries of a state are called, and where they lie."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from jopinf.data.units import unit_in
from jopinf.errors import require
from jopinf.model.tracing import Static


class Mesh(Static):
    """An unstructured mesh, or a cloud of points. A place is "point" or "cell".

    Attributes:
        positions: Of the points and of the cells' centres, by place.
        volumes: The volume, area or length that each stands for. A cloud has none.
        grid: The cells, as the bytes of a .vtu file. A cloud has none.
    """

    positions: dict[str, Float[np.ndarray, "_ 3"]]
    volumes: dict[str, Float[np.ndarray, " _"]] = dataclasses.field(default_factory=dict)
    grid: UInt8[np.ndarray, " bytes"] | None = None


class Variable(Static):
    """A field within a state.

    Attributes:
        name: What the data called it.
        shape: Of one snapshot; on a mesh, `(places,)` or `(places, components)`.
        place: "point" or "cell" on a mesh, or else empty.
        axes: The name of each axis of a grid, or empty ones.
    """

    name: str
    shape: tuple[int, ...]
    place: str = ""
    axes: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Layout(Static):
    """The names and places of a run's numbers. Whatever is unknown is empty.

    Attributes:
        columns: The name of each entry of a state, as in a table.
        variables: Or the fields that a flattened state holds, one after another.
        coordinates: The positions along the axes of a grid, by name.
        mesh: What the variables lie on.
        inputs: The names of the inputs.
        outputs: The names of the outputs.
        params: The names of the parameters.
        time_unit: Such as "ms" or "days since 1950-01-01".
        units: By name, those that the file gave beside the names.
    """

    columns: tuple[str, ...] = ()
    variables: tuple[Variable, ...] = ()
    coordinates: dict[str, Float[np.ndarray, " _"]] = dataclasses.field(default_factory=dict)
    mesh: Mesh | None = None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    params: tuple[str, ...] = ()
    time_unit: str = ""
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Of the columns, or of the variables."""
        return self.columns or tuple(variable.name for variable in self.variables)

    @property
    def sizes(self) -> list[int]:
        return [1] * len(self.columns) or [variable.size for variable in self.variables]

    @property
    def entries(self) -> tuple[str, ...]:
        """A name for each entry, as a table needs. A lone variable has none."""
        variables = self.variables if len(self.variables) > 1 else ()
        return self.columns or tuple(f"{v.name}_{j}" for v in variables for j in range(v.size))

    def find_unit(self, name: str) -> str:
        """Return the unit that the data gave beside a name, or at its end; or an empty text."""
        return self.units.get(name) or unit_in(name)

    def of_role(self, role: str) -> "Layout":
        """Return the layout of the "states", or that of the "inputs", "outputs" or "params"."""
        return self if role == "states" else Layout(getattr(self, role), units=self.units)

    def split(self, states: Any, batch: int = 1) -> dict[str, Any]:
        """Each column or variable of states with `batch` leading axes, by name."""
        leading, ends = states.shape[:batch], np.cumsum(self.sizes)
        flat = states.reshape(*leading, -1)
        shapes: list[Any] = [()] * len(self.columns) or [v.shape for v in self.variables]
        return {
            name: flat[..., end - math.prod(shape) : end].reshape((*leading, *shape))
            for name, shape, end in zip(self.names, shapes, ends, strict=True)
        }

    def volumes(self) -> Float[np.ndarray, " n"]:
        """For each entry of a flattened state, the volume that it stands for."""
        by_place = self.mesh.volumes if self.mesh else {}
        require(
            self.variables and all(variable.place in by_place for variable in self.variables),
            "inner_product='volumes' needs states that were read from a mesh with cells; give "
            "the weights as an array.",
        )
        by_variable = [np.repeat(by_place[v.place], math.prod(v.shape[1:])) for v in self.variables]
        return np.concatenate(by_variable)

    def fitted_to(self, counts: dict[str, int]) -> "Layout":
        """Without the names that no longer fit, as after some columns were cut away."""
        stale: dict[str, Any] = {
            role: ()
            for role in ("inputs", "outputs", "params")
            if len(getattr(self, role)) not in (0, counts[role])
        }
        if sum(self.sizes) not in (0, counts["states"]):
            stale |= {"columns": (), "variables": (), "coordinates": {}, "mesh": None}
        return dataclasses.replace(self, **stale) if stale else self
