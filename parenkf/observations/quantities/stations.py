"""Which observations of a quantity are at the surface, and which lack what it needs of them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Mask
from parenkf.observations.quantities.needs import can_derive
from parenkf.observations.quantities.view import Quantity, Realm
from parenkf.observations.table import Level, Table, plain
from parenkf.state.fields import Schema


def at_the_surface(table: Table, quantities: Mapping[int, Quantity], schema: Schema) -> Table:
    """With the kind of level SURFACE for stations and for the sea's surface. A station's level is its elevation."""
    if not quantities:
        return table
    level = np.array(table.level)
    level_kind = np.array(table.level_kind)
    elevation = table.extra_columns.get("elevation", np.full(len(table), np.nan))
    for kind, quantity in quantities.items():
        rows = np.flatnonzero(table.kind.code == kind)
        is_marked = level_kind[rows] == Level.SURFACE
        is_surface = is_marked | (quantity.realm in (Realm.GROUND, Realm.COLUMN, Realm.SEA_SURFACE))
        is_station = (quantity.realm == Realm.AIR and not quantity.is_aloft) & ~np.isnan(elevation[rows])
        is_flat = not can_derive(schema, quantity, False) and can_derive(schema, quantity, True)
        is_surface |= np.isnan(level[rows]) & (is_station | is_flat)
        if quantity.realm in (Realm.AIR, Realm.GROUND):
            has_height = is_marked | (level_kind[rows] == Level.HEIGHT)
            height = np.where(np.isnan(elevation[rows]) & has_height, level[rows], elevation[rows])
            level[rows[is_surface]] = height[is_surface]
        level_kind[rows[is_surface]] = Level.SURFACE
    return dataclasses.replace(table, level=level, level_kind=level_kind)


def require_columns(table: Table, quantities: Mapping[int, Quantity]) -> None:
    """Refuse observations whose quantity needs a column that no file has."""
    for kind, quantity in quantities.items():
        for name in quantity.columns:
            if plain(name) not in table.extra_columns and (table.kind.code == kind).any():
                raise InputError(
                    f"observations of {table.kind.names[kind]} need a column {name!r}, in degrees; "
                    f"if it has another heading, name that in observations.columns.{name}"
                )


def incomplete(table: Table, quantities: Mapping[int, Quantity]) -> Mask:
    """Return whether each observation lacks the level, the elevation or a column that its quantity needs."""
    lacking = np.zeros(len(table), bool)
    for kind, quantity in quantities.items():
        rows = np.flatnonzero(table.kind.code == kind)
        needs_level = (table.level_kind[rows] != Level.SURFACE) | (quantity.realm == Realm.GROUND)
        lacking[rows] = needs_level & ~np.isfinite(table.level[rows])
        for name in quantity.columns if len(rows) else ():
            lacking[rows] |= ~np.isfinite(table.extra_columns[plain(name)][rows])
    return lacking
