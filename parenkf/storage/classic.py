"""The header of a classic netCDF file: where its values lie, and so how long it must be."""

import math
import os
import struct
from typing import BinaryIO, NamedTuple

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class Storage(NamedTuple):
    """Where a variable's values begin, and how many bytes one record of them has."""

    begin: int
    size: int
    records: int | None  # their number, if the variable has the record dimension


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.length = os.fstat(file.fileno()).st_size
        self.count_format = ">Q" if version == 5 else ">I"
        self.offset_format = ">I" if version == 1 else ">Q"

    def number(self, layout: str = "") -> int:
        layout = layout or self.count_format
        return struct.unpack(layout, self.file.read(struct.calcsize(layout)))[0]

    def count(self) -> int:
        """A number of things that follow, each at least a byte long."""
        count = self.number()
        if count > self.length:
            raise ValueError
        return count

    def skip(self, item_bytes: int = 1) -> None:
        self.file.seek(-(-self.count() * item_bytes // 4) * 4, os.SEEK_CUR)

    def entries(self) -> range:
        self.number(">I")
        return range(self.count())

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip()
            self.skip(_TYPE_BYTES[self.number(">I")])

    def name(self) -> str:
        length = self.count()
        return self.file.read(-(-length // 4) * 4)[:length].decode(errors="replace")

    def variables(self) -> tuple[dict[str, Storage], int]:
        records = self.number()
        sizes = []
        for _ in self.entries():
            self.skip()
            sizes.append(self.number())
        self.skip_attributes()
        found = {}
        for _ in self.entries():
            name = self.name()
            shape = [sizes[self.number()] for _ in range(min(self.count(), 1024))]
            self.skip_attributes()
            size = _TYPE_BYTES[self.number(">I")] * math.prod(filter(None, shape))
            self.number()
            found[name] = Storage(self.number(self.offset_format), size, records if shape[:1] == [0] else None)
        by_record = [storage.size for storage in found.values() if storage.records is not None]
        return found, by_record[0] if len(by_record) == 1 else sum(-(-size // 4) * 4 for size in by_record)


def read_header(file: BinaryIO) -> tuple[dict[str, Storage], int] | None:
    """Each variable's storage, and the bytes from one record to the next. None unless the file is classic."""
    magic = file.read(4)
    return _Header(file, magic[3]).variables() if magic in (b"CDF\x01", b"CDF\x02", b"CDF\x05") else None


def is_cut_short(file: BinaryIO) -> bool:
    """Return whether a classic file is shorter than its header says, or garbled. The library would read zeros there."""
    try:
        variables, stride = read_header(file) or ({}, 0)
    except (ValueError, LookupError, struct.error):
        return True
    ends = (begin + size + ((count or 1) - 1) * stride for begin, size, count in variables.values() if count != 0)
    return max(ends, default=0) > os.fstat(file.fileno()).st_size
