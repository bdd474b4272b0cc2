"""Reading slabs of members from their files."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Floats
from parenkf.parallel.threads import in_threads
from parenkf.state import units
from parenkf.state.catalog import TILE, Catalog, Variable
from parenkf.state.fields import Field, Schema
from parenkf.state.slabs import MemberSlab, Slab
from parenkf.storage.formats.protocol import DirectVariable, Index, Layout, OffersDirect, OpenFile
from parenkf.storage.formats.registry import PIECES
from parenkf.storage.members import MemberFiles
from parenkf.storage.tiles import by_tile

_NUMBER = re.compile(r"_\d+$")
MOST_OPEN_MEMBERS = 8
_MOST_KEPT_OPEN = 32  # members, when a slab has them all


class FirstMember(NamedTuple):
    """What every other member is held to."""

    schema: Schema
    stored_as: Mapping[str, tuple[str, tuple[str, ...]]]  # each variable's name and dimensions in its own file
    coordinates: Mapping[str, tuple[tuple[str, ...], Floats]]  # their long dimensions, and values
    is_in_pieces: bool = False  # if so, it has no coordinates where a piece is absent

    @staticmethod
    def of(schema: Schema, catalog: Catalog) -> "FirstMember":
        """From its schema and its catalog."""
        coordinates = [catalog[name] for name in schema.coordinates if name in catalog]
        in_pieces = {one.name for one in coordinates if one.file.path and PIECES.recognizes(one.file.path)}

        def as_stored(variable: Variable) -> Floats:
            if variable.name in in_pieces and variable.read_box:
                return variable.read_box((slice(None),) * len(variable.dims))
            return variable.values

        return FirstMember(
            schema,
            {name: variable.stored_as or (name, variable.dims) for name, variable in catalog.items()},
            {variable.name: (variable.long_dims, as_stored(variable)) for variable in coordinates},
            bool(in_pieces),
        )


class _Holder(NamedTuple):
    path: Path
    file: OpenFile
    names: dict[str, None]  # of the variables that are read from it
    tile: int | None  # its place among the files of several tiles


class _DirectTile(NamedTuple):
    layout: Layout
    variable: DirectVariable


Located = dict[str, list[_DirectTile]]  # by variable of a member, for those that can be read directly


def _counterpart(name: str, layout: Layout, file: OpenFile) -> str:
    """Return what a variable of this file calls one of the first member's coordinates.

    A file with several sets of levels numbers them, as `level` and `level_2`. So a further variable in one member
    can change the numbers. The coordinates' values are compared in any case.
    """
    used = [*layout.dims, *str(layout.attrs.get("coordinates", "")).split()]
    if name in used:
        return name
    alike = [other for other in used if other in file.names and _NUMBER.sub("", other) == _NUMBER.sub("", name)]
    return alike[0] if len(alike) == 1 else name


class MemberReader:
    """The files of the last slab stay open for the next. Those that have been `located` need no opening."""

    def __init__(self, files: MemberFiles, first: FirstMember) -> None:
        self.files = files
        self.first = first
        self.located: dict[tuple[Path, ...], Located] = {}
        self._open: dict[tuple[Path, ...], list[_Holder]] = {}
        self._known: dict[tuple[Path, ...], list[_Holder]] = {}  # closed ones too

    def _holders_of(self, member: int) -> list[_Holder]:
        paths = self.files.members[member].paths
        return self._open.get(paths) or self._open_member(paths)

    def check_grid(self, member: int) -> None:
        """Refuse a member whose variables or coordinates are not those of the first."""
        for holder in self._holders_of(member):
            self._check_coordinates(holder, self.files.members[member].position)

    def locate(self, member: int) -> Located:
        """Return where a member's values lie in its files, so that any rank can read them without opening those."""
        tiles: dict[str, list[_DirectTile | None]] = {}
        for holder in self._holders_of(member):
            direct = holder.file.direct(holder.names) if isinstance(holder.file, OffersDirect) else {}
            for name in holder.names:
                layout = holder.file.layout(name)._replace(attrs={})
                tiles.setdefault(name, []).append(_DirectTile(layout, direct[name]) if name in direct else None)
        return {name: list(filter(None, tile)) for name, tile in tiles.items() if all(tile)}

    def _direct_parts(self, member: int, slab: Slab, values: Floats) -> list[tuple[DirectVariable, Index, Floats]]:
        """Return what to read directly for one member's slab; or nothing, if the library must read it."""
        paths, position, _ = self.files.members[member]
        tiles = self.located.get(paths, {}).get(slab.field.name)
        parts = [
            (tiles[number].variable, tiles[number].layout.index_of(self.files.dimension, position, box), part)
            for number, box, part in (by_tile(slab.stored_box, slab.as_stored(values), len(tiles)) if tiles else ())
            if tiles
        ]
        return parts if all(variable.can_read(index) for variable, index, _ in parts) else []

    def _read_by_library(self, member: int, slab: Slab, values: Floats) -> None:
        name = slab.field.name
        paths, position, _ = self.files.members[member]
        if paths not in self._open and len(self._open) >= _MOST_KEPT_OPEN:
            self._close(next(reversed(self._open)))  # the others are needed first for the next slab
        files = [holder.file for holder in self._holders_of(member) if name in holder.names]
        for number, box, part in by_tile(slab.stored_box, slab.as_stored(values), len(files)):
            file = files[number]
            file.read(name, file.layout(name).index_of(self.files.dimension, position, box), part)

    def read(self, member_slab: MemberSlab, out: Floats, keep_fill: bool = False) -> Floats:
        """Fill `out` (members, planes, columns), with NaN for missing.

        With `keep_fill`, a member may keep the number that its file has for missing. Returns that, or NaN, for each.
        """
        wanted = {self.files.members[member].paths for member in member_slab.states}
        for paths in set(self._open) - wanted:
            self._close(paths)
        fills = np.full(len(out), np.nan, out.dtype)
        direct = []
        for k, member in enumerate(member_slab.states):
            parts = self._direct_parts(member, member_slab.slab, out[k])
            direct += [(k, *part, keep_fill and len(parts) == 1) for part in parts]
            if not parts:
                self._read_by_library(member, member_slab.slab, out[k])

        def read_part(part: tuple[int, DirectVariable, Index, Floats, bool]) -> None:
            k, variable, *arguments = part
            fills[k] = variable.read(*arguments)  # type: ignore[arg-type]

        in_threads(read_part, direct)
        return fills

    def close(self) -> None:
        """Close the files. Reading may go on afterwards."""
        for paths in list(self._open):
            self._close(paths)

    def _close(self, paths: tuple[Path, ...]) -> None:
        for holder in self._open.pop(paths):
            holder.file.close()

    def _open_member(self, paths: tuple[Path, ...]) -> list[_Holder]:
        if paths in self._known:
            return self._open.setdefault(paths, self._known[paths])
        waiting = [field for field in self.first.schema.by_name.values() if field.stored]
        holders = self._open[paths] = []
        for group in self.files.groups_of(paths):
            for tile, path in enumerate(group if waiting else ()):
                holder = _Holder(path, self.files.open(path), {}, tile if len(group) > 1 else None)
                holders.append(holder)
                for field in waiting if tile == 0 else [self.first.schema.by_name[n] for n in holders[-2].names]:
                    self._take_variable(holder, field)
            waiting = [field for field in waiting if field.name not in holders[-1].names]
        if waiting:
            raise InputError(f"{listing(paths)} has no variable {waiting[0].name}")
        self._known[paths] = holders
        return holders

    def _take_variable(self, holder: _Holder, field: Field) -> None:
        path = holder.path
        if field.name not in holder.file.names:
            if holder.tile:
                raise InputError(f"{path} has no variable {field.name}, which the tile before it has")
            return
        if holder.tile is not None and field.dims[:1] != (TILE,):
            raise InputError(f"{field.name} in {path} is not on the tiles' grid, so it cannot be used")
        layout = holder.file.layout(field.name)
        sizes = dict(zip(layout.dims, layout.shape, strict=True))
        sizes.pop(self.files.dimension or "", None)
        expected = dict(zip(self.first.stored_as[field.name][1], field.shape, strict=True))
        expected = dict(list(expected.items())[holder.tile is not None :])
        in_this_file = [(_counterpart(dim, layout, holder.file), size) for dim, size in expected.items()]
        if list(sizes.items()) != in_this_file:
            raise InputError(f"{path} is on another grid: {field.name} has {sizes}, not {expected}")
        theirs = str(layout.attrs.get("units", field.units)).strip()
        differs = field.units and theirs != field.units
        if differs and not (units.convertible(theirs, field.units) and units.convert(1, theirs, field.units) == 1):
            raise InputError(f"{path} has {field.name} in {theirs!r}, but the first member in {field.units!r}")
        holder.names[field.name] = None

    def _check_coordinates(self, holder: _Holder, position: int) -> None:
        dimension = self.files.dimension
        by_name = self.first.schema.by_name
        fields = [by_name[name] for name in holder.names]
        dims = {dim for field in fields for dim in field.dims}
        levels = {field.vertical.dimension for field in by_name.values() if field.vertical}
        for name, (long_dims, first) in self.first.coordinates.items():
            stored = self.first.stored_as[name][0]
            users = [field for field in fields if name in (*field.dims, *field.attrs.get("coordinates", "").split())]
            if users:
                stored = _counterpart(stored, holder.file.layout(users[0].name), holder.file)
            elif name in levels:  # another of the member's files may have another level under that name
                continue
            if stored not in holder.file.names or not dims >= set(long_dims):  # a grid_mapping may be a character
                continue
            layout = holder.file.layout(stored)
            if position and dimension not in layout.dims:
                continue
            shape = [size for dim, size in zip(layout.dims, layout.shape, strict=True) if dim != dimension]
            mine = np.empty(shape, np.result_type(first.dtype, np.float32))
            holder.file.read(stored, layout.index_of(dimension, position), mine)
            if holder.tile is not None and first.ndim > mine.ndim:
                first = first[holder.tile]
            if mine.shape == first.shape and (self.first.is_in_pieces or not holder.path.exists()):
                mine = np.where(np.isnan(mine) | np.isnan(first), first, mine)
            if mine.shape != first.shape or not (
                np.array_equal(mine, first) or np.allclose(mine, first, rtol=3e-7, atol=1e-6, equal_nan=True)
            ):
                where = f"{holder.path}" + (f" ({dimension} index {position})" if dimension else "")
                raise InputError(f"{where} is on another grid: its {name} differs from the first member's")
