"""Each member's own copy of a program's forcing and boundary files, with perturbed values."""

import contextlib
import hashlib
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, suggestion, warn
from parenkf.geometry.grid import Grid, Unplaced
from parenkf.geometry.unstructured import Unstructured
from parenkf.models.forcing_noise import ForcingNoise
from parenkf.models.run_folder import inside
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.clock import seconds_per_unit
from parenkf.state.fields import Schema
from parenkf.state.horizontal import GridFinder
from parenkf.state.inference import understood
from parenkf.state.valid_times import is_time, time_coordinates, times_in
from parenkf.storage.disk import naming
from parenkf.storage.formats.protocol import OpenCopy, OpenFile
from parenkf.storage.formats.registry import catalog_in, format_of, opened, stored_files, with_companions
from parenkf.storage.ledger import Ledger
from parenkf.storage.matching import members_matching
from parenkf.storage.scratch import Scratch

_VALUES_AT_ONCE = 1 << 22
_EDGES = {"west": (1, 0), "east": (1, -1), "south": (0, 0), "north": (0, -1)}  # the axis that is fixed, and where


class _Perturbed(NamedTuple):
    """One variable of a file."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    record: str | None  # its dimension of time
    hours: Floats  # of its records
    horizontal: tuple[str, ...]  # the dimensions along which its columns are numbered
    noise: ForcingNoise
    size: float  # the standard deviation of what is added to it, or to its logarithm
    is_factor: bool


def _hours_of(variable: Variable, dim: str | None, catalog: Catalog) -> Floats:
    """Return the times of the records: in hours if they have a unit, and else as they are, or as they count."""
    if dim is None:
        return np.zeros(1)
    axes = [axis for axis in time_coordinates(catalog, variable, [dim]) if dim in axis.dims]
    axis = axes[0] if axes else catalog.get(variable.text("time")) or catalog.get(dim)  # the first as ROMS has it
    if axis is None or axis.dims != (dim,):
        return np.arange(float(variable.size_of(dim)))
    seconds = seconds_per_unit(axis.text("units"), axis.text("calendar"))
    if axes:
        return times_in(axis).values / 3600
    return axis.values.astype(float) * (1 if math.isnan(seconds) else seconds / 3600)


def _along_an_edge(variable: Variable, schema: Schema) -> tuple[Grid, tuple[str, ...]] | None:
    """Place a boundary's values, such as ROMS's temp_west, on that edge of the grid of the members' variable."""
    named = re.fullmatch(r"(.+)_(west|east|south|north)", variable.name)
    for field in sorted(schema.by_name.values(), key=lambda field: field.name != named[1]) if named else ():
        assert named
        axis, end = _EDGES[named[2]]
        shape = [field.shape[field.dims.index(dim)] for dim in field.horizontal.dims]
        if field.grid.space and len(shape) == 2 and shape[1 - axis] == variable.shape[-1]:
            columns = np.arange(field.grid.size).reshape(shape).take([end], axis).ravel()
            return Unstructured(field.grid.space, *field.grid.coordinates(columns)), variable.dims[-1:]
    return None


class _Placer:
    """Finds where a file's variables lie: by its own coordinates, or else on the members' grids."""

    def __init__(self, catalog: Catalog, config: tables.Config, schema: Schema) -> None:
        catalog, convention = understood(catalog)
        self._finder = GridFinder(catalog, tables.GridSettings(), config.localization, convention)
        self._schema = schema

    def place(self, variable: Variable) -> tuple[Grid, tuple[str, ...]] | None:
        placed = self._finder.find(variable)
        if placed and placed.horizontal.dims:
            return placed.grid, placed.horizontal.dims
        for field in self._schema.by_name.values():
            shape = tuple(field.shape[field.dims.index(dim)] for dim in field.horizontal.dims)
            if field.grid.space and shape and variable.shape[-len(shape) :] == shape:
                return field.grid, variable.dims[-len(shape) :]
        return _along_an_edge(variable, self._schema)


