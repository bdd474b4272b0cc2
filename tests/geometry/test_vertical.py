"""Vertical coordinates, for H and for localization."""

import numpy as np
import pytest

import parenkf

import oracles
from support import EAST, NORTH, analyze_in, close, read, statuses

PLACES = {"lon": ("lon", [10.0, 20.0], EAST), "lat": ("lat", [40.0, 50.0], NORTH)}
DIMS = "member lev lat lon"
SIGMA = np.array([0.1, 0.3, 0.6, 0.95])
PS = np.array([9e4, 1e5, 9.6e4])[:, None, None] + np.zeros((2, 2))
SURFACE = {"ps": ("member lat lon", PS, {"units": "Pa"})}
A = np.array([0.1, 0.2, 0.1, 0.0])
B = np.array([0.0, 0.1, 0.5, 0.95])


def column(profile):
    return np.reshape(profile, (-1, 4, 1, 1)) + np.zeros((3, 4, 2, 2))


def formula(name, terms):
    return ("lev", SIGMA, {"standard_name": f"atmosphere_{name}_coordinate", "formula_terms": terms})


ON_SIGMA = column(SIGMA) * PS[:, None]
SYSTEMS = {
    "pressure": ({"lev": ("lev", 1000 * SIGMA, {"units": "millibars"})}, column(1e5 * SIGMA), {}),
    "sigma": ({"lev": formula("sigma", "sigma: lev ps: ps ptop: top"), "top": ("", 0.0), **SURFACE}, ON_SIGMA, {}),
    "hybrid": (
        {
            "lev": formula("hybrid_sigma_pressure", "a: a b: b p0: p0 ps: ps"),
            "a": ("lev", A),
            "b": ("lev", B),
            "p0": ("", 1000.0, {"units": "hPa"}),
            **SURFACE,
        },
        1e5 * column(A) + column(B) * PS[:, None],
        {},
    ),
    "fields": (
        {"P": (DIMS, ON_SIGMA - 5e3, {"units": "Pa"}), "PB": (DIMS, column([5e3] * 4), {"units": "Pa"})},
        ON_SIGMA,
        {"vertical": ["P", "PB"]},
    ),
}


def at_pressure(hpa):
    return {"variable": "t", "lon": 10, "lat": 40, "level (hPa)": hpa, "value": 12, "error_sd": 1}


@pytest.mark.parametrize("name", SYSTEMS)
def test_an_observation_at_a_pressure(tmp_path, name):
    variables, pressure, grid = SYSTEMS[name]
    t = np.log(pressure) + np.arange(3)[:, None, None, None]
    result = analyze_in(tmp_path, {**PLACES, **variables, "t": (DIMS, t)}, at_pressure([500, 20, 1040]), grid=grid)
    close(read(result / "observations.nc", "prior_mean")[0], np.log(5e4) + 1)
    assert statuses(result) == ["assimilated", "outside", "outside"]


@pytest.mark.parametrize("name", SYSTEMS)
def test_localization_in_log_pressure(tmp_path, name):
    variables, pressure, grid = SYSTEMS[name]
    t = np.log(pressure) + np.arange(3)[:, None, None, None]
    settings = {
        "localization": {"vertical_cutoff": 1.0, "vertical_coordinate": "log-pressure"},
        "ensemble": {"variables": ["t"]},
    }
    result = analyze_in(tmp_path, {**PLACES, **variables, "t": (DIMS, t)}, at_pressure(500), grid=grid, **settings)
    taper = oracles.gaspari_cohn(np.abs(np.log(pressure.mean(0) / 5e4))).ravel()
    expected = oracles.serial(t.reshape(3, -1), np.log(5e4) + np.arange(3)[:, None], [12], [1], taper)
    close(read(result / "members" / "prior.nc", "t").reshape(3, -1), expected)


def test_a_pressure_needs_a_way_to_the_levels(tmp_path):
    with pytest.raises(parenkf.InputError, match="grid.vertical"):
        analyze_in(tmp_path, {**PLACES, "lev": ("lev", SIGMA), "t": (DIMS, ON_SIGMA)}, at_pressure(500))


def test_depths_and_the_sea_floor(tmp_path):
    t = column([20.0, 18, 10, 4]) + np.arange(3)[:, None, None, None]
    t[:, 3, 0, 0] = np.nan
    depth = {"lev": ("lev", [0.0, 10, 100, 1000], {"units": "m", "positive": "down"})}
    given = {"variable": "t", "lon": [10, 10, 10, 20, 20], "lat": 40, "depth (m)": [55, 100, 200, -550, 1200]}
    result = analyze_in(tmp_path, {**PLACES, **depth, "t": (DIMS, t)}, given | {"value": 9, "error_sd": 1})
    assert statuses(result) == ["assimilated", "assimilated", "masked", "assimilated", "outside"]
    close(read(result / "observations.nc", "prior_mean")[[0, 1, 3]], [15, 11, 8])


def test_layers_are_observed_through_a_spline_that_keeps_their_means(tmp_path):
    thickness = [20.0, 0, 30, 50]
    means = np.array([18.0, 99, 12, 5])
    layers = {
        "h": (DIMS, column(thickness), {"units": "m"}),
        "t": (DIMS, column(means) + column([[-1] * 4, [0] * 4, [1] * 4])),
    }
    given = {"variable": "t", "lon": 15, "lat": 45, "level": np.arange(0.05, 100, 0.1), "value": 9, "error_sd": 9}
    profile = read(
        analyze_in(tmp_path, PLACES | layers, given, grid={"thickness": "h"}) / "observations.nc", "prior_mean"
    )
    close([part.mean() for part in np.split(profile, [200, 500])], [18, 12, 5], 1e-4)
    assert np.abs(np.diff(profile, 2)).max() < 1e-3


def test_an_observation_without_a_level_is_localized_horizontally(globe):
    globe.observations["variable"][:] = "ps"
    globe.observations["level"][:] = np.nan
    close(globe.analyze("ensrf", 4000, localization={"vertical_cutoff": 0.1}), globe.analyze("ensrf", 4000))


def test_cutoffs_by_type_that_scale_the_vertical_as_darts_do(globe):
    scale = np.where(globe.observations["variable"] == "u", 0.5, 1.0)
    by_type = {"vertical_cutoff": 0.8, "surface_level": 1.0, "cutoffs": {"u": 3000.0}, "vertical_cutoffs": {"u": 0.4}}
    tapers = globe.tapers(6000 * scale, 0.8 * scale[:, None], 1.0)
    expected = oracles.serial(globe.x, globe.hx, globe.values, globe.sd, *tapers)
    close(globe.analyze("ensrf", 6000, localization=by_type), expected)
