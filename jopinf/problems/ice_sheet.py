"""A synthetic ice sheet, which replaces the Greenland data of §5.2 of the Nested OpInf paper."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from jopinf.data.trajectory import Trajectory

Field = Float[np.ndarray, "ny nx"]
# The simulation begins in FIRST_YEAR, but its first snapshot is taken in FIRST_RECORDED_YEAR.
FIRST_YEAR, FIRST_RECORDED_YEAR, LAST_YEAR = 2015, 2020, 2050
WIDTH, LENGTH = 400e3, 800e3
# The Courant number is well below the limit of stability, because the steps are of first order.
CFL = 0.078


class _Landscape(NamedTuple):
    """The fixed fields of the island.

    Attributes:
        bed: The elevation of the ground under the ice.
        thickness: The initial thickness of the ice.
        slipperiness: The sliding speed for each unit of thickness and of surface slope, at z = 0.5.
        friction_mode: The pattern by which the parameter z changes the logarithm of the friction.
        balance: The surface mass balance that keeps the initial sheet roughly steady.
        weather: The addition to that balance in each year.
    """

    bed: Field
    thickness: Field
    slipperiness: Field
    friction_mode: Field
    balance: Field
    weather: Float[np.ndarray, "years ny nx"]


@dataclasses.dataclass(frozen=True)
class SyntheticIceSheet:
    """A solver of a synthetic ice sheet on an island, which makes snapshots for trying jopinf.

    The problem has the structure of §5.2 of the Nested OpInf paper, but models no real place. The
    ice thickness h obeys ∂h/∂t = −∇·(v h) + m. The velocity v is basal sliding, which is driven by
    the surface slope and smoothed as membrane stresses would smooth it. The friction depends on a
    parameter z. The surface mass balance m changes each year and with altitude.

    The solver uses upwind finite volumes and explicit steps, whose size the CFL condition limits.
    Lengths are in metres, and times in years.

    Attributes:
        cells: The number of square cells across the domain, which is 400 km wide and 800 km long.
            A state has shape `(2 * cells, cells)`. The default is 100.
        parameter_range: The least and the greatest z to train on, 0.2625 and 0.7375. It is a
            constant of the class.
        years: The times 2020, 2021, …, 2050, between which the weather is constant. They are
            suitable edges for `Intervals`. It is a constant of the class.
    """

    cells: int = 100

    parameter_range = (0.2625, 0.7375)
    years = np.arange(FIRST_RECORDED_YEAR, LAST_YEAR + 1.0)

    @property
    def spacing(self) -> float:
        """The side length of a cell, in metres."""
        return WIDTH / self.cells

    def solve(self, z: float) -> tuple[Trajectory, Float[np.ndarray, " faces"]]:
        """Run the full model from 2015 to 2050, and record it from 2020 on.

        Args:
            z: The friction parameter, usually within `parameter_range`.

        Returns:
            run: The change in thickness since 2020 at every step, in metres, with `z` as its
                parameter. The steps are uneven, and include each of `years`.
            velocity: The velocity in 2020 on the faces between cells, in metres per year. It is one
                flat array, in which the x components come before the y components.
        """
        land = self._landscape
        slipperiness = land.slipperiness * np.exp(-(z - 0.5) * land.friction_mode)
        h, t, ts, states = land.thickness, float(FIRST_YEAR), [], []
        while True:
            u, v = self._velocity(h, land.bed, slipperiness)
            if t == FIRST_RECORDED_YEAR:
                origin, velocity = h, np.r_[u.ravel(), v.ravel()]
            if t >= FIRST_RECORDED_YEAR:
                ts.append(t)
                states.append(h - origin)
            if t == LAST_YEAR:
                return Trajectory(ts, np.array(states), params=z), velocity
            year = int(t)
            largest_step = CFL * self.spacing / (np.abs(u).max() + np.abs(v).max())
            time_left = year + 1 - t
            # Steps land on the end of each year. Halving avoids a tiny last step before it.
            dt = time_left if time_left <= largest_step else min(largest_step, time_left / 2)
            balance = land.balance + land.weather[year - FIRST_YEAR]
            # A lower surface is warmer, and so melts faster.
            balance = balance + 0.004 * (h - land.thickness)
            h = np.maximum(h + dt * (balance - self._outflow(h, u, v)), 0)
            t = year + 1.0 if dt == time_left else t + dt

    def _velocity(self, h: Field, bed: Field, slipperiness: Field) -> tuple[np.ndarray, np.ndarray]:
        """Return the velocities (u, v) along x and y, on the faces between cells."""
        surface, mobility = bed + h, slipperiness * h
        u = -(mobility[:, 1:] + mobility[:, :-1]) / 2 * np.diff(surface, axis=1) / self.spacing
        v = -(mobility[1:] + mobility[:-1]) / 2 * np.diff(surface, axis=0) / self.spacing
        # Smoothing over 12 km imitates the membrane stresses.
        sigma = 12e3 / self.spacing
        return scipy.ndimage.gaussian_filter(u, sigma), scipy.ndimage.gaussian_filter(v, sigma)

    def _outflow(self, h: Field, u: np.ndarray, v: np.ndarray) -> Field:
        """Return ∇·(v h) in each cell, from upwind fluxes. No ice crosses the boundary."""
        flux_x = u * np.where(u > 0, h[:, :-1], h[:, 1:])
        flux_y = v * np.where(v > 0, h[:-1], h[1:])
        net = functools.partial(np.diff, prepend=0, append=0)
        return (net(flux_x, axis=1) + net(flux_y, axis=0)) / self.spacing

    @functools.cached_property
    def _landscape(self) -> _Landscape:
        """The island, generated from a fixed seed."""
        rng = np.random.default_rng(2015)
        y, x = np.meshgrid(
            (np.arange(2 * self.cells) + 0.5) * self.spacing,
            (np.arange(self.cells) + 0.5) * self.spacing,
            indexing="ij",
        )

        def draw_pattern(length: float) -> Field:
            """Draw a smooth field of unit variance and this length scale, alike on every grid."""
            waves, phases = rng.normal(size=(40, 2)) / length, rng.uniform(0, 2 * np.pi, 40)
            angles = waves[:, :1, None] * x + waves[:, 1:, None] * y + phases[:, None, None]
            return np.cos(angles).sum(0) / 20**0.5

        radius = np.hypot(2 * x / WIDTH - 1, 2 * y / LENGTH - 1) / 0.95 + 0.03 * draw_pattern(60e3)
        dome = np.sqrt(np.maximum(1 - radius**2, 0))
        bed = 120 * draw_pattern(30e3) * dome
        thickness = 2600 * dome - bed
        streams = np.clip(draw_pattern(35e3), 0, 2) * np.clip(radius, 0, 1) ** 2
        slipperiness = 15 * np.exp(1.3 * streams)
        friction_mode = 0.5 * draw_pattern(70e3)
        u, v = self._velocity(thickness, bed, slipperiness)
        balance = self._outflow(thickness, u, v)
        coast = np.clip(4 * dome, 0, 1)
        # Each year has a new random pattern of weather, and more melting at the margins.
        melt = (1.0 + 0.04 * np.arange(LAST_YEAR - FIRST_YEAR))[:, None, None] * radius**2
        weather = coast * (0.9 * np.stack([draw_pattern(25e3) for _ in melt]) - melt)
        return _Landscape(bed, thickness, slipperiness, friction_mode, balance, weather)
