"""Where an observation lies among the levels of a column."""

import numpy as np

from parenkf.geometry.axis import Bracket
from parenkf.numerics.arrays import Floats
from parenkf.observations.interpolation import Where
from parenkf.observations.table import Level
from parenkf.state import units
from parenkf.state.fields import Field

MEASURED_BY = {Level.PRESSURE: "pressure", Level.HEIGHT: "length"}
_KINDS = {quantity: kind for kind, quantity in MEASURED_BY.items()}
DECIBAR = 1e4  # Pa
_TOP_CELL = 0.6  # of the distance to the second centre; a first centre that is deeper is that of a subset of levels


def bracket_profiles(coordinate: Floats, level: Floats, clamp: bool = False) -> Bracket:
    """Where each `level` lies in its own profile (members, n, levels), which may end in NaN."""
    offset = coordinate - level[..., None]
    offset[np.abs(offset) <= 1e-12 * np.abs(coordinate)] = 0
    if coordinate.shape[-1] == 1:
        offset = np.concatenate([offset, offset], axis=-1)
    crossed = offset[..., :-1] * offset[..., 1:] <= 0
    low = np.argmax(crossed, -1)
    past, short = (np.abs(np.take_along_axis(offset, low[..., None] + k, -1)[..., 0]) for k in (0, 1))
    share = np.where(crossed.any(-1), past / np.where(past > 0, past + short, 1), np.nan)
    if clamp:
        beyond = np.isnan(share) & ~np.isnan(offset).all(-1)
        low = np.where(beyond, np.nan_to_num(np.abs(offset), nan=np.inf).argmin(-1), low)
        share = np.where(beyond, 0, share)
    top = coordinate.shape[-1] - 1
    return Bracket(np.minimum(low, top), np.minimum(low + 1, top), share)


def between(profiles: Floats, bracket: Bracket) -> Floats:
    """The values (members, observations) in `profiles` (members, observations, levels) at a bracket."""
    low, high = (np.take_along_axis(profiles, side[..., None], -1)[..., 0] for side in bracket[:2])
    share = bracket.fraction
    return np.where(share == 0, low, np.where(share == 1, high, low + share * (high - low)))


def log_if(pressure: bool, values: Floats) -> Floats:
    """Pressures are interpolated in their logarithm, and lengths as they are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.maximum(values, 1e-30)) if pressure else values


def _kind_for(field: Field, kind: Level) -> Level:
    """What levels of this kind are turned into, to be placed on the field's."""
    vertical = field.vertical
    if vertical is None or (kind == Level.NATIVE and not vertical.plain_by_formula) or kind == Level.NUMBER:
        return kind
    if kind == Level.NATIVE:
        return _KINDS[vertical.formula.quantity] if vertical.formula else kind
    known = [vertical.quantity, *(formula.quantity for formula in vertical.formulas)]
    if vertical.submerged and any(known) and MEASURED_BY.get(kind) not in known and field.levels > 1:
        return _KINDS[next(filter(None, known))]
    return kind


def as_placed_on(field: Field, where: Where) -> Where:
    """In the sea, depth and pressure stand for each other (TEOS-10), and the surface is a depth of 0."""
    kind = _kind_for(field, where.level_kind)
    if kind == where.level_kind or field.vertical is None:
        return where
    if where.level_kind == Level.NATIVE:
        level = units.to_si(where.level, field.vertical.units if field.vertical.quantity else "")
    elif where.level_kind == Level.SURFACE:
        level = np.zeros(len(where.x))
    else:
        import gsw

        is_on_the_sphere = field.grid.space and field.grid.space.spherical
        latitude = np.array(where.y if is_on_the_sphere else 45.0)
        if kind == Level.HEIGHT:
            level = -gsw.z_from_p(np.maximum(where.level, 0) / DECIBAR, latitude)
        else:
            level = DECIBAR * gsw.p_from_z(-np.abs(where.level), latitude)
    return where._replace(level=level, level_kind=kind)


def is_by_formula(field: Field, kind: Level) -> bool:
    """Return whether levels of this kind are placed by the members' own values, so that H is not linear."""
    return bool(field.vertical and field.vertical.formula_for(MEASURED_BY.get(_kind_for(field, kind))))


def into_the_top_cell(level: Floats, centres: Floats) -> Floats:
    """What lies above the first centre is in that cell, if the cell reaches the surface."""
    depths = np.sort(np.abs(centres))
    if len(depths) < 2 or depths[0] > _TOP_CELL * (depths[1] - depths[0]):
        return level
    return np.where(np.abs(level) < depths[0], centres[np.abs(centres).argmin()], level)
