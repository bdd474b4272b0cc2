"""Virtual temperature, the pressures of stations, sums over a column, flight levels and winds."""

import numpy as np
import pytest
import xarray as xr

import parenkf
from parenkf.observations.standard_atmosphere import pressure_at

from support import EAST, NORTH, close

LEVELS = np.array([1000.0, 925, 850, 700, 500, 300, 100])  # hPa
G, R = 9.80665, 287.04


def atmosphere(**fields):
    """Two equal members. Each field is (standard name, units, one value or a profile)."""
    coords = {"lon": ("lon", [0.0, 1], EAST), "lat": ("lat", [0.0, 1], NORTH), "p": ("p", LEVELS, {"units": "hPa"})}
    variables = {}
    for name, (meaning, units, value) in fields.items():
        dims = ("member", *["p"] * np.ndim(value), "lat", "lon")
        values = np.zeros((2, *np.shape(value), 2, 2)) + np.reshape(value, (*np.shape(value), 1, 1))
        variables[name] = dims, values, {"standard_name": meaning, "units": units}
    return xr.Dataset(variables, coords)


def seen(members, quantity, **columns):
    observed = {"variable": "seen", "lon": 0.5, "lat": 0.5, "value": 1.0, "error_sd": 1e9} | columns
    settings = {"observations": {"quantities": {"seen": quantity}, "max_terrain_difference": np.inf}}
    return parenkf.analyze(members, observed, settings=settings).observations


T = ("air_temperature", "K", np.full(7, 280.0))
Q = ("specific_humidity", "kg/kg", np.full(7, 0.01))
GROUND = {"ps": ("surface_air_pressure", "Pa", 9e4), "z": ("surface_altitude", "m", 1000.0)}
AT_500 = {"level (hPa)": 500}


def test_virtual_temperature_either_way():
    close(seen(atmosphere(t=T, q=Q), "virtual_temperature", **AT_500)["prior_mean"], 280 * 1.00608, 0.002)
    members = atmosphere(t=("virtual_temperature", *T[1:]), q=Q)
    close(seen(members, "air_temperature", **AT_500)["prior_mean"], 280 / 1.00608, 0.002)
    observed = {"variable": "air_temperature", "lon": 0, "lat": 0, "level": 500, "value": 280.0, "error_sd": 1.0}
    mapped = {"observations": {"variables": {"air_temperature": "t"}}}
    assert "which is virtual_temperature" in parenkf.analyze(members, observed, settings=mapped).summary["warnings"][0]


def test_the_standard_atmosphere_has_its_tabulated_pressures():
    close(pressure_at(np.array([-500, 0, 5000, 11000, 20000, 25000])), [107478, 101325, 54020, 22632, 5475, 2511], 1)


def test_in_the_standard_atmosphere_both_reductions_give_its_sea_level():
    standard = {"ps": ("surface_air_pressure", "Pa", 89874.6), "t": ("air_temperature", "K", 281.65)}
    members = atmosphere(**GROUND | standard)
    close(seen(members, "air_pressure_at_mean_sea_level")["prior_mean"], 101325, 2)
    close(seen(members, "altimeter_setting", elevation=1100.0)["prior_mean"], 101325 - 33, 3)
    held = atmosphere(msl=("air_pressure_at_sea_level", "hPa", 1001.0))
    close(seen(held, "air_pressure_at_mean_sea_level", elevation=900.0)["prior_mean"], 100100, 1e-6)


def test_the_height_of_a_pressure_in_isothermal_air():
    found = seen(atmosphere(t=T, q=Q, **GROUND), "geopotential_height", **{"level (hPa)": [880, 400, 950]})
    close(found["prior_mean"][:2], 1000 + R * 280 * 1.006077 / G * np.log(900 / np.array([880, 400])), 0.01)
    assert found["status"][2] != "assimilated"
    held = atmosphere(phi=("geopotential", "m2 s-2", G * np.arange(7.0)))
    close(seen(held, "geopotential_height", **AT_500)["prior_mean"], 4)


def test_precipitable_water_ends_at_the_ground():
    found = seen(atmosphere(q=Q, **GROUND), "precipitable_water", units="cm")
    close([found["prior_mean"][0], found["value"][0]], [0.01 * 9e4 / G, 10], 1e-9)
    sloping = atmosphere(q=(*Q[:2], (LEVELS - 100) / 1e5), ps=("surface_air_pressure", "Pa", 1e5))
    close(seen(sloping, "precipitable_water")["prior_mean"], 0.009 / 2 * 9e4 / G, 1e-9)


@pytest.mark.parametrize("level", [{"flight level": 300}, {"level (FL)": 300}, {"pressure altitude (ft)": 30000}])
def test_a_flight_level_is_a_pressure(level):
    close(seen(atmosphere(t=T), "air_temperature", **level)["level"], 30090, 1)


def test_a_speed_and_a_direction_become_two_components():
    members = atmosphere(u=("eastward_wind", "m/s", 0.0), v=("northward_wind", "m/s", 0.0))
    table = {"lon": [0.1, 0.2, 0.3, 0.3], "lat": 0.5, "ff (knot)": [10, 0, 5, 4], "dd": [270, np.nan, 990, 360]}
    settings = {"winds": {"speed": "ff", "direction": "dd"}, "error_sd": {"u": 1.0, "v": 1.0}}
    found = parenkf.analyze(members, table, settings={"observations": settings}).observations
    assert found["variable"].tolist() == ["eastward_wind"] * 4 + ["northward_wind"] * 4
    close(found["value"], np.array([10, 0, np.nan, 0, 0, 0, np.nan, -4]) * 1852 / 3600, 1e-9)
