"""Restarts in pieces give the bits of the same members in whole files."""

import resource
import shutil
import sys

import netCDF4
import numpy as np
import pytest

from piece_support import NAMES, stored, write_pieces
from support import EAST, NORTH, Basin, read, run, summary_in, write_csv, write_netcdf, write_toml

STRIDED = ("--set", "filter.method=denkf", "--set", "localization.stride=2")


def in_pieces(basin, folder, cuts, files="cut/mem*/*", **changes):
    """Write the basin whole, and in pieces by each member's `cuts`. Returns both configs, and the pieces' boxes."""
    whole = basin.write(folder, **changes)
    boxes = [write_pieces(folder / f"cut/mem{k + 1}", basin.variables(k), **cut) for k, cut in enumerate(cuts)]
    config = folder / "cut.toml"
    config.write_text(whole.read_text().replace("prior/*.nc", files))
    return whole, config, boxes


def analyze(config, out, *words, **options):
    return run("analyze", config, "--set", f"output.directory={config.parent / out}", *words, **options)


def assert_same(folder, boxes, names=("t", "u", "h")):
    for k, by_name in enumerate(boxes, 1):
        assert sorted(path.name for path in (folder / f"b/members/mem{k}").iterdir()) == sorted(by_name)
        for name in names:
            expected = stored(folder / f"a/members/mem{k}.nc", name)
            for piece, box in by_name.items():
                np.testing.assert_array_equal(stored(folder / f"b/members/mem{k}" / piece, name), expected[box])
    np.testing.assert_array_equal(read(folder / "b/mean.nc", names[0]), read(folder / "a/mean.nc", names[0]))
    assert np.nanmax(np.abs(read(folder / "b/increment.nc", names[0]))) > 0.1


@pytest.fixture
def basin():
    return Basin(members=3, count=60)


@pytest.mark.parametrize("words", [(), STRIDED], ids=["exact", "strided"])
@pytest.mark.parametrize(
    "cut",
    [
        {"model": "fms", "layout": (2, 3), "form": "NETCDF3_64BIT_OFFSET"},
        {"model": "nemo", "layout": (3, 2), "halo": 1},
        {"model": "nemo", "layout": (2, 2), "halo": 2, "zlib": True},
        {"model": "croco", "layout": (2, 3), "form": "NETCDF3_CLASSIC"},
        {"model": "ucla", "layout": (3, 4)},
        {"model": "mitgcm", "layout": (3, 2)},
    ],
    ids=lambda cut: cut["model"] + "-deflated" * ("zlib" in cut),
)
def test_pieces_give_the_bits_of_whole_files(basin, tmp_path, cut, words):
    whole, config, boxes = in_pieces(basin, tmp_path, [cut] * 3)
    analyze(whole, "a", *words)
    analyze(config, "b", *words)
    assert_same(tmp_path, boxes)
    assert summary_in(tmp_path / "b")["warnings"] == summary_in(tmp_path / "a")["warnings"]


@pytest.mark.parametrize("words", [(), STRIDED, ("--set", "output.writers=one")], ids=["exact", "strided", "one"])
def test_members_that_are_cut_differently_are_written_by_three_ranks(basin, tmp_path, words):
    cuts = [
        {"model": "nemo", "layout": layout, "halo": halo} for layout, halo in (((2, 2), 1), ((1, 5), 0), ((4, 3), 2))
    ]
    whole, config, boxes = in_pieces(basin, tmp_path, cuts)
    analyze(whole, "a", *words)
    analyze(config, "b", *words, ranks=3)
    assert_same(tmp_path, boxes)


@pytest.mark.parametrize("files", ["cut/mem*/rst.nc", "cut/mem*/rst.nc.0001", "cut/mem*/rst.nc.*"])
def test_any_piece_or_the_name_of_the_whole_finds_all(basin, tmp_path, files):
    whole, config, boxes = in_pieces(basin, tmp_path, [{"model": "fms", "layout": (2, 2)}] * 3, files)
    analyze(whole, "a")
    analyze(config, "b")
    assert_same(tmp_path, boxes)


def test_a_whole_member_goes_with_members_in_pieces(basin, tmp_path):
    whole, config, boxes = in_pieces(basin, tmp_path, [{"model": "fms", "layout": (2, 2)}] * 2)
    (tmp_path / "cut/mem3").mkdir()
    shutil.copy(tmp_path / "prior/mem3.nc", tmp_path / "cut/mem3/rst.nc")
    analyze(whole, "a")
    analyze(config, "b")
    assert_same(tmp_path, [*boxes, {"rst.nc": ...}])


