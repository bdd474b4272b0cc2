"""A variable whose place in its file is known, so that it can be read without the library of its format."""

import math
from pathlib import Path
from typing import NamedTuple

from parenkf.numerics.arrays import Buffer, Floats
from parenkf.storage.extents import Extents, box_of
from parenkf.storage.formats.netcdf_chunks import Deflated
from parenkf.storage.formats.protocol import Index
from parenkf.storage.netcdf import Coding, read_errors

_stored_values = Buffer()


class StoredVariable(NamedTuple):
    """A `DirectVariable` that lies in one file."""

    path: Path
    shape: tuple[int, ...]
    coding: Coding
    stored: Extents | Deflated

    def can_read(self, index: Index) -> bool:
        return self.stored.is_in_long_runs(box_of(index, self.shape))

    def read(self, index: Index, out: Floats, keep_fill: bool) -> float:
        fill = self.coding.only_fill
        is_in_place = fill is not None and out.dtype == self.coding.stored and out.flags.c_contiguous
        raw = out if is_in_place else _stored_values.room(out.shape, self.coding.stored)
        with read_errors(self.path), open(self.path, "rb", buffering=0) as file:
            self.stored.read(file.fileno(), box_of(index, self.shape), raw)
        if keep_fill and fill is not None and out.itemsize >= raw.itemsize:
            if raw is not out:
                out[...] = raw
            return fill
        self.coding.decode_into(raw, out)
        return math.nan
