"""MITgcm's .data and .meta, against the same members in CF netCDF files."""

import sys

import numpy as np
import pytest

from support import EAST, NORTH, close, read, run, write_csv, write_netcdf, write_toml

ROWS, COLUMNS, DEPTHS = 8, 12, np.array([10.0, 40.0, 100.0])
FIELDS = ("Uvel", "Vvel", "Theta", "Salt", "GuNm1", "EtaN", "dEtaHdt", "EtaH")
ANALYSED = {"Uvel": "W", "Vvel": "S", "Theta": "C", "EtaN": "C"}
GRIDS = {
    "spherical": lambda j, i: (10 + 0.5 * i, 40 + 0.25 * j),
    "Cartesian": lambda j, i: (4.0 * i, 2.0 * j),  # a tank, whose metres could be degrees
    "curvilinear": lambda j, i: (10 + 0.5 * i - 0.125 * j, 0.25 * j + 0.125 * i),
}
OFFSETS = {"C": (0.5, 0.5), "W": (0.5, 0), "S": (0, 0.5), "G": (0, 0)}


def write_mds(stem, values, tiles=None, dtype=">f4", more="", records=1):
    """Write `values` (..., rows, columns) whole, or in rows by columns of `tiles`."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    rows, columns = values.shape[-2:]
    height, width = rows // (tiles or (1, 1))[0], columns // (tiles or (1, 1))[1]
    for j, i in np.ndindex(*tiles or (1, 1)):
        name = f"{stem}.{i + 1:03}.{j + 1:03}" if tiles else stem
        values[..., j * height : (j + 1) * height, i * width : (i + 1) * width].astype(dtype).tofile(f"{name}.data")
        axes = [(columns, i * width + 1, (i + 1) * width), (rows, j * height + 1, (j + 1) * height)]
        axes += [(len(values), 1, len(values))] * (values.ndim == 3 and records == 1)
        listed = ",\n".join(" " + ",".join(f"{n:5}" for n in axis) for axis in axes)
        with open(f"{name}.meta", "w") as meta:
            meta.write(f" nDims = [ {len(axes):3} ];\n dimList = [\n{listed}\n ];\n")
            meta.write(f" dataprec = [ 'float{8 * np.dtype(dtype).itemsize}' ];\n nrecords = [ {records:10} ];\n{more}")


def read_mds(stem, tiles, dtype):
    if not tiles:
        return np.fromfile(f"{stem}.data", dtype).reshape(-1, ROWS, COLUMNS)
    shape = -1, ROWS // tiles[0], COLUMNS // tiles[1]
    rows = ([f"{stem}.{i + 1:03}.{j + 1:03}.data" for i in range(tiles[1])] for j in range(tiles[0]))
    return np.block([[np.fromfile(path, dtype).reshape(shape) for path in row] for row in rows])


def halfway(first, second):
    """The middle of the great circle between two places (longitude, latitude), by the navigator's formula."""
    (lon, lat), (other_lon, other_lat) = np.radians(first), np.radians(second)
    x, y = np.cos(lat) + np.cos(other_lat) * np.cos(other_lon - lon), np.cos(other_lat) * np.sin(other_lon - lon)
    return np.degrees([lon + np.arctan2(y, x), np.arctan2(np.sin(lat) + np.sin(other_lat), np.hypot(x, y))])


def by_field(records):
    return dict(zip(FIELDS, np.split(records, [3, 6, 9, 12, 15, 16, 17]), strict=True))


