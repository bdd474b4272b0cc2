"""The serial ensemble square-root filter (Hamill, equations 38 to 40), which is DART's EAKF."""

import numpy as np

from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats


def ensrf(prior: Floats, value: float, variance: float) -> Step:
    """The Kalman gain for the mean, and a reduced one for the deviations. `prior` is H·x, by member."""
    deviations = prior - prior.mean()
    total = deviations.var(ddof=1) + variance
    reduction = 1 / (1 + np.sqrt(variance / total))
    innovations = value - prior.mean() - reduction * deviations
    return Step(deviations[None], innovations[None] / (total * (len(prior) - 1)))
