"""Faults that only show when one setting meets another, or meets the files."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.cli.main import main
from parenkf.engine.update import correlated_pairs

from support import STILL, close, line_case, merged, read, write_csv, write_netcdf, write_toml


class Drift:
    def __init__(self, comm):
        pass

    def advance(self, state, start, end):
        state["h"] += state["rate"]


DRIFT = STILL | {"model": {"python": Drift}, "parameters": {"rate": {"low": 0.1, "high": 0.4}}}


@pytest.mark.parametrize("changed", ["flags", "correlations", "column"])
def test_a_calibration_does_not_resume_from_other_inputs(tmp_path, changed):
    observations = {
        "max_qc": 1,
        "correlations": "pairs.csv",
        "operators": {"h": lambda at: at("h") * at.column("gain")},
    }
    settings = merged(
        line_case(tmp_path, qc=0, gain=1), **DRIFT, observations=observations, calibrate={"iterations": 1}
    )
    write_csv(tmp_path / "pairs.csv", {"first": 1, "second": 2, "correlation": 0.5})
    parenkf.calibrate(settings)
    parenkf.calibrate(settings, resume=True)
    line_case(tmp_path, qc=[0, 0, 9 * (changed == "flags")], gain=1 + (changed == "column"))
    write_csv(tmp_path / "pairs.csv", {"first": 1, "second": 2, "correlation": 0.5 - 0.1 * (changed == "correlations")})
    with pytest.raises(InputError, match="have changed"):
        parenkf.calibrate(settings, resume=True)


def test_a_parameter_that_is_pressed_to_its_bound_stays_within_it(tmp_path):
    settings = merged(line_case(tmp_path, value=1e4, error_sd=0.1), **DRIFT, filter={"precision": "float32"})
    parenkf.calibrate(settings)
    rates = np.loadtxt(tmp_path / "posterior/parameters.csv", delimiter=",", skiprows=1)[:, -1]
    assert rates.min() >= 0.1 and rates.max() <= 0.4 and min(rates[-5:].min() - 0.1, 0.4 - rates[-5:].max()) < 1e-6


def test_a_parameter_that_a_table_lacks_or_that_is_named_like_a_result(tmp_path):
    write_csv(tmp_path / "values.csv", {"member": [1, 2, 3, 4, 5], "rate": 0.2})
    settings = merged(line_case(tmp_path), **DRIFT, ensemble={"parameter_values": "values.csv"})
    warnings = parenkf.cycle(merged(settings, parameters={"drag": {"mean": 0, "sd": 1}}))["warnings"]
    assert any("values.csv lacks drag" in own for own in warnings)
    with pytest.raises(InputError, match="the name h_spread"):
        parenkf.cycle(merged(settings, parameters={"h_spread": {"mean": 0, "sd": 1}}), overwrite=True)


def test_collinear_terms_of_a_free_bias_share_the_mean_miss(tmp_path):
    biases = {"h": {"sd": {"constant": 1e9, "angle": 1e9}}}
    summary = parenkf.analyze_files(merged(line_case(tmp_path, angle=1.0), observations={"biases": biases}))
    close(list(summary["biases"]["h"].values()), [summary["innovations"]["h"]["posterior_bias"] / 2] * 2, 1e-9)


def test_averaging_says_that_it_leaves_a_type_with_a_predictor(tmp_path):
    observations = {"biases": {"h": {"sd": {"angle": 1.0}}}, "average": 20.0}
    (warning,) = parenkf.analyze_files(merged(line_case(tmp_path, angle=[1, 2, 3]), observations=observations))[
        "warnings"
    ]
    assert warning.startswith("observations.average leaves h")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"localization": {"correlation": 1.0}}, "at most 2 observations"),
        (
            STILL
            | {"model": {"python": "support:Still"}, "noise": {"sd": {"h": 1}, "decorrelation": 9, "time_unit": 0.5}},
            "noise.time_unit",
        ),
    ],
)
def test_check_knows_the_limits_of_a_run(tmp_path, monkeypatch, capsys, changes, words):
    monkeypatch.setattr(correlated_pairs, "MOST_OBSERVATIONS", 2)
    settings = {name: keys for name, keys in merged(line_case(tmp_path), **changes).items() if name != "folder"}
    assert main(["check", str(write_toml(tmp_path / "run.toml", settings))]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dtype", "noise", "words"),
    [
        ("f4", {"sd": {"t": 1e-6}}, "rounded away"),
        ("f8", {"sd": {"t": 1e-6}}, ""),
        ("f8", {"sd": {"t": 1.0}, "length": 3.0}, "noise.length has no effect"),
    ],
)
def test_noise_that_would_be_lost_or_white_is_warned_of(tmp_path, capsys, dtype, noise, words):
    write_netcdf(tmp_path / "state.nc", {"t": ("j i", np.full((4, 6), 300, dtype))})
    config = write_toml(tmp_path / "run.toml", {"ensemble": {"files": "state.nc", "variables": ["t"]}, "noise": noise})
    assert main(["perturb", str(config), "--members", "3"]) == 0
    said = capsys.readouterr().err
    assert words in said and bool(words) == ("warning" in said)


def test_the_smoother_runs_within_a_limit_on_memory(tmp_path):
    settings = merged(
        line_case(tmp_path, time=[1, 2, 2]), model=STILL["model"], cycle={"count": 2, "steps": 1, "smoother_lag": 1}
    )
    parenkf.cycle(merged(settings, ensemble={"memory_mb": 1e-4}))
    # The model does nothing, so the smoothed first cycle is the second analysis.
    close(read(tmp_path / "posterior/smoothed/000001.nc", "q"), read(tmp_path / "posterior/mean.nc", "q"))


@pytest.mark.parametrize("name", ["static", "recentre"])
def test_a_state_beside_the_members_must_have_its_logarithm(name):
    prior = np.exp(np.random.default_rng(0).standard_normal((5, 3)))
    settings = {"ensemble": {"logarithms": ["q"]} | ({"static_weight": 1} if name == "static" else {})}
    state = (
        {"q": prior * [1, 0, 1] - [[0, 0, 0], [0, -1, 0], *[[0, 0, 0]] * 3]}
        if name == "static"
        else {"q": prior[0] * [1, 0, 1]}
    )
    with pytest.raises(InputError, match=f"q is 0 in .*ensemble.{name}"):
        parenkf.analyze(
            {"q": prior},
            {"x": 0, "value": 2, "error_sd": 1},
            coords={"x": [0, 1, 2]},
            settings=settings,
            **{name: state},
        )


@pytest.mark.parametrize("logarithms", [[], ["t"]])
def test_an_operator_sees_the_whole_of_an_inflated_variable(logarithms):
    t = np.exp(np.random.default_rng(0).normal(size=(6, 4)))
    observed = {"variable": ["total"], "x": 1.0, "value": 3.0, "error_sd": 5.0}
    result = parenkf.analyze(
        {"t": t},
        observed,
        coords={"x": np.arange(4.0)},
        operators={"total": lambda at: [at.state["t"].sum()]},
        settings={"inflation": {"prior": 1.5}, "ensemble": {"logarithms": logarithms}},
    )
    z = np.log(t) if logarithms else t
    z = z.mean(0) + 1.5 * (z - z.mean(0))
    close(result.observations["prior_spread"], [(np.exp(z) if logarithms else z).sum(1).std(ddof=1)], 1e-12)
