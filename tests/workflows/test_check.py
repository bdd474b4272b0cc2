"""Silence is a fault: each doubt gets a warning, the same from `check` as from `analyze`."""

import numpy as np
import pytest

import parenkf
from parenkf.config.loading import load_config
from parenkf.engine import engine
from parenkf.errors import warnings_so_far
from parenkf.parallel.launch import guarded
from parenkf.workflows.check import check_config

from support import EAST, NORTH, merged, observe, read, run, summary_in, three_members, write_netcdf

RAMP = np.array([10.0, 20, 30]) * np.ones((3, 1))
VARIABLES = {
    "t": ("lat lon", RAMP),
    "far": ("lat far_lon", RAMP),
    "lon": ("lon", [0.0, 10, 20], EAST),
    "far_lon": ("far_lon", [100.0, 110, 120], EAST),
    "lat": ("lat", [0.0, 10, 20], NORTH),
    "time": ("", 6.0, {"units": "hours since 2020-01-01"}),
}
GOOD = {"variable": "t", "lon": [5, 10, 15], "lat": 5, "value": [15, 20, 25], "error_sd": 1}


def checked(settings):
    with guarded(None) as world:
        return list(check_config(world, load_config(settings), 1)), warnings_so_far()


@pytest.mark.parametrize(
    ("observations", "changes", "words"),
    [
        ({"value": [15, 200, 25]}, {}, "observation 2 (200 at 10, 5), at 127"),
        ({"value": [288, 293, 298]}, {}, "CHECK THE UNITS of t"),
        ({"time": "2019-01-01"}, {}, "days from the members' time, 2020-01-01 06:00"),
        ({}, {"ensemble": {"variables": ["t", "far"]}}, "no observation reaches far"),
        (
            {"variable": ["t", "t", "sst"], "lon": [5, 10, 50]},
            {"observations": {"variables": {"sst": "t"}}},
            "of sst is used; 1 are outside",
        ),
        ({}, {"observations": {"variables": {"sst": "t"}}}, "observations.variables has no effect for 'sst'"),
        ({}, {"observations": {"max_qc": 2}}, "observations.max_qc has no effect"),
        ({}, {"observations": {"error_sd": {"t": 2}}}, "observations.error_sd.t has no effect"),
        ({}, {"observations": {"optional": "empty.csv"}}, "empty.csv are empty"),
        ({}, {"inflation": {"damping": 0.9}}, "inflation.damping has no effect"),
        ({}, {"localization": {"vertical_coordinate": "Log-Pressure"}}, "vertical_coordinate has no effect"),
        ({}, {"grid": {"period": 360}}, "grid.period has no effect"),
    ],
)
def test_a_doubt_is_warned_of_alike_by_check_and_analyze(tmp_path, monkeypatch, observations, changes, words):
    monkeypatch.setattr(engine, "MEMBERS_AT_ONCE", 1)
    (tmp_path / "empty.csv").touch()
    settings = merged(
        three_members(tmp_path, VARIABLES, ["t", "far"]),
        ensemble={"variables": ["t"]},
        localization={"cutoff_km": 2000},
    )
    settings = merged(settings, **changes)
    (warning,) = observe(settings, GOOD | observations)[1]
    lines, warnings = checked(settings)
    assert words in warning and warnings == [warning] and "No fault" not in lines[-1]
    with pytest.raises(parenkf.InputError, match="--strict"):
        parenkf.analyze_files(merged(settings, output={"strict": True, "directory": "strict"}))
    assert not list(tmp_path.glob("strict/*.*"))


def test_check_shows_what_it_chose(tmp_path):
    settings = merged(three_members(tmp_path, VARIABLES, ["t"]), filter={"method": "EnSRF"})
    assert observe(settings, GOOD | {"value": [16, 21, 26]})[1] == []
    said = "\n".join(checked(settings)[0])
    for words in ("at lon, lat; no mask", "valid at 2020-01-01 06:00", "innovations: mean 1, rms 1", "No fault"):
        assert words in said


def test_a_member_from_another_time(tmp_path):
    settings = three_members(tmp_path, VARIABLES, ["t"])
    write_netcdf(tmp_path / "prior/mem1.nc", VARIABLES | {"time": ("", 0.0, VARIABLES["time"][2])})
    assert "mem1.nc (2020-01-01 00:00" in observe(settings, GOOD)[1][0]
    assert observe(settings, GOOD, ensemble={"mixed_times": True})[1] == []


def test_strict_on_the_command_line(globe, tmp_path):
    config = globe.write(tmp_path, inflation={"sd": 0.1})
    assert "inflation.sd has no effect" in run("analyze", config, "--strict", status=2)


def test_the_largest_increment_and_its_place(globe, tmp_path):
    parenkf.analyze_files(globe.write(tmp_path))
    increment = read(tmp_path / "posterior/increment.nc", "u")
    level, row, column = np.unravel_index(np.abs(increment).argmax(), increment.shape)
    assert summary_in(tmp_path / "posterior")["largest_increments"]["u"] == {
        "increment": increment[level, row, column],
        "index": {"lev": level, "lat": row, "lon": column},
        "lon": globe.coords["lon"][column],
        "lat": globe.coords["lat"][row],
        "level": globe.coords["level"][level],
    }


@pytest.mark.parametrize("setting", ["average", "thin"])
def test_what_h_cannot_see_takes_no_good_observation_with_it(tmp_path, setting):
    variables = VARIABLES | {"t": ("lat lon", np.where(RAMP < 30, RAMP, np.nan)), "lon": ("lon", [0.2, 10.2, 20], EAST)}
    given = {"variable": "t", "lon": [0.19, 0.2, 10.21, 10.2], "lat": 5, "error_sd": [1, 9, 1, 9]}
    found, _ = observe(three_members(tmp_path, variables, ["t"]), given, observations={setting: 200.0})
    assert found == ["outside", 10, "masked", 20]
