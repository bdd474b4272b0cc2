"""A height slope and a proxy model act as a change of the observed values does, in every command."""

import numpy as np
import pytest

import parenkf

from support import STILL, close, members_in, merged, run, write_csv, write_netcdf, write_toml

X = np.arange(24.0)
GROUND = 100 + 10 * X
AT = np.array([2.5, 9.0, 15.25, 20.0])
ELEVATION = np.array([300.0, np.nan, 0.0, 450.0])
VALUE = np.array([1.0, -0.5, 0.3, 2.0])


def case(folder, columns, **observations):
    members = np.random.default_rng(0).normal(size=(6, 24)).cumsum(1)
    ground = "x", GROUND, {"standard_name": "surface_altitude", "units": "m"}
    for k, member in enumerate(members):
        write_netcdf(folder / f"prior/m{k}.nc", {"x": ("x", X), "h": ("x", member), "ground": ground})
    write_csv(folder / "obs.csv", {"variable": "h", "x": AT, "time": 1, "error_sd": 0.5} | columns)
    files = {
        "ensemble": {"files": "prior/*.nc", "variables": ["h"]},
        "observations": {"files": "obs.csv"} | observations,
    }
    return files | {"folder": str(folder), "localization": {"cutoff": 9.0}}


def posterior(settings, folder):
    (parenkf.cycle if "model" in settings else parenkf.analyze_files)(settings)
    return members_in(folder / "posterior", "h")


FEATURES = [
    {},
    STILL,
    {"localization": {"stride": 2}, "inflation": {"prior": 1.2}},
    {"covariance": {"sd": {"h": 1.0}, "length": 6.0}},
    {"ensemble": {"memory_mb": 0.0005}, "filter": {"method": "letkf"}},
]


@pytest.mark.parametrize("feature", [*FEATURES, {"filter": {"priors": "recomputed"}}])
def test_a_slope(tmp_path, feature):
    plain = case(tmp_path / "a", {"value": VALUE + 0.006 * np.nan_to_num(ELEVATION - 100 - 10 * AT)})
    sloped = case(tmp_path / "b", {"value": VALUE, "elevation": ELEVATION}, height_slope={"h": -0.006})
    close(posterior(merged(sloped, **feature), tmp_path / "b"), posterior(merged(plain, **feature), tmp_path / "a"))


@pytest.mark.parametrize("feature", FEATURES)
def test_a_proxy(tmp_path, feature):
    plain = case(tmp_path / "a", {"value": VALUE})
    columns = {"variable": "ring", "value": 3 - 2 * VALUE, "error_sd": 1.0, "slope": -2, "intercept": 3}
    proxy = case(tmp_path / "b", columns, proxies={"ring": "h"})
    close(posterior(merged(proxy, **feature), tmp_path / "b"), posterior(merged(plain, **feature), tmp_path / "a"))


def test_a_slope_has_the_same_bits_on_three_ranks(tmp_path):
    settings = case(tmp_path, {"value": VALUE, "elevation": ELEVATION}, height_slope={"h": -0.006})
    alone = posterior(settings, tmp_path)
    write_toml(tmp_path / "c.toml", settings)
    run("analyze", tmp_path / "c.toml", "--overwrite", ranks=3)
    assert np.array_equal(members_in(tmp_path / "posterior", "h"), alone)
