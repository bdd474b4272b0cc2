"""Members in Zarr must give what the same members give from netCDF, in a store of the same form."""

import json
import sys

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import parenkf
from parenkf import InputError
from parenkf.storage.watch import Watch

from support import STILL, Globe, close, merged, read, run, write_toml, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GLOBE = Globe(members=7, count=40)


def settings_in(folder, files="all.zarr", **changes):
    GLOBE.write(folder)
    usual = {"ensemble": {"files": files, "variables": ["u", "ps"]}, "observations": {"files": "obs.csv"}}
    return {"folder": str(folder), **merged(usual, localization={"cutoff_km": 5000.0}, **changes)}


def opened(path, **options):
    return xr.open_zarr(path, chunks=None, **{"consolidated": False} | options)


def contents(store):
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


@pytest.mark.parametrize("writers", ["one", "many"])
@pytest.mark.parametrize(
    ("version", "encoding", "order"),
    [
        (2, {"chunks": (3, 2, 5, 7)}, ()),
        (3, {"chunks": (1, 1, 4, 6), "shards": (2, 2, 8, 24)}, ()),
        (3, {"chunks": (2, 7, 13, 24), "compressors": None, "fill_value": 0.0}, ("lev",)),
    ],
)
def test_a_store_of_all_members(tmp_path, version, encoding, order, writers):
    settings = settings_in(tmp_path, output={"writers": writers, "increments": True})
    store = write_zarr(tmp_path / "all.zarr", GLOBE.dataset().transpose(*order, ...), version, u=encoding)
    before = contents(store)
    assert parenkf.analyze_files(settings)["warnings"] == []
    parenkf.analyze_files(settings, overwrite=True)
    result = tmp_path / "posterior/members/all.zarr"
    found = {name: values.transpose("member", ...).values for name, values in opened(result).items()}
    close(GLOBE.flat(found), GLOBE.analyze(cutoff_km=5000.0), 0)
    after = contents(result)
    assert contents(store) == before and after.keys() == before.keys()
    assert {path.parts[0] for path in before if before[path] != after[path]} == {"u", "ps"}
    assert [path for path in before if path.name.startswith((".z", "zarr")) and before[path] != after[path]] == []
    assert read(tmp_path / "posterior/increments/all.zarr_007.nc", "u").any()


@pytest.mark.parametrize("version", [2, 3])
def test_packed_values_that_outgrow_their_range(tmp_path, version):
    """The consolidated metadata must have the new packing too."""
    settings = settings_in(tmp_path)
    (tmp_path / "obs.csv").write_text("variable,lon,lat,value,error_sd\nps,0,0,22,0.1\n")
    packing = {"dtype": "i2", "scale_factor": 2.5e-4, "add_offset": 10.0, "_FillValue": -32768}
    write_zarr(tmp_path / "all.zarr", GLOBE.dataset(), version, consolidated=True, ps=packing)
    assert any("outgrew" in warning for warning in parenkf.analyze_files(settings)["warnings"])
    found = opened(tmp_path / "posterior/members/all.zarr", consolidated=True).ps.mean("member")
    close(found, read(tmp_path / "posterior/mean.nc", "ps"), 1e-3)
    assert found.max() > 21


@pytest.mark.parametrize("fill", [np.nan, 0.0, -999.0])
def test_an_absent_chunk_is_never_averaged_in(tmp_path, fill):
    settings = settings_in(tmp_path)
    data = GLOBE.dataset()
    data["ps"] = data.ps.where(data.lat != 0, 0.0)
    store = write_zarr(tmp_path / "all.zarr", data, 3, ps={"chunks": (1, 1, 24), "fill_value": fill})
    (store / "ps/c/3/4/0").unlink()
    summary = parenkf.analyze_files(settings)
    assert summary["partly_missing"] == 24
    result = tmp_path / "posterior/members/all.zarr"
    assert not (result / "ps/c/3/4/0").exists() and (result / "ps/c/3/6/0").exists()
    np.testing.assert_array_equal(opened(result).ps[0, 4], data.ps[0, 4])
    assert np.isnan(read(tmp_path / "posterior/mean.nc", "ps")).any(1).tolist() == [row == 4 for row in range(13)]


