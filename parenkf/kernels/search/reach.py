"""The search for the observations that a rank needs."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper
from parenkf.kernels.search.tree import Balls, separation2, touching
from parenkf.numerics.arrays import Floats, Indices, Integers, Mask

_SLACK = 1 + 1e-6  # to keep one too many costs nothing


@kernel
def mark_reaching(tree: Balls, xyz: Floats, kind: Indices, taper: Taper, marked: Mask) -> None:
    """Mark the observations at `xyz` that come within their cutoff of one of the tree's balls."""
    found = np.empty(1, np.int64)
    for i in range(len(marked)):
        if not marked[i]:
            marked[i] = touching(tree, xyz, i, taper.reach[kind[i]] * _SLACK, found) > 0


@kernel
def mark_precursors(
    cuts: Indices, xyz: Floats, kind: Indices, stencil_start: Indices, stencil_xyz: Floats, taper: Taper, marked: Mask
) -> None:
    """Mark also what changes a marked observation's row earlier in its own block, and what changes those in turn.

    Blocks start at `cuts`. `stencil_start` is empty where each observation is its own stencil point.
    """
    for block in range(len(cuts) - 1):
        for later in range(cuts[block + 1] - 1, cuts[block], -1):
            if not marked[later]:
                continue
            first, last = (stencil_start[later], stencil_start[later + 1]) if len(stencil_start) else (later, later + 1)
            for earlier in range(cuts[block], later):
                for stencil_point in range(first, first if marked[earlier] else last):
                    reach = taper.reach[kind[earlier]] * _SLACK
                    if not separation2(xyz, earlier, stencil_xyz, stencil_point, taper.period) > reach * reach:
                        marked[earlier] = True


@kernel
def count_within(others: Balls, levels: Floats, places: Places, taper: Taper) -> Integers:
    """Count, for each of some observations, the `others` at these `levels` that lie within its cutoffs."""
    counts = np.zeros(len(places.point), np.int64)
    found = np.empty(len(levels) + 1, np.int64)
    for i in range(len(counts)):
        point = places.point[i]
        kind = places.kind[i]
        near = touching(others, places.xyz, point, taper.reach[kind], found)
        for other in found[: near if taper.vertical else 0]:
            distance = math.sqrt(separation2(others.ball, other, places.xyz, point, taper.period))
            distance = 2 * math.asin(min(distance / 2, 1.0)) if taper.spherical else distance
            dz = (levels[other] - places.level[i]) / taper.vertical_cutoff[kind]
            near -= (distance / taper.cutoff[kind]) ** 2 + dz * dz > 1
        counts[i] = near
    return counts