def test_pieces_beside_their_joined_file_are_used_only_if_they_alone_are_named(basin, tmp_path):
    whole, config, boxes = in_pieces(basin, tmp_path, [{"model": "fms", "layout": (1, 2)}] * 3)
    for k in (1, 2, 3):
        shutil.copy(tmp_path / "prior/mem1.nc", tmp_path / f"cut/mem{k}/rst.nc")
    assert "matches both" in analyze(config, "b", status=2)
    analyze(whole, "a")
    analyze(config, "b", "--set", "ensemble.files=cut/mem*/rst.nc.*")
    assert_same(tmp_path, boxes)


def test_numbered_files_that_hold_the_same_piece_are_members(basin, tmp_path):
    _, config, _ = in_pieces(basin, tmp_path, [{"model": "fms", "layout": (1, 2)}] * 3, "one_*.nc")
    for k in (1, 2, 3):
        shutil.copy(tmp_path / f"cut/mem{k}/rst.nc.0000", tmp_path / f"one_{k}.nc")
    assert "is one of 2 pieces, and is analysed alone" in analyze(config, "b")


def test_integers_and_the_latest_record_are_written_in_each_piece(basin, tmp_path):
    def variables(k):
        plain = Basin.variables(basin, k)
        dims, values, attrs = plain["t"]
        codes = np.where(values < 1e19, np.rint(values.clip(max=99) * 100), -999).astype("i2")
        plain["t"] = f"time {dims}", np.stack([codes, codes - 7]), attrs | {"_FillValue": -999, "scale_factor": 0.01}
        return plain | {"time": ("time", [2.0, 1.0], {"units": "days since 2020-01-01"})}

    basin.variables = lambda k, order=None: variables(k)
    cuts = [{"model": "nemo", "layout": (2, 2), "halo": 1}] * 3
    whole, config, boxes = in_pieces(basin, tmp_path, cuts, ensemble={"record": "latest"})
    analyze(whole, "a")
    analyze(config, "b", ranks=2)
    assert_same(tmp_path, boxes)


def test_checksums_go_and_a_shared_edge_gets_one_value(tmp_path):
    lon, lat = np.arange(9.0), np.arange(4.0)
    u = np.random.default_rng(0).normal(size=(3, 4, 9))
    for k, number in np.ndindex(3, 2):
        edges = slice(4 * number, 4 * number + 5)
        axes = {
            "lonq": ("lonq", lon[edges], EAST | {"domain_decomposition": np.int32([1, 9, edges.start + 1, edges.stop])})
        }
        variables = axes | {"lath": ("lath", lat, NORTH), "u": ("lath lonq", u[k, :, edges], {"checksum": f"{k:16}"})}
        write_netcdf(tmp_path / f"mem{k}.nc.000{number}", variables, "NETCDF3_64BIT_OFFSET")
    write_csv(tmp_path / "obs.csv", {"variable": "u", "lon": 4.0, "lat": 1.0, "value": 2.0, "error_sd": 1.0})
    settings = {"ensemble": {"files": "mem*", "variables": ["u"]}, "observations": {"files": "obs.csv"}}
    run("analyze", write_toml(tmp_path / "run.toml", settings))
    west, east = (
        np.array([read(tmp_path / f"posterior/members/mem{k}.nc.000{n}", "u") for k in range(3)]) for n in (0, 1)
    )
    np.testing.assert_array_equal(west[..., -1], east[..., 0])
    variance = u[:, 1, 4].var(ddof=1)
    assert west[:, 1, 4].mean() == pytest.approx(
        u[:, 1, 4].mean() + variance / (variance + 1) * (2 - u[:, 1, 4].mean())
    )
    with netCDF4.Dataset(tmp_path / "posterior/members/mem2.nc.0001") as dataset:
        assert "checksum" not in dataset["u"].ncattrs()


# Absent pieces. The basin's last two rows are land, and so is the last of nine rows of pieces.

LAND = [(8, 0)]


@pytest.mark.parametrize("words", [(), STRIDED], ids=["exact", "strided"])
@pytest.mark.parametrize("model", ["fms", "nemo", "croco", "mitgcm"])
def test_a_piece_of_land_may_be_absent(basin, tmp_path, model, words):
    cuts = [{"model": model, "layout": (9, 2), "absent": LAND, "halo": int(model == "nemo")}] * 3
    whole, config, boxes = in_pieces(basin, tmp_path, cuts)
    if words:  # a stride has no nodes where the pieces give no position
        basin.lon[16:, :13] = basin.lat[16:, :13] = np.nan
        basin.write(tmp_path)
    analyze(whole, "a", *words)
    said = analyze(config, "b", *words)
    assert ("taken for land" in said) == (model != "nemo")
    assert_same(tmp_path, boxes)


