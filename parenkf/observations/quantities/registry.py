"""Every value that `observations.quantities` may have."""

from parenkf.config import tables
from parenkf.errors import InputError, suggestion
from parenkf.observations.quantities import atmosphere, column, ocean, sea_ice
from parenkf.observations.quantities.flow import CURRENT, WIND, radial_velocity
from parenkf.observations.quantities.view import Quantity, Realm

QUANTITIES = {
    "air_temperature": Quantity(atmosphere.air_temperature, "K", Realm.AIR),
    "virtual_temperature": Quantity(atmosphere.virtual_temperature, "K", Realm.AIR),
    "geopotential_height": Quantity(column.geopotential_height, "m", Realm.AIR, is_aloft=True),
    "specific_humidity": Quantity(atmosphere.specific_humidity, "kg kg-1", Realm.AIR),
    "relative_humidity": Quantity(atmosphere.relative_humidity, "1", Realm.AIR),
    "dew_point_temperature": Quantity(atmosphere.dew_point_temperature, "K", Realm.AIR),
    "refractivity": Quantity(atmosphere.refractivity, "N", Realm.AIR, geometric=True),
    "surface_air_pressure": Quantity(atmosphere.surface_air_pressure, "Pa", Realm.GROUND),
    "altimeter_setting": Quantity(atmosphere.altimeter_setting, "Pa", Realm.GROUND),
    "air_pressure_at_mean_sea_level": Quantity(atmosphere.pressure_at_sea_level, "Pa", Realm.COLUMN),
    "precipitable_water": Quantity(column.precipitable_water, "kg m-2", Realm.COLUMN),
    "eastward_wind": Quantity(WIND.eastward, "m s-1", Realm.AIR),
    "northward_wind": Quantity(WIND.northward, "m s-1", Realm.AIR),
    "wind_speed": Quantity(WIND.speed, "m s-1", Realm.AIR),
    "radial_velocity": Quantity(radial_velocity, "m s-1", Realm.AIR, ("azimuth", "beam_elevation")),
    "eastward_sea_water_velocity": Quantity(CURRENT.eastward, "m s-1", Realm.SEA),
    "northward_sea_water_velocity": Quantity(CURRENT.northward, "m s-1", Realm.SEA),
    "sea_water_speed": Quantity(CURRENT.speed, "m s-1", Realm.SEA),
    "sea_water_temperature": Quantity(ocean.sea_water_temperature, "degC", Realm.SEA),
    "sea_water_salinity": Quantity(ocean.sea_water_salinity, "1e-3", Realm.SEA),
    "sea_surface_temperature": Quantity(ocean.sea_surface_temperature, "degC", Realm.SEA_SURFACE),
    "sea_surface_salinity": Quantity(ocean.sea_surface_salinity, "1e-3", Realm.SEA_SURFACE),
    "sea_surface_height_above_geoid": Quantity(ocean.sea_surface_height, "m", Realm.SEA_SURFACE),
    "sea_surface_height_above_sea_level": Quantity(ocean.sea_level_anomaly, "m", Realm.SEA_SURFACE),
    "sea_ice_area_fraction": Quantity(sea_ice.sea_ice_area_fraction, "1", Realm.SEA_SURFACE),
    "sea_ice_thickness": Quantity(sea_ice.sea_ice_thickness, "m", Realm.SEA_SURFACE),
}


def quantities_in(settings: tables.Observations) -> dict[str, Quantity]:
    """By type of observation."""
    for kind, name in settings.quantities.items():
        if name not in QUANTITIES:
            raise InputError(f"observations.quantities.{kind}: {name!r} is no quantity; {suggestion(name, QUANTITIES)}")
    return {kind: QUANTITIES[name] for kind, name in settings.quantities.items()}
