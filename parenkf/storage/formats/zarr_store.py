"""Members in Zarr stores, of version 2 or 3, with dimensions and attributes as xarray writes them."""

import base64
import contextlib
import dataclasses
import functools
import math
import os
import re
import shutil
import struct
import threading
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from parenkf.errors import InputError, library_for, warn
from parenkf.numerics.arrays import Array, Floats
from parenkf.state.catalog import Catalog, File, Variable
from parenkf.state.clock import EPOCH
from parenkf.storage.disk import naming
from parenkf.storage.extents import box_of, chunks_in
from parenkf.storage.formats.netcdf_clock import advance_clock
from parenkf.storage.formats.netcdf_values import Rounding, WaitingIntegers, store, widen_packing
from parenkf.storage.formats.protocol import Advance, Index, Layout, OpenCopy, OpenFile, SharedCopy
from parenkf.storage.formats.zarr_filters import FixedScale, is_lossy, may_wrap, survived
from parenkf.storage.netcdf import Coding
from parenkf.storage.scratch import Scratch

_METADATA = (".zgroup", ".zarray", "zarr.json", ".zattrs", ".zmetadata")
_CHUNKS_AT_ONCE = 16  # the library takes them one by one, and then spends a third of its time between them
_LARGEST_CHUNK = 2 << 30  # bytes, of a chunk or a shard
_ATTRIBUTE_NAME = re.compile(r"\w([^/\x00-\x1f\x7f]{0,62}[^/\x00-\x20\x7f])?")  # netCDF's rules for a name
# A store that was copied from HDF5 keeps these, which netCDF uses itself.
_RESERVED_ATTRIBUTES = ("_ARRAY_DIMENSIONS", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")

Box = tuple[slice, ...]
_one_thread = threading.RLock()  # all threads share the filters of warnings; the library has threads of its own


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The library warns of what other programs might not read, which is the choice of whoever made the store."""
    with _one_thread, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _plain_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes that netCDF could hold too."""

    def is_plain(value: Any) -> bool:
        items = value if isinstance(value, list) else [value]
        are_numbers = all(type(item) is float or (type(item) is int and abs(item) < 2**63) for item in items)
        return isinstance(value, str) or (len(items) > 0 and are_numbers)

    return {
        key: value
        for key, value in attrs.items()
        if is_plain(value) and _ATTRIBUTE_NAME.fullmatch(key) and key not in _RESERVED_ATTRIBUTES
    }


def _fill_of(attrs: Mapping[str, Any]) -> Any:
    """In version 3, xarray writes a float's `_FillValue` as the base64 of its eight bytes."""
    given = attrs.get("_FillValue")
    if isinstance(given, str) and len(given) == 12 and given.endswith("="):
        return struct.unpack("<d", base64.b64decode(given))[0]
    return given


def _chunks_in(box: Box, chunk: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Box]]:
    """Yield the first index of each chunk that a box meets, and the part of the box in it."""
    for corner, in_chunk, _ in chunks_in([range(side.start, side.stop) for side in box], chunk):
        yield corner, tuple(slice(k + side.start, k + side.stop) for k, side in zip(corner, in_chunk, strict=True))


