"""Observations in netCDF: CF's discrete sampling geometries (chapter 9), or the columns of a CSV as variables."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Array
from parenkf.observations.readers.columns import (
    Request,
    assemble,
    check_layout,
    find_layout,
    placed_levels,
    without_codes,
)
from parenkf.observations.readers.point_variables import dims_of, numbers_of, text_of, times_of, words_of
from parenkf.observations.table import MOST_OBSERVATIONS, Labels, Table, concatenate, plain
from parenkf.state.catalog import Variable
from parenkf.state.horizontal import is_latitude, is_longitude
from parenkf.storage.netcdf import attributes, is_numeric


class _Points:
    def __init__(self, dataset: Any, path: Path, request: Request) -> None:
        self.variables, self.path, self.request = dataset.variables, path, request
        self.sizes = {name: len(dimension) for name, dimension in dataset.dimensions.items()}
        # For a ragged dimension: that of its instances, and each sample's instance.
        self.parents: dict[str, tuple[str, Array]] = {}
        for variable in self.variables.values():
            if (samples := text_of(variable, "sample_dimension")) in self.sizes and variable.ndim == 1:
                counts = np.nan_to_num(numbers_of(variable, path)).astype(np.int64)
                if counts.min(initial=0) < 0 or not counts.sum() <= self.sizes[samples] <= MOST_OBSERVATIONS:
                    raise InputError(f"{path}: the counts in {variable.name} do not fit the dimension {samples}")
                owner = np.repeat(
                    np.append(np.arange(len(counts)), -1), np.append(counts, self.sizes[samples] - counts.sum())
                )
                self.parents[samples] = variable.dimensions[0], owner
            elif (instances := text_of(variable, "instance_dimension")) in self.sizes and variable.ndim == 1:
                owner = np.nan_to_num(numbers_of(variable, path), nan=-1).astype(np.int64)
                if owner.min(initial=0) < -1 or owner.max(initial=-1) >= self.sizes[instances]:
                    raise InputError(f"{path}: {variable.name} points beyond the dimension {instances}")
                self.parents[variable.dimensions[0]] = instances, owner

    def _lineage(self, dims: tuple[str, ...]) -> list[tuple[str, ...]]:
        chain = [dims]
        while len(chain[-1]) == 1 and chain[-1][0] in self.parents and len(chain) < 4:
            chain.append((self.parents[chain[-1][0]][0],))
        return chain

    def applies(self, variable: Any, dims: tuple[str, ...]) -> bool:
        return any(set(dims_of(variable)) <= set(other) for other in self._lineage(dims))

    def spread(self, values: Array, own: tuple[str, ...], dims: tuple[str, ...]) -> Array:
        """One of `values` for each sample on `dims`."""
        if not set(own) <= set(dims):
            parent, owner = self.parents[dims[0]]
            return np.append(self.spread(values, own, (parent,)), np.nan)[owner]
        ordered = values.transpose([own.index(dim) for dim in dims if dim in own])
        shape = [self.sizes[dim] for dim in dims]
        return np.broadcast_to(
            ordered.reshape([n if d in own else 1 for d, n in zip(dims, shape, strict=True)]), shape
        ).ravel()

    def numbers(self, variable: Any, dims: tuple[str, ...]) -> Array:
        return self.spread(numbers_of(variable, self.path), variable.dimensions, dims)

    def _role_of(self, variable: Any) -> str:
        for role, name in self.request.told.columns.items():
            if name == variable.name:
                return role
        described = Variable(variable.name, (), (), attributes(variable), lambda: np.empty(0))
        axis, name = described.text("axis").upper(), plain(variable.name)
        tests = {
            "lon": is_longitude(described) or axis == "X" or name == "x",
            "lat": is_latitude(described) or axis == "Y" or name == "y",
            "time": axis == "T" or described.text("standard_name") == "time" or name in ("time", "datetime"),
            "level": axis == "Z" or "positive" in described.attrs or name in ("level", "lev", "depth", "plev"),
        }
        return next((role for role, holds in tests.items() if holds and role not in self.request.told.columns), "")

    def _coordinates(self, variable: Any) -> dict[str, Any]:
        """Those that it lists come first; of the rest, the one that varies most."""
        listed, dims = text_of(variable, "coordinates").split(), variable.dimensions
        others = [other for other in self.variables.values() if other is not variable and self.applies(other, dims)]
        found = {self._role_of(other): other for other in sorted(others, key=lambda o: (o.name in listed, o.size))}
        columns = {
            key: self.numbers(found[role], dims)
            for role, key in (("lon", "x"), ("lat", "y"), ("qc", "qc"))
            if role in found
        }
        if "level" in found:
            columns |= placed_levels(self.numbers(found["level"], dims), text_of(found["level"], "units"))
        if "time" in found:
            moments = times_of(found["time"], self.path, self.request)
            columns |= moments._replace(time=self.spread(moments.time, dims_of(found["time"]), dims))._asdict()
        return columns

    def _companions(self, variable: Any) -> dict[str, Any]:
        named = [
            self.variables[name] for name in text_of(variable, "ancillary_variables").split() if name in self.variables
        ]
        errors = [other for other in named if text_of(other, "standard_name").endswith("standard_error")]
        errors += [self.variables.get(variable.name + end) for end in ("_error", "_error_sd", "_sd", "_err", "_ERROR")]
        checks = [self.variables.get(variable.name + end) for end in ("_qc", "_QC")]
        checks += [other for other in named if "flag_values" in other.ncattrs()]
        found = {
            key: [v for v in choices if v is not None and is_numeric(v)]
            for key, choices in (("error_sd", errors), ("qc", checks))
        }
        return {
            key: choices[0]
            for key, choices in found.items()
            if choices and self.applies(choices[0], variable.dimensions)
        }

    def wide(self) -> Table:
        """A variable for each type. Those that match nothing are passed over, unless all do."""
        data = [
            v
            for v in self.variables.values()
            if is_numeric(v) and v.ndim and not self._role_of(v) and v.dimensions != (v.name,)
        ]
        wanted = [v for v in data if {plain(v.name), plain(text_of(v, "standard_name"))} & self.request.wanted]
        tables = []
        for variable in wanted or data:
            columns, dims = self._coordinates(variable), variable.dimensions
            columns |= {key: self.numbers(other, dims) for key, other in self._companions(variable).items()}
            name = (
                variable.name
                if plain(variable.name) in self.request.wanted or not wanted
                else text_of(variable, "standard_name")
            )
            value, units = without_codes(self.numbers(variable, dims), self.request.told), text_of(variable, "units")
            tables.append(
                Table.of(Labels.alike(name, len(value)), units=Labels.alike(units, len(value)), value=value, **columns)
            )
        if not tables:
            raise InputError(
                f"{self.path} holds no observations: its variables are {listing(self.variables) or 'none'}"
            )
        return concatenate(tables)


def read_cf_points(dataset: Any, path: Path, request: Request) -> Table:
    points, variables = _Points(dataset, path, request), list(dataset.variables.values())
    headings = [f"{v.name} ({text_of(v, 'units')})" if text_of(v, "units") else v.name for v in variables]
    layout = find_layout(
        [h if plain(v.name) != "obs" else "" for h, v in zip(headings, variables, strict=True)], request, f"{path}"
    )
    if not {"value", "variable"} <= set(layout.roles):
        return points.wide()
    check_layout(layout, dataset.variables, request, f"{path}")
    dims, cells, moments = variables[layout.roles["value"]].dimensions, {}, None
    if math.prod(points.sizes[dim] for dim in dims) > MOST_OBSERVATIONS:
        raise InputError(f"{path} holds more than {MOST_OBSERVATIONS:,} observations")
    for role, k in layout.roles.items():
        if not points.applies(variable := variables[k], dims):
            raise InputError(f"{path}: {variable.name} does not have one value for each observation")
        if role == "time":
            moments = times_of(variable, path, request)
            moments = moments._replace(time=points.spread(moments.time, dims_of(variable), dims))
        elif role != "date":
            read = words_of if role in ("variable", "units") else numbers_of
            cells[k] = points.spread(read(variable, path), dims_of(variable), dims)
    return assemble(layout, cells, moments, request, f"{path}")