def test_what_is_wrong_is_named(tmp_path, monkeypatch):
    settings = settings_in(tmp_path)
    store = write_zarr(tmp_path / "all.zarr", GLOBE.dataset(), 3, u={"chunks": (2, 1, 13, 24)})
    with pytest.raises(InputError, match="lies within the input"):
        parenkf.analyze_files(merged(settings, output={"directory": "all.zarr/out"}))
    with pytest.raises(InputError, match="no group of arrays"):
        parenkf.analyze_files(merged(settings, ensemble={"files": "all.zarr/u"}))
    watch = Watch([store])
    (store / "u/c/2/1/0/0").write_bytes(b"garbled")
    (store / "u/new").touch()
    assert {path.name for path in watch.changed()} == {"0", "new"}
    with pytest.raises(InputError, match="the chunk .*all.zarr/u/c/2/1/0/0 is damaged"):
        parenkf.analyze_files(settings)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match=r"pip install 'parenkf\[zarr\]'"):
        parenkf.analyze_files(settings)


@pytest.mark.parametrize("linked", ["ps", "ps/c", "ps/c/0/0/0"])
def test_a_link_into_earlier_results_makes_them_an_input(tmp_path, linked):
    settings = settings_in(tmp_path)
    store = write_zarr(tmp_path / "all.zarr", GLOBE.dataset(), 3)
    parenkf.analyze_files(settings)
    result = tmp_path / "posterior/members/all.zarr"
    before = contents(result)
    (store / linked).rename(tmp_path / "aside")
    (store / linked).symlink_to(result / linked)
    with pytest.raises(InputError, match="would replace the input .*all.zarr/ps"):
        parenkf.analyze_files(settings, overwrite=True)
    assert contents(result) == before
    watch = Watch([store])
    (result / "ps/c/0/0/0").write_bytes(b"changed")
    assert watch.changed() == [store / "ps/c/0/0/0"]


def test_a_lossy_codec_that_rounds_the_increment_away(tmp_path):
    settings = settings_in(tmp_path, observations={"error_scale": {"u": 300.0, "ps": 300.0}})
    write_zarr(tmp_path / "all.zarr", GLOBE.dataset(), 3, u={"filters": [zarr.codecs.numcodecs.BitRound(keepbits=3)]})
    assert any("u is stored with so few digits" in warning for warning in parenkf.analyze_files(settings)["warnings"])


def with_filter(folder, version, name, options, **encoding):
    """A store whose ps has a filter, and chunks that pass its edges. The observation takes ps to 22."""
    settings = settings_in(folder)
    (folder / "obs.csv").write_text("variable,lon,lat,value,error_sd\nps,0,0,22,0.1\n")
    codec = getattr(zarr.codecs.numcodecs if version == 3 else numcodecs, name)(**options)
    encoding |= {"filters": [codec], "chunks": (2, 8, 16), "_FillValue": None}
    encoding |= {"fill_value": 0.0} if version == 3 else {}
    write_zarr(folder / "all.zarr", GLOBE.dataset(), version, consolidated=True, ps=encoding)
    return settings


