"""From a reader of an archive, which gives columns, to a table."""

import dataclasses
from pathlib import Path
from types import ModuleType

import msgspec

from parenkf.observations.readers.archives import ocean_database
from parenkf.observations.readers.archives.reports import ALOFT, AT_THE_SURFACE
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.readers.in_memory import table_of_columns
from parenkf.observations.readers.shares import Share
from parenkf.observations.table import Surface, Table
from parenkf.storage.netcdf import reading

_PREFIXES = tuple(f"{platform}_" for platform in (*ALOFT, *AT_THE_SURFACE, *ocean_database.PLATFORMS))


def table_from(reader: ModuleType, path: Path, request: ReaderOptions, share: Share) -> Table:
    """Return a share of a file's observations. Settings that describe the user's own tables do not apply to it."""
    columns = reader.read(path, share)
    settings = msgspec.structs.replace(request.settings, columns={}, missing=[], date_format=None)
    table = table_of_columns(columns, request._replace(settings=settings, valueless=False), f"{path}")
    return dataclasses.replace(table, surface=Surface.SPHERE, skipped=columns.skipped)


def names_its_variables(path: Path, request: ReaderOptions) -> bool:
    """Return whether a config takes a netCDF archive as plain points: by the file's variables, and not DART's types."""
    settings = request.settings
    named = {*settings.variables, *settings.quantities, *settings.by_function, *settings.error_sd}
    with reading(path) as dataset:
        return bool(named & dataset.variables.keys()) and not any(name.startswith(_PREFIXES) for name in named)
