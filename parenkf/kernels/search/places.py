"""The places of state elements and observations, alone and in compact groups."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.kernels.search.tree import separation2
from parenkf.numerics.arrays import Floats, Indices


class Places(NamedTuple):
    """Positions for localization. NaN in `xyz` or `level` means no distance in that direction."""

    xyz: Floats  # (points, 3), from Space.embed
    point: Indices  # (n,) int32, the row of xyz
    level: Floats  # (n,)
    kind: Indices  # (n,) int32: the type of an observation that acts, the variable of what it acts on

    def take(self, index: Indices | slice) -> "Places":
        """Return some of the places, which go on sharing the positions `xyz`."""
        return Places(self.xyz, self.point[index], self.level[index], self.kind[index])


class Tiles(NamedTuple):
    """Runs of neighbouring places, each with a ball (x, y, z, radius) around it."""

    start: Indices
    ball: Floats

    def part(self, first: int, last: int) -> "Tiles":
        """Return some consecutive tiles, with their places counted from the first one's."""
        return Tiles(self.start[first : last + 1] - self.start[first], self.ball[first:last])


@kernel
def _enclose(xyz: Floats, point: Indices, start: Indices, period: Floats) -> Floats:
    ball = np.zeros((len(start) - 1, 4))
    for tile in range(len(ball)):
        for axis in range(3):
            least = math.inf
            most = -math.inf
            for i in range(start[tile], start[tile + 1]):
                value = xyz[point[i], axis]
                if math.isnan(value):
                    value = 0.0
                    ball[tile, 3] = math.inf
                least = min(least, value)
                most = max(most, value)
            ball[tile, axis] = (least + most) / 2
        if ball[tile, 3] == 0:
            for i in range(start[tile], start[tile + 1]):
                ball[tile, 3] = max(ball[tile, 3], separation2(xyz, point[i], ball, tile, period))
            ball[tile, 3] = math.sqrt(ball[tile, 3])
    return ball


def tiles_of(xyz: Floats, point: Indices, start: Indices, period: Floats) -> Tiles:
    """The runs from each `start`, each with a ball that holds its points."""
    return Tiles(start, _enclose(xyz, point.astype(np.int32, copy=False), start, period))


def even_runs(count: int, length: int) -> Indices:
    """The starts of runs of `length` that cover `count` items, and the end."""
    return np.append(np.arange(0, count, length), count)


@kernel
def keep_near(node: Indices, weight: Floats, nodes: Floats, columns: Floats, reach: float, period: Floats) -> None:
    """Leave each column the nodes that exist within its `reach`, with weights that sum to 1; or else -1."""
    for column in range(len(node)):
        total = 0.0
        kept = -1
        for k in range(4):
            exists = weight[column, k] > 0 and node[column, k] >= 0
            if exists and separation2(nodes, node[column, k], columns, column, period) < reach**2:
                total += weight[column, k]
                kept = node[column, k]
            else:
                weight[column, k] = 0.0
        for k in range(4):
            if weight[column, k] > 0:
                weight[column, k] /= total
            else:
                node[column, k] = kept