def with_mask(basin, folder):
    wet = np.isfinite(basin.members["t"][0]).astype("f4")
    write_netcdf(folder / "grid.nc", {"wet": ("z j i", wet)})
    return {"grid": {"file": "grid.nc"}, "ensemble": {"mask": "wet"}}


def test_a_land_mask_vouches_for_absent_pieces_that_differ_between_members(basin, tmp_path):
    plain = basin.variables
    basin.variables = lambda k, order=None: {
        name: (dims, np.where(values > 1e19, 7.0, values), attrs) for name, (dims, values, attrs) in plain(k).items()
    }
    cuts = [{"model": "fms", "layout": (9, n), "absent": absent} for n, absent in ((2, LAND), (3, [(8, 2)]), (2, []))]
    whole, config, boxes = in_pieces(basin, tmp_path, cuts, **with_mask(basin, tmp_path))
    analyze(whole, "a")
    assert "warning" not in analyze(config, "b")
    assert_same(tmp_path, boxes)


@pytest.mark.parametrize("member", [1, 3])
@pytest.mark.parametrize("model", list(NAMES))
def test_a_lost_piece_of_sea_is_named(basin, tmp_path, model, member):
    _, config, _ = in_pieces(basin, tmp_path, [{"model": model, "layout": (3, 2)}] * 3)
    lost = tmp_path / f"cut/mem{member}" / NAMES[model].format(3)
    lost.unlink()
    error = analyze(config, "b", status=2).partition("error")[2]
    assert f"mem{member}/rst.nc" in error and lost.name in error
    assert not (tmp_path / "b/members").exists()


def test_a_piece_that_all_members_have_lost_is_named_by_the_mask(basin, tmp_path):
    cuts = [{"model": "fms", "layout": (9, 2), "absent": [*LAND, (2, 1)]}] * 3
    _, config, _ = in_pieces(basin, tmp_path, cuts, **with_mask(basin, tmp_path))
    assert "(rst.nc.0005), where wet has sea" in run("check", config, status=2)


def test_an_axis_goes_on_where_a_whole_row_of_pieces_is_absent(tmp_path):
    axes = {"i": ("i", np.arange(6.0), EAST), "j": ("j", np.arange(6.0) * 2, NORTH)}
    for k in range(3):
        variables = axes | {"t": ("j i", np.full((6, 6), float(k)))}
        write_pieces(tmp_path / f"mem{k}", variables, "fms", (3, 2), absent=[(0, 0), (0, 1)])
    write_csv(tmp_path / "obs.csv", {"variable": "t", "lon": 3.0, "lat": 7.0, "value": 3.0, "error_sd": 1.0})
    settings = {"ensemble": {"files": "mem*/*", "variables": ["t"]}, "observations": {"files": "obs.csv"}}
    run("analyze", write_toml(tmp_path / "run.toml", settings))
    np.testing.assert_allclose(read(tmp_path / "posterior/mean.nc", "j"), np.arange(6) * 2, atol=1e-12)
    np.testing.assert_allclose(read(tmp_path / "posterior/mean.nc", "t")[:, 0], [np.nan] * 2 + [2] * 4)


def test_pieces_that_an_earlier_run_left_are_refused(basin, tmp_path):
    plain = basin.variables
    basin.variables = lambda k, order=None: plain(k) | {"time": ("time", [1.0])}
    _, config, _ = in_pieces(basin, tmp_path, [{"model": "fms", "layout": (2, 2)}] * 3)
    with netCDF4.Dataset(tmp_path / "cut/mem2/rst.nc.0003", "a") as dataset:
        dataset["time"][:] = 0
    assert "mem2/rst.nc.0003 has another time" in analyze(config, "b", status=2)
    write_pieces(tmp_path / "cut/mem2", basin.variables(1), "fms", (1, 2))
    assert "hold the same part of the grid" in analyze(config, "b", status=2)


def test_a_piece_that_is_cut_short_is_named(basin, tmp_path):
    _, config, _ = in_pieces(basin, tmp_path, [{"model": "fms", "layout": (2, 2), "form": "NETCDF3_CLASSIC"}] * 3)
    piece = tmp_path / "cut/mem3/rst.nc.0002"
    piece.write_bytes(piece.read_bytes()[:-16])
    assert f"{piece} is cut short" in analyze(config, "b", status=2)


def test_more_pieces_than_a_process_may_have_open(basin, tmp_path):
    whole, config, boxes = in_pieces(
        basin, tmp_path, [{"model": "croco", "layout": (9, 13), "form": "NETCDF3_CLASSIC"}] * 3
    )
    analyze(whole, "a")
    analyze(config, "b", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)))
    assert_same(tmp_path, boxes, ["t"])


