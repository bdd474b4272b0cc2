"""An order of the observations in which the sweep runs side by side (Hamill, section 7.2).

Space is cut into cubic cells as wide as the longest cutoff, in eight colours, so that no observation reaches another
cell of its own colour. A *wave* is the next block of observations from every cell of one colour.
"""

from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats, Indices, Integers, offsets
from parenkf.observations.correlations import Batch
from parenkf.parallel.sharing import join
from parenkf.parallel.world import World

BLOCK_OBSERVATIONS = 128
_SLACK = 1 + 1e-5  # so that round-off cannot bring two cells within reach
_MOST_CELLS = 1 << 20  # along an axis
_LAST = 8 * _MOST_CELLS**3 - 1  # the cell of those that must wait for all others


class Waves(NamedTuple):
    """The starts of the blocks and of the waves, in the order of assimilation.

    Each array ends with the number of observations.
    """

    blocks: Indices
    starts: Indices
    apart: float  # the least distance between two blocks of one wave


def _cells(xyz: Floats, width: float, period: Floats) -> Integers:
    """Return each position's colour and cell, as one number that begins with the colour."""
    colour = cell = np.zeros(len(xyz), np.int64)
    for axis, length in zip(np.nan_to_num(xyz.T), period, strict=True):
        if length:  # an even number of cells, or the first and the last would be neighbours of one colour
            count = min(max(int(length / width) // 2 * 2, 1), _MOST_CELLS)
            along = np.floor(axis % length * (count / length)).astype(np.int64) % count
        else:
            along = np.floor(axis / width % _MOST_CELLS).astype(np.int64) % _MOST_CELLS
        colour = 2 * colour + along % 2
        cell = _MOST_CELLS * cell + along
    return colour * _MOST_CELLS**3 + cell


def _counted(world: World, keys: Integers) -> tuple[Integers, Integers, Indices, Indices]:
    """Collective: return all ranks' distinct keys and their counts, for consecutive items with these keys.

    Then, for each of this rank's items, which of those it has, and how many earlier items have the same.
    """
    order = np.argsort(keys, kind="stable")
    own, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
    distinct = np.unique(join(world, own))
    place = np.searchsorted(distinct, own)
    every = np.zeros(len(distinct), np.int64)
    every[place] = counts
    before = world.sum_before(every)[place]
    which, earlier = np.empty((2, len(keys)), np.int64)
    which[order] = np.repeat(place, counts)
    earlier[order] = np.arange(len(keys)) + np.repeat(before - first, counts)
    return distinct, world.add_up(every), which, earlier


def in_waves(
    world: World, xyz: Floats, reach: Floats, period: Floats, batches: list[Batch], longest: float
) -> tuple[Indices, Waves]:
    """Collective: the new place of each observation in this rank's even share, and the waves.

    `xyz` and `reach` are those observations' own, and `longest` is the longest finite reach of any.
    `batches` are consecutive. One that lies in several cells comes last, as do observations that reach everywhere.
    """
    width = longest * _SLACK
    cell = np.where(np.isfinite(reach) & ~np.isnan(xyz[:, 0]), _cells(xyz, width, period), _LAST)
    behind_first = np.zeros(len(cell), np.int64)
    if batches:
        every = np.array(join(world, cell))
        behind_first = np.zeros(len(every), np.int64)
        for rows, _ in batches:
            behind_first[rows] = np.arange(len(rows))
            if (every[rows] != every[rows[0]]).any():
                every[rows] = _LAST
        cell, behind_first = every[world.part_of(len(every))], behind_first[world.part_of(len(every))]
    cells, counts, which, earlier = _counted(world, cell)
    colour = np.where(cells == _LAST, 8, cells // _MOST_CELLS**3)
    waves_a_colour = int(counts.max()) // BLOCK_OBSERVATIONS + 1
    wave = colour[which] * waves_a_colour + (earlier - behind_first) // BLOCK_OBSERVATIONS
    blocks, counts, which, earlier = _counted(world, wave * len(cells) + which)
    starts = offsets(counts)
    is_first = np.diff(blocks // len(cells), prepend=-1, append=-1) != 0
    return starts[which] + earlier, Waves(starts, starts[is_first], longest)
