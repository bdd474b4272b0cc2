"""The analysis as a file of increments, which a program adds to its own forecast by itself (Bloom and others 1996)."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import listing, warn
from parenkf.state.catalog import TILE, Catalog, Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.conventions.registry import convention_of
from parenkf.state.fields import Field, Schema
from parenkf.state.slabs import MemberSlab, Slab
from parenkf.storage.flat import Store
from parenkf.storage.member_reader import FirstMember, MemberReader
from parenkf.storage.members import MemberFiles
from parenkf.storage.netcdf import define_variable, writing
from parenkf.storage.tiles import by_tile


def warn_of_unread_increments(schema: Schema, catalog: Catalog, followers: Sequence[str]) -> None:
    """Warn of analysed variables of which the model is known to take no increment."""
    convention = convention_of(catalog)
    known = {*convention.increment_names, *followers}
    unread = [field.name for field in schema.fields if field.stored and field.name not in known]
    if convention.increment_names and unread:
        warn(
            f"{convention.name} reads increments of {listing(convention.increment_names)} alone, so with "
            f"model.increment the analysis of {listing(unread)} will not reach it"
        )


def _name_in_file(name: str, convention: Convention) -> str:
    return convention.increment_names.get(name, f"{name}_inc") if convention.increment_names else name


def _without_tiles(variable: Variable) -> Variable:
    first = variable.dims[:1] == (TILE,)
    return Variable(variable.name, variable.dims[first:], variable.shape[first:], variable.attrs, variable.load)


def _define(dataset: Any, name: str, like: Variable, catalog: Catalog, dtype: np.dtype) -> Any:
    """Define a variable with no fill value, and the axes of its dimensions, by which models know them."""
    like = _without_tiles(like)
    for dim, size in zip(like.dims, like.shape, strict=True):
        if dim not in dataset.dimensions:
            dataset.createDimension(dim, None if dim in catalog[like.name].file.unlimited else size)
            if dim in catalog and catalog[dim].dims == (dim,):
                define_variable(dataset, catalog[dim], catalog[dim].values.dtype)[:] = catalog[dim].values
    variable = dataset.createVariable(name, dtype, like.dims)
    variable.setncatts({"units": like.text("units")} if like.text("units") else {})
    return variable


def _paths_of(path: Path, fields: Sequence[Field]) -> list[Path]:
    """Return a file for each tile, named as FV3 names them."""
    tiles = max(field.shape[0] if field.dims[:1] == (TILE,) else 0 for field in fields)
    return [path.with_suffix(f".tile{k + 1}{path.suffix}") for k in range(tiles)] or [path]


def _planes(shape: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    for index in np.ndindex(*shape[:-2]):
        yield *(slice(k, k + 1) for k in index), *(slice(0, size) for size in shape[-2:])


def _write_the_rest(dataset: Any, catalog: Catalog, convention: Convention, date: Any, dtype: np.dtype) -> None:
    """Write what the model needs beside the increments, and zeros for those that it reads of other variables."""
    for name, stored in convention.increment_names.items():
        if name in catalog and stored not in dataset.variables:
            variable = _define(dataset, stored, catalog[name], catalog, dtype)
            for box in _planes(_without_tiles(catalog[name]).shape):
                variable[box] = np.zeros([side.stop - side.start for side in box], dtype)
    for other in convention.beside_increments(date):
        variable = _define(dataset, other.name, other, catalog | {other.name: other}, np.dtype(float))
        for box in _planes(other.shape):
            variable[box or ...] = np.nan_to_num(other.read_box(box) if other.read_box else other.values[box])


def write_increment(
    path: Path,
    forecast: MemberFiles,
    first: FirstMember,
    slabs: Sequence[Slab],
    analysis: Store,
    place: range,
    date: Any,
) -> None:
    """Write the state `place` of `analysis`, less the `forecast`. It is 0 on land, and where nothing has changed."""
    catalog = forecast.catalog()
    convention = convention_of(catalog)
    fields = list(dict.fromkeys(slab.field for slab in slabs))
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        reader = stack.enter_context(contextlib.closing(MemberReader(forecast, first)))
        datasets = [stack.enter_context(writing(target)) for target in _paths_of(path, fields)]
        for dataset in datasets:
            for field in fields:
                _define(dataset, _name_in_file(field.name, convention), catalog[field.name], catalog, analysis.dtype)
        for slab in slabs:
            # Both are in the filter's precision, so that what it did not change gets exactly 0.
            after, before = np.empty((2, 1, *slab.shape), analysis.dtype)
            analysis.read(MemberSlab(place, slab), after)
            reader.read(MemberSlab(range(1), slab), before)
            change = np.nan_to_num(after[0] - before[0], posinf=0, neginf=0)
            for number, box, part in by_tile(slab.stored_box, slab.as_stored(change), len(datasets)):
                datasets[number].variables[_name_in_file(slab.field.name, convention)][box or ...] = part
        for dataset in datasets:
            _write_the_rest(dataset, catalog, convention, date, analysis.dtype)
