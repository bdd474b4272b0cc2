"""DART observation sequences as Fortran records, each between two copies of its length."""

import mmap
import re
from pathlib import Path

import numpy as np

from parenkf.errors import InputError
from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Array, Floats, Indices, Integers
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.readers.obs_seq import (
    COLUMNS,
    EXCESS_PHASE,
    External,
    Header,
    ParsedRecords,
    as_part,
    as_table,
    beam_columns,
    check_counts,
    leave_out_excess_phases,
)
from parenkf.observations.readers.shares import PartRead, Share
from parenkf.observations.table import Table

_HEAD_BYTES = 1 << 18  # which hold the header and the first observation
_EXTERNAL_MARK = -123  # in the place of the days


@kernel
def _walk(data: Integers, big_endian: bool, starts: Indices) -> int:
    """Count the whole records, and note where each one's content starts, as far as `starts` has room."""
    place = 0
    count = 0
    while place + 8 <= len(data):
        length = 0
        for i in range(4):
            length = length * 256 + data[place + (i if big_endian else 3 - i)]
        if place + length + 8 > len(data):
            break
        for i in range(4):
            if data[place + i] != data[place + 4 + length + i]:
                return count
        if count + 1 < len(starts):
            starts[count] = place + 4
            starts[count + 1] = place + length + 12
        place = place + length + 8
        count = count + 1
    return count


class _Records:
    def __init__(self, path: Path, data: Integers) -> None:
        self.path = path
        self.data = data
        big_endian = bool(self.data[0] == 0)
        self.order = "<>"[big_endian]
        self.start = np.zeros(_walk(self.data, big_endian, np.empty(0, np.int64)) + 1, np.int64)
        _walk(self.data, big_endian, self.start)
        self.length = np.diff(self.start) - 8

    def read(self, records: Indices | int, kind: str, skip: Indices | int = 0) -> Array:
        dtype = np.dtype(self.order + kind)
        everywhere = np.ndarray(len(self.data) - dtype.itemsize + 1, dtype, self.data.data, strides=(1,))
        with np.errstate(invalid="ignore"):
            return everywhere[self.start[records] + skip].astype(float)

    def text(self, record: int, skip: int = 0) -> str:
        return (
            bytes(self.data[self.start[record] + skip : self.start[record] + self.length[record]])
            .decode("latin-1")
            .strip()
        )

    def header(self) -> tuple[Header, int]:
        """The header, and the number of its records."""
        try:
            return self._header()
        except IndexError:
            raise InputError(f"{self.path}: the obs_seq header is cut short or garbled") from None

    def _header(self) -> tuple[Header, int]:
        count = int(self.read(2, "i4"))
        check_counts(self.path, types=count)
        types = {int(self.read(k, "i4")): self.text(k, 4) for k in range(3, 3 + count)}
        copies, checks, total = (int(self.read(3 + count, "i4", 4 * k)) for k in range(3))
        check_counts(self.path, copies=copies, checks=checks, total=total)
        labels = [self.text(4 + count + k) for k in range(copies + checks)]
        last = 4 + count + copies + checks
        if self.length[last] != 8:
            raise IndexError
        ends = (int(self.read(last, "i4", skip)) for skip in (0, 4))
        return Header(types, labels[:copies], labels[copies:], total, *ends), last + 1


def _external(records: _Records, first: Indices, end: Indices, real: int) -> External:
    pairs = np.flatnonzero(records.length[:-1] == 8)
    pairs = pairs[records.read(pairs, "i4", 4) == _EXTERNAL_MARK]
    owner = np.searchsorted(first, pairs, "right") - 1
    counts = records.read(pairs, "i4")
    sound = (owner >= 0) & (pairs < end[owner] - 3) & (records.length[pairs + 1] == counts * real) & (counts > 0)
    return {
        int(count): (owner[chosen], records.read(pairs[chosen, None] + 1, f"f{real}", real * np.arange(int(count))))
        for count in np.unique(counts[sound])
        for chosen in [sound & (counts == count)]
    }


def is_binary_obs_seq(path: Path, head: bytes) -> bool:
    """Return whether a file that begins so is one."""
    return head[4:16] == b"obs_sequence" and 0 in head[:4]


