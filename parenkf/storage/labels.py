"""Aligning an xarray argument with the ensemble by its labels, and converting it by its units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.state import units
from parenkf.state.catalog import Variable

_SINGLE_PRECISION = 1e-6


class Axes(NamedTuple):
    """What is known of the ensemble's dimensions."""

    member: str | None  # None for plain arrays, whose dimensions are known only by their order
    labels: Mapping[str, Array]  # by dimension
    positions: Mapping[str, Variable]  # the other coordinates, such as the longitudes of a curvilinear grid


def is_labelled(given: object) -> bool:
    """Return whether an argument is an xarray object, without importing xarray."""
    return hasattr(given, "dims")


def _agree(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "fiu" and second.dtype.kind in "fiu" and "f" in (first.dtype.kind, second.dtype.kind):
        size = np.nanmax(np.abs(second), initial=0)
        return bool(np.allclose(first, second, rtol=0, atol=_SINGLE_PRECISION * size, equal_nan=True))
    return bool(first.tolist() == second.tolist() or np.all(first == second))


def order_of(given: Array, wanted: Array) -> Indices | None:
    """Return the order that turns the labels `given` into those `wanted`, or None if there is none."""
    if _agree(given, wanted):
        return np.arange(len(given))
    try:
        if len(given) != len(wanted) or len(np.unique(wanted)) < len(wanted):
            return None
        order = np.argsort(given)[np.argsort(np.argsort(wanted))]
    except TypeError:  # labels of mixed types cannot be sorted
        return None
    return order if _agree(given[order], wanted) else None


def along(array: Any, dim: str, wanted: Array | None, argument: str, whose: str = "the ensemble's") -> Any:
    """Return a DataArray whose labels along `dim` are in the order of those `wanted`, if both have any."""
    if wanted is None or dim not in array.indexes:
        return array
    given = array.indexes[dim].to_numpy()
    if len(given) == 1 == len(wanted) and given.dtype.kind in "MmO":  # a state may be from another date
        return array
    order = order_of(given, wanted)
    if order is None:
        raise InputError(
            f"the labels of `{argument}` along {dim!r} are not {whose}; "
            "select the same ones, or drop that coordinate to take the values in their order"
        )
    return array if (np.diff(order) == 1).all() else array.isel({dim: order})


def in_units(array: Any, wanted: str, argument: str) -> Floats:
    """Return a DataArray's values in the units `wanted`. They stay as they are unless both units are stated."""
    stated = str(array.attrs.get("units", ""))
    if not (units.is_stated(stated) and units.is_stated(wanted)) or stated == wanted:
        return np.asarray(array)
    if not units.convertible(stated, wanted):
        raise InputError(f"`{argument}` is in {stated!r}, which cannot be converted to {wanted!r}")
    return units.convert(array.values, stated, wanted)


def aligned(array: Any, like: Variable, axes: Axes, argument: str) -> Floats:
    """Return a DataArray's values as the ensemble has those of the variable `like`. Further dimensions come first."""
    if axes.member is None:
        names = dict(zip(like.dims[::-1], array.dims[::-1], strict=False))
    else:
        names = {dim: dim for dim in like.dims}
        array = array.expand_dims([dim for dim in like.dims if dim not in array.dims and like.size_of(dim) == 1])
    if len(names) < len(like.dims) or not set(names.values()) <= set(array.dims):
        raise InputError(f"`{argument}` has the dimensions {listing(array.dims)}, but needs {listing(like.dims)}")
    array = array.transpose(..., *(names[dim] for dim in like.dims))
    for dim in like.dims:
        array = along(array, names[dim], axes.labels.get(dim), argument)
    for name, position in axes.positions.items():
        dims = [names.get(dim) for dim in position.dims]
        is_shared = name in array.coords and set(array[name].dims) == set(dims)
        if is_shared and not _agree(array[name].transpose(*dims).values, position.values):
            raise InputError(f"`{argument}` has another {name} than the ensemble; put both on one grid")
    return in_units(array, like.text("units"), argument)
