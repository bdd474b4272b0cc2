"""Every format of observation files. They are told apart by content, and the first that recognizes a file reads it."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from parenkf.entry_points import OBSERVATION_FORMATS, PlugIn, parts_in, recognizes, warn_of_failures
from parenkf.errors import InputError, listing
from parenkf.observations.readers.archives import madis, ocean_database, prepbufr, wmo_bufr
from parenkf.observations.readers.archives.formats import names_its_variables, table_from
from parenkf.observations.readers.argo import is_argo, read_argo
from parenkf.observations.readers.cf_points import read_cf_points
from parenkf.observations.readers.columns import FOR_QUANTITIES, SYNONYMS, ReaderOptions
from parenkf.observations.readers.delimited import read_csv, read_csv_part
from parenkf.observations.readers.ghrsst import is_ghrsst, read_ghrsst
from parenkf.observations.readers.gzipped import unpacked
from parenkf.observations.readers.in_memory import table_of_columns, with_only_type
from parenkf.observations.readers.ioda import is_ioda, read_ioda
from parenkf.observations.readers.netcdf_parts import Reader, read_some_rows, tables_in
from parenkf.observations.readers.obs_seq_binary import is_binary_obs_seq, read_binary_obs_seq, read_binary_obs_seq_part
from parenkf.observations.readers.obs_seq_text import is_text_obs_seq, read_text_obs_seq, read_text_obs_seq_part
from parenkf.observations.readers.parquet import is_parquet, read_parquet, read_parquet_part
from parenkf.observations.readers.satellites import is_oco_lite, is_tropomi, read_oco_lite, read_tropomi
from parenkf.observations.readers.shares import WHOLE, PartRead, Share
from parenkf.observations.table import Table, concatenate
from parenkf.storage.netcdf import reading

CSV, PREPBUFR, WMO_BUFR, _POINTS = "CSV", "PREPBUFR", "WMO BUFR", "netCDF points"
_NETCDF_ARCHIVES = {"MADIS": madis, "World Ocean Database": ocean_database}
ARCHIVES = (PREPBUFR, WMO_BUFR, *_NETCDF_ARCHIVES)
_HEAD_BYTES = 512
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NOT_READ = {
    b"\x1f\x8b": "compressed twice; unpack it",
    b"PK\x03\x04": "a zip archive or a spreadsheet; save it as CSV",
    b"GRIB": "GRIB, which holds fields and not observations; convert it to netCDF",
    b"BUFR": "BUFR that is cut short, or older than edition 2",
}


class Format(NamedTuple):
    """`recognizes` is given a file's path and its first bytes. Without `read_part`, one rank reads a whole file."""

    recognizes: Callable[[Path, bytes], bool]
    read: Callable[[Path, ReaderOptions], Table]
    uses: Collection[str] = ()  # of `READERS_SETTINGS`. One that the format of no file uses is warned of
    # The function returns None if only the whole file can be read.
    read_part: Callable[[Path, ReaderOptions, Share], PartRead | None] | None = None


def in_netcdf(is_own: Callable[[Any], bool], read: Reader, uses: Collection[str] = ()) -> Format:
    """A format whose functions are given the open dataset. If it is read by variable, ranks share the rows."""

    def recognizes_file(path: Path, head: bytes) -> bool:
        if not head.startswith(_NETCDF):
            return False
        with reading(path) as dataset:
            return is_own(dataset)

    def read_file(path: Path, request: ReaderOptions) -> Table:
        with reading(path) as dataset:
            found = tables_in(read(dataset, path, request))
        stated = {table.position_units for table in found}
        if len(stated) > 1:
            raise InputError(f"{path} gives positions in different units: {listing(sorted(stated))}")
        return dataclasses.replace(concatenate(found), position_units="".join(stated))

    return Format(recognizes_file, read_file, uses, functools.partial(read_some_rows, read))


