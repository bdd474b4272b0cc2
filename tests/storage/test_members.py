"""Member files as models write them, and as they come out."""

import errno

import netCDF4
import numpy as np
import pytest

import parenkf
from parenkf import InputError

from support import (
    EAST,
    NORTH,
    Globe,
    analyze_in,
    close,
    members_in,
    read,
    statuses,
    summary_in,
    write_csv,
    write_netcdf,
)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_files_give_what_arrays_give_and_stay_unchanged(globe, tmp_path, form):
    config = globe.write(tmp_path, form)
    result = tmp_path / "posterior"
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    summary = parenkf.analyze_files(config)
    expected = globe.result("ensrf", 5000).ensemble
    assert np.array_equal(globe.stored(result), globe.flat(expected))
    assert all(path.read_bytes() == content for path, content in before.items())
    close(read(result / "mean.nc", "u"), expected["u"].mean(0))
    close(read(result / "spread.nc", "ps"), expected["ps"].std(0, ddof=1))
    close(read(result / "increment.nc", "u"), (expected["u"] - globe.members["u"]).mean(0))
    close(read(result / "observations.nc", "prior_spread"), globe.hx.std(0, ddof=1))
    close(read(result / "observations.nc", "posterior_mean"), globe.interpolate(globe.flat(expected)).mean(0))
    assert summary_in(result)["counts"] == summary["counts"] and summary_in(result)["format_version"] == 1


def test_split_members_in_natural_order_keep_their_compression_and_other_variables(globe, tmp_path):
    config = globe.write(tmp_path, ensemble={"files": "run[[]1]/*/*.nc"})
    for member in range(11):
        for name, other in (("u", "ps"), ("ps", "u")):
            variables = {key: v for key, v in globe.variables(member).items() if key != other} | {
                "extra": ("lev", [1, 2, 3])
            }
            write_netcdf(tmp_path / "run[1]" / f"m{member}" / f"{name}.nc", variables, zlib=True)
    parenkf.analyze_files(config)
    found = {
        name: np.array([read(tmp_path / f"posterior/members/m{k}/{name}.nc", name) for k in range(11)])
        for name in ("u", "ps")
    }
    assert np.array_equal(globe.flat(found), globe.analyze("ensrf", 5000))
    with netCDF4.Dataset(tmp_path / "posterior/members/m10/u.nc") as dataset:
        assert dataset["u"].filters()["zlib"] and dataset["extra"][:].tolist() == [1, 2, 3]


@pytest.mark.parametrize("curvilinear", [False, True])
def test_split_files_may_give_different_grids_the_same_names(tmp_path, curvilinear):
    for name, shift in (("t", 0.0), ("u", 5.0)):
        lon, lat = np.meshgrid(shift + np.arange(0.0, 40, 10), [10.0, 20, 30])
        places = (
            {"nav_lon": ("y x", lon), "nav_lat": ("y x", lat)}
            if curvilinear
            else {"x": ("x", lon[0], EAST), "y": ("y", lat[:, 0], NORTH)}
        )
        for member in range(3):
            write_netcdf(tmp_path / f"m{member}" / f"{name}.nc", places | {name: ("y x", lon + member - 1)})
    write_csv(tmp_path / "obs.csv", {"variable": ["t", "u"], "lon": 17, "lat": 15, "value": 17, "error_sd": 1})
    settings = {
        "folder": tmp_path,
        "ensemble": {"files": "m?/*.nc", "variables": ["t", "u"]},
        "observations": {"files": "obs.csv"},
    }
    parenkf.analyze_files(settings)
    close(read(tmp_path / "posterior" / "observations.nc", "prior_mean"), [17, 17])
    close(read(tmp_path / "posterior" / "mean.nc", "nav_lon_2" if curvilinear else "x_2").ravel()[0], 5)
    (tmp_path / "m2" / "u.nc").unlink()
    with pytest.raises(InputError, match="3 files hold t, but 2 hold u"):
        parenkf.analyze_files(settings, overwrite=True)


def test_land_that_holds_plain_zeros(tmp_path):
    variables = {"x": ("x", [0.0, 1, 2]), "t": ("member x", np.outer([9.0, 10, 11], [1, 1, 0]))}
    given = {"variable": "t", "x": [0.5, 1.5], "value": 12, "error_sd": 1}
    result = analyze_in(tmp_path, variables, given, ensemble={"missing": 0})
    assert statuses(result) == ["assimilated", "masked"]
    close(read(result / "members" / "prior.nc", "t").mean(0), [11, 11, 0])


