"""`parenkf plot`: its table against plain numpy, and its maps against the fields that they show."""

import csv

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.diagnostics.figures import new_figure
from parenkf.diagnostics.history_plot import compared_histories
from parenkf.diagnostics.maps import Map
from parenkf.geometry.space import SPHERE, degrees_of
from parenkf.geometry.unstructured import Unstructured
from parenkf.workflows.plot import Choices, draw

from support import Basin, Globe, close, read, smooth_on_the_sphere


def states_of(path, **wanted):
    with open(path, newline="", encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def test_the_table_of_a_series_and_of_runs_side_by_side(tmp_path):
    folders = []
    innovations = []
    for day in (1, 2):
        globe = Globe(members=6)
        globe.values += day
        globe.observations |= {"time": f"2020-01-0{day}", "level": np.round(globe.observations["level"], 1)}
        is_wind = globe.observations["variable"] == "u"
        globe.observations["variable"] = np.where(is_wind, "=u/$x$", "ps")
        parenkf.analyze_files(globe.write(tmp_path / f"day{day}", observations={"variables": {"=u/$x$": "u"}}))
        folders.append(tmp_path / f"day{day}/posterior")
        innovations.append((globe.values - globe.hx.mean(0))[is_wind])
    level = globe.observations["level"][is_wind]

    written = [path.name for path in draw(folders, Choices(series=True, types=["=u/$x$"], variables=["ps"]))]
    assert written == ["analysis.png", "series-statistics.csv", "series-observations-_u__x_.png"]
    table = folders[0] / "series-statistics.csv"
    by_time = states_of(table, type="'=u/$x$", units="m s-1", against="time")
    assert [row["at"] for row in by_time] == ["2020-01-01 00:00:00", "2020-01-02 00:00:00"]
    close([float(row["bias"]) for row in by_time], np.mean(innovations, 1), 1e-5)
    (row,) = states_of(table, type="'=u/$x$", against="level", at="0.5")
    close(float(row["rmse"]), np.sqrt(np.mean(np.array(innovations)[:, level == 0.5] ** 2)), 1e-5)

    list(draw(folders, Choices(types=["ps"], variables=["u"], level=0.5)))
    ranks = states_of(folders[0] / "compared-statistics.csv", run="day2/posterior", type="ps", against="rank")
    assert len(ranks) == 7 and sum(int(row["used"]) for row in ranks) == (~is_wind).sum()
    with pytest.raises(InputError, match="did you mean 'ps'"):
        list(draw(folders[:1], Choices(variables=["pss"])))


def test_cycling_runs_are_compared_by_variable(tmp_path):
    twin = {"model": {"name": "lorenz96"}, "cycle": {"count": 4, "steps": 1}, "twin": {"members": 9, "error_sd": 1.0}}
    folders = {name: tmp_path / name for name in ("cycled", "free")}
    parenkf.cycle(twin | {"output": {"directory": folders["cycled"]}})
    parenkf.cycle(twin | {"output": {"directory": folders["free"]}, "observations": {"evaluate": ["state"]}})
    innovations, state = compared_histories(folders).axes
    assert [line.get_label() for line in innovations.lines][::2] == ["cycled: rms", "free: rms"]
    drawn = {line.get_label(): line.get_ydata() for line in state.lines}
    close(drawn["free: rmse"], read(folders["free"] / "history.nc", "forecast_rmse_state"))
    close(drawn["cycled: spread"], read(folders["cycled"] / "history.nc", "analysis_spread_state"))


def test_a_rank_counts_the_members_below(globe):
    globe.sd[:] = 1e-9
    found = globe.result("ensrf", 1000, observations={"evaluate": ["u", "ps"]}).observations["rank"]
    close(found, (globe.hx < globe.values).sum(0))


def test_an_ocean_with_more_observations_than_markers(tmp_path):
    parenkf.analyze_files(
        Basin(count=20_000).write(tmp_path, observations={"evaluate": ["t"]}, localization={"cutoff_km": 200.0})
    )
    assert len(list(draw([tmp_path / "posterior"], Choices(variables=["u"], types=["t"])))) == 5
    (row,) = states_of(tmp_path / "posterior/statistics.csv", type="t", against="all")
    assert (
        0
        < int(row["used"])
        == (read(tmp_path / "posterior/observations.nc", "status") == 8).sum()
        < int(row["offered"])
    )


@pytest.mark.parametrize("lowest", [-90, 50])
def test_a_mesh_is_drawn_as_its_cells_without_gaps(lowest):
    lon, lat = degrees_of(np.random.default_rng(0).standard_normal((6000, 3)))
    lon, lat = lon[lat > lowest], lat[lat > lowest]
    on = Map(Unstructured(SPHERE, lon, lat))
    ((panel,),) = new_figure(1, 1, 6, 4)[1]
    image = on.draw_field(panel, smooth_on_the_sphere(lon, lat)).get_array().filled(np.nan)
    across, up = on.project(np.array([-100.0, 20, 179]), np.array([60.0, 75, 85]))
    column = (across - on.extent[0]) / np.ptp(on.extent[:2]) * image.shape[1]
    row = (up - on.extent[2]) / np.ptp(on.extent[2:]) * image.shape[0]
    close(
        image[row.astype(int), column.astype(int)], smooth_on_the_sphere(np.array([-100, 20, 179]), [60, 75, 85]), 0.1
    )
    close(on.aspect, 1 if lowest > 0 else 0.5, 0.06)
    assert np.isnan(image).mean() < (0.35 if lowest > 0 else 0.03)
