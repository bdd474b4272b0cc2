"""Fields such as the mean and the spread, as CF files."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.conventions.convention import EAST, NORTH
from parenkf.state.fields import Field, Schema
from parenkf.state.inference import understood
from parenkf.state.projections import mapping_names
from parenkf.state.slabs import MemberSlab, Slab, cut
from parenkf.state.valid_times import dated_coordinate, is_time, valid_at
from parenkf.storage.extents import Extents, box_of, extents_in
from parenkf.storage.netcdf import (
    coding_of,
    define_variable,
    fill_dataset,
    reading,
    without_chunk_cache,
    write_errors,
    writing,
)

_POINTS_ELSEWHERE = ("bounds", "climatology", "actual_range")
_LARGEST_CHUNK = 1 << 24  # values, unless one plane is larger


def _with_times(schema: Schema, catalog: Catalog) -> tuple[Catalog, list[str]]:
    """The catalog with the members' dates as a CF coordinate, even if they have them as text; and its name."""
    name = schema.names[0]
    if schema.fields[0].times or schema.history:
        declared = understood(catalog)[0]
        dims = [dim for dim in schema.fields[0].dims if dim in declared and is_time(dim, declared)]
        return {dim: declared[dim] for dim in dims} | catalog, dims
    if name in catalog and not dated_coordinate(catalog, catalog[name]):
        catalog = valid_at(catalog, name, schema.valid) if schema.valid.dated else catalog
    axis = dated_coordinate(catalog, catalog[name]) if name in catalog else None
    return (catalog | {axis.name: axis}, [axis.name]) if axis else (catalog, [])


def _chunk_for(shape: tuple[int, ...]) -> list[int]:
    """Whole planes, so that any rank can write its rows."""
    cut = next(k for k in range(len(shape)) if math.prod(shape[k:]) <= _LARGEST_CHUNK or k >= len(shape) - 2)
    return [1] * cut + list(shape[cut:])


def _coordinates(schema: Schema, catalog: Catalog, times: list[str]) -> list[Variable]:
    elsewhere = {
        name for field in schema.by_name.values() if field.horizontal.derived for name in field.horizontal.sources
    }
    names = [name for name in schema.coordinates if name not in elsewhere] + times
    for field in schema.fields:
        names += [*field.dims, *field.attrs.get("coordinates", "").split(), *mapping_names(field.attrs)]
    names += [word for name in names if name in catalog for word in catalog[name].text("formula_terms").split()]
    found = [catalog[name] for name in dict.fromkeys(names) if name in catalog and name not in schema.names]
    sizes = {dim: size for field in schema.fields for dim, size in zip(field.dims, field.shape, strict=True)}
    found = [v for v in found if all(sizes.get(dim, size) == size for dim, size in zip(v.dims, v.shape, strict=True))]
    return [
        Variable(
            v.name,
            v.dims,
            v.shape,
            {k: a for k, a in v.attrs.items() if k not in _POINTS_ELSEWHERE},
            functools.partial(getattr, v, "values"),
        )
        for v in found  # the catalog keeps the values, so they are read once for all results
    ]


def _position_names(schema: Schema, field: Field) -> list[str]:
    if not field.horizontal.derived:
        return [name for name in field.horizontal.sources if name not in field.dims]
    axes = ("lon", "lat") if schema.space and schema.space.spherical else ("x", "y")
    return [f"{axis}_{schema.grid_number(field) + 1}" for axis in axes]


def _derived_positions(schema: Schema) -> Iterator[Variable]:
    """Where the members' own files do not show them, so that the results can be read alone."""
    derived = {id(field.grid): field for field in schema.fields if field.horizontal.derived}
    for field in derived.values():
        dims = field.horizontal.dims
        shape = [field.shape[field.dims.index(dim)] for dim in dims]
        for name, values in zip(_position_names(schema, field), field.grid.coordinates(), strict=True):
            described = {"lon": {"units": EAST}, "lat": {"units": NORTH}}.get(name[:3], {"axis": name[0].upper()})
            yield Variable.of(name, dims, values.reshape(shape), **described)


class FieldFile(NamedTuple):
    """A file of results, with one variable for each analysed one and each of `suffixes`."""

    path: Path
    suffixes: Sequence[str]
    attrs: Mapping[str, Any]
    dtype: np.dtype
    dimensionless: bool = False
    series: Variable | None = None  # the coordinate of a first dimension, along which several analyses lie


