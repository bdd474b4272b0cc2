"""Retrievals against Rodgers' formula by quadrature, and the satellites' files as they are laid out."""

import tomllib

import netCDF4
import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.cli.suggest import suggest_config

from support import EAST, NORTH, STILL, close, members_in, merged, read, statuses, write_csv, write_netcdf

LON, LAT = np.arange(10.0, 22, 0.5), np.arange(40.0, 52, 0.125)
HPA = np.array([50.0, 150, 300, 500, 700, 850, 950])
GRID = {"lon": ("lon", LON, EAST), "lat": ("lat", LAT, NORTH)}
COUNT = 6
GENERATOR = np.random.default_rng(0)
X = 1800 + 30 * GENERATOR.standard_normal((5, len(HPA), 1, 1)) + np.zeros((len(LAT), len(LON)))
KERNEL = GENERATOR.uniform(0.3, 1.2, (COUNT, 4))
PRIOR = GENERATOR.normal(1790, 10, (COUNT, 4))
WEIGHTS = GENERATOR.dirichlet([5] * 4, COUNT)
EDGES = np.sort(GENERATOR.uniform(0, 1050, (COUNT, 5)))
PLACES = {"lon": GENERATOR.uniform(11, 20, COUNT), "lat": GENERATOR.uniform(41, 50, COUNT)}
TABLE = {"variable": "ch4", "kernel": "a", "prior": "xa", "pressure": "p"}


def rodgers(profile, levels, pressure, kernel=KERNEL, prior=PRIOR, weights=None):
    order = np.argsort(levels)
    if pressure.shape != kernel.shape:
        thickness = np.diff(pressure)
        weights = thickness / thickness.sum(1, keepdims=True) if weights is None else weights
        pressure = pressure[:, :-1, None] + thickness[..., None] * (np.arange(4000) + 0.5) / 4000
    seen = np.interp(np.log(pressure), np.log(levels[order]), profile[order]).reshape(*kernel.shape, -1).mean(2)
    return (weights * (prior + kernel * (seen - prior))).sum(1)


def write_members(folder, x=X, levels=HPA, units="1e-9", name="ch4"):
    for k, values in enumerate(x):
        variables = {"plev": ("plev", levels, {"units": "hPa"}), name: ("plev lat lon", values, {"units": units})}
        write_netcdf(folder / f"prior/m{k}.nc", GRID | variables)


def settings_in(folder, pressure=EDGES, changed=None, **table):
    variables = {
        "lon": ("obs", PLACES["lon"], EAST),
        "lat": ("obs", PLACES["lat"], NORTH),
        "time": ("obs", np.ones(COUNT)),
        "xch4": ("obs", np.full(COUNT, 1.81), {"units": "ppm"}),
        "xch4_error": ("obs", np.full(COUNT, 0.01), {"units": "ppm"}),
        "a": ("obs layer", KERNEL),
        "xa": ("layer obs", PRIOR.T, {"units": "ppb"}),
        "w": ("obs layer", WEIGHTS),
        "p": ("obs edge", pressure, {"units": "hPa"}),
    }
    write_netcdf(folder / "obs.nc", variables | (changed or {}))
    return {
        "folder": folder,
        "ensemble": {"files": "prior/*.nc", "variables": ["ch4"]},
        "observations": {"files": "obs.nc", "retrievals": {"xch4": TABLE | table}},
        "localization": {"cutoff_km": 400.0},
        "output": {"hx": True},
    }


def prior_hx(settings):
    parenkf.analyze_files(settings, overwrite=True)
    return read(settings["folder"] / "posterior/observations.nc", "prior_hx").T


@pytest.mark.parametrize("model_step", [1, -1])
@pytest.mark.parametrize("has_edges", [False, True])
def test_either_way_up(tmp_path, has_edges, model_step):
    write_members(tmp_path, X[:, ::model_step], HPA[::model_step])
    pressure = np.where(np.arange(COUNT)[:, None] % 2, EDGES, EDGES[:, ::-1])[:, : 4 + has_edges]
    found = prior_hx(settings_in(tmp_path, pressure, **({} if has_edges else {"weights": "w"})))
    close(found, [rodgers(x[:, 0, 0], HPA, pressure, weights=None if has_edges else WEIGHTS) for x in X], 1e-4)
    close(read(tmp_path / "posterior/observations.nc", "value"), 1810, 1e-8)


