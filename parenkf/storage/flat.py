"""Members as flat vectors, in memory or in a file, read and written a slab at a time."""

import io
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Protocol

import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.state.slabs import MemberSlab
from parenkf.storage.disk import naming, write_at

Transfer = Callable[[MemberSlab, Array], None]


class Store(Protocol):
    """Members that one rank reads and writes alone."""

    dtype: np.dtype

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (states, planes, columns)."""

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Keep `values` (states, planes, columns)."""


class WholeMembers:
    """`vectors` (states, size) in memory."""

    def __init__(self, vectors: Floats) -> None:
        self.vectors = vectors
        self.dtype = vectors.dtype

    def _view(self, member_slab: MemberSlab) -> Floats:
        return member_slab.slab.within(self.vectors[member_slab.states.start : member_slab.states.stop])

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        view = self._view(member_slab)
        out.reshape(view.shape)[...] = view

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        view = self._view(member_slab)
        view[...] = values.reshape(view.shape)


class FlatFile:
    """A store of members in an open .npy file, of which nothing stays in memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        file.seek(0)
        np.lib.format.read_magic(file)
        self.shape, by_column, self.dtype = np.lib.format.read_array_header_1_0(file)
        self._data = file.tell()
        if by_column or len(self.shape) != 2 or self.dtype.kind != "f":
            raise ValueError("it does not hold rows of numbers")

    @staticmethod
    def create(file: IO[bytes], states: int, size: int, dtype: np.dtype) -> "FlatFile":
        """Make room in an empty file for states of `size` values."""
        header = io.BytesIO()
        described = {"descr": dtype.str, "fortran_order": False, "shape": (states, size)}
        np.lib.format.write_array_header_1_0(header, described)
        file.write(header.getvalue())
        file.truncate(header.tell() + states * size * dtype.itemsize)
        return FlatFile(file)

    def _contiguous(self, member_slab: MemberSlab, values: Floats) -> Iterator[tuple[int, memoryview]]:
        slab = member_slab.slab
        size = slab.field.grid.size
        unbroken = slab.shape[1] == size and slab.planes[-1] - slab.planes[0] < len(slab.planes)
        for state, planes in zip(member_slab.states, values, strict=True):
            for plane, part in zip(slab.planes, [planes] if unbroken else planes, strict=False):
                element = state * self.shape[1] + slab.field.offset + int(plane) * size + slab.columns.start
                yield self._data + element * self.dtype.itemsize, part.data.cast("B")

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        values = out if out.dtype == self.dtype else np.empty(out.shape, self.dtype)
        for position, part in self._contiguous(member_slab, values):
            if os.preadv(self.file.fileno(), [part], position) < len(part):
                raise ValueError("it is cut short")
        if values is not out:
            out[...] = values

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        for position, part in self._contiguous(member_slab, np.ascontiguousarray(values, self.dtype)):
            write_at(self.file.fileno(), part, position)


def checksum_of(path: Path) -> int:
    """The file's CRC-32."""
    checksum = 0
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum


class NewFlatFile:
    """One rank creates it, and any may then write slabs, which count their states from `states[0]`."""

    def __init__(self, path: Path, states: range, size: int) -> None:
        self.path = path
        self.states = states
        self.size = size
        self._flat: FlatFile | None = None

    def create(self, dtype: np.dtype) -> None:
        """Make room for all its values."""
        with naming(self.path), open(self.path, "w+b", buffering=0) as file:
            FlatFile.create(file, len(self.states), self.size, dtype)

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Keep `values` (states, planes, columns)."""
        with naming(self.path):
            self._flat = self._flat or FlatFile(open(self.path, "r+b", buffering=0))  # noqa: SIM115
            self._flat.write(member_slab.counted_from(self.states.start), values)

    def close(self) -> None:
        """Close it on this rank."""
        flat, self._flat = self._flat, None
        if flat:
            with naming(self.path):
                flat.file.close()


def copy_slabs(member_slabs: Iterable[MemberSlab], read: Transfer, write: Transfer, dtype: np.dtype) -> None:
    """On one rank alone."""
    for member_slab in member_slabs:
        values = np.empty(member_slab.shape, dtype)
        read(member_slab, values)
        write(member_slab, values)
