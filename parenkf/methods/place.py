"""The place at which a method's equations are applied."""

from typing import NamedTuple


class Place(NamedTuple):
    """An observation's position for a serial method, and an element's for a local one. What it lacks is NaN."""

    x: float  # the longitude in degrees, from -180 to 180, on the sphere
    y: float
    level: float  # in the coordinate of the vertical localization, if there is one
