"""Every observation gets a status, and one that is left out changes nothing."""

import numpy as np
import pytest

import parenkf

from support import EAST, NORTH, Globe, analyze_in, close, read, statuses


@pytest.mark.parametrize("method", ["ensrf", "enkf", "letkf"])
@pytest.mark.parametrize(
    ("column", "bad", "fate"),
    [
        *(("value", bad, "invalid") for bad in (np.nan, np.inf, -9999, 9.96921e36)),
        *(("error_sd", bad, "invalid") for bad in (np.nan, 0, -1)),
        *(
            ("lat", -888888, "invalid"),
            ("lon", -790.2, "invalid"),
            ("lon", 1e20, "invalid"),
            ("level", np.nan, "invalid"),
        ),
        *(("level", 0.1, "outside"), ("value", 500, "outlier"), ("variable", "q", "unknown_variable")),
    ],
)
def test_a_rejected_observation_equals_none(method, column, bad, fate):
    globe = Globe(count=12)
    settings = {"observations": {"outlier_sigma": 20.0, "skip_unknown": True}}
    expected = globe.analyze(method, 6000, **settings)
    extra = {"variable": "u", "lon": 50, "lat": 10, "level": 0.5, "value": 1, "error_sd": 1, column: bad}
    globe.observations = {name: np.insert(values, 3, extra[name]) for name, values in globe.observations.items()}
    result = globe.result(method, 6000, **settings)
    assert result.observations["status"][3] == fate and result.summary["counts"]["assimilated"] == 12
    close(globe.flat(result.ensemble), expected, 1e-12)


def test_the_outlier_test_uses_the_prior_spread_and_the_error(globe):
    distance = np.abs(globe.values - globe.hx.mean(0)) / np.sqrt(globe.hx.var(0, ddof=1) + globe.sd**2)
    found = globe.result("ensrf", 5000, observations={"outlier_sigma": 1.0}).observations
    assert np.array_equal(found["status"] == "outlier", distance > 1) and (distance > 1).any()


def test_an_unknown_type_names_the_variables_and_the_setting(globe):
    globe.observations["variable"] = np.where(globe.observations["variable"] == "u", "ACARS_U", "ps")
    with pytest.raises(parenkf.InputError, match=r"ACARS_U.*\(u, ps\).*observations.variables"):
        globe.analyze()
    close(globe.analyze(observations={"variables": {"ACARS_U": "u"}}), Globe().analyze())


def station(folder, units="K", settings=None, **columns):
    t = 280 + np.arange(3.0)[:, None, None] + np.zeros((2, 2))
    variables = {
        "lon": ("lon", [0.0, 20], EAST),
        "lat": ("lat", [0.0, 20], NORTH),
        "t": ("member lat lon", t, {"units": units}),
    }
    given = {"variable": "t", "lon": 5, "lat": 5, "value": 281, "error_sd": 1, **columns}
    return analyze_in(folder, variables, {k: v for k, v in given.items() if v is not None}, observations=settings or {})


@pytest.mark.parametrize(
    ("given", "model", "value", "error"),
    [
        ("degC", "K", 283.15, 1),
        ("°F", "K", 260.9277777778, 5 / 9),
        ("mb", "Pa", 1000, 100),
        ("kt", "m/s", 5.1444444444, 0.5144444444),
    ],
)
def test_units_are_converted_with_their_errors(tmp_path, given, model, value, error):
    result = station(tmp_path, model, {"units": {"t": given}}, value=10) / "observations.nc"
    close([read(result, "value")[0], read(result, "error_sd")[0]], [value, error], 1e-9)


def test_wrong_units_are_refused_or_shouted_about(tmp_path, caplog):
    with pytest.raises(parenkf.InputError, match="cannot be converted"):
        station(tmp_path, settings={"units": {"t": "m/s"}})
    station(tmp_path, value=8)
    assert "CHECK THE UNITS of t" in caplog.text


def test_a_default_error_by_type(tmp_path):
    with pytest.raises(parenkf.InputError, match="observations.error_sd"):
        station(tmp_path, error_sd=None)
    result = station(tmp_path, settings={"error_sd": {"t": 2.0}}, error_sd=[np.nan, 0.5], lon=[1, 2])
    close(read(result / "observations.nc", "error_sd"), [2, 0.5])


def test_quality_window_and_duplicates(tmp_path):
    settings = {"max_qc": 2, "window": ["2020-01-01T09:00", "2020-01-01T15:00"], "duplicates": "drop"}
    times = ["2020-01-01 12:00"] * 3 + ["2020-01-01T18:00Z", "2020-01-01T18:00+05:00"]
    fates = statuses(station(tmp_path, settings=settings, qc=[0, 3, 0, 0, 2], time=times))
    assert fates == ["assimilated", "quality_control", "duplicate", "outside_window", "assimilated"]


def test_evaluated_types_get_statistics_and_change_nothing(globe):
    found = globe.result("ensrf", 5000, observations={"evaluate": ["ps"]})
    surface = globe.observations["variable"] == "ps"
    assert np.array_equal(found.observations["status"] == "evaluated", surface)
    close(found.observations["posterior_mean"], globe.interpolate(globe.flat(found.ensemble)).mean(0))
    globe.observations = {name: column[~surface] for name, column in globe.observations.items()}
    close(globe.flat(found.ensemble), globe.analyze("ensrf", 5000))


def test_ten_thousand_observations_in_one_cell(tmp_path):
    generator = np.random.default_rng(0)
    dense = {
        "lon": generator.uniform(5, 5.01, 10_000),
        "value": generator.normal(281, 1, 10_000),
        "error_sd": generator.uniform(1, 2, 10_000),
    }
    assert (
        statuses(station(tmp_path, settings={"thin": 300}, **dense)).index("assimilated") == dense["error_sd"].argmin()
    )
    result = station(tmp_path, settings={"average": 300}, **dense)
    assert statuses(result) == ["assimilated"] + ["averaged"] * 9999
    close(read(result / "observations.nc", "value")[0], np.average(dense["value"], weights=dense["error_sd"] ** -2))
