"""Rules, errors by level, the test against neighbours, moving to the sea, and the stations that are often wrong."""

import datetime
import tomllib

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.workflows.plot import Choices, draw

from oracles import great_circle_km
from support import STILL, Basin, Globe, close, line_case, merged, read, run, statuses, summary_in

SIX = {
    "variable": ["u", "u", "ps", "u", "ps", "u"],
    "lon": [-5.0, 355.5, 4, 100, 200, 10.1],
    "lat": [0.0, 10, 20, 30, 40, 50],
    "level": [0.3, 0.5, np.nan, 0.8, np.nan, np.float32(0.7)],
    "time": [f"2015-01-0{day}" for day in range(1, 7)],
    "station": ["01001", "1001", "KDEN", "KDEN", "", "72469"],
    "Fold": [0, 1, 2, 0, 1, 2],
    "value": 1.0,
    "error_sd": 1.0,
}


def fates(observations=SIX, **settings):
    globe = Globe(members=4, count=1)
    result = parenkf.analyze(globe.members, observations, coords=globe.coords, settings={"observations": settings})
    return result.observations["status"], result.summary["warnings"]


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ({"station": "01001"}, [0]),
        ({"station": [1001, "KDEN"]}, [0, 1, 2, 3]),
        ({"station": "KDEN", "type": "ps"}, [2]),
        ({"fold": 0}, [0, 3]),
        ({"fold": {"from": 1}, "type": ["u"]}, [1, 5]),
        ({"lon": {"from": 350, "to": 5}}, [0, 1, 2]),
        ({"lon": {"from": -10, "to": -4.5}}, [0, 1]),
        ({"lon": 355}, [0]),
        ({"level": {"from": 0.7, "to": 0.8}}, [3, 5]),
        ({"time": {"from": datetime.date(2015, 1, 5)}}, [4, 5]),
        ({"time": "2015-01-02 00:00"}, [1]),
    ],
)
def test_a_rule_holds_where_all_its_entries_do(rule, rows):
    for setting, fate in (("reject_where", "rejected"), ("withhold_where", "withheld")):
        assert np.flatnonzero(fates(**{setting: [rule]})[0] == fate).tolist() == rows


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"staton": "a"}, "no observation file has the column 'staton'.*station"),
        ({"lat": {"above": 1}}, "lat must be a value, a list"),
        ({"lat": {"from": 5, "to": 1}}, "`from` above its `to`"),
        ({"lon": {"from": 5}}, "needs both"),
        ({"time": {"to": 3}}, "must be a date"),
        ({"value": "high"}, "compared as a number"),
        ({}, "is empty"),
    ],
)
def test_a_rule_that_cannot_work(rule, words):
    with pytest.raises(InputError, match=words):
        fates(reject_where=[rule])


def test_what_hides_or_rejects_nothing_is_warned_of():
    said = " ".join(fates(reject_where=[{"station": "absent"}, {"level": 500}], withhold=1e-9)[1])
    assert "rule 2 of observations.reject_where" in said and "rule 1" not in said and "withhold hides nothing" in said


def test_losing_most_of_a_type_is_explained():
    (warning,) = fates(SIX | {"level": [0.3, *[np.nan] * 5]})[1]
    assert "3 of the 4 values of u are invalid" in warning and "'level' of u is taken for levels" in warning


def test_rules_work_in_a_cycle(tmp_path):
    settings = merged(line_case(tmp_path, site=["a", "b", "c"]), **STILL)
    rules = {"reject_where": {"site": "a"}, "withhold_where": [{"x": {"from": 5}}]}
    assert parenkf.cycle(merged(settings, observations=rules))["withheld"]["h"]["count"] == 1
    assert statuses(tmp_path / "posterior") == ["rejected", "assimilated", "withheld"]


def test_errors_by_level_fill_what_the_file_leaves_out():
    members = np.random.default_rng(0).standard_normal((4, 2, 3))
    observed = {"x": 1, "level (hPa)": [1000, 600, 100, 300], "value": 0.0, "error_sd": [np.nan] * 3 + [7]}
    for profile in (
        {"levels": [8e4, 2e4], "sd": [0.5, 2]},
        {"levels": [200, 800], "sd": [2, 0.5], "level_units": "hPa"},
    ):
        settings = {"observations": {"error_profiles": {"state": profile}}}
        result = parenkf.analyze(members, observed, coords={"x": [0, 1, 2], "pressure": [1e5, 1e4]}, settings=settings)
        close(result.observations["error_sd"], [0.5, 1, 2, 7])


