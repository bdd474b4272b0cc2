"""Quantities that are sums over a column of air: geopotential height, and precipitable water."""

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.observations.quantities.atmosphere import (
    DRY_AIR,
    HUMIDITIES,
    TEMPERATURES,
    ground,
    specific_humidity,
    virtual_or_dry_temperature,
)
from parenkf.observations.quantities.view import Height, View
from parenkf.state.meanings import GRAVITY

WATER_IN_THE_COLUMN = "atmosphere_mass_content_of_water_vapor"


def _sum_over_layers(values: Floats, coordinate: Floats, top: Floats | float, bottom: Floats) -> Floats:
    """Integrate profiles (members, observations, levels) along a `coordinate` that grows downward.

    Each level stands for the layer that reaches halfway to its neighbours, which is the trapezoidal rule. The
    outermost reach to the `top` and the `bottom`. Levels beyond those, as beneath the ground, count for nothing.
    """
    values, coordinate = np.broadcast_arrays(values, coordinate)
    order = np.argsort(np.where(np.isnan(values), np.inf, coordinate), -1)
    values, coordinate = (np.take_along_axis(profile, order, -1) for profile in (values, coordinate))
    between = np.where(np.isnan(values[..., 1:]), np.inf, (coordinate[..., 1:] + coordinate[..., :-1]) / 2)
    edges = np.pad(between, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    thickness = np.diff(np.clip(edges, np.asarray(top)[..., None], bottom[..., None]))
    total = np.where(thickness == 0, 0, values * thickness).sum(-1)
    return np.where(np.isnan(values[..., 0]), np.nan, total)


def geopotential_height(at: View) -> Floats:
    """Return the height in m of the observation's pressure: as it is held, or z = ground + (R / g) ∫ Tᵥ d ln p."""
    if at.has("geopotential_height", "geopotential"):
        held = at.best_of("geopotential_height", "geopotential")
        return at(held) / (GRAVITY if held == "geopotential" else 1)
    column = at.moved(Height.WHOLE_COLUMN)
    temperature = virtual_or_dry_temperature(column)
    held = column.best_of(*TEMPERATURES)
    levels, pressure, bottom = column.air_pressure(held), at.air_pressure(held), at.surface("surface_air_pressure")
    thickness = _sum_over_layers(temperature, np.log(levels), np.log(pressure), np.log(bottom))
    is_inside = (pressure >= levels.min(-1)) & (pressure <= bottom)
    return np.where(is_inside, ground(at) + DRY_AIR / GRAVITY * thickness, np.nan)


def precipitable_water(at: View) -> Floats:
    """Return the column's water vapour in kg m-2: as it is held, or ∫ q dp / g."""
    column = at.moved(Height.WHOLE_COLUMN)
    is_summed = any(map(column.is_analysed, HUMIDITIES)) and not at.is_analysed(WATER_IN_THE_COLUMN)
    if at.has(WATER_IN_THE_COLUMN) and not is_summed:
        return at(WATER_IN_THE_COLUMN)
    humidity = specific_humidity(column)
    levels = column.air_pressure(column.best_of(*HUMIDITIES))
    return _sum_over_layers(humidity, levels, 0.0, at("surface_air_pressure")) / GRAVITY
