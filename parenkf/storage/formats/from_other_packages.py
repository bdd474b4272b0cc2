"""A format of members from another package. It only opens a file as arrays, and the rest is done here."""

import functools
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.entry_points import MEMBER_FORMATS, PlugIn, part_named, recognizes
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog, File, Variable, catalog_of
from parenkf.storage.disk import files_in
from parenkf.storage.extents import box_of
from parenkf.storage.formats.protocol import Advance, Index, Layout, renamed_like
from parenkf.storage.netcdf import refuse_overflow
from parenkf.storage.scratch import Scratch


class _OpenArrays:
    """An `OpenFile`, or an `OpenCopy` if it is `writable`."""

    def __init__(self, part: PlugIn, path: Path, writable: bool) -> None:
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

    def read(self, name: str, index: Index, out: Floats) -> None:
        with self._blamed():
            out[...] = self._variables[name][1][index]
        fill = self._layouts[name].attrs.get("_FillValue")
        if fill is not None:
            out[out == np.asarray(fill, self._variables[name][1].dtype).astype(out.dtype)] = np.nan

    def write(self, name: str, index: Index, values: Floats) -> None:
        with self._blamed():
            stored = self._variables[name][1]
            if stored.dtype.kind != "f":
                raise TypeError(f"{name} does not hold floats")
            refuse_overflow(name, values, stored.dtype)
            stored[index] = np.where(np.isnan(values), stored[index], values).astype(stored.dtype)

    def close(self) -> Collection[str]:
        opened, self._opened = self._opened, None
        with self._blamed():
            if hasattr(opened, "close"):
                opened.close()
        return ()


def _load(part: PlugIn, path: Path, name: str, member_dimension: str | None) -> Floats:
    file = _OpenArrays(part, path, False)
    layout = file.layout(name)
    index = layout.index_of(member_dimension, 0)
    sides = zip(box_of(index, layout.shape), layout.dims, strict=True)
    values = np.empty([len(side) for side, dim in sides if dim != member_dimension])
    file.read(name, index, values)
    file.close()
    return values


def _load_by_name(format_name: str, path: Path, name: str, member_dimension: str | None) -> Floats:
    """A catalog may travel to other ranks, so it holds the format's name and not the format."""
    return _load(part_named(MEMBER_FORMATS, format_name), path, name, member_dimension)


class OtherFormat:
    """The `MemberFormat` of an entry point."""

    def __init__(self, name: str, part: PlugIn) -> None:
        self._name = name
        self._part = part

    def recognizes(self, path: Path) -> bool:
        return recognizes(self._part, path)

    def catalog(self, path: Path, member_dimension: str | None, is_grid: bool) -> Catalog:
        file = _OpenArrays(self._part, path, False)
        file.close()
        variables = []
        for name in file.names:
            layout = file.layout(name)
            sizes = {dim: n for dim, n in zip(layout.dims, layout.shape, strict=True) if dim != member_dimension}
            load = functools.partial(_load_by_name, self._name, path, name, member_dimension)
            variables.append(
                Variable(
                    name, tuple(sizes), tuple(sizes.values()), layout.attrs, load, file=File(path, is_grid=is_grid)
                )
            )
        return catalog_of(*variables)

    def open(self, path: Path) -> _OpenArrays:
        return _OpenArrays(self._part, path, False)

    def companions(self, path: Path) -> list[Path]:
        """Return the files beside this one that belong to it."""
        with self._part.blamed(f"list the files that go with {path}"):
            return list(map(Path, self._part.found.companions(path))) if hasattr(self._part.found, "companions") else []

    def files_of(self, path: Path) -> list[Path]:
        return [*files_in(path), *self.companions(path)]

    def copy(self, source: Path, target: Path) -> None:
        for own in (source, *self.companions(source)):
            copy = renamed_like(own, source, target)
            if own.is_dir():
                shutil.copytree(own, copy, copy_function=shutil.copyfile, dirs_exist_ok=True)
            else:
                shutil.copyfile(own, copy)

    def edit(self, source: Path, target: Path, scratch: Scratch) -> _OpenArrays:
        return _OpenArrays(self._part, target, True)

    def advance_clock(self, path: Path, advance: Advance) -> None:
        if hasattr(self._part.found, "advance_clock"):
            with self._part.blamed(f"move on the date of {path}", RunError):
                self._part.found.advance_clock(path, advance.hours)
