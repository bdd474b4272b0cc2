"""Users' arrays as a catalog, and the results in the form that they came in."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cftime
import numpy as np

from parenkf.errors import InputError, listing, suggestion
from parenkf.geometry.axis import is_monotonic
from parenkf.numerics.arrays import Array, Floats
from parenkf.state.catalog import Catalog, Variable, catalog_of
from parenkf.state.clock import EPOCH, STANDARD
from parenkf.state.dates import read_times
from parenkf.storage.labels import Axes, aligned, along, in_units, is_labelled
from parenkf.storage.members import MEMBER_NAMES

_VERTICAL = {
    "level": {},
    "pressure": {"units": "Pa"},
    "height": {"units": "m", "positive": "up"},
    "depth": {"units": "m", "positive": "down"},
}
_COORDINATES = ("lon", "lat", "x", "y", *_VERTICAL, "time", "row", "column")


class UsersArrays(NamedTuple):
    """A user's members as plain arrays, and the way back to the form that they came in."""

    catalog: Catalog
    arrays: dict[str, Floats]  # those with members, which come first
    axes: Axes
    rebuild: Callable[[Mapping[str, Array]], Any]  # the ensemble, with new members of some variables
    # Arrays without members in the same form. They may have a first dimension, with its labels, in their place.
    in_form: Callable[[Mapping[str, Array], Mapping[str, Array]], Any]


def _numbers(name: str, given: Any) -> Array:
    array = (
        np.ma.filled(given.astype(np.result_type(given.dtype, np.float32)), np.nan)
        if np.ma.isMaskedArray(given)
        else np.asarray(given)
    )
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} does not hold numbers")
    return array


def _time_variable(name: str, dims: tuple[str, ...], values: Array, attrs: Mapping[str, Any]) -> Variable:
    calendar = getattr(values.flat[0], "calendar", "") or STANDARD
    if isinstance(values.flat[0], cftime.datetime):
        seconds = cftime.date2num(values.ravel(), EPOCH, calendar)
        dated = True
    else:
        seconds, dated, _ = read_times(values.ravel(), calendar)
    return Variable(
        name,
        dims,
        values.shape,
        {**attrs, **({"units": EPOCH, "calendar": calendar} if dated else {})},
        lambda: seconds.reshape(values.shape),
    )


def _horizontal(coords: Mapping[str, Array], shapes: list[tuple[int, ...]]) -> tuple[list[Variable], dict[str, int]]:
    names = [name for name in ("lon", "lat", "x", "y") if name in coords]
    if names not in ([], ["lon", "lat"], ["x"], ["x", "y"]):
        raise InputError(f"coords must hold lon and lat, or x, or x and y; not {listing(names)}")
    values = [coords[name] for name in names]
    gridded = len(values) == 2 and values[0].ndim == 1 == values[1].ndim
    if gridded and values[0].shape == values[1].shape:  # a square grid, or a list of points
        gridded = (
            is_monotonic(values[1]) and any(shape[-2:] == values[0].shape * 2 for shape in shapes) or not values[0].size
        )
    dims_of_each: list[tuple[str, ...]]
    if gridded or len(names) == 1:
        dims_of_each = [(name,) for name in names]
        sizes = {name: coords[name].size for name in reversed(names)}
    else:
        dims = ("row", "column")[-values[0].ndim :] if values else ()
        dims_of_each = [dims] * len(names)
        sizes = dict(zip(dims, values[0].shape if values else (), strict=False))
    for name, dims in zip(names, dims_of_each, strict=True):
        if coords[name].shape != tuple(sizes[dim] for dim in dims):
            raise InputError(
                f"coords: the shapes of {listing(f'{n} {coords[n].shape}' for n in names)} do not form a grid"
            )
    units = {"lon": {"units": "degrees_east"}, "lat": {"units": "degrees_north"}}
    variables = [
        Variable.of(name, dims, coords[name], **units.get(name, {}))
        for name, dims in zip(names, dims_of_each, strict=True)
    ]
    return variables + [
        Variable.of(dim, (dim,), coords[dim]) for dim in ("row", "column") if dim in coords and dim in sizes
    ], sizes


def _in_own_units(coords: Mapping[str, Any]) -> dict[str, Any]:
    """Return `coords` with each DataArray in the units that its name stands for."""
    wanted = {name: attrs.get("units", "") for name, attrs in _VERTICAL.items()}
    wanted |= {name: "degree" for name in ("lon", "lat") if "rad" in getattr(coords.get(name), "units", "")}
    planes = {values.dims for values in coords.values() if is_labelled(values) and values.ndim == 2}
    if len(planes) > 1:
        raise InputError(f"coords: the DataArrays have different dimensions, {listing(sorted(planes))}")
    return {
        name: in_units(values, wanted.get(name, ""), f"coords[{name!r}]") if is_labelled(values) else values
        for name, values in coords.items()
    }


