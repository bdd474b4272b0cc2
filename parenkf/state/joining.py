"""One catalog for a member that is split over files, which may give different grids the same names."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from parenkf.state.catalog import Catalog, Variable
from parenkf.state.coordinates import is_latitude, is_longitude
from parenkf.state.vertical import declares_levels


def _clashing_dimensions(first: Catalog, second: Catalog) -> set[str]:
    """Return the dimensions that have another size in the second file, or other coordinates along them."""
    sizes = [{d: n for v in part.values() for d, n in zip(v.dims, v.shape, strict=True)} for part in (first, second)]
    clashing = {dim for dim, size in sizes[1].items() if sizes[0].get(dim, size) != size}
    listed = {name for variable in second.values() for name in variable.text("coordinates").split()}
    for name, variable in second.items():
        placing = name in listed or variable.dims == (name,) or is_longitude(variable) or is_latitude(variable)
        if placing and name in first and not np.array_equal(variable.values, first[name].values, equal_nan=True):
            clashing |= set(variable.long_dims)
    return clashing


def _clashing_levels(first: Catalog, second: Catalog) -> set[str]:
    """The scalar coordinates that give another level in the second file, such as 2 m and 100 m."""
    listed = {name for variable in second.values() for name in variable.text("coordinates").split()}
    levels = (second[name] for name in listed & first.keys() & second.keys() if declares_levels(second[name]))
    return {axis.name for axis in levels if not axis.dims and not np.array_equal(axis.values, first[axis.name].values)}


def _renamed(variable: Variable, names: Mapping[str, str]) -> Variable:
    references = {
        key: " ".join(names.get(word, word) for word in variable.text(key).split())
        for key in ("coordinates", "formula_terms")
        if key in variable.attrs
    }
    return dataclasses.replace(
        variable,
        name=names.get(variable.name, variable.name),
        dims=tuple(names.get(dim, dim) for dim in variable.dims),
        attrs={**variable.attrs, **references},
        stored_as=(variable.name, variable.dims),
    )


def join_catalogs(parts: Sequence[Catalog]) -> Catalog:
    """Where a name means the same in several, the first counts. Else the later `nav_lon` becomes `nav_lon_2`."""
    joined = dict(parts[0])
    for number, part in enumerate(parts[1:], 2):
        dims = _clashing_dimensions(joined, part)
        clashing = dims | {name for name, variable in part.items() if name in joined and dims & set(variable.dims)}
        clashing |= _clashing_levels(joined, part)
        taken = {word for v in (*joined.values(), *part.values()) for word in (v.name, *v.dims)}
        suffix = next(f"_{k}" for k in itertools.count(number) if not taken & {f"{name}_{k}" for name in clashing})
        renamed = (_renamed(variable, {name: name + suffix for name in clashing}) for variable in part.values())
        joined = {variable.name: variable for variable in renamed} | joined
    return joined
