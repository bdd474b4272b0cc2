"""Small cases, their files, and ways to run the command."""

import contextlib
import io
import json
import os
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import netCDF4
import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtri

import parenkf
from parenkf.cli.main import main
from parenkf.config.loading import load_config
from parenkf.errors import log, news
from parenkf.kernels.arrays.sums import digest_of
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.readers.files import read_observation_file
from parenkf.parallel.world import World
from parenkf.storage.sources import FileSource

from oracles import gaspari_cohn, great_circle_km

ROOT = Path(__file__).parents[1]
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}

# It copies a member's files, and notes the size of its world and the processors of each rank.
MPI_PROGRAM = """
import os, pathlib, shutil, sys
from mpi4py import MPI
cpus = MPI.COMM_WORLD.gather(sorted(os.sched_getaffinity(0)))
if MPI.COMM_WORLD.rank == 0:
    for path in pathlib.Path(sys.argv[1]).parent.iterdir():
        shutil.copy(path, pathlib.Path(sys.argv[2]).parent)
    with open(pathlib.Path(__file__).with_name("sizes"), "a") as sizes:
        print(len(cpus), cpus, file=sizes)
"""


def close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def write_netcdf(path, variables, form="NETCDF4", file_attrs=None, **options):
    """`variables` maps a name, or group/name, to (dimensions in a string, values[, attributes])."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        dataset.setncatts(file_attrs or {})
        for name, (dims, values, *rest) in variables.items():
            values = np.asarray(values)
            attrs = dict(*rest)
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in dataset.dimensions:
                    dataset.createDimension(dim, size)
            fill = attrs.pop("_FillValue", None)
            variable = dataset.createVariable(name, values.dtype, dims.split(), fill_value=fill, **options)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attrs)
            variable[...] = values
    return path


def write_zarr(path, dataset, version, consolidated=False, **encoding):
    """`encoding` is xarray's, by variable."""
    with warnings.catch_warnings(action="ignore"):
        dataset.to_zarr(
            path, zarr_format=version, consolidated=consolidated, encoding=encoding, write_empty_chunks=True
        )
    return path


def read(path, name):
    with netCDF4.Dataset(path) as dataset:
        return np.ma.filled(dataset[name][...].astype(float), np.nan)


def members_in(folder, name):
    return np.array([read(path, name) for path in sorted(Path(folder, "members").glob("*.nc"))])


def contents_of(folder):
    """The stored bytes and the form of every variable in a run's results."""
    found = {}
    for path in sorted(folder.rglob("*")):
        if path.suffix == ".npy":
            found[path.name] = path.read_bytes()
        elif path.suffix == ".nc" and path.name != "history.nc":
            with netCDF4.Dataset(path) as dataset:
                dataset.set_auto_mask(False)
                for name, variable in dataset.variables.items():
                    stored = variable[...].tobytes(), variable.ncattrs(), variable.filters(), variable.chunking()
                    found[str(path.relative_to(folder)), name] = stored
    return found


def statuses(folder):
    with netCDF4.Dataset(Path(folder, "observations.nc")) as dataset:
        return [dataset["status"].flag_meanings.split()[code] for code in dataset["status"][:]]


def summary_in(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def write_csv(path, columns):
    rows = zip(*np.broadcast_arrays(*(np.array(column, object, ndmin=1) for column in columns.values())), strict=True)
    lines = [columns, *(["" if cell != cell else str(cell) for cell in row] for row in rows)]
    path.write_text("".join(",".join(line) + "\n" for line in lines))
    return path


def write_toml(path, settings):
    def text(value):
        pairs = isinstance(value, dict) and (f"{json.dumps(k)} = {text(v)}" for k, v in value.items())
        return "{" + ", ".join(pairs) + "}" if pairs else json.dumps(value)

    path.write_text("".join(f"{section} = {text(keys)}\n" for section, keys in settings.items()))
    return path


def merged(settings, **changes):
    """None empties a section."""
    return settings | {name: {} if keys is None else settings.get(name, {}) | keys for name, keys in changes.items()}


def command_line(*arguments, ranks=1):
    return [*["mpiexec", "-n", str(ranks)] * (ranks > 1), sys.executable, "-m", "parenkf", *map(str, arguments)]


def _run_here(arguments, cwd):
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors), contextlib.chdir(cwd):
        try:
            return main(list(map(str, arguments))), out.getvalue() + errors.getvalue()
        except SystemExit as ended:
            return ended.code, out.getvalue() + errors.getvalue()
        finally:  # the command takes the logger for its own
            log.handlers, news.handlers, log.propagate = [], [], True