class _Array:
    """A Zarr array that looks like a netCDF variable of raw values, so that both share their packing and their dates.

    One member of a chunk costs as much as all. So the last block is kept, and what is written waits in it.
    """

    def __init__(self, zarr: Any, store: Path, name: str, array: Any, is_coordinate: bool) -> None:
        self.name = name
        self.path = store / name
        self.is_coordinate = is_coordinate
        self.shape: tuple[int, ...] = array.shape
        self.size = math.prod(self.shape)
        if self.size and not all(array.chunks):
            raise ValueError(f"{name} has chunks of the shape {array.chunks}")
        dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
        is_named = len(dims) == array.ndim and all(dims)
        self.dimensions = tuple(dims) if is_named else tuple(f"axis{k}_{size}" for k, size in enumerate(self.shape))
        self.dtype: Any = {"M": np.dtype(float), "b": np.dtype(np.int8)}.get(array.dtype.kind, array.dtype)
        self.attrs = _plain_attributes(array.attrs) | ({"units": EPOCH} if array.dtype.kind == "M" else {})
        self._zarr = zarr
        self._stored = array
        self._is_lossy = is_lossy(array)
        self.is_packed_by_filter = FixedScale.of(array) is not None
        # In version 2 xarray keeps _FillValue as the fill value. A packed variable has 0 there only if that is meant.
        self._zero_is_missing = array.metadata.zarr_format == 2 and self._is_packed() and array.fill_value == 0
        self.absent = None if is_coordinate or self._zero_is_missing else self._mark_for_absent_chunks()
        self._declare_fills()
        self._use(array.metadata)
        self._box: Box | None = None
        self._block: Array = np.empty(0)
        self._is_changed = False

    def _use(self, metadata: Any) -> None:
        """Read and write by this metadata. Only reading knows the mark for absent chunks, lest it pad a chunk."""
        zarr, place = self._zarr, self._stored.store_path
        marking = metadata if self.absent is None else dataclasses.replace(metadata, fill_value=self.absent)
        # A chunk of zeros must be written even if 0 is the fill value.
        config = {"write_empty_chunks": not self._stored.fill_value}
        with zarr.config.set({"codec_pipeline.batch_size": _CHUNKS_AT_ONCE}):
            self._target = zarr.Array(zarr.AsyncArray(metadata, place, config))
            self.origin = self._written = zarr.Array(zarr.AsyncArray(marking, place))  # where the old values are read

    def _is_packed(self) -> bool:
        return self.dtype.kind in "iu" and "scale_factor" in self.attrs

    def _mark_for_absent_chunks(self) -> Any:
        """A fill value of 0 is only Zarr's default. Stored zeros are values, so an absent chunk gets another mark."""
        is_packed = self._is_packed() and self.dtype.itemsize > 1
        if self._stored.fill_value or not (is_packed or self._stored.dtype.kind == "f"):
            return None
        return self.dtype.type(netCDF4.default_fillvals.get(self.dtype.str[1:]) or np.finfo(self.dtype).max)

    def _declare_fills(self) -> None:
        stored_fill = self._stored.fill_value if self._stored.dtype.kind in "fiu" else None
        stored_fill = stored_fill if stored_fill or self._zero_is_missing else None
        fills = [fill for fill in (_fill_of(self.attrs), stored_fill, self.absent) if fill is not None]
        self.attrs["_FillValue"] = np.array(fills, float if self.dtype.kind == "f" else None)

    def __getattr__(self, key: str) -> Any:
        if key == "attrs" or key not in self.attrs:
            raise AttributeError(key)
        return self.attrs[key]

    def ncattrs(self) -> list[str]:
        return list(self.attrs)

    def getncattr(self, key: str) -> Any:
        return self.attrs[key]

    def setncatts(self, attrs: Mapping[str, Any]) -> None:
        plain = {key: value if isinstance(value, str) else float(value) for key, value in attrs.items()}
        self.attrs |= plain
        with naming(self.path), _quietly():
            self._stored.update_attributes(plain)

    def quantization(self) -> bool:
        return self._is_lossy

    @functools.cached_property
    def layout(self) -> Layout:
        """Return the array's layout.

        If it has shards, those count as its chunks, since no two writers may share one.
        """
        return Layout(
            self.dimensions,
            self.shape,
            self.attrs,
            floating=self.dtype.kind == "f" and not self._is_lossy,
            chunk=self._stored.shards or self._stored.chunks,
            compressed=True,
            in_blocks=True,
            itemsize=self.dtype.itemsize if self.dtype.kind == "f" else 8,
        )

    def _damaged(self, box: Box, error: Exception) -> InputError:
        chunk = self.layout.chunk or ()
        for corner, own_box in _chunks_in(box, chunk):
            number = tuple(k // n for k, n in zip(corner, chunk, strict=True))
            try:
                self.origin[own_box]
            except Exception as own:
                folder = Path(self.origin.store.root, self.name)
                return InputError(
                    f"the chunk {folder / self.origin.metadata.encode_chunk_key(number)} is damaged ({own})"
                )
        return InputError(f"cannot read {self.path}: {error}")

    def _load(self, box: Box) -> Array:
        if math.prod(self.layout.chunk or ()) * self.dtype.itemsize > _LARGEST_CHUNK:
            raise InputError(f"{self.path} has chunks or shards beyond the limit of {_LARGEST_CHUNK >> 30} GiB")
        try:
            block = np.asarray(self.origin[box or ...])
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise self._damaged(box, error) from None
        if block.dtype.kind == "M":
            return np.asarray((block - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        return np.require(block, self.dtype, ["C", "W"])

    def _part(self, index: Any) -> Array:
        """A view of the block that holds `index`. Where that has a number, the block has the whole chunk."""
        index = index if isinstance(index, tuple) else (index,)
        index = (*(side for side in index if side is not ...), *[slice(None)] * len(self.shape))[: len(self.shape)]
        box, within = list[slice](), list[Any]()
        for given, side, n in zip(index, box_of(index, self.shape), self.layout.chunk or (), strict=True):
            is_run = isinstance(given, slice)
            box.append(slice(side.start, side.stop) if is_run else slice(given // n * n, (given // n + 1) * n))
            within.append(slice(None) if is_run else given % n)
        if tuple(box) != self._box:
            self.flush()
            self._block, self._box = self._load(tuple(box)), tuple(box)
        return self._block[(*within, ...)]

    def __getitem__(self, index: Any) -> Array:
        return self._part(index)

    def __setitem__(self, index: Any, codes: Array) -> None:
        self._part(index)[...] = codes
        self._is_changed = True
        if self._is_lossy:  # what is read back must show the loss
            self.flush()

    def flush(self) -> None:
        """Write the block, if it has changed, and forget it."""
        block, box, is_changed = self._block, self._box, self._is_changed
        self._block, self._box, self._is_changed = np.empty(0), None, False
        if self._stored.dtype.kind == "M" and is_changed:
            block = np.datetime64(0, "s") + np.rint(1e3 * block).astype("timedelta64[ms]")
        if is_changed:
            assert box is not None
            self._write(box, block)

    def _write(self, box: Box, block: Array) -> None:
        """Store a block, but for the chunks that were absent."""
        parts = [(box, block)]
        if self.absent is not None and (block == self.absent).any():
            parts = []
            for _, chunk_box in _chunks_in(box, self._stored.chunks):
                part = block[
                    tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(chunk_box, box, strict=True))
                ]
                parts += [] if (part == self.absent).all() else [(chunk_box, part)]
        with naming(self.path), _quietly():
            for chunk_box, part in parts:
                self._target[chunk_box or ...] = part
        if self._stored.dtype.kind != "M" and may_wrap(self._stored):
            coding = Coding(self.name, self.dtype, self.attrs)
            if not survived(self._stored, coding.decode(block), coding.decode(self._written[box or ...])):
                raise InputError(
                    f"the filters of {self.name} cannot hold its new values: {self._stored.filters}; "
                    "store the members without them"
                )

    def make_room(self, lowest: float, highest: float) -> bool:
        """Change the filter FixedScaleOffset if it could not hold these values, and say whether it had to."""
        packing = FixedScale.of(self._stored)
        if packing is None or packing.holds(lowest, highest):
            return False
        self.flush()
        whole = tuple(slice(0, size) for size in self.shape)
        boxes = [box for _, box in _chunks_in(whole, self.layout.chunk or ())]
        for block in map(self._load, boxes):
            stored = block[block != self.absent]
            lowest, highest = float(stored.min(initial=lowest)), float(stored.max(initial=highest))
        old = self.origin
        with naming(self.path), _quietly():
            metadata = packing.widened(lowest, highest).put_in(self._stored.metadata)
            self._stored = self._zarr.Array(self._zarr.AsyncArray(metadata, self._stored.store_path))
            self._stored.update_attributes({})  # which saves all the metadata
            self._use(metadata)
        for box in boxes:
            self._write(box, np.asarray(old[box or ...]))
        return True


@contextlib.contextmanager
def _opening(path: Path) -> Iterator[Any]:
    """Yield the module `zarr`, whose failures then name the store."""
    zarr = library_for(path, "Zarr", "zarr")
    try:
        with _quietly():
            yield zarr
    except Exception as error:  # the library has no one class for metadata that it cannot read
        raise InputError(f"{path} is Zarr, but no group of arrays can be read in it ({error})") from None


def _group_at(zarr: Any, path: Path, mode: str) -> Any:
    """Consolidated metadata is only a copy, and may be stale."""
    return zarr.open_group(zarr.storage.LocalStore(path, read_only=mode == "r"), mode=mode, use_consolidated=False)


class _Store:
    """The numeric arrays at the top of a store, as an `OpenFile`."""

    def __init__(self, path: Path, mode: str = "r") -> None:
        self.path = path
        with _opening(path) as zarr:
            self._zarr = zarr
            self.group = _group_at(zarr, path, mode)
            arrays = {name: array for name, array in sorted(self.group.arrays()) if array.dtype.kind in "fiubM"}
            listed = set(" ".join(str(array.attrs.get("coordinates", "")) for array in arrays.values()).split())
            self.arrays = {
                name: _Array(zarr, path, name, array, array.ndim < 2 or name in listed)
                for name, array in arrays.items()
            }
        self.names = self.arrays.keys()
        self.dimensions = {
            dim: n for array in self.arrays.values() for dim, n in zip(array.dimensions, array.shape, strict=True)
        }
        self._in_use: _Array | None = None

    def layout(self, name: str) -> Layout:
        return self.arrays[name].layout

    def use(self, name: str) -> _Array:
        """An array. Only one keeps its block, so that memory does not grow with the variables."""
        if self._in_use and self._in_use.name != name:
            self._in_use.flush()
        self._in_use = self.arrays[name]
        return self._in_use

    def read(self, name: str, index: Index, out: Floats) -> None:
        array = self.use(name)
        raw = array[index]
        if array.absent is not None and (raw == array.absent).any():
            warn(
                f"{name} has chunks that are not stored, which are taken for missing and not for Zarr's fill value 0; "
                "if they are meant to be 0, write the store with write_empty_chunks=True, or a fill value of NaN"
            )
        Coding(name, array.dtype, array.attrs).decode_into(raw, out)

    def close(self) -> Any:
        for array in self.arrays.values():
            array.flush()

    def renew_consolidated(self) -> None:
        """After attributes have changed. Readers would else take the old ones from the store's consolidated copy."""
        with naming(self.path), _quietly():
            if self._zarr.open_group(self.path, mode="r").metadata.consolidated_metadata is not None:
                self._zarr.consolidate_metadata(self.path, zarr_format=self.group.metadata.zarr_format)


class _OpenCopy(_Store):
    def __init__(self, path: Path, scratch: Scratch) -> None:
        super().__init__(path, "r+")
        self.variables = self.arrays
        self._rounding = Rounding()
        self._integers = WaitingIntegers(scratch)

    def write(self, name: str, index: Index, values: Floats) -> None:
        array = self.arrays[name]
        if array.dtype.kind == "f" and not array.is_packed_by_filter:
            self._rounding.store(self.use(name), index, values)
        else:
            self._integers.add(name, index, values)

    def close(self) -> list[str]:
        def make_room(array: _Array, lowest: float, highest: float) -> bool:
            return (_Array.make_room if array.dtype.kind == "f" else widen_packing)(array, lowest, highest)

        repacked = self._integers.store_in(self, self._rounding, make_room)
        super().close()
        if repacked:
            self.renew_consolidated()
        self._rounding.warn()
        return repacked


def _copy_store(source: Path, target: Path, but: Collection[str] = ()) -> None:
    """With the content of any links, and without the chunks of some arrays. The copy is writable in any case."""
    for parent, folders, files in os.walk(source, followlinks=True):
        inner = Path(parent).relative_to(source)
        (target / inner).mkdir(parents=True, exist_ok=True)
        if str(inner) in but:
            folders.clear()
        for name in (name for name in files if name in _METADATA or str(inner) not in but):
            shutil.copyfile(source / inner / name, target / inner / name)


class _SharedCopy:
    """Each slab is whole chunks, or whole shards, and so files of its own."""

    compressed = True

    def __init__(self, source: _Store, target: Path, names: Collection[str]) -> None:
        self.source = source.path
        self.target = target
        self._layouts = {name: source.layout(name) for name in names}
        self._prior: _Store | None = None
        self._copy: _Store | None = None

    def layout(self, name: str) -> Layout:
        return self._layouts[name]

    def prepare(self, is_copied: bool) -> None:
        if not is_copied:
            _copy_store(self.source, self.target, but=self._layouts)

    def write(self, name: str, index: Index, values: Floats, again: bool) -> None:
        assert not again, "only stores that are cheap to write in rows go in bands"
        self._prior = self._prior or _Store(self.source)
        self._copy = self._copy or _Store(self.target, "r+")
        array = self._copy.use(name)
        array.origin = self._prior.arrays[name].origin
        store(array, index, values)

    def close(self) -> None:
        if self._copy:
            self._copy.close()

    def written(self) -> list[Path]:
        """Return none, since other ranks may still be renaming files in the store."""
        return []

    def finish(self) -> None:
        """The chunks are already in their places."""


def _load(path: Path, name: str, is_coordinate: bool, member_dimension: str | None, box: Box | None = None) -> Floats:
    """Read one array without opening the others, of which a store may have hundreds."""
    with _opening(path) as zarr:
        array = _Array(zarr, path, name, _group_at(zarr, path, "r")[name], is_coordinate)
    raw = array[array.layout.index_of(member_dimension, 0, box)]
    # For a mask or the terrain, 0 is what an absent chunk was meant to hold.
    raw = raw if array.absent is None else np.where(raw == array.absent, raw.dtype.type(0), raw)
    values = Coding(name, array.dtype, array.attrs).decode(raw)
    return np.array(values, np.result_type(values, np.float32))


class Zarr:
    """The `MemberFormat`."""

    def recognizes(self, path: Path) -> bool:
        return os.path.isdir(path) and any(os.path.isfile(path / name) for name in _METADATA[:3])

    def catalog(self, path: Path, member_dimension: str | None, is_grid: bool) -> Catalog:
        store = _Store(path)
        file = File(path, _plain_attributes(store.group.attrs), is_grid=is_grid)
        catalog = {}
        for name, array in store.arrays.items():
            sizes = {dim: n for dim, n in zip(array.dimensions, array.shape, strict=True) if dim != member_dimension}
            load = functools.partial(_load, path, name, array.is_coordinate, member_dimension)
            catalog[name] = Variable(name, tuple(sizes), tuple(sizes.values()), array.attrs, load, None, load, file)
        return catalog

    def open(self, path: Path) -> OpenFile:
        return _Store(path)

    def files_of(self, path: Path) -> list[Path]:
        return [path]

    def copy(self, source: Path, target: Path) -> None:
        _copy_store(source, target)

    def edit(self, source: Path, target: Path, scratch: Scratch) -> OpenCopy:
        return _OpenCopy(target, scratch)

    def share(self, source: Path, target: Path, names: Collection[str]) -> SharedCopy | None:
        store = _Store(source)
        is_possible = store.names >= set(names) and all(store.layout(name).floating for name in names)
        return _SharedCopy(store, target, names) if is_possible else None

    def advance_clock(self, path: Path, advance: Advance) -> None:
        store = _Store(path, "r+")
        advance_clock(store.arrays, advance, path)
        store.close()
        store.renew_consolidated()
