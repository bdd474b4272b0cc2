"""A member's file as the ensemble counts it: with only its latest record, and its members in the first file's order."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats
from parenkf.state.catalog import Catalog
from parenkf.storage.formats.protocol import DirectVariable, Index, Layout, OffersDirect, OpenFile


def latest_records(times: Floats | None, count: int, wanted: int) -> range:
    """Return the records up to the latest time, since a model may overwrite its records in turn.

    Without times, take the last.
    """
    last = count - 1 if times is None or np.isnan(times).all() else int(np.nanargmax(times))
    if last + 1 < wanted:
        raise InputError(f"model.time_levels is {wanted}, so the members need as many times, and the latest last")
    return range(last + 1 - wanted, last + 1)


def coordinate_along(file: OpenFile, dim: str) -> Floats | None:
    """The values of a dimension's own coordinate, if the file has one."""
    if dim not in file.names or file.layout(dim).dims != (dim,):
        return None
    values = np.empty(file.dimensions[dim])
    file.read(dim, (slice(None),), values)
    return values


def _within(entries: Sequence[int], side: slice) -> slice:
    """Where a `side` of some shown entries lies in the file. Those that it takes must follow each other there."""
    taken = entries[side]
    assert taken[-1] - taken[0] == len(taken) - 1
    return slice(taken[0], taken[-1] + 1)


def _read_records(read_box: Callable[..., Array], axis: int, records: range, box: tuple[slice, ...]) -> Array:
    return read_box((*box[:axis], _within(records, box[axis]), *box[axis + 1 :]))


def at_latest_records(catalog: Catalog, dim: str | None, wanted: int) -> Catalog:
    """One file's catalog, in which `dim` has only the `wanted` latest entries."""
    along = {name: variable for name, variable in catalog.items() if dim in variable.long_dims}
    if dim is None or not along:
        return catalog
    count = next(iter(along.values())).size_of(dim)
    times = catalog[dim].values if dim in along and along[dim].dims == (dim,) else None
    records = latest_records(times, count, wanted)
    for name, variable in along.items():
        assert variable.read_box
        axis = variable.dims.index(dim)
        read_box = functools.partial(_read_records, variable.read_box, axis, records)
        shape = (*variable.shape[:axis], wanted, *variable.shape[axis + 1 :])
        load = functools.partial(read_box, (slice(None),) * len(shape))
        along[name] = dataclasses.replace(variable, shape=shape, load=load, read_box=read_box)
    return catalog | along


def _in_file(shown: Mapping[str, Sequence[int]], dims: Sequence[str], index: Index) -> Index:
    moved = list(index)
    for axis, dim in enumerate(dims):
        if dim in shown and isinstance(index[axis], slice):
            moved[axis] = _within(shown[dim], index[axis])
        elif dim in shown:
            moved[axis] = shown[dim][index[axis]]
    return tuple(moved)


class _DirectView(NamedTuple):
    variable: DirectVariable
    shown: Mapping[str, Sequence[int]]
    dims: tuple[str, ...]

    def can_read(self, index: Index) -> bool:
        return self.variable.can_read(_in_file(self.shown, self.dims, index))

    def read(self, index: Index, out: Floats, keep_fill: bool) -> float:
        return self.variable.read(_in_file(self.shown, self.dims, index), out, keep_fill)


class FileView:
    """An `OpenFile` or an `OpenCopy` that shows, along some dimensions, only the `shown` entries and in that order."""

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
        return _in_file(self._shown, self._file.layout(name).dims, index)

    def direct(self, names: Collection[str]) -> dict[str, DirectVariable]:
        found = self._file.direct(names) if isinstance(self._file, OffersDirect) else {}
        return {
            name: _DirectView(variable, self._shown, self._file.layout(name).dims) for name, variable in found.items()
        }

    def read(self, name: str, index: Index, out: Floats) -> None:
        self._file.read(name, self._in_file(name, index), out)

    def write(self, name: str, index: Index, values: Floats) -> None:
        self._file.write(name, self._in_file(name, index), values)