def _variables_in(
    path: Path, setting: str, settings: tables.ForcingSettings, config: tables.Config, schema: Schema, members: int
) -> Iterator[_Perturbed]:
    catalog = catalog_in(path)
    placer = _Placer(catalog, config, schema)
    for name, size in (settings.sd | {name: math.log(factor) for name, factor in settings.factor.items()}).items():
        if name not in catalog:
            raise InputError(f"{setting}: {path} has no variable {name!r}; {suggestion(name, catalog)}")
        variable = catalog[name]
        if variable.problem:
            raise InputError(variable.problem)
        record = next((dim for dim in variable.dims if is_time(dim, catalog)), None)
        in_space = tuple(dim for dim in variable.long_dims if dim != record)
        placed = placer.place(variable) if in_space else None
        if placed is None and in_space and settings.length:
            raise InputError(
                f"{setting}.length needs the positions of {name}, but {path.name} has no coordinates for it, "
                "and it does not have the shape of the members' grid"
            )
        grid, horizontal = placed or (Unplaced(math.prod(map(variable.size_of, in_space))), in_space)
        if in_space and not settings.length:
            warn(f"{setting} has no length, so its perturbations are white in space, and a model hardly feels them")
        noise = ForcingNoise(name, grid, settings.length, settings.decorrelation, config.filter.seed, members)
        hours = _hours_of(variable, record, catalog)
        yield _Perturbed(
            name, variable.dims, variable.shape, record, hours, horizontal, noise, size, name in settings.factor
        )


def _perturb(variable: _Perturbed, state: int, source: OpenFile, copy: OpenCopy) -> None:
    """All levels of a column get the same perturbation."""
    sizes = dict(zip(variable.dims, variable.shape, strict=True))
    count = len(variable.hours)
    step = max(_VALUES_AT_ONCE * count // max(math.prod(variable.shape), 1), 1)
    for records in (slice(first, min(first + step, count)) for first in range(0, count, step)):
        noise = variable.size * variable.noise.at(state, variable.hours[records])
        noise_dims = [variable.record, *variable.horizontal]
        noise = noise.reshape(len(noise), *(sizes[dim] for dim in variable.horizontal))
        # Put its axes in the variable's order, with a singleton for each that it lacks.
        order = [noise_dims.index(dim) for dim in variable.dims if dim in noise_dims]
        shape = [noise.shape[noise_dims.index(dim)] if dim in noise_dims else 1 for dim in variable.dims]
        noise = noise.transpose([0] * (variable.record is None) + order).reshape(shape)
        index = tuple(records if dim == variable.record else slice(None) for dim in variable.dims) or (...,)
        values = np.empty([records.stop - records.start if dim == variable.record else n for dim, n in sizes.items()])
        source.read(variable.name, index, values)
        copy.write(
            variable.name,
            index,
            values * np.exp(noise - variable.size**2 / 2) if variable.is_factor else values + noise,
        )


class Forcing:
    """A state's copy of a file is made when it is first needed, and then serves all its runs."""

    def __init__(self, config: tables.Config, schema: Schema, members: int) -> None:
        self._template = config.model.template or Path()
        self._scratch = Scratch(config)
        self._files: dict[Path, list[_Perturbed]] = {}
        for pattern, settings in config.forcing.items():
            setting = f'forcing."{pattern}"'
            inside(self._template, pattern, "[forcing]")
            paths = members_matching(pattern, self._template)
            if not paths:
                raise InputError(f"{setting}: model.template has no such file")
            for path in paths:
                self._files.setdefault(path, []).extend(_variables_in(path, setting, settings, config, schema, members))
        states = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in self._stored()]
        # A run may go on with a file that has gained records, and its copies must then be made anew.
        self.folder_name = "forcing-" + hashlib.sha256(repr((states, config.forcing)).encode()).hexdigest()[:12]

    def _stored(self) -> list[Path]:
        return [file for path in self._files for file in stored_files(path)]

    def _make(self, path: Path, target: Path, state: int, ledger: Ledger) -> None:
        with tempfile.TemporaryDirectory(dir=ledger.temporary("").parent) as fresh, naming(target):
            partial = Path(fresh, target.name)
            format_of(path).copy(path, partial)
            with opened(path) as source, contextlib.closing(format_of(path).edit(path, partial, self._scratch)) as copy:
                for variable in self._files[path]:
                    _perturb(variable, state, source, copy)
            ledger.move_all_in(with_companions(partial, target))

    def give(self, state: int, work: Path, folder: Path, ledger: Ledger) -> None:
        """Replace the links to the template's files, in a run's `folder`, by links to the state's own copies."""
        for path in self._files:
            name = os.path.relpath(path, os.path.abspath(self._template))
            target = work / self.folder_name / f"{state + 1}" / name
            copies = [copy for _, copy in with_companions(path, target)]
            if not all(copy.exists() for copy in copies):
                self._make(path, target, state, ledger)
            for copy, (_, link) in zip(copies, with_companions(path, folder / name), strict=True):
                if not link.parent.resolve().is_relative_to(folder.resolve()):
                    raise InputError(f"[forcing]: {name} lies in a linked folder; make that a folder of links")
                shutil.rmtree(link) if link.is_dir() and not link.is_symlink() else link.unlink(missing_ok=True)
                link.symlink_to(copy.absolute())