def run(*arguments, ranks=1, status=0, env=None, **options):
    """Return all that the command prints. It runs in this process, unless it needs ranks or an `env` of its own."""
    if ranks == 1 and env is None and options.keys() <= {"cwd"}:
        found, said = _run_here(arguments, options.get("cwd", "."))
        assert found == status, said
        return said
    done = subprocess.run(
        command_line(*arguments, ranks=ranks),
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def alone_and_together(comm, work):
    """`work(comm)` returns an array; rank 0's are compared, and every rank learns the verdict."""
    results = []
    patient = World(comm)
    for size in sorted({1, comm.size}):
        team = comm.Split(comm.rank < size)
        results.append(patient.broadcast(work(team) if comm.rank < size else None))
        team.Free()
    for result in results[1:]:
        np.testing.assert_array_equal(result, results[0])
    return results[0]


def analyze_in(folder, variables, observations, /, **changes):
    """Analyse one file with a member dimension; returns the output folder."""
    write_netcdf(folder / "prior.nc", variables)
    write_csv(folder / "obs.csv", observations)
    names = [name for name, (dims, *_) in variables.items() if dims.startswith("member ")]
    settings = {"ensemble": {"files": "prior.nc", "variables": names}, "observations": {"files": "obs.csv"}}
    parenkf.analyze_files({"folder": folder, **merged(settings, **changes)}, overwrite=True)
    return folder / "posterior"


class Still:
    """A model that does nothing."""

    def __init__(self, comm):
        pass

    def advance(self, state, start, end):
        pass


STILL = {"model": {"python": Still}, "cycle": {"count": 1, "steps": 1}}


def line_case(folder, members=5, **observations):
    """Members of h and q at 12 points of a line, and three observations at time 1. Returns the settings."""
    for k in range(members):
        h, q = np.random.default_rng(k).standard_normal((2, 12))
        write_netcdf(folder / f"prior/m{k}.nc", {"x": ("x", np.arange(12.0)), "h": ("x", h), "q": ("x", q)})
    usual = {"variable": "h", "x": [1, 2.5, 7], "time": 1, "value": [1, 0, -1], "error_sd": 1}
    write_csv(folder / "obs.csv", usual | observations)
    return {
        "folder": folder,
        "ensemble": {"files": "prior/m*.nc", "variables": ["h", "q"]},
        "observations": {"files": "obs.csv"},
    }


OFFSETS = (-1.0, 0.0, 1.0)


def three_members(folder, variables, analysed, file_attrs=None):
    """They differ by `OFFSETS` where the `analysed` variables are above 0. Returns the settings."""
    for number, offset in enumerate(OFFSETS):
        own = {
            name: (variables[name][0], variables[name][1] + offset * (variables[name][1] > 0), *variables[name][2:])
            for name in analysed
        }
        write_netcdf(folder / f"prior/mem{number}.nc", variables | own, file_attrs=file_attrs)
    return {
        "folder": folder,
        "ensemble": {"files": "prior/*.nc", "variables": analysed},
        "observations": {"files": "obs.csv"},
    }


def observe(settings, observations, /, **changes):
    """Analyse; returns each observation's status, or the prior mean of H(x) if it was assimilated; and the warnings."""
    folder = settings["folder"]
    if observations:
        write_csv(folder / "obs.csv", {"value": 10, "error_sd": 100} | observations)
    summary = parenkf.analyze_files(merged(settings, **changes), overwrite=True)
    fates = zip(statuses(folder / "posterior"), read(folder / "posterior/observations.nc", "prior_mean"), strict=True)
    return [mean if fate == "assimilated" else fate for fate, mean in fates], summary["warnings"]


def cubed_sphere(along_x, along_y):
    """Longitudes and latitudes (6, y, x) at these angles in degrees from the middle of each face."""
    u, v = np.meshgrid(np.tan(np.radians(along_x)), np.tan(np.radians(along_y)))
    w = np.ones_like(u)
    faces = [(w, u, v), (-u, w, v), (-u, -v, w), (-w, -v, -u), (v, -w, -u), (v, u, -w)]  # FV3 turns its faces so
    x, y, z = np.moveaxis(np.array(faces), 1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def smooth_on_the_sphere(lon, lat):
    return 10 + np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.cos(np.radians(lon - 30))


def write_fv3(folder, cells=12, supergrid=False):
    """Three members of six restart tiles, with T at the centres and u on the edges. Returns the settings."""
    corners = np.linspace(-45, 45, cells + 1)
    centres = (corners[1:] + corners[:-1]) / 2
    t, u = (smooth_on_the_sphere(*cubed_sphere(centres, rows)) for rows in (centres, corners))
    grid = dict(zip(("grid_lon", "grid_lat"), cubed_sphere(corners, corners), strict=True))
    if supergrid:
        grid = dict(zip("xy", cubed_sphere(*[np.linspace(-45, 45, 2 * cells + 1)] * 2), strict=True))
    for tile in range(6):
        dims = "nyp nxp" if supergrid else "grid_y grid_x"
        write_netcdf(folder / f"grid.tile{tile + 1}.nc", {name: (dims, values[tile]) for name, values in grid.items()})
        for number, offset in enumerate(OFFSETS):
            variables = {
                "T": ("Time yaxis_2 xaxis_1", t[tile][None] + offset, {"checksum": "C0D5"}),
                "u": ("Time yaxis_1 xaxis_1", u[tile][None] + offset),
            }
            write_netcdf(folder / f"mem{number}/fv_core.res.tile{tile + 1}.nc", variables)
    return {
        "folder": folder,
        "ensemble": {"files": "mem*/*.nc", "variables": ["T", "u"]},
        "grid": {"file": "grid.tile?.nc"},
        "observations": {"files": "obs.csv"},
        "localization": {"cutoff_km": 3000.0},
    }


def perturbations_for(innovation, spread, sd, members):
    """Those that an analysis draws with the default seed."""
    generator = generator_for(Purpose.PERTURBATIONS, 0, digest=digest_of(1 + np.abs([innovation, spread]) / sd))
    draws = ndtri(generator.random((len(spread), members)))
    return draws - draws.mean(1, keepdims=True)


def perturbations(hx, values, sd):
    """The same for the priors `hx` (members, observations)."""
    return perturbations_for(values - hx.mean(0), hx.std(0, ddof=1), sd, len(hx))


class Globe:
    """A global ensemble of u on levels and ps, with more observations than one block of the sweep holds."""

    def __init__(self, members=11, count=150, columns=24):
        generator = np.random.default_rng(0)
        lon = np.arange(columns) * 360 / columns
        lat = np.linspace(-90, 90, 13)
        level = np.array([0.2, 0.5, 0.9])
        self.coords = {"lon": lon, "lat": lat, "level": level}
        shape = (members, len(level), len(lat), len(lon))
        u = generator.standard_normal(shape) + generator.standard_normal((members, 1, 1, 1))
        self.members = {"u": u, "ps": 10 + u[:, 2] + generator.standard_normal(shape[:1] + shape[2:])}
        station = np.sort(generator.integers(0, count // 2 + 1, count))
        surface = generator.random(count) < 0.3
        self.observations = {
            "variable": np.where(surface, "ps", "u"),
            "lon": generator.uniform(0, 360, count + 1)[station],
            "lat": generator.uniform(-90, 90, count + 1)[station],
            "level": np.where(surface, np.nan, generator.uniform(0.2, 0.9, count)),
            "value": 10 * surface + generator.standard_normal(count),
            "error_sd": generator.uniform(0.5, 1.5, count),
        }
        self.values = self.observations["value"]
        self.sd = self.observations["error_sd"]

    @staticmethod
    def flat(members):
        return np.hstack([members[name].reshape(len(members[name]), -1) for name in ("u", "ps")])

    @property
    def x(self):
        return self.flat(self.members)

    def interpolate(self, x):
        """H, by scipy."""
        lon, lat, level = self.coords.values()
        grids = x.T.reshape(len(level) + 1, len(lat), len(lon), -1)
        levels = np.append(level, 1.0)
        observations = self.observations
        around = RegularGridInterpolator(
            (levels, lat, np.append(lon, 360)), np.concatenate([grids, grids[:, :, :1]], 2)
        )
        return around(
            np.column_stack([np.nan_to_num(observations["level"], nan=1.0), observations["lat"], observations["lon"]])
        ).T

    @property
    def hx(self):
        return self.interpolate(self.x)

    def tapers(self, cutoff_km, vertical_cutoff=np.inf, surface_level=np.nan):
        """On the state, and on the observations. `cutoff_km` may have a value for each observation."""
        observations = self.observations
        lon, lat, level = self.coords.values()
        own = observations["lon"], observations["lat"], np.nan_to_num(observations["level"], nan=surface_level)
        grid = [part.ravel() for part in np.meshgrid(np.append(level, surface_level), lat, lon, indexing="ij")][::-1]
        found = []
        for x, y, z in (grid, own):
            across = great_circle_km(own[0][:, None], own[1][:, None], x, y) / np.reshape(cutoff_km, (-1, 1))
            found.append(gaspari_cohn(np.hypot(across, np.nan_to_num(own[2][:, None] - z) / vertical_cutoff)))
        return found

    def result(self, method=None, cutoff_km=None, more=None, **settings):
        arguments = {"method": method, "cutoff_km": cutoff_km, "settings": settings, **(more or {})}
        return parenkf.analyze(self.members, self.observations, coords=self.coords, **arguments)

    def analyze(self, *arguments, **settings):
        return self.flat(self.result(*arguments, **settings).ensemble)

    def variables(self, member):
        return {
            "lev": ("lev", self.coords["level"]),
            "lat": ("lat", self.coords["lat"], NORTH),
            "lon": ("lon", self.coords["lon"], EAST),
            "u": ("lev lat lon", self.members["u"][member], {"units": "m s-1"}),
            "ps": ("lat lon", self.members["ps"][member], {"units": "Pa"}),
        }

    def dataset(self):
        """All members, for xarray."""
        import xarray

        variables = {name: (dims.split(), *rest) for name, (dims, *rest) in self.variables(slice(None)).items()}
        return xarray.Dataset(
            {name: (["member"] * (name in self.members) + dims, *rest) for name, (dims, *rest) in variables.items()}
        )

    def write(self, folder, form="NETCDF4", **changes):
        """Members, observations and a config, whose path is returned."""
        for member in range(len(self.members["u"])):
            write_netcdf(folder / "prior" / f"mem{member + 1:02d}.nc", self.variables(member), form)
        write_csv(folder / "obs.csv", self.observations)
        settings = {
            "ensemble": {"files": "prior/*.nc", "variables": ["u", "ps"]},
            "observations": {"files": "obs.csv"},
            "localization": {"cutoff_km": 5000.0},
        }
        return write_toml(folder / "analysis.toml", merged(settings, **changes))

    def stored(self, folder):
        return self.flat({name: members_in(folder, name) for name in self.members})


class Basin:
    """An ocean in files: staggered curvilinear grids, land, a sea floor, and layers whose thickness is state."""

    def __init__(self, members=5, rows=18, columns=26, levels=6, count=300):
        generator = np.random.default_rng(1)
        j, i = np.mgrid[:rows, :columns]
        self.lon = 2.0 * i + 3 * np.sin(j / 5)
        self.lat = 2.0 * j - 15 + 0.1 * i
        wet = np.arange(levels)[:, None, None] < np.clip(np.hypot(i - 8, j - 6) - 3, 0, levels)
        wet[:, -2:] = False
        self.members = {
            name: np.where(wet, mean + generator.standard_normal((members, *wet.shape)), np.nan)
            for name, mean in (("t", 10), ("u", 0), ("h", 50))
        }
        self.depths = 25 + 50.0 * np.arange(levels)
        self.observations = {
            "variable": generator.choice(["t", "u"], count),
            "lon": np.linspace(0, 6 * columns, count) % (2 * columns),
            "lat": generator.uniform(-15, 2 * rows - 15, count),
            "level": generator.uniform(25, 200, count),
            "value": 5.0,
            "error_sd": 3.0,
        }

    def variables(self, member, order="z j i", along=None):
        """`member` may be a slice, for the dimension `along`."""
        found = {"z": ("z", self.depths, {"units": "m", "positive": "down"})}
        for grid, shift in (("t", 0), ("u", 1)):
            found |= {f"lon_{grid}": ("j i", self.lon + shift, EAST), f"lat_{grid}": ("j i", self.lat, NORTH)}
        for name, values in self.members.items():
            dims = order if along is None else f"{along} {order}"
            values = np.einsum(f"...zji->...{order.replace(' ', '')}", np.nan_to_num(values[member], nan=1e20))
            grid = "u" if name == "u" else "t"
            found[name] = dims, values, {"_FillValue": 1e20, "coordinates": f"lon_{grid} lat_{grid}", "units": "m"}
        return found

    def write(self, folder, order="z j i", options=None, **changes):
        for member in range(len(self.members["t"])):
            variables = self.variables(member, order)
            if "thickness" in changes.get("grid", {}):
                del variables["z"]
            write_netcdf(folder / "prior" / f"mem{member + 1}.nc", variables, **(options or {}))
        write_csv(folder / "obs.csv", self.observations)
        settings = {
            "ensemble": {"files": "prior/*.nc", "variables": list(self.members)},
            "observations": {"files": "obs.csv"},
            "localization": {"cutoff_km": 700.0},
        }
        return write_toml(folder / "analysis.toml", merged(settings, **changes))

    def results(self, folder):
        """Every number that an analysis wrote."""
        parts = [members_in(folder, name) for name in self.members]
        parts += [read(folder / f"{name}.nc", "u") for name in ("mean", "spread", "increment")]
        parts += [read(folder / "observations.nc", name) for name in ("status", "prior_mean", "posterior_spread")]
        return np.concatenate([part.ravel() for part in parts])


def table_reader(folder):
    """A function that reads an observation file as a run on the `Globe` would."""
    config = load_config(Globe(members=2, count=1).write(folder))
    schema = FileSource.open(World(), config).schema
    return lambda path, **settings: read_observation_file(path, load_config({"observations": settings}), schema)


DAY = 153036  # 2020-01-01, from 1601


def obs_sequence(rows, form, order=None, copies=("observation",), line=False, extra=(), total=None):
    """Each row is (lon, lat, pressure, value, error). `extra` are records between the type and the time."""
    order = list(range(1, len(rows) + 1)) if order is None else order
    chain = [-1, *order, -1]
    records = [("obs_sequence",), ("obs_kind_definitions",), (1,), (7, "RADIOSONDE_U".ljust(31))]
    counts = len(copies), 1, total or len(rows), len(rows)
    records += [
        ("num_copies:", counts[0], "num_qc:", 1, "\nnum_obs:", counts[2], "max_num_obs:", counts[3])
        if form == "text"
        else counts
    ]
    records += [(label.ljust(64),) for label in (*copies, "NCEP QC index")]
    records += [("first:", order[0], "last:", order[-1]) if form == "text" else (order[0], order[-1])]

    def words(*tags):
        return [(tag,) for tag in tags if form == "text"]

    for key, (lon, lat, pressure, value, error) in enumerate(rows, 1):
        place = chain.index(key)
        records += words(f"OBS {key}") + [(value if "obs" in label else -5.0,) for label in copies] + [(2.0,)]
        records += [(chain[place - 1], chain[place + 1], -1), *words("obdef", "loc1d" if line else "loc3d")]
        records += [(0.5,) if line else (np.radians(lon), np.radians(lat), pressure, 2), *words("kind"), (7,)]
        records += [*extra, (3600, DAY), (error**2,)]
    if form == "text":
        return "".join(" " + "  ".join(map(str, record)) + "\n" for record in records).encode()

    def packed(item):
        return (
            item.encode()
            if isinstance(item, str)
            else struct.pack(form + ("i" if isinstance(item, int) else "d"), item)
        )

    contents = [b"".join(map(packed, record)) for record in records]
    return b"".join(packed(len(content)) + content + packed(len(content)) for content in contents)


ROWS = [(10.0, 20.0, 5e4, 1.5, 2.0), (350.0, -45.0, 3e4, -2.5, 0.5)]
