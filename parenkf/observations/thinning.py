"""Repeated observations, and dense ones."""

from collections.abc import Callable

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError
from parenkf.geometry.space import EARTH_RADIUS_KM, degrees_of
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.observations.table import Table
from parenkf.state.fields import Schema

SlotOf = Callable[[Floats], Array]  # a number for each time, the same for those that may share a box

_SAME_PLACE = 4e-5  # degrees; float32 holds a longitude to half of that
_OFF_THE_DECIMALS = 0.45  # so that no position of four decimals lies near the edge of a thousandth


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


def _place_of(table: Table, rows: Indices | slice, spherical: bool) -> tuple[Floats, Floats]:
    """Spelt in one way: longitudes from 0 to 360."""
    return table.x[rows] % 360 if spherical else table.x[rows], table.y[rows]


def _roughly(table: Table, rows: Indices | slice, spherical: bool) -> list[Floats]:
    """The place and the value, rounded so that two precisions of one number nearly always agree."""
    x, y = _place_of(table, rows, spherical)
    place = [np.floor(1000 * x + _OFF_THE_DECIMALS), np.floor(1000 * y + _OFF_THE_DECIMALS)] if spherical else [x, y]
    return [column.astype(np.float32).astype(float) for column in (*place, table.value[rows])]


def repeat_key(table: Table, spherical: bool) -> Floats:
    """A number that is the same for observations that repeat each other, and seldom for others."""
    x, y, value = _roughly(table, slice(None), spherical)
    return value + np.pi * np.nan_to_num(x) + np.e * np.nan_to_num(y)


def duplicates(table: Table, rows: Indices, spherical: bool) -> Indices:
    """Return those of `rows` that repeat an earlier one's type, place, time and value, to single precision."""
    key = repeat_key(table.take(rows), spherical)
    ordered = np.sort(key)
    rows = rows[np.isin(key, ordered[1:][ordered[1:] == ordered[:-1]])]  # spares most rows the slow sort
    rest = [table.kind.code[rows], table.level[rows].astype(np.float32), table.time[rows], *table.analysis_of(rows)]
    *rough_place, value = _roughly(table, rows, spherical)
    x, y = _place_of(table, rows, spherical)
    first = _first_alike([*rest, value, *rough_place])
    is_too_far = spherical & (np.hypot(x - x[first], y - y[first]) > _SAME_PLACE)
    position = np.arange(len(rows))
    return rows[((first != position) & ~is_too_far) | (_first_alike([*rest, value, x, y]) != position)]


def slots_among(times: Floats) -> SlotOf:
    """For members that hold several times: an observation belongs to the nearest."""
    ordered = np.sort(times)
    return lambda time: np.searchsorted((ordered[1:] + ordered[:-1]) / 2, time)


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


def _boxes(
    table: Table, rows: Indices, schema: Schema, settings: tables.Observations, slot_of: SlotOf | None
) -> Indices:
    """The first of `rows` in each one's box. A box holds one type and level, and one slot where times matter."""
    x = table.x[rows]
    box = _box_of(x, table.y[rows], schema, settings)
    loose = np.where(np.isnan(x), rows, -1)
    columns = [table.kind.code, table.level, table.level_kind]
    slots = [slot_of(table.time[rows])] if slot_of else []
    return _first_alike([*box, loose, *slots, *table.analysis_of(rows), *(column[rows] for column in columns)])


def thin(table: Table, rows: Indices, schema: Schema, settings: tables.Observations, slot_of: SlotOf | None) -> Indices:
    """Return those of `rows` to leave out. Each box keeps its most accurate observation, or the first of equals."""
    rows = rows[np.argsort(table.error_sd[rows], kind="stable")]
    return rows[_boxes(table, rows, schema, settings, slot_of) != np.arange(len(rows))]


def average(
    table: Table, rows: Indices, schema: Schema, settings: tables.Observations, slot_of: SlotOf | None
) -> tuple[Indices, dict[str, Floats], Indices]:
    """The first of each box becomes the mean of all, weighted by 1 / error². Returns those, their columns, the others.

    Its error is their typical one, not reduced by their number: close observations share most of their error.
    """
    first = _boxes(table, rows, schema, settings, slot_of)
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
