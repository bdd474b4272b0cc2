"""Slabs, bands and scratch files change no bit."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parenkf
from parenkf.engine import memory
from parenkf.engine.decomposition import ensemble
from parenkf.engine.reading import schedule
from parenkf.geometry.grid import Unplaced
from parenkf.models import noise
from parenkf.observations import archive
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.world import World
from parenkf.state.fields import Field
from parenkf.state.slabs import cut
from parenkf.storage.formats import netcdf_values
from parenkf.workflows.windows import file_feed

import oracles
from support import Basin, analyze_in, close, members_in, read, statuses, write_csv, write_netcdf


@given(st.data())
def test_slabs_cover_a_variable_once_and_respect_its_chunks(data):
    shape = tuple(data.draw(st.lists(st.integers(1, 6), max_size=4)))
    axes = tuple(data.draw(st.permutations(range(len(shape)))))
    columns = math.prod(shape[axis] for axis in axes[data.draw(st.integers(0, len(shape))) :])
    field = Field("x", tuple("abcd"[: len(shape)]), shape, axes, Unplaced(columns))
    chunk = [data.draw(st.integers(1, size)) for size in shape]
    most = data.draw(st.integers(1, 300))
    flat = np.arange(field.size)
    seen = []
    for slab in cut(field, most, chunk):
        values = flat.reshape(-1, columns)[slab.planes, slab.columns]
        assert np.array_equal(slab.as_stored(values), field.view(flat)[slab.stored_box])
        assert all(side.start % size == 0 for side, size in zip(slab.stored_box, chunk, strict=True))
        assert slab.size <= max(most, math.prod(chunk) * field.row_length)
        seen += values.ravel().tolist()
    assert sorted(seen) == flat.tolist()


@given(st.lists(st.floats(-1e300, 1e300), max_size=30))
def test_exact_sums_are_those_of_fsum_in_any_order(terms):
    found = []
    for ordered in (terms, sorted(terms)):
        sums = ExactSums(World(), 1, 1)
        sums.add(np.array([[*ordered, np.nan]]), np.zeros(len(terms) + 1, int))
        found.append(sums.totals()[0, 0])
    assert found[0] == found[1] == pytest.approx(math.fsum(terms), abs=1e-15 * max(map(abs, terms), default=0))


def analysed(basin, folder, order="z j i", options=None, **changes):
    summary = parenkf.analyze_files(basin.write(folder, order, options, **changes), overwrite=True)
    return basin.results(folder / "posterior"), summary


def test_a_basin_gets_the_textbook_answer(tmp_path):
    basin = Basin(count=1)
    basin.observations |= {"variable": "t", "lon": basin.lon[9, 20], "lat": basin.lat[9, 20], "level": 75.0}
    analysed(basin, tmp_path, ensemble={"memory_mb": 0.03})
    x = basin.members["u"].reshape(5, -1)
    taper = oracles.great_circle_km(basin.lon + 1, basin.lat, basin.lon[9, 20], basin.lat[9, 20])
    expected = oracles.serial(
        x, basin.members["t"][:, 1, 9, 20:21], [5.0], [3.0], np.tile(oracles.gaspari_cohn(taper / 700).ravel(), 6)
    )
    close(members_in(tmp_path / "posterior", "u").reshape(5, -1), expected)


@pytest.mark.parametrize(
    ("changes", "in_bands"),
    [
        ({}, True),
        ({"order": "j i z"}, True),
        ({"options": {"form": "NETCDF3_64BIT_OFFSET"}, "filter": {"method": "letkf"}, "bounds": {"u": [-1, 1]}}, True),
        ({"localization": {"vertical_cutoff": 120.0}, "inflation": {"prior": 1.1, "rtps": 0.5}}, True),
        ({"filter": {"priors": "recomputed"}}, True),
        ({"options": {"zlib": True}}, False),
        (
            {"grid": {"thickness": "h"}, "localization": {"vertical_cutoff": 90.0, "vertical_coordinate": "height"}},
            False,
        ),
        ({"inflation": {"adaptive": True, "initial": 1.2}}, False),
        ({"filter": {"method": "denkf"}, "localization": {"vertical_cutoff": 500.0, "vertical_modes": 2}}, True),
    ],
)
def test_an_ensemble_larger_than_memory(tmp_path, monkeypatch, changes, in_bands):
    basin = Basin(rows=40)
    basin.members["t"][2, 0, 30, 20] = np.nan
    basin.members["t"][3, 0, -1, 0] = 7.0
    expected, _ = analysed(basin, tmp_path, **changes)
    monkeypatch.setattr(schedule, "SLAB_BYTES", (3000, 3000))
    monkeypatch.setattr(ensemble, "LARGE_STATE", 0)
    found, summary = analysed(basin, tmp_path, **changes, ensemble={"memory_mb": 0.3})
    np.testing.assert_array_equal(found, expected)
    assert (summary["bands"] > 2, summary["on_scratch"], summary["partly_missing"]) == (in_bands, not in_bands, 2)


def test_too_little_memory_brings_bands_unasked_and_far_too_little_a_refusal(tmp_path, monkeypatch):
    basin = Basin(rows=40)
    expected, _ = analysed(basin, tmp_path)
    monkeypatch.setattr(memory, "_SMALLEST_BAND", 1 << 17)
    monkeypatch.setattr(memory, "own_bytes", lambda *_: 1 << 20)
    monkeypatch.setattr(memory, "room_for_a_rank", lambda _: 1.4 * 2**20)
    found, summary = analysed(basin, tmp_path)
    assert summary["bands"] > 1 and np.array_equal(found, expected, equal_nan=True)
    monkeypatch.setattr(memory, "room_for_a_rank", lambda _: 1 << 20)
    with pytest.raises(parenkf.RunError, match="only 1 MiB are free"):
        analysed(basin, tmp_path)


def test_packed_members_are_repacked_once_however_small_the_slabs(tmp_path, monkeypatch):
    codes = np.random.default_rng(0).integers(-30000, 30000, (4, 3, 300)).astype(np.int16)
    variables = {"x": ("x", np.arange(300.0)), "t": ("member z x", codes, {"scale_factor": 0.001})}
    given = {"variable": "t", "x": 299, "level": 3, "value": 60, "error_sd": 0.1}
    expected = read(analyze_in(tmp_path, variables, given) / "members" / "prior.nc", "t")
    monkeypatch.setattr(schedule, "SLAB_BYTES", (800, 800))
    monkeypatch.setattr(netcdf_values, "_AT_ONCE", 70)
    assert np.array_equal(read(analyze_in(tmp_path, variables, given) / "members" / "prior.nc", "t"), expected)
    assert expected.max() > 59


class Still:
    def __init__(self, comm):
        pass

    def advance(self, state, start, end):
        state["t"] += 0.1 * (end - start)


@pytest.mark.parametrize("model", [{"python": Still}, {"command": ["cp", "{input}", "{output}"]}])
def test_a_cycle_with_its_members_and_observations_on_disk(tmp_path, monkeypatch, model):
    basin = Basin(members=3)
    basin.observations["time"] = np.resize([0.5, 4, 1, np.nan, 2, 9, 3], 300)
    basin.observations = {name: np.tile(np.broadcast_to(c, 300), 2) for name, c in basin.observations.items()}
    basin.write(tmp_path)
    settings = {
        "folder": tmp_path,
        "ensemble": {"files": "prior/*.nc", "variables": ["t", "u"], "auxiliary": "h"},
        "observations": {"files": "obs.csv", "duplicates": "drop"},
        "localization": {"cutoff_km": 700.0},
        "noise": {"sd": {"u": 0.1}, "length": 500, "decorrelation": 4, "time_unit": 2, "vertical_correlation": 0.5},
        "cycle": {"count": 2, "steps": 2},
        "model": model,
    }

    def outcome(**changes):
        parenkf.cycle(settings | changes, overwrite=True)
        result = tmp_path / "posterior"
        return np.append(members_in(result, "u"), read(result / "observations.nc", "prior_mean")), statuses(result)

    expected, fates = outcome()
    assert fates[5] == "outside_window" and fates[300:303] == ["duplicate"] * 3 and fates.count("assimilated") > 50
    monkeypatch.setattr(archive, "MOST_IN_MEMORY", 10)
    monkeypatch.setattr(file_feed, "SCREENED_AT_ONCE", 100)
    monkeypatch.setattr("parenkf.workflows.forecasting.forecaster.ROUND_BYTES", 1)
    monkeypatch.setattr(schedule, "SLAB_BYTES", (3000, 3000))
    found, same_fates = outcome(ensemble=settings["ensemble"] | {"memory_mb": 0.05})
    assert same_fates == fates and np.array_equal(found, expected, equal_nan=True)


@pytest.mark.parametrize("length", [0, 2.0])
def test_noise_keeps_its_vertical_correlation_from_slab_to_slab(tmp_path, monkeypatch, length):
    monkeypatch.setattr(noise, "_SLAB_VALUES", 2000)
    for k in range(2):
        write_netcdf(tmp_path / f"m{k}.nc", {"x": ("x", np.arange(2000.0)), "t": ("z x", np.zeros((3, 2000)))})
    write_csv(tmp_path / "obs.csv", {"variable": "t", "x": 0, "level": 1, "time": 9, "value": 0, "error_sd": 1})
    settings = {
        "ensemble": {"files": "m?.nc", "variables": "t"},
        "observations": {"files": "obs.csv"},
        "noise": {"sd": {"t": 1.0}, "length": length, "vertical_correlation": 0.8},
    }
    parenkf.cycle({"folder": tmp_path, "model": {"python": Still}, "cycle": {"count": 1, "steps": 1}, **settings})
    levels = np.hstack(members_in(tmp_path / "posterior", "t"))
    close(np.cov(levels)[0], [1, 0.8, 0.64], 0.1)
