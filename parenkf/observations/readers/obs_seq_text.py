"""DART observation sequences as text. Records are found by their keywords, so any metadata is passed over."""

import io
import itertools
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.observations.extra_columns import MOST_COLUMNS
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
from parenkf.observations.readers.text import BadNumber, decoded, is_number, numbers
from parenkf.observations.table import Table

_CHUNK = 1 << 21  # characters
_HEAD_BYTES = 256
LONGEST_RECORD = 1 << 26
_RECORD_START = re.compile(rb"(?<=\s)OBS (?= *\d+\s)")
_REPEATED = re.compile(r"(?<!\S)(\d{1,3})\*(\S{1,32})(?!\S)")


def _read_header(file: TextIO, path: Path) -> Header:
    lines = filter(None, (line.strip() for line in iter(lambda: file.readline(4096), "")))

    def integers() -> list[int]:
        return [int(word) for word in re.findall(r"-?\d+", next(lines))]

    try:
        next(line for line in itertools.islice(lines, 50) if "_definitions" in line)
        count = integers()[0]
        check_counts(path, types=count)
        types = {int(number): name for number, name in [next(lines).split(maxsplit=1) for _ in range(count)]}
        copies, checks = integers()
        total = integers()[0]
        check_counts(path, copies=copies, checks=checks, total=total)
        labels: list[str] = []
        line = next(lines)
        while not line.startswith("first:") and len(labels) < copies + checks:
            labels.append(line)
            line = next(lines)
        first, last = map(int, re.findall(r"first:\s*(-?\d+)\D*?(-?\d+)", line)[0])
    except InputError:
        raise
    except (StopIteration, ValueError, IndexError):
        raise InputError(f"{path}: the obs_seq header is cut short or garbled") from None
    labels += [""] * (copies + checks - len(labels))  # a label may be blank
    return Header(types, labels[:copies], labels[copies:], total, first, last)


def _words(text: str) -> list[str]:
    """Fortran's list-directed output may have commas, and writes -1 -1 as 2*-1."""
    text = text.replace(",", " ").replace("\x1a", " ")
    return (_REPEATED.sub(lambda found: f"{found[2]} " * int(found[1]), text) if "*" in text else text).split()


def _whole_records(file: TextIO, path: Path) -> Iterator[list[str]]:
    """The words of the file, a few thousand records at a time."""
    rest = ""
    while block := file.read(_CHUNK):
        text = rest + block
        cut = max(text.rfind("OBS "), 0)
        rest = text[cut:]
        if len(rest) > LONGEST_RECORD:
            raise InputError(f"{path} is garbled: a record is longer than {LONGEST_RECORD >> 20} MiB")
        yield _words(text[:cut])
    if rest and rest[-1] not in " \t\r\n\x1a":
        warn(f"{path} ends without a line break; if it was cut short, its last error variance is wrong")
    yield _words(rest)