def test_the_test_against_neighbours_is_its_formula_on_any_ranks(tmp_path):
    globe = Globe(members=5, count=900)
    given, generator = globe.observations, np.random.default_rng(1)
    given["level"] = np.where(given["variable"] == "u", generator.choice([0.3, 0.8], 900), np.nan)
    given["value"] += 9 * (generator.random(900) < 0.05)
    given["fold"] = np.arange(900) % 10
    settings = {"buddy_sigma": 2.5, "withhold_where": {"fold": 0}}
    config = globe.write(tmp_path, observations=settings, localization={"cutoff_km": 1800.0})
    run("analyze", config, ranks=3)

    innovation, expected = given["value"] - globe.hx.mean(0), []
    layer = np.nan_to_num(given["level"])
    for j in np.flatnonzero(given["fold"] > 0):
        distance = great_circle_km(given["lon"][j], given["lat"][j], given["lon"], given["lat"])
        others = np.flatnonzero((layer == layer[j]) & (given["fold"] > 0) & (distance > 0) & (distance < 1800))
        near = innovation[others[np.lexsort((innovation[others], distance[others]))[:20]]]
        if len(near) >= 5:
            scatter = 1.48 * np.median(np.abs(near - np.median(near)))
            expected += [j] * bool(abs(innovation[j] - np.median(near)) > 2.5 * np.hypot(globe.sd[j], scatter))
    found = np.array(statuses(tmp_path / "posterior"))
    assert np.flatnonzero(found == "buddy_check").tolist() == expected and len(expected) > 10
    assert globe.result(None, 1800, observations=settings).observations["status"].tolist() == found.tolist()
    assert f"{len(expected)} buddy_check" in run("check", config, "--set=output.directory=other")


def test_a_coastal_record_moves_to_the_nearest_sea(tmp_path):
    basin = Basin()
    places = [(6, 8), (6, 10), (12, 20)]  # inland, near the coast, and at sea
    basin.observations = {"variable": "t", "level": 25.0, "value": 10.0, "error_sd": 1.0}
    basin.observations |= {name: [getattr(basin, name)[at] + 0.3 for at in places] for name in ("lon", "lat")}
    run("analyze", basin.write(tmp_path, observations={"nearest_wet_km": 450.0}), ranks=2)
    assert statuses(tmp_path / "posterior") == ["masked", "assimilated", "assimilated"]
    distance = great_circle_km(basin.observations["lon"][1], basin.observations["lat"][1], basin.lon, basin.lat)
    top = basin.members["t"][:, 0].mean(0)
    nearest = np.unravel_index(np.where(np.isnan(top), np.inf, distance).argmin(), top.shape)
    found = {name: read(tmp_path / "posterior/observations.nc", name) for name in ("lon", "prior_mean")}
    close(found["lon"][1:], [basin.lon[nearest], basin.observations["lon"][2]])
    close(found["prior_mean"][1], top[nearest], 1e-9)


def test_innovations_by_level_and_a_station_that_is_often_wrong(tmp_path):
    globe = Globe(members=5, count=200)
    given = globe.observations
    given["station"] = [f'0"{k % 10}' for k in range(200)]
    given["value"] += 20 * (np.arange(200) % 10 == 3)
    parenkf.analyze_files(globe.write(tmp_path))
    summary = summary_in(tmp_path / "posterior")
    (layer,) = [own for own in summary["innovations_by_level"]["u"] if own["from"] == 0.3]
    innovation = (given["value"] - globe.hx.mean(0))[(given["level"] >= 0.3) & (given["level"] < layer["to"])]
    close([layer["count"], layer["prior_bias"]], [len(innovation), innovation.mean()])

    (path,) = [path for path in draw([tmp_path / "posterior"], Choices(types=["ps"])) if path.suffix == ".toml"]
    rules = tomllib.loads(path.read_text())["reject_where"]
    assert sorted(rules, key=str) == sorted(summary["suspect_stations"], key=str)
    assert globe.result(observations={"reject_where": rules}).summary["counts"]["rejected"] == 20
