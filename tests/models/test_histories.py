"""H reads what a program wrote on its way, and the program takes the analysis as increments."""

import netCDF4
import numpy as np
import pytest

import parenkf
from parenkf import InputError, RunError
from parenkf.models.run_history import RunClock
from parenkf.state.clock import Moment
from parenkf.storage.histories import RecordTimes

import oracles
from drift_support import GRID, HOURS, OBSERVED, drift_case, drifted, first_members
from support import close, contents_of, merged, read, run, statuses, write_netcdf, write_toml


def analysed(h, cycle, observe=lambda values: values):
    """Return the textbook analysis of one cycle, from the members at its start."""
    hour, lat, lon, value = (np.array(column) for column in OBSERVED.values())
    taken = np.flatnonzero((hour > 4 * cycle) & (hour <= 4 * cycle + 4))
    hx = np.array([observe(drifted(h, hour[j] - 4 * cycle)[:, lat[j], lon[j]]) for j in taken]).T
    return oracles.serial(drifted(h, 4).reshape(4, -1), hx, value[taken], np.full(len(taken), 0.5)).reshape(h.shape)


def members(folder):
    return np.array([read(path, "h")[0] for path in sorted(folder.glob("members/*/state.nc"))])


def test_one_run_a_cycle_gives_the_four_dimensional_filter(tmp_path):
    settings = drift_case(tmp_path, history="his*.nc", keep=["his.nc"])
    assert parenkf.cycle(settings)["assimilated"] == 5
    first = analysed(first_members(), 0)
    close(members(tmp_path / "posterior"), analysed(first, 1))
    assert (tmp_path / "runs").read_text().split() == ["4"] * 8
    close(read(tmp_path / "posterior/kept/000002/3/his.nc", "H")[0], drifted(first[2], 1))

    config = write_toml(tmp_path / "run.toml", merged(settings, output={"directory": "resumed"}))
    run("cycle", config, "--set", "cycle.count=1", ranks=3)
    run("cycle", config, "--resume", ranks=2)
    np.testing.assert_array_equal(members(tmp_path / "resumed"), members(tmp_path / "posterior"))


def test_an_operator_reads_the_history_too(tmp_path):
    (tmp_path / "mine.py").write_text("def square(at):\n    return at('h') ** 2\n")
    settings = merged(drift_case(tmp_path, history="his.nc"), observations={"operators": {"h": "mine.py:square"}})
    parenkf.cycle(merged(settings, cycle={"count": 1}))
    close(members(tmp_path / "posterior"), analysed(first_members(), 0, np.square))


def test_a_calibration_with_histories_is_that_with_stops(tmp_path):
    settings = merged(drift_case(tmp_path), calibrate={"iterations": 1}, cycle={"count": 1})
    parenkf.calibrate(merged(settings, output={"directory": "stops"}))
    stops = len((tmp_path / "runs").read_text().split())
    parenkf.calibrate(merged(settings, model={"history": "his.nc"}))
    close(members(tmp_path / "posterior"), members(tmp_path / "stops"))
    assert len((tmp_path / "runs").read_text().split()) - stops == 8 < stops


def test_leads_of_a_program_are_those_of_a_class(tmp_path):
    class Drift:
        def __init__(self, comm):
            pass

        def advance(self, state, start, end):
            state["h"][...] = drifted(state["h"], round(end - start))

    settings = merged(drift_case(tmp_path, history="his.nc"), cycle={"leads": 2})
    found = parenkf.cycle(settings)["leads"]
    expected = parenkf.cycle(settings | {"model": {"python": Drift}}, overwrite=True)["leads"]
    assert len(expected["h"]) == 2
    close(*([lead["rms"] for lead in scores["h"]] for scores in (found, expected)))


def test_a_missing_history_fails_the_run(tmp_path):
    with pytest.raises(RunError, match=r"wrote no history avg\.nc"):
        parenkf.cycle(drift_case(tmp_path, history="avg.nc"))


def test_a_dated_history_fits_a_restart_that_counts_days_from_the_year_one():
    """MOM6 wrote these: Time = 737429 in the restart of 6 January 2020."""
    given, made = (Moment(86400.0 * day) for day in (737429, 737430))
    dates = np.datetime64("2020-01-06T03", "s").astype(float) + np.array([0, 21 * 3600])
    times = RecordTimes(dates, dates - np.datetime64("2020-01-01", "s").astype(float), np.full(2, np.nan))
    close(RunClock(48, 72, given, made, np.nan, True)(times, "his.nc"), [51, 72])


def write_histories(folder, hours, shift=0):
    for number, h in enumerate(first_members(), 1):
        state = GRID | {"time": ("time", [4.0], HOURS), "h": ("time lat lon", drifted(h, 4)[None])}
        write_netcdf(folder / f"prior/mem{number}/state.nc", state)
        for hour in hours:
            record = {"time": ("time", [hour + shift * (number == 2)], HOURS)}
            record["h"] = "time lat lon", drifted(h, hour)[None].astype("f4")
            write_netcdf(folder / f"prior/mem{number}/his_{hour}.nc", GRID | record)


