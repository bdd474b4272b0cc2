"""Observations in netCDF: CF's discrete sampling geometries (chapter 9), or the columns of a CSV as variables."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError, listing, suggestion
from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.conversion import DIFFERENCE
from parenkf.observations.extra_columns import LONGEST_VECTOR, MOST_COLUMNS, Further, packed
from parenkf.observations.readers.columns import (
    ReaderOptions,
    assemble,
    check_layout,
    error_in_units,
    find_layout,
    in_one_length_unit,
    placed_levels,
    without_codes,
)
from parenkf.observations.readers.layers import Part, names_of_parts, with_layers
from parenkf.observations.readers.netcdf_parts import OfVariable
from parenkf.observations.readers.point_variables import (
    dims_of,
    extra_column,
    flags_of,
    numbers_of,
    text_of,
    times_of,
    words_of,
)
from parenkf.observations.table import FLAGGED_BAD, MOST_OBSERVATIONS, Labels, Surface, Table, plain
from parenkf.state import units
from parenkf.state.catalog import Variable, warn_of_unread_attributes
from parenkf.state.clock import names_a_date, seconds_per_unit
from parenkf.state.coordinates import is_latitude, is_longitude
from parenkf.storage.netcdf import attributes, is_numeric

_LEVEL_NAMES = ("air_pressure", "sea_water_pressure", "depth", "height", "altitude")
_FLAG_ENDINGS = ("_qc", "_QC")
_LETTERS_ENDING = "DD"  # MADIS's summary of its checks
_TIME_OFFSET = re.compile(r"(\w+_)?(dtime|time_offset|delta_time|time_delta)", re.I)
_ADJUSTED = re.compile(r"_(adjusted|adj|corrected)\b", re.I)
_ERROR_ENDINGS = ("_error", "_error_sd", "_sd", "_err", "_ERROR")


def _claims(variable: Any, is_listed: bool) -> dict[str, int]:
    """How surely a variable has each role: 2 and more by CF's attributes, 1 by its name alone."""
    described = Variable(variable.name, (), (), attributes(variable), lambda: np.empty(0))
    axis = described.axis
    name = plain(variable.name)
    standard_name = described.text("standard_name")
    is_pressure = is_listed and units.quantity_of(described.text("units")) == "pressure"
    is_vertical = axis == "Z" or "positive" in described.attrs or standard_name in _LEVEL_NAMES or is_pressure
    is_of_the_station = standard_name.startswith(("surface_", "platform_", "sea_floor_"))
    is_dated = names_a_date(described.text("units")) and standard_name != "forecast_reference_time"
    return {
        "lon": 2 * is_longitude(described) or (axis == "X" or name == "x"),
        "lat": 2 * is_latitude(described) or (axis == "Y" or name == "y"),
        "time": 3 * (axis == "T" or standard_name == "time") or 2 * is_dated or name in ("time", "datetime"),
        "level": (1 if is_of_the_station else 2 + (axis == "Z"))
        if is_vertical
        else name in ("level", "lev", "depth", "plev"),
    }


