"""Derived observations, on members that are the same in every column, so that the right value is a formula."""

import tomllib

import gsw
import netCDF4
import numpy as np
import pandas as pd
import pytest

import parenkf
from parenkf import InputError
from parenkf.cli.suggest import suggest_config
from parenkf.observations.quantities.in_situ import in_situ

from support import EAST, NORTH, close, members_in, observe, read, three_members, write_csv, write_netcdf

LON, LAT = np.meshgrid(np.arange(10.0, 16), np.arange(40.0, 45))
PRESSURE = np.array([95e3, 85e3, 70e3, 50e3])
INTERFACES = np.array([100.0, 1000, 2000, 4000, 7000])
THETA = np.array([290.0, 295, 302, 315])
MIXING = np.array([8e-3, 6e-3, 3e-3, 1e-3])
ANGLE = 0.4


def columns(profile, shape=LON.shape):
    return np.multiply.outer(profile, np.ones(shape))


def wrf(folder, without=(), **file_attrs):
    """Its members differ in W alone."""
    flat = "south_north west_east"
    deep = "bottom_top south_north west_east"
    between = "bottom_top_stag south_north west_east"
    lon_u, lat_u = np.meshgrid(np.arange(9.5, 16), LAT[:, 0])
    lon_v, lat_v = np.meshgrid(LON[0], np.arange(39.5, 45))
    variables = {
        "XLONG": (flat, LON, EAST),
        "XLAT": (flat, LAT, NORTH),
        "XLONG_U": (f"{flat}_stag", lon_u, EAST),
        "XLAT_U": (f"{flat}_stag", lat_u, NORTH),
        "XLONG_V": ("south_north_stag west_east", lon_v, EAST),
        "XLAT_V": ("south_north_stag west_east", lat_v, NORTH),
        "U": (f"{deep}_stag", columns(np.full(4, 12.0), lon_u.shape), {"units": "m s-1"}),
        "V": ("bottom_top south_north_stag west_east", columns(np.full(4, -5.0), lon_v.shape), {"units": "m s-1"}),
        "W": (between, columns(np.full(5, 2.0)), {"units": "m s-1"}),
        "T": (deep, columns(THETA - 300), {"units": "K"}),
        "THM": (deep, columns(THETA * (1 + MIXING / 0.622) - 300), {"units": "K"}),
        "QVAPOR": (deep, columns(MIXING), {"units": "kg kg-1"}),
        "P": (deep, columns(0.01 * PRESSURE), {"units": "Pa"}),
        "PB": (deep, columns(0.99 * PRESSURE), {"units": "Pa"}),
        "PH": (between, columns(INTERFACES), {"units": "m2 s-2"}),
        "PHB": (between, columns(8.81 * INTERFACES), {"units": "m2 s-2"}),
    }
    surface = {"T2": (288, "K"), "Q2": (0.009, "kg kg-1"), "PSFC": (1e5, "Pa"), "HGT": (100, "m")}
    surface |= {
        "U10": (3, "m s-1"),
        "V10": (4, "m s-1"),
        "COSALPHA": (np.cos(ANGLE), ""),
        "SINALPHA": (np.sin(ANGLE), ""),
    }
    variables |= {name: (flat, columns(float(value)), {"units": units}) for name, (value, units) in surface.items()}
    return three_members(folder, {k: v for k, v in variables.items() if k not in without}, ["W"], file_attrs)


def derive(settings, names, columns, **changes):
    observations = {"variable": names, "lon": 12.3, "lat": 42.6, **columns}
    changes["observations"] = {"quantities": {name: name for name in names}, **changes.get("observations", {})}
    return observe(settings, observations, **changes)[0]