@pytest.mark.parametrize(("version", "encoding"), [(2, {}), (3, {}), (3, {"shards": (4, 8, 32)})])
@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("Delta", {"dtype": "f8"}, 1e-10),
        ("FixedScaleOffset", {"offset": -5, "scale": 2500, "dtype": "f8", "astype": "u2"}, 1e-3),
        ("FixedScaleOffset", {"offset": 10, "scale": 16, "dtype": "f8", "astype": "i1"}, 0.1),
    ],
)
def test_filters_neither_leak_nor_wrap(tmp_path, version, encoding, name, options, tolerance):
    settings = with_filter(tmp_path, version, name, options, **encoding)
    prior = opened(tmp_path / "all.zarr").ps.values
    warnings = parenkf.analyze_files(merged(settings, output={"increments": True}))["warnings"]
    assert any("outgrew" in warning for warning in warnings) == (name != "Delta")
    expected = prior + [read(path, "ps") for path in sorted((tmp_path / "posterior/increments").iterdir())]
    found = opened(tmp_path / "posterior/members/all.zarr", consolidated=True).ps
    assert np.abs(found - expected).max() < tolerance and found.max() > 21


def test_a_filter_that_cannot_be_widened_is_named(tmp_path):
    settings = with_filter(tmp_path, 2, "AsType", {"encode_dtype": "i1", "decode_dtype": "f8"})
    (tmp_path / "obs.csv").write_text("variable,lon,lat,value,error_sd\nps,0,0,200,0.1\n")
    with pytest.raises(InputError, match="the filters of ps cannot hold its new values"):
        parenkf.analyze_files(settings)


PROGRAM = """import shutil, sys, zarr
group = zarr.open_group(shutil.copytree(sys.argv[1], sys.argv[2]), mode="r+")
group["u"][...] += 1
"""


def test_every_command_from_one_store(tmp_path):
    settings_in(tmp_path)
    write_zarr(
        tmp_path / "one.zarr", GLOBE.dataset().isel(member=0).assign_coords(time=np.datetime64("2021-03-04", "ns")), 3
    )
    (tmp_path / "start.toml").write_text(
        run("init", "one.zarr", cwd=tmp_path) + "[noise]\nsd = { u = 1.0, ps = 1.0 }\n"
    )
    run("perturb", "start.toml", "--members=3", "--set=output.directory=start", cwd=tmp_path)
    (tmp_path / "obs.csv").write_text("variable,lon,lat,time,value,error_sd\nps,0,0,2021-03-04T06:00,10,1\n")
    settings = {"folder": str(tmp_path), "ensemble": {"files": "start/members/*.zarr", "variables": ["u", "ps"]}}
    settings |= {"observations": {"files": "obs.csv"}, "cycle": {"count": 2, "hours": 3}}
    parenkf.cycle(settings | {"model": STILL["model"]})
    still = opened(tmp_path / "posterior/members/one_002.zarr").load()
    assert still.time == np.datetime64("2021-03-04T06:00")

    (tmp_path / "program.py").write_text(PROGRAM)
    model = {"command": [sys.executable, "program.py", "{input}", "{output}"]}
    config = write_toml(tmp_path / "run.toml", settings | {"model": model})
    assert "Members: 3" in run("check", config)
    run("cycle", config, "--overwrite")
    close(opened(tmp_path / "posterior/members/one_002.zarr").u, still.u + 2)
    assert "analysis.png" in run("plot", tmp_path / "posterior")


def test_land_that_xarray_packs_as_zero_in_version_2(tmp_path):
    dataset = GLOBE.dataset()
    dataset["ps"] = dataset.ps.where(dataset.lon > 40)
    packing = {"dtype": "u2", "scale_factor": 1e-2, "add_offset": float(dataset.ps.min()) - 100, "_FillValue": 0}
    write_zarr(tmp_path / "all.zarr", dataset, 2, ps=packing)
    parenkf.analyze_files(settings_in(tmp_path))
    assert np.array_equal(np.isnan(read(tmp_path / "posterior/mean.nc", "ps")), dataset.ps[0].isnull())
    assert opened(tmp_path / "posterior/members/all.zarr").ps.isnull().equals(dataset.ps.isnull())


