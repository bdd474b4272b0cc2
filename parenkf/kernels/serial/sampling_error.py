"""methods/sampling_error.py, compiled; and the serial update when it applies, which is no longer linear."""

import math

from parenkf.kernels.compiler.jit import helper, inlined
from parenkf.kernels.compiler.simd import (
    Pointer,
    Vector,
    at,
    dot,
    if_less,
    lanes,
    larger,
    load,
    look_up,
    root,
    round_down,
    smaller,
    splat,
    store,
    total,
)
from parenkf.methods.sampling_error import BINS, NEGLIGIBLE
from parenkf.numerics.arrays import Floats


@inlined
def _size_corrected(table: Floats, correlation: Vector) -> Vector:
    """|c| times the correction of each correlation c; 0 where that is negligible or NaN."""
    correlation = if_less(NEGLIGIBLE**2, correlation * correlation, smaller(larger(correlation, -1.0), 1.0), 0.0)
    place = (correlation + 1) * (BINS / 2) + 0.5
    interval = round_down(place)
    share = place - interval
    # The two outermost intervals are half as wide as the others.
    share = if_less(interval, 1.0, 2 * share - 1, if_less(interval, BINS, share, 2 * share))
    row = 3 * interval
    expected = (1 - share) * look_up(table, 1, row) + share * look_up(table, 4, row)
    alpha = (1 - share) * look_up(table, 2, row) + share * look_up(table, 5, row)
    sign = if_less(correlation, 0.0, -1.0, 1.0)
    return alpha * smaller(larger(sign * expected, 0.0), sign * correlation)


@helper
def correction_for(table: Floats, x: Pointer, y: Pointer, members: int) -> float:
    """Return the factor on the regression of one element's members `x` on an observation's deviations `y` (Anderson
    2012).
    """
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
    in_every_lane = _size_corrected(table, splat(table, correlation))
    return total(in_every_lane) / lanes(table) / min(abs(correlation), 1.0)


@helper
def apply_and_correlate(strip: Pointer, members: int, z: Pointer, y: Pointer, table: Floats, room: Pointer) -> None:
    """Add z times the gains in `room` to a strip of deviations. Then leave there y·x, times its correction.

    `room` has two lines of a strip's width.
    """
    lane = lanes(strip)
    width = 3 * lane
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
    size = math.sqrt(dot(y, y, members))
    for i, product, squares in ((0, d0, s0), (lane, d1, s1), (2 * lane, d2, s2)):
        sizes = size * root(squares)
        store(room, i, product / sizes)
        store(room, width + i, if_less(product, 0.0, 0.0 - sizes, sizes))
    for i in range(0, width, lane):  # a loop of its own, so that the divisions above overlap
        store(room, i, load(room, width + i) * _size_corrected(table, load(room, i)))
