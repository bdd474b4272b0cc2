"""The K-factor (Sakov and Sandery 2017): a far observation gets a larger error, and is not rejected."""

import numpy as np

from parenkf.numerics.arrays import Floats


def moderated_error(innovation: Floats, spread: Floats, error_sd: Floats, k: float) -> Floats:
    """Return the error with which no increment exceeds `k` times the prior's `spread`.

    All arrays are by observation. With the prior's variance f and the innovation d, Sakov and Sandery (2017) have

        σ² = √((f + σ²)² + f d² / k²) - f
    """
    total = spread**2 + error_sd**2
    excess = spread * innovation / k
    return np.sqrt(error_sd**2 + excess**2 / (np.hypot(total, excess) + total))  # √(total² + excess²) - spread², stably
