"""Every file has a time, which is checked; and every result has its own."""

import sys

import netCDF4
import numpy as np
import pytest

import parenkf
from parenkf.errors import InputError

from support import (
    EAST,
    NORTH,
    Still,
    close,
    members_in,
    merged,
    read,
    statuses,
    three_members,
    write_csv,
    write_netcdf,
)

HOURS = {"units": "hours since 2020-01-01"}
X = ("x", np.arange(4.0))
TICK = """import shutil, sys, netCDF4
with netCDF4.Dataset(shutil.copyfile(sys.argv[1], sys.argv[2]), "a") as nc:
    nc["time"][:] += float(sys.argv[3])
"""


def write_state(path, hours, seed=0, name="t", clock=HOURS, **options):
    hours = np.atleast_1d(hours).astype(float)
    path.parent.mkdir(exist_ok=True)
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(options)
        file.createDimension("time", None)
        file.createDimension("x", 4)
        file.createVariable("x", "f8", "x")[:] = X[1]
        file.createVariable("time", "f8", "time")[:] = hours
        file["time"].setncatts(clock)
        file.createVariable(name, "f8", ("time", "x"))[:] = np.random.default_rng(seed).normal(size=(len(hours), 4))


def case(folder, hours=0, time="2020-01-01T06:00", **options):
    for k in range(4):
        write_state(folder / f"prior/m{k}.nc", hours, k, **options)
    write_csv(folder / "obs.csv", {"variable": "t", "x": 1, "time": time, "value": 1, "error_sd": 1})
    return {
        "folder": folder,
        "ensemble": {"files": "prior/m*.nc", "variables": ["t"]},
        "observations": {"files": "obs.csv"},
    }


def cycled(settings, **changes):
    return parenkf.cycle(merged(settings | {"model": {"python": Still}, "cycle": {"count": 1, "hours": 6}}, **changes))


@pytest.mark.parametrize("clock", [HOURS, {"units": "hours"}], ids=["dated", "undated"])
@pytest.mark.parametrize("hour", [0, 3])
def test_a_control_and_a_component(tmp_path, clock, hour):
    settings = case(tmp_path, clock=clock)
    write_state(tmp_path / "control.nc", hour, clock=clock)
    warnings = parenkf.analyze_files(merged(settings, ensemble={"recentre": "control.nc"}))["warnings"]
    assert ["control.nc is valid at" in warning for warning in warnings] == [True] * bool(hour)
    for k in range(4):
        write_state(tmp_path / f"prior/sea{k}.nc", hour, k, "sst", clock)
    coupled = merged(settings, ensemble={"files": "prior/*.nc", "variables": ["t", "sst"]})
    warnings = parenkf.analyze_files(coupled, overwrite=True)["warnings"]
    assert ["sea0.nc" in warning for warning in warnings] == [True] * bool(hour)


@pytest.mark.parametrize("hours", [6, 3])
def test_a_programs_output(tmp_path, hours):
    (tmp_path / "tick.py").write_text(TICK)
    model = {"python": None, "command": [sys.executable, "tick.py", "{input}", "{output}", str(hours)]}
    warnings = cycled(case(tmp_path), model=model)["warnings"]
    assert ["member 1" in warning and "03:00" in warning for warning in warnings] == [True] * (hours == 3)


def test_a_start_that_contradicts_the_members(tmp_path):
    (warning,) = cycled(case(tmp_path, 24), cycle={"start": "2020-01-01"})["warnings"]
    assert "cycle.start is 2020-01-01" in warning and "2020-01-02" in warning


def test_a_grid_file_does_not_date_the_members(tmp_path):
    settings = case(tmp_path, clock={})
    write_netcdf(tmp_path / "grid.nc", {"valid_time": ("", 0.0, HOURS)})
    with pytest.raises(InputError, match="cycle.start"):
        cycled(settings, grid={"file": "grid.nc"})


def test_a_cycles_results_are_dated_on_an_axis_that_can_grow(tmp_path):
    cycled(case(tmp_path), cycle={"count": 2, "save_every": 1}, output={"increments": True})
    due = {
        "members/m0": 12,
        "mean": 12,
        "spread": 12,
        "states/000000": 0,
        "states/000001": 6,
        "increments/000001/mem001": 6,
    }
    for name, hours in due.items():
        with netCDF4.Dataset(tmp_path / f"posterior/{name}.nc") as file:
            assert file["time"][:].tolist() == [hours] and file.dimensions["time"].isunlimited(), name
    close(read(tmp_path / "posterior/mean.nc", "t"), members_in(tmp_path / "posterior", "t").mean(0))


def test_a_date_in_text_moves_on_and_reaches_the_results(tmp_path):
    lon, lat = np.meshgrid([0.0, 1], [0.0, 1])
    dims = "south_north west_east"
    text = np.frombuffer(b"2020-01-01_00:00:00", "S1")[None]
    variables = {"XLONG": (dims, lon, EAST), "XLAT": (dims, lat, NORTH), "Times": ("Time DateStrLen", text)}
    settings = three_members(tmp_path, variables | {"MU": (dims, lon + 5)}, ["MU"])
    row = {"variable": "MU", "lon": 0.5, "lat": 0.5, "time": "2020-01-01T05:00", "value": 5, "error_sd": 1}
    write_csv(tmp_path / "obs.csv", row)
    assert cycled(settings)["assimilated"] == 1
    with netCDF4.Dataset(tmp_path / "posterior/members/mem0.nc") as file:
        assert file["Times"][:].tobytes() == b"2020-01-01_06:00:00"
    assert read(tmp_path / "posterior/mean.nc", "valid_time") == np.datetime64("2020-01-01T06", "s").astype(float)


@pytest.mark.parametrize("hours", [[0, -6], [-6, 0]])
def test_the_latest_record_is_the_state(tmp_path, hours):
    settings = merged(case(tmp_path, hours), ensemble={"record": "latest"})
    latest = np.argmax(hours)
    prior = np.array([read(tmp_path / f"prior/m{k}.nc", "t") for k in range(4)])
    expected = parenkf.analyze(prior[:, latest], {"x": 1, "value": 1, "error_sd": 1}, coords={"x": X[1]}).ensemble
    for command in (parenkf.analyze_files, cycled):
        command(merged(settings, output={"directory": command.__name__}))
        posterior = members_in(tmp_path / command.__name__, "t")
        close(posterior[:, latest], expected)
        assert (posterior[:, 1 - latest] == prior[:, 1 - latest]).all()
    assert sorted(read(tmp_path / "cycled/members/m0.nc", "time")) == [-6, 6]


def test_pixels_of_one_slot_are_averaged(tmp_path):
    times = ["2020-01-01T05:50:01", "2020-01-01T05:50:09", "2020-01-01T02:00:00"]
    cycled(case(tmp_path, time=times), observations={"average": 2.0})
    assert statuses(tmp_path / "posterior") == ["assimilated", "averaged", "assimilated"]
