"""Winds and currents, turned from the grid's directions to the earth's."""

from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.observations.quantities.view import View


def _grid_angle(at: View, on: str) -> Floats:
    """The model's own if it states one."""
    if at.surface.has("cosine_of_grid_angle") and at.surface.has("sine_of_grid_angle"):
        return np.arctan2(at.surface("sine_of_grid_angle"), at.surface("cosine_of_grid_angle"))
    return at.grid_angle(on)


class Flow(NamedTuple):
    """The standard names of a vector's components."""

    east: str
    north: str
    along_x: str
    along_y: str

    def _is_along_the_grid(self, at: View) -> bool:
        return at.best_of(self.east, self.along_x) == self.along_x

    def components(self, at: View) -> tuple[Floats, Floats]:
        """Eastward and northward."""
        if not self._is_along_the_grid(at):
            return at(self.east), at(self.north)
        u = at(self.along_x)
        v = at(self.along_y)
        angle = _grid_angle(at, self.along_x)
        return u * np.cos(angle) - v * np.sin(angle), v * np.cos(angle) + u * np.sin(angle)

    def eastward(self, at: View) -> Floats:
        """In m s-1."""
        return self.components(at)[0] if self._is_along_the_grid(at) else at(self.east)

    def northward(self, at: View) -> Floats:
        """In m s-1."""
        return at(self.north) if at.best_of(self.north, self.along_y) == self.north else self.components(at)[1]

    def speed(self, at: View) -> Floats:
        """In m s-1. It needs no turning."""
        names = (self.along_x, self.along_y) if self._is_along_the_grid(at) else (self.east, self.north)
        return np.asarray(np.hypot(*map(at, names)))


WIND = Flow("eastward_wind", "northward_wind", "x_wind", "y_wind")
CURRENT = Flow(
    "eastward_sea_water_velocity", "northward_sea_water_velocity", "sea_water_x_velocity", "sea_water_y_velocity"
)


def radial_velocity(at: View) -> Floats:
    """Away from the radar. The beam's angles are those at the observation, and the rain's own fall is left out."""
    east, north = WIND.components(at)
    azimuth = np.radians(at.column("azimuth"))
    elevation = np.radians(at.column("beam_elevation"))
    along_the_ground = (east * np.sin(azimuth) + north * np.cos(azimuth)) * np.cos(elevation)
    if at.has("upward_air_velocity"):
        return along_the_ground + at("upward_air_velocity") * np.sin(elevation)
    at.remark("the members have no upward_air_velocity, so radial_velocity is that of the horizontal wind")
    return along_the_ground
