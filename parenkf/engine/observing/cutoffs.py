"""A cutoff for each observation: from a field of lengths, or shrunk where observations are dense."""

import functools
from typing import NamedTuple

import numpy as np

from parenkf.engine.observing.row_owners import RowOwners
from parenkf.geometry.cutoffs import reach_of
from parenkf.geometry.grid import Grid
from parenkf.kernels.search.reach import count_within, mark_reaching
from parenkf.kernels.search.taper import Taper
from parenkf.kernels.search.tree import ball_tree
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.parallel.sharing import collect, join
from parenkf.parallel.world import World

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
