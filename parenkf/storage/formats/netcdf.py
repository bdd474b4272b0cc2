"""Members in netCDF files, classic or HDF5."""

import contextlib
import os
import shutil
import weakref
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog
from parenkf.state.conventions.registry import stale_attributes
from parenkf.storage.extents import Extents, extents_in
from parenkf.storage.formats.hdf5 import data_elsewhere, open_to_change, write_anew
from parenkf.storage.formats.netcdf_chunks import Deflated, deflated_in
from parenkf.storage.formats.netcdf_clock import advance_clock
from parenkf.storage.formats.netcdf_shared import SharedNetcdf
from parenkf.storage.formats.netcdf_values import Rounding, WaitingIntegers, is_quantized
from parenkf.storage.formats.protocol import Advance, DirectVariable, Index, Layout, OpenCopy, OpenFile, SharedCopy
from parenkf.storage.formats.stored_variable import StoredVariable
from parenkf.storage.netcdf import (
    Coding,
    attributes,
    is_numeric,
    open_to_read,
    read_catalog,
    read_errors,
    without_chunk_cache,
    write_errors,
)
from parenkf.storage.scratch import Scratch

_ROUNDS = "least_significant_digit"
# The library takes some 10 ms to open a file, so what a reader has learnt of one serves its writer too.
_described: "weakref.WeakValueDictionary[tuple[Path, int, int, int], _OpenFile]" = weakref.WeakValueDictionary()


def _version_of(path: Path) -> tuple[Path, int, int, int]:
    status = path.stat()
    return path, status.st_ino, status.st_size, status.st_ctime_ns


class _Variables:
    def __init__(self, path: Path, dataset: Any) -> None:
        self.path = path
        self.dataset = dataset
        self.names = {name: None for name, variable in dataset.variables.items() if is_numeric(variable)}.keys()
        self._layouts: dict[str, Layout] = {}
        self._dtypes: dict[str, np.dtype] = {}

    def layout(self, name: str) -> Layout:
        if name not in self._layouts:
            with read_errors(self.path):
                variable = without_chunk_cache(self.dataset.variables[name])
                chunk = variable.chunking()
                self._dtypes[name] = variable.dtype
                self._layouts[name] = Layout(
                    variable.dimensions,
                    variable.shape,
                    attributes(variable),
                    floating=variable.dtype.kind == "f" and not is_quantized(variable),
                    chunk=tuple(chunk) if isinstance(chunk, list) else None,
                    compressed=any(used for key, used in (variable.filters() or {}).items() if key != "complevel"),
                    itemsize=4 if variable.dtype == np.float32 else 8,
                )
        return self._layouts[name]


class _OpenFile(_Variables):
    """A netCDF file that opens itself again when it is needed after `close`."""

    def __init__(self, path: Path) -> None:
        with read_errors(path):
            super().__init__(path, open_to_read(path))
            _described[_version_of(path)] = self
        self.dimensions = {name: len(dimension) for name, dimension in self.dataset.dimensions.items()}
        self._codings: dict[str, Coding] = {}
        self._places: dict[str, Extents | Deflated | None] = {}

    def _reopen(self) -> None:
        if self.dataset is None:
            self.dataset = open_to_read(self.path)
            for name in self._layouts:
                without_chunk_cache(self.dataset.variables[name])

    def layout(self, name: str) -> Layout:
        if name not in self._layouts:
            with read_errors(self.path):
                self._reopen()
        return super().layout(name)

    def attributes(self, names: Collection[str]) -> dict[str, Any]:
        with read_errors(self.path):
            self._reopen()
            return {name: self.dataset.getncattr(name) for name in self.dataset.ncattrs() if name in names}

    def coding(self, name: str) -> Coding:
        if name not in self._codings:
            attrs = self.layout(name).attrs
            self._codings[name] = Coding(name, self._dtypes[name], attrs)
        return self._codings[name]

    def places(self, names: Collection[str]) -> dict[str, Extents | Deflated]:
        """Return where the values of these variables lie in the file, for those of which that is known."""
        new = {name: (self.layout(name).shape, self._dtypes[name]) for name in names if name not in self._places}
        with read_errors(self.path):
            self._places |= dict.fromkeys(new) | (extents_in(self.path, new) if new else {})
            compressed = {name: self._layouts[name].shape for name in new if self._layouts[name].compressed}
            self._places |= deflated_in(self.path, compressed) if compressed else {}
        return {name: place for name in names if (place := self._places[name])}

    def direct(self, names: Collection[str]) -> dict[str, DirectVariable]:
        places = self.places(names).items()
        return {
            name: StoredVariable(self.path, self.layout(name).shape, self.coding(name), place) for name, place in places
        }

    def read(self, name: str, index: Index, out: Floats) -> None:
        coding = self.coding(name)
        with read_errors(self.path):
            self._reopen()
            raw = self.dataset.variables[name][index]
        coding.decode_into(raw, out)

    def close(self) -> None:
        if self.dataset is not None:
            self.dataset.close()
        self.dataset = None


