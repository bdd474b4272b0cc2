"""Temperature in situ, salinity, their surface values, and sea level. Sea water's properties are those of TEOS-10."""

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.observations.quantities.in_situ import in_situ
from parenkf.observations.quantities.view import Height, MissingIngredient, View

_TEMPERATURES = ("sea_water_potential_temperature", "sea_water_conservative_temperature", "sea_water_temperature")
_SALINITIES = ("sea_water_salinity", "sea_water_absolute_salinity")


def _absolute_salinity(at: View) -> Floats:
    """The reference salinity may stand for it: they differ by too little to move a temperature by 0.001 K."""
    import gsw

    held = at.best_of(*_SALINITIES)
    salinity = np.maximum(at(held), 0)
    return salinity if held == "sea_water_absolute_salinity" else np.asarray(gsw.SR_from_SP(salinity))


def sea_water_temperature(at: View) -> Floats:
    """In situ, in °C."""
    held = at.best_of(*_TEMPERATURES)
    temperature = at(held)
    is_conservative = held == "sea_water_conservative_temperature"
    if held == "sea_water_temperature" or (at.height == Height.SEA_TOP and not is_conservative):
        return temperature
    return in_situ(_absolute_salinity(at), temperature, at.sea_pressure(held), is_conservative)


def sea_water_salinity(at: View) -> Floats:
    """Practical salinity, which is what instruments report."""
    import gsw

    held = at.best_of(*_SALINITIES)
    if held == "sea_water_salinity":
        return at(held)
    return np.asarray(gsw.SP_from_SA(at(held), at.sea_pressure(held), at.column("lon"), at.column("lat")))


def sea_surface_temperature(at: View) -> Floats:
    """In °C: that of the top level, or a field of its own."""
    held = at.best_of(*_TEMPERATURES, "sea_surface_temperature")
    return sea_water_temperature(at) if held in _TEMPERATURES else at(held)


def sea_surface_salinity(at: View) -> Floats:
    """Practical salinity: that of the top level, or a field of its own."""
    held = at.best_of(*_SALINITIES, "sea_surface_salinity")
    return sea_water_salinity(at) if held in _SALINITIES else at(held)


def sea_surface_height(at: View) -> Floats:
    """In m, above the geoid: the absolute dynamic topography."""
    return at("sea_surface_height_above_geoid")


def sea_level_anomaly(at: View) -> Floats:
    """In m, above the mean dynamic topography."""
    height = at.best_of("sea_surface_height_above_geoid", "sea_surface_height_above_sea_level")
    if at.has("mean_dynamic_topography"):
        return at(height) - at("mean_dynamic_topography")
    if height == "sea_surface_height_above_geoid":
        raise MissingIngredient("the variable that observations.mean_dynamic_topography names")
    return at(height)
