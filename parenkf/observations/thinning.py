"""Repeated observations, and dense ones."""

import numpy as np

from parenkf.config import tables
from parenkf.config.tables import Config
from parenkf.errors import InputError
from parenkf.geometry.space import EARTH_RADIUS_KM, degrees_of
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.observations.table import Table
from parenkf.state.fields import Schema


def _first_alike(columns: list[Array]) -> Indices:
    """For each row, the first that equals it in every column."""
    columns = [np.nan_to_num(column, nan=np.inf) for column in columns]
    order = np.lexsort(columns)
    new = np.zeros(len(order), bool)
    for column in columns:
        new[1:] |= column[order[1:]] != column[order[:-1]]
    first = np.empty_like(order)
    first[order] = order[np.maximum.accumulate(np.where(new, np.arange(len(order)), 0))]
    return first


def repeat_key(table: Table) -> Floats:
    """A number that is the same for observations that repeat each other, and seldom for others."""
    return table.value + np.pi * np.nan_to_num(table.x) + np.e * np.nan_to_num(table.y)


def duplicates(table: Table, rows: Indices) -> Indices:
    """Those of `rows` that repeat an earlier one's type, place, time and value."""
    key = repeat_key(table.take(rows))
    ordered = np.sort(key)
    rows = rows[np.isin(key, ordered[1:][ordered[1:] == ordered[:-1]])]  # spares most rows the slow sort
    first = _first_alike([c[rows] for c in (table.kind.code, table.x, table.y, table.level, table.time, table.value)])
    return rows[first != np.arange(len(rows))]


def _box_of(x: Floats, y: Floats, schema: Schema, settings: tables.Observations) -> list[Floats]:
    if schema.space is None:
        raise InputError("observations.thin and observations.average need a grid with coordinates")
    size = settings.thin or settings.average or 0
    y = np.nan_to_num(y)
    if not schema.space.spherical:
        return [np.floor(x / size), np.floor(y / size)]
    size = np.degrees(size / EARTH_RADIUS_KM)
    band = np.floor((y + 90) / size)
    around = np.maximum(np.rint(360 / size * np.cos(np.radians((band + 0.5) * size - 90))), 1)
    return [band, np.floor(x % 360 / 360 * around)]


def box_key(table: Table, schema: Schema, settings: tables.Observations) -> Floats:
    """A number that is the same for the observations of one box."""
    first, second = np.nan_to_num(_box_of(table.x, table.y, schema, settings))
    return np.pi * first + np.e * second


def _boxes(table: Table, rows: Indices, schema: Schema, config: Config) -> Indices:
    """The first of `rows` in each one's box. A box holds one type and level, and one time where times matter."""
    x = table.x[rows]
    box = _box_of(x, table.y[rows], schema, config.observations)
    timed = config.cycle.count or any(field.times for field in schema.fields)
    loose = np.where(np.isnan(x), rows, -1)
    columns = [table.kind.code, table.level, table.level_kind]
    if timed:
        columns.append(table.time)
    return _first_alike([*box, loose, *(column[rows] for column in columns)])


def thin(table: Table, rows: Indices, schema: Schema, config: Config) -> Indices:
    """Those of `rows` to leave out: in each box, all but the most accurate, or the first of equals."""
    rows = rows[np.argsort(table.error_sd[rows], kind="stable")]
    return rows[_boxes(table, rows, schema, config) != np.arange(len(rows))]


def average(table: Table, rows: Indices, schema: Schema, config: Config) -> tuple[Indices, dict[str, Floats], Indices]:
    """The first of each box becomes the mean of all, weighted by 1 / error². Returns those, their columns, the others.

    Its error is their typical one, not reduced by their number: close observations share most of their error.
    """
    first = _boxes(table, rows, schema, config)
    assert schema.space is not None
    count = np.bincount(first)
    weight = table.error_sd[rows] ** -2.0
    merged = np.flatnonzero(count > 1)
    total = np.bincount(first, weight)[merged]

    def mean(values: Floats) -> Floats:
        return np.bincount(first, weight * values)[merged] / total

    x, y = table.x[rows], table.y[rows]
    if schema.space.spherical:
        place = degrees_of(np.stack([mean(part) for part in schema.space.embed(x, y).T], axis=-1))
    else:
        place = mean(x), mean(y)
    columns = {
        "x": place[0],
        "y": place[1],
        "value": mean(table.value[rows]),
        "error_sd": np.sqrt(count[merged] / total),
    }
    return rows[merged], columns, rows[first != np.arange(len(rows))]
