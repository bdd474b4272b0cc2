"""A strided run with a program keeps its states in files. It must give the bits of one that holds them."""

import numpy as np
import pytest
import xarray as xr

import parenkf
from parenkf.config.loading import load_config
from parenkf.diagnostics.timing import silent
from parenkf.engine import engine, in_slabs, memory
from parenkf.errors import Warnings
from parenkf.parallel.world import World
from parenkf.storage import slab_states
from parenkf.workflows.cycle import run_cycles

from support import Basin, contents_of, merged, run, summary_in, write_csv, write_netcdf, write_toml

SAME = ("counts", "largest_increments", "clipped", "partly_missing", "warnings", "innovations")


@pytest.fixture(autouse=True)
def small_stacks(monkeypatch):
    monkeypatch.setattr(memory, "STACK_BYTES", 40_000)
    monkeypatch.setattr(in_slabs, "PIECE_BYTES", 6000)
    monkeypatch.setattr(slab_states, "_AT_ONCE", 700)


@pytest.fixture
def settings(tmp_path):
    """The program's forecasts are files that lie ready, and have numbers on land. The sixth state is a truth."""
    basin = Basin(members=6)
    basin.members["t"][3, 0, -1, 0] = 7.0
    for member in range(6):
        write_netcdf(tmp_path / (f"prior/mem{member + 1}.nc" if member < 5 else "truth.nc"), basin.variables(member))
        for step in range(1, 7):
            variables = basin.variables((member + step) % 6)
            for name in "tuh":
                dims, values, attrs = variables[name]
                variables[name] = dims, np.where(values == 1e20, 3.0, values + 0.1 * step * member), attrs
            write_netcdf(tmp_path / f"ready/{step}_{member + 1}.nc", variables)
    write_csv(tmp_path / "obs.csv", basin.observations | {"time": 1 + np.arange(300) % 6})
    write_csv(tmp_path / "stations.csv", {k: v for k, v in basin.observations.items() if k != "value"})
    return {
        "folder": str(tmp_path),
        "ensemble": {"files": "prior/*.nc", "variables": ["t", "u", "h"]},
        "observations": {"files": "obs.csv"},
        "localization": {"stride": 3, "cutoff_km": 1500.0},
        "model": {"command": ["cp", "{folder}/ready/{end:.0f}_{member}.nc", "{output}"], "input": "given.nc"},
        "cycle": {"count": 3, "steps": 2},
    }


def results_in(folder):
    summary = summary_in(folder)
    contents = {name: value for name, value in contents_of(folder).items() if not isinstance(name, str)}
    with xr.open_dataset(folder / "history.nc") as stored:
        history = {name: stored[name].values for name in stored.data_vars if "seconds" not in name}
    return {key: summary.get(key) for key in SAME}, contents, history


def cycle(settings, **options):
    with Warnings():
        return run_cycles(World(), load_config(settings), silent, **options)


def held_run(settings, folder, monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.setattr(engine, "may_stay_in_files", lambda *_: False)
        assert not cycle(settings, **options).get("in_slabs")
    return None if "stop_after" in options else results_in(folder / "posterior")


@pytest.mark.parametrize(
    "changes",
    [
        {"cycle": {"save_every": 1, "save_members": True, "burn_in": 1}, "output": {"increments": True, "hx": True}},
        {"filter": {"method": "denkf", "precision": "float32"}, "inflation": {"prior": {"t": 1.2}, "rtps": 0.5}},
        {"cycle": {"timing": "interpolated", "leads": 1}, "bounds": {"u": [-1, 1]}, "ensemble": {"logarithms": ["h"]}},
        {"ensemble": {"variables": ["t", "u"], "auxiliary": ["h"]}, "localization": {"vertical_cutoff": 120.0}},
        {"twin": {"truth": "truth.nc", "stations": "stations.csv"}, "observations": None, "cycle": {"save_every": 3}},
        {"observations": {"evaluate": ["t", "u"]}},
    ],
)
def test_the_bits_are_those_of_an_ensemble_that_is_held(tmp_path, settings, monkeypatch, changes):
    settings = merged(settings, **changes)
    expected = held_run(settings, tmp_path, monkeypatch)
    assert cycle(settings, overwrite=True)["in_slabs"]
    np.testing.assert_equal(results_in(tmp_path / "posterior"), expected)
    assert not list((tmp_path / "posterior/.parenkf").rglob("*.npy"))


def test_either_kind_of_run_goes_on_from_the_others_checkpoint(tmp_path, settings, monkeypatch):
    expected = held_run(settings, tmp_path, monkeypatch)
    held_run(settings, tmp_path, monkeypatch, overwrite=True, stop_after=1)
    cycle(settings, resume=True, stop_after=2)
    np.testing.assert_equal(held_run(settings, tmp_path, monkeypatch, resume=True), expected)


def test_three_ranks_with_forecasts_as_jobs(tmp_path, settings, monkeypatch):
    expected = held_run(settings, tmp_path, monkeypatch)
    config = write_toml(tmp_path / "cycle.toml", {name: keys for name, keys in settings.items() if name != "folder"})
    run("cycle", config, "--overwrite", "--stop-after", 2, ranks=3)
    for member in range(1, 6):
        run("forecast", config, "--cycle", 3, "--member", member)
    run("cycle", config, "--resume", "--from-forecasts", ranks=3)
    assert summary_in(tmp_path / "posterior")["in_slabs"]
    np.testing.assert_equal(results_in(tmp_path / "posterior"), expected)


def test_a_value_with_no_logarithm_is_refused_before_any_forecast(tmp_path, settings):
    with pytest.raises(parenkf.InputError, match="logarithms"):
        cycle(merged(settings, ensemble={"logarithms": ["u"]}, model={"command": ["false", "{output}"]}))
