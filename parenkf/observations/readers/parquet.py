"""Observations in Parquet, with the columns of a CSV. Ranks share a file by its row groups."""

from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError, library_for
from parenkf.numerics.arrays import Array
from parenkf.observations.readers.columns import ColumnRoles, ReaderOptions, check_layout, find_layout
from parenkf.observations.readers.in_memory import table_of_columns
from parenkf.observations.readers.shares import PartRead, Share
from parenkf.observations.table import MOST_OBSERVATIONS, Table
from parenkf.state.dates import has_year_last


def is_parquet(path: Path, head: bytes) -> bool:
    """Whether a file begins as Parquet does."""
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


def _columns_in(path: Path, request: ReaderOptions, share: Share) -> tuple[dict[str, Array], ColumnRoles]:
    """Only those that are used, from a share of the row groups."""
    parquet, arrow = (library_for(path, "Parquet", module) for module in ("pyarrow.parquet", "pyarrow"))
    group = None
    try:
        with parquet.ParquetFile(path, page_checksum_verification=True) as file:
            if sum(file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)) > MOST_OBSERVATIONS:
                raise InputError(f"{path} holds more than {MOST_OBSERVATIONS:,} observations")
            schema = file.schema_arrow
            headings = list(map(_heading, schema))
            layout = find_layout(headings, request, f"{path}")
            check_layout(layout, headings, request, f"{path}")
            vectors = {name for own in request.settings.retrievals.values() for name in own.parts.values()}
            used = layout.used() | set(layout.extra_columns.values())
            wanted = {
                field.name: headings[k] for k, field in enumerate(schema) if k in used and not field.type.num_fields
            }
            wanted |= {
                field.name: field.name
                for k, field in enumerate(schema)
                if field.name in vectors
                or (k in used and hasattr(field.type, "value_field") and arrow.types.is_floating(field.type.value_type))
            }
            groups = [schema.empty_table().select(list(wanted))]
            for group in share.of(file.num_row_groups):
                groups.append(file.read_row_group(group, list(wanted), use_threads=False))
            group = None
            table = arrow.concat_tables(groups)
            columns = {heading: _as_array(arrow, table[name]) for name, heading in wanted.items()}
    except (arrow.ArrowException, OSError) as error:
        place = "it" if group is None else f"its row group {group + 1}"
        raise InputError(f"{path} is Parquet, but {place} is cut short or damaged ({error})") from None
    layout = find_layout(columns, request, f"{path}")
    if {"date", "time"} <= layout.roles.keys():
        date, time = (list(columns)[layout.roles[role]] for role in ("date", "time"))
        if columns[time].dtype.kind != "M":  # it is the time of day
            days = columns.pop(date)
            days = np.datetime_as_string(days, "D") if days.dtype.kind == "M" else days
            columns[time] = np.array(
                [f"{_word(day)} {_word(hour)}" for day, hour in zip(days, columns[time], strict=True)], object
            )
    return columns, find_layout(columns, request, f"{path}")


def _word(cell: Any) -> str:
    return f"{cell:04.0f}" if isinstance(cell, float) else str(cell)


def read_parquet(path: Path, request: ReaderOptions) -> Table:
    """One whole file."""
    return table_of_columns(_columns_in(path, request, Share(0, 1))[0], request, f"{path}")


def read_parquet_part(path: Path, request: ReaderOptions, share: Share) -> PartRead | None:
    """A share of its row groups; or None, if only the whole file can tell what they mean."""
    columns, layout = _columns_in(path, request, share)
    times = [list(columns.values())[layout.roles[role]] for role in ("time", "date") if role in layout.roles]
    if layout.wide or any(own.dtype == object and has_year_last(set(own)) for own in times):
        return None
    table = table_of_columns(columns, request, f"{path}")
    return None if table.time_problem else PartRead([table], (table.outline().dated,))
