"""A synthetic ice sheet with the shape of the paper's §5.2. It is not a model of any real place.

The thickness obeys h_t = −∇·(v h) + m on an island. The velocity is basal sliding, driven by the
surface slope and smoothed as membrane stresses would. Friction depends on the parameter z, and the
surface mass balance m changes each year and with altitude. Lengths are metres and times years.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory

Field = Float[np.ndarray, "ny nx"]
FIRST_YEAR, SETTLED, LAST_YEAR = 2015, 2020, 2050
WIDTH, LENGTH = 400e3, 800e3
CFL = 0.078  # well below the stable limit, because the steps are only of first order


class _Landscape(NamedTuple):
    bed: Field
    thickness: Field
    slipperiness: Field
    friction_mode: Field
    balance: Field  # keeps the initial sheet roughly steady
    weather: Float[np.ndarray, "years ny nx"]


@dataclasses.dataclass(frozen=True)
class SyntheticIceSheet:
    """Upwind finite volumes on `2 · cells × cells` square cells, with CFL-limited steps."""

    cells: int = 100

    parameter_range = (0.2625, 0.7375)
    years = np.arange(SETTLED, LAST_YEAR + 1.0)

    @property
    def spacing(self) -> float:
        return WIDTH / self.cells

    def solve(self, z: float) -> tuple[Trajectory, Float[np.ndarray, " faces"]]:
        """The change in thickness since 2020 at every step, and the velocity in 2020."""
        land = self._landscape
        slipperiness = land.slipperiness * np.exp(-(z - 0.5) * land.friction_mode)
        h, t, ts, states = land.thickness, float(FIRST_YEAR), [], []
        while True:
            u, v = self._velocity(h, land.bed, slipperiness)
            if t == SETTLED:
                origin, velocity = h, np.r_[u.ravel(), v.ravel()]
            if t >= SETTLED:
                ts.append(t)
                states.append(h - origin)
            if t == LAST_YEAR:
                return Trajectory(ts, np.array(states), params=z), velocity
            year = int(t)
            limit = CFL * self.spacing / (np.abs(u).max() + np.abs(v).max())
            rest = year + 1 - t
            dt = rest if rest <= limit else min(limit, rest / 2)  # no sliver before New Year
            balance = land.balance + land.weather[year - FIRST_YEAR]
            balance = balance + 0.004 * (h - land.thickness)  # a lower surface is warmer
            h = np.maximum(h + dt * (balance - self._outflow(h, u, v)), 0)
            t = year + 1.0 if dt == rest else t + dt

    def _velocity(self, h: Field, bed: Field, slipperiness: Field) -> tuple[np.ndarray, np.ndarray]:
        """On the faces between cells, across x and across y."""
        surface, mobility = bed + h, slipperiness * h
        u = -(mobility[:, 1:] + mobility[:, :-1]) / 2 * np.diff(surface, axis=1) / self.spacing
        v = -(mobility[1:] + mobility[:-1]) / 2 * np.diff(surface, axis=0) / self.spacing
        reach = 12e3 / self.spacing
        return scipy.ndimage.gaussian_filter(u, reach), scipy.ndimage.gaussian_filter(v, reach)

    def _outflow(self, h: Field, u: np.ndarray, v: np.ndarray) -> Field:
        across = u * np.where(u > 0, h[:, :-1], h[:, 1:])
        along = v * np.where(v > 0, h[:-1], h[1:])
        net = functools.partial(np.diff, prepend=0, append=0)
        return (net(across, axis=1) + net(along, axis=0)) / self.spacing

    @functools.cached_property
    def _landscape(self) -> _Landscape:
        rng = np.random.default_rng(2015)
        y, x = np.meshgrid(
            (np.arange(2 * self.cells) + 0.5) * self.spacing,
            (np.arange(self.cells) + 0.5) * self.spacing,
            indexing="ij",
        )

        def pattern(length: float) -> Field:
            """A smooth random field of unit variance, the same on every grid."""
            waves, phases = rng.normal(size=(40, 2)) / length, rng.uniform(0, 2 * np.pi, 40)
            angles = waves[:, :1, None] * x + waves[:, 1:, None] * y + phases[:, None, None]
            return np.cos(angles).sum(0) / 20**0.5

        radius = np.hypot(2 * x / WIDTH - 1, 2 * y / LENGTH - 1) / 0.95 + 0.03 * pattern(60e3)
        dome = np.sqrt(np.maximum(1 - radius**2, 0))
        bed = 120 * pattern(30e3) * dome
        thickness = 2600 * dome - bed
        streams = np.clip(pattern(35e3), 0, 2) * np.clip(radius, 0, 1) ** 2
        slipperiness = 15 * np.exp(1.3 * streams)
        friction_mode = 0.5 * pattern(70e3)
        u, v = self._velocity(thickness, bed, slipperiness)
        balance = self._outflow(thickness, u, v)
        coast = np.clip(4 * dome, 0, 1)
        # Each year's weather is new in every place; under it the margins melt faster and faster.
        melt = (1.0 + 0.04 * np.arange(LAST_YEAR - FIRST_YEAR))[:, None, None] * radius**2
        weather = coast * (0.9 * np.stack([pattern(25e3) for _ in melt]) - melt)
        return _Landscape(bed, thickness, slipperiness, friction_mode, balance, weather)
