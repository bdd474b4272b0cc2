"""One variable of a file in pieces: moving values between the pieces and a box of the whole grid."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.kernels.arrays.coding import swap_bytes
from parenkf.numerics.arrays import Array, Buffer, Floats, Integers
from parenkf.storage.disk import WriteBehind, read_at, write_at
from parenkf.storage.extents import Extents, box_of
from parenkf.storage.formats.protocol import Index, OpenFile
from parenkf.storage.formats.stored_variable import StoredVariable
from parenkf.storage.netcdf import Coding, read_errors, write_errors
from parenkf.storage.pieces.headers import Stored

Box = tuple[range, ...]
Slices = tuple[slice, ...]

_FIRST, _STOP, _INNER_FIRST, _INNER_STOP = range(4)
_MOSTLY = 0.8
_LONG_RUN = 1 << 17  # bytes
_behind = WriteBehind()
_raw, _staged, _old = Buffer(), Buffer(), Buffer()


def _slices(box: Sequence[range], origin: Sequence[int]) -> Slices:
    return tuple(slice(side.start - first, side.stop - first) for side, first in zip(box, origin, strict=True))


def _common(one: Sequence[range], other: Sequence[range]) -> Box:
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


class Meeting(NamedTuple):
    """Where a box of the whole grid meets one piece."""

    piece: int
    common: Box  # in the whole grid
    in_piece: Slices
    in_box: Slices


class _Run(NamedTuple):
    """Bytes that follow each other in a piece's file."""

    byte: int
    staged: slice  # its values' place in a flat buffer of all runs
    shape: tuple[int, ...]
    in_run: Slices  # the part of it that the box takes
    in_box: Slices


class _Plan(NamedTuple):
    by_piece: list[tuple[int, list[_Run]]]
    size: int  # the values of all runs
    is_covered: bool


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """Where a variable lies in each piece. Members that are cut and stored alike have equal arrangements."""

    key: bytes
    shape: tuple[int, ...] = dataclasses.field(compare=False)
    spans: Integers = dataclasses.field(compare=False)  # (pieces, axes, 4): the numbers of a `Span`
    stored: Sequence[Stored] = dataclasses.field(compare=False)  # by piece

    def meetings(self, box: Sequence[range], with_halos: bool) -> Iterator[Meeting]:
        """Yield the pieces that hold a part of a box. Without halos, a part that several hold comes once."""
        ends = self.spans[..., [_FIRST, _STOP] if with_halos else [_INNER_FIRST, _INNER_STOP]]
        firsts = np.maximum(ends[..., 0], np.array([side.start for side in box], int))
        stops = np.minimum(ends[..., 1], np.array([side.stop for side in box], int))
        seen = set()
        for piece in np.flatnonzero((firsts < stops).all(1)).tolist():
            common = tuple(map(range, firsts[piece].tolist(), stops[piece].tolist()))
            if with_halos or common not in seen:
                seen.add(common)
                in_piece = _slices(common, self.spans[piece, :, _FIRST].tolist())
                yield Meeting(piece, common, in_piece, _slices(common, [side.start for side in box]))

    @functools.cached_property
    def is_inside(self) -> list[bool]:
        """By piece: whether it lies within the whole grid. NEMO pads its last pieces to the size of the others."""
        is_within = (self.spans[..., _FIRST] >= 0) & (self.spans[..., _STOP] <= np.array(self.shape, int))
        return [bool(along.all()) for along in is_within]

    @functools.cached_property
    def is_direct(self) -> bool:
        """Whether all pieces can be read without their library."""
        return all(stored.place for stored in self.stored)

    @functools.cached_property
    def common_coding(self) -> tuple[Coding, np.dtype] | None:
        """The coding and the file's type, if all pieces hold the values alike and without compression."""
        kinds = {
            (stored.coding.signature, stored.place.dtype) if stored.coding and stored.key and stored.place else None
            for stored in self.stored
        }
        first = self.stored[0]
        is_common = len(kinds) == 1 and None not in kinds
        return (first.coding, first.place.dtype) if is_common and first.coding and first.place else None

    def _widened(self, meeting: Meeting) -> list[range]:
        """Return what to read of a piece: whole rows, and all of what is mostly wanted, so that the runs are long."""
        wanted = []
        for axis, (side, span) in enumerate(zip(meeting.common, self.spans[meeting.piece].tolist(), strict=True)):
            is_whole = 0 < axis == len(self.shape) - 1 or len(side) >= _MOSTLY * (span[_STOP] - span[_FIRST])
            wanted.append(range(span[_FIRST], span[_STOP]) if is_whole else side)
        return wanted

    def runs_in(self, meeting: Meeting, to_write: bool) -> Iterator[tuple[int, Box]]:
        """Yield the first byte of each run that holds a part of a meeting, and the run's box in the whole grid."""
        wanted = meeting.common if to_write else self._widened(meeting)
        place = self.stored[meeting.piece].place
        assert isinstance(place, Extents)
        origin = self.spans[meeting.piece, :, _FIRST].tolist()
        in_piece = [range(side.start - first, side.stop - first) for side, first in zip(wanted, origin, strict=True)]
        for byte, (*index, _) in place.runs(in_piece):
            parts = box_of(tuple(index), list(map(len, wanted)))
            yield byte, tuple(side[part.start : part.stop] for side, part in zip(wanted, parts, strict=True))


