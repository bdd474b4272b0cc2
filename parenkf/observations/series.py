"""Which analysis of a series each observation belongs to, and which analyses have the same network."""

import hashlib

import cftime
import numpy as np

from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Array, Floats, Indices, Mask, groups_of
from parenkf.observations import proxies
from parenkf.observations.extra_columns import numbers_if_plain, of_the_files
from parenkf.observations.table import SERIES_NUMBER, Table, plain
from parenkf.state.catalog import Variable
from parenkf.state.clock import EPOCH

MOST_ANALYSES = 1_000_000
_SECONDS_IN = {"day": 86400, "hour": 3600}
_PARTS_OF_TIME = ("year", "month", *_SECONDS_IN, "time")
_SEEN_BY_H = (*proxies.COLUMNS, "elevation", "azimuth", "beamelevation")


def _part_of_time(table: Table, by: str, calendar: str) -> Floats:
    """Return each row's year; or the first second of its month, day or hour; or its time."""
    if table.time_problem:
        raise InputError(table.time_problem)
    if by == "time" and not np.isnan(table.time).all():
        return table.time
    if by not in _PARTS_OF_TIME or not table.dated:
        others = [*of_the_files(table.extra_columns), *(_PARTS_OF_TIME if table.dated else ())]
        lack = "no such column, and no dates" if by in _PARTS_OF_TIME else "no such further column"
        raise InputError(f"series.by = {by!r}, but the observations have {lack}; {suggestion(by, others)}")
    if by in _SECONDS_IN:
        return table.time // _SECONDS_IN[by] * _SECONDS_IN[by]
    is_known = np.isfinite(table.time)
    days, which = np.unique(table.time[is_known] // 86400, return_inverse=True)
    dates = cftime.num2date(86400 * days, EPOCH, calendar)
    found = [date.year if by == "year" else 86400 * (day - date.day + 1) for date, day in zip(dates, days, strict=True)]
    keys = np.full(len(table), np.nan)
    keys[is_known] = np.array(found)[which]
    return keys


def _keys(table: Table, by: str, calendar: str) -> tuple[Array, Mask]:
    """Return what names each row's analysis, and whether the row has that."""
    column = table.extra_columns.get(plain(by))
    keys = _part_of_time(table, by, calendar) if column is None else numbers_if_plain(column)
    if keys.dtype.kind == "V":
        raise InputError(f"series.by = {by!r} names a column with several numbers for each observation")
    return keys, ~np.isin(keys, [b"", b"nan", b"None", b"NaT"]) if keys.dtype.kind == "S" else np.isfinite(keys)


def analysis_numbers(table: Table, by: str, calendar: str) -> Floats:
    """Return the number of each row's analysis, from 0. A row that belongs to none has -1."""
    if not len(table):
        raise InputError("a series needs observations, and there are none")
    keys, is_known = _keys(table, by, calendar)
    number = np.full(len(table), -1.0)
    distinct, number[is_known] = np.unique(keys[is_known], return_inverse=True)
    if not 0 < len(distinct) <= MOST_ANALYSES:
        raise InputError(f"series.by = {by!r} gives {len(distinct):,} analyses; the limits are 1 and {MOST_ANALYSES:,}")
    return number


def axis_of(table: Table, by: str, calendar: str) -> Variable:
    """Return the coordinate along which the analyses of a screened table lie."""
    keys, is_known = _keys(table, by, calendar)
    labels = np.unique(keys[is_known])
    if labels.dtype.kind == "S":
        return Variable.of(by, (by,), np.char.decode(labels, errors="replace"))
    if plain(by) not in table.extra_columns and by != "year" and table.dated:
        return Variable.of(by, (by,), labels, units=EPOCH, calendar=calendar)
    return Variable.of(by, (by,), labels.astype(np.int64) if (labels % 1 == 0).all() else labels)


def rows_by_analysis(table: Table, rows: Indices, count: int) -> list[Indices]:
    """Split some rows of a screened table among its `count` analyses."""
    (number,) = table.analysis_of(rows)
    return np.split(rows[np.argsort(number, kind="stable")], np.cumsum(np.bincount(number, minlength=count))[:-1])


def by_network(table: Table, status: Array, rows: list[Indices], times_matter: bool) -> list[Indices]:
    """Group the analyses whose observations differ in nothing but their values. `rows` are those of each."""
    columns = [table.kind.code, table.x, table.y, table.level, table.level_kind, table.error_sd, status]
    columns += [table.time] if times_matter else []
    made_by_readers = table.extra_columns.keys() - of_the_files(table.extra_columns).keys() - {SERIES_NUMBER}
    columns += [column for name, column in table.extra_columns.items() if name in made_by_readers or name in _SEEN_BY_H]
    networks: dict[bytes, int] = {}
    keys = (hashlib.sha256(b"".join(column[analysis].tobytes() for column in columns)).digest() for analysis in rows)
    return list(groups_of(np.array([networks.setdefault(key, len(networks)) for key in keys])))