class Gyre:
    """Three members, as MITgcm's pickups and as netCDF."""

    def __init__(self, folder, grid="spherical", tiles=None, dtype=">f8"):
        self.folder, self.tiles, self.dtype = folder, tiles, dtype
        j, i = np.mgrid[:ROWS, :COLUMNS]
        places = {point: GRIDS[grid](j + up, i + along) for point, (up, along) in OFFSETS.items()}
        for point, (up, along) in {"W": (1, 0), "S": (0, 1)}.items() if grid == "curvilinear" else ():
            places[point] = halfway(places["G"], GRIDS[grid](j + up, i + along))
        wet = np.arange(3)[:, None, None] < np.clip(i + j - 8, 0, 3)
        wet[:, -1] = wet[..., -1] = False  # a wall, beyond which the files give no corners
        self.wet = {"C": wet, "W": wet & np.roll(wet, 1, 2), "S": wet & np.roll(wet, 1, 1)}
        side = 1 if grid == "Cartesian" else 1e5
        files = {"XC": places["C"][0], "YC": places["C"][1], "XG": places["G"][0], "YG": places["G"][1]}
        files |= {f"hFac{point}": 0.4 * mask for point, mask in self.wet.items()}
        files["DYG"] = side * np.gradient(places["G"][1], axis=0)
        for name, values in files.items():
            write_mds(folder / "mem0" / name, values, tiles)
        write_mds(folder / "mem0/RC", -DEPTHS[:, None, None])
        self.prior = np.random.default_rng(0).normal(size=(3, 18, ROWS, COLUMNS)).astype(dtype)
        axes = ({"axis": "X"}, {"axis": "Y"}) if grid == "Cartesian" else (EAST, NORTH)
        for k, records in enumerate(self.prior):
            self.write_pickup(k, records)
            variables = {"z": ("z", DEPTHS, {"units": "m", "positive": "down"})}
            for name, point in ANALYSED.items():
                values = by_field(records)[name].astype(dtype[1:])
                values = np.where(self.wet[point][: len(values)], values, np.nan).squeeze()
                variables[name] = "z j i"[-2 * values.ndim + 1 :], values, {"coordinates": f"a{point} b{point}"}
                for letter, coordinate, attrs in zip("ab", places[point], axes, strict=True):
                    variables[letter + point] = "j i", coordinate, attrs
            write_netcdf(folder / f"cf{k}.nc", variables)
        x, y = GRIDS[grid](np.array([4.5, 5.2, 5.5, 3.5]), np.array([8.5, 8.3, 9.5, 9.5]))
        names = ("x", "y") if grid == "Cartesian" else ("lon", "lat")
        rows = {"variable": list(ANALYSED), "level": [10, 40, 25, np.nan], "value": 2.0, "error_sd": 1.0, "time": 1}
        write_csv(folder / "obs.csv", rows | dict(zip(names, (x, y), strict=True)))
        self.settings = {
            "ensemble": {"files": "mem*/pickup*", "variables": list(ANALYSED)},
            "observations": {"files": "obs.csv"},
            "localization": {"cutoff": 20.0} if grid == "Cartesian" else {"cutoff_km": 300.0},
            "dependent": {"EtaH": {"of": "EtaN"}},
        }
        self.config = write_toml(folder / "run.toml", self.settings)

    def write_pickup(self, member, records, seconds=7200):
        names = " ".join(f"'{name:8}'" for name in FIELDS)
        more = f" timeInterval = [  {seconds:.12E} ];\n nFlds = [    8 ];\n fldList = {{\n {names}\n }};\n"
        write_mds(self.folder / f"mem{member}/pickup.ckptA", records, self.tiles, self.dtype, more, len(records))

    def posterior(self, member, out="posterior"):
        return by_field(read_mds(self.folder / out / f"members/mem{member}/pickup.ckptA", self.tiles, self.dtype))


@pytest.mark.parametrize(
    ("grid", "tiles", "dtype", "ranks", "tolerance"),
    [
        ("spherical", None, ">f8", 1, 1e-12),
        ("spherical", None, ">f4", 3, 1e-6),
        ("spherical", (2, 3), ">f8", 3, 1e-12),
        ("Cartesian", (2, 2), ">f4", 1, 1e-6),
        ("curvilinear", (4, 1), ">f8", 1, 1e-12),
    ],
)
def test_a_pickup_is_analysed_as_its_netcdf_twin_is(tmp_path, grid, tiles, dtype, ranks, tolerance):
    gyre = Gyre(tmp_path, grid, tiles, dtype)
    assert "warning" not in run("analyze", gyre.config, ranks=ranks)
    twin = gyre.settings | {"dependent": {}, "output": {"directory": "cf"}}
    run("analyze", write_toml(tmp_path / "cf.toml", twin), "--set", "ensemble.files=cf*.nc")
    prior, found = by_field(gyre.prior[1]), gyre.posterior(1)
    for name in ANALYSED:
        expected = read(tmp_path / "cf/members/cf1.nc", name)
        close(found[name].squeeze(), np.where(np.isnan(expected), prior[name].squeeze(), expected), tolerance)
        assert np.abs(found[name] - prior[name]).max() > 0.1
    close(found["EtaH"] - prior["EtaH"], found["EtaN"] - prior["EtaN"], 1e-6)
    assert all((found[name] == prior[name]).all() for name in ("Salt", "GuNm1", "dEtaHdt"))
    for meta in (tmp_path / "mem1").glob("*.meta"):
        assert (tmp_path / "posterior/members/mem1" / meta.name).read_text() == meta.read_text()