@functools.lru_cache(maxsize=8)
def _plan_for(arrangement: Arrangement, box: Box, to_write: bool) -> _Plan:
    """Plan to read or write a box. One member after another asks for the same one."""
    origin = [side.start for side in box]
    by_piece = []
    size = 0
    edges = [{0, len(side)} for side in box]
    meetings = list(arrangement.meetings(box, with_halos=to_write))
    for meeting in meetings:
        runs = []
        for byte, run in arrangement.runs_in(meeting, to_write):
            taken = _common(run, meeting.common)
            shape = tuple(map(len, run))
            if all(taken):
                staged = slice(size, size := size + math.prod(shape))
                in_run = _slices(taken, [side.start for side in run])
                runs.append(_Run(byte, staged, shape, in_run, _slices(taken, origin)))
        by_piece.append((meeting.piece, runs))
        for along, side in zip(edges, meeting.in_box, strict=True):
            along |= {side.start, side.stop}
    # Whether the pieces cover the box is seen on the coarse grid of their edges.
    ranks = [{edge: k for k, edge in enumerate(sorted(along))} for along in edges]
    covered = np.zeros([len(rank) - 1 for rank in ranks], bool)
    for meeting in meetings:
        covered[tuple(slice(rank[s.start], rank[s.stop]) for rank, s in zip(ranks, meeting.in_box, strict=True))] = True
    return _Plan(by_piece, size, bool(covered.all()))


def _transfer(paths: Sequence[str], plan: _Plan, values: Array, to_file: bool) -> None:
    """Read all the runs of a plan into flat values, or write them from those. One file is open at a time."""
    move, errors = (write_at, write_errors) if to_file else (read_at, read_errors)
    room = values.view(np.uint8).data
    size = values.itemsize
    piece = 0
    try:
        for piece, runs in plan.by_piece:
            descriptor = os.open(paths[piece], os.O_WRONLY if to_file else os.O_RDONLY)
            try:
                for run in runs:
                    move(descriptor, room[run.staged.start * size : run.staged.stop * size], run.byte)
                end = runs[-1].byte + math.prod(runs[-1].shape) * size
                if to_file and end - runs[0].byte >= _LONG_RUN:
                    _behind.add(paths[piece], descriptor, runs[0].byte, end)
            finally:
                os.close(descriptor)
    except OSError:
        with errors(Path(paths[piece])):
            raise


def _swap_if_foreign(values: Array, in_file: np.dtype) -> None:
    if not in_file.isnative:
        swap_bytes(values, values)