def test_attributes_that_netcdf_cannot_hold_stay_in_the_store(tmp_path):
    dataset = GLOBE.dataset()
    odd = {"CLASS": "DIMENSION_SCALE", "NAME": "lat", "a/b": 1, "": 2, "trailing ": 3, "huge": 2**70}
    dataset.lat.attrs |= odd | {"kept": "yes"}
    write_zarr(tmp_path / "all.zarr", dataset, 3)
    parenkf.analyze_files(settings_in(tmp_path))
    assert opened(tmp_path / "posterior/members/all.zarr").lat.attrs.items() >= odd.items()
    assert xr.load_dataset(tmp_path / "posterior/mean.nc").lat.attrs["kept"] == "yes"


def test_a_chunk_of_no_size_is_refused(tmp_path):
    store = write_zarr(tmp_path / "all.zarr", GLOBE.dataset(), 2)
    described = json.loads((store / "ps/.zarray").read_text())
    (store / "ps/.zarray").write_text(json.dumps(described | {"chunks": [0, 1, 1]}))
    with pytest.raises(InputError, match="no group of arrays can be read"):
        parenkf.analyze_files(settings_in(tmp_path))


LOSSLESS = {
    **{name: {"compressors": [numcodecs.Blosc(name, shuffle=k % 3)]} for k, name in enumerate(["lz4", "zstd", "zlib"])},
    **{name: {"compressors": [getattr(numcodecs, name)()]} for name in ("Zstd", "Zlib", "GZip", "BZ2", "LZMA", "LZ4")},
    **{name: {"filters": [getattr(numcodecs, name)()]} for name in ("Shuffle", "CRC32", "Adler32", "Fletcher32")},
    "JenkinsLookup3": {"filters": [numcodecs.JenkinsLookup3()]},
    "by columns": {"order": "F"},
}
OF_VERSION_3 = {
    **{name: {"compressors": [getattr(zarr.codecs, f"{name}Codec")()]} for name in ("Blosc", "Gzip", "Zstd", "Crc32c")},
    "transposed": {"filters": [zarr.codecs.TransposeCodec(order=(3, 1, 0, 2))]},
    "big-endian": {"serializer": zarr.codecs.BytesCodec(endian="big")},
}
LOSSY = {
    "Quantize": (numcodecs.Quantize(3, "f8"), 1e-3),
    "BitRound": (numcodecs.BitRound(20), 1e-4),
    "AsType": (numcodecs.AsType("f4", "f8"), 1e-5),
    "Delta": (numcodecs.Delta("f8"), 1e-9),
    "FixedScaleOffset": (numcodecs.FixedScaleOffset(0, 1000, "f8", "i4"), 1e-3),
}


@pytest.mark.parametrize(
    ("version", "options", "tolerance"),
    [
        *(pytest.param(2, options, 0, id=name) for name, options in LOSSLESS.items()),
        *(pytest.param(3, options, 0, id=f"{name}-3") for name, options in OF_VERSION_3.items()),
        *(pytest.param(2, {"filters": [codec]}, step, id=name) for name, (codec, step) in LOSSY.items()),
    ],
)
def test_each_codec_gives_back_the_analysis_of_what_it_held(tmp_path, version, options, tolerance):
    settings = settings_in(tmp_path)
    store = write_zarr(tmp_path / "all.zarr", GLOBE.dataset(), version)
    old = zarr.open_group(store)["u"]
    names = {"dimension_names": old.metadata.dimension_names} if version == 3 else {}
    described = {"data": old[...], "chunks": (3, 2, 5, 7), "attributes": dict(old.attrs), "fill_value": np.nan}
    zarr.open_group(store).create_array("u", overwrite=True, **described, **names, **options)
    prior = {name: zarr.open_group(store)[name][...] for name in ("u", "ps")}
    expected = parenkf.analyze(prior, GLOBE.observations, coords=GLOBE.coords, cutoff_km=5000.0).ensemble["u"]
    parenkf.analyze_files(settings)
    found = zarr.open_group(tmp_path / "posterior/members/all.zarr")["u"]
    close(found[...], expected, tolerance)
    before = zarr.open_group(store)["u"]
    assert (found.filters, found.compressors) == (before.filters, before.compressors)
