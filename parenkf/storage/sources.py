"""Where an ensemble comes from, and the commonest case: member files."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, runtime_checkable

from parenkf.config.tables import Config
from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Floats, is_code
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.clock import Moment
from parenkf.state.fields import Field, Schema
from parenkf.state.inference import NeededVariables, infer_schema
from parenkf.state.slabs import Assignment, MemberSlab, Slab, cut
from parenkf.storage.absent_pieces import check_absent_pieces
from parenkf.storage.formats.protocol import Layout
from parenkf.storage.formats.registry import opened
from parenkf.storage.member_reader import MOST_OPEN_MEMBERS, FirstMember, Located, MemberReader
from parenkf.storage.member_times import moments_of, share_one_time, warn_of_other_times
from parenkf.storage.members import MemberFiles, find_members, with_record

LARGEST_SLAB = 16 << 20  # values; a row of chunks that is larger is read more than once


class Source(Protocol):
    """Members that any rank can read any slab of."""

    most_states: int | None  # that a slab should have

    @property
    def schema(self) -> Schema:
        """What each member holds."""

    def __len__(self) -> int: ...

    def label(self, member: int) -> str:
        """Which member this is, for a message."""

    def slabs(self, field: Field, values: int, columns: slice | None = None) -> list[Slab]:
        """A variable in slabs that are cheap to read; none if the source lacks it."""

    def begin(self, schedule: Sequence[Assignment]) -> None:
        """Collective, before a schedule is read: do now, side by side, what would later keep other ranks waiting."""

    def read(self, assignment: Assignment, out: Floats) -> None:
        """Collective: fill `out` with this rank's slab, if it has one. NaN stands for missing."""

    def close(self) -> None:
        """Let go of what was kept open. Reading may begin again."""


@runtime_checkable
class ReadsAlone(Protocol):
    """A `Source` whose ranks need nothing of each other, once reading has begun."""

    def read_alone(self, member_slab: MemberSlab, out: Floats) -> object:
        """Fill `out` (states, planes, columns)."""


class Chunking(NamedTuple):
    """How the first member's files hold a variable."""

    layout: Layout
    chunk: tuple[int, ...] | None  # along the dimensions of one member's whole variable
    members: int  # that are read and written as one
    is_in_grid_file: bool = False


def _stored(layout: Layout, dimension: str | None, is_tiled: bool) -> Chunking:
    if not layout.chunk:
        return Chunking(layout, None, 1)
    sides = dict(zip(layout.dims, map(min, layout.chunk, layout.shape), strict=True))
    members = sides.pop(dimension or "", 1)
    return Chunking(layout, (*[1] * is_tiled, *sides.values()), members if layout.in_blocks else 1)


def _layouts(files: MemberFiles, schema: Schema) -> dict[str, Chunking]:
    found: dict[str, Chunking] = {}
    for tiles in files.groups_of(files.members[0].paths):
        with opened(tiles[0]) as file:
            for name in (schema.by_name.keys() & set(file.names)) - found.keys():
                found[name] = _stored(file.layout(name), files.dimension, len(tiles) > 1)
                found[name] = found[name]._replace(is_in_grid_file=tiles[0] not in files.members[0].paths)
    return found


