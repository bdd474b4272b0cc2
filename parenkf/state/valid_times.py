"""When a member is valid, which of its records is the state, and the same catalog at another time."""

import re
from collections.abc import Sequence

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import warn, warn_of_idle_setting
from parenkf.state.catalog import Catalog, Variable, catalog_of
from parenkf.state.clock import (
    EPOCH,
    STANDARD,
    Moment,
    Times,
    calendar_of,
    decode_times,
    names_a_date,
    seconds_per_unit,
)
from parenkf.state.conventions.registry import convention_of
from parenkf.state.dates import read_times

_ADDED_NAME = "valid_time"


def is_time(dim: str, catalog: Catalog) -> bool:
    """Whether a dimension counts times, by its coordinate or its name."""
    axis = catalog.get(dim)
    declared = axis and (axis.axis == "T" or names_a_date(axis.text("units")))
    return bool(declared or re.search(r"time|^t$|^step$", dim, re.I))


def time_coordinates(catalog: Catalog, variable: Variable, dims: Sequence[str]) -> list[Variable]:
    """Candidates, the best first: a valid time before the time that a forecast started. A grid file's never count."""
    names = dict.fromkeys([*dims, *variable.text("coordinates").split(), "time", _ADDED_NAME])
    found = [catalog[name] for name in names if name in catalog and not catalog[name].file.is_grid]
    dated = [other for other in found if names_a_date(other.text("units")) and set(other.long_dims) <= set(dims)]
    return sorted(dated, key=lambda other: other.text("standard_name") == "forecast_reference_time")


def _singletons(variable: Variable) -> list[str]:
    return [dim for dim in variable.dims if dim not in variable.long_dims]


def dated_coordinate(catalog: Catalog, variable: Variable) -> Variable | None:
    """The CF coordinate that gives the one date of a variable."""
    return next(iter(time_coordinates(catalog, variable, _singletons(variable))), None)


def times_in(axis: Variable) -> Times:
    """The values of a time coordinate."""
    return decode_times(axis.values.ravel(), axis.text("units"), axis.text("calendar"))


def _unit_of(axis: Variable) -> float:
    return seconds_per_unit(axis.text("units"), axis.text("calendar"))


def _undated_coordinate(catalog: Catalog, variable: Variable) -> Variable | None:
    """A time axis of length 1 with no origin, such as MOM6's."""
    axes = (catalog[dim] for dim in _singletons(variable) if dim in catalog and is_time(dim, catalog))
    plain = (axis for axis in axes if not (axis.file.is_grid or axis.long_dims or names_a_date(axis.text("units"))))
    return next((axis for axis in plain if _unit_of(axis) > 0), None)


def _rounding_of(axis: Variable) -> float:
    return float(np.abs(np.spacing(axis.values)).max()) * _unit_of(axis)


def moment_of(catalog: Catalog, name: str) -> Moment:
    """When a variable is valid: by a CF date, by the model's convention, or by a time axis that has no origin."""
    axis = dated_coordinate(catalog, catalog[name])
    if axis and times_in(axis).calendar:
        return Moment(float(times_in(axis).values[0]), True, _rounding_of(axis))
    convention = convention_of(catalog)
    if convention.date():
        return Moment(float(read_times([convention.date()], STANDARD).time[0]), True)
    axis = _undated_coordinate(catalog, catalog[name])
    if axis:
        return Moment(float(axis.values.item()) * _unit_of(axis), False, _rounding_of(axis))
    return Moment(convention.elapsed_seconds())


def valid_at(catalog: Catalog, name: str, moment: Moment) -> Catalog:
    """The catalog with its time coordinate at this moment. If it has none for a date, one is added."""
    axis = (dated_coordinate if moment.dated else _undated_coordinate)(catalog, catalog[name])
    if not moment.is_known or (axis is None and not moment.dated):
        return catalog
    if axis is None or axis.text("standard_name") == "forecast_reference_time":
        attrs = {
            "units": EPOCH,
            "calendar": calendar_of(axis.text("calendar") if axis else ""),
            "standard_name": "time",
        }
        return catalog_of(Variable.of(_ADDED_NAME, (), moment.seconds, **attrs)) | catalog
    now = times_in(axis).values if moment.dated else axis.values * _unit_of(axis)
    later = axis.values.astype(float) + (moment.seconds - now.item()) / _unit_of(axis)
    return catalog | catalog_of(Variable.of(axis.name, axis.dims, later, **axis.attrs))


def record_dimension(catalog: Catalog, config: Config) -> str | None:
    """That of a member's records, if only the latest of them is the state."""
    setting = config.ensemble.record
    variable = catalog.get(next(iter(config.ensemble.variables), ""))
    convention = convention_of(catalog)
    if variable is None or setting == "all" or not (setting or convention.starts_from_latest_record()):
        return None
    named = config.grid.time_dimension
    dim = next((dim for dim in variable.dims if (dim == named if named else is_time(dim, catalog))), None)
    if dim is None and setting:
        warn_of_idle_setting("ensemble.record", f"{variable.name} has no dimension of time")
    if dim in variable.long_dims and not setting:
        warn(
            f"the members hold several records, and only the latest is taken, since {convention.name} starts from "
            "that; ensemble.record = 'latest' says so, and 'all' analyses every record"
        )
    return dim
