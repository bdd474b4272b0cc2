"""The usual way between a file's floats and the ensemble's, in one pass over flat arrays."""

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats


@kernel
def copy_without_fill(raw: Floats, fill: float, out: Floats) -> None:
    """Copy flat values, with NaN for the `fill`."""
    for i in range(len(raw)):
        out[i] = np.nan if raw[i] == fill else raw[i]


@kernel
def overlay(values: Floats, old: Floats) -> None:
    """Replace `old` where a value is not NaN."""
    for i in range(len(old)):
        old[i] = values[i] if values[i] == values[i] else old[i]
