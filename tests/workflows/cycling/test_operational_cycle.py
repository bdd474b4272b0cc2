"""With a model that changes nothing, a cycle is `parenkf.analyze`."""

import numpy as np
import pytest

import parenkf

from support import Globe, close, merged, read, write_csv, write_netcdf


class Still:
    def __init__(self, comm):
        pass

    def advance(self, state, start, end):
        pass


def cycle_on(folder, globe, count=1, resume=False, **changes):
    globe.write(folder)
    twice = {name: np.tile(column, 2) for name, column in globe.observations.items()}
    write_csv(folder / "obs.csv", twice | {"time": np.repeat([1, 2], len(globe.sd))})
    settings = {
        "folder": folder,
        "ensemble": {"files": "prior/*.nc", "variables": ["u", "ps"]},
        "observations": {"files": "obs.csv"},
        "localization": {"cutoff_km": 5000.0},
        "model": {"python": Still},
        "cycle": {"count": count, "steps": 1},
    }
    return parenkf.cycle(merged(settings, **changes), resume=resume)


@pytest.mark.parametrize(
    "changes",
    [
        {"filter": {"method": "qceff"}, "inflation": {"adaptive": True, "initial": 1.1}},
        {"localization": {"sampling_error_correction": True, "adaptive_threshold": 15}},
        {"filter": {"method": "denkf"}, "localization": {"max_observations": 9}, "observations": {"k_factor": 1.0}},
    ],
)
def test_two_cycles_are_two_analyses(tmp_path, globe, changes):
    cycle_on(tmp_path, globe, 2, **changes)
    first = globe.result(None, 5000, **changes)
    globe.members = first.ensemble
    close(globe.stored(tmp_path / "posterior"), globe.analyze(None, 5000, {"previous": first}, **changes), 1e-8)


def test_a_hybrid_with_a_control_for_each_cycle(tmp_path, globe):
    others = Globe(members=5)
    others.members = {name: values[:, ::-1] for name, values in others.members.items()}
    for state in range(5):
        write_netcdf(tmp_path / f"others/{state}.nc", others.variables(state))
    ensemble = {"static": "others/*.nc", "static_weight": 0.5, "recentre": "others/{cycle}.nc"}
    cycle_on(tmp_path, globe, 2, ensemble=ensemble)
    for cycle in (1, 2):
        more = {"static": others.members, "recentre": {name: x[cycle] for name, x in others.members.items()}}
        globe.members = globe.result(None, 5000, more, ensemble={"static_weight": 0.5}).ensemble
    close(globe.stored(tmp_path / "posterior"), globe.x)


def test_increments_and_influence_outlast_a_resumed_run(tmp_path, globe):
    changes = {"filter": {"method": "etkf"}, "localization": None, "output": {"increments": True, "influence": True}}
    cycle_on(tmp_path, globe, 1, **changes)
    summary = cycle_on(tmp_path, globe, 2, resume=True, **changes)
    by_cycle = []
    for cycle in (1, 2):
        result = globe.result("etkf", output={"influence": True})
        increment = read(tmp_path / f"posterior/increments/{cycle:06d}/mem003.nc", "u")
        close(increment, (result.ensemble["u"] - globe.members["u"])[2])
        globe.members = result.ensemble
        by_cycle.append(result.summary["innovations"]["u"])
    close(summary["innovations"]["u"]["dfs"], sum(found["dfs"] for found in by_cycle))
    estimate = np.mean([found["desroziers_error_sd"] ** 2 for found in by_cycle])
    close(summary["innovations"]["u"]["desroziers_error_sd"] ** 2, estimate)


def test_a_map_of_influence_for_each_saved_cycle(tmp_path, globe):
    cycle_on(tmp_path, globe, 2, output={"influence": True}, cycle={"save_every": 1})
    counts = (globe.tapers(5000)[0] > 0).sum(0)[: globe.members["u"][0].size]
    for cycle in (1, 2):
        close(read(tmp_path / f"posterior/influence/{cycle:06d}.nc", "u_observations").ravel(), counts)
