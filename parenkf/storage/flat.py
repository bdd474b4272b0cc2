"""Members as flat vectors, in memory or in a file, read and written a piece at a time."""

import io
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Protocol

import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.state.slabs import Piece

Transfer = Callable[[Piece, Array], None]


class Store(Protocol):
    """Some members that one rank reads and writes alone."""

    dtype: np.dtype

    def read(self, piece: Piece, out: Floats) -> None:
        """Fill `out` (states, planes, columns)."""

    def write(self, piece: Piece, values: Floats) -> None:
        """Keep `values` (states, planes, columns)."""


class WholeMembers:
    """`vectors` (states, size) in memory."""

    def __init__(self, vectors: Floats) -> None:
        self.vectors = vectors
        self.dtype = vectors.dtype

    def _view(self, piece: Piece) -> Floats:
        return piece.slab.within(self.vectors[piece.states.start : piece.states.stop])

    def read(self, piece: Piece, out: Floats) -> None:
        view = self._view(piece)
        out.reshape(view.shape)[...] = view

    def write(self, piece: Piece, values: Floats) -> None:
        view = self._view(piece)
        view[...] = values.reshape(view.shape)


class FlatFile:
    """The same in an open .npy file, of which nothing stays in memory."""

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

    def _stretches(self, piece: Piece, values: Floats) -> Iterator[tuple[int, memoryview]]:
        slab = piece.slab
        size = slab.field.grid.size
        unbroken = slab.shape[1] == size and slab.planes[-1] - slab.planes[0] < len(slab.planes)
        for state, planes in zip(piece.states, values, strict=True):
            for plane, stretch in zip(slab.planes, [planes] if unbroken else planes, strict=False):
                element = state * self.shape[1] + slab.field.offset + int(plane) * size + slab.columns.start
                yield self._data + element * self.dtype.itemsize, stretch.data.cast("B")

    def read(self, piece: Piece, out: Floats) -> None:
        values = out if out.dtype == self.dtype else np.empty(out.shape, self.dtype)
        for position, stretch in self._stretches(piece, values):
            if os.preadv(self.file.fileno(), [stretch], position) < len(stretch):
                raise ValueError("it is cut short")
        if values is not out:
            out[...] = values

    def write(self, piece: Piece, values: Floats) -> None:
        for position, stretch in self._stretches(piece, np.ascontiguousarray(values, self.dtype)):
            done = 0
            while done < len(stretch):
                done += os.pwrite(self.file.fileno(), stretch[done:], position + done)


def checksum_of(path: Path) -> int:
    """The file's CRC-32."""
    checksum = 0
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum


class NewFlatFile:
    """It is made at the first piece, and is on the disk once it is closed. Pieces count their states from `states[0]`."""

    def __init__(self, path: Path, states: range, size: int) -> None:
        self.path = path
        self.states = states
        self.size = size
        self._flat: FlatFile | None = None
        self.checksum: int | None = None  # once it is closed, on the rank that wrote it

    def write(self, piece: Piece, values: Floats) -> None:
        """Keep `values` (states, planes, columns)."""
        if self._flat is None:
            self._flat = FlatFile.create(open(self.path, "w+b"), len(self.states), self.size, values.dtype)  # noqa: SIM115
        self._flat.write(piece.counted_from(self.states.start), values)

    def close(self) -> None:
        """Write it through to the disk, and take its checksum."""
        flat = self._flat
        self._flat = None
        if flat:
            with flat.file:
                os.fsync(flat.file.fileno())
            self.checksum = checksum_of(self.path)


def copy_pieces(pieces: Iterable[Piece], read: Transfer, write: Transfer, dtype: np.dtype) -> None:
    """On one rank alone."""
    for piece in pieces:
        values = np.empty(piece.shape, dtype)
        read(piece, values)
        write(piece, values)
