"""Finding, in their order, the observations that reach a tile."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import helper
from parenkf.kernels.compiler.simd import small_table
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper
from parenkf.kernels.search.tree import Balls, ball_tree, separation2, touching
from parenkf.numerics.arrays import Floats, Indices, Integers

_FEW = 48  # numbers, which are sorted by insertion


class Sites(NamedTuple):
    """Runs of consecutive observations with one position and cutoff, which are searched as one."""

    start: Indices
    tree: Balls


def site_balls(sources: Places, taper: Taper) -> tuple[Indices, Floats]:
    """Return where each site's run starts, and the ball (x, y, z, radius) that it reaches."""
    reach = taper.reach[sources.kind]
    new = np.ones(len(reach), bool)
    new[1:] = (sources.point[1:] != sources.point[:-1]) | (reach[1:] != reach[:-1])
    first = np.flatnonzero(new)
    return np.append(first, len(reach)), np.column_stack(
        [np.nan_to_num(sources.xyz[sources.point[first]]), reach[first]]
    )


def sites_of(sources: Places, taper: Taper) -> Sites:
    """A search tree over the reach of some observations."""
    start, balls = site_balls(sources, taper)
    return Sites(start, ball_tree(balls, taper.period))


@helper
def _sort(values: Indices, count: int, spare: Indices) -> None:
    """Sort numbers that are not negative, a byte at a time. Comparing them would mislead the processor's guesses."""
    for k in range(count if count <= _FEW else 0):
        value = values[k]
        place = k
        while place and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    differing = 0
    for k in range(count if count > _FEW else 0):
        differing |= values[k] ^ values[0]
    starts = small_table()
    for shift in range(0, 64, 8):
        if not differing >> shift & 255:
            continue
        for byte in range(256):
            starts[byte] = 0
        for k in range(count):
            spare[k] = values[k]
            starts[values[k] >> shift & 255] += 1
        before = 0
        for byte in range(256):
            before, starts[byte] = before + starts[byte], before
        for k in range(count):
            byte = spare[k] >> shift & 255
            values[np.uint64(starts[byte])] = spare[k]
            starts[byte] += 1


@helper
def reaching(
    sites: Sites,
    sources: Places,
    taper: Taper,
    ball: Floats,
    tile: int,
    levels: Floats,
    spare: Indices,
    found: Integers,
) -> int:
    """Write to `found`, in order, the observations that may reach a tile with these levels; return how many."""
    lowest, highest = math.inf, -math.inf
    for level in levels:
        lowest, highest = (-math.inf, math.inf) if math.isnan(level) else (min(lowest, level), max(highest, level))
    near = touching(sites.tree, ball, tile, ball[tile, 3], spare)
    _sort(spare, near, found)
    count = 0
    for site in spare[:near]:
        clear = max(0.0, math.sqrt(separation2(sites.tree.ball, site, ball, tile, taper.period)) - ball[tile, 3])
        for source in range(sites.start[site], sites.start[site + 1]):
            level = sources.level[source]
            dz = lowest - level if level < lowest else level - highest if level > highest else 0.0
            kind = sources.kind[source]
            if (clear / taper.cutoff[kind]) ** 2 + (dz / taper.vertical_cutoff[kind]) ** 2 < 1 + 1e-9:
                found[count] = source
                count += 1
    return count


@helper
def sort_by_level(found: Integers, count: int, sources: Places, taper: Taper, spare: Integers) -> None:
    """Bring together those of the first `count` observations whose levels are near, and else keep their order."""
    for k in range(count):
        layer = 16 * sources.level[found[k]] / taper.vertical_cutoff[sources.kind[found[k]]]
        found[k] += (int(layer) + (1 << 20) if abs(layer) < 1 << 20 else 0) << 32
    _sort(found, count, spare)
    for k in range(count):
        found[k] &= (1 << 32) - 1