class FileSource:
    """The `Source` of member files."""

    def __init__(self, world: World, files: MemberFiles, first: FirstMember, layouts: Mapping[str, Chunking]) -> None:
        self.world = world
        self.files = files
        self.first = first
        self.layouts = layouts
        self.schema = first.schema
        self.most_states: int | None = None if files.dimension and len(files.runs()) == 1 else MOST_OPEN_MEMBERS
        self._reader = MemberReader(files, first)
        self._catalog: Catalog = {}
        self._checked: set[int] = set()
        self._sets_the_grid = False  # whether its first member is the one that all are held to

    @staticmethod
    def open(
        world: World, config: Config, with_model: bool = False, for_quantities: NeededVariables | None = None
    ) -> "FileSource":
        """Collective. `with_model`, its noise and its parameters join the state."""

        def describe() -> tuple[MemberFiles, FirstMember, dict[str, Chunking]]:
            files, catalog = with_record(find_members(config), config)
            schema = infer_schema(catalog, config, with_model, for_quantities)
            if with_model and config.ensemble.members:
                files = files.repeated(config.ensemble.members)
            return files, FirstMember.of(schema, catalog), _layouts(files, schema)

        source = FileSource(world, *made_once(world, describe))
        source._sets_the_grid = True
        if share_one_time(config):
            warn_of_other_times(world, source.files, source.schema)
        return source

    @staticmethod
    def like(
        world: World,
        config: Config,
        schema: Schema,
        catalog: Callable[[], Catalog],
        patterns: Sequence[str],
        setting: str,
    ) -> "FileSource":
        """Collective: further states, on the grid of the members that have this schema and catalog."""

        def describe() -> tuple[MemberFiles, FirstMember, dict[str, Chunking]]:
            files, _ = with_record(find_members(config, patterns, setting), config)
            layouts = _layouts(files, schema)
            absent = {field.name for field in schema.by_name.values() if field.stored} - set(layouts)
            if absent:
                raise InputError(f"{setting}: {files.label(0)} has no variable {min(absent)}")
            return files, FirstMember.of(schema, catalog()), layouts

        files, first, layouts = made_once(world, describe)
        return FileSource(world, files, first._replace(schema=schema), layouts)

    def one_like(self, config: Config, path: Path | None, setting: str) -> "FileSource | None":
        """Collective: one more state on the same grid."""
        if path is None:
            return None
        files = self.world.from_root(lambda: with_record(find_members(config, [str(path)], setting), config)[0])
        if len(files) != 1:
            raise InputError(f"{setting}: {path} holds {len(files)} states, not one")
        return FileSource(self.world, files, self.first, self.layouts)

    def moment(self) -> Moment:
        """Collective: when the first of these states is valid."""
        return self.world.from_root(lambda: next(iter(moments_of(self.files, 0, self.schema).values()), Moment()))

    def warn_unless_valid_at(self, expected: Moment, setting: str) -> None:
        """Collective, for a state that goes with members that are valid then."""
        actual = self.moment() if expected.is_known else expected
        if actual.differs_from(expected):
            calendar = self.schema.calendar
            warn(
                f"{setting}: {self.label(0)} is valid at {actual.text(calendar)}, "
                f"but the members at {expected.text(calendar)}"
            )

    def __len__(self) -> int:
        return len(self.files)

    def label(self, member: int) -> str:
        return self.files.label(member)

    def catalog(self) -> Catalog:
        """The variables of the first member and of the grid's files."""
        self._catalog = self._catalog or self.files.catalog()
        return self._catalog

    @property
    def is_cheap_in_rows(self) -> bool:
        """Whether some rows of the grid can be read and written for their share of the cost, and with no repacking."""
        return all(layout.floating and not layout.compressed for layout, *_ in self.layouts.values())

    def bands_of_pieces(self, field: Field, most: int, columns: slice | None = None) -> list[slice]:
        """Return the columns of whole rows of pieces, joined up to the `most` columns; none unless it is in pieces.

        All levels of a piece follow each other in its file. So such a band is read and written in a few long runs.
        """
        layout = self.layouts[field.name].layout
        dims = [dim for dim in layout.dims if dim != self.files.dimension]
        if len(dims) != len(field.axes) or field.plane_axes == len(dims):
            return []
        seams = layout.seams.get(dims[field.axes[field.plane_axes]], ())
        first, stop, _ = (columns or slice(None)).indices(field.grid.size)
        inner = [edge for edge in (seam * field.row_length for seam in seams) if first < edge < stop]
        edges = [first]
        for edge, next_edge in itertools.pairwise([*inner, stop]):
            if next_edge - edges[-1] > most:
                edges.append(edge)
        return list(itertools.starmap(slice, itertools.pairwise([*edges, stop]))) if seams and first < stop else []

    def slabs(self, field: Field, values: int, columns: slice | None = None) -> list[Slab]:
        if not field.stored:
            return []
        bands = self.bands_of_pieces(field, values // field.planes, columns)
        if bands:
            return [slab for band in bands for slab in cut(field, values, None, band)]
        _, chunk, members, _ = self.layouts[field.name]
        slabs = cut(field, values // members, chunk, columns)
        if slabs and slabs[0].size * members > LARGEST_SLAB:
            slabs = cut(field, LARGEST_SLAB // 2 // members, None, columns)
        return slabs if members == 1 else [dataclasses.replace(slab, states=members) for slab in slabs]

    def begin(self, schedule: Sequence[Assignment]) -> None:
        self.locate(set().union(*{slab.states for assignment in schedule for slab in assignment.values()}))

    def locate(self, members: Iterable[int]) -> None:
        """Collective: check these members. One rank opens each, and tells all where its values lie."""
        new = sorted(set(members) - self._checked)
        if not new:
            return
        self._checked.update(new)
        reader = self._reader
        found: dict[tuple[Path, ...], Located] = {}
        with self.world.together():
            for member in new[self.world.part_of(len(new))]:
                paths = self.files.members[member].paths
                if paths not in found:
                    reader.close()
                    found[paths] = reader.locate(member)
                    check_absent_pieces(self.files, self.first, member)
                if member or not self._sets_the_grid:
                    reader.check_grid(member)
        for of_rank in self.world.gather(found):
            reader.located |= of_rank

    def new_reader(self) -> MemberReader:
        """Return a further reader of the members, which knows what this one learns of where their values lie."""
        reader = MemberReader(self.files, self.first)
        reader.located = self._reader.located
        return reader

    def read_alone(self, member_slab: MemberSlab, out: Floats, keep_fill: bool = False) -> Floats:
        """Not collective: read a slab of members that have been located, as `MemberReader.read` does."""
        fills = self._reader.read(member_slab, out, keep_fill and not member_slab.slab.field.missing)
        mask_missing(member_slab.slab, out)
        return fills

    def read(self, assignment: Assignment, out: Floats) -> None:
        with self.world.together():
            if self.world.rank in assignment:
                self.read_alone(assignment[self.world.rank], out)

    def close(self) -> None:
        self._reader.close()


class Readable(Protocol):
    """States that a rank can read without the others."""

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (states, planes, columns)."""


class PlainSource:
    """States that each rank can read alone, of some `fields`: a checkpoint, a file of results."""

    most_states: int | None = None

    def __init__(
        self, world: World, schema: Schema, store: Readable, states: int, fields: Iterable[Field], name: str
    ) -> None:
        self.world = world
        self.schema = schema
        self.store = store
        self.states = states
        self.name = name
        self._held = {field.name for field in fields}

    def __len__(self) -> int:
        return self.states

    def label(self, member: int) -> str:
        return self.name

    def slabs(self, field: Field, values: int, columns: slice | None = None) -> list[Slab]:
        return cut(field, values, None, columns) if field.name in self._held else []

    def read_alone(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (states, planes, columns), on one rank."""
        self.store.read(member_slab, out)

    def read(self, assignment: Assignment, out: Floats) -> None:
        with self.world.together():
            member_slab = assignment.get(self.world.rank)
            if member_slab:
                self.store.read(member_slab, out)

    def begin(self, schedule: Sequence[Assignment]) -> None:
        """Nothing is opened beforehand."""

    def close(self) -> None:
        """Nothing is kept open."""


def mask_missing(slab: Slab, values: Floats) -> None:
    """Apply `ensemble.missing`, and the like values of the model's convention."""
    if slab.field.missing:
        values[is_code(values, slab.field.missing)] = float("nan")
