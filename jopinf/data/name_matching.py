"""Matching of the entries of one layout to those of another, by names, positions and units.

`find_arrangement` compares two layouts, and returns an `Arrangement` that reorders and converts
arrays. It serves whole runs (`jopinf.data.run_alignment`) and single arguments
(`jopinf.data.labels`). Throughout, `source` is the layout that the values have, `like` is the one
that they should get, and `label` names the values in messages.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
from jaxtyping import Float, Int

from jopinf.data.layout import Layout, Variable
from jopinf.data.units import drop_unit, find_base_unit
from jopinf.errors import format_list, notice, require
from jopinf.model.tracing import namespace


def locate(available: Sequence[str], required: Sequence[str]) -> list[int | None]:
    """Return the index in `available` of each `required` name, or None if absent or ambiguous.

    A name without an exact match is compared without any unit at its end, on both sides.
    """

    def index(names: Sequence[str]) -> dict[str, int | None]:
        places: dict[str, int | None] = {}
        for j, name in enumerate(names):
            places[name] = None if name in places else j
        return places

    exact = index(available)
    without_units = {} if exact.keys() >= {*required} else index([*map(drop_unit, available)])
    return [
        exact[name] if name in exact else without_units.get(drop_unit(name)) for name in required
    ]


class Arrangement(NamedTuple):
    """The reordering and conversion that bring values from one layout into another.

    An attribute that is None changes nothing.

    Attributes:
        order: The index of each target entry among the flattened values.
        shape: The shape of the target entries.
        conversion: The factors and the offsets that convert the entries to the target units.
    """

    order: Int[np.ndarray, " n"] | None = None
    shape: tuple[int, ...] | None = None
    conversion: Float[np.ndarray, "2 n"] | None = None

    def apply(self, values: Any, leading: int, is_rate: bool = False) -> Any:
        """Arrange values that have `leading` batch axes. A rate of change gets no offset."""
        if self.order is None and self.conversion is None:
            return values
        values = namespace(values).asarray(values)
        flat = values.reshape(*values.shape[:leading], -1)
        arranged = flat if self.order is None else flat[..., self.order]
        if self.conversion is not None:
            factors, offsets = self.conversion
            arranged = factors * arranged + (0 if is_rate else offsets)
        if self.shape is not None:
            return arranged.reshape(*values.shape[:leading], *self.shape)
        return arranged.reshape(values.shape) if arranged.size == values.size else arranged


def find_arrangement(
    source: Layout, like: Layout, label: str, converts: bool = True
) -> Arrangement:
    """Match the entries of `source` to those of `like`, and their units too if `converts`."""
    if source == like:
        return Arrangement()
    if not (source.variables and like.variables):
        order = _find_order(source.entries, like.entries, label)
        is_named = converts and source.columns and like.columns
        conversion = find_conversion(source, like, order, label) if is_named else None
        return Arrangement(None if order is None else np.array(order), None, conversion)
    order = None
    # A single array on a grid has an arbitrary name, such as "data", which need not match.
    if like.mesh or max(len(source.names), len(like.names)) > 1:
        order = _find_order(source.names, like.names, label)
    entries, matched = list(source.split(np.arange(sum(source.sizes)), 0).values()), []
    for i, target in zip(order or range(len(entries)), like.variables, strict=True):
        matched.append(_match_places(entries[i], source, source.variables[i], like, target, label))
    index = np.concatenate([*map(np.ravel, matched)])
    shapes = {indices.shape for indices in matched}
    can_convert = converts and index.size == sum(like.sizes)
    conversion = find_conversion(source, like, order, label) if can_convert else None
    if np.array_equal(index, np.arange(sum(source.sizes))):
        return Arrangement(conversion=conversion)
    shape = matched[0].shape if len(matched) == 1 else (len(matched), *matched[0].shape)
    return Arrangement(index, shape if len(shapes) == 1 else (index.size,), conversion)


def _find_order(available: Sequence[str], required: Sequence[str], label: str) -> list[int] | None:
    """Return the index in `available` of each `required` name, or None to keep the order.

    Names that differ are matched by position, with a warning. That is an error if their numbers
    differ, or if a shared name is at another position.
    """
    if not (available and required) or available == required:
        return None
    places = locate(available, required)
    if None not in places and len(set(places)) == len(places):
        return [place for place in places if place is not None]
    available_text, required_text = (
        format_list(map(repr, names), 8) for names in (available, required)
    )
    require(
        len(available) == len(required)
        and all(place in (None, j) for j, place in enumerate(places)),
        f"the {label} are {available_text}, where {required_text} are needed; "
        "rename them, or choose others.",
    )
    notice(f"the {label} are {available_text}, and were taken for {required_text}, in this order.")
    return None


def find_conversion(
    source: Layout, like: Layout, order: Sequence[int] | None, label: str
) -> Float[np.ndarray, "2 n"] | None:
    """Return a factor and an offset for each entry of `like`, or None if no unit differs.

    `order` gives the index in `source` of each name of `like`; None means the same order.
    Conversions and unknown units cause a warning, and incompatible units an error.
    """
    conversions = np.tile([1.0, 0.0], (len(like.names), 1))
    for j, (i, target_name) in enumerate(
        zip(order or range(len(source.names)), like.names, strict=True)
    ):
        unit, target = source.find_unit(name := source.names[i]), like.find_unit(target_name)
        if not (unit and target) or unit == target:
            continue
        finding = f"among the {label}, {name!r} is in {unit}, where {target} is needed"
        base, new_base = find_base_unit(unit), find_base_unit(target)
        if base is None or new_base is None:
            notice(f"{finding}; make sure that both are the same unit.")
            continue
        require(base.powers == new_base.powers, f"{finding}; convert it, or choose another.")
        if (base.factor, base.offset) != (new_base.factor, new_base.offset):
            notice(f"{finding}, so it was converted.")
            conversions[j] = (
                np.array([base.factor, base.offset - new_base.offset]) / new_base.factor
            )
    return None if (conversions == [1, 0]).all() else np.repeat(conversions, like.sizes, 0).T


def _match_places(
    entries: np.ndarray,
    source: Layout,
    variable: Variable,
    like: Layout,
    target: Variable,
    label: str,
) -> np.ndarray:
    """Reorder the indices `entries` of a variable to match the axes and the points of `target`.

    Points that cannot be paired by their positions keep their order, with a warning.
    """
    axes = variable.axes
    if all(axes) and sorted(axes) == sorted(target.axes) and len(set(axes)) == entries.ndim:
        entries = entries.transpose([axes.index(name) for name in target.axes])
    if entries.shape != target.shape:
        return entries
    pairs = {
        axis: (source.coordinates[name][:, None], like.coordinates[name][:, None])
        for axis, name in enumerate(target.axes)
        if name in source.coordinates and name in like.coordinates
    }
    if source.mesh and like.mesh and variable.place and target.place:
        pairs = {0: (source.mesh.positions[variable.place], like.mesh.positions[target.place])}
    for axis, (positions, target_positions) in pairs.items():
        tolerance = 1e-5 * np.ptp(target_positions, axis=0).max()
        if (
            positions.shape != target_positions.shape
            or np.abs(positions - target_positions).max() <= tolerance
        ):
            continue
        distances, nearest = scipy.spatial.KDTree(positions).query(target_positions)
        if distances.max() <= tolerance and np.unique(nearest).size == len(positions):
            entries = entries.take(nearest, axis)
        else:
            notice(
                f"among the {label}, {variable.name!r} lies on other points than in the first "
                "training run, and was matched entry by entry; "
                "make sure that both are numbered alike."
            )
    return entries
