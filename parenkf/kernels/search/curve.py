"""Order along a space-filling curve, by repeated bisection. Each rank can find its own part of it alone."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import helper, inlined, kernel
from parenkf.numerics.arrays import Floats, Indices

_SAMPLE = 512  # points that are enough to tell which way a large set is widest


@inlined
def _along(xyz: Floats, point: int, axis: int) -> float:
    value = xyz[point, axis]
    return 0.0 if math.isnan(value) else value


@helper
def select(order: Indices, xyz: Floats, axis: int, low: int, high: int, split: int) -> None:
    """Hoare's selection: afterwards nothing before `split` lies further along the axis than anything after."""
    while low < high:
        pivot = _along(xyz, order[(low + high) // 2], axis)
        i = low
        j = high
        while i <= j:
            while _along(xyz, order[i], axis) < pivot:
                i += 1
            while _along(xyz, order[j], axis) > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        if j < split:
            low = i
        if split < i:
            high = j


@helper
def _widest_axis(order: Indices, xyz: Floats, low: int, high: int) -> int:
    """Return the axis along which some points spread most, or -1 if they seem all to be one."""
    widest = -1
    width = 0.0
    for axis in range(3):
        least = math.inf
        most = -math.inf
        for i in range(low, high, (high - low) // _SAMPLE | 1):
            value = _along(xyz, order[i], axis)
            least = min(least, value)
            most = max(most, value)
        if most - least > width:
            widest = axis
            width = most - least
    return widest


@kernel
def sort_along_curve(order: Indices, xyz: Floats, leaf: int, first: int, last: int) -> None:
    """Reorder these rows of `xyz` so that each run of `leaf` is compact. Only `order[first:last]` is finished."""
    lows = np.zeros(64, np.int64)
    highs = np.full(64, len(order), np.int64)
    waiting = 1
    while waiting:
        waiting -= 1
        low, high = lows[waiting], highs[waiting]
        if high - low <= leaf or high <= first or low >= last:
            continue
        split = low + ((high - low + leaf - 1) // leaf + 1) // 2 * leaf
        axis = _widest_axis(order, xyz, low, high)
        if axis >= 0:
            select(order, xyz, axis, low, high - 1, split)
        lows[waiting] = low
        highs[waiting] = split
        lows[waiting + 1] = split
        highs[waiting + 1] = high
        waiting += 2


def compact_runs(count: int, leaf: int, least: int) -> Indices:
    """Return the starts of the sets that the first few bisections leave: at `least` so many, or else single leaves."""
    cuts = np.array([0, -(-count // leaf)])
    while len(cuts) - 1 < min(least, cuts[-1]):
        cuts = np.union1d(cuts, cuts[:-1] + (np.diff(cuts) + 1) // 2)
    return np.unique(np.minimum(cuts * leaf, count))


def spatial_order(xyz: Floats, leaf: int) -> Indices:
    """An order of the points (n, 3) in which each run of `leaf` is compact."""
    order = np.arange(len(xyz), dtype=np.int32)
    sort_along_curve(order, xyz, leaf, 0, len(order))
    return order
