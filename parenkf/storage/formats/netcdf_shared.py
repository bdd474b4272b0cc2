"""A copy of a netCDF file that many ranks write.

Values that are not compressed go straight to their places in the file. Compressed chunks have no place until their
size is known, so each rank compresses its own into a file beside the copy, and one rank then moves them in.
"""

import contextlib
import io
import json
import secrets
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.parallel.threads import each_in_threads
from parenkf.state.conventions.registry import stale_attributes
from parenkf.storage.extents import Extents, box_of, chunks_in, copy_all_but, hdf5_dataset, open_hdf5
from parenkf.storage.formats.hdf5 import open_to_change
from parenkf.storage.formats.netcdf_chunks import Deflated
from parenkf.storage.formats.protocol import Index, Layout
from parenkf.storage.netcdf import Coding, read_errors, refuse_overflow, write_errors


def _needs_old(coding: Coding, values: Floats) -> bool:
    """Return whether these values must be encoded, or have gaps in which the old ones stay."""
    return coding.packed or bool(np.isnan(values.min()))


class _Compressor:
    """A compressor that makes a variable's chunks with the library's filters, in a file in memory."""

    def __init__(self, like: Any) -> None:
        import h5py

        self.chunk = like.chunks
        self._file = h5py.File(io.BytesIO(), "w")
        space = h5py.h5s.create_simple(self.chunk)
        self._dataset = h5py.Dataset(
            h5py.h5d.create(self._file.id, b"chunk", like.id.get_type(), space, like.id.get_create_plist())
        )

    def pack(self, codes: Array) -> tuple[int, bytes]:
        """Return the filters that a whole chunk skips, and its bytes."""
        self._dataset[...] = codes
        self._dataset.flush()
        return self._dataset.id.read_direct_chunk((0,) * codes.ndim)  # type: ignore[no-any-return]


def _can_compress(path: Path, layouts: Mapping[str, Layout]) -> bool:
    import h5py

    with open_hdf5(path) as file:
        for name, layout in layouts.items():
            dataset = hdf5_dataset(file, name, layout.shape)
            if dataset is None or not dataset.chunks:
                return False
            storage = dataset.id.get_create_plist()
            filters = {storage.get_filter(k)[0] for k in range(storage.get_nfilters())}
            if not filters <= {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}:
                return False
    return True


