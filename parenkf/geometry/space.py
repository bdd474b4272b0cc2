"""The surface that positions lie on: the sphere, or a line or plane that may be periodic."""

from dataclasses import dataclass

import numpy as np

from parenkf.numerics.arrays import Floats

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Space:
    """The sphere, or a line or plane that may wrap."""

    spherical: bool
    period: tuple[float, float] = (0.0, 0.0)  # of x and y on a plane; 0 where it does not wrap

    @property
    def periods(self) -> Floats:
        """The period of each embedded coordinate."""
        return np.array([*self.period, 0.0])

    def embed(self, x: Floats, y: Floats) -> Floats:
        """Positions (n, 3) whose straight-line distance grows with the true one. On the sphere x, y are degrees."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        if not self.spherical:
            return np.stack([x, y, np.zeros_like(x)], axis=-1)
        lon, lat = np.radians(x), np.radians(y)
        radius = np.cos(lat)
        return np.stack([radius * np.cos(lon), radius * np.sin(lon), np.sin(lat)], axis=-1)

    def length(self, distance: float) -> float:
        """A user's distance (km on the sphere) in the units of `embed`."""
        return distance / EARTH_RADIUS_KM if self.spherical else distance


SPHERE = Space(spherical=True)


def degrees_of(xyz: Floats) -> tuple[Floats, Floats]:
    """Longitude and latitude of vectors (..., 3)."""
    x, y, z = np.moveaxis(xyz, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