TEMPERATURE = THETA[1] * 0.85 ** (2 / 7)
VAPOUR = 85e3 * MIXING[1] / (0.622 + MIXING[1])
EASTWARD = 12 * np.cos(ANGLE) + 5 * np.sin(ANGLE)
NORTHWARD = 12 * np.sin(ANGLE) - 5 * np.cos(ANGLE)
AT_850 = {
    "air_temperature": TEMPERATURE,
    "specific_humidity": MIXING[1] / (1 + MIXING[1]),
    "refractivity": 77.6 * 850 / TEMPERATURE + 3.73e5 * VAPOUR / 100 / TEMPERATURE**2,
    "eastward_wind": EASTWARD,
    "northward_wind": NORTHWARD,
    "wind_speed": 13.0,
}


def test_pressures_and_heights_in_one_file(tmp_path):
    count = len(AT_850)
    levels = {"pressure (hPa)": [850] * count + [np.nan] * count, "height (m)": [np.nan] * count + [1500] * count}
    localization = {"cutoff_km": 300, "vertical_cutoff": 0.1, "vertical_coordinate": "log-pressure"}
    found = derive(wrf(tmp_path), [*AT_850] * 2, levels, localization=localization)
    refractivity = count + list(AT_850).index("refractivity")
    close(np.delete(found, refractivity), np.delete([*AT_850.values()] * 2, refractivity), 1e-9)
    # An occultation's height is geometric. In middle latitudes 1500 m is about a metre less in geopotential height.
    at_geopotential = derive(wrf(tmp_path), ["refractivity"], {"height (m)": 1499})[0]
    assert AT_850["refractivity"] + 0.01 < found[refractivity] < at_geopotential


def test_humidity_against_the_psychrometric_tables(tmp_path):
    """Water's vapour pressure is 1228 Pa at 10 °C and 872.6 at 5 °C (WMO)."""
    ratio = 0.622 * 872.6 / (1e5 - 872.6)
    settings = wrf(tmp_path)
    for path in tmp_path.glob("prior/*.nc"):
        with netCDF4.Dataset(path, "a") as dataset:
            dataset["T2"][:] = 283.15
            dataset["Q2"][:] = ratio
    humidity, dew_point = derive(settings, ["relative_humidity", "dew_point_temperature"], {"elevation": 100})
    close(humidity, 872.6 / 1228, 1e-3)
    close(dew_point, 278.15, 0.02)


def test_moist_potential_temperature(tmp_path):
    settings = wrf(tmp_path, without=["T"], USE_THETA_M=1)
    close(derive(settings, ["air_temperature"], {"pressure (Pa)": 85e3}), [TEMPERATURE])


def test_an_observation_by_height_is_localized_at_its_pressure(tmp_path):
    settings = wrf(tmp_path)
    posteriors = []
    localization = {"cutoff_km": 300, "vertical_cutoff": 0.3, "vertical_coordinate": "log-pressure"}
    for level in ({"pressure (Pa)": 85e3}, {"height (m)": 1500}):
        beam = {"azimuth": 0, "beam_elevation": 90, "error_sd": 1, **level}
        derive(settings, ["radial_velocity"], beam, localization=localization)
        posteriors.append(members_in(tmp_path / "posterior", "W").mean(0)[:, 2, 2])
    close(*posteriors, 0.2)
    assert posteriors[1][1] > 4 and posteriors[1][-1] == 2


def test_stations_and_terrain(tmp_path):
    names = ["air_temperature", "wind_speed", "surface_air_pressure", "surface_air_pressure", "air_temperature"]
    found = derive(
        wrf(tmp_path), [*names, "air_temperature"], {"elevation (ft)": [0, 0, 250 / 0.3048, np.nan, 2000, np.nan]}
    )
    close(found[:2], [288, 5])
    virtual = 288 * (1 + 0.608 * 0.009 / 1.009)
    close(found[2], 1e5 * (1 - 0.0065 * 150 / virtual) ** (9.80665 / 287.04 / 0.0065), 0.1)  # the barometric formula
    assert found[3:] == ["invalid", "terrain", "invalid"]


