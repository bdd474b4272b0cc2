"""A file's positions and levels as the members' grid counts them, or a refusal where they could be mistaken."""

import dataclasses

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, warn
from parenkf.observations.matching import match_fields
from parenkf.observations.readers.winds import with_wind_components
from parenkf.observations.table import Level, Surface, Table
from parenkf.state import units
from parenkf.state.fields import Schema, Vertical


def _on_the_line(where: str, table: Table, schema: Schema) -> Table:
    """DART puts variable i of N at (i - 1) / N. A position beyond 1 shows a file in the model's own units."""
    assert schema.space
    x = next(field.grid for field in schema.by_name.values() if field.grid.space).coordinates()[0]
    if np.nanmax(table.x) > 1 or (x.min() >= 0 and x.max() <= 1):
        return table
    if not schema.space.period[0]:
        raise InputError(f"{where} has places on DART's unit circle, but the grid does not wrap; set grid.period")
    return dataclasses.replace(table, x=x.min() + schema.space.period[0] * table.x)


def _in_plane_units(where: str, table: Table, schema: Schema) -> Table:
    stated = table.position_units
    if units.convertible(stated, schema.plane_units):
        x, y = (units.convert(column, stated, schema.plane_units) for column in (table.x, table.y))
        return dataclasses.replace(table, x=x, y=y, position_units="")
    warn(
        f"{where} gives positions in {stated}, but the grid's are in {schema.plane_units or 'no units'}; "
        "they are taken as they are"
    )
    return table


def _on_the_plane(where: str, table: Table, schema: Schema) -> Table:
    if units.quantity_of(table.position_units) == "length":
        return _in_plane_units(where, table, schema)
    could_be_degrees = not ((np.abs(table.x) > 360) | (np.abs(table.y) > 90)).all()
    in_degrees = table.surface in (Surface.SPHERE, Surface.DEGREES)
    if schema.projection and table.surface == Surface.LON_LAT and could_be_degrees:
        in_degrees = schema.projection.scale == 1
        if not in_degrees:
            warn(
                f"{where}: lon and lat are taken for the grid's x and y in {schema.plane_units}; "
                "head them x and y, or set localization.cutoff_km if they are degrees"
            )
    if in_degrees and schema.projection:
        x, y = schema.projection.from_degrees(np.array(table.x), np.array(table.y))
        return dataclasses.replace(table, x=x, y=y)
    if table.surface == Surface.SPHERE or (in_degrees and units.quantity_of(schema.plane_units)):
        raise InputError(
            f"{where} has longitudes and latitudes, but the grid is a line or plane; give the members a grid_mapping, "
            "or their longitudes and latitudes in grid.file"
        )
    return _on_the_line(where, table, schema) if table.surface == Surface.LINE else table


def _on_the_sphere(where: str, table: Table, schema: Schema) -> Table:
    if table.surface == Surface.LINE:
        raise InputError(f"{where} has 1-D locations (loc1d), but the grid is on the sphere")
    if (table.surface == Surface.X_Y and schema.projection) or units.quantity_of(table.position_units) == "length":
        raise InputError(
            f"{where} has x and y, but with localization.cutoff_km the grid is on the sphere; "
            "give lon and lat, or set localization.cutoff in the units of x and y"
        )
    return table


def _measures(vertical: Vertical, quantity: str) -> bool:
    """Return whether a plain level may well be such a pressure or length."""
    if vertical.plain_by_formula and vertical.formula:
        return vertical.formula.quantity == quantity
    are_numbers = np.array_equal(vertical.values, np.arange(1, len(vertical.values) + 1))
    is_unknown = not (units.is_stated(vertical.units) or vertical.formula or vertical.problem or are_numbers)
    return vertical.quantity == quantity or is_unknown


def _check_level_word(where: str, table: Table, schema: Schema, settings: tables.Observations) -> None:
    fields = list(schema.by_name.values())
    observed = match_fields(table.kind.names, schema, settings)
    has_level = (table.level_kind == Level.NATIVE) & ~np.isnan(table.level)
    for field in (fields[number] for number in np.unique(observed[table.kind.code[has_level]]) if number >= 0):
        if field.vertical and field.levels > 1 and not _measures(field.vertical, table.level_word):
            example = "pressure (hPa)" if table.level_word == "pressure" else "depth (m)"
            raise InputError(
                f"{where} gives each level as a {table.level_word} without units, which the levels of {field.name} "
                f"({field.vertical.describe()}) are not; give the units, as in {example!r} or observations.level_units"
            )


def on_the_grid(where: str, table: Table, schema: Schema, settings: tables.Observations) -> Table:
    """For the table of one file, which messages call `where`."""
    if settings.winds:
        table = with_wind_components(table, settings.winds)
    if schema.time and schema.time.lead_unit and not (table.dated or np.isnan(table.time).all()):
        table = dataclasses.replace(table, time=schema.time.dates_at(table.time), dated=True)
    if not len(table) or not schema.space:
        return table
    if table.level_word and not settings.level_units:
        _check_level_word(where, table, schema, settings)
    if not np.isnan(table.x).all():
        return (_on_the_sphere if schema.space.spherical else _on_the_plane)(where, table, schema)
    if set(table.kind.names) & {field.name for field in schema.fields if field.grid.space}:
        raise InputError(
            f"{where} gives no positions; name its columns in observations.columns.lon and observations.columns.lat"
        )
    return table
