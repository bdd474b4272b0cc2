"""Winds that are reported as a speed and the direction from which they blow."""

import dataclasses

import numpy as np

from parenkf.config import tables
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.table import Labels, Table

COMPONENTS = ("eastward_wind", "northward_wind")


def wind_components(speed: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """Return the eastward and the northward wind. The `direction` is in degrees, clockwise from north.

    A calm needs no direction. One beyond 360 is a code, such as that for a variable wind, and gives NaN.
    """
    angle = np.radians(np.where(speed == 0, 0, np.where((direction >= 0) & (direction <= 360), direction, np.nan)))
    speed = np.where(speed >= 0, speed, np.nan)
    return 0 - speed * np.sin(angle), 0 - speed * np.cos(angle)


def _keys(table: Table, rows: Indices) -> np.ndarray:
    """Return each row's place, level and time, and how many rows before it had the same, as one comparable item."""
    columns = np.nan_to_num(
        np.column_stack([column[rows] for column in (table.x, table.y, table.level, table.time)]), nan=np.inf
    )
    place = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(place, kind="stable")
    repeat = np.empty(len(rows))
    repeat[order] = np.arange(len(rows)) - np.searchsorted(place[order], place[order])
    return np.column_stack([columns + 0.0, repeat]).view("V40")[:, 0]


def with_wind_components(table: Table, winds: tables.Winds) -> Table:
    """Return the table with each speed's row turned into an eastward wind, and its direction's into a northward one.

    Both take the speed's units and error, and the worse of the two flags. A row with no partner gets no value.
    """
    renamed = dict(zip((winds.speed, winds.direction), COMPONENTS, strict=True))
    codes = {name: code for code, name in enumerate(table.kind.names)}
    speeds, directions = (np.flatnonzero(table.kind.code == codes.get(name, -1)) for name in renamed)
    _, first, second = np.intersect1d(_keys(table, speeds), _keys(table, directions), return_indices=True)
    east, north = speeds[first], directions[second]
    value, error_sd, qc = (np.array(column) for column in (table.value, table.error_sd, table.qc))
    units = np.array(table.units.code)
    value[speeds] = value[directions] = np.nan
    is_in_radians = np.array([name.lower().startswith("rad") for name in table.units.names], bool)[units[north]]
    direction = np.where(is_in_radians, np.degrees(table.value[north]), table.value[north])
    value[east], value[north] = wind_components(table.value[east], direction)
    qc[east] = qc[north] = np.fmax(qc[east], qc[north])
    units[directions] = units[speeds[0]] if len(speeds) else len(table.units.names)
    error_sd[north], units[north] = error_sd[east], units[east]
    kind = Labels.joined([Labels(tuple(renamed.get(name, name) for name in table.kind.names), table.kind.code)])
    labels = Labels.joined([Labels((*table.units.names, ""), units)])
    return dataclasses.replace(table, kind=kind, units=labels, value=value, error_sd=error_sd, qc=qc)
