"""methods/sampling_error.py, compiled; and the serial update when it applies, which is no longer linear."""

import math

import numpy as np

from parenkf.kernels.jit import helper, inlined
from parenkf.kernels.simd import Pointer, at, if_less, lanes, larger, load, root, smaller, splat, store
from parenkf.methods.sampling_error import BINS, NEGLIGIBLE
from parenkf.numerics.arrays import Floats


@inlined
def _interpolated(table: Floats, correlation: float) -> tuple[float, float]:
    """E and α. The two outermost intervals are half as wide as the others."""
    place = (correlation + 1) * (BINS / 2) + 0.5
    k = np.uint64(place)
    share = place - k
    share = 2 * share - 1 if k == 0 else 2 * share if k == BINS else share
    row = at(table, 3 * k)
    return row[1] + share * (row[4] - row[1]), row[2] + share * (row[5] - row[2])


@helper
def correction_for(table: Floats, x: Pointer, y: Pointer, members: int) -> float:
    """For one element's members, and an observation's deviations."""
    mean = 0.0
    product = 0.0
    squares = 0.0
    row_squares = 0.0
    for i in range(members):
        mean += x[i] / members
    for i in range(members):
        product = product + (x[i] - mean) * y[i]
        squares = squares + (x[i] - mean) ** 2
        row_squares = row_squares + y[i] ** 2
    correlation = product / math.sqrt(squares * row_squares)
    if not abs(correlation) > NEGLIGIBLE:
        return 0.0
    correlation = min(max(correlation, -1.0), 1.0)
    expected, alpha = _interpolated(table, correlation)
    return alpha * min(max(expected / correlation, 0.0), 1.0)


@helper
def apply_and_correlate(strip: Pointer, members: int, z: Pointer, y: Pointer, table: Floats, room: Pointer) -> None:
    """Add z times the gains in `room` to a strip of deviations. Then leave there y·x, times its correction.

    `room` has three lines of a strip's width.
    """
    lane = lanes(strip)
    width = 3 * lane
    row_squares = 0.0
    g0 = load(room, 0)
    g1 = load(room, lane)
    g2 = load(room, 2 * lane)
    zero = splat(strip, 0.0)
    d0 = zero
    d1 = zero
    d2 = zero
    s0 = zero
    s1 = zero
    s2 = zero
    for member in range(members):
        row = at(strip, member * width)
        along = z[member]
        against = y[member]
        x0, x1, x2 = load(row, 0) + along * g0, load(row, lane) + along * g1, load(row, 2 * lane) + along * g2
        store(row, 0, x0)
        store(row, lane, x1)
        store(row, 2 * lane, x2)
        d0, d1, d2 = d0 + against * x0, d1 + against * x1, d2 + against * x2
        s0, s1, s2 = s0 + x0 * x0, s1 + x1 * x1, s2 + x2 * x2
        row_squares += against * against
    size = math.sqrt(row_squares)
    for i, product, squares in ((0, d0, s0), (lane, d1, s1), (2 * lane, d2, s2)):
        correlation = smaller(larger(product / (size * root(squares)), -1.0), 1.0)
        store(room, i, product)
        store(room, width + i, if_less(NEGLIGIBLE**2, correlation * correlation, correlation, 0.0))
    for i in range(width):
        correlation = room[width + i]
        expected, alpha = _interpolated(table, correlation)
        room[width + i] = alpha * min(max(math.copysign(1.0, correlation) * expected, 0.0), abs(correlation))
        room[2 * width + i] = abs(correlation)
    for i in range(0, width, lane):
        size_of = load(room, 2 * width + i)
        store(room, i, if_less(0.0, size_of, load(room, i) * load(room, width + i) / size_of, 0.0))
