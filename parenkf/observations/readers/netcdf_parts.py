"""A view of a netCDF observation file that holds only some of its rows, so that ranks can share the reading."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.numerics.arrays import offsets
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.readers.shares import PartRead, Share
from parenkf.observations.table import Table
from parenkf.storage.netcdf import is_numeric, reading

Reader = Callable[[Any, Path, ReaderOptions], "Table | list[OfVariable]"]


class OfVariable(NamedTuple):
    """The observations of one variable or channel. Those of a file follow each other."""

    variable: Any  # whose values they are
    table: Table


def tables_in(found: Table | list[OfVariable]) -> list[Table]:
    """Return the tables in what a `Reader` has returned."""
    return [found] if isinstance(found, Table) else [item.table for item in found]


def _slowest_dimension(variable: Any) -> str | None:
    return next((dim for dim, size in zip(variable.dimensions, variable.shape, strict=True) if size > 1), None)


class _CutVariable:
    def __init__(self, whole: Any, dim: str, rows: range) -> None:
        self.whole = whole
        self._rows = rows
        self._counts_rows = getattr(whole, "sample_dimension", None) == dim  # as in CF's contiguous ragged arrays
        self._index = tuple(slice(rows.start, rows.stop) if name == dim else slice(None) for name in whole.dimensions)
        self.shape = tuple(len(range(size)[side]) for size, side in zip(whole.shape, self._index, strict=True))
        self.size = math.prod(self.shape)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        values = self.whole[self._index or ...]
        if self._counts_rows:
            values = np.diff(np.clip(offsets(np.maximum(values, 0)), self._rows.start, self._rows.stop))
        return values[index] if self.shape else values


class _CutDataset:
    def __init__(self, whole: Any, dim: str, rows: range) -> None:
        self._whole = whole
        self.variables = {name: _CutVariable(variable, dim, rows) for name, variable in whole.variables.items()}
        self.groups = {name: _CutDataset(group, dim, rows) for name, group in whole.groups.items()}
        self.dimensions = {name: rows if name == dim else dimension for name, dimension in whole.dimensions.items()}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    def __getitem__(self, name: str) -> Any:
        return self.groups[name] if name in self.groups else self.variables[name]


def read_some_rows(read: Reader, path: Path, request: ReaderOptions, share: Share) -> PartRead | None:
    """A share of each variable, cut along the slowest dimension of the largest; or None if that cannot be."""
    with reading(path) as dataset:
        variables = [variable for group in (dataset, *dataset.groups.values()) for variable in group.variables.values()]
        largest = max(filter(is_numeric, variables), key=lambda variable: variable.size, default=None)
        dim = None if largest is None else _slowest_dimension(largest)
        if largest is None or dim is None:
            return None
        rows = share.of(largest.shape[largest.dimensions.index(dim)])
        found = read(_CutDataset(dataset, dim, rows), path, request) if rows else None
        if not isinstance(found, list) or any(_slowest_dimension(item.variable.whole) != dim for item in found):
            return None
    tables = tables_in(found)
    if any(table.time_problem for table in tables):
        return None
    return PartRead(tables, (len(tables), *(table.outline().dated for table in tables)))
