"""JEDI's IODA files: `name@Group` variables (layout 1), or real groups (2 and 3)."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Floats
from parenkf.observations.readers.columns import ReaderOptions, placed_levels
from parenkf.observations.readers.netcdf_parts import OfVariable
from parenkf.observations.readers.point_variables import dims_of, extra_column, numbers_of, text_of, times_of
from parenkf.observations.table import MOST_OBSERVATIONS, Labels, Level, Surface, Table, plain
from parenkf.state import units
from parenkf.storage.netcdf import is_numeric

_LEVELS = {
    "pressure": "Pa",
    "airpressure": "Pa",
    "depth": "m",
    "depthbelowwatersurface": "m",
    "height": "m",
    "geopotentialheight": "m",
    "altitude": "m",
}
_AT_A_STATION = re.compile(r"At\d+M$")
_FAILED = 1e9  # as a `qc`; JEDI's PreQC filter fails a flag that is missing or negative, whatever its limit


def group_of(dataset: Any, group: str) -> dict[str, Any]:
    if group in dataset.groups:
        return dict(dataset[group].variables)
    return {name.removesuffix(f"@{group}"): v for name, v in dataset.variables.items() if name.endswith(f"@{group}")}


def is_ioda(dataset: Any) -> bool:
    """Return whether an open netCDF file is in any of IODA's layouts."""
    return bool(group_of(dataset, "ObsValue"))


def _levels(candidates: list[Any], path: Path, request: ReaderOptions) -> dict[str, Any]:
    """Each location takes the first level that it has, of the kinds that the members can place."""
    declared = [text_of(v, "units") or _LEVELS.get(plain(v.name.split("@")[0]), "") for v in candidates]
    usable = [k for k, stated in enumerate(declared) if units.quantity_of(stated) in request.quantities]
    found = [placed_levels(numbers_of(candidates[k], path), declared[k]) for k in usable or range(len(candidates))]
    level = found[0]["level"]
    kind = found[0]["level_kind"]
    for other in found[1:] if usable or not np.isfinite(level).any() else ():
        kind = np.where(np.isnan(level), other["level_kind"], kind)
        level = np.where(np.isnan(level), other["level"], level)
    return {"level": level, "level_kind": kind}


def _places(dataset: Any, path: Path, request: ReaderOptions) -> tuple[str, dict[str, Any]]:
    """The dimension of the locations, and the columns that all types share."""
    known = {
        plain(name): v
        for group in ("ObsValue", "MetaData")
        for name, v in group_of(dataset, group).items()
        if len(dims_of(v)) == 1
    }

    def find(role: str, *usual: str) -> Any:
        names = [plain(request.settings.columns[role])] if role in request.settings.columns else usual
        found = next((known[name] for name in names if name in known), None)
        if found is None and (role in request.settings.columns or role in ("lon", "lat")):
            raise InputError(
                f"{path} has no MetaData {names[0]!r}, only {listing(known)}; name it in observations.columns.{role}"
            )
        if found is not None and role != "lon" and dims_of(found) != dims_of(find("lon", "longitude")):
            raise InputError(f"{path}: {found.name} does not have one value for each location")
        return found

    lon = find("lon", "longitude")
    shared: dict[str, Any] = {
        "x": numbers_of(lon, path),
        "y": numbers_of(find("lat", "latitude"), path),
    }
    named = [find("level")] if "level" in request.settings.columns else [find("level", name) for name in _LEVELS]
    levels = [variable for variable in named if variable is not None]
    if levels:
        shared |= _levels(levels, path, request)
    time = find("time", "datetime")
    if time is not None:
        shared |= times_of(time, path, request)._asdict()
    metadata = {name: v for name, v in group_of(dataset, "MetaData").items() if dims_of(v) == dims_of(lon)}
    shared["extra_columns"] = {
        key: extra_column(key, metadata[name], path, request) for key, name in request.extra_columns(metadata).items()
    }
    return lon.dimensions[0], shared


def read_ioda(dataset: Any, path: Path, request: ReaderOptions) -> list[OfVariable]:
    """Type after type. Channel 7 of a variable has the type `name_7`."""
    locations, shared = _places(dataset, path, request)
    errors = group_of(dataset, "ObsError")
    checks = group_of(dataset, "PreQC")
    found = []
    observed = {
        name: v
        for name, v in group_of(dataset, "ObsValue").items()
        if is_numeric(v) and v.dimensions[:1] == (locations,)
    }
    total = sum(v.size for v in observed.values())
    if total > MOST_OBSERVATIONS:
        raise InputError(f"{path} holds {total:,} observations; the limit is {MOST_OBSERVATIONS:,}")
    for name, variable in observed.items() if total else ():
        columns: dict[str, Floats] = {}
        for key, source in (("value", variable), ("error_sd", errors.get(name)), ("qc", checks.get(name))):
            if source is not None:
                if source.shape not in (variable.shape, variable.shape[:1]):
                    raise InputError(f"{path}: the {key} of {name} has the shape {source.shape}, not {variable.shape}")
                values = numbers_of(source, path).reshape(len(variable), -1)
                columns[key] = np.broadcast_to(values, (len(variable), variable.size // len(variable)))
        if "qc" in columns:
            columns["qc"] = np.where(columns["qc"] >= 0, columns["qc"], _FAILED)
        of_variable = shared
        if name in request.settings.quantities and _AT_A_STATION.search(name):
            of_variable = shared | {"level": np.nan, "level_kind": np.int8(Level.SURFACE)}
        labels = np.arange(1, columns["value"].shape[1] + 1)
        axis = dataset.variables.get(variable.dimensions[1]) if variable.ndim == 2 else None
        if axis is not None:
            labels = axis[:] if len(set(axis[:].tolist())) == len(labels) else labels
        for k, label in enumerate(labels):
            numbered = f"{name}_{label:g}"
            is_channel = len(labels) > 1 or (variable.ndim == 2 and "chan" in variable.dimensions[1].lower())
            is_known_without = len(labels) == 1 and request.type_for(numbered, name) == name
            kind = Labels.alike(numbered if is_channel and not is_known_without else name, len(variable))
            declared = Labels.alike(text_of(variable, "units"), len(variable))
            of_channel = {key: column[:, k] for key, column in columns.items()}
            found.append(
                OfVariable(
                    variable, Table.of(kind, units=declared, surface=Surface.SPHERE, **of_variable, **of_channel)
                )
            )
    return found