def _of_an_archive(reader: ModuleType, is_netcdf: bool = False) -> Format:
    def recognizes_file(path: Path, head: bytes) -> bool:
        return head.startswith(_NETCDF) == is_netcdf and bool(reader.recognizes(path))

    def is_plain_points(path: Path, request: ReaderOptions) -> bool:
        return is_netcdf and names_its_variables(path, request)

    def read_file(path: Path, request: ReaderOptions) -> Table:
        if is_plain_points(path, request):
            return FORMATS[_POINTS].read(path, request)
        return table_from(reader, path, request, WHOLE)

    def read_part(path: Path, request: ReaderOptions, share: Share) -> PartRead | None:
        return None if is_plain_points(path, request) else PartRead([table_from(reader, path, request, share)])

    return Format(recognizes_file, read_file, _OF_ANY_TABLE if is_netcdf else (), read_part)


def _columns(*roles: str) -> list[str]:
    return [f"columns.{role}" for role in roles]


_OF_ANY_TABLE = ["date_format", "missing", *_columns(*SYNONYMS, *FOR_QUANTITIES)]
_OF_IODA = ["date_format", *_columns("lon", "lat", "level", "time", *FOR_QUANTITIES)]
READERS_SETTINGS = [
    "encoding",
    "decimal",
    "min_quality",
    "min_qa_value",
    *_OF_ANY_TABLE,
]  # the keys of [observations] for readers

FORMATS = {
    "IODA": in_netcdf(is_ioda, read_ioda, _OF_IODA),
    "Argo": in_netcdf(is_argo, read_argo),
    "GHRSST": in_netcdf(is_ghrsst, read_ghrsst, ["min_quality", *_OF_ANY_TABLE]),
    "TROPOMI": in_netcdf(is_tropomi, read_tropomi, ["min_qa_value"])._replace(read_part=None),
    "OCO Lite": in_netcdf(is_oco_lite, read_oco_lite)._replace(read_part=None),
    **{name: _of_an_archive(reader, is_netcdf=True) for name, reader in _NETCDF_ARCHIVES.items()},
    _POINTS: in_netcdf(lambda dataset: True, read_cf_points, _OF_ANY_TABLE),
    "Parquet": Format(is_parquet, read_parquet, _OF_ANY_TABLE, read_parquet_part),
    PREPBUFR: _of_an_archive(prepbufr),
    WMO_BUFR: _of_an_archive(wmo_bufr),
    "binary obs_seq": Format(is_binary_obs_seq, read_binary_obs_seq, (), read_binary_obs_seq_part),
    "obs_seq": Format(is_text_obs_seq, read_text_obs_seq, (), read_text_obs_seq_part),
    CSV: Format(
        lambda path, head: not head.startswith(tuple(_NOT_READ)),
        read_csv,
        ["encoding", "decimal", *_OF_ANY_TABLE],
        read_csv_part,
    ),
}


def _of_another_package(part: PlugIn) -> Format:
    def read(path: Path, request: ReaderOptions) -> Table:
        with part.blamed(f"read {path}"):
            given = part.found.read(path)
            columns = {name: given[name] for name in given}
        return table_of_columns(with_only_type(columns, request, f"{path}"), request, f"{path}")

    return Format(lambda path, head: recognizes(part, path), read, _OF_ANY_TABLE)


def all_formats() -> dict[str, Format]:
    """Return those of other packages, and then `FORMATS`, in the order in which they are tried."""
    others = {f"{name} (a plug-in)": _of_another_package(part) for name, part in parts_in(OBSERVATION_FORMATS).items()}
    return others | FORMATS


def _format_of_unpacked(path: Path) -> str:
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    warn_of_failures(OBSERVATION_FORMATS)
    for name, form in all_formats().items():
        if form.recognizes(path, head):
            return name
    raise InputError(f"{path} is {next(advice for magic, advice in _NOT_READ.items() if head.startswith(magic))}")


def format_of(path: Path) -> str:
    """Return a key of `all_formats`. The file may be compressed by gzip."""
    try:
        with unpacked(path) as plain:
            return _format_of_unpacked(plain)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
