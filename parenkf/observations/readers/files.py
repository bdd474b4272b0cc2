"""Finding and reading observation files, and the H(x) that may come with them."""

from pathlib import Path

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError, listing, warn
from parenkf.numerics.arrays import Floats
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.readers.gzipped import unpacked
from parenkf.observations.readers.placing import on_the_grid
from parenkf.observations.readers.registry import all_formats, format_of
from parenkf.observations.table import Table
from parenkf.state.fields import Schema
from parenkf.storage.members import find_member_dimension
from parenkf.storage.netcdf import is_numeric, member_index, read_values, reading
from parenkf.storage.patterns import expand


def observation_paths(config: Config) -> list[Path]:
    """The files in their order. It warns of optional ones that are absent or empty."""
    settings = config.observations
    paths = list[Path]()
    if not settings.files and not settings.optional:
        raise InputError("set observations.files to the observation files")
    for pattern in dict.fromkeys(settings.files + settings.optional):
        matches = expand(pattern, config.folder)
        empty = [path for path in matches if pattern in settings.optional and not path.stat().st_size]
        paths += [path for path in matches if path not in empty]
        if empty:
            warn(f"the optional observations {listing(empty, 3)} are empty")
        if not matches and pattern not in settings.optional:
            raise InputError(
                f"observations.files: no file matches {pattern!r} (from {config.folder}); if it may be absent, "
                "list it in observations.optional"
            )
        if not matches:
            warn(f"the optional observations {pattern!r} are absent")
    return list(dict.fromkeys(paths))


def read_observation_file(path: Path, config: Config, schema: Schema, valueless: bool = False) -> Table:
    """One whole file, of any format."""
    request = ReaderOptions.of(config, schema)._replace(valueless=valueless)
    try:
        with np.errstate(all="ignore"), unpacked(path) as plain:
            table = all_formats()[format_of(plain)].read(plain, request)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    return on_the_grid(f"{path}", table, schema, config.observations)


class PrecomputedFile:
    """H(x) in netCDF: a variable with a member dimension and one value for each observation, in input order."""

    def __init__(self, path: Path, observations: int, members: int) -> None:
        self.path = path
        self.dimension = find_member_dimension(path)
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
            self.name = fitting[0].name
            dims = fitting[0].dimensions
            if self.dimension not in dims:
                if observations == members:
                    raise InputError(
                        f"observations.precomputed: call the member dimension of {self.name} in {path} 'member'"
                    )
                self.dimension = dims[fitting[0].shape.index(members)]
        self.rows = np.flatnonzero(~np.isnan(self._read(range(1))[0]))

    def _read(self, members: range) -> Floats:
        with reading(self.path) as dataset:
            variable = dataset[self.name]
            values = read_values(variable, member_index(variable, self.dimension, slice(members.start, members.stop)))
            return values if variable.dimensions[0] == self.dimension else values.T

    def read(self, members: range) -> Floats:
        return self._read(members)[:, self.rows]
