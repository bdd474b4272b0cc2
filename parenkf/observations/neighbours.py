"""The test of each observation against its neighbours, which forecast centres call a buddy check.

For an innovation d with the error σ, let m be the median of the neighbours' innovations, and s be 1.48 times their
median distance from m. The observation fails if |d - m| > sigma √(σ² + s²). Unlike a test against the ensemble, this
keeps a storm that all members missed.
"""

import numpy as np

from parenkf.numerics.arrays import Floats, Indices, Mask, groups_of
from parenkf.observations.table import Level, Table
from parenkf.parallel.sharing import collect
from parenkf.parallel.world import World
from parenkf.state.fields import Schema

MOST_NEIGHBOURS = 20
FEWEST_NEIGHBOURS = 5
_NORMAL_SPREAD = 1.48  # the standard deviation of normal numbers, over their median distance from their median
_LAYER = 0.1  # in the logarithm of the level
_THINNEST_LAYER = 10.0  # m
_HOURS = 6.0
_AT_ONCE = 1 << 15


def _layers(table: Table, rows: Indices) -> Indices:
    """Return a number that is the same for levels that are about equal. Stations and level numbers have one each."""
    level, kind = table.level[rows], table.level_kind[rows]
    size = np.abs(level) + (kind == Level.HEIGHT) * _THINNEST_LAYER / _LAYER
    with np.errstate(divide="ignore"):
        layer = np.where(kind == Level.NUMBER, level, np.log(size) / _LAYER)
    layer = np.rint(np.where(kind == Level.SURFACE, 0, np.nan_to_num(layer, neginf=-1e4)))
    return np.unique(layer * len(Level) + kind, return_inverse=True)[1]


def _periods(table: Table, rows: Indices) -> Indices:
    """Return the same for times: the six hours around a synoptic hour, or six units of a plain time."""
    period = np.floor(np.nan_to_num(table.time[rows]) / (3600 * _HOURS if table.dated else _HOURS) + 0.5)
    return np.unique(period, return_inverse=True)[1]


def _median(ordered: Floats, count: Indices) -> Floats:
    """Return the median of the first `count` numbers of each row, which rise."""
    row = np.arange(len(ordered))
    return (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2


def _expected(xyz: Floats, innovation: Floats, tested: Indices, reach: float, period: Floats) -> tuple[Floats, Floats]:
    """Return m and s for the `tested` observations of one type, layer and time; NaN where they have few neighbours."""
    from scipy.spatial import KDTree

    for axis in np.flatnonzero(period):
        xyz[:, axis] = xyz[:, axis] % period[axis] % period[axis]  # once may round up to the period itself
    # In this order the tree breaks ties alike, whatever the order of the files.
    order = np.lexsort((innovation, *xyz.T))
    is_new = np.append(True, (xyz[order[1:]] != xyz[order[:-1]]).any(1))
    place = np.cumsum(is_new) - 1
    first, count = np.flatnonzero(is_new), np.bincount(place)
    # A place that repeats often lends an even sample of its innovations, so that the search stays short.
    within, step = np.arange(len(order)) - first[place], -(-count // MOST_NEIGHBOURS)[place]
    is_lent = within % step == 0
    lent = order[is_lent]
    tree = KDTree(xyz[lent], boxsize=period if period.any() else None, balanced_tree=False)
    values = np.append(innovation[lent], np.nan)
    searched = MOST_NEIGHBOURS + min(int(count.max()), MOST_NEIGHBOURS)
    found = np.full((2, len(tested)), np.nan)
    # Searches that follow each other in the tree's own order find their memory in the cache.
    turn = np.zeros(len(first), np.int64)
    turn[place[is_lent][tree.indices]] = np.arange(len(lent))
    place_of = np.empty_like(place)
    place_of[order] = place
    for some in np.split(np.argsort(turn[place_of[tested]]), range(_AT_ONCE, len(tested), _AT_ONCE)):
        distance, index = tree.query(xyz[tested[some]], searched, distance_upper_bound=reach)
        is_other = (distance > 0) & np.isfinite(distance)
        is_other &= np.cumsum(is_other, 1) <= MOST_NEIGHBOURS
        others, number = np.sort(np.where(is_other, values[index], np.nan)), is_other.sum(1)
        middle = _median(others, number)
        scatter = _NORMAL_SPREAD * _median(np.sort(np.abs(others - middle[:, None])), number)
        found[:, some] = np.where(number >= FEWEST_NEIGHBOURS, (middle, scatter), np.nan)
    return found[0], found[1]


def differs_from_neighbours(
    world: World, table: Table, innovation: Floats, schema: Schema, reach: Floats, sigma: float
) -> Mask:
    """Collective: return which rows of the table fail. Only those with an `innovation` take part.

    `reach` is each type's cutoff, as a straight line between embedded positions. Ranks share each search.
    """
    rows = np.flatnonzero(np.isfinite(innovation) & np.isfinite(table.x)) if schema.space else np.empty(0, int)
    failed = [np.empty(0, int)]
    keys = *table.analysis_of(rows), _periods(table, rows), table.kind.code[rows], _layers(table, rows)
    for number, group in enumerate(rows[each] for each in groups_of(*keys)):
        assert schema.space
        is_shared = len(group) > _AT_ONCE
        if len(group) <= FEWEST_NEIGHBOURS or not (is_shared or number % world.size == world.rank):
            continue
        tested = np.arange(len(group))[world.part_of(len(group)) if is_shared else slice(None)]
        xyz = schema.space.embed(table.x[group], np.zeros(len(group)) if schema.is_line else table.y[group])
        cutoff = float(reach[table.kind.code[group[0]]])
        middle, scatter = _expected(xyz, innovation[group], tested, cutoff, schema.space.periods)
        judged = group[tested]
        failed.append(judged[np.abs(innovation[judged] - middle) > sigma * np.hypot(table.error_sd[judged], scatter)])
    mine = np.concatenate(failed)
    return collect(world, len(table), mine, np.ones(len(mine), bool), False)
