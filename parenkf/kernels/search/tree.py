"""A tree of balls that kernels can search."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import helper, inlined, kernel
from parenkf.kernels.search.curve import select
from parenkf.numerics.arrays import Floats, Indices, Integers

_LEAF = 8
_SLACK = 1e-9  # round-off in a branch must never hide a ball that passes its own test


class Balls(NamedTuple):
    """A search tree. Rows of `ball` and `node` are (x, y, z, radius); node k has children 2k and 2k + 1."""

    ball: Floats
    order: Indices
    node: Floats
    extent: Indices  # the part of `order` below each node
    period: Floats


@inlined
def gap(a: float, b: float, period: float) -> float:
    """a - b, the short way round if there is a `period`."""
    difference = a - b
    return difference - period * np.rint(difference / period) if period > 0 else difference


@inlined
def separation2(a: Floats, i: int, b: Floats, j: int, period: Floats) -> float:
    """The squared straight-line distance between a[i] and b[j]."""
    return gap(a[i, 0], b[j, 0], period[0]) ** 2 + gap(a[i, 1], b[j, 1], period[1]) ** 2 + (a[i, 2] - b[j, 2]) ** 2


@kernel
def _bisect(xyz: Floats, leaf: int, order: Indices, extent: Indices, middle: Floats) -> None:
    for node in range(1, len(extent)):
        low, high = extent[node, 0], extent[node, 1]
        if high == low:
            continue
        widest = 0
        width = -1.0
        for axis in range(3):
            least = math.inf
            most = -math.inf
            for i in range(low, high):
                least = min(least, xyz[order[i], axis])
                most = max(most, xyz[order[i], axis])
            middle[node, axis] = (least + most) / 2
            if most - least > width:
                widest = axis
                width = most - least
        if high - low > leaf:
            split = low + ((high - low + leaf - 1) // leaf + 1) // 2 * leaf
            if width > 0:
                select(order, xyz, widest, low, high - 1, split)
            extent[2 * node, 0] = low
            extent[2 * node, 1] = split
            extent[2 * node + 1, 0] = split
            extent[2 * node + 1, 1] = high


def _halve(xyz: Floats, leaf: int) -> tuple[Indices, Indices, Floats]:
    nodes = 2 << max(-(-len(xyz) // leaf) - 1, 0).bit_length()
    order = np.arange(len(xyz))
    extent = np.zeros((nodes, 2), np.int64)
    middle = np.zeros((nodes, 4))
    extent[1, 1] = len(xyz)
    _bisect(np.ascontiguousarray(xyz, float), leaf, order, extent, middle)
    return order, extent, middle


@kernel
def _measure(tree: Balls) -> None:
    for node in range(1, len(tree.node)):
        for i in range(tree.extent[node, 0], tree.extent[node, 1]):
            ball = tree.order[i]
            reach = math.sqrt(separation2(tree.node, node, tree.ball, ball, tree.period)) + tree.ball[ball, 3]
            tree.node[node, 3] = max(tree.node[node, 3], reach * (1 + _SLACK) + _SLACK)


def ball_tree(balls: Floats, period: Floats) -> Balls:
    """A search tree over `balls` (n, 4), each x, y, z and a radius."""
    order, extent, node = _halve(balls, _LEAF)
    tree = Balls(np.ascontiguousarray(balls), order, node, extent, period)
    _measure(tree)
    return tree


@inlined
def _skip(node: int) -> int:
    """The next node of a depth-first walk that leaves out this one's children; 1 at the end."""
    node += 1
    while node % 2 == 0:
        node //= 2
    return node


@helper
def touching(tree: Balls, points: Floats, point: int, radius: float, found: Integers) -> int:
    """Write to `found`, until it is full, the balls that come within `radius` of a point; return how many.

    A point at NaN touches all.
    """
    count = 0
    node = 1
    while True:
        low, high = tree.extent[node, 0], tree.extent[node, 1]
        if not separation2(tree.node, node, points, point, tree.period) > (radius + tree.node[node, 3]) ** 2:
            if high - low > _LEAF:
                node *= 2
                continue
            for i in range(low, high):
                ball = tree.order[i]
                if not separation2(tree.ball, ball, points, point, tree.period) > (radius + tree.ball[ball, 3]) ** 2:
                    found[count] = ball
                    count += 1
                    if count == len(found):
                        return count
        node = _skip(node)
        if node == 1:
            return count


@kernel
def weight_touching(tree: Balls, weight: Floats, balls: Floats, most: int) -> Floats:
    """Return, for each of `balls`, the summed weight of the first `most` balls of the tree that touch it."""
    sums = np.zeros(len(balls))
    found = np.empty(max(most, 1), np.int64)
    for i in range(len(balls)):
        for k in range(touching(tree, balls, i, balls[i, 3] * (1 + _SLACK), found)):
            sums[i] += weight[found[k]]
    return sums


@kernel
def nearest(tree: Balls, points: Floats) -> Indices:
    """The ball whose centre is nearest to each point. Neighbouring points in a row make it quick."""
    closest = np.empty(len(points), np.int64)
    best = 0
    for point in range(len(points)):
        distance = math.sqrt(separation2(tree.ball, best, points, point, tree.period))
        node = 1
        while distance > 0:
            low, high = tree.extent[node, 0], tree.extent[node, 1]
            if separation2(tree.node, node, points, point, tree.period) < (distance + tree.node[node, 3]) ** 2:
                if high - low > _LEAF:
                    node *= 2
                    continue
                for i in range(low, high):
                    candidate = math.sqrt(separation2(tree.ball, tree.order[i], points, point, tree.period))
                    if candidate < distance:
                        best = tree.order[i]
                        distance = candidate
            node = _skip(node)
            if node == 1:
                break
        closest[point] = best
    return closest