def test_surface_pressure_without_a_temperature_at_2_m(tmp_path):
    (found,) = derive(wrf(tmp_path, without=["T2"]), ["surface_air_pressure"], {"elevation": 120})
    close(found, 1e5 * np.exp(-9.81 * 20 / 287 / (290 * 0.95 ** (2 / 7) * 1.0048)), 0.3)


RADAR = """obs_sequence
obs_kind_definitions
1
36 DOPPLER_RADIAL_VELOCITY
num_copies: 1 num_qc: 0
num_obs: 1 max_num_obs: 1
observation
first: 1 last: 1
OBS 1
3.0
-1 -1 -1
obdef
loc3d
0.2147 0.7435 1500.0 3
kind
36
platform
loc3d
0.21 0.74 100.0 3
dir3d
0.48 -0.64 0.6
30.0
1
0 150000
4.0
"""


def test_radial_velocity_from_columns_and_from_an_obs_seq(tmp_path):
    settings = wrf(tmp_path)
    expected = 0.48 * EASTWARD - 0.64 * NORTHWARD + 0.6 * 2
    beam = {"azimuth": np.degrees(np.arctan2(0.48, -0.64)), "beam_elevation (rad)": np.arcsin(0.6), "height (m)": 1500}
    close(derive(settings, ["radial_velocity"], beam), [expected])
    (tmp_path / "obs_seq.out").write_text(RADAR)
    observations = {"files": "obs_seq.out", "quantities": {"DOPPLER_RADIAL_VELOCITY": "radial_velocity"}}
    close(observe(settings, None, observations=observations)[0], [expected])
    operators = {"DOPPLER_RADIAL_VELOCITY": lambda at: at.column("metadata_8") + at.column("beam_elevation")}
    found = observe(settings, None, observations={"files": "obs_seq.out", "operators": operators})[0]
    close(found, [30 + np.degrees(np.arcsin(0.6))])


@pytest.mark.parametrize(
    ("without", "name", "columns", "words"),
    [
        (["QVAPOR"], "refractivity", {"height (m)": 1500}, "need humidity_mixing_ratio or specific_humidity"),
        (["PB"], "air_temperature", {"height (m)": 1500}, "need air_pressure on the levels of T"),
        (["HGT"], "air_temperature", {"elevation": 0}, "need surface_altitude .*max_terrain_difference"),
        ([], "radial_velocity", {"height (m)": 1500}, "need a column 'azimuth'"),
        ([], "air_temprature", {"height (m)": 1500}, "did you mean 'air_temperature'"),
    ],
)
def test_what_is_missing_is_named(tmp_path, without, name, columns, words):
    with pytest.raises(InputError, match=words):
        derive(wrf(tmp_path, without), [name], columns)


def test_an_unknown_type_is_offered_its_line(tmp_path):
    with pytest.raises(InputError, match='quantities = { ACARS_TEMPERATURE = "air_temperature" }'):
        observe(wrf(tmp_path), {"variable": "ACARS_TEMPERATURE", "lon": 12, "lat": 42, "height (m)": 1500})


def sea(folder, names, lon=LON, lat=LAT):
    """`names` gives each variable's standard name, units and profile. Its members differ in `other` alone."""
    variables = {
        "lon": ("j i", lon, EAST),
        "lat": ("j i", lat, NORTH),
        "depth": ("depth", [-4500.0, -3500, -40, -25], {"units": "m", "positive": "up"}),
        "other": ("j i", columns(5.0, lon.shape), {"coordinates": "lon lat"}),
    }
    for name, (standard_name, units, profile) in names.items():
        attrs = {"standard_name": standard_name, "units": units, "coordinates": "lon lat"}
        variables[name] = (
            "depth j i" if np.ndim(profile) else "j i",
            columns(np.array(profile, float), lon.shape),
            attrs,
        )
    return three_members(folder, variables, ["other"])


