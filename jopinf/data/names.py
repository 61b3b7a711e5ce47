"""Matching the numbers of one layout to those of another, by their names, places and units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
from jaxtyping import Float, Int

from jopinf.data.layout import Layout, Variable
from jopinf.data.units import drop_unit, find_base_unit
from jopinf.errors import listing, notice, require
from jopinf.model.tracing import namespace


def locate(found: Sequence[str], wanted: Sequence[str]) -> list[int | None]:
    """Return the one place of each wanted name, if any. Either name may end in a unit."""

    def index(names: Sequence[str]) -> dict[str, int | None]:
        places: dict[str, int | None] = {}
        for j, name in enumerate(names):
            places[name] = None if name in places else j
        return places

    exact = index(found)
    loose = {} if exact.keys() >= {*wanted} else index([*map(drop_unit, found)])
    return [exact[name] if name in exact else loose.get(drop_unit(name)) for name in wanted]


class Arrangement(NamedTuple):
    """How to bring the values of one layout into another. None stands for no change.

    Attributes:
        order: Where each wanted entry is among the flattened values.
        shape: That of the wanted entries.
        conversion: The factor and the offset that give each wanted entry its unit.
    """

    order: Int[np.ndarray, " n"] | None = None
    shape: tuple[int, ...] | None = None
    conversion: Float[np.ndarray, "2 n"] | None = None

    def apply(self, values: Any, leading: int, is_rate: bool = False) -> Any:
        """Arrange values with this many leading axes. A rate of change takes no offset."""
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


def find_arrangement(own: Layout, like: Layout, what: str, converts: bool = True) -> Arrangement:
    """Match the entries of `own` to those of `like`. `what` names them in messages."""
    if own == like:
        return Arrangement()
    if not (own.variables and like.variables):
        order = _find_order(own.entries, like.entries, what)
        is_named = converts and own.columns and like.columns
        conversion = find_conversion(own, like, order, what) if is_named else None
        return Arrangement(None if order is None else np.array(order), None, conversion)
    order = None
    if like.mesh or max(len(own.names), len(like.names)) > 1:  # A lone array's name is a habit.
        order = _find_order(own.names, like.names, what)
    entries, parts = list(own.split(np.arange(sum(own.sizes)), 0).values()), []
    for i, wanted in zip(order or range(len(entries)), like.variables, strict=True):
        parts.append(_match_places(entries[i], own, own.variables[i], like, wanted, what))
    index, shapes = np.concatenate([*map(np.ravel, parts)]), {part.shape for part in parts}
    fits = converts and index.size == sum(like.sizes)
    conversion = find_conversion(own, like, order, what) if fits else None
    if np.array_equal(index, np.arange(sum(own.sizes))):
        return Arrangement(conversion=conversion)
    shape = parts[0].shape if len(parts) == 1 else (len(parts), *parts[0].shape)
    return Arrangement(index, shape if len(shapes) == 1 else (index.size,), conversion)


def _find_order(found: Sequence[str], wanted: Sequence[str], what: str) -> list[int] | None:
    """Return where each wanted name is; or None if the order stays as it is."""
    if not (found and wanted) or found == wanted:
        return None
    places = locate(found, wanted)
    if None not in places and len(set(places)) == len(places):
        return [place for place in places if place is not None]
    have, want = (listing(map(repr, names), 8) for names in (found, wanted))
    require(
        len(found) == len(wanted) and all(place in (None, j) for j, place in enumerate(places)),
        f"the {what} are {have}, where {want} are needed; rename them, or choose others.",
    )
    notice(f"the {what} are {have}, and were taken for {want}, in this order.")
    return None


def find_conversion(
    own: Layout, like: Layout, order: Sequence[int] | None, what: str
) -> Float[np.ndarray, "2 n"] | None:
    """Return a factor and an offset for each entry of `like`, if any unit differs."""
    conversions = np.tile([1.0, 0.0], (len(like.names), 1))
    for j, (i, wanted) in enumerate(zip(order or range(len(own.names)), like.names, strict=True)):
        unit, target = own.find_unit(name := own.names[i]), like.find_unit(wanted)
        if not (unit and target) or unit == target:
            continue
        finding = f"among the {what}, {name!r} is in {unit}, where {target} is needed"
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
    entries: np.ndarray, own: Layout, found: Variable, like: Layout, wanted: Variable, what: str
) -> np.ndarray:
    """Put a variable's entries in the order of the wanted axes, and of the places along them."""
    axes = found.axes
    if all(axes) and sorted(axes) == sorted(wanted.axes) and len(set(axes)) == entries.ndim:
        entries = entries.transpose([axes.index(name) for name in wanted.axes])
    if entries.shape != wanted.shape:
        return entries
    pairs = {
        axis: (own.coordinates[name][:, None], like.coordinates[name][:, None])
        for axis, name in enumerate(wanted.axes)
        if name in own.coordinates and name in like.coordinates
    }
    if own.mesh and like.mesh and found.place and wanted.place:
        pairs = {0: (own.mesh.positions[found.place], like.mesh.positions[wanted.place])}
    for axis, (here, there) in pairs.items():
        tolerance = 1e-5 * np.ptp(there, axis=0).max()
        if here.shape != there.shape or np.abs(here - there).max() <= tolerance:
            continue
        distances, nearest = scipy.spatial.KDTree(here).query(there)
        if distances.max() <= tolerance and np.unique(nearest).size == len(here):
            entries = entries.take(nearest, axis)
        else:
            notice(
                f"among the {what}, {found.name!r} lies on other points than in the first training "
                "run, and was matched entry by entry; make sure that both are numbered alike."
            )
    return entries
