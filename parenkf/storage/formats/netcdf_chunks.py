"""The deflated chunks of an HDF5 variable, unpacked and packed without the library, which allows only one thread."""

import math
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.kernels.arrays.coding import shuffle_bytes
from parenkf.numerics.arrays import Array, Integers
from parenkf.parallel.threads import in_threads
from parenkf.storage.extents import chunks_in, hdf5_dataset, open_hdf5

_SMALLEST_CHUNK = 1024  # values; the library is quicker at many smaller ones


class Deflated(NamedTuple):
    """A variable whose chunks are all there, and have no filter but deflate and perhaps shuffle."""

    dtype: np.dtype  # with the file's order of bytes
    chunk: tuple[int, ...]
    shuffled: bool
    level: int
    places: Integers  # (chunks along each axis..., 2): the first byte of each, and its length

    @staticmethod
    def of(dataset: Any) -> "Deflated | None":
        """Describe an h5py dataset, if it is such a variable."""
        import h5py

        storage = dataset.id.get_create_plist()
        filters = [storage.get_filter(k) for k in range(storage.get_nfilters())]
        codes = [one[0] for one in filters]
        if codes not in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]):
            return None
        chunk = dataset.chunks
        counts = [-(-size // n) for size, n in zip(dataset.shape, chunk, strict=True)]
        if math.prod(chunk) < min(_SMALLEST_CHUNK, dataset.size / 64):
            return None
        places = np.zeros((*counts, 2), np.int64)

        def note(found: Any) -> None:
            number = tuple(k // n for k, n in zip(found.chunk_offset, chunk, strict=True))
            if not found.filter_mask and all(k < count for k, count in zip(number, counts, strict=True)):
                places[number] = found.byte_offset, found.size

        dataset.id.chunk_iter(note)
        return Deflated(dataset.dtype, chunk, len(codes) > 1, filters[-1][2][0], places) if places.all() else None

    def is_in_long_runs(self, box: Sequence[range]) -> bool:
        """Return True, since the library too would unpack every chunk that a box meets."""
        return True

    def _shuffled(self, content: Array, undo: bool) -> Array:
        return shuffle_bytes(content, self.dtype.itemsize, undo) if self.shuffled else content

    def read(self, descriptor: int, box: Sequence[range], out: Array | None = None) -> Array:
        """Return the stored values of a box, as `Extents.read` does."""
        shape = [len(side) for side in box]
        raw = np.empty(shape, self.dtype.newbyteorder("=")) if out is None else out.reshape(shape)
        size = math.prod(self.chunk) * self.dtype.itemsize

        def unpack(meeting: tuple[tuple[int, ...], Any, Any]) -> None:
            corner, in_chunk, in_box = meeting
            start, length = self.places[tuple(k // n for k, n in zip(corner, self.chunk, strict=True))].tolist()
            unpacker = zlib.decompressobj()
            try:
                content = unpacker.decompress(os.pread(descriptor, length, start), size + 1)
            except zlib.error as error:
                raise OSError(f"a chunk is damaged ({error})") from None
            if len(content) != size or not unpacker.eof:
                raise OSError("a chunk is cut short or damaged")
            values = self._shuffled(np.frombuffer(content, np.uint8), undo=True).view(self.dtype)
            raw[in_box] = values.reshape(self.chunk)[in_chunk]

        in_threads(unpack, chunks_in(box, self.chunk))
        return raw

    def pack(self, codes: Array) -> tuple[int, bytes]:
        """Return the filters that a whole chunk skips, which are none, and its bytes."""
        content = np.ascontiguousarray(codes, self.dtype).reshape(-1).view(np.uint8)[:]
        content.flags.writeable = False  # as it is when reading, so that one kernel serves both
        return 0, zlib.compress(self._shuffled(content, undo=False).data, self.level)


def deflated_in(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Deflated]:
    """Describe those of some variables of an HDF5 file that are `Deflated`."""
    with open_hdf5(path) as file:
        datasets = {name: hdf5_dataset(file, name, shape) for name, shape in shapes.items()}
        found = {
            name: Deflated.of(dataset) for name, dataset in datasets.items() if dataset is not None and dataset.size
        }
    return {name: chunks for name, chunks in found.items() if chunks}