class FieldWriter:
    """State k of a slab goes to suffix k. In a slab that `is_overlap`, NaN leaves what an earlier one wrote.

    In the file of a series, state k goes to the k-th of the `records` instead.

    One rank creates the file. Any rank that has been given its `extents` may then write slabs.
    """

    def __init__(
        self,
        file: FieldFile,
        schema: Schema,
        catalog: Callable[[], Catalog],
        is_overlap: Callable[[Slab], bool] = lambda slab: False,
    ) -> None:
        self.file = file
        self.schema = schema
        self.catalog = catalog
        self.is_overlap = is_overlap
        self.extents: dict[str, Extents] = {}
        self.records: Sequence[int] = ()
        self._open: IO[bytes] | None = None

    def create(self) -> dict[str, Extents]:
        """Write all but the values, and return where those are to go."""
        with write_errors(self.file.path):
            self.file.path.parent.mkdir(parents=True, exist_ok=True)
            with writing(self.file.path) as dataset:
                shapes = self._define(dataset)
            self.extents = extents_in(
                self.file.path, {name: (shape, self.file.dtype) for name, shape in shapes.items()}
            )
        return self.extents

    def _define(self, dataset: Any) -> dict[str, tuple[int, ...]]:
        dataset.set_fill_off()
        catalog, times = _with_times(self.schema, self.catalog())
        stored = [catalog[field.name] for field in self.schema.fields if field.name in catalog]
        unlimited = {dim: None for variable in stored for dim in variable.dims if dim in variable.file.unlimited}
        series = self.file.series
        unlimited = {} if series else unlimited
        for dim in unlimited:
            dataset.createDimension(dim, None)
        coordinates = [*_coordinates(self.schema, catalog, times), *_derived_positions(self.schema)]
        coordinates = list({variable.name: variable for variable in (*coordinates, *filter(None, [series]))}.values())
        first_dims, first_shape = (series.dims, series.shape) if series else ((), ())
        fill_dataset(dataset, coordinates, self.file.attrs)
        present = {variable.name for variable in coordinates}
        shapes = {}
        for suffix, field in itertools.product(self.file.suffixes, self.schema.fields):
            described = {key: text for key, text in field.attrs.items() if not (suffix and "name" in key)}
            if self.file.dimensionless:
                described = {"units": "1"}
            listed = dict.fromkeys([*field.attrs.get("coordinates", "").split(), *_position_names(self.schema, field)])
            listed |= {name: None for name in times if not catalog[name].dims}
            described["coordinates"] = " ".join(name for name in listed if name in present)
            described = {key: text for key, text in described.items() if text}
            shape = (*first_shape, *field.shape)
            variable = Variable(field.name + suffix, (*first_dims, *field.dims), shape, described, lambda: np.empty(0))
            chunk = _chunk_for(field.shape) if unlimited.keys() & set(field.dims) else None
            defined = without_chunk_cache(define_variable(dataset, variable, self.file.dtype, chunk))
            # A chunk has no place in the file until it has a value.
            lasts = (range(n - 1, size, n) for n, size in zip(chunk or shape, shape, strict=True))
            for index in itertools.product(*lasts):
                defined[index or ...] = np.nan
            shapes[variable.name] = shape
        return shapes

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Take `values` (states, planes, columns)."""
        slab = member_slab.slab
        if np.isinf(values).any():
            raise RunError(f"{slab.field.name} overflowed {values.dtype} in {self.file.path.name}")
        box = box_of(slab.stored_box, slab.field.shape)
        with write_errors(self.file.path):
            self._open = self._open or open(self.file.path, "r+b", buffering=0)  # noqa: SIM115
            for state, stored in zip(member_slab.states, slab.as_stored(values), strict=True):
                if self.file.series:
                    record = range(self.records[state], self.records[state] + 1)
                    self.extents[slab.field.name].write(self._open.fileno(), [record, *box], stored[None])
                    continue
                extents = self.extents[slab.field.name + self.file.suffixes[state]]
                if self.is_overlap(slab):
                    stored = np.where(np.isnan(stored), extents.read(self._open.fileno(), box), stored)
                extents.write(self._open.fileno(), box, stored)

    def close(self) -> None:
        """Writing may go on afterwards."""
        file, self._open = self._open, None
        if file:
            with write_errors(self.file.path):
                file.close()


def write_whole(path: Path, schema: Schema, catalog: Catalog, vector: Floats) -> None:
    """One member that is in memory, as a new file."""
    writer = FieldWriter(FieldFile(path, [""], {}, vector.dtype), schema, lambda: catalog)
    writer.create()
    for field in schema.fields:
        (slab,) = cut(field, field.size)
        writer.write(MemberSlab(range(1), slab), vector[field.in_vector].reshape(1, *slab.shape))
    writer.close()


class FieldReader:
    """A reader of what `FieldWriter` writes. A variable with a suffix may be absent, and is then NaN."""

    def __init__(self, path: Path, suffixes: Sequence[str], setting: str) -> None:
        self.path = path
        self.suffixes = suffixes
        self.setting = setting

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (states, planes, columns)."""
        field = member_slab.slab.field
        with reading(self.path) as dataset:
            for state, values in zip(member_slab.states, out, strict=True):
                name = field.name + self.suffixes[state]
                variable = dataset.variables.get(name)
                if variable is None and self.suffixes[state]:
                    values[...] = np.nan
                elif variable is None or (variable.dimensions, variable.shape) != (field.dims, field.shape):
                    raise InputError(f"{self.setting}: {self.path} has no {name} of the shape {field.shape}")
                else:
                    coding_of(variable).decode_into(
                        variable[member_slab.slab.stored_box or ...], member_slab.slab.as_stored(values)
                    )
