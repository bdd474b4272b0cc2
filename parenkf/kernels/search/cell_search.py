"""Finding the cells, or the columns, that lie at a position. Ties go to the first, so every rank finds the same."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import helper, kernel
from parenkf.kernels.search.tree import Balls, gap, separation2, touching
from parenkf.numerics.arrays import Floats, Indices

_ROUNDING = 1e-6
_MARGIN = 1.3  # a cell's edges may be curves, which leave the ball through its corners


class CellIndex(NamedTuple):
    """Cells in groups of neighbours, and a tree of the groups. A column counts as a cell of one corner."""

    corners: Indices  # (cells, corners): rows of `xyz`
    start: Indices  # by group
    rough: Floats  # by cell, in float32: its ball, with the centre as seen from its group's
    tree: Balls
    xyz: Floats


@helper
def _enclose(corners: Indices, xyz: Floats, first: int, last: int, period: Floats, ball: Floats, row: int) -> None:
    """Set `ball[row]` around the corners of some cells."""
    origin = corners[first, 0]
    count = (last - first) * corners.shape[1]
    for axis in range(3):
        total = 0.0
        for cell in range(first, last):
            for k in range(corners.shape[1]):
                total += gap(xyz[corners[cell, k], axis], xyz[origin, axis], period[axis])
        ball[row, axis] = xyz[origin, axis] + total / count
    radius2 = 0.0
    for cell in range(first, last):
        for k in range(corners.shape[1]):
            radius2 = max(radius2, separation2(xyz, corners[cell, k], ball, row, period))
    ball[row, 3] = _MARGIN * math.sqrt(radius2)


@kernel
def balls_of(corners: Indices, start: Indices, xyz: Floats, period: Floats) -> tuple[Floats, Floats]:
    """The ball of each group of cells, and `CellIndex.rough` for each cell."""
    groups = np.empty((len(start) - 1, 4))
    rough = np.empty((len(corners), 4), np.float32)
    ball = np.empty((1, 4))
    for group in range(len(groups)):
        _enclose(corners, xyz, start[group], start[group + 1], period, groups, group)
        furthest = 0.0
        for cell in range(start[group], start[group + 1]):
            _enclose(corners, xyz, cell, cell + 1, period, ball, 0)
            for axis in range(3):
                rough[cell, axis] = gap(ball[0, axis], groups[group, axis], period[axis])
            apart = math.sqrt(separation2(ball, 0, groups, group, period))
            rough[cell, 3] = ball[0, 3] + _ROUNDING * (apart + ball[0, 3])
            furthest = max(furthest, apart + rough[cell, 3])
        groups[group, 3] = furthest
    return groups, rough


def in_groups(corners: Indices, neighbourhood: Indices) -> tuple[Indices, Indices]:
    """The cells sorted by the `neighbourhood` of their first corner, and where each group starts."""
    group = neighbourhood[corners[:, 0]]
    order = np.argsort(group, kind="stable")
    start = np.append(np.flatnonzero(np.diff(group[order], prepend=-1)), len(group))
    return np.take(corners, order, 0).astype(np.int32, copy=False), start


@kernel
def nearest_cells(index: CellIndex, points: Floats, slack: Floats, count: int) -> Indices:
    """Return the cells that come within each point's `slack`, as (points, count).

    The nearest centres come first, and -1 last.
    """
    found = np.full((len(points), count), -1, np.int32)
    period = index.tree.period
    groups = np.empty(len(index.start), np.int64)
    distance = np.empty(count)
    ball = np.empty((1, 4))
    for i in range(len(points)):
        known = 0
        for g in range(touching(index.tree, points, i, slack[i], groups)):
            centre = index.tree.ball[groups[g]]
            x, y = gap(points[i, 0], centre[0], period[0]), gap(points[i, 1], centre[1], period[1])
            z = points[i, 2] - centre[2]
            for cell in range(index.start[groups[g]], index.start[groups[g] + 1]):
                dx, dy = gap(x, index.rough[cell, 0], period[0]), gap(y, index.rough[cell, 1], period[1])
                if dx * dx + dy * dy + (z - index.rough[cell, 2]) ** 2 > (index.rough[cell, 3] + slack[i]) ** 2:
                    continue
                _enclose(index.corners, index.xyz, cell, cell + 1, period, ball, 0)
                apart = math.sqrt(separation2(points, i, ball, 0, period))
                if apart > ball[0, 3] + slack[i] or (known == count and apart >= distance[count - 1]):
                    continue
                known = min(known + 1, count)
                place = known - 1
                while place and distance[place - 1] > apart:
                    distance[place] = distance[place - 1]
                    found[i, place] = found[i, place - 1]
                    place -= 1
                distance[place] = apart
                found[i, place] = cell
    return found


@kernel
def edge_lengths(corners: Indices, xyz: Floats, period: Floats) -> Floats:
    """Return the straight distance from each corner to the one before, as (cells, corners)."""
    lengths = np.empty(corners.shape)
    for cell in range(len(corners)):
        for k in range(corners.shape[1]):
            lengths[cell, k] = math.sqrt(separation2(xyz, corners[cell, k], xyz, corners[cell, k - 1], period))
    return lengths
