"""The length that a classic netCDF file must have. The library reads zeros past the end of a cut one."""

import math
import os
import struct
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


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

    def end_of_data(self) -> int:
        records = self.number()
        sizes = []
        for _ in self.entries():
            self.skip()
            sizes.append(self.number())
        self.skip_attributes()
        end = 0
        by_record = []
        for _ in self.entries():
            self.skip()
            shape = [sizes[self.number()] for _ in range(min(self.count(), 1024))]
            self.skip_attributes()
            size = _TYPE_BYTES[self.number(">I")] * math.prod(filter(None, shape))
            self.number()
            begin = self.number(self.offset_format)
            if shape[:1] == [0]:
                by_record.append((begin, size))
            else:
                end = max(end, begin + size)
        if by_record and records:
            stride = by_record[0][1] if len(by_record) == 1 else sum(-(-size // 4) * 4 for _, size in by_record)
            end = max(end, *(begin + size + (records - 1) * stride for begin, size in by_record))
        return end


def is_cut_short(file: BinaryIO) -> bool:
    """Whether this is a classic file that is shorter than its header says, or whose header is garbled."""
    magic = file.read(4)
    if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return False
    header = _Header(file, magic[3])
    try:
        return header.end_of_data() > header.length
    except (ValueError, LookupError, struct.error):
        return True