@pytest.mark.parametrize("conservative", [False, True])
def test_temperature_in_situ_and_at_the_surface(tmp_path, conservative):
    """UNESCO's check value: 10 °C at a salinity of 35 and 4000 dbar is a potential temperature of 9.452."""
    theta = np.array([9.452, 9.452, 15, 20])
    absolute = gsw.SA_from_SP(35, 4000, 12.3, 42.6)
    held = {"t": ("sea_water_potential_temperature", "K", theta + 273.15), "s": ("sea_water_salinity", "psu", [35] * 4)}
    if conservative:
        held = {
            "t": ("sea_water_conservative_temperature", "degC", gsw.CT_from_pt(absolute, theta)),
            "s": ("sea_water_absolute_salinity", "g kg-1", [absolute] * 4),
        }
    names = ["sea_water_temperature", "sea_water_salinity", "sea_surface_temperature", "sea_water_temperature"]
    settings = sea(tmp_path, held)
    found = derive(settings, names, {"pressure (dbar)": [4000, 4000, np.nan, 9000]})
    close(found[:3], [10, 35, 20], 2e-3)
    assert found[3] == "outside"
    close(derive(settings, names[:1], {"level": gsw.z_from_p(4000, 42.6)}), found[:1])


@pytest.mark.parametrize("members_with_own_pressure", [1, 7])
def test_temperature_in_situ_is_that_of_gsw_in_any_water(members_with_own_pressure):
    generator = np.random.default_rng(0)
    salinity = generator.uniform(0, 44, (7, 9000))
    held = generator.uniform(-4, 36, (7, 9000))
    pressure = generator.uniform(0, 8000, (members_with_own_pressure, 9000))
    held[0, 0] = np.nan
    for is_conservative, expected in (
        (True, gsw.t_from_CT(salinity, held, pressure)),
        (False, gsw.pt_from_t(salinity, held, 0, pressure)),
    ):
        found = in_situ(salinity, held, pressure, is_conservative)
        np.testing.assert_allclose(found, expected, rtol=0, atol=5e-6)
        some = in_situ(salinity[:, 5:8], held[:, 5:8], pressure[:, 5:8], is_conservative)
        np.testing.assert_array_equal(some, found[:, 5:8])  # as on another number of ranks


def test_sea_level_needs_its_mean(tmp_path):
    settings = sea(tmp_path, {"zos": ("sea_surface_height_above_geoid", "cm", 80), "mdt": ("", "m", 0.5)})
    names = ["sea_surface_height_above_sea_level"]
    close(derive(settings, names, {}, observations={"mean_dynamic_topography": "mdt"}), [0.3])
    with pytest.raises(InputError, match="observations.mean_dynamic_topography"):
        derive(settings, names, {})


def test_currents_are_turned_by_the_grids_own_coordinates(tmp_path):
    j, i = 0.01 * np.mgrid[-2:3, -3:3]
    lon = 12.3 + (i * np.cos(ANGLE) - j * np.sin(ANGLE)) / np.cos(np.radians(42.6))
    lat = 42.6 + i * np.sin(ANGLE) + j * np.cos(ANGLE)
    held = {"u": ("sea_water_x_velocity", "cm/s", [1200] * 4), "v": ("sea_water_y_velocity", "m/s", [-5] * 4)}
    names = ["eastward_sea_water_velocity", "northward_sea_water_velocity"]
    close(derive(sea(tmp_path, held, lon, lat), names, {"depth (m)": 30}), [EASTWARD, NORTHWARD], 1e-4)
    with pytest.raises(InputError, match="x and y swapped"):
        derive(sea(tmp_path, held, lon.T, lat.T), names, {"depth (m)": 30})


def test_two_variables_with_one_standard_name(tmp_path):
    settings = sea(tmp_path, {name: ("sea_surface_salinity", "psu", value) for name, value in (("a", 34), ("b", 35))})
    with pytest.raises(InputError, match="a, b all have the standard name"):
        derive(settings, ["sea_surface_salinity"], {})
    chosen = {"standard_names": {"b": "sea_surface_salinity"}}
    close(derive(settings, ["sea_surface_salinity"], {}, ensemble=chosen), [35])


