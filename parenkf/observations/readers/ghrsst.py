"""GHRSST's sea surface temperatures: swaths (L2P), gridded swaths (L3) and analyses (L4), by its GDS 2."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.observations.readers.cf_points import Points
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.readers.netcdf_parts import OfVariable
from parenkf.observations.readers.point_variables import text_of
from parenkf.observations.table import FLAGGED_BAD, Level, Table

_ERRORS = {"sea_surface_temperature": "sses_standard_deviation", "analysed_sst": "analysis_error"}
_BEST = 5


def is_ghrsst(dataset: Any) -> bool:
    """Return whether an open netCDF file holds GHRSST's temperatures."""
    is_declared = "gds_version_id" in dataset.ncattrs() or "quality_level" in dataset.variables
    return is_declared and bool(_ERRORS.keys() & dataset.variables.keys())


def _pixels(points: Points, variable: Any, kind: str) -> Table:
    table = points.table_of(variable, kind)
    dims = variable.dimensions
    request = points.request
    companions = {name: other for name, other in points.variables.items() if points.applies(other, dims)}
    columns: dict[str, Any] = {"level_kind": np.broadcast_to(np.int8(Level.SURFACE), len(table))}
    if "quality_level" in companions and "qc" not in request.settings.columns:
        quality = points.numbers(companions["quality_level"], dims)
        columns["qc"] = np.where(quality >= request.settings.min_quality, _BEST - quality, FLAGGED_BAD)
    is_named = "error_sd" in request.settings.columns or request.has_error_for(kind)
    if _ERRORS.get(variable.name) in companions and not is_named:
        columns["error_sd"] = points.errors(companions[_ERRORS[variable.name]], variable)
    return dataclasses.replace(table, **columns).take(np.flatnonzero(~np.isnan(table.value)))


def read_ghrsst(dataset: Any, path: Path, request: ReaderOptions) -> list[OfVariable]:
    """The pixels that have a value. Other variables, such as the wind, are read only if the settings name them."""
    points = Points(dataset, path, request)
    found = []
    for name, variable in dataset.variables.items():
        if name in _ERRORS:
            kind = request.type_for(name, text_of(variable, "standard_name")) or name
            found.append(OfVariable(variable, _pixels(points, variable, kind)))
        elif name in (*request.settings.variables, *request.settings.by_function, *request.settings.quantities):
            found.append(OfVariable(variable, _pixels(points, variable, name)))
    return found
