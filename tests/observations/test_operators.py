"""Users' own operators, precomputed H(x), and members that hold several times."""

import numpy as np
import pytest

import parenkf

import oracles
from support import Globe, analyze_in, close, read, statuses, write_netcdf


def aloft():
    globe = Globe(count=20)
    globe.observations |= {"variable": np.full(20, "u"), "level": np.linspace(0.2, 0.9, 20)}
    return globe


def test_a_nonlinear_operator_sees_the_inflated_members():
    globe = aloft()
    x = globe.x.mean(0) + 1.1 * (globe.x - globe.x.mean(0))
    expected = oracles.serial(x, np.abs(globe.interpolate(x)), globe.values, globe.sd, *globe.tapers(6000))
    globe.observations["variable"] = "speed"
    operators = {"speed": lambda at: np.abs(at("u"))}
    close(globe.analyze("ensrf", 6000, {"operators": operators}, inflation={"prior": 1.1}), expected)


def test_an_operator_named_in_the_config(tmp_path):
    globe = aloft()
    (tmp_path / "mine.py").write_text("def column_mean(at):\n    return at.profile('u').mean(1)\n")
    globe.observations["variable"] = "mean_u"
    parenkf.analyze_files(globe.write(tmp_path, observations={"operators": {"mean_u": "mine.py:column_mean"}}))
    means = [globe.observations.update(level=np.full(20, level)) or globe.hx.mean(0) for level in globe.coords["level"]]
    close(read(tmp_path / "posterior" / "observations.nc", "prior_mean"), np.mean(means, 0))


@pytest.mark.parametrize(
    ("function", "words"),
    [(lambda at: 1 / 0, "ZeroDivision"), (lambda at: [1, 2], "2 values for 20"), (lambda at: at("w"), "'w'")],
)
def test_a_faulty_operator_is_named(function, words):
    with pytest.raises(parenkf.InputError, match=words):
        aloft().analyze(more={"operators": {"u": function}})


def test_precomputed_values_from_python_and_from_a_file(tmp_path):
    globe = aloft()
    hx = globe.hx**2
    expected = oracles.serial(globe.x, hx, globe.values, globe.sd, *globe.tapers(5000))
    globe.observations["variable"] = "radiance"
    close(globe.analyze("ensrf", 5000, {"precomputed": hx}), expected)
    write_netcdf(tmp_path / "hx.nc", {"hx": ("obs member", hx.T)})
    parenkf.analyze_files(globe.write(tmp_path, observations={"precomputed": "hx.nc"}))
    close(globe.stored(tmp_path / "posterior"), expected)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_h_is_taken_at_each_observations_own_time(tmp_path, calendar):
    h = np.random.default_rng(0).standard_normal((6, 3, 4))
    time = ("time", [0.0, 1, 2], {"units": "days since 2021-02-28", "calendar": calendar})
    dates = ["2021-02-28T12:00", "2021-03-02" if calendar == "standard" else "2021-02-30", "2021-03-09"]
    given = {"variable": "h", "x": [1, 3, 0], "time": dates, "value": 1, "error_sd": 1}
    result = analyze_in(tmp_path, {"time": time, "x": ("x", np.arange(4.0)), "h": ("member time x", h)}, given)
    assert statuses(result) == ["assimilated", "assimilated", "outside_window"]
    expected = oracles.serial(h.reshape(6, -1), np.column_stack([h[:, :2, 1].mean(1), h[:, 2, 3]]), [1, 1], [1, 1])
    close(read(result / "members" / "prior.nc", "h").reshape(6, -1), expected)
