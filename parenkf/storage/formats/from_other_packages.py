"""A format of members that follows the public protocol. It only opens a file as arrays, and the rest is done here."""

import contextlib
import functools
import mmap
import shutil
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.entry_points import PlugIn, recognizes
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog, File, Variable, catalog_of
from parenkf.storage.disk import files_in
from parenkf.storage.extents import Extents, box_of
from parenkf.storage.formats.netcdf_shared import SharedNetcdf
from parenkf.storage.formats.protocol import Advance, DirectVariable, Index, Layout, SharedCopy
from parenkf.storage.formats.stored_variable import StoredVariable
from parenkf.storage.netcdf import Coding, refuse_overflow
from parenkf.storage.scratch import Scratch

FindPart = Callable[[], PlugIn]  # this can travel to other ranks, which a module cannot


def _renamed_like(companion: Path, path: Path, target: Path) -> Path:
    """Return where a file's companion goes when the file goes to `target`. It shares any change of the stem."""
    has_the_stem = companion.name.startswith(path.stem)
    return target.with_name(target.stem + companion.name.removeprefix(path.stem) if has_the_stem else companion.name)


def _extents_of(values: Any, path: Path) -> Extents | None:
    """Return where floats lie in a file, if they are an unbroken part of a `numpy.memmap` of that file."""
    whole = values
    while isinstance(whole, np.memmap) and isinstance(whole.base, np.memmap):
        whole = whole.base
    if not (isinstance(whole, np.memmap) and isinstance(whole.base, mmap.mmap)):
        return None
    is_plain = values.dtype.kind == "f" and values.itemsize >= 4 and values.size and values.flags.c_contiguous
    # The mode "c" lets a format change the values in memory, so that they are no longer the file's.
    if not is_plain or whole.mode == "c" or not whole.filename or not path.samefile(whole.filename):
        return None
    return Extents.of_array(values.dtype, values.shape, whole.offset + values.ctypes.data - whole.ctypes.data)


class _OpenArrays:
    """An `OpenFile`, or an `OpenCopy` if it is `writable`."""

    def __init__(self, part: PlugIn, path: Path, writable: bool) -> None:
        self._path = path
        self._open = functools.partial(part.found.open, path, writable)
        self._blamed = functools.partial(
            part.blamed, f"{'write' if writable else 'read'} {path}", RunError if writable else InputError
        )
        self._opened: Any = None
        self._layouts: dict[str, Layout] = {}
        self.dimensions: dict[str, int] = {}
        with self._blamed():
            for name, (dims, values, attrs) in self._variables.items():
                is_floats = values.dtype.kind == "f"
                itemsize = values.dtype.itemsize if is_floats else 8
                self._layouts[name] = Layout(
                    tuple(dims), tuple(values.shape), dict(attrs), is_floats, itemsize=itemsize
                )
                for dim, size in zip(dims, values.shape, strict=True):
                    if self.dimensions.setdefault(dim, size) != size:
                        raise ValueError(f"the dimension {dim} has two lengths")
        self.names = list(self._layouts)

    @property
    def _variables(self) -> Any:
        if self._opened is None:
            self._opened = self._open()
        return self._opened

    def layout(self, name: str) -> Layout:
        return self._layouts[name]

    def stored(self, names: Collection[str]) -> dict[str, StoredVariable]:
        """Return those of these variables that any rank can read and write without the format's help."""
        found = {}
        with self._blamed():
            # What a format does on closing, such as renewing a checksum, must not be passed by.
            for name in () if hasattr(self._variables, "close") else self._layouts.keys() & set(names):
                _, values, attrs = self._variables[name]
                if extents := _extents_of(values, self._path):
                    coding = Coding(name, values.dtype, {"_FillValue": attrs.get("_FillValue", np.nan)})
                    found[name] = StoredVariable(self._path, values.shape, coding, extents)
        return found

    def direct(self, names: Collection[str]) -> dict[str, DirectVariable]:
        return dict(self.stored(names))

    def read(self, name: str, index: Index, out: Floats) -> None:
        with self._blamed():
            out[...] = np.reshape(self._variables[name][1][index], out.shape)
        fill = self._layouts[name].attrs.get("_FillValue")
        if fill is not None:
            out[out == np.asarray(fill, self._variables[name][1].dtype).astype(out.dtype)] = np.nan

    def write(self, name: str, index: Index, values: Floats) -> None:
        with self._blamed():
            stored = self._variables[name][1]
            if stored.dtype.kind != "f":
                raise TypeError(f"{name} does not hold floats")
            refuse_overflow(name, values, stored.dtype)
            old = stored[index]
            values = values.reshape(np.shape(old))
            stored[index] = np.where(np.isnan(values), old, values).astype(stored.dtype)

    def close(self) -> Collection[str]:
        opened, self._opened = self._opened, None
        with self._blamed():
            if hasattr(opened, "close"):
                opened.close()
        return ()


