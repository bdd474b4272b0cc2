"""Observations in the units of what they are compared with."""

import dataclasses

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import groups_of
from parenkf.observations.default_errors import with_default_errors
from parenkf.observations.matching import for_named_types, for_types, measured
from parenkf.observations.operators import Sources
from parenkf.observations.retrievals import conversion_of
from parenkf.observations.table import Level, Table
from parenkf.state import units
from parenkf.state.fields import Schema


def _with_level_units(table: Table, settings: tables.Observations) -> Table:
    if not settings.level_units:
        return table
    quantity = units.quantity_of(settings.level_units)
    if not quantity:
        raise InputError(f"observations.level_units: {settings.level_units!r} is neither a pressure nor a length")
    native = table.level_kind == Level.NATIVE
    kind = np.int8(Level.PRESSURE if quantity == "pressure" else Level.HEIGHT)
    level = np.where(native, units.to_si(table.level, settings.level_units), table.level)
    return dataclasses.replace(table, level=level, level_kind=np.where(native, kind, table.level_kind))


def in_model_units(table: Table, sources: Sources, schema: Schema, settings: tables.Observations) -> Table:
    """With the errors and the units that the settings supply, where the files give none."""
    value = np.array(table.value, float)
    table = _with_level_units(table, settings)
    error_sd = with_default_errors(table, sources.observed, settings)
    if settings.error_scale:
        scales = [scale or 1.0 for scale in for_named_types(settings.error_scale, table.kind, sources.observed)]
        error_sd *= np.array(scales, float)[table.kind.code]
    fallback = for_types(settings.units, table.kind, sources.observed)
    for rows in groups_of(table.kind.code, table.units.code) if settings.units or any(table.units.names) else ():
        kind = table.kind.code[rows[0]]
        stated = table.units.names[table.units.code[rows[0]]] or str(fallback[kind] or "")
        target = measured(kind, sources, schema)
        if target is None or not units.is_stated(stated) or stated == target.units:
            continue
        name = table.kind.names[kind]
        if not units.is_stated(target.units):
            warn(f"{name} is observed in {stated}, but {target.name} has no units; make sure that they are the same")
            continue
        scale, offset = conversion_of(name, stated, target, settings)
        value[rows] = scale * value[rows] + offset
        error_sd[rows] *= scale
    return dataclasses.replace(table, value=value, error_sd=error_sd)
