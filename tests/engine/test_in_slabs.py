"""A strided analysis that updates the values where they lie gives the bits of one that holds the ensemble."""

import resource

import numpy as np
import pytest
import xarray as xr

import parenkf
from parenkf.engine import engine, in_slabs, memory
from parenkf.engine.update import stride

from support import Basin, Globe, contents_of, write_netcdf, write_zarr

STRIDE = {"stride": 3, "cutoff_km": 1500.0}
SAME = ("counts", "innovations", "largest_increments", "clipped", "partly_missing", "warnings")


@pytest.fixture(autouse=True)
def small_stacks(monkeypatch):
    monkeypatch.setattr(memory, "STACK_BYTES", 40_000)
    monkeypatch.setattr(in_slabs, "PIECE_BYTES", 6000)
    monkeypatch.setattr(stride, "KEPT_MAPS", 10_000)


def both_ways(config, folder, monkeypatch, compare=contents_of):
    found = []
    for goes_in_slabs in (True, False):
        with monkeypatch.context() as patch:
            if not goes_in_slabs:
                patch.setattr(engine, "may_stay_in_files", lambda *_: False)
            summary = parenkf.analyze_files(config, overwrite=True)
        assert summary["in_slabs"] == goes_in_slabs
        summary["warnings"].sort()
        found.append(({key: summary[key] for key in SAME}, compare(folder / "posterior")))
    np.testing.assert_equal(*found)
    return found[0][0]


@pytest.mark.parametrize(
    "changes",
    [
        {"filter": {"method": "denkf", "precision": "float32"}},
        {"order": "j i z", "filter": {"method": "enkf"}, "output": {"increments": True, "hx": True}},
        {
            "options": {"form": "NETCDF3_64BIT_OFFSET"},
            "inflation": {"prior": 1.1, "rtps": 0.5},
            "bounds": {"u": [-1, 1]},
        },
        {"options": {"zlib": True}, "filter": {"method": "letkf", "rotate": True}, "inflation": {"rtpp": 0.3}},
        {"filter": {"method": "qceff"}, "output": {"writers": "one"}},
        {"localization": {"vertical_cutoff": 120.0, "updates": {"u": ["u"]}}, "inflation": {"only_updated": True}},
        {"filter": {"method": "denkf"}, "localization": {"vertical_cutoff": 500.0, "vertical_modes": 2}},
        {"sum_bounds": {"h": [0, 299]}, "ratio_bounds": {"t": {"h": [0, 0.21]}}, "ensemble": {"logarithms": ["h"]}},
        {"ensemble": {"variables": ["t", "u"]}, "dependent": {"h": {"of": "t"}}},
        {"grid": {"thickness": "h"}, "ensemble": {"variables": ["t", "u"]}, "inflation": {"prior": 1.2}},
        {"filter": {"method": "enoi"}, "ensemble": {"background": "prior/mem2.nc"}, "output": {"increments": True}},
        {"observations": {"evaluate": ["t", "u"]}},
    ],
)
def test_an_ocean(tmp_path, monkeypatch, changes):
    basin = Basin(rows=40)
    basin.members["t"][2, 0, 30, 20] = np.nan
    basin.members["t"][3, 0, -1, 0] = 7.0
    changes = changes | {"localization": STRIDE | changes.get("localization", {})}
    summary = both_ways(basin.write(tmp_path, **changes), tmp_path, monkeypatch)
    assert summary["partly_missing"] == 2
    assert (summary["largest_increments"]["t"]["increment"] != 0) == ("observations" not in changes)


def test_land_keeps_what_it_stores(tmp_path, monkeypatch):
    """Zeros under a mask, NaN beside a fill value, and digits that single precision lacks."""
    basin = Basin()
    config = basin.write(tmp_path, localization=STRIDE, ensemble={"mask": "sea"}, filter={"precision": "float32"})
    sea = np.arange(26) != 20 + np.zeros((18, 1))
    for k in range(5):
        variables = basin.variables(k) | {"sea": ("j i", sea.astype(float))}
        variables["t"][1][..., 20] = 0.1
        variables["u"][1][:, -1] = np.nan
        variables["u"] = ("z j i", variables["u"][1].astype("f4"), variables["u"][2] | {"_FillValue": np.float32(1e20)})
        write_netcdf(tmp_path / f"prior/mem{k + 1}.nc", variables)
    both_ways(config, tmp_path, monkeypatch)
    parenkf.analyze_files(config, overwrite=True)
    with xr.open_dataset(tmp_path / "posterior/members/mem3.nc", mask_and_scale=False) as found:
        assert (found.t[..., 20] == 0.1).all() and found.u[:, -1].isnull().all()
        assert (found.u[:, -2] == np.float32(1e20)).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "encoding",
    [{"chunks": (3, 2, 5, 7)}, {"chunks": (2, 1, 4, 24), "dtype": "i2", "scale_factor": 2e-4, "_FillValue": -32768}],
)
def test_a_store_of_all_members(tmp_path, monkeypatch, encoding):
    globe = Globe(members=7, count=40)
    config = globe.write(tmp_path, ensemble={"files": "all.zarr"}, localization={"stride": 2})
    write_zarr(tmp_path / "all.zarr", globe.dataset(), 3, u=encoding)
    both_ways(config, tmp_path, monkeypatch, lambda out: xr.open_zarr(out / "members/all.zarr", chunks=None).u.values)


@pytest.mark.parametrize("options", [{}, {"zlib": True, "fletcher32": True}])
def test_more_members_than_a_process_can_have_files(tmp_path, options):
    basin = Basin(members=150, rows=6, columns=20, levels=2, count=20)
    basin.observations["level"] = 30.0
    config = basin.write(tmp_path, options=options, localization=STRIDE)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (128, limits[1]))
    try:
        assert parenkf.analyze_files(config)["in_slabs"]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize(("value", "words"), [(np.inf, "member 3, .* an infinite value in u"), (1e35, "values beyond")])
def test_a_bad_member_is_named_before_it_spoils_the_others(tmp_path, value, words):
    basin = Basin()
    config = basin.write(tmp_path, localization=STRIDE)
    variables = basin.variables(2)
    variables["u"][1][5, 9, 20] = value
    write_netcdf(tmp_path / "prior/mem3.nc", variables)
    with pytest.raises(parenkf.InputError, match=words):
        parenkf.analyze_files(config)
    assert not list((tmp_path / "posterior").glob("*.nc"))


def test_python_and_a_cycle_agree_with_the_files(tmp_path):
    globe = Globe(members=7, count=40)
    globe.observations["time"] = np.ones(40)
    settings = {"localization": {"stride": 2, "cutoff_km": 5000.0}, "filter": {"method": "letkf"}}
    assert parenkf.analyze_files(globe.write(tmp_path, **settings))["in_slabs"]
    expected = globe.stored(tmp_path / "posterior")
    assert np.array_equal(globe.analyze(**settings), expected)
    program = {"model": {"command": ["cp", "{input}", "{output}"]}, "cycle": {"count": 1, "steps": 1}}
    parenkf.cycle(globe.write(tmp_path, **settings, **program), overwrite=True)
    assert np.array_equal(globe.stored(tmp_path / "posterior"), expected)
