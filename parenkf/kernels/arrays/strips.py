"""Moving a few state elements between the ensemble and the layout that kernels work in.

A strip is three vectors of elements by all members, contiguous: with 100 members it fits the first
cache. It holds deviations from the prior mean, so float32 spends its digits on what matters.
"""

import math

from parenkf.kernels.compiler.jit import helper, inlined
from parenkf.kernels.compiler.matmul import STRIP_VECTORS
from parenkf.kernels.compiler.simd import at, lanes, load, splat, store
from parenkf.numerics.arrays import Floats, Mask


@inlined
def strip_width(like: Floats) -> int:
    """The elements in a strip of floats of this type."""
    return STRIP_VECTORS * lanes(like)


@helper
def fill_strips(values: Floats, first: int, count: int, strips: Floats, mean: Floats) -> None:
    """Copy `count` elements of `values` (members, elements) from `first`, less their `mean`, which is set."""
    members = len(values)
    width = strip_width(strips)
    whole = count - count % width
    for member in range(members):  # along the rows, which the processor then fetches ahead
        row = at(values, member * values.shape[1] + first)
        line = at(strips, member * width)
        for start in range(0, whole, width):
            for i in range(0, width, lanes(strips)):
                store(line, start * members + i, load(row, start + i))
        for i in range(width if whole < count else 0):
            line[whole * members + i] = row[whole + i] if whole + i < count else 0.0
    for start in range(0, count, width):
        strip = at(strips, start * members)
        for i in range(0, width, lanes(strips)):
            origin = load(strip, i)
            sums = splat(strips, 0.0)
            for member in range(members):
                sums += load(strip, member * width + i) - origin
            centre = origin + sums / members
            store(mean, start + i, centre)
            for member in range(members):
                store(strip, member * width + i, load(strip, member * width + i) - centre)


@helper
def empty_strips(strips: Floats, mean: Floats, changed: Mask, values: Floats, first: int, count: int) -> None:
    """Undo `fill_strips` where `changed[first + i]`. An element that some member lacks stays as it was."""
    members = len(values)
    width = strip_width(strips)
    for start in range(0, count, width):
        strip = at(strips, start * members)
        used = min(width, count - start)
        moved = 0
        for i in range(start, start + used):
            changed[first + i] &= not math.isnan(mean[i])
            moved += changed[first + i]
        for member in range(members if moved else 0):
            row = at(values, member * values.shape[1] + first + start)
            if moved == width:
                for i in range(0, width, lanes(strips)):
                    store(row, i, load(strip, member * width + i) + load(mean, start + i))
            else:
                for i in range(used):
                    if changed[first + start + i]:
                        row[i] = strip[member * width + i] + mean[start + i]
