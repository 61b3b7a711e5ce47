"""The names, units and positions of the numbers in a run.

The readers in `jopinf.io` and labelled arguments fill a `Layout`. A ROM keeps the layout of its
training runs, in order to match later data by name and to label its results.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from jopinf.data.units import find_unit_in_name
from jopinf.errors import require
from jopinf.model.tracing import Static


class Mesh(Static):
    """An unstructured mesh, or a cloud of points.

    Values lie on points or on cells, so the dictionaries have the keys "point" and "cell".

    Attributes:
        positions: The positions of the points and of the cells' centres.
        volumes: The volume, area or length that each point or cell represents. A cloud has none.
        grid: The cells, as the bytes of a .vtu file. A cloud has none.
    """

    positions: dict[str, Float[np.ndarray, "_ 3"]]
    volumes: dict[str, Float[np.ndarray, " _"]] = dataclasses.field(default_factory=dict)
    grid: UInt8[np.ndarray, " bytes"] | None = None


class Variable(Static):
    """A named field within a state, such as a pressure or a velocity.

    Attributes:
        name: The variable's name in the data.
        shape: The shape of one snapshot. On a mesh it is `(places,)` or `(places, components)`.
        place: "point" or "cell" on a mesh, and otherwise empty.
        axes: The name of each axis of a grid. Unknown names are empty.
    """

    name: str
    shape: tuple[int, ...]
    place: str = ""
    axes: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of entries in one snapshot."""
        return math.prod(self.shape)


class Layout(Static):
    """The names, units and positions of the numbers in a run.

    Get a layout as `run.layout` or `rom.layout`. A state is described either by `columns` or by
    `variables`. Any attribute that the data did not provide is empty.

    Attributes:
        columns: The name of each entry of a state, as in a table.
        variables: The fields that a flattened state holds one after another, each with a `name` and
            a `shape`.
        coordinates: The positions along each axis of a grid, by the name of the axis.
        mesh: The mesh on which the variables lie, or `None`.
        inputs: The names of the inputs.
        outputs: The names of the outputs.
        params: The names of the parameters.
        time_unit: The unit of the times, such as `"ms"` or `"days since 1950-01-01"`.
        units: The units that the data gave separately from the names, by name. A unit that is part
            of a name, as in `"force [N]"`, need not be listed.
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
        """The names of the state's columns, or else those of its variables."""
        return self.columns or tuple(variable.name for variable in self.variables)

    @property
    def sizes(self) -> list[int]:
        """The number of entries of each column or variable."""
        return [1] * len(self.columns) or [variable.size for variable in self.variables]

    @property
    def entries(self) -> tuple[str, ...]:
        """A name for each entry of a state, as a table needs. A single variable gives no names."""
        variables = self.variables if len(self.variables) > 1 else ()
        return self.columns or tuple(f"{v.name}_{j}" for v in variables for j in range(v.size))

    def find_unit(self, name: str) -> str:
        """Return the unit of a name, from `units` or from the end of the name, or else `""`."""
        return self.units.get(name) or find_unit_in_name(name)

    def of_role(self, role: str) -> "Layout":
        """Return a layout whose `names` are those of one role.

        The role is "states", "inputs", "outputs" or "params".
        """
        return self if role == "states" else Layout(getattr(self, role), units=self.units)

    def split(self, states: Any, batch: int = 1) -> dict[str, Any]:
        """Split states into their columns or variables.

        Args:
            states: An array whose leading axes are followed by those of one state, which may be
                flattened.
            batch: The number of leading axes. The default, 1, suits the states of a run; pass 0 for
                a single state.

        Returns:
            A dictionary from each of `names` to its values. These have the leading axes, followed
            by the shape of the variable; a column has only the leading axes.
        """
        leading, ends = states.shape[:batch], np.cumsum(self.sizes)
        flat = states.reshape(*leading, -1)
        shapes: list[Any] = [()] * len(self.columns) or [v.shape for v in self.variables]
        return {
            name: flat[..., end - math.prod(shape) : end].reshape((*leading, *shape))
            for name, shape, end in zip(self.names, shapes, ends, strict=True)
        }

    def volumes(self) -> Float[np.ndarray, " n"]:
        """Return the volume that each entry of a flattened state represents.

        These are the weights that `inner_product="volumes"` uses. On a surface they are areas, and
        on a line they are lengths.

        Returns:
            An array of shape `(n,)`. All components of a vector at one point or cell have the same
            volume.

        Raises:
            ValueError: If the states were not read from a mesh with cells.
        """
        by_place = self.mesh.volumes if self.mesh else {}
        require(
            self.variables and all(variable.place in by_place for variable in self.variables),
            "inner_product='volumes' needs states that were read from a mesh with cells; give "
            "the weights as an array.",
        )
        by_variable = [np.repeat(by_place[v.place], math.prod(v.shape[1:])) for v in self.variables]
        return np.concatenate(by_variable)

    def fitted_to(self, counts: dict[str, int]) -> "Layout":
        """Return a copy without the names that do not match the number of entries of their role.

        `counts` gives that number for "states", "inputs", "outputs" and "params". Names become
        stale when, for example, a user cuts some columns from a run.
        """
        stale: dict[str, Any] = {
            role: ()
            for role in ("inputs", "outputs", "params")
            if len(getattr(self, role)) not in (0, counts[role])
        }
        if sum(self.sizes) not in (0, counts["states"]):
            stale |= {"columns": (), "variables": (), "coordinates": {}, "mesh": None}
        return dataclasses.replace(self, **stale) if stale else self
