"""Many writers of one file write what one does."""

import netCDF4
import numpy as np
import pytest

import parenkf
from parenkf.engine import memory
from parenkf.engine.reading import schedule
from parenkf.storage.member_writer import MemberWriter

from support import STILL, Basin, Globe, contents_of, merged, write_csv, write_zarr

pytestmark = pytest.mark.mpi

FORMS = {
    "classic": {"format": "NETCDF3_CLASSIC"},
    "records": {"format": "NETCDF3_64BIT_DATA", "unlimited": True},
    "contiguous": {},
    "big-endian": {"endian": "big"},
    "chunks": {"unlimited": True, "chunksizes": (1, 2, 5, 13)},
    "compressed": {"zlib": True, "shuffle": True, "fletcher32": True, "chunksizes": (1, 4, 7, 10)},
}


def write_case(folder, along, format="NETCDF4", unlimited=False, **options):
    """Two members: in files of their own with one time, or `along` a dimension of one file."""
    basin = Basin(members=2, count=40)
    folder.mkdir(exist_ok=True)
    for k, members in enumerate([slice(0, 2)] if along == "member" else [slice(0, 1), slice(1, 2)]):
        with netCDF4.Dataset(folder / f"mem{k}.nc", "w", format=format) as dataset:
            for name, (dims, values, attrs) in basin.variables(members, along=along).items():
                for dim, size in zip(dims.split(), values.shape, strict=True):
                    if dim not in dataset.dimensions:
                        dataset.createDimension(dim, None if unlimited and dim == along else size)
                own = options if name in basin.members else {}
                kind = (">" if own.get("endian") else "") + ("f4" if name == "u" else "f8")
                variable = dataset.createVariable(
                    name, kind, dims.split(), fill_value=attrs.pop("_FillValue", None), **own
                )
                variable.setncatts(attrs | ({"checksum": "C0D5"} if name == "t" else {}))
                variable[...] = values
    write_csv(folder / "obs.csv", basin.observations | {"time": 1})
    return {
        "folder": folder,
        "ensemble": {"files": "mem?.nc", "variables": ["t", "u"]},
        "observations": {"files": "obs.csv"},
        "localization": {"cutoff_km": 700.0},
        "output": {"increments": True},
    }


def compare(comm, config, command, monkeypatch, shared=True):
    monkeypatch.setattr(schedule, "SLAB_BYTES", (2000, 2000))
    command(merged(config, output={"writers": "one", "directory": "one"}), comm=comm)
    if shared:
        monkeypatch.delattr(MemberWriter, "write")
    summary = command(merged(config, output={"writers": "many", "directory": "many"}), comm=comm)
    one, many = (contents_of(config["folder"] / name) for name in ("one", "many"))
    assert summary["writers"] == "many" and len(one) > 20 and not list(config["folder"].glob("many/members/.*"))
    assert [key for key in one.keys() | many.keys() if one.get(key) != many.get(key)] == []


@pytest.mark.parametrize("along", ["time", "member"])
@pytest.mark.parametrize("form", FORMS)
def test_an_analysis(comm, folder, monkeypatch, form, along):
    config = comm.bcast(write_case(folder, along, **FORMS[form]) if comm.rank == 0 else None)
    compare(comm, config, parenkf.analyze_files, monkeypatch)


@pytest.mark.parametrize("along", ["time", "member"])
@pytest.mark.parametrize("form", ["classic", "compressed"])
def test_where_the_values_lie(comm, folder, monkeypatch, form, along):
    monkeypatch.setattr(memory, "STACK_BYTES", 10_000)
    config = comm.bcast(write_case(folder, along, **FORMS[form]) if comm.rank == 0 else None)
    compare(comm, merged(config, localization={"stride": 2}), parenkf.analyze_files, monkeypatch)


def test_in_bands(comm, folder, monkeypatch):
    config = comm.bcast(write_case(folder, "time") if comm.rank == 0 else None)
    compare(comm, merged(config, ensemble={"memory_mb": 0.02}), parenkf.analyze_files, monkeypatch)


def test_a_cycle_and_its_checkpoint(comm, folder, monkeypatch):
    config = comm.bcast(write_case(folder, "time", **FORMS["compressed"]) if comm.rank == 0 else None)
    compare(comm, merged(config, **STILL), parenkf.cycle, monkeypatch)


def test_chunks_that_hold_several_members_have_one_writer(comm, folder, monkeypatch):
    config = comm.bcast(write_case(folder, "member", zlib=True, chunksizes=(2, 1, 18, 26)) if comm.rank == 0 else None)
    compare(comm, config, parenkf.analyze_files, monkeypatch, shared=False)


@pytest.mark.parametrize("encoding", [{"chunks": (2, 1, 5, 24)}, {"chunks": (1, 1, 2, 6), "shards": (3, 2, 4, 12)}])
def test_no_two_ranks_write_one_chunk_or_shard_of_zarr(comm, folder, monkeypatch, encoding):
    """Slabs are made small, so that there are many, and each rank notes the files that it writes."""
    import zarr

    globe = Globe(members=19, count=40)  # with few, the last rank would write only the mean and the spread
    if comm.rank == 0:
        globe.write(folder, ensemble={"files": "all.zarr"}, output={"writers": "many"})
        write_zarr(folder / "all.zarr", globe.dataset(), 3, u=encoding)
    comm.Barrier()
    written = []
    store = zarr.storage.LocalStore.set
    monkeypatch.setattr(
        zarr.storage.LocalStore, "set", lambda self, key, value: written.append(key) or store(self, key, value)
    )
    monkeypatch.setattr(schedule, "SLAB_BYTES", (800, 800))
    parenkf.analyze_files(folder / "analysis.toml", comm=comm)
    by_rank = comm.allgather(written)
    assert all(by_rank) and sum(map(len, by_rank)) == len(set().union(*by_rank))
    found = zarr.open_group(folder / "posterior/members/all.zarr", mode="r")
    assert np.array_equal(globe.flat({name: found[name][...] for name in ("u", "ps")}), globe.analyze(cutoff_km=5000.0))
