"""The status of each observation, once its H(x) is known."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats, Integers


class Fates(NamedTuple):
    """The codes of the statuses; and the H(x) of a station that is too far from the model's ground."""

    assimilated: int
    evaluated: int
    outside: int
    masked: int
    outlier: int
    terrain: int
    off_the_terrain: float


@kernel
def settle_fates(
    status: Integers, value: Floats, error_sd: Floats, mean: Floats, spread: Floats, outlier_sigma: float, fates: Fates
) -> None:
    """Mark the outliers, and the observations that have no H(x). The `mean` and `spread` of those become NaN."""
    for i in range(len(status)):
        innovation = value[i] - mean[i]
        if not math.isfinite(innovation):
            fate = fates.outside if math.isinf(mean[i]) or math.isinf(value[i]) else fates.masked
            status[i] = fates.terrain if mean[i] == fates.off_the_terrain else fate
            mean[i] = spread[i] = np.nan
        elif abs(innovation) > outlier_sigma * math.hypot(spread[i], error_sd[i]):
            goes_on = status[i] == fates.assimilated or status[i] == fates.evaluated
            status[i] = fates.outlier if goes_on else status[i]
