"""Inflation and relaxation, for members `x` (members, values). kernels/arrays/inflation.py has faster copies."""

import numpy as np

from parenkf.numerics.arrays import Floats


def inflated(x: Floats, factor: Floats | float) -> Floats:
    """Multiply the deviations from the mean (Hamill, equation 36)."""
    return x.mean(0) + factor * (x - x.mean(0))


def relaxed_to_spread(x: Floats, prior: Floats, fraction: float) -> Floats:
    """RTPS (Whitaker and Hamill 2012): move the spread this fraction of the way back to the prior's."""
    spread = x.std(0, ddof=1)
    wanted = (1 - fraction) * spread + fraction * prior.std(0, ddof=1)
    return inflated(x, np.divide(wanted, spread, out=np.ones_like(spread), where=spread > 0))


def relaxed_to_perturbations(x: Floats, prior: Floats, fraction: float) -> Floats:
    """RTPP (Zhang and others 2004): move each deviation this fraction of the way back to the prior's."""
    return x.mean(0) + (1 - fraction) * (x - x.mean(0)) + fraction * (prior - prior.mean(0))
