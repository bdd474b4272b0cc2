"""The quantities that the usual types of DART, IODA, Argo and GHRSST observe."""

import re

from parenkf.observations.quantities.registry import QUANTITIES

UNNAMED_PLATFORM = "REPORT_TYPE_"  # begins the types of NCEP's bogus reports and retrievals
_IN_THE_SEA = r"(ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[A-Z]?CTD|STD|[A-Z]{1,2}BT|APB|ADCP|HFRADAR|OCEAN)"
_NOT_OF_AIR = r"(?!\w*(POTENTIAL|VIRTUAL|BRIGHTNESS|SKIN|SOIL|SEAICE))"
_HEIGHT = r"(At\d+M)?"
# The first pattern that matches the whole of a type's name counts.
_PATTERNS = {
    "sea_surface_temperature": r"\w*_SST|\w*SEA_SURFACE_TEMPERATURE|seaSurfaceTemperature|analysed_sst|sst",
    "sea_surface_salinity": r"\w*_SSS|seaSurfaceSalinity|sss",
    "sea_surface_height_above_sea_level": r"\w*SEA_SURFACE_ANOMALY|\w*_SSHA|seaSurfaceHeightAnomaly|sla",
    "sea_surface_height_above_geoid": r"ssh|adt|absoluteDynamicTopography",
    "sea_water_temperature": rf"{_IN_THE_SEA}_TEMPERATURE|TEMP(_ADJUSTED)?|waterTemperature",
    "sea_water_salinity": r"(\w+_)?SALINITY|PSAL(_ADJUSTED)?|salinity",
    "eastward_sea_water_velocity": r"\w*U_CURRENT_COMPONENT|waterZonalVelocity",
    "northward_sea_water_velocity": r"\w*V_CURRENT_COMPONENT|waterMeridionalVelocity",
    "sea_ice_area_fraction": r"SAT_SEAICE_AGREG_CONCENTR|seaIceFraction",
    "sea_ice_thickness": r"SAT_SEAICE_AGREG_THICKNESS|iceThickness",
    "virtual_temperature": rf"(\w+_)?VIRTUAL_TEMPERATURE|virtualTemperature{_HEIGHT}",
    "geopotential_height": r"\w+_GEOPOTENTIAL_(HGT|HEIGHT)",
    "altimeter_setting": r"\w+_ALTIMETER|altimeterSetting",
    "air_pressure_at_mean_sea_level": r"\w+_SEA_LEVEL_PRESSURE|pressureReducedToMeanSeaLevel",
    "precipitable_water": r"\w+_PRECIPITABLE_WATER|precipitableWater|atmosphere_mass_content_of_water_vapor",
    "air_temperature": rf"{_NOT_OF_AIR}\w+_TEMPERATURE(_2_METER)?|airTemperature{_HEIGHT}",
    "specific_humidity": rf"\w+_SPECIFIC_HUMIDITY(_2_METER)?|specificHumidity{_HEIGHT}",
    "relative_humidity": rf"\w+_RELATIVE_HUMIDITY(_2_METER)?|relativeHumidity{_HEIGHT}",
    "dew_point_temperature": rf"\w+_DEWPOINT(_2_METER)?|dew[pP]ointTemperature{_HEIGHT}",
    "eastward_wind": rf"\w+_U_(WIND_COMPONENT|10_METER_WIND)|windEastward{_HEIGHT}",
    "northward_wind": rf"\w+_V_(WIND_COMPONENT|10_METER_WIND)|windNorthward{_HEIGHT}",
    "wind_speed": rf"\w+_WIND_SPEED|\w+_HORIZONTAL_WIND|windSpeed{_HEIGHT}",
    "surface_air_pressure": r"\w+_(SFC|SURFACE)_PRESSURE|stationPressure|surface_pressure",
    "refractivity": r"GPSRO_REFRACTIVITY|atmosphericRefractivity",
    "radial_velocity": r"DOPPLER_RADIAL_VELOCITY|radialVelocity",
}


def usual_quantity(kind: str) -> str | None:
    """What a type of this name mostly observes. It is only ever proposed."""
    if kind in QUANTITIES:
        return kind
    if kind.startswith(UNNAMED_PLATFORM):
        return None
    return next((name for name, pattern in _PATTERNS.items() if re.fullmatch(pattern, kind[:100])), None)