def _from_numpy(ensemble: Any, coords: Mapping[str, Any], parameters: list[str]) -> UsersArrays:
    named = isinstance(ensemble, Mapping)
    given = ensemble if named else {"state": ensemble}
    arrays = {name: _numbers(name, values) for name, values in given.items()}
    unknown = set(coords) - set(_COORDINATES)
    if unknown:
        name = min(unknown)
        raise InputError(f"coords: unknown name {name!r}; {suggestion(name, _COORDINATES)}")
    numeric = {
        name: np.atleast_1d(_numbers(f"coords[{name!r}]", values)) for name, values in coords.items() if name != "time"
    }
    variables, horizontal = _horizontal(numeric, [array.shape[1:] for array in arrays.values()])
    variables += [
        Variable.of(name, (name,), numeric[name].ravel(), axis="Z", **attrs)
        for name, attrs in _VERTICAL.items()
        if name in coords
    ]
    if "time" in coords:
        variables.append(_time_variable("time", ("time",), np.ravel(coords["time"]), {"axis": "T"}))
    upper = {v.name: v.shape[0] for v in variables if v.name in _VERTICAL}
    for name, array in arrays.items():
        shape = array.shape[1:]
        wanted = tuple(horizontal.values())
        if array.ndim == 0:
            raise InputError(f"{name} must have its members along the first axis")
        timed = ("time",) * ("time" in coords and shape[:1] == (np.size(coords["time"]),) and len(shape) > len(wanted))
        lead = shape[len(timed) : len(shape) - len(wanted)]
        if not shape or not horizontal or name in parameters:
            dims = timed + tuple(f"{name}_{k}" for k in range(len(shape) - len(timed)))
        elif shape[-len(wanted) :] != wanted or len(lead) > 1 or (lead and upper and lead[0] not in upper.values()):
            axes = [
                "members",
                *(["time"] if "time" in coords else []),
                *(f"[{n}={size}]" for n, size in upper.items()),
                *(f"{n}={size}" for n, size in horizontal.items()),
            ]
            raise InputError(f"{name} has the shape {array.shape}, but coords call for ({', '.join(axes)})")
        else:
            dims = (
                *timed,
                *(next((n for n, size in upper.items() if size == count), f"level_{count}") for count in lead),
                *horizontal,
            )
        variables.append(Variable(name, dims, shape, {}, lambda array=array: array[0]))  # type: ignore[misc]

    def rebuild(new: Mapping[str, Floats]) -> Any:
        masked = {n: np.ma.array(a, mask=given[n].mask.copy()) for n, a in new.items() if np.ma.isMaskedArray(given[n])}
        result = {**given, **new, **masked}
        return result if named else result["state"]

    def in_form(new: Mapping[str, Floats], first: Mapping[str, Array]) -> Any:
        result = {n: np.ma.masked_invalid(a) if np.ma.isMaskedArray(given[n]) else a for n, a in new.items()}
        return result if named else result["state"]

    placing = [variable for variable in variables if variable.name in numeric]
    labels = {variable.name: variable.values for variable in placing if variable.dims == (variable.name,)}
    positions = {variable.name: variable for variable in placing if variable.name not in labels}
    return UsersArrays(catalog_of(*variables), arrays, Axes(None, labels, positions), rebuild, in_form)


def members_dimension(data: Any) -> str | None:
    """Return the dimension of some xarray data whose name or attributes say that it counts members."""
    declared = [
        v.dims[0] for v in data.coords.values() if v.attrs.get("standard_name") == "realization" and v.ndim == 1
    ]
    return next(iter(declared + [dim for dim in data.dims if str(dim).lower() in MEMBER_NAMES]), None)