def test_levels_that_follow_each_members_surface_pressure(tmp_path):
    surface = np.linspace(90_000, 102_000, len(X))
    level = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps ptop: top"}
    for k, values in enumerate(X):
        variables = {
            "lev": ("lev", HPA / 1000, level),
            "top": ("", 0.0, {"units": "Pa"}),
            "ps": ("lat lon", np.full(values.shape[1:], surface[k]), {"units": "Pa"}),
            "ch4": ("lev lat lon", values * 1e-9 * 16.043 / 28.9647, {"units": "kg kg-1"}),
        }
        write_netcdf(tmp_path / f"prior/m{k}.nc", GRID | variables)
    found = prior_hx(settings_in(tmp_path, molar_mass=16.043)) * 1e9 * 28.9647 / 16.043
    close(found, [rodgers(x[:, 0, 0], HPA * ps / 1e5, EDGES) for x, ps in zip(X, surface, strict=True)], 1e-4)


@pytest.mark.parametrize("method", ["ensrf", "letkf", "qceff"])
def test_files_bands_python_and_a_cycle_agree(tmp_path, method):
    write_members(tmp_path)
    settings = merged(settings_in(tmp_path), filter={"method": method})
    assert parenkf.analyze_files(merged(settings, ensemble={"memory_mb": 0.25}))["bands"] > 1
    expected = members_in(tmp_path / "posterior", "ch4")
    parenkf.cycle(settings | STILL, overwrite=True)
    close(members_in(tmp_path / "posterior", "ch4"), expected, 1e-8)
    columns = PLACES | {"value": np.full(COUNT, 1810), "error_sd": 10, "a": KERNEL, "xa": PRIOR, "p": 100 * EDGES}
    coords = {"lon": LON, "lat": LAT, "pressure": 100 * HPA}
    own = {"observations": {"retrievals": {"xch4": TABLE}}}
    result = parenkf.analyze({"ch4": X}, columns, coords=coords, method=method, cutoff_km=400, settings=own)
    close(result.ensemble["ch4"], expected, 1e-7)
    assert np.abs(expected - X).max() > 1


@pytest.mark.parametrize("coordinate", ["native", "log-pressure"])
def test_a_retrieval_has_no_vertical_distance(tmp_path, coordinate):
    write_members(tmp_path)
    parenkf.analyze_files(settings_in(tmp_path))
    expected = members_in(tmp_path / "posterior", "ch4")
    vertical = {"vertical_cutoff": 0.1, "vertical_coordinate": coordinate}
    parenkf.analyze_files(merged(settings_in(tmp_path), localization=vertical), overwrite=True)
    close(members_in(tmp_path / "posterior", "ch4"), expected, 1e-8)


def test_a_layer_below_the_ground_is_left_out_and_a_gap_in_the_kernel_is_invalid(tmp_path):
    write_members(tmp_path)
    pressure, kernel = EDGES.copy(), KERNEL.copy()
    pressure[0, -1] = kernel[0, -1] = kernel[1, 2] = np.nan
    pressure[2, :2] = pressure[2, 1::-1]
    found = prior_hx(settings_in(tmp_path, pressure, {"a": ("obs layer", kernel)}))
    assert statuses(tmp_path / "posterior")[:4] == ["assimilated", "invalid", "invalid", "assimilated"]
    close(found[0, 0], rodgers(X[0, :, 0, 0], HPA, EDGES[:1, :-1], KERNEL[:1, :-1], PRIOR[:1, :-1])[0], 1e-4)


@pytest.mark.parametrize(
    ("changed", "table", "cause"),
    [
        ({}, {"kernel": "ak"}, r"retrievals\.xch4\.kernel.* has no 'ak'"),
        ({}, {"prior": None}, r"set observations\.retrievals\.xch4\.prior"),
        ({}, {"variable": "co"}, r"not in ensemble\.variables"),
        ({"p": ("obs edge", EDGES)}, {}, "pressure_units"),
        ({"p": ("obs edge", 100 * EDGES, {"units": "hPa"})}, {}, "check their units"),
        ({"p": ("obs layer", EDGES[:, :4], {"units": "hPa"})}, {}, r"xch4\.weights"),
        ({"p": ("obs edge", EDGES[:, :3], {"units": "hPa"})}, {}, "3 in its pressure"),
    ],
)
def test_what_is_refused(tmp_path, changed, table, cause):
    write_members(tmp_path)
    with pytest.raises(InputError, match=cause):
        prior_hx(settings_in(tmp_path, changed=changed, **table))