def _load(
    find: FindPart, path: Path, name: str, member_dimension: str | None, box: tuple[slice, ...] | None = None
) -> Floats:
    file = _OpenArrays(find(), path, False)
    layout = file.layout(name)
    index = layout.index_of(member_dimension, 0, box)
    sides = zip(box_of(index, layout.shape), layout.dims, strict=True)
    values = np.empty([len(side) for side, dim in sides if dim != member_dimension])
    file.read(name, index, values)
    file.close()
    return values


class _SharedArrays(SharedNetcdf):
    """The `SharedCopy` of mapped arrays. Their values are written as those of a plain netCDF file are."""

    def __init__(self, moves: list[tuple[Path, Path]], file: _OpenArrays, stored: dict[str, StoredVariable]) -> None:
        *self._companions, (source, target) = moves
        layouts = {name: file.layout(name)._replace(attrs={}) for name in stored}
        codings = {name: variable.coding for name, variable in stored.items()}
        super().__init__(source, target, layouts, codings, {name: variable.stored for name, variable in stored.items()})

    def prepare(self, is_copied: bool) -> None:
        super().prepare(is_copied)
        _copy_all([] if is_copied else self._companions)


def _copy_all(moves: list[tuple[Path, Path]]) -> None:
    for source, target in moves:
        if source.is_dir():
            shutil.copytree(source, target, copy_function=shutil.copyfile, dirs_exist_ok=True)
        else:
            shutil.copyfile(source, target)


class OtherFormat:
    """The `MemberFormat` of an entry point, or of one of our own formats that needs no more than those may offer."""

    def __init__(self, find: FindPart) -> None:
        self._find = find
        self._part = find()

    def recognizes(self, path: Path) -> bool:
        return recognizes(self._part, path)

    def catalog(self, path: Path, member_dimension: str | None, is_grid: bool) -> Catalog:
        file = self.open(path)
        file.close()
        origin = File(path, is_grid=is_grid)
        variables = []
        for name in file.names:
            layout = file.layout(name)
            sizes = {dim: n for dim, n in zip(layout.dims, layout.shape, strict=True) if dim != member_dimension}
            load = functools.partial(_load, self._find, path, name, member_dimension)
            variables.append(
                Variable(name, tuple(sizes), tuple(sizes.values()), layout.attrs, load, None, load, origin)
            )
        return catalog_of(*variables)

    def open(self, path: Path) -> _OpenArrays:
        return _OpenArrays(self._part, path, False)

    def _listed(self, function: str, path: Path) -> list[Path]:
        """Return the files that an optional function of the format names."""
        with self._part.blamed(f"list the files that go with {path}"):
            return list(map(Path, getattr(self._part.found, function, lambda _: ())(path)))

    def moves(self, path: Path, target: Path) -> list[tuple[Path, Path]]:
        companions = self._listed("companions", path)
        return [*((other, _renamed_like(other, path, target)) for other in companions), (path, target)]

    def grid_files(self, path: Path) -> list[Path]:
        return self._listed("grid_files", path)

    def files_of(self, path: Path) -> list[Path]:
        return [*files_in(path), *self._listed("companions", path)]

    def copy(self, source: Path, target: Path) -> None:
        _copy_all(self.moves(source, target))

    def edit(self, source: Path, target: Path, scratch: Scratch) -> _OpenArrays:
        return _OpenArrays(self._part, target, True)

    def share(self, source: Path, target: Path, names: Collection[str]) -> SharedCopy | None:
        with contextlib.closing(self.open(source)) as file:
            stored = file.stored(names)
        return _SharedArrays(self.moves(source, target), file, stored) if stored.keys() == set(names) else None

    def advance_clock(self, path: Path, advance: Advance) -> None:
        if hasattr(self._part.found, "advance_clock"):
            with self._part.blamed(f"move on the date of {path}", RunError):
                self._part.found.advance_clock(path, advance.hours)
