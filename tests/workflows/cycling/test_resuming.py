"""A resumed run that is given other files, or settings that its checkpoint does not know."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.workflows.cycling import checkpointing

from support import STILL, line_case, members_in, merged, read, statuses, summary_in, write_csv


def day(folder, name, time, x):
    write_csv(folder / name, {"variable": "h", "x": x, "time": time, "value": 0.5, "error_sd": 1})


@pytest.fixture
def config(tmp_path):
    day(tmp_path, "day-b.csv", 1, [1, 30, 4, 4])
    changes = {"filter": {"method": "enkf"}, "bounds": {"h": [-1, 1]}, "observations": {"files": "day-*.csv"}}
    return merged(line_case(tmp_path), **STILL, **changes)


def test_the_next_days_file_may_sort_first(tmp_path, config):
    parenkf.cycle(config)
    day(tmp_path, "day-a.csv", 2, [40, 6])
    two = merged(config, cycle={"count": 2})
    parenkf.cycle(two, resume=True)
    parenkf.cycle(merged(two, output={"directory": "whole"}))
    resumed, whole = tmp_path / "posterior", tmp_path / "whole"
    assert statuses(resumed) == ["outside", "assimilated", "assimilated", "outside", "assimilated", "assimilated"]
    np.testing.assert_array_equal(members_in(resumed, "h"), members_in(whole, "h"))
    for name in ("prior_mean", "posterior_spread", "rank"):
        np.testing.assert_array_equal(read(resumed / "observations.nc", name), read(whole / "observations.nc", name))
    for key in ("counts", "innovations", "clipped", "largest_increments"):
        assert summary_in(resumed)[key] == summary_in(whole)[key]


def test_an_observation_that_comes_after_its_cycle_is_not_called_assimilated(tmp_path, config):
    parenkf.cycle(config)
    day(tmp_path, "day-a.csv", [1, 2], [5, 6])
    summary = parenkf.cycle(merged(config, cycle={"count": 2}), resume=True)
    assert statuses(tmp_path / "posterior")[:3] == ["outside_window", "assimilated", "assimilated"]
    assert "1 observations belong to cycles that were over" in summary["warnings"][-1]


def test_a_setting_that_is_newer_than_the_checkpoint_had_its_default(config, monkeypatch):
    begin = checkpointing.Checkpoint.begin

    def as_an_older_release(ledger, cycle, settings):
        return begin(ledger, cycle, {key: value for key, value in settings.items() if key != "inflation.rtpp"})

    monkeypatch.setattr(checkpointing.Checkpoint, "begin", as_an_older_release)
    parenkf.cycle(config)
    two = merged(config, cycle={"count": 2})
    with pytest.raises(InputError, match="inflation.rtpp is 0.5, but .* began with 0.0"):
        parenkf.cycle(merged(two, inflation={"rtpp": 0.5}), resume=True)
    assert parenkf.cycle(two, resume=True)["cycles"] == 2
