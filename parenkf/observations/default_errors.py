"""The errors that the settings give to observations whose files have none."""

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.matching import for_types
from parenkf.observations.standard_atmosphere import pressure_at
from parenkf.observations.table import Level, Table
from parenkf.state import units


def _by_level(profile: tables.ErrorProfile, table: Table, rows: Indices) -> Floats:
    """Return NaN for an observation that has no level, or none that the profile's units can measure."""
    level, kind = table.level[rows], table.level_kind[rows]
    levels = np.array(profile.levels)
    is_measured = kind != Level.SURFACE
    if profile.level_units:
        quantity = units.quantity_of(profile.level_units)
        if not quantity:
            raise InputError(f"observations.error_profiles: {profile.level_units!r} is neither a pressure nor a length")
        levels = units.to_si(levels, profile.level_units)
        is_measured = (kind == Level.HEIGHT) | ((kind == Level.PRESSURE) & (quantity == "pressure"))
        if quantity == "pressure":  # a balloon's winds come at some pressures and some heights
            level = np.where(kind == Level.HEIGHT, pressure_at(np.where(kind == Level.HEIGHT, level, 0)), level)
    order = np.argsort(levels)
    return np.where(is_measured, np.interp(level, levels[order], np.array(profile.sd)[order]), np.nan)


def with_default_errors(table: Table, observed: tuple[str, ...], settings: tables.Observations) -> Floats:
    """Return each row's error: its file's, or else that of `error_profiles`, or else that of `error_sd`."""
    error_sd = np.array(table.error_sd, float)
    for kind, profile in enumerate(for_types(settings.error_profiles, table.kind, observed)):
        if profile:
            rows = np.flatnonzero((table.kind.code == kind) & np.isnan(error_sd))
            error_sd[rows] = _by_level(profile, table, rows)
    if not settings.error_sd:
        return error_sd
    default = np.array([sd or np.nan for sd in for_types(settings.error_sd, table.kind, observed)], float)
    return np.where(np.isnan(error_sd), default[table.kind.code], error_sd)
