"""The cell that a single column stands for. An observation anywhere within it is one of that column."""

import math

from parenkf.geometry.rectilinear import Rectilinear
from parenkf.geometry.space import EARTH_RADIUS_KM
from parenkf.state import units
from parenkf.state.catalog import Catalog, Variable

Reach = tuple[float, float]  # below and above a coordinate


def _by_bounds(catalog: Catalog, axis: Variable, centre: float, period: float) -> Reach | None:
    bounds = catalog.get(axis.text("bounds"))
    if bounds is None:
        return None
    apart = bounds.values.ravel().astype(float) - centre
    apart = (apart + period / 2) % period - period / 2 if period else apart
    return -float(apart.min()), float(apart.max())


def _square_metres(catalog: Catalog) -> float | None:
    """Return the cell's area: that of CF's cell_measures or standard name, or of a variable called `area`."""
    measures = {word for variable in catalog.values() for word in variable.text("cell_measures").split()}
    for name, variable in catalog.items():
        is_named = name in measures or name.lower() == "area" or variable.text("standard_name") == "cell_area"
        if is_named and not variable.long_dims and units.convertible(variable.text("units"), "m2"):
            area = float(units.convert(variable.values.item(), variable.text("units"), "m2"))
            return area if area > 0 else None
    return None


def cell_around(catalog: Catalog, x: Variable, y: Variable, grid: Rectilinear) -> tuple[Reach, Reach] | None:
    """Return how far the cell reaches along x and y: by its bounds, or as a square of its area. None if unknown."""
    along_x = _by_bounds(catalog, x, float(grid.x[0]), 360.0 * grid.space.spherical)
    along_y = _by_bounds(catalog, y, float(grid.y[0]), 0.0)
    if along_x and along_y:
        return along_x, along_y
    area = _square_metres(catalog)
    if area is None or not (grid.space.spherical or units.quantity_of(x.text("units")) == "length"):
        return None
    if not grid.space.spherical:
        half = float(units.convert(math.sqrt(area) / 2, "m", x.text("units")))
        return (half, half), (half, half)
    half = math.degrees(math.sqrt(area) / 2000 / EARTH_RADIUS_KM)
    across = min(half / max(math.cos(math.radians(grid.y[0])), 1e-9), 180.0)
    return (across, across), (half, half)
