"""Ranks that share the reading and the screening find what one reader of whole files finds."""

import numpy as np
import pytest

from parenkf import InputError
from parenkf.config.loading import load_config
from parenkf.observations.readers import in_parts
from parenkf.observations.table import NUMBERS, Status
from parenkf.parallel.world import World
from parenkf.storage.sources import FileSource
from parenkf.workflows.files.open_inputs import read_observations

from support import EAST, NORTH, Globe, obs_sequence, write_netcdf

pytestmark = pytest.mark.mpi

HEADER = "variable;lon;lat;level;value;error_sd;time;note\n"


def lines(value="{k}.5", time="2020-01-01T00:00:00", note="", count=300):
    row = f"{{kind}};{{lon}};{{lat}};1;{value};1;{time};{note}\n"
    return "".join(row.format(k=k % 250, kind="ps" if k % 7 else "u", lon=k % 50, lat=k % 5) for k in range(count))


TEXTS = {
    "plain": HEADER + lines(),
    "titles, comments and CRLF": ("Station log\n" + HEADER + lines() + "# end\n" + HEADER + lines()).replace(
        "\n", "\r\n"
    ),
    "a decimal comma that only the first lines prove": HEADER + lines("{k},5", count=20) + lines("1.{k:03d}"),
    "day first, as only the last lines show": HEADER + lines(time="03/04/2020") + lines(time="13/04/2020", count=5),
    "cells of several lines": HEADER + lines(note='"a\nu;1;1;1;1;1;;b"'),
    "a column for each type": "lon,lat,u,ps\n" + "".join(f"{k},0,1,2\n" for k in range(300)),
}


def both_ways(world, folder, monkeypatch, text, encoding="utf-8", **settings):
    def write():
        settings.update(files=["big.csv", "obs.csv"], error_sd={"u": 1.0, "ps": 1.0})
        (folder / "big.csv").write_bytes(text.encode(encoding))
        return load_config(Globe(members=2, count=9).write(folder, observations=settings))

    config = world.from_root(write)
    source = FileSource.open(world, config)
    whole, files, _ = read_observations(World(), config, FileSource.open(World(), config))
    monkeypatch.setattr(in_parts, "SMALLEST_PART", 100)
    monkeypatch.setattr(in_parts, "LARGEST_PART", 1000)
    parts, files_of_parts, _ = read_observations(world, config, source)
    assert files_of_parts == files and parts.screened.table.kind.names == whole.screened.table.kind.names
    np.testing.assert_array_equal(parts.screened.table.kind.code, whole.screened.table.kind.code)
    np.testing.assert_array_equal(parts.screened.status, whole.screened.status)
    for name in NUMBERS:
        np.testing.assert_array_equal(getattr(parts.screened.table, name), getattr(whole.screened.table, name))
    return parts.screened


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_a_large_csv(world, folder, monkeypatch, name, encoding):
    assert len(both_ways(world, folder, monkeypatch, TEXTS[name], encoding).table) > 300


def other_format(name, path):
    """300 places, with u and ps where the format has room for both."""
    k = np.arange(300.0)
    lon, lat, kind = (k % 50, EAST), (k % 7, NORTH), {"units": "m s-1"}
    if name.startswith("obs_seq"):
        order = list(range(300, 0, -1)) if "shuffled" in name else None
        rows = [(n % 50, n % 7, 50000.0, float(n), 1.0) for n in range(300)]
        return path.write_bytes(obs_sequence(rows, name.split()[-1], order))
    variables = {
        "IODA": {
            "MetaData/longitude": ("Location", *lon),
            "MetaData/latitude": ("Location", *lat),
            "ObsValue/u": ("Location", k, kind),
            "ObsValue/ps": ("Location", -k),
        },
        "points": {"lon": ("obs", *lon), "lat": ("obs", *lat), "u": ("obs", k, kind), "ps": ("obs", -k)},
        "ragged": {
            "lon": ("station", k[:24], EAST),
            "lat": ("station", k[:24], NORTH),
            "count": ("station", np.arange(1, 25), {"sample_dimension": "obs"}),
            "ps": ("obs", k),
        },
        "swath": {
            "lon": ("y x", lon[0].reshape(30, 10), EAST),
            "lat": ("y x", lat[0].reshape(30, 10), NORTH),
            "ps": ("time y x", k.reshape(1, 30, 10)),
        },
    }
    return write_netcdf(path, variables[name])


@pytest.mark.parametrize(
    "name", ["IODA", "points", "ragged", "swath", "obs_seq text", "obs_seq <", "obs_seq >", "obs_seq shuffled text"]
)
def test_the_other_formats(world, folder, monkeypatch, name):
    def write():
        other_format(name, folder / "big")
        settings = {"files": "big", "error_sd": {"u": 1.0, "ps": 1.0}, "skip_unknown": True}
        return load_config(Globe(members=2, count=9).write(folder, observations=settings))

    config = world.from_root(write)
    source = FileSource.open(world, config)
    whole = read_observations(World(), config, source)[0].screened.table
    monkeypatch.setattr(in_parts, "SMALLEST_PART", 100)
    parts = read_observations(world, config, source)[0].screened.table
    np.testing.assert_array_equal(
        np.array(parts.kind.names)[parts.kind.code], np.array(whole.kind.names)[whole.kind.code]
    )
    for column in NUMBERS:
        np.testing.assert_array_equal(getattr(parts, column), getattr(whole, column))
    own = sum(in_parts.read_in_parts(world, config, source.schema, len)[0].values())
    assert own == 300 * world.is_root if "shuffled" in name else 0 < own < 1.2 * len(whole) / world.size


def test_every_rank_reads_some_of_a_plain_file(world, folder, monkeypatch):
    both_ways(world, folder, monkeypatch, TEXTS["plain"])
    config = load_config(folder / "analysis.toml")
    counts, _ = in_parts.read_in_parts(world, config, FileSource.open(world, config).schema, len)
    assert 0 < sum(counts.values()) < 1.5 * 309 / world.size


@pytest.mark.parametrize(
    ("settings", "fate"),
    [
        ({"duplicates": "drop"}, Status.DUPLICATE),
        ({"thin": 900.0}, Status.THINNED),
        ({"average": 900.0}, Status.AVERAGED),
    ],
)
def test_observations_that_different_ranks_read_are_compared(world, folder, monkeypatch, settings, fate):
    assert (both_ways(world, folder, monkeypatch, TEXTS["plain"], **settings).status[250:300] == fate).sum() > 30


def test_a_fault_in_a_late_part_is_named_by_its_line(world, folder, monkeypatch):
    monkeypatch.setattr(in_parts, "SMALLEST_PART", 100)
    config = world.from_root(lambda: load_config(Globe(members=2).write(folder)))
    world.from_root(lambda: (folder / "obs.csv").write_text(HEADER + lines() + lines("x", count=1)))
    with pytest.raises(InputError, match="line 302, column value"):
        read_observations(world, config, FileSource.open(world, config))