def test_init_finds_the_state_and_the_grid_can_lie_elsewhere(tmp_path):
    Gyre(tmp_path, tiles=(2, 2))
    (tmp_path / "grid").mkdir()
    for path in (tmp_path / "mem0").glob("[!p]*"):
        path.rename(tmp_path / "grid" / path.name)
    assert "put them beside the first member" in run("check", tmp_path / "run.toml", status=2)
    text = run("init", "mem*/*", "--grid", "grid/XC.data", cwd=tmp_path)
    assert '["Theta", "Salt", "Uvel", "Vvel", "EtaN"]' in text and 'EtaH = { rule = "increment", of = "EtaN" }' in text
    (tmp_path / "init.toml").write_text(text)
    assert "by hFacW" in run("check", tmp_path / "init.toml")


def test_a_tile_of_land_may_be_absent_and_one_of_sea_is_named(tmp_path):
    gyre = Gyre(tmp_path, tiles=(2, 3))
    for path in tmp_path.glob("mem[12]/pickup.ckptA.001.001.*"):
        path.unlink()
    assert "warning" not in run("analyze", gyre.config)
    for path in tmp_path.glob("mem2/pickup.ckptA.003.001.*"):
        path.unlink()
    assert "(pickup.ckptA.003.001.data), where hFacW has sea" in run("check", gyre.config, status=2)


def test_a_pickup_of_another_time_is_warned_of(tmp_path):
    gyre = Gyre(tmp_path)
    gyre.write_pickup(2, gyre.prior[2], seconds=3600)
    assert "but for " + str(tmp_path / "mem2/pickup.ckptA.data") in run("check", gyre.config)


@pytest.mark.parametrize(
    ("suffix", "damage", "words"),
    [
        (".data", lambda content: content[:-8], "bytes, but its .meta describes"),
        (".meta", lambda content: content[:60], "is it cut short?"),
        (".meta", lambda content: content.replace(b"EtaH ", b"Other"), "it is not known which belong to which"),
        (".meta", lambda content: content + b" map2glob = [ 0, 6 ];", "cubed sphere or an LLC grid"),
        (".meta", None, "which describes pickup.ckptA.data"),
    ],
)
def test_a_pickup_that_cannot_be_read_is_named(tmp_path, suffix, damage, words):
    gyre = Gyre(tmp_path)
    path = tmp_path / f"mem1/pickup.ckptA{suffix}"
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    said = run("analyze", gyre.config, status=2)
    assert words in said and "mem1/pickup.ckptA" in said


def test_faces_that_lie_side_by_side_are_refused(tmp_path):
    gyre = Gyre(tmp_path, "curvilinear")
    j, i = np.mgrid[:ROWS, :COLUMNS]
    write_mds(tmp_path / "mem0/XC", GRIDS["curvilinear"](j, i)[0] + 90 * (i >= 6))
    assert "cubed sphere or an LLC grid" in run("check", gyre.config, status=2)


def test_a_program_cycles_tiled_pickups(tmp_path):
    gyre = Gyre(tmp_path, tiles=(2, 2))
    (tmp_path / "run").mkdir()
    lines = ["import glob, shutil", "for p in glob.glob('pickup.in.*'): shutil.copyfile(p, p.replace('.in.', '.out.'))"]
    (tmp_path / "run/model.py").write_text("\n".join(lines))
    names = {"input": "pickup.in.data", "output": "pickup.out.data"}
    model = {"command": [sys.executable, "model.py"], "template": "run", **names}
    run("analyze", gyre.config)
    cycling = {"model": model, "cycle": {"count": 1, "steps": 1}, "output": {"directory": "cycled"}}
    run("cycle", write_toml(gyre.config, gyre.settings | cycling))
    for name, values in gyre.posterior(2, "cycled").items():
        close(values, gyre.posterior(2)[name])
