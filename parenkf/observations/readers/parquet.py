"""Observations in Parquet, with the columns of a CSV. Ranks share a file by its row groups."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from parenkf.errors import InputError, library_for
from parenkf.numerics.arrays import Array
from parenkf.observations.readers.columns import ReaderOptions, check_layout, find_layout
from parenkf.observations.readers.in_memory import table_of_columns
from parenkf.observations.readers.shares import PartRead, Share
from parenkf.observations.table import MOST_OBSERVATIONS, Table
from parenkf.state.dates import has_year_last

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(path: Path, head: bytes) -> bool:
    """Return whether a file begins as Parquet does."""
    return head.startswith(b"PAR1\x15")


def _heading(field: Any) -> str:
    """A column's units may be in its metadata, or else in its name as in a CSV."""
    units = (field.metadata or {}).get(b"units", b"").decode(errors="replace")
    return f"{field.name} ({units})" if units and not field.name.endswith((")", "]")) else str(field.name)


def _as_array(arrow: Any, column: Any) -> Array:
    """Numbers with NaN for null, dates with NaT, words with "", or lists of equal length as (rows, numbers)."""
    types = arrow.types
    column = column.cast(column.type.value_type) if types.is_dictionary(column.type) else column
    kind = column.type
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        rows = column.to_pylist()
        width = max(map(len, filter(None, rows)), default=1)
        return np.array([[*(row or ()), *[None] * (width - len(row or ()))] for row in rows], float).reshape(-1, width)
    if types.is_timestamp(kind) or types.is_date(kind):
        return np.asarray(column.to_numpy())
    if types.is_duration(kind):
        return np.asarray(column.to_numpy() / np.timedelta64(1, "h"))
    if any(
        test(kind) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null)
    ):
        return np.asarray(column.cast(arrow.float64(), safe=False).to_numpy())
    words = column.cast(arrow.large_string()).fill_null("").combine_chunks().dictionary_encode()
    return np.array(words.dictionary.to_pylist(), object)[words.indices.to_numpy()]


def _partitions_of(path: Path) -> dict[str, str | float | None]:
    """Return the columns that only the folders' names give, as in `obs/variable=t/qc=0/part.parquet`."""
    found: dict[str, str | float | None] = {}
    for folder in itertools.takewhile(lambda folder: "=" in folder.name, path.absolute().parents):
        name, text = map(unquote, folder.name.split("=", 1))
        if text == _NULL_PARTITION:
            found[name] = None
        elif re.fullmatch(r"-?\d+", text):
            found[name] = int(text)
        else:
            found[name] = float(text) if re.fullmatch(r"-?\d*\.\d+", text) else text
    return found


def _wanted_in(arrow: Any, schema: Any, request: ReaderOptions, where: str) -> dict[str, str]:
    """Return the headings of the columns that are used, by their names in the file."""
    types = arrow.types
    headings = list(map(_heading, schema))
    layout = find_layout(headings, request, where)
    check_layout(layout, headings, request, where)
    vectors = {name for retrieval in request.settings.retrievals.values() for name in retrieval.parts.values()}
    as_bytes = (types.is_binary, types.is_large_binary, types.is_fixed_size_binary)  # such as GeoParquet's geometry
    further = {k for k in layout.extra_columns.values() if not any(test(schema[k].type) for test in as_bytes)}
    used = layout.used() | further
    wanted = {field.name: headings[k] for k, field in enumerate(schema) if k in used and not field.type.num_fields}
    return wanted | {
        field.name: field.name
        for k, field in enumerate(schema)
        if field.name in vectors
        or (k in used and hasattr(field.type, "value_field") and types.is_floating(field.type.value_type))
    }


