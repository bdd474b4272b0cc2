"""A cutoff for each observation: from a field of lengths, or shrunk where observations are dense."""

import functools
from typing import NamedTuple

import msgspec
import numpy as np

from parenkf.config.tables import Config, Ensemble, Localization
from parenkf.engine.observing.row_owners import RowOwners
from parenkf.errors import InputError, Warnings, suggestion
from parenkf.geometry.cutoffs import reach_of
from parenkf.geometry.grid import Grid
from parenkf.kernels.search.reach import count_within, mark_reaching
from parenkf.kernels.search.taper import Taper
from parenkf.kernels.search.tree import ball_tree
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.parallel.sharing import collect, join
from parenkf.parallel.world import World
from parenkf.state import units
from parenkf.state.fields import Schema
from parenkf.state.inference import infer_schema
from parenkf.storage.members import grid_paths, joined_catalog, with_grid

_AT_ONCE = 1 << 15


class CutoffField(NamedTuple):
    """The lengths of `localization.cutoff_file`, on their own grid."""

    grid: Grid
    cutoff: Floats  # by column, in the units of a taper's; NaN on land

    def at(self, world: World, x: Floats, y: Floats) -> Floats:
        """Collective. Beside land the other columns count alone. It is inf where there is none."""
        self.grid.prepare(world)
        found = np.full(len(x), np.inf)
        is_known = ~np.isnan(self.cutoff)
        for first in range(0, len(x), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            column, weight = self.grid.locate(x[part], y[part], is_known)
            weight = np.nan_to_num(weight) * is_known[column]
            total = (weight * np.nan_to_num(self.cutoff[column])).sum(1)
            np.divide(total, weight.sum(1), out=found[part], where=total > 0)
        return found


def read_cutoff_field(config: Config, schema: Schema) -> CutoffField:
    """On one rank. Its file may have a grid of its own, or lie on that of `grid.file`."""
    path = config.localization.cutoff_file
    name = config.localization.cutoff_variable or ""
    assert path and schema.space
    catalog = with_grid(joined_catalog([path]), grid_paths(config))
    if name not in catalog:
        raise InputError(f"localization.cutoff_variable: {path} has no {name!r}; {suggestion(name, catalog)}")
    named = {key: [n for n in getattr(config.grid, key) if n in catalog] for key in ("lon", "lat", "x", "y")}
    grid = msgspec.structs.replace(config.grid, vertical=[], thickness=None, **named)
    cutoff = Localization(cutoff_km=1.0) if schema.space.spherical else Localization()
    with Warnings(held=True):  # they would be of settings that are meant for the members
        own = infer_schema(catalog, Config(ensemble=Ensemble(variables=[name]), grid=grid, localization=cutoff))
    field = own.fields[0]
    target = "km" if schema.space.spherical else schema.plane_units
    if field.planes > 1 or not own.space or own.space.spherical != schema.space.spherical:
        raise InputError(f"localization.cutoff_variable: {name} in {path} is not a 2-D field on the members' surface")
    values = catalog[name].values.transpose(field.axes).ravel()
    if units.quantity_of(target) and not units.convertible(field.units, target):
        raise InputError(
            f"localization.cutoff_variable: {name} in {path} is in {field.units or 'no units'}, not a length"
        )
    if (values < 0).any() or not (values > 0).any():
        raise InputError(f"localization.cutoff_variable: {name} in {path} must be above 0, or 0 or missing on land")
    lengths = units.convert(values, field.units, target) if units.quantity_of(target) else values.astype(float)
    return CutoffField(field.grid, np.where(lengths > 0, lengths, np.nan) * schema.space.length(1.0))


def _with_cutoffs(taper: Taper, cutoff: Floats, vertical: Floats, share: functools.partial) -> Taper:
    return taper._replace(
        cutoff=share(cutoff), reach=share(reach_of(cutoff, taper.spherical)), vertical_cutoff=share(vertical)
    )


def by_observation(world: World, taper: Taper, types: Indices, longest: Floats | float) -> Taper:
    """Collective: a taper whose kinds are the observations. `longest` is for this rank's even share of them."""
    own = types[world.part_of(len(types))]
    cutoff = np.minimum(taper.cutoff[own], longest)
    return _with_cutoffs(taper, cutoff, taper.vertical_cutoff[own], functools.partial(join, world))._replace(
        type_of=types
    )


def shrunk(taper: Taper, owners: RowOwners, is_assimilated: Mask, threshold: int) -> Taper:
    """Collective: DART's adaptive localization. A cutoff shrinks until it holds some `threshold` observations."""
    places = owners.everywhere
    mine = owners.mine
    scale = np.ones(len(mine))
    if len(mine):
        is_near = ~is_assimilated
        widest = taper._replace(reach=np.array([taper.reach[mine].max()]))
        mark_reaching(owners.tree, places.xyz, np.zeros(len(is_near), np.int32), widest, is_near)
        others = np.flatnonzero(is_near & is_assimilated & ~np.isnan(places.xyz[:, 0]))
        if len(others):
            tree = ball_tree(np.column_stack([places.xyz[others], np.zeros(len(others))]), taper.period)
            counts = count_within(tree, places.level[others], places.take(mine), taper)
            scale = np.sqrt(threshold / np.maximum(counts, threshold))
    share = functools.partial(collect, owners.world, len(is_assimilated), mine)
    return _with_cutoffs(taper, scale * taper.cutoff[mine], scale * taper.vertical_cutoff[mine], share)