def _from_xarray(ensemble: Any, member_dimension: str | None) -> UsersArrays:

    single = not hasattr(ensemble, "data_vars")
    dataset = ensemble.to_dataset(name=ensemble.name or "state") if single else ensemble
    member = member_dimension or members_dimension(dataset)
    if member not in dataset.dims:
        raise InputError(f"set member_dimension to the dimension of the members, one of {listing(dataset.dims)}")
    catalog = {}
    arrays = {}
    for name, variable in dataset.variables.items():
        dims = tuple(dim for dim in variable.dims if dim != member)
        first = variable.isel({member: 0}) if member in variable.dims else variable
        attrs = {
            key: variable.encoding[key]
            for key in ("coordinates", "formula_terms", "grid_mapping")
            if key in variable.encoding
        } | variable.attrs
        if variable.dtype.kind in "fiu":
            catalog[name] = Variable(name, dims, first.shape, attrs, lambda first=first: first.values)  # type: ignore[misc]
            if member in variable.dims and name in dataset.data_vars:
                arrays[name] = variable.transpose(member, ...).values
        elif variable.dtype.kind == "m":  # a forecast's lead
            catalog[name] = Variable.of(name, dims, first.values / np.timedelta64(1, "h"), **attrs | {"units": "hours"})
        elif variable.size and (variable.dtype.kind == "M" or isinstance(first.values.flat[0], cftime.datetime)):
            catalog[name] = _time_variable(name, dims, first.values, attrs)

    def rebuild(new: Mapping[str, Floats]) -> Any:
        result = dataset.copy()
        for name, values in new.items():
            variable = dataset.variables[name]
            result[name] = variable.copy(data=np.moveaxis(values, 0, variable.dims.index(member)))
            for key in ("scale_factor", "add_offset", "dtype") if "scale_factor" in result[name].encoding else ():
                result[name].encoding.pop(key, None)  # the old packing might wrap the new values around
        return result[next(iter(new))].rename(ensemble.name) if single else result

    def in_form(new: Mapping[str, Floats], first: Mapping[str, Array]) -> Any:
        result = dataset.drop_dims(member)
        result = result.drop_vars(list(first), errors="ignore").assign_coords(first) if first else result
        result = result.assign({n: ((*first, *catalog[n].dims), a, dataset.variables[n].attrs) for n, a in new.items()})
        return result[next(iter(new))].rename(ensemble.name) if single else result

    labels = {dim: dataset.indexes[dim].to_numpy() for dim in dataset.dims if dim in dataset.indexes}
    others = [name for name in dataset.coords if name in catalog and name not in labels]
    positions = {name: catalog[name] for name in others if catalog[name].long_dims and dataset[name].dtype.kind == "f"}
    return UsersArrays(catalog, arrays, Axes(member, labels, positions), rebuild, in_form)


def _from_mapping(
    ensemble: Mapping[str, Any], coords: Mapping[str, Any], member_dimension: str | None, parameters: list[str]
) -> UsersArrays:
    """Take in a mapping that holds DataArrays. Their labels must agree with each other, and with any `coords`."""
    import xarray

    labelled = {name: values for name, values in ensemble.items() if is_labelled(values)}
    try:
        xarray.align(*labelled.values(), join="exact", copy=False)
    except ValueError as error:
        raise InputError(
            f"the variables of `ensemble` have different labels; make a Dataset of them: {error}"
        ) from None
    if coords or len(labelled) < len(ensemble):
        held = _from_numpy(ensemble, coords, parameters)
        for name, values in labelled.items():
            in_order = aligned(values, held.catalog[name], held.axes, name)
            if not np.array_equal(in_order, values, equal_nan=True) or members_dimension(values) in values.dims[1:]:
                raise InputError(
                    f"the labels of {name} are not in the order of `coords`; pass a Dataset in their place"
                )
        return held
    dataset = xarray.Dataset(labelled)
    held = _from_xarray(dataset, member_dimension or members_dimension(dataset) or str(next(iter(dataset.dims), "")))
    return held._replace(
        rebuild=lambda new: dict(held.rebuild(new)), in_form=lambda new, first: dict(held.in_form(new, first))
    )


def hold(
    ensemble: Any, coords: Mapping[str, Any] | None, member_dimension: str | None, parameters: list[str]
) -> UsersArrays:
    """Take in the argument `ensemble` of `parenkf.analyze`."""
    if is_labelled(ensemble):
        if coords:
            raise InputError("an xarray ensemble brings its own coordinates; leave out coords")
        held = _from_xarray(ensemble, member_dimension)
    elif isinstance(ensemble, Mapping) and any(map(is_labelled, ensemble.values())):
        held = _from_mapping(ensemble, _in_own_units(coords or {}), member_dimension, parameters)
    else:
        held = _from_numpy(ensemble, _in_own_units(coords or {}), parameters)
    if len({len(array) for array in held.arrays.values()}) != 1:
        counts = listing(f"{name}: {len(array)}" for name, array in held.arrays.items())
        raise InputError(f"all variables need the same number of members; they have {counts or 'none'}")
    return held


def further_states(states: Any, like: UsersArrays, argument: str, single: bool = False) -> dict[str, Floats]:
    """Take in some states in the form of the ensemble, or a `single` one, as arrays (states, ...) by variable."""
    if isinstance(states, Mapping):
        given = {name: states[name] for name in like.arrays if name in states}
    else:
        name = getattr(states, "name", None)
        given = {name if name in like.arrays else next(iter(like.arrays)): states}
    arrays = {}
    labels: dict[str, Array] = {}  # of the states, which all variables must have in one order
    for name, values in given.items():
        variable = like.catalog[name]
        if is_labelled(values):
            for dim in set(values.indexes) & set(values.dims) - set(variable.dims):
                values = along(values, dim, labels.setdefault(dim, values.indexes[dim].to_numpy()), argument, "alike")
            values = aligned(values, variable, like.axes, argument)
        array = _numbers(name, values)
        has_no_states = single and array.ndim <= len(variable.dims)
        arrays[name] = array[None] if has_no_states else array
    counts = {len(np.atleast_1d(array)) for array in arrays.values()}
    if len(counts) > 1 or (single and counts - {1}):
        raise InputError(f"`{argument}` must hold {'one state' if single else 'as many states of each variable'}")
    return arrays
