"""Copies of member files in which only the analysed values differ."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.state.fields import Field
from parenkf.state.slabs import MemberSlab, Slab
from parenkf.storage.disk import flush_all, naming
from parenkf.storage.extents import box_of
from parenkf.storage.formats.protocol import Advance, Layout, LimitsDates, OffersSharing, OpenCopy, SharedCopy
from parenkf.storage.formats.registry import format_of, opened, with_companions
from parenkf.storage.members import MemberFiles
from parenkf.storage.scratch import Scratch
from parenkf.storage.tiles import by_tile, group_tiles


def copies_in(folder: Path, files: MemberFiles) -> MemberFiles:
    """Where the copies of `files` go. Those of one state are numbered, and a file listed twice gets a second name."""
    relative = files.copies()
    if files.is_repeated:
        state = files.members[0]
        names = [Path(relative[path]) for path in state.files]
        numbers = [f"{k + 1:03d}" for k in range(len(files))]
        if state.carried:  # the model finds such a file by its name, so each member gets a folder
            return files.of_members(state.at(folder / number / name for name in names) for number in numbers)
        return files.of_members(
            state.at(folder / name.with_stem(f"{name.stem}_{number}") for name in names) for number in numbers
        )
    seen = dict[tuple[Path, ...], int]()
    members = []
    for member in files.members:
        count = seen[member.paths] = seen.get(member.paths, 0) + (member.position == 0)
        tag = f".{count}" if count > 1 else ""
        members.append(member.at(folder / relative[path].with_stem(relative[path].stem + tag) for path in member.files))
    return dataclasses.replace(files, members=tuple(members))


def files_of_copies(sources: MemberFiles, targets: MemberFiles, members: Iterable[int]) -> list[Path]:
    """Return every file that the copies of some members will have, with any companions."""
    pairs = (zip(sources.members[k].files, targets.members[k].files, strict=True) for k in members)
    moves = (with_companions(*pair) for pair in dict.fromkeys(itertools.chain.from_iterable(pairs)))
    return list(dict.fromkeys(target for move in moves for _, target in move))


def check_advance(files: MemberFiles, hours: float) -> None:
    """Refuse a forecast of so many hours, if the files could not state the date at its end."""
    for form in map(format_of, files.members[0].paths):
        if isinstance(form, LimitsDates):
            form.check_advance(hours)


def copy_members(sources: MemberFiles, targets: MemberFiles, members: Iterable[int]) -> None:
    """Copy the files of some members, each once."""
    pairs = (zip(sources.members[k].files, targets.members[k].files, strict=True) for k in members)
    for source, target in dict.fromkeys(itertools.chain.from_iterable(pairs)):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            format_of(source).copy(source, target)
        except OSError as error:
            raise RunError(f"cannot copy {source} to {target}: {error.strerror}") from None


def advance_clocks(paths: Iterable[Path], hours: float, files: MemberFiles, fields: Sequence[Field]) -> None:
    """Move on the date of these copies of some of the `files`, which have new values of the `fields`."""
    for path in paths:
        format_of(path).advance_clock(
            path, Advance(hours, [field.name for field in fields], files.record, files.records)
        )


class MemberWriter:
    """Writes slabs, in which NaN means no change, to `targets`, which are copies of `sources`."""

    def __init__(self, sources: MemberFiles, targets: MemberFiles, scratch: Scratch) -> None:
        self.sources = sources
        self.targets = targets
        self.scratch = scratch
        self.repacked: set[str] = set()
        self._open: dict[Path, OpenCopy] = {}
        self._groups: list[tuple[Path, ...]] = []

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Take `values` (members, planes, columns)."""
        slab = member_slab.slab
        name = slab.field.name
        for member, of_member in zip(member_slab.states, values, strict=True):
            paths, position, _ = self.targets.members[member]
            if paths != tuple(self._open):
                self._open_member(member)
            tiles = next((group for group in self._groups if name in self._open[group[0]].names), None)
            if tiles is None:  # it was read from the grid's file, or the member has been replaced
                raise InputError(f"{name} cannot be written, since {paths[0].name} has no such variable")
            for number, box, part in by_tile(slab.stored_box, slab.as_stored(of_member), len(tiles)):
                file = self._open[tiles[number]]
                file.write(name, file.layout(name).index_of(self.targets.dimension, position, box), part)

    def _open_member(self, member: int) -> None:
        self.close()
        paths = self.targets.members[member].paths
        self._groups = group_tiles(paths)
        for source, path in zip(self.sources.members[member].paths, paths, strict=True):
            self._open[path] = self.sources.edit(source, path, self.scratch)

    def close(self) -> None:
        """Finish the files that are open. Writing may go on afterwards."""
        while self._open:
            self.repacked.update(self._open.popitem()[1].close())


