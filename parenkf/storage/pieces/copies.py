"""Giving the copies of a file's pieces their new values. Halos and shared edges get those of their neighbours."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.storage.disk import write_at
from parenkf.storage.extents import Extents, box_of, copy_all_but
from parenkf.storage.formats.netcdf import Netcdf
from parenkf.storage.formats.netcdf_shared import remove_stale_attributes
from parenkf.storage.formats.protocol import HasCompanions, Index, Layout
from parenkf.storage.netcdf import refuse_overflow, write_errors
from parenkf.storage.pieces.joined import JoinedVariable, Meeting
from parenkf.storage.pieces.piece_set import PieceSet
from parenkf.storage.scratch import Scratch


class SharedPieces:
    """The `SharedCopy` of pieces whose values are floats that are not compressed."""

    compressed = False

    def __init__(self, pieces: PieceSet, target: Path, layouts: Mapping[str, Layout]) -> None:
        self._layouts = layouts
        self._variables = {name: pieces.variable(name) for name in layouts}
        self._targets = [str(name.within(target)) for name in pieces.names]
        self._is_netcdf = isinstance(pieces.format, Netcdf)
        self._companions = [
            pair
            for source, copy in zip(pieces.paths, self._targets, strict=True)
            for pair in (pieces.format.moves(source, Path(copy)) if isinstance(pieces.format, HasCompanions) else ())
            if pair[0] != source
        ]
        self._written: set[int] = set()

    def is_possible(self) -> bool:
        """Return whether every variable can be written straight to its places in the files."""
        is_plain = all(variable.arrangement.common_coding for variable in self._variables.values())
        return is_plain and all(layout.floating for layout in self._layouts.values())

    def layout(self, name: str) -> Layout:
        return self._layouts[name]

    def prepare(self, is_copied: bool) -> None:
        if is_copied:
            return
        arrangements = [variable.arrangement for variable in self._variables.values()]
        sources = next(iter(self._variables.values())).paths
        for piece, (source, target) in enumerate(zip(sources, self._targets, strict=True)):
            # A variable that reaches beyond the grid is copied too, since no value is written there.
            places = (one.stored[piece].place for one in arrangements if one.is_inside[piece])
            with write_errors(Path(target)):
                copy_all_but(Path(source), Path(target), (place for place in places if isinstance(place, Extents)))
        for source_path, target_path in self._companions:
            copy_all_but(source_path, target_path, ())

    def write(self, name: str, index: Index, values: Floats, again: bool) -> None:
        variable = self._variables[name]
        assert variable.arrangement.common_coding
        refuse_overflow(name, values, variable.arrangement.common_coding[1])
        self._written.update(variable.write(index, values, self._targets, self._targets if again else variable.paths))

    def close(self) -> None:
        """No piece is kept open."""

    def written(self) -> list[Path]:
        return [Path(self._targets[piece]) for piece in sorted(self._written)]

    def finish(self) -> None:
        for target in self._targets if self._is_netcdf else ():
            remove_stale_attributes(Path(target), self._layouts)


class _Waiting(NamedTuple):
    """A slab in the scratch file."""

    variable: JoinedVariable
    byte: int
    shape: tuple[int, ...]
    dtype: np.dtype


class EditedPieces:
    """The `OpenCopy` of any pieces. The slabs wait in a scratch file, so that each piece is opened only once."""

    def __init__(self, pieces: PieceSet, target: Path, layouts: Mapping[str, Layout], scratch: Scratch) -> None:
        self._pieces = pieces
        self._target = target
        self._layouts = layouts
        self._scratch = scratch
        self._spool: IO[bytes] | None = None
        self._size = 0
        self._by_piece: dict[int, list[tuple[_Waiting, Meeting]]] = {}
        self.names = layouts.keys()

    def layout(self, name: str) -> Layout:
        return self._layouts[name]

    def write(self, name: str, index: Index, values: Floats) -> None:
        variable = self._pieces.variable(name)
        box = box_of(index, variable.arrangement.shape)
        waiting = _Waiting(variable, self._size, tuple(map(len, box)), values.dtype)
        self._spool = self._spool or self._scratch.file()
        self._size += values.nbytes
        with self._scratch.keeping(self._size):
            write_at(self._spool.fileno(), np.ravel(values).view(np.uint8).data, waiting.byte)
        for meeting in variable.arrangement.meetings(box, with_halos=True):
            self._by_piece.setdefault(meeting.piece, []).append((waiting, meeting))

    def _values_of(self, waiting: _Waiting, meeting: Meeting) -> Floats:
        """Return one piece's part of a slab. The slab is mapped only for a moment, so it does not stay in memory."""
        assert self._spool
        slab = np.memmap(self._spool, waiting.dtype, "r", waiting.byte, (math.prod(waiting.shape),))
        return np.array(slab.reshape(waiting.shape)[meeting.in_box])

    def close(self) -> Collection[str]:
        by_piece, self._by_piece = self._by_piece, {}
        repacked: set[str] = set()
        try:
            for piece, parts in by_piece.items():
                target = self._pieces.names[piece].within(self._target)
                copy = self._pieces.format.edit(self._pieces.paths[piece], target, self._scratch)
                try:
                    for waiting, meeting in parts:
                        copy.write(waiting.variable.name, meeting.in_piece or (...,), self._values_of(waiting, meeting))
                finally:
                    repacked.update(copy.close())
        finally:
            if self._spool:
                self._spool.close()
        return repacked
