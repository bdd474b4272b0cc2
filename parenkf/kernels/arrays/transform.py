"""Applying a `methods.transform.Transform` to the state."""

import numpy as np

from parenkf.kernels.arrays.strips import empty_strips, fill_strips, strip_width
from parenkf.kernels.compiler.jit import kernel
from parenkf.kernels.compiler.matmul import multiply
from parenkf.kernels.compiler.simd import VECTOR_BYTES, at, lanes, load, scratch, store
from parenkf.numerics.arrays import Floats, Mask


@kernel
def apply_transform(values: Floats, left: Floats, right: Floats, changed: Mask) -> None:
    """Update `values` (members, elements) in place where `changed`, which is cleared where a member is missing."""
    members = len(values)
    width = strip_width(values)
    rank = len(right)
    strip = scratch(members * width, values)
    mean = scratch(width, values)
    weights = scratch(rank * width, values)
    x = (at(strip, 0), width)
    c = (at(weights, 0), width)
    for first in range(0, values.shape[1], width):
        count = min(width, values.shape[1] - first)
        fill_strips(values, first, count, strip, mean)
        if len(left):
            multiply(c, (at(left, 0), members, 1), x, (rank, members, width), False)
        else:
            for i in range(0, members * width, lanes(strip)):
                store(weights, i, load(strip, i))
        multiply(x, (at(right, 0), 1, members), c, (members, rank, width), True)
        empty_strips(strip, mean, changed, values, first, count)


@kernel
def _multiply_transposed(a: Floats, b: Floats, out: Floats) -> None:
    shape = len(out), len(b), b.shape[1]
    multiply((at(out, 0), b.shape[1]), (at(a, 0), 1, len(out)), (at(b, 0), b.shape[1]), shape, False)


def product(a: Floats, b: Floats) -> Floats:
    """Return a @ b in float64. Unlike with BLAS, a column's bits do not depend on which others are beside it."""
    count = b.shape[1]
    wide = np.zeros((len(b), -(-count * 8 // VECTOR_BYTES) * VECTOR_BYTES // 8))
    wide[:, :count] = b
    out = np.empty((len(a), wide.shape[1]))
    _multiply_transposed(np.ascontiguousarray(a.T, float), wide, out)
    return out[:, :count]
