"""Applying linear maps of the members: x[m] = mean + Σ_j map[j, m] (x[j] - mean), for each value of a column.

A column's map may be a weighted sum of the maps at a few nodes. Values lie either column by column, as in a span, or
plane by plane, as in a file. The arithmetic is the same in both, and so are the bits.
"""

import math

import numpy as np

from parenkf.kernels.arrays.strips import empty_strips, fill_strips, strip_width
from parenkf.kernels.compiler.jit import allocating, helper, kernel
from parenkf.kernels.compiler.matmul import multiply
from parenkf.kernels.compiler.simd import at, if_less, lanes, load, padded, scratch, splat, store, transpose
from parenkf.numerics.arrays import Floats, Indices, Mask

SPARE_VALUES = 16  # that must follow the last map in memory, since maps are read in whole vectors


@helper
def apply_map(matrix: Floats, values: Floats, first: int, last: int, work: Floats, changed: Mask) -> None:
    """Apply one map to the elements of `values` (members, elements) from `first` to `last`.

    `work` is from `room_for_maps`.
    """
    members = len(values)
    width = strip_width(values)
    before = work[: members * width]
    after = work[members * width :]
    mean = work[2 * members * width :]
    for start in range(first, last, width):
        used = min(width, last - start)
        fill_strips(values, start, used, before, mean)
        shape = (members, members, padded(used, lanes(values)))
        multiply((at(after, 0), width), (at(matrix, 0), 1, members), (at(before, 0), width), shape, False)
        for i in range(start, start + used):
            changed[i] = True
        empty_strips(after, mean, changed, values, start, used)


@allocating
def room_for_maps(values: Floats) -> Floats:
    """Return the work space of `apply_map`."""
    return scratch((2 * len(values) + 1) * strip_width(values), values)


@helper
def _mix(matrix: Floats, maps: Floats, row: Indices, weight: Floats, column: int) -> None:
    """Set `matrix` to one column's weighted sum of maps, four at a time."""
    size = maps.shape[1]
    for k in range(0, row.shape[1], 4):
        a, b = at(maps, row[column, k] * size), at(maps, row[column, k + 1] * size)
        c, d = at(maps, row[column, k + 2] * size), at(maps, row[column, k + 3] * size)
        p, q = splat(matrix, weight[column, k]), splat(matrix, weight[column, k + 1])
        r, s = splat(matrix, weight[column, k + 2]), splat(matrix, weight[column, k + 3])
        for i in range(0, size, lanes(matrix)):
            total = load(matrix, i) if k else splat(matrix, 0.0)
            store(matrix, i, total + p * load(a, i) + q * load(b, i) + r * load(c, i) + s * load(d, i))


@kernel
def interpolate_in_columns(
    values: Floats, start: Indices, row: Indices, weight: Floats, maps: Floats, changed: Mask
) -> None:
    """Update `values` (members, elements), of which column c has those from `start[c]` to `start[c + 1]`.

    Its map is the sum of `weight[c, k] * maps[row[c, k]]`, over 4 or 8 k. A column whose rows are -1 stays as it is.
    """
    matrix = scratch(maps.shape[1] + SPARE_VALUES, values)
    work = room_for_maps(values)
    for column in range(len(row)):
        if row[column, 0] >= 0:
            _mix(matrix, maps, row, weight, column)
            apply_map(matrix, values, start[column], start[column + 1], work, changed)


@kernel
def interpolate_in_planes(
    values: Floats, starts: Indices, row: Indices, weight: Floats, maps: Floats, changed: Mask
) -> None:
    """Do the same where column c is the element `starts[k] + c` of each plane k. Planes fill whole vectors.

    The means are taken a vector of columns at a time. Each column's product has the members in its lanes, and a
    transposition brings the columns back into them.
    """
    members = len(values)
    apart = values.shape[1]
    lane = lanes(values)
    pitch = padded(members, lane)
    matrix = scratch(maps.shape[1] + 2 * SPARE_VALUES, values)
    means = scratch(len(starts) * lane, values)  # (planes, columns)
    deviations = scratch(len(starts) * members * lane, values)  # (planes, members, columns)
    products = scratch(len(starts) * lane * pitch, values)  # (planes, columns, members)
    turned = scratch(lane * lane, values)
    moves = scratch(lane, values)
    depth = np.zeros(lane, np.int64)  # by column: the planes down to its last value
    for first in range(0, len(row), lane):
        for i in range(lane):
            depth[i] = 0
        for k in range(len(starts)):
            x = at(values, starts[k] + first)
            origin = load(x, 0)
            sums = splat(x, 0.0)
            for member in range(members):
                sums += load(x, member * apart) - origin
            mean = origin + sums / members
            store(means, k * lane, mean)
            for member in range(members):
                store(deviations, (k * members + member) * lane, load(x, member * apart) - mean)
            for i in range(min(lane, len(row) - first)):
                if row[first + i, 0] >= 0 and not math.isnan(means[k * lane + i]):
                    changed[starts[k] + first + i] = True
                    depth[i] = k + 1
        deepest = 0
        for i in range(lane):
            if depth[i]:
                deepest = max(deepest, depth[i])
                _mix(matrix, maps, row, weight, first + i)
                target = at(products, i * pitch), lane * pitch
                factors = at(deviations, i), members * lane, lane
                multiply(target, factors, (at(matrix, 0), members), (depth[i], members, pitch), False)
        for k in range(deepest):
            x = at(values, starts[k] + first)
            for i in range(lane):
                moves[i] = depth[i] > k and not math.isnan(means[k * lane + i])
            mean = load(means, k * lane)
            is_moved = load(moves, 0)
            for block in range(0, members, lane):
                transpose(at(products, k * lane * pitch + block), pitch, at(turned, 0))
                for member in range(block, min(block + lane, members)):
                    new = load(turned, (member - block) * lane) + mean
                    store(x, member * apart, if_less(0.0, is_moved, new, load(x, member * apart)))
