"""The parallel order is the textbook loop in the order of `turn`."""

import numpy as np
import pytest

import parenkf
from parenkf.engine.observing import order
from parenkf.parallel.world import World

import oracles
from support import Globe, close, perturbations

PARALLEL = {"order": "parallel"}


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    """So that a small case has several waves of each colour."""
    monkeypatch.setattr(order, "BLOCK_OBSERVATIONS", 3)


@pytest.mark.parametrize(("method", "groups"), [("ensrf", 1), ("enkf", 1), ("double-enkf", 2)])
def test_against_the_textbook_loop(method, groups):
    globe = Globe(count=400, columns=12)
    cutoffs = np.where(globe.observations["variable"] == "ps", 3000, 1500)
    result = globe.result(method, 1500, observations=PARALLEL, localization={"cutoffs": {"ps": 3000}})
    turn = np.argsort(result.observations["turn"])
    assert sorted(turn) == list(range(400)) != list(turn)
    assert result.summary["by_rank"][0]["sweep_chain"] < 200
    on_state, on_rows = globe.tapers(cutoffs)
    hx, values, sd = globe.hx[:, turn], globe.values[turn], globe.sd[turn]
    draws = None if method == "ensrf" else perturbations(hx, values, sd)
    expected = oracles.serial(
        globe.x, hx, values, sd, on_state[turn], on_rows[np.ix_(turn, turn)], draws, groups=groups
    )
    close(globe.flat(result.ensemble), expected)


@pytest.mark.parametrize(
    "settings",
    [
        {"filter": {"method": "rhf"}},
        {"filter": {"method": "qceff"}},
        {"filter": {"priors": "recomputed"}},
        {"filter": {"correlated": "batch"}},
        {"filter": {"correlated": "transform"}},
        {"inflation": {"adaptive": True}, "localization": {"vertical_cutoff": 0.5, "adaptive_threshold": 6}},
    ],
    ids=str,
)
def test_against_a_run_on_sorted_observations(settings):
    globe = Globe(count=300, columns=12)
    correlations = None
    if "correlated" in settings.get("filter", {}):
        lon = globe.observations["lon"]
        correlations = 0.6 * np.eye(300) + 0.4 * (lon[:, None] == lon)  # each station's own
        correlations[0, 299] = correlations[299, 0] = 0.1  # and one batch that lies in two cells
    more = {"correlations": correlations}
    result = globe.result(None, 2500, more, observations=PARALLEL, **settings)
    turn = np.argsort(result.observations["turn"])
    assert (np.diff(turn) < 0).any()
    globe.observations = {name: column[turn] for name, column in globe.observations.items()}
    more = {"correlations": None if correlations is None else correlations[np.ix_(turn, turn)]}
    close(globe.flat(result.ensemble), globe.analyze(None, 2500, more, **settings))


@pytest.mark.parametrize("period", [0, 3, 7.5, 10.5])
def test_no_two_blocks_of_a_wave_are_within_reach(period):
    generator = np.random.default_rng(0)
    xyz = np.column_stack([generator.uniform(-10, 20, (500, 2)), np.zeros(500)])
    reach = np.where(np.arange(500) % 100 == 7, np.inf, 2.0)
    place, waves = order.in_waves(World(), xyz, reach, np.array([period, 0, 0]), [], 2.0)
    block, wave = (np.searchsorted(starts, place, "right") for starts in waves[:2])
    apart = xyz[:, None] - xyz
    if period:
        apart[..., 0] -= period * np.rint(apart[..., 0] / period)
    together = (wave[:, None] == wave) & (block[:, None] != block)
    assert together.any() and (np.linalg.norm(apart, axis=2) > reach)[together].all()
    assert sorted(place[np.isinf(reach)]) == list(range(495, 500))


def test_a_twin_sees_the_same_observations_in_either_order(tmp_path):
    def first_innovations(name):
        config = {
            "folder": tmp_path,
            "model": {"name": "lorenz96"},
            "twin": {"members": 5, "error_sd": 1},
            "cycle": {"count": 1, "steps": 1},
            "localization": {"cutoff": 4},
            "observations": {"order": name},
        }
        summary = parenkf.cycle(config, overwrite=True)
        return summary["innovation_rms"], summary["analysis_rmse"]

    files, parallel = first_innovations("files"), first_innovations("parallel")
    assert files[0] == parallel[0] and files[1] != parallel[1]
