"""Sampling error correction, adaptive cutoffs, a cap on local observations, and a field of cutoffs."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.methods.sampling_error import correction, correction_table

import oracles
from support import EAST, NORTH, Globe, close, perturbations_for, write_netcdf


def test_the_table_of_sampling_error_against_random_draws():
    members = 10
    draws = 400_000
    generator = np.random.default_rng(0)
    true = generator.uniform(-1, 1, draws)
    x, noise = generator.standard_normal((2, members, draws))
    y = true * x + np.sqrt(1 - true**2) * noise
    sample = ((x - x.mean(0)) * y).mean(0) / (x.std(0) * y.std(0))
    for centre, expected, alpha in correction_table(members)[[41, 151, 191]]:
        chosen = np.abs(sample - centre) < 0.01
        regression = (true * y.std(0) / x.std(0))[chosen]
        signal = regression.mean() ** 2
        close(expected, true[chosen].mean(), 0.015)
        close(alpha, signal / (signal + (1 + 1 / members) * regression.var()), 0.02)
    close(correction_table(20)[151], [0.505, 0.439862, 0.820052], 1e-6)


@pytest.mark.parametrize(
    ("method", "cutoff", "vertical"), [("ensrf", None, None), ("ensrf", 6000, 0.6), ("enkf", 6000, None)]
)
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-10), ("float32", 1e-3)])
def test_every_regression_is_corrected_by_its_own_correlation(method, cutoff, vertical, precision, tolerance):
    globe = Globe(count=140, columns=8)
    localization = {"sampling_error_correction": True} | ({"vertical_cutoff": vertical} if vertical else {})
    result = globe.result(method, cutoff, localization=localization, filter={"precision": precision})
    both = np.hstack([globe.x, globe.hx])
    size = globe.x.shape[1]
    members = len(globe.x)
    seen = result.observations
    draws = perturbations_for(globe.values - seen["prior_mean"], seen["prior_spread"], globe.sd, members)
    for j, taper in enumerate(np.hstack(globe.tapers(cutoff or np.inf, vertical or np.inf))):
        row = both[:, size + j]
        deviations = both - both.mean(0)
        y = deviations[:, size + j]
        variance = y.var(ddof=1)
        error = globe.sd[j] ** 2
        gain = variance / (variance + error)
        if method == "enkf":
            increment = gain * (globe.values[j] + globe.sd[j] * draws[j] - row)
        else:
            increment = gain * (globe.values[j] - row.mean()) + (np.sqrt(1 - gain) - 1) * y
        correlation = y @ deviations / (np.linalg.norm(y) * np.linalg.norm(deviations, axis=0))
        both += np.outer(increment, taper * correction(correlation.clip(-1, 1), members) * (y @ deviations) / (y @ y))
    close(globe.flat(result.ensemble), both[:, :size], tolerance)


@pytest.mark.parametrize("vertical", [np.inf, 0.5])
def test_a_cutoff_shrinks_where_observations_are_dense(globe, vertical):
    counts = (globe.tapers(6000, vertical)[1] > 0).sum(1)
    scale = np.sqrt(np.minimum(20 / counts, 1))
    assert scale.min() < 0.8 and scale.max() == 1
    localization = {"adaptive_threshold": 20} | ({"vertical_cutoff": vertical} if vertical < 1 else {})
    tapers = globe.tapers(6000 * scale, vertical * scale[:, None])
    expected = oracles.serial(globe.x, globe.hx, globe.values, globe.sd, *tapers)
    close(globe.analyze("ensrf", 6000, localization=localization), expected)


def test_rejected_observations_do_not_shrink_a_cutoff(globe):
    settings = {"localization": {"adaptive_threshold": 20}, "observations": {"outlier_sigma": 50}}
    expected = globe.analyze("ensrf", 6000, **settings)
    globe.observations = {name: np.tile(column, 2) for name, column in globe.observations.items()}
    globe.observations["value"][len(globe.sd) :] = 1e4
    close(globe.analyze("ensrf", 6000, **settings), expected)


@pytest.mark.parametrize("vertical", [np.inf, 0.5])
def test_each_place_takes_the_observations_of_largest_weight(vertical):
    globe = Globe(columns=8)
    taper = globe.tapers(6000, vertical)[0]
    np.put_along_axis(taper, np.argsort(-taper, axis=0, kind="stable")[7:], 0, axis=0)
    localization = {"max_observations": 7} | ({"vertical_cutoff": vertical} if vertical < 1 else {})
    expected = oracles.letkf(globe.x, globe.hx, globe.values, globe.sd, taper)
    close(globe.analyze("letkf", 6000, localization=localization), expected)


def radius_file(folder, units="m"):
    """On a grid of its own. It is linear in latitude, so that interpolation is exact."""
    lat = np.array([-90.0, 0.0, 90.0])
    radius = np.tile(1e3 * (4000 + 30 * lat)[:, None], 4)
    variables = {
        "lat": ("lat", lat, NORTH),
        "lon": ("lon", np.arange(0.0, 360, 90), EAST),
        "radius": ("lat lon", radius, {"units": units}),
    }
    return {"cutoff_file": str(write_netcdf(folder / "radius.nc", variables)), "cutoff_variable": "radius"}


@pytest.mark.parametrize("method", ["ensrf", "letkf"])
def test_a_field_of_cutoffs(tmp_path, globe, method):
    tapers = globe.tapers(np.minimum(4000 + 30 * globe.observations["lat"], 5000))
    problem = globe.x, globe.hx, globe.values, globe.sd
    expected = oracles.serial(*problem, *tapers) if method == "ensrf" else oracles.letkf(*problem, tapers[0])
    parenkf.analyze_files(globe.write(tmp_path, filter={"method": method}, localization=radius_file(tmp_path)))
    close(globe.stored(tmp_path / "posterior"), expected)


def test_a_field_of_cutoffs_must_be_of_lengths(tmp_path, globe):
    with pytest.raises(InputError, match=r"radius in .* is in K, not a length"):
        globe.analyze("ensrf", 5000, localization=radius_file(tmp_path, "K"))


@pytest.mark.parametrize(
    ("method", "key", "value"),
    [("letkf", "sampling_error_correction", True), ("denkf", "adaptive_threshold", 9), ("rhf", "max_observations", 9)],
)
def test_a_setting_of_the_other_family_is_refused(globe, method, key, value):
    with pytest.raises(InputError, match=f"localization.{key} cannot be used with .*{method}.*it is for"):
        globe.analyze(method, 5000, localization={key: value})
