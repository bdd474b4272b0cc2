"""Finding observation files, telling their formats apart by content, and what may come with them."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.schema import Config
from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Array
from parenkf.observations.readers.cf_points import read_cf_points
from parenkf.observations.readers.columns import Request
from parenkf.observations.readers.delimited import read_csv
from parenkf.observations.readers.ioda import group_of, read_ioda
from parenkf.observations.readers.obs_seq_binary import read_binary_obs_seq
from parenkf.observations.readers.obs_seq_text import read_text_obs_seq
from parenkf.observations.table import Table
from parenkf.state.fields import Schema
from parenkf.storage.members import find_member_dimension
from parenkf.storage.netcdf import is_numeric, member_index, read_values, reading
from parenkf.storage.patterns import expand

CSV = "CSV"
_NOT_READ = {
    b"\x1f\x8b": "compressed; unpack it",
    b"PK\x03\x04": "a zip archive or a spreadsheet; save it as CSV",
    b"BUFR": "BUFR; convert it to IODA or obs_seq",
}


def observation_paths(config: Config, warn: bool = True) -> list[Path]:
    told, paths = config.observations, list[Path]()
    if not told.files and not told.optional:
        raise InputError("set observations.files to the observation files")
    for pattern in dict.fromkeys(told.files + told.optional):
        paths += (matches := expand(pattern, config.folder))
        if not matches and pattern not in told.optional:
            raise InputError(
                f"observations.files: no file matches {pattern!r} (from {config.folder}); if it may be absent, "
                "list it in observations.optional"
            )
        if not matches and warn:
            warn(f"the optional observations {pattern!r} are absent")
    return list(dict.fromkeys(paths))


def format_of(path: Path) -> str:
    """A key of `_READERS`, by the file's content."""
    try:
        with open(path, "rb") as file:
            head = file.read(512)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    for magic, advice in _NOT_READ.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {advice}")
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        with reading(path) as dataset:
            return "IODA" if group_of(dataset, "ObsValue") else "netCDF points"
    if head[4:16] == b"obs_sequence" and 0 in head[:4]:
        return "binary obs_seq"
    if head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").split()[:1] == [b"obs_sequence"]:
        return "obs_seq"
    return CSV


def _from_netcdf(read: Callable[[Any, Path, Request], Table], path: Path, request: Request) -> Table:
    with reading(path) as dataset:
        return read(dataset, path, request)


_READERS: dict[str, Callable[[Path, Request], Table]] = {
    CSV: read_csv,
    "IODA": functools.partial(_from_netcdf, read_ioda),
    "netCDF points": functools.partial(_from_netcdf, read_cf_points),
    "obs_seq": lambda path, request: read_text_obs_seq(path, request.calendar),
    "binary obs_seq": lambda path, request: read_binary_obs_seq(path, request.calendar),
}


def read_observation_file(path: Path, config: Config, schema: Schema, valueless: bool = False) -> Table:
    """One whole file, of any format."""
    request = Request.of(config.observations, schema)._replace(valueless=valueless)
    try:
        with np.errstate(all="ignore"):
            table = _READERS[format_of(path)](path, request)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    check_positions(path, table, schema)
    return table


def check_positions(path: Path, table: Table, schema: Schema) -> None:
    if schema.space and table.surface and (table.surface == "sphere") != schema.space.spherical:
        grid = "on the sphere" if schema.space.spherical else "a line or plane"
        held = "longitudes and latitudes" if table.surface == "sphere" else "1-D locations (loc1d)"
        raise InputError(f"{path} has {held}, but the grid is {grid}")
    if (
        schema.space
        and len(table)
        and np.isnan(table.x).all()
        and set(table.kind.names) & {f.name for f in schema.fields if f.grid.space}
    ):
        raise InputError(
            f"{path} gives no positions; name its columns in observations.columns.lon and observations.columns.lat"
        )


class PrecomputedFile:
    """H(x) in netCDF: a variable with a member dimension and one value for each observation, in input order."""

    def __init__(self, path: Path, observations: int, members: int) -> None:
        self.path, self.dimension = path, find_member_dimension(path)
        with reading(path) as dataset:
            fitting = [
                v
                for v in dataset.variables.values()
                if is_numeric(v) and sorted(v.shape) == sorted((observations, members))
            ]
            fitting = [v for v in fitting if v.name == "hx"] or fitting
            if len(fitting) != 1:
                found = listing(f"{v.name} {v.shape}" for v in dataset.variables.values())
                raise InputError(
                    "observations.precomputed: "
                    f"{path} needs one variable of {members} members by {observations:,} observations; it has {found}"
                )
            self.name, dims = fitting[0].name, fitting[0].dimensions
            if self.dimension not in dims:
                if observations == members:
                    raise InputError(
                        f"observations.precomputed: call the member dimension of {self.name} in {path} 'member'"
                    )
                self.dimension = dims[fitting[0].shape.index(members)]
        self.rows = np.flatnonzero(~np.isnan(self._read(range(1))[0]))

    def _read(self, members: range) -> Array:
        with reading(self.path) as dataset:
            variable = dataset[self.name]
            values = read_values(variable, member_index(variable, self.dimension, slice(members.start, members.stop)))
            return values if variable.dimensions[0] == self.dimension else values.T

    def read(self, members: range) -> Array:
        return self._read(members)[:, self.rows]