# The other commands


def test_init_check_and_plot_take_pieces(basin, tmp_path):
    in_pieces(basin, tmp_path, [{"model": "nemo", "layout": (2, 2)}] * 3)
    pieces = sorted(str(path.relative_to(tmp_path)) for path in tmp_path.glob("cut/*/*"))
    (tmp_path / "init.toml").write_text(run("init", *pieces, "--observations", "obs.csv", cwd=tmp_path))
    assert 'files = "cut/mem*/rst.nc"' in (tmp_path / "init.toml").read_text()
    assert "Members: 3" in run("check", tmp_path / "init.toml")
    run("analyze", tmp_path / "init.toml")
    run("plot", tmp_path / "posterior")
    assert list((tmp_path / "posterior").rglob("*.png"))


def test_perturb_makes_members_in_the_same_pieces(basin, tmp_path):
    noise = {"noise": {"sd": {"t": 0.5}, "length": 300.0}}
    whole, config, (boxes,) = in_pieces(basin, tmp_path, [{"model": "nemo", "layout": (2, 2), "halo": 1}], **noise)
    run(
        "perturb",
        whole,
        "--members",
        3,
        "--set",
        "ensemble.files=prior/mem1.nc",
        "--set",
        "output.directory=a",
        cwd=tmp_path,
    )
    run("perturb", config, "--members", 3, "--set", "output.directory=b", cwd=tmp_path)
    for piece, box in boxes.items():
        found = stored(tmp_path / "b/members" / piece.replace("rst", "rst_002"), "t")
        np.testing.assert_array_equal(found, stored(tmp_path / "a/members/mem1_002.nc", "t")[box])
    assert "Members: 3" in run("check", config, "--set", "ensemble.files=b/members/*", cwd=tmp_path)


# It halves the deviations from 10, in each file that it is given. A test adds its own last lines.
MODEL = """import glob, os, shutil, netCDF4
for path in glob.glob("INPUT/*"):
    with netCDF4.Dataset(shutil.copyfile(path, path.replace("INPUT", "RESTART")), "a") as dataset:
        dataset["t"][:] = 5 + dataset["t"][:] / 2
"""


def cycling(folder, last_lines="", given="INPUT/rst.nc", made="RESTART/rst.nc"):
    (folder / "run").mkdir()
    (folder / "run/model.py").write_text(MODEL + last_lines)
    model = {"command": [sys.executable, "model.py"], "template": "run", "input": given, "output": made}
    return {"model": model, "cycle": {"count": 2, "steps": 1}, "observations": {"files": "obs.csv"}}


@pytest.mark.parametrize(
    ("given", "made"),
    [("INPUT/rst.nc", "RESTART/rst.nc"), ("INPUT/{name}", "RESTART/{name}"), ("INPUT/rst.nc.*", "RESTART/rst.nc.*")],
)
def test_a_program_is_given_pieces_and_writes_them(basin, tmp_path, given, made):
    basin.observations["time"] = np.resize([1, 2], 60)
    whole, config, boxes = in_pieces(
        basin, tmp_path, [{"model": "fms", "layout": (2, 2)}] * 3, **cycling(tmp_path, "", given, made)
    )
    # The template has the pieces of some other run, which are neither used nor changed.
    write_pieces(tmp_path / "run/RESTART", basin.variables(0), "fms", (2, 3))
    run("cycle", config, "--set", "output.directory=b", "--set", "cycle.count=1", cwd=tmp_path)
    run("cycle", config, "--set", "output.directory=b", "--resume", cwd=tmp_path, ranks=2)
    shutil.rmtree(tmp_path / "run/RESTART")
    names = ("--set", "model.input=INPUT/rst.nc", "--set", "model.output=RESTART/rst.nc")
    run("cycle", whole, "--set", "output.directory=a", *names, cwd=tmp_path)
    for k, by_name in enumerate(boxes, 1):
        for piece, box in by_name.items():
            expected = stored(tmp_path / f"a/members/mem{k}.nc", "t")[box]
            np.testing.assert_array_equal(stored(tmp_path / f"b/members/mem{k}" / piece, "t"), expected)


def test_a_piece_that_a_program_did_not_write_is_named(basin, tmp_path):
    basin.observations["time"] = 1
    settings = cycling(tmp_path, 'os.remove("RESTART/rst.nc.0001")')
    _, config, _ = in_pieces(basin, tmp_path, [{"model": "fms", "layout": (2, 2)}] * 3, **settings)
    assert "wrote rst.nc without the piece at j 1, i 14 (rst.nc.0001)" in run("cycle", config, status=1)
