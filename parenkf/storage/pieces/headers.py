"""What is known of one piece once its file is closed again. An ensemble may have 100,000 pieces, so this is brief."""

import contextlib
import functools
import hashlib
import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from parenkf.storage.extents import Extents
from parenkf.storage.formats.netcdf import Netcdf
from parenkf.storage.formats.netcdf_chunks import Deflated
from parenkf.storage.formats.protocol import HasAttributes, MemberFormat, OffersDirect, OpenFile
from parenkf.storage.formats.stored_variable import StoredVariable
from parenkf.storage.netcdf import Coding, read_errors
from parenkf.storage.pieces.placement import AXIS_ATTRIBUTE, GLOBAL_ATTRIBUTES, Claims, whole_numbers

_LARGEST_FRAME = 1 << 18  # bytes
_MOST_REMEMBERED = 1 << 16
# FMS's checksum in a classic file's header. It differs from member to member, and places nothing.
_CHECKSUM = re.compile(rb"(?<=checksum\0\0\0\x02\0\0\0\x10)[ 0-9A-F]{16}")


class Stored(NamedTuple):
    """How a piece holds one variable."""

    dims: tuple[str, ...]
    coding: Coding | None = None  # these two are None if only the format's library can read it
    place: Extents | Deflated | None = None
    key: bytes = b""  # the same for all variables with equal `coding` and `Extents`


class Header(NamedTuple):
    """One piece, but for its values."""

    claims: Claims
    variables: Mapping[str, Stored]


_shared: dict[tuple[tuple[str, ...], bytes], Stored] = {}
_by_size: dict[tuple[str, int], tuple[list[tuple[int, int]], bytes, Header]] = {}


def claims_of(file: OpenFile) -> Claims:
    """Read what an open file says of its place."""
    attrs = file.attributes(GLOBAL_ATTRIBUTES) if isinstance(file, HasAttributes) else {}
    axes = {dim: file.layout(dim).attrs.get(AXIS_ATTRIBUTE, "") for dim in file.dimensions if dim in file.names}
    return Claims(dict(file.dimensions), whole_numbers(attrs), whole_numbers(axes))


def _stored(dims: tuple[str, ...], variable: object) -> Stored:
    if not isinstance(variable, StoredVariable):
        return Stored(dims)
    _, _, coding, place = variable
    if isinstance(place, Deflated):
        return Stored(dims, coding, place)
    key = repr((coding.signature, place.dtype, place.chunk, place.strides, place.starts.tolist())).encode()
    if len(_shared) > _MOST_REMEMBERED:
        _shared.clear()
    return _shared.setdefault((dims, key), Stored(dims, coding, place, hashlib.blake2b(key).digest()))


def _read_by_library(form: MemberFormat, path: Path) -> Header:
    with contextlib.closing(form.open(path)) as file:
        direct = file.direct(file.names) if isinstance(file, OffersDirect) else {}
        return Header(claims_of(file), {name: _stored(file.layout(name).dims, direct.get(name)) for name in file.names})


def _frame_of(header: Header, size: int) -> list[tuple[int, int]]:
    """Return the ranges of a file's bytes that hold no values, or none if those are not small."""
    places = (stored.place for stored in header.variables.values() if isinstance(stored.place, Extents))
    values = sorted(itertools.chain.from_iterable(place.byte_ranges() for place in places))
    between = itertools.pairwise([(0, 0), *values, (size, size)])
    frame = [(first, end) for (_, first), (end, _) in between if end > first]
    return frame if sum(end - first for first, end in frame) <= _LARGEST_FRAME else []


def _digest_of(descriptor: int, frame: list[tuple[int, int]]) -> bytes:
    content = b"".join(os.pread(descriptor, end - first, first) for first, end in frame)
    return hashlib.sha256(_CHECKSUM.sub(b"", content) if content.startswith(b"CDF") else content).digest()


def header_of(form: MemberFormat, path: Path, mark: str) -> Header:
    """Describe a piece in this format. `mark` is the part of its name that tells it from the others.

    The netCDF library takes some 10 ms for a file. But the same piece of another member usually differs only in its
    values. If all its other bytes are those of a piece that has been described, so is its description.
    """
    if not isinstance(form, Netcdf):  # another file describes it
        return _read_by_library(form, path)
    with read_errors(path), open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        digest_of = functools.partial(_digest_of, file.fileno())
        if (mark, size) in _by_size:
            frame, digest, header = _by_size[mark, size]
            if digest_of(frame) == digest:
                return header
        header = _read_by_library(form, path)
        if len(_by_size) > _MOST_REMEMBERED:
            _by_size.clear()
        if frame := _frame_of(header, size):
            _by_size[mark, size] = frame, digest_of(frame), header
        return header
