"""The entries of a flattened full state: their grouping into quantities, and their selection.

Errors and ranges are reported for each quantity, which is a variable, a column of a small state, or
the whole state. `find_entries` interprets the argument `at=` of exports, assimilation, ensembles
and plots.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jopinf.data.basis import Basis, check_entries
from jopinf.data.layout import Layout, Variable
from jopinf.data.quantities import MAX_SCALAR_ENTRIES
from jopinf.errors import format_list, require

Entries = Int[np.ndarray, " entries"]
_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
_POINT = re.compile(rf"(?P<name>.*?)\s*\((?P<coordinates>{_NUMBER}(?:,{_NUMBER})*)\)")


def list_quantities(basis: Basis, layout: Layout) -> tuple[Sequence[str], Int[np.ndarray, " n"]]:
    """Return the names of the quantities, and each entry's index into those names.

    For a ROM with a lift, the entries are those of the lifted state.
    """
    n, is_unlifted = len(basis.vectors), basis.transform.lift is None
    if basis.transform.names:
        return basis.transform.names, basis.transform.labels(basis.shape)
    if 1 < n <= MAX_SCALAR_ENTRIES and not layout.mesh:
        return (is_unlifted and layout.entries) or [f"state {j}" for j in range(n)], np.arange(n)
    return (is_unlifted and len(layout.names) == 1 and layout.names) or ["state"], np.zeros(n, int)


def list_variables(basis: Basis, layout: Layout) -> dict[str, Int[np.ndarray, "..."]]:
    """Return the entries of each column or variable that the data or a `Transform` names."""
    transform, numbers = basis.transform, np.arange(math.prod(basis.field))
    names = () if transform.lift else transform.names
    declared = {name: numbers[transform.labels(basis.field) == j] for j, name in enumerate(names)}
    return declared | (layout.split(numbers, 0) if layout.names else {})


def find_entries(at: Any, basis: Basis, layout: Layout) -> Entries:
    """Return the indices into a flattened state that `at` selects.

    `at` is one item or a list of items. An item is an index, a slice, the name of a column or
    variable, the coordinates of a point (with at least one float), or a point written as text, such
    as "(0.1, 0.5)" or "T(0.1, 0.5)". Negative indices count from the end.
    """
    named, size = list_variables(basis, layout), math.prod(basis.field)
    selections: list[Any] = []
    for item in at if isinstance(at, list | tuple) and not _are_coordinates(at) else [at]:
        if isinstance(item, slice):
            item = np.arange(size)[item]
        elif isinstance(item, str) and item in named:
            item = named[item]
        elif isinstance(item, str):
            item = _find_written_point(item, named, layout)
        elif _are_coordinates(item):
            points = np.atleast_2d(np.asarray(item, float))
            item = np.concatenate([_find_point(point, "", layout) for point in points])
        selections.append(check_entries(item, size).ravel() if np.size(item) else [])
    require(any(map(len, selections)), "at is empty; pick some entries, or leave it out.")
    return np.concatenate(selections).astype(int) % size


def check_unmasked(entries: Entries, basis: Basis) -> Entries:
    """Return `entries`, or raise a `ValueError` if any of them is masked in the data."""
    masked = entries[:0] if basis.gaps is None else entries[np.asarray(basis.gaps)[entries]]
    require(
        not masked.size,
        f"at picks the entries {format_list(masked, 8)}, which are masked and have no values; pick "
        "others.",
    )
    return entries


def _are_coordinates(item: Any) -> bool:
    """Return True if `item` holds coordinates. Numbers that are all integers are indices."""
    if not isinstance(item, list | tuple):
        return np.asarray(item).dtype.kind == "f"
    are_numbers = all(isinstance(value, int | float | np.number) for value in item)
    return are_numbers and any(isinstance(value, float | np.floating) for value in item)


def _find_written_point(
    text: str, named: dict[str, Int[np.ndarray, "..."]], layout: Layout
) -> Entries:
    """Return the entries nearest to a point written as "name(x, y)" or "(x, y)"."""
    written = _POINT.fullmatch(text)
    if written is None or (written["name"] and written["name"] not in named):
        others = f", or one of {format_list(map(repr, named), 8)}" if named else ""
        raise ValueError(
            f"at names {text!r}, which is no column or variable of this ROM; give indices into a "
            f"flattened state{others}."
        )
    point = np.array(written["coordinates"].split(","), float)
    return _find_point(point, written["name"], layout)


def _find_point(point: Float[np.ndarray, " d"], name: str, layout: Layout) -> Entries:
    """Return the entries nearest to a point, for the variable `name`, or for all if it is empty."""
    entries = layout.split(np.arange(sum(layout.sizes)), 0) if layout.variables else {}
    selections = []
    for variable in layout.variables:
        if name in ("", variable.name) and (located := _locate(variable, layout)):
            positions, axes = located
            variable_entries = np.moveaxis(entries[variable.name], axes, range(len(axes)))
            nearest = _find_nearest(positions, point)
            selections.append(variable_entries.reshape(len(positions), -1)[nearest])
    require(
        selections,
        f"at holds the coordinates {point.tolist()}, but this ROM's data had no mesh; give whole "
        "numbers, which are indices into a flattened state.",
    )
    return np.concatenate(selections)


def _locate(variable: Variable, layout: Layout) -> tuple[np.ndarray, list[int]] | None:
    """Return the positions of a variable's values and the array axes that they span, or None."""
    if layout.mesh and variable.place:
        return layout.mesh.positions[variable.place], [0]
    axes = [a for a, name in enumerate(variable.axes) if name in layout.coordinates]
    if all(variable.axes[a].lower() in "xyz" for a in axes):
        axes.sort(key=lambda a: variable.axes[a].lower())
    grids = np.meshgrid(*(layout.coordinates[variable.axes[a]] for a in axes), indexing="ij")
    return (np.column_stack([grid.ravel() for grid in grids]), axes) if axes else None


def _find_nearest(positions: Float[np.ndarray, "places d"], point: Float[np.ndarray, " _"]) -> int:
    """Return the index of the position nearest to `point`, which must not be far off the mesh."""
    low, high = positions.min(0), positions.max(0)
    # The point may omit coordinates along which the mesh is flat.
    varies = high - low > 1e-9 * (high - low).max()
    require(
        point.size in (varies.size, varies.sum()),
        f"at holds the point {point.tolist()}, but the mesh has {varies.sum()} dimensions; give "
        "a coordinate for each.",
    )
    places, target = positions[:, varies], point[varies] if point.size == varies.size else point
    distances = np.linalg.norm(places - target, axis=1)
    nearest = int(distances.argmin())
    spacing = np.sort(np.linalg.norm(places - places[nearest], axis=1))[:8].max()
    require(
        distances[nearest] <= max(spacing, 0.05 * np.linalg.norm(high - low)),
        f"at holds the point {point.tolist()}, which lies outside the mesh, from {low.tolist()} "
        f"to {high.tolist()}; check its unit.",
    )
    return nearest
