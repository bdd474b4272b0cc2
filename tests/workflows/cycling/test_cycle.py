"""Cycling in one process, against what theory gives."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import parenkf
from parenkf import InputError, RunError

import oracles
from support import close, members_in, merged, read, statuses, write_csv, write_netcdf

TWIN = {
    "model": {"name": "lorenz96"},
    "cycle": {"count": 500, "steps": 1},
    "twin": {"members": 28, "error_sd": 1.0, "burn_in": 100, "seed": 1},
}


def twin(folder, resume=False, **changes):
    return parenkf.cycle({"folder": folder, **merged(TWIN, **changes)}, resume=resume)


@pytest.mark.parametrize(
    ("changes", "worst"),
    [
        ({"inflation": {"posterior": 1.02}, "filter": {"rotate": True}}, 0.21),
        (
            {
                "filter": {"method": "letkf"},
                "twin": {"members": 8},
                "localization": {"cutoff": 15},
                "inflation": {"prior": 1.04},
            },
            0.26,
        ),
        ({"filter": {"method": "enkf"}, "twin": {"members": 40}, "inflation": {"prior": 1.06}}, 0.26),
        ({"filter": {"method": "double-enkf"}, "twin": {"members": 40}, "localization": {"cutoff": 20}}, 0.32),
        (
            {"inflation": {"adaptive": True, "damping": 0.9}, "twin": {"members": 15}, "localization": {"cutoff": 20}},
            0.28,
        ),
        ({"filter": {"method": "enoi", "alpha": 0.02}, "twin": {"members": 100}}, 0.5),
    ],
)
def test_lorenz96_is_tracked(tmp_path, changes, worst):
    summary = twin(tmp_path, **changes)
    assert 0.12 < summary["analysis_rmse"] < worst and summary["analysis_rmse"] < summary["forecast_rmse"]
    assert not summary["diverging_at"]


def test_the_history_of_a_healthy_filter(tmp_path):
    summary = twin(tmp_path, inflation={"prior": 1.02})
    history = tmp_path / "posterior" / "history.nc"
    close(read(history, "analysis_rmse")[100:].mean(), summary["analysis_rmse"])
    close(summary["innovation_rms"], summary["innovation_expected"], 0.02)
    close(summary["crps"], summary["innovation_rms"] / np.pi**0.5 * (1 + 1 / 28), 0.01)  # that of a normal
    ranks = read(history, "rank_histogram").sum(0)
    assert ranks.sum() == 500 * 40 and np.abs(ranks / ranks.mean() - 1).max() < 0.2


def test_divergence_is_announced(tmp_path, caplog):
    assert twin(tmp_path, twin={"members": 4}, cycle={"count": 150})["diverging_at"] and "diverging" in caplog.text


def test_a_longer_run_goes_on_with_the_same_bits_but_not_with_other_settings(tmp_path):
    settings = {
        "inflation": {"adaptive": True},
        "filter": {"method": "enkf"},
        "noise": {"sd": {"state": 0.1}, "decorrelation": 0.5},
        "twin": {"burn_in": 0},
    }
    twin(tmp_path / "whole", cycle={"count": 20, "smoother_lag": 3}, **settings)
    twin(tmp_path / "parts", cycle={"count": 9, "smoother_lag": 3}, **settings)
    twin(tmp_path / "parts", True, cycle={"count": 20, "smoother_lag": 3}, **settings)
    for name, variable in (("mean.nc", "state"), ("inflation.nc", "state"), ("history.nc", "smoothed_rmse")):
        assert np.array_equal(*(read(tmp_path / run / "posterior" / name, variable) for run in ("whole", "parts")))
    with pytest.raises(InputError, match="cycle.smoother_lag is 2"):
        twin(tmp_path / "parts", True, cycle={"count": 30, "smoother_lag": 2}, **settings)


MATRIX = np.array([[0.9, 0.4, 0], [-0.4, 0.9, 0.1], [0, 0.2, 0.8]])
START = np.random.default_rng(0).standard_normal((8, 3))
VALUES = np.array([1.0, -0.5, 0.3, 2, 0, 1])
PLACES = np.array([0, 1, 2, 0, 1, 2])


class Linear:
    def __init__(self, comm, fault=None):
        self.fault = fault

    def advance(self, state, start, end):
        if self.fault and np.array_equal(state["h"], START[4]):
            return self.fault(state)
        return {"h": np.linalg.matrix_power(MATRIX, round(end - start)) @ state["h"]}


def linear_run(folder, times=(1, 2, 3, 4, 5, 6), **changes):
    """An observation after each of six steps."""
    for k, member in enumerate(START):
        time = ("", 0.0, {"units": "hours since 2020-01-01"})
        write_netcdf(folder / f"m{k}.nc", {"x": ("x", [0.0, 1, 2]), "h": ("x", member), "time": time})
    write_csv(folder / "obs.csv", {"variable": "h", "x": PLACES, "time": times, "value": VALUES, "error_sd": 0.5})
    settings = {
        "ensemble": {"files": "m*.nc", "variables": "h"},
        "observations": {"files": "obs.csv"},
        "model": {"python": Linear},
    }
    parenkf.cycle({"folder": folder, **merged(settings, **changes)})
    return folder / "posterior"


def exact(step, used=6):
    """The state at a step, given the first observations."""
    trajectory = [START @ np.linalg.matrix_power(MATRIX, k).T for k in range(7)]
    hx = np.column_stack([trajectory[k + 1][:, PLACES[k]] for k in range(used)])
    return oracles.kalman(trajectory[step], hx, VALUES[:used], block_diag(*[0.25] * used))


@pytest.mark.parametrize("method", ["ensrf", "etkf", "letkf"])
@pytest.mark.parametrize("steps", [1, 3, 6])
def test_for_linear_dynamics_4d_equals_assimilating_on_time(tmp_path, method, steps):
    final = members_in(
        linear_run(tmp_path, filter={"method": method}, cycle={"count": 6 // steps, "steps": steps}), "h"
    )
    close(final.mean(0), exact(6)[0])
    close(np.cov(final.T), exact(6)[1])


def test_dated_observations_fall_into_their_cycles(tmp_path):
    result = linear_run(tmp_path, [f"2020-01-01T0{k}:00" for k in range(1, 7)], cycle={"count": 2, "hours": 2})
    assert statuses(result) == ["assimilated"] * 4 + ["outside_window"] * 2
    close(read(result / "mean.nc", "h"), exact(4, used=4)[0])
    assert members_in(result, "time").tolist() == [4] * 8


@pytest.mark.parametrize("lag", ["full", 2])
def test_the_smoother_is_the_exact_linear_one(tmp_path, lag):
    result = linear_run(tmp_path, cycle={"count": 6, "steps": 1, "smoother_lag": lag})
    for step in range(7):
        mean, covariance = exact(step, 6 if lag == "full" else min(step + lag, 6))
        close(read(result / "smoothed" / f"{step:06d}.nc", "h"), mean)
        close(read(result / "smoothed" / f"{step:06d}.nc", "h_spread") ** 2, covariance.diagonal())


def endless(state):
    while True:
        pass


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda state: 1 / 0, "ZeroDivision.*member0005.log"),
        (lambda state: {"h": state["h"] * np.nan}, "NaN"),
        (endless, "timeout_seconds"),
    ],
)
def test_a_member_that_fails_is_named(tmp_path, fault, words):
    with pytest.raises(RunError, match=f"member 5 .*m4.nc.*{words}"):
        linear_run(tmp_path, cycle={"count": 1, "steps": 1}, model={"options": {"fault": fault}, "timeout_seconds": 1})