def test_a_csv_has_no_kernels(tmp_path):
    write_members(tmp_path)
    write_csv(tmp_path / "obs.csv", {"variable": "xch4", "lon": 12, "lat": 42, "value": 1800, "error_sd": 9})
    with pytest.raises(InputError, match="without a kernel"):
        prior_hx(merged(settings_in(tmp_path), observations={"files": ["obs.nc", "obs.csv"]}))


def test_an_operator_gets_a_vector_for_each_observation(tmp_path):
    write_members(tmp_path)
    operators = {"xch4": lambda at: (at.profile("ch4")[:, :4] * at.column("w")).sum(1) / 1000}
    found = prior_hx(merged(settings_in(tmp_path), observations={"retrievals": {}, "operators": operators}))
    close(found, X[:, :4, 0, 0] @ WEIGHTS.T / 1000)
    close(read(tmp_path / "posterior/observations.nc", "xa"), PRIOR)
    columns = PLACES | {"value": np.ones(COUNT), "error_sd": 1, "w": WEIGHTS}
    coords = {"lon": LON, "lat": LAT, "level": HPA}
    close(
        parenkf.analyze({"ch4": X}, columns, coords=coords, operators=operators).observations["prior_mean"],
        found.mean(0),
    )


def write_tropomi(path, by_name):
    """Two scan lines of three pixels. The first pixel has no value, and the second is of poor quality."""

    def pixels(values, *more, **attrs):
        shaped = np.reshape(values, (1, 2, 3, *np.shape(values)[1:]))
        return " ".join(["time scanline ground_pixel", *more]), shaped, attrs

    variables = {
        "PRODUCT/time": ("time", [378_691_200], {"units": "seconds since 2010-01-01 00:00:00"}),
        "PRODUCT/delta_time": ("time scanline", [[1000, 2500]], {"units": "milliseconds since 2022-01-01 00:00:00"}),
        "PRODUCT/longitude": pixels(PLACES["lon"]),
        "PRODUCT/latitude": pixels(PLACES["lat"]),
        "PRODUCT/qa_value": pixels(np.uint8([0, 40, 100, 100, 100, 70]), scale_factor=np.float32(0.01)),
    }
    write_netcdf(path, variables | {f"PRODUCT/{name}": pixels(*own[:-1], **own[-1]) for name, own in by_name.items()})


def by_init(folder, name, **members):
    write_members(folder, name=name, **members)
    text = suggest_config([str(path) for path in sorted(folder.glob("prior/*.nc"))], None, [str(folder / "obs.nc")])
    settings = merged(tomllib.loads(text), output={"hx": True}, observations={"outlier_sigma": None})
    return prior_hx(settings | {"folder": folder})


def test_tropomis_methane(tmp_path):
    surface = np.linspace(96_000, 101_000, COUNT)
    air = GENERATOR.uniform(8e4, 9e4, (COUNT, 4))
    value = np.append(9.96921e36, np.full(5, 1850.0))
    by_name = {
        "methane_mixing_ratio": (value - 20, {"units": "1e-9"}),
        "methane_mixing_ratio_bias_corrected": (value, {"units": "1e-9"}),
        "methane_mixing_ratio_precision": (np.full(COUNT, 3.0), {}),
        "SUPPORT_DATA/DETAILED_RESULTS/column_averaging_kernel": (KERNEL, "layer", {}),
        "SUPPORT_DATA/INPUT_DATA/dry_air_subcolumns": (air, "layer", {}),
        "SUPPORT_DATA/INPUT_DATA/methane_profile_apriori": (1e-9 * PRIOR * air, "layer", {}),
        "SUPPORT_DATA/INPUT_DATA/surface_pressure": (surface, {}),
        "SUPPORT_DATA/INPUT_DATA/pressure_interval": ((surface - 10) / 4, {}),
    }
    write_tropomi(tmp_path / "obs.nc", by_name)
    found = by_init(tmp_path, "SpeciesRst_CH4", x=1e-9 * X, units="mol mol-1")
    assert statuses(tmp_path / "posterior") == ["quality_control", *["assimilated"] * 4]
    edges = np.linspace(0.1, surface / 100, 5, axis=1)
    close(1e9 * found[0, 1:], rodgers(X[0, :, 0, 0], HPA, edges, weights=air / air.sum(1, keepdims=True))[2:], 1e-4)
    path = tmp_path / "posterior/observations.nc"
    close(1e9 * np.array([read(path, "value"), read(path, "error_sd")]).T, [[1850, 3]] * 5, 1e-8)
    close(read(path, "time") - 1_640_995_200, [1, 1, 2.5, 2.5, 2.5])


