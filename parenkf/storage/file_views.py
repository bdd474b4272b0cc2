"""A member's file as the ensemble counts it: with only its latest record, and its members in the first file's order."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.state.catalog import Catalog
from parenkf.storage.formats.protocol import Index, Layout, OpenFile


def latest_record(times: Floats | None, count: int) -> int:
    """That of the latest time, since a model may overwrite its records in turn. Without times it is the last."""
    return count - 1 if times is None or np.isnan(times).all() else int(np.nanargmax(times))


def coordinate_along(file: OpenFile, dim: str) -> Floats | None:
    """The values of a dimension's own coordinate, if the file has one."""
    if dim not in file.names or file.layout(dim).dims != (dim,):
        return None
    values = np.empty(file.dimensions[dim])
    file.read(dim, (slice(None),), values)
    return values


def _read_record(read_box: Callable[..., Array], axis: int, record: int, box: tuple[slice, ...]) -> Array:
    return read_box((*box[:axis], slice(record, record + 1), *box[axis + 1 :]))


def at_latest_record(catalog: Catalog, dim: str | None) -> Catalog:
    """One file's catalog, in which `dim` has the length 1."""
    along = {name: variable for name, variable in catalog.items() if dim in variable.long_dims}
    if dim is None or not along:
        return catalog
    count = next(iter(along.values())).size_of(dim)
    record = latest_record(catalog[dim].values if dim in along and along[dim].dims == (dim,) else None, count)
    for name, variable in along.items():
        assert variable.read_box
        axis = variable.dims.index(dim)
        read_box = functools.partial(_read_record, variable.read_box, axis, record)
        shape = (*variable.shape[:axis], 1, *variable.shape[axis + 1 :])
        load = functools.partial(read_box, (slice(None),) * len(shape))
        along[name] = dataclasses.replace(variable, shape=shape, load=load, read_box=read_box)
    return catalog | along


class FileView:
    """An `OpenFile` or an `OpenCopy` that shows, along some dimensions, only the `shown` entries and in that order.

    Along such a dimension, one entry is read or written at a time.
    """

    def __init__(self, file: Any, shown: Mapping[str, Sequence[int]]) -> None:
        self._file = file
        self._shown = shown

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def layout(self, name: str) -> Layout:
        layout: Layout = self._file.layout(name)
        sizes = zip(layout.dims, layout.shape, strict=True)
        return layout._replace(shape=tuple(len(self._shown.get(dim, range(size))) for dim, size in sizes))

    def _in_file(self, name: str, index: Index) -> Index:
        moved = list(index)
        for axis, dim in enumerate(self._file.layout(name).dims):
            if dim in self._shown and isinstance(index[axis], slice):
                (entry,) = np.asarray(self._shown[dim])[index[axis]].tolist()
                moved[axis] = slice(entry, entry + 1)
            elif dim in self._shown:
                moved[axis] = self._shown[dim][index[axis]]
        return tuple(moved)

    def read(self, name: str, index: Index, out: Floats) -> None:
        self._file.read(name, self._in_file(name, index), out)

    def write(self, name: str, index: Index, values: Floats) -> None:
        self._file.write(name, self._in_file(name, index), values)
