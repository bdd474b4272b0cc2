"""Copies of member files in which only the analysed values differ."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.state.slabs import MemberSlab
from parenkf.storage.formats.protocol import OpenCopy
from parenkf.storage.formats.registry import format_of
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.scratch import Scratch
from parenkf.storage.tiles import by_tile, group_tiles


def copies_in(folder: Path, files: MemberFiles) -> MemberFiles:
    """Where the copies of `files` go. A file that is listed twice gets a second name."""
    relative = files.copies()
    seen = dict[tuple[Path, ...], int]()
    members = []
    for paths, position in files.members:
        seen[paths] = seen.get(paths, 0) + (position == 0)
        tag = f".{seen[paths]}" if seen[paths] > 1 else ""
        members.append(Member(tuple(folder / relative[p].with_stem(p.stem + tag) for p in paths), position))
    return MemberFiles(tuple(members), files.dimension, files.grid_files)


def copy_members(sources: MemberFiles, targets: MemberFiles, members: Iterable[int]) -> None:
    """Copy the files of some members, each once."""
    pairs = (zip(sources.members[k].paths, targets.members[k].paths, strict=True) for k in members)
    for source, target in dict.fromkeys(itertools.chain.from_iterable(pairs)):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            format_of(source).copy(source, target)
        except OSError as error:
            raise RunError(f"cannot copy {source} to {target}: {error.strerror}") from None


def advance_clocks(paths: Iterable[Path], hours: float) -> None:
    """Move on the date at which these files are valid."""
    for path in paths:
        format_of(path).advance_clock(path, hours)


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
        for member, own in zip(member_slab.states, values, strict=True):
            paths, position = self.targets.members[member]
            if paths != tuple(self._open):
                self._open_member(member)
            tiles = next((group for group in self._groups if name in self._open[group[0]].names), None)
            if tiles is None:  # it was read from the grid's file, or the member has been replaced
                raise InputError(f"{name} cannot be written, since {paths[0].name} has no such variable")
            for number, box, part in by_tile(slab.stored_box, slab.as_stored(own), len(tiles)):
                file = self._open[tiles[number]]
                file.write(name, file.layout(name).index_of(self.targets.dimension, position, box), part)

    def _open_member(self, member: int) -> None:
        self.close()
        paths = self.targets.members[member].paths
        self._groups = group_tiles(paths)
        for source, path in zip(self.sources.members[member].paths, paths, strict=True):
            self._open[path] = format_of(source).edit(source, path, self.scratch)

    def close(self) -> None:
        """Finish the files that are open. Writing may go on afterwards."""
        while self._open:
            self.repacked.update(self._open.popitem()[1].close())
