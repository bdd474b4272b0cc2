"""Files that hold no state go with their member."""

import sys

import numpy as np
import pytest

from support import EAST, NORTH, run, write_csv, write_netcdf, write_toml

AXES = {"lon": ("lon", [0.0, 1.0], EAST), "lat": ("lat", [0.0, 1.0], NORTH)}


def ensemble(folder, state, date, files, **settings):
    """Three members, each with a text file that holds its number."""
    for k in range(3):
        write_netcdf(folder / state.format(k), AXES | {"t": ("lat lon", np.full((2, 2), float(k)))})
        (folder / date.format(k)).write_text(str(k))
    write_csv(folder / "obs.csv", {"variable": "t", "lon": 0.5, "lat": 0.5, "value": 3.0, "error_sd": 1.0, "time": 1})
    base = {"ensemble": {"files": files, "variables": ["t"]}, "observations": {"files": "obs.csv"}}
    return write_toml(folder / "run.toml", base | settings)


@pytest.mark.parametrize(("state", "date"), [("mem{}/rst.nc", "mem{}/date.res"), ("mem{}.nc", "mem{}.date")])
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_text_file_is_copied_with_its_member(tmp_path, state, date, ranks):
    run("analyze", ensemble(tmp_path, state, date, "mem*/*" if "/" in state else "mem*"), ranks=ranks)
    assert [(tmp_path / "posterior/members" / date.format(k)).read_text() for k in range(3)] == ["0", "1", "2"]


def test_init_passes_over_it(tmp_path):
    ensemble(tmp_path, "mem{}/rst.nc", "mem{}/date.res", "mem*/*")
    for pattern in ("mem0/*", "mem*/*"):
        assert f'files = "{pattern}"' in run("init", pattern, cwd=tmp_path)


def test_perturb_keeps_its_name(tmp_path):
    config = ensemble(tmp_path, "mem{}/rst.nc", "mem{}/date.res", "mem1/*", noise={"sd": {"t": 1.0}})
    run("perturb", config, "--members", 3)
    assert sorted(path.name for path in (tmp_path / "posterior/members/003").iterdir()) == ["date.res", "rst.nc"]


def test_so_is_a_netcdf_file_that_has_none_of_the_variables(tmp_path):
    config = ensemble(tmp_path, "mem{}/rst.nc", "mem{}/date.res", "mem*/*")
    grid = write_netcdf(tmp_path / "mem1/static.nc", AXES)
    run("analyze", config)
    assert (tmp_path / "posterior/members/mem1/static.nc").read_bytes() == grid.read_bytes()


@pytest.mark.parametrize("name", ["mem1/control.nc", "mem3/notes.txt"])
def test_a_damaged_member_or_a_file_of_no_member_is_not_carried(tmp_path, name):
    config = ensemble(tmp_path, "mem{}/rst.nc", "mem{}/date.res", "mem*/*")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("nothing")
    assert f"cannot read {tmp_path / name}" in run("analyze", config, status=2)


def test_text_files_whose_numbers_are_not_the_members_are_refused(tmp_path):
    config = ensemble(tmp_path, "mem{}.nc", "mem{}.date", "mem*")
    (tmp_path / "mem1.date").rename(tmp_path / "mem7.date")
    assert "mem0.date" in run("analyze", config, status=2)


@pytest.mark.parametrize(("last_line", "expected"), [("", "2"), ("open('OUT/date.res', 'w').write(date + '+')", "2++")])
def test_a_program_is_given_the_file_and_may_renew_it(tmp_path, last_line, expected):
    (tmp_path / "run").mkdir()
    lines = ["import shutil", "shutil.copyfile('IN/a.nc', 'OUT/b.nc')", "date = open('IN/date.res').read()", last_line]
    (tmp_path / "run/model.py").write_text("\n".join(lines))
    model = {"command": [sys.executable, "model.py"], "template": "run", "input": "IN/a.nc", "output": "OUT/b.nc"}
    config = ensemble(tmp_path, "mem{}/rst.nc", "mem{}/date.res", "mem*/*", model=model, cycle={"count": 2, "steps": 1})
    run("cycle", config)
    assert (tmp_path / "posterior/members/mem2/date.res").read_text() == expected
    assert (tmp_path / "mem2/date.res").read_text() == "2"