def test_packed_integers_that_fill_their_range_do_not_wrap(tmp_path):
    codes = np.array([[32767, -32766, -32767], [30000, -30000, -32767], [31000, -32000, -32767]], np.int16)
    packing = {"scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32767}
    given = {"variable": "t", "x": 0, "value": 320, "error_sd": 0.5}
    prior = 280 + 0.001 * np.where(codes == -32767, np.nan, codes)
    result = analyze_in(tmp_path, {"x": ("x", [0.0, 1, 2]), "t": ("member x", codes, packing)}, given)
    expected = parenkf.analyze({"t": prior}, given, coords={"x": [0, 1, 2]}).ensemble["t"]
    assert np.nanmax(expected) > 315
    close(read(result / "members" / "prior.nc", "t"), expected, 1e-3)


def test_land_is_not_stored(globe, tmp_path):
    for values in globe.members.values():
        values[..., 2:] = np.nan
    summary = parenkf.analyze_files(globe.write(tmp_path))
    assert summary["state_size"] == 4 * 13 * 2 and summary["counts"]["masked"] > 100


@pytest.mark.parametrize("member", [0, 4])
@pytest.mark.parametrize("method", ["ensrf", "letkf", "batch-enkf"])
def test_a_point_missing_in_one_member_is_left_alone_and_counted(method, member):
    globe = Globe(count=20, columns=8)
    globe.members["u"][member, 1, 6, 3] = np.nan
    result = globe.result(method, 9000, inflation={"prior": 1.1, "rtps": 0.5})
    np.testing.assert_array_equal(result.ensemble["u"][:, 1, 6, 3], globe.members["u"][:, 1, 6, 3])
    assert result.summary["partly_missing"] == 1 == np.isnan(result.ensemble["u"]).sum()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"u": ("lev lat lon", np.full((3, 13, 24), np.nan))}, "has no values in u"),
        ({"lon": ("lon", np.arange(24) * 15.0 + 1)}, "another grid: its lon"),
        ({"ps": ("lon lat", np.zeros((24, 13)))}, "another grid"),
        ({"ps": ("lat lon", np.zeros((13, 24)), {"units": "hPa"})}, "hPa"),
    ],
)
def test_an_odd_member_is_named(globe, tmp_path, change, words):
    config = globe.write(tmp_path)
    write_netcdf(tmp_path / "prior" / "mem07.nc", globe.variables(6) | change)
    with pytest.raises(InputError, match=f"mem07.nc.*{words}"):
        parenkf.analyze_files(config)
    assert list((tmp_path / "posterior").iterdir()) == []


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6, 0.999])
def test_a_truncated_member_is_named(globe, tmp_path, form, kept):
    config = globe.write(tmp_path, form)
    path = tmp_path / "prior" / "mem03.nc"
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="mem03.nc"):
        parenkf.analyze_files(config)


def test_a_file_listed_twice_gets_a_warning(globe, tmp_path, caplog):
    parenkf.analyze_files(globe.write(tmp_path, ensemble={"files": ["prior/*.nc", "prior/mem02.nc"]}))
    assert "members 2, 12 are identical" in caplog.text and len(members_in(tmp_path / "posterior", "u")) == 12


def test_a_file_system_without_locks(globe, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    config = globe.write(tmp_path)
    monkeypatch.setattr(netCDF4, "Dataset", refuse)
    with pytest.raises(InputError, match="HDF5_USE_FILE_LOCKING"):
        parenkf.analyze_files(config)


def test_results_never_replace_inputs_or_other_results(globe, tmp_path):
    config = globe.write(tmp_path)
    parenkf.analyze_files(config)
    with pytest.raises(InputError, match="--overwrite"):
        parenkf.analyze_files(config)
    with pytest.raises(InputError, match="would replace the input"):
        parenkf.analyze_files(globe.write(tmp_path, ensemble={"files": "posterior/members/*.nc"}), overwrite=True)


@pytest.mark.parametrize("method", ["ensrf", "batch-enkf"])
def test_an_ensemble_three_times_the_memory_setting(globe, tmp_path, method):
    parenkf.analyze_files(
        globe.write(tmp_path, ensemble={"memory_mb": globe.x.nbytes / 3 / 2**20}, filter={"method": method})
    )
    assert np.array_equal(globe.stored(tmp_path / "posterior"), globe.analyze(method, 5000))


def test_enoi_updates_one_background(globe, tmp_path):
    write_netcdf(tmp_path / "background.nc", globe.variables(3))
    parenkf.analyze_files(globe.write(tmp_path, ensemble={"background": "background.nc"}, filter={"method": "enoi"}))
    globe.members = {name: x - x.mean(0) + x[3] for name, x in globe.members.items()}
    close(globe.stored(tmp_path / "posterior"), globe.analyze("enoi", 5000).mean(0, keepdims=True))


def test_adaptive_inflation_goes_from_one_run_to_the_next(globe, tmp_path):
    parenkf.analyze_files(globe.write(tmp_path, inflation={"adaptive": True}, output={"directory": "first"}))
    parenkf.analyze_files(globe.write(tmp_path, inflation={"adaptive": True, "file": "first/inflation.nc"}))
    first = globe.result("ensrf", 5000, inflation={"adaptive": True})
    second = globe.result("ensrf", 5000, {"previous": first}, inflation={"adaptive": True})
    assert np.array_equal(read(tmp_path / "posterior" / "inflation.nc", "u"), second.inflation["u"])
    assert not np.array_equal(first.inflation["u"], second.inflation["u"])


def test_an_absent_observation_file_must_be_optional(globe, tmp_path, caplog):
    with pytest.raises(InputError, match="late.csv.*observations.optional"):
        parenkf.analyze_files(globe.write(tmp_path, observations={"files": ["obs.csv", "late.csv"]}))
    assert (
        parenkf.analyze_files(globe.write(tmp_path, observations={"optional": "late.csv"}))["counts"]["assimilated"]
        == 150
    )
    assert "late.csv" in caplog.text
