"""A forecast that gives its start and its lead is valid at their sum."""

import numpy as np
import pytest
import xarray as xr

import parenkf
from parenkf import InputError

from support import STILL, close, read, write_csv

MIDNIGHT = np.datetime64("2024-03-01", "ns")
HOUR = np.timedelta64(3600 * 10**9, "ns")
AT_NOON = {"variable": "t", "lon": [1.0], "lat": 41.0, "time": "2024-03-01T12:00", "value": 293.0, "error_sd": 1.0}


def forecasts(starts, leads, lead="lead_time"):
    """The mean is 280 K plus the hour at which it is valid."""
    hours = np.add.outer(starts, leads)[:, :, None, None]
    t = 280 + np.array([-1.0, 0, 1]).reshape(3, 1, 1, 1, 1) + hours + np.zeros((3, 3))
    coords = {"time": MIDNIGHT + HOUR * np.array(starts), lead: HOUR * np.array(leads)}
    coords |= {"lat": [40.0, 41, 42], "lon": [0.0, 1, 2]}
    return xr.Dataset({"t": (("member", *coords), t)}, coords)


def case(folder, dataset, **more):
    dataset.to_netcdf(folder / "all.nc")
    write_csv(folder / "obs.csv", AT_NOON)
    files = {"ensemble": {"files": "all.nc", "variables": ["t"]}, "observations": {"files": "obs.csv"}}
    return {"folder": folder, "localization": {"cutoff_km": 900.0}, **files, **more}


@pytest.mark.parametrize("lead", ["lead_time", "prediction_timedelta", "step"])
@pytest.mark.parametrize(("starts", "leads"), [([0], [6, 18]), ([-6, 6], [12]), ([3], [9])])
def test_observations_meet_the_fields_of_their_hour(tmp_path, starts, leads, lead):
    dataset = forecasts(starts, leads, lead)
    assert parenkf.analyze_files(case(tmp_path, dataset))["warnings"] == []
    close(read(tmp_path / "posterior/observations.nc", "prior_mean"), [292], 1e-9)
    close(parenkf.analyze(dataset, AT_NOON, cutoff_km=900.0).observations["prior_mean"], [292], 1e-9)


def test_several_starts_with_several_leads_are_refused(tmp_path):
    with pytest.raises(InputError, match="several starts along time and several leads along lead_time"):
        parenkf.analyze_files(case(tmp_path, forecasts([0, 24], [6, 18])))


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_a_cycle_moves_their_sum_on_once(tmp_path, form):
    dataset = forecasts([-18], [24])
    settings = case(tmp_path, dataset, model=STILL["model"], cycle={"count": 1, "hours": 6})
    if form == "zarr":
        dataset.to_zarr(tmp_path / "all.zarr", consolidated=False, zarr_format=2)
        settings["ensemble"]["files"] = "all.zarr"
    assert parenkf.cycle(settings)["assimilated"] == 1
    options = {"engine": "zarr", "consolidated": False} if form == "zarr" else {}
    found = xr.load_dataset(tmp_path / "posterior/members" / settings["ensemble"]["files"], **options)
    assert found.time.values + found.lead_time.values == MIDNIGHT + 12 * HOUR


def test_a_stated_valid_time_is_not_a_start(tmp_path):
    dataset = forecasts([6, 18], [100])
    dataset.time.attrs["standard_name"] = "time"
    parenkf.analyze_files(case(tmp_path, dataset))
    close(read(tmp_path / "posterior/observations.nc", "prior_mean"), [392], 1e-9)


def test_a_plain_number_counts_as_the_leads_do(tmp_path):
    settings = case(tmp_path, forecasts([3], [6, 18]))
    write_csv(tmp_path / "obs.csv", AT_NOON | {"lon": [1.0, 1.5], "time": [9, 17]})
    settings["observations"]["window"] = [6, 12]
    assert parenkf.analyze_files(settings)["counts"]["assimilated"] == 1
    close(read(tmp_path / "posterior/observations.nc", "prior_mean")[:1], [292], 1e-9)