def _table_in(path: Path, request: ReaderOptions, share: Share) -> tuple[Any, dict[str, str]]:
    """Return a share of the row groups as a table of Arrow's, and the headings of its columns."""
    parquet, arrow = (library_for(path, "Parquet", module) for module in ("pyarrow.parquet", "pyarrow"))
    with _decoding(path, arrow, "it"), parquet.ParquetFile(path, page_checksum_verification=True) as file:
        if sum(file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)) > MOST_OBSERVATIONS:
            raise InputError(f"{path} holds more than {MOST_OBSERVATIONS:,} observations")
        schema = file.schema_arrow
        constants = {
            name: arrow.scalar(value) for name, value in _partitions_of(path).items() if name not in schema.names
        }
        whole = arrow.schema([*schema, *(arrow.field(name, value.type) for name, value in constants.items())])
        wanted = _wanted_in(arrow, whole, request, f"{path}")
        stored = [name for name in wanted if name not in constants]
        groups = [schema.empty_table().select(stored)]
        for group in share.of(file.num_row_groups):
            with _decoding(path, arrow, f"its row group {group + 1}"):
                groups.append(file.read_row_group(group, stored, use_threads=False))
    table = arrow.concat_tables(groups)
    for name in wanted.keys() & constants.keys():
        table = table.append_column(name, arrow.repeat(constants[name], len(table)))
    return table, wanted


@contextlib.contextmanager
def _decoding(path: Path, arrow: Any, place: str) -> Iterator[None]:
    try:
        yield
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is Parquet, but {place} is cut short or damaged ({error})") from None


def _as_words(column: Array) -> Array:
    """Return numbers as a CSV would spell them, and words as they are."""
    if column.dtype.kind != "f":
        return column
    distinct, inverse = np.unique(column, return_inverse=True)
    return np.array(["" if np.isnan(number) else f"{number:.15g}" for number in distinct], object)[inverse]


def _with_time_of_day(days: Array, times: Array, are_durations: bool) -> Array:
    """Join dates and times of day into words. Plain numbers are hours, or HHMM if any is above 24."""
    days = np.datetime_as_string(days, "D") if days.dtype.kind == "M" else _as_words(days)
    if times.dtype.kind == "f":
        is_hhmm = not are_durations and np.nanmax(times, initial=0) > 24
        seconds = np.rint(times // 100 * 3600 + times % 100 * 60 if is_hhmm else 3600 * times)
        clock = [f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:02.0f}" if s == s else "" for s in seconds.tolist()]
        times = np.array(clock, object)
    return np.array([f"{day} {time}" if time else "" for day, time in zip(days, times, strict=True)], object)


def _columns_in(path: Path, request: ReaderOptions, share: Share) -> tuple[dict[str, Array], bool]:
    """Return the columns that are used, and whether a share of their rows can be read without the others."""
    arrow = library_for(path, "Parquet", "pyarrow")
    table, wanted = _table_in(path, request, share)
    with _decoding(path, arrow, "it"):
        columns = {heading: _as_array(arrow, table[name]) for name, heading in wanted.items()}
    layout = find_layout(columns, request, f"{path}")
    heading_of = {role: list(columns)[k] for role, k in layout.roles.items()}
    stands_alone = not layout.wide
    if "variable" in heading_of:
        columns[heading_of["variable"]] = _as_words(columns[heading_of["variable"]])
    if {"date", "time"} <= heading_of.keys() and columns[heading_of["time"]].dtype.kind != "M":
        days, times = columns.pop(heading_of.pop("date")), columns[heading_of["time"]]
        are_durations = arrow.types.is_duration(table[list(wanted)[layout.roles["time"]]].type)
        if are_durations and days.dtype.kind == "M":  # so that they may pass midnight
            joined = days + np.rint(3.6e6 * times).astype("timedelta64[ms]")
        else:
            joined = _with_time_of_day(days, times, are_durations)
            stands_alone &= are_durations or times.dtype.kind != "f"
        columns[heading_of["time"]] = joined
    dates = [columns[heading_of[role]] for role in ("time", "date") if role in heading_of]
    return columns, stands_alone and not any(date.dtype == object and has_year_last(set(date)) for date in dates)


def read_parquet(path: Path, request: ReaderOptions) -> Table:
    """One whole file."""
    return table_of_columns(_columns_in(path, request, Share(0, 1))[0], request, f"{path}")


def read_parquet_part(path: Path, request: ReaderOptions, share: Share) -> PartRead | None:
    """A share of its row groups; or None, if only the whole file can tell what they mean."""
    columns, stands_alone = _columns_in(path, request, share)
    if not stands_alone:
        return None
    table = table_of_columns(columns, request, f"{path}")
    return None if table.time_problem else PartRead([table], (table.outline().dated,))
