"""Run under mpiexec: the way of a large job, on small cases."""

import numpy as np
import pytest

import parenkf
from parenkf.engine.observing import users_operators
from parenkf.engine.reading import schedule
from parenkf.numerics.randomness import NumberedNormals
from parenkf.storage.member_reader import MemberReader

from support import (
    Basin,
    Globe,
    alone_and_together,
    cubed_sphere,
    members_in,
    merged,
    read,
    write_csv,
    write_fv3,
    write_netcdf,
)

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(schedule, "SLAB_BYTES", (3000, 3000))


def analysed(comm, folder, basin, **changes):
    config = comm.bcast(basin.write(folder, **changes) if comm.rank == 0 else None)

    def work(team):
        parenkf.analyze_files(config, comm=team, overwrite=True)
        return basin.results(folder / "posterior")

    return alone_and_together(comm, work)


@pytest.mark.parametrize(
    "changes",
    [
        {"order": "j i z", "ensemble": {"memory_mb": 0.05}},
        {"options": {"zlib": True}, "filter": {"method": "letkf"}, "ensemble": {"memory_mb": 0.05}},
        {"filter": {"method": "enkf", "priors": "recomputed"}, "localization": {"vertical_cutoff": 100.0}},
        {
            "ensemble": {"variables": ["t", "u"]},
            "grid": {"thickness": "h"},
            "localization": {"vertical_cutoff": 90.0, "vertical_coordinate": "height"},
            "inflation": {"adaptive": True, "initial": 1.1},
        },
        {"localization": {"stride": 2}, "ensemble": {"memory_mb": 0.05}},
        {"localization": {"stride": 3}, "filter": {"method": "batch-enkf"}},
        {"localization": {"stride": 2, "vertical_cutoff": 120.0}, "output": {"writers": "one"}},
        {"localization": {"stride": 3}, "options": {"zlib": True, "least_significant_digit": 3}},
        {"localization": {"stride": 3}, "sum_bounds": {"h": [0, 299]}, "grid": {"thickness": "h"}},
        {"localization": {"stride": 3}, "inflation": {"additive": 0.1}},
        {"filter": {"method": "etkf"}, "localization": None, "inflation": {"adaptive": True}},
    ],
)
def test_an_ocean(comm, folder, monkeypatch, changes):
    monkeypatch.setattr(schedule, "SLAB_BYTES", (6000, 6000))  # two to a level
    monkeypatch.setattr("parenkf.engine.memory.STACK_BYTES", 40_000)
    monkeypatch.setattr("parenkf.engine.update.stride.KEPT_MAPS", 10_000)
    basin = Basin(rows=40)
    found = analysed(comm, folder, basin, **changes)
    assert np.nanmax(np.abs(found[: basin.members["t"].size] - basin.members["t"].ravel())) > 0.1


def test_members_along_a_dimension(comm, folder):
    basin = Basin()
    expected = analysed(comm, folder, basin)
    if comm.rank == 0:
        write_netcdf(folder / "all.nc", basin.variables(slice(None), along="member"))
    np.testing.assert_array_equal(analysed(comm, folder, basin, ensemble={"files": "all.nc"}), expected)


def test_all_ranks_read_though_they_outnumber_the_members(comm, folder, monkeypatch):
    config = comm.bcast(Basin(members=2).write(folder) if comm.rank == 0 else None)
    sizes = []
    read_slab = MemberReader.read
    monkeypatch.setattr(MemberReader, "read", lambda *settings: sizes.append(settings[2].size) or read_slab(*settings))
    parenkf.analyze_files(config, comm=comm)
    assert max(sizes) * 8 <= 3000 and sum(sizes) < 1.2 * comm.allreduce(sum(sizes)) / comm.size