def test_one_analysis_takes_histories_in_single_precision(tmp_path):
    settings = drift_case(tmp_path) | {"model": {"history": "his_*.nc"}, "cycle": {}}
    write_histories(tmp_path, range(1, 5))
    parenkf.analyze_files(settings)
    close(members(tmp_path / "posterior"), analysed(first_members(), 0), 1e-6)
    assert statuses(tmp_path / "posterior")[2:] == ["assimilated", "outside_window", "outside_window"]
    run("analyze", write_toml(tmp_path / "run.toml", merged(settings, output={"directory": "three"})), ranks=3)
    assert contents_of(tmp_path / "three") == contents_of(tmp_path / "posterior")

    write_histories(tmp_path, range(1, 5), shift=1)
    with pytest.raises(InputError, match="has h at other times"):
        parenkf.analyze_files(settings, overwrite=True)


def test_a_program_that_adds_the_increment_at_once_gives_the_same_cycle(tmp_path):
    parenkf.cycle(drift_case(tmp_path, history="his.nc", increment="inc.nc", keep=["inc.nc", "in.nc"]))
    first, forecast = analysed(first_members(), 0), drifted(first_members(), 4)
    close(members(tmp_path / "posterior"), analysed(first, 1))
    kept = tmp_path / "posterior/kept"
    assert not read(kept / "000001/2/inc.nc", "h").any()
    close(read(kept / "000002/2/inc.nc", "h")[0], (first - forecast)[1])
    close(read(kept / "000002/2/in.nc", "h")[0], forecast[1])


def test_increments_are_refused_where_the_program_would_be_stopped(tmp_path):
    with pytest.raises(InputError, match=r"model\.increment"):
        parenkf.cycle(drift_case(tmp_path, increment="inc.nc"))


@pytest.mark.parametrize(
    ("dims", "name", "others", "expected"),
    [
        ("Time Layer lath lonh", "Temp", ("Salt", "h"), {"ptemp_inc", "sal_inc", "h"}),
        ("t z y x", "tn", ("sn",), {"bckint", "bckins", "time", "z_inc_dateb", "z_inc_datef"}),
    ],
)
def test_increments_have_the_names_that_the_model_reads(tmp_path, dims, name, others, expected):
    time, _, rows, columns = dims.split()
    lat, lon = np.mgrid[:3, :4].astype(float)
    grid = {"nav_lon": ("y x", lon), "nav_lat": ("y x", lat)}
    if name == "Temp":
        grid = {columns: (columns, lon[0], GRID["lon"][2]), rows: (rows, lat[:, 0], GRID["lat"][2])}
    for number in range(3):
        values = {key: (dims, np.full((1, 1, 3, 4), 5.0 + number * (key == name))) for key in (name, *others)}
        write_netcdf(tmp_path / f"prior/m{number}.nc", grid | values)
    (tmp_path / "obs.csv").write_text(f"variable,lon,lat,value,error_sd,time\n{name},1,1,8,1,1\n")
    model = {"command": ["cp", "a.nc", "b.nc"], "input": "a.nc", "output": "b.nc"}
    parenkf.cycle(
        {
            "folder": tmp_path,
            "ensemble": {"files": "prior/*.nc", "variables": [name]},
            "observations": {"files": "obs.csv"},
            "cycle": {"count": 2, "steps": 1},
            "model": model | {"increment": "inc.nc", "keep": ["inc.nc"]},
        }
    )
    path = tmp_path / "posterior/kept/000002/2/inc.nc"
    with netCDF4.Dataset(path) as file:
        assert set(file.variables) - set(grid) == expected
    # The middle member lies at the mean, which moves halfway from 6 to 8.
    close(read(path, "ptemp_inc" if name == "Temp" else "bckint"), 1)
    close(read(path, "sal_inc" if name == "Temp" else "bckins"), 0)


def test_the_jobs_of_a_chain_give_the_bits_of_one_run(tmp_path):
    source = {"time": ("time", np.arange(8.0), HOURS), "source": ("time lat lon", np.zeros((8, 3, 8)))}
    settings = drift_case(tmp_path, history="his.nc", increment="inc.nc", carry={"his.nc": "last.nc"})
    write_netcdf(tmp_path / "template/frc.nc", GRID | source)
    settings["forcing"] = {"frc.nc": {"sd": {"source": 0.3}, "length": 300.0}}
    parenkf.cycle(merged(settings, output={"directory": "whole"}))
    config = write_toml(tmp_path / "run.toml", settings)
    run("cycle", config, "--resume", "--stop-after=0")
    for cycle in (1, 2):
        for member in "1234":
            run("forecast", config, f"--cycle={cycle}", "--member", member)
        run("cycle", config, "--resume", f"--stop-after={cycle}", "--from-forecasts")
    np.testing.assert_array_equal(members(tmp_path / "posterior"), members(tmp_path / "whole"))
    assert len((tmp_path / "runs").read_text().split()) == 16
