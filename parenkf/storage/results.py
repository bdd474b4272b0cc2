"""Fields such as the mean and the spread, as CF files."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.fields import Field, Schema
from parenkf.storage.netcdf import read_catalog, write_variables

_POINTS_ELSEWHERE = ("bounds", "climatology", "actual_range")


def _coordinates(schema: Schema, catalog: Catalog) -> list[Variable]:
    names = list(schema.coordinates)
    for item in schema.fields:
        names += [*item.dims, *item.attrs.get("coordinates", "").split(), item.attrs.get("grid_mapping", "")]
    names += [word for name in names if name in catalog for word in catalog[name].text("formula_terms").split()]
    found = [catalog[name] for name in dict.fromkeys(names) if name in catalog and name not in schema.names]
    return [
        Variable.of(v.name, v.dims, v.values, **{k: a for k, a in v.attrs.items() if k not in _POINTS_ELSEWHERE})
        for v in found
    ]


def write_fields(
    path: Path,
    schema: Schema,
    catalog: Catalog,
    vectors: Mapping[str, Array],
    attrs: Mapping[str, Any],
    dimensionless: bool = False,
) -> None:
    """`vectors` maps a suffix of the variables' names to a whole member's vector."""
    variables = _coordinates(schema, catalog)
    present = {variable.name for variable in variables}
    for suffix, vector in vectors.items():
        for item in schema.fields:
            described = (
                {"units": "1"}
                if dimensionless
                else {k: v for k, v in item.attrs.items() if not (suffix and "name" in k)}
            )
            listed = " ".join(name for name in item.attrs.get("coordinates", "").split() if name in present)
            described = {key: text for key, text in (described | {"coordinates": listed}).items() if text}
            variables.append(Variable.of(item.name + suffix, item.dims, item.view(vector), **described))
    write_variables(path, variables, attrs)


def read_fields(path: Path, fields: Iterable[Field], suffix: str, vector: Array, setting: str) -> None:
    """The reverse of `write_fields`, for one suffix. Without a suffix every variable must be there."""
    catalog = read_catalog(path)
    for item in fields:
        found = catalog.get(item.name + suffix)
        if (found is None and not suffix) or (found and (found.dims, found.shape) != (item.dims, item.shape)):
            raise InputError(f"{setting}: {path} has no {item.name + suffix} of the shape {item.shape}")
        if found:
            item.view(vector)[...] = found.values
