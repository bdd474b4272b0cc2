"""Temperature, humidity, surface pressure and refractivity. Pressures are in Pa."""

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.observations import standard_atmosphere
from parenkf.observations.quantities.view import Height, View
from parenkf.state.meanings import GRAVITY

DRY_AIR = 287.04  # its gas constant, J kg-1 K-1
EPSILON = 0.622  # that, over the gas constant of water vapour
KAPPA = 2 / 7
LAPSE_RATE = 0.0065  # K m-1
FREEZING = 273.15
TEMPERATURES = ("air_temperature", "air_potential_temperature", "moist_potential_temperature", "virtual_temperature")
HUMIDITIES = ("humidity_mixing_ratio", "specific_humidity", "dew_point_temperature", "relative_humidity")
_VIRTUAL = 1 / EPSILON - 1  # 0.608, in Tᵥ = T (1 + 0.608 q)
_ALTIMETER_OFFSET = 30.0  # Pa, since an aircraft's altimeter is 3 m above the runway
_DRIEST = 1e-6  # Pa of vapour; a model may hold none, or less than none


def saturation_pressure(temperature: Floats) -> Floats:
    """Over water (Bolton 1980, equation 10)."""
    celsius = temperature - FREEZING
    return 611.2 * np.exp(17.67 * celsius / (celsius + 243.5))


def _pressure(at: View, on: str) -> Floats:
    return at("surface_air_pressure") if at.height == Height.SURFACE else at.air_pressure(on)


def air_temperature(at: View) -> Floats:
    """Return the temperature in K: as it is held, or θ (p / 1000 hPa)^κ, or Tᵥ / (1 + 0.608 q)."""
    held = at.best_of(*TEMPERATURES)
    if held == "air_temperature":
        return at(held)
    if held == "virtual_temperature":
        # A relative humidity would itself need the temperature.
        return at(held) / (1 + _VIRTUAL * _specific_humidity_from(at, at.best_of(*HUMIDITIES[:3])))
    theta = at(held)
    if held == "moist_potential_temperature":
        theta = theta / (1 + at("humidity_mixing_ratio") / EPSILON)
    return theta * (_pressure(at, held) / 1e5) ** KAPPA


def virtual_temperature(at: View) -> Floats:
    """Return the temperature in K at which dry air would have the same density."""
    if at.best_of(*TEMPERATURES) == "virtual_temperature":
        return at("virtual_temperature")
    return air_temperature(at) * (1 + _VIRTUAL * specific_humidity(at))


def virtual_or_dry_temperature(at: View) -> Floats:
    """Return the temperature of the hydrostatic equation. A model that has no humidity is dry."""
    return virtual_temperature(at) if at.has("virtual_temperature", *HUMIDITIES) else air_temperature(at)


def _vapour_pressure(at: View, held: str = "") -> Floats:
    held = held or at.best_of(*HUMIDITIES)
    if held == "dew_point_temperature":
        return saturation_pressure(at(held))
    if held == "relative_humidity":
        return at(held) * saturation_pressure(air_temperature(at))
    q = specific_humidity(at)
    return _pressure(at, held) * q / (EPSILON + (1 - EPSILON) * q)


def specific_humidity(at: View) -> Floats:
    """In kg of vapour for each kg of moist air."""
    return _specific_humidity_from(at, at.best_of(*HUMIDITIES))


def _specific_humidity_from(at: View, held: str) -> Floats:
    if held == "specific_humidity":
        return at(held)
    if held == "humidity_mixing_ratio":
        ratio = at(held)
        return ratio / (1 + ratio)
    vapour = _vapour_pressure(at, held)
    return EPSILON * vapour / (_pressure(at, held) - (1 - EPSILON) * vapour)


def relative_humidity(at: View) -> Floats:
    """Over water at all temperatures, as radiosondes report it."""
    if at.best_of(*HUMIDITIES) == "relative_humidity":
        return at("relative_humidity")
    return _vapour_pressure(at) / saturation_pressure(air_temperature(at))


def dew_point_temperature(at: View) -> Floats:
    """The inverse of `saturation_pressure`."""
    exponent = np.log(np.maximum(_vapour_pressure(at), _DRIEST) / 611.2)
    return FREEZING + 243.5 * exponent / (17.67 - exponent)


def refractivity(at: View) -> Floats:
    """At the observation's own place (Smith and Weintraub 1953)."""
    temperature = air_temperature(at)
    pressure = _pressure(at, at.best_of(*TEMPERATURES))
    return 0.776 * pressure / temperature + 3730 * _vapour_pressure(at) / temperature**2


def geopotential_height(height: Floats, latitude: Floats) -> Floats:
    """Convert a geometric height above sea level, by the normal gravity of WGS 84 (Somigliana's formula)."""
    sine2 = np.sin(np.radians(latitude)) ** 2
    gravity = 9.7803253359 * (1 + 1.93185265e-3 * sine2) / np.sqrt(1 - 6.69437999e-3 * sine2)
    radius = 6378137.0 / (1.006803 - 0.006706 * sine2)  # that from which gravity falls off as it does there
    return np.asarray(gravity / GRAVITY * radius * height / (radius + height))


def ground(at: View) -> Floats:
    """The model's surface, in m above sea level."""
    held = at.surface.best_of("surface_altitude", "surface_geopotential", "geopotential")
    return at.surface(held) / (1 if held == "surface_altitude" else GRAVITY)


def _pressure_at(at: View, elevation: Floats | float) -> Floats:
    """Move the surface pressure hydrostatically from the model's ground to an `elevation`, at the standard lapse."""
    pressure = at("surface_air_pressure")
    rise = elevation - ground(at)
    aloft = at.moved(Height.LOWEST_AIR)
    virtual = virtual_or_dry_temperature(aloft if aloft.has(*TEMPERATURES) and not at.has(*TEMPERATURES) else at)
    return pressure * np.exp(-GRAVITY * rise / (DRY_AIR * (virtual - LAPSE_RATE * rise / 2)))


def surface_air_pressure(at: View) -> Floats:
    """Return the pressure in Pa at the station's elevation."""
    return _pressure_at(at, at.column("level"))


def pressure_at_sea_level(at: View) -> Floats:
    """Return the model's own in Pa, or else its surface pressure moved to sea level."""
    held = at.best_of("air_pressure_at_mean_sea_level", "surface_air_pressure")
    return _pressure_at(at, 0.0) if held == "surface_air_pressure" else at(held)


def altimeter_setting(at: View) -> Floats:
    """Return in Pa the station's pressure, moved to sea level through the standard atmosphere."""
    power = standard_atmosphere.GAS_CONSTANT * LAPSE_RATE / GRAVITY
    per_metre = standard_atmosphere.SEA_LEVEL_PRESSURE**power * LAPSE_RATE / standard_atmosphere.SEA_LEVEL_TEMPERATURE
    return ((surface_air_pressure(at) - _ALTIMETER_OFFSET) ** power + per_metre * at.column("level")) ** (1 / power)