def _parse(records: _Records) -> ParsedRecords:
    path = records.path
    header, begin = records.header()
    length = records.length
    ahead = len(header.copies) + len(header.checks)
    columns: dict[str, Floats] = dict.fromkeys(COLUMNS, np.empty(0))
    value = header.value_copy(path)
    check = header.incoming_check()
    if len(length) < begin + ahead + 5:
        return ParsedRecords(header, columns, {}, True)
    real = int(length[begin])
    place = int(length[begin + ahead + 1])
    if real not in (4, 8) or place not in (real, 3 * real + 4):
        raise InputError(f"{path} is garbled at observation 1, or its locations are neither 1-D nor on the sphere")
    # An observation is known by its links, location and type in a row. What lies between them varies.
    links = np.flatnonzero((length[:-4] == 12) & (length[1:-3] == place) & (length[2:-2] == 4))
    links = links[links >= begin + ahead]
    end = np.append(links[1:] - ahead, len(length))
    number = f"f{real}"
    sound = (
        (end >= links + 5)
        & (length[end - 1] == real)
        & (length[end - 2] == 8)
        & (length[links - ahead + value] == real)
    )
    if not sound.all() or not len(links):
        raise InputError(
            f"{path} is cut short or garbled at observation {int(np.argmin(np.append(sound, False))) + 1:,}"
        )
    columns = dict.fromkeys(COLUMNS, np.full(len(links), np.nan))
    columns |= {
        "next": records.read(links, "i4", 4),
        "x": records.read(links + 1, number),
    }
    columns |= {"value": records.read(links - ahead + value, number), "kind": records.read(links + 2, "i4")}
    columns |= {
        "seconds": records.read(end - 2, "i4"),
        "days": records.read(end - 2, "i4", 4),
        "variance": records.read(end - 1, number),
    }
    if check is not None:
        columns["qc"] = records.read(links - ahead + check, number)
    if place > real:
        columns |= {name: records.read(links + 1, number, k * real) for k, name in ((1, "y"), (2, "level"))}
        columns["vertical"] = records.read(links + 1, "i4", 3 * real)
    occultations = np.flatnonzero(end >= links + 6)
    occultations = occultations[length[links[occultations] + 4] == 6 * real + len(EXCESS_PHASE)]
    is_integrated = [k for k in occultations.tolist() if records.text(links[k] + 4, 6 * real) == EXCESS_PHASE]
    leave_out_excess_phases(path, columns, np.array(is_integrated, int))
    # A radar's metadata is its place, the beam's direction, the Nyquist velocity and a key.
    radar = np.flatnonzero(end >= links + 9)
    radar = radar[(length[links[radar, None] + np.arange(3, 7)] == [place, 3 * real, real, 4]).all(1)]
    direction = np.column_stack([records.read(links[radar] + 4, number, k * real) for k in range(3)])
    columns |= beam_columns(len(links), radar, direction)
    return ParsedRecords(header, columns, _external(records, links + 3, end, real), place > real)


def read_binary_obs_seq(path: Path, request: ReaderOptions) -> Table:
    """In either byte order, and either precision."""
    return as_table(path, _parse(_Records(path, np.fromfile(path, np.uint8))), request.calendar)


def read_binary_obs_seq_part(path: Path, request: ReaderOptions, share: Share) -> PartRead | None:
    """The observations whose links lie within a share of the bytes."""
    head = _Records(path, np.fromfile(path, np.uint8, _HEAD_BYTES))
    header, begin = head.header()
    ahead = len(header.copies) + len(header.checks)
    if len(head.length) < begin + ahead + 3:
        return None
    # The links, the location and the type have lengths that mark an observation. Its values come just before.
    lengths = head.length[begin + ahead :][:3].tolist()
    marks = [re.escape(np.array(length, head.order + "i4").tobytes()) for length in lengths]
    links = re.compile(b"".join(b"%s.{%d}%s" % (mark, n, mark) for mark, n in zip(marks, lengths, strict=True)), re.S)
    before_links = int(head.start[begin + ahead] - head.start[begin])
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        own = share.of(len(content))
        found = (links.search(content, place) for place in (own.start, own.stop))
        start, end = (match.start() - before_links if match else len(content) for match in found)
        data = np.frombuffer(bytearray(content[: head.start[begin] - 4] + content[start:end]), np.uint8)
    return as_part(path, _parse(_Records(path, data)), share, request.calendar)
