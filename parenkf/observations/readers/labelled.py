"""Observations that come as xarray data, and the xarray arguments that go with the observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Array, Floats, groups_of
from parenkf.observations.matching import match_fields
from parenkf.observations.quantities.registry import quantities_in
from parenkf.observations.table import Table
from parenkf.state import units
from parenkf.state.fields import Schema
from parenkf.storage.containers import members_dimension
from parenkf.storage.labels import Axes, along, in_units, is_labelled, order_of


def as_dataset(given: Any) -> Any:
    """Return xarray observations, or the labelled columns of a mapping, as one Dataset."""
    import xarray

    if is_labelled(given):
        return given if hasattr(given, "data_vars") else given.to_dataset(name=given.name or "value")
    labelled = {name: column for name, column in given.items() if is_labelled(column)}
    try:
        arrays = xarray.align(*labelled.values(), join="exact", copy=False)
    except ValueError as error:
        raise InputError(f"the columns of `observations` have different labels: {error}") from None
    return xarray.Dataset({name: array.variable for name, array in zip(labelled, arrays, strict=True)})


def observation_sizes(dataset: Any) -> dict[str, int]:
    """Return the dimensions along which the observations lie: those of `value`, or else of the widest variable."""
    value = dataset.get("value", max(dataset.data_vars.values(), key=lambda variable: variable.ndim, default=None))
    return {} if value is None else dict(value.sizes)


def plain_columns(given: Any) -> dict[Any, Any]:
    """Return the columns by heading. Those of xarray data include its coordinates, and have their units in brackets."""
    if not (is_labelled(given) or (isinstance(given, Mapping) and any(map(is_labelled, given.values())))):
        return {name: given[name] for name in given}
    dataset = as_dataset(given)
    sizes = observation_sizes(dataset)
    columns = {} if is_labelled(given) else {name: column for name, column in given.items() if not is_labelled(column)}
    for name, variable in dataset.variables.items():
        layers = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        if layers:  # a vector for each observation, which a retrieval finds by its name
            columns[name] = variable.set_dims(sizes | layers).values
        else:
            stated = str(variable.attrs.get("units", ""))
            columns[f"{name} ({stated})" if units.is_stated(stated) else name] = variable.set_dims(sizes).values
    return columns


def _labels_of(observations: Any, array: Any, dim: str, count: int) -> Array:
    """Return the observations' labels that those of an argument along `dim` stand for: their index, or a column."""
    candidates = [observations.index] if hasattr(observations, "iloc") else []
    if hasattr(observations, "keys"):
        candidates += [observations[name] for name in (dim,) if name in observations]
    candidates = [labels.to_numpy() if hasattr(labels, "to_numpy") else np.asarray(labels) for labels in candidates]
    given = array.indexes[dim].to_numpy()
    matching = (labels for labels in candidates if labels.ndim == 1 and order_of(given, labels) is not None)
    return next(matching, np.arange(count))


def in_order_of(observations: Any, count: int, array: Any, dims: list[str], argument: str) -> Any:
    """Return a DataArray whose `dims` are in the order of the `count` observations."""
    for dim in (dim for dim in dims if dim in array.indexes):
        array = along(array, dim, _labels_of(observations, array, dim, count), argument, "the observations'")
    return array


def precomputed_in_order(array: Any, observations: Any, count: int, axes: Axes) -> Any:
    """Return a DataArray of H(x) as (members, observations), with both in the order of the analysis."""
    member = axes.member if axes.member in array.dims else members_dimension(array)
    if array.ndim != 2 or (member is None and array.shape[0] == array.shape[1]):
        raise InputError(
            f"`precomputed` has the dimensions {listing(array.dims)}; "
            f"it needs {axes.member or 'member'!r}, and one for the observations"
        )
    member = member or array.dims[int(array.shape[0] == count)]
    array = along(array.transpose(member, ...), member, axes.labels.get(axes.member or ""), "precomputed")
    return in_order_of(observations, count, array, [array.dims[1]], "precomputed")


def precomputed_in_units(array: Any, table: Table, schema: Schema, settings: tables.Observations) -> Floats:
    """Return the values of H(x) in the units in which each observation is compared with it."""
    values = np.array(array, float)
    if values.shape[1] != len(table):
        return values
    fields = list(schema.by_name.values())
    field = match_fields(table.kind.names, schema, settings)
    quantities = quantities_in(settings)
    for rows in groups_of(table.kind.code, table.units.code):
        kind = table.kind.code[rows[0]]
        name = table.kind.names[kind]
        stated = table.units.names[table.units.code[rows[0]]] or settings.units.get(name, "")
        wanted = (
            quantities[name].units if name in quantities else fields[field[kind]].units if field[kind] >= 0 else stated
        )
        if not np.isnan(values[:, rows]).all():
            values[:, rows] = in_units(array[:, rows], wanted, "precomputed")
    return values
