"""The serial ensemble square-root filter (Hamill, equations 38 to 40), which is DART's EAKF."""

import numpy as np

from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats


def ensrf(prior: Floats, value: float, variance: float) -> Step:
    """Return the step with the Kalman gain for the mean, and a reduced gain for the deviations.

    `prior` is h = H·x, as (members,), and `variance` is r. The step is equations 38 to 40 of Hamill (2002):

        Δx_n = cov(x, h) / (var(h) + r) × (value - mean h - α h′_n),   α = 1 / (1 + √(r / (var(h) + r)))
    """
    deviations = prior - prior.mean()
    total = deviations.var(ddof=1) + variance
    reduction = 1 / (1 + np.sqrt(variance / total))
    innovations = value - prior.mean() - reduction * deviations
    return Step(deviations[None], innovations[None] / (total * (len(prior) - 1)))