def _suits(slab: Slab, layout: Layout, dimension: str | None) -> bool:
    is_interleaved = dimension in layout.dims and math.prod(layout.shape[: layout.dims.index(dimension)]) > 1
    if is_interleaved and not layout.in_blocks:
        return False  # one member's values lie in many short runs
    if not (layout.compressed and layout.chunk):
        return True
    box = slab.stored_box[len(slab.stored_box) - len(layout.dims) + (dimension in layout.dims) :]
    sides = list(box_of(layout.index_of(dimension, 0, box), layout.shape))
    if dimension in layout.dims and layout.in_blocks:
        axis = layout.dims.index(dimension)
        sides[axis] = range(min(slab.states, layout.shape[axis]))
    return all(
        side.start % n == 0 and (side.stop % n == 0 or side.stop == size)
        for side, n, size in zip(sides, layout.chunk, layout.shape, strict=True)
    )


class SharedFiles(NamedTuple):
    """The copies of the files that some members share, of which any rank may write any slab."""

    targets: dict[Path, Path]  # by source
    by_source: dict[Path, SharedCopy]  # for the files that hold any of the variables
    by_name: dict[str, list[SharedCopy]]  # the tiles that hold each variable

    def suit(self, slabs: Sequence[Slab], dimension: str | None, with_compression: bool) -> bool:
        """Return whether every variable can be written in these slabs. `dimension` is that of the members."""
        if any(copy.compressed for copy in self.by_source.values()) and not with_compression:
            return False
        return all(
            _suits(slab, copy.layout(slab.field.name), dimension)
            for slab in slabs
            for copy in self.by_name[slab.field.name]
        )

    def prepare(self, is_copied: bool) -> None:
        """On one rank, first: make the copies, unless `copy_members` has."""
        for source, target in self.targets.items():
            with naming(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                if source in self.by_source:
                    self.by_source[source].prepare(is_copied)
                elif not is_copied:
                    format_of(source).copy(source, target)

    def finish(self) -> None:
        """On one rank, last: complete the files, and wait until they are on the disk."""
        for copy in self.by_source.values():
            copy.finish()
        flush_all(*(target for pair in self.targets.items() for _, target in with_companions(*pair)))


def shared_files(
    sources: MemberFiles, targets: MemberFiles, member: int, fields: Sequence[Field]
) -> SharedFiles | None:
    """Describe the copies of a member's files, if their format lets many ranks write all these variables."""
    shared = SharedFiles(dict(zip(sources.members[member].files, targets.members[member].files, strict=True)), {}, {})
    paths = sources.members[member].paths
    if any(map(sources.shown_in, paths)):
        return None
    waiting = [field.name for field in fields if field.stored]
    for group in group_tiles(paths):
        names = waiting
        if len(paths) > 1 and waiting:
            with opened(group[0]) as file:
                names = [name for name in waiting if name in file.names]
        for path in group if names else ():
            form = format_of(path)
            copy = form.share(path, shared.targets[path], names) if isinstance(form, OffersSharing) else None
            if copy is None:
                return None
            shared.by_source[path] = copy
        shared.by_name.update({name: [shared.by_source[path] for path in group] for name in names})
        waiting = [name for name in waiting if name not in names]
    return None if waiting else shared


class SharedMemberWriter(NamedTuple):
    """Writes slabs as `MemberWriter` does, to files that other ranks may be writing too."""

    files: SharedFiles
    targets: MemberFiles
    is_overlap: Callable[[Slab], bool]

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Take `values` (members, planes, columns)."""
        slab = member_slab.slab
        tiles = self.files.by_name[slab.field.name]
        for member, of_member in zip(member_slab.states, values, strict=True):
            position = self.targets.members[member].position
            for number, box, part in by_tile(slab.stored_box, slab.as_stored(of_member), len(tiles)):
                index = tiles[number].layout(slab.field.name).index_of(self.targets.dimension, position, box)
                tiles[number].write(slab.field.name, index, part, self.is_overlap(slab))

    def close(self) -> None:
        """Close what this rank has open. Writing may go on afterwards."""
        for copy in self.files.by_source.values():
            copy.close()

    def written(self) -> list[Path]:
        """Return the files that this rank has written."""
        return [path for copy in self.files.by_source.values() for path in copy.written()]