class _Records:
    def __init__(self, words: list[str], path: Path, before: int) -> None:
        self.words = np.array(words, object)
        self.path = path
        self.before = before
        self.start = np.flatnonzero(self.words == "OBS")
        self.end = np.append(self.start[1:], len(words))
        if not len(self.start) or self.start[0]:
            raise self.garbled(0, "it does not start with OBS")

    def garbled(self, record: int, problem: str) -> InputError:
        return InputError(f"{self.path} is cut short or garbled at observation {self.before + record + 1:,}: {problem}")

    def require(self, sound: Mask, problem: str) -> None:
        if not sound.all():
            raise self.garbled(int(np.argmin(sound)), problem)

    def numbers(self, places: Indices) -> Floats:
        words = self.words[places.ravel()]
        try:
            return words.astype(float).reshape(places.shape)
        except ValueError:
            try:
                return numbers(words.tolist()).reshape(places.shape)
            except BadNumber as bad:
                raise self.garbled(
                    int(np.searchsorted(self.start, places.flat[bad.position], "right")) - 1, bad.problem
                ) from None

    def columns(self, header: Header, spherical: bool) -> dict[str, Floats]:
        links = self.start + 2 + len(header.copies) + len(header.checks)
        kind = links + (9 if spherical else 6)
        self.require(self.end >= kind + 5, "it is incomplete")
        for place, word in ((links + 3, "obdef"), (links + 4, "loc3d" if spherical else "loc1d"), (kind, "kind")):
            self.require(self.words[place] == word, f"{word!r} is not where it belongs")
        check = header.incoming_check()
        places = {
            "next": links + 1,
            "value": self.start + 2 + header.value_copy(self.path),
            "x": links + 5,
        }
        places |= {"kind": kind + 1, "seconds": self.end - 3, "days": self.end - 2, "variance": self.end - 1}
        places |= {"y": links + 6, "level": links + 7, "vertical": links + 8} if spherical else {}
        places |= {} if check is None else {"qc": self.start + 2 + check}
        found = {
            name: self.numbers(places[name]) if name in places else np.full(len(links), np.nan) for name in COLUMNS
        }
        is_integrated = np.searchsorted(self.start, np.flatnonzero(self.words == EXCESS_PHASE)) - 1
        leave_out_excess_phases(self.path, found, is_integrated)
        self.require((found["seconds"] % 1 == 0) & (found["days"] % 1 == 0), "it has no time")
        return found

    def beams(self) -> dict[str, Floats]:
        marks = np.flatnonzero(self.words[:-3] == "dir3d")
        direction = self.numbers(marks[:, None] + np.arange(1, 4))
        return beam_columns(len(self.start), np.searchsorted(self.start, marks) - 1, direction)

    def metadata(self, header: Header, spherical: bool) -> dict[str, Floats]:
        """The numbers between each record's type and its time, as metadata1, metadata2 and so on."""
        first = self.start + 4 + len(header.copies) + len(header.checks) + (9 if spherical else 6)
        found: dict[str, Floats] = {}
        for record in np.flatnonzero(first < self.end - 3):
            words = itertools.takewhile("external_FO".__ne__, self.words[first[record] : self.end[record] - 3])
            for k, number in enumerate(numbers(list(filter(is_number, words))[:MOST_COLUMNS]), 1):
                if f"metadata{k}" not in found:
                    found[f"metadata{k}"] = np.full(len(self.start), np.nan)
                found[f"metadata{k}"][record] = number
        return found

    def external(self) -> External:
        marks = np.flatnonzero(self.words == "external_FO")
        record = np.searchsorted(self.start, marks) - 1
        counts = self.numbers(np.minimum(marks + 1, len(self.words) - 1))
        incomplete = np.flatnonzero(~((counts >= 1) & (marks + counts + 6 <= self.end[record])))
        if len(incomplete):
            raise self.garbled(record[incomplete[0]], "its external_FO is incomplete")
        return {
            int(count): (
                self.before + record[counts == count],
                self.numbers(marks[counts == count, None] + np.arange(3, 3 + int(count))),
            )
            for count in np.unique(counts)
        }


def is_text_obs_seq(path: Path, head: bytes) -> bool:
    """Return whether a file that begins so is one, in any encoding."""
    return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").split()[:1] == [b"obs_sequence"]


def _parse(file: TextIO, header: Header, path: Path, request: ReaderOptions) -> ParsedRecords:
    """All that is left of a file, a few thousand records at a time."""
    parts: list[dict[str, Floats]] = [dict.fromkeys(COLUMNS, np.empty(0))]
    externals: list[External] = []
    spherical = True
    count = 0
    for words in filter(None, _whole_records(file, path)):
        spherical = spherical if count else "loc1d" not in words
        records = _Records(words, path, count)
        parts.append(records.columns(header, spherical) | records.beams())
        if request.keeps_columns:
            parts[-1] |= records.metadata(header, spherical)
        externals.append(records.external())
        count += len(records.start)
    external = {
        members: (
            np.concatenate([e[members][0] for e in externals if members in e]),
            np.vstack([e[members][1] for e in externals if members in e]),
        )
        for members in set().union(*externals)
    }
    blanks = [np.broadcast_to(np.nan, len(part["next"])) for part in parts]
    columns = {
        name: np.concatenate([part.pop(name, blank) for part, blank in zip(parts, blanks, strict=True)])
        for name in dict.fromkeys(itertools.chain(*parts))
    }
    return ParsedRecords(header, columns, external, spherical)


def _opened(path: Path) -> TextIO:
    """Open it in the encoding of its start. Only a label can hold more than ASCII."""
    with open(path, "rb") as file:
        encoding = decoded(file.read(_HEAD_BYTES)).encoding
    return open(path, encoding="utf-8-sig" if encoding == "utf_8" else encoding, errors="replace", newline="")


def read_text_obs_seq(path: Path, request: ReaderOptions) -> Table:
    """One whole file."""
    with _opened(path) as file:
        return as_table(path, _parse(file, _read_header(file, path), path, request), request.calendar)


def read_text_obs_seq_part(path: Path, request: ReaderOptions, share: Share) -> PartRead | None:
    """The records that begin within a share of the bytes."""
    with _opened(path) as file:
        header = _read_header(file, path)
    with open(path, "rb") as binary, mmap.mmap(binary.fileno(), 0, access=mmap.ACCESS_READ) as content:
        own = share.of(len(content))
        found = (_RECORD_START.search(content, place) for place in (own.start, own.stop))
        start, end = (match.start() if match else len(content) for match in found)
        text = io.StringIO(content[start:end].decode("latin-1"))
    return as_part(path, _parse(text, header, path, request), share, request.calendar)