@pytest.mark.parametrize(("factor", "units"), [(1, "1"), (1000, "m")])
def test_tropomis_carbon_monoxide(tmp_path, factor, units):
    """100 ppb of a dry column of 1000 hPa are 0.0352 mol m-2."""
    bottoms = np.tile([9_000.0, 30_000, 60_000, 100_000], (COUNT, 1))
    by_name = {
        "carbonmonoxide_total_column": (np.full(COUNT, 0.0352), {"units": "mol m-2"}),
        "carbonmonoxide_total_column_precision": (np.full(COUNT, 0.00352), {}),
        "SUPPORT_DATA/DETAILED_RESULTS/column_averaging_kernel": (factor * KERNEL, "layer", {"units": units}),
        "SUPPORT_DATA/DETAILED_RESULTS/pressure_levels": (bottoms, "layer", {}),
        "SUPPORT_DATA/DETAILED_RESULTS/water_total_column": (np.zeros(COUNT), {}),
    }
    write_tropomi(tmp_path / "obs.nc", by_name)
    by_mass = 1e-9 * 28.010 / 28.9647
    found = by_init(tmp_path, "co", x=by_mass * X / 18, units="kg kg-1")
    edges = np.pad(bottoms, ((0, 0), (1, 0))) / 100
    close(found[0, 2:] / by_mass, rodgers(X[0, :, 0, 0] / 18, HPA, edges, prior=0 * PRIOR)[2:], 1e-4)
    close(read(tmp_path / "posterior/observations.nc", "value") / by_mass, 100, 0.05)


def test_another_product_of_tropomi_is_refused_by_name(tmp_path):
    write_tropomi(tmp_path / "obs.nc", {"nitrogendioxide_tropospheric_column": (np.ones(COUNT), {})})
    with pytest.raises(InputError, match=r"nitrogendioxide.*only methane and carbon monoxide"):
        by_init(tmp_path, "no2")


def test_a_lite_file_of_oco(tmp_path):
    def by_sounding(values, **attrs):
        return "sounding_id levels" if np.ndim(values) > 1 else "sounding_id", values, attrs

    variables = {
        "longitude": by_sounding(PLACES["lon"]),
        "latitude": by_sounding(PLACES["lat"]),
        "time": by_sounding(1.6e9 + np.arange(COUNT), units="seconds since 1970-01-01 00:00:00"),
        "xco2": by_sounding(np.full(COUNT, 412.0), units="ppm"),
        "xco2_uncertainty": by_sounding(np.full(COUNT, 0.5)),
        "xco2_quality_flag": by_sounding(np.int8([0, 1, 0, 0, 0, 0])),
        "xco2_averaging_kernel": by_sounding(KERNEL),
        "co2_profile_apriori": by_sounding(PRIOR / 4.4),
        "pressure_levels": by_sounding(EDGES[:, 1:], units="hPa"),
        "pressure_weight": by_sounding(WEIGHTS),
        "Sounding/footprint": by_sounding(np.arange(COUNT)),
    }
    write_netcdf(tmp_path / "obs.nc", variables)
    found = by_init(tmp_path, "CO2", x=X / 4.4, units="ppmv")
    expected = rodgers(X[0, :, 0, 0], HPA, EDGES[:, 1:], weights=WEIGHTS) / 4.4
    close(found[0], np.where(np.arange(COUNT) == 1, np.nan, expected), 1e-8)
    with netCDF4.Dataset(tmp_path / "posterior/observations.nc") as dataset:
        assert "footprint" in dataset.variables and "retrieval_layers" not in dataset.variables
