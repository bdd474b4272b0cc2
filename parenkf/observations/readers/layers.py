"""From the kernel, prior, pressures and weights that a file gives, to the layers of its retrievals."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Floats
from parenkf.observations.conversion import Conversion
from parenkf.observations.extra_columns import common_types, conformed, packed
from parenkf.observations.readers.columns import ReaderOptions, without_codes
from parenkf.observations.retrievals import LAYERS, OFFSET, conversion_of
from parenkf.observations.table import Level, Table
from parenkf.state import units

_HIGHEST_PRESSURE = 1.2e5  # Pa


class Part(NamedTuple):
    """A vector of a retrieval, as (observations, layers or edges)."""

    values: Floats
    units: str = ""
    usual_units: str = ""  # if neither the file nor the settings give any


def names_of_parts(kind: str, retrieval: tables.Retrieval, where: str) -> dict[str, str]:
    """By role, for a file that does not say which its kernel is."""
    for role in ("kernel", "prior", "pressure"):
        if role not in retrieval.parts:
            raise InputError(f"set observations.retrievals.{kind}.{role} to its name in {where}")
    return retrieval.parts


def _in_pascals(part: Part, retrieval: tables.Retrieval | None, setting: str, where: str) -> Floats:
    given = part.units if units.is_stated(part.units) else (retrieval and retrieval.pressure_units) or part.usual_units
    if units.quantity_of(given) != "pressure":
        found = f"are in {given!r}" if given else "have no units"
        raise InputError(f"{where}: the pressures of the retrievals {found}; see {setting}.pressure_units")
    pressure = units.to_si(part.values, given)
    if (pressure > _HIGHEST_PRESSURE).any():
        raise InputError(f"{where}: the retrievals have pressures up to {np.nanmax(pressure):g} Pa; check their units")
    return np.where(pressure >= 0, pressure, np.nan)


def _prior_conversion(table: Table, kind: str, prior: Part, request: ReaderOptions) -> Conversion:
    """A prior with no units of its own is in those of the values."""
    target = request.retrieved.get(kind)
    of_values = {table.units.names[code] for code in np.unique(table.units.code[_is_of(table, kind)])}
    if len(of_values) > 1:
        raise InputError(f"the retrievals of {kind} must all have one unit")
    choices = (prior.units, *of_values, request.settings.units.get(kind, ""))
    stated = next(filter(units.is_stated, choices), None)
    if not (target and stated and units.is_stated(target.units)) or stated == target.units:
        return Conversion()
    return conversion_of(kind, stated, target, request.settings)


def _is_of(table: Table, kind: str) -> np.ndarray:
    return table.kind.code == table.kind.names.index(kind)


def with_layers(table: Table, parts: Mapping[str, Part], request: ReaderOptions, where: str, kind: str = "") -> Table:
    """The table, with its observations of one `kind` as retrievals. A layer that has no pressure is left out."""
    kind = kind or table.kind.names[0]
    setting = f"observations.retrievals.{kind}"
    parts = {role: part._replace(values=without_codes(part.values, request.settings)) for role, part in parts.items()}
    pressure = _in_pascals(parts["pressure"], request.settings.retrievals.get(kind), setting, where)
    kernel = parts["kernel"].values
    count = kernel.shape[1]
    has_edges = pressure.shape[1] == count + 1
    if any(part.values.shape[1] != count + (has_edges and role == "pressure") for role, part in parts.items()):
        sizes = ", ".join(f"{part.values.shape[1]} in its {role}" for role, part in parts.items())
        raise InputError(f"{where}: a retrieval of {kind} has {sizes}; all must be alike, or one more pressure")
    if not has_edges and "weights" not in parts:
        raise InputError(f"{where} gives the retrievals of {kind} at levels, so set {setting}.weights")
    ends = (pressure[:, :-1], pressure[:, 1:]) if has_edges else (pressure, pressure)
    top, bottom = np.minimum(*ends), np.maximum(*ends)
    is_there = ~np.isnan(top)
    steps = np.diff(pressure, axis=1)
    is_sound = is_there.any(1) & ~((steps > 0).any(1) & (steps < 0).any(1))
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = (
            parts["weights"].values if "weights" in parts else (bottom - top) / np.nansum(bottom - top, 1)[:, None]
        )
    scale, shift = _prior_conversion(table, kind, parts["prior"], request)
    coefficient = np.where(is_there, weights * kernel, 0)
    offset = np.where(is_there, weights * (1 - kernel) * (scale * parts["prior"].values + shift), 0).sum(1)
    is_of_kind = _is_of(table, kind)
    total = np.where(is_there, weights, 0).sum(1)[is_of_kind & is_sound]
    if (np.abs(total - 1) > 0.1).any():
        warn(f"the weights of some retrievals of {kind} do not add up to 1, so H is no mean of the column")
    layers = np.stack([top, bottom, np.nan_to_num(coefficient)], 2).reshape(len(table), 3 * count)
    new = {LAYERS: packed(layers), OFFSET: np.where(is_sound, offset, np.nan)}
    if not is_of_kind.all():
        types = common_types({name: c[name].dtype.str for name in new if name in c} for c in (new, table.extra_columns))
        new, others = (conformed(columns, len(table), types) for columns in (new, table.extra_columns))
        new = {name: np.where(is_of_kind, new[name], others[name]) for name in new}
    level_kind = np.where(is_of_kind, np.int8(Level.NATIVE), table.level_kind)
    return dataclasses.replace(
        table,
        extra_columns=table.extra_columns | new,
        level=np.where(is_of_kind, np.nan, table.level),
        level_kind=level_kind,
    )
