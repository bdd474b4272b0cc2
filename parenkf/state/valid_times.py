"""When a member is valid, which of its records is the state, and the same catalog at another time."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError, warn, warn_of_idle_setting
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
from parenkf.state.fields import LastTimes
from parenkf.state.leads import VALID_TIME, StartAndLead, start_and_lead


def is_time(dim: str, catalog: Catalog) -> bool:
    """Return whether a dimension counts times, by its coordinate or its name."""
    axis = catalog.get(dim)
    declared = axis and (axis.axis == "T" or names_a_date(axis.text("units")))
    return bool(declared or re.search(r"time|^t$|^step$", dim, re.I))


def _refuse_many_of_both(pair: StartAndLead, variable: Variable) -> None:
    if all(dim.long_dims and set(dim.long_dims) <= set(variable.dims) for dim in pair):
        raise InputError(
            f"{variable.name} has several starts along {pair.start.name} and several leads along {pair.lead.name}; "
            "keep one start or one lead, or name one of them in ensemble.member_dimension"
        )


def time_coordinates(catalog: Catalog, variable: Variable, dims: Sequence[str]) -> list[Variable]:
    """Candidates, the best first: a valid time before the time that a forecast started. A grid file's never count."""
    names = dict.fromkeys([*dims, *variable.text("coordinates").split(), "time", VALID_TIME])
    found = [catalog[name] for name in names if name in catalog and not catalog[name].file.is_grid]
    pair = start_and_lead(catalog)
    if pair:
        _refuse_many_of_both(pair, variable)
        is_usable = {*pair.start.long_dims, *pair.lead.long_dims} <= set(dims)
        return [pair.valid_time()] if is_usable else []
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


def with_lead_unit(times: Times, catalog: Catalog) -> Times:
    """Return the times of several leads with what is needed to date an observation that gives only its lead."""
    pair = start_and_lead(catalog)
    if pair is None or pair.start.long_dims or not times.calendar:
        return times
    return dataclasses.replace(times, lead_unit=(float(times_in(pair.start).values[0]), _unit_of(pair.lead)))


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
        return catalog_of(Variable.of(VALID_TIME, (), moment.seconds, **attrs)) | catalog
    now = times_in(axis).values if moment.dated else axis.values * _unit_of(axis)
    later = axis.values.astype(float) + (moment.seconds - now.item()) / _unit_of(axis)
    return catalog | catalog_of(Variable.of(axis.name, axis.dims, later, **axis.attrs))


def _time_dimension(catalog: Catalog, variable: Variable, config: Config) -> str | None:
    named = config.grid.time_dimension
    dims = sorted(variable.dims, key=lambda dim: dim not in variable.long_dims)
    return next((dim for dim in dims if (dim == named if named else is_time(dim, catalog))), None)


def _history_axes(catalog: Catalog, variable: Variable, dim: str) -> list[Variable]:
    """The coordinates that give its times along a dimension, dated ones first."""
    axes = [*time_coordinates(catalog, variable, [dim]), *([catalog[dim]] if dim in catalog else [])]
    return list({axis.name: axis for axis in axes if axis.long_dims == (dim,) and _unit_of(axis) > 0}.values())


def history_of(catalog: Catalog, config: Config) -> LastTimes | None:
    """The times of `model.time_levels`, in a catalog that has only those."""
    count = config.model.time_levels
    variable = catalog.get(config.ensemble.variables[0])
    if count == 1 or variable is None:
        return None
    dim = _time_dimension(catalog, variable, config)
    if dim is None or variable.size_of(dim) != count:
        raise InputError(f"model.time_levels is {count}, so {variable.name} needs a dimension of so many times")
    for axis in _history_axes(catalog, variable, dim)[:1]:
        gaps = np.diff(axis.values.astype(float).ravel()) * _unit_of(axis)
        if not (gaps.min() > 0 and np.ptp(gaps) <= 1 + 2 * _rounding_of(axis)):
            raise InputError(f"model.time_levels: the last {count} times in {axis.name} must rise evenly")
        return LastTimes(dim, float(gaps.mean()) / 3600)
    return LastTimes(dim, np.nan)


def at_latest_time(catalog: Catalog, history: LastTimes | None) -> Catalog:
    """For finding the date of a state that has several times. Only its coordinates can be read."""
    dim = history.dimension if history else ""

    def latest(variable: Variable) -> Variable:
        if variable.long_dims == (dim,):
            return variable.at(dim, variable.size_of(dim) - 1)
        sizes = zip(variable.dims, variable.shape, strict=True)
        return dataclasses.replace(variable, shape=tuple(1 if name == dim else size for name, size in sizes))

    return catalog | {name: latest(variable) for name, variable in catalog.items() if dim in variable.long_dims}


def with_later_history(catalog: Catalog, name: str, history: LastTimes, seconds: float) -> Catalog:
    """The catalog with all the times of a variable moved on."""
    axes = _history_axes(catalog, catalog[name], history.dimension) if np.isfinite(seconds) else []
    later = (Variable.of(a.name, a.dims, a.values.astype(float) + seconds / _unit_of(a), **a.attrs) for a in axes)
    return catalog | catalog_of(*later)


def record_dimension(catalog: Catalog, config: Config) -> str | None:
    """Return the dimension of a member's records, if only the latest of them is the state."""
    setting = config.ensemble.record
    variable = catalog.get(next(iter(config.ensemble.variables), ""))
    if variable and config.model.time_levels > 1:
        return _time_dimension(catalog, variable, config)
    convention = convention_of(catalog)
    if variable is None or setting == "all" or not (setting or convention.starts_from_latest_record()):
        return None
    dim = _time_dimension(catalog, variable, config)
    if dim is None and setting:
        warn_of_idle_setting("ensemble.record", f"{variable.name} has no dimension of time")
    if dim in variable.long_dims and not setting:
        warn(
            f"the members hold several records, and only the latest is taken, since {convention.name} starts from "
            "that; ensemble.record = 'latest' says so, and 'all' analyses every record"
        )
    return dim
