"""Where a netCDF variable's values lie in its file, so that any rank can write some of them without the library."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.kernels.arrays.coding import swap_bytes
from parenkf.numerics.arrays import Array, Buffer, Integers
from parenkf.storage.classic import read_header
from parenkf.storage.disk import read_at, write_at, write_behind

_COPIED_AT_ONCE = 1 << 24
_HDF5 = b"\x89HDF\r\n\x1a\n"
_FEW_RUNS = 16
_LONG_RUN = 4096  # values
_swapped = Buffer()


def _dense_strides(shape: Sequence[int], itemsize: int) -> tuple[int, ...]:
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class _Form(NamedTuple):
    """What the members' files have in common."""

    chunk: tuple[int, ...]
    strides: tuple[int, ...]
    itemsize: int


_Run = tuple[tuple[int, ...], int, tuple[Any, ...]]  # its chunk, its first byte in that, and its index within a box


def _runs_in(form: _Form, box: Sequence[range]) -> Iterator[_Run]:
    """Yield each unbroken part of a box."""
    chunk, strides, itemsize = form
    dense = _dense_strides(chunk, itemsize)
    for corner, in_chunk, in_box in chunks_in(box, chunk):
        lead = len(chunk)  # the axes before this one break a run
        lengths = [side.stop - side.start for side in in_chunk]
        while lead and (strides[lead - 1] == dense[lead - 1] or lengths[lead - 1] == 1):
            lead -= 1
            if lengths[lead] < chunk[lead]:
                break
        number = tuple(k // n for k, n in zip(corner, chunk, strict=True))
        first = sum(side.start * stride for side, stride in zip(in_chunk, strides, strict=True))
        for outer in itertools.product(*map(range, lengths[:lead])):
            byte = first + sum(k * stride for k, stride in zip(outer, strides, strict=False))
            yield number, byte, (*(side.start + k for side, k in zip(in_box, outer, strict=False)), *in_box[lead:], ...)


@functools.lru_cache(maxsize=16)
def _long_runs(form: _Form, box: tuple[range, ...]) -> list[_Run] | None:
    """Return the same, if they are few for its size. One member after another asks for the same box."""
    most = _FEW_RUNS + math.prod(map(len, box)) // _LONG_RUN
    runs = list(itertools.islice(_runs_in(form, box), most + 1))
    return runs if len(runs) <= most else None


class Extents(NamedTuple):
    """A variable that is not compressed. One that is not chunked counts as a single chunk."""

    dtype: np.dtype  # with the file's order of bytes
    chunk: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes, within a chunk
    starts: Integers  # (chunks along each axis...): the first byte of each

    @staticmethod
    def of_array(dtype: np.dtype, shape: tuple[int, ...], start: int) -> "Extents":
        """Describe an array that lies unbroken in a file, from the byte `start`."""
        return Extents(dtype, shape, _dense_strides(shape, dtype.itemsize), np.full((1,) * len(shape), start))

    @property
    def _form(self) -> _Form:
        return _Form(self.chunk, self.strides, self.dtype.itemsize)

    def runs(self, box: Sequence[range]) -> Iterator[tuple[int, tuple[Any, ...]]]:
        """Yield each unbroken part of a box: its first byte, and its index within the box."""
        runs = _long_runs(self._form, tuple(box)) or _runs_in(self._form, box)
        return ((int(self.starts[number]) + byte, index) for number, byte, index in runs)

    def is_in_long_runs(self, box: Sequence[range]) -> bool:
        """Return whether a box can be read with few calls for its size."""
        return _long_runs(self._form, tuple(box)) is not None

    def read(self, descriptor: int, box: Sequence[range], out: Array | None = None) -> Array:
        """Return the stored values of a box, in this machine's order of bytes. `out` is contiguous room for them."""
        shape = [len(side) for side in box]
        raw = np.empty(shape, self.dtype.newbyteorder("=")) if out is None else out.reshape(shape)
        for byte, index in self.runs(box):
            is_in_place = raw[index].flags.c_contiguous
            part = (raw[index] if is_in_place else np.empty(raw[index].shape, raw.dtype)).reshape(-1)
            read_at(descriptor, part.view(np.uint8).data, byte)
            if not self.dtype.isnative:
                swap_bytes(part, part)
            if not is_in_place:
                raw[index] = part.reshape(raw[index].shape)
        return raw

    def write(self, descriptor: int, box: Sequence[range], values: Array) -> None:
        """Store the values of a box, and start them on their way to the disk."""
        values = values.reshape([len(side) for side in box])
        for byte, index in self.runs(box):
            part = np.ascontiguousarray(values[index], self.dtype.newbyteorder("=")).reshape(-1)
            if not self.dtype.isnative:
                native, part = part, _swapped.room(part.shape, part.dtype)
                swap_bytes(native, part)
            write_at(descriptor, part.view(np.uint8).data, byte)
        if values.size >= _LONG_RUN:
            write_behind(descriptor)

    def byte_ranges(self) -> Iterator[tuple[int, int]]:
        """The first and the end byte of all that it takes up."""
        dense = _dense_strides(self.chunk, self.dtype.itemsize)
        is_by_record = self.strides != dense
        size = dense[0] if is_by_record else math.prod(self.chunk) * self.dtype.itemsize
        for start in self.starts.ravel().tolist():
            for record in range(self.chunk[0] if is_by_record else 1):
                first = start + record * (self.strides[0] if is_by_record else 0)
                yield first, first + size


def chunks_in(box: Sequence[range], chunk: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Any, Any]]:
    """Yield each chunk that a box meets: its first index, and where they meet, within the chunk and within the box."""
    corners = (range(side.start // n * n, side.stop, n) for side, n in zip(box, chunk, strict=True))
    for corner in itertools.product(*corners):
        ends = [(max(side.start, k), min(side.stop, k + n)) for side, k, n in zip(box, corner, chunk, strict=True)]
        in_chunk = tuple(slice(first - k, end - k) for (first, end), k in zip(ends, corner, strict=True))
        in_box = tuple(
            slice(first - side.start, end - side.start) for (first, end), side in zip(ends, box, strict=True)
        )
        yield corner, in_chunk, in_box


def box_of(index: Any, shape: Sequence[int]) -> list[range]:
    """An index of numbers and slices, or `(...,)`, as a range along each dimension."""
    sides = [slice(None)] * len(shape) if index in (..., (...,)) else index
    return [range(n)[s] if isinstance(s, slice) else range(s, s + 1) for s, n in zip(sides, shape, strict=True)]


def _in_hdf5(dataset: Any) -> Extents | None:
    storage = dataset.id.get_create_plist()
    if storage.get_nfilters() or storage.get_external_count() or dataset.is_virtual:
        return None
    chunk = dataset.chunks or dataset.shape
    starts = np.zeros([-(-size // n) for size, n in zip(dataset.shape, chunk, strict=True)], np.int64)

    def note(found: Any) -> None:
        if all(k < size for k, size in zip(found.chunk_offset, dataset.shape, strict=True)):
            starts[tuple(k // n for k, n in zip(found.chunk_offset, chunk, strict=True))] = found.byte_offset

    if dataset.chunks:
        dataset.id.chunk_iter(note)
    else:
        starts[...] = dataset.id.get_offset() or 0
    if not starts.all() or (chunk and dataset.shape[-1] % chunk[-1]):  # parts of rows are too small to write quickly
        return None
    return Extents(dataset.dtype, chunk, _dense_strides(chunk, dataset.dtype.itemsize), starts)


def is_hdf5(path: Path) -> bool:
    """Look for HDF5's signature. It is at the start, or after a user's block whose size is a power of two."""
    with open(path, "rb") as file:
        starts = (0, *(512 << k for k in range((os.fstat(file.fileno()).st_size // 512).bit_length())))
        return any(os.pread(file.fileno(), len(_HDF5), start) == _HDF5 for start in starts)


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """An h5py file to read. It goes through Python's own, since netCDF4 may share the library and have it open too."""
    import h5py

    with open(path, "rb") as raw, h5py.File(raw, "r", rdcc_nbytes=0) as file:
        yield file


def hdf5_dataset(file: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Return the dataset in which an open h5py file itself holds a netCDF variable of this shape, or None."""
    import h5py

    links = file.id.links
    # The first is the library's name for a variable that has the name of a dimension.
    stored = next(filter(links.exists, (f"_nc4_non_coord_{name}".encode(), name.encode())), None)
    if stored is None or links.get_info(stored).type != h5py.h5l.TYPE_HARD or file.userblock_size:
        return None
    item = h5py.h5o.open(file.id, stored)
    return h5py.Dataset(item) if isinstance(item, h5py.h5d.DatasetID) and item.shape == shape else None


def extents_in(path: Path, variables: Mapping[str, tuple[tuple[int, ...], np.dtype]]) -> dict[str, Extents]:
    """Return the extents of some variables, which are given with their shapes and types.

    Any that has none is left out.
    """
    with open(path, "rb") as file:
        header = read_header(file)
    found = {}
    if header:
        for name in variables.keys() & header[0].keys():
            shape, dtype = variables[name]
            begin, _, records = header[0][name]
            strides = _dense_strides(shape, dtype.itemsize)
            strides = strides if records is None else (header[1], *strides[1:])
            found[name] = Extents(dtype.newbyteorder(">"), shape, strides, np.full((1,) * len(shape), begin))
    if header or not is_hdf5(path):
        return found
    with open_hdf5(path) as file:
        for name, (shape, _) in variables.items():
            dataset = hdf5_dataset(file, name, shape)
            if dataset is not None and dataset.size and (extents := _in_hdf5(dataset)):
                found[name] = extents
    return found


def copy_all_but(source: Path, target: Path, left_out: Iterable[Extents]) -> None:
    """Copy a file, but for the values of some variables, all of which must then be written."""
    ranges = sorted(itertools.chain.from_iterable(extents.byte_ranges() for extents in left_out))
    with open(source, "rb") as old, open(target, "wb") as new:
        size = os.fstat(old.fileno()).st_size
        new.truncate(size)
        for (_, first), (end, _) in itertools.pairwise([(0, 0), *ranges, (size, size)]):
            old.seek(first)
            new.seek(first)
            for start in range(first, end, _COPIED_AT_ONCE):
                new.write(old.read(min(_COPIED_AT_ONCE, end - start)))
