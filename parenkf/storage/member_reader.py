"""Reading slabs of members from their files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Floats
from parenkf.state import units
from parenkf.state.catalog import TILE, Catalog
from parenkf.state.fields import Field, Schema
from parenkf.state.slabs import MemberSlab, Slab
from parenkf.storage.members import MemberFiles
from parenkf.storage.netcdf import (
    Coding,
    box_index,
    is_numeric,
    member_index,
    open_to_read,
    read_errors,
    read_values,
    without_chunk_cache,
)
from parenkf.storage.tiles import by_tile

MOST_OPEN_MEMBERS = 8


class FirstMember(NamedTuple):
    """What every other member is held to."""

    schema: Schema
    stored_as: Mapping[str, tuple[str, tuple[str, ...]]]  # each variable's name and dimensions in its own file
    coordinates: Mapping[str, tuple[tuple[str, ...], Floats]]  # their long dimensions, and values

    @staticmethod
    def of(schema: Schema, catalog: Catalog) -> "FirstMember":
        """From its schema and its catalog."""
        coordinates = [catalog[name] for name in schema.coordinates if name in catalog]
        return FirstMember(
            schema,
            {name: variable.stored_as or (name, variable.dims) for name, variable in catalog.items()},
            {variable.name: (variable.long_dims, variable.values) for variable in coordinates},
        )


class _OpenFile(NamedTuple):
    path: Path
    dataset: Any
    codings: dict[str, Coding]  # of the variables that are read from it
    tile: int | None  # its place among the files of several tiles


class MemberReader:
    """The files of the last slab stay open for the next."""

    def __init__(self, files: MemberFiles, first: FirstMember) -> None:
        self.files = files
        self.first = first
        self._open: dict[tuple[Path, ...], list[_OpenFile]] = {}

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (members, planes, columns), with NaN for missing. A member on another grid is refused."""
        members = [self.files.members[member] for member in member_slab.states]
        for paths in set(self._open) - {member.paths for member in members}:
            self._close(paths)
        name = member_slab.slab.field.name
        for (paths, position), values in zip(members, out, strict=True):
            files = self._open.get(paths) or self._open_member(paths)
            if self._is_first(member_slab.slab):
                for file in files:
                    with read_errors(file.path):
                        self._check_coordinates(file, position)
            holders = [file for file in files if name in file.codings]
            for number, box, part in by_tile(
                member_slab.slab.stored_box, member_slab.slab.as_stored(values), len(holders)
            ):
                file = holders[number]
                with read_errors(file.path):
                    variable = file.dataset[name]
                    raw = variable[box_index(variable, self.files.dimension, position, box)]
                file.codings[name].decode_into(raw, part)

    def close(self) -> None:
        """Close the files. Reading may go on afterwards."""
        for paths in list(self._open):
            self._close(paths)

    def _close(self, paths: tuple[Path, ...]) -> None:
        for file in self._open.pop(paths):
            file.dataset.close()

    def _is_first(self, slab: Slab) -> bool:
        """Many ranks may read from a member, but one is enough to compare its grid."""
        return slab.field.offset == 0 and slab.planes[0] == 0 and slab.columns.start == 0

    def _open_member(self, paths: tuple[Path, ...]) -> list[_OpenFile]:
        waiting = [field for field in self.first.schema.by_name.values() if field.stored]
        files = self._open[paths] = []
        for group in self.files.groups_of(paths):
            for tile, path in enumerate(group if waiting else ()):
                with read_errors(path):
                    file = _OpenFile(path, open_to_read(path), {}, tile if len(group) > 1 else None)
                    files.append(file)
                    for field in waiting if tile == 0 else [self.first.schema.by_name[n] for n in files[-2].codings]:
                        self._take_variable(file, field)
            waiting = [field for field in waiting if field.name not in files[-1].codings]
        if waiting:
            raise InputError(f"{listing(paths)} has no variable {waiting[0].name}")
        return files

    def _take_variable(self, file: _OpenFile, field: Field) -> None:
        if field.name not in file.dataset.variables and file.tile:
            raise InputError(f"{file.path} has no variable {field.name}, which the tile before it has")
        if field.name not in file.dataset.variables:
            return
        if file.tile is not None and field.dims[:1] != (TILE,):
            raise InputError(f"{field.name} in {file.path} is not on the tiles' grid, so it cannot be used")
        variable = without_chunk_cache(file.dataset[field.name])
        self._check_variable(variable, field, file)
        file.codings[field.name] = Coding(variable)

    def _check_variable(self, variable: Any, field: Field, file: _OpenFile) -> None:
        path = file.path
        layout = dict(zip(variable.dimensions, variable.shape, strict=True))
        layout.pop(self.files.dimension, None)
        expected = dict(zip(self.first.stored_as[field.name][1], field.shape, strict=True))
        expected = dict(list(expected.items())[file.tile is not None :])
        if list(layout.items()) != list(expected.items()) or not is_numeric(variable):
            raise InputError(f"{path} is on another grid: {field.name} has {layout}, not {expected}")
        theirs = str(getattr(variable, "units", field.units)).strip()
        if not field.units or theirs == field.units:
            return
        if not (units.convertible(theirs, field.units) and units.convert(1, theirs, field.units) == 1):
            raise InputError(f"{path} has {field.name} in {theirs!r}, but the first member in {field.units!r}")

    def _check_coordinates(self, file: _OpenFile, position: int) -> None:
        dimension = self.files.dimension
        dims = {dim for name in file.codings for dim in self.first.schema.by_name[name].dims}
        for name, (long_dims, first) in self.first.coordinates.items():
            variable = file.dataset.variables.get(self.first.stored_as[name][0])
            if variable is None or not is_numeric(variable):  # a grid_mapping may be a character
                continue
            if not dims >= set(long_dims) or (position and dimension not in variable.dimensions):
                continue
            mine = read_values(without_chunk_cache(variable), member_index(variable, dimension, position))
            if file.tile is not None and first.ndim > mine.ndim:
                first = first[file.tile]
            if mine.shape != first.shape or not (
                np.array_equal(mine, first) or np.allclose(mine, first, rtol=3e-7, atol=1e-6, equal_nan=True)
            ):
                where = f"{file.path}" + (f" ({dimension} index {position})" if dimension else "")
                raise InputError(f"{where} is on another grid: its {name} differs from the first member's")
