"""`observations.biases`: one step against its formula, and many in a twin that has some unbiased observations."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError

from support import Globe, close, line_case, merged, statuses, summary_in

TERMS = {"sd": {"constant": 0.5, "scan angle": 0.02}, "start": {"constant": 0.3}}


def with_angles():
    globe = Globe()
    globe.observations["Scan_Angle"] = np.linspace(-50, 50, len(globe.sd))
    return globe


def test_the_bias_is_part_of_h_and_takes_a_step():
    globe = with_angles()
    first = globe.result("letkf", 5000, observations={"biases": {"u": TERMS}})
    is_u = globe.observations["variable"] == "u"
    terms = np.column_stack([is_u, is_u * globe.observations["Scan_Angle"]]) / globe.sd[:, None]
    miss = (globe.values - 0.3 * is_u - globe.interpolate(globe.flat(first.ensemble)).mean(0)) / globe.sd
    expected = np.array([0.3, 0]) + np.linalg.solve(np.diag([0.5**-2, 0.02**-2]) + terms.T @ terms, terms.T @ miss)
    close(list(first.summary["biases"]["u"].values()), expected)
    second = globe.result("letkf", 5000, {"previous": first}, observations={"biases": {"u": TERMS}})
    close(second.observations["bias"], terms @ expected * globe.sd)
    globe.values -= second.observations["bias"]
    close(globe.flat(second.ensemble), globe.analyze("letkf", 5000))


def test_an_analysis_goes_on_from_a_summary(tmp_path):
    globe = with_angles()
    globe.observations["Scan_Angle"][np.flatnonzero(globe.observations["variable"] == "u")[0]] = np.nan
    biases = {"biases": {"u": TERMS}}
    parenkf.analyze_files(globe.write(tmp_path / "first", observations=biases))
    later = biases | {"biases_from": "../first/posterior/summary.json"}
    found = parenkf.analyze_files(globe.write(tmp_path / "second", observations=later))["biases"]
    start = summary_in(tmp_path / "first/posterior")["biases"]["u"]
    again = parenkf.analyze_files(
        globe.write(tmp_path / "third", observations={"biases": {"u": TERMS | {"start": start}}})
    )
    assert found == again["biases"] != {"u": start} and statuses(tmp_path / "first/posterior").count("invalid") == 1


class Drifting:
    """It keeps its state but for the noise, so only unbiased observations can tell a bias from the truth."""

    def __init__(self, comm):
        pass

    def advance(self, state, start, end):
        pass


def test_a_twin_finds_the_bias_and_a_resumed_run_goes_on(tmp_path):
    generator = np.random.default_rng(0)
    cycles = 150
    truth = np.cumsum(0.3 * generator.standard_normal((cycles, 12)), axis=0)
    time, x = (part.ravel() for part in np.meshgrid(np.arange(cycles), np.r_[:12, 0:12:2], indexing="ij"))
    is_satellite = np.tile(np.arange(18) < 12, cycles)
    angle = generator.uniform(-1, 1, len(x))
    value = truth[time, x] + 0.3 * generator.standard_normal(len(x)) + is_satellite * (2 - 1.5 * angle)
    columns = {"variable": np.where(is_satellite, "sat", "h"), "x": x, "time": time + 1, "value": value}
    settings = line_case(tmp_path, 30, **columns, error_sd=0.3, angle=angle)
    observations = {"variables": {"sat": "h"}, "biases": {"sat": {"sd": {"constant": 0.15, "angle": 0.1}}}}
    settings = merged(settings, observations=observations, model={"python": Drifting}, localization={"cutoff": 2})
    settings |= {"noise": {"sd": {"h": 0.3}}, "cycle": {"count": cycles, "steps": 1}}
    found = parenkf.cycle(settings)["biases"]
    close(list(found["sat"].values()), [2, -1.5], 0.2)
    parenkf.cycle(merged(settings, cycle={"count": 140}), overwrite=True)
    assert parenkf.cycle(settings, resume=True)["biases"] == found


@pytest.mark.parametrize(
    ("terms", "cause"),
    [({"sd": {"angel": 1}}, "no file has the column 'angel'"), ({"sd": {"constant": 1}, "start": {"a": 1}}, "start")],
)
def test_what_is_refused(terms, cause):
    with pytest.raises(InputError, match=cause):
        with_angles().analyze(observations={"biases": {"u": terms}})