class Points:
    """The variables of a file, each spread over the samples of another."""

    def __init__(self, dataset: Any, path: Path, request: ReaderOptions) -> None:
        self.variables = dataset.variables
        self.path = path
        self.request = request
        self.sizes = {name: len(dimension) for name, dimension in dataset.dimensions.items()}
        # For a ragged dimension: that of its instances, and each sample's instance.
        self.parents: dict[str, tuple[str, Array]] = {}
        for variable in self.variables.values():
            samples = text_of(variable, "sample_dimension")
            if samples in self.sizes and variable.ndim == 1:
                counts = np.nan_to_num(numbers_of(variable, path)).astype(np.int64)
                if counts.min(initial=0) < 0 or not counts.sum() <= self.sizes[samples] <= MOST_OBSERVATIONS:
                    raise InputError(f"{path}: the counts in {variable.name} do not fit the dimension {samples}")
                owner = np.repeat(
                    np.append(np.arange(len(counts)), -1), np.append(counts, self.sizes[samples] - counts.sum())
                )
                self.parents[samples] = variable.dimensions[0], owner
            elif text_of(variable, "instance_dimension") in self.sizes and variable.ndim == 1:
                instances = text_of(variable, "instance_dimension")
                owner = np.nan_to_num(numbers_of(variable, path), nan=-1).astype(np.int64)
                if owner.min(initial=0) < -1 or owner.max(initial=-1) >= self.sizes[instances]:
                    raise InputError(f"{path}: {variable.name} points beyond the dimension {instances}")
                self.parents[variable.dimensions[0]] = instances, owner

        self._tie_lone_positions()

    def _tie_lone_positions(self) -> None:
        """Tie a position to time if its dimension has time's length, as in Copernicus's files of stations."""
        shared = {dim for v in self.variables.values() if v.ndim > 1 and is_numeric(v) for dim in v.dimensions}
        axes = {name: _claims(v, False) for name, v in self.variables.items() if v.dimensions == (name,)}
        times = [name for name, claims in axes.items() if claims["time"]]
        self._same_as: dict[str, str | None] = {}  # by such a dimension: that of time, or None for a single position
        for name, claims in axes.items() if len(times) == 1 else ():
            is_lone = name not in shared and sum(v.dimensions == (name,) for v in self.variables.values()) == 1
            if is_lone and max(claims["lon"], claims["lat"]) > 1:
                if self.sizes[name] not in (1, self.sizes[times[0]]):
                    raise InputError(f"{self.path}: {name} has neither one value, nor one for each of {times[0]}")
                self._same_as[name] = times[0] if self.sizes[name] > 1 else None

    def _dims(self, dims: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(filter(None, (self._same_as.get(dim, dim) for dim in dims)))

    def _lineage(self, dims: tuple[str, ...]) -> list[tuple[str, ...]]:
        chain = [dims]
        while len(chain[-1]) == 1 and chain[-1][0] in self.parents and len(chain) < 4:
            chain.append((self.parents[chain[-1][0]][0],))
        return chain

    def applies(self, variable: Any, dims: tuple[str, ...]) -> bool:
        """Return whether a variable has a value for each observation along `dims`."""
        return any(set(self._dims(dims_of(variable))) <= set(other) for other in self._lineage(dims))

    def spread(self, values: Array, values_dims: tuple[str, ...], dims: tuple[str, ...]) -> Array:
        """Repeat `values` so that there is one for each sample on `dims`."""
        if self._same_as.keys() & set(values_dims):
            values_dims = self._dims(values_dims)
            values = values.reshape([self.sizes[dim] for dim in values_dims])
        if not set(values_dims) <= set(dims):
            parent, owner = self.parents[dims[0]]
            return np.append(self.spread(values, values_dims, (parent,)), np.nan)[owner]
        ordered = values.transpose([values_dims.index(dim) for dim in dims if dim in values_dims])
        shape = [self.sizes[dim] for dim in dims]
        return np.broadcast_to(
            ordered.reshape([n if d in values_dims else 1 for d, n in zip(dims, shape, strict=True)]), shape
        ).ravel()

    def numbers(self, variable: Any, dims: tuple[str, ...]) -> Floats:
        """A variable's value for each observation along `dims`."""
        return self.spread(numbers_of(variable, self.path), variable.dimensions, dims)

    def _is_coordinate(self, variable: Any) -> bool:
        if variable.name in self.request.settings.columns.values():
            return True
        claims = _claims(variable, is_listed=False)
        is_observed = self.request.type_for(variable.name, "") and "axis" not in variable.ncattrs()
        return any(claim for role, claim in claims.items() if not (role == "level" and is_observed))

    def _named(self, role: str, dims: tuple[str, ...]) -> Any:
        """The variable that observations.columns names for a role, if this file has it."""
        found = self.variables.get(self.request.settings.columns.get(role))
        if found is not None and not self.applies(found, dims):
            raise InputError(f"{self.path}: {found.name} does not have one value for each observation")
        return found

    def _in_role(self, role: str, variable: Any) -> Any:
        """Find the variable in a role.

        The observed variable's coordinates come first, then the best declared, then the most varied.
        """
        listed = text_of(variable, "coordinates").split()
        dims = variable.dimensions
        named = self._named(role, dims) if role in self.request.settings.columns else None
        if named is not None:
            return named
        ranked: dict[tuple[int, ...], list[Any]] = {}
        for other in self.variables.values():
            is_own = other.name in listed or other.dimensions == (other.name,)
            claim = _claims(other, is_own)[role] if other is not variable and self.applies(other, dims) else 0
            if claim:
                is_declared = claim > 1
                ranked.setdefault((is_declared, is_own, claim, other.size), []).append(other)
        if not ranked:
            return None
        best = ranked[max(ranked)]
        if role != "time" and not all(np.array_equal(best[0][...], other[...]) for other in best[1:]):
            raise InputError(
                f"{self.path}: the {role} of {variable.name} could be {listing(other.name for other in best)}; "
                f"name it in observations.columns.{role}"
            )
        return next((other for other in best if other.name == "time"), best[0])

    def coordinates(self, variable: Any) -> dict[str, Any]:
        """The columns of a table that say where and when a variable was observed."""
        dims = variable.dimensions
        columns = dict[str, Any]()
        stated = []
        for role, key in (("lon", "x"), ("lat", "y")):
            place = self._in_role(role, variable)
            if place is not None:
                stated.append(text_of(place, "units"))
                declared = text_of(place, "units").lower()
                columns[key] = self.numbers(place, dims) * (180 / np.pi if declared.startswith("rad") else 1)
                by_name = Surface.LON_LAT if _claims(place, False)[role] > 1 else Surface.X_Y
                columns["surface"] = Surface.DEGREES if declared.startswith(("deg", "rad")) else by_name
        if "x" in columns:
            columns |= in_one_length_unit(columns, *stated)
        level = self._in_role("level", variable)
        if level is not None:
            columns |= placed_levels(self.numbers(level, dims), text_of(level, "units"), level.name)
        time = self._in_role("time", variable)
        if time is not None:
            moments = times_of(time, self.path, self.request)
            columns |= moments._replace(time=self.spread(moments.time, dims_of(time), dims))._asdict()
            if moments.dated and "time" not in self.request.settings.columns:
                columns["time"] = columns["time"] + self._time_offsets(dims)
        return columns

    def _time_offsets(self, dims: tuple[str, ...]) -> Floats | float:
        """Each pixel's seconds from the time of its file, as GHRSST and its like have them."""
        for name, other in self.variables.items():
            stated = text_of(other, "units") or "s"
            if _TIME_OFFSET.fullmatch(name) and self.applies(other, dims) and not names_a_date(stated):
                unit = seconds_per_unit(stated, "")
                if math.isnan(unit):
                    raise InputError(f"{self.path}: {name} is an offset in time, but is in {stated!r}")
                return unit * self.numbers(other, dims)
        return 0.0

    def _flags(self, variable: Any) -> Floats | None:
        """The first of a variable's quality flags; but FLAGGED_BAD where any of them says so."""
        dims = variable.dimensions
        first = self._companion("qc", variable, lambda other: "flag_values" in other.ncattrs(), _FLAG_ENDINGS)
        names = [*text_of(variable, "ancillary_variables").split(), variable.name + _LETTERS_ENDING]
        others = [self.variables[name] for name in names if name in self.variables]
        others = [v for v in others if (v.dtype == "S1" or "flag_meanings" in v.ncattrs()) and self.applies(v, dims)]

        def spread(flags: Any) -> Floats:
            shaped = flags_of(flags, self.path)
            flag_dims = flags.dimensions if set(flags.dimensions) <= set(dims) else dims_of(flags)
            return self.spread(shaped if flag_dims == flags.dimensions else shaped[..., 0], flag_dims, dims)

        qc = None if first is None else spread(first)
        for other in others if "qc" not in self.request.settings.columns else ():
            if other is not first:
                qc = np.where(spread(other) == FLAGGED_BAD, FLAGGED_BAD, np.nan if qc is None else qc)
        return qc

    def _companion(self, role: str, variable: Any, is_declared: Callable[[Any], bool], endings: Iterable[str]) -> Any:
        named = self._named(role, variable.dimensions)
        if named is not None:
            return named
        ancillary = map(self.variables.get, text_of(variable, "ancillary_variables").split())
        declared = [other for other in ancillary if other is not None and is_declared(other)]
        by_name = [self.variables.get(variable.name + end) for end in endings]
        choices = declared + by_name if role == "error_sd" else by_name + declared
        return next(
            (other for other in choices if other is not None and self.applies(other, variable.dimensions)), None
        )

    def errors(self, error: Any, variable: Any) -> Floats:
        """Return the errors as standard deviations, in the variable's units (CF, appendix C)."""
        multiplier = np.ravel(getattr(error, "standard_error_multiplier", 1.0))
        if multiplier.dtype.kind not in "fiu" or not multiplier[0] > 0:
            raise InputError(f"{self.path}: the standard_error_multiplier of {error.name} is not a number above 0")
        error_units = text_of(error, "units")
        of_values = text_of(variable, "units")
        deviations = self.numbers(error, variable.dimensions) / multiplier[0]
        return error_in_units(deviations, error_units, of_values or error_units, f"{self.path}")

    def extra_columns(self, dims: tuple[str, ...]) -> Further:
        """Return the other variables that have a value for each observation along `dims`, as far as they are wanted."""
        scalars = {name: other for name, other in self.variables.items() if self.applies(other, dims)}
        found = {
            key: self.spread(extra_column(key, scalars[name], self.path, self.request), dims_of(scalars[name]), dims)
            for key, name in self.request.extra_columns(scalars).items()
        }
        # Vectors can be large, and only an operator can use them.
        listed = self.variables.values() if self.request.settings.by_function else ()
        for other in [other for other in listed if self.vector_dimension(other, dims) and other.ndim > len(dims)]:
            if len(found) < MOST_COLUMNS:
                found.setdefault(plain(other.name), packed(self.vectors(other, dims)))
        return found

    def vector_dimension(self, variable: Any, dims: tuple[str, ...]) -> str | None:
        """Return the one dimension along which a variable has several numbers for each observation, if any."""
        beyond = [dim for dim in variable.dimensions if dim not in dims]
        is_short = len(beyond) == 1 and 0 < self.sizes[beyond[0]] <= LONGEST_VECTOR
        return beyond[0] if is_short and is_numeric(variable) and not self.applies(variable, dims) else None

    def vectors(self, variable: Any, dims: tuple[str, ...]) -> Floats:
        """(observations along `dims`, numbers), for a variable that has a `vector_dimension`."""
        along = self.vector_dimension(variable, dims)
        if along is None:
            raise InputError(
                f"{self.path}: {variable.name} {variable.dimensions} must have one dimension beyond the observations' "
                f"{dims}, of at most {LONGEST_VECTOR:,}"
            )
        values = self.spread(numbers_of(variable, self.path), variable.dimensions, (*dims, along))
        return values.reshape(-1, self.sizes[along])

    def _as_retrievals(self, table: Table, variable: Any, kind: str) -> Table:
        parts = {}
        for role, name in names_of_parts(kind, self.request.settings.retrievals[kind], f"{self.path}").items():
            if name not in self.variables:
                raise InputError(
                    f"observations.retrievals.{kind}.{role}: {self.path} has no {name!r}; "
                    f"{suggestion(name, self.variables)}"
                )
            candidate = self.variables[name]
            parts[role] = Part(self.vectors(candidate, variable.dimensions), text_of(candidate, "units"))
        return with_layers(table, parts, self.request, f"{self.path}")

    def table_of(self, variable: Any, kind: str) -> Table:
        """One variable's values, as observations of the type `kind`."""
        dims = variable.dimensions
        warn_of_unread_attributes(f"{variable.name} in {self.path.name}", attributes(variable))
        columns = self.coordinates(variable)
        value = without_codes(self.numbers(variable, dims), self.request.settings)
        bias = self._named("bias", dims)
        if bias is not None:
            value = value - self.numbers(bias, dims)
        error = self._companion("error_sd", variable, _is_standard_error, _ERROR_ENDINGS)
        variance = self._named("error_variance", dims)
        if variance is not None:
            columns["error_sd"] = np.sqrt(self.numbers(variance, dims))
        elif error is not None and is_numeric(error):
            columns["error_sd"] = self.errors(error, variable)
        qc = self._flags(variable)
        if qc is not None:
            columns["qc"] = qc
        columns["extra_columns"] = self.extra_columns(dims)
        declared = text_of(variable, "units")
        if "difference" in text_of(variable, "units_metadata"):
            declared += DIFFERENCE
        labels = Labels.alike(kind, len(value))
        table = Table.of(labels, units=Labels.alike(declared, len(value)), value=value, **columns)
        return self._as_retrievals(table, variable, kind) if kind in self.request.settings.retrievals else table

    def _once_each(self, variables: list[Any]) -> list[Any]:
        """Variables of one standard name at the same places are forms of one measurement. One that is named counts."""
        alike: dict[object, list[Any]] = {}
        for variable in variables:
            place = variable.dimensions, frozenset(_ADJUSTED.sub("", text_of(variable, "coordinates")).split())
            alike.setdefault((text_of(variable, "standard_name") or variable.name, place), []).append(variable)
        kept = set()
        for forms in alike.values():
            named = [variable.name for variable in forms if self.request.type_for(variable.name, "")]
            if len({_ADJUSTED.sub("", variable.name) for variable in forms}) == 1:
                named = named or [variable.name for variable in forms]
            if not named:
                raise InputError(
                    f"{self.path}: {listing(v.name for v in forms)} all have the standard name "
                    f"{text_of(forms[0], 'standard_name')}, at the same places; "
                    "map the one to use in observations.variables"
                )
            kept.update(named)
        return [variable for variable in variables if variable.name in kept]

    def wide(self) -> list[OfVariable]:
        """A variable for each type. Those that match nothing are passed over, unless all do."""
        arrays = [v for v in self.variables.values() if is_numeric(v) and v.ndim and v.dimensions != (v.name,)]
        data = [variable for variable in arrays if not self._is_coordinate(variable)]
        kinds = {v.name: self.request.type_for(v.name, text_of(v, "standard_name")) for v in data}
        wanted = self._once_each([variable for variable in data if kinds[variable.name]])
        if not data:
            raise InputError(
                f"{self.path} holds no observations: its variables are {listing(self.variables) or 'none'}"
            )
        layered = {name for retrieval in self.request.settings.retrievals.values() for name in retrieval.parts.values()}
        wanted = [variable for variable in wanted if variable.name not in layered]
        found = {v.name: OfVariable(v, self.table_of(v, kinds[v.name] or v.name)) for v in wanted or data}
        for name, adjusted in found.items():
            raw = found.get(_ADJUSTED.sub("", name), adjusted)
            if raw is not adjusted and raw.variable.dimensions == adjusted.variable.dimensions:
                # One measurement counts once: as it was adjusted, or else as it was made.
                raw.table.value = np.where(np.isnan(adjusted.table.value), raw.table.value, np.nan)
        return list(found.values())


def _is_standard_error(variable: Any) -> bool:
    return text_of(variable, "standard_name").endswith("standard_error")


def read_cf_points(dataset: Any, path: Path, request: ReaderOptions) -> list[OfVariable]:
    """A file with a variable for each type, or with a CSV's columns as variables."""
    points = Points(dataset, path, request)
    variables = list(dataset.variables.values())
    headings = [f"{v.name} ({text_of(v, 'units')})" if text_of(v, "units") else v.name for v in variables]
    layout = find_layout(
        [h if plain(v.name) != "obs" else "" for h, v in zip(headings, variables, strict=True)], request, f"{path}"
    )
    if not {"value", "variable"} <= set(layout.roles):
        return points.wide()
    check_layout(layout, dataset.variables, request, f"{path}")
    dims = variables[layout.roles["value"]].dimensions
    cells = {}
    moments = None
    if math.prod(points.sizes[dim] for dim in dims) > MOST_OBSERVATIONS:
        raise InputError(f"{path} holds more than {MOST_OBSERVATIONS:,} observations")
    for role, k in layout.roles.items():
        variable = variables[k]
        if not points.applies(variable, dims):
            raise InputError(f"{path}: {variable.name} does not have one value for each observation")
        if role == "time":
            moments = times_of(variable, path, request)
            moments = moments._replace(time=points.spread(moments.time, dims_of(variable), dims))
        elif role != "date":
            read = words_of if role in ("variable", "units") else numbers_of
            cells[k] = points.spread(read(variable, path), dims_of(variable), dims)
    table = assemble(layout, cells, moments, request, f"{path}")
    return [
        OfVariable(
            variables[layout.roles["value"]], dataclasses.replace(table, extra_columns=points.extra_columns(dims))
        )
    ]
