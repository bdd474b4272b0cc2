"""JEDI's IODA files: `name@Group` variables (layout 1), or real groups (2 and 3)."""

from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Array
from parenkf.observations.readers.columns import Request, placed_levels
from parenkf.observations.readers.point_variables import dims_of, numbers_of, text_of, times_of
from parenkf.observations.table import MOST_OBSERVATIONS, Labels, Table, concatenate, plain
from parenkf.storage.netcdf import is_numeric

_LEVELS = {
    "pressure": "Pa",
    "airpressure": "Pa",
    "depth": "m",
    "depthbelowwatersurface": "m",
    "height": "m",
    "altitude": "m",
}


def group_of(dataset: Any, group: str) -> dict[str, Any]:
    if group in dataset.groups:
        return dict(dataset[group].variables)
    return {name.removesuffix(f"@{group}"): v for name, v in dataset.variables.items() if name.endswith(f"@{group}")}


def _places(dataset: Any, path: Path, request: Request) -> tuple[str, dict[str, Any]]:
    """The dimension of the locations, and the columns that all types share."""
    known = {
        plain(name): v
        for group in ("ObsValue", "MetaData")
        for name, v in group_of(dataset, group).items()
        if len(dims_of(v)) == 1
    }

    def find(role: str, *usual: str) -> Any:
        names = [plain(request.told.columns[role])] if role in request.told.columns else usual
        found = next((known[name] for name in names if name in known), None)
        if found is None and (role in request.told.columns or role in ("lon", "lat")):
            raise InputError(
                f"{path} has no MetaData {names[0]!r}, only {listing(known)}; name it in observations.columns.{role}"
            )
        if found is not None and role != "lon" and dims_of(found) != dims_of(find("lon", "longitude")):
            raise InputError(f"{path}: {found.name} does not have one value for each location")
        return found

    shared: dict[str, Any] = {
        "x": numbers_of(lon := find("lon", "longitude"), path),
        "y": numbers_of(find("lat", "latitude"), path),
    }
    if (level := find("level", *_LEVELS)) is not None:
        shared |= placed_levels(
            numbers_of(level, path), text_of(level, "units") or _LEVELS.get(plain(level.name.split("@")[0]), "")
        )
    if (time := find("time", "datetime")) is not None:
        shared |= times_of(time, path, request)._asdict()
    return lon.dimensions[0], shared


def read_ioda(dataset: Any, path: Path, request: Request) -> Table:
    """Type after type. Channel 7 of a variable has the type `name_7`."""
    locations, shared = _places(dataset, path, request)
    errors, checks, tables = group_of(dataset, "ObsError"), group_of(dataset, "PreQC"), []
    observed = {
        name: v
        for name, v in group_of(dataset, "ObsValue").items()
        if is_numeric(v) and v.dimensions[:1] == (locations,)
    }
    if (total := sum(v.size for v in observed.values())) > MOST_OBSERVATIONS:
        raise InputError(f"{path} holds {total:,} observations; the limit is {MOST_OBSERVATIONS:,}")
    for name, variable in observed.items() if total else ():
        columns: dict[str, Array] = {}
        for key, source in (("value", variable), ("error_sd", errors.get(name)), ("qc", checks.get(name))):
            if source is not None:
                if source.shape not in (variable.shape, variable.shape[:1]):
                    raise InputError(f"{path}: the {key} of {name} has the shape {source.shape}, not {variable.shape}")
                values = numbers_of(source, path).reshape(len(variable), -1)
                columns[key] = np.broadcast_to(values, (len(variable), variable.size // len(variable)))
        labels = np.arange(1, columns["value"].shape[1] + 1)
        if variable.ndim == 2 and (axis := dataset.variables.get(variable.dimensions[1])) is not None:
            labels = axis[:] if len(set(axis[:].tolist())) == len(labels) else labels
        for k, label in enumerate(labels):
            kind = Labels.alike(f"{name}_{label:g}" if len(labels) > 1 else name, len(variable))
            units = Labels.alike(text_of(variable, "units"), len(variable))
            tables.append(
                Table.of(kind, units=units, surface="sphere", **shared, **{key: c[:, k] for key, c in columns.items()})
            )
    return concatenate(tables)
