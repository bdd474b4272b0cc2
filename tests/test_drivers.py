"""The quick form of each published experiment shows what its paper does."""

import doctest
import importlib
import pkgutil

import numpy as np
import pytest

import parenkf

from support import close, read, summary_in


@pytest.fixture
def quick(tmp_path):
    def quick(name):
        numbers = importlib.import_module(name).run(tmp_path, True)
        assert list(tmp_path.glob("*.png"))
        return numbers

    return quick


def test_burgers(quick):
    close(list(quick("burgers").values()), [1 / 3, 1 / 3, 1 / 9], 0.03)


def test_van_leeuwen(quick):
    found = quick("van_leeuwen")
    members = np.array(found["members"])
    np.testing.assert_allclose(found["enkf"], -0.5 / (members - 1), rtol=0.25)
    np.testing.assert_allclose(found["double-enkf"], 1 / (members - 2), rtol=0.25)


@pytest.mark.slow
def test_evensens_scalar_cases(quick):
    for name, case in quick("evensen_scalar").items():
        mean, spread, forced, (bias, exact, exact_spread) = case.values()
        assert max(*mean, *spread) < 2 / 200**0.5 and forced < 1e-12
        assert abs(bias - exact) <= 0.2 * exact_spread and (exact < -0.5) == (name == "D")


def test_evensens_analysis(quick):
    columns, dense, blocks, variance, correlation, spline = quick("evensen_analysis").values()
    assert max(columns, dense) < 1e-12 and blocks == 0 and spline < 1e-5
    close([variance, correlation], [1, np.exp(-1)], 0.02)


def test_hamills_small_systems(quick):
    gain, bayes, enkf, remaining, correlated, extended = quick("hamill_bayes").values()
    close(gain, [0.547, 0.512], 0.03)
    close(enkf, bayes, 1.0)
    assert min(remaining, key=lambda name: remaining[name].sum()) == "right"
    assert max(correlated.values()) < 1e-12 and extended < 0.3


@pytest.mark.slow
def test_hamills_atmosphere(quick):
    found = quick("hamill_gcm")
    assert found["analysis_rmse"] < 0.8 * found["first error"]
    assert found["500 hPa error, south"] > 1.5 * found["500 hPa error, north"]


@pytest.mark.slow
def test_hunt(quick):
    found = quick("hunt")
    assert found["4d"][0] == found["plain"][0] < 0.2 and found["4d"][1] < 1.3 * found["4d"][0]
    assert min(found["plain"][1], found["interpolated"][1]) > 1.5 * found["4d"][1]


@pytest.mark.slow
def test_a_bounded_tracer(quick):
    found = quick("bounded_tracer")
    assert found["qceff"]["share clipped"] == 0 < found["ensrf"]["share clipped"]
    assert max(numbers["tracer error"] for numbers in found.values()) < 0.1  # that of the observations


def test_sampling_error_correction_makes_up_for_a_long_cutoff(quick):
    found = quick("sampling_error")
    assert found["corrected"][0] < 0.5 < found["plain"][0]


def test_the_denkf_and_a_hybrid(quick):
    found = quick("denkf_and_hybrid")
    close(found["40 members"], 0.18, 0.03)
    assert found["static_weight = 0.005"][0] < 0.5 < found["alone"][0]


@pytest.mark.slow
def test_satellite_columns(tmp_path):
    driver = importlib.import_module("satellite_columns")
    found = driver.run(tmp_path, True)
    assert len({found[way][0] for way in driver.WAYS}) == 3
    for settings, *_ in driver.WAYS.values():
        driver.temperature_errors(tmp_path, settings, 1, True)
        forecast, analysis = (
            read(tmp_path / "posterior/history.nc", f"{own}_rmse_t")[0] for own in ("forecast", "analysis")
        )
        assert analysis < 0.9 * forecast, settings


@pytest.mark.slow
def test_columns_speed(tmp_path):
    found = importlib.import_module("columns_speed").run(tmp_path, True)
    assert all(0 < own["H"] < own["whole"] for own in found.values()) and len(found) == 3


@pytest.mark.slow
def test_pieces_speed(tmp_path):
    found = importlib.import_module("pieces_speed").run(tmp_path, True)
    assert len(found) == 3 and all(case["equal"] for case in found.values())


@pytest.mark.slow
def test_gross_errors(quick):
    found = quick("gross_errors")
    assert max(found["k_factor = 1"][0], found["outlier_sigma = 3"][0]) < found["none"][0]


@pytest.mark.slow
def test_ostia(quick):
    before, after = quick("ostia").values()
    assert after < before / 2


@pytest.mark.slow
def test_the_held_suarez_climate(quick):
    found = quick("held_suarez_climate")
    for jet, latitude, _, surface in (found[half].values() for half in ("north", "south")):
        assert 25 < jet < 42 and 35 < abs(latitude) < 55 and 5 < surface < 12
    assert 2 < found["doubling (days)"] < 20


@pytest.mark.slow
def test_the_speed_benchmark_counts_the_pairs_that_the_filter_needs(tmp_path):
    speed = importlib.import_module("speed")
    assert speed.run(tmp_path, True)["t51"]["MiB"] > 50
    result = tmp_path / "T10-8" / "posterior"
    summary = summary_in(result)
    count = summary["counts"]["assimilated"]
    close(speed._pairs(result, speed.Case(), 1e4) / (count * (summary["state_size"] + count / 2)), 0.5, 0.05)


def test_the_smoother_agrees_with_its_peer():
    pytest.importorskip("iterative_ensemble_smoother")
    found = importlib.import_module("smoother_peer").agreement(localized=True)
    assert found["members_differ_by"] < 1.05 * found["members_differ_between_the_peers_seeds"]
    assert found["means_differ_by"] < found["means_differ_between_the_peers_seeds"]
    close(found["our_spread"], found["peers_spread"], 0.01)


def test_the_examples_in_docstrings():
    names = [
        module.name for module in pkgutil.walk_packages(parenkf.__path__, "parenkf.") if "__main__" not in module.name
    ]
    failed, tried = np.sum([doctest.testmod(importlib.import_module(name)) for name in names], 0)
    assert failed == 0 and tried >= 5


@pytest.mark.slow
def test_against_commit(tmp_path, monkeypatch):
    """Each side must have run its own package: only the earlier one's is in the driver's folder."""
    driver = importlib.import_module("against_commit")
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "")
    monkeypatch.delenv("PYTHONPYCACHEPREFIX", raising=False)
    found = driver.run(tmp_path, True)
    assert found.keys() == driver.CASES.keys() and (tmp_path / "earlier/parenkf/__pycache__").is_dir()
    close(found["t51"]["ratio"], found["t51"]["now"] / found["t51"]["earlier"], 0.02)
