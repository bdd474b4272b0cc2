"""The commands share one preflight and one engine, so they agree on any config."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import parenkf
from parenkf import InputError
from parenkf.config.loading import load_config
from parenkf.errors import warnings_so_far
from parenkf.parallel.launch import guarded
from parenkf.scheme.features import conflicts_in
from parenkf.storage.netcdf import read_catalog
from parenkf.workflows.check import check_config
from parenkf.workflows.submit import Chain, Site

from support import STILL, close, line_case, members_in, merged, read, run, statuses, write_netcdf, write_toml

# Each can work, though not with every other.
VALID = [
    *({"filter": {"method": name}} for name in ("enkf", "letkf", "batch-enkf", "qceff", "enoi")),
    {"filter": {"priors": "recomputed"}},
    {"filter": {"rotate": True}},
    {"localization": {"cutoff": 4}},
    {"localization": {"cutoff": 4, "updates": {"h": ["h"]}}},
    {"inflation": {"prior": 1.2}},
    {"inflation": {"rtps": 0.5}},
    {"inflation": {"adaptive": True, "initial": 1.3}},
    {"inflation": {"damping": 0.5}},
    {"bounds": {"h": [-0.6, 0.6]}},
    {"observations": {"outlier_sigma": 2}},
    {"observations": {"k_factor": 1}},
    {"observations": {"evaluate": ["h"]}},
    {"ensemble": {"static": "prior/m[0-2].nc", "static_weight": 0.5}},
    {"ensemble": {"recentre": "prior/m0.nc"}},
    {"output": {"influence": True}},
    {"observations": {"withhold": 0.5, "error_scale": {"h": 2}}},
    {"inflation": {"prior": {"h": 1.4}}},
    {"covariance": {"sd": {"h": 1}, "length": 5}},
    {"output": {"strict": True}},
]
INVALID = [
    {"filter": {"method": "double-enkf", "groups": 3}},
    {"localization": {"vertical_cutoff": 1}},
    {"localization": {"cutoff": 4, "cutoff_file": "absent.nc", "cutoff_variable": "c"}},
    {"inflation": {"adaptive": True, "file": "other.nc"}},
    {"ensemble": {"static_weight": 1}},
    {"ensemble": {"recentre": "other.nc"}},
    {"bounds": {"absent": [0, 1]}},
    {"output": {"directory": "occupied"}},
    {"output": {"directory": "obs.csv"}},
]
OBSERVATIONS = [
    {},
    {"value": [1, 0, 40]},
    {"value": [290, 291, 292]},
    {"x": [1, 30, 7]},
    {"x": [20, 30, 40]},
    {"variable": ["h", "q", "h"], "x": [1, 30, 7]},
    {"variable": ["h", "h", "salt"]},
]
CYCLING = [{}, {}, {"cycle": {"timing": "interpolated"}}, {"cycle": {"save_every": 1}}]


def draw_case(data, folder, faults):
    observations = data.draw(st.sampled_from(OBSERVATIONS)) | {"time": data.draw(st.sampled_from([2, [1, 2, 1]]))}
    config = line_case(folder, **observations)
    write_netcdf(folder / "other.nc", {"unrelated": ("y", np.ones(2))})
    write_netcdf(folder / "occupied/mean.nc", {"mine": ("y", np.ones(2))})
    changes = data.draw(st.lists(st.sampled_from(VALID), max_size=3))
    for change in changes + data.draw(st.lists(st.sampled_from(INVALID), max_size=faults)):
        config = merged(config, **change)
    return config


def as_cycle(config, **changes):
    return merged(merged(merged(config, **STILL), cycle={"steps": 2}), **changes)


def checked(config, command=None):
    with guarded(None) as world:
        list(check_config(world, load_config(config), 1, command=command))
        return {"warnings": warnings_so_far()}


def outcome(command, config):
    """Its refusal, or else its warnings. Under `strict` the first of several warnings is named, in any order."""
    try:
        return sorted(command(config)["warnings"])
    except InputError as refusal:
        return str(refusal).partition("allows no warning")[0]


@settings(max_examples=120)
@given(data=st.data())
def test_check_refuses_and_warns_as_the_run_does(tmp_path_factory, data):
    config = draw_case(data, tmp_path_factory.mktemp("case"), faults=1)
    command = parenkf.analyze_files
    if data.draw(st.booleans()):
        config = as_cycle(config, **data.draw(st.sampled_from(CYCLING)))
        command = parenkf.cycle
    assert outcome(checked, config) == outcome(command, config)


@settings(max_examples=60)
@given(data=st.data())
def test_a_cycle_of_a_model_that_does_nothing_reports_what_an_analysis_does(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("case")
    config = draw_case(data, folder, faults=0)
    recomputed = config.get("filter", {}).get("priors") == "recomputed"
    cycling = as_cycle(config, output={"directory": "cycled"}, cycle={"timing": "interpolated"} if recomputed else {})
    # Refusals are the other test's. Here any refusal is a failure.
    is_unknown = "salt" in (folder / "obs.csv").read_text()
    assume(not (any(conflicts_in(load_config(config))) or "strict" in config.get("output", {}) or is_unknown))
    once = parenkf.analyze_files(config)
    cycled = parenkf.cycle(cycling)
    assert sorted(cycled["warnings"]) == sorted(once["warnings"])
    for key in ("counts", "clipped", "state_size", "partly_missing"):
        assert cycled[key] == once[key]
    for key in ("innovations", "largest_increments"):
        assert list(cycled[key]) == list(once[key])
        for name, row in once[key].items():
            row.pop("index", None)
            assert {k: cycled[key][name][k] for k in row} == pytest.approx(row, abs=1e-10, nan_ok=True)
    first, second = folder / "posterior", folder / "cycled"
    assert statuses(first) == statuses(second)
    names = read_catalog(first / "observations.nc")
    assert set(read_catalog(second / "observations.nc")) == set(names)
    for name in names:
        close(read(second / "observations.nc", name), read(first / "observations.nc", name))
    close(read(second / "mean.nc", "q"), read(first / "mean.nc", "q"))
    ranks = read(first / "observations.nc", "rank")[np.isin(statuses(first), ["assimilated", "evaluated"])]
    close(read(second / "history.nc", "rank_histogram")[0], np.bincount(ranks.astype(int), minlength=6))


TWIN = {"model": {"name": "lorenz96"}, "twin": {"members": 4, "error_sd": 1}, "cycle": {"count": 2, "steps": 2}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"twin": {"burn_in": 2}}, "twin.burn_in"),
        ({"filter": {"priors": "recomputed"}}, "cycle.timing"),
        ({"localization": {"vertical_cutoff": 1}}, "have levels"),
        ({"cycle": {"count": 10**7}, "twin": {"members": 200}}, "the limit is 1,000,000,000"),
        ({"cycle": {"count": None}}, "set cycle.count"),
        ({"cycle": {"save_every": 2}}, "000002.nc is in the way"),
    ],
)
def test_check_and_submit_refuse_a_twin_as_its_run_does(tmp_path, changes, words):
    config = merged(TWIN, **changes) | {"folder": tmp_path}
    write_netcdf(tmp_path / "posterior/states/000002.nc", {"mine": ("y", np.ones(2))})
    for command in (checked, lambda config: Chain(load_config(config), [], Site(1, None, [], [])), parenkf.cycle):
        with pytest.raises(InputError, match=words):
            command(config)


def test_a_config_for_forecasts_and_analyses_is_checked_for_both(tmp_path):
    config = merged(line_case(tmp_path, variable="salt"), model=STILL["model"], forecast={"steps": 1})
    assert checked(config, "forecast") == {"warnings": []}
    with pytest.raises(InputError, match="'salt' match none"):
        checked(config)


def test_arguments_obey_the_rules_of_the_settings_that_they_stand_for():
    x = np.arange(6.0).reshape(3, 2)
    observations = {"x": [0, 1], "value": 1, "error_sd": 1}
    with pytest.raises(InputError, match="observations.average cannot be used with .*`precomputed`"):
        parenkf.analyze(x, observations, coords={"x": [0, 1]}, precomputed=x, settings={"observations": {"average": 1}})


def test_perturb_keeps_every_kind_of_bound(tmp_path):
    ice = {"x": ("x", np.arange(30.0)), "area": ("category x", np.full((3, 30), 0.3))}
    write_netcdf(tmp_path / "state.nc", ice)
    config = {
        "ensemble": {"files": "state.nc", "variables": ["area"]},
        "noise": {"sd": {"area": 0.3}},
        "bounds": {"area": [0, 1]},
        "sum_bounds": {"area": [0, 1]},
    }
    run("perturb", write_toml(tmp_path / "start.toml", config), "--members=4")
    area = members_in(tmp_path / "posterior", "area")
    assert area.min() == 0 and area.sum(1).max() == pytest.approx(1, abs=1e-12)