@pytest.mark.parametrize("vertical", [{}, {"vertical_cutoff": 5.0}])
def test_ice_is_summed_and_its_sum_is_bounded(tmp_path, vertical):
    area = np.random.default_rng(0).uniform(0.2, 0.3, (8, 4, *LON.shape)) * np.array([1, 1, 1, 0])[:, None, None]
    variables = {"TLON": ("nj ni", LON, EAST), "TLAT": ("nj ni", LAT, NORTH)}
    variables |= {"aicen": ("member ncat nj ni", area), "vicen": ("member ncat nj ni", 2 * area)}
    write_netcdf(tmp_path / "prior.nc", variables)
    settings = {
        "folder": tmp_path,
        "ensemble": {"files": "prior.nc", "variables": ["aicen"]},
        "observations": {"files": "obs.csv"},
    }
    names = ["sea_ice_area_fraction", "sea_ice_thickness"]
    seen = {"lon": 12, "lat": 42, "value": [1.2, 2], "error_sd": 0.01}
    common = {"bounds": {"aicen": [0, 1]}, "localization": {"cutoff_km": 200, **vertical}}
    close(derive(settings, names, seen, **common), [area[:, :, 2, 2].sum(1).mean(), 2])
    free = read(tmp_path / "posterior/members/prior.nc", "aicen")
    derive(settings, names, seen, sum_bounds={"aicen": [0, 1]}, **common)
    assert free.sum(1).max() > 1.1
    close(read(tmp_path / "posterior/members/prior.nc", "aicen"), free / np.maximum(free.sum(1, keepdims=True), 1))


def test_init_writes_a_config_that_runs(tmp_path, monkeypatch):
    wrf(tmp_path)
    kinds = ["RADIOSONDE_TEMPERATURE", "SAT_U_WIND_COMPONENT", "METAR_ALTIMETER", "ARGO_SALINITY"]
    write_csv(
        tmp_path / "obs.csv", {"variable": kinds, "lon": 12, "lat": 42, "pressure (hPa)": 850, "value": [280, 9, 1, 1]}
    )
    monkeypatch.chdir(tmp_path)
    text = suggest_config(["prior/*.nc"], None, ["obs.csv"])
    (tmp_path / "run.toml").write_text(text)
    expected = {"RADIOSONDE_TEMPERATURE": "air_temperature", "SAT_U_WIND_COMPONENT": "eastward_wind"}
    assert tomllib.loads(text)["observations"]["quantities"] == expected | {"METAR_ALTIMETER": "altimeter_setting"}
    assert "ARGO_SALINITY: observations of ARGO_SALINITY need sea_water_salinity" in text
    assert parenkf.analyze_files("run.toml")["counts"]["assimilated"] == 2


def test_in_memory_with_further_columns_and_a_data_frame(globe):
    frame = pd.DataFrame({"variable": ["speed", "mine"], "lon": 30.0, "lat": 15.0, "level": 0.5, "value": 1.0})
    frame = frame.assign(error_sd=1.0, ship=["A", "B7"], gain=[0.0, 3.0], time=pd.Timestamp("2020-01-02T03:00"))
    settings = {
        "observations": {"quantities": {"speed": "wind_speed"}},
        "ensemble": {"standard_names": {"u": "eastward_wind", "v": "northward_wind"}},
    }
    operators = {"mine": lambda at: at("u") * at.column("gain") * (at.column("Ship") == "B7")}
    u = globe.members["u"]
    result = parenkf.analyze({"u": u, "v": 2 * u}, frame, coords=globe.coords, settings=settings, operators=operators)
    found = pd.DataFrame(result.observations)
    close(found["prior_mean"], [5**0.5 * np.abs(u[:, 1, 7, 2]).mean(), 3 * u[:, 1, 7, 2].mean()])
    assert all((found[name] == frame[name]).all() for name in ("variable", "lon", "lat", "level", "time"))
