"""A serial filter's update of elements that each take a list of observations of their own."""

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.kernels.compiler.simd import add_scaled, at, dot
from parenkf.numerics.arrays import Floats, Indices


@kernel
def apply_listed(x: Floats, element: Indices, observation: Indices, weight: Floats, y: Floats, w: Floats) -> None:
    """Apply x[element] += weight Σ (x·y) w for each pair in turn. `y` and `w` are (observations, rows, members)."""
    _, rows, members = y.shape
    gains = np.empty(rows)
    for pair in range(len(element)):
        members_here = at(x, element[pair] * members)
        first = observation[pair] * rows
        for row in range(rows):
            gains[row] = weight[pair] * dot(members_here, at(y, (first + row) * members), members)
        for row in range(rows):
            add_scaled(members_here, gains[row], at(w, (first + row) * members), members)