class JoinedVariable(NamedTuple):
    """A `DirectVariable` whose values lie in many files. Where no piece lies, they are missing."""

    name: str
    paths: Sequence[str]
    arrangement: Arrangement
    opened: Callable[[Path], contextlib.closing[OpenFile]]  # for a piece that only its library can read

    def _box(self, index: Index) -> Box:
        return tuple(box_of(index, self.arrangement.shape))

    def can_read(self, index: Index) -> bool:
        return self.arrangement.is_direct

    def read(self, index: Index, out: Floats, keep_fill: bool = False) -> float:
        box = self._box(index)
        shape = tuple(map(len, box))
        if not self.arrangement.common_coding:
            out[...] = self._read_each(box, out.dtype).reshape(out.shape)
            return math.nan
        coding, in_file = self.arrangement.common_coding
        plan = _plan_for(self.arrangement, box, False)
        staged = _staged.room((plan.size,), coding.stored)
        _transfer(self.paths, plan, staged, to_file=False)
        _swap_if_foreign(staged, in_file)
        # A halo may lie over an absent piece. The fill value would be written there, where NaN changes nothing.
        keeps_fill = keep_fill and plan.is_covered and coding.only_fill is not None and out.itemsize >= staged.itemsize
        if not keeps_fill:
            decoded = staged if staged.dtype == out.dtype else _old.room(staged.shape, out.dtype)
            coding.decode_into(staged, decoded)
            staged = decoded
        boxed = out.reshape(shape) if out.flags.c_contiguous else _raw.room(shape, out.dtype)
        if not plan.is_covered:
            boxed[...] = np.nan
        for _, runs in plan.by_piece:
            for run in runs:
                boxed[run.in_box] = staged[run.staged].reshape(run.shape)[run.in_run]
        if not out.flags.c_contiguous:
            out[...] = boxed.reshape(out.shape)
        return float(coding.only_fill or 0) if keeps_fill else math.nan

    def _read_each(self, box: Box, dtype: np.dtype) -> Floats:
        """Read pieces that are compressed, or that code their values in different ways."""
        values = np.full(tuple(map(len, box)), np.nan, dtype)
        for meeting in self.arrangement.meetings(box, with_halos=False):
            part = np.empty(tuple(map(len, meeting.common)), dtype)
            self._read_piece(meeting.piece, meeting.in_piece or (...,), part)
            values[meeting.in_box] = part
        return values

    def read_all_pieces(self) -> Floats:
        """Return (pieces, values) of a small variable that is not cut, and of which each piece has a copy."""
        shape = self.arrangement.shape
        copies = np.empty((len(self.paths), math.prod(shape)))
        for piece, values in enumerate(copies):
            self._read_piece(piece, (slice(None),) * len(shape) or (...,), values.reshape(shape))
        return copies

    def _read_piece(self, piece: int, index: Index, out: Floats) -> None:
        """Fill `out` from one piece, by an index that counts within that."""
        path = Path(self.paths[piece])
        _, coding, place, _ = self.arrangement.stored[piece]
        if coding and place:
            spans = self.arrangement.spans[piece]
            shape = tuple((spans[:, _STOP] - spans[:, _FIRST]).tolist())
            StoredVariable(path, shape, coding, place).read(index, out, False)
        else:
            with self.opened(path) as file:
                file.read(self.name, index, out)

    def write(self, index: Index, values: Floats, targets: Sequence[str], old: Sequence[str]) -> list[int]:
        """Store values in all those of the `targets` that hold them, as a halo too. Returns the pieces' numbers.

        The `targets` are copies of the pieces, which must have a `common_coding`. NaN takes the value of the `old`.
        """
        assert self.arrangement.common_coding
        coding, in_file = self.arrangement.common_coding
        box = self._box(index)
        plan = _plan_for(self.arrangement, box, True)
        if not plan.size:
            return []
        boxed = values.reshape(tuple(map(len, box)))
        staged = _staged.room((plan.size,), values.dtype if coding.packed else coding.stored)
        for _, runs in plan.by_piece:
            for run in runs:
                staged[run.staged].reshape(run.shape)[...] = boxed[run.in_box]
        if coding.packed or np.isnan(staged.min()):
            before = _old.room(staged.shape, coding.stored)
            _transfer(old, plan, before, to_file=False)
            _swap_if_foreign(before, in_file)
            staged = coding.encode(staged, before)
        _swap_if_foreign(staged, in_file)
        _transfer(targets, plan, staged, to_file=True)
        return [piece for piece, _ in plan.by_piece]

    def read_box(self, member_dimension: str | None, box: Slices | None = None) -> Floats:
        """Return all the values of the first member, or those in a box, as `Variable.read_box` does."""
        dims = self.arrangement.stored[0].dims
        sides = iter(box or [slice(None)] * len(dims))
        index = tuple(0 if dim == member_dimension else next(sides) for dim in dims) or (...,)
        coding = self.arrangement.stored[0].coding
        is_single = coding is not None and coding.dtype == np.float32 and not coding.packed
        shape = [len(side) for side, dim in zip(self._box(index), dims, strict=True) if dim != member_dimension]
        values = np.empty(shape, np.float32 if is_single else float)
        self.read(index, values)
        return values