class SharedNetcdf:
    """The `SharedCopy` of floating-point variables. Use it only if it `is_possible`."""

    def __init__(
        self,
        source: Path,
        target: Path,
        layouts: Mapping[str, Layout],
        codings: Mapping[str, Coding],
        places: Mapping[str, Extents | Deflated],
    ) -> None:
        self.source = source
        self.target = target
        self._layouts = layouts
        self._codings = codings
        self._extents = {name: place for name, place in places.items() if isinstance(place, Extents)}
        self._deflated = {name: place for name, place in places.items() if isinstance(place, Deflated)}
        self._compressed = {name: layout for name, layout in layouts.items() if name not in self._extents}
        self.compressed = bool(self._compressed)
        self._spools = target.with_name(f".{target.name}.chunks")
        self._open = contextlib.ExitStack()
        self._held: dict[object, Any] = {}
        self._spool_name: str | None = None  # each rank has its own

    def is_possible(self) -> bool:
        """Return whether every variable can be written in one of the two ways."""
        if not all(layout.floating for layout in self._layouts.values()):
            return False  # integers may have to be packed anew
        others = {name: layout for name, layout in self._compressed.items() if name not in self._deflated}
        return not others or (
            all(layout.compressed for layout in others.values()) and _can_compress(self.source, others)
        )

    def layout(self, name: str) -> Layout:
        return self._layouts[name]

    def prepare(self, is_copied: bool) -> None:
        with write_errors(self.target):
            if not is_copied:
                copy_all_but(self.source, self.target, self._extents.values())
            if self.compressed:
                self._spools.mkdir()

    def _kept_open(self, key: object, opening: Callable[[], Any]) -> Any:
        if key not in self._held:
            self._held[key] = self._open.enter_context(opening())
        return self._held[key]

    def _descriptor(self, path: Path, mode: str) -> int:
        return int(self._kept_open((path, mode), lambda: open(path, mode, buffering=0)).fileno())  # noqa: SIM115

    def write(self, name: str, index: Index, values: Floats, again: bool) -> None:
        coding = self._codings[name]
        box = box_of(index, self._layouts[name].shape)
        values = values.reshape([len(side) for side in box])
        refuse_overflow(name, values, coding.stored)
        if name in self._compressed:
            self._spool(name, box, values)
            return
        extents = self._extents[name]
        if _needs_old(coding, values):
            with read_errors(self.source):
                old = extents.read(self._descriptor(self.target if again else self.source, "rb"), box)
            values = coding.encode(values, old)
        with write_errors(self.target):
            extents.write(self._descriptor(self.target, "r+b"), box, values)

    def _spool(self, name: str, box: Sequence[range], values: Floats) -> None:
        coding = self._codings[name]
        packer: Deflated | _Compressor
        with read_errors(self.source):
            if name in self._deflated:
                packer = self._deflated[name]
                if _needs_old(coding, values):
                    values = coding.encode(values, packer.read(self._descriptor(self.source, "rb"), box))
            else:
                file = self._kept_open("prior", lambda: open_hdf5(self.source))
                prior = hdf5_dataset(file, name, self._layouts[name].shape)
                old = prior[tuple(slice(side.start, side.stop) for side in box)].astype(coding.stored, copy=False)
                values = coding.encode(values, old)
                packer = self._kept_open(("chunks", name), lambda: contextlib.nullcontext(_Compressor(prior)))
        self._spool_name = self._spool_name or secrets.token_hex(8)
        path = self._spools / self._spool_name

        def packed(meeting: tuple[tuple[int, ...], Any, Any]) -> bytes:
            corner, in_chunk, in_box = meeting
            assert not any(side.start for side in in_chunk)
            codes = values[in_box]
            if codes.shape != packer.chunk:
                codes = np.pad(codes, [(0, n - size) for n, size in zip(packer.chunk, codes.shape, strict=True)])
            skipped, content = packer.pack(codes)
            return json.dumps([name, corner, skipped, len(content)]).encode() + b"\n" + content

        with write_errors(self.target):
            spool = self._kept_open("spool", lambda: open(path, "ab"))  # noqa: SIM115
            spool.writelines((each_in_threads if name in self._deflated else map)(packed, chunks_in(box, packer.chunk)))

    def close(self) -> None:
        self._held.clear()
        with write_errors(self.target):
            self._open.close()

    def written(self) -> list[Path]:
        return [self.target]

    def finish(self) -> None:
        if self.compressed:
            import h5py

            with write_errors(self.target), h5py.File(self.target, "r+", locking=False) as file:
                for path in sorted(self._spools.iterdir()):
                    with open(path, "rb") as spool:
                        while line := spool.readline():
                            name, corner, skipped, size = json.loads(line)
                            dataset = hdf5_dataset(file, name, self._layouts[name].shape)
                            dataset.id.write_direct_chunk(corner, spool.read(size), skipped)
            shutil.rmtree(self._spools)
        remove_stale_attributes(self.target, self._layouts)


def remove_stale_attributes(path: Path, layouts: Mapping[str, Layout]) -> None:
    """Remove the attributes of these variables that their new values have made untrue, such as checksums.

    Do this last, since the library may move a classic file's values when its header changes.
    """
    stale = [(name, key) for name, layout in layouts.items() for key in stale_attributes() & set(layout.attrs)]
    if stale:
        with write_errors(path), open_to_change(path) as dataset:
            for name, key in stale:
                if key in dataset.variables[name].ncattrs():
                    dataset.variables[name].delncattr(key)
