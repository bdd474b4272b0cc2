"""Repeated observations, and dense ones."""

import dataclasses

import numpy as np

from parenkf.config.schema import Config
from parenkf.errors import InputError
from parenkf.geometry.space import EARTH_RADIUS_KM, degrees_of
from parenkf.numerics.arrays import Array
from parenkf.observations.table import Table
from parenkf.state.fields import Schema


def _first_alike(columns: list[Array]) -> Array:
    """For each row, the first that equals it in every column."""
    columns = [np.nan_to_num(column, nan=np.inf) for column in columns]
    order = np.lexsort(columns)
    new = np.zeros(len(order), bool)
    for column in columns:
        new[1:] |= column[order[1:]] != column[order[:-1]]
    first = np.empty_like(order)
    first[order] = order[np.maximum.accumulate(np.where(new, np.arange(len(order)), 0))]
    return first


def duplicates(table: Table, rows: Array) -> Array:
    """Those of `rows` that repeat an earlier one's type, place, time and value."""
    key = table.value[rows] + np.pi * np.nan_to_num(table.x[rows]) + np.e * np.nan_to_num(table.y[rows])
    ordered = np.sort(key)
    rows = rows[np.isin(key, ordered[1:][ordered[1:] == ordered[:-1]])]  # spares most rows the slow sort
    first = _first_alike([c[rows] for c in (table.kind.code, table.x, table.y, table.level, table.time, table.value)])
    return rows[first != np.arange(len(rows))]


def _boxes(table: Table, rows: Array, size: float, schema: Schema, config: Config) -> Array:
    """The first of `rows` in each one's box. A box holds one type and level, and one time where times matter."""
    if schema.space is None:
        raise InputError("observations.thin and observations.average need a grid with coordinates")
    x, y = table.x[rows], np.nan_to_num(table.y[rows])
    if schema.space.spherical:
        size = np.degrees(size / EARTH_RADIUS_KM)
        band = np.floor((y + 90) / size)
        around = np.maximum(np.rint(360 / size * np.cos(np.radians((band + 0.5) * size - 90))), 1)
        box = [band, np.floor(x % 360 / 360 * around)]
    else:
        box = [np.floor(x / size), np.floor(y / size)]
    timed = config.cycle.count or any(item.times for item in schema.fields)
    loose = np.where(np.isnan(x), rows, -1)
    return _first_alike(
        [*box, loose, *(c[rows] for c in (table.kind.code, table.level, table.level_kind, *[table.time] * bool(timed)))]
    )


def thin(table: Table, rows: Array, schema: Schema, config: Config) -> Array:
    """Those of `rows` to leave out: in each box, all but the most accurate, or the first of equals."""
    rows = rows[np.argsort(table.error_sd[rows], kind="stable")]
    return rows[_boxes(table, rows, config.observations.thin or 0, schema, config) != np.arange(len(rows))]


def average(table: Table, rows: Array, schema: Schema, config: Config) -> tuple[Table, Array]:
    """Make the first of each box the mean of all, weighted by 1 / error². Also returns the others.

    Its error is their typical one, not reduced by their number: close observations share most of their error.
    """
    first = _boxes(table, rows, config.observations.average or 0, schema, config)
    assert schema.space is not None
    count, weight = np.bincount(first), table.error_sd[rows] ** -2.0
    merged = np.flatnonzero(count > 1)
    total = np.bincount(first, weight)[merged]

    def mean(values: Array) -> Array:
        return np.bincount(first, weight * values)[merged] / total

    columns = {name: np.array(getattr(table, name), float) for name in ("x", "y", "value", "error_sd")}
    x, y = table.x[rows], table.y[rows]
    if schema.space.spherical:
        place = degrees_of(np.stack([mean(part) for part in schema.space.embed(x, y).T], axis=-1))
    else:
        place = mean(x), mean(y)
    for column, values in zip(
        columns.values(), (*place, mean(table.value[rows]), np.sqrt(count[merged] / total)), strict=True
    ):
        column[rows[merged]] = values
    return dataclasses.replace(table, **columns), rows[first != np.arange(len(rows))]  # type: ignore[arg-type]