class _OpenCopy(_Variables):
    def __init__(self, path: Path, scratch: Scratch) -> None:
        dataset = open_to_change(path)
        # netCDF4 would round all that is written to a variable with this attribute, even its fill values.
        self._unrounded = [name for name, variable in dataset.variables.items() if _ROUNDS in variable.ncattrs()]
        if self._unrounded:
            with dataset:
                for name in self._unrounded:
                    dataset.variables[name].renameAttribute(_ROUNDS, _ROUNDS.upper())
            dataset = open_to_change(path)
        super().__init__(path, dataset)
        self._rounding = Rounding()
        self._integers = WaitingIntegers(scratch)

    def write(self, name: str, index: Index, values: Floats) -> None:
        with write_errors(self.path):
            variable = self.dataset.variables[name]
            for stale in stale_attributes().intersection(variable.ncattrs()):
                variable.delncattr(stale)
            if variable.dtype.kind == "f":
                self._rounding.store(variable, index, values)
            else:
                self._integers.add(name, index, values)

    def close(self) -> list[str]:
        with write_errors(self.path), self.dataset:
            repacked = self._integers.store_in(self.dataset, self._rounding)
            for name in self._unrounded:
                self.dataset.variables[name].renameAttribute(_ROUNDS.upper(), _ROUNDS)
        self._rounding.warn()
        return repacked


def _copy_in_kernel(source: Path, target: Path) -> bool:
    """Where the system can: a file server then copies by itself, and some file systems only share the blocks."""
    with open(source, "rb") as old, open(target, "wb") as new, contextlib.suppress(AttributeError, OSError):
        while os.copy_file_range(old.fileno(), new.fileno(), 1 << 30):
            pass
        return os.fstat(new.fileno()).st_size == os.fstat(old.fileno()).st_size
    return False


class Netcdf:
    """The `MemberFormat`."""

    def recognizes(self, path: Path) -> bool:
        return os.path.isfile(path)

    def catalog(self, path: Path, member_dimension: str | None, is_grid: bool) -> Catalog:
        return read_catalog(path, member_dimension, is_grid)

    def open(self, path: Path) -> OpenFile:
        return _OpenFile(path)

    def files_of(self, path: Path) -> list[Path]:
        return [path, *data_elsewhere(path)]

    def copy(self, source: Path, target: Path) -> None:
        if not _copy_in_kernel(source, target):
            shutil.copyfile(source, target)

    def edit(self, source: Path, target: Path, scratch: Scratch) -> OpenCopy:
        # A copy of a file that points to values elsewhere points there too, so writing to it would change the prior.
        if data_elsewhere(target):
            write_anew(source, target)
        with write_errors(target):
            return _OpenCopy(target, scratch)

    def share(self, source: Path, target: Path, names: Collection[str]) -> SharedCopy | None:
        with read_errors(source), contextlib.closing(_described.get(_version_of(source)) or _OpenFile(source)) as file:
            if not file.names >= set(names):
                return None
            layouts = {name: file.layout(name) for name in names}
            codings = {name: file.coding(name) for name in names}
            shared = SharedNetcdf(source, target, layouts, codings, file.places(names))
            return shared if shared.is_possible() and not data_elsewhere(source) else None

    def advance_clock(self, path: Path, advance: Advance) -> None:
        with write_errors(path), open_to_change(path) as dataset:
            advance_clock(dataset.variables, advance, path)