def test_a_rank_draws_and_receives_only_what_reaches_it(comm, folder, monkeypatch):
    globe = Globe(count=3000, columns=192)
    drawn = []
    settings = {"localization": {"cutoff_km": 500.0}, "filter": {"method": "enkf"}}
    config = comm.bcast(globe.write(folder, **settings) if comm.rank == 0 else None)
    rows = NumberedNormals.rows
    monkeypatch.setattr(NumberedNormals, "rows", lambda self, numbers: drawn.extend(numbers) or rows(self, numbers))
    ranks = parenkf.analyze_files(config, comm=comm)["by_rank"]
    by_block = np.array(comm.allgather(np.bincount(np.array(drawn, int) // 128, minlength=24)))
    assert by_block.sum(1).tolist() == [rank["rows_kept"] for rank in ranks]
    assert comm.size == 1 or by_block.sum(1).max() < 3000
    # The chain is at its longest if each block waits for the rank that has most to do in it.
    assert all(rank["rows_kept"] <= rank["sweep_chain"] <= by_block.max(0).sum() for rank in ranks)


def by_its_own_weights(at):
    """It relies on seeing all its observations at once, and asks other things of different members."""
    level = at.profile("u")[:, 1] if at.state["ps"][0, 0] > 10 else at("u")
    return level * np.linspace(1, 2, len(at.lon)) - at("ps").mean() + at.state["u"][2, 3, 4]


@pytest.mark.parametrize("small", [True, False])
def test_a_users_operator(comm, folder, monkeypatch, small):
    monkeypatch.setattr(users_operators, "SMALL_JOB", 1 << 21 if small else 0)
    globe = Globe(count=40)
    globe.observations |= {"variable": np.full(40, "ps"), "level": np.full(40, 0.9)}
    surface = globe.observations["level"] * np.nan
    levels = {}
    for name, level in (("ps", surface), ("middle", np.full(40, 0.5)), ("u", np.full(40, 0.9))):
        globe.observations["level"] = level
        levels[name] = globe.hx
    chosen = np.where(globe.members["ps"][:, :1, 0] > 10, levels["middle"], levels["u"])
    hx = chosen * np.linspace(1, 2, 40) - levels["ps"].mean(1, keepdims=True) + globe.members["u"][:, 2, 3, 4:5]
    globe.observations["variable"] = "odd"
    config = comm.bcast(globe.write(folder) if comm.rank == 0 else None)
    settings = {
        "folder": folder,
        "ensemble": {"files": "prior/*.nc", "variables": ["u", "ps"]},
        "observations": {"files": "obs.csv", "operators": {"odd": by_its_own_weights}},
        "localization": {"cutoff_km": 5000},
    }

    def work(team):
        parenkf.analyze_files(settings, comm=team, overwrite=True)
        return np.append(
            read(config.parent / "posterior/observations.nc", "prior_spread"), globe.stored(folder / "posterior")
        )

    np.testing.assert_allclose(alone_and_together(comm, work)[:40], hx.std(0, ddof=1), rtol=1e-12)


def test_an_operator_that_fails_for_one_member_ends_every_rank(comm, globe):
    def fussy(at):
        if at.state["ps"][0, 0] == globe.members["ps"][1, 0, 0]:
            raise KeyError("no")
        return at("u") + at("ps")

    with pytest.raises(parenkf.InputError, match="operator for u failed: KeyError"):
        parenkf.analyze(globe.members, globe.observations, coords=globe.coords, operators={"u": fussy}, comm=comm)


def test_only_the_variable_that_an_operator_asks_for_is_gathered(comm, globe, monkeypatch):
    gathered = []
    gather = users_operators.UsersOperator._whole_variable
    monkeypatch.setattr(
        users_operators.UsersOperator, "_whole_variable", lambda *t: gathered.append(t[2].name) or gather(*t)
    )
    operators = {"u": lambda at: at("u") + at.state["ps"].mean() * ("u" in at.state)}
    parenkf.analyze(globe.members, globe.observations, coords=globe.coords, operators=operators, comm=comm)
    assert set(gathered) == {"ps"}


def test_inflation_and_precomputed_values_for_a_running_model(comm, globe):
    own = np.array_split(np.arange(13), comm.size)[comm.rank]
    hx = np.where(np.arange(150) % 2, np.nan, globe.hx)
    settings = {"cutoff_km": 5000, "settings": {"inflation": {"adaptive": True}}, "precomputed": hx}
    results = []
    for rows, team in ((own, comm), (np.arange(13), None)):
        part = {n: x[..., rows, :] for n, x in globe.members.items()}
        coords = globe.coords | {"lat": globe.coords["lat"][rows]}
        first = parenkf.analyze(part, globe.observations, coords=coords, comm=team, **settings)
        results.append(parenkf.analyze(part, globe.observations, coords=coords, comm=team, previous=first, **settings))
    assert np.array_equal(results[0].inflation["u"], results[1].inflation["u"][:, own])
    for name, column in results[1].observations.items():
        np.testing.assert_array_equal(results[0].observations[name], column)


class Drift:
    def __init__(self, comm):
        pass

    def advance(self, state, start, end):
        state["t"] += 0.1 * (end - start) * state["u"]


@pytest.mark.parametrize("timing", ["4d", "interpolated"])
def test_a_cycle_on_files(comm, folder, monkeypatch, timing):
    monkeypatch.setattr(schedule, "SLAB_BYTES", (12_000, 12_000))  # two to a variable
    basin = Basin()
    basin.observations["time"] = np.resize([0.5, 4, 1, 2, 9, 3], 300)
    comm.bcast(basin.write(folder) if comm.rank == 0 else None)
    settings = {
        "folder": folder,
        "ensemble": {"files": "prior/*.nc", "variables": ["t", "u"]},
        "observations": {"files": "obs.csv"},
        "localization": {"cutoff_km": 700.0},
        "noise": {"sd": {"u": 0.1}, "length": 500},
        "model": {"python": Drift, "ranks_per_member": 2},
    }

    def work(team):
        for count in (1, 2):
            cycle = {"count": count, "steps": 2, "timing": timing}
            parenkf.cycle(settings | {"cycle": cycle}, comm=team, overwrite=count == 1, resume=count == 2)
        result = folder / "posterior"
        return np.append(members_in(result, "t"), read(result / "observations.nc", "prior_mean"))

    assert np.isfinite(alone_and_together(comm, work)[-300:]).sum() > 100


def test_tiles_masks_and_warnings_do_not_depend_on_the_ranks(comm, folder):
    def prepare():
        write_csv(
            folder / "obs.csv", {"variable": "T", "lon": [44, 46, 200], "lat": 35, "value": [11, 99, 9], "error_sd": 1}
        )
        settings = write_fv3(folder)
        for tile, lat in enumerate(cubed_sphere(*[np.linspace(-41.25, 41.25, 12)] * 2)[1], 1):
            write_netcdf(folder / f"mask.tile{tile}.nc", {"sea": ("j i", (lat > -50) * 1.0)})
        return merged(settings, grid={"file": ["grid.tile?.nc", "mask.tile?.nc"]}, ensemble={"mask": {"T": "sea"}})

    settings = comm.bcast(prepare() if comm.rank == 0 else None)
    said = []

    def work(team):
        summary = parenkf.analyze_files(settings, comm=team, overwrite=True)
        said.append((summary["warnings"], summary["largest_increments"]))
        return np.array([read(path, "T") for path in sorted(folder.glob("posterior/members/*/*.nc"))])

    alone_and_together(comm, work)
    assert all(other == said[0] for other in said) and "observation 2" in said[0][0][0]
