"""The serial ensemble Kalman filter with perturbed observations (Burgers and others, equation 13)."""

from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats


def enkf(prior: Floats, value: Floats, variance: float) -> Step:
    """Each member takes the Kalman gain to its own perturbed `value`. `prior` is H·x, by member."""
    deviations = prior - prior.mean()
    total = deviations.var(ddof=1) + variance
    return Step(deviations[None], (value - prior)[None] / (total * (len(prior) - 1)))
