"""Telling an absent piece of land, which a model need not write, from a piece of sea that has been lost."""

import contextlib
from collections.abc import Iterator

import numpy as np

from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Mask
from parenkf.state.fields import Field
from parenkf.state.slabs import MemberSlab, Slab, cut
from parenkf.storage.formats.registry import PIECES
from parenkf.storage.member_reader import FirstMember, MemberReader
from parenkf.storage.members import MemberFiles
from parenkf.storage.pieces.piece_set import PieceSet

_SLAB_VALUES = 1 << 22


def _sets_of(files: MemberFiles, member: int) -> list[PieceSet]:
    return [PIECES.open(path).pieces for path in files.members[member].paths if PIECES.recognizes(path)]


def _dims_in(pieces: PieceSet, field: Field) -> tuple[str, ...]:
    """Return what the pieces call a variable's dimensions. The first may be that of the tiles, or of the members."""
    return ("", *pieces.dims_of(field.name))[-len(field.dims) :] if field.dims else ()


def _gaps_in(pieces: PieceSet, field: Field) -> Iterator[tuple[Slab, Mask]]:
    """Yield the slabs of a variable that no piece covers whole, each with where that is, as the file has its axes."""
    covered = pieces.covered(_dims_in(pieces, field))
    for slab in () if covered.all() else cut(field, _SLAB_VALUES):
        gaps = ~np.broadcast_to(covered, field.shape)[slab.stored_box]
        if gaps.any():
            yield slab, gaps


def _absent(pieces: PieceSet, slab: Slab, points: Mask) -> str:
    """Name the absent piece at the first of some points of a slab."""
    first = np.unravel_index(points.argmax(), points.shape)
    indices = [int(side.start + k) for side, k in zip(slab.stored_box, first, strict=True)]
    point = dict(zip(_dims_in(pieces, slab.field), indices, strict=True))
    return pieces.absent_at(point)


def _check(pieces: PieceSet, field: Field, other: tuple[MemberReader, int] | None) -> None:
    """Hold the gaps in a variable against its land mask. Where that cannot tell, `other` is a member that may."""
    for slab, gaps in _gaps_in(pieces, field):
        if field.mask:
            if (sea := gaps & field.mask.wet_in(slab.stored_box)).any():
                raise InputError(f"{pieces.whole} lacks {_absent(pieces, slab, sea)}, where {field.mask.name} has sea")
            gaps &= np.isnan(field.mask.values_in(slab.stored_box))  # the mask may lack the same piece
        if pieces.cut.absent_are_land or not gaps.any():
            continue
        if other is None:
            warn(
                f"{pieces.whole} lacks {_absent(pieces, slab, gaps)}, and that part is taken for land; "
                "to have this checked, name a whole grid file with the land mask in grid.file"
            )
            return
        reader, member = other
        values = np.empty((1, *slab.shape))
        reader.read(MemberSlab(range(member, member + 1), slab), values)
        if (sea := gaps & ~np.isnan(slab.as_stored(values[0]))).any():
            raise InputError(
                f"{pieces.whole} lacks {_absent(pieces, slab, sea)}, where {reader.files.label(member)} has values of "
                f"{field.name}; if that is all land, name a whole grid file with the land mask in grid.file"
            )


def check_absent_pieces(files: MemberFiles, first: FirstMember, member: int) -> None:
    """Refuse a member that lacks a piece of sea, or that has values where the first member lacks a piece."""
    of_first = _sets_of(files, 0)
    of_member = _sets_of(files, member) if member else of_first
    if not member or [pieces.cut for pieces in of_member] != [pieces.cut for pieces in of_first]:
        with contextlib.closing(MemberReader(files, first)) as reader:
            trials = [(of_member, (reader, 0)), (of_first, (reader, member))] if member else [(of_first, None)]
            for sets, other in trials:
                fields = [field for field in first.schema.fields if field.stored]
                for pieces in sets:
                    held = [field for field in fields if field.name in pieces.variable_names]
                    # Variables on one grid have the same gaps and the same land.
                    for field in {(field.dims, field.mask and field.mask.name): field for field in held}.values():
                        _check(pieces, field, other)


def absent_piece_at(files: MemberFiles, slab: Slab, lacking: Mask) -> str:
    """For a model's output that is `lacking` values (planes, columns): say which piece it did not write, if any."""
    for pieces in _sets_of(files, 0):
        if slab.field.name in pieces.variable_names:
            covered = np.broadcast_to(pieces.covered(_dims_in(pieces, slab.field)), slab.field.shape)
            if (gaps := slab.as_stored(lacking) & ~covered[slab.stored_box]).any():
                return f"wrote {pieces.whole.name} without {_absent(pieces, slab, gaps)}"
    return ""
